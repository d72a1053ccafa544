"""Agglomerative clustering of the regimes of a draw, to join those that the data cannot tell apart.

A Dirichlet process always spends a few steps on spare regimes, and may split one regime into
twins. Regime j has n_j steps, which are Normal in d coordinates with mean m_j and variance v_j. If
one Normal of variance v fits the steps of both j and k, the log-likelihood falls by

    L = (d/2) [n_j log(v / v_j) + n_k log(v / v_k)].

That counts the labels as known, which they are not if each visit to a regime is short. A loss of ε
for each visit is then only about ε². So L is multiplied by ε / (1 + ε), where ε is L over twice the
harmonic mean of the two regimes' numbers of visits.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part


@part
def _pooled(count: Floats, mean: Floats, variance: Floats, j: int, k: int) -> tuple[float, float]:
    """v and L for regimes j and k."""
    d, u = mean.shape[1], count[j] / (count[j] + count[k])
    pooled = u * variance[j] + (1.0 - u) * variance[k]
    for c in range(d):
        pooled += u * (1.0 - u) * (mean[j, c] - mean[k, c]) ** 2 / d
    lost = count[j] * math.log(pooled / variance[j]) + count[k] * math.log(pooled / variance[k])
    return pooled, 0.5 * d * lost


@kernel
def merge(counts: Floats, means: Floats, variances: Floats, visits: Floats, allowed: float) -> Ints:
    """In each draw, join the pair of least loss for as long as that is below `allowed`.

    All arrays are draws × regimes, and `means` has a further axis of coordinates. Returns the
    regime that each has joined, whose entries are overwritten with those of its whole group.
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
                    lost = _pooled(count, mean, variance, j, k)[1]
                    lost *= lost / (lost + 4.0 / (1.0 / stays[j] + 1.0 / stays[k]))
                    if lost < least:
                        least, first, second = lost, k, j
            if first < 0:
                break
            variance[first] = _pooled(count, mean, variance, first, second)[0]
            count[first] += count[second]
            for c in range(mean.shape[1]):
                mean[first, c] += (mean[second, c] - mean[first, c]) * count[second] / count[first]
            stays[first] += stays[second]
            count[second] = 0.0
            for k in range(size):
                if groups[draw, k] == second:
                    groups[draw, k] = first
    return groups
