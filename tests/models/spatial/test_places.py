"""Names and conventions of coordinates, the axes of maps, copied rows and rare categories."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.models import refitting
from gibbsmith.models.refitting import held_out
from tests.models.spatial import dense

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

PLANE = dense.simulated(sites=14, times=(1, 2), missing=0)
EARTH = PLANE.assign(lon=(250 + 10 * PLANE["x"]).round(2), lat=(40 + 5 * PLANE["y"]).round(2))
GRID = {"ranges": [200.0], "nuggets": [0.3]}


def fitted(data, formula="z ~ 1", coords=("lon", "lat"), **options):
    model = gs.SpatialGP(data, formula, coords, lonlat=True, **GRID, **options)
    return model, dense.fit(model, draws=10)


def west(data):
    return data.assign(lon=(data["lon"] - 360).round(2))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("options", [{}, {"site_noise": True}])
def test_either_convention_of_longitude_is_the_same_place(options):
    for data in (EARTH, west(EARTH)):
        model, idata = fitted(data, "z ~ lon", **options)
        first, second = (model.predict(idata, rows) for rows in (EARTH, west(EARTH)))
        np.testing.assert_array_equal(first.to_dataarray(), second.to_dataarray())
        np.testing.assert_array_equal(second["x"], west(EARTH)["lon"])


def test_data_in_both_conventions_are_fitted_as_data_in_one():
    mixed = pd.concat([EARTH[:21], west(EARTH[21:])])
    assert len(fitted(mixed)[0]._definition.records.places) == 14
    with pytest.warns(gs.FitWarning, match="made to run on"):
        idata = fitted(mixed, "z ~ lon")[1]
    np.testing.assert_allclose(
        idata.posterior["beta"], fitted(EARTH, "z ~ lon")[1].posterior["beta"]
    )


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("Longitude (°E)", "Latitude (°N)"),
        ("decimalLongitude", "decimalLatitude"),
        ("X", "Y"),
        ("Längengrad", "Breitengrad"),
        ("geoLaenge", "geoBreite"),
    ],
)
def test_the_names_say_which_coordinate_is_the_latitude(names, tmp_path):
    data = pd.DataFrame({names[0]: EARTH["lon"] - 245, names[1]: EARTH["lat"], "z": EARTH["z"]})
    model, idata = fitted(data, coords=names)
    gs.save(fitted(data, coords=names[::-1])[1], tmp_path / "fit.nc")
    other, again = gs.load(tmp_path / "fit.nc")
    assert other.predict(again, data[:3]).equals(model.predict(idata, data[:3]))
    corners = np.array([[6, 41], [12, 41], [12, 44]])
    expected = model.predict_map(idata, 6, mask=corners)
    assert other.predict_map(again, 6, mask=corners[:, ::-1]).equals(expected)
    named = pd.DataFrame(corners, columns=names)[list(names[::-1])]
    assert model.predict_map(idata, 6, mask=named).equals(expected)


def test_values_that_contradict_the_names_are_named():
    with pytest.warns(gs.FitWarning, match="'lat' passes 90°"):
        fitted(EARTH.rename(columns={"lon": "lat", "lat": "lon"}), coords=("lat", "lon"))


def test_a_map_takes_axes_and_masks_follow_their_labels():
    model, idata = fitted(EARTH, "z ~ t")
    lon, lat = np.arange(251.0, 256), np.arange(45.0, 40, -1)
    cells = pd.DataFrame([(a, b, 1) for a in lon for b in lat], columns=["lon", "lat", "t"])
    expected = model.predict_map(idata, cells)
    axes = {"lat": lat, "lon": lon, "t": 1}
    for grid in (axes, pd.DataFrame(axes), axes | {"lon": lon - 360}):
        np.testing.assert_allclose(model.predict_map(idata, grid)["mean"], expected["mean"])
    assert model.predict_map(idata, axes | {"lat": lat[:3]})["mean"].shape == (3, 5)
    north = expected["mean"].where(expected["y"] > 43)
    for mask in ((cells["lat"] > 43)[::-1], lambda lat, lon: lat > 43):
        np.testing.assert_allclose(model.predict_map(idata, cells, mask=mask)["mean"], north)
    with pytest.raises(gs.InputError, match="'t' must be one value"):
        model.predict_map(idata, axes | {"t": range(5)})
    with pytest.raises(gs.InputError, match="scattered places, use predict"):
        model.predict_map(idata, EARTH[::2])


@pytest.mark.parametrize("options", [{}, {"time": "t"}])
def test_rows_entered_twice_leave_the_fit_as_it_was(options):
    data = EARTH if options else EARTH[::2]
    with pytest.warns(gs.FitWarning, match="Left out 4 rows that repeat"):
        idata = fitted(pd.concat([data, data[:4]], ignore_index=True), **options)[1]
    assert idata.posterior["tau2"].equals(fitted(data, **options)[1].posterior["tau2"])


def test_replicates_that_happen_to_agree_are_kept():
    rounded = EARTH.assign(z=(EARTH["z"] / 2).round())
    assert rounded[["lon", "lat", "z"]].duplicated().any()
    assert fitted(rounded)[0]._definition.observed.values.size == 28


@pytest.mark.slow
@pytest.mark.parametrize("rare", ["apple", "orchard"], ids=["the reference", "another"])
def test_a_rare_category_costs_only_its_own_record(rare):
    data = EARTH.assign(use=[rare, "wood", *["grass", "wood"] * 13])
    model, without = (fitted(rows, "z ~ use")[0] for rows in (data, data[1:]))
    options = {"draws": 5, "random_seed": 1}
    with pytest.warns(gs.FitWarning, match="Row 0 cannot be scored"):
        check = model.hold_out(rows=[0, "5", 8], **options)
    expected = without.hold_out(rows=[5, 8], **options)
    for name in ("mean", "sd", "log_density"):
        np.testing.assert_allclose(check[name], [np.nan, *expected[name]])
    np.testing.assert_allclose(check["rmse"], expected["rmse"])


def test_models_are_compared_on_the_records_that_all_can_predict():
    data = EARTH.assign(use=["orchard", "wood", *["grass", "wood"] * 13])
    models = {formula: fitted(data, formula) for formula in ("z ~ use", "z ~ 1")}
    with pytest.warns(gs.FitWarning) as said:
        table = gs.compare({k: idata for k, (_, idata) in models.items()}, folds=3, random_seed=1)
    assert "without 1 record of 28" in str(said[-1].message)
    plain = models["z ~ 1"][0]
    folds = refitting.folds(plain._definition.observed.size, None, 3, np.random.default_rng(1))
    densities = [held_out(plain, fold, {"draws": 5})[fold != 0].sum() for fold in folds]
    assert table.loc["z ~ 1", "elpd"] == pytest.approx(sum(densities))
