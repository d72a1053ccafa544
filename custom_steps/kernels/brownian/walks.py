"""Simulating regimes and changes."""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.custom_steps.kernels.brownian.motion import advance
from gibbsmith.custom_steps.kernels.shared.draws import draw_index
from gibbsmith.custom_steps.kernels.shared.jit import kernel


@kernel
def draw_chain(
    steps: Steps, weight: Floats, transition: Floats, rate: Floats, rng: np.random.Generator
) -> Ints:
    """Each step's regime. With no `rate`, a path keeps its first."""
    labels = np.empty(steps.wait.size, np.int64)
    for p in range(steps.bounds.size - 1):
        k = labels[steps.bounds[p]] = draw_index(weight, rng)
        for i in range(steps.bounds[p] + 1, steps.bounds[p + 1]):
            if rate.size and rng.standard_exponential() < rate[k] * steps.wait[i]:
                k = draw_index(transition[k], rng)
            labels[i] = k
    return labels


@kernel
def draw_changes(
    steps: Steps, labels: Ints, variance: Floats, drift: Floats, rng: np.random.Generator
) -> Floats:
    """Steps × coordinates. Where there is noise, `motion`'s recursion runs from e back to y."""
    out, span = np.empty((labels.size, drift.shape[1])), steps.span
    for c in range(drift.shape[1]):
        state = (0.0, 0.0, 0.0)
        for i in range(labels.size):
            diagonal, shared = variance[labels[i]] * span[i], 0.0
            if len(steps.noise):
                diagonal, shared = diagonal + steps.noise[c, i], steps.shared[c, i]
            carried, _, precision = advance(0.0, span[i], diagonal, shared, state)
            state = (rng.standard_normal() / math.sqrt(precision), 0.0, precision)
            out[i, c] = drift[labels[i], c] * span[i] + state[0] - carried
    return out


@kernel
def last_error(
    steps: Steps, variance: Floats, drift: Floats, error: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of the error in one path's last position, as regimes × coordinates.

    `error` is its prior variance s². It enters only the last change, so they are s² r/D and
    s² − s⁴/D, with that change's r = e − μa and D.
    """
    change, span, _, _, noise, shared, _ = steps
    mean, spread = np.empty(drift.shape), np.empty(drift.shape)
    for k in range(variance.size):
        for c in range(error.size):
            state = (0.0, 0.0, 0.0)
            for i in range(span.size):
                diagonal = variance[k] * span[i] + noise[c, i]
                state = advance(change[c, i], span[i], diagonal, shared[c, i], state)
            mean[k, c] = error[c] * (state[0] - drift[k, c] * state[1]) * state[2]
            spread[k, c] = error[c] * max(1.0 - error[c] * state[2], 0.0)
    return mean, spread
