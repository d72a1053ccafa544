"""The centre of a Student-t is never called the mean, and a fit says when the two differ."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.results import draws_of
from gibbsmith.models.shared import student
from tests.support import report_of, said

RUN = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1}
COSTS = pd.DataFrame({"arm": np.arange(600) % 6}).assign(
    cost=np.random.default_rng(1).lognormal(7, 1, 600), cheap=lambda table: -table["cost"]
)
MODELS = {
    "regression": lambda y, nu: gs.RobustRegression(COSTS, f"{y} ~ 0 + C(arm)", nu=nu),
    "hierarchical": lambda y, nu: gs.RobustHierarchical(COSTS, y, "arm", nu=nu),
}


def words(model, idata):
    reported = report_of(model, idata)
    return " ".join([*said(reported), *(figure.caption for figure in reported.figures)])


@pytest.mark.parametrize(("y", "side"), [("cost", "above"), ("cheap", "below")])
@pytest.mark.parametrize("name", MODELS)
def test_a_skewed_response_gets_typical_values_and_its_gap_from_the_mean(name, y, side):
    model = MODELS[name](y, 5)
    with held_warnings() as said:
        idata = model.fit(**RUN)
    (gap,) = re.findall(rf"lies (\d+) {side} the fit", " ".join(said))
    centre = draws_of(idata, "beta" if name == "regression" else "theta").mean()
    assert int(gap) == pytest.approx(abs(COSTS[y].mean() - centre), rel=0.05)
    assert f"typical value of {y}" in words(model, idata)
    assert f"mean of {y}" not in words(model, idata)


@pytest.mark.parametrize("name", MODELS)
def test_normal_errors_estimate_the_mean_and_say_so(name):
    model = MODELS[name]("cost", math.inf)
    with held_warnings() as said:
        assert "mean of cost" in words(model, model.fit(**RUN))
    assert said == []


@pytest.mark.parametrize("size", [10, 100, 3000])
def test_symmetric_errors_and_a_lone_outlier_are_not_called_skewed(size):
    rng = np.random.default_rng(size)
    draws = [rng.standard_t(df, size) for df in (2, 5, 100) for _ in range(10)]
    draws += [np.append(rng.normal(size=size), far) for far in (30, 1e6)]
    with held_warnings() as said:
        for y in draws:
            centre, scale = np.median(y), stats.iqr(y)
            for _ in range(100):
                weights = 6 / (5 + ((y - centre) / scale) ** 2)
                centre = np.average(y, weights=weights)
                scale = np.sqrt(np.mean(weights * (y - centre) ** 2))
            student.warn_of_skew(y - centre, scale, 5.0, "y")
    assert said == []


def test_a_gap_well_within_every_reported_interval_is_not_told():
    model = gs.RobustHierarchical(gs.data.load("colorado_rain").dropna(), "rain", "station")
    with held_warnings() as said:
        model.fit(**RUN)
    assert not any("skewed" in message for message in said)
