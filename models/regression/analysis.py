"""What a fit says about each term, each level and each row."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import prediction
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import outliers

#: The points of a fitted line.
POINTS = 101


def intervals(draws: Floats, prob: float) -> dict[str, Floats]:
    """The mean, sd and central interval of each column."""
    parts = []
    for run in results.pieces(draws.shape[1], len(draws)):
        block = np.sort(draws[:, run].T, axis=1)
        bounds = np.quantile(block, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([block.mean(axis=1), block.std(axis=1), *bounds])
    return dict(zip(("mean", "sd", "lower", "upper"), np.hstack(parts), strict=True))


def effects(table: Table, draws: Parameters, k: int, prob: float) -> pd.DataFrame:
    """A row for each term and level of factor k."""
    layout, labels = table.layout, table.factors[k].labels
    own, span = layout.spans()[k]
    terms = [effect.term for effect in layout.effects[own]]
    level = np.tile(np.arange(len(labels)), len(terms))
    known = {
        "term": np.repeat(terms, len(labels)),
        "rows": np.bincount(table.rows.level[:, k])[level],
    }
    return pd.DataFrame(known | intervals(draws.effects[:, span], prob)).set_axis(labels[level])


def fitted(table: Table, draws: Parameters) -> pd.DataFrame:
    """Each row's value, and the posterior mean of its mean."""
    mean = prediction.expected(table.layout, table.rows, draws)
    return pd.DataFrame({"value": table.rows.y, "fitted": mean}).set_axis(
        table.labels.rename("row")
    )


def weights(table: Table, draws: Parameters, threshold: float, prob: float) -> pd.DataFrame:
    """The posterior of each row's λ, in the order of the rows."""
    rows, some = table.rows, draws.spaced(table.rows.y.size)
    some = some._replace(effects=np.ascontiguousarray(some.effects))
    runs = results.pieces(rows.y.size, len(some.nu), prediction.BLOCK)
    squares = (prediction.squares(table.layout, rows.take(run), some) for run in runs)
    return fitted(table, draws).assign(**outliers.weights(squares, some.nu, threshold, prob))


class Line(NamedTuple):
    """The fixed part along one covariate, and the rows moved to where the others are held."""

    name: Hashable
    places: Any  #: numbers, or an Index of categories
    band: dict[str, Floats]
    x: Floats  #: each row's number, or the position of its category
    y: Floats
    held: dict[Hashable, Any]


def along(table: Table, name: Hashable | None) -> tuple[Hashable, Floats, pd.Index | None]:
    """A covariate, by default the first; each row's place on its axis; and any categories."""
    trend = table.trend
    if not trend.covariates:
        raise InputError("The fixed part has no covariate to plot against. Try plot_effects.")
    asked = trend.covariates[0] if name is None else name
    name = checks.find_column(table.fitted[trend.covariates], asked, "x")
    if not trend.is_categorical(name):
        return name, checks.as_numbers(table.fitted[name], "x"), None
    codes, labels = checks.factorize(table.fitted[name], "x")
    return name, codes.astype(float), labels


def _typical(table: Table, name: Hashable) -> Any:
    """A value that occurs: the median, or the commonest category."""
    _, x, labels = along(table, name)
    if labels is None:
        return np.quantile(x, 0.5, method="lower")
    return labels[np.bincount(x.astype(int)).argmax()]


def line(table: Table, draws: Parameters, name: Hashable | None, prob: float) -> Line:
    """The population's mean along a covariate, with the others at typical values."""
    name, x, labels = along(table, name)
    held = {other: _typical(table, other) for other in table.trend.covariates if other != name}
    places = np.linspace(x.min(), x.max(), POINTS) if labels is None else labels

    def design(values: Any) -> Floats:
        columns = {other: [value] * len(values) for other, value in held.items()}
        return table.trend.design(pd.DataFrame(columns | {name: list(values)}))

    band = intervals(draws.fixed @ design(places).T, prob)
    moved = (design(table.fitted[name]) - table.rows.x) @ draws.fixed.mean(axis=0)
    return Line(name, places, band, x, table.rows.y + moved, held)
