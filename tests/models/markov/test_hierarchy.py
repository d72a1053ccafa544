"""The default prior of both chains, which is learnt from the data."""

from itertools import product

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp

import gibbsmith as gs
from benchmarks.calibration import chain, mtd
from gibbsmith.custom_steps.kernels.markov.paths import walk_urns
from gibbsmith.models.markov import hierarchy
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import assert_covers, assert_matches, checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

SHORT = [0, 1, 1, 2, 0, 1, 2, 2, 0, 1]
SIZE = 100_000

#: Jensen's bound and Laplace's method may miss by so much. Odds of e to 1 settle no choice.
SLACK = 1.0


def drawn(concentration, rng):
    gammas = rng.gamma(concentration) + 1e-300
    return gammas / gammas.sum(axis=-1, keepdims=True)


def concentrations(m, order, rng):
    """Draws × histories × states from the whole hierarchy, as its module's docstring has it."""

    def c():
        return m / 2 * np.exp(rng.logistic(size=(SIZE, 1, 1)))

    prior, s = c() * np.full((1, m), 1 / m), rng.random((SIZE, 1, 1))
    for k in range(order):
        rows = drawn(prior, rng)
        prior = c() * (np.tile(rows, (1, m, 1)) if k else (1 - s) * rows + s * np.eye(m))
    return prior + 1e-300


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("stay", [0.0, 0.7])
def test_the_evidence_is_near_that_of_the_whole_hierarchy(order, stay):
    P = stay * np.eye(3) + (1 - stay) * np.array([0.6, 0.3, 0.1])
    x = gs.MarkovChain.simulate(P, 100, random_seed=0).tolist()
    counts = np.zeros((3,) * (order + 1))
    for t in range(2, len(x)):
        counts[tuple(x[t - order : t + 1])] += 1
    a, counts = concentrations(3, order, np.random.default_rng(0)), counts.reshape(-1, 3)
    cells = (gammaln(a + counts) - gammaln(a)).sum(axis=2)
    logs = (cells - gammaln((a + counts).sum(axis=2)) + gammaln(a.sum(axis=2))).sum(axis=1)
    found = gs.MarkovChain(x, order, given=2).log_evidence()["log_evidence"]
    assert found == pytest.approx(logsumexp(logs) - np.log(SIZE), abs=SLACK)


@pytest.mark.parametrize("stay", [0.0, 0.7])
def test_an_mtds_evidence_is_near_that_of_the_whole_hierarchy(stay):
    Q, rng = stay * np.eye(2) + (1 - stay) * np.array([0.6, 0.4]), np.random.default_rng(0)
    model = gs.MTD(gs.MTD.simulate([0.5, 0.5], Q, 100, random_seed=0), 2)
    lam, Q = rng.beta(0.5, 0.5, SIZE), drawn(concentrations(2, 1, rng), rng)
    logs = sum(
        n * np.log(lam * Q[:, b, c] + (1 - lam) * Q[:, a, c])
        for (a, b, c), n in reference.patterns(model).items()
    )
    found = model.log_evidence(effort=0.25, random_seed=1)["log_evidence"]
    assert found == pytest.approx(logsumexp(logs) - np.log(SIZE), abs=SLACK)


@pytest.mark.parametrize("order", range(4))
def test_the_full_chain_of_the_true_order_has_the_most_evidence(order):
    rng = np.random.default_rng(order)
    P = rng.dirichlet(np.ones(3), 3**order)
    x = gs.MarkovChain.simulate(P, 1500, random_seed=rng) if order else rng.choice(3, 1500, p=P[0])
    assert (
        np.argmax([gs.MarkovChain(x, k, given=4).log_evidence().iloc[0] for k in range(5)]) == order
    )


@pytest.mark.parametrize("order", range(5))
def test_a_walk_finds_the_same_row_after_every_history_as_the_table_does(order):
    rules = {"forbidden": [(0, 2)]} if order else {}
    own = gs.MarkovChain(SHORT * 3 + [1, 1, 1, 0], order, **rules)._definition
    histories = np.array(list(product(range(3), repeat=order)), np.int16)
    urns = own._urns._replace(slots=np.full_like(own._urns.slots, -1))
    for history, expected in zip(histories, own.predictive(None, histories), strict=True):
        path, law = np.append(history, np.int16(0))[None], np.zeros((1, 3))
        walk_urns(
            urns, np.empty((0, 0, 0)), order, path, np.r_[order], law, np.random.default_rng(0)
        )
        np.testing.assert_allclose(law[0], expected)


def test_a_history_that_never_occurs_goes_on_as_its_latest_states_do():
    P = np.roll(np.eye(5), 1, axis=1) * 0.7 + np.roll(np.eye(5), 2, axis=1) * 0.3
    model = gs.MarkovChain(gs.MarkovChain.simulate(P, 1000, random_seed=0), 2)
    row = model.transition_matrix(model.fit(draws=2, **QUIET)).loc[(0, 0)]
    assert row[1] > row[2] > row[[0, 3, 4]].sum()


def test_some_rows_of_a_large_table_give_nearly_the_same_prior(monkeypatch):
    x = gs.MarkovChain.simulate(
        chain.uneven(12, 1, 0, np.random.default_rng(0)), 4000, random_seed=0
    )
    whole = gs.MarkovChain(x, 2).log_evidence().iloc[0]
    monkeypatch.setattr(hierarchy, "MOST_CELLS", 400)
    assert gs.MarkovChain(x, 2).log_evidence().iloc[0] == pytest.approx(whole, abs=3)


def test_an_mtds_draws_are_those_of_all_lag_assignments_under_its_learnt_prior():
    model = gs.MTD(SHORT, 2)
    _, lam, Q = reference.assignments(SHORT, 2, 3, a=model._definition.Q_prior.concentration)
    posterior = model.fit(random_seed=1, **QUIET)["posterior"]
    assert_matches(posterior["lam"], lam)
    assert_matches(posterior["Q"], Q)


def test_an_mtd_with_one_lag_is_the_full_chain():
    first, full = gs.MTD(SHORT, 1), gs.MarkovChain(SHORT, 1)
    assert first.log_evidence().equals(full.log_evidence())
    exact = full.transition_matrix(full.fit(draws=2, **QUIET)).to_numpy()
    assert_matches(first.fit(random_seed=1, **QUIET)["posterior"]["Q"], exact)


@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
def test_the_small_steps_follow_the_declared_model_of_a_sparse_chain(kind):
    x = gs.MarkovChain.simulate(chain.sparse(8, np.random.default_rng(0)), 200, random_seed=0)
    checked_steps(kind(x, 2))


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_saved_fit_opens_with_the_prior_that_it_learnt(tmp_path):
    model = gs.MTD(SHORT, 2)
    gs.save(model.fit(draws=5, random_seed=1, **QUIET), tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        gs.load(tmp_path / "fit.nc")[0]._definition.prior, model._definition.prior
    )


@pytest.mark.release
@pytest.mark.parametrize(
    ("truths", "name", "replicates"),
    [
        (chain.TRUTHS, "50 sparse states, 2,000 steps", 3),
        pytest.param(chain.TRUTHS, "a rare ending, 30 pages", 20, marks=pytest.mark.slow),
        pytest.param(mtd.TRUTHS, "20 sparse states", 5, marks=pytest.mark.slow),
    ],
)
def test_default_intervals_hold_the_truth(truths, name, replicates):
    assert_covers(next(truth for truth in truths if truth.name == name), replicates)
