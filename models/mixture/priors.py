"""The mixture's priors, in the user's units."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from gibbsmith.core.checks import finite, listing, override, positive
from gibbsmith.core.errors import InputError


@dataclass(frozen=True)
class Priors:
    """φ ~ G(precision_shape, precision_rate) and α ~ G(alpha_shape, alpha_rate).

    A cluster's location is N(mean, sd²) under the location kernel, and N(mean, 1/(kappa φ))
    under the location-scale kernel.
    """

    mean: float
    sd: float
    precision_rate: float
    precision_shape: float = 1.5
    kappa: float = 0.01
    alpha_shape: float = 2.0
    alpha_rate: float = 2.0

    def gammas(self, unit: float) -> tuple[float, float, float, float]:
        """The shape and rate of φ, for data divided by `unit`; and those of α."""
        return (
            self.precision_shape,
            self.precision_rate / unit**2,
            self.alpha_shape,
            self.alpha_rate,
        )

    def in_use(self, idle: list[str]) -> dict[str, float]:
        """The fields that the model reads."""
        return {name: value for name, value in asdict(self).items() if name not in idle}


def choose_priors(
    given: Mapping[str, Any] | None, mean: float, sd: float, idle: list[str]
) -> Priors:
    """The paper's priors for data of this mean and standard deviation, with the user's changes."""
    priors = override(Priors(mean, sd * (7 / 8) ** 0.5, sd**2 / 16), given)
    used = priors.in_use(idle)
    if idle := [name for name in given or () if name not in used]:
        raise InputError(
            f"priors sets {listing(idle)}, which this model does not use. 'sd' belongs to "
            "kernel='location', 'kappa' to kernel='location-scale', and 'alpha_shape' and "
            "'alpha_rate' to alpha='estimate'."
        )
    checked = {
        k: (finite if k == "mean" else positive)(v, f"priors[{k!r}]") for k, v in used.items()
    }
    return replace(priors, **checked)
