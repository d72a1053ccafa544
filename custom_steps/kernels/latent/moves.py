"""Two Metropolis moves: of a few hyperparameters, and of a long vector that is nearly N(0, I)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from gibbsmith.core.types import Floats

#: The degrees of freedom of each component of a `Mixture`.
TAILS = 5.0

#: A mixture has a component for so many distinct points in each dimension, up to this many.
POINTS_A_COMPONENT, MOST_COMPONENTS, EM_STEPS = 20, 6, 12

#: One more component has this weight, and this multiple of the spread of all the points.
WIDE_SHARE, WIDE = 0.1, 1.3

#: The most leapfrog steps of a trajectory.
MOST_LEAPS = 30


class Mixture(NamedTuple):
    """A mixture q of multivariate Student-t distributions, fitted to draws of a posterior p.

    Its moves leave q invariant, so they are accepted by the ratio of p/q. Where q is close to p, a
    move is a fresh draw. Elsewhere it is a short one, like a step of a random walk.
    """

    shares: Floats
    means: Floats  #: components × dimensions
    roots: Floats  #: the Cholesky factors of the scale matrices
    inverses: Floats  #: of those
    heights: Floats  #: the log of each share over the determinant of its root

    @classmethod
    def fit(cls, points: Floats, rng: Generator) -> Self:
        """By a few EM steps for Normal components, each shrunk to the spread of all the points."""
        count, size = points.shape
        distinct = 1 + int(np.diff(points, axis=0).any(axis=1).sum())
        centre, whole = points.mean(axis=0), np.atleast_2d(np.cov(points.T, ddof=0))
        trust = distinct / (distinct + 3.0 * size)
        whole = trust * whole + np.diag((1 - trust) * whole.diagonal() + 1e-4 / distinct**2)
        many = int(np.clip(distinct // (POINTS_A_COMPONENT * size), 1, MOST_COMPONENTS))
        means, covariances = points[rng.choice(count, many)], np.array([whole] * many)
        shares, firmness = np.full(many, 1 / many), (size + 2) * count / distinct
        for _ in range(EM_STEPS if many > 1 else 0):
            now = cls._of(shares, means, covariances)
            z = (points - means[:, None]) @ now.inverses.swapaxes(1, 2)
            member = special.softmax(now.heights[:, None] - 0.5 * np.sum(z * z, axis=2), axis=0)
            mass = member.sum(axis=1) + 1e-9
            shares, means = mass / mass.sum(), member @ points / mass[:, None]
            gaps = points - means[:, None]
            scatter = (member[..., None] * gaps).swapaxes(1, 2) @ gaps
            covariances = (scatter + firmness * whole / many) / (mass + firmness)[:, None, None]
        return cls._of(
            np.r_[(1 - WIDE_SHARE) * shares, WIDE_SHARE],
            np.vstack([means if many > 1 else centre, centre]),
            np.array([*covariances, WIDE**2 * whole]),
        )

    @classmethod
    def _of(cls, shares: Floats, means: Floats, covariances: Floats) -> Self:
        roots: Any = np.linalg.cholesky(covariances)
        heights = np.log(shares) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return cls(shares, means, roots, np.asarray(np.linalg.inv(roots), float), heights)

    def _terms(self, x: Floats) -> tuple[Floats, Floats]:
        """Each component's part of q(x), up to a factor, and its squared distance from x."""
        z = (self.inverses @ (x - self.means)[..., None])[..., 0]
        squares = (z * z).sum(axis=1)
        logs = self.heights - self.heights[-1] - 0.5 * (TAILS + x.size) * np.log1p(squares / TAILS)
        return np.exp(logs) + 1e-300, squares

    def propose(self, x: Floats, step: float, rng: Generator) -> tuple[Floats, float]:
        """A new point, and log q(x) − log q(new). With a `step` of 1 or more, it is a fresh draw.

        A shorter one draws the component and its t's variance given x. Within the Normal that those
        make, it is the autoregressive move of Neal (1999), or preconditioned Crank-Nicolson.
        """
        (terms, squares), fresh = self._terms(x), step >= 1
        chances = (self.shares if fresh else terms).cumsum()
        k = min(int(chances.searchsorted(rng.random() * chances[-1])), chances.size - 1)
        rate, shape = (TAILS, TAILS) if fresh else (TAILS + squares[k], TAILS + x.size)
        noise = math.sqrt(rate / rng.chisquare(shape)) * rng.standard_normal(x.size)
        new = self.means[k] + min(step, 1.0) * (self.roots[k] @ noise)
        if not fresh:
            new += math.sqrt(1 - step * step) * (x - self.means[k])
        return new, math.log(terms.sum() / self._terms(new)[0].sum())


def leaps_of(angle: float) -> int:
    """The leapfrog steps that make about a quarter turn."""
    return min(math.ceil(0.5 * math.pi / angle - 0.2), MOST_LEAPS)


def hamiltonian(
    epsilon: Floats,
    start: Any,
    evaluate: Callable[[Floats], Any],
    gradient: Callable[[Any], Floats],
    angle: float,
    rng: Generator,
) -> tuple[Floats, Any, float]:
    """Propose an ε under the density exp(−½|ε|² + e(ε)), by Hamiltonian dynamics.

    `evaluate` gives an object whose ``excess`` is e, and from which `gradient` gives ∇e. `start` is
    that of the present ε. Returns the proposal, its object, and the log of the acceptance ratio.

    Kicks of tan(angle/2) and drifts of sin(angle) turn the standard Normal's orbit by exactly the
    angle, so that if e is constant, a quarter turn is an independent draw.
    """
    leaps, now = leaps_of(angle), start
    # Now and then a much smaller step frees a chain from where the density is far too steep.
    angle *= 1.0 - 0.2 * rng.random() if rng.random() < 0.9 else 0.01 ** rng.random()
    kick, momentum = math.tan(0.5 * angle), rng.standard_normal(epsilon.size)
    before = start.excess - 0.5 * (epsilon @ epsilon + momentum @ momentum)
    for leap in range(leaps):
        momentum += (2 * kick if leap else kick) * (gradient(now) - epsilon)
        epsilon = epsilon + math.sin(angle) * momentum
        now = evaluate(epsilon)
    momentum += kick * (gradient(now) - epsilon)
    return epsilon, now, now.excess - 0.5 * (epsilon @ epsilon + momentum @ momentum) - before
