"""The collapsed Gibbs sweep of Papaspiliopoulos, Roberts and Zanella (2020), path by path.

For each path, with its effects integrated out: σ and its own scales, and then the coefficients.
Its effects follow, given those. Last come ν, with the weights λ integrated out, and the weights.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression.layout import Design, Paths, Work
from gibbsmith.custom_steps.kernels.regression.scales import (
    Hyper,
    colour,
    from_free,
    log_prior,
    to_free,
    whiten,
)
from gibbsmith.custom_steps.kernels.regression.tree import (
    Tree,
    effect_conditional,
    log_marginal,
    shift_conditional,
    sum_design,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared import student
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.jit import kernel, vector_kernel

# Numba would compile a function anew for each plain whole number that is passed to it.
LEAVES: Any = np.int64(0)
RESIDUAL: Any = np.int64(1)


class Draws(NamedTuple):
    """A row for each draw. `raw` is the effects, whitened. Normal errors have no `lam`."""

    coef: Floats
    raw: Floats
    scales: Floats
    nu: Floats
    lam: Floats


@vector_kernel
def add_effect(design: Design, e: int, u: Floats, sign: float, residual: Floats) -> None:
    """Add effect e's part of the mean to the residuals, or with `sign` −1 take it away."""
    level, z, own = design.level[design.factor[e]], design.z[e], u[design.starts[e] :]
    for i in range(residual.size):
        residual[i] += sign * z[i] * own[level[i]]


@vector_kernel
def _take_trend(x: Floats, coef: Floats, residual: Floats) -> None:
    for k in range(coef.size):
        column, value = x[k], coef[k]
        for i in range(residual.size):
            residual[i] -= column[i] * value


@kernel
def residuals(design: Design, coef: Floats, u: Floats) -> Floats:
    """y less its mean."""
    residual = design.y.copy()
    _take_trend(design.x, coef, residual)
    for e in range(design.factor.size):
        add_effect(design, e, u, -1.0, residual)
    return residual


@kernel
def log_scale_density(free: float, given: tuple[Tree, Floats, int, int, float, float]) -> float:
    """The conditional of one scale, on its free axis, with the path's effects integrated out."""
    tree, scales, index, tier, shape, scale = given
    scales[index] = from_free(free, scale)
    return log_prior(scales[index], shape, scale) + log_marginal(tree, scales, tier, RESIDUAL)


@kernel
def draw_scale(
    tree: Tree, hyper: Hyper, scales: Floats, index: int, tier: int, rng: np.random.Generator
) -> None:
    """Update one scale, which acts from `tier` up, by a slice step."""
    scale = hyper.scale[index]
    count = tree.rows if index == scales.size - 1 else tree.nodes[tier]
    width = (0.2 + 4.0 / math.sqrt(count)) * (1.0 if scale > 0.0 else 3.0)
    given = tree, scales, index, tier, hyper.shape[index], scale
    free = draw_slice(log_scale_density, to_free(scales[index], scale), given, width, rng)
    scales[index] = from_free(free, scale)


@kernel
def draw_path(
    design: Design,
    hyper: Hyper,
    tree: Tree,
    weight: Floats,
    state: tuple[Floats, Floats, Floats, Floats],
    rng: np.random.Generator,
) -> None:
    """Update σ, one path's scales, the coefficients and its effects; and so the residuals."""
    coef, u, scales, residual = state
    columns = tree.effect[: tree.bounds[tree.depth]]
    for e in columns:
        add_effect(design, e, u, 1.0, residual)
    sum_residuals(design, weight, tree, residual)

    if hyper.scale[-1] > 0.0:
        draw_scale(tree, hyper, scales, scales.size - 1, LEAVES, rng)
    for t in range(tree.depth):
        if t:
            log_marginal(tree, scales, t - 1, RESIDUAL)
        for e in columns[tree.bounds[t] : tree.bounds[t + 1]]:
            draw_scale(tree, hyper, scales, e, t, rng)
            for pair in range(design.pairs[e], design.pairs[e + 1]):
                draw_scale(tree, hyper, scales, design.factor.size + pair, t, rng)

    log_marginal(tree, scales, LEAVES, 1 + coef.size)
    shift = np.empty(coef.size)
    for k in range(coef.size):
        shift[k] = hyper.mean[k] - coef[k]
    rows = shift_conditional(tree, scales[-1], hyper.precision, shift)
    for k in range(coef.size - 1, -1, -1):
        rest = rows[k, coef.size] + rng.standard_normal()
        for m in range(k + 1, coef.size):
            rest -= rows[k, m] * shift[m]
        shift[k] = rest / rows[k, k]
        coef[k] += shift[k]
    _take_trend(design.x, shift, residual)

    for t in range(tree.depth - 1, -1, -1):
        for a in range(tree.bounds[t + 1] - 1, tree.bounds[t] - 1, -1):
            mean, variance = effect_conditional(tree, t, a, shift, u)
            for j in range(mean.size):
                noise = scales[-1] * math.sqrt(variance[j]) * rng.standard_normal()
                u[tree.place[t, a, j]] = mean[j] + noise
            add_effect(design, columns[a], u, -1.0, residual)


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """Assigning to a slice would compile Numba's error messages, which takes seconds."""
    for i in range(source.size):
        target[i] = source[i]


@kernel
def run_sweeps(
    design: Design,
    paths: Paths,
    hyper: Hyper,
    work: Work,
    thin: int,
    draws: Draws,
    weigh: bool,
    rng: np.random.Generator,
) -> None:
    """Fill the rows of `draws` after the first, with `thin` sweeps for each.

    Under Normal errors `work` must hold `sum_design` already. Without `weigh`, ν and λ stay.
    """
    coef, u, scales = draws.coef[0].copy(), draws.raw[0].copy(), draws.scales[0].copy()
    nu, lam = draws.nu[0], draws.lam[0].copy()
    colour(scales, design.pairs, design.starts, u)
    residual = residuals(design, coef, u)
    for draw in range(1, draws.nu.size):
        for _ in range(thin):
            if lam.size:
                for i in range(lam.size):
                    work.weight[i] = design.precision[i] * lam[i]
                sum_design(design, paths, work)
            for p in range(paths.depth.size):
                tree = tree_of(design, paths, work, p)
                draw_path(design, hyper, tree, work.weight, (coef, u, scales, residual), rng)
            if weigh and lam.size:
                inverse = 1.0 / scales[-1]
                for i in range(lam.size):
                    lam[i] = design.precision[i] * (residual[i] * inverse) ** 2
                if hyper.nu_shape > 0.0:
                    nu = student.draw_nu(nu, lam, hyper.nu_shape, hyper.nu_rate, rng)
                student.draw_lam(lam, nu, lam, rng)
        _copy(coef, draws.coef[draw])
        _copy(u, draws.raw[draw])
        whiten(scales, design.pairs, design.starts, draws.raw[draw])
        _copy(scales, draws.scales[draw])
        _copy(lam, draws.lam[draw])
        draws.nu[draw] = nu
