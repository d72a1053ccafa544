"""The proposals for costly data leave the posterior exact, however poor their surrogate is."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from gibbsmith.core import diagnostics
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.spatial import laplace, metropolis
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.importance_sampling import ProposalMixture
from gibbsmith.custom_steps.kernels.spatial.priors import PriorPowers
from gibbsmith.custom_steps.kernels.spatial.surrogate_proposal import SurrogateProposal
from tests.models.spatial import dense
from tests.support import assert_matches

DATA = dense.simulated(sites=8)
GRID = {"nu": [0.5, 2.5], "ranges": [0.05, 0.08, 0.5], "nuggets": [0.1, 0.4, 2.0]}


def posterior_of(data=DATA, **options):
    covariance = dense.small(data, neighbors=10**6, **options)._definition.covariance
    given = covariance.reduced, covariance.grid, covariance.transforms
    return metropolis.PsiPosterior(*given, PriorPowers())


class Careless(SurrogateProposal):
    """It forgets the Hastings correction."""

    def propose(self, here, rng):
        found = super().propose(here, rng)
        return found and (*found[:2], 0.0)


def check(kind):
    posterior = posterior_of(**GRID)
    # Fitted to other data, so that the correction has work to do.
    proposal = kind(posterior_of(dense.simulated(sites=8, kappa=5.0, missing=12), **GRID))
    proposal.moves, proposal.walks = 4, 0.0
    rng, psi, draws = np.random.default_rng(1), Psi(0.5, 0.5, 0.4), []
    for _ in range(2400):
        psi = metropolis.draw_psi(posterior, proposal, psi, rng).covariance.psi
        draws.append(psi[:3])
    points = list(itertools.product(*GRID.values()))
    harness.check_enumeration(draws[::4], {p: dense.Given(DATA, *p).log_evidence for p in points})


@pytest.mark.slow
def test_surrogate_proposals_draw_the_grid_in_its_exact_proportions():
    check(SurrogateProposal)


@pytest.mark.slow
def test_surrogate_proposals_without_their_correction_are_caught():
    with pytest.raises(AssertionError, match="exact distribution"):
        check(Careless)


def test_a_mixture_draws_from_the_density_that_it_gives():
    shapes = [([0.0, 1.0], [[1.0, 0.5], [0.5, 2.0]]), ([3.0, -1.0], [[0.2, 0.0], [0.0, 0.1]])]
    mixture = ProposalMixture(
        [metropolis.StudentT.of(*map(np.array, pair)) for pair in shapes], np.array([1.0, 3.0])
    )
    rng = np.random.default_rng(0)
    laws = [stats.multivariate_t(*pair, df=metropolis.PROPOSAL_DOF) for pair in shapes]
    for points in (
        rng.permutation(mixture.draws(4000, rng)),
        [mixture.draw(rng) for _ in range(4000)],
    ):
        points = np.array(points)
        exact = special.logsumexp([law.logpdf(points) for law in laws], 0, [[0.25], [0.75]])
        assert np.ptp(mixture.log_density(points) - exact) < 1e-10
        assert_matches(np.exp(laws[0].logpdf(points) - exact), 1.0)


def test_newton_finds_the_mode_of_a_fine_scan():
    data = dense.simulated(sites=40, times=range(3), kappa=0.0)
    posterior = posterior_of(data, ranges=None, nuggets=None)
    found = laplace.laplace_proposal(posterior)
    scan = np.array(list(itertools.product(np.linspace(-4, 1, 30), repeat=2)))
    heights = posterior.log_densities(np.vstack([found.centre, scan]), on_grid=False)
    assert heights[0] > heights[1:].max() - laplace.SETTLED


@pytest.mark.slow
def test_a_nugget_with_a_peak_beside_a_long_plateau_gets_the_share_of_a_quadrature():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((900, 2)), columns=["x", "y"]).assign(t=np.arange(900) % 2)
    data["z"] = np.linalg.cholesky(dense.full(data, 0.5, 0.1, 0.015)) @ rng.normal(size=900)
    model = dense.small(data, nu=0.5, ranges=None, nuggets=None, neighbors=15, priors="paper")
    posterior = dense.fit(model, draws=750)["posterior"]
    assert diagnostics.convergence(posterior)["ess_bulk"].min() > diagnostics.GOOD_ESS
    target = model._definition.covariance.sampler.posterior
    axes = np.linspace(-3.5, 1, 30), np.arange(target.box[0, 1] + 0.1, -1, 0.2)
    scan = np.array(list(itertools.product(*axes)))
    weights = special.softmax(target.log_densities(scan))
    nil = weights @ (scan[:, 1] < -8)
    assert 0.05 < nil < 0.95
    assert_matches(np.log(posterior["gamma2"]) < -8, nil, error=0.01)
