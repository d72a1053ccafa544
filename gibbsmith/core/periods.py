"""Whether times are regular, and how many periods each step between them skips."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.types import Ints

HOUR = pd.Timedelta(hours=1)

#: A market is closed for at most so many weekdays in a row, and after at most this share of days.
LONGEST_HOLIDAY, HOLIDAYS = 7, 0.2

#: The days of the week, from Monday as 0, that a working calendar may lack.
WEEKENDS = ({5, 6}, {4, 5}, {6})

#: A step within this share of the period is one period.
JITTER = 0.15

#: Fewer steps than this may be nearly equal by chance.
MANY = 20


class Rhythm(NamedTuple):
    """The periods that each step `missed`, and the `share` of the `steps` that took one.

    It is `exact` if every step is a whole number of periods, and `least` is the shortest step.
    """

    missed: Ints
    share: float
    steps: int
    exact: bool = False
    least: float = 0.0


def ticks(times: pd.Index) -> np.ndarray:
    """Times as plain numbers."""
    kind = float if times.dtype.kind == "f" else np.int64
    return times.asi8 if times.dtype.kind in "mM" else times.to_numpy(kind)


def _whole_days(times: pd.Index, counted: np.ndarray) -> pd.DatetimeIndex | None:
    """The days of times that are all at one hour, give or take a change of the clocks."""
    if times.dtype.kind != "M" or (times[1:] - times[:-1])[counted].min() < 22 * HOUR:
        return None
    local = times.tz_localize(None)
    local -= local[0] - local[0].normalize()
    days = local.round("D")
    return days if abs(local - days).max() <= HOUR else None


def _on_calendar(dates: pd.DatetimeIndex, counted: np.ndarray) -> np.ndarray:
    """Days as a count of months, of working days, or of days."""
    codes, days = pd.factorize(dates, sort=True)
    if days.day.nunique() == 1 or days.is_month_end.all():
        return (12 * days.year + days.month).to_numpy(np.int64)[codes]
    plain, closed = days.to_numpy("M8[D]"), set(range(7)) - set(days.day_of_week)
    # One missing Sunday is not yet a habit.
    if closed == WEEKENDS[0] or (closed in WEEKENDS and (days[-1] - days[0]).days > 20):
        working = np.busday_count(plain[0], plain, [day not in closed for day in range(7)])
        if np.mean(np.diff(working[codes])[counted] == 1) >= 0.5:
            steps = np.diff(working)
            if np.mean(steps > 1) <= HOLIDAYS:
                steps = np.where(steps > 1 + LONGEST_HOLIDAY, steps, 1)
            return np.append(0, steps.cumsum())[codes]
    return plain.astype(np.int64)[codes]


def rhythm(times: pd.Index, counted: np.ndarray) -> Rhythm:
    """The rhythm of the `counted` steps from one time to the next. Weekends and holidays pass."""
    missed, count = np.zeros(counted.size, np.int64), int(counted.sum())
    if count < 3:
        return Rhythm(missed, 0.0, count)
    days = _whole_days(times, counted)
    steps = np.diff(ticks(times) if days is None else _on_calendar(days, counted))[counted] * 1.0
    if not steps.min() > 0:
        return Rhythm(missed, 0.0, count)
    period = np.quantile(steps, 0.5, method="lower")
    if count < MANY or np.mean(np.abs(steps / period - 1) < JITTER) < 2 / 3:
        period = np.quantile(steps[steps < 1.35 * steps.min()], 0.5, method="lower")
    ratio = steps / period
    missed[counted] = np.where(ratio > 1.7, ratio.round().clip(max=1e12) - 1, 0)
    share = float(np.mean(np.abs(ratio - 1) < JITTER))
    exact = bool((np.abs(ratio - ratio.round()) < 1e-4).all())
    return Rhythm(missed, share, count, exact, float(ratio.min()))
