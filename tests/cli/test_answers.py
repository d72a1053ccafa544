"""Means, contrasts, slopes and heterogeneity on the command line."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from tests.cli.support import LIGHT, SHORT

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

TEETH = f'fit regression teeth.csv --formula "log(distance) ~ age * sex + (1 | child)" {SHORT}'


@pytest.fixture
def teeth(run):
    gs.data.load("orthodont").replace({"male": "=male"}).to_csv("teeth.csv", index=False)
    return run(f"{TEETH} --out fit.nc --focus sex --report first.html")


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("means --focus sex --at age=9 age=13.5", {"focus": "sex", "at": {"age": [9, 13.5]}}),
        ("slopes --focus age --by sex --prob 0.5", {"focus": "age", "by": "sex", "prob": 0.5}),
        (
            "contrasts --focus age --reference 14 --ratio --back-transform",
            {"focus": "age", "reference": 14, "ratio": True, "back_transform": True},
        ),
    ],
)
def test_a_table_is_that_of_python(run, teeth, command, options):
    verb, rest = command.split(" ", 1)
    assert run(f"{verb} fit.nc {rest} --out table.csv").status == 0
    model, idata = gs.load("fit.nc")
    expected = getattr(model, verb)(idata, **options).replace({"=male": "'=male"})
    found = pd.read_csv("table.csv")
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_dtype=False)
    printed = run(f"{verb} fit.nc {rest}").out
    assert f"{expected['mean'].iloc[-1]:.6f}" in printed
    assert ("geometric mean" in printed) == ("back_transform" in options)


def test_the_focus_reaches_the_findings_and_the_report(run, teeth):
    assert "with where sex is" in teeth.out
    assert "with where sex is" in html.unescape(Path("first.html").read_text(encoding="utf-8"))
    run("report fit.nc --out second.html --focus sex --by age")
    assert Path("second.html").read_text("utf-8") == Path("first.html").read_text("utf-8")


def test_a_wrong_focus_is_refused_before_the_fit(run, teeth):
    outcome = run(f"{TEETH} --out other.nc --focus ag")
    assert "Did you mean 'age'" in outcome.err[-1]
    assert not Path("other.nc").exists()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("contrasts fit.nc", "needs --focus"),
        ("means fit.nc --at age", "NAME=VALUE"),
        ("heterogeneity fit.nc", "give --se or --variance"),
        ("means fit.nc --out fit.nc", "would be overwritten"),
    ],
)
def test_slips_are_named(run, teeth, command, cause):
    outcome = run(command)
    assert outcome.status == 1
    assert cause in outcome.err[-1]


def test_groups_are_contrasted(run):
    run(f"{LIGHT} {SHORT} --out fit.nc")
    run("contrasts fit.nc --reference 3 --out table.csv")
    theta = gs.load("fit.nc")[1].posterior["theta"].mean(["chain", "draw"]).to_numpy()
    np.testing.assert_allclose(pd.read_csv("table.csv")["mean"], np.delete(theta - theta[2], 2))
    assert "has no means" in run("means fit.nc").err[-1]
    assert "no --by" in run("contrasts fit.nc --by run").err[-1]


def test_a_meta_analysis_takes_variances_and_gives_ratios(run):
    Path("s.csv").write_text("s,rr,v\na,0.5,0.1\nb,0.9,0.05\nc,0.3,0.2\nd,0.7,0.02\ne,1.2,0.1\n")
    Path("new.csv").write_text("s\nnext\n")
    new = "--new new.csv --predictions p.csv --kind signal --back-transform"
    run(f'fit regression s.csv --formula "log(rr) ~ (1|s)" --variance v {SHORT} --out f.nc {new}')
    run("heterogeneity f.nc --back-transform --out h.csv")
    table = pd.read_csv("h.csv", index_col="quantity")
    model, idata = gs.load("f.nc")
    pd.testing.assert_frame_equal(table, model.heterogeneity(idata, back_transform=True))
    assert 0.3 < pd.read_csv("p.csv")["median"].item() < 1.2
