"""Outliers, p-values and the summary table, against the paper and against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.core.results import chains_of
from gibbsmith.models.shared import predictive
from tests.support import assert_matches


def standardised(table, idata):
    group = np.arange(40) % 4
    residual = table["value"].to_numpy() - chains_of(idata, "theta")[..., group]
    return residual * np.sqrt(table["n"].to_numpy()) / chains_of(idata, "sigma_group")[..., group]


def test_the_papers_three_devices_are_flagged(paper_fit):
    model, idata = paper_fit
    ranked = model.outliers(idata)
    assert list(ranked.index[ranked["outlier"]]) == [59, 13, 44]
    assert ranked["mean"].is_monotonic_increasing
    lam = chains_of(idata, "lam", "latent")
    assert_matches(lam[..., [58, 12, 43]], [0.30, 0.47, 0.47], error=0.003)
    assert round(ranked["mean"].mean(), 2) == 0.97


def test_the_average_p_value_is_the_papers(paper_fit):
    model, idata = paper_fit
    # The paper prints 0.44; a direct implementation gives 0.444.
    assert model.bayesian_p_values(idata).mean() == pytest.approx(0.444, abs=0.001)


def test_the_summary_is_the_papers_first_table(paper_fit):
    published = [
        [36, 19.3, 1.5, 1.0, 1, 1],
        [10, 19.9, 0.9, 2.1, 1, 3],
        [35, 19.6, 1.4, 1.1, 1, 2],
        [5, 20.4, 0.9, 48.0, 23, 94],
        [86, 19.6, 1.4, 3.9, 1, 94],
    ]
    np.testing.assert_allclose(paper_fit[0].group_summary().round(1), published)


def test_the_table_of_weights_summarises_the_samplers_own(labs_fit):
    _, model, idata = labs_fit
    table, lam = model.outliers(idata, prob=0.8).sort_index(), chains_of(idata, "lam", "latent")
    assert_matches(lam, table["mean"])
    for name, share in (("lower", 0.1), ("median", 0.5), ("upper", 0.9)):
        assert_matches(
            lam < table[name].to_numpy(), share, error=np.sqrt(share * (1 - share) / 4000)
        )
    assert model.outliers(idata, threshold=0.2).query("outlier").index.tolist() == [5]


@pytest.mark.parametrize("nu", [5, "estimate", math.inf])
def test_p_values_match_the_closed_form(labs, nu):
    model = gs.RobustHierarchical(labs, "value", "lab", count="n", nu=nu)
    idata = model.fit(random_seed=1)
    z = np.abs(standardised(labs, idata))
    df = chains_of(idata, "nu")[..., None] if nu == "estimate" else nu
    # Given the unit's own λ, a replicate's residual is a scaled Student-t on ν + 1 degrees.
    exact = 2 * stats.t.sf(z / np.sqrt(1 + (z**2 - 1) / (df + 1)), df + 1)
    assert_matches(exact, model.bayesian_p_values(idata))


def test_the_block_size_changes_nothing(labs_fit, monkeypatch):
    _, model, idata = labs_fit
    whole = model.outliers(idata), model.bayesian_p_values(idata), model.log_likelihood(idata)
    monkeypatch.setattr(predictive, "BLOCK", 7 * 4000)
    pd.testing.assert_frame_equal(model.outliers(idata), whole[0])
    pd.testing.assert_series_equal(model.bayesian_p_values(idata), whole[1])
    np.testing.assert_allclose(model.log_likelihood(idata), whole[2])


def test_normal_errors_have_no_weights_to_rank(labs):
    model = gs.RobustHierarchical(labs, "value", "lab", nu=math.inf)
    with pytest.raises(gs.InputError, match="finite nu"):
        model.outliers(model.fit(draws=50, chains=1, random_seed=1))
