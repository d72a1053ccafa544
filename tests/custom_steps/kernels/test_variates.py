import numba
import numpy as np
import pytest
from scipy import special, stats

from gibbsmith.custom_steps.harness import check_enumeration
from gibbsmith.custom_steps.kernels.shared import linear_model, variates

FALSE_ALARM = 1e-4


@pytest.mark.parametrize("offset", [-1e6, 0.0, 1e6])
def test_log_weights_a_million_apart_give_the_right_draws(offset):
    log_weights = offset + np.array([-1e6, 0.0, np.log(3), -np.inf, -1e6])
    rng = np.random.default_rng(0)
    weights = np.exp(log_weights - variates.log_sum_exp(log_weights))
    drawn = [variates.draw_categorical(weights, rng) for _ in range(4000)]
    drawn += linear_model.draw_points(special.log_softmax(log_weights), 4000, rng).tolist()
    assert set(drawn) == {1, 2}
    check_enumeration(drawn, dict(enumerate(log_weights)), false_alarm=FALSE_ALARM)
    assert variates.log_sum_exp(log_weights) == pytest.approx(offset + np.log(4), abs=1e-9)


@pytest.mark.parametrize("weights", [[0.0, 0.0], [1.0, np.nan], [np.inf, 1.0]])
def test_impossible_weights_are_an_error_not_a_draw(weights):
    with pytest.raises(FloatingPointError):
        variates.draw_categorical(np.array(weights), np.random.default_rng(0))


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1.0, 40.0])
def test_log_gamma_draws_follow_their_law_where_the_draw_would_underflow(shape):
    rng = np.random.default_rng(0)
    drawn = [variates.draw_log_gamma(shape, rng) for _ in range(5000)]
    assert stats.kstest(drawn, stats.loggamma(shape).cdf).pvalue > FALSE_ALARM


def test_dirichlet_concentrations_of_a_thousandth_give_finite_correct_draws():
    concentration, rng = np.array([1e-3, 2e-3, 3e-3]), np.random.default_rng(0)
    logs = np.empty((6000, 3))
    for row in logs:
        variates.draw_log_dirichlet(concentration, row, rng)
    assert np.isfinite(logs).all()
    np.testing.assert_allclose(special.logsumexp(logs, axis=1), 0, atol=1e-12)
    for values, expected in [
        (logs, special.digamma(concentration) - special.digamma(concentration.sum())),
        (np.exp(logs), concentration / concentration.sum()),
    ]:
        assert (np.abs(values.mean(axis=0) - expected) < 4.5 * stats.sem(values)).all()


@numba.njit
def log_density(x, shape):
    return shape * x - np.exp(x)


@numba.njit
def slice_once(starts, shape, width, rng):
    for k in range(starts.size):
        starts[k] = variates.draw_slice(log_density, starts[k], shape, width, rng)


@pytest.mark.parametrize("width", [0.02, 1.0, 50.0])
def test_a_slice_update_keeps_its_target_whatever_the_width(width):
    rng, target = np.random.default_rng(0), stats.loggamma(0.7)
    starts = target.rvs(20_000, random_state=rng)
    ends = starts.copy()
    slice_once(ends, 0.7, width, rng)
    assert (ends != starts).all()
    assert stats.kstest(ends, target.cdf).pvalue > FALSE_ALARM
