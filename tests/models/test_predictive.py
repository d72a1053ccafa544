"""The predictive checks that all models share: their false alarms, and their power."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from gibbsmith.models.checking import all_checks, checks_of
from gibbsmith.models.definition import Observed


def observed(values, places=None, **options):
    coords = {"obs": np.arange(len(values)) if places is None else places}
    return Observed(xr.DataArray(np.asarray(values), coords), "y", **options)


@pytest.mark.parametrize("states", [None, pd.Index(list("abc"))])
def test_data_from_the_same_law_as_its_replicates_seldom_fails(states):
    rng, failures = np.random.default_rng(0), []
    for _ in range(200):
        rows = rng.normal(size=(201, 60)) if states is None else rng.integers(3, size=(201, 60))
        failures.append(checks_of(observed(rows[0], states=states), rows[1:])[0].failed)
    assert sum(failures) <= stats.binom.isf(1e-4, 200, 2 / 201)


@pytest.mark.parametrize(
    "record",
    [
        np.round,
        lambda x: np.round(np.round(x) * 2.54) / 2.54,
        lambda x: np.round((np.round(x) - 32) / 1.8, 1) * 1.8 + 32,
        lambda x: np.r_[np.round(x[1:]), 68.3],
    ],
    ids=["whole", "inches to cm", "Fahrenheit to Celsius", "one stray"],
)
def test_rounding_is_not_taken_for_a_misfit(record):
    sets = np.random.default_rng(0).normal(68, 3, (30, 201, 400))
    failures = sum(checks_of(observed(record(rows[0])), rows[1:])[0].failed for rows in sets)
    assert failures <= stats.binom.isf(1e-4, 30, 2 / 201)


def test_a_floor_that_the_model_ignores_fails_though_few_bins_show_it():
    rows = np.random.default_rng(0).normal(size=(401, 500))
    check = checks_of(observed(np.maximum(rows[0], -1.3)), rows[1:])[0]
    assert check.failed
    assert check.band()[2].sum() < len(check.places) / 4
    assert check.sentence().startswith("The fit misjudges the distribution of y: 0.0% of 400")


@pytest.mark.parametrize("values", [[0, 1], [3] * 9 + [4], [1, 2, 2, 3, 3, 3, 1e9]])
def test_every_record_is_counted_once_whatever_the_ties_and_outliers(values):
    replicates = np.random.default_rng(0).normal(size=(40, len(values)))
    for check in checks_of(observed(np.array(values, float)), replicates):
        assert (check.rows.sum(axis=1) == len(values)).all()


def test_pairs_of_states_are_never_formed_across_a_gap():
    data = observed([0, 0, 1, 1, 0], [1, 2, 3, 7, 8], states=pd.Index(["a", "b"]), order=1)
    recurrence, shares = checks_of(data, np.ones((3, 5), int))
    assert recurrence.rows[0].tolist() == [1 / 3, 0]
    assert shares.rows[0].tolist() == [0.6, 0.4]


def test_coverage_counts_each_record_in_its_own_interval(monkeypatch):
    replicates = np.linspace(0, 1, 1000)[:, None] + np.arange(4)
    data = observed([0.5, 1.3, 2.9, 4.5])
    found = checks_of(data, replicates), replicates
    monkeypatch.setattr("gibbsmith.models.checking.run_checks", lambda *_: found)
    (sentence,) = all_checks(SimpleNamespace(observed=data, diagnosis=lambda _: None), None)[2]
    assert "50% lie in their 50% predictive interval, and 75% in their 95%" in sentence
