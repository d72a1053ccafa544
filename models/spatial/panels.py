"""Covariances whose ψ moves by Metropolis, and among them the panel whose gaps are imputed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial import covariance, grid, pilot, pointwise
from gibbsmith.custom_steps.kernels.spatial.block import Coordinates, Jumps
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.sampling import Effort
from gibbsmith.models.spatial import steps as spatial_steps
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.variants import Covariance, Measurements

EFFORT = Effort(draws=750, tune=50)

#: Values of a changing field that were imputed under one ν favour that ν. With more of them than
#: this, a chain seldom leaves it, so the default is chosen from the records and not averaged over.
MOBILE_GAPS = 200


class Moving(Covariance):
    """A covariance with more parameters than a grid could hold."""

    @cached_property
    def grid(self) -> Any:
        found = grid.lattice(self.layout.places, self.layout.count, *self.structure.axes)
        if not self.chooses_smoothness:
            return found
        with one_blas_thread():
            coordinates = Coordinates(found, self.scales, self.structure.taper)
            levels = pilot.fit_jumps(self.layout, coordinates).levels
        return found._replace(nu=found.nu[[levels.argmax()]])

    @cached_property
    def sampler(self) -> spatial_steps.Chain:
        coordinates = Coordinates(self.grid, self.scales, self.structure.taper)
        with one_blas_thread():
            return spatial_steps.Chain(self.layout, coordinates, self._jumps(coordinates))

    def _jumps(self, coordinates: Coordinates) -> Jumps:
        return pilot.fit_jumps(self.layout, coordinates)

    @property
    def work(self) -> int:
        """About how many elements a sweep visits."""
        return int(5 * self.layout.columns.size)

    def steps(self, block: list[Any], model: pm.Model) -> list[GibbsStep]:
        return [spatial_steps.BlockStep(block, self.sampler, model=model)]

    def sweep(self, model: pm.Model, thin: int) -> SweepStep:
        return spatial_steps.BlockSweep(
            model=model, thin=thin, work=self.work, sampler=self.sampler
        )

    def start(self, chain: int, rng: Generator) -> Values:
        layout, coordinates, jumps = self.sampler
        psi = pilot.dispersed_psi(layout, coordinates, jumps, rng)
        return self.sampler.write(psi, rng.normal(size=self.columns.shape[1] - 1), rng.lognormal())


class Panel(Moving):
    """With site noise or a field in time: the records are cells of a panel, which has gaps."""

    def __init__(self, structure: Structure, measured: Measurements) -> None:
        super().__init__(structure, measured)
        held = bool(structure.time_field) and self.layout.gaps[0].size > MOBILE_GAPS
        self.chooses_smoothness = held and structure.smoothness is None

    def _lay_out(self) -> tuple[Any, Any]:
        row, keys = panel_rows(self.measured)
        cells, times = (row, self.measured.site), keys[:, 0 if self.structure.time_field else 1]
        return covariance.arrange_panel(self.measured.places, times, cells, self.columns), cells

    def effort(self) -> Effort:
        return keeping_gaps(EFFORT, self.layout.gaps[0].size)

    def steps(self, block: list[Any], model: pm.Model) -> list[GibbsStep]:
        found = super().steps(block, model)
        if self.layout.gaps[0].size:
            found.append(spatial_steps.GapStep([model["gap"]], self.sampler, model=model))
        return found

    def start(self, chain: int, rng: Generator) -> Values:
        start, gap = super().start(chain, rng), self.layout.columns[-1][self.layout.gaps]
        return start | ({"gap": gap + 0.5 * rng.normal(size=gap.size)} if gap.size else {})

    def conditionals(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        for k in draws.in_order(np.arange(len(draws.psi))):
            layout, psi = draws.at(self.layout, k)
            terms = pointwise.panel_terms(layout, layout.covariance(psi), draws.trend[k])
            yield np.array([k]), terms[0][self.cells][None], terms[1][self.cells][None]

    def gaps(self, draws: Draws, rng: Generator) -> tuple[Floats, Ints] | None:
        if not self.layout.gaps[0].size:
            return None
        return draws.gap - draws.trend @ self.layout.gap_design, self.layout.gaps[1]


def keeping_gaps(effort: Effort, gaps: int) -> Effort:
    """With no more draws than let a result keep every draw of the gaps."""
    return effort._replace(
        draws=min(effort.draws, results.BUDGET // (effort.chains * max(gaps, 1)))
    )


def panel_rows(measured: Measurements) -> tuple[Ints, Floats]:
    """Each record's row of the panel, and each row's time and number within that time.

    Records that share a place and a time go in further rows with that same time.
    """
    keys = np.column_stack([measured.clock, occurrence(measured.clock, measured.site)])
    keys, row = np.unique(keys, axis=0, return_inverse=True)
    return row.ravel(), keys


def occurrence(time: np.ndarray, site: Ints) -> Ints:
    """How many earlier records share each record's time and site."""
    return pd.Series(site).groupby([time, site]).cumcount().to_numpy()
