"""Reverse-mode derivatives of the densities and of the filter, for NUTS.

Each takes the derivative of some total with respect to a kernel's output, as `pull`, and returns
its derivatives with respect to that kernel's inputs.
"""

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.brownian.filtering import RAREST, Filter, set_holds
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.custom_steps.kernels.brownian.motion import advance
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel


@kernel
def of_noisy_densities(
    steps: Steps, variance: Floats, drift: Floats, pull: Floats
) -> tuple[Floats, Floats]:
    """For σ² and μ. With r = e − μa, and ′ for d/dσ², the recursion carries

    D′_i = Δ_i + g² D′_(i−1),     r′_i = g (r′_(i−1) − r_(i−1) D′_(i−1) / D_(i−1)).
    """
    change, span, _, _, noise, shared, _ = steps
    by_variance, by_drift = np.zeros(variance.size), np.zeros(drift.shape)
    for k in range(variance.size):
        for c in range(len(change)):
            state, r, dD, dr = (0.0, 0.0, 0.0), 0.0, 0.0, 0.0
            for i in range(span.size):
                gain = shared[c, i] * state[2]
                dr, dD = gain * (dr - r * dD * state[2]), span[i] + gain * gain * dD
                diagonal = variance[k] * span[i] + noise[c, i]
                e, a, precision = state = advance(
                    change[c, i], span[i], diagonal, shared[c, i], state
                )
                r = e - drift[k, c] * a
                slope = 0.5 * dD * (r * r * precision - 1.0) - r * dr
                by_variance[k] += pull[k, i] * precision * slope
                by_drift[k, c] += pull[k, i] * precision * r * a
    return by_variance, by_drift


@vector_kernel
def of_filter(
    steps: Steps, seen: Filter, weight: Floats, transition: Floats, rate: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """For the log densities, β, π and ρ. `later` is the derivative for each log filtered."""
    ahead, filtered, waits, bounds = seen.ahead, seen.filtered, steps.wait, steps.bounds
    n, size = filtered.shape
    by_logs, by_weight = np.empty((size, n)), np.zeros(size)
    by_transition, by_rate = np.zeros(transition.shape), np.zeros(rate.size)
    later, by_ahead = np.empty(size), np.empty(size)
    hold, leave, wait = np.empty(size), np.empty(size), -1.0
    for p in range(bounds.size - 1):
        for k in range(size):
            later[k] = 0.0
        for i in range(bounds[p + 1] - 1, bounds[p] - 1, -1):
            rest = pull[i]
            for k in range(size):
                rest -= later[k]
            for k in range(size):
                later[k] += filtered[i, k] * rest
                by_logs[k, i] = later[k]
            if i == bounds[p]:
                for k in range(size):
                    by_weight[k] += later[k] / max(weight[k], RAREST)
            elif rate.size:
                if waits[i] != wait:
                    wait = waits[i]
                    set_holds(rate, wait, hold, leave, size)
                for k in range(size):
                    by_ahead[k] = later[k] / ahead[i, k] if later[k] else 0.0
                for j in range(size):
                    f, moved = filtered[i - 1, j], 0.0
                    if f:
                        for k in range(size):
                            moved += transition[j, k] * by_ahead[k]
                            by_transition[j, k] += f * leave[j] * by_ahead[k]
                        by_rate[j] += f * wait * hold[j] * (moved - by_ahead[j])
                    later[j] = f * (hold[j] * by_ahead[j] + leave[j] * moved)
    return by_logs, by_weight, by_transition, by_rate
