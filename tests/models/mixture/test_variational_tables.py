"""CAVI on tables: its bound against dense answers, and the density of its fits."""

import numpy as np
import pytest
from scipy import special

import gibbsmith as gs
from tests.models.mixture import dense_elbo
from tests.models.mixture import exact_tables as exact
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

both_kernels = pytest.mark.parametrize("kernel", exact.KERNELS)
with_and_without_holes = pytest.mark.parametrize("holes", [False, True], ids=["whole", "holes"])
both_priors = pytest.mark.parametrize("learned", [False, True], ids=["fixed", "learned"])


def overlapping(d, holes):
    """Three clusters of unlike shapes, with one cell in seven missing if there are `holes`."""
    rng = np.random.default_rng(1)
    labels = np.repeat([0, 1, 2], [28, 20, 12])
    y = np.einsum("njm,nm->nj", rng.normal(0, 0.7, (3, d, d))[labels], rng.normal(size=(60, d)))
    y += np.array([[0, 0, 0], [4, 3, -2], [-3, 4, 2]])[labels, :d] + rng.normal(0, 0.3, y.shape)
    if holes:
        y.flat[::7] = np.nan
        y[0, : d - 1] = np.nan
    return y


def mixture(y, kernel, learned, **settings):
    priors = None if learned else exact.priors(y.shape[1])
    return gs.DPMixture(y, kernel=kernel, priors=priors, **{"alpha": exact.ALPHA} | settings)


def cavi(model, **options):
    return model.fit("cavi", **{"draws": 10, "restarts": 2} | options, random_seed=1)


@both_kernels
@both_priors
@pytest.mark.parametrize("cells", ["exact", "holes", "rounded holes"])
def test_the_plain_updates_never_lower_the_elbo_of_a_table(kernel, learned, cells):
    y, settings = overlapping(3, cells != "exact"), {"alpha": "estimate"} if learned else {}
    if cells == "rounded holes":
        y[:, 1:], settings["resolution"] = y[:, 1:].round(), [0, 1, 1]
    idata = cavi(mixture(y, kernel, learned, **settings), initial_clusters=8, restarts=3)
    for trace in idata.variational["elbo"]:
        values = trace.dropna("step").to_numpy()
        assert values[-1] > values[0] + 1
        assert np.all(np.diff(values) >= -1e-10 * np.abs(values[1:]))


@both_kernels
@both_priors
@with_and_without_holes
def test_the_elbo_of_a_table_lies_below_the_exact_evidence(kernel, learned, holes):
    y = exact.table(2, [(3, 1)] * holes, n=5)
    nodes = exact.learned(y, kernel, 2**10) if learned else exact.fixed(y)
    elbo = cavi(mixture(y, kernel, learned)).posterior.attrs["elbo"]
    assert elbo < exact.Posterior(nodes, kernel).log_evidence


@both_kernels
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.filterwarnings("ignore:A few far values")
def test_the_elbo_of_distant_clusters_is_the_joint_density_of_their_labels(kernel, d):
    # Given the labels, the posterior of the sticks and components is one of the mean-field family.
    labels, kappa = np.repeat([0, 1], [12, 8]), 1e-4
    y = np.random.default_rng(1).normal(np.array([[-30, 40, 0], [50, 10, 9]])[labels, :d])
    model = gs.DPMixture(y, kernel=kernel, alpha=0.05, priors=exact.priors(d) | {"kappa": kappa})
    nodes = exact.fixed(y)._replace(kappa=np.array([kappa]))
    sticks = special.betaln([13, 9], [8.05, 0.05]) - special.betaln(1, 0.05)
    expected = exact.log_likelihoods(nodes, kernel, [labels]).item() + sticks.sum()
    assert cavi(model).posterior.attrs["elbo"] == pytest.approx(expected, abs=1e-6)


@both_kernels
@both_priors
@with_and_without_holes
def test_the_elbo_of_a_table_is_the_mean_log_ratio_of_the_model_to_q(kernel, learned, holes):
    y, d, shared, rng = overlapping(3, holes), 3, kernel == "location", np.random.default_rng(1)
    alpha = None if learned else exact.ALPHA
    idata = cavi(mixture(y, kernel, learned, alpha=alpha or "estimate", truncation=8), draws=1000)
    centre, unit = exact.MEAN, 4 * np.sqrt(exact.RATE)
    base = exact.KAPPA, exact.SHAPE, np.eye(d) / 16
    if learned:
        centre, unit = np.nanmean(y, axis=0), np.nanstd(y, axis=0, ddof=1)
        base = (None, d / 2 + 1, np.eye(d) / 16) if shared else (None, None, None)
    q = dense_elbo.Fitted(idata, d)
    values = dense_elbo.draw_elbo(q, (y - centre) / unit, shared, alpha, *base, 4000, rng)
    assert q.living.size > 1
    assert_matches(values - np.sum(~np.isnan(y) * np.log(unit)), idata.posterior.attrs["elbo"])

    # The result's draws are those of q.
    first, rows = idata.latent.isel(component=0), q.rows
    variance = np.diag(q.matrices("rate")[0]) / (rows["shape"][0] - (d + 1) / 2) * unit**2
    assert_matches(first["weight"], q.sticks.mean()[0])
    assert_matches(first["scale"] ** 2, variance)
    assert_matches(first["location"], centre + unit * q.mean[0])
    gap = first["location"] - (centre + unit * q.mean[0])
    assert_matches(gap**2, rows["spread"][0] * variance)


@both_kernels
@both_priors
def test_the_density_integrates_to_one_and_to_that_of_a_row_with_a_missing_cell(kernel, learned):
    model = mixture(overlapping(2, True), kernel, learned)
    idata, (x, weights) = cavi(model, draws=4), exact.line(200, 1.0, 4.0)
    grid = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
    joint = model.density(idata, grid)["mean"].to_numpy().reshape(x.size, x.size)
    assert weights @ joint @ weights == pytest.approx(1, abs=1e-4)
    for column, margin in enumerate([joint @ weights, weights @ joint]):
        rows = np.where(np.arange(2) == column, x[:, None], np.nan)
        found = model.density(idata, rows)["mean"]
        np.testing.assert_allclose(found, margin, atol=1e-5)
        np.testing.assert_allclose(found, exact.drawn_densities(idata, rows).mean(0), atol=1e-12)
