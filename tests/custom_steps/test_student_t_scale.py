"""StudentTScaleStep in models that the library knows nothing about."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps import StudentTScaleStep, harness
from tests.support import assert_matches

# The step reads a user's model through PyTensor, which takes seconds to compile each one.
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


def test_two_variables_are_refused():
    with pm.Model(), pytest.raises(gs.InputError, match="one variable"):
        StudentTScaleStep([gamma(), pm.Gamma("v", 2.0, 2.0)])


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
