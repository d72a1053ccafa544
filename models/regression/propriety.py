"""Checks that the posterior is proper, and that the data identify each part of the model."""

from collections import Counter
from itertools import combinations

import numpy as np

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.mixed_model import first_rows, is_nested
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import basis
from gibbsmith.models.shared.structured.areas import Areas
from gibbsmith.models.shared.structured.base import Process


def breakdown(table: Table) -> str:
    """Why the errors' scale would be lost beside the rest of the model."""
    if not table.family.linear:
        return (
            "The linear predictor left the range of floating-point numbers. Look for a wild value "
            "of a covariate or of the offset."
        )
    if table.family.se is not None:
        return (
            f"The standard errors from {table.family.se!r} go down to {table.rows.se.min():g}, "
            "less than a millionth of the effects, which is too small to compute with. "
            "Check their unit."
        )
    return (
        f"The errors' scale fell to nothing: the model fits {table.trend.name} exactly, in all "
        "rows or in most. Look for a covariate that is computed from it, or for many equal "
        "values. If they are real, nu=np.inf may serve."
    )


def _constant_within(level: Ints, values: Floats) -> bool:
    return bool((values[first_rows(level)][level] == values).all())


def nearly_improper(table: Table, nu: float | None) -> bool:
    """Whether equal values come within a tenth of ν/(ν + 1) of the rows, where σ mixes slowly."""
    if table.family.se is not None or not nu:
        return False
    share = np.unique(table.rows.y, return_counts=True)[1].max() / table.rows.y.size
    return bool(share > 0.9 / (1 + 1 / nu))


def _spans_levels(white: Floats, level: Ints, z: Floats) -> bool:
    """Whether the orthonormal terms can give z a coefficient of its own in each level."""
    if level.max() >= white.shape[1] or not z.any():
        return False
    sums = np.array([np.bincount(level, z * term) for term in white.T])
    return bool(np.sum(sums**2) > (1 - basis.ROUNDING) * z.size * (z @ z))


def _check_factor(table: Table, k: int, white: Floats) -> None:
    factor, rows, level = table.factors[k], table.rows, table.rows.level[:, k]
    name, absorbed = factor.name, table.family.absorbs_rows(rows.response)
    if factor.size < 2:
        raise InputError(
            f"The factor {name!r} has one level, {listing(factor.labels)}, so nothing varies by "
            "it. Remove its group term."
        )
    if absorbed and factor.size == rows.y.size:
        raise InputError(
            f"The factor {name!r} has one row in every level, so its effects cannot be told from "
            "the errors. Remove its group term"
            f"{', or give known standard errors with se=' * table.family.linear}."
        )
    own = [(e, effect) for e, effect in enumerate(table.ranef.effects) if effect.factor == k]
    together = max(Counter(effect.first for _, effect in own).values())
    if absorbed and together * factor.size >= rows.y.size:
        warn(
            f"A group term of {name!r} has {together * factor.size:,} effects for {rows.y.size:,} "
            "rows, so the data can hardly tell them from the errors: the priors will decide much "
            "of the sds. Remove a slope."
        )
    for e, effect in own:
        z = rows.z[:, e]
        if _spans_levels(white, level, z):
            raise InputError(
                f"The formula is collinear: its fixed part already has {effect.term!r} for "
                f"each level of {name!r}. Keep that, or the group term, but not both."
            )
        if effect.term == "Intercept":
            if absorbed and _constant_within(level, rows.y) and factor.size < 0.9 * z.size:
                raise InputError(
                    f"{table.trend.name!r} is the same in all rows of each level of {name!r}, so "
                    "no error is left. Keep one row for each level, and remove the group term."
                )
        elif own[0][1].term == "Intercept" and _constant_within(level, z):
            warn(
                f"{effect.term!r} never varies within a level of {name!r}, so the data say little "
                f"about {table.ranef.names[e]}. Such a term belongs in the fixed part alone."
            )


def _check_process(table: Table, term: Process, node: Ints, white: Floats) -> None:
    """`node` numbers the rows' times or areas from 0."""
    if _spans_levels(white, node, np.ones(node.size)):
        raise InputError(
            f"The formula is collinear: its fixed part already has an intercept for each value in "
            f"{term.text}. Keep one of the two."
        )
    for effect in (effect for effect in table.ranef.effects if effect.term == "Intercept"):
        level = table.rows.level[:, effect.factor]
        if isinstance(term, Areas) and level.max() == node.max() and is_nested(level, node):
            name = table.factors[effect.factor].name
            raise InputError(
                f"{term.text} already has an independent effect for each {name!r}. Remove the "
                f"intercept by {name!r}; a slope can stay, as in (0 + x | {name})."
            )


def require_identified(table: Table, white: Floats) -> None:
    """Refuse terms or factors that leave a part of the model to its prior alone.

    `white` is the fixed part's orthonormal terms.
    """
    ranef, rows = table.ranef, table.rows
    for names in (table.trend.terms, ranef.names):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"The formula has {listing(twice)} twice. Each part has an intercept unless it "
                "begins with 0 +, as in (1 | g) + (0 + x | g)."
            )
    for k in range(len(ranef.factors)):
        _check_factor(table, k, white)
    for span, places in zip(table.structured.processes, rows.place.T, strict=True):
        _check_process(table, span.term, np.unique(places["left"], return_inverse=True)[1], white)
    for part, terms in enumerate(ranef.terms):
        own = [e for e, effect in enumerate(ranef.effects) if effect.part == part]
        basis.orthonormalise(rows.z[:, own], terms.terms, "group term", 0)
    for (e, first), (f, second) in combinations(enumerate(ranef.effects), 2):
        a, b = rows.level[:, first.factor], rows.level[:, second.factor]
        if first.term == second.term and a.max() == b.max() and is_nested(a, b):
            raise InputError(
                f"{ranef.names[e]} and {ranef.names[f]} group the rows in the same way, so "
                "they cannot be told apart. Keep one of them."
            )
