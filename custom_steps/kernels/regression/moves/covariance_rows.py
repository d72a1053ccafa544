"""A Gibbs update of the covariance Σ of a factor's many effects, a Cholesky row at a time.

In a linear mixed model, a factor's q effects in level j are u_j ~ N(0, Σ). Σ has half-t priors on
its standard deviations, and an LKJ prior on its correlations. With all q effects integrated out,
each of those q²/2 parameters would cost work of order q³ in every level. Here only one effect is
integrated out, given the others.

Write u_j = L w_j, with Σ = LLᵀ and standard Normal w_j, and put that effect last. Given the others
it is N(m_j, L_qq²), with m_j = Σ_{f<q} L_qf w_fj. Let t_j be its weighted least-squares estimate
from the rows of level j, and g_j the precision of that estimate. Then

    p(row q of L | all else) ∝ p(row q of L) Π_j N(t_j | m_j, L_qq² + 1/g_j),

which costs one pass over the levels. The LKJ prior is the same in any order of the effects, so each
takes the last place in turn, by Givens rotations of L and w. In the code, `root` is L (q × q) and
`white` is w (q × levels).
"""

import math

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.shared.mixed_model import (
    Design,
    Hyper,
    fill_root,
    from_free,
    log_prior,
    slice_width,
    to_free,
)
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice

#: A factor with more effects than this has its scales updated by rows.
MOST_COLLAPSED = 4


def find_crowded(design: Design) -> bool | None:
    """True if a factor has more than MOST_COLLAPSED effects. Else None, which compiles no move."""
    return bool(np.bincount(design.factor).max(initial=0) > MOST_COLLAPSED) or None


@part
def _rotate(root: Floats, white: Floats) -> None:
    """Move the first effect to the last place, keeping L lower triangular and Lw as it was."""
    size = len(root)
    for k in range(size - 1):
        for f in range(size):
            root[k, f], root[k + 1, f] = root[k + 1, f], root[k, f]
        length = math.hypot(root[k, k], root[k, k + 1])
        cos, sin = root[k, k] / length, root[k, k + 1] / length
        for e in range(k, size):
            a, b = root[e, k], root[e, k + 1]
            root[e, k], root[e, k + 1] = cos * a + sin * b, sin * a - cos * b
        for j in range(white.shape[1]):
            a, b = white[k, j], white[k + 1, j]
            white[k, j], white[k + 1, j] = cos * a + sin * b, sin * a - cos * b


@part
def _read_row(root: Floats, e: int, shares: Floats) -> float:
    """Row e of L: return its sd, and put its partial correlations in `shares` as (1 + ρ)/2."""
    length = abs(root[e, e])
    for f in range(e - 1, -1, -1):
        length = math.hypot(length, root[e, f])
        shares[f] = min(max(0.5 + 0.5 * root[e, f] / length, 1e-15), 1.0 - 1e-15)
    return length


@part
def _split(value: float, scale: float) -> tuple[float, float]:
    """The factors (a, b) by which one parameter enters a row of L.

    A row is sd × (ρ₁, √(1 − ρ₁²) ρ₂, …). So a partial correlation, held as (1 + ρ)/2 and marked by
    a prior `scale` of 0, gives (ρ, √(1 − ρ²)). The sd gives (0, sd).
    """
    if scale > 0.0:
        return 0.0, value
    return 2.0 * value - 1.0, 2.0 * math.sqrt(value * (1.0 - value))


@part
def log_row_density(free: float, given: tuple) -> float:
    """The log conditional of one parameter of L's last row: a log sd, or a correlation's logit.

    With (a, b) from `_split`, t_j − m_j = gap_j − left (a along_j + b tail_j), and
    L_qq = left b rest. Here `along` is the w that this parameter multiplies, `gap` and `left`
    hold the row's earlier parameters, and `tail` and `rest` its later ones. `precision` is g.
    """
    gap, precision, along, tail, left, rest, shape, scale = given
    value = from_free(free, scale)
    a, b = _split(value, scale)
    variance, product, deviance = (left * b * rest) ** 2, 1.0, 0.0
    for j in range(gap.size):
        inflation = 1.0 + precision[j] * variance
        deviance += precision[j] * (gap[j] - left * (a * along[j] + b * tail[j])) ** 2 / inflation
        product *= inflation
        # One logarithm serves many levels, but the product must not overflow.
        if product > 1e100:
            deviance, product = deviance + math.log(product), 1.0
    return log_prior(value, shape, scale) - 0.5 * (deviance + math.log(product))


@kernel
def _draw_last_row(
    root: Floats,
    white: Floats,
    gap: Floats,
    precision: Floats,
    priors: Floats,
    rng: np.random.Generator,
) -> None:
    """Update the last row of L by slice steps, and leave t − m in `gap`, which comes holding t.

    `priors` has the shape and scale of the row's sd, and then of each partial correlation.
    """
    size, count = white.shape
    values, rests, tails = np.empty(size), np.ones(size), np.zeros((size, count))
    values[0] = _read_row(root, size - 1, values[1:])
    for k in range(size - 1, 0, -1):
        a, b = _split(values[k], priors[k, 1])
        rests[k - 1] = b * rests[k]
        for j in range(count):
            tails[k - 1, j] = a * white[k - 1, j] + b * tails[k, j]
    left = 1.0
    for k in range(size):
        along, shape, scale = white[max(k - 1, 0)], priors[k, 0], priors[k, 1]
        given = gap, precision, along, tails[k], left, rests[k], shape, scale
        free = to_free(values[k], scale)
        free = draw_slice(log_row_density, free, given, slice_width(count, scale), rng)
        a, b = _split(from_free(free, scale), scale)
        if k:
            root[size - 1, k - 1] = left * a
            for j in range(count):
                gap[j] -= left * a * along[j]
        left *= b
    root[size - 1, size - 1] = left


@kernel
def draw_covariance_rows(
    design: Design,
    hyper: Hyper,
    weight: Floats,
    state: State,
    first: int,
    size: int,
    rng: np.random.Generator,
) -> None:
    """Draw Σ and the values of `size` correlated effects, from effect `first` on.

    After its row of L, each effect is drawn by w_qj ~ N(g_j L_qq (t_j − m_j) / c_j, 1 / c_j), where
    c_j = 1 + g_j L_qq². Row i of the data has an error of variance σ² / weight_i.
    """
    (_, u, scales, residual), starts, pairs = state, design.starts, design.pairs
    level, effects = design.level[design.factor[first]], design.factor.size
    count, inverse = starts[first + 1] - starts[first], scales[-1] ** -2.0
    whole, root = np.empty((effects, effects)), np.zeros((size, size))
    white, priors = np.empty((size, count)), np.zeros((size, 2))
    for e in range(size):
        fill_root(scales, pairs, first + e, whole)
        for f in range(e + 1):
            root[e, f] = whole[first + e, first + f]
        for j in range(count):
            rest = u[starts[first + e] + j]
            for f in range(e):
                rest -= root[e, f] * white[f, j]
            white[e, j] = rest / root[e, e]
        if e:
            priors[e, 0] = hyper.shape[effects + pairs[first + size - 1] + e - 1]

    for e in range(first, first + size):
        _rotate(root, white)
        z, own = design.z[e], u[starts[e] :]
        target, precision = np.zeros(count), np.zeros(count)
        for i in range(residual.size):
            residual[i] += z[i] * own[level[i]]
            weighted = weight[i] * inverse * z[i]
            target[level[i]] += weighted * residual[i]
            precision[level[i]] += weighted * z[i]
        for j in range(count):
            target[j] = target[j] / precision[j] if precision[j] > 0.0 else 0.0
        gap, priors[0, 0], priors[0, 1] = target.copy(), hyper.shape[e], hyper.scale[e]
        _draw_last_row(root, white, gap, precision, priors, rng)
        sd = root[size - 1, size - 1]
        for j in range(count):
            inflation = 1.0 + precision[j] * sd**2
            noise = rng.standard_normal() * math.sqrt(inflation)
            white[size - 1, j] = (precision[j] * sd * gap[j] + noise) / inflation
            own[j] = target[j] - gap[j] + sd * white[size - 1, j]
        for i in range(residual.size):
            residual[i] -= z[i] * own[level[i]]

    for e in range(size):
        scales[first + e] = _read_row(root, e, scales[effects + pairs[first + e] :])
