"""The robust hierarchical model's steps: small ones, and the sweep that does them all."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.hierarchical import sweep as kernels
from gibbsmith.custom_steps.kernels.shared import group_scales
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.hierarchical.inputs import Inputs
from gibbsmith.models.shared import student

Point = Mapping[str, np.ndarray]


class _Conditional(GibbsStep):
    """A step that knows the data and the priors."""

    def __init__(self, vars: Sequence[Any], inputs: Inputs, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.units, self.nu, self.hyper = inputs.units, inputs.nu, inputs.hyper
        self.scale_prior: Any = inputs.scale_prior

    def groups(self, values: Point) -> kernels.Groups:
        lam = np.ones_like(self.units.y) if self.nu == math.inf else np.array(values["lam"], float)
        return kernels.make_groups(self.units, lam, values["theta"], values["sigma2_group"])


class WeightsStep(_Conditional, student.WeightsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    def squares(self, values: Point) -> Floats:
        y, count, group = self.units
        return count * (y - values["theta"][group]) ** 2 / values["sigma2_group"][group]


class MeansStep(_Conditional):
    """Updates ``tau`` with θ and μ integrated out, then ``mu`` and ``theta``."""

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        tau, mu, groups = float(values["tau"]), float(values["mu"]), self.groups(values)
        tau, mu = kernels.draw_means(tau, mu, groups, self.hyper, rng)
        return {"tau": tau, "mu": mu, "theta": groups.theta}

    def log_conditional(self, values: Point) -> float:
        tau, mu, groups = float(values["tau"]), float(values["mu"]), self.groups(values)
        density = kernels.log_tau_density(math.log(tau), (groups, self.hyper)) - math.log(tau)
        mean, precision = kernels.mu_conditional(tau, groups, self.hyper)
        density += 0.5 * (math.log(precision) - precision * (mu - mean) ** 2)
        for j, theta in enumerate(groups.theta):
            mean, variance = kernels.theta_conditional(j, mu, tau, groups, self.hyper)
            density -= 0.5 * (math.log(variance) + (theta - mean) ** 2 / variance)
        return density


class GroupVariancesStep(_Conditional):
    """Updates ``sigma2_group``, under the inverse Gamma prior."""

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        groups = self.groups(values)
        kernels.draw_group_variances(float(values["sigma2"]), groups, self.hyper, rng)
        return {"sigma2_group": groups.variance}

    def log_conditional(self, values: Point) -> float:
        sigma2, groups, density = float(values["sigma2"]), self.groups(values), 0.0
        for j, variance in enumerate(groups.variance):
            shape, scale = kernels.group_variance_conditional(j, sigma2, groups, self.hyper)
            density -= (shape + 1) * math.log(variance) + scale / variance
        return density


class PooledVarianceStep(_Conditional):
    """Draws ``sigma2``, under the inverse Gamma prior."""

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        return {"sigma2": kernels.draw_pooled_variance(self.groups(values), self.hyper, rng)}

    def log_conditional(self, values: Point) -> float:
        shape, rate = kernels.pooled_variance_conditional(self.groups(values), self.hyper)
        return (shape - 1) * math.log(values["sigma2"]) - rate * float(values["sigma2"])


class ScalesStep(_Conditional):
    """Updates ``sigma2_group``, and the ``sigma2`` and ``omega`` of their population, given θ."""

    def likelihood(self, values: Point) -> group_scales.Likelihood:
        theta, _, size, weight, mean, scatter = self.groups(values)
        none = np.zeros_like(size)
        return group_scales.Likelihood(
            size, scatter + weight * (mean - theta) ** 2, none, none, none
        )

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        variances = np.array(values["sigma2_group"], float)
        given = float(values["sigma2"]), float(values["omega"]), self.likelihood(values)
        sigma2, omega = group_scales.draw_scales(variances, *given, self.scale_prior, rng)
        return {"sigma2_group": variances, "sigma2": sigma2, "omega": omega}

    def log_conditional(self, values: Point) -> float:
        centre, omega = 0.5 * math.log(values["sigma2"]), float(values["omega"])
        given = centre, omega, self.likelihood(values), self.scale_prior
        # Each −2 log σ is the Jacobian from a log-scale to its variance.
        density = group_scales.log_population_prior(centre, omega, self.scale_prior) - 2 * centre
        for j, x in enumerate(0.5 * np.log(values["sigma2_group"])):
            density += group_scales.log_scale_density(x, (j, *given)) - math.log(omega) - 2 * x
        return density


def small_steps(model: pm.Model, inputs: Inputs) -> list[GibbsStep]:
    """One step for each block, in the order of a sweep."""
    blocks: list[tuple[type[_Conditional], list[str]]] = [(MeansStep, ["tau", "mu", "theta"])]
    if inputs.priors.learned:
        blocks += [(ScalesStep, ["sigma2_group", "sigma2", "omega"])]
    else:
        blocks += [(GroupVariancesStep, ["sigma2_group"]), (PooledVarianceStep, ["sigma2"])]
    if inputs.nu != math.inf:
        blocks.insert(0, (WeightsStep, ["lam"] if inputs.nu else ["nu", "lam"]))
    return [step([model[name] for name in names], inputs, model=model) for step, names in blocks]


class HierarchicalSweep(SweepStep):
    """Whole sweeps of the robust hierarchical model."""

    def __init__(self, *, model: pm.Model, thin: int, inputs: Inputs) -> None:
        super().__init__(model=model, thin=thin, work=inputs.units.y.size)
        self.given = inputs.units, inputs.hyper, inputs.nu is None, inputs.scale_prior, thin
        #: What the kernel takes for the variables that a model lacks.
        self.absent = {"nu": inputs.nu, "omega": math.nan, "lam": np.empty(0)}
        self.groups = kernels.make_groups(inputs.units, np.ones_like(inputs.units.y))

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        start: Values = {**self.absent, **values}
        draws = {name: np.empty((count, *np.shape(value))) for name, value in start.items()}
        for name, value in start.items():
            draws[name][0] = value
        kernels.run_sweeps(*self.given, self.groups, kernels.Draws(**draws), rng)
        return draws
