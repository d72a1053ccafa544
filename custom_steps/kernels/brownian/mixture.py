"""The Gibbs sweep for paths that each keep one regime: a finite mixture, with split-merge moves.

A path is in regime k of K with probability β_k (`weight`), and β ~ Dirichlet(α/K, …, α/K). Regime k
has the drift μ_k ~ N(0, τ²) and the variance σ_k² = floor² + exp(2 l_k), with l_k logistic. `sums`
has a row of sufficient statistics for each path.

Short paths say little of their regime, so given the labels a weight can hardly move, and twin
regimes would take thousands of sweeps to join. Each sweep therefore begins with Metropolis–Hastings
moves on a pair of regimes, with the labels summed out. A `pair` is two rows of (β, l, μ). A move
keeps its total weight and its weighted means of l and μ. It changes the second regime's share s of
that weight, and the gaps δ, the second's l and μ less the first's. For a given s, the Jacobian from
means and gaps to l and μ is 1.
"""

import math

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.emission import (
    COUNT,
    SQUARES,
    TIME,
    TOTAL,
    draw_emission,
    innovation,
    log_scale_prior,
)
from gibbsmith.custom_steps.kernels.brownian.parameters import Prior, Regimes, Steps, variances
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_kernel, vector_part
from gibbsmith.custom_steps.kernels.shared.variates import (
    SMALLEST,
    draw_categorical,
    draw_dirichlet,
)

#: The split-merge moves in a sweep.
PAIR_MOVES = 8

#: The sd of δ in l for twins, and that of the random walk in logit s.
TWIN_GAP, LOGIT_STEP = 0.3, 0.8


@vector_part
def log_path_densities(
    steps: Steps, sums: Floats, variance: float, drift: Floats, out: Floats
) -> None:
    """Fill `out` with each path's log density in one regime, less the steps' constants.

    With errors of position it is −½ Σ (r²/D + log(D/Δ)), over the innovations r = e − μa, of
    variance D. Without, it is −½ Σ (d log σ² + |y − μΔ|² / σ²Δ), over the changes y, in d
    coordinates, and their times Δ.
    """
    d = drift.size
    if len(steps.noise):
        change, span, _, bounds, noise, shared, _ = steps
        for p in range(out.size):
            total, product = 0.0, 1.0
            for c in range(d):
                state = (0.0, 0.0, 0.0)
                for i in range(np.uint64(bounds[p]), np.uint64(bounds[p + 1])):
                    diagonal = variance * span[i] + noise[c, i]
                    state = innovation(change[c, i], span[i], diagonal, shared[c, i], state)
                    e, a, precision = state
                    total += (e - drift[c] * a) ** 2 * precision
                    product *= precision * span[i]
                    if not 1e-100 < product < 1e100:
                        total, product = total - math.log(product), 1.0
            out[p] = 0.5 * (math.log(product) - total)
        return
    level = d * math.log(variance)
    for p in range(out.size):
        squares = sums[p, SQUARES]
        for c in range(d):
            squares += drift[c] * (drift[c] * sums[p, TIME] - 2.0 * sums[p, TOTAL + c])
        out[p] = -0.5 * (sums[p, COUNT] * level + squares / variance)


@vector_kernel
def joint_densities(steps: Steps, sums: Floats, regimes: Regimes, prior: Prior) -> tuple:
    """`joint` and `shift`, with joint[k, p] exp(shift[p]) = β_k p(path p | regime k).

    The largest of each column of `joint` is 1.
    """
    variance = variances(regimes.log_scale, prior)
    out, shift = np.empty((variance.size, len(sums))), np.empty(len(sums))
    for p in range(shift.size):
        shift[p] = -1e308
    for k in range(variance.size):
        row, level = out[k], math.log(regimes.weight[k])
        log_path_densities(steps, sums, variance[k], regimes.drift[k], row)
        for p in range(row.size):
            row[p] += level
            shift[p] = max(shift[p], row[p])
    for k in range(variance.size):
        row = out[k]
        for p in range(row.size):
            row[p] = fast_exp(row[p] - shift[p])
    return out, shift


@part
def _log_normal(x: float, sd: float) -> float:
    return -0.5 * ((x / sd) ** 2 + math.log(2.0 * math.pi)) - math.log(sd)


@part
def _log_prior(pair: Floats, size: int, drift_sd: float, prior: Prior) -> float:
    """The log prior density of a pair, plus the log probability that `propose` picks it."""
    first, second = pair[0, 0], pair[1, 0]
    total = math.log(first) + math.log(second + 1.0 / size)
    total -= math.log(1.0 - first + (size - 1.0) / size)
    for row in pair:
        total += (prior.alpha / size - 1.0) * math.log(row[0]) + log_scale_prior(row[1], prior)
        for c in range(2, row.size):
            total += _log_normal(row[c], drift_sd)
    return total


@part
def _log_proposal(pair: Floats, size: int, drift_sd: float, prior: Prior) -> float:
    """The log density of (s, δ) under an even mixture of the first two proposals, plus log 2."""
    s, shape = pair[1, 0] / (pair[0, 0] + pair[1, 0]), prior.alpha / size
    gap = pair[1, 1] - pair[0, 1]
    spare = math.log(shape) + (shape - 1.0) * math.log(s)
    spare += log_scale_prior(pair[1, 1] + s * gap, prior)
    twins = _log_normal(gap, TWIN_GAP)
    for c in range(2, pair.shape[1]):
        gap = pair[1, c] - pair[0, c]
        spare += _log_normal(pair[1, c] + s * gap, drift_sd)
        twins += _log_normal(gap, drift_sd)
    return np.logaddexp(spare, twins)


@kernel
def propose(regimes: Regimes, prior: Prior, new: Floats, rng: Generator) -> tuple[int, int, float]:
    """Pick j with probability β_j and another k in proportion to β_k + 1/K, and fill `new`.

    - With probability ¼ they merge, and k is left nearly empty: s ~ Beta(α/K, 1), and δ is a draw
      of (l, μ) from the prior, less the pair's means.
    - With probability ¼ they split into twins: s is uniform, and δ is Normal about zero.
    - Otherwise logit s takes a random step, and δ in l is stretched to keep s (1 − s) δ².

    Returns j, k and the log acceptance ratio without the likelihood.
    """
    size, drift_sd = regimes.weight.size, regimes.drift_sd[0]
    j = draw_categorical(regimes.weight, rng)
    others = np.empty(size)
    for k in range(size):
        others[k] = (regimes.weight[k] + 1.0 / size) * (k != j)
    k = draw_categorical(others, rng)
    old: Floats = np.empty(new.shape)
    for row, m in enumerate((j, k)):
        old[row, 0], old[row, 1] = regimes.weight[m], regimes.log_scale[m]
        for c in range(2, old.shape[1]):
            old[row, c] = regimes.drift[m, c - 2]
    whole = old[0, 0] + old[1, 0]
    was, kind, stretch = old[1, 0] / whole, rng.random(), 1.0
    if kind < 0.25:
        s = max(rng.random() ** (size / prior.alpha), SMALLEST)
    elif kind < 0.5:
        s = rng.random()
    else:
        s = old[1, 0] / (old[1, 0] + old[0, 0] * math.exp(LOGIT_STEP * rng.standard_normal()))
        stretch = math.sqrt(was * (1.0 - was) / (s * (1.0 - s)))
    new[0, 0], new[1, 0] = whole * (1.0 - s), whole * s
    for c in range(1, old.shape[1]):
        gap = old[1, c] - old[0, c]
        mean = old[0, c] + was * gap
        if kind < 0.25:
            gap = rng.logistic(prior.centre, prior.spread) if c == 1 else rng.normal(0.0, drift_sd)
            gap -= mean
        elif kind < 0.5:
            gap = rng.normal(0.0, TWIN_GAP if c == 1 else drift_sd)
        elif c == 1:
            gap *= stretch
        new[0, c], new[1, c] = mean - s * gap, mean + (1.0 - s) * gap
    if not min(new[0, 0], new[1, 0]) > 0.0:
        return j, k, -math.inf
    ratio = _log_prior(new, size, drift_sd, prior) - _log_prior(old, size, drift_sd, prior)
    if kind < 0.5:
        ratio += _log_proposal(old, size, drift_sd, prior)
        ratio -= _log_proposal(new, size, drift_sd, prior)
    else:
        # The Jacobians of the logit and of the stretch: stretch⁻² and stretch.
        ratio -= math.log(stretch)
    return j, k, ratio


@vector_part
def _log_likelihood_ratio(joint: Floats, j: int, k: int, trial: Floats) -> float:
    """The gain in log-likelihood if rows j and k of `joint` became the first two of `trial`."""
    rest = trial[2]
    for p in range(rest.size):
        rest[p] = 0.0
    for m in range(len(joint)):
        if m != j and m != k:
            for p in range(rest.size):
                rest[p] += joint[m, p]
    total, product = 0.0, 1.0
    for p in range(rest.size):
        product *= (rest[p] + trial[0, p] + trial[1, p]) / (rest[p] + joint[j, p] + joint[k, p])
        if not 1e-40 < product < 1e40:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@vector_kernel
def move_pairs(
    steps: Steps, sums: Floats, regimes: Regimes, prior: Prior, rng: Generator
) -> Floats:
    """Accept or reject some proposals in turn. Returns `joint` for the regimes at the end."""
    joint, shift = joint_densities(steps, sums, regimes, prior)
    new, trial = np.empty((2, 2 + len(steps.change))), np.empty((3, shift.size))
    for _ in range(PAIR_MOVES):
        j, k, ratio = propose(regimes, prior, new, rng)
        if not ratio > -math.inf:
            continue
        for m in range(2):
            row, level = trial[m], math.log(new[m, 0])
            variance = prior.floor**2 + math.exp(2.0 * new[m, 1])
            log_path_densities(steps, sums, variance, new[m, 2:], row)
            for p in range(row.size):
                row[p] = fast_exp(min(row[p] + level - shift[p], 300.0))
        if ratio + _log_likelihood_ratio(joint, j, k, trial) > -rng.standard_exponential():
            for m, regime in enumerate((j, k)):
                regimes.weight[regime], regimes.log_scale[regime] = new[m, 0], new[m, 1]
                for c in range(len(steps.change)):
                    regimes.drift[regime, c] = new[m, 2 + c]
                for p in range(shift.size):
                    joint[regime, p] = trial[m, p]
    return joint


@part
def draw_labels(joint: Floats, labels: Ints, rng: Generator) -> None:
    """Draw each path's label in proportion to its column of `joint`."""
    for p in range(labels.size):
        labels[p] = draw_categorical(joint[:, p], rng)


@kernel
def by_regime(sums: Floats, labels: Ints, size: int) -> tuple[Floats, Ints, Ints]:
    """Each regime's sums; the paths, in a counting sort by regime; and where each regime starts."""
    pooled, starts = np.zeros((size, sums.shape[1])), np.zeros(size + 2, np.int64)
    for p in range(labels.size):
        starts[labels[p] + 2] += 1
        for column in range(sums.shape[1]):
            pooled[labels[p], column] += sums[p, column]
    for k in range(size):
        starts[k + 2] += starts[k + 1]
    members = np.empty(labels.size, np.int64)
    for p in range(labels.size):
        members[starts[labels[p] + 1]] = p
        starts[labels[p] + 1] += 1
    return pooled, members, starts[:-1]


@part
def draw_weights(labels: Ints, alpha: float, weight: Floats, rng: Generator) -> None:
    """Overwrite `weight` with β | labels ~ Dirichlet(α/K + the number of paths in each regime)."""
    for k in range(weight.size):
        weight[k] = alpha / weight.size
    for k in labels:
        weight[k] += 1.0
    draw_dirichlet(weight, weight, rng)


@kernel
def run_sweeps(
    steps: Steps,
    sums: Floats,
    regimes: Regimes,
    prior: Prior,
    labels: Ints,
    count: int,
    rng: Generator,
) -> None:
    """Move pairs, then update the labels, the volatilities and drifts, and β, `count` times."""
    for _ in range(count):
        draw_labels(move_pairs(steps, sums, regimes, prior, rng), labels, rng)
        draw_emission(steps, by_regime(sums, labels, regimes.weight.size), regimes, prior, rng)
        draw_weights(labels, prior.alpha, regimes.weight, rng)
