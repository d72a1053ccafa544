"""The mixture as PyMC models, and the conversion between their variables and `Mixtures`.

The records are observed in the user's units. For one variable, ``offset`` is a component's
standardised mean. For several it is the mean in the component's whitened coordinates, over its
prior sd, which makes it a standard Normal.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from gibbsmith.core import results
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.cluster_labels import ChineseRestaurant, declare_clusters
from gibbsmith.custom_steps.kernels.mixture.components import Mixtures
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.priors import DirichletProcess
from gibbsmith.models.shared.pytensor_ops import Flat

#: Beyond this log u, e^(−u) is zero anyway, and u itself could overflow.
LARGEST_LOG = 50.0


def declare(inputs: Inputs, method: str) -> pm.Model:
    """The model that a method fits. The method ``"summed"`` is CAVI's with its labels summed out.

    Gibbs has the whole Dirichlet process. The others have truncated stick-breaking (Sethuraman,
    1994), of which only CAVI's keeps the labels.
    """
    with pm.Model(model=None) as model:
        model.add_coord("obs", length=inputs.count)
        model.add_coord("component", range(inputs.truncation))
        model.add_coord("cut", range(inputs.truncation - 1))
        for dim, labels in inputs.coords.items():
            model.add_coord(dim, results.model_coordinate(labels))
        values = {variable.name: variable.declare() for variable in inputs.process.hyperparameters}
        alpha = values.get("alpha", np.float64(inputs.process.alpha))
        if method == "gibbs":
            _observe_collapsed(inputs, values, alpha)
        else:
            log_weight = _log_weights(inputs.truncation, alpha, method)
            _observe_components(inputs, values, log_weight, natural=method in ("cavi", "summed"))
    return model


def _observe_collapsed(inputs: Inputs, values: Mapping[str, Any], alpha: Any) -> None:
    """Declare the labels and the records, with weights and cluster parameters integrated out.

    A missing cell is recorded as the prior mean, and ``missing`` is its true standardised value.
    """
    process = inputs.process
    labels = ChineseRestaurant("label", inputs.count, alpha, dims="obs")
    shift = pt.broadcast_to(_rounding(inputs, default_transform=None), inputs.records.shape)
    if (holes := np.nonzero(inputs.records.isna().to_numpy()))[0].size:
        shift = shift[holes].set(Flat("missing", shape=holes[0].size))
    mean = inputs.mean - inputs.unit * shift
    root = process.root(values) * inputs.unit ** (-1 if process.shared else 1)
    mean, root = (mean, root) if inputs.several else (mean[:, 0], root[0, 0])
    base = process.ratio(values), process.shape(values), root
    declare_clusters("y", labels, mean, *base, shared=process.shared, **_observed(inputs))


def _log_weights(size: int, alpha: Any, method: str) -> Any:
    """Declare the sticks, and return the log weights; for CAVI, the labels' log indicators."""
    if method == "nuts":
        log_mass = pm.CustomDist(
            "log_mass",
            np.arange(float(size)),
            alpha,
            logp=shuffled_sticks_logp,
            random=draw_shuffled_sticks,
            support_point=_falling_weights,
            signature="(k),()->(k)",
            dims="component",
        )
        # PyMC 5 draws without the rewrite that keeps pt.logsumexp from overflowing.
        return pt.special.log_softmax(log_mass, axis=-1)
    if method == "advi":
        # v = 1 − exp(−stick / α) is Beta(1, α), and keeps its digits when α is small.
        log_left = -pm.Exponential("stick", 1.0, dims="cut") / alpha
    else:
        log_left = pt.log1p(-pm.Beta("v", 1.0, alpha, dims="cut"))
    before = pt.concatenate([[0.0], pt.cumsum(log_left)])
    log_weight = before + pt.concatenate([pt.log1mexp(log_left), [0.0]])
    if method == "cavi":
        label = pm.Categorical("label", pt.exp(log_weight), dims="obs")
        return pt.log(pt.eq(label[:, None], np.arange(size)) * np.float64(1))
    return log_weight


def shuffled_sticks_logp(x: Any, slots: Any, alpha: Any) -> Any:
    """The log density of N stick-breaking weights in a random order. `slots` is 0, …, N − 1.

    In their own order, the sticks give each arrangement of the clusters a different posterior mass,
    and NUTS stays in one arrangement while its diagnostics look sound. Shuffling changes no
    mixture, and makes all arrangements equal.

    The sticks' order is that of exponential clocks with rates w_k, so the sum over orders is an
    integral over the time t at which the last clock rings. With u = w t and x = log u,

        p(x) = α^(N−1) / N! × (Σu)^(−α) Π_k (1 − e^(−u_k)) × Σ_j u_j^(1+α) / (e^(u_j) − 1)

    and w = softmax(x). Term j of the sum is proportional to the chance that j is the last stick.
    """
    size, u = slots.shape[0], pt.exp(pt.minimum(x, LARGEST_LOG))
    rung = pt.log1mexp(-u)
    constant = (size - 1) * pt.log(alpha) - pt.gammaln(size + 1.0)
    last = pt.logsumexp((1 + alpha) * x - u - rung)
    return constant - alpha * pt.logsumexp(x) + rung.sum() + last


def draw_shuffled_sticks(slots: Any, alpha: Any, rng: np.random.Generator, size: Any) -> Floats:
    """Draw x = log(w t) of `shuffled_sticks_logp`: the sticks, then t, then a random order."""
    log_left = -rng.standard_exponential(slots.size - 1) / alpha
    before = np.r_[0, np.cumsum(log_left)]
    log_time = special.logsumexp(np.log(rng.standard_exponential(slots.size)) - before)
    return rng.permutation(before + np.r_[np.log(-np.expm1(log_left)), 0] + log_time)


def _falling_weights(rv: Any, size: Any, slots: Any, alpha: Any) -> Any:
    """The starting point: weights in the prior's typical ratio to one another."""
    return slots / alpha


def chance_of_last(x: Floats, alpha: Floats) -> Floats:
    """The probability that each component is the last stick, as draws × components."""
    u = np.exp(np.minimum(x, LARGEST_LOG))
    return special.softmax((1 + alpha[:, None]) * x - u - np.log(-np.expm1(-u)), axis=1)


def _observed(inputs: Inputs) -> dict[str, Any]:
    """The observed variable's values and dimensions. A missing cell holds the prior mean."""
    values = inputs.records.to_numpy()
    if inputs.several:
        filled = np.where(np.isnan(values), inputs.mean, values)
        return {"observed": filled, "dims": ("obs", "feature")}
    return {"observed": values[:, 0], "dims": "obs"}


def _rounding(inputs: Inputs, **options: Any) -> Any:
    """The standardised true values less the recorded ones, from ``rounding``, which is in steps.

    Integrating it out leaves an interval's probability over its width.
    """
    if not inputs.resolution.any():
        return np.zeros((1, inputs.unit.size))
    pm.modelcontext(None).add_coord("rounded", np.flatnonzero(inputs.resolution))
    steps = pm.Uniform("rounding", -0.5, 0.5, dims=("obs", "rounded"), **options)
    places = np.maximum(np.cumsum(inputs.resolution > 0) - 1, 0)
    return steps[:, places] * (inputs.resolution / inputs.unit)


def _typical_root(process: DirichletProcess, values: Mapping[str, Any]) -> Any:
    """The root of a learned S, with an axis for the components."""
    root = process.root(values) / (process.shape(values) ** 0.5)[..., None, None]
    return root[..., None, :, :]


def _observe_components(
    inputs: Inputs, values: Mapping[str, Any], log_weight: Any, natural: bool = False
) -> None:
    """Declare each component's mean and precision, and the records, with the labels summed out.

    If `natural`, one variable's mean is ``location``, in the user's units, and not ``offset``.
    """
    process, size, d = inputs.process, inputs.truncation, inputs.unit.size
    values = {**values, **{own.name: own.declare() for own in process.own_precisions(values)}}
    root = process.precision.root(values) * np.sqrt(process.variance)
    log_det = pt.log(values["precision"] * np.float64(process.variance)) / 2
    if process.prior.typical_shape:
        typical = _typical_root(process, values)[0]
        if d == 1:
            root /= typical
        else:
            inverse = pt.linalg.solve_triangular(typical, np.eye(d), lower=True)
            root = (root[:, :, None, :] * inverse).sum(axis=-1)
        log_det -= pt.log(values["typical"]) / 2
    if d == 1:
        sd = pt.sqrt(process.ratio(values)) / root[..., 0, 0]
        if natural:
            location = pm.Normal("location", inputs.mean[0], sd * inputs.unit[0], dims="component")
            offset = (location - inputs.mean[0]) / inputs.unit[0]
        else:
            offset = pm.Normal("offset", 0.0, sd, dims="component")
        pull = offset[:, None] * root[..., 0]
    else:
        offset = pm.Normal("offset", dims=("component", "feature"))
        pull, log_det = offset * pt.sqrt(process.ratio(values)), log_det.sum(axis=-1)
    pm.CustomDist(
        "y",
        log_weight,
        pt.broadcast_to(log_det, (size,)),
        pt.broadcast_to(root, (size, d, d)),
        pull,
        _rounding(inputs),
        logp=partial(_logp, inputs),
        random=partial(_random, inputs),
        signature=f"(k),(k),(k,d,d),(k,d),(d)->({'d' if d > 1 else ''})",
        **_observed(inputs),
    )


def _logp(
    inputs: Inputs, value: Any, log_weight: Any, log_det: Any, root: Any, pull: Any, shift: Any
) -> Any:
    """The log density of each record. Within a component, root y − pull is a standard Normal.

    Missing cells are integrated out by projecting away their columns of the root, one at a time.
    """
    y = ((value if inputs.several else value[..., None]) - inputs.mean) / inputs.unit + shift
    if inputs.several:
        white = (root * y[..., None, None, :]).sum(axis=-1) - pull
    else:
        white = root[..., 0] * y[..., None, :] - pull
    level, missing = log_weight + log_det, inputs.records.isna().to_numpy()
    for j in np.flatnonzero(missing.any(axis=0)):
        absent = missing[:, j, None].astype(float)
        length = pt.sqrt(pt.sum(root[..., j] ** 2, axis=-1))
        along = root[..., j] * (absent / length)[..., None]
        white -= along * pt.sum(along * white, axis=-1, keepdims=True)
        root -= along[..., None] * pt.sum(along[..., None] * root, axis=-2, keepdims=True)
        level -= absent * pt.log(length)
    constant = np.log(np.sqrt(2 * np.pi) * inputs.unit)
    squares = pt.sum(white**2, axis=-1) if inputs.several else white[..., 0] ** 2
    total = pt.logsumexp(level - squares / 2, axis=-1)
    return total - (~missing @ constant if missing.any() else constant.sum())


def _random(inputs: Inputs, log_weight: Any, *parameters: Any, rng: Any, size: Any) -> Any:
    d, count = inputs.unit.size, log_weight.shape[-1]
    root, pull = parameters[1].reshape(count, d, d), parameters[2].reshape(count, d)
    k = np.argmax(log_weight + rng.gumbel(size=(*size, count)), axis=-1)
    return inputs.as_recorded(np.linalg.solve(root[k], rng.normal(pull[k])[..., None])[..., 0])


def to_mixtures(inputs: Inputs, weight: Floats, values: Values) -> Mixtures:
    """`Mixtures` from draws of the variables, which run along the first axis."""
    process, d = inputs.process, inputs.unit.size
    root = process.precision.root(values) * np.sqrt(process.variance)
    root = np.broadcast_to(root[:, None] if process.shared else root, (*weight.shape, d, d))
    if process.prior.typical_shape:
        root = root @ np.linalg.inv(_typical_root(process, values)).swapaxes(-1, -2)
    if d == 1:
        return Mixtures(weight, values["offset"][..., None], root[..., 0])
    pull = values["offset"] * np.sqrt(process.ratio(values))[..., None, None]
    location = np.linalg.solve(root, pull[..., None])[..., 0]
    return Mixtures(weight, location, packed_matrices.packed(packed_matrices.root_of_rows(root)))


def to_values(inputs: Inputs, mixtures: Mixtures, tops: Floats) -> Values:
    """Draws of every variable but the weights' and the cells': the inverse of `to_mixtures`."""
    process = inputs.process
    values, own = process.values(tops), packed_matrices.lower(mixtures.root)
    root = own
    if process.prior.typical_shape:
        typical = _typical_root(process, values).swapaxes(-1, -2)
        own = packed_matrices.root_of_rows(root @ typical)
        root = own @ np.linalg.inv(typical)
    if not process.shared:
        values |= process.precision.values(own / np.sqrt(process.variance))
    if not inputs.several:
        offset = mixtures.location[..., 0]
        return values | {"offset": offset, "location": inputs.mean + inputs.unit * offset}
    pull = np.einsum("...jm,...m->...j", root, mixtures.location)
    return values | {"offset": pull / np.sqrt(tops[:, clusters.RATIO, None, None])}
