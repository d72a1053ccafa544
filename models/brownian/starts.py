"""Where the chains begin: with few regimes in one, many in the next, and then between."""

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Values
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.variants import Variant

#: The weight of a regime that a chain begins without.
SPARE = 1e-3

#: A regime starts from the mean and spread of so many steps in a row.
STRETCH = 20


def _parameters(inputs: Inputs, chain: int, rng: Generator) -> Values:
    """Each regime fits one stretch of a path, and the stretches are chosen to differ."""
    size, steps, prior = inputs.truncation, inputs.steps, inputs.prior
    within = np.arange(steps.span.size) - steps.bounds[inputs.walks.member]
    piece = np.cumsum(within % STRETCH == 0) - 1
    count, time = np.bincount(piece), np.bincount(piece, steps.span)
    drift = np.array([np.bincount(piece, change) for change in steps.change]) / time
    drift *= count / (count + 1)
    squares = np.mean((steps.change - drift[:, piece] * steps.span) ** 2, axis=0) / steps.span
    variance = np.bincount(piece, squares) / count + (0.01 * inputs.priors.volatility) ** 2
    chosen: list[int] = []
    distance = np.ones(count.size)
    for _ in range(size):
        k = rng.choice(count.size, p=count * distance / (count @ distance))
        apart = np.log(variance / variance[k]) ** 2 + 1e-9
        apart += (
            np.sum((drift.T - drift[:, k]) ** 2, axis=1) * inputs.gap / (variance + variance[k])
        )
        distance = np.minimum(distance, apart) if chosen else apart
        chosen.append(k)
    used = (min(4, size), size)[chain] if chain < 2 else rng.integers(min(4, size), size + 1)
    weight = np.where(np.arange(size) < used, 1.0, SPARE)
    values = {
        "log_scale": np.log(variance[chosen]) / 2,
        "drift": drift.T[chosen],
        "drift_sd": np.array(prior.drift_scale * rng.uniform(0.3, 1.0)),
        "weight": weight / weight.sum(),
    }
    if inputs.switching:
        values["transition"] = np.tile(values["weight"], (size, 1))
        values["rate"] = prior.rate_shape / prior.rate_rate * rng.lognormal(size=size)
    return values


def for_gibbs(variant: Variant, chain: int, rng: Generator) -> Values:
    """A sweep draws the labels before it reads them."""
    inputs = variant.inputs
    count = inputs.steps.span.size if inputs.switching else inputs.walks.lengths.size
    return _parameters(inputs, chain, rng) | {"label": np.zeros(count, np.int64)}


def for_nuts(inputs: Inputs, chain: int, rng: Generator) -> Values:
    """The same, in the variables of `declaration.non_centred`."""
    values = _parameters(inputs, chain, rng)
    values["offset"] = values.pop("drift") / values["drift_sd"]
    weight = values["weight"]
    shapes = {
        "weight": inputs.alpha / weight.size,
        "transition": inputs.prior.concentration * weight,
    }
    for name in sorted(shapes.keys() & values.keys()):
        wanted = values.pop(name)
        values[f"{name}_bulk"] = np.ones(wanted.shape)
        values[f"{name}_fall"] = shapes[name] * (1 - np.log(wanted / weight.max()))
    return values
