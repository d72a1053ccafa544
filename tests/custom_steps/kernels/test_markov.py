from itertools import product

import numpy as np
import pytest
from scipy import stats

from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.markov import likelihood, long_series
from gibbsmith.custom_steps.kernels.markov import sweep as markov
from gibbsmith.custom_steps.kernels.markov.modes import make_proposal, normalised, run_em
from gibbsmith.custom_steps.kernels.shared.variates import draw_binomial
from tests.models.markov import reference

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

ORDER, STATES, LENGTH = 3, 2, 25


def patterns_of(histories, outcomes, counts, m, matrices):
    return likelihood.index_patterns(histories, outcomes, counts, np.ones((matrices, m, m), bool))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.5), (8, 0.3), (33, 0.3), (34, 0.3), (20, 0.5), (200, 0.99), (5000, 0.6)]
)
def test_binomial_draws_follow_the_exact_law(n, p):
    rng = np.random.default_rng(n)
    draws = [draw_binomial(n, 3 * p, 3 * (1 - p), rng) for _ in range(20_000)]
    harness.check_enumeration(draws, dict(enumerate(stats.binom.logpmf(range(n + 1), n, p))))


def test_binomial_draws_are_right_at_the_extremes():
    rng = np.random.default_rng(0)
    assert [draw_binomial(9, *weights, rng) for weights in ((0.0, 1.0), (1.0, 1e-300))] == [0, 9]
    assert draw_binomial(0, 1.0, 1.0, rng) == 0
    draws = [draw_binomial(10**9, 2e-9, 1.0, rng) for _ in range(5000)]
    harness.check_enumeration(draws, dict(enumerate(stats.poisson.logpmf(range(30), 2))))


@pytest.mark.parametrize("count", [1, 3, 6, 50])
def test_a_patterns_count_is_split_over_the_lags_by_the_multinomial_law(count):
    lam, Q = np.array([0.5, 0.2, 0.3]), np.array([[0.9, 0.1], [0.4, 0.6]])
    patterns = patterns_of(np.array([[1, 1, 0]]), np.array([1]), np.array([count]), 2, 1)
    shares = lam * Q[[0, 1, 1], 1]
    rng, theta, tallies = np.random.default_rng(0), np.append(lam, Q), np.zeros((5000, 7))
    for tally in tallies:
        markov.draw_indicators(theta, patterns, tally, rng)
    splits = [
        (i, j, count - i - j) for i, j in product(range(count + 1), repeat=2) if i + j <= count
    ]
    exact = stats.multinomial.logpmf(splits, count, shares / shares.sum())
    harness.check_enumeration(map(tuple, tallies[:, :3]), dict(zip(splits, exact, strict=True)))
    np.testing.assert_array_equal(tallies[:, [4, 6]], tallies[:, :3] @ [[1, 0], [0, 1], [0, 1]])


def check_joint(move, matrices=1, slip=0, scale=1.0):
    """Geweke's test of `move`, which sees each history `slip` steps too early."""
    vectors = [[0.5, 2.0, 0.3]] + [[0.4, 1.5], [0.8, 0.5]] * matrices
    vectors = [scale * np.array(vector) for vector in vectors]
    prior, given = np.concatenate(vectors), ORDER + 1

    def parts(theta):
        return theta[:ORDER], theta[ORDER:].reshape(matrices, STATES, STATES)

    def simulate(theta, rng):
        (lam, Q), x = parts(theta), [1, 0, 1, 1]
        ones = np.broadcast_to(lam[:, None] * Q[:, :, 1], (ORDER, STATES)).tolist()
        for u in rng.random(LENGTH).tolist():
            x.append(int(u < sum(ones[g][x[-1 - g]] for g in range(ORDER))))
        return np.array(x)

    def update(theta, x, rng):
        windows = x[np.arange(given, x.size)[:, None] + [*range(-ORDER - slip, -slip), 0]]
        codes = windows @ 2 ** np.arange(ORDER + 1)
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        patterns = patterns_of(windows[first, :-1], windows[first, -1], counts, STATES, matrices)
        return move(theta, patterns, prior, rng)

    def statistics(theta, x):
        fit = reference.log_terms(x, *parts(theta), given).sum()
        values = {"log_likelihood": fit} | {f"theta[{i}]": value for i, value in enumerate(theta)}
        # Ranks must not depend on how a probability next to 0 or 1 was rounded.
        return {name: round(value, 10) for name, value in values.items()}

    harness.check_joint(
        lambda rng: np.concatenate([rng.dirichlet(v) for v in vectors]).clip(markov.SMALLEST),
        simulate,
        update,
        statistics,
    )


def sweep(theta, patterns, prior, rng):
    return markov.sample(theta, patterns, prior, None, 1, 2, rng)[0]


def repeated(move):
    """Ten of one move and nothing else, so that no other can hide its faults."""

    def run(theta, patterns, prior, rng):
        work = likelihood.make_work(theta, patterns)
        for turn in range(10):
            move(turn, patterns, prior, work, rng)
        return work.theta

    return run


@pytest.mark.parametrize("matrices", [1, ORDER])
def test_the_sweep_preserves_the_joint_distribution(matrices):
    check_joint(sweep, matrices)


@pytest.mark.parametrize("matrices", [1, ORDER])
def test_the_sweep_preserves_it_when_every_concentration_is_tiny(matrices):
    check_joint(sweep, matrices, scale=1e-3)


def test_a_lag_off_by_one_is_caught():
    with pytest.raises(AssertionError, match="log_likelihood"):
        check_joint(sweep, slip=1)


def test_slicing_entries_preserves_the_joint_distribution():
    check_joint(repeated(lambda k, *rest: markov.slice_entry(k % 7, *rest)))


def test_shifting_columns_preserves_the_joint_distribution():
    check_joint(repeated(lambda _, *rest: markov.shift_columns(STATES, *rest)), ORDER)


def test_jumping_preserves_the_joint_distribution():
    shape, rate = np.random.default_rng(0).uniform(0.3, 2.0, size=(2, 3, 7))
    proposal = make_proposal(shape, rate, np.array([0, 3, 5, 7]))
    check_joint(repeated(lambda _, data, prior, *rest: markov.jump(data, prior, proposal, *rest)))


def unrelated_laplace():
    """A proposal fitted to other data than those that it will be used on."""
    histories = np.array(list(product(range(STATES), repeat=ORDER)))
    patterns = patterns_of(histories, histories[:, 0], np.arange(8) % 2, STATES, 1)
    theta = np.array([0.3, 0.4, 0.3, 0.5, 0.5, 0.5, 0.5])
    return long_series.approximate(theta, patterns, np.ones(7))._replace(freedom=3.0)


def laplace_steps(laplace, share):
    return lambda *given: long_series.sample_laplace(*given[:3], laplace, 1, 20, given[3], share)[0]


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_the_laplace_sampler_preserves_the_joint_distribution(share):
    check_joint(laplace_steps(unrelated_laplace(), share))


def test_steps_that_misjudge_their_own_proposal_are_caught():
    laplace = unrelated_laplace()
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint(laplace_steps(laplace._replace(whiten=laplace.whiten / 3), 0.0))


def unrelated_quadratic(_, patterns, prior, work, rng):
    """The update of λ under a quadratic that fits badly, so that only its correction is right."""
    curvature = np.array([[9.0, 2, -1], [2, 4, 0], [-1, 0, 20]])
    entries = np.ascontiguousarray(patterns.entries.T)
    quadratic = long_series.Quadratic(np.array([0.2, 0.5, 0.3]), curvature, entries)
    long_series.update_weights(patterns, prior, quadratic, np.empty(entries.shape), work, rng)


def test_updating_all_weights_at_once_preserves_the_joint_distribution():
    check_joint(repeated(unrelated_quadratic))


@pytest.mark.parametrize("smallest", [1e-3, 1e-200])
def test_probabilities_that_share_a_logarithm_do_not_underflow(smallest):
    rng = np.random.default_rng(0)
    chances, counts = (
        smallest ** rng.random(300),
        np.r_[np.ones(100, int), rng.integers(4, size=200)],
    )
    found = likelihood.sum_logs(0.25, chances, 0.75, chances, counts)
    assert found == pytest.approx(counts @ np.log(chances), rel=1e-12)


@pytest.mark.parametrize("part_size", [10, 1000])
def test_the_laplace_proposal_has_the_posteriors_mode_and_curvature(part_size, monkeypatch):
    monkeypatch.setattr(long_series, "PART_SIZE", part_size)
    rng = np.random.default_rng(0)
    windows = np.array(list(product(range(3), repeat=3)))
    counts = rng.poisson(20 + 60 * (windows[:, :2] == windows[:, 2:]).sum(axis=1))
    patterns, prior = patterns_of(windows[:, :2], windows[:, 2], counts, 3, 1), np.full(11, 0.5)
    mode = run_em(normalised(np.ones(11), patterns.bounds), patterns, prior, 1e-4, 10_000)
    laplace = long_series.approximate(mode.theta, patterns, prior)

    def height(t):
        theta = normalised(np.exp(laplace.centre + laplace.colour @ t), patterns.bounds)
        Q = theta[2:].reshape(3, 3)
        chance = sum(theta[g] * Q[windows[:, 1 - g], windows[:, 2]] for g in range(2))
        return counts @ np.log(chance) + prior @ np.log(theta)

    steps = 1e-2 * np.eye(7)
    slope = [(height(a) - height(-a)) / 2e-2 for a in steps]
    curvature = [
        [(height(a + b) + height(-a - b) - height(a - b) - height(b - a)) / 4e-4 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(slope, 0, atol=1e-3)
    np.testing.assert_allclose(curvature, -np.eye(7), atol=1e-2)
    np.testing.assert_allclose(laplace.whiten @ laplace.colour, np.eye(7), atol=1e-10)
