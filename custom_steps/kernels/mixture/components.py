"""Draws of a whole mixture, which is the form that every method's result takes."""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import variational as mean_field
from gibbsmith.custom_steps.kernels.mixture.blocked import draw_component, draw_components
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, some_cells
from gibbsmith.custom_steps.kernels.mixture.terms import draw_members, log_density
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, COUNT, LOG_2PI, Prior
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: The mass that no record holds is broken into atoms until this much of the whole is left.
LEFT_OVER, MOST_SPARE_ATOMS = 1e-4, 200

#: A component that expects this many records is empty with a probability below 1e-17.
NEVER_EMPTY = 40


class Mixtures(NamedTuple):
    """Finite mixtures of Normals, as draws × components, with the packed root of each precision."""

    weight: Floats
    location: Floats
    root: Floats

    def terms(self) -> Floats:
        d = self.location.shape[-1]
        level = np.log(self.root[..., tri.diagonal(d)]).sum(axis=-1) - d * LOG_2PI / 2
        with np.errstate(divide="ignore"):
            level += np.log(self.weight)
        return np.ascontiguousarray(np.dstack([level, self.location, self.root]))


@kernel
def _switch(matrices: Floats, d: int, to_root: bool) -> None:
    """Replace covariances by the roots of their inverses, or the reverse."""
    for a in matrices:
        if to_root:
            tri.whiten(a, d)
            continue
        tri.invert(a, d)
        for j in range(d - 1, -1, -1):
            for m in range(j, -1, -1):
                total = 0.0
                for c in range(m + 1):
                    total += a[tri.place(j, c)] * a[tri.place(m, c)]
                a[tri.place(j, m)] = total


def _switched(matrices: Floats, to_root: bool) -> Floats:
    if matrices.shape[-1] == 1:
        return matrices ** (-0.5 if to_root else -2.0)
    flat = np.array(matrices, float, order="C").reshape(-1, matrices.shape[-1])
    _switch(flat, math.isqrt(2 * flat.shape[1]), to_root)
    return flat.reshape(matrices.shape)


def roots(covariances: Floats) -> Floats:
    """The roots of the inverses of packed matrices."""
    return _switched(covariances, True)


def covariances(roots: Floats) -> Floats:
    """The inverse of `roots`."""
    return _switched(roots, False)


def stick_weights(log_left: Floats) -> Floats:
    """w_k = v_k Π_(j<k) (1 − v_j), from log(1 − v). One more component takes what is left."""
    before = np.exp(np.pad(np.cumsum(log_left, axis=1), ((0, 0), (1, 0))))
    before[:, :-1] *= -np.expm1(log_left)
    return before


def _break_sticks(stick: Floats, rest: Floats, rng: np.random.Generator) -> Floats:
    with np.errstate(divide="ignore"):
        return stick_weights(np.log1p(-rng.beta(stick[:, :-1], rest[:, :-1])))


@kernel
def _draw_each(
    sums: Floats, tops: Floats, prior: Prior, terms: Floats, work: Floats, rng: np.random.Generator
) -> None:
    for d in range(sums.shape[0]):
        draw_components(sums[d], tops[d], prior, terms[d], work, rng)


def draw_given_clusters(
    sums: Floats, tops: Floats, prior: Prior, rng: np.random.Generator
) -> Mixtures:
    """G given the clusters: Σ w_k δ(z_k, Λ_k) + w₀ G′, w ~ Dir(n₁, …, n_K, α), G′ ~ DP(α, G₀).

    The last atom takes the rest of G′, which leaves the mean of G exact. Atoms of several variables
    are large, so G′ gets only two of them, unless there are no records.
    """
    n, alpha, d = sums[0, :, COUNT].sum(), tops[:, ALPHA], prior.size
    typical = alpha.mean() if n else alpha.max()
    spare = math.log(LEFT_OVER * (n + typical) / typical) / -math.log1p(1 / typical)
    most = 2 if n and d > 1 else MOST_SPARE_ATOMS
    sums = np.pad(sums, ((0, 0), (0, int(np.clip(spare + 2, 2, most))), (0, 0)))
    count, terms = sums[..., COUNT], np.empty_like(sums)
    weight = _break_sticks(np.maximum(count, 1), alpha[:, None] + (n - count.cumsum(axis=1)), rng)
    _draw_each(sums, tops, prior, terms, np.empty(d), rng)
    return Mixtures(weight, terms[..., 1 : 1 + d], terms[..., 1 + d :])


@kernel
def _draw_rows(
    terms: Floats, shrunk: Floats, shape: Floats, work: Floats, rng: np.random.Generator
) -> None:
    for k in range(terms.shape[0]):
        draw_component(terms[k], shrunk[k], shape[k], work.size, work, rng)


def _draw_normals(
    mean: Floats, shrunk: Floats, shape: Floats, root: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """z and the root of Λ, for each row of `draw_component`'s arguments."""
    d, size = mean.shape[-1], root.shape[:-1]
    terms = np.concatenate([np.zeros((*size, 1)), np.broadcast_to(mean, (*size, d)), root], -1)
    terms = np.array(terms.reshape(-1, terms.shape[-1]), order="C")
    shrunk, shape = (np.broadcast_to(part, size).astype(float).ravel() for part in (shrunk, shape))
    _draw_rows(terms, shrunk, shape, np.empty(d), rng)
    return terms[:, 1 : 1 + d].reshape(*size, d), terms[:, 1 + d :].reshape(root.shape)


def draw_approximate(
    q: mean_field.Approximation,
    size: int,
    prior: Prior,
    alpha: float,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Mixtures, Floats]:
    """Mixtures and their `top` from the approximation. Component `size` takes all later weight."""
    parts, upper, d = q.parts[:size], q.upper, prior.size
    stick, rest, spread, shape = (np.tile(column, (draws, 1)) for column in parts.T[:4])
    mean, rate = parts[:, mean_field.MEAN :][:, :d], parts[:, mean_field.MEAN + d :]

    def draw_gamma(place: int, fixed: float) -> Floats:
        learned = rng.gamma(upper[place], 1 / upper[place + 1], draws)
        return learned if math.isnan(fixed) else np.full(draws, fixed)

    def draw_wishart(shape: float, rate: Floats) -> Floats:
        root = np.tile(roots(rate), (draws, 1))
        return _draw_normals(np.zeros(d), np.zeros(1), np.array(shape), root, rng)[1]

    ratio = 1 / draw_gamma(
        mean_field.KAPPA_SHAPE, math.nan if prior.kappa_shape else 1 / prior.spread
    )
    grid = mean_field.shape_grid(prior)
    a = rng.choice(grid[0], draws, p=mean_field.shape_weights(upper, grid))
    factor = np.tile(tri.packed(np.eye(d)) * prior.rate**0.5, (draws, 1))
    if prior.shared:
        factor, shape = draw_wishart(shape[0, 0], rate[0]), np.zeros_like(shape)
        if d == 1:
            ratio, spread = ratio * factor[:, 0] ** 2, spread * factor**2
    elif prior.typical_shape:
        typical = upper[mean_field.TYPICAL_SHAPE], upper[mean_field.TYPICAL_RATE :]
        factor = draw_wishart(*typical) * np.sqrt(a)[:, None]
    tops = clusters.tops(draw_gamma(mean_field.ALPHA_SHAPE, alpha), ratio, a, tri.lower(factor))

    root, retired = np.tile(roots(rate), (draws, 1, 1)), np.isinf(q.terms[:size, 0])
    spread[:, retired] = ratio[:, None]
    if prior.shared:
        root[:] = factor[:, None]
    elif retired.any():
        root[:, retired] = roots(clusters.matrices(tops))[:, None]
        shape[:, retired] = a[:, None]
    location, root = _draw_normals(mean, spread, shape, root, rng)
    return Mixtures(_break_sticks(stick, rest, rng), location, root), tops


def draw_occupied(
    y: Floats,
    cells: Cells | None,
    terms: Floats,
    expected: Floats,
    draws: int,
    rng: np.random.Generator,
) -> Ints:
    """The number of components in use under one draw of terms, without drawing every label.

    Only a component that expects few records can be empty. A record falls into one of those with
    probability p, which is the chance that a Poisson count of mean −log(1 − p) is not zero. One
    Poisson process over all records finds those few, and only their labels are drawn.
    """
    counts = np.full(draws, np.count_nonzero(expected >= NEVER_EMPTY))
    if (small := (expected > 0) & (expected < NEVER_EMPTY)).any():
        rare = np.ascontiguousarray(terms[:, small])
        chance = np.exp(log_density(y, rare, cells)[0] - log_density(y, terms, cells)[0])
        edges = np.cumsum(-np.log1p(-np.minimum(chance, 1 - 1e-16)))
        for d, events in enumerate(rng.poisson(edges[-1], draws)):
            if events:
                hit = np.unique(np.searchsorted(edges, rng.uniform(0, edges[-1], events)))
                labels = draw_members(y[hit], rare, some_cells(cells, hit), 1, rng)
                counts[d] += np.unique(labels).size
    return counts
