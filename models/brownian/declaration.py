"""The mixture of Brownian motions as PyMC models, in the user's units.

The filter and the density of noisy changes are recursions over the steps. Written with ``scan``
they take far longer to compile and run, so their kernels are wrapped as PyTensor operations.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import emission, filtering, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import NO_SWITCHING, Prior, Steps
from gibbsmith.models.brownian.increments import as_observed
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.shared.pytensor_ops import KernelOp

#: Under NUTS no Dirichlet shape is smaller than this, since it divides.
LEAST_SHAPE = 1e-30


def declare(inputs: Inputs, method: str) -> pm.Model:
    """The joint density. For ``"gibbs"`` it has a label for each step, or for each path.

    For ``"centred"`` the labels are summed out, and a step's density is that given the steps before
    it. ``"nuts"`` is the same model, in non-centred variables that NUTS can move in.
    """
    steps, change = inputs.steps, as_observed(inputs.steps.change.T)
    observed = {"observed": change, "dims": ("obs", "coordinate")[: change.ndim]}

    def observe(parameters: list[Any], axes: str, logp: Any, random: Any) -> None:
        functions = {"logp": partial(logp, steps), "random": partial(random, steps)}
        signature = f"(k),(k,d),{axes}->({'d' * (change.ndim - 1)})"
        pm.CustomDist("change", *parameters, signature=signature, **functions, **observed)

    with pm.Model(model=None) as model:
        model.add_coord("obs", length=steps.span.size)
        model.add_coord("path", length=inputs.paths.lengths.size)
        model.add_coord("coordinate", results.model_coordinate(inputs.columns.fitted))
        model.add_coords(dict.fromkeys(("regime", "to_regime"), range(inputs.truncation)))
        variance, drift, chain = _parameters(inputs, centred=method != "nuts")
        if method != "gibbs":
            axes = "(k),(k,k),(k)" if inputs.switching else "(k)"
            observe([variance, drift, *chain], axes, _logp_summed, _draw_summed)
        elif inputs.noisy:
            observe([variance, drift, _labels(inputs, chain)], "(n)", _logp_noisy, _draw_changes)
        else:
            label = _labels(inputs, chain)
            mean, sd = drift[label] * steps.span[:, None], pt.sqrt(variance[label] * steps.span)
            mean, sd = (mean, sd[:, None]) if change.ndim > 1 else (mean[:, 0], sd)
            pm.Normal("change", mean, sd, **observed)
    return model


def _parameters(inputs: Inputs, centred: bool) -> tuple[Any, Any, list[Any]]:
    """σ², μ, and the parameters of the labels: β and, with switching, π and ρ."""
    # PyTensor may hold a Python float in single precision.
    prior = Prior(*np.array(inputs.prior, float))
    size, dims = inputs.truncation, ("regime", "coordinate")
    log_scale = pm.Logistic("log_scale", prior.centre, prior.spread, dims="regime")
    offset = None if centred else pm.Normal("offset", dims=dims)
    # A χ variable of one degree of freedom is half-Normal, and one of two is Weibull.
    if prior.drift_df == 1:
        drift_sd = pm.HalfNormal("drift_sd", prior.drift_scale)
    else:
        drift_sd = pm.Weibull("drift_sd", prior.drift_df, np.sqrt(2) * prior.drift_scale)
    if centred:
        drift = pm.Normal("drift", 0.0, drift_sd, dims=dims)
    else:
        drift = pm.Deterministic("drift", drift_sd * offset, dims=dims)
    dirichlet = pm.Dirichlet if centred else _non_centred_dirichlet
    chain = [dirichlet("weight", np.full(size, prior.alpha / size), dims=("regime",))]
    if inputs.switching:
        shape = prior.concentration * chain[0] + (0 if centred else LEAST_SHAPE)
        chain.append(dirichlet("transition", shape, dims=("regime", "to_regime")))
        chain.append(pm.Gamma("rate", prior.rate_shape, prior.rate_rate, dims="regime"))
    return prior.floor**2 + pt.exp(2 * log_scale), drift, chain


def _non_centred_dirichlet(name: str, shape: Any, dims: tuple[str, ...]) -> Any:
    """Normalised Gamma(a) variables, each written as Gamma(a + 1) × exp(−E/a) with E ~ Exp(1).

    The Gamma(a + 1), named ``_bulk``, and E, named ``_fall``, both stay of order 1 as a → 0.
    """
    bulk = pm.Gamma(f"{name}_bulk", shape + 1.0, 1.0, dims=dims)
    logs = pt.log(bulk) - pm.Exponential(f"{name}_fall", 1.0, dims=dims) / shape
    return pm.Deterministic(name, pt.special.softmax(logs, axis=-1), dims=dims)


def _labels(inputs: Inputs, chain: list[Any]) -> Any:
    """Declare ``label``, and return each step's."""
    if not inputs.switching:
        return pm.Categorical("label", chain[0], dims="path")[inputs.paths.member]
    return pm.CustomDist(
        "label",
        *chain,
        inputs.steps.wait,
        logp=partial(_logp_labels, inputs.steps),
        random=partial(_draw_labels, inputs.steps),
        support_point=_one_regime,
        signature="(k),(k,k),(k),(n)->(n)",
        dtype="int64",
        dims="obs",
    )


def _one_regime(rv: Any, size: Any, weight: Any, transition: Any, rate: Any, wait: Any) -> Any:
    return pt.zeros(wait.shape, dtype="int64")


def _core(axes: list[int], values: Any) -> list[Any]:
    """Strip the batch axes that PyMC adds, so that parameter k has ``axes[k]`` axes."""
    return [v[(0,) * (v.ndim - k)] for k, v in zip(axes, values, strict=False)]


def _logp_labels(steps: Steps, value: Any, *parameters: Any) -> Any:
    """log p(labels | β, π, ρ), as in the kernels' `filtering`."""
    weight, transition, rate, wait = parameters
    label, first = pt.clip(value, 0, weight.shape[0] - 1), steps.bounds[:-1]
    later = np.delete(np.arange(steps.span.size), first)
    j, k = label[later - 1], label[later]
    leave = -pt.expm1(-rate[j] * wait[later])
    moves = pt.log(pt.exp(-rate[j] * wait[later]) * pt.eq(j, k) + leave * transition[j, k])
    density = pt.log(weight[label[first]]).sum() + moves.sum()
    return pt.switch(pt.all(pt.eq(label, value)), density, -np.inf)


def _logp_noisy(steps: Steps, value: Any, variance: Any, drift: Any, labels: Any) -> Any:
    return _log_densities(steps, value, variance, drift)[labels.ravel(), np.arange(steps.span.size)]


def _logp_summed(steps: Steps, value: Any, variance: Any, drift: Any, *chain: Any) -> Any:
    logs, kernels = _log_densities(steps, value, variance, drift), _Filter(steps)
    operation = KernelOp(kernels.forward, [1], kernels.backward)
    return operation(logs, *_core([1, 2, 1], [*chain, *NO_SWITCHING]))


def _draw_labels(steps: Steps, *chain: Any, rng: Generator, size: Any) -> Ints:
    weight, transition, rate = map(np.array, _core([1, 2, 1], [*chain, *NO_SWITCHING]))
    return switching.simulate_labels(steps, weight, transition, rate, rng)


def _draw_changes(steps: Steps, *parameters: Any, rng: Generator, size: Any) -> Floats:
    variance, drift, labels = map(np.array, _core([1, 2, 1], parameters))
    return as_observed(emission.simulate_changes(steps, labels, variance, drift, rng))


def _draw_summed(steps: Steps, variance: Any, drift: Any, *chain: Any, **given: Any) -> Floats:
    return _draw_changes(steps, variance, drift, _draw_labels(steps, *chain, **given), **given)


def _log_densities(steps: Steps, value: Any, variance: Any, drift: Any) -> Any:
    """The graph of `emission.log_densities`, regimes × steps, for the changes `value`."""
    change, d = value.T if value.ndim > 1 else value[None], len(steps.change)
    variance, drift = _core([1, 2], [variance, drift])
    if len(steps.noise):
        operation = KernelOp(partial(_noisy, steps), [2], partial(_noisy_gradient, steps), 1)
        return operation(change, variance, drift)
    squares = sum((change[c] - drift[:, c, None] * steps.span) ** 2 for c in range(d))
    level = steps.constant - d / 2 * pt.log(variance)[:, None]
    return level - squares * (0.5 / variance)[:, None] * (1 / steps.span)


def _noisy(steps: Steps, change: Floats, variance: Floats, drift: Floats) -> list[Floats]:
    logs = np.empty((variance.size, steps.span.size))
    emission.log_densities(steps._replace(change=change), variance, drift, logs)
    return [logs]


def _noisy_gradient(steps: Steps, change: Floats, *rest: Floats) -> Sequence[Floats]:
    return emission.log_densities_gradient(steps._replace(change=change), *rest)


class _Filter:
    """The filter and its gradient, as functions of (log densities, β, π, ρ).

    It keeps its last run, since a gradient is asked for at the point of the density.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.last: Any = [], None, None

    def _run(self, *inputs: Floats) -> tuple[filtering.Filter, Floats]:
        before, state, density = self.last
        if not (before and all(map(np.array_equal, before, inputs))):
            logs, weight, transition, rate = copies = [value.copy() for value in inputs]
            state = filtering.new_filter(*logs.shape)._replace(logs=logs)
            density = filtering.run_filter(self.steps, weight, transition, rate, state)
            self.last = copies, state, density
        return state, density

    def forward(self, *inputs: Floats) -> list[Floats]:
        return [self._run(*inputs)[1].copy()]

    def backward(self, *inputs: Floats) -> Sequence[Floats]:
        return filtering.filter_gradient(self.steps, self._run(*inputs[:-1])[0], *inputs[1:])
