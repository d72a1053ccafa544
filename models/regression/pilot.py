"""The pilot run, which fits the transport sampler's surrogate and tunes its steps.

It ends before any chain begins, so each chain has one fixed, exact kernel. It has a seed of its
own, so the kernel depends on the model alone.

1. Iteratively reweighted least squares, with random draws in place of modes, finds the posterior.
2. In windows of doubling length, each row's parabola takes the posterior means of its slope and its
   curvature. Those are the conditions for the best Gaussian approximation (Opper and Archambeau,
   2009), which unlike Laplace's does not depend on where the mode lies.
3. A last window measures the autocorrelation time, from which a fit chooses its thinning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core import diagnostics
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.shared import likelihoods, mixed_model
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, FIXED
from gibbsmith.models.regression.surrogate import TransportSweeper

REWEIGHTINGS = 15

#: A working response lies within so many units of η: while the posterior is sought, and afterwards.
DAMPED, FARTHEST = 3.0, 1000.0

#: The last window has as many sweeps as visit so many elements, within these bounds.
WINDOW_COST, SHORTEST, LONGEST = 20_000_000, 48, 1024

#: A window's surrogate rests on at most so many of its draws, and chains start from so many.
MOST_EXPANSIONS, STARTS = 96, 8


class Pilot(NamedTuple):
    """Starts for the chains, and the sweeps that the slowest parameter needs for one fresh draw."""

    starts: list[Values]
    time: float


def run(
    sweeper: TransportSweeper, values: Values, eta: Floats, resolution: Callable[[Values], float]
) -> Pilot:
    """Steer the sweeper, from any `values` and an η near each row's own value.

    ``resolution(values)`` is a change in η over which a row's score is far from linear.
    """
    rng = np.random.default_rng(0)

    def expansion(values: Values, eta: Floats | None = None) -> Floats:
        """η, the score and the curvature of each row."""
        state = sweeper.state(values)
        eta = sweeper.predictor(state) if eta is None else eta
        found = likelihoods.expand(sweeper.target.likelihood, eta, state.own, resolution(values))
        return np.array([eta, *found])

    def steer(mean: Floats, reach: float) -> None:
        (eta, score, curvature), unit = mean, resolution(values)
        least = np.maximum(np.abs(score) / (reach * unit), 1e-10 / unit**2)
        sweeper.steer(eta, score, np.maximum(curvature, least))

    def after(thin: int, rate: float) -> Values:
        return {
            name: found[0] for name, found in sweeper.advance(values, 1, thin, rng, rate).items()
        }

    steer(expansion(values, eta), DAMPED)
    for _ in range(REWEIGHTINGS):
        values = sweeper.advance_surrogate(values, 2, rng)
        steer(expansion(values), DAMPED)
        values = after(1, 1.0 if sweeper.own else 0.5)

    longest = int(np.clip(WINDOW_COST // sweeper.cost, SHORTEST, LONGEST))
    for length in (longest // 8, longest // 4, longest // 2):
        total, count = np.zeros((3, eta.size)), min(length, MOST_EXPANSIONS)
        for _ in range(count):
            values = after(length // count, length**-0.5)
            total += expansion(values)
        steer(total / count, FARTHEST)

    traces, kept = [], []
    for k in range(longest):
        values = after(1, 2 / longest**0.5 * (1 - k / longest))
        state = sweeper.state(values)
        traces.append(np.r_[state.coef, state.scales, state.own])
        if (k + 1) % (longest // STARTS) == 0:
            kept.append(state)
    sizes = [
        diagnostics.bulk_ess(trace[None]) for trace in np.transpose(traces) if trace[0] < np.inf
    ]
    return Pilot(_dispersed(sweeper, kept), longest / np.nanmin([longest, *sizes]))


def _dispersed(sweeper: TransportSweeper, states: list[Draws]) -> list[Values]:
    """The states, each moved twice as far from their mean, so that R-hat has something to test."""
    design, kinds = sweeper.design, sweeper.target.priors[:, 0]
    coef, u, scales, own = (
        np.array(each)
        for each in zip(
            *((s.coef, sweeper.effects(s), s.scales, s.own) for s in states), strict=True
        )
    )

    def doubled(free: Floats) -> Floats:
        return 2 * free - free.mean(axis=0)

    for array, unit, free in (
        (scales, sweeper.hyper.scale == 0, sweeper.hyper.scale >= 0),
        (own, kinds == BETA, kinds != FIXED),
    ):
        array[:, free & ~unit] = np.exp(doubled(np.log(array[:, free & ~unit])))
        array[:, unit] = special.expit(doubled(special.logit(array[:, unit])).clip(-10, 10))
    starts = []
    for beta, raw, spread, others in zip(doubled(coef), doubled(u), scales, own, strict=True):
        mixed_model.whiten(spread, design.pairs, design.starts, raw)
        starts.append(sweeper.named(Draws(beta, raw, spread, others, np.empty(0))))
    return starts
