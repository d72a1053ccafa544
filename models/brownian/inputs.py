"""The checked paths and settings of a mixture of Brownian motions, and how to name their times."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known, shown
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.brownian import emission
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior, Steps
from gibbsmith.models.brownian import screening
from gibbsmith.models.brownian.increments import Paths, Zeros, dates_at, make_paths
from gibbsmith.models.brownian.priors import Priors, choose_priors
from gibbsmith.models.brownian.reading import Columns

#: A draw holds the square of this many transitions.
MOST_REGIMES = 100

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
        return self.columns.name

    @property
    def noisy(self) -> bool:
        return self.paths.noisy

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
        """Lengths of time capped at `LONGEST_GAP`, since even a long gap shows only one regime."""
        return np.minimum(times, LONGEST_GAP * self.gap)

    @cached_property
    def prior(self) -> Prior:
        return self.priors.for_kernels(self.alpha)

    @cached_property
    def sums(self) -> Floats:
        """The sufficient statistics of each path, in the columns that `emission` names."""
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


def on_path(inputs: Inputs, paths: Paths, step: int) -> str:
    """The end of a sentence that names a step's path, if paths have names."""
    return f", on path {shown(paths.names[paths.path[step]])}" if inputs.columns.path else ""


def stretch(inputs: Inputs, first: int, last: int) -> str:
    """Words for the time from step `first` to step `last`, each named by its end."""
    paths, both = inputs.paths, [first, last]
    dates, noun = dates_at(inputs.table, paths.path[both], paths.time[both]), ""
    if dates is not None or inputs.columns.origin is not None:
        moments = pd.DatetimeIndex(inputs.times(paths.time[both]) if dates is None else dates)
        ends = [shown(moment) for moment in moments.round("s")]
    else:
        noun = "step " if inputs.columns.time is None else f"{shown(inputs.columns.time)} "
        ends = [f"{time:.12g}" for time in paths.time[both]]
    return f"from {noun}{ends[0]} to {ends[1]}{on_path(inputs, paths, first)}"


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
    """Check the settings for a tidy table, and warn of anything doubtful in its steps."""
    alpha = checks.positive(alpha, "alpha")
    truncation = checks.whole(truncation, "truncation", 2, MOST_REGIMES)
    paths, name = make_paths(table, increments, columns.se, zeros), columns.name
    if switching and paths.noisy:
        raise InputError(
            "se is not offered with switching=True: an error of position ties neighbouring steps "
            "together, across a switch too. Pass switching=False, or leave out se."
        )
    screening.warn_of_zeros(zeros, paths.left_out.size, name)
    screening.require_motion(paths, columns.value, increments)
    if switching and not paths.follows.any():
        raise InputError("No path has two changes, so no switch can be seen. Pass switching=False.")
    if not paths.noisy:
        screening.warn_of_form(paths, increments, name)
        if columns.time is not None:
            screening.warn_of_closures(paths)
    screening.warn_of_units(paths, columns.value)
    chosen = choose_priors(priors, paths, switching)
    return Inputs(table, columns, increments, zeros, paths, switching, alpha, truncation, chosen)
