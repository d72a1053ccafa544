"""Covariances of only the cells that hold records, so that every gap is integrated out."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.blend import fit_blend
from gibbsmith.custom_steps.kernels.spatial.block import (
    HOPELESS,
    Coordinates,
    Independent,
    Jumps,
    log_masses,
)
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.correlation import stretched
from gibbsmith.custom_steps.kernels.spatial.direct import Direct, DirectKriging
from gibbsmith.custom_steps.kernels.spatial.guide import Guide
from gibbsmith.custom_steps.kernels.spatial.kalman import Kalman, KalmanKriging
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.near_kriging import NearKriging
from gibbsmith.custom_steps.kernels.spatial.ordering import Surroundings
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi
from gibbsmith.custom_steps.kernels.spatial.pilot import fit_jumps
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.kernels.spatial.summit import find_summit
from gibbsmith.custom_steps.kernels.spatial.vecchia import Neighbours
from gibbsmith.models.sampling import Effort
from gibbsmith.models.spatial.panels import EFFORT, Moving, keeping_gaps
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.variants import Measurements

#: Above so many operations for one density, a fit keeps fewer draws, of fewer moves each.
COSTLY = 2e7

#: Few data can leave a posterior too irregular for the guide. So it is tried only above this cost,
#: and must have the first share accepted, or the second if a density is costly.
GUIDED, USEFUL = 1e6, (0.85, 0.6)

#: A costly prediction averages over this many draws. With so many data, ψ hardly moves it.
FEW_COMPONENTS = 60

#: A new place is predicted from so many sites around it, or from all if there are only `FEW`.
SURROUNDING, FEW = 120, 500


class Integrated(Moving):
    """`empty` has the times and sites of the gaps whose draws a result is to keep."""

    def __init__(
        self, structure: Structure, measured: Measurements, empty: tuple[Floats, Ints] | None = None
    ) -> None:
        super().__init__(structure, measured)
        self._empty = empty
        self._cost = self.cost(self.layout.count, len(measured.places), structure)
        if self._cost > 10 * COSTLY:
            self.wait = "Finding the posterior's mode. The chains start after that."

    @staticmethod
    @abstractmethod
    def cost(cells: int, sites: int, structure: Structure) -> float:
        """About how many operations one density takes."""

    @abstractmethod
    def _factorise(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> Any: ...

    def _lay_out(self) -> tuple[Any, Any]:
        cells = Cells(*self.measured[:5], self._factorise)
        return cells, (cells.time[cells.cell], self.measured.site)

    def _jumps(self, coordinates: Coordinates) -> Jumps:
        # Newton's method and the guide need a smooth density, unlike that on a user's grid.
        gridded = any(axis is not None and axis.size > 1 for axis in self.structure.axes[1:])
        if self._cost > GUIDED and not gridded:
            guide = Guide(self.layout, coordinates)
            if guide.accepted > USEFUL[self._cost > COSTLY]:
                return guide
        each = coordinates.by_smoothness()
        if gridded:
            proposals = fit_jumps(self.layout, coordinates).proposals
        else:
            proposals = [find_summit(self.layout, one) for one in each]
        for k in np.flatnonzero(log_masses(self.layout, coordinates, proposals) > -HOPELESS):
            proposals[k] = fit_blend(self.layout, each[k], proposals[k])
        return Independent(proposals, log_masses(self.layout, coordinates, proposals))

    @property
    def work(self) -> int:
        return int(self._cost / 100) + 10_000

    @property
    def most_components(self) -> int:
        return FEW_COMPONENTS if self._cost > COSTLY else super().most_components

    def effort(self) -> Effort:
        effort = EFFORT
        if self._cost > COSTLY:
            effort = Effort(draws=250 if self._cost > 25 * COSTLY else 400, tune=15)
        return keeping_gaps(effort, self._empty[0].size if self._empty else 0)

    def conditionals(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        values, group = np.unique(draws.psi, axis=0, return_inverse=True)
        for k, psi in enumerate(values.tolist()):
            same = np.flatnonzero(group.ravel() == k)
            for some in (same[run] for run in results.pieces(same.size, len(self.columns))):
                pull, precision = self.layout.terms(Psi(*psi), draws.trend[some])
                yield some, pull, precision

    def gaps(self, draws: Draws, rng: Generator) -> tuple[Floats, Ints] | None:
        if self._empty is None:
            return None
        times, sites = self._empty
        no_trend = np.zeros((sites.size, draws.trend.shape[1]))
        targets = Targets(self.layout.places[sites], times, no_trend, noisy=True)
        kriging = self.kriging(targets, draws.at(self.layout, 0)[1])
        return draws.predict(kriging, self.layout, np.arange(len(draws.psi)), rng), sites


class Dense(Integrated):
    """Few cells, whose covariance is factored as it stands."""

    @staticmethod
    def cost(cells: int, sites: int, structure: Structure) -> float:
        return cells**3 / 6 + 100 * cells**2

    def _factorise(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> Any:
        return Direct(cells, psi, means, noise)

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        return DirectKriging(self.layout, targets)

    @property
    def width(self) -> int:
        return int(self.layout.count)


class Filtered(Integrated):
    """A long panel."""

    large = True

    @staticmethod
    def cost(cells: int, sites: int, structure: Structure) -> float:
        return cells * (6.0 * sites**2 + 200 * sites)

    def _factorise(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> Any:
        return Kalman(cells, psi, means, noise)

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        return KalmanKriging(self.layout, targets)


class Nearest(Integrated):
    """Many sites, each of which depends on its nearest earlier ones."""

    large, most_joint_places = True, math.inf
    _around: tuple[tuple[float, ...], Surroundings] | None = None

    @staticmethod
    def cost(cells: int, sites: int, structure: Structure) -> float:
        count = min(structure.neighbors or 0, sites - 1) + 1
        return (sites - count) * (count**3 / 2 + 15 * count**2) + Dense.cost(
            count, count, structure
        )

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.measured.places, self.structure.neighbors or 0)

    def _factorise(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> Any:
        return self.neighbours.root(cells.places, psi, means, noise)

    @property
    def width(self) -> int:
        """The number of sites from which a place is predicted."""
        sites, count = len(self.measured.places), self.structure.neighbors or 0
        return sites if sites <= max(FEW, count + 1) else max(count, SURROUNDING)

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        """The sites around a place are the nearest under a typical anisotropy."""
        places, order = self.measured.places, self.neighbours.order
        if self.width == len(places):
            return DirectKriging(self.layout, targets)
        around = self._around
        if around is None or around[0] != typical.spatial[2:]:
            found = Surroundings(stretched(places[order], typical), self.width)
            around = self._around = typical.spatial[2:], found
        return NearKriging(
            self.layout, targets, order[around[1](stretched(targets.places, typical))]
        )
