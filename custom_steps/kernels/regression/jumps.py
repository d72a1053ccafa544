"""A Metropolis jump between the two explanations of a distant row that is alone in its level.

A study far from the others in a meta-analysis is an outlier, or a sign that studies vary widely.
Gibbs moves never cross from one to the other. The jump proposes the effect's standard deviation
and such rows' weights together, with the path's effects and the coefficients integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.effects.layout import Design, Paths, Work
from gibbsmith.custom_steps.kernels.shared.effects.scales import Hyper, log_prior
from gibbsmith.custom_steps.kernels.shared.effects.tree import (
    Tree,
    log_evidence,
    sum_design,
    sum_residuals,
)
from gibbsmith.custom_steps.kernels.shared.jit import part

#: A row is distant beyond this many scales of a rough fit's residuals.
DISTANT = 3.0

#: Among more levels than this, one explanation outweighs the other by far.
MOST_LEVELS = 300


class Jump(NamedTuple):
    """The distant rows, and their levels' intercept, whose scale is proposed from low to high."""

    path: int
    effect: int
    low: float
    high: float
    rows: Ints
    distance: Floats


def find_jump(design: Design, paths: Paths, unit: float, error: float) -> Jump | None:
    """The jump for the finest factor that needs one, if any does.

    `unit` is the typical size of y, which is a rough fit's residuals, and `error` the least scale
    that an error has.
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
    return shape * math.log(rate * value) - rate * value - math.lgamma(shape)


@part
def _proposal(z2: float, blur: float, nu: float) -> tuple[float, float]:
    """A weight is proposed as an outlier's, with this chance and rate, or else from its prior."""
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
    state: tuple[Floats, Floats, Floats, Floats],
    lam: Floats,
    nu: float,
    room: Floats,
    rng: np.random.Generator,
) -> None:
    """Try one jump. The coefficients and the path's effects must be drawn next.

    `room` has a place for each coefficient and each distant row, and one more.
    """
    (coef, _, scales, residual), e, half = state, jump.effect, 0.5 * nu
    gap, before, ratio = room[: coef.size], room[coef.size :], 0.0
    for k in range(coef.size):
        gap[k] = hyper.mean[k] - coef[k]
    before[-1] = scales[e]
    # The stages weigh the present state, then the proposal, and restore the first if need be.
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
