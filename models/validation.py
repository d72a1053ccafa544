"""Refitting any model without some of its records, and scoring those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gibbsmith.core.checks import counted
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.base import Model
from gibbsmith.models.shared.predictive import Observed


def folds(observed: Observed, count: int, rng: np.random.Generator) -> list[Ints]:
    """Disjoint sets of records: at random, or in a sequence runs of the later half."""
    size = observed.values.size
    if observed.states is None:
        return [np.sort(fold) for fold in np.array_split(rng.permutation(size), count)]
    if size // 2 < count:
        raise InputError(
            f"The later half of the sequence has {counted(size // 2, 'transition')}, too few for "
            f"{count} folds."
        )
    return np.array_split(np.arange(size - size // 2, size), count)


def held_out(model: Model, fold: Ints, options: Mapping[str, Any]) -> Floats:
    """Each fold record's log predictive density, after a ``fit(**options)`` without them."""
    if (parts := model._definition.split(fold)) is None:
        warn("Without these records too little is left to fit, so they cannot be scored.")
        return np.full(len(fold), np.nan)
    rest = model._holding(parts[0])
    return rest.score(rest.fit(**options), parts[1]).to_numpy()
