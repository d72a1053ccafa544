"""Both kinds of chain as PyMC models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.core.types import Floats
from gibbsmith.models.markov.definition import Chain
from gibbsmith.models.markov.rows import Rows
from gibbsmith.models.markov.variants import OneMatrix


def mtd(chain: Chain, prior: Floats, entries: Rows, matrices: OneMatrix, form: str) -> pm.Model:
    """The MTD in one of three forms. With one lag the only weight is the constant 1.

    ``"gibbs"`` is the paper's: each state follows the one at the lag that w picks.
    ``"records"`` sums w out, and ``"nuts"`` then has one term for each distinct pattern.
    """
    data, rules, labels = chain.data, chain.rules, model_coordinate(chain.states)
    coords = {"lag": chain.lags.tolist(), "from_state": labels, "to_state": labels}
    lagged, lags = data.histories[:, ::-1].astype(np.int64), np.arange(prior.size)
    several, vetoes = prior.size > 1, prior.size > 1 and rules.forbidden.any()
    with pm.Model(coords=coords, model=None) as model:
        lam = pm.Dirichlet("lam", prior, dims="lag") if several else pt.ones(1)
        Q = entries.declare(matrices.dims)
        # By pattern and lag, the votes that the latest state allows.
        passing = lam * matrices.at(Q @ (1.0 * rules.allowed.T), lags, lagged, lagged[:, :1])
        if form == "nuts":
            kept = chain.uncertain
            chances = (lam * matrices.at(Q, lags, lagged[kept], data.outcomes[kept, None])).sum(
                axis=1
            )
            chances = chances / passing.sum(axis=1)[pt.as_tensor(kept)] if vetoes else chances
            pm.Potential("x", data.counts[kept] * pt.log(chances))
            return model
        chain.require_records()
        model.add_coord("time", data.positions)
        pattern_of = pt.as_tensor(data.pattern_of)
        if form == "gibbs":
            odds = (passing / passing.sum(axis=1, keepdims=True))[pattern_of] if vetoes else lam
            # Only the latest state is sure to explain a step.
            start = np.zeros(data.positions.size, int) if vetoes else None
            w = pm.Categorical("w", odds, dims="time", initval=start) if several else 0
            source = pt.as_tensor(lagged[data.pattern_of])[np.arange(data.positions.size), w]
            rows = matrices.at(Q, w, source)
        else:
            rows = (lam[:, None] * matrices.at(Q, lags, lagged)).sum(axis=1)[pattern_of]
        if rules and several:
            allowed, uncertain = rules.after(data.histories), chain.uncertain[:, None]
            floor = allowed * np.where(uncertain, 1e-100, 1.0)
            rows = rows * (allowed & uncertain)[data.pattern_of] + floor[data.pattern_of]
            rows = rows / rows.sum(axis=1, keepdims=True)
        pm.Categorical("x", rows, observed=data.outcomes[data.pattern_of], dims="time")
    return model


def chain_rows(histories: list[str], states: pd.Index, rows: Rows) -> pm.Model:
    """A row of P for each of `histories`, and no data yet."""
    coords = {"history": histories, "to_state": model_coordinate(states)}
    with pm.Model(coords=coords, model=None) as model:
        rows.declare(("history", "to_state"))
    return model
