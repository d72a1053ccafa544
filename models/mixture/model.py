"""The Dirichlet process mixture: its public methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.checks import is_scalar, probability, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.mixture import analysis, plots
from gibbsmith.models.mixture.analysis import BestPartition
from gibbsmith.models.mixture.definition import Mixture
from gibbsmith.models.mixture.inputs import new_records, read_inputs, read_records
from gibbsmith.models.mixture.rounding import warn_of_finer_values

Fits = Result | Mapping[str, Result]


class DPMixture(Model[Mixture]):
    """A Dirichlet process mixture of Normals, for the density and clusters of some variables.

    `fit` takes ``method="gibbs"``, ``"nuts"``, ``"cavi"`` or ``"advi"``, and every analysis takes
    the result of any of them. The two variational methods return one chain of independent draws,
    and have the options ``restarts`` and ``max_iterations``. With ``initial_clusters``, CAVI is
    the paper's plain algorithm from a random start of so many clusters.

    Parameters
    ----------
    y : array_like
        One column of finite numbers; or a DataFrame or 2-D array with a row for each record, in
        which cells may be missing.
    alpha : float or "estimate"
        The concentration. Larger values favour more clusters.
    kernel : {"location", "location-scale"}, optional
        Whether the clusters share one covariance, or each has its own, which is the default.
    truncation : int
        The number of components under NUTS, CAVI and ADVI. Gibbs needs no limit.
    priors : dict or "paper", optional
        Any of ``mean``, ``sd`` (one variable under the location kernel), ``kappa`` (otherwise),
        ``precision_shape``, ``precision_rate``, ``alpha_shape`` and ``alpha_rate``, in the units
        of `y`. By default the clusters' widths and distances are learned. ``"paper"`` gives the
        paper's constants for one variable. It, or an ``sd``, makes ``"location"`` the default.
    resolution : float, or list or dict by column, optional
        The unit to which the values were rounded. Each then stands for an interval so wide. By
        default it is read from the ties, except under ``priors="paper"``. Zero makes values exact.

    Examples
    --------
    >>> model = gs.DPMixture(gs.data.load("galaxies")["velocity"])
    >>> idata = model.fit("cavi", random_seed=1)
    >>> int(model.cluster_count(idata).idxmax())
    3
    >>> list(model.density(idata, [10_000, 20_000]))
    ['mean', 'lower', 'upper']
    >>> model = gs.DPMixture(gs.data.load("iris").drop(columns="species"))
    >>> table = model.clusters(model.fit("cavi", random_seed=1))
    >>> table.loc[0, ["records", "centre[petal_length]"]].round(1).tolist()
    [50.0, 1.5]
    """

    _kind = Mixture

    def __init__(
        self,
        y: Any,
        *,
        alpha: float | str = 1.0,
        kernel: str | None = None,
        truncation: int = 20,
        priors: Mapping[str, Any] | str | None = None,
        resolution: Any = None,
    ) -> None:
        inputs = read_inputs(read_records(y), alpha, kernel, truncation, priors, resolution)
        if not inputs.inferred:
            warn_of_finer_values(inputs.records, inputs.resolution)
        self._definition = Mixture(inputs)

    def density(self, idata: Result, x: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate the density, with a pointwise credible band.

        Parameters
        ----------
        idata : result of `fit`
        x : array_like, optional
            Where to evaluate it. By default, a grid across one variable, or the records of
            several. A row with missing cells gets the density of its other cells.
        prob : float
            The probability within the band.

        Returns
        -------
        xarray.Dataset
            ``mean``, which is the predictive density, ``lower`` and ``upper``: along ``x`` for one
            variable, and along ``row`` for several.
        """
        inputs = self._of(idata).inputs
        if x is None:
            x = inputs.records if inputs.several else analysis.grid(inputs)
        where = new_records(x, inputs.records.columns, "x")
        return analysis.density(inputs, idata, where, probability(prob, "prob"))

    def coclustering(self, idata: Result, *, subset: Any = None) -> xr.DataArray:
        """Give the probability that two records share a cluster, for at most 5,000 records.

        Parameters
        ----------
        idata : result of `fit`
        subset : int or sequence of int, optional
            So many records, evenly spaced in order of the first column; or their positions.

        Returns
        -------
        xarray.DataArray
            ``obs`` × ``other``, both positions in `y`.
        """
        return analysis.coclustering(self._of(idata).inputs, idata, subset)

    def partition(self, idata: Result) -> pd.Series:
        """Find the clusters with the least expected variation of information from the draws.

        Of more than 5,000 records, 5,000 are searched, and the others join the nearest in value
        or, with several variables, their most probable cluster.

        Returns
        -------
        pandas.Series
            Each record's cluster, numbered from 0 in order of their means in the first column,
            with the index of `y`.
        """
        return BestPartition(self._of(idata).inputs, idata).partition

    def clusters(self, idata: Result, *, prob: float = 0.95) -> pd.DataFrame:
        """Describe each cluster of `partition`, in the units of the data.

        Parameters
        ----------
        idata : result of `fit`
        prob : float
            The probability within each interval.

        Returns
        -------
        pandas.DataFrame
            The number of ``records``; and the cluster's ``share`` of the population, its mean
            (``centre``) and its standard deviation (``spread``), each with the ends of an interval,
            as in ``share_lower`` and ``share_upper``. With several variables, the names of the
            last two end in the column's, as in ``centre[mass]`` and ``centre_lower[mass]``.
        """
        best = BestPartition(self._of(idata).inputs, idata)
        table = best.table(probability(prob, "prob"))
        if doubt := best.widened(table if prob == 0.95 else best.table(0.95)):
            warn(doubt)
        return table

    def cluster_count(self, idata: Result) -> pd.Series:
        """Give the posterior probability of each number of clusters that hold a record."""
        self._of(idata)
        return analysis.cluster_count(idata)

    def cluster_probabilities(self, idata: Result, x: Any = None) -> pd.DataFrame:
        """Give the probability that a record belongs to each cluster of `partition`.

        Parameters
        ----------
        idata : result of `fit`
        x : array_like, optional
            New values or rows. By default, the fitted records.

        Returns
        -------
        pandas.DataFrame
            A row for each. The column ``"new"`` is for a cluster that holds no record.
        """
        inputs = self._of(idata).inputs
        new = None if x is None else new_records(x, inputs.records.columns, "x")
        table = BestPartition(inputs, idata).probabilities(new)
        if new is not None and not inputs.several:
            table.index = pd.Index(new.iloc[:, 0].to_numpy(), name=inputs.name)
        return table

    def predict(self, idata: Result, size: int = 1, *, random_seed: Seed = None) -> xr.DataArray:
        """Draw new values from the posterior predictive distribution.

        Parameters
        ----------
        idata : result of `fit`
        size : int
            How many values to draw from the mixture of each posterior draw.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataArray
            ``chain`` × ``draw`` × ``new``, and × ``feature`` if there are several.
        """
        definition = self._of(idata)
        if not is_scalar(size):
            raise InputError(
                "predict simulates new values, and size is their number. For the clusters of new "
                "rows, call cluster_probabilities(idata, rows)."
            )
        width = whole(size, "size") * definition.inputs.unit.size
        results.require_room(results.draw_count(idata), width)
        values = definition.replicate(idata, generator(random_seed), size)
        like = definition.observed.values.isel(obs=np.zeros(size, int)).rename(obs="new")
        like = like.assign_coords(new=range(size)).rename(definition.inputs.name)
        return results.by_draw_like(idata["posterior"], values, like)

    def compare_methods(self, fits: Mapping[str, Result]) -> pd.DataFrame:
        """Measure fits of this model against the first Gibbs fit among them, or else the first.

        Parameters
        ----------
        fits : dict
            Results by name.

        Returns
        -------
        pandas.DataFrame
            For each fit: its ``method``; ``seconds``, ``compile_seconds`` and ``total_seconds``, as
            in `compare_samplers`; ``density_distance``, the total variation between predictive
            densities; ``coclustering_agreement``, one less the mean absolute difference over pairs
            of records; the mean and sd of ``n_clusters`` and ``precision`` (its geometric mean over
            several variables); ``band_area``, the area of the density's 95% band; and ``elbo``.
        """
        if not isinstance(fits, dict):
            raise InputError('compare_methods takes a dict, such as {"gibbs": a, "cavi": b}.')
        return analysis.compare_methods(self._definition.inputs, self._named(fits))

    def plot_density(
        self, idata: Fits, *, prob: float = 0.95, columns: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the density over the data, for a fit or a dict of fits; two get bands.

        Several variables get a panel for each pair of `columns`, by default the first six, with
        contours around 50% and 90% of the mass.
        """
        inputs = self._definition.inputs
        shown = plots.shown_columns(inputs, columns)
        return plots.density(inputs, self._named(idata), probability(prob, "prob"), shown, ax)

    def plot_clusters(self, idata: Result, *, columns: Any = None, ax: Axes | None = None) -> Axes:
        """Plot the records by cluster, and mark those that belong with probability below 0.8.

        Several variables get a panel for each pair of `columns`: by default, of the six in which
        the clusters differ most.
        """
        return plots.by_cluster(BestPartition(self._of(idata).inputs, idata), columns, ax)

    def plot_coclustering(
        self, idata: Result, *, subset: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot `coclustering` as a heat map, by value or by cluster; of 300 records by default."""
        return plots.coclustering(BestPartition(self._of(idata).inputs, idata), subset, ax)

    def plot_elbo(self, idata: Fits, *, ax: Axes | None = None) -> Axes:
        """Plot the ELBO from each start of a variational fit, or of a dict of them."""
        return plots.elbo(self._named(idata), ax)

    def plot_cluster_count(self, idata: Fits, *, ax: Axes | None = None) -> Axes:
        """Plot the posterior of the number of clusters, for a fit or a dict of fits."""
        return plots.cluster_count(self._named(idata), ax)

    def _named(self, idata: Fits) -> dict[str, Result]:
        fits = idata if isinstance(idata, dict) else {"best start": idata}
        if not fits:
            raise InputError("The dict of fits is empty.")
        for fit in fits.values():
            self._of(fit)
        return fits
