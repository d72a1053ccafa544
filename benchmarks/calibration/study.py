"""Repeats a simulation, and measures the coverage and the width of the intervals that it gives."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import gibbsmith as gs


class Intervals(NamedTuple):
    """True values, with a fit's estimates of them and its 95% intervals. They broadcast."""

    truth: ArrayLike
    estimate: ArrayLike
    lower: ArrayLike
    upper: ArrayLike


class Truth(NamedTuple):
    """One way in which data arise. `simulate` draws a data set, fits it, and gives intervals by
    the name of their quantity.

    A hundred replicates tell a coverage of 85% from one of 95%. Fewer do where each replicate has
    many intervals of every quantity, as the standard error in the table shows.
    """

    name: str
    simulate: Callable[[Generator], Mapping[str, Intervals]]
    replicates: int = 100


class Cell(NamedTuple):
    """What was measured of one quantity under one truth.

    `error` is the standard error of `coverage`. `excess` is the mean width over 3.92 times the
    root mean squared error of the estimates: about 1 for intervals that are no wider than needed.
    `warned` is the share of replicates with a `FitWarning`; they count like any other.
    """

    truth: str
    quantity: str
    replicates: int
    coverage: float
    error: float
    width: float
    excess: float
    warned: float


def fit(model: Any, rng: Generator, method: str = "gibbs") -> Any:
    """A fit with the default warm-up and thinning, and just enough draws for a 95% interval."""
    return model.fit(method, chains=2, draws=500, cores=1, progressbar=False, random_seed=rng)


def from_draws(truth: ArrayLike, draws: ArrayLike) -> Intervals:
    """Medians and equal-tailed intervals, from chains × draws × the shape of `truth`."""
    return Intervals(truth, *np.quantile(np.asarray(draws), [0.5, 0.025, 0.975], axis=(0, 1)))


def _totals(intervals: Intervals) -> list[float]:
    truth, estimate, lower, upper = np.broadcast_arrays(*(np.asarray(a, float) for a in intervals))
    held = (lower <= truth) & (truth <= upper)
    return [held.size, held.sum(), (upper - lower).sum(), ((estimate - truth) ** 2).sum()]


def _cell(truth: str, quantity: str, totals: list[list[float]], warned: float) -> Cell:
    count, held, widths, squares = np.array(totals).T
    coverage, width = held.sum() / count.sum(), widths.sum() / count.sum()
    # Intervals of one replicate are dependent, so this is the error of a ratio of cluster sums.
    error = np.std(held - coverage * count, ddof=1) / count.mean() / np.sqrt(len(count))
    excess = width / (3.92 * np.sqrt(squares.sum() / count.sum()))
    return Cell(truth, quantity, len(count), *map(float, (coverage, error, width, excess, warned)))


def measure(truth: Truth, replicates: int | None = None) -> list[Cell]:
    """Run the replicates of a truth. Their seeds follow from its name and their number."""
    totals: dict[str, list[list[float]]] = {}
    warned = []
    for replicate in range(replicates or truth.replicates):
        rng = np.random.default_rng([zlib.crc32(truth.name.encode()), replicate])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gs.FitWarning)
            for quantity, intervals in truth.simulate(rng).items():
                totals.setdefault(quantity, []).append(_totals(intervals))
        warned.append(any(issubclass(w.category, gs.FitWarning) for w in caught))
    return [_cell(truth.name, name, rows, float(np.mean(warned))) for name, rows in totals.items()]
