"""The three ways to fit: by Gibbs sweeps, by NUTS, and by an approximation.

A `Definition` describes each of its methods by a `Sweeps`, a `Nuts` or an `Approximation`, whose
``run`` returns the groups of a result. The first two share one call of ``pm.sample``.
"""

import inspect
import logging
import multiprocessing
import signal
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from pymc.backends.ndarray import NDArray

from gibbsmith.core import compat, results, stopwatch
from gibbsmith.core.checks import one_of
from gibbsmith.core.errors import warn
from gibbsmith.core.printing import lenient_output
from gibbsmith.core.threads import available_cores, one_blas_thread
from gibbsmith.core.types import Groups, Values
from gibbsmith.custom_steps.kernels.shared.jit import before_compiling
from gibbsmith.custom_steps.sweep import SweepStep, remove_transforms

#: A fit that is expected to take longer than this shows a progress bar.
LONG_FIT_SECONDS = 3.0

#: A worker process sends each draw through a pipe, which only pays for draws slower than this.
SLOW_DRAW_SECONDS = 5e-4

#: Larger values are refused as typing errors, since such a fit would never end.
MAX_CHAINS, MAX_THIN = 10_000, 1_000_000

#: About how many numbers a draw costs beside its variables: statistics, labels and copies.
OVERHEAD = 50

COMPILING = "Compiling this model's sampler. This happens once; later fits start quickly."

#: Makes the groups ``posterior`` and ``latent``, in the user's units, and may warn. It is given the
#: statistics, the free variables and, under NUTS, the deterministics, each as chains × draws × ….
Arrange = Callable[[Values, Generator], Groups]

#: Gives a chain, by its number, a dispersed start for every free variable, untransformed.
Start = Callable[[int, Generator], Values]

#: The arguments of ``pm.sample`` that `fit` needs for itself. A user may pass any other.
_RESERVED = {"model", "step", "trace", "var_names", "return_inferencedata", "discard_tuned_samples"}
_OPTIONS = sorted({*inspect.signature(pm.sample).parameters, "thin"} - _RESERVED - {"kwargs"})
_NUTS_OPTIONS = [*_OPTIONS, "target_accept", "max_treedepth", "nuts"]


class Effort(NamedTuple):
    """A method's default amount of sampling. `width` counts the values kept in each draw."""

    draws: int = 1000
    tune: int = 1000
    thin: int = 1
    chains: int = 4
    width: int = 0


class Plan(NamedTuple):
    """How much to sample, and how. None leaves `cores` and `progressbar` to be chosen."""

    draws: int
    tune: int
    chains: int
    thin: int
    cores: int | None
    seed: int
    progressbar: bool | None

    def with_defaults(self, parallel: bool, progressbar: bool) -> "Plan":
        """Choose the cores and the progress bar, unless the user has."""
        return self._replace(
            cores=self.cores or (available_cores() if parallel else 1),
            progressbar=progressbar if self.progressbar is None else self.progressbar,
        )

    def require_memory(self, width: int, every: int = 1) -> None:
        """Refuse a trace of `width` values a row that cannot be held. PyMC records tuning too."""
        rows = self.chains * (self.tune + self.draws * every)
        asked = f"draws={self.draws:,}, tune={self.tune:,} and chains={self.chains:,}"
        what = f"A fit with {f'thin={every:,}, ' if every > 1 else ''}{asked}"
        results.require_memory(rows * (width + OVERHEAD), what, "Ask for fewer.")


class Sweeps(NamedTuple):
    """Gibbs sampling by the sweep step that ``step(model, thin)`` builds on a new `model`.

    The variable named `large` is recorded only if it fits `results.BUDGET`, and the `unwanted`
    never. The message `wait` is logged before a step that is slow to build.
    """

    effort: Effort
    arrange: Arrange
    model: Callable[[], pm.Model]
    step: Callable[[pm.Model, int], SweepStep]
    start: Start
    large: str | None = None
    unwanted: tuple[str, ...] = ()
    wait: str | None = None

    def run(self, plan: Plan, rng: Generator, options: Mapping[str, Any]) -> Groups:
        for name in options:
            one_of(name, _OPTIONS, "An option of fit('gibbs')")
        if self.wait and plan.progressbar is not False:
            logging.getLogger("pymc").info(self.wait)
        model = remove_transforms(self.model())
        step = self.step(model, plan.thin)
        starts = [self.start(chain, rng) for chain in range(plan.chains)]
        first = {v.name: np.asarray(starts[0][v.name], dtype=v.dtype) for v in model.value_vars}
        trace = self._trace(model, first, plan)
        seconds = _seconds_a_draw(step, first)
        long = seconds * plan.chains * (plan.tune + plan.draws) > LONG_FIT_SECONDS
        plan = plan.with_defaults(parallel=long and seconds > SLOW_DRAW_SECONDS, progressbar=long)
        settings = {"step": step, "trace": trace, "initvals": starts, **options}
        sample = _sample(model, plan, settings, type(step).__name__, lead=seconds * step.batch)
        shape = next(iter(sample.draws.values())).shape[:2]
        sample.stats["n_sweeps"] = ("chain", "draw"), np.full(shape, plan.thin)
        groups = sample.groups(self.arrange, plan, rng)
        # Statistics that are Python objects serve only `arrange`, and no file could hold them.
        objects = tuple(k for k, (kind, _) in step.stats_dtypes_shapes.items() if kind is object)
        stats = groups["sample_stats"]
        packed = [name for name in stats.variables if name.startswith(objects)]
        return groups | {"sample_stats": stats.drop_vars(packed)}

    def _trace(self, model: pm.Model, point: Values, plan: Plan) -> "_PointTrace":
        """An empty trace of the variables to record, unless they would not fit in memory."""
        size = plan.chains * plan.draws * np.size(point.get(str(self.large), ()))
        unrecorded = [*self.unwanted, self.large] if size > results.BUDGET else self.unwanted
        recorded = [v for v in model.value_vars if v.name not in unrecorded]
        plan.require_memory(sum(point[v.name].size for v in recorded))
        shapes = {v.name: point[v.name].shape for v in recorded}
        dtypes = {v.name: v.dtype for v in recorded}
        return _PointTrace(
            model=model, vars=recorded, fn=tuple, var_shapes=shapes, var_dtypes=dtypes
        )


class Nuts(NamedTuple):
    """NUTS on a new `model`, from PyMC's own starts unless `start` gives others."""

    effort: Effort
    arrange: Arrange
    model: Callable[[], pm.Model]
    target_accept: float | None = None
    start: Start | None = None

    def run(self, plan: Plan, rng: Generator, options: Mapping[str, Any]) -> Groups:
        for name in options:
            one_of(name, _NUTS_OPTIONS, "An option of fit('nuts')")
        # PyMC's own NUTS is the default on both stacks, though PyMC 6 would pick nutpie.
        library = options.get("nuts_sampler", "pymc")
        settings = {"nuts_sampler": library}
        if self.target_accept:
            settings["target_accept"] = self.target_accept
        if self.start:
            starts = [self.start(chain, rng) for chain in range(plan.chains)]
            # Other samplers take one start for all chains.
            settings["initvals"] = starts if library == "pymc" else starts[0]
        model = self.model()
        plan.require_memory(len(model.free_RVs), plan.thin)
        plan = plan.with_defaults(parallel=True, progressbar=True)
        sample = _sample(model, plan, {**settings, **options}, f"NUTS ({library})", every=plan.thin)
        return sample.groups(self.arrange, plan, rng)


class Approximation(NamedTuple):
    """Any other method, which makes its own groups."""

    effort: Effort
    run: Callable[[Plan, Generator, Mapping[str, Any]], Groups]


Sampler = Sweeps | Nuts | Approximation


def explaining_compilation(progressbar: bool | None) -> Any:
    """A context that logs `COMPILING` when a kernel is first compiled, except in a worker."""

    def explain() -> None:
        if progressbar is not False and multiprocessing.parent_process() is None:
            logging.getLogger("pymc").info(COMPILING)

    return before_compiling(explain)


class Sample(NamedTuple):
    """Variables as chains × draws × their own axes, with statistics and the fit's attributes."""

    draws: Values
    stats: xr.Dataset
    attrs: dict[str, Any]

    def groups(self, arrange: Arrange, plan: Plan, rng: Generator) -> Groups:
        """The groups that `arrange` makes of these draws, and ``sample_stats``."""
        stats = {str(name): values.to_numpy() for name, values in self.stats.data_vars.items()}
        with one_blas_thread():
            groups = arrange(stats | self.draws, rng)
        posterior = groups["posterior"]
        posterior.attrs |= self.attrs | {"tune": plan.tune, "thin": plan.thin}
        where = {"chain": posterior["chain"], "draw": posterior["draw"]}
        return groups | {"sample_stats": self.stats.assign_coords(where)}


class _PointTrace(NDArray):
    """Records chosen variables straight from the point, with no PyTensor function to compile."""

    draw_idx: int

    def __copy__(self) -> "_PointTrace":
        shapes = {"var_shapes": self.var_shapes, "var_dtypes": self.var_dtypes}
        return _PointTrace(model=self.model, vars=self.vars, fn=self.fn, **shapes)

    def record(self, point: Mapping[str, Any], sampler_stats: Any = None, **_: Any) -> None:
        index = self.draw_idx
        for name, values in self.samples.items():
            values[index] = point[name]
        if sampler_stats:
            for name, value in sampler_stats[0].items():
                self._stats[0][name][index] = value
        self.draw_idx = index + 1


class _Monitor:
    """The callback after each draw. It notes the time, and calls the user's `callback`.

    In a `sequential` run without one, it also makes Ctrl-C end all chains between two draws. Left
    alone, PyMC would start the next chain, and Numba may be interrupted as it unpacks arguments.
    """

    def __init__(self, callback: Callable[..., None] | None, sequential: bool) -> None:
        self.callback, self.pressed = callback, False
        in_main = threading.current_thread() is threading.main_thread()
        default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self.catches = sequential and callback is None and in_main and default
        #: When each chain's first and latest draws arrived.
        self.first: dict[int, float] = {}
        self.last: dict[int, float] = {}

    def __call__(self, trace: Any, draw: Any) -> None:
        if self.catches and not self.first:
            # Only from the first draw on, so that Ctrl-C stops compilation at once.
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "pressed", True))
        self.last[draw.chain] = now = time.perf_counter()
        self.first.setdefault(draw.chain, now)
        if self.pressed:
            raise KeyboardInterrupt
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)

    def busy(self, cores: int, lead: float) -> float:
        """How long the chains would have taken in workers that had nothing to load or compile.

        A worker does that before its first draw, whose own work takes `lead` seconds. As in PyMC,
        a chain starts when a core falls free.
        """
        ends = [0.0] * min(cores, len(self.first))
        for chain, first in sorted(self.first.items()):
            ends[ends.index(min(ends))] += lead + self.last[chain] - first
        return max(ends)


def _seconds_a_draw(step: SweepStep, start: Values) -> float:
    """Time a draw. The first call compiles the kernel here, once, and not in every worker."""
    rng = np.random.default_rng(0)
    with one_blas_thread():
        step.advance(start, 1, rng)
        count = min(step.batch, 10)
        # Processor time, so that a busy machine does not send a quick chain through a pipe.
        began = time.process_time()
        step.advance(start, count, rng)
        return (time.process_time() - began) / count


def _sample(
    model: pm.Model, plan: Plan, options: Values, sampler: str, every: int = 1, lead: float = 0.0
) -> Sample:
    """Call ``pm.sample`` and keep one draw in `every`. For `lead`, see `_Monitor.busy`."""
    draws, cores = plan.draws * every, min(plan.cores or 1, plan.chains)
    library = options.get("nuts_sampler", "pymc")
    monitor = _Monitor(options.get("callback"), sequential=cores == 1)
    settings = {
        "tune": plan.tune,
        "chains": plan.chains,
        "cores": plan.cores,
        "blas_cores": cores,
        "random_seed": plan.seed,
        "progressbar": plan.progressbar,
        "quiet": not plan.progressbar,
        "compute_convergence_checks": False,
        **options,
    }
    if library == "pymc":
        settings["callback"] = monitor
    try:
        with (
            one_blas_thread(),
            lenient_output(),
            compat.without_blas_notice(),
            warnings.catch_warnings(),
        ):
            # ArviZ suspects that the axes are swapped in a very short run.
            warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
            began = time.perf_counter()
            groups = compat.groups_of(pm.sample(draws, model=model, **settings))
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt("Stopped during tuning, before any draw was kept.") from None
        raise
    finally:
        if monitor.catches:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    posterior = groups["posterior"]
    end = max(monitor.last.values(), default=time.perf_counter())
    seconds = float(posterior.attrs.get("sampling_time", np.nan))
    if monitor.last and cores > 1:
        seconds = min(seconds, monitor.busy(cores, lead))
    # Until it samples, PyMC builds and compiles the model's functions.
    stopwatch.count_compilation(began, end - seconds)
    attrs = {"sampler": sampler, "sampling_time": seconds}
    if library in ("pymc", "nutpie") and np.isfinite(seconds):
        attrs["sampling_time"] = stopwatch.worked(end - seconds, end)
    else:
        attrs["compile_time"] = np.nan  # JAX compiles as it samples, unseen.
    chains, kept = posterior.sizes["chain"], posterior.sizes["draw"]
    if (chains, kept) != (plan.chains, draws):
        warn(
            f"Sampling was interrupted: the result holds {chains} of {plan.chains} chains, "
            f"with {kept:,} of {draws:,} draws each."
        )
    stats = groups.get("sample_stats", xr.Dataset())
    stats = stats.isel(draw=slice(None, None, every), missing_dims="ignore").drop_attrs()
    values = {str(name): v.to_numpy()[:, ::every] for name, v in posterior.data_vars.items()}
    return Sample(values, stats.drop_vars(["chain", "draw"], errors="ignore"), attrs)
