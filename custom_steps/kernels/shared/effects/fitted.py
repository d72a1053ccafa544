"""A path's coefficients and effects given its sums, and their part of the mean."""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.effects.layout import Design, Paths, Work
from gibbsmith.custom_steps.kernels.shared.effects.tree import (
    LEAVES,
    Tree,
    effect_conditional,
    log_marginal,
    shift_conditional,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part, vector_part


@vector_part
def add_effect(design: Design, e: int, u: Floats, sign: float, residual: Floats) -> None:
    """Add effect e's part of the mean to the residuals, or with `sign` −1 take it away."""
    level, z, own = design.level[design.factor[e]], design.z[e], u[design.starts[e] :]
    for i in range(residual.size):
        residual[i] += sign * z[i] * own[level[i]]


@vector_part
def take_trend(x: Floats, coef: Floats, residual: Floats) -> None:
    """Take the coefficients' part of the mean from the residuals."""
    for k in range(coef.size):
        column, value = x[k], coef[k]
        for i in range(residual.size):
            residual[i] -= column[i] * value


@kernel
def residuals(design: Design, coef: Floats, u: Floats) -> Floats:
    """y less its mean."""
    residual = design.y.copy()
    take_trend(design.x, coef, residual)
    for e in range(design.factor.size):
        add_effect(design, e, u, -1.0, residual)
    return residual


@part
def draw_down(
    tree: Tree,
    scales: Floats,
    precision: Floats,
    shift: Floats,
    u: Floats,
    rng: np.random.Generator | None,
) -> None:
    """Draw the coefficients' `shift`, and then a path's effects into u, from the top down.

    `shift` comes holding the `gap` of `shift_conditional`. Without `rng`, each takes its mean.
    """
    size, sigma, rows = shift.size, scales[-1], tree.trend
    log_marginal(tree, scales, LEAVES, 1 + size)
    shift_conditional(tree, sigma, precision, shift)
    for k in range(size - 1, -1, -1):
        rest = rows[k, size] + _noise(rng)
        for m in range(k + 1, size):
            rest -= rows[k, m] * shift[m]
        shift[k] = rest / rows[k, k]
    for t in range(tree.depth - 1, -1, -1):
        for a in range(tree.bounds[t + 1] - 1, tree.bounds[t] - 1, -1):
            mean, variance = effect_conditional(tree, t, a, shift, u)
            for j in range(mean.size):
                u[tree.place[t, a, j]] = mean[j] + sigma * math.sqrt(variance[j]) * _noise(rng)


@part
def _noise(rng: np.random.Generator | None) -> float:
    if rng is None:
        return 0.0
    return rng.standard_normal()


@kernel
def regress(
    design: Design, paths: Paths, work: Work, scales: Floats, ridge: Floats, target: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fit `target` by the coefficients and the first path: those, its effects, and y less the fit.

    `work` must hold `sum_design`, and `ridge` is the coefficients' prior precision about zero.
    """
    tree, u = tree_of(design, paths, work, LEAVES), np.zeros(design.starts[-1])
    sum_residuals(design, work.weight, tree, target)
    coef = np.zeros(ridge.size)
    draw_down(tree, scales, ridge, coef, u, None)
    return coef, u, residuals(design, coef, u)
