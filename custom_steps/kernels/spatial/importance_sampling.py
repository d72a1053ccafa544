"""A mixture of Student t's as a Metropolis proposal, fitted by adaptive importance sampling.

The target is the posterior of x = (log range, log nugget ratio, …) in the spatial model, which has
long ridges and several modes if records are few. Each round draws from the current mixture, weights
every point so far against all the mixtures so far (Cornuet et al., 2012), and refits the mixture
to the weighted points by EM.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear_model import draw_points
from gibbsmith.custom_steps.kernels.spatial.laplace import LogDensity
from gibbsmith.custom_steps.kernels.spatial.metropolis import PROPOSAL_DOF, PsiPosterior, StudentT

#: The fitted components, the rounds of sampling, and the iterations of EM in a round.
COMPONENTS, ROUNDS, ITERATIONS = 8, 5, 15

#: The points of a round, for each dimension of x.
POINTS = 150

#: The weights of two defensive components: a wide one, and one that runs the length of the
#: nugget's axis, since the likelihood is often flat as the nugget goes to zero.
DEFENSIVE = np.array([0.07, 0.04])


class ProposalMixture:
    """Σₖ shares[k] parts[k], as a `StudentT` with its heaviest part's `centre` and `chol`."""

    def __init__(self, parts: list[StudentT], shares: Floats) -> None:
        self.parts, self.shares = parts, shares / shares.sum()
        self.centre, self.chol, _ = parts[int(shares.argmax())]
        centres, _, self._inverses = (np.array(field) for field in zip(*parts, strict=True))
        self._shifts = np.vecdot(self._inverses, (centres - self.centre)[:, None])
        log_scales = np.log(self._inverses.diagonal(0, 1, 2)).sum(axis=1)
        self._log_constants = np.log(self.shares) + log_scales

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.parts[draw_points(np.log(self.shares), 1, rng)[0]].draw(rng)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.draws(n, rng) for part, n in zip(self.parts, counts, strict=True)])

    def log_density(self, x: Floats) -> Any:
        return np.logaddexp.reduce(self.by_component(x)[0], axis=-1)

    def by_component(self, x: Floats) -> tuple[Floats, Floats]:
        """Each component's weighted log density at x, and its squared Mahalanobis distance."""
        white = (x - self.centre) @ self._inverses.reshape(-1, self.centre.size).T
        white = white.reshape(*x.shape[:-1], *self._shifts.shape) - self._shifts
        square = np.vecdot(white, white)
        tail = (PROPOSAL_DOF + x.shape[-1]) / 2 * np.log1p(square / PROPOSAL_DOF)
        return self._log_constants - tail, square


def mixture_proposal(posterior: PsiPosterior, guess: StudentT) -> ProposalMixture:
    """The mixture for a posterior of one smoothness, whose data have no imputed values."""
    span = np.minimum(np.ptp(posterior.box, axis=0) / 4, 2.0)
    wide = StudentT.of(guess.centre, guess.chol @ guess.chol.T + np.diag(span**2))
    return adapt(posterior.log_densities, posterior.box, guess, wide, np.random.default_rng(0))


def adapt(
    log_density: LogDensity, box: Floats, guess: StudentT, wide: StudentT, rng: Generator
) -> ProposalMixture:
    """Fit a mixture to a density, starting from a `guess`, with `wide` as a defensive component.

    The two rows of `box` are the lowest and the highest x. Its second entry is the log nugget.
    """
    low, high = box[:, 1]
    centre, covariance = guess.centre, 2 * guess.chol @ guess.chol.T
    first = _along_nugget(centre, covariance, 0.65 * low + 0.35 * high, ((high - low) / 5) ** 2)
    size, mixtures = centre.size, [ProposalMixture([guess, wide, first], np.ones(3))]
    points, logs = np.empty((0, size)), np.empty(0)
    for _ in range(ROUNDS):
        new = mixtures[-1].draws(POINTS * size, rng)
        points, logs = np.vstack([points, new]), np.append(logs, log_density(new))
        log_weights = logs - np.logaddexp.reduce([each.log_density(points) for each in mixtures])
        weights = special.softmax(log_weights)
        # A few huge weights would shrink the components to points.
        weights = np.minimum(weights, np.sort(weights)[-3 * size]) + 1e-300
        kept = weights > 1e-4 * weights.max()
        fitted = _fit_by_em(points[kept], weights[kept] / weights[kept].sum(), rng)
        parts = [*fitted.parts, wide, _on_plateau(points, log_weights, first)]
        shares = np.append((1 - DEFENSIVE.sum()) * fitted.shares, DEFENSIVE)
        mixtures.append(ProposalMixture(parts, shares))
    return mixtures[-1]


def _along_nugget(centre: Floats, covariance: Floats, middle: float, variance: float) -> StudentT:
    """A Student t in which the log nugget is uncorrelated, and has its own centre and variance."""
    centre = centre.copy()
    covariance[1] = covariance[:, 1] = 0.0
    centre[1], covariance[1, 1] = middle, variance
    return StudentT.of(centre, covariance)


def _on_plateau(points: Floats, log_weights: Floats, first: StudentT) -> StudentT:
    """The component along the nugget, moved to whatever mass there is at small nuggets."""
    small = (points[:, 1] < first.centre[1]) & np.isfinite(log_weights)
    if not small.any():
        return first
    weights = special.softmax(log_weights[small])
    centre, prior = weights @ points[small], min(first.centre.size * (weights @ weights), 1.0)
    covariance = ((points[small] - centre).T * weights) @ (points[small] - centre)
    covariance = (1 - prior) * covariance + prior * first.chol @ first.chol.T
    return _along_nugget(centre, covariance, first.centre[1], first.chol[1] @ first.chol[1])


def _fit_by_em(points: Floats, weights: Floats, rng: Generator) -> ProposalMixture:
    """EM on weighted points. Each component is shrunk toward the covariance of the whole."""
    size = points.shape[1]
    whole = np.cov(points, rowvar=False, aweights=weights, bias=True) + 1e-12 * np.eye(size)
    prior, starts = size * (weights @ weights), draw_points(np.log(weights) / 2, COMPONENTS, rng)
    mixture = ProposalMixture([StudentT.of(points[k], whole) for k in starts], np.ones(COMPONENTS))
    for _ in range(ITERATIONS):
        logs, square = mixture.by_component(points)
        responsibilities = special.softmax(logs, axis=1) * weights[:, None] + 1e-300
        robust = responsibilities * (PROPOSAL_DOF + size) / (PROPOSAL_DOF + square)
        shares, parts = responsibilities.sum(0), []
        for weight, share in zip(robust.T, shares, strict=True):
            centre = weight @ points / weight.sum()
            scatter = ((points - centre).T * weight) @ (points - centre)
            parts.append(StudentT.of(centre, (scatter + prior * whole / 2) / (share + prior)))
        mixture = ProposalMixture(parts, shares)
    # Light components get more than their due, since a chain stays long where it is seldom sent.
    return ProposalMixture(mixture.parts, mixture.shares + 1 / (4 * COMPONENTS))
