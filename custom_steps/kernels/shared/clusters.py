"""Normal clusters with their parameters integrated out: marginal and predictive densities.

Records are rows of d numbers, centred on the prior mean of the cluster locations. In a cluster,
y ~ N(z, Λ⁻¹) and z ~ N(0, r Λ⁻¹). The two kernels are

    location        all clusters share Λ
    location-scale  each has its own Λ ~ W(a, B), which for one variable is a Gamma

The ratio r is 1/κ. Only under the paper's kernel, for one variable, is z ~ N(0, spread) whatever
the precision φ, so that r = spread φ. Matrices are packed as in `triangles`.

*Sums* have a row (n, Σy, Σyyᵀ) for each cluster. A row whose n is zero is a hole. The vector *top*
holds all that the clusters depend on: α, r, a, log |M|, then a matrix M, which is Λ or B, and
then the root of a shared Λ.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared import triangles as tri
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, inlined, kernel, part

COUNT = 0
ALPHA, RATIO, SHAPE, LOG_DET, MATRIX = range(5)
HEIGHT, SHARPNESS = range(2)
LOG_2PI = math.log(2.0 * math.pi)

#: Tied values can draw a learned S to zero. No variable's variance in it, given the others, is
#: let below this, for standardised data. The prior has next to no mass there.
LEAST_VARIANCE = 1e-10


class Prior(NamedTuple):
    """The priors for records of `size` numbers: Λ ~ W(shape, rate I) and α ~ G(alpha_shape, …).

    Each of three more is learned if its first field is not zero:

        κ ~ G(kappa_shape, kappa_rate)
        log(a − least_shape) ~ N(log excess, excess_sd²)
        B = a S, with S ~ W(typical_shape, typical_rate I), so that S⁻¹ is the mean of Λ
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
        """Whether any of κ, a and S is learned."""
        return bool(self.kappa_shape or self.excess or self.typical_shape)


class Table(NamedTuple):
    """The sums, and what the predictive densities need.

    A row of `terms` is log |R|, the centre, and the root R of Λ or of (B + S/2)⁻¹. Row n of
    `ladder` holds the `constants` of a cluster of n, or NaN until they are wanted.
    """

    sums: Floats
    terms: Floats
    ladder: Floats


def row_width(d: int) -> int:
    """The length of a row of sums, or of terms."""
    return (d + 1) * (d + 2) // 2


def tops(alpha: Any, ratio: Any, shape: Any, root: Floats) -> Floats:
    """The vector `top` for each root of M along the leading axes."""
    log_det = 2 * np.log(np.diagonal(root, 0, -2, -1)).sum(axis=-1)
    scalars = np.stack(np.broadcast_arrays(alpha, ratio, shape, log_det), axis=-1)
    both = tri.packed(root.swapaxes(-1, -2) @ root), tri.packed(root)
    return np.ascontiguousarray(np.concatenate([scalars, *both], axis=-1))


def matrices(tops: Floats) -> Floats:
    """The packed M of each `top`."""
    return tops[..., MATRIX : (tops.shape[-1] + MATRIX) // 2]


@hot_part
def is_loose(prior: Prior) -> bool:
    """Whether a location's prior is independent of the precision."""
    return prior.shared and prior.size == 1


@inlined
def matrix_of(top: Floats) -> Floats:
    return top[MATRIX : (top.size + MATRIX) // 2]


@inlined
def root_of(top: Floats) -> Floats:
    return top[(top.size + MATRIX) // 2 :]


@part
def follow_root(top: Floats, prior: Prior) -> None:
    """Bring the rest of `top` into line with the root of a shared Λ."""
    tri.clear(matrix_of(top))
    tri.add_gram(matrix_of(top), root_of(top), 1.0, prior.size)
    top[LOG_DET] = 2.0 * tri.log_determinant(root_of(top), prior.size)
    if is_loose(prior):
        top[RATIO] = prior.spread * top[MATRIX]


@kernel
def new_table(rows: int, n: int, d: int) -> Table:
    """Room for so many clusters of n records."""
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
    """Fill each draw's sums from its labels."""
    for d in range(labels.shape[0]):
        tabulate(y, labels[d], sums[d])


@part
def add_scatter(total: Floats, row: Floats, shrunk: float, d: int) -> None:
    """Add S/2, where S = Σyyᵀ − shrunk (Σy)(Σy)ᵀ, and `shrunk` is r / (1 + n r)."""
    p = 0
    for j in range(d):
        for m in range(j + 1):
            scatter = row[1 + d + p] - shrunk * row[1 + j] * row[1 + m]
            total[p] += 0.5 * (max(scatter, 0.0) if m == j else scatter)
            p += 1


@hot_part
def set_posterior(row: Floats, term: Floats, top: Floats, prior: Prior) -> float:
    """Write a cluster's terms from its sums, and return r / (1 + n r), which is Var z over Λ⁻¹."""
    d = prior.size
    shrunk = top[RATIO] / (1.0 + row[COUNT] * top[RATIO])
    term[1] = shrunk * row[1]
    if d == 1 and prior.shared:
        term[0], term[2] = 0.5 * top[LOG_DET], top[MATRIX + 1]
    elif d == 1:
        rate = top[MATRIX] + 0.5 * max(row[2] - term[1] * row[1], 0.0)
        term[0], term[2] = -0.5 * math.log(rate), 1.0 / math.sqrt(rate)
    else:
        set_matrix_posterior(row, term, top, shrunk, prior.shared, d)
    return shrunk


@part
def set_matrix_posterior(
    row: Floats, term: Floats, top: Floats, shrunk: float, shared: bool, d: int
) -> None:
    """The general case, apart so that one variable's inner loop stays small."""
    root = term[1 + d :]
    for j in range(d):
        term[1 + j] = shrunk * row[1 + j]
    if shared:
        tri.assign(root, root_of(top))
        term[0] = 0.5 * top[LOG_DET]
    else:
        tri.assign(root, matrix_of(top))
        add_scatter(root, row, shrunk, d)
        term[0] = tri.whiten(root, d)


@hot_part
def log_marginal(row: Floats, top: Floats, prior: Prior, work: Floats) -> float:
    """log p(a cluster's records), which is ((2π)^n (1 + n r))^(−d/2) times

    location        |Λ|^(n/2) exp(−tr ΛS / 2)
    location-scale  Γ_d(a + n/2) |B|^a / (Γ_d(a) |B + S/2|^(a + n/2))
    """
    n, r, d = row[COUNT], top[RATIO], prior.size
    common, half = -0.5 * d * (n * LOG_2PI + math.log1p(n * r)), work[1 + d :]
    if is_loose(prior):
        # The slice sampler of φ is here many times in each sweep.
        scatter = max(row[2] - r / (1.0 + n * r) * row[1] * row[1], 0.0)
        return common + 0.5 * (n * top[LOG_DET] - scatter * top[MATRIX])
    tri.clear(half)
    add_scatter(half, row, r / (1.0 + n * r), d)
    if prior.shared:
        return common + 0.5 * n * top[LOG_DET] - tri.inner(half, matrix_of(top), d)
    for p in range(half.size):
        half[p] += top[MATRIX + p]
    tri.factor(half, d)
    shape = top[SHAPE] + 0.5 * n
    common += tri.log_gamma(shape, d) - tri.log_gamma(top[SHAPE], d)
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
def constants(n: float, top: Floats, prior: Prior) -> tuple[float, float]:
    """Those in p(y | a cluster of n) = |R| exp(height + `log_decay`(sharpness × `distance`)).

    The density's variance is the cluster's times 1 + r / (1 + n r). It is Normal under the location
    kernel, and Student with 2a + n + 1 − d degrees of freedom otherwise.
    """
    sharpness = 0.5 / (1.0 + top[RATIO] / (1.0 + n * top[RATIO]))
    height = 0.5 * prior.size * math.log(sharpness * (1.0 / math.pi))
    if not prior.shared:
        shape = top[SHAPE] + 0.5 * (n + 1.0)
        height += math.lgamma(shape) - math.lgamma(shape - 0.5 * prior.size)
    return height, sharpness


@hot_part
def distance(terms: Floats, k: int, y: Floats, i: int) -> float:
    """|R (y_i − centre)|², for row k of the terms."""
    d = y.shape[1]
    if d == 1:
        return (terms[k, 2] * (y[i, 0] - terms[k, 1])) ** 2
    return tri.square_length(terms[k][1 + d :], y[i], terms[k][1:])


@hot_part
def log_decay(x: float, n: float, top: Floats, prior: Prior) -> float:
    return -x if prior.shared else -(top[SHAPE] + 0.5 * (n + 1.0)) * math.log(1.0 + x)


@hot_part
def set_predictive(table: Table, k: int, top: Floats, prior: Prior) -> None:
    """Follow a change in cluster k's sums. The ladder's heights include log n."""
    sums, terms, ladder = table
    set_posterior(sums[k], terms[k], top, prior)
    for n in range(max(int(sums[k, COUNT]) - 1, 0), int(sums[k, COUNT]) + 1):
        if math.isnan(ladder[n, SHARPNESS]):
            height, ladder[n, SHARPNESS] = constants(float(n), top, prior)
            ladder[n, HEIGHT] = height + math.log(n if n else top[ALPHA])


@part
def open_table(table: Table, rows: int, top: Floats, prior: Prior) -> None:
    """Set each cluster's predictive, and a new cluster's in row `rows`."""
    for n in range(table.ladder.shape[0]):
        table.ladder[n, SHARPNESS] = math.nan
    tri.clear(table.sums[rows])
    for k in range(rows + 1):
        set_predictive(table, k, top, prior)


@hot_part
def log_join(table: Table, k: int, y: Floats, i: int, top: Floats, prior: Prior) -> float:
    """log n_k p(y_i | cluster k), or log α p(y_i) for an empty one."""
    n = int(table.sums[k, COUNT])
    x = table.ladder[n, SHARPNESS] * distance(table.terms, k, y, i)
    return table.ladder[n, HEIGHT] + table.terms[k, 0] + log_decay(x, float(n), top, prior)


@hot_part
def log_stay(table: Table, k: int, y: Floats, i: int, top: Floats, prior: Prior) -> float:
    """`log_join` as it would be without record i, which is in k: by the determinant lemma."""
    n = int(table.sums[k, COUNT]) - 1
    x = 0.25 / table.ladder[n, SHARPNESS] * distance(table.terms, k, y, i)
    decay = -x if prior.shared else (top[SHAPE] + 0.5 * n) * math.log(max(1.0 - x, 1e-300))
    return table.ladder[n, HEIGHT] + table.terms[k, 0] + decay


@hot_part
def label_weights(
    table: Table, rows: int, y: Floats, i: int, own: int, top: Floats, prior: Prior, out: Floats
) -> tuple[float, float]:
    """p(label = k | the rest) ∝ n_k p(y_i | cluster k), and α p(y_i) for a new cluster.

    The record is in cluster `own`, or in none if that is −1. Writes the weights over exp(shift),
    and returns their sum and the shift.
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
    add_record(table.sums, k, y, i, sign)
    set_predictive(table, k, top, prior)
