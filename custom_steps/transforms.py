"""PyMC's transforms of constrained variables, in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import LogOddsTransform, LogTransform, SimplexTransform
from scipy import special

#: Positive values are stored no smaller than this, so that their logarithms stay finite.
FLOOR = 1e-300


class Transform(NamedTuple):
    """From natural values to stored ones, and back. `log_slope` is that of `read`, for a scalar."""

    store: Callable[[Any], Any]
    read: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]


def _to_log(value: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(value, FLOOR))


def _to_log_odds(value: np.ndarray) -> np.ndarray:
    return special.logit(np.clip(value, FLOOR, np.nextafter(1.0, 0.0)))


def _log_odds_slope(stored: np.ndarray) -> np.ndarray:
    return special.log_expit(stored) + special.log_expit(-stored)


def _to_simplex(value: np.ndarray) -> np.ndarray:
    logs = _to_log(value)
    return logs[..., :-1] - logs.sum(axis=-1, keepdims=True) / logs.shape[-1]


def _from_simplex(stored: np.ndarray) -> np.ndarray:
    logs = np.concatenate([stored, -stored.sum(axis=-1, keepdims=True)], axis=-1)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


TRANSFORMS: dict[type, Transform] = {
    type(None): Transform(np.asarray, np.asarray, np.zeros_like),
    LogTransform: Transform(_to_log, np.exp, np.asarray),
    LogOddsTransform: Transform(_to_log_odds, special.expit, _log_odds_slope),
    SimplexTransform: Transform(_to_simplex, _from_simplex, np.zeros_like),
}


def _store_within(unit: Transform, origin: float, span: float, value: Any) -> Any:
    return unit.store((value - origin) / span)


def _read_within(unit: Transform, origin: float, span: float, stored: Any) -> Any:
    return origin + span * unit.read(stored)


def interval(lower: float, upper: float) -> Transform:
    """The transform of a scalar between bounds, which may be infinite."""
    if np.isfinite(upper - lower):
        given = TRANSFORMS[LogOddsTransform], lower, upper - lower
    elif np.isfinite(lower):
        given = TRANSFORMS[LogTransform], lower, 1.0
    elif np.isfinite(upper):
        given = TRANSFORMS[LogTransform], upper, -1.0
    else:
        return TRANSFORMS[type(None)]
    store, read = partial(_store_within, *given), partial(_read_within, *given)
    return Transform(store, read, given[0].log_slope)
