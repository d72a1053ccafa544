"""Packed matrices, and the integrals over a record's cells, against dense algebra."""

import numpy as np
import pytest
from scipy import special, stats

from gibbsmith.custom_steps.kernels.mixture import components
from gibbsmith.custom_steps.kernels.mixture.cells import cells_of, truncated
from gibbsmith.custom_steps.kernels.mixture.variational import summarise
from gibbsmith.custom_steps.kernels.shared import packed_matrices
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]


def covariance(d):
    factor = np.random.default_rng(d).normal(size=(d, d + 2))
    return factor @ factor.T


@pytest.mark.parametrize("d", [1, 2, 5])
def test_roots_and_inverses_match_dense_algebra(d):
    matrix = covariance(d)
    packed, inverse = packed_matrices.packed(matrix), np.linalg.inv(matrix)
    np.testing.assert_array_equal(packed_matrices.symmetric(packed), matrix)
    root = packed_matrices.lower(components.roots(packed))
    np.testing.assert_allclose(root.T @ root, inverse)
    np.testing.assert_allclose(packed_matrices.root_of_matrix(inverse), root)
    np.testing.assert_allclose(packed_matrices.root_of_rows(np.linalg.cholesky(inverse).T), root)
    np.testing.assert_allclose(components.covariances(packed_matrices.packed(root)), packed)
    assert packed_matrices.inverse_root(packed.copy(), d) == pytest.approx(
        np.linalg.slogdet(inverse)[1] / 2
    )
    assert packed_matrices.trace_product(
        packed, packed_matrices.packed(inverse), d
    ) == pytest.approx(d)
    assert packed_matrices.log_multigamma(3.3, d) == pytest.approx(special.multigammaln(3.3, d))


def test_a_drawn_root_has_the_wisharts_mean_and_variance():
    rate, shape, rng = covariance(3), 2.2, np.random.default_rng(1)
    roots = np.tile(components.roots(packed_matrices.packed(rate)), (3000, 1))
    for root in roots:
        packed_matrices.draw_wishart(root, shape, 3, rng)
    drawn = packed_matrices.packed(
        packed_matrices.lower(roots).swapaxes(1, 2) @ packed_matrices.lower(roots)
    )[None]
    law = stats.wishart(2 * shape, np.linalg.inv(2 * rate))
    assert_matches(drawn, packed_matrices.packed(law.mean()))
    assert_matches(
        (drawn - packed_matrices.packed(law.mean())) ** 2, packed_matrices.packed(law.var())
    )


@pytest.mark.parametrize("centre", [0.0, 0.4, -3.0, 12.0])
@pytest.mark.parametrize("half", [0.1, 1.0, 5.0, 40.0])
def test_the_moments_in_an_interval_are_the_truncated_normals(centre, half):
    law = stats.truncnorm(centre - half, centre + half)
    level = -(centre**2) / 2 - law.logpdf(centre) - np.log(2 * half)
    np.testing.assert_allclose(truncated(centre, half), (level, *law.stats()), atol=1e-7)


def test_the_sums_of_a_record_with_missing_and_rounded_cells_match_quadrature():
    matrix, centre, width = covariance(4), np.array([0.3, -0.5, 1.0, 0.2]), 3.0
    y, missing = np.array([[0.0, 1.5, 0.0, -0.8]]), np.array([True, False, True, False])
    offsets, shares = np.array(np.polynomial.legendre.leggauss(30)) / 2
    seen = y[0, ~missing] + np.outer(width * offsets, [1, 0])
    mass = shares * stats.multivariate_normal.pdf(seen, centre[1::2], matrix[1::2, 1::2])
    slope = np.linalg.solve(matrix[1::2, 1::2], matrix[1::2])
    means, left = centre + (seen - centre[1::2]) @ slope, matrix - matrix[:, 1::2] @ slope
    squares = left + np.average(means[:, :, None] * means[:, None], 0, mass)

    root = components.roots(packed_matrices.packed(matrix))
    terms = components.Mixtures(np.ones((1, 1)), centre[None, None], root[None, None]).terms()[0]
    cells, sums = cells_of(missing[None], np.array([width, width, 0, 0])), np.empty_like(terms)
    assert summarise(y, np.ones(1), cells, terms, sums) == pytest.approx(np.log(mass.sum()))
    np.testing.assert_allclose(
        sums[0], np.r_[1, np.average(means, 0, mass), packed_matrices.packed(squares)]
    )
