"""The learned base measure of a mixture of two variables, by the joint-distribution test."""

from typing import NamedTuple

import numpy as np
import pytest

from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.mixture.blocked import Moves, run_passes
from gibbsmith.custom_steps.kernels.mixture.cells import cells_of
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from tests.models.mixture.exact_tables import log_sharing

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

N, D, ALPHA = 6, 2, 1.5
KAPPA = {"kappa_shape": 2.0, "kappa_rate": 3.0}
SHAPE = {"excess": 2.0, "excess_sd": 0.9}
TYPICAL = {"typical_shape": 2.5, "typical_rate": 4.0}
PRIORS = {
    "location": clusters.Prior(True, 1.0, 2.6, 0.6, size=D, **KAPPA),
    "location-scale": clusters.Prior(
        False, 1.0, 2.6, 0.6, size=D, least_shape=(D + 1) / 2, **KAPPA, **SHAPE, **TYPICAL
    ),
}
CELLS = cells_of(np.arange(N * D).reshape(N, D) == 3, np.zeros(D))


class State(NamedTuple):
    """`matrix` is the shared Λ, or else the S of B = a S."""

    labels: np.ndarray
    kappa: float
    shape: float
    matrix: np.ndarray


def wishart_factors(shape, scale, count, rng):
    """Factors F, with FFᵀ Wishart of 2 × shape degrees of freedom and scale `scale` scaleᵀ / 2."""
    factors = np.zeros((count, D, D))
    factors[:, range(D), range(D)] = rng.chisquare(2 * shape - np.arange(D), (count, D)) ** 0.5
    factors[:, 1, 0] = rng.standard_normal(count)
    return scale @ factors / np.sqrt(2)


def check_joint(prior, replicates, **faults):
    """Passes that update the base measure, labels and a cell, under a prior with some `faults`."""
    used, moves = prior._replace(**faults), Moves(prior.shared, True, True, True)

    def draw_prior(rng):
        labels, a, own = [0], prior.shape, (prior.shape, prior.rate)
        for i in range(1, N):
            seat = rng.random() * (i + ALPHA)
            labels.append(labels[int(seat)] if seat < i else max(labels) + 1)
        if not prior.shared:
            a = (D + 1) / 2 + rng.lognormal(np.log(prior.excess), prior.excess_sd)
            own = prior.typical_shape, prior.typical_rate
        (factor,) = wishart_factors(own[0], np.eye(D) / np.sqrt(own[1]), 1, rng)
        kappa = rng.gamma(prior.kappa_shape, 1 / prior.kappa_rate)
        return State(np.array(labels, np.int32), kappa, a, factor @ factor.T)

    def simulate(state, rng):
        if prior.shared:
            factors = np.linalg.cholesky(state.matrix)
        else:
            scale = np.linalg.cholesky(np.linalg.inv(state.shape * state.matrix))
            factors = wishart_factors(state.shape, scale, N, rng)[state.labels]
        white = rng.normal(rng.normal(0, state.kappa**-0.5, (N, D))[state.labels])
        return np.linalg.solve(factors.swapaxes(-1, -2), white[..., None])[..., 0].copy()

    def update(state, y, rng):
        root = packed_matrices.root_of_matrix(state.matrix * (1 if prior.shared else state.shape))
        top = clusters.tops(ALPHA, 1 / state.kappa, state.shape, root)
        labels, recorded = state.labels.copy(), np.where(CELLS.missing, 0.0, y)
        run_passes(y, labels, top, used, moves, 8, recorded, CELLS, rng)
        shape = top[clusters.SHAPE]
        matrix = packed_matrices.symmetric(clusters.matrices(top)) / (1 if prior.shared else shape)
        return State(labels, 1 / top[clusters.RATIO], shape, matrix)

    def statistics(state, y):
        labels, kappa, shape, matrix = state
        same = labels[:, None] == labels
        if prior.shared:
            covariance = np.kron(np.eye(N) + same / kappa, np.linalg.inv(matrix))
            fit = -(y.ravel() @ np.linalg.solve(covariance, y.ravel())) / 2
            fit -= np.linalg.slogdet(covariance)[1] / 2
        else:
            base = np.array([kappa]), shape, shape * matrix
            members = (labels == k for k in range(labels.max() + 1))
            fit = sum(log_sharing(y[None, m], same[m][:, m], *base)[0][0] for m in members)
        return {
            "pairs": same.sum(),
            "kappa": kappa,
            "shape": shape,
            "first": matrix[0, 0],
            "second": matrix[1, 1],
            "correlation": matrix[1, 0] / np.sqrt(matrix[0, 0] * matrix[1, 1]),
            "cell": y[CELLS.missing][0],
            "log_likelihood": fit,
        }

    harness.check_joint(draw_prior, simulate, update, statistics, replicates=replicates, sweeps=3)


@pytest.mark.parametrize("kernel", PRIORS)
def test_a_learned_base_measure_preserves_the_joint_distribution(kernel):
    check_joint(PRIORS[kernel], 2000)


@pytest.mark.parametrize(
    ("kernel", "fault", "statistic"),
    [
        ("location", {"kappa_shape": 2.5}, "kappa"),
        ("location-scale", {"excess": 3.0}, "shape"),
        ("location-scale", {"typical_shape": 3.5}, "first"),
    ],
)
def test_the_joint_test_catches_a_wrong_prior_of_the_base_measure(kernel, fault, statistic):
    with pytest.raises(AssertionError, match=f"the level of {statistic}"):
        check_joint(PRIORS[kernel], 400, **fault)
