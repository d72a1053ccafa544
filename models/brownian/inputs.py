"""Checked paths and settings, and how new rows continue them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known, shown
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.brownian import emission
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior, Steps
from gibbsmith.models.brownian import reading, screening
from gibbsmith.models.brownian.increments import Paths, Zeros, make_paths, paths_of, values_of
from gibbsmith.models.brownian.priors import Priors, choose_priors
from gibbsmith.models.brownian.reading import Columns
from gibbsmith.models.shared import records

#: A draw holds the square of this many transitions.
MOST_REGIMES = 100

#: A path of so many changes, all zero, is constant.
CONSTANT = 3

#: In shares and durations, no step counts for more than so many usual gaps.
LONGEST_GAP = 10


@dataclass(frozen=True, eq=False)
class Inputs:
    """A tidy table, its steps, and the settings."""

    table: pd.DataFrame
    columns: Columns
    increments: bool
    zeros: Zeros | None
    paths: Paths
    switching: bool
    alpha: float
    truncation: int
    priors: Priors

    @property
    def steps(self) -> Steps:
        return self.paths.steps

    @property
    def dimensions(self) -> int:
        return len(self.columns.value)

    @property
    def name(self) -> str:
        return _name(self.columns)

    @property
    def noisy(self) -> bool:
        return len(self.steps.noise) > 0

    @property
    def unit(self) -> str:
        """The unit of time, in words."""
        if self.columns.time is None:
            return "step"
        return f"unit of {shown(self.columns.time)}" if self.columns.origin is None else "day"

    def lasting(self, amount: str) -> str:
        """A length of time, with its unit."""
        noun, *rest = self.unit.split(" ", 1)
        return " ".join([amount, noun + "s" * (amount != "1"), *rest])

    @property
    def labels(self) -> pd.Index:
        """The row at which each step ends."""
        return self.table.index[self.paths.row]

    @property
    def path_labels(self) -> pd.Index:
        """The paths that have a step, under the names of their columns."""
        labels, names = self.paths.names[self.paths.path[self.steps.bounds[:-1]]], self.columns.path
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(labels, names=names)
        return labels.rename(names[0] if names else "path")

    @property
    def coordinates(self) -> np.ndarray:
        return checks.label_index(self.columns.fitted).to_numpy()

    @cached_property
    def gap(self) -> float:
        """The usual time between records: the median, or for months their mean."""
        span = self.steps.span
        middle = np.quantile(span, 0.5, method="lower")
        return float(middle + np.mean((span - middle)[np.abs(span - middle) < 0.15 * middle]))

    def watched(self, times: Floats) -> Floats:
        """Spans or waits as weights. A long gap tells of one regime, however long it is."""
        return np.minimum(times, LONGEST_GAP * self.gap)

    @cached_property
    def prior(self) -> Prior:
        return self.priors.for_kernels(self.alpha)

    @cached_property
    def sums(self) -> Floats:
        """Each path's sums."""
        return emission.sufficient_stats(self.steps, self.paths.member, self.paths.lengths.size)

    def times(self, time: Floats) -> Any:
        """Times in the form in which they were given."""
        if self.columns.origin is None:
            return time
        moments = self.columns.origin + pd.to_timedelta(time, "D").round("us")
        return moments.tz_localize(None).to_numpy()

    def find_path(self, paths: Paths, path: Any) -> np.ndarray:
        """The positions of one path's steps; by default, of the last."""
        if path is None:
            return np.flatnonzero(paths.path == paths.path[-1])
        if not self.columns.path:
            raise InputError("path names one of several paths, but this model has only one.")
        label = tuple(path) if isinstance(path, list) else path
        (code,) = Known(paths.names, "path").require([label], "is not among the paths")
        if code not in paths.path:
            raise InputError(f"The path {shown(label)} has one point, and so no step.")
        return np.flatnonzero(paths.path == code)


def _name(columns: Columns) -> str:
    return ", ".join(map(shown, columns.fitted))


def read_paths(table: pd.DataFrame, columns: Columns, increments: bool, *rest: Any) -> Paths:
    return make_paths(
        table, increments, columns.se if isinstance(columns.se, float) else None, *rest
    )


def _require_motion(paths: Paths, columns: Columns, increments: bool) -> None:
    change, span = paths.steps.change, paths.steps.span
    if span.size < 2:
        found = f"The data hold {counted(span.size, 'change')}"
        if len(paths.names) > 1 > span.size:
            found = "Every path has just one point"
        least = "" if increments else ", as between three points of one path"
        raise InputError(f"{found}, so there is no motion to fit. It takes two changes{least}.")
    for name, values in zip(columns.value, change, strict=True):
        speed = values / span
        if not values.any():
            raise InputError(f"{name!r} is constant on every path, so there is no motion to fit.")
        if np.ptp(speed) <= 1e-9 * np.abs(speed).max():
            raise InputError(
                f"{name!r} changes at the constant rate {speed[0]:g}, so there is no volatility "
                "to fit."
            )
        records.require_variation(np.append(speed * np.sqrt(span), 0.0), name, "step")
    if not records.NARROWEST**0.5 < span.min() <= span.max() < records.WIDEST**0.5:
        raise InputError(
            f"The gaps in time run from {span.min():g} to {span.max():g}, which is too extreme to "
            "compute with. Change their unit."
        )


def tidied(
    data: Any, value: Any, time: Any, path: Any, se: Any, increments: bool, log: bool | None
) -> tuple[pd.DataFrame, Columns, Zeros | None]:
    """The tidy table without paths that never move, and how its zero changes are to be read."""
    frame = reading.as_table(data, value, "data")
    if log and increments:
        raise InputError(
            "log=True is for prices, and increments=True for their changes. Give only one."
        )
    columns = reading.find_columns(frame, value, time, path, se)._replace(log=bool(log))
    table, columns = reading.read(frame, columns, increments, new=False)
    paths = read_paths(table, columns, increments)
    _require_motion(paths, columns, increments)
    if (lone := np.setdiff1d(np.arange(len(paths.names)), paths.path)).size:
        quote = f": {listing(paths.names[lone], 5)}"
        warn(
            f"Left out {counted(lone.size, 'path')} of {len(paths.names):,} with no more than one "
            f"point, and so no change{quote}.",
            private=quote,
        )
        table = table[~np.isin(paths_of(table)[0], lone)]
        paths = read_paths(table, columns, increments)
    if len(paths.steps.noise):
        return table, columns, None
    undecided = log is None and not increments and len(columns.value) == 1
    if undecided and screening.needs_logarithm(paths, values_of(table)[0], _name(columns)):
        table, columns = table.assign(value_0=np.log(table["value_0"])), columns._replace(log=True)
        paths = read_paths(table, columns, increments)
    moves = np.bincount(paths.path, paths.steps.change.any(axis=0))
    if (still := np.flatnonzero((moves == 0) & (np.bincount(paths.path) >= CONSTANT))).size:
        quote = f": {listing(paths.names[still], 5)}"
        warn(
            f"Left out {counted(still.size, 'constant path')}{quote}. No Brownian motion stands "
            "still. If that is within a position's error, pass se=.",
            private=quote,
        )
        table = table[~np.isin(paths_of(table)[0], still)]
        paths = read_paths(table, columns, increments)
    return table, columns, screening.read_zeros(paths)


def read_inputs(
    table: pd.DataFrame,
    columns: Columns,
    zeros: Zeros | None,
    increments: bool,
    switching: bool,
    alpha: float,
    truncation: int,
    priors: Mapping[str, Any] | None,
) -> Inputs:
    """The inputs of a tidy table, with a warning for all in it that is doubtful."""
    alpha = checks.positive(alpha, "alpha")
    if checks.is_scalar(truncation) and truncation == 1:
        raise InputError(
            "truncation must be at least 2. For a constant volatility, as a baseline, leave it out "
            "and pass switching=False, which keeps each path in one regime."
        )
    truncation = checks.whole(truncation, "truncation", 2, MOST_REGIMES)
    paths, name = read_paths(table, columns, increments), _name(columns)
    if switching and len(paths.steps.noise):
        raise InputError(
            "se is not offered with switching=True: an error of position ties neighbouring steps "
            "together, across a switch too. Pass switching=False, or leave out se."
        )
    if zeros:
        count, paths = paths.row.size, read_paths(table, columns, increments, None, zeros)
        screening.warn_of_zeros(zeros, count - paths.row.size, name)
    _require_motion(paths, columns, increments)
    if switching and not paths.follows.any():
        raise InputError("No path has two changes, so no switch can be seen. Pass switching=False.")
    if not len(paths.steps.noise):
        screening.warn_of_form(paths, increments, name)
        if columns.time is not None:
            screening.warn_of_closures(paths)
    screening.warn_of_units(paths, columns.value)
    chosen = choose_priors(priors, paths, switching)
    return Inputs(table, columns, increments, zeros, paths, switching, alpha, truncation, chosen)
