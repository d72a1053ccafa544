"""Gibbs moves for factors that are nearly nested, as pupils are in schools if a few change school.

The model is y ~ N(Xβ + Zu, σ² W⁻¹), with effects u ~ N(0, Σ) and a diagonal W. The sweep updates
exactly nested factors jointly, and others one given the other. But the data fix little more than
the sum of a pupil's effect and the school's, so given the pupils' a school's can hardly move.

A *shift* adds δ to one school's effect, and takes δ from those of the pupils who are mostly there.
Only the rows of pupils who changed school see that, and δ is drawn from its Normal conditional.
"""

import math
from itertools import permutations
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.regression import State
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, effects_precision

#: If a larger share of the rows than this breaks the nesting, the sweep mixes well without shifts.
MOST_AWAY = 0.25


class Shifts(NamedTuple):
    """Sparse directions, as rows of (shift, effect, level or data row, sign), sorted by shift."""

    values: Ints  #: the effects that a shift moves, each in a level, by the sign times δ
    rows: Ints  #: the data rows whose means it moves, by the sign times δ times that effect's z


def _homes(inner: Ints, outer: Ints) -> Ints:
    """For each level of one factor, the level of another that has most of its rows."""
    width = outer.max() + 1
    cells, counts = np.unique(inner * width + outer, return_counts=True)
    cells = cells[np.argsort(counts, kind="stable")]
    homes = np.empty(inner.max() + 1, dtype=np.int64)
    homes[cells // width] = cells % width
    return homes


def find_shifts(design: Design) -> Shifts | None:
    """A shift for each outer level, wherever two effects of one covariate are nearly nested."""
    sizes, count = np.diff(design.starts), 0
    values: list[Ints] = []
    rows: list[Ints] = []
    for e, f in permutations(range(sizes.size), 2):
        if sizes[e] < sizes[f] or not np.array_equal(design.z[e], design.z[f]):
            continue
        inner, outer = design.level[design.factor[[e, f]]].astype(np.int64)
        homes = _homes(inner, outer)
        away, levels = np.flatnonzero(homes[inner] != outer), np.arange(sizes[f])
        if 0 < away.size <= MOST_AWAY * inner.size:
            for entries, *columns in (
                (values, count + levels, f, levels, 1),
                (values, count + homes, e, np.arange(sizes[e]), -1),
                (rows, count + outer[away], e, away, 1),
                (rows, count + homes[inner[away]], e, away, -1),
            ):
                entries.append(np.column_stack(np.broadcast_arrays(*columns)))
            count += sizes[f]
    if not count:
        return None
    tables = map(np.vstack, (values, rows))
    return Shifts(*(table[np.argsort(table[:, 0], kind="stable")] for table in tables))


@kernel
def draw_shifts(
    design: Design,
    shifts: Shifts,
    weight: Floats,
    state: State,
    rng: np.random.Generator,
) -> None:
    """Draw each δ in turn, and update the effects and the residuals r. `weight` is W's diagonal.

    If δ moves u by δd and the rows' means by δc, then it is Normal, with the precision
    P = dᵀΣ⁻¹d + cᵀWc/σ² and the mean (cᵀWr/σ² − dᵀΣ⁻¹u) / P.
    """
    (_, u, scales, residual), (values, rows), size = state, shifts, design.factor.size
    prior = effects_precision(scales, design.pairs)
    value = row = 0
    while value < len(values):
        shift, first_value, first_row, precision, pull = values[value, 0], value, row, 0.0, 0.0
        while value < len(values) and values[value, 0] == shift:
            e, level = values[value, 1], values[value, 2]
            precision += prior[e, e]
            for f in range(size):
                if prior[e, f] != 0.0:
                    pull -= values[value, 3] * prior[e, f] * u[design.starts[f] + level]
            value += 1
        while row < len(rows) and rows[row, 0] == shift:
            i = rows[row, 2]
            change = rows[row, 3] * design.z[rows[row, 1], i] / scales[-1]
            precision += weight[i] * change**2
            pull += weight[i] * change * residual[i] / scales[-1]
            row += 1
        delta = pull / precision + rng.standard_normal() / math.sqrt(precision)
        for k in range(first_value, value):
            u[design.starts[values[k, 1]] + values[k, 2]] += values[k, 3] * delta
        for k in range(first_row, row):
            residual[rows[k, 2]] -= rows[k, 3] * design.z[rows[k, 1], rows[k, 2]] * delta
