"""The collapsed sampler's moves, one at a time, and the kernels of the variational search."""

import numpy as np
import pytest
from scipy import special, stats

from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.mixture import coreset, search
from gibbsmith.custom_steps.kernels.mixture import variational as cavi
from gibbsmith.custom_steps.kernels.shared import clusters, collapsed_gibbs
from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.custom_steps.kernels.shared.fast_math import fast_exp
from tests.models.mixture import exact

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

CENTRED = np.array(exact.Y) - exact.MEAN
GAMMAS = exact.SHAPE, exact.RATE, exact.ALPHA_SHAPE, exact.ALPHA_RATE
PRIORS = {
    "location": Prior(True, exact.SD**2, *GAMMAS),
    "location-scale": Prior(False, 1 / exact.KAPPA, *GAMMAS),
}
both_kernels = pytest.mark.parametrize("kernel", PRIORS)


def sweeps(y, labels, precision, alpha, prior, plan, count, thin, rng):
    """Draws of the labels, of a shared precision and of α."""
    ratio, matrix = prior.spread * precision, precision
    if not prior.shared:
        ratio, matrix = prior.spread, prior.rate
    top = clusters.tops(alpha, ratio, prior.shape, np.sqrt([[matrix]]))
    y = y[:, None].copy()
    labels, tops = collapsed_gibbs.run_sweeps(y, labels.copy(), top, prior, plan, count, thin, rng)
    precisions = tops[:, clusters.MATRIX] if prior.shared else np.full(count, precision)
    return labels, precisions, tops[:, clusters.ALPHA]


def check_partitions(kernel, plan, thin, alpha=exact.ALPHA):
    start, rng = np.zeros(7, np.int32), np.random.default_rng(1)
    labels, _, _ = sweeps(CENTRED, start, 1.0, alpha, PRIORS[kernel], plan, 20_000, thin, rng)
    truth = exact.posterior(kernel, exact.ALPHA).log_weights
    harness.check_enumeration(map(tuple, labels.tolist()), truth)


@both_kernels
def test_the_label_scan_alone_draws_the_exact_partitions(kernel):
    check_partitions(kernel, collapsed_gibbs.Plan(True, 0, kernel == "location"), 10)


@both_kernels
def test_split_merge_alone_draws_the_exact_partitions(kernel):
    check_partitions(kernel, collapsed_gibbs.Plan(False, 20, kernel == "location"), 8)


@both_kernels
def test_enumeration_catches_a_missing_alpha_in_the_new_cluster_weight(kernel):
    # The scan reads α nowhere else, so passing 1 is exactly that fault.
    with pytest.raises(AssertionError, match="do not follow"):
        check_partitions(kernel, collapsed_gibbs.Plan(True, 0, kernel == "location"), 10, alpha=1.0)


def check_joint(kernel, faulty=False):
    prior, n = PRIORS[kernel], 6

    def draw_prior(rng):
        alpha, labels = rng.gamma(prior.alpha_shape, 1 / prior.alpha_rate), [0]
        for i in range(1, n):
            labels.append(rng.choice(labels) if rng.random() < i / (i + alpha) else max(labels) + 1)
        return np.array(labels, np.int32), rng.gamma(prior.shape, 1 / prior.rate), alpha

    def simulate(state, rng):
        labels, precision, _ = state
        if prior.shared:
            return rng.normal(rng.normal(0, prior.spread**0.5, n)[labels], precision**-0.5)
        sd = rng.gamma(prior.shape, 1 / prior.rate, n) ** -0.5
        return rng.normal(rng.normal(0, sd * prior.spread**0.5)[labels], sd[labels])

    def run(y, state, plan, rng):
        drawn = sweeps(y, *state, prior, plan, 1, 1, rng)
        return tuple(values[0] for values in drawn)

    def update(state, y, rng):
        if faulty:
            labels, precision, _ = run(
                y, (*state[:2], 1.0), collapsed_gibbs.Plan(True, 0, prior.shared), rng
            )
            return run(y, (labels, precision, state[2]), collapsed_gibbs.Plan(alpha=True), rng)
        return run(y, state, collapsed_gibbs.Plan(True, 2, prior.shared, True), rng)

    def statistics(state, y):
        labels, precision, alpha = state
        same, fit = labels[:, None] == labels, 0.0
        if prior.shared:
            fit = stats.multivariate_normal.logpdf(
                y, cov=np.eye(n) / precision + prior.spread * same
            )
        for k in range(0 if prior.shared else labels.max() + 1):
            own = y[labels == k]
            shape = np.eye(own.size) + prior.spread
            distance = own @ np.linalg.solve(shape, own) / 2 + prior.rate
            after = prior.shape + own.size / 2
            fit += special.gammaln(after) - special.gammaln(prior.shape) - after * np.log(distance)
            fit += prior.shape * np.log(prior.rate) - np.linalg.slogdet(2 * np.pi * shape)[1] / 2
        found = {"clusters": labels.max(), "pairs": same.sum(), "precision": precision}
        return found | {"alpha": alpha, "log_likelihood": fit}

    harness.check_joint(draw_prior, simulate, update, statistics, replicates=1500)


@both_kernels
def test_a_sweep_preserves_the_joint_distribution(kernel):
    check_joint(kernel)


def test_the_joint_test_catches_a_missing_alpha():
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint("location", faulty=True)


def test_log_weights_a_million_apart_give_the_right_labels():
    y, start = np.array([-1e3, -1e3, 1e3, 1e3, 0.0]), np.array([0, 1, 0, 1, 0], np.int32)
    plan, rng = collapsed_gibbs.Plan(True, 1), np.random.default_rng(1)
    labels, _, _ = sweeps(y, start, 1.0, 1e-3, Prior(True, 1e6), plan, 50, 5, rng)
    assert (labels[1:] == [0, 0, 1, 1, 2]).all()


def test_the_fast_exponential_and_digamma_match_scipy():
    x = np.geomspace(1e-6, 299, 500)
    np.testing.assert_allclose([fast_exp(-v) for v in x], np.exp(-x), rtol=1e-12)
    for d in (1, 3):
        found = [cavi.digamma(v, d) for v in x + (d - 1) / 2]
        expected = sum(special.digamma(x + (d - 1) / 2 - j / 2) for j in range(d))
        np.testing.assert_allclose(found, expected, atol=1e-12)


@both_kernels
@pytest.mark.parametrize("alpha", [1.0, np.nan])
def test_the_search_of_large_data_ends_at_a_fixed_point_of_the_plain_updates(kernel, alpha):
    rng = np.random.default_rng(1)
    y = rng.lognormal(0, 0.5, 5000) - 1
    problem = coreset.Problem(y[:, None].copy(), np.ones(y.size), None, PRIORS[kernel], alpha, 20)
    best = search.search(problem, 3, 500, rng)[0]
    assert best.converged
    again = problem.ascend(best, 1)
    assert np.abs(again.q.components - best.q.components).max() < coreset.TOLERANCE
    assert np.abs(again.q.hyper - best.q.hyper).max() < coreset.TOLERANCE
    assert again.elbo == pytest.approx(best.elbo, abs=1e-6)
