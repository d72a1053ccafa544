"""Coordinate ascent for the mean-field approximation of a truncated Dirichlet process mixture.

The approximation `q` has one column per component and these rows:

    q(v_k) = Beta(STICK, REST)       the last component takes what is left, and has no v
    q(z_k) = N(MEAN, SPREAD)         N(MEAN, SPREAD / φ_k) under the location-scale kernel
    q(φ_k) = G(SHAPE, RATE)          equal in every column under the location kernel
    q(α)   = G(ALPHA_SHAPE, ALPHA_RATE), equal in every column

The label probabilities ϖ are never stored: `summarise` reduces them to Σϖ, Σϖy and Σϖy².
An `alpha` of NaN means that α is estimated.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT, LOG_2PI, SQUARES, SUM, Prior
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel

STICK, REST, MEAN, SPREAD, SHAPE, RATE, ALPHA_SHAPE, ALPHA_RATE = range(8)
BLOCK = 256


@kernel
def digamma(x: float) -> float:
    """ψ(x) = d log Γ(x) / dx, by recurrence and the asymptotic series."""
    total = 0.0
    while x < 10.0:
        total -= 1.0 / x
        x += 1.0
    u = 1.0 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132)))))
    return total + math.log(x) - 0.5 / x - series


@kernel
def update_locations(q: Floats, stats: Floats, prior: Prior) -> None:
    """η₂ = 1 / (1/spread + E φ Σϖ) and η₁ = η₂ E φ Σϖy. E φ drops out under location-scale."""
    for k in range(q.shape[1]):
        precision = q[SHAPE, k] / q[RATE, k] if prior.shared else 1.0
        q[SPREAD, k] = 1.0 / (1.0 / prior.spread + precision * stats[COUNT, k])
        q[MEAN, k] = q[SPREAD, k] * precision * stats[SUM, k]


@kernel
def update_precisions(q: Floats, stats: Floats, prior: Prior) -> None:
    """ξ₁ = a + n/2 and ξ₂ = b + ΣΣ ϖ ((y − η₁)² + η₂) / 2.

    Under location-scale, ξ₁ = a + Σϖ/2 and ξ₂ = b + (Σϖy² − η₁ Σϖy) / 2 for each component.
    """
    n = scatter = 0.0
    for k in range(q.shape[1]):
        own = stats[SQUARES, k] - q[MEAN, k] * stats[SUM, k]
        q[SHAPE, k] = prior.shape + 0.5 * stats[COUNT, k]
        q[RATE, k] = prior.rate + 0.5 * max(own, 0.0)
        n += stats[COUNT, k]
        scatter += own - q[MEAN, k] * stats[SUM, k]
        scatter += stats[COUNT, k] * (q[MEAN, k] ** 2 + q[SPREAD, k])
    if prior.shared:
        for k in range(q.shape[1]):
            q[SHAPE, k] = prior.shape + 0.5 * n
            q[RATE, k] = prior.rate + 0.5 * max(scatter, 0.0)


@kernel
def update_sticks(q: Floats, stats: Floats, alpha: float) -> None:
    """γ₁ = 1 + Σϖ_k and γ₂ = E α + Σ_(j>k) Σϖ_j."""
    rest = q[ALPHA_SHAPE, 0] / q[ALPHA_RATE, 0] if math.isnan(alpha) else alpha
    for k in range(q.shape[1] - 1, -1, -1):
        q[STICK, k], q[REST, k] = 1.0 + stats[COUNT, k], rest
        rest += stats[COUNT, k]


@kernel
def update_alpha(q: Floats, prior: Prior) -> None:
    """q(α) = G(a + N − 1, b − Σ E log(1 − v_k))."""
    rate = prior.alpha_rate
    for k in range(q.shape[1] - 1):
        rate -= digamma(q[REST, k]) - digamma(q[STICK, k] + q[REST, k])
    for k in range(q.shape[1]):
        q[ALPHA_SHAPE, k], q[ALPHA_RATE, k] = prior.alpha_shape + q.shape[1] - 1.0, rate


@kernel
def label_terms(q: Floats, prior: Prior) -> tuple[Floats, Floats]:
    """The level and sharpness in log ϖ_k = level_k − sharpness_k (y − η₁)² + constant.

    level = E log w_k + (E log φ − log 2π − E φ (z_k − η₁)²) / 2, and sharpness = E φ / 2.
    """
    size = q.shape[1]
    level, sharpness = np.empty(size), np.empty(size)
    left = 0.0
    for k in range(size):
        precision = q[SHAPE, k] / q[RATE, k]
        wobble = q[SPREAD, k] * (precision if prior.shared else 1.0)
        sharpness[k] = 0.5 * precision
        level[k] = left + 0.5 * (digamma(q[SHAPE, k]) - math.log(q[RATE, k]) - LOG_2PI - wobble)
        if k < size - 1:
            whole = digamma(q[STICK, k] + q[REST, k])
            level[k] += digamma(q[STICK, k]) - whole
            left += digamma(q[REST, k]) - whole
    return level, sharpness


@vector_kernel
def summarise(y: Floats, weights: Floats, q: Floats, prior: Prior, stats: Floats) -> float:
    """Update ϖ, write its sums to `stats`, and return E log p(y, labels | ·) − E log q(labels)."""
    size = q.shape[1]
    level, sharpness = label_terms(q, prior)
    odds, top, total = np.empty((size, BLOCK)), np.empty(BLOCK), np.empty(BLOCK)
    for k in range(size):
        stats[COUNT, k] = stats[SUM, k] = stats[SQUARES, k] = 0.0
    bound = 0.0
    for start in range(0, y.size, BLOCK):
        block = y[start : start + BLOCK]
        for i in range(block.size):
            top[i], total[i] = -math.inf, 0.0
        for k in range(size):
            height, sharp, mean = level[k], sharpness[k], q[MEAN, k]
            for i in range(block.size):
                odds[k, i] = height - sharp * (block[i] - mean) ** 2
                top[i] = max(top[i], odds[k, i])
        for k in range(size):
            for i in range(block.size):
                odds[k, i] = decay(odds[k, i] - top[i])
                total[i] += odds[k, i]
        part = 0.0
        for i in range(block.size):
            part += weights[start + i] * (top[i] + math.log(total[i]))
            total[i] = weights[start + i] / total[i]
        bound += part
        for k in range(size):
            count = first = second = 0.0
            for i in range(block.size):
                share = odds[k, i] * total[i]
                count += share
                first += share * block[i]
                second += share * block[i] * block[i]
            stats[COUNT, k] += count
            stats[SUM, k] += first
            stats[SQUARES, k] += second
    return bound


@kernel
def gamma_divergence(shape: float, rate: float, prior_shape: float, prior_rate: float) -> float:
    """KL(G(shape, rate) ‖ G(prior_shape, prior_rate))."""
    return (
        (shape - prior_shape) * digamma(shape)
        - math.lgamma(shape)
        + math.lgamma(prior_shape)
        + prior_shape * math.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1.0)
    )


@kernel
def divergence(q: Floats, prior: Prior, alpha: float) -> float:
    """E log q − E log p over the sticks, locations, precisions and α, with every constant."""
    total, log_alpha = 0.0, math.log(alpha)
    if math.isnan(alpha):
        shape, rate = q[ALPHA_SHAPE, 0], q[ALPHA_RATE, 0]
        alpha, log_alpha = shape / rate, digamma(shape) - math.log(rate)
        total += gamma_divergence(shape, rate, prior.alpha_shape, prior.alpha_rate)
    for k in range(q.shape[1]):
        if k == 0 or not prior.shared:
            total += gamma_divergence(q[SHAPE, k], q[RATE, k], prior.shape, prior.rate)
        shift = q[MEAN, k] ** 2 * (1.0 if prior.shared else q[SHAPE, k] / q[RATE, k])
        ratio = q[SPREAD, k] / prior.spread
        total += 0.5 * (ratio + shift / prior.spread - 1.0 - math.log(ratio))
        if k < q.shape[1] - 1:
            a, b = q[STICK, k], q[REST, k]
            whole = digamma(a + b)
            total += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - log_alpha
            total += (a - 1.0) * (digamma(a) - whole) + (b - alpha) * (digamma(b) - whole)
    return total


@kernel
def ascend(
    y: Floats,
    weights: Floats,
    q: Floats,
    stats: Floats,
    correction: Floats,
    prior: Prior,
    alpha: float,
    tolerance: float,
    least_gain: float,
    trace: Floats,
) -> tuple[int, bool]:
    """Update `q` and `stats` in turn, writing each iteration's ELBO to `trace`.

    Stops when no parameter moves by `tolerance`, when the ELBO gains less than `least_gain`, or
    when `trace` is full. Returns the iterations done, and whether the first rule was met.
    `correction` is added to the statistics, for points that stand in for more records.
    """
    before = np.empty_like(q)
    for iteration in range(trace.size):
        for row in range(q.shape[0]):
            for k in range(q.shape[1]):
                before[row, k] = q[row, k]
        update_locations(q, stats, prior)
        update_precisions(q, stats, prior)
        update_sticks(q, stats, alpha)
        if math.isnan(alpha):
            update_alpha(q, prior)
        trace[iteration] = summarise(y, weights, q, prior, stats) - divergence(q, prior, alpha)
        change = 0.0
        for k in range(q.shape[1]):
            for row in range(stats.shape[0]):
                stats[row, k] += correction[row, k]
            if not stats[COUNT, k] > 0.0:
                stats[COUNT, k] = stats[SUM, k] = stats[SQUARES, k] = 0.0
            for row in range(q.shape[0]):
                change = max(change, abs(q[row, k] - before[row, k]))
        if change < tolerance:
            return iteration + 1, True
        if iteration > 0 and trace[iteration] - trace[iteration - 1] < least_gain:
            return iteration + 1, False
    return trace.size, False
