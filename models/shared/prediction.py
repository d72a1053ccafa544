"""Predicting rows that belong to known groups, or to new ones."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import checks, compat, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints, Result

KINDS = ("observation", "signal")


def locate(frame: pd.DataFrame, name: Hashable, known: pd.Index) -> tuple[Ints, int]:
    """Each row's position among the known groups and then the new ones, and how many are new."""
    try:
        name = checks.find_column(frame, name, "new_data")
    except InputError as error:
        hint = (
            f" To predict for a new, average {name}, add that column with a label that the fit "
            'has not met, such as "new".'
        )
        raise InputError(f"{error}{hint * ('there is no column' in str(error))}") from None
    labels = checks.column(frame, name, "new_data")
    what = f"The group column {labels.name!r} of new_data"
    positions, new = Known(known, what).extend(labels, "group")
    if (positions < 0).any():
        rows = checks.listing(labels.index[positions < 0])
        raise InputError(
            f"new_data has no {labels.name!r} in row {rows}. Give a known group, or any other "
            "label for a new one."
        )
    return positions, len(new)


def summary(
    idata: Result, index: pd.Index, mean: Floats, values: Floats, new: np.ndarray, prob: float
) -> xr.Dataset:
    """What ``predict`` returns, from the rows' exact means and their draws × rows."""
    lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    posterior = compat.group(idata, "posterior")
    return xr.Dataset(
        {
            "mean": ("row", mean),
            "sd": ("row", values.std(axis=0)),
            "lower": ("row", lower),
            "upper": ("row", upper),
            "new_group": ("row", new),
            "draws": results.by_draw(posterior, values, "row", index.to_flat_index(), "draws"),
        }
    )
