"""A family's own parameters, such as σ or a shape, each with its prior."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.likelihoods import (
    BETA,
    FIXED,
    GAMMA_PRIOR,
    HALF_T,
    LOG_NORMAL,
)
from gibbsmith.models.shared.narrative import number
from gibbsmith.models.shared.student import as_float64


class Prior(NamedTuple):
    """Independent priors of one `kind`, which is one of the kernels' constants.

    `first` and `second` are a half-t's degrees of freedom and scale, a Beta's two shapes, a Gamma's
    shape and rate, or the mean and sd of a logarithm. A parameter that is FIXED has the value
    `first`.
    """

    kind: int
    first: Any
    second: Any = 0.0

    @property
    def _scipy(self) -> Any:
        """The distribution; for a half-t, the whole one."""
        first, second = self.first, self.second
        if self.kind == LOG_NORMAL:
            return stats.lognorm(second, 0, np.exp(first))
        if self.kind == GAMMA_PRIOR:
            return stats.gamma(first, 0, 1 / second)
        return stats.beta(first, second) if self.kind == BETA else stats.t(first, 0, second)

    def log_density(self, values: Floats) -> Floats:
        return self._scipy.logpdf(values) + (self.kind == HALF_T) * math.log(2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return np.abs(self._scipy.rvs(shape, random_state=rng))

    def declare(self, name: str, dims: str | None = None) -> Any:
        """The variable in the enclosing PyMC model, or a constant."""
        first, second = as_float64(self.first), as_float64(self.second)
        if self.kind == FIXED:
            return first
        if self.kind != HALF_T:
            kinds = {BETA: pm.Beta, GAMMA_PRIOR: pm.Gamma, LOG_NORMAL: pm.LogNormal}
            return kinds[self.kind](name, first, second, dims=dims)
        if np.all(first == math.inf):
            return pm.HalfNormal(name, second, dims=dims)
        return pm.HalfStudentT(name, nu=first, sigma=second, dims=dims)

    def __str__(self) -> str:
        first, second = self.first, self.second
        if self.kind == HALF_T:
            named = {1: "HalfCauchy(", math.inf: "HalfNormal("}
            return f"{named.get(first, f'HalfStudentT({first:g}, ')}{number(second)})"
        return {
            BETA: f"Beta({first:g}, {second:g})",
            GAMMA_PRIOR: f"Gamma({first:g}, rate {second:g})",
            LOG_NORMAL: f"LogNormal({first:g}, {second:g}²)",
        }[self.kind]


class Parameter(NamedTuple):
    """A scalar, or a vector along the axis `dim`. `start` is a plausible value of it."""

    symbol: str  #: in the printed model
    prior: Prior
    start: Any
    dim: str | None = None

    @classmethod
    def fixed(cls, value: float) -> "Parameter":
        """A constant, which keeps its place among the kernel's parameters."""
        return cls("", Prior(FIXED, value), value)

    @property
    def free(self) -> bool:
        return self.prior.kind != FIXED
