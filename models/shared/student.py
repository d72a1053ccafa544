"""Student-t errors as a scale mixture of Normals.

A standardised residual z is N(0, 1/λ) with the weight λ ~ Gamma(ν/2, rate ν/2), and so Student-t
with ν degrees of freedom. Given z, λ ~ Gamma((ν + 1)/2, rate (ν + z²)/2): it is small for outliers.

As a setting, `nu` is None where ν is estimated, and infinite for Normal errors. As an array it is
draws × 1, beside `z2`, the squared standardised residuals, which are draws × records.
"""

import inspect
import math
import numbers
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.shared import student as kernels
from gibbsmith.models.shared.findings import Estimate, Fact, Finding, Quantity
from gibbsmith.models.shared.narrative import number

#: Skew is reported if the mean lies this many standard errors, and scales, from the centre.
SKEW_ERRORS, SKEW_SCALES = 3.0, 0.1

#: With so many degrees of freedom, Student-t errors are hard to tell from Normal ones.
NEARLY_NORMAL = 25

#: The kernel's formula, run by NumPy, which needs no compiling.
lam_conditional = inspect.unwrap(kernels.lam_conditional)


class NuPrior(Protocol):
    """ν ~ Gamma(nu_shape, rate nu_rate)."""

    @property
    def nu_shape(self) -> float: ...
    @property
    def nu_rate(self) -> float: ...


def read_nu(nu: Any) -> float | None:
    """The degrees of freedom, or None if they are to be estimated."""
    if isinstance(nu, str) and nu == "estimate":
        return None
    if isinstance(nu, bool) or not isinstance(nu, numbers.Real) or not float(nu) > 0:
        raise InputError(
            f'nu must be a number above zero, math.inf or "estimate", not {checks.briefly(nu)}.'
        )
    return float(nu)


def as_float64(value: Any) -> np.ndarray:
    """A constant that PyTensor will not hold, and compute with, in single precision."""
    return np.asarray(value, dtype=np.float64)


def declare_likelihood(
    y: Floats, mean: Any, scale: Any, nu: float | None, prior: NuPrior, lam: bool
) -> None:
    """Declare ``nu`` if it is estimated, and then the errors."""
    shape, rate = as_float64(prior.nu_shape), as_float64(prior.nu_rate)
    declare_errors(y, mean, scale, nu, as_float64(nu) if nu else pm.Gamma("nu", shape, rate), lam)


def declare_errors(y: Floats, mean: Any, scale: Any, nu: float | None, df: Any, lam: bool) -> None:
    """Declare the observed ``y`` along ``obs``: Normal given the weights if `lam`, or Student-t.

    `nu` is the setting, and `df` its constant or its variable.
    """
    if nu == math.inf:
        pm.Normal("y", mean, scale, observed=y, dims="obs")
    elif lam:
        weights = pm.Gamma("lam", df / 2, df / 2, dims="obs")
        pm.Normal("y", mean, scale / pt.sqrt(weights), observed=y, dims="obs")
    else:
        pm.StudentT("y", nu=df, mu=mean, sigma=scale, observed=y, dims="obs")


def weight_equations(nu: float | None) -> list[str]:
    """The line that the weights add to a model's equations, if it has weights."""
    weights = f"λᵢ ~ Gamma(ν/2, ν/2){f', ν = {nu:g}' if nu else ''}: Student-t errors"
    return [] if nu == math.inf else [weights]


class WeightsStep(GibbsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    nu: float | None
    hyper: Any  #: a `NuPrior`

    @abstractmethod
    def squares(self, values: Mapping[str, np.ndarray]) -> Floats:
        """The squared standardised residuals."""

    def draw(self, values: Mapping[str, np.ndarray], rng: Generator) -> Values:
        z2, prior = self.squares(values), (self.hyper.nu_shape, self.hyper.nu_rate)
        nu = self.nu or kernels.draw_nu(float(values["nu"]), z2, *prior, rng)
        kernels.draw_lam(z2, nu, z2, rng)
        return {"lam": z2} if self.nu else {"nu": nu, "lam": z2}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        z2, lam, nu = self.squares(values), values["lam"], self.nu or float(values["nu"])
        shape, rate = kernels.lam_conditional(z2, nu)
        density = np.sum((shape - 1) * np.log(lam) - rate * lam)
        if self.nu is None:
            given = z2, self.hyper.nu_shape, self.hyper.nu_rate
            density += np.sum(shape * np.log(rate) - special.gammaln(shape))
            density += kernels.log_nu_density(math.log(nu), given) - math.log(nu)
        return float(density)


def nu_draws(idata: Result, nu: float | None) -> Floats:
    """The draws of ν, as draws × 1, from a result or from a fixed setting."""
    return np.full((results.draw_count(idata), 1), nu or results.draws_of(idata, "nu")[:, None])


def tails(nu: Floats) -> Finding:
    """The finding on an estimated ν. Data cannot tell its large values apart."""
    found = Estimate.of(nu)
    if found.upper < NEARLY_NORMAL:
        return Quantity("The errors' degrees of freedom ν are", found)
    return Fact(
        f"The errors' degrees of freedom ν are at least {number(found.lower)}. They may be so many "
        "that the errors are nearly Normal, and only the prior bounds them."
    )


def is_normal(nu: Floats) -> bool:
    """Whether draws of ν stand for Normal errors."""
    return bool(nu[0, 0] == math.inf)


def log_density(z2: Floats, nu: Floats, extra: Floats | None = None) -> Floats:
    """The log density of standardised errors z ~ t_ν, as draws × records.

    With `extra`, it is that of t_ν + N(0, extra), as when a new group's effect is integrated out.
    """
    if is_normal(nu):
        variance = 1.0 if extra is None else 1.0 + extra
        return -0.5 * (z2 / variance + np.log(2 * math.pi * variance))
    if extra is None:
        density = np.log1p(z2 / nu)
        density *= -0.5 * (nu + 1)
        density -= 0.5 * np.log(nu) + special.betaln(nu / 2, 0.5)
        return density
    flat = (np.array(np.broadcast_to(array, z2.shape)).ravel() for array in (z2, extra, nu))
    return kernels.log_t_plus_normal(*flat).reshape(z2.shape)


def draw_weights(z2: Floats, nu: Floats, rng: Generator) -> Floats:
    """Draw λ | z, ν as draws × records, for a sampler that had integrated it out."""
    shape, rate = lam_conditional(z2, nu)
    return rng.standard_gamma(shape, rate.shape) / rate


def centre_word(nu: Floats) -> str:
    """What the location of the errors' distribution estimates, given a column of ν.

    Under Normal errors it is the mean, whatever their real shape. A Student-t discounts the longer
    tail of a skewed response, so its location is nearer to the median.
    """
    return "mean" if is_normal(nu) else "typical value"


def warn_of_skew(residual: Floats, scale: Any, nu: float, name: str, sd: float = 0.0) -> None:
    """Say so if the mean of the response lies clearly to one side of the fitted centres.

    The mean of the standardised residuals z estimates the gap. Its standard error comes from the
    difference of two influence functions: z for a mean, and ψ(z) / E ψ′ for the Student-t's centre,
    with ψ(z) = z / (ν + z²). One outlier, however far, makes a gap of only one standard error.
    A gap is not reported if it is less than `sd`, the posterior sd of the centres.
    """
    z = residual / scale
    slope = np.mean((nu - z**2) / (nu + z**2) ** 2)
    if z.size < 2 or slope <= 0:
        return
    error = np.std(z - z / (nu + z**2) / slope, ddof=1) / math.sqrt(z.size)
    # No centre is known to within 2 / √n scales, so a smaller gap misleads nobody.
    least = max(SKEW_ERRORS * error, SKEW_SCALES, 2 / math.sqrt(z.size), sd / np.mean(scale))
    if abs(z.mean()) > least:
        gap = float(z.mean() * np.mean(scale))
        warn(
            f"{name} is skewed: on average it lies {number(abs(gap))} "
            f"{'above' if gap > 0 else 'below'} the fit, since Student-t errors discount its "
            "longer tail. So the estimates are of typical values, and not of means. For means or "
            "totals, pass nu=math.inf."
        )
