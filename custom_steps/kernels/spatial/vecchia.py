"""Nearest-neighbour Gaussian processes (Vecchia, 1988; the response model of Finley et al., 2019).

The sites' mean records X̄ have the covariance C: the Matérn correlation, plus the variances of the
site effect (κ) and of the noise on the diagonal. The sites are put in order, and each is regressed
on the set n of its m nearest earlier ones:

    X̄ᵢ | earlier ~ N(bᵢᵀ X̄ₙ, dᵢ),    bᵢ = Cₙₙ⁻¹ Cₙᵢ,    dᵢ = Cᵢᵢ − bᵢᵀ Cₙᵢ

The product of those is a true joint density, whose precision BᵀB takes the place of C⁻¹. B is
sparse and triangular, with the rows (eᵢ − bᵢ)/√dᵢ. It is exact if every site has all earlier ones.
The code applies B to `means`, the columns Ā of the sites' mean trend terms and mean response.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.spatial import KDTree

from gibbsmith.core.threads import available_cores
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel
from gibbsmith.custom_steps.kernels.shared.linear_model import cholesky
from gibbsmith.custom_steps.kernels.spatial import cell_means
from gibbsmith.custom_steps.kernels.spatial.batched_cholesky import regress, residuals
from gibbsmith.custom_steps.kernels.spatial.cell_means import CellKriging, CellMeans, DenseCells
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, correlations, stretched
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets

#: The nugget that keeps the regressions of a very smooth field solvable, when it is simulated.
JITTER = 1e-10

#: A new place is predicted from so many sites around it, or from all if there are only `FEW`.
SURROUNDING, FEW = 120, 500

#: A field at more than `DENSE` places is simulated with `SIMULATED` neighbours for each.
DENSE, SIMULATED = 600, 40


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


class KrigingNeighbours:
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


class VecchiaCells(CellMeans):
    """Site means with m neighbours each. Rows of B are computed in batches, and never kept."""

    def __init__(self, m: int, *records: Any) -> None:
        super().__init__(*records)
        self.m = m
        if self.count > max(FEW, m + 1):
            self.width = max(m, SURROUNDING)
        self._around: tuple[tuple[float, ...], KrigingNeighbours] | None = None

    @staticmethod
    def cost(sites: int, m: int) -> float:
        """About how many operations `sums` takes."""
        size = min(m + 1, sites)
        return (sites - size) * (size**3 / 2 + 15 * size**2) + DenseCells.cost(size)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours.of(self.places, self.m)

    def sums(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, float]:
        head, first = self._head(psi, noise)
        white = first @ means[head]
        gram, log_det = white.T @ white, -2 * np.log(first.diagonal()).sum()
        for rows, weights, variance in self._batches(psi, noise):
            white = residuals(rows, weights, means)
            gram += white.T @ (white / variance[:, None])
            log_det += np.log(variance).sum()
        return gram, float(log_det)

    def solve(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        head, first = self._head(psi, noise)
        alpha, precision = np.zeros(means.shape), np.zeros(len(means))
        alpha[head], precision[head] = first.T @ (first @ means[head]), (first**2).sum(axis=0)
        for rows, weights, variance in self._batches(psi, noise):
            entries = (weights / np.sqrt(variance)[:, None]).ravel()
            starts = np.arange(0, rows.size + 1, rows.shape[1])
            part = sparse.csr_array((entries, rows.ravel(), starts), (len(rows), self.count))
            alpha += part.T @ (part @ means)
            precision += np.bincount(rows.ravel(), entries**2, self.count)
        return alpha, precision

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        """Local kriging, in which nearness is judged under the anisotropy of the `typical` ψ."""
        if self.width == self.count:
            return cell_means.DenseKriging(self, targets)
        around, order = self._around, self.neighbours.order
        if around is None or around[0] != typical.spatial[2:]:
            found = KrigingNeighbours(stretched(self.places[order], typical), self.width)
            around = self._around = typical.spatial[2:], found
        return LocalKriging(self, targets, order[around[1](stretched(targets.places, typical))])

    def _head(self, psi: Psi, noise: Floats) -> tuple[Ints, Floats]:
        """The first m + 1 sites, and their dense block of B."""
        head = self.neighbours.head
        block = correlations(self.places[head], self.places[head], psi)
        block += np.diag(noise[head] + psi.kappa)
        return head, lapack.dtrtri(cholesky(block), lower=True)[0]

    def _batches(self, psi: Psi, noise: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The other sites in batches: their rows of `Neighbours.rows`, their [−b 1] and their d."""
        for run in regress(self.neighbours.rows, self.places, noise + psi.kappa, psi):
            if not run[2].min() > 0:
                raise np.linalg.LinAlgError("V is not positive definite.")
            yield run


class LocalKriging(CellKriging):
    """Kriging of each target from the sites in its row of `near`. No other site is touched."""

    def __init__(self, data: CellMeans, targets: Targets, near: Ints) -> None:
        super().__init__(data, targets)
        used = np.zeros(data.count, dtype=bool)
        used[near] = True
        self.used = np.flatnonzero(used)
        self.sites = data.places[self.used]
        self.positions = data.time[self.used], np.arange(self.used.size)
        own = self.used.size + np.arange(len(near))
        self._rows = np.column_stack([(used.cumsum() - 1)[near], own]).astype(np.int32)
        self._points = np.vstack([self.sites, targets.places])

    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        # A target is given the value zero, so that its prediction is minus its residual.
        count = len(self._rows)
        noise = np.append(noise + psi.kappa, np.full(count, self.variance(psi) - 1.0))
        means = np.vstack([means, np.zeros((count, means.shape[1]))])
        runs = regress(self._rows, self._points, noise, psi, psi.kappa * self.shares_site_effects)
        parts = [(-residuals(rows, b, means), variance) for rows, b, variance in runs]
        products, variance = map(np.concatenate, zip(*parts, strict=True))
        return products, variance

    def field_simulator(self, places: Floats, psi: Psi) -> Callable[[Floats], Floats]:
        if len(places) <= DENSE:
            return super().field_simulator(places, psi)
        return lambda white: simulate(self._neighbours, places, psi, white[0])[None]

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.of(self.union[0], SIMULATED)


def simulate(neighbours: Neighbours, places: Floats, psi: Psi, white: Floats) -> Floats:
    """The Matérn field without noise at the places: B⁻¹ times `white`, one site after another."""
    head, field = neighbours.head, np.empty(len(places))
    block = correlations(places[head], places[head], psi) + JITTER * np.eye(head.size)
    field[head] = cholesky(block) @ white[head]
    rows = neighbours.rows[np.argsort(np.argsort(neighbours.order)[neighbours.rows[:, -1]])]
    for run in regress(rows, places, np.full(len(places), JITTER), psi):
        _continue_field(*run, white, field)
    return field


@vector_kernel
def _continue_field(
    rows: Ints, weights: Floats, variance: Floats, white: Floats, field: Floats
) -> None:
    """Set the last site of each row to bᵀ(its neighbours) + √d `white`, in the order of `rows`."""
    for i in range(len(rows)):
        total = np.sqrt(max(variance[i], 0.0)) * white[rows[i, -1]]
        for a in range(rows.shape[1] - 1):
            total -= weights[i, a] * field[rows[i, a]]
        field[rows[i, -1]] = total
