"""Whether the posterior exists. A sampler would return draws even where it does not.

Let σ² = s → 0. A group can keep its own variance, or let it shrink with s. If it shrinks, with
θ_j on a value that k of its N units share, the likelihood is of order s^(e/2), where
e = ν(N − k) − (k − 1). Against keeping it, that changes the power of s by e/2 − A, with A the shape
of σ_j². The posterior has finite mass near s = 0 only if the lowest total power is positive.
If τ² shrinks too, all θ_j sit on one value: each group's e loses 1, and μ and τ add 1 to the power.
"""

import math

import numpy as np

from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import Priors

#: An estimated ν is taken to stay above this. A fit whose draws do not is checked again.
LOWEST_NU = 1.0


def collapsing_groups(data: Measurements, priors: Priors, nu: float) -> Ints:
    """The groups whose variance has infinite posterior mass at zero; none, if it is proper."""
    y, _, group = data.units
    sizes = np.bincount(group)
    hyper = priors.hyper(sizes.size)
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
        remedy = "use the default priors" if priors.printed else "give the values more digits"
        raise InputError(
            f"The posterior is improper: group {listing(data.groups[collapsing])} has too few "
            f"different values of {data.columns.value!r} to keep its scale above zero. Leave it "
            f"out, {remedy}, or, if only some of its values are equal, fix nu at a larger number."
        )
