"""Integrating nested random effects out of a linear mixed model, and drawing them afterwards.

The model is r = Xδ + Zu + ε, with ε ~ N(0, σ²W⁻¹) for diagonal weights W. Here u holds the effects
of one *path* of nested factors, which are N(0, Σ) in each level; r is the response less the present
trend and all other effects; and δ is a change in the coefficients. The path's factors are its
*tiers*, the innermost first, their levels are *nodes*, and their effects are *columns*. So
(1 + days | pupil) + (1 | school) is one path. Its tier 0 has a node for each pupil and two columns,
and its tier 1 a node for each school and one column.

The vector `scales` holds the effects' sds, their partial correlations, and last σ. See
`mixed_model` for it, and for `Design` and `Paths`.

Given all else, u has the precision (ZᵀWZ + σ²Σ⁻¹)/σ², which links a node only to its ancestors. So
Gaussian elimination from the leaves up fills nothing in, and takes time linear in the nodes
(Papaspiliopoulos and Zanella, 2017). `sum_design` and `sum_residuals` form the normal equations,
`log_marginal` eliminates, and `draw_effects` substitutes back. Inner loops run over the nodes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, inlined, part, vector_part
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Paths, fill_inverse_root
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign, clear

#: For `log_marginal`: the `tier` of the leaves, and the `rest` that means r alone. They are not
#: plain integers, since Numba would compile a function anew for each of those.
LEAVES: Any = np.int64(0)
RESIDUAL: Any = np.int64(1)


class Work(NamedTuple):
    """The upper triangle of the normal equations [Z r X]ᵀW[Z r X], as the elimination proceeds.

    An axis of (Z, r, X) has the columns, padded to the widest path, then r, then the covariates.
    """

    weight: Floats  #: the diagonal of W
    sums: Floats  #: paths × tiers × columns × (Z, r, X) × nodes, with lower tiers eliminated
    #: The same for one path, with each tier's own columns eliminated too. The diagonal entries of
    #: those columns hold the reciprocals of the pivots.
    solved: Floats
    top: Floats  #: (tiers + 1) × (r, X) × (r, X), over all nodes, with lower tiers eliminated
    logs: Floats  #: log |I + ZΣZᵀW/σ²| of the tiers below each
    root: Floats  #: L⁻¹, where Σ = LLᵀ
    trend: Floats  #: [R b], with R the Cholesky factor of δ's precision: see `shift_conditional`
    mean: Floats  #: a value for each node, written by `effect_conditional`


def workspace(design: Design, paths: Paths) -> Work:
    """Allocate a `Work`. Its padding is never touched, so it takes no memory."""
    count, tiers, width, most = paths.place.shape
    rest = 1 + len(design.x)
    shape = tiers, width, width + rest, most
    sums = (count, *shape), shape, (tiers + 1, rest, rest), (tiers + 1,)
    rooms = (design.factor.size, design.factor.size), (rest - 1, rest), (most,)
    return Work(design.precision.copy(), *map(np.zeros, sums + rooms))


class Tree(NamedTuple):
    """One path's part of `Paths` and `Work`. The fields from `sums` on are those of `Work`."""

    depth: int  #: the number of tiers
    rows: int  #: n, the number of rows of data
    effect: Ints  #: the effect of each column
    bounds: Ints  #: tier t has the columns from bounds[t] to bounds[t + 1]
    nodes: Ints  #: the number of nodes in each tier
    place: Ints  #: tiers × columns × nodes: the index in u of a node's or its ancestor's value
    pairs: Ints  #: as in `Design`
    sums: Floats  #: without the axis of paths
    solved: Floats
    top: Floats
    logs: Floats
    root: Floats
    trend: Floats
    mean: Floats


@inlined
def tree_of(design: Design, paths: Paths, work: Work, p: int) -> Tree:
    """Path p as a `Tree` of views."""
    return Tree(
        paths.depth[p],
        design.y.size,
        paths.effect[p],
        paths.bounds[p],
        paths.nodes[p],
        paths.place[p],
        design.pairs,
        work.sums[p],
        work.solved,
        work.top,
        work.logs,
        work.root,
        work.trend,
        work.mean,
    )


@vector_part
def _by_level(
    level: np.ndarray, weight: Floats, first: Floats, second: Floats, out: Floats
) -> None:
    """Write Σ weight × first × second over the rows of each level to `out`."""
    clear(out)
    # In sorted rows each addition would wait for the last, so the four quarters take turns.
    quarter = np.uint64(level.size // 4)
    for start in range(quarter):
        i = np.uint64(start)
        for _ in range(4):
            out[level[i]] += weight[i] * first[i] * second[i]
            i += quarter
    for row in range(level.size - level.size % 4, level.size):
        out[level[row]] += weight[row] * first[row] * second[row]


@vector_part
def _dot(weight: Floats, first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(weight.size):
        total += weight[i] * first[i] * second[i]
    return total


@part
def sum_design(design: Design, paths: Paths, work: Work) -> None:
    """The sums that depend on the weights alone: ZᵀWZ and ZᵀWX for each leaf, and XᵀWX."""
    x, z, weight, r = design.x, design.z, work.weight, work.solved.shape[1]
    for k in range(len(x)):
        for m in range(k, len(x)):
            work.top[0, 1 + k, 1 + m] = _dot(weight, x[k], x[m])
    for p in range(paths.depth.size):
        effect, width = paths.effect[p], paths.bounds[p, paths.depth[p]]
        for a in range(width):
            level, sums = design.level[design.factor[effect[0]]], work.sums[p, 0, a]
            for b in range(a, width):
                _by_level(level, weight, z[effect[a]], z[effect[b]], sums[b, : paths.nodes[p, 0]])
            for k in range(len(x)):
                _by_level(level, weight, z[effect[a]], x[k], sums[r + 1 + k, : paths.nodes[p, 0]])


@part
def sum_residuals(design: Design, weight: Floats, tree: Tree, residual: Floats) -> None:
    """The sums that depend on r: ZᵀWr for each leaf, rᵀWr and XᵀWr."""
    tree.top[0, 0, 0] = _dot(weight, residual, residual)
    for k in range(len(design.x)):
        tree.top[0, 0, 1 + k] = _dot(weight, residual, design.x[k])
    for a in range(tree.bounds[tree.depth]):
        level = design.level[design.factor[tree.effect[0]]]
        out = tree.sums[0, a, tree.sums.shape[1]][: tree.nodes[0]]
        _by_level(level, weight, design.z[tree.effect[a]], residual, out)


@vector_part
def _add(values: Floats, constant: float) -> None:
    for j in range(values.size):
        values[j] += constant


@vector_part
def _invert(pivots: Floats) -> float:
    """Replace the pivots by their reciprocals, and return the sum of their logarithms."""
    log, product = 0.0, 1.0
    for j in range(pivots.size):
        product *= pivots[j]
        if not 1e-100 < product < 1e100:
            log, product = log + math.log(product), 1.0
    for j in range(pivots.size):
        pivots[j] = 1.0 / pivots[j]
    return log + math.log(product)


@vector_part
def _eliminate(entry: Floats, inverse: Floats, first: Floats, second: Floats) -> None:
    """One step of Gaussian elimination at every node: A_bc −= A_ab A_ac / A_aa."""
    for j in range(inverse.size):
        entry[j] -= first[j] * inverse[j] * second[j]


@hot_part
def log_marginal(tree: Tree, scales: Floats, tier: int, rest: int) -> float:
    """log p(r | scales, δ = 0) + const, with the path's effects integrated out:

        −n log σ − ½ log |I + ZΣZᵀW/σ²| − (rᵀWr − rᵀWZ (ZᵀWZ + σ²Σ⁻¹)⁻¹ ZᵀWr) / 2σ².

    The elimination starts at `tier`, and reuses the last call's results for the tiers below. That
    is valid only if that call had the same sums, σ and Σ of those tiers, and no smaller `rest`.
    It is applied to the first `rest` columns of [r X]: 1 suffices here, and δ's conditional needs
    all. In the code, `r` is the position of the residual's column on the axis of (Z, r, X).
    """
    top, root, sigma = tree.top, tree.root, scales[-1]
    width, r = tree.bounds[tree.depth], tree.sums.shape[1]
    for t in range(tier, tree.depth):
        first, last, count, log = tree.bounds[t], tree.bounds[t + 1], tree.nodes[t], 0.0
        sums, solved = tree.sums[t], tree.solved[t]
        for a in range(first, width):
            for c in range(a, r + rest):
                if not width <= c < r:
                    assign(solved[a, c], sums[a, c][:count])
        for k in range(rest):
            for m in range(k, rest):
                top[t + 1, k, m] = top[t, k, m]

        # Add σ²Σ⁻¹, which is the sum of the outer products of the rows of σL⁻¹.
        for a in range(first, last):
            e = tree.effect[a]
            start = fill_inverse_root(scales, tree.pairs, e, root)
            log -= 2.0 * count * math.log(root[e, e] * sigma)
            for f in range(start, e + 1):
                for g in range(f, e + 1):
                    ridge = (sigma * root[e, f]) * (sigma * root[e, g])
                    _add(solved[a + f - e, a + g - e][:count], ridge)

        # Eliminate this tier's columns. Those from `width` to `r` are padding.
        for a in range(first, last):
            row, inverse = solved[a], solved[a, a][:count]
            log += _invert(inverse)
            for b in range(a + 1, width):
                for c in range(b, r + rest):
                    if not width <= c < r:
                        _eliminate(solved[b, c], inverse, row[b], row[c])
            for k in range(rest):
                for m in range(k, rest):
                    top[t + 1, k, m] -= _dot(inverse, row[r + k], row[r + m])
        tree.logs[t + 1] = tree.logs[t] + log

        # Sum what is left of each node's equations into its parent's.
        for b in range(last, width):
            origin, parent = tree.place[t + 1, last, 0], tree.place[t, last]
            for c in range(b, r + rest):
                if not width <= c < r:
                    above = tree.sums[t + 1, b, c][: tree.nodes[t + 1]]
                    clear(above)
                    for j in range(count):
                        above[parent[j] - origin] += solved[b, c, j]
    square = top[tree.depth, 0, 0] / sigma**2
    return -tree.rows * math.log(sigma) - 0.5 * (tree.logs[tree.depth] + square)


@part
def shift_conditional(tree: Tree, sigma: float, precision: Floats, gap: Floats) -> None:
    """The Normal conditional of δ with the effects integrated out, by a Cholesky factorisation.

    Writes [R b] to `tree.trend`, where Rδ ~ N(b, I) and R is upper triangular. The prior of δ has
    the diagonal `precision` and the mean `gap`, which is the coefficients' prior mean less their
    present value. `log_marginal` must have run on all of [r X].
    """
    size, top, factor = gap.size, tree.top[tree.depth], tree.trend
    for k in range(size):
        for m in range(k, size):
            factor[k, m] = top[1 + k, 1 + m] / sigma**2
        factor[k, k] += precision[k]
        factor[k, size] = top[0, 1 + k] / sigma**2 + precision[k] * gap[k]
        for g in range(k):
            for m in range(k, size + 1):
                factor[k, m] -= factor[g, k] * factor[g, m]
        if not factor[k, k] > 0.0:
            raise FloatingPointError("The coefficients' precision is not positive definite.")
        pivot = math.sqrt(factor[k, k])
        for m in range(k, size + 1):
            factor[k, m] /= pivot


@part
def log_evidence(tree: Tree, scales: Floats, precision: Floats, gap: Floats) -> float:
    """log p(r | scales) + const, with δ integrated out too.

    With R, b and the prior of `shift_conditional`, it is `log_marginal` plus
    ½ |b|² − log |R| − ½ Σ_k precision_k gap_k².
    """
    density = log_marginal(tree, scales, LEAVES, 1 + gap.size)
    shift_conditional(tree, scales[-1], precision, gap)
    for k in range(gap.size):
        density += 0.5 * (tree.trend[k, gap.size] ** 2 - precision[k] * gap[k] ** 2)
        density -= math.log(tree.trend[k, k])
    return density


@inlined
def effect_conditional(tree: Tree, t: int, a: int, shift: Floats, u: Floats) -> tuple:
    """The Normal conditional of column a at each node of tier t, given δ and the later columns.

    δ is `shift`. Returns the means, and the variances divided by σ², as views of the tree's arrays.
    """
    solved, count, r = tree.solved[t, a], tree.nodes[t], tree.sums.shape[1]
    mean = tree.mean[:count]
    for j in range(count):
        pull = solved[r, j]
        for k in range(shift.size):
            pull -= solved[r + 1 + k, j] * shift[k]
        for b in range(a + 1, tree.bounds[tree.depth]):
            pull -= solved[b, j] * u[tree.place[t, b, j]]
        mean[j] = pull * solved[a, j]
    return mean, solved[a, :count]


@part
def draw_effects(
    tree: Tree,
    scales: Floats,
    precision: Floats,
    shift: Floats,
    u: Floats,
    rng: np.random.Generator | None,
) -> None:
    """Draw δ into `shift`, and then the path's effects into u, from the outermost tier inwards.

    On entry `shift` holds δ's prior mean. Without `rng`, each takes its conditional mean.
    """
    size, sigma, factor = shift.size, scales[-1], tree.trend
    log_marginal(tree, scales, LEAVES, 1 + size)
    shift_conditional(tree, sigma, precision, shift)
    for k in range(size - 1, -1, -1):
        total = factor[k, size] + _noise(rng)
        for m in range(k + 1, size):
            total -= factor[k, m] * shift[m]
        shift[k] = total / factor[k, k]
    for t in range(tree.depth - 1, -1, -1):
        for a in range(tree.bounds[t + 1] - 1, tree.bounds[t] - 1, -1):
            mean, variance = effect_conditional(tree, t, a, shift, u)
            for j in range(mean.size):
                u[tree.place[t, a, j]] = mean[j] + sigma * math.sqrt(variance[j]) * _noise(rng)


@part
def _noise(rng: np.random.Generator | None) -> float:
    if rng is None:
        return 0.0
    return rng.standard_normal()
