"""A regression's arrays, and the paths of nested factors along which it is sampled.

An *effect* is one column of z with its factor, such as the slope of days by subject. It has a value
for each level, and all values lie in one vector u, effect by effect. A *path* is a list of factors,
each nested in the next. Its factors are its *tiers*, and their levels the nodes of a forest.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints


class Design(NamedTuple):
    """y_i = Σ_k x[k, i] coef_k + Σ_e z[e, i] u_e[level] + σ ε_i / √(precision_i λ_i)."""

    y: Floats
    precision: Floats
    x: Floats
    z: Floats
    level: np.ndarray  #: factors × rows, unsigned so that indexing needs no test of the sign
    factor: Ints  #: of each effect
    starts: Ints  #: effect e is u[starts[e]:starts[e + 1]]
    pairs: Ints  #: its partial correlations with the effects just before it, likewise


class Paths(NamedTuple):
    """Arrays with a row for each path, padded to the largest. A path's effects are its columns."""

    depth: Ints  #: how many tiers
    effect: Ints  #: paths × columns
    bounds: Ints  #: tier t has the columns from bounds[t] to bounds[t + 1]
    nodes: Ints  #: how many levels each tier has
    place: Ints  #: paths × tiers × columns × nodes: where in u is that effect of a node or ancestor


class Work(NamedTuple):
    """Weighted sums of products, of a path's columns by those, the residual r and x."""

    weight: Floats  #: of each row: its precision times its λ
    sums: Floats  #: paths × tiers × columns × (columns, r, x) × nodes, with lower tiers eliminated
    solved: Floats  #: the same for one path, with each tier's own columns eliminated too
    top: Floats  #: (tiers + 1) × (r, x) × (r, x), over all nodes, with lower tiers eliminated
    logs: Floats  #: log |I + ZΣZᵀW/σ²| of the tiers below each
    root: Floats  #: room for L⁻¹, where Σ = LLᵀ
    trend: Floats  #: room for the coefficients' conditional
    mean: Floats  #: room for the conditional means of one effect


def first_rows(level: np.ndarray) -> Ints:
    """A row of each level. Levels count from 0, and none is empty."""
    rows = np.empty(int(level.max()) + 1, dtype=np.int64)
    rows[level] = np.arange(level.size)
    return rows


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of one factor lies within one level of another."""
    return bool((outer[first_rows(inner)][inner] == outer).all())


def nested_paths(level: np.ndarray) -> list[list[int]]:
    """Paths that hold every factor, and every pair of which one is directly nested in the other."""
    order = sorted(range(len(level)), key=lambda k: -int(level[k].max()))
    within = {
        k: [j for j in order[rank + 1 :] if is_nested(level[k], level[j])]
        for rank, k in enumerate(order)
    }
    above = {k: [j for j in js if all(j not in within[i] for i in js)] for k, js in within.items()}
    paths: list[list[int]] = []
    for k in order:
        for first in [[k, j] for j in above[k]] or [[k]]:
            covered = ({*pairwise(path), *zip(path)} for path in paths)
            if not any(tuple(first) in parts for parts in covered):
                path = list(first)
                # The factors below come too: left out, they would pin these effects down.
                while below := [j for j in order if path[0] in above[j]]:
                    path.insert(0, below[0])
                while above[path[-1]]:
                    path.append(above[path[-1]][0])
                paths.append(path)
    return paths or [[]]


def lay_out(design: Design, paths: Sequence[Sequence[int]]) -> Paths:
    """The paths as the kernels take them."""
    owned = [[np.flatnonzero(design.factor == k) for k in path] for path in paths]
    count, tiers = len(paths), max(map(len, paths))
    width = max(sum(map(len, columns)) for columns in owned)
    most = int(np.diff(design.starts).max(initial=0))
    shapes = [(), (width,), (tiers + 1,), (tiers,), (tiers, width, most)]
    laid = Paths(*(np.zeros((count, *shape), dtype=np.int64) for shape in shapes))
    for p, (path, columns) in enumerate(zip(paths, owned, strict=True)):
        effects = [int(e) for own in columns for e in own]
        laid.depth[p], laid.effect[p, : len(effects)] = len(path), effects
        for t, k in enumerate(path):
            rows = first_rows(design.level[k])
            laid.nodes[p, t] = rows.size
            laid.bounds[p, t + 1] = laid.bounds[p, t] + len(columns[t])
            for a in range(laid.bounds[p, t], len(effects)):
                levels = design.level[design.factor[effects[a]], rows]
                laid.place[p, t, a, : rows.size] = design.starts[effects[a]] + levels
    return laid


def workspace(design: Design, paths: Paths) -> Work:
    """Room for the sums. Padding is never touched, so it takes no memory."""
    count, tiers, width, most = paths.place.shape
    rest = 1 + len(design.x)
    shape = tiers, width, width + rest, most
    sums = (count, *shape), shape, (tiers + 1, rest, rest), (tiers + 1,)
    rooms = (design.factor.size, design.factor.size), (rest - 1, rest), (most,)
    return Work(design.precision.copy(), *map(np.zeros, sums + rooms))
