"""The default model of one column: its exact posterior, and the widths that it finds."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import gibbsmith as gs
from benchmarks.calibration import mixture as calibration
from gibbsmith.core import compat, diagnostics, results
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.graph import Graph
from tests.models.mixture import exact_tables as exact
from tests.support import (
    STANDARD_ERRORS,
    assert_covers,
    assert_matches,
    checked_steps,
    report_of,
    said,
)

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
Y = np.array([-31.0, -29.5, -2.0, 9.0, 55.0])
CENTRED, VARIANCE = Y - Y.mean(), Y.var(ddof=1)
KAPPA, EXCESS, TYPICAL = stats.gamma(0.5, scale=0.5), stats.lognorm(1.5), stats.gamma(0.5)


@cache
def posterior(least=0.5):
    """By enumeration, with κ, a and S on scrambled Sobol points."""
    u = stats.qmc.Sobol(3, seed=0).random(2**13).T
    shape, mass = least + EXCESS.ppf(u[1]), np.full(u.shape[1], -np.log(u.shape[1]))
    rate = (shape * TYPICAL.ppf(u[2]) * VARIANCE)[:, None, None]
    nodes = exact.Nodes(CENTRED[None, :, None], KAPPA.ppf(u[0]), shape, rate, mass)
    return exact.Posterior(nodes, "location-scale", 1.0)


def short(model, method="gibbs"):
    return model.fit(method, draws=200, **QUIET, **{"chains": 2} if method == "gibbs" else {})


def test_gibbs_draws_the_exact_posterior():
    idata = gs.DPMixture(Y).fit(draws=3000, chains=1, thin=16, tune=20, **QUIET)
    labels = results.draws_of(idata, "label", "latent").tolist()
    harness.check_enumeration(map(tuple, labels), posterior().log_weights)
    nodes = posterior().nodes
    for drawn, values in (
        (idata.posterior["kappa"], nodes.kappa),
        (idata.posterior["precision_shape"], nodes.shape),
        (idata.latent["typical_scale"] ** 2, nodes.rate[:, 0, 0] / nodes.shape),
    ):
        assert_matches(np.log(drawn), posterior().mean(np.log(values)))
    wrong = posterior(least=1.0)
    with pytest.raises(AssertionError):
        assert_matches(
            np.log(idata.posterior["precision_shape"]), wrong.mean(np.log(wrong.nodes.shape))
        )


@pytest.mark.parametrize("settings", [{"resolution": 0.5}, {"priors": {"precision_rate": 40}}])
def test_each_conditional_matches_the_joint_density(settings):
    checked_steps(gs.DPMixture(Y, **settings))


def test_the_stick_breaking_model_has_the_stated_density():
    graph = Graph(gs.DPMixture(Y, truncation=2).pymc_model("cavi"))
    own, location, label = np.array([3.0, 0.4]), np.array([-28.0, 20]), np.array([0, 0, 1, 1, 1])
    point = {"kappa": 0.2, "excess": 0.7, "typical": 0.1, "v": [0.3]}
    point |= {"precision": own, "location": location, "label": label}
    sd = np.sqrt(0.1 * VARIANCE / own)
    expected = KAPPA.logpdf(0.2) + EXCESS.logpdf(0.7) + TYPICAL.logpdf(0.1)
    expected += (
        stats.gamma.logpdf(own, 1.2, scale=1 / 1.2).sum() + special.xlogy([2, 3], [0.3, 0.7]).sum()
    )
    expected += stats.norm.logpdf(location, Y.mean(), sd / 0.2**0.5).sum()
    expected += stats.norm.logpdf(Y, location[label], sd[label]).sum()
    terms = graph.function(list(graph.terms.values()), once=True)(point)
    assert sum(map(np.sum, terms)) == pytest.approx(expected)


def test_the_elbo_lies_below_the_exact_evidence():
    assert short(gs.DPMixture(Y), "cavi").posterior.attrs["elbo"] < posterior().log_evidence


@pytest.mark.parametrize("method", ["gibbs", "cavi"])
@pytest.mark.parametrize(
    ("centres", "spreads"),
    [([10, 20, 80], [0.02] * 3), ([0, 10, 100], [0.05, 1, 12]), ([0, 12, 1e5], [1, 1, 1])],
    ids=["tight", "unlike", "far"],
)
def test_each_cluster_gets_its_own_width(centres, spreads, method):
    size = 80
    y = centres + spreads * stats.norm.ppf(np.arange(0.5, size) / size)[:, None]
    model = gs.DPMixture(y.ravel())
    table = model.clusters(short(model, method))
    assert table["records"].tolist() == [size] * 3
    assert (table["spread_lower"] < spreads).all()
    assert (table["spread_upper"] > spreads).all()
    np.testing.assert_allclose(table["spread"], spreads, rtol=STANDARD_ERRORS / (2 * size) ** 0.5)


@pytest.mark.parametrize("method", ["gibbs", "cavi"])
def test_a_far_outlier_leaves_the_other_clusters_alone(method):
    model = gs.DPMixture(np.r_[np.random.default_rng(1).normal(np.repeat([0, 12], 30)), 1e6])
    assert model.partition(short(model, method)).tolist() == [0] * 30 + [1] * 30 + [2]


def test_a_width_that_the_prior_sets_is_named():
    model = gs.DPMixture(
        np.random.default_rng(1).normal([0, 300], size=(30, 2)).ravel(), priors="paper"
    )
    idata = short(model, "cavi")
    with pytest.warns(gs.FitWarning, match="The prior sets the spread of y in cluster 0"):
        model.clusters(idata)
    assert "The prior sets the spread" in " ".join(said(report_of(model, idata)))


def test_cavi_draws_the_same_labels_when_it_cannot_keep_them(monkeypatch):
    model = gs.DPMixture(gs.data.load("galaxies")["velocity"])
    kept = model.fit("cavi", random_seed=1)
    monkeypatch.setattr(results, "BUDGET", 100)
    with pytest.warns(gs.FitWarning, match="too large to keep"):
        dropped = model.fit("cavi", random_seed=1)
    gap = model.coclustering(dropped) - model.coclustering(kept)
    assert abs(gap).max() < STANDARD_ERRORS * 0.5 / 500**0.5


def test_the_default_fit_of_the_galaxies_converges_in_silence():
    idata = gs.DPMixture(gs.data.load("galaxies")["velocity"]).fit(**QUIET)
    table = diagnostics.convergence(compat.group(idata, "posterior"))
    assert (table["r_hat"] < diagnostics.GOOD_RHAT).all()
    assert (table["ess_bulk"] > diagnostics.GOOD_ESS).all()


@pytest.mark.release
@pytest.mark.parametrize("truth", [calibration.PACKS, calibration.UNLIKE], ids=lambda t: t.name)
def test_default_intervals_cover_the_truth(truth):
    assert_covers(truth, 10)
