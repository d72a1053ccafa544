"""A mixture of Student t distributions, as the proposal for a posterior with arms and side peaks.

Few records leave ψ such a posterior. The mixture is fitted by adaptive importance sampling, in
which every point so far is weighed against all the mixtures so far (Cornuet et al., 2012).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear import draw_points
from gibbsmith.custom_steps.kernels.spatial.block import PROPOSAL_DOF, Coordinates, Data, Proposal

PARTS, ROUNDS, ITERATIONS = 8, 5, 15

#: The points of a round, for each coordinate.
POINTS = 150

#: Whatever the mixture has learnt, these shares of the draws come from a wide Student t, and from
#: one that runs the length of the nugget's axis, since a nil nugget is often a plateau.
DEFENCE = np.array([0.07, 0.04])


class Blend:
    """It serves as a `Proposal` does, with the centre and the root of its heaviest part."""

    def __init__(self, parts: list[Proposal], shares: Floats) -> None:
        self.parts, self.shares = parts, shares / shares.sum()
        self.centre, self.root, _ = parts[int(shares.argmax())]
        centres, _, self._inverses = (np.array(field) for field in zip(*parts, strict=True))
        self._shifts = np.vecdot(self._inverses, (centres - self.centre)[:, None])
        self._levels = np.log(self.shares) + np.log(self._inverses.diagonal(0, 1, 2)).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.parts[draw_points(np.log(self.shares), 1, rng)[0]].draw(rng)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(count, self.shares)
        return np.vstack([part.draws(n, rng) for part, n in zip(self.parts, counts, strict=True)])

    def log_density(self, x: Floats) -> Any:
        return np.logaddexp.reduce(self.by_part(x)[0], axis=-1)

    def by_part(self, x: Floats) -> tuple[Floats, Floats]:
        """Each part's share of the density, in logarithms, and its squared distance from x."""
        white = (x - self.centre) @ self._inverses.reshape(-1, self.centre.size).T
        white = white.reshape(*x.shape[:-1], *self._shifts.shape) - self._shifts
        square = np.vecdot(white, white)
        return self._levels - (PROPOSAL_DOF + x.shape[-1]) / 2 * np.log1p(
            square / PROPOSAL_DOF
        ), square


def fit_blend(data: Data, coordinates: Coordinates, guess: Proposal) -> Blend:
    """For a grid of one ν, and data without imputed values."""
    span = np.minimum(np.ptp(coordinates.box, axis=0) / 4, 2.0)
    wide = Proposal.of(guess.centre, guess.root @ guess.root.T + np.diag(span**2))
    height = partial(coordinates.heights, data)
    return adapt(height, coordinates, guess, wide, np.random.default_rng(0))


def adapt(
    height: Callable[[Floats], Floats],
    coordinates: Coordinates,
    guess: Proposal,
    wide: Proposal,
    rng: np.random.Generator,
) -> Blend:
    """A mixture for the log density `height`, of which `wide` stays a part."""
    defence = [wide, first := _along_nugget(guess, *coordinates.box[:, 1])]
    size, blends = guess.centre.size, [Blend([guess, *defence], np.ones(3))]
    points, heights = np.empty((0, size)), np.empty(0)
    for _ in range(ROUNDS):
        new = blends[-1].draws(POINTS * size, rng)
        points, heights = np.vstack([points, new]), np.append(heights, height(new))
        drawn = np.logaddexp.reduce([blend.log_density(points) for blend in blends])
        defence[1] = _on_plateau(points, heights - drawn, first)
        weights = special.softmax(heights - drawn)
        # A few huge weights would shrink the parts to points.
        weights = np.minimum(weights, np.sort(weights)[-3 * size]) + 1e-300
        kept = weights > 1e-4 * weights.max()
        fitted = _fitted(points[kept], weights[kept] / weights[kept].sum(), rng)
        shares = np.append((1 - DEFENCE.sum()) * fitted.shares, DEFENCE)
        blends.append(Blend([*fitted.parts, *defence], shares))
    return blends[-1]


def _along_nugget(guess: Proposal, low: float, high: float) -> Proposal:
    centre, covariance = guess.centre.copy(), 2 * guess.root @ guess.root.T
    covariance[1] = covariance[:, 1] = 0.0
    centre[1], covariance[1, 1] = 0.65 * low + 0.35 * high, ((high - low) / 5) ** 2
    return Proposal.of(centre, covariance)


def _on_plateau(points: Floats, logs: Floats, first: Proposal) -> Proposal:
    """That part, moved to where the mass is among small nuggets, however little of it there is."""
    small = (points[:, 1] < first.centre[1]) & np.isfinite(logs)
    if not small.any():
        return first
    weights = special.softmax(logs[small])
    centre, prior = weights @ points[small], min(first.centre.size * (weights @ weights), 1.0)
    covariance = ((points[small] - centre).T * weights) @ (points[small] - centre)
    covariance[1] = covariance[:, 1] = 0.0
    covariance = (1 - prior) * covariance + prior * first.root @ first.root.T
    centre[1], covariance[1, 1] = first.centre[1], first.root[1] @ first.root[1]
    return Proposal.of(centre, covariance)


def _fitted(points: Floats, weights: Floats, rng: np.random.Generator) -> Blend:
    """By expectation and maximisation. Each part is shrunk toward the shape of the whole."""
    size = points.shape[1]
    whole = np.cov(points, rowvar=False, aweights=weights, bias=True) + 1e-12 * np.eye(size)
    prior, starts = size * (weights @ weights), draw_points(np.log(weights) / 2, PARTS, rng)
    blend = Blend([Proposal.of(points[k], whole) for k in starts], np.ones(PARTS))
    for _ in range(ITERATIONS):
        logs, square = blend.by_part(points)
        owned = special.softmax(logs, axis=1) * weights[:, None] + 1e-300
        pulls, shares, parts = (
            owned * (PROPOSAL_DOF + size) / (PROPOSAL_DOF + square),
            owned.sum(0),
            [],
        )
        for pull, share in zip(pulls.T, shares, strict=True):
            centre = pull @ points / pull.sum()
            scatter = ((points - centre).T * pull) @ (points - centre)
            parts.append(Proposal.of(centre, (scatter + prior * whole / 2) / (share + prior)))
        blend = Blend(parts, shares)
    # Light parts get more than their due, since a chain stays long where it is seldom sent.
    return Blend(blend.parts, blend.shares + 1 / (4 * PARTS))
