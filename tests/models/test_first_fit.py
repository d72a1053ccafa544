"""What a fit says when it has to compile."""

import gc
import inspect
import multiprocessing
import os
import subprocess
import sys

import numba
import pytest

import gibbsmith as gs
from gibbsmith.custom_steps.kernels.shared import mixed_model
from gibbsmith.models import sampling
from tests.support import ROOT

FIT = """
import gibbsmith as gs
model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")
model.fit(draws=300, chains=2, cores=2, mp_ctx="spawn", random_seed=1)
"""


def compile_kernels():
    for kernel in (mixed_model.from_free, mixed_model.to_free):
        numba.njit(inspect.unwrap(kernel))(0.5, 1.0)


@pytest.fixture
def said(monkeypatch, caplog):
    """How often a fit explains itself, if it does `work` on its way and needs no other kernel."""
    model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment")
    short, run = {"draws": 300, "chains": 2, "cores": 1, "random_seed": 1}, sampling.Sweeps.run
    model.fit(**short, progressbar=False)

    def count(work, **options):
        monkeypatch.setattr(sampling.Sweeps, "run", lambda *given: (work(), run(*given))[1])
        with caplog.at_level("INFO", "pymc"):
            model.fit(**short, **options)
        return caplog.messages.count(sampling.COMPILING)

    return count


@pytest.mark.parametrize(("progressbar", "times"), [(None, 1), (True, 1), (False, 0)])
def test_a_fit_that_compiles_says_so_once(said, progressbar, times):
    assert said(compile_kernels, progressbar=progressbar) == times


def test_a_users_own_compilation_is_not_announced(said):
    assert said(lambda: numba.njit(lambda: 1)()) == 0


@pytest.mark.parametrize("collecting", [True, False])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(said, collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError, match="absent"):
            said(lambda: numba.njit(lambda x: x.absent)(1.0))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_worker_says_nothing(said, monkeypatch):
    monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    assert said(compile_kernels) == 0


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.both_stacks
def test_only_the_first_session_says_so_and_on_standard_error(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    written = []
    for times in (1, 0):
        command = [sys.executable, "-c", FIT]
        done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stderr.count(sampling.COMPILING) == times
        assert sampling.COMPILING not in done.stdout
        written.append({path: path.stat().st_mtime_ns for path in tmp_path.rglob("sweep.*.nbc")})
    assert written[0]
    assert written[1] == written[0]
