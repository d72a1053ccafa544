"""Dates as numbers, and series whose dates contradict the order of their rows."""

import datetime as dt
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import periods
from gibbsmith.core.checks import MISSING, factorize
from gibbsmith.core.dates import period_start, read_date
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints

_TIME_NAME = re.compile(
    r"(?:^|[\W_])(?:t|time|date|year|yr|month|week|day|hour|step|wave)s?$", re.I
)

_NUMBER = re.compile(r"\s*[\d.]\d*\.?\d*\s*")

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?")


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Whether values are dates or durations, or text that starts with a date."""
    if values.dtype.kind in "mMbiuf":
        return values.dtype.kind in "mM"
    first = next((v for v in values.dropna() if not (isinstance(v, str) and v in MISSING)), None)
    return isinstance(first, dt.date | pd.Period) or (
        isinstance(first, str)
        and not _NUMBER.fullmatch(first)
        and bool(read_date(period_start(first)))
    )


def iso_dates(texts: pd.Index) -> pd.Index | None:
    """Text that is all in the form 2024-01-31T09:30, read at the pace that a log needs."""
    if isinstance(texts[0], str) and (first := _ISO.fullmatch(texts[0])):
        with suppress(ValueError, TypeError):
            dates = pd.to_datetime(texts, format="ISO8601", utc=True)
            return None if dates.hasnans else dates if first["zone"] else dates.tz_localize(None)
    return None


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
    if not isinstance(label, str) or not (found := read_date(period_start(label))):
        raise InputError(f"{what} must hold dates, but it holds {shown(label)}.")
    return found[:1] if found.dotted else found[:2]


def as_times(index: pd.Index, within: Any = slice(None)) -> list[pd.Index]:
    """An index as dates or numbered times. Text may have two readings, and other labels none.

    Of several levels, it is the first that changes in one of the steps `within` a series.
    """
    if isinstance(index, pd.MultiIndex):
        levels = [as_times(index.get_level_values(k)) for k in range(index.nlevels)]
        return next((t for t in levels if t and (t[0][1:] != t[0][:-1])[within].any()), [])
    if index.hasnans:
        index = _filled(index)
    if len(index) < 2 or index.hasnans:
        return []
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind in "iu" and _TIME_NAME.search(str(index.name)):
        index = unpacked(index.to_numpy(np.int64)).rename(index.name)
    if index.dtype.kind in "mM" or (
        index.dtype.kind in "iuf" and _TIME_NAME.search(str(index.name))
    ):
        return [index]
    if index.inferred_type in ("date", "datetime"):
        return [pd.to_datetime(index, utc=True)]
    if (dates := iso_dates(index)) is not None:
        return [dates if dates.tz else dates.tz_localize("UTC")]
    if not isinstance(index[0], str) or not read_date(period_start(index[0])):
        return []
    codes, texts = pd.factorize(index, use_na_sentinel=False)
    read = [read_date(period_start(text)) if isinstance(text, str) else None for text in texts]
    orders = [[date and date[k] for date in read] for k in (0, 1)]
    found = [pd.to_datetime(days, utc=True)[codes] for days in orders if all(days)]
    return found[:1] if orders[0] == orders[1] or (read[0] and read[0].dotted) else found


def may_be_time(column: pd.Series) -> bool:
    """Whether a column holds dates, or numbers under the name of a time."""
    kind = column.dtype.kind
    return kind == "M" or (kind in "iuf" and bool(_TIME_NAME.search(str(column.name))))


def _filled(index: pd.Index) -> pd.Index:
    """A row without a date stays beside its neighbour."""
    known = np.flatnonzero(index.notna())
    nearest = np.searchsorted(known, np.arange(len(index))).clip(max=known.size - 1)
    return index[known[nearest]] if known.size else index


def unpacked(numbers: Ints) -> pd.Index:
    """Dates from numbers such as 20240131 or 202401, if that is what they all are."""
    for form, digits in (("%Y%m%d", 10**4), ("%Y%m", 10**2)):
        if 1700 * digits < numbers.min() <= numbers.max() < 2200 * digits:
            codes, distinct = pd.factorize(numbers)
            dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
            return pd.Index(numbers) if dates.hasnans else dates[codes]
    return pd.Index(numbers)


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


def in_time_order(series: pd.Series, what: str) -> pd.Series:
    """The series with its earliest date first."""
    if isinstance(series.index, pd.RangeIndex) and series.index.step > 0 and not series.index.name:
        return series
    return series.iloc[time_order(series.index, np.array([len(series)]), lambda _: what)]


def _courses(times: pd.Index, owner: Ints) -> tuple[np.ndarray, np.ndarray]:
    """Whether the times of each series ever rise, and whether they ever fall."""
    steps = np.where(np.diff(owner) == 0, np.diff(periods.ticks(times)), 0)
    rises, falls = (np.bincount(owner[1:], way) > 0 for way in (steps > 0, steps < 0))
    return rises, falls


def time_order(index: pd.Index, lengths: Ints, what: Callable[[int], str]) -> Ints:
    """The positions that put the earliest date first in each of some series, laid end to end."""
    order, owner = np.arange(len(index)), np.repeat(np.arange(lengths.size), lengths)
    readings = as_times(index, within := np.diff(owner) == 0)
    if not readings:
        _warn_of_years(index, lengths, what)
        return order
    courses = [_courses(times, owner) for times in readings]
    best = int(np.argmin([falls.any() + (rises & falls).any() for rises, falls in courses]))
    times, (rises, falls) = readings[best], courses[best]
    # Months or hours that start again are in order.
    backwards, jumbled = falls & ~rises, falls & rises & (times.dtype.kind in "mM")
    ticks, stuck = periods.ticks(times), jumbled
    if jumbled.any() and len(readings) == 1 == index.nlevels:
        stuck = jumbled & (np.bincount(owner, pd.DataFrame({0: owner, 1: ticks}).duplicated()) > 0)
    if (moved := ((backwards | jumbled) & ~stuck)[owner]).any():
        order = np.lexsort((np.where(moved, -order, order), np.where(moved, ticks, 0), owner))

    def say(which: np.ndarray, fault: str) -> None:
        if count := np.count_nonzero(which):
            others = f" {count - 1:,} more have dates out of step." if count > 1 else ""
            warn(f"The dates of {what(int(which.argmax()))} {fault}{others}")

    say(backwards, "run backwards, so it was read from its last row to its first.")
    say(jumbled & ~stuck, "are out of order, so it was sorted by them.")
    if stuck.any():
        back = int(np.argmax(within & stuck[owner[1:]] & (np.diff(ticks) < 0))) + 1
        say(
            stuck,
            f"go back at {shown(index[back])}, but its rows were read as one series in time order. "
            "Sort them, or pass each series on its own.",
        )
    return order


def _warn_of_years(index: pd.Index, lengths: Ints, what: Callable[[int], str]) -> None:
    """Numbers without a name may be years, or the positions of rows that were put right."""
    first = index[: lengths[0]] if lengths.size else index
    whole = first.dtype.kind in "iu" and len(first) > 2
    if whole and first.is_monotonic_decreasing and 1700 < first[-1] < first[0] < 2200:
        warn(
            f"The index of {what(0)} runs back from {first[0]} to {first[-1]}, but its rows were "
            "read in their order. If those are years, call .sort_index() first."
        )
