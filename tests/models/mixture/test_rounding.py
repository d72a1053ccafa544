"""The unit of rounding that is read from ties, and the densities that follow."""

import numpy as np
import pytest
from scipy import stats

import gibbsmith as gs

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

NORMAL = stats.norm.ppf(np.arange(0.5, 300) / 300)
AGES = np.r_[(50 + 12 * NORMAL).round(), 5 * (10 + 2.4 * NORMAL).round()]


def resolution(y, **settings):
    return gs.DPMixture(y, **settings)._definition.inputs.resolution.tolist()


@pytest.mark.parametrize(
    ("y", "step"),
    [
        (NORMAL, 0),
        (gs.data.load("galaxies")["velocity"], 0),
        (gs.data.load("michelson")["speed"], 10),
        (NORMAL.round(1), 0.1),
        (np.r_[NORMAL.round(1) + 0.1 + 0.2, NORMAL.round(1) + 0.3], 0.1),
        (((3 * NORMAL).round() / 3).round(2), 0.33),
        (np.r_[(3 + NORMAL).round(), [3.27] * 20], 1),
        (np.repeat([250, 260, 500, 1000], [39, 1, 40, 40]), 10),
        (np.repeat(np.add.outer([250, 500, 750], [-5, 0, 5]), [2, 36, 2] * 3), 5),
        (AGES, 5),
    ],
    ids=[
        "exact",
        "untied",
        "tens",
        "tenths",
        "inexact",
        "thirds",
        "imputed",
        "stray",
        "packs",
        "heaped",
    ],
)
def test_the_unit_is_read_from_the_ties(y, step):
    assert resolution(y) == [step]


def test_the_user_or_the_paper_can_call_the_values_exact():
    assert resolution(AGES, resolution=0) == resolution(AGES, priors="paper") == [0]
    assert resolution(AGES, resolution=1, priors="paper") == [1]


def test_only_a_tables_coarse_columns_are_taken_as_rounded():
    y = np.random.default_rng(1).normal(size=(300, 3))
    assert resolution(np.c_[y[:, 0], y[:, 1].round(1), y[:, 2].round()]) == [0, 0, 1]


@pytest.mark.parametrize("y", [(3 + NORMAL).round(), AGES], ids=["scores", "ages"])
def test_whole_numbers_give_a_density_with_one_peak(y):
    model = gs.DPMixture(y)
    idata = model.fit("cavi", draws=100, random_seed=1)
    curve = model.density(idata, np.linspace(y.min(), y.max(), 200))["mean"].to_numpy()
    assert np.count_nonzero(np.diff(np.sign(np.diff(curve)))) == 1


def test_a_heap_of_zeros_is_named_and_leaves_the_other_cluster_alone():
    model = gs.DPMixture(np.r_[np.zeros(100), 10 + NORMAL])
    with pytest.warns(gs.FitWarning, match="spikes at tied values"):
        table = model.clusters(model.fit("cavi", random_seed=1))
    assert table["records"].tolist() == [100, 300]
    assert table["spread_lower"][1] < 1 < table["spread_upper"][1]


def test_a_saved_fit_keeps_the_unit_that_it_was_made_with(tmp_path):
    for settings in ({}, {"resolution": 0}):
        model = gs.DPMixture(NORMAL.round(2), **settings)
        gs.save(model.fit("cavi", draws=20, restarts=1, random_seed=1), tmp_path / "fit.nc")
        assert repr(gs.load(tmp_path / "fit.nc")[0]) == repr(model)
        assert ("rounded to 0.01" in repr(model)) == (not settings)
