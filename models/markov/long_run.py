"""The long run of a fitted chain: its stationary distribution, or where it is absorbed.

A chain of order ℓ is a first-order chain on its histories of ℓ states, with some matrix T. In each
posterior draw the stationary distribution solves π = πT. If S is the part of T among the transient
histories and R the part that leads to absorbing states, the absorption probabilities are
(I − S)⁻¹ R, and the expected numbers of steps are (I − S)⁻¹ 1.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy.sparse import csgraph, csr_array

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing, one_of, probability
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.custom_steps.kernels.markov.paths import solve_absorption, solve_stationary
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.patterns import count_transitions, find_histories, history_names
from gibbsmith.models.markov.structural_zeros import StructuralZeros

#: The most histories in a stationary law or an absorption, which take one elimination a draw.
MOST_HISTORIES = 1024

#: `absorption` thins the draws until draws × histories³ is about `WORK`, but keeps so many.
WORK, FEWEST_DRAWS = 4e10, 400


def _history_graph(
    allowed: np.ndarray, among: np.ndarray, order: int, what: str
) -> tuple[Ints, Ints]:
    """List the possible histories of the states that `among` marks, and their successors.

    The first array is histories × `order`, sorted. The second is histories × states, and has the
    history that results from each next state, or −1.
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


def _rows_in_pieces(
    chain: ChainDefinition, idata: Result, histories: Ints, rng: Generator
) -> Iterator[Floats]:
    """The law of the next state after runs of `order` states, as draws × histories × states."""
    lagged = histories[:, chain.order - chain.lags[::-1]]
    for piece in results.pieces(results.draw_count(idata), len(histories) * len(chain.states)):
        yield chain.rows(idata, piece, lagged, rng)


def _recurrent_states(zeros: StructuralZeros) -> np.ndarray:
    """Mark the states of the only closed class, or refuse a chain that has several."""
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
    among, posterior = _recurrent_states(chain.zeros), compat.group(idata, "posterior")
    by_state = one_of(over, ("states", "histories"), "over") == "states"
    if by_state and chain.order == 0:
        law = results.draws_of(idata, "P")[:, 0].copy()
        return results.by_draw(posterior, law, "state", chain.states, "stationary")
    reduced = chain.state_rows(idata) if by_state else None
    order = chain.order if reduced is None else 1
    histories, successors = _history_graph(chain.zeros.allowed, among, order, "This stationary law")
    if reduced is None:
        pieces = _rows_in_pieces(chain, idata, histories, rng)
    else:
        pieces = (reduced[piece, among] for piece in results.pieces(len(reduced), reduced[0].size))
    law = np.concatenate([stationary_law(rows, successors, order) for rows in pieces])
    if by_state:
        law = law @ np.eye(len(chain.states))[histories[:, -1]]
        return results.by_draw(posterior, law, "state", chain.states, "stationary")
    names = history_names(histories, chain.states)
    return results.by_draw(posterior, law, "history", names, "stationary")


def _absorb(
    zeros: StructuralZeros, histories: Ints, onward: Ints, pieces: Iterable[Floats]
) -> Iterator[tuple[Floats, Floats]]:
    """For each piece of draws × histories × states: the chances of each end, and the steps.

    The solver's nodes are the absorbing states, one sink for all histories that never reach them,
    and then the other histories, nearest to absorption first, so that each leads to an earlier one.
    """
    exits, sinks = zeros.after(histories) & zeros.absorbing, zeros.absorbing.sum() + 1
    reached = exits.any(axis=1)
    ranked = np.flatnonzero(reached)
    while (new := ~reached & (reached[onward] & (onward >= 0)).any(axis=1)).any():
        ranked, reached = np.append(ranked, np.flatnonzero(new)), reached | new
    nodes = np.full(len(histories), sinks - 1)
    nodes[ranked] = sinks + np.arange(ranked.size)
    targets = np.where(exits, zeros.absorbing.cumsum() - 1, np.where(onward < 0, -1, nodes[onward]))
    successors = np.pad(targets[ranked], ((sinks, 0), (0, 0)), constant_values=-1)
    for rows in pieces:
        P = np.pad(np.maximum(rows[:, ranked], 1e-280), ((0, 0), (sinks, 0), (0, 0)))
        chances, steps = np.empty((*P.shape[:2], sinks)), np.empty(P.shape[:2])
        solve_absorption(np.ascontiguousarray(P), successors, chances, steps)
        chances /= chances.sum(axis=2, keepdims=True)
        steps[chances[..., -1] > 0] = np.inf
        yield chances[:, nodes, :-1], steps[:, nodes]


def _mean_by_latest_state(
    chain: ChainDefinition, histories: Ints, values: Floats, ended: Any
) -> Floats:
    """The mean over the histories that end in each state, as often as the data hold them."""
    counts: np.ndarray = np.ones(len(histories))
    if chain.order > 1:
        data = count_transitions(chain.sequences, np.arange(1, chain.order + 1), chain.given)
        rows = find_histories(data.histories, histories)
        counts = np.bincount(rows + 1, data.counts, counts.size + 1)[1:]
    means = np.full((len(values), len(chain.states), *values.shape[2:]), np.nan)
    means[:, chain.zeros.absorbing] = ended
    for state in np.unique(histories[counts > 0, -1]):
        own = (histories[:, -1] == state) & (counts > 0)
        means[:, state] = np.average(values[:, own], axis=1, weights=counts[own])
    return means


def absorption(
    chain: ChainDefinition, idata: Result, over: str, prob: float, rng: Generator
) -> xr.Dataset:
    """Summarise the absorption probabilities and steps, from each state or transient history."""
    tail, zeros = (1 - probability(prob, "prob")) / 2, chain.zeros
    ends = np.asarray(chain.states)[zeros.absorbing]
    if not ends.size:
        raise InputError("This model has no ending. Name the states in absorbing=[...].")
    histories, onward = _history_graph(zeros.allowed, ~zeros.absorbing, chain.order, "absorption")
    sizes = compat.group(idata, "posterior").sizes
    most = int(max(WORK / len(histories) ** 3, FEWEST_DRAWS) / sizes["chain"]) + 1
    idata = results.with_draws(idata, results.spaced(sizes["draw"], most))
    solved = _absorb(zeros, histories, onward, _rows_in_pieces(chain, idata, histories, rng))
    chances, steps = map(np.concatenate, zip(*solved, strict=True))
    dim, labels = "history", np.array(history_names(histories, chain.states))
    if one_of(over, ("states", "histories"), "over") == "states":
        dim, labels = "state", np.asarray(chain.states)
        chances = _mean_by_latest_state(chain, histories, chances, np.eye(ends.size))
        steps = _mean_by_latest_state(chain, histories, steps, 0.0)
        if (unknown := np.isnan(steps[0])).any():
            warn(
                f"No scored history ends in {listing(chain.states[unknown])}, so its values are "
                f"NaN. A model of order {chain.order} needs that many states to start from: see "
                'over="histories".'
            )
    low, high = np.quantile(chances, [tail, 1 - tail], axis=0)
    fewest, middle, longest = np.quantile(steps, [tail, 0.5, 1 - tail], axis=0, method="nearest")
    both = dim, "end"
    return xr.Dataset(
        {
            "probability": (both, chances.mean(axis=0)),
            "probability_lower": (both, low),
            "probability_upper": (both, high),
            "steps": (dim, middle),
            "steps_lower": (dim, fewest),
            "steps_upper": (dim, longest),
        },
        {dim: (dim, labels), "end": ("end", ends)},
    )


def absorption_table(found: xr.Dataset) -> pd.DataFrame:
    """What `absorption` gives, with a row for each state."""
    bounds = "", "_lower", "_upper"
    columns: dict[str, Floats] = {}
    for k, end in enumerate(found["end"].to_numpy()):
        columns |= {f"p_{shown(end)}{b}": found[f"probability{b}"].to_numpy()[:, k] for b in bounds}
    columns |= {f"steps{b}": found[f"steps{b}"].to_numpy() for b in bounds}
    return pd.DataFrame(columns, found.indexes["state"])
