"""The paper's covariance on a whole grid of ψ, and the default grids."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear import (
    GridPosterior,
    grid_posterior,
    log_evidence,
)
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout
from gibbsmith.custom_steps.kernels.spatial.parameters import EVEN, Psi, Taper

NUGGET_BOUNDS = (1e-4, 1e2)
WIDE_NUGGET_BOUNDS = (1e-9, 1e4)

#: The default grid leaves out ranges and nuggets this many log units below the most probable.
NEGLIGIBLE = 12.0

#: The most values in the table of AᵀV⁻¹A over a grid: 800 MB.
MAX_TABLE = 100_000_000


class Grid(NamedTuple):
    """Increasing values of ν, φ and γ². A priori their combinations differ only by a `Taper`."""

    nu: Floats
    phi: Floats
    gamma2: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.nu.size, self.phi.size, self.gamma2.size

    def log_prior(self, taper: Taper) -> Floats:
        """The log prior of each point, up to a constant."""
        logs = taper.log_densities(np.log(self.phi), np.log(self.gamma2))
        return np.broadcast_to(np.add.outer(*logs), self.shape)


def tabulate(layout: Layout, grid: Grid) -> tuple[Floats, Floats]:
    """AᵀV⁻¹A and log|V| at every grid point, flattened, for records pooled by site.

        AᵀV⁻¹A = (UᵀM)ᵀ diag(1/(e + γ²)) (UᵀM) + W/γ²
        log|V| = Σ log(e + γ²) + (n − S) log γ²

    One decomposition for each (ν, φ) serves every γ².
    """
    size = len(layout.columns)
    grams, log_dets = np.empty((*grid.shape, size, size)), np.empty(grid.shape)
    for i, j in np.ndindex(grid.shape[:2]):
        e, vectors, _ = layout.space(Psi(grid.nu.item(i), grid.phi.item(j), 0.0))
        rotated = layout.columns[:, 0] @ vectors
        variances = e + grid.gamma2[:, None]
        grams[i, j] = (rotated / variances[:, None, :]) @ rotated.T
        log_dets[i, j] = np.log(variances).sum(axis=1)
    grams += layout.within / grid.gamma2[:, None, None]
    log_dets += layout.repeats * np.log(grid.gamma2)
    return grams.reshape(-1, size, size), log_dets.ravel()


def posterior(layout: Layout, grid: Grid, taper: Taper = EVEN) -> GridPosterior:
    """p(ψ | X) on the whole grid, for records pooled by site."""
    grams, log_dets = tabulate(layout, grid)
    grams += layout.prior.gram
    factors = np.asarray(np.linalg.cholesky(grams), float)
    return grid_posterior(factors, log_dets, layout.dof, grid.log_prior(taper).ravel())


def site_spacing(places: Floats) -> float:
    """The median distance from a site to its nearest neighbour.

    Sites far closer than the region's size could explain count as one.
    """
    tolerance = 1e-6 * _extent(places)
    _, first = np.unique(np.round((places - places[0]) / tolerance), axis=0, return_index=True)
    apart = places[first]
    distances = KDTree(apart).query(apart, k=min(len(apart), 5))[0]
    nearest = np.where(distances > 4 * tolerance, distances, np.inf).min(axis=1)
    return min(float(np.median(nearest)), _extent(places))


def range_bounds(places: Floats) -> tuple[float, float]:
    """From a hundredth of the site spacing, to twice the diagonal of the region."""
    return site_spacing(places) / 100, 2 * _extent(places)


def focused_grid(
    layout: Layout, nu: Floats, phi: Floats | None, gamma2: Floats | None, taper: Taper = EVEN
) -> Grid:
    """Fill the axes that are None with log-spaced values over the part that holds the mass.

    Leaving out values of negligible posterior probability changes only the resolution. Tapered
    ranges leave out such values of ν too, each of which would cost a decomposition a range.
    """
    prunes = bool(taper.phi) and nu.size > 1
    few = (16, 40) if prunes else (24, 60)
    scout, points = few if len(layout.places) <= 300 else (14, 30)
    bounds = WIDE_NUGGET_BOUNDS if taper.gamma2 else NUGGET_BOUNDS
    grid = Grid(
        nu,
        np.geomspace(*range_bounds(layout.places), scout) if phi is None else phi,
        np.geomspace(*bounds, 200) if gamma2 is None else gamma2,
    )
    table = _scan(layout, grid, taper)
    if gamma2 is None and not taper.gamma2 and _climbs_to_an_edge(table.max(axis=(0, 1))):
        grid = grid._replace(gamma2=np.geomspace(*WIDE_NUGGET_BOUNDS, 400))
        table = _scan(layout, grid, taper)
    # The mass lies on a ridge that a coarse set of ranges sees only in part. So the nuggets
    # stay wide until the ranges are final.
    for _ in range(4 if phi is None else 0):
        profiles = table.max(axis=2)
        if prunes:
            kept = _contenders(profiles)
            grid, profiles = grid._replace(nu=grid.nu[kept]), profiles[kept]
            profiles[np.arange(len(profiles)), profiles.argmax(axis=1)] = profiles.max()
        grid = grid._replace(phi=_narrow(grid.phi, profiles.max(axis=0), points))
        table = _scan(layout, grid, taper)
        if np.sum(table.max(axis=(0, 2)) > table.max() - NEGLIGIBLE) >= points / 2:
            break
    if gamma2 is None:
        room = MAX_TABLE // (grid.nu.size * grid.phi.size * len(layout.columns) ** 2)
        count = min(120 if len(layout.columns) <= 50 else 40, max(room, 20))
        grid = grid._replace(gamma2=_narrow(grid.gamma2, table.max(axis=(0, 1)), count))
    return grid


def lattice(
    places: Floats, count: int, nu: Floats, phi: Floats | None, gamma2: Floats | None
) -> Grid:
    """Fill the axes that are None with fine log-spaced values over wide bounds.

    Metropolis visits few of the points, so their number costs nothing. The spacing
    shrinks with the posterior's width, as 1/√count.
    """
    step = min(0.1, 1.5 / math.sqrt(count))

    def axis(low: float, high: float) -> Floats:
        return np.geomspace(low, high, 2 + int(math.log(high / low) / step))

    return Grid(
        nu,
        axis(*range_bounds(places)) if phi is None else phi,
        axis(*WIDE_NUGGET_BOUNDS) if gamma2 is None else gamma2,
    )


def _extent(places: Floats) -> float:
    return float(np.linalg.norm(np.ptp(places, axis=0)))


def _scan(layout: Layout, grid: Grid, taper: Taper) -> Floats:
    """The log posterior by ν, φ and γ². One range at a time keeps the memory small."""
    table = np.empty(grid.shape)
    for i, j in np.ndindex(grid.shape[:2]):
        grams, log_dets = tabulate(layout, Grid(grid.nu[[i]], grid.phi[[j]], grid.gamma2))
        factors = np.asarray(np.linalg.cholesky(grams + layout.prior.gram), float)
        table[i, j] = log_evidence(factors, log_dets, layout.dof)
    return table + grid.log_prior(taper)


def _contenders(profiles: Floats) -> np.ndarray:
    """Which values of ν may hold mass, from their log posteriors along a coarse axis of ranges.

    A concave peak between two points exceeds the best point by less than that exceeds a neighbour.
    """
    padded, rows = np.pad(profiles, ((0, 0), (1, 1)), "reflect"), np.arange(len(profiles))
    best, tops = profiles.argmax(axis=1), profiles.max(axis=1)
    rise = tops - np.minimum(padded[rows, best], padded[rows, best + 2])
    return tops + rise > tops.max() - NEGLIGIBLE


def _climbs_to_an_edge(profile: Floats) -> bool:
    """Whether the peak is at an end, and not merely on a plateau that reaches it."""
    top = profile.max() - 1.0
    return any(
        end > top and end > inner + 1.0 for end, inner in profile[np.array([[0, 16], [-1, -17]])]
    )


def _narrow(axis: Floats, profile: Floats, points: int) -> Floats:
    kept = np.flatnonzero(profile > profile.max() - NEGLIGIBLE)
    # A peak can fall between the points of a coarse axis, so keep a margin around what is seen.
    margin = 1 + axis.size // 60
    low, high = max(kept[0] - margin, 0), min(kept[-1] + margin, axis.size - 1)
    return np.geomspace(axis[low], axis[high], points)
