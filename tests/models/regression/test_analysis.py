"""Tables, predictions, scores and figures, against direct computations from the draws."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.core.results import chains_of, draws_of
from gibbsmith.models import refitting
from gibbsmith.models.regression import engines, plots
from gibbsmith.models.shared import marks
from tests.support import assert_matches, said

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")


def signal(idata, rows, known=True):
    """Draws × rows of the mean, by the labels in the result."""
    age, male = rows["age"].to_numpy(), (rows["sex"] == "male").to_numpy()
    mean = draws_of(idata, "beta") @ [np.ones(len(age)), age, male, age * male]
    for term, z in (("Intercept", 1), ("age", age)) if known else ():
        own = idata.latent["effects"].sel(level=[f"{term}|child[{c}]" for c in rows["child"]])
        mean += own.to_numpy().reshape(mean.shape) * z
    return mean


def covariance(idata, first, second):
    (a, b), corr = draws_of(idata, "sd").T, draws_of(idata, "corr")[:, 0]
    return a**2 + (first + second) * corr * a * b + first * second * b**2


def test_the_result_has_the_published_names(teeth_fit):
    posterior = teeth_fit[2].posterior
    assert list(posterior.data_vars) == ["beta", "sigma", "sd", "corr"]
    assert list(posterior["term"]) == ["Intercept", "age", "sex[T.male]", "age:sex[T.male]"]
    assert list(posterior["effect"]) == ["Intercept|child", "age|child"]


def test_the_table_of_effects_summarises_their_draws(teeth_fit):
    _, model, idata = teeth_fit
    table = model.effects(idata, prob=0.5)
    assert (table.shape, table.index.name) == ((54, 6), "child")
    row, draws = table.query("term == 'age'").loc["M13"], idata.latent["effects"]
    draws = draws.sel(level="age|child[M13]").to_numpy()
    assert list(row[1:]) == pytest.approx(
        [4, draws.mean(), draws.std(), *np.quantile(draws, [0.25, 0.75])]
    )
    with pytest.raises(gs.InputError, match="Did you mean 'child'"):
        model.effects(idata, "children")


def test_the_log_likelihood_and_the_weights_follow_from_the_residuals(teeth_fit):
    table, model, idata = teeth_fit
    mean, sigma = signal(idata, table), draws_of(idata, "sigma")[:, None]
    density = stats.t.logpdf(table["distance"].to_numpy(), 5, mean, sigma)
    np.testing.assert_allclose(draws_of(idata, "y", "log_likelihood"), density)
    weights = model.outliers(idata)
    assert set(table.loc[weights.index[:2], "child"]) == {"M09", "M13"}
    np.testing.assert_allclose(weights["fitted"].sort_index(), mean.mean(axis=0))
    assert_matches(chains_of(idata, "lam", "latent"), weights["mean"].sort_index())


def test_known_levels_keep_their_effects_and_rows_of_a_new_one_share_theirs(teeth_fit):
    _, model, idata = teeth_fit
    rows = pd.DataFrame({"child": ["m09 ", "x", "x", "y"], "age": [20, 0, 20, 20], "sex": "male"})
    found = model.predict(idata, rows, kind="signal", random_seed=1)
    assert found["new_group"].to_numpy().tolist() == [False, True, True, True]
    own = signal(idata, rows.head(1).assign(child="M09"))
    np.testing.assert_allclose(found["draws"][..., 0].to_numpy().ravel(), own[:, 0])
    fixed = signal(idata, rows, known=False)
    np.testing.assert_allclose(found["mean"], [own.mean(), *fixed.mean(axis=0)[1:]])
    u = found["draws"].to_numpy() - fixed.reshape(4, -1, 4)
    assert_matches(u[..., 2] ** 2, covariance(idata, 20, 20).mean())
    assert_matches(u[..., 1] * u[..., 2], covariance(idata, 0, 20).mean())
    assert_matches(u[..., 2] * u[..., 3], 0.0)
    errors = model.predict(idata, rows.head(1), random_seed=1)["draws"] - found["draws"][..., :1]
    assert_matches(errors[..., 0] / idata.posterior["sigma"], stats.t.ppf(0.95, 5), quantile=0.95)


def test_a_new_level_is_scored_with_its_effects_integrated_out(teeth_fit):
    _, model, idata = teeth_fit
    rows = pd.DataFrame({"child": "new", "age": 9, "sex": "female", "distance": [21.0, 40.0]})
    lam = stats.gamma.ppf((np.arange(500) + 0.5) / 500, 2.5, scale=0.4)[:, None]
    variance = covariance(idata, 9, 9) + draws_of(idata, "sigma") ** 2 / lam
    near = stats.norm.pdf(21, signal(idata, rows, known=False)[:, 0], variance**0.5).mean()
    score = model.score(idata, rows)
    assert score[0] == pytest.approx(np.log(near), abs=1e-3)
    assert score[0] - 15 < score[1] < score[0] - 5


def test_a_combination_is_new_unless_it_was_fitted():
    rows = np.arange(30)
    table = pd.DataFrame({"y": np.sin(rows**2), "a": rows // 10, "b": rows // 5 * 10})
    model = gs.RobustRegression(table, "y ~ (1 | a/b)")
    idata = model.fit(draws=200, random_seed=1)
    effects = model.effects(idata, "a:b")
    assert list(effects.index[:3]) == [(0, 0), (0, 10), (1, 20)]
    found = model.predict(idata, {"a": ["1", 1, 9], "b": [20, 0, 20]}, kind="signal")
    assert found["new_group"].to_numpy().tolist() == [False, True, True]
    of_a = model.effects(idata, "a").loc[1, "mean"]
    expected = draws_of(idata, "beta").mean() + np.array([of_a + effects["mean"].iloc[2], of_a, 0])
    np.testing.assert_allclose(found["mean"], expected)
    with pytest.raises(gs.InputError, match="Name a factor: one of 'a', 'a:b'"):
        model.effects(idata)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"age": [9], "sex": "male"}, "no column 'child'.*a new child, whose own"),
        ({"age": [9], "sex": "male", "child": None}, "any other label for a new one"),
        ({"age": [9, "NA"], "sex": "male", "child": "x"}, "no 'age' in row 1"),
        ({"age": [9], "sex": "mle", "child": "x"}, "Did you mean 'male'"),
    ],
)
def test_a_row_that_cannot_be_predicted_is_named(teeth_fit, rows, cause):
    with pytest.raises(gs.InputError, match=cause):
        teeth_fit[1].predict(teeth_fit[2], rows)


def test_leaving_a_study_out_of_a_meta_analysis_matches_quadrature():
    y, se = np.array([0.1, 0.9, -0.4, 0.5, 1.4, 0.3, 0.0, 1.1]), np.array([0.05, 0.3] * 4)
    priors = {"beta_sd": 2, "sd_scale": 1, "sd_df": np.inf}
    table = {"y": y, "se": se, "study": range(8)}
    model = gs.RobustRegression(table, "y ~ (1 | study)", se="se", nu=np.inf, priors=priors)
    idata = model.fit(random_seed=1)
    mu, tau = np.linspace(-4, 5, 400)[:, None, None], np.arange(0.005, 5, 0.01)[:, None]
    each = stats.norm.logpdf(y, mu, np.hypot(tau, se))
    joint = each.sum(axis=2, keepdims=True) - mu**2 / 8 - tau**2 / 2
    exact = special.logsumexp(joint) - special.logsumexp(joint - each, axis=(0, 1))
    assert_matches(np.exp(exact - chains_of(idata, "y", "log_likelihood")), 1.0)
    refit = refitting.held_out(model, np.array([4]), {"random_seed": 1})
    draws = np.exp(each[..., 4] - exact[4])
    error = np.sqrt(np.sum(special.softmax((joint - each)[..., 4]) * (draws - 1) ** 2) / 2000)
    assert abs(np.exp(refit[0] - exact[4]) - 1) < 4.5 * error
    with pytest.raises(gs.InputError, match=r"needs the column 'se'.*signal"):
        model.predict(idata, {"study": ["next"]})


def test_a_refit_cannot_score_a_category_that_it_has_not_seen(teeth_fit):
    table = teeth_fit[0].assign(kind=lambda t: np.where(t.index == 5, "odd", "usual"))
    model = gs.RobustRegression(table, "distance ~ bs(age, df=3) + kind + (1 | child)")
    scores = refitting.held_out(model, np.arange(6), {"random_seed": 1, "draws": 200})
    assert np.isnan(scores).tolist() == [False] * 5 + [True]


def test_a_large_fit_keeps_less_without_a_warning_and_still_answers(teeth_fit, monkeypatch):
    _, model, whole = teeth_fit
    monkeypatch.setattr(results, "BUDGET", 10_000)
    monkeypatch.setattr(engines, "VALUES_IN_A_CHAIN", 54 * 400)
    idata = model.fit(random_seed=1)
    assert (list(idata.latent.data_vars), idata.posterior.sizes["draw"]) == (["effects"], 400)
    assert "log_likelihood" not in idata
    assert {*model.outliers(idata).index[:2]} == {*model.outliers(whole).index[:2]}


def test_each_category_of_an_interaction_has_its_line_among_unmoved_rows(teeth_fit):
    table, model, idata = teeth_fit
    ax = model.plot_fit(idata, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["female", "male"]
    for line in ax.lines:
        rows = pd.DataFrame({"age": line.get_xdata(), "sex": line.get_label()})
        np.testing.assert_allclose(line.get_ydata(), signal(idata, rows, known=False).mean(axis=0))
    assert ax.get_xlabel() == "age"
    np.testing.assert_allclose(ax.collections[0].get_offsets(), table[["age", "distance"]])
    by_sex = model.plot_fit(idata, "sex", ax=Figure().subplots())
    assert [label.get_text() for label in by_sex.get_xticklabels()] == ["female", "male"]


def test_a_curve_has_one_finding_and_its_rows_are_moved_to_the_average(teeth_fit):
    table = teeth_fit[0].rename(columns={"age": "mean"})
    model = gs.RobustRegression(table, "distance ~ sex + bs(mean, df=3)")
    idata = model.fit(draws=200, random_seed=1)
    reported = model._of(idata).report(idata)
    assert reported.findings[1].comparisons[0][:2] == ("14", "8")
    assert "bs(" not in "".join(said(reported))
    ax = model.plot_fit(idata, "mean", ax=Figure().subplots())
    assert ax.get_xlabel() == "mean\n(rows adjusted for sex)"
    male = table["sex"] == "male"
    moved = table["distance"] - (male - male.mean()) * draws_of(idata, "beta")[:, 1].mean()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], moved, atol=1e-3)
    assert list([*reported.tables.values()][-1])[:3] == ["sex", "mean (data)", "value"]


def test_the_story_names_the_reference_and_identifies_the_outliers(teeth_fit):
    table, model, idata = teeth_fit
    reported = model._of(idata).report(idata)
    assert "the reference category of sex is female" in str(model)
    assert "reference" not in str(gs.RobustRegression(table, "distance ~ 0 + sex"))
    worst, own = [*reported.tables.values()][-1], ["child", "age", "sex"]
    assert worst[own].to_numpy().tolist() == table.loc[worst.index, own].astype(str).values.tolist()


def test_of_many_levels_the_extreme_ones_are_named():
    mean = np.r_[np.arange(990.0), -np.arange(10.0) / 100 - 0.01]
    table = pd.DataFrame({"term": "x", "mean": mean, "lower": mean - 1, "upper": mean + 1})
    ax = plots.effects(table, "x", Figure().subplots())
    named = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert named == [*range(989, 981, -1), *range(992, 1000)]
    assert ax.get_yticklabels(minor=True)[0].get_text() == "984 more"


def test_names_of_outliers_cover_no_ring_and_point_at_their_own():
    x, y = np.r_[np.arange(5) / 25 + 0.4, 0, 1], np.r_[np.full(5, 0.5), 0, 1]
    ax = Figure().subplots()
    marks.ring(ax, pd.RangeIndex(1000, 1007), np.arange(7), x, y, np.arange(7))
    ax.figure.draw_without_rendering()
    assert [(t.get_text(), t.xy) for t in ax.texts] == [(f"100{k}", (x[k], y[k])) for k in range(7)]
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    for box in boxes:
        assert box.count_overlaps(boxes) == 1
        assert not box.padded(4).count_contains(ax.transData.transform(np.c_[x, y]))


def test_figures_of_intervals_show_their_tables(teeth_fit):
    _, model, idata = teeth_fit
    ax = model.plot_effects(idata, term="age", ax=Figure().subplots())
    slopes = model.effects(idata).query("term == 'age'")["mean"]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], np.sort(slopes)[::-1])
    assert ax.get_yticklabels()[0].get_text() == slopes.idxmax()
    ax = model.plot_coefficients(idata, ax=Figure().subplots())
    means = draws_of(idata, "beta").mean(axis=0)[1:]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], means)
    named = model.plot_residuals(idata, ax=Figure().subplots()).texts[0].get_text()
    assert named.startswith(str(model.outliers(idata).index[0]))
