"""The order of the sites and the neighbour sets, for Vecchia's approximation of a Gaussian process.

All depend on the places alone, which are the rows of an array.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gibbsmith.core.threads import available_cores
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: One search of a k-d tree asks for about so many neighbours in all, which bounds its memory.
ASKED = 2_000_000

#: Each coarser set of sites that a prediction draws on keeps one in so many of the finer set.
COARSER = 4


class Neighbours(NamedTuple):
    """An `order` of the sites, and each site's m nearest among those before it.

    The first m + 1 sites, the `head`, have all their predecessors. Each other site ends a row of
    `rows`, after its m neighbours.
    """

    order: Ints
    rows: Ints

    @classmethod
    def of(cls, places: Floats, count: int) -> "Neighbours":
        # A tiny fixed jitter breaks ties of distance. A lattice then gets the same neighbours on
        # every machine, as a saved fit needs.
        moved, count = places - places.min(axis=0), min(count, len(places) - 1)
        moved = moved + 1e-9 * moved.max() * _hashed(places.size).reshape(places.shape)
        order = coarse_to_fine(moved).astype(np.int32)
        near, rest = order[_nearest_earlier(moved[order], count)], order[count + 1 :]
        # In the sites' own order, in which neighbours are near in memory too.
        return cls(order, np.column_stack([near, rest])[np.argsort(rest)])

    @property
    def head(self) -> Ints:
        return self.order[: self.rows.shape[1]]


def _hashed(count: int) -> Floats:
    """Numbers in [0, 1] from a hash. NumPy's random ones may change with its releases."""
    key = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        key = (key ^ (key >> np.uint64(31))) * np.uint64(factor)
    return key / 2.0**64


def coarse_to_fine(places: Floats) -> Ints:
    """An order in which the first sites are always spread over the whole region.

    Boxes shrink step by step, and each that is still empty takes the site nearest its middle. That
    comes near the max-min order of Guinness (2018), at the cost of a few sorts.
    """
    shifted = places - places.min(axis=0)
    unit = shifted / max(shifted.max(), 1e-300)
    level = np.full(len(places), 40)
    for step in range(40):
        if not (waiting := level == 40).any():
            break
        scaled = unit * (2 ** (step / 2) * 0.999)
        box = scaled.astype(np.int64) @ (1 << (21 * np.arange(places.shape[1])))
        free = np.flatnonzero(waiting & ~np.isin(box, box[~waiting]))
        free = free[np.argsort(((scaled[free] % 1 - 0.5) ** 2).sum(axis=1), kind="stable")]
        level[free[np.unique(box[free], return_index=True)[1]]] = step
    return np.lexsort((_hashed(len(places)), level))


def _nearest_earlier(places: Floats, count: int) -> Ints:
    """For each place after the first `count` + 1, the `count` nearest among those before it.

    Places are taken in batches, each with a tree of all up to its end. A place that finds too few
    earlier ones among its nearest asks again for twice as many.
    """
    first = start = count + 1
    found = np.empty((len(places) - start, count), dtype=np.int32)
    while first < len(places):
        last = min(first + first // 4 + 64, len(places))
        tree = KDTree(places[:last])
        rows, asked = np.arange(first, last), count + count // 3 + 4
        while rows.size:
            asked, unfinished = min(asked, last), []
            for some in np.array_split(rows, 1 + rows.size * asked // ASKED):
                near = _query(tree, places[some], asked)
                before = near < some[:, None]
                done = before.sum(axis=1) >= count
                chosen = before & (before.cumsum(axis=1) <= count) & done[:, None]
                found[some[done] - start] = near[chosen].reshape(-1, count)
                unfinished.append(some[~done])
            rows, asked = np.concatenate(unfinished), 2 * asked
        first = last
    return found


class Surroundings:
    """Finds `count` sites from which to predict each new place. `places` run from coarse to fine.

    In a wide gap, the nearest sites all lie on one side. So only a part are the nearest of all.
    The others are the nearest in ever coarser sets of sites, which reach the other sides.
    """

    def __init__(self, places: Floats, count: int) -> None:
        sizes = [len(places)]
        while sizes[-1] // COARSER >= count:
            sizes.append(sizes[-1] // COARSER)
        self._trees = [KDTree(places[:size]) for size in sizes]
        self._count = min(count, len(places))

    def __call__(self, new: Floats) -> Ints:
        parts = np.array_split(new, 1 + 4 * len(new) * self._count // ASKED)
        return np.concatenate([self._of(part) for part in parts])

    def _of(self, new: Floats) -> Ints:
        """Each coarse set gives an equal share of the sites, and the nearest of all the rest."""
        share = self._count // (len(self._trees) + 1)
        coarse = [_query(tree, new, share, 1) for tree in self._trees[1:] if share]
        nearest = _query(self._trees[0], new, self._count, 1)
        return _first_distinct(np.hstack([*coarse, nearest]), self._count, self._trees[0].n)


def _query(tree: KDTree, places: Floats, count: int, workers: int = 0) -> Ints:
    return tree.query(places, count, workers=workers or available_cores())[1].reshape(-1, count)


@kernel
def _first_distinct(candidates: Ints, count: int, sites: int) -> Ints:
    """The first `count` different values in each row. All are below `sites`."""
    found, seen = np.empty((len(candidates), count), np.int32), np.full(sites, -1, np.int32)
    for i in range(len(candidates)):
        filled = 0
        for site in candidates[i]:
            if seen[site] != i and filled < count:
                seen[site], found[i, filled] = i, site
                filled += 1
    return found
