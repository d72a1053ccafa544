"""Yes or no, or successes out of trials: y ~ Binomial(n, p), with logit p = η."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import special

from gibbsmith.core.checks import factorize, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared.likelihoods import BINOMIAL, Likelihood
from gibbsmith.models.shared.check import REPLICATES, Check
from gibbsmith.models.shared.families.base import (
    Family,
    Fitted,
    Response,
    refuse_rows,
)

#: The weights and scales of the Normal mixture of Monahan and Stefanski (1992).
_PROBITS = (
    (0.003246343272134, 1.365340806296348),
    (0.051517477033972, 1.059523971016916),
    (0.195077912673858, 0.830791313765644),
    (0.315569823632818, 0.650732166639391),
    (0.274149576158423, 0.508135425366489),
    (0.131076880695470, 0.396313345166341),
    (0.027912418727972, 0.308904252267995),
    (0.001449567805354, 0.238212616409306),
)

_OTHERS = (
    'For successes out of several trials, name their column with trials=. Counts need family="'
    'poisson" or "negative-binomial", and ratings family="ordinal".'
)


@dataclass(frozen=True)
class Binomial(Family):
    """The logistic model."""

    name, title, options = "binomial", "Logistic regression", ("trials",)
    takes_labels, multiplicative, ratio = True, False, "odds ratio"

    #: The labels of a failure and of a success, if the response has labels.
    labels: tuple[Any, ...] = ()
    #: Whether the rows count successes out of trials.
    grouped: bool = False

    def labelled(self, values: pd.Series) -> Self:
        """As in R, the later of two labels is the success; text is sorted whatever its case."""
        labels = list(factorize(values, f"The response {values.name!r}")[1])
        numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
        if self.trials is not None or (numbers.notna().all() and (numbers % 1).any()):
            return self
        if len(labels) > 2:
            raise InputError(
                f"The response {values.name!r} has {len(labels):,} values, {listing(labels, 5)}, "
                f"and a yes or no has two. {_OTHERS}"
            )
        if numbers.isin([0, 1]).all() and not (is_ordered(values) and len(labels) == 2):
            return replace(self, labels=(False, True)) if values.dtype.kind == "b" else self
        if not isinstance(values.dtype, pd.CategoricalDtype) and numbers.isna().any():
            labels.sort(key=lambda label: str(label).casefold())
        return replace(self, labels=tuple(labels))

    def numbers(self, values: pd.Series) -> Floats:
        if not self.labels:
            return super().numbers(values)
        return positions(values, self.labels)

    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        y, trials = response.y, response.trials
        mend = "Correct them, or remove those rows."
        refuse_rows(
            (y < 0) | (y % 1 != 0),
            y,
            rows,
            f"The response {name!r} must be 0 or 1, or a whole number of successes",
            "For a share, give the number of successes, and name the column of trials with "
            'trials=. A measurement needs family="normal".',
        )
        if (trials == 1).all():
            refuse_rows(y > 1, y, rows, f"With one trial a row, {name!r} must be 0 or 1", _OTHERS)
        refuse_rows(
            y > trials, y, rows, f"The successes in {name!r} cannot exceed the trials", mend
        )

    def learn(self, response: Response, name: str) -> Self:
        if 0 < response.y.sum() < response.trials.sum():
            return replace(self, grouped=bool(response.trials.max() > 1))
        return super().learn(response, name)

    def shown(self, response: Response) -> str:
        if self.labels:
            return listing([self.labels[int(response.y[0])]])
        return "all successes" if response.y.max() > 1 else f"{response.y[0]:g}"

    def absorbs_rows(self, response: Response) -> bool:
        return not self.grouped

    def start(self, response: Response) -> Floats:
        return special.logit((response.y + 0.5) / (response.trials + 1))

    def level(self, response: Response, offset: Floats) -> float:
        return float(special.logit(response.y.sum() / response.trials.sum()) - offset.mean())

    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        y, trials = response.y.astype(np.int64), response.trials.astype(np.int64)
        if self.grouped:
            pm.Binomial("y", trials, logit_p=eta, observed=y, dims="obs")
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y, dims="obs")

    def likelihood(self, response: Response) -> Likelihood:
        y, trials = response.y, response.trials
        ways = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        return Likelihood(BINOMIAL, np.array(y), np.array(trials), np.empty(0), ways)

    def mean(self, eta: Floats, own: Values) -> Floats:
        return special.expit(eta)

    def marginal(self, eta: Floats, variance: Floats, own: Values) -> Floats:
        return logistic_normal(eta, variance)

    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        return rng.binomial(response.trials.astype(np.int64), special.expit(eta)).astype(float)

    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        y, trials = response.y, response.trials
        below = special.betainc(
            np.maximum(trials - y, 1), np.maximum(y + 1, 1), special.expit(-eta)
        )
        return np.where(y < 0, 0.0, np.where(y < trials, below, 1.0))

    def equations(self, predictor: str) -> list[str]:
        return [
            f"yᵢ ~ {'Binomial(nᵢ, pᵢ)' if self.grouped else 'Bernoulli(pᵢ)'}",
            f"logit pᵢ = {predictor}",
        ]

    def _event(self, name: str) -> str:
        if self.grouped:
            return f"of {name} in one trial"
        if self.labels:
            return f"that {name} is {listing(self.labels[1:])}"
        return f"that {name}" if set(name) & set("<=>") else f"that {name} is 1"

    def facts(self, response: Response, name: str) -> list[str]:
        share = f"{response.y.sum():,.0f} of {response.trials.sum():,.0f}"
        if self.grouped:
            return [f"The successes are {name}: {share} trials."]
        return [f"A success means {self._event(name)}, as in {share} rows."]

    def ticks(self) -> dict[float, Any]:
        return {} if self.grouped else dict(enumerate(self.labels or (0, 1)))

    def predictor_words(self, name: str) -> str:
        return f"the log odds {self._event(name)}"

    @property
    def centre(self) -> str:
        return "probability"

    def mean_words(self, name: str) -> str:
        return f"probability {self._event(name)}"

    def review(self, fit: Fitted) -> None:
        def variance(eta: Floats, own: Values) -> Floats:
            return fit.response.trials * special.expit(eta) * special.expit(-eta)

        if self.grouped:
            remedy = "Add an effect for each row, as in (1 | row), with a column that numbers them."
            self._warn_of_dispersion(fit, variance, remedy)

    def checks(self, fit: Fitted) -> list[Check]:
        """Calibration: the share of successes among rows of like probability, in one draw.

        The posterior mean would not do, since each row has pulled its own group's effect its way.
        """
        (y, _, trials, _), rng = fit.response, np.random.default_rng(0)
        chance = special.expit(fit.sample(1)[0][0])
        edges = np.quantile(chance, np.linspace(0, 1, int(np.clip(y.size // 20, 3, 10)) + 1)[1:-1])
        bins = np.unique(np.searchsorted(edges, chance), return_inverse=True)[1]
        totals, whole = np.bincount(bins, trials), trials.astype(np.int64)
        again = (rng.binomial(whole, chance) for _ in range(REPLICATES))
        shares = np.array([np.bincount(bins, each) / totals for each in chain([y], again)])
        places = pd.Index([f"{p:.2g}" for p in np.bincount(bins, trials * chance) / totals])
        labels = f"fitted {self.mean_words(fit.name)}, in groups of rows", "share of successes"
        remedy = "a curve, an interaction or a slope by group"
        subject = "the share of successes at each fitted probability"
        found = [Check(subject, "group", places, shares, labels, remedy=remedy)]
        return found + [self._rank_check(fit, remedy)] * self.grouped


def logistic_normal(mean: Floats, variance: Floats) -> Floats:
    """E logistic(x) for x ~ N(mean, variance), to within 3e-9.

    The logistic function is nearly Σₖ wₖ Φ(sₖx), and E Φ(sx) = Φ(s mean / √(1 + s² variance)).
    Rare events keep their digits by the identity f(m) = exp(m + v/2) f(−m − v).
    """
    if not variance.any():
        return special.expit(mean)
    excess = mean + variance / 2
    mirrored = np.abs(excess) - variance / 2
    terms = (w * special.ndtr(mirrored / np.sqrt(s**-2 + variance)) for w, s in _PROBITS)
    return np.exp(np.minimum(excess, 0)) * sum(terms)


def is_ordered(values: pd.Series) -> bool:
    """Whether the user has put a column's labels in order."""
    return isinstance(values.dtype, pd.CategoricalDtype) and bool(values.cat.ordered)


def positions(values: pd.Series, labels: tuple[Any, ...]) -> Floats:
    """Each value's position among the labels, with NaN where it is missing."""
    what = f"The response {values.name!r}"
    codes, met = factorize(values, what)
    return np.r_[Known(labels, what).require(met, "no fitted row has. The fit knows"), np.nan][
        codes
    ]
