"""Priors and parameters that carry labels, put in the order of the model's states and lags."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Ints


def _order(own: pd.Index, wanted: pd.Index, what: str) -> Ints:
    """Where each wanted label stands among `own`. pandas' default 0, 1, … are mere positions."""
    default = own.equals(pd.RangeIndex(len(own)))
    if len(own) != len(wanted) or (default and set(own) != set(wanted)):
        return np.arange(len(own))
    found = Known(wanted, what).require(own, "is not among")
    if np.unique(found).size < found.size:
        raise InputError(f"{what} has a label twice: {listing(own)}.")
    return np.argsort(found)


def _any_known(own: pd.Index, states: pd.Index, what: str) -> bool:
    known = Known(states, what)
    return any(known.find(label) is not None for label in own)


def labelled(values: Any) -> Any:
    """A dict or a DataArray as pandas' Series or DataFrame; a stack of matrices as a list."""
    if isinstance(values, dict):
        nested = any(isinstance(row, dict | pd.Series) for row in values.values())
        return pd.DataFrame.from_dict(values, orient="index") if nested else pd.Series(values)
    if not isinstance(values, xr.DataArray):
        return values
    values = values.transpose(..., "from_state", "history", "to_state", missing_dims="ignore")
    if "lag" in values.indexes:
        values = values.sortby("lag")
    return [labelled(matrix) for matrix in values] if values.ndim > 2 else values.to_pandas()


def lag_labels(values: Any) -> pd.Index | None:
    """The lags by which values are labelled, if they are."""
    if not isinstance(values, pd.Series):
        return None
    lags = [str(label).casefold().removeprefix("lag").strip(" _") for label in values.index]
    return pd.Index(map(int, lags)) if all(map(str.isdecimal, lags)) and "0" not in lags else None


def by_lag(values: Any, lags: Ints, what: str) -> Any:
    """Values for each of the lags, the latest first."""
    own = lag_labels(values := labelled(values))
    return values if own is None else values.iloc[_order(own, pd.Index(lags), what)]


def by_state(values: Any, states: pd.Index, what: str) -> Any:
    """Values for each state, or matrices of them whose rows are states or histories."""
    values = labelled(values)
    if isinstance(values, list) and all(isinstance(m, pd.DataFrame) for m in values):
        return [by_state(matrix, states, what) for matrix in values]
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if not _any_known(values.axes[-1], states, what):
        # Other names for the same states, so the rows need only agree with the columns.
        states = values.axes[-1]
    if isinstance(values, pd.Series):
        return values.iloc[_order(values.index, states, what)]
    rows: Ints = np.arange(len(values))
    if values.index.nlevels > 1:
        lags = [values.index.get_level_values(k) for k in range(values.index.nlevels)]
        if all(str(lag.name).startswith("lag ") for lag in lags):
            lags.sort(key=lambda lag: (len(lag.name), lag.name), reverse=True)
        known = Known(states, what)
        rows = np.lexsort([known.require(lag, "is not among") for lag in reversed(lags)])
    elif _any_known(values.index, states, what):
        rows = _order(values.index, states, what)
    return values.iloc[rows, _order(values.columns, states, what)]
