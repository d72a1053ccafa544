"""The steps of the paths in a tidy table."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core.checks import label_index
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.layout import Steps


class Zeros(NamedTuple):
    """Runs of so many zero changes are not records. If `stale`, the next change covers them."""

    run: int
    stale: bool


def lay_out(change: Floats, span: Floats, wait: Floats, path: Ints, *noise: Floats) -> Steps:
    """`Steps`, from arrays with the steps along their last axis."""
    none = np.empty((0, span.size))
    own, shared = (np.array(part, float, order="C") for part in noise or (none, none))
    bounds = np.append(np.flatnonzero(np.diff(path, prepend=-1)), path.size)
    shared[:, bounds[:-1]] = 0.0
    constant = -len(change) / 2 * np.log(2 * np.pi * span)
    change, span, wait = (np.array(part, float, order="C") for part in (change, span, wait))
    return Steps(change, span, wait, bounds, own, shared, constant)


class Walks(NamedTuple):
    """Steps, with the path, the table's row and the time at which each ends."""

    steps: Steps
    path: Ints  #: positions among `names`
    row: Ints
    time: Floats
    names: pd.Index

    def take(self, which: np.ndarray) -> Self:
        """Some of the steps, each with all that came before it on its path."""
        change, span, wait, _, noise, shared, _ = self.steps
        parts: list[Any] = [v[..., which] for v in (change, span, wait, self.path, noise, shared)]
        return type(self)(lay_out(*parts), parts[3], self.row[which], self.time[which], self.names)

    @property
    def lengths(self) -> Ints:
        """The number of steps in each path that has any."""
        return np.diff(self.steps.bounds)

    @property
    def member(self) -> Ints:
        """Each step's position among the paths that have any."""
        return np.repeat(np.arange(self.lengths.size), self.lengths)

    @property
    def follows(self) -> np.ndarray:
        """Which steps, from the second on, are on the path of the step before."""
        return self.path[1:] == self.path[:-1]


def values_of(table: pd.DataFrame, kind: str = "value") -> Floats:
    """The values, or the errors, as coordinates × rows."""
    return table[[name for name in table if name.startswith(f"{kind}_")]].to_numpy(float).T


def paths_of(table: pd.DataFrame) -> tuple[Ints, pd.Index]:
    """Each row's path, numbered in order of appearance, and their labels."""
    if "path" not in table:
        return np.zeros(len(table), np.int64), pd.RangeIndex(1)
    codes, labels = pd.factorize(table["path"])
    return codes.astype(np.int64), label_index(labels)


def _even(gaps: Floats) -> Floats:
    """Gaps without the rounding error of a subtraction, so that equal ones are equal."""
    fraction, exponent = np.frexp(gaps)
    return np.ldexp(np.round(fraction * 2.0**32) / 2.0**32, exponent)


def zero_runs(zero: np.ndarray, path: Ints) -> Ints:
    """For each step, the length of the run of zero changes in which it lies."""
    run = np.cumsum(np.r_[True, (zero[1:] != zero[:-1]) | (path[1:] != path[:-1])])
    return np.bincount(run)[run] * zero


def make_walks(
    table: pd.DataFrame,
    increments: bool,
    se: float | None,
    gap: float | None = None,
    zeros: Zeros | None = None,
) -> Walks:
    """The steps between recorded values. A path's first increment spans `gap`, or the median."""
    codes, names = paths_of(table)
    row = np.argsort(codes, kind="stable")
    path, value = codes[row], values_of(table)[:, row]
    first = np.diff(path, prepend=-1) != 0
    time = np.arange(row.size, dtype=float) - np.flatnonzero(first)[path]
    time = table["time"].to_numpy(float)[row] if "time" in table else time
    error = values_of(table, "se")[:, row] ** 2 if se is None else np.full(value.shape, se**2)
    known = np.flatnonzero(~np.isnan(value[0]))
    if increments:
        end, gaps = known, np.diff(time)[~first[1:]]
        start = np.where(first[end], end, end - 1)
        usual = gap or (np.median(gaps) if gaps.size else 1.0)
        change, span = value[:, end], np.where(first[end], usual, time[end] - time[start])
    else:
        joined = path[known[1:]] == path[known[:-1]]
        start, end = known[:-1][joined], known[1:][joined]
        change, span = value[:, end] - value[:, start], time[end] - time[start]
    if not end.size:
        return Walks(lay_out(change, span, span, end), end, end, span, names)
    follows = np.r_[False, path[end[1:]] == path[end[:-1]]]
    wait = np.where(follows, np.diff(time[end], prepend=0.0), span)
    noise: tuple[Floats, ...] = ()
    if np.any(error[:, known] > 0):
        before = np.where(np.isnan(error[:, start]), error[:, end], error[:, start])
        noise = before + error[:, end], before * (start == np.r_[-1, end[:-1]])
    if zeros:
        kept = zero_runs(np.abs(change).sum(axis=0) == 0, path[end]) < zeros.run
        if zeros.stale:
            # Each zero is added to the next step that is kept, unless its path ends first.
            owner = np.cumsum(np.r_[True, kept[:-1]] | ~follows)
            span, wait = (np.bincount(owner, part)[owner] for part in (span, wait))
        change, span, wait, end = change[:, kept], span[kept], wait[kept], end[kept]
    steps = lay_out(change, _even(span), _even(wait), path[end], *noise)
    return Walks(steps, path[end], row[end], time[end], names)
