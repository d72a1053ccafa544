"""Means, contrasts and slopes, against direct computation from the draws and against emmeans."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import draws_of
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.population import Population
from gibbsmith.models.shared.families.binomial import logistic_normal
from tests.models.regression.families import ORACLES, simulated

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

FIT = {"draws": 50, "chains": 2, "cores": 1, "random_seed": 1}
FORMULA = "y ~ arm * x + w + offset(o) + (x | g)"
SUMMARIES = ["mean", "sd", "lower", "upper"]


@cache
def fitted(name, levels=30, rows=4):
    data = pd.DataFrame(simulated(name, levels, rows))
    data = data.assign(arm=np.where(data["g"] % 3, "b", "a"), w=np.cos(data.index**2))
    with held_warnings():
        model = gs.Regression(data, FORMULA, **ORACLES[name].options)
        return data, model, model.fit(**FIT)


def direct(name, rows):
    """Draws of the mean over these rows, by 60-point quadrature over the effects."""
    idata, (nodes, weights) = fitted(name)[2], special.roots_hermitenorm(60)
    beta = pd.DataFrame(draws_of(idata, "beta"), columns=idata.posterior["term"].to_numpy())
    b, x = (rows["arm"] == "b").to_numpy(float), rows["x"].to_numpy()
    design = {"Intercept": 1 + 0 * x, "arm[T.b]": b, "x": x, "w": rows["w"], "arm[T.b]:x": b * x}
    eta = beta.to_numpy() @ np.array([design[term] for term in beta]) + rows["o"].to_numpy()
    (first, second), corr = draws_of(idata, "sd").T[..., None], draws_of(idata, "corr")
    sd = np.sqrt(first**2 + 2 * corr * first * second * x + (second * x) ** 2)
    eta = eta[..., None] + sd[..., None] * nodes
    if name == "ordinal":
        values = sum(special.expit(eta - c[:, None, None]) for c in draws_of(idata, "cutpoints").T)
    elif name in ("yes-no", "trials"):
        values = special.expit(eta)
    else:
        values = eta if name.startswith("censored") else np.exp(eta)
    kept = 1 - draws_of(idata, "zero_share") if name.endswith("zeros") else 1
    return kept * (values @ weights).mean(axis=1) / weights.sum()


def assert_summarises(row, draws, prob=0.95):
    expected = draws.mean(), draws.std(), *np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
    np.testing.assert_allclose(row[SUMMARIES].astype(float), expected, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize("name", ORACLES)
def test_every_familys_answers_are_those_of_the_draws(name):
    data, model, idata = fitted(name)
    a, b = (direct(name, data.assign(arm=arm, x=0.5)) for arm in "ab")
    with held_warnings():
        means = model.means(idata, "arm", by="x", at={"x": [-1, 0.5]}, prob=0.8)
        gap = model.contrasts(idata, "arm", at={"x": 0.5}, reference="b").iloc[0]
        slopes, overall = model.slopes(idata, "x", by="arm"), model.means(idata)
    assert list(means) == ["x", "arm", *SUMMARIES]
    assert means[["x", "arm"]].to_numpy().tolist() == [[-1, "a"], [-1, "b"], [0.5, "a"], [0.5, "b"]]
    assert_summarises(means.iloc[3], b, 0.8)
    assert_summarises(overall.iloc[0], direct(name, data))
    assert_summarises(gap, a - b)
    assert list(gap[["arm", "reference", "prob_greater"]]) == ["a", "b", np.mean(a > b)]
    if not name.startswith("censored"):
        assert_summarises(model.contrasts(idata, "arm", at={"x": 0.5}, ratio=True).iloc[0], b / a)
    up, down = (direct(name, data.assign(arm="b", x=data["x"] + h)) for h in (1e-4, -1e-4))
    assert slopes[["arm", "x"]].to_numpy().tolist() == [["a", "all"], ["b", "all"]]
    assert_summarises(slopes.iloc[1], (up - down) / 2e-4)


@pytest.mark.parametrize("name", ["yes-no", "poisson", "ordinal"])
def test_cells_of_rows_miss_the_rows_own_answer_by_little_of_its_sd(name):
    _, model, idata = fitted(name, 150, 20)
    table, draws = model._read(idata)
    grid = Grid().crossed(Covariate.of(table, "arm"), np.arange(2.0))
    exact, binned = Population(draws), Population(draws, exact_work=0)
    for answer in (lambda of: of.means(grid), lambda of: of.slopes("x", grid)):
        error = (answer(binned) - answer(exact)) / answer(exact).std(axis=0)
        assert 0 < np.sqrt(np.mean(error**2)) < 0.05


@pytest.mark.parametrize("mean", [-25, -8, -0.3, 0, 2, 30])
@pytest.mark.parametrize("sd", [1e-3, 0.5, 2, 12])
def test_the_logistic_normal_mean_holds_for_rare_events_and_wide_effects(mean, sd):
    def weighted(z):
        return special.expit(mean + sd * z) * stats.norm.pdf(z)

    exact = integrate.quad(weighted, -12, 12, epsabs=0, points=[np.clip(-mean / sd, -9, 9)])[0]
    assert logistic_normal(np.array(mean), np.array(sd**2)) == pytest.approx(exact, rel=1e-6)


@cache
def real(data, formula, family="normal"):
    with held_warnings():
        model = gs.Regression(gs.data.load(data), formula, family=family)
        return model, model.fit(random_seed=1, cores=1)


VISITS = "orthodont", "distance ~ sex * C(age) + (1 | child)"
GROWTH = "orthodont", "distance ~ sex * age + (1 | child)"
LOGGED = "orthodont", "log(distance) ~ sex * age + (1 | child)"
RATES = "epilepsy", "seizures ~ treatment * period + offset(log(baseline))", "poisson"
TESTS = "bacteria", "infected ~ drug * week", "binomial"
RATINGS = "housing", "satisfaction ~ influence + building", "ordinal"
AT_14, PER_UNIT = {"at": {"age": 14}, "back_transform": True}, {"period": 4, "baseline": 1}

# Estimates and standard errors from emmeans 1.8.4, on the same formulas in lmer, glm and polr.
# fmt: off
EMMEANS = [
    (VISITS, "means", "sex", {}, [22.648, 24.969], [0.586, 0.486]),
    (VISITS, "means", "sex", {"at": {"age": 12}}, [23.091, 25.719], [0.692, 0.573]),
    (VISITS, "contrasts", "sex", {"by": "age"}, [1.693, 1.585, 2.628, 3.378], 0.898),
    (GROWTH, "slopes", "age", {"by": "sex"}, [0.4796, 0.7844], [0.0935, 0.0775]),
    (LOGGED, "means", "sex", AT_14, [23.997, 27.277], [0.654, 0.617]),
    (LOGGED, "contrasts", "sex", AT_14 | {"ratio": True}, [1.1367], 0.0403),
    (RATES, "means", "treatment", {"at": PER_UNIT}, [0.26071, 0.22446], [0.0144, 0.0125]),
    (RATES, "contrasts", "treatment", {"at": PER_UNIT, "ratio": True}, [0.861], 0.0674),
    (RATINGS, "means", "influence", {"at": {"building": "tower"}},
     [2.0384, 2.2830, 2.5462], [0.0516, 0.0468, 0.0443]),
    (TESTS, "contrasts", "drug", {"at": {"week": 6}}, [-0.1446], 0.0567),
    (TESTS, "slopes", "week", {"by": "drug", "at": {"week": 6}},
     [-0.0097, -0.0262], [0.0095, 0.0116]),
]
# fmt: on


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "verb", "focus", "options", "estimates", "errors"), EMMEANS)
def test_answers_agree_with_emmeans(fit, verb, focus, options, estimates, errors):
    """A posterior is not a likelihood, so this allows a fifth of a standard error."""
    model, idata = real(*fit)
    found = getattr(model, verb)(idata, focus, **options)
    assert (np.abs(found["mean"] - estimates) < 0.2 * np.array(errors)).all()
    np.testing.assert_allclose(found["sd"], errors, rtol=0.1)


def test_a_logged_response_gives_geometric_means_and_says_so():
    model, idata = real(*LOGGED)
    table = model.means(idata, "sex", **AT_14)
    assert "geometric mean of distance" in str(table)
    assert_summarises(table.iloc[0], np.exp(draws_of(idata, "beta") @ [1, 0, 14, 0]))
    with pytest.warns(gs.FitWarning, match="add back_transform=True"):
        model.contrasts(idata, "sex", ratio=True)
    with pytest.warns(gs.FitWarning, match="does not transform distance"):
        real(*GROWTH)[0].means(real(*GROWTH)[1], back_transform=True)


def test_predictions_are_transformed_back_draw_by_draw():
    (model, idata), new = real(*LOGGED), {"child": ["F01", "new"], "sex": "female", "age": 9}
    logs = model.predict(idata, new, random_seed=1)["draws"]
    found = model.predict(idata, new, back_transform=True, random_seed=1)
    np.testing.assert_allclose(found["draws"], np.exp(logs))
    np.testing.assert_allclose(found["mean"], np.exp(logs).mean(["chain", "draw"]))
    np.testing.assert_allclose(found["median"], np.exp(logs).median(["chain", "draw"]))


@cache
def shaped(right):
    x = np.arange(1.0, 61.0)
    data = {"x": x, "y": np.sqrt(x) + np.sin(x**2), "mean": x % 3 == 0}
    data["day"] = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(x, "D")
    with held_warnings():
        model = gs.Regression(data, f"y ~ {right}")
        return model, model.fit(**FIT)


@pytest.mark.parametrize(
    ("right", "derivative"),
    [
        ("log(x)", lambda x: [0, np.mean(1 / x)]),
        ("x + I(x > 30) + I(x >= 60)", lambda x: [0, 1, 0, 0]),
        ("x + I(x^2)", lambda x: [0, 1, np.mean(2 * x)]),
    ],
)
def test_a_slope_is_the_mean_derivative_and_passes_over_jumps(right, derivative):
    model, idata = shaped(right)
    expected = draws_of(idata, "beta") @ derivative(np.arange(1.0, 61.0))
    assert_summarises(model.slopes(idata, "x").iloc[0], expected)


def test_a_spline_has_a_slope_at_the_ends_of_its_range():
    model, idata = shaped("bs(x, df=4)")
    means = model.means(idata, "x", at={"x": [1, 1.001, 59.999, 60]})["mean"].to_numpy()
    slopes = model.slopes(idata, "x", at={"x": [1, 60]})
    np.testing.assert_allclose(slopes["mean"], np.diff(means)[::2] / 0.001, atol=1e-4)


def test_values_come_and_go_in_the_users_own_terms():
    model, idata = shaped("day * mean")
    usual = model.means(idata, "Day", by="mean")
    assert list(usual)[:2] == ["mean (data)", "day"]
    assert set(usual["day"]) < set(model._definition.table.data["day"])
    asked = {"day": "2024-04-10T00:00+02:00", "mean": "true"}
    found = model.contrasts(idata, "day", at=asked, reference="2024-04-01T00:00+02:00")
    beta = idata.posterior["beta"].mean(["chain", "draw"]).to_series()
    assert found["mean"].item() == pytest.approx(9 * beta.filter(like="day").sum())
    assert found["reference"].item() == pd.Timestamp("2024-04-01", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("verb", "focus", "options", "cause"),
    [
        ("means", "sx", {}, "no column 'sx'. Did you mean 'sex'"),
        ("means", "child", {}, "has effects of its own"),
        ("means", "sex", {"by": "sex"}, "both the focus and in by"),
        ("means", "sex", {"at": {"sex": "mle"}}, "Did you mean 'male'"),
        ("means", "sex", {"at": {"age": None}}, "needs a value"),
        ("means", "sex", {"at": {"age": "old"}}, "must hold numbers"),
        ("means", "sex", {"at": [14]}, "must be a dict"),
        ("means", "sex", {"at": {"age": range(10**4)}}, "too many"),
        ("contrasts", "sex", {"at": {"sex": "male"}}, "needs two values"),
        ("contrasts", "age", {"reference": -100, "ratio": True}, "not clearly above zero"),
        ("slopes", "sex", {}, "as categories"),
        ("plot_means", None, {}, "needs a focus"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(verb, focus, options, cause):
    model, idata = real(*GROWTH)
    with pytest.raises(gs.InputError, match=cause):
        getattr(model, verb)(idata, focus, **options)


def test_a_step_has_no_slope():
    model, idata = shaped("I(x > 30)")
    with pytest.raises(gs.InputError, match="only in steps"):
        model.slopes(idata, "x")


def test_with_two_groups_a_mean_is_pointed_out_and_a_ratio_is_exact():
    counts = {"y": [0, 1, 0, 30, 42, 35], "g": list("aaabbb"), "b": [False, True] * 3}
    with held_warnings():
        model = gs.Regression(counts, "y ~ b + (1 | g)", family="poisson")
        idata = model.fit(random_seed=1, cores=1)
    with pytest.warns(gs.FitWarning, match="few extreme draws"):
        model.means(idata)
    ratio = model.contrasts(idata, "b", ratio=True).iloc[0]
    assert_summarises(ratio, np.exp(draws_of(idata, "beta")[:, 1]))


def test_the_figure_shows_the_table():
    model, idata = real(*VISITS)
    ax, table = (
        model.plot_means(idata, "age", "sex", ax=Figure().subplots()),
        model.means(idata, "age", by="sex"),
    )
    dots = np.concatenate([each.get_offsets() for each in ax.collections[1::2]])
    ends = np.concatenate([each.get_segments() for each in ax.collections[::2]])
    np.testing.assert_allclose(dots[:, 1], table["mean"])
    np.testing.assert_allclose(ends[..., 1], table[["lower", "upper"]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["female", "male"]


def test_rows_lie_beneath_the_means():
    for fit in (VISITS, GROWTH):
        model, idata = real(*fit)
        ax = model.plot_fit(idata, ax=Figure().subplots())
        rows, *bands = (each for each in ax.collections if len(each.get_offsets()))
        assert len(rows.get_offsets()) == 108
        assert all(each.zorder > rows.zorder for each in (*bands, *ax.lines))


@pytest.mark.parametrize("days", [100, 365])
def test_a_curve_follows_every_wave(days):
    day = np.arange(days * 8) / 8
    y = 5 * np.sin(2 * np.pi * day) + np.random.default_rng(1).normal(size=day.size)
    model = gs.Regression({"day": day, "y": y}, "y ~ sin(2 * pi * day) + cos(2 * pi * day)")
    idata = model.fit(**FIT)
    (line,) = model.plot_means(idata, "day", ax=Figure().subplots()).lines
    drawn, amplitude = line.get_ydata(), np.hypot(*draws_of(idata, "beta").mean(axis=0)[1:])
    peaks = drawn[1:-1][(np.diff(drawn)[:-1] > 0) & (np.diff(drawn)[1:] <= 0)]
    assert peaks.size == days
    np.testing.assert_allclose(peaks - drawn.mean(), amplitude, rtol=0.02)
