"""The data, priors and parameters of a mixture of Brownian motions, all in the user's units.

A *step* is the increment y of a path over a time Δ, and its *label* z is one of K regimes. In each
of d coordinates, y | z = k ~ N(μ_k Δ, σ_k² Δ), where σ_k² = floor² + exp(2 l_k). The priors are

    l_k ~ Logistic(centre, spread)      μ_k ~ N(0, τ²)          τ ~ drift_scale × χ(drift_df)
    β ~ Dirichlet(α/K, …, α/K)          π_k ~ Dirichlet(c β)    ρ_k ~ Gamma(rate_shape, rate_rate)

A path's first label is drawn from β. Either the path keeps it, or it switches: regime k is left at
the rate ρ_k, for one that is drawn from π_k.
"""

from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: π and ρ of paths that never switch.
NO_SWITCHING = np.empty((0, 0)), np.empty(0)


class Steps(NamedTuple):
    """The steps of all paths, one path after another. Path p is ``bounds[p]:bounds[p + 1]``."""

    change: Floats  #: y, as coordinates × steps
    span: Floats  #: the time Δ over which a change accrued
    wait: Floats  #: the time since the step before, in which the regime may have changed
    bounds: Ints
    #: The variance that errors of position add to a change, and the variance of the error that it
    #: shares with the change before. Both are coordinates × steps, or have no rows.
    noise: Floats
    shared: Floats
    constant: Floats  #: −(d/2) log(2πΔ)


def make_steps(change: Floats, span: Floats, wait: Floats, path: Ints, *noise: Floats) -> Steps:
    """Assemble `Steps`. With errors of position, `noise` is its fields `noise` and `shared`."""
    none = np.empty((0, span.size))
    own, shared = (np.array(part, float, order="C") for part in noise or (none, none))
    bounds = np.append(np.flatnonzero(np.diff(path, prepend=-1)), path.size)
    shared[:, bounds[:-1]] = 0.0
    constant = -len(change) / 2 * np.log(2 * np.pi * span)
    change, span, wait = (np.array(part, float, order="C") for part in (change, span, wait))
    return Steps(change, span, wait, bounds, own, shared, constant)


def even_steps(paths: int, steps: int, gap: float, dimensions: int) -> Steps:
    """`Steps` for a simulation: paths of equal length, with no changes yet, at a fixed `gap`."""
    gaps, path = np.full(paths * steps, gap), np.repeat(np.arange(paths), steps)
    return make_steps(np.zeros((dimensions, gaps.size)), gaps, gaps, path)


class Prior(NamedTuple):
    """The constants of the priors."""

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
    """One value of the parameters, which the kernels overwrite."""

    log_scale: Floats  #: l
    drift: Floats  #: μ, as regimes × coordinates
    drift_sd: Floats  #: τ, in an array of one element
    weight: Floats  #: β
    transition: Floats = NO_SWITCHING[0]  #: π, as regimes × regimes
    rate: Floats = NO_SWITCHING[1]  #: ρ

    @property
    def chain(self) -> tuple[Floats, Floats, Floats]:
        """β, π and ρ: the parameters of the labels' Markov chain."""
        return self.weight, self.transition, self.rate


@kernel
def variances(log_scale: Floats, prior: Prior) -> Floats:
    """Each regime's σ²."""
    out = np.empty(log_scale.size)
    for k in range(out.size):
        out[k] = prior.floor**2 + np.exp(2.0 * log_scale[k])
    return out
