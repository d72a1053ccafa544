"""Moves that draw the clusters' parameters, use them, and forget them again.

Given the parameters, all labels are independent, and a pass over them vectorises: it costs about a
fifth of a collapsed scan. Cells and the base measure have simple conditionals only then.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture import terms as densities
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, draw_cells, is_inexact
from gibbsmith.custom_steps.kernels.shared import cluster_moves, clusters
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import (
    COUNT,
    LEAST_VARIANCE,
    LOG_DET,
    RATIO,
    SHAPE,
    Prior,
    matrix_of,
)
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, part, wide

#: From a poor start a slice can reach an a that has no digits left. The prior has no mass so far.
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
    """Turn a posterior's term into a draw's: Λ ~ W(shape, ·) unless shape is 0, then z given Λ."""
    if shape:
        tri.draw_root(term[1 + d :], shape, d, rng)
    tri.draw_deviation(noise[:d], term[1 + d :], math.sqrt(shrunk), rng)
    for j in range(d):
        term[1 + j] += noise[j]
    term[0] = tri.log_determinant(term[1 + d :], d)


@part
def draw_components(
    sums: Floats, top: Floats, prior: Prior, terms: Floats, work: Floats, rng: np.random.Generator
) -> None:
    """Λ_k ~ W(a + n/2, B + S/2) unless shared, and z_k ~ N(r Σy / (1 + n r), r Λ⁻¹ / (1 + n r))."""
    for k in range(sums.shape[0]):
        shrunk = clusters.set_posterior(sums[k], terms[k], top, prior)
        shape = 0.0 if prior.shared else top[SHAPE] + 0.5 * sums[k, COUNT]
        draw_component(terms[k], shrunk, shape, prior.size, work, rng)


@part
def log_shape_density(log_excess: float, given: Any) -> float:
    """p(log(a − its least value) | labels, y, κ, S). It leaves a, and B = a S, in `top`."""
    sums, top, prior, work = given
    if abs(log_excess) > LOG_EXCESS_LIMIT:
        return -math.inf
    shape = prior.least_shape + math.exp(log_excess)
    tri.scale(matrix_of(top), shape / top[SHAPE])
    top[LOG_DET] += prior.size * math.log(shape / top[SHAPE])
    top[SHAPE] = shape
    total = -0.5 * ((log_excess - math.log(prior.excess)) / prior.excess_sd) ** 2
    for k in range(sums.shape[0]):
        total += clusters.log_marginal(sums[k], top, prior, work)
    return total


@part
def draw_base(
    terms: Floats, top: Floats, prior: Prior, work: Floats, rng: np.random.Generator
) -> None:
    """κ ~ G(· + K d/2, · + Σ z_kᵀΛ_k z_k / 2) and S ~ W(· + K a, · + a ΣΛ_k), if learned."""
    count, d = terms.shape[0], prior.size
    if prior.kappa_shape:
        tri.clear(work[0])
        rate = prior.kappa_rate
        for k in range(count):
            rate += 0.5 * clusters.distance(terms, k, work[:, :d], wide(0))
        top[RATIO] = rate / rng.standard_gamma(prior.kappa_shape + 0.5 * count * d)
    if prior.typical_shape:
        root, typical, inverse = work[0][1 + d :], work[1][1 + d :], work[2][1 + d :]
        for matrix in (root, typical, inverse):
            tri.clear(matrix)
        tri.add_identity(root, prior.typical_rate, d)
        for k in range(count):
            tri.add_gram(root, terms[k][1 + d :], top[SHAPE], d)
        tri.whiten(root, d)
        tri.draw_root(root, prior.typical_shape + count * top[SHAPE], d, rng)
        tri.add_gram(typical, root, 1.0, d)
        tri.assign(root, typical)
        log_det = -2.0 * tri.whiten(root, d)
        tri.add_gram(inverse, root, 1.0, d)
        if tri.trace(inverse, d) * LEAST_VARIANCE < 1.0:
            tri.scale(typical, top[SHAPE])
            tri.assign(matrix_of(top), typical)
            top[LOG_DET] = log_det + d * math.log(top[SHAPE])


@part
def draw_anchors(
    labels: Ints, sums: Floats, anchors: Ints, log_w: Floats, t: Floats, rng: np.random.Generator
) -> None:
    """Pick a record to keep each cluster from emptying, and draw what frees the other labels.

    An anchor is chosen with probability 1/n = ∫ exp(−t n) dt, and the partition's prior has
    Γ(n) = ∫ w^(n−1) exp(−w) dw. Given t and w, the other labels have the weights w exp(−t).
    """
    for k in range(anchors.size):
        n = sums[k, COUNT]
        anchors[k] = -1 - int(rng.random() * n)
        log_w[k], t[k] = math.log(rng.standard_gamma(n)), rng.standard_exponential() / n
    for i in range(labels.size):
        if anchors[labels[i]] < 0:
            anchors[labels[i]] += 1 + i * (anchors[labels[i]] == -1)


@kernel
def draw_others(
    y: Floats,
    labels: Ints,
    anchors: Ints,
    terms: Floats,
    cells: Cells | None,
    rng: np.random.Generator,
) -> None:
    """Draw all labels at once, but for those of the anchors."""
    block = densities.new_block(anchors.size, y.shape[1])
    for start in range(0, labels.size, densities.BLOCK):
        end = start + densities.weigh(y, start, terms, cells, block)
        densities.choose(block, anchors.size, labels[start:end], rng)
    for k in range(anchors.size):
        labels[anchors[k]] = k


@part
def draw_all_cells(
    y: Floats, recorded: Floats, labels: Ints, terms: Floats, cells: Cells,
    room: tuple[Floats, Floats, np.ndarray], rng: np.random.Generator,
) -> None:  # fmt: skip
    """Update the inexact cells of the completed records y, each under its own component."""
    d, (precisions, moments, left) = y.shape[1], room
    for k in range(terms.shape[0]):
        tri.add_gram(precisions[k], terms[k][1 + d :], 1.0, d)
    for i in range(labels.size):
        if is_inexact(cells, i):
            k, missing = labels[i], cells.missing[i]
            draw_cells(
                y[i], recorded[i], missing, cells.width, terms[k], precisions[k], moments, left, rng
            )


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
    """Update the completed records y, the labels and `top`, in place.

    A label is drawn with the record's missing cells integrated out, and they are then redrawn.
    """
    rows, d = 0, prior.size
    for label in labels:
        rows = max(rows, label + 1)
    width = 1 + d + tri.place(d, 0)
    sums, terms, work = np.empty((rows, width)), np.empty((rows, width)), np.empty((3, width))
    anchors, log_w, t = np.empty(rows, np.int32), np.empty(rows), np.empty(rows)
    for done in range(passes):
        if moves.labels or moves.cells or not done:
            clusters.tabulate(y, labels, sums)
        if moves.precision:
            cluster_moves.draw_shared(sums, top, prior, work[0], rng)
        if moves.base and prior.excess:
            start, given = math.log(top[SHAPE] - prior.least_shape), (sums, top, prior, work[0])
            start = min(max(start, -LOG_EXCESS_LIMIT), LOG_EXCESS_LIMIT)
            log_shape_density(draw_slice(log_shape_density, start, given, 1.0, rng), given)
        draw_components(sums, top, prior, terms, work[0], rng)
        if moves.base:
            draw_base(terms, top, prior, work, rng)
        if moves.labels:
            draw_anchors(labels, sums, anchors, log_w, t, rng)
            for k in range(rows):
                terms[k, 0] += log_w[k] - t[k]
        if cells is None:
            if moves.labels:
                draw_others(y, labels, anchors, terms, None, rng)
        else:
            if moves.labels:
                draw_others(y, labels, anchors, terms, Cells(cells.missing, np.zeros(d)), rng)
            if moves.cells:
                precisions = np.zeros((rows, tri.place(d, 0)))
                room = precisions, np.empty((d + 3, d)), np.empty(d, np.bool_)
                draw_all_cells(y, recorded, labels, terms, cells, room, rng)
    cluster_moves.renumber(labels, rows, anchors)


@kernel
def run_rounds(
    y: Floats,
    labels: Ints,
    top: Floats,
    prior: Prior,
    plan: cluster_moves.Plan,
    moves: Moves,
    passes: int,
    rounds: int,
    recorded: Floats,
    cells: Cells | None,
    rng: np.random.Generator,
) -> None:
    """Alternate a collapsed sweep with `run_passes`. On small data a call costs as much."""
    for _ in range(rounds):
        cluster_moves.run_sweeps(y, labels, top, prior, plan, wide(1), wide(1), rng)
        run_passes(y, labels, top, prior, moves, passes, recorded, cells, rng)
