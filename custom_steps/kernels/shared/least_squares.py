"""Sparse weighted least squares, by preconditioned conjugate gradients.

The matrix's columns come in sets, each with at most one entry in a row. A set of one column is a
covariate, and a larger one is a factor. `elimination` solves exactly for the covariates and one
path of nested factors. Crossed factors need several paths, and the sum of their solutions is the
preconditioner, so that a few iterations suffice (Pandolfi, Papaspiliopoulos and Zanella, 2024).
"""

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    Work,
    draw_effects,
    sum_design,
    sum_residuals,
    tree_of,
    workspace,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Paths, pack_paths, residuals

#: The iterations stop when the preconditioner's estimate of the weighted squared error is this.
TOLERANCE = 1e-12

#: The effects' priors are rows of the problem, so the elimination gets this all but flat sd.
FLAT = 1e80

#: This share of a covariate's own precision keeps a nearly collinear one from rounding to none.
#: It alters the preconditioner alone, and so not the solution.
RIDGE = 1e-12


@kernel
def regress(
    design: Design, paths: Paths, work: Work, scales: Floats, ridge: Floats, target: Floats
) -> tuple[Floats, Floats, Floats]:
    """Regress `target` on the covariates and one path. Returns coef, u, and y less the fit.

    `work` must hold `sum_design`, and `ridge` is the coefficients' prior precision about zero.
    """
    tree, u = tree_of(design, paths, work, LEAVES), np.zeros(design.starts[-1])
    sum_residuals(design, work.weight, tree, target)
    coef = np.zeros(ridge.size)
    draw_effects(tree, scales, ridge, coef, u, None)
    return coef, u, residuals(design, coef, u)


def _parents(inner: Ints, outer: Ints) -> Ints | None:
    """Each row's outer level, as implied by its inner one; or None if the factors are not nested.

    A level of −1 marks a row that lacks the factor, such as that of another factor's prior.
    """
    both, parent = (inner >= 0) & (outer >= 0), np.full(inner.max() + 2, -1)
    parent[inner[both]] = outer[both]
    if (parent[inner[both]] != outer[both]).any():
        return None
    return np.where(inner >= 0, parent[inner], outer)


def _paths(levels: dict[int, Ints]) -> list[dict[int, Ints]]:
    """Paths that hold every factor. Each maps its factors, innermost first, to the rows' levels."""
    order = sorted(levels, key=lambda k: -levels[k].max())
    paths: list[dict[int, Ints]] = []
    for rank, k in enumerate(order):
        if not any(k in path for path in paths):
            paths.append({k: (top := levels[k])})
            for j in order[rank + 1 :]:
                if (above := _parents(top, levels[j])) is not None:
                    paths[-1][j] = top = above
    return paths or [{}]


class _Path:
    """The covariates and one path as a `Design`. Rows that lack a factor get a spare level."""

    def __init__(self, tiers: dict[int, Ints], starts: Ints, rows: int) -> None:
        self.sets, count = list(tiers), len(tiers)
        level, above = np.zeros((count, rows), np.uint32), np.zeros(rows, np.int64)
        places: list[Ints] = []
        for t, k in reversed(list(enumerate(tiers))):
            own = np.where(tiers[k] >= 0, starts[k] + tiers[k], starts[-1] + above)
            found, above = np.unique(own, return_inverse=True)
            level[t] = above
            places.insert(0, np.minimum(found, starts[-1]))
        #: The index in the solution of each element of u. Spare levels lie just past its end.
        self.places = np.concatenate([np.zeros(0, np.int64), *places])
        sizes, none = np.cumsum([0, *map(len, places)]), np.zeros((0, rows))
        pairs, self.scales = np.zeros(count + 1, np.int64), np.r_[np.full(count, FLAT), 1.0]
        y, precision = np.zeros(rows), np.ones(rows)
        self.design = Design(y, precision, none, none, level, np.arange(count), sizes, pairs)
        self.paths = pack_paths(self.design, [range(count)])

    def load(self, x: Floats, slopes: Floats) -> None:
        self.design = self.design._replace(x=x, z=slopes[self.sets])
        self.work = workspace(self.design, self.paths)


class LeastSquares:
    """A solver that finds the paths again only when the matrix's sparsity changes."""

    places: Ints | None = None

    def load(self, slopes: Floats, places: Ints, starts: Ints) -> None:
        """Take the matrix A whose row i has slopes[s, i] in column places[s, i], for each set s.

        Set s has the columns from starts[s] to starts[s + 1].
        """
        single, nonzero = np.diff(starts) == 1, slopes != 0
        if places is not self.places or (nonzero & ~self.present)[~single].any():
            self.places, self.size, self.columns = places, int(starts[-1]), starts[:-1][single]
            self.present: np.ndarray = nonzero
            factors = np.flatnonzero(~single).tolist()
            levels = {k: np.where(nonzero[k], places[k] - starts[k], -1) for k in factors}
            self.paths = [_Path(tiers, starts, places.shape[1]) for tiers in _paths(levels)]
        x = slopes[single]
        for path in self.paths:
            path.load(x, slopes)

    def solve(self, weight: Floats, target: Floats) -> Floats:
        """The b that minimises Σ weight (target − A b)², by conjugate gradients.

        `target` becomes the residuals. `step` is the preconditioned gradient, and `fit` is A times
        that. `image` is A times the search direction, and `left` estimates the squared error left.
        """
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
