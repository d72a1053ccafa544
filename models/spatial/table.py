"""The user's table: tidying it, and reading places, times and known errors from any rows."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import as_numbers, column, counted, find_column, has_column, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known, meaning
from gibbsmith.core.times import as_days, as_times, holds_dates
from gibbsmith.core.types import Floats
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.records import complete_rows, tidy_columns, warn_of_left_out
from gibbsmith.models.shared.trend import Trend, with_dates
from gibbsmith.models.spatial import geography

#: The periods over which the autocorrelation ρ can be given, in days.
UNITS = {
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.2425 / 12,
    "year": 365.2425,
}


class Table:
    """A tidy table, as `read_table` makes it and a fit saves it, with the roles of its columns.

    `given_coords` are in the user's order, and `coords` have the east-west coordinate first. The
    two differ if `swapped`. `where` names the coordinates and any time, and `placed` says which
    rows have them all.
    """

    def __init__(
        self, data: Any, formula: str, coords: Any, time: Any, lonlat: bool, se: Any, swapped: bool
    ) -> None:
        self.data, self.formula, self.time, self.se = data, formula, time, se
        self.given_coords, self.lonlat, self.swapped = list(coords), lonlat, swapped
        self.coords = self.given_coords[::-1] if swapped else self.given_coords
        self.where = self.coords + [time] * (time is not None)
        self.distance_unit = geography.distance_unit(self.coords, lonlat)
        self.labels, self.placed = _row_labels(data), complete_rows(data, self.where)
        self.parsed = Parsed(formula, data, apart=[se] * (se is not None))
        self.trend = Trend(self.parsed, data, self.placed)
        self._longitudes = self.positions(data.iloc[self.trend.rows])[:, 0]

    def locate(self, data: pd.DataFrame) -> tuple[Floats, Floats]:
        """The places and the trend's terms of new rows, in either convention of longitude."""
        positions = self.positions(data)
        if self.lonlat:
            positions[:, 0] = geography.as_fitted(positions[:, 0], self._longitudes)
            data = data.copy(deep=False)
            data[find_column(data, self.coords[0], "coords")] = positions[:, 0]
        return self.embed(positions), self.trend.design(data)

    def positions(self, data: pd.DataFrame) -> Floats:
        """The two coordinates, as the user wrote them."""
        pair = [as_numbers(column(data, c, "coords"), f"Column {c!r}") for c in self.coords]
        for name, values, bound in zip(self.coords, pair, (360, 90), strict=True):
            if np.isnan(values).any():
                rows = listing(data.index[np.isnan(values)])
                raise InputError(f"Column {name!r} is missing in row {rows}.")
            if self.lonlat and np.abs(values).max() > bound:
                raise InputError(
                    f"Column {name!r} reaches {values[np.abs(values).argmax()]:g}, beyond "
                    f"±{bound}°. With lonlat=True, coords are (longitude, latitude) in degrees."
                )
        return np.column_stack(pair)

    def errors(self, data: pd.DataFrame, required: bool) -> Floats | None:
        """Each row's se², or None if the model has none. Unless `required`, it may be absent."""
        if self.se is None or not (required or has_column(data, self.se)):
            return None
        values = as_numbers(column(data, self.se, "se"), f"Column {self.se!r}")
        for bad, fault in ((values < 0, "negative"), (np.isnan(values) & required, "missing")):
            if bad.any():
                raise InputError(
                    f"se: column {self.se!r} is {fault} in row {listing(data.index[bad])}. It must "
                    f"hold the standard error of each {self.trend.name}, or 0 for none."
                )
        return np.nan_to_num(values) ** 2

    def embed(self, positions: Floats) -> Floats:
        """Points whose straight-line distances are the model's distances."""
        return geography.embed_lonlat(*positions.T) if self.lonlat else positions + 0.0

    def filled(self, data: pd.DataFrame, fill: Any) -> pd.DataFrame:
        """New rows, with absent values of the covariates in `fill` from the nearest record."""
        data = data.copy()
        for name in [] if fill is None else fill if isinstance(fill, list | tuple) else [fill]:
            name = find_column(self.data, name, "fill")
            if name in self.where or name not in self.trend.covariates:
                raise InputError(f"fill takes covariates other than place and time, not {name!r}.")
            known = self.data[self.placed & self.data[name].notna().to_numpy()]
            places, first, site = np.unique(
                self.embed(self.positions(known)), axis=0, return_index=True, return_inverse=True
            )
            values = known[name].to_numpy(dtype=object)
            if (values != values[first][site.ravel()]).any():
                raise InputError(
                    f"fill: {name!r} varies within a site, so no one value is nearest."
                )
            nearest = values[first][KDTree(places).query(self.embed(self.positions(data)))[1]]
            with suppress(InputError):
                name = find_column(data, name, "fill")
                nearest = np.where(data[name].isna(), nearest, data[name].astype(object))
            data[name] = nearest
        for name in self.trend.covariates:
            if name not in self.where:
                find_column(data, name, f"In the new data, without fill={name!r}")
        return data


class Clock:
    """Turns the time of any rows into the number t in the correlation ρ^|t − t′|.

    For an "ar1" `field`, numbers count whole steps. Dates count in `unit`, the longest period that
    their median spacing holds. For an "independent" one, t is only a code for each label.
    """

    def __init__(self, table: Table, field: str | None) -> None:
        self._name, self._field = table.time, None if table.time is None else field
        self._what = f"Column {table.time!r}"
        self.unit: str | None = None
        if self._field:
            self._known = checks.factorize(table.data[table.time].iloc[table.trend.rows], "time")[1]
        if self._field == "ar1" and holds_dates(self._known):
            days = np.unique(as_days(self._known, self._what, self._known))
            usual = np.median(np.diff(days)) if days.size > 1 else 1.0
            self._first = days[0]
            self.unit = ["second", *(u for u, length in UNITS.items() if 0.9 * length < usual)][-1]

    def __call__(self, data: pd.DataFrame) -> Floats:
        if self._field is None:
            return np.zeros(len(data))
        values = column(data, self._name, "time")
        times = self._steps(values) if self._field == "ar1" else self._codes(values)
        if len(rows := data.index[np.isnan(times)]):
            raise InputError(f"{self._what} is missing in row {listing(rows)}.")
        return times

    def _steps(self, values: pd.Series) -> Floats:
        what = f'With time_field="ar1", column {self._name!r}'
        if self.unit:
            return (as_days(values, what, self._known) - self._first) / UNITS[self.unit]
        times = as_numbers(values if values.dtype.kind in "iuf" else as_times(values, what), what)
        if (fractions := times[times % 1 > 0]).size:
            raise InputError(
                f"{what} must hold dates, or count whole steps, such as years, but it holds "
                f"{fractions[0]:g}."
            )
        return times

    def _codes(self, values: pd.Series) -> Floats:
        """A label that was not fitted gets a new code, unless it is of another type altogether."""
        codes, new = Known(self._known, self._what).extend(values, "time")
        kinds = set().union(*map(_kinds, self._known)) if new else set()
        if strange := [label for label in new if not _kinds(label) & kinds]:
            raise InputError(
                f"{self._what} holds {listing(strange[:1])}, which is not of the same type as the "
                f"fitted times, such as {listing(self._known[:1])}."
            )
        return np.where(codes < 0, np.nan, codes)


def _kinds(label: Any) -> set[str]:
    return {meaning(label)[0], *(["text"] if isinstance(label, str) else [])}


def read_table(
    data: Any, formula: str, coords: Any, time: Any, lonlat: Any, se: Any, autoregressive: bool
) -> Table:
    """Check and tidy the user's table. An `autoregressive` time must be numbers or dates."""
    whole = data_checks.without_summaries(checks.as_frame(data))
    time = None if time is None else find_column(whole, time, "time")
    se = None if se is None else find_column(whole, se, "se")
    times, errors = [time] * (time is not None), [se] * (se is not None)
    whole = with_dates(whole, Parsed(formula, whole).columns()[0])
    for name in times * autoregressive:
        # Here numbers such as 20240131 are dates too.
        if (read := as_times(whole[name], f"Column {name!r}")).dtype.kind in "mM":
            whole[name] = read.array
    parsed = Parsed(formula, whole, apart=errors)
    response, covariates = (
        [variable.column for variable in parsed.used(part).values()]
        for part in (parsed.response, parsed.trend)
    )
    if response == errors:
        raise InputError(f"se names {se!r}, which is the response.")
    if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2:
        given = checks.briefly(coords)
        raise InputError(f'coords must name two columns, as in ("lon", "lat"), not {given}.')
    coords = [find_column(whole, name, "coords") for name in coords]
    if coords[0] == coords[1]:
        raise InputError(f"coords names {coords[0]!r} twice.")
    lonlat = bool(checks.one_of(lonlat, (False, True), "lonlat"))
    swapped = _latitude_comes_first(whole, coords, lonlat)
    x, y = coords[::-1] if swapped else coords
    where, (numbers, labels) = [x, y, *times], parsed.columns()
    data = parsed.select(whole, where + errors)
    tidy_columns(data, labels + times, [*numbers, x, y, *errors])
    if lonlat:
        _tidy_longitudes(data, x, x in covariates)
    if se is None and (copies := _exact_copies(data, where, response)).any():
        warn(
            f"Left out {counted(int(copies.sum()), 'row')} that repeat an earlier one exactly: "
            f"row {listing(data.index[copies], 5)}. Kept, such duplicates would prove that "
            "there is no nugget. If they are new measurements, give the values more digits."
        )
        data = data[~copies]
    else:
        data_checks.warn_of_repeats(whole, as_numbers(data[response[0]], f"Column {response[0]!r}"))
    measured = complete_rows(data, response)
    lost = measured & ~complete_rows(data, where + covariates)
    if 0 < lost.sum() < measured.sum():
        empty, records = data.columns[data[lost].isna().any()], counted(int(lost.sum()), "record")
        warn_of_left_out(f"{records} with no {listing(empty)}", data.index[lost])
        data = data.set_axis(_row_labels(data))[~lost]
    return Table(data, formula, coords, time, lonlat, se, swapped)


def _row_labels(data: pd.DataFrame) -> pd.Index:
    """What results call each row: its own label, or its position if labels repeat."""
    return data.index.to_flat_index() if data.index.is_unique else pd.RangeIndex(len(data))


def _latitude_comes_first(data: pd.DataFrame, names: list[Hashable], lonlat: bool) -> bool:
    """Whether the coordinates' names put the latitude first, and the values allow that."""

    def passes(name: Hashable, degrees: float) -> bool:
        return bool((np.abs(as_numbers(data[name], f"Column {name!r}")) > degrees).any())

    in_degrees = {geography.axis_named(name) for name in names} == {"lon", "lat"}
    if not lonlat and in_degrees and not any(passes(name, 360) for name in names):
        warn(
            f"{listing(names)} are taken as plane coordinates. If they are degrees, "
            "pass lonlat=True, with the longitude first."
        )
    by_name = lonlat and geography.are_reversed(names)
    if by_name and passes(names[0], 90):
        warn(f"{names[0]!r} passes 90°, so despite its name it was taken for the longitude.")
        return False
    return by_name


def _tidy_longitudes(data: pd.DataFrame, name: Hashable, in_trend: bool) -> None:
    """Write a column of longitudes in one convention, in place."""
    written = as_numbers(data[name], f"Column {name!r}")
    values, known = written.copy(), np.abs(written) <= 360
    if known.any():
        values[known] = geography.in_one_convention(written[known], in_trend)
    for k in np.flatnonzero(known & (values != written))[:1]:
        data[name] = values
        if in_trend:
            warn(
                f"{name!r} is in the trend, and jumps by 360° within the region. It was made "
                f"to run on: {written[k]:g} was read as {values[k]:g}."
            )


def _exact_copies(data: pd.DataFrame, where: list[Hashable], response: list[Hashable]) -> Any:
    """Which rows copy an earlier one, if every repeat of a place and time has the same response.

    The likelihood would then grow without bound as the nugget fell to zero.
    """
    complete = data.notna().all(axis=1).to_numpy()
    given = [name for name in data.columns if name in where or name not in response]
    copies, repeats = (
        pd.Series(data_checks.row_codes(data[name] for name in names)).duplicated().to_numpy()
        & complete
        for names in (data.columns, given)
    )
    return copies & (copies.sum() == repeats.sum())
