"""The linear mixed model: its design, the nesting of its factors, and the effects' covariance.

    y_i = Σ_k x[k, i] coef_k + Σ_e z[e, i] u_e[level of i] + σ ε_i / √(precision_i λ_i)

The ε_i are standard Normal, and the λ_i are Student-t weights or ones. An *effect* e is one random
intercept or slope, such as that of days by subject. It has a value for each level of its factor,
and the vector u holds all those values, effect by effect. Within a level, the effects are N(0, Σ).

A *path* is a list of factors, each nested in the next, such as pupil, class and school. Its factors
are its *tiers*, its effects are its *columns*, and its levels are the *nodes* of a forest.

The vector `scales` holds each effect's standard deviation, then the partial correlations, then σ.
A partial correlation ρ is held as (1 + ρ)/2. Independent Beta priors on those give the LKJ prior on
the correlation matrix (Lewandowski, Kurowicka and Joe, 2009), and any values give a valid matrix.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, kernel, part, vector_part


class Design(NamedTuple):
    """The data of the model above."""

    y: Floats
    precision: Floats  #: each row's known weight
    x: Floats  #: covariates × rows
    z: Floats  #: effects × rows
    level: np.ndarray  #: factors × rows, unsigned so that indexing needs no test of the sign
    factor: Ints  #: the factor of each effect
    starts: Ints  #: effect e is u[starts[e]:starts[e + 1]]
    pairs: Ints  #: pairs[e]:pairs[e + 1] are e's partial correlations with those just before it


class Hyper(NamedTuple):
    """The priors: independent Normals on the coefficients, one for each scale, and ν's Gamma."""

    mean: Floats
    precision: Floats  #: zero where the prior is flat
    shape: Floats  #: a half-t's degrees of freedom, or both parameters of a Beta
    scale: Floats  #: a half-t's scale; zero for a Beta; NaN for one that is held fixed
    nu_shape: float  #: zero where ν is fixed
    nu_rate: float


class Paths(NamedTuple):
    """The paths as arrays, with a first axis of paths, and each padded to the largest."""

    depth: Ints  #: how many tiers
    effect: Ints  #: the effect of each column
    bounds: Ints  #: tier t has the columns from bounds[t] to bounds[t + 1]
    nodes: Ints  #: how many levels each tier has
    place: Ints  #: tiers × columns × nodes: the index in u of a node's or its ancestor's value


def first_rows(level: np.ndarray) -> Ints:
    """One row from each level of a factor. Levels count from 0, and none is empty."""
    rows = np.empty(int(level.max()) + 1, dtype=np.int64)
    rows[level] = np.arange(level.size)
    return rows


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of one factor lies within one level of another."""
    return bool((outer[first_rows(inner)][inner] == outer).all())


def nested_paths(level: np.ndarray) -> list[list[int]]:
    """Paths that hold every factor, and every pair of which one is directly nested in the other."""
    order = sorted(range(len(level)), key=lambda k: -int(level[k].max()))
    within = {
        k: [j for j in order[rank + 1 :] if is_nested(level[k], level[j])]
        for rank, k in enumerate(order)
    }
    above = {k: [j for j in js if all(j not in within[i] for i in js)] for k, js in within.items()}
    paths: list[list[int]] = []
    for k in order:
        for first in [[k, j] for j in above[k]] or [[k]]:
            covered = ({*pairwise(path), *zip(path)} for path in paths)
            if not any(tuple(first) in parts for parts in covered):
                path = list(first)
                # Inner factors join too: held fixed, their effects would pin down the outer ones.
                while below := [j for j in order if path[0] in above[j]]:
                    path.insert(0, below[0])
                while above[path[-1]]:
                    path.append(above[path[-1]][0])
                paths.append(path)
    return paths or [[]]


def pack_paths(design: Design, paths: Sequence[Sequence[int]]) -> Paths:
    """Turn lists of factors, each from the innermost outwards, into `Paths`."""
    owned = [[np.flatnonzero(design.factor == k) for k in path] for path in paths]
    count, tiers = len(paths), max(map(len, paths))
    width = max(sum(map(len, columns)) for columns in owned)
    most = int(np.diff(design.starts).max(initial=0))
    shapes = [(), (width,), (tiers + 1,), (tiers,), (tiers, width, most)]
    laid = Paths(*(np.zeros((count, *shape), dtype=np.int64) for shape in shapes))
    for p, (path, columns) in enumerate(zip(paths, owned, strict=True)):
        effects = [int(e) for own in columns for e in own]
        laid.depth[p], laid.effect[p, : len(effects)] = len(path), effects
        for t, k in enumerate(path):
            rows = first_rows(design.level[k])
            laid.nodes[p, t] = rows.size
            laid.bounds[p, t + 1] = laid.bounds[p, t] + len(columns[t])
            for a in range(laid.bounds[p, t], len(effects)):
                levels = design.level[design.factor[effects[a]], rows]
                laid.place[p, t, a, : rows.size] = design.starts[effects[a]] + levels
    return laid


@vector_part
def add_effect(design: Design, e: int, u: Floats, sign: float, residual: Floats) -> None:
    """Add effect e's part of the mean to the residuals, or with `sign` −1 take it away."""
    level, z, own = design.level[design.factor[e]], design.z[e], u[design.starts[e] :]
    for i in range(residual.size):
        residual[i] += sign * z[i] * own[level[i]]


@vector_part
def subtract_trend(x: Floats, coef: Floats, residual: Floats) -> None:
    """Subtract the coefficients' part of the mean from the residuals."""
    for k in range(coef.size):
        column, value = x[k], coef[k]
        for i in range(residual.size):
            residual[i] -= column[i] * value


@kernel
def residuals(design: Design, coef: Floats, u: Floats) -> Floats:
    """The residuals y − Xβ − Zu, where β is `coef`."""
    residual = design.y.copy()
    subtract_trend(design.x, coef, residual)
    for e in range(design.factor.size):
        add_effect(design, e, u, -1.0, residual)
    return residual


@part
def from_free(free: float, scale: float) -> float:
    """A standard deviation from its log, or if `Hyper.scale` is 0, (1 + ρ)/2 from its logit."""
    return math.exp(free) if scale > 0.0 else 1.0 / (1.0 + math.exp(-free))


@part
def to_free(value: float, scale: float) -> float:
    """The inverse of `from_free`."""
    return math.log(value if scale > 0.0 else value / (1.0 - value))


@part
def log_prior(value: float, shape: float, scale: float) -> float:
    """The half-t or Beta log prior of a scale, as a density of `to_free(value)`, unnormalised."""
    if scale == 0.0:
        return shape * math.log(value * (1.0 - value))
    square = (value / scale) ** 2
    deviance = square if shape == math.inf else (shape + 1.0) * math.log1p(square / shape)
    return math.log(value) - 0.5 * deviance


@part
def slice_width(count: int, scale: float) -> float:
    """The slice sampler's width for `to_free` of a scale that governs `count` values."""
    return (0.2 + 4.0 / math.sqrt(count)) * (1.0 if scale > 0.0 else 3.0)


@hot_part
def fill_root(scales: Floats, pairs: Ints, e: int, root: Floats) -> int:
    """Write row e of the Cholesky factor L of Σ to `root`, and return its first nonzero column.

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
    """Write row e of L⁻¹ to `root`, which holds its earlier rows. Returns as `fill_root` does."""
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
    """The precision Σ⁻¹ = L⁻ᵀL⁻¹, as effects × effects, with a diagonal block for each factor."""
    size = pairs.size - 1
    root, prior = np.zeros((size, size)), np.zeros((size, size))
    for e in range(size):
        first = fill_inverse_root(scales, pairs, e, root)
        for f in range(first, e + 1):
            for g in range(first, e + 1):
                prior[f, g] += root[e, f] * root[e, g]
    return prior


@kernel
def unwhiten(scales: Floats, pairs: Ints, starts: Ints, u: Floats) -> None:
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
    """Turn effects into independent standard Normal values, in place: z = L⁻¹u for each level."""
    root = np.empty((pairs.size - 1, pairs.size - 1))
    for e in range(pairs.size - 1):
        first = fill_root(scales, pairs, e, root)
        for j in range(starts[e + 1] - starts[e]):
            rest = u[starts[e] + j]
            for f in range(first, e):
                rest -= root[e, f] * u[starts[f] + j]
            u[starts[e] + j] = rest / root[e, e]
