import numpy as np
import pandas as pd
import pytest
from formulaic.materializers import FormulaMaterializer

import gibbsmith as gs
from tests.models.spatial import dense
from tests.support import restored

DATA = dense.simulated(sites=12, missing=0)
DATA = DATA.assign(soil=np.resize(["clay", "sand", "it's peat"], len(DATA)), year=DATA["t"] + 1970)
DATA["Height (m)"] = np.random.default_rng(0).uniform(1, 9, len(DATA))
DATA = DATA.assign(**{"yield": DATA["y"] ** 2, "dist.m": DATA["x"] + 1, "class": ["a", "b"] * 24})
X, Y = DATA["x"], DATA["y"]

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


def build(formula, data=DATA):
    return gs.SpatialGP(data, formula, ("x", "y"), ranges=dense.RANGES, nuggets=dense.NUGGETS)


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ np.load(x)",
        "z ~ np.log.reduce(x)",
        "z ~ x.real",
        "z ~ I(x.mean())",
        "z ~ {x.real}",
        "z.real ~ x",
        "z ~ I(x[0])",
        "z ~ len(x)",
        "len(z) ~ x",
        "z ~ log(len(x))",
        "z ~ I(log)",
        "z ~ I((lambda: x)())",
        "z ~ I([v for v in x])",
        "z ~ I(x if x else y)",
        "z ~ I((v := x))",
        "z ~ I(*x)",
        "z ~ log(x, out=y)",
        "z ~ log(x, y)",
        "z ~ poly(x, **y)",
        "z ~ poly(x, degree=y)",
        "z ~ poly(x, 1000000)",
        "z ~ C(soil, contr.sum)",
        "z ~ Q(x)",
        "z ~ I('x')",
        "z ~ I(x + 'x')",
        "z ~ I(soil < 'clay')",
        "z ~ _all(x)",
        "z ~ I(x * name_0_)",
        "z ~ I(f'{x}')",
        "z ~ I(x * 1j)",
        "z ~ x + (1 | soil)",
        "z ~ x / 10",
        "z ~ x * 1",
        "z ~ x %% 2",
        "z ~ I(x %in% y)",
        "z ~ I(x:y)",
        "z ~ factor(x + 1)",
        "z ~ poly(x, 2, degree=3)",
        "z ~ offset(x)",
        "z ~ (" + " + ".join(f"I(x + {k})" for k in range(30)) + ")^9",
        "z ~ I(x * 9**9**9)",
        "z ~ I(x * abs(9)**9)",
        "z ~ DATA",
        "z ~ I(x * LOCAL)",
        "z ~ x | y",
        "z ~ (x - 1)**2",
        "z ~ x ~ y",
        "z ~ (x",
        "z ~ x +* y",
        "z ~ `x",
        "z ~ ",
        "~ x",
        "x + y",
        "z ~ " + " * ".join(f"I(x + {k})" for k in range(30)),
        "z ~ I(" + "-" * 1900 + "x)",
        "z ~ " + "x + " * 600 + "x",
        None,
    ],
    ids=lambda formula: str(formula)[:30],
)
def test_anything_off_the_list_is_refused_before_formulaic_evaluates(formula, monkeypatch):
    def evaluated(*_, **__):
        pytest.fail("formulaic was asked to evaluate")

    monkeypatch.setattr(FormulaMaterializer, "get_model_matrix", evaluated)
    LOCAL = 2.0  # noqa: F841
    with pytest.raises(gs.InputError, match="formula"):
        build(formula)


def test_a_restored_formula_is_checked_too():
    table, settings = build("z ~ x")._definition.arguments()
    with pytest.raises(gs.InputError, match=r"'x\.mean\(\)' is not allowed"):
        restored(gs.SpatialGP, table, settings | {"formula": "z ~ I(x.mean())"})


@pytest.mark.parametrize(
    ("text", "name", "values"),
    [
        ("year**2", "year**2", DATA["year"] ** 2),
        ("x^3", "x**3", DATA["x"] ** 3),
        ("I(year**6)", "year**6", DATA["year"].astype(float) ** 6),
        ("log(`height (m)`)", "log(Height (m))", np.log(DATA["Height (m)"])),
        ("I(x > 0.5)", "I(x > 0.5)", DATA["x"] > 0.5),
        ("sqrt(x):t", "sqrt(x):t", np.sqrt(DATA["x"]) * DATA["t"]),
        ("center(x)", "center(x)", DATA["x"] - DATA["x"].mean()),
        ("soil", "soil[T.sand]", DATA["soil"] == "sand"),
        ("C(year)", "year[T.1975]", DATA["year"] == 1975),
        ("factor(year)", "year[T.1975]", DATA["year"] == 1975),
        ("as.factor(year)", "year[T.1975]", DATA["year"] == 1975),
        ("yield", "yield", DATA["yield"]),
        ("log(dist.m):yield", "log(dist.m):yield", np.log(DATA["dist.m"]) * DATA["yield"]),
        ("class", "class[T.b]", DATA["class"] == "b"),
        ("Q('Height (m)')", "Height (m)", DATA["Height (m)"]),
        ("I(2 * x^2 + 1)", "I(2 * x ** 2 + 1)", 2 * X**2 + 1),
        ("I(-x^2)", "I(-x ** 2)", -(X**2)),
        ("x^-1", "I(x ** (-1))", 1 / X),
        ("x^(1/3)", "I(x ** (1 / 3))", np.cbrt(X)),
        ("{x / 10^3}", "I(x / 10 ** 3)", X / 1000),
        ("np.power(x, 2)", "x**2", X**2),
        ("np.log(x)", "log(x)", np.log(X)),
        ("log(x, 2)", "log(x, base=2)", np.log2(X)),
        ("sin(2 * pi * x)", "sin(2 * pi * x)", np.sin(2 * np.pi * X)),
        ("cos(np.pi * x)", "cos(pi * x)", np.cos(np.pi * X)),
        ("I(t %% 2)", "I(t % 2)", DATA["t"] % 2),
        ("I(5 * year %/% 5)", "I(5 * (year // 5))", DATA["year"] - DATA["year"] % 5),
        ("I(x / t %% 7 ^ 2)", "I(x / (t % 7 ** 2))", X / DATA["t"]),
        ("I(-t %% 3)", "I(-t % 3)", -DATA["t"] % 3),
        ("I(2 * t % 3)", "I(2 * t % 3)", (2 * DATA["t"]) % 3),
        ("I(!x > .7 & y > .5)", "I(not x > 0.7 and y > 0.5)", (X <= 0.7) & (Y > 0.5)),
        ("x / y", "x:y", X * Y),
        ("x:as.numeric(y > .5)", "x:I(y > 0.5)", X * (Y > 0.5)),
        ("I((x - mean(x)) / sd(x))", "I((x - mean(x)) / sd(x))", (X - X.mean()) / X.std()),
        ("scale(x, scale = FALSE)", "scale(x, scale=False)", X - X.mean()),
        ("poly(x, 3, raw=TRUE)", "poly(x, degree=3, raw=True)[2]", X**3),
        ("(x + y)^2", "x:y", X * Y),
        ("pmax(x - 0.5, 0)", "pmax(x - 0.5, 0)", (X - 0.5).clip(0)),
        ("ifelse(x > .5, y, 0)", "ifelse(x > 0.5, y, 0)", Y.where(X > 0.5, 0)),
        ("I((x > .5) + (y > .5))", "I((x > 0.5) + (y > 0.5))", 1 * (X > 0.5) + (Y > 0.5)),
        ("I((x > .5) - (y > .5))", "I((x > 0.5) - (y > 0.5))", 1 * (X > 0.5) - (Y > 0.5)),
        ("I(-(x > .5))", "I(-(x > 0.5))", -1 * (X > 0.5)),
        ("I(I(x > .5) + I(y > .5))", "I(I(x > 0.5) + I(y > 0.5))", 1 * (X > 0.5) + (Y > 0.5)),
        ("exp(x > .5)", "exp(x > 0.5)", np.exp(1.0 * (X > 0.5))),
        ("center(x > .5)", "center(x > 0.5)", (X > 0.5) - (X > 0.5).mean()),
        ("I(x > .5 & y > .5)", "I(x > 0.5 and y > 0.5)", (X > 0.5) & (Y > 0.5)),
        ("I((x > .5) | !(t > 2))", "I(x > 0.5 or not t > 2)", (X > 0.5) | (DATA["t"] <= 2)),
        ("I(.2 < x <= .7)", "I(0.2 < x <= 0.7)", X.between(0.2, 0.7)),
        ("factor(x > .5)", "I(x > 0.5)", X > 0.5),
        ("""I(soil != "It's peat")""", """I(soil != "It's peat")""", DATA["soil"] != "it's peat"),
    ],
)
def test_terms_have_the_users_names_and_the_right_values(text, name, values):
    trend = build(f"z ~ {text}")._definition.records.table.trend
    assert trend.terms[-1] == name
    np.testing.assert_allclose(trend.design(DATA)[:, -1], values.astype(float))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("x + (y - 1)", "x; y"),
        ("x - (y - 1) - 0", "Intercept; x"),
        ("0 + (x + 1)", "Intercept; x"),
        ("0 + factor(y > .5)", "I(y > 0.5)[False]; I(y > 0.5)[True]"),
        ("x:I(y > .5)", "Intercept; x:I(y > 0.5)[False]; x:I(y > 0.5)[True]"),
        ("x * I(y > .5)", "Intercept; x; I(y > 0.5); x:I(y > 0.5)"),
        ("x * I(class == 'a') - I(class == 'a')", "Intercept; x; x:I(class == 'a')"),
        ("x + (y + t) %in% x", "Intercept; x; y:x; t:x"),
        ("(x + y + t)^2 - x", "Intercept; y; t; x:y; x:t; y:t"),
    ],
)
def test_the_terms_are_those_of_r(right, terms):
    assert build(f"z ~ {right}")._definition.records.terms == terms.split("; ")


def test_one_new_row_gets_both_levels_of_a_comparison():
    trend = build("z ~ 0 + I(x > .5)")._definition.records.table.trend
    np.testing.assert_array_equal(trend.design(pd.DataFrame({"x": [0.9]})), [[0, 1]])


def test_dates_held_as_text_are_not_silently_categories():
    data = DATA.assign(day=np.resize(["2024-01-05", "2024-01-19", "2024-03-01"], len(DATA)))
    with pytest.warns(gs.FitWarning, match=r"dates as text.*I\(day\)"):
        build("z ~ day", data)
    assert build("z ~ I(day)", data)._definition.records.terms == ["Intercept", "I(day)"]


def test_new_rows_get_the_centres_knots_and_categories_of_the_fit():
    formula = "z ~ scale(x) + poly(t, 2) + bs(`Height (m)`, df=4) + soil"
    trend = build(formula)._definition.records.table.trend
    np.testing.assert_allclose(trend.design(DATA.iloc[[7, 1]]), trend.design(DATA)[[7, 1]])
    with pytest.raises(gs.InputError, match=r"'soil' holds 'rock'.*knows 'clay'"):
        trend.design(DATA.assign(soil="rock"))
    with pytest.raises(gs.InputError, match="cannot be applied"):
        trend.design(DATA.assign(**{"Height (m)": 50.0}))


def test_the_response_may_be_transformed():
    model = build("log(`Height (m)` / t) ~ 1")
    np.testing.assert_allclose(
        model._definition.observed.values, np.log(DATA["Height (m)"] / DATA["t"])
    )


def test_a_transform_that_is_not_finite_names_its_row():
    with pytest.raises(gs.InputError, match=r"log\(t - 1\) is not finite in row 0, 4"):
        build("z ~ log(t - 1)")


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(gs.InputError, match="Did you mean 'year'"):
        build("z ~ yeer")


def test_a_stray_word_among_numbers_is_not_read_as_categories():
    data = DATA.assign(t=pd.Series([*DATA["t"][:-1], "lost"], dtype=object))
    with pytest.raises(gs.InputError, match="row 47 is 'lost'"):
        build("z ~ t", data)


def test_squared_calendar_years_predict_as_centred_ones_do():
    models = build("z ~ year + year**2 + year**3"), build("z ~ t + t**2 + t**3")
    first, second = (model.predict(dense.fit(model, draws=5), DATA[:4]) for model in models)
    np.testing.assert_allclose(first.to_dataarray(), second.to_dataarray(), rtol=1e-5)


def test_a_collinear_trend_names_its_columns():
    with pytest.raises(gs.InputError, match="'year' is a combination of 'Intercept', 't'\\."):
        build("z ~ t + x + year")


def test_a_dot_stands_for_the_other_columns_here_and_once_restored():
    model = build("z ~ . - year - soil", DATA[["x", "year", "z", "y", "soil", "class"]])
    for built in (model, restored(gs.SpatialGP, *model._definition.arguments())):
        assert built._definition.records.terms == ["Intercept", "x", "y", "class[T.b]"]


def test_a_column_called_pi_is_the_column():
    trend = build("z ~ I(pi * x)", DATA.assign(pi=Y))._definition.records.table.trend
    np.testing.assert_allclose(trend.design(DATA.assign(pi=Y))[:, 1], X * Y)


def test_new_rows_get_the_fitted_mean_and_may_spell_categories_otherwise():
    trend = build("z ~ I(x - mean(x)) + soil + C(year)")._definition.records.table.trend
    rows = DATA.iloc[[7, 1]]
    respelt = rows.assign(soil=rows["soil"].str.upper() + " ", year=rows["year"].astype(str))
    np.testing.assert_allclose(trend.design(respelt), trend.design(DATA)[[7, 1]])
    with pytest.raises(gs.InputError, match="Did you mean 'sand'"):
        trend.design(rows.assign(soil="snad"))


@pytest.mark.parametrize(("stray", "cause"), [("4.5", "numbers as text"), ("<0.5", "'<0.5'")])
def test_numbers_held_as_text_are_not_silently_categories(stray, cause):
    data = DATA.assign(lead=np.resize(["1.5", "2", "3.25", stray], len(DATA)))
    with pytest.warns(gs.FitWarning, match=cause):
        build("z ~ lead", data)
    assert len(build("z ~ C(lead)", data)._definition.records.terms) == 4


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
@pytest.mark.parametrize("side", [1000.0, 20.0])
def test_a_cubic_in_utm_metres_is_the_cubic_in_local_metres(side, tmp_path):
    formula = "z ~ x + y + x**2 + y**2 + x:y + x**3 + y**3 + t"
    east, north = 500_000, 5_700_000
    data = dense.simulated(sites=30, times=(1, 2), missing=0)
    local = data.assign(x=(data["x"] * side).round(2), y=(data["y"] * side).round(2))
    utm = local.assign(x=local["x"] + east, y=local["y"] + north)
    options = {"ranges": [0.2 * side], "nuggets": [0.3]}
    near, far = (gs.SpatialGP(d, formula, ("x", "y"), **options) for d in (local, utm))
    first = near.fit(draws=20, random_seed=1)
    gs.save(far.fit(draws=20, random_seed=1), tmp_path / "fit.nc")
    far, second = gs.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(far.log_likelihood(second), near.log_likelihood(first), atol=1e-5)
    np.testing.assert_allclose(
        far.predict(second, utm[:5]).to_dataarray(),
        near.predict(first, local[:5]).to_dataarray(),
        1e-5,
    )
    a, b = (fit.posterior["beta"].to_series().unstack() for fit in (first, second))
    np.testing.assert_allclose(
        b[["x**3", "y**3", "x:y", "t"]], a[["x**3", "y**3", "x:y", "t"]], 1e-4
    )
    np.testing.assert_allclose(b["y**2"], a["y**2"] - 3 * north * a["y**3"], rtol=1e-4)


def test_centring_is_not_used_where_it_would_move_a_threshold():
    with pytest.raises(gs.InputError, match=r"collinear.*center\(\) or poly"):
        build("z ~ x + x^2 + x^3 + pmax(x - 500000.5, 0)", DATA.assign(x=X + 500_000))


@pytest.mark.parametrize(
    ("formula", "ending"),
    [
        ("log(Height (m)) ~ soil type", "Write: log(`Height (m)`) ~ `soil type`"),
        ("height(m) ~ `soil type`", "Write: `height(m)` ~ `soil type`"),
        ("z ~ I(Soil type == 'soil type')", "Write: z ~ I(`Soil type` == 'soil type')"),
        ("z ~ soil type + yaer", "`soil type` + yaer\nAlso, formula: there is no column 'yaer'. "
         "Did you mean 'year'?"),
    ],
)  # fmt: skip
def test_names_that_need_backticks_get_the_corrected_formula_and_no_more(formula, ending):
    with pytest.raises(gs.InputError, match=r"^formula: a column's name goes in back") as caught:
        build(formula, DATA.rename(columns={"soil": "soil type"}))
    assert str(caught.value).endswith(ending)
