"""Dates as numbers, and series whose dates contradict the order of their rows."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import MISSING, counted, factorize
from gibbsmith.core.dates import in_full, read_date
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats

_TIME_NAME = re.compile(
    r"(?:^|[\W_])(?:t|time|date|year|yr|month|week|day|hour|step|wave)s?$", re.I
)

_NUMBER = re.compile(r"\s*[\d.]\d*\.?\d*\s*")

#: A market is closed for at most so many weekdays in a row.
LONGEST_HOLIDAY = 7

#: The days of the week, from Monday as 0, that a working calendar may lack.
WEEKENDS = ({5, 6}, {4, 5}, {6})


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Whether values are dates or durations, or text that starts with a date."""
    if values.dtype.kind in "mMbiuf":
        return values.dtype.kind in "mM"
    first = next((v for v in values.dropna() if not (isinstance(v, str) and v in MISSING)), None)
    return isinstance(first, dt.date | pd.Period) or (
        isinstance(first, str) and not _NUMBER.fullmatch(first) and bool(read_date(in_full(first)))
    )


def as_dates(values: pd.Series | pd.Index, what: str) -> Any:
    """An index of dates or durations, with NaT where missing. Text must have only one reading."""
    if values.dtype.kind in "mM":
        return (pd.DatetimeIndex if values.dtype.kind == "M" else pd.TimedeltaIndex)(values)
    codes, labels = factorize(pd.Series(values, dtype=values.dtype), what)
    readings = [_readings(label, what) for label in labels]
    orders = [days for k in (0, -1) if None not in (days := [pair[k] for pair in readings])]
    if not orders or orders[0] != orders[-1]:
        raise InputError(
            f"{what} holds dates such as {shown(labels[-1])}, which do not show whether the day "
            "or the month comes first. Convert it with pd.to_datetime(..., dayfirst=...)."
        )
    zoned = any(day.tzinfo for day in orders[0])
    return pd.to_datetime([*orders[0], pd.NaT], utc=zoned)[codes]


def as_days(values: pd.Series | pd.Index, what: str, like: pd.Series | pd.Index) -> Floats:
    """Dates as days since 1970, or durations as days. A date without a zone has that of `like`."""
    dates, known = (
        as_dates(values, what),
        as_dates(like[-1:] if like.dtype.kind in "mM" else like, what),
    )
    if dates.dtype.kind != known.dtype.kind:
        raise InputError(f"{what} must hold values like {shown(known[-1])}, as it did in the fit.")
    if dates.dtype.kind == "M":
        if dates.tz is None or known.tz is None:
            dates = dates.tz_localize(known.tz, ambiguous=True, nonexistent="shift_forward")
        dates = dates - pd.Timestamp("1970-01-01", tz=dates.tz and "UTC")
    return np.asarray(dates / np.timedelta64(1, "D"), dtype=float)


def _readings(label: Any, what: str) -> tuple[Any, ...]:
    """The date if the day comes first, and if the month does."""
    if isinstance(label, pd.Period | dt.date | np.datetime64):
        return (label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label),)
    if isinstance(label, str) and label.strip() in MISSING:
        return (pd.NaT,)
    if not isinstance(label, str) or not (found := read_date(in_full(label))):
        raise InputError(f"{what} must hold dates, but it holds {shown(label)}.")
    return found[:1] if found.dotted else found[:2]


def as_times(index: pd.Index) -> list[pd.Index]:
    """An index as dates or numbered times. Text may have two readings, and other labels none."""
    if isinstance(index, pd.MultiIndex):
        levels = [as_times(index.get_level_values(k)) for k in range(index.nlevels)]
        return next((times for times in levels if times and times[0].nunique() > 1), [])
    if index.hasnans:
        index = _filled(index)
    if len(index) < 2 or index.hasnans:
        return []
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind in "iu" and _TIME_NAME.search(str(index.name)):
        index = _unpacked(index)
    if index.dtype.kind in "mM" or (
        index.dtype.kind in "iuf" and _TIME_NAME.search(str(index.name))
    ):
        return [index]
    if index.inferred_type in ("date", "datetime"):
        return [pd.to_datetime(index, utc=True)]
    if not isinstance(index[0], str) or not read_date(in_full(index[0])):
        return []
    codes, texts = pd.factorize(index, use_na_sentinel=False)
    read = [read_date(in_full(text)) if isinstance(text, str) else None for text in texts]
    orders = [[date and date[k] for date in read] for k in (0, 1)]
    found = [pd.to_datetime(days, utc=True)[codes] for days in orders if all(days)]
    return found[:1] if orders[0] == orders[1] or (read[0] and read[0].dotted) else found


def _filled(index: pd.Index) -> pd.Index:
    """A row without a date stays beside its neighbour."""
    known = np.flatnonzero(index.notna())
    nearest = np.searchsorted(known, np.arange(len(index))).clip(max=known.size - 1)
    return index[known[nearest]] if known.size else index


def _unpacked(index: pd.Index) -> pd.Index:
    """Dates from numbers such as 20240131 or 202401, if that is what they all are."""
    for form, digits in (("%Y%m%d", 10**4), ("%Y%m", 10**2)):
        if 1700 * digits < index.min() <= index.max() < 2200 * digits:
            dates = pd.to_datetime(index.astype(str), format=form, errors="coerce")
            return index if dates.hasnans else dates
    return index


def by_date(table: pd.DataFrame, values: pd.Series) -> pd.Series:
    """A column indexed by the table's dates, if it has any, so that their order can be read."""
    indices = [pd.Index(column) for name, column in table.items() if name != values.name]
    timed = [(index, times) for index in indices if (times := as_times(index))]

    def rank(pair: tuple[pd.Index, list[pd.Index]]) -> tuple[bool, bool, bool]:
        times = pair[1]
        rises, falls = (any(t[::k].is_monotonic_increasing for t in times) for k in (1, -1))
        # A constant says nothing. Of the rest, sorted ones come first, and dates before numbers.
        return rises and falls, not (rises or falls), times[0].dtype.kind != "M"

    return values.set_axis(min(timed, key=rank)[0]) if timed else values


def in_time_order(series: pd.Series, what: str, *, gaps: bool = True) -> pd.Series:
    """The series with its earliest date first. With `gaps`, skipped dates are named too."""
    readings = as_times(series.index)
    forwards = [times for times in readings if times.is_monotonic_increasing]
    if not readings:
        _warn_of_years(series.index, what)
        return series
    if forwards:
        times = forwards[0]
    elif backwards := [times for times in readings if times.is_monotonic_decreasing]:
        warn(f"The dates of {what} run backwards, so it was read from its last row to its first.")
        series, times = series.iloc[::-1], backwards[0][::-1]
    elif readings[0].dtype.kind not in "mM":
        return series  # Months or hours that start again are in order.
    elif len(readings) == 1 and readings[0].is_unique and series.index.nlevels == 1:
        warn(f"The dates of {what} are out of order, so it was sorted by them.")
        order = readings[0].argsort()
        series, times = series.iloc[order], readings[0][order]
    else:
        back = int(np.argmax(readings[0][1:] < readings[0][:-1])) + 1
        warn(
            f"The dates of {what} go back at {shown(series.index[back])}, but its rows were read "
            "as one series in time order. Sort them, or pass each series on its own."
        )
        return series
    if gaps and len(readings) == 1 and (skips := _skips(times)).size:
        warn(
            f"The dates of {what} are regular but for {counted(skips.size, 'skip')}, first after "
            f"{shown(series.index[skips[0]])}. Values on both sides of one were read as "
            "neighbours. To make it a gap, add the missing rows, as with .asfreq()."
        )
    return series


def _warn_of_years(index: pd.Index, what: str) -> None:
    """Numbers without a name may be years, or the positions of rows that were put right."""
    whole = index.dtype.kind in "iu" and len(index) > 2
    if whole and index.is_monotonic_decreasing and 1700 < index[-1] < index[0] < 2200:
        warn(
            f"The index of {what} runs back from {index[0]} to {index[-1]}, but its rows were read "
            "in their order. If those are years, call .sort_index() first."
        )


def _skips(times: pd.Index) -> np.ndarray:
    """The positions after which a regular series misses a period. Weekends and holidays pass."""
    if times.dtype.kind == "M":
        times = times.tz_localize(None) if (times == times.normalize()).all() else times
    steps = np.asarray(times[1:] - times[:-1])
    usual = np.sort(steps)[(steps.size - 1) // 2]
    if steps.size < 3 or not usual:
        return np.empty(0, dtype=int)
    ratio = steps / usual
    if ratio.min() < 0.85 or np.mean(ratio < 1.15) < 2 / 3:
        return np.empty(0, dtype=int)
    if times.dtype.kind == "M" and usual == np.timedelta64(1, "D"):
        closed = set(range(7)) - set(times.day_of_week)
        if closed in WEEKENDS:
            return np.flatnonzero(ratio > 1 + LONGEST_HOLIDAY + 2 * len(closed))
    return np.flatnonzero(ratio > 1.7)
