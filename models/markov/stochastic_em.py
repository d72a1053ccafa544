"""The hierarchical prior of an MTD's Q, whose counts are known only given the lag indicators.

Stochastic EM (Celeux and Diebolt, 1985) draws the indicators under the current prior, and estimates
the prior from their counts, in turn. Its seed is fixed, so the prior is a function of the data.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.markov import modes, sweep
from gibbsmith.custom_steps.kernels.markov.layout import Patterns, free_entries
from gibbsmith.models.markov.hierarchy import Hierarchy

#: The rounds, of which the later half are averaged, and the sweeps in each.
ROUNDS, SWEEPS = 40, 5

#: An entry of Q with no count and a smaller concentration would seldom leave zero in a sweep.
LOWEST_WITH_LAGS = 0.02


class Learnt(NamedTuple):
    """The concentrations of Q's free entries, as `guarded` for a fit, and as `estimated`."""

    guarded: Floats
    estimated: Floats


class MatrixPriors:
    """A `Hierarchy` for each matrix, whose entries are zero outside its `support`."""

    def __init__(self, patterns: Patterns, support: np.ndarray) -> None:
        self.patterns, self.free, self.lags = patterns, free_entries(support), patterns.bounds[1]
        self.hierarchies = [
            Hierarchy(rows[:, None], columns, allowed)
            for (rows, columns), allowed in zip(map(np.nonzero, self.free), support, strict=True)
        ]

    def _round(
        self, theta: Floats, prior: Floats, proposal: sweep.Proposal | None, rng: Generator,
        **effort: int,
    ) -> tuple[Floats, Floats]:  # fmt: skip
        """Draw the next θ and its indicators' counts, from which the hierarchies then learn."""
        theta = sweep.sample(theta, self.patterns, prior, proposal, 1, SWEEPS, rng)[0]
        sweep.split_counts(theta, self.patterns, counts := np.zeros(prior.size), rng)
        parts = np.split(counts[self.lags :], self.free.sum(axis=(1, 2)).cumsum()[:-1])
        for hierarchy, own in zip(self.hierarchies, parts, strict=True):
            hierarchy.learn(own, **effort)
        return theta, counts

    def learn(self, lam: Floats, lowest: float) -> Learnt:
        """The geometric mean of the later rounds' priors. `lam` has the concentrations of λ."""
        rng, states = np.random.default_rng(0), np.arange(self.free.shape[1])[:, None]
        prior, found = np.append(lam, np.full(self.free.sum(), 0.5)), []
        theta = modes.find_modes(self.patterns, prior)[0].theta
        for _ in range(ROUNDS):
            theta = self._round(theta, prior, None, rng, passes=1, steps=1)[0]
            both = [[h.concentration(states, k) for h in self.hierarchies] for k in (True, False)]
            found.append(np.array(both)[:, self.free].clip(lowest))
            prior = np.append(lam, found[-1][1])
        return Learnt(*np.exp(np.log(found[ROUNDS // 2 :]).mean(axis=0)))

    def occam(
        self, theta: Floats, prior: Floats, proposal: sweep.Proposal | None, draws: int,
        rng: Generator,
    ) -> tuple[float, float]:  # fmt: skip
        """What integrating the prior of Q out adds to the log evidence; and its standard error.

        That is log E[p(n) / p(n | prior)], over the indicators' counts n in the posterior.
        """
        gains, bounds = [], self.patterns.bounds[1:] - self.lags
        for _ in range(draws):
            theta, counts = self._round(theta, prior, proposal, rng)
            own, counts = prior[self.lags :], counts[self.lags :]
            fixed = modes.log_beta(own + counts, bounds) - modes.log_beta(own, bounds)
            gains.append(sum(h.log_evidence for h in self.hierarchies) - fixed)
        weights = softmax(gains) * draws
        return float(max(gains) - np.log(weights.max())), float(weights.std() / np.sqrt(draws))
