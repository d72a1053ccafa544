"""Where chains start.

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
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import Priors

GRID_POINTS = 200

#: The rough posterior is raised to this power, so that the starts are more dispersed than it is.
TEMPERING = 0.5

#: About where an estimated ν settles when it has a distant value to explain.
STRAINED_NU = 2.0


class Rough(NamedTuple):
    """A rough posterior on a grid of τ."""

    tau: Floats
    log_mass: Floats
    stray_log_odds: Floats  #: grid × groups
    centre: float


def rough_posterior(data: Measurements, priors: Priors, nu: float | None) -> Rough:
    """Score each group's median as Normal about the centre, or else as stray errors.

    The density of N stray values at a distance D falls as D^−p. Their own tails give
    p = N(ν + 1), and an inflated σ_j gives p = 2A + N; the lower power prevails.
    """
    medians, record, _, total = data.spread
    size, records = np.bincount(data.units.group), np.bincount(data.units.group, data.units.records)
    centre = float(np.median(medians))
    squares, noise = (medians - centre) ** 2, record**2 / records
    lowest = 0.1 * min(math.sqrt(noise.min()), priors.tau_scale, total)
    tau = np.geomspace(lowest, 10 * total, GRID_POINTS)
    variance = tau[:, None] ** 2 + noise
    ordinary = -0.5 * (np.log(variance) + squares / variance)

    power = np.minimum(size * ((nu or STRAINED_NU) + 1), 2 * priors.group_shape + size)
    tail = -0.5 * (np.log(size * noise) + power * np.log1p(squares / ((size + 4) * noise)))
    stray = np.where(squares > 9 * (variance + size * noise), tail, -np.inf)

    # The first term is the grid's Jacobian, and the second the width of μ.
    log_mass = np.log(tau) + 0.5 * np.log(variance.mean(axis=1))
    log_mass += np.logaddexp(ordinary, stray).sum(axis=1) - 0.5 * (tau / priors.tau_scale) ** 2
    return Rough(tau, log_mass, stray - ordinary, centre)


def likely_means(data: Measurements, rough: Rough) -> Floats:
    """Each group's median, or the centre if the group is more likely stray."""
    stray = rough.stray_log_odds[rough.log_mass.argmax()] > 0
    return np.where(stray, rough.centre, data.spread.medians)


def dispersed_start(
    data: Measurements, rough: Rough, nu: float | None, rng: np.random.Generator
) -> Values:
    """A value for every variable of the Gibbs model."""
    medians, record, unit, _ = data.spread
    point = rng.choice(GRID_POINTS, p=special.softmax(TEMPERING * rough.log_mass))
    stray = rng.logistic(size=medians.size) < TEMPERING * rough.stray_log_odds[point]
    start = {
        "tau": rough.tau[point] * rng.lognormal(),
        "mu": rng.normal(rough.centre, rough.tau[point]),
        "theta": rng.normal(np.where(stray, rough.centre, medians), unit),
        "sigma2": record**2 * rng.lognormal(),
        "sigma2_group": record**2 * rng.lognormal(size=medians.size),
    }
    if nu is None:
        start["nu"] = rng.uniform(2.0, 30.0)
    if nu != math.inf:
        start["lam"] = np.ones_like(data.units.y)
    return start
