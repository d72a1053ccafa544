"""Sequences of labels, from every form in which users hold them, before their states are coded."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import checks, encoding, times
from gibbsmith.core.checks import as_series, counted, label_index, listing
from gibbsmith.core.errors import InputError, overhear, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.timeline import Terms, Timeline, order_in_time, read_ids, read_timeline
from gibbsmith.core.types import Ints
from gibbsmith.models.shared.records import row_labels

#: How messages tell the user to name an id or a time: in a table, and in a Series or a groupby.
IN_TABLE = Terms("sequence")
IN_SERIES = Terms("sequence", "sequence.groupby(level={!r})", "time={!r} to gs.sequences")

#: Skips are filled with at most about so many missing values; beyond, each gets one.
MOST_FILLED = 10_000_000

#: The most steps whose times a fit keeps, to label its plots.
LONGEST_CALENDAR = 2000

NOT_A_MATRIX = (
    "A matrix of transition counts or probabilities is not a sequence: fit counts with "
    "gs.MarkovChain.from_counts, or simulate from probabilities with gs.MarkovChain.simulate."
)


def steps_within(lengths: Ints) -> Ints:
    """Each value's position in its own sequence, for sequences that are laid end to end."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """The user's sequences of labels, concatenated, with their names and times where known."""

    values: pd.Series
    lengths: Ints
    times: pd.Index  #: each value's label in results
    names: pd.Index | None = None  #: None for a sequence that was given alone
    keys: tuple[pd.Index, ...] = ()  #: the labels by which weights may be matched to the sequences
    listed: bool = True  #: whether the sequences are in the user's order, as a list of weights is
    clock: pd.Index | None = None  #: the times as numbers, dates or durations
    skipped: Ints | None = None  #: the missing periods before each value, if times are regular
    calendar: tuple[str, ...] = ()  #: the times of the steps, if all sequences share them
    notices: tuple[str, ...] = ()  #: the warnings that `sequences` gave

    def __len__(self) -> int:
        return self.lengths.size

    def __repr__(self) -> str:
        gaps = 0 if self.skipped is None else int(np.count_nonzero(self.skipped))
        lines = [
            f"{counted(self.values.size, 'value')} in {counted(len(self), 'sequence')}"
            + (f", with {counted(gaps, 'skip')} read as gaps" if gaps else "")
        ]
        for k, (start, length) in enumerate(zip(self.starts[:5], self.lengths, strict=False)):
            values = ", ".join(map(shown, self.values.iloc[start : start + min(length, 8)]))
            name = "" if self.names is None else f"{shown(self.names[k])}: "
            lines.append(f"  {name}{values}{', ...' if length > 8 else ''}")
        return "\n".join(lines)

    @property
    def starts(self) -> Ints:
        return self.lengths.cumsum() - self.lengths

    def spans(self) -> np.ndarray:
        """The times between neighbours with no gap between them, in days or the clock's unit."""
        if self.clock is None:
            return np.empty(0)
        joined = steps_within(self.lengths) > 0
        joined &= True if self.skipped is None else self.skipped == 0
        spans = (self.clock[1:] - self.clock[:-1])[joined[1:]].dropna()
        return np.asarray(spans / times.DAY if spans.dtype.kind == "m" else spans, float)

    def places(self) -> Ints:
        """Where each value stands once the skipped periods are filled in."""
        rows: Any = np.arange(self.values.size)
        return rows if self.skipped is None else rows + self.skipped.cumsum()

    def only(self, kept: np.ndarray) -> "Log":
        """The sequences that the boolean array `kept` marks."""
        if kept.all():
            return self
        rows = np.repeat(kept, self.lengths)
        return replace(
            self,
            values=self.values[rows],
            lengths=self.lengths[kept],
            times=self.times[rows],
            names=None if self.names is None else self.names[kept],
            keys=tuple(key[kept] for key in self.keys),
            clock=None if self.clock is None else self.clock[rows],
            skipped=None if self.skipped is None else self.skipped[rows],
        )

    def labels(self, places: Ints) -> pd.Index:
        """The user's labels for the values at these places."""
        rows = places if self.skipped is None else self.places().searchsorted(places)
        labels = self.times[rows].to_flat_index()
        if self.names is None:
            return labels
        code, level = pd.factorize(labels)
        codes = [self.starts.searchsorted(rows, "right") - 1, code]
        return pd.MultiIndex([self.names.to_flat_index(), level], codes, names=["sequence", "time"])

    def where(self, place: int) -> str:
        """Words for the sequence and the time of one value, for a message."""
        (label,) = self.labels(np.array([place]))
        if self.names is None:
            return f"at {shown(label)}"
        return f"in sequence {listing(label[:1])}, at {shown(label[1])}"


def sequences(
    table: Any, state: Any, *, by: Any = None, time: Hashable | None = None, sep: str | None = None
) -> Log:
    """Gather the sequences in a table, for `MTD`, `MarkovChain`, `select_order` and ``score``.

    Parameters
    ----------
    table : DataFrame
        Long, with a row for each event in any order; or with a row for each sequence.
    state : column name, or list of them
        A long table's column of states; a wide table's columns, earliest first; or, with `sep`,
        the column that holds a whole sequence in each cell.
    by : column name, or list of them, optional
        What tells sequences apart. Without it a long table is one sequence, and the rows of any
        other are named by its index.
    time : column name or False, optional
        A long table's times: numbers, dates, or an ordered categorical. If they are regular, a
        skipped period is a gap. By default, any dates of the table serve, or numbers under a name
        such as ``year``. With False, the rows of each sequence are neighbours in their order.
    sep : str, optional
        What stands between the states in a cell, such as ``">"``. Spaces around it are dropped,
        and ``""`` splits a cell into letters.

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
    >>> gs.sequences({"path": ["search > mail > buy", "mail > search"]}, "path", sep=">")
    5 values in 2 sequences
      0: search, mail, buy
      1: mail, search
    """
    log, notices = overhear(_of_table, table, state, by, time, sep)
    return replace(log, notices=tuple(notices))


def _of_table(table: Any, state: Any, by: Any, time: Any, sep: str | None) -> Log:
    table = checks.as_frame(table, "table")
    states = checks.find_columns(table, state, "state")
    if not states:
        raise InputError("state names no column.")
    if len(states) == 1 and sep is None:
        values = checks.column(table, states[0], "state")
        return _of_timeline(values, read_timeline(table, states, by, time, IN_TABLE), IN_TABLE)
    if time is not None and time is not False:
        raise InputError("A row that holds a whole sequence has no one time. Leave out time=.")
    keys = [] if by is None else checks.find_columns(table, by, "by")
    if len({*states, *keys}) < len(states) + len(keys):
        raise InputError("A column is named twice in state and by.")
    names = row_labels(table.index)
    if keys:
        ids, names = read_ids(table, keys)
        table, names = table[ids >= 0], names[ids[ids >= 0]]
        if names.has_duplicates:
            raise InputError(
                f"{listing(names[names.duplicated()][:1])} has several rows, but each row is a "
                "whole sequence. Add a column to by= that tells them apart, or leave it out."
            )
    log = _of_columns(table, states) if sep is None else _of_cells(table, states, sep)
    return replace(log, names=names, keys=(table.index, names))


def _of_timeline(values: pd.Series, line: Timeline, terms: Terms) -> Log:
    """The `Log` of a column of states, in the order and with the gaps that `line` gives."""
    log = Log(
        values.iloc[line.rows],
        line.lengths,
        line.written if line.source == "named" else values.index[line.rows],
        line.names,
        keys=() if line.names is None else (line.names,),
        listed=bool((np.diff(line.first_rows) > 0).all()),
        clock=line.clock,
    )
    skipped = line.skipped(terms)
    return log if skipped is None else _with_gaps(log, skipped, line.written)


def _with_gaps(log: Log, skipped: Ints | None, written: Any) -> Log:
    """Add the skipped periods, and a calendar if step k is at the same time in every sequence."""
    if skipped is not None and skipped.sum(dtype=float) > MOST_FILLED:
        skipped = skipped.clip(max=1)
    log = replace(log, skipped=skipped)
    places, filled = log.places(), log.lengths > 0
    steps = places - np.repeat(places[log.starts[filled]], log.lengths[filled])
    if len(log) < 2 or steps.max() >= LONGEST_CALENDAR:
        return log
    example = np.full(steps.max() + 1, -1)
    example[steps] = np.arange(steps.size)
    if log.clock is not None and (log.clock != log.clock[example[steps]]).any():
        return log
    return replace(log, calendar=tuple(shown(written[k]) * (k >= 0) for k in example.tolist()))


def _end_to_end(columns: list[pd.Series]) -> pd.Series:
    """Columns joined into one, with no label changing its type."""
    if len({column.dtype for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return pd.concat(columns, ignore_index=True) if len(columns) > 1 else columns[0]


def _columns_in_order(states: list[Hashable]) -> tuple[pd.Index, pd.Index | None]:
    """A wide table's columns, earliest first, and their times if they have any."""
    columns = label_index(states)
    found = [] if columns.hasnans else times.readings(columns)
    if len(found) != 1 or found[0].has_duplicates:
        return columns, None
    clock = found[0]
    if not clock.is_monotonic_increasing:
        dated = clock.dtype.kind in "mM" or 1700 < clock.min() < clock.max() < 2200
        read = "so they were sorted by time" if dated else "but were read in the order listed"
        warn(f"The columns {listing(columns, 4)} do not run forwards, {read}.")
        if not dated:
            return columns, None
    return columns[clock.argsort()], clock.sort_values()


def _of_columns(table: pd.DataFrame, states: list[Hashable]) -> Log:
    """The rows of a wide table, without the empty cells that pad their ends."""
    columns, clock = _columns_in_order(states)
    parts = [checks.column(table, name, "state") for name in columns]
    values, kinds = _end_to_end(parts), {part.dtype.kind for part in parts if part.count()}
    if "O" in kinds and kinds.intersection("iuf"):
        # A file's column is text only if it holds a word, so 2 in one column is "2" in another.
        codes, own = pd.factorize(values)
        texts = [
            str(int(x)) if isinstance(x, int | float | np.integer) and x % 1 == 0 else x
            for x in own
        ]
        values = pd.Series(encoding.objects([*texts, None])[codes], dtype=object)
    filled = values.notna().to_numpy().reshape(len(columns), len(table))
    lengths = np.where(filled.any(axis=0), len(columns) - filled[::-1].argmax(axis=0), 1)
    steps = steps_within(lengths)
    cells = steps * len(table) + np.repeat(np.arange(len(table)), lengths)
    log = Log(values.iloc[cells].rename(None), lengths, columns[steps])
    skipped = None if clock is None else times.skipped_periods(clock[steps], steps[1:] > 0)
    if clock is not None and skipped is not None:
        log = replace(log, clock=clock[steps])
    return _with_gaps(log, skipped, log.times)


def _of_cells(table: pd.DataFrame, states: list[Hashable], sep: Any) -> Log:
    """The sequences in a column's cells. Nothing between two separators is a gap."""
    if not isinstance(sep, str) or len(states) > 1:
        raise InputError('sep must be text, such as ">", and splits the cells of one column.')
    cells = checks.column(table, states[0], "state").convert_dtypes()
    texts = cells.astype("string").fillna("").str.strip().tolist()
    mark = sep.strip() or sep
    if not any(mark in text for text in texts):
        raise InputError(f"sep={sep!r} occurs in no cell of {states[0]!r}, such as {texts[0]!r}.")
    # One space stands for any run of spaces.
    split: Any = {"": list, " ": str.split}.get(mark, lambda s: s.removesuffix(mark).split(mark))
    log = _of_lists([[state.strip() or None for state in split(text) or [""]] for text in texts])
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,8}", state) for state in log.values.dropna().unique())
    return replace(log, values=pd.to_numeric(log.values)) if whole else log


def _of_lists(lists: list[Any]) -> Log:
    lengths = np.array([len(part) for part in lists], np.int64)
    values = as_series(np.fromiter(chain(*lists), object, lengths.sum()), "sequence")
    return Log(values.infer_objects(), lengths, pd.Index(steps_within(lengths)))


def as_column(values: Any, what: str) -> pd.Series:
    """One series. A string is its letters, and a DataArray has its coordinate as the index."""
    series = as_series(list(values) if isinstance(values, str) else values, what)
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.indexes:
        return series.set_axis(values.indexes[values.dims[0]])
    return series


def labelled(values: Any) -> Any:
    """A dict or a DataArray as pandas' Series or DataFrame; a stack of matrices as a list."""
    if isinstance(values, dict):
        nested = any(isinstance(row, dict | pd.Series) for row in values.values())
        return pd.DataFrame.from_dict(values, orient="index") if nested else pd.Series(values)
    if not isinstance(values, xr.DataArray):
        return values
    values = values.transpose(..., "from_state", "history", "to_state", missing_dims="ignore")
    if "lag" in values.indexes:
        values = values.sortby("lag")
    return [labelled(matrix) for matrix in values] if values.ndim > 2 else values.to_pandas()


def one_sequence(values: Any, what: str) -> Log:
    """A single series, in the order of its index if that is a time."""
    series = as_column(values, what)
    line = order_in_time(pd.DataFrame(index=series.index), IN_SERIES)
    return _of_timeline(series, line, IN_SERIES)


def _of_parts(given: list[Any], names: pd.Index, keys: tuple[pd.Index, ...]) -> Log:
    """Sequences that were passed one by one. Each Series is put in the order of its own times."""
    if all(isinstance(part, list | str) for part in given):
        return replace(_of_lists(given), names=names, keys=keys)
    parts = [as_column(p, f"Sequence {listing([n])}") for n, p in zip(names, given, strict=True)]
    filled = [part for part in parts if len(part)] or parts[:1]
    if len({(part.index.dtype, *part.index.names) for part in filled}) > 1:
        # Times of different kinds make no common clock.
        filled = [one_sequence(part, "sequence").values for part in filled]
    index = filled[0].index.append([part.index for part in filled[1:]])
    ids = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    line = order_in_time(pd.DataFrame(index=index), IN_SERIES, ids, names)
    return replace(_of_timeline(_end_to_end(filled).set_axis(index), line, IN_SERIES), keys=keys)


def _of_groups(groups: Any) -> Log:
    """A pandas groupby of one column, with the times of the table that it was taken from."""
    group, sizes = groups.ngroup().to_numpy(float, na_value=np.nan), groups.size()
    if isinstance(sizes, pd.DataFrame):
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    ids = pd.factorize(np.where(group < 0, np.nan, group), sort=True)[0]
    if lost := np.count_nonzero(ids < 0):
        warn(f"Left out {counted(int(lost), 'row')} whose group is missing.")
    values = as_series(groups.obj, "sequence")
    # pandas has no public way from a column's groupby back to its table.
    table = groups._grouper.groupings[0].obj
    if isinstance(table, pd.DataFrame) and table.index.equals(groups.obj.index):
        others = checks.as_frame(table).drop(columns=[values.name], errors="ignore")
    else:
        others = pd.DataFrame(index=values.index)
    line = order_in_time(others, IN_SERIES, ids, sizes.index[sizes > 0])
    return _of_timeline(values, line, IN_SERIES)


def _is_sequence(item: Any) -> bool:
    """Whether an item is itself a sequence. Strings and tuples are hashable, and so are labels."""
    unhashable = isinstance(item, Iterable) and not isinstance(item, Hashable)
    return unhashable and item is not np.ma.masked


def as_log(sequence: Any) -> Log:
    """One sequence, or a list, dict or groupby of them, or what `sequences` returns."""
    if isinstance(sequence, Log):
        return sequence
    if isinstance(sequence, Mapping):
        if any(isinstance(part, Mapping) for part in sequence.values()):
            raise InputError(f"sequence is a dict of dicts. {NOT_A_MATRIX}")
        names = label_index(sequence)
        return _of_parts(list(sequence.values()), names, (names,))
    if isinstance(sequence, pd.api.typing.SeriesGroupBy):
        return _of_groups(sequence)
    if isinstance(sequence, pd.api.typing.DataFrameGroupBy):
        raise InputError('sequence must be a groupby of one column: table.groupby("id")["state"].')
    shape: tuple[int, ...] = getattr(sequence, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        raise InputError(
            f"sequence must be one column, but it has shape {shape}. For a table, pass its column "
            "of states, a groupby of that, or gs.sequences(table, ...). For an array with a "
            "sequence in each row, pass list(sequence)."
            + (f" {NOT_A_MATRIX}" if shape[0] == shape[1] else "")
        )
    series = as_column(sequence, "sequence")
    if series.dtype == object and len(series) and _is_sequence(series.iloc[0]):
        keys = (series.index,) if isinstance(sequence, pd.Series) else ()
        names = series.index if series.index.is_unique else pd.RangeIndex(len(series))
        return _of_parts(list(series), names, keys)
    return one_sequence(series, "sequence")
