"""Very many small Cholesky factorisations at once, for Vecchia's approximation.

Each regresses one point of a Gaussian process on m others. Their covariance C is the Matérn
correlation plus a noise variance on the diagonal, with the regressed point last. If C = LLᵀ, the
last row of L⁻¹ is [−b 1]/√d, for the regression's coefficients b and its residual variance d.

The regressions are solved side by side, each in its own lane of the vector registers. A matrix is
`packed` as the triangle below its diagonal, row after row, with the lanes as the last axis. The
loops over lanes have unsigned indices (`at`) and a length that is unknown when they are compiled,
or they would not be vectorised.
"""

import math
from collections.abc import Iterator

import numpy as np

from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import inlined, vector_kernel, vector_part
from gibbsmith.custom_steps.kernels.spatial.correlation import (
    Psi,
    bessel_table,
    correlate,
    stretched,
)

#: About how many coefficients are held at once.
HELD = 100_000

#: The lanes for regressions on up to `SMALL` points, and for larger ones, which must fit the cache.
LANES, FEW_LANES, SMALL = 64, 16, 48

at = np.uint64


def regress(
    rows: Ints, places: Floats, noise: Floats, psi: Psi, shared: float = 0.0
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Regress the last point of each row on the others. `rows` index `places` and `noise`.

    The last point has a further covariance of `shared` with any other at its very place. Yields
    runs of the rows, each with its weights [−b 1], shaped like the run, and its variances d.
    """
    points = np.zeros((len(places), 4))
    points[:, : places.shape[1]], points[:, 3] = stretched(places, psi), noise
    given = points, float(psi.phi), float(psi.nu), bessel_table(psi.nu), float(shared)
    lanes = LANES if rows.shape[1] <= SMALL else FEW_LANES
    step = LANES * max(HELD // (LANES * rows.shape[1]), 1)
    runs = [rows[k : k + step] for k in range(0, len(rows), step)]
    return in_threads(lambda run: (run, *_regress(run, *given, min(lanes, len(run)))), runs)


@vector_kernel
def residuals(rows: Ints, weights: Floats, values: Floats) -> Floats:
    """Each regression's residual by column of `values`: Σₐ weights[i, a] values[rows[i, a]]."""
    out = np.empty((len(rows), values.shape[1]))
    for i in range(len(rows)):
        for c in range(values.shape[1]):
            total = 0.0
            for a in range(rows.shape[1]):
                total += weights[i, a] * values[at(rows[i, a]), c]
            out[i, c] = total
    return out


@vector_kernel
def _regress(
    rows: Ints, points: Floats, phi: float, nu: float, table: Floats, shared: float, lanes: int
) -> tuple[Floats, Floats]:
    """The weights and variances of one run. A point is three coordinates and a noise variance."""
    count, size = rows.shape
    weights, variance = np.empty((count, size)), np.empty(count)
    local, packed = np.empty((4, size, lanes)), np.empty((_row(size), lanes))
    scale, solved = np.empty((size, lanes)), np.empty((size, lanes))
    extra, total = np.empty((size, lanes)), np.empty(lanes)
    for start in range(0, count, lanes):
        for lane in range(lanes):
            row = min(start + lane, count - 1)
            for a in range(size):
                for c in range(4):
                    local[c, a, lane] = points[at(rows[row, a]), c]
        _distances(local[0], local[1], local[2], packed)
        for a in range(size - 1 if shared else 0):
            for lane in range(lanes):
                extra[a, lane] = shared * (packed[_row(size - 1) + a, lane] == 0.0)
        correlate(packed.reshape(-1), phi, nu, table)
        for a in range(size - 1 if shared else 0):
            for lane in range(lanes):
                packed[_row(size - 1) + a, lane] += extra[a, lane]
        _factor(packed, local[3], scale, total)
        _substitute(packed, scale, solved)
        for lane in range(min(lanes, count - start)):
            variance[start + lane] = total[lane]
            for a in range(size):
                weights[start + lane, a] = solved[a, lane]
    return weights, variance


@inlined
def _row(a: int) -> int:
    """Where row a of a packed triangle starts."""
    return a * (a - 1) // 2


@vector_part
def _distances(x: Floats, y: Floats, z: Floats, packed: Floats) -> None:
    for a in range(1, len(x)):
        for b in range(a):
            i, j, k = at(a), at(b), at(_row(a) + b)
            for lane in range(x.shape[1]):
                dx, dy = x[i, lane] - x[j, lane], y[i, lane] - y[j, lane]
                packed[k, lane] = math.sqrt(dx * dx + dy * dy + (z[i, lane] - z[j, lane]) ** 2)


@vector_part
def _factor(packed: Floats, noise: Floats, scale: Floats, total: Floats) -> None:
    """Overwrite `packed` with L. `scale` gets 1/diag(L), and `total` gets d, the last pivot."""
    for a in range(len(noise)):
        for b in range(a):
            entry, j = at(_row(a) + b), at(b)
            for lane in range(total.size):
                total[lane] = packed[entry, lane]
            _subtract_products(packed, _row(a), _row(b), b, total)
            for lane in range(total.size):
                packed[entry, lane] = total[lane] * scale[j, lane]
        for lane in range(total.size):
            total[lane] = 1.0 + noise[at(a), lane]
        _subtract_products(packed, _row(a), _row(a), a, total)
        for lane in range(total.size):
            scale[at(a), lane] = 1.0 / math.sqrt(total[lane])


@inlined
def _subtract_products(packed: Floats, first: int, second: int, count: int, total: Floats) -> None:
    """Subtract the inner product of two rows, four terms at a time to spare loads and stores."""
    for k in range(0, count - 3, 4):
        i, j = first + k, second + k
        for lane in range(total.size):
            total[lane] -= (
                packed[at(i), lane] * packed[at(j), lane]
                + packed[at(i + 1), lane] * packed[at(j + 1), lane]
                + packed[at(i + 2), lane] * packed[at(j + 2), lane]
                + packed[at(i + 3), lane] * packed[at(j + 3), lane]
            )
    for k in range(count - count % 4, count):
        for lane in range(total.size):
            total[lane] -= packed[at(first + k), lane] * packed[at(second + k), lane]


@vector_kernel
def _substitute(packed: Floats, scale: Floats, solved: Floats) -> None:
    """Back substitution for [−b 1]: the last row of L⁻¹, scaled to end in one."""
    size, lanes = solved.shape
    for a in range(size):
        for lane in range(lanes):
            solved[a, lane] = a == size - 1
    pivot = np.ones(lanes)
    for a in range(size - 1, 0, -1):
        for b in range(a):
            for lane in range(lanes):
                solved[at(b), lane] -= packed[at(_row(a) + b), lane] * pivot[lane]
        for lane in range(lanes):
            pivot[lane] = solved[at(a - 1), lane] * scale[at(a - 1), lane]
        for lane in range(lanes):
            solved[at(a - 1), lane] = pivot[lane]
