"""When steps happened, for figures and words: by their times, or else by the rows' dates."""

import numpy as np
import pandas as pd

from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats
from gibbsmith.models.brownian.increments import Paths, paths_of
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.reading import days_of


def dates_at(table: pd.DataFrame, path: np.ndarray, time: Floats) -> np.ndarray | None:
    """The dates so many rows into some paths, if rows have dates and no time.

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


def on_path(inputs: Inputs, paths: Paths, step: int) -> str:
    """The end of a sentence that names a step's path, if paths have names."""
    return f", on path {shown(paths.names[paths.path[step]])}" if inputs.columns.path else ""


def stretch(inputs: Inputs, first: int, last: int) -> str:
    """From one step to another, each named by its end."""
    paths, both = inputs.paths, [first, last]
    dates, noun = dates_at(inputs.table, paths.path[both], paths.time[both]), ""
    if dates is not None or inputs.columns.origin is not None:
        moments = pd.DatetimeIndex(inputs.times(paths.time[both]) if dates is None else dates)
        ends = [shown(moment) for moment in moments.round("s")]
    else:
        noun = "step " if inputs.columns.time is None else f"{shown(inputs.columns.time)} "
        ends = [f"{time:.12g}" for time in paths.time[both]]
    return f"from {noun}{ends[0]} to {ends[1]}{on_path(inputs, paths, first)}"
