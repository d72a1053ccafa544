"""Signs that a table holds several series, though no column was named to tell them apart."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import chronology, periods
from gibbsmith.core.dates import is_month
from gibbsmith.core.errors import warn

_ID = re.compile(
    r"\b(?:id|patient|subject|person|participant|individual|animal|user|customer|path|track"
    r"|trajectory|particle|ticker|symbol|series|sequence)\b"
)
_TIME = re.compile(r"\b(?:t|time|timestamp|date|year|yr|step|wave|frame)s?\b")
#: Parts of a calendar, which stay for a while and may come round again.
_CYCLE = re.compile(r"\b(?:decade|season|quarter|month|week|weekday|day|hour|minute|age)s?\b")
_YEAR_FIRST = re.compile(r"(?:1[789]|2[01])\d\d(?:\D.{0,4}|0[1-9]|1[012])?")

#: A column that is not named as an id must have so many labels, each for so many rows on average.
FEWEST_LABELS, FEWEST_ROWS = 5, 2


class Stack(NamedTuple):
    """The `column` that shows it: an id with so many `labels`, or with none, a time."""

    column: Hashable
    labels: int = 0

    def advice(self, noun: str, argument: str) -> str:
        """What was seen, and which argument to pass."""
        if not self.labels:
            return (
                f"{self.column!r} starts again, as if the table held several {noun}s. If so, name "
                f"the column that tells them apart in {argument}=."
            )
        return (
            f"{self.column!r} looks like the id of {self.labels:,} {noun}s. If it is, pass "
            f"{argument}={self.column!r}."
        )


def _words(name: Hashable) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", str(name)).casefold()


def _ticks(column: pd.Series, is_time: bool) -> np.ndarray | None:
    """A column of times as numbers."""
    if column.dtype.kind in "iuf":
        timed = is_time or _TIME.search(_words(column.name))
        return column.ffill().bfill().to_numpy(float, na_value=np.nan) if timed else None
    readings = chronology.as_times(pd.Index(column, tupleize_cols=False))
    return max(map(periods.ticks, readings), key=_steadiness, default=None)


def _steadiness(ticks: np.ndarray) -> float:
    """The share of a time's moves that go its usual way, forwards or backwards."""
    rises, falls = int(np.sum(ticks[1:] > ticks[:-1])), int(np.sum(ticks[1:] < ticks[:-1]))
    return max(rises, falls) / max(rises + falls, 1)


def _repeats(ticks: np.ndarray) -> bool:
    return pd.unique(ticks).size <= 0.75 * ticks.size


def _restarts(ticks: np.ndarray) -> bool:
    """Rows in no order go forwards about as often as backwards."""
    return 0.6 + 0.5 / ticks.size**0.5 < _steadiness(ticks) < 1 and _repeats(ticks)


def _of_calendar(name: Hashable, labels: Any) -> bool:
    texts = [str(label).removesuffix(".0") for label in labels[:1000]]
    named = _TIME.search(_words(name)) or _CYCLE.search(_words(name))
    return bool(named) or all(_YEAR_FIRST.fullmatch(text) or is_month(text) for text in texts)


def _as_id(column: pd.Series, times: list[np.ndarray]) -> Stack | None:
    """Each label has one run of rows; or is named as an id, and has each time once."""
    try:
        codes, labels = pd.factorize(column.ffill().bfill())
    except TypeError:
        return None
    named = bool(_ID.search(_words(column.name)))
    fewest = 2 if named or any(map(_restarts, times)) else FEWEST_LABELS
    if not fewest <= len(labels) <= codes.size / FEWEST_ROWS:
        return None
    if labels.dtype.kind == "f" and (labels.to_numpy(float) % 1).any():
        return None
    if _of_calendar(column.name, labels):
        return None
    if np.count_nonzero(np.diff(codes)) + 1 == len(labels):
        # Along a time that never turns back, such runs are the eras of one series.
        found = named or not any(_steadiness(ticks) == 1 for ticks in times)
    else:
        pairs = (pd.DataFrame({0: codes, 1: ticks}) for ticks in times if named and _repeats(ticks))
        found = any(pair.duplicated().mean() < 0.01 for pair in pairs)
    return Stack(column.name, len(labels)) if found else None


def find_stack(others: pd.DataFrame, time: Hashable | None = None) -> Stack | None:
    """The clearest sign in the columns that are not fitted, or in the index, if there is one."""
    index = others.index
    columns = [others.iloc[:, j] for j in range(others.shape[1])]
    columns += [
        pd.Series(index.get_level_values(k)) for k, n in enumerate(index.names) if n is not None
    ]
    clocks = [_ticks(column, time is not None and column.name == time) for column in columns]
    times = [ticks for ticks in clocks if ticks is not None]
    ids = [_as_id(c, times) for c, ticks in zip(columns, clocks, strict=True) if ticks is None]
    if found := [stack for stack in ids if stack]:
        return max(found, key=lambda stack: (bool(_ID.search(_words(stack.column))), stack.labels))
    # The time of day starts again beside a date, or a count of days, that does not.
    days = [_ticks(column, True) for column in columns if _CYCLE.search(_words(column.name))]
    if any(ticks is not None and _steadiness(ticks) == 1 for ticks in times + days):
        return None
    timed = zip(columns, clocks, strict=True)
    again = {c.name: pd.unique(t).size for c, t in timed if t is not None and _restarts(t)}
    return Stack(min(again, key=again.__getitem__)) if again else None


def warn_of_stack(stack: Stack | None, noun: str, argument: str) -> None:
    """Say that several series may have been read as one."""
    if stack:
        warn(f"All rows were read as one {noun}, but {stack.advice(noun, argument)}")
