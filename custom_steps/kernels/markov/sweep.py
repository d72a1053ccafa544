"""The mixture transition distribution's updates, on counts of distinct patterns.

All parameters lie in one vector θ: the ℓ lag weights, then the rows of Q (of each lag's Q, if
each has its own). Pattern p occurred n_p times, and has probability Σ_g θ[g] θ[cells[p, g]].

The paper's three conditionals alone crawl in three places, and each gets one further move that
leaves the same posterior invariant: near a weight of zero (`slide_share`), along the flat
directions of the per-lag model (`shift_column`), and between separate modes (`jump`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.binomial import draw_binomial
from gibbsmith.custom_steps.kernels.shared.draws import (
    SMALLEST,
    draw_log_gamma,
    draw_slice,
    draw_vectors,
    log_sum_exp,
)
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel

#: Each slice update passes over the patterns about ten times, so a sweep makes only a few.
MAX_LAG_SLIDES = 3


class Patterns(NamedTuple):
    """The data, and the layout of θ: Dirichlet vector r is ``θ[bounds[r]:bounds[r + 1]]``."""

    cells: NDArray[np.uint32]
    counts: Ints
    bounds: Ints


class Proposal(NamedTuple):
    """An equal mixture of laws θ_i ∝ Gamma(shape[k, i], rate[k, i]), normalised in each vector.

    `log_constant[k]` is Σ_r log Γ(Σ_(i in r) shape) + Σ_i (shape log rate − log Γ(shape)).
    """

    shape: Floats
    log_rate: Floats
    log_constant: Floats


class Work(NamedTuple):
    """The state θ, its logarithm, and scratch space."""

    theta: Floats
    log_theta: Floats
    spare: Floats
    log_spare: Floats
    weights: Floats
    first: Floats
    second: Floats


def make_work(patterns: Patterns) -> Work:
    """Allocate everything that a sweep writes to."""
    n_patterns, order = patterns.cells.shape
    sizes = [patterns.bounds[-1]] * 4 + [order + 1] + [n_patterns] * 2
    return Work(*(np.zeros(size) for size in sizes))


@kernel
def exponentiate(log_values: Floats, out: Floats) -> None:
    """Write exp(log_values) to `out`."""
    for i in range(out.size):
        out[i] = math.exp(log_values[i])


@kernel
def pattern_probabilities(theta: Floats, cells: NDArray[np.uint32], out: Floats) -> None:
    """P(x_t | history) = Σ_g λ_g q(x_(t−g), x_t), for each pattern."""
    for p in range(cells.shape[0]):
        total = 0.0
        for g in range(cells.shape[1]):
            total += theta[g] * theta[cells[p, g]]
        out[p] = total


@kernel
def log_blend(u: float, first: Floats, v: float, second: Floats, counts: Ints) -> float:
    """Σ_p n_p log(u first_p + v second_p). Rare patterns share a logarithm, which is dear."""
    total, product = 0.0, 1.0
    for p in range(counts.size):
        value = u * first[p] + v * second[p]
        if counts[p] == 1 and value > 1e-100:
            product *= value
            if product < 1e-200:
                total += math.log(product)
                product = 1.0
        elif counts[p] > 0:
            total += counts[p] * math.log(value)
    return total + math.log(product)


@kernel
def split_counts(
    theta: Floats, patterns: Patterns, tally: Floats, tails: Floats, rng: np.random.Generator
) -> None:
    """Draw the lag indicators, P(w_t = g) ∝ λ_g q(x_(t−g), x_t), and add their counts to `tally`.

    The n_p indicators of a pattern are exchangeable, so one multinomial draw stands for them all.
    """
    cells, counts = patterns.cells, patterns.counts
    order = cells.shape[1]
    tails[order] = 0.0
    for p in range(counts.size):
        left, total = counts[p], 0.0
        for g in range(order - 1, -1, -1):
            total += theta[g] * theta[cells[p, g]]
            tails[g] = total
        g = 0
        while left > 3 and g < order - 1:
            taken = draw_binomial(left, theta[g] * theta[cells[p, g]], tails[g + 1], rng)
            tally[g] += taken
            tally[cells[p, g]] += taken
            left -= taken
            g += 1
        if g == order - 1:
            tally[g] += left
            tally[cells[p, g]] += left
            continue
        for _ in range(left):
            level, lag = rng.random() * tails[g], g
            for h in range(g + 1, order):
                lag += tails[h] > level
            tally[lag] += 1.0
            tally[cells[p, lag]] += 1.0


@kernel
def _log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@kernel
def share_log_density(x: float, given: tuple[float, float, Floats, Floats, Ints]) -> float:
    """The density of x = logit s: s^a (1 − s)^a' Π_p (s A_p + (1 − s) B_p)^(n_p)."""
    own, others, first, second, counts = given
    log_share = _log_expit(x)
    log_rest = log_share - x
    fit = log_blend(math.exp(log_share), first, math.exp(log_rest), second, counts)
    return own * log_share + others * log_rest + fit


@kernel
def slide_share(
    entry: int, patterns: Patterns, prior: Floats, work: Work, rng: np.random.Generator
) -> None:
    """Slice-sample one entry's share s of its Dirichlet vector, the indicators integrated out.

    The other entries keep their proportions, so every pattern's probability is linear in s.
    """
    theta, log_theta = work.theta, work.log_theta
    order, m = patterns.bounds[1], patterns.bounds[2] - patterns.bounds[1]
    start = 0 if entry < order else entry - (entry - order) % m
    stop = order if entry < order else start + m
    log_own = log_theta[entry]
    log_theta[entry] = -math.inf
    log_rest = log_sum_exp(log_theta[start:stop])
    others = 0.0
    for i in range(start, stop):
        theta[i] = 1.0 if i == entry else 0.0
        others += 0.0 if i == entry else prior[i]
    pattern_probabilities(theta, patterns.cells, work.first)
    for i in range(start, stop):
        theta[i] = math.exp(log_theta[i] - log_rest)
    pattern_probabilities(theta, patterns.cells, work.second)

    given = (prior[entry], others, work.first, work.second, patterns.counts)
    width = 2.0 / min(1.0, prior[entry], others)
    x = draw_slice(share_log_density, log_own - log_rest, given, width, rng)
    for i in range(start, stop):
        log_theta[i] = _log_expit(x) if i == entry else log_theta[i] - log_rest + _log_expit(-x)
        theta[i] = math.exp(log_theta[i])


@kernel
def _move_floor(
    lag: int, lowest: int, floor: float, m: int, order: int, prior: Floats, work: Work
) -> float:
    """Shift a column of φ = λ_g Q_g so that its least entry is `floor`, writing to `work.spare`.

    Returns the change in the log prior density of φ, without the least entry's own factor.
    """
    theta, moved = work.theta, work.spare
    start = order + lag * m * m
    column = (lowest - start) % m
    weight, change = floor, 0.0
    for i in range(lowest - column, lowest - column + m):
        weight += 0.0 if i == lowest else theta[lag] * theta[i]
    power = prior[lag] - 1.0 + m
    for i in range(start, start + m * m):
        mass = theta[lag] * theta[i]
        if min(mass, floor) < 1e-200:
            return -math.inf
        if (i - start) % m == column:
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
    λ_g^(b_g − 1 + m − Σa) Π φ^(a − 1). The two columns' least entries share their sum by a Beta
    proposal, which cancels their own factors.
    """
    theta, order = work.theta, patterns.cells.shape[1]
    m = patterns.bounds[2] - patterns.bounds[1]
    low_g, low_h = order + g * m * m + column, order + h * m * m + column
    for i in range(order + column, order + m * m, m):
        low_g = i + g * m * m if theta[i + g * m * m] < theta[low_g] else low_g
        low_h = i + h * m * m if theta[i + h * m * m] < theta[low_h] else low_h
    total = theta[g] * theta[low_g] + theta[h] * theta[low_h]
    x = draw_log_gamma(prior[low_g], rng) - draw_log_gamma(prior[low_h], rng)
    change = _move_floor(g, low_g, total * math.exp(_log_expit(x)), m, order, prior, work)
    change += _move_floor(h, low_h, total * math.exp(_log_expit(-x)), m, order, prior, work)
    if change > -rng.standard_exponential():
        for lag in (g, h):
            theta[lag] = work.spare[lag]
            work.log_theta[lag] = math.log(theta[lag])
            for i in range(order + lag * m * m, order + (lag + 1) * m * m):
                theta[i] = work.spare[i]
                work.log_theta[i] = math.log(theta[i])


@kernel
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
        log_proposal = term - _log_expit(term - log_proposal)
    exponentiate(log_theta, work.spare)
    pattern_probabilities(work.spare, patterns.cells, work.first)
    return log_blend(1.0, work.first, 0.0, work.first, patterns.counts) - log_proposal


@kernel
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


@kernel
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
    split_counts(work.theta, patterns, work.spare, work.weights, rng)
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


@kernel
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
    m = int(patterns.bounds[2] - patterns.bounds[1])
    return m if patterns.bounds.size > m + 2 else None


def sample(
    theta: Floats, patterns: Patterns, prior: Floats, proposal: Proposal | None, count: int,
    thin: int, rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """The next `count` draws after θ, `thin` sweeps apart."""
    work, draws = make_work(patterns), np.empty((count, prior.size))
    work.theta[:] = theta
    run_sweeps(patterns, prior, shiftable(patterns), proposal, work, thin, draws, rng)
    return draws


def lay_out(histories: Ints, outcomes: Ints, counts: Ints, m: int, matrices: int) -> Patterns:
    """Patterns from histories (oldest state first), for one matrix or for one a lag."""
    order = histories.shape[1]
    rows = np.arange(order) % matrices * m + histories[:, ::-1].astype(np.int64)
    cells = np.ascontiguousarray(order + rows * m + outcomes[:, None], dtype=np.uint32)
    bounds = np.append(0, order + m * np.arange(matrices * m + 1))
    return Patterns(cells, counts.astype(np.int64), bounds)


def probabilities(thetas: Floats, patterns: Patterns) -> Floats:
    """Each pattern's probability under each row of `thetas`."""
    out = np.empty((len(thetas), patterns.counts.size))
    _fill_probabilities(np.ascontiguousarray(thetas), patterns.cells, out)
    return out


@kernel
def _fill_probabilities(thetas: Floats, cells: NDArray[np.uint32], out: Floats) -> None:
    for draw in range(out.shape[0]):
        pattern_probabilities(thetas[draw], cells, out[draw])
