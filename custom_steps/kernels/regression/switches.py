"""A Metropolis move for a small level whose rows disagree, as when one of a pair is mislabelled.

Where effects are far wider than errors, the level's effects can follow either side, and Gibbs
moves keep to one. A *switch* splits the rows at random, and moves the effects by the difference of
their conditional means given each part. That does not depend on the effects, and the opposite split
undoes it, so it is symmetric. The weights λ are integrated out, and must be drawn next.
"""

import math

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.effects.layout import Design
from gibbsmith.custom_steps.kernels.shared.effects.scales import effects_precision
from gibbsmith.custom_steps.kernels.shared.jit import kernel

#: With more rows than this, a split would seldom part the two sides, and one of them is the larger.
MOST_ROWS = 8

#: Effects that are narrower than this many errors cannot reach a distant row.
WIDE = 2.0


def find_switches(design: Design) -> Ints:
    """For each small level: its factor's first effect, how many effects and rows, and the rows."""
    found = [np.empty((0, 3 + MOST_ROWS), dtype=np.int64)]
    for k, level in enumerate(design.level):
        sizes, own = np.bincount(level), np.flatnonzero(design.factor == k)
        small = np.flatnonzero((sizes > 1) & (sizes <= MOST_ROWS))
        places = (sizes.cumsum() - sizes)[small, None] + np.arange(MOST_ROWS)
        rows = np.argsort(level, kind="stable").take(places, mode="clip")
        found.append(np.c_[np.tile([own[0], own.size], (small.size, 1)), sizes[small], rows])
    return np.vstack(found)


@kernel
def _solve(system: Floats, size: int) -> None:
    """Put A⁻¹b in place of b, for a positive definite [A b] with b as its last column."""
    for a in range(size):
        for b in range(size):
            if b != a:
                ratio = system[b, a] / system[a, a]
                for c in range(a, size):
                    system[b, c] -= ratio * system[a, c]
                system[b, -1] -= ratio * system[a, -1]
    for a in range(size):
        system[a, -1] /= system[a, a]


@kernel
def draw_switches(
    design: Design,
    switches: Ints,
    state: tuple[Floats, Floats, Floats, Floats],
    nu: float,
    rng: np.random.Generator,
) -> None:
    """Try one switch in each small level."""
    (_, u, scales, residual), z, most = state, design.z, design.factor.size
    prior, inverse = effects_precision(scales, design.pairs), scales[-1] ** -2.0
    parts, own, delta = np.empty((2, most, most + 1)), np.empty(most), np.empty(most)
    moved = np.empty(MOST_ROWS)
    for row in range(len(switches)):
        first, size, count = switches[row, 0], switches[row, 1], switches[row, 2]
        level, reach = design.level[design.factor[first], switches[row, 3]], 0.0
        for k in range(count):
            i = switches[row, 3 + k]
            for e in range(first, first + size):
                reach += design.precision[i] * inverse * (scales[e] * z[e, i]) ** 2
        if reach < WIDE**2 * count:
            continue
        for a in range(size):
            own[a] = u[design.starts[first + a] + level]
            parts[0, a, -1] = parts[1, a, -1] = 0.0
            for b in range(size):
                parts[0, a, b] = parts[1, a, b] = prior[first + a, first + b]
        split = 1 + int(rng.random() * (2**count - 2))
        for k in range(count):
            i, side = switches[row, 3 + k], (split >> k) & 1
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

        ratio = 0.0
        for a in range(size):
            for b in range(size):
                ratio -= delta[a] * prior[first + a, first + b] * (own[b] + 0.5 * delta[b])
        for k in range(count):
            i = switches[row, 3 + k]
            moved[k], precision = residual[i], design.precision[i] * inverse
            for a in range(size):
                moved[k] -= z[first + a, i] * delta[a]
            tails = (nu + precision * moved[k] ** 2) / (nu + precision * residual[i] ** 2)
            ratio -= 0.5 * (nu + 1.0) * math.log(tails)
        if ratio > -rng.standard_exponential():
            for a in range(size):
                u[design.starts[first + a] + level] += delta[a]
            for k in range(count):
                residual[switches[row, 3 + k]] = moved[k]
