"""The covariates at which a fit can be evaluated: their usual values, and how they are written."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known, shown
from gibbsmith.core.times import as_days
from gibbsmith.core.types import Floats
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared.narrative import number

#: A number with at most so many values is shown at each, and any other at these quantiles.
FEW_VALUES, QUANTILES = 12, (0.1, 0.5, 0.9)


class Covariate(NamedTuple):
    """A column of the fixed part, of a slope by group or of an offset.

    Its values are held as *places* along an axis: a number itself, a date's days since 1970, a
    duration's days, or a category's position among the `labels`.
    """

    name: Hashable
    x: Floats  #: each fitted row's place
    labels: pd.Index | None = None
    dated: Any = None  #: for dates or durations, a fitted one, which gives any time zone

    @classmethod
    def of(cls, table: Table, name: Hashable) -> Self:
        parts = [part for part in table.parts if name in part.covariates]
        if any(part.is_categorical(name) for part in parts):
            codes, labels = checks.factorize(table.fitted[name], f"Column {name!r}")
            return cls(name, codes.astype(float), labels)
        return cls(name, parts[0].numbers(table.fitted[name], name), None, parts[0].dated.get(name))

    @property
    def is_few(self) -> bool:
        """Whether `usual` gives all its values."""
        return self.labels is not None or np.unique(self.x).size <= FEW_VALUES

    def usual(self) -> Floats:
        """The places at which it is shown unless the user gives others. All occur in the data."""
        if self.is_few:
            return np.unique(self.x)
        places = np.unique(np.quantile(self.x, QUANTILES, method="nearest"))
        return places if places.size > 1 else np.array([self.x.min(), self.x.max()])

    def read(self, values: Any, what: str) -> Floats:
        """The places of one of a user's values, or of a list of them."""
        several = pd.api.types.is_list_like(values) and not (
            isinstance(values, tuple) and self.labels is not None and values in list(self.labels)
        )
        given = list(values) if several else [values]
        if self.labels is not None:
            places = Known(self.labels, what).require(given, "is not among").astype(float)
        elif self.dated is not None:
            places = as_days(pd.Series(given), what, self.dated)
        else:
            places = checks.as_numbers(given, what)
        if not places.size or np.isnan(places).any():
            raise InputError(f"{what} needs a value, not {checks.briefly(values)}.")
        return pd.unique(places)

    def values(self, places: Floats) -> pd.Index:
        """Places in the user's own terms."""
        if self.labels is not None:
            return self.labels[places.astype(int)]
        if self.dated is None:
            whole = (places % 1 == 0).all() and np.abs(places).max() < 1e15
            return pd.Index(places.astype(np.int64) if whole else places)
        spans = pd.to_timedelta(np.round(places * 86_400_000).astype(np.int64), unit="ms")
        if self.dated.dtype.kind == "m":
            return spans
        return (pd.Timestamp(0, unit="s", tz="UTC") + spans).tz_convert(self.dated.tz)

    def texts(self, places: Floats) -> list[str]:
        """Places for a reader, with no more digits than tell them apart. A year has no comma."""
        if self.labels is not None:
            return [shown(label) for label in self.values(places)]
        span = float(np.ptp(places) or np.ptp(self.x))
        if self.dated is None:
            texts = [f"{x:,.0f}" if x % 1 == 0 else number(x, span / 10) for x in places]
            texts = [
                text.rstrip("0").rstrip(".") if _has_decimals(text) else text for text in texts
            ]
            return [text.replace(",", "") if abs(places).max() < 1e4 else text for text in texts]
        values: Any = self.values(places)
        if self.dated.dtype.kind == "m":
            return [str(value).removesuffix(" 00:00:00") for value in values.round("s")]
        daily = span > 10 or (values == values.normalize()).all()
        return list(values.strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M"))


def _has_decimals(text: str) -> bool:
    return "." in text and "e" not in text


def find(table: Table, name: Hashable, argument: str) -> Covariate:
    """The covariate that a user names."""
    columns, whole = table.fitted[:0][table.covariates], table.fitted[:0]
    if checks.has_column(whole, name) and not checks.has_column(columns, name):
        grouping = [column for factor in table.factors for column in factor.columns]
        grouping += [span.term.column for span in table.structured.processes]
        if checks.find_column(whole, name, argument) in grouping:
            raise InputError(
                f"{argument}: {name!r} has effects of its own, over which the means are averaged. "
                "For its own levels use effects or predict, or add it to the fixed part."
            )
    if not table.covariates:
        raise InputError(f"{argument}: this model has no covariate, so it has no {name!r}.")
    return Covariate.of(table, checks.find_column(columns, name, argument))


def partners(table: Table, name: Hashable) -> list[Hashable]:
    """The covariates with which this one shares a term of the fixed part."""
    shared = {other for _, used in table.trend.sources if name in used for other in used}
    return [other for other in table.trend.covariates if other in shared and other != name]


class Grid(NamedTuple):
    """All the combinations of some places of some covariates. The last varies fastest."""

    axes: tuple[tuple[Covariate, Floats], ...] = ()

    def crossed(self, covariate: Covariate, places: Floats) -> "Grid":
        return Grid((*self.axes, (covariate, places)))

    @property
    def size(self) -> int:
        return int(np.prod([places.size for _, places in self.axes]))

    @property
    def places(self) -> dict[Hashable, Floats]:
        """Each covariate's place in each combination."""
        mesh = np.meshgrid(*(places for _, places in self.axes), indexing="ij")
        return {c.name: axis.ravel() for (c, _), axis in zip(self.axes, mesh, strict=True)}

    def values(self) -> dict[Hashable, pd.Index]:
        """`places` in the user's own terms."""
        places = self.places
        return {c.name: c.values(places[c.name]) for c, _ in self.axes}

    def texts(self) -> list[dict[Hashable, str]]:
        """Each combination, for a reader."""
        places = self.places
        texts = {c.name: c.texts(places[c.name]) for c, _ in self.axes}
        return [{name: each[k] for name, each in texts.items()} for k in range(self.size)]
