"""Whether the posterior exists. A sampler would return draws even where it does not.

The default prior keeps each σ_j above a floor. The rest concerns the inverse Gamma prior.

Let σ² = s → 0. A group can keep its own variance, or let it shrink with s. If it shrinks, with
θ_j on a value that k of its N units share, the likelihood is of order s^(e/2), where
e = ν(N − k) − (k − 1). Against keeping it, that changes the power of s by e/2 − A, with A the shape
of σ_j². The posterior has finite mass near s = 0 only if the lowest total power is positive.
If τ² shrinks too, all θ_j sit on one value: each group's e loses 1, and μ and τ add 1 to the power.
"""

import math

import numpy as np

from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import LearnedPriors, Priors

#: An estimated ν is taken to stay above this. A fit whose draws do not is checked again.
LOWEST_NU = 1.0

#: A scale whose median is within this factor of its floor is held up by it.
NEAR_FLOOR = 1.4


def collapsing_groups(data: Measurements, priors: Priors, nu: float) -> Ints:
    """The groups whose variance has infinite posterior mass at zero; none, if it is proper."""
    if isinstance(priors, LearnedPriors):
        return np.empty(0, dtype=np.int64)
    y, _, group = data.units
    sizes = np.bincount(group)
    hyper = priors.hyper(data)
    value = np.unique(y, return_inverse=True)[1]
    pairs, ties = np.unique(value * sizes.size + group, return_counts=True)
    pair_value, pair_group = np.divmod(pairs, sizes.size)

    def change(others: Ints, shared: Ints | int) -> Floats:
        # Any ν beyond 1e12 acts as infinity here, and gives no NaN for a group with no others.
        return np.minimum(0.0, (min(nu, 1e12) * others - shared) / 2 - hyper.group_shape)

    most = np.zeros_like(sizes)
    np.maximum.at(most, pair_group, ties)
    alone = change(sizes - most, most - 1)
    if hyper.pooled_shape + alone.sum() <= 0:
        return np.argsort(alone, kind="stable")[: np.sum(alone < 0)]

    untied = change(sizes, 0)
    together = change(sizes[pair_group] - ties, ties) - untied[pair_group]
    powers = hyper.pooled_shape + 1 + untied.sum() + np.bincount(pair_value, together)
    return pair_group[(pair_value == powers.argmin()) & (together < 0) & (powers.min() <= 0)]


def require_proper(data: Measurements, priors: Priors, nu: float | None) -> None:
    """Refuse data and priors that have no posterior."""
    fewest = 3 if priors.mu_sd == math.inf else 2
    if priors.tau_scale == math.inf and len(data.groups) < fewest:
        raise InputError(
            f"With flat priors on mu and tau the posterior is improper for "
            f"{counted(len(data.groups), 'group')}: it needs at least {fewest}. "
            "Use the default priors."
        )
    collapsing = collapsing_groups(data, priors, nu or LOWEST_NU)
    if collapsing.size:
        raise InputError(
            f"The posterior is improper: group {listing(data.groups[collapsing])} has too few "
            f"different values of {data.columns.value!r} to keep its scale above zero. Leave it "
            "out, use the default priors, or, if only some of its values are equal, fix nu at a "
            "larger number."
        )


def warn_of_ties(data: Measurements, priors: Priors, draws: Values) -> None:
    """Say if equal values have drawn a scale down to its floor, or ν to where none exists."""
    if isinstance(priors, LearnedPriors):
        scales = np.sqrt(np.median(draws["sigma2_group"], axis=(0, 1)))
        if (held := scales < NEAR_FLOOR * data.survey.lowest).any():
            warn(
                f"So many values of {data.columns.value!r} are equal in group "
                f"{listing(data.groups[held])} that they do not show its scale, which rests on a "
                "lower limit. Its theta lies near the repeated value, and the interval does not "
                "allow for rounding, a stuck instrument or a heap of zeros. If the values were "
                "rounded, give them more digits; if zeros mean 'none', fit the other values alone."
            )
    elif "nu" in draws and (least := draws["nu"].min()) < LOWEST_NU:
        collapsing = collapsing_groups(data, priors, least)
        if collapsing.size:
            warn(
                f"nu fell to {least:.2g}, where the equal values in group "
                f"{listing(data.groups[collapsing])} make the posterior improper. "
                "Do not trust this fit: fix nu at a number."
            )
