"""Scores of new units against the Student-t density, and against quadrature for a new group."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from tests.support import STANDARD_ERRORS


def test_a_unit_of_a_known_group_has_the_mean_student_t_density(labs_fit):
    _, model, idata = labs_fit
    rows = pd.DataFrame({"lab": ["c", "A"], "value": [10, 25], "n": [1, 9]}, index=["u", "v"])
    theta, scale = (draws_of(idata, name)[:, [2, 0]] for name in ("theta", "sigma_group"))
    density = stats.t.pdf([10, 25], 5, theta, scale / [1, 3]).mean(axis=0)
    expected = pd.Series(np.log(density), ["u", "v"], name="log_density")
    pd.testing.assert_series_equal(model.score(idata, rows), expected, check_index_type=False)


def test_scores_can_be_assigned_to_rows_whose_labels_repeat(labs_fit):
    table, model, idata = labs_fit
    rows = table.head(4).set_axis([0, 1, 0, 1])
    expected = model.score(idata, table.head(4)).tolist()
    assert rows.assign(score=model.score(idata, rows))["score"].tolist() == expected


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("nu", [4, np.inf])
@pytest.mark.parametrize("spread", [0.01, 1, 1000])
def test_a_new_group_has_the_integrated_density_however_far_groups_lie_apart(spread, nu):
    rng, group = np.random.default_rng(0), np.arange(240) % 12
    table = {"g": group, "y": spread * rng.normal(size=12)[group] + rng.normal(size=240), "n": 1}
    model = gs.RobustHierarchical(table, "y", "g", count="n", nu=nu)
    idata = model.fit(random_seed=1)
    y, count = np.hypot(spread, 1) * np.array([0.0, 1.0, -2.0]), np.array([1, 4, 1])
    score = model.score(idata, {"g": ["new", "new", "other"], "y": y, "n": count})
    # Given σ_j² and λ the unit is Normal about μ. These two are drawn many times for each draw.
    mu, tau, sigma = (draws_of(idata, name)[:, None, None] for name in ("mu", "tau", "sigma"))
    logs = draws_of(idata, "omega")[:, None, None] * rng.standard_t(2, (4000, 50, 1))
    scale = np.minimum(
        sigma * np.exp(np.clip(logs, -25, 25)), model._definition.inputs.limits.widest
    )
    noise = scale**2 / count
    noise /= 1 if nu == np.inf else rng.gamma(nu / 2, 2 / nu, (4000, 50, 1))
    exact = stats.norm.pdf(y, mu, np.sqrt(tau**2 + noise)).mean(axis=(0, 1))
    # A draw's estimate is at most twice the wider density's peak, which bounds its variance.
    peak = 2 * np.mean(np.minimum(0.4 / tau, 0.4 * np.sqrt(count) / scale), axis=(0, 1))
    assert (np.abs(np.exp(score) - exact) < STANDARD_ERRORS * np.sqrt(peak * exact / 4000)).all()


def test_new_records_are_averaged_and_left_out_as_the_constructor_does(labs):
    model = gs.RobustHierarchical(labs.assign(id=range(40)), "value", "lab", unit="id")
    idata = model.fit(draws=100, random_seed=1)
    rows = {"lab": "b", "value": [9.0, 11.0, None], "id": ["p", "p", "q"]}
    with pytest.warns(gs.FitWarning, match="Left out 1 of 3 rows"):
        score = model.score(idata, rows)
    theta, scale = (draws_of(idata, name)[:, 1] for name in ("theta", "sigma_group"))
    expected = np.log(stats.t.pdf(10, 5, theta, scale / 2**0.5).mean())
    assert score.to_dict() == {"p": pytest.approx(expected)}
    with pytest.raises(gs.InputError, match="none can be scored"):
        model.score(idata, {"lab": ["b"], "value": [np.nan], "id": ["p"]})
    with pytest.raises(gs.InputError, match="'value'"):
        model.score(idata, {"lab": ["b"], "id": ["p"]})
