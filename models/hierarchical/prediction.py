"""Simulating from the model: from its priors, for its own units, and for new ones."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import checks, compat, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.models.hierarchical.analysis import Parameters
from gibbsmith.models.hierarchical.inputs import Measurements, read_counts
from gibbsmith.models.hierarchical.priors import Priors


def require_room(draws: int, rows: int) -> None:
    """Refuse an array of simulated values that would not fit in memory."""
    if draws * rows > results.BUDGET:
        raise InputError(
            f"{draws:,} draws of {rows:,} values are too many to hold. Use at most "
            f"{max(results.BUDGET // rows, 1):,} draws in all; a fit can be thinned with "
            f"idata.isel(draw=slice(None, None, {-(-draws * rows // results.BUDGET)}))."
        )


def simulate(draws: Parameters, group: Ints, count: Floats, rng: np.random.Generator) -> Floats:
    """New units' values, each with a new λ, as draws × units."""
    shape = (len(draws.nu), group.size)
    values = rng.standard_normal(shape) if draws.normal else rng.standard_t(draws.nu, shape)
    values *= draws.sigma_group[:, group]
    values /= np.sqrt(count)
    values += draws.theta[:, group]
    return values


def _draw_groups(
    mu: Floats, tau: Floats, sigma2: Floats, groups: int, priors: Priors, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """θ and σ_j² of groups that have no data, as draws × groups."""
    shape = (mu.size, groups)
    theta = rng.normal(mu[:, None], tau[:, None], shape)
    return theta, priors.alpha * sigma2[:, None] / rng.standard_gamma(priors.group_shape, shape)


def draw_prior(priors: Priors, groups: int, draws: int, rng: np.random.Generator) -> Values:
    """Draws of the Gibbs model's variables, but for λ, from proper priors."""
    if not priors.proper:
        raise InputError(
            "These priors are improper, so they cannot be drawn from. Use the default priors, "
            "or finite values of mu_sd and tau_scale."
        )
    mu = rng.normal(priors.mu_mean, priors.mu_sd, draws)
    tau = np.abs(rng.normal(0.0, priors.tau_scale, draws))
    sigma2 = rng.standard_gamma(priors.sigma2_shape, draws) / priors.sigma2_rate
    nu = rng.standard_gamma(priors.nu_shape, draws) / priors.nu_rate
    theta, variances = _draw_groups(mu, tau, sigma2, groups, priors, rng)
    by_group = {"theta": theta, "sigma2_group": variances}
    return {"mu": mu, "tau": tau, "sigma2": sigma2, "nu": nu, **by_group}


def with_new_groups(
    draws: Parameters, idata: Result, groups: int, priors: Priors, rng: np.random.Generator
) -> Parameters:
    """The draws with more groups after the known ones, from the population of groups."""
    mu, tau, sigma = (results.draws_of(idata, name) for name in ("mu", "tau", "sigma"))
    theta, variances = _draw_groups(mu, tau, sigma**2, groups, priors, rng)
    return Parameters(
        np.hstack([draws.theta, theta]), np.hstack([draws.sigma_group, variances**0.5]), draws.nu
    )


def locate(labels: pd.Series, known: pd.Index) -> tuple[Ints, int]:
    """Each label's position among the known groups and then the new ones, and how many are new."""
    what = f"The group column {labels.name!r} of new_data"
    positions, new = Known(known, what).extend(labels, "group")
    if (positions < 0).any():
        rows = checks.listing(labels.index[positions < 0])
        raise InputError(
            f"new_data has no {labels.name!r} in row {rows}. Give a known group, or any other "
            "label for a new one."
        )
    return positions, len(new)


def _new_counts(frame: pd.DataFrame, data: Measurements) -> Floats:
    """From the model's count column, if the new rows have it; else one record each."""
    name = data.columns.records
    if name is None or not checks.has_column(frame, name):
        return np.ones(len(frame))
    series = checks.column(frame, name, "new_data")
    counts = read_counts(series, np.ones(len(frame), dtype=bool))
    if np.isnan(counts).any():
        rows = checks.listing(frame.index[np.isnan(counts)])
        raise InputError(f"new_data has no {series.name!r} in row {rows}. Give 1 for one record.")
    return counts


def predict(
    data: Measurements,
    priors: Priors,
    draws: Parameters,
    idata: Result,
    new_data: Any,
    kind: str,
    prob: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The predictive distribution of each new row."""
    frame = checks.as_frame(new_data, "new_data")
    require_room(len(draws.nu), len(frame))
    group, unseen = locate(checks.column(frame, data.columns.group, "new_data"), data.groups)
    count = _new_counts(frame, data)
    means = np.r_[draws.theta.mean(axis=0), np.full(unseen, results.draws_of(idata, "mu").mean())]
    draws = with_new_groups(draws, idata, unseen, priors, rng)
    values = draws.theta[:, group] if kind == "signal" else simulate(draws, group, count, rng)
    lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    posterior = compat.group(idata, "posterior")
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], len(frame))
    return xr.Dataset(
        {
            "mean": ("row", means[group]),
            "sd": ("row", values.std(axis=0)),
            "lower": ("row", lower),
            "upper": ("row", upper),
            "new_group": ("row", group >= len(data.groups)),
            "draws": (("chain", "draw", "row"), values.reshape(shape)),
        },
        {
            "chain": posterior["chain"],
            "draw": posterior["draw"],
            "row": ("row", np.asarray(frame.index.to_flat_index())),
        },
    )
