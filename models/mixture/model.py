"""The Dirichlet process mixture: its public methods, and its part in a fit."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.checks import probability, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Result, Seed
from gibbsmith.models.base import Model
from gibbsmith.models.mixture import analysis, plots
from gibbsmith.models.mixture.definition import Mixture
from gibbsmith.models.mixture.inputs import read_inputs, tidied

Fits = Result | Mapping[str, Result]


class DPMixture(Model[Mixture]):
    """A Dirichlet process mixture of Normals, for the density and clusters of one variable.

    `fit` takes ``method="gibbs"``, ``"nuts"``, ``"cavi"`` or ``"advi"``, and every analysis takes
    the result of any of them. The two variational methods return one chain of independent draws,
    and have the options ``restarts`` and ``max_iterations``. With ``initial_clusters``, CAVI is
    the paper's plain algorithm from a random start of so many clusters.

    Parameters
    ----------
    y : array_like
        One column of finite numbers.
    alpha : float or "estimate"
        The concentration. Larger values favour more clusters.
    kernel : {"location", "location-scale"}
        Whether the clusters share one variance, or each has its own.
    truncation : int
        The number of components under NUTS, CAVI and ADVI. Gibbs needs no limit.
    priors : dict, optional
        Any of ``mean``, ``sd`` (location kernel), ``kappa`` (location-scale kernel),
        ``precision_shape``, ``precision_rate``, ``alpha_shape`` and ``alpha_rate``, in the units
        of `y`. The defaults scale with the data.

    Examples
    --------
    >>> model = gs.DPMixture(gs.data.load("galaxies")["velocity"])
    >>> idata = model.fit("cavi", random_seed=1)
    >>> int(model.cluster_count(idata).idxmax())
    6
    >>> list(model.density(idata, [10_000, 20_000]))
    ['mean', 'lower', 'upper']
    """

    _kind = Mixture

    def __init__(
        self,
        y: Any,
        *,
        alpha: float | str = 1.0,
        kernel: str = "location",
        truncation: int = 20,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        self._definition = Mixture(read_inputs(tidied(y), alpha, kernel, truncation, priors))

    def density(self, idata: Result, x: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """Estimate the density, with a pointwise credible band.

        Parameters
        ----------
        idata : result of `fit`
        x : array_like, optional
            Where to evaluate it. By default, a grid across the data.
        prob : float
            The probability within the band.

        Returns
        -------
        xarray.Dataset
            ``mean``, which is the predictive density, ``lower`` and ``upper``, along ``x``.
        """
        inputs = self._of(idata).inputs
        where = analysis.grid(inputs) if x is None else analysis.points(x).to_numpy()
        return analysis.density(inputs, idata, where, probability(prob, "prob"))

    def coclustering(self, idata: Result, *, subset: Any = None) -> xr.DataArray:
        """Give the probability that two records share a cluster, for at most 5,000 records.

        Parameters
        ----------
        idata : result of `fit`
        subset : int or sequence of int, optional
            So many records, evenly spaced in order of value; or the positions of some records.

        Returns
        -------
        xarray.DataArray
            ``obs`` × ``other``, both positions in `y`.
        """
        return analysis.coclustering(self._of(idata).inputs, idata, subset)

    def partition(self, idata: Result) -> pd.Series:
        """Find the clusters with the least expected variation of information from the draws.

        Of more than 5,000 records, 5,000 are searched, and the others join the nearest in value.

        Returns
        -------
        pandas.Series
            Each record's cluster, numbered from 0 in order of their means, with the index of `y`.
        """
        return analysis.partition(self._of(idata).inputs, idata)

    def cluster_count(self, idata: Result) -> pd.Series:
        """Give the posterior probability of each number of clusters that hold a record."""
        self._of(idata)
        return analysis.cluster_count(idata)

    def cluster_probabilities(self, idata: Result, x: Any) -> pd.DataFrame:
        """Give the probability that a new value belongs to each cluster of `partition`.

        A new value joins a component in each draw, and is shared among the partition's clusters
        as that component's records are.

        Parameters
        ----------
        idata : result of `fit`
        x : array_like
            The new values.

        Returns
        -------
        pandas.DataFrame
            A row for each value. The column ``"new"`` is for a cluster that holds no record.
        """
        return analysis.cluster_probabilities(
            self._of(idata).inputs, idata, analysis.points(x).to_numpy()
        )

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
            ``chain`` × ``draw`` × ``new``.
        """
        definition = self._of(idata)
        results.require_room(results.draw_count(idata), whole(size, "size"))
        values = definition.replicate(idata, generator(random_seed), size)
        return results.by_draw(
            idata["posterior"], values, "new", range(size), definition.inputs.name
        )

    def compare_methods(self, fits: Mapping[str, Result]) -> pd.DataFrame:
        """Measure fits of this model against the first Gibbs fit among them, or else the first.

        Parameters
        ----------
        fits : dict
            Results by name.

        Returns
        -------
        pandas.DataFrame
            For each fit: its ``method`` and ``seconds``; ``density_distance``, the total variation
            between predictive densities; ``coclustering_agreement``, one less the mean absolute
            difference over pairs of records; the mean and sd of ``n_clusters`` and ``precision``;
            ``band_area``, the area of the density's 95% band; and ``elbo``.
        """
        if not isinstance(fits, dict):
            raise InputError('compare_methods takes a dict, such as {"gibbs": a, "cavi": b}.')
        return analysis.compare_methods(self._definition.inputs, self._named(fits))

    def plot_density(self, idata: Fits, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
        """Plot the density over the histogram, for a fit or a dict of fits; two get bands."""
        return plots.density(
            self._definition.inputs, self._named(idata), probability(prob, "prob"), ax
        )

    def plot_coclustering(
        self, idata: Result, *, subset: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Plot `coclustering` as a heat map, in order of value; of 300 records by default."""
        return plots.coclustering(self._of(idata).inputs, idata, subset, ax)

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
