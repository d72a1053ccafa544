"""The spatial model in PyMC, on the samplers' scale, with the user's parameters derived."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from gibbsmith.core.results import model_coordinate
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.block import cell_edges
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.custom_steps.kernels.spatial.parameters import LOG_RATIO_SD, STRETCH, STRETCH_SD
from gibbsmith.models.shared.flat import Flat
from gibbsmith.models.spatial.density import distances, log_likelihood, matern, of_cells, over_time
from gibbsmith.models.spatial.inputs import Records

#: The variance that each ratio gives when it is multiplied by σ².
VARIANCES = {"gamma2": "tau2", "kappa": "sigma2_site", "omega": "sigma2_time"}


def declare_gibbs(records: Records, grid: Grid) -> pm.Model:
    """X ~ N(Dβ, σ²V(ψ)) with p(β, σ²) ∝ 1/σ², and ν, φ and γ² on their grids."""
    with _model(records) as model:
        trend, sigma2, nu_index, psi = _parameters(records, grid, on_grid=True)
        pm.Potential("y", _by_smoothness(records, grid, trend, sigma2, psi)[nu_index])
    return model


def declare_fields(records: Records, grid: Grid, on_grid: bool) -> pm.Model:
    """The same with the fields and site noise as variables, given which records are independent.

    A smooth field's covariance is singular to rounding, so it is made from white noise.
    """
    layout, (time, site) = records.layout, records.covariance.cells
    with _model(records) as model:
        model.add_coords({"site": range(len(layout.places)), "row": range(layout.times.size)})
        model.add_coord("obs", model_coordinate(records.table.labels[records.rows]))
        trend, sigma2, nu_index, psi = _parameters(records, grid, on_grid)
        _derive(records, trend, sigma2, psi)
        distance = distances(layout.places, *(psi.get(name) for name in STRETCH))
        in_space = pt.stack([matern(distance, psi["phi"], nu) for nu in grid.nu])[nu_index]
        weights = np.ones(len(layout.places)) if isinstance(layout, Cells) else layout.weights
        in_space *= np.outer(weights, weights)
        in_time = 1 + psi.get("omega", 0.0) * over_time(layout.times, psi.get("rho"))
        white = pm.Normal("field_z", dims=("row", "site"))
        field = (_root(in_time) @ white @ _root(in_space) / weights)[time, site]
        if "kappa" in psi:
            field += pt.sqrt(psi["kappa"]) * pm.Normal("site_z", dims="site")[site]
        design, scale = records.columns[:, :-1], np.float64(records.scale)
        mean = records.offset(design) + scale * (design @ trend + pt.sqrt(sigma2) * field)
        errors = records.covariance.measured.errors
        noise = model["tau2"] + (0.0 if errors is None else errors * scale**2)
        pm.Normal("y", mean, pt.sqrt(noise), observed=records.response, dims="obs")
    return model


def _root(matrix: Any) -> Any:
    values, vectors = pt.linalg.eigh(matrix)
    return vectors * pt.sqrt(pt.maximum(values, 0.0)) @ vectors.T


def _parameters(records: Records, grid: Grid, on_grid: bool) -> tuple[Any, Any, Any, Any]:
    """β, σ², the index of ν, and the rest of ψ by name."""
    trend, sigma2 = (
        Flat("trend", dims="term"),
        pt.exp(Flat("log_sigma2")),
    )
    nu_index, psi = pm.DiscreteUniform("nu_index", 0, grid.nu.size - 1), {}
    if records.structure.nu.size > 1:
        pm.Deterministic("nu", pt.constant(grid.nu)[nu_index])
    for name, shares in prior_shares(records, grid).items():
        if on_grid:
            index = pm.Categorical(f"{name}_index", shares)
            psi[name] = pm.Deterministic(name, pt.constant(getattr(grid, name))[index])
        else:
            psi[name] = _continuous(name, getattr(grid, name), shares)
    for name in records.structure.free:
        if name == "rho":
            psi[name] = pm.Uniform(name, _least_rho(records), 1.0, default_transform=None)
        elif name in STRETCH:
            psi[name] = pm.Normal(name, 0.0, STRETCH_SD)
        else:
            psi[name] = pm.LogNormal(name, 0.0, LOG_RATIO_SD)
    return trend, sigma2, nu_index, psi


def declare_nuts(records: Records, grid: Grid) -> pm.Model:
    """The same with φ and γ² continuous, and ν summed out.

    The data fix the nugget τ² far better than σ², so every variance is declared relative to τ².
    In logarithms that is a shear, with no Jacobian.
    """
    structure = records.structure
    with _model(records) as model:
        trend = Flat("trend", dims="term")
        psi = {
            name: _continuous(name, getattr(grid, name), shares)
            for name, shares in prior_shares(records, grid).items()
        }
        sigma2 = pt.exp(Flat("log_tau2")) / psi["gamma2"]
        for name in structure.free:
            if name == "rho":
                psi[name] = pm.Uniform(name, _least_rho(records), 1.0)
                continue
            if name in STRETCH:
                psi[name] = pm.Normal(name, 0.0, STRETCH_SD)
                continue
            logarithm = Flat(f"log_{name}_over_gamma2") + pt.log(psi["gamma2"])
            pm.Potential(f"{name}_prior", pm.logp(pm.Normal.dist(0.0, LOG_RATIO_SD), logarithm))
            psi[name] = pm.Deterministic(name, pt.exp(logarithm))
        by_nu = _by_smoothness(records, grid, trend, sigma2, psi)
        pm.Potential("y", pt.logsumexp(by_nu) - math.log(grid.nu.size))
        if grid.nu.size > 1:
            pm.Deterministic("nu_log_weight", by_nu)
    return model


def prior_shares(records: Records, grid: Grid) -> dict[str, Floats]:
    """The prior probability of each range, and of each nugget ratio."""
    logs = records.structure.taper.log_densities(np.log(grid.phi), np.log(grid.gamma2))
    return dict(zip(Grid._fields[1:], map(special.softmax, logs), strict=True))


def _least_rho(records: Records) -> float:
    """A negative ρ has no power for a fraction of a step."""
    return 0.0 if records.clock.unit else -1.0


def _model(records: Records) -> pm.Model:
    return pm.Model(coords={"term": model_coordinate(records.terms)}, model=None)


def _by_smoothness(
    records: Records, grid: Grid, trend: Any, sigma2: Any, psi: dict[str, Any]
) -> Any:
    """Declare the gaps and the derived parameters, and return log p(X | …) for each ν."""
    count = records.layout.gaps[0].size
    gap = Flat("gap", shape=count) if count else None
    _derive(records, trend, sigma2, psi)
    jacobian = np.float64(records.rows.size * math.log(records.scale))
    if isinstance(records.layout, Cells):
        density = partial(of_cells, records.layout, records.covariance.scales, trend, sigma2)
    else:
        density = partial(log_likelihood, records.layout, trend, sigma2, gap)
    return pt.stack([density(nu, **psi) for nu in grid.nu.tolist()]) - jacobian


def _derive(records: Records, trend: Any, sigma2: Any, psi: dict[str, Any]) -> None:
    """Declare the user's parameters, and what known errors change in the prior of σ²."""
    pm.Deterministic("beta", records.to_beta(trend), dims="term")
    variance = pm.Deterministic("sigma2", sigma2 * np.float64(records.scale) ** 2)
    for name in (name for name in VARIANCES if name in psi):
        pm.Deterministic(VARIANCES[name], variance * psi[name])
    if error := records.covariance.measured.typical_error:
        pm.Potential("sigma2_prior", -pt.log1p(np.float64(error) / sigma2))


def _continuous(name: str, axis: Floats, shares: Floats) -> Any:
    """A parameter that spreads each grid point's prior over the cell around it.

    Its position is its prior distribution function, and so uniform.
    """
    if axis.size == 1:
        return pm.Deterministic(name, pt.constant(axis[0], dtype="float64"))
    edges = cell_edges(axis)
    share = pm.Uniform(f"{name}_position", 0.0, 1.0)
    if np.ptp(shares) == 0 and np.ptp(np.diff(edges)) < 1e-9:
        return pm.Deterministic(name, pt.exp(edges[0] + share * (edges[-1] - edges[0])))
    passed = pt.clip((share - (shares.cumsum() - shares)) / shares, 0.0, 1.0)
    return pm.Deterministic(name, pt.exp(edges[0] + pt.sum(passed * np.diff(edges))))
