"""Exact draws from the Pólya-Gamma distribution (Polson, Scott and Windle, 2013).

PG(n, c) is the sum of n draws of PG(1, c), which is J/4 for Devroye's (2009) variable J at
z = |c|/2. J's density is cosh(z) exp(−z²x/2) Σ_k (−1)^k a_k(x), whose partial sums lie in turn
above and below it. So a proposal from the first term can be accepted or refused after a few terms.
That term is an inverse Gaussian density up to `CUT`, and an exponential one beyond.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.likelihoods import log_normal_cdf

CUT = 0.64


@part
def _draw_below_cut(z: float, rng: np.random.Generator) -> float:
    """An inverse Gaussian draw of mean 1/z and shape 1, given that it is below `CUT`."""
    while True:
        if z * CUT < 1.0:
            # At z = 0 it is one over a squared Normal's tail, which is then tilted by rejection.
            e = rng.standard_exponential()
            x = CUT / (1.0 + CUT * e) ** 2
            if e * e * CUT < 2.0 * rng.standard_exponential() and (
                0.5 * z * z * x < rng.standard_exponential()
            ):
                return x
        else:
            # The two roots of Michael, Schucany and Haas (1976) are 1/(z ratio) and ratio/z.
            half = 0.5 * rng.standard_normal() ** 2 / z
            ratio = 1.0 + half + math.sqrt(half * (2.0 + half))
            x = 1.0 / (z * ratio) if rng.random() * (1.0 + ratio) < ratio else ratio / z
            if x < CUT:
                return x


@part
def _is_under_density(x: float, height: float) -> bool:
    """Whether a height, as a share of a_0(x), is below the series. Ratios cannot underflow."""
    decay, total, k = 2.0 / x if x < CUT else 0.5 * math.pi**2 * x, 1.0, 0
    while True:
        k += 1
        term = (2 * k + 1) * math.exp(-decay * k * (k + 1))
        total += -term if k % 2 else term
        if (height <= total) == (k % 2 == 1):
            return k % 2 == 1


@kernel
def draw_polya_gamma(trials: Floats, tilt: Floats, rng: np.random.Generator) -> Floats:
    """A draw of PG(trials_i, tilt_i) for each i. The trials are whole, and cost a draw each."""
    out, root = np.zeros(tilt.size), math.sqrt(CUT)
    for i in range(tilt.size):
        z = 0.5 * abs(tilt[i])
        rate = 0.125 * math.pi**2 + 0.5 * z * z
        # The odds of the first term's mass below the cut, against that beyond it.
        odds = math.exp(rate * CUT - z + log_normal_cdf((CUT * z - 1.0) / root))
        odds += math.exp(rate * CUT + z + log_normal_cdf(-(CUT * z + 1.0) / root))
        beyond, left = 1.0 / (1.0 + 4.0 / math.pi * rate * odds), int(trials[i])
        while left:
            if rng.random() < beyond:
                x = CUT + rng.standard_exponential() / rate
            else:
                x = _draw_below_cut(z, rng)
            if _is_under_density(x, rng.random()):
                out[i], left = out[i] + 0.25 * x, left - 1
    return out
