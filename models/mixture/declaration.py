"""The mixture as PyMC models, with the records in the user's units: one for each way of fitting."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core import results
from gibbsmith.custom_steps import cluster_distributions as distributions
from gibbsmith.models.mixture import normals, shuffled_sticks
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.flat import Flat


def _new_model(inputs: Inputs) -> tuple[pm.Model, dict[str, Any]]:
    """A model that holds what every method samples, and those variables by name."""
    with pm.Model(model=None) as model:
        model.add_coord("obs", length=inputs.count)
        model.add_coord("component", range(inputs.truncation))
        model.add_coord("cut", range(inputs.truncation - 1))
        for dim, labels in inputs.coords.items():
            model.add_coord(dim, results.model_coordinate(labels))
        values = {variable.name: variable.declare() for variable in inputs.sampled}
    return model, {"alpha": np.float64(inputs.alpha)} | values


def _log_weights(log_left: Any) -> Any:
    before = pt.concatenate([[0.0], pt.cumsum(log_left)])
    return before + pt.concatenate([pt.log1mexp(log_left), [0.0]])


def collapsed(inputs: Inputs) -> pm.Model:
    """The whole Dirichlet process, with weights and cluster parameters integrated out.

    A missing cell is recorded as the prior mean, and ``missing`` is its true standardised value.
    """
    (model, values), kernel = _new_model(inputs), inputs.kernel
    with model:
        labels = distributions.ChineseRestaurant("label", inputs.count, values["alpha"], dims="obs")
        shift = normals.rounding(inputs, default_transform=None)
        shift = pt.broadcast_to(shift, inputs.records.shape)
        if (holes := np.nonzero(inputs.records.isna().to_numpy()))[0].size:
            shift = shift[holes].set(Flat("missing", shape=holes[0].size))
        mean = inputs.mean - inputs.unit * shift
        root = kernel.root(values) * inputs.unit ** (-1 if kernel.shared else 1)
        mean, root = (mean, root) if inputs.several else (mean[:, 0], root[0, 0])
        base = kernel.ratio(values), kernel.shape(values), root
        distributions.declare_clusters(
            "y", labels, mean, *base, shared=kernel.shared, **normals.data(inputs)
        )
    return model


def labelled(inputs: Inputs, summed: bool = False) -> pm.Model:
    """Truncated stick-breaking with labels, which CAVI approximates; or with those `summed` out."""
    model, values = _new_model(inputs)
    with model:
        log_weight = _log_weights(pt.log1p(-pm.Beta("v", 1.0, values["alpha"], dims="cut")))
        if not summed:
            label = pm.Categorical("label", pt.exp(log_weight), dims="obs")
            log_weight = pt.log(pt.eq(label[:, None], np.arange(inputs.truncation)) * np.float64(1))
        normals.observe(inputs, values, log_weight, natural=True)
    return model


def ordered(inputs: Inputs) -> pm.Model:
    """Truncated stick-breaking with the labels summed out, for ADVI."""
    model, values = _new_model(inputs)
    with model:
        # v = 1 − exp(−stick / α) is Beta(1, α), and keeps its digits when α is small.
        stick = pm.Exponential("stick", 1.0, dims="cut")
        normals.observe(inputs, values, _log_weights(-stick / values["alpha"]))
    return model


def shuffled(inputs: Inputs) -> pm.Model:
    """The same model with its components in a random order, for NUTS."""
    model, values = _new_model(inputs)
    with model:
        log_mass = pm.CustomDist(
            "log_mass",
            np.arange(float(inputs.truncation)),
            values["alpha"],
            logp=shuffled_sticks.logp,
            random=shuffled_sticks.random,
            support_point=shuffled_sticks.support_point,
            signature="(k),()->(k)",
            dims="component",
        )
        # PyMC 5 draws without the rewrite that keeps pt.logsumexp from overflowing.
        normals.observe(inputs, values, pt.special.log_softmax(log_mass, axis=-1))
    return model


BY_METHOD = {"gibbs": collapsed, "nuts": shuffled, "cavi": labelled, "advi": ordered}
