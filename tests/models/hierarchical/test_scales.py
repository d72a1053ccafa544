"""The default prior of the group scales: what it learns, and what must not mislead it."""

import math

import numpy as np
import pytest
from scipy import special, stats

import gibbsmith as gs
from benchmarks.calibration.hierarchical import TRUTHS
from gibbsmith.core.results import chains_of, draws_of
from gibbsmith.models.hierarchical.analysis import sd_per_scale
from tests.support import assert_covers, assert_matches, checked_steps, report_of, restored, said

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("error::gibbsmith.FitWarning"),
]


def build(*groups, **options):
    data = {"y": np.concatenate(groups), "g": np.repeat(range(len(groups)), list(map(len, groups)))}
    return gs.RobustHierarchical(data, "y", "g", **options)


def ordinary(groups, size):
    """Normal errors and Normal centres, both of standard deviation 1."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))


def even(size):
    """The most typical of standard Normal samples."""
    return stats.norm.ppf((np.arange(size) + 0.5) / size)


def interval(idata, name):
    return np.quantile(draws_of(idata, name), [0.025, 0.975], axis=0)


@pytest.mark.release
@pytest.mark.parametrize("words", ["100 times as precise", "1,000-fold"])
def test_default_intervals_hold_the_truth(words):
    assert_covers(next(truth for truth in TRUTHS if words in truth.name), 20)


def test_the_scales_match_quadrature():
    """With μ and τ pinned and Normal errors, the groups are independent given σ and ω."""
    groups = [np.array([0.11, 0.13, 0.1, 0.16]), np.array([0.5, 1.1, -0.8]), np.full(2, 2.0), [-1]]
    priors = {"mu_mean": 0, "mu_sd": 1e-6, "tau_scale": 1e-6, "sigma_median": 1}
    model = build(*groups, nu=math.inf, priors=priors)
    idata, limits = model.fit(random_seed=1), model._definition.inputs.limits
    centre, omega = np.meshgrid(np.linspace(-5, 5, 101), np.arange(0.025, 5, 0.05))
    log_mass, means = -0.5 * (centre / 1.5) ** 2 - omega / 0.5, []
    for y, low, high in zip(groups, limits.lowest, limits.highest, strict=True):
        edges = np.linspace(max(np.log(low), -5), np.log(high), 301)
        x, z = (edges[1:] + edges[:-1]) / 2, (edges - centre[..., None]) / omega[..., None]
        mass = np.diff(z / np.sqrt(2 + z**2)) * stats.norm.pdf(np.c_[y], 0, np.exp(x)).prod(axis=0)
        log_mass += np.log(mass.sum(axis=-1))
        means.append(mass @ x / mass.sum(axis=-1))
    mass = special.softmax(log_mass)
    assert_matches(np.log(chains_of(idata, "sigma_group")), np.sum(mass * means, axis=(1, 2)))
    assert_matches(np.log(chains_of(idata, "sigma")), np.sum(mass * centre))
    assert_matches(chains_of(idata, "omega"), np.sum(mass * omega))


@pytest.mark.parametrize("factor", [0.01, 100])
def test_one_odd_group_keeps_its_scale_and_the_rest_stay_pooled(factor):
    idata = build(factor * even(10), *ordinary(20, 10)).fit(random_seed=1)
    low, high = interval(idata, "sd_group")
    assert low[0] < factor < high[0] < 5 * low[0]
    # The log of the standard deviation of ten values errs by 1/√18.
    assert np.log(np.median(draws_of(idata, "sd_group"), axis=0))[1:].std() < 0.5 / np.sqrt(18)


@pytest.mark.parametrize("nu", [0.5, 2, 5, 30])
def test_sd_group_is_the_standard_deviation_of_normal_errors(nu):
    scale = stats.t.fit(even(4000), fdf=nu, floc=0)[2]
    assert scale * sd_per_scale(np.array(nu)) == pytest.approx(1, abs=1e-3)
    assert sd_per_scale(np.array(math.inf)) == 1


def test_the_report_gives_the_standard_deviation():
    model = build(2 * even(400), 5 * even(400))
    idata = model.fit(draws=300, random_seed=1)
    np.testing.assert_allclose(np.median(draws_of(idata, "sd_group"), axis=0), [2, 5], rtol=0.02)
    (ratio,) = (f for f in report_of(model, idata).findings if getattr(f, "ratio", ""))
    assert ratio.comparisons[0].estimate.centre == pytest.approx(2.5, rel=0.03)


@pytest.mark.parametrize("noise", [0, 1e-14])
def test_equal_whole_numbers_get_the_scale_of_rounding_and_a_warning(noise):
    model = build(3 + noise * even(40), *ordinary(5, 40).round())
    with pytest.warns(gs.FitWarning, match="equal in group 0 that"):
        idata = model.fit(random_seed=1)
    low, high = interval(idata, "sigma_group")[:, 0]
    assert 0.999 / math.sqrt(12) < low < high < 0.5


def test_ties_by_chance_are_pooled_in_silence():
    pairs = ordinary(40, 2).round()
    scales = np.median(draws_of(build(*pairs).fit(random_seed=1), "sd_group"), axis=0)
    tied = pairs[:, 0] == pairs[:, 1]
    assert tied.sum() > 5
    assert scales[tied].min() > 0.8 * np.median(scales)


@pytest.mark.parametrize(("groups", "size", "nu"), [(4, 60, 5), (30, 2, 5), (4, 60, "estimate")])
def test_a_heap_of_zeros_collapses_nothing_and_is_named(groups, size, nu):
    rng = np.random.default_rng(0)
    y = (rng.random((groups, size)) > 0.75) * rng.gamma(2, 50, (groups, size))
    with (
        pytest.warns(gs.FitWarning, match="skewed"),
        pytest.warns(gs.FitWarning, match="are equal in group"),
    ):
        idata = build(*y, nu=nu).fit(random_seed=1)
    assert interval(idata, "sigma_group").min() > y.std() / 10


@pytest.mark.parametrize("size", [3, 4, 6])
def test_a_slip_among_a_few_values_is_an_outlier_and_no_sloppy_group(size):
    model = build(np.r_[even(size - 1), 1e3], *ordinary(12, size))
    idata = model.fit(random_seed=1)
    assert model.outliers(idata).query("outlier").index[0] == size - 1
    assert interval(idata, "sigma_group")[1, 0] < 10


def test_normal_errors_meet_a_wild_value_with_their_scale():
    y = np.r_[even(19), 1e3]
    low, high = interval(build(y, *ordinary(3, 20), nu=math.inf).fit(random_seed=1), "sd_group")
    assert low[0] < y.std() < high[0]


@pytest.mark.parametrize(("size", "distance"), [(2, 20), (3, 12), (5, 1e6)])
def test_values_that_agree_are_believed_however_far_from_the_other_groups(size, distance):
    model = build(distance + even(size), *ordinary(30, size))
    idata = model.fit(random_seed=1)
    low, high = interval(idata, "theta")[:, 0] - distance
    assert -3 < low < 0 < high < 3
    assert interval(idata, "tau")[1] < 2
    assert "group 0, which stands apart" in repr(model)
    assert "g 0 agree with each other" in " ".join(said(report_of(model, idata)))


def test_the_steps_allow_for_a_group_that_stands_apart():
    checked_steps(build(50 + even(3), *ordinary(8, 3)))


def test_ordinary_groups_seldom_stand_apart():
    rng = np.random.default_rng(0)
    sets = rng.normal(size=(60, 12, 1)) + rng.normal(size=(60, 12, 3))
    alarms = sum(build(*y)._definition.inputs.limits.apart.any() for y in sets)
    assert alarms <= stats.binom.isf(1e-4, 60, 0.01)


@pytest.mark.parametrize("key", ["alpha", "sigma2_shape", "sigma2_rate", "omega_mean"])
def test_a_key_selects_its_own_prior_which_a_saved_fit_keeps(key):
    model = build(*ordinary(3, 4), priors={key: 2})
    assert ("InverseGamma" in repr(model)) == (key != "omega_mean")
    assert repr(restored(type(model), *model._definition.arguments())) == repr(model)
