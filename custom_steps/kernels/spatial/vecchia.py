"""The nearest-neighbour covariance (Vecchia, 1988; the response model of Finley et al., 2019).

The sites are put in order, and each is regressed on its m nearest earlier ones:

    X̄ᵢ | earlier ~ N(bᵢᵀ X̄ₙ, dᵢ),    bᵢ = Cₙₙ⁻¹ Cₙᵢ,    dᵢ = Cᵢᵢ − bᵢᵀ Cₙᵢ

The product of those is a true joint density, whose precision is BᵀB for the sparse triangular
B with the rows (eᵢ − bᵢ)/√dᵢ. It is the exact density when every site has all the earlier ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear import lower_root
from gibbsmith.custom_steps.kernels.spatial import ordering
from gibbsmith.custom_steps.kernels.spatial.cells import Root
from gibbsmith.custom_steps.kernels.spatial.correlation import between
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi
from gibbsmith.custom_steps.kernels.spatial.regressions import Regressions, combine

#: The nugget that keeps the regressions of a very smooth field solvable, when it is simulated.
JITTER = 1e-10


class Neighbours(NamedTuple):
    """Who is regressed on whom. That depends on the places alone, and never on ψ.

    The first m + 1 sites of `order` have all the earlier ones, and are factored as one block.
    Each other site is the last of a row of `rows`, after its neighbours.
    """

    order: Ints
    rows: Ints

    @classmethod
    def of(cls, places: Floats, count: int) -> "Neighbours":
        moved, count = ordering.untied(places), min(count, len(places) - 1)
        order = ordering.coarse_to_fine(moved).astype(np.int32)
        near = order[ordering.earlier(moved[order], count, count + 1)]
        rest = order[count + 1 :]
        # In the sites' own order, in which neighbours are near in memory too.
        return cls(order, np.column_stack([near, rest])[np.argsort(rest)])

    @property
    def head(self) -> Ints:
        return self.order[: self.rows.shape[1]]

    def root(self, places: Floats, psi: Psi, means: Floats, noise: Floats) -> "Sparse":
        return Sparse(self, places, psi, means, noise + psi.kappa)

    def simulate(self, places: Floats, psi: Psi, white: Floats) -> Floats:
        """B⁻¹ times white noise: the field alone, one site after another."""
        head, field = self.head, np.empty(len(places))
        block = between(places[head], places[head], psi) + JITTER * np.eye(head.size)
        field[head] = lower_root(block) @ white[head]
        rows = self.rows[np.argsort(np.argsort(self.order)[self.rows[:, -1]])]
        for run in Regressions(places, np.full(len(places), JITTER), psi)(rows):
            _continue_field(*run, white, field)
        return field


class Sparse(Root):
    """B, applied to the means. Its rows are computed in runs when they are needed, and not kept."""

    def __init__(
        self, neighbours: Neighbours, places: Floats, psi: Psi, means: Floats, noise: Floats
    ) -> None:
        head = neighbours.head
        block = between(places[head], places[head], psi) + np.diag(noise[head])
        self._head, self._first = head, lapack.dtrtri(lower_root(block), lower=True)[0]
        self._rows, self._means = neighbours.rows, means
        self._regress = Regressions(places, noise, psi)

    def sums(self) -> tuple[Floats, float]:
        white = self._first @ self._means[self._head]
        gram, log_det = white.T @ white, -2 * np.log(self._first.diagonal()).sum()
        for rows, weights, variance in self._runs():
            white = combine(rows, weights, self._means)
            gram += white.T @ (white / variance[:, None])
            log_det += np.log(variance).sum()
        return gram, float(log_det)

    def inverse(self, contrast: Floats) -> tuple[Floats, Floats]:
        residual = self._means @ contrast
        pull, precision = np.zeros(residual.shape), np.zeros(len(residual))
        pull[self._head] = self._first.T @ (self._first @ residual[self._head])
        precision[self._head] = (self._first**2).sum(axis=0)
        for rows, weights, variance in self._runs():
            _spread(rows, weights, variance, combine(rows, weights, residual), pull, precision)
        return pull, precision

    def _runs(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        for rows, weights, variance in self._regress(self._rows):
            if not variance.min() > 0:
                raise np.linalg.LinAlgError("V is not positive definite.")
            yield rows, weights, variance


@vector_kernel
def _continue_field(
    rows: Ints, weights: Floats, variance: Floats, white: Floats, field: Floats
) -> None:
    for i in range(len(rows)):
        total = np.sqrt(max(variance[i], 0.0)) * white[rows[i, -1]]
        for a in range(rows.shape[1] - 1):
            total -= weights[i, a] * field[rows[i, a]]
        field[rows[i, -1]] = total


@vector_kernel
def _spread(
    rows: Ints, weights: Floats, variance: Floats, left: Floats, pull: Floats, precision: Floats
) -> None:
    """Add these rows' part of BᵀB r and of the diagonal of BᵀB."""
    for i in range(len(rows)):
        for a in range(rows.shape[1]):
            scaled = weights[i, a] / variance[i]
            precision[rows[i, a]] += scaled * weights[i, a]
            for c in range(left.shape[1]):
                pull[rows[i, a], c] += scaled * left[i, c]
