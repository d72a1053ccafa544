"""The columns of the user's table that a spatial model uses, checked and tidied."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import as_numbers, column, counted, find_column, has_column, listing
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.times import as_times, holds_dates
from gibbsmith.core.types import Floats
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.records import tidy_columns, warn_of_left_out
from gibbsmith.models.shared.trend import Trend
from gibbsmith.models.spatial import geography


class Table:
    """The columns that a model uses, and how to read places, times and trends from any rows.

    A user's table is tidied; a `saved` one was tidied before it was saved. Times that are `stepped`
    are numbers or dates, and not mere labels. `swapped` says that `coords` names the latitude
    first. A saved table states it, and for a user's it is judged from the names.
    """

    def __init__(
        self,
        data: Any,
        formula: str,
        coords: Any,
        time: Any,
        lonlat: Any,
        se: Any,
        *,
        stepped: bool = False,
        saved: bool = False,
        swapped: bool = False,
    ) -> None:
        data = checks.as_frame(data)
        if not saved:
            data = data_checks.without_summaries(data)
        self.time = None if time is None else find_column(data, time, "time")
        self.se = None if se is None else find_column(data, se, "se")
        times, errors = [self.time] * (time is not None), [self.se] * (se is not None)
        if not saved:
            data = _with_dates(data, Parsed(formula, data).columns()[0], times * stepped)
        self.parsed = parsed = Parsed(formula, data, apart=errors)
        if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2:
            given = checks.briefly(coords)
            raise InputError(f'coords must name two columns, as in ("lon", "lat"), not {given}.')
        self.given_coords = [find_column(data, name, "coords") for name in coords]
        if self.given_coords[0] == self.given_coords[1]:
            raise InputError(f"coords names {self.given_coords[0]!r} twice.")
        self.formula, self.lonlat = formula, bool(checks.one_of(lonlat, (False, True), "lonlat"))
        self.swapped = swapped if saved else self._are_reversed(data)
        self.coords = self.given_coords[::-1] if self.swapped else self.given_coords
        self.where = self.coords + times
        self.distance_unit = geography.distance_unit(self.coords, self.lonlat)
        self.data = parsed.select(data, self.where + errors + list(data.columns) * saved)
        if not saved:
            numbers, labels = parsed.columns()
            tidy_columns(self.data, labels + times, numbers + self.coords + errors)
            if self.lonlat:
                self._tidy_longitudes()
            self._drop_copies(data)
        index = self.data.index
        #: What results call each row: its own label, unless labels repeat.
        self.labels = index.to_flat_index() if index.is_unique else pd.RangeIndex(len(index))
        self.placed = self.data[self.where].notna().all(axis=1).to_numpy()
        self.trend = Trend(parsed, self.data, self.placed)
        lost = self.trend.measured.copy()
        lost[self.trend.rows] = False
        if lost.any():
            empty = self.data.columns[self.data[lost].isna().any()]
            records = counted(int(lost.sum()), "record")
            warn_of_left_out(f"{records} with no {listing(empty)}", index[lost])
        if lost.any() and not saved:
            self.data = self.data.set_axis(self.labels)[~lost]
            self.labels, self.placed = self.data.index, self.placed[~lost]
            with held_warnings():
                self.trend = Trend(parsed, self.data, self.placed)
        fitted = self.data.iloc[self.trend.rows]
        if self._columns_of(parsed.response) == errors:
            raise InputError(f"se names {self.se!r}, which is the response.")
        self._longitudes = self.positions(fitted)[:, 0]
        self.times = checks.factorize(fitted[self.time], "time")[1] if times else pd.Index([])

    def _columns_of(self, part: str) -> list[Hashable]:
        return [variable.column for variable in self.parsed.used(part).values()]

    def _tidy_longitudes(self) -> None:
        """Write the longitudes in one convention."""
        name = self.coords[0]
        written = as_numbers(self.data[name], f"Column {name!r}")
        values, known = written.copy(), np.abs(written) <= 360
        in_trend = name in self._columns_of(self.parsed.trend)
        if known.any():
            values[known] = geography.in_one_convention(written[known], in_trend)
        for k in np.flatnonzero(known & (values != written))[:1]:
            self.data[name] = values
            if in_trend:
                warn(
                    f"{name!r} is in the trend, and jumps by 360° within the region. It was made "
                    f"to run on: {written[k]:g} was read as {values[k]:g}."
                )

    def _drop_copies(self, whole: pd.DataFrame) -> None:
        """Leave out exact copies of rows, if no second record of a place and time is anything else.

        The likelihood would grow without bound as the nugget fell to zero, unless errors are known.
        """
        data, response = self.data, self._columns_of(self.parsed.response)
        complete = data.notna().all(axis=1).to_numpy()
        given = [name for name in data.columns if name in self.where or name not in response]
        copies, repeats = (
            pd.Series(data_checks.row_codes(data[name] for name in names)).duplicated().to_numpy()
            & complete
            for names in (data.columns, given)
        )
        if self.se is None and copies.any() and copies.sum() == repeats.sum():
            warn(
                f"Left out {counted(int(copies.sum()), 'row')} that repeat an earlier one exactly: "
                f"row {listing(data.index[copies], 5)}. Kept, such duplicates would prove that "
                "there is no nugget. If they are new measurements, give the values more digits."
            )
            self.data = data[~copies]
        else:
            data_checks.warn_of_repeats(
                whole, as_numbers(data[response[0]], f"Column {response[0]!r}")
            )

    def _are_reversed(self, data: pd.DataFrame) -> bool:
        """Whether the names put the latitude first, and the values allow that."""
        names = self.given_coords
        if not self.lonlat:
            if {geography.axis_named(name) for name in names} == {"lon", "lat"} and all(
                not (np.abs(as_numbers(data[name], f"Column {name!r}")) > 360).any()
                for name in names
            ):
                warn(
                    f"{listing(names)} are taken as plane coordinates. If they are degrees, "
                    "pass lonlat=True, with the longitude first."
                )
            return False
        if not geography.are_reversed(names):
            return False
        if (np.abs(as_numbers(data[names[0]], f"Column {names[0]!r}")) > 90).any():
            warn(f"{names[0]!r} passes 90°, so despite its name it was taken for the longitude.")
            return False
        return True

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


def _with_dates(
    data: pd.DataFrame, covariates: Sequence[Hashable], clocks: Sequence[Hashable]
) -> pd.DataFrame:
    """The table with plain dates in these columns; in `clocks`, also for numbers like 20240131."""
    data = data.copy(deep=False)
    for name in [*(name for name in covariates if holds_dates(data[name])), *clocks]:
        if (read := as_times(data[name], f"Column {name!r}")).dtype.kind in "mM":
            data[name] = read.array
    return data
