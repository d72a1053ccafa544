"""Weighted data for coordinate ascent, and coresets: fewer points that stand in for many records.

An iteration of `variational.ascend` is a pass over the points, so the search for a good optimum
runs on a coreset: binned values for one variable, and a random sample for several.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import variational as cavi
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, cells_of, some_cells
from gibbsmith.custom_steps.kernels.shared.clusters import Prior

#: The ascent has converged when no parameter of q moves by this much.
TOLERANCE = 1e-5


def binned_coreset(y: Floats, weights: Floats, points: int) -> tuple[Floats, Floats]:
    """At most so many weighted points for y, n × 1: two a bin, with its count, mean and variance.

    Half of the edges are evenly spaced and half are quantiles, so that neither a far outlier nor a
    sharp peak leaves the rest unresolved. The weights may differ only if y is sorted.
    """
    y = np.sort(y[:, 0])
    even = np.searchsorted(y, np.linspace(y[0], y[-1], points // 4, endpoint=False))
    ranks = np.arange(points // 4) * weights.sum() // (points // 4)
    starts = np.union1d(even, np.searchsorted(weights.cumsum(), ranks, "right"))
    count = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights * y, starts) / count
    y -= np.repeat(mean, np.diff(starts, append=y.size))
    sd = np.sqrt(np.add.reduceat(weights * y**2, starts) / count)
    return np.r_[mean - sd, mean + sd][:, None], np.r_[count, count] / 2


class Iterate(NamedTuple):
    """An approximation q, each component's expected (n, Σy, Σyyᵀ), and the ELBOs on the way."""

    q: cavi.Approximation
    sums: Floats
    trace: Floats = np.empty(0)
    converged: bool = False

    @property
    def elbo(self) -> float:
        return float(self.trace[-1])


@dataclass(frozen=True)
class Problem:
    """Weighted points, n × d and centred on the prior mean, and the model to fit to them."""

    y: Floats
    weights: Floats
    cells: Cells | None
    prior: Prior
    alpha: float
    truncation: int

    @cached_property
    def grid(self) -> Floats:
        return cavi.shape_grid(self.prior)

    def ascend(
        self,
        start: Iterate,
        iterations: int,
        *,
        least_gain: float = -math.inf,
        tolerance: float = TOLERANCE,
        correction: Floats | None = None,
    ) -> Iterate:
        """Run `variational.ascend` on a copy of `start`. The result has a trace of its own."""
        q, sums, trace = start.q.copy(), start.sums.copy(), np.empty(iterations)
        correction = np.zeros_like(sums) if correction is None else correction
        done, converged = cavi.ascend(
            self.y, self.weights, self.cells, q, sums, correction, self.prior, self.alpha,
            self.grid, tolerance, least_gain, trace,
        )  # fmt: skip
        return Iterate(q, sums, trace[:done], converged)

    def start(self, clusters: int, rng: np.random.Generator) -> Iterate:
        """A random start, which gives each point to the nearest of so many random centres."""
        n, d = self.y.shape
        labels = vq(self.y, self.y[rng.choice(n, min(clusters, n), replace=False)])[0]
        columns, pairs = [np.ones(n), *self.y.T], np.transpose(np.tril_indices(d)).tolist()
        sums = [
            np.bincount(labels, self.weights * columns[j + 1] * columns[m + 1], self.truncation)
            for j, m in [*((j, -1) for j in range(-1, d)), *pairs]
        ]
        q = cavi.initial_approximation(self.prior, self.truncation)
        return Iterate(q, np.column_stack(sums))

    def distinct(self) -> "Problem":
        """The same problem of one variable, with equal points merged into one weighted point."""
        y, counts = np.unique(self.y, return_counts=True)
        return self._of(y[:, None], counts)

    def binned(self, points: int) -> "Problem":
        """The problem of one variable on its `binned_coreset`, if that is smaller."""
        if self.y.size <= points:
            return self
        return self._of(*binned_coreset(self.y, self.weights, points))

    def sampled(self, points: int, rng: np.random.Generator) -> "Problem":
        """At most `points` of the points, as data of their own: weights would magnify the noise."""
        if len(self.y) <= points:
            return self
        chosen = np.sort(rng.choice(len(self.y), points, replace=False))
        cells = some_cells(self.cells, chosen)
        return replace(self, y=self.y[chosen], weights=self.weights[chosen], cells=cells)

    def jittered(self, rng: np.random.Generator) -> "Problem":
        """The problem with each rounded value drawn in its interval, which spares the integrals."""
        if self.cells is None or not self.cells.width.any():
            return self
        missing, width = self.cells
        y = self.y + width * rng.uniform(-0.5, 0.5, self.y.shape)
        return replace(self, y=y, cells=cells_of(missing, 0 * width))

    def _of(self, y: Floats, weights: np.ndarray) -> "Problem":
        cells = self.cells and cells_of(np.zeros((y.size, 1), bool), self.cells.width)
        return replace(self, y=y.copy(), weights=weights.astype(float), cells=cells)
