"""Sample paths, stationary laws and absorption of Markov chains of high order.

The m states are numbered from 0, and a history is the last few, oldest first. The `walk` functions
simulate a path for each posterior draw d. The `solve` functions treat the histories as the nodes of
a first-order chain, in which the next state j takes node h to ``successors[h, j]`` (or −1 if it is
impossible) with probability ``P[d, h, j]``.
"""

from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, wide
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST, draw_categorical


class Urns(NamedTuple):
    """The Dirichlet posterior of the row of any history of a full chain, as sparse counts.

    A row's concentration starts as ``prior[latest state]``. For k = 0, 1, …, it gains the `counts`
    of the `outcomes` that followed the latest k states, and is then rescaled to sum to their entry
    of `totals`, or to ``unseen[k]`` if they never occur. A total of 0 leaves it unscaled. Before
    the last counts are added, each allowed move is raised to at least `lowest`.

    The patterns from ``bounds[k]`` to ``bounds[k + 1]`` have histories of k states, sorted by their
    `keys`: the history as a number in the odd base m | 1, latest state first, or on overflow a
    hash. `slots` has each history's place among the rows that a fit has drawn, or −1.
    """

    prior: Floats
    lowest: float
    bounds: Ints
    unseen: Floats
    keys: Ints
    outcomes: Ints
    counts: Floats
    totals: Floats
    slots: Ints


class Layer(NamedTuple):
    """The patterns of one length in `Urns`, in any order, with their histories oldest first."""

    histories: Ints
    outcomes: Ints
    counts: Floats
    totals: Floats
    slots: Ints
    unseen: float = 0.0


NO_LAYER = Layer(
    np.zeros((0, 0), int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, int)
)


def stack_urns(prior: Floats, lowest: float, layers: list[Layer]) -> Urns:
    """Join one `Layer` for each length of history, from 0 to the order, into `Urns`."""
    parts = []
    for histories, *columns, _ in layers:
        keys = histories @ (len(prior) | 1) ** np.arange(histories.shape[1])
        parts.append([column[np.argsort(keys, kind="stable")] for column in (keys, *columns)])
    bounds = np.cumsum([0, *(layer.counts.size for layer in layers)])
    unseen = np.array([layer.unseen for layer in layers])
    return Urns(prior, lowest, bounds, unseen, *map(np.concatenate, zip(*parts, strict=True)))


@kernel
def walk_mtd(
    lam: Floats, Q: Floats, lags: Ints, allowed: np.ndarray, paths: Ints, free: Ints,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill paths[d] at the places `free`: g ~ lam[d], then x_t ~ Q[d, g, x_(t − lags[g])].

    This is the mixture transition distribution. Q's second axis has length 1 if the lags share a
    matrix. A move that is not `allowed` from the latest state is drawn again among those that are.
    """
    law = np.empty(Q.shape[3])
    for d in range(paths.shape[0]):
        _walk_one(lam[d], Q[d], lags, allowed, paths[d], free, law, rng)


@part
def _walk_one(
    lam: Floats, Q: Floats, lags: Ints, allowed: np.ndarray, path: Ints, free: Ints, law: Floats,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """`walk_mtd` for one draw. `law` is scratch space for m probabilities."""
    for t in free:
        g = draw_categorical(lam, rng)
        path[t] = draw_categorical(Q[g % len(Q), path[t - lags[g]]], rng)
        if allowed[path[t - 1], path[t]]:
            continue
        for j in range(law.size):
            law[j] = SMALLEST * allowed[path[t - 1], j]
            for g in range(lags.size if law[j] else 0):
                law[j] += lam[g] * Q[g % len(Q), path[t - lags[g]], j]
        path[t] = draw_categorical(law, rng)


@part
def _fill_urn(urns: Urns, path: Ints, t: int, urn: Floats) -> int:
    """Write the posterior concentration of the row that leads to path[t], and return its slot."""
    order, key, slot = urns.unseen.size - 1, 0, -1
    prior = urns.prior[path[t - 1] if order else 0]
    for j in range(urn.size):
        urn[j] = prior[j]
    for k in range(order + 1):
        key = key * (urn.size | 1) + (path[t - k] if k else 0)
        start, stop, total = urns.bounds[k], urns.bounds[k + 1], urns.unseen[k]
        for j in range(urn.size if k == order else 0):
            urn[j] = max(urn[j], urns.lowest) if prior[j] else 0.0
        p = start + np.searchsorted(urns.keys[start:stop], key)
        while p < stop and urns.keys[p] == key:
            urn[urns.outcomes[p]] += urns.counts[p]
            slot, total, p = urns.slots[p], urns.totals[p], p + 1
        if total:
            scale = total / urn.sum()
            for j in range(urn.size):
                urn[j] *= scale
    return slot


@kernel
def walk_urns(
    urns: Urns, rows: Floats, order: int, paths: Ints, free: Ints, laws: Floats,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill paths[d] at the places `free`. Unless `laws` is empty, add each step's mean law to it.

    A history that has a slot follows rows[d, slot]. Any other is a Pólya urn, which gains a ball
    for each step that the path takes from there, just as if its row had been drawn. The urns that a
    path has met are in `own`, a hash table. A drawn row is an urn so large that no ball changes it.
    """
    m = urns.prior.shape[1]
    size = 2 * int(min(free.size, float(m) ** order)) + 1
    owner, met, own = np.full(size, -1), np.empty(size, np.int64), np.empty((size, m))
    for d in range(paths.shape[0]):
        for step in range(free.size):
            key = 0
            for t in range(free[step] - order, free[step]):
                key = key * (m | 1) + paths[d, t]
            k = key % size
            while owner[k] == d and met[k] != key:
                k = (k + 1) % size
            if owner[k] != d:
                owner[k], met[k] = d, key
                slot = _fill_urn(urns, paths[d], free[step], own[k])
                for j in range(m if slot >= 0 else 0):
                    own[k, j] = 1e30 * rows[d, slot, j]
            if laws.size:
                scale = 1.0 / (own[k].sum() * paths.shape[0])
                for j in range(m):
                    laws[step, j] += own[k, j] * scale
            paths[d, free[step]] = draw_categorical(own[k], rng)
            own[k, paths[d, free[step]]] += 1.0


@kernel
def walk_chain(P: Floats, order: int, path: Ints, rng: np.random.Generator) -> None:
    """Continue a path after its first `order` states. P has a row a history, in sorted order."""
    row = 0
    for t in range(path.size):
        if t >= order:
            path[t] = draw_categorical(P[row], rng)
        row = (row * P.shape[1] + path[t]) % P.shape[0]


@kernel
def _eliminate(P: Floats, successors: Ints, kept: int, T: Floats, leaving: Floats) -> None:
    """Remove all nodes but the first `kept`, the last first, leaving the chain seen on the rest.

    Row k of T ends as where k leads among the nodes up to it, and `leaving[k]` as its sum below k.
    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so it stays accurate
    for chains that are nearly periodic or nearly reducible. It skips T's many zeros.
    """
    size, targets = P.shape[0], np.empty(P.shape[0], dtype=np.int64)
    T.fill(0.0)
    for h in range(size):
        for j in range(P.shape[1]):
            if successors[h, j] >= 0:
                T[h, successors[h, j]] += P[h, j]
    for k in range(size - 1, kept - 1, -1):
        total, count = 0.0, 0
        for j in range(k):
            if T[k, j] > 0.0:
                total += T[k, j]
                targets[count] = j
                count += 1
        leaving[k] = max(total, SMALLEST)
        for i in range(k):
            if T[i, k] > 0.0:
                share = T[i, k] / leaving[k]
                for c in range(count):
                    T[i, targets[c]] += share * T[k, targets[c]]


@kernel
def solve_absorption(P: Floats, successors: Ints, chances: Floats, steps: Floats) -> None:
    """Write the probability `chances[d, h, e]` of absorption in e, and the expected `steps[d, h]`.

    The absorbing nodes e come first. With R and S the transitions to them and among the others,
    these are (I − S)⁻¹ R and (I − S)⁻¹ 1, by elimination and back-substitution.
    """
    size, ends = P.shape[1], chances.shape[2]
    T, leaving = np.empty((size, size)), np.empty(size)
    for d in range(P.shape[0]):
        _eliminate(P[d], successors, ends, T, leaving)
        for k in range(size - 1, -1, -1):
            steps[d, k] = 0.0 if k < ends else 1.0
            for later in range(k + 1, size):
                if T[k, later] > 0.0:
                    steps[d, k] += T[k, later] / leaving[later] * steps[d, later]
        for k in range(size):
            for end in range(ends):
                chances[d, k, end] = k == end
            if k >= ends:
                steps[d, k] /= leaving[k]
                for j in range(k):
                    if T[k, j] > 0.0:
                        steps[d, k] += T[k, j] / leaving[k] * steps[d, j]
                        for end in range(ends):
                            chances[d, k, end] += T[k, j] / leaving[k] * chances[d, j, end]


@kernel
def solve_stationary(P: Floats, successors: Ints, out: Floats) -> None:
    """Write to out[d] the stationary law π = πT of the nodes, by elimination and substitution."""
    size = P.shape[1]
    T, leaving = np.empty((size, size)), np.empty(size)
    for d in range(P.shape[0]):
        _eliminate(P[d], successors, wide(1), T, leaving)
        out[d, 0] = 1.0
        for k in range(1, size):
            arriving = 0.0
            for i in range(k):
                arriving += out[d, i] * T[i, k]
            out[d, k] = arriving / (arriving + leaving[k])
            kept = leaving[k] / (arriving + leaving[k])
            for i in range(k):
                out[d, i] *= kept
