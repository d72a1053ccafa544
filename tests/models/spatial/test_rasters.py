"""Maps from axes and from xarray objects, and large maps."""

import numpy as np
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.models.spatial import analysis
from tests.models.spatial import dense

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

X, Y = np.linspace(0, 1, 4), np.linspace(1, 0, 3)
HEIGHT = xr.DataArray(np.arange(12.0).reshape(3, 4), {"y": Y, "x": X}, name="height")


@pytest.fixture(scope="module")
def fitted():
    data = dense.simulated().eval("height = 12 * x * y")
    grids = {"ranges": dense.RANGES, "nuggets": dense.NUGGETS}
    model = gs.SpatialGP(data, "z ~ height + t", ("x", "y"), time="t", **grids)
    return model, dense.fit(model, draws=5)


def by_rows(fitted, raster, t=2):
    rows = raster.to_dataframe().reset_index().dropna().assign(t=t)
    return (
        fitted[0].predict(fitted[1], rows).to_dataframe().set_index(["y", "x"])["mean"].to_xarray()
    )


@pytest.mark.parametrize(
    "raster",
    [
        HEIGHT,
        HEIGHT.T,
        HEIGHT.to_dataset().assign(other=-HEIGHT),
        HEIGHT.rename(None),
        HEIGHT.expand_dims(band=[1]),
    ],
    ids=["array", "transposed", "dataset", "unnamed", "band"],
)
def test_a_raster_gives_the_map_of_its_rows(fitted, raster):
    found = fitted[0].predict_map(fitted[1], raster, times=2)["mean"]
    xr.testing.assert_allclose(found.isel(time=0, drop=True), by_rows(fitted, HEIGHT))


def test_a_raster_may_have_a_layer_for_each_time_and_cells_without_a_value(fitted):
    layers = xr.concat([HEIGHT, (2 * HEIGHT).where(HEIGHT != 5)], "t").assign_coords(t=[3, 1])
    found = fitted[0].predict_map(fitted[1], layers)["mean"]
    assert found.isnull().sum() == 1
    for t in (3, 1):
        expected = by_rows(fitted, layers.sel(t=t, drop=True), t)
        xr.testing.assert_allclose(found.sel(time=t, drop=True), expected)


def test_a_raster_of_booleans_masks_the_cells_that_it_names(fitted):
    found = fitted[0].predict_map(fitted[1], HEIGHT, times=2, mask=HEIGHT.T > 4)["mean"]
    expected = by_rows(fitted, HEIGHT).where(HEIGHT.sortby("y") > 4)
    xr.testing.assert_allclose(found.isel(time=0, drop=True), expected)


@pytest.mark.parametrize("axes", [(X, Y), [list(X), list(Y)], (HEIGHT["y"], HEIGHT["x"])])
def test_two_axes_give_their_lattice(fitted, axes):
    options = {"times": 2, "fill": "height"}
    found, named = (
        fitted[0].predict_map(fitted[1], g, **options) for g in (axes, {"x": X, "y": Y})
    )
    assert found["mean"].shape == (1, 3, 4)
    assert found.equals(named)


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (HEIGHT.rename(x="east"), "no column 'x'"),
        (HEIGHT.rename("depth"), "height"),
        (HEIGHT.expand_dims(band=[1, 2]), "further dimension 'band'"),
        (HEIGHT * np.nan, "No cell"),
    ],
)
def test_a_raster_that_does_not_fit_is_refused(fitted, raster, message):
    with pytest.raises(gs.InputError, match=message):
        fitted[0].predict_map(fitted[1], raster, times=2)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("name", ["paper", pytest.param("extended", marks=pytest.mark.slow)])
def test_a_large_map_is_within_a_hundredth_of_its_sd_of_the_full_average(
    name, request, monkeypatch
):
    model, idata = request.getfixturevalue(name)
    options = {"times": 1975, "fill": "elevation", "threshold": 46}
    quick = model.predict_map(idata, 75, **options)
    monkeypatch.setattr(analysis, "MANY", 75**2)
    full = model.predict_map(idata, 75, **options)
    error = abs(quick - full)
    assert error["mean"].max() > 0
    assert all((error[key] < 0.01 * full["sd"]).all() for key in ("mean", "sd", "lower", "upper"))
    assert error["exceedance"].max() < 0.005
