"""The density of changes within a regime, and the conditionals of its volatility and drift.

In each coordinate a path's changes y are N(μΔ, Σ). Σ is tridiagonal, with σ²Δ + noise on the
diagonal and −shared beside it. One pass factorises it: with g = shared_i / D_(i−1),

    D_i = σ²Δ_i + noise_i − g shared_i,     e_i = y_i + g e_(i−1),     a_i = Δ_i + g a_(i−1),

and the e_i − μ a_i are independent N(0, D_i). So −2 log p(y) = C − 2 μB + μ²A + a constant, where
the *terms* are A = Σ a²/D, B = Σ ae/D and C = Σ (e²/D + log(D/Δ)).
Without noise they follow from the *sums* of 1, Δ, |y|²/Δ and y, in one row for a path or a regime.
"""

import math
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.layout import Prior, Regimes, Steps
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part

COUNT, TIME, SQUARES, TOTAL = range(4)


@kernel
def add_up(steps: Steps, labels: Ints, rows: int) -> Floats:
    """The sums of the steps with each label."""
    sums = np.zeros((rows, TOTAL + len(steps.change)))
    change, span = steps.change, steps.span
    for i in range(labels.size):
        k, squares = labels[i], 0.0
        for c in range(len(change)):
            sums[k, TOTAL + c] += change[c, i]
            squares += change[c, i] ** 2
        sums[k, COUNT] += 1.0
        sums[k, TIME] += span[i]
        sums[k, SQUARES] += squares / span[i]
    return sums


@vector_part
def advance(change: float, span: float, diagonal: float, shared: float, before: Any) -> Any:
    """(e, a, 1/D) of a step, from those of the step before."""
    gain = shared * before[2]
    return change + gain * before[0], span + gain * before[1], 1.0 / (diagonal - gain * shared)


@vector_part
def log_densities(steps: Steps, variance: Floats, drift: Floats, out: Floats) -> None:
    """Regimes × steps: the log density of a change, given those before it in that regime."""
    span, constant = steps.span, steps.constant
    for k in range(variance.size):
        row, v = out[k], variance[k]
        level = 0.0 if len(steps.noise) else -0.5 * len(steps.change) * math.log(v)
        for i in range(row.size):
            row[i] = constant[i] + level
        for c in range(len(steps.change)):
            change, mu, state = steps.change[c], drift[k, c], (0.0, 0.0, 0.0)
            if len(steps.noise):
                noise, shared = steps.noise[c], steps.shared[c]
                for i in range(row.size):
                    state = advance(change[i], span[i], v * span[i] + noise[i], shared[i], state)
                    e, a, precision = state
                    row[i] += 0.5 * (math.log(precision * span[i]) - (e - mu * a) ** 2 * precision)
            else:
                for i in range(row.size):
                    row[i] -= (change[i] - mu * span[i]) ** 2 / (2.0 * v * span[i])


@part
def terms(
    steps: Steps, sums: Floats, members: Ints, variance: float, A: Floats, B: Floats
) -> float:
    """Write A and B for each coordinate, and return C, of a regime with these sums or paths."""
    if not len(steps.noise):
        for c in range(A.size):
            A[c], B[c] = sums[TIME] / variance, sums[TOTAL + c] / variance
        return sums[SQUARES] / variance + A.size * sums[COUNT] * math.log(variance)
    C, product, span, bounds = 0.0, 1.0, steps.span, steps.bounds
    for c in range(A.size):
        aa, ae, change, noise, shared = 0.0, 0.0, steps.change[c], steps.noise[c], steps.shared[c]
        for p in members:
            state = (0.0, 0.0, 0.0)
            for i in range(np.uint64(bounds[p]), np.uint64(bounds[p + 1])):
                state = advance(change[i], span[i], variance * span[i] + noise[i], shared[i], state)
                e, a, precision = state
                aa += a * a * precision
                ae += a * e * precision
                C += e * e * precision
                product *= precision * span[i]
                if not 1e-100 < product < 1e100:
                    C, product = C - math.log(product), 1.0
        A[c], B[c] = aa, ae
    return C - math.log(product)


@part
def log_drift_gain(A: Floats, B: Floats, drift_sd: float) -> float:
    """log ∫ exp(μB − μ²A/2) N(μ | 0, τ²) dμ, summed over the elements."""
    total = 0.0
    for j in range(A.size):
        ratio = A[j] * drift_sd**2
        total += (B[j] * drift_sd) ** 2 / (1.0 + ratio) - math.log1p(ratio)
    return 0.5 * total


@part
def log_scale_prior(log_scale: float, prior: Prior) -> float:
    """The logistic density of l."""
    z = abs(log_scale - prior.centre) / prior.spread
    return -z - 2.0 * math.log1p(math.exp(-z)) - math.log(prior.spread)


@part
def log_scale_density(log_scale: float, given: Any) -> float:
    """log p(l | the regime's changes, τ) + a constant, with its drift integrated out."""
    steps, sums, members, drift_sd, prior, A, B = given
    C = terms(steps, sums, members, prior.floor**2 + math.exp(2.0 * log_scale), A, B)
    return log_scale_prior(log_scale, prior) - 0.5 * C + log_drift_gain(A, B, drift_sd)


@part
def log_drift_sd_density(log_sd: float, given: Any) -> float:
    """log p(log τ | the changes, labels, σ) + a constant, with all drifts integrated out."""
    A, B, prior = given
    sd = math.exp(log_sd)
    return prior.drift_df * log_sd - 0.5 * (sd / prior.drift_scale) ** 2 + log_drift_gain(A, B, sd)


@part
def drift_conditional(A: Any, B: Any, drift_sd: float) -> Any:
    """The mean and sd of μ | σ, τ ~ N(B / (A + 1/τ²), 1 / (A + 1/τ²))."""
    variance = drift_sd**2 / (1.0 + A * drift_sd**2)
    return B * variance, np.sqrt(variance)


@kernel
def draw_motion(
    steps: Steps,
    sums: Floats,
    members: Ints,
    starts: Ints,
    regimes: Regimes,
    prior: Prior,
    rng: np.random.Generator,
) -> None:
    """Draw each l and then τ with the drifts integrated out, and then the drifts.

    Regime k has ``sums[k]`` and, with noise, the paths ``members[starts[k]:starts[k+1]]``.
    """
    size, d = regimes.drift.shape
    A, B = np.zeros(size * d), np.zeros(size * d)
    for k in range(size):
        if sums[k, COUNT]:
            own, cells = members[starts[k] : starts[k + 1]], slice(k * d, (k + 1) * d)
            given = (steps, sums[k], own, regimes.drift_sd[0], prior, A[cells], B[cells])
            width = 3.0 / math.sqrt(d * sums[k, COUNT]) + 0.1 * len(steps.noise)
            value = draw_slice(log_scale_density, regimes.log_scale[k], given, width, rng)
            log_scale_density(value, given)  # Leaves the terms of the new value in A and B.
            regimes.log_scale[k] = value
        else:
            regimes.log_scale[k] = rng.logistic(prior.centre, prior.spread)
    start, data = math.log(regimes.drift_sd[0]), (A, B, prior)
    regimes.drift_sd[0] = math.exp(draw_slice(log_drift_sd_density, start, data, 2.0, rng))
    for j in range(size * d):
        mean, sd = drift_conditional(A[j], B[j], regimes.drift_sd[0])
        regimes.drift[j // d, j % d] = mean + sd * rng.standard_normal()
