"""The unit to which values were rounded: as the user gives it, and as the values show it."""

from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing, positive
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats
from gibbsmith.models.mixture.priors import by_column


def read_resolution(resolution: Any, columns: pd.Index) -> Floats:
    """Each column's unit, which is zero where its values are exact."""

    def check(value: Any, name: str) -> float:
        exact = value is None or (columns.size > 1 and np.isscalar(value) and value == 0)
        return 0.0 if exact else positive(value, name)

    return by_column(resolution, columns, np.zeros(columns.size), check, "resolution")


def step_of(values: Floats) -> float:
    """The usual gap between tied values, to six digits; zero if ties are rare."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if distinct.size >= counts.sum() / 2 and counts.max() < max(5, counts.sum() / 20):
        return 0.0
    # Each gap counts as often as the rarer of its two ends, so that sparse tails count little.
    gaps = np.repeat(np.diff(distinct), np.minimum(counts[1:], counts[:-1]))
    return float(f"{np.quantile(gaps, 0.5, method='lower'):.6g}")


def warn_of_finer_values(records: pd.DataFrame, width: Floats) -> None:
    """Name a resolution that the values contradict."""
    for j in np.flatnonzero(width):
        gaps = np.diff(np.unique(records.iloc[:, j].dropna()))
        if np.median(gaps) < width[j] / 2.5:
            what = f"column {listing(records.columns[[j]])}" if width.size > 1 else "y"
            warn(
                f"resolution is {width[j]:g} for {what}, whose values are typically "
                f"{np.median(gaps):.3g} apart, and so were not rounded to that. The clusters will "
                "come out too narrow."
            )


def warn_of_spikes(records: pd.DataFrame, width: Floats, sd: Floats) -> None:
    """Name the columns in which the clusters' typical `sd` has shrunk onto tied values."""
    steps = {
        j: step
        for j in np.flatnonzero(width == 0)
        if sd[j] < (step := step_of(records.iloc[:, j].to_numpy())) / 3
    }
    if not steps:
        return
    first = next(iter(steps))
    what, advice = "y", f"{steps[first]:g}"
    if width.size > 1:
        what, units = f"Column {listing(records.columns[[first]])}", dict(enumerate(width)) | steps
        pairs = (f"{listing(records.columns[[j]])}: {unit:g}" for j, unit in units.items() if unit)
        advice = f"{{{', '.join(pairs)}}}"
    warn(
        f"{what} takes only {records.iloc[:, first].nunique():,} distinct values, and the clusters "
        "are narrower than the gaps between them: the density has spikes at tied values. If the "
        f"values are rounded, pass resolution={advice}."
    )
