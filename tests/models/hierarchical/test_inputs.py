"""Tables as users have them, and the errors for those that cannot be fitted."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core import compat


def build(table, **options):
    return gs.RobustHierarchical(table, "value", "lab", **options)


def test_raw_records_are_averaged_and_counted(labs):
    raw = labs.assign(device=100 + np.arange(40) % 12).sample(frac=1, random_state=0)
    means = raw.groupby(["device", "lab"])["value"].agg(["mean", "size"]).reset_index()
    model = build(raw, unit="device")
    by_hand = gs.RobustHierarchical(means, "mean", "lab", count="size")
    pd.testing.assert_frame_equal(model.group_summary(), by_hand.group_summary())
    assert list(model._definition.observed.records().index) == list(range(100, 112))
    np.testing.assert_allclose(model._definition.observed.records(), means["mean"])


def test_rows_of_one_unit_are_weighted_by_their_counts():
    table = {"value": [1, 5, 2, 7], "lab": list("aaab"), "n": [3, 1, 2, 1], "id": list("xxyz")}
    model = build(table, count="n", unit="id")
    assert model._definition.observed.records().to_dict() == {"x": 2.0, "y": 2.0, "z": 7.0}
    assert model.group_summary().loc["a", "records_max"] == 4


def test_unit_names_that_recur_in_other_groups_are_other_units():
    model = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment", unit="run")
    ranked = model.outliers(model.fit(draws=200, random_seed=1))
    assert len(ranked) == 100
    assert ranked.index[0] == (3, 7)


@pytest.mark.parametrize(
    "labels",
    [
        [10, 2, 33, 4],
        [dt.date(2020, 1, day) for day in (1, 2, 3, 4)],
        list(pd.date_range("2020", periods=4, tz="Europe/Madrid")),
        [("x", 1), ("x", 2), ("y", 1), ("y", 2)],
        [1, "1", 2.5, "<b>$x$"],
        pd.Categorical(list("zyxw"), categories=list("zyxwv")),
    ],
)
def test_labels_of_any_type_are_kept(labs, labels):
    labs["lab"] = pd.Series(labels).iloc[np.arange(40) % 4].reset_index(drop=True)
    model = build(labs)
    idata = model.fit(draws=200, chains=1, random_seed=1)
    theta = compat.group(idata, "posterior")["theta"].median(["chain", "draw"]).to_series()
    assert list(theta.sort_values().index[[0, -1]]) == [labels[0], labels[3]]
    assert list(model.outliers(idata).sort_index()["group"][:4]) == list(labels)
    assert not model.predict(idata, labs.head(4))["new_group"].any()


def test_missing_values_are_left_out_and_counted(labs):
    holed = labs.astype({"value": "Float64", "lab": object, "n": float})
    holed.loc[0, "value"], holed.loc[1, "lab"], holed.loc[2, "n"] = pd.NA, None, np.nan
    with pytest.warns(gs.FitWarning, match="Left out 3 of 40 rows"):
        model = build(holed, count="n")
    pd.testing.assert_series_equal(
        model._definition.observed.records(),
        build(labs[3:], count="n")._definition.observed.records(),
    )
    assert "3 rows with missing values" in repr(model)


def test_a_group_with_no_values_is_named(labs):
    labs.loc[labs["lab"] == "c", ["value", "n"]] = np.nan, 0
    with pytest.warns(gs.FitWarning, match="No row is left of group 'c'"):
        assert list(build(labs, count="n").group_summary().index) == ["a", "b", "d", "Overall"]


def test_later_changes_to_the_table_do_not_reach_the_model(labs):
    model, twin = build(labs), build(labs.copy())
    labs.loc[0, ["value", "lab"]] = 99.0, "d"
    assert model._fingerprint == twin._fingerprint


@pytest.mark.parametrize("count", [0, -2, 1.5])
def test_a_count_that_is_no_count_is_refused_with_its_row(labs, count):
    labs["n"] = labs["n"].where(labs.index != 7, count)
    with pytest.raises(gs.InputError, match=r"'n'.*at least 1.*row 7"):
        build(labs, count="n")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"lab": "a"}, {}, "at least 2"),
        ({"value": np.nan}, {}, "0 groups"),
        ({"value": 3.0}, {}, "same 'value'"),
        ({"value": "warm"}, {}, "must hold numbers"),
        ({"value": np.inf}, {}, "infinite"),
        ({"value": np.arange(40) * 1e200}, {}, "too extreme"),
        ({}, {"count": "nn"}, "Did you mean 'n'"),
        ({}, {"unit": "lab"}, "a column of its own"),
        *[({}, {"nu": nu}, "nu must be") for nu in (0, -1, math.nan, True, None, "free")],
        ({}, {"priors": "papers"}, "Did you mean 'paper'"),
        ({}, {"priors": {"tau": 1}}, "A key of priors"),
        ({}, {"priors": {"alpha": 2, "omega_mean": 1}}, "keys of only one"),
        ({}, {"priors": {"tau_scale": 0}}, "tau_scale must be above zero"),
        ({}, {"priors": {"alpha": math.inf}}, "alpha must be a finite"),
    ],
)
def test_bad_input_is_refused_by_name(labs, change, options, message):
    with pytest.raises(gs.InputError, match=message):
        build(labs.assign(**change), **options)


def test_one_prior_can_be_set_and_the_rest_stay(labs):
    default, changed = (repr(build(labs, priors=p)).splitlines() for p in (None, {"tau_scale": 7}))
    assert [line.strip() for line in changed if line not in default] == ["τ ~ HalfNormal(7.00)"]


def test_groups_of_one_unit_each_get_a_warning(labs):
    with pytest.warns(gs.FitWarning, match="has one unit"):
        build(labs[:4])
