"""The hierarchical steps through the harness, and the faults that it must catch."""

import math
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Hyper, Units
from gibbsmith.custom_steps.kernels.shared.group_scales import ScalePrior
from gibbsmith.custom_steps.sweep import remove_transforms
from gibbsmith.models.hierarchical.steps import (
    GroupVariancesStep,
    HierarchicalSweep,
    PooledVarianceStep,
)
from tests.support import checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

GROUP = np.array([0, 1, 2, 0, 1, 0, 1])
COUNT = np.array([1.0, 4.0, 2.0, 9.0, 1.0, 1.0, 3.0])
Y = np.array([0.3, 1.9, -0.7, 0.1, 2.4, 6.0, 1.2])
PRIORS = {
    "mu_mean": 1.0,
    "mu_sd": 2.0,
    "tau_scale": 1.5,
    "alpha": 2.0,
    "sigma2_shape": 3.0,
    "sigma2_rate": 2.0,
    "nu_shape": 6.0,
    "nu_rate": 1.0,
}
STATED = Hyper(1.0, 1 / 2.0**2, 1 / 1.5**2, 2.0, 3.0, 3.0 + 3 * 3.0, 2.0, 6.0, 1.0, np.zeros(3))
LEARNED = ScalePrior(0.3, 0.5, 0.6, np.array([-0.2, -4.0, -4.0]), np.array([4.0, 4.0, 1.0]))

# The paper prints α + N_j/2 for the shape of σ_j², and a for the shape of σ².
PRINTED = {
    "sigma2_group": (GroupVariancesStep, STATED._replace(group_shape=2.0)),
    "sigma2": (PooledVarianceStep, STATED._replace(pooled_shape=3.0)),
}


def build(nu=5, priors=PRIORS):
    data = {"y": Y, "g": GROUP, "n": COUNT}
    return gs.RobustHierarchical(data, "y", "g", count="n", nu=nu or "estimate", priors=priors)


def given(y, hyper, nu, scale_prior=None):
    """All that a step reads of a model's inputs."""
    return SimpleNamespace(
        units=Units(y, COUNT, GROUP), hyper=hyper, nu=nu, scale_prior=scale_prior
    )


def check_joint(update, nu, learned=False, apart=0.0):
    """The generative model, written from its equations with no help from the library."""

    def scales(rng):
        while learned:
            centre, omega = rng.normal(0.3, 0.5), rng.exponential(0.6)
            x = centre + omega * rng.standard_t(2, 3)
            if np.all((x > LEARNED.lowest) & (x < LEARNED.highest)):
                return {"sigma2": np.exp(2 * centre), "omega": omega, "sigma2_group": np.exp(2 * x)}
        sigma2 = rng.gamma(3.0, 1 / 2.0)
        return {"sigma2": sigma2, "sigma2_group": 2.0 * sigma2 / rng.gamma(3.0, size=3)}

    def prior(rng):
        mu, tau = rng.normal(1.0, 2.0), abs(rng.normal(0.0, 1.5))
        df = nu or rng.gamma(6.0, 1.0)
        return {
            "mu": mu,
            "tau": tau,
            "theta": rng.normal(mu, np.sqrt(tau**2 + apart), 3),
            **scales(rng),
            "nu": df,
            "lam": np.ones(7) if df == math.inf else rng.gamma(df / 2, 2 / df, 7),
        }

    def scale(p):
        return np.sqrt(p["sigma2_group"][GROUP] / (COUNT * p["lam"]))

    def statistics(p, y):
        z = (y - p["theta"][GROUP]) / scale(p)
        return {
            "log_likelihood": -np.sum(np.log(scale(p)) + z**2 / 2),
            "squares": z @ z,
            "effect": (p["theta"][2] - p["mu"]) / p["tau"],
            "ratio": p["sigma2_group"][2] / p["sigma2"],
            "weights": np.std(p["lam"]) * min(p["nu"], 1e9) ** 0.5,
            **{name: np.ravel(value)[0] for name, value in p.items()},
        }

    harness.check_joint(
        prior,
        lambda p, rng: rng.normal(p["theta"][GROUP], scale(p)),
        update,
        statistics,
        replicates=2000,
    )


def by_sweep(hyper, nu, scale_prior=None):
    model = remove_transforms(build(nu, None if scale_prior else PRIORS).pymc_model())
    names = [rv.name for rv in model.free_RVs]

    def update(p, y, rng):
        step = HierarchicalSweep(model=model, thin=2, inputs=given(y, hyper, nu, scale_prior))
        draws = step.advance({name: p[name] for name in names}, 2, rng)
        return p | {name: draws[name][-1] for name in names}

    return update


@pytest.mark.parametrize(
    ("nu", "priors"),
    [(5, PRIORS), (2.3, None), (None, PRIORS), (math.inf, PRIORS), (5, "paper-stated")],
)
def test_each_conditional_has_the_ratios_of_the_joint(nu, priors):
    model = build(nu, priors)
    checked_steps(model)


def test_the_printed_updates_are_the_conditionals_of_the_paper_preset():
    data = {"y": np.r_[Y, 0.2], "g": np.r_[GROUP, 2]}
    model = gs.RobustHierarchical(data, "y", "g", priors="paper")
    for step in model.steps(model.pymc_model()):
        assert (step.hyper.group_shape, step.hyper.pooled_shape) == (2.0, 2.0)
        harness.check_conditional(step)


@pytest.mark.parametrize("nu", [5.0, None, math.inf])
def test_the_sweep_preserves_the_joint_distribution(nu):
    check_joint(by_sweep(STATED, nu), nu)


@pytest.mark.parametrize("nu", [5.0, None, math.inf])
def test_the_sweep_preserves_the_joint_distribution_with_learned_scales(nu):
    apart = np.array([0.0, 0.0, 4.0])
    check_joint(by_sweep(STATED._replace(apart=apart), nu, LEARNED), nu, True, apart)


def test_a_wrong_prior_of_the_spread_of_the_scales_is_caught():
    with pytest.raises(AssertionError, match="omega"):
        check_joint(by_sweep(STATED, 5.0, LEARNED._replace(omega_mean=1.2)), 5.0, True)
    with pytest.raises(gs.InputError, match="cannot update 'omega'"):
        build(priors=None).steps(build(priors={"omega_mean": 1.2}).pymc_model())


@pytest.mark.parametrize("learned", [False, True])
def test_the_small_steps_preserve_the_joint_distribution(learned):
    model = build(None, None if learned else PRIORS)
    steps = model.steps(model.pymc_model())

    def update(p, y, rng):
        for step in steps:
            step.units, step.hyper, step.scale_prior = Units(y, COUNT, GROUP), STATED, LEARNED
            p = p | step.draw(p, rng)
        return p

    check_joint(update, None, learned)


@pytest.mark.parametrize("name", PRINTED)
def test_a_printed_shape_is_refused_under_the_stated_priors(name):
    step, hyper = PRINTED[name]
    model = build().pymc_model()
    right = step([model[name]], given(Y, STATED, 5.0), model=model)
    with pytest.raises(gs.InputError, match=f"cannot update '{name}'"):
        step([model[name]], given(Y, hyper, 5.0), model=model)
    right.hyper = hyper
    with pytest.raises(AssertionError, match=name):
        harness.check_conditional(right)


@pytest.mark.parametrize("name", PRINTED)
def test_a_printed_shape_fails_the_joint_test(name):
    with pytest.raises(AssertionError, match=f"level of {name} "):
        check_joint(by_sweep(PRINTED[name][1], 5.0), 5.0)


@pytest.mark.parametrize(
    ("change", "name"),
    [({"tau_scale": 0.5}, "tau"), ({"mu_mean": 0.0}, "mu"), ({"sigma2_rate": 1.0}, "sigma2")],
)
def test_steps_refuse_a_model_with_another_prior(change, name):
    with pytest.raises(gs.InputError, match=f"cannot update '{name}'"):
        build().steps(build(priors=PRIORS | change).pymc_model())


def test_steps_refuse_an_added_term():
    model = build()
    with model.pymc_model() as edited:
        pm.Normal("calibration", edited["theta"][0], 1.0, observed=0.5)
    with pytest.raises(gs.InputError, match=r"'calibration'.*'theta'"):
        model.steps(edited)


def test_the_gibbs_model_is_the_density_of_its_equations():
    point = {
        "tau": 0.7,
        "mu": 0.4,
        "theta": np.array([0.2, 1.5, -0.1]),
        "sigma2": 1.3,
        "sigma2_group": np.array([0.5, 2.0, 1.1]),
        "nu": 4.2,
        "lam": np.linspace(0.3, 2.0, 7),
    }
    scale = np.sqrt(point["sigma2_group"][GROUP] / (COUNT * point["lam"]))
    terms = [
        stats.halfnorm.logpdf(0.7, scale=1.5),
        stats.norm.logpdf(0.4, 1.0, 2.0),
        stats.norm.logpdf(point["theta"], 0.4, 0.7),
        stats.gamma.logpdf(1.3, 3.0, scale=1 / 2.0),
        stats.invgamma.logpdf(point["sigma2_group"], 3.0, scale=2.0 * 1.3),
        stats.gamma.logpdf(4.2, 6.0),
        stats.gamma.logpdf(point["lam"], 2.1, scale=1 / 2.1),
        stats.norm.logpdf(Y, point["theta"][GROUP], scale),
    ]
    logp = remove_transforms(build(None).pymc_model()).compile_logp(mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(sum(map(np.sum, terms)), abs=1e-7)
