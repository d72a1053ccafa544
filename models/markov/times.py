"""A table's times, in any of the forms in which people write them, and the gaps between them."""

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from gibbsmith.core import chronology, periods
from gibbsmith.core.checks import listing
from gibbsmith.core.dates import is_month
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Ints

_NUMBERED = re.compile(r"(\D*?)(\d+)(\D*)")
_SHORT_MONTH = re.compile(r"([^\W\d_]{3,})[ ./'_-]*(\d\d)")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")

#: A series is regular if at least the second of these shares of its steps take one period. Between
#: the first and the third it might be either, and gets a warning.
DOUBTFUL, REGULAR, PLAIN = 0.4, 0.5, 2 / 3

#: Skips are filled with at most about so many missing values; beyond, each gets one.
MOST_FILLED = 10_000_000


def _short_months(texts: list[str]) -> list[str]:
    """Months such as Jul.93, with their years in full. Jul 12 may as well be a day."""
    found = [match for text in texts if (match := _SHORT_MONTH.fullmatch(text))]
    if len(found) < len(texts) or not all(is_month(match[1]) for match in found):
        return texts
    numbers, months = {int(match[2]) for match in found}, {match[1] for match in found}
    if min(numbers) == 0 or max(numbers) > 31 or len(months) > len(numbers):
        return [f"1 {match[1]} {match[2]}" for match in found]
    return texts


def _of_texts(texts: list[str], what: str) -> pd.Index | None:
    with suppress(ValueError):
        return pd.Index(pd.to_numeric(texts))
    if all(_CLOCK.fullmatch(text) for text in texts):
        return pd.to_timedelta([text + ":00" * (2 - text.count(":")) for text in texts])
    if chronology.holds_dates(dates := pd.Index(_short_months(texts), dtype=object)):
        return chronology.as_dates(dates, what)
    found = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(found) == len(texts) and len({match.group(1, 3) for match in found}) == 1:
        return None if found[0][1] == "t-" else pd.Index([int(match[2]) for match in found])
    return None


def as_clock(labels: pd.Index, what: str) -> pd.Index | None:
    """Labels with none missing as numbers, dates or durations; None if they have no known order."""
    labels = labels.infer_objects()
    if isinstance(labels.dtype, pd.CategoricalDtype):
        own = as_clock(pd.Index(labels.to_numpy()), what)
        if labels.dtype.ordered and (
            own is None or not own[labels.argsort()].is_monotonic_increasing
        ):
            return pd.Index(labels.codes.astype(np.int64))
        return own
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if labels.dtype.kind in "mM":
        return chronology.as_dates(labels, what)
    if labels.dtype.kind in "biuf":
        numbers = labels.to_numpy(float if labels.dtype.kind == "f" else np.int64)
        if not np.isfinite(numbers).all():
            raise InputError(f"{what} holds an infinite time.")
        return pd.Index(numbers) if labels.dtype.kind == "f" else chronology.unpacked(numbers)
    if (dates := chronology.iso_dates(labels)) is not None:
        return dates
    codes, distinct = pd.factorize(labels)
    if all(isinstance(label, dt.date | pd.Period) for label in distinct):
        return chronology.as_dates(distinct, what)[codes]
    clock = _of_texts([str(label).strip() for label in distinct], what)
    return None if clock is None else as_clock(clock, what)[codes]  # type: ignore[index]


def require_clock(labels: pd.Index, what: str) -> pd.Index:
    """The same, but labels with no known order are refused."""
    if (clock := as_clock(labels, what)) is None:
        raise InputError(
            f"{what} holds {listing(labels.unique()[:3])}, which are not all numbers or dates, so "
            "their order is unknown. Convert them with pd.to_datetime, or list them in order: "
            "pd.Categorical(column, categories=[...], ordered=True)."
        )
    return clock


def skipped(clock: pd.Index, steps: np.ndarray, what: str) -> Ints | None:
    """The periods that are missing before each time; None if the `steps` are irregular."""
    missed, share, count, exact, _ = periods.rhythm(clock, steps)
    regular = (exact and share >= REGULAR) or (count >= periods.MANY and share >= PLAIN)
    if exact and count >= periods.MANY and DOUBTFUL <= share < PLAIN:
        reading = (
            "the longer ones were read as gaps. For mere events, sort the rows and name no time"
            if regular
            else "they were read as a mere order. If the longer ones are gaps, add the missing rows"
        )
        warn(f"Only {share:.0%} of the steps in {what} are the shortest, and {reading}.")
    if not regular:
        return None
    return np.append(0, missed if missed.sum(dtype=float) <= MOST_FILLED else missed.clip(max=1))
