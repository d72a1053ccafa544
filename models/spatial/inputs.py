"""The user's table, checked and reduced to what the samplers need."""

from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.kriging import Targets
from gibbsmith.models.shared.basis import Subspace, orthonormalise, whitened
from gibbsmith.models.spatial.geography import EARTH_RADIUS_KM, facing_north, unwrapped
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.table import Clock, Table
from gibbsmith.models.spatial.variants import Measurements, choose, resolve

#: A site 4,000 km from the middle of the region has this coordinate on the axis that points up.
WIDEST_REGION = EARTH_RADIUS_KM * np.cos(4000 / EARTH_RADIUS_KM)


class Records:
    """The fitted records, on the scale where the samplers work.

    There the design D has orthonormal columns, and the response X is the least-squares residual
    divided by `scale`. Under the prior 1/σ² that changes nothing but the rounding. `columns` is
    the matrix [D X], records × (terms + 1). `site` gives each record's row of `places`, the points
    between which distances are Euclidean, and `positions` are those as the user wrote them.
    Records at the `hidden` positions are left out, for cross-validation.
    """

    def __init__(self, table: Table, structure: Structure, hidden: Ints | None = None) -> None:
        self.table = table
        kept = np.delete(np.arange(table.trend.rows.size), [] if hidden is None else hidden)
        self.rows, self.response = table.trend.rows[kept], table.trend.response[kept]
        data, self.labels = table.data.iloc[self.rows], table.labels[self.rows]
        positions = table.positions(data)
        self.places, first, site = np.unique(
            table.embed(positions), axis=0, return_index=True, return_inverse=True
        )
        self.site, self.positions = site.ravel(), positions[first]
        self.structure = resolve(structure, len(self.places))
        #: Whether the neighbours are an approximation that the user has not asked for.
        self.automatic = self.structure.neighbors != structure.neighbors
        self._region = None
        if structure.anisotropy and table.lonlat:
            self._region = np.array([self.places.min(axis=0), self.places.max(axis=0)])
        self.places = self._facing_north(self.places)
        if self._region is not None and self.places[:, 2].min() < WIDEST_REGION:
            raise InputError(
                "anisotropy=True needs one direction for north, so with lonlat=True the sites must "
                "lie within 4,000 km of their middle. Fit a smaller region, or project the places."
            )
        self.terms = table.trend.terms
        design = table.trend.design(table.data.iloc[table.trend.rows])
        self._triangle = orthonormalise(design, self.terms)
        # For a refit: the triangle T that makes D T⁻¹ orthonormal, and the terms still estimable.
        self._whole_table: tuple[Floats, Subspace] | None = None
        if hidden is not None:
            design = whitened(self._triangle, design[kept])
            self._whole_table = self._triangle, (subspace := Subspace.of(design))
            self.terms = [self.terms[k] for k in subspace.kept]
            design = design[:, subspace.kept]
            self._triangle = orthonormalise(design, self.terms)
        self._to_terms = table.trend.to_terms if hidden is None else None
        design = whitened(self._triangle, design)
        self._least_squares = np.linalg.lstsq(design, self.response)[0]
        residual = self.response - design @ self._least_squares
        self.scale = float(residual.std()) or float(np.abs(residual).max())
        if self.scale <= 1e-13 * np.abs(self.response).max():
            raise InputError(f"The trend fits {table.trend.name} exactly, so nothing is left.")
        self.columns = np.column_stack([design, residual / self.scale])
        self.time: Ints = np.zeros(site.size, dtype=np.int64)
        self.time_labels = pd.Index([])
        if table.time is not None:
            self.time, self.time_labels = checks.factorize(data[table.time], "time")
        self.clock = Clock(table, structure.time_field)
        errors = table.errors(data, required=True)
        #: Each record's se², in the response's units.
        self.error_variances = 0.0 if errors is None else errors
        scaled = errors / self.scale**2 if errors is not None and errors.any() else None
        times, fractional = self.clock(data), bool(self.clock.unit)
        measured = Measurements(self.places, self.site, times, self.columns, scaled, fractional)
        self.typical_error = measured.typical_error * self.scale**2
        self.covariance = choose(self.structure, measured)
        self.reduced = self.covariance.reduced

    def can_predict(self, data: pd.DataFrame) -> np.ndarray:
        """Which rows have a trend that these records determine: not those of an unseen category."""
        if self._whole_table is None:
            return np.ones(len(data), dtype=bool)
        known = self._whole_table[1].holds(
            whitened(self._whole_table[0], self.table.trend.design(data))
        )
        if not known.all():
            warn(
                f"Row {listing(data.index[~known])} cannot be scored: the other records say "
                "nothing of its trend, as when it has a category of its own."
            )
        return known

    @property
    def centred(self) -> bool:
        """Whether covariates were centred against rounding, so that `from_beta` would be wrong."""
        return self._to_terms is not None

    @property
    def timed(self) -> bool:
        """Whether a prediction depends on its time."""
        return bool(self.structure.time_field) or self.table.time in self.table.trend.covariates

    def to_beta(self, trend: Any) -> Any:
        """The user's coefficients from the samplers' own, as arrays or as tensors."""
        beta = (self._least_squares + self.scale * trend) @ np.linalg.inv(self._triangle).T
        return beta if self._to_terms is None else beta @ self._to_terms.T

    def from_beta(self, beta: Floats) -> Floats:
        """The inverse of `to_beta`."""
        return (beta @ self._triangle.T - self._least_squares) / self.scale

    def offset(self, design: Floats) -> Floats:
        """The least-squares trend at rows of D. The samplers' response is the residual about it."""
        return design @ self._least_squares

    def targets(self, data: pd.DataFrame, noisy: bool) -> Targets:
        """New rows, ready for kriging. Their known errors count, if they have any."""
        places, design = self.table.locate(data)
        if self._whole_table is not None:
            design = whitened(self._whole_table[0], design)[:, self._whole_table[1].kept]
        errors = self.table.errors(data, required=False) if noisy else None
        scaled = None if errors is None else errors / self.scale**2
        design = whitened(self._triangle, design)
        return Targets(self._facing_north(places), self.clock(data), design, noisy, errors=scaled)

    def on_map(self, positions: Floats | None = None) -> Floats:
        """Positions, by default the sites', with longitudes that run on across the date line."""
        x, y = (self.positions if positions is None else positions).T
        return np.column_stack([unwrapped(x, self.positions[:, 0]) if self.table.lonlat else x, y])

    def _facing_north(self, places: Floats) -> Floats:
        return places if self._region is None else facing_north(places, self._region)
