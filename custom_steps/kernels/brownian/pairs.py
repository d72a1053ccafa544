"""Metropolis moves on two regimes of the model without switching, with the labels summed out.

Short paths say little of their regime, so given the labels a weight can hardly move, and twin
regimes would take thousands of sweeps to join. A move keeps the pair's total weight, and its
weighted means of l and μ. It changes the second regime's part s of the weight, and the gaps δ
between the two in l and μ. For a given s, the Jacobian from means and gaps to l and μ is 1.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.brownian.layout import Prior, Regimes
from gibbsmith.custom_steps.kernels.brownian.motion import log_scale_prior
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST, draw_index
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part

#: The sd of δ in l for twins, and that of a step in logit s.
TWIN_GAP, STRIDE = 0.3, 0.8


@part
def _log_normal(x: float, sd: float) -> float:
    return -0.5 * ((x / sd) ** 2 + math.log(2.0 * math.pi)) - math.log(sd)


@part
def _log_prior(pair: Floats, size: int, drift_sd: float, prior: Prior) -> float:
    """The prior of two rows of (β, l, μ), times the chance of picking them."""
    first, second = pair[0, 0], pair[1, 0]
    total = math.log(first) + math.log(second + 1.0 / size)
    total -= math.log(1.0 - first + (size - 1.0) / size)
    for row in pair:
        total += (prior.alpha / size - 1.0) * math.log(row[0]) + log_scale_prior(row[1], prior)
        for c in range(2, row.size):
            total += _log_normal(row[c], drift_sd)
    return total


@part
def _log_jump(pair: Floats, size: int, drift_sd: float, prior: Prior) -> float:
    """The density of (s, δ) under the two jumps of `propose`, but for their equal chances."""
    s, shape = pair[1, 0] / (pair[0, 0] + pair[1, 0]), prior.alpha / size
    gap = pair[1, 1] - pair[0, 1]
    spare = math.log(shape) + (shape - 1.0) * math.log(s)
    spare += log_scale_prior(pair[1, 1] + s * gap, prior)
    twins = _log_normal(gap, TWIN_GAP)
    for c in range(2, pair.shape[1]):
        gap = pair[1, c] - pair[0, c]
        spare += _log_normal(pair[1, c] + s * gap, drift_sd)
        twins += _log_normal(gap, drift_sd)
    return np.logaddexp(spare, twins)


@kernel
def propose(
    regimes: Regimes, prior: Prior, new: Floats, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Pick regimes j and k, and write their proposed rows of (β, l, μ) to `new`.

    A jump makes k a spare regime from the prior, or j's twin. A stride changes s and keeps the
    pair's variance in l. Returns j, k and the log acceptance ratio but for the likelihood.
    """
    size, drift_sd = regimes.weight.size, regimes.drift_sd[0]
    j = draw_index(regimes.weight, rng)
    others = np.empty(size)
    for k in range(size):
        others[k] = (regimes.weight[k] + 1.0 / size) * (k != j)
    k = draw_index(others, rng)
    old: Floats = np.empty(new.shape)
    for row, m in enumerate((j, k)):
        old[row, 0], old[row, 1] = regimes.weight[m], regimes.log_scale[m]
        for c in range(2, old.shape[1]):
            old[row, c] = regimes.drift[m, c - 2]
    whole = old[0, 0] + old[1, 0]
    was, kind, stretch = old[1, 0] / whole, rng.random(), 1.0
    if kind < 0.25:
        s = max(rng.random() ** (size / prior.alpha), SMALLEST)
    elif kind < 0.5:
        s = rng.random()
    else:
        s = old[1, 0] / (old[1, 0] + old[0, 0] * math.exp(STRIDE * rng.standard_normal()))
        stretch = math.sqrt(was * (1.0 - was) / (s * (1.0 - s)))
    new[0, 0], new[1, 0] = whole * (1.0 - s), whole * s
    for c in range(1, old.shape[1]):
        gap = old[1, c] - old[0, c]
        mean = old[0, c] + was * gap
        if kind < 0.25:
            gap = rng.logistic(prior.centre, prior.spread) if c == 1 else rng.normal(0.0, drift_sd)
            gap -= mean
        elif kind < 0.5:
            gap = rng.normal(0.0, TWIN_GAP if c == 1 else drift_sd)
        elif c == 1:
            gap *= stretch
        new[0, c], new[1, c] = mean - s * gap, mean + (1.0 - s) * gap
    if not min(new[0, 0], new[1, 0]) > 0.0:
        return j, k, -math.inf
    ratio = _log_prior(new, size, drift_sd, prior) - _log_prior(old, size, drift_sd, prior)
    if kind < 0.5:
        ratio += _log_jump(old, size, drift_sd, prior) - _log_jump(new, size, drift_sd, prior)
    else:
        # The Jacobians of the logit and of the stretch: stretch⁻² and stretch.
        ratio -= math.log(stretch)
    return j, k, ratio
