"""Nearest-neighbour Gaussian processes (Vecchia, 1988; the response model of Finley et al., 2019).

The sites' mean records X̄ have the covariance C: the Matérn correlation, plus the variances of the
site effect (κ) and of the noise on the diagonal. The sites are put in order, and each is regressed
on the set n of its m nearest earlier ones:

    X̄ᵢ | earlier ~ N(bᵢᵀ X̄ₙ, dᵢ),    bᵢ = Cₙₙ⁻¹ Cₙᵢ,    dᵢ = Cᵢᵢ − bᵢᵀ Cₙᵢ

The product of those is a true joint density, whose precision BᵀB takes the place of C⁻¹. B is
sparse and triangular, with the rows (eᵢ − bᵢ)/√dᵢ. It is exact if every site has all earlier ones.
The code applies B to `means`, the columns Ā of the sites' mean trend terms and mean response.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear_model import cholesky
from gibbsmith.custom_steps.kernels.spatial.batched_cholesky import regress, residuals
from gibbsmith.custom_steps.kernels.spatial.cell_means import (
    CellKriging,
    CellMeans,
    DenseCells,
    DenseKriging,
)
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, correlations, stretched
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.neighbours import Neighbours, Surroundings

#: The nugget that keeps the regressions of a very smooth field solvable, when it is simulated.
JITTER = 1e-10

#: A new place is predicted from so many sites around it, or from all if there are only `FEW`.
SURROUNDING, FEW = 120, 500

#: A field at more places than this is simulated from so many neighbours of each.
DENSE, SIMULATED = 600, 40


class VecchiaCells(CellMeans):
    """Many sites, with m neighbours each. Rows of B are computed in runs, and never kept."""

    def __init__(self, m: int, *records: Any) -> None:
        super().__init__(*records)
        self.m = m
        if self.count > max(FEW, m + 1):
            self.width = max(m, SURROUNDING)
        self._around: tuple[tuple[float, ...], Surroundings] | None = None

    @staticmethod
    def cost(sites: int, m: int) -> float:
        """About how many operations `sums` takes."""
        size = min(m + 1, sites)
        return (sites - size) * (size**3 / 2 + 15 * size**2) + DenseCells.cost(size)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.places, self.m)

    def sums(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, float]:
        head, first = self._head(psi, noise)
        white = first @ means[head]
        gram, log_det = white.T @ white, -2 * np.log(first.diagonal()).sum()
        for rows, weights, variance in self._runs(psi, noise):
            white = residuals(rows, weights, means)
            gram += white.T @ (white / variance[:, None])
            log_det += np.log(variance).sum()
        return gram, float(log_det)

    def solve(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        head, first = self._head(psi, noise)
        alpha, precision = np.zeros(means.shape), np.zeros(len(means))
        alpha[head], precision[head] = first.T @ (first @ means[head]), (first**2).sum(axis=0)
        for rows, weights, variance in self._runs(psi, noise):
            _accumulate(rows, weights, variance, residuals(rows, weights, means), alpha, precision)
        return alpha, precision

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        """The sites around a target are the nearest under the `typical` anisotropy."""
        if self.width == self.count:
            return DenseKriging(self, targets)
        around, order = self._around, self.neighbours.order
        if around is None or around[0] != typical.spatial[2:]:
            found = Surroundings(stretched(self.places[order], typical), self.width)
            around = self._around = typical.spatial[2:], found
        return LocalKriging(self, targets, order[around[1](stretched(targets.places, typical))])

    def _head(self, psi: Psi, noise: Floats) -> tuple[Ints, Floats]:
        """The first m + 1 sites, and their dense block of B."""
        head = self.neighbours.head
        block = correlations(self.places[head], self.places[head], psi)
        block += np.diag(noise[head] + psi.kappa)
        return head, lapack.dtrtri(cholesky(block), lower=True)[0]

    def _runs(self, psi: Psi, noise: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The other sites in runs, each with its rows of neighbours, its [−b 1] and its d."""
        for run in regress(self.neighbours.rows, self.places, noise + psi.kappa, psi):
            if not run[2].min() > 0:
                raise np.linalg.LinAlgError("V is not positive definite.")
            yield run


class LocalKriging(CellKriging):
    """Kriging of each target from the sites in its row of `near`. No other site is touched."""

    def __init__(self, cells: CellMeans, targets: Targets, near: Ints) -> None:
        super().__init__(cells, targets)
        used = np.zeros(cells.count, dtype=bool)
        used[near] = True
        self.used = np.flatnonzero(used)
        self.sites = cells.places[self.used]
        self.positions = cells.time[self.used], np.arange(self.used.size)
        own = self.used.size + np.arange(len(near))
        self._rows = np.column_stack([(used.cumsum() - 1)[near], own]).astype(np.int32)
        self._points = np.vstack([self.sites, targets.places])

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        # A target is given the value zero, so that its prediction is minus its residual.
        count = len(self._rows)
        noise = np.append(noise + psi.kappa, np.full(count, self.variance(psi) - 1.0))
        means = np.vstack([means, np.zeros((count, means.shape[1]))])
        runs = regress(self._rows, self._points, noise, psi, psi.kappa * self.shares_site_effects)
        parts = [(-residuals(rows, b, means), variance) for rows, b, variance in runs]
        products, variance = map(np.concatenate, zip(*parts, strict=True))
        return products, variance

    def correlation_root(self, places: Floats, psi: Psi) -> Callable[[Floats], Floats]:
        if len(places) <= DENSE:
            return super().correlation_root(places, psi)
        return lambda white: simulate(self._neighbours, places, psi, white[0])[None]

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.of(self.union[0], SIMULATED)


def simulate(neighbours: Neighbours, places: Floats, psi: Psi, white: Floats) -> Floats:
    """The Matérn field without noise at the places: B⁻¹ times `white`, one site after another."""
    head, field = neighbours.head, np.empty(len(places))
    block = correlations(places[head], places[head], psi) + JITTER * np.eye(head.size)
    field[head] = cholesky(block) @ white[head]
    rows = neighbours.rows[np.argsort(np.argsort(neighbours.order)[neighbours.rows[:, -1]])]
    for run in regress(rows, places, np.full(len(places), JITTER), psi):
        _continue_field(*run, white, field)
    return field


@vector_kernel
def _continue_field(
    rows: Ints, weights: Floats, variance: Floats, white: Floats, field: Floats
) -> None:
    """Set the last site of each row to bᵀ(its neighbours) + √d `white`, in the order of `rows`."""
    for i in range(len(rows)):
        total = np.sqrt(max(variance[i], 0.0)) * white[rows[i, -1]]
        for a in range(rows.shape[1] - 1):
            total -= weights[i, a] * field[rows[i, a]]
        field[rows[i, -1]] = total


@vector_kernel
def _accumulate(
    rows: Ints,
    weights: Floats,
    variance: Floats,
    residual: Floats,
    alpha: Floats,
    precision: Floats,
) -> None:
    """Add these rows' part of BᵀBĀ to `alpha`, and of the diagonal of BᵀB to `precision`."""
    for i in range(len(rows)):
        for a in range(rows.shape[1]):
            scaled = weights[i, a] / variance[i]
            precision[rows[i, a]] += scaled * weights[i, a]
            for c in range(residual.shape[1]):
                alpha[rows[i, a], c] += scaled * residual[i, c]
