"""Positive amounts: Gamma distributed, with the mean μ = e^η and the variance μ²/shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import special

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared.likelihoods import GAMMA, LARGEST_EXPONENT, Likelihood
from gibbsmith.models.shared.families.base import Family, Response, refuse_rows
from gibbsmith.models.shared.families.counts import SHAPE_PRIOR, shape_parameter
from gibbsmith.models.shared.families.parameters import Parameter
from gibbsmith.models.shared.findings import Estimate, Finding, Quantity


@dataclass(frozen=True)
class Gamma(Family):
    """Amounts whose standard deviation is in proportion to their mean."""

    name, title, discrete = "gamma", "Gamma regression", False
    dispersion = "shape", -0.5

    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        y, rule = response.y, f"The amounts in {name!r} must be above zero"
        refuse_rows(y < 0, y, rows, rule, 'A measurement of either sign needs family="normal".')
        advice = (
            'Counts need family="negative-binomial". For other amounts, model whether they are '
            'zero with family="binomial", and the positive ones with this family.'
        )
        refuse_rows(y == 0, y, rows, rule, advice)

    def absorbs_rows(self, response: Response) -> bool:
        return True

    def start(self, response: Response) -> Floats:
        return np.log(response.y)

    def information(self, response: Response, eta: Floats, dispersion: Any) -> Any:
        return dispersion

    def default_priors(self, spread: float) -> dict[str, float]:
        return dict(SHAPE_PRIOR)

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        return {"shape": shape_parameter(priors)}

    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        pm.Gamma("y", own["shape"], own["shape"] * pt.exp(-eta), observed=response.y, dims="obs")

    def likelihood(self, response: Response) -> Likelihood:
        logs = np.log(response.y)
        return Likelihood(GAMMA, logs, np.empty(0), np.empty(0), -logs)

    def mean(self, eta: Floats, own: Values) -> Floats:
        return np.exp(np.minimum(eta, LARGEST_EXPONENT))

    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        return self.mean(eta, own) * rng.standard_gamma(own["shape"], eta.shape) / own["shape"]

    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        return special.gammainc(own["shape"], own["shape"] * response.y / self.mean(eta, own))

    def findings(self, own: Values) -> list[Finding]:
        words = "An amount's standard deviation, as a share of its mean, is"
        return [Quantity(words, Estimate.of(own["shape"] ** -0.5))]

    def equations(self, predictor: str) -> list[str]:
        return ["yᵢ ~ Gamma, of mean μᵢ and variance μᵢ²/shape", f"log μᵢ = {predictor}"]
