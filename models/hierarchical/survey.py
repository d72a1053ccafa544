"""What each group's own values say before any fit, which the default priors must respect.

A prior with heavy tails lets a group's scale go wherever the likelihood pulls it, and three things
pull it wrongly. Equal values pull it to zero, where the likelihood has no bound. One wild value
among a few pulls it up, until that value looks ordinary. And so do values that agree with each
other but lie far from all other groups, until they look like noise about μ. So each scale gets a
floor and a ceiling, and such a distant group is set apart from the population of centres.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.shared.records import MAD_TO_SD

#: The ceiling of a group of two or three, as a multiple of its typical distance. It falls to an
#: eighth of that in a large group, whose typical distance is better known.
HEADROOM = 32.0

#: How often an ordinary population of centres, or an ordinary group, may look otherwise.
FALSE_ALARM = 0.01

#: With fewer groups, none stands apart, since the rest show too little of their population.
FEWEST_GROUPS = 6


class Survey(NamedTuple):
    """Rough scales and limits, by group."""

    scale: Floats  #: a rough σ_j
    lowest: Floats  #: the floor of σ_j
    highest: Floats  #: the ceiling of σ_j
    apart: Floats  #: a_j in θ_j ~ N(μ, τ² + a_j²); zero, or the group's distance from the rest
    widest: float  #: the ceiling of a group that shows no scale of its own


def survey(units: Units, robust: bool) -> Survey:
    """Limits from d_j, the median non-zero distance of a group's records from its median, and d,
    the same for all groups together. A group of equal values has d_j = d.

    A group with a value that recurs anywhere has the floor min(d_j, d)/√12. Where most of its
    values are equal, d_j is the step to which they were rounded, and the floor is the standard
    deviation of that rounding. Elsewhere it is about a fifth of the group's scale, and idle.

    The ceiling is a multiple of max(d_j, d). A value beyond twice that is an outlier at any
    allowed scale, so its group gets the least multiple. But errors that are not `robust` can meet
    a wild value only with a large scale, so then the ceiling is far above every distance.
    """
    y, count, group = units
    size, values = np.bincount(group), pd.Series(y).groupby(group)
    middle = values.quantile(0.5, interpolation="lower").to_numpy()
    # Values that differ by no more than the error of floating-point arithmetic are equal.
    overall = np.abs(y - np.median(y))
    blur = 1e-15 * np.abs(middle) + 1e-12 * np.quantile(overall[overall > 0], 0.9, method="lower")
    distance = np.abs(y - middle[group])
    differs = distance > blur[group]
    distance = (distance * np.sqrt(count))[differs]
    common = np.median(distance if differs.any() else (overall * np.sqrt(count))[overall > 0])
    grouped = pd.Series(distance).groupby(group[differs])
    own, farthest = (
        grouped.quantile(q, "lower").reindex(range(size.size), fill_value=common).to_numpy()
        for q in (0.5, 1.0)
    )

    order = np.argsort(y)
    equal = np.diff(y[order]) <= blur[group[order[1:]]]
    tied = np.bincount(group[order], np.r_[equal, False] | np.r_[False, equal]) > 0
    lowest = np.maximum(tied * np.minimum(own, common) / math.sqrt(12), blur)
    reach = np.max([own if robust else farthest, np.full_like(own, common), lowest], axis=0)
    widest = HEADROOM * float(reach.max())
    least = HEADROOM / 8 * reach
    highest = np.where(size > 1, least * 8 ** (1 / np.maximum(size // 2, 1)), widest)
    highest = np.where(farthest > 2 * highest, least, highest)
    scale = MAD_TO_SD * np.maximum(own, lowest)
    return Survey(scale, lowest, highest, _apart(units, scale, lowest), widest)


def _apart(units: Units, scale: Floats, lowest: Floats) -> Floats:
    """The distance D of each group that the model would otherwise take for noise; else zero.

    Its values must agree that it is far from the centre, and it must be too far for the Normal
    population of the others, z of their standard deviations away. Then N values as noise cost
    (N/2) log(1 + D²/σ_j²) in log density, and a τ wide enough for them (J/2) log(1 + z²/J).
    """
    y, count, group = units
    size, records = np.bincount(group), np.bincount(group, count)
    if (groups := size.size) < FEWEST_GROUPS:
        return np.zeros(groups)
    low, median, high = pd.Series(y).groupby(group).quantile([0.25, 0.5, 0.75]).unstack().T.values
    distance = np.abs(median - np.median(median))
    error = np.maximum(1.25 * (high - low) / np.sqrt(size), lowest / np.sqrt(records))
    # Two values can seldom give stronger evidence than ten to one.
    agree = distance > error * stats.t.isf(np.where(size > 2, FALSE_ALARM, 0.1) / 2, size - 1)

    between = np.quantile(distance, 0.8, method="lower") / stats.norm.isf(0.1)
    noise = np.maximum(scale, np.median(scale)) ** 2 / records
    z2 = distance**2 / (between**2 + noise + lowest**2)
    # That estimate of the population's spread is worth about half of its groups.
    far = z2 > stats.t.isf(FALSE_ALARM / 2 / groups, groups / 2) ** 2
    disowned = size * np.log1p(distance**2 / (size * noise)) < groups * np.log1p(z2 / groups)
    return np.where(agree & far & disowned, distance, 0.0)
