import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import gibbsmith as gs
from gibbsmith.core import compat, results
from tests.models.mixture import exact
from tests.support import STANDARD_ERRORS, assert_matches, report_of, said

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]


def variation(a, b):
    joint = np.unique(a * 100 + b, return_counts=True)[1]
    return 2 * stats.entropy(joint) - stats.entropy(np.bincount(a)) - stats.entropy(np.bincount(b))


@pytest.mark.parametrize("n", [5, 20, 82])
@pytest.mark.parametrize("method", ["gibbs", "cavi"])
@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_the_density_integrates_to_one(n, method, kernel):
    y = gs.data.load("galaxies")["velocity"].sample(n, random_state=1)
    model = gs.DPMixture(y, kernel=kernel)
    idata = model.fit(method, draws=150, random_seed=1, cores=1, progressbar=False)
    x = y.mean() + y.std() * np.sinh(np.linspace(-7, 7, 2500))
    assert model.density(idata, x)["mean"].integrate("x").item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_coclustering_and_the_cluster_count_are_exact(tiny, kernel):
    model, idata = tiny(kernel, exact.ALPHA)
    truth, error = exact.posterior(kernel, exact.ALPHA), STANDARD_ERRORS * 0.5 / np.sqrt(10_000)
    np.testing.assert_allclose(model.coclustering(idata), truth.coclustering, atol=error)
    np.testing.assert_array_equal(
        model.coclustering(idata, subset=[4, 1]), model.coclustering(idata)[[4, 1], [4, 1]]
    )
    counts = model.cluster_count(idata)
    expected = np.bincount(truth.labels.max(axis=1) + 1, truth.probabilities)
    np.testing.assert_allclose(counts, expected[counts.index], atol=error)


@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_the_partition_is_the_best_of_all_877(tiny, kernel):
    model, idata = tiny(kernel, exact.ALPHA)
    few = results.with_draws(idata, slice(None, None, 50))
    drawn = results.draws_of(few, "label", "latent")

    def loss(labels):
        # H(a) + H(b) − 2 I(a, b), record by record.
        mine, theirs = labels[:, None] == labels, drawn[:, :, None] == drawn[:, None, :]
        return np.log(mine.sum(-1) * theirs.sum(-1) / (mine & theirs).sum(-1) ** 2).mean()

    found = model.partition(few).to_numpy()
    assert loss(found) == pytest.approx(np.mean([variation(found, labels) for labels in drawn]))
    assert loss(found) == pytest.approx(min(map(loss, np.array(exact.partitions(7)))))


def test_the_partition_is_stable_across_seeds(galaxies, gibbs):
    expected = galaxies.partition(gibbs)
    for seed in (2, 3):
        other = galaxies.fit(random_seed=seed, cores=1, progressbar=False)
        assert galaxies.partition(other).equals(expected)
    assert expected.is_monotonic_increasing


def test_no_analysis_depends_on_how_components_are_numbered(galaxies, gibbs):
    idata = results.with_draws(gibbs, slice(None, None, 10))
    latent = compat.group(idata, "latent").copy(deep=True)
    order = np.random.default_rng(1).random(latent["weight"].shape).argsort(axis=-1)
    for name in ("weight", "location", "scale"):
        latent[name][:] = np.take_along_axis(latent[name].values, order, -1)
    latent["label"][:] = np.take_along_axis(order.argsort(axis=-1), latent["label"].values, -1)
    switched = results.with_groups(idata, latent=latent)
    for analysis in (
        lambda fit: galaxies.density(fit, [0.0, 1.0]).to_dataarray(),
        lambda fit: galaxies.cluster_probabilities(fit, [0.0, 1.0]),
        galaxies.coclustering,
        galaxies.partition,
        galaxies.log_likelihood,
    ):
        np.testing.assert_allclose(analysis(switched), analysis(idata), atol=1e-10)


def test_a_new_point_opens_a_cluster_with_the_exact_probability(tiny):
    model, idata = tiny("location", exact.ALPHA)
    with_it = exact.posterior("location", exact.ALPHA, (*exact.Y, 4.5))
    alone = with_it.probabilities[with_it.labels[:, 7] > with_it.labels[:, :7].max(axis=1)].sum()
    parts = [
        model.cluster_probabilities(idata.isel(draw=slice(k, None, 20)), [4.5]) for k in range(20)
    ]
    assert stats.ttest_1samp([part["new"].item() for part in parts], alone).pvalue > 1e-4
    assert parts[0].sum(axis=1).item() == pytest.approx(1)


def test_a_new_point_joins_the_cluster_around_it(galaxies, gibbs):
    centres = galaxies._definition.inputs.records.groupby(galaxies.partition(gibbs)).mean()
    assert galaxies.cluster_probabilities(gibbs, centres).idxmax(axis=1).tolist() == list(
        centres.index
    )


def test_predictive_draws_follow_the_density(galaxies, gibbs):
    new = galaxies.predict(gibbs, 5, random_seed=1)
    assert new.equals(galaxies.predict(gibbs, 5, random_seed=1))
    for upper in (-1.5, 0.1, 2.0):
        mass = galaxies.density(gibbs, np.linspace(-6, upper, 300))["mean"].integrate("x")
        assert_matches((new < upper).mean("new"), mass.item())


def test_the_comparison_shows_what_the_approximation_costs(galaxies, gibbs, cavi):
    table = galaxies.compare_methods({"fast": cavi, "exact": gibbs})
    fast, reference = table.loc["fast"], table.loc["exact"]
    assert (reference["density_distance"], reference["coclustering_agreement"]) == (0, 1)
    x = np.linspace(-6, 6, 600)
    gap = galaxies.density(cavi, x)["mean"] - galaxies.density(gibbs, x)["mean"]
    assert fast["density_distance"] == pytest.approx(abs(gap).integrate("x").item() / 2, rel=0.02)
    assert 0.8 < fast["coclustering_agreement"] < 1
    for name in ("n_clusters", "precision_sd", "band_area"):
        assert fast[name] < reference[name]


def test_figures_draw_on_the_given_axes(galaxies, gibbs, cavi):
    both = {"$a$": gibbs, "_b": cavi}
    ax = galaxies.plot_density(both, ax=Figure().subplots())
    x, height = ax.lines[1].get_data()
    np.testing.assert_allclose(height, galaxies.density(cavi, x)["mean"])
    assert ax.get_xlabel() == "velocity"
    assert len(ax.get_legend().get_texts()) == 3
    assert galaxies.plot_coclustering(gibbs).images[0].get_array().shape == (82, 82)
    assert len(galaxies.plot_elbo(cavi).lines) == cavi.variational.sizes["start"]
    bars = galaxies.plot_cluster_count(both).patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(2)


def test_the_predictive_check_notices_a_poor_fit(galaxies):
    rigid = {"precision_shape": 1e4, "precision_rate": 1e4}
    model = gs.DPMixture(galaxies._definition.inputs.records, priors=rigid)
    assert "misjudges" in report_of(model, model.fit("cavi", random_seed=1)).checks[0]


def test_misuse_is_refused(galaxies, gibbs):
    for call, cause in (
        (lambda: gs.DPMixture([1, 2, 3]).partition(gibbs), "does not come from this model"),
        (lambda: galaxies.density(gibbs, [np.nan]), "missing"),
        (lambda: galaxies.density(gibbs, []), "no values"),
        (lambda: galaxies.density(gibbs, prob=95), "between 0 and 1"),
        (lambda: galaxies.coclustering(gibbs, subset=[82]), "from 0 to 81"),
        (lambda: galaxies.predict(gibbs, 10**7), "too many"),
        (lambda: galaxies.plot_elbo(gibbs), "has no ELBO"),
        (lambda: galaxies.compare_methods(gibbs), "takes a dict"),
    ):
        with pytest.raises(gs.InputError, match=cause):
            call()


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_the_findings_count_a_lone_value_apart():
    model = gs.DPMixture(np.append(np.random.default_rng(0).normal(size=60), 12.0))
    findings = said(report_of(model, model.fit(draws=200, random_seed=1)))
    assert "as 1 group and 1 stray value." in findings[0]
