"""The vectorised elementary functions, and the Pólya-Gamma sampler."""

import numpy as np
import pytest
from scipy import special

from gibbsmith.custom_steps.kernels.shared import fast_math, polya_gamma
from tests.support import assert_matches

pytestmark = pytest.mark.slow


def test_the_elementary_functions_have_twelve_digits():
    for x in np.geomspace(1e-12, 1e12, 97):
        assert fast_math.fast_log(x) == pytest.approx(np.log(x), rel=1e-13, abs=1e-14)
        assert fast_math.fast_lgamma(x) == pytest.approx(special.gammaln(x), rel=1e-13, abs=1e-12)
    for x in np.linspace(-250, 600, 171):
        assert fast_math.fast_exp(x) == pytest.approx(np.exp(x), rel=1e-12)
        expected = np.logaddexp(0, x / 10), special.expit(x / 10)
        np.testing.assert_allclose(fast_math.softplus(x / 10), expected, rtol=1e-12)


def check_polya_gamma(trials, tilt, count):
    """The mean, the variance and the Laplace transform, from Polson, Scott and Windle (2013)."""
    rng, c = np.random.default_rng(1), max(abs(tilt), 1e-3)
    draws = polya_gamma.draw_polya_gamma(np.full(count, trials * 1.0), np.full(count, tilt), rng)
    mean = trials * np.tanh(c / 2) / (2 * c)
    variance = trials * (2 * np.tanh(c / 2) - c * (1 - np.tanh(c / 2) ** 2)) / (4 * c**3)
    assert_matches(draws / mean, 1.0)
    assert_matches((draws - mean) ** 2 / variance, 1.0)
    for t in np.array([0.3, 2.0]) / variance**0.5:
        first, second = c / 2, np.sqrt(c**2 / 4 + t / 2)
        log_transform = trials * (np.logaddexp(first, -first) - np.logaddexp(second, -second))
        assert_matches(np.exp(-t * draws - log_transform), 1.0)


@pytest.mark.parametrize("tilt", [0.0, 0.7, -3.1, 3.2, 12.0, -178.0, 3000.0])
@pytest.mark.parametrize("trials", [1, 3, 60])
def test_polya_gamma_draws_have_the_exact_moments_and_laplace_transform(trials, tilt):
    check_polya_gamma(trials, tilt, 300_000 // trials)


def test_that_check_sees_a_mean_that_is_one_percent_high(monkeypatch):
    draw = polya_gamma.draw_polya_gamma
    monkeypatch.setattr(polya_gamma, "draw_polya_gamma", lambda *given: 1.01 * draw(*given))
    with pytest.raises(AssertionError, match="expected 1"):
        check_polya_gamma(3, 0.7, 100_000)


@pytest.mark.parametrize("x", [0.2, 0.63, 0.65, 1.5])
def test_the_series_decides_as_the_other_series_for_the_same_density_would(x):
    """The proposal is within 0.6% of the density, too near for moments to test this step."""
    k = np.arange(60) + 0.5
    small, large = (
        (2 / (np.pi * x)) ** 1.5 * np.exp(-2 * k**2 / x),
        np.exp(-((k * np.pi) ** 2) * x / 2),
    )
    used, other = (small, large) if x < polya_gamma.CUT else (large, small)
    share = np.sum((-1) ** np.arange(60) * k * other) / (k[0] * used[0])
    assert polya_gamma._is_under_density(x, share - 1e-10)
    assert not polya_gamma._is_under_density(x, share + 1e-10)
