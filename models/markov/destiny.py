"""Where a chain goes in the end: its stationary law, or the endings that absorb it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.paths import solve_absorption, solve_stationary
from gibbsmith.models.markov.rules import Rules

#: The most histories in either calculation, which takes one elimination for each draw.
MOST_HISTORIES = 1024


class Graph(NamedTuple):
    """The `histories` that can occur, and the one that each next state makes of each, or −1."""

    histories: Ints
    successors: Ints

    def finder(self) -> Callable[[Ints], Ints]:
        """A function that gives some histories' places among these, or −1."""
        places = {history: k for k, history in enumerate(map(tuple, self.histories.tolist()))}
        return lambda rows: np.array([places.get(tuple(row), -1) for row in rows.tolist()], int)


def graph_of(allowed: np.ndarray, among: np.ndarray, order: int, what: str) -> Graph:
    """The runs of `order` allowed steps `among` some states, in sorted order."""
    histories, m = np.zeros((1, 0), np.int64), len(allowed)
    for length in range(order):
        rows, states = np.nonzero(among & (allowed[histories[:, -1]] if length else [[True]]))
        histories = np.column_stack([histories[rows], states])
        if len(histories) > MOST_HISTORIES * (1 if length == order - 1 else 10):
            count = f"the {among.sum()}^{order}" if allowed[among][:, among].all() else "too many"
            raise InputError(
                f"{what} needs a row for each of {count} histories; the limit is "
                f"{MOST_HISTORIES:,}. forecast has no such limit, and can look far ahead."
            )
    onward = np.column_stack([histories.repeat(m, axis=0), np.tile(np.arange(m), len(histories))])
    successors = Graph(histories, histories).finder()(onward[:, 1:]).reshape(-1, m)
    return Graph(histories, np.where(allowed[histories[:, -1]] if order else True, successors, -1))


def recurrent(rules: Rules) -> np.ndarray:
    """The states that the long run visits, unless it depends on where the chain goes first."""
    classes = csgraph.connected_components(csr_array(rules.allowed), connection="strong")[1]
    leaky = classes[(rules.allowed & (classes[:, None] != classes)).any(axis=1)]
    closed = np.setdiff1d(classes, leaky)
    if closed.size > 1:
        groups = [list(rules.states[classes == k]) for k in closed]
        ends = listing(sorted((g[0] if len(g) == 1 else tuple(g) for g in groups), key=str))
        raise InputError(
            f"There is no single long-run law: a sequence stays for good in whichever it reaches "
            f"first of {ends}, so the answer depends on where it starts."
            + (" absorption(idata) gives the chance of each ending." * bool(rules.absorbing.any()))
        )
    return classes == closed[0]


def _floored(rows: Floats, order: int) -> Floats:
    """A path of `order` steps joins any two histories, and its product must not underflow."""
    return np.ascontiguousarray(np.maximum(rows, 1e-280 ** (1 / max(order, 1))))


def stationary_law(rows: Floats, graph: Graph) -> Floats:
    """Draws × histories, from transition probabilities as draws × histories × states."""
    law = np.empty(rows.shape[:2])
    solve_stationary(_floored(rows, graph.histories.shape[1]), graph.successors, law)
    return law


class Endings:
    """The histories of states that are not absorbing, and where they lead."""

    def __init__(self, rules: Rules, order: int) -> None:
        self.ends = np.flatnonzero(rules.absorbing)
        if not self.ends.size:
            raise InputError("This model has no ending. Name the states in absorbing=[...].")
        self.graph = graph_of(rules.allowed, ~rules.absorbing, order, "absorption")
        histories, onward = self.graph
        exits = rules.after(histories) & rules.absorbing
        # Nearest an ending first, so that each has a step to an earlier node.
        distance, reached = np.where(exits.any(axis=1), 0, len(histories)), exits.any(axis=1)
        while (new := ~reached & (reached[onward] & (onward >= 0)).any(axis=1)).any():
            distance[new], reached = distance[reached].max() + 1, reached | new
        self._ranked = np.argsort(distance, kind="stable")[: reached.sum()]
        # The node after the endings stands for all histories that never reach one.
        self._sinks = self.ends.size + 1
        self._nodes = np.full(len(histories), self.ends.size)
        self._nodes[self._ranked] = self._sinks + np.arange(self._ranked.size)
        targets = np.where(onward < 0, -1, self._nodes[onward])
        targets = np.where(exits, rules.absorbing.cumsum() - 1, targets)[self._ranked]
        self._successors = np.pad(targets, ((self._sinks, 0), (0, 0)), constant_values=-1)

    def solve(self, rows: Floats) -> tuple[Floats, Floats]:
        """Draws × histories × endings, and the expected steps, from the histories' laws."""
        P = np.pad(_floored(rows[:, self._ranked], 1), ((0, 0), (self._sinks, 0), (0, 0)))
        chances, steps = np.empty((*P.shape[:2], self._sinks)), np.empty(P.shape[:2])
        solve_absorption(np.ascontiguousarray(P), self._successors, chances, steps)
        chances /= chances.sum(axis=2, keepdims=True)
        steps[chances[..., -1] > 0] = np.inf
        return chances[:, self._nodes, :-1], steps[:, self._nodes]
