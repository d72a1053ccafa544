"""The Dirichlet priors that a user gives, and the ordering of labelled priors and parameters.

A concentration of None stands for the prior that `hierarchy` learns from the data.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import briefly, listing, one_of, override
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints

PRESETS: dict[str, dict[str, float]] = {"paper": {"Q": 0.5}, "sparse": {"lam": 0.05}}

#: Outside this range a concentration is lost in the rounding of the counts, or they in its.
LOWEST, HIGHEST = 1e-6, 1e9


@dataclass(frozen=True)
class MTDPriors:
    """Concentrations: of the lag weights, by lag, and of Q, by row and column."""

    lam: Any = 0.5
    Q: Any = None


@dataclass(frozen=True)
class ChainPriors:
    """The concentration, by next state, that all rows of the transition matrix share."""

    P: Any = None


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
    return any(place is not None for place in map(Known(states, what).find, own))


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
    """Values that are labelled by lag, put in the order of `lags`. Others are left as they are."""
    own = lag_labels(values := labelled(values))
    return values if own is None else values.iloc[_order(own, pd.Index(lags), what)]


def by_state(values: Any, states: pd.Index, what: str) -> Any:
    """Labelled vectors or matrices, with their columns and rows put in the order of `states`."""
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


def _concentration(value: Any, shape: tuple[int, ...], name: str) -> Floats:
    try:
        array = np.asarray(value)
        array = np.broadcast_to(array.astype(float, casting="same_kind"), shape).copy()
    except (TypeError, ValueError):
        raise InputError(
            f"priors[{name!r}] must be a number or an array of shape {shape}, not {briefly(value)}."
        ) from None
    if not ((array >= LOWEST) & (array <= HIGHEST)).all():
        raise InputError(
            f"priors[{name!r}] must lie between {LOWEST:g} and {HIGHEST:g}, not {briefly(value)}."
        )
    return array


def mtd_priors(priors: str | Mapping[str, Any] | None, lags: Ints, states: pd.Index) -> MTDPriors:
    """An MTD's concentrations as full arrays, from a preset's name or a dict."""
    if isinstance(priors, str):
        priors = PRESETS[one_of(priors, PRESETS, "priors")]
    chosen = override(MTDPriors(), priors)
    lam, Q = by_lag(chosen.lam, lags, "priors['lam']"), by_state(chosen.Q, states, "priors['Q']")
    m = len(states)
    lam = _concentration(lam, lags.shape, "lam")
    return MTDPriors(lam, None if Q is None else _concentration(Q, (m, m), "Q"))


def chain_priors(priors: str | Mapping[str, Any] | None, states: pd.Index) -> ChainPriors:
    """A full chain's concentration as a full array, from a preset's name or a dict."""
    if isinstance(priors, str):
        one_of(priors, ["paper"], "priors")
        priors = {"P": 0.5}
    P = by_state(override(ChainPriors(), priors).P, states, "priors['P']")
    return ChainPriors(None if P is None else _concentration(P, (len(states),), "P"))


def dirichlet_text(concentration: Floats | None, order: int = 1) -> str:
    """A prior as a model prints it. One that is learnt is for rows of this `order`."""
    if concentration is None:
        mean = ["equal shares", "overall shares and a share for staying", "the row one order lower"]
        return f"Dirichlet about {mean[min(order, 2)]}, as tightly as the data suggest"
    if np.ptp(concentration) == 0:
        return f"Dirichlet({concentration.flat[0]:g}, …, {concentration.flat[0]:g})"
    if concentration.ndim == 1:
        return f"Dirichlet({', '.join(f'{value:g}' for value in concentration)})"
    return f"Dirichlet, with concentrations from {concentration.min():g} to {concentration.max():g}"
