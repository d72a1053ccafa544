"""Predictions for a second file, rows named by --id, and the warnings that a saved fit keeps."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.reporting.fits import Fit

SHORT = "--draws 100 --tune 50 --chains 2 --random-seed 1 --out fit.nc"
LIGHT = "fit hierarchical light.csv --value speed --group experiment"
RAIN = "fit spatial year.csv --formula 'log(rain) ~ elevation' --coords lon lat --lonlat"


@pytest.mark.parametrize(
    ("command", "new", "options"),
    [
        (LIGHT, {"experiment": [1, 9]}, {}),
        (
            "fit regression light.csv --formula 'speed ~ run + (1 | experiment)'",
            {"run": [3, 21], "experiment": [1, 9]},
            {},
        ),
        (
            f"{RAIN} --back-transform --threshold 40",
            {"lon": [-105.0, -106.0], "lat": [39.5, 39.0], "elevation": [1600, 3000]},
            {"back_transform": True, "threshold": 40},
        ),
    ],
    ids=["hierarchical", "regression", "spatial"],
)
def test_rows_without_a_response_are_predicted_as_in_python(run, command, new, options):
    gs.data.load("colorado_rain").query("year == 1975").to_csv("year.csv", index=False)
    pd.DataFrame(new).to_csv("new.csv", index=False)
    assert run(f"{command} {SHORT} --new new.csv --predictions p.csv").status == 0
    model, idata = gs.load("fit.nc")
    expected = model.predict(idata, new, random_seed=1, **options)
    found = pd.read_csv("p.csv", index_col="row")
    assert found.index.tolist() == [2, 3]
    for name in {*expected.data_vars} - {"draws"}:
        np.testing.assert_allclose(found[name], expected[name])


def test_an_id_column_names_the_rows(built):
    table = pd.read_csv("light.csv").assign(tag=[f"1.{k}" for k in range(100)])
    table.to_csv("light.csv", index=False)
    model, _ = built(f"{LIGHT} --id tag")
    assert model._definition.observed.records().index.tolist() == table["tag"].tolist()


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        (f"{LIGHT} --id run --out fit.nc", 1, "'run' is empty or repeated in row 22, 23"),
        (f"{RAIN} --threshold 40 --out fit.nc", 1, "go with --new"),
        (f"{LIGHT} --report r.html", 2, "This command needs --out."),
    ],
)
def test_a_refusal_says_what_to_give(run, command, status, cause):
    outcome = run(command)
    assert outcome.status == status
    assert cause in outcome.err[0]


def test_the_saved_fit_keeps_every_warning_and_the_name_of_its_file(run):
    path = Path("light.csv")
    path.write_text(path.read_text() + "5,21,NA\nTotal,,85240\n")
    outcome = run(f"{LIGHT} {SHORT}")
    fit = Fit("fit", gs.load("fit.nc")[1])
    assert len(outcome.err) >= 2
    assert [f"warning: {notice}" for notice in fit.notices] == [
        line.replace(" ('Total')", "") for line in outcome.err
    ]
    assert fit.attrs["file"] == "light.csv"


@pytest.mark.parametrize(
    ("options", "advice"),
    [("", "pass --increments."), ("--increments --se 0.1", "Pass --no-switching, or")],
)
def test_advice_on_prices_is_spelt_for_the_shell(run, monkeypatch, options, advice):
    gs.data.load("sp500")[:200].to_csv("returns.csv", index=False)
    monkeypatch.setattr(
        gs.BrownianMixture, "fit", lambda *_, **__: signal.raise_signal(signal.SIGINT)
    )
    assert advice in run(f"fit brownian returns.csv --value ret {options} --out fit.nc").err[0]
