"""The priors: defaults scaled to the data, the paper's two sets, and a user's own."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gibbsmith.core import checks
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Hyper
from gibbsmith.models.hierarchical.inputs import Spread

_MAY_BE_FLAT = ("mu_sd", "tau_scale")


@dataclass(frozen=True)
class Priors:
    """The constants of the priors, by default those that the paper states.

    μ ~ N(mu_mean, mu_sd²), τ ~ HalfNormal(tau_scale), σ_j² ~ IG(alpha + 1, alpha σ²),
    σ² ~ G(sigma2_shape, sigma2_rate), ν ~ G(nu_shape, nu_rate). An infinite scale is a flat prior.
    """

    mu_mean: float = 0.0
    mu_sd: float = math.inf
    tau_scale: float = math.inf
    alpha: float = 2.0
    sigma2_shape: float = 2.0
    sigma2_rate: float = 2.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1

    #: Whether the joint density is the one that the paper's printed updates sample.
    printed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not (name in _MAY_BE_FLAT and isinstance(value, float) and value == math.inf):
                check = checks.finite if name == "mu_mean" else checks.positive
                object.__setattr__(self, name, check(value, f"The prior's {name}"))

    @property
    def group_shape(self) -> float:
        """The shape of each σ_j² given σ²."""
        return self.alpha if self.printed else self.alpha + 1

    @property
    def proper(self) -> bool:
        return math.isfinite(self.mu_sd + self.tau_scale) and not self.printed

    def hyper(self, groups: int) -> Hyper:
        """The constants as the kernels take them."""
        return Hyper(
            self.mu_mean,
            self.mu_sd**-2,
            self.tau_scale**-2,
            self.alpha,
            self.group_shape,
            self.sigma2_shape + (0 if self.printed else groups * self.group_shape),
            self.sigma2_rate,
            self.nu_shape,
            self.nu_rate,
        )


class PrintedPriors(Priors):
    """What the paper's printed updates sample: σ_j² ~ IG(α, ασ²), times (σ²)^(−Jα)."""

    printed = True


PRESETS = {"paper": PrintedPriors(), "paper-stated": Priors()}


def read_priors(priors: str | Mapping[str, Any] | None, spread: Spread) -> Priors:
    """A preset, or the defaults for these data with the named constants replaced."""
    if isinstance(priors, str):
        return PRESETS[checks.one_of(priors, PRESETS, "priors")]
    defaults = Priors(
        mu_mean=float(np.median(spread.medians)),
        mu_sd=5 * spread.total,
        tau_scale=2 * spread.total,
        sigma2_rate=spread.record**-2,
    )
    return checks.override(defaults, priors)
