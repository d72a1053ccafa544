"""The prior of the correlation parameters ψ of the spatial model.

The Matérn smoothness ν, the range φ and the nugget ratio γ² lie on a grid. The other parameters
are continuous: the variance ratios κ (of site effects) and ω (of the field that changes in time),
the autocorrelation ρ, the two stretches of an anisotropy, and σ² if records have known errors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from gibbsmith.core.types import Floats

#: log κ and log ω are Normal about zero with this standard deviation.
LOG_RATIO_SD = 2.0

#: The same for the two stretches of the anisotropy. The angle is then uniform, and the ratio has a
#: median of 3.2 and is below 12 with probability 0.95.
STRETCH_SD = 1.0

#: The ends of a default axis of γ²: under the prior 1/γ², and where more room is needed.
NUGGET_BOUNDS, WIDE_NUGGET_BOUNDS = (1e-4, 1e2), (1e-9, 1e4)


class PriorPowers(NamedTuple):
    """The powers a and b in the priors of the range and of the nugget ratio.

        p(φ) ∝ φ^(a − 1),    γ²/(1 + γ²) ~ Beta(b, b)

    Zeros give 1/φ and 1/γ². The likelihood is flat as φ or γ² goes to zero, so under those priors
    the mass there grows with every decade that a grid adds. Positive powers keep it finite.
    """

    phi: float = 0.0
    gamma2: float = 0.0

    def log_priors(self, log_phi: Any, log_gamma2: Any) -> tuple[Any, Any]:
        """log p(log φ) and log p(log γ²), up to constants."""
        return self.phi * log_phi, self.gamma2 * (log_gamma2 - 2 * np.logaddexp(0.0, log_gamma2))


class Grid(NamedTuple):
    """Increasing values of ν, φ and γ². The grid's points are all their combinations."""

    nu: Floats
    phi: Floats
    gamma2: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.nu.size, self.phi.size, self.gamma2.size

    def log_prior(self, powers: PriorPowers) -> Floats:
        """The log prior of each point, up to a constant."""
        logs = powers.log_priors(np.log(self.phi), np.log(self.gamma2))
        return np.broadcast_to(np.add.outer(*logs), self.shape)


def cell_edges(axis: Floats) -> Floats:
    """The logarithms of the bounds of the cells around an axis's points, halfway between them."""
    logs = np.log(axis)
    if logs.size == 1:
        return logs + np.array([-0.5, 0.5])
    middles = (logs[1:] + logs[:-1]) / 2
    return np.concatenate([[2 * logs[0] - middles[0]], middles, [2 * logs[-1] - middles[-1]]])


def fine_grid(
    places: Floats, count: int, nu: Floats, phi: Floats | None, gamma2: Floats | None
) -> Grid:
    """The grid for Metropolis: an axis that is None gets fine log-spaced values over wide bounds.

    A chain visits few of the points, so their number costs nothing. The spacing shrinks with the
    posterior's width, as one over the root of the `count` of observations.
    """
    step = min(0.1, 1.5 / math.sqrt(count))

    def axis(low: float, high: float) -> Floats:
        return np.geomspace(low, high, 2 + int(math.log(high / low) / step))

    return Grid(
        nu,
        axis(*range_bounds(places)) if phi is None else phi,
        axis(*WIDE_NUGGET_BOUNDS) if gamma2 is None else gamma2,
    )


def range_bounds(places: Floats) -> tuple[float, float]:
    """The ends of a default axis of φ: site spacing / 100, and twice the region's diagonal."""
    return site_spacing(places) / 100, 2 * diagonal(places)


def site_spacing(places: Floats) -> float:
    """The median distance from a site to its nearest neighbour.

    Sites that are apart by a few millionths of the region's size count as one.
    """
    tolerance = 1e-6 * diagonal(places)
    _, first = np.unique(np.round((places - places[0]) / tolerance), axis=0, return_index=True)
    apart = places[first]
    distances = KDTree(apart).query(apart, k=min(len(apart), 5))[0]
    nearest = np.where(distances > 4 * tolerance, distances, np.inf).min(axis=1)
    return min(float(np.median(nearest)), diagonal(places))


def diagonal(places: Floats) -> float:
    """The length of the diagonal of the places' bounding box."""
    return float(np.linalg.norm(np.ptp(places, axis=0)))


class Transform(NamedTuple):
    """The map of a continuous parameter to an unbounded x, in which the samplers move it.

    `log_jacobian` is log(d value / dx) and `log_prior` the log density of x, both up to constants.
    Beyond |x| = `bound` there is no prior mass to speak of, and rounding would take over.
    """

    to_x: Callable[[float], float]
    to_value: Callable[[float], float]
    log_jacobian: Callable[[float], float]
    log_prior: Callable[[float], float]
    bound: float


def transforms(free: tuple[str, ...], fractional: bool, error: float) -> dict[str, Transform]:
    """The transforms of the named parameters, in that order.

    ρ is uniform on (−1, 1), or on (0, 1) if lags are `fractional`. With known errors whose typical
    variance is `error`, p(σ²) ∝ 1/(σ² + error), since 1/σ² would leave the posterior improper.
    """
    ratio = Transform(math.log, math.exp, float, partial(_log_normal, LOG_RATIO_SD), 40.0)
    stretch = Transform(float, float, _zero, partial(_log_normal, STRETCH_SD), 8.0)
    signed = Transform(math.atanh, math.tanh, _log_tanh_slope, _log_tanh_slope, 15.0)
    positive = Transform(_logit, special.expit, _log_expit_slope, _log_expit_slope, 30.0)
    known = {"kappa": ratio, "omega": ratio, "rho": positive if fractional else signed}
    known["sigma2"] = Transform(math.log, math.exp, float, partial(_log_sigma2_prior, error), 60.0)
    return {name: known.get(name, stretch) for name in free}


def _log_normal(sd: float, x: float) -> float:
    return -0.5 * (x / sd) ** 2


def _log_sigma2_prior(error: float, x: float) -> float:
    return -math.log1p(error * math.exp(-x))


def _zero(x: float) -> float:
    return 0.0


def _log_tanh_slope(x: float) -> float:
    return _log_expit_slope(2 * x)


def _log_expit_slope(x: float) -> float:
    return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))


def _logit(value: float) -> float:
    return math.log(value / (1 - value))
