"""A fitted chain in words, tables and figures, for reports."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.markov import analysis, plots
from gibbsmith.models.shared.narrative import Figure, Story, interval, number

if TYPE_CHECKING:
    from gibbsmith.models.markov.chain import MarkovChain
    from gibbsmith.models.markov.model import MTD

STEPS_AHEAD = 12

#: The predictive check simulates so many copies of a stretch of at most so many states.
REPLICATES, LONGEST_STRETCH = 200, 2000

#: A report skips a full chain's stationary law beyond this many histories, to stay quick.
MOST_HISTORIES = 256


def _summary(draws: Floats) -> str:
    return interval(*np.quantile(draws, [0.5, 0.025, 0.975]))


def _check(model: "MTD | MarkovChain", idata: Result) -> tuple[list[str], list[Figure], bool]:
    """Compare how often states recur in the longest stretch and in simulations of it.

    The last value says whether they differ too often for chance.
    """
    depths, order = model._sequences.depths(), model._order
    end = int(depths.argmax()) + 1
    stretch = model._sequences.codes[end - min(depths.max() + 1, LONGEST_STRETCH + order) : end]
    steps = stretch.size - order
    lags = min(order + 5, steps // 2)
    if lags < 1:
        return ["No unbroken stretch is long enough for a predictive check."], [], False
    paths = model._forecast(idata, stretch[:order], steps, REPLICATES, np.random.default_rng(0))[1]
    observed = analysis.repeat_rates(stretch[None, order:], lags)[0]
    lower, upper = np.quantile(analysis.repeat_rates(paths, lags), [0.025, 0.975], axis=0)
    missed = np.flatnonzero((observed < lower) | (observed > upper)) + 1
    text = (
        f"How often a state recurs up to {counted(lags, 'step')} later, in a stretch of "
        f"{steps:,}, was compared with {REPLICATES} simulations from the fit. "
    )
    if missed.size:
        text += (
            f"The data lie outside the central 95% at {missed.size} of these distances "
            f"({listing(missed)}). One in twenty would by chance; more point to a longer memory, "
            "a season or a trend."
        )
    else:
        text += "The data lie within the central 95% at every distance."
    caption = "How often a state recurs, in the data and in simulations from the fit."
    figure = Figure(caption, partial(plots.repeats, observed, lower, upper))
    return [text], [figure], missed.size > max(2, lags / 4)


def _complete(
    model: "MTD | MarkovChain",
    idata: Result,
    findings: list[str],
    figures: list[Figure],
    long_run: bool,
) -> Story:
    """Add what both kinds of chain have to say."""
    states, matrix = model._states, model._mean_matrix(idata)
    caption = "Posterior mean transition probabilities"
    tables = {caption: matrix}
    figures.append(
        Figure(
            f"{caption}.", lambda ax: model.plot_transitions(idata, ax=ax), plots.tall(len(matrix))
        )
    )
    if long_run:
        law = model.stationary(idata, random_seed=0)
        top = int(law.to_numpy().mean(axis=(0, 1)).argmax())
        findings.append(
            f"In the long run the commonest state is {listing([states[top]])}, with a share of "
            f"{_summary(law.to_numpy()[..., top])}."
        )
        caption = "The long-run share of each state."
        figures.append(Figure(caption, partial(plots.stationary, law), plots.tall(len(states))))
    if model._ending is not None:
        ahead = model.forecast(idata, STEPS_AHEAD, random_seed=0)["probability"]
        first = ahead.to_numpy()[0]
        findings.append(
            f"The likeliest next state is {listing([states[first.argmax()]])}, with probability "
            f"{number(first.max())}."
        )
        caption = f"The forecast for the next {STEPS_AHEAD} steps."
        figures.append(Figure(caption, partial(plots.forecast, ahead, model._sequences.name)))
    if model._absent:
        findings.append(
            f"The data never hold {listing(model._absent)}, so the transitions from there are "
            "the prior's."
        )
    if model._never_left:
        findings.append(
            f"The data never leave {listing(model._never_left)}. The forecast and the long run "
            "assume that sequences go on from there, as the prior has it."
        )
    draw = partial(plots.series, model._sequences, None)
    figures.append(Figure("The sequence of states.", draw, plots.tall(len(states))))
    tables["Posterior predictive loss"] = model.predictive_loss(idata).to_frame("value").T
    checks, check_figures, failed = _check(model, idata)
    if failed:
        findings.append("The model fails its predictive check: it misjudges how states recur.")
    return Story(findings, figures, checks, check_figures, tables)


def _strongest(model: "MTD | MarkovChain", idata: Result) -> str:
    matrix = model._mean_matrix(idata)
    i, j = np.unravel_index(matrix.to_numpy().argmax(), matrix.shape)
    return (
        f"from {listing([matrix.index[i]])} to {listing([matrix.columns[j]])}, with probability "
        f"{number(matrix.iloc[i, j])}"
    )


def of_mtd(model: "MTD", idata: Result) -> Story:
    """Which lag matters most, then the rest."""
    findings, figures = [f"The strongest transition is {_strongest(model, idata)}."], []
    if model._order > 1:
        lam = results.draws_of(idata, "lam")
        lag = int(lam.mean(axis=0).argmax())
        findings.insert(
            0,
            f"Of the {model._order} lags, lag {lag + 1} has the most weight: "
            f"{_summary(lam[:, lag])}. It is the largest in "
            f"{np.mean(lam.argmax(axis=1) == lag):.0%} of the draws.",
        )
        figures.append(Figure("The weight of each lag.", partial(plots.lag_weights, lam)))
    return _complete(model, idata, findings, figures, long_run=True)


def of_chain(model: "MarkovChain", idata: Result) -> Story:
    """How much of the table the data inform, then the rest."""
    m, order, seen = len(model._states), model._order, len(model._histories)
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
