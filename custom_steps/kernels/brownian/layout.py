"""The data, priors and parameters of a mixture of Brownian motions, all in the user's units."""

from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel


class Steps(NamedTuple):
    """The changes of all paths, one path after another. Path p is ``bounds[p]:bounds[p + 1]``."""

    change: Floats  #: coordinates × steps
    span: Floats  #: the time Δ over which a change accrued
    wait: Floats  #: the time since the step before, in which the regime may have changed
    bounds: Ints
    #: Coordinates × steps, or no rows: the variance that errors of position add to a change, and
    #: the part of it that is shared, with the opposite sign, with the change before.
    noise: Floats
    shared: Floats
    constant: Floats  #: −(d/2) log(2πΔ)


class Prior(NamedTuple):
    """With K regimes, σ_k² = floor² + exp(2 l_k):

    l_k ~ Logistic(centre, spread)      μ_k ~ N(0, τ²)          τ ~ drift_scale χ(drift_df)
    β ~ Dir(α/K, …, α/K)                π_k ~ Dir(c β)          ρ_k ~ G(rate_shape, rate_rate)
    """

    alpha: float
    floor: float
    centre: float
    spread: float
    drift_scale: float
    drift_df: float
    rate_shape: float
    rate_rate: float
    concentration: float  #: c


class Regimes(NamedTuple):
    """One value of the parameters, which the kernels overwrite; or many, along a first axis.

    τ is an array of one element. Without switching, π and ρ are empty.
    """

    log_scale: Floats  #: l
    drift: Floats  #: μ, as regimes × coordinates
    drift_sd: Floats  #: τ
    weight: Floats  #: β
    transition: Floats  #: π
    rate: Floats  #: ρ


@kernel
def variances(log_scale: Floats, prior: Prior) -> Floats:
    """Each regime's σ²."""
    out = np.empty(log_scale.size)
    for k in range(out.size):
        out[k] = prior.floor**2 + np.exp(2.0 * log_scale[k])
    return out
