"""Structured terms against Stan, mgcv and nlme; and their defaults on hard or plain truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import gibbsmith as gs
from benchmarks.calibration import structured as calibration
from gibbsmith.core import compat, diagnostics
from gibbsmith.core.results import chains_of
from gibbsmith.models.shared.findings import Bend
from tests.support import RELEASE, assert_covers, assert_matches, outside_data, report_of, said

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::gibbsmith.FitWarning")]


def converged(model):
    idata = model.fit(random_seed=1, cores=1, progressbar=False)
    health = diagnostics.convergence(compat.group(idata, "posterior"))
    assert health["r_hat"].max() <= 1.015
    assert health["ess_bulk"].min() >= 400
    return idata


def of_map(name):
    return (pd.read_csv(outside_data(f"{name}{end}.csv")) for end in ("", "_edges"))


def assert_like_stan(idata, means, sds, effective):
    """Stan's figures are from its case study (Morris et al., 2019), to three decimals or digits."""
    draws = np.dstack([chains_of(idata, name) for name in ("beta", "sd", "spatial_share")])
    rounding = np.where(np.abs(means) > 1, 0.003, 0.0003)
    assert_matches(draws, means, error=np.hypot(np.array(sds) / effective**0.5, rounding))
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sds, rtol=0.12)


def test_scotlands_lip_cancer_matches_stan():
    (data, pairs), priors = of_map("scotland_lip"), {"beta_sd": 5, "sd_scale": 5, "sd_df": np.inf}
    formula = "cases ~ I(aff_percent / 10) + bym2(area) + offset(log(expected))"
    model = gs.Regression(data, formula, family="poisson", adjacency=pairs, priors=priors)
    assert model._definition.table.structured.terms[0].scaling == pytest.approx(0.48532, abs=1e-5)
    means, sds = [-0.217, 0.365, 0.514, 0.878], [0.129, 0.134, 0.089, 0.144]
    assert_like_stan(converged(model), means, sds, 1000)


def test_new_yorks_injuries_match_stan():
    data, pairs = of_map("nyc_2001_injuries")
    priors = {"beta_sd": 1, "sd_scale": 1, "sd_df": np.inf}
    formula = "injuries ~ bym2(area) + offset(log(pmax(population, 10)))"
    model = gs.Regression(data, formula, family="poisson", adjacency=pairs, priors=priors)
    # The published scale has a small ridge in its precision.
    assert model._definition.table.structured.terms[0].scaling == pytest.approx(0.71366, abs=3e-5)
    assert_like_stan(converged(model), [-6.61, 1.18, 0.540], [0.023, 0.034, 0.040], 200)


def test_a_map_of_eight_components_sums_to_zero_in_each_and_fills_its_gaps():
    data, pairs = of_map("nyc_child_injuries")
    islands = pd.DataFrame({"area1": data["area"][~data["area"].isin(pairs.to_numpy().ravel())]})
    formula = "ped_injury_5to18 ~ borough + bym2(area) + offset(log(youth_pop_5to18))"
    seen, unseen = data[data.index % 10 > 0], data[data.index % 10 == 0]
    model = gs.Regression(seen, formula, family="poisson", adjacency=pd.concat([pairs, islands]))
    idata, (term,) = converged(model), model._definition.table.structured.terms
    assert (len(term.sums), len(islands)) == (5, 3)
    for members in term.sums:
        assert abs(chains_of(idata, "term_values", "latent")[..., members].sum(axis=2)).max() < 1e-8
    found, y = model.predict(idata, unseen, random_seed=1), unseen["ped_injury_5to18"].to_numpy()
    assert ((found["lower"] <= y) & (y <= found["upper"])).mean() > 0.9


def assert_like_mgcv(draws, estimates, errors):
    """mgcv's errors take the smoothness for known, so ours are a little larger."""
    assert (np.abs(draws.mean(("chain", "draw")) - estimates) < 0.5 * np.array(errors)).all()
    assert (np.abs(draws.std(("chain", "draw")) / errors - 1.08) < 0.2).all()


def test_the_crash_tests_curve_sits_where_mgcvs_does():
    model = gs.Regression(pd.read_csv(outside_data("mcycle.csv")), "accel ~ s(times, k=20)")
    idata = converged(model)
    found = model.predict(idata, {"times": [10, 20, 30, 40]}, kind="signal")
    assert_like_mgcv(found["draws"], [-0.6, -112.7, 29.4, 3.9], [7.3, 6.4, 7.5, 7.8])
    assert np.median(chains_of(idata, "sigma")) == pytest.approx(22.6, abs=0.3)


def test_two_curves_under_a_link_and_a_periodic_one_sit_where_mgcvs_do():
    """mgcv 1.8-41 by REML: with k = 20; and with bs = "cc", k = 12."""
    model = gs.Regression(gs.data.load("ozone"), "ozone ~ s(temperature) + s(wind)", family="gamma")
    new = {"temperature": [60, 70, 80, 90, 80, 80], "wind": [10, 10, 10, 10, 5, 15]}
    logs = np.log(model.predict(converged(model), new, kind="signal")["draws"])
    estimates = np.array([2.714, 2.980, 3.510, 4.115, 4.028, 3.339])
    errors = np.array([0.151, 0.097, 0.082, 0.123, 0.121, 0.112])
    assert (abs(logs.mean(("chain", "draw")) - estimates) < errors).all()
    model = gs.Regression(
        gs.data.load("uk_lung_deaths"), "log(deaths) ~ year + s(month, period=12)"
    )
    found = model.predict(converged(model), {"year": 1977, "month": [1, 4, 7, 10]}, kind="signal")
    estimates = [7.9514, 7.7033, 7.3086, 7.3716]
    assert_like_mgcv(found["draws"], estimates, [0.0294, 0.0279, 0.0296, 0.0277])


def test_standard_errors_with_serial_correlation_match_nlmes():
    """nlme 3.1-162: lme with corExp and a nugget. Pinheiro and Bates's AR(1) has 0.50 and 0.51."""
    formula, data = "follicles ~ sin(2*pi*time) + cos(2*pi*time) + (1|mare)", gs.data.load("ovary")
    plain = gs.Regression(data, formula)
    assert "the term ar1(time | mare)" in said(report_of(plain, converged(plain)))[1]
    model = gs.Regression(data, f"{formula} + ar1(time | mare)")
    idata = converged(model)
    beta = chains_of(idata, "beta")[..., 1:]
    np.testing.assert_allclose(beta.mean(axis=(0, 1)), [-2.9150, -0.8335], atol=0.05)
    np.testing.assert_allclose(beta.std(axis=(0, 1)), [0.4974, 0.5390], rtol=0.06)
    rho = idata["posterior"]["autocorrelation"].sel(effect="ar1(time | mare)")
    assert rho.median() == pytest.approx(np.exp(-0.045 / 0.2137), abs=0.02)
    assert not any("fails" in sentence for sentence in said(report_of(model, idata)))


def test_scales_by_level_match_nlmes():
    """lme with varIdent."""
    data = gs.data.load("orthodont")
    idata = converged(gs.Regression(data, "distance ~ age * sex + (1 | child)", scale_by="sex"))
    sigma = idata["posterior"]["sigma"].sel(group=["female", "male"]).median(("chain", "draw"))
    np.testing.assert_allclose(sigma, [0.7813, 1.6698], rtol=0.05)
    errors = chains_of(idata, "beta").std(axis=(0, 1))
    np.testing.assert_allclose(errors, [0.8124, 0.0527, 1.4040, 0.1072], rtol=0.1)


def test_a_straight_line_stays_straight_beside_a_wave():
    rng, g = np.random.default_rng(1), np.arange(400) % 2
    x, grid = rng.uniform(0, 10, 400), np.linspace(0.5, 9.5, 19)
    y = np.where(g, np.sin(2 * x), 0.3 * x) + rng.normal(0, 0.4, 400)
    model = gs.Regression({"x": x, "g": g, "y": y}, "y ~ g + s(x, by=g)")
    idata = converged(model)
    line, wave = model.means(idata, "x", by="g", at={"x": grid})["mean"].to_numpy().reshape(2, -1)
    # A mean of a tenth of one level's rows has the standard error 0.09.
    assert np.abs(line - np.polyval(np.polyfit(grid, line, 1), grid)).max() < 0.05
    assert np.abs(wave - np.sin(2 * grid)).max() < 0.3
    slopes = model.slopes(idata, "x", at={"g": 1, "x": [np.pi, 1.5 * np.pi]})
    assert (np.abs(slopes["mean"] - [2, -2]) < 3 * slopes["sd"]).all()
    (bend,) = (each for each in report_of(model, idata).findings if isinstance(each, Bend))
    assert bend.bent == ["1"]


def test_too_few_knots_are_named_and_enough_are_not():
    rng = np.random.default_rng(1)
    data = {"x": (x := rng.uniform(0, 10, 1000)), "y": np.sin(8 * x) + rng.normal(size=1000)}
    with pytest.warns(gs.FitWarning, match="finer bends than s.x. can make. Raise its k from 20"):
        converged(gs.Regression(data, "y ~ s(x)"))
    converged(gs.Regression(data, "y ~ s(x, k=60)"))


@pytest.mark.parametrize("terms", ["white ~ ar1(t | id)", "serial ~ ar1(t | id) + (1 | id)"])
def test_variances_that_the_data_cannot_tell_apart_still_converge(terms):
    rng, t = np.random.default_rng(1), np.arange(600) % 30
    serial = calibration.autoregression(rng, 20, np.arange(30), 0.7).ravel()
    data = {"t": t, "id": np.arange(600) // 30, "white": rng.normal(size=600), "serial": serial}
    converged(gs.Regression(data, terms))


@pytest.mark.parametrize("seed", [3, 7, 19, 23])
def test_a_series_without_noise_does_not_stick_where_sigma_is_lost_in_rounding(seed):
    """The posterior of σ is flat near zero, so a thousandth of its median has that share."""
    y = signal.lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=100))
    sigma = chains_of(converged(gs.Regression({"t": range(100), "y": y}, "y ~ ar1(t)")), "sigma")
    assert np.mean(sigma < 1e-3 * np.median(sigma)) < 0.01


def test_a_curve_that_fits_exactly_is_refused():
    x = np.linspace(0, 1, 2000)
    with pytest.raises(gs.InputError, match="fits y exactly"):
        converged(gs.Regression({"x": x, "y": np.sin(4 * np.pi * x)}, "y ~ s(x, period=1)"))


def test_a_random_walk_mixes_without_heavy_thinning():
    """Its correlation may be as near 1 as you please, with an sd to match."""
    y = np.random.default_rng(1).normal(size=2000).cumsum()
    idata = converged(gs.Regression({"t": np.arange(y.size), "y": y}, "y ~ ar1(t)"))
    assert idata["posterior"].attrs["thin"] <= 3
    rho, sd = (chains_of(idata, name)[..., 0] for name in ("autocorrelation", "sd"))
    # The steps have an sd of 1, and its estimate a standard error of about 1/√n.
    assert np.median(sd * np.sqrt(1 - rho**2)) == pytest.approx(1, abs=3 / y.size**0.5)


def test_means_of_counts_that_wander_are_the_datas_at_the_long_run_level():
    rng, t = np.random.default_rng(1), np.arange(100)
    data = pd.DataFrame(
        {"t": t, "g": t % 2, "y": rng.poisson(np.exp(1 + 0.04 * t + 0.3 * (t % 2)))}
    )
    model = gs.Regression(data, "y ~ g + ar1(t)", family="poisson")
    means = report_of(model, idata := converged(model)).findings[0].comparisons[0].means
    # They are the data's means, moved from the level of the fitted times to the long-run level.
    moved = np.median(np.exp(-model._read(idata)[1].nodes.mean(axis=1)))
    counts = data.groupby("g")["y"]
    gaps = np.log(np.flip(means) / (moved * counts.mean()))
    assert (np.abs(gaps) < 3 / np.sqrt(counts.sum())).all()


@pytest.mark.release
def test_a_yes_or_no_without_serial_correlation_keeps_its_coefficient():
    rng, k = np.random.default_rng(1), np.arange(300)
    data = {"id": k // 6, "t": k % 6, "x": (x := rng.integers(2, size=300))}
    data["y"] = rng.logistic(x - 0.5) > 0
    plain, serial = (
        np.median(chains_of(converged(gs.Regression(data, f, family="binomial")), "beta")[..., 1])
        for f in ("y ~ x", "y ~ x + ar1(t | id)")
    )
    assert 1 < serial / plain < 1.4


@pytest.mark.release
def test_serial_correlation_of_a_yes_or_no_converges():
    data = pd.read_csv(outside_data("toenail.csv"))
    formula = "severe ~ treatment * month + ar1(month | patient)"
    converged(gs.Regression(data, formula, family="binomial"))


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
@pytest.mark.parametrize(
    "truth", [pytest.param(truth, id=truth.name, marks=RELEASE) for truth in calibration.TRUTHS]
)
def test_default_intervals_cover_truths_that_no_prior_drew(truth):
    assert_covers(truth, 12)
