from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import gibbsmith as gs
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import STANDARD_ERRORS, outside_data, report_of, said

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

SHORT = [0, 1, 1, 2, 0, 1, 2, 2, 0, 1]
STICKY = [[0.9, 0.1], [0.15, 0.85]]


def assert_near(found, expected, error=0.0):
    allowed = STANDARD_ERRORS * np.hypot(found["log_evidence_se"], error) + 1e-9
    assert np.all(abs(found["log_evidence"] - expected) <= allowed), found
    assert np.all(found["log_evidence_se"] < 0.1)


def test_the_first_order_has_its_closed_form():
    exact = reference.assignments(SHORT, 1, 3)[0].popitem()[1]
    for kind in (gs.MTD, gs.MarkovChain):
        assert kind(SHORT, 1, priors="paper").log_evidence().tolist() == pytest.approx([exact, 0])


@pytest.mark.parametrize("x", [SHORT, [0, 1, 2] * 3 + [0]], ids=["plain", "periodic"])
@pytest.mark.parametrize(
    ("per_lag", "b", "a"),
    [(False, 0.5, 0.5), (False, 0.01, 0.5), (False, 2, 0.05), (True, 0.5, 0.5)],
)
def test_the_evidence_equals_the_sum_over_all_lag_assignments(x, per_lag, b, a):
    exact = reference.assignments(x, 3, 3, b=b, a=a, per_lag=per_lag)[0]
    model = gs.MTD(x, 3, per_lag=per_lag, priors={"lam": b, "Q": a})
    assert_near(model.log_evidence(random_seed=1), logsumexp(list(exact.values())))


@pytest.mark.parametrize("b", [0.5, 0.05])
@pytest.mark.parametrize("case", ["a weight near zero", "two equal modes", "two unequal modes"])
def test_the_evidence_equals_exact_quadrature(case, b):
    if case == "a weight near zero":
        x = gs.MTD.simulate([1, 0], STICKY, 200, random_seed=0).tolist()
    else:
        x = [0] * (case == "two unequal modes") + [0, 1] * 100
    found = gs.MTD(x, 2, priors={"lam": b, "Q": 0.5}).log_evidence(random_seed=1)
    assert_near(found, reference.quadrature(x, b)[0])


@pytest.mark.release
@pytest.mark.parametrize("case", ["two modes", "a small mode", "wide and flat"])
def test_the_standard_error_is_honest(case):
    if "mode" in case:
        x = reference.song([0, 1], 200, 0.02, seed=0) if "two" in case else [0] + [0, 1] * 100
        model, exact = gs.MTD(x, 2, priors="paper"), reference.quadrature(x)[0]
    else:
        # Here forward annealing alone is too low by several of its own standard errors.
        x = [0, 1, 2] * 3 + [0]
        model = gs.MTD(x, 3, priors="paper")
        exact = logsumexp(list(reference.assignments(x, 3, 3)[0].values()))
    found = pd.DataFrame(model.log_evidence(random_seed=seed) for seed in range(40))
    z = (found["log_evidence"] - exact) / found["log_evidence_se"]
    assert abs(z.mean()) < STANDARD_ERRORS / np.sqrt(40)
    assert 40 / 9 < (z**2).sum() < stats.chi2.isf(1e-4, 40)


def test_the_koeberg_wind_has_order_two_where_the_papers_estimate_says_four():
    # The references come from a separate implementation, and hold to ± 0.15: two errors.
    table = gs.select_order(reference.wind(), 4, given=14, priors="paper", random_seed=1)[1:]
    assert_near(table, [-442.8, -425.0, -426.3, -426.0], error=0.075)
    assert (table["probability"].idxmax(), table["paper_probability"].idxmax()) == (2, 4)
    # A share p of a softmax moves by at most 2p(1 − p) times the errors of its logarithms.
    np.testing.assert_allclose(table["probability"], [0, 0.61, 0.16, 0.22], atol=0.075)
    np.testing.assert_allclose(table["paper_probability"], [0, 0.21, 0.21, 0.58], atol=0.075)


def test_the_seizures_give_the_reference_evidence():
    table = gs.select_order(reference.seizures(), 5, given=14, priors="paper", random_seed=1)[1:]
    assert_near(table, [-127.56, -125.56, -124.38, -120.72, -121.64], error=0.03)


def test_the_mean_log_likelihood_is_that_of_a_fit():
    table = gs.select_order(SHORT, 2, priors="paper", random_seed=1)
    for order, found in table["mean_loglik"].items():
        model = (gs.MTD if order else gs.MarkovChain)(SHORT, order, given=2, priors="paper")
        totals = model.fit(random_seed=2, **QUIET).log_likelihood["x"].sum("time")
        # Each of the two estimates rests on more than 2,000 effective draws.
        assert abs(found - totals.mean()) < STANDARD_ERRORS * totals.std() / np.sqrt(1000)


@pytest.mark.parametrize("priors", [None, "paper"])
def test_the_first_rows_are_the_full_chains_of_orders_0_and_1(priors):
    table = gs.select_order(SHORT, 1, given=2, priors=priors)
    chains = [gs.MarkovChain(SHORT, k, given=2, priors=priors).log_evidence() for k in (0, 1)]
    assert table["log_evidence"].to_dict() == pytest.approx({k: chains[k].iloc[0] for k in (0, 1)})


@pytest.mark.parametrize("lam", [[], [1.0], pytest.param([0.5, 0.5], marks=pytest.mark.slow)])
def test_the_true_order_wins_and_so_does_independence(lam):
    x = np.random.default_rng(0).choice(3, 600, p=[0.6, 0.3, 0.1])
    x = gs.MTD.simulate(lam, 0.7 * np.eye(3) + 0.1, 600, random_seed=0) if lam else x
    assert gs.select_order(x, 3, effort=0.1, random_seed=1)["probability"].idxmax() == len(lam)


def test_independence_is_weighed_until_an_ending_and_ruled_out_by_a_forbidden_move():
    visits = [[0, 1, 0, 2, 2], [1, 1, 2], [0, 0, 1, 2]]
    table = gs.select_order(visits, 1, absorbing=2, priors="paper")
    assert table.loc[0, "log_evidence"] == pytest.approx(reference.log_polya(np.r_[2, 3, 3], 0.5))
    games, rules = reference.gamblers(20)
    assert list(gs.select_order(games, 1, **rules).index) == [1]


def test_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as executor:
        table = gs.select_order(SHORT, 3, random_seed=1, executor=executor)
    pd.testing.assert_frame_equal(table, gs.select_order(SHORT, 3, random_seed=1), check_exact=True)
    assert not table.equals(gs.select_order(SHORT, 3, random_seed=2))


def test_all_orders_must_be_able_to_score_the_same_states():
    with pytest.raises(gs.InputError, match="at least 3"):
        gs.select_order(SHORT, 3, given=2)


def test_the_papers_analysis_runs_on_the_final_infant_death_rates():
    months = pd.read_csv(outside_data("us_infant_mortality_monthly_final.csv"))
    rates = months.query("in_paper_window == 1")["rate_per_1000_births"].round(1)
    changes = gs.code_changes(rates)
    table = gs.select_order(changes, 5, priors="paper", random_seed=1)[1:]
    # So few states allow the plainest estimate: the mean likelihood of draws from the prior.
    x, rng = pd.Categorical(changes).codes, np.random.default_rng(0)
    for order, row in table.iterrows():
        lam, Q = rng.dirichlet([0.5] * order, 100_000), rng.dirichlet([0.5] * 3, (100_000, 3))
        likelihood = np.ones(len(lam))
        for t in range(5, len(x)):
            likelihood *= np.sum(lam * Q[:, x[t - order : t][::-1], x[t]], axis=1)
        assert_near(row, np.log(likelihood.mean()), stats.sem(likelihood) / likelihood.mean())
    for kind, parameters in ((gs.MTD, 7), (gs.MarkovChain, 18)):
        model = kind(changes, 2, given=5, priors="paper")
        idata = model.fit(random_seed=1, **QUIET)
        assert idata.observed_data["x"].size == 30
        assert model.predictive_loss(idata)["parameters"] == parameters
        assert model.stationary(idata, "histories").sizes["history"] == 9
        np.testing.assert_allclose(model.forecast(idata, 12)["probability"].sum("state"), 1)


def test_a_dependence_that_no_mtd_can_express_is_pointed_out():
    # The next state is the sum of the last two modulo 2, one time in ten flipped.
    flips, states = np.random.default_rng(0).random(400) < 0.1, [0, 1]
    for flip in flips:
        states.append((states[-1] + states[-2] + flip) % 2)
    with pytest.warns(gs.FitWarning, match="MarkovChain of order 2 explains the data better"):
        gs.select_order(states, 3, random_seed=1)
    reported = report_of(model := gs.MTD(states, 1), model.fit(random_seed=1))
    assert "fails its predictive check" in said(reported)[1]
