"""Metropolis proposals for a costly posterior p, guided by a cheap surrogate s of it.

The spatial model is X ~ N(Dβ, σ²(R + γ²I + …)), where R is the Matérn correlation with the range φ
and the smoothness ν, and γ² is the nugget ratio. The target is the marginal posterior of ν and
x = (log φ, log γ², …), whose further entries are the other parameters of the covariance.

A move draws many candidates from a mixture g of Student-t laws, and picks one of them or the
present point by the weights s/g. That is iterated sampling importance resampling, which is
reversible for s (Andrieu, Doucet and Holenstein, 2010). So the Metropolis ratio is
p(new) s(old) / (p(old) s(new)), at the cost of one true density: a surrogate transition (Liu, 2001,
section 9.4). The surrogate is fixed before any chain starts, so a poor one could slow a chain but
never bias it.

The posterior has a plateau where the nugget is nil, and a ridge where the range passes the size of
the region. But the nugget counts only beside the variance that the field itself has between
neighbours, which is some c/φ^2ν. So log p is nearly quadratic in 1/φ and x, once
log(1 + γ²φ^2ν/c) stands for log γ². log s is that quadratic, fitted to some true values, plus
Gaussian radial basis functions that smooth its residuals.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear_model import draw_points
from gibbsmith.custom_steps.kernels.spatial import metropolis
from gibbsmith.custom_steps.kernels.spatial.importance_sampling import adapt
from gibbsmith.custom_steps.kernels.spatial.laplace import laplace_proposal
from gibbsmith.custom_steps.kernels.spatial.metropolis import PsiPosterior, State, StudentT

#: The width of a radial basis function, in posterior standard deviations.
BANDWIDTH = 1.5

#: The bulk is the evaluated points whose log p is within 2 + dim(x) of the highest. Beyond the
#: furthest of them, log s falls by at least this much for each sd.
FALL = 4.0

#: The values of log c that are tried, relative to the largest log(γ²φ^2ν) in the bulk.
LOG_CS = np.array([-12.0, -6, -4, -3, -2, -1, 0, 1, 2, 3, 5, 8])

#: The candidates of a move, and the most rounds of fitting the surrogate.
CANDIDATES, ROUNDS = 100, 8

#: Log weights are kept within this of a typical one, since a surrogate cannot be trusted afar.
CLIP = 3.0

#: Estimated acceptance rates. Above `GOOD` the fitting can end, and a sweep seldom takes a
#: random-walk step too. Above `ENOUGH` a sweep has one move, and else two.
GOOD, ENOUGH = 0.85, 0.93

#: The points of each round that look far afield for mass that the surrogate has missed.
EXPLORATORY = 18

#: The share of the moves drawn from g alone. They free a chain from a place that s underrates.
UNGUIDED = 0.2

#: Along an axis with a larger sd than this, in x, a posterior may have long ridges.
WIDE = 0.2

#: With two such axes the ridges curve, and a chain stays long in a tail that s underrates. So g is
#: fitted to this power of s, the fitting takes all its rounds, and a sweep has two moves.
TEMPERING = 0.5


class Whitening:
    """Gives weighted rows a mean of zero and unit covariance. Constant directions are dropped."""

    def __init__(self, rows: Floats, weights: Floats) -> None:
        self._mean = np.average(rows, 0, weights)
        centred = (rows - self._mean) * np.sqrt(weights / weights.sum())[:, None]
        _, spread, axes = np.linalg.svd(centred, full_matrices=False)
        self._map = axes[spread > 1e-9].T / spread[spread > 1e-9]

    def __call__(self, rows: Floats) -> Floats:
        return (rows - self._mean) @ self._map


class Quadratic:
    """The quadratic, fitted by weighted least squares for one value of log c.

    The prior of φ and γ² is added as it is, since the new nugget term is flat on the plateau.
    """

    def __init__(
        self, posterior: PsiPosterior, points: Floats, logs: Floats, weights: Floats, log_c: float
    ) -> None:
        self._posterior, self._log_c, self._best = posterior, log_c, points[logs.argmax(), 0]
        self._of_terms = Whitening(self.terms(points), weights)
        white, logs = self._white(points), logs - self._log_prior(points)
        first, second = np.triu_indices(white.shape[1])
        design = white[:, first] * white[:, second]
        normal = (design.T * weights) @ design + 1e-6 * np.eye(first.size)
        fitted = np.linalg.solve(normal, (design.T * weights) @ logs)
        self._form = np.zeros(white.shape[1:] * 2)
        self._form[first, second] = fitted
        self.residuals = logs - design @ fitted

    def __call__(self, points: Floats) -> Floats:
        white = self._white(points)
        return np.vecdot(white @ self._form, white) + self._log_prior(points)

    def _log_prior(self, points: Floats) -> Floats:
        return np.add(*self._posterior.powers.log_priors(*points.T[:2]))

    def terms(self, points: Floats) -> Floats:
        """Rows of x with log(1 + γ²φ^2ν/c) in place of log γ², and a last column for 1/φ."""
        x = self._posterior.snapped(points)
        x[:, 1] = np.logaddexp(0.0, _relative_nugget(self._posterior, x) - self._log_c)
        return np.column_stack([x, np.exp(np.minimum(self._best - x[:, 0], 10.0))])

    def _white(self, points: Floats) -> Floats:
        return np.column_stack([np.ones(len(points)), self._of_terms(self.terms(points))])


class Surrogate:
    """log s for one ν, fitted to `logs`, the true log p at `points`. Low ones get little weight."""

    def __init__(self, posterior: PsiPosterior, points: Floats, logs: Floats) -> None:
        self.box, self.top = posterior.box, float(logs.max())
        logs, size = logs - self.top, points.shape[1]
        weights, high = (1 - logs / (2 + size)) ** -4.0, logs > -2 - size
        self.bulk = points[high]
        log_cs = _relative_nugget(posterior, self.bulk).max() + LOG_CS
        fits = (Quadratic(posterior, points, logs, weights, log_c) for log_c in log_cs)
        self._quadratic = min(fits, key=lambda fit: weights @ fit.residuals**2)
        self._of_x = Whitening(self._quadratic.terms(points)[:, :-1], weights)
        self._known = self._white(points)
        self._reach = np.linalg.norm(self._known[high], axis=1).max()
        smoothing = self._basis(self._known) + np.diag(1e-3 / weights)
        self._coefficients = np.linalg.solve(smoothing, self._quadratic.residuals)

    def __call__(self, points: Floats) -> Floats:
        x = self._white(points)
        found = self._quadratic(points) + self._basis(x) @ self._coefficients
        beyond = np.maximum(np.linalg.norm(x, axis=1) - self._reach, 0.0)
        found = self.top + np.minimum(found, 1.0 - FALL * beyond)
        inside = ((self.box[0] <= points) & (points < self.box[1])).all(axis=1)
        return np.where(inside, found, -np.inf)

    def _white(self, points: Floats) -> Floats:
        return self._of_x(self._quadratic.terms(points)[:, :-1])

    def _basis(self, x: Floats) -> Floats:
        squares = cdist(x, self._known, "sqeuclidean")
        return np.exp(np.maximum(squares / (-2 * BANDWIDTH**2), -50.0))


def _relative_nugget(posterior: PsiPosterior, x: Floats) -> Floats:
    """log(γ²φ^2ν) at each row of x."""
    return x[:, 1] + 2 * posterior.grid.nu.item() * x[:, 0]


class Resampler:
    """For one ν: the surrogate s, the `mixture` g fitted to it, and `log_mass` = log ∫ s."""

    def __init__(self, surrogate: Surrogate, guess: StudentT, rng: Generator) -> None:
        spread = np.cov(surrogate.bulk, rowvar=False, bias=True) + guess.chol @ guess.chol.T
        wide = StudentT.of(surrogate.bulk.mean(axis=0), 2 * spread)
        power = TEMPERING if _may_be_curved(guess) else 1.0
        self.surrogate = surrogate
        self.mixture = adapt(lambda x: power * surrogate(x), surrogate.box, guess, wide, rng)
        points = self.mixture.draws(20 * CANDIDATES, rng)
        total = special.logsumexp(surrogate(points) - self.mixture.log_density(points))
        self.log_mass = float(total - math.log(len(points)))

    def log_weights(self, points: Floats) -> Floats:
        """log(s/g), kept within `CLIP` of `log_mass`. The move's s is g times these weights."""
        ratio = self.surrogate(points) - self.mixture.log_density(points)
        clipped = ratio.clip(self.log_mass - CLIP, self.log_mass + CLIP)
        return np.where(ratio > -np.inf, clipped, ratio)


class SurrogateProposal(metropolis.IndependenceProposal):
    """Proposes (ν, x) by resampling candidates from g with the weights s/g.

    `acceptance` is the estimated acceptance rate. `plausible` lists the positions of the values of
    ν whose mass is not negligible, and `parts` has a `Resampler` for each of those.
    """

    def __init__(self, posterior: PsiPosterior) -> None:
        rng, each = np.random.default_rng(0), posterior.by_smoothness()
        proposals: list[Any] = [laplace_proposal(one) for one in each]
        log_masses = metropolis.estimate_log_masses(posterior, proposals)
        self.plausible = np.flatnonzero(log_masses > -metropolis.NEGLIGIBLE_MASS).tolist()
        curved = any(_may_be_curved(proposals[k]) for k in self.plausible)
        self.parts, rates = zip(
            *(_fit(each[k], proposals[k], rng) for k in self.plausible), strict=True
        )
        top = max(part.log_mass for part in self.parts)
        for k, part in zip(self.plausible, self.parts, strict=True):
            proposals[k], log_masses[k] = part.mixture, part.log_mass - top
        super().__init__(proposals, log_masses)
        self.acceptance = float(special.softmax(log_masses[self.plausible]) @ rates)
        self.moves = 2 if self.acceptance < ENOUGH or curved else 1
        self.walks = 0.1 if self.acceptance > GOOD else 1.0

    def propose(self, here: State, rng: np.random.Generator) -> tuple[int, Floats, float] | None:
        """A new ν and x, and the Hastings term log s(here) − log s(new); or None, to stay."""
        if rng.random() < UNGUIDED:
            return super().propose(here, rng)
        if here.smoothness not in self.plausible:
            return None
        counts = rng.multinomial(CANDIDATES, np.full(len(self.parts), 1 / len(self.parts)))
        points = [part.mixture.draws(n, rng) for part, n in zip(self.parts, counts, strict=True)]
        own = self.parts[self.plausible.index(here.smoothness)]
        weights = np.concatenate(
            [*map(Resampler.log_weights, self.parts, points), own.log_weights(here.x[None])]
        )
        chosen = int(draw_points(weights - weights.max(), 1, rng)[0])
        if chosen == CANDIDATES:
            return None
        smoothness = self.plausible[counts.cumsum().searchsorted(chosen, "right")]
        x = np.vstack(points)[chosen]
        back = weights[-1] + own.mixture.log_density(here.x)
        return smoothness, x, back - weights[chosen] - self.proposals[smoothness].log_density(x)


def _may_be_curved(guess: StudentT) -> bool:
    """Whether a Laplace approximation is `WIDE` along two or more of its principal axes."""
    return bool((np.linalg.svd(guess.chol, compute_uv=False) > WIDE).sum() > 1)


def _fit(posterior: PsiPosterior, guess: StudentT, rng: Generator) -> tuple[Resampler, float]:
    """Evaluate p in and around the surrogate's mass, and refit it, until the two agree.

    Also returns the acceptance rate, ∬ min(p(x) s(x′), p(x′) s(x)) for normalised p and s,
    estimated by importance sampling over pairs of points. It counts as zero if the round found a
    point of high density that the surrogate underrates. The result is the last round's whose rate
    was `GOOD`, or if there is none, the last round's.
    """
    count = (guess.centre.size + 3) * (guess.centre.size + 4) // 2 + 10
    points = np.vstack([guess.centre, guess.draws(3 * count // 2, rng)])
    distant = _explore(posterior, np.tile(guess.centre, (EXPLORATORY, 1)), rng)
    points = posterior.clipped(np.vstack([points, distant, _tail_points(points, rng)]))
    logs, good = posterior.log_densities(points), None
    for _ in range(ROUNDS):
        known = np.isfinite(logs)
        part = Resampler(Surrogate(posterior, points[known], logs[known]), guess, rng)
        candidates = part.mixture.draws(20 * CANDIDATES, rng)
        near = candidates[draw_points(part.log_weights(candidates) - part.log_mass, count, rng)]
        tried = np.vstack([near, part.mixture.draws(count // 2, rng)])
        afar = (
            _explore(posterior, near[:EXPLORATORY], rng),
            posterior.clipped(_tail_points(near, rng)),
        )
        new = np.vstack([tried, *afar])
        log_p, log_g = posterior.log_densities(new), part.mixture.log_density(new)
        log_s = part.log_weights(new) + log_g
        points, logs = np.vstack([points, new]), np.append(logs, log_p)
        drawn = np.logaddexp(log_s - part.log_mass + math.log(2), log_g)
        pairs = np.outer(*(special.softmax((d - drawn)[: len(tried)]) for d in (log_p, log_s)))
        missed = (log_p > logs.max() - 6) & (log_p > log_s + 2)
        acceptance = 0.0 if missed.any() else float(np.minimum(pairs, pairs.T).sum())
        if acceptance > GOOD:
            good = part, acceptance
            if not _may_be_curved(guess):
                break
    return good or (part, acceptance)


def _tail_points(points: Floats, rng: np.random.Generator) -> Floats:
    """Points in the tails: 2.5 to 4.5 sd from the mean of these, along only their wide axes."""
    variances, axes = np.linalg.eigh(np.cov(points, rowvar=False))
    wide = (axes * np.sqrt(np.maximum(variances, 0.0))).T[variances > WIDE**2]
    ways = rng.standard_normal((min(2 ** (len(wide) + 2), 32) if len(wide) else 0, len(wide)))
    ways *= rng.uniform(2.5, 4.5, (len(ways), 1)) / np.linalg.norm(ways, axis=1, keepdims=True)
    return points.mean(axis=0) + ways @ wide


def _explore(posterior: PsiPosterior, points: Floats, rng: np.random.Generator) -> Floats:
    """Move points to a Latin hypercube sample of the prior's range of log φ and log γ².

    A third move in γ² alone, a third along the ridge, and a third in both φ and γ².
    On the ridge σ² grows as φ^2ν, while the other variances stay.
    """
    (low, high), count = posterior.box[:, :2], len(points)
    strata = rng.permuted(np.tile(np.arange(count), (2, 1)), axis=1)
    shares = (strata + rng.random((2, count))) / count
    moves, kind = low + (high - low) * shares.T - points[:, :2], np.arange(count) % 3
    nu = posterior.grid.nu.item()
    slopes = {"kappa": -2 * nu, "sigma2": 2 * nu}
    ridge = np.array([1.0, -2 * nu, *(slopes.get(name, 0.0) for name in posterior.free)])
    moved = points + np.outer(moves[:, 0] * (kind == 1), ridge)
    moved[:, :2] += moves * np.column_stack([kind == 2, kind != 1])
    return posterior.clipped(moved)
