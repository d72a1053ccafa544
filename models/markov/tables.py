"""Sequences from a table with a row for each event, or a row for each sequence."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks, chronology, encoding, labels, periods, scrutiny
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, overhear, warn
from gibbsmith.core.missing import MISSING, STRINGIFIED
from gibbsmith.core.stacks import find_stack, warn_of_stack
from gibbsmith.core.types import Ints
from gibbsmith.models.markov import times
from gibbsmith.models.markov.log import Log, joined, steps_within
from gibbsmith.models.shared import records

#: The most steps whose times a fit keeps, to label its plots.
LONGEST_CALENDAR = 2000


def sequences(table: Any, state: Any, *, by: Any = None, time: Hashable | None = None) -> Log:
    """Gather the sequences in a table, for `MTD`, `MarkovChain`, `select_order` and ``score``.

    Parameters
    ----------
    table : DataFrame
        Long, with a row for each event in any order; or wide, with a row for each sequence.
    state : column name, or list of them
        A long table's column of states, or a wide table's columns, earliest first.
    by : column name, or list of them, optional
        What tells sequences apart. Without it a long table is one sequence, and the rows of a
        wide one are named by its index.
    time : column name, optional
        A long table's times: numbers, dates, or an ordered categorical. If most steps take one
        period, a longer step is a gap. Other times are just an order. Without it, the rows of each
        sequence are in order already.

    Returns
    -------
    object
        To be passed as a model's ``sequence``.

    Examples
    --------
    >>> log = {"visit": [7, 9, 7, 9, 7], "second": [41, 5, 0, 8, 12], "page": list("cbaab")}
    >>> gs.sequences(log, "page", by="visit", time="second")
    5 values in 2 sequences
      7: a, b, c
      9: b, a
    """
    log, notices = overhear(_read, checks.as_frame(table, "table"), state, by, time)
    return replace(log, notices=tuple(notices))


def _read(table: pd.DataFrame, state: Any, by: Any, time: Hashable | None) -> Log:
    states = checks.find_columns(table, state, "state")
    keys = [] if by is None else checks.find_columns(table, by, "by")
    time = None if time is None else checks.find_column(table, time, "time")
    if not states:
        raise InputError("state names no column.")
    named = pd.Index([*states, *keys, *([] if time is None else [time])], tupleize_cols=False)
    if named.has_duplicates:
        twice = listing(named[named.duplicated()][:1])
        raise InputError(f"The column {twice} is named twice in state, by and time.")
    if len(states) == 1:
        return _long(table, states[0], keys, time)
    if time is not None:
        raise InputError(
            "A wide table's times are its columns. Leave out time=, or name one state."
        )
    return _wide(table, states, keys)


def _ids(table: pd.DataFrame, keys: list[Hashable]) -> tuple[Ints, pd.Index]:
    """Each row's sequence, or −1, and the sequences' names, sorted."""
    codes, levels = [], []
    for key in keys:
        try:
            code, level = pd.factorize(table[key], sort=True)
        except TypeError:
            code, level = checks.factorize(table[key], f"Column {key!r}")
        if level.dtype.kind == "O":
            code = np.where(np.append(level.isin(STRINGIFIED), True)[code], -1, code)
            if len(level) <= labels.MOST_COMPARED:
                scrutiny.tidy_labels(pd.Series(level[~level.isin(STRINGIFIED)]), f"Column {key!r}")
        codes.append(code)
        levels.append(level)
    ids, known = codes[0].astype(np.int64), np.min(codes, axis=0) >= 0
    for code, level in zip(codes[1:], levels[1:], strict=True):
        ids = pd.factorize(ids * (len(level) + 1) + code, sort=True)[0]
    if not known.all():
        if not known.any():
            raise InputError(f"Every row lacks its {listing(keys)}.")
        lost = table.index[~known]
        warn(
            f"Left out {counted(len(lost), 'row')} whose {listing(keys)} is missing: "
            f"row {listing(lost[:100], 5) if len(lost) <= 100 else listing(lost[:5])}."
        )
    used = np.bincount(ids[known]) > 0
    example = np.empty(used.size, np.int64)
    example[ids[known]] = np.flatnonzero(known)
    parts = [level[code[example[used]]] for code, level in zip(codes, levels, strict=True)]
    names = pd.MultiIndex.from_arrays(parts, names=keys) if keys[1:] else parts[0].rename(keys[0])
    return np.where(known, (used.cumsum() - 1)[np.where(known, ids, 0)], -1), names


def grouped(values: pd.Series, ids: Ints, names: pd.Index | None, others: Any = None) -> Log:
    """Rows that are in order within each sequence, unless their index has dates that say not."""
    rows = np.argsort(ids, kind="stable")[np.count_nonzero(ids < 0) :]
    lengths = np.bincount(ids[rows])

    def what(k: int) -> str:
        return "sequence" if names is None else f"sequence {listing([names[k]])}"

    rows = rows[chronology.time_order(values.index[rows], lengths, what)]
    if others is not None:
        _warn_of_unused(
            [c.iloc[rows] for _, c in others.items() if chronology.may_be_time(c)], ids[rows]
        )
    return with_skips(_named(Log(values.iloc[rows], lengths, values.index[rows]), ids, names))


def with_skips(log: Log) -> Log:
    """The log with a gap at each skipped period, if it is labelled by regular times."""
    found = times.skipped_in_index(log.times, steps_within(log.lengths)[1:] > 0)
    return log if found is None else _timed(log.only(log.lengths > 0), *found)


def _named(log: Log, ids: Ints, names: pd.Index | None) -> Log:
    if names is None:
        return log
    in_order = bool((np.diff(pd.unique(ids[ids >= 0])) > 0).all())
    return replace(log, names=names, keys=(names,), listed=in_order)


def _long(table: pd.DataFrame, state: Hashable, keys: list[Hashable], time: Hashable | None) -> Log:
    values = checks.column(table, state, "state")
    ids, names = _ids(table, keys) if keys else (np.zeros(len(table), np.int64), None)
    others = table.drop(columns=[state, *keys])
    warn_of_stack(stack := None if keys else find_stack(others, time), "sequence", "by")
    if time is None:
        return grouped(values, ids, names, None if stack else others)
    written, what = pd.Index(table[time], tupleize_cols=False), f"Column {time!r}"
    blank = written.isna() | (written.dtype.kind == "O" and written.isin(MISSING | STRINGIFIED))
    if (lost := blank & (ids >= 0) & values.notna().to_numpy()).any():
        raise InputError(
            f"Row {listing(table.index[lost][:5])} has a state but no {time!r}, so it has no place "
            "in its sequence. Fill that in, or remove the row."
        )
    rows = np.flatnonzero(~blank & (ids >= 0))
    if not rows.size:
        raise InputError(f"Every row lacks its {time!r}.")
    clock = times.require_clock(written[rows], what)
    order = np.lexsort((periods.ticks(clock), ids[rows]))
    rows, clock = rows[order], clock[order]
    lengths = np.bincount(ids[rows], minlength=1 if names is None else len(names))
    log = _named(Log(values.iloc[rows], lengths, written[rows]), ids, names)
    within = np.diff(ids[rows]) == 0
    tied = within & (np.diff(periods.ticks(clock)) == 0)
    if tied.any():
        others_too = "" if keys or stack else " If the table holds several sequences, pass by=."
        warn(
            f"{what} is tied {counted(int(tied.sum()), 'time')}, first "
            f"{log.where(int(tied.argmax()) + 1)}. Tied rows keep the order that they have in the "
            f"table, so check that order, and drop any that were entered twice.{others_too}"
        )
    return _timed(
        log.only(lengths > 0), clock, times.skipped(clock, within & ~tied, repr(time), time)
    )


def _warn_of_unused(columns: list[pd.Series], ids: Ints) -> None:
    """Name a column that looks like the time, unless some such column bears out the order."""
    within, suspects = np.diff(ids) == 0, []
    for column in columns:
        own = pd.Index(column.dropna())
        if len(own) < len(column):
            continue
        steps = np.diff(periods.ticks(own))[within]
        if (steps >= 0).all() and steps.any():
            return
        again = pd.DataFrame({0: ids, 1: own}).duplicated().any()
        suspects += [column.name] * bool((steps < 0).any() and (own.dtype.kind == "M" or not again))
    if suspects:
        warn(
            f"The rows were read in their order, but {suspects[0]!r} goes back within a sequence. "
            f"If it is the time, pass time={suspects[0]!r}."
        )


def _timed(log: Log, clock: pd.Index, skipped: Ints | None) -> Log:
    """The log with its gaps, and the longest step that is none."""
    joins = steps_within(log.lengths)[1:] > 0
    # A clock that only counts quarters, or categories, is in no unit of the user's.
    if clock.dtype.kind in "mM" or (log.times.dtype.kind in "iuf" and clock.equals(log.times)):
        log = replace(log, clock=clock.rename(log.times.name))
    if skipped is None:
        return replace(log, reach=times.longest(clock, joins))
    reach = times.longest(clock, joins & (skipped[1:] == 0))
    return _with_gaps(replace(log, reach=reach, regular=True), skipped, clock)


def _with_gaps(log: Log, skipped: Ints, clock: pd.Index) -> Log:
    """A regular log, with the times of its steps if all sequences share them."""
    log = replace(log, skipped=skipped if skipped.any() else None)
    places, ticks = log.places(), periods.ticks(clock)
    steps = places - np.repeat(places[log.starts], log.lengths)
    if len(log) < 2 or steps.max() >= LONGEST_CALENDAR:
        return log
    example = np.full(steps.max() + 1, -1)
    example[steps] = np.arange(steps.size)
    if (ticks != ticks[example[steps]]).any():
        return log
    return replace(
        log, calendar=tuple(labels.shown(log.times[k]) * (k >= 0) for k in example.tolist())
    )


def _columns_in_order(states: list[Hashable]) -> tuple[pd.Index, pd.Index | None]:
    """A wide table's columns, earliest first, and their times if they have any."""
    columns = checks.label_index(states)
    try:
        clock = times.as_clock(columns, "state")
    except InputError:
        clock = None
    if clock is None or clock.has_duplicates:
        return columns, None
    if not clock.is_monotonic_increasing:
        dated = clock.dtype.kind in "mM" or 1700 < clock.min() < clock.max() < 2200
        read = "so they were sorted by time" if dated else "but were read in the order listed"
        warn(f"The columns {listing(columns, 4)} do not run forwards, {read}.")
        if not dated:
            return columns, None
        columns, clock = columns[clock.argsort()], clock.sort_values()
    return columns, clock


def _spelt_alike(columns: list[pd.Series]) -> pd.Series:
    """The columns end to end. A file's column is text only if it holds a word, so 2 may be "2"."""
    values, kinds = joined(columns), {column.dtype.kind for column in columns if column.count()}
    if "O" not in kinds or kinds.isdisjoint("iuf"):
        return values
    codes, own = pd.factorize(values)
    whole = [isinstance(label, int | float | np.integer) and label % 1 == 0 for label in own]
    texts = [str(int(label)) if number else label for label, number in zip(own, whole, strict=True)]
    return pd.Series(encoding.objects([*texts, None])[codes], dtype=object)


def _wide(table: pd.DataFrame, states: list[Hashable], keys: list[Hashable]) -> Log:
    names, rows = records.row_labels(table.index), table.index
    if keys:
        ids, names = _ids(table, keys)
        table, rows, names = table[ids >= 0], rows[ids >= 0], names[ids[ids >= 0]]
        if names.has_duplicates:
            raise InputError(
                f"{listing(names[names.duplicated()][:1])} has several rows, but a wide table has "
                "one for each sequence. Add a column to by= that tells them apart, or leave it out."
            )
    columns, clock = _columns_in_order(states)
    values = _spelt_alike([checks.column(table, name, "state") for name in columns])
    # Empty cells at the end of a row only pad it.
    filled = values.notna().to_numpy().reshape(len(columns), len(table))
    lengths = np.where(filled.any(axis=0), len(columns) - filled[::-1].argmax(axis=0), 1)
    steps = steps_within(lengths)
    cells = steps * len(table) + np.repeat(np.arange(len(table)), lengths)
    log = Log(values.iloc[cells].rename(None), lengths, columns[steps], names, (rows, names))
    skipped = None if clock is None else times.skipped(clock[steps], steps[1:] > 0, "the columns")
    if clock is not None and skipped is not None:
        return _timed(log, clock[steps], skipped)
    return _with_gaps(log, np.zeros_like(steps), pd.Index(steps))
