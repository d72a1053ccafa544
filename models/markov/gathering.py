"""Every form in which a model takes its sequences, as one `Log`."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import as_series, counted, label_index, listing
from gibbsmith.core.chronology import in_time_order
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.foreign import is_grouped
from gibbsmith.core.stacks import find_stack
from gibbsmith.models.markov import lookalikes
from gibbsmith.models.markov.log import Log, joined, steps_within
from gibbsmith.models.markov.tables import grouped, with_skips


def as_column(values: Any, what: str) -> pd.Series:
    """One series, with the coordinate of a DataArray as its index."""
    series = as_series(values, what)
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.indexes:
        return series.set_axis(values.indexes[values.dims[0]])
    return series


def timed_series(values: Any, what: str) -> pd.Series:
    """One series, earliest first if it carries dates."""
    series = as_column(values, what)
    return series if isinstance(values, list) else in_time_order(series, what)


def _is_sequence(item: Any) -> bool:
    """Strings and tuples are hashable, and so are labels."""
    unhashable = isinstance(item, Iterable) and not isinstance(item, Hashable)
    return unhashable and item is not np.ma.masked


def _several(given: list[Any], names: pd.Index, keys: tuple[pd.Index, ...]) -> Log:
    """Many sequences, with one warning about their dates and not one for each."""
    if all(isinstance(part, list | str) for part in given):
        lengths = np.array([len(part) for part in given], np.int64)
        values = as_series(np.fromiter(chain(*given), object, lengths.sum()), "sequence")
        return Log(values.infer_objects(), lengths, pd.Index(steps_within(lengths)), names, keys)
    parts, notices = [], []
    for name, part in zip(names, given, strict=True):
        with held_warnings() as said:
            what = f"Sequence {listing([name])}"
            parts.append(timed_series(list(part) if isinstance(part, str) else part, what))
        notices += said[:1]
    if notices:
        others = f" {len(notices) - 1:,} more have dates out of step." if notices[1:] else ""
        warn(notices[0].replace("of Sequence", "of sequence", 1) + others)
    filled = [part for part in parts if len(part)] or parts[:1]
    first, *rest = (part.index.to_flat_index() for part in filled)
    lengths = np.array(list(map(len, parts)))
    return with_skips(Log(joined(filled), lengths, first.append(rest), names, keys))


def _of_groups(groups: Any) -> Log:
    numbers, sizes = groups.ngroup().to_numpy(float, na_value=np.nan), groups.size()
    if isinstance(sizes, pd.DataFrame):
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    ids = pd.factorize(np.where(numbers < 0, np.nan, numbers), sort=True)[0]
    if lost := np.count_nonzero(ids < 0):
        warn(f"Left out {counted(int(lost), 'row')} whose group is missing.")
    return grouped(as_series(groups.obj, "sequence"), ids, sizes.index[sizes > 0])


def gather(sequence: Any) -> Log:
    """One sequence, or a list, dict or groupby of them, or what `sequences` returns."""
    if isinstance(sequence, Log):
        return sequence
    if isinstance(sequence, Mapping):
        if any(isinstance(part, Mapping) for part in sequence.values()):
            raise InputError(f"sequence is a dict of dicts. {lookalikes.NOT_A_MATRIX}")
        names = label_index(sequence)
        return _several(list(sequence.values()), names, (names,))
    if isinstance(sequence, pd.api.typing.SeriesGroupBy):
        return _of_groups(sequence)
    if is_grouped(sequence):
        raise InputError(
            f"sequence is a {type(sequence).__name__}. For one sequence a group, pass a groupby of "
            'one column in pandas, as in table.groupby("person")["state"].'
        )
    shape: tuple[int, ...] = getattr(sequence, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        raise InputError(_table_advice(sequence, shape))
    series = as_column(list(sequence) if isinstance(sequence, str) else sequence, "sequence")
    first = series.iloc[0] if series.dtype == object and len(series) else None
    if _is_sequence(first):
        keys = (series.index,) if isinstance(sequence, pd.Series) else ()
        names = series.index if series.index.is_unique else pd.RangeIndex(len(series))
        return _several(list(series), names, keys)
    if isinstance(first, tuple) and any(map(_is_sequence, first)):
        raise InputError("sequence holds pairs of a name and a sequence. Pass dict(sequence).")
    if (stack := find_stack(pd.DataFrame(index=series.index))) and stack.labels:
        warn(
            f"All rows were read as one sequence, but {stack.column!r} in the index looks like the "
            f"id of {stack.labels:,}. If it is, pass sequence.groupby(level={stack.column!r})."
        )
    series = in_time_order(series, "sequence")
    return with_skips(Log(series, np.array([len(series)]), series.index))


def _table_advice(table: Any, shape: tuple[int, ...]) -> str:
    if hasattr(table, "columns"):
        advice = (
            f"sequence must be one column, but it is a table with columns "
            f'{listing(table.columns)}. Pick one, or pass gs.sequences(table, "state", '
            'by="person", time="date") or a groupby of the states. If each row is a sequence, '
            "pass gs.sequences(table, columns)."
        )
    else:
        advice = (
            f"sequence has shape {shape}. Pass list(sequence) if each row is a sequence, or "
            "list(sequence.T) if each column is."
        )
    square = shape[0] == shape[1] and np.ndim(table) == 2
    square = square and lookalikes.is_square(np.atleast_2d(np.asarray(table)).tolist())
    return f"{advice} {lookalikes.NOT_A_MATRIX}" if square else advice
