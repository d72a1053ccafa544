"""The mixture's kernels: what the clusters share, and what each has of its own."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.models.mixture.priors import Priors
from gibbsmith.models.shared.narrative import number


class Kernel(ABC):
    """A kernel with its priors, in the user's units. Its methods take arrays or tensors."""

    name: ClassVar[str]
    #: The field of `Priors` that it does not read.
    idle: ClassVar[str]
    #: Its variables that the Gibbs sampler does not integrate out.
    sampled: ClassVar[tuple[str, ...]]
    #: The dimension of the precision φ, and the index that takes φ from values by component.
    dims: ClassVar[str | None]
    own: ClassVar[Any]
    #: What a report calls the clusters' width, and what it advises for skewed data.
    width: ClassVar[str]
    if_skewed: ClassVar[tuple[str, ...]] = ()

    def __init__(self, priors: Priors) -> None:
        self.priors = priors

    @abstractmethod
    def standardised(self, unit: float) -> Prior:
        """The priors for data that are centred on the prior mean, and divided by `unit`."""

    @abstractmethod
    def location_sd(self, precision: Any) -> Any:
        """The prior standard deviation of a cluster's location."""

    @abstractmethod
    def variance(self, spread: Any, precision: Any) -> Any:
        """The variance of a location, from the compiled kernels' `spread`."""

    @abstractmethod
    def collapsed(self, **sampled: Any) -> dict[str, Any]:
        """The arguments of `ClusterLabelStep.declare`, given the sampled variables."""

    @abstractmethod
    def lines(self, mean: str, gamma: str) -> tuple[list[str], list[str]]:
        """The equations and the base measure, given the prior mean and the prior of φ as text."""


class Location(Kernel):
    """The paper's: all clusters have one precision."""

    name, idle, sampled, dims, own = "location", "kappa", ("precision",), None, (..., 0)
    width = "standard deviation"
    if_skewed = (
        "The data are skewed, and clusters of one width split a long tail into groups that "
        'need not be real. Compare kernel="location-scale", or a transform such as the log.',
    )

    def standardised(self, unit: float) -> Prior:
        return Prior(True, (self.priors.sd / unit) ** 2, *self.priors.gammas(unit))

    def location_sd(self, precision: Any) -> Any:
        return np.float64(self.priors.sd)

    def variance(self, spread: Any, precision: Any) -> Any:
        return spread

    def collapsed(self, **sampled: Any) -> dict[str, Any]:
        return {"sd": self.priors.sd, **sampled}

    def lines(self, mean: str, gamma: str) -> tuple[list[str], list[str]]:
        base = [f"G₀: θ ~ Normal({mean}, {number(self.priors.sd)}²)", f"φ ~ {gamma}"]
        return ["yᵢ ~ Normal(θᵢ, 1/φ)", "θᵢ ~ G"], base


class LocationScale(Kernel):
    """Each cluster has its own precision, in proportion to which its location is known."""

    name, idle, sampled, dims, own = "location-scale", "sd", (), "component", ...
    width = "typical standard deviation"

    def standardised(self, unit: float) -> Prior:
        return Prior(False, 1 / self.priors.kappa, *self.priors.gammas(unit))

    def location_sd(self, precision: Any) -> Any:
        return (self.priors.kappa * precision) ** -0.5

    def variance(self, spread: Any, precision: Any) -> Any:
        return spread / precision

    def collapsed(self, **sampled: Any) -> dict[str, Any]:
        return {k: getattr(self.priors, k) for k in ("kappa", "precision_shape", "precision_rate")}

    def lines(self, mean: str, gamma: str) -> tuple[list[str], list[str]]:
        base = f"G₀: φ ~ {gamma}, θ | φ ~ Normal({mean}, 1/({self.priors.kappa:g} φ))"
        return ["yᵢ ~ Normal(θᵢ, 1/φᵢ)", "(θᵢ, φᵢ) ~ G"], [base]


KERNELS: dict[str, type[Kernel]] = {Location.name: Location, LocationScale.name: LocationScale}
