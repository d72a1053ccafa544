"""Group effects in a form that does not depend on the covariates' origins.

An effect is *centred* when the columns to which it is marginal are made orthogonal to its own. A
centred intercept is the effect at the covariates' means, and in ``(year * arm | unit)`` the centred
effect of arm is that in the middle year.
"""

from collections.abc import Mapping

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.regression.factors import Layout
from gibbsmith.models.regression.propriety import WIDEST_RATIO
from gibbsmith.models.shared.basis import COLLINEAR


def root_mean_square(z: Floats) -> Floats:
    """Of each column."""
    return np.sqrt(np.mean(z**2, axis=0))


def correlated_margins(layout: Layout) -> np.ndarray:
    """`Layout.margins` within each set of correlated effects, where centring keeps the model."""
    first = np.array([effect.first for effect in layout.effects])
    return layout.margins & (first == first[:, None])


def _orthogonal(layout: Layout, z: Floats, margins: np.ndarray) -> Floats:
    """The matrix U for which each column of zU is that of z less its regression on its margins."""
    matrix = np.eye(z.shape[1])
    for e in np.flatnonzero(margins.any(axis=0)):
        own = np.flatnonzero(margins[:, e])
        constant = [f for f in own if layout.effects[f].term == "Intercept"]
        others = [f for f in own if f not in constant]
        mean, means = z[:, e].mean() * len(constant), z[:, others].mean(axis=0) * len(constant)
        if others:
            lengths = root_mean_square(terms := z[:, others] - means)
            lengths[lengths == 0] = 1.0
            matrix[others, e] = -np.linalg.lstsq(terms / lengths, z[:, e] - mean)[0] / lengths
        matrix[constant, e] = -mean - means @ matrix[others, e]
        # Uncorrelated terms may be collinear.
        if root_mean_square(z @ matrix[:, e]) < COLLINEAR * root_mean_square(z[:, e]) / 2:
            matrix[own, e] = 0.0
    return matrix


def _chosen(layout: Layout, centred: Mapping[str, bool]) -> np.ndarray:
    return np.array([centred.get(name, False) for name in layout.names], dtype=bool)[:, None]


def uncentring(layout: Layout, z: Floats, centred: Mapping[str, bool]) -> Floats:
    """The matrix that takes the samplers' effects to the user's.

    Among correlated effects, the intercept and those named in `centred` are centred.
    """
    intercept = np.array([effect.term == "Intercept" for effect in layout.effects], dtype=bool)
    margins = correlated_margins(layout) & (_chosen(layout, centred) | intercept[:, None])
    for e in np.flatnonzero(margins[intercept].any(axis=0)):
        if abs(z[:, e].mean()) > WIDEST_RATIO * z[:, e].std():
            term = layout.effects[e].term
            raise InputError(
                f"{term!r} lies too far from zero for an intercept there to be computed. Write "
                f"center({term}), or subtract a typical value."
            )
    return _orthogonal(layout, z, margins)


def net_reach(layout: Layout, z: Floats, uncentre: Floats, centred: Mapping[str, bool]) -> Floats:
    """How far a unit of each of the samplers' effects moves the mean, if the others offset it.

    Uncorrelated effects cannot be centred without changing the model. But slopes on calendar years
    vary only if the intercepts at year 0 vary 2,000 times as much, and the priors must allow both.
    One over this is an effect's sd when each centred effect independently moves the mean by 1.
    """
    margins = layout.margins & (_chosen(layout, centred) | (uncentre != 0))
    whole = _orthogonal(layout, z, margins)
    reach = root_mean_square(z @ whole)
    return reach / np.linalg.norm(np.linalg.solve(uncentre, whole) * reach[:, None] / reach, axis=1)
