"""Jumps for costly data, which follow a cheap imitation s of the posterior of ψ.

A jump draws many candidates from a mixture g, and picks one of them or the present point by
the weights s/g. That move is reversible for s (Andrieu, Doucet and Holenstein, 2010), so the
Metropolis ratio is p(new) s(old) / p(old) s(new), at the cost of one true density. The imitation
is fixed before any chain starts: a poor one could slow a chain but never bias it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear import draw_points
from gibbsmith.custom_steps.kernels.spatial.blend import Blend, adapt
from gibbsmith.custom_steps.kernels.spatial.block import (
    HOPELESS,
    Coordinates,
    Data,
    Independent,
    Position,
    Proposal,
    log_masses,
)
from gibbsmith.custom_steps.kernels.spatial.imitation import Imitation
from gibbsmith.custom_steps.kernels.spatial.summit import find_summit

CANDIDATES = 100
ROUNDS = 8

#: Log weights are kept within this of a typical one, since an imitation cannot be trusted afar.
CLIP = 3.0

#: Fitting ends once so large a share of the jumps would be accepted. Above the second, one will do.
GOOD, ENOUGH = 0.85, 0.93

#: The points of each round that look far afield for mass that the imitation has missed.
SCOUTS = 18

#: The share of the jumps drawn from g alone. They free a chain from a place that s underrates.
PLAIN = 0.2

#: Along an axis with a larger sd than this, in x, a posterior may have arms.
WIDE = 0.2

#: With two such axes the arms bend, and a chain stays long at a tip that s underrates. So g then
#: follows this power of s, the fitting takes all its rounds, and a sweep jumps twice.
FLAT = 0.5


class Part(NamedTuple):
    """For one ν: the imitation, the mixture of the candidates, and the log of their mean weight."""

    imitation: Imitation
    proposal: Blend
    level: float

    @classmethod
    def of(cls, imitation: Imitation, guess: Proposal, rng: np.random.Generator) -> "Part":
        spread = np.cov(imitation.high, rowvar=False, bias=True) + guess.root @ guess.root.T
        wide = Proposal.of(imitation.high.mean(axis=0), 2 * spread)
        power = FLAT if _may_bend(guess) else 1.0
        proposal = adapt(lambda x: power * imitation(x), imitation.coordinates, guess, wide, rng)
        points = proposal.draws(20 * CANDIDATES, rng)
        total = special.logsumexp(imitation(points) - proposal.log_density(points))
        return cls(imitation, proposal, float(total - math.log(len(points))))

    def log_weights(self, points: Floats) -> Floats:
        ratio = self.imitation(points) - self.proposal.log_density(points)
        return np.where(ratio > -np.inf, ratio.clip(self.level - CLIP, self.level + CLIP), ratio)

    def log_density(self, points: Floats) -> Floats:
        """log s, as clipping has left it."""
        return self.log_weights(points) + self.proposal.log_density(points)


class Guide(Independent):
    """The jumps, of which about the share `accepted` will be. A hopeless ν gets no part."""

    def __init__(self, data: Data, coordinates: Coordinates) -> None:
        rng = np.random.default_rng(0)
        each = coordinates.by_smoothness()
        proposals: list[Any] = [find_summit(data, one) for one in each]
        levels = log_masses(data, coordinates, proposals)
        self.live = np.flatnonzero(levels > -HOPELESS).tolist()
        bends = any(_may_bend(proposals[k]) for k in self.live)
        fits = [_fit(data, each[k], proposals[k], rng) for k in self.live]
        self.parts = [part for part, _ in fits]
        top = max(part.level for part in self.parts)
        for k, part in zip(self.live, self.parts, strict=True):
            proposals[k], levels[k] = part.proposal, part.level - top
        super().__init__(proposals, levels)
        self.accepted = float(special.softmax(levels[self.live]) @ [rate for _, rate in fits])
        self.moves = 2 if self.accepted < ENOUGH or bends else 1
        self.walks = 0.1 if self.accepted > GOOD else 1.0

    def propose(self, here: Position, rng: np.random.Generator) -> tuple[int, Floats, float] | None:
        if rng.random() < PLAIN:
            return super().propose(here, rng)
        if here.smoothness not in self.live:
            return None
        counts = rng.multinomial(CANDIDATES, np.full(len(self.parts), 1 / len(self.parts)))
        points = [part.proposal.draws(n, rng) for part, n in zip(self.parts, counts, strict=True)]
        own = self.parts[self.live.index(here.smoothness)]
        weights = np.concatenate(
            [*map(Part.log_weights, self.parts, points), own.log_weights(here.x[None])]
        )
        chosen = int(draw_points(weights - weights.max(), 1, rng)[0])
        if chosen == CANDIDATES:
            return None
        smoothness = self.live[counts.cumsum().searchsorted(chosen, "right")]
        x = np.vstack(points)[chosen]
        back = weights[-1] + own.proposal.log_density(here.x)
        return smoothness, x, back - weights[chosen] - self.proposals[smoothness].log_density(x)


def _may_bend(guess: Proposal) -> bool:
    return bool((np.linalg.svd(guess.root, compute_uv=False) > WIDE).sum() > 1)


def _fit(
    data: Data, coordinates: Coordinates, guess: Proposal, rng: np.random.Generator
) -> tuple[Part, float]:
    """Learn the true density in and around the imitation's mass, until the two agree."""
    count = (guess.centre.size + 3) * (guess.centre.size + 4) // 2 + 10
    points = np.vstack([guess.centre, guess.draws(3 * count // 2, rng)])
    scouts = _scouts(coordinates, np.tile(guess.centre, (SCOUTS, 1)), rng)
    points = coordinates.clipped(np.vstack([points, scouts, _fringe(points, rng)]))
    heights, good = coordinates.heights(data, points), None
    for _ in range(ROUNDS):
        known = np.isfinite(heights)
        part = Part.of(Imitation(coordinates, points[known], heights[known]), guess, rng)
        candidates = part.proposal.draws(20 * CANDIDATES, rng)
        near = candidates[draw_points(part.log_weights(candidates) - part.level, count, rng)]
        tried = np.vstack([near, part.proposal.draws(count // 2, rng)])
        afar = _scouts(coordinates, near[:SCOUTS], rng), coordinates.clipped(_fringe(near, rng))
        new = np.vstack([tried, *afar])
        found, imitated = coordinates.heights(data, new), part.log_density(new)
        points, heights = np.vstack([points, new]), np.append(heights, found)
        drawn = np.logaddexp(imitated - part.level + math.log(2), part.proposal.log_density(new))
        pairs = np.outer(*(special.softmax((d - drawn)[: len(tried)]) for d in (found, imitated)))
        missed = (found > heights.max() - 6) & (found > imitated + 2)
        accepted = 0.0 if missed.any() else float(np.minimum(pairs, pairs.T).sum())
        if accepted > GOOD:
            good = part, accepted
            if not _may_bend(guess):
                break
    return good or (part, accepted)


def _fringe(points: Floats, rng: np.random.Generator) -> Floats:
    """Points 2.5 to 4.5 sd from the middle of these, along only their wide axes."""
    variances, axes = np.linalg.eigh(np.cov(points, rowvar=False))
    wide = (axes * np.sqrt(np.maximum(variances, 0.0))).T[variances > WIDE**2]
    ways = rng.standard_normal((min(2 ** (len(wide) + 2), 32) if len(wide) else 0, len(wide)))
    ways *= rng.uniform(2.5, 4.5, (len(ways), 1)) / np.linalg.norm(ways, axis=1, keepdims=True)
    return points.mean(axis=0) + ways @ wide


def _scouts(coordinates: Coordinates, points: Floats, rng: np.random.Generator) -> Floats:
    """Points moved right across the grid: by turns in the nugget, along the ridge, and in both.

    On the ridge σ² grows as φ^2ν, while the other variances stay.
    """
    (low, high), count = coordinates.box[:, :2], len(points)
    shares = (
        rng.permuted(np.tile(np.arange(count), (2, 1)), axis=1) + rng.random((2, count))
    ) / count
    moves, kind = low + (high - low) * shares.T - points[:, :2], np.arange(count) % 3
    nu = coordinates.grid.nu.item()
    slopes = {"kappa": -2 * nu, "sigma2": 2 * nu}
    ridge = np.array([1.0, -2 * nu, *(slopes.get(name, 0.0) for name in coordinates.free)])
    moved = points + np.outer(moves[:, 0] * (kind == 1), ridge)
    moved[:, :2] += moves * np.column_stack([kind == 2, kind != 1])
    return coordinates.clipped(moved)
