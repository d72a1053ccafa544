"""The excess of a likelihood over its Gaussian surrogate, and the transport of effects.

These are the parts that the moves share, in the notation of `sweep`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.elimination import (
    Tree,
    effect_conditional,
)
from gibbsmith.custom_steps.kernels.shared.jit import part, vector_part
from gibbsmith.custom_steps.kernels.shared.likelihoods import (
    Likelihood,
    evaluate,
)
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    add_effect,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign

#: The directions of a transport. Numba would compile it anew for each plain Boolean.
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
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@vector_part
def likelihood_gain(weight: Floats, residual: Floats, room: Room) -> float:
    """The log-likelihood of the proposal, less that of the present state."""
    total, after, before, trial = 0.0, room.trial_excess, room.excess, room.trial
    for i in range(weight.size):
        total += after[i] - before[i] - 0.5 * weight[i] * (trial[i] ** 2 - residual[i] ** 2)
    return total


@part
def transport(tree: Tree, shift: Floats, epsilon: Floats, u: Floats, back: bool) -> None:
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
def add_path(design: Design, tree: Tree, u: Floats, sign: float, residual: Floats) -> None:
    for e in tree.effect[: tree.bounds[tree.depth]]:
        add_effect(design, e, u, sign, residual)


@part
def propose(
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
    transport(tree, shift, epsilon, u, FORTH)
    assign(room.trial, room.partial)
    add_path(design, tree, u, -1.0, room.trial)
    return log_excess(target, design.precision, room.trial, room, room.trial_excess)


@part
def accepts(log_ratio: float, residual: Floats, room: Room, rng: np.random.Generator) -> bool:
    """Metropolis's test. If the proposal passes, its residuals and excess become the present."""
    accepted = log_ratio > -rng.standard_exponential()
    if accepted:
        assign(residual, room.trial)
        assign(room.excess, room.trial_excess)
    return accepted


@part
def two_humped(length: float, rng: np.random.Generator) -> float:
    """A step of about ± `length`, which wastes no proposal near zero (Yang and Rodríguez, 2013)."""
    return length * (1.0 + 0.33 * rng.standard_normal()) * (1.0 if rng.random() < 0.5 else -1.0)
