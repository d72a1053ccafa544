"""Each record's density given all the others, and the field at the sites.

With P = V⁻¹ and r = X − Dβ, Xᵢ | X₋ᵢ ~ N(Xᵢ − (Pr)ᵢ / Pᵢᵢ, σ² / Pᵢᵢ).
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Space, site_means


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
    times, sites, g = covariance.time_basis, covariance.site_basis, covariance.rank_one()
    rotated = layout.residual(beta) @ sites
    pull = times @ (covariance.weight * (times.T @ rotated)) - g * (g * rotated).sum(axis=0)
    return pull @ sites.T, (times**2 @ covariance.weight - g**2) @ (sites**2).T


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
