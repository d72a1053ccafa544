"""The unit to which values were rounded: as the user gives it, and as the values show it."""

from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing, positive
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats
from gibbsmith.models.mixture.priors import by_column

#: One column is taken as rounded if this share of its values repeat others, and at least so many.
#: Each repeat rewards a cluster for shrinking onto it, and three make the posterior improper.
REPEATS, FEWEST_REPEATS = 0.05, 3

#: So it is if one value occurs so often. That is a *heap* if it is also so many times as common as
#: the values beside it, as when some people round their answers to the nearest five.
HEAP, HEAP_RATIO = 5, 2.5

#: In a table the other columns hold a cluster open. A column is taken as rounded only if two of its
#: values are equal with this probability, as in a Normal rounded to a third of its sd.
CHANCE_OF_A_TIE = 0.1

#: Gaps within this factor of one another are the same step: thirds are written 0.33 and 0.34.
SAME_GAP = 1.1

#: A spike is a cluster whose sd is below this share of a step. So large a share of records may lie
#: in spikes without a warning.
SPIKE, IN_SPIKES = 1 / 3, 0.1


def column_name(records: pd.DataFrame, j: int, noun: str = "Column") -> str:
    """How a message names column j: as ``y`` if it is the only one."""
    return f"{noun} {listing(records.columns[[j]])}" if records.shape[1] > 1 else "y"


def read_resolution(resolution: Any, columns: pd.Index) -> Floats:
    """Each column's unit, which is zero where its values are exact."""

    def check(value: Any, name: str) -> float:
        exact = value is None or (np.isscalar(value) and value == 0)
        return 0.0 if exact else positive(value, name)

    return by_column(resolution, columns, np.zeros(columns.size), check, "resolution")


def _commonest(gaps: Floats) -> tuple[float, int]:
    """The commonest gap, to six digits, and its count. A tie goes to the smallest gap."""
    gaps = np.sort(gaps)
    counts = np.searchsorted(gaps, SAME_GAP * gaps) - np.arange(gaps.size)
    first = counts.argmax()
    return float(f"{np.median(gaps[first:][: counts[first]]):.6g}"), counts[first]


def rounding_unit(values: Floats, alone: bool = True) -> float:
    """The unit of rounding that the ties show, or zero if they are too rare to draw clusters.

    It is the commonest gap between distinct values, or between evenly spaced heaps that have other
    values between them. A column that is not `alone` needs more ties.
    """
    ordered = np.sort(values[~np.isnan(values)])
    # Values that differ only by floating-point error are equal.
    error = min(1e-14 * np.abs(ordered).max(), np.diff(ordered).max() / 2)
    starts, n = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > error), ordered.size
    distinct, counts = ordered[starts], np.diff(starts, append=n)
    if n - distinct.size < max(FEWEST_REPEATS, REPEATS * n) and counts.max() < HEAP:
        return 0.0
    if not alone and counts @ (counts - 1) < CHANCE_OF_A_TIE * n * (n - 1.0):
        return 0.0
    gaps, beside = np.diff(distinct), np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])
    heaps = np.flatnonzero((counts >= HEAP) & (counts >= HEAP_RATIO * beside))
    if heaps.size > 2 and counts[heaps].sum() > IN_SPIKES * n:
        step, count = _commonest(np.diff(distinct[heaps]))
        between = gaps[heaps[0] : heaps[-1]]
        filled = between[between <= step / 2].sum() > between.sum() / 2
        if filled and count >= max(2, heaps.size / 2):
            return step
    return _commonest(gaps)[0]


def warn_of_finer_values(records: pd.DataFrame, width: Floats) -> None:
    """Warn of a resolution that is far coarser than the gaps between the values."""
    for j in np.flatnonzero(width).tolist():
        gaps = np.diff(np.unique(records.iloc[:, j].dropna()))
        if np.median(gaps) < width[j] / 2.5:
            what = column_name(records, j, "column")
            warn(
                f"resolution is {width[j]:g} for {what}, whose values are typically "
                f"{np.median(gaps):.3g} apart, and so were not rounded to that. The clusters will "
                "come out too narrow."
            )


def warn_of_spikes(
    records: pd.DataFrame, width: Floats, inferred: bool, shares: Floats, sd: Floats
) -> None:
    """Name the columns in which clusters have shrunk onto tied values, unless the user gave a unit.

    `shares` of the records are draws × components, and `sd` has a last axis for the columns.
    """
    steps = {j: own or rounding_unit(records.iloc[:, j].to_numpy()) for j, own in enumerate(width)}
    held = {j: (shares * (sd[..., j] < SPIKE * step)).sum(axis=1) for j, step in steps.items()}
    spiked = [j for j in steps if np.median(held[j]) > IN_SPIKES and (inferred or not width[j])]
    if not spiked:
        return
    first, own = spiked[0], records.iloc[:, spiked[0]]
    units = [j for j in steps if width[j] or j in spiked]
    by_name = ", ".join(f"{listing(records.columns[[j]])}: {steps[j]:g}" for j in units)
    advice = f"{{{by_name}}}" if width.size > 1 else f"{steps[first]:g}"
    what = column_name(records, first)
    if not width[first]:
        warn(
            f"{what} takes only {own.nunique():,} distinct values, and the clusters are narrower "
            "than the gaps between them: the density has spikes at tied values. If the values are "
            f"rounded, pass resolution={advice}."
        )
    else:
        warn(
            f"{what} has clusters that lie within one step of rounding, {width[first]:g}: the "
            "density has spikes at tied values. The data do not tell the spread of those clusters "
            "or the height of the spikes. If the rounding is coarser, pass it as resolution."
        )
