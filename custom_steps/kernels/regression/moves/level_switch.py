"""A Metropolis move for a level whose rows disagree, as when two subjects share a label.

A level has the effects u ~ N(0, Σ), and its rows have residuals r_i = y_i − x_i β − z_i u that are
Student-t, with ν degrees of freedom and the scale s_i = σ / √precision_i. Here precision_i is the
row's known weight in `mixed_model.Design`, and not its Student-t weight λ_i. If the effects are far
wider than the errors, u can follow either set of rows and leave the other as outliers. Gibbs steps
keep to one of these modes.

A *switch* splits the level's rows at random into two parts, and proposes u + δ, where
δ = m_A − m_B is the difference of u's conditional means given each part under Normal errors. δ does
not depend on u, and the opposite split gives −δ, so the proposal is symmetric. It is accepted with
the ratio of N(u | 0, Σ) Π_i (ν + r_i²/s_i²)^(−(ν + 1)/2), over all the level's rows. The weights λ
are thus integrated out, and must be drawn next.

Two tests, `WIDE` and `FAR`, skip a switch that is not worth its cost. Neither depends on u or on
the sign of δ, so they keep detailed balance.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.shared.jit import hot_part, kernel, part
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, effects_precision

#: A random split of more rows than this would seldom separate the two sets. So a larger level with
#: q effects splits a sample of min(2q, `MOST_ROWS`) rows, drawn with replacement.
MOST_ROWS = 8

#: A level is skipped if the prior sd of z_i u is below this many s_i, in root mean square.
WIDE = 2.0

#: After a sample of rows, a switch is skipped if z_i δ is below this many s_i on them, likewise.
FAR = 4.0


def rows_by_level(design: Design) -> Ints:
    """The data rows of every level that has several, factor by factor and level by level.

    The columns are the factor's first effect, its number of effects, the level's number of rows,
    and the row.
    """
    found = [np.empty((0, 4), dtype=np.int64)]
    for k, level in enumerate(design.level):
        sizes, own = np.bincount(level), np.flatnonzero(design.factor == k)
        rows = np.argsort(level, kind="stable")
        rows = rows[sizes[level[rows]] > 1]
        found.append(np.c_[np.tile([own[0], own.size], (rows.size, 1)), sizes[level[rows]], rows])
    return np.vstack(found)


@hot_part
def _solve(system: Floats, size: int) -> None:
    """Gauss-Jordan elimination: in [A b], with A positive definite, replace b by A⁻¹b."""
    for a in range(size):
        for b in range(size):
            if b != a:
                ratio = system[b, a] / system[a, a]
                for c in range(a, size):
                    system[b, c] -= ratio * system[a, c]
                system[b, -1] -= ratio * system[a, -1]
    for a in range(size):
        system[a, -1] /= system[a, a]


@hot_part
def _change(z: Floats, first: int, size: int, delta: Floats, i: int) -> float:
    """z_i δ: how far a switch moves the mean of row i."""
    change = 0.0
    for a in range(size):
        change += z[first + a, i] * delta[a]
    return change


@kernel
def draw_switches(
    design: Design,
    switches: Ints,
    state: State,
    nu: float,
    rng: np.random.Generator,
) -> None:
    """Try at most one switch in each level, and update u and the residuals in place.

    `state` is (β, u, scales, residuals), and `switches` is the result of `rows_by_level`.
    """
    most, prior = design.factor.size, effects_precision(state[2], design.pairs)
    parts, own, delta = np.empty((2, most, most + 1)), np.empty(most), np.empty(most)
    room = parts, own, delta, np.empty(MOST_ROWS, dtype=np.int64)
    _switch_levels(design, switches, state, prior, nu, room, rng)


@part
def _switch_levels(
    design: Design,
    switches: Ints,
    state: State,
    prior: Floats,
    nu: float,
    room: tuple[Floats, Floats, Floats, Ints],
    rng: np.random.Generator,
) -> None:
    """The work of `draw_switches`, in arrays that are given. `prior` is Σ⁻¹.

    With S = diag(s_i²), each of the two `parts` holds the system for one conditional mean,
    [Σ⁻¹ + ZᵀS⁻¹Z | ZᵀS⁻¹(r + Zu)]. `own` is the level's u.
    """
    (_, u, scales, residual), (parts, own, delta, picked) = state, room
    z, inverse, stop = design.z, scales[-1] ** -2.0, 0
    while stop < len(switches):
        start, first, size, total = stop, switches[stop, 0], switches[stop, 1], switches[stop, 2]
        stop += total
        count = total if total <= MOST_ROWS else min(2 * size, MOST_ROWS)
        level, reach = design.level[design.factor[first], switches[start, 3]], 0.0
        for k in range(count):
            i = picked[k] = switches[
                start + (k if count == total else int(rng.random() * total)), 3
            ]
            for e in range(first, first + size):
                reach += design.precision[i] * inverse * (scales[e] * z[e, i]) ** 2
        if reach < WIDE**2 * count:
            continue
        for a in range(size):
            own[a] = u[design.starts[first + a] + level]
            parts[0, a, -1] = parts[1, a, -1] = 0.0
            for b in range(size):
                parts[0, a, b] = parts[1, a, b] = prior[first + a, first + b]
        # The bits of `split` give each picked row its part, and leave neither part empty.
        split = 1 + int(rng.random() * (2**count - 2))
        for k in range(count):
            i, side = picked[k], (split >> k) & 1
            for a in range(size):
                weighted = design.precision[i] * inverse * z[first + a, i]
                parts[side, a, -1] += weighted * residual[i]
                for b in range(size):
                    parts[side, a, b] += weighted * z[first + b, i]
                    parts[side, a, -1] += weighted * z[first + b, i] * own[b]
        for side in range(2):
            _solve(parts[side], size)
        for a in range(size):
            delta[a] = parts[0, a, -1] - parts[1, a, -1]

        if count < total:
            reach = 0.0
            for i in picked[:count]:
                reach += design.precision[i] * inverse * _change(z, first, size, delta, i) ** 2
            if reach < FAR**2 * count:
                continue

        ratio = 0.0
        for a in range(size):
            for b in range(size):
                ratio -= delta[a] * prior[first + a, first + b] * (own[b] + 0.5 * delta[b])
        for k in range(start, stop):
            i = switches[k, 3]
            moved = residual[i] - _change(z, first, size, delta, i)
            precision = design.precision[i] * inverse
            tails = (nu + precision * moved**2) / (nu + precision * residual[i] ** 2)
            ratio -= 0.5 * (nu + 1.0) * math.log(tails)
        if ratio > -rng.standard_exponential():
            for a in range(size):
                u[design.starts[first + a] + level] += delta[a]
            for k in range(start, stop):
                residual[switches[k, 3]] -= _change(z, first, size, delta, switches[k, 3])
