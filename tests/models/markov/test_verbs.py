"""Scores and replicates of both kinds of chain, against sums over all short paths."""

from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.custom_steps import harness
from gibbsmith.models.markov import full
from tests.support import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

#: Two stretches, of which the first two states are given: five states are scored.
X = [0, 1, 1, 0, 1, None, 1, 1, 0, 0]
SCORED = [2, 3, 4, 8, 9]


def paths(result, group):
    return list(map(tuple, draws_of(result, "x", group).tolist()))


def steps(scored):
    """Each scored state of X's stretches, replaced by these, with the two before it."""
    x = np.array(X)
    x[SCORED] = scored
    return [tuple(x[t - 2 : t + 1]) for t in SCORED]


def urn_law(counts, prior):
    """The log probability of every path, one step at a time, under rows Dirichlet(prior[a, b])."""
    law = {}
    for path in product((0, 1), repeat=5):
        seen, law[path] = Counter(counts), 0.0
        for a, b, c in steps(path):
            total = seen[a, b, 0] + seen[a, b, 1] + prior[a, b].sum()
            law[path] += np.log((seen[a, b, c] + prior[a, b, c]) / total)
            seen[a, b, c] += 1
    return law


def mtd_chances(lam, Q, triples):
    """Draws × steps."""
    first, second = (Q[:, 0], Q[:, 1]) if Q.ndim == 4 else (Q, Q)
    return np.transpose(
        [lam[:, 0] * first[:, b, c] + lam[:, 1] * second[:, a, c] for a, b, c in triples]
    )


@pytest.mark.parametrize(("kept", "priors"), [(4096, "paper"), (2, "paper"), (2, None)])
def test_a_full_chains_replicates_follow_the_urn_whichever_rows_the_result_holds(
    kept, priors, monkeypatch
):
    monkeypatch.setattr(full, "MAX_KEPT", kept)
    model, prior = gs.MarkovChain(X, 2, priors=priors), np.full((2, 2, 2), 0.5)
    if priors is None:
        prior = model._definition._prior(np.array(list(np.ndindex(2, 2)))).reshape(2, 2, 2)
    after = model.posterior_predictive(model.fit(random_seed=1), random_seed=2)
    counts = Counter(steps([X[t] for t in SCORED]))
    harness.check_enumeration(paths(after, "posterior_predictive"), urn_law(counts, prior))
    before = model.prior_predictive(4000, random_seed=1)
    harness.check_enumeration(paths(before, "prior_predictive"), urn_law({}, prior))


def test_a_replicate_follows_its_own_draw_of_the_rows():
    model = gs.MarkovChain("ab" * 3 + "aabb", 0, priors={"P": 0.01})
    before = model.prior_predictive(200, random_seed=1)
    sure = draws_of(before, "P", "prior")[:, 0, 1].round(9)
    shares = draws_of(before, "x", "prior_predictive").mean(axis=1)
    assert (shares == sure)[sure % 1 == 0].all()
    assert 0 < shares[sure % 1 == 0].mean() < 1


def test_histories_too_long_for_one_number_are_still_told_apart():
    # The history before a 1 differs from that before the last 0 only in its oldest state.
    model = gs.MarkovChain(([1] + [0] * 70) * 4, 70, priors={"P": 1e-6})
    after = model.posterior_predictive(model.fit(draws=20, random_seed=1), random_seed=1)
    assert (after["posterior_predictive"]["x"] == after["observed_data"]["x"]).all()


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("per_lag", [False, True])
@pytest.mark.parametrize("source", ["prior", "posterior"])
def test_an_mtds_replicates_follow_the_product_of_their_steps(per_lag, source):
    model = gs.MTD(X, 2, per_lag=per_lag, priors="paper")
    if source == "prior":
        result = model.prior_predictive(4000, random_seed=1)
        assert_matches(draws_of(result, "lam", "prior")[None] ** 2, 0.375)
        assert_matches(draws_of(result, "Q", "prior")[None] ** 2, 0.375)
    else:
        result = model.posterior_predictive(model.fit(random_seed=1), random_seed=2)
    lam, Q = (draws_of(result, name, source) for name in ("lam", "Q"))
    law = {
        path: np.log(mtd_chances(lam, Q, steps(path)).prod(axis=1).mean())
        for path in product((0, 1), repeat=5)
    }
    harness.check_enumeration(paths(result, f"{source}_predictive"), law)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("per_lag", [False, True])
def test_an_mtds_score_is_the_mean_chance_of_each_state(per_lag):
    model = gs.MTD([0, 1, 1, 0, 0, 0, 1] * 9, 2, per_lag=per_lag)
    idata = model.fit(draws=100, random_seed=1)
    chances = mtd_chances(draws_of(idata, "lam"), draws_of(idata, "Q"), steps([1, 0, 1, 0, 0]))
    assert model.score(idata, X).to_dict() == pytest.approx(
        dict(zip(SCORED, np.log(chances.mean(axis=0)), strict=True))
    )


def test_scores_keep_the_users_labels_and_add_up_by_sequence():
    model = gs.MarkovChain("aab" * 20, 1, priors="paper")
    idata = model.fit(draws=10, random_seed=1)
    a_a, a_b, b_a, b_b = np.log([20.5 / 41, 20.5 / 41, 19.5 / 20, 0.5 / 20])
    days = pd.date_range("2024-01-01", periods=3)
    newest_first = pd.Series(list("abb"), days)[::-1]
    assert model.score(idata, newest_first).to_dict() == pytest.approx({days[1]: a_b, days[2]: b_b})
    log = pd.DataFrame({"who": list("pqpqpr"), "state": list("abaaba")})
    with pytest.warns(gs.FitWarning, match="1 of the 3 sequences cannot be scored"):
        score = model.score(idata, log.groupby("who")["state"])
    assert list(score.index) == [("p", 2), ("p", 4), ("q", 3)]
    assert score.groupby("sequence").sum().to_dict() == pytest.approx({"p": a_a + a_b, "q": b_a})
    with pytest.raises(gs.InputError, match="'c', which is not among the states"):
        model.score(idata, "abc")
    with pytest.raises(gs.InputError, match="too short"):
        model.score(idata, "a")
