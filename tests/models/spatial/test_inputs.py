import datetime

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.models.spatial.geography import embed_lonlat
from tests.models.spatial import dense

DATA = dense.simulated()


@pytest.mark.parametrize(
    ("first", "second", "degrees"),
    [
        ((179.5, 0), (-179.5, 0), 1),
        ((0, 89.5), (180, 89.5), 1),
        ((10, 90), (-70, 90), 0),
        ((-180, 5), (180, 5), 0),
    ],
)
def test_distances_are_right_across_the_date_line_and_the_pole(first, second, degrees):
    a, b = embed_lonlat(*np.array([first, second], dtype=float).T)
    assert np.linalg.norm(a - b) == pytest.approx(111.195 * degrees, rel=1e-4, abs=0)


def pacific(shift):
    return DATA.assign(x=(DATA["x"] * 4 + shift + 180) % 360 - 180, y=DATA["y"] + 70)


def test_moving_a_region_onto_the_date_line_changes_no_map():
    found = []
    for shift in (20, 178):
        model = gs.SpatialGP(
            pacific(shift), "z ~ 1", ("x", "y"), lonlat=True, ranges=[20, 40], nuggets=[1]
        )
        found.append(model.predict_map(dense.fit(model, draws=5), 12, mask="hull"))
    np.testing.assert_allclose(found[1]["x"] - found[0]["x"], 158)
    np.testing.assert_allclose(found[1]["mean"], found[0]["mean"], rtol=1e-9)


def test_a_trend_in_longitude_across_the_date_line_is_warned_about():
    with pytest.warns(gs.FitWarning, match="jumps by 360"):
        gs.SpatialGP(pacific(178), "z ~ x", ("x", "y"), lonlat=True)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("variant", ["paper", "site+independent"])
@pytest.mark.parametrize("nugget", [1e-6, 30.0])
def test_nearly_equal_sites_far_from_the_origin_give_positive_variances(variant, nugget):
    data = dense.simulated(missing=2)
    data = pd.concat([data, data[:4].assign(x=data["x"][0] + 1e-8, z=data["z"][:4] + 1e-3)])
    data[["x", "y"]] += 5e6
    model = dense.small(data, nuggets=[nugget], **dense.VARIANTS.get(variant, {}))
    idata = dense.fit(model, draws=30)
    assert len(model._definition.records.places) == 10
    assert np.isfinite(idata["log_likelihood"]["y"]).all()
    found = model.predict(idata, data, kind="signal", draws=3, random_seed=1)
    assert (found["sd"] > 0).all()
    assert (found["lower"] < found["upper"]).all()
    assert np.isfinite(found["draws"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("nugget", [1e-6, 30.0])
@pytest.mark.parametrize(("priors", "tail"), [("paper", 0.001), (None, 0.025)])
def test_the_default_grid_finds_extreme_nugget_ratios(nugget, priors, tail):
    data = dense.simulated(sites=60, times=range(30), missing=0)
    rng, sites = np.random.default_rng(1), data[::30]
    field = np.linalg.cholesky(dense.full(sites, 0.5, 0.1, 0.0)) @ rng.normal(size=60)
    data["z"] = np.repeat(field, 30) + rng.normal(0, nugget**0.5, len(data))
    idata = dense.fit(
        dense.small(data, nu=0.5, ranges=None, nuggets=None, priors=priors), draws=1000
    )
    low, high = np.quantile(idata["posterior"]["gamma2"], [tail, 1 - tail])
    assert nugget / 100 < low < nugget < high < nugget * 100


def test_records_without_a_covariate_are_left_out_with_a_warning():
    data = dense.simulated(missing=0).astype({"t": "Int64"})
    data.loc[3, "t"] = pd.NA
    with pytest.warns(gs.FitWarning, match="Left out 1 record with no 't': row 3"):
        model = dense.small(data)
    np.testing.assert_array_equal(model._definition.observed.values, data["z"].drop(index=3))


def test_a_covariate_is_filled_from_the_nearest_site_only_on_request():
    data = DATA.assign(h=np.sin(9 * DATA["x"]))
    model = gs.SpatialGP(data, "z ~ h", ("x", "y"), ranges=[0.2], nuggets=[1])
    idata, near = dense.fit(model, draws=5), data.iloc[[0, 10]].assign(x=lambda d: d["x"] + 1e-3)
    expected = model.predict(idata, near)["mean"]
    for new in (near.drop(columns="h"), near.assign(h=[np.nan, near["h"].iloc[1]])):
        np.testing.assert_allclose(model.predict(idata, new, fill="h")["mean"], expected)
        with pytest.raises(gs.InputError, match="'h'"):
            model.predict(idata, new)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_times_of_any_type_serve_an_independent_field():
    dated = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["t"], unit="D"))
    models = [dense.small(dated, time=time, time_field="independent") for time in ("t", "day")]
    fits = [dense.fit(model, draws=10) for model in models]
    first, second = (model.impute(idata) for model, idata in zip(models, fits, strict=True))
    np.testing.assert_allclose(first["mean"], second["mean"])
    with pytest.raises(gs.InputError, match="not of the same type"):
        models[1].predict(fits[1], dated.assign(day=2))
    spelt = [
        models[1].predict(fits[1], dated.assign(day=day))["mean"]
        for day in (pd.Timestamp(2020, 1, 2), "2020-01-02", "2 Jan 2020", datetime.date(2020, 1, 2))
    ]
    assert all(np.array_equal(mean, spelt[0]) for mean in spelt)
    assert not np.allclose(
        models[1].predict(fits[1], dated.assign(day="2020-03-02"))["mean"], spelt[0]
    )


def test_the_model_keeps_its_own_copy_of_the_data():
    data = DATA.copy()
    model = dense.small(data)
    data.loc[:, "x"] = 0.0
    assert model._fingerprint == dense.small(DATA)._fingerprint


def scattered(count, times=1):
    places = np.random.default_rng(0).random((count, 3)).repeat(times, axis=0)
    return pd.DataFrame(places, columns=["x", "y", "z"]).assign(t=np.arange(count * times) % 150)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"nu": 0}, "nu must be above zero"),
        (DATA, {"nu": [1, 1]}, "more than once"),
        (DATA, {"nu": 50}, "at most 20"),
        (DATA, {"nuggets": [0, 1]}, "nuggets must be above zero"),
        (DATA, {"ranges": []}, "ranges takes 1 to"),
        (DATA, {"time_field": "AR(1)"}, "Did you mean 'ar1'"),
        (DATA, {"time_field": "ar1", "time": None}, "needs time="),
        (DATA.assign(t=DATA["t"] / 2), {"time_field": "ar1"}, "whole steps"),
        (DATA.assign(y=DATA["y"] + 100), {"lonlat": True}, "longitude, latitude"),
        (DATA.assign(z=np.nan), {}, "No row has z"),
        (DATA.assign(z=3 * DATA["x"]), {}, "exactly"),
        (DATA.assign(z=np.inf), {}, "infinite"),
        (DATA[:8], {}, "3 to 2,000,000 sites"),
        (scattered(30_000), {"neighbors": 500}, "neighbors=500 is too many for 30,000 sites"),
        (DATA, {"neighbors": 0}, "neighbors must be"),
        (DATA, {"neighbors": 2.5}, "neighbors must be"),
        (DATA, {"neighbors": True}, "neighbors must be"),
        (DATA, {"neighbors": 5, "time_field": "ar1"}, "cannot be combined with time_field"),
        (DATA, {"anisotropy": 45}, "anisotropy"),
        (DATA.assign(x=DATA["x"] * 150), {"anisotropy": True, "lonlat": True}, "within 4,000 km"),
        (DATA, {"se": "z"}, "which is the response"),
        (DATA, {"se": "error"}, "se.*'error'"),
        (DATA.assign(se=-1), {"se": "se"}, "'se' is negative in row"),
        (DATA.assign(se=[np.nan] + [1] * 35), {"se": "se"}, "'se' is missing in row 0"),
        (scattered(20), {"site_noise": True}, "several records"),
        (scattered(2500, 2), {"time_field": "ar1"}, "2,500 sites and 150 times.*past the limits"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises(gs.InputError, match=message):
        dense.small(data, **options)


def test_common_slips_are_pointed_out():
    data = gs.data.load("colorado_rain").query("year == 1975")
    grid = {"ranges": [0.5], "nuggets": [0.5]}
    with pytest.warns(gs.FitWarning, match="pass lonlat=True"):
        model = gs.SpatialGP(data, "log(rain) ~ elevation", ("lon", "lat"), **grid)
    idata, place = model.fit(draws=100, random_seed=1), {"lon": -105, "lat": 39, "elevation": 2000}
    with pytest.warns(gs.FitWarning, match="1 place so far"):
        model.predict(idata, place | {"lon": 39, "lat": -105})
    with pytest.warns(gs.FitWarning, match=r"threshold=46 is far outside the values of log\(rain"):
        model.predict(idata, place, threshold=46)
    with pytest.raises(gs.InputError, match="without fill='elevation'"):
        model.predict_map(idata)
    with pytest.raises(gs.InputError, match=r"backticks.*: rain ~ `dist \(m\)`$"):
        gs.SpatialGP(data.assign(**{"dist (m)": 1.0}), "rain ~ dist (m)", ("lon", "lat"))
