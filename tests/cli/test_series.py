"""Prices, panels and close orders on the command line."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.models.markov import order
from tests.cli.support import refusal
from tests.models.markov.reference import patterns

pytestmark = pytest.mark.filterwarnings("always::gibbsmith.FitWarning")

PRICES = np.exp(4 + np.random.default_rng(1).normal(0, 0.03, 60).cumsum()).round(2)
BROWNIAN = "fit brownian prices.csv --value 'Close ($)'"


@pytest.fixture(autouse=True)
def files(run):
    table = pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=60), "Close ($)": PRICES})
    table.assign(gain=PRICES - PRICES[-1])[::-1].to_csv("prices.csv", index=False)
    panel = pd.DataFrame({"Patient no.": np.arange(60) // 5, "grade": list("aabab") * 12})
    panel.to_csv("panel.csv", index=False)


@pytest.mark.parametrize("time", ["", "--time Date"])
def test_log_fits_the_logarithm_of_prices_that_come_newest_first(built, time):
    model, said = built(f"{BROWNIAN} --log {time}")
    assert ["from its last row to its first" in text for text in said] == [True] * (not time)
    assert "59 changes in log(Close ($))" in repr(model)
    np.testing.assert_allclose(model._definition.observed.values, np.diff(np.log(PRICES)))


def test_log_is_advised_and_refused(built, run):
    prices = np.exp(np.linspace(3, 4, 60) + np.random.default_rng(1).normal(0, 0.03, 60).cumsum())
    pd.DataFrame({"x": prices.round(2)}).to_csv("short.csv", index=False)
    asked = refusal(run("fit brownian short.csv --value x --out f.nc"))
    assert "pass --log to" in asked
    assert asked.endswith("pass --no-log.")
    assert "59 changes in x" in repr(built("fit brownian short.csv --value x --no-log")[0])
    assert "only one" in refusal(run(f"{BROWNIAN} --log --increments --out f.nc"))
    assert "above zero" in run("fit brownian prices.csv --value gain --log --out f.nc").err[-1]


@pytest.mark.parametrize("command", ["chain", "mtd --order 1"])
def test_a_forgotten_id_is_named(built, command):
    (said,) = built(f"fit {command} panel.csv --sequence grade")[1]
    assert "pass --by 'Patient no.'" in said


@pytest.mark.parametrize(("best", "warnings"), [(0.6, 1), (0.8, 0)])
def test_a_near_tie_between_orders_is_a_warning(built, monkeypatch, best, warnings):
    table = pd.DataFrame({"probability": [1 - best, best]}, [1, 2])
    monkeypatch.setattr(order, "select_order", lambda **_: table)
    model, said = built("fit mtd panel.csv --sequence grade --by 'Patient no.' --order 2 --select")
    assert isinstance(model, gs.MTD)
    assert ["0.60, but order 1 has 0.40" in line for line in said] == [True] * warnings


def test_no_time_keeps_the_rows_in_their_order(built):
    model, said = built(f"{BROWNIAN} --log --no-time")
    np.testing.assert_allclose(model._definition.observed.values, np.diff(np.log(PRICES[::-1])))
    assert not said


def test_a_file_may_hold_a_sequence_in_each_cell(built):
    pd.DataFrame({"path": ["a > b > a", "b > b"], "n": [2, 5]}).to_csv("paths.csv", index=False)
    model, _ = built("fit chain paths.csv --sequence path --sep '>' --weights n")
    assert patterns(model) == {("a", "b"): 2, ("b", "a"): 2, ("b", "b"): 5}
