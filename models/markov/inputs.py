"""Users' sequences of labels, as codes with gaps and boundaries."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import as_series, counted, factorize, label_index, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Ints

GAP = -1
MAX_STATES = 1000

#: Beyond this many states, labels that mostly occur once are taken for measurements.
FEW_STATES = 12

_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

_CODE_THEM = (
    "Code measurements with gs.code_bins or gs.code_changes. If these really are the states, "
    "list them in states=."
)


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

    def before(self, position: int) -> "Sequences":
        """Everything before a position."""
        ends = np.cumsum(self.lengths)
        lengths = np.diff([0, *ends[ends < position], position])
        return self._replace(codes=self.codes[:position], lengths=tuple(lengths.tolist()))


def _series(values: Any, what: str) -> pd.Series:
    return as_series(list(values) if isinstance(values, str) else values, what)


def _is_sequence(item: Any) -> bool:
    """Strings and tuples are hashable, and so are labels."""
    unhashable = isinstance(item, Iterable) and not isinstance(item, Hashable)
    return unhashable and item is not np.ma.masked


def _parts(sequence: Any) -> list[pd.Series]:
    if isinstance(sequence, Mapping):
        return [_series(part, f"Sequence {name!r}") for name, part in sequence.items()]
    if isinstance(sequence, np.ndarray) and sequence.ndim == 2 and sequence.shape[1] > 1:
        raise InputError(
            f"sequence has shape {sequence.shape}. Pass list(sequence) if each row is a "
            "sequence, or list(sequence.T) if each column is."
        )
    series = _series(sequence, "sequence")
    if series.dtype == object and len(series) and _is_sequence(series.iloc[0]):
        return [_series(part, f"Sequence {k}") for k, part in enumerate(series)]
    return [series]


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


def _inferred_states(labels: pd.Index, size: int) -> pd.Index:
    fractional = [label for label in labels if _is_float(label) and not float(label).is_integer()]
    if fractional:
        raise InputError(
            f"sequence holds continuous values, such as {listing(fractional[:3])}. {_CODE_THEM}"
        )
    if len(labels) > MAX_STATES or len(labels) > max(FEW_STATES, size / 2):
        raise InputError(
            f"sequence has {len(labels):,} distinct values among {size:,}, so they look like "
            f"measurements and not states. {_CODE_THEM}"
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
    known = {state: code for code, state in enumerate(states)}
    strangers = [label for label in labels if label not in known]
    if strangers:
        raise InputError(
            f"{what} holds {listing(strangers)}, which is not among the states {listing(states)}."
        )
    return np.array([*(known[label] for label in labels), GAP], dtype=np.int16)


def read_sequences(sequence: Any, states: Any = None) -> Sequences:
    """Check and code one sequence, or a list or dict of them."""
    if isinstance(sequence, Sequences):
        return sequence
    if states is None and isinstance(sequence, str) and sequence.lower().endswith(_FILE_ENDINGS):
        raise InputError(
            f"{sequence!r} looks like a file's name, and would be read letter by letter. "
            "Pass a column of gs.read_table(...)."
        )
    parts = [part for part in _parts(sequence) if len(part)]
    if not parts:
        raise InputError("sequence is empty.")
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    joined = pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]
    codes, labels = factorize(joined, "sequence")
    if labels.empty:
        raise InputError("Every value of sequence is missing.")
    if states is not None:
        states = declared_states(states)
    elif isinstance(joined.dtype, pd.CategoricalDtype):
        states = label_index(joined.cat.categories)
    else:
        states = _inferred_states(labels, int(np.count_nonzero(codes != GAP)))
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
    codes, labels = factorize(_series(history, "history"), "history")
    last = _positions(labels, states, "history")[codes][max(codes.size - order, 0) :]
    if last.size < order or (last == GAP).any():
        raise InputError(
            f"history must end with {counted(order, 'state')}, oldest first, and no gap among them."
        )
    return last
