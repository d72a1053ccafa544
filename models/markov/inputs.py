"""Users' sequences of labels, as codes with gaps and boundaries."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import as_series, counted, factorize, is_scalar, label_index, listing
from gibbsmith.core.chronology import in_time_order
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.foreign import is_grouped
from gibbsmith.core.labels import Known
from gibbsmith.core.scrutiny import tidy_labels
from gibbsmith.core.types import Ints
from gibbsmith.models.markov import lookalikes

GAP = -1
MAX_STATES = 1000

#: Beyond this many states, labels that mostly occur once are taken for measurements.
FEW_STATES = 12

_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

_CODE_THEM = (
    "Code measurements with gs.code_bins or gs.code_changes. If these really are the states, "
    "list them in states=."
)

#: Sequences by name. One that was given alone has the name `_ALONE`.
Parts = dict[Any, pd.Series]
_ALONE = object()


class Sequences(NamedTuple):
    """Sequences laid end to end. A code is a position in `states`, or `GAP`."""

    codes: Ints
    lengths: tuple[int, ...]
    states: pd.Index
    name: str

    def depths(self) -> Ints:
        """How many states precede each one with no gap or boundary between; −1 in a gap."""
        positions = np.arange(self.codes.size)
        origins = np.where(self.codes == GAP, positions + 1, 0)
        starts = np.cumsum(self.lengths[:-1], dtype=np.int64)
        origins[starts] = np.maximum(origins[starts], starts)
        return positions - np.maximum.accumulate(origins)

    def between(self, start: int, stop: int) -> "Sequences":
        """Everything from one position up to another."""
        ends = np.cumsum(self.lengths)
        lengths = np.diff([start, *ends[(start < ends) & (ends < stop)], stop])
        return self._replace(codes=self.codes[start:stop], lengths=tuple(lengths.tolist()))


def _series(values: Any, what: str) -> pd.Series:
    return as_series(list(values) if isinstance(values, str) else values, what)


def as_column(values: Any, what: str) -> pd.Series:
    """One series, with the coordinate of a DataArray as its index."""
    series = as_series(values, what)
    if isinstance(values, xr.DataArray) and values.ndim == 1 and values.indexes:
        return series.set_axis(values.indexes[values.dims[0]])
    return series


def timed_series(values: Any, what: str, *, gaps: bool = True) -> pd.Series:
    """One series, earliest first if it carries dates."""
    series = as_column(values, what)
    return series if isinstance(values, list) else in_time_order(series, what, gaps=gaps)


def _is_sequence(item: Any) -> bool:
    """Strings and tuples are hashable, and so are labels."""
    unhashable = isinstance(item, Iterable) and not isinstance(item, Hashable)
    return unhashable and item is not np.ma.masked


def _several(named: Iterable[tuple[Any, Any]]) -> Parts:
    """Many sequences, with one warning about their dates and not one for each."""
    parts, notices = {}, []
    for name, part in named:
        with held_warnings() as said:
            what = f"Sequence {listing([name])}"
            parts[name] = timed_series(list(part) if isinstance(part, str) else part, what)
        notices += said[:1]
    if notices:
        others = f" {len(notices) - 1:,} more have dates out of step." if notices[1:] else ""
        warn(notices[0].replace("of Sequence", "of sequence", 1) + others)
    return parts


def _parts(sequence: Any) -> Parts:
    if isinstance(sequence, Mapping):
        if any(isinstance(part, Mapping) for part in sequence.values()):
            raise InputError(f"sequence is a dict of dicts. {lookalikes.NOT_A_MATRIX}")
        return _several(sequence.items())
    if isinstance(sequence, pd.api.typing.SeriesGroupBy):
        parts = _several(sequence)
        if lost := int(sequence.ngroup().isna().sum()):
            warn(f"Left out {counted(lost, 'row')} whose group is missing.")
        return parts
    if is_grouped(sequence):
        raise InputError(
            f"sequence is a {type(sequence).__name__}. For one sequence a group, pass a groupby of "
            'one column in pandas, as in table.groupby("person")["state"].'
        )
    shape: tuple[int, ...] = getattr(sequence, "shape", ())
    if len(shape) == 2 and shape[1] > 1:
        raise InputError(_table_advice(sequence, shape))
    series = timed_series(list(sequence) if isinstance(sequence, str) else sequence, "sequence")
    first = series.iloc[0] if series.dtype == object and len(series) else None
    if _is_sequence(first):
        return _several(enumerate(series))
    if isinstance(first, tuple) and any(map(_is_sequence, first)):
        raise InputError("sequence holds pairs of a name and a sequence. Pass dict(sequence).")
    return {_ALONE: series}


def _table_advice(table: Any, shape: tuple[int, ...]) -> str:
    if hasattr(table, "columns"):
        advice = (
            f"sequence must be one column, but it is a table with columns "
            f'{listing(table.columns)}. Pick one, or pass table.groupby("person")["state"] for '
            "a sequence for each person, or table.to_numpy().tolist() if each row is a sequence."
        )
    else:
        advice = (
            f"sequence has shape {shape}. Pass list(sequence) if each row is a sequence, or "
            "list(sequence.T) if each column is."
        )
    square = shape[0] == shape[1] and np.ndim(table) == 2
    square = square and lookalikes.is_square(np.atleast_2d(np.asarray(table)).tolist())
    return f"{advice} {lookalikes.NOT_A_MATRIX}" if square else advice


def _is_float(label: Any) -> bool:
    return isinstance(label, numbers.Real) and not isinstance(label, numbers.Rational)


def declared_states(states: Any, what: str = "states") -> pd.Index:
    """The states that a user lists, in their order."""
    series = _series(states, what)
    if series.isna().any():
        raise InputError(f"{what} holds a missing value, which cannot be a state.")
    codes, labels = factorize(series, what)
    if len(labels) < len(series):
        raise InputError(f"{what} lists {listing(labels[np.bincount(codes) > 1])} more than once.")
    return label_index(labels[codes])


def _inferred_states(labels: pd.Index, size: int, parts: list[pd.Series]) -> pd.Index:
    fractional = [label for label in labels if _is_float(label) and not float(label).is_integer()]
    crowded = len(labels) > MAX_STATES or len(labels) > max(FEW_STATES, size / 2)
    if (fractional or crowded) and lookalikes.is_square(parts):
        raise InputError(f"sequence is a square of numbers. {lookalikes.NOT_A_MATRIX}")
    if fractional:
        raise InputError(
            f"sequence holds continuous values, such as {listing(fractional[:3])}. {_CODE_THEM}"
        )
    if crowded:
        raise InputError(
            f"sequence has {len(labels):,} distinct values among {size:,}, so they look like "
            f"measurements and not states. {lookalikes.split_advice(labels)}{_CODE_THEM}"
        )
    numeric = all(isinstance(label, numbers.Real) for label in labels)
    if numeric and len(labels) > FEW_STATES and len(labels) ** 2 > size:
        warn(
            f"sequence has {len(labels):,} distinct numbers, so its {size:,} values cannot inform "
            f"all the transitions between them. {_CODE_THEM}"
        )
    # A gap turns a column of whole numbers into floats.
    return label_index(int(label) if _is_float(label) else label for label in labels)


def _positions(labels: pd.Index, states: pd.Index, what: str) -> Ints:
    """Each label's code, followed by `GAP`, so that indexing it with −1 keeps a gap."""
    found = Known(states, what).require(labels, "is not among the states")
    return np.append(found, GAP).astype(np.int16)


def read_sequences(sequence: Any, states: Any = None) -> Sequences:
    """Check and code one sequence, or a list or dict of them."""
    if isinstance(sequence, Sequences):
        return sequence
    if states is None and isinstance(sequence, str) and sequence.lower().endswith(_FILE_ENDINGS):
        raise InputError(
            f"{sequence!r} looks like a file's name, and would be read letter by letter. "
            "Pass a column of gs.read_table(...)."
        )
    return _coded(sequence, _parts(sequence), states)


def read_new(sequence: Any, states: pd.Index) -> tuple[Sequences, pd.Index]:
    """Sequences of known states, and the user's own label for each value."""
    if isinstance(sequence, Sequences):
        return sequence, pd.RangeIndex(sequence.codes.size)
    parts = _parts(sequence)
    coded = _coded(sequence, parts, states)
    first, *others = (part.index.to_flat_index() for part in parts.values() if len(part))
    if _ALONE in parts:
        return coded, first
    names = label_index(parts).repeat([len(part) for part in parts.values()])
    return coded, pd.MultiIndex.from_arrays(
        [names, first.append(others)], names=["sequence", "time"]
    )


def _coded(sequence: Any, named: Parts, states: Any) -> Sequences:
    parts = [part for part in named.values() if len(part)]
    if not parts:
        raise InputError("sequence is empty.")
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    joined = pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]
    if states is None:
        joined = tidy_labels(joined, "sequence", "If it is a state, list them all in states=.")
    codes, labels = factorize(joined, "sequence")
    if labels.empty:
        raise InputError("Every value of sequence is missing.")
    if states is not None:
        states = declared_states(states)
    elif isinstance(joined.dtype, pd.CategoricalDtype):
        states = label_index(joined.cat.categories)
    else:
        states = _inferred_states(labels, int(np.count_nonzero(codes != GAP)), parts)
        lookalikes.doubt(sequence, parts, codes, labels)
    if len(states) < 2:
        raise InputError(
            f"There is only one state, {listing(states)}, so nothing can change. If others are "
            "possible, list them all in states=."
        )
    if len(states) > MAX_STATES:
        raise InputError(f"There are {len(states):,} states; the limit is {MAX_STATES:,}.")
    name = "state" if joined.name is None else str(joined.name)
    lengths = tuple(len(part) for part in parts)
    return Sequences(_positions(labels, states, "sequence")[codes], lengths, states, name)


def read_history(history: Any, states: pd.Index, order: int) -> Ints:
    """The codes of the last `order` states of a user's history, oldest first."""
    if isinstance(history, str):
        # One state's name, unless it is a run of states that are letters.
        letters = all(Known(states, "history").find(letter) is not None for letter in history)
        whole = not letters and Known(states, "history").find(history) is not None
        history = [history] if whole else list(history)
    history = timed_series([history] if is_scalar(history) else history, "history", gaps=False)
    codes, labels = factorize(history, "history")
    last = _positions(labels, states, "history")[codes][max(codes.size - order, 0) :]
    if last.size < order or (last == GAP).any():
        raise InputError(
            f"history must end with {counted(order, 'state')}, oldest first, and no gap among them."
        )
    return last
