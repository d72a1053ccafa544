"""The mixture transition distribution's parameters as one vector θ, and its likelihood.

θ holds the ℓ lag weights, then the free entries of each row of Q (of each lag's Q, if each has its
own). Pattern p occurred n_p times, and gets the votes P_p = Σ_g θ[g] T[cells[p, g]], where the
table T is θ followed by what θ implies.

Where the latest state forbids a move, an earlier state may still vote for it. Such a vote is cast
again, so the probability is P_p / Z_p, where Z_p = Σ_g θ[g] T[gates[p, g]] is the share of votes
that pass. Given the number of vetoed votes of each kind, all is conjugate again.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part

Cells = NDArray[np.uint32]

#: So many patterns are worked on side by side. They share one logarithm, which is dear.
RUN = 64


class Patterns(NamedTuple):
    """The data, and the layout of θ: Dirichlet vector r is ``θ[bounds[r]:bounds[r + 1]]``.

    T is θ, then 0, then 1, then the sum of each row of `members`. Of those sums the first half are
    votes that pass, and the second half the matching ones that are vetoed. With no veto there are
    no `gates`, and `vetoed`, the second half, is None. ``places[g, i, j]`` is where Q's entry
    stands in T, for each row that votes.
    """

    cells: Cells
    counts: Ints
    bounds: Ints
    gates: Cells
    members: Ints
    vetoed: Ints | None
    places: Ints


class Work(NamedTuple):
    """The state θ, its logarithm, and scratch space."""

    theta: Floats
    log_theta: Floats
    spare: Floats
    log_spare: Floats
    first: Floats
    second: Floats
    table: Floats


def make_work(patterns: Patterns) -> Work:
    """Allocate everything that a sweep writes to."""
    sizes = [patterns.bounds[-1]] * 4 + [len(patterns.cells) + len(patterns.gates)] * 2
    return Work._make([*map(np.zeros, sizes), table_room(patterns)])


def free_entries(support: np.ndarray) -> np.ndarray:
    """Of the entries that are not zero, those that θ holds: a row of one is the constant 1."""
    return support & (support.sum(axis=-1, keepdims=True) > 1)


def lay_out(histories: Ints, outcomes: Ints, counts: Ints, support: np.ndarray) -> Patterns:
    """Patterns from histories, oldest state first.

    `support` marks the entries of Q that are not zero, for one matrix or for one a lag. The first
    matrix also says which moves the latest state allows.
    """
    (matrices, m, _), order = support.shape, histories.shape[1]
    free = free_entries(support)
    size, widths = order + int(free.sum()), free.sum(axis=2).ravel()
    places = size + support.astype(np.int64)
    places[free] = np.arange(order, size)
    by_row, latest = places.reshape(-1, m), histories[:, -1:]
    rows = np.arange(order) % matrices * m + histories[:, ::-1].astype(np.int64)
    gates, members = rows[:0], by_row[:0]
    if not support[0, np.unique(latest)].all():
        pairs, which = np.unique(rows * m + latest, return_inverse=True)
        votes, passes = by_row[pairs // m], support[0, pairs % m]
        if (votes != size)[~passes].any():
            gates = size + 2 + which.reshape(rows.shape)
            members = np.vstack([np.where(passes, votes, size), np.where(passes, size, votes)])
    absorbing = (support[0] == np.eye(m, dtype=bool)).all(axis=1)
    return Patterns(
        np.ascontiguousarray(by_row[rows, outcomes[:, None]], dtype=np.uint32),
        counts.astype(np.int64),
        np.cumsum([0, order, *widths[widths > 0]]),
        np.ascontiguousarray(gates, dtype=np.uint32),
        np.ascontiguousarray(members),
        members[len(members) // 2 :].copy() if len(gates) else None,
        np.ascontiguousarray(places[:, ~absorbing]),
    )


def is_plain(patterns: Patterns) -> bool:
    """Whether every vote is an entry of θ, and none is vetoed."""
    return not len(patterns.gates) and bool(patterns.cells.max() < patterns.bounds[-1])


@part
def exponentiate(log_values: Floats, out: Floats) -> None:
    """Write exp(log_values) to `out`."""
    for i in range(out.size):
        out[i] = math.exp(log_values[i])


def table_room(patterns: Patterns) -> Floats:
    """An array as long as T."""
    return np.zeros(patterns.bounds[-1] + 2 + len(patterns.members))


@part
def fill_table(theta: Floats, one: float, members: Ints, table: Floats) -> None:
    """Write T, with `one` in place of the constant 1."""
    size = theta.size
    for i in range(size):
        table[i] = theta[i]
    table[size], table[size + 1] = 0.0, one
    for a in range(members.shape[0]):
        total = 0.0
        for j in range(members.shape[1]):
            total += table[members[a, j]]
        table[size + 2 + a] = total


@kernel
def table_of(theta: Floats, one: float, members: Ints) -> Floats:
    """A new array from `fill_table`."""
    table = np.empty(theta.size + 2 + members.shape[0])
    fill_table(theta, one, members, table)
    return table


@part
def add_votes(weights: Floats, table: Floats, cells: Cells, out: Floats) -> None:
    """Write Σ_g weights[g] table[cells[p, g]] to out[p]."""
    for p in range(cells.shape[0]):
        total = 0.0
        for g in range(cells.shape[1]):
            total += weights[g] * table[cells[p, g]]
        out[p] = total


@part
def votes_and_shares(theta: Floats, patterns: Patterns, table: Floats, out: Floats) -> None:
    """Write T to `table`; and each P_p to `out`, and then each Z_p."""
    fill_table(theta, 1.0, patterns.members, table)
    add_votes(table, table, patterns.cells, out)
    add_votes(table, table, patterns.gates, out[patterns.counts.size :])


@part
def pattern_probabilities(theta: Floats, patterns: Patterns, table: Floats, out: Floats) -> None:
    """Write each pattern's probability to the start of `out`, which has room for each Z_p too."""
    votes_and_shares(theta, patterns, table, out)
    for p in range(patterns.gates.shape[0]):
        out[p] /= out[patterns.counts.size + p]


@vector_part
def log_blend(u: float, first: Floats, v: float, second: Floats, counts: Ints) -> float:
    """Σ_p n_p log(u first_p + v second_p), of probabilities."""
    total = 0.0
    for start in range(0, counts.size, RUN):
        run = range(np.uint64(start), np.uint64(min(start + RUN, counts.size)))
        product, most, done = 1.0, 0, 0
        for p in run:
            value = u * first[p] + v * second[p]
            product *= value if counts[p] == 1 else 1.0
            most |= counts[p]
        if product > 1e-290:
            total, done = total + math.log(product), 1
        if most > done:
            for p in run:
                if counts[p] > done:
                    total += counts[p] * math.log(u * first[p] + v * second[p])
    return total


@kernel
def veto_rates(table: Floats, gates: Cells, sums: int, tries: Floats) -> Floats:
    """Lags × vetoed sums: how often the lag is asked there, if pattern p takes `tries` votes."""
    rates, first = np.zeros((gates.shape[1], sums)), table.size - 2 * sums
    for p in range(gates.shape[0]):
        for g in range(gates.shape[1]):
            rates[g, gates[p, g] - first] += tries[p] * table[g]
    return rates


@kernel
def add_vetoed(
    table: Floats, patterns: Patterns, vetoed: Ints | None, tally: Floats,
    rng: np.random.Generator | None,
) -> float:  # fmt: skip
    """Add the vetoed votes to `tally`, drawn or with no `rng` expected; return Σ_p n_p log Z_p.

    Their number is negative binomial: Poisson, with a mean in proportion to Gamma(n_p) / Z_p.
    `vetoed` is the patterns' own: as an argument of None it spares two seconds of compilation.
    """
    if vetoed is None:
        return 0.0
    gates, counts = patterns.gates, patterns.counts
    tries, log_shares = np.zeros(len(gates)), 0.0
    add_votes(table, table, gates, tries)
    for p in range(tries.size):
        count = float(counts[p])
        if rng is None:
            log_shares += count * math.log(tries[p])
        else:
            count = rng.standard_gamma(count)
        tries[p] = count / tries[p]
    rates = veto_rates(table, gates, len(vetoed), tries)
    for g in range(rates.shape[0]):
        for a in range(rates.shape[1]):
            for j in range(vetoed.shape[1]):
                cell = vetoed[a, j]
                count = rates[g, a] * table[cell]
                # A larger count would overflow, and differs from its mean by 1 part in 10⁷.
                if rng is not None and 0.0 < count < 1e14:
                    count = float(rng.poisson(count))
                tally[g] += count
                tally[cell] += count
    return log_shares


def probabilities(thetas: Floats, patterns: Patterns) -> Floats:
    """Each pattern's probability under each row of `thetas`."""
    out = np.empty((len(thetas), patterns.counts.size + len(patterns.gates)))
    _fill_probabilities(np.ascontiguousarray(thetas), patterns, table_room(patterns), out)
    return out[:, : patterns.counts.size]


@kernel
def _fill_probabilities(thetas: Floats, patterns: Patterns, table: Floats, out: Floats) -> None:
    for draw in range(out.shape[0]):
        pattern_probabilities(thetas[draw], patterns, table, out[draw])
