"""The mode of ψ and the curvature there, by Newton's method on differences.

It is for data whose every density is costly: it takes a tenth of the densities of a pilot run.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.block import Coordinates, Data, Proposal

ITERATIONS = 30

#: In the coordinates x: the longest step, and the widest sd that a flat direction is given.
LONGEST, WIDEST = 2.0, 2.0

#: The search ends when a step gains less log density than this.
SETTLED = 0.1

Height = Callable[[Floats], Floats]


def find_summit(data: Data, coordinates: Coordinates) -> Proposal:
    """The Laplace approximation for a grid of one ν. An axis of one value stays at that value."""
    height = partial(coordinates.heights, data, on_grid=False)
    low, high = coordinates.box.copy()
    fixed = np.array([axis.size == 1 for axis in coordinates.grid[1:]] + [False] * (low.size - 2))
    low[2:], high[2:] = low[2:] + 0.5, high[2:] - 0.5
    low[fixed] = high[fixed] = (low + high)[fixed] / 2
    x, here = _best_start(height, low, high)
    moving = np.flatnonzero(~fixed)
    precision = 100.0 * np.eye(moving.size)
    for _ in range(ITERATIONS if moving.size else 0):
        slope, found = _differences(height, x, here, moving, precision)
        if not np.isfinite(found).all():
            break
        values, vectors = np.linalg.eigh(found)
        precision = vectors * np.maximum(np.abs(values), WIDEST**-2) @ vectors.T
        step = np.zeros(x.size)
        step[moving] = _newton(slope, precision, (low - x)[moving], (high - x)[moving])
        before, (x, here) = here, _along(height, x, here, step, low, high)
        if here - before < SETTLED:
            break
    covariance = np.eye(x.size) / 12
    covariance[np.ix_(moving, moving)] = np.linalg.inv(precision)
    return Proposal.of(x, covariance)


def _best_start(height: Height, low: Floats, high: Floats) -> tuple[Floats, float]:
    """The best of a few ranges and nuggets. A tiny nugget is on a plateau, so none is tried."""
    ranges = low[0] + (high[0] - low[0]) * np.linspace(0.35, 0.9, 5)
    pairs = itertools.product(ranges, np.log([0.003, 0.1, 3.0]))
    starts = np.unique(
        np.clip([[*pair, *np.zeros(low.size - 2)] for pair in pairs], low, high), axis=0
    )
    heights = height(starts)
    return starts[np.argmax(heights)], max(heights)


def _differences(
    height: Height, x: Floats, here: float, moving: np.ndarray, precision: Floats
) -> tuple[Floats, Floats]:
    """The slope and minus the curvature, from steps along the axes of the last curvature."""
    values, vectors = np.linalg.eigh(precision)
    size = moving.size
    steps = np.zeros((size, x.size))
    steps[:, moving] = (vectors * np.minimum(0.2 / np.sqrt(values), 0.1)).T
    first, second = np.triu_indices(size, 1)
    points = x + np.vstack([steps, -steps, steps[first] + steps[second]])
    up, down, both = np.split(height(points) - here, [size, 2 * size])
    inverse = np.linalg.inv(steps[:, moving])
    with np.errstate(invalid="ignore"):
        curvature = np.diag(-up - down)
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        return inverse @ (up - down) / 2, inverse @ curvature @ inverse.T


def _newton(slope: Floats, precision: Floats, least: Floats, most: Floats) -> Floats:
    """The step to the top of the quadratic, with any coordinate that would pass a bound at it."""
    step, free = np.zeros(slope.size), np.ones(slope.size, dtype=bool)
    while free.any():
        pull = slope[free] - precision[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(precision[np.ix_(free, free)], pull)
        if (longest := np.abs(step).max()) > LONGEST:
            step *= LONGEST / longest
        if not (past := (step < least) | (step > most)).any():
            break
        step, free = np.clip(step, least, most), free & ~past
    return step


def _along(
    height: Height, x: Floats, here: float, step: Floats, low: Floats, high: Floats
) -> tuple[Floats, float]:
    """The best of some multiples of a step, or x itself."""
    for lengths in ((1.0, 2.0), (0.5, 0.2), (0.05, 0.01)):
        points = [np.clip(x + length * step, low, high) for length in lengths]
        heights = height(np.array(points))
        if max(heights) > here:
            return points[int(np.argmax(heights))], max(heights)
    return x, here
