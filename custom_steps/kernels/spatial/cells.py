"""Records pooled into the cells that hold any, so that nothing has to be imputed.

A cell is a site, or a site at a time if the model has a field in time. Record i has the noise
variance 1/wᵢ = γ² + seᵢ²/σ². The records of a cell enter only through their weighted mean, whose
noise variance is 1/W with W = Σ wᵢ, and through their scatter about it. With C the covariance
of the means:

    AᵀV⁻¹A = ĀᵀC⁻¹Ā + Σ wᵢ (Aᵢ − Ā)ᵀ(Aᵢ − Ā),    log|V| = log|C| + Σ log W − Σ log wᵢ

The ways to factor C are the subclasses of `Root`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.linear import lower_root
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi

#: About how many numbers are kept of recent summaries, and the fewest and most of those.
REMEMBERED, FEWEST, MOST = 2_000_000, 16, 1024


class Root(ABC):
    """C at one ψ, factored, for some means Ā."""

    @abstractmethod
    def sums(self) -> tuple[Floats, float]:
        """ĀᵀC⁻¹Ā and log|C|."""

    @abstractmethod
    def inverse(self, contrast: Floats) -> tuple[Floats, Floats]:
        """C⁻¹Ā times `contrast`, and the diagonal of C⁻¹."""


class Pool(NamedTuple):
    """The cells' means and noise variances, and what the scatter adds to AᵀV⁻¹A and to log|V|."""

    means: Floats
    noise: Floats
    within: Floats
    log_det: float

    def of(self, cells: Ints | slice) -> "Pool":
        """With the means and variances of only some cells."""
        return self._replace(means=self.means[cells], noise=self.noise[cells])

    def unexplained(
        self, beta: Floats, sigma: float, signal: Floats, rng: np.random.Generator
    ) -> Floats:
        """X̄ − D̄β − σ X̄′, where X̄′ is `signal` plus new noise."""
        simulated = signal + np.sqrt(self.noise) * rng.standard_normal(signal.size)
        return self.means[:, -1] - self.means[:, :-1] @ beta - sigma * simulated


class Summary(NamedTuple):
    """All that the posterior of ψ, σ² and β needs of V."""

    psi: Psi
    gram: Floats
    log_determinant: float

    def log_det(self) -> float:
        return self.log_determinant

    def factor(self, cells: "Cells") -> Floats:
        """The Cholesky factor of AᵀV⁻¹A."""
        return lower_root(self.gram)


class Cells:
    """Records, the rows of A = [D X] in `columns`, each with its time, its site and its se².

    `time` and `site` give each cell's position among `times` and `places`. Cells are in order of
    time: `starts` gives the first of each time, and `cell` each record's.
    ``factorise(cells, psi, means, noise)`` factors C.
    """

    gaps = np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)

    def __init__(
        self,
        places: Floats,
        site: Ints,
        clock: Floats,
        columns: Floats,
        errors: Floats | None,
        factorise: Callable[["Cells", Psi, Floats, Floats], Root],
    ) -> None:
        self.places, self.columns, self.errors = places, columns, errors
        self.times, time = np.unique(clock, return_inverse=True)
        keys, self.cell = np.unique(time * len(places) + site, return_inverse=True)
        self.time, self.site = np.divmod(keys, len(places))
        self.starts = self.time.searchsorted(np.arange(self.times.size + 1))
        self.count, self.dof = keys.size, float(len(columns) - columns.shape[1] + 1)
        self._even = self._pool(np.ones(len(columns)))
        self._summaries: dict[Psi, Summary] = {}
        self.factorise = factorise

    def completed(self, imputed: Floats) -> "Cells":
        return self

    def weights(self, psi: Psi) -> Floats:
        """Each record's w."""
        if self.errors is None:
            return np.full(len(self.columns), 1 / psi.gamma2)
        return 1 / (psi.gamma2 + self.errors / psi.sigma2)

    def pool(self, psi: Psi) -> Pool:
        if self.errors is not None:
            return self._pool(self.weights(psi))
        means, noise, within, log_det = self._even
        log_det += (len(self.columns) - self.count) * math.log(psi.gamma2)
        return Pool(means, noise * psi.gamma2, within / psi.gamma2, log_det)

    def root(self, psi: Psi) -> tuple[Pool, Any]:
        """The pooled records and the `Root` of their covariance."""
        pool = self.pool(psi)
        return pool, self.factorise(self, psi, pool.means, pool.noise)

    def covariance(self, psi: Psi) -> Summary:
        """The latest are kept, since a chain and a prediction both ask again for the same."""
        found = self._summaries.pop(psi, None)
        if found is None:
            pool, root = self.root(psi)
            gram, log_det = root.sums()
            found = Summary(psi, gram + pool.within, log_det + pool.log_det)
            if not math.isfinite(found.log_determinant):
                raise np.linalg.LinAlgError("V is not positive definite.")
        self._summaries[psi] = found
        if len(self._summaries) > 2 * (
            kept := min(max(REMEMBERED // found.gram.size, FEWEST), MOST)
        ):
            self._summaries = dict(list(self._summaries.items())[-kept:])
        return found

    def terms(self, psi: Psi, beta: Floats) -> tuple[Floats, Floats]:
        """Pr and diag(P) by record, for P = V⁻¹ and r = X − Dβ, with a row for each row of β.

        (Pr)ᵢ = wᵢ (rᵢ − r̄) + (wᵢ/W) (C⁻¹r̄),    Pᵢᵢ = wᵢ (1 − wᵢ/W) + (wᵢ/W)² C⁻¹
        """
        (pool, root), weights = self.root(psi), self.weights(psi)
        contrast = np.column_stack([-beta, np.ones(len(beta))]).T
        pull, precision = root.inverse(contrast)
        share = weights / np.bincount(self.cell, weights)[self.cell]
        alone = np.bincount(self.cell)[self.cell] == 1
        within = ((self.columns - pool.means[self.cell]) @ contrast).T * (weights * ~alone)
        diagonal = weights * (1 - share) + share**2 * precision[self.cell]
        return within + share * pull[self.cell].T, np.broadcast_to(diagonal, within.shape)

    def pull(
        self, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: np.random.Generator
    ) -> Floats:
        """C⁻¹ times what a `signal` leaves unexplained. Both are panels, with zero in the gaps."""
        pool, panel, filled = self.pool(psi), np.zeros(signal.shape), (self.time, self.site)
        left = pool.unexplained(beta, sigma, signal[filled], rng)[:, None]
        panel[filled] = self.factorise(self, psi, left, pool.noise).inverse(np.eye(1))[0][:, 0]
        return panel

    def _pool(self, weights: Floats) -> Pool:
        total = np.bincount(self.cell, weights)
        if self.count == len(weights):
            means = np.empty(self.columns.shape)
            means[self.cell] = self.columns
            return Pool(means, 1 / total, np.zeros(means.shape[1:] * 2), 0.0)
        share = weights / total[self.cell]
        means = np.column_stack([np.bincount(self.cell, share * a) for a in self.columns.T])
        centred = self.columns - means[self.cell]
        log_det = float(np.log(total).sum() - np.log(weights).sum())
        return Pool(means, 1 / total, (centred.T * weights) @ centred, log_det)
