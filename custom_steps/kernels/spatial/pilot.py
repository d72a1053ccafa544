"""A pilot run that fits the block step's proposals, before any chain starts.

The proposals depend on the data alone and stay fixed while sampling. So every chain is a
plain Markov chain, and a poor pilot could slow it but never bias it.
"""

import itertools
import math
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.block import (
    Coordinates,
    Data,
    Independent,
    Jumps,
    Position,
    Proposal,
    draw_psi,
    draw_rest,
)
from gibbsmith.custom_steps.kernels.spatial.missing import log_gaps_marginal
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi

SEARCH_ROUNDS = 90
MOVES_A_ROUND = 10
REFINEMENTS = (80, 160)
ACCEPTANCE = 0.25


def fit_jumps(layout: Data, coordinates: Coordinates) -> Independent:
    """One proposal for each ν, since the range that fits the data depends on ν."""
    rng = np.random.default_rng(0)
    fits = [(one, *_fit(layout, one, rng)) for one in coordinates.by_smoothness()]
    levels = np.array([_log_mass(*fit) for fit in fits]) if len(fits) > 1 else None
    return Independent([fit[-1] for fit in fits], levels)


def _log_mass(coordinates: Coordinates, layout: Any, last: Floats, proposal: Proposal) -> float:
    """Laplace's estimate of log p(X | ν), from the records alone: imputed values favour their ν.

    The centre of a curved posterior can be low, so the run's `last` point may stand in for it.
    """
    found = filter(None, (coordinates.locate(layout, 0, x) for x in (proposal.centre, last)))
    gaps = layout.gaps[0].size
    height = max(
        at.log_density - (log_gaps_marginal(layout, at.covariance) if gaps else 0.0) for at in found
    )
    return height + float(np.log(proposal.root.diagonal()).sum())


def _fit(
    layout: Data, coordinates: Coordinates, rng: np.random.Generator
) -> tuple[Data, Floats, Proposal]:
    """The completed records and x at the end of a run, and the proposal."""
    layout, here, proposal = _search(layout, coordinates, _scan(layout, coordinates), rng)
    for sweeps in REFINEMENTS:
        path = []
        for _ in range(sweeps):
            here = draw_psi(layout, coordinates, Independent([proposal]), here.covariance.psi, rng)
            layout = layout.completed(draw_rest(layout, here, rng)[2])
            path.append(here.x)
        proposal = _moments(path, proposal.root)
    return layout, here.x, proposal


def _scan(layout: Data, coordinates: Coordinates) -> Position:
    """The best of a coarse set of ranges and nuggets."""
    ranges, nuggets = (
        np.log(axis[np.unique(np.linspace(0, axis.size - 1, 12).astype(int))])
        for axis in coordinates.grid[1:]
    )
    rest = [0.0] * len(coordinates.free)
    found = (
        coordinates.locate(layout, 0, np.array([*pair, *rest]))
        for pair in itertools.product(ranges, nuggets)
    )
    return max(filter(None, found), key=lambda position: position.log_density)


def _search(
    layout: Data, coordinates: Coordinates, here: Position, rng: np.random.Generator
) -> tuple[Data, Position, Proposal]:
    """Reach the bulk and learn its shape by robust adaptive Metropolis (Vihola, 2012)."""
    size, path = here.x.size, []
    root = 0.3 * np.eye(size)
    for move in range(SEARCH_ROUNDS * MOVES_A_ROUND):
        if move % MOVES_A_ROUND == 0:
            layout = layout.completed(draw_rest(layout, here, rng)[2])
            here = coordinates.locate(layout, 0, here.x) or here
        noise = rng.standard_normal(size)
        step = root @ noise
        there = coordinates.locate(layout, 0, here.x + step)
        chance = math.exp(min(there.log_density - here.log_density, 0.0)) if there else 0.0
        if there and rng.random() < chance:
            here = there
        gain = min(1.0, size * (move + 1) ** -0.5) * (chance - ACCEPTANCE) / (noise @ noise)
        root = np.linalg.cholesky(root @ root.T + gain * np.outer(step, step))
        path.append(here.x)
    return layout, here, _moments(path[len(path) // 2 :], root)


def _moments(path: list[Floats], previous: Floats) -> Proposal:
    """The path's mean and covariance, shrunk a little toward the previous covariance."""
    covariance = 0.9 * np.cov(np.array(path), rowvar=False) + 0.1 * previous @ previous.T
    return Proposal.of(np.mean(path, axis=0), covariance)


def dispersed_psi(
    layout: Data, coordinates: Coordinates, jumps: Jumps, rng: np.random.Generator
) -> Psi:
    """A start for a chain, from a proposal made twice as wide as the posterior."""
    smoothness = jumps.pick(rng) if len(jumps.proposals) > 1 else 0
    proposal, stretch = jumps.proposals[smoothness], 2.0
    for _ in range(200):
        x = proposal.centre + stretch * (proposal.draw(rng) - proposal.centre)
        if found := coordinates.locate(layout, smoothness, x):
            return found.covariance.psi
        stretch *= 0.9
    raise FloatingPointError("The covariance cannot be factored near the posterior's centre.")
