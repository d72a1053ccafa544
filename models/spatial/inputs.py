"""The user's table, checked and reduced to what the samplers need."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from gibbsmith.core import checks
from gibbsmith.core.checks import as_numbers, column, counted, find_column, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial_correlation import embed_lonlat
from gibbsmith.custom_steps.kernels.spatial_covariance import Layout, arrange_panel, pool_by_site
from gibbsmith.custom_steps.kernels.spatial_kriging import Targets
from gibbsmith.models.spatial.formula import Parsed, Trend
from gibbsmith.models.spatial.priors import Structure

MAX_SITES = 2000
MAX_PANEL_SITES = 1000
MAX_PANEL_TIMES = 200
MAX_GAPS = 12_000

#: A term is collinear when the earlier ones leave less than this share of its length.
COLLINEAR = 1e-11

#: A request is doubted when it lies this many times the data's own extent away from them.
FAR = 3

_DEGREES = {"lon", "long", "lng", "longitude", "lat", "latitude"}


class Table:
    """The columns that a model uses, and how to read places, times and trends from any rows."""

    def __init__(self, data: Any, formula: str, coords: Any, time: Any, lonlat: Any) -> None:
        data = checks.as_frame(data)
        parsed = Parsed(formula, data)
        if not isinstance(coords, list | tuple | pd.Index) or len(coords) != 2:
            raise InputError(f'coords must name two columns, as in ("lon", "lat"), not {coords!r}.')
        self.coords = [find_column(data, name, "coords") for name in coords]
        if self.coords[0] == self.coords[1]:
            raise InputError(f"coords names {self.coords[0]!r} twice.")
        self.formula = formula
        self.time = None if time is None else find_column(data, time, "time")
        self.lonlat = bool(checks.one_of(lonlat, (False, True), "lonlat"))
        if not self.lonlat and {str(name).casefold() for name in self.coords} <= _DEGREES:
            warn(
                f"{listing(self.coords)} are taken as plane coordinates. If they are degrees, "
                "pass lonlat=True, with the longitude first."
            )
        self.where = [*self.coords, *([] if self.time is None else [self.time])]
        names = dict.fromkeys([*(v.column for v in parsed.variables.values()), *self.where])
        self.data = pd.concat([column(data, name, "data") for name in names], axis=1).copy()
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
            warn(
                f"Left out {counted(int(lost.sum()), 'record')} with no {listing(empty)}: "
                f"row {listing(data.index[lost])}."
            )
        x = self.positions(self.data.iloc[self.trend.rows])[:, 0]
        if (
            self.lonlat
            and self.coords[0] in self.trend.covariates
            and np.ptp(x) > 180 > np.ptp(unwrapped(x, x))
        ):
            warn(
                f"{self.coords[0]!r} is in the trend, and jumps by 360° within the region. "
                "Write the longitudes so that they run on, such as 179, 180, 181."
            )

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


class Records:
    """The fitted records, on the scale where the samplers work.

    There the trend's terms are orthonormal, and the response is its least-squares residual over
    `scale`. Under the prior 1/σ² that changes nothing but the rounding.
    """

    def __init__(self, table: Table, structure: Structure, hidden: Ints | None = None) -> None:
        self.table, self.structure = table, structure
        kept = np.delete(np.arange(table.trend.rows.size), [] if hidden is None else hidden)
        self.rows, self.response = table.trend.rows[kept], table.trend.response[kept]
        data = table.data.iloc[self.rows]
        positions = table.positions(data)
        self.places, first, site = np.unique(
            table.embed(positions), axis=0, return_index=True, return_inverse=True
        )
        self.site, self.positions = site.ravel(), positions[first]
        most = MAX_PANEL_SITES if structure.free else MAX_SITES
        if not 3 <= len(self.places) <= most:
            raise InputError(
                f"This covariance takes 3 to {most:,} sites with a record, not "
                f"{len(self.places):,}. Its cost grows with the cube of their number."
            )
        design = table.trend.design(data)
        self._root = orthonormalise(design, table.trend.terms)
        whitened = self.whiten(design)
        self._shift = np.linalg.lstsq(whitened, self.response)[0]
        residual = self.response - whitened @ self._shift
        self.scale = float(residual.std()) or float(np.abs(residual).max())
        if self.scale <= 1e-13 * np.abs(self.response).max():
            raise InputError(f"The trend fits {table.trend.name} exactly, so nothing is left.")
        self.columns = np.column_stack([whitened, residual / self.scale])
        self.time: Ints = np.zeros(site.size, dtype=np.int64)
        self.time_labels = pd.Index([])
        if table.time is not None:
            self.time, self.time_labels = checks.factorize(data[table.time], "time")
        self.layout = self._panel(data) if structure.free else self._pooled()

    def whiten(self, design: Floats) -> Floats:
        """Trend terms on the samplers' scale."""
        return solve_triangular(self._root, design.T, trans="T").T

    def to_beta(self, trend: Any) -> Any:
        """The user's coefficients from the samplers' own, as arrays or as tensors."""
        return (self._shift + self.scale * trend) @ np.linalg.inv(self._root).T

    def from_beta(self, beta: Floats) -> Floats:
        """The inverse of `to_beta`."""
        return (beta @ self._root.T - self._shift) / self.scale

    def offset(self, whitened: Floats) -> Floats:
        """The least-squares trend, which the samplers' response lacks."""
        return whitened @ self._shift

    def targets(self, data: pd.DataFrame, noisy: bool) -> Targets:
        """New rows, ready for kriging."""
        places = self.table.embed(self.table.positions(data))
        return Targets(places, self._clock(data), self.whiten(self.table.trend.design(data)), noisy)

    def doubt(self, places: Floats, threshold: float | None) -> None:
        """Warn of places or a threshold so far from the data that a slip is likely."""
        extent = np.linalg.norm(np.ptp(self.places, axis=0))
        far = np.linalg.norm(places - self.places.mean(axis=0), axis=1) > FAR * extent
        if far.any():
            warn(
                f"The sites say nothing about {counted(int(far.sum()), 'place')} so far from them: "
                f"the prediction is the bare trend. Check {listing(self.table.coords)}."
            )
        response = self.response
        if threshold is not None and abs(threshold - response.mean()) > FAR * np.ptp(response):
            warn(
                f"threshold={threshold:g} is far outside the values of {self.table.trend.name}, "
                f"{response.min():.3g} to {response.max():.3g}. It must be on that scale."
            )

    def _pooled(self) -> Layout:
        return pool_by_site(self.places, self.site, self.columns)

    def _clock(self, data: pd.DataFrame) -> Floats:
        """Times as numbers: steps of the autoregression, or else codes, new for new labels."""
        name: Hashable = self.table.time
        if self.structure.time_field is None:
            return np.zeros(len(data))
        values = column(data, name, "time")
        if values.isna().any():
            rows = listing(data.index[values.isna().to_numpy()])
            raise InputError(f"Column {name!r} is missing in row {rows}.")
        if self.structure.time_field == "ar1":
            times = as_numbers(values, f'With time_field="ar1", column {name!r}')
            if (times % 1).any():
                raise InputError(
                    f'With time_field="ar1", column {name!r} must count whole steps, such as '
                    f"years, but it holds {times[times % 1 != 0][0]:g}."
                )
            return times
        known = self.time_labels
        if _family(values.iloc[0]) not in {_family(label) for label in known}:
            raise InputError(
                f"Column {name!r} holds {listing(values[:1])}, which is not of the same type as "
                f"the fitted times, such as {listing(known[:1])}."
            )
        together = pd.Series([*known, *values], dtype=object)
        return pd.factorize(together)[0][len(known) :].astype(float)

    def _panel(self, data: pd.DataFrame) -> Layout:
        """Records that share a place and a time go in further rows with that same time."""
        if self.structure.time_field and len(self.time_labels) < 2:
            raise InputError("time_field needs time=, a column with at least two different times.")
        if self.site.size == len(self.places):
            raise InputError(
                "site_noise and time_field need sites with several records. With one value a "
                "site they cannot be told from the nugget; leave them out."
            )
        clock = self._clock(data)
        keys = np.column_stack([clock, occurrence(clock, self.site)])
        keys, row = np.unique(keys, axis=0, return_inverse=True)
        gaps = len(keys) * len(self.places) - self.site.size
        if len(keys) > MAX_PANEL_TIMES or gaps > MAX_GAPS:
            raise InputError(
                f"site_noise and time_field take a panel of at most {MAX_PANEL_TIMES} times and "
                f"{MAX_GAPS:,} empty cells; this one has {len(keys):,} and {gaps:,}. Aggregate "
                "the times, or leave out sites with few records."
            )
        self.cells = row.ravel(), self.site
        times = keys[:, 0 if self.structure.time_field else 1]
        return arrange_panel(self.places, times, self.cells, self.columns)


def occurrence(time: np.ndarray, site: Ints) -> Ints:
    """How many earlier records share each record's time and site."""
    return pd.Series(site).groupby([time, site]).cumcount().to_numpy()


def unwrapped(longitudes: Floats, sites: Floats) -> Floats:
    """Longitudes that run on across the sites' region, even if it spans the date line."""
    ring = np.sort(sites % 360)
    widest = np.diff(ring, append=ring[0] + 360).argmax()
    west = ring[(widest + 1) % ring.size]
    west = sites[(sites % 360 == west).argmax()]
    middle = west + (ring[widest] - west) % 360 / 2
    return longitudes - 360 * np.round((longitudes - middle) / 360)


def orthonormalise(design: Floats, terms: list[str]) -> Floats:
    """The triangle T for which D T⁻¹ has orthogonal columns of unit mean square."""
    count, size = design.shape
    if count < size + 3:
        raise InputError(f"A trend of {counted(size, 'term')} needs at least {size + 3} records.")
    lengths = np.linalg.norm(design, axis=0)
    root = np.asarray(np.linalg.qr(design / np.where(lengths > 0, lengths, 1.0), mode="r"))
    for k in np.flatnonzero(np.abs(root.diagonal()) < COLLINEAR)[:1]:
        if not lengths[k]:
            raise InputError(f"The trend's term {terms[k]!r} is zero in every fitted record.")
        share = np.abs(solve_triangular(root[:k, :k], root[:k, k]))
        others = [terms[j] for j in np.flatnonzero(share > 1e-7 * share.max())]
        raise InputError(
            f"The trend is collinear: {terms[k]!r} is a combination of {listing(others)}. "
            "Remove one of them."
        )
    return root * lengths / np.sqrt(count)


def _family(label: Any) -> str:
    if isinstance(label, str):
        return "text"
    return "number" if pd.api.types.is_number(label) else type(label).__name__
