"""Counting the distinct patterns of a state and its history, on which all likelihoods depend."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted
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


def count_transitions(sequences: Sequences, order: int, given: int) -> Transitions:
    """Score every state that has `given` states before it, with no gap or boundary between."""
    codes, m = sequences.codes, len(sequences.states)
    depths = sequences.depths()
    positions = np.flatnonzero(depths >= given)
    if not positions.size:
        reason = f"given={given}" if given > order else f"order {order}"
        raise InputError(
            f"The sequence is too short for {reason}: that needs {given + 1} states in a row, "
            f"and the longest stretch without a gap has {counted(depths.max() + 1, 'state')}."
        )
    keys, span = np.zeros(positions.size, dtype=np.int64), 1
    for lag in range(order, -1, -1):
        if span * m >= 2**63:
            keys, distinct = pd.factorize(keys, sort=True)
            span = distinct.size
        keys *= m
        keys += codes[positions - lag]
        span *= m
    pattern_of, distinct = pd.factorize(keys, sort=True)
    example = np.empty(distinct.size, dtype=np.int64)
    example[pattern_of] = positions
    histories = codes[example[:, None] + np.arange(-order, 0)]
    return Transitions(positions, pattern_of, histories, codes[example], np.bincount(pattern_of))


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


def history_index(histories: Ints, states: pd.Index) -> pd.Index:
    """Row labels with a level for each lag, oldest first."""
    order = histories.shape[1]
    if order < 2:
        return (
            states[histories[:, 0]].rename("lag 1") if order else pd.Index(["any"], name="history")
        )
    names = [f"lag {lag}" for lag in range(order, 0, -1)]
    return pd.MultiIndex(levels=[states] * order, codes=list(histories.T), names=names)
