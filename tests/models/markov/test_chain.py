from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy.special import xlogy

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.models.markov import full as full_chain
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import assert_matches

X = [0, 1, 1, 2, 0, 1, 2, 2, 0, 1, 1, 0, 1]
PRIOR = np.array([0.5, 1.0, 2.0])


def log_evidence(x, order):
    """The product of one-step predictions, each from the counts so far."""
    seen, total = Counter(), 0.0
    for t in range(order, len(x)):
        history = tuple(x[t - order : t])
        total += np.log((seen[history, x[t]] + PRIOR[x[t]]) / (seen[history] + PRIOR.sum()))
        seen.update([history, (history, x[t])])
    return total


@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_the_evidence_is_the_product_of_one_step_predictions(order):
    found = gs.MarkovChain(X, order, priors={"P": PRIOR}).log_evidence()
    assert found.tolist() == pytest.approx([log_evidence(X, order), 0])


@pytest.mark.parametrize(
    ("series", "published"),
    [("wind", [-954.8, -413.3, -374.9, -346.2]), ("seizures", [-129.3, -122.6, -119.3, -117.2])],
)
def test_the_maximised_likelihood_is_berchtold_and_rafterys(series, published):
    for order, expected in enumerate(published):
        counts = gs.MarkovChain(
            getattr(reference, series)(), order, given=14
        )._definition._counts.toarray()
        top = xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum()
        assert top == pytest.approx(expected, abs=0.05)


def test_draws_follow_the_exact_posterior_of_the_histories_that_occur():
    model = gs.MarkovChain(X, 2, priors={"P": PRIOR})
    idata = model.fit(random_seed=1, **QUIET)
    P, table = idata.posterior["P"], model.transition_matrix(idata)
    assert P.sizes["history"] == 6
    expected = (PRIOR + np.array([0, 2, 1])) / 6.5
    assert_matches(P.sel(history="0 → 1"), expected)
    assert_matches(P.sel(history="0 → 1") ** 2, expected * (6.5 * expected + 1) / 7.5)
    np.testing.assert_allclose(table.loc[(0, 1)], expected)
    np.testing.assert_allclose(table.loc[(0, 0)], PRIOR / PRIOR.sum())
    third = P.sel(history="1 → 1", to_state=2)
    np.testing.assert_allclose(idata.log_likelihood["x"].sel(time=3), np.log(third))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_paths_follow_the_exact_posterior_predictive_law(order):
    model = gs.MarkovChain(X, order, priors={"P": PRIOR})
    ahead = model.forecast(model.fit(draws=3000, random_seed=1, **QUIET), 4, random_seed=1)
    exact = {path: log_evidence([*X, *path], order) for path in product(range(3), repeat=4)}
    harness.check_enumeration(map(tuple, ahead["paths"].to_numpy().tolist()), exact)
    law = np.exp(np.reshape(list(exact.values()), (3,) * 4) - log_evidence(X, order))
    np.testing.assert_allclose(ahead["probability"][0], law.sum(axis=(1, 2, 3)))
    error = 0.5 / np.sqrt(12_000)
    np.testing.assert_allclose(ahead["probability"][3], law.sum(axis=(0, 1, 2)), atol=4.5 * error)


def test_rows_that_the_result_lacks_still_enter_every_analysis(monkeypatch):
    whole = gs.MarkovChain(X, 2)
    full = whole.fit(random_seed=1, **QUIET)
    monkeypatch.setattr(full_chain, "MAX_KEPT", 6)
    model = gs.MarkovChain(X, 2)
    with pytest.warns(gs.FitWarning, match="2 commonest of the 6"):
        idata = model.fit(random_seed=2, **QUIET)
    assert idata.posterior.sizes["history"] == 2
    exact = [whole.transition_matrix(full).loc[tuple(X[t - 2 : t])][X[t]] for t in range(2, 13)]
    assert_matches(np.exp(idata.log_likelihood["x"]), exact)
    law = whole.stationary(full, random_seed=1)
    error = law.std(["chain", "draw"]) / np.sqrt(4000)
    assert_matches(model.stationary(idata, random_seed=2), law.mean(["chain", "draw"]), error=error)


@pytest.mark.slow
def test_nuts_and_the_small_step_find_the_exact_posterior():
    model = gs.MarkovChain(X, 1)
    idata = model.fit("nuts", chains=2, tune=500, random_seed=1, **QUIET)
    assert_matches(idata.posterior["P"], model.transition_matrix(idata).to_numpy())
    harness.check_conditional(*model.steps(model.pymc_model()))
