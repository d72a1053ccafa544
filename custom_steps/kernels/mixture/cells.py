"""Missing and rounded cells of a record y ~ N(z, Λ⁻¹): integrating them out, and drawing them.

A record is a row of d cells. A rounded cell is known only to lie within half a `width` of its
recorded value. A component's `term` is (log constant, z, root of Λ), as in `densities`, and
`precision` is Λ packed as in `packed_matrices`. `gap` is y − z, and `moments` is a workspace of
(d + 3) × d.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import packed_matrices
from gibbsmith.custom_steps.kernels.shared.clusters import LOG_2PI
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, part, vector_part
from gibbsmith.custom_steps.kernels.shared.packed_matrices import LEAST_PIVOT, place

NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
#: An integral leaves out the region where the log density is this far below its maximum.
LOG_CUTOFF = 28.0
#: The intervals of a record are revisited until no mean moves by this many standard deviations.
TOLERANCE, MOST_ROUNDS = 1e-4, 200


class Cells(NamedTuple):
    """A Boolean mask of the missing cells, n × d, and each column's width of rounding, or zero.

    The array of records holds an arbitrary finite number in a missing cell.
    """

    missing: np.ndarray
    width: Floats


def cells_of(missing: np.ndarray, width: Floats) -> Cells | None:
    """The `Cells`, or None if all are exact, so that Numba compiles nothing of this file."""
    inexact = missing.any() or width.any()
    return Cells(np.array(missing, order="C"), np.array(width, float)) if inexact else None


def some_cells(cells: Cells | None, records: np.ndarray | slice) -> Cells | None:
    """The cells of some of the records."""
    return cells and cells_of(cells.missing[records], cells.width)


@hot_part
def is_inexact(cells: Cells, i: int) -> bool:
    """Whether record i has a missing or a rounded cell."""
    found = False
    for j in range(cells.width.size):
        found |= cells.missing[i, j] or cells.width[j] > 0.0
    return found


@vector_part
def truncated(centre: float, half: float) -> tuple[float, float, float]:
    """Moments of the standard Normal, truncated to the interval centre ± half.

    Returns the log of the average of exp(−x²/2) over the interval, the mean, and the variance.
    Gauss-Legendre quadrature keeps its digits in narrow and in far intervals, where Φ(b) − Φ(a)
    does not.
    """
    nearest = max(abs(centre) - half, 0.0)
    reach = 2.0 * LOG_CUTOFF / (math.sqrt(nearest * nearest + 2.0 * LOG_CUTOFF) + nearest)
    low = max(min(abs(centre) - half, 0.0), -reach)
    span = 0.5 * min(2.0 * half if low > -reach else half + abs(centre) + reach, reach - low)
    mass = first = second = 0.0
    for q in range(NODES.size):
        beyond = low + span * (1.0 + NODES[q])
        value = WEIGHTS[q] * fast_exp(-beyond * (nearest + 0.5 * beyond))
        mass += value
        first += value * NODES[q]
        second += value * NODES[q] * NODES[q]
    first /= mass
    mean = math.copysign(nearest + low + span * (1.0 + first), centre)
    level = math.log(mass * span / (2.0 * half)) - 0.5 * nearest * nearest
    return level, mean, span * span * (second / mass - first * first)


@hot_part
def dot_observed(swept: Floats, j: int, gap: Floats, missing: np.ndarray) -> float:
    """Σ_m swept[j, m] gap[m], over the cells m that are not missing."""
    total = 0.0
    for m in range(missing.size):
        if not missing[m]:
            total += swept[j, m] * gap[m]
    return total


@hot_part
def sweep_missing(precision: Floats, missing: np.ndarray, swept: Floats) -> float:
    """Apply the sweep operator (Goodnight, 1979) to Λ on the missing cells m; o are the others.

    The blocks of `swept` become −Λ_mm⁻¹, Λ_mm⁻¹ Λ_mo, and the marginal precision of the observed
    cells, Λ_oo − Λ_om Λ_mm⁻¹ Λ_mo. Returns the log of the integral over m, ½ log |2π Λ_mm⁻¹|.
    """
    d, total = missing.size, 0.0
    for j in range(d):
        for m in range(j + 1):
            swept[j, m] = swept[m, j] = precision[place(j, m)]
    for h in range(d):
        if missing[h]:
            inverse = 1.0 / max(swept[h, h], LEAST_PIVOT * precision[place(h, h)])
            total += 0.5 * (LOG_2PI + math.log(inverse))
            for j in range(d):
                if j != h:
                    weight = swept[j, h] * inverse
                    for m in range(d):
                        swept[j, m] -= weight * swept[h, m]
                    swept[j, h] = weight
            packed_matrices.scale(swept[h], inverse)
            swept[h, h] = -inverse
    return total


@part
def log_cell_integral(
    y: Floats, i: int, cells: Cells, term: Floats, precision: Floats, floor: float, moments: Floats
) -> float:
    """The log of a term's density of record i's observed cells, averaged over their intervals.

    It is exact for up to one rounded cell. For more it is the mean-field lower bound, with a
    truncated Normal for each cell, and its error is of fourth order in the widths. A value that is
    sure to be below `floor` may be rough. It leaves the swept precision in the first d rows of
    `moments`, E(y − z) in the next, and then the variance of each rounded cell.
    """
    d, missing = y.shape[1], cells.missing[i]
    gap, variance, gain = moments[d], moments[d + 1], moments[d + 2]
    level = term[0] + sweep_missing(precision, missing, moments)
    for j in range(d):
        gap[j], variance[j], gain[j] = y[i, j] - term[1 + j], 0.0, 0.0
    highest = level
    for j in range(d):
        if not missing[j]:
            slope = dot_observed(moments, j, gap, missing)
            highest += 0.5 * (abs(slope) * cells.width[j] - slope * gap[j])
    if highest < floor:
        return highest - LOG_CUTOFF
    for _ in range(MOST_ROUNDS):
        change, intervals = 0.0, 0
        for j in range(d):
            if cells.width[j] > 0.0 and not missing[j]:
                root = math.sqrt(max(moments[j, j], 1e-300))
                peak = gap[j] - dot_observed(moments, j, gap, missing) / (root * root)
                centre, half = root * (y[i, j] - term[1 + j] - peak), 0.5 * root * cells.width[j]
                log_average, mean, spread = truncated(centre, half)
                change = max(change, abs(mean - root * (gap[j] - peak)))
                gap[j], variance[j] = peak + mean / root, spread / (root * root)
                gain[j], intervals = log_average + 0.5 * mean * mean, intervals + 1
        if change < TOLERANCE or intervals == 1:
            break
    for j in range(d):
        if missing[j]:
            gap[j] = -dot_observed(moments, j, gap, missing)
        else:
            level += gain[j] - 0.5 * gap[j] * dot_observed(moments, j, gap, missing)
    return level


@part
def add_expected_sums(
    row: Floats, share: float, missing: np.ndarray, term: Floats, moments: Floats
) -> None:
    """Add share × E(1, y, yyᵀ) to a row of sums, from the `moments` of `log_cell_integral`."""
    d = missing.size
    squares, x = row[1 + d :], moments[d + 2]
    row[0] += share
    for j in range(d):
        x[j] = term[1 + j] + moments[d, j]
        row[1 + j] += share * x[j]
    packed_matrices.add_square(squares, x, share, d)
    for j in range(d):
        if missing[j]:
            for m in range(j + 1):
                squares[place(j, m)] -= share * moments[j, m] * missing[m]
        elif moments[d + 1, j] > 0.0:
            for m in range(d):
                x[m] = -moments[m, j] if missing[m] else 1.0 * (m == j)
            packed_matrices.add_square(squares, x, share * moments[d + 1, j], d)


@part
def draw_cells(
    y: Floats, recorded: Floats, labels: Ints, terms: Floats, cells: Cells,
    work: tuple[Floats, Floats, np.ndarray], rng: np.random.Generator,
) -> None:  # fmt: skip
    """Update the inexact cells of the completed records y in place, each under its own component.

    A record's missing cells are drawn jointly given its others, one conditional Normal at a time.
    Each rounded cell then takes a slice step within its interval; a Normal's slice is known in
    closed form. `work` is zeros for each component's Λ, `moments`, and a mask of d cells.
    """
    d, width, (precisions, swept, undrawn) = y.shape[1], cells.width, work
    gap = swept[d]
    for k in range(terms.shape[0]):
        packed_matrices.add_gram(precisions[k], terms[k][1 + d :], 1.0, d)
    for i in range(labels.size):
        if not is_inexact(cells, i):
            continue
        x, k, missing = y[i], labels[i], cells.missing[i]
        for j in range(d):
            gap[j], undrawn[j] = x[j] - terms[k, 1 + j], missing[j]
        for j in range(d):
            if missing[j]:
                sweep_missing(precisions[k], undrawn, swept)
                noise = math.sqrt(-swept[j, j]) * rng.standard_normal()
                gap[j] = noise - dot_observed(swept, j, gap, undrawn)
                x[j], undrawn[j] = terms[k, 1 + j] + gap[j], False
        sweep_missing(precisions[k], undrawn, swept)
        for j in range(d):
            if width[j] > 0.0 and not missing[j]:
                error = dot_observed(swept, j, gap, undrawn) / swept[j, j]
                half = math.sqrt(error * error + 2.0 * rng.standard_exponential() / swept[j, j])
                low = max(x[j] - error - half, recorded[i, j] - 0.5 * width[j])
                high = min(x[j] - error + half, recorded[i, j] + 0.5 * width[j])
                x[j] = low + (high - low) * rng.random()
                gap[j] = x[j] - terms[k, 1 + j]
