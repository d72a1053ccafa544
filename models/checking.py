"""Posterior predictive checks for any model, and what else a report needs to judge a fit.

A check computes a vector of statistics, such as the counts of a histogram, for the data and for
each replicate of the data. In an array of `rows`, row 0 is the data and the others are replicates.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import compat, plotting, results
from gibbsmith.core.checks import counted
from gibbsmith.core.plotting import ALERT, PALETTE, literal
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.shared.narrative import Figure, Report

MOST_BARS = 30

#: A check replicates about so many values, in no fewer and no more data sets than these.
VALUES, FEWEST, MOST = 4_000_000, 40, 400

#: How the last finding of `checked_report` begins, if the model fails its check.
FAILED_CHECK = "The model fails its predictive check"


class Check(NamedTuple):
    """A statistic at each of some `places`, such as bins or lags. `rows` is data sets × places.

    `subject` and `noun` name the statistic and a place in sentences, and `labels` a figure's axes.
    """

    subject: str
    noun: str
    places: Any
    rows: Floats
    labels: tuple[str, str]
    #: The number of checks of which this is the worst.
    among: int = 1

    def band(self) -> tuple[Floats, Floats, np.ndarray]:
        """The central 95% of the replicates, and where the data lie outside it."""
        lower = np.quantile(self.rows[1:], 0.025, axis=0, method="lower")
        upper = np.quantile(self.rows[1:], 0.975, axis=0, method="higher")
        return lower, upper, (self.rows[0] < lower) | (self.rows[0] > upper)

    @property
    def p_value(self) -> float:
        """The posterior predictive p-value of the discrepancy Σ (statistic − mean)² / variance."""
        # A place where hardly any row differs must not outweigh all others.
        variance = self.rows.var(axis=0) + 0.1 * self.rows.var(axis=0).mean() + 1e-300
        distance = np.sum((self.rows - self.rows.mean(axis=0)) ** 2 / variance, axis=1)
        return float(np.mean(distance[1:] >= distance[0]))

    @property
    def failed(self) -> bool:
        return self.p_value < 0.01 / self.among

    def sentence(self) -> str:
        return (
            f"The fit {'misjudges' if self.failed else 'passes its check of'} {self.subject}: "
            f"{self.p_value:.1%} of {len(self.rows) - 1} replicates are as unusual as the data, "
            f"and it takes {1 / self.among:.2g}% to pass. "
            f"The data lie outside the replicates' central 95% at {self.band()[2].sum()} of "
            f"{counted(len(self.places), self.noun)}."
        )

    def figure(self) -> Figure:
        return Figure(f"The data and its replicates: {self.subject}.", self.draw)

    def draw(self, ax: Axes) -> Axes:
        named = isinstance(self.places, pd.Index)
        x = np.arange(len(self.places)) if named else self.places
        (lower, upper, outside), seen = self.band(), self.rows[0]
        width = 0.8 * (np.diff(x).min() if len(x) > 1 else 1)
        colours: dict[str, Any] = {"color": PALETTE[5], "edgecolor": PALETTE[5]}
        ax.bar(x, upper - lower, width, lower, label="95% of replicates", **colours)
        ax.plot(x[~outside], seen[~outside], "o", color="black", markersize=4, label="data")
        if outside.any():
            ax.plot(x[outside], seen[outside], "D", color=ALERT, label="data outside them")
        if named:
            texts = [literal(label) for label in self.places]
            ax.set_xticks(x, texts, rotation=90 if len(x) * max(map(len, texts)) > 50 else 0)
        elif x.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))
        ax.use_sticky_edges = False
        ax.set(xlabel=literal(self.labels[0]), ylabel=self.labels[1])
        plotting.legend_above(ax)
        return ax


def _counts(bins: Ints, size: int) -> Floats:
    """For each row of bin numbers, how many fall in each of `size` bins."""
    return np.array([np.bincount(row, minlength=size) for row in bins], dtype=float)


def _histogram_check(name: str, rows: Floats) -> Check:
    # Bins cover the bulk, and one more at each end takes all that lies beyond.
    data, (low, high) = rows[0], np.quantile(rows[0], [0.25, 0.75])
    bulk = data[np.abs(data - (low + high) / 2) <= 3.5 * (high - low)]
    bins = int(np.clip(1.5 * data.size**0.5, 5, MOST_BARS - 2))
    edges = plotting.bin_edges(bulk if np.unique(bulk).size > 1 else data, bins)
    centres = np.convolve(np.pad(edges, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    counts = _counts(np.searchsorted(edges, rows, "right"), centres.size)
    labels = f"{name} (the end bins take all beyond)", "records"
    return Check(f"the distribution of {name}", "bin", centres, counts, labels)


def _measurement_checks(observed: Observed, rows: Floats) -> list[Check]:
    """The histogram of the worst fitted variable, and that of the records' predictive ranks."""
    names, known = observed.variables or [observed.name], ~np.isnan(rows[0])
    which = np.arange(rows.shape[1]) % len(names)
    each = [_histogram_check(name, rows[:, known & (which == j)]) for j, name in enumerate(names)]
    worst = min(each, key=lambda check: check.p_value)
    if len(each) > 1:
        subject = f"{worst.subject}, the worst fitted of {len(each)} columns"
        worst = worst._replace(subject=subject, among=len(each))
    tenths = _counts(_ranks(rows[:, known]) * 10 // len(rows), 10)
    labels = "share of a record's replicates that lie below it", "records"
    subject = "where each record falls among its own replicates"
    return [worst, Check(subject, "bin", np.arange(0.05, 1, 0.1), tenths, labels)]


def _ranks(rows: Floats) -> Ints:
    """The rank of each value within its column, with ties in a random order."""
    order = np.argsort(rows, axis=0)
    if (np.diff(np.take_along_axis(rows, order, 0), axis=0) == 0).any():
        order = np.lexsort((np.random.default_rng(0).random(rows.shape), rows), axis=0)
    return order.argsort(axis=0)


def _sequence_checks(observed: Observed, states: pd.Index, rows: Ints) -> list[Check]:
    """How often a state recurs at each lag, and the share of each state."""
    shares = _counts(rows, len(states)) / rows.shape[1]
    shown = np.sort(np.argsort(-shares[0], kind="stable")[:MOST_BARS])
    labels = observed.name, "share of the records"
    checks = [Check("how common each state is", "state", states[shown], shares[:, shown], labels)]
    places, rates = observed.values[observed.values.dims[0]].to_numpy(), []
    earlier, lags = rows[:1] if observed.stepwise else rows, np.arange(1, observed.order + 6)
    if lags.size > MOST_BARS:
        lags = np.r_[lags[: MOST_BARS - 10], lags[-10:]]
    for lag in lags:
        if (unbroken := places[lag:] - places[:-lag] == lag).any():
            rates.append((rows[:, lag:] == earlier[:, :-lag])[:, unbroken].mean(axis=1))
    if rates:
        lags, labels = lags[: len(rates)], ("steps apart", "share of pairs in one state")
        apart = lags if lags[-1] == lags.size else pd.Index(lags)
        checks.insert(0, Check("how states recur", "distance", apart, np.transpose(rates), labels))
    return checks


def _with_data(observed: Observed, replicates: np.ndarray) -> np.ndarray:
    return np.vstack([observed.values.to_numpy().ravel(), replicates.reshape(len(replicates), -1)])


def checks_of(observed: Observed, replicates: np.ndarray) -> list[Check]:
    """The checks that suit these records. The first decides whether the model fails."""
    rows = _with_data(observed, replicates)
    if observed.states is None:
        return _measurement_checks(observed, rows)
    return _sequence_checks(observed, observed.states, rows)


def coverage(observed: Observed, replicates: Floats) -> str:
    """A sentence on how many measurements lie in their 50% and 95% predictive intervals."""
    rows = _with_data(observed, replicates)
    distance = np.abs(_ranks(rows[:, ~np.isnan(rows[0])])[0] / len(replicates) - 0.5)
    noun = "cell" if len(observed.variables) > 1 else "record"
    return (
        f"Of {counted(distance.size, noun)}, {np.mean(distance < 0.25):.0%} lie in their 50% "
        f"predictive interval, and {np.mean(distance < 0.475):.0%} in their 95% interval."
    )


def run_checks(definition: Definition, idata: Result) -> tuple[list[Check], np.ndarray]:
    """The predictive checks, and the replicates behind them, which come from a fixed seed."""
    sizes = compat.group(idata, "posterior").sizes
    observed, replicate = definition.for_checks()
    count = int(np.clip(VALUES // observed.values.size, FEWEST, MOST))
    which = np.linspace(0, sizes["draw"] - 1, -(-count // sizes["chain"])).round().astype(int)
    with one_blas_thread():
        values = replicate(results.with_draws(idata, which), np.random.default_rng(0))
    return checks_of(observed, values), values


def log_prior(definition: Definition, idata: Result) -> xr.Dataset:
    """The group ``log_prior``, with one value a draw for each top-level prior."""
    posterior = compat.group(idata, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    terms = definition.log_prior(idata).items()
    sums = {name: ((), term.reshape(*shape, -1).sum(axis=2)) for name, term in terms}
    return results.draws_dataset(sums, {"chain": posterior["chain"], "draw": posterior["draw"]})


def checked_report(definition: Definition, idata: Result) -> Report:
    """The model's own part of a report, with the plot of its data and its predictive checks."""
    own, (found, values) = definition.report(idata), run_checks(definition, idata)
    observed, first = definition.observed, found[0]
    remedy = "another scale, such as a logarithm" if observed.states is None else "more lags"
    failure = (
        f"{FAILED_CHECK}: it misjudges {first.subject}. See by how much in "
        f"the check's figure, and if that matters, try {remedy}, or another model."
    )
    covered = [coverage(observed, values)] if observed.states is None else []
    return replace(
        own,
        findings=[*own.findings, *([failure] if first.failed else [])],
        figures=[*own.figures, definition.describe().figure],
        checks=[first.sentence(), *covered, *own.checks],
        check_figures=[*(check.figure() for check in found), *own.check_figures],
    )
