"""A chain in words, tables and figures: as it prints itself, and as a report shows its fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.types import Result
from gibbsmith.models.markov import occupancy, plots
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.dependence import independence
from gibbsmith.models.markov.inputs import step_in_words
from gibbsmith.models.markov.long_run import absorption, absorption_table, stationary
from gibbsmith.models.shared.findings import Dependence, Estimate, Fact, Finding, Leader, Quantity
from gibbsmith.models.shared.narrative import Description, Figure, Report, number
from gibbsmith.models.shared.wording import joined

STEPS_AHEAD = 12

#: A full chain's matrix is shown for so many of its commonest histories.
MOST_SHOWN = 27

#: A report skips a stationary law that needs more than this many histories, to stay quick.
MOST_HISTORIES = 256

LOSS = (
    "Posterior predictive loss, with the states valued 1, 2, … in their order; lower is better. "
    "P is how vague the predictions are, G how far they miss, D1 is P + G/2, and Dinf is P + G"
)


def _step(model: ChainDefinition) -> str:
    return step_in_words(model.listed.timing, model.listed.reach > 0)


def describe(model: ChainDefinition, title: str, equation: str, priors: list[str]) -> Description:
    """The description of a model with this equation and these priors."""
    repeats, scored = model.listed.repeats, int(model.data.counts.sum())
    size = int(repeats @ model.listed.lengths)
    gaps = size - int(model.frequencies.sum())
    lines = [
        f"{counted(size, 'value')} in {counted(int(repeats.sum()), 'sequence')}"
        + (f", {gaps:,} of them missing" if gaps else ""),
        f"{len(model.states)} states: {listing(model.states)}",
        f"{counted(scored, 'transition')} scored, in "
        f"{counted(model.data.counts.size, 'distinct pattern')}, given the first "
        f"{model.given} of each unbroken stretch",
    ]
    lines += [f"a step is {_step(model)}"] if model.listed.timing else []
    draw = partial(plots.series, model.listed, None)
    figure = Figure("The sequence of states.", draw, plots.tall(len(model.states)))
    if model.listed.pairs:
        lines = [f"{counted(scored, 'transition')}, as a table of counts", lines[1]]
        draw = partial(plots.counts, model.listed)
        figure = Figure(
            "The counts, as shares of each row.",
            draw,
            plots.matrix_size(len(model.states), model.states),
        )
    lines += [f"never seen: {listing(model.absent)}"] if model.absent else []
    return Description(title, [equation, *model.zeros.lines()], priors, lines, figure)


def _names(model: ChainDefinition) -> list[str]:
    return [listing([state]) for state in model.states]


def _unseen(model: ChainDefinition) -> list[str]:
    """Caveats on whatever looks ahead, about states from which only the prior leads on."""
    absent = f"The data never hold {listing(model.absent)}, so only the prior leads from there."
    stuck = (
        f"The data never leave {listing(model.never_left)}. This assumes that sequences go on from "
        "there, as the prior has it; absorbing= would end them there."
    )
    ends = list(model.states[model.zeros.absorbing & (model.frequencies == 0)])
    unmet = (
        f"No sequence in the data reaches {listing(ends)}, so any figure for that is the prior's."
    )
    return [absent] * bool(model.absent) + [stuck] * bool(model.never_left) + [unmet] * bool(ends)


def _absorption(
    model: ChainDefinition, idata: Result, findings: list[Finding]
) -> dict[str, pd.DataFrame]:
    """Say where sequences end from the commonest start, and tabulate it for every state."""
    try:
        with held_warnings():
            found = absorption(model, idata, "states", 0.95, np.random.default_rng(0))
    except InputError as error:
        findings.append(Fact(str(error)))
        return {}
    listed, live = model.listed, ~model.zeros.absorbing & found["steps"].notnull().to_numpy()
    starts = np.bincount(listed.codes[listed.starts] + 1, listed.repeats, live.size + 1)[1:]
    own = found.isel(state=(start := int(np.argmax((starts + 1) * live))))
    ends = model.states[model.zeros.absorbing]
    likeliest = np.argsort(-own["probability"].to_numpy(), kind="stable")[:3]
    origin, table = f"From {listing([model.states[start]])},", absorption_table(found)[live]
    begun = f"{origin} a sequence"
    first, *others = (
        Quantity(
            f"{'It' if n else begun} ends in {listing([ends[k]])} with probability",
            Estimate.in_row(own.isel(end=k), "probability"),
        )
        for n, k in enumerate(likeliest)
    )
    wait, step = Estimate.in_row(own, "steps"), [Fact(f"A step is {_step(model)}.")]
    headline = Quantity(
        f"{origin} the expected number of steps to {listing(ends)} is", wait, more=step
    )
    if np.isinf(own["steps"]):
        headline = replace(first, more=[*others, Fact("It may also never end.")])
    elif len(ends) > 1:
        until = Quantity("The expected number of steps to an ending is", wait, more=step)
        headline = replace(first, more=[*others, until])
    findings.insert(0, replace(headline, notes=_unseen(model)))
    if len(ends) == 1 and np.isfinite(table["steps"]).all():
        return {f"The expected steps to {listing(ends)}": table.filter(regex="^steps")}
    return {"Where sequences end, and after how many steps": table}


def _long_run(
    model: ChainDefinition, idata: Result, findings: list[Finding], rng: np.random.Generator
) -> list[Figure]:
    """Say which state is commonest in the long run, and draw the stationary law."""
    try:
        law = stationary(model, idata, "states", rng)
    except InputError as error:
        findings.append(Fact(str(error)))
        return []
    shares, names = law.to_numpy().reshape(-1, len(model.states)), _names(model)
    commonest = Leader.of("In the long run, the commonest state", names, "share", shares)
    findings.append(replace(commonest, notes=_unseen(model)))
    size = plots.tall(len(model.states))
    return [Figure("The long-run share of each state.", partial(plots.stationary, law), size)]


def _complete(
    model: ChainDefinition,
    idata: Result,
    findings: list[Finding],
    figures: list[Figure],
    small: bool,
) -> Report:
    """Add what both kinds of chain have to say, with the long run if the model is `small`."""
    states, matrix, rng = model.states, model.mean_matrix(idata), np.random.default_rng(0)
    absorbing, several = model.zeros.absorbing, model.listed.repeats.sum() > 1
    tables = _absorption(model, idata, findings) if absorbing.any() else {}
    caption = "Posterior mean transition probabilities"
    tables[caption] = matrix
    draw = partial(plots.transitions, matrix)
    figures.append(Figure(f"{caption}.", draw, plots.matrix_size(len(matrix), states)))
    if several and model.order:
        draw = partial(plots.graph, model, idata)
        graph = Figure("The usual moves between states.", draw, plots.GRAPH)
        # Where sequences end is the headline, and this figure shows the ways there.
        figures.insert(0 if absorbing.any() else len(figures), graph)
    checks = []
    if several and not model.listed.pairs:
        draw = partial(plots.shares, occupancy.shares_over_time(model, idata, rng))
        checks.append(Figure("The share of each state over time, and in replicates.", draw))
    if small and not absorbing.any():
        figures += _long_run(model, idata, findings, rng)
    last = model.last_history
    if last is not None and not several and not absorbing[last].any():
        ahead = model.forecast(idata, STEPS_AHEAD, None, rng)["probability"]
        first = ahead.to_numpy()[0]
        top = np.argsort(-first, kind="stable")[:3]
        chances = joined(f"{number(first[k])} for {listing([states[k]])}" for k in top)
        text = f"For the next step, the forecast gives a probability of {chances}."
        findings.append(Fact(text, notes=_unseen(model) * (not small)))
        caption = f"The forecast for the next {STEPS_AHEAD} steps."
        draw = partial(plots.forecast, ahead, model.sequences.name)
        figures.append(Figure(caption, draw, plots.beside(len(states))))
    if not model.listed.alphabetical:
        tables[LOSS] = model.predictive_loss(idata).to_frame("value").T
    return Report(findings, figures, tables, check_figures=checks)


def _dependence(model: ChainDefinition, whole: bool, more: Sequence[Finding] = ()) -> Dependence:
    """Whether the past matters. Only if it clearly does is `more` said, and a pattern shown."""
    # A step that the rules leave no choice in, such as staying at an ending, shows nothing.
    free = {
        name: getattr(model.data, name)[model.uncertain]
        for name in ("histories", "outcomes", "counts")
    }
    data = model.data._replace(**free)
    chance, (lags, past, state, cases, share, usual) = independence(data, model.lags, whole)
    back = counted(int(lags[0]), "step")
    relation = (
        "dependence on the past" if model.lags.size > 1 else f"dependence on the one {back} back"
    )
    if not (found := Dependence("The next state", relation, chance)).clear:
        return found
    names = _names(model)
    after = f"After {' → '.join(names[k] for k in past)}"
    if lags.size == 1 and lags[0] > 1:
        after = f"Where the state {back} back is {names[past[0]]}"
    pattern = (
        f"{after}, the next is {names[state]} in {number(100 * share)}% of "
        f"{counted(cases, 'case')}, against {number(100 * usual)}% overall."
    )
    return replace(found, more=[*more, Fact(pattern)])


def of_mtd(model: ChainDefinition, idata: Result) -> Report:
    """An MTD's findings, starting with whether the past matters, and which lag most."""
    leaders, figures = [], []
    if model.lags.size > 1:
        lam, names = results.draws_of(idata, "lam"), [f"lag {lag}" for lag in model.lags]
        leaders = [Leader.of("The lag that says most", names, "weight", lam)]
        figures = [Figure("The weight of each lag.", partial(plots.lag_weights, lam, model.lags))]
    small = not model.zeros.forbidden.any() or len(model.states) ** model.order <= MOST_HISTORIES
    return _complete(model, idata, [_dependence(model, False, leaders)], figures, small)


def of_chain(model: ChainDefinition, seen: int, idata: Result) -> Report:
    """A full chain's findings, starting with whether the past matters, and the histories `seen`."""
    m, order = len(model.states), model.order
    findings: list[Finding] = [_dependence(model, True)] if order else []
    if order and not model.zeros and seen < m**order:
        possible = f"{m**order:,}" if m**order < 1e9 else f"{m}^{order}"
        text = (
            f"The data hold {seen:,} of the {possible} possible histories. The others keep their "
            "prior, which widens any long-run interval."
        )
        findings.append(Fact(text))
    return _complete(model, idata, findings, [], small=m**order <= MOST_HISTORIES)
