"""The density of each record under each component of one mixture, a block of records at a time.

A component's *term* is a row (level, centre, root R), so that
log(weight × density of y) = level − |R (y − centre)|² / 2.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, integrate, is_inexact
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part

BLOCK = 256
TOP, TOTAL, WORK = range(3)

#: Where a component's density is sure to be this far below another's, no integral is needed.
NEGLIGIBLE = 25.0


class Block(NamedTuple):
    """Some records, as variables × records; their `odds`, by component; and the rows above.

    The density of record i under component k is odds[k, i] exp(rows[TOP, i]), and rows[TOTAL] has
    the sums of the odds. `moments` and `precision` are the room that `integrate` needs.
    """

    values: Floats
    odds: Floats
    rows: Floats
    moments: Floats
    precision: Floats


@kernel
def new_block(components: int, d: int) -> Block:
    odds, moments = np.empty((components, BLOCK)), np.empty((d + 3, d))
    precision = np.empty(tri.place(d, 0))
    return Block(np.empty((d, BLOCK)), odds, np.empty((3, BLOCK)), moments, precision)


@vector_part
def weigh(y: Floats, start: int, terms: Floats, cells: Cells | None, block: Block) -> int:
    """Fill the block with the records from `start`, and return how many it holds."""
    values, odds, rows = block[:3]
    size, d = min(BLOCK, y.shape[0] - start), y.shape[1]
    for j in range(d):
        for i in range(size):
            values[j, i] = y[start + i, j]
    for k in range(terms.shape[0]):
        for i in range(size):
            odds[k, i] = terms[k, 0]
        for j in range(d):
            first = 1 + d + tri.place(j, 0)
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
        weigh_cells(y, start, size, terms, cells, block)
    for i in range(size):
        rows[TOP, i], rows[TOTAL, i] = -1e308, 0.0
    for k in range(terms.shape[0]):
        for i in range(size):
            rows[TOP, i] = max(rows[TOP, i], odds[k, i])
    for k in range(terms.shape[0]):
        for i in range(size):
            odds[k, i] = decay(min(odds[k, i] - rows[TOP, i], 0.0))
            rows[TOTAL, i] += odds[k, i]
    return size


@part
def weigh_cells(
    y: Floats, start: int, size: int, terms: Floats, cells: Cells, block: Block
) -> None:
    """Replace the log densities of inexact records by their integrals."""
    d = y.shape[1]
    precision, best = block.precision, block.rows[TOP]
    for i in range(size):
        best[i] = -math.inf
    for k in range(terms.shape[0]):
        tri.clear(precision)
        tri.add_gram(precision, terms[k][1 + d :], 1.0, d)
        for i in range(size):
            if is_inexact(cells, start + i):
                floor = best[i] - NEGLIGIBLE
                value = integrate(y, start + i, cells, terms[k], precision, floor, block.moments)
                block.odds[k, i], best[i] = value, max(best[i], value)


@vector_part
def choose(block: Block, components: int, labels: Ints, rng: np.random.Generator) -> None:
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
    """log Σ_k w_k N(y | z_k, Λ_k⁻¹) under each draw of terms, as draws × records."""
    out, block = np.empty((terms.shape[0], y.shape[0])), new_block(terms.shape[1], y.shape[1])
    rows = block.rows
    for d in range(terms.shape[0]):
        for start in range(0, y.shape[0], BLOCK):
            for i in range(weigh(y, start, terms[d], cells, block)):
                out[d, start + i] = rows[TOP, i] + math.log(rows[TOTAL, i])
    return out


@kernel
def draw_members(
    y: Floats, terms: Floats, cells: Cells | None, repeats: int, rng: np.random.Generator
) -> Ints:
    """p(label = k) ∝ w_k N(y | z_k, Λ_k⁻¹), drawn `repeats` times for each draw of terms."""
    labels = np.empty((terms.shape[0] * repeats, y.shape[0]), np.int32)
    block = new_block(terms.shape[1], y.shape[1])
    for d in range(terms.shape[0]):
        for start in range(0, y.shape[0], BLOCK):
            end = start + weigh(y, start, terms[d], cells, block)
            for repeat in range(repeats):
                choose(block, terms.shape[1], labels[d * repeats + repeat][start:end], rng)
    return labels


@kernel
def memberships(
    y: Floats, terms: Floats, cells: Cells | None, shares: Floats, seen: bool
) -> Floats:
    """Σ_k p(label = k) shares[draw, k], averaged over the draws, as records × groups.

    A record that the fit has not `seen` weighs each draw by its density there.
    """
    out, block = np.zeros((y.shape[0], shares.shape[2])), new_block(terms.shape[1], y.shape[1])
    shift, weight = np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, y.shape[0], BLOCK):
        for d in range(terms.shape[0]):
            size = weigh(y, start, terms[d], cells, block)
            for i in range(size):
                top = block.rows[TOP, i]
                if d == 0 or (not seen and top > shift[i]):
                    tri.scale(out[start + i], math.exp(shift[i] - top) if d else 0.0)
                    shift[i] = top
                weight[i] = 1.0 / block.rows[TOTAL, i] if seen else math.exp(top - shift[i])
            for k in range(terms.shape[1]):
                for c in range(shares.shape[2]):
                    for i in range(size if shares[d, k, c] else 0):
                        out[start + i, c] += shares[d, k, c] * weight[i] * block.odds[k, i]
    return out
