"""StudentTScaleStep in models that the library knows nothing about."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics, results
from gibbsmith.custom_steps import GaussianEffectsStep, StudentTScaleStep, harness
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

X = np.linspace(-1, 1, 12)
Y = 1 + 2 * X + np.random.default_rng(0).normal(0, 0.5, 12) + 6.0 * (np.arange(12) == 4)


def test_a_regression_with_free_mean_scale_and_nu_has_the_textbook_conditional():
    y = np.r_[Y[:-1], 1e6]
    with pm.Model():
        slope, noise = pm.Normal("slope"), pm.HalfNormal("noise")
        df = pm.Gamma("df", 2, 0.1)
        w = pm.Gamma("w", df / 2, df / 2, shape=12)
        pm.Normal("response", slope * X, noise / pt.sqrt(w), observed=y)
        step = StudentTScaleStep([w])
    harness.check_conditional(step)
    values, rng = (
        {"slope": 2.0, "noise": 0.5, "df": 3.0, "w": np.ones(12)},
        np.random.default_rng(1),
    )
    step = cloudpickle.loads(cloudpickle.dumps(step))
    draws = np.array([step.draw(values, rng)["w"] for _ in range(1000)])
    exact = stats.gamma(2.0, scale=2 / (3.0 + ((y - 2 * X) / 0.5) ** 2))
    assert stats.kstest(exact.cdf(draws).ravel(), "uniform").pvalue > 1e-4


def test_one_weight_may_serve_several_observations_and_any_shape():
    with pm.Model():
        w = pm.Gamma("w", 1.5, 0.7, shape=(2, 2))
        pm.Normal("a", 0.0, tau=3 * w[..., None], observed=Y.reshape(2, 2, 3))
        pm.Normal("b", 1.0, tau=w[0, [0, 0]], observed=[0.0, 3.0])
        step = StudentTScaleStep([w])
    harness.check_conditional(step)
    rng, extra = np.random.default_rng(1), np.array([[1, 0], [0, 0]])
    draws = np.array([step.draw({"w": np.ones((2, 2))}, rng)["w"] for _ in range(2000)])
    rate = 0.7 + 1.5 * np.sum(Y.reshape(2, 2, 3) ** 2, axis=-1) + 2.5 * extra
    assert_matches(draws[None], (3.0 + extra) / rate)


def test_it_preserves_the_joint_distribution():
    with pm.Model():
        w = pm.Gamma("w", 2.0, 2.0, shape=3)
        pm.Normal("y", 0.0, tau=w, shape=3)
        step = StudentTScaleStep([w])
    harness.check_joint(
        lambda rng: rng.gamma(2.0, 0.5, 3),
        lambda w, rng: rng.normal(0, w**-0.5),
        lambda w, y, rng: step.draw({"w": w, "y": y}, rng)["w"],
        lambda w, y: {"log_likelihood": np.sum(np.log(w) - w * y**2) / 2, "w": w[0]},
    )


def gamma():
    return pm.Gamma("w", 2.0, 2.0, shape=12)


def scales_a_standard_deviation():
    pm.Normal("y", 0.0, gamma(), observed=Y)


def has_a_lognormal_prior():
    pm.Normal("y", 0.0, tau=pm.LogNormal("w", shape=12), observed=Y)


def couples_the_weights():
    w = gamma()
    pm.Normal("y", 0.0, tau=w * w[::-1], observed=Y)


def has_a_far_bound():
    w = gamma()
    pm.Normal("y", 0.0, tau=w, observed=Y)
    pm.Potential("bound", pt.switch(w < 1e9, 0.0, -np.inf))


def is_discrete():
    pm.Normal("y", 0.0, tau=1 + pm.Poisson("w", 2.0, shape=12), observed=Y)


@pytest.mark.parametrize(
    "declare",
    [
        scales_a_standard_deviation,
        has_a_lognormal_prior,
        couples_the_weights,
        has_a_far_bound,
        is_discrete,
    ],
)
def test_a_conditional_that_is_not_gamma_is_refused(declare):
    with pm.Model() as model:
        declare()
        with pytest.raises(gs.InputError, match="cannot update 'w'"):
            StudentTScaleStep([model["w"]])


def test_two_arrays_of_weights_are_refused():
    with pm.Model(), pytest.raises(gs.InputError, match="one variable"):
        StudentTScaleStep([gamma(), pm.Gamma("v", 2.0, 2.0, shape=12)])


def test_with_nuts_it_gives_the_student_t_posterior_found_by_quadrature():
    with pm.Model():
        slope, noise = pm.Normal("slope", 0, 5), pm.HalfNormal("noise", 2)
        w = pm.Gamma("w", 2.0, 2.0, shape=12)
        pm.Normal("response", 1 + slope * X, noise / pt.sqrt(w), observed=Y)
        idata = pm.sample(
            1500, step=[StudentTScaleStep([w])], chains=2, cores=1, random_seed=1, progressbar=False
        )
    b, s = np.meshgrid(np.linspace(-3, 7, 300), np.linspace(0.02, 5, 300))
    z = (Y - 1 - b[..., None] * X) / s[..., None]
    density = stats.t.logpdf(z, 4).sum(axis=-1) - 12 * np.log(s) - b**2 / 50 - s**2 / 8
    mass = special.softmax(density)
    assert_matches(results.chains_of(idata, "slope"), np.sum(mass * b))
    assert_matches(results.chains_of(idata, "noise"), np.sum(mass * s))
    assert_matches(results.chains_of(idata, "w"), np.einsum("ij,ijk", mass, 5 / (4 + z**2)))


PRIORS = {
    "gamma": (lambda: pm.Gamma("nu", 2, 0.1), stats.gamma(2, scale=10)),
    "uniform": (lambda: pm.Uniform("nu", 2, 30), stats.uniform(2, 28)),
    "pareto": (lambda: pm.Pareto("nu", 3, 1.5), stats.pareto(3, scale=1.5)),
    "truncated": (
        lambda: pm.TruncatedNormal("nu", 5, 4, lower=1),
        stats.truncnorm(-1, np.inf, 5, 4),
    ),
    "untransformed": (
        lambda: pm.Exponential("nu", 0.2, default_transform=None),
        stats.expon(scale=5),
    ),
    "whole": (lambda: pm.DiscreteUniform("nu", 1, 12), stats.randint(1, 13)),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_nu_and_the_scale_follow_the_student_t_posterior_under_any_prior(kind):
    declare, prior = PRIORS[kind]
    with pm.Model():
        nu, noise = declare(), pm.HalfNormal("noise", 2)
        w = pm.Gamma("w", nu / 2, nu / 2, shape=12)
        pm.Normal("response", 1 + 2 * X, noise / pt.sqrt(w), observed=Y)
        step = StudentTScaleStep([w, nu, noise])
        harness.check_conditional(step)
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        idata = pm.sample(700, tune=20, step=[step], compute_convergence_checks=False, **options)
    nus = prior.ppf((np.arange(6000) + 0.5) / 6000)[:, None, None]
    scales = np.linspace(0.02, 5, 100)[:, None]
    z = (Y - 1 - 2 * X) / scales
    mass = special.softmax((stats.t.logpdf(z, nus) - np.log(scales) - scales**2 / 96).sum(axis=-1))
    assert_matches(np.log(results.chains_of(idata, "nu")), mass.sum(axis=1) @ np.log(nus.ravel()))
    assert_matches(results.chains_of(idata, "noise"), mass.sum(axis=0) @ scales.ravel())
    assert_matches(
        results.chains_of(idata, "w")[..., 4], np.sum(mass * ((nus + 1) / (nus + z**2))[..., 4])
    )


def test_nu_may_be_an_expression_that_also_sets_the_scale():
    with pm.Model():
        excess = pm.Exponential("excess", 0.2)
        w = pm.Gamma("w", 1 + excess / 2, 1 + excess / 2, shape=12)
        pm.Normal("y", 0, pt.sqrt(excess / (2 + excess) / w), observed=np.r_[Y[1:], 1e7])
        step = StudentTScaleStep([w, excess])
    harness.check_conditional(step)
    rng, values, drawn = np.random.default_rng(0), {"w": np.ones(12), "excess": np.array(1.0)}, []
    for _ in range(1000):
        values = step.draw(values, rng)
        drawn.append(values["excess"])
    grid = np.linspace(0.001, 8, 4000)[:, None]
    fit = stats.t.logpdf(np.r_[Y[1:], 1e7], 2 + grid, scale=np.sqrt(grid / (2 + grid))).sum(axis=1)
    assert_matches(np.array([drawn]), special.softmax(fit - 0.2 * grid[:, 0]) @ grid[:, 0])


@pytest.mark.release
def test_nu_mixes_no_worse_than_the_scale_in_a_regression():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=500), rng.integers(12, size=500)
    y = 1 + 2 * x + rng.normal(size=12)[group] + rng.standard_t(4, 500)
    with pm.Model():
        line, nu = pm.Normal("line", 0, 5, shape=2), pm.Gamma("nu", 2, 0.1)
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=12)
        w, noise = pm.Gamma("w", nu / 2, nu / 2, shape=500), pm.HalfNormal("noise", 2)
        pm.Normal("y", line[0] + line[1] * x + u[group], noise / pt.sqrt(w), observed=y)
        steps = [StudentTScaleStep([w, nu]), GaussianEffectsStep([line, u])]
        options = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
        idata = pm.sample(step=steps, tune=300, var_names=["nu", "noise"], **options)
    health = diagnostics.convergence(compat.group(idata, "posterior"))
    assert health.loc["nu", "r_hat"] <= 1.01
    assert health.loc["nu", "ess_bulk"] >= health.loc["noise", "ess_bulk"]


def test_bounds_that_move_are_refused():
    with pm.Model():
        nu = pm.Uniform("nu", 1, 2 + pm.Exponential("top", 0.1))
        w = pm.Gamma("w", nu / 2, nu / 2, shape=12)
        with pytest.raises(gs.InputError, match="'nu' is stored as"):
            StudentTScaleStep([w, nu])
