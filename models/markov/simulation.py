"""Simulating sequences from parameters that the user gives."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.checks import briefly, label_index, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Seed
from gibbsmith.custom_steps.kernels.markov.paths import walk_chain, walk_mtd
from gibbsmith.models.markov.inputs import declared_states, read_history
from gibbsmith.models.markov.patterns import listed_lags, require_rising, require_within_limits
from gibbsmith.models.markov.priors import by_lag, by_state, lag_labels
from gibbsmith.models.markov.sequences import labelled
from gibbsmith.models.markov.structural_zeros import StructuralZeros

#: Without a history, a path starts at random and this many of its first states are discarded.
BURN_IN = 1000


def _probabilities(values: Any, name: str, ranks: tuple[int, ...]) -> Floats:
    """An array with one of these numbers of axes, whose last axis sums to 1."""
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        shown = briefly(values)
        raise InputError(f"{name} must be an array of probabilities, not {shown}.") from None
    if array.ndim not in ranks or not array.size:
        allowed = " or ".join(map(str, ranks))
        raise InputError(f"{name} has shape {array.shape}, but its rank must be {allowed}.")
    if not (array >= 0).all() or not np.allclose(array.sum(axis=-1), 1.0, rtol=0, atol=1e-6):
        what = f"Each row of {name}" if array.ndim > 1 else name
        raise InputError(f"{what} must be non-negative and sum to 1.")
    return array


def _matrix(values: Any, name: str, ranks: tuple[int, ...], states: Any) -> tuple[Floats, pd.Index]:
    """Transition probabilities in the order of the states, and those states."""
    values = labelled(values)
    first = values[0] if isinstance(values, list) and values else values
    if states is None and isinstance(first, pd.DataFrame):
        states = first.columns
    m = _probabilities(values, name, ranks).shape[-1]
    labels = label_index(range(m)) if states is None else declared_states(states)
    if len(labels) != m:
        raise InputError(f"states lists {len(labels)} states, but the matrix has {m} columns.")
    return _probabilities(by_state(values, labels, name), name, ranks), labels


def _initial_path(
    history: Any, zeros: StructuralZeros, order: int, length: int, rng: Generator
) -> Ints:
    """A path with only its first `order` states filled in."""
    lead = order + (BURN_IN if history is None else 0)
    path = np.zeros(lead + whole(length, "length", maximum=results.CEILING), dtype=np.int16)
    if history is not None:
        path[:order] = zeros.require_history(read_history(history, zeros.states, order))
    elif zeros.absorbing.any():
        raise InputError("A chain that can end needs a start. Pass its first states as history=.")
    else:
        path[:order] = rng.integers(len(zeros.states), size=order)
    return path


def simulate_mtd(
    lam: Any, Q: Any, lags: Any, length: int, states: Any, history: Any, moves: tuple[Any, Any],
    random_seed: Seed,
) -> pd.Series:  # fmt: skip
    """`MTD.simulate`, whose ``absorbing`` and ``forbidden`` are the pair `moves`."""
    count = _probabilities(lam := labelled(lam), "lam", (1,)).size
    require_rising(lags, "lam")
    lags = lag_labels(lam) if lags is None else lags
    chosen = np.arange(1, count + 1) if lags is None else listed_lags(lags)
    require_within_limits(chosen.size, chosen[-1])
    if chosen.size != count:
        raise InputError(f"lam has {count} weights, but there are {chosen.size} lags.")
    weights = _probabilities(by_lag(lam, chosen, "lam"), "lam", (1,))
    matrices, labels = _matrix(Q, "Q", (2, 3), states)
    order, m, zeros = int(chosen[-1]), matrices.shape[-1], StructuralZeros(*moves, labels)
    if matrices.shape not in ((m, m), (count, m, m)):
        raise InputError(f"Q must have shape {(m, m)} or {(count, m, m)}, not {matrices.shape}.")
    zeros.require_latest(chosen)
    rng = generator(random_seed)
    path = _initial_path(history, zeros, order, length, rng)
    parameters = weights[None], matrices.reshape(1, -1, m, m), chosen, zeros.allowed
    walk_mtd(*parameters, path[None], np.arange(order, path.size), rng)
    return pd.Series(pd.Categorical.from_codes(path[-length:], labels), name="state")


def simulate_chain(
    P: Any, length: int, states: Any, history: Any, moves: tuple[Any, Any], random_seed: Seed
) -> pd.Series:
    """`MarkovChain.simulate`, whose ``absorbing`` and ``forbidden`` are the pair `moves`."""
    rows, labels = _matrix(P, "P", (1, 2), states)
    rows, zeros = np.atleast_2d(rows), StructuralZeros(*moves, labels)
    count, m = rows.shape
    order = round(np.log(count) / np.log(max(m, 2)))
    if m**order != count:
        raise InputError(f"P has {count} rows, but {m} states make 1, {m}, {m * m}, … histories.")
    zeros.require_latest(np.arange(1, order + 1))
    rng = generator(random_seed)
    path = _initial_path(history, zeros, order, length, rng)
    walk_chain(zeros.renormalised(rows, np.arange(count)[:, None] % m), order, path, rng)
    return pd.Series(pd.Categorical.from_codes(path[-length:], labels), name="state")
