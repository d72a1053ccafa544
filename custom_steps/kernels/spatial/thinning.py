"""A few components of a predictive mixture, weighted so that they stand for all of them.

Predictions vary with ψ in only a few ways, so a handful of its values can match the whole
posterior's at every place. They are chosen on some probes, and checked on others.
"""

import math

import numpy as np
from scipy import optimize, special

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.student import Mixture

#: The largest error at any probe in the mean, the sd or a 95% bound, as a share of the sd there.
TOLERANCE = 0.005

MOST = 80


def thin(probes: Mixture) -> tuple[Ints, Floats] | None:
    """Components and their weights, by matching pursuit; or None if no few will do."""
    errors = _errors(probes)
    fitted = errors[:, ::2].reshape(-1, probes.weight.size)
    # The last row makes the weights sum to one.
    system = np.vstack([np.linalg.qr(fitted, mode="r"), np.full(fitted.shape[1], 1e2)])
    target = np.append(np.zeros(len(system) - 1), 1e2)
    chosen = np.array([np.linalg.norm(fitted, axis=0).argmin()])
    for _ in range(min(MOST, probes.weight.size // 2)):
        weights = optimize.nnls(system[:, chosen], target, maxiter=100 * MOST)[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0] / weights.sum()
        if np.abs(errors[..., chosen] @ weights).max() < TOLERANCE:
            return np.sort(chosen), weights[np.argsort(chosen)]
        left = system[:-1, chosen] @ weights
        towards = left[:, None] - system[:-1]
        gain = left @ towards / np.maximum(np.linalg.norm(towards, axis=0), 1e-12)
        gain[chosen] = -np.inf
        chosen = np.append(chosen, gain.argmax())
    return None


def _errors(probes: Mixture) -> Floats:
    """What each component adds to those four errors, to first order: 4 × probes × components."""
    sd = np.maximum(probes.sd(), 1e-150)[:, None]
    centre = (probes.centre - probes.mean()[:, None]) / sd
    scale, density = np.maximum(probes.scale / sd, 1e-12), math.exp(-2) / math.sqrt(2 * math.pi)
    tails = [special.ndtr((bound - centre) / scale) / density for bound in (-2.0, 2.0)]
    parts = np.array([centre, (centre**2 + probes.variances() / sd**2) / 2, *tails])
    return parts - (parts @ probes.weight)[..., None]
