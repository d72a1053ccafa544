"""Meta-analysis, against metafor and against direct computation from the draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.models.regression import meta
from gibbsmith.models.shared.findings import Spread
from tests.support import outside_data, report_of

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

K = np.arange(16)
STUDIES = pd.DataFrame({"study": [f"s{k}" for k in K], "paper": K // 2, "vi": 0.02 + K % 5 / 40})
STUDIES = STUDIES.assign(yi=-0.4 + 0.6 * np.sin(K**2), rr=lambda d: np.exp(d["yi"]))


@cache
def fitted(formula="log(rr) ~ 1 + (1 | study)"):
    model = gs.Regression(STUDIES, formula, variance="vi")
    return model, model.fit(random_seed=1, cores=1)


@pytest.mark.parametrize("kind", [gs.Regression, gs.RobustRegression])
def test_variances_give_the_fit_of_their_roots_and_are_saved(kind, tmp_path):
    model = kind(STUDIES, "yi ~ (1 | study)", variance="vi")
    roots = kind(STUDIES.eval("se = vi ** 0.5"), "yi ~ (1 | study)", se="se")
    idata, other = (each.fit(draws=100, random_seed=1, cores=1) for each in (model, roots))
    np.testing.assert_allclose(draws_of(idata, "sd"), draws_of(other, "sd"))
    gs.save(idata, tmp_path / "fit.nc")
    again, loaded = gs.load(tmp_path / "fit.nc")
    assert "with variances in vi" in repr(again)
    pd.testing.assert_frame_equal(again.heterogeneity(loaded), roots.heterogeneity(other))
    new = {"study": ["next"], "yi": 0.0, "vi": 0.25, "se": 0.5}
    assert again.score(loaded, new).item() == pytest.approx(roots.score(other, new).item())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variance": "vi", "se": "vi"}, "not both"),
        ({"variance": "v"}, "variance: there is no column 'v'"),
        ({"variance": "yi"}, "variances in 'yi' must be above zero"),
        ({"variance": "vi", "family": "gamma"}, "variance is for the family 'normal'"),
    ],
)
def test_bad_variances_are_named(options, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.Regression(STUDIES, "rr ~ (1 | study)", **options)


def test_heterogeneity_follows_from_the_draws():
    model, idata = fitted()
    mu, tau, w = draws_of(idata, "beta")[:, 0], draws_of(idata, "sd")[:, 0], 1 / STUDIES["vi"]
    typical = (len(w) - 1) * w.sum() / (w.sum() ** 2 - (w**2).sum())
    table = model.heterogeneity(idata, prob=0.9)
    expected = [mu, tau, tau**2, 100 * tau**2 / (tau**2 + typical)]
    found = table.loc[["mean", "tau", "tau2", "I2"], ["lower", "median", "upper"]]
    np.testing.assert_allclose(found, np.quantile(expected, [0.05, 0.5, 0.95], axis=1).T)
    ends = table.loc["prediction", ["lower", "upper"]].to_numpy()[:, None]
    np.testing.assert_allclose(stats.norm.cdf(ends, mu, tau).mean(axis=1), [0.05, 0.95], atol=1e-3)
    ratios = model.heterogeneity(idata, back_transform=True, prob=0.9)
    np.testing.assert_allclose(ratios["upper"][:2], np.exp(table["upper"][:2]), rtol=1e-6)
    pd.testing.assert_frame_equal(ratios[2:], table[2:])


def test_three_levels_divide_the_heterogeneity():
    model, idata = fitted("yi ~ (1 | paper/study)")
    means = model.heterogeneity(idata)["mean"]
    assert means["tau2[paper]"] == pytest.approx(np.mean(draws_of(idata, "sd")[:, 0] ** 2))
    assert means["I2"] == pytest.approx(means["I2[paper]"] + means["I2[paper:study]"])


def test_the_forest_plot_and_the_report_give_ratios():
    model, idata = fitted()
    ax, table = (
        model.plot_forest(idata, ax=Figure().subplots()),
        model.heterogeneity(idata, back_transform=True),
    )
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "rr")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == [*STUDIES["study"], "pooled", "a new study"]
    own, _, new = ax.collections
    limits = np.exp(STUDIES["yi"].to_numpy() + np.outer([-1.96, 1.96], STUDIES["vi"] ** 0.5))
    np.testing.assert_allclose(np.array(own.get_segments())[..., 0], limits.T)
    ends = table.loc["prediction", ["lower", "upper"]]
    np.testing.assert_allclose(new.get_segments()[0][:, 0], ends, rtol=1e-6)
    pooled, spread = report_of(model, idata).findings[:2]
    np.testing.assert_allclose(pooled.estimate, table.loc["mean", ["median", "lower", "upper"]])
    assert isinstance(spread, Spread)
    assert spread.clear


def test_the_residuals_of_studies_do_not_follow_their_own_effects():
    model, idata = fitted()
    x, z = model.plot_residuals(idata, ax=Figure().subplots()).collections[0].get_offsets().T
    mu, tau = draws_of(idata, "beta").mean(), np.median(draws_of(idata, "sd"))
    assert x.tolist() == K.tolist()
    np.testing.assert_allclose(z, (STUDIES["yi"] - mu) / np.sqrt(STUDIES["vi"] + tau**2), atol=0.2)


def test_heterogeneity_needs_known_errors_and_a_group_term(teeth_fit):
    for verb in (teeth_fit[1].heterogeneity, teeth_fit[1].plot_forest):
        with pytest.raises(gs.InputError, match="give se= or variance="):
            verb(teeth_fit[2])
    model, idata = fitted("yi ~ 1")
    with pytest.raises(gs.InputError, match=r"\(1 \| study\)"):
        model.heterogeneity(idata)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "typical", "tau", "i2"),
    [
        ("1", 0.026421, [0.346, 0.560, 1.054], 92.2),
        ("ablat", 0.035286, [0.129, 0.276, 0.886], 68.4),
    ],
)
def test_the_bcg_trials_agree_with_metafor(right, typical, tau, i2):
    """The values are of metafor 3.8's rma(test="knha"), with confint and predict."""
    trials = pd.read_csv(outside_data("bcg.csv")).assign(rr=lambda d: np.exp(d["yi"]))
    model = gs.Regression(trials, f"log(rr) ~ {right} + (1 | trial)", variance="vi")
    table = model.heterogeneity(model.fit(random_seed=1, cores=1), back_transform=True)
    assert meta.typical_variance(model._definition.table) == pytest.approx(typical, rel=1e-4)
    assert tau[0] < table.loc["tau", "median"] < tau[2]
    assert table.loc["tau", "median"] == pytest.approx(tau[1], abs=0.1 * (tau[2] - tau[0]))
    assert table.loc["I2", "lower"] < i2 < table.loc["I2", "upper"]
    if right == "1":
        found = np.log(table.loc[["mean", "prediction"], ["lower", "upper"]].to_numpy())
        expected = np.log([[0.3301, 0.7257], [0.1359, 1.7629]])
        # The posterior allows for the doubt about τ, so its intervals are a little wider.
        assert (np.abs(found - expected) < 0.08 * np.diff(expected)).all()
