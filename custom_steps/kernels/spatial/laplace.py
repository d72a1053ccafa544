"""The Laplace approximation to the posterior of the spatial model's correlation parameters.

They are held as x = (log range, log nugget ratio, …), for one Matérn smoothness. Newton's method on
finite differences finds the mode, with bounds on x and a line search. It takes a tenth as many
evaluations of the density as a pilot chain, so it suits data for which each is costly.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.metropolis import PsiPosterior, StudentT

ITERATIONS = 30

#: In x: the longest step, and the widest sd that a flat direction is given.
LONGEST, WIDEST = 2.0, 2.0

#: The search ends when a step gains less log density than this.
SETTLED = 0.1

#: Gives the log density at each row of x.
LogDensity = Callable[[Floats], Floats]


def laplace_proposal(posterior: PsiPosterior) -> StudentT:
    """A Student t at the mode, scaled by the inverse Hessian. An axis of one value stays there."""
    log_density = partial(posterior.log_densities, on_grid=False)
    low, high = posterior.box.copy()
    fixed = np.array([axis.size == 1 for axis in posterior.grid[1:]] + [False] * (low.size - 2))
    low[2:], high[2:] = low[2:] + 0.5, high[2:] - 0.5
    low[fixed] = high[fixed] = (low + high)[fixed] / 2
    # The likelihood is flat at tiny nuggets, so no search starts there.
    ranges = low[0] + (high[0] - low[0]) * np.linspace(0.35, 0.9, 5)
    starts = itertools.product(ranges, np.log([0.003, 0.1, 3.0]), *[[0.0]] * (low.size - 2))
    x, here = _best(log_density, np.unique(np.clip(list(starts), low, high), axis=0))
    moving = np.flatnonzero(~fixed)
    precision = 100.0 * np.eye(moving.size)
    for _ in range(ITERATIONS if moving.size else 0):
        slope, found = _derivatives(log_density, x, here, moving, precision)
        if not np.isfinite(found).all():
            break
        values, vectors = np.linalg.eigh(found)
        precision = vectors * np.maximum(np.abs(values), WIDEST**-2) @ vectors.T
        step, before = np.zeros(x.size), here
        step[moving] = _newton_step(slope, precision, (low - x)[moving], (high - x)[moving])
        for lengths in ((1.0, 2.0), (0.5, 0.2), (0.05, 0.01)):
            point, value = _best(log_density, np.clip(x + np.outer(lengths, step), low, high))
            if value > here:
                x, here = point, value
                break
        if here - before < SETTLED:
            break
    covariance = np.eye(x.size) / 12
    covariance[np.ix_(moving, moving)] = np.linalg.inv(precision)
    return StudentT.of(x, covariance)


def _best(log_density: LogDensity, points: Floats) -> tuple[Floats, float]:
    values = log_density(points)
    return points[values.argmax()], max(values)


def _derivatives(
    log_density: LogDensity, x: Floats, here: float, moving: np.ndarray, precision: Floats
) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian in the `moving` parts of x, whose log density is `here`.

    The differences are taken along the axes of the last `precision`, a fifth of an sd at most.
    """
    values, vectors = np.linalg.eigh(precision)
    size = moving.size
    steps = np.zeros((size, x.size))
    steps[:, moving] = (vectors * np.minimum(0.2 / np.sqrt(values), 0.1)).T
    first, second = np.triu_indices(size, 1)
    points = x + np.vstack([steps, -steps, steps[first] + steps[second]])
    up, down, both = np.split(log_density(points) - here, [size, 2 * size])
    inverse = np.linalg.inv(steps[:, moving])
    with np.errstate(invalid="ignore"):
        curvature = np.diag(-up - down)
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        return inverse @ (up - down) / 2, inverse @ curvature @ inverse.T


def _newton_step(slope: Floats, precision: Floats, least: Floats, most: Floats) -> Floats:
    """Newton's step, no longer than `LONGEST`. A part that would pass its bound is held there."""
    step, free = np.zeros(slope.size), np.ones(slope.size, dtype=bool)
    while free.any():
        rest = slope[free] - precision[np.ix_(free, ~free)] @ step[~free]
        step[free] = np.linalg.solve(precision[np.ix_(free, free)], rest)
        if (longest := np.abs(step).max()) > LONGEST:
            step *= LONGEST / longest
        if not (past := (step < least) | (step > most)).any():
            break
        step, free = np.clip(step, least, most), free & ~past
    return step
