"""The Cholesky factor Q = LLᵀ of a sparse precision matrix whose pattern never changes.

The variables are put in an order of minimum degree, which keeps L sparse, and the pattern of L is
found once from the elimination tree (Davis, 2006). Each factorisation then only fills in numbers.
A *supernode* is a run of columns that have the same rows below it, and so can be summed as dense
vectors (Ng and Peyton, 1993). The last columns of L, the *tail*, are often nearly full, and
LAPACK factors those as a dense block.

L is held by columns, each with its diagonal entry first. Vectors are in the factor's order.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import hot_vector_part, kernel, vector_kernel

#: LAPACK multiplies about so many times as fast as the sparse loop, in a block of at least this.
DENSE_SPEED, SHORTEST_TAIL = 12.0, 40

#: Fewer columns than this, of a supernode or a right-hand side, are taken one at a time.
NARROW = 4

#: The most entries of a factor.
MOST_ENTRIES = 20_000_000


def _ranks(size: int, rows: Ints, columns: Ints) -> Ints:
    """Each variable's place in the order of elimination.

    SuperLU orders by multiple minimum degree (Liu, 1985) for an incomplete factor, which costs next
    to nothing. That method is slow on a variable with very many neighbours, so those go last.
    """
    graph = sparse.csc_array((np.ones(rows.size), (rows, columns)), (size, size))
    graph = graph + graph.T
    hub = np.diff(graph.indptr) > 10 * math.sqrt(size)
    ranks, rest = np.empty(size, dtype=np.int64), np.flatnonzero(~hub)
    ranks[hub] = np.arange(rest.size, size)
    if rest.size:
        graph = graph[rest][:, rest]
        graph = sparse.csc_matrix(graph + sparse.diags_array(1e3 * graph.sum(axis=0) + 1))
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        ranks[rest] = spilu(graph, 0.5, 1, **options).perm_c
    return ranks


@kernel
def _row_patterns(starts: Ints, earlier: Ints, out: Ints) -> Ints:
    """Where each row of L ends in the list of all rows' columns, which is written to any `out`.

    Row i of Q has the columns `earlier[starts[i]:starts[i + 1]]`, and that of L has all their
    ancestors in the elimination tree, up to i. The count stops soon after `MOST_ENTRIES`.
    """
    size, count = starts.size - 1, 0
    parent, seen, ends = np.full(size, -1), np.full(size, -1), np.zeros(size + 1, np.int64)
    for i in range(size):
        seen[i] = i
        for p in range(starts[i], starts[i + 1] if count <= MOST_ENTRIES else 0):
            j = earlier[p]
            while seen[j] != i:
                if out.size:
                    out[count] = j
                seen[j], count = i, count + 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        ends[i + 1] = count
    return ends


def _below(size: int, earlier: Ints, later: Ints) -> sparse.csc_array:
    """The pattern of L below its diagonal, if Q links these places."""
    lower = sparse.csr_array((np.ones(later.size), (later, earlier)), (size, size))
    given = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    ends = _row_patterns(*given, np.empty(0, np.int64))
    if ends[-1] > MOST_ENTRIES:
        raise MemoryError(f"The Cholesky factor has more than {MOST_ENTRIES:,} entries.")
    _row_patterns(*given, left := np.empty(ends[-1], np.int64))
    return sparse.csr_array((np.ones(left.size, np.int8), left, ends), (size, size)).tocsc()


def _postorder(below: sparse.csc_array, head: int) -> Ints:
    """An order with the same factor, in which each column of the `head` follows its descendants.

    That brings the columns of a supernode together. A column's parent is its first row in `below`.
    """
    starts, rows = below.indptr[: head + 1], np.r_[below.indices, head]
    parent = np.where(np.diff(starts) > 0, rows[starts[:-1]], head).clip(max=head)
    links = head - parent, head - np.arange(head)
    tree = sparse.csr_array((np.ones(head), links), (head + 1, head + 1))
    order = head - csgraph.depth_first_order(tree, 0, return_predecessors=False)[:0:-1]
    return np.r_[order, head : below.shape[0]]


@hot_vector_part
def _update(
    stops: Ints, count: Any, rows: np.ndarray, values: Floats, total: Floats, out: Floats, at: Any
) -> None:
    """Take from a later column, at `at` in `out`, what some columns of a supernode give to it.

    They end at the `stops` of `values`, and the last `count` of their `rows` begin with its own.
    """
    first = np.uint64(stops[0]) - count
    if stops.size < NARROW:
        for stop in stops:
            start = np.uint64(stop) - count
            weight = values[start]
            for q in range(count):
                out[at + rows[first + q]] -= weight * values[start + q]
        return
    for q in range(count):
        total[q] = 0.0
    for stop in stops:
        start = np.uint64(stop) - count
        weight = values[start]
        for q in range(count):
            total[q] += weight * values[start + q]
    for q in range(count):
        out[at + rows[first + q]] -= total[q]


@vector_kernel
def _factor(
    starts: Ints,
    index: np.ndarray,
    ends: Ints,
    left: np.ndarray,
    after: Ints,
    values: Floats,
    tail: Floats,
) -> None:
    """Cholesky of the head, in place. The tail's Schur complement is added to the rows of `tail`.

    Row j of L meets the supernodes that begin with the columns `left[ends[j]:ends[j + 1]]`, and
    column j's own ends before the column `after[j]`. Each column looks left for its updates. A
    finished supernode updates the tail at once, while it is still in the processor's cache.
    """
    size, head, flat, lead = starts.size - 1, after.size, tail.ravel(), 0
    work, total, reached = np.zeros(size), np.zeros(size), starts[:-1] + 1
    for j in range(head):
        for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            work[index[p]] = values[p]
        for k in left[ends[j] : ends[j + 1]]:
            count, reached[k] = np.uint64(starts[k + 1] - reached[k]), reached[k] + 1
            stops = starts[k + 1 : min(after[k] + 1, j + 1)]
            _update(stops, count, index, values, total, work, np.uint64(0))
        inverse = 1.0 / np.sqrt(work[j])
        for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            values[p] = work[index[p]] * inverse
        if after[j] == j + 1:
            stops, last, lead = starts[lead + 1 : j + 2], starts[j + 1] - 1, j + 1
            while index[last] >= head:
                # This may wrap below zero, and does so back once a row is added.
                at = np.uint64((index[last] - head) * len(tail) - head)
                _update(stops, np.uint64(starts[j + 1] - last), index, values, total, flat, at)
                last -= 1
    for j in range(head, size):
        for q in range(starts[j], starts[j + 1]):
            tail[j - head, index[q] - head] += values[q]


@kernel
def _forward(starts: Ints, index: np.ndarray, values: Floats, b: Floats) -> None:
    """A reciprocal, unlike a quotient, need not wait for the columns before it."""
    for j in range(b.size):
        b[j] = x = b[j] * (1.0 / values[starts[j]])
        for p in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            b[index[p]] -= values[p] * x


@vector_kernel
def _forward_many(starts: Ints, index: np.ndarray, values: Floats, b: Floats) -> None:
    x = np.empty(b.shape[1])
    for j in range(len(b)):
        inverse = 1.0 / values[starts[j]]
        for k in range(x.size):
            b[j, k] = x[k] = b[j, k] * inverse
        for p in range(starts[j] + 1, starts[j + 1]):
            i, weight = index[p], values[p]
            for k in range(x.size):
                b[i, k] -= weight * x[k]


@kernel
def _backward(starts: Ints, index: np.ndarray, values: Floats, b: Floats) -> None:
    for j in range(b.size - 1, -1, -1):
        total = b[j]
        for p in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
            total -= values[p] * b[index[p]]
        b[j] = total * (1.0 / values[starts[j]])


@kernel
def _selected_inverse(starts: Ints, index: np.ndarray, values: Floats) -> Floats:
    """S = Q⁻¹ on the pattern of L, by S_ij = (δ_ij / L_jj − Σ_{k>j} L_kj S_ik) / L_jj."""
    inverse, place = np.zeros(values.size), np.full(starts.size - 1, -1)
    for j in range(place.size - 1, -1, -1):
        first, last = starts[j], starts[j + 1]
        for p in range(first + 1, last):
            place[index[p]] = p
        for p in range(first + 1, last):
            for q in range(starts[index[p]], starts[index[p] + 1]):
                other = place[index[q]]
                if first < other < last:
                    inverse[other] -= values[p] * inverse[q] / values[first]
                    inverse[p] -= (other != p) * values[other] * inverse[q] / values[first]
        inverse[first] = values[first] ** -2
        for p in range(first + 1, last):
            inverse[first] -= values[p] * inverse[p] / values[first]
    return inverse


class Cholesky:
    """The structure of the factor of any matrix with entries at (`rows`, `columns`), or mirrored.

    Variable i comes at the place `rank[i]`. The methods take the factor's `values`, which are as
    many as `index`. `work` is about the number of multiplications in one factorisation. A factor of
    more than `MOST_ENTRIES` raises a MemoryError.
    """

    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        self.size, rank = size, _ranks(size, rows, columns)
        below = _below(size, *np.sort(rank[np.array([rows, columns])], axis=0))
        tails = np.arange(size, -1, -1.0)
        costs = np.r_[0, np.cumsum((1.0 + np.diff(below.indptr)) ** 2 / 2)]
        costs += tails**3 / 6 / DENSE_SPEED + tails**2
        head = int(np.where((tails >= SHORTEST_TAIL) | (tails == 0), costs, np.inf).argmin())
        self.work, self._tail, order = float(costs[head]), size - head, _postorder(below, head)
        self.rank, below = order.argsort()[rank], below[order][:, order]
        pattern = (below + sparse.eye_array(size, format="csc")).sorted_indices()
        # Indices are unsigned, so that the kernels need no test of their sign.
        self.starts, self.index = pattern.indptr.astype(np.int64), pattern.indices.astype(np.uint32)

        leads = np.ones(head, dtype=bool)
        leads[1:] = ((np.diff(self.starts, 2) != -1) | (below.diagonal(-1) == 0))[: leads[1:].size]
        firsts = np.flatnonzero(leads)
        met, after = below[:head][:, firsts].tocsr(), np.r_[firsts, head][leads.cumsum()]
        self._supernodes = met.indptr.astype(np.int64), firsts[met.indices].astype(np.uint32), after
        column = np.repeat(np.arange(self._tail), np.diff(self.starts[head:]))
        self._in_tail = column * self._tail + self.index[self.starts[head] :] - head

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where the entries of these pairs of variables lie among the `values`."""
        column, row = np.sort(self.rank[np.array([rows, columns])], axis=0)
        keys = np.repeat(np.arange(self.size) * self.size, np.diff(self.starts)) + self.index
        return np.searchsorted(keys, column * self.size + row)

    def factor(self, values: Floats) -> float:
        """Replace Q by L, and return log |L|. It is NaN unless Q is positive definite."""
        tail = np.zeros((self._tail, self._tail))
        _factor(self.starts, self.index, *self._supernodes, values, tail)
        if self._tail:
            lower, failed = lapack.dpotrf(tail.T, lower=True, clean=False, overwrite_a=True)
            values[-self._in_tail.size :] = math.nan if failed else lower.T.take(self._in_tail)
        return float(np.log(values[self.starts[:-1]]).sum())

    def forward(self, values: Floats, b: Floats) -> Floats:
        """L⁻¹b, for a vector or a matrix, which may be overwritten."""
        if b.ndim == 2 and b.shape[1] < NARROW:
            return np.column_stack([self.forward(values, column) for column in b.T.copy()])
        (_forward if b.ndim == 1 else _forward_many)(self.starts, self.index, values, b)
        return b

    def backward(self, values: Floats, b: Floats) -> Floats:
        """L⁻ᵀb, for a vector, which is overwritten."""
        _backward(self.starts, self.index, values, b)
        return b

    def transposed_times(self, values: Floats, x: Floats) -> Floats:
        """Lᵀx, which `backward` undoes."""
        return np.add.reduceat(values * x[self.index], self.starts[:-1])

    def variances(self, values: Floats) -> Floats:
        """The diagonal of Q⁻¹, by the recursion of Takahashi, Fagan and Chen (1973)."""
        return _selected_inverse(self.starts, self.index, values)[self.starts[:-1]]
