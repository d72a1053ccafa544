"""The mixture's kernels: what the clusters share, and what each has of its own.

The compiled kernels see records that are centred on the prior mean and divided by `unit`. So do the
PyMC variables of several columns; one column's ``precision`` is in the user's units, unless S is
learned.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.models.mixture.priors import EXCESS_SD, KAPPA, WITHIN, Priors, learned_shapes
from gibbsmith.models.mixture.variables import Variable, Wishart
from gibbsmith.models.shared.narrative import number


class Kernel(ABC):
    """A kernel with its priors. Methods that take `values` by name take arrays or tensors."""

    name: ClassVar[str]
    shared: ClassVar[bool]

    def __init__(self, priors: Priors, unit: Floats) -> None:
        self.priors, self.unit, self.size = priors, unit, unit.size
        self.precision = Wishart("precision", self.size)
        #: The variance, in the units of the PyMC variables, that is 1 to the compiled kernels.
        self.variance = float(unit[0] ** 2) if self.size == 1 and priors.precision_rate else 1.0

    @classmethod
    def is_loose(cls, size: int) -> bool:
        """Whether this is the paper's kernel, whose locations are independent of the precision."""
        return cls.shared and size == 1

    @cached_property
    def prior(self) -> Prior:
        """What is learned starts at its prior's centre."""
        given, d = self.priors, self.size
        kappa_shape, least = learned_shapes(d)
        shape, spread = given.precision_shape or least + d, 1 / (given.kappa or KAPPA)
        if self.is_loose(d):
            spread = (given.sd or 0) ** 2 / self.variance
        rate = (
            np.ravel(given.precision_rate)[0] / self.unit[0] ** 2 if given.precision_rate else shape
        )
        learned = (
            *((0.0, 0.0) if given.kappa else (kappa_shape, kappa_shape / KAPPA)),
            *((0.0, 0.0) if given.precision_shape else (float(d), EXCESS_SD)),
            *((0.0, 0.0) if given.precision_rate else (least, least / WITHIN)),
        )
        alpha = given.alpha_shape, given.alpha_rate
        return Prior(self.shared, spread, shape, float(rate), *alpha, d, *learned, least)

    def sampled(self) -> list[Variable]:
        """The variables that the Gibbs sampler does not integrate out, other than α."""
        kappa = Variable("kappa", "Gamma", self.prior.kappa_shape, self.prior.kappa_rate)
        return [kappa] if self.prior.kappa_shape else []

    def ratio(self, values: Mapping[str, Any]) -> Any:
        """The variance of a location over that within its cluster."""
        if self.is_loose(self.size):
            return np.float64(self.prior.spread * self.variance) * values["precision"]
        return 1 / values["kappa"] if self.prior.kappa_shape else np.float64(self.prior.spread)

    def shape(self, values: Mapping[str, Any]) -> Any:
        """The a of each cluster's Wishart."""
        least = self.prior.least_shape
        return least + values["excess"] if self.prior.excess else np.float64(self.prior.shape)

    @abstractmethod
    def root(self, values: Mapping[str, Any]) -> Any:
        """The root of the matrix in `top`, standardised."""

    def tops(self, values: Mapping[str, Any], alpha: Any) -> Floats:
        """The compiled kernels' `top`, for each α."""
        root = np.broadcast_to(self.root(values), (*np.shape(alpha), self.size, self.size))
        return clusters.tops(alpha, self.ratio(values), self.shape(values), root)

    def values(self, tops: Floats) -> Values:
        """The inverse of `tops`, with values too for what is not sampled."""
        return {
            "alpha": tops[..., clusters.ALPHA],
            "kappa": 1 / tops[..., clusters.RATIO],
            "excess": tops[..., clusters.SHAPE] - self.prior.least_shape,
        }

    @abstractmethod
    def own(self, values: Mapping[str, Any]) -> list[Variable]:
        """The variables of each component's precision."""

    @abstractmethod
    def lines(self, mean: str) -> tuple[list[str], list[str]]:
        """The equations and the base measure, given the prior mean as text."""

    def _symbols(self) -> tuple[str, str, str, list[str]]:
        """The precision, its fixed prior, κ, and the prior of a learned κ, as text."""
        given, prior = self.priors, self.prior
        learned = [f"κ ~ Gamma({prior.kappa_shape:g}, rate {prior.kappa_rate:g})"]
        kappa = (f"{given.kappa:g}", []) if given.kappa else ("κ", learned)
        if not given.precision_rate:
            return "φ" if self.size == 1 else "Λ", "", *kappa
        rate = ", ".join(map(number, np.ravel(given.precision_rate)))
        if self.size == 1:
            return "φ", f"Gamma({given.precision_shape:g}, rate {rate})", *kappa
        return "Λ", f"Wishart(shape {given.precision_shape:g}, rate diag({rate}))", *kappa

    def _inverse(self, symbol: str) -> str:
        bracketed = f"({symbol})" if " " in symbol else symbol
        return f"1/{bracketed}" if self.size == 1 else f"{bracketed}⁻¹"


class Location(Kernel):
    """The paper's: all clusters have one precision."""

    name, shared = "location", True

    def sampled(self) -> list[Variable]:
        shared = self.precision.variables(self.prior.shape, self.prior.rate * self.variance)
        return [*shared, *super().sampled()]

    def root(self, values: Mapping[str, Any]) -> Any:
        return self.precision.root(values) * np.sqrt(self.variance)

    def values(self, tops: Floats) -> Values:
        root = tri.lower(tops[..., -tri.place(self.size, 0) :]) / np.sqrt(self.variance)
        return super().values(tops) | self.precision.values(root)

    def own(self, values: Mapping[str, Any]) -> list[Variable]:
        return []

    def lines(self, mean: str) -> tuple[list[str], list[str]]:
        symbol, law, kappa, more = self._symbols()
        spread = f"{number(self.priors.sd)}²" if self.priors.sd else self._inverse(f"{kappa} Λ")
        base = [f"G₀: θ ~ Normal({mean}, {spread})", f"{symbol} ~ {law}", *more]
        return [f"yᵢ ~ Normal(θᵢ, {self._inverse(symbol)})", "θᵢ ~ G"], base


class LocationScale(Kernel):
    """Each cluster has its own precision, in proportion to which its location is known."""

    name, shared = "location-scale", False

    @property
    def typical(self) -> Wishart:
        return Wishart("typical", self.size)

    def sampled(self) -> list[Variable]:
        prior, found = self.prior, super().sampled()
        if prior.excess:
            found.append(Variable("excess", "LogNormal", np.log(prior.excess), prior.excess_sd))
        if prior.typical_shape:
            found += self.typical.variables(prior.typical_shape, prior.typical_rate)
        return found

    def root(self, values: Mapping[str, Any]) -> Any:
        if not self.prior.typical_shape:
            return np.eye(self.size) * np.sqrt(self.prior.rate)
        return self.typical.root(values) * (self.shape(values) ** 0.5)[..., None, None]

    def values(self, tops: Floats) -> Values:
        if not self.prior.typical_shape:
            return super().values(tops)
        typical = tri.symmetric(clusters.matrices(tops) / tops[..., [clusters.SHAPE]])
        return super().values(tops) | self.typical.values(tri.root_of_matrix(typical))

    def own(self, values: Mapping[str, Any]) -> list[Variable]:
        """Under a learned S they are those of S^½ Λ S^½, whose mean is I."""
        shape = self.shape(values)
        rate = shape if self.prior.typical_shape else self.prior.rate * self.variance
        return self.precision.variables(shape, rate, ("component",))

    def lines(self, mean: str) -> tuple[list[str], list[str]]:
        (symbol, law, kappa, more), prior = self._symbols(), self.prior
        if prior.typical_shape:
            a = "a" if prior.excess else f"{prior.shape:g}"
            family, mean_of_s = "Wishart", f"{WITHIN:g} diag(variances)"
            if self.size == 1:
                family, mean_of_s = "Gamma", f"{number(self.unit[0] * WITHIN**0.5)}²"
            law = f"{family}(shape {a}, rate {a} S)"
            more.append(f"S ~ {family}(shape {prior.typical_shape:g}, mean {mean_of_s})")
        if prior.excess:
            more.append(f"a − {prior.least_shape:g} ~ LogNormal(log {self.size}, {EXCESS_SD:g}²)")
        spread = self._inverse(f"{kappa} {symbol}")
        base = f"G₀: {symbol} ~ {law}, θ | {symbol} ~ Normal({mean}, {spread})"
        within = self._inverse(f"{symbol}ᵢ")
        return [f"yᵢ ~ Normal(θᵢ, {within})", f"(θᵢ, {symbol}ᵢ) ~ G"], [base, *more]


KERNELS: dict[str, type[Kernel]] = {Location.name: Location, LocationScale.name: LocationScale}
