"""The covariance of a long panel, factored by a Kalman filter in time linear in the cells.

The state z holds the lasting value of each of the S sites, and then its changing one. A cell at
site s measures z[s] + z[S + s], and an empty cell is never visited. The filter keeps one matrix,

    [ P    M ]    P is the state's covariance, M its mean for each column of Ā,
    [ Mᵀ  −G ]    and G is ĀᵀC⁻¹Ā so far,

from which each cell subtracts gᵀg for a row g. The pass backwards is the smoother of de Jong
(1989), one cell at a time, as in section 6.4 of Durbin and Koopman (2012).
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import inlined, vector_kernel
from gibbsmith.custom_steps.kernels.spatial.cells import Cells, Root
from gibbsmith.custom_steps.kernels.spatial.correlation import between, decompose
from gibbsmith.custom_steps.kernels.spatial.kriging import CellKriging
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi

#: So many cells of one time are subtracted in one matrix product.
BLOCK = 24

#: A prediction ignores patterns of the field with less variance than this, relative to σ².
FAINT = 1e-11


class Kalman(Root):
    """The filter, for the cells' own times and any others."""

    def __init__(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> None:
        self.cells, self.psi, self.given = cells, psi, (cells.site, means, noise)
        self.space = between(cells.places, cells.places, psi)

    def sums(self) -> tuple[Floats, float]:
        gram, _, scale, _ = self._forward(*self._nothing_asked(), keep=False)
        return gram, 2 * float(np.log(scale).sum())

    def inverse(self, contrast: Floats) -> tuple[Floats, Floats]:
        pull, precision, _, _ = self.smooth(*self._nothing_asked())
        return pull @ contrast, precision

    def smooth(self, asked: Floats, when: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """C⁻¹Ā, the diagonal of C⁻¹, and the means and variances of bᵀz at rising times.

        `asked` has a row b for each time in `when`.
        """
        _, rows, scale, seen = self._forward(asked, when, keep=True)
        pull, precision, mean, explained = _smooth(
            *self._steps(when), self.cells.site, rows, scale, seen, asked.shape[1]
        )
        return pull, precision, mean, np.vecdot(asked, seen[:, : asked.shape[1]]) - explained

    def _nothing_asked(self) -> tuple[Floats, Floats]:
        return np.empty((0, 2 * len(self.space))), np.empty(0)

    def _steps(self, when: Floats) -> tuple[Floats, Ints, Ints]:
        """Each time's correlation with the one before, and where its cells and its rows b start."""
        cells = self.cells
        times = np.union1d(cells.times, when) if when.size else cells.times
        ends = np.append(times, np.inf)
        first = cells.starts[cells.times.searchsorted(ends)] if when.size else cells.starts
        return np.append(0.0, self.psi.rho ** np.diff(times)), first, when.searchsorted(ends)

    def _forward(self, asked: Floats, when: Floats, keep: bool) -> tuple[Floats, ...]:
        sites, columns = len(self.space), self.given[1].shape[1]
        state = np.zeros((2 * sites + columns,) * 2)
        state[:sites, :sites] = self.space + self.psi.kappa * np.eye(sites)
        changing = self.psi.omega * self.space
        found = _filter(*self._steps(when), *self.given, state, changing, asked, keep)
        if not found[1].min() > 0:
            raise np.linalg.LinAlgError("V is not positive definite.")
        return -state[2 * sites :, 2 * sites :], *found


class KalmanKriging(CellKriging):
    """A target depends on the cells only through the state at its own time."""

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        root, order = Kalman(self.cells, psi, means, noise), np.argsort(self.time, kind="stable")
        values, vectors = decompose(root.space)
        near = between(self.targets.places, self.cells.places, psi) @ vectors
        lasting = near
        if psi.kappa and self.shares_offsets:
            lasting = near + psi.kappa * vectors[self.site] * (self.site >= 0)[:, None]
        parts = [
            part * np.where(variances > FAINT, 1 / np.maximum(variances, FAINT), 0.0)
            for part, variances in ((lasting, values + psi.kappa), (near, values))
        ]
        asked = np.hstack([part[order] @ vectors.T for part in parts])
        left = self.variance(psi) - np.vecdot(parts[0], lasting)
        left -= psi.omega * np.vecdot(parts[1], near)
        products = np.empty((len(near), means.shape[1]))
        _, _, products[order], variance = root.smooth(asked, self.targets.times[order])
        left[order] += variance
        return products, left


@inlined
def _fade(matrix: Floats, sites: int, decay: float) -> None:
    """Scale the rows and the columns of the changing values."""
    for i in range(len(matrix)):
        row = matrix[i, sites : 2 * sites]
        for j in range(sites):
            row[j] *= decay
    for i in range(sites):
        row = matrix[sites + i]
        for j in range(row.size):
            row[j] *= decay


@vector_kernel
def _filter(
    decay: Floats,
    first: Ints,
    first_asked: Ints,
    site: Ints,
    means: Floats,
    noise: Floats,
    state: Floats,
    changing: Floats,
    asked: Floats,
    keep: bool,
) -> tuple[Floats, Floats, Floats]:
    """Each cell's row g if `keep`, the sd of its forecast, and bᵀ[P M] before each time's cells."""
    sites, width = len(changing), len(state)
    rows, scale = np.empty((site.size if keep else BLOCK, width)), np.empty(site.size)
    seen, change = np.empty((len(asked), width)), np.empty((width, width))
    flat, flat_change = state.reshape(-1), change.reshape(-1)
    for t in range(decay.size):
        _fade(state, sites, decay[t])
        for i in range(sites):
            row = state[sites + i, sites : 2 * sites]
            for j in range(sites):
                row[j] += (1.0 - decay[t] ** 2) * changing[i, j]
        low, high = first_asked[t], first_asked[t + 1]
        if high > low:
            np.dot(asked[low:high], state[: 2 * sites], seen[low:high])
        for start in range(first[t], first[t + 1], BLOCK):
            count = min(BLOCK, first[t + 1] - start)
            block = rows[start : start + count] if keep else rows[:count]
            for a in range(count):
                s, row = site[start + a], block[a]
                for j in range(width):
                    row[j] = state[s, j] + state[sites + s, j]
                for b in range(a):
                    share = block[b, s] + block[b, sites + s]
                    for j in range(width):
                        row[j] -= share * block[b, j]
                for c in range(means.shape[1]):
                    row[2 * sites + c] -= means[start + a, c]
                sd = scale[start + a] = math.sqrt(row[s] + row[sites + s] + noise[start + a])
                for j in range(width):
                    row[j] /= sd
            np.dot(block.T, block, change)
            for j in range(flat.size):
                flat[j] -= flat_change[j]
    return rows, scale, seen


@vector_kernel
def _smooth(
    decay: Floats,
    first: Ints,
    first_asked: Ints,
    site: Ints,
    rows: Floats,
    scale: Floats,
    seen: Floats,
    size: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Carry back r and N: given all cells, the state has mean M + Pr and covariance P − PNP."""
    sites, columns = size // 2, rows.shape[1] - size
    r, n, spread = np.zeros((columns, size)), np.zeros((size, size)), np.empty(size)
    pull, precision = np.empty((site.size, columns)), np.empty(site.size)
    mean, explained = seen[:, size:].copy(), np.empty(len(seen))
    for t in range(decay.size - 1, -1, -1):
        for i in range(first[t + 1] - 1, first[t] - 1, -1):
            s, row, own = site[i], rows[i], 1.0
            for c in range(columns):
                total = row[size + c]
                for j in range(size):
                    total += row[j] * r[c, j]
                pull[i, c] = -total / scale[i]
                r[c, s] += pull[i, c]
                r[c, sites + s] += pull[i, c]
            for a in range(size):
                total = 0.0
                for j in range(size):
                    total += n[a, j] * row[j]
                spread[a] = total / scale[i]
                own += total * row[a]
            precision[i] = own / scale[i] ** 2
            spread[s] -= precision[i] / 2
            spread[sites + s] -= precision[i] / 2
            for a in (s, sites + s):
                for j in range(size):
                    n[a, j] -= spread[j]
                for j in range(size):
                    n[j, a] -= spread[j]
        low, high = first_asked[t], first_asked[t + 1]
        if high > low:
            cross = seen[low:high, :size].copy()
            mean[low:high] += cross @ r.T
            explained[low:high] = (cross @ n * cross).sum(axis=1)
        _fade(n, sites, decay[t])
        for c in range(columns):
            for j in range(sites):
                r[c, sites + j] *= decay[t]
    return pull, precision, mean, explained
