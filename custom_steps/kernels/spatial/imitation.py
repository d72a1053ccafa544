"""A cheap imitation of the log posterior of ψ, fitted to some of its true values.

That posterior is far from a Student t. It has a plateau where the nugget is nil, and a ridge
where the range passes the size of the region. But the nugget counts only beside the variance that
the field itself has between neighbours, which is some c/φ^2ν. So the logarithm is nearly quadratic
in 1/φ and x, once log(1 + γ²φ^2ν/c) stands for log γ². What the quadratic misses is smoothed by
Gaussian bumps around the known points.
"""

import numpy as np
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.block import Coordinates

#: The width of a bump, in posterior standard deviations.
BUMP = 1.5

#: Beyond the furthest high point, the imitation falls at least so fast for each of those.
FALL = 4.0

#: The values of log c that are tried, beside the largest log(γ²φ^2ν) in the posterior's bulk.
BENDS = np.array([-12.0, -6, -4, -3, -2, -1, 0, 1, 2, 3, 5, 8])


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
    """A weighted fit in those terms, for one value of log c.

    The prior's taper is added as it is, since the bent nugget could not follow it on the plateau.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        points: Floats,
        heights: Floats,
        weights: Floats,
        bend: float,
    ) -> None:
        self._coordinates, self._bend, self._best = coordinates, bend, points[heights.argmax(), 0]
        self._of_terms = Whitening(self.terms(points), weights)
        white, heights = self._white(points), heights - self._taper(points)
        first, second = np.triu_indices(white.shape[1])
        design = white[:, first] * white[:, second]
        normal = (design.T * weights) @ design + 1e-6 * np.eye(first.size)
        fitted = np.linalg.solve(normal, (design.T * weights) @ heights)
        self._form = np.zeros(white.shape[1:] * 2)
        self._form[first, second] = fitted
        self.residuals = heights - design @ fitted

    def __call__(self, points: Floats) -> Floats:
        white = self._white(points)
        return np.vecdot(white @ self._form, white) + self._taper(points)

    def _taper(self, points: Floats) -> Floats:
        return np.add(*self._coordinates.taper.log_densities(*points.T[:2]))

    def terms(self, points: Floats) -> Floats:
        """x with its nugget bent, and then 1/φ."""
        x = self._coordinates.snapped(points)
        x[:, 1] = np.logaddexp(0.0, _nugget(self._coordinates, x) - self._bend)
        return np.column_stack([x, np.exp(np.minimum(self._best - x[:, 0], 10.0))])

    def _white(self, points: Floats) -> Floats:
        return np.column_stack([np.ones(len(points)), self._of_terms(self.terms(points))])


class Imitation:
    """For a grid of one ν. Points far below the highest count for little."""

    def __init__(self, coordinates: Coordinates, points: Floats, heights: Floats) -> None:
        self.coordinates, self.top = coordinates, float(heights.max())
        heights, size = heights - self.top, points.shape[1]
        weights, high = (1 - heights / (2 + size)) ** -4.0, heights > -2 - size
        #: The points that are high enough to be in the posterior's bulk.
        self.high = points[high]
        bends = _nugget(coordinates, self.high).max() + BENDS
        fits = (Quadratic(coordinates, points, heights, weights, bend) for bend in bends)
        self._quadratic = min(fits, key=lambda fit: weights @ fit.residuals**2)
        self._of_x = Whitening(self._quadratic.terms(points)[:, :-1], weights)
        self._known = self._white(points)
        self._reach = np.linalg.norm(self._known[high], axis=1).max()
        smoothing = self._bumps(self._known) + np.diag(1e-3 / weights)
        self._sizes = np.linalg.solve(smoothing, self._quadratic.residuals)

    def __call__(self, points: Floats) -> Floats:
        x = self._white(points)
        found = self._quadratic(points) + self._bumps(x) @ self._sizes
        beyond = np.maximum(np.linalg.norm(x, axis=1) - self._reach, 0.0)
        found = self.top + np.minimum(found, 1.0 - FALL * beyond)
        return np.where(self.coordinates.holds(points), found, -np.inf)

    def _white(self, points: Floats) -> Floats:
        return self._of_x(self._quadratic.terms(points)[:, :-1])

    def _bumps(self, x: Floats) -> Floats:
        return np.exp(np.maximum(cdist(x, self._known, "sqeuclidean") / (-2 * BUMP**2), -50.0))


def _nugget(coordinates: Coordinates, x: Floats) -> Floats:
    return x[:, 1] + 2 * coordinates.grid.nu.item() * x[:, 0]
