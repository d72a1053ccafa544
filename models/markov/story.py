"""A fitted chain in words, tables and figures, for reports."""

from functools import partial

import numpy as np

from gibbsmith.core import results
from gibbsmith.core.checks import listing
from gibbsmith.core.types import Result
from gibbsmith.models.markov import plots
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.shared.narrative import Figure, Story, estimate, number

STEPS_AHEAD = 12

#: A report skips a full chain's stationary law beyond this many histories, to stay quick.
MOST_HISTORIES = 256


def _complete(
    model: Chain, idata: Result, findings: list[str], figures: list[Figure], long_run: bool
) -> Story:
    """Add what both kinds of chain have to say."""
    states, matrix, rng = model.states, model.mean_matrix(idata), np.random.default_rng(0)
    caption = "Posterior mean transition probabilities"
    tables = {caption: matrix}
    figures.append(
        Figure(f"{caption}.", partial(plots.transitions, matrix), plots.tall(len(matrix)))
    )
    if long_run:
        law = model.stationary(idata, "states", rng)
        top = int(law.to_numpy().mean(axis=(0, 1)).argmax())
        findings.append(
            f"In the long run the commonest state is {listing([states[top]])}, with a share of "
            f"{estimate(law.to_numpy()[..., top])}."
        )
        caption = "The long-run share of each state."
        figures.append(Figure(caption, partial(plots.stationary, law), plots.tall(len(states))))
    if model.ending is not None:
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
            "assume that sequences go on from there, as the prior has it."
        )
    tables["Posterior predictive loss"] = model.predictive_loss(idata).to_frame("value").T
    return Story(findings, figures, tables)


def _strongest(model: Chain, idata: Result) -> str:
    matrix = model.mean_matrix(idata)
    i, j = np.unravel_index(matrix.to_numpy().argmax(), matrix.shape)
    return (
        f"from {listing([matrix.index[i]])} to {listing([matrix.columns[j]])}, with probability "
        f"{number(matrix.iloc[i, j])}"
    )


def of_mtd(model: Chain, idata: Result) -> Story:
    """Which lag matters most, then the rest."""
    findings, figures = [f"The strongest transition is {_strongest(model, idata)}."], []
    if model.order > 1:
        lam = results.draws_of(idata, "lam")
        lag = int(lam.mean(axis=0).argmax())
        findings.insert(
            0,
            f"Of the {model.order} lags, lag {lag + 1} has the most weight: "
            f"{estimate(lam[:, lag])}. It is the largest in "
            f"{np.mean(lam.argmax(axis=1) == lag):.0%} of the draws.",
        )
        figures.append(Figure("The weight of each lag.", partial(plots.lag_weights, lam)))
    return _complete(model, idata, findings, figures, long_run=True)


def of_chain(model: Chain, seen: int, idata: Result) -> Story:
    """How much of the table the data inform, then the rest."""
    m, order = len(model.states), model.order
    findings = []
    if order:
        possible = f"{m**order:,}" if m**order < 1e9 else f"{m}^{order}"
        rest = "; the others keep their prior, which widens any long-run interval"
        rest = rest if seen < m**order else ""
        findings = [
            f"Among the commonest histories, the surest step is {_strongest(model, idata)}.",
            f"The data hold {seen:,} of the {possible} possible histories{rest}.",
        ]
    return _complete(model, idata, findings, [], long_run=m**order <= MOST_HISTORIES)
