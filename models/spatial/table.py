"""The columns of the user's table that a spatial model uses, checked."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gibbsmith.core import checks, scrutiny
from gibbsmith.core.checks import (
    as_numbers,
    briefly,
    column,
    counted,
    find_column,
    has_column,
    listing,
)
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.correlation import embed_lonlat
from gibbsmith.models.shared.formula import Parsed
from gibbsmith.models.shared.records import tidy_columns, warn_of_left_out
from gibbsmith.models.shared.trend import Trend
from gibbsmith.models.spatial import geography, tidying

#: Where the table comes from. A saved one is tidy already. One that is "literal" was fitted with
#: its `coords` in the order given, and with added comparisons acting as *or*.
Origin = Literal["user", "saved", "literal"]


class Table:
    """The columns that a model uses, and how to read places, times and trends from any rows.

    Times that are `stepped` are numbers or dates, and not mere labels.
    """

    def __init__(
        self,
        data: Any,
        formula: str,
        coords: Any,
        time: Any,
        lonlat: Any,
        origin: Origin = "user",
        se: Any = None,
        stepped: bool = False,
    ) -> None:
        data = checks.as_frame(data)
        if origin == "user":
            data = scrutiny.without_summaries(data)
        self.time = None if time is None else find_column(data, time, "time")
        self.se = None if se is None else find_column(data, se, "se")
        errors = [] if se is None else [self.se]
        if origin == "user":
            data = tidying.with_dates(
                data, Parsed(formula, data).columns()[0], self.time if stepped else None
            )
        self.parsed = parsed = Parsed(formula, data, counting=origin != "literal", apart=errors)
        if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2:
            raise InputError(
                f'coords must name two columns, as in ("lon", "lat"), not {briefly(coords)}.'
            )
        self.given_coords = [find_column(data, name, "coords") for name in coords]
        if self.given_coords[0] == self.given_coords[1]:
            raise InputError(f"coords names {self.given_coords[0]!r} twice.")
        self.formula = formula
        self.lonlat = bool(checks.one_of(lonlat, (False, True), "lonlat"))
        reverse = self._are_reversed(data)
        self.coords = self.given_coords[:: -1 if reverse and origin != "literal" else 1]
        #: Whether a literal reading would be another model.
        self.interpreted = origin != "literal" and (reverse or parsed.counts)
        #: What a literal reading has got wrong.
        self.misread = [
            f"This fit {fault}. It opens as it was made; fit the model again to mend that."
            for fault, found in (
                (f"took {self.coords[0]!r} for the longitude", reverse),
                ("took a sum of comparisons in its formula for their logical or", parsed.counts),
            )
            if found and origin == "literal"
        ]
        self.where = [*self.coords, *([] if self.time is None else [self.time])]
        whole = [] if origin == "user" else list(data.columns)
        self.data = parsed.select(data, [*self.where, *errors, *whole])
        if origin == "user":
            numbers, labels = parsed.columns()
            tidy_columns(self.data, labels + self.where[2:], numbers + self.where[:2] + errors)
            if self.lonlat:
                tidying.tidy_longitudes(self.data, self.coords[0], parsed)
            if (
                copies := tidying.entered_twice(data, self.data, parsed, self.where, se is not None)
            ).any():
                self.data = data = self.data[~copies]
        #: What results call each row: its own label, unless labels repeat.
        self.labels = (
            data.index.to_flat_index() if data.index.is_unique else pd.RangeIndex(len(data))
        )
        self.placed = self.data[self.where].notna().all(axis=1).to_numpy()
        self.trend = Trend(parsed, self.data, self.placed)
        lost = self.trend.measured.copy()
        lost[self.trend.rows] = False
        if lost.any():
            empty = self.data.columns[self.data[lost].isna().any()]
            records = counted(int(lost.sum()), "record")
            warn_of_left_out(f"{records} with no {listing(empty)}", data.index[lost])
        if origin == "user" and lost.any():
            self.data = self.data.set_axis(self.labels)[~lost]
            self.labels, self.placed = self.data.index, self.placed[~lost]
            with held_warnings():
                self.trend = Trend(parsed, self.data, self.placed)
        fitted = self.data.iloc[self.trend.rows]
        if [v.column for v in parsed.used(parsed.response).values()] == errors:
            raise InputError(f"se names {self.se!r}, which is the response.")
        self._longitudes = self.positions(fitted)[:, 0]
        self.times = (
            pd.Index([]) if time is None else checks.factorize(fitted[self.time], "time")[1]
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
        return embed_lonlat(*positions.T) if self.lonlat else positions + 0.0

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
            try:
                name = find_column(data, name, "fill")
            except InputError:
                data[name] = nearest
            else:
                data[name] = np.where(data[name].isna(), nearest, data[name].astype(object))
        for name in self.trend.covariates:
            if name not in self.where:
                find_column(data, name, f"In the new data, without fill={name!r}")
        return data
