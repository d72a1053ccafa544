"""A fit's draws: from the samplers' scale to the user's, and back for the analyses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.kernels.spatial import pointwise
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Psi, Space
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.models.spatial.declaration import VARIANCES
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import warn_about_grid
from gibbsmith.models.spatial.steps import INDICES


class Draws(NamedTuple):
    """Draws on the samplers' scale, with the chains joined. `psi` has the columns of `Psi`."""

    psi: Floats
    trend: Floats
    sigma2: Floats
    gap: Floats

    def at(self, layout: Layout, k: int) -> tuple[Layout, Psi]:
        """The completed panel and ψ of one draw."""
        return layout.completed(self.gap[k]) if self.gap.size else layout, Psi(
            *self.psi[k].tolist()
        )

    def in_order(self, chosen: Ints) -> Ints:
        """The positions in `chosen`, arranged so that draws which share (ν, φ) are together."""
        return np.lexsort((self.psi[chosen, 1], self.psi[chosen, 0]))

    def by_space(self, layout: Layout) -> Iterator[tuple[Space, Ints]]:
        """Each distinct (ν, φ) as its decomposition, with the draws that have it."""
        pairs, group = np.unique(self.psi[:, :2], axis=0, return_inverse=True)
        for k, pair in enumerate(pairs.tolist()):
            yield layout.space(*pair), np.flatnonzero(group.ravel() == k)


def arrange(
    records: Records, grid: Grid, sampled: Values, method: str, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """The ``posterior`` and ``latent`` groups."""
    structure, layout = records.structure, records.layout
    trend = sampled["trend"]
    if method == "gibbs":
        nu, phi, gamma2 = (axis[sampled[name]] for axis, name in zip(grid, INDICES, strict=True))
        sigma2 = np.exp(sampled["log_sigma2"]) * records.scale**2
    else:
        phi, gamma2, sigma2 = sampled["phi"], sampled["gamma2"], sampled["sigma2"]
        log_weight = sampled.get("nu_log_weight", np.zeros((*phi.shape, 1)))
        nu = grid.nu[np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)]
        if any(
            axis is not None and axis.size > 1 for axis in (structure.ranges, structure.nuggets)
        ):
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
    groups = {"posterior": posterior}
    kept = {"trend": (["basis"], trend)} if records.centred else {}
    if kept:
        groups["latent"] = results.draws_dataset(kept)
    names = [f"site_{axis}" for axis in "xy"]
    if "gap" in sampled:
        residual = records.scale * (sampled["gap"] - trend @ _gap_design(layout))
        latent = results.draws_dataset({"gap_residual": (["gap"], residual)} | kept)
        where = dict(zip(names, records.positions[layout.gaps[1]].T, strict=True))
        groups["latent"] = latent.assign_coords({k: ("gap", v) for k, v in where.items()})
    elif not structure.free and phi.size * len(records.places) > results.BUDGET:
        warn('The field at the sites is too large to keep. predict(kind="signal") computes it.')
    elif not structure.free:
        draws = read(records, compat.make_result(groups))
        field = np.empty((phi.size, len(records.places)))
        for space, k in draws.by_space(layout):
            given = draws.trend[k], draws.sigma2[k], draws.psi[k, 2]
            field[k] = records.scale * pointwise.draw_field(layout, space, *given, rng)
        latent = results.draws_dataset({"field": (["site"], field.reshape(*phi.shape, -1))} | kept)
        where = dict(zip(names, records.positions.T, strict=True))
        groups["latent"] = latent.assign_coords({k: ("site", v) for k, v in where.items()})
    return groups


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


def conditionals(records: Records, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Some draws at a time, with V⁻¹(X − Dβ) and diag(V⁻¹) as those draws × records."""
    layout = records.layout
    if records.structure.free:
        for k in draws.in_order(np.arange(len(draws.psi))):
            completed, psi = draws.at(layout, k)
            terms = pointwise.panel_terms(completed, Covariance(layout, psi), draws.trend[k])
            yield np.array([k]), terms[0][records.cells][None], terms[1][records.cells][None]
        return
    for space, group in draws.by_space(layout):
        for some in np.array_split(group, 1 + group.size * records.rows.size // 2_000_000):
            given = records.site, records.columns, draws.trend[some], draws.psi[some, 2]
            yield some, *pointwise.pooled_terms(layout, space, *given)


def log_likelihood(records: Records, draws: Draws) -> Floats:
    """Each record's log density given all the others, as draws × records."""
    out = np.empty((len(draws.psi), records.rows.size))
    for some, pull, precision in conditionals(records, draws):
        out[some] = pointwise.log_given_others(pull, precision, draws.sigma2[some, None])
    out -= np.log(records.scale)
    return out


def _gap_design(layout: Layout) -> Floats:
    return layout.columns[:-1, layout.gaps[0], layout.gaps[1]]
