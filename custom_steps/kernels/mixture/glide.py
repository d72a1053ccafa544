"""A Hamiltonian move of one variable's clusters, with the labels summed out.

Where clusters overlap, a Gibbs pass changes a size n by about √n, and so takes n passes to forget
it. This move crosses that distance at once. It steers by a few points that stand in for the
records, and is accepted by the records themselves, so the stand-ins affect only how often.

The position has three rows: each cluster's log w of `blocked.draw_anchors`, its z, and its log φ.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import blocked
from gibbsmith.custom_steps.kernels.mixture.variational import summarise
from gibbsmith.custom_steps.kernels.shared import cluster_moves, clusters
from gibbsmith.custom_steps.kernels.shared.clusters import MATRIX, RATIO, SHAPE, Prior
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part

WEIGHT, PLACE, PRECISION = range(3)

#: The number of leapfrog steps; and their greatest length, in standard deviations given the labels.
STEPS, STRIDE = 60, 0.4

#: Masses may not depend on the position, so they are set at a *tether*: a noisy copy of its two
#: logarithms, with this standard deviation, which is held during the move.
SLACK = 0.5


class Given(NamedTuple):
    """What is held: `top`; each cluster's anchor value, t and tether; and room to work."""

    top: Floats
    anchor: Floats
    toll: Floats
    tether: Floats
    terms: Floats
    sums: Floats


@part
def set_terms(x: Floats, given: Given) -> None:
    for k in range(x.shape[1]):
        given.terms[k, 0] = x[WEIGHT, k] - given.toll[k] + 0.5 * x[PRECISION, k]
        given.terms[k, 1], given.terms[k, 2] = x[PLACE, k], math.exp(0.5 * x[PRECISION, k])


@part
def log_target(
    x: Floats, y: Floats, weights: Floats, given: Given, prior: Prior, slope: Floats
) -> float:
    """The log density of the position, for points whose weights leave out the anchors.

    It writes its gradient to `slope`. A shared φ has its whole gradient in every column.
    """
    set_terms(x, given)
    spread, shape, rate = prior.spread, prior.shape, prior.rate
    if not prior.shared:
        spread, shape, rate = given.top[RATIO], given.top[SHAPE], given.top[MATRIX]
    total, pooled = summarise(y, weights, None, given.terms, given.sums), 0.0
    for k in range(x.shape[1]):
        u, z, v, anchor = x[WEIGHT, k], x[PLACE, k], x[PRECISION, k], given.anchor[k]
        w, precision, sums = math.exp(u), math.exp(v), given.sums[k]
        n, first, second = sums[0] + 1.0, sums[1] + anchor, sums[2] + anchor * anchor
        pull, off = (1.0 if prior.shared else precision) / spread, u - given.tether[WEIGHT, k]
        total += (
            u - w - 0.5 * ((off / SLACK) ** 2 - v + precision * (anchor - z) ** 2 + pull * z * z)
        )
        slope[WEIGHT, k] = n - w - off / SLACK**2
        slope[PLACE, k] = precision * (first - n * z) - pull * z
        own = 0.5 * (n - precision * (second - z * (2.0 * first - n * z)))
        if k == 0 or not prior.shared:
            off = v - given.tether[PRECISION, k]
            total += shape * v - rate * precision - 0.5 * (off / SLACK) ** 2
            own += shape - rate * precision - off / SLACK**2
        if not prior.shared:
            total, own = total + 0.5 * v, own + 0.5 * (1.0 - pull * z * z)
        slope[PRECISION, k], pooled = own, pooled + own
    for k in range(x.shape[1] if prior.shared else 0):
        slope[PRECISION, k] = pooled
    return total


@part
def kick(momentum: Floats, slope: Floats, mass: Floats, time: float, shared: bool) -> float:
    """Follow the gradient for some time, and return the kinetic energy."""
    energy = 0.0
    for row in range(3):
        for k in range(mass.shape[1]):
            momentum[row, k] += time * slope[row, k]
            if not (shared and row == PRECISION and k):
                energy += 0.5 * momentum[row, k] ** 2 / mass[row, k]
    return energy


@kernel
def glide(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    points: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> bool:
    """Update the labels, and a shared φ, in place. Returns whether the move was accepted."""
    n, count = labels.size, 0
    for label in labels:
        count = max(count, label + 1)
    sums, terms, work = np.empty((count, 3)), np.empty((count, 3)), np.empty(3)
    start, x, mass = np.empty((3, count)), np.empty((3, count)), np.empty((3, count))
    slope, momentum, tether = np.empty((3, count)), np.empty((3, count)), np.empty((3, count))
    given = Given(top, np.empty(count), np.empty(count), tether, terms, sums)
    anchors, ones = np.empty(count, np.int32), np.empty(n)
    few, shares = np.empty((weights.size + count, 1)), np.empty(weights.size + count)
    clusters.tabulate(y, labels, sums)
    blocked.draw_components(sums, top, prior, terms, work, rng)
    blocked.draw_anchors(labels, sums, anchors, start[WEIGHT], given.toll, rng)
    for i in range(n):
        ones[i] = 1.0
    for i in range(weights.size):
        few[count + i, 0], shares[count + i] = points[i, 0], weights[i]
    for k in range(count):
        given.anchor[k] = few[k, 0] = y[anchors[k], 0]
        ones[anchors[k]], shares[k] = 0.0, -1.0
        start[PLACE, k], start[PRECISION, k] = terms[k, 1], 2.0 * terms[k, 0]
        for row in (WEIGHT, PRECISION):
            tether[row, k] = start[row, k] + SLACK * rng.standard_normal()
        size = math.exp(tether[WEIGHT, k]) + 1.0 / SLACK**2
        mass[WEIGHT, k] = size
        mass[PLACE, k] = size * math.exp(tether[PRECISION, 0 if prior.shared else k])
        mass[PRECISION, k] = 0.5 * (n if prior.shared else size) + top[SHAPE] + 1.0 / SLACK**2
        for row in range(3):
            x[row, k], momentum[row, k] = start[row, k], mass[row, k] ** 0.5 * rng.standard_normal()
        if prior.shared:
            momentum[PRECISION, k] = momentum[PRECISION, 0]

    level = log_target(x, y, ones, given, prior, slope) - rng.standard_exponential()
    level -= kick(momentum, slope, mass, 0.0, prior.shared)
    stride, energy = STRIDE * (0.3 + 0.7 * rng.random()), 0.0
    log_target(x, few, shares, given, prior, slope)
    for _ in range(STEPS):
        kick(momentum, slope, mass, 0.5 * stride, prior.shared)
        for row in range(3):
            for k in range(count):
                x[row, k] += stride * momentum[row, k] / mass[row, k]
        log_target(x, few, shares, given, prior, slope)
        energy = kick(momentum, slope, mass, 0.5 * stride, prior.shared)
    accepted = level < log_target(x, y, ones, given, prior, slope) - energy < math.inf
    set_terms(x if accepted else start, given)
    if prior.shared:
        clusters.root_of(top)[0] = terms[0, 2]
        clusters.follow_root(top, prior)
    blocked.draw_others(y, labels, anchors, terms, None, rng)
    cluster_moves.renumber(labels, count, anchors)
    return accepted
