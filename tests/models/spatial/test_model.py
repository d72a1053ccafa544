import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import optimize, special, stats

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared.linear_model import gls_estimate, log_evidence
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.pooled import tabulate
from gibbsmith.custom_steps.kernels.spatial.priors import NUGGET_BOUNDS, Grid, range_bounds
from gibbsmith.models.spatial import draws
from tests.contract.test_densities import Probe
from tests.models.spatial import dense
from tests.support import (
    STANDARD_ERRORS,
    assert_agree,
    assert_matches,
    before_a_release,
    outside_data,
)


def test_the_grid_posterior_equals_the_dense_one_with_gaps_twins_and_a_strong_trend():
    data, nu = dense.simulated(twins=3, slope=1e4), (0.5, 1.5, 2.5, 3.7)
    found = np.exp(
        dense.small(data, nu=nu)._definition.covariance.sampler.posterior.log_probability
    )
    np.testing.assert_allclose(found, dense.on_grid(data, nu)[1], rtol=1e-8)


def test_draws_have_the_dense_moments_in_the_users_units():
    data = dense.simulated(slope=50.0)
    idata, (points, weights) = dense.fit(dense.small(data), draws=1500), dense.on_grid(data)
    posterior = compat.group(idata, "posterior")
    assert list(posterior["term"].to_numpy()) == ["Intercept", "x", "t"]
    centre = weights @ [point.beta for point in points]
    sigma2 = np.array([point.square / (point.dof - 2) for point in points])
    spread = [
        s * np.linalg.inv(point.information).diagonal() + (point.beta - centre) ** 2
        for s, point in zip(sigma2, points, strict=True)
    ]
    assert_matches(posterior["beta"], centre)
    assert_matches((posterior["beta"] - centre) ** 2, weights @ spread)
    assert_matches(posterior["sigma2"], weights @ sigma2)
    assert_matches(posterior["tau2"], weights @ (sigma2 * [point.psi[2] for point in points]))
    field = compat.group(idata, "latent")["field"]
    sites = pd.DataFrame({"x": field["site_x"], "y": field["site_y"], "t": 0})
    signal = field.to_numpy() + posterior["beta"].to_numpy() @ dense.design(sites).T
    laws = [point.student(sites, noisy=False) for point in points]
    assert_matches(signal, weights @ [law.mean() for law in laws])
    assert_matches(signal**2, weights @ [law.var() + law.mean() ** 2 for law in laws])


def psi_of(model, gamma2=0.5):
    values = {"kappa": 0.7, "omega": 1.3, "rho": -0.6}
    return Psi(
        2.5,
        0.2,
        gamma2,
        **{name: values[name] for name in model._definition.records.structure.free},
    )


@pytest.mark.parametrize("variant", dense.VARIANTS)
def test_each_variants_evidence_equals_the_dense_one(variant):
    data = dense.simulated(missing=0, slope=1e3)
    model = dense.small(data, **dense.VARIANTS[variant])
    panel, gaps = model._definition.records.reduced, []
    for gamma2 in (1e-6, 0.5, 30.0):
        covariance = panel.covariance(psi := psi_of(model, gamma2))
        ours = log_evidence(covariance.factor(), covariance.log_det, panel.dof)
        gaps.append(ours - dense.Given(data, *psi).log_evidence)
    assert abs(gaps[1] - gaps[2]) < 1e-8
    # The dense inverse loses digits to the smallest nugget.
    assert abs(gaps[0] - gaps[1]) < 1e-6


@pytest.mark.parametrize("variant", ["paper", *dense.VARIANTS])
def test_the_declared_density_is_the_dense_normal(variant):
    data = dense.simulated(missing=0)
    model = dense.small(data, **dense.VARIANTS.get(variant, {}))
    graph, psi = Graph(model.pymc_model()), psi_of(model)
    outputs = [graph.terms["y"], *graph.express([graph.model["beta"], graph.model["sigma2"]])]
    values = {"trend": [0.3, -0.2, 0.1], "log_sigma2": -0.4, **psi._asdict()}
    values |= {"nu_index": 0, "phi_index": 1, "gamma2_index": 1}
    found, beta, sigma2 = graph.function(outputs, once=True)(values)
    law = stats.multivariate_normal(dense.design(data) @ beta, sigma2 * dense.full(data, *psi))
    assert found == pytest.approx(law.logpdf(data["z"]), abs=1e-8)


@pytest.mark.parametrize("variant", ["paper", "site+independent", "site+ar1"])
def test_pointwise_log_likelihoods_are_the_dense_conditionals(variant):
    data = dense.simulated(twins=2) if variant == "paper" else dense.simulated(missing=0)
    model = dense.small(data, **dense.VARIANTS.get(variant, {}))
    idata, data = dense.fit(model, draws=5, chains=1), data.dropna()
    found, posterior = compat.group(idata, "log_likelihood")["y"], compat.group(idata, "posterior")
    assert list(found["obs"].to_numpy()) == list(data.index)
    for k, psi in enumerate(draws.read(model._definition.records, idata).psi):
        v = float(posterior["sigma2"][0, k]) * dense.full(data, *psi)
        r = data["z"].to_numpy() - dense.design(data) @ posterior["beta"][0, k].to_numpy()
        joint = stats.multivariate_normal.logpdf(r, cov=v)
        for i in (0, 7, len(r) - 1):
            rest = np.arange(len(r)) != i
            expected = joint - stats.multivariate_normal.logpdf(r[rest], cov=v[rest][:, rest])
            assert found[0, k, i] == pytest.approx(expected, abs=1e-8)


def test_loo_on_fifteen_points_agrees_with_exact_refits():
    data = dense.simulated(sites=15, times=(1,), missing=0)
    data["t"] = np.arange(15) % 4
    idata = dense.fit(dense.small(data, time=None), draws=10_000)
    values = compat.group(idata, "log_likelihood")["y"].to_numpy()
    exact = []
    for i in data.index:
        points, weights = dense.on_grid(data.drop(index=i))
        logs = [point.student(data.loc[[i]]).logpdf(data["z"][i])[0] for point in points]
        exact.append(special.logsumexp(logs, b=weights))
    loo = compat.psis_loo(values, 1.0)
    # The importance ratios have heavy tails, so their sample variance is too small.
    zeroth, first, second = (log_ratio_moment(data, power) for power in range(3))
    error = np.sqrt(np.expm1(zeroth + second - 2 * first) / values[..., 0].size)
    assert np.median(error) < 0.01
    assert (np.abs(loo.pointwise - exact) < np.minimum(STANDARD_ERRORS * error, 0.2)).all()


def log_ratio_moment(data, power):
    """log ∫ p(z, θ) / p(zᵢ | z₋ᵢ, θ)^power dθ for each record, but for a power of 2π."""
    columns, terms = np.c_[dense.design(data), data["z"]], []
    for point in dense.on_grid(data)[0]:
        diagonal, shape = point.precision.diagonal(), (point.dof - power) / 2
        own = point.precision @ columns / np.sqrt(diagonal)[:, None]
        forms = columns.T @ point.precision @ columns - power * own[:, :, None] * own[:, None]
        whole, trend = np.linalg.slogdet(forms)[1], np.linalg.slogdet(forms[:, :-1, :-1])[1]
        value = 0.5 * (np.linalg.slogdet(point.precision)[1] - power * np.log(diagonal) - trend)
        value += special.gammaln(shape) - shape * (whole - trend - np.log(2))
        terms.append(np.where(np.linalg.eigvalsh(forms)[:, 0] > 0, value, np.inf))
    return np.logaddexp.reduce(terms)


def test_the_parana_likelihood_matches_the_reference():
    # Maximum likelihood for Diggle and Ribeiro's (2002) data, from a separate dense program.
    data = pd.read_csv(outside_data("parana_rainfall.csv"))
    model = gs.SpatialGP(data, "rain ~ east_km + north_km", ("east_km", "north_km"), nu=0.5)
    records, count = model._definition.records, len(data)

    def profile(logs):
        grid = Grid(np.array([0.5]), *np.exp(logs)[:, None])
        (factor,), (log_det,) = next(tabulate(records.reduced, grid))
        sigma2 = (factor[-1, -1] * records.scale) ** 2 / count
        return 0.5 * (count * np.log(2 * np.pi * np.e * sigma2) + log_det), sigma2, factor

    best = optimize.minimize(lambda logs: profile(logs)[0], [5.0, -1.0], method="Nelder-Mead")
    (phi, gamma2), (_, sigma2, factor) = np.exp(best.x), profile(best.x)
    assert -best.fun == pytest.approx(-663.86, abs=0.005)
    np.testing.assert_allclose([sigma2, phi, sigma2 * gamma2], [785.7, 184.4, 385.5], rtol=1e-3)
    beta = records.to_beta(gls_estimate(factor))
    np.testing.assert_allclose(beta, [416.498, -0.1375, -0.3997], rtol=4e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "extended"])
def test_default_fits_converge_and_arviz_reads_them(name, request):
    _, idata = request.getfixturevalue(name)
    table = diagnostics.convergence(compat.group(idata, "posterior"))
    assert table["r_hat"].max() < diagnostics.GOOD_RHAT
    assert table["ess_bulk"].min() > diagnostics.GOOD_ESS
    assert list(az.summary(idata).index[:2]) == ["beta[Intercept]", "beta[lon]"]


@pytest.mark.slow
def test_site_noise_restores_the_range(paper):
    # Restricted maximum likelihood gives 0.2 km and 49 km.
    assert np.median(paper[1]["posterior"]["phi"]) < 2
    extended = dense.fit(dense.colorado(priors="paper", **dense.EXTENDED))
    low, high = np.quantile(extended["posterior"]["phi"], [0.1, 0.9])
    assert low < 49 < high


def test_the_default_grid_is_fine_where_the_mass_is():
    data = dense.simulated(sites=60, times=range(8), missing=20, kappa=0.0)
    model = dense.small(data, ranges=None, nuggets=None, priors="paper")
    mass = np.exp(model._definition.covariance.sampler.posterior.log_probability).reshape(
        model._definition.covariance.grid.shape
    )[0]
    ranges = np.geomspace(*range_bounds(model._definition.records.places), 200)
    wide = dense.small(data, ranges=ranges, nuggets=np.geomspace(*NUGGET_BOUNDS, 300))
    reference = np.exp(wide._definition.covariance.sampler.posterior.log_probability).reshape(
        200, 300
    )
    for axis in (0, 1):
        ours, theirs = mass.sum(axis=1 - axis), reference.sum(axis=1 - axis)
        assert ours.max() < 0.15
        mean = theirs @ np.log(wide._definition.covariance.grid[1 + axis])
        assert ours @ np.log(model._definition.covariance.grid[1 + axis]) == pytest.approx(
            mean, abs=0.01
        )


def test_given_grids_are_used_as_they_are_and_an_edge_is_reported():
    model = dense.small(dense.simulated(sites=30), ranges=[0.3, 0.1, 0.2], nuggets=[30, 40, 50])
    with pytest.warns(gs.FitWarning) as caught:
        idata = model.fit(draws=300, chains=2, random_seed=1, cores=1)
    assert any("γ² sits at the lower edge" in str(w.message) for w in caught)
    assert set(np.unique(idata["posterior"]["phi"])) <= {0.1, 0.2, 0.3}


def test_a_sequence_of_nu_gets_its_dense_posterior():
    data = dense.simulated()
    idata = dense.fit(dense.small(data, nu=[0.5, 2.5]), draws=1500)
    assert_matches(idata["posterior"]["nu"] == 0.5, dense.on_grid(data, (0.5, 2.5))[1][:6].sum())


def test_a_change_of_units_only_rescales_the_fit():
    data = dense.simulated(sites=20)
    other = data.assign(z=data["z"] * 1e6, x=data["x"] * 1000 + 5e6, y=data["y"] * 1000 + 5e6)
    first, second = (dense.small(table, ranges=None, nuggets=None) for table in (data, other))
    np.testing.assert_allclose(
        second._definition.covariance.grid.phi,
        first._definition.covariance.grid.phi * 1000,
        rtol=1e-6,
    )
    found = [
        np.exp(model._definition.covariance.sampler.posterior.log_probability)
        for model in (first, second)
    ]
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_model_prints_its_parts_and_sizes(extended):
    text = repr(extended[0])
    assert "rain = trend + u(s) + a(s) + w(s, t) + ε" in text
    assert "1,126 records at 80 sites and 16 times; 154 missing" in text


@pytest.mark.slow
def test_the_small_steps_agree_with_the_sweep():
    model = dense.small(dense.simulated(), site_noise=True, time_field="ar1")
    with model.pymc_model() as declared:
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 2}
        options["compute_convergence_checks"] = False
        small = pm.sample(700, tune=50, step=model.steps(declared), **options).posterior
    swept = dense.fit(model, draws=700)["posterior"]
    for name in ("beta", "tau2", "rho"):
        assert_agree(small[name], swept[name])


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["site+ar1", *before_a_release("paper", "site+independent")])
def test_gibbs_and_nuts_agree(variant):
    options = dense.VARIANTS.get(variant, {"nu": [0.5, 2.5]})
    data = dense.simulated(sites=20, times=range(6), missing=6)
    model = dense.small(data, ranges=None, nuggets=None, **options)
    # NUTS crosses the ridge of φ and γ² slowly when ν is free, and a standard error can be trusted
    # only with some hundreds of effective draws.
    draws = 6000 if variant == "paper" else 800
    gibbs, nuts = dense.fit(model, draws=draws), dense.fit(model, "nuts", draws=draws, tune=600)
    for name, values in compat.group(gibbs, "posterior").data_vars.items():
        scale = np.asarray if name in ("beta", "rho") else np.log
        assert_agree(scale(values), scale(nuts["posterior"][name]))
    first, second = (model.predict(idata, dense.new_rows(data)) for idata in (gibbs, nuts))
    # Each averages 400 draws, whose centres vary by less than the predictive sd.
    assert (abs(first["mean"] - second["mean"]) < STANDARD_ERRORS * first["sd"] / 200**0.5).all()


@pytest.mark.both_stacks
@pytest.mark.slow
@pytest.mark.parametrize("variant", dense.VARIANTS)
def test_each_variants_nuts_density_has_the_right_gradient_and_prior(variant):
    model = dense.small(
        dense.simulated(twins=2 * (variant == "independent")), nu=1.2, **dense.VARIANTS[variant]
    )
    graph, gibbs = Graph(model.pymc_model("nuts")), Graph(model.pymc_model())
    total = sum(term.sum() for term in graph.terms.values())
    slopes = pytensor.grad(total, list(graph.inputs.values()))
    value, gradient = graph.function([total], once=True), graph.function(slopes, once=True)
    rng, start = np.random.default_rng(0), graph.model.initial_point()
    shapes = {
        rv.name: start[graph.model.rvs_to_values[rv].name].shape for rv in graph.model.free_RVs
    }
    point = {name: rng.uniform(0.1, 0.9, shape) for name, shape in shapes.items()}
    for (name, x), slope in zip(point.items(), gradient(point), strict=True):
        step = 1e-6 * rng.normal(size=x.shape)
        change = value(point | {name: x + step})[0] - value(point | {name: x - step})[0]
        assert change / 2 == pytest.approx(np.sum(slope * step), rel=1e-5, abs=1e-11)
    for name in {"kappa", "omega"} & set(gibbs.inputs):
        outputs = [graph.terms[f"{name}_prior"], *graph.express([graph.model[name]])]
        prior, ratio = graph.function(outputs, once=True)(point)
        natural = gibbs.function([gibbs.terms[name]], once=True)({name: ratio})[0]
        assert prior == pytest.approx(natural + np.log(ratio))


@pytest.mark.both_stacks
@pytest.mark.slow
@pytest.mark.parametrize("variant", ["paper", *dense.VARIANTS, "anisotropy and errors"])
def test_the_nuts_likelihood_is_the_dense_normal(variant):
    data = dense.with_errors(dense.simulated(missing=0))
    fuller = {"anisotropy": True, "se": "se", "neighbors": 8} if " " in variant else {}
    if fuller:
        data = data[data["t"] == 1].assign(t=np.arange(9) % 3)
    own = Probe(dense.small(data, **dense.VARIANTS.get(variant, fuller)))
    psis = draws.read(own.model._definition.records, own.idata).psi
    beta, sigma2 = (own.idata["posterior"][name].to_numpy()[0] for name in ("beta", "sigma2"))
    for k, found in enumerate(own.log_density(["y"])):
        psi = Psi(*psis[k])._replace(sigma2=sigma2[k] * bool(fuller))
        scale = sigma2[k] * dense.full(data, *psi)
        law = stats.multivariate_normal(dense.design(data) @ beta[k], scale)
        assert np.ptp([found, law.logpdf(data["z"])]) < 1e-7


@pytest.mark.both_stacks
@pytest.mark.slow
def test_nuts_has_the_right_gradient_where_all_eigenvalues_meet():
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(x, 0, t) for x in range(4) for t in range(3)], columns=["x", "y", "t"])
    data["z"] = rng.normal(size=len(data))
    # So short a range leaves the identity as the correlation.
    options = {"time": "t", "time_field": "ar1", "nu": 0.5, "ranges": [1e-4, 1e-3]}
    declared = gs.SpatialGP(data, "z ~ 1", ["x", "y"], **options).pymc_model("nuts")
    density = declared.logp_dlogp_function(ravel_inputs=True, mode="FAST_COMPILE")
    density.set_extra_values({})
    x = rng.normal(size=sum(value.size for value in declared.initial_point().values()))
    changes = [density(x + step)[0] - density(x - step)[0] for step in 1e-6 * np.eye(x.size)]
    np.testing.assert_allclose(density(x)[1], np.array(changes) / 2e-6, atol=1e-6)


def test_the_default_grid_holds_the_whole_of_a_narrow_ridge():
    rng, sites = np.random.default_rng(0), 320
    data = dense.simulated(sites=sites, times=[0], missing=0)
    field = np.linalg.cholesky(dense.full(data, 2.5, 0.15, 1e-9)) @ rng.normal(size=sites)
    data = pd.concat([data.assign(t=t, z=field + rng.normal(0, 0.01, sites)) for t in range(5)])
    model = dense.small(data, ranges=None, nuggets=None)
    mass = np.exp(model._definition.covariance.sampler.posterior.log_probability).reshape(
        model._definition.covariance.grid.shape
    )[0]
    assert max(mass[[0, -1]].sum(), mass[:, [0, -1]].sum()) < 1e-4
    assert mass.sum(axis=1).max() < 0.3


def test_a_grid_too_large_for_memory_is_refused():
    axis = np.geomspace(0.1, 1, 500)
    data = dense.simulated(times=range(25))
    model = gs.SpatialGP(data, "z ~ C(t)", ("x", "y"), ranges=axis, nuggets=axis)
    with pytest.raises(gs.InputError, match="750,000 points"):
        model.fit()
