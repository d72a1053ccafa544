"""The empirical variogram of the trend's residuals, and Matérn curves fitted to it."""

import numpy as np
import xarray as xr
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.correlation import matern
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.variants import occurrence


def variogram(records: Records, bins: int, max_distance: float | None, nu: Floats) -> xr.Dataset:
    """Half the mean squared difference between residuals of one time, by distance."""
    residual, sites = records.columns[:, -1], len(records.places)
    keys = np.column_stack([records.time, occurrence(records.time, records.site)])
    cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel(), records.site
    seen, first, second = (sparse.csr_array((residual**power, cells)) for power in range(3))
    upper = np.triu_indices(sites, 1)
    squares = (second.T @ seen).toarray()
    halves = ((squares + squares.T) / 2 - (first.T @ first).toarray())[upper]
    counts, distances = (
        (seen.T @ seen).toarray()[upper],
        cdist(records.places, records.places)[upper],
    )
    reach = (0.0, max_distance or distances.max() / 2)
    pairs, total, moment = (
        np.histogram(distances, bins, reach, weights=weights)[0]
        for weights in (counts, halves, counts * distances)
    )
    used = pairs > 0
    if used.sum() < 3:
        raise InputError(
            "Fewer than three distance classes hold a pair of records from one time. "
            "Raise max_distance or bins."
        )
    pairs, distance, semivariance = (
        pairs[used],
        moment[used] / pairs[used],
        total[used] / pairs[used],
    )
    fits = np.array([_fit(distance, semivariance, pairs, value) for value in nu])
    unit = records.scale**2
    sigma2, phi, tau2, loss = (fits * [unit, 1.0, unit, unit**2]).T
    fitted = [curve(distance, *values) for values in zip(nu, sigma2, phi, tau2, strict=True)]
    return xr.Dataset(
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


def curve(distance: Floats, nu: float, sigma2: float, phi: float, tau2: float) -> Floats:
    """τ² + σ² (1 − R(distance))."""
    return tau2 + sigma2 * (1 - matern(distance, phi, nu))


def _fit(distance: Floats, values: Floats, pairs: Floats, nu: float) -> list[float]:
    """σ², φ, τ² and the mean squared error, weighted by pairs. Given φ, the rest is linear."""
    root = np.sqrt(pairs / pairs.sum())

    def solve(log_phi: float) -> tuple[Floats, float]:
        rise = 1 - matern(distance, np.exp(log_phi), nu)
        return optimize.nnls(np.column_stack([rise * root, root]), values * root)

    trials = np.linspace(np.log(distance[-1] / 300), np.log(distance[-1] * 3), 60)
    best = int(np.argmin([solve(trial)[1] for trial in trials]))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, trials.size - 1)]
    log_phi = optimize.minimize_scalar(lambda x: solve(x)[1], bounds=bounds, method="bounded").x
    (sigma2, tau2), error = solve(log_phi)
    return [sigma2, np.exp(log_phi), tau2, error**2]
