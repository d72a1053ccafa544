"""Marginal and predictive densities of Normal clusters whose parameters are integrated out.

The records y (n × d) are centred on the prior mean of the cluster locations. Within a cluster,
y_i ~ N(z, Λ⁻¹) and z ~ N(0, r Λ⁻¹), where r = 1/κ. There are two kinds of mixture:

    location        all clusters share Λ, which is given (`prior.shared`)
    location-scale  each cluster has its own Λ ~ W(a, B), which is integrated out with z

The location mixture of one variable is semiconjugate: z ~ N(0, spread) whatever the precision
φ = Λ, so that r = spread φ. Matrices are packed, W is the Wishart by shape and rate, and a root R
of Λ has RᵀR = Λ; see `packed_matrices`. The functions share three arrays:

    sums   a row (n, Σy, Σyyᵀ) for each cluster. A row with n = 0 is unused.
    terms  a row (log |R|, E z, R) for each cluster, where R is the root of a shared Λ, or else of
           (B + S/2)⁻¹, and S = Σyyᵀ − r (Σy)(Σy)ᵀ / (1 + n r) is the cluster's scatter.
    top    the top-level parameters: the concentration α of the Dirichlet process, r, a, log |M|,
           M and the root of M. M is the shared Λ, or else B, whose root is not kept up to date.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import packed_matrices as tri
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, inlined, kernel, part

#: Positions in a row of `sums`, in `top`, and in a row of `Table.by_size`.
COUNT = 0
ALPHA, RATIO, SHAPE, LOG_DET, MATRIX = range(5)
HEIGHT, SHARPNESS = range(2)
LOG_2PI = math.log(2.0 * math.pi)

#: Tied values can pull the learned T of `Prior` to zero. For standardised data, its conditional
#: variances are kept above this. The prior has next to no mass below it.
LEAST_VARIANCE = 1e-10


class Prior(NamedTuple):
    """The priors, for records of d = `size` numbers. G is the Gamma by shape and rate.

    A shared Λ ~ W(shape, rate I), and α ~ G(alpha_shape, alpha_rate). Each of κ, a and B is learned
    if the first field of its prior is not zero:

        κ ~ G(kappa_shape, kappa_rate)
        log(a − least_shape) ~ N(log excess, excess_sd²)
        B = a T, with T ~ W(typical_shape, typical_rate I), so that T⁻¹ is the mean of Λ
    """

    shared: bool
    spread: float
    shape: float = 1.0
    rate: float = 1.0
    alpha_shape: float = 1.0
    alpha_rate: float = 1.0
    size: int = 1
    kappa_shape: float = 0.0
    kappa_rate: float = 0.0
    excess: float = 0.0
    excess_sd: float = 0.0
    typical_shape: float = 0.0
    typical_rate: float = 0.0
    least_shape: float = 0.0

    @property
    def learns(self) -> bool:
        """Whether any of κ, a and B is learned."""
        return bool(self.kappa_shape or self.excess or self.typical_shape)


class Table(NamedTuple):
    """The clusters' `sums` and `terms`, which give their predictive densities.

    Row n of `by_size` caches `predictive_constants` for a cluster of n records, with log n (log α
    if n = 0) added to the height. Its sharpness is NaN until the row is first needed.
    """

    sums: Floats
    terms: Floats
    by_size: Floats


def row_width(d: int) -> int:
    """The length of a row of sums, or of terms."""
    return (d + 1) * (d + 2) // 2


def tops(alpha: Any, ratio: Any, shape: Any, root: Floats) -> Floats:
    """Assemble `top` from α, r, a and the unpacked root of M, for draws along leading axes."""
    log_det = 2 * np.log(np.diagonal(root, 0, -2, -1)).sum(axis=-1)
    scalars = np.stack(np.broadcast_arrays(alpha, ratio, shape, log_det), axis=-1)
    both = tri.packed(root.swapaxes(-1, -2) @ root), tri.packed(root)
    return np.ascontiguousarray(np.concatenate([scalars, *both], axis=-1))


def matrices(tops: Floats) -> Floats:
    """The packed M of each `top`."""
    return tops[..., MATRIX : (tops.shape[-1] + MATRIX) // 2]


@hot_part
def is_semiconjugate(prior: Prior) -> bool:
    """Whether a location's prior is independent of the precision."""
    return prior.shared and prior.size == 1


@inlined
def matrix_of(top: Floats) -> Floats:
    """The packed M in one `top`, as a view."""
    return top[MATRIX : (top.size + MATRIX) // 2]


@inlined
def root_of(top: Floats) -> Floats:
    """The packed root of M in one `top`, as a view."""
    return top[(top.size + MATRIX) // 2 :]


@part
def update_from_root(top: Floats, prior: Prior) -> None:
    """Recompute Λ, log |Λ| and a semiconjugate r in `top`, after the root of Λ has changed."""
    tri.clear(matrix_of(top))
    tri.add_gram(matrix_of(top), root_of(top), 1.0, prior.size)
    top[LOG_DET] = 2.0 * tri.log_determinant(root_of(top), prior.size)
    if is_semiconjugate(prior):
        top[RATIO] = prior.spread * top[MATRIX]


@kernel
def new_table(rows: int, n: int, d: int) -> Table:
    """An unfilled table for up to `rows` clusters, of n records in all."""
    width = 1 + d + tri.place(d, 0)
    return Table(np.empty((rows, width)), np.empty((rows, width)), np.empty((n + 1, 2)))


@hot_part
def add_record(sums: Floats, k: int, y: Floats, i: int, sign: float) -> None:
    """Put record i into cluster k (sign 1), or take it out (sign −1)."""
    d = y.shape[1]
    sums[k, COUNT] += sign
    if sums[k, COUNT] == 0.0:
        tri.clear(sums[k])
    elif d == 1:
        sums[k, 1] += sign * y[i, 0]
        sums[k, 2] += sign * y[i, 0] * y[i, 0]
    else:
        for j in range(d):
            sums[k, 1 + j] += sign * y[i, j]
        tri.add_square(sums[k][1 + d :], y[i], sign, d)


@part
def tabulate(y: Floats, labels: Ints, sums: Floats) -> int:
    """Fill the sums from the labels, and return the number of rows in use."""
    rows = 0
    for i in range(labels.size):
        while rows <= labels[i]:
            tri.clear(sums[rows])
            rows += 1
        add_record(sums, labels[i], y, i, 1.0)
    return rows


@kernel
def cluster_sums(y: Floats, labels: Ints, sums: Floats) -> None:
    """Fill sums (draws × clusters × `row_width`) from labels (draws × records)."""
    for d in range(labels.shape[0]):
        tabulate(y, labels[d], sums[d])


@part
def add_scatter(total: Floats, row: Floats, shrunk: float, d: int) -> None:
    """Add S/2 to a packed matrix, where S = Σyyᵀ − shrunk (Σy)(Σy)ᵀ is from a row of sums."""
    p = 0
    for j in range(d):
        for m in range(j + 1):
            scatter = row[1 + d + p] - shrunk * row[1 + j] * row[1 + m]
            total[p] += 0.5 * (max(scatter, 0.0) if m == j else scatter)
            p += 1


@hot_part
def set_posterior(row: Floats, term: Floats, top: Floats, prior: Prior) -> float:
    """Write a cluster's terms from its sums. Returns c = r / (1 + n r), as Var z = c Λ⁻¹."""
    d = prior.size
    shrunk = top[RATIO] / (1.0 + row[COUNT] * top[RATIO])
    term[1] = shrunk * row[1]
    if d == 1 and prior.shared:
        term[0], term[2] = 0.5 * top[LOG_DET], top[MATRIX + 1]
    elif d == 1:
        rate = top[MATRIX] + 0.5 * max(row[2] - term[1] * row[1], 0.0)
        term[0], term[2] = -0.5 * math.log(rate), 1.0 / math.sqrt(rate)
    else:
        _set_matrix_posterior(row, term, top, shrunk, prior.shared, d)
    return shrunk


@part
def _set_matrix_posterior(
    row: Floats, term: Floats, top: Floats, shrunk: float, shared: bool, d: int
) -> None:
    """`set_posterior` for d > 1, kept apart so that one variable's inner loop stays small."""
    root = term[1 + d :]
    for j in range(d):
        term[1 + j] = shrunk * row[1 + j]
    if shared:
        tri.assign(root, root_of(top))
        term[0] = 0.5 * top[LOG_DET]
    else:
        tri.assign(root, matrix_of(top))
        add_scatter(root, row, shrunk, d)
        term[0] = tri.inverse_root(root, d)


@hot_part
def log_marginal(row: Floats, top: Floats, prior: Prior, work: Floats) -> float:
    """The log density of a cluster's records, from its row of sums. `work` is a scratch row.

    The density is ((2π)^n (1 + n r))^(−d/2) times

        location        |Λ|^(n/2) exp(−tr ΛS / 2)
        location-scale  Γ_d(a + n/2) |B|^a / (Γ_d(a) |B + S/2|^(a + n/2))
    """
    n, r, d = row[COUNT], top[RATIO], prior.size
    common, half = -0.5 * d * (n * LOG_2PI + math.log1p(n * r)), work[1 + d :]
    if is_semiconjugate(prior):
        # A quick path, since the slice sampler of φ evaluates this many times in each sweep.
        scatter = max(row[2] - r / (1.0 + n * r) * row[1] * row[1], 0.0)
        return common + 0.5 * (n * top[LOG_DET] - scatter * top[MATRIX])
    tri.clear(half)
    add_scatter(half, row, r / (1.0 + n * r), d)
    if prior.shared:
        return common + 0.5 * n * top[LOG_DET] - tri.trace_product(half, matrix_of(top), d)
    for p in range(half.size):
        half[p] += top[MATRIX + p]
    tri.cholesky(half, d)
    shape = top[SHAPE] + 0.5 * n
    common += tri.log_multigamma(shape, d) - tri.log_multigamma(top[SHAPE], d)
    return common + top[SHAPE] * top[LOG_DET] - 2.0 * shape * tri.log_determinant(half, d)


@part
def log_partition(sums: Floats, top: Floats, prior: Prior, work: Floats) -> float:
    """log p(labels | y, top) = Σ_k [log α + log Γ(n_k) + log p(records of k)] + constant."""
    total = 0.0
    for k in range(sums.shape[0]):
        if sums[k, COUNT] > 0.0:
            total += math.log(top[ALPHA]) + math.lgamma(sums[k, COUNT])
            total += log_marginal(sums[k], top, prior, work)
    return total


@part
def predictive_constants(n: float, top: Floats, prior: Prior) -> tuple[float, float]:
    """The height and sharpness of the predictive density of a cluster of n records:

        log p(y | the cluster) = log |R| + height + `log_kernel`(sharpness |R (y − E z)|²).

    In a location mixture it is Normal, with the variance (1 + r / (1 + n r)) Λ⁻¹. Otherwise it is
    Student's t, with 2a + n + 1 − d degrees of freedom.
    """
    sharpness = 0.5 / (1.0 + top[RATIO] / (1.0 + n * top[RATIO]))
    height = 0.5 * prior.size * math.log(sharpness * (1.0 / math.pi))
    if not prior.shared:
        shape = top[SHAPE] + 0.5 * (n + 1.0)
        height += math.lgamma(shape) - math.lgamma(shape - 0.5 * prior.size)
    return height, sharpness


@hot_part
def distance(terms: Floats, k: int, y: Floats, i: int) -> float:
    """The squared Mahalanobis distance |R (y_i − E z)|², for row k of the terms."""
    d = y.shape[1]
    if d == 1:
        return (terms[k, 2] * (y[i, 0] - terms[k, 1])) ** 2
    return tri.square_length(terms[k][1 + d :], y[i], terms[k][1:])


@hot_part
def log_kernel(x: float, n: float, top: Floats, prior: Prior) -> float:
    """The log kernel of the Normal or the Student-t predictive, at a scaled squared distance x."""
    return -x if prior.shared else -(top[SHAPE] + 0.5 * (n + 1.0)) * math.log(1.0 + x)


@hot_part
def set_predictive(table: Table, k: int, top: Floats, prior: Prior) -> None:
    """Bring cluster k's terms up to date, and cache the constants of its size and of one less."""
    sums, terms, by_size = table
    set_posterior(sums[k], terms[k], top, prior)
    for n in range(max(int(sums[k, COUNT]) - 1, 0), int(sums[k, COUNT]) + 1):
        if math.isnan(by_size[n, SHARPNESS]):
            height, by_size[n, SHARPNESS] = predictive_constants(float(n), top, prior)
            by_size[n, HEIGHT] = height + math.log(n if n else top[ALPHA])


@part
def set_predictives(table: Table, rows: int, top: Floats, prior: Prior) -> None:
    """Compute every cluster's predictive under a new `top`, and a new cluster's in row `rows`."""
    for n in range(table.by_size.shape[0]):
        table.by_size[n, SHARPNESS] = math.nan
    tri.clear(table.sums[rows])
    for k in range(rows + 1):
        set_predictive(table, k, top, prior)


@hot_part
def log_join(table: Table, k: int, y: Floats, i: int, top: Floats, prior: Prior) -> float:
    """log [n_k p(y_i | cluster k)], or log [α p(y_i)] if row k is empty."""
    n = int(table.sums[k, COUNT])
    x = table.by_size[n, SHARPNESS] * distance(table.terms, k, y, i)
    return table.by_size[n, HEIGHT] + table.terms[k, 0] + log_kernel(x, float(n), top, prior)


@hot_part
def log_stay(table: Table, k: int, y: Floats, i: int, top: Floats, prior: Prior) -> float:
    """log [(n_k − 1) p(y_i | the rest of its cluster k)], by the matrix determinant lemma."""
    n = int(table.sums[k, COUNT]) - 1
    x = 0.25 / table.by_size[n, SHARPNESS] * distance(table.terms, k, y, i)
    tail = -x if prior.shared else (top[SHAPE] + 0.5 * n) * math.log(max(1.0 - x, 1e-300))
    return table.by_size[n, HEIGHT] + table.terms[k, 0] + tail


@hot_part
def label_weights(
    table: Table, rows: int, y: Floats, i: int, own: int, top: Floats, prior: Prior, out: Floats
) -> tuple[float, float]:
    """p(label_i = k | the rest) ∝ n_k p(y_i | cluster k), and α p(y_i) for a new cluster.

    Record i is in cluster `own`, from which it is left out, or in none if `own` is −1. Writes the
    weights divided by exp(shift) to `out`, the new cluster's last. Returns their sum and the shift.
    """
    shift = -math.inf
    for k in range(rows + 1):
        if k < rows and table.sums[k, COUNT] == (k == own):
            out[k] = -math.inf
        elif k == own:
            out[k] = log_stay(table, k, y, i, top, prior)
        else:
            out[k] = log_join(table, k, y, i, top, prior)
        shift = max(shift, out[k])
    total = 0.0
    for k in range(rows + 1):
        out[k] = math.exp(out[k] - shift) if out[k] - shift > -50.0 else 0.0
        total += out[k]
    return total, shift


@hot_part
def move_record(
    table: Table, k: int, y: Floats, i: int, sign: float, top: Floats, prior: Prior
) -> None:
    """`add_record`, and then update the cluster's predictive."""
    add_record(table.sums, k, y, i, sign)
    set_predictive(table, k, top, prior)
