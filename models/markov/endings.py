"""The states in which sequences plainly end, where the user has named none."""

import numpy as np

from gibbsmith.models.markov.inputs import GAP, Sequences

#: A state is an ending if there is less than this chance that no visit to it would have been seen
#: to end in a move, were it like the other states.
BY_CHANCE = 0.01

#: So many sequences must reach one of the endings, since one or two stop somewhere in any case.
FEWEST_ARRIVALS = 3

#: A state that repeats might be merely slow to leave, unless it is seen so many times.
FEWEST_REPEATS = 30


def plain_endings(sequences: Sequences) -> np.ndarray:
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
