"""The paths in a tidy table (see `reading`): their values, their dates and their increments.

An increment, the change from one recorded value to the next, is called a *step*.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gibbsmith.core import times
from gibbsmith.core.checks import label_index
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.parameters import Steps, make_steps

EPOCH = pd.Timestamp("1970-01-01")


class Zeros(NamedTuple):
    """Runs of at least `run` zero changes are left out. If `stale`, the next gets their time."""

    run: int
    stale: bool


@dataclass(frozen=True, eq=False)
class Paths:
    """The steps of all paths, each with its path, and the table's row and the time of its end."""

    steps: Steps
    path: Ints  #: positions among `names`
    row: Ints
    time: Floats
    names: pd.Index
    left_out: Ints  #: the rows whose changes were left out as `Zeros`

    def take(self, which: np.ndarray) -> Self:
        """Some of the steps. With each, `which` must hold all the earlier steps of its path."""
        change, span, wait, _, noise, shared, _ = self.steps
        path, errors = self.path[which], (noise[:, which], shared[:, which])
        steps = make_steps(change[:, which], span[which], wait[which], path, *errors)
        return replace(self, steps=steps, path=path, row=self.row[which], time=self.time[which])

    @property
    def noisy(self) -> bool:
        """Whether the positions are measured with error."""
        return len(self.steps.noise) > 0

    @property
    def lengths(self) -> Ints:
        """The number of steps in each path that has any."""
        return np.diff(self.steps.bounds)

    @cached_property
    def member(self) -> Ints:
        """Each step's path, numbered among those that have any."""
        return np.repeat(np.arange(self.lengths.size), self.lengths)

    @property
    def place(self) -> Ints:
        """Each step's position within its path."""
        return np.arange(self.path.size) - self.steps.bounds[self.member]

    @property
    def follows(self) -> np.ndarray:
        """Which steps, from the second on, are on the path of the step before."""
        return self.path[1:] == self.path[:-1]


def values_of(table: pd.DataFrame, kind: str = "value") -> Floats:
    """The values, or the errors, as coordinates × rows."""
    return table[[name for name in table if name.startswith(f"{kind}_")]].to_numpy(float).T


def as_observed(values: Floats) -> Floats:
    """An array whose last axis is the coordinates, without that axis if there is only one."""
    return values if values.shape[-1] > 1 else values[..., 0]


def paths_of(table: pd.DataFrame) -> tuple[Ints, pd.Index]:
    """Each row's path, numbered in order of appearance, and their labels."""
    if "path" not in table:
        return np.zeros(len(table), np.int64), pd.RangeIndex(1)
    codes, labels = pd.factorize(table["path"])
    return codes.astype(np.int64), label_index(labels)


def days_of(table: pd.DataFrame) -> Floats | None:
    """The dates of a tidy table that has no time, as days since 1970. They only label its rows."""
    if "day" in table:
        return None if table["day"].hasnans else table["day"].to_numpy(float)
    if "time" in table or table.index.dtype.kind in "iuf" or table.index.hasnans:
        return None
    found = [clock for clock in times.readings(table.index) if clock.dtype.kind == "M"]
    return times.days_since(EPOCH, found[0], "data") if len(found) == 1 else None


def dates_at(table: pd.DataFrame, path: np.ndarray, time: Floats) -> np.ndarray | None:
    """The date of row number `time` of each `path`, if the rows have dates but no time.

    Beyond a path's ends, dates run on at the mean pace of the rows.
    """
    if (days := days_of(table)) is None:
        return None
    codes = paths_of(table)[0]
    days, sizes = days[np.argsort(codes, kind="stable")], np.bincount(codes)
    gaps = np.diff(days)[np.diff(np.sort(codes)) == 0]
    within = np.clip(time, 0, sizes[path] - 1).round()
    found = days[(sizes.cumsum() - sizes)[path] + within.astype(int)]
    found = found + (time - within) * (gaps.mean() if gaps.size else 1.0)
    return pd.to_datetime(found, unit="D").round("ms").to_numpy()


def _even(gaps: Floats) -> Floats:
    """Gaps without the rounding error of a subtraction, so that equal ones are equal."""
    fraction, exponent = np.frexp(gaps)
    return np.ldexp(np.round(fraction * 2.0**32) / 2.0**32, exponent)


def zero_runs(zero: np.ndarray, path: Ints) -> Ints:
    """For each step, the length of the run of zero changes in which it lies."""
    run = np.cumsum(np.r_[True, (zero[1:] != zero[:-1]) | (path[1:] != path[:-1])])
    return np.bincount(run)[run] * zero


def make_paths(
    table: pd.DataFrame, increments: bool, se: Any, zeros: Zeros | None = None, gap: float = 0.0
) -> Paths:
    """The steps between recorded values or, with `increments`, the values themselves.

    A path's first increment spans `gap`, by default the median gap. The errors of position are
    `se` if that is a number, and otherwise any that the table holds.
    """
    codes, names = paths_of(table)
    row = np.argsort(codes, kind="stable")
    path, value = codes[row], values_of(table)[:, row]
    first = np.diff(path, prepend=-1) != 0
    time = np.arange(row.size, dtype=float) - np.flatnonzero(first)[path]
    time = table["time"].to_numpy(float)[row] if "time" in table else time
    se = np.full(value.shape, se) if isinstance(se, float) else values_of(table, "se")[:, row]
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
    follows = np.diff(path[end], prepend=-1) == 0
    wait = np.where(follows, np.diff(time[end], prepend=0.0), span)
    noise: tuple[Floats, ...] = ()
    if np.any(se[:, known] > 0):
        before = np.where(np.isnan(se[:, start]), se[:, end], se[:, start]) ** 2
        noise = before + se[:, end] ** 2, before * (start == np.r_[-1, end[:-1]])
    kept = np.ones(end.size, bool)
    if zeros and end.size:
        kept = zero_runs(np.abs(change).sum(axis=0) == 0, path[end]) < zeros.run
        if zeros.stale:
            # Each zero is added to the next step that is kept, unless its path ends first.
            owner = np.cumsum(np.r_[True, kept[:-1]] | ~follows)
            span, wait = (np.bincount(owner, part)[owner] for part in (span, wait))
    end, left_out = end[kept], row[end[~kept]]
    steps = make_steps(change[:, kept], _even(span[kept]), _even(wait[kept]), path[end], *noise)
    return Paths(steps, path[end], row[end], time[end], names, left_out)
