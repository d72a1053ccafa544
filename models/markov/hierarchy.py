"""The hierarchical Dirichlet prior on the rows of a chain, estimated by empirical Bayes.

The row of each history lies about the row of the history without its oldest state (MacKay and
Peto, 1995). At order 1 a share s of the prior's mean goes to staying (Fox and others, 2011):

    order 0:      b    ~ Dirichlet(c₀ / m, …, c₀ / m)
    order 1:      P[i] ~ Dirichlet(c₁ ((1 − s) b + s δ_i)), over the moves that are allowed
    order k > 1:  P[h] ~ Dirichlet(c_k P[h without its oldest state])

s and each c / (c + m/2) are uniform on (0, 1). A count of n in a cell of concentration a
passes t = a (ψ(a + n) − ψ(a)) counts down to the order below. That is the expected number of tables
in the Chinese restaurant process. Each order is fitted in turn, to the t of the order above.

The evidence integrates all of this out, so no order gains by having had its prior fitted. The
rows below the top go by Jensen's bound, log p(n | a) ≥ log p(n | â) + Σ t log(a / â), which is
conjugate to their own prior; and c and s by Laplace's method.

A fit fixes all but the top rows at their estimates, so that its draws are exact. Three guards allow
for the uncertainty that this ignores: a cap on c, a floor on every concentration, and a flat prior
for a row that is unlike the others.

The counts of an MTD's Q are known only given its lag indicators. So `StochasticEM` (Celeux and
Diebolt, 1985) draws the indicators under the current prior, and estimates the prior from their
counts, in turn. Its seed is fixed, so the prior is a function of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.special import digamma, expit, gammaln, log_expit, softmax

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov import modes, sweep
from gibbsmith.custom_steps.kernels.markov.likelihood import Patterns, free_entries
from gibbsmith.custom_steps.kernels.markov.paths import NO_LAYER, Layer, Urns, stack_urns

#: A fit fixes the prior's mean, which came from the same data. So the rows that share one may
#: together take from it only this share of their own counts, or intervals would be too narrow.
MOST_BORROWED = 1 / 3

#: The cap on c is at least this much for each outcome that the parent row has seen.
LEAST_LIMIT = 0.75

#: The prior probability that a row is unlike the others, as when one state alone is brief.
OUTLYING = 0.05

#: Passes over the orders end when the log evidence changes by less than this, or after so many.
TOLERANCE, MOST_PASSES = 0.02, 12

#: Of more cells than this, c and s are estimated from evenly spaced rows.
MOST_CELLS = 20_000

#: The rounds of stochastic EM, of which the later half are averaged, and the sweeps in each.
ROUNDS, SWEEPS = 40, 5


def log_rising(a: Any, n: Any) -> Any:
    """log Γ(a + n) − log Γ(a)."""
    return gammaln(a + n) - gammaln(a)


def _expected_tables(a: Floats, n: Floats) -> Floats:
    """a (ψ(a + n) − ψ(a)), the expected number of tables: the slope of `log_rising` in log a."""
    return a * (digamma(a + n) - digamma(a))


def _newton(slope: Callable[[Floats], Floats], x: Floats, steps: int) -> tuple[Floats, Floats]:
    """Maximise by damped Newton steps on a gradient; return x and minus the Hessian's spectrum."""
    reach, last = 1.5, np.zeros_like(x)
    for _ in range(steps):
        gradient = slope(x)
        hessian = [(gradient - slope(x + 1e-3 * axis)) / 1e-3 for axis in np.eye(x.size)]
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 0.25)
        step = axes @ (axes.T @ gradient / curvatures)
        reach /= 2 if step @ last < 0 else 1
        last = step / max(np.abs(step).max() / reach, 1.0)
        x = x + last
        if np.abs(last).max() < 0.02:
            break
    return x, curvatures


@dataclass
class Order:
    """The rows of one order that occur. Cell p is ``outcomes[p]`` in row ``rows[p]``.

    A row's key is m × its row in the order below + its oldest state, and `below` has each cell's
    place there. `x` is log(2c / m), followed at order 1 by logit s.
    """

    keys: Ints
    rows: Ints
    outcomes: Ints
    below: Ints
    m: int
    x: Floats
    counts: Floats

    @property
    def c(self) -> float:
        return float(self.m / 2 * np.exp(self.x[0]))

    @property
    def totals(self) -> Floats:
        return np.bincount(self.rows, self.counts, self.keys.size).astype(float)

    def find(self, rows_below: Ints, oldest: Ints) -> Ints:
        """The rows of some histories, or −1 for those that never occur."""
        keys = rows_below * self.m + oldest
        rows = self.keys.searchsorted(keys).clip(max=self.keys.size - 1)
        return np.where(self.keys[rows] == keys, rows, -1)

    def estimate(self, base: Floats, toward: Floats, steps: int) -> float:
        """Move `x` to its posterior mode, where the cells' prior means are base + s × toward.

        Returns the logarithm of Occam's factor, by Laplace's method for posterior and prior.
        """
        stride = -(-self.rows.size // MOST_CELLS)
        cells, totals = (self.rows % stride == 0) & (self.counts > 0), self.totals[::stride]
        base, toward, counts = base[cells], toward[cells], self.counts[cells]

        def gradient(x: Floats) -> Floats:
            c, s = self.m / 2 * np.exp(x[0]), expit(x[-1])
            tables = _expected_tables(c * (means := base + s * toward), counts)
            in_c = tables.sum() - _expected_tables(c, totals).sum()
            in_s = s * (1 - s) * tables @ (toward / means)
            return stride * np.array([in_c, in_s][: x.size]) + 1 - 2 * expit(x)

        self.x, curvatures = _newton(gradient, self.x, steps)
        prior = np.log(4) + log_expit(self.x) + log_expit(-self.x)
        return float(prior.sum() - np.log(2 * curvatures).sum() / 2)


class Hierarchy:
    """The hierarchical prior for distinct patterns of `histories` (patterns × ℓ) and `outcomes`.

    ``allowed[i, j]`` says whether state j can follow state i. Call `learn` with the counts first.
    """

    log_evidence = -np.inf

    def __init__(self, histories: Ints, outcomes: Ints, allowed: np.ndarray) -> None:
        self.allowed, m = allowed, len(allowed)
        self.orders: list[Order] = []
        rows = cells = np.zeros(outcomes.size, np.int64)
        for k in range(histories.shape[1] + 1):
            keys, rows = np.unique(rows * m + (histories[:, -k] if k else 0), return_inverse=True)
            below = cells
            own, first, cells = np.unique(rows * m + outcomes, True, True)
            x, counts = np.zeros(1 + (k == 1)), np.ones(own.size)
            self.orders.append(Order(keys, own // m, own % m, below[first], m, x, counts))
        self._cells = cells

    def learn(self, counts: np.ndarray, passes: int = MOST_PASSES, steps: int = 20) -> "Hierarchy":
        """Estimate the prior from the patterns' counts, starting from the last estimate."""
        top = self.orders[-1]
        top.counts = np.bincount(self._cells, counts, top.rows.size).astype(float)
        for _ in range(passes):
            before, self.log_evidence = self.log_evidence, self._pass(steps)
            if abs(self.log_evidence - before) < TOLERANCE:
                break
        return self

    def _pass(self, steps: int) -> float:
        """Go up the orders for the means, then down for c, s and t; return the log evidence."""
        means, bases = np.full(1, 1 / len(self.allowed)), []
        for k, order in enumerate(self.orders):
            base, toward = means[order.below], np.zeros(order.rows.size)
            shared = base
            if k == 1:
                latest = order.keys[order.rows]
                base = base / (self.allowed @ self.shares)[latest]
                toward = ((latest == order.outcomes) - base) * self.allowed.diagonal()[latest]
            bases.append((shared, base, toward))
            prior = order.c * (base + expit(order.x[-1]) * toward)
            means = (prior + order.counts) / (order.c + order.totals)[order.rows]
            means = np.maximum(means, 1e-100)
        total = 0.0
        for k in reversed(range(len(self.orders))):
            order, (shared, base, toward) = self.orders[k], bases[k]
            total += order.estimate(base, toward, steps)
            means = base + expit(order.x[-1]) * toward
            total += log_rising(order.c * means, order.counts).sum()
            total -= log_rising(order.c, order.totals).sum()
            if k:
                # What s accounts for says nothing of b.
                own = np.where(toward > 0, (1 - expit(order.x[-1])) * base / means, 1.0)
                tables = own * _expected_tables(order.c * means, order.counts)
                lower = self.orders[k - 1]
                lower.counts = np.bincount(order.below, tables, lower.rows.size).astype(float)
                total -= tables @ np.log(shared)
        return float(total)

    @property
    def shares(self) -> Floats:
        """b, the posterior mean of the row of order 0."""
        order = self.orders[0]
        counts = order.c / order.m + np.bincount(order.outcomes, order.counts, order.m)
        return counts / counts.sum()

    def _first_means(self) -> Floats:
        """The prior mean of the row of order 1 after each state; for independent states, 1/m."""
        if len(self.orders) == 1:
            return np.full(self.allowed.shape, 1 / len(self.allowed))
        means, s = self.allowed * self.shares, expit(self.orders[1].x[1]) * self.allowed.diagonal()
        return means * ((1 - s) / means.sum(axis=1))[:, None] + np.diag(s)

    def concentration(self, histories: Ints, guarded: bool = True) -> Floats:
        """Histories × states: the Dirichlet prior of each history's row.

        A fit takes it `guarded`, with the three safeguards. The evidence takes the plain estimate.
        """
        rows: Ints = np.zeros(len(histories), np.int64)
        latest = histories[:, -1] if histories.shape[1] else rows
        means = self._first_means()[latest]
        allowed = means > 0
        for k, order in enumerate(self.orders[1:-1], 1):
            rows = order.find(rows, histories[:, -k])
            shape = order.keys.size + 1, order.m
            counts = sparse.csr_array((order.counts, (order.rows, order.outcomes)), shape)
            means = order.c * means + counts[rows].toarray()
            means /= means.sum(axis=1, keepdims=True)
        if not guarded:
            return self.orders[-1].c * means
        higher = len(self.orders) > 2
        prior = self._capped_c()[rows, None] * means if higher else self._low_order_prior()[latest]
        return np.maximum(prior, self._floor()) * allowed

    def urns(self, top: Layer) -> Urns:
        """The guarded prior and the `top` order's counts, in the form that simulation needs."""
        layers, histories = [NO_LAYER] * (len(self.orders) > 1), np.zeros((1, 0), np.int64)
        for order, above in pairwise(self.orders[1:]):
            histories = np.column_stack([order.keys % order.m, histories[order.keys // order.m]])
            last = above is self.orders[-1]
            totals = self._capped_c() if last else np.full(order.keys.size + 1, above.c)
            cells = histories[order.rows], order.outcomes, order.counts, totals[order.rows]
            layers.append(Layer(*cells, np.full(order.rows.size, -1), totals[-1]))
        higher = len(self.orders) > 2
        prior = self.orders[1].c * self._first_means() if higher else self._low_order_prior()
        return stack_urns(prior, self._floor(), [*layers, top])

    def _capped_c(self) -> Floats:
        """The top order's c, capped for each parent row. The last entry is for unseen parents."""
        top = self.orders[-1]
        size, parents = top.keys[-1] // top.m + 2, top.keys // top.m
        siblings = np.bincount(parents, top.totals > 0, size).clip(1)
        seen = np.unique((parents[top.rows] * top.m + top.outcomes)[top.counts > 0])
        outcomes = np.bincount(seen // top.m, minlength=size).clip(2)
        borrowed = MOST_BORROWED * np.bincount(parents, top.totals, size) / siblings
        return np.minimum(top.c, np.maximum(borrowed, LEAST_LIMIT * outcomes))

    def _floor(self) -> float:
        """The least concentration: ½ for a 2 × 2 table, and as much in all for a larger one.

        A small table says too little of c and s to rule out the moves that it lacks.
        """
        top = self.orders[-1]
        return 2 / max(int(np.count_nonzero(top.totals)) * top.m, 4)

    def _low_order_prior(self) -> Floats:
        """States × states: the guarded prior of a chain of order 0 or 1, by latest state.

        It averages the hierarchy's prior and two flat ones, by their posterior probabilities for
        each row. The flat ones share the prior probability `OUTLYING`.
        """
        top, usual = self.orders[-1], self._capped_c()[0] * self._first_means()
        if len(self.orders) == 1:
            return usual
        widths, states = self.allowed.sum(axis=1, keepdims=True), top.keys[top.rows]
        priors = np.array([usual, 0.5 * self.allowed, self.allowed / widths])
        weights = np.log([[1 - OUTLYING], [OUTLYING / 2], [OUTLYING / 2]]).repeat(top.m, axis=1)
        for weight, prior in zip(weights, np.maximum(priors, self._floor()), strict=True):
            gains = log_rising(prior[states, top.outcomes], top.counts)
            weight += np.bincount(states, gains, top.m)
            weight[top.keys] -= log_rising((prior * self.allowed).sum(axis=1)[top.keys], top.totals)
        return np.einsum("ki,kij->ij", softmax(weights, axis=0), priors)


class StochasticEM:
    """A `Hierarchy` of order 1 for each matrix Q of an MTD, with zeros outside its `support`.

    θ holds the lag weights and then the free entries of Q, and a `prior` their concentrations.
    """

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
        sweep.draw_indicators(theta, self.patterns, counts := np.zeros(prior.size), rng)
        parts = np.split(counts[self.lags :], self.free.sum(axis=(1, 2)).cumsum()[:-1])
        for hierarchy, own in zip(self.hierarchies, parts, strict=True):
            hierarchy.learn(own, **effort)
        return theta, counts

    def learn(self, lam: Floats, lowest: float) -> Floats:
        """The concentrations of Q's free entries, in two rows: with the guards, and without.

        They are the geometric mean over the later rounds. `lam` has the concentrations of λ.
        """
        rng, states = np.random.default_rng(0), np.arange(self.free.shape[1])[:, None]
        prior, found = np.append(lam, np.full(self.free.sum(), 0.5)), []
        theta = modes.find_modes(self.patterns, prior)[0].theta
        for _ in range(ROUNDS):
            theta = self._round(theta, prior, None, rng, passes=1, steps=1)[0]
            both = [[h.concentration(states, k) for h in self.hierarchies] for k in (True, False)]
            found.append(np.array(both)[:, self.free].clip(lowest))
            prior = np.append(lam, found[-1][1])
        return np.exp(np.log(found[ROUNDS // 2 :]).mean(axis=0))

    def log_occam_factor(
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
