"""Sparse weighted least squares, by conjugate gradients around the eliminations of `tree`.

The columns are covariates and factors. One elimination solves for the covariates and a path of
nested factors at once. If there are several paths, the sum of their solutions preconditions the
whole, so a few passes over the rows suffice (Pandolfi, Papaspiliopoulos and Zanella, 2024).
"""

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.effects import layout
from gibbsmith.custom_steps.kernels.shared.effects.fitted import regress
from gibbsmith.custom_steps.kernels.shared.effects.tree import sum_design

#: The squared error left, as the preconditioner sees it, in units of the weights.
TOLERANCE = 1e-12

#: Effects have no prior but their rows, so the kernels get one that is as good as flat.
FLAT = 1e80

#: This share of a covariate's own precision keeps a nearly collinear one from rounding to none.
#: It alters the preconditioner alone, and so not the solution.
RIDGE = 1e-12


def _climb(inner: Ints, outer: Ints) -> Ints | None:
    """The outer levels, filled in from the inner ones, or None if those are not nested in them.

    A level of −1 marks a row that lacks the factor.
    """
    both, parent = (inner >= 0) & (outer >= 0), np.full(inner.max() + 2, -1)
    parent[inner[both]] = outer[both]
    if (parent[inner[both]] != outer[both]).any():
        return None
    return np.where(inner >= 0, parent[inner], outer)


def _paths(levels: dict[int, Ints]) -> list[dict[int, Ints]]:
    """Paths that hold every factor, each with its tiers' levels from the leaves up."""
    order = sorted(levels, key=lambda k: -levels[k].max())
    paths: list[dict[int, Ints]] = []
    for rank, k in enumerate(order):
        if not any(k in path for path in paths):
            paths.append({k: (top := levels[k])})
            for j in order[rank + 1 :]:
                if (above := _climb(top, levels[j])) is not None:
                    paths[-1][j] = top = above
    return paths or [{}]


class _Path:
    """A path as the kernels take it. Rows that lack a factor get a spare level under their own."""

    def __init__(self, tiers: dict[int, Ints], starts: Ints, rows: int) -> None:
        self.sets, count = list(tiers), len(tiers)
        level, above = np.zeros((count, rows), np.uint32), np.zeros(rows, np.int64)
        places: list[Ints] = []
        for t, k in reversed(list(enumerate(tiers))):
            own = np.where(tiers[k] >= 0, starts[k] + tiers[k], starts[-1] + above)
            found, above = np.unique(own, return_inverse=True)
            level[t] = above
            places.insert(0, np.minimum(found, starts[-1]))
        #: Where each of the kernels' effects lies in the solution. Spare ones lie past its end.
        self.places = np.concatenate([np.zeros(0, np.int64), *places])
        sizes, none = np.cumsum([0, *map(len, places)]), np.zeros((0, rows))
        pairs, self.scales = np.zeros(count + 1, np.int64), np.r_[np.full(count, FLAT), 1.0]
        self.design = layout.Design(
            np.zeros(rows), np.ones(rows), none, none, level, np.arange(count), sizes, pairs
        )
        self.paths = layout.lay_out(self.design, [range(count)])

    def load(self, x: Floats, slopes: Floats) -> None:
        self.design = self.design._replace(x=x, z=slopes[self.sets])
        self.work = layout.workspace(self.design, self.paths)


class LeastSquares:
    """For the matrix whose row i has slopes[s, i] in column places[s, i], for each set s.

    Set s has the columns from starts[s] to starts[s + 1].
    """

    def __init__(self, slopes: Floats, places: Ints, starts: Ints) -> None:
        self.places, self.size, self.present = places, int(starts[-1]), slopes != 0
        single = np.diff(starts) == 1
        self.covariates, self.columns = np.flatnonzero(single), starts[:-1][single]
        levels = {
            int(k): np.where(self.present[k], places[k] - starts[k], -1)
            for k in np.flatnonzero(~single)
        }
        self.paths = [_Path(tiers, starts, places.shape[1]) for tiers in _paths(levels)]
        self.load(slopes)

    def serves(self, slopes: Floats, places: Ints) -> bool:
        """Whether another matrix has entries only where this one has."""
        new = (slopes != 0) & ~self.present
        new[self.covariates] = False
        return places is self.places and not new.any()

    def load(self, slopes: Floats) -> None:
        """Take the values of a matrix that it `serves`."""
        x = slopes[self.covariates]
        for path in self.paths:
            path.load(x, slopes)

    def solve(self, weight: Floats, target: Floats) -> Floats:
        """The b that minimises Σ weight (target − A b)²."""
        for path in self.paths:
            path.work.weight[:] = weight
            sum_design(path.design, path.paths, path.work)
        ridge = RIDGE * self.paths[0].work.top[0].diagonal()[1:]
        solution, direction = np.zeros(self.size + 1), np.zeros(self.size + 1)
        target, image, last = target.copy(), np.zeros(target.size), np.inf
        for _ in range(100 + 10 * self.size):
            step, fit = np.zeros(self.size + 1), np.zeros(target.size)
            for path in self.paths:
                coef, u, rest = regress(
                    path.design, path.paths, path.work, path.scales, ridge, target
                )
                step[self.columns] += coef
                step[path.places] += u
                fit -= rest
            # Sums of products by einsum, since a BLAS would wake its threads for each.
            left = np.einsum("i,i,i", weight, target, fit)
            if abs(left) <= TOLERANCE:
                return solution[:-1]
            if not np.isfinite(left):
                break
            direction, image = step + left / last * direction, fit + left / last * image
            weighted = weight * image
            length = np.einsum("i,i", weighted, target) / np.einsum("i,i", weighted, image)
            solution += length * direction
            target -= length * image
            last = left
        raise FloatingPointError("The effects' precision is too near singular to solve with.")
