"""Predictive checks: statistics of the data, against the same statistics of its replicates."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting
from gibbsmith.core.checks import counted
from gibbsmith.core.plotting import ALERT, PALETTE, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.narrative import Figure

MOST_BARS = 30


class Observed(NamedTuple):
    """The scored records, as a named vector whose coordinate says which record each is.

    A record of several numbers adds a second axis. `name` is the user's word for them. Records that
    follow one another have a `clock`, the time of each. In a sequence they are positions among
    `states`, each depending on at most `order` earlier ones, and their coordinate is their place.
    Numbers of different kinds have the names `variables`, and some of them may be NaN.
    Unless they are `complete`, each stands for several records. Replicates that are `stepwise`
    follow the data's own earlier states, and not each other.
    """

    values: xr.DataArray
    name: str
    states: pd.Index | None = None
    order: int = 0
    clock: np.ndarray | None = None
    variables: Sequence[str] = ()
    complete: bool = True
    stepwise: bool = False

    @property
    def size(self) -> int:
        """The number of records."""
        return len(self.values)

    def records(self) -> pd.Series:
        """The records in the user's own terms. Fits are comparable if these are equal."""
        series = self.values.to_series()
        if self.states is None:
            return series
        return pd.Series(self.states.to_numpy(object)[series], series.index, object, series.name)


class Check(NamedTuple):
    """A statistic at some places: a row for the data, and then one for each replicate."""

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
        """The share of replicates that are as far from the average as the data, over all places."""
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
        return Figure(f"The data and its replicates: {self.subject}.", partial(_draw, self))


def _draw(check: Check, ax: Axes) -> Axes:
    named = isinstance(check.places, pd.Index)
    x = np.arange(len(check.places)) if named else check.places
    (lower, upper, outside), seen = check.band(), check.rows[0]
    width = 0.8 * (np.diff(x).min() if len(x) > 1 else 1)
    colours: dict[str, Any] = {"color": PALETTE[5], "edgecolor": PALETTE[5]}
    ax.bar(x, upper - lower, width, lower, label="95% of replicates", **colours)
    ax.plot(x[~outside], seen[~outside], "o", color="black", markersize=4, label="data")
    if outside.any():
        ax.plot(x[outside], seen[outside], "D", color=ALERT, label="data outside them")
    if named:
        texts = [literal(label) for label in check.places]
        ax.set_xticks(x, texts, rotation=90 if len(x) * max(map(len, texts)) > 50 else 0)
    elif x.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))
    ax.use_sticky_edges = False
    ax.set(xlabel=literal(check.labels[0]), ylabel=check.labels[1])
    plotting.legend_above(ax)
    return ax


def _counts(bins: Ints, size: int) -> Floats:
    return np.array([np.bincount(row, minlength=size) for row in bins], dtype=float)


def _of_distribution(name: str, rows: Floats) -> Check:
    # Bins cover the bulk, and one more at each end takes all that lies beyond.
    data, (low, high) = rows[0], np.quantile(rows[0], [0.25, 0.75])
    bulk = data[np.abs(data - (low + high) / 2) <= 3.5 * (high - low)]
    bins = int(np.clip(1.5 * data.size**0.5, 5, MOST_BARS - 2))
    edges = plotting.bin_edges(bulk if np.unique(bulk).size > 1 else data, bins)
    centres = np.convolve(np.pad(edges, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    counts = _counts(np.searchsorted(edges, rows, "right"), centres.size)
    labels = f"{name} (the end bins take all beyond)", "records"
    return Check(f"the distribution of {name}", "bin", centres, counts, labels)


def _of_measurements(observed: Observed, rows: Floats) -> list[Check]:
    names, known = observed.variables or [observed.name], ~np.isnan(rows[0])
    which = np.arange(rows.shape[1]) % len(names)
    each = [_of_distribution(name, rows[:, known & (which == j)]) for j, name in enumerate(names)]
    worst = min(each, key=lambda check: check.p_value)
    if len(each) > 1:
        subject = f"{worst.subject}, the worst fitted of {len(each)} columns"
        worst = worst._replace(subject=subject, among=len(each))
    tenths = _counts(_ranks(rows[:, known]) * 10 // len(rows), 10)
    labels = "share of a record's replicates that lie below it", "records"
    subject = "where each record falls among its own replicates"
    return [worst, Check(subject, "bin", np.arange(0.05, 1, 0.1), tenths, labels)]


def _ranks(rows: Floats) -> Ints:
    """Within each column, with ties in a random order."""
    order = np.argsort(rows, axis=0)
    if (np.diff(np.take_along_axis(rows, order, 0), axis=0) == 0).any():
        order = np.lexsort((np.random.default_rng(0).random(rows.shape), rows), axis=0)
    return order.argsort(axis=0)


def _of_states(observed: Observed, states: pd.Index, rows: Ints) -> list[Check]:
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


def checks(observed: Observed, replicates: np.ndarray) -> list[Check]:
    """The checks that suit these records, the most telling first."""
    rows = _with_data(observed, replicates)
    if observed.states is None:
        return _of_measurements(observed, rows)
    return _of_states(observed, observed.states, rows)


def coverage(observed: Observed, replicates: Floats) -> str:
    """How many measurements lie in their own predictive intervals."""
    rows = _with_data(observed, replicates)
    distance = np.abs(_ranks(rows[:, ~np.isnan(rows[0])])[0] / len(replicates) - 0.5)
    noun = "cell" if len(observed.variables) > 1 else "record"
    return (
        f"Of {counted(distance.size, noun)}, {np.mean(distance < 0.25):.0%} lie in their 50% "
        f"predictive interval, and {np.mean(distance < 0.475):.0%} in their 95% interval."
    )
