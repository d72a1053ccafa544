"""Gibbs fits of tiny tables, in the user's units, against their enumerated posteriors."""

import numpy as np
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps import harness
from tests.models.mixture import exact_tables as exact
from tests.support import assert_matches, checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

both_kernels = pytest.mark.parametrize("kernel", exact.KERNELS)
HOLE = ((5, 1),)


def fit(y, kernel, thin=8, **settings):
    model = gs.DPMixture(y, kernel=kernel, alpha=exact.ALPHA, **settings)
    effort = {"draws": 3000, "chains": 1, "thin": thin, "tune": 20}
    return model, model.fit(**effort, random_seed=1, cores=1, progressbar=False)


def check(idata, truth):
    labels = results.draws_of(idata, "label", "latent")
    harness.check_enumeration(map(tuple, labels.tolist()), truth.log_weights)


def test_the_reference_density_is_the_likelihood_times_the_prior_over_the_posterior():
    y, labels = exact.table(3) - exact.MEAN, np.array([0, 1, 0, 2, 1, 0])
    same, rate, precision = labels[:, None] == labels, np.diag(exact.RATE), np.eye(3) + 0.3
    found, after = exact.log_sharing(y[None], same, np.array([exact.KAPPA]), exact.SHAPE, rate)
    rows = np.eye(6) + same / exact.KAPPA
    expected = stats.matrix_normal.logpdf(y, rowcov=rows, colcov=np.linalg.inv(precision))
    expected += stats.wishart.logpdf(precision, 2 * exact.SHAPE, np.linalg.inv(2 * rate))
    expected -= stats.wishart.logpdf(precision, 2 * exact.SHAPE + 6, np.linalg.inv(2 * after[0]))
    assert found[0] == pytest.approx(expected, abs=1e-10)


@both_kernels
@pytest.mark.parametrize(("d", "missing"), [(3, ()), (2, HOLE)])
def test_a_fit_has_the_exact_partitions_and_predictive_density(kernel, d, missing):
    y, truth = exact.table(d, missing), exact.posterior(kernel, d, missing)
    model, idata = fit(y, kernel, priors=exact.priors(d))
    check(idata, truth)
    x = np.array([[1.5, 1.2, 0.4]])[:, :d]
    densities = exact.drawn_densities(idata, x)
    extended = exact.Posterior(exact.fixed(np.vstack([y, x])), kernel)
    assert_matches(densities[None], np.exp(extended.log_evidence - truth.log_evidence))
    np.testing.assert_allclose(model.density(idata, x)["mean"], densities.mean(axis=0))


@both_kernels
def test_a_fit_of_a_rounded_column_has_the_exact_partitions(kernel):
    y, resolution = np.array([[-2.1, 0.0], [-1.2, 4.0], [0.3, 0.0], [1.0, -4.0]]), [0.0, 4.0]
    _, idata = fit(y, kernel, priors=exact.priors(2), resolution=resolution)
    check(idata, exact.Posterior(exact.fixed(y, resolution, (1, 6)), kernel))
    with pytest.raises(AssertionError, match="do not follow"):
        check(idata, exact.Posterior(exact.fixed(y), kernel))


@both_kernels
def test_a_fit_under_the_default_priors_has_the_exact_posterior(kernel):
    y = exact.table(2, ((3, 1),), n=5)
    truth = exact.Posterior(exact.learned(y, kernel), kernel)
    _, idata = fit(y, kernel, thin=16)
    check(idata, truth)
    nodes = truth.nodes
    pairs = [(results.draws_of(idata, "kappa"), nodes.kappa)]
    if kernel == "location-scale":
        typical = np.diagonal(nodes.rate, 0, 1, 2) / nodes.shape[:, None]
        pairs.append((results.draws_of(idata, "precision_shape"), nodes.shape))
        pairs.append((results.draws_of(idata, "typical_scale", "latent") ** 2, typical))
    for drawn, values in pairs:
        assert_matches(np.log(drawn)[None], truth.mean(np.log(values)))


@both_kernels
def test_each_conditional_of_a_table_matches_the_joint_density(kernel):
    model = gs.DPMixture(exact.table(2, HOLE), kernel=kernel, resolution=[0.1, 0.0])
    checked_steps(model)


@both_kernels
def test_enumeration_catches_a_missing_cell_held_at_the_mean(kernel):
    y = exact.table(2, HOLE)
    _, idata = fit(np.where(np.isnan(y), np.nanmean(y, axis=0), y), kernel, priors=exact.priors(2))
    with pytest.raises(AssertionError, match="do not follow"):
        check(idata, exact.posterior(kernel, 2, HOLE))
