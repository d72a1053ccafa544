"""ψ, and the scale and prior of each of its continuous parts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats

#: log κ and log ω are Normal about zero with this standard deviation.
LOG_RATIO_SD = 2.0

#: So are the two components of the anisotropy. The angle is then uniform, and the ratio has a
#: median of 3.2 and is below 12 with probability 0.95.
STRETCH_SD = 1.0

STRETCH = ("stretch_plus", "stretch_cross")


class Psi(NamedTuple):
    """The correlation parameters. κ, ω and γ² are variances relative to σ².

    The stretches are log(ratio) cos(2 angle) and log(ratio) sin(2 angle), which pass smoothly
    through isotropy and through 180°. `sigma2` is zero unless records have known errors, beside
    which σ² cannot be integrated out.
    """

    nu: float
    phi: float
    gamma2: float
    kappa: float = 0.0
    omega: float = 0.0
    rho: float = 0.0
    stretch_plus: float = 0.0
    stretch_cross: float = 0.0
    sigma2: float = 0.0

    @property
    def spatial(self) -> tuple[float, float, float, float]:
        """All that the correlation of two places depends on."""
        return self.nu, self.phi, self.stretch_plus, self.stretch_cross


class Taper(NamedTuple):
    """The powers a and b in the priors of the range and of the nugget ratio.

        p(φ) ∝ φ^(a − 1),    γ²/(1 + γ²) ~ Beta(b, b)

    Zeros give 1/φ and 1/γ². The likelihood is flat as φ or γ² goes to zero, so under those priors
    the mass there grows with every decade that a grid adds. Positive powers keep it finite.
    """

    phi: float = 0.0
    gamma2: float = 0.0

    def log_densities(self, log_phi: Any, log_gamma2: Any) -> tuple[Any, Any]:
        """log p(log φ) and log p(log γ²), up to constants."""
        return self.phi * log_phi, self.gamma2 * (log_gamma2 - 2 * np.logaddexp(0.0, log_gamma2))


#: Equal weight for every point of a grid.
EVEN = Taper()


class Scale(NamedTuple):
    """How a parameter moves: as x on the whole line, with `log_prior` as the density of x.

    Beyond `bound` there is no prior mass to speak of, and rounding would take over.
    """

    to_x: Callable[[float], float]
    to_value: Callable[[float], float]
    log_slope: Callable[[float], float]
    log_prior: Callable[[float], float]
    bound: float


def scales(free: tuple[str, ...], fractional: bool = False, error: float = 0.0) -> dict[str, Scale]:
    """The scales of the named parameters, in that order.

    ρ is uniform on (−1, 1), or on (0, 1) if lags are `fractional`. With known errors whose typical
    variance is `error`, p(σ²) ∝ 1/(σ² + error), since 1/σ² would leave the posterior improper.
    """
    ratio = Scale(math.log, math.exp, float, partial(_log_normal, LOG_RATIO_SD), 40.0)
    stretch = Scale(float, float, _zero, partial(_log_normal, STRETCH_SD), 8.0)
    signed = Scale(math.atanh, math.tanh, _log_tanh_slope, _log_tanh_slope, 15.0)
    positive = Scale(_logit, _expit, _log_expit_slope, _log_expit_slope, 30.0)
    known = {"kappa": ratio, "omega": ratio, "rho": positive if fractional else signed}
    known["sigma2"] = Scale(math.log, math.exp, float, partial(_log_beside, error), 60.0)
    return {name: known.get(name, stretch) for name in free}


def to_stretch(angle: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """The two components of an anisotropy whose angle is in degrees."""
    double = np.radians(2 * angle)
    return np.log(ratio) * np.cos(double), np.log(ratio) * np.sin(double)


def from_stretch(plus: Floats, cross: Floats) -> tuple[Floats, Floats]:
    """The long axis, in degrees from 0 to 180, and the ratio of its range to the short one's."""
    return np.degrees(np.arctan2(cross, plus)) / 2 % 180, np.exp(np.hypot(plus, cross))


def _log_normal(sd: float, x: float) -> float:
    return -0.5 * (x / sd) ** 2


def _log_beside(error: float, x: float) -> float:
    return -math.log1p(error * math.exp(-x))


def _zero(x: float) -> float:
    return 0.0


def _log_tanh_slope(x: float) -> float:
    return _log_expit_slope(2 * x)


def _log_expit_slope(x: float) -> float:
    return -abs(x) - 2 * math.log1p(math.exp(-abs(x)))


def _logit(value: float) -> float:
    return math.log(value / (1 - value))


def _expit(x: float) -> float:
    return 1 / (1 + math.exp(-x))
