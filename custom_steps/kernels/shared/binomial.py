"""Binomial draws in constant expected time.

Numba's own copies NumPy's rejection sampler, whose acceptance test has two wrong signs before
NumPy 2.5. These draws are exact, and the same for one seed whichever NumPy is installed.
"""

import math

import numpy as np

from gibbsmith.custom_steps.kernels.shared.jit import part

#: The mean from which the rejection sampler's envelope is valid.
REJECTION_MEAN = 10.0


@part
def _by_inversion(n: int, p: float, rng: np.random.Generator) -> int:
    """Walk up the distribution function, using f(k+1) = f(k) (n − k) p / ((k + 1)(1 − p))."""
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
    """Transformed rejection with a squeeze (Hörmann, 1993), accepted against the exact mass."""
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
    """Draw from Binomial(n, success / (success + failure)).

    Two weights, not one probability, keep the rarer outcome's chance exact however small it is.
    """
    p = min(success, failure) / (success + failure)
    if not p >= 0.0:
        raise FloatingPointError("The weights of a binomial draw are both zero, or not finite.")
    rare = _by_inversion(n, p, rng) if n * p < REJECTION_MEAN else _by_rejection(n, p, rng)
    return rare if success <= failure else n - rare
