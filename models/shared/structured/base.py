"""What a structured term supplies: its prior, and its part of η in any rows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.findings import Finding

#: Where a row lies in a `Process`. If the fit has drawn its value, `left` and `right` are both that
#: *node*. Otherwise the process itself says what the fields hold.
PLACE = np.dtype([("left", np.int64), ("right", np.int64), ("series", np.int64), ("time", float)])


class TermDraws(NamedTuple):
    """A term's variables in one draw, or with a first axis of draws."""

    values: Floats
    sd: Floats
    dependence: Floats  #: one element between 0 and 1, or none


class Term(ABC):
    """A vector of Normal *values*, whose prior has some standard deviations and may have a
    `dependence`. The values are their `scale` times *raw* ones, which do not depend on those sds.

    `text` is the term as the user wrote it, and `effects` has a label for each sd.
    """

    #: The name in a posterior of the dependence, if there is one; and its Beta prior's constants,
    #: by their keys in ``priors=``.
    dependence: ClassVar[str] = ""
    priors: ClassVar[Mapping[str, float]] = {}

    text: str
    effects: list[str]
    size: int

    @property
    def sums(self) -> list[Ints]:
        """The sets of values that each sum to zero."""
        return []

    @property
    def pattern(self) -> Ints:
        """The rows and the columns of the entries of `precision`, on one side of the diagonal."""
        return np.tile(np.arange(self.size), (2, 1))

    @abstractmethod
    def labels(self) -> list[str]:
        """A name for each value."""

    @abstractmethod
    def scale(self, sd: Any, dependence: Any) -> Any:
        """Each value's multiple of its raw value, as arrays or tensors with any draws first."""

    def precision(self, sd: Floats, dependence: Floats) -> tuple[Floats, float]:
        """The entries of the values' precision matrix, and its log determinant up to a constant."""
        entries = self.scale(sd, dependence) ** -2.0
        return entries, float(np.log(entries).sum())

    def log_density(self, raw: Any, dependence: Any) -> Any:
        """The log prior of a tensor of raw values, less the term in 2π."""
        return -0.5 * (raw**2).sum()

    def draw_raw(self, dependence: Floats, rng: Generator) -> Floats:
        """Raw values from their prior, for each row of draws of the dependence."""
        return rng.standard_normal((len(dependence), self.size))

    def reported(self, dependence: Any) -> Any:
        """The dependence as a posterior holds it."""
        return dependence

    @property
    def dependence_words(self) -> str:
        """What has the Beta prior, for the printed model."""
        return f"{self.dependence}[{self.text}]"

    @abstractmethod
    def equation(self) -> str:
        """The line of the printed model."""

    def facts(self) -> list[str]:
        """What the printed model says of how the data were read."""
        return []

    def findings(self, draws: TermDraws, predictor: str) -> list[Finding]:
        """What a report says of the term, given the words for η."""
        return []

    @cached_property
    def _sum_of(self) -> tuple[Ints, Floats]:
        """Each value's set among the `sums`, or one past them; and one over that set's size."""
        which, share = np.full(self.size, len(self.sums)), np.zeros(self.size)
        for k, members in enumerate(self.sums):
            which[members], share[members] = k, 1 / members.size
        return which, share

    def means(self, raw: Any) -> Any:
        """The mean of each raw value's set among the `sums`, or zero. No row depends on those.

        Their prior is that of the mean of independent standard Normal values.
        """
        which, share = self._sum_of
        if not isinstance(raw, np.ndarray):
            index = pt.constant(which)
            return pt.zeros(len(self.sums) + 1)[index].inc(raw * share)[index]
        totals = np.zeros((*raw.shape[:-1], len(self.sums) + 1))
        for k, members in enumerate(self.sums):
            totals[..., k] = raw[..., members].mean(axis=-1)
        return totals[..., which]

    def to_values(self, raw: Any, sd: Any, dependence: Any) -> Any:
        """The values that some raw ones give, as arrays or as tensors."""
        return (raw - self.means(raw) if self.sums else raw) * self.scale(sd, dependence)

    def to_raw(self, draws: TermDraws, rng: Generator) -> Floats:
        """The inverse of `to_values`, with the `means` drawn from their prior."""
        raw = draws.values / self.scale(draws.sd, draws.dependence)
        if self.sums:
            which, share = self._sum_of
            raw += (
                rng.standard_normal((*raw.shape[:-1], len(self.sums) + 1))[..., which] * share**0.5
            )
        return raw


class Process(Term):
    """A term with a value at each of many nodes, such as times or areas, of which a row has one.

    `column` is the one by which a user names it, and `index` labels the nodes.
    """

    column: Hashable
    index: pd.Index

    @abstractmethod
    def locate(self, frame: pd.DataFrame) -> np.ndarray:
        """The `PLACE` of each row."""

    def slots(self, nodes: Ints) -> list[Ints]:
        """The values that add up to the effect at each of these nodes."""
        return [nodes]

    def effect(self, values: Floats, nodes: Ints) -> Floats:
        """Draws × nodes: the term's part of η."""
        first, *others = (values.take(slot, axis=-1) for slot in self.slots(nodes))
        return sum(others, first)

    @abstractmethod
    def left_out(self, places: np.ndarray) -> np.ndarray:
        """Fitted places, marked as unknown but for what all the other nodes say of each."""

    @abstractmethod
    def moments(self, draws: TermDraws, places: np.ndarray) -> tuple[Floats, Floats]:
        """Draws × places: the Normal mean and variance of the effect at unknown places."""

    def draw(self, draws: TermDraws, places: np.ndarray, rng: Generator) -> Floats:
        """Draws × places: the effect at unknown places."""
        mean, variance = self.moments(draws, places)
        return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)


def is_known(places: np.ndarray) -> np.ndarray:
    """Where the fit has drawn a row's value."""
    return np.asarray((places["left"] == places["right"]) & (places["left"] >= 0))
