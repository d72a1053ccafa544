"""Forward filtering and backward sampling in a hidden Markov model with uneven times (Chib, 1996).

Step i of a path is a change y_i, with a hidden label z_i among K regimes. The first label is k with
probability β_k (`weight`). Over the wait w before a later step, the path holds regime j with
probability h_j = exp(−ρ_j w), where ρ is `rate`. Otherwise it draws again from row j of π
(`transition`), which may give j once more. The filter alternates between

    predicted_i(k) = p(z_i = k | y_1..i−1) = Σ_j filtered_(i−1)(j) [h_j δ_jk + (1 − h_j) π_jk],
    filtered_i(k)  = p(z_i = k | y_1..i)   ∝ predicted_i(k) p(y_i | z_i = k).

An empty `rate` stands for paths that never switch.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.parameters import Regimes, Steps
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, vector_kernel, vector_part
from gibbsmith.custom_steps.kernels.shared.variates import draw_categorical

#: A filtered probability below this counts as zero, which spares the rows of unused regimes.
NEGLIGIBLE = 1e-30

#: No move is less likely than this, so that any change has a density, and no number is subnormal.
RAREST = 1e-100

#: The filter takes so many steps at a time.
BLOCK = 128


class Filter(NamedTuple):
    """The filter's input, `logs`, and its output. p(y_i | y_1..i−1) is total_i × exp(shift_i)."""

    logs: Floats  #: log p(y_i | z_i = k), as regimes × steps
    predicted: Floats  #: steps × regimes
    filtered: Floats  #: steps × regimes
    total: Floats
    shift: Floats


def new_filter(size: int, n: int) -> Filter:
    """Room to filter `n` steps among `size` regimes."""
    return Filter(np.empty((size, n)), np.empty((n, size)), np.empty((n, size)), *np.empty((2, n)))


@vector_part
def _exponentiate(logs: Floats, live: Ints, start: int, shift: Floats, out: Floats) -> None:
    """out = exp(logs − shift) in the `live` rows of a block. `shift` gets each column's largest."""
    for i in range(shift.size):
        shift[i] = -1e308
    for k in live:
        row = logs[k, start : start + shift.size]
        for i in range(shift.size):
            shift[i] = max(shift[i], row[i])
    for a in range(live.size):
        row = logs[live[a], start : start + shift.size]
        for i in range(shift.size):
            out[a, i] = fast_exp(row[i] - shift[i])


@vector_part
def hold_probabilities(rate: Floats, wait: float, hold: Floats, leave: Floats, count: int) -> None:
    """Write h to `hold` and 1 − h to `leave`, for the first `count` regimes."""
    for k in range(count):
        x = rate[k] * wait
        hold[k] = fast_exp(-x)
        leave[k] = 1.0 - hold[k] if x > 1e-4 else x * (1.0 - 0.5 * x) + RAREST


@inlined
def _predict(
    count: int, now: Floats, hold: Floats, leave: Floats, rows: Floats, flow: Floats, out: Floats
) -> None:
    """The predicted probabilities from the filtered ones, `now`. `rows` is π, padded with zeros.

    Four regimes are summed at a time, which keeps the sums in registers.
    """
    for a in range(count):
        flow[a] = leave[a] * now[a]
    for b in range(np.uint64(0), np.uint64(count), np.uint64(4)):
        b1, b2, b3 = b + np.uint64(1), b + np.uint64(2), b + np.uint64(3)
        s0 = s1 = s2 = s3 = 0.0
        for a in range(count):
            s0 += flow[a] * rows[a, b]
            s1 += flow[a] * rows[a, b1]
            s2 += flow[a] * rows[a, b2]
            s3 += flow[a] * rows[a, b3]
        out[b], out[b1], out[b2], out[b3] = s0, s1, s2, s3
    for a in range(count):
        out[a] += hold[a] * now[a]


@vector_kernel
def forward(steps: Steps, weight: Floats, transition: Floats, rate: Floats, out: Filter) -> None:
    """Filter all paths, which may switch.

    Most regimes are unused, and cannot be reached. So each block of steps works only on the `live`
    ones: those that π leads to or that already have some probability. If a path starts, all are.
    """
    logs, predicted, filtered, totals, shift = out
    size, n = logs.shape
    waits, bounds = steps.wait, steps.bounds
    reachable, live = np.zeros(size, np.bool_), np.empty(size, np.uint64)
    for j in range(size):
        for k in range(size):
            reachable[k] |= transition[j, k] > NEGLIGIBLE
    density, rows = np.empty((size, BLOCK)), np.zeros((size, size + 3))
    rates, hold, leave, flow = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    now, before, path = np.empty(size), np.empty(size + 3), 0
    for start in range(0, n, BLOCK):
        stop, count, wait = min(start + BLOCK, n), 0, -1.0
        for k in range(size):
            if bounds[path] < stop or reachable[k] or filtered[start - 1, k] > 0.0:
                live[count], rates[count] = k, rate[k]
                now[count] = filtered[start - 1, k] if start else 0.0
                count += 1
        for a in range(count):
            for b in range(count):
                rows[a, b] = max(transition[live[a], live[b]], RAREST)
        _exponentiate(logs, live[:count], start, shift[start:stop], density)
        for i in range(np.uint64(start), np.uint64(stop)):
            if i == np.uint64(bounds[path]):
                path += 1
                for a in range(count):
                    before[a] = max(weight[a], RAREST)
            else:
                if waits[i] != wait:
                    wait = waits[i]
                    hold_probabilities(rates, wait, hold, leave, count)
                _predict(count, now, hold, leave, rows, flow, before)
            total, column = 0.0, i - np.uint64(start)
            for a in range(count):
                now[a] = before[a] * density[a, column]
                total += now[a]
            totals[i], scale = total, 1.0 / total
            for k in range(size):
                predicted[i, k] = filtered[i, k] = 0.0
            for a in range(count):
                now[a] = now[a] * scale if now[a] * scale > NEGLIGIBLE else 0.0
                predicted[i, live[a]], filtered[i, live[a]] = before[a], now[a]


@vector_kernel
def forward_fixed(steps: Steps, weight: Floats, out: Filter) -> None:
    """Filter paths that never switch, in logarithms: a regime that underflowed could not return."""
    size, (logs, predicted, filtered, total, shift) = weight.size, out
    level = np.empty(size)
    for p in range(steps.bounds.size - 1):
        for k in range(size):
            level[k], predicted[steps.bounds[p], k] = math.log(weight[k]), weight[k]
        for i in range(steps.bounds[p], steps.bounds[p + 1]):
            top, mass = -1e308, 0.0
            for k in range(size):
                level[k] += logs[k, i]
                top = max(top, level[k])
            for k in range(size):
                filtered[i, k] = fast_exp(level[k] - top)
                mass += filtered[i, k]
            total[i], shift[i] = 1.0, top + math.log(mass)
            for k in range(size):
                level[k] -= shift[i]
                filtered[i, k] /= mass
            for k in range(size if i + 1 < steps.bounds[p + 1] else 0):
                predicted[i + 1, k] = filtered[i, k]


def run_filter(
    steps: Steps, weight: Floats, transition: Floats, rate: Floats, out: Filter
) -> Floats:
    """Fill `out`, and return log p(y_i | y_1..i−1) for each step."""
    if rate.size:
        forward(steps, weight, transition, rate, out)
    else:
        forward_fixed(steps, weight, out)
    return np.log(out.total) + out.shift


@vector_kernel
def filter_gradient(
    steps: Steps, state: Filter, weight: Floats, transition: Floats, rate: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The derivatives of Σ pull_i log p(y_i | y_1..i−1) by the filter's `logs`, β, π and ρ.

    It is reverse-mode differentiation of a filter that has been run. On reaching step i, `later`
    holds the derivative of the later steps' terms by log filtered_i.
    """
    predicted, filtered, waits, bounds = state.predicted, state.filtered, steps.wait, steps.bounds
    n, size = filtered.shape
    by_logs, by_weight = np.empty((size, n)), np.zeros(size)
    by_transition, by_rate = np.zeros(transition.shape), np.zeros(rate.size)
    later, by_predicted = np.empty(size), np.empty(size)
    hold, leave, wait = np.empty(size), np.empty(size), -1.0
    for p in range(bounds.size - 1):
        for k in range(size):
            later[k] = 0.0
        for i in range(bounds[p + 1] - 1, bounds[p] - 1, -1):
            rest = pull[i]
            for k in range(size):
                rest -= later[k]
            for k in range(size):
                later[k] += filtered[i, k] * rest
                by_logs[k, i] = later[k]
            if i == bounds[p]:
                for k in range(size):
                    by_weight[k] += later[k] / max(weight[k], RAREST)
            elif rate.size:
                if waits[i] != wait:
                    wait = waits[i]
                    hold_probabilities(rate, wait, hold, leave, size)
                for k in range(size):
                    by_predicted[k] = later[k] / predicted[i, k] if later[k] else 0.0
                for j in range(size):
                    f, moved = filtered[i - 1, j], 0.0
                    if f:
                        for k in range(size):
                            moved += transition[j, k] * by_predicted[k]
                            by_transition[j, k] += f * leave[j] * by_predicted[k]
                        by_rate[j] += f * wait * hold[j] * (moved - by_predicted[j])
                    later[j] = f * (hold[j] * by_predicted[j] + leave[j] * moved)
    return by_logs, by_weight, by_transition, by_rate


@kernel
def backward(steps: Steps, state: Filter, regimes: Regimes, labels: Ints, rng: Generator) -> None:
    """Draw all labels jointly, from each path's last step to its first, by

    p(z_(i−1) = j | z_i = k, y) = filtered_(i−1)(j) [h_j δ_jk + (1 − h_j) π_jk] / predicted_i(k).

    The term of a regime that was held is tried first, since it is nearly always the one drawn.
    """
    transition, rate = regimes.transition, regimes.rate
    size, waits, predicted, filtered = rate.size, steps.wait, state.predicted, state.filtered
    hold, leave, chances, wait = np.empty(size), np.empty(size), np.empty(size), -1.0
    for p in range(steps.bounds.size - 1):
        last = steps.bounds[p + 1] - 1
        k = labels[last] = draw_categorical(filtered[last], rng)
        for i in range(last, steps.bounds[p], -1):
            if waits[i] != wait:
                wait = waits[i]
                hold_probabilities(rate, wait, hold, leave, size)
            if rng.random() * predicted[i, k] >= hold[k] * filtered[i - 1, k]:
                for j in range(size):
                    chances[j] = filtered[i - 1, j] * leave[j] * max(transition[j, k], RAREST)
                k = draw_categorical(chances, rng)
            labels[i - 1] = k
