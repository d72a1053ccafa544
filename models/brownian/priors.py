"""The priors, in the user's units of value and of time."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gibbsmith.core.checks import listing, one_of, override, positive
from gibbsmith.core.errors import InputError
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior
from gibbsmith.models.brownian import screening
from gibbsmith.models.brownian.increments import Paths
from gibbsmith.models.shared.records import MAD_TO_SD

#: No regime is quieter than the typical one by more than this, which keeps the posterior proper.
QUIETEST = 1e-4

OF_SWITCHING = ("rate_shape", "rate_rate", "concentration")


@dataclass(frozen=True)
class Priors:
    """The keys of ``priors=``, which `for_kernels` renames as in the kernels' `parameters`."""

    volatility: float
    min_volatility: float
    drift_scale: float
    rate_rate: float
    volatility_spread: float = 0.5
    rate_shape: float = 0.5
    concentration: float = 10.0
    drift_df: float = 2.0

    def in_use(self, switching: bool) -> dict[str, float]:
        """The fields that the model reads."""
        return {k: v for k, v in asdict(self).items() if switching or k not in OF_SWITCHING}

    def for_kernels(self, alpha: float) -> Prior:
        motion = self.min_volatility, math.log(self.volatility), self.volatility_spread
        switching = self.rate_shape, self.rate_rate, self.concentration
        return Prior(alpha, *motion, self.drift_scale, self.drift_df, *switching)


def choose_priors(given: Mapping[str, Any] | None, paths: Paths, switching: bool) -> Priors:
    """Priors scaled to these steps, with the user's changes."""
    change, span = paths.steps.change, paths.steps.span
    drift = np.median(change / span, axis=1, keepdims=True)
    sizes = np.abs(change - drift * span) / np.sqrt(span)
    typical = MAD_TO_SD * float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    floor = 0.0 if paths.noisy else screening.least_volatility(paths)
    speed = math.sqrt(np.sum(change**2 / span) / len(change) / span.sum())
    defaults = Priors(typical, max(floor, QUIETEST * typical), speed, 5 * float(np.median(span)))
    priors = override(defaults, given)
    used = priors.in_use(switching)
    if idle := [name for name in given or () if name not in used]:
        raise InputError(f"priors sets {listing(idle)}, which only switching=True uses.")
    one_of(priors.drift_df, (1, 2), "priors['drift_df']")
    return replace(priors, **{k: positive(v, f"priors[{k!r}]") for k, v in used.items()})
