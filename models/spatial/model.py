"""Bayesian kriging: the public class."""

from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import checks, parallel
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.shared.records import complete_rows
from gibbsmith.models.spatial import analysis, maps, plots, residuals, validation
from gibbsmith.models.spatial.definition import Spatial
from gibbsmith.models.spatial.draws import read as read_draws
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import read_smoothness, read_structure
from gibbsmith.models.spatial.table import read_table
from gibbsmith.models.spatial.variogram import read_directions, variogram


class SpatialGP(Model[Spatial]):
    """A trend plus a Matérn Gaussian process plus noise, for values at places and times.

    Parameters
    ----------
    data : DataFrame
        One row for each record. Rows without a response are kept for `impute`.
    formula : str
        Such as ``"rain ~ elevation + year + year**2"``. It may hold columns, numbers, arithmetic,
        comparisons and the functions that the manual lists, such as C, I, log, scale, poly and bs,
        in R's spelling or NumPy's. It runs no code. Put a name with spaces in backticks.
    coords : pair of str
        The columns that give each record's place.
    time : str, optional
        The column that gives its time: labels, whole numbers or dates. In the formula, a date
        counts the days since 1970.
    lonlat : bool
        Whether `coords` are longitude and latitude in degrees. Distances are then in km. The
        longitude comes first, unless the columns' names say otherwise.
    nu : float or sequence of float, optional
        The Matérn smoothness, or several equally likely values of it: by default 0.5, 1.5 and 2.5.
    ranges, nuggets : sequence of float, optional
        Equally likely values of φ and of γ² = τ²/σ². By default they come from the data.
    site_noise : bool
        Add a lasting offset for each site, independent of its neighbours'.
    time_field : {None, "independent", "ar1"}
        Add a field that is new at each time, or that follows an autoregression.
    neighbors : int, optional
        Let each site depend on only so many others, which makes the cost linear in the sites. By
        default the covariance is exact up to 2,000 sites, and has 20 neighbours beyond.
    anisotropy : bool
        Learn the ``angle`` along which the correlation reaches furthest, in degrees clockwise
        from the second coordinate's axis, and the ``ratio`` of that range to the one across it.
    se : str, optional
        The column of each record's known standard error, on the response's scale.
    priors : "paper", optional
        ``"paper"`` has ν = 2.5, p(φ) ∝ 1/φ and p(γ²) ∝ 1/γ², for whichever of `nu`, `ranges` and
        `nuggets` is not given. The default priors put less weight on tiny ranges and nuggets.

    Examples
    --------
    >>> rain = gs.data.load("colorado_rain")
    >>> model = gs.SpatialGP(
    ...     rain, "rain ~ elevation", ("lon", "lat"), time="year", lonlat=True,
    ...     site_noise=True, time_field="independent",
    ... )
    >>> idata = model.fit(draws=200, chains=2, random_seed=1)
    >>> place = {"lon": -105.0, "lat": 39.7, "elevation": 1600, "year": 1980}
    >>> list(model.predict(idata, place, threshold=40))
    ['mean', 'sd', 'lower', 'upper', 'exceedance']
    """

    _kind = Spatial

    def __init__(
        self,
        data: Any,
        formula: str,
        coords: Sequence[Hashable],
        *,
        time: Hashable | None = None,
        lonlat: bool = False,
        nu: float | Sequence[float] | None = None,
        ranges: Sequence[float] | None = None,
        nuggets: Sequence[float] | None = None,
        site_noise: bool = False,
        time_field: str | None = None,
        neighbors: int | None = None,
        anisotropy: bool = False,
        se: Hashable | None = None,
        priors: str | None = None,
    ) -> None:
        structure = read_structure(
            nu, ranges, nuggets, site_noise, time_field, anisotropy, neighbors, priors
        )
        with one_blas_thread():
            table = read_table(data, formula, coords, time, lonlat, se, time_field == "ar1")
            self._definition = Spatial(Records(table, structure))
            residuals.warn_of_outliers(self._definition.records)

    def predict(
        self,
        idata: Result,
        new_data: Any,
        *,
        kind: str = "observation",
        threshold: float | None = None,
        prob: float = 0.95,
        fill: Any = None,
        draws: int | None = None,
        random_seed: Seed = None,
        back_transform: bool = False,
    ) -> xr.Dataset:
        """Predict at any places and times, those beyond the data included.

        Parameters
        ----------
        idata : result of `fit`
        new_data : DataFrame or dict
            The places, the covariates, and the time if the model has a `time_field`. If it has
            the column `se`, an observation includes that error.
        kind : {"observation", "signal"}
            What a gauge would record, or the trend and fields without site noise and nugget.
        threshold : float, optional
            Adds ``exceedance``, the probability of a value above this.
        prob : float
            The probability inside the equal-tailed interval.
        fill : str or list of str, optional
            Covariates to take from the nearest site, where `new_data` lacks them.
        draws : int, optional
            Adds ``draws``: so many joint draws of all the rows.
        random_seed : int or numpy.random.Generator, optional
            For the joint draws. Nothing else is random.
        back_transform : bool
            For a response such as ``log(zinc)`` or ``sqrt(rain)``: take `threshold` and give
            everything in the measured units, and add the ``median``. The exponential of a Student
            t has no mean or sd, so those are of lognormals with the same log-scale variance.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper`` for each ``row``, on the response's scale.
        """
        predictor, records = self._of(idata).predictor(idata), self._definition.records
        table = records.table
        request = analysis.Request.read(table, kind, prob, threshold, back_transform)
        rows = table.filled(checks.as_frame(new_data, "new_data"), fill)
        with one_blas_thread():
            targets, joint = records.targets(rows, kind == "observation"), {}
            request.warn_if_far(records, targets.places)
            if draws is not None:
                count, rng = checks.whole(draws, "draws"), parallel.generator(random_seed)
                sample = read_draws(records, idata)
                drawn = analysis.joint_draws(records, sample, targets, count, rng)
                joint["draws"] = request.in_units(drawn)
            found = predictor.summarise(targets, request) | joint
        names = table.where if records.structure.time_field or table.time in rows else table.coords
        where = pd.DataFrame(
            {k: checks.column(rows, name, "new_data").array for k, name in enumerate(names)}
        )
        return analysis.by_row(found, rows.index, where).assign_attrs(request.attributes)

    def impute(self, idata: Result, **options: Any) -> xr.Dataset:
        """Predict the rows of the data that have no response.

        Parameters
        ----------
        idata : result of `fit`
        **options
            Those of `predict`, such as ``draws=`` for multiple imputation.

        Returns
        -------
        xarray.Dataset
            As from `predict`, with the rows' own labels.
        """
        table = self._definition.records.table
        missing = ~table.trend.measured
        if not missing.any():
            raise InputError(f"No value of {table.trend.name} is missing.")
        rows = table.data.set_axis(table.labels)[missing & table.placed]
        if len(rows):
            rows = table.filled(rows, options.pop("fill", None))
            rows = rows[complete_rows(rows, table.trend.covariates)]
        lost = table.labels[missing].difference(rows.index, sort=False)
        reason = f"row {checks.listing(lost)}, for want of a place, a time or a covariate."
        if rows.empty:
            raise InputError(f"Cannot impute {reason}")
        if len(lost):
            warn(f"Did not impute {reason}")
        return self.predict(idata, rows, **options)

    def predict_map(
        self,
        idata: Result,
        grid: Any = 100,
        *,
        times: Any = None,
        mask: Any = None,
        kind: str = "observation",
        threshold: float | None = None,
        prob: float = 0.95,
        fill: Any = None,
        back_transform: bool = False,
    ) -> xr.Dataset:
        """Predict on a lattice, for `plot_map` and `plot_maps`.

        A cell stands for a new site, so it never takes on the site noise of one that it holds.

        Parameters
        ----------
        idata : result of `fit`
        grid : int, pair of arrays, dict, DataFrame, xarray.Dataset or xarray.DataArray
            Cells a side around the sites; or the two axes, in the order of `coords` or by name;
            or a lattice with its covariates, as a row for each cell or as a raster. A raster may
            have a layer for each time, and its cells that lack a covariate are masked.
        times : label or list, optional
            The times to map. Needed if time is in the trend or the model has a `time_field`.
        mask : "hull", array or callable, optional
            What to keep: the sites' convex hull; a polygon, as rows of two coordinates; a
            Boolean for each row of `grid`, or a raster of them; or a function of the two
            coordinates that gives one.
        kind, threshold, prob, fill, back_transform
            As in `predict`.

        Returns
        -------
        xarray.Dataset
            The variables of `predict` over ``time``, ``y`` and ``x``; NaN where masked.
        """
        predictor = self._of(idata).predictor(idata)
        table = predictor.records.table
        request = analysis.Request.read(table, kind, prob, threshold, back_transform)
        return maps.predict(predictor, grid, mask, times, fill, request)

    def hold_out(
        self,
        by: str = "record",
        *,
        folds: int = 10,
        rows: Any = None,
        prob: float = 0.95,
        random_seed: Seed = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Refit without some records, and score the predictions of them.

        Parameters
        ----------
        by : {"record", "site"}
            Hold out single records, which tests gap filling; or whole sites, which tests maps.
        folds : int
            Every record is held out once, in one of so many refits.
        rows : list, optional
            Hold out only these rows of the data, or their sites, in one refit. The result then
            has predictive ``draws`` as well.
        prob : float
            The probability inside the intervals.
        random_seed : int or numpy.random.Generator, optional
            One seed gives the same folds for any model of the same data.
        executor : concurrent.futures.Executor, optional
            Runs the refits. It never changes the result.
        **options
            Passed to `fit`.

        Returns
        -------
        xarray.Dataset
            The scores ``rmse``, ``crps`` and ``coverage``. For each ``row``: ``observed``,
            ``mean``, ``sd``, ``lower``, ``upper``, ``pit``, ``log_density``, ``record_crps``
            and ``fold``. A record whose category is in no other fold cannot be predicted: it
            has NaN, gets a warning, and is left out of the scores.
        """
        records, by = self._definition.records, checks.one_of(by, ("record", "site"), "by")
        prob, rng = checks.probability(prob, "prob"), parallel.generator(random_seed)
        if rows is None:
            sets, count = validation.random_folds(records, by, folds, rng), 0
        else:
            sets, count = [validation.chosen_fold(records, by, rows)], validation.HISTOGRAM_DRAWS
        options = {"cores": 1, "progressbar": False} | options
        tasks = [
            (self, fold, options | {"random_seed": seed}, prob, count)
            for fold, seed in zip(sets, parallel.spawn_seeds(rng, len(sets)), strict=True)
        ]
        names = [f"fold {k}" for k in range(len(sets))]
        parts = parallel.run_all(validation.refit, tasks, executor, names)
        return validation.gather(records, sets, parts).assign_attrs(by=by, prob=prob)

    def variogram(
        self,
        *,
        bins: int | None = None,
        max_distance: float | None = None,
        nu: float | Sequence[float] = (0.5, 1.5, 2.5, 3.5),
        directions: int | Sequence[float] | None = None,
    ) -> xr.Dataset:
        """The variogram of the trend's least-squares residuals, with Matérn curves fitted to it.

        Parameters
        ----------
        bins : int, optional
            So many equally wide classes of distance. By default there are 15, and the nearest is
            divided as far as its pairs allow. Pairs are formed within each time, and then pooled.
        max_distance : float, optional
            By default, half the largest distance between sites.
        nu : float or sequence of float
            The smoothness of each curve.
        directions : int or sequence of float, optional
            So many directions, or these angles clockwise from the second coordinate's axis. Of n
            directions, each takes the pairs within 90°/n of it, and at most 45°.

        Returns
        -------
        xarray.Dataset
            ``semivariance`` and ``pairs`` by ``distance``. By ``nu``: ``fitted``, ``sigma2``,
            ``phi``, ``tau2``, and ``loss``, the mean squared error weighted by pairs over squared
            distance. By ``direction``: ``directional``, with its own ``directional_pairs`` and
            ``directional_distance``.
        """
        reach = None if max_distance is None else checks.positive(max_distance, "max_distance")
        bins = None if bins is None else checks.whole(bins, "bins", 3, maximum=100_000)
        angles = read_directions(directions)
        return variogram(self._definition.records, bins, reach, read_smoothness(nu), angles)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Plot the trend's least-squares residuals against its fitted values.

        This needs no fit, so build a model for each candidate trend and compare their plots.
        """
        return plots.residuals(self._definition.records, ax)

    def plot_variogram(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot `variogram`, which takes the `options`."""
        return plots.variogram(self._definition.records, self.variogram(**options), ax)

    def plot_grid(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot the posterior of the range φ and the nugget ratio γ².

        It is exact for a Gibbs fit of the paper's covariance, and else a histogram of the draws.
        """
        return plots.grid(self._of(idata).records, idata, ax)

    def plot_hold_out(self, check: xr.Dataset, row: Any = None, *, ax: Axes | None = None) -> Axes:
        """Plot a result of `hold_out`.

        With `row`, one of its ``rows=``, this is the histogram of that record's predictive draws
        beside its value. Without, it is the histogram of ``pit``, which should be flat.
        """
        return plots.hold_out(self._definition.records, check, row, ax)

    def plot_map(
        self,
        maps: xr.Dataset,
        quantity: str = "mean",
        *,
        time: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one variable of a result of `predict_map`, at one of its times."""
        return plots.one_map(self._definition.records, maps, quantity, time, ax)

    def plot_maps(
        self, maps: xr.Dataset, quantities: Sequence[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Draw a result of `predict_map` as quantities × times, and return that array of axes.

        The quantities are by default the mean, the sd and any exceedance.
        """
        return plots.all_maps(self._definition.records, maps, quantities, ax)
