"""A formula's group terms: their factors, levels and effects, and the centring of those effects.

An *effect* is a term that varies by a factor, such as the slope in ``(0 + x | g)``. It is *centred*
when the columns to which it is marginal are made orthogonal to its own, so that it does not depend
on the covariates' origins. A centred intercept is the effect at the covariates' means, and in
``(year * arm | unit)`` the centred effect of arm is that in the middle year.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared.basis import COLLINEAR
from gibbsmith.models.shared.formula import GroupTerm, Parsed
from gibbsmith.models.shared.records import locate_groups
from gibbsmith.models.shared.trend import Terms

MAX_EFFECTS = 50

#: An effect that is this many times the errors' scale leaves the errors to rounding.
WIDEST_RATIO = 1e6


def combinations(columns: Sequence[np.ndarray]) -> tuple[Ints, Ints]:
    """A number for each row's combination of values, in their order; and a row of each."""
    level = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        code = pd.factorize(column, sort=True)[0]
        level = pd.factorize(level * (code.max() + 1) + code, sort=True)[0]
    return level, np.unique(level, return_index=True)[1]


class Factor(NamedTuple):
    """A grouping factor: one column, or the combinations of several."""

    columns: list[Hashable]
    known: list[pd.Index]  #: each column's labels
    keys: Ints  #: levels × columns: positions among those

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def labels(self) -> pd.Index:
        """The levels: the column's own labels, or tuples of the columns'."""
        parts = [labels[codes] for labels, codes in zip(self.known, self.keys.T, strict=True)]
        if len(parts) == 1:
            return parts[0].rename(self.columns[0])
        return checks.label_index(zip(*parts, strict=True)).rename(self.name)

    def locate(self, frame: pd.DataFrame) -> Ints:
        """Each row's position among the fitted levels, and then the new ones."""
        codes = [
            np.r_[fitted, locate_groups(frame, name, known)]
            for name, known, fitted in zip(self.columns, self.known, self.keys.T, strict=True)
        ]
        return pd.factorize(combinations(codes)[0])[0][self.size :]


class Effect(NamedTuple):
    """A term that varies by a factor. It is correlated with the effects from `first` to itself."""

    term: str
    factor: int
    part: int  #: which group term it comes from
    first: int


@dataclass(frozen=True)
class GroupEffects:
    """All the effects, factor by factor. Their values lie in one vector, effect by effect."""

    factors: list[Factor]
    terms: list[Terms]
    effects: list[Effect]

    @classmethod
    def of(cls, parsed: Parsed, fitted: pd.DataFrame) -> tuple[Self, Ints]:
        """The effects of a formula, and the fitted rows' levels as rows × factors."""
        by_factor: dict[frozenset[str], list[GroupTerm]] = {}
        for group in parsed.groups:
            by_factor.setdefault(frozenset(group.factor), []).append(group)
        ranef, level = cls([], [], []), np.empty((len(fitted), len(by_factor)), dtype=np.int64)
        for k, written in enumerate(by_factor.values()):
            columns = [parsed.variables[alias].column for alias in written[0].factor]
            found = [checks.factorize(fitted[name], f"Column {name!r}") for name in columns]
            level[:, k], first = combinations([codes for codes, _ in found])
            keys = np.column_stack([codes[first] for codes, _ in found])
            ranef.factors.append(Factor(columns, [labels for _, labels in found], keys))
            for group in written:
                start, terms = len(ranef.effects), Terms(parsed, group.terms, fitted)
                for e, term in enumerate(terms.terms, start):
                    effect = Effect(term, k, len(ranef.terms), start if group.correlated else e)
                    ranef.effects.append(effect)
                ranef.terms.append(terms)
                if len(ranef.effects) > MAX_EFFECTS:
                    raise InputError(f"The group terms expand to more than {MAX_EFFECTS} effects.")
        return ranef, level

    @cached_property
    def names(self) -> list[str]:
        """The effects' labels, such as ``Days|Subject``."""
        return [f"{e.term}|{self.factors[e.factor].name}" for e in self.effects]

    @cached_property
    def pairs(self) -> Ints:
        """The correlated pairs of effects, the later one first."""
        pairs = [(e, f) for e, effect in enumerate(self.effects) for f in range(effect.first, e)]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def margins(self) -> np.ndarray:
        """Where effect f is marginal to effect e of the same factor, at [f, e].

        A change of origin mixes an effect with its margins: x with the intercept, x:w with x and w,
        and x² with x.
        """
        sources = [source for terms in self.terms for source in terms.sources]
        found = np.zeros((len(sources),) * 2, dtype=bool)
        for (f, (lower, some)), (e, (term, more)) in permutations(enumerate(sources), 2):
            within = some < more or (some == more and lower != term and f < e)
            found[f, e] = within and self.effects[f].factor == self.effects[e].factor
        return found

    @property
    def pair_names(self) -> list[str]:
        return [f"{self.effects[f].term}, {self.names[e]}" for e, f in self.pairs]

    @cached_property
    def starts(self) -> Ints:
        """Effect e has the values from ``starts[e]`` to ``starts[e + 1]``."""
        return np.cumsum([0, *(self.factors[e.factor].size for e in self.effects)])

    @property
    def value_names(self) -> list[str]:
        """The label of each value, such as ``Days|Subject[308]``."""
        levels = [list(map(shown, factor.labels)) for factor in self.factors]
        named = zip(self.names, self.effects, strict=True)
        return [f"{name}[{level}]" for name, effect in named for level in levels[effect.factor]]

    def spans(self) -> list[tuple[slice, slice]]:
        """For each factor, the slice of its effects and the slice of their values."""
        ends = np.searchsorted([e.factor for e in self.effects], range(len(self.factors) + 1))
        return [
            (slice(first, last), slice(self.starts[first], self.starts[last]))
            for first, last in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True)
        ]

    def find(self, name: Hashable | None) -> int:
        """The factor that a user names. None is the only one."""
        names = [factor.name for factor in self.factors]
        if not names:
            raise InputError("This model has no group terms, such as (1 | g), and so no effects.")
        if name is None and len(names) > 1:
            raise InputError(f"Name a factor: one of {checks.listing(names)}.")
        if name is None:
            return 0
        return names.index(str(checks.find_column(pd.DataFrame(columns=names), name, "factor")))

    def locate(self, frame: pd.DataFrame) -> Ints:
        """The levels of new rows, as rows × factors."""
        levels = [factor.locate(frame) for factor in self.factors]
        return np.array(levels, dtype=np.int64).reshape(-1, len(frame)).T

    def among(self, level: Ints, kept: Ints) -> tuple[Self, Ints]:
        """These effects with only the levels of the `kept` rows, and each row's level in them."""
        factors, level = [], level.copy()
        for k, factor in enumerate(self.factors):
            left = np.unique(level[kept, k])
            level[:, k] = pd.factorize(np.r_[left, level[:, k]])[0][left.size :]
            factors.append(factor._replace(keys=factor.keys[left]))
        return replace(self, factors=factors), level

    def correlated_margins(self) -> np.ndarray:
        """`margins` within each set of correlated effects, where centring keeps the model."""
        first = np.array([effect.first for effect in self.effects])
        return self.margins & (first == first[:, None])

    def _orthogonal(self, z: Floats, margins: np.ndarray) -> Floats:
        """The matrix U for which each column of zU is that of z, less its fit by its margins."""
        matrix = np.eye(z.shape[1])
        for e in np.flatnonzero(margins.any(axis=0)):
            own = np.flatnonzero(margins[:, e])
            constant = [f for f in own if self.effects[f].term == "Intercept"]
            others = [f for f in own if f not in constant]
            mean, means = z[:, e].mean() * len(constant), z[:, others].mean(axis=0) * len(constant)
            if others:
                lengths = root_mean_square(terms := z[:, others] - means)
                lengths[lengths == 0] = 1.0
                matrix[others, e] = -np.linalg.lstsq(terms / lengths, z[:, e] - mean)[0] / lengths
            matrix[constant, e] = -mean - means @ matrix[others, e]
            # Uncorrelated terms may be collinear.
            if root_mean_square(z @ matrix[:, e]) < COLLINEAR * root_mean_square(z[:, e]) / 2:
                matrix[own, e] = 0.0
        return matrix

    def _chosen(self, centred: Mapping[str, bool]) -> np.ndarray:
        return np.array([centred.get(name, False) for name in self.names], dtype=bool)[:, None]

    def uncentring(self, z: Floats, centred: Mapping[str, bool]) -> Floats:
        """The matrix that takes the samplers' effects to the user's.

        Among correlated effects, the intercept and those named in `centred` are centred.
        """
        intercept = np.array([effect.term == "Intercept" for effect in self.effects], dtype=bool)
        margins = self.correlated_margins() & (self._chosen(centred) | intercept[:, None])
        for e in np.flatnonzero(margins[intercept].any(axis=0)):
            if abs(z[:, e].mean()) > WIDEST_RATIO * z[:, e].std():
                term = self.effects[e].term
                raise InputError(
                    f"{term!r} lies too far from zero for an intercept there to be computed. Write "
                    f"center({term}), or subtract a typical value."
                )
        return self._orthogonal(z, margins)

    def net_reach(self, z: Floats, uncentre: Floats, centred: Mapping[str, bool]) -> Floats:
        """How far a unit of each of these effects moves the mean, if the others offset it.

        Uncorrelated effects cannot be centred without changing the model. But slopes on calendar
        years vary only if the intercepts at year 0 vary 2,000 times as much, and the priors must
        allow both. One over the result is an effect's sd if the centred effects are independent,
        and each moves the mean by 1 in root mean square.
        """
        margins = self.margins & (self._chosen(centred) | (uncentre != 0))
        whole = self._orthogonal(z, margins)
        reach = root_mean_square(z @ whole)
        return reach / np.linalg.norm(
            np.linalg.solve(uncentre, whole) * reach[:, None] / reach, axis=1
        )


def root_mean_square(z: Floats) -> Floats:
    """The root mean square of each column."""
    return np.sqrt(np.mean(z**2, axis=0))
