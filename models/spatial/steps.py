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
from gibbsmith.custom_steps.kernels.spatial import block, missing
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi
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


class Chain(NamedTuple):
    """Any other covariance: the records, and how to move ψ."""

    layout: Any
    coordinates: block.Coordinates
    jumps: block.Jumps

    def read(self, values: Point) -> tuple[Any, Psi]:
        """The completed records and ψ at a point."""
        grid, free = self.coordinates.grid, self.coordinates.free
        on_grid = (float(axis[values[name]]) for axis, name in zip(grid, INDICES, strict=True))
        known = {"sigma2": np.exp(values["log_sigma2"]), **values}
        psi = Psi(*on_grid, **{name: float(known[name]) for name in free})
        return self.layout.completed(values.get("gap", np.empty(0))), psi

    def write(self, psi: Psi, trend: Any, sigma2: Any) -> Values:
        """The block's variables by name."""
        values = (trend, np.log(psi.sigma2 or sigma2), *self.coordinates.cells(psi))
        free = {name: getattr(psi, name) for name in self.coordinates.free if name != "sigma2"}
        return dict(zip(BLOCK, values, strict=True)) | free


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


class BlockStep(GibbsStep):
    """Updates (ψ, σ², β), given the values in any gaps."""

    def __init__(self, vars: list[Any], sampler: Chain, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sampler = sampler

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        layout, psi = self.sampler.read(values)
        here = block.draw_psi(layout, self.sampler.coordinates, self.sampler.jumps, psi, rng)
        return self.sampler.write(here.covariance.psi, *block.draw_trend(layout, here, rng))

    def log_conditional(self, values: Point) -> float:
        layout, psi = self.sampler.read(values)
        try:
            log_prior = self.sampler.coordinates.log_prior(psi)
        except (ValueError, ZeroDivisionError):
            return -math.inf
        covariance = layout.covariance(psi)
        factor = covariance.factor(layout)
        if psi.sigma2:
            rest = linear.log_coefficients(values["trend"], psi.sigma2, factor) + math.log(
                psi.sigma2
            )
        else:
            rest = _log_trend(values, factor, layout.dof)
        return block.log_evidence(layout, covariance, factor) + log_prior + rest


class GapStep(GibbsStep):
    """Draws the values that complete the panel."""

    def __init__(self, vars: list[Any], sampler: Chain, *, model: pm.Model) -> None:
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


class BlockSweep(SweepStep):
    """The block and any gaps in turn."""

    def __init__(self, *, model: pm.Model, thin: int, work: int, sampler: Chain) -> None:
        super().__init__(model=model, thin=thin, work=work)
        self.sampler = sampler

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        sampler, draws = self.sampler, []
        layout, psi = sampler.read(values)
        for _ in range(count):
            for _ in range(self.thin):
                here = block.draw_psi(layout, sampler.coordinates, sampler.jumps, psi, rng)
                trend, sigma2, gap = block.draw_rest(layout, here, rng)
                layout, psi = layout.completed(gap), here.covariance.psi
            draws.append(sampler.write(psi, trend, sigma2) | {"gap": gap})
        return {name: np.array([draw[name] for draw in draws]) for name in values}
