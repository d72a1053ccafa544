"""Moves of the effects and their scales, for the sampler that `sweep` describes."""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.regression.sweep import (
    draw_scales,
    log_scale_density,
)
from gibbsmith.custom_steps.kernels.regression.transport.surrogate import (
    Room,
    Target,
    accepts,
    likelihood_gain,
    log_excess,
    propose,
    total_of,
    two_humped,
)
from gibbsmith.custom_steps.kernels.shared.elimination import (
    RESIDUAL,
    Tree,
    log_marginal,
)
from gibbsmith.custom_steps.kernels.shared.jit import part, vector_part
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    add_effect,
    log_prior,
    to_free,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign, scale

#: The degrees of freedom of the Student-t in `move_tier`, and the share of its fresh draws.
TAILS, FRESH = 7.0, 0.75

#: A random step in a log sd is this over the root of its number of levels: 2.4 posterior sds.
WALK = 1.7


@part
def move_tier(
    design: Design,
    target: Target,
    tree: Tree,
    t: int,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """Propose a new ε for each level of tier t, and accept or refuse each on its own rows.

    The effects nested in a level are transported with it. Mostly the proposal is a fresh draw of a
    Student-t, which is near to ε's standard Normal but has heavier tails. Otherwise it is a random
    walk whose length varies a thousandfold, for a level whose surrogate is far too wide or narrow.
    """
    _, u, _, residual = state
    old, new, gain = room.epsilon, room.trial_epsilon, room.gain
    first, size = tree.effect[tree.bounds[t]], tree.bounds[t + 1] - tree.bounds[t]
    starts, shape = design.starts[first : first + size], 0.5 * (TAILS + size)
    assign(new, old)
    for j in range(tree.nodes[t]):
        before, after, fresh = 0.0, 0.0, rng.random() < FRESH
        if fresh:
            length = math.sqrt(0.5 * TAILS / rng.standard_gamma(0.5 * TAILS))
        else:
            length = math.exp(2.0 * rng.standard_normal())
        for start in starts:
            new[start + j] = (0.0 if fresh else old[start + j]) + length * rng.standard_normal()
            before, after = before + old[start + j] ** 2, after + new[start + j] ** 2
        gain[j] = rng.standard_exponential() - 0.5 * (after - before)
        if fresh:
            gain[j] += shape * math.log((TAILS + after) / (TAILS + before))
    propose(design, target, tree, room.short[0][:0], new, u, room)
    _keep_gains(design.level[design.factor[first]], residual, room)
    for start in starts:
        for j in range(tree.nodes[t]):
            old[start + j] = new[start + j] if gain[j] > 0.0 else old[start + j]


@vector_part
def _keep_gains(level: np.ndarray, residual: Floats, room: Room) -> None:
    """Add each row's change in excess to its level's gain, and keep the levels that gain."""
    gain, of_row, trial = room.gain, room.eta, room.trial
    excess, trial_excess = room.excess, room.trial_excess
    for i in range(level.size):
        gain[level[i]] += trial_excess[i] - excess[i]
    for i in range(level.size):
        of_row[i] = gain[level[i]]
    for i in range(level.size):
        new, old, after, before = trial[i], residual[i], trial_excess[i], excess[i]
        residual[i], excess[i] = (new, after) if of_row[i] > 0.0 else (old, before)


@part
def move_scales(
    design: Design,
    target: Target,
    hyper: Hyper,
    tree: Tree,
    span: tuple[int, int],
    t: int,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """Move some scales of tier t twice, with the effects transported.

    The first proposal is a slice step on the surrogate, with the effects integrated out. That step
    is reversible, so the ratio that corrects it is that of the excess alone. It is nearly an
    independent draw where the surrogate is good. The second is a random walk, for where the true
    posterior is wider than the surrogate's, as with a large sd and few rows in a level.
    """
    (_, u, scales, residual), saved, first = state, room.short[0], span[0]
    for walk in range(2):
        assign(saved, scales)
        log_ratio = -total_of(room.excess)
        if walk:
            free = room.short[1][: span[1] + 1 - first]
            for k in range(free.size):
                free[k] = to_free(scales[first + k], hyper.scale[first + k])
            length = (WALK if hyper.scale[first] else 3.0 * WALK) / math.sqrt(tree.nodes[t])
            for sign, step in ((-1.0, 0.0), (1.0, two_humped(length, rng))):
                log_ratio += sign * log_scale_density(step, (tree, hyper, scales, first, t, free))
        else:
            draw_scales(tree, hyper, scales, span, t, room.short[1], rng)
        log_ratio += propose(design, target, tree, saved[:0], room.epsilon, u, room)
        if not accepts(log_ratio, residual, room, rng):
            assign(scales, saved[: scales.size])
            log_marginal(tree, scales, t, RESIDUAL)


@part
def stretch_effect(
    design: Design,
    target: Target,
    hyper: Hyper,
    e: int,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> bool:
    """Multiply effect e's values and its standard deviation by one factor: a non-centred move."""
    (_, u, scales, residual), factor = state, math.exp(two_humped(target.steps[e], rng))
    assign(room.trial, residual)
    add_effect(design, e, u, 1.0 - factor, room.trial)
    log_excess(target, design.precision, room.trial, room, room.trial_excess)
    log_ratio = likelihood_gain(design.precision, residual, room)
    log_ratio += log_prior(factor * scales[e], hyper.shape[e], hyper.scale[e])
    log_ratio -= log_prior(scales[e], hyper.shape[e], hyper.scale[e])
    if not accepts(log_ratio, residual, room, rng):
        return False
    scales[e] *= factor
    scale(u[design.starts[e] : design.starts[e + 1]], factor)
    return True
