"""The long run and the endings of a fitted chain, as labelled arrays."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing, one_of, probability
from gibbsmith.core.errors import warn
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.markov import destiny
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.patterns import count_transitions, history_names

#: `absorption` thins the draws to about so many cubed histories in all, but keeps at least so many.
WORK, FEWEST_DRAWS = 4e10, 400


def stationary(chain: Chain, idata: Result, over: str, rng: Generator) -> xr.DataArray:
    """The long-run law in each draw."""
    m, among = len(chain.states), destiny.recurrent(chain.rules)
    by_state = one_of(over, ("states", "histories"), "over") == "states"
    if by_state and chain.order == 0:
        law = results.draws_of(idata, "P")[:, 0].copy()
    else:
        rows = chain.state_rows(idata) if by_state else None
        order = chain.order if rows is None else 1
        graph = destiny.graph_of(chain.rules.allowed, among, order, "This stationary law")
        laws = []
        for piece in results.pieces(results.draw_count(idata), len(graph.histories) * m):
            if rows is None:
                own = chain.rows(idata, piece, chain.used(graph.histories), rng)
            laws.append(destiny.stationary_law(own if rows is None else rows[piece, among], graph))
        law = np.concatenate(laws)
        if by_state:
            law = law @ np.eye(m)[graph.histories[:, -1]]
    labels = np.asarray(chain.states if by_state else history_names(graph.histories, chain.states))
    dim = "state" if by_state else "history"
    return results.by_draw(compat.group(idata, "posterior"), law, dim, labels, "stationary")


def _by_state(chain: Chain, endings: destiny.Endings, values: Floats, ended: Any) -> Floats:
    """The mean over the histories that end in each state, as often as the data hold them."""
    histories = endings.graph.histories
    counts: np.ndarray = np.ones(len(histories))
    if chain.order > 1:
        data = count_transitions(chain.sequences, np.arange(1, chain.order + 1), chain.given)
        counts = np.bincount(
            endings.graph.finder()(data.histories) + 1, data.counts, counts.size + 1
        )[1:]
    means = np.full((len(values), len(chain.states), *values.shape[2:]), np.nan)
    means[:, endings.ends] = ended
    for state in np.unique(histories[counts > 0, -1]):
        own = (histories[:, -1] == state) & (counts > 0)
        means[:, state] = np.average(values[:, own], axis=1, weights=counts[own])
    return means


def absorption(chain: Chain, idata: Result, over: str, prob: float, rng: Generator) -> xr.Dataset:
    """The chance of each ending, and the expected steps to one."""
    tail, endings = (1 - probability(prob, "prob")) / 2, destiny.Endings(chain.rules, chain.order)
    histories, sizes = endings.graph.histories, compat.group(idata, "posterior").sizes
    most = int(max(WORK / len(histories) ** 3, FEWEST_DRAWS) / sizes["chain"]) + 1
    idata = results.with_draws(idata, results.spaced(sizes["draw"], most))
    solved = [
        endings.solve(chain.rows(idata, piece, chain.used(histories), rng))
        for piece in results.pieces(results.draw_count(idata), len(histories) * len(chain.states))
    ]
    chances, steps = map(np.concatenate, zip(*solved, strict=True))
    dim, labels = "history", np.array(history_names(histories, chain.states))
    if one_of(over, ("states", "histories"), "over") == "states":
        dim, labels = "state", np.asarray(chain.states)
        chances = _by_state(chain, endings, chances, np.eye(endings.ends.size))
        steps = _by_state(chain, endings, steps, 0.0)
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
        {dim: (dim, labels), "end": ("end", np.asarray(chain.states)[endings.ends])},
    )


def table(found: xr.Dataset) -> pd.DataFrame:
    """What `absorption` gives, with a row for each state."""
    bounds = "", "_lower", "_upper"
    columns: dict[str, Floats] = {}
    for k, end in enumerate(found["end"].to_numpy()):
        columns |= {f"p_{shown(end)}{b}": found[f"probability{b}"].to_numpy()[:, k] for b in bounds}
    columns |= {f"steps{b}": found[f"steps{b}"].to_numpy() for b in bounds}
    return pd.DataFrame(columns, found.indexes["state"])
