"""Student-t errors as a scale mixture of Normals, and the predictions and outliers of their fits.

A standardised residual z is N(0, 1/λ) with the weight λ ~ Gamma(ν/2, rate ν/2), and so Student-t
with ν degrees of freedom. Given z, λ ~ Gamma((ν + 1)/2, rate (ν + z²)/2): it is small for outliers.

As a setting, `nu` is None where ν is estimated, and infinite for Normal errors. As an array it is
draws × 1, beside `z2`, the squared standardised residuals, which are draws × records.
"""

import inspect
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, compat, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.shared import student as kernels
from gibbsmith.models.shared.narrative import number

#: Skew is reported if the mean lies this many standard errors, and scales, from the centre.
SKEW_ERRORS, SKEW_SCALES = 3.0, 0.1

#: The paper's mark of an outlier: a posterior mean of λ below this.
OUTLIER_WEIGHT = 0.5

#: However many records there are, their summaries rest on at least this many draws.
FEWEST_DRAWS = 200

#: Arrays of draws × rows are worked through in blocks of this many values.
BLOCK = 250_000

Rows = TypeVar("Rows", bound=Any)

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
    """Declare the observed ``y`` along ``obs``: Normal given the weights if `lam`, or Student-t."""
    if nu == math.inf:
        pm.Normal("y", mean, scale, observed=y, dims="obs")
        return
    shape, rate = as_float64(prior.nu_shape), as_float64(prior.nu_rate)
    df = as_float64(nu) if nu else pm.Gamma("nu", shape, rate)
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


@dataclass(frozen=True)
class StudentDraws(ABC, Generic[Rows]):
    """A fit of a model y_i = m_i + σ_k se_i t_ν, and the distribution of any rows given its draws.

    A model supplies the mean m_i, the scale σ_k that row i takes, and its known factor se_i. A row
    is *new* if it lies in a group that the fit has not met, whose effect on m_i is unknown.

    `Rows` is a named tuple of arrays, one of which is ``y``. Chains are joined along the first axis
    of the draws, and unless a method says otherwise it returns draws × rows.
    """

    idata: Result
    sigma: Floats  #: draws × scales
    nu: Floats  #: draws × 1

    @abstractmethod
    def read(self, frame: pd.DataFrame, noisy: bool) -> Rows:
        """A user's rows to predict. If they are `noisy`, that is with their errors."""

    @abstractmethod
    def is_new(self, rows: Rows) -> np.ndarray:
        """For each row, whether it is new."""

    @abstractmethod
    def mean(self, rows: Rows) -> Floats:
        """m_i in a fresh array, with zero for each unknown effect."""

    @abstractmethod
    def scale_of(self, rows: Rows) -> tuple[Ints | slice, Floats]:
        """The rows' columns k in `sigma`, and their factors se_i."""

    @abstractmethod
    def new_variance(self, rows: Rows) -> Floats:
        """The variance of the unknown effects, for rows that are all new."""

    @abstractmethod
    def draw_new(self, rows: Rows, rng: Generator) -> tuple[Floats, Floats]:
        """`mean` and `sigma`, with the parameters of each new group drawn from their population."""

    @property
    def normal(self) -> bool:
        """Whether the errors are Normal, and so have no weights."""
        return is_normal(self.nu)

    @cached_property
    def _log_sigma(self) -> Floats:
        return np.log(self.sigma)

    def apply(self, function: Callable[[Floats], Floats]) -> Self:
        """A copy with a function, such as a selection of draws, applied to each array."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: Values = {k: function(v) for k, v in own.items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def thinned(self, rows: Rows) -> Self:
        """The draws on which summaries rest: all, or evenly spaced ones if the rows are many."""
        step = -(-len(self.nu) // max(results.BUDGET // rows.y.size, FEWEST_DRAWS))
        return self.apply(lambda array: np.ascontiguousarray(array[::step]))

    def expected(self, rows: Rows) -> Floats:
        """The posterior mean of m_i, as a vector."""
        return self.apply(lambda draws: draws.mean(axis=0, keepdims=True)).mean(rows)[0]

    def squares(self, rows: Rows) -> Iterator[tuple[slice, Floats]]:
        """Blocks of rows, each with its squared standardised residuals, (y − m)² / (σ_k se)²."""
        for block in results.pieces(rows.y.size, len(self.nu), BLOCK):
            some = _take(rows, block)
            z2, (k, se) = self.mean(some), self.scale_of(some)
            z2 -= some.y
            z2 /= self.sigma[:, k]
            z2 /= se
            z2 *= z2
            yield block, z2

    def log_likelihood(self, rows: Rows) -> Floats:
        """The log density of each row alone, with λ and any unknown effects integrated out."""
        density = np.empty((len(self.nu), rows.y.size))
        for block, z2 in self.squares(rows):
            some, part = _take(rows, block), log_density(z2, self.nu)
            if (new := self.is_new(some)).any():
                k, se = self.scale_of(unseen := _take(some, new))
                extra = self.new_variance(unseen) / (self.sigma[:, k] * se) ** 2
                part[:, new] = log_density(z2[:, new], self.nu, extra)
            k, se = self.scale_of(some)
            density[:, block] = part - self._log_sigma[:, k] - np.log(se)
        return density

    def score(self, rows: Rows) -> Floats:
        """The log predictive density of each row, as a vector."""
        blocks = (_take(rows, block) for block in results.pieces(rows.y.size, len(self.nu)))
        sums = [special.logsumexp(self.log_likelihood(some), axis=0) for some in blocks]
        return np.concatenate(sums) - np.log(len(self.nu))

    def simulate(self, rows: Rows, noisy: bool, rng: Generator) -> Floats:
        """New values of the rows, each with a new λ; or if they are not `noisy`, of their means."""
        (values, sigma), (k, se) = self.draw_new(rows, rng), self.scale_of(rows)
        if noisy:
            shape = values.shape
            errors = rng.standard_normal(shape) if self.normal else rng.standard_t(self.nu, shape)
            errors *= sigma[:, k]
            errors *= se
            values += errors
        return values

    def predict(self, new_data: Any, kind: str, prob: float, seed: Seed) -> xr.Dataset:
        """What a model's ``predict`` returns, for that method's arguments."""
        frame, prob = checks.as_frame(new_data, "new_data"), checks.probability(prob, "prob")
        noisy = checks.one_of(kind, ("observation", "signal"), "kind") == "observation"
        results.require_room(len(self.nu), len(frame))
        rows = self.read(frame, noisy)
        values = self.simulate(rows, noisy, generator(seed))
        # The exact mean has no simulation error.
        found = intervals(values, prob) | {"mean": self.expected(rows)}
        found["new_group"] = self.is_new(rows)
        draws = self._labelled(values, "row", frame.index.to_flat_index(), "draws")
        return xr.Dataset({name: ("row", x) for name, x in found.items()} | {"draws": draws})

    def latent_weights(self, rows: Rows, labels: pd.Index, rng: Generator) -> xr.DataArray:
        """``lam`` for the group ``latent``, from a sampler that had integrated it out."""
        lam = np.empty((len(self.nu), rows.y.size))
        for block, z2 in self.squares(rows):
            lam[:, block] = draw_weights(z2, self.nu, rng)
        return self._labelled(lam, "obs", labels, "lam")

    def quasi_random_gammas(self) -> Floats:
        """One Gamma((ν + 1)/2, 1) variate for each draw. Divided by λ's rate, it is a draw of λ.

        They are quantiles at the golden-ratio sequence, so summaries need no seed, and vary less.
        """
        probabilities = (0.5 + (1 + math.sqrt(5)) / 2 * np.arange(len(self.nu))[:, None]) % 1
        return special.gammaincinv((self.nu + 1) / 2, probabilities)

    def summarise_weights(self, rows: Rows, threshold: float, prob: float) -> Values:
        """Vectors of the posterior mean, median and interval of λ, and the flag of an outlier."""
        if self.normal:
            raise InputError(
                "With nu=math.inf every weight λ is 1, so there are no outliers to rank. "
                'Fit with a finite nu, or nu="estimate".'
            )
        threshold, prob = checks.positive(threshold, "threshold"), checks.probability(prob, "prob")
        draws = self.thinned(rows)
        gammas, parts = draws.quasi_random_gammas(), []
        for _, z2 in draws.squares(rows):
            shape, rate = lam_conditional(z2, draws.nu)
            ordered = np.sort((gammas / rate).T, axis=1)
            bounds = np.quantile(ordered, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
            parts.append([np.mean(shape / rate, axis=0), *bounds])
        columns = dict(zip(("mean", "median", "lower", "upper"), np.hstack(parts), strict=True))
        return columns | {"outlier": columns["mean"] < threshold}

    def _labelled(self, values: Floats, dim: str, labels: pd.Index, name: str) -> xr.DataArray:
        return results.by_draw(compat.group(self.idata, "posterior"), values, dim, labels, name)


def _take(rows: Any, which: Any) -> Any:
    return rows._make(array[which] for array in rows)


def intervals(draws: Floats, prob: float) -> dict[str, Floats]:
    """The mean, sd and central interval of each column."""
    parts = []
    for run in results.pieces(draws.shape[1], len(draws)):
        block = np.sort(draws[:, run].T, axis=1)
        bounds = np.quantile(block, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([block.mean(axis=1), block.std(axis=1), *bounds])
    return dict(zip(("mean", "sd", "lower", "upper"), np.hstack(parts), strict=True))


def outlier_sentence(ranked: pd.DataFrame, noun: str = "unit") -> str:
    """Say which records are outliers, from a table of weights with the lowest first."""
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        return f"No {noun} is an outlier: the lowest mean weight λ is {ranked['mean'].iloc[0]:.2f}."
    return (
        f"The mean weight λ is below {OUTLIER_WEIGHT}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} {noun}s: {ranked.index.name} "
        f"{checks.listing(flagged)}. The lowest is {ranked['mean'].iloc[0]:.2g}."
    )
