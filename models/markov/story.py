"""A fitted chain in words, tables and figures, for reports."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.types import Result
from gibbsmith.models.markov import diagrams, outlook, plots, shares
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.shared.narrative import Figure, Story, estimate, number

STEPS_AHEAD = 12

#: A report skips a stationary law that needs more than this many histories, to stay quick.
MOST_HISTORIES = 256

LOSS = (
    "Posterior predictive loss, with the states valued 1, 2, … in their order; lower is better. "
    "P is how vague the predictions are, G how far they miss, D1 is P + G/2, and Dinf is P + G"
)


def _endings(model: Chain, idata: Result, findings: list[str]) -> dict[str, pd.DataFrame]:
    """Say where sequences end from the commonest start, and tabulate it for every state."""
    try:
        with held_warnings():
            found = outlook.absorption(model, idata, "states", 0.95, np.random.default_rng(0))
    except InputError as error:
        findings.append(str(error))
        return {}
    listed, live = model.listed, ~model.rules.absorbing & found["steps"].notnull().to_numpy()
    starts = np.bincount(listed.codes[listed.starts] + 1, listed.repeats, live.size + 1)[1:]
    own = found.isel(state=(start := int(np.argmax((starts + 1) * live))))

    def told(values: Any, name: str) -> str:
        middle, low, high = (number(float(values[name + end])) for end in ("", "_lower", "_upper"))
        return f"{middle} (95% interval {low} to {high})"

    ends = model.states[model.rules.absorbing]
    likeliest = np.argsort(-own["probability"].to_numpy(), kind="stable")[:3]
    chances = (
        f"{listing([ends[k]])} with probability {told(own.isel(end=k), 'probability')}"
        for k in likeliest
    )
    origin, table = f"From {listing([model.states[start]])},", outlook.table(found)[live]
    where = f"{origin} a sequence ends in {', or in '.join(chances)}."
    wait = f"{told(own, 'steps')}. A step is {model.step}."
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
    model: Chain,
    idata: Result,
    findings: list[str],
    figures: list[Figure],
    rng: np.random.Generator,
) -> None:
    try:
        law = outlook.stationary(model, idata, "states", rng)
    except InputError as error:
        findings.append(str(error))
        return
    top = int(law.to_numpy().mean(axis=(0, 1)).argmax())
    findings.append(
        f"In the long run the commonest state is {listing([model.states[top]])}, with a share of "
        f"{estimate(law.to_numpy()[..., top])}."
    )
    size = plots.tall(len(model.states))
    figures.append(
        Figure("The long-run share of each state.", partial(plots.stationary, law), size)
    )


def _complete(
    model: Chain, idata: Result, findings: list[str], figures: list[Figure], long_run: bool
) -> Story:
    """Add what both kinds of chain have to say."""
    states, matrix, rng = model.states, model.mean_matrix(idata), np.random.default_rng(0)
    absorbing, several = model.rules.absorbing, model.listed.repeats.sum() > 1
    tables = _endings(model, idata, findings) if absorbing.any() else {}
    caption = "Posterior mean transition probabilities"
    tables[caption] = matrix
    figures.append(
        Figure(f"{caption}.", partial(plots.transitions, matrix), plots.tall(len(matrix)))
    )
    if several and model.order:
        draw = partial(diagrams.graph, model.moves(idata), model.frequencies, absorbing)
        graph = Figure("The usual moves between states.", draw, diagrams.GRAPH)
        # Where sequences end is the headline, and this figure shows the ways there.
        figures.insert(0 if absorbing.any() else len(figures), graph)
    checks = []
    if several and not model.listed.pairs:
        draw = partial(diagrams.shares, shares.over_time(model, idata, rng))
        checks.append(Figure("The share of each state over time, and in replicates.", draw))
    if long_run and not absorbing.any():
        _long_run(model, idata, findings, figures, rng)
    if model.ending is not None and not several and not absorbing[model.ending].any():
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
    return Story(findings, figures, tables, check_figures=checks)


def _strongest(model: Chain, idata: Result) -> str:
    matrix = model.mean_matrix(idata)
    learnt = matrix.to_numpy() * (np.count_nonzero(matrix, axis=1) > 1)[:, None]
    i, j = np.unravel_index(learnt.argmax(), matrix.shape)
    share, state = model.frequencies[j] / model.frequencies.sum(), listing([matrix.columns[j]])
    return (
        f"from {listing([matrix.index[i]])} to {state}, with probability "
        f"{number(matrix.iloc[i, j])}. For comparison, {state} is "
        f"{number(100 * float(share))}% of all the values"
    )


def of_mtd(model: Chain, idata: Result) -> Story:
    """Which lag matters most, then the rest."""
    findings, figures = [f"The strongest transition is {_strongest(model, idata)}."], []
    if model.lags.size > 1:
        lam = results.draws_of(idata, "lam")
        lag = int(lam.mean(axis=0).argmax())
        findings.insert(
            0,
            f"Of the {model.lags.size} lags, the state {counted(int(model.lags[lag]), 'step')} "
            f"back says most about the next. Its weight is {estimate(lam[:, lag])}, the largest in "
            f"{np.mean(lam.argmax(axis=1) == lag):.0%} of the draws.",
        )
        figures.append(
            Figure("The weight of each lag.", partial(plots.lag_weights, lam, model.lags))
        )
    small = not model.rules.forbidden.any() or len(model.states) ** model.order <= MOST_HISTORIES
    return _complete(model, idata, findings, figures, long_run=small)


def of_chain(model: Chain, seen: int, idata: Result) -> Story:
    """How much of the table the data inform, then the rest."""
    m, order = len(model.states), model.order
    findings = []
    if order:
        possible = f"{m**order:,}" if m**order < 1e9 else f"{m}^{order}"
        rest = "; the others keep their prior, which widens any long-run interval"
        rest = rest if seen < m**order else ""
        among = (
            "The" if len(model.mean_matrix(idata)) >= seen else "Among the commonest histories, the"
        )
        findings = [f"{among} most predictable step is {_strongest(model, idata)}."]
        if not model.rules:
            findings.append(f"The data hold {seen:,} of the {possible} possible histories{rest}.")
    return _complete(model, idata, findings, [], long_run=m**order <= MOST_HISTORIES)
