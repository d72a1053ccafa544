"""What counts as compilation. The clock is put forward by hours, so no real time matters."""

import multiprocessing
import time

import numba
import pymc as pm
import pytest
from numba.core.compiler_lock import global_compiler_lock

import gibbsmith as gs
from gibbsmith.core import stopwatch
from gibbsmith.models import sampling
from tests.models.toy import Means, MeansSweep, Toy

HOUR = 3600
SHORT = {"draws": 100, "tune": 10, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture
def spend(monkeypatch):
    """Passes some hours, for this process and those that it forks."""
    ahead = multiprocessing.Value("d", 0.0)
    for name in ("perf_counter", "time"):
        real = getattr(time, name)
        monkeypatch.setattr(time, name, lambda clock=real: clock() + ahead.value)

    def spend(hours):
        with ahead.get_lock():
            ahead.value += hours * HOUR

    return spend


def before(monkeypatch, owner, name, action):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (action(), original(*a, **k))[1])


def hours(method="gibbs", **options):
    attrs = Toy([0.3, -1.2, 0.8]).fit(method, **SHORT | options).posterior.attrs
    return [round(attrs[f"{part}_time"] / HOUR) for part in ("fit", "compile", "sampling")]


def test_overlapping_compilations_count_once_and_only_between_the_moments_asked():
    with stopwatch.Stopwatch() as watch:
        for span in [(1, 4), (2, 3), (3, 6), (8, 12), (7, 6.5)]:
            stopwatch.count_compilation(*span)
        assert watch.compiled(0, 20) == 9
        assert stopwatch.worked(5, 10) == 2


def test_numbas_first_call_is_seen_and_its_second_is_not():
    function = numba.njit(lambda: 1)
    for compiles in (True, False):
        with stopwatch.Stopwatch() as watch:
            function()
        assert (watch.times()["compile_time"] > 0) == compiles


def test_compilation_is_left_out_wherever_it_falls_and_our_set_up_is_not(spend, monkeypatch):
    def compile_lazily():
        with global_compiler_lock:
            spend(10)

    before(monkeypatch, Means, "sampler", lambda: spend(1))
    before(monkeypatch, Means, "start", lambda: spend(1))
    before(monkeypatch, Means, "sweep", compile_lazily)
    before(monkeypatch, pm, "sample", lambda: spend(100))
    before(monkeypatch, MeansSweep, "stop_tuning", compile_lazily)
    before(monkeypatch, MeansSweep, "stop_tuning", lambda: spend(1))
    assert hours() == [135, 130, 2]


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize(("method", "step"), [("gibbs", MeansSweep), ("nuts", pm.NUTS)])
def test_what_workers_do_before_their_first_draw_is_left_out(method, step, spend, monkeypatch):
    both, loaded = multiprocessing.get_context("fork").Barrier(2), []

    def load():
        if not loaded:
            loaded.append(spend(5))
            both.wait(60)

    before(monkeypatch, step, "step", load)
    assert hours(method, cores=2, mp_ctx="fork") == [10, 10, 0]


def test_chains_that_wait_for_a_core_add_up_without_their_loading():
    arrivals = sampling._Monitor(None, sequential=False)
    arrivals.first, arrivals.last = {1: 10, 0: 11, 2: 24}, {0: 18, 1: 14, 2: 29}
    assert arrivals.busy(2, 0.5) == 4.5 + 5.5
    assert arrivals.busy(8, 0.5) == 7.5


def test_a_users_callback_still_sees_every_draw():
    seen = []
    hours(callback=lambda trace, draw: seen.append(draw.chain))
    assert seen == [0] * 110 + [1] * 110


@pytest.mark.parametrize(("library", "known"), [("nutpie", True), ("numpyro", False)])
def test_another_librarys_compilation_is_counted_or_called_unknown(
    library, known, spend, monkeypatch
):
    model = Toy([0.3, -1.2, 0.8])
    result = model.fit(**SHORT)
    result.posterior.attrs["sampling_time"] = HOUR
    monkeypatch.setattr(pm, "sample", lambda *_, **__: (spend(3), result)[1])
    other = model.fit("nuts", nuts_sampler=library, **SHORT)
    found = gs.compare_samplers({"ours": result, "other": other})
    times = found.samplers.loc["other", ["seconds", "compile_seconds", "total_seconds"]] / HOUR
    assert list(times) == pytest.approx([1, 2 if known else float("nan"), 3], abs=0.1, nan_ok=True)
    assert ("not timed for “other”" in found.verdict) != known
