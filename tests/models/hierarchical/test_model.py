"""Posteriors against published values, against NUTS, and under changes that must not matter."""

import math
import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics, encoding, results
from gibbsmith.core.results import chains_of, draws_of
from gibbsmith.models.refitting import held_out
from tests.support import assert_agree, assert_matches, before_a_release, restored

NAMES = ["theta", "sigma_group", "mu", "tau", "sigma"]
QUIET = {"cores": 1, "progressbar": False}

# Posterior medians of θ₁..θ₄, σ₁..σ₄, μ, τ and σ. The first row is the paper's table, from 5,000
# draws. The others come from separate, direct implementations; JAGS agrees with the last.
PUBLISHED = [19.49, 19.73, 19.61, 20.01, 1.25, 0.99, 1.16, 3.70, 19.69, 0.42, 0.49]
PRINTED = [19.492, 19.743, 19.608, 20.002, 1.246, 0.998, 1.169, 3.70, 19.699, 0.413, 0.484]
STATED = [19.488, 19.758, 19.610, 20.090, 1.315, 1.236, 1.249, 3.20, 19.719, 0.461, 1.495]
LAST_DIGIT = np.where(np.arange(11) == 7, 0.01, 0.001)


def stacked(idata, names=NAMES):
    return np.concatenate([np.atleast_3d(chains_of(idata, name)) for name in names], axis=-1)


def convergence(idata):
    return diagnostics.convergence(compat.group(idata, "posterior"))


def test_the_paper_preset_reproduces_the_published_table(paper_fit):
    draws = stacked(paper_fit[1])
    # The median of 5,000 independent draws errs by 0.93 IQR/√5000, and rounding by 0.01/√12.
    error = np.hypot(0.93 * stats.iqr(draws, axis=(0, 1)) / np.sqrt(5000), 0.01 / np.sqrt(12))
    assert_matches(draws, PUBLISHED, quantile=0.5, error=error)
    assert_matches(draws, PRINTED, quantile=0.5, error=LAST_DIGIT)


def test_the_stated_priors_give_the_computed_medians(sea):
    model = gs.RobustHierarchical(sea, "temp", "type", count="n", priors="paper-stated")
    draws = stacked(model.fit(draws=2500, random_seed=1))
    assert_matches(draws, STATED, quantile=0.5, error=LAST_DIGIT)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(("priors", "worth"), [(None, 0.1), ({"alpha": 2}, 0.3), ("paper", 0.3)])
def test_every_sweep_is_worth_a_good_part_of_a_draw(sea, priors, worth):
    model = gs.RobustHierarchical(sea, "temp", "type", count="n", priors=priors)
    idata = model.fit(draws=5000, thin=1, random_seed=1)
    assert convergence(idata)["ess_bulk"].min() / 20_000 >= worth


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.filterwarnings("error::gibbsmith.FitWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", ["sea", "sea, alpha", "michelson", "michelson, nu estimated"])
def test_the_default_fit_converges_and_suits_arviz(name, request):
    if name.startswith("sea"):
        sea, priors = request.getfixturevalue("sea"), None if name == "sea" else {"alpha": 2}
        model = gs.RobustHierarchical(sea, "temp", "type", count="n", priors=priors)
    else:
        nu = 5 if name == "michelson" else "estimate"
        model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment", nu=nu)
    idata = model.fit(random_seed=1)
    table = convergence(idata)
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400
    assert len(az.summary(idata)) == len(table)
    # The five fixed buoys alone set their group's scale, so each of them is influential.
    ordinary = request.getfixturevalue("sea")["type"] != "f.buoy" if name == "sea" else slice(None)
    assert np.asarray(az.loo(idata, pointwise=True)["pareto_k"])[ordinary].max() < 0.7


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0.0), (1e12, 0.0), (1.8, 1e6)])
def test_a_change_of_unit_or_origin_only_rescales_the_draws(labs_fit, scale, origin):
    tables = labs_fit[0], labs_fit[0].assign(value=lambda t: origin + scale * t["value"])
    # The moves of learned scales magnify rounding errors, so their chains part after a while.
    for priors, effort in (({"alpha": 2}, {}), (None, {"tune": 0, "draws": 10})):
        models = (
            gs.RobustHierarchical(t, "value", "lab", count="n", priors=priors) for t in tables
        )
        idata, other = (model.fit(random_seed=1, **effort) for model in models)
        for name in NAMES:
            back = (chains_of(other, name) - origin * (name in ("theta", "mu"))) / scale
            np.testing.assert_allclose(back, chains_of(idata, name), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("nu", [2.5, "estimate", math.inf])
def test_the_log_likelihood_is_the_student_t_density(labs, nu):
    model = gs.RobustHierarchical(labs, "value", "lab", count="n", nu=nu)
    idata = model.fit(draws=100, chains=2, random_seed=1)
    group = np.arange(40) % 4
    df = chains_of(idata, "nu")[..., None] if nu == "estimate" else nu
    scale = chains_of(idata, "sigma_group")[..., group] / np.sqrt(labs["n"].to_numpy())
    expected = stats.t.logpdf(labs["value"], df, chains_of(idata, "theta")[..., group], scale)
    np.testing.assert_allclose(chains_of(idata, "y", "log_likelihood"), expected, atol=1e-9)
    assert ("latent" in compat.group_names(idata)) == (nu != math.inf)


def test_loo_survives_an_outlier_of_ten_standard_deviations(labs_fit):
    _, model, idata = labs_fit
    loo = compat.psis_loo(chains_of(idata, "y", "log_likelihood"), 1.0)
    assert loo.pareto_k.max() < 0.7
    assert loo.pointwise.argmin() == 5
    refit = held_out(model, np.array([5]), {"random_seed": 2})[0]
    # Both are means over 4,000 draws, of the density or of its reciprocal.
    weights = np.exp(-draws_of(idata, "y", "log_likelihood")[:, 5])
    assert abs(loo.pointwise[5] - refit) < 4.5 * np.sqrt(2 / 4000) * stats.variation(weights)


def test_a_whole_group_can_be_held_out(labs_fit):
    table, model, _ = labs_fit
    fold = np.flatnonzero(table["lab"] == "d")
    unseen = held_out(model, fold, {"random_seed": 1})
    seen = held_out(model, fold[:3], {"random_seed": 1})
    assert np.isfinite(unseen).all()
    assert unseen[:3].sum() < seen.sum()


def test_an_outlier_a_million_deviations_away_acts_like_one_at_a_thousand(labs):
    fits = []
    for seed, distance in enumerate([1e3, 1e6]):
        labs.loc[5, "value"] = distance
        model = gs.RobustHierarchical(labs, "value", "lab", count="n")
        fits.append(model.fit(random_seed=seed))
    assert_agree(*map(stacked, fits), quantile=0.5)
    assert model.outliers(fits[1]).index[0] == 5
    others = labs.drop(index=5).query("lab == 'b'")["value"]
    assert others.min() < np.median(draws_of(fits[1], "theta")[:, 1]) < others.max()


def with_distant_group(values, ordinary, priors=None):
    """Simulated groups of eight with τ = 1, and one more group that has the given values."""
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=ordinary), 8) + rng.normal(size=8 * ordinary)
    group = np.r_[np.arange(y.size) // 8, [ordinary] * len(values)]
    return gs.RobustHierarchical({"y": np.r_[y, values], "g": group}, "y", "g", priors=priors)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::gibbsmith.FitWarning")
@pytest.mark.parametrize(
    ("values", "ordinary", "stray"),
    [
        ([1e6], 3, False),
        ([1e6], 12, True),
        ([0.0, 1e6], 3, True),
        (1e6 + np.arange(3.0), 7, False),
        (1e6 + np.arange(3.0), 20, True),
        (1e6 + np.linspace(-2, 2, 30), 20, False),
    ],
)
def test_a_distant_group_gets_the_explanation_with_the_greater_mass(values, ordinary, stray):
    # At a distance D among J groups, a large τ has mass D^−J. Stray errors have D^−(p + 2), with
    # p = ν + 1 for one value and 2(α + 1) + N for N; the 2 is from the priors of μ and τ.
    # The default prior sets agreeing values apart instead, which leaves τ as small.
    for priors in ({"alpha": 2}, None):
        idata = with_distant_group(values, ordinary, priors).fit(random_seed=1)
        tau = np.median(chains_of(idata, "tau"), 1)
        stray |= priors is None and len(values) == 3
        assert (tau < 10).all() if stray else (tau > 1e4).all()


@pytest.mark.slow
def test_two_groups_and_a_group_of_equal_values_match_quadrature():
    """With Normal errors θ, μ and σ² integrate out, which leaves a grid over τ, σ₁² and σ₂²."""
    values = [np.array([2.0, 2.0, 2.0]), np.array([0.5, 1.1, -0.8, 0.2])]
    priors = {"mu_mean": 0.0, "mu_sd": 3.0, "tau_scale": 2.0, "sigma2_rate": 1.0}
    data = {"y": np.concatenate(values), "g": [0] * 3 + [1] * 4}
    idata = gs.RobustHierarchical(data, "y", "g", nu=math.inf, priors=priors).fit(random_seed=1)

    grid = np.geomspace(1e-6, 1e3, 110)
    tau, first, second = np.meshgrid(np.linspace(0.05, 9.95, 100), grid, grid, sparse=True)
    density = -(tau**2) / 8 - (2 + 2 * 3) * np.log(1 + 2 / first + 2 / second)
    for y, variance in zip(values, (first, second), strict=True):
        density = density - (3 + (y.size - 1) / 2) * np.log(variance)
        density = density - y.size * y.var() / (2 * variance)
    a, b, (m1, m2) = 9 + tau**2 + first / 3, 9 + tau**2 + second / 4, map(np.mean, values)
    determinant = a * b - 81
    density -= (np.log(determinant) + (b * m1**2 - 18 * m1 * m2 + a * m2**2) / determinant) / 2
    mass = special.softmax(density)
    assert_matches(chains_of(idata, "tau"), np.sum(mass * tau))
    scales = [np.sum(mass * np.sqrt(variance)) for variance in (first, second)]
    assert_matches(chains_of(idata, "sigma_group"), scales)


@pytest.mark.parametrize(("df", "lowest", "highest"), [(2.0, 1.5, 2.7), (1e9, 15, 200)])
def test_nu_is_estimated_from_the_tails(df, lowest, highest):
    data = {"y": np.random.default_rng(0).standard_t(df, 1200), "g": np.arange(1200) % 3}
    model = gs.RobustHierarchical(data, "y", "g", nu="estimate")
    assert (
        lowest
        < np.median(draws_of(model.fit(draws=500, chains=2, thin=1, random_seed=1), "nu"))
        < highest
    )


@pytest.mark.filterwarnings("error::gibbsmith.FitWarning")
def test_ties_that_pull_nu_towards_zero_are_not_fitted_in_silence():
    rng = np.random.default_rng(0)
    y = np.where(np.arange(400) < 190, 0.0, rng.standard_cauchy(400))
    model = gs.RobustHierarchical(
        {"y": y, "g": np.arange(400) % 2}, "y", "g", nu="estimate", priors={"alpha": 2}
    )
    with pytest.raises((gs.InputError, gs.FitWarning), match="fix nu"):
        model.fit(random_seed=1)


def test_weights_over_the_budget_are_left_out_but_still_summarised(labs_fit, monkeypatch):
    _, model, whole = labs_fit
    monkeypatch.setattr(results, "BUDGET", 40 * 1000)
    with pytest.warns(gs.FitWarning) as caught:
        idata = model.fit(random_seed=1)
    assert any("too many to keep" in str(warning.message) for warning in caught)
    assert "latent" not in compat.group_names(idata)
    np.testing.assert_array_equal(stacked(idata), stacked(whole))
    assert model.outliers(idata).index[0] == 5


def test_a_model_is_rebuilt_from_its_stored_arguments(labs):
    labs = labs.assign(device=np.arange(40) // 2).set_axis([f"r{k}" for k in range(40)])
    labs.loc["r3", "value"] = np.nan
    with pytest.warns(gs.FitWarning):
        model = gs.RobustHierarchical(labs, "VALUE", "lab", count="n", unit="device", nu=math.inf)
    table, settings = model._encoded
    rebuilt = restored(type(model), encoding.decode_table(table), encoding.loads(settings))
    assert rebuilt._fingerprint == model._fingerprint
    assert repr(rebuilt) == repr(model)
    pd.testing.assert_series_equal(
        rebuilt._definition.observed.records(), model._definition.observed.records()
    )


def awkward(labs):
    """A group of one, a group of equal values, and an outlier a million deviations away."""
    labs.loc[5, "value"] = 1e6
    extra = pd.DataFrame({"value": [11.0] + [9.5] * 5, "lab": ["one"] + ["same"] * 5, "n": 1})
    return gs.RobustHierarchical(pd.concat([labs, extra]), "value", "lab", count="n")


def far_apart(labs):
    """Two groups, thousands of deviations apart, in a large unit."""
    labs = labs.query("lab <= 'b'").assign(value=lambda t: 1e6 * (t.value + 5e3 * (t.lab == "b")))
    return gs.RobustHierarchical(labs, "value", "lab", count="n", nu="estimate")


def stray_group(labs):
    return with_distant_group([1e6], 12, {"alpha": 2})


def group_apart(labs):
    return with_distant_group([29.5, 30.0, 30.8], 12)


def flat_priors(labs):
    return gs.RobustHierarchical(labs, "value", "lab", count="n", priors="paper")


def normal_errors(labs):
    return gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment", nu=math.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [awkward, *before_a_release(far_apart, stray_group, group_apart, flat_priors, normal_errors)],
)
def test_gibbs_and_nuts_agree(labs, build):
    model = build(labs)
    gibbs, nuts = model.fit(random_seed=1), model.fit("nuts", chains=2, random_seed=1, **QUIET)
    names = list(compat.group(gibbs, "posterior").data_vars)
    assert convergence(nuts)["r_hat"].max() < 1.02
    for quantile in (0.1, 0.5, 0.9):
        assert_agree(stacked(gibbs, names), stacked(nuts, names), quantile=quantile)
    if build is not normal_errors:
        assert_agree(*(chains_of(fit, "lam", "latent")[..., :8] for fit in (gibbs, nuts)))


@pytest.mark.slow
def test_the_small_steps_in_pm_sample_agree_with_fit(labs_fit):
    _, model, idata = labs_fit
    with model.pymc_model() as pm_model:
        own = pm.sample(
            2000, tune=200, chains=2, step=model.steps(pm_model), random_seed=1, **QUIET
        )
    names = ["theta", "mu", "tau"]
    assert_agree(stacked(own, names), stacked(idata, names), quantile=0.5)
    assert_agree(np.sqrt(chains_of(own, "sigma2_group")), chains_of(idata, "sigma_group"))


@pytest.mark.slow
def test_a_million_rows_in_a_thousand_groups_fit_in_little_memory():
    rng = np.random.default_rng(0)
    theta, group = rng.normal(size=1000), rng.integers(1000, size=1_000_000)
    data = {"y": theta[group] + rng.standard_t(5, group.size), "g": group}
    tracemalloc.start()
    try:
        model = gs.RobustHierarchical(data, "y", "g")
        with pytest.warns(gs.FitWarning, match="too (many|large) to keep"):
            idata = model.fit(draws=200, tune=30, chains=1, random_seed=1, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e9
    draws = draws_of(idata, "theta")
    z = (draws.mean(axis=0) - theta) / draws.std(axis=0)
    assert abs(z.std() - 1) < 4.5 / np.sqrt(2 * 1000)
