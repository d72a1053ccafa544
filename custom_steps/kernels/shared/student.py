"""Student-t errors as a scale mixture of Normals: z_i | λ_i ~ N(0, 1/λ_i), λ_i ~ G(ν/2, ν/2).

G is the Gamma distribution by shape and rate, and `z2` holds the squared standardised errors z_i².
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: Up to this whole shape, a sum of exponentials is the quicker Gamma draw. ν = 5 has shape 3.
MAX_EXPONENTIALS = 5


@part
def lam_conditional(z2: Floats | float, nu: Floats | float) -> tuple:
    """Shape and rate of λ_i | z_i, ν ~ G((ν + 1)/2, (ν + z_i²)/2)."""
    return 0.5 * (nu + 1.0), 0.5 * (nu + z2)


@part
def draw_lam(z2: Floats, nu: float, out: Floats, rng: np.random.Generator) -> None:
    """Draw every λ_i into `out`, which may be `z2` itself."""
    for i in range(z2.size):
        shape, rate = lam_conditional(z2[i], nu)
        if shape <= MAX_EXPONENTIALS and shape == int(shape):
            gamma = 0.0
            for _ in range(int(shape)):
                gamma += rng.standard_exponential()
        else:
            gamma = rng.standard_gamma(shape)
        out[i] = gamma / rate


@part
def log_nu_density(log_nu: float, given: tuple[Floats, float, float]) -> float:
    """log p(log ν | z) + const, with λ integrated out: log [ν G(ν | shape, rate) Π t_ν(z_i)]."""
    z2, shape, rate = given
    nu = math.exp(log_nu)
    tails = 0.0
    for value in z2:
        tails += math.log1p(value / nu)
    constant = math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * log_nu
    return shape * log_nu - rate * nu + z2.size * constant - 0.5 * (nu + 1.0) * tails


@part
def draw_nu(nu: float, z2: Floats, shape: float, rate: float, rng: np.random.Generator) -> float:
    """Update ν by a slice step. λ must be drawn afresh before anything else uses it."""
    return math.exp(draw_slice(log_nu_density, math.log(nu), (z2, shape, rate), 3.0, rng))


@kernel
def log_t_plus_normal(z2: Floats, extra: Floats, nu: Floats) -> Floats:
    """The log density of t_ν + N(0, extra) at z: log ∫ N(z | 0, extra + 1/λ) G(λ | ν/2, ν/2) dλ.

    It uses the trapezoid rule in log λ, from above the bulk of the prior to below that of λ | z at
    extra = 0. The integrand is smooth and vanishes at both ends, so the error is below 1e-4.
    """
    out = np.empty(z2.size)
    for i in range(z2.size):
        half = 0.5 * nu[i]
        step, margin = min(0.5, 1.0 / math.sqrt(half + 0.5)), 14.0 / half + math.sqrt(28.0 / half)
        log_lam, stop = math.log1p(margin), -math.log1p(z2[i] / nu[i]) - min(margin, 200.0)
        top, total = -math.inf, 0.0
        while log_lam > stop:
            lam = math.exp(log_lam)
            variance = extra[i] + 1.0 / lam
            term = half * (log_lam - lam + 1.0) - 0.5 * z2[i] / variance
            if term > top:
                total, top = total * math.exp(top - term), term
            total += math.exp(term - top) / math.sqrt(variance)
            log_lam -= step
        constant = half * math.log(half) - half - math.lgamma(half)
        out[i] = top + constant + math.log(total * step / math.sqrt(2.0 * math.pi))
    return out
