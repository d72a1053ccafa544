"""A data frame gets the checks of a file, in every model."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(30, 3)), columns=["x", "y", "v"]).assign(g=["oak", "elm"] * 15)

MODELS = {
    "hierarchical": lambda data: gs.RobustHierarchical(data, "v", "g"),
    "spatial": lambda data: gs.SpatialGP(data, "v ~ g", ("x", "y")),
    "chain": lambda data: gs.MarkovChain(data["g"], 0),
    "mixture": lambda data: gs.DPMixture(data["v"]),
}


def models(*names):
    return pytest.mark.parametrize("build", [MODELS[name] for name in names], ids=names)


def said_by(build, data):
    with pytest.warns(gs.FitWarning) as said:
        model = build(data)
    return model, " ".join(str(warning.message) for warning in said)


def with_label(label):
    return DATA.assign(g=[*DATA["g"][:-2], label, label])


@models("hierarchical", "spatial", "chain")
@pytest.mark.parametrize("text", ["nan", "", " ", "<NA>"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_text_of_a_missing_label_is_missing(build, text, dtype):
    data = with_label(text).astype({"g": dtype})
    model, said = said_by(build, data)
    assert f"{text!r}, which was read as missing in 2 rows" in said
    assert model._definition.observed.values.size == 28
    assert data["g"].iloc[-1] == text


@models("hierarchical", "spatial", "chain")
@pytest.mark.parametrize(
    ("label", "cause"),
    [
        *((sign, "read as a label") for sign in ("NA", "?", "None", "#REF!")),
        *((twin, "count as different") for twin in ("oak ", "Oak", "oak.")),
    ],
)
def test_a_doubtful_label_is_kept_and_named(build, label, cause):
    model, said = said_by(build, with_label(label))
    assert (repr(label) in said, cause in said, model._definition.observed.values.size) == (
        True,
        True,
        30,
    )


@pytest.mark.parametrize("twins", [(1, "1"), ("1", "1.0"), ("14/01/2024", "2024-01-14")])
def test_one_number_or_day_in_two_spellings_is_named(twins):
    _, said = said_by(MODELS["hierarchical"], DATA.assign(g=[*twins, "x"] * 10))
    assert "both {!r} and {!r}".format(*twins) in said


def test_the_margin_of_a_pivot_table_is_named():
    table = DATA.assign(t=[1, 2, 3] * 10).pivot_table("v", "g", "t", margins=True)
    assert "'All'" in said_by(MODELS["hierarchical"], table.stack().reset_index(name="v"))[1]


@pytest.mark.parametrize(
    "labels", [["NA", "EU"], ["none", "mild"], ["-", "+"], ["Aa", "aa"], ["1.1", "1.10"]]
)
def test_codes_scales_and_genotypes_pass(labels):
    assert len(MODELS["hierarchical"](DATA.assign(g=labels * 15))._definition.inputs.groups) == 2


def test_labels_that_the_reader_was_told_to_keep_are_not_doubted_again(tmp_path):
    with_label("N/A").to_csv(tmp_path / "t.csv", index=False)
    model = MODELS["hierarchical"](gs.read_table(tmp_path / "t.csv", text="g"))
    assert "N/A" in model._definition.inputs.groups


@models("hierarchical", "spatial", "mixture")
def test_appended_summaries_are_left_out(build):
    summaries = DATA[["x", "y", "v"]].agg(["mean", "std"]).assign(g="oak")
    model, said = said_by(build, pd.concat([DATA, summaries]))
    assert "('mean', 'std') sum up" in said
    np.testing.assert_array_equal(model._definition.observed.values, DATA["v"])


@models("hierarchical", "spatial", "mixture")
def test_a_code_for_missing_is_named(build):
    assert "-999, far from" in said_by(build, DATA.assign(v=[-999, *DATA["v"][1:]]))[1]


@models("hierarchical", "spatial", "mixture")
@pytest.mark.parametrize(
    "twice",
    [pd.concat([DATA, DATA[5:15]], ignore_index=True), pd.concat([DATA, DATA.iloc[[17, 3]]])],
    ids=["a pasted block", "repeated row labels"],
)
def test_rows_entered_twice_are_named(build, twice):
    assert "repeat" in said_by(build, twice)[1]


def test_scattered_copies_are_named_and_ties_in_rounded_data_are_not():
    shuffled = pd.concat([DATA, DATA[:4]]).sample(frac=1, random_state=0, ignore_index=True)
    assert "repeat 4 rows" in said_by(MODELS["hierarchical"], shuffled)[1]
    for name in ("hierarchical", "mixture"):
        assert MODELS[name](DATA[["v", "g"]].round(1))._definition.observed.values.size == 30


def test_equal_readings_of_one_subject_are_no_copies():
    data = pd.DataFrame({"v": [1, 1, 2, 4, 5, 7], "g": list("aaabbb")}, np.repeat([1, 2], 3))
    assert MODELS["hierarchical"](data.rename_axis("subject"))._definition.observed.values.size == 6


GROUPS = DATA.groupby("g")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: gs.DPMixture(GROUPS["v"]), "take the groups in turn"),
        (lambda: gs.code_bins(GROUPS["v"], 2), "take the groups in turn"),
        (lambda: gs.code_changes(DATA["v"].rolling(3)), "Rolling"),
        (lambda: gs.MTD(GROUPS, 1), "groupby of one column"),
        (lambda: MODELS["hierarchical"](GROUPS), "Pass the table itself"),
        (lambda: MODELS["spatial"](GROUPS), "Pass the table itself"),
        (lambda: MODELS["hierarchical"](GROUPS["v"].mean()), "reset_index"),
        (lambda: MODELS["hierarchical"](DATA.set_index("g")), "reset_index"),
        (lambda: MODELS["hierarchical"](DATA[["x", "y", "v"]]), "melt"),
        (lambda: MODELS["hierarchical"](DATA.to_numpy()), "Name its columns"),
        (lambda: MODELS["spatial"](DATA.pivot(columns="g")), "2 rows of column names"),
        (lambda: gs.DPMixture([[1, 2], [3]]), "rows of y differ in length"),
        (lambda: gs.DPMixture(DATA.to_records()), "Column 'g' holds labels"),
        (lambda: gs.code_bins([[1, 2], [3]], 2), "one number in each row"),
        (lambda: gs.code_bins(list(GROUPS["v"]), 2), "one number in each row"),
        (lambda: gs.code_bins(DATA.to_records(), 2), "Pick one"),
    ],
)
def test_a_groupby_or_a_wrong_shape_gets_advice(call, advice):
    with pytest.raises(gs.InputError, match=advice):
        call()
