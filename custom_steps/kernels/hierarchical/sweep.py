"""The collapsed Gibbs sweep of the robust hierarchical model (after Yan, Sosa and Martínez).

Unit i has the value y_i, a mean of n_i records, and belongs to one of J groups. Group j has the
centre θ_j and the scale σ_j. The weights λ_i make the errors Student-t with ν degrees of freedom.

    y_i | λ_i ~ N(θ_j, σ_j² / (n_i λ_i))     λ_i ~ G(ν/2, ν/2)       j the group of unit i
    θ_j ~ N(μ, τ² + a_j²)                    σ_j² ~ IG(A, ασ²)       σ² ~ G(a, b)
    μ ~ N(m, s²)                             τ ~ HalfNormal(t)       ν ~ G(c, d)

G is the Gamma distribution, with a rate, and IG the inverse Gamma. An infinite s or t is a flat
prior. Given a `ScalePrior`, the σ_j² and σ² have that prior instead: log σ_j ~ t₂(log σ, ω). The
constant a_j is zero unless the group lies far from all others, and the formulas below write τ² for
τ² + a_j².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.group_scales import Likelihood, ScalePrior, draw_scales
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.student import draw_lam, draw_nu
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: The slice sampler's step for log τ, about the width of a weakly informed posterior.
SLICE_WIDTH = 3.0

#: The coefficient ρ of the overrelaxation in `draw_means`.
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


class Groups(NamedTuple):
    """Each group's parameters, which kernels overwrite, and its sufficient statistics given λ."""

    theta: Floats  #: θ_j
    variance: Floats  #: σ_j²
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


def make_groups(units: Units, lam: Floats, theta: Any = 0.0, variance: Any = 1.0) -> Groups:
    """The statistics for given λ, with copies of the parameters. Every group must have a unit."""
    size = np.bincount(units.group)
    groups = Groups(*np.empty((len(Groups._fields), size.size)))
    groups.theta[:], groups.variance[:], groups.size[:] = theta, variance, size
    update_statistics(units, lam, groups)
    return groups


@part
def update_statistics(units: Units, lam: Floats, groups: Groups) -> None:
    """Fill W, ȳ and S. S takes a second pass, so that a distant origin costs no digits."""
    y, count, group = units
    weight, mean, scatter = groups.weight, groups.mean, groups.scatter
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
def squared_residuals(units: Units, groups: Groups, out: Floats) -> None:
    """Fill `out` with the squared standardised residuals, n_i (y_i − θ_j)² / σ_j²."""
    y, count, group = units
    for i in range(y.size):
        out[i] = count[i] * (y[i] - groups.theta[group[i]]) ** 2 / groups.variance[group[i]]


@part
def mu_conditional(tau: float, groups: Groups, hyper: Hyper) -> tuple:
    """The mean and precision of μ | τ, λ, σ_j², with θ integrated out.

    Then ȳ_j ~ N(μ, V_j) with V_j = τ² + σ_j²/W_j, so that the precision is P = 1/s² + Σ 1/V_j
    and the mean is μ̂ = (m/s² + Σ ȳ_j/V_j) / P.
    """
    precision = hyper.mu_precision
    total = hyper.mu_precision * hyper.mu_mean
    for j in range(groups.theta.size):
        weight = 1.0 / (tau * tau + hyper.apart[j] + groups.variance[j] / groups.weight[j])
        precision += weight
        total += weight * groups.mean[j]
    return total / precision, precision


@part
def log_tau_density(log_tau: float, given: tuple[Groups, Hyper]) -> float:
    """log p(log τ | λ, σ_j²) + const, with θ and μ integrated out.

    With V_j, P and μ̂ from `mu_conditional`, it is
    log τ − ½ [τ²/t² + log P + (μ̂ − m)²/s² + Σ (log V_j + (ȳ_j − μ̂)²/V_j)].
    """
    groups, hyper = given
    tau = math.exp(log_tau)
    mu, precision = mu_conditional(tau, groups, hyper)
    deviance = hyper.tau_precision * tau * tau + math.log(precision)
    deviance += hyper.mu_precision * (mu - hyper.mu_mean) ** 2
    for j in range(groups.theta.size):
        variance = tau * tau + hyper.apart[j] + groups.variance[j] / groups.weight[j]
        deviance += math.log(variance) + (groups.mean[j] - mu) ** 2 / variance
    return log_tau - 0.5 * deviance


@part
def theta_conditional(j: int, mu: float, tau: float, groups: Groups, hyper: Hyper) -> tuple:
    """The mean and variance of θ_j | μ, τ, λ, σ_j² ~ N(B μ + (1 − B) ȳ_j, B τ²).

    The shrinkage is B = (σ_j²/W_j) / (τ² + σ_j²/W_j).
    """
    noise = groups.variance[j] / groups.weight[j]
    shrinkage = noise / (tau * tau + hyper.apart[j] + noise)
    variance = shrinkage * tau * tau + shrinkage * hyper.apart[j]
    return groups.mean[j] + shrinkage * (mu - groups.mean[j]), variance


@part
def draw_means(tau: float, mu: float, groups: Groups, hyper: Hyper, rng: Generator) -> tuple:
    """Update τ by a slice step, μ given τ, then each θ_j given both. Returns (τ, μ).

    τ never sees θ, so the chain cannot stick where a small τ and near-equal θ_j hold each other.

    The standard score ε_j = (θ_j − mean)/sd under `theta_conditional` is N(0, 1) whatever τ and μ
    are. It is not drawn afresh but overrelaxed (Adler, 1981), ε_j ← ρ ε_j + √(1 − ρ²) N(0, 1) with
    ρ < 0, which leaves it N(0, 1) and offsets the pull of λ towards the last θ_j.
    """
    theta, given = groups.theta, (groups, hyper)
    new_tau = math.exp(draw_slice(log_tau_density, math.log(tau), given, SLICE_WIDTH, rng))
    mean, precision = mu_conditional(new_tau, groups, hyper)
    new_mu = mean + rng.standard_normal() / math.sqrt(precision)
    for j in range(theta.size):
        mean, variance = theta_conditional(j, mu, tau, groups, hyper)
        score = RELAXATION * (theta[j] - mean) / math.sqrt(variance)
        score += math.sqrt(1.0 - RELAXATION * RELAXATION) * rng.standard_normal()
        mean, variance = theta_conditional(j, new_mu, new_tau, groups, hyper)
        theta[j] = mean + math.sqrt(variance) * score
    return new_tau, new_mu


@part
def group_variance_conditional(j: int, sigma2: float, groups: Groups, hyper: Hyper) -> tuple:
    """The shape and scale of σ_j² | θ, λ, σ² ~ IG(A + N_j/2, ασ² + ½ Σ n_i λ_i (y_i − θ_j)²)."""
    squares = groups.scatter[j] + groups.weight[j] * (groups.mean[j] - groups.theta[j]) ** 2
    return hyper.group_shape + 0.5 * groups.size[j], hyper.alpha * sigma2 + 0.5 * squares


@part
def draw_group_variances(sigma2: float, groups: Groups, hyper: Hyper, rng: Generator) -> None:
    """Update every σ_j² by ordered overrelaxation (Neal, 1998).

    The old value is ranked among three draws from the conditional, and the value of the opposite
    rank replaces it. That preserves the conditional, and offsets the pull of λ towards the old one.
    """
    for j, old in enumerate(groups.variance):
        shape, scale = group_variance_conditional(j, sigma2, groups, hyper)
        low = middle = high = 0.0
        for _ in range(3):
            draw = scale / rng.standard_gamma(shape)
            # An insertion sort, in which the least of the four drops out.
            low, middle, high = min(middle, draw), min(high, max(middle, draw)), max(high, draw)
        groups.variance[j] = high if old < low else low if old > high else middle


@part
def pooled_variance_conditional(groups: Groups, hyper: Hyper) -> tuple:
    """The shape and rate of σ² | σ_j² ~ G(a + JA, b + α Σ 1/σ_j²)."""
    rate = hyper.pooled_rate
    for variance in groups.variance:
        rate += hyper.alpha / variance
    return hyper.pooled_shape, rate


@part
def draw_pooled_variance(groups: Groups, hyper: Hyper, rng: Generator) -> float:
    """Draw σ² from its conditional."""
    shape, rate = pooled_variance_conditional(groups, hyper)
    return rng.standard_gamma(shape) / rate


@kernel
def draw_learned_scales(
    state: tuple, groups: Groups, hyper: Hyper, prior: ScalePrior, rng: Generator
) -> tuple[float, float]:
    """From the `state` (μ, τ, σ², ω), update the σ_j², σ² and ω with θ integrated out.

    So a small group's scale is not held back by its own θ_j. Each θ_j then moves so as to keep its
    standard score under `theta_conditional`. Returns (σ², ω).
    """
    mu, tau, sigma2, omega = state
    theta = groups.theta
    freedom, gap, between = np.empty(theta.size), np.empty(theta.size), np.empty(theta.size)
    for j in range(theta.size):
        freedom[j], gap[j] = groups.size[j] - 1.0, groups.mean[j] - mu
        between[j] = tau * tau + hyper.apart[j]
        mean, variance = theta_conditional(j, mu, tau, groups, hyper)
        theta[j] = (theta[j] - mean) / math.sqrt(variance)
    likelihood = Likelihood(freedom, groups.scatter, groups.weight, gap, between)
    sigma2, omega = draw_scales(groups.variance, sigma2, omega, likelihood, prior, rng)
    for j in range(theta.size):
        mean, variance = theta_conditional(j, mu, tau, groups, hyper)
        theta[j] = mean + math.sqrt(variance) * theta[j]
    return sigma2, omega


@kernel
def run_sweeps(
    units: Units,
    hyper: Hyper,
    learns_nu: bool,
    scale_prior: ScalePrior | None,
    thin: int,
    groups: Groups,
    draws: Draws,
    rng: Generator,
) -> None:
    """Fill `draws`, `thin` sweeps apart, starting from the state that is in its first row.

    A sweep updates ν with λ integrated out, λ, the centres, and the scales. If ν is infinite, λ is
    left alone, and `groups` must have the statistics of λ = 1.
    """
    mu, tau, sigma2 = draws.mu[0], draws.tau[0], draws.sigma2[0]
    omega, nu = draws.omega[0], draws.nu[0]
    for j in range(groups.theta.size):
        groups.theta[j], groups.variance[j] = draws.theta[0, j], draws.sigma2_group[0, j]
    for row in range(draws.mu.size):
        lam = draws.lam[row]
        for _ in range(thin):
            if nu < math.inf:
                squared_residuals(units, groups, lam)
                if learns_nu:
                    nu = draw_nu(nu, lam, hyper.nu_shape, hyper.nu_rate, rng)
                draw_lam(lam, nu, lam, rng)
                update_statistics(units, lam, groups)
            tau, mu = draw_means(tau, mu, groups, hyper, rng)
            if scale_prior is None:
                draw_group_variances(sigma2, groups, hyper, rng)
                sigma2 = draw_pooled_variance(groups, hyper, rng)
            else:
                state = mu, tau, sigma2, omega
                sigma2, omega = draw_learned_scales(state, groups, hyper, scale_prior, rng)
        for j in range(groups.theta.size):
            draws.theta[row, j], draws.sigma2_group[row, j] = groups.theta[j], groups.variance[j]
        draws.mu[row], draws.tau[row], draws.sigma2[row] = mu, tau, sigma2
        draws.omega[row], draws.nu[row] = omega, nu
