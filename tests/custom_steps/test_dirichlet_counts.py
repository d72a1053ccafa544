import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import DirichletCountStep, harness
from tests.models.markov import reference
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

COUNTS = np.array([[7, 0, 3], [1, 1, 8]])


def tables():
    with pm.Model() as model:
        strength = pm.Gamma("strength", 3, 1)
        shares = pm.Dirichlet("shares", strength * np.ones((2, 3)))
        pm.Multinomial("counts", 10, shares, observed=COUNTS)
        # The normalisation changes the gradient off the simplex, but not the conditional.
        pm.Categorical("more", shares[0] / shares[0].sum(), observed=[1, 1, 2])
        return model, DirichletCountStep([shares])


TOTALS = COUNTS + np.array([[0, 2, 1], [0, 0, 0]])


@pytest.fixture(scope="module")
def step():
    return tables()[1]


def test_the_conditional_matches_the_joint_density(step):
    harness.check_conditional(step)


@pytest.mark.parametrize("strength", [1e-3, 2.0, 1e6])
def test_the_concentrations_are_the_prior_plus_the_counts(step, strength):
    values = {"strength": np.array(strength), "shares": np.full((2, 3), 1 / 3)}
    np.testing.assert_allclose(step._concentrations["shares"](values), strength + TOTALS, rtol=1e-9)


def test_tiny_concentrations_give_finite_draws_of_the_right_law():
    with pm.Model() as model:
        step = DirichletCountStep([pm.Dirichlet("p", [1e-3, 3e-3])])
    point, logits = model.initial_point(), []
    step.begin_chain(np.random.default_rng(0))
    for _ in range(2000):
        point = step.step(point)[0]
        logits.append(2 * point["p_simplex__"][0])
    assert np.isfinite(logits).all()
    for cut in (-300.0, 0.0):
        exact = stats.beta.cdf(1 / (1 + np.exp(-cut)), 1e-3, 3e-3)
        assert_matches(np.array(logits) < cut, exact)


@pytest.mark.parametrize("term", ["normal", "mixture"])
def test_a_conditional_that_is_not_dirichlet_is_refused(term):
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(2))
        if term == "normal":
            pm.Normal("y", p[0], 0.5, observed=0.3)
        else:
            pm.NormalMixture("y", p, [0.0, 1.0], 1.0, observed=[0.2, 1.4, 0.9])
        with pytest.raises(gs.InputError, match="cannot update 'p'"):
            DirichletCountStep([p])


def test_another_kind_of_variable_is_refused():
    with pm.Model(), pytest.raises(gs.InputError, match="'p' is not Dirichlet"):
        DirichletCountStep([pm.Beta("p", 1, 1)])


def test_it_samples_a_users_model_beside_nuts():
    model, step = tables()
    idata = pm.sample(2000, chains=2, step=[step], model=model, random_seed=1, **reference.QUIET)
    grid = np.linspace(0.005, 25, 2500)
    weights = stats.gamma.pdf(grid, 3) * np.exp([reference.log_polya(TOTALS, s) for s in grid])
    assert_matches(idata.posterior["strength"], np.average(grid, weights=weights))
