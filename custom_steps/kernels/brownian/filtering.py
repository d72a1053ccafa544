"""Forward filtering and backward sampling of the regimes along switching paths.

A path starts in regime k with probability β_k. Over a wait w it holds regime j with probability
h_j = exp(−ρ_j w), and otherwise draws from π_j, so that

    ahead_i(k) = h_k filtered_(i−1)(k) + Σ_j (1 − h_j) filtered_(i−1)(j) π_jk,
    filtered_i(k) ∝ ahead_i(k) p(change i | regime k).
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.custom_steps.kernels.shared.decay import decay
from gibbsmith.custom_steps.kernels.shared.draws import draw_index
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, vector_kernel, vector_part

#: A filtered probability below this counts as zero, which spares the rows of unused regimes.
NEGLIGIBLE = 1e-30

#: No move is less likely than this, so that any change has a density, and no number is subnormal.
RAREST = 1e-100

BLOCK = 128


class Filter(NamedTuple):
    """The regimes' probabilities, as steps × regimes, before each change and after it.

    The density of a change given those before it is total × exp(shift).
    """

    ahead: Floats
    filtered: Floats
    total: Floats
    shift: Floats


def make_filter(steps: int, size: int) -> Filter:
    """Room for a filter."""
    return Filter(np.empty((steps, size)), np.empty((steps, size)), *np.empty((2, steps)))


@vector_part
def _exponentiate(logs: Floats, live: Ints, start: int, shift: Floats, out: Floats) -> None:
    """Some columns of the `live` rows of `logs`, each less its largest."""
    for i in range(shift.size):
        shift[i] = -1e308
    for k in live:
        row = logs[k, start : start + shift.size]
        for i in range(shift.size):
            shift[i] = max(shift[i], row[i])
    for a in range(live.size):
        row = logs[live[a], start : start + shift.size]
        for i in range(shift.size):
            out[a, i] = decay(row[i] - shift[i])


@vector_part
def set_holds(rate: Floats, wait: float, hold: Floats, leave: Floats, count: int) -> None:
    """h and 1 − h, for the first `count` regimes."""
    for k in range(count):
        x = rate[k] * wait
        hold[k] = decay(-x)
        leave[k] = 1.0 - hold[k] if x > 1e-4 else x * (1.0 - 0.5 * x) + RAREST


@inlined
def _propagate(
    count: int, now: Floats, hold: Floats, leave: Floats, rows: Floats, flow: Floats, out: Floats
) -> None:
    """From filtered to ahead, four regimes at a time, which keeps the sums in registers."""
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
def forward(
    steps: Steps, logs: Floats, weight: Floats, transition: Floats, rate: Floats, out: Filter
) -> None:
    """Filter all paths, from the `log_densities` of their changes.

    Most regimes are spare, and cannot be reached. So each block of steps works on the `live` ones.
    """
    size, n = logs.shape
    ahead, filtered, totals, shift = out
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
                    set_holds(rates, wait, hold, leave, count)
                _propagate(count, now, hold, leave, rows, flow, before)
            total, column = 0.0, i - np.uint64(start)
            for a in range(count):
                now[a] = before[a] * density[a, column]
                total += now[a]
            totals[i], scale = total, 1.0 / total
            for k in range(size):
                ahead[i, k] = filtered[i, k] = 0.0
            for a in range(count):
                now[a] = now[a] * scale if now[a] * scale > NEGLIGIBLE else 0.0
                ahead[i, live[a]], filtered[i, live[a]] = before[a], now[a]


@vector_kernel
def forward_kept(steps: Steps, logs: Floats, weight: Floats, out: Filter) -> None:
    """The same for paths that keep their regime. In logarithms, since none can be entered again."""
    size, (ahead, filtered, total, shift) = weight.size, out
    level = np.empty(size)
    for p in range(steps.bounds.size - 1):
        for k in range(size):
            level[k], ahead[steps.bounds[p], k] = math.log(weight[k]), weight[k]
        for i in range(steps.bounds[p], steps.bounds[p + 1]):
            top, mass = -1e308, 0.0
            for k in range(size):
                level[k] += logs[k, i]
                top = max(top, level[k])
            for k in range(size):
                filtered[i, k] = decay(level[k] - top)
                mass += filtered[i, k]
            total[i], shift[i] = 1.0, top + math.log(mass)
            for k in range(size):
                level[k] -= shift[i]
                filtered[i, k] /= mass
            for k in range(size if i + 1 < steps.bounds[p + 1] else 0):
                ahead[i + 1, k] = filtered[i, k]


def run_filter(
    steps: Steps, logs: Floats, weight: Floats, transition: Floats, rate: Floats, out: Filter
) -> Floats:
    """Fill `out`, and return each change's log density given those before. No `rate`, no switch."""
    if rate.size:
        forward(steps, logs, weight, transition, rate, out)
    else:
        forward_kept(steps, logs, weight, out)
    return np.log(out.total) + out.shift


@kernel
def backward(
    steps: Steps,
    seen: Filter,
    transition: Floats,
    rate: Floats,
    labels: Ints,
    rng: np.random.Generator,
) -> None:
    """Draw all labels: p(z_(i−1) = j | z_i = k) ∝ filtered_(i−1)(j) [h_j δ_jk + (1 − h_j) π_jk]."""
    size, waits, ahead, filtered = rate.size, steps.wait, seen.ahead, seen.filtered
    hold, leave, chances, wait = np.empty(size), np.empty(size), np.empty(size), -1.0
    for p in range(steps.bounds.size - 1):
        last = steps.bounds[p + 1] - 1
        k = labels[last] = draw_index(filtered[last], rng)
        for i in range(last, steps.bounds[p], -1):
            if waits[i] != wait:
                wait = waits[i]
                set_holds(rate, wait, hold, leave, size)
            if rng.random() * ahead[i, k] >= hold[k] * filtered[i - 1, k]:
                for j in range(size):
                    chances[j] = filtered[i - 1, j] * leave[j] * max(transition[j, k], RAREST)
                k = draw_index(chances, rng)
            labels[i - 1] = k


@kernel
def log_moves(
    steps: Steps, labels: Ints, weight: Floats, transition: Floats, rate: Floats
) -> float:
    """log p(labels | β, π, ρ)."""
    total, hold, leave = 0.0, np.empty(rate.size), np.empty(rate.size)
    for p in range(steps.bounds.size - 1):
        total += math.log(weight[labels[steps.bounds[p]]])
        for i in range(steps.bounds[p] + 1, steps.bounds[p + 1]):
            set_holds(rate, steps.wait[i], hold, leave, rate.size)
            j, k = labels[i - 1], labels[i]
            total += math.log(hold[j] * (j == k) + leave[j] * transition[j, k])
    return total
