"""Paths simulated beyond the data, and paths simulated from given regimes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.checks import as_numbers, finite, positive, probability, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Result
from gibbsmith.custom_steps.kernels.brownian import walks
from gibbsmith.custom_steps.kernels.brownian.layout import Steps
from gibbsmith.models.brownian import analysis
from gibbsmith.models.brownian.continuing import Continued
from gibbsmith.models.brownian.declaration import NO_SWITCHING
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.reading import MOST_COORDINATES
from gibbsmith.models.brownian.walks import lay_out, values_of

#: A forecast simulates about so many values, in at most so many paths.
VALUES, MOST_PATHS = 10_000_000, 200_000

MOST_STEPS = 20_000


def _ahead(paths: int, steps: int, gap: float, dimensions: int) -> Steps:
    gaps, path = np.full(paths * steps, gap), np.repeat(np.arange(paths), steps)
    return lay_out(np.zeros((dimensions, gaps.size)), gaps, gaps, path)


def _numbers(values: Any, name: str) -> Floats:
    found = as_numbers(np.atleast_1d(values), name)
    if not found.size or np.isnan(found).any():
        raise InputError(f"{name} must hold one or more numbers, none of them missing.")
    return found


def forecast(
    inputs: Inputs,
    idata: Result,
    rows: Continued,
    steps: int,
    gap: float | None,
    cumulative: bool,
    quantiles: Any,
    rng: Generator,
) -> xr.Dataset:
    """From the end of the steps `rows.new`, which are one whole path."""
    steps, d = whole(steps, "steps", maximum=MOST_STEPS), inputs.dimensions
    gap = inputs.gap if gap is None else positive(gap, "gap")
    levels = [
        probability(q, "Each of quantiles") for q in _numbers(quantiles, "quantiles").tolist()
    ]
    past, last = rows.walks.take(rows.new).steps, rows.table.iloc[[rows.walks.row[rows.new[-1]]]]
    latent = analysis.some_draws(idata, max(past.span.size, steps * d // 2))
    count, positions = len(latent["weight"]), not (inputs.increments or cumulative)
    repeats = max(min(VALUES // (steps * d), MOST_PATHS) // count, 1)
    future, values = _ahead(repeats, steps, gap, d), np.empty((count, repeats, steps, d))
    se = values_of(last, "se")[:, 0] if isinstance(inputs.columns.se, list) else inputs.columns.se
    volatility = np.zeros(steps)
    for draw, (own, seen, _) in enumerate(analysis.filtered(inputs, past, latent)):
        now, sd = seen.filtered[-1].copy(), latent["volatility"][draw]
        if inputs.switching:
            leaving = -now * np.expm1(-own.rate * gap)
            now += leaving @ own.transition - leaving
        labels = walks.draw_chain(future, now, own.transition, own.rate, rng)
        values[draw].flat = walks.draw_changes(future, labels, sd**2, own.drift, rng)
        volatility += sd[labels].reshape(repeats, steps).mean(axis=0) / count
        if positions and len(past.noise):
            mean, spread = walks.last_error(past, sd**2, own.drift, np.full(d, se) ** 2)
            first = labels[::steps]
            values[draw, :, 0] -= rng.normal(mean[first], np.sqrt(spread[first]))
    if positions:
        values[:, :, 0] += values_of(last)[:, 0]
    if positions or cumulative:
        np.cumsum(values, axis=2, out=values)
    pooled, axes = values.reshape(-1, steps, d), ("step", "coordinate")
    found = np.quantile(pooled, [0.025, 0.975, *levels], axis=0)
    ahead = np.arange(1, steps + 1)
    result = xr.Dataset(
        {
            "mean": (axes, pooled.mean(axis=0)),
            "lower": (axes, found[0]),
            "upper": (axes, found[1]),
            "quantiles": (("quantile", *axes), found[2:]),
            "volatility": ("step", volatility),
            "paths": (("path", *axes), values[:, 0].copy()),
        },
        {
            "step": ahead,
            "time": ("step", inputs.times(rows.walks.time[rows.new[-1]] + gap * ahead)),
            "quantile": levels,
            "coordinate": inputs.coordinates,
        },
    )
    return result if d > 1 else result.squeeze("coordinate", drop=True)


def _for_each(values: Any, name: str, size: int, least: float = 0.0) -> Floats:
    found = _numbers(values, name)
    if found.size not in (1, size):
        raise InputError(f"{name} must be one number, or one for each of the {size} regimes.")
    if found.min() <= least:
        raise InputError(f"{name} must be above zero, not {found.min():g}.")
    return np.full(size, found)


def simulate(
    volatility: Any,
    steps: int,
    drift: Any,
    share: Any,
    duration: Any,
    paths: int,
    dimensions: int,
    gap: float,
    se: float,
    rng: Generator,
) -> pd.DataFrame:
    size, gap = _numbers(volatility, "volatility").size, positive(gap, "gap")
    steps, paths = whole(steps, "steps"), whole(paths, "paths")
    d = whole(dimensions, "dimensions", maximum=MOST_COORDINATES)
    results.require_memory(20 * paths * (steps + 1), "These paths", "Ask for fewer.")
    if finite(se, "se") < 0:
        raise InputError(f"se is a standard deviation, and cannot be {se:g}.")
    means = np.zeros((size, d))
    means[:, 0] = _for_each(drift, "drift", size, -np.inf)
    weight, chain = _for_each(share, "share", size), NO_SWITCHING
    if duration is not None and size > 1:
        others = weight * (1 - np.eye(size))
        chance = gap / _for_each(duration, "duration", size)
        if chance.max() >= 1:
            raise InputError(f"Every duration must be longer than a step, which is {gap:g}.")
        chain = others / others.sum(axis=1, keepdims=True), -np.log1p(-chance) / gap
    layout = _ahead(paths, steps, gap, d)
    labels = walks.draw_chain(layout, weight, *chain, rng)
    variance = _for_each(volatility, "volatility", size) ** 2
    changes = walks.draw_changes(layout, labels, variance, means, rng).reshape(paths, steps, d)
    places = np.pad(changes.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))).reshape(-1, d)
    places += se * rng.normal(size=places.shape)
    return pd.DataFrame(
        {
            "path": np.repeat(np.arange(paths), steps + 1),
            "time": np.tile(gap * np.arange(steps + 1), paths),
            **dict(zip("xyz", places.T, strict=False)),
            "regime": np.pad(labels.reshape(paths, steps), ((0, 0), (1, 0)), "edge").ravel(),
        }
    )
