"""Two exact samplers of the mixture transition distribution, for long series.

The model is P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j]. θ holds λ and then the rows of Q, each a
Dirichlet vector, and `prior` holds their concentrations. The data are the distinct patterns p of a
state and its lagged states, with their counts: see `likelihood.Patterns`, and `Work` beside it.
The Gibbs update draws the lag that gave each state. In a long series those indicators pin θ down
far more than the data do, so it takes small steps. Each sampler here is used only if there is one
mode, and a pilot run accepts most of its proposals.

`sample_laplace` is an independence Metropolis-Hastings sampler. Within each vector θ = softmax z,
and the posterior of z, likelihood × Π θ^prior, is nearly Normal with exponential tails. The
proposal is a Student-t law with the mode and curvature of Laplace's approximation.

`sample_quadratic` suits lags whose λ_g lie near zero, and needs one Q for all lags. Given Q, the
log-likelihood is nearly quadratic in λ. So λ moves many times under that quadratic and its own
prior, at almost no cost, and the result is accepted against the true likelihood (a surrogate
transition: Liu, 2001, section 9.4). The quadratic is an expansion about the mode's λ. Its slope is
computed for the present Q, and its curvature stays that at the mode. Neither depends on the present
λ, which keeps the move reversible.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.likelihood import (
    Indices,
    Patterns,
    Work,
    log_likelihood_at,
    make_work,
    sum_logs,
)
from gibbsmith.custom_steps.kernels.markov.modes import jensen_bound
from gibbsmith.custom_steps.kernels.markov.sweep import (
    accept,
    gibbs_update,
    log_logistic,
    normalise_logs,
    random_index,
    slice_entry,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_kernel, vector_part
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST, draw_slice

#: The largest θ for Laplace's approximation, whose every proposal costs the square of its size.
MOST_ENTRIES = 500
#: The curvature is summed over parts of about so many patterns × lags, which bounds its memory.
PART_SIZE = 2_000_000
#: With no log θ_i wider than this, five sds lie between each θ_i and zero, where mass may pile.
WIDEST = 0.2
#: The share of Student-t proposals that follow a Gibbs update, which costs about ten of them.
GIBBS_SHARE = 0.1
#: Slice updates under the quadratic, for each lag.
PAIRS_PER_LAG = 6
#: The fractions of sweeps that update λ under the quadratic, so that it mixes about as Q does; and
#: that slice-sample one entry of Q. Either costs about as much as a Gibbs update.
WEIGHT_SHARE, SLICE_SHARE = 0.5, 0.03
PILOT_PROPOSALS, PILOT_SWEEPS, LEAST_ACCEPTED = 200, 60, 0.5


class Laplace(NamedTuple):
    """The proposal: log θ is ``centre + colour @ t``, normalised, for a spherical Student-t t.

    t has `freedom` degrees of freedom, and one element fewer than θ for each Dirichlet vector.
    ``whiten @ (log θ − centre)`` gives it back. `widest` is the largest sd of any log θ_i.
    """

    centre: Floats
    colour: Floats
    whiten: Floats
    freedom: float
    widest: float


@kernel
def log_importance(
    log_theta: Floats, patterns: Patterns, prior: Floats, laplace: Laplace, work: Work
) -> float:
    """The importance weight, log posterior − log proposal + const. Leaves θ in `work.spare`."""
    size, distance, total = laplace.whiten.shape[0], 0.0, 0.0
    for j in range(size):
        t = 0.0
        for i in range(prior.size):
            t += laplace.whiten[j, i] * (log_theta[i] - laplace.centre[i])
        distance += t * t
    for i in range(prior.size):
        total += prior[i] * log_theta[i]
    total += log_likelihood_at(log_theta, patterns, work)
    return total + (laplace.freedom + size) / 2 * math.log1p(distance / laplace.freedom)


@kernel
def _run_laplace(
    patterns: Patterns, prior: Floats, laplace: Laplace, share: float, work: Work, thin: int,
    out: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill `out` with draws. A move from log weight w to w' is accepted with min(1, e^(w' − w))."""
    weight = log_importance(work.log_theta, patterns, prior, laplace, work)
    candidate = work.log_spare
    for draw in range(out.shape[0]):
        for _ in range(thin):
            if rng.random() < share:
                gibbs_update(patterns, prior, work, rng)
                weight = log_importance(work.log_theta, patterns, prior, laplace, work)
            _propose(laplace, patterns.bounds, candidate, rng)
            proposed = log_importance(candidate, patterns, prior, laplace, work)
            if accept(proposed - weight, prior.size, work, rng):
                weight = proposed
        for i in range(prior.size):
            out[draw, i] = max(work.theta[i], SMALLEST)


@part
def _propose(laplace: Laplace, bounds: Ints, out: Floats, rng: np.random.Generator) -> None:
    """Write a draw of log θ from the proposal to `out`."""
    scale = math.sqrt(laplace.freedom / 2 / rng.standard_gamma(laplace.freedom / 2))
    for i in range(out.size):
        out[i] = laplace.centre[i]
    for j in range(laplace.colour.shape[1]):
        t = scale * rng.standard_normal()
        for i in range(out.size):
            out[i] += laplace.colour[i, j] * t
    normalise_logs(out, bounds)


def sample_laplace(
    theta: Floats, patterns: Patterns, prior: Floats, laplace: Laplace, count: int, thin: int,
    rng: np.random.Generator, share: float = GIBBS_SHARE,
) -> Floats:  # fmt: skip
    """The next `count` draws after θ, `thin` proposals apart. A `share` follow a Gibbs update."""
    work, draws = make_work(theta, patterns), np.empty((count, prior.size))
    _run_laplace(patterns, prior, laplace, share, work, thin, draws, rng)
    return draws


def _count_covariance(theta: Floats, entries: Indices, counts: Ints) -> Floats:
    """The Hessian in log θ: the covariance, over the lag indicators, of each θ_i's count."""
    size, order = entries.shape
    terms = theta[:order] * theta[entries]
    shares = (terms / terms.sum(axis=1, keepdims=True)).ravel()
    columns = np.r_[np.tile(np.arange(order), size), entries.ravel().astype(np.int64)]

    def spread(rows: Ints, values: Floats) -> sparse.csr_array:
        shape = (int(rows[-1]) + 1, theta.size)
        return sparse.csr_array((np.tile(values, 2), (np.tile(rows, 2), columns)), shape=shape)

    root = np.sqrt(np.repeat(counts, order))
    each = spread(np.arange(shares.size), root * np.sqrt(shares))
    mean = spread(np.arange(shares.size) // order, root * shares)
    return (each.T @ each - mean.T @ mean).toarray()


def approximate(theta: Floats, patterns: Patterns, prior: Floats) -> Laplace:
    """Laplace's approximation in z: centred one Newton step from θ, with the curvature at θ.

    Let c be the prior plus the expected count of each θ_i, over the lag indicators, C the counts'
    covariance, and J = ∂ log θ / ∂z. The gradient is Jᵀc. By Louis's (1982) identity the precision
    is that of the complete data less JᵀCJ. In a vector whose c sum to N, the former is
    N (diag θ − θθᵀ).
    """
    parts = (np.array_split(a, patterns.entries.size // PART_SIZE + 1) for a in patterns[:2])
    covariance = sum(_count_covariance(theta, *own) for own in zip(*parts, strict=True))
    vector = np.repeat(np.arange(patterns.bounds.size - 1), np.diff(patterns.bounds))
    together = vector[:, None] == vector
    jacobian = np.eye(theta.size) - together * theta  # ∂ log θ / ∂z
    tally = prior + jensen_bound(theta, patterns)[0]
    curvature = ((together @ tally) * theta)[:, None] * jacobian
    gradient, precision = jacobian.T @ tally, curvature - jacobian.T @ covariance @ jacobian
    # The last z of each vector is fixed at 0.
    last = np.repeat(patterns.bounds[1:] - 1, np.diff(patterns.bounds))
    free, identity = np.arange(theta.size) != last, np.eye(theta.size)
    root = linalg.cholesky(precision[np.ix_(free, free)])
    colour = identity[:, free] @ linalg.inv(root)
    centre = np.log(theta) + colour @ (colour.T @ gradient)
    whiten = root @ (identity - identity[last])[free]
    widest = float(np.linalg.norm(jacobian @ colour, axis=1).max())
    return Laplace(centre, colour, whiten, 20.0 + 8 * len(root), widest)


def _is_plain(patterns: Patterns) -> bool:
    """Whether there are several lags, and no structural zero fixes or renormalises a term."""
    free = bool(patterns.entries.max() < patterns.bounds[-1])
    return patterns.entries.shape[1] > 1 and free and patterns.rejected is None


def fit_laplace(theta: Floats, patterns: Patterns, prior: Floats) -> Laplace | None:
    """The proposal at the only mode θ, or None if it is too wide or too seldom accepted."""
    if theta.size > MOST_ENTRIES or not _is_plain(patterns):
        return None
    try:
        laplace = approximate(theta, patterns, prior)
    except linalg.LinAlgError:
        return None
    if not laplace.widest < WIDEST:
        return None
    rng = np.random.default_rng(0)
    pilot = sample_laplace(theta, patterns, prior, laplace, PILOT_PROPOSALS, 1, rng, 0.0)
    return laplace if np.mean(np.diff(pilot[:, 0]) != 0) > LEAST_ACCEPTED else None


class Quadratic(NamedTuple):
    """Minus the log-likelihood's Hessian in λ at `centre`; and `Patterns.entries`, transposed."""

    centre: Floats
    curvature: Floats
    entries: Indices


@vector_part
def _combine(weights: Floats, terms: Floats, out: Floats) -> None:
    """Write Σ_g weights[g] terms[g, p] to out[p]."""
    out.fill(0.0)
    for g in range(terms.shape[0]):
        weight = weights[g]
        for p in range(terms.shape[1]):
            out[p] += weight * terms[g, p]


@vector_kernel
def _slope(patterns: Patterns, quadratic: Quadratic, terms: Floats, work: Work) -> Floats:
    """Write Q[x_(t−g), x_t] to terms[g, p]; return the gradient in λ at the centre."""
    entries, theta, scale, counts = quadratic.entries, work.theta, work.first, patterns.counts
    for g in range(terms.shape[0]):
        for p in range(terms.shape[1]):
            terms[g, p] = theta[entries[g, p]]
    _combine(quadratic.centre, terms, scale)
    for p in range(counts.size):
        scale[p] = counts[p] / max(scale[p], 1e-100)
    slope = np.zeros(terms.shape[0])
    for g in range(terms.shape[0]):
        total = 0.0
        for p in range(terms.shape[1]):
            total += terms[g, p] * scale[p]
        slope[g] = total
    return slope


@part
def pair_log_density(x: float, given: tuple[float, float, float, float, float]) -> float:
    """The log density of x = logit s under the quadratic, where s = λ_g / (λ_g + λ_h).

    s has the prior Beta(own, other), and the quadratic has this slope and curvature at s = `now`.
    """
    own, other, now, slope, curvature = given
    log_share = log_logistic(x)
    change = math.exp(log_share) - now
    return own * log_share + other * (log_share - x) + change * (slope - curvature * change / 2)


@part
def _slice_pairs(
    log_lam: Floats, slope: Floats, curvature: Floats, prior: Floats, rng: np.random.Generator
) -> float:
    """Slice-sample how random pairs of weights share their sum; return the quadratic's gain.

    `slope` is the quadratic's gradient at λ, and is kept so. Random pairs make this reversible.
    """
    order, gain = log_lam.size, 0.0
    for _ in range(PAIRS_PER_LAG * order):
        g = random_index(order, rng)
        h = (g + 1 + random_index(order - 1, rng)) % order
        x = log_lam[g] - log_lam[h]
        log_sum, now = log_lam[g] - log_logistic(x), math.exp(log_logistic(x))
        both = math.exp(log_sum)
        ascent = both * (slope[g] - slope[h])
        concavity = both * both * (curvature[g, g] + curvature[h, h] - 2.0 * curvature[g, h])
        width = 2.0 / min(1.0, prior[g], prior[h])
        given = prior[g], prior[h], now, ascent, concavity
        x = draw_slice(pair_log_density, x, given, width, rng)
        log_lam[g], log_lam[h] = log_sum + log_logistic(x), log_sum + log_logistic(-x)
        change = math.exp(log_logistic(x)) - now
        gain += change * (ascent - concavity * change / 2)
        for k in range(order):
            slope[k] -= both * change * (curvature[k, g] - curvature[k, h])
    return gain


@kernel
def update_weights(
    patterns: Patterns, prior: Floats, quadratic: Quadratic, terms: Floats, work: Work,
    rng: np.random.Generator,
) -> bool:  # fmt: skip
    """Update λ given Q, the indicators integrated out, and say whether it moved.

    The log acceptance ratio is the change in the log-likelihood Σ_p n_p log P_p, which `sum_logs`
    gives, less the change in the quadratic.
    """
    order, counts = terms.shape[0], patterns.counts
    slope, log_lam = _slope(patterns, quadratic, terms, work), work.log_spare[:order]
    for g in range(order):
        log_lam[g] = work.log_theta[g]
        for k in range(order):
            slope[k] -= quadratic.curvature[k, g] * (work.theta[g] - quadratic.centre[g])
    gain = -_slice_pairs(log_lam, slope, quadratic.curvature, prior, rng)
    for g in range(order):
        work.spare[g] = math.exp(log_lam[g])
    _combine(work.theta, terms, work.first)
    _combine(work.spare, terms, work.second)
    gain += sum_logs(0.0, work.first, 1.0, work.second, counts)
    gain -= sum_logs(1.0, work.first, 0.0, work.second, counts)
    return accept(gain, order, work, rng)


def sample_quadratic(
    theta: Floats, patterns: Patterns, prior: Floats, quadratic: Quadratic, count: int, thin: int,
    rng: np.random.Generator,
) -> tuple[Floats, float]:  # fmt: skip
    """The next `count` draws after θ, `thin` sweeps apart, and the acceptance rate of λ's moves.

    A sweep is a Gibbs update, and then at random `update_weights` and a slice step in Q.
    """
    work, draws = make_work(theta, patterns), np.empty((count, prior.size))
    terms, accepted = np.empty(quadratic.entries.shape), []
    for draw in draws:
        for _ in range(thin):
            gibbs_update(patterns, prior, work, rng)
            if rng.random() < WEIGHT_SHARE:
                accepted.append(update_weights(patterns, prior, quadratic, terms, work, rng))
            if rng.random() < SLICE_SHARE:
                slice_entry(int(rng.integers(len(terms), prior.size)), patterns, prior, work, rng)
        draw[:] = np.maximum(work.theta, SMALLEST)
    return draws, sum(accepted) / max(len(accepted), 1)


def fit_quadratic(theta: Floats, patterns: Patterns, prior: Floats) -> Quadratic | None:
    """The quadratic at the only mode θ; None if each lag has its Q, or too few moves are taken."""
    if len(patterns.places) > 1 or not _is_plain(patterns):
        return None
    entries = np.ascontiguousarray(patterns.entries.T)
    centre, scores = theta[: len(entries)].copy(), theta[entries]
    scores *= np.sqrt(patterns.counts) / (centre @ scores)
    quadratic, rng = Quadratic(centre, scores @ scores.T, entries), np.random.default_rng(0)
    accepted = sample_quadratic(theta, patterns, prior, quadratic, PILOT_SWEEPS, 1, rng)[1]
    return quadratic if accepted > LEAST_ACCEPTED else None
