"""Weights and tables of counts, against the data that they stand for."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.models.markov import definition
from gibbsmith.reporting.fits import Fit
from tests.models.markov.reference import QUIET, log_polya, patterns
from tests.support import report_of

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

WORDS, TIMES = {"w": "abcab", "u": "bbac", "z": "zzz", "v": "cacba"}, [3, 1, 0, 7]
EXPANDED = [list(word) for word, n in zip(WORDS.values(), TIMES, strict=True) for _ in range(n)]
BY_NAME = pd.Series(TIMES, list(WORDS)).sort_index()
LONG = pd.DataFrame([(k, x) for k, word in WORDS.items() for x in word], columns=["id", "x"])
WIDE = pd.DataFrame([pd.Series(list(word)) for word in WORDS.values()], [9, 2, 0, 1])
WIDE = WIDE.assign(id=list(WORDS), n=TIMES)
#: Its ids are its row labels in another order.
RENUMBERED = gs.sequences(WIDE.assign(id=[0, 1, 2, 9]), range(5), by="id")


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("kind", [gs.MarkovChain, gs.MTD])
def test_a_weighted_fit_is_the_fit_of_the_expanded_data_in_every_respect(kind, tmp_path):
    models = kind(WORDS, 2, weights=TIMES), kind(EXPANDED, 2)
    weighted, expanded = (model.fit(draws=200, random_seed=1, **QUIET) for model in models)
    for group in ("posterior", "log_likelihood", "observed_data"):
        assert compat.group(weighted, group).equals(compat.group(expanded, group))
    assert repr(models[0]) == repr(models[1])
    with pytest.warns(gs.FitWarning, match="alphabet"):
        assert models[0].predictive_loss(weighted).equals(models[1].predictive_loss(expanded))
    gs.save(weighted, tmp_path / "fit.nc")
    assert patterns(gs.load(tmp_path / "fit.nc")[0]) == patterns(models[1])


@pytest.mark.slow
def test_weights_give_the_order_table_of_the_expanded_data():
    options = {"max_order": 2, "random_seed": 1, "effort": 0.1}
    weighted = gs.select_order(WORDS, weights=TIMES, **options)
    assert weighted.equals(gs.select_order(EXPANDED, **options))


@pytest.mark.parametrize(
    ("sequence", "weights"),
    [
        (WORDS, BY_NAME),
        (WORDS, BY_NAME.to_dict()),
        (WORDS, np.array(TIMES, float)),
        ([list(word) for word in WORDS.values()], pd.Series(TIMES, list("dcba"))),
        (pd.Series(WORDS).map(list), BY_NAME),
        (LONG.groupby("id")["x"], BY_NAME[::-1]),
        (gs.sequences(LONG, "x", by="id"), BY_NAME[::-1]),
        (gs.sequences(LONG.sort_values("id", kind="stable"), "x", by="id"), BY_NAME.tolist()),
        (gs.sequences(WIDE, range(5), by="id"), WIDE["n"]),
        (gs.sequences(WIDE, range(5), by="id"), WIDE["n"].sort_index()),
        (gs.sequences(WIDE, range(5), by="id"), BY_NAME),
        (RENUMBERED, WIDE["n"]),
        (RENUMBERED, dict(zip([0, 1, 2, 9], TIMES, strict=True))),
        (RENUMBERED, pd.Series(TIMES, pd.Index([0, 1, 2, 9], name="id"))),
    ],
)  # fmt: skip
def test_weights_find_their_own_sequences(sequence, weights):
    assert patterns(gs.MarkovChain(sequence, 1, weights=weights)) == patterns(gs.MTD(EXPANDED, 1))


@pytest.mark.parametrize(
    ("sequence", "weights", "message"),
    [
        (WORDS, [3, 0.33, 1, 1], "0.33 at 1.*Survey weights.*every interval"),
        (WORDS, [3, -1, 1, 1], "negative"),
        (WORDS, [3, None, 1, 1], "Write 0"),
        (WORDS, [0] * 4, "nothing to fit"),
        (WORDS, [1, 2], "2 numbers for 4 sequences"),
        (WORDS, [10**12] * 4, "limit"),
        (WORDS, "n", r"table\['n'\]"),
        (WORDS, BY_NAME[:3], "under its name"),
        (RENUMBERED, WIDE["n"].sort_index(), "rows or its ids"),
        (EXPANDED[:2], {"p": 1, "q": 2}, "no names"),
        (gs.sequences(LONG, "x", by="id"), TIMES, "either order"),
        (
            gs.sequences(LONG.assign(id=LONG.index // 5), "x", by="id"),
            LONG["x"].str.len(),
            "groupby",
        ),
    ],
)
def test_bad_weights_are_refused_with_the_reason(sequence, weights, message):
    with pytest.raises(gs.InputError, match=message):
        gs.MTD(sequence, 1, weights=weights)


COUNTS = pd.DataFrame([[5, 2, 1], [3, 0, 4], [0, 0, 0]], list("xyz"), list("xyz"))
STEPS = {(i, j): n for (i, j), n in COUNTS.stack().items() if n}


@pytest.mark.parametrize(
    "counts",
    [COUNTS, COUNTS[::-1], COUNTS[:2], COUNTS[list("zxy")], 1.0 * COUNTS, STEPS, pd.Series(STEPS),
     COUNTS.reset_index(), COUNTS[:2].reset_index(), COUNTS.reset_index(drop=True),
     pd.Series(STEPS).reset_index(), {"x": {"x": 5, "y": 2, "z": 1}, "y": {"z": 4, "x": 3}}],
)  # fmt: skip
def test_every_form_of_a_table_of_counts_gives_its_transitions(counts):
    assert patterns(gs.MarkovChain.from_counts(counts, absorbing="z")) == STEPS


@pytest.mark.parametrize("corner", [None, "from"])
@pytest.mark.parametrize("rows", [[0, 1, 2], [2, 0, 1], [2, 1], [0, 1, 2, 3]])
def test_numbered_states_keep_their_rows_in_a_frame_and_in_a_file(rows, corner, tmp_path):
    table = pd.DataFrame(np.arange(1, 13).reshape(4, 3), columns=[1, 2, 3]).loc[rows]
    table = table.set_axis(pd.Index(rows, name=corner))
    table.to_csv(tmp_path / "counts.csv")
    for counts in (table, gs.read_table(tmp_path / "counts.csv", header=1)):
        with held_warnings():
            found = patterns(gs.MarkovChain.from_counts(counts))
        assert {(int(i), int(j)): n for (i, j), n in found.items()} == table.stack().to_dict()


def test_three_numbered_moves_are_not_a_square():
    table = pd.DataFrame({"from": [1, 1, 2], "to": [1, 2, 1], "n": [30, 5, 7]})
    assert patterns(gs.MarkovChain.from_counts(table)) == {(1, 1): 30, (1, 2): 5, (2, 1): 7}


def test_an_array_takes_its_states_names_and_margins_are_no_states():
    assert (
        patterns(gs.MarkovChain.from_counts(COUNTS.to_numpy(), states="xyz", absorbing="z"))
        == STEPS
    )
    before, after = zip(*pd.Series(STEPS).index.repeat(list(STEPS.values())), strict=True)
    table = pd.crosstab(np.array(before), np.array(after), margins=True, margins_name="Grand Total")
    with pytest.warns(gs.FitWarning, match="Left out 'Grand Total'"):
        assert patterns(gs.MarkovChain.from_counts(table, absorbing="z")) == STEPS


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([[0.9, 0.1], [0.2, 0.8]], "multiply each row by its total"),
        ([[1, 2, 3], [4, 5, 6]], "square"),
        ([1, 2], "square"),
        (pd.DataFrame([[1, 2], [3, 4]], list("ab"), list("cd")), "same states on both"),
        (pd.DataFrame([[1, 2], [3, 4]], list("aa"), list("ab")), "more than once"),
        (COUNTS.replace(4, -4), r"-4 at \(y, z\)"),
        (COUNTS.replace(4, np.nan), "Write 0"),
        (COUNTS.T, "'x' follows 'z' in the counts, but 'z' is absorbing"),
    ],
)
def test_bad_counts_are_refused_with_the_reason(counts, message):
    with pytest.raises(gs.InputError, match=message):
        gs.MarkovChain.from_counts(counts, absorbing="z" if len(counts) == 3 else None)


def test_billions_are_fitted_as_counts_and_never_taken_for_single_records():
    counts = np.array([[7, 1], [2, 5]]) * 10**9
    model = gs.MarkovChain.from_counts(counts, priors="paper")
    idata = model.fit(draws=100, random_seed=1, **QUIET)
    assert model.log_evidence().iloc[0] == pytest.approx(log_polya(counts, 0.5), abs=1e-3)
    assert float(idata["posterior"]["P"][..., 0, 0].mean()) == pytest.approx(7 / 8, abs=1e-5)
    assert "log_likelihood" not in compat.group_names(idata)
    assert "15,000,000,000 transitions" in repr(model)
    assert "passes its check" in report_of(model, idata).checks[0]
    for refused in (model.log_likelihood, model.posterior_predictive, model.to_pymc):
        with pytest.raises(gs.InputError, match="too many to take one by one"):
            refused(idata)
    with pytest.raises(gs.InputError, match="log_evidence"):
        gs.compare({"counts": idata})
    with pytest.raises(gs.InputError, match="history="):
        model.forecast(idata, 1)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_weights_too_large_to_write_out_give_the_same_posterior(monkeypatch):
    monkeypatch.setattr(definition, "MOST_WRITTEN_OUT", 10)
    models = gs.MTD(WORDS, 2, weights=TIMES), gs.MTD(EXPANDED, 2)
    first, second = (model.fit(draws=200, random_seed=1, **QUIET) for model in models)
    assert not models[0]._definition.observed.complete
    assert first["posterior"].equals(second["posterior"])
    pd.testing.assert_frame_equal(
        models[0]._definition.moves(first), models[1]._definition.moves(second)
    )


def test_the_warnings_about_a_table_of_counts_reach_the_report():
    table = COUNTS.assign(Total=COUNTS.sum(axis=1))
    with pytest.warns(gs.FitWarning, match="Left out 'Total'"):
        model = gs.MarkovChain.from_counts(table, absorbing="z")
    idata = model.fit(draws=5, random_seed=1, **QUIET)
    assert any("Left out 'Total'" in notice for notice in Fit("counts", idata).notices)


def test_a_dict_of_weights_finds_sequences_that_two_columns_name():
    log = gs.sequences(LONG.assign(site=1), "x", by=["site", "id"])
    weights = {(1, name): count for name, count in zip(WORDS, TIMES, strict=True)}
    assert patterns(gs.MarkovChain(log, 1, weights=weights)) == patterns(gs.MTD(EXPANDED, 1))
