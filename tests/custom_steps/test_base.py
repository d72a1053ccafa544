import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps import GibbsStep
from gibbsmith.custom_steps.harness import check_conditional
from tests.support import assert_matches

Y = np.array([0.5, -1.2, 2.0, 0.3])


class PrecisionStep(GibbsStep):
    """The precision of zero-mean Normal data, under a Gamma(2, 1) prior."""

    shape, rate = 2 + len(Y) / 2, 1 + Y @ Y / 2

    def draw(self, values, rng):
        return {"precision": rng.gamma(self.shape, 1 / self.rate)}

    def log_conditional(self, values):
        return (self.shape - 1) * np.log(values["precision"]) - self.rate * values["precision"]


def declare(shape=2.0, **options):
    with pm.Model() as model:
        pm.Normal("before", 3, 1)
        precision = pm.Gamma("precision", shape, 1, **options)
        pm.Normal("y", 0, tau=precision, observed=pm.Data("data", Y))
    return model


def step_on(model):
    return PrecisionStep([model["precision"]], model=model)


def sample(model, step, **options):
    options = {"draws": 5, "tune": 0, "chains": 2, "cores": 1, "progressbar": False} | options
    return pm.sample(step=step, model=model, compute_convergence_checks=False, **options)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_step_mixes_with_nuts_under_a_progress_bar_and_their_statistics_stay_apart():
    model = declare()
    idata = sample(model, [step_on(model)], draws=1000, tune=200, progressbar=True, random_seed=1)
    assert_matches(results.chains_of(idata, "precision"), PrecisionStep.shape / PrecisionStep.rate)
    assert_matches(results.chains_of(idata, "before"), 3.0)
    assert idata.sample_stats["tree_depth"].dims == ("chain", "draw")
    assert idata.sample_stats["tree_depth"].min() >= 1


@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_the_conditional_is_checked_on_the_natural_scale(options):
    model = declare(**options)
    step = step_on(model)
    check_conditional(step)
    point = model.initial_point()
    assert list(step.step(point)[0]) == list(point)
    step.rate *= 1 + 1e-6
    with pytest.raises(AssertionError, match="'precision'"):
        check_conditional(step)


def test_a_changed_prior_is_refused_by_name():
    with pytest.raises(gs.InputError, match="cannot update 'precision'"):
        step_on(declare(shape=2.01))


def test_an_unknown_term_is_named():
    with declare() as model:
        pm.Potential("penalty", -(model["precision"] ** 2))
    with pytest.raises(gs.InputError, match="does not account for the term 'penalty'"):
        step_on(model)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: pm.Normal("more", 0, tau=model["precision"], observed=1.0),
        lambda model: pm.set_data({"data": 2 * Y}),
    ],
)
def test_an_edit_after_the_step_was_built_is_refused_when_sampling_starts(edit):
    with declare() as model:
        step = step_on(model)
        edit(model)
        others = pm.Metropolis([model["before"]])
    with pytest.raises(gs.InputError, match="cannot update 'precision'"):
        sample(model, [step, others])


def test_a_variable_of_a_cloned_model_is_refused():
    model = declare()
    with pytest.raises(gs.InputError, match=r"pm\.observe"):
        PrecisionStep([model["precision"]], model=pm.observe(model, {"before": 1.0}))


def test_a_transform_that_cannot_be_written_is_refused():
    interval = pm.distributions.transforms.Interval(0, 100)
    with pytest.raises(gs.InputError, match="default_transform=None"):
        step_on(declare(default_transform=interval))


def test_a_pickled_step_draws_the_same():
    model = declare()
    step, point = step_on(model), model.initial_point()
    copy = pickle.loads(cloudpickle.dumps(step))
    assert copy.step(point) == step.step(point)
