"""How a response is read under each family: labels, trials, limits, and what is refused."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from gibbsmith import cli

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

ROW = np.arange(24)
DATA = pd.DataFrame(
    {"x": np.sin(ROW), "g": ROW % 4, "row": ROW, "k": ROW * 7 % 5, "n": 4 + ROW % 3}
)
DATA = DATA.assign(yes=DATA.k > 2, amount=np.exp(np.cos(ROW**2)).round(3))
DATA["grade"] = np.array(["low", "mid", "high"])[ROW % 3]


def rows(data, formula, **options):
    return gs.Regression(data, formula, **options)._definition.table.rows


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        (0, 1), (False, True), (1, 2), (-1, 1), ("N", "Y"), ("no", "Yes"), ("FALSE", "TRUE"),
        ("0", "1"), ("<=50K", ">50K"), ("alive", "dead"),
    ],
)  # fmt: skip
def test_the_later_of_two_labels_is_the_success_and_the_model_says_so(no, yes):
    model = gs.Regression(
        DATA.assign(y=[yes if k else no for k in DATA.yes]), "y ~ x", family="binomial"
    )
    np.testing.assert_array_equal(model._definition.table.rows.y, DATA.yes)
    shown = "1" if yes == "1" else repr(yes)
    assert f"A success means that y is {shown}, as in 9 of 24 rows." in repr(model)


def test_a_categorical_or_a_comparison_chooses_the_success():
    labels = np.where(DATA.yes, "case", "control")
    data = DATA.assign(y=labels, z=pd.Categorical(labels, ["unused", "control", "case"]))
    for formula in ("z ~ x", "y == 'case' ~ x", "I(y != 'control') ~ x", "k > 2 ~ x"):
        np.testing.assert_array_equal(rows(data, formula, family="binomial").y, DATA.yes)


@pytest.mark.parametrize("gap", [None, np.nan, "NA", ""])
def test_a_missing_answer_is_no_third_label(gap):
    y = [gap, *np.where(DATA.yes, "yes", "no")[1:]]
    with pytest.warns(gs.FitWarning, match="Left out 1 of 24 rows"):
        assert rows(DATA.assign(y=y), "y ~ x", family="binomial").y.size == 23


def test_cbind_and_trials_are_one_model():
    first = rows(DATA, "k ~ x", family="binomial", trials="n")
    for formula in ("cbind(k, n - k) ~ x", "cbind(k, no) ~ x"):
        np.testing.assert_equal(
            rows(DATA.assign(no=DATA.n - DATA.k), formula, family="binomial"), first
        )
    model = gs.Regression(DATA[["k", "x", "n"]], "k ~ .", family="binomial", trials="n")
    assert model._definition.table.terms == ["Intercept", "x"]


def test_ratings_follow_their_own_order_and_keep_their_numbers():
    grade = pd.Categorical(DATA.grade, ["low", "mid", "unused", "high"], ordered=True)
    model = gs.Regression(DATA.assign(grade=grade), "grade ~ x", family="ordinal")
    np.testing.assert_array_equal(model._definition.table.rows.y, 1 + ROW % 3)
    assert list(model._definition.axes()["cutpoint"]) == ["low|mid", "mid|high"]
    np.testing.assert_array_equal(rows(DATA, "I(10 * k) ~ x", family="ordinal").y, 10 * DATA.k)


def test_offsets_add_up_wherever_they_stand():
    found = rows(DATA, "k ~ offset(log(n)) + x + (1 | g) + offset(amount) - 1", family="poisson")
    np.testing.assert_allclose(found.offset, np.log(DATA.n) + DATA.amount)
    assert found.x.shape == (24, 1)


SIDE = np.select([DATA.amount < 0.6, DATA.amount > 2.5], [-1, 1], 0)
LIMITED = DATA.assign(amount=DATA.amount.clip(0.6, 2.5))
WRITTEN = [["", ">", "<"][s] + str(v) for s, v in zip(SIDE, LIMITED.amount, strict=True)]


@pytest.mark.parametrize(
    "marks",
    [("left", "none", "right"), ("Left", None, "RIGHT"), ("<", "", ">"), (True, False, "right")],
)
def test_a_column_of_censoring_is_read_in_its_usual_spellings(marks):
    data = LIMITED.assign(c=[marks[side + 1] for side in SIDE])
    np.testing.assert_array_equal(rows(data, "amount ~ x", censored="c").side, SIDE)


def test_a_gap_among_true_and_false_is_missing():
    data = LIMITED.assign(c=[None, *(SIDE[1:] < 0)])
    with pytest.warns(gs.FitWarning, match="Left out 1 of 24 rows, for a missing 'c'"):
        np.testing.assert_array_equal(rows(data, "amount ~ x", censored="c").side < 0, SIDE[1:] < 0)


@pytest.mark.parametrize(
    ("response", "function", "sign"),
    [("amount", np.array, 1), ("log(amount)", np.log, 1), ("I(1 / amount)", np.reciprocal, -1)],
)
def test_a_written_limit_goes_through_the_responses_function(response, function, sign):
    found = rows(DATA.assign(amount=WRITTEN), f"{response} ~ x")
    np.testing.assert_allclose(found.y, function(LIMITED.amount))
    np.testing.assert_array_equal(found.side, sign * SIDE)


@pytest.mark.parametrize(
    ("separator", "spell"),
    [
        (",", str),
        (";", lambda cell: cell.replace(".", ",")),
        ("\t", lambda cell: cell.replace("<", "< ").replace(">", "≥")),
        (";", lambda cell: cell.replace(".", ",").replace("<", "<=")),
    ],
)
@pytest.mark.parametrize("count", [24, 9])
def test_a_laboratorys_file_gives_the_model_of_the_clean_table(separator, spell, count):
    lines = [f"{k}{separator}{spell(cell)}" for k, cell in enumerate(WRITTEN[:count])]
    table = gs.read_table(io.StringIO("\n".join([f"well{separator}lead", *lines])))
    found = rows(table, "lead ~ well")
    np.testing.assert_array_equal(found.y, LIMITED.amount[:count])
    np.testing.assert_array_equal(found.side, SIDE[:count])


@pytest.mark.parametrize("cell", ["ND", "n.d.", "<LOD", "BDL", "not detected"])
def test_a_non_detect_without_its_limit_is_refused_and_never_blanked(cell):
    for call in (
        lambda: gs.read_table(io.StringIO("\n".join(["lead", *WRITTEN, cell]))),
        lambda: gs.Regression(DATA.assign(y=[*WRITTEN[1:], cell]), "y ~ x"),
    ):
        with pytest.raises(gs.InputError, match="write the limit") as refusal:
            call()
        assert not any(advice in str(refusal.value) for advice in ("write NA", "leave it empty"))


@pytest.mark.parametrize("classes", [["<5", "5", "6-9", ">9"], ["1", ">1"], ["<18", ">65"]])
def test_classes_that_look_like_limits_stay_labels(classes):
    table = gs.read_table(io.StringIO("\n".join(["y,age", *(f"1,{c}" for c in classes * 3)])))
    assert table["age"].tolist() == classes * 3


BINOMIAL, POISSON, ORDINAL = ({"family": name} for name in ("binomial", "poisson", "ordinal"))


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("yes ~ x", {}, 'only ever 0 or 1.*family="binomial"'),
        ("grade ~ x", {}, 'family="binomial".*family="ordinal"'),
        ("grade ~ x", POISSON, 'family="binomial".*family="ordinal"'),
        ("k ~ x", BINOMIAL, "has 5 values.*trials=.*poisson.*ordinal"),
        ("I(k + 0) ~ x", BINOMIAL, "one trial a row.*trials="),
        ("amount ~ x", BINOMIAL, "whole number of successes, but row 0"),
        ("I(k / n) ~ x", BINOMIAL | {"trials": "n"}, "give the number of successes"),
        ("I(k + 2) ~ x", BINOMIAL | {"trials": "n"}, "cannot exceed the trials, but row"),
        ("cbind(k, 2 - k) ~ x", BINOMIAL, "cannot exceed the trials"),
        ("yes ~ x", BINOMIAL | {"trials": "k"}, "trials must be whole numbers from 1, but row 0"),
        ("n ~ x", BINOMIAL | {"trials": "n"}, "trials names 'n', which is the response"),
        ("cbind(k, n) ~ x", POISSON, 'family="binomial"'),
        ("k > 9 ~ x", BINOMIAL, "Every row has the same"),
        ("one ~ x", BINOMIAL, "Every row has the same 'one', 'no'"),
        ("I(0 * k) ~ x", POISSON, "Every row has the same"),
        ("I(0 * k) ~ x", ORDINAL, "Every row has the same"),
        ("I(k - 1) ~ x", POISSON, 'zero or more, but row 0.*family="normal"'),
        ("amount ~ x", {"family": "negative-binomial"}, 'whole numbers.*offset.*family="gamma"'),
        ("k ~ x", {"family": "gamma"}, 'above zero, but row 0.*"negative-binomial"'),
        ("x ~ k", {"family": "gamma"}, 'above zero.*family="normal"'),
        ("grade ~ x", ORDINAL, "have no order.*pd.Categorical"),
        ("amount ~ x", ORDINAL, 'whole numbers.*family="normal"'),
        ("k ~ 0 + grade", ORDINAL, "cutpoints are the intercepts"),
        ("factor(k) ~ x", ORDINAL, "write the response as k alone"),
        ("yes ~ x + (1 | row)", BINOMIAL, "one row in every level"),
        ("k ~ x + offset(log(n))", {}, 'logged response.*family="poisson"'),
        ("k ~ x:offset(n)", POISSON, "added to its terms"),
        ("k ~ offset(log(k + 1))", POISSON, "both sides"),
        ("n ~ offset(log(k))", POISSON, "log.k. is not finite in row 0"),
        ("below ~ x", {}, "Every value of 'below' is censored"),
        ("tied ~ x", {}, "Every value of 'tied' but 3 is censored"),
        ("amount ~ x", {"censored": "every"}, "Every value of 'amount' is censored"),
        ("amount ~ x", {"censored": "grade"}, "holds 'high'.*'left'"),
        ("lab ~ x", {"censored": "every"}, "another column says otherwise"),
        ("lab ~ x", {"family": "gamma"}, "detection limit"),
        ("k ~ x", POISSON | {"censored": "yes"}, "censored is for the family 'normal', 'student'"),
        ("amount ~ x", {"nu": 4}, "nu is for the family 'student'"),
        ("yes ~ x", BINOMIAL | {"zero_inflated": True}, "'poisson', 'negative-binomial'"),
        ("k ~ x", {"family": "negative binomial"}, "Did you mean 'negative-binomial'"),
        ("yes ~ x", BINOMIAL | {"priors": {"beta_sd": np.inf}}, "flat prior"),
        ("k ~ x", POISSON | {"priors": {"sigma_scale": 1}}, "A key of priors"),
    ],
)
def test_a_response_that_does_not_suit_the_family_is_refused_with_the_way_out(
    formula, options, cause
):
    data = DATA.assign(one="no", below="<1", every=True, lab=WRITTEN, tied=["<1", "3"] * 12)
    with pytest.raises(gs.InputError, match=cause):
        gs.Regression(data, formula, **options)


def test_new_rows_need_their_offsets_trials_and_known_categories():
    short = {"draws": 10, "chains": 1, "random_seed": 1, "progressbar": False}
    model = gs.Regression(DATA, "k ~ x + offset(g)", family="ordinal")
    idata = model.fit(**short)
    with pytest.raises(gs.InputError, match="no column 'g'"):
        model.predict(idata, {"x": [0.0]})
    with pytest.raises(gs.InputError, match="among the fitted ones, but row 0 has 7"):
        model.score(idata, {"x": [0.0], "g": 1, "k": 7})
    model = gs.Regression(DATA, "cbind(yes, 1 - yes) ~ x", family="binomial")
    with pytest.raises(gs.InputError, match=r'number of trials.*kind="signal"'):
        model.predict(model.fit(**short), {"x": [0.0]})


@pytest.mark.parametrize(
    ("flags", "same", "written"),
    [
        ("'log(lab) ~ x' --family normal", lambda t: gs.Regression(t, "log(lab) ~ x"), "mean"),
        ("'lab ~ x'", lambda t: gs.RobustRegression(t, "lab ~ x"), "mean"),
        (
            "'k ~ x' --family binomial --trials n --kind signal",
            lambda t: gs.Regression(t, "k ~ x", family="binomial", trials="n"),
            "median",
        ),
        (
            "'k ~ x + offset(log(n))' --family poisson --zero-inflated",
            lambda t: gs.Regression(t, "k ~ x + offset(log(n))", **POISSON, zero_inflated=True),
            "upper",
        ),
        (
            "'grade ~ x' --family ordinal --order low mid high --kind signal",
            lambda t: gs.Regression(
                t.astype({"grade": pd.CategoricalDtype(["low", "mid", "high"], True)}),
                "grade ~ x",
                **ORDINAL,
            ),
            "mean[high]",
        ),
    ],
)
def test_the_command_line_fits_the_same_models(flags, same, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = DATA.assign(lab=WRITTEN, x=DATA.x.round(3))
    table.to_csv("t.csv", index=False)
    options = "--draws 20 --chains 1 --random-seed 1 --out f.nc --new t.csv --predictions p.csv"
    assert cli.main(shlex.split(f"fit regression t.csv --formula {flags} {options}")) == 0
    model = gs.load("f.nc")[0]
    assert (type(model), repr(model)) == (type(same(table)), repr(same(table)))
    assert pd.read_csv("p.csv")[written].notna().sum() == 24


def test_the_command_line_names_its_own_option_for_an_order(tmp_path, capsys):
    DATA.to_csv(tmp_path / "t.csv", index=False)
    words = "--formula", "grade ~ x", "--family", "ordinal", "--out", str(tmp_path / "f.nc")
    assert cli.main(["fit", "regression", str(tmp_path / "t.csv"), *words]) == 1
    assert "--order LOWEST ... HIGHEST" in capsys.readouterr().err
