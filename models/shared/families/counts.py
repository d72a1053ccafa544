"""Counts of mean μ = e^η: Poisson, or negative binomial with the variance μ + μ²/shape.

With `zero_inflated`, a row is 0 with the probability ``zero_share``, and otherwise such a count.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, LOG_NORMAL, Likelihood
from gibbsmith.models.shared.check import MOST_BARS, REPLICATES, Check, counts_by_row
from gibbsmith.models.shared.families.base import (
    Family,
    Fitted,
    Response,
    exponential,
    refuse_rows,
)
from gibbsmith.models.shared.families.parameters import Parameter, Prior
from gibbsmith.models.shared.findings import CLEAR_OF_ZERO, Estimate, Fact, Finding, Quantity
from gibbsmith.models.shared.narrative import number
from gibbsmith.models.shared.wording import joined

#: Beyond this count, rounding would show in the log-likelihood.
LARGEST_COUNT = 1e10

#: The mean and sd of the logarithm of a shape. Its central 95% is from 0.008 to 970.
SHAPE_PRIOR = {"log_shape_mean": 1.0, "log_shape_sd": 3.0}


#: The data leave a shape unbounded if its interval ends so many times above its median.
LOOSE_SHAPE = 8


def shape_parameter(priors: Mapping[str, float]) -> Parameter:
    """The shape of a Gamma distribution, which is one over its squared coefficient of variation."""
    prior = Prior(LOG_NORMAL, priors["log_shape_mean"], priors["log_shape_sd"])
    return Parameter("shape", prior, 2.0)


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance is their mean."""

    name, title, options = "poisson", "Poisson regression", ("zero_inflated",)
    ratio = "rate ratio"
    _kernel, _count = likelihoods.POISSON, "Poisson(μᵢ)"

    zero_inflated: bool = False

    def __post_init__(self) -> None:
        checks.flag(self.zero_inflated, "zero_inflated")

    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        y, rule = response.y, f"The counts in {name!r} must be"
        advice = 'Look for a code of a missing value. A measurement needs family="normal".'
        refuse_rows(y < 0, y, rows, f"{rule} zero or more", advice)
        advice = (
            "For a rate, give the count, and add offset(log(exposure)) to the formula. Positive "
            'amounts need family="gamma".'
        )
        refuse_rows(y % 1 != 0, y, rows, f"{rule} whole numbers", advice)
        advice = 'Use family="gamma".'
        refuse_rows(y > LARGEST_COUNT, y, rows, f"{rule} at most {LARGEST_COUNT:g}", advice)

    def start(self, response: Response) -> Floats:
        return np.log(response.y + 0.5)

    def default_priors(self, spread: float) -> dict[str, float]:
        return {"zero_a": 1.0, "zero_b": 1.0} if self.zero_inflated else {}

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        if not self.zero_inflated:
            return {"zero_share": Parameter.fixed(0.0)}
        prior = Prior(BETA, priors["zero_a"], priors["zero_b"])
        return {"zero_share": Parameter("π", prior, 0.1)}

    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        given = {"mu": pt.exp(eta), "observed": response.y.astype(np.int64), "dims": "obs"}
        given |= {"alpha": own["shape"]} if "shape" in own else {}
        given |= {"psi": 1 - own["zero_share"]} if self.zero_inflated else {}
        self._distributions()[self.zero_inflated]("y", **given)

    def _distributions(self) -> tuple[Any, Any]:
        return pm.Poisson, pm.ZeroInflatedPoisson

    def likelihood(self, response: Response) -> Likelihood:
        none, y = np.empty(0), np.array(response.y)
        return Likelihood(self._kernel, y, none, none, -special.gammaln(y + 1))

    def mean(self, eta: Floats, own: Values) -> Floats:
        return (1 - own["zero_share"]) * exponential(eta)

    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        counts = rng.poisson(self._rates(eta, own, rng)).astype(float)
        if self.zero_inflated:
            counts *= rng.random(eta.shape) >= own["zero_share"]
        return counts

    def _rates(self, eta: Floats, own: Values, rng: Generator) -> Floats:
        return exponential(eta)

    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        counted = self._count_cdf(np.maximum(response.y, 0), exponential(eta), own)
        return (own["zero_share"] + (1 - own["zero_share"]) * counted) * (response.y >= 0)

    def _count_cdf(self, y: Floats, mean: Floats, own: Values) -> Floats:
        return special.gammaincc(y + 1, mean)

    def equations(self, predictor: str) -> list[str]:
        zeros = "0 with probability π, and otherwise " * self.zero_inflated
        return [f"yᵢ ~ {zeros}{self._count}", f"log μᵢ = {predictor}"]

    def findings(self, own: Values) -> list[Finding]:
        if "zero_share" not in own:
            return []
        share, words = Estimate.of(own["zero_share"]), "extra zeros, which occur whatever the mean"
        if share.lower > CLEAR_OF_ZERO * share.centre:
            return [Quantity(f"The share of {words}, is", share)]
        return [
            Fact(
                f"There is no clear sign of {words}: their share is at most {number(share.upper)}."
            )
        ]

    def review(self, fit: Fitted) -> None:
        def variance(eta: Floats, own: Values) -> Floats:
            return self.mean(eta, own) * (1 + own["zero_share"] * exponential(eta))

        self._warn_of_dispersion(fit, variance, 'Use family="negative-binomial".')

    def checks(self, fit: Fitted) -> list[Check]:
        """The rootogram (Kleiber and Zeileis, 2016). Large counts share bins of growing width."""
        rng, y = np.random.default_rng(0), fit.response.y
        rows = np.vstack([y, self.simulate(fit.response, *fit.sample(REPLICATES), rng)])
        low, high = np.quantile(y, [0.005, 0.995], method="nearest")
        high = max(high, low + 2)
        if high - low < MOST_BARS:
            edges = np.arange(low, high + 1)
        else:
            edges = np.unique(np.round(np.geomspace(low + 3, high + 3, MOST_BARS - 10))) - 3
        texts = [
            f"{first:,.0f}" + f"–{after - 1:,.0f}" * bool(after > first + 1)
            for first, after in zip([0, *edges[1:-1]], edges[1:], strict=True)
        ]
        roots = np.sqrt(counts_by_row(np.searchsorted(edges[1:], rows, "right"), edges.size))
        others = ['family="negative-binomial"'] * ("shape" not in fit.own)
        others += ["zero_inflated=True"] * (not self.zero_inflated)
        remedy, labels = joined([*others, "more terms"], "or"), (fit.name, "√ number of rows")
        places, subject = pd.Index([*texts, f"{high:,.0f}+"]), "how often each count occurs"
        found = Check(subject, "bin", places, roots, labels, remedy=remedy)
        return [found, self._rank_check(fit, remedy)]


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Poisson counts whose own means are Gamma distributed about μ."""

    name, title = "negative-binomial", "Negative binomial regression"
    _kernel, dispersion = likelihoods.NEGATIVE_BINOMIAL, ("shape", -0.5)
    _count = "NegativeBinomial, of mean μᵢ and variance μᵢ + μᵢ²/shape"

    def information(self, response: Response, eta: Floats, dispersion: Any) -> Any:
        return 1 / (1 + exponential(eta) / dispersion)

    def default_priors(self, spread: float) -> dict[str, float]:
        return SHAPE_PRIOR | super().default_priors(spread)

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        return {"shape": shape_parameter(priors)} | super().parameters(priors, unit)

    def _distributions(self) -> tuple[Any, Any]:
        return pm.NegativeBinomial, pm.ZeroInflatedNegativeBinomial

    def _rates(self, eta: Floats, own: Values, rng: Generator) -> Floats:
        rates = exponential(eta) * rng.standard_gamma(own["shape"], eta.shape) / own["shape"]
        return np.minimum(rates, exponential(np.array(np.inf)))

    def _count_cdf(self, y: Floats, mean: Floats, own: Values) -> Floats:
        return special.betainc(own["shape"], y + 1, own["shape"] / (own["shape"] + mean))

    def findings(self, own: Values) -> list[Finding]:
        shape = Estimate.of(own["shape"])
        found: Finding = Quantity(
            "The shape, which is smaller the more the counts scatter, is", shape
        )
        if shape.upper > LOOSE_SHAPE * shape.centre:
            found = Fact(
                f"The shape is at least {number(shape.lower)}. The counts may scatter little more "
                "than Poisson ones, so only the prior bounds it."
            )
        return [found, *super().findings(own)]

    def review(self, fit: Fitted) -> None:
        """The shape takes up any overdispersion."""
