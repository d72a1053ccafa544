"""Elimination along nested factors against dense algebra, and the blurred Student-t density."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, linalg, stats

from gibbsmith.custom_steps.kernels.regression.moves import level_switch
from gibbsmith.custom_steps.kernels.shared import elimination, mixed_model, student
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

ROWS = np.arange(36)
PUPIL, CLASS, SCHOOL, ITEM = ROWS // 3, ROWS // 6, ROWS // 18, ROWS % 3


@pytest.mark.parametrize(
    ("factors", "paths"),
    [
        ([], [[]]),
        ([SCHOOL, PUPIL, CLASS], [[1, 2, 0]]),
        ([PUPIL, ITEM, SCHOOL], [[0, 2], [1]]),
        ([SCHOOL, ITEM, 3 * SCHOOL + ITEM], [[2, 1], [2, 0]]),
        ([SCHOOL, PUPIL, 3 * SCHOOL + ITEM], [[1, 0], [2, 0]]),
        ([PUPIL, 11 - PUPIL], [[0, 1]]),
        ([PUPIL, np.roll(SCHOOL, 1)], [[0], [1]]),
    ],
)
def test_nesting_is_found_in_the_data(factors, paths):
    assert mixed_model.nested_paths(np.array(factors).reshape(-1, 36)) == paths


def test_three_tiers_with_slopes_give_the_dense_marginal_and_coefficients():
    rng, factor = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2])
    level = np.array([PUPIL, CLASS, SCHOOL], dtype=np.uint32)
    starts, pairs = np.cumsum([0, 12, 12, 12, 6, 2, 2]), np.array([0, 0, 1, 3, 3, 3, 4])
    y, weight, x, z = (
        rng.normal(size=36),
        rng.gamma(2, size=36),
        *np.split(rng.normal(size=(8, 36)), [2]),
    )
    design = mixed_model.Design(y, weight, x, z, level, factor, starts, pairs)
    paths = mixed_model.pack_paths(design, mixed_model.nested_paths(level))
    work = elimination.workspace(design, paths)
    elimination.sum_design(design, paths, work)
    own = elimination.tree_of(design, paths, work, 0)
    elimination.sum_residuals(design, weight, own, y)

    sd, (a, b, c, d), sigma = rng.gamma(2, size=6), rng.uniform(-1, 1, 4), 0.7
    given = c * np.sqrt((1 - a**2) * (1 - b**2)) + a * b
    corr = linalg.block_diag([[1, a, b], [a, 1, given], [b, given, 1]], 1, [[1, d], [d, 1]])
    variance = np.diag(sigma**2 / weight)
    for k, codes in enumerate(level):
        scaled = (z.T * sd) * (factor == k)
        variance += scaled @ corr @ scaled.T * (codes == codes[:, None])
    values = np.r_[sd, (1 + np.array([a, b, c, d])) / 2, sigma]
    constant = 0.5 * np.log(weight / (2 * np.pi)).sum()
    exact = stats.multivariate_normal.logpdf(y, cov=variance)
    assert elimination.log_marginal(own, values, 0, 3) + constant == pytest.approx(exact, abs=1e-9)

    precision, mean = np.array([0.0, 2.0]), np.array([0.0, -1.0])
    elimination.shift_conditional(own, sigma, precision, mean)
    rows, pulled = own.trend, linalg.solve(variance, x.T)
    np.testing.assert_allclose(rows[:, :2].T @ rows[:, :2], x @ pulled + np.diag(precision))
    np.testing.assert_allclose(rows[:, :2].T @ rows[:, 2], y @ pulled + precision * mean)

    u = (raw := rng.normal(size=starts[-1])).copy()
    mixed_model.unwhiten(values, pairs, starts, u)
    root = sd[:3, None] * np.linalg.cholesky(corr[:3, :3])
    np.testing.assert_allclose(u[:36].reshape(3, 12), root @ raw[:36].reshape(3, 12))
    mixed_model.whiten(values, pairs, starts, u)
    np.testing.assert_allclose(u, raw)


def test_switches_alone_keep_effects_and_errors_as_the_model_draws_them():
    """Each level is a chain of its own, which starts from the joint distribution."""
    rng, count, nu, sigma = np.random.default_rng(0), 20_000, 1.5, 0.7
    level, root = np.arange(3 * count) // 3, np.array([[3.0, 0.0], [1.2, 1.6]])
    z, se = (
        np.array([np.ones(3 * count), rng.normal(size=3 * count)]),
        np.resize([1, 2, 0.5], 3 * count),
    )
    start, residual = root @ rng.normal(size=(2, count)), sigma * se * rng.standard_t(nu, 3 * count)
    y, u = np.sum(z * start[:, level], axis=0) + residual, start.copy()
    places = np.zeros(2, dtype=np.int64), count * np.arange(3), np.array([0, 0, 1])
    design = mixed_model.Design(y, se**-2.0, z[:1], z, level[None].astype(np.uint32), *places)
    state, small = (
        (np.zeros(1), u.ravel(), np.array([3, 2, 0.8, sigma]), residual),
        level_switch.rows_by_level(design),
    )
    for _ in range(20):
        level_switch.draw_switches(design, small, state, nu, rng)
    assert np.mean(u[0] != start[0]) > 0.5
    np.testing.assert_allclose(residual, y - np.sum(z * u[:, level], axis=0), atol=1e-8)
    shares = stats.t.cdf(np.abs(residual / se / sigma), nu).reshape(1, count, 3)
    assert_matches(shares, 0.75)
    assert_matches(np.linalg.solve(root, u).T[None] ** 2, 1.0)


@pytest.mark.parametrize("nu", [0.5, 1.0, 5.0, 200.0])
@pytest.mark.parametrize("blur", [0.01, 1.0, 400.0])
def test_the_blurred_density_is_the_convolution(nu, blur):
    def convolution(z):
        def both(error):
            return np.exp(-0.5 * (z - error) ** 2 / blur - (nu + 1) / 2 * np.log1p(error**2 / nu))

        reach = 12 * blur**0.5
        ends = np.unique([-reach - 30, -3, 0, 3, z - reach, z, z + reach])
        parts = [integrate.quad(both, *pair, epsabs=0)[0] for pair in pairwise(ends)]
        return np.log(sum(parts) * stats.t.pdf(0, nu) / np.sqrt(2 * np.pi * blur))

    z = np.array([0.0, 0.7, 4.0, 25.0])
    found = student.log_t_plus_normal(z**2, np.full(4, blur), np.full(4, nu))
    np.testing.assert_allclose(found, list(map(convolution, z)), atol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 5.0, 1e6])
def test_without_blur_it_is_student_t_however_far_out(nu):
    z = np.array([0.0, 3.0, 1e3, 1e9])
    found = student.log_t_plus_normal(z**2, np.zeros(4), np.full(4, nu))
    np.testing.assert_allclose(found, stats.t.logpdf(z, nu), atol=1e-4, rtol=1e-12)
