"""The mixture transition distribution's updates, on counts of distinct patterns.

The paper's three conditionals alone crawl in three places, and each gets one further move that
leaves the same posterior invariant: near a weight of zero (`slide_share`), along the flat
directions of the per-lag model (`shift_column`), and between separate modes (`jump`).
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.layout import (
    RUN,
    Patterns,
    Work,
    add_vetoed,
    exponentiate,
    log_blend,
    make_work,
    pattern_probabilities,
    table_of,
    votes_and_shares,
)
from gibbsmith.custom_steps.kernels.shared.binomial import draw_binomial
from gibbsmith.custom_steps.kernels.shared.draws import (
    SMALLEST,
    draw_log_gamma,
    draw_slice,
    draw_vectors,
    log_sum_exp,
)
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, part

#: Each slice update passes over the patterns about ten times, so a sweep makes only a few.
MAX_LAG_SLIDES = 3


class Proposal(NamedTuple):
    """An equal mixture of laws θ_i ∝ Gamma(shape[k, i], rate[k, i]), normalised in each vector.

    `log_constant[k]` is Σ_r log Γ(Σ_(i in r) shape) + Σ_i (shape log rate − log Γ(shape)).
    """

    shape: Floats
    log_rate: Floats
    log_constant: Floats


@kernel
def split_counts(
    theta: Floats, patterns: Patterns, tally: Floats, rng: np.random.Generator
) -> None:
    """Draw the lag indicators, P(w_t = g) ∝ λ_g q(x_(t−g), x_t), and add their counts to `tally`.

    The n_p indicators of a pattern are exchangeable, so one multinomial draw stands for them all.
    Patterns that occur once are drawn side by side, which is more than twice as quick.
    """
    table, order = table_of(theta, 1.0, patterns.members), patterns.cells.shape[1]
    drawn, tails = np.zeros(table.size), np.zeros((order + 1, RUN))
    levels, lags = np.zeros(RUN), np.zeros(RUN, np.int64)
    for start in range(0, patterns.counts.size, RUN):
        cells, counts = patterns.cells[start : start + RUN], patterns.counts[start : start + RUN]
        for p in range(counts.size):
            total = 0.0
            for k in range(order):
                back = np.uint64(order - 1 - k)
                total += table[back] * table[cells[p, back]]
                tails[back, p] = total
            levels[p], lags[p] = rng.random() * total if counts[p] == 1 else 0.0, 0
        for g in range(1, order):
            for p in range(counts.size):
                lags[p] += tails[g, p] > levels[p]
        for p in range(counts.size):
            if counts[p] == 1:
                drawn[lags[p]] += 1.0
                drawn[cells[p, lags[p]]] += 1.0
                continue
            left, g = counts[p], 0
            while left:
                vote = table[g] * table[cells[p, g]]
                taken = draw_binomial(left, vote, tails[g + 1, p], rng) if g < order - 1 else left
                drawn[g] += taken
                drawn[cells[p, g]] += taken
                left, g = left - taken, g + 1
    add_vetoed(table, patterns, patterns.vetoed, drawn, rng)
    for i in range(tally.size):
        tally[i] += drawn[i]


@part
def log_logistic(x: float) -> float:
    """log(1 / (1 + e^−x))."""
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@part
def share_log_density(x: float, given: tuple[float, float, Floats, Floats, Ints]) -> float:
    """The density of x = logit s: s^a (1 − s)^a' Π_p P_p(s)^(n_p) / Z_p(s)^(n_p)."""
    own, others, first, second, counts = given
    log_share = log_logistic(x)
    log_rest = log_share - x
    share, rest, size = math.exp(log_share), math.exp(log_rest), counts.size
    fit = log_blend(share, first, rest, second, counts)
    if first.size > size and fit > -math.inf:
        fit -= log_blend(share, first[size:], rest, second[size:], counts)
    return own * log_share + others * log_rest + fit


@part
def slide_share(
    entry: int, patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """Slice-sample one entry's share s of its Dirichlet vector, the indicators integrated out.

    The other entries keep their proportions, so every P_p and Z_p is linear in s.
    """
    theta, log_theta = work.theta, work.log_theta
    vector = 0
    while patterns.bounds[vector + 1] <= entry:
        vector += 1
    start, stop = patterns.bounds[vector], patterns.bounds[vector + 1]
    log_own = log_theta[entry]
    log_theta[entry] = -math.inf
    log_rest = log_sum_exp(log_theta[start:stop])
    others = 0.0
    for i in range(start, stop):
        theta[i] = 1.0 if i == entry else 0.0
        others += 0.0 if i == entry else prior[i]
    votes_and_shares(theta, patterns, work.table, work.first)
    for i in range(start, stop):
        theta[i] = math.exp(log_theta[i] - log_rest)
    votes_and_shares(theta, patterns, work.table, work.second)

    given = (prior[entry], others, work.first, work.second, patterns.counts)
    width = 2.0 / min(1.0, prior[entry], others)
    x = draw_slice(share_log_density, log_own - log_rest, given, width, rng)
    for i in range(start, stop):
        log_theta[i] = log_logistic(x) if i == entry else log_theta[i] - log_rest + log_logistic(-x)
        theta[i] = math.exp(log_theta[i])


@part
def _least_row(places: Ints, column: int, theta: Floats) -> int:
    """The row of a column's least entry, or −1 if some entry is fixed."""
    least = 0
    for row in range(places.shape[0]):
        if places[row, column] >= theta.size:
            return -1
        least = row if theta[places[row, column]] < theta[places[least, column]] else least
    return least


@part
def _move_floor(
    lag: int, places: Ints, row: int, column: int, floor: float, prior: Floats, work: Work
) -> float:
    """Shift a column of φ = λ_g Q_g so that its least entry is `floor`, writing to `work.spare`.

    Returns the change in the log prior density of φ, without the least entry's own factor.
    """
    theta, moved, lowest = work.theta, work.spare, places[row, column]
    weight, change = floor, 0.0
    for i in places[row]:
        weight += 0.0 if i == lowest or i >= theta.size else theta[lag] * theta[i]
    power = prior[lag] - 1.0 + places.shape[0]
    for r in range(places.shape[0]):
        for j in range(places.shape[1]):
            i = places[r, j]
            if i >= theta.size:
                continue
            mass = theta[lag] * theta[i]
            if min(mass, floor) < 1e-200:
                return -math.inf
            if j == column:
                shifted = theta[lag] * (theta[i] - theta[lowest]) + floor
                change += 0.0 if i == lowest else (prior[i] - 1.0) * math.log(shifted / mass)
                mass = shifted
            moved[i] = mass / weight
            power -= prior[i]
    moved[lag] = weight
    return change + power * math.log(weight / theta[lag])


@inlined
def shift_column(
    g: int, h: int, column: int, patterns: Patterns, prior: Floats, work: Work,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    """Move a constant from one column of λ_g Q_g to the same column of λ_h Q_h.

    No transition probability changes, so the prior alone decides. In φ = λ_g Q_g its density is
    λ_g^(b_g − 1 + rows − Σa) Π φ^(a − 1). The two columns' least entries share their sum by a
    Beta proposal, which cancels their own factors.
    """
    theta, places = work.theta, patterns.places
    row_g, row_h = _least_row(places[g], column, theta), _least_row(places[h], column, theta)
    if min(row_g, row_h) < 0:
        return
    low_g, low_h = places[g, row_g, column], places[h, row_h, column]
    total = theta[g] * theta[low_g] + theta[h] * theta[low_h]
    x = draw_log_gamma(prior[low_g], rng) - draw_log_gamma(prior[low_h], rng)
    floor_g, floor_h = total * math.exp(log_logistic(x)), total * math.exp(log_logistic(-x))
    change = _move_floor(g, places[g], row_g, column, floor_g, prior, work)
    change += _move_floor(h, places[h], row_h, column, floor_h, prior, work)
    if change > -rng.standard_exponential():
        for lag in (g, h):
            theta[lag], work.log_theta[lag] = work.spare[lag], math.log(work.spare[lag])
            for i in places[lag].flat:
                if i < theta.size:
                    theta[i], work.log_theta[i] = work.spare[i], math.log(work.spare[i])


@part
def log_importance(
    log_theta: Floats, patterns: Patterns, prior: Floats, proposal: Proposal, work: Work
) -> float:
    """log posterior − log proposal, up to a constant."""
    bounds, scaled = patterns.bounds, work.spare
    log_proposal = -math.inf
    for k in range(proposal.log_constant.size):
        term = proposal.log_constant[k]
        for i in range(log_theta.size):
            scaled[i] = log_theta[i] + proposal.log_rate[k, i]
        for r in range(bounds.size - 1):
            total = log_sum_exp(scaled[bounds[r] : bounds[r + 1]])
            for i in range(bounds[r], bounds[r + 1]):
                term += proposal.shape[k, i] * (log_theta[i] - total) - prior[i] * log_theta[i]
        log_proposal = term - log_logistic(term - log_proposal)
    exponentiate(log_theta, work.spare)
    pattern_probabilities(work.spare, patterns, work.table, work.first)
    return log_blend(1.0, work.first, 0.0, work.first, patterns.counts) - log_proposal


@part
def jump(
    patterns: Patterns, prior: Floats, proposal: Proposal, work: Work, rng: np.random.Generator
) -> None:
    """An independence Metropolis-Hastings update of all of θ, the indicators integrated out."""
    bounds, candidate = patterns.bounds, work.log_spare
    k = int(rng.random() * proposal.log_constant.size)
    for r in range(bounds.size - 1):
        for i in range(bounds[r], bounds[r + 1]):
            candidate[i] = draw_log_gamma(proposal.shape[k, i], rng) - proposal.log_rate[k, i]
        total = log_sum_exp(candidate[bounds[r] : bounds[r + 1]])
        for i in range(bounds[r], bounds[r + 1]):
            candidate[i] -= total
    gain = log_importance(candidate, patterns, prior, proposal, work)
    gain -= log_importance(work.log_theta, patterns, prior, proposal, work)
    if gain > -rng.standard_exponential():
        for i in range(candidate.size):
            work.log_theta[i] = candidate[i]
        exponentiate(work.log_theta, work.theta)


@inlined
def _index(size: int, rng: np.random.Generator) -> int:
    return int(rng.random() * size)


@part
def shift_columns(
    m: int, patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """Shift as many columns as there are, each picked at random with the lag it trades with."""
    order = patterns.cells.shape[1]
    for _ in range(order * m):
        g = _index(order, rng)
        other = (g + 1 + _index(order - 1, rng)) % order
        shift_column(g, other, _index(m, rng), patterns, prior, work, rng)


@inlined
def update_by_indicators(
    patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """The paper's sweep: indicators, λ ~ Dir(b + lag counts), q_i ~ Dir(a_i + transitions)."""
    for i in range(prior.size):
        work.spare[i] = prior[i]
    split_counts(work.theta, patterns, work.spare, rng)
    draw_vectors(work.spare, patterns.bounds, work.log_theta, rng)
    exponentiate(work.log_theta, work.theta)


@inlined
def sweep(patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator) -> None:
    """Update θ in `work`: the paper's sweep, then a few lags' shares and one entry of Q."""
    update_by_indicators(patterns, prior, work, rng)
    order = patterns.cells.shape[1]
    first, slides = _index(order, rng), min(order - 1, MAX_LAG_SLIDES)
    for turn in range(slides + 1 if slides else 0):
        entry = (first + turn) % order if turn < slides else order + _index(prior.size - order, rng)
        slide_share(entry, patterns, prior, work, rng)


@part
def run_sweeps(
    patterns: Patterns, prior: Floats, columns: int | None, proposal: Proposal | None, work: Work,
    thin: int, out: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill the rows of `out` with draws of θ, `thin` sweeps apart, starting from `work.theta`.

    Numba compiles no code for a move whose argument is None.
    """
    for draw in range(out.shape[0]):
        for _ in range(thin):
            sweep(patterns, prior, work, rng)
            if columns is not None:
                shift_columns(columns, patterns, prior, work, rng)
            if proposal is not None:
                jump(patterns, prior, proposal, work, rng)
        for i in range(prior.size):
            out[draw, i] = max(work.theta[i], SMALLEST)


def shiftable(patterns: Patterns) -> int | None:
    """The number of columns for `shift_columns`, or None if all lags share one matrix."""
    return patterns.places.shape[2] if len(patterns.places) > 1 else None


def sample(
    theta: Floats, patterns: Patterns, prior: Floats, proposal: Proposal | None, count: int,
    thin: int, rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """The next `count` draws after θ, `thin` sweeps apart."""
    work, draws = make_work(patterns), np.empty((count, prior.size))
    work.theta[:] = theta
    run_sweeps(patterns, prior, shiftable(patterns), proposal, work, thin, draws, rng)
    return draws
