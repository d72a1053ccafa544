"""Where a chain with known parameters goes: sample paths, and the long run."""

from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.draws import draw_index
from gibbsmith.custom_steps.kernels.shared.jit import kernel


class Urns(NamedTuple):
    """A full chain's posterior: `prior`, and `counts` of the `outcomes` after each history.

    The patterns are in order of their history's key, which is its value in the base m | 1. Where
    that overflows it is a hash. A history's `slot` is its place among given rows, or −1.
    """

    prior: Floats
    keys: Ints
    outcomes: Ints
    counts: Floats
    slots: Ints


@kernel
def walk_mtd(lam: Floats, Q: Floats, paths: Ints, free: Ints, rng: np.random.Generator) -> None:
    """Fill path d at the places `free`: a lag g ~ lam[d], then x_t ~ Q[d, g, x_(t−g)].

    Q's second axis has length 1 if the lags share a matrix.
    """
    for d in range(paths.shape[0]):
        for t in free:
            g = draw_index(lam[d], rng)
            paths[d, t] = draw_index(Q[d, g % Q.shape[1], paths[d, t - 1 - g]], rng)


@kernel
def walk_urns(
    urns: Urns, rows: Floats, order: int, paths: Ints, free: Ints, rng: np.random.Generator
) -> Floats:
    """Fill path d at the places `free`, and return the mean law of each of those.

    A history that has a slot follows rows[d]. Any other is Pólya's urn, which gains a ball for
    each step that the path takes from there, just as if its row had been drawn.
    """
    m, size = urns.prior.size, 2 * int(min(free.size, float(urns.prior.size) ** order)) + 1
    owner, met, own = np.full(size, -1), np.empty(size, np.int64), np.empty((size, m))
    laws = np.zeros((free.size, m))
    for d in range(paths.shape[0]):
        for step in range(free.size):
            key = 0
            for t in range(free[step] - order, free[step]):
                key = key * (m | 1) + paths[d, t]
            k = key % size
            while owner[k] == d and met[k] != key:
                k = (k + 1) % size
            if owner[k] != d:
                owner[k], met[k], p, slot = d, key, np.searchsorted(urns.keys, key), -1
                for j in range(m):
                    own[k, j] = urns.prior[j]
                while p < urns.keys.size and urns.keys[p] == key:
                    own[k, urns.outcomes[p]] += urns.counts[p]
                    slot, p = urns.slots[p], p + 1
                for j in range(m if slot >= 0 else 0):
                    own[k, j] = 1e30 * rows[d, slot, j]
            scale = 1.0 / (own[k].sum() * paths.shape[0])
            for j in range(m):
                laws[step, j] += own[k, j] * scale
            paths[d, free[step]] = draw_index(own[k], rng)
            own[k, paths[d, free[step]]] += 1.0
    return laws


@kernel
def walk_chain(P: Floats, order: int, path: Ints, rng: np.random.Generator) -> None:
    """Continue a path after its first `order` states. P has a row a history, in sorted order."""
    row = 0
    for t in range(path.size):
        if t >= order:
            path[t] = draw_index(P[row], rng)
        row = (row * P.shape[1] + path[t]) % P.shape[0]


@kernel
def solve_stationary(P: Floats, out: Floats) -> None:
    """Write to out[d] the law π = πT on histories, where T moves h to (h, j) with P[d, h, j] > 0.

    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so it stays accurate
    for chains that are nearly periodic or nearly fall apart. It skips T's many zeros.
    """
    size, m = P.shape[1], P.shape[2]
    T, leaving, targets = np.empty((size, size)), np.empty(size), np.empty(size, dtype=np.int64)
    for d in range(P.shape[0]):
        T.fill(0.0)
        for h in range(size):
            for j in range(m):
                T[h, (h * m + j) % size] += P[d, h, j]
        for k in range(size - 1, 0, -1):
            leaving[k], count = 0.0, 0
            for j in range(k):
                if T[k, j] > 0.0:
                    leaving[k] += T[k, j]
                    targets[count] = j
                    count += 1
            for i in range(k):
                if T[i, k] > 0.0:
                    share = T[i, k] / leaving[k]
                    for c in range(count):
                        T[i, targets[c]] += share * T[k, targets[c]]
        out[d, 0] = 1.0
        for k in range(1, size):
            arriving = 0.0
            for i in range(k):
                arriving += out[d, i] * T[i, k]
            out[d, k] = arriving / (arriving + leaving[k])
            kept = leaving[k] / (arriving + leaving[k])
            for i in range(k):
                out[d, i] *= kept
