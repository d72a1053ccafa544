"""Whether times are regular, and how many periods each step between them skips."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.types import Ints

#: A market is closed for at most so many weekdays in a row.
LONGEST_HOLIDAY = 7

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


def _on_calendar(times: pd.DatetimeIndex) -> np.ndarray:
    """Whole days as a count of months, of working days, or of days."""
    codes, days = pd.factorize(times.tz_localize(None), sort=True)
    if days.day.nunique() == 1 or days.is_month_end.all():
        return (12 * days.year + days.month).to_numpy(np.int64)[codes]
    steps = np.asarray((days[1:] - days[:-1]).days)
    closed = set(range(7)) - set(days.day_of_week)
    # One missing Sunday is not yet a habit.
    if closed in WEEKENDS and steps.min() == 1 and (closed == WEEKENDS[0] or steps.sum() > 20):
        steps = np.where(steps > 1 + LONGEST_HOLIDAY + 2 * len(closed), steps, 1)
    return np.append(0, steps.cumsum())[codes]


def rhythm(times: pd.Index, counted: np.ndarray) -> Rhythm:
    """The rhythm of the `counted` steps from one time to the next. Weekends and holidays pass."""
    missed, count = np.zeros(counted.size, np.int64), int(counted.sum())
    daily = times.dtype.kind == "M" and count > 2 and (times == times.normalize()).all()
    steps = np.diff(_on_calendar(times) if daily else ticks(times))[counted].astype(float)
    if count < 3 or not steps.min() > 0:
        return Rhythm(missed, 0.0, count)
    period = np.quantile(steps, 0.5, method="lower")
    if count < MANY or np.mean(np.abs(steps / period - 1) < JITTER) < 2 / 3:
        period = np.quantile(steps[steps < 1.35 * steps.min()], 0.5, method="lower")
    ratio = steps / period
    missed[counted] = np.where(ratio > 1.7, ratio.round().clip(max=1e12) - 1, 0)
    share = float(np.mean(np.abs(ratio - 1) < JITTER))
    exact = bool((np.abs(ratio - ratio.round()) < 1e-4).all())
    return Rhythm(missed, share, count, exact, float(ratio.min()))
