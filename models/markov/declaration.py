"""Both kinds of chain as PyMC models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.core.types import Floats
from gibbsmith.models.markov.patterns import Transitions
from gibbsmith.models.markov.priors import MTDPriors
from gibbsmith.models.markov.variants import OneMatrix


def mtd(data: Transitions, priors: MTDPriors, matrices: OneMatrix, form: str) -> pm.Model:
    """The MTD in one of three forms. At order 1 the only weight is the constant 1.

    ``"gibbs"`` is the paper's: each state follows the one that came w + 1 steps before it.
    ``"records"`` sums w out, and ``"nuts"`` then has one term for each distinct pattern.
    """
    order, labels = priors.lam.size, model_coordinate(matrices.states)
    coords = {"lag": range(1, order + 1), "from_state": labels, "to_state": labels}
    lagged, lags = data.histories[:, ::-1].astype(np.int64), np.arange(order)
    with pm.Model(coords=coords, model=None) as model:
        lam = pm.Dirichlet("lam", priors.lam, dims="lag") if order > 1 else pt.ones(1)
        Q = pm.Dirichlet("Q", np.broadcast_to(priors.Q, matrices.shape).copy(), dims=matrices.dims)
        if form == "nuts":
            by_lag = matrices.at(Q, lags, lagged, data.outcomes[:, None])
            pm.Potential("x", data.counts * pt.log((lam * by_lag).sum(axis=1)))
            return model
        model.add_coord("time", data.positions)
        if form == "gibbs":
            w = pm.Categorical("w", lam, dims="time") if order > 1 else 0
            source = pt.as_tensor(lagged[data.pattern_of])[np.arange(data.positions.size), w]
            rows = matrices.at(Q, w, source)
        else:
            rows = (lam[:, None] * matrices.at(Q, lags, lagged)).sum(axis=1)[data.pattern_of]
        pm.Categorical("x", rows, observed=data.outcomes[data.pattern_of], dims="time")
    return model


def chain_rows(histories: list[str], states: pd.Index, prior: Floats) -> pm.Model:
    """A free row of P for each of `histories`, and no data yet."""
    coords = {"history": histories, "to_state": model_coordinate(states)}
    with pm.Model(coords=coords, model=None) as model:
        pm.Dirichlet("P", np.tile(prior, (len(histories), 1)), dims=("history", "to_state"))
    return model
