"""Tables of means, and of their differences and ratios, from draws."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.shared.predictive import intervals


def tabulate(keys: Mapping[Hashable, Any], draws: Floats, prob: float, **more: Any) -> pd.DataFrame:
    """A row for each column of the draws: its `keys`, its mean, sd and interval, and `more`.

    A key that has the name of another column is marked "(data)".
    """
    own = intervals(draws, prob) | more
    named = {f"{name} (data)" if name in own else name: values for name, values in keys.items()}
    return pd.DataFrame({name: pd.Series(values) for name, values in (named | own).items()})


def contrasts(
    cells: Mapping[Hashable, pd.Index],
    focus: Hashable,
    levels: pd.Index,
    means: Floats,
    reference: int,
    ratio: bool,
    prob: float,
) -> pd.DataFrame:
    """Each other level against the `reference`, from means as draws × cells × levels."""
    if len(levels) < 2:
        raise InputError(f"A contrast needs two values of {focus!r}, and has {listing(levels)}.")
    others, base = np.delete(np.arange(len(levels)), reference), means[..., [reference]]
    if ratio and (np.quantile(base, 0.025, axis=0) <= 0).any():
        raise InputError(
            f"The mean where {focus!r} is {listing(levels[[reference]])} is not clearly above "
            "zero, so a ratio to it means nothing. Ask for differences."
        )
    values = means[..., others] / base if ratio else means[..., others] - base
    level = np.tile(others, means.shape[1])
    keys = {name: each.repeat(others.size) for name, each in cells.items()} | {focus: levels[level]}
    greater = np.mean(means[..., others] > base, axis=0).ravel()
    more = {"reference": levels[np.full(level.size, reference)], "prob_greater": greater}
    table = tabulate(keys, values.reshape(len(means), -1), prob, **more)
    table.insert(len(keys), "reference", table.pop("reference"))
    return table
