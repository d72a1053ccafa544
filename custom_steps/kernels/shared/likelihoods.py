"""Each family's log density l(η) of a row, and its score l′(η), where η is the linear predictor.

A family's kernel takes a `Likelihood`, every row's η, and the family's `own` parameters. It writes
l less `Likelihood.constant` to `density`, and l′ to `score`. `evaluate` chooses the kernel as it
runs, so that a sampler is compiled once for all families.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.fast_math import (
    LOG_ROOT_2PI,
    fast_exp,
    fast_lgamma,
    softplus,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part
from gibbsmith.custom_steps.kernels.shared.mixed_model import log_prior

BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA, ORDINAL, CENSORED = range(6)

#: The kinds of prior that a family's own parameter may have.
FIXED, HALF_T, BETA, GAMMA_PRIOR, LOG_NORMAL = range(5)

#: A larger exponent counts as this one, at which any row is all but impossible already.
LARGEST_EXPONENT = 600.0

#: Stands for the infinite cutpoints below the lowest category and above the highest.
FAR = 1e300

#: The nodes on each side of the mode in `integrate_rows`.
NODES = 16


class Likelihood(NamedTuple):
    """A family's view of some rows. Each kernel says what it keeps in `y`, `size` and `extra`."""

    family: int
    y: Floats
    size: Floats
    extra: Floats
    constant: Floats  #: the part of each row's log density that depends on no parameter


@vector_part
def _binomial(rows: Likelihood, eta: Floats, density: Floats, score: Floats) -> None:
    """l = yη − n log(1 + e^η), for y successes in n = `size` trials."""
    y, trials = rows.y, rows.size
    for i in range(eta.size):
        total, chance = softplus(eta[i])
        density[i], score[i] = y[i] * eta[i] - trials[i] * total, y[i] - trials[i] * chance


@vector_part
def _poisson(rows: Likelihood, eta: Floats, density: Floats, score: Floats) -> None:
    """l = yη − e^η."""
    y = rows.y
    for i in range(eta.size):
        mean = fast_exp(min(eta[i], LARGEST_EXPONENT))
        density[i], score[i] = y[i] * eta[i] - mean, y[i] - mean


@vector_part
def _negative_binomial(
    rows: Likelihood, eta: Floats, shape: float, density: Floats, score: Floats
) -> None:
    """l = yψ − (y + r) log(1 + e^ψ) + log Γ(y + r) − log Γ(r); r is the shape, ψ = η − log r."""
    y, log_shape, log_gamma = rows.y, math.log(shape), fast_lgamma(shape)
    for i in range(eta.size):
        total, share = softplus(eta[i] - log_shape)
        density[i] = y[i] * (eta[i] - log_shape) - (y[i] + shape) * total
        score[i] = y[i] - (y[i] + shape) * share
    for i in range(eta.size):
        density[i] += fast_lgamma(y[i] + shape) - log_gamma if y[i] > 0.0 else 0.0


@part
def _inflate_zeros(y: Floats, share: float, density: Floats, score: Floats) -> None:
    """Turn a count's probability p into π 1[y = 0] + (1 − π) p, where π is the `share`."""
    if share > 0.0:
        _mix_zeros(y, math.log(share), math.log1p(-share), density, score)


@vector_part
def _mix_zeros(y: Floats, of_zero: float, of_count: float, density: Floats, score: Floats) -> None:
    for i in range(y.size):
        total, counted = softplus(of_count + density[i] - of_zero)
        density[i] = of_count + density[i] if y[i] > 0.0 else of_zero + total
        score[i] *= 1.0 if y[i] > 0.0 else counted


@vector_part
def _gamma(rows: Likelihood, eta: Floats, shape: float, density: Floats, score: Floats) -> None:
    """l = r (d − e^d) + r log r − log Γ(r), for the shape r and d = log y − η. `y` holds log y."""
    log_y, constant = rows.y, shape * math.log(shape) - math.lgamma(shape)
    for i in range(eta.size):
        ratio = fast_exp(min(log_y[i] - eta[i], LARGEST_EXPONENT))
        density[i], score[i] = shape * (log_y[i] - eta[i] - ratio) + constant, shape * (ratio - 1.0)


@part
def _ordinal(rows: Likelihood, eta: Floats, gaps: Floats, density: Floats, score: Floats) -> None:
    """l = log [F(c_y − η) − F(c_{y−1} − η)], for the logistic F and categories y from 0.

    The cutpoints c are the running sums of the `gaps`, less the dot product of those with the first
    entries of `extra`. The rest of `extra` is room for two values for each category and one more.
    """
    count = gaps.size + 2
    cuts, logs = rows.extra[gaps.size :], rows.extra[gaps.size + count + 1 :]
    cuts[0], cuts[1], cuts[count], logs[0], logs[count - 1] = -FAR, 0.0, FAR, 0.0, 0.0
    for k in range(gaps.size):
        cuts[1] -= rows.extra[k] * gaps[k]
    for k in range(gaps.size):
        cuts[k + 2], logs[k + 1] = cuts[k + 1] + gaps[k], math.log(-math.expm1(-gaps[k]))
    for i in range(eta.size):
        density[i], score[i] = cuts[np.uint64(rows.y[i])], cuts[np.uint64(rows.y[i] + 1.0)]
    _between_cutpoints(eta, density, score)
    for i in range(eta.size):
        density[i] += logs[np.uint64(rows.y[i])]


@vector_part
def _between_cutpoints(eta: Floats, lower: Floats, upper: Floats) -> None:
    """Replace a row's cutpoints by log F(upper − η) + log F(η − lower), and by its derivative."""
    for i in range(eta.size):
        (below, pull), (above, push) = softplus(lower[i] - eta[i]), softplus(eta[i] - upper[i])
        lower[i], upper[i] = -below - above, pull - push


@part
def log_normal_cdf(z: float) -> float:
    """log Φ(z). Where Φ would underflow, it is the asymptotic series of Mills's ratio."""
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    t = 1.0 / (z * z)
    series = 1.0 - t * (1.0 - 3.0 * t * (1.0 - 5.0 * t * (1.0 - 7.0 * t)))
    return math.log(-series / z) - 0.5 * z * z - LOG_ROOT_2PI


@part
def _beta_fraction(a: float, b: float, x: float) -> float:
    """I_x(a, b) a B(a, b) / (x^a (1 − x)^b), by the continued fraction of DLMF 8.17.22.

    It is evaluated by Lentz's method, and converges quickly for x < (a + 1)/(a + b + 2).
    """
    value, upper, lower = 1.0, 1.0, 0.0
    for j in range(1, 10_000):
        m = j // 2
        term = x * (-(a + m) * (a + b + m) if j % 2 else m * (b - m)) / ((a + j - 1) * (a + j))
        upper, lower = 1.0 + term / upper, 1.0 / (1.0 + term * lower)
        value *= upper * lower
        if j % 2 and not abs(upper * lower - 1.0) > 1e-13:
            break
    return 1.0 / value


@part
def _log_student_cdf(z: float, nu: float, log_density: float) -> float:
    """log P(t_ν ≤ z), from the incomplete Beta function and the log density at z."""
    x = nu / (nu + z * z)
    if x > (nu + 2.0) / (nu + 5.0):
        fraction = _beta_fraction(0.5, 0.5 * nu, z * z / (nu + z * z))
        return math.log(0.5 + z * math.exp(log_density) * fraction)
    tail = log_density + math.log(abs(z) * _beta_fraction(0.5 * nu, 0.5, x) / nu)
    return tail if z < 0.0 else math.log1p(-math.exp(tail))


@part
def _censored(rows: Likelihood, eta: Floats, own: Floats, density: Floats, score: Floats) -> None:
    """A Student-t or Normal density at z = (y − η)/(σ se), or the probability beyond z.

    `own` is σ and ν, and `size` is se. `extra` is −1 where the value is at most y, 1 where it is at
    least y, and 0 where it is y.
    """
    sigma, nu = own[0], own[1]
    normal, log_sigma, peak = nu == math.inf, math.log(sigma), -LOG_ROOT_2PI
    if not normal:
        peak = math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu) - 0.5 * math.log(nu * math.pi)
    for i in range(eta.size):
        side, inverse = rows.extra[i], 1.0 / (sigma * rows.size[i])
        z = (rows.y[i] - eta[i]) * inverse
        at_z = peak - 0.5 * (z * z if normal else (nu + 1.0) * math.log1p(z * z / nu))
        if side == 0.0:
            density[i] = at_z - log_sigma
            score[i] = inverse * z * (1.0 if normal else (nu + 1.0) / (nu + z * z))
        else:
            density[i] = (
                log_normal_cdf(-side * z) if normal else _log_student_cdf(-side * z, nu, at_z)
            )
            score[i] = side * inverse * math.exp(at_z - density[i])


@part
def evaluate(rows: Likelihood, eta: Floats, own: Floats, density: Floats, score: Floats) -> None:
    """Write each row's l(η), less its constant, to `density`; and l′(η) to `score`."""
    if rows.family == BINOMIAL:
        _binomial(rows, eta, density, score)
    elif rows.family == POISSON:
        _poisson(rows, eta, density, score)
        _inflate_zeros(rows.y, own[0], density, score)
    elif rows.family == NEGATIVE_BINOMIAL:
        _negative_binomial(rows, eta, own[0], density, score)
        _inflate_zeros(rows.y, own[1], density, score)
    elif rows.family == GAMMA:
        _gamma(rows, eta, own[0], density, score)
    elif rows.family == ORDINAL:
        _ordinal(rows, eta, own, density, score)
    else:
        _censored(rows, eta, own, density, score)


@part
def log_own_prior(value: float, prior: Floats) -> float:
    """The log prior of a family's own parameter, as a density of its log or logit, unnormalised."""
    kind, first, second = prior[0], prior[1], prior[2]
    if kind == GAMMA_PRIOR:
        return first * math.log(value) - second * value
    if kind == LOG_NORMAL:
        return -0.5 * ((math.log(value) - first) / second) ** 2
    if kind == BETA:
        return first * math.log(value) + second * math.log1p(-value)
    return log_prior(value, first, second)


@kernel
def log_priors(values: Floats, priors: Floats) -> float:
    """The sum of `log_own_prior` over the parameters that are not fixed."""
    total = 0.0
    for k in range(values.size):
        total += 0.0 if priors[k, 0] == FIXED else log_own_prior(values[k], priors[k])
    return total


@kernel
def log_densities(rows: Likelihood, eta: Floats, own: Floats) -> Floats:
    """The whole log density of each row, for many draws. The first axis of each array is draws."""
    density, score = np.empty(eta.shape), np.empty(rows.y.size)
    for d in range(len(eta)):
        evaluate(rows, eta[d], own[d], density[d], score)
        for i in range(score.size):
            density[d, i] += rows.constant[i]
    return density


@kernel
def expand(rows: Likelihood, eta: Floats, own: Floats, unit: float) -> tuple[Floats, Floats]:
    """The score l′(η), and the curvature −l″(η) by a difference over a small part of η's `unit`."""
    room, score, curvature = np.empty((2, eta.size)), np.empty(eta.size), np.empty(eta.size)
    evaluate(rows, eta, own, room[0], score)
    for i in range(eta.size):
        room[1, i] = eta[i] - 1e-4 * unit
    evaluate(rows, room[1], own, room[0], curvature)
    for i in range(eta.size):
        curvature[i] = (curvature[i] - score[i]) / (1e-4 * unit)
    return score, curvature


@kernel
def integrate_rows(
    rows: Likelihood, eta: Floats, variance: Floats, own: Floats, start: Floats, unit: float
) -> Floats:
    """log ∫ exp l(t) N(t | η, variance) dt, for each draw and row: a new group's effect summed out.

    Newton's method finds the integrand's mode m and its scale s, from each row's `start`. Then the
    trapezoid rule is applied in x, where t = m + s sinh(x). Those nodes are close near the mode,
    and yet reach the Normal's own tails, which is where a likelihood with one flat side leaves
    mass.
    """
    count, out = start.size, np.empty(eta.shape)
    mode, scale, t, density, score = np.empty((5, count))
    grow, step, top, total = np.empty((4, count))
    for d in range(len(eta)):
        centre, spread = eta[d], variance[d]
        for i in range(count):
            mode[i] = start[i]
        for _ in range(100):
            (slope, curvature), settled = expand(rows, mode, own[d], unit), True
            for i in range(count):
                inverse = spread[i] / (1.0 + max(curvature[i], 0.0) * spread[i])
                change, scale[i] = (slope[i] + (centre[i] - mode[i]) / spread[i]) * inverse, inverse
                mode[i] += min(max(change, -3.0 * unit), 3.0 * unit)
                settled &= change * change < 0.1 * inverse
            if settled:
                break
        evaluate(rows, mode, own[d], top, score)
        for i in range(count):
            top[i] -= 0.5 * (mode[i] - centre[i]) ** 2 / spread[i]
            # Where the likelihood is narrow, the integrand is gone long before the Normal's tails.
            reach = min(6.0 * math.sqrt(spread[i] / scale[i]), 40.0)
            step[i] = (reach + math.sqrt(1.0 + reach * reach)) ** (1.0 / NODES)
            grow[i], scale[i], total[i] = step[i] ** -NODES, math.sqrt(scale[i]), 0.0
        for _ in range(2 * NODES + 1):
            for i in range(count):
                t[i] = mode[i] + 0.5 * scale[i] * (grow[i] - 1.0 / grow[i])
            evaluate(rows, t, own[d], density, score)
            for i in range(count):
                height = density[i] - 0.5 * (t[i] - centre[i]) ** 2 / spread[i] - top[i]
                total[i] += fast_exp(min(height, LARGEST_EXPONENT)) * (grow[i] + 1.0 / grow[i])
                grow[i] *= step[i]
        for i in range(count):
            width = 0.5 * scale[i] * math.log(step[i]) / math.sqrt(spread[i])
            out[d, i] = top[i] + math.log(total[i] * width) - LOG_ROOT_2PI + rows.constant[i]
    return out
