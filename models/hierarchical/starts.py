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
from gibbsmith.models.hierarchical.priors import LearnedPriors, Priors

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
    log_mass: Floats
    stray_log_odds: Floats  #: grid × groups
    centre: float
    scale: Floats  #: of each group


def rough_posterior(data: Measurements, priors: Priors, nu: float | None) -> Rough:
    """Score each group's median as Normal about the centre, or else as stray errors.

    The density of N stray values at a distance D falls as D^−p. Their own tails give
    p = N(ν + 1), and an inflated σ_j gives p = 2A + N; the lower power prevails. A
    learned σ_j rises to D, or to its ceiling, and the values' own tails do the rest.
    """
    medians, record, _, total = data.spread
    size, records = np.bincount(data.units.group), np.bincount(data.units.group, data.units.records)
    centre = float(np.median(medians))
    scale = np.full(size.size, record)
    if isinstance(priors, LearnedPriors):
        # The scale that a few values show is half pooled, since it is so unsure.
        typical = np.median(data.survey.scale)
        scale = typical * (data.survey.scale / typical) ** (1 - 1 / size)
    squares, noise = (medians - centre) ** 2, scale**2 / records
    lowest = 0.1 * min(math.sqrt(noise.min()), priors.tau_scale, total)
    tau = np.geomspace(lowest, 10 * total, GRID_POINTS)
    variance = tau[:, None] ** 2 + priors.hyper(data).apart + noise
    ordinary = -0.5 * (np.log(variance) + squares / variance)

    if isinstance(priors, LearnedPriors):
        df, own = min(nu or STRAINED_NU, 1e6), size * noise
        inflation = np.clip(squares / own, 1, np.maximum((data.survey.highest / scale) ** 2, 1))
        each = np.log(inflation) + (df + 1) * np.log1p(squares / (df * own * inflation))
        tail = -0.5 * (np.log(own) + size * each) - TAIL_COST
    else:
        power = np.minimum(size * ((nu or STRAINED_NU) + 1), 2 * priors.group_shape + size)
        tail = -0.5 * (np.log(size * noise) + power * np.log1p(squares / ((size + 4) * noise)))
    stray = np.where(squares > 9 * (variance + size * noise), tail, -np.inf)

    # The first term is the grid's Jacobian, and the second the width of μ.
    log_mass = np.log(tau) + 0.5 * np.log(tau**2 + noise.mean())
    log_mass += np.logaddexp(ordinary, stray).sum(axis=1) - 0.5 * (tau / priors.tau_scale) ** 2
    return Rough(tau, log_mass, stray - ordinary, centre, scale)


def likely_means(data: Measurements, rough: Rough) -> Floats:
    """Each group's median, or the centre if the group is more likely stray."""
    stray = rough.stray_log_odds[rough.log_mass.argmax()] > 0
    return np.where(stray, rough.centre, data.spread.medians)


def dispersed_start(
    data: Measurements, priors: Priors, nu: float | None, rng: np.random.Generator
) -> Values:
    """A value for every variable of the Gibbs model."""
    medians, record, unit, _ = data.spread
    rough = rough_posterior(data, priors, nu)
    point = rng.choice(GRID_POINTS, p=special.softmax(TEMPERING * rough.log_mass))
    stray = rng.logistic(size=medians.size) < TEMPERING * rough.stray_log_odds[point]
    start = {
        "tau": rough.tau[point] * rng.lognormal(),
        "mu": rng.normal(rough.centre, rough.tau[point]),
        "theta": rng.normal(np.where(stray, rough.centre, medians), unit * (rough.scale / record)),
        "sigma2": np.median(rough.scale) ** 2 * rng.lognormal(),
        "sigma2_group": rough.scale**2 * rng.lognormal(size=medians.size),
    }
    if isinstance(priors, LearnedPriors):
        low, high = 2 * data.survey.lowest**2, data.survey.highest**2 / 2
        start["sigma2_group"] = np.clip(start["sigma2_group"], low, high)
        start["omega"] = (0.1 + np.log(rough.scale).std()) * rng.lognormal(sigma=0.5)
    if nu is None:
        start["nu"] = rng.uniform(2.0, 30.0)
    if nu != math.inf:
        start["lam"] = np.ones_like(data.units.y)
    return start
