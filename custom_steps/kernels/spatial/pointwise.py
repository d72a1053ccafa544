"""Each record's density given all the others, and the field at the sites.

With P = V⁻¹ and r = X − Dβ, Xᵢ | X₋ᵢ ~ N(Xᵢ − (Pr)ᵢ / Pᵢᵢ, σ² / Pᵢᵢ).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.block import Data
from gibbsmith.custom_steps.kernels.spatial.correlation import ar1, between, decompose
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Space, site_means
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi


class Draws(NamedTuple):
    """Draws on the samplers' scale, with the chains joined. `psi` has the columns of `Psi`."""

    psi: Floats
    trend: Floats
    sigma2: Floats
    gap: Floats

    def at(self, layout: Data, k: int) -> tuple[Any, Psi]:
        """The completed panel and ψ of one draw."""
        return layout.completed(self.gap[k]), Psi(*self.psi[k].tolist())

    def in_order(self, chosen: Ints) -> Ints:
        """The positions in `chosen`, arranged so that draws which share (ν, φ) are together."""
        return np.lexsort((self.psi[chosen, 1], self.psi[chosen, 0]))

    def predict(
        self, kriging: Kriging, layout: Data, chosen: Ints, rng: np.random.Generator
    ) -> Floats:
        """A joint draw of the targets for each of the `chosen` draws."""
        out = np.empty((chosen.size, len(kriging.targets.places)))
        for position in self.in_order(chosen):
            k = chosen[position]
            out[position] = kriging.draw(*self.at(layout, k), self.trend[k], self.sigma2[k], rng)
        return out

    def by_space(self, layout: Layout) -> Iterator[tuple[Space, Ints]]:
        """Each distinct (ν, φ) as its decomposition, with the draws that have it."""
        pairs, group = np.unique(self.psi[:, :2], axis=0, return_inverse=True)
        for k, pair in enumerate(pairs.tolist()):
            yield layout.space(Psi(pair[0], pair[1], 0.0)), np.flatnonzero(group.ravel() == k)


def log_given_others(pull: Floats, precision: Floats, sigma2: Floats | float) -> Floats:
    """log p(Xᵢ | X₋ᵢ) from pull = (Pr)ᵢ and precision = Pᵢᵢ."""
    return 0.5 * (np.log(precision / (2 * math.pi * sigma2)) - pull**2 / (precision * sigma2))


def pooled_terms(
    layout: Layout, space: Space, site: Ints, columns: Floats, beta: Floats, gamma2: Floats
) -> tuple[Floats, Floats]:
    """Pr and diag(P) under the paper's covariance, for many draws that share (ν, φ).

    (Pr)ᵢ = (rᵢ − r̄ₛ)/γ² + [U diag(1/(e + γ²)) Uᵀ(√c r̄)]ₛ / √cₛ
    Pᵢᵢ = (1 − 1/cₛ)/γ² + [U diag(1/(e + γ²)) Uᵀ]ₛₛ / cₛ
    """
    weight, counts = 1.0 / (space.values + gamma2[:, None]), layout.weights**2
    centred = columns - site_means(site, columns)[site]
    within = (_contrast(beta) / gamma2[:, None]) @ centred.T
    between = (weight * _rotated_residual(layout, space, beta)) @ space.vectors.T / layout.weights
    precision = (1 - 1 / counts) / gamma2[:, None] + weight @ (space.vectors**2).T / counts
    return within + between[:, site], precision[:, site]


def panel_terms(layout: Layout, covariance: Covariance, beta: Floats) -> tuple[Floats, Floats]:
    """Pr and diag(P) on a completed panel, each with shape (T, S)."""
    return covariance.solve(layout.residual(beta)), covariance.precisions()


def draw_white(
    layout: Data, psi: Psi, beta: Floats, sigma2: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the standard Normal Z and q in r/σ = (J + ωK)^½ Z R^½ + √κ q + γε, given the data.

    A draw of all three from the prior is corrected by kriging what it leaves of r/σ.
    """
    if isinstance(layout, Layout):
        e, sites, _ = layout.space(psi)
    else:
        e, sites = decompose(between(layout.places, layout.places, psi))
    k, times = decompose(1.0 + psi.omega * ar1(layout.times, layout.times, psi.rho))

    def spread(panel: Floats) -> Floats:
        return times @ (np.sqrt(np.outer(k, e)) * (times.T @ panel @ sites)) @ sites.T

    field, quirks = rng.standard_normal((k.size, e.size)), rng.standard_normal(e.size)
    signal = spread(field) + psi.kappa**0.5 * quirks
    pull = layout.pull(psi, beta, sigma2**0.5, signal, rng) / sigma2**0.5
    return field + spread(pull), quirks + psi.kappa**0.5 * pull.sum(axis=0)


def draw_field(
    layout: Layout,
    space: Space,
    beta: Floats,
    sigma2: Floats,
    gamma2: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw the paper's field u at the sites, for many draws that share (ν, φ).

    With z = Uᵀ(√c r̄) and s = e/(e + γ²), the entries of Uᵀ(√c u) are independent N(sz, σ²γ²s).
    """
    share = space.values / (space.values + gamma2[:, None])
    noise = np.sqrt((sigma2 * gamma2)[:, None] * share) * rng.standard_normal(share.shape)
    rotated = share * _rotated_residual(layout, space, beta) + noise
    return rotated @ space.vectors.T / layout.weights


def _contrast(beta: Floats) -> Floats:
    """Rows [−β 1], which turn A = [D X] into residuals."""
    return np.column_stack([-beta, np.ones(len(beta))])


def _rotated_residual(layout: Layout, space: Space, beta: Floats) -> Floats:
    return _contrast(beta) @ (layout.columns[:, 0] @ space.vectors)
