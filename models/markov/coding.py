"""Turning a numeric series into a sequence of states."""

import numbers
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import as_numbers, as_series, finite, listing, whole
from gibbsmith.core.data_checks import warn_of_sentinel
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.inputs import GAP, declared_states
from gibbsmith.models.markov.sequences import as_column, one_sequence

#: If ties make one bin `RECUT` times as full as another, more even cuts are sought. If one is then
#: still `UNEQUAL` times as full, there is a warning.
RECUT, UNEQUAL = 1.25, 1.5

#: The most bins in that search, and about the most cut points among which it chooses.
MOST_RECUT, CANDIDATES = 100, 1500


def _as_typed(series: pd.Series) -> Floats:
    """The numbers, with single precision's 0.1 as 0.1 and not as 0.10000000149."""
    x = as_numbers(series, "values")
    warn_of_sentinel(x, "values")
    if str(series.dtype).lower() != "float32":
        return x
    distinct, which = np.unique(x.astype(np.float32), return_inverse=True)
    return distinct.astype(str).astype(float)[which]


def _categorical(codes: Ints, states: Any, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, states, ordered=True), index, name=name)


def code_changes(values: Any, tolerance: float = 0.0) -> pd.Series:
    """Code each step of a numeric series as ``"fall"``, ``"same"`` or ``"rise"``.

    Parameters
    ----------
    values : list, array or Series
        Numbers in time order, or with dates to give it. A change from or to a missing value
        is missing, as is one across a skip in regular dates.
    tolerance : float
        The largest change, in the series' units, that counts as the same.

    Returns
    -------
    pandas.Series
        Categorical, one shorter than `values`. Each change has the index of its later value.

    Examples
    --------
    >>> gs.code_changes([6.1, 6.2, 6.6, 5.9], tolerance=0.1).tolist()
    ['same', 'rise', 'fall']
    """
    log = one_sequence(values, "values")
    series = log.values
    x = _as_typed(series)
    if finite(tolerance, "tolerance") < 0:
        raise InputError(f"tolerance cannot be negative, but it is {tolerance!r}.")
    if x.size < 2:
        raise InputError("values needs at least two numbers to have a change.")
    change = np.diff(x)
    # In binary, 6.2 − 6.1 is a little more than 0.1.
    precision = np.finfo(np.float32 if str(series.dtype).lower() == "float32" else float).eps
    rounding = 2 * precision * np.maximum(np.abs(x[1:]), np.abs(x[:-1]))
    codes = np.where(np.abs(change) <= tolerance + rounding, 1, np.where(change > 0, 2, 0))
    codes[np.isnan(change)] = GAP
    if log.skipped is not None:
        codes[log.skipped[1:] > 0] = GAP
    return _categorical(codes, ["fall", "same", "rise"], series.index[1:], series.name)


def _cuts(x: Floats, bins: Any) -> Floats:
    """The cut points: those in `bins`, or the quantiles, or the most even cuts if x has ties."""
    if not isinstance(bins, numbers.Real):
        # pandas.cut wants the open ends listed.
        cuts = as_numbers(
            [c for c in as_series(bins, "bins") if c not in (-np.inf, np.inf)], "bins"
        )
        if not cuts.size or np.isnan(cuts).any() or (np.diff(cuts) <= 0).any():
            raise InputError(f"The cut points in bins must increase, but they are {listing(cuts)}.")
        return cuts
    count = whole(bins, "bins", minimum=2)
    known = np.sort(x[~np.isnan(x)])
    ends = np.flatnonzero(np.r_[known[1:] > _with_tolerance(known[:-1], known), known.size > 0]) + 1
    if ends.size < count:
        raise InputError(
            f"values has too few distinct numbers, {ends.size}, to fill {count:,} bins. Ask for "
            "fewer, or pass the cut points."
        )
    cuts = np.quantile(known, np.arange(1, count) / count)
    sizes = np.bincount(_bin_of(known, cuts), minlength=count)
    if sizes.min() and sizes.max() <= RECUT * sizes.min() + 1:
        return cuts
    if count <= MOST_RECUT:
        cuts = known[_most_even_cuts(ends, count) - 1]
        sizes = np.bincount(_bin_of(known, cuts))
    elif not sizes.min():
        raise InputError(f"values has too many ties to fill {count:,} bins. Ask for fewer.")
    if sizes.max() > UNEQUAL * sizes.min() + 1:
        warn(
            f"values has so many ties that its bins cannot be equally full: they hold "
            f"{listing(sizes)} values. Pass the cut points, {listing(cuts)}, if that will do."
        )
    return cuts


def _most_even_cuts(ends: Ints, count: int) -> Ints:
    """Split sorted values into `count` bins with the least sum of squared sizes.

    `ends` has the position after each run of equal values. Dynamic programming chooses `count` − 1
    of them.
    """
    if ends.size > CANDIDATES:
        after = np.searchsorted(ends, np.linspace(0, ends[-1], CANDIDATES // 2))
        spread = np.linspace(0, ends.size - 1, CANDIDATES // 4).astype(int)
        ends = ends[np.unique(np.r_[after, np.maximum(after - 1, 0), spread])]
    sizes = (ends[None, :] - ends[:, None]).astype(float)
    squares = np.where(sizes > 0, sizes**2, np.inf)
    best, previous = ends.astype(float) ** 2, []
    for _ in range(count - 1):
        totals = best[:, None] + squares
        best = totals.min(axis=0)
        previous.append(totals.argmin(axis=0))
    chosen = [ends.size - 1]
    for step in reversed(previous):
        chosen.append(step[chosen[-1]])
    return ends[chosen[:0:-1]]


def _with_tolerance(cuts: Floats, x: Floats) -> Floats:
    """The largest value that counts as on each cut point: in binary, 0.1 + 0.2 is above 0.3."""
    width = np.ptp(x[~np.isnan(x)]) if np.isfinite(x).any() else 0.0
    return cuts + np.maximum(
        np.minimum(1e-12 * np.abs(cuts), 1e-9 * width), 2 * np.spacing(abs(cuts))
    )


def _bin_of(x: Floats, cuts: Floats) -> Ints:
    return np.searchsorted(_with_tolerance(cuts, x), x)


def _bin_names(cuts: Floats, x: Floats) -> list[str]:
    """Ranges with enough digits to be true of every value."""
    for digits in range(6, 18):
        texts = [f"{cut:.{digits}g}" for cut in cuts]
        shown = np.array([float(text) for text in texts])
        if len(set(texts)) == cuts.size and (_bin_of(x, shown) == _bin_of(x, cuts)).all():
            break
    return [f"≤ {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"> {texts[-1]}"]


def code_bins(values: Any, bins: Any, *, labels: Any = None) -> pd.Series:
    """Code each value of a numeric series by the bin that it falls in.

    Parameters
    ----------
    values : list, array or Series
        Numbers in time order. Missing values stay missing.
    bins : int or list of float
        A number of equally full bins, or the cut points between bins. The outer bins are open,
        so k cut points make k + 1 bins. A value on a cut point goes to the lower bin. Equal values
        stay together, and if that leaves the bins unequal, a warning gives their sizes.
    labels : list, optional
        A name for each bin, lowest first. By default, its range.

    Returns
    -------
    pandas.Series
        Categorical, with the index of `values`.

    Examples
    --------
    >>> gs.code_bins([3.0, 12.5, 8.0, 21.0], [8, 16]).tolist()
    ['≤ 8', '8 to 16', '≤ 8', '> 16']
    """
    series = as_column(values, "values")
    x = _as_typed(series)
    cuts = _cuts(x, bins)
    names = _bin_names(cuts, x) if labels is None else declared_states(labels, "labels")
    if len(names) != cuts.size + 1:
        raise InputError(f"There are {cuts.size + 1} bins, but labels names {len(names)}.")
    codes = np.where(np.isnan(x), GAP, _bin_of(x, cuts))
    return _categorical(codes, names, series.index, series.name)
