"""Coordinate ascent for the mean-field approximation of a truncated Dirichlet process mixture.

The approximation's `parts` have a row for each component:

    q(v_k) = Beta(STICK, REST)       the last component takes what is left, and has no v
    q(z_k) = N(mean, SPREAD Λ_k⁻¹)   N(mean, SPREAD) under the paper's kernel
    q(Λ_k) = W(SHAPE, rate)          equal in every row under the location kernel

The mean starts at MEAN, and the rate follows it. The vector `upper` holds q(α) and q(κ), which are
Gammas; E a; the COUNTED and the TILT of q(a), which is `shape_weights`; and q(S), a Wishart.

The label probabilities ϖ are never stored: `summarise` reduces them to sums. An `alpha` of NaN is
estimated. Except in the paper's algorithm, a component that holds no record is *retired*: its ϖ is
zero, and its parameters follow their prior given κ, a and S, so it costs neither time nor bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import terms as densities
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, add_expected, integrate, is_inexact
from gibbsmith.custom_steps.kernels.mixture.terms import BLOCK, TOP, TOTAL, WORK, Block
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.clusters import (
    COUNT,
    LEAST_VARIANCE,
    LOG_2PI,
    Prior,
    add_scatter,
    is_loose,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_kernel, wide

STICK, REST, SPREAD, SHAPE, MEAN = range(5)
ALPHA_SHAPE, ALPHA_RATE, KAPPA_SHAPE, KAPPA_RATE, MEAN_SHAPE, COUNTED, TILT = range(7)
TYPICAL_SHAPE, TYPICAL_RATE = 7, 8

#: A component retires when it expects fewer records than this.
RETIRED = 1e-10
#: A learned S and the components pull on each other, and are updated so many times in a pass.
ROUNDS = 3
#: The quadrature over log(a − its least value): its points, and its reach in prior sds.
SHAPE_POINTS, SHAPE_REACH = 751, 5.0


class Approximation(NamedTuple):
    """The parameters of q, and the terms that give ϖ."""

    parts: Floats
    upper: Floats
    terms: Floats

    def copy(self) -> "Approximation":
        return Approximation(*(array.copy() for array in self))


def from_prior(prior: Prior, truncation: int) -> Approximation:
    """Where the ascent starts. An S or κ that is not learned stays at these means."""
    identity = tri.packed(np.eye(prior.size))
    row = np.r_[1, 1, prior.spread, prior.shape, np.zeros(prior.size), prior.rate * identity]
    gammas = prior.alpha_shape, prior.alpha_rate, 1, prior.spread
    upper = np.r_[
        gammas, prior.shape, 0, 0, prior.size, prior.size * prior.shape / prior.rate * identity
    ]
    return Approximation(np.tile(row, (truncation, 1)), upper, np.zeros((truncation, row.size - 3)))


def shape_grid(prior: Prior) -> Floats:
    """Three rows: the values of a, their log prior mass, and a d log a − log Γ_d(a)."""
    a, mass = np.array([prior.shape]), np.zeros(1)
    if prior.excess:
        z, step = np.linspace(-SHAPE_REACH, SHAPE_REACH, SHAPE_POINTS, retstep=True)
        a = prior.least_shape + prior.excess * np.exp(prior.excess_sd * z)
        mass = stats.norm.logpdf(z) + np.log(step)
    return np.array([a, mass, a * prior.size * np.log(a) - special.multigammaln(a, prior.size)])


@part
def retires(prior: Prior) -> bool:
    """Whether empty components retire. If they stayed, they would hold a learned prior in place."""
    return prior.size > 1 or prior.kappa_shape + prior.excess + prior.typical_shape > 0.0


@part
def digamma(x: float, d: int) -> float:
    """The derivative of log Γ_d(x), by recurrence and the asymptotic series."""
    total = 0.0
    for j in range(d):
        z = x - 0.5 * j
        while z < 10.0:
            total -= 1.0 / z
            z += 1.0
        u = 1.0 / (z * z)
        series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132)))))
        total += math.log(z) - 0.5 / z - series
    return total


@part
def divergence(shape: float, log_rate: float, mean: float, a: float, b: float, d: int) -> float:
    """KL(W(shape, ·) ‖ W(a, b I)), given log |rate| and the trace of the mean."""
    total = (shape - a) * digamma(shape, d) - tri.log_gamma(shape, d) + tri.log_gamma(a, d)
    return total + a * (log_rate - d * math.log(b)) + b * mean - shape * d


@part
def set_mean(mean: Floats, root: Floats, rate: Floats, shape: float, d: int) -> float:
    """Write the mean of W(shape, rate) and its root, and return log |rate|."""
    tri.assign(root, rate)
    log_rate = -2.0 * tri.whiten(root, d)
    tri.scale(root, math.sqrt(shape))
    tri.clear(mean)
    tri.add_gram(mean, root, 1.0, d)
    return log_rate


@part
def update_components(q: Approximation, sums: Floats, prior: Prior, typical: Floats) -> None:
    """q(z_k, Λ_k) is the posterior given the expected sums, E κ and E B = E a E S.

    Under the paper's kernel η₂ = 1 / (1/spread + E φ Σϖ), η₁ = η₂ E φ Σϖy, ξ₁ = a + n/2 and
    ξ₂ = b + ΣΣ ϖ ((y − η₁)² + η₂) / 2.
    """
    parts, upper, d, loose = q.parts, q.upper, prior.size, is_loose(prior)
    precision = parts[0, SHAPE] / parts[0, MEAN + 1] if loose else 1.0
    for k in range(parts.shape[0]):
        own, n = parts[k], sums[k, COUNT]
        own[SPREAD] = 1.0 / (upper[KAPPA_SHAPE] / upper[KAPPA_RATE] + precision * n)
        for j in range(d):
            own[MEAN + j] = own[SPREAD] * precision * sums[k, 1 + j]
        if k == 0 or not prior.shared:
            own[SHAPE] = upper[MEAN_SHAPE]
            tri.assign(own[MEAN + d :], typical)
            tri.scale(own[MEAN + d :], upper[MEAN_SHAPE])
        home = parts[0 if prior.shared else k]
        home[SHAPE] += 0.5 * n
        if loose:
            scatter = sums[k, 2] - own[MEAN] * (2.0 * sums[k, 1] - n * own[MEAN])
            home[MEAN + 1] += 0.5 * (max(scatter, 0.0) + n * own[SPREAD])
        else:
            add_scatter(home[MEAN + d :], sums[k], own[SPREAD], d)
    for k in range(1, parts.shape[0] if prior.shared else 0):
        parts[k, SHAPE] = parts[0, SHAPE]
        tri.assign(parts[k][MEAN + d :], parts[0][MEAN + d :])


@part
def update_base(q: Approximation, sums: Floats, prior: Prior, grid: Floats, work: Floats) -> float:
    """Set the terms, and update q(κ), q(S) and q(a). Returns E log q − E log p of all these parts.

    A term's level is (E log |Λ| − d log 2π − E (z − mean)ᵀΛ(z − mean)) / 2, and its root that
    of E Λ. `work` has E S in its first row.
    """
    parts, upper, terms = q
    d, typical, mean, summed, root = prior.size, work[0], work[1], work[2], work[3]
    tri.clear(summed)
    tri.clear(work[4])
    total = shifts = logs = log_mean = 0.0
    living, counted, one = 0, 0, wide(1)
    for k in range(parts.shape[0]):
        if retires(prior) and sums[k, COUNT] == 0.0:
            terms[k, 0] = -math.inf
            continue
        shape, spread, term = parts[k, SHAPE], parts[k, SPREAD], terms[k]
        if not (prior.shared and living):
            log_rate = set_mean(mean, root, parts[k][MEAN + d :], shape, d)
            log_mean = digamma(shape, d) - log_rate
            total += shape * (log_rate + log_mean - d) - tri.log_gamma(shape, d)
            logs, counted = logs + log_mean, counted + 1
            tri.add_gram(summed, root, 1.0, d)
        tri.assign(term[1:], parts[k][MEAN : MEAN + d])
        tri.assign(term[1 + d :], root)
        loose = is_loose(prior)
        term[0] = 0.5 * (log_mean - d * LOG_2PI - spread * (mean[0] if loose else d))
        shifts += d * spread + (
            term[1] ** 2 if loose else tri.square_length(root, term[1 : 1 + d], work[4])
        )
        total -= 0.5 * d * (1.0 + math.log(spread))
        living += 1

    log_kappa = -math.log(prior.spread)
    if prior.kappa_shape:
        shape, rate = prior.kappa_shape + 0.5 * living * d, prior.kappa_rate + 0.5 * shifts
        upper[KAPPA_SHAPE], upper[KAPPA_RATE] = shape, rate
        log_kappa = digamma(shape, one) - math.log(rate)
        total += divergence(
            shape, math.log(rate), shape / rate, prior.kappa_shape, prior.kappa_rate, one
        )
    total += 0.5 * (shifts * upper[KAPPA_SHAPE] / upper[KAPPA_RATE] - living * d * log_kappa)

    log_typical = d * math.log(prior.rate / prior.shape)
    if prior.typical_shape:
        shape = prior.typical_shape + counted * upper[MEAN_SHAPE]
        tri.assign(mean, summed)
        tri.scale(mean, upper[MEAN_SHAPE])
        tri.add_identity(mean, prior.typical_rate, d)
        if tri.trace(mean, d) * LEAST_VARIANCE < shape:
            upper[TYPICAL_SHAPE] = shape
            tri.assign(upper[TYPICAL_RATE:], mean)
        shape = upper[TYPICAL_SHAPE]
        log_rate = set_mean(typical, root, upper[TYPICAL_RATE:], shape, d)
        log_typical = digamma(shape, d) - log_rate
        own = prior.typical_shape, prior.typical_rate
        total += divergence(shape, log_rate, tri.trace(typical, d), own[0], own[1], d)
    upper[COUNTED], upper[TILT] = (
        counted,
        counted * log_typical + logs - tri.inner(typical, summed, d),
    )
    return total - update_shape(upper, grid)


def shape_weights(upper: Floats, grid: Floats) -> Floats:
    """q(a) ∝ p(a) (a^(a d) / Γ_d(a))^K exp(a Σ_k E [log |SΛ_k| − tr SΛ_k]), on the grid."""
    return special.softmax(grid[1] + upper[COUNTED] * grid[2] + upper[TILT] * grid[0])


@part
def update_shape(upper: Floats, grid: Floats) -> float:
    """Set E a under `shape_weights`, and return the logarithm of their normalising constant."""
    top, total, first = -math.inf, 0.0, 0.0
    for g in range(grid.shape[1]):
        value = grid[1, g] + upper[COUNTED] * grid[2, g] + upper[TILT] * grid[0, g]
        if value > top:
            total, first = total * math.exp(top - value), first * math.exp(top - value)
            top = value
        weight = math.exp(value - top) if value > top - 40.0 else 0.0
        total, first = total + weight, first + weight * grid[0, g]
    upper[MEAN_SHAPE] = first / total
    return top + math.log(total)


@part
def update_sticks(q: Approximation, sums: Floats, prior: Prior, alpha: float) -> float:
    """γ₁ = 1 + Σϖ_k, γ₂ = E α + Σ_(j>k) Σϖ_j, and q(α) = G(a + N − 1, b − Σ E log(1 − v_k)).

    Adds E log w_k to each term's level, and returns E log q − E log p of the sticks and α.
    """
    parts, upper, terms = q
    last, one = parts.shape[0] - 1, wide(1)
    rest = upper[ALPHA_SHAPE] / upper[ALPHA_RATE] if math.isnan(alpha) else alpha
    for k in range(last, -1, -1):
        parts[k, STICK], parts[k, REST] = 1.0 + sums[k, COUNT], rest
        rest += sums[k, COUNT]
    total = left = 0.0
    for k in range(last):
        a, b = parts[k, STICK], parts[k, REST]
        whole = digamma(a + b, one)
        taken, passed = digamma(a, one) - whole, digamma(b, one) - whole
        terms[k, 0] += left + taken
        left += passed
        total += (
            math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) + (a - 1.0) * taken + b * passed
        )
    terms[last, 0] += left
    log_alpha = math.log(alpha)
    if math.isnan(alpha):
        shape, rate = prior.alpha_shape + last, prior.alpha_rate - left
        upper[ALPHA_SHAPE], upper[ALPHA_RATE] = shape, rate
        alpha, log_alpha = shape / rate, digamma(shape, one) - math.log(rate)
        total += divergence(shape, math.log(rate), alpha, prior.alpha_shape, prior.alpha_rate, one)
    return total - last * log_alpha - alpha * left


@part
def add_cells(
    y: Floats, start: int, size: int, terms: Floats, cells: Cells, block: Block, sums: Floats
) -> None:
    """Add the expected sums of the block's inexact records, and take those out of the block."""
    d, share, precision = y.shape[1], block.rows[TOTAL], block.precision
    for k in range(terms.shape[0]):
        tri.clear(precision)
        tri.add_gram(precision, terms[k][1 + d :], 1.0, d)
        for i in range(size):
            if is_inexact(cells, start + i):
                own, block.odds[k, i] = block.odds[k, i] * share[i], 0.0
                if own > 1e-12:
                    integrate(y, start + i, cells, terms[k], precision, -math.inf, block.moments)
                    add_expected(sums[k], own, cells.missing[start + i], terms[k], block.moments)


@vector_kernel
def summarise(
    y: Floats, weights: Floats, cells: Cells | None, terms: Floats, sums: Floats
) -> float:
    """Update ϖ, write its `sums`, and return E log p(y, labels | ·) − E log q(labels)."""
    d, bound = y.shape[1], 0.0
    block = densities.new_block(terms.shape[0], d)
    values, odds, rows = block[:3]
    for k in range(terms.shape[0]):
        tri.clear(sums[k])
    for start in range(0, y.shape[0], BLOCK):
        size, own = densities.weigh(y, start, terms, cells, block), 0.0
        for i in range(size):
            own += weights[start + i] * (rows[TOP, i] + math.log(rows[TOTAL, i]))
            rows[TOTAL, i] = weights[start + i] / rows[TOTAL, i]
        bound += own
        if cells is not None:
            add_cells(y, start, size, terms, cells, block, sums)
        for k in range(terms.shape[0]):
            for j in range(d):
                count = first = second = 0.0
                for i in range(size):
                    share = odds[k, i] * rows[TOTAL, i]
                    rows[WORK, i] = share * values[j, i]
                    count += share
                    first += share * values[j, i]
                    second += share * values[j, i] * values[j, i]
                sums[k, COUNT] += count if j == 0 else 0.0
                sums[k, 1 + j] += first
                sums[k, 1 + d + tri.place(j, j)] += second
                for m in range(j):
                    second = 0.0
                    for i in range(size):
                        second += rows[WORK, i] * values[m, i]
                    sums[k, 1 + d + tri.place(j, m)] += second
    return bound


@part
def largest_change(now: Floats, before: Floats) -> float:
    """The largest change in some values, which are then remembered."""
    change = 0.0
    for p in range(now.size):
        change, before[p] = max(change, abs(now[p] - before[p])), now[p]
    return change


@kernel
def ascend(
    y: Floats,
    weights: Floats,
    cells: Cells | None,
    q: Approximation,
    sums: Floats,
    correction: Floats,
    prior: Prior,
    alpha: float,
    grid: Floats,
    tolerance: float,
    least_gain: float,
    trace: Floats,
) -> tuple[int, bool]:
    """Update `q` and `sums` in turn, writing each iteration's ELBO to `trace`.

    Stops when no parameter moves by `tolerance`, when the ELBO gains less than `least_gain`, or
    when `trace` is full. Returns the iterations done, and whether the first rule was met.
    `correction` is added to the sums, for points that stand in for more records.
    """
    parts, upper, terms = q
    count, d = parts.shape[0], prior.size
    before, above = np.empty(parts.shape), np.empty(ALPHA_RATE + 1)
    work, living, found = np.empty((5, tri.place(d, 0))), np.empty(sums.shape), np.empty(sums.shape)
    set_mean(work[0], work[1], upper[TYPICAL_RATE:], upper[TYPICAL_SHAPE], d)
    for k in range(count):
        tri.assign(before[k], parts[k])
    tri.assign(above, upper[: above.size])
    for iteration in range(trace.size):
        for _ in range(ROUNDS if prior.typical_shape else 1):
            update_components(q, sums, prior, work[0])
            cost = update_base(q, sums, prior, grid, work)
        cost += update_sticks(q, sums, prior, alpha)
        alive = 0
        for k in range(count):
            tri.assign(living[alive], terms[k])
            alive += terms[k, 0] > -math.inf
        trace[iteration] = summarise(y, weights, cells, living[:alive], found) - cost
        alive, change = 0, largest_change(upper[: above.size], above)
        for k in range(count):
            if terms[k, 0] > -math.inf:
                for p in range(sums.shape[1]):
                    sums[k, p] = found[alive, p] + correction[k, p]
                alive += 1
            if not sums[k, COUNT] > (RETIRED if retires(prior) else 0.0):
                tri.clear(sums[k])
            change = max(change, largest_change(parts[k], before[k]))
        if change < tolerance:
            return iteration + 1, True
        if iteration > 0 and trace[iteration] - trace[iteration - 1] < least_gain:
            return iteration + 1, False
    return trace.size, False
