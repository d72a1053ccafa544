"""The covariance of a few cells, formed and factored as it stands.

C = R ∘ (1 + ωK) + κ [same site] + diag(noise)
"""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.cells import Cells, Root
from gibbsmith.custom_steps.kernels.spatial.correlation import ar1, between
from gibbsmith.custom_steps.kernels.spatial.kriging import CellKriging
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi


class Direct(Root):
    """C = LLᵀ, and the whitened means L⁻¹Ā."""

    def __init__(self, cells: Cells, psi: Psi, means: Floats, noise: Floats) -> None:
        matrix = between(cells.places, cells.places, psi)
        if psi.omega:
            in_time = ar1(cells.times, cells.times, psi.rho) * psi.omega + 1.0
            matrix = _spread(matrix, cells.site) * _spread(in_time, cells.time)
            if psi.kappa:
                matrix[cells.site[:, None] == cells.site] += psi.kappa
        matrix.flat[:: cells.count + 1] += noise if psi.omega else noise + psi.kappa
        self.lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("V is not positive definite.")
        self.white = self.whiten(means)

    def sums(self) -> tuple[Floats, float]:
        return self.white.T @ self.white, 2 * float(np.log(self.lower.diagonal()).sum())

    def whiten(self, columns: Floats) -> Floats:
        return linalg.solve_triangular(self.lower, columns, lower=True, check_finite=False)

    def inverse(self, contrast: Floats) -> tuple[Floats, Floats]:
        root = lapack.dtrtri(self.lower, lower=True)[0]
        return root.T @ (self.white @ contrast), np.einsum("ij,ij->j", root, root)


class DirectKriging(CellKriging):
    """From all the cells."""

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        cells, root = self.cells, Direct(self.cells, psi, means, noise)
        cross = between(self.targets.places, cells.places, psi)
        if psi.omega:
            cross = cross[:, cells.site]
            cross *= self._in_time(psi)[self.time]
        if psi.kappa and self.shares_offsets:
            cross[self.site[:, None] == cells.site] += psi.kappa
        white = root.whiten(cross.T)
        return white.T @ root.white, self.variance(psi) - np.einsum("ij,ij->j", white, white)

    def weigh(self, psi: Psi, values: Floats, noise: Floats) -> Floats:
        cells, root = self.cells, Direct(self.cells, psi, values, noise)
        pull = linalg.solve_triangular(root.lower, root.white, 1, True, check_finite=False)
        by_site = np.zeros((len(cells.places), self.times.size))
        np.add.at(by_site, cells.site, (self._in_time(psi) * pull).T)
        places, place = self.together[:2]
        found = (between(places, cells.places, psi) @ by_site)[place[len(by_site) :], self.time]
        if psi.kappa and self.shares_offsets:
            found += psi.kappa * np.append(np.bincount(cells.site, pull), 0.0)[self.site]
        return found

    def _in_time(self, psi: Psi) -> Floats:
        """1 + ωK between the targets' distinct times and the cells."""
        return 1.0 + psi.omega * ar1(self.times, self.cells.times, psi.rho)[:, self.cells.time]


def _spread(matrix: Any, positions: Ints) -> Floats:
    """Its rows and columns at these positions."""
    return matrix.take(positions, 1).take(positions, 0)
