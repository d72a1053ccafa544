"""The search for the best optimum of the ELBO: reordering, merges, splits and restarts.

Every move edits the components' statistics, climbs from there, and is kept if the ELBO is higher.
Large data is searched through a few hundred weighted points, and finished on the records.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import variational as mean_field
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT, SUM, Prior

TOLERANCE = 1e-5
#: More records than the first are searched through the second number of weighted points.
DIRECT_SEARCH, SEARCH_POINTS = 1000, 256
#: A trial move gets this many iterations to overtake the current optimum.
TRIAL_ITERATIONS = 40
#: Gains in the ELBO below this, in nats, are not worth a move or another trial iteration.
LEAST_GAIN = 1e-2
#: The most steps in a `leap`, and how many iterations one counts as.
NEWTON_STEPS, LEAP_COST = 40, 5
#: The relative rounding error of an ELBO.
ROUNDING = 1e-13
#: Ways to split a cluster: the parts' shares, and their offsets in its standard deviations. Under
#: a shared variance, narrow parts may pay only if the tails get parts of their own at once.
SPLITS = (
    ((0.5, 0.5), (-0.8, 0.8)),
    ((0.9, 0.1), (-0.22, 1.98)),
    ((0.9, 0.1), (0.22, -1.98)),
    ((0.5, 0.25, 0.25), (0.0, -1.27, 1.27)),
    ((0.45, 0.45, 0.05, 0.05), (-0.68, 0.68, -2.2, 2.2)),
)


class Optimum(NamedTuple):
    """An approximation, the statistics of its labels, and the ELBO on the way to it."""

    q: Floats
    stats: Floats
    trace: Floats
    converged: bool = False

    @property
    def elbo(self) -> float:
        return float(self.trace[-1])


@dataclass(frozen=True)
class Problem:
    """Weighted points, centred on the prior mean, and the model to fit to them."""

    y: Floats
    weights: Floats
    prior: Prior
    alpha: float
    truncation: int

    def climb(
        self,
        q: Floats,
        stats: Floats,
        iterations: int,
        *,
        least_gain: float = -math.inf,
        tolerance: float = TOLERANCE,
        correction: Floats | None = None,
    ) -> Optimum:
        """Plain coordinate ascent from these statistics."""
        q, stats, trace = q.copy(), stats.copy(), np.empty(iterations)
        correction = np.zeros_like(stats) if correction is None else correction
        done, converged = mean_field.ascend(
            self.y, self.weights, q, stats, correction, self.prior, self.alpha,
            tolerance, least_gain, trace,
        )  # fmt: skip
        return Optimum(q, stats, trace[:done], converged)

    def start(self, clusters: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The prior, and the statistics of giving each point to the nearest of random centres."""
        chosen = rng.choice(self.y.size, min(clusters, self.y.size), replace=False)
        centres = np.sort(self.y[chosen])
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, self.y)
        labels = rng.permutation(centres.size)[nearest]
        moments = (self.weights, self.weights * self.y, self.weights * self.y**2)
        stats = np.array([np.bincount(labels, m, self.truncation) for m in moments], float)
        prior = self.prior
        column = [1, 1, 0, prior.spread, prior.shape, prior.rate, prior.alpha_shape]
        return np.outer([*column, prior.alpha_rate], np.ones(self.truncation)), stats

    def compressed(self, points: int) -> "Problem":
        """At most `points` points: two for each bin, with its count, mean and variance.

        Half of the edges are evenly spaced and half are quantiles, so that neither a far outlier
        nor a sharp peak leaves the rest unresolved.
        """
        if self.y.size <= points:
            return self
        y = np.sort(self.y)
        even = np.searchsorted(y, np.linspace(y[0], y[-1], points // 4, endpoint=False))
        starts = np.union1d(even, np.arange(points // 4) * y.size // (points // 4))
        count = np.diff(starts, append=y.size)
        mean = np.add.reduceat(y, starts) / count
        sd = np.sqrt(np.add.reduceat((y - np.repeat(mean, count)) ** 2, starts) / count)
        return replace(self, y=np.r_[mean - sd, mean + sd], weights=np.r_[count, count] / 2)


def by_size(stats: Floats) -> Floats:
    """The components, largest first: the order that the stick-breaking prior favours."""
    return stats[:, np.argsort(-stats[COUNT], kind="stable")]


def moves(stats: Floats) -> Iterator[Floats]:
    """The statistics after each merge of neighbours, each deletion and each split."""
    used = np.flatnonzero(stats[COUNT] > 0.2)
    used = used[np.argsort(stats[SUM, used] / stats[COUNT, used])]
    for left, right in pairwise(used):
        merged = stats.copy()
        merged[:, left] += merged[:, right]
        merged[:, right] = 0.0
        yield merged
    for k in used if used.size > 1 else ():
        deleted = stats.copy()
        deleted[:, k] = 0.0
        yield deleted
    for k in used[stats[COUNT, used] > 1.5]:
        count, total, squares = stats[:, k]
        mean = total / count
        variance = max(squares / count - mean**2, 0.0)
        spare = [column for column in np.argsort(stats[COUNT]) if column not in used]
        for shares, offsets in SPLITS:
            if len(shares) <= len(spare) + 1:
                centres = mean + math.sqrt(variance) * np.array(offsets)
                within = variance * (1 - np.dot(shares, np.square(offsets)))
                moments = np.array([np.ones(len(shares)), centres, centres**2 + within])
                split = stats.copy()
                split[:, [k, *spare[: len(shares) - 1]]] = count * np.array(shares) * moments
                yield split


def improve(problem: Problem, start: tuple[Floats, Floats], seen: set[float]) -> Optimum:
    """Climb from a start, and take moves until none gains. `seen` holds known dead ends."""
    best = problem.climb(*start, TRIAL_ITERATIONS, least_gain=LEAST_GAIN)
    while True:
        for stats in (by_size(best.stats), best.stats):
            settled = problem.climb(best.q, stats, 10 * TRIAL_ITERATIONS, least_gain=1e-4)
            if settled.elbo >= best.elbo:
                trace = np.r_[best.trace, settled.trace[settled.trace >= best.elbo]]
                best = settled._replace(trace=trace)
                break
        if round(best.elbo, 2) in seen:
            return best
        for stats in moves(best.stats):
            trial = problem.climb(best.q, by_size(stats), TRIAL_ITERATIONS, least_gain=LEAST_GAIN)
            if trial.elbo > best.elbo + LEAST_GAIN:
                best = trial._replace(trace=np.r_[best.trace, trial.elbo])
                break
        else:
            seen.add(round(best.elbo, 2))
            return best


def leap(coarse: Problem, best: Optimum, reach: float) -> Optimum:
    """Run ahead on the compressed points, with the error of their statistics corrected.

    Overlapping components of large data take millions of plain iterations x → F(x) to settle.
    Solving (I/h + I − F′) δ = F(x) − x stands in for h of them, and is Newton's method once h is
    large. h grows, up to `reach`, while the corrected bound rises.
    """
    error = np.empty_like(best.stats)
    mean_field.summarise(coarse.y, coarse.weights, best.q, coarse.prior, error)
    correction, active = best.stats - error, np.flatnonzero(best.stats[COUNT] > 1e-3)
    # Besides the statistics, an iteration reads only the rates of a shared φ and of α.
    rates = [mean_field.RATE, mean_field.ALPHA_RATE]

    def flat(state: Optimum) -> Floats:
        return np.concatenate([state.stats[:, active].ravel(), state.q[rates, 0]])

    def run(state: Optimum, x: Floats, iterations: int) -> Optimum:
        q, stats = state.q.copy(), state.stats.copy()
        stats[:, active], q[rates] = x[:-2].reshape(3, -1), x[-2:, None]
        return coarse.climb(q, stats, iterations, tolerance=TOLERANCE / 4, correction=correction)

    def bound(state: Optimum) -> float:
        level, sharpness = mean_field.label_terms(state.q, coarse.prior)
        mean, (count, total, squares) = state.q[mean_field.MEAN], correction
        return (
            state.elbo + level @ count - sharpness @ (squares - mean * (2 * total - mean * count))
        )

    best, stride = run(best, flat(best), 5), 10.0
    for _ in range(NEWTON_STEPS):
        x = flat(best)
        if best.converged or not (best.stats[COUNT, active] > 0).all():
            break
        nudges = 1e-7 * np.concatenate([np.tile(x[: active.size], 3), x[-2:]])
        changes = [flat(run(best, x + h, 1)) - flat(run(best, x - h, 1)) for h in np.diag(nudges)]
        slope, residual = np.transpose(changes) / (2 * nudges), flat(run(best, x, 1)) - x
        floor = bound(best) - ROUNDING * abs(best.elbo)
        while stride > 1:
            ahead = x + np.linalg.solve((1 + 1 / stride) * np.eye(x.size) - slope, residual)
            if (ahead[: active.size] > 0).all() and (ahead[-2:] > 0).all():
                trial = run(best, ahead, 10)
                if bound(trial) >= floor:
                    best, stride = trial, min(8 * stride, reach)
                    break
            stride /= 4
        else:
            best, stride = run(best, x, TRIAL_ITERATIONS), min(10.0, reach)
    return best


def finish(problem: Problem, coarse: Problem, best: Optimum, iterations: int) -> Optimum:
    """Climb on the records themselves until the stopping rule is met.

    A `leap` between passes is kept only if the records' own ELBO rises. The fixed point is that
    of the plain algorithm.
    """
    trace, reach = best.trace, 1e9
    while coarse is not problem and iterations > 2 * LEAP_COST and not best.converged:
        ahead = leap(coarse, best, reach)
        landed = problem.climb(ahead.q, ahead.stats, 1)
        if not landed.elbo >= best.elbo - ROUNDING * abs(best.elbo):
            landed, reach = best, max(reach**0.5, 2.0)
        best = problem.climb(landed.q, landed.stats, 1 if landed is not best else LEAP_COST)
        trace, iterations = np.r_[trace, best.trace], iterations - LEAP_COST
    if not best.converged:
        best = problem.climb(best.q, best.stats, iterations)
        trace = np.r_[trace, best.trace]
    return best._replace(trace=trace)


def search(
    problem: Problem, restarts: int, iterations: int, rng: np.random.Generator
) -> list[Optimum]:
    """The end of each restart, best first. The best is taken to convergence."""
    coarse = problem.compressed(SEARCH_POINTS)
    searched = problem if problem.y.size <= DIRECT_SEARCH else coarse
    seen: set[float] = set()
    ends = []
    for clusters in np.geomspace(problem.truncation, 2, restarts).round().astype(int):
        start = searched.start(clusters, rng)
        end = improve(searched, start, seen)
        if searched is not problem:
            # A trace holds only bounds on the records, never the compressed points' estimates.
            first, end = problem.climb(*start, 1), problem.climb(end.q, end.stats, 1)
            trace = np.r_[first.trace[first.trace < end.elbo], end.elbo]
            end = end._replace(trace=trace, converged=False)
        ends.append(end)
    ends.sort(key=lambda end: -end.elbo)
    return [finish(problem, coarse, ends[0], iterations), *ends[1:]]
