"""The conditionals of the robust hierarchical model, and the sweep that chains them.

    y_i | λ_i ~ N(θ_j, σ_j² / (n_i λ_i))     λ_i ~ G(ν/2, ν/2)       j the group of unit i
    θ_j ~ N(μ, τ² + a_j²)                    σ_j² ~ IG(A, ασ²)       σ² ~ G(a, b)
    μ ~ N(m, s²)                             τ ~ HalfNormal(t)       ν ~ G(c, d)

Gamma distributions take a rate. An infinite s or t is a flat prior. Given a `ScalePrior`, the σ_j²
and σ² have that prior instead. a_j is zero but for a group that stands apart, and the formulas
below write τ² for τ² + a_j².
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.hierarchical.scales import Evidence, ScalePrior, draw_scales
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.student import draw_lam, draw_nu

#: The slice sampler's step for log τ, about the width of a weakly informed posterior.
SLICE_WIDTH = 3.0

#: ρ in `draw_means`.
RELAXATION = -0.5


class Units(NamedTuple):
    """The data: each unit's value, its number of records, and the position of its group."""

    y: Floats
    records: Floats
    group: Ints


class Hyper(NamedTuple):
    """The constants of the priors."""

    mu_mean: float  #: m
    mu_precision: float  #: 1/s²
    tau_precision: float  #: 1/t²
    alpha: float  #: α
    group_shape: float  #: A
    pooled_shape: float  #: the shape of σ² given the σ_j², which is a + JA
    pooled_rate: float  #: b
    nu_shape: float  #: c
    nu_rate: float  #: d
    apart: Floats  #: a_j²


class Sums(NamedTuple):
    """All that the other conditionals need from the units and their λ, for each group."""

    size: Floats  #: N_j, the number of units
    weight: Floats  #: W_j = Σ n_i λ_i
    mean: Floats  #: ȳ_j = Σ n_i λ_i y_i / W_j
    scatter: Floats  #: S_j = Σ n_i λ_i (y_i − ȳ_j)²


class Draws(NamedTuple):
    """Successive states of a chain, along the first axis."""

    theta: Floats
    sigma2_group: Floats
    mu: Floats
    tau: Floats
    sigma2: Floats
    omega: Floats
    nu: Floats
    lam: Floats


def group_sums(units: Units, lam: Floats) -> Sums:
    """The sums for given λ. Every group must have a unit."""
    size = np.bincount(units.group).astype(float)
    sums = Sums(size, np.empty_like(size), np.empty_like(size), np.empty_like(size))
    update_sums(units, lam, sums)
    return sums


@part
def update_sums(units: Units, lam: Floats, sums: Sums) -> None:
    """Fill `sums`. The scatter takes a second pass, so that a distant origin costs no digits."""
    y, count, group = units
    _, weight, mean, scatter = sums
    for j in range(weight.size):
        weight[j] = mean[j] = scatter[j] = 0.0
    for i in range(y.size):
        weight[group[i]] += count[i] * lam[i]
        mean[group[i]] += count[i] * lam[i] * y[i]
    for j in range(weight.size):
        mean[j] /= weight[j]
    for i in range(y.size):
        scatter[group[i]] += count[i] * lam[i] * (y[i] - mean[group[i]]) ** 2


@part
def squared_residuals(units: Units, theta: Floats, sigma2_group: Floats, out: Floats) -> None:
    """z_i² = n_i (y_i − θ_j)² / σ_j²."""
    y, count, group = units
    for i in range(y.size):
        out[i] = count[i] * (y[i] - theta[group[i]]) ** 2 / sigma2_group[group[i]]


@part
def mu_conditional(tau: float, sigma2_group: Floats, sums: Sums, hyper: Hyper) -> tuple:
    """Mean and precision of μ | τ, λ, σ_j², with θ integrated out.

    Then ȳ_j ~ N(μ, V_j) with V_j = τ² + σ_j²/W_j, so that the precision is P = 1/s² + Σ 1/V_j
    and the mean is μ̂ = (m/s² + Σ ȳ_j/V_j) / P.
    """
    precision = hyper.mu_precision
    total = hyper.mu_precision * hyper.mu_mean
    for j in range(sigma2_group.size):
        weight = 1.0 / (tau * tau + hyper.apart[j] + sigma2_group[j] / sums.weight[j])
        precision += weight
        total += weight * sums.mean[j]
    return total / precision, precision


@part
def log_tau_density(log_tau: float, given: tuple[Floats, Sums, Hyper]) -> float:
    """log p(log τ | λ, σ_j²) + const, with θ and μ integrated out.

    It is log τ − ½ [τ²/t² + log P + (μ̂ − m)²/s² + Σ (log V_j + (ȳ_j − μ̂)²/V_j)].
    """
    sigma2_group, sums, hyper = given
    tau = math.exp(log_tau)
    mu, precision = mu_conditional(tau, sigma2_group, sums, hyper)
    deviance = hyper.tau_precision * tau * tau + math.log(precision)
    deviance += hyper.mu_precision * (mu - hyper.mu_mean) ** 2
    for j in range(sigma2_group.size):
        variance = tau * tau + hyper.apart[j] + sigma2_group[j] / sums.weight[j]
        deviance += math.log(variance) + (sums.mean[j] - mu) ** 2 / variance
    return log_tau - 0.5 * deviance


@part
def theta_conditional(
    j: int, mu: float, tau: float, sigma2_group: Floats, sums: Sums, hyper: Hyper
) -> tuple:
    """Mean and variance of θ_j | μ, τ, λ, σ_j² ~ N(B μ + (1 − B) ȳ_j, B τ²).

    The shrinkage is B = (σ_j²/W_j) / (τ² + σ_j²/W_j).
    """
    noise = sigma2_group[j] / sums.weight[j]
    shrinkage = noise / (tau * tau + hyper.apart[j] + noise)
    variance = shrinkage * tau * tau + shrinkage * hyper.apart[j]
    return sums.mean[j] + shrinkage * (mu - sums.mean[j]), variance


@part
def draw_means(
    tau: float,
    mu: float,
    theta: Floats,
    sigma2_group: Floats,
    sums: Sums,
    hyper: Hyper,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update τ by a slice step, μ given τ, then θ given both. Returns (τ, μ); changes `theta`.

    τ never sees θ, so the chain cannot stick where a small τ and near-equal θ_j hold each other.

    The score ε_j = (θ_j − mean)/sd under `theta_conditional` is N(0, 1) whatever τ and μ are. It
    is not drawn afresh but overrelaxed (Adler, 1981), ε_j ← ρ ε_j + √(1 − ρ²) N(0, 1) with ρ < 0,
    which leaves it N(0, 1) and offsets the pull of λ towards the last θ_j.
    """
    given = (sigma2_group, sums, hyper)
    new_tau = math.exp(draw_slice(log_tau_density, math.log(tau), given, SLICE_WIDTH, rng))
    mean, precision = mu_conditional(new_tau, sigma2_group, sums, hyper)
    new_mu = mean + rng.standard_normal() / math.sqrt(precision)
    for j in range(theta.size):
        mean, variance = theta_conditional(j, mu, tau, sigma2_group, sums, hyper)
        score = RELAXATION * (theta[j] - mean) / math.sqrt(variance)
        score += math.sqrt(1.0 - RELAXATION * RELAXATION) * rng.standard_normal()
        mean, variance = theta_conditional(j, new_mu, new_tau, sigma2_group, sums, hyper)
        theta[j] = mean + math.sqrt(variance) * score
    return new_tau, new_mu


@part
def group_variance_conditional(
    j: int, theta: Floats, sigma2: float, sums: Sums, hyper: Hyper
) -> tuple:
    """Shape and scale of σ_j² | θ, λ, σ² ~ IG(A + N_j/2, ασ² + ½ Σ n_i λ_i (y_i − θ_j)²)."""
    squares = sums.scatter[j] + sums.weight[j] * (sums.mean[j] - theta[j]) ** 2
    return hyper.group_shape + 0.5 * sums.size[j], hyper.alpha * sigma2 + 0.5 * squares


@part
def draw_group_variances(
    theta: Floats,
    sigma2: float,
    sums: Sums,
    hyper: Hyper,
    sigma2_group: Floats,
    rng: np.random.Generator,
) -> None:
    """Update every σ_j² in place, by ordered overrelaxation (Neal, 1998).

    The old value is ranked among three draws from the conditional, and the value of the opposite
    rank replaces it. That preserves the conditional, and offsets the pull of λ towards the old one.
    """
    for j in range(sigma2_group.size):
        shape, scale = group_variance_conditional(j, theta, sigma2, sums, hyper)
        low = middle = high = 0.0
        for _ in range(3):
            draw = scale / rng.standard_gamma(shape)
            if draw > high:
                low, middle, high = middle, high, draw
            elif draw > middle:
                low, middle = middle, draw
            else:
                low = draw
        old = sigma2_group[j]
        sigma2_group[j] = high if old < low else low if old > high else middle


@part
def pooled_variance_conditional(sigma2_group: Floats, hyper: Hyper) -> tuple:
    """Shape and rate of σ² | σ_j² ~ G(a + JA, b + α Σ 1/σ_j²)."""
    rate = hyper.pooled_rate
    for variance in sigma2_group:
        rate += hyper.alpha / variance
    return hyper.pooled_shape, rate


@part
def draw_pooled_variance(sigma2_group: Floats, hyper: Hyper, rng: np.random.Generator) -> float:
    """Draw σ²."""
    shape, rate = pooled_variance_conditional(sigma2_group, hyper)
    return rng.standard_gamma(shape) / rate


@kernel
def draw_learned_scales(
    state: tuple[float, float, float, float],
    theta: Floats,
    sigma2_group: Floats,
    sums: Sums,
    hyper: Hyper,
    prior: ScalePrior,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """From the `state` (μ, τ, σ², ω), update the σ_j², σ² and ω with θ integrated out.

    So a small group's scale is not held by its own θ_j. Each θ_j then moves so as to keep its
    score under `theta_conditional`. Returns (σ², ω); changes `theta` and `sigma2_group`.
    """
    mu, tau, sigma2, omega = state
    freedom, gap, between = np.empty(theta.size), np.empty(theta.size), np.empty(theta.size)
    for j in range(theta.size):
        freedom[j], gap[j] = sums.size[j] - 1.0, sums.mean[j] - mu
        between[j] = tau * tau + hyper.apart[j]
        mean, variance = theta_conditional(j, mu, tau, sigma2_group, sums, hyper)
        theta[j] = (theta[j] - mean) / math.sqrt(variance)
    evidence = Evidence(freedom, sums.scatter, sums.weight, gap, between)
    sigma2, omega = draw_scales(sigma2_group, sigma2, omega, evidence, prior, rng)
    for j in range(theta.size):
        mean, variance = theta_conditional(j, mu, tau, sigma2_group, sums, hyper)
        theta[j] = mean + math.sqrt(variance) * theta[j]
    return sigma2, omega


@kernel
def run_sweeps(
    units: Units,
    hyper: Hyper,
    learns_nu: bool,
    scale_prior: ScalePrior | None,
    thin: int,
    draws: Draws,
    sums: Sums,
    rng: np.random.Generator,
) -> None:
    """Fill rows 1, 2, ... of `draws` from the state in row 0, with `thin` sweeps between rows.

    A sweep begins by drawing λ, so row 0 needs none. If ν is infinite, λ is left alone and
    `sums` must be those of λ = 1.
    """
    theta, sigma2_group = draws.theta[0].copy(), draws.sigma2_group[0].copy()
    mu, tau, sigma2, nu = draws.mu[0], draws.tau[0], draws.sigma2[0], draws.nu[0]
    omega = draws.omega[0]
    for row in range(1, draws.mu.size):
        lam = draws.lam[row]
        for _ in range(thin):
            if nu < math.inf:
                squared_residuals(units, theta, sigma2_group, lam)
                if learns_nu:
                    nu = draw_nu(nu, lam, hyper.nu_shape, hyper.nu_rate, rng)
                draw_lam(lam, nu, lam, rng)
                update_sums(units, lam, sums)
            tau, mu = draw_means(tau, mu, theta, sigma2_group, sums, hyper, rng)
            if scale_prior is None:
                draw_group_variances(theta, sigma2, sums, hyper, sigma2_group, rng)
                sigma2 = draw_pooled_variance(sigma2_group, hyper, rng)
            else:
                sigma2, omega = draw_learned_scales(
                    (mu, tau, sigma2, omega), theta, sigma2_group, sums, hyper, scale_prior, rng
                )
        for j in range(theta.size):
            draws.theta[row, j], draws.sigma2_group[row, j] = theta[j], sigma2_group[j]
        draws.mu[row], draws.tau[row], draws.sigma2[row], draws.nu[row] = mu, tau, sigma2, nu
        draws.omega[row] = omega
