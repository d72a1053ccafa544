"""Truncated stick-breaking weights in a random order, which is the form in which NUTS mixes.

In their own order, the sticks give each arrangement of the clusters a different posterior mass,
and NUTS stays in one arrangement while its diagnostics look sound. Shuffling changes no mixture,
and makes all arrangements equal.

The sticks' order is that of exponential clocks with rates w_k, so the sum over orders is an
integral over the time t at which the last clock rings. With u = w t and x = log u,

    p(x) = α^(N−1) / N! × (Σu)^(−α) Π_k (1 − e^(−u_k)) × Σ_j u_j^(1+α) / (e^(u_j) − 1)

and w = softmax(x). Term j of the last sum is proportional to the chance that j is the last stick.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from gibbsmith.core.types import Floats

#: Beyond this, e^(−u) is zero anyway, and u itself could overflow.
LARGEST_LOG = 50.0


def logp(x: Any, slots: Any, alpha: Any) -> Any:
    """log p(x). `slots` is 0, …, N − 1, and carries the length."""
    size, u = slots.shape[0], pt.exp(pt.minimum(x, LARGEST_LOG))
    rung = pt.log1mexp(-u)
    constant = (size - 1) * pt.log(alpha) - pt.gammaln(size + 1.0)
    last = pt.logsumexp((1 + alpha) * x - u - rung)
    return constant - alpha * pt.logsumexp(x) + rung.sum() + last


def random(slots: Any, alpha: Any, rng: np.random.Generator, size: Any) -> Floats:
    """Break the sticks, run their clocks, and shuffle."""
    log_left = -rng.standard_exponential(slots.size - 1) / alpha
    before = np.r_[0, np.cumsum(log_left)]
    log_time = special.logsumexp(np.log(rng.standard_exponential(slots.size)) - before)
    return rng.permutation(before + np.r_[np.log(-np.expm1(log_left)), 0] + log_time)


def support_point(rv: Any, size: Any, slots: Any, alpha: Any) -> Any:
    """Weights that fall off at the prior's typical rate."""
    return slots / alpha


def chance_of_last(x: Floats, alpha: Floats) -> Floats:
    """The probability that each component is the last stick, as draws × components."""
    u = np.exp(np.minimum(x, LARGEST_LOG))
    return special.softmax((1 + alpha[:, None]) * x - u - np.log(-np.expm1(-u)), axis=1)
