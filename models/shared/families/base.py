"""What a family of distributions supplies, given each row's linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from gibbsmith.core.checks import as_numbers, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.likelihoods import Likelihood
from gibbsmith.models.shared.check import Check, rank_check
from gibbsmith.models.shared.families.parameters import Parameter
from gibbsmith.models.shared.findings import Finding
from gibbsmith.models.shared.narrative import number

#: On the scale of log odds or of a logarithm, an effect of this size is large.
LARGE_EFFECT = 2.5

#: A larger linear predictor counts as this one when a mean or a new value is computed from its
#: exponential, so that even the widest prior gives finite counts.
LARGEST_LOG_COUNT = 35.0

#: A response is overdispersed if Pearson's χ² is above its replicates' by this factor, and by so
#: many of their standard deviations.
DISPERSED_RATIO, DISPERSED_SDS = 1.2, 4.0


class Response(NamedTuple):
    """Some rows' values, with what else their distribution depends on beside η."""

    y: Floats
    se: Floats  #: known standard errors, or ones
    trials: Floats  #: of a binomial, or ones
    side: Floats  #: −1 where the value is at most y, 1 where it is at least y, and else 0

    def take(self, which: Any) -> "Response":
        return Response._make(array[which] for array in self)


class Scales(NamedTuple):
    """What the default priors are scaled to, in the units of η."""

    centre: float  #: a typical η, without the offset
    width: float  #: the prior sd of the coefficients of orthonormal terms
    spread: float  #: the prior scale of a standard deviation


class Fitted(NamedTuple):
    """A fit as a family judges it. ``sample(count)`` gives η and `own` in up to so many draws."""

    name: str
    response: Response
    centre: Floats  #: the posterior mean of η
    own: Values
    sample: Callable[[int], tuple[Floats, Values]]


@dataclass(frozen=True)
class Family(ABC):
    """A response's distribution, with its options and what it has learned of the data.

    In the methods, `eta` is draws × rows, and `own` holds the draws of each of the family's own
    `parameters` as draws × its elements. `name` is the user's word for the response.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    #: The fields that a user may set.
    options: ClassVar[tuple[str, ...]] = ()
    #: Whether the likelihood is a probability, and not a density.
    discrete: ClassVar[bool] = True
    #: Whether η has the response's own unit. Otherwise it is a logarithm or log odds.
    linear: ClassVar[bool] = False
    #: Whether η is the logarithm of the mean, so that effects are ratios.
    multiplicative: ClassVar[bool] = True
    #: The name of the exponential of a difference in η, if η is not `linear`.
    ratio: ClassVar[str] = "ratio of means"
    #: Whether the response may be labels, and not only numbers.
    takes_labels: ClassVar[bool] = False
    #: Whether the family's own parameters take the place of an intercept.
    hides_intercept: ClassVar[bool] = False
    #: Any own parameter on which `information` depends, and its power that is like an sd of η.
    dispersion: ClassVar[tuple[str, float]] = "", 1.0

    #: The columns that fill those fields of a `Response`.
    se: Hashable | None = None
    trials: Hashable | None = None
    censored: Hashable | None = None
    #: Whether the column `se` holds variances.
    squared: bool = False

    # Reading the response.

    def settings(self) -> dict[str, Any]:
        """The arguments of `choose` that give this family. They are part of the saved format."""
        given = {option: getattr(self, option) for option in self.options}
        return {"family": self.name} | given | self._variance_settings()

    def _variance_settings(self) -> dict[str, Any]:
        return {"se": None, "variance": self.se} if self.squared else {}

    def labelled(self, values: pd.Series) -> Self:
        """This family, knowing the labels of a response that is one column, if it takes labels."""
        return self

    def numbers(self, values: pd.Series) -> Floats:
        """A column of the response as numbers, with NaN where it is missing."""
        try:
            return as_numbers(values, f"The response {values.name!r}")
        except InputError as error:
            words = values.dtype.kind == "O" and "limit" not in str(error)
            if not words or pd.to_numeric(values.astype(object), errors="coerce").notna().any():
                raise
            raise InputError(
                f'{error} For two categories use gs.Regression with family="binomial", and for '
                'ordered ones family="ordinal".'
            ) from None

    @abstractmethod
    def check(self, response: Response, name: str, rows: pd.Index) -> None:
        """Refuse any row whose value this family cannot have."""

    def learn(self, response: Response, name: str) -> Self:
        """This family for the fitted rows, which must leave something to fit."""
        if np.ptp(response.y / response.trials) == 0:
            raise InputError(
                f"Every row has the same {name!r}, {self.shown(response)}, so there is nothing to "
                "explain."
            )
        return self

    def shown(self, response: Response) -> str:
        """The first row's value, for a message."""
        return f"{response.y[0]:g}"

    # The model.

    @property
    def conjugate(self) -> bool:
        """Whether the rows are Normal given weights, so that effects have exact conditionals."""
        return False

    @property
    def tails(self) -> float:
        """The degrees of freedom by which a preliminary fit should discount distant rows."""
        return np.inf

    def absorbs_rows(self, response: Response) -> bool:
        """Whether an effect for each row could not be told from the family's own variation."""
        return False

    @abstractmethod
    def start(self, response: Response) -> Floats:
        """An η for each row near which its own value is likely, from which a search can begin."""

    def unit(self, response: Response, name: str, residual: float) -> float:
        """A moderate change in η, given the scale of the `residual` of a rough fit to `start`."""
        return 1.0

    def resolution(self, response: Response, own: Values) -> float:
        """A change in η over which a row's score is far from linear."""
        return 1.0

    def information(self, response: Response, eta: Floats, dispersion: Any) -> Any:
        """The rows' Fisher information about η, but for factors free of the `dispersion`."""
        return 1.0

    def level(self, response: Response, offset: Floats) -> float:
        """The η, less the offset, that suits all the rows together. This is for a log link."""
        return float(np.log(response.y.sum()) - special.logsumexp(offset))

    def scales(self, response: Response, offset: Floats, missed: float) -> Scales:
        """The priors' scales. The fixed part has `missed` that share of a constant's square."""
        centre, varied = self.level(response, offset), np.std(self.start(response) - offset)
        width = LARGE_EFFECT * float(np.sqrt(1 + varied**2 + missed * centre**2))
        return Scales(centre, width, float(np.hypot(LARGE_EFFECT, centre * missed**0.5)))

    def default_priors(self, spread: float) -> dict[str, float]:
        """The constants of the own parameters' priors, by their keys in ``priors=``."""
        return {}

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        """The own parameters under those constants, in the order of the family's kernel."""
        return {}

    def reported(self, own: Mapping[str, Any], intercept: Any) -> dict[str, tuple[list[str], Any]]:
        """The axes and values of the free own parameters in a posterior, as arrays or tensors."""
        return {name: ([], values) for name, values in own.items()}

    def axes(self) -> dict[str, list[str]]:
        """The labels along those axes."""
        return {}

    @abstractmethod
    def declare(self, response: Response, eta: Any, own: Mapping[str, Any], latent: bool) -> None:
        """Declare the observed ``y`` along ``obs``; if `latent`, with a sampler's auxiliaries."""

    @abstractmethod
    def likelihood(self, response: Response) -> Likelihood:
        """The rows as the kernels take them."""

    # The distribution of rows, given draws.

    def log_density(
        self, response: Response, eta: Floats, own: Values, variance: Floats | None = None
    ) -> Floats:
        """Each row's log density; with `variance`, after an effect N(0, variance) is summed out."""
        rows = self.likelihood(response)
        packed = np.ascontiguousarray(np.hstack([eta[:, :0], *own.values()]))
        if variance is None:
            return likelihoods.log_densities(rows, np.ascontiguousarray(eta), packed)
        unit = self.resolution(response, own)
        given = np.ascontiguousarray(eta), np.ascontiguousarray(variance + (1e-9 * unit) ** 2)
        return likelihoods.integrate_rows(rows, *given, packed, self.start(response), unit)

    @abstractmethod
    def mean(self, eta: Floats, own: Values) -> Floats:
        """The expected response, for one trial."""

    def marginal(self, eta: Floats, variance: Floats, own: Values) -> Floats:
        """`mean`, averaged over an effect N(0, variance) on η. This is for a log link."""
        # The ceiling is on the factor alone, so that it leaves the ratio of two means as it is.
        return self.mean(eta, own) * np.exp(np.minimum(variance / 2, 5 * LARGEST_LOG_COUNT))

    def by_category(self) -> dict[Any, Self]:
        """For ratings, each category with a family whose mean is its probability."""
        return {}

    def signal(self, eta: Floats, own: Values) -> tuple[Floats, pd.Index | None]:
        """What ``kind="signal"`` predicts, and the labels along any third axis of it."""
        return self.mean(eta, own), None

    @abstractmethod
    def simulate(self, response: Response, eta: Floats, own: Values, rng: Generator) -> Floats:
        """New values of the rows, never censored. It may overwrite `eta`."""

    @abstractmethod
    def cdf(self, response: Response, eta: Floats, own: Values) -> Floats:
        """P(a row's value ≤ y)."""

    def ranks(self, response: Response, eta: Floats, own: Values) -> Floats:
        """Each row's `cdf`, drawn evenly from its range if the value is discrete or censored.

        Under the model these are independent and uniform (Dunn and Smyth, 1996).
        """
        # With a seed that people use, these draws could be the very ones that simulated their data.
        rng = np.random.default_rng(list(b"quantile residuals"))
        upper = self.cdf(response, eta, own)
        before = response._replace(y=response.y - 1)
        lower = self.cdf(before, eta, own) if self.discrete else upper
        lower, upper = np.where(response.side < 0, 0, lower), np.where(response.side > 0, 1, upper)
        return lower + (upper - lower) * rng.random(upper.shape)

    def moved(self, y: Floats, own: Floats, other: Floats) -> Floats | None:
        """The values as they would be if their `own` means were `other` ones, or None."""
        return y * other / own if self.multiplicative else None

    # Words and checks.

    @abstractmethod
    def equations(self, predictor: str) -> list[str]:
        """The lines of the printed model, given the text of η."""

    def facts(self, response: Response, name: str) -> list[str]:
        """Sentences on how the response was read, which a reader of the fit must know."""
        return []

    @property
    def known_words(self) -> str:
        """What the column `se` holds."""
        return "variance" if self.squared else "standard error"

    def findings(self, own: Values) -> list[Finding]:
        """What a report says of the draws of the free own parameters."""
        return []

    def ticks(self) -> dict[float, Any]:
        """If the response is a few categories, each one's number and label."""
        return {}

    def predictor_words(self, name: str) -> str:
        """What η is."""
        return f"the log of the mean of {name}"

    @property
    def centre(self) -> str:
        """What `mean` is, in a word or two."""
        return "mean"

    def mean_words(self, name: str) -> str:
        """What `mean` is, in full."""
        return f"{self.centre} of {name}"

    def review(self, fit: Fitted) -> None:  # noqa: B027
        """Warn if a fit shows that the family does not suit the data."""

    def checks(self, fit: Fitted) -> list[Check]:
        """The predictive checks, the decisive one first; or none, for those of any measurement."""
        return []

    def _rank_check(self, fit: Fitted, remedy: str) -> Check:
        """The histogram of `ranks` in one draw, in which they are uniform if the model is true."""
        ranks = self.ranks(fit.response, *fit.sample(1))[0]
        return rank_check(ranks, "where each row falls in its own distribution", remedy)

    def _warn_of_dispersion(
        self, fit: Fitted, variance: Callable[[Floats, Values], Floats], remedy: str
    ) -> None:
        """Compare Pearson's χ² of the data with that of replicates, in some of the draws."""
        (eta, own), response = fit.sample(40), fit.response
        mean, spread = response.trials * self.mean(eta, own), variance(eta, own) + 1e-300
        again = self.simulate(response, eta, own, np.random.default_rng(0))
        seen, usual = (np.mean((y - mean) ** 2 / spread, axis=1) for y in (response.y, again))
        bar = max(DISPERSED_RATIO * usual.mean(), usual.mean() + DISPERSED_SDS * usual.std())
        if len(usual) > 4 and np.median(seen) > bar:
            warn(
                f"{fit.name} is overdispersed: its variance about the fit is "
                f"{number(float(np.median(seen)))} times what the {self.name} family allows, so "
                f"the intervals are too narrow. {remedy}"
            )


def refuse_rows(bad: np.ndarray, y: Floats, rows: pd.Index, rule: str, advice: str) -> None:
    """Name the first few `bad` rows and their values, after the `rule` that they break."""
    if bad.any():
        values = ", ".join(f"{value:.10g}" for value in y[bad][:3])
        raise InputError(f"{rule}, but row {listing(rows[bad], 3)} has {values}. {advice}")


def exponential(eta: Floats) -> Floats:
    """The mean count under a log link."""
    return np.exp(np.minimum(eta, LARGEST_LOG_COUNT))
