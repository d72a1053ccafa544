"""Draws of the whole mixture Σ_k w_k N(z_k, Λ_k⁻¹), which is the form of every method's result.

They come from the Gibbs sampler's clusters, or from the variational approximation. Each row of
`tops` holds a draw's concentration α and base measure G₀: see `clusters`. The *root* of a precision
Λ is the lower triangular R with RᵀR = Λ, packed as in `packed_matrices`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import variational as cavi
from gibbsmith.custom_steps.kernels.mixture.blocked import draw_component, draw_components
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, some_cells
from gibbsmith.custom_steps.kernels.mixture.densities import draw_labels, log_density
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, COUNT, LOG_2PI, Prior
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: The mass that no record holds is broken into atoms until this much of the whole is left.
LEFT_OVER, MOST_SPARE_ATOMS = 1e-4, 200

#: A component that expects this many records is empty with a probability below 1e-17.
NEVER_EMPTY = 40


class Mixtures(NamedTuple):
    """Draws × components of the weights, of the means (× d), and of the precisions' roots."""

    weight: Floats
    location: Floats
    root: Floats

    def terms(self) -> Floats:
        """The rows (log constant, mean, root) that `densities` takes."""
        d = self.location.shape[-1]
        level = np.log(self.root[..., packed_matrices.diagonal(d)]).sum(axis=-1) - d * LOG_2PI / 2
        with np.errstate(divide="ignore"):
            level += np.log(self.weight)
        return np.ascontiguousarray(np.dstack([level, self.location, self.root]))


@kernel
def _convert_rows(matrices: Floats, d: int, to_root: bool) -> None:
    """Replace each packed covariance by the root R of its inverse, or each R by R⁻¹ R⁻ᵀ."""
    for a in matrices:
        if to_root:
            packed_matrices.inverse_root(a, d)
            continue
        packed_matrices.invert(a, d)
        for j in range(d - 1, -1, -1):
            for m in range(j, -1, -1):
                total = 0.0
                for c in range(m + 1):
                    total += a[packed_matrices.place(j, c)] * a[packed_matrices.place(m, c)]
                a[packed_matrices.place(j, m)] = total


def _converted(matrices: Floats, to_root: bool) -> Floats:
    if matrices.shape[-1] == 1:
        return matrices ** (-0.5 if to_root else -2.0)
    flat = np.array(matrices, float, order="C").reshape(-1, matrices.shape[-1])
    _convert_rows(flat, math.isqrt(2 * flat.shape[1]), to_root)
    return flat.reshape(matrices.shape)


def roots(covariances: Floats) -> Floats:
    """The roots of the inverses of packed covariances, along the last axis."""
    return _converted(covariances, True)


def covariances(roots: Floats) -> Floats:
    """The inverse of `roots`."""
    return _converted(roots, False)


def stick_weights(log_left: Floats) -> Floats:
    """w_k = v_k Π_(j<k) (1 − v_j), from log(1 − v). One more component takes what is left."""
    before = np.exp(np.pad(np.cumsum(log_left, axis=1), ((0, 0), (1, 0))))
    before[:, :-1] *= -np.expm1(log_left)
    return before


def _break_sticks(stick: Floats, rest: Floats, rng: Generator) -> Floats:
    """The weights of v ~ Beta(stick, rest), as draws × components."""
    with np.errstate(divide="ignore"):
        return stick_weights(np.log1p(-rng.beta(stick[:, :-1], rest[:, :-1])))


@kernel
def _draw_posteriors(
    sums: Floats, tops: Floats, prior: Prior, terms: Floats, work: Floats, rng: Generator
) -> None:
    for d in range(sums.shape[0]):
        draw_components(sums[d], tops[d], prior, terms[d], work, rng)


def draw_given_clusters(sums: Floats, tops: Floats, prior: Prior, rng: Generator) -> Mixtures:
    """Draw the mixing distribution G given `sums`, a row (n, Σy, Σyyᵀ) by draw and cluster.

    G = Σ w_k δ(z_k, Λ_k) + w₀ G′, where w ~ Dirichlet(n₁, …, n_K, α) and G′ ~ DP(α, G₀). The last
    atom takes the rest of G′, which leaves the mean of G exact. Atoms of several variables are
    large, so G′ gets only two of them, unless there are no records.
    """
    n, alpha, d = sums[0, :, COUNT].sum(), tops[:, ALPHA], prior.size
    typical = alpha.mean() if n else alpha.max()
    spare = math.log(LEFT_OVER * (n + typical) / typical) / -math.log1p(1 / typical)
    most = 2 if n and d > 1 else MOST_SPARE_ATOMS
    sums = np.pad(sums, ((0, 0), (0, int(np.clip(spare + 2, 2, most))), (0, 0)))
    count, terms = sums[..., COUNT], np.empty_like(sums)
    weight = _break_sticks(np.maximum(count, 1), alpha[:, None] + (n - count.cumsum(axis=1)), rng)
    _draw_posteriors(sums, tops, prior, terms, np.empty(d), rng)
    return Mixtures(weight, terms[..., 1 : 1 + d], terms[..., 1 + d :])


@kernel
def _draw_normal_wisharts(
    terms: Floats, shrunk: Floats, shape: Floats, work: Floats, rng: Generator
) -> None:
    """Apply `draw_component` in place, to each draw and component."""
    for draw in range(terms.shape[0]):
        for k in range(terms.shape[1]):
            draw_component(terms[draw, k], shrunk[draw, k], shape[draw, k], work.size, work, rng)


def draw_approximate(
    q: cavi.Approximation, size: int, prior: Prior, alpha: float, draws: int, rng: Generator
) -> tuple[Mixtures, Floats]:
    """Draw mixtures of `size` components, and their `tops`, from the variational approximation.

    The last component takes all later weight. A retired one is drawn from that draw's G₀.
    """
    rows, hyper, d = q.components[:size], q.hyper, prior.size
    stick, rest, spread, shape = (np.tile(column, (draws, 1)) for column in rows.T[: cavi.MEAN])
    mean, rate = np.hsplit(rows[:, cavi.MEAN :], [d])

    def draw_gamma(place: int, fixed: float) -> Floats:
        learned = rng.gamma(hyper[place], 1 / hyper[place + 1], draws)
        return learned if math.isnan(fixed) else np.full(draws, fixed)

    def draw_wishart_root(shape: float, rate: Floats) -> Floats:
        terms = np.tile(np.r_[np.zeros(1 + d), roots(rate)], (draws, 1, 1))
        shapes = np.full((draws, 1), shape)
        _draw_normal_wisharts(terms, np.zeros_like(shapes), shapes, np.empty(d), rng)
        return terms[:, 0, 1 + d :]

    ratio = 1 / draw_gamma(cavi.KAPPA_SHAPE, math.nan if prior.kappa_shape else 1 / prior.spread)
    grid = cavi.shape_grid(prior)
    a = rng.choice(grid[0], draws, p=cavi.shape_weights(hyper, grid))
    # The root of the shared Λ, or else of the Wishart's rate B.
    root = np.tile(packed_matrices.packed(np.eye(d)) * prior.rate**0.5, (draws, 1))
    if prior.shared:
        root, shape = draw_wishart_root(shape[0, 0], rate[0]), np.zeros_like(shape)
        if d == 1:
            ratio, spread = ratio * root[:, 0] ** 2, spread * root**2
    elif prior.typical_shape:
        root = draw_wishart_root(hyper[cavi.TYPICAL_SHAPE], hyper[cavi.TYPICAL_RATE :])
        root *= np.sqrt(a)[:, None]
    tops = clusters.tops(draw_gamma(cavi.ALPHA_SHAPE, alpha), ratio, a, packed_matrices.lower(root))

    terms = np.tile(np.c_[np.zeros(size), mean, roots(rate)], (draws, 1, 1))
    retired = np.isinf(q.terms[:size, 0])
    spread[:, retired] = ratio[:, None]
    if prior.shared:
        terms[..., 1 + d :] = root[:, None]
    elif retired.any():
        terms[:, retired, 1 + d :] = roots(clusters.matrices(tops))[:, None]
        shape[:, retired] = a[:, None]
    _draw_normal_wisharts(terms, spread, shape, np.empty(d), rng)
    weight = _break_sticks(stick, rest, rng)
    return Mixtures(weight, terms[..., 1 : 1 + d], terms[..., 1 + d :]), tops


def draw_occupied(
    y: Floats, cells: Cells | None, terms: Floats, expected: Floats, draws: int, rng: Generator
) -> Ints:
    """Draw the number of components in use under one mixture, without drawing every label.

    Only a component with few `expected` records can be empty. A record falls into one of those with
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
                labels = draw_labels(y[hit], rare, some_cells(cells, hit), 1, rng)
                counts[d] += np.unique(labels).size
    return counts
