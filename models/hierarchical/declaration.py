"""The model in PyMC: with the weights λ for Gibbs, and with them integrated out for NUTS."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import Priors
from gibbsmith.models.hierarchical.starts import likely_means, rough_posterior
from gibbsmith.models.shared.flat import Flat, HalfFlat
from gibbsmith.models.shared.student import exact, observe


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
        theta = _means(priors, tau) if method != "nuts" else _rescaled_means(priors, tau, data, nu)

        sigma2 = _common_variance(priors, len(data.groups))
        sigma2_group = pm.InverseGamma(
            "sigma2_group", exact(priors.group_shape), priors.alpha * sigma2, dims="group"
        )

        mean, scale = theta[group], pt.sqrt(sigma2_group)[group] / np.sqrt(count)
        observe(y, mean, scale, nu, priors, lam=method == "gibbs")
    return model


def _common_variance(priors: Priors, groups: int) -> Any:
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
    guess = likely_means(data, rough_posterior(data, priors, nu))
    noise = data.spread.record**2 / np.bincount(data.units.group, data.units.records)
    precision = priors.mu_sd**-2 + guess.size / (tau**2 + noise.mean())
    centre = guess.mean() + (priors.mu_mean - guess.mean()) * priors.mu_sd**-2 / precision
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
