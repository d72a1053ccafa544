"""The density of the steps within a regime, and the conditionals of its volatility and drift.

In each of d coordinates, a path in a regime of volatility σ and drift μ changes by y_i over the
time Δ_i, and y ~ N(μΔ, Σ). If positions are measured with error, Σ is tridiagonal: it has
σ²Δ_i + noise_i on the diagonal, and −shared_i beside it. The innovations algorithm, which is an
LDLᵀ factorisation, whitens y in one pass. With g = shared_i / D_(i−1),

    D_i = σ²Δ_i + noise_i − g shared_i,     e_i = y_i + g e_(i−1),     a_i = Δ_i + g a_(i−1),

and the innovations r_i = e_i − μ a_i are independent N(0, D_i). At a path's start g = 0. So

    −2 log p(y) = C − 2μB + μ²A + const,    A = Σ a²/D,   B = Σ ae/D,   C = Σ (e²/D + log(D/Δ)).

Without noise, A, B and C follow from a few sufficient statistics, called `sums`. The priors are
σ² = floor² + exp(2l) with l logistic, and μ ~ N(0, τ²) with τ a multiple of a χ variable.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior, Regimes, Steps
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: The columns of `sums`: the number of steps, Σ Δ, Σ |y|²/Δ, and then each coordinate's Σ y.
COUNT, TIME, SQUARES, TOTAL = range(4)


@kernel
def sufficient_stats(steps: Steps, labels: Ints, rows: int) -> Floats:
    """The `sums`, with a row for each value of the steps' labels, which are regimes or paths."""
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
def innovation(change: float, span: float, diagonal: float, shared: float, before: Any) -> Any:
    """One step of the recursion: (e, a, 1/D) from those of the step `before`, and from Σ_ii."""
    gain = shared * before[2]
    return change + gain * before[0], span + gain * before[1], 1.0 / (diagonal - gain * shared)


@vector_part
def log_densities(steps: Steps, variance: Floats, drift: Floats, out: Floats) -> None:
    """Fill `out`, regimes × steps, with log p(y_i | the path's earlier y, all in regime k)."""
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
                    state = innovation(change[i], span[i], v * span[i] + noise[i], shared[i], state)
                    e, a, precision = state
                    row[i] += 0.5 * (math.log(precision * span[i]) - (e - mu * a) ** 2 * precision)
            else:
                for i in range(row.size):
                    row[i] -= (change[i] - mu * span[i]) ** 2 / (2.0 * v * span[i])


@kernel
def log_densities_gradient(
    steps: Steps, variance: Floats, drift: Floats, pull: Floats
) -> tuple[Floats, Floats]:
    """The derivatives of Σ pull × `log_densities` by σ² and by μ, for steps that have noise.

    `pull` is regimes × steps. With ′ for d/dσ², the recursion also carries

        D′_i = Δ_i + g² D′_(i−1),     r′_i = g (r′_(i−1) − r_(i−1) D′_(i−1) / D_(i−1)).
    """
    change, span, _, _, noise, shared, _ = steps
    by_variance, by_drift = np.zeros(variance.size), np.zeros(drift.shape)
    for k in range(variance.size):
        for c in range(len(change)):
            state, r, dD, dr = (0.0, 0.0, 0.0), 0.0, 0.0, 0.0
            for i in range(span.size):
                gain = shared[c, i] * state[2]
                dr, dD = gain * (dr - r * dD * state[2]), span[i] + gain * gain * dD
                diagonal = variance[k] * span[i] + noise[c, i]
                state = innovation(change[c, i], span[i], diagonal, shared[c, i], state)
                e, a, precision = state
                r = e - drift[k, c] * a
                slope = 0.5 * dD * (r * r * precision - 1.0) - r * dr
                by_variance[k] += pull[k, i] * precision * slope
                by_drift[k, c] += pull[k, i] * precision * r * a
    return by_variance, by_drift


@part
def quadratic_terms(
    steps: Steps, sums: Floats, members: Ints, variance: float, A: Floats, B: Floats
) -> float:
    """Write one regime's A and B for each coordinate, and return its C, summed over coordinates.

    Without noise they come from its row of `sums`, and with noise from its paths, `members`.
    The Δ/D are multiplied together until they near overflow, which spares most logarithms.
    """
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
                diagonal = variance * span[i] + noise[i]
                state = innovation(change[i], span[i], diagonal, shared[i], state)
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
def log_drift_integral(A: Floats, B: Floats, drift_sd: float) -> float:
    """log ∫ exp(μB − μ²A/2) N(μ | 0, τ²) dμ, summed over the elements of A and B."""
    total = 0.0
    for j in range(A.size):
        ratio = A[j] * drift_sd**2
        total += (B[j] * drift_sd) ** 2 / (1.0 + ratio) - math.log1p(ratio)
    return 0.5 * total


@part
def log_scale_prior(log_scale: float, prior: Prior) -> float:
    """The log density of l under its logistic prior."""
    z = abs(log_scale - prior.centre) / prior.spread
    return -z - 2.0 * math.log1p(math.exp(-z)) - math.log(prior.spread)


@part
def log_scale_density(log_scale: float, given: Any) -> float:
    """log p(l | the regime's steps, τ) + const, with its drift integrated out. Fills A and B."""
    steps, sums, members, drift_sd, prior, A, B = given
    C = quadratic_terms(steps, sums, members, prior.floor**2 + math.exp(2.0 * log_scale), A, B)
    return log_scale_prior(log_scale, prior) - 0.5 * C + log_drift_integral(A, B, drift_sd)


@part
def log_drift_sd_density(log_sd: float, given: Any) -> float:
    """log p(log τ | the steps, their labels, σ) + const, with all drifts integrated out."""
    A, B, prior = given
    sd = math.exp(log_sd)
    log_prior = prior.drift_df * log_sd - 0.5 * (sd / prior.drift_scale) ** 2
    return log_prior + log_drift_integral(A, B, sd)


@part
def drift_conditional(A: Any, B: Any, drift_sd: float) -> Any:
    """The mean and sd of μ | y, σ, τ ~ N(B / (A + 1/τ²), 1 / (A + 1/τ²))."""
    variance = drift_sd**2 / (1.0 + A * drift_sd**2)
    return B * variance, np.sqrt(variance)


@kernel
def draw_emission(
    steps: Steps, by_regime: tuple, regimes: Regimes, prior: Prior, rng: Generator
) -> None:
    """Update each l and then τ by slice sampling, with the drifts integrated out; then the drifts.

    `by_regime` is (sums, members, starts): regime k has the statistics ``sums[k]`` and, if there is
    noise, the paths ``members[starts[k]:starts[k + 1]]``. An empty regime draws from the prior.
    """
    sums, members, starts = by_regime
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


@kernel
def simulate_changes(
    steps: Steps, labels: Ints, variance: Floats, drift: Floats, rng: Generator
) -> Floats:
    """New y, as steps × coordinates: each innovation is drawn, and the recursion solved for y."""
    out, span = np.empty((labels.size, drift.shape[1])), steps.span
    for c in range(drift.shape[1]):
        state = (0.0, 0.0, 0.0)
        for i in range(labels.size):
            diagonal, shared = variance[labels[i]] * span[i], 0.0
            if len(steps.noise):
                diagonal, shared = diagonal + steps.noise[c, i], steps.shared[c, i]
            carried, _, precision = innovation(0.0, span[i], diagonal, shared, state)
            state = (rng.standard_normal() / math.sqrt(precision), 0.0, precision)
            out[i, c] = drift[labels[i], c] * span[i] + state[0] - carried
    return out


@kernel
def last_error(
    steps: Steps, variance: Floats, drift: Floats, error: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of the error in one path's last position, as regimes × coordinates.

    `error` is its prior variance s². It enters only the last change, so given the path they are
    s² r/D and s² − s⁴/D, with the r and D of that change.
    """
    change, span, _, _, noise, shared, _ = steps
    mean, spread = np.empty(drift.shape), np.empty(drift.shape)
    for k in range(variance.size):
        for c in range(error.size):
            state = (0.0, 0.0, 0.0)
            for i in range(span.size):
                diagonal = variance[k] * span[i] + noise[c, i]
                state = innovation(change[c, i], span[i], diagonal, shared[c, i], state)
            mean[k, c] = error[c] * (state[0] - drift[k, c] * state[1]) * state[2]
            spread[k, c] = error[c] * max(1.0 - error[c] * state[2], 0.0)
    return mean, spread
