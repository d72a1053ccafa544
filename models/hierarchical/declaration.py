"""The model in PyMC: with the weights λ for Gibbs, and with them integrated out for NUTS."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.models.hierarchical.inputs import Inputs
from gibbsmith.models.hierarchical.starts import rough_posterior
from gibbsmith.models.shared.group_scales import declare_population
from gibbsmith.models.shared.pytensor_ops import Flat, HalfFlat
from gibbsmith.models.shared.student import as_float64, declare_likelihood

#: How sharply NUTS's log-scales bend away from their limits.
BEND = 6.0


def declare(inputs: Inputs, method: str) -> pm.Model:
    """The joint density. The `method` ``"centred"`` has the Gibbs model's variables but for λ."""
    priors, apart = inputs.priors, inputs.hyper.apart
    y, count, _ = inputs.units
    # PyTensor would inspect a NumPy index element by element.
    group = pt.constant(inputs.units.group)
    coords = {"group": model_coordinate(inputs.groups), "obs": model_coordinate(inputs.labels)}
    with pm.Model(coords=coords, model=None) as model:
        if priors.tau_scale == math.inf:
            tau = HalfFlat("tau")
        else:
            tau = pm.HalfNormal("tau", as_float64(priors.tau_scale))
        between = pt.sqrt(tau**2 + apart) if apart.any() else tau
        theta = (_rescaled_means if method == "nuts" else _means)(inputs, between)
        variances = _learned_variances(inputs, method) if priors.learned else _variances(inputs)
        mean, scale = theta[group], pt.sqrt(variances)[group] / np.sqrt(count)
        declare_likelihood(y, mean, scale, inputs.nu, priors, lam=method == "gibbs")
    return model


def _learned_variances(inputs: Inputs, method: str) -> Any:
    """σ², ω and the σ_j², for which log σ_j² ~ t₂(log σ², 2ω) within its limits."""
    centre, sd = 2 * math.log(inputs.priors.sigma_median), 2 * inputs.priors.log_sigma_sd
    sigma2 = pm.LogNormal("sigma2", as_float64(centre), as_float64(sd))
    omega = pm.Exponential("omega", scale=as_float64(inputs.priors.omega_mean))
    if method == "nuts":
        return _rescaled_variances(pt.log(sigma2) / 2, omega, inputs)
    low, high = inputs.limits.lowest**2, inputs.limits.highest**2
    return declare_population("sigma2_group", sigma2, 2 * omega, low, high, inputs.limits.scale**2)


def _rescaled_variances(centre: Any, omega: Any, inputs: Inputs) -> Any:
    """The same σ_j², each log σ_j measured from a rough guess of its posterior, as θ_j is below.

    A group whose rough scale is far from the others' is in the tail of the prior, so it stays
    centred however small ω is. Two soft bends keep each log σ_j within its limits.
    """
    guess, lowest, highest = np.log(inputs.limits[:3])
    noise = 1 / (np.bincount(inputs.units.group) - 0.9)
    excess = np.maximum((guess - np.median(guess)) ** 2 - 9 * noise, 0)
    shrinkage = noise / (omega**2 + excess + noise)
    width = pt.sqrt(noise * (omega**2 + excess) / (omega**2 + excess + noise))
    free = guess + shrinkage * (centre - guess) + width * Flat("sigma_raw", dims="group")
    above, beyond = BEND * (free - lowest), BEND * (free - highest)
    x = lowest + (pt.softplus(above) - pt.softplus(beyond)) / BEND
    jacobian = pt.log(width) - pt.softplus(-above) - pt.softplus(beyond)
    population = pm.StudentT.dist(as_float64(POPULATION_DF), mu=centre, sigma=omega)
    pm.Potential("sigma_prior", jacobian + pm.logp(population, x))
    return pm.Deterministic("sigma2_group", pt.exp(2 * x), dims="group")


def _variances(inputs: Inputs) -> Any:
    """σ² and the σ_j², under the inverse Gamma prior."""
    priors, power = inputs.priors, len(inputs.groups) * inputs.priors.alpha
    shape, rate = as_float64(priors.sigma2_shape), as_float64(priors.sigma2_rate)
    if priors.printed:
        # As a potential, the factor (σ²)^(−Jα) would make PyMC warn of a bias.
        sigma2 = pm.CustomDist(
            "sigma2",
            dist=lambda size: HalfFlat.dist(size=size),
            logp=lambda x: pm.logp(pm.Gamma.dist(shape, rate), x) - power * pt.log(x),
            default_transform=pm.distributions.transforms.log,
        )
    else:
        sigma2 = pm.Gamma("sigma2", shape, rate)
    scale = priors.alpha * sigma2
    return pm.InverseGamma("sigma2_group", as_float64(priors.group_shape), scale, dims="group")


def _means(inputs: Inputs, tau: Any) -> Any:
    """μ and θ."""
    mean, sd = as_float64(inputs.priors.mu_mean), as_float64(inputs.priors.mu_sd)
    mu = Flat("mu") if sd == math.inf else pm.Normal("mu", mean, sd)
    return pm.Normal("theta", mu, tau, dims="group")


def _rescaled_means(inputs: Inputs, tau: Any) -> Any:
    """The same μ and θ, each measured from a rough guess of its posterior given τ.

    This is the non-centred form where τ is small and the centred form where it is large, so NUTS
    meets neither funnel. It is a change of variables: the guesses affect only the speed. The
    priors are potentials, with their Jacobians, so that chains start at the guess and not at the
    prior's mean, which may be thousands of standard errors away.
    """
    priors, rough = inputs.priors, rough_posterior(inputs)
    stray = rough.stray_log_odds[rough.log_mass.argmax()] > 0
    guess = np.where(stray, rough.centre, inputs.spread.medians)
    noise = rough.scale**2 / np.bincount(inputs.units.group, inputs.units.records)
    weights = 1 / (tau**2 + noise)
    precision = priors.mu_sd**-2 + weights.sum()
    centre = priors.mu_mean + (weights * (guess - priors.mu_mean)).sum() / precision
    width = precision**-0.5
    mu = pm.Deterministic("mu", centre + width * Flat("mu_raw"))
    z = (mu - priors.mu_mean) / as_float64(priors.mu_sd)
    pm.Potential("mu_prior", pt.log(width) - 0.5 * z**2)

    shrinkage = noise / (tau**2 + noise)
    pull, width = (1 - shrinkage) * (guess - mu), tau * pt.sqrt(shrinkage)
    effect = pull + width * Flat("theta_raw", dims="group")
    pm.Potential("theta_prior", pt.log(width) + pm.logp(pm.Normal.dist(0.0, tau), effect))
    return pm.Deterministic("theta", mu + effect, dims="group")
