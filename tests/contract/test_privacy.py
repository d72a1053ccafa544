"""A fit, a report and an output file hold nothing that the model did not use.

Whatever must not be kept bears a mark: unused columns, labels of rows that were filtered out or
are incomplete, titles, notes and totals. Text is marked by a word, and numbers by their digits.
"""

import pickle
import shlex

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith import cli
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.imports import registered_models
from gibbsmith.reporting.page import image

quiet = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

WORD, NUMBER = "Secret", 7.654321
SHORT = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1}


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes most of a report's time, and no text can be found in its pixels."""
    monkeypatch.setattr("gibbsmith.reporting.page.image", lambda figure: IMAGE)


IMAGE = image(gs.MarkovChain("ab" * 9, 1)._definition.describe().figure)


def patients():
    rng, rows = np.random.default_rng(1), np.arange(44)
    table = pd.DataFrame(rng.normal(size=(44, 4)).round(3), columns=["y", "x", "east", "north"])
    table["ward"] = np.where(rows < 40, np.array(["a", "b", "c", "d"])[rows // 10 % 4], WORD)
    table["state"] = np.where(rows < 40, rng.choice(["ill", "well"], 44), f"{WORD} state")
    return table.assign(name=[f"{WORD} José {k}" for k in rows], income=NUMBER)


def filtered():
    table = patients().astype({"ward": "category", "state": "category"})[:40]
    table.attrs["source"] = WORD
    return table.set_axis(pd.CategoricalIndex([f"r{k}" for k in range(43)] + [WORD])[:40])


def incomplete(column):
    """One more row, which lacks a value and so is left out."""
    extra = {"y": NUMBER, "x": NUMBER, "east": NUMBER, "north": 0.0, "ward": WORD, column: None}
    return pd.concat([patients()[:40].rename(str), pd.DataFrame([extra], [WORD]).dropna(axis=1)])


COLUMNS, PLACE = ["y", "x", "ward", "name", "income"], ("east", "north")
DOT = "y ~ . - name - income"
MODELS = {
    "regression": lambda: gs.RobustRegression(filtered(), "y ~ x + state + (1 | ward)"),
    "regression, dot": lambda: gs.RobustRegression(filtered()[COLUMNS], DOT),
    "regression, cancelled": lambda: gs.RobustRegression(filtered(), "y ~ x + income - income"),
    "regression, incomplete": lambda: gs.RobustRegression(incomplete("x"), "y ~ x + (1 | ward)"),
    "structured": lambda: gs.Regression(
        filtered(), "y ~ s(x, by=state) + ar1(east | ward)", scale_by="ward"
    ),
    "areas, incomplete": lambda: gs.Regression(
        incomplete("x"), "y ~ x + bym2(ward)", adjacency=[*zip("abc", "bcd", strict=True)]
    ),
    "logistic": lambda: gs.Regression(filtered(), "state ~ x + (1 | ward)", family="binomial"),
    "ratings, incomplete": lambda: gs.Regression(
        incomplete("x").astype({"ward": pd.CategoricalDtype([*"abcd", WORD], ordered=True)}),
        "ward ~ x",
        family="ordinal",
    ),
    "hierarchical": lambda: gs.RobustHierarchical(filtered(), "y", "ward"),
    "hierarchical, incomplete": lambda: gs.RobustHierarchical(incomplete("y"), "y", "ward"),
    "spatial, dot": lambda: gs.SpatialGP(filtered()[[*COLUMNS, *PLACE]], DOT, PLACE),
    "spatial, incomplete": lambda: gs.SpatialGP(incomplete("x"), "y ~ x + ward", PLACE),
    "chain": lambda: gs.MarkovChain(filtered()["state"], 1),
    "mtd": lambda: gs.MTD(gs.sequences(filtered(), "state", by="ward"), 2),
    "mixture": lambda: gs.DPMixture(filtered()[["y", "x"]]),
    "brownian, lone point": lambda: gs.BrownianMixture(incomplete("x"), "y", path="ward"),
    "brownian": lambda: gs.BrownianMixture(filtered(), "y", path="ward", increments=True),
}


def assert_unmarked(content):
    for mark in (WORD.encode(), str(NUMBER)[:5].encode(), np.float64(NUMBER).tobytes()):
        assert mark not in content


def assert_fit_unmarked(path):
    """Arrays in a file may be compressed, so they are also searched as they are loaded."""
    assert_unmarked(path.read_bytes())
    assert_unmarked(pickle.dumps(compat.groups_of(gs.load(path)[1])))


@quiet
def test_every_model_is_tried():
    assert {type(build()).__name__ for build in MODELS.values()} == set(registered_models())


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("name", MODELS)
@quiet
def test_a_fit_and_its_report_hold_nothing_unused(name, tmp_path):
    model = MODELS[name]()
    idata = model.fit(**SHORT)
    assert_unmarked(pickle.dumps(compat.groups_of(idata)))
    gs.save(idata, tmp_path / "fit.nc")
    assert_fit_unmarked(tmp_path / "fit.nc")
    restored, loaded = gs.load(tmp_path / "fit.nc")
    assert repr(restored) == repr(model)
    np.testing.assert_allclose(restored.log_likelihood(loaded), model.log_likelihood(idata))
    assert_unmarked(gs.report(idata).html.encode())


@quiet
def test_the_user_is_still_told_what_is_kept_out_of_the_fit():
    with held_warnings() as said:
        model = MODELS["hierarchical, incomplete"]()
    assert WORD in said[0]
    assert "Left out 1 of 41 rows" in model.fit(**SHORT)["posterior"].attrs["notices"]


NEW = "--new wards.csv --predictions out.csv"
COMMANDS = {
    "regression": f"--formula 'y ~ . - name - income' {NEW}",
    "hierarchical": f"--value y --group ward {NEW}",
    "spatial": f"--formula 'y ~ x' --coords east north {NEW}",
    "mtd": "--sequence state --order 2",
    "chain": "--sequence state --order 1",
    "mixture": "--column y",
    "brownian": "--value y --increments",
}


@pytest.mark.parametrize(
    "command",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "regression")) for name in COMMANDS],
)
def test_the_command_line_writes_nothing_unused(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = patients()[:40]
    total = table.select_dtypes(float).sum().round(3).to_frame().T.assign(name=f"{WORD} total")
    both = pd.concat([table, total, total.assign(name="Total")]).to_csv(index=False)
    text = f"{WORD} study\n\n{both}\n{WORD} note: José withdrew\n"
    (tmp_path / "wards.csv").write_text(text, encoding="cp1252")
    options = "--draws 20 --tune 20 --chains 2 --random-seed 1 --out fit.nc --report fit.html"
    assert cli.main(shlex.split(f"fit {command} wards.csv {COMMANDS[command]} {options}")) == 0
    said = capsys.readouterr().err
    assert said.count(WORD) >= 3
    assert "José" in said
    page = (tmp_path / "fit.html").read_bytes()
    # Several code pages spell é alike, so any of them may be named.
    assert b"The file is not UTF-8, and was read as cp125" in page
    assert_unmarked(page)
    assert_fit_unmarked(tmp_path / "fit.nc")
    if NEW in COMMANDS[command]:
        assert_unmarked((tmp_path / "out.csv").read_bytes())
