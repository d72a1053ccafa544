"""The spatial model on the means of the cells that hold records, so that nothing is imputed.

The records are X ~ N(Dβ, σ²V), and A = [D X]. A cell is a site, or a site at a time if the model
has a field in time. Record i has the noise variance 1/wᵢ = γ² + seᵢ²/σ², from the nugget and a
known error. The records of a cell enter only through their weighted mean Ā, whose noise variance
is 1/W with W = Σ wᵢ, and through their scatter about it. With C the covariance of the means,

    C = R ∘ (1 + ωK) + κ [same site] + diag(1/W)
    AᵀV⁻¹A = ĀᵀC⁻¹Ā + Σ wᵢ (Aᵢ − Ā)ᵀ(Aᵢ − Ā),    log|V| = log|C| + Σ log W − Σ log wᵢ

R is the Matérn correlation of the places, and K that of the times. ω and κ are the variances of the
changing field and of the site effects, relative to σ². ψ holds all these parameters. Each subclass
of `CellMeans` solves with C in its own way. The one here takes its Cholesky factor.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.linalg import lapack

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.linear_model import cholesky
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, ar1, correlations, decompose
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.panel import NO_GAPS, contrasts

#: The cache of `CrossProducts`s holds about so many numbers, but between these counts of entries.
CACHE_VALUES, FEWEST_CACHED, MOST_CACHED = 2_000_000, 16, 1024


class Pool(NamedTuple):
    """The cells' means Ā and noise variances 1/W, and the scatter's parts of AᵀV⁻¹A and log|V|."""

    means: Floats
    noise: Floats
    within: Floats
    log_det: float

    def discrepancy(self, beta: Floats, sigma: float, signal: Floats, rng: Generator) -> Floats:
        """The real less the simulated data, X̄ − D̄β − σX̄′, for conditional simulation.

        X̄′ is `signal`, a draw of each cell's fields and site effect from the prior, plus new noise.
        """
        simulated = signal + np.sqrt(self.noise) * rng.standard_normal(signal.size)
        return self.means[:, -1] - self.means[:, :-1] @ beta - sigma * simulated


class CrossProducts(NamedTuple):
    """AᵀV⁻¹A and log|V| at one ψ: all that the posterior of ψ, σ² and β needs of V."""

    psi: Psi
    gram: Floats
    log_det: float

    def factor(self) -> Floats:
        """The Cholesky factor of AᵀV⁻¹A."""
        return cholesky(self.gram)


class CellMeans(ABC):
    """Records, the rows of A in `columns`, each with its site, its time and any known se².

    Cells are in order of time. `time` and `site` give each cell's position among `times` and
    `places`, and `starts` the first cell of each time. `cell` gives each record's cell, and
    `time_and_site` its two positions. The samplers take this class wherever they take a `Panel`.
    """

    gaps = NO_GAPS

    def __init__(
        self, places: Floats, site: Ints, times: Floats, columns: Floats, errors: Floats | None
    ) -> None:
        self.places, self.columns, self.errors = places, columns, errors
        self.times, time = np.unique(times, return_inverse=True)
        keys, self.cell = np.unique(time * len(places) + site, return_inverse=True)
        self.time, self.site = np.divmod(keys, len(places))
        self.starts = self.time.searchsorted(np.arange(self.times.size + 1))
        self.count, self.dof = keys.size, float(len(columns) - columns.shape[1] + 1)
        self.time_and_site = time, site
        #: About how many numbers the prediction of one target holds.
        self.width = self.count
        self._unweighted = self._pool(np.ones(len(columns)))
        self._cache: dict[Psi, CrossProducts] = {}

    @abstractmethod
    def sums(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, float]:
        """ĀᵀC⁻¹Ā and log|C|, for `means` as cells × columns and the cells' `noise` variances."""

    @abstractmethod
    def solve(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """C⁻¹ times `means`, and the diagonal of C⁻¹."""

    @abstractmethod
    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        """How to predict these targets, at values of ψ like `typical`."""

    def completed(self, imputed: Floats) -> "CellMeans":
        """The same data, since nothing is imputed."""
        return self

    def spectrum(self, psi: Psi) -> tuple[Floats, Floats]:
        """The eigenvalues and eigenvectors of the sites' correlation."""
        return decompose(correlations(self.places, self.places, psi))

    def pool(self, psi: Psi) -> Pool:
        """The records pooled into cells. Without known errors, ψ only rescales the result."""
        if self.errors is not None:
            return self._pool(self._weights(psi))
        means, noise, within, log_det = self._unweighted
        log_det += (len(self.columns) - self.count) * math.log(psi.gamma2)
        return Pool(means, noise * psi.gamma2, within / psi.gamma2, log_det)

    def covariance(self, psi: Psi) -> CrossProducts:
        """The `CrossProducts` at ψ. The latest are kept, since chains and predictions ask again."""
        found = self._cache.pop(psi, None)
        if found is None:
            pool = self.pool(psi)
            gram, log_det = self.sums(psi, pool.means, pool.noise)
            found = CrossProducts(psi, gram + pool.within, log_det + pool.log_det)
            if not math.isfinite(found.log_det):
                raise np.linalg.LinAlgError("V is not positive definite.")
        self._cache[psi] = found
        kept = min(max(CACHE_VALUES // found.gram.size, FEWEST_CACHED), MOST_CACHED)
        if len(self._cache) > 2 * kept:
            self._cache = dict(list(self._cache.items())[-kept:])
        return found

    def precision_terms(self, psi: Psi, beta: Floats, gap: Floats) -> tuple[Floats, Floats]:
        """V⁻¹r as draws × records, for r = X − Dβ and rows of β; and diag(V⁻¹). For i in cell c,

        (V⁻¹r)ᵢ = wᵢ (rᵢ − r̄) + (wᵢ/W) (C⁻¹r̄)[c],    (V⁻¹)ᵢᵢ = wᵢ (1 − wᵢ/W) + (wᵢ/W)² C⁻¹[c, c]
        """
        pool, weights, contrast = self.pool(psi), self._weights(psi), contrasts(beta).T
        alpha, precision = self.solve(psi, pool.means @ contrast, pool.noise)
        share = weights / np.bincount(self.cell, weights)[self.cell]
        alone = np.bincount(self.cell)[self.cell] == 1
        within = ((self.columns - pool.means[self.cell]) @ contrast).T * (weights * ~alone)
        diagonal = weights * (1 - share) + share**2 * precision[self.cell]
        return within + share * alpha[self.cell].T, diagonal

    def solve_discrepancy(
        self, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: Generator
    ) -> Floats:
        """C⁻¹(X̄ − D̄β − σX̄′) as in `Pool.discrepancy`, as times × sites with zero in empty cells."""
        pool, panel, filled = self.pool(psi), np.zeros(signal.shape), (self.time, self.site)
        discrepancy = pool.discrepancy(beta, sigma, signal[filled], rng)
        panel[filled] = self.solve(psi, discrepancy[:, None], pool.noise)[0][:, 0]
        return panel

    def _weights(self, psi: Psi) -> Floats:
        """Each record's weight w, which is one over its noise variance."""
        if self.errors is None:
            return np.full(len(self.columns), 1 / psi.gamma2)
        return 1 / (psi.gamma2 + self.errors / psi.sigma2)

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


class CellKriging(Kriging):
    """Kriging from the means of the `used` cells, whose times and sites are in `positions`.

    Below, c is a target's covariance with those means, and v is its variance.
    """

    def __init__(self, data: CellMeans, targets: Targets) -> None:
        super().__init__(data, targets)
        self.positions = data.time, data.site
        self.used: Ints | slice = slice(None)

    @abstractmethod
    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """cᵀC⁻¹ times the columns of `means`, and v − cᵀC⁻¹c."""

    def krige(self, psi: Psi, values: Floats, noise: Floats) -> Floats:
        """cᵀC⁻¹ times one column, for which a subclass may know a quicker way."""
        return self.project(psi, values[:, None], noise)[0][:, 0]

    def condition(self, psi: Psi, gap: Floats) -> tuple[Floats, Floats, Floats]:
        pool = self._pool(psi)
        return *self.project(psi, pool.means, pool.noise), self.data.covariance(psi).factor()

    def correction(
        self, psi: Psi, gap: Floats, beta: Floats, sigma: float, signal: Floats, rng: Generator
    ) -> Floats:
        pool = self._pool(psi)
        return self.krige(
            psi, pool.discrepancy(beta, sigma, signal[self.positions], rng), pool.noise
        )

    def _pool(self, psi: Psi) -> Pool:
        pool = self.data.pool(psi)
        return pool._replace(means=pool.means[self.used], noise=pool.noise[self.used])


class DenseCells(CellMeans):
    """Few cells, whose covariance C is formed and factored."""

    @staticmethod
    def cost(count: int) -> float:
        """About how many operations `sums` takes for so many cells."""
        return count**3 / 6 + 100 * count**2

    def sums(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, float]:
        lower = _cholesky(self, psi, noise)
        white = _whiten(lower, means)
        return white.T @ white, 2 * float(np.log(lower.diagonal()).sum())

    def solve(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        lower = _cholesky(self, psi, noise)
        inverse = lapack.dtrtri(lower, lower=True)[0]
        return inverse.T @ _whiten(lower, means), np.einsum("ij,ij->j", inverse, inverse)

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        return DenseKriging(self, targets)


class DenseKriging(CellKriging):
    """Kriging from all the cells, by the Cholesky factor of C."""

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        data, lower = self.data, _cholesky(self.data, psi, noise)
        cross = correlations(self.targets.places, data.places, psi)
        if psi.omega:
            cross = cross[:, data.site]
            cross *= self._in_time(psi)[self.time]
        if psi.kappa and self.shares_site_effects:
            cross[self.site[:, None] == data.site] += psi.kappa
        white = _whiten(lower, cross.T)
        explained = np.einsum("ij,ij->j", white, white)
        return white.T @ _whiten(lower, means), self.variance(psi) - explained

    def krige(self, psi: Psi, values: Floats, noise: Floats) -> Floats:
        # C⁻¹ values is summed by site first, so that no matrix of targets × cells is formed.
        data, lower = self.data, _cholesky(self.data, psi, noise)
        alpha = linalg.cho_solve((lower, True), values, check_finite=False)
        by_site = np.zeros((len(data.places), self.times.size))
        np.add.at(by_site, data.site, (self._in_time(psi) * alpha).T)
        places, place = self.union[:2]
        by_place = correlations(places, data.places, psi) @ by_site
        found = by_place[place[len(by_site) :], self.time]
        if psi.kappa and self.shares_site_effects:
            found += psi.kappa * np.append(np.bincount(data.site, alpha), 0.0)[self.site]
        return found

    def _in_time(self, psi: Psi) -> Floats:
        """1 + ωK between the targets' distinct times and the cells."""
        return 1.0 + psi.omega * ar1(self.times, self.data.times, psi.rho)[:, self.data.time]


def _cholesky(data: CellMeans, psi: Psi, noise: Floats) -> Floats:
    """The lower triangular L with C = LLᵀ."""
    matrix = correlations(data.places, data.places, psi)
    if psi.omega:
        in_time = ar1(data.times, data.times, psi.rho) * psi.omega + 1.0
        in_space: Any = matrix.take(data.site, 1).take(data.site, 0)
        matrix = in_space * in_time.take(data.time, 1).take(data.time, 0)
        if psi.kappa:
            matrix[data.site[:, None] == data.site] += psi.kappa
    matrix.flat[:: data.count + 1] += noise if psi.omega else noise + psi.kappa
    lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("V is not positive definite.")
    return lower


def _whiten(lower: Floats, columns: Floats) -> Floats:
    return linalg.solve_triangular(lower, columns, lower=True, check_finite=False)
