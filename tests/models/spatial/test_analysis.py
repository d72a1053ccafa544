from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import integrate, stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.student_mixture import PredictiveMixture
from gibbsmith.models.spatial import analysis, variants, variogram
from tests.models.spatial import dense
from tests.support import STANDARD_ERRORS, assert_matches

DATA = dense.simulated(twins=2, slope=1e3)
NEW = dense.new_rows(DATA)
QUIET = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


@pytest.fixture(scope="module")
def fitted():
    model = dense.small(DATA)
    return model, dense.fit(model, draws=1500)


@pytest.mark.parametrize("kind", ["observation", "signal"])
def test_predictions_equal_the_dense_ones(fitted, kind):
    model, idata = fitted
    points, weights = dense.on_grid(DATA)
    laws = [point.student(NEW, kind == "observation") for point in points]
    mean = weights @ [law.mean() for law in laws]
    found = model.predict(idata, NEW, kind=kind, threshold=mean[0] + 0.4, prob=0.9)
    variance = weights @ [law.var() + (law.mean() - mean) ** 2 for law in laws]
    np.testing.assert_allclose(found["mean"], mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["sd"], np.sqrt(variance), rtol=1e-8)
    above = weights @ [law.sf(mean[0] + 0.4) for law in laws]
    np.testing.assert_allclose(found["exceedance"], above, atol=1e-8)
    for name, level in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose(
            weights @ [law.cdf(found[name]) for law in laws], level, atol=1e-8
        )


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("variant", dense.VARIANTS)
def test_each_variants_kriging_and_forecasts_equal_the_dense_ones(variant, noisy):
    data = dense.simulated(missing=0, twins=36, slope=1e3)
    records = dense.small(data, **dense.VARIANTS[variant])._definition.records
    values = {"kappa": 0.7, "omega": 1.3, "rho": -0.6}
    psi = Psi(1.5, 0.2, 0.3, **{name: values[name] for name in records.structure.free})
    predictor = analysis.Predictor(records, [(psi, np.empty(0))], np.ones(1))
    found = predictor.summarise(records.targets(NEW, noisy), analysis.Request())
    law = dense.Given(data, *psi).student(NEW, noisy)
    np.testing.assert_allclose(found["mean"], law.mean(), rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["sd"], law.std(), rtol=1e-8)


def assert_joint(draws, points, weights, noisy, new=NEW):
    laws = [point.predictive(new, noisy) for point in points]
    mean, inflation = weights @ [law[0] for law in laws], points[0].dof / (points[0].dof - 2)
    second = [scale * inflation + np.outer(centre - mean, centre - mean) for centre, scale in laws]
    centred = (draws.to_numpy() - mean)[None]
    assert_matches(centred, 0.0)
    assert_matches(centred[..., None] * centred[..., None, :], np.tensordot(weights, second, 1))


@pytest.mark.parametrize("kind", ["observation", "signal"])
def test_joint_draws_have_the_dense_covariance(fitted, kind):
    found = fitted[0].predict(fitted[1], NEW, kind=kind, draws=1500, random_seed=2)
    assert_joint(found["draws"], *dense.on_grid(DATA), kind == "observation")


@pytest.mark.slow
def test_a_panel_with_gaps_predicts_as_dense_integration_over_its_parameters():
    data = dense.simulated(twins=2)
    model = dense.small(data, ranges=[0.2], nuggets=[0.5], site_noise=True, time_field="ar1")
    idata, logs = dense.fit(model, draws=1200, thin=2), np.linspace(-7, 7, 15)
    grid = [(k, w, r) for k in logs for w in logs for r in np.linspace(-0.95, 0.95, 20)]
    grid = [cell for cell in grid if max(cell[:2]) < 5]
    points = [dense.Given(data, 2.5, 0.2, 0.5, np.exp(k), np.exp(w), r) for k, w, r in grid]
    weights = np.exp(
        [p.log_evidence - (k**2 + w**2) / 8 for p, (k, w, _) in zip(points, grid, strict=True)]
    )
    weights /= weights.sum()
    assert_matches(idata["posterior"]["rho"], weights @ np.array(grid)[:, 2])
    found = model.predict(idata, NEW, draws=2400, random_seed=2)
    assert_joint(found["draws"], points, weights, True)
    mean = weights @ [point.predictive(NEW)[0] for point in points]
    assert (abs(found["mean"] - mean) < STANDARD_ERRORS * found["sd"] / 20).all()


def test_a_large_grid_is_thinned_with_less_error_than_sampling(monkeypatch):
    model = dense.small(DATA, ranges=np.geomspace(0.02, 1, 30), nuggets=np.geomspace(0.02, 5, 30))
    idata = dense.fit(model, draws=5)
    found = model.predict(idata, NEW)
    monkeypatch.setattr(variants, "COMPONENTS", 900)
    exact = model.predict(idata, NEW)
    # The Monte Carlo errors of 4,000 Normal draws, in standard deviations.
    for name, error in {"mean": 1.0, "sd": 0.71, "lower": 2.67, "upper": 2.67}.items():
        assert (abs(found - exact)[name] < error / 4000**0.5 * exact["sd"]).all()


def test_long_tables_are_predicted_in_runs_with_the_same_result(fitted, monkeypatch):
    whole = fitted[0].predict(fitted[1], NEW)
    monkeypatch.setattr(results, "pieces", partial(results.pieces, values=400))
    xr.testing.assert_allclose(fitted[0].predict(fitted[1], NEW), whole, rtol=1e-10)


def test_impute_covers_the_missing_rows_under_their_own_labels():
    data = dense.simulated().rename(index="r{}".format)
    data.loc[(data["t"] == 2) | (data["x"] == data["x"].iloc[0]), "z"] = np.nan
    model, missing = dense.small(data), data[data["z"].isna()]
    found, (points, weights) = model.impute(dense.fit(model, draws=5)), dense.on_grid(data)
    assert list(found["row"].to_numpy()) == list(missing.index)
    np.testing.assert_allclose(found["mean"], weights @ [p.student(missing).mean() for p in points])


@pytest.mark.slow
@pytest.mark.parametrize("field", ["independent", "ar1"])
def test_a_site_and_a_time_with_no_record_are_imputed_less_surely(field):
    data = dense.simulated(sites=25, times=range(6))
    empty = (data["t"] == 2) | (data["x"] == data["x"].iloc[0])
    data.loc[empty, "z"] = np.nan
    model = dense.small(data, site_noise=True, time_field=field)
    found = model.impute(dense.fit(model, draws=50))["sd"].to_series()
    assert len(found) == data["z"].isna().sum()
    assert found[empty].min() > found[~empty].min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "signl"}, "Did you mean 'signal'"),
        ({"threshold": np.nan}, "threshold"),
        ({"prob": 95}, "prob"),
        ({"draws": 10**8}, "fewer rows or draws"),
        ({"new_data": NEW.drop(columns="t")}, "no column 't'"),
        ({"new_data": NEW.assign(y=np.nan)}, "'y' is missing in row 0"),
    ],
)
def test_bad_requests_are_refused(fitted, options, message):
    with pytest.raises(gs.InputError, match=message):
        fitted[0].predict(fitted[1], **{"new_data": NEW} | options)


def test_the_crps_is_its_integral():
    centre, scale, weight = np.array([[0.0, 2.0]]), np.array([[1.0, 0.5]]), np.array([0.7, 0.3])

    def below(x):
        return stats.t.cdf(x, 6, centre[0], scale[0]) @ weight

    expected = integrate.quad(lambda x: below(x) ** 2, -np.inf, 1.3)[0]
    expected += integrate.quad(lambda x: (1 - below(x)) ** 2, 1.3, np.inf)[0]
    found = PredictiveMixture(centre, scale, weight, 6.0).crps(np.array([1.3]))
    assert found[0] == pytest.approx(expected, rel=1e-6)


@QUIET
@pytest.mark.parametrize("by", ["record", "site"])
def test_hold_out_equals_dense_refits(fitted, by):
    check = fitted[0].hold_out(by, folds=3, random_seed=1, draws=5, chains=1)
    data = DATA.dropna().assign(fold=check["fold"].to_series())
    assert (data.groupby("x")["fold"].nunique().max() == 1) == (by == "site")
    for _, held in data.groupby("fold"):
        points, weights = dense.on_grid(data.drop(index=held.index))
        laws, found = [point.student(held) for point in points], check.sel(row=held.index)
        np.testing.assert_allclose(found["mean"], weights @ [law.mean() for law in laws])
        np.testing.assert_allclose(
            found["pit"], weights @ [law.cdf(held["z"]) for law in laws], atol=1e-8
        )
        density = weights @ [law.pdf(held["z"]) for law in laws]
        np.testing.assert_allclose(found["log_density"], np.log(density), atol=1e-8)
    assert check["rmse"] == pytest.approx(np.sqrt(np.mean((data["z"] - check["mean"].data) ** 2)))
    assert check["coverage"] == np.mean(abs(check["pit"] - 0.5) <= 0.475)


@pytest.mark.slow
@QUIET
def test_an_executor_does_not_change_a_hold_out():
    model = dense.small(DATA, time_field="independent")
    options = {"folds": 2, "random_seed": 5, "draws": 10, "chains": 1}
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(
            model.hold_out(executor=pool, **options), model.hold_out(**options)
        )


@QUIET
def test_chosen_rows_come_with_their_predictive_draws(fitted):
    rows = list(DATA.dropna().index[[5, 20]])
    check = fitted[0].hold_out(rows=rows, random_seed=1)
    assert_joint(check["draws"], *dense.on_grid(DATA.drop(index=rows)), True, DATA.loc[rows])
    with pytest.raises(gs.InputError, match="unlike 999"):
        fitted[0].hold_out(rows=[999])


@pytest.mark.release
@QUIET
@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "priors", "gain"), [("site", "paper", 0.15), ("site", None, 0.1), ("record", None, 0.25)]
)
def test_the_extended_model_predicts_colorado_better_than_the_papers(by, priors, gain):
    options = {"folds": 10, "random_seed": 1, "draws": 100, "chains": 1}
    plain = dense.colorado(priors=priors).hold_out(by, **options)
    better = dense.colorado(priors=priors, **dense.EXTENDED).hold_out(by, **options)
    assert better["rmse"] <= (1 - gain) * plain["rmse"]
    assert better["crps"] < plain["crps"]
    assert 0.90 <= better["coverage"] <= 0.98


def test_the_variogram_is_the_mean_over_pairs_of_one_time():
    data = dense.simulated(sites=20).dropna()
    found = dense.small(data).variogram(bins=5, max_distance=0.6)
    d = dense.design(data)
    data["r"] = data["z"] - d @ np.linalg.lstsq(d, data["z"])[0]
    pairs = data.merge(data, on="t").query("x_x < x_y")
    distance = np.hypot(pairs["x_x"] - pairs["x_y"], pairs["y_x"] - pairs["y_y"])
    halves = ((pairs["r_x"] - pairs["r_y"]) ** 2 / 2).groupby(
        pd.cut(distance, np.linspace(0, 0.6, 6))
    )
    np.testing.assert_allclose(found["semivariance"], halves.mean())
    np.testing.assert_array_equal(found["pairs"], halves.size())
    fortieth = np.unique(distance)[2 * variogram.FEWEST_PAIRS]
    weights = found["pairs"] / np.maximum(found["distance"], fortieth) ** 2
    loss = np.average((found["fitted"] - found["semivariance"]) ** 2, 1, weights)
    np.testing.assert_allclose(found["loss"], loss)


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_the_default_variogram_finds_the_nugget_within_clusters(width):
    rng, nuggets = np.random.default_rng(2), []
    for _ in range(12):
        places = rng.random((30, 2)).repeat(6, axis=0) + rng.normal(0, width, (180, 2))
        data = pd.DataFrame(places, columns=["x", "y"]).assign(t=0)
        data["z"] = np.linalg.cholesky(dense.full(data, 1.5, width, 0.2)) @ rng.normal(size=180)
        model = gs.SpatialGP(data, "z ~ 1", ("x", "y"))
        nuggets.append(model.variogram(nu=1.5)["tau2"].item())
    assert abs(np.mean(nuggets) - 0.2) < STANDARD_ERRORS * stats.sem(nuggets) < 0.2
    assert model.plot_variogram(ax=Figure().subplots()).get_xscale() == "log"


def test_a_subset_of_many_sites_keeps_its_close_pairs():
    rng = np.random.default_rng(0)
    places = rng.random((50_000, 2)).repeat(2, axis=0) + rng.normal(0, 1e-6, (100_000, 2))
    first, second, _ = variogram._pairs(places, None)
    assert np.sum(first // 2 == second // 2) > 1000


def test_least_squares_recovers_an_exact_matern_curve():
    distance = np.linspace(1, 60, 15)
    values = 2.0 + 5.0 * (1 - dense.matern(distance, 9.0, 3.5))
    found = variogram._fit(distance, values, np.arange(1.0, 16.0), 3.5)
    np.testing.assert_allclose(found, [5.0, 9.0, 2.0, 0.0], atol=1e-3)
