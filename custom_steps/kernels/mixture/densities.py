"""Densities and labels of records under a finite mixture of Normals, Σ_k w_k N(z_k, Λ_k⁻¹).

The records y are n × d. Component k is a row of `terms`: a log constant c, the mean z, and the
packed lower triangular root R with RᵀR = Λ, so that

    log [w N(y | z, Λ⁻¹)] = c − |R (y − z)|² / 2

Records are taken in blocks, with the records in the innermost loop, so that the loops vectorise.
`cells` says which values are missing or rounded, and is None if all are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, is_inexact, log_cell_integral
from gibbsmith.custom_steps.kernels.shared import packed_matrices
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part

BLOCK = 256
PEAK, TOTAL, WORK = range(3)

#: Where a component's density is sure to be this far below another's, no integral is needed.
NEGLIGIBLE = 25.0


class Block(NamedTuple):
    """A workspace: `values`, d × records; `odds`, components × records; and three `rows`.

    w_k N(y_i | z_k, Λ_k⁻¹) = odds[k, i] exp(rows[PEAK, i]), and rows[TOTAL, i] = Σ_k odds[k, i].
    rows[WORK] is scratch. `moments` and `precision` are the workspace of `log_cell_integral`.
    """

    values: Floats
    odds: Floats
    rows: Floats
    moments: Floats
    precision: Floats


@kernel
def new_block(components: int, d: int) -> Block:
    odds, moments = np.empty((components, BLOCK)), np.empty((d + 3, d))
    precision = np.empty(packed_matrices.place(d, 0))
    return Block(np.empty((d, BLOCK)), odds, np.empty((3, BLOCK)), moments, precision)


@vector_part
def fill_block(y: Floats, start: int, terms: Floats, cells: Cells | None, block: Block) -> int:
    """Evaluate every component at the records from `start` on, and return how many fit."""
    values, odds, rows = block[:3]
    size, d = min(BLOCK, y.shape[0] - start), y.shape[1]
    for j in range(d):
        for i in range(size):
            values[j, i] = y[start + i, j]
    for k in range(terms.shape[0]):
        for i in range(size):
            odds[k, i] = terms[k, 0]
        for j in range(d):
            first = 1 + d + packed_matrices.place(j, 0)
            for i in range(size):
                rows[WORK, i] = 0.0
            for m in range(j):
                entry, centre = terms[k, first + m], terms[k, 1 + m]
                for i in range(size):
                    rows[WORK, i] += entry * (values[m, i] - centre)
            entry, centre = terms[k, first + j], terms[k, 1 + j]
            for i in range(size):
                odds[k, i] -= 0.5 * (rows[WORK, i] + entry * (values[j, i] - centre)) ** 2
    if cells is not None:
        integrate_cells(y, start, size, terms, cells, block)
    for i in range(size):
        rows[PEAK, i], rows[TOTAL, i] = -1e308, 0.0
    for k in range(terms.shape[0]):
        for i in range(size):
            rows[PEAK, i] = max(rows[PEAK, i], odds[k, i])
    for k in range(terms.shape[0]):
        for i in range(size):
            odds[k, i] = fast_exp(min(odds[k, i] - rows[PEAK, i], 0.0))
            rows[TOTAL, i] += odds[k, i]
    return size


@part
def integrate_cells(
    y: Floats, start: int, size: int, terms: Floats, cells: Cells, block: Block
) -> None:
    """Replace the log densities of inexact records by their integrals."""
    d = y.shape[1]
    precision, moments, best = block.precision, block.moments, block.rows[PEAK]
    for i in range(size):
        best[i] = -math.inf
    for k in range(terms.shape[0]):
        packed_matrices.clear(precision)
        packed_matrices.add_gram(precision, terms[k][1 + d :], 1.0, d)
        for i in range(size):
            if is_inexact(cells, start + i):
                floor = best[i] - NEGLIGIBLE
                value = log_cell_integral(y, start + i, cells, terms[k], precision, floor, moments)
                block.odds[k, i], best[i] = value, max(best[i], value)


@vector_part
def draw_block_labels(
    block: Block, components: int, labels: Ints, rng: np.random.Generator
) -> None:
    """Draw a label for each record of the block, in proportion to its odds."""
    odds, rows = block.odds, block.rows
    for i in range(labels.size):
        rows[WORK, i], labels[i] = rng.random() * rows[TOTAL, i], 0
    for k in range(components - 1):
        for i in range(labels.size):
            rows[WORK, i] -= odds[k, i]
            labels[i] += rows[WORK, i] >= 0.0


@kernel
def log_density(y: Floats, terms: Floats, cells: Cells | None) -> Floats:
    """log Σ_k w_k N(y | z_k, Λ_k⁻¹) as draws × records, from terms of draws × components × row."""
    out, block = np.empty((terms.shape[0], y.shape[0])), new_block(terms.shape[1], y.shape[1])
    rows = block.rows
    for draw in range(terms.shape[0]):
        for start in range(0, y.shape[0], BLOCK):
            for i in range(fill_block(y, start, terms[draw], cells, block)):
                out[draw, start + i] = rows[PEAK, i] + math.log(rows[TOTAL, i])
    return out


@kernel
def draw_labels(
    y: Floats, terms: Floats, cells: Cells | None, repeats: int, rng: np.random.Generator
) -> Ints:
    """Draws of all labels from p(k) ∝ w_k N(y | z_k, Λ_k⁻¹): `repeats` rows for each mixture."""
    labels = np.empty((terms.shape[0] * repeats, y.shape[0]), np.int32)
    block = new_block(terms.shape[1], y.shape[1])
    for draw in range(terms.shape[0]):
        for start in range(0, y.shape[0], BLOCK):
            end = start + fill_block(y, start, terms[draw], cells, block)
            for row in range(draw * repeats, (draw + 1) * repeats):
                draw_block_labels(block, terms.shape[1], labels[row][start:end], rng)
    return labels


@kernel
def memberships(
    y: Floats, terms: Floats, cells: Cells | None, shares: Floats, seen: bool
) -> Floats:
    """Each record's odds of each cluster, Σ_draw Σ_k p(label = k) shares[draw, k, cluster].

    `shares` divides each component among the clusters. If the fit has not `seen` the records, each
    draw is weighted by its density at the record, which conditions the posterior on that record.
    """
    out, block = np.zeros((y.shape[0], shares.shape[2])), new_block(terms.shape[1], y.shape[1])
    shift, weight = np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, y.shape[0], BLOCK):
        for draw in range(terms.shape[0]):
            size = fill_block(y, start, terms[draw], cells, block)
            for i in range(size):
                top = block.rows[PEAK, i]
                if draw == 0 or (not seen and top > shift[i]):
                    packed_matrices.scale(out[start + i], math.exp(shift[i] - top) if draw else 0.0)
                    shift[i] = top
                weight[i] = 1.0 / block.rows[TOTAL, i] if seen else math.exp(top - shift[i])
            for k in range(terms.shape[1]):
                for c in range(shares.shape[2]):
                    for i in range(size if shares[draw, k, c] else 0):
                        out[start + i, c] += shares[draw, k, c] * weight[i] * block.odds[k, i]
    return out
