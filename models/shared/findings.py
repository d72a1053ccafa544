"""What a report claims, as records. `wording` alone turns them into sentences.

A record holds the evidence for its claim, and decides from that whether there is one. A model
therefore cannot call a difference clear: it can only hand over the draws.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gibbsmith.core import results
from gibbsmith.core.types import Floats

#: A test finds a dependence clear if its absence would give such data with less than this chance.
CHANCE = 0.025

#: A standard deviation is clearly above zero if its interval starts above this share of its median.
#: Under a prior that is flat near zero, that is about a test at the level `CHANCE`.
CLEAR_OF_ZERO = 0.15

#: A standard deviation among fewer levels than this has an upper bound that the prior sets.
FEWEST_LEVELS = 5

#: A finding gives its comparison in each cell, if there are at most so many.
MOST_CELLS = 6

_QUANTILES = 0.5, 0.025, 0.975


class Estimate(NamedTuple):
    """A posterior median and a 95% interval."""

    centre: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: Any) -> Self:
        return cls(*np.quantile(draws, _QUANTILES).tolist())

    @classmethod
    def in_row(cls, row: Any, name: str) -> Self:
        """From a table's row, which has `name` and its ``_lower`` and ``_upper`` bounds."""
        return cls(*(float(row[f"{name}{end}"]) for end in ("", "_lower", "_upper")))

    def sign(self, null: float = 0.0) -> int:
        """1 or −1 if the interval lies to one side of `null`, and else 0."""
        return (self.lower > null) - (self.upper < null)


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A statement. `more` continues it, and `notes` holds details and caveats that stand by it."""

    more: Sequence["Finding"] = ()
    notes: Sequence["Finding | str"] = ()
    #: How many times too narrow the intervals may be, as a failed check shows.
    doubt: float = 1.0

    def doubted(self, doubt: float) -> Self:
        """This finding, and all that is said with it, under that `doubt`."""
        notes = [note if isinstance(note, str) else note.doubted(doubt) for note in self.notes]
        more = [part.doubted(doubt) for part in self.more]
        return replace(self, more=more, notes=notes, doubt=doubt)

    @property
    def clear(self) -> bool:
        """Whether it asserts that something differs, varies or depends on something else."""
        return False

    @property
    def claims(self) -> bool:
        """Whether it is `clear`, or anything that is said with it is."""
        others = (part for part in (*self.more, *self.notes) if isinstance(part, Finding))
        return self.clear or any(part.claims for part in others)


@dataclass(frozen=True)
class Fact(Finding):
    """Something that is so of the data or the model, whatever the draws."""

    text: str


@dataclass(frozen=True)
class Quantity(Finding):
    """An estimate of something that was not chosen for its size."""

    subject: str
    estimate: Estimate
    unit: str = ""


@dataclass(frozen=True)
class Shares(Finding):
    """How a `whole` divides into named parts, each as a fraction."""

    whole: str
    parts: Mapping[str, Estimate]


@dataclass(frozen=True)
class Spread(Finding):
    """The standard deviation of a `subject` among the `levels` of a `factor`."""

    subject: str
    factor: str
    estimate: Estimate
    levels: int

    @property
    def apparent(self) -> bool:
        return self.estimate.lower > CLEAR_OF_ZERO * self.estimate.centre

    @property
    def clear(self) -> bool:
        """Errors that are alike in a group pass for its effect, so `doubt` raises the bar."""
        return self.estimate.lower > min(CLEAR_OF_ZERO * self.doubt, 0.8) * self.estimate.centre


@dataclass(frozen=True)
class Bend(Finding):
    """How far the curve of a `subject` along a `focus` strays from a `plain` shape.

    `sds` has that distance in each level of the category `by`, or else once.
    """

    subject: str
    focus: str
    plain: str
    by: str
    sds: Mapping[str, Estimate]

    @property
    def bent(self) -> list[str]:
        """The levels in which the sd is clearly above zero, by the rule of `Spread`."""
        least = min(CLEAR_OF_ZERO * self.doubt, 0.8)
        return [level for level, sd in self.sds.items() if sd.lower > least * sd.centre]

    @property
    def clear(self) -> bool:
        return bool(self.bent)


class Comparison(NamedTuple):
    """A `level` against a `reference`, `where` other covariates have given values.

    A slope has neither. `means` are the two that are compared, and `odds` is their odds ratio.
    """

    level: str
    reference: str
    where: Mapping[Hashable, str]
    estimate: Estimate
    means: tuple[float, float] | None = None
    odds: Estimate | None = None


@dataclass(frozen=True)
class Effect(Finding):
    """How a `measure` changes with a `focus`: in some of the comparisons that were made.

    Their intervals hold for all `among` comparisons at once, so it does no harm that these were
    picked afterwards. They are differences, unless `ratio` names a kind of ratio.
    """

    measure: str
    focus: str
    comparisons: Sequence[Comparison]
    among: int = 1
    #: How many pairs of the focus's values there were to pick from.
    pairs: int = 1
    ratio: str = ""
    #: For a slope, the change in the focus that it is given for.
    step: str = ""
    #: Words that limit the claim, such as "apart from its cycle".
    scope: str = ""

    @property
    def signs(self) -> list[int]:
        return [each.estimate.sign(1.0 if self.ratio else 0.0) for each in self.comparisons]

    @property
    def clear(self) -> bool:
        """Whether some interval would exclude no effect, even if it were `doubt` times as wide."""
        bounds = np.array([each.estimate for each in self.comparisons]).T
        centre, lower, upper = np.log(bounds.clip(1e-300)) if self.ratio else bounds
        reach = np.where(centre > 0, centre - lower, upper - centre)
        return bool((np.abs(centre) > self.doubt * reach).any())


@dataclass(frozen=True)
class Dependence(Finding):
    """Whether a `subject` shows a `relation`, by the `chance` of such data if it had none."""

    subject: str
    relation: str
    chance: float

    @property
    def clear(self) -> bool:
        return self.chance < CHANCE


@dataclass(frozen=True)
class Leader(Finding):
    """The `labels` that may have the largest value, and the estimate of the first of them."""

    subject: str
    labels: Sequence[str]
    quantity: str
    estimate: Estimate

    @classmethod
    def of(cls, subject: str, labels: Sequence[str], quantity: str, draws: Floats) -> Self:
        """The fewest labels among which the largest lies with a probability of 1 − `CHANCE`."""
        chances = np.bincount(draws.argmax(axis=1), minlength=len(labels)) / len(draws)
        order = np.argsort(-chances, kind="stable")
        count = 1 + np.searchsorted(chances[order].cumsum(), 1 - CHANCE)
        first = Estimate.of(draws[:, order[0]])
        return cls(subject, [labels[k] for k in order[:count]], quantity, first)

    @property
    def clear(self) -> bool:
        return len(self.labels) == 1


@dataclass(frozen=True)
class Groups(Finding):
    """The `count` of clusters or regimes in a best summary, and any records that stray from all."""

    subject: str
    noun: str
    count: int
    strays: str = ""

    @property
    def clear(self) -> bool:
        return self.count > 1


@dataclass(frozen=True)
class Misfit(Finding):
    """A failed check: what the model misjudges, what follows from that, and what to try."""

    subject: str
    consequence: str
    remedy: str


def simultaneous(draws: Callable[[slice], Floats], count: int, size: int) -> Floats:
    """Medians and intervals that hold together with a probability of 95%, as 3 × `size`.

    ``draws(columns)`` gives `count` draws of those quantities. Each central 95% interval is
    stretched about its median by one factor, so that 95% of the draws lie within all of them.
    """
    found, worst = np.empty((3, size)), np.zeros(count)
    for run in results.pieces(size, count):
        values = draws(run)
        centre, lower, upper = found[:, run] = np.quantile(np.sort(values.T), _QUANTILES, axis=1)
        reach = np.where(values > centre, upper, lower) - centre
        stretch = np.divide(values - centre, reach, out=np.zeros_like(values), where=reach != 0)
        worst = np.maximum(worst, stretch.max(axis=1))
    factor = max(float(np.quantile(worst, 0.95)), 1.0) if size > 1 else 1.0
    return found[0] + factor * (found - found[0])


class Picked(NamedTuple):
    """The pair of levels and the cells of which a finding speaks, with their intervals."""

    level: int
    reference: int
    cells: list[int]
    bounds: Floats  #: 3 × those cells
    pairs: int


def pick(values: Floats, like: Picked | None = None) -> Picked:
    """The largest clear difference of two levels, from values as draws × cells × levels.

    If none is clear it is simply the largest. With many cells only its own is kept, and any in
    which the same difference has clearly the other sign. `like` fixes the pair and the cells.
    """
    later, earlier = np.tril_indices(values.shape[2], -1)
    cells = values.shape[1]
    values = values[:: -(-len(values) * cells * later.size // 20_000_000)]
    rounding = 1e-11 * np.abs(np.median(values, axis=0)).max()

    def gaps(run: slice) -> Floats:
        pair, cell = np.divmod(np.arange(run.start, run.stop), cells)
        found = values[:, cell, later[pair]] - values[:, cell, earlier[pair]]
        return found * (np.abs(found).max(axis=0) > rounding)

    bounds = simultaneous(gaps, len(values), later.size * cells).reshape(3, -1, cells)
    if like:
        same = np.argmax((later == like.level) & (earlier == like.reference))
        return like._replace(bounds=bounds[:, same, like.cells])
    clear = (bounds[1] > 0) | (bounds[2] < 0)
    size = np.abs(bounds[0]) * (clear if clear.any() else 1)
    pair, cell = np.unravel_index(size.argmax(), size.shape)
    told = list(range(cells))
    if cells > MOST_CELLS:
        opposed = -size[pair] * np.sign(bounds[0, pair] * bounds[0, pair, cell]) * clear[pair]
        told = sorted([int(cell), *[int(opposed.argmax())] * bool(opposed.max() > 0)])
    return Picked(int(later[pair]), int(earlier[pair]), told, bounds[:, pair, told], later.size)


def compare(
    measure: str, focus: Hashable, labels: Sequence[str], draws: Floats, ratio: str = ""
) -> Effect:
    """The finding on draws × labels. For a `ratio`, the draws are of logarithms."""
    level, reference, _, bounds, pairs = pick(draws[:, None])
    estimate = Estimate(*(np.exp(bounds) if ratio else bounds)[:, 0].tolist())
    found = Comparison(labels[level], labels[reference], {}, estimate)
    return Effect(measure, str(focus), [found], pairs, pairs, ratio)
