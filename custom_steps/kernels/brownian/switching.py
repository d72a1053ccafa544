"""The Gibbs sweep for paths that switch regimes, after the sticky HDP-HMM of Fox et al. (2011).

Each step of a path has a label among K regimes, which sets its volatility and drift. A path's first
label is drawn from β (`weight`). Over the wait w before a later step, the path holds regime j with
probability h_j = exp(−ρ_j w), where ρ is `rate`. Otherwise it *redraws* its label from row j of π
(`transition`), which may give j once more. The priors are

    β ~ Dirichlet(α/K, …, α/K),     π_j ~ Dirichlet(c β),     ρ_j ~ Gamma(rate_shape, rate_rate).

They are conjugate given two sets of auxiliary variables: the redraws with their times, and the
table counts of the Chinese restaurant franchise (Teh et al., 2006).
"""

import math

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import emission, filtering
from gibbsmith.custom_steps.kernels.brownian.filtering import RAREST, Filter, hold_probabilities
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior, Regimes, Steps, variances
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.shared.variates import draw_categorical, draw_dirichlet


@kernel
def simulate_labels(
    steps: Steps, weight: Floats, transition: Floats, rate: Floats, rng: Generator
) -> Ints:
    """Each step's label, from the Markov chain alone. With an empty `rate`, no path switches."""
    labels = np.empty(steps.wait.size, np.int64)
    for p in range(steps.bounds.size - 1):
        k = labels[steps.bounds[p]] = draw_categorical(weight, rng)
        for i in range(steps.bounds[p] + 1, steps.bounds[p + 1]):
            if rate.size and rng.standard_exponential() < rate[k] * steps.wait[i]:
                k = draw_categorical(transition[k], rng)
            labels[i] = k
    return labels


@kernel
def draw_redraws(
    steps: Steps, labels: Ints, regimes: Regimes, rng: Generator
) -> tuple[Floats, Floats]:
    """Draw the counts n_jk of redraws from j to k, and the time T_j for which each j was held.

    A label that changed was redrawn. One that stayed at j was redrawn with odds (1 − h_j) π_jj to
    h_j. The time until a redraw is Exponential(ρ_j), truncated at the wait.
    """
    size, rate, transition, waits = regimes.rate.size, regimes.rate, regimes.transition, steps.wait
    counts, exposure = np.zeros((size, size)), np.zeros(size)
    hold, leave, wait = np.empty(size), np.empty(size), -1.0
    for p in range(steps.bounds.size - 1):
        for i in range(steps.bounds[p] + 1, steps.bounds[p + 1]):
            if waits[i] != wait:
                wait = waits[i]
                hold_probabilities(rate, wait, hold, leave, size)
            j, k = labels[i - 1], labels[i]
            if j == k and rng.random() * (hold[j] + leave[j] * transition[j, j]) < hold[j]:
                exposure[j] += wait
            else:
                counts[j, k] += 1.0
                exposure[j] += min(-math.log1p(-rng.random() * leave[j]) / rate[j], wait)
    return counts, exposure


@kernel
def draw_chain(steps: Steps, labels: Ints, regimes: Regimes, prior: Prior, rng: Generator) -> None:
    """Update β, π and ρ given the labels, by way of `draw_redraws`.

    With π integrated out, the m-th (from 0) of the n_jk redraws came from β with probability
    cβ_k / (cβ_k + m). Let t_k count those that did, and the paths that start in k. Then

        β ~ Dirichlet(α/K + t),   π_j ~ Dirichlet(cβ + n_j),
        ρ_j ~ Gamma(rate_shape + Σ_k n_jk, rate_rate + T_j).
    """
    counts, exposure = draw_redraws(steps, labels, regimes, rng)
    weight, size, c = regimes.weight, regimes.weight.size, prior.concentration
    shape = np.full(size, prior.alpha / size)
    for p in range(steps.bounds.size - 1):
        shape[labels[steps.bounds[p]]] += 1.0
    for j in range(size):
        for k in range(size):
            for m in range(int(counts[j, k])):
                shape[k] += m == 0 or rng.random() * (c * weight[k] + m) < c * weight[k]
    draw_dirichlet(shape, weight, rng)
    for j in range(size):
        leaving = 0.0
        for k in range(size):
            shape[k] = c * weight[k] + counts[j, k]
            leaving += counts[j, k]
        draw_dirichlet(shape, regimes.transition[j], rng)
        gamma = max(rng.standard_gamma(prior.rate_shape + leaving), RAREST)
        regimes.rate[j] = gamma / (prior.rate_rate + exposure[j])


@kernel
def draw_labels(
    steps: Steps, regimes: Regimes, prior: Prior, work: Filter, labels: Ints, rng: Generator
) -> None:
    """Draw all labels given the parameters, by forward filtering and backward sampling."""
    emission.log_densities(steps, variances(regimes.log_scale, prior), regimes.drift, work.logs)
    filtering.forward(steps, regimes.weight, regimes.transition, regimes.rate, work)
    filtering.backward(steps, work, regimes, labels, rng)


@kernel
def run_sweeps(
    steps: Steps,
    regimes: Regimes,
    prior: Prior,
    work: Filter,
    labels: Ints,
    count: int,
    rng: Generator,
) -> None:
    """Update the labels, then the volatilities and drifts, then β, π and ρ, `count` times."""
    size = regimes.weight.size
    no_paths = np.zeros(size + 1, np.int64)
    for _ in range(count):
        draw_labels(steps, regimes, prior, work, labels, rng)
        sums = emission.sufficient_stats(steps, labels, size)
        emission.draw_emission(steps, (sums, no_paths, no_paths), regimes, prior, rng)
        draw_chain(steps, labels, regimes, prior, rng)
