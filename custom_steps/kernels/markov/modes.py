"""The posterior modes of the mixture transition distribution, by EM, and jumps between them.

The model is P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j]. θ holds λ and then the rows of Q, each a
Dirichlet vector, and `prior` holds their concentrations. Given λ the log-likelihood is concave in
Q, so modes differ in which lags they favour. A nearly periodic sequence has one for each phase of
its period. The search has its own fixed seed, so it depends on the data and the prior alone.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.likelihood import Patterns, add_rejections, table_of
from gibbsmith.custom_steps.kernels.markov.sweep import Proposal, sample
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: Two points are separate modes if the log density between them dips by more than this.
VALLEY = 2.0
#: A mode this far below another, in log evidence, holds no mass worth sampling.
NEGLIGIBLE = 12.0
#: A concentration below this puts much mass at the edges of the simplex, which EM does not find.
SPARSE = 0.5
PILOT_SWEEPS = 300


class Mode(NamedTuple):
    """A local maximum θ of `height`, which is log-likelihood + Σ prior × log θ."""

    theta: Floats
    height: float


def normalised(values: Floats, bounds: Ints) -> Floats:
    """Scale each Dirichlet vector to sum to one."""
    return values / np.repeat(np.add.reduceat(values, bounds[:-1]), np.diff(bounds))


def log_beta(concentration: Floats, bounds: Ints) -> Floats:
    """The log normalising constant of a product of Dirichlet laws, along the last axis."""
    totals = np.add.reduceat(concentration, bounds[:-1], axis=-1)
    return gammaln(concentration).sum(axis=-1) - gammaln(totals).sum(axis=-1)


@kernel
def expectation_step(theta: Floats, patterns: Patterns, tally: Floats) -> float:
    """Add to `tally` how often each θ_i is expected to be used, and return the log-likelihood."""
    entries, counts = patterns.entries, patterns.counts
    table = table_of(theta, 1.0, patterns.summands)
    log_likelihood, expected = 0.0, np.zeros(table.size)
    for p in range(counts.size):
        if not counts[p]:
            continue
        total = 0.0
        for g in range(entries.shape[1]):
            total += table[g] * table[entries[p, g]]
        log_likelihood += counts[p] * math.log(total)
        scale = counts[p] / total
        for g in range(entries.shape[1]):
            share = scale * table[g] * table[entries[p, g]]
            expected[g] += share
            expected[entries[p, g]] += share
    log_likelihood -= add_rejections(table, patterns, patterns.rejected, expected, None)
    for i in range(tally.size):
        tally[i] += expected[i]
    return log_likelihood


def run_em(theta: Floats, patterns: Patterns, prior: Floats, tolerance: float, limit: int) -> Mode:
    """Run EM, θ ← (prior + expected counts) normalised, until it gains less than `tolerance`."""
    mode = Mode(theta, -math.inf)
    for _ in range(limit):
        tally = prior.copy()
        height = expectation_step(theta, patterns, tally) + float(prior @ np.log(theta))
        gain, mode = height - mode.height, Mode(theta, height)
        if gain < tolerance:
            break
        theta = normalised(tally, patterns.bounds)
    return mode


def jensen_bound(theta: Floats, patterns: Patterns) -> tuple[Floats, float]:
    """The expected counts at θ, and a constant, of the bound from Jensen's inequality.

    The log-likelihood at any θ' is at least counts · log θ' + constant, with equality at θ.
    """
    tally = np.zeros_like(theta)
    log_likelihood = expectation_step(theta, patterns, tally)
    return tally, log_likelihood - float(xlogy(tally, theta).sum())


def evidence_bound(theta: Floats, patterns: Patterns, prior: Floats) -> float:
    """A lower bound on the log evidence, which is exact if there is one lag.

    It integrates `jensen_bound` over the prior: constant + log B(prior + counts) − log B(prior).
    """
    tally, constant = jensen_bound(theta, patterns)
    bounds = patterns.bounds
    return constant + float(log_beta(prior + tally, bounds) - log_beta(prior, bounds))


def _starts(patterns: Patterns, prior: Floats) -> list[Floats]:
    """Starts for EM, all with uniform Q: equal λ, each lag alone, and a few random λ."""
    order = patterns.entries.shape[1]
    weights = [np.ones(order)]
    # With a matrix a lag the likelihood is concave in λ_g Q_g, and has a single ridge.
    if order > 1 and len(patterns.places) == 1:
        weights += list(np.eye(order) + 0.02 / order)
        weights += list(np.random.default_rng(0).dirichlet(np.ones(order), min(order - 2, 4)))
    return [normalised(np.r_[w, np.ones(prior.size - order)], patterns.bounds) for w in weights]


def find_modes(patterns: Patterns, prior: Floats) -> list[Mode]:
    """Run EM from several starts, and return the modes that may hold mass, highest first.

    Two end points count as one mode unless the density at their midpoint is `VALLEY` below both.
    """
    limit = int(np.clip(3e7 / max(patterns.entries.size, 1), 30, 300))

    def separate(candidates: list[Mode]) -> list[Mode]:
        kept: list[Mode] = []
        for mode in sorted(candidates, key=lambda mode: -mode.height):
            middles = (run_em((mode.theta + k.theta) / 2, patterns, prior, 0.0, 1) for k in kept)
            if all(middle.height < mode.height - VALLEY for middle in middles):
                kept.append(mode)
        return kept

    rough = separate([run_em(s, patterns, prior, 1e-2, limit) for s in _starts(patterns, prior)])
    modes = separate([run_em(mode.theta, patterns, prior, 1e-4, 5 * limit) for mode in rough])
    # A mode's evidence is at most its likelihood, and the whole evidence at least any bound.
    floor = evidence_bound(modes[0].theta, patterns, prior) - NEGLIGIBLE
    return modes[:1] + [m for m in modes[1:] if m.height - prior @ np.log(m.theta) > floor]


def _single_lag_points(modes: list[Mode], patterns: Patterns, prior: Floats) -> list[Floats]:
    """Under a sparse prior, the points that give one lag all the weight and may hold mass."""
    order = patterns.entries.shape[1]
    if order == 1 or prior.min() >= SPARSE:
        return []
    points = []
    for g, weights in enumerate(np.eye(order)):
        tally = np.bincount(patterns.entries[:, g], patterns.counts, prior.size + 1)
        if not tally[prior.size]:  # Else a forbidden entry of Q would have to explain a step.
            counts = prior[order:] + tally[order : prior.size]
            points.append(normalised(np.append(weights, counts), patterns.bounds))
    bounds = [evidence_bound(theta, patterns, prior) for theta in [*points, modes[0].theta]]
    return [theta for g, theta in enumerate(points) if bounds[g] > max(bounds) - NEGLIGIBLE]


def make_proposal(shape: Floats, rate: Floats, bounds: Ints) -> Proposal:
    """Build a `Proposal` from arrays of components × the size of θ."""
    log_rate = np.log(rate)
    return Proposal(shape, log_rate, (shape * log_rate).sum(axis=1) - log_beta(shape, bounds))


def jump_proposal(modes: list[Mode], patterns: Patterns, prior: Floats) -> Proposal | None:
    """The proposal for jumps between modes, or None if there is nowhere to jump to.

    Its components are the prior, the conjugate posterior at each of `_single_lag_points`, and for
    each mode a scaled Dirichlet with the means and variances of a short Gibbs run there.
    """
    corners = _single_lag_points(modes, patterns, prior)
    edges = [prior + jensen_bound(theta, patterns)[0] for theta in corners]
    if len(modes) < 2 and not edges:
        return None
    rng = np.random.default_rng(0)
    shapes, rates = [prior, *edges], [np.ones_like(prior)] * (1 + len(edges))
    for mode in modes:
        draws = sample(mode.theta, patterns, prior, None, PILOT_SWEEPS, 1, rng)
        mean = np.maximum(draws.mean(axis=0), prior / (patterns.counts.sum() + prior.sum()))
        precision = mean * (1.0 - mean) / np.maximum(draws.var(axis=0), 1e-300) - 1.0
        shapes.append(np.clip(precision * mean, prior, prior + mean * patterns.counts.sum()))
        rates.append(shapes[-1] / mean)
    return make_proposal(np.array(shapes), np.array(rates), patterns.bounds)


def dispersed_start(
    modes: list[Mode], patterns: Patterns, prior: Floats, rng: np.random.Generator
) -> Floats:
    """An overdispersed start for a chain, drawn about one of the highest modes."""
    rivals = [mode for mode in modes if mode.height > modes[0].height - NEGLIGIBLE]
    tally = jensen_bound(rivals[rng.integers(len(rivals))].theta, patterns)[0]
    discount = 10.0 * patterns.entries.shape[1]
    return normalised(rng.standard_gamma(1.0 + tally / discount), patterns.bounds)
