from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gibbsmith as gs
from gibbsmith.core import encoding
from tests import support
from tests.models.markov.reference import QUIET, patterns
from tests.support import report_of, said

LETTERS = "abbcabcacbba"


@pytest.mark.parametrize(
    "form",
    [list, tuple, iter, lambda s: np.array(list(s)), lambda s: pd.Series(list(s), dtype="category"),
     lambda s: pd.Series(list(s), index=range(50, 38, -1)), lambda s: pd.DataFrame({"x": list(s)}),
     lambda s: [list(s)], lambda s: {"only": s}],
)  # fmt: skip
def test_every_form_of_a_sequence_gives_the_same_counts(form):
    assert patterns(gs.MTD(form(LETTERS), 2)) == patterns(gs.MTD(LETTERS, 2))


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, np.ma.masked])
def test_a_missing_value_is_a_gap_and_never_a_state(gap):
    model = gs.MTD([1, 2, gap, 2, 2, 1], 1)
    assert patterns(model) == {(1, 2): 1, (2, 2): 1, (2, 1): 1}
    assert [str(state) for state in model._definition.states] == ["1", "2"]


def test_a_masked_array_has_gaps():
    masked = np.ma.masked_equal([1, 2, 9, 2, 2, 1], 9)
    assert patterns(gs.MTD(masked, 1)) == {(1, 2): 1, (2, 2): 1, (2, 1): 1}


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
@given(
    st.lists(st.lists(st.sampled_from([*"aabbc", None]), max_size=15), max_size=4),
    st.integers(0, 3),
    st.integers(0, 2),
)
def test_no_transition_crosses_a_gap_or_a_boundary(sequences, order, extra):
    sequences = [*sequences, list("abcabc")]
    expected = Counter(
        tuple(x[t - order : t + 1])
        for x in sequences
        for t in range(order + extra, len(x))
        if None not in x[t - order - extra : t + 1]
    )
    assert patterns(gs.MarkovChain(sequences, order, given=order + extra)) == expected


def test_patterns_too_long_for_one_integer_are_counted_exactly():
    x = np.tile(np.random.default_rng(0).integers(20, size=300), 3).tolist()
    expected = Counter(tuple(x[t - 40 : t + 1]) for t in range(40, 900))
    assert patterns(gs.MTD(x, 40)) == expected


def test_a_declared_state_that_never_occurs_keeps_its_prior_and_is_flagged():
    with pytest.warns(gs.FitWarning, match="never holds 'z'"):
        model = gs.MTD(LETTERS, 2, states="zcba", priors={"Q": [1, 2, 3, 4]})
    idata = model.fit(random_seed=1, **QUIET)
    flags = idata.constant_data["prior_only"].to_series()
    assert flags.to_dict() == {"z": True, "c": False, "b": False, "a": False}
    row = idata.posterior["Q"].sel(from_state="z")
    error = row.std(["chain", "draw"]) / np.sqrt(4000)
    assert (abs(row.mean(["chain", "draw"]) - [0.1, 0.2, 0.3, 0.4]) < 4.5 * error).all()


def test_a_sequence_that_cannot_be_scored_is_reported():
    with pytest.warns(gs.FitWarning, match="1 of the 2 sequences"):
        gs.MTD([list(LETTERS), ["a", "b"]], 2)


@pytest.mark.parametrize("kind", [gs.MTD, gs.MarkovChain])
@pytest.mark.parametrize(
    "labels",
    [(True, False), ((0, 1), (1, 0)), (1, "1"), ("$x_1$", "<b>"), (0.5, 1.5),
     (pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01"))],
    ids=str,
)  # fmt: skip
def test_labels_keep_their_types_through_every_analysis_and_storage(kind, labels):
    model = kind([labels[k] for k in (0, 1, 1, 0, 0, 1, 0, 1, 1)], 2, states=labels)
    idata = model.fit(draws=20, chains=1, random_seed=1, **QUIET)
    table, settings = model._encoded
    restored = support.restored(kind, encoding.decode_table(table), encoding.loads(settings))
    found = [
        list(restored.transition_matrix(idata).columns),
        list(restored.stationary(idata).indexes["state"]),
        list(restored.forecast(idata, 2, history=labels).indexes["state"]),
    ]
    for states in found:
        assert [(state, type(state)) for state in states] == [(v, type(v)) for v in labels]
    assert len(set(restored.stationary(idata, "histories").indexes["history"])) == 4
    assert said(report_of(restored, idata))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sequence": "ab", "order": 2}, "too short for order 2"),
        ({"sequence": ["a", "b", None, "a", "b"], "order": 2}, "longest stretch .* 2 states"),
        ({"given": 30}, "too short for given=30"),
        ({"given": 1}, "given must be .* at least 2"),
        ({"sequence": "aaaaa"}, "only one state"),
        ({"sequence": []}, "empty"),
        ({"sequence": [None, None, None]}, "missing"),
        ({"sequence": 7}, "must be a list"),
        ({"sequence": [0.3, 1.7, 0.3, 2.2]}, "continuous.*code_bins"),
        ({"sequence": [1, np.inf, 1, 2]}, "continuous"),
        ({"sequence": np.arange(100) ** 2}, "look like measurements"),
        ({"sequence": np.eye(4, dtype=int)}, r"list\(sequence\)"),
        ({"sequence": [*range(101)] * 3}, "10,201 entries"),
        ({"states": "ab"}, "holds 'c'"),
        ({"states": "abca"}, "'a' more than once"),
        ({"states": [*"abc", None]}, "missing value"),
        ({"order": 0}, "MarkovChain"),
        ({"order": 1.5}, "whole number"),
        ({"per_lag": "no"}, "per_lag"),
        ({"priors": "spars"}, "Did you mean 'sparse'"),
        ({"priors": {"lambda": 1}}, "Did you mean 'lam'"),
        ({"priors": {"lam": [1, 1, 1]}}, r"shape \(2,\)"),
        ({"priors": {"Q": 0}}, "must lie between"),
        ({"priors": {"Q": "big"}}, "must be a number"),
    ],
)
@pytest.mark.filterwarnings("ignore:sequence has 101 distinct numbers")
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.MTD(**{"sequence": LETTERS, "order": 2} | arguments)


def test_records_are_equal_exactly_when_the_same_states_are_scored():
    records = gs.MTD(LETTERS, 2, given=3)._definition.observed.records()
    assert records.to_dict() == dict(list(enumerate(LETTERS))[3:])
    assert records.equals(
        gs.MarkovChain(LETTERS, 0, given=3, states="cba")._definition.observed.records()
    )
    assert not records.equals(gs.MTD(LETTERS, 2)._definition.observed.records())


def test_a_files_name_is_not_read_as_a_sequence():
    with pytest.raises(gs.InputError, match="read_table"):
        gs.MTD("geyser.csv", 1)


def test_whole_numbered_measurements_get_a_warning():
    with pytest.warns(gs.FitWarning, match="30 distinct numbers.*code_bins"):
        gs.MTD(list(range(30)) * 5, 1)
