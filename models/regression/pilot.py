"""The pilot run, which fits the transport sampler's surrogate and tunes its steps.

It ends before any chain begins, so each chain has one fixed, exact kernel. It has a seed of its
own, so the kernel depends on the model alone.

1. Iteratively reweighted least squares, with random draws in place of modes, finds the posterior.
2. In windows of doubling length, each row's parabola takes the posterior means of its slope and its
   curvature. Those are the conditions for the best Gaussian approximation (Opper and Archambeau,
   2009), which unlike Laplace's does not depend on where the mode lies.
3. A last window measures the autocorrelation time, from which a fit chooses its thinning.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core import diagnostics
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, FIXED
from gibbsmith.models.regression.surrogate import TransportSweeper

REWEIGHTINGS = 15

#: A working response lies within so many units of η: while the posterior is sought, and afterwards.
DAMPED, FARTHEST = 3.0, 1000.0

#: The last window has as many sweeps as visit so many elements, within these bounds.
WINDOW_COST, SHORTEST, LONGEST = 20_000_000, 48, 1024

#: A window's surrogate rests on at most so many of its draws, and chains start from so many.
MOST_EXPANSIONS, STARTS = 96, 4

#: Gives, for some values, a change in η over which a row's score is far from linear.
Resolution = Callable[[Values], float]


class Pilot(NamedTuple):
    """Starts for the chains, and the sweeps that the slowest parameter needs for one fresh draw."""

    starts: list[Values]
    time: float


class _Run:
    """A chain whose surrogate is being fitted. `values` is its present state."""

    def __init__(self, sweeper: TransportSweeper, values: Values, resolution: Resolution) -> None:
        self.sweeper, self.values, self.resolution = sweeper, values, resolution
        self.rng = np.random.default_rng(0)

    def sweep(self, count: int, rate: float) -> Draws:
        """Make exact sweeps, but for the tuning of their steps at this rate."""
        found = self.sweeper.advance(self.values, 1, count, self.rng, rate)
        self.values = {name: draws[0] for name, draws in found.items()}
        return self.sweeper.state(self.values)

    def expansion(self, eta: Floats | None = None) -> Floats:
        """Each row's η, by default the present one, with its score and its curvature there."""
        sweeper, state = self.sweeper, self.sweeper.state(self.values)
        eta, unit = sweeper.predictor(state) if eta is None else eta, self.resolution(self.values)
        return np.array([eta, *likelihoods.expand(sweeper.target.likelihood, eta, state.own, unit)])

    def steer(self, expansion: Floats, reach: float) -> None:
        """Take these parabolas, curved enough that each peak is within `reach` units of η."""
        (eta, score, curvature), unit = expansion, self.resolution(self.values)
        least = np.maximum(np.abs(score) / (reach * unit), 1e-10 / unit**2)
        self.sweeper.steer(eta, score, np.maximum(curvature, least))

    def average(self, sweeps: int) -> Floats:
        """The mean of `expansion` over a window."""
        count, first = min(sweeps, MOST_EXPANSIONS), self.expansion()[0]
        total, squares = np.zeros((3, first.size)), np.zeros(first.size)
        for _ in range(count):
            self.sweep(sweeps // count, sweeps**-0.5)
            total += (found := self.expansion()) / count
            squares += (found[0] - first) ** 2 / count
        # A row's leverage, its weight times η's variance, is below 1. If the estimate says more, it
        # rests on a rare draw against a steep side of the likelihood.
        total[1:] /= np.maximum(total[2] * (squares - (total[0] - first) ** 2) / 2, 1.0)
        return total


def run(sweeper: TransportSweeper, values: Values, eta: Floats, resolution: Resolution) -> Pilot:
    """Steer the sweeper, from `values` that fit roughly, and an η near each row's own value."""
    chain = _Run(sweeper, values, resolution)
    chain.steer(chain.expansion(eta), DAMPED)
    for _ in range(REWEIGHTINGS):
        proposed = sweeper.advance_surrogate(chain.values, 2, chain.rng)
        chain.values = _halved(sweeper, chain.values, proposed)
        chain.steer(chain.expansion(), DAMPED)
        chain.sweep(1, 1.0)

    longest = int(np.clip(WINDOW_COST // sweeper.cost, SHORTEST, LONGEST))
    for length in (longest // 8, longest // 4, longest // 2):
        chain.steer(chain.average(length), FARTHEST)

    traces, kept = [], []
    for k in range(longest):
        state = chain.sweep(1, 2 / longest**0.5 * (1 - k / longest))
        traces.append(np.r_[state.coef, state.scales, state.own[np.isfinite(state.own)]])
        if (k + 1) % (longest // STARTS) == 0:
            kept.append(state)
    sizes = [diagnostics.bulk_ess(trace[None]) for trace in np.transpose(traces)]
    return Pilot(_dispersed(sweeper, kept, chain.rng), longest / np.nanmin([longest, *sizes]))


def _halved(sweeper: TransportSweeper, old: Values, new: Values) -> Values:
    """The new values, moved halfway back to the old until their likelihood is not absurdly lower.

    Draws of the posterior differ in it by much less than their number of variables.
    """
    count = sum(np.size(value) for value in new.values())
    least = sweeper.log_likelihood(sweeper.state(old)) - 3 * count - 20
    for _ in range(60):
        if sweeper.log_likelihood(sweeper.state(new)) > least:
            break
        new = {name: (old[name] + new[name]) / 2 for name in new}
    return new


def _dispersed(
    sweeper: TransportSweeper, states: list[Draws], rng: np.random.Generator
) -> list[Values]:
    """Starts whose slow parameters are twice as far from their mean as these states' are.

    Those are the scales and the family's own. The surrogate then draws β and the effects to suit.
    """
    held, kinds = copy.copy(sweeper), sweeper.target.priors[:, 0]
    held.hyper = sweeper.hyper._replace(scale=np.full(sweeper.hyper.scale.size, np.nan))
    scales, own = np.array([s.scales for s in states]), np.array([s.own for s in states])
    for array, unit, free in (
        (scales, sweeper.hyper.scale == 0, sweeper.hyper.scale >= 0),
        (own, kinds == BETA, kinds != FIXED),
    ):
        logs, logits = np.log(array[:, free & ~unit]), special.logit(array[:, unit])
        array[:, free & ~unit] = np.exp(logs + (logs - logs.mean(axis=0)).clip(-1, 1))
        array[:, unit] = special.expit(logits + (logits - logits.mean(axis=0)).clip(-1, 1))
    starts = []
    for state, spread, others in zip(states, scales, own, strict=True):
        moved = sweeper.named(state._replace(scales=spread, own=others))
        starts.append(_halved(sweeper, sweeper.named(state), held.advance_surrogate(moved, 5, rng)))
    return starts
