"""The spatial model on a complete panel of T times by S sites, by Kronecker eigendecomposition.

The records are X ~ N(Dβ, σ²V), for trend terms D, and A = [D X]. The covariance is never formed:

    V = (J + ωK) ⊗ R + (κJ + γ²I) ⊗ I

J is all ones, R is the Matérn correlation of the sites, and K = ρ^|t − t′| that of the times. κ, ω
and γ² are the variances of site effects, of the changing field and of the nugget, relative to σ².
With R = U diag(e) Uᵀ and K = Q diag(k) Qᵀ, rotating a panel by U and Q splits V into one T × T
block for each eigenvector i of the sites. A block is a diagonal matrix plus one of rank one:

    Vᵢ = diag(ω eᵢ k + γ²) + (eᵢ + κ) h hᵀ,    h = Qᵀ1
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear_model import Conjugate, cholesky
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, ar1, correlations, decompose
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets

#: The limits of a panel's cache of eigendecompositions.
CACHE_BYTES, CACHE_ENTRIES = 400_000_000, 512

#: The times and the sites of no cells at all.
NO_GAPS = np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Panel:
    """The records as a panel. `columns` holds A, with shape (terms + 1, T, S).

    `time_and_site` gives each record's cell as two positions, and `gaps` the cells where X is
    imputed. The default `prior` of β and σ² is 1/σ².

    If κ = ω = 0, the c records of a site can be pooled into one cell, which holds their sum over
    √c. R then becomes diag(√c) R diag(√c), and `weights` holds √c. `within` is the scatter of A
    about its site means, and `repeats` its degrees of freedom; both are zero without pooling.
    """

    places: Floats
    times: Floats
    columns: Floats
    time_and_site: tuple[Ints, Ints]
    weights: Floats
    gaps: tuple[Ints, Ints] = NO_GAPS
    within: Floats | float = 0.0
    repeats: int = 0
    prior: Conjugate = field(default_factory=Conjugate)
    _spectra: dict[tuple[float, ...], tuple] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spectra": {}}

    @property
    def dof(self) -> float:
        """The degrees of freedom of σ², counting the gaps as data."""
        terms, times, sites = self.columns.shape
        return times * sites + self.repeats - (terms - 1) + self.prior.count

    @property
    def count(self) -> int:
        """The number of observed cells."""
        return self.columns[0].size - self.gaps[0].size

    @property
    def gap_design(self) -> Floats:
        """The trend's terms in the gaps, as terms × gaps."""
        return self.columns[:-1, self.gaps[0], self.gaps[1]]

    def spectrum(self, psi: Psi) -> tuple[Floats, Floats, Floats]:
        """The sites' eigenvalues e and eigenvectors U, and DU. Recent results are kept."""
        found = self._spectra.get(psi.spatial)
        if found is None:
            correlation = correlations(self.places, self.places, psi)
            values, vectors = decompose(correlation * np.outer(self.weights, self.weights))
            found = values, vectors, self.columns[:-1] @ vectors
            room = min(CACHE_BYTES / (vectors.nbytes + found[2].nbytes), CACHE_ENTRIES)
            for oldest in list(self._spectra)[:1] if len(self._spectra) >= room else ():
                self._spectra.pop(oldest, None)
            self._spectra[psi.spatial] = found
        return found

    def covariance(self, psi: Psi) -> "KroneckerCovariance":
        return KroneckerCovariance(self, psi)

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        return PanelKriging(self, targets)

    @property
    def width(self) -> int:
        """About how many numbers the prediction of one target holds."""
        return len(self.places)

    def completed(self, imputed: Floats) -> "Panel":
        """The same panel with these values of X in its gaps."""
        if not np.size(imputed):
            return self
        columns = self.columns.copy()
        columns[-1][self.gaps] = imputed
        return replace(self, columns=columns)

    def residual(self, beta: Floats) -> Floats:
        """X − Dβ with shape (T, S), or (draws, T, S) for rows of β."""
        flat = self.columns.reshape(len(self.columns), -1)
        return (flat[-1] - beta @ flat[:-1]).reshape(beta.shape[:-1] + self.columns.shape[1:])

    def precision_terms(self, psi: Psi, beta: Floats, gap: Floats) -> tuple[Floats, Floats]:
        """V⁻¹(X − Dβ) as draws × records, for rows of β and of imputed values; and diag(V⁻¹)."""
        covariance, residual = self.covariance(psi), self.residual(beta)
        residual[:, *self.gaps] = gap - beta @ self.gap_design
        time, site = self.time_and_site
        return covariance.solve(residual)[:, time, site], covariance.precisions()[time, site]

    def discrepancy(
        self, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: Generator
    ) -> Floats:
        """X − Dβ − σX′, where the simulated data X′ are the (T, S) `signal` plus a new nugget."""
        noise = math.sqrt(psi.gamma2) * rng.standard_normal(signal.shape)
        return self.residual(beta) - sigma * (signal + noise)

    def solve_discrepancy(self, psi: Psi, *given: Any) -> Floats:
        """V⁻¹(X − Dβ − σX′), with the arguments of `discrepancy`."""
        return self.covariance(psi).solve(self.discrepancy(psi, *given))


def arrange_panel(
    places: Floats, times: Floats, time_and_site: tuple[Ints, Ints], columns: Floats
) -> Panel:
    """Put each record, a row of `columns`, in its own cell of a panel.

    The trend terms in a gap leave the posterior alone, since X there is integrated out. They
    are filled by time and site means, which ties β only loosely to the imputed values.
    """
    time, site = time_and_site
    by_site = group_means(site, columns)
    for _ in range(10):
        by_time = group_means(time, columns - by_site[site])
        by_site = group_means(site, columns - by_time[time])
    panel = by_time[:, None] + by_site
    panel[time, site] = columns
    empty = np.ones(panel.shape[:2], dtype=bool)
    empty[time, site] = False
    gaps = np.divmod(np.flatnonzero(empty), len(places))
    panel = np.ascontiguousarray(panel.transpose(2, 0, 1))
    return Panel(places, times.astype(float), panel, time_and_site, np.ones(len(places)), gaps)


def group_means(group: Ints, columns: Floats) -> Floats:
    """The mean of each column in each group, as groups × columns."""
    sums = np.column_stack([np.bincount(group, column) for column in columns.T])
    return sums / np.bincount(group)[:, None]


def contrasts(beta: Floats) -> Floats:
    """Rows [−β 1], which turn A = [D X] into residuals."""
    return np.column_stack([-beta, np.ones(len(beta))])


class KroneckerCovariance:
    """V at one ψ, as its blocks Vᵢ = diag(1/wᵢ) + cᵢ hhᵀ.

    `weight` holds w, with shape (T, S). `lasting` holds c = e + κ, the variance that is common to
    all times. `site_basis` is U, and `time_basis` is Q, the identity unless `rotates_times`.
    """

    def __init__(self, panel: Panel, psi: Psi) -> None:
        self.panel, self.psi = panel, psi
        e, self.site_basis, self._design = panel.spectrum(psi)
        times = tuple(panel.times.tolist())
        k, self.time_basis, self.h, self.rotates_times = _time_spectrum(times, psi.rho)
        self.lasting = e + psi.kappa
        self.weight, self._inflation, log_det = _blocks(
            e, k, self.h, self.lasting, float(psi.omega), float(psi.gamma2)
        )
        self.log_det = log_det + panel.repeats * math.log(psi.gamma2)

    def whiten(self, rotated: Floats) -> Floats:
        """Map rotated panels QᵀaU to arrays W(a), with W(a) · W(b) = aᵀV⁻¹b. See `_whiten`."""
        return _whiten(rotated, self.weight, self.h, self.lasting)

    def factor(self) -> Floats:
        """The Cholesky factor of AᵀV⁻¹A, with the prior's part added."""
        panel = self.panel
        rotated = np.concatenate([self._design, panel.columns[-1:] @ self.site_basis])
        white = self.whiten(self.time_basis.T @ rotated if self.rotates_times else rotated)
        white = white.reshape(len(white), -1)
        return cholesky(white @ white.T + (panel.within / self.psi.gamma2 + panel.prior.gram))

    def solve(self, panels: Floats) -> Floats:
        """V⁻¹ times each panel of shape (T, S)."""
        times, g, rotated = self.time_basis, self.rank_one(), panels @ self.site_basis
        lasting = g * (g * rotated).sum(axis=-2, keepdims=True)
        return (times @ (self.weight * (times.T @ rotated)) - lasting) @ self.site_basis.T

    def precisions(self) -> Floats:
        """The diagonal of V⁻¹, with shape (T, S)."""
        return (self.time_basis**2 @ self.weight - self.rank_one() ** 2) @ (self.site_basis**2).T

    def rank_one(self) -> Floats:
        """The (T, S) vectors g of Sherman and Morrison: Q Vᵢ⁻¹ Qᵀ = Q diag(wᵢ) Qᵀ − gᵢgᵢᵀ."""
        scale = np.sqrt(self.lasting / self._inflation)
        return (self.time_basis * self.h) @ self.weight * scale


@lru_cache(maxsize=8)
def _time_spectrum(steps: tuple[float, ...], rho: float) -> tuple[Floats, Floats, Floats, bool]:
    """k, Q and h = Qᵀ1 for the times, and whether Q differs from the identity."""
    times = np.array(steps, dtype=float)
    if rho == 0.0 and (times[1:] > times[:-1]).all():
        return np.ones(times.size), np.eye(times.size), np.ones(times.size), False
    k, basis = decompose(ar1(times, times, rho))
    return k, basis, basis.sum(axis=0), True


@vector_kernel
def _blocks(
    e: Floats, k: Floats, h: Floats, lasting: Floats, omega: float, gamma2: float
) -> tuple[Floats, Floats, float]:
    """w = 1/(ω e k + γ²), each block's factor 1 + c Σ w h² in its determinant, and Σ log|Vᵢ|."""
    weight, inflation = np.empty((k.size, e.size)), np.ones(e.size)
    product, log_det = np.ones(e.size), 0.0
    for j in range(k.size):
        for i in range(e.size):
            variance = omega * k[j] * e[i] + gamma2
            weight[j, i] = 1.0 / variance
            inflation[i] += lasting[i] * h[j] * h[j] * weight[j, i]
            product[i] *= variance
        # One logarithm serves a few variances, whose product cannot overflow.
        if j % 4 == 3:
            for i in range(e.size):
                log_det += math.log(product[i])
                product[i] = 1.0
    for i in range(e.size):
        log_det += math.log(product[i] * inflation[i])
    return weight, inflation, log_det


@vector_kernel
def _whiten(rotated: Floats, weight: Floats, h: Floats, lasting: Floats) -> Floats:
    """Multiply rotated panels (q, T, S) by a square root of V⁻¹, giving (q, T + 1, S).

    For Vᵢ = diag(1/w) + c hhᵀ, let H = Σ w h² and let m = Σ w h a / H be the level of a. Then
    aᵀVᵢ⁻¹a = Σ w (a − hm)² + m² / (1/H + c). Both terms are positive, so nothing cancels when
    the nugget is tiny, as it would in the Sherman–Morrison formula.
    """
    count, times, sites = rotated.shape
    out = np.zeros((count, times + 1, sites))
    root = np.empty((times, sites))
    total = np.zeros(sites)
    for j in range(times):
        for i in range(sites):
            root[j, i] = math.sqrt(weight[j, i])
            total[i] += weight[j, i] * h[j] * h[j]
    for q in range(count):
        level = out[q, times]
        for j in range(times):
            for i in range(sites):
                level[i] += weight[j, i] * h[j] * rotated[q, j, i]
        for i in range(sites):
            level[i] /= total[i]
        for j in range(times):
            for i in range(sites):
                out[q, j, i] = root[j, i] * (rotated[q, j, i] - h[j] * level[i])
        for i in range(sites):
            level[i] /= math.sqrt(1.0 / total[i] + lasting[i])
    return out


class PanelKriging(Kriging):
    """Kriging from all the cells of a panel, the imputed ones included."""

    def __init__(self, panel: Panel, targets: Targets) -> None:
        super().__init__(panel, targets)
        self._rows: list[Ints | slice] = [slice(None)]
        if self.times.size > 1:
            self._rows = [np.flatnonzero(self.time == k) for k in range(self.times.size)]
        site = self.site if self.shares_site_effects else np.empty(0, dtype=np.intp)
        self._at_site, self._site = np.flatnonzero(site >= 0), site[site >= 0]
        # For each target that would fill a gap, the rows of the panel that are empty at its time.
        empty = np.zeros(panel.columns.shape[1:], dtype=bool)
        empty[panel.gaps] = True
        gaps = empty.T[self._site] & (targets.times[self._at_site, None] == panel.times)
        fills = gaps.any(axis=1)
        self._in_gap, self._gaps = self._at_site[fills], (gaps[fills], self._site[fills])
        self._key: tuple[float, ...] | None = None

    def condition(self, psi: Psi, gap: Floats) -> tuple[Floats, Floats, Floats]:
        covariance = self.data.completed(gap).covariance(psi)
        products, explained = self._project(covariance, covariance.panel.columns)
        variance = self.variance(psi) - explained
        if psi.omega and self._in_gap.size:
            products[self._in_gap], variance[self._in_gap] = self._leave_gaps_out(covariance)
        return products, variance, covariance.factor()

    def correction(
        self, psi: Psi, gap: Floats, beta: Floats, sigma: float, signal: Floats, rng: Generator
    ) -> Floats:
        discrepancy = self.data.completed(gap).discrepancy(
            psi, beta, sigma, signal * self.data.weights, rng
        )
        return self._project(self.data.covariance(psi), discrepancy[None])[0][:, 0]

    def _leave_gaps_out(self, covariance: KroneckerCovariance) -> tuple[Floats, Floats]:
        """cᵀV⁻¹A and the variance of the targets in gaps, without the values imputed there.

        Given its imputed value a target would have almost no variance, and the mixture over draws
        would be a set of narrow spikes. The m gaps at one site and time differ only by the nugget.
        Given all other cells, their mean has the precision mλ, with λ = m (V⁻¹)ᵢᵢ − (m − 1)/γ².
        """
        (rows, sites), gamma2 = self._gaps, covariance.psi.gamma2
        m = rows.sum(axis=1)
        precision = np.sum(rows * covariance.precisions().T[sites], axis=1) - (m - 1) / gamma2
        value, alpha = (
            np.einsum("nt,ktn->nk", rows / m[:, None], panels[..., sites])
            for panels in (covariance.panel.columns, covariance.solve(covariance.panel.columns))
        )
        return value - alpha / precision[:, None], 1 / (m * precision) + gamma2 * (1 - 1 / m)

    def _project(self, covariance: KroneckerCovariance, panels: Floats) -> tuple[Floats, Floats]:
        """cᵀV⁻¹a for each panel a, and cᵀV⁻¹c, where c is a target's covariance with the cells.

        In block i, c = rᵢ (h + ω Qᵀk) + κ U[s, i] h. Here r is the target's rotated correlation
        with the sites, k its correlation with the times, and s its site, if it is at one.
        """
        psi, basis = covariance.psi, covariance.site_basis
        if self._key != psi.spatial:
            weighted = self.data.weights[:, None] * basis
            self._near = correlations(self.targets.places, self.sites, psi) @ weighted
            self._near_squared, self._key = self._near**2, psi.spatial
        in_time = psi.omega * ar1(self.times, self.data.times, psi.rho) @ covariance.time_basis
        profiles = np.vstack([covariance.h + in_time, covariance.h])
        white = covariance.whiten(np.repeat(profiles[:, :, None], len(basis), axis=2))
        by_site = (panels.reshape(-1, len(basis)) @ basis).reshape(panels.shape)
        data = covariance.whiten(covariance.time_basis.T @ by_site)
        cross = white.transpose(2, 0, 1) @ data.transpose(2, 1, 0)
        own = np.einsum("aji,aji->ai", white, white)
        products = np.empty((len(self._near), len(panels)))
        explained = np.empty(len(self._near))
        for k, rows in enumerate(self._rows):
            products[rows] = self._near[rows] @ cross[:, k]
            explained[rows] = self._near_squared[rows] @ own[k]
        if psi.kappa and self.shares_site_effects:
            rows, effect = self._at_site, psi.kappa * basis[self._site]
            mixed = np.einsum("aji,ji->ai", white, white[-1])[self.time[rows]]
            products[rows] += effect @ cross[:, -1]
            explained[rows] += np.vecdot(effect, 2 * self._near[rows] * mixed + effect * own[-1])
        return products, explained
