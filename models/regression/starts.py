"""Where chains start.

Some data have a second explanation, in which the effects vary widely: a level's rows are all far
out, or a slope within levels is far from that between them. Chains seldom cross from one to the
other, so each tries both, and keeps one by its rough mass.
"""

import math

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared.effects import scales
from gibbsmith.custom_steps.kernels.shared.effects.layout import Design
from gibbsmith.models.regression.coordinates import Coordinates, rough_weights
from gibbsmith.models.regression.steps import Sweeper
from gibbsmith.models.shared import student

#: There are two if a third of some level's rows lie beyond this many scales,
DISTANT = 5.0

#: or if the slopes within levels leave less than this share of the squares that the rough fit does.
BETTER = 0.5

#: A trial is so many draws of two sweeps, of which the later half are judged.
TRIAL_DRAWS = 10


def _within(design: Design) -> Floats | None:
    """Coefficients that fit within some factor's levels far better than the rough fit, if any."""
    best, found = BETTER, None
    for level in design.level:
        sizes = np.bincount(level)
        y, *x = (v - (np.bincount(level, v) / sizes)[level] for v in (design.y, *design.x))
        if design.y.size - sizes.size > 2 * len(x) and y.any():
            # The terms are orthonormal, so this ridge holds only those that no level sees vary.
            terms, ridge = np.array(x), 1e-10 * design.x[0] @ design.x[0] * np.eye(len(x))
            coef = np.linalg.solve(terms @ terms.T + ridge, terms @ y)
            if (share := np.sum((y - coef @ terms) ** 2) / (y @ y)) < best:
                best, found = share, coef
    return found


def _dispersed(
    sweeper: Sweeper, space: Coordinates, wide: Floats | None, rng: np.random.Generator
) -> Values:
    """A start about the rough fit, or one with wide effects at the coefficients `wide`."""
    design, scale = sweeper.design, space.unit
    if wide is not None:
        scale = max(scale, float(np.mean((design.y - wide @ design.x) ** 2)) ** 0.5)
    values = {
        "coef": rng.normal(0, 0.5 / len(design.x) ** 0.5, len(design.x)) if wide is None else wide,
        "spread": scale / space.reach * rng.lognormal(-0.5, 0.5, space.reach.size),
        "partial": rng.uniform(0.25, 0.75, design.pairs[-1]),
        "raw": np.zeros(design.starts[-1]),
        "sigma": np.array(space.unit * rng.lognormal(0, 0.5)),
        "nu": np.array(rng.uniform(3, 15)),
        "lam": rough_weights(design.y, scale) if wide is None else np.ones(design.y.size),
    }
    return {name: values[name] for name in sweeper.names}


def _log_mass(sweeper: Sweeper, values: Values) -> float:
    """A draw's log density without λ, and the entropy of its effects taken one by one."""
    design, hyper, state = sweeper.design, sweeper.hyper, sweeper.state(values)
    z2, nu, sigma = sweeper.squares(state), state.nu.reshape(1, 1), state.scales[-1]
    mass = student.log_density(z2[None], nu).sum() - z2.size * math.log(sigma)
    priors = zip(state.scales, hyper.shape, hyper.scale, strict=True)
    mass += sum(scales.log_prior(*prior) for prior in priors if prior[2] >= 0)
    weight = design.precision * (state.lam if state.lam.size else 1.0) / sigma**2
    for e, z in enumerate(design.z):
        precision = np.bincount(design.level[design.factor[e]], weight * z**2)
        mass -= 0.5 * np.log1p(state.scales[e] ** 2 * precision).sum()
    return float(mass - 0.5 * state.raw @ state.raw)


def start(sweeper: Sweeper, space: Coordinates, rng: np.random.Generator) -> Values:
    """A value of every free variable of the Gibbs model."""
    far = np.abs(sweeper.design.y) > DISTANT * space.unit
    doubt = any((np.bincount(level, 3.0 * far - 1) >= 0).any() for level in sweeper.design.level)
    within = _within(sweeper.design)
    if within is None and (sweeper.nu == math.inf or not doubt):
        return _dispersed(sweeper, space, None, rng)
    ends: list[Values] = []
    masses = []
    for wide in (None, np.zeros(len(sweeper.design.x)) if within is None else within):
        values, found = _dispersed(sweeper, space, wide, rng), []
        try:
            for draw in range(TRIAL_DRAWS):
                values = {k: v[0] for k, v in sweeper.advance(values, 1, 2, rng).items()}
                found += [_log_mass(sweeper, values)] if 2 * draw >= TRIAL_DRAWS else []
        except FloatingPointError:
            # Effects as wide as a wild outlier can leave no digits for the errors.
            if wide is None:
                raise
            return ends[0]
        ends.append(values)
        masses.append(np.mean(found))
    return ends[int(rng.random() < special.expit(masses[1] - masses[0]))]
