"""Users' sequences of labels, as codes with gaps and boundaries."""

import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, factorize, is_scalar, label_index, listing
from gibbsmith.core.data_checks import tidy_labels, warn_of_sentinel
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.counts import read_table_of_counts, read_weights
from gibbsmith.models.markov.sequences import (
    NOT_A_MATRIX,
    Log,
    as_column,
    as_log,
    is_square,
    one_sequence,
    steps_within,
)
from gibbsmith.models.markov.timing import Timing, timing_of

GAP = -1
MAX_STATES = 1000

#: Beyond this many states, labels that mostly occur once are taken for measurements.
FEW_STATES = 12

#: More sequences than this are not checked for being the rows of a matrix.
MOST_ROWS = 1000

_SEPARATORS = re.compile(r"(?:->|[\s,;>→|])+")
_IF_MEANT = "If these are the states, list them in states=."
_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

_CODE_THEM = (
    "Code measurements with gs.code_bins or gs.code_changes. If these really are the states, "
    "list them in states=."
)


class Sequences(NamedTuple):
    """Sequences laid end to end. A code is a position in `states`, or `GAP`.

    Each occurred `weights` times. `calendar` names the steps, where all share their times. `pairs`
    says that they stand for a table of counts, and were never seen as sequences. Where the times
    were regular, `reach` is the longest between neighbours. `ranked` says that the user gave the
    states an order, where that is also the alphabet's.
    """

    codes: Ints
    lengths: Ints
    states: pd.Index
    name: str
    weights: Ints | None = None
    calendar: tuple[str, ...] = ()
    pairs: bool = False
    reach: float = 0.0
    timing: Timing | None = None
    ranked: bool = False

    @property
    def alphabetical(self) -> bool:
        """Whether more than two states owe their order to the alphabet alone."""
        texts = all(isinstance(state, str) for state in self.states)
        several = texts and len(self.states) > 2 and not self.ranked
        return several and self.states.is_monotonic_increasing

    @property
    def starts(self) -> Ints:
        return self.lengths.cumsum() - self.lengths

    @property
    def repeats(self) -> Ints:
        return np.ones_like(self.lengths) if self.weights is None else self.weights

    def weights_at(self, positions: Any) -> Floats:
        """How many times the values at some positions occurred."""
        return np.repeat(self.repeats.astype(float), self.lengths)[positions]

    def depths(self) -> Ints:
        """How many states precede each one with no gap or boundary between; −1 in a gap."""
        positions, starts = np.arange(self.codes.size), self.starts
        origins = np.where(self.codes == GAP, positions + 1, 0)
        origins[starts] = np.maximum(origins[starts], starts)
        return positions - np.maximum.accumulate(origins)

    def between(self, start: int, stop: int) -> "Sequences":
        """Everything from one position up to another."""
        ends = np.cumsum(self.lengths)
        lengths = np.diff(np.r_[start, ends[(start < ends) & (ends < stop)], stop])
        codes = self.codes[start:stop]
        return self._replace(codes=codes, lengths=lengths, calendar=(), timing=None)

    def take(self, which: Ints, lengths: Ints | None = None) -> "Sequences":
        """These sequences, unweighted. Given other `lengths`, each is cut or stays as it ends."""
        own = self.lengths[which]
        lengths = own if lengths is None else lengths
        steps = np.minimum(steps_within(lengths), np.repeat(own - 1, lengths))
        codes = self.codes[np.repeat(self.starts[which], lengths) + steps]
        return self._replace(codes=codes, lengths=lengths, weights=None)


#: Sequences, with the user's own labels for them unless they come from a fit.
Reading = tuple[Sequences, Log | None]


def _is_float(label: Any) -> bool:
    return isinstance(label, numbers.Real) and not isinstance(label, numbers.Rational)


def declared_states(states: Any, what: str = "states") -> pd.Index:
    """The states that a user lists, in their order."""
    series = as_column(states, what)
    if series.isna().any():
        raise InputError(f"{what} holds a missing value, which cannot be a state.")
    codes, labels = factorize(series, what)
    if len(labels) < len(series):
        raise InputError(f"{what} lists {listing(labels[np.bincount(codes) > 1])} more than once.")
    return label_index(labels[codes])


def _few_parts(log: Log) -> list[pd.Series]:
    """The sequences, unless they are too many or too unequal to be a table's rows or columns."""
    if len(log) > MOST_ROWS or np.ptp(log.lengths):
        return []
    return [log.values.iloc[start : start + log.lengths[0]] for start in log.starts]


def _split_advice(labels: pd.Index) -> str:
    """How to pass labels that are whole sequences themselves, if they may be."""
    if all(isinstance(label, tuple) for label in labels):
        return "If each tuple is a sequence, pass [list(row) for row in rows]. "
    if not all(isinstance(label, str) for label in labels) or max(map(len, labels)) < 2:
        return ""
    if separator := _SEPARATORS.search(max(labels, key=len)):
        return (
            f"If each string is a sequence, pass [s.split({separator[0]!r}) for s in strings], or "
            f"for a table's column, sep={separator[0].strip() or ' '!r} to gs.sequences. "
        )
    return "If each string is a sequence of letters, pass [list(s) for s in strings]. "


def _warn_of_misreading(
    sequence: Any, parts: list[pd.Series], counts: Ints, labels: pd.Index
) -> None:
    """Name input that can be read as sequences of states, but is probably something else."""
    if labels.dtype.kind in "if":
        warn_of_sentinel(np.repeat(labels.to_numpy(float), np.minimum(counts, 5)), "sequence")
    words = _SEPARATORS.split(sequence.strip()) if isinstance(sequence, str) else []
    square = not isinstance(sequence, Log) and is_square(parts)
    if len(words) >= 4 and 2 * len(set(words)) <= len(words) + 1:
        separator = _SEPARATORS.findall(sequence.strip())[0]
        warn(
            f"sequence is one string, so it was read letter by letter, {separator!r} included. "
            f"If it lists states, pass sequence.split({separator!r}). {_IF_MEANT}"
        )
    elif square and len(labels) + (max(labels) > 2 * len(labels)) > len(parts):
        warn(
            f"sequence is a square of numbers, and was read as {len(parts)} sequences with the "
            f"states {listing(labels)}. {NOT_A_MATRIX} {_IF_MEANT}"
        )
    elif 2 * np.count_nonzero(counts == 1) > counts.sum():
        rows = all(isinstance(k, tuple) for k in labels) and parts and is_square(list(parts[0]))
        advice = f"{NOT_A_MATRIX} " if rows else _split_advice(labels)
        warn(
            f"Hardly a state of sequence occurs twice: it has {len(labels)} among {counts.sum()} "
            f"values, such as {listing(labels[:2])}, so the fit is its prior. {advice}{_IF_MEANT}"
        )
    elif isinstance(sequence, Mapping) and 1 < len(parts) <= len(labels) and _apart(parts):
        warn(
            f"The sequences {listing(sequence)} have no state in common. If they are the columns "
            "of a table, pass the column of states alone, or a groupby of it."
        )


def _apart(parts: list[pd.Series]) -> bool:
    sets = [set(part.dropna()) for part in parts]
    return sum(map(len, sets)) == len(set().union(*sets))


def _inferred_states(labels: pd.Index, size: int, log: Log) -> pd.Index:
    fractional = [label for label in labels if _is_float(label) and not float(label).is_integer()]
    crowded = len(labels) > MAX_STATES or len(labels) > max(FEW_STATES, size / 2)
    if (fractional or crowded) and is_square(_few_parts(log)):
        raise InputError(f"sequence is a square of numbers. {NOT_A_MATRIX}")
    if fractional:
        raise InputError(
            f"sequence holds continuous values, such as {listing(fractional[:3])}. {_CODE_THEM}"
        )
    if crowded:
        raise InputError(
            f"sequence has {len(labels):,} distinct values among {size:,}, so they look like "
            f"measurements and not states. {_split_advice(labels)}{_CODE_THEM}"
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


def read_sequences(sequence: Any, states: Any = None, weights: Any = None) -> tuple[Sequences, Log]:
    """Check and code the user's sequences, whose own labels are in the log."""
    if states is None and isinstance(sequence, str) and sequence.lower().endswith(_FILE_ENDINGS):
        raise InputError(
            f"{sequence!r} looks like a file's name, and would be read letter by letter. "
            "Pass a column of gs.read_table(...)."
        )
    log = as_log(sequence)
    return _coded(sequence, log, states, None if weights is None else read_weights(weights, log))


def read_counts(counts: Any, states: Any) -> tuple[Sequences, Log]:
    """The same for a table of transitions."""
    declared = states is not None
    log, weights, states = read_table_of_counts(
        counts, None if states is None else declared_states(states)
    )
    sequences, log = _coded(counts, log, states, weights)
    return sequences._replace(pairs=True, timing=None, ranked=declared and sequences.ranked), log


def _coded(sequence: Any, log: Log, states: Any, weights: Ints | None) -> tuple[Sequences, Log]:
    kept = (log.lengths > 0) & (True if weights is None else weights > 0)
    if not kept.any():
        raise InputError("sequence is empty.")
    log = log.only(kept)
    weights = None if weights is None or (weights[kept] == 1).all() else weights[kept]
    joined = log.values
    if isinstance(joined.dtype, pd.CategoricalDtype) and not joined.dtype.ordered:
        # Only an ordered scale declares states. Other categories may be of rows filtered out.
        joined = joined.cat.remove_unused_categories()
    if states is None:
        joined = tidy_labels(joined, "sequence", "If it is a state, list them all in states=.")
    codes, labels = factorize(joined, "sequence")
    if labels.empty:
        raise InputError("Every value of sequence is missing.")
    ranked = states is not None or bool(getattr(joined.dtype, "ordered", False))
    if states is not None:
        states = declared_states(states)
    elif isinstance(joined.dtype, pd.CategoricalDtype):
        states = label_index(joined.cat.categories)
    else:
        known = codes != GAP
        each = None if weights is None else np.repeat(weights, log.lengths)[known]
        counts = np.bincount(codes[known], each).astype(np.int64)
        states = _inferred_states(labels, int(counts.sum()), log)
        _warn_of_misreading(sequence, _few_parts(log), counts, labels)
    if len(states) < 2:
        raise InputError(
            f"There is only one state, {listing(states)}, so nothing can change. If others are "
            "possible, list them all in states=."
        )
    if len(states) > MAX_STATES:
        raise InputError(f"There are {len(states):,} states; the limit is {MAX_STATES:,}.")
    name = "state" if joined.name is None else str(joined.name)
    places = log.places()
    coded = np.full(places[-1] + 1, GAP, np.int16)
    coded[places] = _positions(labels, states, "sequence")[codes]
    lengths = np.diff(np.append(places[log.starts], coded.size))
    reach = 0.0 if log.skipped is None else float(log.spans().max(initial=0))
    found = Sequences(coded, lengths, states, name, weights, log.calendar, reach=reach)
    return found._replace(timing=timing_of(log), ranked=ranked and found.alphabetical), log


def read_history(history: Any, states: pd.Index, order: int) -> Ints:
    """The codes of the last `order` states of a user's history, oldest first."""
    if isinstance(history, str):
        # One state's name, unless it is a run of states that are letters.
        letters = all(Known(states, "history").find(letter) is not None for letter in history)
        whole = not letters and Known(states, "history").find(history) is not None
        history = [history] if whole else list(history)
    history = one_sequence([history] if is_scalar(history) else history, "history").values
    codes, labels = factorize(history, "history")
    last = _positions(labels, states, "history")[codes][max(codes.size - order, 0) :]
    if last.size < order or (last == GAP).any():
        raise InputError(
            f"history must end with {counted(order, 'state')}, oldest first, and no gap among them."
        )
    return last
