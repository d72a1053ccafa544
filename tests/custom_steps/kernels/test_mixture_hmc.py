"""The Hamiltonian move of one variable by itself, against the enumerated posterior.

It keeps the number of clusters, so its draws follow the posterior given that number.
"""

import numpy as np
import pytest

from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.mixture.coreset import binned_coreset
from gibbsmith.custom_steps.kernels.mixture.hmc import hmc_move
from gibbsmith.custom_steps.kernels.shared import clusters
from tests.models.mixture import exact
from tests.support import assert_matches

Y = np.array(exact.Y[:5])[:, None] - exact.MEAN
COUNT, THIN = 1200, 10


def hmc_draws(kernel, spread_factor=1.0):
    """Draws of the labels and of a shared precision, and the share of moves accepted."""
    shared, rng = kernel == "location", np.random.default_rng(1)
    spread = spread_factor * (exact.SD**2 if shared else 1 / exact.KAPPA)
    # Clusters of their own widths have their base measure in `top`, where it may be learned.
    prior = clusters.Prior(shared, *((spread, exact.SHAPE, exact.RATE) if shared else (0.1,)))
    root = np.sqrt([[1.0 if shared else exact.RATE]])
    labels = np.array([0, 0, 1, 1, 1], np.int32)
    top = clusters.tops(exact.ALPHA, spread, exact.SHAPE, root)
    # A poor coreset, which only an acceptance by the records themselves can make up for.
    points, weights = binned_coreset(Y + 0.3, np.ones(len(Y)), 8)
    drawn, precisions, accepted = [], [], 0
    for _ in range(COUNT * THIN):
        accepted += hmc_move(Y, labels, top, prior, points, weights, rng)
        drawn.append(tuple(labels.tolist()))
        precisions.append(top[clusters.MATRIX])
    return drawn, precisions, accepted / len(drawn)


def check(kernel, labels, precisions):
    truth = exact.posterior(kernel, exact.ALPHA, exact.Y[:5], 2)
    harness.check_enumeration(labels[::THIN], truth.log_weights)
    assert_matches(np.array([np.equal.outer(own, own) for own in labels])[None], truth.coclustering)
    if kernel == "location":
        assert_matches(precisions, truth.precision)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_the_hamiltonian_move_alone_draws_the_exact_partitions_into_two(kernel):
    labels, precisions, accepted = hmc_draws(kernel)
    # A rejected move is a blocked pass, which is exact for other reasons.
    assert 0.2 < accepted < 0.9
    check(kernel, labels, precisions)
