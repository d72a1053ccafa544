"""What follows from transition probabilities: the long run, the loss, and a predictive check."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.paths import solve_stationary
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST
from gibbsmith.models.markov.patterns import Transitions

#: The most histories in a stationary law, which takes one elimination for each draw.
MAX_STATIONARY = 1024


def stationary_law(rows: Floats, order: int) -> Floats:
    """Draws × histories, from transition probabilities as draws × histories × states."""
    law = np.empty(rows.shape[:2])
    # Any history reaches any other in `order` steps, whose product must not underflow.
    solve_stationary(np.ascontiguousarray(np.maximum(rows, 1e-280 ** (1 / max(order, 1)))), law)
    return law


def log_dirichlet(draws: Floats, concentration: Floats) -> Floats:
    """The log density of each vector along the last axis."""
    constant = gammaln(concentration.sum(axis=-1)) - gammaln(concentration).sum(axis=-1)
    return constant + np.sum((concentration - 1) * np.log(np.maximum(draws, SMALLEST)), axis=-1)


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


def mtd_forecast(lam: Floats, Q: Floats, start: Ints, steps: int) -> Floats:
    """Steps × states. In each draw the laws obey p_t = Σ_g λ_g p_(t−g) Q_g exactly."""
    m = Q.shape[-1]
    recent = np.tile(np.eye(m)[start[::-1]], (len(lam), 1, 1))
    forecast = np.empty((steps, m))
    for step in range(steps):
        votes = lam[:, :, None] * recent
        votes = votes if Q.shape[1] > 1 else votes.sum(axis=1, keepdims=True)
        law = np.einsum("dgi,dgij->dj", votes, Q)
        recent = np.concatenate([law[:, None], recent[:, :-1]], axis=1)
        forecast[step] = law.mean(axis=0)
    return forecast
