"""The priors: defaults scaled to the data, the paper's two sets, and a user's own."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.custom_steps.kernels.hierarchical.scales import ScalePrior
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Hyper
from gibbsmith.models.hierarchical.inputs import Measurements

_MAY_BE_FLAT = ("mu_sd", "tau_scale")


@dataclass(frozen=True)
class _Centres:
    """μ ~ N(mu_mean, mu_sd²) and τ ~ HalfNormal(tau_scale). An infinite scale is a flat prior."""

    mu_mean: float = 0.0
    mu_sd: float = math.inf
    tau_scale: float = math.inf

    #: Whether the joint density is the one that the paper's printed updates sample.
    printed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not (name in _MAY_BE_FLAT and isinstance(value, float) and value == math.inf):
                check = checks.finite if name == "mu_mean" else checks.positive
                object.__setattr__(self, name, check(value, f"The prior's {name}"))

    @property
    def proper(self) -> bool:
        return math.isfinite(self.mu_sd + self.tau_scale) and not self.printed

    def _hyper(self, *rest: Any) -> Hyper:
        return Hyper(self.mu_mean, self.mu_sd**-2, self.tau_scale**-2, *rest)


@dataclass(frozen=True)
class LearnedPriors(_Centres):
    """Group scales whose spread is learned, within the limits of the data's `Survey`.

    log σ_j ~ t₂(log σ, ω), log σ ~ N(log sigma_median, log_sigma_sd²),
    ω ~ Exponential(mean omega_mean), ν ~ G(nu_shape, nu_rate).
    """

    sigma_median: float = 1.0
    log_sigma_sd: float = 1.5
    omega_mean: float = 0.5
    nu_shape: float = 2.0
    nu_rate: float = 0.1

    def hyper(self, data: Measurements) -> Hyper:
        """The constants as the kernels take them."""
        unused = [math.nan] * 4
        return self._hyper(*unused, self.nu_shape, self.nu_rate, data.survey.apart**2)

    def scales(self, data: Measurements) -> ScalePrior:
        """Those of the scales."""
        limits = np.log(data.survey.lowest), np.log(data.survey.highest)
        return ScalePrior(math.log(self.sigma_median), self.log_sigma_sd, self.omega_mean, *limits)


@dataclass(frozen=True)
class ConjugatePriors(_Centres):
    """The paper's form of prior, by default with the constants that it states.

    σ_j² ~ IG(alpha + 1, alpha σ²), σ² ~ G(sigma2_shape, sigma2_rate), ν ~ G(nu_shape, nu_rate).
    """

    alpha: float = 2.0
    sigma2_shape: float = 2.0
    sigma2_rate: float = 2.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1

    @property
    def group_shape(self) -> float:
        """The shape of each σ_j² given σ²."""
        return self.alpha if self.printed else self.alpha + 1

    def hyper(self, data: Measurements) -> Hyper:
        """The constants as the kernels take them."""
        groups = len(data.groups)
        pooled_shape = self.sigma2_shape + (0 if self.printed else groups * self.group_shape)
        variances = self.alpha, self.group_shape, pooled_shape, self.sigma2_rate
        return self._hyper(*variances, self.nu_shape, self.nu_rate, np.zeros(groups))

    def scales(self, data: Measurements) -> None:
        """The spread of the scales is not learned."""


class PrintedPriors(ConjugatePriors):
    """What the paper's printed updates sample: σ_j² ~ IG(α, ασ²), times (σ²)^(−Jα)."""

    printed = True


Priors = LearnedPriors | ConjugatePriors

PRESETS = {"paper": PrintedPriors(), "paper-stated": ConjugatePriors()}


def read_priors(priors: str | Mapping[str, Any] | None, data: Measurements) -> Priors:
    """A preset, or the defaults for these data with the named constants replaced.

    A constant that only the inverse Gamma prior has selects that prior.
    """
    if isinstance(priors, str):
        return PRESETS[checks.one_of(priors, PRESETS, "priors")]
    learned, conjugate = (vars(kind()) for kind in (LearnedPriors, ConjugatePriors))
    keys = list(priors) if isinstance(priors, Mapping) else []
    named = [checks.one_of(key, list(learned | conjugate), "A key of priors") for key in keys]
    medians, record, _, total = data.spread
    centre = float(np.median(medians))
    if theirs := [key for key in named if key not in learned]:
        if ours := [key for key in named if key not in conjugate]:
            raise InputError(
                f"priors has {ours[0]!r}, of the default prior of the scales, and {theirs[0]!r}, "
                "of the inverse Gamma prior. Give the keys of only one."
            )
        defaults = ConjugatePriors(centre, 5 * total, 2 * total, sigma2_rate=record**-2)
        return checks.override(defaults, priors)
    typical = float(np.median(data.survey.scale))
    # A few centres can lie close together by chance, so their spread bounds τ only loosely.
    tau_scale = max(total, typical / data.units.records.mean() ** 0.5) * max(2, 12 / medians.size)
    return checks.override(LearnedPriors(centre, 2.5 * tau_scale, tau_scale, typical), priors)
