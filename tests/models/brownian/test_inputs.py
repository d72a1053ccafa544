"""Paths as people hold them."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.models.brownian.prediction import continued
from tests.support import restored

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

X = [0.0, 1.5, 0.7, 2.2, 1.1]
DAYS = pd.to_datetime(["2024-03-28", "2024-03-29", "2024-04-01", "2024-04-02", "2024-04-14"])
RETURNS = np.random.default_rng(1).normal(size=1000)


def steps_of(data, value="x", **options):
    return gs.BrownianMixture(data, value, **options)._definition.inputs.steps


def noticed(data, value="x", **options):
    with held_warnings() as said:
        inputs = gs.BrownianMixture(data, value, **options)._definition.inputs
    return inputs, " | ".join(said)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.as_unit("s"),
        DAYS.tz_localize("Europe/Paris"),
        DAYS.date,
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%b %d, %Y"),
        DAYS.strftime("%Y%m%d").astype(int),
        DAYS.strftime("%Y%m%d").astype(float),
        DAYS.strftime("%Y%m%d"),
        pd.Categorical(DAYS),
        [10, 11, 14, 15, 27],
        ["10", "11", "14", "15", "27"],
    ],
)
def test_time_in_any_form_gives_the_same_gaps(times):
    assert steps_of({"caldt": times, "x": X}, time="caldt").span.tolist() == [1, 3, 1, 12]


def test_hours_are_parts_of_a_day():
    times = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris")
    np.testing.assert_allclose(steps_of({"t": times, "x": X}, time="t").span, 1 / 24)


def test_positions_and_their_increments_are_one_model():
    changes = {"t": DAYS, "x": np.diff(X, prepend=np.nan)}
    first = steps_of({"t": DAYS, "x": X}, time="t")
    for a, b in zip(first, steps_of(changes, time="t", increments=True), strict=True):
        np.testing.assert_array_equal(a, b)


def test_paths_may_be_interleaved_and_named_by_several_columns():
    table = pd.DataFrame({"cell": list("aabaab"), "n": [1, 2, 1, 1, 2, 1], "x": [0, 9, 5, 1, 7, 9]})
    inputs, said = noticed(table, path=["cell", "n"], switching=False)
    assert (inputs.steps.change.tolist(), said) == ([[1, -2, 4]], "")
    assert inputs.path_labels.tolist() == [("a", 1), ("a", 2), ("b", 1)]
    assert inputs.path_labels.names == ["cell", "n"]


@pytest.mark.parametrize("dated", [lambda t: t, lambda t: t.set_index("date")])
def test_prices_that_come_newest_first_are_turned_round(dated):
    inputs, said = noticed(dated(pd.DataFrame({"date": DAYS, "x": X})[::-1]))
    assert "runs backwards" in said
    np.testing.assert_allclose(inputs.steps.change[0], np.diff(X))
    two = pd.DataFrame({"date": DAYS.repeat(2), "x": np.repeat(X, 2), "p": [0, 1] * 5})
    inputs, said = noticed(dated(two[::-1]), path="p")
    assert "runs backwards" in said
    np.testing.assert_allclose(inputs.steps.change[0], np.tile(np.diff(X), 2))
    assert noticed(dated(two.sort_values("p", kind="stable")), path="p")[1] == ""


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ({"t": [0, 1, 1, 2, 3], "x": X}, {"time": "t"}, "repeated in 1 row, first at 1, in row 2"),
        ({"t": [4, 3, 3, 2, 1], "x": X}, {"time": "t"}, "first at 3, in row 1"),
        ({"x": X}, {"truncation": 1}, "at least 2"),
        ({"x": X}, {"value": "log(`x`)"}, "no column 'log"),
        ({"x": X, "y": X}, {"value": None}, "one of 'x', 'y'"),
        ({"t": [0, 0, 2, 1, 2], "x": X, "p": list("ababa")}, {"time": "t", "path": "p"}, "'a'"),
        ({"t": [0, 1, None, 3, 4], "x": X}, {"time": "t"}, "Row 2 has a value but no 't'"),
        ({"p": [None] * 5, "x": X}, {"path": "p"}, "lacks its 'p'"),
        ({"t": list("abcde"), "x": X}, {"time": "t"}, "order is unknown"),
        ({"t": [f"0{k}/01/2024" for k in range(1, 6)], "x": X}, {"time": "t"}, "dayfirst"),
        ({"p": range(5), "x": X}, {"path": "p"}, "Every path has just one point"),
        ({"x": [1.0]}, {}, "0 changes"),
        ({"x": [3] * 5}, {}, "constant on every path"),
        ({"x": [0.1, 0.2, 0.3, 0.4]}, {}, "constant rate 0.1"),
        ({"x": [np.nan] * 5}, {}, "no value"),
        ({"x": [0, 1, np.inf]}, {}, "infinite"),
        ({"x": np.multiply(X, 1e-90)}, {}, "too extreme"),
        ({"x": X, "p": range(5)}, {"path": "p", "increments": True}, "switching=False"),
        ({"x": X}, {"se": 0.1}, "se is not offered with switching=True"),
        ({"x": X}, {"se": -1, "switching": False}, "cannot be -1"),
        ({"x": X, "s": [1, 1, None, 1, 1]}, {"se": "s", "switching": False}, "row 2"),
        ({"x": X}, {"time": "x"}, "named twice"),
        ({"x": X}, {"increments": "no"}, "True or False"),
        ({"x": X}, {"truncation": 10**6}, "at most 100"),
        ({"x": X}, {"priors": {"volatility": 0}}, "above zero"),
        ({"x": X}, {"priors": {"rate_shape": 1}, "switching": False}, "only switching=True"),
        (dict.fromkeys("xyzw", X), {"value": list("xyzw")}, "one to three"),
    ],
)
def test_bad_input_is_named(data, options, cause):
    with pytest.raises(gs.InputError, match=cause):
        steps_of(data, **options)


def test_what_is_left_out_is_named():
    table = pd.DataFrame({"p": list("aaaaabcccc"), "x": [*X, 1, 2, 2, 2, 2]})
    inputs, said = noticed(table, path="p")
    assert "1 constant path: 'c'" in said
    assert "1 path of 3 with no more than one point, and so no change: 'b'" in said
    assert inputs.steps.span.size == 4
    inputs, said = noticed({"x": X, "y": [1, 2, None, 5, 3]}, ["x", "y"])
    assert "only some of 'x', 'y' are missing: row 2" in said
    assert inputs.steps.span.tolist() == [1, 2, 1]


def test_a_closed_market_and_a_stale_price_are_told_apart():
    closed = np.pad(RETURNS.reshape(-1, 5), ((0, 0), (0, 2))).ravel()
    inputs, said = noticed({"x": closed}, increments=True)
    assert "400 changes of exactly zero" in said
    assert "closed market" in said
    np.testing.assert_array_equal(inputs.steps.change[0], RETURNS)
    assert set(inputs.steps.span) == {1}
    stale = pd.Series(RETURNS.cumsum()).where(np.arange(1000) % 10 < 6)
    inputs, said = noticed({"x": stale.ffill()})
    assert "stale value" in said
    for a, b in zip(inputs.steps, steps_of({"x": stale}), strict=True):
        np.testing.assert_array_equal(a, b)


def test_rounding_keeps_its_zeros_but_not_a_long_run_of_them():
    cents = np.round(100 + 0.03 * RETURNS.cumsum(), 2)
    inputs, said = noticed({"x": cents})
    assert (inputs.steps.span.size, said) == (999, "")
    assert inputs.priors.min_volatility == pytest.approx(0.005)
    cents[300:360] = cents[300]
    inputs, said = noticed({"x": cents})
    assert 930 < inputs.steps.span.size <= 940
    assert np.mean(inputs.steps.change == 0) > 0.1


@pytest.mark.parametrize("volatility", [[0.3], [0.5], [0.3, 5]])
def test_coarse_rounding_is_no_closed_market(volatility):
    table = gs.BrownianMixture.simulate(volatility, 1000, duration=50, random_seed=2).round()
    inputs, said = noticed(table)
    assert inputs.steps.span.size == 1000
    assert "zero" not in said


def test_wrong_units_are_noticed():
    table = gs.BrownianMixture.simulate([0.05], 1000, drift=0.002, dimensions=2, random_seed=1)
    assert noticed(table, ["x", "y"])[1] == noticed(table.assign(x=table["x"] + 1.5))[1] == ""
    assert "'y' are larger" in noticed(table.assign(y=2 * table["y"]), ["x", "y"])[1]
    assert "Is se in the unit" in noticed(table, se=30, switching=False)[1]


@pytest.mark.parametrize("times", [DAYS, DAYS.strftime("%d/%m/%Y"), [10, 11, 14, 15, 27]])
@pytest.mark.parametrize("increments", [False, True])
def test_a_named_time_that_runs_backwards_is_turned_round(times, increments):
    table = pd.DataFrame({"t": times, "x": X})
    inputs, said = noticed(table[::-1], time="t", increments=increments)
    pd.testing.assert_frame_equal(inputs.table, noticed(table, time="t")[0].table)
    assert bool(said) == ("their signs" in said) == increments
    two = pd.concat([table.assign(p="a"), table[::-1].assign(p="b")])
    inputs, said = noticed(two, time="t", path="p")
    assert said == ""
    np.testing.assert_allclose(inputs.steps.change[0], np.tile(np.diff(X), 2))


def test_new_rows_may_come_newest_first(short):
    _, model, idata = short
    new = pd.DataFrame({"t": [9, 10, 12], "x": [-2, -1.5, -3]})
    assert model.score(idata, new[::-1]).equals(model.score(idata, new))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda x: pd.DataFrame({"x": x})])
def test_one_column_needs_no_name(form):
    inputs = noticed(form(X), None)[0]
    np.testing.assert_allclose(inputs.steps.change[0], np.diff(X))
    rows = continued(inputs, np.array([3.1, 2.1]))
    np.testing.assert_allclose(rows.paths.steps.change[0, rows.new], [2, -1])


def test_paths_that_are_stacked_without_a_name_are_noticed():
    table = gs.BrownianMixture.simulate([1], 5, paths=3, random_seed=1)
    assert "pass path='path'" in noticed(table)[1]
    assert "'time' starts again" in noticed(table[["time", "x"]])[1]
    with pytest.raises(gs.InputError, match="id of 3 paths"):
        steps_of(table, time="time")


def test_returns_and_prices_are_not_taken_for_each_other():
    assert "looks like returns" in noticed({"x": RETURNS[:200]})[1]
    assert "looks like prices" in noticed({"x": RETURNS[:200].cumsum()}, increments=True)[1]
    strong_drifts = RETURNS + 5 * np.sign(np.sin(np.arange(1000) / 30))
    assert noticed({"x": strong_drifts}, increments=True)[1] == ""


def test_a_clock_that_stops_at_weekends_is_noticed():
    days = pd.bdate_range("2020-01-01", periods=1000)
    assert "Leave out time=" in noticed({"t": days, "x": RETURNS.cumsum()}, time="t")[1]
    spans = np.diff(days.to_julian_date(), prepend=days[0].to_julian_date())
    assert noticed({"t": days, "x": (RETURNS * spans**0.5).cumsum()}, time="t")[1] == ""


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("size", [10, 40, 200])
def test_brownian_motion_earns_no_warning(size):
    for changes in np.random.default_rng(size).standard_t(4, (30, size)):
        assert (
            noticed({"x": changes.cumsum()})[1] == noticed({"x": changes}, increments=True)[1] == ""
        )


def test_a_restored_model_reads_its_zeros_as_it_did():
    with held_warnings():
        model = gs.BrownianMixture({"x": np.repeat(RETURNS[:50].cumsum(), 3)}, "x")
        again = restored(gs.BrownianMixture, *model._definition.arguments())
    assert repr(again) == repr(model)
    assert again._definition.observed.size == 49
