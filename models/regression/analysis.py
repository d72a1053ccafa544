"""What a fit says about each term, each level and each row."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.regression import covariates
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.scale import Curve, Scale
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT, has_weights, summarise_weights
from gibbsmith.models.shared.predictive import intervals
from gibbsmith.models.shared.residuals import Layout

#: Residuals are checked against the first so many covariates.
MOST_CHECKED = 10


def effects(table: Table, draws: Parameters, k: int, prob: float) -> pd.DataFrame:
    """A row for each term and level of factor k."""
    ranef, labels = table.ranef, table.factors[k].labels
    own, span = ranef.spans()[k]
    terms = [effect.term for effect in ranef.effects[own]]
    level = np.tile(np.arange(len(labels)), len(terms))
    known = {
        "term": np.repeat(terms, len(labels)),
        "rows": np.bincount(table.rows.level[:, k])[level],
    }
    return pd.DataFrame(known | intervals(draws.effects[:, span], prob)).set_axis(labels[level])


def weights(table: Table, draws: Parameters, threshold: float, prob: float) -> pd.DataFrame:
    """Each row's value and fitted value, and the posterior of its weight λ."""
    columns = {"value": table.rows.y, "fitted": draws.expected(table.rows)}
    columns |= summarise_weights(draws, table.rows, threshold, prob)
    return pd.DataFrame(columns, table.labels.rename("row"))


def usual_weights(table: Table, draws: Parameters) -> pd.DataFrame | None:
    """`weights` as figures and reports take them. Only Student-t errors have any."""
    return weights(table, draws, OUTLIER_WEIGHT, 0.95) if has_weights(draws) else None


def layout(table: Table) -> Layout:
    """The rows' covariates and factors, against which residuals are checked."""
    each = [Covariate.of(table, name) for name in table.trend.covariates[:MOST_CHECKED]]
    numbers = {str(c.name): c.x for c in each if c.labels is None}
    categories = {str(c.name): (c.x.astype(int), c.labels) for c in each if c.labels is not None}
    levels = zip(table.factors, table.rows.level.T, strict=True)
    # Visits or years that the formula takes as categories still have an order.
    ranks = {
        name: codes.astype(float)
        for name, (codes, labels) in categories.items()
        if labels.inferred_type in ("integer", "floating", "datetime", "datetime64", "date")
    }
    return Layout(numbers, categories, {factor.name: level for factor, level in levels}, ranks)


def coefficients(table: Table, idata: Result) -> pd.DataFrame:
    """Each term's coefficient, with its 95% interval."""
    if not table.terms:
        raise InputError("This model has no coefficients: its cutpoints are its only intercepts.")
    return summary(idata, "beta", pd.Index(table.terms, name="term"))


def summary(idata: Result, name: str, labels: pd.Index) -> pd.DataFrame:
    """Each element of a vector in the posterior, with its 95% interval."""
    return pd.DataFrame(intervals(results.draws_of(idata, name), 0.95), labels)


class Line(NamedTuple):
    """A curve among the rows: each row's value `y`, and the cell whose curve is its own.

    The values are `moved` to the average of the other covariates, where the family can do that.
    """

    curve: Curve
    y: Floats
    cell: Ints
    others: list[Hashable]
    moved: bool


def _coloured(table: Table, name: Hashable) -> Grid:
    """The levels of the first partner of a covariate that can each have a colour, if any can."""
    for other in (Covariate.of(table, each) for each in covariates.partners(table, name)):
        if other.labels is not None and len(other.labels) <= len(marks.GROUP_COLOURS):
            return Grid().crossed(other, other.usual())
    return Grid()


def _first(table: Table) -> Covariate:
    """The first covariate; or, if that is a few categories, the number whose slope they change."""
    if not table.trend.covariates:
        raise InputError("The fixed part has no covariate to plot against. Try plot_effects.")
    first = Covariate.of(table, table.trend.covariates[0])
    if first.labels is None or len(first.labels) > len(marks.GROUP_COLOURS):
        return first
    others = (Covariate.of(table, name) for name in covariates.partners(table, first.name))
    return next((other for other in others if other.labels is None), first)


def line(draws: Parameters, name: Hashable | None) -> Line:
    """The population's mean along a covariate, and the rows that belong with it."""
    table, scale = draws.table, Scale.as_fitted(draws)
    focus = _first(table) if name is None else covariates.find(table, name, "x")
    curve = scale.curve(focus, cells := _coloured(table, focus.name))
    cell = (cells.axes[0][0].x if cells.axes else np.zeros(focus.x.size)).astype(int)
    used = (name for part in (table.trend, *table.offsets) for name in part.covariates)
    others = [k for k in dict.fromkeys(used) if k != focus.name and k not in cells.places]
    y, moved = table.rows.y / table.rows.trials, None
    if others:
        target = np.choose(cell, [np.interp(focus.x, curve.places, m) for m in curve.bounds[0]])
        moved = table.family.moved(y, scale.population.row_means(), target)
    return Line(curve, y if moved is None else moved, cell, others, moved is not None)
