"""Sweeps over categorical indicators and the Dirichlet vectors that weigh them."""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.binomial import draw_binomial
from gibbsmith.custom_steps.kernels.shared.draws import draw_vectors
from gibbsmith.custom_steps.kernels.shared.jit import kernel


class Choices(NamedTuple):
    """`counts[p]` indicators each take k with log weight offset + Σ_s powers log θ[places].

    The arrays are patterns × categories, and × sets.
    """

    counts: Ints
    offset: Floats
    powers: Floats
    places: Ints


@kernel
def run_sweeps(
    choices: Choices,
    prior: Floats,
    bounds: Ints,
    log_theta: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Draw the indicators and then log θ, in place. `bounds` marks the Dirichlet vectors of θ."""
    counts, offset, powers, places = choices
    _, size, sets = powers.shape
    weights, tails, tally = np.empty(size), np.empty(size), np.empty(prior.size)
    for _ in range(sweeps):
        for i in range(prior.size):
            tally[i] = prior[i]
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
                        tally[places[p, k, s]] += taken * powers[p, k, s]
        draw_vectors(tally, bounds, log_theta, rng)
