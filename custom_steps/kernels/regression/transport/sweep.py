"""An exact sampler of a generalised linear mixed model, steered by a Gaussian surrogate.

Row i has the log density l_i(η_i), where η = offset + Xβ + Zu. The *surrogate* replaces it by a
fixed parabola −½ w_i r_i², in the residual r_i = ỹ_i − η_i from a working response ỹ_i. That is a
linear mixed model, with known weights w, whose conditionals `elimination` gives. The true posterior
is the surrogate's times exp Σ e_i, where e_i = l_i + ½ w_i r_i² is a row's *excess*.

For one path of nested factors, write the effects as u = m + Cε, where m and CCᵀ are their mean and
covariance under the surrogate, given all else. A move of β or of a scale at a fixed ε *transports*
the effects along with it. If the surrogate were exact, that would be the collapsed Gibbs sampler of
`regression.sweep`. It is not, so each move is accepted or refused on the true likelihood: the
surrogate decides the speed, and never the answer. This is partial non-centring (Papaspiliopoulos,
Roberts and Sköld, 2007). One sweep makes, for each path:

1. `move_tier`: new effects for each level of each tier, accepted level by level.
2. `move_scales`: each standard deviation and correlation, by a collapsed slice step and a walk.
3. `move_coefficients`: β, by a short Hamiltonian trajectory.

Two moves follow that need no surrogate, and so serve where it is poor: `stretch_effect` for each
standard deviation, and `move_own` for each of the family's own parameters, such as a shape.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.regression.sweep import (
    Draws,
    ends_term,
    record,
)
from gibbsmith.custom_steps.kernels.regression.transport.coefficients import (
    move_coefficients,
)
from gibbsmith.custom_steps.kernels.regression.transport.effects import (
    move_scales,
    move_tier,
    stretch_effect,
)
from gibbsmith.custom_steps.kernels.regression.transport.surrogate import (
    BACK,
    FORTH,
    Room,
    Target,
    accepts,
    add_path,
    log_excess,
    total_of,
    transport,
    two_humped,
)
from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    RESIDUAL,
    Tree,
    Work,
    log_marginal,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.likelihoods import (
    BETA,
    FIXED,
    log_own_prior,
)
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    Paths,
    from_free,
    residuals,
    to_free,
    unwhiten,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign

#: The share of the sweeps that stretch an effect. It is a safeguard, which seldom adds speed.
STRETCHING = 0.25

#: The acceptance rates at which tuning aims: of a trajectory, and of a step in one parameter.
LEAP_RATE, STEP_RATE = 0.7, 0.3


@part
def move_own(
    design: Design,
    target: Target,
    k: int,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> bool:
    """A Metropolis step in the log, or the logit, of the family's parameter k."""
    residual, prior, before = state[3], target.priors[k], room.own[k]
    positive = 0.0 if prior[0] == BETA else 1.0
    step = two_humped(target.steps[design.factor.size + k], rng)
    room.own[k] = from_free(to_free(before, positive) + step, positive)
    assign(room.trial, residual)
    log_ratio = log_excess(target, design.precision, residual, room, room.trial_excess)
    log_ratio += log_own_prior(room.own[k], prior) - log_own_prior(before, prior)
    if not accepts(log_ratio - total_of(room.excess), residual, room, rng):
        room.own[k] = before
        return False
    return True


@part
def _tune(steps: Floats, k: int, surplus: float, most: float) -> None:
    """Lengthen a step by a `surplus` of acceptance, or shorten it by a shortfall."""
    steps[k] = min(max(steps[k] * math.exp(surplus), 1e-6), most)


@part
def sweep_path(
    design: Design,
    target: Target,
    hyper: Hyper,
    tree: Tree,
    k: int,
    rate: float,
    state: State,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """All the moves of one path. `target.steps[k]` is its angle, and `rate` the pace of tuning."""
    (_, u, scales, residual), pairs, none = state, design.pairs, room.short[0][:0]
    assign(room.partial, residual)
    add_path(design, tree, u, 1.0, room.partial)
    sum_residuals(design, design.precision, tree, room.partial)
    log_marginal(tree, scales, LEAVES, RESIDUAL)
    transport(tree, none, room.epsilon, u, BACK)
    for t in range(tree.depth):
        move_tier(design, target, tree, t, state, room, rng)
        for e in tree.effect[tree.bounds[t] : tree.bounds[t + 1]]:
            earlier = pairs[e + 1] - pairs[e]
            # The effect's correlations, its sd, and last the common size of its term's sds.
            for m in range(earlier + 1 + (earlier > 0 and ends_term(pairs, e))):
                pair = design.factor.size + pairs[e] + m
                span = (pair, pair) if m < earlier else (e - earlier * (m - earlier), e)
                move_scales(design, target, hyper, tree, span, t, state, room, rng)
    transport(tree, none, room.epsilon, u, FORTH)
    accepted = move_coefficients(design, target, hyper, tree, target.steps[k], state, room, rng)
    _tune(target.steps, k, rate * (accepted - LEAP_RATE), 0.5 * math.pi)


@kernel
def run_sweeps(
    design: Design,
    paths: Paths,
    hyper: Hyper,
    work: Work,
    target: Target,
    thin: int,
    draws: Draws,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Start from the first row of `draws`, and fill each later row after `thin` sweeps.

    `work` must hold the `sum_design` of the surrogate's weights, and the last of the scales, σ,
    must be 1. Unless `rate` is 0, `target.steps` are tuned in place, and the draws are not exact.
    """
    coef, u, scales = draws.coef[0].copy(), draws.raw[0].copy(), draws.scales[0].copy()
    unwhiten(scales, design.pairs, design.starts, u)
    residual, effects = residuals(design, coef, u), design.factor.size
    rows, values = np.empty((6, residual.size)), np.zeros((3, u.size))
    room = Room(
        draws.own[0].copy(), rows[0], rows[1], rows[2], rows[3], rows[4], rows[5],
        values[0], values[1], values[2], np.empty((4, coef.size + scales.size)),
    )  # fmt: skip
    state, count = (coef, u, scales, residual), room.own.size
    if not math.isfinite(log_excess(target, design.precision, residual, room, room.excess)):
        raise FloatingPointError("A sweep started from a point of zero density.")
    for draw in range(1, len(draws.coef)):
        for _ in range(thin):
            for p in range(paths.depth.size):
                tree = tree_of(design, paths, work, p)
                sweep_path(design, target, hyper, tree, effects + count + p, rate, state, room, rng)
            for e in range(effects):
                if rate or rng.random() < STRETCHING:
                    accepted = stretch_effect(design, target, hyper, e, state, room, rng)
                    _tune(target.steps, e, rate * (accepted - STEP_RATE), 3.0)
            for k in range(count):
                for _ in range(0 if target.priors[k, 0] == FIXED else 2):
                    accepted = move_own(design, target, k, state, room, rng)
                    _tune(target.steps, effects + k, rate * (accepted - STEP_RATE), 5.0)
        record(design, state, draws, draw)
        assign(draws.own[draw], room.own)
