"""The pilot run of the transport and latent samplers, which fits a surrogate and tunes moves.

It ends before any chain begins, so each chain has one fixed, exact kernel. It has a seed of its
own, so the kernel depends on the model alone.

1. Iteratively reweighted least squares, with random draws in place of modes, finds the posterior.
2. In windows of doubling length, each row's parabola takes the posterior means of its slope and its
   curvature. Those are the conditions for the best Gaussian approximation (Opper and Archambeau,
   2009), which unlike Laplace's does not depend on where the mode lies.
3. A last window measures the autocorrelation time, from which a fit chooses its thinning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from gibbsmith.core import diagnostics
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.likelihoods import Likelihood
from gibbsmith.models.regression.sweeper import Point

REWEIGHTINGS = 15

#: A working response lies within so many units of η: while the posterior is sought, and afterwards.
DAMPED, FARTHEST = 3.0, 1000.0

#: The last window is doubled, if it may be, until it is so many autocorrelation times long;
#: unless that time is below the second number, where an error in it matters little.
TIMES_IN_A_WINDOW, BRISK = 100, 4

#: A window's surrogate rests on at most so many of its draws, and chains start from so many.
MOST_EXPANSIONS, STARTS = 96, 4

#: Gives, for some values, a change in η over which a row's score is far from linear.
Resolution = Callable[[Values], float]


class Steered(Protocol):
    """What the pilot run needs of a sampler. A *state* is one draw in the sampler's own form."""

    @property
    def windows(self) -> tuple[int, int]:
        """The fewest and the most sweeps in the last window."""

    def state(self, values: Point) -> Any: ...

    def advance(self, values: Point, count: int, thin: int, rng: Generator, rate: float) -> Values:
        """The next draws, with the moves tuned at this rate."""

    def advance_surrogate(self, values: Point, thin: int, rng: Generator) -> Values:
        """The values after some sweeps that take the surrogate for the likelihood."""

    def predictor(self, state: Any) -> Floats:
        """η."""

    def likelihood(self, state: Any) -> tuple[Likelihood, Floats]:
        """The rows and the family's own parameters, as the kernels take them."""

    def relative(self, state: Any) -> Any:
        """The factor by which the surrogate's weights follow the family's own parameters."""

    def steer(self, eta: Floats, score: Floats, weight: Floats, state: Any) -> None:
        """Take for the surrogate, in that state, the parabolas with these slopes and curvatures."""

    def watched(self, state: Any) -> Floats:
        """The parameters whose mixing decides the thinning."""

    def dispersed(self, states: list[Any], rng: Generator) -> list[tuple[Values, Values]]:
        """Each state, and a start whose slow parameters are twice as far from their mean."""


class Pilot(NamedTuple):
    """Starts for the chains, and the sweeps that the slowest parameter needs for one fresh draw."""

    starts: list[Values]
    time: float


class _Run:
    """A chain whose surrogate is being fitted. `values` is its present state."""

    def __init__(self, sweeper: Steered, values: Values, resolution: Resolution) -> None:
        self.sweeper, self.values, self.resolution = sweeper, values, resolution
        self.rng = np.random.default_rng(0)

    def sweep(self, count: int, rate: float) -> Any:
        """Make exact sweeps, but for the tuning of their steps at this rate."""
        found = self.sweeper.advance(self.values, 1, count, self.rng, rate)
        self.values = {name: draws[0] for name, draws in found.items()}
        return self.sweeper.state(self.values)

    def expansion(self, eta: Floats | None = None) -> Floats:
        """Each row's η, by default the present one, with its score and its curvature there."""
        sweeper, state = self.sweeper, self.sweeper.state(self.values)
        eta, unit = sweeper.predictor(state) if eta is None else eta, self.resolution(self.values)
        rows, own = sweeper.likelihood(state)
        return np.array([eta, *likelihoods.expand(rows, eta, own, unit)])

    def steer(self, expansion: Floats, reach: float) -> None:
        """Take these parabolas, curved enough that each peak is within `reach` units of η."""
        (eta, score, curvature), unit = expansion, self.resolution(self.values)
        least = np.maximum(np.abs(score) / (reach * unit), 1e-10 / unit**2)
        self.sweeper.steer(
            eta, score, np.maximum(curvature, least), self.sweeper.state(self.values)
        )

    def average(self, sweeps: int) -> Floats:
        """The mean of `expansion` over a window."""
        count, first = min(sweeps, MOST_EXPANSIONS), self.expansion()[0]
        total, squares = np.zeros((3, first.size)), np.zeros(first.size)
        usual: Any = 0.0
        for _ in range(count):
            relative = self.sweeper.relative(self.sweep(sweeps // count, sweeps**-0.5))
            (found := self.expansion())[1:] /= relative
            total += found / count
            squares += (found[0] - first) ** 2 / count
            usual += relative / count
        # A row's leverage, its weight times η's variance, is below 1. If the estimate says more, it
        # rests on a rare draw against a steep side of the likelihood.
        total[1:] /= np.maximum(usual * total[2] * (squares - (total[0] - first) ** 2) / 2, 1.0)
        total[1:] *= relative
        return total

    def measure(self, sweeps: int) -> tuple[list[Any], float]:
        """A few states from a window, and the longest autocorrelation time in it."""
        traces, kept = [], []
        for k in range(sweeps):
            state = self.sweep(1, 2 / sweeps**0.5 * (1 - k / sweeps))
            traces.append(self.sweeper.watched(state))
            if (k + 1) % (sweeps // STARTS) == 0:
                kept.append(state)
        sizes = [diagnostics.bulk_ess(trace[None]) for trace in np.transpose(traces)]
        return kept, sweeps / np.nanmin([sweeps, *sizes])


def run(sweeper: Steered, values: Values, eta: Floats, resolution: Resolution) -> Pilot:
    """Steer the sweeper, from `values` that fit roughly, and an η near each row's own value."""
    chain = _Run(sweeper, values, resolution)
    chain.steer(chain.expansion(eta), DAMPED)
    for _ in range(REWEIGHTINGS):
        proposed = sweeper.advance_surrogate(chain.values, 2, chain.rng)
        chain.values = _halved(sweeper, chain.values, proposed)
        chain.steer(chain.expansion(), DAMPED)
        chain.sweep(1, 1.0)

    length, longest = sweeper.windows
    for window in (length // 8, length // 4, length // 2):
        chain.steer(chain.average(window), FARTHEST)
    kept, time = chain.measure(length)
    while time > max(length / TIMES_IN_A_WINDOW, BRISK) and 2 * length <= longest:
        chain.steer(chain.average(length // 2), FARTHEST)
        kept, time = chain.measure(length := 2 * length)
    return Pilot([_halved(sweeper, *pair) for pair in sweeper.dispersed(kept, chain.rng)], time)


def _log_likelihood(sweeper: Steered, values: Values) -> float:
    rows, own = sweeper.likelihood(state := sweeper.state(values))
    return float(likelihoods.log_densities(rows, sweeper.predictor(state)[None], own[None]).sum())


def _halved(sweeper: Steered, old: Values, new: Values) -> Values:
    """The new values, moved halfway back to the old until their likelihood is not absurdly lower.

    Draws of the posterior differ in it by much less than their number of variables.
    """
    count = sum(np.size(value) for value in new.values())
    least = _log_likelihood(sweeper, old) - 3 * count - 20
    for _ in range(60):
        if _log_likelihood(sweeper, new) > least:
            break
        new = {name: (old[name] + new[name]) / 2 for name in new}
    return new
