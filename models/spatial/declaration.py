"""The spatial model in PyMC, on the samplers' scale, with the user's parameters derived.

The density N(X | Dβ, σ²V) of a completed panel is written in PyTensor, from matrices no larger than
sites × sites. That of cell means calls their kernels, whose recursions PyTensor would be slow at.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad as held
from scipy import special
from scipy.spatial.distance import cdist

from gibbsmith.core.results import model_coordinate
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.cell_means import CellMeans
from gibbsmith.custom_steps.kernels.spatial.correlation import STRETCH, Psi
from gibbsmith.custom_steps.kernels.spatial.panel import Panel
from gibbsmith.custom_steps.kernels.spatial.priors import LOG_RATIO_SD, STRETCH_SD, Grid, cell_edges
from gibbsmith.models.shared.pytensor_ops import Flat, KernelOp
from gibbsmith.models.spatial.inputs import Records

#: The variance that each ratio gives when it is multiplied by σ².
VARIANCES = {"gamma2": "tau2", "kappa": "sigma2_site", "omega": "sigma2_time"}

#: The step of a central difference, on the unbounded scale on which the samplers move ψ.
DIFFERENCE = 1e-4


def declare_gibbs(records: Records, grid: Grid) -> pm.Model:
    """X ~ N(Dβ, σ²V(ψ)) with p(β, σ²) ∝ 1/σ², and ν, φ and γ² on their grids."""
    with _model(records) as model:
        trend, sigma2, nu_index, psi = _parameters(records, grid, on_grid=True)
        pm.Potential("y", _by_smoothness(records, grid, trend, sigma2, psi)[nu_index])
    return model


def declare_nuts(records: Records, grid: Grid) -> pm.Model:
    """The same with φ and γ² continuous, and ν summed out.

    The data fix the nugget τ² far better than σ², so every variance is declared relative to τ².
    In logarithms that is a shear, with no Jacobian.
    """
    with _model(records) as model:
        trend = Flat("trend", dims="term")
        psi = _range_and_nugget(records, grid, on_grid=False)
        sigma2 = pt.exp(Flat("log_tau2")) / psi["gamma2"]
        for name in records.structure.free:
            if name not in VARIANCES:
                psi[name] = _prior(records, name)
                continue
            logarithm = Flat(f"log_{name}_over_gamma2") + pt.log(psi["gamma2"])
            pm.Potential(f"{name}_prior", pm.logp(pm.Normal.dist(0.0, LOG_RATIO_SD), logarithm))
            psi[name] = pm.Deterministic(name, pt.exp(logarithm))
        by_nu = _by_smoothness(records, grid, trend, sigma2, psi)
        pm.Potential("y", pt.logsumexp(by_nu) - math.log(grid.nu.size))
        if grid.nu.size > 1:
            pm.Deterministic("nu_log_weight", by_nu)
    return model


def declare_fields(records: Records, grid: Grid, on_grid: bool) -> pm.Model:
    """The model with the fields and site noise as variables, given which records are independent.

    A smooth field's covariance is singular to rounding, so the field is non-centred: it is
    (J + ωK)^½ Z R^½, for standard Normal Z of times × sites and a matrix of ones J.
    """
    reduced, (time, site) = records.reduced, records.reduced.time_and_site
    with _model(records) as model:
        model.add_coords({"site": range(len(reduced.places)), "row": range(reduced.times.size)})
        model.add_coord("obs", model_coordinate(records.labels))
        trend, sigma2, nu_index, psi = _parameters(records, grid, on_grid)
        _derive(records, trend, sigma2, psi)
        distance = _distances(reduced.places, psi)
        in_space = pt.stack([_matern(distance, psi["phi"], nu) for nu in grid.nu])[nu_index]
        weights = reduced.weights if isinstance(reduced, Panel) else np.ones(len(reduced.places))
        in_space *= np.outer(weights, weights)
        in_time = 1 + psi.get("omega", 0.0) * _over_time(reduced.times, psi.get("rho"))
        white = pm.Normal("field_z", dims=("row", "site"))
        field = (_symmetric_sqrt(in_time) @ white @ _symmetric_sqrt(in_space) / weights)[time, site]
        if "kappa" in psi:
            field += pt.sqrt(psi["kappa"]) * pm.Normal("site_z", dims="site")[site]
        design, scale = records.columns[:, :-1], np.float64(records.scale)
        mean = records.offset(design) + scale * (design @ trend + pt.sqrt(sigma2) * field)
        noise = pt.sqrt(model["tau2"] + records.error_variances)
        pm.Normal("y", mean, noise, observed=records.response, dims="obs")
    return model


def prior_shares(records: Records, grid: Grid) -> dict[str, Floats]:
    """The prior probability of each range, and of each nugget ratio."""
    logs = records.structure.powers.log_priors(np.log(grid.phi), np.log(grid.gamma2))
    return dict(zip(Grid._fields[1:], map(special.softmax, logs), strict=True))


def _model(records: Records) -> pm.Model:
    return pm.Model(coords={"term": model_coordinate(records.terms)}, model=None)


def _parameters(records: Records, grid: Grid, on_grid: bool) -> tuple[Any, Any, Any, Any]:
    """Declare β, σ², the index of ν, and the rest of ψ by name."""
    trend = Flat("trend", dims="term")
    sigma2 = pt.exp(Flat("log_sigma2"))
    nu_index = pm.DiscreteUniform("nu_index", 0, grid.nu.size - 1)
    if records.structure.nu.size > 1:
        pm.Deterministic("nu", pt.constant(grid.nu)[nu_index])
    psi = _range_and_nugget(records, grid, on_grid)
    psi |= {name: _prior(records, name, default_transform=None) for name in records.structure.free}
    return trend, sigma2, nu_index, psi


def _prior(records: Records, name: str, **of_rho: Any) -> Any:
    """Declare a continuous part of ψ. A negative ρ has no power for a fraction of a step."""
    if name == "rho":
        return pm.Uniform(name, 0.0 if records.clock.unit else -1.0, 1.0, **of_rho)
    if name in STRETCH:
        return pm.Normal(name, 0.0, STRETCH_SD)
    return pm.LogNormal(name, 0.0, LOG_RATIO_SD)


def _range_and_nugget(records: Records, grid: Grid, on_grid: bool) -> dict[str, Any]:
    """Declare φ and γ²: on their grids, or else with each point's prior spread over its cell.

    The free variable is then the prior distribution function, which is uniform.
    """
    psi = {}
    for name, shares in prior_shares(records, grid).items():
        axis = getattr(grid, name)
        if on_grid:
            value = pt.constant(axis)[pm.Categorical(f"{name}_index", shares)]
        elif axis.size == 1:
            value = pt.constant(axis[0], dtype="float64")
        else:
            edges, share = cell_edges(axis), pm.Uniform(f"{name}_position", 0.0, 1.0)
            if np.ptp(shares) == 0 and np.ptp(np.diff(edges)) < 1e-9:
                value = pt.exp(edges[0] + share * (edges[-1] - edges[0]))
            else:
                passed = pt.clip((share - (shares.cumsum() - shares)) / shares, 0.0, 1.0)
                value = pt.exp(edges[0] + pt.sum(passed * np.diff(edges)))
        psi[name] = pm.Deterministic(name, value)
    return psi


def _derive(records: Records, trend: Any, sigma2: Any, psi: dict[str, Any]) -> None:
    """Declare the user's parameters. Known errors turn the prior 1/σ² into 1/(σ² + median se²)."""
    pm.Deterministic("beta", records.to_beta(trend), dims="term")
    variance = pm.Deterministic("sigma2", sigma2 * np.float64(records.scale) ** 2)
    for name in (name for name in VARIANCES if name in psi):
        pm.Deterministic(VARIANCES[name], variance * psi[name])
    if error := records.covariance.measured.typical_error:
        pm.Potential("sigma2_prior", -pt.log1p(np.float64(error) / sigma2))


def _by_smoothness(
    records: Records, grid: Grid, trend: Any, sigma2: Any, psi: dict[str, Any]
) -> Any:
    """Declare the gaps and the derived parameters, and return log p(X | …) for each ν."""
    reduced, gaps = records.reduced, records.reduced.gaps[0].size
    gap = Flat("gap", shape=gaps) if gaps else None
    _derive(records, trend, sigma2, psi)
    if isinstance(reduced, Panel):
        terms = partial(_panel_terms, reduced, gap)
    else:
        transforms = records.covariance.transforms
        psi = psi | ({"sigma2": sigma2} if "sigma2" in transforms else {})
        terms = partial(_cell_mean_terms, reduced, transforms)
    constant = (records.rows.size + gaps) * pt.log(np.float64(2 * math.pi) * sigma2)
    pairs = (terms(trend, nu, psi) for nu in grid.nu.tolist())
    by_nu = [-0.5 * (constant + log_det + square / sigma2) for log_det, square in pairs]
    return pt.stack(by_nu) - np.float64(records.rows.size * math.log(records.scale))


def _panel_terms(
    panel: Panel, gap: Any, trend: Any, nu: float, psi: dict[str, Any]
) -> tuple[Any, Any]:
    """log|V| and rᵀV⁻¹r, for r = X − Dβ on a panel that `gap` completes."""
    terms, times, sites = panel.columns.shape
    gamma2, kappa, omega = psi["gamma2"], psi.get("kappa", 0.0), psi.get("omega", 0.0)
    response = pt.constant(panel.columns[-1])
    if gap is not None:
        response = response[panel.gaps].set(gap)
    fitted = trend @ panel.columns[:-1].reshape(terms - 1, -1)
    residual, identity = response - fitted.reshape((times, sites)), np.eye(sites)
    correlation = _matern(_distances(panel.places, psi), psi["phi"], nu)
    if "kappa" not in psi and "omega" not in psi:
        pooled = correlation * np.outer(panel.weights, panel.weights) + gamma2 * identity
        log_det, square = _dense(pooled, residual)
        contrast = pt.concatenate([-trend, np.ones(1)])
        within = pt.sum(contrast * (panel.within @ contrast)) / gamma2
        return log_det + panel.repeats * pt.log(gamma2), square + within
    if "rho" not in psi and np.unique(panel.times).size == times:
        # Exchangeable times split into their mean and the contrasts about it.
        passing = gamma2 * identity + omega * correlation
        lasting = correlation + kappa * identity
        mean = residual.mean(axis=0, keepdims=True)
        of_mean = _dense(times * lasting + passing, np.sqrt(times) * mean)
        of_rest = _dense(passing, residual - mean)
        return of_mean[0] + (times - 1) * of_rest[0], of_mean[1] + of_rest[1]
    in_time = omega * _over_time(panel.times, psi.get("rho"))
    return _spectral(correlation, in_time, kappa, gamma2, residual)


def _cell_mean_terms(
    data: CellMeans, transforms: dict[str, Any], trend: Any, nu: float, psi: dict[str, Any]
) -> tuple[Any, Any]:
    """log|V| and rᵀV⁻¹r for records whose gaps are integrated out."""
    sums = partial(_sums, data, nu, list(psi))
    gradient = partial(_gradient, sums, [transforms.get(name) for name in psi])
    gram, log_det = KernelOp(sums, [2, 0], gradient)(pt.stack(list(psi.values())))
    contrast = pt.concatenate([-trend, np.ones(1)])
    return log_det, pt.sum(contrast[:, None] * gram * contrast)


def _sums(data: CellMeans, nu: float, names: list[str], values: Floats) -> list[Floats]:
    """AᵀV⁻¹A and log|V| at these `values` of ψ. The latter is infinite if V cannot be factored."""
    with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
        found = data.covariance(Psi(nu, **dict(zip(names, values.tolist(), strict=True))))
        return [found.gram.copy(), np.array(found.log_det)]
    return [np.zeros(data.columns.shape[1:] * 2), np.array(np.inf)]


def _gradient(
    sums: Any, transforms: list[Any], values: Floats, of_gram: Floats, of_log: Floats
) -> list[Floats]:
    """The gradient in ψ by central differences, given the gradients in both results of `sums`."""
    slopes = np.full(values.size, np.nan)
    for k, transform in enumerate(transforms):
        to_x, to_value = transform[:2] if transform else (math.log, math.exp)
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            ends = np.tile(values, (2, 1))
            ends[:, k] = [to_value(to_x(values[k]) + sign * DIFFERENCE) for sign in (-1, 1)]
            low, high = map(sums, ends)
            rise = np.sum(of_gram * (high[0] - low[0])) + of_log * (high[1] - low[1])
            slopes[k] = rise / (ends[1, k] - ends[0, k])
    return [slopes]


def _distances(places: Floats, psi: dict[str, Any]) -> Any:
    """The distances between all the places, under any anisotropy in `psi`."""
    plus, cross = map(psi.get, STRETCH)
    if plus is None or cross is None:
        return cdist(places, places)
    x, y, *up = (axis[:, None] - axis for axis in places.T)
    size = pt.sqrt(plus**2 + cross**2 + 1e-200)
    odd = plus * (x**2 - y**2) - cross * (2 * x * y)
    square = pt.cosh(size) * (x**2 + y**2) + pt.sinh(size) / size * odd + sum(z**2 for z in up)
    # The root has no slope at zero.
    return pt.sqrt(square + np.eye(len(places))) * (1 - np.eye(len(places)))


def _over_time(times: Floats, rho: Any) -> Any:
    """K = ρ^|t − t′|, or without ρ whether t = t′."""
    lags = np.abs(times[:, None] - times)
    if rho is None:
        return pt.constant(1.0 * (lags == 0))
    return pt.switch(lags == 0, 1.0, rho ** np.where(lags == 0, 1.0, lags))


def _matern(distance: Any, phi: Any, nu: float) -> Any:
    """R = u^ν K_ν(u) / (2^(ν−1) Γ(ν)) with u = distance / φ."""
    u = pt.minimum(distance / phi, 300.0)
    polynomials = {0.5: 1.0, 1.5: 1.0 + u, 2.5: 1.0 + u + u**2 / 3.0}
    if nu in polynomials:
        return polynomials[nu] * pt.exp(-u)
    # Below this the Bessel function or its slope would overflow, and R is one to rounding.
    u = pt.maximum(u, 10.0 ** (-250 / (nu + 1)))
    constant = np.float64(2.0 ** (nu - 1.0) * math.gamma(nu))
    return pt.switch(pt.eq(distance, 0), 1.0, u**nu * pt.kve(nu, u) * pt.exp(-u) / constant)


def _symmetric_sqrt(matrix: Any) -> Any:
    """U diag(√e) Uᵀ, for a covariance U diag(e) Uᵀ that may be singular."""
    values, vectors = pt.linalg.eigh(matrix)
    return vectors * pt.sqrt(pt.maximum(values, 0.0)) @ vectors.T


def _dense(covariance: Any, rows: Any) -> tuple[Any, Any]:
    """log|C|, and the sum of rᵀC⁻¹r over the rows r."""
    lower = pt.linalg.cholesky(covariance)
    white = pt.linalg.solve_triangular(lower, rows.T, lower=True, check_finite=False)
    return 2 * pt.log(pt.diagonal(lower)).sum(), pt.sum(white**2)


def _held_eigenvectors(matrix: Any) -> Any:
    """Eigenvectors with no gradient. PyMC 5 would strip a bare `held`, so it has its own graph."""
    inner = matrix.type()
    return OpFromGraph([inner], [held(pt.linalg.eigh(held(inner))[1])], inline=True)(matrix)


def _spectral(space: Any, time: Any, kappa: Any, gamma2: Any, residual: Any) -> tuple[Any, Any]:
    """log|V| and rᵀV⁻¹r for V = (J + time) ⊗ space + (κJ + γ²I) ⊗ I.

    Eigenvectors have no derivative where eigenvalues meet, as those of a Matérn matrix do. So
    they are held constant, in expressions whose values and first derivatives are still exact:
    d log|V| = tr(V⁻¹ dV), and rᵀV⁻¹r = 2aᵀr − aᵀVa, which is stationary at a = V⁻¹r.
    """
    sites, times = _held_eigenvectors(space), _held_eigenvectors(time)
    e = pt.sum(sites * (space @ sites), axis=0)
    rotated_time = times.T @ time @ times
    k, h = pt.diagonal(rotated_time), times.sum(axis=0)
    weight = 1.0 / (k[:, None] * e + gamma2)
    inflation = 1.0 + (e + kappa) * (h**2 @ weight)
    g = held(weight * h[:, None] * pt.sqrt(pt.abs(e + kappa) / inflation))
    off_diagonal = pt.sum(g * (rotated_time @ g - k[:, None] * g) * e)
    log_det = pt.log(inflation).sum() - pt.log(weight).sum() - off_diagonal
    rotated = times.T @ residual @ sites
    a = held(times @ (weight * rotated - g * pt.sum(g * rotated, axis=0)) @ sites.T)
    total = a.sum(axis=0)
    spread = pt.sum(total * (space @ total + kappa * total)) + pt.sum((time @ a) * (a @ space))
    return log_det, 2 * pt.sum(a * residual) - spread - gamma2 * pt.sum(a**2)
