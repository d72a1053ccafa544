"""All of the mixture transition distribution's lag weights at once, for many distinct patterns.

A slice update of one weight passes over the patterns a dozen times. But given Q, the
log-likelihood of a long series is all but quadratic in λ. So λ is moved many times under that
quadratic and its own prior, which costs next to nothing, and the result is accepted against the
true likelihood (a surrogate transition: Liu, 2001, section 9.4). Unlike a Normal proposal this
suits idle lags, whose weights lie against zero. The quadratic depends on Q and on a fixed centre,
never on the current λ, so the update is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.markov.layout import (
    Cells,
    Patterns,
    Work,
    is_plain,
    log_blend,
    make_work,
)
from gibbsmith.custom_steps.kernels.markov.sweep import (
    log_logistic,
    slide_share,
    update_by_indicators,
)
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST, draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_kernel, vector_part

#: Updates under the quadratic, for each lag.
TRADES = 6
#: The shares of sweeps that update λ, which then mixes about as Q does; and that slide one entry
#: of Q. Either costs about as much as the paper's sweep.
WEIGHINGS, SLIDES = 0.5, 0.03
PILOT_SWEEPS, LEAST_ACCEPTED = 60, 0.5


class Quadratic(NamedTuple):
    """The log-likelihood's `curvature` in λ at `centre`; and the patterns' cells, by lag."""

    centre: Floats
    curvature: Floats
    cells: Cells


@vector_part
def _combine(weights: Floats, votes: Floats, out: Floats) -> None:
    out.fill(0.0)
    for g in range(votes.shape[0]):
        weight = weights[g]
        for p in range(votes.shape[1]):
            out[p] += weight * votes[g, p]


@vector_kernel
def _slope(patterns: Patterns, quadratic: Quadratic, votes: Floats, work: Work) -> Floats:
    """Fill `votes[g, p]` from Q, and return the log-likelihood's gradient in λ at the centre."""
    cells, theta, scale, counts = quadratic.cells, work.theta, work.first, patterns.counts
    for g in range(votes.shape[0]):
        for p in range(votes.shape[1]):
            votes[g, p] = theta[cells[g, p]]
    _combine(quadratic.centre, votes, scale)
    for p in range(counts.size):
        scale[p] = counts[p] / max(scale[p], 1e-100)
    slope = np.zeros(votes.shape[0])
    for g in range(votes.shape[0]):
        total = 0.0
        for p in range(votes.shape[1]):
            total += votes[g, p] * scale[p]
        slope[g] = total
    return slope


@part
def trade_log_density(x: float, given: tuple[float, float, float, float, float]) -> float:
    """The density of x = logit s, where s is one weight's share of two."""
    own, other, now, slope, curvature = given
    log_share = log_logistic(x)
    change = math.exp(log_share) - now
    return own * log_share + other * (log_share - x) + change * (slope - curvature * change / 2)


@part
def _trade(
    log_lam: Floats, slope: Floats, curvature: Floats, prior: Floats, rng: np.random.Generator
) -> float:
    """Slice-sample the shares of random pairs, and return the gain in the quadratic.

    `slope` is its gradient at λ, and is kept so. Random pairs make the whole reversible.
    """
    order, gain = log_lam.size, 0.0
    for _ in range(TRADES * order):
        g = int(rng.random() * order)
        h = (g + 1 + int(rng.random() * (order - 1))) % order
        x = log_lam[g] - log_lam[h]
        log_sum, now = log_lam[g] - log_logistic(x), math.exp(log_logistic(x))
        both = math.exp(log_sum)
        rise = both * (slope[g] - slope[h])
        bend = both * both * (curvature[g, g] + curvature[h, h] - 2.0 * curvature[g, h])
        width = 2.0 / min(1.0, prior[g], prior[h])
        x = draw_slice(trade_log_density, x, (prior[g], prior[h], now, rise, bend), width, rng)
        log_lam[g], log_lam[h] = log_sum + log_logistic(x), log_sum + log_logistic(-x)
        change = math.exp(log_logistic(x)) - now
        gain += change * (rise - bend * change / 2)
        for k in range(order):
            slope[k] -= both * change * (curvature[k, g] - curvature[k, h])
    return gain


@kernel
def update_weights(
    patterns: Patterns, prior: Floats, quadratic: Quadratic, votes: Floats, work: Work,
    rng: np.random.Generator,
) -> bool:  # fmt: skip
    """Update λ given Q, the indicators integrated out, and say whether it moved."""
    order, counts = votes.shape[0], patterns.counts
    slope, log_lam = _slope(patterns, quadratic, votes, work), work.log_spare[:order]
    for g in range(order):
        log_lam[g] = work.log_theta[g]
        for k in range(order):
            slope[k] -= quadratic.curvature[k, g] * (work.theta[g] - quadratic.centre[g])
    gain = -_trade(log_lam, slope, quadratic.curvature, prior, rng)
    for g in range(order):
        work.spare[g] = math.exp(log_lam[g])
    _combine(work.theta, votes, work.first)
    _combine(work.spare, votes, work.second)
    gain += log_blend(0.0, work.first, 1.0, work.second, counts)
    gain -= log_blend(1.0, work.first, 0.0, work.second, counts)
    if not gain > -rng.standard_exponential():
        return False
    for g in range(order):
        work.log_theta[g], work.theta[g] = log_lam[g], work.spare[g]
    return True


def sample(
    theta: Floats, patterns: Patterns, prior: Floats, quadratic: Quadratic, count: int, thin: int,
    rng: np.random.Generator,
) -> tuple[Floats, float]:  # fmt: skip
    """The next `count` draws after θ, `thin` sweeps apart, and the share of λ's moves accepted."""
    work, draws = make_work(patterns), np.empty((count, prior.size))
    work.theta[:], votes, accepted = theta, np.empty(quadratic.cells.shape), []
    for draw in draws:
        for _ in range(thin):
            update_by_indicators(patterns, prior, work, rng)
            if rng.random() < WEIGHINGS:
                accepted.append(update_weights(patterns, prior, quadratic, votes, work, rng))
            if rng.random() < SLIDES:
                slide_share(int(rng.integers(len(votes), prior.size)), patterns, prior, work, rng)
        draw[:] = np.maximum(work.theta, SMALLEST)
    return draws, sum(accepted) / max(len(accepted), 1)


def expand(theta: Floats, patterns: Patterns) -> Quadratic:
    """The quadratic at θ."""
    cells = np.ascontiguousarray(patterns.cells.T)
    centre, votes = theta[: len(cells)].copy(), theta[cells]
    scaled = votes * (np.sqrt(patterns.counts) / (centre @ votes))
    return Quadratic(centre, scaled @ scaled.T, cells)


def close_quadratic(theta: Floats, patterns: Patterns, prior: Floats) -> Quadratic | None:
    """The quadratic at the posterior's only mode θ, if the lags share a Q and it fits."""
    if patterns.cells.shape[1] == 1 or len(patterns.places) > 1 or not is_plain(patterns):
        return None
    quadratic, rng = expand(theta, patterns), np.random.default_rng(0)
    accepted = sample(theta, patterns, prior, quadratic, PILOT_SWEEPS, 1, rng)[1]
    return quadratic if accepted > LEAST_ACCEPTED else None
