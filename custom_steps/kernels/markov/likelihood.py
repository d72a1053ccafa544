"""The likelihood of the mixture transition distribution (MTD; Raftery, 1985).

With ℓ lags and m states, P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j]. The lag weights λ and each row
of the m × m matrix Q have Dirichlet priors. Each lag may also have a matrix Q_g of its own. One
flat vector θ holds λ and then the free entries of Q, row by row. The data are the distinct
patterns of a state and its lagged states. Pattern p occurs n_p times, and the sum above is its P_p.

If the latest state forbids a move to which an earlier state gives weight, the probability is
P_p / Z_p, where Z_p is the sum of P_p over the allowed next states. That is the law of drawing
again until the move is allowed, so the model is conjugate once the rejected draws are imputed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST

Indices = NDArray[np.uint32]

#: Patterns are processed in blocks of this size, which vectorise and can share one logarithm.
BLOCK = 64


class Patterns(NamedTuple):
    """The data, as indices into a table T: θ, then 0, then 1, then a sum for each of `summands`.

    entries : patterns × ℓ, such that P_p = Σ_g λ_g T[entries[p, g]].
    counts : each pattern's n_p.
    bounds : Dirichlet vector r is ``θ[bounds[r]:bounds[r + 1]]``. Vector 0 is λ.
    normalisers : patterns × ℓ, such that Z_p = Σ_g λ_g T[normalisers[p, g]]; empty if Z_p = 1.
    summands : sums × m indices into T. In the first half, each row lists the part of a row of Q
        that some latest state allows. The second half lists the matching rejected parts.
    rejected : that second half, or None if no draw can be rejected.
    places : matrices × rows × m, the index in T of each entry of Q, without absorbing rows.
    """

    entries: Indices
    counts: Ints
    bounds: Ints
    normalisers: Indices
    summands: Ints
    rejected: Ints | None
    places: Ints


class Work(NamedTuple):
    """A sampler's state θ, and its scratch space.

    `spare` and `log_spare` hold a candidate for θ, and `table` holds T. Each of `first` and
    `second` has room for every P_p, followed by every Z_p.
    """

    theta: Floats
    log_theta: Floats
    spare: Floats
    log_spare: Floats
    first: Floats
    second: Floats
    table: Floats


def make_work(theta: Floats, patterns: Patterns) -> Work:
    """Allocate everything that a sweep writes to, with the state at θ."""
    sums = len(patterns.entries) + len(patterns.normalisers)
    sizes = theta.size, theta.size, sums, sums, theta.size + 2 + len(patterns.summands)
    return Work(theta.copy(), np.log(np.maximum(theta, SMALLEST)), *map(np.zeros, sizes))


def free_entries(support: np.ndarray) -> np.ndarray:
    """Mark the entries of Q that θ holds: those in `support`, unless alone in their row."""
    return support & (support.sum(axis=-1, keepdims=True) > 1)


def index_patterns(histories: Ints, outcomes: Ints, counts: Ints, support: np.ndarray) -> Patterns:
    """Build `Patterns` from histories (patterns × ℓ, oldest state first) and the next states.

    `support` is (1 or ℓ) × m × m, and marks the entries of Q that are not structural zeros. Its
    first matrix also says which moves the latest state allows.
    """
    (matrices, m, _), order = support.shape, histories.shape[1]
    free = free_entries(support)
    size, widths = order + int(free.sum()), free.sum(axis=2).ravel()
    places = size + support.astype(np.int64)
    places[free] = np.arange(order, size)
    by_row, latest = places.reshape(-1, m), histories[:, -1:]
    rows = np.arange(order) % matrices * m + histories[:, ::-1].astype(np.int64)
    normalisers, summands = rows[:0], by_row[:0]
    if not support[0, np.unique(latest)].all():
        pairs, which = np.unique(rows * m + latest, return_inverse=True)
        terms, allowed = by_row[pairs // m], support[0, pairs % m]
        if (terms != size)[~allowed].any():
            normalisers = size + 2 + which.reshape(rows.shape)
            summands = np.vstack([np.where(allowed, terms, size), np.where(allowed, size, terms)])
    absorbing = (support[0] == np.eye(m, dtype=bool)).all(axis=1)
    return Patterns(
        np.ascontiguousarray(by_row[rows, outcomes[:, None]], dtype=np.uint32),
        counts.astype(np.int64),
        np.cumsum([0, order, *widths[widths > 0]]),
        np.ascontiguousarray(normalisers, dtype=np.uint32),
        np.ascontiguousarray(summands),
        summands[len(summands) // 2 :].copy() if len(normalisers) else None,
        np.ascontiguousarray(places[:, ~absorbing]),
    )


@part
def exponentiate(log_values: Floats, out: Floats) -> None:
    """Write exp(log_values) to `out`."""
    for i in range(out.size):
        out[i] = math.exp(log_values[i])


@part
def _fill_table(theta: Floats, one: float, summands: Ints, table: Floats) -> None:
    """Write T to `table`: θ, then 0, then `one`, then the sum of each row of `summands`."""
    size = theta.size
    for i in range(size):
        table[i] = theta[i]
    table[size], table[size + 1] = 0.0, one
    for a in range(summands.shape[0]):
        total = 0.0
        for j in range(summands.shape[1]):
            total += table[summands[a, j]]
        table[size + 2 + a] = total


@kernel
def table_of(theta: Floats, one: float, summands: Ints) -> Floats:
    """The table T of `Patterns` at θ, with `one` in place of its constant 1."""
    table = np.empty(theta.size + 2 + summands.shape[0])
    _fill_table(theta, one, summands, table)
    return table


@part
def _sum_over_lags(table: Floats, indices: Indices, out: Floats) -> None:
    """Write Σ_g λ_g T[indices[p, g]] to out[p]."""
    for p in range(indices.shape[0]):
        total = 0.0
        for g in range(indices.shape[1]):
            total += table[g] * table[indices[p, g]]
        out[p] = total


@part
def mixture_sums(theta: Floats, patterns: Patterns, table: Floats, out: Floats) -> None:
    """Write T to `table`; and every P_p to `out`, followed by every Z_p."""
    _fill_table(theta, 1.0, patterns.summands, table)
    _sum_over_lags(table, patterns.entries, out)
    _sum_over_lags(table, patterns.normalisers, out[patterns.counts.size :])


@part
def fill_probabilities(theta: Floats, patterns: Patterns, table: Floats, out: Floats) -> None:
    """Write every P_p / Z_p to the start of `out`, which must have room for the Z_p too."""
    mixture_sums(theta, patterns, table, out)
    for p in range(patterns.normalisers.shape[0]):
        out[p] /= out[patterns.counts.size + p]


@kernel
def probabilities(thetas: Floats, patterns: Patterns) -> Floats:
    """Draws × patterns: P_p / Z_p under each row of `thetas`."""
    out = np.empty((len(thetas), patterns.counts.size + len(patterns.normalisers)))
    table = table_of(thetas[0], 1.0, patterns.summands)
    for draw in range(len(thetas)):
        fill_probabilities(thetas[draw], patterns, table, out[draw])
    return out[:, : patterns.counts.size]


@vector_part
def sum_logs(u: float, first: Floats, v: float, second: Floats, counts: Ints) -> float:
    """Σ_p n_p log(u first_p + v second_p), where each mixture is a probability.

    In each block, the patterns that occur once share the logarithm of their product, unless that
    underflows. The others take one each.
    """
    total = 0.0
    for start in range(0, counts.size, BLOCK):
        block = range(np.uint64(start), np.uint64(min(start + BLOCK, counts.size)))
        product, most, done = 1.0, 0, 0
        for p in block:
            value = u * first[p] + v * second[p]
            product *= value if counts[p] == 1 else 1.0
            most |= counts[p]
        if product > 1e-290:
            total, done = total + math.log(product), 1
        if most > done:
            for p in block:
                if counts[p] > done:
                    total += counts[p] * math.log(u * first[p] + v * second[p])
    return total


@part
def log_likelihood_at(log_theta: Floats, patterns: Patterns, work: Work) -> float:
    """Σ_p n_p log(P_p / Z_p). It leaves θ itself in `work.spare`."""
    exponentiate(log_theta, work.spare)
    fill_probabilities(work.spare, patterns, work.table, work.first)
    return sum_logs(1.0, work.first, 0.0, work.first, patterns.counts)


@kernel
def add_rejections(
    table: Floats, patterns: Patterns, rejected: Ints | None, tally: Floats,
    rng: np.random.Generator | None,
) -> float:  # fmt: skip
    """Add the number of rejected draws to `tally`, which is indexed as T is, by lag and by entry.

    That number is negative binomial. Given u_p ~ Gamma(n_p) / Z_p, the rejected draws of entry q at
    lag g are Poisson with mean u_p λ_g q. Without `rng` it adds their expectation, and returns
    Σ_p n_p log Z_p. `rejected` is the patterns' own field: as an argument that is None, it spares
    Numba two seconds of compilation.
    """
    if rejected is None:
        return 0.0
    normalisers, first_sum = patterns.normalisers, table.size - 2 * len(rejected)
    sums, log_sums = np.zeros(len(normalisers)), 0.0
    _sum_over_lags(table, normalisers, sums)
    rates = np.zeros((normalisers.shape[1], len(rejected)))
    for p in range(sums.size):
        count = float(patterns.counts[p])
        if rng is None:
            log_sums += count * math.log(sums[p])
        else:
            count = rng.standard_gamma(count)
        attempts = count / sums[p]
        for g in range(rates.shape[0]):
            rates[g, normalisers[p, g] - first_sum] += attempts * table[g]
    for g in range(rates.shape[0]):
        for a in range(rates.shape[1]):
            for j in range(rejected.shape[1]):
                count = rates[g, a] * table[rejected[a, j]]
                # A larger count would overflow, and differs from its mean by 1 part in 10⁷.
                if rng is not None and 0.0 < count < 1e14:
                    count = float(rng.poisson(count))
                tally[g] += count
                tally[rejected[a, j]] += count
    return log_sums
