"""Absorbing states and forbidden moves: exact zeros, and the right posterior around them."""

from functools import partial
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp, roots_jacobi, softmax

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.custom_steps import harness
from tests.models.markov import reference
from tests.models.markov.reference import QUIET, allowed_law, log_polya
from tests.support import assert_matches, before_a_release

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("error::gibbsmith.FitWarning"),
]

#: State 3 ends a sequence. Neither 0 nor 2 comes straight after 0, nor 1 after 1.
RULES = {"absorbing": [3], "forbidden": [(0, 0), (0, 2), (1, 1)]}
ALLOWED = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [1, 1, 1, 1], [0, 0, 0, 1]], bool)
WALKS = [[0, 1, 2, 2, 0, 1, 0, 3], [2, 1, 0, 1, 2, 1, 3, 3, 3], [1, 0, 1, 0, 1, 2, 2, 3]]
MODELS = {
    "chain 1": partial(gs.MarkovChain, order=1),
    "chain 3": partial(gs.MarkovChain, order=3),
    "mtd 1": partial(gs.MTD, order=1),
    "mtd 3": partial(gs.MTD, order=3),
    "mtd on chosen lags": partial(gs.MTD, lags=[1, 3]),
}
PER_LAG = pytest.param(partial(gs.MTD, order=2, per_lag=True), marks=pytest.mark.slow)


@pytest.mark.parametrize("build", [*MODELS.values(), PER_LAG], ids=[*MODELS, "per lag"])
def test_just_the_excluded_moves_have_probability_zero_everywhere(build):
    model = build(WALKS, given=3, **RULES)
    idata = model.fit(draws=300, random_seed=1, **QUIET)
    table = model.transition_matrix(idata)
    assert ((table > 0) == ALLOWED[table.index.get_level_values("lag 1")]).all(axis=None)
    np.testing.assert_allclose(table.sum(axis=1), 1)
    if "Q" in idata["posterior"]:
        assert ((draws_of(idata, "Q").reshape(1200, -1, 4, 4)[:, 0] > 0) == ALLOWED).all()
    else:
        latest = [int(history[-1]) for history in idata["posterior"]["history"].to_numpy()]
        assert ((draws_of(idata, "P") > 0) == ALLOWED[latest]).all()
    ahead = model.forecast(idata, 8, history=[2, 2, 0], random_seed=1)
    assert (ahead["probability"][0] > 0).to_numpy().tolist() == ALLOWED[0].tolist()
    paths = [ahead["paths"].to_numpy()]
    for group, result in (
        ("posterior_predictive", model.posterior_predictive(idata, random_seed=1)),
        ("prior_predictive", model.prior_predictive(random_seed=1)),
    ):
        paths.append(np.insert(draws_of(result, "x", group)[:, :5], 0, 2, axis=1))
    for path in paths:
        seen = np.zeros_like(ALLOWED)
        seen[path[:, :-1], path[:, 1:]] = True
        assert (seen == ALLOWED).all()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_full_chains_evidence_is_the_product_of_its_urns_draws(order):
    seen, total = {}, 0.0
    for x in WALKS:
        for t in range(order, len(x)):
            urn = seen.setdefault(tuple(x[t - order : t]), ALLOWED[x[t - 1]] * [0.5, 1, 2, 3])
            total += np.log(urn[x[t]] / urn.sum())
            urn[x[t]] += 1
    model = gs.MarkovChain(WALKS, order, priors={"P": [0.5, 1, 2, 3]}, **RULES)
    assert model.log_evidence().iloc[0] == pytest.approx(total)
    if order == 1:
        mtd = gs.MTD(WALKS, 1, priors={"Q": [0.5, 1, 2, 3]}, **RULES)
        assert mtd.log_evidence().tolist() == pytest.approx([total, 0])


@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
def test_simulation_follows_the_law_given_that_the_move_is_allowed(kind):
    lam, Q = [0.3, 0.7], np.random.default_rng(0).dirichlet(np.ones(4), 4)
    given = (lam, Q) if kind is gs.MTD else (reference.mtd_rows(lam, Q),)
    rules, allowed = {"forbidden": RULES["forbidden"]}, np.vstack([ALLOWED[:3], [True] * 4])
    x = kind.simulate(*given, 60_000, random_seed=1, **rules).to_numpy(int)
    after = x[2:][(x[:-2] == 2) & (x[1:-1] == 1)]
    law = allowed_law(np.array([lam]), np.array([[Q, Q]]), allowed, 2, 1)[0]
    harness.check_enumeration(after, {j: np.log(law[j]) for j in (0, 2, 3)})
    assert allowed[x[:-1], x[1:]].all()
    ended = kind.simulate(*given, 300, history=[2, 2], random_seed=1, **RULES).tolist()
    assert set(ended[ended.index(3) :]) == {3}
    with pytest.raises(gs.InputError, match="needs a start"):
        kind.simulate(*given, 5, **RULES)


def no_repeats_by_quadrature(x):
    """The log evidence and the means of λ₁ and Q[0, 1], for three states that never repeat."""
    nodes, weights = roots_jacobi(24, -0.5, -0.5)
    grid = np.array(list(product((nodes + 1) / 2, repeat=4)))
    Q = np.zeros((len(grid), 3, 3))
    for i in range(3):
        Q[:, i, (i + 1) % 3], Q[:, i, (i + 2) % 3] = grid[:, i + 1], 1 - grid[:, i + 1]
    lam, total = (
        np.c_[grid[:, 0], 1 - grid[:, 0]],
        np.full(len(grid), 4 * np.log(weights[0] / np.pi)),
    )
    for a, b, c in zip(x, x[1:], x[2:], strict=False):
        total += np.log(allowed_law(lam, Q[:, None], ~np.eye(3, dtype=bool), a, b)[:, c])
    return logsumexp(total), softmax(total) @ grid[:, 0], softmax(total) @ grid[:, 1]


@pytest.fixture(scope="module")
def no_repeats():
    x = [int(k) for k in "0120120121012012020120"]
    return gs.MTD(
        x, 2, forbidden=[(k, k) for k in range(3)], priors="paper"
    ), no_repeats_by_quadrature(x)


def test_an_mtds_evidence_with_forbidden_moves_matches_quadrature(no_repeats):
    model, (exact, _, _) = no_repeats
    value, error = model.log_evidence(effort=4, random_seed=1)
    assert abs(value - exact) < 4.5 * error < 0.2


@pytest.mark.parametrize("method", ["gibbs", *before_a_release("steps", "nuts")])
def test_an_mtds_posterior_with_forbidden_moves_matches_quadrature(no_repeats, method):
    model, (_, lam, q) = no_repeats
    if method == "steps":
        declared = model.pymc_model()
        idata = pm.sample(
            tune=300, chains=2, step=model.steps(declared), model=declared, random_seed=1, **QUIET
        )
    else:
        idata = model.fit(method, chains=2, tune=300, random_seed=1, **QUIET)
    assert_matches(idata["posterior"]["lam"][..., 0], lam)
    assert_matches(idata["posterior"]["Q"][..., 0, 1], q)


@pytest.mark.parametrize("per_lag", [False, True])
@pytest.mark.parametrize("forbidden", [[], RULES["forbidden"], [(0, 0), (0, 2), (0, 3)]])
def test_an_mtd_with_an_ending_matches_plain_sampling_of_its_prior(per_lag, forbidden):
    walks = [[2, 1, 0, 1, 2, 1, 3, 3], [1, 0, 1, 2, 2, 3]]
    allowed, rng, size = (
        np.vstack([np.ones((3, 4), bool), ALLOWED[3]]),
        np.random.default_rng(0),
        200_000,
    )
    support = np.array([allowed] * (1 + per_lag))
    for pair in forbidden:
        allowed[pair] = support[0][pair] = False
    lam, Q = rng.dirichlet([0.5, 0.5], size), rng.gamma(0.5, size=(size, *support.shape)) * support
    Q /= Q.sum(axis=-1, keepdims=True)
    triples = [triple for x in walks for triple in zip(x, x[1:], x[2:], strict=False)]
    fit = np.prod([allowed_law(lam, Q, allowed, a, b)[:, c] for a, b, c in triples], axis=0)
    model = gs.MTD(walks, 2, per_lag=per_lag, absorbing=3, forbidden=forbidden, priors="paper")
    value, error = model.log_evidence(effort=2, random_seed=1)
    assert (
        abs(value - np.log(fit.mean()))
        < 4.5 * np.hypot(error, fit.std() / fit.mean() / size**0.5)
        < 0.3
    )
    idata, shares = model.fit(draws=2000, random_seed=1, **QUIET), fit / fit.sum()
    drawn = np.c_[draws_of(idata, "lam"), draws_of(idata, "Q").reshape(8000, -1)]
    values = np.c_[lam, Q.reshape(size, -1)]
    mean = shares @ values
    errors = shares**2 @ (values - mean) ** 2 + drawn.var(axis=0) / 2000
    assert (np.abs(drawn.mean(axis=0) - mean) <= 4.5 * np.sqrt(errors) + 1e-12).all()


def test_a_lag_whose_draws_are_all_rejected_keeps_its_prior_and_leaves_the_evidence_alone():
    games, rules = reference.gamblers(300)
    counts = np.zeros((3, 2))
    for now, then in (pair for game in games for pair in pairwise(game[1:])):
        counts[now - 1, int(then > now)] += 1
    model = gs.MTD(games, 2, priors="paper", **rules)
    value, error = model.log_evidence(random_seed=1)
    assert abs(value - log_polya(counts, 0.5)) < 4.5 * error < 0.7
    assert_matches(model.fit(random_seed=1, **QUIET)["posterior"]["lam"] ** 2, 0.375)


@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
def test_the_small_steps_draw_rows_with_zeros(kind):
    walks = [[0, 1, 1, 2, 2], [1, 0, 0, 1, 2]]
    rules = {"absorbing": 2} if kind is gs.MTD else {"absorbing": 2, "forbidden": (0, 2)}
    model, name = kind(walks, 2, **rules), "Q" if kind is gs.MTD else "P"
    declared = model.pymc_model()
    idata = pm.sample(
        tune=50, chains=2, step=model.steps(declared), model=declared, random_seed=1, **QUIET
    )
    exact = model.fit(draws=10_000, random_seed=1, **QUIET)["posterior"][name].mean(
        ["chain", "draw"]
    )
    free = (exact % 1 > 0).to_numpy()
    assert_matches(idata["posterior"][name].to_numpy()[:, :, free], exact.to_numpy()[free])


def test_the_order_table_obeys_the_rules():
    table = gs.select_order(WALKS, 2, random_seed=1, effort=0.2, **RULES)
    exact = gs.MarkovChain(WALKS, 1, given=2, **RULES).log_evidence().iloc[0]
    assert table.loc[1, "log_evidence"] == pytest.approx(exact)


LOG = pd.DataFrame({"id": list("uuuvvv"), "day": [1, 2, 3, 4, 5, 6], "x": list("abzbab")})


@pytest.mark.parametrize("build", [gs.MTD, gs.MarkovChain, gs.select_order])
@pytest.mark.parametrize(
    ("sequence", "rules", "message"),
    [
        (gs.sequences(LOG, "x", by="id", time="day"), {"forbidden": [("b", "a")]},
         "'a' follows 'b' in sequence 'v', at 5, but that is forbidden"),
        (LOG["x"], {"absorbing": "z"}, "'b' follows 'z' at 3, but 'z' is absorbing"),
        ([*"abz", None, *"ab"], {"absorbing": ["z"]}, "'a' follows 'z' at 4"),
        ("abab", {"absorbing": ["B "], "forbidden": [("b", "b")]}, "No move at all"),
        (["home", "sale"] * 3, {"absorbing": "sael"}, "Did you mean 'sale'"),
        ("abab", {"forbidden": ["ab"]}, r"\(from, to\) pairs"),
        ("abab", {"forbidden": [("a", "c")]}, "'c', which is not among"),
        ("abab", {"forbidden": {("a", "a"), ("b", "b")}}, "nothing to learn"),
    ],
)  # fmt: skip
def test_what_contradicts_the_rules_is_refused_and_named(build, sequence, rules, message):
    with pytest.raises(gs.InputError, match=message):
        build(sequence, 1, **rules)


def test_rules_need_the_latest_state_and_a_prior_that_can_bear_rejections():
    with pytest.raises(gs.InputError, match="order 1 or more"):
        gs.MarkovChain(WALKS, 0, **RULES)
    with pytest.raises(gs.InputError, match="lag 1 among"):
        gs.MTD(WALKS, lags=[2, 3], **RULES)
    with pytest.raises(gs.InputError, match=r"at least 0\.05"):
        gs.MTD(WALKS, 2, priors={"lam": 0.001}, **RULES)
    assert np.isfinite(
        draws_of(gs.MTD(WALKS, 2, priors="sparse", **RULES).fit(random_seed=1), "Q")
    ).all()


def test_an_impossible_new_sequence_is_named_and_an_impossible_history_refused():
    model = gs.MarkovChain(WALKS, 2, **RULES)
    idata = model.fit(draws=5, **QUIET)
    with pytest.warns(gs.FitWarning, match="2 follows 0 in sequence 'odd', at 2"):
        score = model.score(idata, {"odd": [1, 0, 2], "usual": [1, 0, 1]})
    assert np.isfinite(score.groupby("sequence").sum()).to_dict() == {"odd": False, "usual": True}
    with pytest.raises(gs.InputError, match="in history, but 3 is absorbing"):
        model.forecast(idata, 1, history=[3, 2])


def test_the_warning_about_a_state_never_left_names_its_cure():
    with pytest.warns(gs.FitWarning, match=r"pass absorbing=\[3\]"):
        gs.MarkovChain(WALKS, 1)
