"""Where chains start.

A level whose rows are distant has two explanations: they are outliers, or the effects vary
widely. Unless the row is alone in its level, where a jump can cross between the two, no chain
does. So each tries both, and keeps one by its rough mass.
"""

import math

import numpy as np
from scipy import special

from gibbsmith.core.types import Values
from gibbsmith.custom_steps.kernels.regression import scales
from gibbsmith.models.regression.coordinates import Coordinates, rough_weights
from gibbsmith.models.regression.steps import Sweeper
from gibbsmith.models.shared import student

#: The two explanations are one unless a third of some level's rows lie beyond this many scales.
DISTANT = 5.0

#: A trial is so many draws of two sweeps, of which the later half are judged.
TRIAL_DRAWS = 10


def _dispersed(
    sweeper: Sweeper, space: Coordinates, wide: bool, rng: np.random.Generator
) -> Values:
    """A start that takes distant rows for outliers, or if `wide` at their word."""
    design = sweeper.design
    scale = max(space.unit, float(design.y.std())) if wide else space.unit
    values = {
        "coef": rng.normal(0, 0.5, len(design.x)) / math.sqrt(len(design.x)),
        "spread": scale / space.reach * rng.lognormal(-0.5, 0.5, space.reach.size),
        "partial": rng.uniform(0.25, 0.75, design.pairs[-1]),
        "raw": np.zeros(design.starts[-1]),
        "sigma": np.array(space.unit * rng.lognormal(0, 0.5)),
        "nu": np.array(rng.uniform(3, 15)),
        "lam": np.ones(design.y.size) if wide else rough_weights(design.y, scale),
    }
    return {name: values[name] for name in sweeper.names}


def _log_mass(sweeper: Sweeper, values: Values) -> float:
    """A draw's log density without λ, and the entropy of its effects taken one by one."""
    design, hyper, state = sweeper.design, sweeper.hyper, sweeper.state(values)
    z2, nu, sigma = sweeper.squares(state), state.nu.reshape(1, 1), state.scales[-1]
    mass = student.log_density(z2[None], nu).sum() - z2.size * math.log(sigma)
    priors = zip(state.scales, hyper.shape, hyper.scale, strict=True)
    mass += sum(scales.log_prior(*prior) for prior in priors if prior[2] >= 0)
    weight = design.precision * np.divide(*student.lam_conditional(z2, float(state.nu))) / sigma**2
    for e, z in enumerate(design.z):
        precision = np.bincount(design.level[design.factor[e]], weight * z**2)
        mass -= 0.5 * np.log1p(state.scales[e] ** 2 * precision).sum()
    return float(mass - 0.5 * state.raw @ state.raw)


def start(sweeper: Sweeper, space: Coordinates, rng: np.random.Generator) -> Values:
    """A value of every free variable of the Gibbs model."""
    far = np.abs(sweeper.design.y) > DISTANT * space.unit
    doubt = any((np.bincount(level, 3.0 * far - 1) >= 0).any() for level in sweeper.design.level)
    if sweeper.nu == math.inf or not doubt:
        return _dispersed(sweeper, space, False, rng)
    ends: list[Values] = []
    masses = []
    for wide in (False, True):
        values, found = _dispersed(sweeper, space, wide, rng), []
        try:
            for draw in range(TRIAL_DRAWS):
                values = {k: v[0] for k, v in sweeper.advance(values, 1, 2, rng).items()}
                found += [_log_mass(sweeper, values)] if 2 * draw >= TRIAL_DRAWS else []
        except FloatingPointError:
            # Effects as wide as a wild outlier can leave no digits for the errors.
            if not wide:
                raise
            return ends[0]
        ends.append(values)
        masses.append(np.mean(found))
    return ends[int(rng.random() < special.expit(masses[1] - masses[0]))]
