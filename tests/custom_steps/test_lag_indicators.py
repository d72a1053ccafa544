from itertools import product

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.custom_steps import LagIndicatorStep, harness
from tests.models.markov import reference
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

X = [0, 1, 1, 0, 1, 0, 0]
Y = np.array([-1.0, 0.2, 1.5, 0.7, -0.3, 0.9])
GROUP = np.array([2, 0, 1, 2, 0, 2])


@pytest.fixture(scope="module")
def steps():
    model = gs.MTD(X, 2, priors="paper")
    return model.steps(model.pymc_model())


def test_each_conditional_of_the_mtd_matches_its_joint_density(steps):
    assert [step.names for step in steps] == [["w"], ["lam"], ["Q"]]
    for step in steps:
        harness.check_conditional(step)


def test_the_small_steps_visit_all_lag_assignments_in_their_exact_proportions(steps):
    rng, seen = np.random.default_rng(0), []
    values = {"w": np.zeros(5, int), "lam": np.full(2, 0.5), "Q": np.full((2, 2), 0.5)}
    for _ in range(20_000):
        for step in steps:
            values |= step.draw(values, rng)
        seen.append(tuple(values["w"]))
    harness.check_enumeration(seen[100::20], reference.assignments(X, 2, 2)[0])


def test_a_conditional_with_a_lag_off_by_one_is_refused():
    class Slipped(LagIndicatorStep):
        def _log_weights(self, values):
            return np.roll(super()._log_weights(values), 1, axis=0)

    declared = gs.MTD(X, 2).pymc_model()
    with pytest.raises(gs.InputError, match="cannot update 'w'"):
        Slipped([declared["w"]], model=declared)


@pytest.mark.parametrize("summed", [False, True])
def test_indicators_shared_by_several_observations_follow_their_exact_law(summed):
    means, prior = np.array([-1.0, 0.0, 1.0]), np.array([0.2, 0.3, 0.5])
    with pm.Model():
        regime = pm.Categorical("regime", prior, shape=3)
        centre = pt.as_tensor(means)[regime[GROUP]]
        if summed:
            pm.Potential("y", pm.logp(pm.Normal.dist(centre), Y).sum())
        else:
            pm.Normal("y", centre, observed=Y)
        step = LagIndicatorStep([regime])
    exact = {
        w: np.log(prior[list(w)]).sum() + stats.norm.logpdf(Y, means[np.array(w)[GROUP]]).sum()
        for w in product(range(3), repeat=3)
    }
    rng = np.random.default_rng(0)
    draws = (tuple(step.draw({"regime": np.zeros(3, int)}, rng)["regime"]) for _ in range(3000))
    harness.check_enumeration(draws, exact)


def test_an_observation_that_hid_its_indicator_at_first_still_counts():
    with pm.Model():
        shift = pm.Normal("shift")
        on = pm.Bernoulli("on", 0.5, shape=(2, 2))
        # Log weights a million apart, but only far out in the tail of `shift`.
        pm.Normal("y", 1500 * on * (shift > 50), observed=1500 * np.eye(2))
        step = LagIndicatorStep([on])
    values, rng = {"shift": np.array(60.0), "on": np.zeros((2, 2), int)}, np.random.default_rng(0)
    for _ in range(5):
        np.testing.assert_array_equal(step.draw(values, rng)["on"], np.eye(2))


def test_a_draw_evaluates_the_model_once_a_category(steps, monkeypatch):
    calls, elements = [], steps[0]._elements
    monkeypatch.setattr(steps[0], "_elements", lambda *a: calls.append(1) or elements(*a))
    values = {"w": np.zeros(5, int), "lam": np.array([0.3, 0.7]), "Q": np.eye(2) / 2 + 0.25}
    steps[0].draw(values, np.random.default_rng(0))
    assert len(calls) == 2


def test_indicators_that_depend_on_each_other_are_refused():
    with pm.Model():
        spin = pm.Bernoulli("spin", 0.5, shape=6)
        pm.Potential("neighbours", 2.0 * pt.eq(spin[1:], spin[:-1]))
        with pytest.raises(gs.InputError, match=r"'spin'.*'neighbours' depends on several"):
            LagIndicatorStep([spin])


def test_another_kind_of_variable_is_refused():
    with pm.Model(), pytest.raises(gs.InputError, match=r"'n'.*Categorical or Bernoulli"):
        LagIndicatorStep([pm.Poisson("n", 2.0)])


def test_it_samples_a_users_model_beside_nuts():
    y = np.array([0.1, -0.4, 0.6, 5.0, 0.3])
    with pm.Model():
        level = pm.Normal("level", 0, 2)
        wild = pm.Bernoulli("wild", 0.2, shape=5)
        pm.Normal("y", level, 1 + 4 * wild, observed=y)
        step = LagIndicatorStep([wild])
        idata = pm.sample(2000, tune=500, chains=2, step=[step], random_seed=1, **reference.QUIET)
    grid = np.linspace(-8, 8, 2001)[:, None]
    tame, wide = 0.8 * stats.norm.pdf(y, grid), 0.2 * stats.norm.pdf(y, grid, 5)
    weights = stats.norm.pdf(grid[:, 0], 0, 2) * (tame + wide).prod(axis=1)
    assert_matches(idata.posterior["level"], np.average(grid[:, 0], weights=weights))
    assert_matches(idata.posterior["wild"], np.average(wide / (tame + wide), 0, weights))


def test_swept_with_its_dirichlet_variables_it_visits_lag_assignments_in_exact_proportions():
    declared = gs.MTD(X, 2, priors="paper").pymc_model()
    step = LagIndicatorStep([declared[name] for name in ("w", "lam", "Q")], model=declared)
    harness.check_conditional(step)
    step, rng, seen = cloudpickle.loads(cloudpickle.dumps(step)), np.random.default_rng(0), []
    values = {"w": np.zeros(5, int), "lam": np.full(2, 0.5), "Q": np.full((2, 2), 0.5)}
    for _ in range(5000):
        values = step.draw(values, rng)
        seen.append(tuple(values["w"]))
    harness.check_enumeration(seen, reference.assignments(X, 2, 2)[0])


def test_swept_variables_follow_other_variables_other_counts_and_shared_indicators():
    answers, known = np.array([0, 1, 1, 0, 0, 1]), np.array([3, 1])
    with pm.Model():
        shift, even = pm.Normal("shift"), pm.Gamma("even", 2, 1)
        share, yes = pm.Dirichlet("share", even * np.ones(2)), pm.Dirichlet("yes", [[2, 1], [1, 1]])
        kind = pm.Categorical("kind", share, shape=3)
        pm.Categorical("answers", yes[kind[GROUP]], observed=answers)
        pm.Normal("y", shift * kind[GROUP], observed=Y)
        pm.Multinomial("known", 4, share, observed=known)
        step = LagIndicatorStep([kind, share, yes])
    harness.check_conditional(step)

    def log_beta(counts):
        return np.sum(special.gammaln(counts).sum(axis=-1) - special.gammaln(counts.sum(axis=-1)))

    exact, shares = {}, []
    for w in product(range(2), repeat=3):
        counts, kinds = np.array([[2, 1], [1, 1]]), np.array(w)[GROUP]
        np.add.at(counts, (kinds, answers), 1)
        sizes = 0.5 + known + np.bincount(w, minlength=2)
        exact[w] = log_beta(counts) + log_beta(sizes) + stats.norm.logpdf(Y, 0.8 * kinds).sum()
        shares.append(sizes[0] / sizes.sum())
    values = {"kind": np.zeros(3, int), "share": np.full(2, 0.5), "yes": np.full((2, 2), 0.5)}
    given = {"shift": np.array(0.8), "even": np.array(0.5)}
    rng, draws = np.random.default_rng(0), []
    for _ in range(3000):
        draws.append(values := step.draw(values | given, rng))
    harness.check_enumeration([tuple(draw["kind"]) for draw in draws], exact)
    mean = special.softmax(list(exact.values())) @ shares
    assert_matches(np.array([[draw["share"][0] for draw in draws]]), mean)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (lambda: pm.Dirichlet("p", np.ones(3)) * 0.9 + 0.1 / 3, "'p' with 'w'.*plain products"),
        (lambda: pt.special.softmax(pm.Normal("p", shape=3)), "'p' is not Dirichlet"),
    ],
)
def test_variables_that_are_not_conjugate_are_not_swept(weights, cause):
    with pm.Model() as model:
        w = pm.Categorical("w", weights(), shape=6)
        pm.Normal("y", w, observed=Y)
        with pytest.raises(gs.InputError, match=cause):
            LagIndicatorStep([w, model["p"]])


def test_a_category_whose_parameter_is_out_of_range_is_ruled_out_for_that_element_alone():
    with pm.Model():
        on = pm.Bernoulli("on", 0.5, shape=2, initval=np.ones(2, int))
        pm.Normal("y", 0, on + np.array([-0.5, 1.0]), observed=[0.1, 0.0])
        step = LagIndicatorStep([on])
    rng = np.random.default_rng(0)
    draws = (tuple(step.draw({"on": np.ones(2, int)}, rng)["on"]) for _ in range(1000))
    harness.check_enumeration(draws, {(1, 0): np.log(2), (1, 1): 0.0})


def test_a_category_that_new_data_add_is_drawn():
    with pm.Model():
        step = LagIndicatorStep([pm.Categorical("w", pm.Data("p", [0.5, 0.5]), shape=20)])
        pm.set_data({"p": [0.8, 0.1, 0.05, 0.05]})
    step.begin_chain(np.random.default_rng(0))
    draws = [step.draw({"w": np.zeros(20, int)}, step.rng)["w"] for _ in range(100)]
    exact = dict(enumerate(np.log([0.8, 0.1, 0.05, 0.05])))
    harness.check_enumeration(np.ravel(draws).tolist(), exact)
