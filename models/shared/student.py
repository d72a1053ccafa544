"""Student-t errors as a scale mixture of Normals, and the outliers that its weights reveal.

A standardised residual z is N(0, 1/λ) with the weight λ ~ Gamma(ν/2, rate ν/2), and so Student-t
with ν degrees of freedom. Given z, λ ~ Gamma((ν + 1)/2, rate (ν + z²)/2): it is small for outliers.

As a setting, `nu` is None where ν is estimated, and infinite for Normal errors. As an array it is
draws × 1, beside `z2`, the squared standardised residuals, which are draws × records.
"""

import inspect
import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from gibbsmith.core import results
from gibbsmith.core.checks import briefly, listing, positive, probability
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.shared import student as kernels
from gibbsmith.models.shared.narrative import number

#: Skew is reported if the mean lies this many standard errors, and scales, from the centre.
SKEW_ERRORS, SKEW_SCALES = 3.0, 0.1

#: The paper's mark of an outlier: a posterior mean of λ below this.
OUTLIER_WEIGHT = 0.5

#: However many records there are, their summaries rest on at least this many draws.
FEWEST_DRAWS = 200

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
            f'nu must be a number above zero, math.inf or "estimate", not {briefly(nu)}.'
        )
    return float(nu)


def as_float64(value: Any) -> np.ndarray:
    """A constant that PyTensor will not hold, and compute with, in single precision."""
    return np.asarray(value, dtype=np.float64)


def declare_likelihood(
    y: Floats, mean: Any, scale: Any, nu: float | None, prior: NuPrior, lam: bool
) -> None:
    """Declare the observed ``y`` along ``obs``: Normal given the weights if `lam`, or Student-t."""
    if nu == math.inf:
        pm.Normal("y", mean, scale, observed=y, dims="obs")
        return
    df = (
        as_float64(nu)
        if nu
        else pm.Gamma("nu", as_float64(prior.nu_shape), as_float64(prior.nu_rate))
    )
    if lam:
        weights = pm.Gamma("lam", df / 2, df / 2, dims="obs")
        pm.Normal("y", mean, scale / pt.sqrt(weights), observed=y, dims="obs")
    else:
        pm.StudentT("y", nu=df, mu=mean, sigma=scale, observed=y, dims="obs")


def equations(nu: float | None, prior: NuPrior) -> tuple[list[str], list[str]]:
    """The lines that the weights add to a model's equations, and to its priors."""
    weights = f"λᵢ ~ Gamma(ν/2, ν/2){f', ν = {nu:g}' if nu else ''}: Student-t errors"
    own = [] if nu else [f"ν ~ Gamma({prior.nu_shape:g}, rate {prior.nu_rate:g})"]
    return [] if nu == math.inf else [weights], own


class WeightsStep(GibbsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    nu: float | None
    hyper: Any  #: a `NuPrior`

    @abstractmethod
    def squares(self, values: Mapping[str, np.ndarray]) -> Floats:
        """The squared standardised residuals."""

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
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


def nu_draws(draws: xr.Dataset, nu: float | None) -> Floats:
    """The draws of ν, as draws × 1, from a posterior or prior group or from a fixed setting."""
    if nu:
        return np.full((draws.sizes["chain"] * draws.sizes["draw"], 1), nu)
    return draws["nu"].transpose("chain", "draw").to_numpy().reshape(-1, 1)


def is_normal(nu: Floats) -> bool:
    """Whether a column of ν stands for Normal errors."""
    return bool(nu[0, 0] == math.inf)


def log_density(z2: Floats, nu: Floats, blur: Floats | None = None) -> Floats:
    """The log density of standardised errors z ~ t_ν, as draws × records.

    With `blur`, it is that of t_ν + N(0, blur), as when a new group's effect is integrated out.
    """
    if is_normal(nu):
        variance = 1.0 if blur is None else 1.0 + blur
        return -0.5 * (z2 / variance + np.log(2 * math.pi * variance))
    if blur is None:
        density = np.log1p(z2 / nu)
        density *= -0.5 * (nu + 1)
        density -= 0.5 * np.log(nu) + special.betaln(nu / 2, 0.5)
        return density
    flat = (np.array(np.broadcast_to(array, z2.shape)).ravel() for array in (z2, blur, nu))
    return kernels.log_t_plus_normal(*flat).reshape(z2.shape)


def draw_errors(nu: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Standardised errors, each with a new λ, as draws × `count`."""
    shape = len(nu), count
    return rng.standard_normal(shape) if is_normal(nu) else rng.standard_t(nu, shape)


def draw_weights(z2: Floats, nu: Floats, rng: np.random.Generator) -> Floats:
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
    A gap is not told if it is less than `sd`, the posterior sd of the centres that are reported.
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


def summary_draws(draws: int, records: int) -> slice:
    """The draws on which summaries rest: all, or evenly spaced ones if the records are many."""
    return slice(None, None, -(-draws // max(results.BUDGET // records, FEWEST_DRAWS)))


def quasi_random_gammas(nu: Floats) -> Floats:
    """One Gamma((ν + 1)/2, 1) variate for each draw. Divided by λ's rate, it is a draw of λ.

    They are quantiles at the golden-ratio sequence, so a summary needs no seed and has less noise.
    """
    probabilities = (0.5 + (1 + math.sqrt(5)) / 2 * np.arange(len(nu))[:, None]) % 1
    return special.gammaincinv(lam_conditional(nu, nu)[0], probabilities)


def summarise_weights(
    squares: Iterable[Floats], nu: Floats, threshold: float, prob: float
) -> dict[str, np.ndarray]:
    """The posterior mean, median and interval of each λ, and whether it marks an outlier.

    `squares` yields z² as draws × records, a block of records at a time.
    """
    if is_normal(nu):
        raise InputError(
            "With nu=math.inf every weight λ is 1, so there are no outliers to rank. "
            'Fit with a finite nu, or nu="estimate".'
        )
    threshold, prob = positive(threshold, "threshold"), probability(prob, "prob")
    gammas, parts = quasi_random_gammas(nu), []
    for z2 in squares:
        shape, rate = lam_conditional(z2, nu)
        ordered = np.sort((gammas / rate).T, axis=1)
        bounds = np.quantile(ordered, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([np.mean(shape / rate, axis=0), *bounds])
    columns = dict(zip(("mean", "median", "lower", "upper"), np.hstack(parts), strict=True))
    return columns | {"outlier": columns["mean"] < threshold}


def outlier_sentence(ranked: pd.DataFrame, noun: str = "unit") -> str:
    """Say which records are outliers, from a table of weights with the lowest first."""
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        return f"No {noun} is an outlier: the lowest mean weight λ is {ranked['mean'].iloc[0]:.2f}."
    return (
        f"The mean weight λ is below {OUTLIER_WEIGHT}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} {noun}s: {ranked.index.name} {listing(flagged)}. "
        f"The lowest is {ranked['mean'].iloc[0]:.2g}."
    )
