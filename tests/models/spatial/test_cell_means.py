"""Every covariance whose gaps are integrated out, against the dense computation."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.custom_steps import harness
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.spatial.cell_means import DenseCells
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.kalman import KalmanCells
from gibbsmith.custom_steps.kernels.spatial.metropolis import log_marginal
from gibbsmith.custom_steps.kernels.spatial.vecchia import VecchiaCells
from gibbsmith.models.spatial import analysis, draws
from tests.models.spatial import dense
from tests.support import assert_agree, assert_matches, outside_data

pytestmark = [
    pytest.mark.slow,
    pytest.mark.both_stacks,
    pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning"),
]

SHORT = dense.with_errors(dense.simulated(twins=3, missing=18, slope=30.0))
RAGGED = dense.with_errors(dense.simulated(14, twins=3, missing=33, slope=30.0))
TIMES = [t for t in range(40) if t % 7]
LONG = dense.with_errors(dense.simulated(4, TIMES, missing=70, twins=3, slope=30.0))
AR1 = {"site_noise": True, "time_field": "ar1"}
ALL = {"neighbors": 8}

KINDS = {
    "stretched": (DenseCells, SHORT, {"anisotropy": True}),
    "errors": (DenseCells, SHORT, {"se": "se"}),
    "ragged": (DenseCells, RAGGED, AR1 | {"anisotropy": True, "se": "se"}),
    "long": (KalmanCells, LONG, AR1),
    "long-yearly": (KalmanCells, LONG, {"time_field": "independent"}),
    "long-errors": (KalmanCells, LONG, AR1 | {"anisotropy": True, "se": "se"}),
    "nearest": (VecchiaCells, SHORT, ALL),
    "nearest-errors": (
        VecchiaCells,
        SHORT,
        ALL | {"site_noise": True, "anisotropy": True, "se": "se"},
    ),
}
every_kind = pytest.mark.parametrize("name", KINDS)
VALUES = {"kappa": 0.7, "omega": 1.3, "rho": -0.6, "stretch_plus": -0.4, "stretch_cross": 0.9}


def build(name, **more):
    kind, data, options = KINDS[name]
    model = dense.small(data, **options | more)
    assert type(model._definition.records.reduced) is kind
    return model, data


def psi_of(model, gamma2=0.5, sigma2=1.7):
    """ψ on the samplers' scale, and on the user's."""
    records = model._definition.records
    psi = Psi(2.5, 0.2, gamma2, **{name: VALUES[name] for name in records.structure.free})
    if records.table.se is None:
        return psi, psi
    return psi._replace(sigma2=sigma2 / records.scale**2), psi._replace(sigma2=sigma2)


@every_kind
def test_the_evidence_equals_the_dense_one(name):
    (model, data), gaps = build(name), []
    cells = model._definition.records.reduced
    for ours, theirs in (psi_of(model, *pair) for pair in [(0.5, 1.7), (30.0, 0.1), (1e-3, 9.0)]):
        summary = cells.covariance(ours)
        found = log_marginal(summary, summary.factor(), cells.dof)
        gaps.append(found - dense.Given(data, *theirs).log_evidence)
    assert np.ptp(gaps) < 1e-7


@every_kind
def test_the_declared_density_is_the_dense_normal(name):
    model, data = build(name)
    graph, data = Graph(model.pymc_model()), data.dropna()
    outputs = [graph.terms["y"], *graph.express([graph.model["beta"], graph.model["sigma2"]])]
    values = {"trend": [0.3, -0.2, 0.1], "log_sigma2": -0.4, **VALUES}
    values |= {"nu_index": 0, "phi_index": 1, "gamma2_index": 1}
    found, beta, sigma2 = graph.function(outputs, once=True)(values)
    v = sigma2 * dense.full(data, *psi_of(model, sigma2=float(sigma2))[1])
    law = stats.multivariate_normal(dense.design(data) @ beta, v)
    assert found == pytest.approx(law.logpdf(data["z"]), abs=1e-8)


@pytest.mark.parametrize("noisy", [True, False])
@every_kind
def test_kriging_and_forecasts_equal_the_dense_ones(name, noisy):
    model, data = build(name)
    (ours, theirs), records, new = psi_of(model), model._definition.records, dense.new_rows(data)
    new.loc[len(new)] = [0.2, 0.3, 44]
    predictor = analysis.Predictor(records, [(ours, np.empty(0))], np.ones(1))
    found = predictor.summarise(records.targets(new, noisy), analysis.Request())
    law = dense.Given(data, *theirs).student(new, noisy)
    np.testing.assert_allclose(found["mean"], law.mean(), rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["sd"], law.std(), rtol=1e-8)
    np.testing.assert_allclose(found["upper"], law.ppf(0.975), rtol=0, atol=1e-6)


@pytest.fixture(scope="module", params=["ragged", "long", "nearest-errors"])
def fitted(request):
    model, data = build(request.param)
    idata = dense.fit(model, draws=6, tune=2, chains=1)
    records = model._definition.records
    psi = draws.read(records, idata).psi
    psi[:, -1] *= records.scale**2
    return model, data.dropna(), idata, psi


def test_pointwise_log_likelihoods_are_the_dense_conditionals(fitted):
    _, data, idata, psi = fitted
    found, posterior = compat.group(idata, "log_likelihood")["y"], compat.group(idata, "posterior")
    assert list(found["obs"].to_numpy()) == list(data.index)
    for k in range(len(psi)):
        precision = np.linalg.inv(float(posterior["sigma2"][0, k]) * dense.full(data, *psi[k]))
        r = data["z"].to_numpy() - dense.design(data) @ posterior["beta"][0, k].to_numpy()
        sd = precision.diagonal() ** -0.5
        expected = stats.norm.logpdf(precision @ r * sd**2, 0, sd)
        np.testing.assert_allclose(found[0, k], expected, atol=1e-7)


def test_joint_draws_have_the_dense_covariance(fitted):
    model, data, idata, psi = fitted
    new, posterior = dense.new_rows(data), compat.group(idata, "posterior").isel(chain=0, draw=0)
    found = model.predict(idata.isel(draw=[0]), new, draws=1000, random_seed=1)["draws"]
    point, beta = dense.Given(data, *psi[0]), posterior["beta"].to_numpy()
    cross, own = point.moments(new)
    gain = cross @ point.precision
    mean = dense.design(new) @ beta + gain @ (data["z"] - point.d @ beta)
    root = np.linalg.cholesky(float(posterior["sigma2"]) * (own - gain @ cross.T))
    white = np.linalg.solve(root, (found.to_numpy() - mean).T).T[None]
    assert_matches(white, 0.0)
    assert_matches(white[..., None] * white[..., None, :], np.eye(len(new)))


def test_a_model_that_was_fitted_can_go_to_another_process(fitted):
    model, data, idata, _ = fitted
    copy = pickle.loads(pickle.dumps(model))
    assert copy.predict(idata, data).equals(model.predict(idata, data))


@pytest.mark.parametrize("name", ["ragged", "long", "nearest"])
def test_each_conditional_is_the_joint(name):
    model, _ = build(name, nu=[0.5, 1.2] if name == "nearest" else 1.5)
    (step,) = model.steps(model.pymc_model())
    harness.check_conditional(step, points=3, tolerance=1e-7)


def test_known_errors_give_the_posterior_of_a_quadrature():
    model, data = build("errors")
    error, logs = np.median(data.dropna().query("se > 0")["se"] ** 2), np.linspace(-9, 6, 90)
    grid = np.array([(p, g, s) for p in dense.RANGES for g in dense.NUGGETS for s in np.exp(logs)])
    points = [dense.Given(data, *Psi(2.5, p, g, sigma2=s)) for p, g, s in grid]
    prior = np.log(grid[:, 2] / (grid[:, 2] + error))
    weights = special.softmax([point.log_evidence for point in points] + prior)
    posterior = dense.fit(model, draws=800)["posterior"]
    assert_matches(np.log(posterior["sigma2"]), weights @ np.log(grid[:, 2]))
    assert_matches(posterior["phi"], weights @ grid[:, 0])
    assert_matches(posterior["beta"], weights @ [point.beta for point in points])


@pytest.mark.parametrize("name", ["ragged", "long"])
def test_the_fields_that_pymc_is_given_have_the_mean_density_of_the_score(name):
    model, data = build(name)
    idata = dense.fit(model, draws=200)
    declared, trace = model.to_pymc(idata)
    options = {"model": declared, "progressbar": False, "extend_inferencedata": False}
    density = pm.compute_log_likelihood(trace, **options)["y"].to_numpy()
    assert_matches(np.exp(density - model.score(idata, data).to_numpy()).mean(axis=-1), 1.0)


def test_errors_that_are_all_zero_change_nothing():
    models = dense.small(SHORT), dense.small(SHORT.assign(se=0), se="se")
    first, second = (dense.fit(model, draws=5)["posterior"]["sigma2"] for model in models)
    assert first.equals(second)


def test_a_new_record_has_its_own_known_error_and_a_signal_has_none():
    model, data = build("errors")
    idata, new = dense.fit(model, draws=20), dense.new_rows(data)
    bare, noisy = (model.predict(idata, rows) for rows in (new, new.assign(se=3.0)))
    np.testing.assert_allclose(noisy["sd"] ** 2, bare["sd"] ** 2 + 9)
    signals = [model.predict(idata, rows, kind="signal") for rows in (new, new.assign(se=3.0))]
    assert signals[0].equals(signals[1])


@pytest.mark.parametrize(("value", "message"), [(-1.0, "negative"), (np.inf, "infinite|finite")])
def test_an_impossible_error_is_refused_by_its_row(value, message):
    data = SHORT.dropna().rename(index="r{}".format)
    data.loc[data.index[2], "se"] = value
    with pytest.raises(gs.InputError, match=message) as caught:
        dense.small(data, se="se")
    assert data.index[2] in str(caught.value)


@pytest.mark.parametrize("name", ["ragged", "long", "nearest-errors"])
def test_the_nuts_density_has_the_right_gradient(name):
    graph = Graph(build(name)[0].pymc_model("nuts"))
    total = sum(term.sum() for term in graph.terms.values())
    slopes = pytensor.grad(total, list(graph.inputs.values()))
    value, gradient = graph.function([total], once=True), graph.function(slopes, once=True)
    rng = np.random.default_rng(0)
    point = {key: rng.uniform(0.1, 0.9, (3,) * x.ndim) for key, x in graph.inputs.items()}
    for (key, x), slope in zip(point.items(), gradient(point), strict=True):
        step = 1e-6 * rng.normal(size=x.shape)
        change = value(point | {key: x + step})[0] - value(point | {key: x - step})[0]
        assert change / 2 == pytest.approx(np.sum(slope * step), rel=1e-4, abs=1e-10)


@pytest.mark.release
def test_gibbs_and_nuts_agree_with_few_neighbours_anisotropy_and_known_errors():
    data = dense.with_errors(dense.simulated(sites=30, times=range(2), missing=5))
    options = {"neighbors": 5, "anisotropy": True, "se": "se"}
    grids = {"ranges": np.geomspace(0.05, 0.5, 60), "nuggets": np.geomspace(0.1, 2, 60)}
    model = dense.small(data, **grids, **options)
    gibbs, nuts = dense.fit(model, draws=1000), dense.fit(model, "nuts", draws=500, tune=300)
    for name, values in compat.group(gibbs, "posterior").data_vars.items():
        scale = {"beta": np.asarray, "angle": lambda a: np.sin(a * np.pi / 90)}.get(name, np.log)
        assert_agree(scale(values), scale(nuts["posterior"][name]))


@pytest.mark.release
@pytest.mark.parametrize("field", ["independent", "ar1"])
def test_a_ragged_survey_mixes(field):
    data = pd.read_csv(outside_data("pcb.csv"))
    formula = "log(PCB138) ~ C(year) + depth"
    model = gs.SpatialGP(data, formula, ["x", "y"], time="year", time_field=field)
    table = diagnostics.convergence(model.fit(random_seed=1, progressbar=False)["posterior"])
    assert table["r_hat"].max() <= diagnostics.GOOD_RHAT
    assert table["ess_bulk"].min() >= diagnostics.GOOD_ESS
