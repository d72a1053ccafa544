"""The Dirichlet process mixture: its public methods, and its part in a fit."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from gibbsmith.core.checks import probability, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator
from gibbsmith.core.types import Floats, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep
from gibbsmith.models.base import Effort, Groups, Model
from gibbsmith.models.mixture import analysis, declaration, draws, plots, story, variational
from gibbsmith.models.mixture.inputs import read_inputs, tidied
from gibbsmith.models.mixture.steps import ConcentrationStep, MixtureSweep, PrecisionStep
from gibbsmith.models.sampling import Plan
from gibbsmith.models.shared.narrative import Description, Story

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fits = Result | Mapping[str, Result]

#: A start from more clusters than this would make the first sweep quadratic in n.
MOST_STARTING_CLUSTERS = 500

#: About how many arrays of draws × components are alive while a result is built.
MIXTURE_COPIES = 10


class DPMixture(Model):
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

    _methods = ("gibbs", "nuts", "cavi", "advi")

    def __init__(
        self,
        y: Any,
        *,
        alpha: float | str = 1.0,
        kernel: str = "location",
        truncation: int = 20,
        priors: Mapping[str, float] | None = None,
    ) -> None:
        self._inputs = read_inputs(tidied(y), alpha, kernel, truncation, priors)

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
        self._require_own(idata)
        where = analysis.grid(self._inputs) if x is None else analysis.points(x)
        return analysis.density(self._inputs, idata, where, probability(prob, "prob"))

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
        self._require_own(idata)
        return analysis.coclustering(self._inputs, idata, subset)

    def partition(self, idata: Result) -> pd.Series:
        """Find the clusters with the least expected variation of information from the draws.

        Of more than 5,000 records, 5,000 are searched, and the others join the nearest in value.

        Returns
        -------
        pandas.Series
            Each record's cluster, numbered from 0 in order of their means, with the index of `y`.
        """
        self._require_own(idata)
        return analysis.partition(self._inputs, idata)

    def cluster_count(self, idata: Result) -> pd.Series:
        """Give the posterior probability of each number of clusters that hold a record."""
        self._require_own(idata)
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
        self._require_own(idata)
        return analysis.cluster_probabilities(self._inputs, idata, analysis.points(x))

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
        self._require_own(idata)
        return analysis.predict(self._inputs, idata, whole(size, "size"), generator(random_seed))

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
        return analysis.compare_methods(self._inputs, self._named(fits))

    def plot_density(self, idata: Fits, *, prob: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Plot the density over the histogram, for a fit or a dict of fits; two get bands."""
        return plots.density(self._inputs, self._named(idata), probability(prob, "prob"), ax)

    def plot_coclustering(
        self, idata: Result, *, subset: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot `coclustering` as a heat map, in order of value; of 300 records by default."""
        self._require_own(idata)
        return plots.coclustering(self._inputs, idata, subset, ax)

    def plot_elbo(self, idata: Fits, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the ELBO from each start of a variational fit, or of a dict of them."""
        return plots.elbo(self._named(idata), ax)

    def plot_cluster_count(self, idata: Fits, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the posterior of the number of clusters, for a fit or a dict of fits."""
        return plots.cluster_count(self._named(idata), ax)

    def _named(self, idata: Fits) -> dict[str, Result]:
        fits = idata if isinstance(idata, dict) else {"best start": idata}
        if not fits:
            raise InputError("The dict of fits is empty.")
        for fit in fits.values():
            self._require_own(fit)
        return fits

    def _effort(self, method: str) -> Effort:
        if method == "gibbs":
            return Effort(tune=200, thin=8 if self._inputs.y.size <= 1000 else 2)
        return Effort() if method == "nuts" else Effort(tune=0, chains=1)

    def _declare(self, method: str) -> pm.Model:
        return declaration.BY_METHOD[method](self._inputs)

    def _declare_swept(self) -> pm.Model:
        with self._declare("gibbs") as model:
            if len(model.free_RVs) == 1:
                # A trace must record some variable, even when the labels are too large to keep.
                pm.Uniform("spare")
        return model

    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        priors = self._inputs.priors
        steps: list[GibbsStep] = [ClusterLabelStep([pm_model["label"]], model=pm_model)]
        if self._inputs.prior.shared:
            gamma = priors.precision_shape, priors.precision_rate
            steps.append(PrecisionStep([pm_model["precision"]], *gamma, model=pm_model))
        if self._inputs.estimate_alpha:
            gamma = priors.alpha_shape, priors.alpha_rate
            steps.append(ConcentrationStep([pm_model["alpha"]], *gamma, model=pm_model))
        return steps

    def _sweep(self, pm_model: pm.Model, thin: int) -> MixtureSweep:
        given = self._inputs
        return MixtureSweep(
            model=pm_model,
            thin=thin,
            y=given.y,
            unit=given.unit,
            prior=given.prior,
            alpha=given.alpha,
        )

    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        """One cluster in the first chain, a cluster for each record in the second, then between."""
        inputs = self._inputs
        most = min(inputs.y.size, MOST_STARTING_CLUSTERS)
        clusters = (1, most)[chain] if chain < 2 else round(most ** rng.random())
        ranks = np.argsort(np.argsort(inputs.y))
        start: Values = {"label": pd.factorize(ranks * clusters // ranks.size)[0].astype(np.int32)}
        if inputs.prior.shared:
            start["precision"] = clusters * rng.lognormal() / inputs.unit**2
        if inputs.estimate_alpha:
            start["alpha"] = inputs.prior.alpha_shape / inputs.prior.alpha_rate * rng.lognormal()
        return start if len(start) > 1 else start | {"spare": 0.5}

    def _nuts_options(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        return {"target_accept": 0.9}

    def _unrecorded(self, count: int) -> Collection[str]:
        return () if draws.labels_fit(self._inputs, count) else ("label",)

    def _sample(
        self, method: str, plan: Plan, rng: np.random.Generator, options: Mapping[str, Any]
    ) -> Groups:
        plan.require_memory(MIXTURE_COPIES * self._inputs.truncation)
        groups = super()._sample(method, plan, rng, options)
        stats = groups["sample_stats"]
        packed = [name for name in stats.variables if str(name).startswith("cluster_sums")]
        return groups | {"sample_stats": stats.drop_vars(packed)}

    def _arrange(self, values: Values, method: str, rng: np.random.Generator) -> Groups:
        arrange = draws.from_clusters if method == "gibbs" else draws.from_sticks
        return arrange(self._inputs, values, rng)

    def _approximate(
        self, method: str, plan: Plan, rng: np.random.Generator, options: Mapping[str, Any]
    ) -> Groups:
        if (plan.chains, plan.tune, plan.thin) != (1, 0, 1):
            warn(
                "A variational fit is one chain of independent draws, so chains, tune and thin "
                "have no effect."
            )
        plan.require_memory(MIXTURE_COPIES * self._inputs.truncation)
        return variational.approximate(self._inputs, method, plan.draws, rng, options)

    def _observed(self) -> xr.DataArray:
        values = self._inputs.records.to_numpy()
        return xr.DataArray(values, {"obs": np.arange(values.size)}, "obs", "y")

    def _log_likelihood(self, idata: Result) -> Floats:
        return analysis.log_likelihood(self._inputs, idata)

    def _arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        inputs = self._inputs
        return inputs.records.to_frame("y"), {
            "name": inputs.records.name,
            "alpha": "estimate" if inputs.estimate_alpha else inputs.alpha,
            "kernel": inputs.kernel,
            "truncation": inputs.truncation,
            "priors": inputs.priors.in_use(inputs.prior.shared, inputs.estimate_alpha),
        }

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        model, y = object.__new__(cls), table["y"].rename(settings["name"])
        options = (settings[key] for key in ("alpha", "kernel", "truncation", "priors"))
        model._inputs = read_inputs(y, *options)
        return model

    def _describe(self) -> Description:
        return story.describe(self._inputs)

    def _story(self, idata: Result) -> Story:
        self._require_own(idata)
        return story.tell(self._inputs, idata)

    def _held_out(self, fold: Ints, options: Mapping[str, Any]) -> Floats:
        table, settings = self._arguments()
        others = table.iloc[np.setdiff1d(np.arange(len(table)), fold)]
        if others["y"].nunique() < 2:
            warn("Without these records only one value is left, so they cannot be scored.")
            return np.full(len(fold), np.nan)
        rest = self._restore(others, settings)
        held = table["y"].to_numpy()[fold]
        return analysis.log_predictive(rest._inputs, rest.fit(**options), held)
