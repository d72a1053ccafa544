"""Updates of J group scales σ_j, and of the centre c and spread ω of their population.

    x_j = log σ_j ~ t₂(c, ω)     c = log σ ~ N(m, s²)     ω ~ Exponential(mean e)

t₂ is Student's t with 2 degrees of freedom, and each x_j is restricted to an interval. A small ω
pools the scales, a large one frees them, and the heavy tails let one group differ from the rest
without loosening the pooling of the others. These kernels see the data only as a `Likelihood`, so
they suit any model with a scale for each group. `draw_scales` is the whole update.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.jit import part
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: The degrees of freedom of the population of log-scales.
POPULATION_DF = 2.0


class ScalePrior(NamedTuple):
    """The constants of the prior."""

    centre_mean: float  #: m
    centre_sd: float  #: s
    omega_mean: float  #: e
    lowest: Floats  #: the least x_j
    highest: Floats  #: the greatest x_j


class Likelihood(NamedTuple):
    """Each group's likelihood, σ_j^(−f_j) exp(−S_j / 2σ_j²) N(g_j | 0, b_j + σ_j²/W_j).

    The last factor is that of a group's centre that has been integrated out. Where none has,
    W_j = 0 leaves it out.
    """

    freedom: Floats  #: f_j, the degrees of freedom
    squares: Floats  #: S_j, the weighted sum of squared residuals
    weight: Floats  #: W_j, the sum of the weights
    gap: Floats  #: g_j, the weighted mean of the data less the prior mean of the centre
    between: Floats  #: b_j, the prior variance of the centre


@part
def log_scale_likelihood(x: float, j: int, likelihood: Likelihood, prior: ScalePrior) -> float:
    """The log likelihood of x_j = x, which is −∞ outside its interval."""
    if not prior.lowest[j] <= x <= prior.highest[j]:
        return -math.inf
    variance = math.exp(2.0 * x)
    deviance = 2.0 * likelihood.freedom[j] * x + likelihood.squares[j] / variance
    if likelihood.weight[j] > 0.0:
        total = likelihood.between[j] + variance / likelihood.weight[j]
        deviance += math.log(total) + likelihood.gap[j] ** 2 / total
    return -0.5 * deviance


@part
def log_scale_density(x: float, given: tuple[int, float, float, Likelihood, ScalePrior]) -> float:
    """log p(x_j | c, ω, data) + const: the likelihood times (1 + (x_j − c)²/2ω²)^(−3/2)."""
    j, centre, omega, likelihood, prior = given
    tail = math.log(1.0 + ((x - centre) / omega) ** 2 / POPULATION_DF)
    return log_scale_likelihood(x, j, likelihood, prior) - 0.5 * (POPULATION_DF + 1.0) * tail


@part
def log_population_prior(centre: float, omega: float, prior: ScalePrior) -> float:
    """log p(c, ω) + const."""
    return -0.5 * ((centre - prior.centre_mean) / prior.centre_sd) ** 2 - omega / prior.omega_mean


@part
def log_omega_density(log_omega: float, given: tuple[int, float, float]) -> float:
    """log p(log ω | x, c, w) + const = (1 − J) log ω − Σ w_j (x_j − c)² / 2ω² − ω/e."""
    groups, squares, omega_mean = given
    omega = math.exp(log_omega)
    return (1 - groups) * log_omega - 0.5 * squares / (omega * omega) - omega / omega_mean


@part
def draw_centred(
    x: Floats, centre: float, omega: float, prior: ScalePrior, rng: Generator
) -> tuple[float, float]:
    """Update ω by a slice step and then c, given the x_j. Returns (c, ω).

    The t₂ is a scale mixture, x_j ~ N(c, ω²/w_j). Given weights drawn from their conditional,
    w_j ~ Gamma(3/2, rate (2 + (x_j − c)²/ω²)/2), c is Normal with the precision Σ w_j/ω² + 1/s².
    """
    weight = first = second = 0.0
    for value in x:
        gap = value - centre
        w = (
            2.0
            * rng.standard_gamma(0.5 * (POPULATION_DF + 1.0))
            / (POPULATION_DF + (gap / omega) ** 2)
        )
        weight, first, second = weight + w, first + w * gap, second + w * gap * gap
    given = (x.size, second, prior.omega_mean)
    omega = math.exp(draw_slice(log_omega_density, math.log(omega), given, 2.0, rng))
    precision = weight / omega**2 + 1.0 / prior.centre_sd**2
    pull = first / omega**2 + (prior.centre_mean - centre) / prior.centre_sd**2
    return centre + pull / precision + rng.standard_normal() / math.sqrt(precision), omega


@part
def log_non_centred_density(
    x: Floats, old: tuple, new: tuple, likelihood: Likelihood, prior: ScalePrior
) -> float:
    """log p(c, ω | z, data) + const at the `new` (c, ω), for z_j = (x_j − c)/ω at the `old`."""
    density = log_population_prior(new[0], new[1], prior)
    for j in range(x.size):
        density += log_scale_likelihood(rescaled(x[j], old, new), j, likelihood, prior)
    return density


@part
def rescaled(x: float, old: tuple, new: tuple) -> float:
    """The x with the same (x − c)/ω at the `new` (c, ω): exactly x, if they are the `old`."""
    return x + (new[0] - old[0]) + (new[1] / old[1] - 1.0) * (x - old[0])


@part
def draw_non_centred(
    x: Floats,
    centre: float,
    omega: float,
    likelihood: Likelihood,
    prior: ScalePrior,
    rng: Generator,
) -> tuple[float, float]:
    """Update c, then ω, by Metropolis steps that hold each z_j = (x_j − c)/ω. Changes `x`.

    Each random step has an sd of 2.4 standard errors, by the Fisher information 2 f_j of x_j. That
    of ω is reflected at zero.
    """
    for_centre, for_omega = 1.0 / prior.centre_sd**2, 1.0 / prior.omega_mean**2
    for j in range(x.size):
        for_centre += 2.0 * likelihood.freedom[j]
        for_omega += 2.0 * likelihood.freedom[j] * ((x[j] - centre) / omega) ** 2
    start = now = (centre, omega)
    level = log_non_centred_density(x, start, now, likelihood, prior)
    for move in range(2):
        step = 2.4 * rng.standard_normal()
        if move == 0:
            new = (now[0] + step / math.sqrt(for_centre), now[1])
        else:
            new = (now[0], abs(now[1] + step / math.sqrt(for_omega)))
        density = log_non_centred_density(x, start, new, likelihood, prior)
        if density > level - rng.standard_exponential():
            now, level = new, density
    for j in range(x.size):
        x[j] = rescaled(x[j], start, now)
    return now


@part
def draw_scales(
    sigma2_group: Floats,
    sigma2: float,
    omega: float,
    likelihood: Likelihood,
    prior: ScalePrior,
    rng: Generator,
) -> tuple[float, float]:
    """Update every σ_j² in place by a slice step, then σ² and ω, which are returned.

    These two move given the x_j (centred), which mixes well where the groups' data are strong, and
    again given the z_j = (x_j − c)/ω (non-centred), which does where they are weak. That is the
    interweaving of Yu and Meng (2011).
    """
    x, centre = sigma2_group, 0.5 * math.log(sigma2)
    for j in range(x.size):
        # The way through σ_j² and back can round a value at its limit to just beyond it.
        old = min(max(0.5 * math.log(sigma2_group[j]), prior.lowest[j]), prior.highest[j])
        x[j] = draw_slice(log_scale_density, old, (j, centre, omega, likelihood, prior), 3.0, rng)
    centre, omega = draw_centred(x, centre, omega, prior, rng)
    centre, omega = draw_non_centred(x, centre, omega, likelihood, prior, rng)
    for j in range(x.size):
        sigma2_group[j] = math.exp(2.0 * x[j])
    return math.exp(2.0 * centre), omega
