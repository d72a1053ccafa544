"""The lags, and the counts of the distinct patterns of a state and its history.

Every likelihood here depends on the data only through those counts.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, listing, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Ints
from gibbsmith.models.markov.inputs import Sequences

#: The most rows in a table that has one for every possible history.
MAX_ROWS = 100_000

#: An MTD's limits. Its search for modes starts from each lag and passes over them all, so its time
#: grows as the square of their number. A forecast holds states back to the largest for each draw.
MAX_LAGS, LARGEST_LAG = 100, 20_000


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


def require_within_limits(count: int, largest: int) -> None:
    """Refuse an MTD with too many lags, or with one that is too far back."""
    if count > MAX_LAGS:
        raise InputError(
            f"An MTD can have at most {MAX_LAGS} lags, not {count:,}. For a long memory choose a "
            "few, such as lags=[1, 7, 365]."
        )
    if largest > LARGEST_LAG:
        raise InputError(f"A lag can be at most {LARGEST_LAG:,}, not {largest:,}.")


def read_lags(order: Any, lags: Any, limited: bool) -> Ints:
    """An MTD's lags in rising order, from either argument."""
    if lags is None:
        if order is None:
            raise InputError("Give an order, such as 2, or the lags, such as lags=[1, 7].")
        if isinstance(order, list | tuple):
            raise InputError(f"order is one number. For chosen lags, pass lags={list(order)}.")
        if whole(order, "order", minimum=0) == 0:
            raise InputError("An MTD needs order 1 or more. For order 0, use gs.MarkovChain.")
    chosen: Any = range(1, int(order) + 1) if lags is None else listed_lags(lags)
    if order is not None and whole(order, "order") != chosen[-1]:
        raise InputError(f"The order is the largest lag, {chosen[-1]}, not {order}. Leave it out.")
    if limited:
        require_within_limits(len(chosen), chosen[-1])
    return np.array(chosen)


def count_transitions(
    sequences: Sequences, lags: Ints, given: int, most: float = np.inf
) -> Transitions:
    """Score every state that has `given` states before it, with no gap or boundary between.

    It refuses if the number of distinct patterns times the number of lags is above `most`.
    """
    codes, m = sequences.codes, len(sequences.states)
    depths = sequences.depths()
    positions = np.flatnonzero(depths >= given)
    if not positions.size:
        reason = f"given={given}" if given > lags.max(initial=0) else f"order {given}"
        raise InputError(
            f"The sequence is too short for {reason}: that needs {given + 1} states in a row, "
            f"and the longest stretch without a gap has {counted(depths.max() + 1, 'state')}."
        )
    # A pattern's key is its states as a number in base m, renumbered before it would overflow.
    keys, span = np.zeros(positions.size, dtype=np.int64), 1
    for lag in (*lags[::-1], 0):
        if span * m >= 2**63:
            keys, distinct = pd.factorize(keys, sort=True)
            span = distinct.size
        keys *= m
        keys += codes[positions - lag]
        span *= m
    pattern_of, distinct = pd.factorize(keys, sort=True)
    if distinct.size * lags.size > most:
        raise InputError(
            f"The data hold {distinct.size:,} distinct patterns of {lags.size} lags, and the limit "
            f"for their product is {most:,}. Use fewer lags, or a part of the data."
        )
    example = np.empty(distinct.size, dtype=np.int64)
    example[pattern_of] = positions
    histories = codes[example[:, None] - lags[::-1]]
    weights = None if sequences.weights is None else sequences.weights_at(positions)
    counts = np.bincount(pattern_of, weights).astype(np.int64)
    return Transitions(positions, pattern_of, histories, codes[example], counts)


def find_histories(wanted: Ints, known: Ints) -> Ints:
    """The row of `known` that equals each row of `wanted`, or −1."""
    rows = {history.tobytes(): row for row, history in enumerate(known.astype(np.int16))}
    return np.array([rows.get(history.tobytes(), -1) for history in wanted.astype(np.int16)], int)


def history_names(histories: Ints, states: pd.Index) -> list[str]:
    """Labels such as "fall → rise", oldest state first."""
    names = [str(state) for state in states]
    if len(set(names)) < len(names) or any("→" in name for name in names):
        names = [repr(state) for state in states]
    return [" → ".join(names[code] for code in row) or "any" for row in histories.tolist()]


def all_histories(states: pd.Index, lags: Ints) -> tuple[Ints, pd.Index]:
    """Every history in sorted order, and labels for them with a level a lag, oldest first."""
    m, names = len(states), [f"lag {lag}" for lag in lags[::-1]]
    if m**lags.size > MAX_ROWS:
        raise InputError(
            f"transition_matrix needs a row for each of the {m}^{lags.size} histories; the limit "
            f"is {MAX_ROWS:,}. Fitting, forecast and predictive_loss have no such limit."
        )
    histories = np.arange(m**lags.size)[:, None] // m ** np.arange(lags.size)[::-1] % m
    if len(names) < 2:
        return histories, states.rename(*names) if names else pd.Index(["any"], name="history")
    return histories, pd.MultiIndex([states] * len(names), list(histories.T), names=names)
