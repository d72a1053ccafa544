"""The exact posterior of the Matérn model with a nugget, on a grid (Yan, Sosa and Martínez).

The n records at S sites are X ~ N(Dβ, σ²V), with V = R + γ²I and p(β, σ²) ∝ 1/σ². R is the Matérn
correlation of their sites, with smoothness ν and range φ. Let A = [D X], let c count the records
of each site, let M hold the sites' sums of A over √c, and let W be the scatter of A about its site
means. With the eigendecomposition diag(√c) R diag(√c) = U diag(e) Uᵀ among the sites,

    AᵀV⁻¹A = (UᵀM)ᵀ diag(1/(e + γ²)) (UᵀM) + W/γ²,    log|V| = Σ log(e + γ²) + (n − S) log γ²

These give p(ν, φ, γ² | X), and one decomposition for each (ν, φ) serves every γ².
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.kernels.spatial import priors
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.panel import NO_GAPS, Panel, contrasts, group_means
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, PriorPowers

#: The default grid leaves out ranges and nuggets this many log units below the most probable.
NEGLIGIBLE = 12.0

#: The most values in the table of AᵀV⁻¹A over a grid: 800 MB.
MAX_TABLE = 100_000_000


def pool_by_site(places: Floats, site: Ints, columns: Floats) -> Panel:
    """Reduce the records, the rows of A in `columns`, to a panel of one time that holds M."""
    means, weights = group_means(site, columns), np.sqrt(np.bincount(site))
    centred = columns - means[site]
    pooled = np.ascontiguousarray((means.T * weights)[:, None, :])
    within, repeats = centred.T @ centred, site.size - len(places)
    time_and_site = np.zeros_like(site), site
    return Panel(places, np.zeros(1), pooled, time_and_site, weights, NO_GAPS, within, repeats)


def tabulate(panel: Panel, grid: Grid) -> Iterator[tuple[Floats, Floats]]:
    """For each (ν, φ) in turn, the Cholesky factor of AᵀV⁻¹A and log|V|, each by γ²."""
    within = panel.within / grid.gamma2[:, None, None]
    for nu, phi in itertools.product(grid.nu.tolist(), grid.phi.tolist()):
        e, vectors, _ = panel.spectrum(Psi(nu, phi, 0.0))
        rotated, variances = panel.columns[:, 0] @ vectors, e + grid.gamma2[:, None]
        grams = (rotated / variances[:, None, :]) @ rotated.T + within + panel.prior.gram
        log_dets = np.log(variances).sum(axis=1) + panel.repeats * np.log(grid.gamma2)
        yield np.asarray(np.linalg.cholesky(grams), float), log_dets


def exact_posterior(panel: Panel, grid: Grid, powers: PriorPowers) -> linear_model.GridPosterior:
    """p(ν, φ, γ² | X) on the whole grid, flattened."""
    factors, log_dets = map(np.concatenate, zip(*tabulate(panel, grid), strict=True))
    return linear_model.grid_posterior(factors, log_dets, panel.dof, grid.log_prior(powers).ravel())


def focused_grid(
    panel: Panel, nu: Floats, phi: Floats | None, gamma2: Floats | None, powers: PriorPowers
) -> Grid:
    """A grid on which each axis that is None has log-spaced values over the posterior's mass.

    A coarse scan over wide bounds is narrowed and refined up to four times. Leaving out values of
    negligible probability changes only the resolution. Under the default prior of φ, such values
    of ν are left out too, since each would cost a decomposition for every range.
    """
    prunes = bool(powers.phi) and nu.size > 1
    few = (16, 40) if prunes else (24, 60)
    coarse, points = few if len(panel.places) <= 300 else (14, 30)
    bounds = priors.WIDE_NUGGET_BOUNDS if powers.gamma2 else priors.NUGGET_BOUNDS
    grid = Grid(
        nu,
        np.geomspace(*priors.range_bounds(panel.places), coarse) if phi is None else phi,
        np.geomspace(*bounds, 200) if gamma2 is None else gamma2,
    )
    table = _scan(panel, grid, powers)
    if gamma2 is None and not powers.gamma2 and _climbs_to_an_edge(table.max(axis=(0, 1))):
        grid = grid._replace(gamma2=np.geomspace(*priors.WIDE_NUGGET_BOUNDS, 400))
        table = _scan(panel, grid, powers)
    # The mass lies on a ridge that a coarse set of ranges sees only in part. So the nuggets
    # stay wide until the ranges are final.
    for _ in range(4 if phi is None else 0):
        profiles = table.max(axis=2)
        if prunes:
            kept = _plausible_smoothness(profiles)
            grid, profiles = grid._replace(nu=grid.nu[kept]), profiles[kept]
            profiles[np.arange(len(profiles)), profiles.argmax(axis=1)] = profiles.max()
        grid = grid._replace(phi=_narrow(grid.phi, profiles.max(axis=0), points))
        table = _scan(panel, grid, powers)
        if np.sum(table.max(axis=(0, 2)) > table.max() - NEGLIGIBLE) >= points / 2:
            break
    if gamma2 is None:
        room = MAX_TABLE // (grid.nu.size * grid.phi.size * len(panel.columns) ** 2)
        count = min(120 if len(panel.columns) <= 50 else 40, max(room, 20))
        grid = grid._replace(gamma2=_narrow(grid.gamma2, table.max(axis=(0, 1)), count))
    return grid


def _scan(panel: Panel, grid: Grid, powers: PriorPowers) -> Floats:
    """The unnormalised log posterior by ν, φ and γ². It keeps no factors, to spare memory."""
    logs = [linear_model.log_evidence(*pair, panel.dof) for pair in tabulate(panel, grid)]
    return np.reshape(logs, grid.shape) + grid.log_prior(powers)


def _plausible_smoothness(profiles: Floats) -> np.ndarray:
    """Which values of ν may hold mass, from their log posteriors along a coarse axis of ranges.

    A concave peak between two points exceeds the best point by less than that exceeds a neighbour.
    """
    padded, rows = np.pad(profiles, ((0, 0), (1, 1)), "reflect"), np.arange(len(profiles))
    best, tops = profiles.argmax(axis=1), profiles.max(axis=1)
    rise = tops - np.minimum(padded[rows, best], padded[rows, best + 2])
    return tops + rise > tops.max() - NEGLIGIBLE


def _climbs_to_an_edge(profile: Floats) -> bool:
    """Whether a log posterior peaks at an end of its axis, and does not merely level off there."""
    top = profile.max() - 1.0
    return any(
        end > top and end > inner + 1.0 for end, inner in profile[np.array([[0, 16], [-1, -17]])]
    )


def _narrow(axis: Floats, profile: Floats, points: int) -> Floats:
    """Log-spaced `points` over the part of an axis where the log posterior is not negligible."""
    kept = np.flatnonzero(profile > profile.max() - NEGLIGIBLE)
    # A peak can fall between the points of a coarse axis, so keep a margin around what is seen.
    margin = 1 + axis.size // 60
    low, high = max(kept[0] - margin, 0), min(kept[-1] + margin, axis.size - 1)
    return np.geomspace(axis[low], axis[high], points)


def precision_terms(
    panel: Panel, psi: Psi, columns: Floats, beta: Floats, gamma2: Floats
) -> tuple[Floats, Floats]:
    """V⁻¹r and diag(V⁻¹) as draws × records, for draws of β and γ² that share ν and φ.

    `columns` holds A, and r = X − Dβ. For record i at site s, whose mean residual is r̄ₛ,

        (V⁻¹r)ᵢ = (rᵢ − r̄ₛ)/γ² + [U diag(1/(e + γ²)) Uᵀ(√c r̄)]ₛ / √cₛ
        (V⁻¹)ᵢᵢ = (1 − 1/cₛ)/γ² + [U diag(1/(e + γ²)) Uᵀ]ₛₛ / cₛ
    """
    (e, vectors, _), site = panel.spectrum(psi), panel.time_and_site[1]
    weight, counts = 1.0 / (e + gamma2[:, None]), panel.weights**2
    centred = columns - group_means(site, columns)[site]
    within = (contrasts(beta) / gamma2[:, None]) @ centred.T
    rotated = contrasts(beta) @ (panel.columns[:, 0] @ vectors)
    between = (weight * rotated) @ vectors.T / panel.weights
    precision = (1 - 1 / counts) / gamma2[:, None] + weight @ (vectors**2).T / counts
    return within + between[:, site], precision[:, site]


def draw_field(
    panel: Panel, psi: Psi, beta: Floats, sigma2: Floats, gamma2: Floats, rng: Generator
) -> Floats:
    """Draw the field u ~ N(0, σ²R) given X, as draws × sites, for draws that share ν and φ.

    With the sites' mean residuals r̄, z = Uᵀ(√c r̄) and s = e/(e + γ²), the entries of Uᵀ(√c u) are
    independent N(sz, σ²γ²s).
    """
    e, vectors, _ = panel.spectrum(psi)
    share = e / (e + gamma2[:, None])
    noise = np.sqrt((sigma2 * gamma2)[:, None] * share) * rng.standard_normal(share.shape)
    rotated = contrasts(beta) @ (panel.columns[:, 0] @ vectors)
    return (share * rotated + noise) @ vectors.T / panel.weights
