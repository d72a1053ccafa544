"""The spatial model's samplers, and the PyMC steps that run them.

Their variables are on the samplers' scale: ``trend`` is β, ``log_sigma2`` is log σ², and ``gap``
is X in the empty cells of a panel. Three indices pick ν, φ and γ² from their grids.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.random import Generator

from gibbsmith.core.types import Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.imputation import draw_gaps, log_gaps
from gibbsmith.custom_steps.kernels.spatial.metropolis import (
    IndependenceProposal,
    PsiPosterior,
    dispersed_start,
    draw_psi,
    draw_rest,
    draw_trend,
    log_marginal,
)
from gibbsmith.custom_steps.kernels.spatial.panel import KroneckerCovariance, Panel
from gibbsmith.custom_steps.kernels.spatial.priors import Grid
from gibbsmith.custom_steps.sweep import SweepStep

INDICES = ("nu_index", "phi_index", "gamma2_index")
BLOCK = ("trend", "log_sigma2", *INDICES)

Point = Mapping[str, np.ndarray]


class ExactSampler(NamedTuple):
    """Independent draws of (ψ, σ², β), from p(ψ | X) on the whole grid."""

    grid: Grid
    posterior: linear_model.GridPosterior

    def draw(self, count: int, rng: np.random.Generator) -> Values:
        """So many draws of the whole block."""
        points = linear_model.draw_points(self.posterior.log_probability, count, rng)
        trend, sigma2 = linear_model.draw_trend(
            self.posterior.factors[points], self.posterior.dof, rng
        )
        indices = np.unravel_index(points, self.grid.shape)
        return dict(zip(BLOCK, (trend, np.log(sigma2), *indices), strict=True))

    def start(self, rng: Generator) -> Values:
        return {name: draws[0] for name, draws in self.draw(1, rng).items()}

    def advance(self, values: Point, count: int, thin: int, rng: Generator) -> Values:
        """Independent draws need neither the last values nor thinning."""
        return self.draw(count, rng)


class MetropolisSampler(NamedTuple):
    """A Markov chain that moves ψ by Metropolis, and then draws σ², β and any gaps."""

    posterior: PsiPosterior
    proposal: IndependenceProposal

    def read(self, values: Point) -> tuple[PsiPosterior, Psi]:
        """The posterior given a point's imputed values, and its ψ."""
        grid, free = self.posterior.grid, self.posterior.free
        on_grid = (float(axis[values[name]]) for axis, name in zip(grid, INDICES, strict=True))
        known = {"sigma2": np.exp(values["log_sigma2"]), **values}
        psi = Psi(*on_grid, **{name: float(known[name]) for name in free})
        return self.posterior.completed(values.get("gap", np.empty(0))), psi

    def write(self, psi: Psi, trend: Any, sigma2: Any) -> Values:
        """The block's variables by name."""
        values = (trend, np.log(psi.sigma2 or sigma2), *self.posterior.indices(psi))
        free = {name: getattr(psi, name) for name in self.posterior.free if name != "sigma2"}
        return dict(zip(BLOCK, values, strict=True)) | free

    def start(self, rng: Generator) -> Values:
        """A dispersed start."""
        state, data = dispersed_start(self.posterior, self.proposal, rng), self.posterior.data
        trend = rng.normal(size=len(state.factor) - 1)
        start = self.write(state.covariance.psi, trend, rng.lognormal())
        if gaps := data.gaps[0].size:
            start["gap"] = data.columns[-1][data.gaps] + 0.5 * rng.normal(size=gaps)
        return start

    def advance(self, values: Point, count: int, thin: int, rng: Generator) -> Values:
        """The next `count` draws, `thin` sweeps apart."""
        (posterior, psi), draws = self.read(values), []
        for _ in range(count):
            for _ in range(thin):
                here = draw_psi(posterior, self.proposal, psi, rng)
                trend, sigma2, gap = draw_rest(posterior.data, here, rng)
                posterior, psi = posterior.completed(gap), here.covariance.psi
            draws.append(self.write(psi, trend, sigma2) | {"gap": gap})
        return {name: np.array([draw[name] for draw in draws]) for name in values}


class _SamplerStep(GibbsStep):
    def __init__(self, vars: list[Any], sampler: Any, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sampler = sampler


class ExactBlockStep(_SamplerStep):
    """Draws (ψ, σ², β) exactly, with an `ExactSampler`."""

    def draw(self, values: Point, rng: Generator) -> Values:
        return self.sampler.start(rng)

    def log_conditional(self, values: Point) -> float:
        grid, posterior = self.sampler
        point = np.ravel_multi_index([int(values[name]) for name in INDICES], grid.shape)
        rest = _log_trend(values, posterior.factors[point], posterior.dof)
        return float(posterior.log_probability[point]) + rest


class BlockStep(_SamplerStep):
    """Updates (ψ, σ², β) given the values in any gaps, with a `MetropolisSampler`."""

    def draw(self, values: Point, rng: Generator) -> Values:
        posterior, psi = self.sampler.read(values)
        here = draw_psi(posterior, self.sampler.proposal, psi, rng)
        return self.sampler.write(here.covariance.psi, *draw_trend(here, posterior.data.dof, rng))

    def log_conditional(self, values: Point) -> float:
        posterior, psi = self.sampler.read(values)
        try:
            log_prior = posterior.log_prior(psi)
        except (ValueError, ZeroDivisionError):
            return -math.inf
        covariance, dof = posterior.data.covariance(psi), posterior.data.dof
        factor = covariance.factor()
        if sigma2 := psi.sigma2:
            rest = linear_model.log_coefficients(values["trend"], sigma2, factor) + math.log(sigma2)
        else:
            rest = _log_trend(values, factor, dof)
        return log_marginal(covariance, factor, dof) + log_prior + rest


class GapStep(_SamplerStep):
    """Draws the values that complete a panel."""

    def draw(self, values: Point, rng: Generator) -> Values:
        return {"gap": draw_gaps(*self._given(values), rng)}

    def log_conditional(self, values: Point) -> float:
        return log_gaps(*self._given(values))

    def _given(self, values: Point) -> tuple[Panel, KroneckerCovariance, np.ndarray, float]:
        posterior, psi = self.sampler.read(values)
        panel = posterior.data
        return panel, panel.covariance(psi), values["trend"], math.exp(values["log_sigma2"])


def _log_trend(values: Point, factor: np.ndarray, dof: float) -> float:
    """log p(β, log σ² | ψ, X)."""
    log_sigma2 = float(values["log_sigma2"])
    return linear_model.log_trend(values["trend"], math.exp(log_sigma2), factor, dof) + log_sigma2


class Sweep(SweepStep):
    """Hands the draws of either sampler to PyMC."""

    def __init__(self, *, model: pm.Model, thin: int, work: int, sampler: Any) -> None:
        super().__init__(model=model, thin=thin, work=work)
        self.sampler = sampler

    def advance(self, values: Point, count: int, rng: Generator) -> Values:
        return self.sampler.advance(values, count, self.thin, rng)
