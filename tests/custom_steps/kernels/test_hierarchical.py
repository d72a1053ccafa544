"""The hierarchical kernels against dense linear algebra and SciPy's densities."""

import numpy as np
import pytest
from scipy import stats

from gibbsmith.custom_steps.kernels.hierarchical import sweep as kernels
from gibbsmith.custom_steps.kernels.shared import student

HYPER = kernels.Hyper(1.0, 1 / 3.0**2, 1 / 2.0**2, 2.0, 3.0, 11.0, 2.0, 2.0, 0.1, np.zeros(3))
VARIANCES = np.array([0.5, 2.0, 1.3])


def problem(origin=0.0):
    rng = np.random.default_rng(0)
    group = np.array([0, 1, 2, 0, 1, 0, 0, 1])
    count = rng.integers(1, 9, group.size).astype(float)
    units = kernels.Units(origin + rng.normal(group, 1.0), count, group)
    lam = rng.gamma(2.5, 0.4, group.size)
    return units, lam, kernels.make_groups(units, lam, variance=VARIANCES)


def dense_covariance(units, lam, tau):
    """Of y given μ, with θ integrated out."""
    same_group = units.group[:, None] == units.group
    return tau**2 * same_group + np.diag(VARIANCES[units.group] / (units.records * lam))


@pytest.mark.parametrize("apart", [0.0, 25.0])
def test_collapsed_density_of_tau_is_the_dense_gaussian_marginal(apart):
    units, lam, groups = problem()
    gaps, hyper, second = [], HYPER._replace(apart=np.array([0, apart, 0])), units.group == 1
    for tau in (1e-6, 0.1, 1.0, 7.0):
        covariance = dense_covariance(units, lam, tau) + 3.0**2 + apart * np.outer(second, second)
        dense = stats.multivariate_normal(np.ones(8), covariance).logpdf(units.y)
        dense += stats.halfnorm(scale=2.0).logpdf(tau)
        ours = kernels.log_tau_density(np.log(tau), (groups, hyper))
        gaps.append(ours - dense - np.log(tau))
    assert np.ptp(gaps) < 1e-10


def test_mu_with_theta_integrated_out_is_generalised_least_squares():
    units, lam, groups = problem()
    weights = np.linalg.solve(dense_covariance(units, lam, 0.7), np.ones(8))
    flat = HYPER._replace(mu_precision=0.0)
    expected = weights @ units.y / weights.sum(), weights.sum()
    assert kernels.mu_conditional(0.7, groups, flat) == pytest.approx(expected, rel=1e-12)


def test_density_of_nu_is_the_student_t_likelihood_times_its_prior():
    z = np.array([0.1, -2.0, 0.7, 1e6])
    gaps = [
        student.log_nu_density(np.log(nu), (z**2, HYPER.nu_shape, HYPER.nu_rate))
        - stats.t(nu).logpdf(z).sum()
        - stats.gamma(2.0, scale=10.0).logpdf(nu)
        - np.log(nu)
        for nu in (0.3, 1.0, 5.0, 300.0)
    ]
    assert np.ptp(gaps) < 1e-9


def test_a_distant_origin_leaves_the_scatter_unchanged():
    near, far = problem()[2], problem(origin=1e9)[2]
    np.testing.assert_allclose(far.scatter, near.scatter, atol=1e-4)


@pytest.mark.parametrize("nu", [0.2, 3.0, 4.0, 5.0, 7.0, 30.0])
def test_lam_is_drawn_from_its_gamma_conditional(nu):
    z2 = np.tile([0.0, 1.0, 1e12], 5000)
    lam = np.empty_like(z2)
    student.draw_lam(z2, nu, lam, np.random.default_rng(1))
    uniform = stats.gamma((nu + 1) / 2, scale=2 / (nu + z2)).cdf(lam)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
