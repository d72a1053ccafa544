import dataclasses
import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.kernels.shared.linear_model import Conjugate
from gibbsmith.custom_steps.kernels.spatial import imputation, metropolis
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.panel import arrange_panel
from gibbsmith.custom_steps.kernels.spatial.pooled import exact_posterior, pool_by_site
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, PriorPowers, transforms
from gibbsmith.models.spatial.steps import INDICES, ExactSampler
from tests.models.spatial import dense
from tests.support import assert_matches, checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

DATA = dense.simulated()


@pytest.mark.parametrize("variant", ["paper", *dense.VARIANTS])
def test_each_conditional_is_the_joint(variant):
    several = {"nu": [0.5, 1.2]} if variant in ("paper", "site+ar1") else {}
    data = dense.simulated(twins=2) if variant != "site+independent" else DATA
    model = dense.small(data, **dense.VARIANTS.get(variant, {}), **several)
    checked_steps(model, points=3)


def test_an_added_term_is_refused_by_name():
    model = dense.small(DATA)
    with model.pymc_model() as edited:
        pm.Potential("shrink", -(edited["beta"] ** 2).sum())
    with pytest.raises(gs.InputError, match="'shrink'"):
        model.steps(edited)


def exact_grid():
    points, _ = dense.on_grid(DATA, nu=(0.5, 2.5))
    return dict(zip(np.ndindex(2, 3, 2), [point.log_evidence for point in points], strict=True))


def cells(pooled):
    draws = pooled.draw(20_000, np.random.default_rng(3))
    return zip(*(draws[name].tolist() for name in INDICES), strict=True)


def printed_determinants(grid, design, data):
    """The paper's log|DᵀVD| at each grid point."""
    forms = [design.T @ dense.full(data, *psi) @ design for psi in itertools.product(*grid)]
    return np.linalg.slogdet(forms)[1]


def printed(pooled, determinants):
    """The posterior with those in place of log|DᵀV⁻¹D|."""
    right = np.log(pooled.posterior.factors.diagonal(axis1=1, axis2=2)[:, :-1]).sum(axis=1)
    log_weight = pooled.posterior.log_probability + right - 0.5 * determinants
    return pooled._replace(posterior=pooled.posterior._replace(log_probability=log_weight))


def test_the_whole_grid_is_drawn_in_its_exact_proportions():
    harness.check_enumeration(
        cells(dense.small(DATA, nu=[0.5, 2.5])._definition.covariance.sampler), exact_grid()
    )


def test_the_papers_printed_determinant_fails_the_conditional_and_the_enumeration():
    model, data = dense.small(DATA, nu=[0.5, 2.5]), DATA.dropna()
    (step,) = model.steps(model.pymc_model())
    step.sampler = printed(
        step.sampler,
        printed_determinants(model._definition.covariance.grid, dense.design(data), data),
    )
    with pytest.raises(AssertionError, match="log-density ratio"):
        harness.check_conditional(step)
    with pytest.raises(AssertionError, match="exact distribution"):
        harness.check_enumeration(cells(step.sampler), exact_grid())


# A tiny panel with two gaps, under β ~ N(0, σ²I) and σ² ~ IG(3, 2).
PLACES = np.array([[0.0, 0.0], [0.3, 0.1], [0.2, 0.6], [0.9, 0.4]])
TIMES = np.array([0.0, 1.0, 3.0])
TIME, SITE = np.divmod(np.arange(12), 4)
SEEN = ~np.isin(np.arange(12), [1, 10])
CELLS = {"x": PLACES[SITE, 0], "y": PLACES[SITE, 1], "t": TIMES[TIME]}
DESIGN = np.column_stack([np.ones(12), CELLS["x"] + 0.3 * CELLS["t"]])
PRIOR = Conjugate(np.diag([1.0, 1.0, 4.0]), 2 + 6)
GRID = Grid(np.array([0.5, 2.5]), np.array([0.1, 0.15, 0.8]), np.array([0.1, 0.4, 2.0]))
TEMPLATE = dataclasses.replace(
    arrange_panel(PLACES, TIMES, (TIME[SEEN], SITE[SEEN]), np.c_[DESIGN, np.zeros(12)][SEEN]),
    prior=PRIOR,
)
FILLED = TEMPLATE.columns[:-1].reshape(2, -1).T


@pytest.mark.parametrize("block", [2, 48])
def test_gaps_keep_their_dense_conditional_in_one_run_or_several(block, monkeypatch):
    monkeypatch.setattr(imputation, "RUN", block)
    rng, seen = np.random.default_rng(0), ~np.isin(np.arange(12), [0, 1, 2, 5, 7, 11])
    y, beta, psi = rng.normal(size=12), np.array([0.3, -1.0]), Psi(2.5, 0.8, 0.1, 0.5, 2.0, 0.6)
    panel = arrange_panel(PLACES, TIMES, (TIME[seen], SITE[seen]), np.c_[DESIGN, y][seen])
    trend, v = beta @ panel.columns[:-1].reshape(2, -1), 1.7 * dense.full(CELLS, *psi)
    gain = np.linalg.solve(v[seen][:, seen], v[seen][:, ~seen]).T
    mean = trend[~seen] + gain @ (y - trend)[seen]
    lower = np.linalg.cholesky(v[~seen][:, ~seen] - gain @ v[seen][:, ~seen])
    given, starts = (
        (panel.covariance(psi), beta, 1.7),
        mean + rng.normal(size=(4000, 6)) @ lower.T,
    )
    found = imputation.log_gaps(panel.completed(starts[0]), *given)
    assert found == pytest.approx(
        stats.multivariate_normal(mean, lower @ lower.T).logpdf(starts[0])
    )
    ends = np.array([imputation.draw_gaps(panel.completed(x), *given, rng) for x in starts])
    white = np.linalg.solve(lower, (ends - mean).T).T
    assert (ends != starts).all()
    assert_matches(white[None], 0.0)
    assert_matches((white[:, :, None] * white[:, None])[None], np.eye(6))


def check_joint(free, update, replicates, sweeps):
    """Parameters are (ψ, β, σ², the gaps, V); data are the other cells."""

    def complete(psi, beta, sigma2, gap):
        return psi, beta, sigma2, gap, dense.full(CELLS, *psi)

    def prior(rng):
        extra = {k: rng.uniform(-1, 1) if k == "rho" else rng.lognormal(0, 2) for k in free}
        psi, sigma2 = Psi(*(rng.choice(axis) for axis in GRID), **extra), 2 / rng.gamma(3)
        beta = rng.normal(0, sigma2**0.5, 2)
        noise = np.linalg.cholesky(sigma2 * dense.full(CELLS, *psi)) @ rng.normal(size=12)
        return complete(psi, beta, sigma2, (FILLED @ beta + noise)[~SEEN])

    def law(parameters):
        _, beta, sigma2, gap, v = parameters
        mean = FILLED @ beta
        if not free:
            return mean[SEEN], np.linalg.cholesky(sigma2 * v[SEEN][:, SEEN])
        gain = np.linalg.solve(v[~SEEN][:, ~SEEN], v[~SEEN][:, SEEN]).T
        rest = v[SEEN][:, SEEN] - gain @ v[~SEEN][:, SEEN]
        return mean[SEEN] + gain @ (gap - mean[~SEEN]), np.linalg.cholesky(sigma2 * rest)

    def simulate(parameters, rng):
        mean, lower = law(parameters)
        return mean + lower @ rng.normal(size=10)

    def statistics(parameters, y):
        (psi, beta, sigma2, gap, _), (mean, lower) = parameters, law(parameters)
        square = np.sum(np.linalg.solve(lower, y - mean) ** 2)
        likelihood = -0.5 * square - np.log(lower.diagonal()).sum()
        found = {"slope": beta[1], "sigma2": sigma2, "square": square, "log_likelihood": likelihood}
        return (
            dict(zip(psi._fields[:6], psi, strict=False))
            | found
            | ({"gap": gap[0]} if free else {})
        )

    def move(parameters, y, rng):
        return complete(*update(parameters, y, rng))

    harness.check_joint(prior, simulate, move, statistics, replicates=replicates, sweeps=sweeps)


def pooled_update(fault):
    determinants = printed_determinants(GRID, DESIGN[SEEN], {k: v[SEEN] for k, v in CELLS.items()})

    def update(parameters, y, rng):
        panel = pool_by_site(PLACES, SITE[SEEN], np.c_[DESIGN[SEEN], y])
        panel = dataclasses.replace(panel, prior=PRIOR)
        pooled = ExactSampler(GRID, exact_posterior(panel, GRID, PriorPowers()))
        if fault:
            pooled = printed(pooled, determinants)
        draw = {name: values[0] for name, values in pooled.draw(1, rng).items()}
        psi = Psi(*(axis[draw[name]] for axis, name in zip(GRID, INDICES, strict=True)))
        return psi, draw["trend"], np.exp(draw["log_sigma2"]), None

    return update


def test_the_papers_block_preserves_the_joint_distribution():
    check_joint((), pooled_update(fault=False), 600, 4)


def test_the_papers_printed_determinant_fails_the_joint_test():
    with pytest.raises(AssertionError, match="does not preserve"):
        check_joint((), pooled_update(fault=True), 600, 4)


@pytest.mark.parametrize(
    "free",
    [("kappa",), ("omega",), ("omega", "rho"), ("kappa", "omega"), ("kappa", "omega", "rho")],
    ids="+".join,
)
def test_the_panel_sweep_preserves_the_joint_distribution(free, monkeypatch):
    if "rho" in free:
        monkeypatch.setattr(imputation, "RUN", 1)
    size = 2 + len(free)
    # Unequal and off centre, so that a slip in the Hastings ratio cannot cancel.
    proposals = [
        metropolis.StudentT(np.full(size, centre), np.eye(size) * width, np.eye(size) / width)
        for centre, width in ((-1.0, 0.9), (-0.4, 1.3))
    ]

    def update(parameters, y, rng):
        columns = TEMPLATE.columns.copy()
        columns[-1].flat[np.flatnonzero(SEEN)] = y
        panel = dataclasses.replace(TEMPLATE, columns=columns).completed(parameters[3])
        posterior = metropolis.PsiPosterior(
            panel, GRID, transforms(free, False, 0.0), PriorPowers()
        )
        here = metropolis.draw_psi(
            posterior, metropolis.IndependenceProposal(proposals), parameters[0], rng
        )
        return here.covariance.psi, *metropolis.draw_rest(panel, here, rng)

    check_joint(free, update, 800, 4)


def test_the_panel_block_draws_the_grid_in_its_exact_proportions():
    data = dense.simulated(sites=6, missing=2)
    sampler = dense.small(
        data, site_noise=True, nu=[0.5, 2.5], ranges=[0.05, 0.07, 0.5]
    )._definition.covariance.sampler
    logs, grid = np.linspace(-9, 9, 37), sampler.posterior.grid
    weights = {
        psi: np.logaddexp.reduce(
            [dense.Given(data, *psi, np.exp(u)).log_evidence for u in logs]
            + stats.norm(0, 2).logpdf(logs)
        )
        for psi in itertools.product(*grid)
    }
    rng, psi, draws = np.random.default_rng(4), Psi(0.5, 0.5, 0.5, 1.0), []
    posterior, proposal = sampler
    for _ in range(4000):
        here = metropolis.draw_psi(posterior, proposal, psi, rng)
        posterior = posterior.completed(metropolis.draw_rest(posterior.data, here, rng)[2])
        psi = here.covariance.psi
        draws.append(psi[:3])
    harness.check_enumeration(draws[50::5], weights)
