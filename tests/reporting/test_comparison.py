from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gibbsmith as gs
from gibbsmith.core import compat, results
from gibbsmith.reporting import comparison
from tests.models.toy import Toy

GROUPS = np.repeat(["a", "b"], 20)
Y = np.random.default_rng(0).normal(np.repeat([4.0, 5.0], 20))
MODELS = {"pooled": Toy(Y), "grouped": Toy(Y, GROUPS), "wide": Toy(Y, GROUPS, scale=1.4)}
COLUMNS = ["elpd", "se", "elpd_diff", "dse", "p_eff", "weight", "high_k", "method"]


@pytest.fixture(scope="module")
def fits():
    return gs.fit_many(MODELS, draws=1000, random_seed=1)


def exact_loo(model):
    toy, values = model._definition, []
    for k, code in enumerate(toy.codes):
        centre, spread = toy.posterior(np.arange(len(Y)) != k)
        values.append(stats.norm.logpdf(Y[k], centre[code], np.hypot(spread[code], toy.scale)))
    return np.array(values)


def with_likelihood(idata, change):
    likelihood = compat.group(idata, "log_likelihood").copy(deep=True)
    change(likelihood["y"].values)
    return results.with_groups(idata, log_likelihood=likelihood)


def test_loo_matches_the_closed_form(fits):
    table = gs.compare(fits)
    assert list(table.columns) == COLUMNS
    exact = {name: exact_loo(model) for name, model in MODELS.items()}
    assert list(table.index) == sorted(exact, key=lambda name: -exact[name].sum())
    for name, pointwise in exact.items():
        # The error of the sum of log mean ratios, for independent draws.
        ratios = np.exp(-results.draws_of(fits[name], "y", "log_likelihood"))
        error = np.std((ratios / ratios.mean(axis=0)).sum(axis=1)) / np.sqrt(len(ratios))
        assert table.loc[name, "elpd"] == pytest.approx(pointwise.sum(), abs=4.5 * error)


def test_the_table_is_arviz_own(fits):
    table = gs.compare(fits)
    for name, idata in fits.items():
        loo = az.loo(idata, pointwise=True)
        pointwise = np.asarray(loo[compat._POINTWISE])
        assert table.loc[name, "elpd"] == pytest.approx(pointwise.sum(), abs=0.01)
        # ArviZ 0.x divides the variance by n, and ArviZ 1.x by n − 1.
        assert table.loc[name, "se"] == pytest.approx(loo["se"], rel=1 / len(Y))


def test_stacking_weights_maximise_the_blended_density():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=50) - 900, rng.normal(size=50) - 900.2
    best = optimize.minimize_scalar(
        lambda w: -special.logsumexp([first, second], b=[[w], [1 - w]], axis=0).sum(), bounds=(0, 1)
    )
    weights = compat.stacking_weights({"first": first, "second": second})
    assert weights == pytest.approx({"first": best.x, "second": 1 - best.x}, abs=2e-3)


@pytest.mark.slow
def test_as_many_folds_as_records_give_the_exact_loo(fits):
    table = gs.compare(fits, folds=len(Y), random_seed=1)
    assert list(table.columns) == COLUMNS
    assert set(table["method"]) == {"k-fold"}
    best = exact_loo(MODELS[table.index[0]])
    for name, model in MODELS.items():
        gap = best - exact_loo(model)
        assert table.loc[name, "elpd"] == pytest.approx(exact_loo(model).sum())
        assert table.loc[name, "elpd_diff"] == pytest.approx(gap.sum())
        assert table.loc[name, "dse"] == pytest.approx(gap.std(ddof=1) * np.sqrt(len(Y)))


@pytest.mark.slow
def test_an_executor_does_not_change_the_folds(fits):
    with ThreadPoolExecutor(2) as pool:
        pooled = gs.compare(fits, folds=4, random_seed=3, executor=pool)
    pd.testing.assert_frame_equal(pooled, gs.compare(fits, folds=4, random_seed=3))


def test_a_constant_record_scores_its_constant(fits):
    def score(constant):
        return gs.compare(
            {"m": with_likelihood(fits["pooled"], lambda y: y[..., 0].fill(constant))}
        )

    assert score(-1.0)["elpd"].item() - score(-3.5)["elpd"].item() == pytest.approx(2.5)
    everything = gs.compare({"m": with_likelihood(fits["pooled"], lambda y: y.fill(-2.0))})
    assert everything.iloc[0][["elpd", "p_eff", "high_k"]].tolist() == pytest.approx([-80, 0, 0])


def test_a_record_with_two_values_scores_their_harmonic_mean(fits):
    def two_values(y):
        y[:, ::2], y[:, 1::2] = np.log(0.2), np.log(0.6)

    table = gs.compare({"m": with_likelihood(fits["pooled"], two_values)})
    assert table["elpd"].item() == pytest.approx(40 * np.log(0.3))


def test_high_pareto_k_is_explained_and_refits_are_offered():
    alone = Toy(Y, [*range(10), *[10] * 30]).fit(random_seed=1)
    with pytest.warns(gs.FitWarning, match=r"high Pareto k.*folds=10"):
        assert 5 <= gs.compare({"alone": alone})["high_k"].item() <= 10


def test_a_fit_too_large_to_keep_its_likelihood_scores_the_same(fits, monkeypatch):
    monkeypatch.setattr(results, "BUDGET", 100)
    with pytest.warns(gs.FitWarning, match="too large to keep"):
        large = gs.fit_many(MODELS, draws=1000, random_seed=1)
    pd.testing.assert_frame_equal(gs.compare(large), gs.compare(fits))
    monkeypatch.setattr(results, "CEILING", 1000)
    with pytest.raises(gs.InputError, match="folds=5"):
        gs.compare(large)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (np.log(Y), "a transform of the other"),
        (Y * 1000, "another unit"),
        (Y[::-1], "sort the rows alike"),
        (Y[1:], "40 and 39"),
        (np.r_[Y[:-1], 0.0], "record 39"),
    ],
)
def test_different_data_is_refused_with_the_cure(fits, other, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.compare({"y": fits["pooled"], "other": Toy(other).fit(random_seed=1)})


def test_bad_arguments_are_named(fits):
    for bad, cause in [
        (fits["wide"], "a dict"),
        ({}, "at least 1"),
        ({"m": MODELS["wide"]}, "'m'"),
    ]:
        with pytest.raises(gs.InputError, match=cause):
            gs.compare(bad)
    with pytest.raises(gs.InputError, match="only 40 records"):
        gs.compare(fits, folds=41)


@pytest.mark.parametrize(
    ("gap", "error", "words"),
    [
        (10, 2, "predicts held-out records best"),
        (10, 6, "does not separate"),
        (3, 1, "only slightly"),
    ],
)
def test_the_verdict_names_a_winner_only_when_the_lead_is_clear(gap, error, words):
    table = pd.DataFrame({"elpd_diff": [0, gap], "dse": [0, error], "high_k": 0}, ["a", "b"])
    assert words in comparison.verdict(table)


def test_the_verdict_also_says_where_the_evidence_points():
    columns = {"elpd_diff": [0, 1], "dse": [0, 2], "high_k": 0, "log_evidence": [-20, -10.5]}
    assert "“b” has the highest log evidence, 9.5 above “a”" in comparison.verdict(
        pd.DataFrame(columns, ["a", "b"])
    )


def test_rounding_is_no_lead():
    table = pd.DataFrame({"elpd_diff": [0, 4e-14], "dse": [0, 1e-14], "high_k": 0}, ["a", "b"])
    assert "“a” and “b” predict held-out records alike" in comparison.verdict(table)
