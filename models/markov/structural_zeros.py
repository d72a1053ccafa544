"""The structural zeros of a transition matrix: absorbing states and forbidden moves."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, is_scalar, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Ints
from gibbsmith.models.markov.inputs import GAP, Sequences

_AMONG = "is not among the states"

#: A state counts as absorbing if, were it like the other states, there would be less than this
#: chance that no visit to it was seen to end in a move.
BY_CHANCE = 0.01

#: So many sequences must reach such a state, since one or two stop somewhere in any case.
FEWEST_ARRIVALS = 3

#: A state that repeats might be merely slow to leave, unless it is seen so many times.
FEWEST_REPEATS = 30


def _is_state(label: Any, known: Known) -> bool:
    return isinstance(label, Hashable) and known.find(label) is not None


def _absorbing(given: Any, states: pd.Index) -> Ints:
    known = Known(states, "absorbing")
    letters = isinstance(given, str) and given and set(given) <= set(states)
    one = _is_state(given, known) or not isinstance(given, Iterable)
    return known.require(
        [given] if one or (isinstance(given, str) and not letters) else given, _AMONG
    )


def _forbidden(given: Any, states: pd.Index) -> Ints:
    known = Known(states, "forbidden")
    if isinstance(given, pd.DataFrame):
        given = given.itertuples(index=False, name=None)
    pairs = [given] if is_scalar(given) or not isinstance(given, Iterable) else list(given)
    alone = isinstance(given, tuple | list) and len(pairs) == 2
    pairs = [pairs] if alone and all(_is_state(p, known) for p in pairs) else pairs
    for pair in pairs:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(
                f"forbidden must list (from, to) pairs, such as [({listing(states[:2])})], but it "
                f"holds {pair!r}."
            )
    return known.require([label for pair in pairs for label in pair], _AMONG).reshape(-1, 2)


class StructuralZeros:
    """The moves that cannot happen: ``allowed[i, j]`` says whether state j can follow state i.

    `absorbing` marks the states that can only stay, and `forbidden` the other states' impossible
    moves. Absorbing states that are not given are inferred from `data`. The object is true if there
    is any zero.
    """

    def __init__(
        self, absorbing: Any, forbidden: Any, states: pd.Index, data: Sequences | None = None
    ) -> None:
        self.states, staying = states, np.eye(len(states), dtype=bool)
        self.allowed = np.ones_like(staying)
        self.allowed[tuple(_forbidden([] if forbidden is None else forbidden, states).T)] = False
        ends = _absorbing([] if absorbing is None else absorbing, states)
        if absorbing is None and data is not None:
            ends = np.flatnonzero(_evidently_absorbing(data) & self.allowed.diagonal())
        self.allowed[ends] &= staying[ends]
        if (stuck := ~self.allowed.any(axis=1)).any():
            raise InputError(
                f"No move at all is allowed from {listing(states[stuck])}. A state in which "
                "sequences end belongs in absorbing=, and stays as it is."
            )
        self.absorbing = (self.allowed == staying).all(axis=1)
        self.forbidden = ~self.allowed & ~self.absorbing[:, None]
        #: The states from which there is just one move.
        self.certain = self.allowed.sum(axis=1) == 1

    def __bool__(self) -> bool:
        return not self.allowed.all()

    def require_latest(self, lags: Ints) -> None:
        """Refuse a model that does not look at the latest state, to which the zeros apply."""
        if self and 1 not in lags:
            raise InputError(
                "absorbing= and forbidden= say what can follow the latest state, so they need "
                + ("lag 1 among the lags." if lags.size else "order 1 or more.")
            )

    def after(self, histories: Ints) -> np.ndarray:
        """Histories × states: which states can come next."""
        return self.allowed[histories[:, -1] if self else np.zeros(len(histories), int)]

    def settings(self) -> dict[str, Any]:
        """The arguments ``absorbing`` and ``forbidden`` that give these zeros, unless empty."""
        pairs = [[self.states[i], self.states[j]] for i, j in np.argwhere(self.forbidden)]
        both = {"absorbing": list(self.states[self.absorbing]), "forbidden": pairs}
        return {name: value for name, value in both.items() if value}

    def lines(self) -> list[str]:
        """The zeros as a model prints them."""
        return [
            f"{name}: {listing(tuple(v) if name == 'forbidden' else v for v in values)}"
            for name, values in self.settings().items()
        ]

    def violation(self, sequences: Sequences, where: Callable[[int], str]) -> str | None:
        """Describe the first impossible step, if any. A state stays absorbed even across a gap."""
        if not self:
            return None
        places = np.flatnonzero(sequences.codes != GAP)
        codes, owner = sequences.codes[places], sequences.starts.searchsorted(places, "right")
        bound = (np.diff(owner) == 0) & ((np.diff(places) == 1) | self.absorbing[codes[:-1]])
        wrong = np.flatnonzero(bound & ~self.allowed[codes[:-1], codes[1:]])
        if not wrong.size:
            return None
        first, then = (listing([self.states[code]]) for code in codes[wrong[0] :][:2])
        rule = f"{first} is absorbing" if self.absorbing[codes[wrong[0]]] else "that is forbidden"
        place = "in the counts" if sequences.pairs else where(int(places[wrong[0] + 1]))
        others = f" The rules exclude {counted(wrong.size - 1, 'more step')}." * (wrong.size > 1)
        return f"{then} follows {first} {place}, but {rule}.{others}"

    def require_history(self, history: Ints) -> Ints:
        """Return the history, or refuse it if it holds an impossible step."""
        alone = Sequences(history, np.array([history.size]), self.states, "")
        if violation := self.violation(alone, lambda _: "in history"):
            raise InputError(violation)
        return history

    def renormalised(self, laws: np.ndarray, histories: Ints) -> np.ndarray:
        """Condition next-state probabilities, … × histories × states, on an allowed move."""
        if not self:
            return laws
        laws = np.maximum(laws, 1e-300) * self.after(histories)
        return laws / laws.sum(axis=-1, keepdims=True)


def _evidently_absorbing(sequences: Sequences) -> np.ndarray:
    """Which states are entered, never left even across a gap, and too often so for chance.

    A visit to any other state ends in a move, or else with the record. If a share q of them do
    the latter, then k visits would all do so with chance q^k.
    """
    m, places = len(sequences.states), np.flatnonzero(sequences.codes != GAP)
    codes, weights = sequences.codes[places], sequences.weights_at(places)
    follows = np.diff(sequences.starts.searchsorted(places, "right")) == 0
    moves = follows & (codes[1:] != codes[:-1])
    seen = np.bincount(codes, weights, m)
    left, entered, stayed = (
        np.bincount(state[steps], weights[1:][steps], m)
        for state, steps in ((codes[:-1], moves), (codes[1:], moves), (codes[1:], follows & ~moves))
    )
    # A table of counts breaks sequences at every step. They stopped where more went in than out.
    stopped = np.maximum(entered - left, 0) if sequences.pairs else seen - stayed - left
    q = (stopped[left > 0].sum() + 1) / ((stopped + left)[left > 0].sum() + 2)
    plain = (left == 0) & (q**entered < BY_CHANCE) & ((stayed == 0) | (seen >= FEWEST_REPEATS))
    return plain & (entered[plain].max(initial=0) >= FEWEST_ARRIVALS)
