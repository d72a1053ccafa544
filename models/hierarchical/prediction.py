"""Simulating from the model: from its priors, for its own units, and for new ones."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.kernels.hierarchical.scales import TAILS
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.hierarchical.analysis import Parameters, log_likelihood
from gibbsmith.models.hierarchical.inputs import Measurements, read_counts
from gibbsmith.models.hierarchical.priors import LearnedPriors, Priors
from gibbsmith.models.shared import student
from gibbsmith.models.shared.prediction import locate, summary


def simulate(draws: Parameters, group: Ints, count: Floats, rng: np.random.Generator) -> Floats:
    """New units' values, each with a new λ, as draws × units."""
    values = student.draw_errors(draws.nu, group.size, rng)
    values *= draws.sigma_group[:, group]
    values /= np.sqrt(count)
    values += draws.theta[:, group]
    return values


def _draw_groups(
    data: Measurements, population: Values, apart: Floats, priors: Priors, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """θ and σ_j² of groups that have no data, as draws × groups.

    A learned scale is held to the widest limits of any group, or else it would have no variance.
    """
    mu, tau, sigma2 = (population[name][:, None] for name in ("mu", "tau", "sigma2"))
    shape = (mu.size, apart.size)
    theta = rng.normal(mu, np.hypot(tau, np.sqrt(apart)), shape)
    if isinstance(priors, LearnedPriors):
        logs = np.log(sigma2) + 2 * population["omega"][:, None] * rng.standard_t(TAILS, shape)
        limits = 2 * np.log([data.survey.lowest.min(), data.survey.widest])
        return theta, np.exp(np.clip(logs, *limits))
    return theta, priors.alpha * sigma2 / rng.standard_gamma(priors.group_shape, shape)


def draw_prior(priors: Priors, data: Measurements, draws: int, rng: np.random.Generator) -> Values:
    """Draws of the Gibbs model's variables, but for λ, from proper priors."""
    if not priors.proper:
        raise InputError(
            "These priors are improper, so they cannot be drawn from. Use the default priors, "
            "or finite values of mu_sd and tau_scale."
        )
    mu = rng.normal(priors.mu_mean, priors.mu_sd, draws)
    tau = np.abs(rng.normal(0.0, priors.tau_scale, draws))
    values = {"mu": mu, "tau": tau}
    if isinstance(priors, LearnedPriors):
        values["sigma2"] = priors.sigma_median**2 * rng.lognormal(0, 2 * priors.log_sigma_sd, draws)
        values["omega"] = rng.exponential(priors.omega_mean, draws)
    else:
        values["sigma2"] = rng.standard_gamma(priors.sigma2_shape, draws) / priors.sigma2_rate
    values["nu"] = rng.standard_gamma(priors.nu_shape, draws) / priors.nu_rate
    theta, variances = _draw_groups(data, values, priors.hyper(data).apart, priors, rng)
    return values | {"theta": theta, "sigma2_group": variances}


def with_new_groups(
    data: Measurements,
    draws: Parameters,
    idata: Result,
    groups: int,
    priors: Priors,
    rng: np.random.Generator,
) -> Parameters:
    """The draws with more groups after the known ones, from the population of groups."""
    names = ["mu", "tau", "sigma", *(["omega"] if isinstance(priors, LearnedPriors) else [])]
    x = {name: results.draws_of(idata, name) for name in names}
    x["sigma2"] = x["sigma"] ** 2
    theta, variances = _draw_groups(data, x, np.zeros(groups), priors, rng)
    return Parameters(
        np.hstack([draws.theta, theta]), np.hstack([draws.sigma_group, variances**0.5]), draws.nu
    )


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
    results.require_room(len(draws.nu), len(frame))
    group, unseen = locate(frame, data.columns.group, data.groups)
    count = _new_counts(frame, data)
    means = np.r_[draws.theta.mean(axis=0), np.full(unseen, results.draws_of(idata, "mu").mean())]
    draws = with_new_groups(data, draws, idata, unseen, priors, rng)
    values = draws.theta[:, group] if kind == "signal" else simulate(draws, group, count, rng)
    return summary(idata, frame.index, means[group], values, group >= len(data.groups), prob)


def score(
    data: Measurements, units: Units, draws: Parameters, idata: Result, priors: Priors
) -> Floats:
    """The log predictive density of each unit. A group beyond the fitted ones is new.

    A new group's mean is integrated out, and its scale is drawn.
    """
    known = draws.theta.shape[1]
    draws = with_new_groups(data, draws, idata, 1, priors, np.random.default_rng(0))
    mu, tau = (results.draws_of(idata, name)[:, None] for name in ("mu", "tau"))
    total = np.empty(units.y.size)
    for run in results.pieces(units.y.size, len(mu)):
        y, count, group = units.y[run], units.records[run], units.group[run]
        density = log_likelihood(Units(y, count, np.minimum(group, known)), draws)
        if (new := group >= known).any():
            scale = draws.sigma_group[:, known:] / np.sqrt(count[new])
            z2, blur = ((y[new] - mu) / scale) ** 2, (tau / scale) ** 2
            density[:, new] = student.log_density(z2, draws.nu, blur) - np.log(scale)
        total[run] = special.logsumexp(density, axis=0)
    return total - np.log(len(mu))
