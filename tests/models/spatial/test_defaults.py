"""The default smoothness, and the default priors of the range and the nugget."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gibbsmith as gs
from benchmarks.calibration import spatial as calibration
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.spatial import imputation, metropolis
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.pooled import exact_posterior
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, PriorPowers, cell_edges
from gibbsmith.models.spatial import variants
from tests.models.spatial import dense
from tests.support import assert_covers, assert_matches, checked_steps, report_of, restored, said

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

DEFAULTS = {"nu": None, "ranges": None, "nuggets": None}
DATA = dense.simulated()


def log_prior(phi, gamma2):
    """Of a point of a log-spaced grid."""
    return np.log(phi) / 4 + stats.betaprime.logpdf(gamma2, 0.25, 0.25) + np.log(gamma2)


def field(nu, sites, times=1, gaps=0, phi=0.1):
    """With several times, a lasting field and one for each time."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"]).assign(t=0)
    root = np.linalg.cholesky(dense.full(data, nu, phi, 1e-9))
    values = root @ (rng.normal(size=(sites, 1)) + rng.normal(size=(sites, times)))
    data = data.drop(columns="t").merge(pd.DataFrame({"t": range(times)}), how="cross")
    data["z"] = rng.normal(values.ravel(), 0.03)
    data.loc[rng.choice(len(data), gaps, replace=False), "z"] = np.nan
    return data


def test_the_default_grid_posterior_is_the_dense_one():
    found, posterior = dense.small(DATA, **DEFAULTS)._definition.covariance.sampler
    points = list(itertools.product(*found))[::97]
    exact = [dense.Given(DATA, *psi).log_evidence + log_prior(*psi[1:]) for psi in points]
    assert list(found.nu) == [0.5, 1.5, 2.5]
    # The dense inverse loses digits to the smallest nuggets.
    assert np.ptp(posterior.log_probability[::97] - exact) < 1e-3


@pytest.mark.parametrize("options", [{}, {"site_noise": True}], ids=["exact", "Metropolis"])
def test_the_default_conditionals_are_the_joint_and_fail_without_the_prior(options):
    model = dense.small(DATA, **DEFAULTS, **options)
    step = checked_steps(model, points=3)[0]
    if options:
        step.sampler.posterior.powers = PriorPowers()
    else:
        flat = exact_posterior(model._definition.records.reduced, step.sampler.grid, PriorPowers())
        step.sampler = step.sampler._replace(posterior=flat)
    with pytest.raises(AssertionError, match="log-density ratio"):
        harness.check_conditional(step)


def test_a_uniform_position_gives_nuts_the_default_prior():
    model = dense.small(DATA, **DEFAULTS)
    graph, axes = Graph(model.pymc_model("nuts")), model._definition.covariance.grid
    logs = log_prior(axes.phi[:, None], axes.gamma2)
    for name, shares in (("phi", logs[:, 0]), ("gamma2", logs[0])):
        value = graph.function(graph.express([graph.model[name]]), once=True)
        edges = np.exp(cell_edges(getattr(axes, name)))
        for k in (3, 17, 35):
            position = special.softmax(shares)[:k].sum()
            assert value({f"{name}_position": position})[0] == pytest.approx(edges[k])


class Careless(metropolis.IndependenceProposal):
    """It forgets that it proposes some ν more often than others."""

    def propose(self, here, rng):
        k, x, correction = super().propose(here, rng)
        return k, x, correction - (self.log_masses[here.smoothness] - self.log_masses[k]) / 2


def test_uneven_proposals_draw_a_weighted_grid_in_its_exact_proportions():
    axes = {"nu": [0.5, 2.5], "ranges": [0.03, 0.1, 0.5], "nuggets": [0.01, 0.3, 2.0]}
    plain, fitted = dense.small(DATA, neighbors=99, **axes)._definition.covariance.sampler
    posterior = metropolis.PsiPosterior(plain.data, plain.grid, plain.free, PriorPowers(0.25, 0.25))
    points = itertools.product(*axes.values())
    exact = {psi: dense.Given(DATA, *psi).log_evidence + log_prior(*psi[1:]) for psi in points}

    def check(kind):
        uneven, rng = kind(fitted.proposals, np.array([0.0, -2.0])), np.random.default_rng(1)
        psi, draws = Psi(0.5, 0.1, 0.3), []
        for _ in range(4000):
            psi = metropolis.draw_psi(posterior, uneven, psi, rng).covariance.psi
            draws.append(psi[:3])
        harness.check_enumeration(draws[::4], exact)

    check(metropolis.IndependenceProposal)
    with pytest.raises(AssertionError, match="exact distribution"):
        check(Careless)


def test_surrogate_proposals_agree_with_the_exact_default_posterior():
    data = field(1.5, 150, phi=0.06).assign(z=lambda d: d["z"] + np.resize([0.4, 0, -0.4], 150))
    exact, guided = (gs.SpatialGP(data, "z ~ 1", ("x", "y"), neighbors=m) for m in (None, 149))
    mass, axes = exact._definition.covariance.grid_mass("gibbs"), exact._definition.covariance.grid
    posterior = dense.fit(guided, draws=600)["posterior"]
    assert_matches(posterior["nu"], mass.sum(axis=(1, 2)) @ axes.nu)
    assert_matches(np.log(posterior["gamma2"]), mass.sum(axis=(0, 1)) @ np.log(axes.gamma2))


def test_the_default_grid_drops_only_a_hopeless_smoothness():
    data = field(2.5, 120, phi=0.07)
    covariance = gs.SpatialGP(data, "z ~ 1", ("x", "y"))._definition.covariance
    axes = np.geomspace(0.02, 2.7, 70), np.geomspace(1e-9, 1, 80)
    whole = Grid(np.array([0.5, 1.5, 2.5]), *axes)
    exact = np.exp(
        exact_posterior(covariance.reduced, whole, PriorPowers(0.25, 0.25)).log_probability
    )
    assert list(covariance.grid.nu) == [1.5, 2.5]
    found = [0.0, *covariance.grid_mass("gibbs").sum(axis=(1, 2))]
    np.testing.assert_allclose(found, exact.reshape(3, -1).sum(axis=1), atol=1e-3)


def test_a_panels_evidence_without_its_gaps_is_the_dense_one():
    panel = dense.small(DATA, time_field="ar1")._definition.records.reduced
    differences = []
    for psi in (Psi(0.5, 0.4, 0.1, 0.0, 1.3, 0.6), Psi(2.5, 0.1, 0.5, 0.0, 0.4, -0.2)):
        covariance = panel.covariance(psi)
        ours = metropolis.log_marginal(covariance, covariance.factor(), panel.dof)
        ours -= imputation.log_gaps_marginal(panel, covariance)
        differences.append(ours - dense.Given(DATA, *psi).log_evidence)
    assert np.ptp(differences) < 1e-8


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_a_panel_with_many_gaps_chooses_its_smoothness_and_says_so(nu):
    data = field(nu, 60, times=14, gaps=variants.MOBILE_GAPS + 50)
    model = gs.SpatialGP(data, "z ~ 1", ("x", "y"), time="t", time_field="independent")
    idata = dense.fit(model, draws=30)
    assert (idata["posterior"]["nu"] == nu).all()
    assert "ν is chosen from the data" in str(model)
    assert f"ν is {nu}, chosen from the data" in " ".join(said(report_of(model, idata)))


def test_a_range_that_the_data_leave_open_is_said_without_a_warning():
    rain = gs.data.load("colorado_rain").query("year == 1975")
    model = gs.SpatialGP(rain, "rain ~ elevation", ("lon", "lat"), lonlat=True)
    idata = model.fit(random_seed=1, cores=1, progressbar=False)
    assert idata["posterior"].attrs["notices"] == "[]"
    assert "too small to rule out a longer reach" in said(report_of(model, idata))[0]


@pytest.mark.parametrize("priors", [None, "paper"])
def test_a_restored_model_has_the_priors_that_it_was_saved_with(priors):
    model = dense.small(DATA, **DEFAULTS, priors=priors)
    again = restored(gs.SpatialGP, *model._definition.arguments())
    assert (str(again), again._fingerprint) == (str(model), model._fingerprint)
    assert ("ν = 2.5" in str(again)) == ("p(γ²) ∝ 1/γ²" in str(again)) == (priors == "paper")


def test_other_priors_are_refused():
    with pytest.raises(gs.InputError, match=r"priors.*'paper'"):
        dense.small(DATA, priors="flat")


@pytest.mark.release
def test_default_intervals_hold_a_rough_field():
    assert_covers(calibration.TRUTHS[0], 25)
