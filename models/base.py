"""The public methods that every model has, written once on its `Definition`."""

import threading
from collections.abc import Sequence
from functools import cached_property, wraps
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.parallel import ParallelSamplingError

from gibbsmith.core import compat, encoding, plotting, results
from gibbsmith.core.checks import listing, one_of, whole
from gibbsmith.core.diagnostics import warn_unless_converged
from gibbsmith.core.errors import InputError, held_warnings, overhear, shareable, warn
from gibbsmith.core.parallel import as_seed, generator
from gibbsmith.core.stopwatch import Stopwatch
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Groups, Result, Seed
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.models import checking, guards
from gibbsmith.models.definition import Definition
from gibbsmith.models.sampling import MAX_CHAINS, MAX_THIN, Plan, explaining_compilation

D = TypeVar("D", bound=Definition)

# PyTensor's compiler is not safe in threads, so the fits of one process take turns.
_ONE_FIT = threading.RLock()

#: Every subclass of `Model` that has been defined, by name.
SUBCLASSES: dict[str, type["Model"]] = {}

#: What other libraries call our options.
_OTHER_NAMES = {"seed": "random_seed", "random_state": "random_seed", "warmup": "tune"}


@guards.reading_by_label
class Model(Generic[D]):
    """An immutable model. A subclass's constructor builds a `_definition` of the class `_kind`."""

    _kind: type[D]
    _definition: D
    #: The constructor's warnings. The tidy table of a saved fit would not give them again.
    _notices: Sequence[str] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        SUBCLASSES[cls.__name__] = cls
        guards.reading_by_label(cls)
        if build := vars(cls).get("__init__"):

            @wraps(build)
            def remembering(self: Any, /, *arguments: Any, **options: Any) -> None:
                vars(self)["_notices"] = overhear(build, self, *arguments, **options)[1]

            cls.__init__ = remembering  # type: ignore[method-assign, assignment]

    def pymc_model(self, method: str = "gibbs") -> pm.Model:
        """Declare the model afresh in PyMC, in the form that `method` fits.

        A result of `fit` is not a trace of this model, so ``pm.sample_posterior_predictive``
        refuses the two together. Use `to_pymc`, or `posterior_predictive`.

        Parameters
        ----------
        method : str
            ``"gibbs"`` keeps the latent variables; ``"nuts"`` integrates them out.

        Returns
        -------
        pymc.Model
            A model whose log density is the true joint density.
        """
        method = one_of(method, self._definition.methods, "method")
        return guards.guard_model(self._definition.declare(method))

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        """Build one step for each conditional, for ``pm.sample(step=...)``.

        Parameters
        ----------
        pm_model : pymc.Model
            From `pymc_model`. It may have more variables, if they leave the conditionals alone.

        Returns
        -------
        list of GibbsStep

        Raises
        ------
        InputError
            If an edit has changed a conditional. The message names the variable.
        """
        if not isinstance(pm_model, pm.Model):
            raise InputError(f"steps() takes a PyMC model, not a {type(pm_model).__name__}.")
        declared = self._definition.declare("gibbs")
        ours = [rv.name for rv in declared.free_RVs]
        absent = [name for name in ours if name not in [rv.name for rv in pm_model.free_RVs]]
        if absent:
            raise InputError(
                f"The Gibbs steps update {listing(absent)}, which this PyMC model does not have "
                'as free variables. Start from pymc_model("gibbs").'
            )
        # A few probes can miss a term that acts only in a tail, so any new term is refused.
        graph = Graph(pm_model)
        for name, term in graph.terms_with(ours).items():
            if name not in declared.named_vars:
                raise InputError(
                    f"The Gibbs steps do not know the term {name!r}, which changes the "
                    f"conditional of {listing(sorted(graph.depends_on(term) & set(ours)))}. "
                    'Remove it, or add it to pymc_model("nuts") and sample that.'
                )
        return self._definition.steps(pm_model)

    def fit(
        self,
        method: str = "gibbs",
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        thin: int | None = None,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool | None = None,
        **options: Any,
    ) -> Result:
        """Draw from the posterior. Ctrl-C returns the draws so far.

        Parameters
        ----------
        method : str
            ``"gibbs"`` or ``"nuts"``.
        draws, tune : int, optional
            Draws kept and discarded in each chain. The defaults depend on the model.
        chains : int, optional
            Four by default, from dispersed starts.
        thin : int, optional
            Sweeps, or NUTS iterations, for each kept draw.
        cores : int, optional
            Worker processes. By default they are used only where they save time. They never
            change the draws of Gibbs. Through rounding, they may change those of NUTS.
        random_seed : int or numpy.random.Generator, optional
            The seed that was used is recorded in the result's attributes.
        progressbar : bool, optional
            By default it is shown for long fits.
        **options
            Passed to ``pm.sample``, such as ``mp_ctx``, ``target_accept`` or ``nuts_sampler``.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ``pm.sample`` returns.
        """
        one_of(method, self._definition.methods, "method")
        for name, ours in _OTHER_NAMES.items():
            if name in options:
                raise InputError(f"fit has no option {name!r}. Did you mean {ours!r}?")
        explaining = explaining_compilation(progressbar)
        with _ONE_FIT, Stopwatch() as watch, explaining, held_warnings() as notices:
            sampler = self._definition.sampler(method)
            effort = sampler.effort
            plan = Plan(
                whole(effort.draws if draws is None else draws, "draws"),
                whole(effort.tune if tune is None else tune, "tune", minimum=0),
                whole(effort.chains if chains is None else chains, "chains", maximum=MAX_CHAINS),
                whole(effort.thin if thin is None else thin, "thin", maximum=MAX_THIN),
                None if cores is None else whole(cores, "cores"),
                as_seed(random_seed),
                progressbar,
            )
            plan.require_memory(effort.width)
            # A stream apart from those of the chains, which PyMC spawns from the bare seed.
            rng = np.random.default_rng([plan.seed, 1])
            try:
                groups = sampler.run(plan, rng, options)
            except (FloatingPointError, ParallelSamplingError) as error:
                # A worker's error arrives as the cause of PyMC's own.
                causes = type(error), type(error.__cause__)
                if not (self._definition.breakdown and FloatingPointError in causes):
                    raise
                raise InputError(self._definition.breakdown) from error
            if "sample_stats" in groups and not (method == "gibbs" and self._definition.exact):
                warn_unless_converged(groups["posterior"], groups["sample_stats"])
            groups = self._complete(groups, method, plan)
        # A sampler whose compilation cannot be measured has set its own `compile_time`.
        attrs = watch.times() | groups["posterior"].attrs
        kept = shareable([*self._notices, *notices])
        groups["posterior"].attrs = attrs | {"notices": encoding.dumps(kept)}
        for notice in notices:
            warn(notice)
        return compat.make_result(groups)

    def log_likelihood(self, idata: Result) -> xr.DataArray:
        """Compute the log-likelihood of each record, for a fit that was too large to keep it.

        Parameters
        ----------
        idata : result of `fit`
            Thin it first if it is too large: ``idata.isel(draw=slice(None, None, 10))``.

        Returns
        -------
        xarray.DataArray
            Chains × draws × records.
        """
        definition, count = self._of(idata), results.draw_count(idata)
        if (size := count * definition.observed.size) > results.CEILING:
            raise InputError(
                f"The log-likelihood would take {size * 8e-9:,.1f} GB. Pass fewer draws: "
                f"idata.isel(draw=slice(None, None, {-(-size // results.CEILING)}))."
            )
        with one_blas_thread():
            return self._by_record(
                compat.group(idata, "posterior"), definition.log_likelihood(idata)
            )

    def prior_predictive(self, draws: int = 500, *, random_seed: Seed = None) -> Result:
        """Simulate parameters and data from the priors. An improper prior is refused.

        Parameters
        ----------
        draws : int
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``.
        """
        observed = self._definition.observed.values.to_dataset().copy(deep=True)
        results.require_room(whole(draws, "draws"), self._definition.observed.values.size)
        prior, values = self._definition.draw_prior(int(draws), generator(random_seed))
        if not np.isfinite(values).all():
            warn("These priors are so wide that some simulated values are infinite.")
        groups = {"prior": prior, "prior_predictive": self._by_record(prior, values).to_dataset()}
        return compat.make_result(groups | {"observed_data": observed})

    def posterior_predictive(self, idata: Result, *, random_seed: Seed = None) -> Result:
        """Simulate the records anew for each draw, for ArviZ's predictive plots and LOO-PIT.

        Weights and cluster labels are new. A spatial record is drawn given all the others. A
        sequence runs on from its first `given` states, as positions among the states. A path's
        changes come from new regimes.

        Parameters
        ----------
        idata : result of `fit`
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            A new result, with the group ``posterior_predictive`` added.
        """
        definition = self._of(idata)
        results.require_room(results.draw_count(idata), definition.observed.values.size)
        with one_blas_thread():
            values = definition.replicate(idata, generator(random_seed))
        replicates = self._by_record(compat.group(idata, "posterior"), values)
        return results.with_groups(idata, posterior_predictive=replicates.to_dataset())

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        """Compute the log predictive density of each new record, averaged over the draws.

        Parameters
        ----------
        idata : result of `fit`
        new_data : what the constructor takes as its data
            Each measurement is scored alone. A state is scored given those before it, so the
            first `given` of each unbroken stretch have no score. So is a path's change, and rows
            of a fitted path continue it.

        Returns
        -------
        pandas.Series
            By the records' own labels; for several sequences, by ``sequence`` and ``time``.

        Examples
        --------
        >>> model = gs.MarkovChain("aab" * 20, 2)
        >>> model.score(model.fit(random_seed=1), "aabb").round(2).to_dict()
        {2: -0.02, 3: -4.08}
        """
        with one_blas_thread():
            return self._of(idata).score(idata, new_data).rename("log_density")

    def to_pymc(self, idata: Result) -> tuple[pm.Model, Result]:
        """Give the fit in the form that PyMC's own functions need.

        Parameters
        ----------
        idata : result of `fit`

        Returns
        -------
        pm_model, trace
            A model in which the records are observed, and a result whose ``posterior`` has draws
            of each of its free variables, for ``pm.sample_posterior_predictive(trace, pm_model)``
            and ``pm.compute_log_likelihood(trace, model=pm_model)``.
        """
        definition, posterior = self._of(idata), compat.group(idata, "posterior")
        with one_blas_thread():
            model, draws = definition.unpack(idata, generator(posterior.attrs["random_seed"]))
        shape, dims = (posterior.sizes["chain"], posterior.sizes["draw"]), model.named_vars_to_dims
        variables = {
            name: (dims.get(name, ()), np.array(draws[name]).reshape(shape + draws[name].shape[1:]))
            for name in (rv.name for rv in model.free_RVs)
        }
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **model.coords}
        observed = definition.observed.values.to_dataset().copy(deep=True)
        groups = {"posterior": results.draws_dataset(variables, coords), "observed_data": observed}
        # PyMC redraws from the prior any variable whose coordinates it suspects of having changed.
        return freeze_dims_and_data(model), compat.make_result(groups)

    def plot_data(self, *, ax: Axes | None = None) -> Axes:
        """Plot the data: by group, on a map, in time order, or as a histogram."""
        figure = self._definition.describe().figure
        return figure.draw(plotting.axes(ax, figure.size))

    def plot_check(self, idata: Result, *, ax: Axes | None = None) -> Axes:
        """Plot the data against its replicates: a histogram, or the check that suits the model."""
        check = checking.run_checks(self._of(idata), idata)[0][0]
        return check.draw(plotting.axes(ax, check.figure().size))

    def __repr__(self) -> str:
        return self._definition.describe().text()

    def _repr_html_(self) -> str:
        return self._definition.describe().html()

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") or name in self.__dict__:
            raise AttributeError(f"A model is immutable. Build a new one to change {name!r}.")
        super().__setattr__(name, value)

    @classmethod
    def _holding(cls, definition: D) -> Self:
        """Wrap a definition that is already checked, without running the constructor."""
        model = object.__new__(cls)
        model._definition = definition
        return model

    def _of(self, idata: Result) -> D:
        """Return the definition, after checking that `idata` is a fit of this model."""
        if compat.group(idata, "posterior").attrs.get("fingerprint") != self._fingerprint:
            raise InputError(
                "This result does not come from this model: its data or settings differ. "
                "Pass what this model's fit() returned."
            )
        return self._definition

    def _by_record(self, like: xr.Dataset, values: np.ndarray) -> xr.DataArray:
        return results.by_draw_like(like, values, self._definition.observed.values)

    def _complete(self, groups: Groups, method: str, plan: Plan) -> Groups:
        """Add the data, the settings and, if it fits the budget, the log-likelihood."""
        table, settings = self._encoded
        groups["posterior"].attrs |= {
            "model": type(self).__name__,
            "settings": settings,
            "fingerprint": self._fingerprint,
            "method": method,
            "random_seed": plan.seed,
            "versions": compat.versions(),
            "shapes": guards.shapes(groups),
        }
        observed = self._definition.observed.values
        groups["observed_data"] = observed.to_dataset().copy(deep=True)
        constants = guards.mark_result(table.copy(deep=True))
        groups["constant_data"] = constants.assign(groups.get("constant_data", xr.Dataset()))
        result = compat.make_result(groups)
        groups["log_prior"] = checking.log_prior(self._definition, result)
        affordable = results.draw_count(result) * len(observed) <= results.BUDGET
        if affordable and self._definition.observed.complete:
            groups["log_likelihood"] = self.log_likelihood(result).to_dataset()
        elif not self._definition.often_large:
            warn(
                f"The log-likelihood of {len(observed):,} records in "
                f"{results.draw_count(result):,} draws is too large to keep in the result. "
                "gs.compare and model.log_likelihood(idata) compute it on request."
            )
        return groups

    @cached_property
    def _encoded(self) -> tuple[xr.Dataset, str]:
        table, settings = self._definition.arguments()
        return encoding.encode_table(table), encoding.dumps(settings)

    @cached_property
    def _fingerprint(self) -> str:
        return encoding.fingerprint(type(self).__name__, *self._encoded)
