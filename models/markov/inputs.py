"""The input of a chain: the user's labels coded as integers, and what is kept of their times."""

import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, factorize, is_scalar, label_index, listing
from gibbsmith.core.data_checks import tidy_labels, warn_of_sentinel
from gibbsmith.core.errors import InputError, recall, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.times import DAY, JITTER
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.counts import read_table_of_counts, read_weights
from gibbsmith.models.markov.sequences import (
    NOT_A_MATRIX,
    Log,
    as_column,
    as_log,
    one_sequence,
    steps_within,
)

GAP = -1
MAX_STATES = 1000

#: Beyond this many states, labels that mostly occur once are taken for measurements.
FEW_STATES = 12

#: A longer series is drawn from its end only, since its steps would merge.
MOST_STEPS = 500

_SEPARATORS = re.compile(r"(?:->|[\s,;>→|])+")
_IF_MEANT = "If these are the states, list them in states=."
_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

_CODE_THEM = (
    "Code measurements with gs.code_bins or gs.code_changes. If these really are the states, "
    "list them in states=."
)


class Timing(NamedTuple):
    """The `name` of the times, and the 5%, 50% and 95% quantiles of the `spans` between neighbours.

    `last` has the times of a single sequence's last steps. If `dated`, those are days since 1970.
    """

    name: str
    spans: list[float]
    in_days: bool
    dated: bool
    last: list[float]

    def axis(self) -> pd.Index:
        """The times of the last steps."""
        index = pd.to_datetime(self.last, unit="D") if self.dated else pd.Index(self.last)
        return index.rename(self.name or None)


def timing_of(log: Log) -> Timing | None:
    """Summarise the times of a log, or return None if most steps take no known time."""
    clock, spans = log.clock, log.spans()
    if clock is None or not spans.size or not np.median(spans) > 0:
        return None
    dated, in_days = clock.dtype.kind == "M", clock.dtype.kind in "mM"
    # Times such as "wave 3" are in no unit of the user's.
    if not in_days and log.times.dtype.kind not in "iuf":
        return None
    last = []
    if len(log) == 1:
        known, places = clock.notna(), log.places()
        counted = clock.tz_localize(None) - pd.Timestamp(0) if dated else clock
        numbers = np.asarray(counted / DAY if in_days else counted, float)
        drawn = np.arange(max(places[-1] + 1 - MOST_STEPS, 0), places[-1] + 1)
        last = np.interp(drawn, places[known], numbers[known]).tolist()
    quantiles = np.quantile(spans, [0.05, 0.5, 0.95], method="nearest").tolist()
    return Timing("" if clock.name is None else str(clock.name), quantiles, in_days, dated, last)


def step_in_words(timing: Timing | None, regular: bool) -> str:
    """The length of a step in words, such as "1 day", to follow "A step is"."""
    if timing is None:
        return "one period" if regular else "from one record to the next"
    low, middle, high = timing.spans
    unit, size = f"in {listing([timing.name])}", 1.0
    if timing.in_days:
        units = {"days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86400}
        unit = next((name for name in units if middle > 0.999 * units[name]), "seconds")
        size = units[unit]
    least, usual, most = (f"{float(f'{span / size:.3g}'):,g}" for span in timing.spans)
    one = f"{usual} {unit.removesuffix('s') if usual == '1' else unit}"
    if least == most:
        return one
    if regular or high - low < JITTER * middle:
        return f"one period, usually {one}"
    return (
        "from one record to the next, however long that takes, and so no unit of time: 90% of the "
        f"steps take from {least} to {most} {unit}"
    )


class Sequences(NamedTuple):
    """Coded sequences, concatenated. A code is a position in `states`, or `GAP`.

    Sequence k has ``lengths[k]`` codes and occurred ``weights[k]`` times. `calendar` has the time
    of each step, if all sequences share it. `pairs` marks a table of counts, held as sequences of
    two states. `reach` is the longest time between neighbours if the times were regular, and else
    0. `ranked` says that the user chose the order of the states, although it is alphabetical.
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
        """The codes from position `start` up to `stop`, with the boundaries between sequences."""
        ends = np.cumsum(self.lengths)
        lengths = np.diff(np.r_[start, ends[(start < ends) & (ends < stop)], stop])
        codes = self.codes[start:stop]
        return self._replace(codes=codes, lengths=lengths, calendar=(), timing=None)

    def take(self, which: Ints, lengths: Ints | None = None) -> "Sequences":
        """Some sequences, unweighted. To fit `lengths`, each is cut or repeats its last code."""
        own = self.lengths[which]
        lengths = own if lengths is None else lengths
        steps = np.minimum(steps_within(lengths), np.repeat(own - 1, lengths))
        codes = self.codes[np.repeat(self.starts[which], lengths) + steps]
        return self._replace(codes=codes, lengths=lengths, weights=None)


#: Coded sequences and the user's input, which is None if they come from a model or a saved fit.
Reading = tuple[Sequences, Log | None]


def declared_states(states: Any, what: str = "states") -> pd.Index:
    """The states that a user lists, in their order."""
    series = as_column(states, what)
    if series.isna().any():
        raise InputError(f"{what} holds a missing value, which cannot be a state.")
    codes, labels = factorize(series, what)
    if len(labels) < len(series):
        raise InputError(f"{what} lists {listing(labels[np.bincount(codes) > 1])} more than once.")
    return label_index(labels[codes])


def _split_advice(labels: pd.Index) -> str:
    """Advice for labels that are tuples or strings, and so may be whole sequences themselves."""
    if all(isinstance(label, tuple) for label in labels):
        return f"If each tuple is a sequence, pass [list(row) for row in rows]. {NOT_A_MATRIX} "
    if not all(isinstance(label, str) for label in labels) or max(map(len, labels)) < 2:
        return ""
    if separator := _SEPARATORS.search(max(labels, key=len)):
        return (
            f"If each string is a sequence, pass [s.split({separator[0]!r}) for s in strings], or "
            f"for a table's column, sep={separator[0].strip() or ' '!r} to gs.sequences. "
        )
    return "If each string is a sequence of letters, pass [list(s) for s in strings]. "


def _infer_states(sequence: Any, log: Log, labels: pd.Index, counts: Ints) -> pd.Index:
    """Take the `labels` that occur, `counts` times each, as the states.

    Measurements are refused. Input that is probably no sequence of states gets one warning.
    """
    m, size, rows = len(labels), int(counts.sum()), len(log)
    numeric = all(isinstance(label, numbers.Real) for label in labels)
    square = numeric and min(labels) >= 0 and rows > 1 and (log.lengths == rows).all()
    advice = f"{NOT_A_MATRIX} " if square else _split_advice(labels)
    floats = {label for label in labels if isinstance(label, float | np.floating)}
    if fractional := sorted(label for label in floats if not float(label).is_integer()):
        raise InputError(
            f"sequence holds continuous values, such as {listing(fractional[:3])}. "
            f"{advice}{_CODE_THEM}"
        )
    if m > MAX_STATES or m > max(FEW_STATES, size / 2):
        raise InputError(
            f"sequence has {m:,} distinct values among {size:,}, so they look like measurements "
            f"and not states. {advice}{_CODE_THEM}"
        )
    if labels.dtype.kind in "if":
        warn_of_sentinel(np.repeat(labels.to_numpy(float), np.minimum(counts, 5)), "sequence")
    words = _SEPARATORS.split(sequence.strip()) if isinstance(sequence, str) else []
    if len(words) >= 4 and 2 * len(set(words)) <= len(words) + 1:
        separator = _SEPARATORS.findall(sequence.strip())[0]
        warn(
            f"sequence is one string, so it was read letter by letter, {separator!r} included. "
            f"If it lists states, pass sequence.split({separator!r}). {_IF_MEANT}"
        )
    elif square and not isinstance(sequence, Log) and m + (max(labels) > 2 * m) > rows:
        warn(
            f"sequence is a square of numbers, and was read as {rows} sequences with the states "
            f"{listing(labels)}. {advice}{_IF_MEANT}"
        )
    elif 2 * np.count_nonzero(counts == 1) > size:
        warn(
            f"Hardly a state of sequence occurs twice: it has {m} among {size} values, such as "
            f"{listing(labels[:2])}, so the fit is its prior. {advice}{_IF_MEANT}"
        )
    elif isinstance(sequence, Mapping) and 1 < rows <= m and _share_no_state(log):
        warn(
            f"The sequences {listing(sequence)} have no state in common. If they are the columns "
            "of a table, pass the column of states alone, or a groupby of it."
        )
    elif numeric and m > FEW_STATES and m * m > size:
        warn(
            f"sequence has {m:,} distinct numbers, so its {size:,} values cannot inform all the "
            f"transitions between them. {_CODE_THEM}"
        )
    # A gap turns a column of whole numbers into floats.
    return label_index(int(label) if label in floats else label for label in labels)


def _share_no_state(log: Log) -> bool:
    """Whether the sequences are equally long, as columns are, and no label is in two of them."""
    each = log.values.groupby(np.repeat(np.arange(len(log)), log.lengths)).nunique()
    return not np.ptp(log.lengths) and each.sum() == log.values.nunique()


def _state_codes(labels: pd.Index, states: pd.Index, what: str) -> Ints:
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
    recall(log.notices)
    return _encode(sequence, log, states, None if weights is None else read_weights(weights, log))


def read_counts(counts: Any, states: Any) -> tuple[Sequences, Log]:
    """Code a table of transition counts as sequences of two states, weighted by the counts."""
    declared = None if states is None else declared_states(states)
    log, weights, labels = read_table_of_counts(counts, declared)
    sequences, log = _encode(counts, log, labels, weights)
    return sequences._replace(pairs=True, ranked=states is not None and sequences.ranked), log


def _encode(sequence: Any, log: Log, states: Any, weights: Ints | None) -> tuple[Sequences, Log]:
    """Code the labels, drop sequences of weight 0, and put a `GAP` at each skipped period."""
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
        states = _infer_states(sequence, log, labels, counts)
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
    coded[places] = _state_codes(labels, states, "sequence")[codes]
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
    last = _state_codes(labels, states, "history")[codes][max(codes.size - order, 0) :]
    if last.size < order or (last == GAP).any():
        raise InputError(
            f"history must end with {counted(order, 'state')}, oldest first, and no gap among them."
        )
    return last
