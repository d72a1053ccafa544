"""``s``, ``ar1``, ``bym2`` and ``scale_by``: how they are read, and what their draws give."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.models.regression import latent_model
from gibbsmith.models.shared.structured import terms
from tests.models.regression.structured import NEIGHBOURS, ar1, bym2, icar, panel
from tests.support import assert_matches, report_of, said

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

DATA = panel()
DATA["n"] = np.random.default_rng(1).poisson(np.exp(1 + DATA["area"] / 6))


def build(formula, data=DATA, **options):
    areas = {"adjacency": NEIGHBOURS} if "bym2" in formula else {}
    return gs.Regression(data, formula, **areas | options)


def term_of(model):
    return model._definition.table.structured.terms[-1]


@cache
def fitted(formula, **options):
    model = build(formula, **options)
    return model, model.fit(draws=600, chains=2, cores=1, random_seed=1)


# Curves.


def test_a_curves_prior_is_the_penalty_on_its_second_derivative():
    curve, x = term_of(build("y ~ s(x, k=9)")), DATA["x"].to_numpy()
    grid = np.linspace(x.min(), x.max(), 4001)
    bends = np.diff(curve.basis(pd.DataFrame({"x": grid})), 2, axis=0)
    gram = bends.T @ bends
    np.testing.assert_allclose(gram / gram[0, 0], np.eye(7), atol=2e-3)
    basis = curve.basis(DATA)
    np.testing.assert_allclose(np.c_[np.ones(24), x].T @ basis, 0, atol=1e-9)
    assert np.sum(basis**2) == pytest.approx(24)


def test_a_periodic_curve_repeats_and_has_the_same_penalty():
    curve, grid = term_of(build("y ~ s(x, period=4, k=10)")), np.linspace(0, 4, 2001)
    basis = curve.basis(pd.DataFrame({"x": grid}))
    np.testing.assert_allclose(curve.basis(pd.DataFrame({"x": grid - 12})), basis, atol=1e-9)
    gram = (bends := np.diff(basis, 2, axis=0)).T @ bends
    np.testing.assert_allclose(gram / gram[0, 0], np.eye(8), atol=2e-3)


def test_beyond_the_data_a_curve_goes_on_straight_and_says_so():
    (model, idata), end = fitted("y ~ s(x) + w"), DATA["x"].max()
    model.predict(idata, {"x": [end + 0.1], "w": 0})
    with pytest.warns(gs.FitWarning, match="beyond the data. There s.x. goes on as a straight"):
        far = model.predict(idata, {"x": end + np.arange(0, 9, 3), "w": 0}, kind="signal")
    np.testing.assert_allclose(np.diff(far["draws"], 2), 0, atol=1e-9)
    slope = model.slopes(idata, "x", at={"x": end})["mean"].item()
    assert np.diff(far["mean"])[0] == pytest.approx(3 * slope, rel=1e-4)
    with pytest.warns(gs.FitWarning, match="beyond the data"):
        model.means(idata, "x", at={"x": -5})


def test_means_and_slopes_along_a_curve_are_those_of_its_predictions():
    (model, idata), places = fitted("y ~ s(x) + w"), np.array([2.0, 5.0, 5.001])
    found = model.predict(idata, {"x": places, "w": DATA["w"].mean()}, kind="signal")
    means = model.means(idata, "x", at={"x": places})
    np.testing.assert_allclose(means[["mean", "sd"]].T, [found["mean"], found["sd"]])
    slope = model.slopes(idata, "x", at={"x": 5.0005})["mean"].item()
    assert slope == pytest.approx(1000 * np.diff(found["mean"])[1], rel=1e-4)


def test_a_curve_brings_its_line_and_its_levels_once():
    written = ("s(x, by=g)", "g + x + s(x, by = factor(g))", "x * g + s(x, by=g)")
    assert {frozenset(build(f"y ~ {each}")._definition.table.terms) for each in written} == {
        frozenset(["Intercept", "x", "g[T.1]", "x:g[T.1]"])
    }
    table = build("y ~ (1 | id) + s(x, by=g) + ar1(t)")._definition.table
    assert table.effects == ["Intercept|id", "s(x, by=g)[0]", "s(x, by=g)[1]", "ar1(t)"]
    assert not table.rows.basis[DATA["g"] == 0, 18:].any()


def test_units_origins_and_dates_leave_a_curve_as_it_is():
    expected = build("y ~ s(x)")._definition.table.rows.basis
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["x"], "D")
    for x in (1e-9 * DATA["x"], 4e6 + DATA["x"], dates, dates.astype(str)):
        found = build("y ~ s(x)", DATA.assign(x=x))._definition.table.rows.basis
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("step", "slip", "period"), [("MS", 12, "365.25"), ("W", 52, "365.25"), ("h", 24, "1")]
)
def test_a_period_of_dates_is_in_days_and_one_that_counts_rows_is_refused(step, slip, period):
    data = {"t": pd.date_range("2020-01-01", periods=99, freq=step), "y": np.sin(np.arange(99))}
    with pytest.raises(gs.InputError, match=f"in days.*write period={period}\\b"):
        build(f"y ~ s(t, period={slip})", data)
    assert term_of(build(f"y ~ s(t, period=2 * {period} / 2)", data)).period == float(period)


def test_a_curve_along_codes_of_months_says_that_they_are_numbers():
    data = {"t": pd.period_range("2020-01", periods=30, freq="M").strftime("%Y%m").astype(int)}
    with pytest.warns(gs.FitWarning, match="looks like dates"):
        build("y ~ s(t)", data | {"y": np.sin(np.arange(30))})


@pytest.mark.slow
def test_terms_can_be_refitted_without_some_rows():
    warnings.simplefilter("ignore", gs.FitWarning)
    data = panel(90).assign(w=lambda d: d["w"].mask(d.index == 3))
    formulas = "y ~ w + s(x, k=8) + ar1(t | id) + bym2(area)", "y ~ w"
    fits = {f: build(f, data).fit(draws=200, chains=2, random_seed=1) for f in formulas}
    assert gs.compare(fits, folds=3, random_seed=1).index.tolist() == list(formulas)


# Serial correlation.


@pytest.mark.parametrize("time", ["t", "u"])
def test_forecasts_are_the_dense_normal_given_each_draw(time):
    """New times come before, between, at and after the fitted ones, and in a new series."""
    model, idata = fitted(f"y ~ ar1({time} | id)")
    times = [-2, 3, DATA[time][DATA["id"] == 0].max(), 14, 13, 13, 5, 4, -1]
    new = pd.DataFrame({time: times, "id": [0, 0, 0, 1, 1, 1, 9, 9, 0]})
    found = model.predict(idata, new, kind="signal", random_seed=1)
    both = pd.concat([DATA.sort_values(["id", time]), new])
    centres, products = [], []
    given = (draws_of(idata, name)[:, 0] for name in ("beta", "sd", "autocorrelation"))
    values, drawn = draws_of(idata, "term_values", "latent"), found["draws"].values.reshape(-1, 9)
    for level, sd, rho, u, draw in zip(*given, values, drawn, strict=True):
        matrix = ar1(both[time], both["id"], rho)
        gain = np.linalg.solve(matrix[:24, :24], matrix[:24, 24:]).T
        centres.append(level + gain @ u)
        gaps = (draw - centres[-1]) / sd
        products.append(np.outer(gaps, gaps) - matrix[24:, 24:] + gain @ matrix[:24, 24:])
    np.testing.assert_allclose(found["mean"], np.mean(centres, axis=0), atol=1e-5)
    assert_matches([products], 0.0, error=1e-6)
    assert found["new_group"].values.tolist() == [k != 2 for k in range(9)]


def reading(times):
    """The correlations of neighbouring times at a dependence of 0.9, and the words for a gap."""
    data = {"t": times, "y": np.sin(np.arange(len(times)) ** 2)}
    term = term_of(gs.Regression(data, "y ~ ar1(t)"))
    return term._links(np.array([0.9]))[1:], term.gap_words


STEPS = np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 13, 14])
MONTHS = pd.period_range("2023-11", periods=15, freq="M")[STEPS]
DAYS = pd.date_range("2024-03-25", periods=15)[STEPS]


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (STEPS + 1990, "1"),
        (0.1 * STEPS + 0.2, "0.1"),
        (DAYS, "1 day"),
        (DAYS.strftime("%d/%m/%Y"), "1 day"),
        (DAYS.tz_localize("Europe/Oslo"), "1 day"),
        (DAYS[0] + pd.to_timedelta(7 * STEPS, "D"), "7 days"),
        (pd.to_timedelta(15 * STEPS, "min"), "15 minutes"),
        (MONTHS, "1 month"),
        (pd.date_range("2020-01-01", periods=15, freq="BME")[STEPS], "1 month"),
        (np.round(1990 + STEPS / 12, 3), "0.0834"),
        (MONTHS.to_timestamp(how="end").normalize(), "1 month"),
        (MONTHS.strftime("%Y%m").astype(int), "1 month"),
        (pd.date_range("2001-07-01", periods=15, freq="QS")[STEPS], "3 months"),
        (pd.date_range("2001-01-01", periods=15, freq="YS")[STEPS], "1 year"),
        ([f"wave {k}" for k in STEPS], "1"),
    ],
)
def test_regular_times_in_any_spelling_count_their_gaps(times, words):
    links, found = reading(times)
    np.testing.assert_allclose(links, 0.8 ** np.diff(STEPS))
    assert found == words


@pytest.mark.parametrize("times", [MONTHS, DAYS.tz_localize("Europe/Oslo"), "visits"])
def test_a_saved_fit_reads_its_times_as_it_did(times, tmp_path):
    if isinstance(times, str):
        names = list("zyxwvutsrqponml")
        times = pd.Categorical(np.take(names, STEPS), names, ordered=True)
    data = pd.DataFrame({"t": times, "y": np.sin(STEPS)})
    model = gs.Regression(data, "y ~ ar1(t)")
    gs.save(idata := model.fit(draws=50, chains=1, random_seed=1), tmp_path / "fit.nc")
    again, loaded = gs.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(again.log_likelihood(loaded), idata["log_likelihood"]["y"])
    np.testing.assert_allclose(again.score(loaded, data[3:6]), model.score(idata, data[3:6]))


def test_uneven_times_have_a_positive_correlation_that_is_reported_for_a_round_gap():
    times = np.array([0, 0.5, 2.5, 3.3, 4.0, 7.1])
    links, words = reading(times)
    np.testing.assert_allclose(links, 0.9 ** (np.diff(times) / 0.8), rtol=1e-6)
    assert (words, reading(1000 * times)[1]) == ("1", "800")


# Areas.


def test_the_prior_of_areas_is_scaled_and_centred_in_each_component():
    term, rng = term_of(build("y ~ bym2(area)")), np.random.default_rng(1)
    given = np.full((6000, 1), 2.0), np.full((6000, 1), 0.7)
    values = term.to_values(term.draw_raw(given[1], rng), *given)
    np.testing.assert_allclose(values[:, 9:14].sum(axis=1), 0, atol=1e-12)
    effects = term.effect(values, np.arange(9))
    assert_matches([effects[:, :, None] * effects[:, None]], 4 * bym2(np.arange(9), 0.7))
    assert np.exp(np.log(icar().diagonal()[:5]).mean()) == pytest.approx(1)


@pytest.mark.parametrize("term", ["bym2(area)", "ar1(t | id)"])
def test_a_row_alone_at_its_node_is_scored_given_all_the_other_nodes(term):
    """For an area, given their spatial parts too, up to a constant in each component."""
    data = DATA.drop_duplicates("area") if "bym2" in term else DATA
    model = build(f"y ~ {term}", data)
    idata = model.fit(draws=3, chains=1, random_seed=1)
    name = "spatial_share" if "bym2" in term else "autocorrelation"
    given = (draws_of(idata, each).reshape(3) for each in ("beta", "sigma", "sd", name))
    found = idata["log_likelihood"]["y"].values[0]
    nodes = data.sort_values(["id", "t"])
    for level, sigma, sd, value, u, row in zip(
        *given, draws_of(idata, "term_values", "latent"), found, strict=True
    ):
        for label, y, density in zip(data.index, data["y"], row, strict=True):
            if "bym2" in term:
                k, matrix = (
                    data["area"][label],
                    linalg.block_diag((1 - value) * np.eye(9), value * icar()),
                )
                effects, others = (
                    np.tile(np.eye(9), 2),
                    np.delete(np.eye(18)[9:], data["area"][label], 0),
                )
                same = np.delete([0] * 5 + [1] * 3 + [2], k)
                contrasts = np.diff(others, axis=0)[np.diff(same) == 0]
            else:
                k, matrix = nodes.index.get_loc(label), ar1(nodes["t"], nodes["id"], value)
                effects, contrasts = np.eye(24), np.empty((0, 24))
            seen = np.r_[np.delete(effects, k, 0), contrasts]
            gain = np.linalg.solve(seen @ matrix @ seen.T, seen @ matrix @ effects[k]) @ seen
            variance = sd**2 * (effects[k] - gain) @ matrix @ effects[k]
            expected = stats.norm.logpdf(y, level + gain @ u, np.sqrt(sigma**2 + variance))
            assert density == pytest.approx(expected, abs=1e-5)


def test_the_table_of_areas_has_each_ones_relative_risk_and_its_chance_of_excess():
    model, idata = fitted("n ~ w + bym2(area)", family="poisson")
    table = model.effects(idata, "area", threshold=1.5)
    new = model.predict(idata, {"area": range(9), "w": 0}, kind="signal")["draws"]
    risks = (new / np.exp(idata["posterior"]["beta"].sel(term="Intercept"))).values.reshape(-1, 9)
    assert table.index.tolist() == list(range(9))
    assert table["rows"].tolist() == [3, 3, 3, 3, 0, 3, 3, 3, 3]
    np.testing.assert_allclose(table["relative_risk"], risks.mean(axis=0))
    np.testing.assert_allclose(table["relative_risk_upper"], np.quantile(risks, 0.975, 0), 1e-3)
    np.testing.assert_allclose(table["prob_greater"], np.mean(risks > 1.5, axis=0))
    np.testing.assert_allclose(model.effects(idata)["prob_greater"], np.mean(risks > 1, axis=0))
    assert "1 island: 8; 1 area without data" in " ".join(said(report_of(model, idata)))
    with pytest.raises(gs.InputError, match="holds 12, which adjacency lacks"):
        model.predict(idata, {"area": [12], "w": 0})


def test_a_mean_averages_over_the_nodes_of_a_process():
    model, idata = fitted("n ~ w + bym2(area)", family="poisson")
    beta, values = draws_of(idata, "beta"), draws_of(idata, "term_values", "latent")
    effects = values[:, :9] + values[:, 9:]
    effects -= effects.mean(axis=1, keepdims=True)
    expected = np.exp((beta @ [np.ones(24), DATA["w"]])[..., None] + effects[:, None]).mean()
    assert model.means(idata)["mean"].item() == pytest.approx(expected)


# Scales by level.


def test_each_level_is_predicted_and_scored_with_its_own_scale():
    model, idata = fitted("y ~ w", scale_by="g")
    new = {"w": 0.0, "g": [1, 0], "y": 0.5}
    level, sigma = draws_of(idata, "beta")[:, :1], draws_of(idata, "sigma")[:, ::-1]
    expected = np.log(stats.norm.pdf(0.5, level, sigma).mean(axis=0))
    np.testing.assert_allclose(model.score(idata, new), expected)
    drawn = model.predict(idata, new, random_seed=1)["draws"].values.reshape(-1, 2)
    assert_matches([((drawn - level) / sigma) ** 2], 1.0)
    unseen = model.predict(idata, {"w": [0.0], "g": ["new"]}, random_seed=1)["draws"].values.ravel()
    typical = np.log(np.abs(unseen - level[:, 0]) / draws_of(idata, "sigma_typical"))
    assert abs(np.median(typical) - np.log(stats.halfnorm.median())) < 0.3
    assert model.predict(idata, {"w": [0.0]}, kind="signal")["sd"].item() == pytest.approx(
        level.std()
    )


def test_a_level_of_equal_values_keeps_the_scale_of_their_rounding():
    data = {"g": [*"aaaaaa", *"bbbbbbbb"], "y": [0] * 6 + [3, 9, 4, 12, 7, 1, 8, 5]}
    idata = gs.Regression(data, "y ~ g", scale_by="g").fit(draws=300, random_seed=1)
    sigma = idata["posterior"]["sigma"]
    assert 12**-0.5 <= sigma.sel(group="a").min() < sigma.sel(group="a").median() < 0.5
    assert 2.5 < sigma.sel(group="b").median() < 5


def test_a_report_of_unequal_spread_names_scale_by_which_then_mends_it():
    rng, g = np.random.default_rng(1), np.array(["a", "b"] * 60)
    data = {"g": g, "y": rng.normal(0, np.where(g == "a", 1, 4))}
    plain, mended = (gs.Regression(data, "y ~ g", scale_by=by) for by in (None, "g"))
    before, after = (
        " ".join(said(report_of(model, model.fit(draws=300, random_seed=1))))
        for model in (plain, mended)
    )
    assert "size of the residuals" in before
    assert "size of the residuals" not in after
    assert "The errors' scale σ is higher where g is b than where it is a" in after


# Refusals.


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x, w)", {}, r"must be s\(x\), with any of k=20"),
        ("y ~ s(x, bs='cr')", {}, r"must be s\(x\)"),
        ("y ~ s(x, k=2)", {}, "k is a whole number from 4"),
        ("y ~ s(x, period=0)", {}, "period is a number above zero"),
        ("y ~ s(g)", {}, "at least 3 values of g, and there are 2"),
        ("y ~ s(t, period=2)", {}, "at least 4 values of t within a period"),
        ("y ~ s(x):g", {}, r"s\(x, by=g\) for a curve in each g"),
        ("y ~ s(x) + s( x )", {}, "twice"),
        ("y ~ s(poly(x, 2))", {}, "needs one number"),
        ("y ~ ar1(t + 0 | id)", {}, r"must be ar1\(time\), or ar1\(time \| id\)"),
        ("y ~ ar1(id | x)", {}, "The time comes before the bar"),
        ("y ~ ar1(y)", {}, "on both sides"),
        ("y ~ bym2(area)", {"adjacency": None}, "needs adjacency="),
        ("y ~ w", {"adjacency": NEIGHBOURS}, "which the formula does not have"),
        ("y ~ bym2(area) + bym2(id)", {}, "one adjacency"),
        ("y ~ bym2(area) + (1 | area)", {}, "already has an independent effect for each 'area'"),
        ("y ~ C(t) + ar1(t)", {}, "already has an intercept for each value"),
        ("n ~ w", {"family": "poisson", "scale_by": "g"}, "the poisson family has none"),
        ("y ~ w", {"se": "x", "scale_by": "g"}, "known errors take its place"),
        ("y ~ w", {"scale_by": "x"}, "has 24 values in 24 rows"),
        ("y ~ w", {"scale_by": "sex"}, "scale_by: there is no column 'sex'"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_refused_with_its_cause(formula, options, message):
    with pytest.raises(gs.InputError, match=message):
        build(formula, **options)


def test_a_model_past_a_limit_is_refused(monkeypatch):
    many = panel(400).assign(k=np.arange(400) % 40)
    with pytest.raises(gs.InputError, match=r"40 values of 'k'; the limit is 30"):
        build("y ~ s(x, by=k)", many)
    with pytest.raises(gs.InputError, match="696 coefficients"):
        build("y ~ s(x, by=g, k=350)", many)
    monkeypatch.setattr(latent_model, "MOST_WORK", 100)
    with pytest.raises(gs.InputError, match="too large"):
        build("y ~ ar1(t | id)").fit()
    monkeypatch.setattr(terms, "MOST_VALUES", 20)
    with pytest.raises(gs.InputError, match="24 values in each draw; the limit is 20"):
        build("y ~ ar1(t | id)")
