"""What a fit says about each term, each level and each row."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.regression import covariates
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.scale import Curve, Scale
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.families.base import exponential
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT, has_weights, summarise_weights
from gibbsmith.models.shared.predictive import intervals
from gibbsmith.models.shared.residuals import Layout
from gibbsmith.models.shared.structured.serial import Serial
from gibbsmith.models.shared.structured.terms import Span

#: Residuals are checked against the first so many covariates.
MOST_CHECKED = 10


def find_process(table: Table, name: Hashable | None) -> Span | None:
    """The process whose effects a user asks for; or None, for those of a factor."""
    names = [factor.name for factor in table.factors]
    processes = table.structured.processes
    if not processes or checks.has_column(pd.DataFrame(columns=names), name):
        return None
    names += [
        span.term.column if span.term.column not in names else span.term.text for span in processes
    ]
    found = processes[0] if name is None and len(names) == 1 else table.structured.find(name)
    if found is None:
        raise InputError(f"Name a factor: one of {checks.listing(names)}.")
    return found


def ratio_name(table: Table) -> str:
    """The column of `effects` that holds their exponential, if they have a link."""
    family = table.family
    name = "relative risk" if family.multiplicative and family.discrete else family.ratio
    return "" if family.linear else name.replace(" ", "_")


def effects(
    draws: Parameters, name: Hashable | None, threshold: float | None, prob: float
) -> pd.DataFrame:
    """A row for each node of a process, or for each term and level of a factor."""
    table, ratio = draws.table, ratio_name(draws.table)
    if span := find_process(table, name):
        term, nodes = span.term, table.rows.place["left"][:, table.structured.processes.index(span)]
        values = term.effect(span.of(draws.structured).values, np.arange(len(term.index)))
        known = {"term": term.text, "rows": np.bincount(nodes, minlength=len(term.index))}
        found = pd.DataFrame(known | intervals(values, prob)).set_axis(term.index)
    else:
        found, values = _of_factor(table, draws, table.ranef.find(name), prob)
    if span is None and threshold is None:
        return found
    if not ratio:
        bar = 0.0 if threshold is None else checks.finite(threshold, "threshold")
        return found.assign(prob_greater=np.mean(values > bar, axis=0))
    bar = 0.0 if threshold is None else math.log(checks.positive(threshold, "threshold"))
    found[ratio] = exponential(values).mean(axis=0)
    found[[f"{ratio}_lower", f"{ratio}_upper"]] = np.exp(found[["lower", "upper"]].to_numpy())
    return found.assign(prob_greater=np.mean(values > bar, axis=0))


def _of_factor(table: Table, draws: Parameters, k: int, prob: float) -> tuple[pd.DataFrame, Floats]:
    ranef, labels = table.ranef, table.factors[k].labels
    own, span = ranef.spans()[k]
    terms = [effect.term for effect in ranef.effects[own]]
    level = np.tile(np.arange(len(labels)), len(terms))
    known = {
        "term": np.repeat(terms, len(labels)),
        "rows": np.bincount(table.rows.level[:, k])[level],
    }
    values = draws.effects[:, span]
    return pd.DataFrame(known | intervals(values, prob)).set_axis(labels[level]), values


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
    factors = {factor.name: level for factor, level in levels}
    for span, places in zip(table.structured.processes, table.rows.place.T, strict=True):
        if not isinstance(term := span.term, Serial):
            factors[str(term.column)] = places["left"]
            continue
        ranks |= {} if str(term.column) in numbers else {str(term.column): places["time"]}
        factors |= {} if term.by is None else {str(term.by): places["series"]}
    return Layout(numbers, categories, factors, ranks)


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
