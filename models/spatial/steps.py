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
from gibbsmith.custom_steps.kernels.spatial import imputation, metropolis
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.metropolis import IndependenceProposal, PsiPosterior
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

    def draw_block(self, values: Point, rng: Generator) -> Values:
        return self.start(rng)

    def log_block(self, values: Point) -> float:
        """log p(ψ, log σ², β | X)."""
        point = np.ravel_multi_index([int(values[name]) for name in INDICES], self.grid.shape)
        rest = _log_trend(values, self.posterior.factors[point], self.posterior.dof)
        return float(self.posterior.log_probability[point]) + rest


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
        """The variables of the PyMC model that hold ψ, β and σ², by name."""
        values = (trend, np.log(psi.sigma2 or sigma2), *self.posterior.indices(psi))
        free = {name: getattr(psi, name) for name in self.posterior.free if name != "sigma2"}
        return dict(zip(BLOCK, values, strict=True)) | free

    def start(self, rng: Generator) -> Values:
        """Overdispersed starting values for one chain."""
        state = metropolis.dispersed_start(self.posterior, self.proposal, rng)
        trend = rng.normal(size=len(state.factor) - 1)
        start = self.write(state.covariance.psi, trend, rng.lognormal())
        data = self.posterior.data
        if gaps := data.gaps[0].size:
            start["gap"] = data.columns[-1][data.gaps] + 0.5 * rng.normal(size=gaps)
        return start

    def advance(self, values: Point, count: int, thin: int, rng: Generator) -> Values:
        """The next `count` draws, `thin` sweeps apart."""
        (posterior, psi), draws = self.read(values), []
        for _ in range(count):
            for _ in range(thin):
                here = metropolis.draw_psi(posterior, self.proposal, psi, rng)
                trend, sigma2, gap = metropolis.draw_rest(posterior.data, here, rng)
                posterior, psi = posterior.completed(gap), here.covariance.psi
            draws.append(self.write(psi, trend, sigma2) | {"gap": gap})
        return {name: np.array([draw[name] for draw in draws]) for name in values}

    def draw_block(self, values: Point, rng: Generator) -> Values:
        """One update of (ψ, σ², β), which leaves the gaps as they are."""
        posterior, psi = self.read(values)
        here = metropolis.draw_psi(posterior, self.proposal, psi, rng)
        return self.write(
            here.covariance.psi, *metropolis.draw_trend(here, posterior.data.dof, rng)
        )

    def log_block(self, values: Point) -> float:
        """log p(ψ, log σ², β | X) up to a constant, where X includes the imputed values."""
        posterior, psi = self.read(values)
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
        return metropolis.log_marginal(covariance, factor, dof) + log_prior + rest


class BlockStep(GibbsStep):
    """Updates (ψ, σ², β) given the values in any gaps, with either sampler."""

    def __init__(self, vars: list[Any], sampler: Any, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sampler = sampler

    def draw(self, values: Point, rng: Generator) -> Values:
        return self.sampler.draw_block(values, rng)

    def log_conditional(self, values: Point) -> float:
        return self.sampler.log_block(values)


class GapStep(BlockStep):
    """Draws the block of values that complete a panel, given (ψ, σ², β)."""

    def draw(self, values: Point, rng: Generator) -> Values:
        return {"gap": imputation.draw_gaps(*self._given(values), rng)}

    def log_conditional(self, values: Point) -> float:
        return imputation.log_gaps(*self._given(values))

    def _given(self, values: Point) -> tuple[Any, Any, np.ndarray, float]:
        """The completed panel, its covariance, β and σ²."""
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
