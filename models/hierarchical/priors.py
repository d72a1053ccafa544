"""The priors, and the robust pilot estimates from which the defaults take their scale and limits.

The default prior of the scales has heavy tails. That lets a group's scale go wherever the
likelihood pulls it, and three things pull it wrongly. Equal values pull it to zero, where the
likelihood has no bound. One wild value among a few pulls it up, until that value looks ordinary.
And so do values that agree with each other but lie far from all other groups, until they look like
noise about μ. So each scale gets a floor and a ceiling, and such a distant group is set apart from
the population of centres.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.shared.records import MAD_TO_SD

#: The constants that only the default prior of the scales has, and only the inverse Gamma prior.
OF_LEARNED = ("sigma_median", "log_sigma_sd", "omega_mean")
OF_CONJUGATE = ("alpha", "sigma2_shape", "sigma2_rate")

#: The ceiling of a group of two or three, as a multiple of its typical distance. It falls to an
#: eighth of that in a large group, whose typical distance is better known.
HEADROOM = 32.0

#: How often an ordinary population of centres, or an ordinary group, may look otherwise.
FALSE_ALARM = 0.01

#: With fewer groups, none stands apart, since the rest show too little of their population.
FEWEST_GROUPS = 6


class Spread(NamedTuple):
    """Where the data lie and how widely, by measures that an outlier does not move."""

    medians: Floats  #: of each group
    record: float  #: the scale of one record about its group's median
    unit: float  #: the scale of a unit's value about its group's median
    total: float  #: `unit` and the standard deviation of `medians`, added in squares


def find_spread(units: Units) -> Spread:
    """Scales from the median of the non-zero absolute deviations."""
    y, count, group = units
    medians = pd.Series(y).groupby(group).median().to_numpy()
    distance = np.abs(y - medians[group])
    if not distance.any():
        distance = np.abs(y - np.median(y))
    record = MAD_TO_SD * float(np.median((distance * np.sqrt(count))[distance > 0]))
    unit = MAD_TO_SD * float(np.median(distance[distance > 0]))
    return Spread(medians, record, unit, math.hypot(unit, medians.std(ddof=1)))


class Limits(NamedTuple):
    """The restrictions of the default prior, by group, and the rough scales that they rest on."""

    scale: Floats  #: a rough σ_j
    lowest: Floats  #: the floor of σ_j
    highest: Floats  #: the ceiling of σ_j
    apart: Floats  #: a_j in θ_j ~ N(μ, τ² + a_j²); zero, or the group's distance from the rest
    widest: float  #: the ceiling of a group that shows no scale of its own


def find_limits(units: Units, robust: bool) -> Limits:
    """Limits from d_j, the median non-zero distance of a group's records from its median, and d,
    the same for all groups together. A group of equal values has d_j = d.

    A group with a value that recurs anywhere has the floor min(d_j, d)/√12. Where most of its
    values are equal, d_j is the step to which they were rounded, and the floor is the standard
    deviation of that rounding. Elsewhere it is about a fifth of the scale, and does not bind.

    The ceiling is a multiple of max(d_j, d). A value beyond twice that is an outlier at any
    allowed scale, so its group gets the least multiple. But errors that are not `robust` can meet
    a wild value only with a large scale, so then the ceiling is far above every distance.
    """
    y, count, group = units
    size, values = np.bincount(group), pd.Series(y).groupby(group)
    middle = values.quantile(0.5, interpolation="lower").to_numpy()
    # Values that differ by no more than the error of floating-point arithmetic are equal.
    overall = np.abs(y - np.median(y))
    blur = 1e-15 * np.abs(middle) + 1e-12 * np.quantile(overall[overall > 0], 0.9, method="lower")
    distance = np.abs(y - middle[group])
    differs = distance > blur[group]
    distance = (distance * np.sqrt(count))[differs]
    common = np.median(distance if differs.any() else (overall * np.sqrt(count))[overall > 0])
    grouped = pd.Series(distance).groupby(group[differs])
    own, farthest = (
        grouped.quantile(q, "lower").reindex(range(size.size), fill_value=common).to_numpy()
        for q in (0.5, 1.0)
    )

    order = np.argsort(y)
    equal = np.diff(y[order]) <= blur[group[order[1:]]]
    tied = np.bincount(group[order], np.r_[equal, False] | np.r_[False, equal]) > 0
    lowest = np.maximum(tied * np.minimum(own, common) / math.sqrt(12), blur)
    reach = np.max([own if robust else farthest, np.full_like(own, common), lowest], axis=0)
    widest = HEADROOM * float(reach.max())
    least = HEADROOM / 8 * reach
    highest = np.where(size > 1, least * 8 ** (1 / np.maximum(size // 2, 1)), widest)
    highest = np.where(farthest > 2 * highest, least, highest)
    scale = MAD_TO_SD * np.maximum(own, lowest)
    return Limits(scale, lowest, highest, _apart(units, scale, lowest), widest)


def _apart(units: Units, scale: Floats, lowest: Floats) -> Floats:
    """The distance D of each group that the model would otherwise take for noise; else zero.

    Its values must agree that it is far from the centre, and it must be too far for the Normal
    population of the others, z of their standard deviations away. Then N values as noise cost
    (N/2) log(1 + D²/σ_j²) in log density, and a τ wide enough for them (J/2) log(1 + z²/J).
    """
    y, count, group = units
    size, records = np.bincount(group), np.bincount(group, count)
    if (groups := size.size) < FEWEST_GROUPS:
        return np.zeros(groups)
    low, median, high = pd.Series(y).groupby(group).quantile([0.25, 0.5, 0.75]).unstack().T.values
    distance = np.abs(median - np.median(median))
    error = np.maximum(1.25 * (high - low) / np.sqrt(size), lowest / np.sqrt(records))
    # Two values can seldom give stronger evidence than ten to one.
    agree = distance > error * stats.t.isf(np.where(size > 2, FALSE_ALARM, 0.1) / 2, size - 1)

    between = np.quantile(distance, 0.8, method="lower") / stats.norm.isf(0.1)
    noise = np.maximum(scale, np.median(scale)) ** 2 / records
    z2 = distance**2 / (between**2 + noise + lowest**2)
    # That estimate of the population's spread is worth about half of its groups.
    far = z2 > stats.t.isf(FALSE_ALARM / 2 / groups, groups / 2) ** 2
    noise_wins = size * np.log1p(distance**2 / (size * noise)) < groups * np.log1p(z2 / groups)
    return np.where(agree & far & noise_wins, distance, 0.0)


@dataclass(frozen=True)
class Priors:
    """The keys of ``priors=``. By default the spread of the group scales is learned:

        μ ~ N(mu_mean, mu_sd²)      τ ~ HalfNormal(tau_scale)      ν ~ Gamma(nu_shape, nu_rate)
        log σ_j ~ t₂(log σ, ω), within its `Limits`
        log σ ~ N(log sigma_median, log_sigma_sd²)      ω ~ Exponential(mean omega_mean)

    An infinite mu_sd or tau_scale is a flat prior.
    """

    mu_mean: float = 0.0
    mu_sd: float = math.inf
    tau_scale: float = math.inf
    sigma_median: float = 1.0
    log_sigma_sd: float = 1.5
    omega_mean: float = 0.5
    alpha: float = 2.0
    sigma2_shape: float = 2.0
    sigma2_rate: float = 2.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1

    learned: ClassVar[bool] = True
    printed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            flat = name in ("mu_sd", "tau_scale") and isinstance(value, float) and value == math.inf
            if not flat:
                check = checks.finite if name == "mu_mean" else checks.positive
                object.__setattr__(self, name, check(value, f"The prior's {name}"))

    def in_use(self) -> dict[str, float]:
        """The fields that the model reads."""
        idle = OF_CONJUGATE if self.learned else OF_LEARNED
        return {name: value for name, value in vars(self).items() if name not in idle}

    @property
    def group_shape(self) -> float:
        """The shape of each σ_j² given σ², under the inverse Gamma prior."""
        return self.alpha if self.printed else self.alpha + 1

    def distributions(self) -> dict[str, Any]:
        """The SciPy distribution of each top-level parameter, or None for a flat prior."""
        found = {
            "mu": stats.norm(self.mu_mean, self.mu_sd) if self.mu_sd < math.inf else None,
            "tau": stats.halfnorm(0, self.tau_scale) if self.tau_scale < math.inf else None,
        }
        if self.learned:
            found["sigma2"] = stats.lognorm(2 * self.log_sigma_sd, scale=self.sigma_median**2)
            found["omega"] = stats.expon(scale=self.omega_mean)
        else:
            found["sigma2"] = stats.gamma(self.sigma2_shape, scale=1 / self.sigma2_rate)
        return found | {"nu": stats.gamma(self.nu_shape, scale=1 / self.nu_rate)}


class ConjugatePriors(Priors):
    """The paper's: σ_j² ~ IG(alpha + 1, alpha σ²), and σ² ~ Gamma(sigma2_shape, sigma2_rate)."""

    learned = False


class PrintedPriors(ConjugatePriors):
    """What the paper's printed updates sample: σ_j² ~ IG(α, ασ²), times (σ²)^(−Jα)."""

    printed = True


PRESETS = {"paper": PrintedPriors(), "paper-stated": ConjugatePriors()}


def read_priors(given: Any, units: Units, spread: Spread, limits: Limits) -> Priors:
    """A preset, or the defaults for these data with the constants in a dict replaced.

    A constant that only the inverse Gamma prior has selects that prior.
    """
    if isinstance(given, str):
        return PRESETS[checks.one_of(given, PRESETS, "priors")]
    named = list(given) if isinstance(given, Mapping) else []
    medians, record, _, total = spread
    centre = float(np.median(medians))
    if theirs := [key for key in named if key in OF_CONJUGATE]:
        if ours := [key for key in named if key in OF_LEARNED]:
            raise InputError(
                f"priors has {ours[0]!r}, of the default prior of the scales, and {theirs[0]!r}, "
                "of the inverse Gamma prior. Give the keys of only one."
            )
        defaults = ConjugatePriors(centre, 5 * total, 2 * total, sigma2_rate=record**-2)
        return checks.override(defaults, given)
    typical = float(np.median(limits.scale))
    # A few centres can lie close together by chance, so their spread bounds τ only loosely.
    tau_scale = max(total, typical / units.records.mean() ** 0.5) * max(2, 12 / medians.size)
    return checks.override(Priors(centre, 2.5 * tau_scale, tau_scale, typical), given)
