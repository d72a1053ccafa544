"""The model in PyMC: with the weights λ for Gibbs, and with them integrated out for NUTS."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.custom_steps.kernels.hierarchical.scales import TAILS
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import ConjugatePriors, LearnedPriors, Priors
from gibbsmith.models.hierarchical.starts import likely_means, rough_posterior
from gibbsmith.models.shared.flat import Flat, HalfFlat
from gibbsmith.models.shared.student import exact, observe

#: How sharply NUTS's log-scales bend away from their limits.
BEND = 6.0


def declare(data: Measurements, priors: Priors, nu: float | None, method: str) -> pm.Model:
    """The joint density. `nu` is None where it is estimated.

    The `method` ``"centred"`` has the Gibbs model's variables but for λ.
    """
    y, count, _ = data.units
    # PyTensor would inspect a NumPy index element by element.
    group = pt.constant(data.units.group)
    coords = {"group": model_coordinate(data.groups), "obs": model_coordinate(data.labels)}
    with pm.Model(coords=coords, model=None) as model:
        if priors.tau_scale == math.inf:
            tau = HalfFlat("tau")
        else:
            tau = pm.HalfNormal("tau", exact(priors.tau_scale))
        apart = priors.hyper(data).apart
        between = pt.sqrt(tau**2 + apart) if apart.any() else tau
        if method == "nuts":
            theta = _rescaled_means(priors, between, data, nu)
        else:
            theta = _means(priors, between)

        if isinstance(priors, LearnedPriors):
            sigma2_group = _learned_variances(priors, data, method)
        else:
            sigma2 = _common_variance(priors, len(data.groups))
            sigma2_group = pm.InverseGamma(
                "sigma2_group", exact(priors.group_shape), priors.alpha * sigma2, dims="group"
            )

        mean, scale = theta[group], pt.sqrt(sigma2_group)[group] / np.sqrt(count)
        observe(y, mean, scale, nu, priors, lam=method == "gibbs")
    return model


def _learned_variances(priors: LearnedPriors, data: Measurements, method: str) -> Any:
    """σ², ω and the σ_j², for which log σ_j² ~ t₂(log σ², 2ω) within its limits."""
    sigma2 = pm.LogNormal(
        "sigma2", exact(2 * math.log(priors.sigma_median)), exact(2 * priors.log_sigma_sd)
    )
    omega = pm.Exponential("omega", scale=exact(priors.omega_mean))
    if method == "nuts":
        return _rescaled_variances(pt.log(sigma2) / 2, omega, data)
    low, high = data.survey.lowest**2, data.survey.highest**2

    def logs(sigma2: Any, omega: Any, size: Any = None) -> Any:
        return pm.StudentT.dist(exact(TAILS), mu=pt.log(sigma2), sigma=2 * omega, size=size)

    def logp(value: Any, sigma2: Any, omega: Any) -> Any:
        density = pm.logp(logs(sigma2, omega), pt.log(value)) - pt.log(value)
        return pt.switch((value >= low) & (value <= high), density, -np.inf)

    return pm.CustomDist(
        "sigma2_group",
        sigma2,
        omega,
        dist=lambda *given: pt.exp(logs(*given)),
        logp=logp,
        support_point=lambda *_: pt.constant(data.survey.scale**2),
        default_transform=pm.distributions.transforms.log,
        dims="group",
    )


def _rescaled_variances(centre: Any, omega: Any, data: Measurements) -> Any:
    """The same σ_j², each log σ_j measured from a rough guess of its posterior, as θ_j is below.

    A group whose rough scale is far from the others' is in the tail of the prior, so it stays
    centred however small ω is. Two soft bends keep each log σ_j within its limits.
    """
    guess, lowest, highest = np.log(data.survey[:3])
    noise = 1 / (np.bincount(data.units.group) - 0.9)
    excess = np.maximum((guess - np.median(guess)) ** 2 - 9 * noise, 0)
    shrinkage = noise / (omega**2 + excess + noise)
    width = pt.sqrt(noise * (omega**2 + excess) / (omega**2 + excess + noise))
    free = guess + shrinkage * (centre - guess) + width * Flat("sigma_raw", dims="group")
    above, beyond = BEND * (free - lowest), BEND * (free - highest)
    x = lowest + (pt.softplus(above) - pt.softplus(beyond)) / BEND
    jacobian = pt.log(width) - pt.softplus(-above) - pt.softplus(beyond)
    population = pm.StudentT.dist(exact(TAILS), mu=centre, sigma=omega)
    pm.Potential("sigma_prior", jacobian + pm.logp(population, x))
    return pm.Deterministic("sigma2_group", pt.exp(2 * x), dims="group")


def _common_variance(priors: ConjugatePriors, groups: int) -> Any:
    """σ². The printed updates' factor is no potential, at which PyMC would warn of a bias."""
    shape, rate = exact(priors.sigma2_shape), exact(priors.sigma2_rate)
    if not priors.printed:
        return pm.Gamma("sigma2", shape, rate)
    return pm.CustomDist(
        "sigma2",
        dist=lambda size: HalfFlat.dist(size=size),
        logp=lambda x: pm.logp(pm.Gamma.dist(shape, rate), x) - groups * priors.alpha * pt.log(x),
        default_transform=pm.distributions.transforms.log,
    )


def _means(priors: Priors, tau: Any) -> Any:
    if priors.mu_sd == math.inf:
        mu = Flat("mu")
    else:
        mu = pm.Normal("mu", exact(priors.mu_mean), exact(priors.mu_sd))
    return pm.Normal("theta", mu, tau, dims="group")


def _rescaled_means(priors: Priors, tau: Any, data: Measurements, nu: float | None) -> Any:
    """The same μ and θ, each measured from a rough guess of its posterior given τ.

    This is the non-centred form where τ is small and the centred form where it is large, so NUTS
    meets neither funnel. It is a change of variables: the guesses affect only the speed. The
    priors are potentials, with their Jacobians, so that chains start at the guess and not at the
    prior's mean, which may be thousands of standard errors away.
    """
    rough = rough_posterior(data, priors, nu)
    guess = likely_means(data, rough)
    noise = rough.scale**2 / np.bincount(data.units.group, data.units.records)
    weights = 1 / (tau**2 + noise)
    precision = priors.mu_sd**-2 + weights.sum()
    centre = priors.mu_mean + (weights * (guess - priors.mu_mean)).sum() / precision
    width = precision**-0.5
    mu = pm.Deterministic("mu", centre + width * Flat("mu_raw"))
    pm.Potential(
        "mu_prior", pt.log(width) - 0.5 * ((mu - priors.mu_mean) / exact(priors.mu_sd)) ** 2
    )

    shrinkage = noise / (tau**2 + noise)
    pull, width = (1 - shrinkage) * (guess - mu), tau * pt.sqrt(shrinkage)
    effect = pull + width * Flat("theta_raw", dims="group")
    pm.Potential("theta_prior", pt.log(width) + pm.logp(pm.Normal.dist(0.0, tau), effect))
    return pm.Deterministic("theta", mu + effect, dims="group")
