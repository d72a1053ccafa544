"""The scales: each effect's standard deviation, the partial correlations, and σ, in one vector.

A partial correlation ρ is held as (1 + ρ)/2. Independent Beta priors on those give the LKJ prior on
the correlation matrix (Lewandowski, Kurowicka and Joe, 2009), and any values give a valid matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, kernel, part


class Hyper(NamedTuple):
    """The priors: independent Normal ones on the coefficients, and one for each scale."""

    mean: Floats
    precision: Floats  #: zero where the prior is flat
    shape: Floats  #: a half-t's degrees of freedom, or both parameters of a Beta
    scale: Floats  #: a half-t's scale; zero for a Beta; NaN for one that is held fixed
    nu_shape: float  #: zero where ν is fixed
    nu_rate: float


@part
def from_free(free: float, scale: float) -> float:
    """A scale from its logarithm, or a partial correlation from its logit."""
    return math.exp(free) if scale > 0.0 else 1.0 / (1.0 + math.exp(-free))


@part
def to_free(value: float, scale: float) -> float:
    """The inverse of `from_free`."""
    return math.log(value if scale > 0.0 else value / (1.0 - value))


@part
def log_prior(value: float, shape: float, scale: float) -> float:
    """The log density of `to_free(value)`, up to a constant."""
    if scale == 0.0:
        return shape * math.log(value * (1.0 - value))
    square = (value / scale) ** 2
    deviance = square if shape == math.inf else (shape + 1.0) * math.log1p(square / shape)
    return math.log(value) - 0.5 * deviance


@part
def slice_width(count: int, scale: float) -> float:
    """A slice's first width on the free axis, for a scale on which `count` values bear."""
    return (0.2 + 4.0 / math.sqrt(count)) * (1.0 if scale > 0.0 else 3.0)


@hot_part
def fill_root(scales: Floats, pairs: Ints, e: int, root: Floats) -> int:
    """Row e of the Cholesky factor of the effects' covariance. Returns its first column.

    L[e, f] = sd_e ρ_ef Π_{g<f} √(1 − ρ_eg²), with ρ_ee = 1.
    """
    first, left = e - (pairs[e + 1] - pairs[e]), scales[e]
    for f in range(first, e):
        share = scales[pairs.size - 1 + pairs[e] + f - first]
        root[e, f] = left * (2.0 * share - 1.0)
        left *= 2.0 * math.sqrt(share * (1.0 - share))
    root[e, e] = left
    return first


@hot_part
def fill_inverse_root(scales: Floats, pairs: Ints, e: int, root: Floats) -> int:
    """Row e of L⁻¹, given its earlier rows. Returns its first column."""
    first = fill_root(scales, pairs, e, root)
    root[e, e] = 1.0 / root[e, e]
    for f in range(first, e):
        total = 0.0
        for g in range(f, e):
            total += root[e, g] * root[g, f]
        root[e, f] = -total * root[e, e]
    return first


@kernel
def effects_precision(scales: Floats, pairs: Ints) -> Floats:
    """Σ⁻¹, for all the effects."""
    size = pairs.size - 1
    root, prior = np.zeros((size, size)), np.zeros((size, size))
    for e in range(size):
        first = fill_inverse_root(scales, pairs, e, root)
        for f in range(first, e + 1):
            for g in range(first, e + 1):
                prior[f, g] += root[e, f] * root[e, g]
    return prior


@kernel
def colour(scales: Floats, pairs: Ints, starts: Ints, u: Floats) -> None:
    """Turn independent standard Normal values into effects, in place: u = L z for each level."""
    root = np.empty((pairs.size - 1, pairs.size - 1))
    for e in range(pairs.size - 2, -1, -1):
        first = fill_root(scales, pairs, e, root)
        for j in range(starts[e + 1] - starts[e]):
            total = 0.0
            for f in range(first, e + 1):
                total += root[e, f] * u[starts[f] + j]
            u[starts[e] + j] = total


@kernel
def whiten(scales: Floats, pairs: Ints, starts: Ints, u: Floats) -> None:
    """The inverse of `colour`."""
    root = np.empty((pairs.size - 1, pairs.size - 1))
    for e in range(pairs.size - 1):
        first = fill_root(scales, pairs, e, root)
        for j in range(starts[e + 1] - starts[e]):
            rest = u[starts[e] + j]
            for f in range(first, e):
                rest -= root[e, f] * u[starts[f] + j]
            u[starts[e] + j] = rest / root[e, e]
