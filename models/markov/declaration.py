"""Both kinds of chain as PyMC models."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.core.types import Floats
from gibbsmith.models.markov.patterns import Transitions
from gibbsmith.models.markov.priors import MTDPriors


def matrix_dims(per_lag: bool) -> tuple[str, ...]:
    """The dimensions of Q."""
    return ("lag", "from_state", "to_state") if per_lag else ("from_state", "to_state")


def _parameters(states: pd.Index, priors: MTDPriors, per_lag: bool) -> tuple[pm.Model, Any, Any]:
    """A model with λ and Q. At order 1 the only weight is the constant 1."""
    order, labels = priors.lam.size, model_coordinate(states)
    coords = {"lag": range(1, order + 1), "from_state": labels, "to_state": labels}
    with pm.Model(coords=coords, model=None) as model:
        lam = pm.Dirichlet("lam", priors.lam, dims="lag") if order > 1 else pt.ones(1)
        concentration = np.tile(priors.Q, (order, 1, 1)) if per_lag else priors.Q
        Q = pm.Dirichlet("Q", concentration, dims=matrix_dims(per_lag))
    return model, lam, Q


def mtd_with_indicators(
    data: Transitions, states: pd.Index, priors: MTDPriors, per_lag: bool
) -> pm.Model:
    """The paper's form: each state follows the one that came w + 1 steps before it."""
    model, lam, Q = _parameters(states, priors, per_lag)
    lagged = pt.as_tensor(data.histories[data.pattern_of, ::-1].astype(np.int64))
    with model:
        model.add_coord("time", data.positions)
        w = pm.Categorical("w", lam, dims="time") if priors.lam.size > 1 else 0
        source = lagged[np.arange(data.positions.size), w]
        rows = Q[w, source] if per_lag else Q[source]
        pm.Categorical("x", rows, observed=data.outcomes[data.pattern_of], dims="time")
    return model


def mtd_on_counts(
    data: Transitions, states: pd.Index, priors: MTDPriors, per_lag: bool
) -> pm.Model:
    """The indicators summed out, which leaves one term for each distinct pattern."""
    model, lam, Q = _parameters(states, priors, per_lag)
    cell = (data.histories[:, ::-1], data.outcomes[:, None])
    with model:
        by_lag = Q[np.arange(priors.lam.size), *cell] if per_lag else Q[cell]
        pm.Potential("x", data.counts * pt.log((lam * by_lag).sum(axis=1)))
    return model


def chain_on_counts(
    counts: Floats, histories: list[str], states: pd.Index, prior: Floats, others: float
) -> pm.Model:
    """A free row for each of `histories`. `others` is the log evidence of all other rows."""
    coords = {"history": histories, "to_state": model_coordinate(states)}
    with pm.Model(coords=coords, model=None) as model:
        P = pm.Dirichlet("P", np.tile(prior, (len(histories), 1)), dims=("history", "to_state"))
        seen = counts.nonzero()
        pm.Potential("x", (counts[seen] * pt.log(P[seen])).sum() + others)
    return model
