"""A Metropolis jump between "these rows are outliers" and "the levels vary widely".

Take a row that is alone in its level, y_i ~ N(x_i β + u_i, s_i² / λ_i), with a random intercept
u_i ~ N(0, τ²) and a Student-t weight λ_i ~ Gamma(ν/2, ν/2), as a study is in a meta-analysis. If it
lies far from the others, then either λ_i is small or τ is large. Gibbs steps change one given the
other, and so never cross between these modes.

The jump is an independence proposal for τ and the distant rows' weights together. log τ is uniform
between two bounds. Each λ_i then comes from a mixture of its prior and of an outlier's conditional,
Gamma((ν + 1)/2, (ν + z_i²)/2), where z_i is the row's residual from a preliminary fit over s_i.
The acceptance ratio has β, and the effects of the factors nested with this one, integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.shared.elimination import (
    Tree,
    Work,
    log_evidence,
    sum_design,
    sum_residuals,
)
from gibbsmith.custom_steps.kernels.shared.jit import part
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper, Paths, log_prior

#: A row is distant beyond this many scales of a rough fit's residuals.
DISTANT = 3.0

#: Among more levels than this, one explanation outweighs the other by far.
MOST_LEVELS = 300


class Jump(NamedTuple):
    """The intercept `effect`, on `path`, whose τ is proposed between `low` and `high`.

    `rows` are the distant rows, and `distance` their residuals from the preliminary fit.
    """

    path: int
    effect: int
    low: float
    high: float
    rows: Ints
    distance: Floats


def find_jump(design: Design, paths: Paths, unit: float, error: float) -> Jump | None:
    """The jump for the finest factor that needs one, if any does.

    The design's y holds the residuals of a preliminary fit, and `unit` is their typical size.
    `error` is the smallest scale that any row's error has.
    """
    for e in np.argsort(-np.diff(design.starts), kind="stable"):
        level = design.level[design.factor[e]]
        alone = np.bincount(level)[level] == 1
        rows = np.flatnonzero(alone & (np.abs(design.y) > DISTANT * unit))
        if rows.size and level.max() < MOST_LEVELS and (design.z[e] == 1).all():
            used = [own[: ends[depth]] for depth, own, ends, *_ in zip(*paths, strict=True)]
            path = next(p for p, own in enumerate(used) if e in own)
            # Beyond the upper bound, floating point would lose the errors beside the effects.
            high = min(2 * np.abs(design.y[rows]).max(), 1e5 * error)
            return Jump(path, int(e), unit / 10, float(high), rows, design.y[rows])
    return None


@part
def _log_gamma(value: float, shape: float, rate: float) -> float:
    """The log density of log(value), if the value is Gamma(shape, rate)."""
    return shape * math.log(rate * value) - rate * value - math.lgamma(shape)


@part
def _proposal(z2: float, blur: float, nu: float) -> tuple[float, float]:
    """The chance that a weight is proposed as an outlier's, and the rate of that Gamma.

    The chance weighs a Student-t error against a Normal effect as the cause of a squared
    standardised residual `z2`, and is kept within 1% and 99%. `blur` is τ² / s_i².
    """
    error = -0.5 * (nu + 1.0) * math.log1p(z2 / nu)
    effect = -0.5 * (z2 / (1.0 + blur) + math.log1p(blur))
    return 0.01 + 0.98 / (1.0 + math.exp(effect - error)), 0.5 * (nu + z2)


@part
def draw_jump(
    design: Design,
    paths: Paths,
    hyper: Hyper,
    work: Work,
    tree: Tree,
    jump: Jump,
    state: State,
    lam: Floats,
    nu: float,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Try one jump, changing τ and `lam` in place. β and the path's effects must be drawn next.

    The residuals come with the path's effects added back. `room` is scratch space, with a place for
    each coefficient and each distant row, and one more.
    """
    (coef, _, scales, residual), e, half = state, jump.effect, 0.5 * nu
    gap, before, ratio = room[: coef.size], room[coef.size :], 0.0
    for k in range(coef.size):
        gap[k] = hyper.mean[k] - coef[k]
    before[-1] = scales[e]
    # Stage 0 computes log(posterior / proposal) of the present state, and stage 1 that of a new
    # one, so `ratio` is then their difference. After a rejection, stage 2 restores the first.
    for stage in range(3 * (jump.low < scales[e] < jump.high)):
        if stage == 1:
            scales[e] = jump.low * (jump.high / jump.low) ** rng.random()
        elif stage == 2:
            if ratio > -rng.standard_exponential():
                break
            scales[e] = before[-1]
        density = log_prior(scales[e], hyper.shape[e], hyper.scale[e])
        for k in range(jump.rows.size):
            i = jump.rows[k]
            precision = design.precision[i] / scales[-1] ** 2
            chance, rate = _proposal(
                precision * jump.distance[k] ** 2, precision * scales[e] ** 2, nu
            )
            if stage == 0:
                before[k] = lam[i]
            elif stage == 1:
                odd = rng.random() < chance
                lam[i] = rng.standard_gamma(half + 0.5 * odd) / (rate if odd else half)
            else:
                lam[i] = before[k]
            work.weight[i] = design.precision[i] * lam[i]
            odds = _log_gamma(lam[i], half + 0.5, rate) - _log_gamma(lam[i], half, half)
            density += 0.5 * math.log(lam[i]) - math.log(1.0 - chance + chance * math.exp(odds))
        sum_design(design, paths, work)
        sum_residuals(design, work.weight, tree, residual)
        density += log_evidence(tree, scales, hyper.precision, gap)
        ratio = density - ratio
