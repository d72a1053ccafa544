"""Counting the distinct patterns of a state and its history, on which all likelihoods depend."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, listing, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Ints
from gibbsmith.models.markov.inputs import Sequences

#: The most rows in a table that has one for every possible history.
MAX_ROWS = 100_000


class Transitions(NamedTuple):
    """The scored states. The one at ``positions[t]`` has pattern ``pattern_of[t]``.

    Pattern p is ``outcomes[p]`` after ``histories[p]``, oldest state first, and occurs
    ``counts[p]`` times. Patterns are sorted by history.
    """

    positions: Ints
    pattern_of: Ints
    histories: Ints
    outcomes: Ints
    counts: Ints


def first_lags(order: int, sequences: Sequences) -> Ints:
    """The lags from 1 to `order`. An order that no sequence can bear costs no memory."""
    return np.arange(1, order + 1) if order <= sequences.lengths.max() else np.array([1, order])


def listed_lags(lags: Any) -> Ints:
    """The lags that a user lists, in rising order."""
    values = list(lags) if np.iterable(lags) and not isinstance(lags, str) else [lags]
    chosen = np.array([whole(lag, "Each of lags", maximum=10**8) for lag in values], np.int64)
    if not chosen.size or np.unique(chosen).size < chosen.size:
        raise InputError(f"lags must list one or more lags, each once, not [{listing(values)}].")
    return np.sort(chosen)


def require_rising(lags: Any, what: str) -> None:
    """Refuse lags out of order beside a value for each, which could follow either order."""
    if np.iterable(lags) and list(lags) != listed_lags(lags).tolist():
        raise InputError(f"List lags in rising order, and {what} in the same order.")


def read_lags(order: Any, lags: Any, sequences: Sequences) -> Ints:
    """An MTD's lags, from either argument."""
    if lags is None:
        if order is None:
            raise InputError("Give an order, such as 2, or the lags, such as lags=[1, 7].")
        if isinstance(order, list | tuple):
            raise InputError(f"order is one number. For chosen lags, pass lags={list(order)}.")
        if whole(order, "order", minimum=0) == 0:
            raise InputError("An MTD needs order 1 or more. For order 0, use gs.MarkovChain.")
        return first_lags(int(order), sequences)
    chosen = listed_lags(lags)
    if order is not None and whole(order, "order") != chosen[-1]:
        raise InputError(f"The order is the largest lag, {chosen[-1]}, not {order}. Leave it out.")
    return chosen


def count_transitions(sequences: Sequences, lags: Ints, given: int) -> Transitions:
    """Score every state that has `given` states before it, with no gap or boundary between."""
    codes, m = sequences.codes, len(sequences.states)
    depths = sequences.depths()
    positions = np.flatnonzero(depths >= given)
    if not positions.size:
        reason = f"given={given}" if given > lags.max(initial=0) else f"order {given}"
        raise InputError(
            f"The sequence is too short for {reason}: that needs {given + 1} states in a row, "
            f"and the longest stretch without a gap has {counted(depths.max() + 1, 'state')}."
        )
    keys, span = np.zeros(positions.size, dtype=np.int64), 1
    for lag in (*lags[::-1], 0):
        if span * m >= 2**63:
            keys, distinct = pd.factorize(keys, sort=True)
            span = distinct.size
        keys *= m
        keys += codes[positions - lag]
        span *= m
    pattern_of, distinct = pd.factorize(keys, sort=True)
    example = np.empty(distinct.size, dtype=np.int64)
    example[pattern_of] = positions
    histories = codes[example[:, None] - lags[::-1]]
    weights = None if sequences.weights is None else sequences.weights_at(positions)
    counts = np.bincount(pattern_of, weights).astype(np.int64)
    return Transitions(positions, pattern_of, histories, codes[example], counts)


def all_histories(m: int, order: int, limit: int, what: str) -> Ints:
    """Every history, in sorted order, unless there are more than `limit`."""
    if m**order > limit:
        raise InputError(
            f"{what} needs a row for each of the {m}^{order} histories; the limit is {limit:,}. "
            "Fitting, forecast and predictive_loss have no such limit."
        )
    return np.arange(m**order)[:, None] // m ** np.arange(order - 1, -1, -1) % m


def history_names(histories: Ints, states: pd.Index) -> list[str]:
    """Labels such as "fall → rise", oldest state first."""
    names = [str(state) for state in states]
    if len(set(names)) < len(names) or any("→" in name for name in names):
        names = [repr(state) for state in states]
    return [" → ".join(names[code] for code in row) or "any" for row in histories.tolist()]


def history_index(histories: Ints, states: pd.Index, lags: Ints) -> pd.Index:
    """Row labels with a level for each lag, oldest first."""
    names = [f"lag {lag}" for lag in lags[::-1]]
    if len(names) < 2:
        return (
            states[histories[:, 0]].rename(*names) if names else pd.Index(["any"], name="history")
        )
    return pd.MultiIndex(levels=[states] * len(names), codes=list(histories.T), names=names)
