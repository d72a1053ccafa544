"""An MTD on chosen lags."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import logsumexp

import gibbsmith as gs
from gibbsmith import cli
from gibbsmith.core import diagnostics
from gibbsmith.core.results import draws_of
from gibbsmith.custom_steps.kernels.markov import long_series, sweep
from gibbsmith.models.markov import definition, mtd, patterns
from tests.models.markov import reference
from tests.models.markov.reference import QUIET
from tests.support import assert_agree, assert_matches

SHORT = [0, 1, 1, 2, 0, 1, 2, 2, 0, 0, 2, 2, 0, 1]
STICKY = 0.7 * np.eye(3) + 0.1


@pytest.mark.parametrize("per_lag", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_posterior_matches_the_sum_over_all_assignments(per_lag):
    _, lam, Q = reference.assignments(SHORT, [1, 4], 3, per_lag=per_lag)
    model = gs.MTD(SHORT, lags=[4, 1], per_lag=per_lag, priors="paper")
    posterior = model.fit(random_seed=1, **QUIET)["posterior"]
    assert posterior["lag"].to_numpy().tolist() == [1, 4]
    assert_matches(posterior["lam"], lam)
    assert_matches(posterior["Q"], Q)


@pytest.mark.slow
def test_the_evidence_of_each_set_of_lags_matches_enumeration_on_the_same_records():
    sets = [[4], [1, 2], [1, 4], [2, 3, 4]]
    table = gs.select_order(SHORT, lags=sets, priors="paper", random_seed=1)
    assert list(table.index) == ["0", "4", "1, 2", "1, 4", "2, 3, 4"]
    for lags, (value, error) in zip(sets, table.iloc[1:, :2].to_numpy(), strict=True):
        exact = logsumexp(list(reference.assignments(SHORT[4 - lags[-1] :], lags, 3)[0].values()))
        assert abs(value - exact) < 4.5 * error + 1e-9 < 0.2
    assert list(gs.select_order(SHORT, lags=[1, 4], effort=0.1, random_seed=1).index) == [0, 1, 4]
    assert (
        gs.MTD.plot_orders(table, ax=Figure().subplots()).get_xticklabels()[3].get_text() == "1, 4"
    )


def test_chosen_lags_are_a_longer_order_whose_other_weights_are_zero():
    model = gs.MTD(SHORT * 3, lags=[1, 3])
    idata = model.fit(draws=200, random_seed=1, **QUIET)
    lam, Q = np.insert(draws_of(idata, "lam"), 1, 0, axis=1), draws_of(idata, "Q")
    rows = np.array([reference.mtd_rows(*draw) for draw in zip(lam[:20], Q, strict=False)])
    few = idata.isel(chain=[0], draw=slice(20))
    table = model.transition_matrix(few)
    assert table.index.names == ["lag 3", "lag 1"]
    np.testing.assert_allclose(table, rows.mean(axis=0).reshape(3, 3, 3, 3)[:, 0].reshape(9, 3))
    squares = np.array([reference.history_matrix(draw) for draw in rows])
    law = model.stationary(few, "histories").to_numpy()[0]
    np.testing.assert_allclose(np.einsum("dh,dhk->dk", law, squares), law)
    fifth = np.linalg.matrix_power(squares, 5)[
        :, list(product(range(3), repeat=3)).index((2, 0, 1))
    ]
    ahead = model.forecast(few, 5, history=[2, 0, 1])["probability"][-1]
    np.testing.assert_allclose(ahead, fifth.mean(axis=0).reshape(9, 3).sum(axis=0))
    terms = reference.log_terms(SHORT * 3, lam[0], Q[0], 3)
    np.testing.assert_allclose(draws_of(idata, "x", "log_likelihood")[0], terms)


def test_a_yearly_lag_costs_one_weight_and_is_found():
    x = gs.MTD.simulate({365: 0.4, 1: 0.6}, STICKY, 3000, random_seed=0)
    assert x.equals(gs.MTD.simulate([0.6, 0.4], STICKY, 3000, lags=[1, 365], random_seed=0))
    model = gs.MTD(x, lags=[1, 7, 365], priors={"lam": pd.Series({365: 0.5, 1: 1, 7: 0.5})})
    idata = model.fit(random_seed=1, **QUIET)
    lam = draws_of(idata, "lam")
    assert (abs(lam.mean(axis=0) - [0.6, 0, 0.4]) < 4.5 * lam.std(axis=0)).all()
    assert model._definition.priors.lam.tolist() == [1, 0.5, 0.5]
    assert model.predictive_loss(idata)["parameters"] == 8
    ticks = model.plot_lag_weights(idata, ax=Figure().subplots()).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["1", "7", "365"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give an order"),
        ({"order": [1, 3]}, r"lags=\[1, 3\]"),
        ({"order": 2, "lags": [1, 3]}, "largest lag, 3"),
        ({"lags": []}, "one or more"),
        ({"lags": [1, 1]}, "each once"),
        ({"lags": [0, 1]}, "at least 1"),
        ({"lags": [1.5]}, "whole number"),
        ({"lags": [1, 70]}, "too short"),
        ({"order": 70}, "too short"),
        ({"order": 10**15}, "at most 100 lags"),
        ({"lags": [1, 3], "given": 2}, "at least 3"),
        ({"lags": [3, 1], "priors": {"lam": [1, 2]}}, "rising order"),
    ],
)
def test_bad_lags_are_refused(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.MTD(SHORT, **arguments)


LONG = np.random.default_rng(0).integers(3, size=21_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.MTD(LONG, 5000), r"at most 100 lags, not 5,000.*lags=\[1, 7, 365\]"),
        (lambda: gs.MTD(LONG, lags=range(2, 103)), "at most 100 lags, not 101"),
        (lambda: gs.MTD(LONG, lags=[1, 20_001]), "at most 20,000, not 20,001"),
        (lambda: gs.select_order(LONG, 101), "at most 100 lags"),
        (lambda: gs.select_order(LONG, lags=[[1], [1, 20_001]]), "at most 20,000"),
        (lambda: gs.MTD.simulate(np.full(101, 1 / 101), STICKY, 5), "at most 100 lags"),
        (lambda: gs.MTD.simulate({1: 0.5, 20_001: 0.5}, STICKY, 5), "at most 20,000"),
    ],
)
def test_lags_beyond_the_limits_are_refused_before_any_table_is_made(call, message, monkeypatch):
    monkeypatch.setattr(definition, "count_transitions", None)
    with pytest.raises(gs.InputError, match=message):
        call()


def test_lags_at_the_limits_are_allowed():
    assert gs.MTD(LONG[:200], 100)._definition.patterns.entries.shape == (100, 100)
    assert gs.MTD(LONG, lags=[1, 20_000])._definition.data.counts.sum() == 1000
    assert len(gs.MTD.simulate({1: 0.5, 20_000: 0.5}, STICKY, 5, random_seed=0)) == 5


def test_the_limit_on_the_data_counts_distinct_patterns_and_not_records(monkeypatch):
    monkeypatch.setattr(mtd.MTDDefinition, "most_lagged_states", 54)
    assert gs.MTD(LONG, 2)._definition.patterns.entries.size == 54
    with pytest.raises(gs.InputError, match=r"81 distinct patterns of 3 lags.*is 54"):
        gs.MTD(LONG, 3)


def test_a_saved_fit_opens_whatever_the_limits_are(monkeypatch, tmp_path):
    model = gs.MTD(SHORT * 3, 3)
    idata = model.fit(draws=200, random_seed=1, **QUIET)
    gs.save(idata, tmp_path / "fit.nc")
    monkeypatch.setattr(patterns, "MAX_LAGS", 2)
    monkeypatch.setattr(patterns, "LARGEST_LAG", 2)
    monkeypatch.setattr(mtd.MTDDefinition, "most_lagged_states", 2)
    loaded, again = gs.load(tmp_path / "fit.nc")
    assert loaded.transition_matrix(again).equals(model.transition_matrix(idata))


@pytest.mark.parametrize("options", ["--order 5000", "--order 5000 --select", "--lags 1 20001"])
def test_the_command_line_has_the_same_limits(options, tmp_path, capsys):
    pd.DataFrame({"state": LONG[:50]}).to_csv(tmp_path / "x.csv", index=False)
    words = ["fit", "mtd", str(tmp_path / "x.csv"), "--out", str(tmp_path / "fit.nc")]
    assert cli.main([*words, *options.split()]) != 0
    error = capsys.readouterr().err
    assert "at most" in error, error
    print(error)


@pytest.mark.slow
def test_many_patterns_get_all_their_weights_at_once_from_the_same_posterior():
    lam = [0.5, 0.3, 0.15, 0.05, 0, 0]
    model = gs.MTD(gs.MTD.simulate(lam, 0.6 * np.eye(6) + 0.4 / 6, 15_000, random_seed=0), 6)
    own, drawn = model._definition, model.fit(random_seed=1, **QUIET)["posterior"]["lam"].to_numpy()
    assert isinstance(own.approximation, long_series.Quadratic)
    start = own.modes[0].theta, own.patterns, own.prior
    swept = sweep.sample(*start, None, 4000, 1, np.random.default_rng(1))[None, :, :6]
    for quantile in (None, 0.1, 0.9):
        assert_agree(drawn, swept, quantile=quantile)
    assert min(diagnostics.bulk_ess(drawn[..., g]) for g in range(6)) > 1000
