"""The steps that sample the mixture of Brownian motions, and where their chains start."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import special, stats

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.brownian import emission, filtering, mixture, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import Regimes, Steps, variances
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.brownian.draws import as_regimes, as_values, by_step, draw_labels
from gibbsmith.models.brownian.inputs import Inputs

Point = Mapping[str, np.ndarray]

#: The weight of a regime that a chain begins without.
SPARE = 1e-3

#: A regime starts from the mean and variance of so many steps in a row.
STRETCH = 20


def _state(values: Point) -> tuple[Regimes, Ints]:
    return as_regimes(values), np.array(values["label"], np.int64)


def _log_labels(steps: Steps, regimes: Regimes, labels: Ints) -> float:
    """log p(labels | β, π, ρ), from the label of each step."""
    total = np.log(regimes.weight[labels[steps.bounds[:-1]]]).sum()
    if regimes.rate.size:
        later = np.delete(np.arange(labels.size), steps.bounds[:-1])
        j, k = labels[later - 1], labels[later]
        log_hold = -regimes.rate[j] * steps.wait[later]
        redrawn = -np.expm1(log_hold) * regimes.transition[j, k]
        total += np.log(np.exp(log_hold) * (j == k) + redrawn).sum()
    return total


class _Step(GibbsStep):
    def __init__(self, vars: Sequence[Any], inputs: Inputs, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.inputs, self.steps, self.prior = inputs, inputs.steps, inputs.prior


class LabelStep(_Step):
    """Draws all labels at once, given the parameters."""

    name = "regime_labels"

    def draw(self, values: Point, rng: Generator) -> Values:
        return {"label": draw_labels(self.inputs, as_regimes(values), rng)}

    def log_conditional(self, values: Point) -> float:
        regimes, labels = as_regimes(values), by_step(self.inputs, values["label"])
        logs = np.empty((regimes.weight.size, labels.size))
        variance = variances(regimes.log_scale, self.prior)
        emission.log_densities(self.steps, variance, regimes.drift, logs)
        return _log_labels(self.steps, regimes, labels) + logs[labels, np.arange(labels.size)].sum()


class EmissionStep(_Step):
    """Updates each volatility and τ with the drifts integrated out, and then the drifts."""

    name = "regime_motion"

    def by_regime(self, labels: Ints) -> tuple[Floats, Ints, Ints]:
        """Each regime's statistics and paths, as `emission.draw_emission` takes them."""
        size = self.inputs.truncation
        if not self.inputs.switching:
            return mixture.by_regime(self.inputs.sums, labels, size)
        no_paths = np.zeros(size + 1, np.int64)
        return emission.sufficient_stats(self.steps, labels, size), no_paths, no_paths

    def draw(self, values: Point, rng: Generator) -> Values:
        regimes, labels = _state(values)
        emission.draw_emission(self.steps, self.by_regime(labels), regimes, self.prior, rng)
        return {name: as_values(regimes, labels)[name] for name in self.names}

    def log_conditional(self, values: Point) -> float:
        """log p(l, τ, μ | labels, y) + const, built from the densities that `draw` uses.

        Those of l and of τ each hold the integral over the drifts, so it is subtracted once.
        """
        regimes, labels = _state(values)
        (sums, members, starts), (tau,) = self.by_regime(labels), regimes.drift_sd
        A, B = np.zeros((2, *regimes.drift.shape))
        total = 0.0
        for k, value in enumerate(regimes.log_scale):
            own = members[starts[k] : starts[k + 1]]
            given = self.steps, sums[k], own, tau, self.prior, A[k], B[k]
            total += emission.log_scale_density(value, given)
        A, B = A.ravel(), B.ravel()
        total += emission.log_drift_sd_density(math.log(tau), (A, B, self.prior))
        total -= math.log(tau) + emission.log_drift_integral(A, B, tau)
        mean, sd = emission.drift_conditional(A, B, tau)
        return total + stats.norm.logpdf(regimes.drift.ravel(), mean, sd).sum()


def _log_dirichlet(x: Floats, shape: Floats) -> float:
    volume = special.gammaln(shape).sum() - special.gammaln(shape.sum())
    return np.sum(special.xlogy(shape - 1, x).sum(axis=-1) - volume)


class ChainStep(_Step):
    """Updates β, and with switching π and ρ, given the labels."""

    name = "regime_chain"

    def draw(self, values: Point, rng: Generator) -> Values:
        regimes, labels = _state(values)
        if self.inputs.switching:
            switching.draw_chain(self.steps, labels, regimes, self.prior, rng)
        else:
            mixture.draw_weights(labels, self.prior.alpha, regimes.weight, rng)
        return {name: getattr(regimes, name) for name in self.names}

    def log_conditional(self, values: Point) -> float:
        regimes, prior = as_regimes(values), self.prior
        regimes = regimes._replace(**{name: np.array(values[name]) for name in self.names})
        weight, transition, rate = regimes.chain
        total = _log_dirichlet(weight, np.full(weight.size, prior.alpha / weight.size))
        if self.inputs.switching:
            total += _log_dirichlet(transition, prior.concentration * weight)
            total += stats.gamma.logpdf(rate, prior.rate_shape, 0, 1 / prior.rate_rate).sum()
        return total + _log_labels(self.steps, regimes, by_step(self.inputs, values["label"]))


def run_sweeps(inputs: Inputs, regimes: Regimes, labels: Ints, count: int, rng: Generator) -> None:
    """So many sweeps, which overwrite `regimes` and `labels`."""
    if inputs.switching:
        work = filtering.new_filter(inputs.truncation, labels.size)
        switching.run_sweeps(inputs.steps, regimes, inputs.prior, work, labels, count, rng)
    else:
        mixture.run_sweeps(inputs.steps, inputs.sums, regimes, inputs.prior, labels, count, rng)


class BrownianSweep(SweepStep):
    """Whole sweeps of the mixture of Brownian motions."""

    def __init__(self, *, model: pm.Model, thin: int, inputs: Inputs) -> None:
        work = (inputs.steps.span.size + inputs.truncation) * inputs.truncation // 10
        super().__init__(model=model, thin=thin, work=work)
        self.inputs = inputs

    def advance(self, values: Point, count: int, rng: Generator) -> Values:
        (regimes, labels), rows = _state(values), []
        for _ in range(count):
            run_sweeps(self.inputs, regimes, labels, self.thin, rng)
            rows.append(as_values(regimes, labels))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def start(inputs: Inputs, chain: int, rng: Generator) -> Values:
    """A chain's start: four regimes in chain 0, all in chain 1, and a number between in others.

    Each regime fits one stretch of a path. The stretches are chosen to differ, as in k-means++.
    """
    size, steps, prior = inputs.truncation, inputs.steps, inputs.prior
    piece = np.cumsum(inputs.paths.place % STRETCH == 0) - 1
    count, time = np.bincount(piece), np.bincount(piece, steps.span)
    drift = np.array([np.bincount(piece, change) for change in steps.change]) / time
    drift *= count / (count + 1)
    squares = np.mean((steps.change - drift[:, piece] * steps.span) ** 2, axis=0) / steps.span
    variance = np.bincount(piece, squares) / count + (0.01 * inputs.priors.volatility) ** 2
    chosen: list[int] = []
    distance = np.ones(count.size)
    for _ in range(size):
        k = rng.choice(count.size, p=count * distance / (count @ distance))
        apart = np.log(variance / variance[k]) ** 2 + 1e-9
        in_drift = np.sum((drift.T - drift[:, k]) ** 2, axis=1)
        apart += in_drift * inputs.gap / (variance + variance[k])
        distance = np.minimum(distance, apart) if chosen else apart
        chosen.append(k)
    used = (min(4, size), size)[chain] if chain < 2 else rng.integers(min(4, size), size + 1)
    weight = np.where(np.arange(size) < used, 1.0, SPARE)
    values = {
        "log_scale": np.log(variance[chosen]) / 2,
        "drift": drift.T[chosen],
        "drift_sd": np.array(prior.drift_scale * rng.uniform(0.3, 1.0)),
        "weight": weight / weight.sum(),
        # A sweep draws the labels before it reads them.
        "label": np.zeros(steps.span.size if inputs.switching else steps.bounds.size - 1, np.int64),
    }
    if inputs.switching:
        values["transition"] = np.tile(values["weight"], (size, 1))
        values["rate"] = prior.rate_shape / prior.rate_rate * rng.lognormal(size=size)
    return values


def start_for_nuts(inputs: Inputs, chain: int, rng: Generator) -> Values:
    """The point that `start` gives, in the non-centred variables of the model for NUTS."""
    values = start(inputs, chain, rng)
    del values["label"]
    values["offset"] = values.pop("drift") / values["drift_sd"]
    weight, prior = values["weight"], inputs.prior
    shapes = {"weight": prior.alpha / weight.size, "transition": prior.concentration * weight}
    for name in sorted(shapes.keys() & values.keys()):
        wanted = values.pop(name)
        values[f"{name}_bulk"] = np.ones(wanted.shape)
        values[f"{name}_fall"] = shapes[name] * (1 - np.log(wanted / weight.max()))
    return values
