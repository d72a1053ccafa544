"""The Dirichlet priors of both kinds of chain. None stands for one that `hierarchy` learns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import briefly, one_of, override
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.alignment import by_lag, by_state

PRESETS: dict[str, dict[str, float]] = {"paper": {"Q": 0.5}, "sparse": {"lam": 0.05}}

#: Outside this range a concentration is lost in the rounding of the counts, or they in its.
LOWEST, HIGHEST = 1e-6, 1e9


#: Below this, the share of votes that pass a forbidden move can underflow.
LOWEST_WITH_VETOES = 0.05


@dataclass(frozen=True)
class MTDPriors:
    """Concentrations: of the lag weights, by lag, and of Q, by row and column."""

    lam: Any = 0.5
    Q: Any = None


@dataclass(frozen=True)
class ChainPriors:
    """The concentration, by next state, that all rows of the transition matrix share."""

    P: Any = None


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
    """The user's choice as full arrays."""
    if isinstance(priors, str):
        priors = PRESETS[one_of(priors, PRESETS, "priors")]
    chosen = override(MTDPriors(), priors)
    lam, Q = by_lag(chosen.lam, lags, "priors['lam']"), by_state(chosen.Q, states, "priors['Q']")
    m = len(states)
    lam = _concentration(lam, lags.shape, "lam")
    return MTDPriors(lam, None if Q is None else _concentration(Q, (m, m), "Q"))


def chain_priors(priors: str | Mapping[str, Any] | None, states: pd.Index) -> ChainPriors:
    """The user's choice as a full array."""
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
