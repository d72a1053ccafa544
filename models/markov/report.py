"""A chain in words, tables and figures: as it prints itself, and as a report shows its fit."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.types import Result
from gibbsmith.models.markov import occupancy, plots
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.inputs import step_in_words
from gibbsmith.models.markov.long_run import absorption, absorption_table, stationary
from gibbsmith.models.shared.narrative import (
    Description,
    Figure,
    Report,
    estimate,
    number,
    tabulated,
)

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
        figure = Figure("The counts, as shares of each row.", draw, figure.size)
    lines += [f"never seen: {listing(model.absent)}"] if model.absent else []
    return Description(title, [equation, *model.zeros.lines()], priors, lines, figure)


def _absorption(
    model: ChainDefinition, idata: Result, findings: list[str]
) -> dict[str, pd.DataFrame]:
    """Say where sequences end from the commonest start, and tabulate it for every state."""
    try:
        with held_warnings():
            found = absorption(model, idata, "states", 0.95, np.random.default_rng(0))
    except InputError as error:
        findings.append(str(error))
        return {}
    listed, live = model.listed, ~model.zeros.absorbing & found["steps"].notnull().to_numpy()
    starts = np.bincount(listed.codes[listed.starts] + 1, listed.repeats, live.size + 1)[1:]
    own = found.isel(state=(start := int(np.argmax((starts + 1) * live))))
    ends = model.states[model.zeros.absorbing]
    likeliest = np.argsort(-own["probability"].to_numpy(), kind="stable")[:3]
    chances = (
        f"{listing([ends[k]])} with probability {tabulated(own.isel(end=k), 'probability')}"
        for k in likeliest
    )
    origin, table = f"From {listing([model.states[start]])},", absorption_table(found)[live]
    where = f"{origin} a sequence ends in {', or in '.join(chances)}."
    wait = f"{tabulated(own, 'steps')}. A step is {_step(model)}."
    if np.isinf(own["steps"]):
        findings.insert(0, f"{where} It may also never end.")
    elif len(ends) > 1:
        findings.insert(0, f"{where} The expected number of steps to an ending is {wait}")
    else:
        findings.insert(0, f"{origin} the expected number of steps to {listing(ends)} is {wait}")
    if len(ends) == 1 and np.isfinite(table["steps"]).all():
        return {f"The expected steps to {listing(ends)}": table.filter(regex="^steps")}
    return {"Where sequences end, and after how many steps": table}


def _long_run(
    model: ChainDefinition, idata: Result, findings: list[str], rng: np.random.Generator
) -> list[Figure]:
    """Say which state is commonest in the long run, and draw the stationary law."""
    try:
        law = stationary(model, idata, "states", rng)
    except InputError as error:
        findings.append(str(error))
        return []
    top = int(law.to_numpy().mean(axis=(0, 1)).argmax())
    findings.append(
        f"In the long run the commonest state is {listing([model.states[top]])}, with a share of "
        f"{estimate(law.to_numpy()[..., top])}."
    )
    size = plots.tall(len(model.states))
    return [Figure("The long-run share of each state.", partial(plots.stationary, law), size)]


def _complete(
    model: ChainDefinition, idata: Result, findings: list[str], figures: list[Figure], small: bool
) -> Report:
    """Add what both kinds of chain have to say, with the long run if the model is `small`."""
    states, matrix, rng = model.states, model.mean_matrix(idata), np.random.default_rng(0)
    absorbing, several = model.zeros.absorbing, model.listed.repeats.sum() > 1
    tables = _absorption(model, idata, findings) if absorbing.any() else {}
    caption = "Posterior mean transition probabilities"
    tables[caption] = matrix
    draw = partial(plots.transitions, matrix)
    figures.append(Figure(f"{caption}.", draw, plots.tall(len(matrix))))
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
        findings.append(
            f"The likeliest next state is {listing([states[first.argmax()]])}, with probability "
            f"{number(first.max())}."
        )
        caption = f"The forecast for the next {STEPS_AHEAD} steps."
        figures.append(Figure(caption, partial(plots.forecast, ahead, model.sequences.name)))
    if model.absent:
        findings.append(
            f"The data never hold {listing(model.absent)}, so the transitions from there are "
            "the prior's."
        )
    if model.never_left:
        findings.append(
            f"The data never leave {listing(model.never_left)}. The forecast and the long run "
            "assume that sequences go on from there, as the prior has it; absorbing= would end "
            "them there."
        )
    if not model.listed.alphabetical:
        tables[LOSS] = model.predictive_loss(idata).to_frame("value").T
    return Report(findings, figures, tables, check_figures=checks)


def _strongest(model: ChainDefinition, idata: Result) -> str:
    """The likeliest transition that is not certain, in words."""
    matrix = model.mean_matrix(idata)
    learnt = matrix.to_numpy() * (np.count_nonzero(matrix, axis=1) > 1)[:, None]
    i, j = np.unravel_index(learnt.argmax(), matrix.shape)
    share, state = model.frequencies[j] / model.frequencies.sum(), listing([matrix.columns[j]])
    return (
        f"from {listing([matrix.index[i]])} to {state}, with probability "
        f"{number(matrix.iloc[i, j])}. For comparison, {state} is "
        f"{number(100 * float(share))}% of all the values"
    )


def of_mtd(model: ChainDefinition, idata: Result) -> Report:
    """An MTD's findings, starting with the lag that matters most."""
    findings, figures = [f"The strongest transition is {_strongest(model, idata)}."], []
    if model.lags.size > 1:
        lam = results.draws_of(idata, "lam")
        lag = int(lam.mean(axis=0).argmax())
        weights = (
            f"Of the {model.lags.size} lags, the state {counted(int(model.lags[lag]), 'step')} "
            f"back says most about the next. Its weight is {estimate(lam[:, lag])}, the largest in "
            f"{np.mean(lam.argmax(axis=1) == lag):.0%} of the draws."
        )
        findings.insert(0, weights)
        figures = [Figure("The weight of each lag.", partial(plots.lag_weights, lam, model.lags))]
    small = not model.zeros.forbidden.any() or len(model.states) ** model.order <= MOST_HISTORIES
    return _complete(model, idata, findings, figures, small)


def of_chain(model: ChainDefinition, seen: int, idata: Result) -> Report:
    """A full chain's findings, starting with its most predictable step and the histories `seen`."""
    m, order = len(model.states), model.order
    findings = []
    if order:
        possible = f"{m**order:,}" if m**order < 1e9 else f"{m}^{order}"
        rest = "; the others keep their prior, which widens any long-run interval"
        rest = rest if seen < m**order else ""
        among = "Among the commonest histories, the" if seen > MOST_SHOWN else "The"
        findings = [f"{among} most predictable step is {_strongest(model, idata)}."]
        if not model.zeros:
            findings.append(f"The data hold {seen:,} of the {possible} possible histories{rest}.")
    return _complete(model, idata, findings, [], small=m**order <= MOST_HISTORIES)
