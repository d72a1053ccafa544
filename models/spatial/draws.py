"""A fit's draws: from the samplers' scale to the user's, and back for the analyses."""

import numpy as np

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Groups, Result, Values
from gibbsmith.custom_steps.kernels.spatial.correlation import STRETCH, from_stretch, to_stretch
from gibbsmith.custom_steps.kernels.spatial.kriging import Draws
from gibbsmith.models.spatial.declaration import VARIANCES
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import warn_about_grid
from gibbsmith.models.spatial.residuals import warn_of_shared_times
from gibbsmith.models.spatial.steps import INDICES
from gibbsmith.models.spatial.variants import EXACT_SITES


def arrange(records: Records, method: str, sampled: Values, rng: np.random.Generator) -> Groups:
    """The ``posterior`` and ``latent`` groups."""
    structure, grid = records.structure, records.covariance.grid
    trend = sampled["trend"]
    if method == "gibbs":
        nu, phi, gamma2 = (axis[sampled[name]] for axis, name in zip(grid, INDICES, strict=True))
        sigma2 = np.exp(sampled["log_sigma2"]) * records.scale**2
    else:
        phi, gamma2, sigma2 = sampled["phi"], sampled["gamma2"], sampled["sigma2"]
        log_weight = sampled.get("nu_log_weight", np.zeros((*phi.shape, 1)))
        nu = grid.nu[np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)]
        if structure.gridded:
            warn(
                "NUTS cannot sample a grid, so it spread each given range and nugget over the "
                'cell around it. It agrees with method="gibbs" only as far as the grid is fine.'
            )
    if records.automatic:
        warn(
            f"With more than {EXACT_SITES:,} sites the covariance is approximated: each site "
            f"depends on {structure.neighbors} neighbours. Pass neighbors= to choose their number."
        )
    warn_about_grid(structure, grid, records.places, nu, phi, gamma2)
    warn_of_shared_times(records)
    scalars = {"sigma2": sigma2, "phi": phi, "gamma2": gamma2, "tau2": sigma2 * gamma2}
    for name in (name for name in structure.free if name not in STRETCH):
        scalars[VARIANCES.get(name, name)] = sampled[name] * (sigma2 if name in VARIANCES else 1)
    if structure.anisotropy:
        angle, ratio = from_stretch(*(sampled[name] for name in STRETCH))
        scalars |= {"angle": unwrap_angles(angle) if _straddles(angle) else angle, "ratio": ratio}
    if structure.nu.size > 1:
        scalars["nu"] = nu
    posterior = results.draws_dataset(
        {"beta": (["term"], records.to_beta(trend))} | {k: ([], v) for k, v in scalars.items()},
        {"term": np.array(records.terms, dtype=object)},
    )
    latent = {"trend": (["basis"], trend)} if records.centred else {}
    groups = {"posterior": posterior, "latent": results.draws_dataset(latent)}
    gap = sampled["gap"].reshape(phi.size, -1) if "gap" in sampled else None
    found = records.covariance.latent(read(records, compat.make_result(groups), gap), rng)
    if found:
        latent[found.name] = [found.dim], records.scale * found.values.reshape(*phi.shape, -1)
        x, y = ((found.dim, axis) for axis in records.positions[found.sites].T)
        groups["latent"] = results.draws_dataset(latent).assign_coords(site_x=x, site_y=y)
    return groups if latent else {"posterior": posterior}


def read(records: Records, idata: Result, gap: Floats | None = None) -> Draws:
    """A result's draws, on the samplers' scale. `gap` gives imputed values that it lacks."""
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
    stretch = to_stretch(scalar("angle"), scalar("ratio", 1.0))
    unmarginalised = sigma2 / records.scale**2 * ("sigma2" in records.covariance.transforms)
    psi = np.column_stack(
        [nu, scalar("phi"), scalar("gamma2"), *ratios, scalar("rho"), *stretch, unmarginalised]
    )
    trend = (
        latent("trend") if records.centred else records.from_beta(results.draws_of(idata, "beta"))
    )
    if not records.reduced.gaps[0].size:
        gap = np.empty((len(psi), 0))
    elif gap is None:
        gap = latent("gap_residual") / records.scale + trend @ records.reduced.gap_design
    return Draws(psi, trend, sigma2 / records.scale**2, gap)


def unwrap_angles(angle: Floats) -> Floats:
    """Angles of axes, each moved by whole half turns to lie nearest to their circular mean."""
    middle = np.degrees(np.angle(np.exp(2j * np.radians(angle)).mean())) / 2 % 180
    return angle - 180 * np.round((angle - middle) / 180)


def _straddles(angle: Floats) -> bool:
    """Whether a clear direction lies across 0°, so that a plain mean would point the wrong way."""
    clear = abs(np.exp(2j * np.radians(angle)).mean()) > 0.5
    return bool(clear and np.mean(unwrap_angles(angle) != angle) > 0.02)
