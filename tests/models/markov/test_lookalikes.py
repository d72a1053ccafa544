"""Input that is not the sequence that it seems, and labels on priors and parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

READS = ["ACGTTGCAAC", "ACGGGTCATT", "TTGACAGTCA", "ACGTACGTGG"]
COUNTS = [[50, 3, 0], [2, 40, 5], [0, 4, 30]]
WEATHER = ["sun", "rain", "fog", "sun", "sun", "fog", "rain", "sun"]


@pytest.mark.parametrize(
    ("sequence", "advice"),
    [
        (READS, r"list\(s\) for s in strings"),
        ([">".join(read) for read in READS], r"s\.split\('>'\)"),
        ([tuple(read) for read in READS], "each tuple"),
        (", ".join(WEATHER), r"sequence\.split\(', '\)"),
        (COUNTS, "matrix of transition counts"),
        ([[0, 5, 3], [2, 0, 4], [1, 2, 0]], "matrix of transition counts"),
        (((50, 3), (2, 40)), "matrix of transition counts"),
        ([1, 2, 1, -999, 2, 1, 2, 2], "code for a missing value"),
        ([[10, 2], [2, 10]], "matrix of transition counts"),
        (dict(zip("abc", COUNTS, strict=True)), "matrix of transition counts"),
        ({"id": [1, 1, 1, 2, 2, 2], "state": list("abbaab")}, "columns of a table"),
    ],
)
def test_a_likely_misreading_is_named_with_its_cure(sequence, advice):
    with pytest.warns(gs.FitWarning, match=advice):
        gs.MarkovChain(sequence, 0)


@pytest.mark.parametrize(
    ("sequence", "advice"),
    [
        (np.array(COUNTS), "matrix of transition counts"),
        ({"a": {"a": 5, "b": 2}, "b": {"a": 1, "b": 7}}, "matrix of transition counts"),
        ([("u", list("abab")), ("v", list("bba"))], "cannot serve as labels"),
        (pd.DataFrame(COUNTS), "matrix of transition counts"),
        ([[0.9, 0.1], [0.2, 0.8]], "matrix of transition counts"),
        (np.arange(25).reshape(5, 5).tolist(), "matrix of transition counts"),
        ([f"{k:06b}" for k in range(40)], r"list\(s\) for s in strings"),
        (pd.DataFrame({"id": [1, 1, 2], "state": list("aba")}), "groupby"),
    ],
)
def test_what_cannot_be_a_sequence_is_refused_with_its_cure(sequence, advice):
    with pytest.raises(gs.InputError, match=advice):
        gs.MarkovChain(sequence, 1)


@pytest.mark.parametrize(
    ("sequence", "states"),
    [
        ("to be, or not to be.  that is it", 13),
        ([[1, 2, 3], [3, 2, 1], [2, 2, 1]], 3),
        ("AC-GA-CGA", 4),
    ],
)
def test_letters_and_small_codes_pass(sequence, states):
    assert len(gs.MarkovChain(sequence, 1)._definition.states) == states


def test_a_listed_state_is_a_state_and_may_be_spelt_otherwise():
    assert (
        gs.MarkovChain(
            ["nan", "a", "a", "nan"], 1, states=["a", "nan"]
        )._definition.observed.values.size
        == 3
    )
    model = gs.MarkovChain(["1", 2.0, "2", 1], 1, states=[2, 1])
    assert model._definition.sequences.codes.tolist() == [1, 0, 0, 1]


def test_a_history_may_be_one_name_in_any_spelling():
    model = gs.MarkovChain(WEATHER, 1)
    idata = model.fit(draws=5, random_seed=1)
    first, *others = (
        model.forecast(idata, 2, history=history, random_seed=1)
        for history in (["fog"], "fog", ["sun", "FOG "])
    )
    assert all(first.equals(other) for other in others)
    with pytest.raises(gs.InputError, match="Did you mean 'rain'"):
        model.forecast(idata, 2, history=["rian"])


def test_a_groupby_gives_a_sequence_for_each_group():
    table = pd.DataFrame({"person": [*"uvuvuvuv", None], "state": list("abbabaaba")})
    with pytest.warns(gs.FitWarning, match="1 row whose group is missing"):
        model = gs.MTD(table.groupby("person")["state"], 1)
    assert model._definition.sequences.lengths.tolist() == [4, 4]
    assert model._definition.sequences.codes.tolist() == [0, 1, 1, 0, 1, 0, 0, 1]


@pytest.mark.parametrize("model", [gs.MarkovChain, gs.MTD])
@pytest.mark.parametrize("ending", [["buy"], ["buy", "buy"], ["buy", None, "home"]])
def test_a_state_that_is_never_left_is_named(model, ending):
    with pytest.warns(gs.FitWarning, match="never leave 'buy', so"):
        model([["home", "item", "home", "item", *ending]] * 2, 2)


def test_priors_follow_their_labels():
    Q = pd.DataFrame([[1, 2], [3, 4]], list("ab"), list("ab"))
    forms = [Q, Q[::-1], Q[["b", "a"]], {"b": {"b": 4, "a": 3}, "a": {"a": 1, "b": 2}}]
    forms += [xr.DataArray(Q, dims=("from_state", "to_state")).T]
    for form in forms:
        priors = gs.MTD(
            "aabbab", 2, priors={"Q": form, "lam": pd.Series({2: 5, 1: 7})}
        )._definition.priors
        assert (priors.Q.tolist(), priors.lam.tolist()) == ([[1, 2], [3, 4]], [7, 5])
    chain = gs.MarkovChain("aabbab", 1, priors={"P": pd.Series({"b": 2, "a": 1})})
    assert chain._definition.priors.P.tolist() == [1, 2]
    with pytest.raises(gs.InputError, match="'c', which is not among"):
        gs.MarkovChain("aabbab", 1, priors={"P": {"a": 1, "c": 2}})


def test_simulation_follows_the_labels_of_its_matrix():
    cycle = pd.DataFrame(np.roll(np.eye(3), 1, axis=1), list("abc"), list("abc"))
    for P, states in [(cycle[::-1], None), (cycle[list("bca")], None), (cycle, "cba")]:
        assert "".join(gs.MarkovChain.simulate(P, 4, states=states, history="a")) == "bcab"
        assert "".join(gs.MTD.simulate([1], P, 4, states=states, history="a")) == "bcab"
    histories = pd.MultiIndex.from_product([list("ab")] * 2, names=["lag 2", "lag 1"])
    P = pd.DataFrame([[0, 1], [0, 1], [1, 0], [1, 0]], histories, list("ab"))
    for form in (P, P[::-1], P.swaplevel().sort_index()):
        assert "".join(gs.MarkovChain.simulate(form, 6, history="aa")) == "bbaabb"
