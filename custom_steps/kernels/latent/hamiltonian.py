"""Hamiltonian Monte Carlo for a long vector whose distribution is nearly standard Normal."""

import math
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from gibbsmith.core.types import Floats

#: The most leapfrog steps of a trajectory.
MOST_LEAPS = 30


def leaps_of(angle: float) -> int:
    """The leapfrog steps that make about a quarter turn."""
    return min(math.ceil(0.5 * math.pi / angle - 0.2), MOST_LEAPS)


def trajectory(
    epsilon: Floats,
    start: Any,
    evaluate: Callable[[Floats], Any],
    gradient: Callable[[Any], Floats],
    angle: float,
    rng: Generator,
) -> tuple[Floats, Any, float]:
    """Propose an ε under the density exp(−½|ε|² + e(ε)), by Hamiltonian dynamics.

    `evaluate` gives an object whose ``excess`` is e, and from which `gradient` gives ∇e. `start` is
    that of the present ε. Returns the proposal, its object, and the log of the acceptance ratio.

    Kicks of tan(angle/2) and drifts of sin(angle) turn the standard Normal's orbit by exactly the
    angle, so that if e is constant, a quarter turn is an independent draw.
    """
    # Now and then a much smaller step, and more of them, free a chain from a steep place.
    shrink = 1.0 - 0.2 * rng.random() if rng.random() < 0.9 else 0.02 ** rng.random()
    leaps, now = min(leaps_of(angle * min(shrink / 0.8, 1)), 4 * leaps_of(angle)), start
    angle *= shrink
    kick, momentum = math.tan(0.5 * angle), rng.standard_normal(epsilon.size)
    before = start.excess - 0.5 * (epsilon @ epsilon + momentum @ momentum)
    for leap in range(leaps):
        momentum += (2 * kick if leap else kick) * (gradient(now) - epsilon)
        epsilon = epsilon + math.sin(angle) * momentum
        now = evaluate(epsilon)
    momentum += kick * (gradient(now) - epsilon)
    return epsilon, now, now.excess - 0.5 * (epsilon @ epsilon + momentum @ momentum) - before
