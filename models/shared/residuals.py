"""Checks on a model's residuals: of their coverage, their serial correlation and their spread."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.check import MOST_BARS, REPLICATES, Check, advice
from gibbsmith.models.shared.narrative import number
from gibbsmith.models.shared.syntax import as_written

#: A fault is too slight to matter below this serial correlation, or this ratio of two spreads.
LEAST_CORRELATION, LEAST_RATIO = 0.2, 1.5

#: The lags in the figure, the fewest pairs at a lag, and the fewest records in a class.
LAGS, FEWEST_PAIRS, FEWEST_RECORDS = 8, 10, 5

#: A number is cut into so many classes, to compare the spread in them.
CLASSES = 5

#: A figure leaves each record out of its prediction if its groups hold fewer than so many. In
#: larger ones it has little pull, and leaving it out would only tilt the group's column of points.
SMALL_GROUP = 10


class Residuals(NamedTuple):
    """Each record's prediction, and its residual as the Normal quantile of its rank."""

    predicted: Floats
    z: Floats


class Layout(NamedTuple):
    """What is known of each record, by the user's names, against which residuals are checked."""

    #: Numbers or times, which put the records in an order.
    numbers: Mapping[str, Floats]
    #: Each record's category, and the labels.
    categories: Mapping[str, tuple[Ints, pd.Index]]
    #: Each record's level of a factor, whose levels may each be a series.
    factors: Mapping[str, Ints]
    #: Further orders, whose numbers are only ranks.
    ranks: Mapping[str, Floats] = {}


class Diagnosis(NamedTuple):
    """A fit's residuals in two forms, each standard Normal if the model is true.

    Those that are `left_out` come from predictions that have not seen their record. Those that are
    `drawn` come from one draw of all parameters and effects, and are independent too.
    """

    left_out: Residuals
    drawn: Residuals
    layout: Layout
    #: The records' values, if the order of the table may be one of time.
    values: Floats | None = None
    #: Whether the model could take a scale for each level of a category, by ``scale_by``.
    scalable: bool = False


def _was_sorted(values: Floats, z: Floats, series: Ints) -> bool:
    """Whether the table follows the values within series, so that its order is not one of time.

    Then the values hardly ever turn, or the residuals go one way more often than the other.
    """
    order = np.argsort(series, kind="stable")
    within = np.diff(series[order]) == 0
    rises, signs = (np.sign(np.diff(each[order]))[within] for each in (values, z))
    steady = abs(rises.sum()) > 0.9 * np.abs(rises).sum()
    return bool(steady or abs(signs.sum()) > 2 * np.sqrt(np.abs(signs).sum()))


def _correlations(z: Floats, series: Ints, x: Floats) -> tuple[Floats, Floats]:
    """The correlation of neighbours along x at each lag, within series; and its number of pairs.

    Records at one place count as one, since their order in the table may follow their values.
    """
    order = np.lexsort((x, series))
    starts = np.flatnonzero(np.r_[True, (np.diff(x[order]) != 0) | (np.diff(series[order]) != 0)])
    sums = np.add.reduceat(z[order], starts) / np.sqrt(np.diff(starts, append=z.size))
    scores, own = special.ndtri((stats.rankdata(sums) - 0.5) / sums.size), series[order][starts]
    products = [(scores[k:] * scores[:-k])[own[k:] == own[:-k]] for k in range(1, LAGS + 1)]
    products = [each for each in products if each.size >= FEWEST_PAIRS]
    return np.array([each.mean() for each in products]), np.array([each.size for each in products])


def serial_check(found: Diagnosis) -> Check | None:
    """The order in which neighbouring residuals are most clearly alike."""
    z, layout, candidates = found.drawn.z, found.layout, []
    every = {"": np.zeros(z.size, dtype=np.int64), **layout.factors}
    orders: dict[Any, Floats] = {**layout.numbers, **layout.ranks}
    values = found.values
    if values is not None and not any(_was_sorted(values, z, each) for each in every.values()):
        orders[None] = np.arange(z.size, dtype=float)
    for name, x in orders.items():
        words = "in the table's order" if name is None else f"along {name}"
        for factor, series in every.items():
            correlation, pairs = _correlations(z, series, x)
            if pairs.size:
                chance = float(special.ndtr(-correlation[0] * np.sqrt(pairs[0])))
                where = words + f" within each {factor}" * bool(factor)
                candidates.append((chance, where, correlation, pairs, name, factor))
    if not candidates:
        return None
    # Among orders that are all beyond doubt, the first has the most telling name.
    chance, where, correlation, pairs, name, factor = min(candidates, key=lambda c: max(c[0], 1e-6))
    time = "time" if name is None else as_written(name)
    term = f"ar1({time} | {as_written(factor)})" if factor else f"ar1({time})"
    remedy = f"the term {term} in gs.Regression" + ", with a column of the times" * (name is None)
    if name in layout.numbers and not factor:
        remedy = f"the term {term} if {name} is a time, or else a curve s({time})"
    usual = np.random.default_rng(0).standard_normal((REPLICATES, pairs.size)) / np.sqrt(pairs)
    return Check(
        f"how alike neighbouring residuals are, {where}",
        "lag",
        np.arange(1, pairs.size + 1),
        np.vstack([correlation, usual]),
        (f"steps apart, {where}", "correlation of the residuals"),
        len(candidates),
        remedy,
        f"Their serial correlation is {correlation[0]:.2f}, so the intervals are too narrow.",
        chance,
        slight=bool(correlation[0] < LEAST_CORRELATION),
        # The square of the factor for an AR(1), since residuals understate a high correlation.
        doubt=float((1 + correlation[0]) / (1 - min(correlation[0], 0.99))),
    )


def _classes(x: Floats) -> tuple[Ints, pd.Index]:
    """A number cut at its quantiles, with each class named by its middle value."""
    edges = np.quantile(x, np.linspace(0, 1, CLASSES + 1)[1:-1])
    codes = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    middles = pd.Series(x).groupby(codes).median()
    return codes, pd.Index([number(middle, float(np.ptp(x))) for middle in middles])


def spread_check(found: Diagnosis, response: str, values: Floats, others: str) -> Check | None:
    """The classes among which the residuals' size is most clearly unequal.

    The test is Kruskal and Wallis's, on the absolute residuals. `others` is what to try if a
    logarithm of the response's `values` would not help.
    """
    (predicted, z), layout, candidates = found.drawn, found.layout, []
    classes = {"the fitted value": _classes(predicted), **layout.categories}
    classes |= {name: _classes(x) for name, x in layout.numbers.items()}
    size = np.abs(z)
    ranks = stats.rankdata(size) - (z.size + 1) / 2
    for name, (codes, labels) in classes.items():
        counts = np.bincount(codes, minlength=len(labels))
        if 1 < (kept := np.flatnonzero(counts >= FEWEST_RECORDS)).size <= MOST_BARS:
            sums = np.bincount(codes, ranks)[kept]
            statistic = np.sum(
                (sums - counts[kept] * sums.sum() / counts[kept].sum()) ** 2 / counts[kept]
            )
            chance = float(special.chdtrc(kept.size - 1, statistic / (ranks.var() or 1)))
            means = np.bincount(codes, size)[kept] / counts[kept] / size.mean()
            candidates.append((chance, name, labels[kept], means, counts[kept]))
    if not candidates:
        return None
    chance, name, labels, means, counts = min(candidates, key=lambda each: each[0])
    grows = stats.spearmanr(predicted, size).statistic > 0.1 if np.ptp(predicted) else False
    remedy = advice(response, values, grows, others)
    if name in layout.categories:
        remedy = f'scale_by="{name}"' if found.scalable else f"a fit for each {name} by itself"
    usual = np.random.default_rng(0).standard_normal((REPLICATES, counts.size)) / np.sqrt(counts)
    return Check(
        f"the size of the residuals, by {name}",
        "class",
        labels,
        np.vstack([means, 1 + usual * size.std() / size.mean()]),
        (name, "mean size of a residual, relative to all"),
        len(candidates),
        remedy,
        f"Their spread is unequal, by a factor of {number(means.max() / means.min())}, so some "
        "intervals are too narrow and others too wide.",
        chance,
        slight=bool(means.max() < LEAST_RATIO * means.min()),
    )
