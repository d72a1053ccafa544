"""Each move of the mixture by itself, against the enumerated posterior of a tiny table."""

import numpy as np
import pytest
from scipy import special, stats

from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.mixture.blocked import Moves, run_passes
from gibbsmith.custom_steps.kernels.mixture.cells import cells_of
from gibbsmith.custom_steps.kernels.mixture.leave_one_out import log_leave_one_out
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices
from gibbsmith.custom_steps.kernels.shared.collapsed_gibbs import Plan, run_sweeps
from tests.models.mixture import exact_tables as exact
from tests.support import assert_agree, assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

both_kernels = pytest.mark.parametrize("kernel", exact.KERNELS)
both_sizes = pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])

#: The kernels see columns in units that make B this multiple of the identity.
RATE = 0.6
UNIT = np.sqrt(exact.RATE / RATE)
SCAN, SPLIT_MERGE = Plan(scan=True), Plan(split_merges=10)
OUTER = Plan(outer_moves=20, outer=np.array([5, 0, 3, 1, 4, 2]))


class Chain:
    """The kernels' state for a table in the units of `exact`."""

    def __init__(self, table, kernel, labels=None, resolution=0.0, **changes):
        (n, d), self.shared = table.shape, kernel == "location"
        given = {"alpha": exact.ALPHA, "kappa": exact.KAPPA, "shape": exact.SHAPE, "rate": RATE}
        alpha, kappa, shape, rate = (given | changes).values()
        self.unit, self.rng = UNIT[:d], np.random.default_rng(1)
        self.recorded = np.nan_to_num((table - exact.MEAN[:d]) / self.unit)
        self.cells = cells_of(np.isnan(table), resolution / self.unit)
        self.y, self.labels = self.recorded.copy(), np.array(labels or [0] * n, np.int32)
        self.top = clusters.tops(alpha, 1 / kappa, shape, np.sqrt(rate) * np.eye(d))
        self.prior = clusters.Prior(self.shared, 1 / kappa, shape, rate, size=d)

    def sweeps(self, plan, count, thin):
        state = self.y, self.labels, self.top, self.prior
        return run_sweeps(*state, plan._replace(precision=self.shared), count, thin, self.rng)

    def passes(self, count, thin):
        """Draws of the labels, and of the completed table less the prior mean."""
        state = self.y, self.labels, self.top, self.prior
        moves = Moves(precision=self.shared, labels=True, cells=self.cells is not None)
        labels, tables = np.empty((count, len(self.y)), int), np.empty((count, *self.y.shape))
        for draw in range(count):
            run_passes(*state, moves, thin, self.recorded, self.cells, self.rng)
            labels[draw], tables[draw] = self.labels, self.y
        return labels, tables * self.unit


def check(labels, log_weights):
    harness.check_enumeration(map(tuple, labels.tolist()), log_weights)


@both_kernels
@both_sizes
@pytest.mark.parametrize(
    "plan", [SCAN, SPLIT_MERGE, Plan(True, 2), OUTER], ids=["scan", "split", "both", "outer"]
)
def test_collapsed_moves_draw_the_exact_partitions_of_a_table(kernel, d, plan):
    chain, truth = Chain(exact.table(d), kernel), exact.posterior(kernel, d)
    labels, tops = chain.sweeps(plan, 8000, 8)
    check(labels, truth.log_weights)
    if chain.shared:
        precision = clusters.matrices(tops) / packed_matrices.packed(
            np.outer(chain.unit, chain.unit)
        )
        assert_matches(precision[None], packed_matrices.packed(truth.shared_precision()))


@both_kernels
def test_moves_among_outer_records_are_exact_though_large_clusters_get_fewer(kernel):
    # With two outer records, a move on more than eight is skipped by chance.
    y = np.vstack([exact.table(2) + shift for shift in (0, 0.3, -0.3)])
    plan = Plan(outer_moves=20, outer=np.array([5, 0]))
    together = []
    for own in (SCAN, plan._replace(scan=True)):
        labels, _ = Chain(y, kernel, alpha=0.05).sweeps(own, 6000, 3)
        together.append(np.c_[labels[:, [0]] == labels[:, [1, 5]], labels.max(axis=1)][None])
    assert_agree(*together)


@pytest.mark.parametrize("plan", [SCAN, SPLIT_MERGE], ids=["scan", "split"])
def test_collapsed_moves_are_exact_given_a_shared_precision(plan):
    y, root = exact.table(2) - exact.MEAN[:2], np.array([[0.9, 0.0], [-0.6, 1.2]])
    top = clusters.tops(exact.ALPHA, 1 / exact.KAPPA, exact.SHAPE, root)
    prior, rng = clusters.Prior(True, 1 / exact.KAPPA, size=2), np.random.default_rng(1)
    labels, _ = run_sweeps(y, np.zeros(6, np.int32), top, prior, plan, 8000, 8, rng)
    log_weights = {}
    for own in exact.partitions(6):
        rows = np.eye(6) + np.equal.outer(own, own) / exact.KAPPA
        fit = stats.matrix_normal.logpdf(y, rowcov=rows, colcov=np.linalg.inv(root.T @ root))
        log_weights[own] = fit + exact.log_restaurant(own, exact.ALPHA)
    check(labels, log_weights)


@both_kernels
@pytest.mark.parametrize(
    "fault",
    [{"alpha": 1.5}, {"kappa": 0.2}, {"shape": exact.SHAPE + 0.5}, {"rate": 2 * RATE}],
    ids=lambda fault: next(iter(fault)),
)
def test_enumeration_catches_a_wrong_prior(kernel, fault):
    labels, _ = Chain(exact.table(2), kernel, **fault).sweeps(SCAN, 8000, 8)
    with pytest.raises(AssertionError, match="do not follow"):
        check(labels, exact.posterior(kernel, 2).log_weights)


@both_kernels
def test_each_records_density_given_the_others_is_exact(kernel):
    chain, y = Chain(exact.table(3), kernel), exact.table(3)
    labels, tops = chain.sweeps(SCAN, 4000, 2)
    found = log_leave_one_out(chain.y, np.full(6, -1), labels, 6, tops, chain.prior)
    rest = [exact.Posterior(exact.fixed(np.delete(y, i, 0)), kernel).log_evidence for i in range(6)]
    expected = exact.posterior(kernel, 3).log_evidence - np.array(rest) + np.log(UNIT).sum()
    assert_matches(np.exp(expected - found)[None], 1.0)


# A blocked pass keeps the number of clusters, and can reach every partition into so many.
THREE = [0, 0, 1, 1, 2, 2]


@both_kernels
@both_sizes
def test_blocked_passes_alone_draw_the_exact_partitions_into_three(kernel, d):
    labels, _ = Chain(exact.table(d), kernel, THREE).passes(3000, 60)
    check(labels, exact.posterior(kernel, d, clusters=3).log_weights)


@both_kernels
def test_enumeration_catches_blocked_passes_under_a_wrong_prior(kernel):
    labels, _ = Chain(exact.table(2), kernel, THREE, kappa=2 * exact.KAPPA).passes(3000, 60)
    with pytest.raises(AssertionError, match="do not follow"):
        check(labels, exact.posterior(kernel, 2, clusters=3).log_weights)


@both_kernels
@pytest.mark.parametrize(
    ("d", "missing", "resolution", "points"),
    [
        pytest.param(3, [(1, 0), (1, 2)], 0.0, (40, 1), id="two missing in a row"),
        pytest.param(2, [], np.array([2.5, 1.5]), (1, 4), id="two rounded"),
        pytest.param(2, [(1, 0)], np.array([0.0, 2.5]), (32, 5), id="missing beside rounded"),
        pytest.param(2, [(1, 0)], np.array([2.5, 0.0]), (32, 5), id="missing among rounded"),
    ],
)
def test_blocked_passes_draw_the_exact_cells(kernel, d, missing, resolution, points):
    y = exact.table(d, missing, n=3)
    truth = exact.Posterior(exact.fixed(y, resolution, points), kernel, clusters=2)
    labels, tables = Chain(y, kernel, [0, 0, 1], resolution).passes(3000, 30)
    check(labels, truth.log_weights)
    inexact = np.isnan(y) | (resolution > 0)
    recorded = np.nan_to_num(y - exact.MEAN[:d])[inexact]
    rows, columns = np.tril_indices(recorded.size)

    def moments(tables):
        # Bounded, since a missing cell has heavy tails. The products are those within a row.
        x, record = special.expit(tables[:, inexact] - recorded) - 0.5, np.nonzero(inexact)[0]
        return np.hstack([x, (x[:, rows] * x[:, columns])[:, record[rows] == record[columns]]])

    assert_matches(moments(tables)[None], truth.mean(moments(truth.nodes.y)))
