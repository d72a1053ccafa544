"""A fit's draws: from the samplers' scale to the user's, and back for the analyses."""

import numpy as np

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Groups, Result, Values
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.models.spatial.declaration import VARIANCES
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import warn_about_grid
from gibbsmith.models.spatial.steps import INDICES


def arrange(records: Records, method: str, sampled: Values, rng: np.random.Generator) -> Groups:
    """The ``posterior`` and ``latent`` groups."""
    structure, layout, grid = records.structure, records.layout, records.covariance.grid
    trend = sampled["trend"]
    if method == "gibbs":
        nu, phi, gamma2 = (axis[sampled[name]] for axis, name in zip(grid, INDICES, strict=True))
        sigma2 = np.exp(sampled["log_sigma2"]) * records.scale**2
    else:
        phi, gamma2, sigma2 = sampled["phi"], sampled["gamma2"], sampled["sigma2"]
        log_weight = sampled.get("nu_log_weight", np.zeros((*phi.shape, 1)))
        nu = grid.nu[np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)]
        if any(axis is not None and axis.size > 1 for axis in structure.axes[1:]):
            warn(
                "NUTS cannot sample a grid, so it spread each given range and nugget over the "
                'cell around it. It agrees with method="gibbs" only as far as the grid is fine.'
            )
    warn_about_grid(structure, grid, records.places, nu, phi, gamma2)
    scalars = {"sigma2": sigma2, "phi": phi, "gamma2": gamma2, "tau2": sigma2 * gamma2}
    for name in structure.free:
        scalars[VARIANCES.get(name, name)] = sampled[name] * (sigma2 if name in VARIANCES else 1)
    if grid.nu.size > 1:
        scalars["nu"] = nu
    posterior = results.draws_dataset(
        {"beta": (["term"], records.to_beta(trend))} | {k: ([], v) for k, v in scalars.items()},
        {"term": np.array(records.terms, dtype=object)},
    )
    latent = {"trend": (["basis"], trend)} if records.centred else {}
    places = {}
    if "gap" in sampled:
        residual = records.scale * (sampled["gap"] - trend @ _gap_design(layout))
        latent["gap_residual"], places["gap"] = (["gap"], residual), layout.gaps[1]
    groups = {"posterior": posterior, "latent": results.draws_dataset(latent)}
    field = records.covariance.field(read(records, compat.make_result(groups)), rng)
    if field is not None:
        latent["field"] = ["site"], records.scale * field.reshape(*phi.shape, -1)
        places["site"] = np.arange(len(records.places))
    coords = {
        f"site_{axis}": (dim, records.positions[sites, k])
        for dim, sites in places.items()
        for k, axis in enumerate("xy")
    }
    groups["latent"] = results.draws_dataset(latent).assign_coords(coords)
    return groups if latent else {"posterior": posterior}


def read(records: Records, idata: Result) -> Draws:
    """A result's draws, on the samplers' scale."""
    present = compat.group(idata, "posterior")

    def scalar(name: str, default: float = 0.0) -> Floats:
        if name in present:
            return results.draws_of(idata, name)
        return np.full(results.draw_count(idata), default)

    def latent(name: str) -> Floats:
        values = results.draws_of(idata, name, "latent")
        if len(values) != results.draw_count(idata):
            raise InputError("The latent and posterior groups of this result hold different draws.")
        return values

    sigma2 = scalar("sigma2")
    ratios = [scalar(VARIANCES[name]) / sigma2 for name in ("kappa", "omega")]
    nu = scalar("nu", records.structure.nu[0])
    psi = np.column_stack([nu, scalar("phi"), scalar("gamma2"), *ratios, scalar("rho")])
    trend = (
        latent("trend") if records.centred else records.from_beta(results.draws_of(idata, "beta"))
    )
    gap = np.empty((len(psi), 0))
    if records.layout.gaps[0].size:
        gap = latent("gap_residual") / records.scale + trend @ _gap_design(records.layout)
    return Draws(psi, trend, sigma2 / records.scale**2, gap)


def _gap_design(layout: Layout) -> Floats:
    return layout.columns[:-1, layout.gaps[0], layout.gaps[1]]
