"""Formulas, and input that is refused or named."""

import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

ROWS = np.arange(48)
DATA = pd.DataFrame({"y": np.sin(ROWS**2), "x": ROWS * 7 % 11, "a": ROWS // 12, "b": ROWS // 4 % 3})
DATA = DATA.assign(c=ROWS % 2, f=np.resize(["lo", "hi", "hi"], 48), se=1 + ROWS % 3, row=ROWS)
DATA["my group"] = pd.to_datetime("2020-01-01") + pd.to_timedelta(ROWS % 5, "D")


def build(formula, data=DATA, **options):
    return gs.RobustRegression(data, formula, **options)


@pytest.mark.parametrize(
    ("right", "terms", "effects", "pairs"),
    [
        ("x", "Intercept x", "", 0),
        ("f + f:x + x", "Intercept f[T.lo] x f[T.lo]:x", "", 0),
        ("(1|a)", "Intercept", "Intercept|a", 0),
        ("(1 | a) + x - 1", "x", "Intercept|a", 0),
        ("-1 + (1 | a) + x", "x", "Intercept|a", 0),
        ("x + (1 + x | a)", "Intercept x", "Intercept|a x|a", 1),
        ("(x | a) + (1 | b)", "Intercept", "Intercept|a x|a Intercept|b", 1),
        ("(0 + x | a)", "Intercept", "x|a", 0),
        ("(x - 1 | a)", "Intercept", "x|a", 0),
        ("(x || a)", "Intercept", "Intercept|a x|a", 0),
        ("(1 | a) + (1 | b) + (0 + x | a)", "Intercept", "Intercept|a x|a Intercept|b", 0),
        ("(1 | a/b)", "Intercept", "Intercept|a Intercept|a:b", 0),
        ("(1 | a/b/c)", "Intercept", "Intercept|a Intercept|a:b Intercept|a:b:c", 0),
        ("(x | a/b)", "Intercept", "Intercept|a x|a Intercept|a:b x|a:b", 2),
        ("(1 | a:b) + (0 + x | b:a)", "Intercept", "Intercept|a:b x|a:b", 0),
        ("a + (1 | factor(a))", "Intercept a", "Intercept|a", 0),
        ("(x * f | a)", "Intercept", "Intercept|a x|a f[T.lo]|a x:f[T.lo]|a", 6),
        ("(0 + f | a)", "Intercept", "f[hi]|a f[lo]|a", 1),
        ("(0 + log(x + 1) | a)", "Intercept", "log(x+1)|a", 0),
        ("(x + c)^2 + (1 | `my group`)", "Intercept x c x:c", "Intercept|mygroup", 0),
        ("I(x < 2 || x > 8) + (1 | a)", "Intercept I(x<2orx>8)", "Intercept|a", 0),
        ("I(f == 'lo') + (x | a)", "Intercept I(f=='lo')", "Intercept|a x|a", 1),
    ],
)
def test_lme4s_formulas(right, terms, effects, pairs):
    table = build(f"y ~ {right}")._definition.table
    assert [name.replace(" ", "") for name in table.trend.terms] == terms.split()
    assert [name.replace(" ", "") for name in table.ranef.names] == effects.split()
    assert len(table.ranef.pairs) == pairs


def test_a_dot_leaves_out_the_factors_and_the_standard_errors():
    data = DATA[["f", "y", "x", "a", "se"]].assign(note=np.where(ROWS > 3, 1, np.nan))
    table = build("y ~ . - note + (x | a)", data, se="se")._definition.table
    assert (table.trend.terms, table.left_out) == (["Intercept", "f[T.lo]", "x"], 0)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ x + 1 | a", "stands in brackets"),
        ("y ~ x * (1 | a)", "stands in brackets"),
        ("y ~ x - (1 | a)", "stands in brackets"),
        ("y ~ (1 | a | b)", "stands in brackets"),
        ("y ~ (| a)", "both sides of its bar"),
        ("y ~ (1 | a + b)", "Write crossed factors apart"),
        ("y ~ (1 | log(a))", "comes a column"),
        ("y ~ (len(x) | a)", "not allowed"),
        ("y ~ (1 | rows)", "Did you mean 'row'"),
        ("y ~ (0 | a)", "needs 1 to 200 terms"),
        ("y ~ 0 + (1 | a)", "needs 1 to 200 terms"),
        ("y ~ x + y", "'y' on both sides"),
        ("y ~ x + I(2 * x)", r"fixed part is collinear: 'I\(2 \* x\)' is a combination of 'x'"),
        ("y ~ (x + I(2 * x) | a)", "group term is collinear"),
        ("y ~ C(a) + (1 | a)", "already has 'Intercept' for each level of 'a'"),
        ("y ~ C(a):x + (0 + x | a)", "already has 'x' for each level of 'a'"),
        ("y ~ (1 | a) + (x | a)", r"'Intercept\|a' twice"),
        ("y ~ (1 | same) + (1 | same:a)", "group the rows in the same way"),
        ("y ~ (1 | one)", "'one' has one level"),
        ("y ~ (1 | row)", "'row' has one row in every level.*se="),
        ("y ~ (1 | a:b:c:f:x)", "one row in every level"),
        ("y ~ (I(x + 1e9) | a)", "too far from zero"),
        ("c ~ x", "only ever 0 or 1.*logistic"),
        ("I(y > 0) ~ x", "only ever 0 or 1"),
        ("f ~ x", "response 'f' must hold numbers.*binomial.*ordinal"),
        ("`my group` ~ x", "response 'my group' must hold real numbers"),
        ("wild ~ x", r"infinite in row 3\.$"),
        ("one ~ x", "Every row has the same 'one'"),
        ("same ~ a + c", "fits same exactly"),
        ("b ~ x + (1 | a:b)", "'b' is the same in all rows of each level"),
        ("I(y * (row < 6)) ~ x", "43 of 48 values.*censored=.*raise nu"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_refused_with_its_cause(formula, cause):
    with pytest.raises(gs.InputError, match=cause):
        build(
            formula, DATA.assign(wild=np.where(ROWS == 3, np.inf, ROWS), one=1, same=DATA["a"] * 10)
        )


@pytest.mark.parametrize("value", [0, -1.5])
def test_a_standard_error_must_be_above_zero(value):
    data = DATA.assign(se=np.where(ROWS == 5, value, 1.0))
    with pytest.raises(gs.InputError, match=f"'se' must be above zero, but row 5 has {value}"):
        build("y ~ (1 | row)", data, se="se")


def test_standard_errors_cannot_be_the_response_or_lost_in_rounding():
    with pytest.raises(gs.InputError, match="'se', which is the response"):
        build("se ~ x", se="se")
    with pytest.raises(gs.InputError, match="go down to 1e-07"):
        build("y ~ (1 | row)", DATA.assign(se=1e-7), se="se").fit(random_seed=1)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"beta_sds": 1}, "Did you mean 'beta_sd'"),
        ({"beta_sd": {"intercept": 1}}, "Did you mean 'Intercept'"),
        ({"beta_sd": 0}, "above zero"),
        ({"beta_mean": 1}, "Give a beta_sd too"),
        ({"sd_scale": {"a": 1}}, r"Intercept\|a"),
        ({"sd_scale": np.inf}, "finite"),
        ({"sd_centred": "no"}, "True or False"),
        ({"corr_eta": 0.5}, "at least 1"),
        ("paper", "must be a dict"),
    ],
)
def test_a_bad_prior_is_named(priors, cause):
    with pytest.raises(gs.InputError, match=cause):
        build("y ~ x + (1 | a)", priors=priors)


def test_a_slope_that_never_varies_within_a_level_is_doubted():
    with pytest.warns(gs.FitWarning, match="'b' never varies within a level of 'a:b'"):
        build("y ~ (b | a:b)")


def test_a_line_for_each_pair_of_rows_is_doubted():
    with pytest.warns(gs.FitWarning, match="48 effects for 48 rows"):
        build("y ~ c + (c | pair)", DATA.assign(pair=ROWS // 2))


def test_rows_with_missing_values_are_left_out_and_counted():
    data = DATA.astype({"x": object, "a": "Int64", "se": float}).assign(unused=np.nan)
    data.loc[1, "y"], data.loc[2, "x"], data.loc[3, "a"], data.loc[4, "se"] = None, "NA", None, None
    with pytest.warns(gs.FitWarning, match="Left out 4 of 48 rows.*'y', 'x', 'a', 'se': row 1, 2"):
        model = build("y ~ (x | a)", data, se="se")
    assert "4 rows with missing values left out" in repr(model)
    whole = build("y ~ (x | a)", DATA.drop(index=[1, 2, 3, 4]), se="se")
    ours, theirs = (m.fit(draws=200, random_seed=1) for m in (model, whole))
    np.testing.assert_allclose(ours.log_likelihood["y"], theirs.log_likelihood["y"])
    assert list(ours.observed_data["obs"][:2]) == [0, 5]


@pytest.mark.parametrize(("nu", "cores"), [(5, 1), (np.inf, 1), (5, 2)])
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_model_that_fits_exactly_is_refused_when_its_scale_collapses(nu, cores):
    data = DATA.assign(y=DATA["x"] * np.sqrt(DATA["a"]) + DATA["b"])
    with pytest.raises(gs.InputError, match="fits y exactly"):
        build("y ~ x + (x | a) + (1 | b)", data, nu=nu).fit(random_seed=1, cores=cores)
