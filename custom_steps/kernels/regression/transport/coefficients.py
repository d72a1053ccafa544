"""The move of β with the effects transported, for the sampler that `sweep` describes."""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.regression.transport.surrogate import (
    BACK,
    Room,
    Target,
    accepts,
    add_path,
    likelihood_gain,
    log_excess,
    propose,
    transport,
)
from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    Tree,
    log_marginal,
    shift_conditional,
    sum_residuals,
)
from gibbsmith.custom_steps.kernels.shared.jit import part, vector_part
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    fill_inverse_root,
    subtract_trend,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign

#: The most leapfrog steps of a trajectory.
MOST_LEAPS = 10


@vector_part
def _squares(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] ** 2
    return total


@part
def _log_prior_of_values(hyper: Hyper, tree: Tree, state: State, shift: Floats) -> float:
    """The Normal log priors of the path's effects, and of β + `shift`, up to a constant."""
    (coef, u, scales, _), total = state, 0.0
    for k in range(coef.size):
        total += hyper.precision[k] * (coef[k] + shift[k] - hyper.mean[k]) ** 2
    for t in range(tree.depth):
        for a in range(tree.bounds[t], tree.bounds[t + 1]):
            e = tree.effect[a]
            first = fill_inverse_root(scales, tree.pairs, e, tree.root)
            for j in range(tree.nodes[t]):
                raw = 0.0
                for f in range(first, e + 1):
                    raw += tree.root[e, f] * u[tree.place[t, a + f - e, j]]
                total += raw * raw
    return -0.5 * total


@part
def _gradient(
    design: Design, hyper: Hyper, tree: Tree, state: State, shift: Floats, room: Room
) -> None:
    """Leave R in `tree.trend`, with the true log posterior's gradient in Rβ as its last column.

    RᵀR is β's marginal precision under the surrogate, and the effects are transported with β, which
    has moved by `shift`. A surrogate with the same weights but the residuals l′/w has the true
    gradient at this point, and its gradient is the b of `shift_conditional`. `room.score` is l′.
    """
    (coef, u, scales, _), gap, working = state, room.short[3][: shift.size], room.eta
    weight, score = design.precision, room.score
    for i in range(working.size):
        working[i] = score[i] / weight[i]
    add_path(design, tree, u, 1.0, working)
    sum_residuals(design, weight, tree, working)
    log_marginal(tree, scales, LEAVES, 1 + shift.size)
    for k in range(shift.size):
        gap[k] = hyper.mean[k] - coef[k] - shift[k]
    shift_conditional(tree, scales[-1], hyper.precision, gap)


@part
def move_coefficients(
    design: Design,
    target: Target,
    hyper: Hyper,
    tree: Tree,
    angle: float,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> bool:
    """Move β by Hamiltonian dynamics in Rβ, whose posterior under the surrogate is standard Normal.

    A leapfrog step with kicks of tan(angle/2) and a drift of sin(angle) turns that Normal's orbit
    by exactly the angle. The steps add up to about a quarter turn, which would be an exact draw.
    """
    (coef, u, _, residual), size, weight = state, state[0].size, design.precision
    shift, momentum, step = room.short[0][:size], room.short[1][:size], room.short[2][:size]
    saved, root = room.trial_epsilon, tree.trend
    leaps = min(math.ceil(0.5 * math.pi / angle - 0.2), MOST_LEAPS)
    # Now and then a much smaller step frees a chain from where the surrogate is far too flat.
    angle *= 1.0 - 0.2 * rng.random() if rng.random() < 0.9 else 0.01 ** rng.random()
    kick, drift = math.tan(0.5 * angle), math.sin(angle)

    assign(saved, u)
    log_excess(target, weight, residual, room, room.excess)
    for k in range(size):
        shift[k], momentum[k] = 0.0, rng.standard_normal()
    log_ratio = 0.5 * _squares(momentum) - _log_prior_of_values(hyper, tree, state, shift)
    for leap in range(leaps + 1):
        _gradient(design, hyper, tree, state, shift, room)
        for k in range(size - 1, -1, -1):
            momentum[k] += kick * root[k, size] * (2.0 if 0 < leap < leaps else 1.0)
            step[k] = drift * momentum[k]
            for m in range(k + 1, size):
                step[k] -= root[k, m] * step[m]
            step[k] /= root[k, k]
        if leap < leaps:
            # `_gradient` has changed m, but not how m depends on β.
            transport(tree, step[:0], room.epsilon, u, BACK)
            subtract_trend(design.x, step, room.partial)
            propose(design, target, tree, step, room.epsilon, u, room)
            for k in range(size):
                shift[k] += step[k]
    log_ratio += _log_prior_of_values(hyper, tree, state, shift) - 0.5 * _squares(momentum)
    if not accepts(log_ratio + likelihood_gain(weight, residual, room), residual, room, rng):
        assign(u, saved)
        return False
    for k in range(size):
        coef[k] += shift[k]
    return True
