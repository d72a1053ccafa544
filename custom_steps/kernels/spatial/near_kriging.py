"""Prediction from the sites around each target, for the nearest-neighbour covariance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.kriging import CellKriging, Targets
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi
from gibbsmith.custom_steps.kernels.spatial.regressions import Regressions, combine
from gibbsmith.custom_steps.kernels.spatial.vecchia import Neighbours

#: A field at more places than this is simulated from so many neighbours of each.
DENSE, SIMULATED = 600, 40


class NearKriging(CellKriging):
    """From the sites in each target's row of `near`. No other site is touched."""

    def __init__(self, cells: Cells, targets: Targets, near: Ints) -> None:
        super().__init__(cells, targets)
        used = np.zeros(cells.count, dtype=bool)
        used[near] = True
        self.used = np.flatnonzero(used)
        self.fitted = cells.places[self.used], cells.times
        self.positions = cells.time[self.used], np.arange(self.used.size)
        own = self.used.size + np.arange(len(near))
        self._rows = np.column_stack([(used.cumsum() - 1)[near], own]).astype(np.int32)
        self._points = np.vstack([self.fitted[0], targets.places])

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        count = len(self._rows)
        noise = np.append(noise + psi.kappa, np.full(count, self.variance(psi) - 1.0))
        means = np.vstack([means, np.zeros((count, means.shape[1]))])
        regress = Regressions(self._points, noise, psi, psi.kappa * self.shares_offsets)
        runs = [(-combine(rows, b, means), left) for rows, b, left in regress(self._rows)]
        products, left = (np.concatenate(part) for part in zip(*runs, strict=True))
        return products, left

    def colour(self, places: Floats, psi: Psi) -> Callable[[Floats], Floats]:
        if len(places) <= DENSE:
            return super().colour(places, psi)
        return lambda white: self._neighbours.simulate(places, psi, white[0])[None]

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.of(self.together[0], SIMULATED)
