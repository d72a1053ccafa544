"""What holds for every model: seeds, processes, Ctrl-C, and the progress bar."""

import gc
import io
import pickle
import signal
from functools import cache

import numpy as np
import pymc as pm
import pytest
import rich.console
import xarray as xr
from numba.core.runtime import rtsys

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.custom_steps.sweep import SweepStep
from tests.models import examples
from tests.support import before_a_release

pytestmark = [
    examples.every_model,
    # The fits here are too short to converge.
    pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning"),
]

SHORT = {"draws": 60, "tune": 20, "chains": 2, "cores": 1, "random_seed": 7}


def fit(name, **options):
    return examples.model(name).fit(**SHORT | options)


reference = cache(fit)


def assert_same_draws(first, second):
    for group in set(compat.group_names(first)) - {"sample_stats"}:
        xr.testing.assert_equal(compat.group(first, group), compat.group(second, group))


def moving(idata):
    scalars = diagnostics.scalars(compat.group(idata, "posterior"))
    return [draws for _, draws in scalars if not diagnostics.never_moves(draws)]


def test_fitting_twice_gives_the_same_whatever_numpys_global_seed(name):
    np.random.seed(123)  # noqa: NPY002
    again = fit(name)
    after = np.random.random()  # noqa: NPY002
    assert_same_draws(again, reference(name))
    assert after == np.random.RandomState(123).random()


@pytest.mark.slow
def test_a_fit_frees_every_array_that_its_kernels_make(name):
    """A part that took a new array from a kernel would keep it for ever."""

    def held():
        gc.collect()
        counts = rtsys.get_allocation_stats()
        return counts.mi_alloc - counts.mi_free

    reference(name)
    before = held()
    fit(name)
    assert held() <= before


@pytest.mark.slow
def test_other_seeds_and_other_chains_differ(name):
    for draws, others in zip(
        moving(reference(name)), moving(fit(name, random_seed=8)), strict=True
    ):
        assert not np.array_equal(draws[0], draws[1])
        assert not any(np.array_equal(chain, other) for chain in draws for other in others)


@pytest.mark.slow
def test_the_recorded_seed_repeats_an_unseeded_fit(name):
    first = fit(name, random_seed=None)
    assert_same_draws(first, fit(name, random_seed=first.posterior.attrs["random_seed"]))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", *before_a_release("spawn")])
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_two_cores_give_the_same_draws_as_one(name, start):
    assert_same_draws(fit(name, cores=2, mp_ctx=start), reference(name))


@pytest.mark.slow
def test_a_pickled_model_gives_the_same_draws(name):
    assert_same_draws(
        pickle.loads(pickle.dumps(examples.model(name))).fit(**SHORT), reference(name)
    )


@pytest.fixture
def console(monkeypatch):
    """What PyMC's progress bars print. They hold on to the stream that they met on import."""
    monkeypatch.setattr(rich.console.Console, "file", io.StringIO())
    return rich.console.Console.file


@pytest.mark.slow
def test_the_progress_bar_shows_and_changes_nothing(name, console):
    assert_same_draws(fit(name, progressbar=True), reference(name))
    assert "Progress" in console.getvalue()


@pytest.mark.slow
def test_a_short_fit_is_silent(name, console, capfd):
    fit(name, progressbar=False)  # A fit that has to compile says so.
    fit(name)
    assert "".join([console.getvalue(), *capfd.readouterr()]).strip() == ""


def test_ctrl_c_returns_the_draws_so_far(name, monkeypatch):
    whole, step, calls = reference(name), SweepStep.step, []

    def press_at_the_fiftieth(self, point):
        calls.append(None)
        if len(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        return step(self, point)

    monkeypatch.setattr(SweepStep, "step", press_at_the_fiftieth)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(gs.FitWarning, match="interrupted"):
            partial = fit(name)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    sizes = partial.posterior.sizes
    assert (sizes["chain"], sizes["draw"]) == (1, 30)
    assert compat.group(partial, "log_likelihood").sizes["draw"] == 30
    first = next(iter(partial.posterior.data_vars))
    if name != "spatial":  # Its draws are independent, and partly made after sampling.
        np.testing.assert_array_equal(partial.posterior[first], whole.posterior[first][:1, :30])


@pytest.mark.slow
def test_analyses_change_neither_the_result_nor_the_model(name):
    model, idata = examples.model(name), fit(name)
    examples.analyses(name, model, idata)
    assert_same_draws(idata, reference(name))
    with pytest.raises(AttributeError, match="immutable"):
        model.order = 3


@pytest.mark.slow
@pytest.mark.release
def test_the_small_steps_mix_with_nuts_under_a_progress_bar_on_any_cores(name):
    model = examples.model(name)
    with model.pymc_model() as declared:
        pm.Normal("unrelated")
        options = SHORT | {"draws": 20, "compute_convergence_checks": False, "progressbar": True}
        one, two = (
            pm.sample(step=model.steps(declared), **options | {"cores": cores}) for cores in (1, 2)
        )
    assert one.sample_stats["tree_depth"].dims == ("chain", "draw")
    xr.testing.assert_equal(compat.group(one, "posterior"), compat.group(two, "posterior"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"draws": 0}, "draws"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"seed": 1}, "Did you mean 'random_seed'"),
    ],
)
def test_a_bad_option_is_named(name, options, cause):
    with pytest.raises(gs.InputError, match=cause):
        fit(name, **options)
