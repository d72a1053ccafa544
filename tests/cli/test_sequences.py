"""``gibbsmith fit chain`` and ``fit mtd`` on logs, panels and counts, against Python's answers."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.cli import main
from tests.models.markov.reference import patterns

WORDS = {"007": "1213", "8": "2112223", "x": "12214", "y": "2121"}
TIMES = {"007": 3, "8": 1, "x": 2, "y": 5}
EXPANDED = [list(map(int, word)) for k, word in WORDS.items() for _ in range(TIMES[k])]
ROWS = [(k, 2020 + t, x, TIMES[k]) for k, word in WORDS.items() for t, x in enumerate(word)]
LONG = pd.DataFrame(ROWS, columns=["id", "year", "stage", "n"]).sample(frac=1, random_state=0)
ENDS = "--absorbing 3 4 --forbidden 2:4"


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with the files, and gives its model, fit and output."""
    monkeypatch.chdir(tmp_path)
    LONG.to_csv("long.csv", index=False)
    LONG.pivot(index=["id", "n"], columns="year", values="stage").to_csv("wide.csv")
    pd.Series(patterns(gs.MarkovChain(EXPANDED, 1, absorbing=[3, 4]))).unstack(fill_value=0).to_csv(
        "counts.csv"
    )

    def run(words):
        status = main(
            ["fit", *words.split(), "--draws", "150", "--random-seed", "1", "--out", "fit.nc"]
        )
        return *((None, None) if status else gs.load("fit.nc")), capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "words",
    [
        "chain long.csv --sequence stage --by id --time year --weights n",
        "mtd long.csv --sequence stage --by id --time year --weights n --lags 1",
        "chain wide.csv --sequence 2020:2026 --by id --weights n --header 1",
        "chain counts.csv --counts --header 1",
    ],
)
def test_every_form_of_file_gives_the_same_transitions_and_rules(fit, words):
    model, _, output = fit(f"{words} {ENDS}")
    expected = gs.MarkovChain(EXPANDED, 1, absorbing=[3, 4], forbidden=[(2, 4)])
    assert output.err == ""
    assert {tuple(map(int, k)): n for k, n in patterns(model).items()} == patterns(expected)
    assert model.log_evidence().iloc[0] == pytest.approx(expected.log_evidence().iloc[0])


def test_endings_and_scores_are_written(fit):
    reading = "long.csv --sequence stage --by id --time year"
    model, idata, _ = fit(
        f"chain {reading} {ENDS} --absorption e.csv --new long.csv --scores s.csv"
    )
    found = model.absorption(idata)["probability"].to_numpy()
    np.testing.assert_allclose(pd.read_csv("e.csv")[["p_3", "p_4"]], found)
    totals = pd.read_csv("s.csv", dtype={"sequence": str}).set_index("sequence")["log_probability"]
    assert totals.to_dict() == pytest.approx(
        model.score(idata, WORDS).groupby("sequence").sum().to_dict()
    )


@pytest.mark.slow
def test_the_likeliest_lags_are_fitted_on_the_records_that_chose_them(fit):
    gs.MTD.simulate({1: 0.3, 3: 0.7}, [[0.9, 0.1], [0.1, 0.9]], 600, random_seed=0).to_csv(
        "x.csv", index=False
    )
    model, idata, output = fit("mtd x.csv --lags 1 3 5 --select")
    table = gs.select_order(pd.read_csv("x.csv")["state"], lags=[1, 3, 5], random_seed=0)
    assert table.round(2).to_string() in output.out
    assert idata["posterior"]["lag"].to_numpy()[-1] == table["probability"].idxmax()
    assert "given the first 5" in repr(model)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--no-absorbing", "pass --absorbing 3 4."),
        ("--absorbing 1", "in sequence '007', at 2021, but"),
        ("--forbidden 1-2", "FROM:TO"),
        ("--weights year", "--weights"),
        ("--no-absorbing --absorption e.csv", "needs the endings"),
        ("--scores s.csv", "go together"),
        ("--counts", "is for sequences"),
    ],
)
def test_advice_is_given_in_the_shells_terms(fit, words, message):
    assert message in fit(f"chain long.csv --sequence stage --by id --time year {words}")[2].err
