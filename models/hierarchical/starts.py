"""Where chains start, and the rough guesses about which NUTS's variables are centred.

A small group far from the rest has two explanations: τ is large, or the group's values are stray
errors about an ordinary θ_j. No sampler crosses between the two when the distance is great, so a
rough posterior, from the group medians alone, chooses between them. Where it finds both plausible,
chains can start in each, and R-hat then reports their disagreement.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats, Values
from gibbsmith.models.hierarchical.inputs import Inputs

GRID_POINTS = 200

#: The rough posterior is raised to this power, so that the starts are more dispersed than it is.
TEMPERING = 0.5

#: About where an estimated ν settles when it has a distant value to explain.
STRAINED_NU = 2.0

#: About what a scale far in the tail of the learned prior costs in log density.
TAIL_COST = 6.0


class Rough(NamedTuple):
    """A rough posterior on a grid of τ."""

    tau: Floats
    log_mass: Floats  #: of each point of the grid, up to a constant
    stray_log_odds: Floats  #: grid × groups: that the group's values are stray errors, given τ
    centre: float  #: the median of the groups' medians
    scale: Floats  #: of each group


def rough_posterior(inputs: Inputs) -> Rough:
    """Score each group's median as Normal about the centre, or else as stray errors.

    The density of N stray values at a distance D falls as D^−p. Their own tails give p = N(ν + 1),
    and an inflated σ_j with an inverse Gamma prior of shape A gives p = 2A + N; the lower power
    prevails. A learned σ_j rises to D, or to its ceiling, and the values' own tails do the rest.
    """
    priors, limits, nu = inputs.priors, inputs.limits, inputs.nu or STRAINED_NU
    medians, record, _, total = inputs.spread
    _, count, group = inputs.units
    size, records = np.bincount(group), np.bincount(group, count)
    centre = float(np.median(medians))
    scale = np.full(size.size, record)
    if priors.learned:
        # The scale that a few values show is half pooled, since it is so unsure.
        typical = np.median(limits.scale)
        scale = typical * (limits.scale / typical) ** (1 - 1 / size)
    squares, noise = (medians - centre) ** 2, scale**2 / records
    lowest = 0.1 * min(math.sqrt(noise.min()), priors.tau_scale, total)
    tau = np.geomspace(lowest, 10 * total, GRID_POINTS)
    variance = tau[:, None] ** 2 + inputs.hyper.apart + noise
    ordinary = -0.5 * (np.log(variance) + squares / variance)

    if priors.learned:
        df, own = min(nu, 1e6), size * noise
        inflation = np.clip(squares / own, 1, np.maximum((limits.highest / scale) ** 2, 1))
        each = np.log(inflation) + (df + 1) * np.log1p(squares / (df * own * inflation))
        tail = -0.5 * (np.log(own) + size * each) - TAIL_COST
    else:
        power = np.minimum(size * (nu + 1), 2 * priors.group_shape + size)
        tail = -0.5 * (np.log(size * noise) + power * np.log1p(squares / ((size + 4) * noise)))
    stray = np.where(squares > 9 * (variance + size * noise), tail, -np.inf)

    # The first term is the grid's Jacobian, and the second the width of μ.
    log_mass = np.log(tau) + 0.5 * np.log(tau**2 + noise.mean())
    log_mass += np.logaddexp(ordinary, stray).sum(axis=1) - 0.5 * (tau / priors.tau_scale) ** 2
    return Rough(tau, log_mass, stray - ordinary, centre, scale)


def dispersed_start(inputs: Inputs, chain: int, rng: np.random.Generator) -> Values:
    """A value for every variable of the Gibbs model."""
    medians, record, unit, _ = inputs.spread
    rough = rough_posterior(inputs)
    point = rng.choice(GRID_POINTS, p=special.softmax(TEMPERING * rough.log_mass))
    stray = rng.logistic(size=medians.size) < TEMPERING * rough.stray_log_odds[point]
    start = {
        "tau": rough.tau[point] * rng.lognormal(),
        "mu": rng.normal(rough.centre, rough.tau[point]),
        "theta": rng.normal(np.where(stray, rough.centre, medians), unit * (rough.scale / record)),
        "sigma2": np.median(rough.scale) ** 2 * rng.lognormal(),
        "sigma2_group": rough.scale**2 * rng.lognormal(size=medians.size),
    }
    if inputs.priors.learned:
        low, high = 2 * inputs.limits.lowest**2, inputs.limits.highest**2 / 2
        start["sigma2_group"] = np.clip(start["sigma2_group"], low, high)
        start["omega"] = (0.1 + np.log(rough.scale).std()) * rng.lognormal(sigma=0.5)
    if inputs.nu is None:
        start["nu"] = rng.uniform(2.0, 30.0)
    if inputs.nu != math.inf:
        start["lam"] = np.ones_like(inputs.units.y)
    return start
