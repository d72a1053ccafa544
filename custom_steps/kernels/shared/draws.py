"""Draws that several models need, safe at extreme weights and concentrations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import inlined, part

MAX_SLICE_STEPS = 64

#: What a slice update is doing: finding its level, stepping out to either side, or shrinking.
START, LEFT, RIGHT, SHRINK = range(4)

#: Draws are reported no smaller than this, so that their logarithms are finite.
SMALLEST = 1e-300


@part
def log_sum_exp(log_weights: Floats) -> float:
    """log Σ exp(log_weights), without overflow."""
    top = -math.inf
    for value in log_weights:
        top = max(top, value)
    if top == -math.inf:
        return top
    total = 0.0
    for value in log_weights:
        total += math.exp(value - top)
    return top + math.log(total)


@part
def draw_index(weights: Floats, rng: np.random.Generator) -> int:
    """Draw k with probability ∝ weights[k]. An index of weight zero is never drawn."""
    total = 0.0
    for weight in weights:
        total += weight
    if not 0.0 < total < math.inf:
        raise FloatingPointError("The weights of a discrete draw are all zero, or not finite.")
    remaining = rng.random() * total
    last = 0
    for k in range(weights.size):
        if weights[k] > 0.0:
            last = k
            remaining -= weights[k]
            if remaining < 0.0:
                break
    return last


@part
def draw_log_gamma(shape: float, rng: np.random.Generator) -> float:
    """The logarithm of a Gamma(shape, 1) draw.

    Below shape 1 it uses G(a) = G(a + 1) U^(1/a), since the draw itself may underflow.
    """
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@part
def draw_log_dirichlet(concentration: Floats, out: Floats, rng: np.random.Generator) -> None:
    """Write the logarithm of a Dirichlet draw to `out`, which may be `concentration` itself."""
    for k in range(concentration.size):
        out[k] = draw_log_gamma(concentration[k], rng)
    total = log_sum_exp(out)
    for k in range(out.size):
        out[k] -= total


@part
def draw_dirichlet(concentration: Floats, out: Floats, rng: np.random.Generator) -> None:
    """Write a Dirichlet draw to `out`, with no element below `SMALLEST`."""
    draw_log_dirichlet(concentration, out, rng)
    for k in range(out.size):
        out[k] = max(math.exp(max(out[k], -700.0)), SMALLEST)


@part
def draw_vectors(
    concentration: Floats, bounds: Ints, out: Floats, rng: np.random.Generator
) -> None:
    """Log Dirichlet draws, of which vector r is ``out[bounds[r]:bounds[r + 1]]``."""
    for r in range(bounds.size - 1):
        start, stop = bounds[r], bounds[r + 1]
        draw_log_dirichlet(concentration[start:stop], out[start:stop], rng)


def log_dirichlet_draws(concentration: Floats, bounds: Ints, rng: np.random.Generator) -> Floats:
    """Log Dirichlet draws, for the vectors that `bounds` marks along the last axis."""
    flat = np.array(concentration, dtype=float).ravel()
    starts = np.arange(0, flat.size, bounds[-1])[:, None] + bounds[:-1]
    draw_vectors(flat, np.append(starts, flat.size), flat, rng)
    return flat.reshape(concentration.shape)


def dirichlet_rows(concentration: Floats, rng: np.random.Generator) -> Floats:
    """Independent Dirichlet draws along the last axis. A concentration of 0 gives exactly 0."""
    logs = log_dirichlet_draws(concentration, np.array([0, concentration.shape[-1]]), rng)
    return np.maximum(np.exp(logs), SMALLEST) * (concentration > 0)


@inlined
def draw_slice(
    log_density: Callable[[float, Any], float],
    x: float,
    given: Any,
    width: float,
    rng: np.random.Generator,
) -> float:
    """One slice-sampling update of x under ``log_density(x, given)`` (Neal, 2003).

    The interval steps out by `width`, which must not depend on x, and then shrinks. The density is
    evaluated in one place, so that it is compiled into the loop, and only once.
    """
    stage, point, level = START, x, 0.0
    left = right = x
    to_left = to_right = 0
    while True:
        density = log_density(point, given)
        if stage == START:
            level = density - rng.standard_exponential()
            if not math.isfinite(level):
                raise FloatingPointError("A slice update started from a point of zero density.")
            left = x - width * rng.random()
            right = left + width
            to_left = int(MAX_SLICE_STEPS * rng.random())
            to_right = MAX_SLICE_STEPS - 1 - to_left
        elif stage == LEFT:
            left, to_left = (left - width, to_left - 1) if density >= level else (left, 0)
        elif stage == RIGHT:
            right, to_right = (right + width, to_right - 1) if density >= level else (right, 0)
        elif density >= level or point == x:
            return point
        elif point < x:
            left = point
        else:
            right = point
        if to_left:
            stage, point = LEFT, left
        elif to_right:
            stage, point = RIGHT, right
        else:
            stage, point = SHRINK, left + (right - left) * rng.random()
