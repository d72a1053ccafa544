"""The Dirichlet priors of a chain: reading a user's concentrations, and declaring them in PyMC.

A concentration of None stands for the prior that `hierarchy` learns from the data.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from gibbsmith.core.checks import briefly, listing, one_of, override
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.markov.likelihood import free_entries
from gibbsmith.custom_steps.kernels.shared.variates import SMALLEST
from gibbsmith.models.markov.sequences import labelled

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


class DirichletRows:
    """The array `name`, whose entries are exactly zero where their `concentration` is.

    With no zero it is one Dirichlet variable. PyMC's Dirichlet has none, so otherwise the rows of
    k free entries form the variable ``name_k``, and the array is a deterministic.
    """

    def __init__(self, name: str, concentration: Floats) -> None:
        self.name, self.concentration, self.shape = name, concentration, concentration.shape
        self.free = free_entries(concentration > 0)
        self._fixed = ((concentration > 0) & ~self.free).ravel().astype(float)
        #: Where each variable's entries stand in the flat array.
        self.places: dict[str, Ints] = {name: np.arange(self.free.size).reshape(self.shape)}
        if not self.free.all():
            widths = self.free * self.free.sum(axis=-1, keepdims=True)
            self.places = {
                f"{name}_{k}": np.flatnonzero(widths == k).reshape(-1, k)
                for k in np.unique(widths[self.free])
            }

    def declare(self, dims: tuple[str, ...]) -> Any:
        """Declare the array in the enclosing PyMC model."""
        if self.name in self.places:
            return pm.Dirichlet(self.name, self.concentration, dims=dims)
        flat = pt.as_tensor(self._fixed)
        for name, own in self.pack(self.concentration).items():
            axes = f"{name}_row", f"{name}_entry"
            pm.modelcontext(None).add_coords(dict(zip(axes, map(range, own.shape), strict=True)))
            part = pm.Dirichlet(name, own, dims=axes)
            flat = pt.set_subtensor(flat[self.places[name].ravel()], part.ravel())
        return pm.Deterministic(self.name, flat.reshape(self.shape), dims=dims)

    def pack(self, arrays: Floats) -> Values:
        """The values of the free variables, from whole arrays. Leading axes are kept."""
        if self.name in self.places:
            return {self.name: arrays}
        flat = arrays.reshape(*arrays.shape[: -len(self.shape)], -1)
        return {name: flat[..., places] for name, places in self.places.items()}

    def unpack(self, values: Mapping[str, np.ndarray]) -> Floats:
        """The inverse of `pack`."""
        if self.name in self.places:
            return values[self.name]
        leading = values[next(iter(self.places))].shape[:-2]
        flat = np.tile(self._fixed, (*leading, 1))
        for name, places in self.places.items():
            flat[..., places] = values[name]
        return flat.reshape(*leading, *self.shape)

    def log_prior(self, arrays: Floats) -> Values:
        """The log density of each row of each variable."""
        densities, priors = {}, self.pack(self.concentration)
        for name, draws in self.pack(arrays).items():
            a = priors[name]
            constant = gammaln(a.sum(axis=-1)) - gammaln(a).sum(axis=-1)
            densities[name] = constant + np.sum((a - 1) * np.log(draws.clip(SMALLEST)), axis=-1)
        return densities
