"""The robust hierarchical model's steps: small ones, and the sweep that does them all."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.hierarchical import scales
from gibbsmith.custom_steps.kernels.hierarchical import sweep as kernels
from gibbsmith.custom_steps.kernels.hierarchical.scales import Evidence, ScalePrior
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Hyper, Sums, Units
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.shared import student

Point = Mapping[str, np.ndarray]


def _vector(value: np.ndarray) -> Floats:
    """A writable, contiguous copy, so that each kernel is compiled for one type of array."""
    return np.array(value, dtype=float)


class _Conditional(GibbsStep):
    """A step that knows the data and the priors. `nu` is None where it is a variable."""

    def __init__(
        self,
        vars: Sequence[Any],
        units: Units,
        hyper: Hyper,
        nu: float | None,
        scale_prior: ScalePrior | None = None,
        *,
        model: pm.Model,
    ) -> None:
        super().__init__(vars, model=model)
        self.units, self.hyper, self.nu, self.scale_prior = units, hyper, nu, scale_prior

    def sums(self, values: Point) -> Sums:
        lam = np.ones_like(self.units.y) if self.nu == math.inf else _vector(values["lam"])
        return kernels.group_sums(self.units, lam)


class WeightsStep(_Conditional, student.WeightsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    def squares(self, values: Point) -> Floats:
        z2 = np.empty_like(self.units.y)
        theta, variances = _vector(values["theta"]), _vector(values["sigma2_group"])
        kernels.squared_residuals(self.units, theta, variances, z2)
        return z2


class MeansStep(_Conditional):
    """Updates ``tau`` with θ and μ integrated out, then ``mu`` and ``theta``."""

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        tau, mu, theta = float(values["tau"]), float(values["mu"]), _vector(values["theta"])
        given = _vector(values["sigma2_group"]), self.sums(values), self.hyper
        tau, mu = kernels.draw_means(tau, mu, theta, *given, rng)
        return {"tau": tau, "mu": mu, "theta": theta}

    def log_conditional(self, values: Point) -> float:
        tau, mu = float(values["tau"]), float(values["mu"])
        variances, sums = _vector(values["sigma2_group"]), self.sums(values)
        density = kernels.log_tau_density(math.log(tau), (variances, sums, self.hyper))
        mean, precision = kernels.mu_conditional(tau, variances, sums, self.hyper)
        density += 0.5 * (math.log(precision) - precision * (mu - mean) ** 2) - math.log(tau)
        for j, theta in enumerate(values["theta"]):
            mean, variance = kernels.theta_conditional(j, mu, tau, variances, sums, self.hyper)
            density -= 0.5 * (math.log(variance) + (theta - mean) ** 2 / variance)
        return density


class GroupVariancesStep(_Conditional):
    """Updates ``sigma2_group``."""

    def given(self, values: Point) -> tuple[Floats, float, Sums, Hyper]:
        return _vector(values["theta"]), float(values["sigma2"]), self.sums(values), self.hyper

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        variances = _vector(values["sigma2_group"])
        kernels.draw_group_variances(*self.given(values), variances, rng)
        return {"sigma2_group": variances}

    def log_conditional(self, values: Point) -> float:
        given, density = self.given(values), 0.0
        for j, variance in enumerate(values["sigma2_group"]):
            shape, scale = kernels.group_variance_conditional(j, *given)
            density -= (shape + 1) * math.log(variance) + scale / variance
        return density


class PooledVarianceStep(_Conditional):
    """Draws ``sigma2``."""

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        variances = _vector(values["sigma2_group"])
        return {"sigma2": kernels.draw_pooled_variance(variances, self.hyper, rng)}

    def log_conditional(self, values: Point) -> float:
        variances, sigma2 = _vector(values["sigma2_group"]), float(values["sigma2"])
        shape, rate = kernels.pooled_variance_conditional(variances, self.hyper)
        return (shape - 1) * math.log(sigma2) - rate * sigma2


class ScalesStep(_Conditional):
    """Updates ``sigma2_group``, and the ``sigma2`` and ``omega`` of their population, given θ."""

    scale_prior: ScalePrior

    def evidence(self, values: Point) -> Evidence:
        size, weight, mean, scatter = self.sums(values)
        none = np.zeros_like(size)
        return Evidence(size, scatter + weight * (mean - values["theta"]) ** 2, none, none, none)

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        variances = _vector(values["sigma2_group"])
        given = float(values["sigma2"]), float(values["omega"]), self.evidence(values)
        sigma2, omega = scales.draw_scales(variances, *given, self.scale_prior, rng)
        return {"sigma2_group": variances, "sigma2": sigma2, "omega": omega}

    def log_conditional(self, values: Point) -> float:
        centre, omega = 0.5 * math.log(values["sigma2"]), float(values["omega"])
        given = centre, omega, self.evidence(values), self.scale_prior
        # Each −2 log σ is the Jacobian from a log-scale to its variance.
        density = scales.log_population_prior(centre, omega, self.scale_prior) - 2 * centre
        for j, x in enumerate(0.5 * np.log(values["sigma2_group"])):
            density += scales.log_scale_density(x, (j, *given)) - math.log(omega) - 2 * x
        return density


def small_steps(
    model: pm.Model,
    units: Units,
    hyper: Hyper,
    nu: float | None,
    scale_prior: ScalePrior | None = None,
) -> list[GibbsStep]:
    """One step for each block, in the order of a sweep."""
    blocks: list[tuple[type[_Conditional], list[str]]] = [(MeansStep, ["tau", "mu", "theta"])]
    if scale_prior is None:
        blocks += [(GroupVariancesStep, ["sigma2_group"]), (PooledVarianceStep, ["sigma2"])]
    else:
        blocks += [(ScalesStep, ["sigma2_group", "sigma2", "omega"])]
    if nu != math.inf:
        blocks.insert(0, (WeightsStep, ["lam"] if nu else ["nu", "lam"]))
    return [
        step([model[name] for name in names], units, hyper, nu, scale_prior, model=model)
        for step, names in blocks
    ]


class HierarchicalSweep(SweepStep):
    """Whole sweeps of the robust hierarchical model. `nu` is None where it is a variable."""

    def __init__(
        self,
        *,
        model: pm.Model,
        thin: int,
        units: Units,
        hyper: Hyper,
        nu: float | None,
        scale_prior: ScalePrior | None = None,
    ) -> None:
        super().__init__(model=model, thin=thin, work=units.y.size)
        self.units, self.hyper, self.nu, self.scale_prior = units, hyper, nu, scale_prior
        self.sums = kernels.group_sums(units, np.ones_like(units.y))

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        start: Values = {"nu": self.nu, "omega": math.nan, "lam": np.empty(0), **values}
        draws = kernels.Draws(
            *(np.empty((count + 1, *np.shape(start[name]))) for name in kernels.Draws._fields)
        )
        for name in ("theta", "sigma2_group", "mu", "tau", "sigma2", "omega", "nu"):
            getattr(draws, name)[0] = start[name]
        priors = self.hyper, self.nu is None, self.scale_prior
        kernels.run_sweeps(self.units, *priors, self.thin, draws, self.sums, rng)
        return {name: array[1:] for name, array in draws._asdict().items()}
