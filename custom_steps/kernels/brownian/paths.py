"""The sweep of the model in which each path keeps one regime."""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import motion, pairs
from gibbsmith.custom_steps.kernels.brownian.layout import Prior, Regimes, Steps, variances
from gibbsmith.custom_steps.kernels.brownian.motion import COUNT, SQUARES, TIME, TOTAL
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.draws import draw_dirichlet, draw_index
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel, vector_part


@vector_part
def log_paths(steps: Steps, sums: Floats, variance: float, drift: Floats, out: Floats) -> None:
    """The log density of each path in one regime, less the steps' constants."""
    d = drift.size
    if len(steps.noise):
        change, span, _, bounds, noise, shared, _ = steps
        for p in range(out.size):
            total, product = 0.0, 1.0
            for c in range(d):
                state = (0.0, 0.0, 0.0)
                for i in range(np.uint64(bounds[p]), np.uint64(bounds[p + 1])):
                    diagonal = variance * span[i] + noise[c, i]
                    state = motion.advance(change[c, i], span[i], diagonal, shared[c, i], state)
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
def set_chances(
    steps: Steps, sums: Floats, regimes: Regimes, prior: Prior, out: Floats, shift: Floats
) -> None:
    """Regimes × paths: β_k p(path | regime k), over exp(shift), which is the largest of them."""
    variance = variances(regimes.log_scale, prior)
    for p in range(shift.size):
        shift[p] = -1e308
    for k in range(variance.size):
        row, level = out[k], math.log(regimes.weight[k])
        log_paths(steps, sums, variance[k], regimes.drift[k], row)
        for p in range(row.size):
            row[p] += level
            shift[p] = max(shift[p], row[p])
    for k in range(variance.size):
        row = out[k]
        for p in range(row.size):
            row[p] = decay(row[p] - shift[p])


@vector_part
def _log_gain(chances: Floats, j: int, k: int, trial: Floats) -> float:
    """The change in the log-likelihood if rows j and k became the first two of `trial`."""
    rest = trial[2]
    for p in range(rest.size):
        rest[p] = 0.0
    for m in range(len(chances)):
        if m != j and m != k:
            for p in range(rest.size):
                rest[p] += chances[m, p]
    total, product = 0.0, 1.0
    for p in range(rest.size):
        product *= (rest[p] + trial[0, p] + trial[1, p]) / (rest[p] + chances[j, p] + chances[k, p])
        if not 1e-40 < product < 1e40:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@vector_kernel
def move_pair(
    steps: Steps,
    sums: Floats,
    regimes: Regimes,
    prior: Prior,
    chances: Floats,
    shift: Floats,
    rng: np.random.Generator,
) -> None:
    """Accept or reject one of `pairs.propose`, and keep `chances` up to date."""
    new, trial = np.empty((2, 2 + len(steps.change))), np.empty((3, shift.size))
    j, k, ratio = pairs.propose(regimes, prior, new, rng)
    if not ratio > -math.inf:
        return
    for m in range(2):
        row, level = trial[m], math.log(new[m, 0])
        log_paths(steps, sums, prior.floor**2 + math.exp(2.0 * new[m, 1]), new[m, 2:], row)
        for p in range(row.size):
            row[p] = decay(min(row[p] + level - shift[p], 300.0))
    if ratio + _log_gain(chances, j, k, trial) > -rng.standard_exponential():
        for m, regime in enumerate((j, k)):
            regimes.weight[regime], regimes.log_scale[regime] = new[m, 0], new[m, 1]
            for c in range(len(steps.change)):
                regimes.drift[regime, c] = new[m, 2 + c]
            for p in range(shift.size):
                chances[regime, p] = trial[m, p]


@kernel
def draw_members(chances: Floats, labels: Ints, rng: np.random.Generator) -> None:
    """Draw each path's regime."""
    own = np.empty(len(chances))
    for p in range(labels.size):
        for k in range(own.size):
            own[k] = chances[k, p]
        labels[p] = draw_index(own, rng)


@kernel
def gather(sums: Floats, labels: Ints, size: int) -> tuple[Floats, Ints, Ints]:
    """The regimes' sums, members and starts, for `motion.draw_motion`."""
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


@kernel
def weight_conditional(labels: Ints, size: int, alpha: float) -> Floats:
    """β | labels ~ Dir(α/K + the number of paths in each regime)."""
    shape = np.full(size, alpha / size)
    for k in labels:
        shape[k] += 1.0
    return shape


@kernel
def run_sweeps(
    steps: Steps,
    sums: Floats,
    regimes: Regimes,
    prior: Prior,
    labels: Ints,
    count: int,
    moves: int,
    rng: np.random.Generator,
) -> None:
    """Move some pairs, and update the labels, the motion and the weights, `count` times."""
    size = regimes.weight.size
    chances, shift = np.empty((size, labels.size)), np.empty(labels.size)
    for _ in range(count):
        set_chances(steps, sums, regimes, prior, chances, shift)
        for _ in range(moves):
            move_pair(steps, sums, regimes, prior, chances, shift, rng)
        draw_members(chances, labels, rng)
        pooled, members, starts = gather(sums, labels, size)
        motion.draw_motion(steps, pooled, members, starts, regimes, prior, rng)
        draw_dirichlet(weight_conditional(labels, size, prior.alpha), regimes.weight, rng)
