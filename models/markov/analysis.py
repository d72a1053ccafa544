"""What follows from transition probabilities: the loss, the parameters, and a forecast."""

from collections import deque

import numpy as np
import pandas as pd

from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.patterns import Transitions


def gelfand_ghosh(predictive: Floats, data: Transitions, parameters: int) -> pd.Series:
    """The loss of each pattern's predictive law, with the states valued 1 to m."""
    values = np.arange(1.0, predictive.shape[1] + 1)
    mean = predictive @ values
    penalty = data.counts @ (predictive @ values**2 - mean**2)
    misfit = data.counts @ (values[data.outcomes] - mean) ** 2
    terms = {"P": penalty, "G": misfit, "D1": penalty + misfit / 2, "Dinf": penalty + misfit}
    count = float(parameters) if parameters < 1e300 else np.inf
    return pd.Series(terms | {"parameters": count}, name="predictive_loss")


def free_parameters(m: int, order: int, kind: str) -> int:
    """The parameter count of a "full" chain, an "mtd", or a "per_lag" MTD."""
    if kind == "full":
        return m**order * (m - 1)
    return (order if kind == "per_lag" else 1) * m * (m - 1) + order - 1


def free_in_chain(allowed: np.ndarray, order: int) -> int:
    """The parameter count of a full chain, over the histories that can occur."""
    if allowed.all():
        return free_parameters(len(allowed), order, "full")
    ending_in = np.ones(len(allowed))
    for _ in range(order - 1):
        ending_in = np.minimum(ending_in @ allowed, 1e300)
    return int(ending_in @ (allowed.sum(axis=1) - 1))


def mtd_forecast(lam: Floats, Q: Floats, lags: Ints, start: Ints, steps: int) -> Floats:
    """Steps × states. In each draw the laws obey p_t = Σ_g λ_g p_(t−g) Q_g exactly."""
    m = Q.shape[-1]
    recent = deque((np.broadcast_to(law, (len(lam), m)) for law in np.eye(m)[start]), start.size)
    forecast = np.empty((steps, m))
    for step in range(steps):
        votes = lam[:, :, None] * np.stack([recent[-lag] for lag in lags], axis=1)
        votes = votes if Q.shape[1] > 1 else votes.sum(axis=1, keepdims=True)
        recent.append(np.einsum("dgi,dgij->dj", votes, Q))
        forecast[step] = recent[-1].mean(axis=0)
    return forecast
