"""A table's times, in any of the forms in which people write them, and the gaps between them."""

import datetime as dt
import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from gibbsmith.core import chronology, periods
from gibbsmith.core.checks import listing
from gibbsmith.core.dates import is_month
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Ints

_NUMBERED = re.compile(r"(\D*?)([+-]?\d+)(\D*)")
_PERIOD_NAME = re.compile(r"(?:^|[\W_])(?:year|yr|quarter|month|week|wave|round|period)s?$", re.I)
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
        numbers, word = pd.Index([int(match[2]) for match in found]), found[0][1]
        # "wave-1" has a hyphen, and "day -1" and "T-1" a minus.
        hyphen = all(match[2][0] == "-" for match in found) and word[-1:].isalpha()
        return -numbers if hyphen and word.casefold() != "t" else numbers
    return None


def _of_numbers(numbers: np.ndarray) -> pd.Index:
    """Years with a part appended, as in 20244, 2024.12 or 202452, run on at New Year."""
    plain = pd.Index(numbers) if numbers.dtype.kind == "f" else chronology.unpacked(numbers)
    if plain.dtype.kind == "M" or not 1700 < numbers.min() <= numbers.max() < 220_000:
        return plain
    codes, distinct = pd.factorize(numbers)
    for scale, digits in ((1, 10), (10, 10), (1, 100), (100, 100)):
        whole = np.round(distinct * scale).astype(np.int64)
        years, parts = np.divmod(whole, digits)
        packed = np.allclose(whole, distinct * scale, rtol=0, atol=1e-6) and parts.min() > 0
        if not (packed and 1700 < years.min() < years.max() < 2200):
            continue
        if parts.max() in (2, 4, 12):
            return pd.Index(years * parts.max() + parts)[codes]
        with suppress(ValueError):
            weeks = map(dt.date.fromisocalendar, years, parts, [1] * years.size)
            return pd.to_datetime(list(weeks))[codes] if parts.max() > 50 else plain
    return plain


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
        return _of_numbers(numbers)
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


def skipped(clock: pd.Index, steps: np.ndarray, what: str, name: Hashable = None) -> Ints | None:
    """The periods that are missing before each time; None if the `steps` are irregular."""
    missed, share, count, exact, _ = periods.rhythm(clock, steps)
    periodic = bool(_PERIOD_NAME.search(str(name)))
    regular = exact and (share >= REGULAR or periodic)
    regular = regular or (count >= periods.MANY and share >= PLAIN)
    if exact and count >= periods.MANY and (periodic or share >= DOUBTFUL) and share < PLAIN:
        reading = (
            "the longer ones were read as gaps. For mere events, sort the rows and drop the times"
            if regular
            else "they were read as a mere order. If the longer ones are gaps, add the missing rows"
        )
        warn(f"Only {share:.0%} of the steps in {what} are the shortest, and {reading}.")
    if not regular:
        return None
    return np.append(0, missed if missed.sum(dtype=float) <= MOST_FILLED else missed.clip(max=1))


def skipped_in_index(index: pd.Index, within: np.ndarray) -> tuple[pd.Index, Ints] | None:
    """An index as a clock, and the periods missing before each label; None if there are none.

    Only the steps `within` a sequence count. Of two readings of text, the one in order is meant.
    """
    clocks = chronology.as_times(index, within)
    if len(clocks) > 1:
        clocks = [c for c in clocks if (np.diff(periods.ticks(c))[within] >= 0).all()]
    if len(clocks) != 1:
        return None
    clock, known = clocks[0], index.to_flat_index().notna()
    if clock.dtype.kind in "iuf" and np.isfinite(clock).all():
        clock = _of_numbers(periods.ticks(clock)).rename(clock.name)
    steps = within & (np.diff(periods.ticks(clock)) > 0) & known[1:] & known[:-1]
    name = clock.name or index.name
    missed = skipped(clock, steps, "the index" if name is None else repr(name), name)
    return (clock, missed) if missed is not None and missed.any() else None


def longest(clock: pd.Index, steps: np.ndarray) -> float:
    """The longest of some steps, as a number or in days."""
    spans = (clock[1:] - clock[:-1])[steps]
    if not len(spans):
        return 0.0
    return float(spans.max() / pd.Timedelta(days=1) if clock.dtype.kind in "mM" else spans.max())
