"""Cells that are missing, or known only to lie in an interval: their integrals, and their draws."""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import LOG_2PI
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, part, vector_part

NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
#: An integral leaves out where the log density is this far below its highest.
DEPTH = 28.0
#: The intervals of a record are revisited until no mean moves by this many standard deviations.
SETTLED, MOST_ROUNDS = 1e-4, 200


class Cells(NamedTuple):
    """Which cells are missing, as records × variables; and each variable's interval, or zero.

    The records themselves hold any finite number where they are missing.
    """

    missing: np.ndarray
    width: Floats


def cells_of(missing: np.ndarray, width: Floats) -> Cells | None:
    """None if all cells are exact, which spares the kernels all that is in this file."""
    inexact = missing.any() or width.any()
    return Cells(np.array(missing, order="C"), np.array(width, float)) if inexact else None


def some_cells(cells: Cells | None, records: np.ndarray | slice) -> Cells | None:
    """The cells of some of the records."""
    return cells and cells_of(cells.missing[records], cells.width)


@hot_part
def is_inexact(cells: Cells, i: int) -> bool:
    found = False
    for j in range(cells.width.size):
        found |= cells.missing[i, j] or cells.width[j] > 0.0
    return found


@vector_part
def truncated(centre: float, half: float) -> tuple[float, float, float]:
    """Over centre ± half: the log of the average of exp(−x²/2), and its mean and variance.

    Quadrature keeps its digits in narrow and in far intervals, where Φ(b) − Φ(a) does not.
    """
    nearest = max(abs(centre) - half, 0.0)
    reach = 2.0 * DEPTH / (math.sqrt(nearest * nearest + 2.0 * DEPTH) + nearest)
    low = max(min(abs(centre) - half, 0.0), -reach)
    span = 0.5 * min(2.0 * half if low > -reach else half + abs(centre) + reach, reach - low)
    mass = first = second = 0.0
    for q in range(NODES.size):
        beyond = low + span * (1.0 + NODES[q])
        value = WEIGHTS[q] * decay(-beyond * (nearest + 0.5 * beyond))
        mass += value
        first += value * NODES[q]
        second += value * NODES[q] * NODES[q]
    first /= mass
    mean = math.copysign(nearest + low + span * (1.0 + first), centre)
    level = math.log(mass * span / (2.0 * half)) - 0.5 * nearest * nearest
    return level, mean, span * span * (second / mass - first * first)


@hot_part
def pull(swept: Floats, j: int, gap: Floats, missing: np.ndarray) -> float:
    """Row j of a swept precision, times the deviations of the cells that are present."""
    total = 0.0
    for m in range(missing.size):
        if not missing[m]:
            total += swept[j, m] * gap[m]
    return total


@hot_part
def sweep_out(precision: Floats, missing: np.ndarray, swept: Floats) -> float:
    """Sweep Λ on the missing cells m, and return the log of their integral, ½ log |2π Λ_mm⁻¹|.

    That leaves −Λ_mm⁻¹, Λ_mm⁻¹ Λ_mo, and the precision of the others o by themselves.
    """
    d, total = missing.size, 0.0
    for j in range(d):
        for m in range(j + 1):
            swept[j, m] = swept[m, j] = precision[tri.place(j, m)]
    for h in range(d):
        if missing[h]:
            inverse = 1.0 / max(swept[h, h], tri.LEAST_PIVOT * precision[tri.place(h, h)])
            total += 0.5 * (LOG_2PI + math.log(inverse))
            for j in range(d):
                if j != h:
                    weight = swept[j, h] * inverse
                    for m in range(d):
                        swept[j, m] -= weight * swept[h, m]
                    swept[j, h] = weight
            tri.scale(swept[h], inverse)
            swept[h, h] = -inverse
    return total


@part
def integrate(
    y: Floats, i: int, cells: Cells, term: Floats, precision: Floats, floor: float, moments: Floats
) -> float:
    """A term's log density of the cells of record i that are present, averaged over their box.

    It is exact for up to one interval. For more it is the mean-field lower bound, whose error is of
    fourth order in their widths. A value that is sure to be below `floor` may be rough. Leaves the
    swept precision in `moments`, then each cell's mean deviation, and each interval's variance.
    """
    d, missing = y.shape[1], cells.missing[i]
    gap, variance, gain = moments[d], moments[d + 1], moments[d + 2]
    level = term[0] + sweep_out(precision, missing, moments)
    for j in range(d):
        gap[j], variance[j], gain[j] = y[i, j] - term[1 + j], 0.0, 0.0
    highest = level
    for j in range(d):
        if not missing[j]:
            slope = pull(moments, j, gap, missing)
            highest += 0.5 * (abs(slope) * cells.width[j] - slope * gap[j])
    if highest < floor:
        return highest - DEPTH
    for _ in range(MOST_ROUNDS):
        change, intervals = 0.0, 0
        for j in range(d):
            if cells.width[j] > 0.0 and not missing[j]:
                root = math.sqrt(max(moments[j, j], 1e-300))
                peak = gap[j] - pull(moments, j, gap, missing) / (root * root)
                centre, half = root * (y[i, j] - term[1 + j] - peak), 0.5 * root * cells.width[j]
                log_average, mean, spread = truncated(centre, half)
                change = max(change, abs(mean - root * (gap[j] - peak)))
                gap[j], variance[j] = peak + mean / root, spread / (root * root)
                gain[j], intervals = log_average + 0.5 * mean * mean, intervals + 1
        if change < SETTLED or intervals == 1:
            break
    for j in range(d):
        if missing[j]:
            gap[j] = -pull(moments, j, gap, missing)
        else:
            level += gain[j] - 0.5 * gap[j] * pull(moments, j, gap, missing)
    return level


@part
def add_expected(
    row: Floats, share: float, missing: np.ndarray, term: Floats, moments: Floats
) -> None:
    """Add share × E (1, y, yyᵀ) to a row of sums, from the moments that `integrate` left."""
    d = missing.size
    squares, x = row[1 + d :], moments[d + 2]
    row[0] += share
    for j in range(d):
        x[j] = term[1 + j] + moments[d, j]
        row[1 + j] += share * x[j]
    tri.add_square(squares, x, share, d)
    for j in range(d):
        if missing[j]:
            for m in range(j + 1):
                squares[tri.place(j, m)] -= share * moments[j, m] * missing[m]
        elif moments[d + 1, j] > 0.0:
            for m in range(d):
                x[m] = -moments[m, j] if missing[m] else 1.0 * (m == j)
            tri.add_square(squares, x, share * moments[d + 1, j], d)


@part
def draw_cells(
    x: Floats,
    recorded: Floats,
    missing: np.ndarray,
    width: Floats,
    term: Floats,
    precision: Floats,
    moments: Floats,
    left: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Update a completed record x under one component.

    Its missing cells are drawn afresh, given the others. Each rounded cell then takes a slice step,
    which for a Normal needs no search.
    """
    d = x.size
    gap = moments[d]
    for j in range(d):
        gap[j], left[j] = x[j] - term[1 + j], missing[j]
    for j in range(d):
        if missing[j]:
            sweep_out(precision, left, moments)
            gap[j] = math.sqrt(-moments[j, j]) * rng.standard_normal() - pull(moments, j, gap, left)
            x[j], left[j] = term[1 + j] + gap[j], False
    sweep_out(precision, left, moments)
    for j in range(d):
        if width[j] > 0.0 and not missing[j]:
            off = pull(moments, j, gap, left) / moments[j, j]
            reach = math.sqrt(off * off + 2.0 * rng.standard_exponential() / moments[j, j])
            low = max(x[j] - off - reach, recorded[j] - 0.5 * width[j])
            high = min(x[j] - off + reach, recorded[j] + 0.5 * width[j])
            x[j] = low + (high - low) * rng.random()
            gap[j] = x[j] - term[1 + j]
