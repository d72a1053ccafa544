"""Measurements: y = η + σ se t_ν, with Normal errors where ν is infinite.

Known standard errors take the place of σ. A censored row has the probability of all the values
beyond its limit, which is Tobin's (1958) model.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import special, stats

from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.limits import split_limit
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared.likelihoods import (
    CENSORED,
    GAMMA_PRIOR,
    HALF_T,
    Likelihood,
)
from gibbsmith.models.shared import student
from gibbsmith.models.shared.check import Check, advice
from gibbsmith.models.shared.families.base import Family, Fitted, Response, Scales
from gibbsmith.models.shared.families.parameters import Parameter, Prior
from gibbsmith.models.shared.findings import Estimate, Finding, Quantity
from gibbsmith.models.shared.records import require_variation


@dataclass(frozen=True)
class Student(Family):
    """Errors that discount outliers. `nu` is a number, infinity or ``"estimate"``."""

    name, title, discrete, linear = "student", "Robust regression", False, True
    options: ClassVar[tuple[str, ...]] = ("se", "nu", "censored")
    multiplicative, dispersion = False, ("sigma", 1.0)

    nu: Any = 5.0
    #: Whether any fitted row is censored.
    bounded: bool = False

    def __post_init__(self) -> None:
        student.read_nu(self.nu)

    @property
    def df(self) -> float | None:
        """ν, or None if it is estimated."""
        return student.read_nu(self.nu)

    def settings(self) -> dict[str, Any]:
        censored = {} if self.censored is None else {"censored": self.censored}
        return {"se": self.se, "nu": self.df or "estimate"} | censored | self._variance_settings()

    def numbers(self, values: pd.Series) -> Floats:
        """A cell such as "<1.0" gives its limit."""
        if values.dtype.kind == "O":
            values = values.astype(object).map(lambda cell: split_limit(cell)[1])
        return super().numbers(values)

    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        """Any number will do."""

    def learn(self, response: Response, name: str) -> Self:
        y, known = response.y, response.side == 0
        if not known.all():
            if np.unique(y[known]).size < 2:
                but = f" but {y[known][0]:g}" if known.any() else ""
                raise InputError(
                    f"Every value of {name!r}{but} is censored, so nothing shows its scale. To "
                    'model whether it is detected, use gs.Regression with family="binomial".'
                )
            y = y[known]
        if self.se is None or np.ptp(y):
            require_variation(y, name, "row")
        if self.se is None:
            self._check_ties(y, name, response.y.size)
        return replace(self, bounded=not known.all())

    def _check_ties(self, y: Floats, name: str, rows: int) -> None:
        (values, counts), nu = np.unique(y, return_counts=True), self.df
        if values.size == 2 and y.size == rows and (y.size > 4 or set(values) == {0, 1}):
            raise InputError(
                f"The response {name!r} is only ever {values[0]:g} or {values[1]:g}. This model is "
                "for measurements; a yes or no, such as 0/1, needs a logistic regression: "
                'gs.Regression with family="binomial".'
            )
        # Each equal value adds a factor 1/σ as σ → 0, and each other value only σ^ν.
        if nu != math.inf and counts.max() > (nu or 1) * (rows - counts.max()) > 0 and rows > 4:
            cause = (
                f"{counts.max():,} of {rows:,} values of {name!r} are {values[counts.argmax()]:g}."
            )
            if nu:
                raise InputError(
                    f"{cause} With nu={nu:g} all others would count as outliers, and there is no "
                    "posterior. If that value is a detection limit, mark its rows with censored=; "
                    'if these are counts, use gs.Regression with family="negative-binomial". '
                    "Otherwise raise nu, or model those rows apart."
                )
            warn(f"{cause} If nu falls near 1, all others count as outliers: fix nu at a number.")

    @property
    def conjugate(self) -> bool:
        return not self.bounded

    @property
    def tails(self) -> float:
        """Rows at a limit are equal, and would pass for the bulk that the others stray from."""
        return math.inf if self.bounded else self.df or 5.0

    def absorbs_rows(self, response: Response) -> bool:
        return self.se is None

    def start(self, response: Response) -> Floats:
        return np.array(response.y)

    def unit(self, response: Response, name: str, residual: float) -> float:
        if self.se is not None:
            return max(residual, float(response.se.min()))
        if residual <= 1e-13 * np.median(np.abs(response.y)):
            raise InputError(f"The fixed part fits {name} exactly, so nothing is left.")
        return residual * _understated(response)

    def resolution(self, response: Response, own: Values) -> float:
        return float(np.median(own["sigma"]) * np.median(response.se))

    def information(self, response: Response, eta: Floats, dispersion: Any) -> Any:
        """A limit says about as much of a widely spread η, whatever σ is."""
        return np.where(response.side, 1.0, dispersion**-2.0) if self.bounded else dispersion**-2.0

    def scales(self, response: Response, offset: Floats, missed: float) -> Scales:
        y, se = response.y - offset, response.se
        centre, known = float(np.median(y)), 0.0 if self.se is None else float(np.median(se))
        # What the fixed part cannot fit of a constant is left to the effects and the errors.
        known = math.hypot(known, centre * math.sqrt(missed))
        # Too narrow a prior would bias the fit, and one that an outlier widens does little harm.
        weights = 1 / (1 + (se / np.median(se)) ** 2)
        bulk = y if self.bounded else np.clip(y, *np.quantile(y, [0.1, 0.9]))
        sd = math.sqrt(np.cov(bulk if np.ptp(bulk) else y, aweights=weights, ddof=0))
        spread, width = (math.hypot(s * _understated(response), known) for s in (sd, y.std()))
        return Scales(centre, 10 * width, 2.5 * spread)

    def default_priors(self, spread: float) -> dict[str, float]:
        return {"sigma_scale": spread, "sigma_df": 3.0, "nu_shape": 2.0, "nu_rate": 0.1}

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        sigma, nu = Parameter.fixed(1.0), Parameter.fixed(self.df or 0.0)
        if self.se is None:
            prior = Prior(HALF_T, priors["sigma_df"], priors["sigma_scale"])
            sigma = Parameter("σ", prior, unit)
        if self.df is None:
            prior = Prior(GAMMA_PRIOR, priors["nu_shape"], priors["nu_rate"])
            nu = Parameter("ν", prior, 8.0)
        return {"sigma": sigma, "nu": nu}

    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        scale = own["sigma"] if self.se is None else pt.constant(response.se)
        if self.conjugate:
            return student.declare_errors(response.y, eta, scale, self.df, own["nu"], latent)
        at_limit = np.flatnonzero(response.side)

        def errors(mean: Any, scale: Any, nu: Any, size: Any = None) -> Any:
            if self.df == math.inf:
                return pm.Normal.dist(mean, scale, size=size)
            return pm.StudentT.dist(nu, mu=mean, sigma=scale, size=size)

        def log_density(y: Any, mean: Any, scale: Any, nu: Any) -> Any:
            # pm.Censored would compute the costly distribution function for every row.
            beyond = ((mean - y) / scale)[at_limit] * response.side[at_limit]
            tail = pm.logcdf(errors(student.as_float64(0), student.as_float64(1), nu), beyond)
            return pm.logp(errors(mean, scale, nu), y)[at_limit].set(tail)

        given = {"logp": log_density, "dist": errors, "observed": response.y, "dims": "obs"}
        pm.CustomDist("y", eta, scale, own["nu"], **given)
        return None

    def likelihood(self, response: Response) -> Likelihood:
        y, se, _, side = map(np.array, response)
        return Likelihood(CENSORED, y, se, side, -np.log(se) * (side == 0))

    def log_density(
        self, response: Response, eta: Floats, own: Values, variance: Floats | None = None
    ) -> Floats:
        """Here and below, σ may have a column for each row."""
        extra = None if variance is None else variance / (own["sigma"] * response.se) ** 2
        z2 = _squares(response, eta, own)
        density = student.log_density(z2, own["nu"], extra) - np.log(own["sigma"])
        density -= np.log(response.se)
        if (limit := response.side != 0).any():
            bounded, blur = response.take(limit), None if variance is None else variance[:, limit]
            # In units of σ from its limit, a row's chance is that of one with a limit of 0.
            sigma = np.broadcast_to(own["sigma"], eta.shape)[:, limit]
            gap, blur = (
                (eta[:, limit] - bounded.y) / sigma,
                None if blur is None else blur / sigma**2,
            )
            if blur is not None and self.df == math.inf:
                density[:, limit] = special.log_ndtr(
                    bounded.side * gap / np.sqrt(blur + bounded.se**2)
                )
            else:
                unit = {"sigma": np.ones_like(own["nu"]), "nu": own["nu"]}
                density[:, limit] = super().log_density(
                    bounded._replace(y=0 * bounded.y), gap, unit, blur
                )
        return density

    def squares(self, response: Response, eta: Floats, own: Values) -> Floats:
        """The squared standardised errors; of a censored row, quasi-random ones past its limit."""
        z2 = _squares(response, eta, own)
        if (limit := response.side != 0).any():
            y, se, _, side = response.take(limit)
            sigma = np.broadcast_to(own["sigma"], eta.shape)[:, limit]
            beyond = special.stdtr(own["nu"], side * (eta[:, limit] - y) / (sigma * se))
            shares = (0.5 + math.sqrt(2) * np.arange(len(eta))[:, None]) % 1
            z2[:, limit] = special.stdtrit(own["nu"], beyond * shares) ** 2
        return z2

    def mean(self, eta: Floats, own: Values) -> Floats:
        return eta

    def marginal(self, eta: Floats, variance: Floats, own: Values) -> Floats:
        return eta

    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        normal, shape = self.df == math.inf, eta.shape
        errors = rng.standard_normal(shape) if normal else rng.standard_t(own["nu"], shape)
        errors *= own["sigma"]
        errors *= response.se
        eta += errors
        return eta

    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        z = (response.y - eta) / (own["sigma"] * response.se)
        return special.ndtr(z) if self.df == math.inf else special.stdtr(own["nu"], z)

    def moved(self, y: Floats, own: Floats, other: Floats) -> Floats:
        return y + other - own

    def equations(self, predictor: str) -> list[str]:
        weights = student.weight_equations(self.df)
        variance = f"{'σ²' if self.se is None else 'seᵢ²'}{' / λᵢ' * bool(weights)}"
        return [f"yᵢ ~ N({predictor}, {variance})", *weights]

    def facts(self, response: Response, name: str) -> list[str]:
        sides = {"at most": np.sum(response.side < 0), "at least": np.sum(response.side > 0)}
        return [
            f"In {count:,} of {response.y.size:,} rows, {name} is censored: it is known only to be "
            f"{words} the limit."
            for words, count in sides.items()
            if count
        ]

    def findings(self, own: Values) -> list[Finding]:
        what = "standard deviation" if self.df == math.inf else "scale"
        words = {"sigma": lambda x: Quantity(f"The errors' {what} σ is", Estimate.of(x))}
        return [words.get(name, student.tails)(draws) for name, draws in own.items()]

    def predictor_words(self, name: str) -> str:
        return name

    @property
    def centre(self) -> str:
        return student.centre_word(np.array([[self.df or 0.0]]))

    def review(self, fit: Fitted) -> None:
        if self.df != math.inf and not self.bounded:
            scale, nu = (
                fit.response.se * fit.own["sigma"].mean(axis=0),
                float(np.median(fit.own["nu"])),
            )
            student.warn_of_skew(fit.response.y - fit.centre, scale, nu, fit.name)

    def checks(self, fit: Fitted) -> list[Check]:
        """Replicates cannot be censored like the data, since a measured row's limit is unknown."""
        remedy = advice(fit.name, fit.response.y, stats.skew(fit.response.y) > 0)
        return [self._rank_check(fit, remedy)] if self.bounded else []


@dataclass(frozen=True)
class Normal(Student):
    """Normal errors: the linear mixed model."""

    name, title = "normal", "Linear regression"
    options: ClassVar[tuple[str, ...]] = ("se", "censored")

    nu: Any = math.inf

    def settings(self) -> dict[str, Any]:
        return Family.settings(self)

    def default_priors(self, spread: float) -> dict[str, float]:
        return {"sigma_scale": spread, "sigma_df": 3.0}


def _understated(response: Response) -> float:
    """About how many times the values vary more than they do with limits in their place."""
    return float(np.mean(response.side == 0) ** -0.5)


def _squares(response: Response, eta: Floats, own: Values) -> Floats:
    z = eta - response.y
    z /= own["sigma"]
    z /= response.se
    z *= z
    return z
