"""The distribution of any rows given a fit's draws: their predictions, scores and replicates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, compat, results
from gibbsmith.core.errors import warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Result, Seed, Values
from gibbsmith.models.shared.families.base import Family, Fitted, Response
from gibbsmith.models.shared.residuals import Residuals
from gibbsmith.models.shared.transforms import BackTransform

#: However many records there are, their summaries rest on at least this many draws.
FEWEST_DRAWS = 200

#: Arrays of draws × rows are worked through in blocks of this many values.
BLOCK = 250_000

#: A sample of draws for a check holds about so many values, in no fewer draws than this.
SAMPLE_VALUES, FEWEST_SAMPLED = 4_000_000, 10

#: A row of greater leverage than this cannot be left out by reweighting the draws.
MOST_LEVERAGE = 0.8

Rows = TypeVar("Rows", bound=Any)


@dataclass(frozen=True)
class RowDraws(ABC, Generic[Rows]):
    """A fit of a model in which row i has a `family`'s distribution, about a linear predictor η_i.

    A row is *new* if it lies in a group that the fit has not met, whose effect on η_i is unknown.

    `Rows` is a named tuple of arrays, one of which is ``y``. Chains are joined along the first axis
    of the draws, and unless a method says otherwise it returns draws × rows.
    """

    idata: Result
    family: Family
    own: Values  #: the family's own parameters, each as draws × its elements

    @abstractmethod
    def read(self, frame: pd.DataFrame, noisy: bool) -> Rows:
        """A user's rows to predict. If they are `noisy`, that is with their errors."""

    @abstractmethod
    def response(self, rows: Rows) -> Response:
        """The rows as the family takes them."""

    @abstractmethod
    def is_new(self, rows: Rows) -> np.ndarray:
        """For each row, whether it is new."""

    @abstractmethod
    def predictor(self, rows: Rows) -> Floats:
        """η_i in a fresh array, with zero for each unknown effect."""

    @abstractmethod
    def new_variance(self, rows: Rows) -> Floats:
        """The variance of the unknown effects, for rows of which some are new."""

    @abstractmethod
    def draw_new(self, rows: Rows, rng: Generator) -> tuple[Floats, Values]:
        """`predictor` and `own_of`, with each new group's parameters drawn from the population."""

    def own_of(self, rows: Rows) -> Values:
        """`own` for these rows. A parameter that differs among them has a column for each."""
        return self.own

    @property
    def count(self) -> int:
        """The number of draws."""
        arrays = (getattr(self, field.name) for field in fields(self))
        return next(len(array) for array in arrays if isinstance(array, np.ndarray))

    def apply(self, function: Callable[[Floats], Floats]) -> Self:
        """A copy with a function, such as a selection of draws, applied to each array."""
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays: Values = {k: function(v) for k, v in found.items() if isinstance(v, np.ndarray)}
        return replace(self, own={k: function(v) for k, v in self.own.items()}, **arrays)

    def thinned(self, rows: Rows) -> Self:
        """The draws on which summaries rest: all, or evenly spaced ones if the rows are many."""
        step = -(-self.count // max(results.BUDGET // rows.y.size, FEWEST_DRAWS))
        return self.apply(lambda array: np.ascontiguousarray(array[::step]))

    def expected(self, rows: Rows) -> Floats:
        """The posterior mean of η_i, as a vector."""
        return self.apply(lambda draws: draws.mean(axis=0, keepdims=True)).predictor(rows)[0]

    def blocks(self, rows: Rows, times: int = 1) -> Iterator[tuple[slice, Rows]]:
        """The rows in parts of so many `times` the usual size, each with its place among them."""
        for block in results.pieces(rows.y.size, self.count, times * BLOCK):
            yield block, _take(rows, block)

    def fitted(self, rows: Rows, name: str) -> Fitted:
        """What the family's checks and warnings need, for the fitted rows."""

        def sample(most: int) -> tuple[Floats, Values]:
            most = min(most, max(SAMPLE_VALUES // rows.y.size, FEWEST_SAMPLED))
            some = self.apply(lambda draws: draws[::-1][results.spaced(self.count, most)])
            return some.predictor(rows), some.own_of(rows)

        return Fitted(name, self.response(rows), self.expected(rows), self.own, sample)

    def residuals(self, rows: Rows, alone: Rows) -> tuple[Residuals, Residuals]:
        """The rows' residuals with each left out of its own prediction, and those in one draw.

        In any one draw, a row's quantile residual r is standard Normal if the model is true. Over
        the draws it has a mean m and a variance h, the row's leverage. Weighting the draws by
        1/φ(r) leaves the row out, and gives it the residual m/√(1 − h): exactly, if all is Normal.
        Where h is too near 1 for that, or a value is discrete or censored, the one draw serves.

        `alone` is the rows with any level marked as new that no other row has.
        """
        family, response = self.family, self.response(rows)
        one = self.apply(lambda draws: draws[-1:])
        eta = one.predictor(rows)
        drawn = Residuals(eta[0], _normal(family.ranks(response, eta, one.own_of(rows))[0]))
        most = min(SAMPLE_VALUES // rows.y.size, self.count, 1000)
        if family.discrete or response.side.any() or most < FEWEST_DRAWS / 2:
            return drawn, drawn
        some, parts = self.apply(lambda draws: draws[results.spaced(self.count, most)]), []
        for _, part in some.blocks(alone if family.linear else rows):
            eta, own, given = some.predictor(part), some.own_of(part), some.response(part)
            if family.linear and some.is_new(part).any():
                se = np.sqrt(given.se**2 + some.new_variance(part) / own["sigma"] ** 2)
                given = given._replace(se=se)
            r = _normal(family.cdf(given, eta, own))
            mean, centre = r.mean(axis=0), eta.mean(axis=0)
            parts.append([mean, r.var(axis=0), centre, np.mean((eta - centre) * r, axis=0)])
        mean, leverage, centre, covariance = np.hstack(parts)
        rest, usable = 1 - leverage.clip(0, MOST_LEVERAGE), leverage < MOST_LEVERAGE
        left_out = centre + covariance * mean / rest, mean / np.sqrt(rest)
        return Residuals(*np.where(usable, left_out, drawn)), drawn

    def log_likelihood(self, rows: Rows) -> Floats:
        """The log density of each row alone, with any unknown effects integrated out."""
        density = np.empty((self.count, rows.y.size))
        for block, some in self.blocks(rows):
            new = self.is_new(some)
            if not new.any():
                density[:, block] = self._log_density(some, None)
                continue
            unseen = _take(some, new)
            density[:, block][:, new] = self._log_density(unseen, self.new_variance(unseen))
            if not new.all():
                density[:, block][:, ~new] = self._log_density(_take(some, ~new), None)
        return density

    def _log_density(self, rows: Rows, variance: Floats | None) -> Floats:
        given = self.response(rows), self.predictor(rows), self.own_of(rows)
        return self.family.log_density(*given, variance)

    def score(self, rows: Rows) -> Floats:
        """The log predictive density of each row, as a vector."""
        blocks = self.blocks(rows, 8)
        sums = [special.logsumexp(self.log_likelihood(some), axis=0) for _, some in blocks]
        return np.concatenate(sums) - np.log(self.count)

    def simulate(self, rows: Rows, rng: Generator) -> Floats:
        """New values of the rows."""
        return self.family.simulate(self.response(rows), *self.draw_new(rows, rng), rng)

    def predict(
        self, new_data: Any, kind: str, prob: float, seed: Seed, back: BackTransform | None = None
    ) -> xr.Dataset:
        """What a model's ``predict`` returns, for that method's arguments."""
        frame, prob = checks.as_frame(new_data, "new_data"), checks.probability(prob, "prob")
        noisy = checks.one_of(kind, ("observation", "signal"), "kind") == "observation"
        results.require_room(self.count, len(frame))
        rows, rng, family = self.read(frame, noisy), generator(seed), self.family
        (eta, own), response, categories = self.draw_new(rows, rng), self.response(rows), None
        # These means have less simulation error than the values' own, or none.
        mean = self.expected(rows) if family.linear else family.mean(eta, own).mean(axis=0)
        if noisy:
            values, mean = family.simulate(response, eta, own, rng), mean * response.trials
        else:
            values, categories = family.signal(eta, own)
        if back:
            values = back.inverse(values)
            mean = values.mean(axis=0)
            warn_of_unstable_means(values, frame.index, "the median and the interval")
        coords: dict[str, Any] = {"row": frame.index.to_flat_index()}
        coords |= {} if categories is None else {"category": categories}
        found = intervals(values.reshape(self.count, -1), prob)
        if categories is None:
            found["mean"] = mean
        if categories is None and (back or not family.linear):
            found["median"] = np.median(values, axis=0)
        if not (family.linear or family.takes_labels):
            warn_of_unstable_means(
                family.mean(eta, own), frame.index, "the median and the interval"
            )
        summaries = {name: (list(coords), x.reshape(values.shape[1:])) for name, x in found.items()}
        others = {"new_group": ("row", self.is_new(rows)), "draws": self.labelled(values, coords)}
        return xr.Dataset(summaries | others, attrs={"response": back.name} if back else {})

    def labelled(self, values: Floats, coords: dict[str, Any]) -> xr.DataArray:
        """An array of draws × these axes, with the result's chains and draws."""
        axes = {dim: (dim, np.asarray(labels)) for dim, labels in coords.items()}
        like = xr.DataArray(values[0], axes, list(axes))
        return results.by_draw_like(compat.group(self.idata, "posterior"), values, like)


def warn_of_unstable_means(means: Floats, rows: pd.Index, instead: str) -> None:
    """Name rows in which a two-hundredth of the draws makes most of the mean, as exp η can."""
    count = len(means) // 200
    largest = np.partition(means, -count, axis=0)[-count:].sum(axis=0) if count else 0.0
    # Many draws at the ceiling of exp η would pass for a solid tail.
    capped = means.max(axis=0) > 1e9 * np.abs(np.median(means, axis=0))
    if (unstable := capped | (largest > 0.5 * np.abs(means).sum(axis=0))).any():
        warn(
            f"The mean and sd of row {checks.listing(rows[unstable], 5)} rest on a few extreme "
            f"draws, as when few groups show how far a new one may lie. Quote {instead}."
        )


def _normal(ranks: Floats) -> Floats:
    return special.ndtri(ranks.clip(1e-15, 1 - 1e-15))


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
