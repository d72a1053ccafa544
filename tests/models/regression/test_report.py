"""What a regression's report claims, judged by its findings and not by their words."""

import html

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.cli.demo import report_of
from gibbsmith.core.results import draws_of
from gibbsmith.models.shared.findings import Effect, Fact, Misfit, Quantity, Spread
from gibbsmith.models.shared.wording import sentence
from tests.support import said

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


def fit(data, formula, **options):
    return gs.Regression(data, formula, **options).fit(draws=250, chains=2, cores=1, random_seed=1)


def misfits(idata):
    return [finding for finding in report_of(idata).findings if isinstance(finding, Misfit)]


@pytest.fixture(scope="module")
def trial():
    rng, patient, week = np.random.default_rng(1), np.arange(320) // 4, np.tile([0, 4, 8, 12], 80)
    score = rng.normal(50, 2, 80)[patient] + rng.normal(-week * (patient % 2 == 0), 3)
    table = {"id": patient, "arm": np.take(["drug", "placebo"], patient % 2), "week": week}
    return fit(
        table | {"score": score, "age": 40 + patient % 17}, "score ~ arm * C(week) + age + (1 | id)"
    )


def test_the_headline_of_a_trial_is_its_contrast_at_each_visit(trial):
    headline, interaction, average = report_of(trial).findings[:3]
    assert [each.where for each in headline.comparisons] == [
        {"week": w} for w in ["0", "4", "8", "12"]
    ]
    assert headline.comparisons[0][:2] == ("placebo", "drug")
    assert headline.signs == [0, 1, 1, 1]
    beta = pd.DataFrame(draws_of(trial, "beta"), columns=trial.posterior["term"].to_numpy())
    last = beta["arm[T.placebo]"] + beta["arm[T.placebo]:week[T.12]"]
    centre, lower, upper = headline.comparisons[-1].estimate
    assert centre == pytest.approx(last.median())
    assert lower < last.quantile(0.025) < last.quantile(0.975) < upper
    assert (interaction.comparisons[0][:2], interaction.clear) == (("12", "0"), True)
    assert average.comparisons[0].estimate.lower < 6 < average.comparisons[0].estimate.upper


def test_focus_and_by_set_the_question(trial, teeth_fit):
    headline = report_of(trial, focus="week", by=[]).findings[0]
    assert (headline.focus, headline.scope, headline.signs) == ("week", "on average over arm", [-1])
    assert report_of(trial, by="arm").findings[0].focus == "week"
    page = html.unescape(gs.report({"a": trial, "b": teeth_fit[2]}, focus="week").html)
    assert sentence(report_of(trial, focus="week").findings[0])[:60] in page
    assert page.count("cannot answer the report's question") == 1
    with pytest.raises(gs.InputError, match="Did you mean 'week'"):
        gs.report(trial, focus="weeks")
    with pytest.raises(gs.InputError, match="for a regression"):
        gs.report(gs.MarkovChain("aab" * 9, 1).fit(random_seed=1), focus="week")


def test_the_origin_of_a_partner_changes_no_claim():
    rng, tree, day = np.random.default_rng(1), np.arange(200) // 5, np.tile(range(150, 251, 25), 40)
    size = 0.02 * day - tree % 2 * 0.01 * (day - 100) + rng.normal(0, 0.2, 40)[tree]
    table = {"size": rng.normal(size, 0.1), "ozone": tree % 2 == 1, "day": day, "tree": tree}
    findings = report_of(fit(table, "size ~ ozone * day + (day | tree)")).findings
    assert findings[0].signs == [-1] * 5
    spread = next(finding for finding in findings if isinstance(finding, Spread))
    assert spread.estimate.lower < 0.2 < spread.estimate.upper < 0.3


def test_a_crossover_is_told_on_both_sides():
    rng, x = np.random.default_rng(1), np.tile(np.arange(-5, 6), 20)
    arm = np.arange(x.size) // 110
    (headline, *_) = report_of(
        fit({"y": rng.normal(x * arm), "x": x, "b": arm > 0}, "y ~ b * x")
    ).findings
    assert (headline.signs, headline.among) == ([-1, 1], 11)
    assert "is clearly lower" in sentence(headline)
    assert "and higher" in sentence(headline)


def test_a_season_and_a_trend_are_told_apart():
    year = 1920 + np.arange(1201) / 12
    y = np.random.default_rng(1).normal(5 * np.sin(2 * np.pi * year))
    idata = fit({"year": year, "y": y}, "y ~ year + sin(2*pi*year) + cos(2*pi*year)")
    trend, cycle = (each for each in report_of(idata).findings if isinstance(each, Effect))
    assert trend.comparisons[0].estimate.centre == pytest.approx(
        np.median(draws_of(idata, "beta")[:, 1])
    )
    peak, trough, _, estimate, *_ = cycle.comparisons[0]
    assert [float(peak) % 1, float(trough) % 1] == pytest.approx([0.25, 0.75], abs=0.02)
    assert estimate.lower < 10 < estimate.upper


@pytest.mark.parametrize(
    ("formula", "family", "ratio"),
    [
        ("n ~ arm + offset(log(hours))", "poisson", "rate ratio"),
        ("n ~ x", "negative-binomial", "rate ratio"),
        ("hours ~ arm", "gamma", "ratio of means"),
        ("log(hours) ~ arm", "normal", "ratio"),
        ("n > 3 ~ arm + x", "binomial", ""),
        ("pmin(n, 4) ~ x", "ordinal", ""),
    ],
)
def test_ratios_are_the_exponentials_of_plain_coefficients(formula, family, ratio):
    rng, arm = np.random.default_rng(1), np.arange(80) % 2
    table = {"arm": arm > 0, "hours": rng.gamma(5, 1 + arm), "x": rng.normal(size=80)}
    idata = fit(table | {"n": rng.poisson(0.5 * table["hours"])}, formula, family=family)
    headline = report_of(idata).findings[0]
    (found,), beta = headline.comparisons, draws_of(idata, "beta")[:, int(family != "ordinal")]
    expected = np.exp(np.quantile(beta, [0.5, 0.025, 0.975]))
    np.testing.assert_allclose(found.estimate if ratio else found.odds, expected, rtol=1e-6)
    assert headline.ratio == ratio
    assert (ratio or "odds ratio") in sentence(headline)
    assert ("per unit of hours" in headline.measure) == ("offset" in formula)


def test_an_effect_that_the_prior_bounds_says_so():
    arm = np.arange(60) % 2 == 1
    for events, warned in ((~arm & (np.arange(60) < 30), True), (np.arange(60) % 3 == 0, False)):
        headline = report_of(fit({"y": events, "arm": arm}, "y ~ arm", family="binomial")).findings[
            0
        ]
        assert ("prior" in sentence(headline)) == warned


def test_serial_correlation_is_noticed_in_any_order_of_the_rows_and_withdraws_the_claim():
    rng, errors = np.random.default_rng(3), np.zeros(100)
    for t in range(1, 100):
        errors[t] = 0.9 * errors[t - 1] + rng.normal()
    table = pd.DataFrame({"year": np.arange(1920, 2020), "y": errors})
    headline, misfit = report_of(fit(table.sample(frac=1, random_state=1), "y ~ year")).findings[:2]
    assert any(headline.signs)
    assert not headline.clear
    assert "along year" in misfit.subject
    assert "table's order" in misfits(fit(table, "y ~ 1"))[-1].subject


def test_serial_correlation_within_subjects_is_noticed():
    rng = np.random.default_rng(1)
    errors = rng.normal(size=(60, 8)).cumsum(axis=1).ravel()
    table = {"y": errors, "id": np.arange(480) // 8, "visit": np.arange(480) % 8}
    assert any(
        "along visit within each id" in m.subject
        for m in misfits(fit(table, "y ~ C(visit) + (1|id)"))
    )


@pytest.mark.parametrize("keys", [["y"], ["arm", "y"], ["x", "y"]])
def test_a_table_that_is_sorted_by_its_response_raises_no_alarm(keys):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"arm": rng.random(300) < 0.5, "x": rng.integers(60, size=300)})
    table["y"] = rng.normal(table["arm"] + table["x"] / 30)
    assert misfits(fit(table.sort_values(keys), "y ~ arm + x")) == []


def test_data_that_were_simulated_with_seed_zero_raise_no_alarm():
    rng = np.random.default_rng(0)
    table = {"x": rng.random(300), "y": rng.random(300) < 0.1}
    assert misfits(fit(table, "y ~ x", family="binomial")) == []


def test_unequal_spread_is_noticed_and_the_advice_fits_it():
    rng, x = np.random.default_rng(1), np.linspace(0, 2, 300)
    table = {"x": x, "b": np.arange(300) % 2 == 1, "y": np.exp(rng.normal(1 + x, 0.3))}
    table |= {"z": rng.normal(50, 1 + 2 * table["b"]), "w": np.exp(table["y"])}
    for formula, logarithm in (("y ~ x", True), ("log(w) ~ x", False), ("z ~ x + b", False)):
        found = misfits(fit(table, formula))
        assert "unequal" in found[-1].consequence
        assert any("logarithm" in each.remedy for each in found) == logarithm
    assert found[-1].subject.endswith("by b")


def test_left_out_residuals_are_those_of_a_dense_computation():
    rng, unit = np.random.default_rng(1), np.arange(400) // 2
    y = rng.normal(0, 2, 200)[unit] + rng.normal(size=400)
    model = gs.Regression({"y": y, "unit": unit}, "y ~ (1 | unit)")
    idata = model.fit(random_seed=1, cores=1)
    tau, sigma = (np.median(draws_of(idata, name)) for name in ("sd", "sigma"))
    precision = np.linalg.inv(tau**2 * (unit[:, None] == unit) + sigma**2 * np.eye(400) + 1e4)
    miss, diagonal = precision @ y / precision.diagonal(), precision.diagonal()
    predicted, z = model._of(idata).diagnosis(idata).left_out
    # A thousand draws give the leverage to about 5%, and the residuals to a few hundredths.
    assert np.sqrt(np.mean((z - miss * diagonal**0.5) ** 2)) < 0.06
    assert np.sqrt(np.mean((y - predicted - miss) ** 2)) < 0.1 * sigma


@pytest.mark.parametrize(
    ("right", "kind"),
    [
        ("1", Quantity),
        ("(age | child)", Quantity),
        ("0 + sex", Effect),
        ("sex * age", Effect),
        ("age + (age || child)", Effect),
        ("poly(age, 2) * sex", Effect),
        ("log(age - less)", Fact),
    ],
)
def test_every_shape_of_model_has_a_report_whose_figures_draw(teeth_fit, right, kind):
    table = teeth_fit[0].assign(less=lambda t: t["age"] - 1 - t.index % 3)
    report = report_of(fit(table, f"distance ~ {right}"))
    assert isinstance(report.findings[0], kind)
    assert "nan" not in " ".join(said(report)).split()
    assert all(figure.draw(Figure().subplots()).has_data() for figure in report.figures)


def test_a_report_on_ratings_gives_each_categorys_probability():
    tenants = gs.data.load("housing")
    idata = fit(tenants, "satisfaction ~ influence", family="ordinal")
    found = next(iter(report_of(idata).tables.values())).filter(like="P(")
    model = gs.Regression(tenants, "satisfaction ~ influence", family="ordinal")
    expected = model.predict(idata, {"influence": list(found.index)}, kind="signal")["mean"]
    np.testing.assert_allclose(found, expected)


def test_a_cycle_keeps_each_groups_level_where_their_trends_differ():
    year, site = 2010 + np.arange(240) % 120 / 12, np.arange(240) >= 120
    eta = 3 + np.where(site, -0.1, 0.1) * (year - 2015) + 0.5 * np.sin(2 * np.pi * year)
    table = {"n": np.random.default_rng(1).poisson(np.exp(eta)), "year": year, "site": site}
    idata = fit(table, "n ~ year * site + sin(2*pi*year) + cos(2*pi*year)", family="poisson")
    (cycle,) = (
        f for f in report_of(idata, by=[]).findings if "over its" in getattr(f, "scope", "")
    )
    (found,) = cycle.comparisons
    assert found.estimate.lower < np.e < found.estimate.upper
    np.testing.assert_allclose(found.means, np.exp([3.5, 2.5]), rtol=0.1)


def test_a_cycle_that_starts_late_is_found():
    t = np.arange(240)
    y = np.random.default_rng(1).normal(3 * (t > 190) * np.sin(2 * np.pi * t / 12), 0.5)
    idata = fit({"t": t, "y": y}, "y ~ I(t > 190):sin(2 * pi * t / 12)")
    estimate = report_of(idata).findings[0].comparisons[0].estimate
    assert estimate.lower < 6 < estimate.upper


def test_an_average_rate_ratio_has_the_sign_of_the_average_slope():
    rng, b = np.random.default_rng(1), np.arange(200) % 2 == 1
    x = rng.normal(size=200)
    table = {"x": x, "b": b, "y": rng.poisson(np.exp(np.where(b, 2 - 0.6 * x, 4 + 0.2 * x)))}
    model = gs.Regression(table, "y ~ x * b", family="poisson")
    idata = model.fit(draws=250, random_seed=1, cores=1)
    relative = model.slopes(idata, "x")["mean"].item() / model.means(idata)["mean"].item()
    (found,) = report_of(idata, by=[]).findings[0].comparisons
    assert found.estimate.centre == pytest.approx(np.exp(relative), rel=2e-3)
    assert found.estimate.lower > 1
