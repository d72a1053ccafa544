"""The mixture of Brownian motions as PyMC models, in the user's units."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import walks
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.models.brownian import operations
from gibbsmith.models.brownian.inputs import Inputs

NO_SWITCHING = np.empty((0, 0)), np.empty(0)

#: Under NUTS no Dirichlet shape is smaller than this, since it divides.
LEAST_SHAPE = 1e-30


def _new_model(inputs: Inputs) -> pm.Model:
    model = pm.Model(model=None)
    model.add_coord("obs", length=inputs.steps.span.size)
    model.add_coord("path", length=inputs.walks.lengths.size)
    model.add_coord("coordinate", results.model_coordinate(inputs.columns.fitted))
    for dim in ("regime", "to_regime"):
        model.add_coord(dim, range(inputs.truncation))
    return model


def _variance(inputs: Inputs) -> Any:
    prior = inputs.prior
    log_scale = pm.Logistic("log_scale", *np.array([prior.centre, prior.spread]), dims="regime")
    return np.float64(prior.floor**2) + pt.exp(2 * log_scale)


def _drift_sd(inputs: Inputs) -> Any:
    """A χ variable of one degree of freedom is half-Normal, and one of two is Weibull."""
    scale = np.float64(inputs.prior.drift_scale)
    if inputs.prior.drift_df == 1:
        return pm.HalfNormal("drift_sd", scale)
    return pm.Weibull("drift_sd", np.float64(2), np.sqrt(2) * scale)


def _rate(inputs: Inputs) -> Any:
    shape, rate = np.array([inputs.prior.rate_shape, inputs.prior.rate_rate])
    return pm.Gamma("rate", shape, rate, dims="regime")


def _parameters(inputs: Inputs) -> tuple[Any, Any, list[Any]]:
    """σ², μ, and the chain's β, with its π and ρ if it switches."""
    size, variance = inputs.truncation, _variance(inputs)
    drift = pm.Normal("drift", 0.0, _drift_sd(inputs), dims=("regime", "coordinate"))
    weight = pm.Dirichlet("weight", np.full(size, inputs.alpha / size), dims="regime")
    if not inputs.switching:
        return variance, drift, [weight]
    shape = np.float64(inputs.prior.concentration) * weight
    transition = pm.Dirichlet("transition", shape, dims=("regime", "to_regime"))
    return variance, drift, [weight, transition, _rate(inputs)]


def _observe(inputs: Inputs, parameters: list[Any], axes: str, logp: Any, random: Any) -> None:
    """The changes, with one density for each step. Those of one coordinate are a vector."""
    change, several = inputs.steps.change.T, inputs.dimensions > 1
    pm.CustomDist(
        "change",
        *parameters,
        logp=partial(logp, inputs.steps),
        random=partial(random, inputs.steps),
        signature=f"(k),(k,d),{axes}->({'d' * several})",
        observed=change if several else change[:, 0],
        dims=("obs", "coordinate") if several else "obs",
    )


def _bare(axes: list[int], values: Any) -> list[Any]:
    """Parameters without the leading axes that PyMC adds to them."""
    return [v[(0,) * (v.ndim - k)] for k, v in zip(axes, values, strict=False)]


def _logs(steps: Steps, value: Any, variance: Any, drift: Any) -> Any:
    change = value.T if value.ndim > 1 else value[None]
    return operations.log_densities(steps, change, *_bare([1, 2], [variance, drift]))


def _draw_changes(steps: Steps, *parameters: Any, rng: np.random.Generator, size: Any) -> Floats:
    variance, drift, labels = map(np.array, _bare([1, 2, 1], parameters))
    changes = walks.draw_changes(steps, labels, variance, drift, rng)
    return changes if changes.shape[1] > 1 else changes[:, 0]


def _logp_noisy(steps: Steps, value: Any, variance: Any, drift: Any, labels: Any) -> Any:
    return _logs(steps, value, variance, drift)[labels.ravel(), np.arange(steps.span.size)]


def _logp_chain(
    steps: Steps, value: Any, weight: Any, transition: Any, rate: Any, wait: Any
) -> Any:
    label, first = pt.clip(value, 0, weight.shape[0] - 1), steps.bounds[:-1]
    later = np.delete(np.arange(steps.span.size), first)
    j, k = label[later - 1], label[later]
    leave = -pt.expm1(-rate[j] * wait[later])
    moves = pt.log(pt.exp(-rate[j] * wait[later]) * pt.eq(j, k) + leave * transition[j, k])
    density = pt.log(weight[label[first]]).sum() + moves.sum()
    return pt.switch(pt.all(pt.eq(label, value)), density, -np.inf)


def _draw_chain(steps: Steps, *parameters: Any, rng: np.random.Generator, size: Any) -> Ints:
    weight, transition, rate, *_ = map(np.array, [*_bare([1, 2, 1], parameters), *NO_SWITCHING])
    return walks.draw_chain(steps, weight, transition, rate, rng)


def _one_regime(rv: Any, size: Any, weight: Any, transition: Any, rate: Any, wait: Any) -> Any:
    return pt.zeros(wait.shape, dtype="int64")


def labelled(inputs: Inputs) -> pm.Model:
    """With a label for each step, or for each path."""
    steps = inputs.steps
    with _new_model(inputs) as model:
        variance, drift, chain = _parameters(inputs)
        if inputs.switching:
            label = pm.CustomDist(
                "label",
                *chain,
                steps.wait,
                logp=partial(_logp_chain, steps),
                random=partial(_draw_chain, steps),
                support_point=_one_regime,
                signature="(k),(k,k),(k),(n)->(n)",
                dtype="int64",
                dims="obs",
            )
        else:
            label = pm.Categorical("label", chain[0], dims="path")[inputs.walks.member]
        if inputs.noisy:
            _observe(inputs, [variance, drift, label], "(n)", _logp_noisy, _draw_changes)
        else:
            mean, sd = drift[label].T * steps.span, pt.sqrt(variance[label] * steps.span)
            if inputs.dimensions > 1:
                data = {"observed": steps.change.T, "dims": ("obs", "coordinate")}
                pm.Normal("change", mean.T, sd[:, None], **data)
            else:
                pm.Normal("change", mean[0], sd, observed=steps.change[0], dims="obs")
    return model


def _logp_summed(steps: Steps, value: Any, variance: Any, drift: Any, *chain: Any) -> Any:
    weight, *switching = _bare([1, 2, 1], chain)
    logs = _logs(steps, value, variance, drift)
    return operations.one_step(steps, logs, weight, *(switching or NO_SWITCHING))


def _draw_summed(steps: Steps, variance: Any, drift: Any, *chain: Any, **given: Any) -> Floats:
    return _draw_changes(steps, variance, drift, _draw_chain(steps, *chain, **given), **given)


def _observe_summed(inputs: Inputs, variance: Any, drift: Any, chain: list[Any]) -> None:
    axes = "(k),(k,k),(k)" if inputs.switching else "(k)"
    _observe(inputs, [variance, drift, *chain], axes, _logp_summed, _draw_summed)


def summed(inputs: Inputs) -> pm.Model:
    """With the labels summed out. A step's density is that given the steps before it."""
    with _new_model(inputs) as model:
        _observe_summed(inputs, *_parameters(inputs))
    return model


def _dirichlet(name: str, shape: Any, dims: tuple[str, ...]) -> Any:
    """G(a) = G(a + 1) exp(−E/a) with E ~ Exp(1): two parts that keep their size as a vanishes."""
    bulk = pm.Gamma(f"{name}_bulk", shape + 1.0, 1.0, dims=dims)
    logs = pt.log(bulk) - pm.Exponential(f"{name}_fall", 1.0, dims=dims) / shape
    return pm.Deterministic(name, pt.special.softmax(logs, axis=-1), dims=dims)


def non_centred(inputs: Inputs) -> pm.Model:
    """The model of `summed`, in variables that NUTS can move in."""
    size, dims = inputs.truncation, ("regime", "coordinate")
    with _new_model(inputs) as model:
        variance, offset = _variance(inputs), pm.Normal("offset", dims=dims)
        drift = pm.Deterministic("drift", _drift_sd(inputs) * offset, dims=dims)
        chain = [_dirichlet("weight", np.full(size, inputs.alpha / size), ("regime",))]
        if inputs.switching:
            shape = np.float64(inputs.prior.concentration) * chain[0] + LEAST_SHAPE
            chain += [_dirichlet("transition", shape, ("regime", "to_regime")), _rate(inputs)]
        _observe_summed(inputs, variance, drift, chain)
    return model
