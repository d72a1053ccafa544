"""Scores and backtests of new rows that continue the fitted paths, and forecasts by simulation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.kernels.brownian import emission, filtering, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import Regimes, Steps, even_steps, variances
from gibbsmith.models.brownian import draws, reading, screening
from gibbsmith.models.brownian.increments import Paths, days_of, make_paths, paths_of, values_of
from gibbsmith.models.brownian.inputs import Inputs

#: A forecast simulates about so many values, in at most so many paths.
VALUES, MOST_PATHS = 10_000_000, 200_000

MOST_STEPS = 20_000

#: The default quantiles of a forecast, which are those of its fan chart.
FAN = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


class Continued(NamedTuple):
    """Fitted steps and then new ones, with the tidy `table` of both."""

    table: pd.DataFrame
    paths: Paths
    new: np.ndarray  #: the positions of the new steps, in the order in which they were given

    @property
    def labels(self) -> pd.Index:
        return self.table.index[self.paths.row[self.new]]


def _precede(old: pd.DataFrame, codes: Ints, new: pd.DataFrame, own: Ints) -> np.ndarray:
    """Which fitted rows come before the new rows of their path.

    Without times, all do, unless the new rows begin with fitted ones: the same labels and values.
    """
    if "time" in new:
        begins = np.full(max(codes.max(), own.max()) + 1, -np.inf)
        np.put(begins, own[::-1], new["time"].to_numpy()[::-1])
        return old["time"].to_numpy() < begins[codes]
    before, was, now = np.isin(codes, own), values_of(old), values_of(new)
    fitted, given = (pd.Series(path).groupby(path).indices for path in (codes, own))
    twin = pd.Index(old.index, dtype=object).get_indexer(pd.Index(new.index, dtype=object))
    for path in fitted.keys() & given.keys():
        rest = fitted[path][fitted[path] >= twin[given[path][0]]]
        count = min(rest.size, given[path].size)
        if rest.size and rest[0] == twin[given[path][0]] and count >= min(rest.size, 2):
            same = np.array_equal(was[:, rest[:count]], now[:, given[path][:count]], equal_nan=True)
            before[rest] = not same
    return before


def _with_blank_rows(inputs: Inputs, old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The `old` rows, and a blank one just before any new increments that begin long after them."""
    both = pd.concat([old, new])
    paths = paths_of(both)[0]
    gaps = both["time"].groupby(paths).diff().to_numpy()[len(old) :]
    first = ~pd.Index(paths[len(old) :]).duplicated()
    late = new[first & (gaps > 2 * inputs.steps.span.max())]
    if late.empty:
        return old
    warn(
        f"Row {listing(late.index, 5)} comes long after the fitted rows. Its change was taken "
        "to span one usual gap, and not all that time."
    )
    blank = {name: np.nan for name in late if name.startswith("value_")}
    return pd.concat([old, late.assign(time=late["time"] - inputs.gap, **blank)])


def _warn_of_leaps(inputs: Inputs, rows: Continued, first: int) -> None:
    """Warn of a first new position that is out of reach of the last fitted one."""
    paths, fresh = rows.paths, rows.paths.row >= first
    joins = np.flatnonzero(fresh[1:] & ~fresh[:-1] & paths.follows) + 1
    now, was = (np.abs(s.change).max(axis=0) / np.sqrt(s.span) for s in (paths.steps, inputs.steps))
    if (leaps := joins[now[joins] > 2 * was.max()]).size:
        warn(
            f"The step from the fit to row {listing(rows.table.index[paths.row[leaps]], 5)} "
            "is far larger than any fitted one. Rows of a fitted path continue it: if these start "
            "another, give it a label of its own in the column of paths."
        )


def continued(inputs: Inputs, new_data: Any) -> Continued:
    """New rows, after those fitted rows of their paths that came before them."""
    columns = inputs.columns
    given = reading.as_table(new_data, columns.value, "new_data")
    new = reading.read(given, columns, inputs.increments, new=True)[0]
    codes, names = paths_of(inputs.table)
    own: Ints = np.zeros(len(new), np.int64)
    if columns.path:
        own, others = Known(names, "new_data").extend(new["path"], "path")
        new["path"] = checks.label_index([*names, *others])[own]
    old = inputs.table[_precede(inputs.table, codes, new, own)]
    if all(days_of(part) is not None for part in (old, new) if len(part)):
        old, new = (part.assign(day=days_of(part)) for part in (old, new))
    if inputs.increments and "time" in new and len(old):
        old = _with_blank_rows(inputs, old, new)
    table = pd.concat([old, new]) if len(old) else new
    paths = make_paths(table, inputs.increments, columns.se, inputs.zeros, inputs.gap)
    first = len(table) - len(new)
    if paths.noisy and not inputs.noisy:
        raise InputError("new_data has errors of position, but all fitted ones were zero.")
    fresh = np.flatnonzero(paths.row >= first)
    screening.warn_of_zeros(inputs.zeros, int(np.sum(paths.left_out >= first)), "new_data")
    if not fresh.size:
        raise InputError("new_data holds no change to score: a new path needs two points.")
    rows = Continued(table, paths, fresh[np.argsort(paths.row[fresh])])
    if not inputs.increments and inputs.steps.span.size >= screening.FEWEST:
        _warn_of_leaps(inputs, rows, first)
    return rows


def whole_path(inputs: Inputs, path: Any = None, history: Any = None) -> Continued:
    """All steps of one path, with any that `history` adds. By default, the last path."""
    if history is None:
        return Continued(inputs.table, inputs.paths, inputs.find_path(inputs.paths, path))
    rows = continued(inputs, history)
    if path is None and inputs.columns.path:
        path = rows.paths.names[rows.paths.path[rows.new[-1]]]
    return rows._replace(new=inputs.find_path(rows.paths, path))


def filtered(
    inputs: Inputs, steps: Steps, latent: Values
) -> Iterator[tuple[Regimes, filtering.Filter, Floats]]:
    """Run the forward filter over `steps` for each draw in `latent`.

    Yields the draw's parameters; its filter, which the next draw overwrites; and the log density
    log p(y_i | y_1..i−1) of each step.
    """
    state = filtering.new_filter(inputs.truncation, steps.span.size)
    for own in draws.each_draw(latent):
        emission.log_densities(steps, variances(own.log_scale, inputs.prior), own.drift, state.logs)
        yield own, state, filtering.run_filter(steps, *own.chain, state)


def score(inputs: Inputs, idata: Result, rows: Continued) -> pd.Series:
    """The log of each new step's density given the earlier steps, averaged over the draws."""
    steps, total = rows.paths.steps, np.full(rows.new.size, -np.inf)
    latent = draws.some_draws(idata, steps.span.size, results.BUDGET)
    for *_, density in filtered(inputs, steps, latent):
        np.logaddexp(total, density[rows.new], out=total)
    return pd.Series(total - np.log(len(latent["weight"])), rows.labels)


def backtest(inputs: Inputs, idata: Result, rows: Continued) -> pd.DataFrame:
    """Each new step's expected σ, and the probability of one as low, given the earlier steps."""
    if inputs.noisy or inputs.dimensions > 1:
        raise InputError("backtest is for one coordinate with no se. Use score for other models.")
    steps, sums = rows.paths.steps, np.zeros((2, rows.new.size))
    change, span = steps.change[0, rows.new, None], steps.span[rows.new, None]
    latent = draws.some_draws(idata, steps.span.size)
    for draw, (own, state, _) in enumerate(filtered(inputs, steps, latent)):
        predicted, sd = state.predicted[rows.new], latent["volatility"][draw]
        below = special.ndtr((change - own.drift[:, 0] * span) / (sd * np.sqrt(span)))
        sums += predicted @ sd, np.sum(predicted * below, axis=1)
    volatility, probability = sums / len(latent["weight"])
    columns = {"change": change[:, 0], "volatility": volatility, "probability": probability}
    return pd.DataFrame(columns, rows.labels)


def forecast(
    inputs: Inputs,
    idata: Result,
    rows: Continued,
    steps: int,
    cumulative: bool,
    rng: Generator,
    gap: float | None = None,
    quantiles: Any = FAN,
) -> xr.Dataset:
    """Simulate onward from the end of the steps `rows.new`, which are one whole path.

    For each draw the path is filtered, and many futures start from its regime's probabilities.
    """
    steps, d = checks.whole(steps, "steps", maximum=MOST_STEPS), inputs.dimensions
    gap = inputs.gap if gap is None else checks.positive(gap, "gap")
    levels = some_numbers(quantiles, "quantiles").tolist()
    levels = [checks.probability(level, "Each of quantiles") for level in levels]
    past, last = rows.paths.take(rows.new).steps, rows.table.iloc[[rows.paths.row[rows.new[-1]]]]
    latent = draws.some_draws(idata, max(past.span.size, steps * d // 2))
    count, positions = len(latent["weight"]), not (inputs.increments or cumulative)
    repeats = max(min(VALUES // (steps * d), MOST_PATHS) // count, 1)
    future, values = even_steps(repeats, steps, gap, d), np.empty((count, repeats, steps, d))
    se = values_of(last, "se")[:, 0] if isinstance(inputs.columns.se, list) else inputs.columns.se
    volatility = np.zeros(steps)
    for draw, (own, state, _) in enumerate(filtered(inputs, past, latent)):
        now, sd = state.filtered[-1].copy(), latent["volatility"][draw]
        if inputs.switching:
            leaving = -now * np.expm1(-own.rate * gap)
            now += leaving @ own.transition - leaving
        labels = switching.simulate_labels(future, now, own.transition, own.rate, rng)
        values[draw].flat = emission.simulate_changes(future, labels, sd**2, own.drift, rng)
        volatility += sd[labels].reshape(repeats, steps).mean(axis=0) / count
        if positions and len(past.noise):
            mean, spread = emission.last_error(past, sd**2, own.drift, np.full(d, se) ** 2)
            first = labels[::steps]
            values[draw, :, 0] -= rng.normal(mean[first], np.sqrt(spread[first]))
    if positions:
        values[:, :, 0] += values_of(last)[:, 0]
    if positions or cumulative:
        np.cumsum(values, axis=2, out=values)
    pooled, axes = values.reshape(-1, steps, d), ("step", "coordinate")
    found = np.quantile(pooled, [0.025, 0.975, *levels], axis=0)
    variables: Values = {
        "mean": (axes, pooled.mean(axis=0)),
        "lower": (axes, found[0]),
        "upper": (axes, found[1]),
        "quantiles": (("quantile", *axes), found[2:]),
        "volatility": ("step", volatility),
        "paths": (("path", *axes), values[:, 0].copy()),
    }
    ahead = np.arange(1, steps + 1)
    time = "step", inputs.times(rows.paths.time[rows.new[-1]] + gap * ahead)
    coords = {"step": ahead, "time": time, "quantile": levels, "coordinate": inputs.coordinates}
    result = xr.Dataset(variables, coords)
    return result if d > 1 else result.squeeze("coordinate", drop=True)


def some_numbers(values: Any, name: str) -> Floats:
    """An argument that is one number or several, as a vector."""
    found = checks.as_numbers(np.atleast_1d(values), name)
    if not found.size or np.isnan(found).any():
        raise InputError(f"{name} must hold one or more numbers, none of them missing.")
    return found
