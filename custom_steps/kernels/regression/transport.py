"""An exact sampler of a generalised linear mixed model, steered by a Gaussian surrogate.

Row i has the log density l_i(η_i), where η = offset + Xβ + Zu. The *surrogate* replaces it by a
fixed parabola −½ w_i r_i², in the residual r_i = ỹ_i − η_i from a working response ỹ_i. That is a
linear mixed model, with known weights w, whose conditionals `elimination` gives. The true posterior
is the surrogate's times exp Σ e_i, where e_i = l_i + ½ w_i r_i² is a row's *excess*.

For one path of nested factors, write the effects as u = m + Cε, where m and CCᵀ are their mean and
covariance under the surrogate, given all else. A move of β or of a scale at a fixed ε *transports*
the effects along with it. If the surrogate were exact, that would be the collapsed Gibbs sampler of
`sweep`. It is not, so each move is accepted or refused on the true likelihood: the surrogate
decides the speed, and never the answer. This is partial non-centring (Papaspiliopoulos, Roberts and
Sköld, 2007). One sweep makes, for each path:

1. `move_tier`: new effects for each level of each tier, accepted level by level.
2. `move_scales`: each standard deviation and correlation, by a collapsed slice step and a walk.
3. `move_coefficients`: β, by a short Hamiltonian trajectory.

Two moves follow that need no surrogate, and so serve where it is poor: `stretch_effect` for each
standard deviation, and `move_own` for each of the family's own parameters, such as a shape.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.regression.sweep import (
    Draws,
    draw_scales,
    ends_term,
    log_scale_density,
    record,
)
from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    RESIDUAL,
    Tree,
    Work,
    effect_conditional,
    log_marginal,
    shift_conditional,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part
from gibbsmith.custom_steps.kernels.shared.likelihoods import (
    BETA,
    FIXED,
    Likelihood,
    evaluate,
    log_own_prior,
)
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    Paths,
    add_effect,
    fill_inverse_root,
    from_free,
    log_prior,
    residuals,
    subtract_trend,
    to_free,
    unwhiten,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign, scale

#: The degrees of freedom of the Student-t in `move_tier`, and the share of its fresh draws.
TAILS, FRESH = 7.0, 0.65

#: A random step in a log sd is this over the root of its number of levels: 2.4 posterior sds.
WALK = 1.7

#: The share of the sweeps that stretch an effect. It is a safeguard, which seldom adds speed.
STRETCHING = 0.25

#: The most leapfrog steps of a trajectory.
MOST_LEAPS = 10

#: The acceptance rates at which tuning aims: of a trajectory, and of a step in one parameter.
LEAP_RATE, STEP_RATE = 0.7, 0.3

#: The directions of `_transport`. Numba would compile it anew for each plain Boolean.
FORTH: Any = np.False_
BACK: Any = np.True_


class Target(NamedTuple):
    """What the moves need beside the surrogate, whose ỹ and w are a `Design`'s y and precision."""

    likelihood: Likelihood
    working: Floats  #: ỹ with the offset, so that η = working − r
    priors: Floats  #: for each of the family's own parameters: a kind of prior, and two constants
    steps: Floats  #: a step's length for each effect's sd, each own parameter, and each path's β


class Room(NamedTuple):
    """The moves' arrays: of rows, of the effects' values, and short ones."""

    own: Floats  #: the family's own parameters
    excess: Floats  #: of the present state
    partial: Floats  #: the residuals, with the path's effects added back
    trial: Floats  #: the residuals of a proposal
    trial_excess: Floats
    eta: Floats
    score: Floats  #: l′(η), from the last call of `log_excess`
    epsilon: Floats
    trial_epsilon: Floats
    gain: Floats  #: a value for each level
    short: Floats  #: four vectors, each as long as β and the scales together


@vector_part
def log_excess(target: Target, weight: Floats, residual: Floats, room: Room, out: Floats) -> float:
    """Write each row's excess at these residuals to `out`, and return their sum."""
    eta, working, total = room.eta, target.working, 0.0
    for i in range(eta.size):
        eta[i] = working[i] - residual[i]
    evaluate(target.likelihood, eta, room.own, out, room.score)
    for i in range(eta.size):
        out[i] += 0.5 * weight[i] * residual[i] ** 2
        total += out[i]
    return total


@vector_part
def _sum(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@vector_part
def _squares(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] ** 2
    return total


@vector_part
def _likelihood_gain(weight: Floats, residual: Floats, room: Room) -> float:
    """The log-likelihood of the proposal, less that of the present state."""
    total, after, before, trial = 0.0, room.trial_excess, room.excess, room.trial
    for i in range(weight.size):
        total += after[i] - before[i] - 0.5 * weight[i] * (trial[i] ** 2 - residual[i] ** 2)
    return total


@part
def _transport(tree: Tree, shift: Floats, epsilon: Floats, u: Floats, back: bool) -> None:
    """Set u = m + Cε, where β has moved by `shift`; or with `back`, find ε from u."""
    for t in range(tree.depth - 1, -1, -1):
        for a in range(tree.bounds[t + 1] - 1, tree.bounds[t] - 1, -1):
            mean, variance = effect_conditional(tree, t, a, shift, u)
            values, standard = u[tree.place[t, a, 0] :], epsilon[tree.place[t, a, 0] :]
            for j in range(mean.size):
                if back:
                    standard[j] = (values[j] - mean[j]) / math.sqrt(variance[j])
                else:
                    values[j] = mean[j] + math.sqrt(variance[j]) * standard[j]


@part
def _add_path(design: Design, tree: Tree, u: Floats, sign: float, residual: Floats) -> None:
    for e in tree.effect[: tree.bounds[tree.depth]]:
        add_effect(design, e, u, sign, residual)


@part
def _try(
    design: Design,
    target: Target,
    tree: Tree,
    shift: Floats,
    epsilon: Floats,
    u: Floats,
    room: Room,
) -> float:
    """Transport u to this ε, and return the total excess of that proposal.

    `shift` is a change in β, which `room.partial` must allow for already.
    """
    _transport(tree, shift, epsilon, u, FORTH)
    assign(room.trial, room.partial)
    _add_path(design, tree, u, -1.0, room.trial)
    return log_excess(target, design.precision, room.trial, room, room.trial_excess)


@part
def _accepts(log_ratio: float, residual: Floats, room: Room, rng: np.random.Generator) -> bool:
    """Metropolis's test. If the proposal passes, its residuals and excess become the present."""
    accepted = log_ratio > -rng.standard_exponential()
    if accepted:
        assign(residual, room.trial)
        assign(room.excess, room.trial_excess)
    return accepted


@part
def _two_humped(length: float, rng: np.random.Generator) -> float:
    """A step of about ± `length`, which wastes no proposal near zero (Yang and Rodríguez, 2013)."""
    return length * (1.0 + 0.33 * rng.standard_normal()) * (1.0 if rng.random() < 0.5 else -1.0)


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

    The effects nested in a level are transported with it. The proposal is ε′ = ε cos a + ξ sin a /
    √τ, for a standard Normal ξ, and it is reversible for a Student-t with the weight τ. Mostly it
    is a fresh draw of that Student-t. Otherwise the angle a is of a random size and τ is drawn
    given ε, which explores a posterior of any width.
    """
    _, u, _, residual = state
    old, new, gain = room.epsilon, room.trial_epsilon, room.gain
    first, size = tree.effect[tree.bounds[t]], tree.bounds[t + 1] - tree.bounds[t]
    starts, shape = design.starts[first : first + size], 0.5 * (TAILS + size)
    assign(new, old)
    for j in range(tree.nodes[t]):
        before, after, keep = 0.0, 0.0, 0.0
        for start in starts:
            before += old[start + j] ** 2
        if rng.random() < FRESH:
            variance = 0.5 * TAILS / rng.standard_gamma(0.5 * TAILS)
        else:
            keep = math.cos(0.5 * math.pi * math.exp(-0.7 * rng.standard_exponential()))
            variance = (1.0 - keep * keep) * 0.5 * (TAILS + before) / rng.standard_gamma(shape)
        for start in starts:
            new[start + j] = keep * old[start + j] + math.sqrt(variance) * rng.standard_normal()
            after += new[start + j] ** 2
        gain[j] = shape * math.log((TAILS + after) / (TAILS + before)) - 0.5 * (after - before)
        gain[j] += rng.standard_exponential()
    _try(design, target, tree, room.short[0][:0], new, u, room)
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
        log_ratio = -_sum(room.excess)
        if walk:
            free = room.short[1][: span[1] + 1 - first]
            for k in range(free.size):
                free[k] = to_free(scales[first + k], hyper.scale[first + k])
            length = (WALK if hyper.scale[first] else 3.0 * WALK) / math.sqrt(tree.nodes[t])
            for sign, step in ((-1.0, 0.0), (1.0, _two_humped(length, rng))):
                log_ratio += sign * log_scale_density(step, (tree, hyper, scales, first, t, free))
        else:
            draw_scales(tree, hyper, scales, span, t, room.short[1], rng)
        log_ratio += _try(design, target, tree, saved[:0], room.epsilon, u, room)
        if not _accepts(log_ratio, residual, room, rng):
            assign(scales, saved[: scales.size])
            log_marginal(tree, scales, t, RESIDUAL)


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
    _add_path(design, tree, u, 1.0, working)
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
            _transport(tree, step[:0], room.epsilon, u, BACK)
            subtract_trend(design.x, step, room.partial)
            _try(design, target, tree, step, room.epsilon, u, room)
            for k in range(size):
                shift[k] += step[k]
    log_ratio += _log_prior_of_values(hyper, tree, state, shift) - 0.5 * _squares(momentum)
    if not _accepts(log_ratio + _likelihood_gain(weight, residual, room), residual, room, rng):
        assign(u, saved)
        return False
    for k in range(size):
        coef[k] += shift[k]
    return True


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
    (_, u, scales, residual), factor = state, math.exp(_two_humped(target.steps[e], rng))
    assign(room.trial, residual)
    add_effect(design, e, u, 1.0 - factor, room.trial)
    log_excess(target, design.precision, room.trial, room, room.trial_excess)
    log_ratio = _likelihood_gain(design.precision, residual, room)
    log_ratio += log_prior(factor * scales[e], hyper.shape[e], hyper.scale[e])
    log_ratio -= log_prior(scales[e], hyper.shape[e], hyper.scale[e])
    if not _accepts(log_ratio, residual, room, rng):
        return False
    scales[e] *= factor
    scale(u[design.starts[e] : design.starts[e + 1]], factor)
    return True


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
    step = _two_humped(target.steps[design.factor.size + k], rng)
    room.own[k] = from_free(to_free(before, positive) + step, positive)
    assign(room.trial, residual)
    log_ratio = log_excess(target, design.precision, residual, room, room.trial_excess)
    log_ratio += log_own_prior(room.own[k], prior) - log_own_prior(before, prior)
    if not _accepts(log_ratio - _sum(room.excess), residual, room, rng):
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
    _add_path(design, tree, u, 1.0, room.partial)
    sum_residuals(design, design.precision, tree, room.partial)
    log_marginal(tree, scales, LEAVES, RESIDUAL)
    _transport(tree, none, room.epsilon, u, BACK)
    for t in range(tree.depth):
        move_tier(design, target, tree, t, state, room, rng)
        for e in tree.effect[tree.bounds[t] : tree.bounds[t + 1]]:
            earlier = pairs[e + 1] - pairs[e]
            # The effect's correlations, its sd, and last the common size of its term's sds.
            for m in range(earlier + 1 + (earlier > 0 and ends_term(pairs, e))):
                pair = design.factor.size + pairs[e] + m
                span = (pair, pair) if m < earlier else (e - earlier * (m - earlier), e)
                move_scales(design, target, hyper, tree, span, t, state, room, rng)
    _transport(tree, none, room.epsilon, u, FORTH)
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
