"""The partition that minimises the posterior expected variation of information (VI).

This is the point estimate of Wade and Ghahramani (2018). Let f(m) = m log m, let n_c be the size of
cluster c of the estimate, and n_ck the records that it shares with cluster k of a draw. Then

    n E[VI] = Σ_c [f(n_c) − 2 E Σ_k f(n_ck)] + a constant,

which is the *loss*. It is a sum over clusters, so dynamic programming finds the best partition into
intervals of the sorted records. That is one start of a local search.

`labels` is records × draws, with the records sorted by value and every label below `width`.
`rise[m]` is f(m + 1) − f(m).
"""

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: Intervals end at so many evenly spaced records, and at a quarter as many chosen ones.
MOST_CUTS = 100
STARTS_FROM_DRAWS = 8


@kernel
def interval_losses(labels: Ints, width: int, cuts: Ints, rise: Floats) -> Floats:
    """The loss of the cluster of records cuts[a] to cuts[b] − 1, in entry (a, b), for a < b."""
    draws = labels.shape[1]
    losses = np.zeros((cuts.size, cuts.size))
    for first in range(cuts.size - 1):
        shared, loss = np.zeros((draws, width), np.int32), 0.0
        for last in range(first + 1, cuts.size):
            for i in range(cuts[last - 1], cuts[last]):
                overlap = 0.0
                for d in range(draws):
                    overlap += rise[shared[d, labels[i, d]]]
                    shared[d, labels[i, d]] += 1
                loss += rise[i - cuts[first]] - 2.0 * overlap / draws
            losses[first, last] = loss
    return losses


@kernel
def descend(labels: Ints, width: int, estimate: Ints, room: int, rise: Floats) -> float:
    """Move single records among `room` clusters while that lowers the loss, and return the loss.

    It changes `estimate` in place. The first pass only fills the counts n_c and n_ck.
    """
    n, draws = labels.shape
    shared, size = np.zeros((room, draws, width), np.int32), np.zeros(room, np.int32)
    loss, filling, moved = 0.0, True, True
    while moved:
        moved = filling
        for i in range(n):
            own = estimate[i]
            if not filling:
                size[own] -= 1
                for d in range(draws):
                    shared[own, d, labels[i, d]] -= 1
            best, least, current = own, np.inf, 0.0
            for c in range(room):
                if filling and c != own:
                    continue
                overlap = 0.0
                for d in range(draws if size[c] else 0):
                    overlap += rise[shared[c, d, labels[i, d]]]
                cost = rise[size[c]] - 2.0 * overlap / draws
                if c == own:
                    current = cost
                if cost < least:
                    best, least = c, cost
            if filling:
                loss += current
            elif least < current - 1e-9:
                own, moved = best, True
                loss += least - current
            estimate[i] = own
            size[own] += 1
            for d in range(draws):
                shared[own, d, labels[i, d]] += 1
        filling = False
    return loss


def best_intervals(labels: Ints, width: int, rise: Floats) -> Ints:
    """The best partition into intervals, by dynamic programming over the cuts."""
    n = labels.shape[0]
    # Large data is cut on an even grid, and wherever neighbours are most often apart.
    apart = np.argsort(-np.mean(labels[1:] != labels[:-1], axis=1), kind="stable") + 1
    even = np.linspace(0, n, min(n, MOST_CUTS) + 1).round().astype(int)
    cuts = np.union1d(even, apart[: MOST_CUTS // 4])
    losses = interval_losses(labels, width, cuts, rise)
    least, previous = np.zeros(cuts.size), np.zeros(cuts.size, int)
    for last in range(1, cuts.size):
        options = least[:last] + losses[:last, last]
        previous[last], least[last] = options.argmin(), options.min()
    opens, last = np.zeros(n, np.int32), previous[-1]
    while last:
        opens[cuts[last]], last = 1, previous[last]
    return np.cumsum(opens, dtype=np.int32)


def merge_best(labels: Ints, width: int, estimate: Ints, rise: Floats) -> bool:
    """Merge the two clusters whose union lowers the loss most. Returns whether any pair did."""
    draws, f = labels.shape[1], np.r_[0, rise.cumsum()]
    used, cells = np.unique(estimate), labels + width * np.arange(draws)
    shared = np.array(
        [np.bincount(cells[estimate == c].ravel(), None, width * draws) for c in used]
    )

    def loss(counts: Ints) -> Floats:
        return f[counts.sum(axis=-1) // draws] - 2 * f[counts].sum(axis=-1) / draws

    own, least, pair = loss(shared), -1e-9, None
    for c in range(1, used.size):
        changes = loss(shared[:c] + shared[c]) - own[:c] - own[c]
        if changes.min() < least:
            least, pair = changes.min(), used[[changes.argmin(), c]]
    if pair is not None:
        estimate[estimate == pair[1]] = pair[0]
    return pair is not None


def least_variation(labels: Ints) -> Ints:
    """Each record's cluster in the estimate, by a greedy search that moves records and merges.

    It starts from the best partition into intervals, and also from a few of the draws, since
    intervals cannot express one cluster that lies inside another.
    """
    n, draws = labels.shape
    width, sizes = int(labels.max()) + 1, np.arange(n + 1)
    rise = np.diff(special.xlogy(sizes, sizes))
    starts = [best_intervals(labels, width, rise)]
    for d in np.linspace(0, draws - 1, STARTS_FROM_DRAWS).astype(int):
        starts.append(np.unique(labels[:, d], return_inverse=True)[1].astype(np.int32))
    losses = [descend(labels, width, start, int(start.max()) + 4, rise) for start in starts]
    best = starts[int(np.argmin(losses))]
    while merge_best(labels, width, best, rise):
        descend(labels, width, best, int(best.max()) + 4, rise)
    return best
