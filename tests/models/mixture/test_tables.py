"""Tables as users bring them: what is refused, what is found, and how it is shown."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import diagnostics
from gibbsmith.custom_steps.kernels.mixture.densities import log_density
from gibbsmith.models.mixture import draws
from tests.support import STANDARD_ERRORS, outside_data, report_of

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
both_methods = pytest.mark.parametrize("method", ["gibbs", "cavi"])
both_kernels = pytest.mark.parametrize("kernel", ["location", "location-scale"])

IRIS = gs.data.load("iris").drop(columns="species")
FIRST, SECOND = IRIS.columns[:2]


def short(model, method="gibbs", draws=400):
    options = {"chains": 2} if method == "gibbs" else {}
    return model.fit(method, draws=draws, **QUIET, **options)


def adjusted_rand(first, second):
    table = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    both, rows, columns = (special.comb(x, 2).sum() for x in (table, table.sum(1), table.sum(0)))
    chance = rows * columns / special.comb(table.sum(), 2)
    return (both - chance) / ((rows + columns) / 2 - chance)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (gs.data.load("orthodont"), r"drop\(columns=\['child', 'sex'\]"),
        (gs.data.load("iris"), r"'species' holds labels.*drop\(columns"),
        (IRIS.assign(site=3), "'site' is constant"),
        (IRIS.assign(mm=10 * IRIS[FIRST] + 1), f"'mm' is a duplicate, in some unit, of '{FIRST}'"),
        (IRIS.assign(total=IRIS.sum(axis=1)), "'total' is a weighted sum"),
        (IRIS[[FIRST, FIRST]], "two columns named"),
        (IRIS.assign(lost=np.nan), "'lost' has 0 values"),
        (IRIS.assign(lead=["<0.5", *range(149)]), "'<0.5'"),
        (IRIS.assign(far=[np.inf, *range(149)]), "infinite"),
        (IRIS[:7], "4 columns and 7 rows"),
        (IRIS.T[range(20)], "transpose"),
        (np.eye(200, 51), "at most 50 columns"),
        ([[1, 2], [3]], "differ in length"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(y, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.DPMixture(y)


@pytest.mark.parametrize(
    ("y", "settings", "doubt"),
    [
        (IRIS.reset_index(), {}, "'index' counts the rows"),
        (IRIS.reindex(range(151)), {}, "no value at all in 1 row: 150"),
        (IRIS[::10], {}, "15 rows say little"),
        (IRIS, {"resolution": {SECOND: 1}}, "not rounded to that"),
    ],
)
def test_a_doubtful_table_earns_a_warning(y, settings, doubt):
    with pytest.warns(gs.FitWarning, match=doubt):
        gs.DPMixture(y, **settings)


@pytest.mark.parametrize("resolution", [[0.1, 0.1], {"petal": 0.1}, -1, "fine"])
def test_a_bad_resolution_is_refused(resolution):
    with pytest.raises(gs.InputError, match="resolution"):
        gs.DPMixture(IRIS, resolution=resolution)


@both_methods
@both_kernels
def test_changing_one_columns_unit_changes_no_cluster(method, kernel):
    # A power of two changes no rounding, so that the same seed gives the same draws.
    y, unit = IRIS[::3].mask(np.eye(50, 4, dtype=bool)), 2.0**20
    models = [gs.DPMixture(y * [1, by, 1, 1], kernel=kernel) for by in (1, unit)]
    first, second = (model.clusters(short(model, method)) for model in models)
    scaled = [name for name in first if name.endswith(f"[{SECOND}]")]
    second[scaled] /= unit
    pd.testing.assert_frame_equal(first, second)


@pytest.fixture(scope="module")
def apart():
    """Two groups that no record can be mistaken in."""
    rng = np.random.default_rng(1)
    groups = np.repeat([0, 1], [300, 100])
    y = rng.normal(np.array([[0, 5000], [12, 9000]])[groups], np.array([[1, 100], [2, 50]])[groups])
    y = pd.DataFrame(y, [f"r{i}" for i in range(400)], ["length", "mass"])
    vague = {"kappa": 1e-6, "precision_shape": 1, "precision_rate": 0.01}
    model = gs.DPMixture(y, alpha=0.01, priors=vague)
    return y, groups, model, short(model)


def test_the_table_of_distant_clusters_has_the_textbook_intervals(apart):
    y, groups, model, idata = apart
    table = model.clusters(idata, prob=0.9)
    assert table["records"].tolist() == [300, 100]
    # From 800 draws, an end has a standard error of 2.3% of the interval's width.
    ends = stats.beta(300, 100).ppf([0.05, 0.95])
    found = table.loc[0, ["share_lower", "share_upper"]].to_numpy(float)
    np.testing.assert_allclose(found, ends, atol=0.15 * np.ptp(ends))
    for (k, own), name in ((group, name) for group in y.groupby(groups) for name in y):
        n, mean, sd = len(own), own[name].mean(), own[name].std()
        expected = {
            "centre": stats.t(n - 1, mean, sd / n**0.5).ppf([0.05, 0.5, 0.95]),
            "spread": sd * np.sqrt((n - 1) / stats.chi2(n - 1).ppf([0.95, 0.5, 0.05])),
        }
        for what, ends in expected.items():
            found = table.loc[k, [f"{what}{end}[{name}]" for end in ("_lower", "", "_upper")]]
            np.testing.assert_allclose(found.to_numpy(float), ends, atol=0.15 * np.ptp(ends))


def test_new_rows_are_matched_by_name_and_may_lack_cells(apart):
    y, groups, model, idata = apart
    new = pd.DataFrame({"mass": [9000, np.nan, np.nan], "id": "a", "length": [np.nan, 0, np.nan]})
    odds = model.cluster_probabilities(idata, new)
    np.testing.assert_allclose(odds[[0, 1]], [[0, 1], [1, 0], [0.75, 0.25]], atol=0.01)
    np.testing.assert_allclose(
        np.log(model.density(idata, new)["mean"]), model.score(idata, new), atol=1e-9
    )
    own = model.cluster_probabilities(idata)
    assert own.index.equals(y.index)
    assert (own.idxmax(axis=1) == groups).all()
    with pytest.raises(gs.InputError, match="'length'"):
        model.density(idata, new[["mass", "id"]])
    with pytest.raises(gs.InputError, match="has 3 columns, but the model has 2"):
        model.density(idata, np.ones((2, 3)))


def test_the_pairs_plot_and_the_report_mark_the_doubtful_records():
    model = gs.DPMixture(IRIS)
    idata = short(model)
    found, odds = model.partition(idata), model.cluster_probabilities(idata)
    doubtful = odds.to_numpy()[np.arange(150), found] < 0.8
    assert 0 < doubtful.sum() < 50
    *groups, rings = model.plot_clusters(idata, columns=[FIRST, SECOND]).collections
    assert [len(group.get_offsets()) for group in groups] == np.bincount(found).tolist()
    marked = sorted(rings.get_offsets().tolist())
    assert marked == sorted(IRIS.loc[doubtful, [FIRST, SECOND]].to_numpy().tolist())
    assert len(model.plot_clusters(idata).collections[-1].get_offsets()) == 6 * doubtful.sum()
    caption, listed = report_of(model, idata).tables.popitem()
    assert caption.startswith("The records in most doubt")
    odds = model.cluster_probabilities(idata).loc[listed.index, 1]
    assert listed["P(1)"].tolist() == [f"{p:.2f}" for p in odds]
    assert set(listed.index) == set(IRIS.index[doubtful])


@both_methods
@pytest.mark.parametrize(
    ("n", "d"), [(200, 2), *(pytest.param(300, d, marks=pytest.mark.slow) for d in (5, 10))]
)
def test_one_multivariate_normal_is_one_cluster(method, n, d):
    rng = np.random.default_rng(1)
    model = gs.DPMixture(rng.normal(size=(n, d)) @ rng.normal(size=(d, d)))
    assert model.clusters(short(model, method))["records"].tolist() == [n]


@pytest.mark.parametrize("method", [pytest.param("gibbs", marks=pytest.mark.slow), "cavi"])
@both_kernels
def test_a_rounded_normal_is_recovered_unless_it_is_called_exact(method, kernel):
    y = 0.5 * np.round(stats.norm.ppf(np.arange(0.5, 400) / 400, 3.1, 0.4) / 0.5)
    with pytest.warns(gs.FitWarning) as caught:
        short(gs.DPMixture(y, kernel=kernel, resolution=0), method)
    assert any(str(w.message).endswith("pass resolution=0.5.") for w in caught)
    model = gs.DPMixture(y, kernel=kernel)
    assert repr(model) == repr(gs.DPMixture(y, kernel=kernel, resolution=0.5))
    new = model.predict(idata := short(model, method, 1000), 20, random_seed=1).to_numpy()
    assert set(np.unique(new % 0.5)) == {0.0}
    x = np.linspace(2, 4.2, 45)
    # The distance that the sampling error of a mean and an sd would leave is about 1 / √n.
    gap = np.abs(model.density(idata, x)["mean"] - stats.norm.pdf(x, 3.1, 0.4)).mean() * np.ptp(x)
    assert gap < STANDARD_ERRORS / 400**0.5


def test_the_warning_names_a_tables_rounded_column_in_words_that_can_be_pasted():
    rng = np.random.default_rng(1)
    y = pd.DataFrame({"it's": rng.normal(size=300), "score": rng.normal(0, 0.7, 300).round()})
    with pytest.warns(gs.FitWarning, match="spikes") as caught:
        short(gs.DPMixture(y, resolution=0), "cavi")
    resolution = ast.literal_eval(re.search("resolution=(.*)[.]", str(caught[0].message))[1])
    assert resolution == {"score": 1}
    model = gs.DPMixture(y)
    assert repr(model) == repr(gs.DPMixture(y, resolution=resolution))
    assert model.partition(short(model, "cavi")).nunique() == 1


def test_the_enzymes_have_two_modes():
    model = gs.DPMixture(pd.read_csv(outside_data("enzyme.csv"))["activity"])
    curve = model.density(short(model))["mean"].to_numpy()
    assert np.sum((np.diff(np.sign(np.diff(curve))) < 0) & (curve[1:-1] > curve.max() / 30)) == 2


#: The adjusted Rand indices of scikit-learn's mixture, and the mean of mclust's.
SKLEARN, MCLUST = {"iris": 0.573, "penguins": 0.783, "wine": 0.211, "diabetes": 0.528}, 0.755


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:y has no value at all")
def test_the_defaults_find_known_classes_better_than_the_peers_whatever_the_seed():
    indices = []
    for name, theirs in SKLEARN.items():
        table = pd.read_csv(outside_data(f"{name}.csv"))
        model = gs.DPMixture(table.drop(columns="label"))
        found = [model.partition(model.fit(**QUIET | {"random_seed": seed})) for seed in (1, 2)]
        indices.append(min(adjusted_rand(table["label"], own) for own in found))
        assert indices[-1] > theirs
        assert adjusted_rand(*found) > 0.9
    assert np.mean(indices) > MCLUST


@pytest.mark.release
@both_kernels
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_the_density_of_daily_returns_mixes(kernel):
    y = pd.read_csv(outside_data("sp500_returns.csv"))["ret"]
    model = gs.DPMixture(y, kernel=kernel)
    inputs, idata = model._definition.inputs, model.fit(random_seed=1, progressbar=False)
    x = (np.linspace(y.min(), y.max(), 41)[:, None] - inputs.mean) / inputs.unit
    curves = np.exp(log_density(x, draws.mixtures_of(inputs, idata).terms(), None))
    for own in curves.T.reshape(len(x), 4, -1):
        assert diagnostics.rhat(own) <= 1.01
        assert diagnostics.bulk_ess(own) >= 400
