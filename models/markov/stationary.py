"""The stationary law of a fitted chain, from the first-order chain on its histories."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.sparse import csgraph, csr_array

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing, one_of
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.markov.paths import solve_stationary
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.patterns import find_histories, history_names
from gibbsmith.models.markov.structural_zeros import StructuralZeros

#: The most histories in a stationary law or an absorption, which take one elimination a draw.
MOST_HISTORIES = 1024


def history_graph(
    allowed: np.ndarray, among: np.ndarray, order: int, what: str
) -> tuple[Ints, Ints]:
    """The possible runs of `order` states `among` those marked, in sorted order; and successors.

    Those are histories × states: the history that each next state makes of each one, or −1.
    """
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
    successors = find_histories(onward[:, 1:], histories).reshape(-1, m)
    return histories, np.where(allowed[histories[:, -1]] if order else True, successors, -1)


def rows_in_pieces(
    chain: ChainDefinition, idata: Result, histories: Ints, rng: Generator
) -> Iterator[Floats]:
    """The law of the next state after runs of `order` states, as draws × histories × states."""
    lagged = histories[:, chain.order - chain.lags[::-1]]
    for piece in results.pieces(results.draw_count(idata), len(histories) * len(chain.states)):
        yield chain.rows(idata, piece, lagged, rng)


def _recurrent(zeros: StructuralZeros) -> np.ndarray:
    """Mark the states of the only closed class. With several, the long run has no single law."""
    classes = csgraph.connected_components(csr_array(zeros.allowed), connection="strong")[1]
    leaky = classes[(zeros.allowed & (classes[:, None] != classes)).any(axis=1)]
    closed = np.setdiff1d(classes, leaky)
    if closed.size > 1:
        groups = [list(zeros.states[classes == k]) for k in closed]
        ends = listing(sorted((g[0] if len(g) == 1 else tuple(g) for g in groups), key=str))
        raise InputError(
            f"There is no single long-run law: a sequence stays for good in whichever it reaches "
            f"first of {ends}, so the answer depends on where it starts."
            + (" absorption(idata) gives the chance of each ending." * bool(zeros.absorbing.any()))
        )
    return classes == closed[0]


def stationary_law(rows: Floats, successors: Ints, order: int) -> Floats:
    """Draws × histories: π = πT, from transition probabilities as draws × histories × states."""
    # A path of `order` steps joins any two histories, and its product must not underflow.
    floored = np.ascontiguousarray(np.maximum(rows, 1e-280 ** (1 / max(order, 1))))
    solve_stationary(floored, successors, law := np.empty(rows.shape[:2]))
    return law


def stationary(chain: ChainDefinition, idata: Result, over: str, rng: Generator) -> xr.DataArray:
    """The stationary law in each draw, `over` the states or the histories."""
    among, posterior = _recurrent(chain.zeros), compat.group(idata, "posterior")
    by_state = one_of(over, ("states", "histories"), "over") == "states"
    if by_state and chain.order == 0:
        law = results.draws_of(idata, "P")[:, 0].copy()
        return results.by_draw(posterior, law, "state", chain.states, "stationary")
    reduced = chain.state_rows(idata) if by_state else None
    order = chain.order if reduced is None else 1
    histories, successors = history_graph(chain.zeros.allowed, among, order, "This stationary law")
    if reduced is None:
        pieces = rows_in_pieces(chain, idata, histories, rng)
    else:
        pieces = (reduced[piece, among] for piece in results.pieces(len(reduced), reduced[0].size))
    law = np.concatenate([stationary_law(rows, successors, order) for rows in pieces])
    if by_state:
        law = law @ np.eye(len(chain.states))[histories[:, -1]]
        return results.by_draw(posterior, law, "state", chain.states, "stationary")
    names = history_names(histories, chain.states)
    return results.by_draw(posterior, law, "history", names, "stationary")
