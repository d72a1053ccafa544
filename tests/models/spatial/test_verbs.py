"""Scores, replicates and the fields given to PyMC, against n × n matrices."""

import numpy as np
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core.results import draws_of
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.spatial.priors import LOG_RATIO_SD
from tests.models.spatial import dense
from tests.support import assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

DATA = dense.simulated(twins=2)
KEPT = DATA.dropna()
every_variant = pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param(v, marks=pytest.mark.slow) for v in dense.VARIANTS.values())],
    ids=str,
)


def each_draw(idata):
    """ψ, the trend at the records and σ², for each draw."""
    count, sigma2 = len(draws_of(idata, "phi")), draws_of(idata, "sigma2")
    keys = "phi", "gamma2", "sigma2_site", "sigma2_time", "rho"
    psi = np.array([draws_of(idata, k) if k in idata["posterior"] else [0] * count for k in keys])
    psi[2:4] /= sigma2
    trends = draws_of(idata, "beta") @ dense.design(KEPT).T
    return zip(([2.5, *row] for row in psi.T), trends, sigma2, strict=True)


def is_white(values):
    values = np.array(values)
    # Whitened draws are independent standard Normals, so each entry of their covariance is known.
    errors = (values.T @ values / len(values) - np.eye(values.shape[1])) * np.sqrt(len(values) / 2)
    return stats.kstest(values.ravel(), "norm").pvalue > 1e-4 and np.abs(errors).max() < 4.5


def test_scores_are_the_dense_predictive_densities():
    model, new = dense.small(DATA), dense.new_rows(DATA).assign(z=[7, 8, 12, 6, 9, 30])
    points, weights = dense.on_grid(DATA)
    exact = weights @ np.array([point.student(new).pdf(new["z"]) for point in points])
    score = model.score(dense.fit(model), new.set_axis(list("abcdef")))
    np.testing.assert_allclose(score, np.log(exact), rtol=1e-8)
    assert list(score.index) == list("abcdef")


@pytest.mark.parametrize("twins", [0, 3])
def test_a_gap_is_scored_as_without_its_imputed_value_even_when_the_nugget_is_tiny(twins):
    """Other sites say next to nothing here, so every draw of their gaps gives one answer."""
    data = dense.simulated(missing=0, twins=twins).drop(index=[9, 22])
    held = dense.simulated(missing=0).loc[[9, 22]]
    model = dense.small(data, ranges=[1e-3], nuggets=[1e-4], time_field="ar1")
    idata = dense.fit(model, draws=200)
    densities = []
    for psi, _, sigma2 in each_draw(idata):
        beta = draws_of(idata, "beta")[len(densities)]
        cross = dense.covariance(held, data, *psi[:2], *psi[3:])
        gain = cross @ np.linalg.inv(dense.full(data, *psi))
        centre = dense.design(held) @ beta + gain @ (data["z"] - dense.design(data) @ beta)
        variance = sigma2 * np.diagonal(dense.full(held, *psi) - gain @ cross.T)
        densities.append(stats.norm.pdf(held["z"], centre, np.sqrt(variance)))
    assert_matches(np.reshape(densities, (2, -1, 2)), np.exp(model.score(idata, held)))


def test_a_response_is_transformed_as_in_the_fit_and_incomplete_rows_are_named():
    models = [
        gs.SpatialGP(DATA.assign(w=np.exp(DATA["z"])), f"{response} ~ x", ("x", "y"))
        for response in ("z", "log(w)")
    ]
    rows = DATA.assign(w=np.exp(DATA["z"]), x=DATA["x"].mask(DATA.index == 0))
    with pytest.warns(gs.FitWarning, match="Left out 5 rows with a missing entry: row 0, "):
        plain, logged = (model.score(dense.fit(model), rows) for model in models)
    assert plain.index.equals(rows.dropna().index)
    np.testing.assert_allclose(plain, logged, rtol=1e-6)


@every_variant
def test_a_replicate_is_drawn_from_the_dense_conditional_on_the_other_records(options):
    data = dense.simulated(missing=0)
    model = dense.small(data, **options)
    idata, z = dense.fit(model), data["z"].to_numpy()
    replicates = draws_of(
        model.posterior_predictive(idata, random_seed=1), "y", "posterior_predictive"
    )
    white, trends = [], draws_of(idata, "beta") @ dense.design(data).T
    for (psi, _, sigma2), trend, values in zip(each_draw(idata), trends, replicates, strict=True):
        precision = np.linalg.inv(sigma2 * dense.full(data, *psi))
        centre = z - precision @ (z - trend) / precision.diagonal()
        white.append((values - centre) * np.sqrt(precision.diagonal()))
    assert is_white(white)


def test_weighted_replicates_give_the_exact_leave_one_out_probabilities():
    model = dense.small(DATA)
    idata = model.posterior_predictive(dense.fit(model, draws=4000), random_seed=1)
    weights = special.softmax(-draws_of(idata, "y", "log_likelihood"), axis=0)
    below = draws_of(idata, "y", "posterior_predictive") < KEPT["z"].to_numpy()
    for k in range(0, len(KEPT), 3):
        points, mass = dense.on_grid(KEPT.drop(KEPT.index[k]))
        exact = mass @ [p.student(KEPT.iloc[[k]]).cdf(KEPT["z"].iloc[k])[0] for p in points]
        error = np.linalg.norm(weights[:, k] * (below[:, k] - exact))
        assert abs(weights[:, k] @ below[:, k] - exact) < 4.5 * error


@every_variant
def test_the_mean_that_pymc_sees_has_the_dense_posterior_of_the_noiseless_records(options):
    model = dense.small(DATA, **options)
    idata = dense.fit(model, thin=3)
    declared, trace = model.to_pymc(idata)
    graph, node = Graph(declared), declared["y"].owner
    outputs = graph.express([*node.op.dist_params(node), declared["beta"]])
    function = graph.function(outputs, once=True)
    free = {name: draws_of(trace, name) for name in function.names}
    # Two records in one cell share their mean.
    white, own = [], ~KEPT.duplicated(["x", "y", "t"]).to_numpy()
    for k, (psi, trend, sigma2) in enumerate(each_draw(idata)):
        mean, noise, beta = function({name: values[k] for name, values in free.items()})
        np.testing.assert_allclose(beta, draws_of(idata, "beta")[k], rtol=1e-7)
        np.testing.assert_allclose(noise, np.sqrt(sigma2 * psi[2]))
        signal = dense.covariance(KEPT, KEPT, *psi[:2], *psi[3:])
        gain = signal @ np.linalg.inv(dense.full(KEPT, *psi))
        shift = (mean - trend - gain @ (KEPT["z"].to_numpy() - trend))[own]
        values, vectors = np.linalg.eigh(sigma2 * (signal - gain @ signal)[np.ix_(own, own)])
        rank = 9 if not options.get("time_field") else own.sum()
        white.append((shift @ vectors)[-rank:] / np.sqrt(values[-rank:]))
    assert is_white(white)


@pytest.mark.parametrize(("priors", "power"), [(None, 0.25), ("paper", 0.0)])
def test_the_log_prior_is_the_printed_one(priors, power):
    model = dense.small(DATA, ranges=None, nuggets=None, priors=priors, **dense.EXTENDED)
    idata = dense.fit(model, draws=20)
    sigma2, phi, site = (draws_of(idata, name) for name in ("sigma2", "phi", "sigma2_site"))
    assert set(idata["log_prior"].data_vars) == {"sigma2", "phi", "gamma2", "kappa", "omega"}
    np.testing.assert_allclose(np.exp(draws_of(idata, "sigma2", "log_prior")), 1 / sigma2)
    np.testing.assert_allclose(np.exp(draws_of(idata, "phi", "log_prior")), phi ** (power - 1))
    gamma2 = draws_of(idata, "gamma2")
    nugget = stats.betaprime.logpdf(gamma2, power, power) if power else -np.log(gamma2)
    assert np.ptp(draws_of(idata, "gamma2", "log_prior") - nugget) < 1e-9
    expected = stats.norm.logpdf(np.log(site / sigma2), 0, LOG_RATIO_SD)
    np.testing.assert_allclose(draws_of(idata, "kappa", "log_prior"), expected)
