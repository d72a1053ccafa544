"""A finite mixture's components in PyMC, and the way between their variables and `Mixtures`.

One variable's ``offset`` is a standardised location. That of several is the location in the
cluster's own whitened coordinates, over its prior sd, which makes it a standard Normal.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.mixture.components import Mixtures
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.variants import Kernel


def data(inputs: Inputs) -> dict[str, Any]:
    """The observed variable's values and dimensions. A missing cell holds the prior mean."""
    values = inputs.records.to_numpy()
    if inputs.several:
        return {
            "observed": np.where(np.isnan(values), inputs.mean, values),
            "dims": ("obs", "feature"),
        }
    return {"observed": values[:, 0], "dims": "obs"}


def rounding(inputs: Inputs, **options: Any) -> Any:
    """The standardised true values less the recorded ones, from ``rounding``, which is in steps.

    Integrating it out leaves an interval's probability over its width.
    """
    if not inputs.resolution.any():
        return np.zeros((1, inputs.unit.size))
    pm.modelcontext(None).add_coord("rounded", np.flatnonzero(inputs.resolution))
    steps = pm.Uniform("rounding", -0.5, 0.5, dims=("obs", "rounded"), **options)
    places = np.maximum(np.cumsum(inputs.resolution > 0) - 1, 0)
    return steps[:, places] * (inputs.resolution / inputs.unit)


def _typical_root(kernel: Kernel, values: Mapping[str, Any]) -> Any:
    """That of a learned S, with an axis for the components."""
    return (kernel.root(values) / (kernel.shape(values) ** 0.5)[..., None, None])[..., None, :, :]


def observe(
    inputs: Inputs, values: Mapping[str, Any], log_weight: Any, natural: bool = False
) -> None:
    """Declare the components and the records. A `natural` location is in the user's units."""
    kernel, size, d = inputs.kernel, inputs.truncation, inputs.unit.size
    values = {**values, **{variable.name: variable.declare() for variable in kernel.own(values)}}
    root = kernel.precision.root(values) * np.sqrt(kernel.variance)
    log_det = pt.log(values["precision"] * np.float64(kernel.variance)) / 2
    if kernel.prior.typical_shape:
        typical = _typical_root(kernel, values)[0]
        if d == 1:
            root /= typical
        else:
            inverse = pt.linalg.solve_triangular(typical, np.eye(d), lower=True)
            root = (root[:, :, None, :] * inverse).sum(axis=-1)
        log_det -= pt.log(values["typical"]) / 2
    if d == 1:
        sd = pt.sqrt(kernel.ratio(values)) / root[..., 0, 0]
        if natural:
            location = pm.Normal("location", inputs.mean[0], sd * inputs.unit[0], dims="component")
            offset = (location - inputs.mean[0]) / inputs.unit[0]
        else:
            offset = pm.Normal("offset", 0.0, sd, dims="component")
        pull = offset[:, None] * root[..., 0]
    else:
        offset = pm.Normal("offset", dims=("component", "feature"))
        pull, log_det = offset * pt.sqrt(kernel.ratio(values)), log_det.sum(axis=-1)
    pm.CustomDist(
        "y",
        log_weight,
        pt.broadcast_to(log_det, (size,)),
        pt.broadcast_to(root, (size, d, d)),
        pull,
        rounding(inputs),
        logp=partial(_logp, inputs),
        random=partial(_random, inputs),
        signature=f"(k),(k),(k,d,d),(k,d),(d)->({'d' if d > 1 else ''})",
        **data(inputs),
    )


def _logp(
    inputs: Inputs, value: Any, log_weight: Any, log_det: Any, root: Any, pull: Any, shift: Any
) -> Any:
    """In a component, root y − pull is standard Normal. Missing cells are projected out in turn."""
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
    """Mixtures from draws of the variables, along the first axis."""
    kernel, d = inputs.kernel, inputs.unit.size
    root = kernel.precision.root(values) * np.sqrt(kernel.variance)
    root = np.broadcast_to(root[:, None] if kernel.shared else root, (*weight.shape, d, d))
    if kernel.prior.typical_shape:
        root = root @ np.linalg.inv(_typical_root(kernel, values)).swapaxes(-1, -2)
    if d == 1:
        return Mixtures(weight, values["offset"][..., None], root[..., 0])
    pull = values["offset"] * np.sqrt(kernel.ratio(values))[..., None, None]
    location = np.linalg.solve(root, pull[..., None])[..., 0]
    return Mixtures(weight, location, tri.packed(tri.root_of_rows(root)))


def to_values(inputs: Inputs, mixtures: Mixtures, tops: Floats) -> Values:
    """Draws of every variable but the weights' and the cells': the inverse of `to_mixtures`."""
    kernel = inputs.kernel
    values, own = kernel.values(tops), tri.lower(mixtures.root)
    root = own
    if kernel.prior.typical_shape:
        typical = _typical_root(kernel, values).swapaxes(-1, -2)
        own = tri.root_of_rows(root @ typical)
        root = own @ np.linalg.inv(typical)
    if not kernel.shared:
        values |= kernel.precision.values(own / np.sqrt(kernel.variance))
    if not inputs.several:
        offset = mixtures.location[..., 0]
        return values | {"offset": offset, "location": inputs.mean + inputs.unit * offset}
    pull = np.einsum("...jm,...m->...j", root, mixtures.location)
    return values | {"offset": pull / np.sqrt(tops[:, clusters.RATIO, None, None])}
