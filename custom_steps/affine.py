"""Recovering the sparse matrix of an affine function f(x) = offset + Ax from its values alone.

The elements of x are split into *sets*, such that no row of f depends on two elements of one set.
This is the column grouping by which Curtis, Powell and Reid (1974) estimate a sparse Jacobian. A
factor's effects are a set, and so is each coefficient of a covariate. Raising a whole set by 1
gives its slope in every row. Raising its k-th element by k then tells which element each row has.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.transforms import Point

#: Time grows with the square of the number of sets, and memory with that number times the rows.
MAX_SETS = 200

#: The elements of a smaller set are taken one by one.
SMALLEST_SET = 5

#: How far a value may be from the matrix's, as a share of the size of its row's terms.
TOLERANCE = 1e-7


class NotAffine(Exception):
    """The function is not affine in some `rows`; or, if those are None, has too many sets."""

    def __init__(self, rows: Ints | None = None) -> None:
        self.rows = rows


class Packing:
    """Several variables as one vector, in which `bounds` marks where each begins and ends.

    With `sort`, each one's longest axis runs fastest, so that a factor's levels lie together.
    """

    def __init__(self, values: Point, names: Sequence[str], sort: bool) -> None:
        self.places: dict[str, Ints] = {}
        self.bounds = [0]
        for name in names:
            shape, start = np.shape(values[name]), self.bounds[-1]
            axes = np.argsort(shape, kind="stable") if sort else np.arange(len(shape))
            self.bounds.append(start + math.prod(shape))
            run = np.arange(start, self.bounds[-1]).reshape([shape[axis] for axis in axes])
            self.places[name] = run.transpose(np.argsort(axes))

    def pack(self, values: Point) -> Floats:
        vector = np.empty(self.bounds[-1])
        for name, places in self.places.items():
            vector[places] = values[name]
        return vector

    def unpack(self, vector: Floats) -> Values:
        return {name: np.asarray(vector[places]) for name, places in self.places.items()}


class Affine(NamedTuple):
    """The affine function f(x)[i] = offset[i] + Σ_s slopes[s, i] x[places[s, i]]."""

    offset: Floats  #: one for each row
    slopes: Floats  #: sets × rows
    places: Ints  #: sets × rows: the one element of each set on which a row depends
    starts: Ints  #: set s is x[starts[s]:starts[s + 1]]

    def terms(self, x: Floats) -> Floats:
        return self.slopes * x.take(self.places)

    def wrong_rows(self, x: Floats, value: Floats, slack: Floats | float = 1e-11) -> Ints:
        """The rows in which `value` differs from f(x) by more than rounding error and `slack`."""
        terms, finite = self.terms(x), np.isfinite(self.offset)
        allowed = TOLERANCE * np.abs(terms).sum(axis=0) + 1e-11 * np.abs(self.offset) + slack
        with np.errstate(invalid="ignore"):
            near = np.abs(value - self.offset - terms.sum(axis=0)) <= allowed
        return np.flatnonzero(~np.where(finite, near, value == self.offset))


class JacobianReader:
    """Finds the `Affine` form of a function, trying values of x between `low` and `high`.

    `bounds` marks the variables in x, which no set straddles.
    """

    def __init__(
        self, evaluate: Callable[[Floats], Floats], bounds: Sequence[int], low: float, high: float
    ) -> None:
        self.evaluate, self.bounds, self.high = evaluate, bounds, high
        self.probe = np.random.default_rng(0).uniform(low, high, bounds[-1])
        self.offset = evaluate(np.zeros(bounds[-1]))

    def read(self, last: Affine | None) -> Affine:
        """Find the matrix, or raise `NotAffine`. The sparsity of the `last` one is tried first."""
        if last is not None and last.offset.shape == self.offset.shape:
            slopes = np.array([self._slope(*ends, 1.0) for ends in pairwise(last.starts)])
            found = Affine(self.offset, slopes, last.places, last.starts)
            if not self._wrong_rows(found).size:
                return found
        sets: list[Affine] = []
        for start, end in pairwise(self.bounds):
            while start < end:
                sets.append(self._longest_set(start, end))
                start = sets[-1].starts[1]
                if len(sets) > MAX_SETS:
                    raise NotAffine
        slopes = np.concatenate([one.slopes for one in sets])
        places = np.concatenate([one.places for one in sets])
        found = Affine(self.offset, slopes, places, np.array([0, *(s.starts[1] for s in sets)]))
        if (rows := self._wrong_rows(found)).size:
            raise NotAffine(rows)
        return found

    def _wrong_rows(self, found: Affine) -> Ints:
        # Large slopes get small values, so that they do not hide the others in their row.
        largest = np.abs(found.slopes).max(axis=1)
        shrunk = np.repeat(1 / np.maximum(largest, 1.0), np.diff(found.starts))
        return found.wrong_rows(self.probe * shrunk, self.evaluate(self.probe * shrunk))

    def _slope(self, start: int, stop: int, shares: Floats | float) -> Floats:
        """The quotient (f(h v) − f(0)) / h, for h = `high` and v[start:stop] = shares."""
        x = np.zeros(self.probe.size)
        x[start:stop] = shares * self.high
        with np.errstate(invalid="ignore"):
            change = (self.evaluate(x) - self.offset) / self.high
        return np.where(np.isfinite(change), change, 0.0)

    def _as_set(self, start: int, stop: int) -> tuple[Affine, Ints]:
        """Read x[start:stop] as one set. Returns its matrix, and the rows that contradict it."""
        size, slope = stop - start, self._slope(start, stop, 1.0)
        numbered = self._slope(start, stop, np.arange(1, size + 1) / size) if size > 1 else slope
        number = np.divide(size * numbered, slope, out=np.ones(slope.size), where=slope != 0)
        place = start - 1 + np.rint(number.clip(1, size)).astype(np.int64)
        found = Affine(self.offset, slope[None], place[None], np.array([start, stop]))
        x = np.zeros(self.probe.size)
        x[start:stop] = self.probe[start:stop]
        return found, found.wrong_rows(x, self.evaluate(x))

    def _longest_set(self, start: int, end: int) -> Affine:
        """The longest set that begins at `start`, found by bisection, or else a single element."""
        good, bad = start + SMALLEST_SET, end
        if good <= end and not (found := self._as_set(start, good))[1].size:
            trial = end
            while trial > good:
                attempt = self._as_set(start, trial)
                if attempt[1].size:
                    bad = trial
                else:
                    good, found = trial, attempt
                trial = (good + bad) // 2
            return found[0]
        one, rows = self._as_set(start, start + 1)
        if rows.size:
            raise NotAffine(rows)
        return one
