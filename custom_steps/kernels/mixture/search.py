"""The search for the best optimum of a mixture's ELBO: reordering, merges, splits and restarts.

Coordinate ascent stops at a local optimum. Each move here edits `sums`, which has a row of expected
(n, Σy, Σyyᵀ) for each component, ascends from there, and is kept if the ELBO ends higher. Large
data is searched through a coreset, and a rounded table through jittered values. The best optimum is
then taken to convergence on the records themselves.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import minimum_spanning_tree

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import acceleration
from gibbsmith.custom_steps.kernels.mixture.coreset import Iterate, Problem
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT
from gibbsmith.custom_steps.kernels.shared.packed_matrices import packed, symmetric

#: More records of one variable than the first are searched through the second number of points.
DIRECT_SEARCH, SEARCH_POINTS = 1000, 256
#: Restarts on several variables see at most the first number of records, and the best the second.
SAMPLES = 2000, 20_000
#: A trial move gets this many iterations to overtake the current optimum.
TRIAL_ITERATIONS = 40
#: Gains in the ELBO below this, in nats, are not worth a move or another trial iteration.
LEAST_GAIN = 1e-2
#: For several variables, nor is an iteration that gains less than this for each record.
LEAST_SHARE = 1e-4
#: Ways to split a cluster: the parts' shares, and their offsets in its standard deviations. Under
#: a shared variance, narrow parts may pay only if the tails get parts of their own at once.
SPLITS = (
    ((0.5, 0.5), (-0.8, 0.8)),
    ((0.9, 0.1), (-0.22, 1.98)),
    ((0.9, 0.1), (0.22, -1.98)),
    ((0.5, 0.25, 0.25), (0.0, -1.27, 1.27)),
    ((0.45, 0.45, 0.05, 0.05), (-0.68, 0.68, -2.2, 2.2)),
)
#: A cluster of several variables may also be a core in a halo: their shares, and their variances.
HALO = (0.9, 0.1), (0.8, 2.8)


def by_size(sums: Floats) -> Floats:
    """The components, largest first: the order that the stick-breaking prior favours."""
    return sums[np.argsort(-sums[:, COUNT], kind="stable")]


def _splits(mean: Floats, own: Floats, pooled: Floats) -> Iterator[Floats]:
    """Ways to split a cluster, each as its parts' sums per record, with the same two moments.

    It is cut across the longest axis of its `own` covariance, and for several variables also across
    the axis that is longest relative to the `pooled` covariance.
    """

    def parts(shares: tuple[float, ...], centres: Floats, within: Floats) -> Floats:
        squares = packed(within + centres[:, :, None] * centres[:, None])
        return np.array(shares)[:, None] * np.column_stack([np.ones(len(shares)), centres, squares])

    several = mean.size > 1
    for metric in (np.eye(mean.size), pooled)[: 1 + several]:
        lengths, axes = linalg.eigh(own, metric, check_finite=False)
        axis = metric @ axes[:, -1] * np.sqrt(max(lengths[-1], 0.0))
        for shares, offsets in SPLITS[: 1 if several else None]:
            within = own - np.dot(shares, np.square(offsets)) * np.outer(axis, axis)
            yield parts(shares, mean + np.outer(offsets, axis), within)
    if several:
        yield parts(HALO[0], np.array([mean, mean]), np.multiply.outer(HALO[1], own))


def proposals(sums: Floats, d: int) -> Iterator[Floats]:
    """The sums after each merge of neighbours in a spanning tree, each deletion and each split."""
    used = np.flatnonzero(sums[:, COUNT] > 0.2)
    used = used[np.argsort(sums[used, 1] / sums[used, COUNT])]
    counts, moments = sums[used, COUNT], sums[used] / sums[used][:, [COUNT]]
    means = moments[:, 1 : 1 + d]
    gaps = np.linalg.norm(means[:, None] - means, axis=-1) + 1e-6
    for pair in np.transpose(minimum_spanning_tree(np.triu(gaps, 1)).nonzero()):
        merged, (left, right) = sums.copy(), used[pair]
        merged[left] += merged[right]
        merged[right] = 0.0
        yield merged
    for k in used if used.size > 1 else ():
        deleted = sums.copy()
        deleted[k] = 0.0
        yield deleted
    covariances = symmetric(moments[:, 1 + d :]) - means[:, :, None] * means[:, None]
    pooled = np.average(covariances, 0, counts) + 1e-9 * np.eye(d)
    spare = [row for row in np.argsort(sums[:, COUNT]) if row not in used]
    for k, count, mean, own in zip(used, counts, means, covariances, strict=True):
        for parts in _splits(mean, own, pooled) if count > 1.5 else ():
            if len(parts) <= len(spare) + 1:
                split = sums.copy()
                split[[k, *spare[: len(parts) - 1]]] = count * parts
                yield split


def local_search(problem: Problem, start: Iterate, seen: set[float]) -> Iterate:
    """Ascend, and take proposals until none gains. `seen` holds the ELBOs of known dead ends."""
    (n, d), place = problem.y.shape, 0
    least = max(LEAST_GAIN, LEAST_SHARE * n * (d > 1))
    best = problem.ascend(start, TRIAL_ITERATIONS, least_gain=least)
    while True:
        for order in (Iterate(best.q, by_size(best.sums)), best):
            settled = problem.ascend(order, 10 * TRIAL_ITERATIONS, least_gain=least / 100)
            if settled.elbo >= best.elbo:
                trace = np.r_[best.trace, settled.trace[settled.trace >= best.elbo]]
                best = settled._replace(trace=trace)
                break
        if round(best.elbo, 2) in seen:
            return best
        # The proposals before the last that gained have just failed, and so come last.
        options = list(enumerate(proposals(best.sums, d)))
        for place, sums in options[place:] + options[:place]:  # noqa: B007, B020
            moved = Iterate(best.q, by_size(sums))
            trial = problem.ascend(moved, TRIAL_ITERATIONS, least_gain=least)
            if trial.elbo > best.elbo + least:
                best = trial._replace(trace=np.r_[best.trace, trial.elbo])
                break
        else:
            seen.add(round(best.elbo, 2))
            return best


def search(
    problem: Problem, restarts: int, iterations: int, rng: np.random.Generator
) -> list[Iterate]:
    """The optimum of each restart, best first. The best gets `iterations` more to converge."""
    several = problem.prior.size > 1
    if several:
        plain = problem.jittered(rng)
        searched, coreset = (plain.sampled(size, rng) for size in SAMPLES)
    else:
        coreset = problem.binned(SEARCH_POINTS)
        searched = problem if problem.y.size <= DIRECT_SEARCH else coreset

    def rescaled(state: Iterate, to: Problem) -> Iterate:
        return Iterate(state.q, state.sums * (to.weights.sum() / state.sums[:, COUNT].sum()))

    seen: set[float] = set()
    counts = np.geomspace(problem.truncation, 2, restarts).round().astype(int)
    starts = [searched.start(clusters, rng) for clusters in counts]
    ends = [local_search(searched, start, seen) for start in starts]
    if searched is not problem:
        if several:
            k = int(np.argmax([end.elbo for end in ends]))
            ends[k] = local_search(coreset, rescaled(ends[k], coreset), set())
        for k, start in enumerate(starts):
            # A trace holds only bounds on the records, never the estimates from other points.
            first, end = (problem.ascend(rescaled(state, problem), 1) for state in (start, ends[k]))
            trace = np.r_[first.trace[first.trace < end.elbo], end.elbo]
            ends[k] = end._replace(trace=trace, converged=False)
    ends.sort(key=lambda end: -end.elbo)
    if several or (problem.prior.learns and coreset is problem):
        return [acceleration.converge_by_squarem(problem, ends[0], iterations), *ends[1:]]
    return [acceleration.converge_by_newton(problem, coreset, ends[0], iterations), *ends[1:]]
