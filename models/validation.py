"""Refitting any model without some of its records, and scoring those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gibbsmith.core.checks import counted
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.base import Model


def folds(size: int, clock: np.ndarray | None, count: int, rng: np.random.Generator) -> list[Ints]:
    """Disjoint sets of records: at random, or by a `clock` runs of the later half."""
    if clock is not None and size // 2 < count:
        raise InputError(
            f"The later half of the data has {counted(size // 2, 'record')}, too few for "
            f"{count} folds."
        )
    order = rng.permutation(size) if clock is None else clock.argsort(kind="stable")[-(size // 2) :]
    return [np.sort(fold) for fold in np.array_split(order, count)]


def held_out(
    model: Model, fold: Ints, options: Mapping[str, Any], clock: np.ndarray | None = None
) -> Floats:
    """Each fold record's log predictive density, after a ``fit(**options)`` without them.

    With a `clock`, the fit sees nothing from the time of the fold's first record on.
    """
    withheld = fold if clock is None else np.flatnonzero(clock >= clock[fold].min())
    if (parts := model._definition.split(withheld)) is None:
        warn("Without these records too little is left to fit, so they cannot be scored.")
        return np.full(len(fold), np.nan)
    rest = model._holding(parts[0])
    return rest.score(rest.fit(**options), parts[1]).to_numpy()[np.isin(withheld, fold)]
