"""The user's table, checked and reduced to what the samplers need."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.checks import as_numbers, column, counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known, meaning
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.kriging import Targets
from gibbsmith.models.shared import basis
from gibbsmith.models.shared.basis import Subspace, orthonormalise
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.table import Table
from gibbsmith.models.spatial.variants import Panel, Pooled

#: A request is doubted when it lies this many times the data's own extent away from them.
FAR = 3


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
        variant = Panel if structure.free else Pooled
        if not 3 <= len(self.places) <= variant.most_sites:
            raise InputError(
                f"This covariance takes 3 to {variant.most_sites:,} sites with a record, not "
                f"{len(self.places):,}. Its cost grows with the cube of their number."
            )
        self.terms = table.trend.terms
        design = table.trend.design(table.data.iloc[table.trend.rows])
        self._root = orthonormalise(design, self.terms)
        self._outer: tuple[Floats, Subspace] | None = None
        if hidden is not None:
            # A refit works on the whole table's orthonormal terms, less any that it cannot see.
            design = basis.whitened(self._root, design[kept])
            self._outer = self._root, (subspace := Subspace.of(design))
            self.terms = [self.terms[k] for k in subspace.kept]
            design = design[:, subspace.kept]
            self._root = orthonormalise(design, self.terms)
        self._to_terms = table.trend.to_terms if hidden is None else None
        whitened = basis.whitened(self._root, design)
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
        self.covariance = variant(
            structure, self.places, self.site, self._clock(data), self.columns
        )
        self.layout = self.covariance.layout

    def whiten(self, design: Floats) -> Floats:
        """Trend terms on the samplers' scale."""
        if self._outer is not None:
            design = basis.whitened(self._outer[0], design)[:, self._outer[1].kept]
        return basis.whitened(self._root, design)

    def can_predict(self, data: pd.DataFrame) -> np.ndarray:
        """Which rows have a trend that these records determine: not those of an unseen category."""
        if self._outer is None:
            return np.ones(len(data), dtype=bool)
        known = self._outer[1].holds(basis.whitened(self._outer[0], self.table.trend.design(data)))
        if not known.all():
            warn(
                f"Row {listing(data.index[~known])} cannot be scored: the other records say "
                "nothing of its trend, as when it has a category of its own."
            )
        return known

    @property
    def centred(self) -> bool:
        """Whether the user's coefficients cancel too far for `from_beta` to undo `to_beta`."""
        return self._to_terms is not None

    @property
    def timed(self) -> bool:
        """Whether a prediction depends on its time."""
        return bool(self.structure.time_field) or self.table.time in self.table.trend.covariates

    def to_beta(self, trend: Any) -> Any:
        """The user's coefficients from the samplers' own, as arrays or as tensors."""
        beta = (self._shift + self.scale * trend) @ np.linalg.inv(self._root).T
        return beta if self._to_terms is None else beta @ self._to_terms.T

    def from_beta(self, beta: Floats) -> Floats:
        """The inverse of `to_beta`."""
        return (beta @ self._root.T - self._shift) / self.scale

    def offset(self, whitened: Floats) -> Floats:
        """The least-squares trend, which the samplers' response lacks."""
        return whitened @ self._shift

    def targets(self, data: pd.DataFrame, noisy: bool) -> Targets:
        """New rows, ready for kriging."""
        places, design = self.table.locate(data)
        return Targets(places, self._clock(data), self.whiten(design), noisy)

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

    def _clock(self, data: pd.DataFrame) -> Floats:
        """Times as numbers: steps of the autoregression, or else codes, new for new labels."""
        name: Hashable = self.table.time
        if self.structure.time_field is None or name is None:
            return np.zeros(len(data))
        values = column(data, name, "time")
        if self.structure.time_field == "ar1":
            times = as_numbers(values, f'With time_field="ar1", column {name!r}')
            self._require_times(data, np.isnan(times))
            if (times % 1).any():
                raise InputError(
                    f'With time_field="ar1", column {name!r} must count whole steps, such as '
                    f"years, but it holds {times[times % 1 != 0][0]:g}."
                )
            return times
        known = self.table.times
        codes, new = Known(known, f"Column {name!r}").extend(values, "time")
        self._require_times(data, codes < 0)
        kinds = set().union(*map(_kinds, known)) if new else set()
        if strange := [label for label in new if not _kinds(label) & kinds]:
            raise InputError(
                f"Column {name!r} holds {listing(strange[:1])}, which is not of the same type as "
                f"the fitted times, such as {listing(known[:1])}."
            )
        return codes.astype(float)

    def _require_times(self, data: pd.DataFrame, missing: np.ndarray) -> None:
        if missing.any():
            rows = listing(data.index[missing])
            raise InputError(f"Column {self.table.time!r} is missing in row {rows}.")


def _kinds(label: Any) -> set[str]:
    return {meaning(label)[0], *(["text"] if isinstance(label, str) else [])}
