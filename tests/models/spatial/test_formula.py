import numpy as np
import pandas as pd
import pytest
from formulaic.materializers import FormulaMaterializer

import gibbsmith as gs
from tests.models.spatial import dense

DATA = dense.simulated(sites=12, missing=0)
DATA = DATA.assign(soil=np.resize(["clay", "sand", "it's peat"], len(DATA)), year=DATA["t"] + 1970)
DATA["Height (m)"] = np.random.default_rng(0).uniform(1, 9, len(DATA))


def build(formula, data=DATA):
    return gs.SpatialGP(data, formula, ("x", "y"), ranges=dense.RANGES, nuggets=dense.NUGGETS)


@pytest.mark.parametrize(
    "formula",
    [
        "z ~ np.log(x)",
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
        "z ~ Q('x')",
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
    table, settings = build("z ~ x")._arguments()
    with pytest.raises(gs.InputError, match=r"'x\.real' is not allowed"):
        gs.SpatialGP._restore(table, settings | {"formula": "z ~ I(x.real)"})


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
    ],
)
def test_terms_have_the_users_names_and_the_right_values(text, name, values):
    trend = build(f"z ~ {text}")._fitted.table.trend
    assert trend.terms[-1] == name
    np.testing.assert_allclose(trend.design(DATA)[:, -1], values.astype(float))


def test_new_rows_get_the_centres_knots_and_categories_of_the_fit():
    formula = "z ~ scale(x) + poly(t, 2) + bs(`Height (m)`, df=4) + soil"
    trend = build(formula)._fitted.table.trend
    np.testing.assert_allclose(trend.design(DATA.iloc[[7, 1]]), trend.design(DATA)[[7, 1]])
    with pytest.raises(gs.InputError, match=r"'soil' holds 'rock'.*knows 'clay'"):
        trend.design(DATA.assign(soil="rock"))
    with pytest.raises(gs.InputError, match="cannot be applied"):
        trend.design(DATA.assign(**{"Height (m)": 50.0}))


def test_the_response_may_be_transformed():
    model = build("log(`Height (m)` / t) ~ 1")
    np.testing.assert_allclose(model._observed(), np.log(DATA["Height (m)"] / DATA["t"]))


def test_a_transform_that_is_not_finite_names_its_row():
    with pytest.raises(gs.InputError, match=r"log\(t - 1\) is not finite in row 0, 4"):
        build("z ~ log(t - 1)")


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(gs.InputError, match="Did you mean 'year'"):
        build("z ~ yeer")


def test_a_stray_word_among_numbers_is_not_read_as_categories():
    data = DATA.assign(t=pd.Series([*DATA["t"][:-1], "n/a"], dtype=object))
    with pytest.raises(gs.InputError, match="row 47 is 'n/a'"):
        build("z ~ t", data)


def test_squared_calendar_years_predict_as_centred_ones_do():
    models = build("z ~ year + year**2 + year**3"), build("z ~ t + t**2 + t**3")
    first, second = (model.predict(dense.fit(model, draws=5), DATA[:4]) for model in models)
    np.testing.assert_allclose(first.to_dataarray(), second.to_dataarray(), rtol=1e-5)


def test_a_collinear_trend_names_its_columns():
    with pytest.raises(gs.InputError, match="'year' is a combination of 'Intercept', 't'\\."):
        build("z ~ t + x + year")
