"""Nearly independent draws of the mixture transition distribution's θ, for a long series.

With many transitions the indicators pin θ down far more than the data do, so the paper's sweep
takes small steps. But the posterior of the log ratios z within each Dirichlet vector is then
close to Normal, and a Student-t law at its mode is a proposal that is mostly accepted. In z the
posterior is likelihood × Π θ^prior, with exponential tails, which the proposal's cover.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.layout import (
    Patterns,
    Work,
    exponentiate,
    is_plain,
    log_blend,
    make_work,
    pattern_probabilities,
)
from gibbsmith.custom_steps.kernels.markov.modes import completed
from gibbsmith.custom_steps.kernels.markov.sweep import update_by_indicators
from gibbsmith.custom_steps.kernels.shared.draws import SMALLEST, log_sum_exp
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part

MOST_ENTRIES = 500
#: With no log θ_i wider than this, five sds lie between each θ_i and zero, where mass may pile.
WIDEST = 0.2
PILOT_LEAPS, LEAST_ACCEPTED = 200, 0.5
#: The share of sweeps that begin with the paper's update, which costs about ten leaps.
BY_INDICATORS = 0.1


class Laplace(NamedTuple):
    """The proposal: log θ is ``centre + colour @ t``, normalised, for a spherical Student-t t.

    ``whiten @ (log θ − centre)`` gives t back. `widest` is the largest sd of any log θ_i.
    """

    centre: Floats
    colour: Floats
    whiten: Floats
    freedom: float
    widest: float


@kernel
def log_weight(
    log_theta: Floats, patterns: Patterns, prior: Floats, laplace: Laplace, work: Work
) -> float:
    """log posterior − log proposal, up to a constant. Leaves θ itself in `work.spare`."""
    size, distance, total = laplace.whiten.shape[0], 0.0, 0.0
    for j in range(size):
        t = 0.0
        for i in range(prior.size):
            t += laplace.whiten[j, i] * (log_theta[i] - laplace.centre[i])
        distance += t * t
    for i in range(prior.size):
        total += prior[i] * log_theta[i]
    exponentiate(log_theta, work.spare)
    pattern_probabilities(work.spare, patterns, work.table, work.first)
    total += log_blend(1.0, work.first, 0.0, work.first, patterns.counts)
    return total + (laplace.freedom + size) / 2 * math.log1p(distance / laplace.freedom)


@part
def leap(
    weight: float, patterns: Patterns, prior: Floats, laplace: Laplace, work: Work,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """An independence Metropolis-Hastings update of θ. Takes and returns its `log_weight`."""
    bounds, candidate = patterns.bounds, work.log_spare
    scale = math.sqrt(laplace.freedom / 2 / rng.standard_gamma(laplace.freedom / 2))
    for i in range(prior.size):
        candidate[i] = laplace.centre[i]
    for j in range(laplace.colour.shape[1]):
        t = scale * rng.standard_normal()
        for i in range(prior.size):
            candidate[i] += laplace.colour[i, j] * t
    for r in range(bounds.size - 1):
        total = log_sum_exp(candidate[bounds[r] : bounds[r + 1]])
        for i in range(bounds[r], bounds[r + 1]):
            candidate[i] -= total
    proposed = log_weight(candidate, patterns, prior, laplace, work)
    if not proposed - weight > -rng.standard_exponential():
        return weight
    for i in range(prior.size):
        work.log_theta[i], work.theta[i] = candidate[i], work.spare[i]
    return proposed


@kernel
def run_leaps(
    patterns: Patterns, prior: Floats, laplace: Laplace, share: float, work: Work, thin: int,
    out: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Fill the rows of `out` with draws, `thin` leaps apart; `share` follow the paper's update."""
    weight = log_weight(work.log_theta, patterns, prior, laplace, work)
    for draw in range(out.shape[0]):
        for _ in range(thin):
            if rng.random() < share:
                update_by_indicators(patterns, prior, work, rng)
                weight = log_weight(work.log_theta, patterns, prior, laplace, work)
            weight = leap(weight, patterns, prior, laplace, work, rng)
        for i in range(prior.size):
            out[draw, i] = max(work.theta[i], SMALLEST)


def sample(
    theta: Floats, patterns: Patterns, prior: Floats, laplace: Laplace, count: int, thin: int,
    rng: np.random.Generator, share: float = BY_INDICATORS,
) -> Floats:  # fmt: skip
    """The next `count` draws after θ, `thin` sweeps apart."""
    work, draws = make_work(patterns), np.empty((count, prior.size))
    work.theta[:], work.log_theta[:] = theta, np.log(theta)
    run_leaps(patterns, prior, laplace, share, work, thin, draws, rng)
    return draws


def _derivatives(theta: Floats, patterns: Patterns, prior: Floats) -> tuple[Floats, Floats, Floats]:
    """∂ log θ / ∂z, and the log posterior's gradient and negative Hessian, where θ = softmax z."""
    (size, order), counts = patterns.cells.shape, patterns.counts
    votes = theta[:order] * theta[patterns.cells]
    shares = (votes / votes.sum(axis=1, keepdims=True)).ravel()
    lags, cells = np.tile(np.arange(order), size), patterns.cells.ravel().astype(np.int64)
    pairs = np.r_[lags, cells]

    def spread(rows: Ints, values: Floats) -> sparse.csr_array:
        shape = (int(rows[-1]) + 1, theta.size)
        return sparse.csr_array((np.tile(values, 2), (np.tile(rows, 2), pairs)), shape=shape)

    # The Hessian in log θ is the covariance of the counts that the indicators complete.
    root = np.sqrt(np.repeat(counts, order))
    each = spread(np.arange(shares.size), root * np.sqrt(shares))
    mean = spread(np.arange(shares.size) // order, root * shares)
    covariance = (each.T @ each - mean.T @ mean).toarray()
    vector = np.repeat(np.arange(patterns.bounds.size - 1), np.diff(patterns.bounds))
    together = vector[:, None] == vector
    jacobian = np.eye(theta.size) - together * theta
    tally = prior + completed(theta, patterns)[0]
    curvature = ((together @ tally) * theta)[:, None] * jacobian
    return jacobian, jacobian.T @ tally, curvature - jacobian.T @ covariance @ jacobian


def approximate(theta: Floats, patterns: Patterns, prior: Floats) -> Laplace:
    """The proposal that is centred one Newton step from θ, with the curvature at θ."""
    jacobian, gradient, precision = _derivatives(theta, patterns, prior)
    last = np.repeat(patterns.bounds[1:] - 1, np.diff(patterns.bounds))
    free, identity = np.arange(theta.size) != last, np.eye(theta.size)
    root = linalg.cholesky(precision[np.ix_(free, free)])
    colour = identity[:, free] @ linalg.inv(root)
    centre = np.log(theta) + colour @ (colour.T @ gradient)
    whiten = root @ (identity - identity[last])[free]
    widest = float(np.linalg.norm(jacobian @ colour, axis=1).max())
    return Laplace(centre, colour, whiten, 20.0 + 8 * len(root), widest)


def close_approximation(theta: Floats, patterns: Patterns, prior: Floats) -> Laplace | None:
    """The proposal, if the posterior's only mode θ is narrow and it fits; otherwise None."""
    if patterns.cells.shape[1] == 1 or theta.size > MOST_ENTRIES or not is_plain(patterns):
        return None
    try:
        laplace = approximate(theta, patterns, prior)
    except linalg.LinAlgError:
        return None
    if not laplace.widest < WIDEST:
        return None
    pilot = sample(theta, patterns, prior, laplace, PILOT_LEAPS, 1, np.random.default_rng(0), 0.0)
    return laplace if np.mean(np.diff(pilot[:, 0]) != 0) > LEAST_ACCEPTED else None
