"""The conditionals of β, π and ρ given the labels, and the sweep of the switching model."""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import filtering, motion
from gibbsmith.custom_steps.kernels.brownian.layout import Prior, Regimes, Steps, variances
from gibbsmith.custom_steps.kernels.shared.draws import draw_dirichlet
from gibbsmith.custom_steps.kernels.shared.jit import kernel


@kernel
def count_redraws(
    steps: Steps, labels: Ints, regimes: Regimes, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The redraws from each regime to each, and the time in each regime before a redraw.

    A regime that stayed was redrawn with odds (1 − h) π_jj to h. A redraw came at the first ring
    of a clock of rate ρ, whose time is exponential, cut off at the wait.
    """
    size, rate, transition, waits = regimes.rate.size, regimes.rate, regimes.transition, steps.wait
    counts, exposure = np.zeros((size, size)), np.zeros(size)
    hold, leave, wait = np.empty(size), np.empty(size), -1.0
    for p in range(steps.bounds.size - 1):
        for i in range(steps.bounds[p] + 1, steps.bounds[p + 1]):
            if waits[i] != wait:
                wait = waits[i]
                filtering.set_holds(rate, wait, hold, leave, size)
            j, k = labels[i - 1], labels[i]
            if j == k and rng.random() * (hold[j] + leave[j] * transition[j, j]) < hold[j]:
                exposure[j] += wait
            else:
                counts[j, k] += 1.0
                exposure[j] += min(-math.log1p(-rng.random() * leave[j]) / rate[j], wait)
    return counts, exposure


@kernel
def draw_switching(
    steps: Steps, labels: Ints, regimes: Regimes, prior: Prior, rng: np.random.Generator
) -> None:
    """Draw the redraws; β with π integrated out; then π and ρ.

    Of n redraws from j to k, the m-th (from 0) came from β with probability cβ_k / (cβ_k + m)
    (Teh et al., 2006). Those, and the paths' first regimes, are the counts of β.
    """
    counts, exposure = count_redraws(steps, labels, regimes, rng)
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
        gamma = max(rng.standard_gamma(prior.rate_shape + leaving), filtering.RAREST)
        regimes.rate[j] = gamma / (prior.rate_rate + exposure[j])


@kernel
def draw_labels(
    steps: Steps,
    regimes: Regimes,
    prior: Prior,
    logs: Floats,
    seen: filtering.Filter,
    labels: Ints,
    rng: np.random.Generator,
) -> None:
    """Draw every step's regime given the parameters."""
    motion.log_densities(steps, variances(regimes.log_scale, prior), regimes.drift, logs)
    filtering.forward(steps, logs, regimes.weight, regimes.transition, regimes.rate, seen)
    filtering.backward(steps, seen, regimes.transition, regimes.rate, labels, rng)


@kernel
def run_sweeps(
    steps: Steps,
    regimes: Regimes,
    prior: Prior,
    logs: Floats,
    seen: filtering.Filter,
    labels: Ints,
    count: int,
    rng: np.random.Generator,
) -> None:
    """Update the labels, then the motion, then the switching, `count` times.

    A count of 0 draws the labels alone, which spares compiling `draw_labels` for Python too.
    """
    size = regimes.weight.size
    nobody = np.zeros(size + 1, np.int64)
    for _ in range(max(count, 1)):
        draw_labels(steps, regimes, prior, logs, seen, labels, rng)
        if count == 0:
            break
        sums = motion.add_up(steps, labels, size)
        motion.draw_motion(steps, sums, nobody, nobody, regimes, prior, rng)
        draw_switching(steps, labels, regimes, prior, rng)
