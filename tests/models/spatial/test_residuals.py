"""Wild values are named, and so is noise that the records of a time share."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.models.spatial.residuals import warn_of_shared_times
from tests.models.spatial import dense
from tests.support import outside_data

RAIN = gs.data.load("colorado_rain")


def said(data, formula="z ~ 1", coords=("x", "y"), **options):
    with held_warnings() as messages:
        gs.SpatialGP(data, formula, coords, **options)
    return messages


def surface(sites, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"])
    return data.assign(z=rng.normal(np.sin(5 * data["x"]) + np.cos(4 * data["y"]), noise))


@pytest.mark.parametrize("value", [40.0, -40.0, 1e12])
@pytest.mark.parametrize(
    ("sites", "options"), [(25, {}), (90, {"anisotropy": True}), (3000, {})], ids=str
)
def test_a_wild_value_is_named_by_its_row_and_nothing_else(sites, options, value):
    data = surface(sites).assign(owner="Ada").rename(index="plot {}".format)
    data.loc["plot 3", "z"], data.loc["plot 11", "z"] = np.nan, value
    (message,) = said(data, **options)
    assert message.startswith(f"z is {value:g} in row 'plot 11', far from")
    assert "Ada" not in message


def test_wild_values_do_not_hide_each_other():
    data = surface(100)
    data.loc[[5, 50, 70], "z"] = 30, 31, -25
    assert said(data)[0].startswith("z is 30 in row 5, 31 in row 50, -25 in row 70, far")


def test_a_value_within_the_range_of_the_others_can_be_wild_for_its_place():
    data = surface(600, noise=0.02)
    data.loc[(row := data["z"].idxmin()), "z"] = 1.0
    assert f"z is 1 in row {row}," in said(data)[0]


def test_the_others_of_a_small_category_are_not_blamed():
    data = surface(60).assign(kind=["rare"] * 4 + ["common"] * 56)
    data.loc[0, "z"] = 500
    assert said(data, "z ~ kind")[0].startswith("z is 500 in row 0, far")


def test_a_slipped_decimal_point_is_found_in_a_skewed_panel():
    data = RAIN.copy()
    data.loc[(row := data["rain"].dropna().index[500]), "rain"] *= 10
    options = {"time": "year", "lonlat": True, **dense.EXTENDED}
    assert f"in row {row}," in said(data, "rain ~ elevation", ("lon", "lat"), **options)[0]


def test_a_value_within_its_known_error_is_not_wild():
    data = surface(80).assign(se=0.1)
    data.loc[7, "z"] = 40
    assert said(data, se="se")
    data.loc[7, "se"] = 30
    assert not said(data, se="se")


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("kind", ["normal", "lognormal", "counts", "binary", "lone site"])
def test_clean_values_seldom_raise_an_alarm(kind):
    alarms = 0
    for seed in range(30):
        data, rng = surface(80, seed, 0.5), np.random.default_rng(seed)
        if kind == "lone site":
            places = rng.random((10, 2)).repeat([1] + [8] * 9, axis=0)
            x, y = rng.normal(places, 1e-4).T
            data = pd.DataFrame({"x": x, "y": y, "z": np.sin(5 * x) + np.cos(4 * y)})
        level = np.exp(data["z"])
        shapes = {"lognormal": level, "counts": rng.poisson(level / 3), "binary": 1 * (level > 5)}
        alarms += len(said(data.assign(z=shapes.get(kind, data["z"]))))
    # A long tail does now and then leave one value far beyond the rest.
    assert alarms <= (kind in ("lognormal", "counts"))


@pytest.mark.parametrize(("name", "column"), [("pcod.csv", "density"), ("pcb.csv", "PCB138")])
def test_each_year_of_a_very_skewed_survey_passes(name, column):
    for _, year in pd.read_csv(outside_data(name)).groupby("year"):
        assert not [m for m in said(year, f"{column} ~ 1") if "nearby records" in m]


@pytest.mark.parametrize(
    ("trend", "options", "shuffled", "expected"),
    [
        ("year", {}, False, True),
        ("year", {"site_noise": True}, False, True),
        ("year", {}, True, False),
        ("year", {"time_field": "ar1"}, False, False),
        ("C(year)", {}, False, False),
        ("elevation", {}, False, False),
    ],
)
def test_shared_times_are_named_only_where_they_narrow_an_interval(
    trend, options, shuffled, expected
):
    data, rng = RAIN.copy(), np.random.default_rng(0)
    if shuffled:
        data["year"] = data.groupby("station")["year"].transform(rng.permutation)
    where = {"coords": ("lon", "lat"), "time": "year", "lonlat": True}
    records = gs.SpatialGP(data, f"rain ~ {trend}", **where, **options)._definition.records
    with held_warnings() as messages:
        warn_of_shared_times(records)
    assert bool(messages) == expected
