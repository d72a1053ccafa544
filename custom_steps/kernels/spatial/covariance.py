"""The covariance of a panel of T times by S sites, without forming it.

    V = (J + ωK) ⊗ R + (κJ + γ²I) ⊗ I

J is all ones, R the Matérn correlation of the sites, and K = ρ^|t − t′|. With R = U diag(e) Uᵀ
and K = Q diag(k) Qᵀ, rotating a panel by U and Q splits V into one T × T block for each site
eigenvector, a diagonal matrix plus one of rank one:

    Vᵢ = diag(ω eᵢ k + γ²) + (eᵢ + κ) h hᵀ,    h = Qᵀ1

The paper's covariance is the case κ = ω = 0. There the c records at a site enter only through
their sum over √c, and their scatter about its mean. So the panel has a single time, R becomes
diag(√c) R diag(√c), and missing records need no imputing.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear import Conjugate, lower_root
from gibbsmith.custom_steps.kernels.spatial.correlation import ar1, between, decompose
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi

CACHE_BYTES = 400_000_000
CACHE_ENTRIES = 512


class Space(NamedTuple):
    """The sites' eigenvalues e and eigenvectors U for one R, and the trend times U."""

    values: Floats
    vectors: Floats
    design: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """The data, reduced to what the likelihood needs.

    `columns` holds A = [D X] with shape (p + 1, T, S). `gaps` lists the times and the sites of
    the cells where X is not observed. `within` is the scatter of A about its site means and
    `repeats` its degrees of freedom, both zero unless records are pooled by site.
    """

    places: Floats
    times: Floats
    weights: Floats
    columns: Floats
    within: Floats
    repeats: int
    gaps: tuple[Ints, Ints]
    prior: Conjugate = field(default_factory=Conjugate)
    _spaces: dict[tuple[float, ...], Space] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spaces": {}}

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

    def space(self, psi: Psi) -> Space:
        """Decompose diag(√c) R diag(√c). Recent results are kept, up to `CACHE_BYTES`."""
        found = self._spaces.get(psi.spatial)
        if found is None:
            correlation = between(self.places, self.places, psi)
            values, vectors = decompose(correlation * np.outer(self.weights, self.weights))
            found = Space(values, vectors, self.columns[:-1] @ vectors)
            if len(self._spaces) >= min(
                CACHE_BYTES / (vectors.nbytes + found.design.nbytes), CACHE_ENTRIES
            ):
                for oldest in list(self._spaces)[:1]:
                    self._spaces.pop(oldest, None)
            self._spaces[psi.spatial] = found
        return found

    def covariance(self, psi: Psi) -> "Covariance":
        return Covariance(self, psi)

    def completed(self, imputed: Floats) -> "Layout":
        """The same panel with these values of X in its gaps."""
        if not np.size(imputed):
            return self
        columns = self.columns.copy()
        columns[-1][self.gaps] = imputed
        return replace(self, columns=columns)

    def residual(self, beta: Floats) -> Floats:
        """X − Dβ, with shape (T, S)."""
        flat = self.columns.reshape(len(self.columns), -1)
        return (flat[-1] - beta @ flat[:-1]).reshape(self.columns.shape[1:])

    def unexplained(
        self, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: np.random.Generator
    ) -> Floats:
        """X − Dβ − σ X′, where X′ is `signal` plus new noise."""
        noise = math.sqrt(psi.gamma2) * rng.standard_normal(signal.shape)
        return self.residual(beta) - sigma * (signal + noise)

    def pull(self, psi: Psi, *given: Any) -> Floats:
        """V⁻¹ times `unexplained`."""
        return Covariance(self, psi).solve(self.unexplained(psi, *given))


def pool_by_site(places: Floats, site: Ints, columns: Floats) -> Layout:
    """Reduce records, the rows of `columns`, for the paper's covariance."""
    counts = np.bincount(site, minlength=len(places))
    means = site_means(site, columns)
    centred = columns - means[site]
    weights, none = np.sqrt(counts), np.empty(0, dtype=np.intp)
    pooled = np.ascontiguousarray((means.T * weights)[:, None, :])
    repeats = site.size - len(places)
    return Layout(places, np.zeros(1), weights, pooled, centred.T @ centred, repeats, (none, none))


def arrange_panel(
    places: Floats, times: Floats, cells: tuple[Ints, Ints], columns: Floats
) -> Layout:
    """Put each record, a row of `columns`, in its own cell of a panel.

    The trend terms in a gap leave the posterior alone, since X there is integrated out. They
    are filled by time and site means, which ties β only loosely to the imputed values.
    """
    time, site = cells
    by_site = site_means(site, columns)
    for _ in range(10):
        by_time = site_means(time, columns - by_site[site])
        by_site = site_means(site, columns - by_time[time])
    panel = by_time[:, None] + by_site
    panel[cells] = columns
    empty = np.ones(panel.shape[:2], dtype=bool)
    empty[cells] = False
    gap_times, gap_sites = np.divmod(np.flatnonzero(empty), len(places))
    panel, within = np.ascontiguousarray(panel.transpose(2, 0, 1)), np.zeros(panel.shape[2:] * 2)
    return Layout(
        places, times.astype(float), np.ones(len(places)), panel, within, 0, (gap_times, gap_sites)
    )


def site_means(site: Ints, columns: Floats) -> Floats:
    """The mean of each column at each site."""
    sums = np.column_stack([np.bincount(site, column) for column in columns.T])
    return sums / np.bincount(site)[:, None]


@vector_kernel
def whiten(rotated: Floats, weight: Floats, h: Floats, lasting: Floats) -> Floats:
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


@vector_kernel
def _blocks(
    e: Floats, k: Floats, h: Floats, lasting: Floats, omega: float, gamma2: float
) -> tuple[Floats, Floats, float]:
    """w = 1/(ω e k + γ²), each block's factor 1 + c Σ w h², and Σ log|Vᵢ|."""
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


class Covariance:
    """V(ψ) on a layout's times and sites, in the basis where it falls into blocks."""

    def __init__(self, layout: Layout, psi: Psi) -> None:
        self.psi = psi
        e, self.site_basis, self._design = layout.space(psi)
        self.repeats = layout.repeats
        times = tuple(layout.times.tolist())
        k, self.time_basis, self.h, self.turned = _time_spectrum(times, psi.rho)
        self.lasting = e + psi.kappa
        self.weight, self._inflation, self._log_det = _blocks(
            e, k, self.h, self.lasting, float(psi.omega), float(psi.gamma2)
        )

    def log_det(self) -> float:
        """log|V| = Σ log|Vᵢ| + (n − TS) log γ²."""
        return self._log_det + self.repeats * math.log(self.psi.gamma2)

    def rotate(self, panels: Floats) -> Floats:
        """Qᵀ A U for each panel A."""
        by_site = panels.reshape(-1, panels.shape[-1]) @ self.site_basis
        return self.time_basis.T @ by_site.reshape(panels.shape)

    def whiten(self, rotated: Floats) -> Floats:
        """Panels whose plain inner products are aᵀV⁻¹b."""
        return whiten(rotated, self.weight, self.h, self.lasting)

    def factor(self, layout: Layout) -> Floats:
        """The Cholesky factor of AᵀV⁻¹A, with the prior's part added."""
        rotated = np.concatenate([self._design, layout.columns[-1:] @ self.site_basis])
        white = self.whiten(self.time_basis.T @ rotated if self.turned else rotated)
        white = white.reshape(len(white), -1)
        return lower_root(white @ white.T + (layout.within / self.psi.gamma2 + layout.prior.gram))

    def solve(self, panels: Floats) -> Floats:
        """V⁻¹ times each panel."""
        times, g, rotated = self.time_basis, self.rank_one(), panels @ self.site_basis
        lasting = g * (g * rotated).sum(axis=-2, keepdims=True)
        return (times @ (self.weight * (times.T @ rotated)) - lasting) @ self.site_basis.T

    def precisions(self) -> Floats:
        """The diagonal of V⁻¹, with shape (T, S)."""
        return (self.time_basis**2 @ self.weight - self.rank_one() ** 2) @ (self.site_basis**2).T

    def rank_one(self) -> Floats:
        """The vectors g, with shape (T, S), for which Q Vᵢ⁻¹ Qᵀ = Q diag(wᵢ) Qᵀ − gᵢgᵢᵀ."""
        scale = np.sqrt(self.lasting / self._inflation)
        return (self.time_basis * self.h) @ self.weight * scale


@lru_cache(maxsize=8)
def _time_spectrum(steps: tuple[float, ...], rho: float) -> tuple[Floats, Floats, Floats, bool]:
    """k, Q and h = Qᵀ1 for the times, and whether Q differs from the identity."""
    times = np.array(steps, dtype=float)
    turned = bool(rho != 0.0 or (times[1:] <= times[:-1]).any())
    k, basis = (
        decompose(ar1(times, times, rho)) if turned else (np.ones(times.size), np.eye(times.size))
    )
    return k, basis, basis.sum(axis=0), turned
