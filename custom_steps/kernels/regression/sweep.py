"""The collapsed Gibbs sweep of Papaspiliopoulos, Roberts and Zanella (2020), path by path.

For each path, with its effects integrated out: σ and its own scales, any jump, and the
coefficients. Its effects follow, given those. Last come any shifts between nearly nested factors;
any switches and ν, with the weights λ integrated out; and the weights. A factor of many effects
has its covariance updated by rows beforehand, and only a few of its scales with the path.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.regression.covariance_rows import (
    MOST_COLLAPSED,
    draw_covariance_rows,
)
from gibbsmith.custom_steps.kernels.regression.jumps import Jump, draw_jump
from gibbsmith.custom_steps.kernels.regression.shifts import Shifts, draw_shifts
from gibbsmith.custom_steps.kernels.regression.switches import draw_switches
from gibbsmith.custom_steps.kernels.shared import student
from gibbsmith.custom_steps.kernels.shared.draws import draw_slice
from gibbsmith.custom_steps.kernels.shared.effects.fitted import (
    add_effect,
    draw_down,
    residuals,
    take_trend,
)
from gibbsmith.custom_steps.kernels.shared.effects.layout import Design, Paths, Work
from gibbsmith.custom_steps.kernels.shared.effects.scales import (
    Hyper,
    colour,
    from_free,
    log_prior,
    slice_width,
    to_free,
    whiten,
)
from gibbsmith.custom_steps.kernels.shared.effects.tree import (
    LEAVES,
    RESIDUAL,
    Tree,
    log_evidence,
    log_marginal,
    sum_design,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, kernel, part
from gibbsmith.custom_steps.kernels.shared.triangles import assign


class Draws(NamedTuple):
    """A row for each draw. `raw` is the effects, whitened. Normal errors have no `lam`."""

    coef: Floats
    raw: Floats
    scales: Floats
    nu: Floats
    lam: Floats


@hot_part
def log_scale_density(step: float, given: tuple[Tree, Hyper, Floats, int, int, Floats]) -> float:
    """The conditional of a step along the free axes of some scales, without the path's effects."""
    tree, hyper, scales, first, tier, free = given
    density = 0.0
    for k in range(first, first + free.size):
        scales[k] = from_free(free[k - first] + step, hyper.scale[k])
        density += log_prior(scales[k], hyper.shape[k], hyper.scale[k])
    return density + log_marginal(tree, scales, tier, RESIDUAL)


@part
def draw_scales(
    tree: Tree,
    hyper: Hyper,
    scales: Floats,
    span: tuple[int, int],
    tier: int,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Move a span of the scales, which act from `tier` up, together by a slice step."""
    first, free = span[0], room[: span[1] + 1 - span[0]]
    if math.isnan(hyper.scale[first]):
        return
    for k in range(free.size):
        free[k] = to_free(scales[first + k], hyper.scale[first + k])
    count = tree.rows if first == scales.size - 1 else tree.nodes[tier]
    given = tree, hyper, scales, first, tier, free
    step = draw_slice(log_scale_density, 0.0, given, slice_width(count, hyper.scale[first]), rng)
    for k in range(free.size):
        scales[first + k] = from_free(free[k] + step, hyper.scale[first + k])


@part
def _ends_term(pairs: Ints, e: int) -> bool:
    """Whether no later effect is correlated with effect e."""
    return e + 2 == pairs.size or pairs[e + 2] == pairs[e + 1]


@part
def draw_path_scales(
    design: Design,
    hyper: Hyper,
    tree: Tree,
    crowded: bool | None,
    weight: Floats,
    state: tuple[Floats, Floats, Floats, Floats],
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Put a path's effects back into the residuals, and update σ and its scales without them."""
    _, u, scales, residual = state
    columns, pairs = tree.effect[: tree.bounds[tree.depth]], design.pairs
    for t in range(tree.depth):
        if crowded is not None and tree.bounds[t + 1] - tree.bounds[t] > MOST_COLLAPSED:
            for e in columns[tree.bounds[t] : tree.bounds[t + 1]]:
                if _ends_term(pairs, e) and hyper.scale[e] > 0.0:
                    earlier = pairs[e + 1] - pairs[e]
                    draw_covariance_rows(
                        design, hyper, weight, state, e - earlier, earlier + 1, rng
                    )
    for e in columns:
        add_effect(design, e, u, 1.0, residual)
    sum_residuals(design, weight, tree, residual)

    draw_scales(tree, hyper, scales, (scales.size - 1, scales.size - 1), LEAVES, room, rng)
    for t in range(tree.depth):
        if t:
            log_marginal(tree, scales, t - 1, RESIDUAL)
        size = tree.bounds[t + 1] - tree.bounds[t]
        few = size <= MOST_COLLAPSED
        for e in columns[tree.bounds[t] : tree.bounds[t + 1]]:
            if few or size * rng.random() < 1.0:
                draw_scales(tree, hyper, scales, (e, e), t, room, rng)
            # Under a high correlation the data fix a term's ratios of scales, but not their size.
            earlier = pairs[e + 1] - pairs[e]
            if earlier and _ends_term(pairs, e) and (few or size * rng.random() < earlier + 1):
                draw_scales(tree, hyper, scales, (e - earlier, e), t, room, rng)
            if few:
                for k in range(design.factor.size + pairs[e], design.factor.size + pairs[e + 1]):
                    draw_scales(tree, hyper, scales, (k, k), t, room, rng)


@part
def draw_path_effects(
    design: Design,
    hyper: Hyper,
    tree: Tree,
    state: tuple[Floats, Floats, Floats, Floats],
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw the coefficients, then a path's effects from the top down, and mend the residuals."""
    coef, u, scales, residual = state
    shift = room[: coef.size]
    for k in range(coef.size):
        shift[k] = hyper.mean[k] - coef[k]
    draw_down(tree, scales, hyper.precision, shift, u, rng)
    for k in range(coef.size):
        coef[k] += shift[k]
    take_trend(design.x, shift, residual)
    for a in range(tree.bounds[tree.depth] - 1, -1, -1):
        add_effect(design, tree.effect[a], u, -1.0, residual)


@kernel
def collapse_path(
    design: Design,
    paths: Paths,
    hyper: Hyper,
    work: Work,
    p: int,
    state: tuple[Floats, Floats, Floats, Floats],
    redraw: bool,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Integrate out the coefficients and path p's effects under `work.weight`, and `redraw` them.

    Returns their `log_evidence`, and log |I + ZΣZᵀW/σ²|. Only a redraw mends the residuals.
    """
    (coef, u, scales, residual), tree = state, tree_of(design, paths, work, p)
    for e in tree.effect[: tree.bounds[tree.depth]]:
        add_effect(design, e, u, 1.0, residual)
    sum_design(design, paths, work)
    sum_residuals(design, work.weight, tree, residual)
    evidence = log_evidence(tree, scales, hyper.precision, hyper.mean - coef)
    if redraw:
        draw_path_effects(design, hyper, tree, state, np.empty(coef.size), rng)
    return evidence, tree.logs[tree.depth]


@kernel
def run_sweeps(
    design: Design,
    paths: Paths,
    shifts: Shifts | None,
    jump: Jump | None,
    crowded: bool | None,
    switches: Ints,
    hyper: Hyper,
    work: Work,
    thin: int,
    draws: Draws,
    weigh: bool,
    rng: np.random.Generator,
) -> None:
    """Fill the rows of `draws` after the first, with `thin` sweeps for each.

    Under Normal errors `work` must hold `sum_design` already. Without `weigh`, ν and λ stay.
    Numba compiles no code for a move whose argument is None.
    """
    coef, u, scales = draws.coef[0].copy(), draws.raw[0].copy(), draws.scales[0].copy()
    nu, lam = draws.nu[0], draws.lam[0].copy()
    colour(scales, design.pairs, design.starts, u)
    residual = residuals(design, coef, u)
    state, room = (coef, u, scales, residual), np.empty(coef.size + scales.size + lam.size)
    for draw in range(1, draws.nu.size):
        for _ in range(thin):
            if lam.size:
                for i in range(lam.size):
                    work.weight[i] = design.precision[i] * lam[i]
                sum_design(design, paths, work)
            for p in range(paths.depth.size):
                tree = tree_of(design, paths, work, p)
                draw_path_scales(design, hyper, tree, crowded, work.weight, state, room, rng)
                if jump is not None and p == jump.path and weigh:
                    draw_jump(design, paths, hyper, work, tree, jump, state, lam, nu, room, rng)
                draw_path_effects(design, hyper, tree, state, room, rng)
            if shifts is not None:
                draw_shifts(design, shifts, work.weight, state, rng)
            if weigh and lam.size:
                if len(switches):
                    draw_switches(design, switches, state, nu, rng)
                inverse = 1.0 / scales[-1]
                for i in range(lam.size):
                    lam[i] = design.precision[i] * (residual[i] * inverse) ** 2
                if hyper.nu_shape > 0.0:
                    nu = student.draw_nu(nu, lam, hyper.nu_shape, hyper.nu_rate, rng)
                student.draw_lam(lam, nu, lam, rng)
        assign(draws.coef[draw], coef)
        assign(draws.raw[draw], u)
        whiten(scales, design.pairs, design.starts, draws.raw[draw])
        assign(draws.scales[draw], scales)
        assign(draws.lam[draw], lam)
        draws.nu[draw] = nu
