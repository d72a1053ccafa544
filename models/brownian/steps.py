"""The small steps of the mixture of Brownian motions, and its sweep step."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from scipy import special, stats

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.brownian import motion
from gibbsmith.custom_steps.kernels.brownian.layout import Regimes, variances
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.brownian.draws import as_regimes, as_values
from gibbsmith.models.brownian.variants import Variant

Point = Mapping[str, np.ndarray]


def _state(values: Point) -> tuple[Regimes, Ints]:
    return as_regimes(values), np.array(values["label"], np.int64)


class _Step(GibbsStep):
    def __init__(self, vars: Sequence[Any], variant: Variant, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.variant, self.steps, self.prior = variant, variant.inputs.steps, variant.inputs.prior


class RegimeLabelStep(_Step):
    """All labels at once, given the parameters."""

    name = "regime_labels"

    def draw(self, values: Point, rng: Generator) -> Values:
        return {"label": self.variant.draw_labels(as_regimes(values), rng)}

    def log_conditional(self, values: Point) -> float:
        regimes, labels = _state(values)
        own = self.variant.by_step(labels)
        logs = np.empty((regimes.weight.size, own.size))
        variance = variances(regimes.log_scale, self.prior)
        motion.log_densities(self.steps, variance, regimes.drift, logs)
        return self.variant.log_labels(regimes, labels) + logs[own, np.arange(own.size)].sum()


class MotionStep(_Step):
    """Each volatility and τ with the drifts integrated out, and then the drifts."""

    name = "regime_motion"

    def draw(self, values: Point, rng: Generator) -> Values:
        regimes, labels = _state(values)
        motion.draw_motion(self.steps, *self.variant.gather(labels), regimes, self.prior, rng)
        return {name: as_values(regimes)[name] for name in self.names}

    def log_conditional(self, values: Point) -> float:
        """From the very densities that `draw` uses, each of which counts the drifts' gain."""
        regimes, labels = _state(values)
        (sums, members, starts), (tau,) = self.variant.gather(labels), regimes.drift_sd
        A, B = np.zeros((2, *regimes.drift.shape))
        total = 0.0
        for k, value in enumerate(regimes.log_scale):
            own = members[starts[k] : starts[k + 1]]
            given = self.steps, sums[k], own, tau, self.prior, A[k], B[k]
            total += motion.log_scale_density(value, given)
        A, B = A.ravel(), B.ravel()
        total += motion.log_drift_sd_density(math.log(tau), (A, B, self.prior))
        total -= math.log(tau) + motion.log_drift_gain(A, B, tau)
        mean, sd = motion.drift_conditional(A, B, tau)
        return total + stats.norm.logpdf(regimes.drift.ravel(), mean, sd).sum()


def _log_dirichlet(x: Floats, shape: Floats) -> Floats:
    volume = special.gammaln(shape).sum() - special.gammaln(shape.sum())
    return np.sum(special.xlogy(shape - 1, x).sum(axis=-1) - volume)


class ChainStep(_Step):
    """β, and with switching π and ρ, given the labels."""

    name = "regime_chain"

    def draw(self, values: Point, rng: Generator) -> Values:
        regimes, labels = _state(values)
        self.variant.draw_chain(regimes, labels, rng)
        return {name: as_values(regimes)[name] for name in self.names}

    def log_conditional(self, values: Point) -> float:
        (regimes, labels), prior = _state(values), self.prior
        regimes = regimes._replace(**{name: np.array(values[name]) for name in self.names})
        size = regimes.weight.size
        total = _log_dirichlet(regimes.weight, np.full(size, prior.alpha / size))
        if regimes.rate.size:
            total += _log_dirichlet(regimes.transition, prior.concentration * regimes.weight)
            total += stats.gamma.logpdf(
                regimes.rate, prior.rate_shape, 0, 1 / prior.rate_rate
            ).sum()
        return float(total + self.variant.log_labels(regimes, labels))


class BrownianSweep(SweepStep):
    """The labels, then the motion, then the chain. Without switching, moves of pairs come first."""

    def __init__(self, *, model: pm.Model, thin: int, variant: Variant) -> None:
        inputs = variant.inputs
        work = (inputs.steps.span.size + inputs.truncation) * inputs.truncation // 10
        super().__init__(model=model, thin=thin, work=work)
        self.variant = variant

    def advance(self, values: Point, count: int, rng: Generator) -> Values:
        (regimes, labels), rows = _state(values), []
        for _ in range(count):
            self.variant.sweep(regimes, labels, self.thin, rng)
            rows.append({k: v.copy() for k, v in (as_values(regimes) | {"label": labels}).items()})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
