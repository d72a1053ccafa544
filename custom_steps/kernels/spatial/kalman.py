"""The spatial model on a long panel with gaps, by a Kalman filter, in time linear in the cells.

The state z holds the lasting value of each of the S sites, with covariance R + κI, and then its
changing value, an AR(1) process with covariance ωR and autocorrelation ρ. R is the sites' Matérn
correlation. A cell at site s measures z[s] + z[S + s] plus noise; an empty cell is never visited.
C is the covariance of the cells. Each column of their means Ā is filtered, all in one matrix,

    [ P    M ]    P is the state's covariance, M its mean for each column of Ā,
    [ Mᵀ  −G ]    and G is ĀᵀC⁻¹Ā so far.

A cell's update subtracts gᵀg from it. The row g holds the cell's covariance with the state, and
then its forecast less its value, all over the forecast's sd. The pass backwards is the smoother of
de Jong (1989), one cell at a time, as in section 6.4 of Durbin and Koopman (2012).
"""

import math
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import inlined, vector_kernel
from gibbsmith.custom_steps.kernels.spatial.cell_means import CellKriging, CellMeans
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, correlations
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets

#: So many cells of one time are subtracted in one matrix product.
BLOCK = 24

#: A prediction ignores eigenvectors of the field with less variance than this, relative to σ².
FAINT = 1e-11


class KalmanCells(CellMeans):
    """Cells whose covariance C is factored by the filter."""

    def __init__(self, *records: Any) -> None:
        super().__init__(*records)
        self.width = len(self.places)
        self._no_queries = np.empty((0, 2 * len(self.places))), np.empty(0)

    @staticmethod
    def cost(count: int, sites: int) -> float:
        """About how many operations `sums` takes for `count` cells."""
        return count * (6.0 * sites**2 + 200 * sites)

    def sums(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, float]:
        gram, _, scale, _ = self._forward(psi, means, noise, *self._no_queries, keep=False)
        return gram, 2 * float(np.log(scale).sum())

    def solve(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return self.smooth(psi, means, noise, *self._no_queries)[:2]

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        return KalmanKriging(self, targets)

    def smooth(
        self, psi: Psi, means: Floats, noise: Floats, queries: Floats, when: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """C⁻¹Ā, the diagonal of C⁻¹, and the smoothed means and variances of some sums bᵀz.

        `queries` has a row b for each of the increasing times in `when`.
        """
        _, rows, scale, seen = self._forward(psi, means, noise, queries, when, keep=True)
        size, steps = queries.shape[1], self._steps(psi, when)
        alpha, precision, mean, explained = _smooth(*steps, self.site, rows, scale, seen, size)
        return alpha, precision, mean, np.vecdot(queries, seen[:, :size]) - explained

    def _steps(self, psi: Psi, when: Floats) -> tuple[Floats, Ints, Ints]:
        """Each time's correlation with the one before, its first cell, and its first query."""
        times = np.union1d(self.times, when) if when.size else self.times
        ends = np.append(times, np.inf)
        first = self.starts[self.times.searchsorted(ends)] if when.size else self.starts
        return np.append(0.0, psi.rho ** np.diff(times)), first, when.searchsorted(ends)

    def _forward(
        self, psi: Psi, means: Floats, noise: Floats, queries: Floats, when: Floats, keep: bool
    ) -> tuple[Floats, ...]:
        """Run the filter from the prior. Returns G = ĀᵀC⁻¹Ā, and the three results of `_filter`."""
        sites, correlation = len(self.places), correlations(self.places, self.places, psi)
        state = np.zeros((2 * sites + means.shape[1],) * 2)
        state[:sites, :sites] = correlation + psi.kappa * np.eye(sites)
        steps, changing = self._steps(psi, when), psi.omega * correlation
        found = _filter(*steps, self.site, means, noise, state, changing, queries, keep)
        if not found[1].min() > 0:
            raise np.linalg.LinAlgError("V is not positive definite.")
        return -state[2 * sites :, 2 * sites :], *found


class KalmanKriging(CellKriging):
    """Kriging by the smoother: a target depends on the cells only through the state at its time.

    Under the prior a target is bᵀz plus an independent residual, by regression on the state z. So
    its mean is that of the smoothed bᵀz, and its variance is that of bᵀz plus the residual's.
    """

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        values, vectors = self.data.spectrum(psi)
        near = lasting = correlations(self.targets.places, self.sites, psi) @ vectors
        if psi.kappa and self.shares_site_effects:
            lasting = near + psi.kappa * vectors[self.site] * (self.site >= 0)[:, None]
        parts = [
            part * np.where(variances > FAINT, 1 / np.maximum(variances, FAINT), 0.0)
            for part, variances in ((lasting, values + psi.kappa), (near, values))
        ]
        order = np.argsort(self.time, kind="stable")
        queries = np.hstack([part[order] @ vectors.T for part in parts])
        variance = self.variance(psi) - np.vecdot(parts[0], lasting)
        variance -= psi.omega * np.vecdot(parts[1], near)
        products, when = np.empty((len(near), means.shape[1])), self.targets.times[order]
        _, _, products[order], of_state = self.data.smooth(psi, means, noise, queries, when)
        variance[order] += of_state
        return products, variance


@inlined
def _transition(matrix: Floats, sites: int, decay: float) -> None:
    """Multiply the rows and the columns of the changing values by their autocorrelation."""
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
    first_query: Ints,
    site: Ints,
    means: Floats,
    noise: Floats,
    state: Floats,
    changing: Floats,
    queries: Floats,
    keep: bool,
) -> tuple[Floats, Floats, Floats]:
    """Update `state`, the matrix above, through all the times. `changing` is ωR.

    Time t has the correlation `decay[t]` with the one before, the cells from `first[t]` up to
    `first[t + 1]`, and likewise its rows of `queries`. Each cell has a `site`, `means` and `noise`.
    Returns each cell's row g (only if `keep`), the sd of each cell's forecast, and for each query
    b the row bᵀ[P M] before the cells of its time.
    """
    sites, width = len(changing), len(state)
    rows, scale = np.empty((site.size if keep else BLOCK, width)), np.empty(site.size)
    seen, change = np.empty((len(queries), width)), np.empty((width, width))
    flat, flat_change = state.reshape(-1), change.reshape(-1)
    for t in range(decay.size):
        _transition(state, sites, decay[t])
        for i in range(sites):
            row = state[sites + i, sites : 2 * sites]
            for j in range(sites):
                row[j] += (1.0 - decay[t] ** 2) * changing[i, j]
        low, high = first_query[t], first_query[t + 1]
        if high > low:
            np.dot(queries[low:high], state[: 2 * sites], seen[low:high])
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
    first_query: Ints,
    site: Ints,
    rows: Floats,
    scale: Floats,
    seen: Floats,
    size: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The backward recursions for r and N, in the notation of Durbin and Koopman.

    Given all the cells, the state has the mean M + Pr and the covariance P − PNP.
    `rows`, `scale` and `seen` come from `_filter`, and `size` is 2S. Returns C⁻¹Ā, the diagonal of
    C⁻¹, and for each query b the mean bᵀ(M + Pr) and the explained variance bᵀPNPb.
    """
    sites, columns = size // 2, rows.shape[1] - size
    r, n, spread = np.zeros((columns, size)), np.zeros((size, size)), np.empty(size)
    alpha, precision = np.empty((site.size, columns)), np.empty(site.size)
    mean, explained = seen[:, size:].copy(), np.empty(len(seen))
    for t in range(decay.size - 1, -1, -1):
        for i in range(first[t + 1] - 1, first[t] - 1, -1):
            s, row, own = site[i], rows[i], 1.0
            for c in range(columns):
                total = row[size + c]
                for j in range(size):
                    total += row[j] * r[c, j]
                alpha[i, c] = -total / scale[i]
                r[c, s] += alpha[i, c]
                r[c, sites + s] += alpha[i, c]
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
        low, high = first_query[t], first_query[t + 1]
        if high > low:
            cross = seen[low:high, :size].copy()
            mean[low:high] += cross @ r.T
            explained[low:high] = (cross @ n * cross).sum(axis=1)
        _transition(n, sites, decay[t])
        for c in range(columns):
            for j in range(sites):
                r[c, sites + j] *= decay[t]
    return alpha, precision, mean, explained
