"""Hamiltonian Monte Carlo (Neal, 2011) on the clusters of one variable, with the labels summed out.

The model is a Dirichlet process mixture: a record of cluster k is y_i ~ N(z_k, 1/φ_k). Where
clusters overlap, a Gibbs pass changes a cluster's size n by about √n, and so takes n passes to
forget it. This move crosses that distance at once, and keeps the number of clusters K.

`blocked.draw_anchors` makes the labels independent by three auxiliary variables for each cluster:
its *anchor*, one record that keeps its label; an unnormalised weight w ~ Gamma(n); and
t ~ Exponential(rate n). The position x is 3 × K: each cluster's log w, its mean z, and its log
precision log φ. With p the base measure, the target in (w, z, φ) is

    Π_k exp(−w_k) p(z_k, φ_k) N(anchor_k | z_k, 1/φ_k) × Π_i Σ_k w_k exp(−t_k) N(y_i | z_k, 1/φ_k)

where i runs over the other records. The leapfrog steps take their gradients from a coreset, a few
weighted points that stand in for the records. The Metropolis test uses the records themselves, so
the coreset affects only the rate of acceptance. The labels are then drawn given the position.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import blocked
from gibbsmith.custom_steps.kernels.mixture.variational import summarise
from gibbsmith.custom_steps.kernels.shared import clusters, collapsed_gibbs
from gibbsmith.custom_steps.kernels.shared.clusters import MATRIX, RATIO, SHAPE, Prior
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part

WEIGHT, MEAN, PRECISION = range(3)

#: The number of leapfrog steps; and their greatest length, in standard deviations given the labels.
STEPS, STEP_SIZE = 60, 0.4

#: The mass matrix may not depend on the position. So it is computed at a *pivot*: an auxiliary
#: Normal draw around log w and log φ, with this sd, whose density joins the target.
PIVOT_SD = 0.5


class Fixed(NamedTuple):
    """What a trajectory holds fixed, and then two workspaces with a row for each cluster."""

    top: Floats  #: the hyperparameters, whose positions `clusters` names
    anchor: Floats  #: the value of each cluster's anchor
    t: Floats  #: each cluster's auxiliary t
    pivot: Floats  #: 3 × K, as the position is; see `PIVOT_SD`
    terms: Floats  #: K × 3, written by `set_terms`
    sums: Floats  #: K × 3: each cluster's expected count, Σy and Σy², at the latest position


@part
def set_terms(x: Floats, fixed: Fixed) -> None:
    """Write the mixture at x to `fixed.terms`: a row (log w − t + ½ log φ, z, √φ) a cluster."""
    for k in range(x.shape[1]):
        fixed.terms[k, 0] = x[WEIGHT, k] - fixed.t[k] + 0.5 * x[PRECISION, k]
        fixed.terms[k, 1], fixed.terms[k, 2] = x[MEAN, k], math.exp(0.5 * x[PRECISION, k])


@part
def log_target(
    x: Floats, y: Floats, weights: Floats, fixed: Fixed, prior: Prior, gradient: Floats
) -> float:
    """The log density of the position x, for weighted points y that leave out the anchors.

    The base measure is z ~ N(0, spread / φ), or N(0, spread) if φ is shared, and φ ~ Gamma(shape,
    rate). The density includes the Jacobians w and φ of the two logarithms, and the Normal density
    of the pivot. `summarise` gives the product over the points, and the sums that the gradient
    needs. It writes the `gradient`, 3 × K. A shared φ has its whole gradient in every column.
    """
    set_terms(x, fixed)
    spread, shape, rate = prior.spread, prior.shape, prior.rate
    if not prior.shared:
        spread, shape, rate = fixed.top[RATIO], fixed.top[SHAPE], fixed.top[MATRIX]
    total, pooled = summarise(y, weights, None, fixed.terms, fixed.sums), 0.0
    for k in range(x.shape[1]):
        u, z, v, anchor = x[WEIGHT, k], x[MEAN, k], x[PRECISION, k], fixed.anchor[k]
        w, precision, sums = math.exp(u), math.exp(v), fixed.sums[k]
        n, first, second = sums[0] + 1.0, sums[1] + anchor, sums[2] + anchor * anchor
        pull, off = (1.0 if prior.shared else precision) / spread, u - fixed.pivot[WEIGHT, k]
        squares = (off / PIVOT_SD) ** 2 + precision * (anchor - z) ** 2 + pull * z * z
        total += u - w + 0.5 * (v - squares)
        gradient[WEIGHT, k] = n - w - off / PIVOT_SD**2
        gradient[MEAN, k] = precision * (first - n * z) - pull * z
        own = 0.5 * (n - precision * (second - z * (2.0 * first - n * z)))
        if k == 0 or not prior.shared:
            off = v - fixed.pivot[PRECISION, k]
            total += shape * v - rate * precision - 0.5 * (off / PIVOT_SD) ** 2
            own += shape - rate * precision - off / PIVOT_SD**2
        if not prior.shared:
            total, own = total + 0.5 * v, own + 0.5 * (1.0 - pull * z * z)
        gradient[PRECISION, k], pooled = own, pooled + own
    for k in range(x.shape[1] if prior.shared else 0):
        gradient[PRECISION, k] = pooled
    return total


@part
def kick(momentum: Floats, gradient: Floats, mass: Floats, time: float, shared: bool) -> float:
    """Add time × gradient to the momentum; return the kinetic energy, counting a shared φ once."""
    energy = 0.0
    for row in range(3):
        for k in range(mass.shape[1]):
            momentum[row, k] += time * gradient[row, k]
            if not (shared and row == PRECISION and k):
                energy += 0.5 * momentum[row, k] ** 2 / mass[row, k]
    return energy


@kernel
def hmc_move(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    points: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> bool:
    """Update the labels, and a shared φ in `top`, in place. Returns whether the move was accepted.

    The records y are n × 1. `points` and `weights` are their coreset. The mass matrix is diagonal:
    it is about the Fisher information given the labels, at the pivot. That is n for log w, nφ for
    z and n/2 for log φ, with w standing for the cluster's size n.
    """
    n, count = labels.size, 0
    for label in labels:
        count = max(count, label + 1)
    sums, terms, work = np.empty((count, 3)), np.empty((count, 3)), np.empty(3)
    start, x, mass = np.empty((3, count)), np.empty((3, count)), np.empty((3, count))
    gradient, momentum, pivot = np.empty((3, count)), np.empty((3, count)), np.empty((3, count))
    fixed = Fixed(top, np.empty(count), np.empty(count), pivot, terms, sums)
    anchors, unanchored = np.empty(count, np.int32), np.ones(n)
    coreset, counts = np.empty((weights.size + count, 1)), np.empty(weights.size + count)
    clusters.tabulate(y, labels, sums)
    blocked.draw_components(sums, top, prior, terms, work, rng)
    blocked.draw_anchors(labels, sums, anchors, start[WEIGHT], fixed.t, rng)
    # The anchors are taken out of the records by a weight of 0, and of the coreset by one of −1.
    for i in range(weights.size):
        coreset[count + i, 0], counts[count + i] = points[i, 0], weights[i]
    for k in range(count):
        fixed.anchor[k] = coreset[k, 0] = y[anchors[k], 0]
        unanchored[anchors[k]], counts[k] = 0.0, -1.0
        # `draw_components` left log √φ in column 0, with no weight yet.
        start[MEAN, k], start[PRECISION, k] = terms[k, 1], 2.0 * terms[k, 0]
        for row in (WEIGHT, PRECISION):
            pivot[row, k] = start[row, k] + PIVOT_SD * rng.standard_normal()
        size = math.exp(pivot[WEIGHT, k]) + 1.0 / PIVOT_SD**2
        mass[WEIGHT, k] = size
        mass[MEAN, k] = size * math.exp(pivot[PRECISION, 0 if prior.shared else k])
        mass[PRECISION, k] = 0.5 * (n if prior.shared else size) + top[SHAPE] + 1.0 / PIVOT_SD**2
        for row in range(3):
            x[row, k], momentum[row, k] = start[row, k], mass[row, k] ** 0.5 * rng.standard_normal()
        if prior.shared:
            momentum[PRECISION, k] = momentum[PRECISION, 0]

    # The end point is accepted if its log density less its kinetic energy passes this threshold.
    threshold = log_target(x, y, unanchored, fixed, prior, gradient) - rng.standard_exponential()
    threshold -= kick(momentum, gradient, mass, 0.0, prior.shared)
    step_size, energy = STEP_SIZE * (0.3 + 0.7 * rng.random()), 0.0
    log_target(x, coreset, counts, fixed, prior, gradient)
    for _ in range(STEPS):
        kick(momentum, gradient, mass, 0.5 * step_size, prior.shared)
        for row in range(3):
            for k in range(count):
                x[row, k] += step_size * momentum[row, k] / mass[row, k]
        log_target(x, coreset, counts, fixed, prior, gradient)
        energy = kick(momentum, gradient, mass, 0.5 * step_size, prior.shared)
    accepted = threshold < log_target(x, y, unanchored, fixed, prior, gradient) - energy < math.inf
    set_terms(x if accepted else start, fixed)
    if prior.shared:
        clusters.root_of(top)[0] = terms[0, 2]
        clusters.update_from_root(top, prior)
    blocked.draw_free_labels(y, labels, anchors, terms, None, rng)
    collapsed_gibbs.renumber(labels, count, anchors)
    return accepted
