"""A price or a position: the likelihood decides, whatever the column is called."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.models.brownian import screening
from gibbsmith.models.brownian.prediction import continued
from tests.support import outside_data, restored

pytestmark = pytest.mark.filterwarnings("error::gibbsmith.FitWarning")

WALK = np.random.default_rng(1).normal(size=3000).cumsum()
PRICES = (100 * np.exp(0.02 * WALK)).round(2)


def verdict(values, name="x"):
    try:
        with held_warnings():
            return gs.BrownianMixture({name: values})._definition.inputs.columns.log
    except gs.InputError as error:
        return "asks" if "pass log=True" in str(error) else error


@pytest.mark.parametrize("name", ["AAPL", "Close ($)", "log price", "x"])
def test_the_name_plays_no_part(name):
    assert verdict(PRICES, name) is True
    assert verdict(WALK - WALK.min() + 10, name) is False
    assert verdict(np.log(PRICES), name) is False


def test_a_choice_that_matters_and_cannot_be_told_is_asked_for():
    rising = np.linspace(0, 0.7, 100) + 0.02 * WALK[:100]
    assert verdict((50 * np.exp(rising)).round(2)) == "asks"
    assert verdict((5 * np.exp(rising)).astype(np.float32)) == "asks"
    assert verdict(1 + rising) is False
    assert verdict((50 * np.exp(0.002 * WALK[:100])).round(2)) is False


def test_real_prices_are_known_though_they_are_wildest_after_a_fall():
    returns = pd.read_csv(outside_data("sp500_returns.csv"))["ret"]
    assert verdict((1228 * np.exp(returns.cumsum() / 100)).round(2)) is True


def test_a_price_gives_the_model_of_its_logarithm_also_for_new_rows_and_when_saved():
    with pytest.warns(gs.FitWarning, match=r"results are of log\(x\)"):
        model = gs.BrownianMixture({"x": PRICES[:2500]})
    again = restored(gs.BrownianMixture, *model._definition.arguments())
    for each in (model, again, gs.BrownianMixture({"x": PRICES[:2500]}, log=True)):
        assert "changes in log(x)" in repr(each)
        rows = continued(each._definition.inputs, {"x": PRICES[2500:]})
        np.testing.assert_allclose(rows.paths.steps.change[0], np.diff(np.log(PRICES)))
    raw = gs.BrownianMixture({"x": PRICES}, log=False)._definition.observed.values
    np.testing.assert_allclose(raw, np.diff(PRICES))


def test_the_evidence_is_that_of_dense_normal_densities():
    inputs = gs.BrownianMixture({"x": PRICES[:201]}, log=False)._definition.inputs
    level = (PRICES[:200] + PRICES[1:201]) / 2
    u = np.log(np.abs(np.diff(PRICES[:201])).reshape(20, 10).mean(axis=1))
    ell = pd.Series(np.log(level).reshape(20, 10).mean(axis=1))
    x = np.c_[np.ones(20), ell - ell.ewm(halflife=screening.RECENT).mean()]
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))

    def height(y, memory, variance):
        covariance = variance * np.exp(-lags / memory) + np.eye(20) * (np.pi / 2 - 1) / 10
        solved = np.linalg.solve(covariance, x)
        mean = x @ np.linalg.solve(x.T @ solved, solved.T @ y)
        return stats.multivariate_normal.logpdf(y, mean, covariance)

    raw, log = (
        max(height(y, m, v) for m in screening.MEMORIES for v in screening.VARIANCES)
        for y in (u, u - ell.to_numpy())
    )
    assert screening.evidence_for_log(inputs.paths, level) == pytest.approx(log - raw)


def test_a_constant_path_does_not_hide_a_price():
    table = {"x": [*PRICES, 0, 0, 0, 0], "p": [0] * PRICES.size + [1] * 4}
    with held_warnings():
        assert gs.BrownianMixture(table, "x", path="p")._definition.inputs.columns.log
