"""The reader for records in time: which series each row belongs to, and in what order.

Rows with one id form a series. Its time is the column that the user names, or else the table's
own: an index or a column that holds dates, or numbers under a name such as ``year`` or ``frame``.
Rows are sorted by that time. Without one, they stay in their order.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks, labels, times
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.dates import is_month
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.missing import STRINGIFIED
from gibbsmith.core.types import Ints

#: The last word in the name of a part of the calendar, which may start again within a series.
CYCLES = {"decade", "season", "quarter", "month", "week", "weekday", "day", "hour", "minute"}

#: The last word in the name of any time.
TIMES = {"t", "time", "timestamp", "date", "datetime", "step", *times.PERIODS, *CYCLES}

#: A word in the name of an id.
IDS = {
    *("id", "patient", "subject", "person", "participant", "individual", "animal", "user"),
    *("customer", "path", "track", "trajectory", "particle", "ticker", "symbol", "sequence"),
}

#: A column that is not named as an id needs so many labels to be taken for one.
FEWEST_IDS = 5

_YEAR_FIRST = re.compile(r"(?:1[789]|2[01])\d\d(?:\D.{0,4}|0[1-9]|1[012])?")


class Terms(NamedTuple):
    """A model's words for its messages: what it calls a series, and how to name an id or a time.

    With `distinct`, two records of a series at one named time are refused, and not just reported.
    """

    noun: str
    by: str = "by={!r}"
    time: str = "time={!r}"
    distinct: bool = False


@dataclass(frozen=True, eq=False)
class Timeline:
    """The records of a table as series laid end to end, each with its earliest record first."""

    rows: Ints  #: the records' positions in the table
    ids: Ints  #: each record's series, as a position among `names`
    names: pd.Index | None  #: None for a single series without an id
    written: pd.Index | None = None  #: the times as they were written, if there are any
    clock: pd.Index | None = None  #: the same as numbers, dates or durations, if they are clear
    source: str = ""  #: where the times come from: "named", "index" or "column"

    @property
    def lengths(self) -> Ints:
        return np.bincount(self.ids, minlength=1 if self.names is None else len(self.names))

    @property
    def joined(self) -> np.ndarray:
        """Which records, from the second on, are in the series of the record before."""
        return self.ids[1:] == self.ids[:-1]

    @property
    def first_rows(self) -> Ints:
        """Where each series that has any records first appears in the table."""
        return np.minimum.reduceat(self.rows, np.flatnonzero(np.diff(self.ids, prepend=-1)))

    @property
    def moved(self) -> bool:
        """Whether any series is in another order than its rows were."""
        return bool((np.diff(self.rows) < 0)[self.joined].any())

    def skipped(self, terms: Terms) -> Ints | None:
        """The periods that are missing before each record; None unless the times are regular.

        Times that the user did not name count only if they do skip.
        """
        skipped = None if self.clock is None else times.skipped_periods(self.clock, self.joined)
        if skipped is None or self.clock is None or self.source == "named":
            return skipped
        if self.source == "column" and skipped.any():
            gaps = counted(int(np.count_nonzero(skipped)), "gap")
            warn(
                f"{self.clock.name!r} was taken for the time, and its skips for {gaps}. To read "
                f"the rows as neighbours, pass {terms.time.format(False)}."
            )
        return skipped if skipped.any() else None


def _repeats(ids: Ints, ticks: np.ndarray) -> bool:
    """Whether a quarter or more of the records have a time that their series has had already."""
    return bool(pd.DataFrame({"id": ids, "time": ticks}).duplicated().mean() >= 0.25)


@dataclass(eq=False)
class _Candidate:
    """A column or a level of the index that may be the time, in one of its readings.

    `ticks` are its times as numbers, where a missing time takes that of its neighbour.
    """

    line: Timeline
    name: Hashable
    ticks: np.ndarray
    dated: bool

    def __post_init__(self) -> None:
        steps = np.diff(self.ticks)[self.line.joined]
        self.rises, self.falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
        self.one_way = not (self.rises and self.falls)
        self.cycles = not self.dated and times.words_of(self.name)[-1] in CYCLES
        self.what = "The index" if self.name is None else repr(self.name)

    @cached_property
    def repeats(self) -> bool:
        return _repeats(self.line.ids, self.ticks)

    @property
    def steady(self) -> bool:
        """Whether it mostly goes one way. Shuffled values rise about as often as they fall."""
        moves = self.rises + self.falls
        return max(self.rises, self.falls) / moves > 0.6 + 0.5 / self.ticks.size**0.5

    @property
    def starts_again(self) -> bool:
        """Whether it runs through the same times more than once, as in a stack of series."""
        return not (self.one_way or self.cycles) and self.repeats and (self.dated or self.steady)

    @property
    def shuffled(self) -> bool:
        """Whether it is a time whose rows are out of order.

        Numbers might as well be durations, or the time of day, so they must be regular once sorted.
        """
        if self.dated or self.repeats:
            return not self.repeats
        if self.cycles or self.steady:
            return False
        line = _sorted(self.line, self.ticks)
        with held_warnings():
            return times.skipped_periods(line.clock, line.joined) is not None


def _sorted(line: Timeline, ticks: np.ndarray) -> Timeline:
    """Each series in the order of some times. Ties turn round with a series that runs backwards."""
    steps, ids = np.where(line.joined, np.diff(ticks), 0), line.ids
    if not (steps < 0).any():
        return line
    backwards = np.bincount(ids[1:], steps < 0, ids[-1] + 1) > 0
    backwards &= np.bincount(ids[1:], steps > 0, ids[-1] + 1) == 0
    tied = (line.joined & (steps == 0) & backwards[ids[1:]]).any()
    order = np.lexsort((np.where(backwards[ids], -line.rows, 0), ticks, ids)[0 if tied else 1 :])
    written, clock = (None if t is None else t[order] for t in (line.written, line.clock))
    return replace(line, rows=line.rows[order], written=written, clock=clock)


def _columns(table: pd.DataFrame) -> list[tuple[pd.Index, str]]:
    """The levels of the index and then the columns, each with its `Timeline.source`."""
    levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    columns = [pd.Index(column, tupleize_cols=False) for _, column in table.items()]
    return [(level, "index") for level in levels] + [(column, "column") for column in columns]


def _candidates(table: pd.DataFrame, line: Timeline) -> list[_Candidate]:
    """All that holds dates or is named as a time, and that changes within some series."""
    found = []
    for column, source in _columns(table):
        # Text such as 3.2024 might be a number, and a duration a measurement, but not in an index.
        plausible = source == "index" and column.dtype.kind not in "biuf"
        named = times.words_of(column.name)[-1] in TIMES
        if not (named or plausible or (column.dtype.kind != "m" and times.holds_dates(column))):
            continue
        written = column[line.rows]
        known = ~times.is_blank(written)
        places = pd.Series(np.where(known, known.cumsum() - 1, np.nan))
        if not known.all():
            places = places.groupby(line.ids).bfill().groupby(line.ids).ffill().fillna(0)
        ways = times.readings(written[known]) if known.any() else []
        for way in (way[places.to_numpy(np.int64)] for way in ways):
            if not (named or way.dtype.kind in "mM"):
                continue
            clock = way.where(known).rename(column.name) if len(ways) == 1 else None
            timed = replace(line, written=written, clock=clock, source=source)
            found.append(_Candidate(timed, column.name, times.ticks(way), way.dtype.kind == "M"))
    return [candidate for candidate in found if candidate.rises or candidate.falls]


def _is_calendar(name: Hashable, values: pd.Index) -> bool:
    texts = [str(value).removesuffix(".0") for value in values[:1000]]
    named = (TIMES | {"age"}).intersection(times.words_of(name))
    return bool(named) or all(_YEAR_FIRST.fullmatch(text) or is_month(text) for text in texts)


def _several_series(table: pd.DataFrame, found: list[_Candidate], terms: Terms) -> str:
    """Words for the clearest sign that a table without ids holds several series, if it has one."""
    # Along a time that never turns back, runs of one label are the eras of one series.
    continuous = any(time.one_way for time in found)
    again = [] if continuous else [time for time in found if time.starts_again]
    suspects = []
    for column, _ in _columns(table):
        if column.name is None or any(column.name == time.name for time in found):
            continue
        try:
            ids, names = pd.factorize(column.to_series().ffill().bfill())
        except TypeError:
            continue
        named = bool(IDS.intersection(times.words_of(column.name)))
        enough = (2 if named or again else FEWEST_IDS) <= len(names) <= ids.size / 2
        fractional = names.dtype.kind == "f" and (names.to_numpy(float) % 1).any()
        if not enough or fractional or _is_calendar(column.name, names):
            continue
        stacked = np.count_nonzero(np.diff(ids)) + 1 == len(names) and (named or not continuous)
        if stacked or (named and any(t.repeats and not _repeats(ids, t.ticks) for t in found)):
            suspects.append((named, len(names), column.name))
    if suspects:
        _, count, name = max(suspects, key=lambda suspect: suspect[:2])
        how = terms.by.format(name)
        return f"{name!r} looks like the id of {count:,} {terms.noun}s. If it is, pass {how}."
    if again:
        what = "the index" if again[0].name is None else again[0].what
        return (
            f"{what} starts again, as if there were several {terms.noun}s. If so, name their id, "
            f"as in {terms.by.format('id')}."
        )
    return ""


def _by_own_time(line: Timeline, found: list[_Candidate], terms: Terms, stacked: bool) -> Timeline:
    """Sort by the best candidate. If the table may be `stacked` series, only turn it round.

    One that runs one way is better than one that is shuffled, and dates are better than numbers.
    """
    found = sorted(found, key=lambda time: (not time.dated, time.falls > 0, -time.rises))
    one_way = [time for time in found if time.one_way]
    # A year that rises does not show that the rows of each year are in order.
    choices = [time for time in one_way if time.dated or not time.repeats]
    if not (choices or stacked):
        choices = [time for time in found if not time.one_way and time.shuffled]
    if best := next(iter(choices or one_way), None):
        if best.falls:
            said = f"runs backwards, so each {terms.noun} was read from its last row to its first."
            if best.rises:
                said = f"is out of order, so each {terms.noun} was sorted by it."
            if best.line.source == "column":
                said += f" If it is not the time, pass {terms.time.format(False)}."
            warn(f"{best.what} {said}")
        return _sorted(best.line, best.ticks)
    doubtful = [time for time in found if time.starts_again or not (time.cycles or time.repeats)]
    if doubtful and not stacked:
        name = doubtful[0].name
        warn(
            f"{doubtful[0].what} goes back within a {terms.noun}, but the rows kept their order."
            + ("" if name is None else f" If it is the time, pass {terms.time.format(name)}.")
        )
    return line


def _by_named_time(line: Timeline, column: pd.Series, filled: np.ndarray, noun: str) -> Timeline:
    """Sort by a column. A row without a time is dropped, unless it is `filled` with a value."""
    written = pd.Index(column, tupleize_cols=False)[line.rows]
    blank = times.is_blank(written)
    if (lost := line.rows[blank & filled[line.rows]]).size:
        raise InputError(
            f"Row {listing(column.index[lost[:5]])} has a value but no {column.name!r}, so it has "
            f"no place in its {noun}. Fill that in, or remove the row."
        )
    if blank.all():
        raise InputError(f"Every row lacks its {column.name!r}.")
    clock = times.as_times(written[~blank], f"Column {column.name!r}")
    line = Timeline(
        line.rows[~blank], line.ids[~blank], line.names, written[~blank], clock, "named"
    )
    return _sorted(line, times.ticks(clock))


def _report_ties(line: Timeline, index: pd.Index, terms: Terms, advice: str) -> None:
    """Name two records of a series at one time, whose order only their rows can give."""
    if line.clock is None or line.written is None:
        return
    tied = line.joined & (line.clock[1:] == line.clock[:-1])
    if not tied.any():
        return
    k = int(tied.argmax()) + 1
    series = "" if line.names is None else f" of {terms.noun} {listing([line.names[line.ids[k]]])}"
    text = (
        f"The time is repeated in {counted(int(tied.sum()), 'row')}, first at "
        f"{labels.shown(line.written[k])}, in row {listing([index[line.rows[k]]])}{series}."
    )
    if terms.distinct and line.source == "named":
        raise InputError(
            f"{text} A {terms.noun} has one value at a time: keep one of the rows, or average "
            f"them. {advice}".strip()
        )
    warn(f"{text} Check the order of tied rows, and drop any that were entered twice.")


def _warn_of_years(index: pd.Index) -> None:
    """An index without a name may hold years, or the positions of rows that were put right."""
    whole = index.dtype.kind in "iu" and len(index) > 2
    if whole and index.is_monotonic_decreasing and 1700 < index[-1] < index[0] < 2200:
        warn(
            f"The index runs back from {index[0]} to {index[-1]}, but the rows kept their order. "
            "If those are years, call .sort_index() first."
        )


def order_in_time(
    others: pd.DataFrame,
    terms: Terms,
    ids: Ints | None = None,
    names: pd.Index | None = None,
    time: pd.Series | bool = True,
    filled: np.ndarray | None = None,
) -> Timeline:
    """Put rows in order, given their `ids` as positions among `names`, with −1 to leave one out.

    `others` has the rows' index and the columns that no argument names. `time` is a column of
    times, True to seek one in `others`, or False for none. `filled` says which rows have a value.
    """
    ids = np.zeros(len(others), np.int64) if ids is None else ids
    rows = np.argsort(ids, kind="stable")[np.count_nonzero(ids < 0) :]
    line = Timeline(rows, ids[rows], names)
    if not rows.size:
        return line
    if isinstance(time, pd.Series) and names is None:
        # Under this name it counts as a time, whatever the user calls it.
        others = others.assign(time=time.array)
    found = _candidates(others, line) if time is True or names is None else []
    several = _several_series(others, found, terms) if names is None else ""
    if isinstance(time, pd.Series):
        filled = np.ones(len(others), bool) if filled is None else filled
        line = _by_named_time(line, time, filled, terms.noun)
    elif time:
        line = _by_own_time(line, found, terms, bool(several))
        if not found:
            _warn_of_years(others.index[rows[line.ids == line.ids[0]]])
        elif line.written is not None and line.source == "column":
            # This passes on what the file's reader had to say about the column.
            checks.column(others, line.written.name, "time")
    if line.source == "named" or line.moved:
        _report_ties(line, others.index, terms, several)
    if several:
        warn(f"All rows were read as one {terms.noun}, but {several}")
    return line


def read_ids(
    table: pd.DataFrame, keys: list[Hashable], filled: Any = True
) -> tuple[Ints, pd.Index]:
    """Each row's series as a position among their sorted names, or −1 if it has none; and those.

    A warning names the rows without an id that are `filled` with a value.
    """
    codes, levels = [], []
    for key in keys:
        column, what = checks.column(table, key, "by"), f"Column {key!r}"
        try:
            code, level = pd.factorize(column, sort=True)
        except TypeError:
            code, level = checks.factorize(column, what)
        if level.dtype.kind == "O":
            code = np.where(np.append(level.isin(STRINGIFIED), True)[code], -1, code)
            if len(level) <= labels.MOST_COMPARED:
                data_checks.tidy_labels(pd.Series(level[~level.isin(STRINGIFIED)]), what)
        codes.append(code)
        levels.append(level)
    ids, known = codes[0].astype(np.int64), np.min(codes, axis=0) >= 0
    for code, level in zip(codes[1:], levels[1:], strict=True):
        ids = pd.factorize(ids * (len(level) + 1) + code, sort=True)[0]
    if not known.any():
        raise InputError(f"Every row lacks its {listing(keys)}.")
    if len(lost := table.index[~known & filled]):
        where = f": row {listing(lost[:5])}"
        warn(
            f"Left out {counted(len(lost), 'row')} whose {listing(keys)} is missing{where}.",
            private="" if lost.dtype.kind in "iu" else where,
        )
    used = np.bincount(ids[known]) > 0
    example = np.empty(used.size, np.int64)
    example[ids[known]] = np.flatnonzero(known)
    parts = [level[code[example[used]]] for code, level in zip(codes, levels, strict=True)]
    names = pd.MultiIndex.from_arrays(parts, names=keys) if keys[1:] else parts[0].rename(keys[0])
    return np.where(known, (used.cumsum() - 1)[np.where(known, ids, 0)], -1), names


def read_timeline(
    table: pd.DataFrame,
    values: list[Hashable],
    by: Any,
    time: Any,
    terms: Terms,
    filled: Any = None,
) -> Timeline:
    """Read a table with a row for each record, whose columns `values` are to be fitted.

    `by` names the columns of ids, if any. `time` names the column of times; None seeks the table's
    own, and False keeps the rows in their order. Either may name a level of the index. `filled`
    says which rows have a value, if that is not plain from the table.
    """
    keyed = table.copy(deep=False)
    for name in table.index.names:
        if name is not None and not checks.has_column(table, name):
            keyed[name] = table.index.get_level_values(name)
    argument = terms.by.partition("=")[0]
    keys = [] if by is None else checks.find_columns(keyed, by, argument)
    column = None if time is None or time is False else checks.column(keyed, time, "time")
    named = [*values, *keys, *([] if column is None else [column.name])]
    if twice := [name for k, name in enumerate(named) if name in named[:k]]:
        raise InputError(f"The column {twice[0]!r} is named twice: as a value, an id or the time.")
    filled = table[values].notna().any(axis=1).to_numpy() if filled is None else filled
    ids, names = read_ids(keyed, keys, filled) if keys else (None, None)
    others = table.drop(columns=named, errors="ignore")
    return order_in_time(
        others, terms, ids, names, time is None if column is None else column, filled
    )
