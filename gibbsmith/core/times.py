"""Times in any spelling as numbers, dates or durations; and the periods that they skip."""

import datetime as dt
import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing
from gibbsmith.core.dates import date_readings
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.missing import MISSING, STRINGIFIED
from gibbsmith.core.types import Floats, Ints

DAY = pd.Timedelta(days=1)

#: Whole numbers under one of these names count periods, however many of them are missed.
PERIODS = {"year", "yr", "quarter", "month", "week", "wave", "round", "period", "frame"}

#: A step takes one period if it is within this share of one, and skips some if it takes `LONG`.
JITTER, LONG = 0.1, 1.7

#: Fewer steps than this may be nearly equal by chance, so they must be whole periods exactly.
MANY = 20

#: The days of the week, from Monday as 0, that a working calendar may lack.
WEEKENDS = ({5, 6}, {4, 5}, {6})

#: Holidays last at most so many working days, and follow at most this share of the days.
LONGEST_HOLIDAY, HOLIDAYS = 7, 0.2

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
_NUMBERED = re.compile(r"(\D*?)([+-]?\d+)(\D*)")
_UNIT = re.compile(r"[(\[].*|[\W_](?:s|ms|sec|min|h)$")


def words_of(name: Hashable) -> list[str]:
    """The singular words of a column's name, less a unit: "FrameTimes (s)" has frame and time."""
    text = _UNIT.sub("", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
    return [word.removesuffix("s") for word in re.findall(r"[^\W_]+", text)] or [""]


def is_blank(labels: pd.Index) -> np.ndarray:
    """Which labels are missing, or are text that says so."""
    return labels.isna() | (labels.dtype.kind == "O" and labels.isin(MISSING | STRINGIFIED))


def ticks(times: pd.Index) -> np.ndarray:
    """Times as plain numbers, in no particular unit."""
    return times.asi8 if times.dtype.kind in "mM" else times.to_numpy()


def _unpacked(numbers: np.ndarray) -> pd.Index:
    """Dates if the numbers are all years with a part appended, and otherwise the numbers.

    Days (20240131) and months (202401) are known by their form. Half-years and quarters (20244 or
    2024.4), months after a point (2024.12) and weeks (202452) must run on over a New Year.
    """
    if not 1700 < numbers.min() <= numbers.max() < 22_000_000:
        return pd.Index(numbers)
    codes, distinct = pd.factorize(numbers)
    for scale, digits in ((1, 10), (10, 10), (1, 100), (100, 100), (1, 10_000)):
        whole = np.round(distinct * scale).astype(np.int64)
        years, parts = np.divmod(whole, digits)
        exact = np.allclose(whole, distinct * scale, rtol=0, atol=1e-6)
        if not (exact and parts.min() > 0 and 1700 < years.min() <= years.max() < 2200):
            continue
        in_year, runs_on = int(parts.max()), years.min() < years.max()
        with suppress(ValueError):
            if scale == 1 and digits >= 100 and (digits > 100 or in_year <= 12):
                days = whole if digits > 100 else 100 * whole + 1
                return pd.to_datetime(days.astype(str), format="%Y%m%d")[codes]
            if runs_on and in_year in (2, 4, 12):
                months = (parts - 1) * 12 // in_year + 1
                return pd.to_datetime(list(map(dt.date, years, months, [1] * parts.size)))[codes]
            if runs_on and in_year > 50:
                weeks = map(dt.date.fromisocalendar, years, parts, [1] * parts.size)
                return pd.to_datetime(list(weeks))[codes]
    return pd.Index(numbers)


def _of_texts(texts: list[str]) -> list[pd.Index]:
    """The readings of text as dates, as numbers, as times of day, or as labels like "wave 3"."""
    if dates := date_readings(pd.Index(texts, dtype=object)):
        return dates
    with suppress(ValueError):
        return readings(pd.Index(pd.to_numeric(texts)))
    if all(_TIME_OF_DAY.fullmatch(text) for text in texts):
        return [pd.to_timedelta([text + ":00" * (2 - text.count(":")) for text in texts])]
    found = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(found) < len(texts) or len({match.group(1, 3) for match in found}) > 1:
        return []
    numbers, word = np.array([int(match[2]) for match in found]), found[0][1]
    # "wave-1" has a hyphen, and "day -1" and "T-1" a minus.
    hyphen = all(match[2][0] == "-" for match in found) and word[-1:].isalpha()
    return readings(pd.Index(-numbers if hyphen and word.casefold() != "t" else numbers))


def readings(labels: pd.Index) -> list[pd.Index]:
    """The ways to read some labels, of which none is missing, as numbers, dates or durations.

    There is none if their order is unknown, and two for dates that do not show whether the day or
    the month comes first. An ordered categorical counts its categories, unless they are times.
    """
    labels = labels.infer_objects()
    if isinstance(labels.dtype, pd.CategoricalDtype):
        own = readings(pd.Index(labels.to_numpy(), tupleize_cols=False))
        agree = len(own) == 1 and own[0][labels.argsort()].is_monotonic_increasing
        return [pd.Index(labels.codes, np.int64)] if labels.dtype.ordered and not agree else own
    if isinstance(labels, pd.PeriodIndex):
        return [labels.to_timestamp()]
    if labels.dtype.kind in "mM":
        return [labels]
    if labels.dtype.kind in "biuf":
        numbers = labels.to_numpy(float if labels.dtype.kind == "f" else np.int64)
        return [_unpacked(numbers)] if np.isfinite(numbers).all() else []
    if labels.inferred_type == "string" and (dates := date_readings(labels)):
        return dates
    codes, distinct = pd.factorize(labels)
    texts = [str(getattr(label, "start_time", label)).strip() for label in distinct]
    return [times[codes] for times in _of_texts(texts)]


def as_times(values: pd.Series | pd.Index, what: str) -> pd.Index:
    """The one reading of some labels as times, with NaN or NaT where a label is missing."""
    labels = pd.Index(values, tupleize_cols=False)
    known = ~is_blank(labels)
    if labels.dtype.kind in "mM" or not known.any():
        return labels
    found = readings(labels[known])
    if not found:
        raise InputError(
            f"{what} holds {listing(labels[known].unique()[:3])}, which are not all finite numbers "
            "or dates, so their order is unknown. Convert them with pd.to_datetime, or list them "
            "in order: pd.Categorical(column, categories=[...], ordered=True)."
        )
    if len(found) > 1:
        raise InputError(
            f"{what} holds dates such as {shown(labels[known][-1])}, which do not show whether the "
            "day or the month comes first. Convert it with pd.to_datetime(..., dayfirst=...)."
        )
    times = found[0].rename(labels.name)
    return times if known.all() else times[known.cumsum() - 1].where(known)


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Whether a column holds dates or durations, to judge by its first values. Numbers are none."""
    if values.dtype.kind in "mMbiuf":
        return values.dtype.kind in "mM"
    first = pd.Index(pd.Series(values).dropna().iloc[:100], dtype=object, tupleize_cols=False)
    first = first[~is_blank(first)]
    if pd.to_numeric(first.astype(str), errors="coerce").notna().all():
        return False
    return any(times.dtype.kind == "M" for times in readings(first))


def days_since(origin: pd.Timestamp | pd.Timedelta, times: pd.Index, what: str) -> Floats:
    """The days from a date to some dates, or from a duration to some durations.

    Where only one side has a time zone, the times are read as local times of the other side.
    """
    if times.isna().all():
        return np.full(len(times), np.nan)
    if times.dtype.kind != ("M" if isinstance(origin, pd.Timestamp) else "m"):
        kind = "dates" if isinstance(origin, pd.Timestamp) else "durations"
        raise InputError(f"{what} must hold {kind}, as in the fit, but it holds {times[0]}.")
    if times.dtype.kind == "M" and (times.tz is None or origin.tz is None):
        times = times.tz_localize(origin.tz, ambiguous=True, nonexistent="shift_forward")
    return np.asarray((times - origin) / DAY, float)


def as_days(values: pd.Series | pd.Index, what: str, like: pd.Series | pd.Index) -> Floats:
    """Dates as days since 1970, or durations as days. `like` holds the fitted ones."""
    fitted = as_times(like, what)
    origin = (
        pd.Timedelta(0) if fitted.dtype.kind == "m" else pd.Timestamp(0, unit="s", tz=fitted.tz)
    )
    return days_since(origin, as_times(values, what), what)


def _on_calendar(times: pd.Index, counted: np.ndarray) -> np.ndarray:
    """Times as numbers in which regular records are equally far apart.

    Monthly dates count months. Other whole days count days, or working days if they are daily and
    never fall on a weekend.
    """
    if times.dtype.kind != "M":
        return ticks(times)
    usual = np.quantile(((times[1:] - times[:-1]) / DAY)[counted], 0.25, method="lower")
    if usual < 1 - JITTER:
        return ticks(times)
    # Records at one hour of the day, give or take a change of the clocks, fall on whole days.
    local = times.tz_localize(None)
    local -= local.min() - local.min().normalize()
    if usual > 1 + JITTER and abs(local - local.round("D")).max() > DAY / 24:
        return ticks(times)
    codes, days = pd.factorize(local.round("D"), sort=True)
    if days.day.nunique() == 1 or days.is_month_end.all():
        return (12 * days.year + days.month).to_numpy()[codes]
    plain, closed = days.to_numpy("M8[D]"), set(range(7)) - set(days.day_of_week)
    # One missing Sunday is not yet a habit.
    habit = closed == WEEKENDS[0] or (closed in WEEKENDS and days[-1] - days[0] > 20 * DAY)
    if usual > 1 + JITTER or not habit:
        return plain.astype(np.int64)[codes]
    steps = np.diff(np.busday_count(plain[0], plain, [day not in closed for day in range(7)]))
    if np.mean(steps > 1) <= HOLIDAYS:
        steps[steps <= 1 + LONGEST_HOLIDAY] = 1
    return np.append(0, steps.cumsum())[codes]


def skipped_periods(times: pd.Index, joined: np.ndarray) -> Ints | None:
    """How many periods are missing before each of n sorted times; None if they are not regular.

    `joined` says which of the n − 1 steps from one time to the next lie within a series. The period
    is the usual short step, and times are regular if at least half of the steps take one period.
    """
    known = times.notna()
    counted = joined & known[1:] & known[:-1] & (np.diff(ticks(times)) > 0)
    if counted.sum() < 3:
        return None
    steps = np.diff(_on_calendar(times, counted))[counted].astype(float)
    quartile = np.quantile(steps[steps > 0], 0.25, method="lower")
    periods = steps / np.quantile(steps[steps < LONG * quartile], 0.5, method="lower")
    multiples = steps / steps[steps > 0].min()
    exact = np.allclose(multiples, multiples.round(), rtol=0, atol=0.01)
    share = np.mean(np.abs(periods - 1) <= JITTER)
    regular = share >= 0.5 and (exact or steps.size >= MANY)
    if exact and not regular and words_of(times.name)[-1] in PERIODS:
        regular, periods = True, multiples
    long = periods > LONG
    if steps.size >= MANY and long.mean() > 1 / 3 and (regular or (exact and share > 1 / 3)):
        what = "the times" if times.name is None else repr(times.name)
        reading = (
            "They were read as gaps. For mere events, sort the rows and drop the times."
            if regular
            else "The times were read as a mere order. If those are gaps, add the missing rows."
        )
        warn(f"{long.mean():.0%} of the steps in {what} are longer than one period. {reading}")
    if not regular:
        return None
    skipped = np.zeros(len(times), np.int64)
    skipped[1:][counted] = np.where(long, periods.round().clip(max=1e12) - 1, 0)
    return skipped
