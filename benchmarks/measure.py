"""How every sampler is timed, ours and the peers', so that the ratios mean the same throughout.

A module for one application defines some of the parts in `page.PARTS`, such as ``races()``.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gibbsmith.core import compat, diagnostics

SEEDS = (1, 2, 3)
CHAINS = 4

#: Every sampler gets one core, so that no ratio depends on the number of cores.
ONE_CORE = {"chains": CHAINS, "cores": 1, "progressbar": False}

#: Medians further apart than this many standard errors void a comparison.
AGREEMENT = 4.5

#: For `in_new_process`: the largest R-hat and the smallest ESS of its result.
HEALTH = "Fit('', result).convergence.agg({'r_hat': 'max', 'ess_bulk': 'min'}).to_dict()"


class Run(NamedTuple):
    """Draws as chains × draws × … by name, and their seconds: with tuning, without compiling."""

    draws: Mapping[str, np.ndarray]
    seconds: float


class Race(NamedTuple):
    """One row of the speed table. `ratio` is how many times better `ours` is than `theirs`."""

    work: str
    peer: str
    unit: str
    ours: float
    theirs: float
    ratio: float
    agreement: str
    agrees: bool
    note: str = ""


class Wait(NamedTuple):
    """Code that leaves a `model`, whose default fits are then timed in new processes."""

    work: str
    setup: str


class Growth(NamedTuple):
    """Code that leaves a `model` at `scale` times the usual size, and the call to time."""

    work: str
    usual: str
    setup: str
    call: str = "model.fit(random_seed=1, cores=1, progressbar=False)"


class Missing(Exception):
    """Data or a program that this machine lacks."""


#: What was left out of this run, and why.
SKIPPED: list[str] = []


@contextmanager
def optional(work: str) -> Iterator[None]:
    """Skip the block, and say so, if something that it needs is `Missing`."""
    try:
        yield
    except Missing as missing:
        SKIPPED.append(f"Skipped {work}: it needs {missing}.")
        print(SKIPPED[-1], end="\n\n", flush=True)


def require_r(package: str) -> None:
    """Raise `Missing` unless R has a package."""
    command = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        raise Missing(f"R's package {package} (on Debian, apt install r-cran-{package})")


def outside(name: str) -> Path:
    """A data set that is not bundled."""
    path = Path(os.environ.get("GIBBSMITH_DATA", "")) / name
    if not path.is_file():
        raise Missing(f"{name}, in the folder that GIBBSMITH_DATA names")
    return path


def fit(model: Any, seed: int, method: str = "gibbs", **options: Any) -> Run:
    """Time the public `fit`. A NUTS baseline is charged only for its time spent sampling."""
    began = time.perf_counter()
    posterior = compat.group(model.fit(method, random_seed=seed, **ONE_CORE | options), "posterior")
    whole = time.perf_counter() - began
    seconds = posterior.attrs["sampling_time"] if method == "nuts" else whole
    draws = {str(name): values.to_numpy() for name, values in posterior.data_vars.items()}
    return Run(draws, seconds)


def _scalars(run: Run, names: Sequence[str]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(run.draws[name], dtype=float) for name in names}
    dims = {
        k: ("chain", "draw", *(f"{k}{d}" for d in range(a.ndim - 2))) for k, a in arrays.items()
    }
    return dict(diagnostics.scalars(xr.Dataset({k: (dims[k], a) for k, a in arrays.items()})))


def _speed(run: Run, names: Sequence[str]) -> float:
    sizes = [diagnostics.bulk_ess(draws) for draws in _scalars(run, names).values()]
    return float(np.nanmin(sizes)) / run.seconds


def _level(runs: Sequence[Run], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Each scalar's median over all seeds, or its mean if it is a count, with its error."""
    levels = {}
    by_run = [_scalars(run, names) for run in runs]
    for label in by_run[0]:
        draws = np.concatenate([scalars[label] for scalars in by_run])
        if diagnostics.never_moves(draws):
            levels[label] = draws.flat[0], 1e-12
        elif np.unique(draws).size < draws.size / 10:
            levels[label] = draws.mean(), diagnostics.mcse(draws)
        else:
            levels[label] = np.median(draws), diagnostics.mcse(draws, "median")
    return levels


def race(
    work: str,
    peer: str,
    ours: Callable[[int], Run],
    theirs: Callable[[int], Run],
    names: Sequence[str],
    note: str = "",
    seeds: Sequence[int] = SEEDS,
) -> Race:
    """The median over the seeds of the smallest bulk ESS a second among the named variables."""
    ours(0)  # Loads the kernels; the table of waits counts that.
    ours_runs, their_runs = zip(*((ours(seed), theirs(seed)) for seed in seeds), strict=True)
    fast, slow = (
        float(np.median([_speed(run, names) for run in runs])) for runs in (ours_runs, their_runs)
    )
    first, second = _level(ours_runs, names), _level(their_runs, names)
    gap = max(abs(m - second[k][0]) / np.hypot(se, second[k][1]) for k, (m, se) in first.items())
    return Race(
        work,
        peer,
        "ESS/s",
        fast,
        slow,
        fast / slow,
        f"within {gap:.1f} SE",
        bool(gap < AGREEMENT),
        note,
    )


def jags(
    code: str,
    data: Mapping[str, Any],
    names: Sequence[str],
    *,
    draws: int,
    tune: int,
    seed: int,
    inits: Mapping[str, Any] | None = None,
    modules: Sequence[str] = (),
) -> Run:
    """Run `CHAINS` chains of a JAGS model through rjags. R's own start-up is not counted."""
    require_r("rjags")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(code)
        for kind, arrays in (("data", data), ("inits", inits or {})):
            (folder / kind).mkdir()
            for key, value in arrays.items():
                array = np.asarray(value, dtype=float)
                np.r_[array.ndim, array.shape, array.ravel("F")].tofile(folder / kind / key)
        lists = [",".join(names), ",".join(modules)]
        script = Path(__file__).with_name("jags.R")
        command = ["Rscript", script, folder, CHAINS, draws, tune, seed, *lists]
        subprocess.run([str(part) for part in command], check=True, stdout=subprocess.DEVNULL)
        (seconds,) = np.fromfile(folder / "seconds")
        return Run({key: _from_r(np.fromfile(folder / key)) for key in names}, seconds)


def _from_r(stored: np.ndarray) -> np.ndarray:
    rank = int(stored[0])
    array = stored[1 + rank :].reshape(stored[1 : 1 + rank].astype(int), order="F")
    array = np.moveaxis(array, (-1, -2), (0, 1))
    return array[:, :, 0] if array.shape[2:] == (1,) else array


_CHILD = """
import json, re, time, warnings
began = time.perf_counter()
warnings.simplefilter("ignore")
import numpy as np, pandas as pd, pymc, gibbsmith as gs
from gibbsmith.reporting.fits import Fit
imported = time.perf_counter() - began
{setup}
began = time.perf_counter()
result = {call}
seconds = time.perf_counter() - began
# Not getrusage, whose peak begins at that of the process that started this one.
peak = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
print(json.dumps(dict(imported=imported, seconds=seconds, peak=peak, value={value})))
"""


def in_new_process(
    setup: str, call: str, *, value: str = "None", caches: str | None = None
) -> dict[str, Any]:
    """Time a call in a new Python, with its peak memory in MB. `caches` is a folder for them."""
    code = _CHILD.format(setup=setup, call=call, value=value)
    folders = {"NUMBA_CACHE_DIR": str(caches), "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, **(folders if caches else {})},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def first_and_later(setup: str, call: str, value: str) -> list[dict[str, Any]]:
    """Build a model and make a call in two new processes: with empty caches, then with theirs."""
    # Building the model is timed too, since it may compile.
    timed = f"(exec({setup!r}, globals()), {call})[1]"
    with tempfile.TemporaryDirectory() as caches:
        return [in_new_process("", timed, value=value, caches=caches) for _ in range(2)]
