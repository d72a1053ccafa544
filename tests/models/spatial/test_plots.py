import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.models.spatial import draws, plots, variogram
from gibbsmith.models.spatial.geography import distance_unit
from tests.models.spatial import dense
from tests.support import report_of, said

DATA = dense.simulated(sites=15)


@pytest.fixture(scope="module")
def mapped():
    model = dense.small(DATA)
    idata = dense.fit(model, draws=50)
    return model, idata, model.predict_map(idata, 9, times=[1, 4], threshold=7, mask="hull")


def test_a_map_holds_the_predictions_of_its_cells(mapped):
    model, idata, maps = mapped
    cells = maps.to_dataframe().dropna().reset_index().rename(columns={"time": "t"})
    assert 0 < len(cells) < 2 * 81
    found = model.predict(idata, cells, threshold=7)
    for name in ("mean", "sd", "exceedance"):
        np.testing.assert_allclose(cells[name], found[name])


def test_a_polygon_a_function_and_booleans_mask_alike(mapped):
    model, idata, _ = mapped
    x, y = (axis.ravel() for axis in np.meshgrid([0.1, 0.4, 0.8], [0.2, 0.6]))
    for mask in ([(0, 0), (0.5, 0), (0.5, 1), (0, 1)], lambda x, y: x < 0.5, x < 0.5):
        found = model.predict_map(idata, {"x": x, "y": y}, times=1, mask=mask)["mean"]
        assert found.notnull().to_numpy().tolist() == [[[True, True, False]] * 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": None}, "pass times="),
        ({"grid": 5000}, "at most 1,000,000 cells"),
        ({"grid": dense.simulated(sites=30, times=[1])}, "use predict"),
        ({"grid": DATA}, "more than once"),
        ({"mask": "coast"}, "mask must be"),
        ({"mask": lambda x, y: x > 9}, "no cell"),
    ],
)
def test_bad_maps_are_refused(mapped, options, message):
    with pytest.raises(gs.InputError, match=message):
        mapped[0].predict_map(mapped[1], **{"times": 1} | options)


def test_maps_of_one_quantity_share_a_colour_scale(mapped):
    model, _, maps = mapped
    panels = model.plot_maps(maps)
    assert panels.shape == (3, 2)
    first, second = (ax.collections[0] for ax in panels[0])
    assert first.get_clim() == second.get_clim() == (maps["mean"].min(), maps["mean"].max())
    np.testing.assert_array_equal(second.get_array().filled(np.nan), maps["mean"].sel(time=4))
    assert model.plot_map(maps, "sd", time=4).get_title() == "4"
    with pytest.raises(gs.InputError, match="Choose time="):
        model.plot_map(maps)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_grid_plot_shows_all_the_posterior(mapped, extended):
    shown = mapped[0].plot_grid(mapped[1]).collections[0].get_array()
    np.testing.assert_allclose(shown.T.ravel(), dense.on_grid(DATA)[1])
    assert extended[0].plot_grid(extended[1]).collections[0].get_array().sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_the_hold_out_histogram_marks_the_true_value(mapped):
    row, ax = DATA.dropna().index[3], plt.subplots()[1]
    check = mapped[0].hold_out(rows=[row], random_seed=1, draws=20)
    assert mapped[0].plot_hold_out(check, row, ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == DATA["z"][row]
    assert sum(bar.get_height() for bar in mapped[0].plot_hold_out(check).patches) == 1


def test_a_story_draws_odd_names_as_typed():
    name = r"$\oops$ mg/L"
    model = gs.SpatialGP(DATA.rename(columns={"z": name}), f"`{name}` ~ x", ("x", "y"))
    reported = report_of(model, dense.fit(model, draws=50))
    assert name in said(reported)[0]
    assert len(reported.figures) == 5
    for figure in [*reported.figures, *reported.check_figures]:
        canvas = Figure(dpi=30)
        figure.draw(canvas.subplots())
        canvas.savefig(io.BytesIO())


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_story_says_when_maps_are_the_bare_trend(paper, extended):
    assert "mainly the trend" in said(report_of(*paper))[0]
    assert "mainly the trend" not in said(report_of(*extended))[0]


def test_a_cell_on_a_site_does_not_take_its_site_noise():
    model = dense.small(DATA, site_noise=True)
    idata, (x, y) = dense.fit(model, draws=20), DATA.loc[0, ["x", "y"]]
    grid = {"x": x + np.array([0, 1e-7, 0, 1e-7]), "y": y + np.array([0, 0, 1e-7, 1e-7])}
    found = model.predict_map(idata, grid, times=1)["sd"]
    assert np.ptp(found.to_numpy()) < 1e-4
    assert model.predict(idata, DATA[:1])["sd"] < found.min()


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_the_story_resolves_close_pairs_and_names_its_unit_and_reference():
    rng = np.random.default_rng(0)
    places = np.repeat(rng.random((25, 2)), 4, axis=0) + rng.normal(0, 0.003, (100, 2))
    coords = ["x (km)", "y (km)"]
    data = pd.DataFrame(places, columns=coords).assign(rock=["a", "b"] * 50)
    data["z"] = np.repeat(rng.normal(size=25), 4) + rng.normal(0, 0.3, 100) + np.arange(100) % 2
    model = gs.SpatialGP(data, "z ~ rock", coords, nu=2.5, ranges=[0.02], nuggets=[0.1])
    idata = dense.fit(model, draws=50)
    told = model._of(idata).report(idata)
    assert " km (95% interval" in said(told)[0]
    assert "rock (b against a)" in said(told)[-1]
    assert "the reference category of rock is a" in str(model)
    ax = told.figures[-1].draw(Figure().subplots())
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "distance (km)")
    assert ax.collections[0].get_offsets()[1, 0] == model.variogram()["distance"][1] < 0.01
    distance, height = ax.lines[0].get_data()
    sigma2 = np.median(draws_of(idata, "sigma2"))
    np.testing.assert_allclose(height, sigma2 * (1.1 - dense.matern(distance, 0.02, 2.5)))


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_fitted_variogram_is_that_of_the_dense_covariance(extended):
    records = extended[0]._definition.records
    sample = draws.read(records, extended[1])
    psi = np.array([[1.5, 0.3, 0.2, 0.4, 0.8, 0.0, 0.5, -0.7, 0.0]])
    sample = sample._replace(psi=psi, sigma2=np.array([records.scale**-2]))
    pair = pd.DataFrame({"x": [0, 0.2 * np.sin(np.pi / 6)], "y": [0, 0.2 * np.cos(np.pi / 6)]})
    full = dense.full(pair.assign(t=1), *psi[0, :8])
    found = variogram.implied(records, sample, np.array([0.2]), 30.0)
    assert found[0, 0] == pytest.approx(full[0, 0] - full[0, 1])


def test_a_unit_is_read_only_where_both_coordinates_have_it(mapped):
    names = ["x_m", "y_m"], ["E [ft]", "N [ft]"], ["x (m)", "y (km)"], ["x (UTM)", "y (UTM)"]
    assert [distance_unit(pair, False) for pair in names] == ["m", "ft", None, None]
    definition = mapped[0]._of(mapped[1])
    assert "in the units of x and y" in said(definition.report(mapped[1]))[0]


def test_the_line_among_residuals_keeps_equal_fitted_values_together():
    data = dense.simulated(sites=15, missing=0)

    def drawn(right):
        return gs.SpatialGP(data, f"z ~ {right}", ("x", "y")).plot_residuals(ax=Figure().subplots())

    fitted = np.polyval(np.polyfit(data["t"], data["z"], 1), data["t"])
    means = (data["z"] - fitted).groupby(fitted).mean()
    np.testing.assert_allclose(drawn("t").lines[1].get_data(), [means.index, means])
    assert len(drawn("C(t)").lines) == 1
    np.testing.assert_array_equal(drawn("1").collections[0].get_offsets()[:, 0], np.arange(60))


def test_a_map_that_nearly_fills_its_figure_keeps_its_labels():
    rng = np.random.default_rng(0)
    for _ in range(5):
        data = {"x": rng.random(20) * 1050, "y": rng.random(20) * 1000, "z": rng.normal(size=20)}
    figure = gs.SpatialGP(data, "z ~ 1", ("x", "y")).plot_data().figure
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert (box.min >= 0).all()
    assert (box.max <= plots.MAP_SIZE).all()
