"""The empirical variogram of the trend's residuals, Matérn curves fitted to it, and a fit's own."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, sparse, special
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.correlation import matern, stretched
from gibbsmith.custom_steps.kernels.spatial.kriging import Draws
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.variants import EXACT_SITES, panel_rows

#: Among many sites, a fixed random subset gives about so many pairs.
PAIRS = 2_000_000

#: A subset has few close pairs, so each of its sites is also paired with so many nearest others.
CLOSEST = 3

MAX_DIRECTIONS = 36

#: The fitted model's variogram rests on so many draws.
CURVES = 400

#: The default number of equal classes. The nearest is then halved while each half keeps so many
#: pairs of sites, up to so many times.
CLASSES, FEWEST_PAIRS, MOST_HALVINGS = 15, 20, 16


def read_directions(given: Any) -> Floats | None:
    """Angles from 0° to 180°: those given, or so many evenly spaced ones."""
    if given is None:
        return None
    if checks.is_scalar(given):
        count = checks.whole(given, "directions", 2, maximum=MAX_DIRECTIONS)
        return np.arange(count) * 180 / count
    angles = checks.as_numbers(given, "directions") % 180
    if not 0 < np.unique(angles[~np.isnan(angles)]).size == angles.size <= MAX_DIRECTIONS:
        raise InputError(
            f"directions takes a count, or 1 to {MAX_DIRECTIONS} angles of different axes, not "
            f"{given!r}."
        )
    return angles


def variogram(
    records: Records,
    bins: int | None,
    max_distance: float | None,
    nu: Floats,
    directions: Floats | None = None,
) -> xr.Dataset:
    """Half the mean squared difference between residuals of one time, by distance.

    `bins` classes are equally wide. By default the nearest is divided as its pairs allow, since
    among clustered sites it can hide the whole rise.
    """
    first, second, reach = _pairs(records.places, max_distance)
    counts, halves = _differences(records, first, second)
    distances = np.linalg.norm(records.places[first] - records.places[second], axis=1)
    edges = np.linspace(0.0, reach, (bins or CLASSES) + 1)
    if bins is None:
        fewest = FEWEST_PAIRS * (1 if directions is None else directions.size)
        edges = _divided(edges, distances[counts > 0], fewest)

    def classes(chosen: Any) -> list[Floats]:
        return [
            np.histogram(distances[chosen], edges, weights=weights[chosen])[0]
            for weights in (counts, halves, counts * distances)
        ]

    pairs, total, moment = classes(slice(None))
    used = pairs > 0
    if used.sum() < 3:
        raise InputError(
            "Fewer than three distance classes hold a pair of records from one time. "
            "Raise max_distance or bins."
        )
    pairs = pairs[used]
    distance, semivariance = moment[used] / pairs, total[used] / pairs
    # The weights of gstat, which let the near classes decide the nugget, but no handful of pairs.
    apart = distances[counts > 0]
    enough = min(2 * FEWEST_PAIRS, apart.size - 1)
    weights = pairs / np.maximum(distance, np.partition(apart, enough)[enough]) ** 2
    fits = np.array([_fit(distance, semivariance, weights, value) for value in nu])
    unit = records.scale**2
    sigma2, phi, tau2, loss = (fits * [unit, 1.0, unit, unit**2]).T
    fitted = [curve(distance, *values) for values in zip(nu, sigma2, phi, tau2, strict=True)]
    found = xr.Dataset(
        {
            "semivariance": ("distance", semivariance * unit),
            "pairs": ("distance", pairs.round().astype(int)),
            "fitted": (("nu", "distance"), np.array(fitted)),
            "sigma2": ("nu", sigma2),
            "phi": ("nu", phi),
            "tau2": ("nu", tau2),
            "loss": ("nu", loss),
        },
        coords={"distance": distance, "nu": nu},
    )
    if directions is None:
        return found
    turns = (_bearings(records, first, second) - directions[:, None] + 90) % 180 - 90
    near = np.abs(turns) <= 90 / max(directions.size, 2)
    pairs, total, moment = np.stack([classes(chosen) for chosen in near], axis=1)[..., used]
    dims, shares = ("direction", "distance"), 1 / np.where(pairs > 0, pairs, np.nan)
    return found.assign(
        directional=(dims, total * shares * unit),
        directional_pairs=(dims, pairs.round().astype(int)),
        directional_distance=(dims, moment * shares),
    ).assign_coords(direction=directions)


def _divided(edges: Floats, distances: Floats, fewest: int) -> Floats:
    """Halve the first class of distance, again and again, while each half keeps enough pairs."""
    near = distances[distances < edges[1]]
    for cut in edges[1] / 2.0 ** np.arange(1, MOST_HALVINGS + 1):
        if fewest <= np.sum(near < cut) <= near.size - fewest:
            edges, near = np.insert(edges, 1, cut), near[near < cut]
    return edges


def _pairs(places: Floats, max_distance: float | None) -> tuple[Ints, Ints, float]:
    """The pairs of sites that are in reach of each other, and that reach."""
    order = np.random.default_rng(0).permutation(len(places))
    distances = pdist(places[order[:EXACT_SITES]])
    reach = max_distance or float(distances.max() / 2)
    share = max(np.mean(distances <= reach), 1 / distances.size)
    some = np.sort(order[: max(EXACT_SITES, int(np.sqrt(2 * PAIRS / share)))])
    pairs = KDTree(places[some]).query_pairs(reach * (1 + 1e-9), output_type="ndarray")
    first, second = some[pairs].T
    if (rest := order[some.size :]).size:
        apart, near = KDTree(places[rest]).query(places[some], CLOSEST)
        own, rank = np.nonzero(apart <= reach)
        first, second = np.append(first, some[own]), np.append(second, rest[near[own, rank]])
    return first, second, reach


def _differences(records: Records, first: Ints, second: Ints) -> tuple[Floats, Floats]:
    """For each pair of sites, the times that they share, and half the sum of squares over those."""
    site_and_row = records.site, panel_rows(records.time, records.site)[0]
    # Each residual a is stored as 1 + ia, so that the sparse matrix keeps one that is zero.
    panel = sparse.csr_array((1 + 1j * records.columns[:, -1], site_and_row))
    counts, halves = np.zeros((2, first.size))
    for run in results.pieces(first.size, 1 + records.site.size // len(records.places)):
        shared = panel[first[run]].multiply(panel[second[run]].conj()).tocsr()
        counts[run] = np.diff(shared.indptr)
        # The imaginary part of (1 + ia)(1 − ib) is a − b.
        halves[run] = shared.imag.power(2).sum(axis=1) / 2
    return counts, halves


def _bearings(records: Records, first: Ints, second: Ints) -> Floats:
    """The direction of each pair, in degrees clockwise from the second coordinate's axis."""
    start, end = records.positions[first], records.positions[second]
    across, up = (end - start).T
    if records.table.lonlat:
        across = ((across + 180) % 360 - 180) * np.cos(np.radians(start[:, 1] + up / 2))
    return np.degrees(np.arctan2(across, up))


def curve(distance: Floats, nu: float, sigma2: float, phi: float, tau2: float) -> Floats:
    """τ² + σ² (1 − R(distance))."""
    return tau2 + sigma2 * (1 - matern(distance, phi, nu))


def implied(records: Records, sample: Draws, distance: Floats, direction: float = 0.0) -> Floats:
    """Draws × distances of the fitted model's semivariance, for two sites at one time."""
    known, curves = float(np.mean(records.error_variances)) / records.scale**2, []
    unit_step = np.array([[special.sindg(direction), special.cosdg(direction)]])
    for k in results.spaced(len(sample.psi), CURVES):
        psi, _, _, sigma2 = sample.at(k)
        apart = distance * np.linalg.norm(stretched(unit_step, psi))
        fields, noise = sigma2 * (1 + psi.omega), sigma2 * (psi.gamma2 + psi.kappa) + known
        curves.append(curve(apart, psi.nu, fields, psi.phi, noise))
    return np.array(curves) * records.scale**2


def _fit(distance: Floats, values: Floats, weights: Floats, nu: float) -> list[float]:
    """Fit `curve` by weighted least squares: σ², φ, τ² and the error. Given φ, it is linear.

    A length scale √(2ν) φ below the nearest distance would be a second nugget, and is not tried.
    """
    scale = np.sqrt(weights / weights.sum())

    def solve(log_phi: float) -> tuple[Floats, float]:
        rise = 1 - matern(distance, np.exp(log_phi), nu)
        return optimize.nnls(np.column_stack([rise * scale, scale]), values * scale)

    trials = np.linspace(np.log(distance[0] / np.sqrt(2 * nu)), np.log(distance[-1] * 3), 60)
    best = int(np.argmin([solve(trial)[1] for trial in trials]))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, trials.size - 1)]
    log_phi = optimize.minimize_scalar(lambda x: solve(x)[1], bounds=bounds, method="bounded").x
    (sigma2, tau2), error = solve(log_phi)
    return [sigma2, np.exp(log_phi), tau2, error**2]
