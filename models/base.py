"""What every model shares: declaring, fitting, and being rebuilt from a result."""

import hashlib
import inspect
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cache, cached_property
from importlib import metadata
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from gibbsmith.core import compat, diagnostics, encoding, results
from gibbsmith.core.checks import counted, listing, one_of, whole
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.parallel import as_seed
from gibbsmith.core.types import Floats, Ints, Result, Seed, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.sweep import SweepStep, remove_transforms
from gibbsmith.models.sampling import (
    MAX_CHAINS,
    MAX_THIN,
    Plan,
    one_blas_thread,
    sample_nuts,
    sample_sweeps,
)
from gibbsmith.models.shared.narrative import Description, Story

Groups = dict[str, xr.Dataset]

MCMC_METHODS = ("gibbs", "nuts")

# PyTensor's compiler is not safe in threads, so the fits of one process take turns.
_ONE_FIT = threading.RLock()


class Effort(NamedTuple):
    """A method's default amount of sampling."""

    draws: int = 1000
    tune: int = 1000
    thin: int = 1
    chains: int = 4


@cache
def _versions() -> str:
    names = ("gibbsmith", "pymc", "pytensor", "arviz", "numpy", "numba")
    return ", ".join(f"{name} {metadata.version(name)}" for name in names)


class Model(ABC):
    """An immutable model. A subclass sets each private attribute once, and fills the hooks."""

    _methods: ClassVar[tuple[str, ...]] = MCMC_METHODS

    #: Whether the records are a sequence of states, with probabilities, and not measurements.
    _discrete: ClassVar[bool] = False

    def pymc_model(self, method: str = "gibbs") -> pm.Model:
        """Declare the model afresh in PyMC, in the form that `method` fits.

        Parameters
        ----------
        method : str
            ``"gibbs"`` keeps the latent variables; ``"nuts"`` integrates them out.

        Returns
        -------
        pymc.Model
            A model whose log density is the true joint density.
        """
        return self._declare(one_of(method, self._methods, "method"))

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
        declared = self._declare("gibbs")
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
        return self._steps(pm_model)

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
            change the draws.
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
        effort = self._effort(one_of(method, self._methods, "method"))
        for name, ours in _ELSEWHERE.items():
            if name in options:
                raise InputError(f"fit has no option {name!r}. Did you mean {ours!r}?")
        plan = Plan(
            whole(effort.draws if draws is None else draws, "draws"),
            whole(effort.tune if tune is None else tune, "tune", minimum=0),
            whole(effort.chains if chains is None else chains, "chains", maximum=MAX_CHAINS),
            whole(effort.thin if thin is None else thin, "thin", maximum=MAX_THIN),
            None if cores is None else whole(cores, "cores"),
            as_seed(random_seed),
            progressbar,
        )
        plan.require_memory(0)
        with _ONE_FIT, held_warnings() as notices:
            began = time.perf_counter()
            # A stream apart from those of the chains, which PyMC spawns from the bare seed.
            rng = np.random.default_rng([plan.seed, 1])
            if method in MCMC_METHODS:
                groups = self._sample(method, plan, rng, options)
            else:
                groups = self._approximate(method, plan, rng, options)
            groups = self._complete(groups, method, plan)
        groups["posterior"].attrs |= {
            "fit_time": time.perf_counter() - began,
            "notices": encoding.dumps(notices),
        }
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
        self._require_own(idata)
        observed = self._observed()
        size = results.draw_count(idata) * observed.size
        if size > results.CEILING:
            raise InputError(
                f"The log-likelihood would take {size * 8e-9:,.1f} GB. Pass fewer draws: "
                f"idata.isel(draw=slice(None, None, {-(-size // results.CEILING)}))."
            )
        posterior = compat.group(idata, "posterior")
        with one_blas_thread():
            values = self._log_likelihood(idata)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **observed.coords}
        return xr.DataArray(values, coords, ("chain", "draw", *observed.dims), observed.name)

    def __repr__(self) -> str:
        return self._describe().text()

    def _repr_html_(self) -> str:
        return self._describe().html()

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") or name in self.__dict__:
            raise AttributeError(f"A model is immutable. Build a new one to change {name!r}.")
        super().__setattr__(name, value)

    def _sample(
        self, method: str, plan: Plan, rng: np.random.Generator, options: Mapping[str, Any]
    ) -> Groups:
        for name in options:
            one_of(name, [*_OWN_OPTIONS, *_SAMPLE_OPTIONS[method]], f"An option of fit({method!r})")
        if method == "nuts":
            settings = {**self._nuts_options(plan, rng), **options}
            sample = sample_nuts(self._declare(method), plan, settings)
        else:
            model = remove_transforms(self._declare_swept())
            step = self._sweep(model, plan.thin)
            starts = [self._start(chain, rng) for chain in range(plan.chains)]
            unrecorded = self._unrecorded(plan.chains * plan.draws)
            sample = sample_sweeps(model, step, starts, unrecorded, plan, options)
        stats = {str(name): values.to_numpy() for name, values in sample.stats.data_vars.items()}
        with one_blas_thread():
            groups = self._arrange(stats | sample.draws, method, rng)
        posterior = groups["posterior"]
        posterior.attrs |= {
            "sampler": sample.sampler,
            "sampling_time": sample.seconds,
            "tune": plan.tune,
            "thin": plan.thin,
        }
        if not self._independent(method):
            _warn_unless_converged(posterior, sample.stats)
        where = {"chain": posterior["chain"], "draw": posterior["draw"]}
        return groups | {"sample_stats": sample.stats.assign_coords(where)}

    def _complete(self, groups: Groups, method: str, plan: Plan) -> Groups:
        """Add the data, the settings and, if it fits the budget, the log-likelihood."""
        table, settings = self._encoded
        groups["posterior"].attrs |= {
            "model": type(self).__name__,
            "settings": settings,
            "fingerprint": self._fingerprint,
            "method": method,
            "random_seed": plan.seed,
            "versions": _versions(),
        }
        observed = self._observed()
        groups["observed_data"] = observed.to_dataset().copy(deep=True)
        constants = table.copy(deep=True)
        groups["constant_data"] = constants.assign(groups.get("constant_data", xr.Dataset()))
        result = compat.make_result(groups)
        if results.draw_count(result) * observed.size <= results.BUDGET:
            groups["log_likelihood"] = self.log_likelihood(result).to_dataset()
        else:
            warn(
                f"The log-likelihood of {observed.size:,} records in "
                f"{results.draw_count(result):,} draws is too large to keep in the result. "
                "gs.compare and model.log_likelihood(idata) compute it on request."
            )
        return groups

    @cached_property
    def _encoded(self) -> tuple[xr.Dataset, str]:
        table, settings = self._arguments()
        return encoding.encode_table(table), encoding.dumps(settings)

    @cached_property
    def _fingerprint(self) -> str:
        table, settings = self._encoded
        digest = hashlib.sha256(f"{type(self).__name__}{settings}".encode())
        for variable in table.data_vars.values():
            digest.update(str(variable.attrs.get("labels")).encode())
            digest.update(np.ascontiguousarray(variable.to_numpy()).data)
        return digest.hexdigest()

    def _require_own(self, idata: Result) -> None:
        """Refuse a result of other data or settings. Every analysis starts with this."""
        if compat.group(idata, "posterior").attrs.get("fingerprint") != self._fingerprint:
            raise InputError(
                "This result does not come from this model: its data or settings differ. "
                "Pass what this model's fit() returned."
            )

    @abstractmethod
    def _effort(self, method: str) -> Effort:
        """The defaults of `fit`."""

    @abstractmethod
    def _declare(self, method: str) -> pm.Model:
        """The PyMC model for a method, declared in ``pm.Model(model=None)`` to have no parent."""

    def _declare_swept(self) -> pm.Model:
        """The model that the sweep step updates, if it differs from that of the small steps."""
        return self._declare("gibbs")

    @abstractmethod
    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        """The small steps, which together update every variable of the Gibbs model."""

    @abstractmethod
    def _sweep(self, pm_model: pm.Model, thin: int) -> SweepStep:
        """The sweep step."""

    @abstractmethod
    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        """A dispersed natural value for every free variable of the Gibbs model."""

    def _nuts_options(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        """Arguments of ``pm.sample`` that NUTS needs, such as `target_accept` or `var_names`."""
        return {}

    def _independent(self, method: str) -> bool:
        """Whether a method's draws are exact and independent, so that R-hat is mere noise."""
        return False

    def _unrecorded(self, draws: int) -> Collection[str]:
        """Gibbs variables to leave out of a trace of so many draws; see `results.BUDGET`."""
        return ()

    @abstractmethod
    def _arrange(self, draws: Values, method: str, rng: np.random.Generator) -> Groups:
        """The ``posterior`` and ``latent`` groups in the user's units, from chains × draws × ….

        `draws` holds the sampler's statistics, the free variables and, under NUTS alone, the
        deterministics. Warnings issued here are recorded in the result.
        """

    def _approximate(
        self, method: str, plan: Plan, rng: np.random.Generator, options: Mapping[str, Any]
    ) -> Groups:
        """The groups of a fit by a method in `_methods` that is not MCMC."""
        raise NotImplementedError

    @abstractmethod
    def _observed(self) -> xr.DataArray:
        """The scored records as a named vector, whose coordinate says which record each is."""

    def _records(self) -> pd.Series:
        """The scored records in the user's own terms. Fits are comparable if these are equal."""
        return self._observed().to_series()

    @abstractmethod
    def _log_likelihood(self, idata: Result) -> Floats:
        """Chains × draws × records, from any subset of a result's draws."""

    @abstractmethod
    def _arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data and the settings from which `_restore` rebuilds the model.

        Saved fits hold these, so their columns and keys are part of the file format.
        """

    @classmethod
    @abstractmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        """The inverse of `_arguments`. Arrays among the settings come back as lists."""

    def _misread(self) -> list[str]:
        """How the release that saved a restored model had misread its input, if it had."""
        return []

    @abstractmethod
    def _describe(self) -> Description:
        """The equations, priors and data sizes."""

    @abstractmethod
    def _story(self, idata: Result) -> Story:
        """The findings, tables, figures and checks of a report. It must be reproducible."""

    def _scores(self, idata: Result) -> dict[str, float]:
        """Those that exist of ``log_evidence``, ``log_evidence_se`` and ``predictive_loss``."""
        return {}

    def _folds(self, count: int, rng: np.random.Generator) -> list[Ints]:
        """Disjoint sets of positions among the scored records, to be held out in turn."""
        order = rng.permutation(self._observed().size)
        return [np.sort(fold) for fold in np.array_split(order, count)]

    @abstractmethod
    def _held_out(self, fold: Ints, options: Mapping[str, Any]) -> Floats:
        """Each fold record's log predictive density, after a ``fit(**options)`` without them.

        It is NaN for a record of which the others say nothing.
        """


#: What other libraries call our options.
_ELSEWHERE = {"seed": "random_seed", "random_state": "random_seed", "warmup": "tune"}

_OWN_OPTIONS = ("draws", "tune", "chains", "thin", "cores", "random_seed", "progressbar")
_FIT_SETS = {*_OWN_OPTIONS, "model", "step"}
_FIT_NEEDS = {"trace", "return_inferencedata", "discard_tuned_samples", "var_names", "kwargs"}
_OPTIONS = sorted(set(inspect.signature(pm.sample).parameters) - _FIT_SETS - _FIT_NEEDS)
_SAMPLE_OPTIONS = {"gibbs": _OPTIONS, "nuts": [*_OPTIONS, "target_accept", "max_treedepth", "nuts"]}


def _warn_unless_converged(posterior: xr.Dataset, stats: xr.Dataset) -> None:
    label, rhat = diagnostics.worst_rhat(posterior)
    if rhat > diagnostics.BAD_RHAT:
        warn(
            f"The chains disagree about {label} (R-hat {rhat:.2f}), so this fit is not to be "
            "trusted. Raise tune and draws."
        )
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    if divergences:
        warn(
            f"NUTS had {counted(divergences, 'divergence')}, so it may have missed a part of the "
            'posterior. Raise target_accept, or compare with method="gibbs".'
        )
