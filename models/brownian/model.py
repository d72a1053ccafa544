"""The mixture of Brownian motions: its public methods."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.checks import finite, flag, positive, probability, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Result, Seed
from gibbsmith.custom_steps.kernels.brownian import emission, switching
from gibbsmith.custom_steps.kernels.brownian.parameters import NO_SWITCHING, even_steps
from gibbsmith.models.base import Model
from gibbsmith.models.brownian import analysis, plots, prediction
from gibbsmith.models.brownian.definition import Brownian
from gibbsmith.models.brownian.inputs import read_inputs
from gibbsmith.models.brownian.reading import MOST_COORDINATES, read_fitted

Names = Hashable | Sequence[Hashable]


class BrownianMixture(Model[Brownian]):
    """Brownian motion whose drift and volatility come from a learned number of regimes.

    In regime k, the change over a time Δ is N(μₖΔ, σₖ²Δ) in each coordinate.

    Parameters
    ----------
    data : DataFrame or dict; or one column, as a Series, array or list
        A row for each record. A missing value is a missed record.
    value : column name, or two or three
        Positions or prices. It may be left out if `data` is one column.
    time : column name or False, optional
        Numbers, or dates, for which the unit is a day. Rows are sorted by it. By default, rows are
        one step apart in the order of any dates, and a count that skips, such as ``frame``, is the
        time. With False, rows are one step apart in their own order.
    path : column name or names, optional
        What tells paths apart. All paths share the regimes.
    increments : bool
        Whether `value` holds the changes since the row before, such as returns.
    log : bool, optional
        Whether to fit the logarithm of `value`, as a price needs. Results, `se` and `priors` are
        then of the logarithm. By default the likelihood decides, or else you are asked.
    switching : bool
        Whether a path moves between regimes, or keeps one.
    se : float, or a column name for each of `value`, optional
        The standard deviation of the error in a position. It needs ``switching=False``.
    alpha : float
        The concentration. Larger values favour more regimes.
    truncation : int
        The most regimes, up to 100.
    priors : dict, optional
        Any of ``volatility``, ``volatility_spread``, ``min_volatility``, ``drift_scale`` and
        ``drift_df``; with switching also ``rate_shape``, ``rate_rate`` and ``concentration``. They
        are in the units of the data, with which the defaults scale.

    Examples
    --------
    >>> data = gs.BrownianMixture.simulate([1, 4], 400, duration=50, random_seed=1)
    >>> model = gs.BrownianMixture(data, "x")
    >>> model.regimes(model.fit(draws=200, random_seed=1))["volatility"].round().tolist()
    [1.0, 4.0]
    """

    _kind = Brownian

    def __init__(
        self,
        data: Any,
        value: Names | None = None,
        *,
        time: Hashable | None = None,
        path: Names | None = None,
        increments: bool = False,
        log: bool | None = None,
        switching: bool = True,
        se: float | Names | None = None,
        alpha: float = 1.0,
        truncation: int = 20,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        increments, switching = flag(increments, "increments"), flag(switching, "switching")
        log = None if log is None else flag(log, "log")
        tidy = read_fitted(data, value, time, path, se, increments, log)
        inputs = read_inputs(*tidy, increments, switching, alpha, truncation, priors)
        self._definition = Brownian(inputs)

    def regimes(self, idata: Result, *, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the regimes that the draws agree on, the calmest first.

        Parameters
        ----------
        idata : result of `fit`
        prob : float
            The probability within each interval.

        Returns
        -------
        pandas.DataFrame
            ``share``, of the time or, without switching, of the paths; ``volatility`` and
            ``drift`` for one unit of time; and with switching the mean ``duration`` of a stay.
            Shares are means, and the rest medians. Each has a ``_lower`` and an ``_upper`` column.
            Several coordinates have a drift each, as ``drift[x]``.
        """
        return analysis.regimes(self._of(idata).inputs, idata, probability(prob, "prob"))

    def regime_probabilities(self, idata: Result) -> pd.DataFrame:
        """Give the probability of each of `regimes`, for each row of `partition`."""
        return analysis.probabilities(self._of(idata).inputs, idata)

    def partition(self, idata: Result) -> pd.Series:
        """Give the most probable of `regimes`, in the light of all the data.

        Returns
        -------
        pandas.Series
            With switching, for each step, by the row at which it ends. Without, for each path.
        """
        return analysis.partition(self._of(idata).inputs, idata)

    def volatility(self, idata: Result, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate each step's volatility over one unit of time, in the light of all the data.

        Parameters
        ----------
        idata : result of `fit`
        prob : float
            The probability within the band.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``lower`` and ``upper`` along ``obs``, the row at which a step ends, with
            its ``time`` and ``path``.
        """
        return analysis.volatility(self._of(idata).inputs, idata, probability(prob, "prob"))

    def forecast(
        self,
        idata: Result,
        steps: int,
        *,
        quantiles: Sequence[float] = prediction.FAN,
        cumulative: bool = False,
        path: Any = None,
        history: Any = None,
        gap: float | None = None,
        random_seed: Seed = None,
    ) -> xr.Dataset:
        """Forecast `value` from a path's last record, with the uncertainty of the parameters.

        With `se`, it is the true position that is forecast, and not its next measurement.

        Parameters
        ----------
        idata : result of `fit`
        steps : int
            How far ahead, up to 20,000.
        quantiles : sequence of float
            The 1% quantile of a change is minus its value at risk at 99%.
        cumulative : bool
            Forecast the whole change from the last record to each step.
        path : label, optional
            By default, the last.
        history : what the constructor takes as its data, optional
            Rows that have come since the fit, or a new path.
        gap : float, optional
            The time of a step. By default, the usual one in the data.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            Along ``step``: the ``mean``, the 95% bounds ``lower`` and ``upper``,
            ``quantiles[quantile]``, the mean ``volatility``, and sample ``paths[path]``.
        """
        inputs = self._of(idata).inputs
        cumulative, rng = flag(cumulative, "cumulative"), generator(random_seed)
        rows = prediction.whole_path(inputs, path, history)
        return prediction.forecast(inputs, idata, rows, steps, cumulative, rng, gap, quantiles)

    def backtest(self, idata: Result, new_data: Any) -> pd.DataFrame:
        """Set each new change against its forecast from the step before, as `score` does.

        Parameters
        ----------
        idata : result of `fit`
            Of one coordinate, with no `se`.
        new_data : what the constructor takes as its data

        Returns
        -------
        pandas.DataFrame
            The ``change``, the ``volatility`` that was expected, and the ``probability`` of a
            change as low. Where that is below 0.01, the value at risk at 99% was breached.
        """
        inputs = self._of(idata).inputs
        return prediction.backtest(inputs, idata, prediction.continued(inputs, new_data))

    @staticmethod
    def simulate(
        volatility: Any,
        steps: int,
        *,
        drift: Any = 0.0,
        share: Any = 1.0,
        duration: Any = None,
        paths: int = 1,
        dimensions: int = 1,
        gap: float = 1.0,
        se: float = 0.0,
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Simulate paths from given regimes. Each starts at zero.

        Parameters
        ----------
        volatility : sequence of float
            One for each regime.
        steps : int
            The changes in each path.
        drift, share, duration : float, or one for each regime
            The drift of the first coordinate; the relative chance of being entered; and the mean
            time of a stay, without which a path keeps its regime.
        paths, dimensions : int
        gap, se : float
            The time of a step, and the error of a position.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            ``path``, ``time``, as many as needed of ``x``, ``y`` and ``z``, and the ``regime`` of
            the step that ends in each row.
        """
        size, rng = prediction.some_numbers(volatility, "volatility").size, generator(random_seed)
        gap, steps, paths = positive(gap, "gap"), whole(steps, "steps"), whole(paths, "paths")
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
        times = even_steps(paths, steps, gap, d)
        labels = switching.simulate_labels(times, weight, *chain, rng)
        variance = _for_each(volatility, "volatility", size) ** 2
        changes = emission.simulate_changes(times, labels, variance, means, rng)
        places = np.insert(changes.reshape(paths, steps, d).cumsum(axis=1), 0, 0, 1).reshape(-1, d)
        places += se * rng.normal(size=places.shape)
        columns = {
            "path": np.repeat(np.arange(paths), steps + 1),
            "time": np.tile(gap * np.arange(steps + 1), paths),
            **dict(zip("xyz", places.T, strict=False)),
            "regime": np.pad(labels.reshape(paths, steps), ((0, 0), (1, 0)), "edge").ravel(),
        }
        return pd.DataFrame(columns)

    def plot_regimes(self, idata: Result, *, path: Any = None, ax: Axes | None = None) -> Axes:
        """Plot one path, or up to 300, coloured by `partition`: in time, or in the plane."""
        return plots.by_regime(self._of(idata).inputs, idata, path, ax)

    def plot_volatility(
        self, idata: Result, *, path: Any = None, prob: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot `volatility` through time with its band, for one path; by default, the last."""
        return plots.volatility(self._of(idata).inputs, idata, path, probability(prob, "prob"), ax)

    def plot_distribution(
        self, idata: Result, *, prob: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot the cumulative distribution of volatility over the paths, or over the time."""
        return plots.distribution(self._of(idata).inputs, idata, probability(prob, "prob"), ax)

    def plot_forecast(
        self,
        idata: Result,
        steps: int,
        *,
        path: Any = None,
        history: Any = None,
        random_seed: Seed = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot the end of a path and the fan of its `forecast`, in the first coordinate."""
        inputs = self._of(idata).inputs
        rows = prediction.whole_path(inputs, path, history)
        return plots.fan(inputs, idata, rows, steps, random_seed, ax)


def _for_each(values: Any, name: str, size: int, least: float = 0.0) -> Floats:
    """An argument of `simulate`, for each of `size` regimes."""
    found = prediction.some_numbers(values, name)
    if found.size not in (1, size):
        raise InputError(f"{name} must be one number, or one for each of the {size} regimes.")
    if found.min() <= least:
        raise InputError(f"{name} must be above zero, not {found.min():g}.")
    return np.full(size, found)
