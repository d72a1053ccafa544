"""The collapsed Gibbs sampler of a linear mixed model with Student-t errors.

The model, for row i, is

    y_i ~ N(x_i β + z_i u, σ² / w_i),    w_i = precision_i λ_i,    λ_i ~ Gamma(ν/2, ν/2),

where precision_i is 1, or 1/se_i² if the standard errors are known (σ is then 1). An *effect* is a
column of z with its grouping factor. A factor's effects are N(0, Σ) in each of its levels. The
*scales* are the standard deviations and partial correlations that make up Σ, and σ.

The algorithm is that of Papaspiliopoulos, Roberts and Zanella (2020). A *path* is a list of
factors, each nested in the next, such as pupil, class and school; these are its *tiers*. Its
effects can be integrated out in linear time, by elimination along a `Tree`. One sweep draws:

1. For each path, with its effects integrated out: σ and its own scales by slice sampling, and then
   β from its Normal conditional. Then the path's effects, given those.
2. ν, with λ integrated out; and λ_i ~ Gamma((ν + 1)/2, (ν + precision_i r_i²/σ²)/2), for the
   residuals r = y − Xβ − Zu.

The moves in the folder `moves` come between these steps, for the data that need them.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.regression.moves.covariance_rows import (
    MOST_COLLAPSED,
    draw_covariance_rows,
)
from gibbsmith.custom_steps.kernels.regression.moves.level_switch import draw_switches
from gibbsmith.custom_steps.kernels.regression.moves.nested_shift import Shifts, draw_shifts
from gibbsmith.custom_steps.kernels.regression.moves.outlier_variance_jump import Jump, draw_jump
from gibbsmith.custom_steps.kernels.shared import student
from gibbsmith.custom_steps.kernels.shared.elimination import (
    LEAVES,
    RESIDUAL,
    Tree,
    Work,
    draw_effects,
    log_evidence,
    log_marginal,
    sum_design,
    sum_residuals,
    tree_of,
)
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, kernel, part
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    Paths,
    add_effect,
    from_free,
    log_prior,
    residuals,
    slice_width,
    subtract_trend,
    to_free,
    unwhiten,
    whiten,
)
from gibbsmith.custom_steps.kernels.shared.packed_matrices import assign
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice


class Draws(NamedTuple):
    """One draw, or arrays with a row for each draw.

    `coef` is β, and `raw` is L⁻¹u in each level, where Σ = LLᵀ. Normal errors have an empty `lam`.
    `own` is ν, or under `transport` all of a family's own parameters.
    """

    coef: Floats
    raw: Floats
    scales: Floats
    own: Floats
    lam: Floats


@hot_part
def log_scale_density(step: float, given: tuple[Tree, Hyper, Floats, int, int, Floats]) -> float:
    """The log conditional density of the scales, with the path's effects integrated out.

    The scales from `first` on are set to `free` + `step`, in logarithms for standard deviations and
    in logits for partial correlations. The others keep their values.
    """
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
    """Move the scales from span[0] to span[1] by one common slice step, unless they are held fixed.

    They do not affect the tiers below `tier`, whose elimination is reused. `room` is scratch space.
    """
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
def ends_term(pairs: Ints, e: int) -> bool:
    """Whether no later effect is correlated with effect e."""
    return e + 2 == pairs.size or pairs[e + 2] == pairs[e + 1]


@part
def draw_path_scales(
    design: Design,
    hyper: Hyper,
    tree: Tree,
    crowded: bool | None,
    weight: Floats,
    state: State,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw σ and a path's scales, with the path's effects integrated out.

    It adds those effects back into the residuals, so `draw_path_effects` must follow. A factor of
    more than MOST_COLLAPSED effects first has Σ drawn by rows, and then only a random few of its
    standard deviations here. `crowded` is None if there is no such factor. `weight` is w.
    """
    _, u, scales, residual = state
    columns, pairs = tree.effect[: tree.bounds[tree.depth]], design.pairs
    for t in range(tree.depth):
        if crowded is not None and tree.bounds[t + 1] - tree.bounds[t] > MOST_COLLAPSED:
            for e in columns[tree.bounds[t] : tree.bounds[t + 1]]:
                if ends_term(pairs, e) and hyper.scale[e] > 0.0:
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
            if earlier and ends_term(pairs, e) and (few or size * rng.random() < earlier + 1):
                draw_scales(tree, hyper, scales, (e - earlier, e), t, room, rng)
            if few:
                for k in range(design.factor.size + pairs[e], design.factor.size + pairs[e + 1]):
                    draw_scales(tree, hyper, scales, (k, k), t, room, rng)


@part
def draw_path_effects(
    design: Design,
    hyper: Hyper,
    tree: Tree,
    state: State,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw β with the path's effects integrated out, and then those from the coarsest tier down.

    The residuals come with the path's effects added back, and leave as y − Xβ − Zu.
    """
    coef, u, scales, residual = state
    shift = room[: coef.size]
    for k in range(coef.size):
        shift[k] = hyper.mean[k] - coef[k]
    draw_effects(tree, scales, hyper.precision, shift, u, rng)
    for k in range(coef.size):
        coef[k] += shift[k]
    subtract_trend(design.x, shift, residual)
    for a in range(tree.bounds[tree.depth] - 1, -1, -1):
        add_effect(design, tree.effect[a], u, -1.0, residual)


@kernel
def collapse_path(
    design: Design,
    paths: Paths,
    hyper: Hyper,
    work: Work,
    p: int,
    state: State,
    redraw: bool,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The marginal likelihood with β and path p's effects integrated out, for W = `work.weight`.

    Returns its logarithm up to a constant, and log |I + ZΣZᵀW/σ²|. With `redraw`, β and the effects
    are then drawn from their conditional. Without it, the residuals keep the effects added back.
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
def record(design: Design, state: State, draws: Draws, draw: int) -> None:
    """Write β, the effects as standard Normals, and the scales to one row of `draws`."""
    coef, u, scales, _ = state
    assign(draws.coef[draw], coef)
    assign(draws.raw[draw], u)
    whiten(scales, design.pairs, design.starts, draws.raw[draw])
    assign(draws.scales[draw], scales)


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
    draw_weights: bool,
    rng: np.random.Generator,
) -> None:
    """Start from the first row of `draws`, and fill each later row after `thin` sweeps.

    Under Normal errors the weights never change, and `work` must hold their `sum_design` already.
    Without `draw_weights`, ν and λ are held. Numba compiles no code for a move that is None.
    """
    coef, u, scales = draws.coef[0].copy(), draws.raw[0].copy(), draws.scales[0].copy()
    nu, lam = draws.own[0, 0], draws.lam[0].copy()
    unwhiten(scales, design.pairs, design.starts, u)
    residual = residuals(design, coef, u)
    state, room = (coef, u, scales, residual), np.empty(coef.size + scales.size + lam.size)
    for draw in range(1, len(draws.coef)):
        for _ in range(thin):
            if lam.size:
                for i in range(lam.size):
                    work.weight[i] = design.precision[i] * lam[i]
                sum_design(design, paths, work)
            for p in range(paths.depth.size):
                tree = tree_of(design, paths, work, p)
                draw_path_scales(design, hyper, tree, crowded, work.weight, state, room, rng)
                if jump is not None and p == jump.path and draw_weights:
                    draw_jump(design, paths, hyper, work, tree, jump, state, lam, nu, room, rng)
                draw_path_effects(design, hyper, tree, state, room, rng)
            if shifts is not None:
                draw_shifts(design, shifts, work.weight, state, rng)
            if draw_weights and lam.size:
                if len(switches):
                    draw_switches(design, switches, state, nu, rng)
                # Until it is drawn, `lam` holds the squared standardised residuals.
                inverse = 1.0 / scales[-1]
                for i in range(lam.size):
                    lam[i] = design.precision[i] * (residual[i] * inverse) ** 2
                if hyper.nu_shape > 0.0:
                    nu = student.draw_nu(nu, lam, hyper.nu_shape, hyper.nu_rate, rng)
                student.draw_lam(lam, nu, lam, rng)
        record(design, state, draws, draw)
        assign(draws.lam[draw], lam)
        draws.own[draw, 0] = nu
