"""Ratings, by proportional odds (McCullagh, 1980): P(y ≤ j) = logistic(cutpoint_j − η).

The samplers keep an intercept in η, and hold the cutpoints as the ``gaps`` between them, about a
centre of zero. Then the intercept moves with the other coefficients and the effects, and a gap is
nearly independent of it. A result has no intercept: it is subtracted from the cutpoints.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import special

from gibbsmith.core.checks import factorize, label_index, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.shared.likelihoods import HALF_T, ORDINAL, Likelihood
from gibbsmith.models.shared.check import REPLICATES, Check, counts_by_row
from gibbsmith.models.shared.families.base import (
    LARGE_EFFECT,
    Family,
    Fitted,
    Response,
    refuse_rows,
)
from gibbsmith.models.shared.families.binomial import is_ordered, logistic_normal, positions
from gibbsmith.models.shared.families.parameters import Parameter, Prior

MAX_CATEGORIES = 50


@dataclass(frozen=True)
class Ordinal(Family):
    """The cumulative logit model. A category that no fitted row has is left out."""

    name, title = "ordinal", "Ordinal regression"
    takes_labels = hides_intercept = True
    multiplicative, ratio = False, "odds ratio"

    #: The categories in order, if they are not numbers. Each then counts as its rank, from 1.
    labels: tuple[Any, ...] = ()
    #: The number that stands for each category, and the share of the fitted rows in it or below.
    values: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    def labelled(self, values: pd.Series) -> Self:
        labels = factorize(values, f"The response {values.name!r}")[1]
        numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
        if is_ordered(values) and not (
            numbers.is_monotonic_increasing and (numbers % 1 == 0).all()
        ):
            return replace(self, labels=tuple(labels))
        if labels.size and numbers.isna().all():
            raise InputError(
                f"The categories of {values.name!r} have no order: {listing(labels)}. Give them "
                "one with pd.Categorical(column, [lowest, ..., highest], ordered=True)."
            )
        return self

    def numbers(self, values: pd.Series) -> Floats:
        return 1 + positions(values, self.labels) if self.labels else super().numbers(values)

    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        y, rule = response.y, f"The ratings in {name!r} must be"
        advice = (
            'Make other ratings an ordered pd.Categorical. A measurement needs family="normal".'
        )
        refuse_rows(y % 1 != 0, y, rows, f"{rule} whole numbers", advice)
        if self.values:
            advice = f"The fit knows {listing(self.categories, MAX_CATEGORIES)}."
            refuse_rows(~np.isin(y, self.values), y, rows, f"{rule} among the fitted ones", advice)

    def learn(self, response: Response, name: str) -> Self:
        values, counts = np.unique(response.y, return_counts=True)
        if values.size > MAX_CATEGORIES:
            raise InputError(
                f"The response {name!r} has {values.size:,} values, and the limit for ratings is "
                f'{MAX_CATEGORIES}. Use family="normal", or for counts "negative-binomial".'
            )
        shares = tuple(counts.cumsum() / counts.sum())
        return replace(super().learn(response, name), values=tuple(values), shares=shares)

    def shown(self, response: Response) -> str:
        return listing(self.labels) if self.labels else super().shown(response)

    @property
    def categories(self) -> pd.Index:
        return label_index(self.labels or map(int, self.values))

    def ticks(self) -> dict[float, Any]:
        return dict(zip(self.values, self.categories, strict=True))

    def _category(self, y: Floats) -> Ints:
        """The position of the highest category that is at most y, or −1."""
        return np.searchsorted(self.values, y, "right") - 1

    @property
    def _centring(self) -> Floats:
        """For each gap, the weight of the cutpoints above it. A cutpoint's is its information."""
        below = np.array(self.shares)
        sizes = np.diff(below, prepend=0)
        weights = below[:-1] * (1 - below[:-1]) * (sizes[:-1] + sizes[1:])
        return 1 - weights.cumsum()[:-1] / weights.sum()

    def cutpoints(self, gaps: Any) -> Any:
        """The cutpoints about a centre of zero, from arrays or tensors with the gaps last."""
        count = len(self.values) - 1
        return gaps @ (np.triu(np.ones((count - 1, count)), 1) - self._centring[:, None])

    def absorbs_rows(self, response: Response) -> bool:
        return True

    def start(self, response: Response) -> Floats:
        middles = np.convolve([0, *self.shares], [0.5, 0.5], "valid")
        return special.logit(middles)[self._category(response.y)]

    def level(self, response: Response, offset: Floats) -> float:
        cuts = special.logit(self.shares[:-1])
        return float(self.cutpoints(np.diff(cuts))[0] - cuts[0] - offset.mean())

    def default_priors(self, spread: float) -> dict[str, float]:
        return {"gap_df": 3.0, "gap_scale": 4 * LARGE_EFFECT / (len(self.values) - 1)}

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        prior = Prior(HALF_T, priors["gap_df"], priors["gap_scale"])
        start = np.diff(special.logit(self.shares[:-1]))
        gaps = Parameter("each gap between cutpoints", prior, start, "gap")
        return {"gaps": gaps} if start.size else {}

    def reported(self, own: Mapping[str, Any], intercept: Any) -> dict[str, tuple[list[str], Any]]:
        centred = self.cutpoints(own["gaps"]) if own else 0.0
        return {"cutpoints": (["cutpoint"], centred - intercept)}

    def axes(self) -> dict[str, list[str]]:
        return {"cutpoint": [f"{shown(a)}|{shown(b)}" for a, b in pairwise(self.categories)]}

    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        """PyMC's own subtracts probabilities, which leaves no digits for a row far from its η."""
        values, count = pt.constant(np.array(self.values)), len(self.values)

        def log_probability(y: Any, eta: Any, cuts: Any) -> Any:
            k = pt.searchsorted(values, y)
            lower, upper = cuts[pt.maximum(k - 1, 0)], cuts[pt.minimum(k, count - 2)]
            width = pt.concatenate([[0.0], pt.log1mexp(cuts[:-1] - cuts[1:]), [0.0]])[k]
            below, above = pt.softplus(lower - eta), pt.softplus(eta - upper)
            return width - (k > 0) * below - (k < count - 1) * above

        def rating(eta: Any, cuts: Any, size: Any) -> Any:
            return values[(pm.Logistic.dist(eta, size=size)[..., None] > cuts).sum(axis=-1)]

        cuts = self.cutpoints(own["gaps"]) if own else pt.zeros(1)
        given = {"signature": "(),(c)->()", "observed": response.y, "dims": "obs"}
        pm.CustomDist("y", eta, cuts, logp=log_probability, dist=rating, **given)

    def likelihood(self, response: Response) -> Likelihood:
        category, size = self._category(response.y).astype(float), response.y.size
        extra = np.r_[self._centring, np.zeros(2 * len(self.values) + 1)]
        return Likelihood(ORDINAL, category, np.empty(0), extra, np.zeros(size))

    def _cuts(self, eta: Floats, own: Values) -> Floats:
        """Draws × cutpoints."""
        return self.cutpoints(own.get("gaps", eta[:, :0]))

    def mean(self, eta: Floats, own: Values) -> Floats:
        return self.marginal(eta, np.zeros(1), own)

    def marginal(self, eta: Floats, variance: Floats, own: Values) -> Floats:
        rises = zip(np.diff(self.values), self._cuts(eta, own).T, strict=True)
        above = (rise * logistic_normal(eta - cut[:, None], variance) for rise, cut in rises)
        return sum(above, np.full(eta.shape, self.values[0]))

    def by_category(self) -> dict[Any, Self]:
        each = zip(self.categories, np.eye(len(self.values)), strict=True)
        return {label: replace(self, values=tuple(ones)) for label, ones in each}

    def signal(self, eta: Floats, own: Values) -> tuple[Floats, pd.Index]:
        below = special.expit(self._cuts(eta, own)[:, None] - eta[..., None])
        return np.diff(below, prepend=0.0, append=1.0), self.categories

    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        latent = rng.logistic(eta)
        return np.take(self.values, sum(latent > cut[:, None] for cut in self._cuts(eta, own).T))

    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        cuts = np.pad(self._cuts(eta, own), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        return special.expit(cuts[:, self._category(response.y) + 1] - eta)

    def equations(self, predictor: str) -> list[str]:
        return [f"logit P(yᵢ ≤ j) = cutpointⱼ − ({predictor}), with no intercept in β"]

    def facts(self, response: Response, name: str) -> list[str]:
        ranks = " In means and predictions they count as 1, 2 and so on." * bool(self.labels)
        names = listing(map(shown, self.labels) if self.labels else self.categories, 12)
        return [f"From the lowest up, the categories are {names}.{ranks}"]

    def predictor_words(self, name: str) -> str:
        return f"the log odds of a higher {name}"

    @property
    def centre(self) -> str:
        return "mean rank" if self.labels else "mean"

    def checks(self, fit: Fitted) -> list[Check]:
        """Each category's share among the rows of low, middling and high η, in one draw.

        The cutpoints match the shares among all rows, whether or not the odds are proportional.
        """
        (eta, own), rng, count = fit.sample(1), np.random.default_rng(0), len(self.values)
        parts = 3 if count <= 10 and np.ptp(eta) else 1
        edges = np.quantile(eta, np.linspace(0, 1, parts + 1)[1:-1])
        used, part = np.unique(np.searchsorted(edges, eta[0]), return_inverse=True)
        again = (self.simulate(fit.response, eta, own, rng)[0] for _ in range(REPLICATES))
        cells = (part * count + self._category(y) for y in chain([fit.response.y], again))
        rows = np.vstack([counts_by_row(cell[None], used.size * count) for cell in cells])
        names = [[""], ["bottom: ", "top: "], ["bottom: ", "middle: ", "top: "]][used.size - 1]
        places = pd.Index(
            [f"{names[k]}{shown(c)}" for k in range(used.size) for c in self.categories]
        )
        labels = f"{'rows by their prediction: ' * (used.size > 1)}{fit.name}", "rows"
        remedy = "a logistic regression at each cutpoint"
        found = Check("how often each category occurs", "bin", places, rows, labels, remedy=remedy)
        return [found, self._rank_check(fit, remedy)]
