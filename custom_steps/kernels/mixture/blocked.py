"""Blocked Gibbs passes for a Dirichlet process mixture of Normals, at a fixed number of clusters.

In cluster k, y ~ N(z_k, Λ_k⁻¹), z_k ~ N(0, r Λ_k⁻¹) and Λ_k ~ Wishart(shape a, rate B), unless all
clusters share one Λ. The base measure may be learned: κ = 1/r, a, and S in B = a S.

A pass draws each (z_k, Λ_k) given the labels, uses them, and discards them. Given them, the labels
are independent, so a pass vectorises and costs about a fifth of a collapsed scan; and only then do
the base measure and the missing or rounded cells have simple conditionals.

The records y are n × d. `sums` has a row (n_k, Σy, Σyyᵀ) for each cluster, and `terms` a row (log
constant, z_k, root of Λ_k). The vector `top` holds α, r, a and B or the shared Λ: see `clusters`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import densities
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, draw_cells
from gibbsmith.custom_steps.kernels.shared import clusters, collapsed_gibbs, packed_matrices
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT, LOG_DET, RATIO, SHAPE, Prior
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, part, wide
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: The bound on |log(a − its least value)|. The prior has no mass beyond it, and a loses its digits.
LOG_EXCESS_LIMIT = 16.0


class Moves(NamedTuple):
    """What a pass updates: a shared Λ; whatever is learned of κ, a and S; labels; cells."""

    precision: bool = False
    base: bool = False
    labels: bool = False
    cells: bool = False


@part
def draw_component(
    term: Floats, shrunk: float, shape: float, d: int, noise: Floats, rng: np.random.Generator
) -> None:
    """Draw Λ ~ Wishart(shape, C) and z ~ N(m, shrunk Λ⁻¹) into a `term` of (·, m, root of C⁻¹).

    If `shape` is zero, the root is already that of Λ, and is kept.
    """
    if shape:
        packed_matrices.draw_wishart(term[1 + d :], shape, d, rng)
    packed_matrices.draw_normal(noise[:d], term[1 + d :], math.sqrt(shrunk), rng)
    for j in range(d):
        term[1 + j] += noise[j]
    term[0] = packed_matrices.log_determinant(term[1 + d :], d)


@part
def draw_components(
    sums: Floats, top: Floats, prior: Prior, terms: Floats, work: Floats, rng: np.random.Generator
) -> None:
    """Draw each cluster's parameters from their Normal-Wishart posterior, into `terms`.

    With s = r / (1 + n r), Λ ~ Wishart(a + n/2, B + (Σyyᵀ − s Σy Σyᵀ) / 2) and z ~ N(s Σy, s Λ⁻¹).
    """
    for k in range(sums.shape[0]):
        shrunk = clusters.set_posterior(sums[k], terms[k], top, prior)
        shape = 0.0 if prior.shared else top[SHAPE] + 0.5 * sums[k, COUNT]
        draw_component(terms[k], shrunk, shape, prior.size, work, rng)


@part
def log_shape_density(log_excess: float, given: Any) -> float:
    """log p(log(a − its least value) | labels, y, κ, S), with the clusters' parameters integrated.

    It leaves this a, and B = a S, in `top`.
    """
    sums, top, prior, work = given
    if abs(log_excess) > LOG_EXCESS_LIMIT:
        return -math.inf
    shape = prior.least_shape + math.exp(log_excess)
    packed_matrices.scale(clusters.matrix_of(top), shape / top[SHAPE])
    top[LOG_DET] += prior.size * math.log(shape / top[SHAPE])
    top[SHAPE] = shape
    total = -0.5 * ((log_excess - math.log(prior.excess)) / prior.excess_sd) ** 2
    for k in range(sums.shape[0]):
        total += clusters.log_marginal(sums[k], top, prior, work)
    return total


@part
def draw_base_measure(
    terms: Floats, top: Floats, prior: Prior, work: Floats, rng: np.random.Generator
) -> None:
    """Draw into `top` whichever of κ and S is learned, given the parameters of K clusters.

        κ ~ Gamma(kappa_shape + K d/2, kappa_rate + Σ z_kᵀ Λ_k z_k / 2)
        S ~ Wishart(typical_shape + K a, typical_rate I + a Σ Λ_k)

    A draw of S that is too near to singular is rejected.
    """
    count, d = terms.shape[0], prior.size
    if prior.kappa_shape:
        packed_matrices.clear(work[0])
        rate = prior.kappa_rate
        for k in range(count):
            rate += 0.5 * clusters.distance(terms, k, work[:, :d], wide(0))
        top[RATIO] = rate / rng.standard_gamma(prior.kappa_shape + 0.5 * count * d)
    if prior.typical_shape:
        root, typical, inverse = work[0][1 + d :], work[1][1 + d :], work[2][1 + d :]
        for matrix in (root, typical, inverse):
            packed_matrices.clear(matrix)
        packed_matrices.add_identity(root, prior.typical_rate, d)
        for k in range(count):
            packed_matrices.add_gram(root, terms[k][1 + d :], top[SHAPE], d)
        packed_matrices.inverse_root(root, d)
        packed_matrices.draw_wishart(root, prior.typical_shape + count * top[SHAPE], d, rng)
        packed_matrices.add_gram(typical, root, 1.0, d)
        packed_matrices.assign(root, typical)
        log_det = -2.0 * packed_matrices.inverse_root(root, d)
        packed_matrices.add_gram(inverse, root, 1.0, d)
        if packed_matrices.trace(inverse, d) * clusters.LEAST_VARIANCE < 1.0:
            packed_matrices.scale(typical, top[SHAPE])
            packed_matrices.assign(clusters.matrix_of(top), typical)
            top[LOG_DET] = log_det + d * math.log(top[SHAPE])


@part
def draw_anchors(
    labels: Ints, sums: Floats, anchors: Ints, log_w: Floats, t: Floats, rng: np.random.Generator
) -> None:
    """Draw the auxiliary variables that make the labels independent, and keep every cluster alive.

    Each cluster of n gets an *anchor*, a record that keeps its label, chosen with probability
    1/n = ∫ exp(−t n) dt. The partition's prior has the factor Γ(n) = ∫ w^(n−1) exp(−w) dw. So given
    t ~ Exponential(n) and w ~ Gamma(n), every other label has the prior weight w_k exp(−t_k).
    """
    for k in range(anchors.size):
        n = sums[k, COUNT]
        anchors[k] = -1 - int(rng.random() * n)
        log_w[k], t[k] = math.log(rng.standard_gamma(n)), rng.standard_exponential() / n
    # A negative entry counts up through its cluster's records, and at −1 becomes that record.
    for i in range(labels.size):
        if anchors[labels[i]] < 0:
            anchors[labels[i]] += 1 + i * (anchors[labels[i]] == -1)


@kernel
def draw_free_labels(
    y: Floats,
    labels: Ints,
    anchors: Ints,
    terms: Floats,
    cells: Cells | None,
    rng: np.random.Generator,
) -> None:
    """Draw every label but the anchors', in proportion to the densities that `terms` give."""
    block = densities.new_block(anchors.size, y.shape[1])
    for start in range(0, labels.size, densities.BLOCK):
        end = start + densities.fill_block(y, start, terms, cells, block)
        densities.draw_block_labels(block, anchors.size, labels[start:end], rng)
    for k in range(anchors.size):
        labels[anchors[k]] = k


@inlined
def run_passes(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    moves: Moves,
    passes: int,
    recorded: Floats,
    cells: Cells | None,
    rng: np.random.Generator,
) -> None:
    """Make `passes` blocked passes, updating the completed records y, labels and `top` in place.

    `recorded` holds the values before completion. A label is drawn with the record's missing cells
    integrated out, and they are then redrawn.
    """
    rows, d = 0, prior.size
    for label in labels:
        rows = max(rows, label + 1)
    width = 1 + d + packed_matrices.place(d, 0)
    sums, terms, work = np.empty((rows, width)), np.empty((rows, width)), np.empty((3, width))
    anchors, log_w, t = np.empty(rows, np.int32), np.empty(rows), np.empty(rows)
    for done in range(passes):
        if moves.labels or moves.cells or not done:
            clusters.tabulate(y, labels, sums)
        if moves.precision:
            collapsed_gibbs.update_precision(sums, top, prior, work[0], rng)
        if moves.base and prior.excess:
            start, given = math.log(top[SHAPE] - prior.least_shape), (sums, top, prior, work[0])
            start = min(max(start, -LOG_EXCESS_LIMIT), LOG_EXCESS_LIMIT)
            log_shape_density(draw_slice(log_shape_density, start, given, 1.0, rng), given)
        draw_components(sums, top, prior, terms, work[0], rng)
        if moves.base:
            draw_base_measure(terms, top, prior, work, rng)
        if moves.labels:
            draw_anchors(labels, sums, anchors, log_w, t, rng)
            for k in range(rows):
                terms[k, 0] += log_w[k] - t[k]
            if cells is None:
                draw_free_labels(y, labels, anchors, terms, None, rng)
            else:
                draw_free_labels(y, labels, anchors, terms, Cells(cells.missing, np.zeros(d)), rng)
        if cells is not None and moves.cells:
            space = np.zeros((rows, width - 1 - d)), np.empty((d + 3, d)), np.empty(d, np.bool_)
            draw_cells(y, recorded, labels, terms, cells, space, rng)
    collapsed_gibbs.renumber(labels, rows, anchors)


@kernel
def run_rounds(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    plan: collapsed_gibbs.Plan,
    moves: Moves,
    passes: int,
    rounds: int,
    recorded: Floats,
    cells: Cells | None,
    rng: np.random.Generator,
) -> None:
    """Alternate a collapsed sweep with `run_passes`, in one call to save Python's overhead."""
    for _ in range(rounds):
        collapsed_gibbs.run_sweeps(y, labels, top, prior, plan, wide(1), wide(1), rng)
        run_passes(y, labels, top, prior, moves, passes, recorded, cells, rng)
