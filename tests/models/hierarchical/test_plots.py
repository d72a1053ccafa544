"""The figures and the report show what the analyses computed."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from tests.support import report_of, said


def points(ax):
    return np.concatenate([collection.get_offsets() for collection in ax.collections])


def test_circle_area_is_proportional_to_the_record_count(labs_fit):
    table, model, _ = labs_fit
    circles = model.plot_data().collections[0]
    np.testing.assert_allclose(circles.get_offsets()[:, 1], table["value"])
    assert np.ptp(circles.get_sizes() / table["n"]) < 1e-9


def test_intervals_are_those_of_the_table(labs_fit):
    _, model, idata = labs_fit
    ends = np.array(model.plot_weights(idata).collections[0].get_segments())[..., 1]
    table = model.outliers(idata).sort_index().sort_values("group", kind="stable")
    np.testing.assert_allclose(ends, table[["lower", "upper"]])


def test_outliers_are_named_at_their_points(labs_fit):
    table, model, idata = labs_fit
    worst = model.outliers(idata).loc[5]
    (name,) = model.plot_outliers(idata, threshold=0.2).texts
    assert (name.get_text(), name.xy) == ("5", (worst["median"], worst["mean"]))
    (name,) = model.plot_residuals(idata, threshold=0.2).texts
    assert sum(name.xy) == pytest.approx(table.loc[5, "value"])


def test_shrinkage_shows_the_raw_means_on_the_given_axes(labs_fit):
    table, model, idata = labs_fit
    ax = Figure().subplots()
    assert model.plot_shrinkage(idata, ax=ax) is ax
    np.testing.assert_allclose(points(ax)[:4, 1], table.groupby("lab")["value"].mean())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lab", "value")


@pytest.mark.parametrize("nu", [5, "estimate", math.inf])
def test_the_story_is_reproducible_and_draws_awkward_labels(labs, nu):
    labs["lab"] = labs["lab"].map({"a": r"$\nope$", "b": "_b", "c": "<script>", "d": "d" * 90})
    model = gs.RobustHierarchical(labs, "value", "lab", count="n", nu=nu)
    idata = model.fit(draws=200, chains=1, random_seed=1)
    reported, again = report_of(model, idata), report_of(model, idata)
    assert (said(reported), reported.checks) == (said(again), again.checks)
    assert r"than where it is $\nope$." in said(reported)[0]
    for figure in [*reported.figures, *reported.check_figures]:
        canvas = Figure()
        figure.draw(canvas.subplots())
        canvas.draw_without_rendering()


def test_many_units_are_drawn_as_a_selection_that_keeps_the_outlier():
    y = np.random.default_rng(0).normal(size=6000)
    y[1234] = 50.0
    model = gs.RobustHierarchical({"y": y, "g": np.arange(6000) % 60}, "y", "g")
    idata = model.fit(draws=50, tune=20, chains=1, random_seed=1)
    ax = model.plot_data()
    assert "of 6,000 units" in ax.get_title("left")
    assert points(ax)[:, 1].max() == 50.0
    assert model.plot_outliers(idata).texts[0].get_text() == "1234"
    theta = idata.posterior["theta"].median(["chain", "draw"]).to_numpy()
    named = {text.get_text() for text in model.plot_shrinkage(idata).texts}
    assert {str(theta.argmin()), str(theta.argmax())} <= named


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (pd.to_datetime(["2024-05-01", "2024-06-01"]), ["2024-05-01", "2024-06-01"]),
        (
            pd.to_datetime(["2024-05-01 00:00", "2024-05-01 06:30"]),
            ["2024-05-01", "2024-05-01 06:30:00"],
        ),
        (pd.Index(["a 00:00:00", "b"]), ["a 00:00:00", "b"]),
    ],
)
def test_a_day_is_shown_without_a_time_and_text_as_typed(labels, expected):
    table = pd.DataFrame({"g": labels.repeat(4), "v": np.arange(8) ** 1.5})
    ax = gs.RobustHierarchical(table, "v", "g").plot_data()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == expected
