"""The sparse factor, the Normal conditional on it and the proposals, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse, special, stats

from gibbsmith.custom_steps.kernels.latent import cholesky
from gibbsmith.custom_steps.kernels.latent.cholesky import Cholesky
from gibbsmith.custom_steps.kernels.latent.gaussian import Conditional, NormalPrior, System
from gibbsmith.custom_steps.kernels.latent.proposal import Proposal
from tests.support import assert_matches


def precision(size, links, rng):
    """A random sparse matrix in which variable 0 has every other for a neighbour."""
    matrix = np.zeros((size, size))
    matrix[tuple(rng.integers(size, size=(2, links)))] = rng.normal(size=links)
    matrix[0] = rng.normal(size=size)
    matrix += matrix.T
    return matrix + np.diag(2 * np.abs(matrix).sum(axis=0) + 1)


@pytest.mark.parametrize(("size", "links", "tail"), [(1, 0, 0), (150, 100, 0), (150, 2000, 1)])
def test_the_factor_solves_and_inverts_like_a_dense_one(size, links, tail):
    rng = np.random.default_rng(1)
    matrix = precision(size, links, rng)
    rows, columns = np.tril(matrix).nonzero()
    factor = Cholesky(size, rows, columns)
    assert bool(factor._tail) == tail
    values, order = np.zeros(factor.index.size), factor.rank.argsort()
    values[factor.places(rows, columns)] = matrix[rows, columns]
    dense, b = (
        np.linalg.cholesky(matrix := matrix[np.ix_(order, order)]),
        rng.normal(size=(size, 5)),
    )
    assert factor.factor(values) == pytest.approx(np.linalg.slogdet(dense)[1])
    for part in (b, b[:, :2], b[:, 0]):
        np.testing.assert_allclose(dense @ factor.forward(values, part.copy()), part)
    np.testing.assert_allclose(dense.T @ factor.backward(values, b[:, 0].copy()), b[:, 0])
    np.testing.assert_allclose(factor.transposed_times(values, b[:, 0]), dense.T @ b[:, 0])
    np.testing.assert_allclose(factor.variances(values), np.linalg.inv(matrix).diagonal())
    assert np.isnan(factor.factor(-np.abs(values)))


@pytest.mark.parametrize("shortest", [1, 100, 10_000])
def test_wide_supernodes_give_the_dense_factor_whatever_the_tail(shortest, monkeypatch):
    """Two maps that share nothing, with three variables in each area."""
    monkeypatch.setattr(cholesky, "SHORTEST_TAIL", shortest)
    rng, path = np.random.default_rng(1), np.tri(12, k=1) * np.tri(12, k=1).T
    links = np.kron(np.kron(np.eye(2), np.kron(path, path)), np.ones((3, 3)))
    matrix = np.tril(links * rng.uniform(-1, 1, links.shape)) + 30 * np.eye(len(links))
    factor = Cholesky(len(links), *(pattern := matrix.nonzero()))
    assert np.bincount(factor._supernodes[-1]).max() > 2 * cholesky.NARROW
    values, order = np.zeros(factor.index.size), factor.rank.argsort()
    values[factor.places(*pattern)] = matrix[pattern]
    factor.factor(values)
    dense = np.linalg.cholesky((matrix + np.tril(matrix, -1).T)[np.ix_(order, order)])
    found = sparse.csc_array((values, factor.index.astype(int), factor.starts)).toarray()
    np.testing.assert_allclose(found, dense, atol=1e-12)


def test_a_map_in_any_order_keeps_a_sparse_factor_and_one_too_large_is_refused(monkeypatch):
    grid = np.random.default_rng(1).permutation(3600).reshape(60, 60)
    pairs = np.r_[grid[1:], grid.T[1:]].ravel(), np.r_[grid[:-1], grid.T[:-1]].ravel()
    # By rows, the factor would have 60 entries a column.
    assert Cholesky(3600, *pairs).index.size < 20 * 3600
    monkeypatch.setattr(cholesky, "MOST_ENTRIES", 10_000)
    with pytest.raises(MemoryError):
        Cholesky(3600, *pairs)


@pytest.mark.parametrize("sums", [[], [np.arange(4), np.array([5, 8])]])
def test_the_conditional_is_the_dense_normal_on_the_constrained_space(sums):
    rng, size = np.random.default_rng(2), 9
    matrix, node = precision(size, 6, rng), np.c_[rng.integers(5, size=14), rng.integers(5, 9, 14)]
    z, x, (y, w) = rng.normal(size=(14, 2)), rng.normal(size=(14, 2)), 0.2 + rng.random((2, 14))
    system = System(node, z, x, size, np.array(pattern := np.tril(matrix).nonzero()), sums)
    design = np.c_[np.zeros((14, size)), x]
    np.put_along_axis(design, node, z, 1)
    constraints = np.array([np.isin(range(size + 2), each) for each in sums]).reshape(-1, size + 2)
    free = linalg.null_space(np.r_[1.0 * constraints, np.zeros((1, size + 2))])
    places, errors = np.r_[system.rank, size, size + 1], []
    for scale, factor in ((1.0, 1.0), (3.0, 0.4)):
        q, mean = np.array([0.5, 2.0]), np.r_[np.zeros(size), 1.0, -2.0]
        own = free.T @ linalg.block_diag(scale * matrix, np.diag(q)) @ free
        prior = NormalPrior(scale * matrix[pattern], q, mean[size:], np.linalg.slogdet(own)[1])
        found = Conditional(system, system.gram(y, w), factor, prior)

        covariance = free @ np.linalg.inv(own) @ free.T
        total = design @ covariance @ design.T + np.diag(1 / (factor * w))
        gain = covariance @ design.T @ np.linalg.inv(total)
        centre = found.state(np.zeros(size + 2))
        root = np.array([found.state(unit) - centre for unit in np.eye(size + 2)]).T
        np.testing.assert_allclose(centre[places], mean + gain @ (y - design @ mean))
        expected = covariance - gain @ design @ covariance
        np.testing.assert_allclose(root[places] @ root[places].T, expected, atol=1e-12)
        state, slope = found.state(rng.normal(size=size + 2)), rng.normal(size=14)
        np.testing.assert_allclose(found.state(found.epsilon(state, rng)), state)
        pulled = found.gradient(system.gradient(slope))
        np.testing.assert_allclose(pulled, slope @ design @ root[places], atol=1e-12)
        exact = stats.multivariate_normal(design @ mean, total).logpdf(y)
        errors.append(found.log_marginal + 0.5 * np.log(factor * w).sum() - exact)
    assert errors[0] == pytest.approx(errors[1])


@pytest.mark.slow
def test_the_proposals_leave_a_density_alone_whatever_they_have_learned():
    """Two Gamma variables and a Beta, after a pilot run on something else."""
    rng, serial = np.random.default_rng(3), np.array([[0], [2]])
    proposal = Proposal(np.array([1.0, -0.5, 0.0]), np.arange(2), serial)
    for _ in range(400):
        proposal.learn(rng.normal([0.5, 0.0, -1.0], [1.2, 0.7, 1.0]), 0.0, rng)

    def log_density(x):
        return x[:2] @ [2, 3] - np.exp(x[:2]).sum() + [2, 5] @ special.log_expit([x[2], -x[2]])

    x, draws = np.zeros(3), []
    with np.errstate(all="ignore"):
        for _ in range(60_000):
            new, log_ratio = proposal.propose(x, rng)
            accepted = log_ratio + log_density(new) - log_density(x) > -rng.standard_exponential()
            draws.append(x := new if accepted else x)
    means = special.digamma([2, 3, 2]) - [0, 0, special.digamma(5)]
    assert_matches([draws], means)
    variances = special.polygamma(1, [2, 3, 2]) + np.array([0, 0, special.polygamma(1, 5)])
    assert_matches((np.array([draws]) - means) ** 2, variances)
