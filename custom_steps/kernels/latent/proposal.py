"""Metropolis-Hastings proposals for a few hyperparameters, fitted to a pilot run."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from scipy import special

from gibbsmith.core.types import Floats, Ints

#: The degrees of freedom of each component of a `Mixture`.
TAILS = 5.0

#: A mixture has a component for so many distinct points in each dimension, up to this many.
POINTS_A_COMPONENT, MOST_COMPONENTS, EM_STEPS = 20, 6, 12

#: One more component has this weight, and this multiple of the spread of all the points.
WIDE_SHARE, WIDE = 0.1, 1.3

#: The running totals of the chances of a `Proposal`'s first three moves.
CHANCES = np.array([0.5, 0.76, 0.88])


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


class Proposal:
    """Proposals for the logs and logits of some hyperparameters, which learn from a pilot run.

    `powers` says which power of each is a standard deviation, or is 0 for one between 0 and 1.
    `rivals` are the places of the standard deviations that may explain the same variation. `serial`
    has the places of each autoregression's sd, and in a second row those of its correlation.

    A posterior of variances may have a straight ridge in logarithms, and thin arms where one of
    them is nearly zero. Near a unit root, only an autoregression's `innovations` are known. So
    there are four moves, of which each proposal takes one at random:

    0. A `Mixture` in the roots of the sds and the arcsines of the roots of the others, which makes
       the arms short. It takes the sds of the innovations.
    1. A `Mixture` in the logs and logits.
    2. A random step in one of them, which leads along an arm that the pilot run has missed. Half
       of these steps keep the innovations as they are.
    3. A random step in the ratio of two rivals, which keeps the sum of their variances.
    """

    def __init__(self, powers: Floats, rivals: Ints, serial: Ints) -> None:
        self.powers, self.rivals, self.serial, self._unit = powers, rivals, serial, powers == 0
        self.steps, self._kind, self._refit = np.full(2, 0.5), 2, 0
        self._seen: list[Floats] = []

    def learn(self, free: Floats, surplus: float, rng: Generator) -> None:
        """Note a point, and lengthen the last move's step by a `surplus` of acceptance.

        Whenever the points have grown by a fifth, the mixtures are fitted to the later two thirds.
        """
        if self._kind < 2:
            self.steps[self._kind] = min(max(self.steps[self._kind] * math.exp(surplus), 0.01), 3.0)
        self._seen.append(free)
        if (count := len(self._seen)) > self._refit:
            points, self._refit = np.array(self._seen[count // 3 :]), round(1.2 * count)
            self._centre, self._spread = self.innovations(points).mean(axis=0), points.std(axis=0)
            self._mixtures = Mixture.fit(self._rooted(points), rng), Mixture.fit(points, rng)

    def innovations(self, free: Floats, power: int = 1) -> Floats:
        """Each autoregression's sd times √(1 − ρ), to this power. The Jacobian is 1."""
        if self.serial.size:
            free = free.copy()
            free[..., self.serial[0]] -= 0.5 * power * np.logaddexp(0, free[..., self.serial[1]])
        return free

    def _rooted(self, free: Floats) -> Floats:
        roots = np.exp(0.5 * self.powers * (self.innovations(free) - self._centre))
        return np.where(self._unit, np.arctan(np.exp(0.5 * free)), roots)

    def _log_slope(self, rooted: Floats) -> float:
        """The log Jacobian of `_rooted`, up to a constant."""
        return np.log(np.where(self._unit, np.sin(2 * rooted), rooted)).sum()

    def propose(self, free: Floats, rng: Generator) -> tuple[Floats, float]:
        """A new point, and the log ratio of the reverse move's density to this one's; or NaN."""
        self._kind = kind = int(CHANCES.searchsorted(rng.random()))
        if kind >= 2:
            return self._walk(free.copy(), kind == 3 and self.rivals.size > 1, rng), 0.0
        step = self.steps[kind] * math.exp(0.5 * rng.standard_normal() - 2 * (rng.random() < 0.1))
        if kind == 1:
            return self._mixtures[1].propose(free, step, rng)
        new, log_ratio = self._mixtures[0].propose(old := self._rooted(free), step, rng)
        if (new * self._unit).max() >= 0.5 * math.pi:
            return free, math.nan
        logs = self._centre + 2 * np.log(new) / self.powers
        free = self.innovations(np.where(self._unit, 2 * np.log(np.tan(new)), logs), -1)
        return free, log_ratio + self._log_slope(old) - self._log_slope(new) + 0 * free.sum()

    def _walk(self, free: Floats, exchange: bool, rng: Generator) -> Floats:
        step = 1.5 * rng.standard_normal()
        if not exchange:
            k, power = rng.integers(free.size), int(rng.random() < 0.5)
            free = self.innovations(free, power)
            free[k] += step * (1.0, self._spread[k], 0.2 * self._spread[k])[rng.integers(3)]
            return self.innovations(free, -power)
        pair = rng.permutation(self.rivals)[:2]
        logs = 2 * self.powers[pair] * free[pair]
        moved = logs + np.array([step, -step])
        free[pair] = (moved + np.logaddexp(*logs) - np.logaddexp(*moved)) / (2 * self.powers[pair])
        return free
