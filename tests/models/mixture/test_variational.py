import tracemalloc

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import results
from gibbsmith.custom_steps.graph import Graph
from tests.models.mixture import exact
from tests.support import assert_agree, assert_matches

every_setting = pytest.mark.parametrize(("kernel", "alpha"), exact.SETTINGS)


def assert_never_decreases(idata):
    for trace in idata.variational["elbo"]:
        values = trace.dropna("step").to_numpy()
        assert np.all(np.diff(values) >= -1e-12 * np.abs(values[1:]))


@pytest.mark.slow
def test_at_least_19_of_20_seeds_reach_the_best_known_elbo(galaxies):
    fits = [galaxies.fit("cavi", draws=10, random_seed=seed) for seed in range(20)]
    assert sum(fit.posterior.attrs["elbo"] >= -106.83 for fit in fits) >= 19
    for fit in fits:
        assert fit.posterior.attrs["converged"]
        assert_never_decreases(fit)


def test_the_plain_algorithm_climbs_but_depends_on_its_start(galaxies, cavi):
    plain = galaxies.fit("cavi", initial_clusters=20, restarts=8, random_seed=1)
    assert_never_decreases(plain)
    ends = plain.variational["elbo"].max("step")
    assert np.ptp(ends.values) > 1
    assert plain.posterior.attrs["elbo"] == pytest.approx(ends.max().item())
    assert ends.max() < cavi.posterior.attrs["elbo"]


@every_setting
def test_the_plain_updates_never_lower_the_elbo(galaxies, kernel, alpha):
    model = gs.DPMixture(galaxies._definition.inputs.records, kernel=kernel, alpha=alpha)
    assert_never_decreases(model.fit("cavi", initial_clusters=6, restarts=3, random_seed=1))


@every_setting
def test_the_elbo_lies_below_the_exact_evidence(tiny, kernel, alpha):
    elbo = tiny(kernel, alpha, "cavi")[1].posterior.attrs["elbo"]
    assert elbo < exact.posterior(kernel, alpha).log_evidence


@pytest.mark.slow
@every_setting
@pytest.mark.filterwarnings("ignore:The truncation binds")
def test_the_elbo_is_the_mean_of_pymcs_log_density_less_that_of_q(kernel, alpha):
    size, count, rng = 5, 600, np.random.default_rng(1)
    model = gs.DPMixture(
        exact.Y, kernel=kernel, alpha=alpha, truncation=size, priors=exact.priors(kernel, alpha)
    )
    idata = model.fit("cavi", draws=count, random_seed=1)
    stick, rest, mean, spread, shape, rate, alpha_shape, alpha_rate = idata.variational["q"].values
    y, shared = np.array(exact.Y), kernel == "location"
    unit = y.std(ddof=1)
    mean, rate = exact.MEAN + unit * mean, rate * unit**2
    spread = spread * unit**2 if shared else spread

    # The label probabilities, from the paper's formula.
    whole = special.digamma(stick + rest)
    log_weight = np.r_[(special.digamma(stick) - whole)[:-1], 0]
    log_weight += np.r_[0, np.cumsum(special.digamma(rest) - whole)[:-1]]
    distance = shape / rate * (y[:, None] - mean) ** 2 + spread * (shape / rate if shared else 1)
    log_share = log_weight + (special.digamma(shape) - np.log(rate) - distance) / 2
    log_share = special.log_softmax(log_share, axis=1)

    factors = {"v": stats.beta(stick[:-1], rest[:-1])}
    own = 0 if shared else slice(None)
    factors["precision"] = stats.gamma(shape[own], scale=1 / rate[own])
    if alpha == "estimate":
        factors["alpha"] = stats.gamma(alpha_shape[0], scale=1 / alpha_rate[0])
    drawn = {k: q.rvs((count, *np.shape(q.mean())), rng) for k, q in factors.items()}
    factors["location"] = stats.norm(
        mean, np.sqrt(spread if shared else spread / drawn["precision"])
    )
    drawn["location"] = factors["location"].rvs((count, size), rng)
    log_q = sum(q.logpdf(drawn[k]).reshape(count, -1).sum(axis=1) for k, q in factors.items())
    drawn["label"] = results.draws_of(idata, "label", "latent")
    log_q += log_share[np.arange(y.size), drawn["label"]].sum(axis=1)

    graph = Graph(model.pymc_model("cavi"))
    logp = graph.function([sum(term.sum() for term in graph.terms.values())], once=True)
    log_p = np.array([logp({k: v[d] for k, v in drawn.items()})[0] for d in range(count)])
    assert_matches(log_p - log_q, idata.posterior.attrs["elbo"])
    assert_matches(idata.latent["location"], mean)
    assert_matches(idata.latent["scale"] ** -2, shape / rate)
    assert_matches(idata.latent["weight"][..., 0], stick[0] / (stick[0] + rest[0]))


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_a_variational_fit_has_one_chain_and_no_r_hat(galaxies, cavi):
    assert cavi.posterior.sizes["chain"] == 1
    assert az.summary(cavi, round_to=3)["r_hat"].astype(float).isna().all()
    with pytest.warns(gs.FitWarning, match="no effect"):
        assert galaxies.fit("cavi", chains=4).posterior.sizes["chain"] == 1


def test_a_binding_truncation_and_an_unfinished_fit_are_reported(galaxies):
    for settings in ({"truncation": 3}, {"alpha": 200}):
        model = gs.DPMixture(galaxies._definition.inputs.records, priors="paper", **settings)
        with pytest.warns(gs.FitWarning, match="truncation binds"):
            model.fit("cavi", random_seed=1)
    with pytest.warns(gs.FitWarning, match="not converged within 2 iterations"):
        unfinished = galaxies.fit("cavi", initial_clusters=5, max_iterations=2, random_seed=1)
    assert not unfinished.posterior.attrs["converged"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"restart": 3}, "restarts"),
        ({"restarts": 0}, "at least 1"),
        ({"initial_clusters": 21}, "20"),
    ],
)
def test_bad_options_are_refused(galaxies, options, cause):
    with pytest.raises(gs.InputError, match=cause):
        galaxies.fit("cavi", **options)


def test_the_cluster_count_is_the_same_without_the_labels(tiny, monkeypatch):
    model, kept = tiny("location", exact.ALPHA, "cavi")
    monkeypatch.setattr(results, "BUDGET", 100)
    with pytest.warns(gs.FitWarning, match="too large to keep"):
        dropped = model.fit("cavi", draws=4000, random_seed=2)
    assert kept.posterior["n_clusters"].std() > 0
    assert_agree(dropped.posterior["n_clusters"], kept.posterior["n_clusters"])
    assert abs(model.coclustering(dropped) - model.coclustering(kept)).max() < 4.5 * 0.5 / 2000**0.5


@pytest.mark.filterwarnings("ignore:.*too large to keep")
@pytest.mark.slow
def test_a_million_points_need_no_array_of_records_by_components():
    rng = np.random.default_rng(1)
    y = rng.normal(rng.choice([-3, 0, 2, 6], 10**6, p=[0.3, 0.4, 0.2, 0.1]), 0.7)
    model = gs.DPMixture(y)
    tracemalloc.start()
    try:
        idata = model.fit("cavi", random_seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < y.size * 20 * 8
    assert idata.posterior.attrs["converged"]
    assert_never_decreases(idata)
    assert model.cluster_count(idata).idxmax() == 4
    np.testing.assert_allclose(y.mean(), model.predict(idata, 100, random_seed=1).mean(), atol=0.05)
    with pytest.raises(gs.InputError, match="subset=500"):
        model.coclustering(idata)
    assert model.coclustering(idata, subset=50).shape == (50, 50)
    assert model.partition(idata).nunique() == 4
