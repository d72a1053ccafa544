"""The mixture as PyMC models, in the user's units: one for each way of fitting it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep
from gibbsmith.models.mixture import shuffled_sticks
from gibbsmith.models.mixture.inputs import Inputs


def _new_model(inputs: Inputs) -> pm.Model:
    model = pm.Model(model=None)
    model.add_coord("obs", length=inputs.y.size)
    model.add_coord("component", range(inputs.truncation))
    model.add_coord("cut", range(inputs.truncation - 1))
    return model


def _alpha(inputs: Inputs) -> Any:
    if inputs.estimate_alpha:
        return pm.Gamma("alpha", inputs.priors.alpha_shape, inputs.priors.alpha_rate)
    return np.float64(inputs.alpha)


def _precision(inputs: Inputs) -> Any:
    shape, rate = np.array([inputs.priors.precision_shape, inputs.priors.precision_rate])
    return pm.Gamma("precision", shape, rate, dims=inputs.kernel.dims)


def _log_weights(log_left: Any) -> Any:
    before = pt.concatenate([[0.0], pt.cumsum(log_left)])
    return before + pt.concatenate([pt.log1mexp(log_left), [0.0]])


def collapsed(inputs: Inputs) -> pm.Model:
    """The whole Dirichlet process, with weights and cluster parameters integrated out."""
    with _new_model(inputs) as model:
        own = {"alpha": _alpha(inputs), "mean": inputs.priors.mean}
        own |= inputs.kernel.collapsed(**{k: _precision(inputs) for k in inputs.kernel.sampled})
        ClusterLabelStep.declare("y", inputs.records, dims="obs", **own)
    return model


def labelled(inputs: Inputs, summed: bool = False) -> pm.Model:
    """Truncated stick-breaking with labels, which CAVI approximates; or with those `summed` out."""
    with _new_model(inputs) as model:
        weight = pt.exp(_log_weights(pt.log1p(-pm.Beta("v", 1.0, _alpha(inputs), dims="cut"))))
        precision = _precision(inputs)
        sd = inputs.kernel.location_sd(precision)
        location = pm.Normal("location", inputs.priors.mean, sd, dims="component")
        tau = pt.broadcast_to(precision, (inputs.truncation,))
        data = {"observed": inputs.records.to_numpy(), "dims": "obs"}
        if summed:
            pm.NormalMixture("y", weight, location, tau=tau, **data)
        else:
            label = pm.Categorical("label", weight, dims="obs")
            pm.Normal("y", location[label], tau=tau[label], **data)
    return model


def ordered(inputs: Inputs) -> pm.Model:
    """Truncated stick-breaking with the labels summed out, for ADVI."""
    with _new_model(inputs) as model:
        # v = 1 − exp(−stick / α) is Beta(1, α), and keeps its digits when α is small.
        stick = pm.Exponential("stick", 1.0, dims="cut")
        _observe(inputs, _log_weights(-stick / _alpha(inputs)))
    return model


def shuffled(inputs: Inputs) -> pm.Model:
    """The same model with its components in a random order, for NUTS."""
    with _new_model(inputs) as model:
        log_mass = pm.CustomDist(
            "log_mass",
            np.arange(float(inputs.truncation)),
            _alpha(inputs),
            logp=shuffled_sticks.logp,
            random=shuffled_sticks.random,
            support_point=shuffled_sticks.support_point,
            signature="(k),()->(k)",
            dims="component",
        )
        # PyMC 5 draws without the rewrite that keeps pt.logsumexp from overflowing.
        _observe(inputs, pt.special.log_softmax(log_mass, axis=-1))
    return model


def _observe(inputs: Inputs, log_weight: Any) -> None:
    precision = _precision(inputs)
    sd = inputs.kernel.location_sd(precision) / inputs.unit
    offset = pm.Normal("offset", 0.0, sd, dims="component")
    pm.CustomDist(
        "y",
        log_weight,
        inputs.priors.mean + inputs.unit * offset,
        pt.broadcast_to(precision, (inputs.truncation,)),
        logp=_mixture_logp,
        random=_mixture_random,
        signature="(k),(k),(k)->()",
        observed=inputs.records.to_numpy(),
        dims="obs",
    )


def _mixture_logp(value: Any, log_weight: Any, location: Any, precision: Any) -> Any:
    level = log_weight + (pt.log(precision) - np.log(2 * np.pi)) / 2
    return pt.logsumexp(level - precision / 2 * (value[..., None] - location) ** 2, axis=-1)


def _mixture_random(log_weight: Any, location: Any, precision: Any, rng: Any, size: Any) -> Any:
    k = rng.choice(log_weight.size, size, p=np.exp(log_weight.ravel()))
    return rng.normal(location.ravel()[k], precision.ravel()[k] ** -0.5)


BY_METHOD = {"gibbs": collapsed, "nuts": shuffled, "cavi": labelled, "advi": ordered}
