"""`PolyaGammaStep` in models as users write them."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import gibbsmith as gs
from gibbsmith.custom_steps import GaussianEffectsStep, PolyaGammaStep, harness, polya_gamma
from tests.support import SLOW, assert_matches

pytestmark = SLOW

AGE = np.array([21.0, 35, 48, 52, 60, 67, 71, 80])
GROUP, TRIALS = np.arange(8) % 3, np.array([1, 4, 0, 9, 2, 30, 1, 5])
YES = np.array([0, 1, 0, 6, 2, 21, 1, 5])


def test_the_conditional_has_the_ratios_of_the_joint_for_each_way_to_write_a_logistic_term():
    with pm.Model():
        line, spread = pm.Normal("line", 0, 2, shape=2), pm.HalfNormal("spread")
        u = pm.Normal("u", 0, spread, shape=3)
        eta = line[0] + line[1] * AGE + u[GROUP]
        pm.Binomial("out_of", TRIALS, logit_p=eta, observed=YES)
        chance = pm.Deterministic("chance", pm.math.invlogit(eta + spread))
        pm.Bernoulli("any", chance, observed=YES > 0)
        pm.Bernoulli("alike", logit_p=line[0], observed=[[0, 1], [1, 1]])
        pm.Normal("measured", u, 0.5, observed=[0.1, 0.4, -1.0])
        harness.check_conditional(PolyaGammaStep([line, u]))


def check_joint():
    x = (AGE - 50) / 20
    with pm.Model():
        slope, u = pm.Normal("slope", 0.5, 1), pm.Normal("u", -1, 1.5, shape=3)
        y = pm.Data("data", YES)
        pm.Binomial("y", TRIALS, logit_p=slope * x + u[GROUP], observed=y)
        step = PolyaGammaStep([slope, u])

    def eta(p):
        return p["slope"] * x + p["u"][GROUP]

    def update(p, data, rng):
        y.set_value(data.astype(y.dtype))
        return step.draw(p, rng)

    def statistics(p, data):
        density = data @ eta(p) - TRIALS @ np.logaddexp(0, eta(p))
        return {"log_likelihood": density, "slope": p["slope"], "u": p["u"][0]}

    harness.check_joint(
        lambda rng: {"slope": np.array(rng.normal(0.5)), "u": rng.normal(-1, 1.5, 3)},
        lambda p, rng: rng.binomial(TRIALS, special.expit(eta(p))),
        update,
        statistics,
    )


def test_it_preserves_the_joint_distribution_unless_the_weights_ignore_the_log_odds(monkeypatch):
    check_joint()
    draw = polya_gamma.draw_polya_gamma
    monkeypatch.setattr(polya_gamma, "draw_polya_gamma", lambda n, eta, rng: draw(n, 0 * eta, rng))
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint()


def test_beside_nuts_it_matches_quadrature():
    with pm.Model():
        spread = pm.LogNormal("spread", 0, 0.5)
        u = pm.Normal("u", 0, spread, shape=8)
        pm.Binomial("y", TRIALS, logit_p=u, observed=YES)
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
        drawn = pm.sample(1500, tune=300, step=[PolyaGammaStep([u])], **options)["posterior"]
    z, logs = np.linspace(-7, 7, 701), np.linspace(-3, 3, 301)
    eta = np.exp(logs)[:, None, None] * z
    rows = np.exp(YES[:, None] * eta - TRIALS[:, None] * np.logaddexp(0, eta) - z**2 / 2).sum(
        axis=2
    )
    weights = special.softmax(np.log(rows).sum(axis=1) - 2 * logs**2)
    assert_matches(np.log(drawn["spread"]), weights @ logs)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda b: pm.Bernoulli("y", pm.math.invprobit(b), observed=1), "with logit_p"),
        (lambda b: pm.Poisson("y", pm.math.exp(b), observed=1), "'y' is not Normal"),
        (lambda b: pm.Bernoulli("y", logit_p=b * b, observed=1), "not linear"),
        (lambda b: pm.Normal("y", b, observed=1), "Use GaussianEffectsStep"),
        (lambda b: pm.Binomial("y", 10**8, logit_p=b, observed=7), "limit is 10,000,000"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_cause(term, cause):
    with pm.Model():
        term(b := pm.Normal("b"))
        with pytest.raises(gs.InputError, match=cause):
            PolyaGammaStep([b])


def test_the_gaussian_step_names_it_for_a_logistic_term():
    with pm.Model():
        pm.Bernoulli("y", logit_p=(b := pm.Normal("b")), observed=1)
        with pytest.raises(gs.InputError, match="PolyaGammaStep"):
            GaussianEffectsStep([b])
