"""The Gibbs sampler of the mixture transition distribution (Raftery, 1985).

The model is P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j], over ℓ lags. θ holds λ and then the rows of
Q, each a Dirichlet vector, and `prior` holds their concentrations in the same places. The distinct
pattern p of a state and its lagged states occurs n_p times, with probability P_p / Z_p, where Z_p
is 1 unless some moves are forbidden. The lag indicator w_t says which lag gave x_t.

`gibbs_update` draws the indicators, and then θ given them. It mixes slowly in three places, and
each has a further move with the indicators summed out: near a weight of zero (`slice_entry`), along
the flat directions of a model with a Q_g for each lag (`shift_column`), and between modes (`jump`).
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.likelihood import (
    BLOCK,
    Patterns,
    Work,
    add_rejections,
    exponentiate,
    log_likelihood_at,
    make_work,
    mixture_sums,
    sum_logs,
    table_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel, part
from gibbsmith.custom_steps.kernels.shared.variates import (
    SMALLEST,
    draw_binomial,
    draw_log_dirichlets,
    draw_log_gamma,
    draw_slice,
    log_sum_exp,
)

#: Each slice update passes over the patterns about ten times, so a sweep makes only a few.
MOST_SLICED_WEIGHTS = 3


class Proposal(NamedTuple):
    """An equal mixture of scaled Dirichlet laws, as arrays of components × the size of θ.

    Component k draws θ_i ~ Gamma(shape[k, i], rate[k, i]), and normalises each vector r.
    `log_constant[k]` is Σ_r log Γ(Σ_(i in r) shape) + Σ_i (shape log rate − log Γ(shape)).
    """

    shape: Floats
    log_rate: Floats
    log_constant: Floats


@kernel
def draw_indicators(
    theta: Floats, patterns: Patterns, tally: Floats, rng: np.random.Generator
) -> None:
    """Draw P(w_t = g) ∝ λ_g Q[x_(t−g), x_t], and add to `tally` how often each θ_i was used.

    The n_p indicators of a pattern are exchangeable, so one multinomial draw stands for them all.
    `tails[g, p]` is the sum of p's terms from lag g on. Patterns that occur once are drawn side by
    side by inverting it, which is more than twice as quick.
    """
    table, order = table_of(theta, 1.0, patterns.summands), patterns.entries.shape[1]
    drawn, tails = np.zeros(table.size), np.zeros((order + 1, BLOCK))
    levels, lags = np.zeros(BLOCK), np.zeros(BLOCK, np.int64)
    for start in range(0, patterns.counts.size, BLOCK):
        entries = patterns.entries[start : start + BLOCK]
        counts = patterns.counts[start : start + BLOCK]
        for p in range(counts.size):
            total = 0.0
            for k in range(order):
                back = np.uint64(order - 1 - k)
                total += table[back] * table[entries[p, back]]
                tails[back, p] = total
            levels[p], lags[p] = rng.random() * total if counts[p] == 1 else 0.0, 0
        for g in range(1, order):
            for p in range(counts.size):
                lags[p] += tails[g, p] > levels[p]
        for p in range(counts.size):
            if counts[p] == 1:
                drawn[lags[p]] += 1.0
                drawn[entries[p, lags[p]]] += 1.0
                continue
            left, g = counts[p], 0
            while left:
                term = table[g] * table[entries[p, g]]
                taken = draw_binomial(left, term, tails[g + 1, p], rng) if g < order - 1 else left
                drawn[g] += taken
                drawn[entries[p, g]] += taken
                left, g = left - taken, g + 1
    add_rejections(table, patterns, patterns.rejected, drawn, rng)
    for i in range(tally.size):
        tally[i] += drawn[i]


@part
def log_logistic(x: float) -> float:
    """log(1 / (1 + e^−x))."""
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@part
def share_log_density(x: float, given: tuple[float, float, Floats, Floats, Ints]) -> float:
    """The log density of x = logit s, which is s^own (1 − s)^others Π_p (P_p / Z_p)^(n_p).

    `first` holds the P_p and Z_p at s = 1, and `second` those at s = 0.
    """
    own, others, first, second, counts = given
    log_share = log_logistic(x)
    log_rest = log_share - x
    share, rest, size = math.exp(log_share), math.exp(log_rest), counts.size
    fit = sum_logs(share, first, rest, second, counts)
    if first.size > size and fit > -math.inf:
        fit -= sum_logs(share, first[size:], rest, second[size:], counts)
    return own * log_share + others * log_rest + fit


@part
def slice_entry(
    entry: int, patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """Slice-sample s = θ[entry] (Neal, 2003), with the indicators summed out.

    The other entries of its vector keep their proportions and share 1 − s. So s has a Beta prior,
    and every P_p and Z_p is linear in s.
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
    mixture_sums(theta, patterns, work.table, work.first)
    for i in range(start, stop):
        theta[i] = math.exp(log_theta[i] - log_rest)
    mixture_sums(theta, patterns, work.table, work.second)

    given = (prior[entry], others, work.first, work.second, patterns.counts)
    width = 2.0 / min(1.0, prior[entry], others)
    x = draw_slice(share_log_density, log_own - log_rest, given, width, rng)
    for i in range(start, stop):
        log_theta[i] = log_logistic(x) if i == entry else log_theta[i] - log_rest + log_logistic(-x)
        theta[i] = math.exp(log_theta[i])


@part
def _least_row(places: Ints, column: int, theta: Floats) -> int:
    """The row of the smallest entry in a column of Q_g, or −1 if θ lacks some entry there."""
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
    """Shift a column of φ = λ_g Q_g so that its least entry, which is in `row`, becomes `floor`.

    It writes the new λ_g and Q_g to `work.spare`, and returns the change in the log prior density
    of φ, without the least entry's own factor.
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
    """Move a constant from one column of λ_g Q_g to that of λ_h Q_h, by Metropolis-Hastings.

    No transition probability changes, so the prior alone decides. If λ_g has concentration b_g and
    Q_g has a, the density of φ = λ_g Q_g is λ_g^(b_g − 1 + rows − Σa) Π φ^(a − 1). The two columns'
    least entries share their sum by a Beta proposal, which cancels their own factors.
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
    """log posterior − log proposal at θ, up to a constant. It leaves θ in `work.spare`."""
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
    return log_likelihood_at(log_theta, patterns, work) - log_proposal


@part
def normalise_logs(log_values: Floats, bounds: Ints) -> None:
    """Shift the logarithms of each Dirichlet vector so that the vector sums to one."""
    for r in range(bounds.size - 1):
        total = log_sum_exp(log_values[bounds[r] : bounds[r + 1]])
        for i in range(bounds[r], bounds[r + 1]):
            log_values[i] -= total


@part
def accept(log_ratio: float, size: int, work: Work, rng: np.random.Generator) -> bool:
    """The Metropolis test: with probability min(1, ratio), copy `size` candidate entries to θ."""
    accepted = log_ratio > -rng.standard_exponential()
    for i in range(size if accepted else 0):
        work.log_theta[i], work.theta[i] = work.log_spare[i], work.spare[i]
    return accepted


@part
def jump(
    patterns: Patterns, prior: Floats, proposal: Proposal, work: Work, rng: np.random.Generator
) -> None:
    """An independence Metropolis-Hastings update of all of θ, with the indicators summed out."""
    k = random_index(proposal.log_constant.size, rng)
    for i in range(prior.size):
        work.log_spare[i] = draw_log_gamma(proposal.shape[k, i], rng) - proposal.log_rate[k, i]
    normalise_logs(work.log_spare, patterns.bounds)
    current = log_importance(work.log_theta, patterns, prior, proposal, work)
    proposed = log_importance(work.log_spare, patterns, prior, proposal, work)
    accept(proposed - current, prior.size, work, rng)


@inlined
def random_index(size: int, rng: np.random.Generator) -> int:
    """A uniform draw from 0, …, `size` − 1."""
    return int(rng.random() * size)


@part
def shift_columns(
    m: int, patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """Make ℓ × m column shifts, each of a random column between two random lags."""
    order = patterns.entries.shape[1]
    for _ in range(order * m):
        g = random_index(order, rng)
        other = (g + 1 + random_index(order - 1, rng)) % order
        shift_column(g, other, random_index(m, rng), patterns, prior, work, rng)


@inlined
def gibbs_update(patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator) -> None:
    """Draw the indicators; then λ, and each row of Q, from Dirichlet(prior + its counts)."""
    for i in range(prior.size):
        work.spare[i] = prior[i]
    draw_indicators(work.theta, patterns, work.spare, rng)
    draw_log_dirichlets(work.spare, patterns.bounds, work.log_theta, rng)
    exponentiate(work.log_theta, work.theta)


@part
def run_sweeps(
    patterns: Patterns, prior: Floats, columns: int | None, proposal: Proposal | None, work: Work,
    thin: int, out: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill the rows of `out` with draws of θ, `thin` sweeps apart, starting from `work.theta`.

    A sweep is the Gibbs update, slice updates of a few weights and of one entry of Q, and the two
    optional moves. Numba compiles no code for a move whose argument is None.
    """
    order = patterns.entries.shape[1]
    sliced = min(order - 1, MOST_SLICED_WEIGHTS)
    for draw in range(out.shape[0]):
        for _ in range(thin):
            gibbs_update(patterns, prior, work, rng)
            first = random_index(order, rng)
            for turn in range(sliced + 1 if sliced else 0):
                entry = (first + turn) % order
                if turn == sliced:
                    entry = order + random_index(prior.size - order, rng)
                slice_entry(entry, patterns, prior, work, rng)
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
    work, draws = make_work(theta, patterns), np.empty((count, prior.size))
    run_sweeps(patterns, prior, shiftable(patterns), proposal, work, thin, draws, rng)
    return draws
