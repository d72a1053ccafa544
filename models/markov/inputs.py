"""Users' sequences of labels, as codes with gaps and boundaries."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import as_series, counted, factorize, is_scalar, label_index, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.scrutiny import tidy_labels
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov import lookalikes
from gibbsmith.models.markov.counts import read_table_of_counts, read_weights
from gibbsmith.models.markov.gathering import gather, timed_series
from gibbsmith.models.markov.log import Log, steps_within
from gibbsmith.models.markov.timing import Timing, timing_of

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


def _series(values: Any, what: str) -> pd.Series:
    return as_series(list(values) if isinstance(values, str) else values, what)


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


def _inferred_states(labels: pd.Index, size: int, log: Log) -> pd.Index:
    fractional = [label for label in labels if _is_float(label) and not float(label).is_integer()]
    crowded = len(labels) > MAX_STATES or len(labels) > max(FEW_STATES, size / 2)
    if (fractional or crowded) and lookalikes.is_square(lookalikes.few_parts(log)):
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


def read_sequences(sequence: Any, states: Any = None, weights: Any = None) -> tuple[Sequences, Log]:
    """Check and code the user's sequences, whose own labels are in the log."""
    if states is None and isinstance(sequence, str) and sequence.lower().endswith(_FILE_ENDINGS):
        raise InputError(
            f"{sequence!r} looks like a file's name, and would be read letter by letter. "
            "Pass a column of gs.read_table(...)."
        )
    log = gather(sequence)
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
        lookalikes.doubt(sequence, lookalikes.few_parts(log), counts, labels)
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
    reach = log.reach if log.regular else 0.0
    found = Sequences(coded, lengths, states, name, weights, log.calendar, reach=reach)
    return found._replace(timing=timing_of(log), ranked=ranked and found.alphabetical), log


def read_history(history: Any, states: pd.Index, order: int) -> Ints:
    """The codes of the last `order` states of a user's history, oldest first."""
    if isinstance(history, str):
        # One state's name, unless it is a run of states that are letters.
        letters = all(Known(states, "history").find(letter) is not None for letter in history)
        whole = not letters and Known(states, "history").find(history) is not None
        history = [history] if whole else list(history)
    history = timed_series([history] if is_scalar(history) else history, "history")
    codes, labels = factorize(history, "history")
    last = _positions(labels, states, "history")[codes][max(codes.size - order, 0) :]
    if last.size < order or (last == GAP).any():
        raise InputError(
            f"history must end with {counted(order, 'state')}, oldest first, and no gap among them."
        )
    return last
