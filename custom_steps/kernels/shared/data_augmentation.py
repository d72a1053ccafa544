"""Data augmentation for categorical indicators whose weights are products of Dirichlet entries.

θ holds several Dirichlet vectors end to end. Given θ the indicators are independent, with

    P(an indicator of pattern p is k) ∝ exp(offset[p, k]) Π_s θ[places[p, k, s]]^powers[p, k, s].

So the counts of a pattern's indicators are multinomial, and are drawn as a series of binomials.
Given those, θ is Dirichlet, with the prior's concentration plus the powers of the chosen entries.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign
from gibbsmith.custom_steps.kernels.shared.variates import draw_binomial, draw_log_dirichlets


class Patterns(NamedTuple):
    """Groups of indicators that have the same probabilities."""

    counts: Ints  #: of the indicators in each pattern
    offset: Floats  #: patterns × categories
    powers: Floats  #: patterns × categories × factors of the product
    places: Ints  #: like `powers`


@kernel
def run_sweeps(
    patterns: Patterns,
    prior: Floats,
    bounds: Ints,
    log_theta: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Alternate the two draws, updating log θ in place. `bounds` marks the vectors of θ."""
    counts, offset, powers, places = patterns
    _, size, sets = powers.shape
    weights, tails, concentration = np.empty(size), np.empty(size), np.empty(prior.size)
    for _ in range(sweeps):
        assign(concentration, prior)
        for p in range(counts.size):
            top, total, left = -math.inf, 0.0, counts[p]
            for k in range(size):
                weights[k] = offset[p, k]
                for s in range(sets):
                    weights[k] += powers[p, k, s] * log_theta[places[p, k, s]]
                top = max(top, weights[k])
            for k in range(size - 1, -1, -1):
                weights[k], tails[k] = math.exp(weights[k] - top), total
                total += weights[k]
            for k in range(size):
                if left:
                    taken = draw_binomial(left, weights[k], tails[k], rng) if tails[k] else left
                    left -= taken
                    for s in range(sets):
                        concentration[places[p, k, s]] += taken * powers[p, k, s]
        draw_log_dirichlets(concentration, bounds, log_theta, rng)
