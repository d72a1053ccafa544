"""Coordinate ascent variational inference for a Dirichlet process mixture (Blei and Jordan, 2006).

The model has N components, with weights w_k = v_k Π_(j<k) (1 − v_j), where v_k ~ Beta(1, α) and
v_N = 1. In component k, y ~ N(z_k, Λ_k⁻¹), z_k ~ N(0, (κ Λ_k)⁻¹) and Λ_k ~ W(a, a S), a Wishart
by shape and rate. The location kernel has one Λ for all components. For one variable that is the
paper's kernel (`is_semiconjugate`), where Λ is a number φ and z_k ~ N(0, 1/κ) whatever φ is.

The mean-field approximation q has a row of `components` for each k, whose columns give

    q(v_k) = Beta(STICK, REST)
    q(z_k) = N(mean, SPREAD Λ_k⁻¹)   N(mean, SPREAD) under the paper's kernel
    q(Λ_k) = W(SHAPE, rate)          equal in every row under the location kernel

The mean starts at column MEAN, and the packed rate follows it. The vector `hyper` holds the Gammas
q(α) and q(κ); E a; the two statistics that fix q(a), which are the number of precisions (COUNTED)
and Σ_k E [log |SΛ_k| − tr SΛ_k] (TILT); and the Wishart q(S).

The label probabilities ϖ_ik are never stored. The `terms` of `densities` give them, and `summarise`
reduces them to `sums`, with a row Σ_i ϖ_ik (1, y_i, y_i y_iᵀ) for each k. An `alpha` of NaN is
estimated. Except in the paper's algorithm, a component that holds no record is *retired*: its ϖ is
zero, and its parameters follow their prior given κ, a and S, so it costs neither time nor ELBO.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import densities
from gibbsmith.custom_steps.kernels.mixture.cells import (
    Cells,
    add_expected_sums,
    is_inexact,
    log_cell_integral,
)
from gibbsmith.custom_steps.kernels.mixture.densities import BLOCK, PEAK, TOTAL, WORK, Block
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT, LOG_2PI, Prior, is_semiconjugate
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_kernel, wide
from gibbsmith.custom_steps.kernels.shared.packed_matrices import (
    log_multigamma,
    place,
    square_length,
)

STICK, REST, SPREAD, SHAPE, MEAN = range(5)
ALPHA_SHAPE, ALPHA_RATE, KAPPA_SHAPE, KAPPA_RATE, MEAN_SHAPE, COUNTED, TILT = range(7)
TYPICAL_SHAPE, TYPICAL_RATE = 7, 8

#: A component retires when it expects fewer records than this.
RETIRED = 1e-10
#: A learned S and the components depend strongly on each other, so a pass updates them this often.
ROUNDS = 3
#: The quadrature over log(a − its least value): its points, and its reach in prior sds.
SHAPE_POINTS, SHAPE_REACH = 751, 5.0


class Approximation(NamedTuple):
    """The parameters of q, and the terms that give ϖ."""

    components: Floats
    hyper: Floats
    terms: Floats

    def copy(self) -> "Approximation":
        return Approximation(*(array.copy() for array in self))


def initial_approximation(prior: Prior, truncation: int) -> Approximation:
    """The q from which the ascent starts. An S or κ that is not learned stays at these means."""
    identity = packed_matrices.packed(np.eye(prior.size))
    row = np.r_[1, 1, prior.spread, prior.shape, np.zeros(prior.size), prior.rate * identity]
    gammas = prior.alpha_shape, prior.alpha_rate, 1, prior.spread
    typical_rate = prior.size * prior.shape / prior.rate * identity
    hyper = np.r_[gammas, prior.shape, 0, 0, prior.size, typical_rate]
    return Approximation(np.tile(row, (truncation, 1)), hyper, np.zeros((truncation, row.size - 3)))


def shape_grid(prior: Prior) -> Floats:
    """The quadrature grid for a, in three rows: a, its log prior mass, a d log a − log Γ_d(a)."""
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
    """The multivariate digamma, d/dx log Γ_d(x), by recurrence and the asymptotic series."""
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
def wishart_kl(shape: float, log_rate: float, mean: float, a: float, b: float, d: int) -> float:
    """KL(W(shape, rate) ‖ W(a, b I)), given log |rate| and the trace of the former's `mean`."""
    total = (shape - a) * digamma(shape, d) - log_multigamma(shape, d) + log_multigamma(a, d)
    return total + a * (log_rate - d * math.log(b)) + b * mean - shape * d


@part
def wishart_mean(mean: Floats, root: Floats, rate: Floats, shape: float, d: int) -> float:
    """Write shape × rate⁻¹, the mean of W(shape, rate), and its root. Returns log |rate|."""
    packed_matrices.assign(root, rate)
    log_rate = -2.0 * packed_matrices.inverse_root(root, d)
    packed_matrices.scale(root, math.sqrt(shape))
    packed_matrices.clear(mean)
    packed_matrices.add_gram(mean, root, 1.0, d)
    return log_rate


@part
def update_components(q: Approximation, sums: Floats, prior: Prior, typical: Floats) -> None:
    """Set each q(z_k, Λ_k) to the Normal-Wishart posterior, given the sums, E κ, E a and E S.

    `typical` is E S. The paper's kernel has instead SPREAD = 1 / (κ + E φ Σϖ), mean =
    SPREAD E φ Σϖy, and q(φ) = Gamma(a + n/2, a S + ΣΣ ϖ ((y − mean)² + SPREAD) / 2).
    """
    components, hyper, d = q.components, q.hyper, prior.size
    precision = components[0, SHAPE] / components[0, MEAN + 1] if is_semiconjugate(prior) else 1.0
    for k in range(components.shape[0]):
        own, n = components[k], sums[k, COUNT]
        own[SPREAD] = 1.0 / (hyper[KAPPA_SHAPE] / hyper[KAPPA_RATE] + precision * n)
        for j in range(d):
            own[MEAN + j] = own[SPREAD] * precision * sums[k, 1 + j]
        if k == 0 or not prior.shared:
            own[SHAPE] = hyper[MEAN_SHAPE]
            packed_matrices.assign(own[MEAN + d :], typical)
            packed_matrices.scale(own[MEAN + d :], hyper[MEAN_SHAPE])
        home = components[0 if prior.shared else k]
        home[SHAPE] += 0.5 * n
        if is_semiconjugate(prior):
            scatter = sums[k, 2] - own[MEAN] * (2.0 * sums[k, 1] - n * own[MEAN])
            home[MEAN + 1] += 0.5 * (max(scatter, 0.0) + n * own[SPREAD])
        else:
            clusters.add_scatter(home[MEAN + d :], sums[k], own[SPREAD], d)
    for k in range(1, components.shape[0] if prior.shared else 0):
        components[k, SHAPE] = components[0, SHAPE]
        packed_matrices.assign(components[k][MEAN + d :], components[0][MEAN + d :])


@part
def update_base_measure(
    q: Approximation, sums: Floats, prior: Prior, grid: Floats, work: Floats
) -> float:
    """Set the terms, and update those of q(κ), q(S) and q(a) that are learned, for K components.

        q(κ) = Gamma(kappa_shape + K d/2, kappa_rate + Σ E z_kᵀ Λ_k z_k / 2)
        q(S) = W(typical_shape + K E a, typical_rate I + E a Σ E Λ_k)

    A term's constant is (E log |Λ| − d log 2π − E (z − mean)ᵀΛ(z − mean)) / 2, and its root is that
    of E Λ. `work` has E S in its first row. Returns E log q − E log p of all z_k, Λ_k, κ, S and a.
    """
    components, hyper, terms = q
    d, typical, mean, summed, root = prior.size, work[0], work[1], work[2], work[3]
    packed_matrices.clear(summed)
    packed_matrices.clear(work[4])
    total = shifts = logs = log_mean = 0.0
    living, counted, semiconjugate = 0, 0, is_semiconjugate(prior)
    for k in range(components.shape[0]):
        if retires(prior) and sums[k, COUNT] == 0.0:
            terms[k, 0] = -math.inf
            continue
        shape, spread, term = components[k, SHAPE], components[k, SPREAD], terms[k]
        if not (prior.shared and living):
            log_rate = wishart_mean(mean, root, components[k][MEAN + d :], shape, d)
            log_mean = digamma(shape, d) - log_rate
            total += shape * (log_rate + log_mean - d) - log_multigamma(shape, d)
            logs, counted = logs + log_mean, counted + 1
            packed_matrices.add_gram(summed, root, 1.0, d)
        packed_matrices.assign(term[1:], components[k][MEAN : MEAN + d])
        packed_matrices.assign(term[1 + d :], root)
        term[0] = 0.5 * (log_mean - d * LOG_2PI - spread * (mean[0] if semiconjugate else d))
        square = term[1] ** 2 if semiconjugate else square_length(root, term[1 : 1 + d], work[4])
        shifts += d * spread + square
        total -= 0.5 * d * (1.0 + math.log(spread))
        living += 1

    log_kappa = -math.log(prior.spread)
    if prior.kappa_shape:
        a, b = prior.kappa_shape, prior.kappa_rate
        shape, rate = a + 0.5 * living * d, b + 0.5 * shifts
        hyper[KAPPA_SHAPE], hyper[KAPPA_RATE] = shape, rate
        log_kappa = digamma(shape, wide(1)) - math.log(rate)
        total += wishart_kl(shape, math.log(rate), shape / rate, a, b, wide(1))
    total += 0.5 * (shifts * hyper[KAPPA_SHAPE] / hyper[KAPPA_RATE] - living * d * log_kappa)

    log_typical = d * math.log(prior.rate / prior.shape)
    if prior.typical_shape:
        shape = prior.typical_shape + counted * hyper[MEAN_SHAPE]
        packed_matrices.assign(mean, summed)
        packed_matrices.scale(mean, hyper[MEAN_SHAPE])
        packed_matrices.add_identity(mean, prior.typical_rate, d)
        if packed_matrices.trace(mean, d) * clusters.LEAST_VARIANCE < shape:
            hyper[TYPICAL_SHAPE] = shape
            packed_matrices.assign(hyper[TYPICAL_RATE:], mean)
        shape = hyper[TYPICAL_SHAPE]
        log_rate = wishart_mean(typical, root, hyper[TYPICAL_RATE:], shape, d)
        log_typical = digamma(shape, d) - log_rate
        trace = packed_matrices.trace(typical, d)
        total += wishart_kl(shape, log_rate, trace, prior.typical_shape, prior.typical_rate, d)
    hyper[COUNTED] = counted
    hyper[TILT] = counted * log_typical + logs - packed_matrices.trace_product(typical, summed, d)
    return total - update_shape(hyper, grid)


def shape_weights(hyper: Floats, grid: Floats) -> Floats:
    """q(a) ∝ p(a) (a^(a d) / Γ_d(a))^K exp(a Σ_k E [log |SΛ_k| − tr SΛ_k]), on the grid."""
    return special.softmax(grid[1] + hyper[COUNTED] * grid[2] + hyper[TILT] * grid[0])


@part
def update_shape(hyper: Floats, grid: Floats) -> float:
    """Set E a under `shape_weights`, and return the logarithm of their normalising constant."""
    top, total, first = -math.inf, 0.0, 0.0
    for g in range(grid.shape[1]):
        value = grid[1, g] + hyper[COUNTED] * grid[2, g] + hyper[TILT] * grid[0, g]
        if value > top:
            total, first = total * math.exp(top - value), first * math.exp(top - value)
            top = value
        weight = math.exp(value - top) if value > top - 40.0 else 0.0
        total, first = total + weight, first + weight * grid[0, g]
    hyper[MEAN_SHAPE] = first / total
    return top + math.log(total)


@part
def update_sticks(q: Approximation, sums: Floats, prior: Prior, alpha: float) -> float:
    """Update q(v_k) = Beta(1 + n_k, E α + Σ_(j>k) n_j), where n_k = Σ_i ϖ_ik, and a learned q(α).

    q(α) = Gamma(alpha_shape + N − 1, alpha_rate − Σ E log(1 − v_k)). Adds E log w_k to each term's
    constant, and returns E log q − E log p of the sticks and α.
    """
    components, hyper, terms = q
    last, one = components.shape[0] - 1, wide(1)
    rest = hyper[ALPHA_SHAPE] / hyper[ALPHA_RATE] if math.isnan(alpha) else alpha
    for k in range(last, -1, -1):
        components[k, STICK], components[k, REST] = 1.0 + sums[k, COUNT], rest
        rest += sums[k, COUNT]
    total = left = 0.0
    for k in range(last):
        a, b = components[k, STICK], components[k, REST]
        whole = digamma(a + b, one)
        taken, passed = digamma(a, one) - whole, digamma(b, one) - whole
        terms[k, 0] += left + taken
        left += passed
        log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        total += (a - 1.0) * taken + b * passed - log_beta
    terms[last, 0] += left
    log_alpha = math.log(alpha)
    if math.isnan(alpha):
        shape, rate = prior.alpha_shape + last, prior.alpha_rate - left
        hyper[ALPHA_SHAPE], hyper[ALPHA_RATE] = shape, rate
        alpha, log_alpha = shape / rate, digamma(shape, one) - math.log(rate)
        total += wishart_kl(shape, math.log(rate), alpha, prior.alpha_shape, prior.alpha_rate, one)
    return total - last * log_alpha - alpha * left


@part
def add_inexact_records(
    y: Floats, start: int, size: int, terms: Floats, cells: Cells, block: Block, sums: Floats
) -> None:
    """Add the expected sums of the block's missing or rounded records, and zero their odds."""
    d, share, precision, moments = y.shape[1], block.rows[TOTAL], block.precision, block.moments
    for k in range(terms.shape[0]):
        packed_matrices.clear(precision)
        packed_matrices.add_gram(precision, terms[k][1 + d :], 1.0, d)
        for i in range(size):
            if is_inexact(cells, start + i):
                own, block.odds[k, i] = block.odds[k, i] * share[i], 0.0
                if own > 1e-12:
                    log_cell_integral(y, start + i, cells, terms[k], precision, -math.inf, moments)
                    add_expected_sums(sums[k], own, cells.missing[start + i], terms[k], moments)


@vector_kernel
def summarise(
    y: Floats, weights: Floats, cells: Cells | None, terms: Floats, sums: Floats
) -> float:
    """Write the `sums` of weighted records y, n × d, under ϖ_ik ∝ the density of y_i in term k.

    Returns Σ_i weight_i log Σ_k of those densities: that is E log p(y, labels) − E log q(labels).
    """
    d, bound = y.shape[1], 0.0
    block = densities.new_block(terms.shape[0], d)
    values, odds, rows = block[:3]
    for k in range(terms.shape[0]):
        packed_matrices.clear(sums[k])
    for start in range(0, y.shape[0], BLOCK):
        size, own = densities.fill_block(y, start, terms, cells, block), 0.0
        for i in range(size):
            own += weights[start + i] * (rows[PEAK, i] + math.log(rows[TOTAL, i]))
            rows[TOTAL, i] = weights[start + i] / rows[TOTAL, i]
        bound += own
        if cells is not None:
            add_inexact_records(y, start, size, terms, cells, block, sums)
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
                sums[k, 1 + d + place(j, j)] += second
                for m in range(j):
                    second = 0.0
                    for i in range(size):
                        second += rows[WORK, i] * values[m, i]
                    sums[k, 1 + d + place(j, m)] += second
    return bound


@part
def largest_change(now: Floats, before: Floats) -> float:
    """The largest absolute difference of two vectors. It then copies `now` to `before`."""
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
    `correction` is added to the sums, to make up for the error of a coreset.
    """
    components, hyper, terms = q
    count, d = components.shape[0], prior.size
    before, above = np.empty(components.shape), np.empty(ALPHA_RATE + 1)
    work, living, found = np.empty((5, place(d, 0))), np.empty(sums.shape), np.empty(sums.shape)
    wishart_mean(work[0], work[1], hyper[TYPICAL_RATE:], hyper[TYPICAL_SHAPE], d)
    for k in range(count):
        packed_matrices.assign(before[k], components[k])
    packed_matrices.assign(above, hyper[: above.size])
    for iteration in range(trace.size):
        for _ in range(ROUNDS if prior.typical_shape else 1):
            update_components(q, sums, prior, work[0])
            cost = update_base_measure(q, sums, prior, grid, work)
        cost += update_sticks(q, sums, prior, alpha)
        alive = 0
        for k in range(count):
            packed_matrices.assign(living[alive], terms[k])
            alive += terms[k, 0] > -math.inf
        trace[iteration] = summarise(y, weights, cells, living[:alive], found) - cost
        alive, change = 0, largest_change(hyper[: above.size], above)
        for k in range(count):
            if terms[k, 0] > -math.inf:
                for p in range(sums.shape[1]):
                    sums[k, p] = found[alive, p] + correction[k, p]
                alive += 1
            if not sums[k, COUNT] > (RETIRED if retires(prior) else 0.0):
                packed_matrices.clear(sums[k])
            change = max(change, largest_change(components[k], before[k]))
        if change < tolerance:
            return iteration + 1, True
        if iteration > 0 and trace[iteration] - trace[iteration - 1] < least_gain:
            return iteration + 1, False
    return trace.size, False
