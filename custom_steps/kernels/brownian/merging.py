"""Joining the regimes of a draw that the data cannot tell apart.

A Dirichlet process always spends a few records on spare regimes, and may split one regime into
twins. Two regimes count as one if a single Normal fits their steps nearly as well as both do.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part


@part
def _joined(count: Floats, mean: Floats, variance: Floats, j: int, k: int) -> tuple[float, float]:
    """The variance of two regimes' steps together, and the log-likelihood lost by pooling them."""
    d, u = mean.shape[1], count[j] / (count[j] + count[k])
    pooled = u * variance[j] + (1.0 - u) * variance[k]
    for c in range(d):
        pooled += u * (1.0 - u) * (mean[j, c] - mean[k, c]) ** 2 / d
    lost = count[j] * math.log(pooled / variance[j]) + count[k] * math.log(pooled / variance[k])
    return pooled, 0.5 * d * lost


@kernel
def merge(counts: Floats, means: Floats, variances: Floats, visits: Floats, allowed: float) -> Ints:
    """Join the closest pair while that loses less than `allowed`. All arrays are overwritten.

    They hold the number, mean and variance of the steps, as draws × regimes. Returns the regime
    that each has joined, which then holds the steps of both.

    The loss counts the labels as known, which they are not if each of a regime's `visits` is
    short. A loss of ε a visit is then about ε², so it is multiplied by ε / (1 + ε).
    """
    draws, size = counts.shape
    groups = np.empty((draws, size), np.int64)
    for draw in range(draws):
        count, mean, variance, stays = counts[draw], means[draw], variances[draw], visits[draw]
        for k in range(size):
            groups[draw, k] = k
        while True:
            least, first, second = allowed, -1, -1
            for j in range(size):
                for k in range(j if count[j] else 0):
                    if not count[k]:
                        continue
                    lost = _joined(count, mean, variance, j, k)[1]
                    lost *= lost / (lost + 4.0 / (1.0 / stays[j] + 1.0 / stays[k]))
                    if lost < least:
                        least, first, second = lost, k, j
            if first < 0:
                break
            variance[first] = _joined(count, mean, variance, first, second)[0]
            count[first] += count[second]
            for c in range(mean.shape[1]):
                mean[first, c] += (mean[second, c] - mean[first, c]) * count[second] / count[first]
            stays[first] += stays[second]
            count[second] = 0.0
            for k in range(size):
                if groups[draw, k] == second:
                    groups[draw, k] = first
    return groups
