"""The one call of ``pm.sample``, for sweep steps and for NUTS."""

import logging
import multiprocessing
import signal
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.ndarray import NDArray
from threadpoolctl import ThreadpoolController

from gibbsmith.core import compat, results, timing
from gibbsmith.core.errors import warn
from gibbsmith.core.printing import lenient_output
from gibbsmith.core.threads import available_cores
from gibbsmith.core.types import Values
from gibbsmith.custom_steps.kernels.shared.jit import before_compiling
from gibbsmith.custom_steps.sweep import SweepStep

#: A fit that is expected to take longer than this shows a progress bar.
LONG_FIT_SECONDS = 3.0

#: A worker process sends each draw through a pipe, which only pays for draws slower than this.
SLOW_DRAW_SECONDS = 5e-4

#: More than these are taken for slips: they would never end.
MAX_CHAINS, MAX_THIN = 10_000, 1_000_000

#: About how many numbers a draw costs beside its variables: statistics, labels and copies.
OVERHEAD = 50

COMPILING = "Compiling this model's sampler. This happens once; later fits start quickly."


class Plan(NamedTuple):
    """How much to sample, and how. None leaves `cores` and `progressbar` to be chosen."""

    draws: int
    tune: int
    chains: int
    thin: int
    cores: int | None
    seed: int
    progressbar: bool | None

    def require_memory(self, width: int, every: int = 1) -> None:
        """Refuse a trace of `width` values a row that cannot be held. PyMC records tuning too."""
        rows = self.chains * (self.tune + self.draws * every)
        asked = f"draws={self.draws:,}, tune={self.tune:,} and chains={self.chains:,}"
        what = f"A fit with {f'thin={every:,}, ' if every > 1 else ''}{asked}"
        results.require_memory(rows * (width + OVERHEAD), what, "Ask for fewer.")


def explaining_compilation(progressbar: bool | None) -> Any:
    """A context that says once why a fit waits, if it compiles. Workers say nothing."""

    def explain() -> None:
        if progressbar is not False and multiprocessing.parent_process() is None:
            logging.getLogger("pymc").info(COMPILING)

    return before_compiling(explain)


class Sample(NamedTuple):
    """Variables as chains × draws × their own axes, with statistics and the fit's attributes."""

    draws: Values
    stats: xr.Dataset
    attrs: dict[str, Any]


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


class _Interrupt:
    """A callback that makes Ctrl-C end all chains between two draws.

    Left alone, PyMC ends only the current chain of a sequential run and starts the next, and
    Numba may be interrupted while it unpacks its arguments.
    """

    def __init__(self) -> None:
        self.pressed = False
        self.armed = threading.current_thread() is not threading.main_thread()
        self.previous: Any = None

    def __call__(self, trace: Any, draw: Any) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        if not self.armed:
            # Armed at the first draw, so that Ctrl-C stops compilation at once.
            self.armed = True
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                self.previous = signal.signal(signal.SIGINT, self.press)

    def press(self, *_: Any) -> None:
        self.pressed = True

    @contextmanager
    def watching(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self.previous is not None:
                signal.signal(signal.SIGINT, self.previous)


class _Arrivals:
    """A callback that notes when each chain's first and last draws arrive, and calls `then`."""

    def __init__(self, then: Callable[..., None] | None) -> None:
        self.then = then
        self.first: dict[int, float] = {}
        self.last: dict[int, float] = {}

    def __call__(self, trace: Any, draw: Any) -> None:
        self.last[draw.chain] = now = time.perf_counter()
        self.first.setdefault(draw.chain, now)
        if self.then is not None:
            self.then(trace=trace, draw=draw)

    def busy(self, cores: int, lead: float) -> float:
        """How long the chains would have taken in workers that had nothing to load or compile.

        A worker does that before its first draw, whose own work takes `lead` seconds. As in PyMC,
        a chain starts when a core falls free.
        """
        ends = [0.0] * min(cores, len(self.first))
        for chain, first in sorted(self.first.items()):
            ends[ends.index(min(ends))] += lead + self.last[chain] - first
        return max(ends)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which results cannot depend on the number of BLAS threads."""
    return _blas().limit(limits=1, user_api="blas")


def _sample(
    model: pm.Model, plan: Plan, sampler: str, every: int, lead: float, **options: Any
) -> Sample:
    interrupt, draws = _Interrupt(), plan.draws * every
    sequential = plan.cores == 1 or plan.chains == 1
    library = options.get("nuts_sampler", "pymc")
    arrivals = _Arrivals(options.get("callback", interrupt if sequential else None))
    if library == "pymc":
        options["callback"] = arrivals
    defaults = {"quiet": not plan.progressbar, "compute_convergence_checks": False}
    began = time.perf_counter()
    try:
        with (
            interrupt.watching(),
            lenient_output(),
            compat.without_blas_notice(),
            warnings.catch_warnings(),
        ):
            # ArviZ suspects that the axes are swapped in a very short run.
            warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
            result = pm.sample(
                draws,
                model=model,
                tune=plan.tune,
                chains=plan.chains,
                cores=plan.cores,
                random_seed=plan.seed,
                progressbar=plan.progressbar,
                **(defaults | options),
            )
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt("Stopped during tuning, before any draw was kept.") from None
        raise
    groups = compat.groups_of(result)
    posterior = groups["posterior"]
    end = max(arrivals.last.values(), default=time.perf_counter())
    seconds = float(posterior.attrs.get("sampling_time", np.nan))
    if arrivals.last and not sequential:
        seconds = min(seconds, arrivals.busy(plan.cores or 1, lead))
    # Until it samples, PyMC builds and compiles the model's functions.
    timing.count_compilation(began, end - seconds)
    attrs = {"sampler": sampler, "sampling_time": seconds}
    if library in ("pymc", "nutpie") and np.isfinite(seconds):
        attrs["sampling_time"] = timing.worked(end - seconds, end)
    else:
        attrs["compile_time"] = np.nan  # JAX compiles as it samples, unseen.
    stats = groups.get("sample_stats", xr.Dataset())
    chains, kept = posterior.sizes["chain"], posterior.sizes["draw"]
    if (chains, kept) != (plan.chains, draws):
        warn(
            f"Sampling was interrupted: the result holds {chains} of {plan.chains} chains, "
            f"with {kept:,} of {draws:,} draws each."
        )
    stats = stats.isel(draw=slice(None, None, every), missing_dims="ignore").drop_attrs()
    return Sample(
        {str(name): v.to_numpy()[:, ::every] for name, v in posterior.data_vars.items()},
        stats.drop_vars(["chain", "draw"], errors="ignore"),
        attrs,
    )


def _seconds_a_draw(step: SweepStep, start: Values) -> float:
    """Time a draw. The first call compiles the kernel here, once, and not in every worker."""
    rng = np.random.default_rng(0)
    step.advance(start, 1, rng)
    count = min(step.batch, 10)
    # Processor time, so that a busy machine does not send a quick chain through a pipe.
    began = time.process_time()
    step.advance(start, count, rng)
    return (time.process_time() - began) / count


def sample_sweeps(
    model: pm.Model,
    step: SweepStep,
    starts: Sequence[Values],
    unrecorded: Collection[str],
    plan: Plan,
    options: Mapping[str, Any],
) -> Sample:
    """Run a sweep step from one start for each chain, recording all but `unrecorded`."""
    first = {v.name: np.asarray(starts[0][v.name], dtype=v.dtype) for v in model.value_vars}
    recorded = [v for v in model.value_vars if v.name not in unrecorded]
    plan.require_memory(sum(first[v.name].size for v in recorded))
    trace = _PointTrace(
        model=model,
        vars=recorded,
        fn=tuple,
        var_shapes={v.name: first[v.name].shape for v in recorded},
        var_dtypes={v.name: v.dtype for v in recorded},
    )
    with one_blas_thread():
        seconds = _seconds_a_draw(step, first)
        long = seconds * plan.chains * (plan.tune + plan.draws) > LONG_FIT_SECONDS
        if plan.cores is None:
            plan = plan._replace(
                cores=available_cores() if long and seconds > SLOW_DRAW_SECONDS else 1
            )
        if plan.progressbar is None:
            plan = plan._replace(progressbar=long)
        cores = min(plan.cores or 1, plan.chains)
        settings = {"step": step, "trace": trace, "initvals": starts, "blas_cores": cores}
        lead = seconds * step.batch
        sample = _sample(model, plan, type(step).__name__, 1, lead, **(settings | dict(options)))
    shape = next(iter(sample.draws.values())).shape[:2]
    sweeps = xr.Variable(("chain", "draw"), np.full(shape, plan.thin))
    return sample._replace(stats=sample.stats.assign(n_sweeps=sweeps))


def sample_nuts(model: pm.Model, plan: Plan, options: Mapping[str, Any]) -> Sample:
    """Run NUTS: PyMC's own on both stacks, unless `options` names another ``nuts_sampler``."""
    plan.require_memory(len(model.free_RVs), plan.thin)
    plan = plan._replace(
        cores=plan.cores or available_cores(), progressbar=plan.progressbar is not False
    )
    cores = min(plan.cores or 1, plan.chains)
    settings = {"nuts_sampler": "pymc", "blas_cores": cores, **options}
    name = f"NUTS ({settings['nuts_sampler']})"
    with one_blas_thread():
        return _sample(model, plan, name, plan.thin, 0.0, **settings)
