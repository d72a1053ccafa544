"""Turning a numeric series into a sequence of states."""

import numbers
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import as_numbers, as_series, finite, listing, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.inputs import GAP, declared_states


def _coded(codes: Ints, states: Any, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, states, ordered=True), index, name=name)


def code_changes(values: Any, tolerance: float = 0.0) -> pd.Series:
    """Code each step of a numeric series as ``"fall"``, ``"same"`` or ``"rise"``.

    Parameters
    ----------
    values : list, array or Series
        Numbers in time order. A change from or to a missing value is missing.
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
    series = as_series(values, "values")
    x = as_numbers(series, "values")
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
    return _coded(codes, ["fall", "same", "rise"], series.index[1:], series.name)


def _cuts(x: Floats, bins: Any) -> Floats:
    if not isinstance(bins, numbers.Real):
        cuts = as_numbers(bins, "bins")
        if not cuts.size or np.isnan(cuts).any() or (np.diff(cuts) <= 0).any():
            raise InputError(f"The cut points in bins must increase, but they are {listing(cuts)}.")
        return cuts
    count = whole(bins, "bins", minimum=2)
    known = x[~np.isnan(x)]
    if np.unique(known).size >= count:
        cuts = np.quantile(known, np.arange(1, count) / count)
        if np.unique(np.searchsorted(cuts, known)).size == count:
            return cuts
    raise InputError(
        f"values has too few distinct numbers, or too many ties, to fill {count} bins of equal "
        "size. Ask for fewer, or pass the cut points."
    )


def _bin_names(cuts: Floats) -> list[str]:
    digits = next(d for d in range(6, 18) if len({f"{c:.{d}g}" for c in cuts}) == cuts.size)
    texts = [f"{cut:.{digits}g}" for cut in cuts]
    return [f"≤ {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"> {texts[-1]}"]


def code_bins(values: Any, bins: Any, *, labels: Any = None) -> pd.Series:
    """Code each value of a numeric series by the bin that it falls in.

    Parameters
    ----------
    values : list, array or Series
        Numbers in time order. Missing values stay missing.
    bins : int or list of float
        A number of equally full bins, or the cut points between bins. The outer bins are open,
        so k cut points make k + 1 bins. A value on a cut point goes to the lower bin.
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
    series = as_series(values, "values")
    x = as_numbers(series, "values")
    cuts = _cuts(x, bins)
    names = _bin_names(cuts) if labels is None else declared_states(labels, "labels")
    if len(names) != cuts.size + 1:
        raise InputError(f"There are {cuts.size + 1} bins, but labels names {len(names)}.")
    codes = np.where(np.isnan(x), GAP, np.searchsorted(cuts, x))
    return _coded(codes, names, series.index, series.name)
