"""The spatial model's steps: the paper's block, its step for missing values, and their sweeps.

Their variables are on the samplers' scale: ``trend`` is β, ``log_sigma2`` is log σ², and ``gap``
is X in the empty cells of a panel. Three indices pick ν, φ and γ² from their grids.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from gibbsmith.core.types import Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.shared import linear
from gibbsmith.custom_steps.kernels.spatial import missing, panel
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Psi
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.custom_steps.sweep import SweepStep

INDICES = ("nu_index", "phi_index", "gamma2_index")
BLOCK = ("trend", "log_sigma2", *INDICES)

Point = Mapping[str, np.ndarray]


class Pooled(NamedTuple):
    """The paper's covariance: the posterior on the whole grid."""

    grid: Grid
    posterior: linear.GridPosterior

    def draw(self, count: int, rng: np.random.Generator) -> Values:
        """Independent draws of the whole block."""
        points = linear.draw_points(self.posterior.log_probability, count, rng)
        trend, sigma2 = linear.draw_trend(self.posterior.factors[points], self.posterior.dof, rng)
        indices = np.unravel_index(points, self.grid.shape)
        return dict(zip(BLOCK, (trend, np.log(sigma2), *indices), strict=True))


class Panel(NamedTuple):
    """An extended covariance: the panel, and how to move ψ on it."""

    layout: Layout
    coordinates: panel.Coordinates
    proposals: list[panel.Proposal]

    def read(self, values: Point) -> tuple[Layout, Psi]:
        """The completed panel and ψ at a point."""
        grid, free = self.coordinates.grid, self.coordinates.free
        on_grid = (float(axis[values[name]]) for axis, name in zip(grid, INDICES, strict=True))
        psi = Psi(*on_grid, **{name: float(values[name]) for name in free})
        return self.layout.completed(values.get("gap", np.empty(0))), psi

    def write(self, psi: Psi, trend: Any, sigma2: Any) -> Values:
        """The block's variables by name."""
        block = (trend, np.log(sigma2), *self.coordinates.cells(psi))
        free = {name: getattr(psi, name) for name in self.coordinates.free}
        return dict(zip(BLOCK, block, strict=True)) | free


def _log_trend(values: Point, factor: np.ndarray, dof: float) -> float:
    log_sigma2 = float(values["log_sigma2"])
    return linear.log_trend(values["trend"], math.exp(log_sigma2), factor, dof) + log_sigma2


class PooledBlockStep(GibbsStep):
    """Draws (ψ, σ², β) exactly, under the paper's covariance."""

    def __init__(self, vars: list[Any], pooled: Pooled, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.pooled = pooled

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        return {name: draws[0] for name, draws in self.pooled.draw(1, rng).items()}

    def log_conditional(self, values: Point) -> float:
        grid, posterior = self.pooled
        point = np.ravel_multi_index([int(values[name]) for name in INDICES], grid.shape)
        rest = _log_trend(values, posterior.factors[point], posterior.dof)
        return float(posterior.log_probability[point]) + rest


class PanelBlockStep(GibbsStep):
    """Updates (ψ, σ², β) given the completed panel."""

    def __init__(self, vars: list[Any], sampler: Panel, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sampler = sampler

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        layout, psi = self.sampler.read(values)
        here = panel.draw_psi(layout, self.sampler.coordinates, self.sampler.proposals, psi, rng)
        trend, sigma2 = linear.draw_trend(here.factor, layout.dof, rng)
        return self.sampler.write(here.covariance.psi, trend, sigma2)

    def log_conditional(self, values: Point) -> float:
        layout, psi = self.sampler.read(values)
        if abs(psi.rho) >= 1:
            return -math.inf
        covariance = Covariance(layout, psi)
        factor = covariance.factor(layout)
        rest = _log_trend(values, factor, layout.dof)
        return panel.log_marginal(layout, covariance, factor) + rest


class GapStep(GibbsStep):
    """Draws the values that complete the panel."""

    def __init__(self, vars: list[Any], sampler: Panel, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sampler = sampler

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        return {"gap": missing.draw_gaps(*self._given(values), rng)}

    def log_conditional(self, values: Point) -> float:
        return missing.log_gaps(*self._given(values))

    def _given(self, values: Point) -> tuple[Layout, Covariance, np.ndarray, float]:
        layout, psi = self.sampler.read(values)
        return layout, Covariance(layout, psi), values["trend"], math.exp(values["log_sigma2"])


class PooledSweep(SweepStep):
    """Independent draws under the paper's covariance, which thinning would not change."""

    def __init__(self, *, model: pm.Model, thin: int, pooled: Pooled) -> None:
        super().__init__(model=model, thin=thin, work=pooled.posterior.factors[0].size)
        self.pooled = pooled

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        return self.pooled.draw(count, rng)


class PanelSweep(SweepStep):
    """The block and the gaps in turn."""

    def __init__(self, *, model: pm.Model, thin: int, sampler: Panel) -> None:
        super().__init__(model=model, thin=thin, work=5 * sampler.layout.columns.size)
        self.sampler = sampler

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        sampler, draws = self.sampler, []
        layout, psi = sampler.read(values)
        for _ in range(count):
            for _ in range(self.thin):
                here = panel.draw_psi(layout, sampler.coordinates, sampler.proposals, psi, rng)
                trend, sigma2, gap = panel.draw_rest(layout, here, rng)
                layout, psi = layout.completed(gap), here.covariance.psi
            draws.append(sampler.write(psi, trend, sigma2) | {"gap": gap})
        return {name: np.array([draw[name] for draw in draws]) for name in values}
