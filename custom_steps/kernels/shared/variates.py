"""Categorical, Gamma, Dirichlet and binomial draws, and a univariate slice sampler.

Gamma and Dirichlet draws are made as logarithms, since tiny shapes would underflow to zero.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import inlined, part

#: A slice's interval steps out to at most this many widths.
MAX_SLICE_STEPS = 64

#: What a slice update is doing: finding its level, stepping out to either side, or shrinking.
START, LEFT, RIGHT, SHRINK = range(4)

#: Draws are reported no smaller than this, so that their logarithms are finite.
SMALLEST = 1e-300

#: The least binomial mean at which the rejection sampler's envelope is valid.
REJECTION_MEAN = 10.0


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
def draw_categorical(weights: Floats, rng: np.random.Generator) -> int:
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
def draw_log_dirichlets(
    concentration: Floats, bounds: Ints, out: Floats, rng: np.random.Generator
) -> None:
    """Log Dirichlet draws for vectors laid end to end: vector r is ``bounds[r]:bounds[r + 1]``."""
    for r in range(bounds.size - 1):
        start, stop = bounds[r], bounds[r + 1]
        draw_log_dirichlet(concentration[start:stop], out[start:stop], rng)


def log_dirichlet_draws(concentration: Floats, bounds: Ints, rng: np.random.Generator) -> Floats:
    """`draw_log_dirichlets` along the last axis of an array, returned as a new array."""
    flat = np.array(concentration, dtype=float).ravel()
    starts = np.arange(0, flat.size, bounds[-1])[:, None] + bounds[:-1]
    draw_log_dirichlets(flat, np.append(starts, flat.size), flat, rng)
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


@part
def _by_inversion(n: int, p: float, rng: np.random.Generator) -> int:
    """A binomial draw by inversion, using f(k+1) = f(k) (n − k) p / ((k + 1)(1 − p))."""
    remaining = rng.random()
    if remaining < 1.0 - n * p:
        return 0
    mass, odds, k = math.exp(n * math.log1p(-p)), p / (1.0 - p), 0
    while remaining >= mass > 0.0 and k < n:
        remaining -= mass
        mass *= odds * (n - k) / (k + 1)
        k += 1
    return k


@part
def _by_rejection(n: int, p: float, rng: np.random.Generator) -> int:
    """A binomial draw by transformed rejection (Hörmann, 1993), tested against the exact mass."""
    spread = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        k = np.floor((2.0 * a / edge + b) * u + n * p + 0.5)
        if not 0.0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        mode = np.floor((n + 1) * p)
        log_ratio = (
            math.lgamma(mode + 1.0)
            + math.lgamma(n - mode + 1.0)
            - math.lgamma(k + 1.0)
            - math.lgamma(n - k + 1.0)
            + (k - mode) * math.log(p / (1.0 - p))
        )
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)) <= log_ratio:
            return int(k)


@part
def draw_binomial(n: int, success: float, failure: float, rng: np.random.Generator) -> int:
    """Draw from Binomial(n, success / (success + failure)), in constant expected time.

    Two weights, not one probability, keep the rarer outcome's chance exact however small it is.
    Numba's own sampler copies NumPy's, whose acceptance test has two wrong signs before NumPy 2.5.
    This one is exact, and gives the same draws for one seed whichever NumPy is installed.
    """
    p = min(success, failure) / (success + failure)
    if not p >= 0.0:
        raise FloatingPointError("The weights of a binomial draw are both zero, or not finite.")
    rare = _by_inversion(n, p, rng) if n * p < REJECTION_MEAN else _by_rejection(n, p, rng)
    return rare if success <= failure else n - rare
