"""Draws of a whole mixture, which is the form that every method's result takes."""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import variational as mean_field
from gibbsmith.custom_steps.kernels.mixture.variational import BLOCK
from gibbsmith.custom_steps.kernels.shared.clusters import LOG_2PI, Prior
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel

#: The mass that no record holds is broken into atoms until this much of the whole is left.
LEFT_OVER, MOST_SPARE_ATOMS = 1e-4, 200

#: A component that expects this many records is empty with a probability below 1e-17.
NEVER_EMPTY = 40


class Terms(NamedTuple):
    """log(weight × density of y) = level − sharpness (y − location)², as draws × components."""

    level: Floats
    sharpness: Floats
    location: Floats


class Mixtures(NamedTuple):
    """Finite mixtures of Normals, as draws × components."""

    weight: Floats
    location: Floats
    precision: Floats

    def terms(self) -> Terms:
        with np.errstate(divide="ignore"):
            level = np.log(self.weight) + (np.log(self.precision) - LOG_2PI) / 2
        return Terms(*(np.array(a, order="C") for a in (level, self.precision / 2, self.location)))


def stick_weights(log_left: Floats) -> Floats:
    """w_k = v_k Π_(j<k) (1 − v_j), from log(1 − v). One more component takes what is left."""
    before = np.exp(np.pad(np.cumsum(log_left, axis=1), ((0, 0), (1, 0))))
    before[:, :-1] *= -np.expm1(log_left)
    return before


def _break_sticks(stick: Floats, rest: Floats, rng: np.random.Generator) -> Floats:
    with np.errstate(divide="ignore"):
        return stick_weights(np.log1p(-rng.beta(stick[:, :-1], rest[:, :-1])))


def _draw_gamma(shape: Floats, rate: Floats, rng: np.random.Generator) -> Floats:
    # Under a vague prior, an empty component's precision can underflow.
    return np.maximum(rng.standard_gamma(shape) / rate, 1e-100)


def cluster_sums(y: Floats, labels: Ints) -> Floats:
    """Each cluster's n, Σy and Σy², as draws × clusters × 3."""
    draws, width = labels.shape[0], int(labels.max()) + 1
    cells = (labels + width * np.arange(draws)[:, None]).ravel()
    moments = (None, np.tile(y, draws), np.tile(y**2, draws))
    sums = [np.bincount(cells, moment, draws * width) for moment in moments]
    return np.stack(sums, axis=-1, dtype=float).reshape(draws, width, 3)


def draw_given_clusters(
    sums: Floats, precision: Floats, alpha: Floats, prior: Prior, rng: np.random.Generator
) -> Mixtures:
    """G given the clusters: Σ w_k δ(z_k, φ_k) + w₀ G′, w ~ Dir(n₁, …, n_K, α), G′ ~ DP(α, G₀).

    z_k ~ N(r Σy / (1 + n r), r / ((1 + n r) φ_k)), and φ_k ~ G(a + n/2, b + S/2) unless shared.
    The last atom takes the rest of G′, which leaves the mean of G exact.
    """
    n = sums[0, :, 0].sum()
    typical = alpha.mean() if n else alpha.max()
    spare = math.log(LEFT_OVER * (n + typical) / typical) / -math.log1p(1 / typical)
    padding = ((0, 0), (0, int(np.clip(spare + 2, 2, MOST_SPARE_ATOMS))), (0, 0))
    count, total, squares = np.moveaxis(np.pad(sums, padding), -1, 0)
    weight = _break_sticks(np.maximum(count, 1), alpha[:, None] + (n - count.cumsum(axis=1)), rng)
    ratio = prior.spread * precision[:, None] if prior.shared else prior.spread
    shrunk = ratio / (1 + count * ratio)
    if prior.shared:
        own = np.broadcast_to(precision[:, None], count.shape)
    else:
        scatter = np.maximum(squares - shrunk * total**2, 0)
        own = _draw_gamma(prior.shape + count / 2, prior.rate + scatter / 2, rng)
    return Mixtures(weight, rng.normal(shrunk * total, np.sqrt(shrunk / own)), own)


def draw_approximate(q: Floats, prior: Prior, draws: int, rng: np.random.Generator) -> Mixtures:
    """Mixtures from the mean-field approximation."""
    stick, rest, mean, spread, shape, rate = (np.tile(row, (draws, 1)) for row in q[:6])
    precision = _draw_gamma(shape, rate, rng)
    if prior.shared:
        precision[:] = precision[:, :1]
    sd = np.sqrt(spread if prior.shared else spread / precision)
    return Mixtures(_break_sticks(stick, rest, rng), rng.normal(mean, sd), precision)


def approximate_terms(q: Floats, prior: Prior) -> Terms:
    """The one row of terms that gives the approximation's label probabilities ϖ."""
    return Terms(*(np.array([a]) for a in (*mean_field.label_terms(q, prior), q[mean_field.MEAN])))


@vector_kernel
def log_density(y: Floats, terms: Terms) -> Floats:
    """log Σ_k w_k N(y | z_k, 1/φ_k), as draws × points."""
    draws, size = terms.level.shape
    out, top, total = np.empty((draws, y.size)), np.empty(BLOCK), np.empty(BLOCK)
    for d in range(draws):
        for start in range(0, y.size, BLOCK):
            block = y[start : start + BLOCK]
            for i in range(block.size):
                top[i], total[i] = -1e308, 0.0
            for k in range(size):
                height, sharp, mean = terms.level[d, k], terms.sharpness[d, k], terms.location[d, k]
                for i in range(block.size):
                    top[i] = max(top[i], height - sharp * (block[i] - mean) ** 2)
            for k in range(size):
                height, sharp, mean = terms.level[d, k], terms.sharpness[d, k], terms.location[d, k]
                for i in range(block.size):
                    total[i] += decay(min(height - sharp * (block[i] - mean) ** 2 - top[i], 0.0))
            for i in range(block.size):
                out[d, start + i] = top[i] + math.log(total[i])
    return out


@kernel
def draw_members(y: Floats, terms: Terms, repeats: int, rng: np.random.Generator) -> Ints:
    """p(label = k) ∝ w_k N(y | z_k, 1/φ_k), drawn `repeats` times for each row of terms."""
    draws, size = terms.level.shape
    labels, running = np.empty((draws * repeats, y.size), np.int32), np.empty(size)
    for d in range(draws):
        for i in range(y.size):
            top, total = -math.inf, 0.0
            for k in range(size):
                gap = y[i] - terms.location[d, k]
                running[k] = terms.level[d, k] - terms.sharpness[d, k] * gap * gap
                top = max(top, running[k])
            for k in range(size):
                total += math.exp(running[k] - top)
                running[k] = total
            for repeat in range(repeats):
                target, k = rng.random() * total, 0
                while k < size - 1 and running[k] <= target:
                    k += 1
                labels[d * repeats + repeat, i] = k
    return labels


def draw_occupied(
    y: Floats, terms: Terms, expected: Floats, draws: int, rng: np.random.Generator
) -> Ints:
    """The number of components in use under one row of terms, without drawing every label.

    Only a component that expects few records can be empty. A record falls into one of those with
    probability p, which is the chance that a Poisson count of mean −log(1 − p) is not zero. One
    Poisson process over all records finds those few, and only their labels are drawn.
    """
    small = expected < NEVER_EMPTY
    counts = np.full(draws, np.count_nonzero(~small))
    if small.any():
        rare = Terms(*(np.ascontiguousarray(part[:, small]) for part in terms))
        chance = np.exp(log_density(y, rare)[0] - log_density(y, terms)[0])
        edges = np.cumsum(-np.log1p(-np.minimum(chance, 1 - 1e-16)))
        for d, events in enumerate(rng.poisson(edges[-1], draws)):
            if events:
                hit = np.unique(np.searchsorted(edges, rng.uniform(0, edges[-1], events)))
                counts[d] += np.unique(draw_members(y[hit], rare, 1, rng)).size
    return counts
