"""What a fit says about each term, each level and each row."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT, has_weights, summarise_weights
from gibbsmith.models.shared.predictive import intervals

#: The points of a fitted line.
POINTS = 101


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


def residuals(table: Table, draws: Parameters) -> tuple[Floats, Floats]:
    """Each row's linear predictor and residual.

    A measurement's is its distance from the posterior mean. Any other's is the Normal quantile of
    its rank in its own distribution. That takes one draw, with which the data are a draw from the
    model itself. The posterior mean has been pulled towards each row, which would tilt the band.
    """
    fitted = draws.fitted(table.rows, table.trend.name)
    if table.family.conjugate:
        return fitted.centre, table.rows.y - fitted.centre
    eta, own = fitted.sample(1)
    ranks = table.family.ranks(fitted.response, eta, own, np.random.default_rng(0))[0]
    return eta[0], special.ndtri(ranks.clip(1e-12, 1 - 1e-12))


def coefficients(table: Table, idata: Result) -> pd.DataFrame:
    """Each term's coefficient, with its 95% interval."""
    if not table.terms:
        raise InputError("This model has no coefficients: its cutpoints are its only intercepts.")
    return summary(idata, "beta", pd.Index(table.terms, name="term"))


def summary(idata: Result, name: str, labels: pd.Index) -> pd.DataFrame:
    """Each element of a vector in the posterior, with its 95% interval."""
    return pd.DataFrame(intervals(results.draws_of(idata, name), 0.95), labels)


class Line(NamedTuple):
    """The expected response along one covariate, with the others held, and the rows' values `y`.

    Those are `moved` to where the others are held, if the family can move them.

    If the category `by` changes the line's shape, there is a band for each of its `kinds`.
    """

    name: Hashable
    places: Any  #: numbers, or an Index of categories
    bands: list[dict[str, Floats]]
    x: Floats  #: each row's number, or the position of its category
    y: Floats
    held: dict[Hashable, Any]  #: `by` is among them, though the rows keep their own
    by: Hashable | None
    kinds: list[Any]
    kind: Ints  #: each row's band
    moved: bool
    exposure: dict[Hashable, Any]  #: where the columns of any offset are held


def along(table: Table, name: Hashable | None) -> tuple[Hashable, Floats, pd.Index | None]:
    """A covariate's name (by default the first), each row's place on its axis, and any categories.

    A place is a number, a date's days since 1970, or the position of a category.
    """
    trend = table.trend
    if not trend.covariates:
        raise InputError("The fixed part has no covariate to plot against. Try plot_effects.")
    asked = trend.covariates[0] if name is None else name
    name = checks.find_column(table.fitted[trend.covariates], asked, "x")
    if not trend.is_categorical(name):
        return name, trend.numbers(table.fitted[name], name), None
    codes, labels = checks.factorize(table.fitted[name], "x")
    return name, codes.astype(float), labels


def as_written(table: Table, name: Hashable, value: Any) -> Any:
    """A covariate's value for a reader: days as a date or a duration again, and others as given."""
    if name not in table.trend.dated:
        return value
    known, span = table.trend.dated[name], pd.Timedelta(days=value).round("s")
    if known.dtype.kind == "m":
        return span
    date = (pd.Timestamp(0, tz="UTC") + span).tz_convert(known.tz)
    return date.date() if np.ptp(along(table, name)[1]) > POINTS / 10 else date


def _held(table: Table, name: Hashable) -> dict[Hashable, Any]:
    """A value that occurs of each other covariate: the median, or the reference category."""
    others = (along(table, other) for other in table.trend.covariates if other != name)
    return {
        other: np.quantile(x, 0.5, method="lower") if labels is None else labels[0]
        for other, x, labels in others
    }


def _places(table: Table, name: Hashable) -> Any:
    _, x, labels = along(table, name)
    return np.linspace(x.min(), x.max(), POINTS) if labels is None else labels


def design(table: Table, name: Hashable, places: Any, held: dict[Hashable, Any]) -> Floats:
    """The design at these places of one covariate, with the others `held`."""
    columns = {other: [value] * len(places) for other, value in held.items()}
    return table.trend.design(pd.DataFrame(columns | {name: list(places)}), in_days=True)


def same(steps: Floats, others: Floats) -> bool:
    """Whether two designs' steps from place to place differ only by rounding."""
    return bool((abs(steps - others) <= 1e-6 * abs(steps).max(axis=0)).all())


def moderates(table: Table, other: Hashable, name: Hashable) -> bool:
    """Whether the `other` covariate changes the shape of the line along `name`."""
    places, held, (_, x, labels) = _places(table, name), _held(table, name), along(table, other)
    values = (x.min(), x.max()) if labels is None else labels
    shape = np.diff(design(table, name, places, held), axis=0)
    designs = (design(table, name, places, held | {other: value}) for value in values)
    return not all(same(np.diff(each, axis=0), shape) for each in designs)


def _is_few(table: Table, name: Hashable) -> bool:
    """Whether a covariate is categories that can each have a colour."""
    labels = along(table, name)[2]
    return labels is not None and len(labels) <= len(marks.GROUP_COLOURS)


def _first(table: Table) -> Hashable:
    """The first covariate; or, if that is a few categories, the number whose slope they change."""
    first, trend = along(table, None)[0], table.trend
    numbers = [name for name in trend.covariates if not trend.is_categorical(name)]
    if not _is_few(table, first):
        return first
    return next((name for name in numbers if moderates(table, first, name)), first)


def line(table: Table, draws: Parameters, name: Hashable | None, prob: float) -> Line:
    """The population's mean along a covariate, with the others at typical values."""
    name, x, labels = along(table, _first(table) if name is None else name)
    held, places = _held(table, name), _places(table, name)
    by = next((o for o in held if _is_few(table, o) and moderates(table, o, name)), None)
    kind: Ints = np.zeros(x.size, dtype=np.int64)
    kinds, settings = [], [held]
    if by is not None:
        kind, found = checks.factorize(table.fitted[by], "x")
        kinds, settings = list(found), [held | {by: label} for label in found]
    values = x if labels is None else labels[x.astype(int)]
    rows, family, beta = table.rows, table.family, draws.fixed.mean(axis=0)
    typical = np.argsort(rows.offset)[rows.y.size // 2]
    bands, change = [], rows.offset[typical] - rows.offset
    for k, setting in enumerate(settings):
        eta = rows.offset[typical] + draws.fixed @ design(table, name, places, setting).T
        bands.append(intervals(family.mean(eta, draws.own), prob))
        own = kind == k
        change[own] += (design(table, name, values[own], setting) - rows.x[own]) @ beta
    moved = family.moved(rows.y, change)
    y = rows.y / rows.trials if moved is None else moved
    exposure = {c: table.fitted[c].iloc[typical] for part in table.offsets for c in part.covariates}
    return Line(name, places, bands, x, y, held, by, kinds, kind, moved is not None, exposure)
