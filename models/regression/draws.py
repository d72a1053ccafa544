"""Between the samplers' variables, a result's groups, and the arrays that analyses use."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.results import draw_rows
from gibbsmith.core.types import Floats, Groups, Result, Values
from gibbsmith.models.regression.coordinates import Coordinates
from gibbsmith.models.regression.factors import Layout
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import outliers, student


class Parameters(NamedTuple):
    """Draws of all that the rows depend on, with the chains joined."""

    fixed: Floats  #: draws × the columns of the rows' x
    effects: Floats  #: draws × values
    spread: Floats
    partial: Floats
    root: Floats  #: draws × effects × effects, which times its transpose is their covariance
    sigma: Floats  #: draws × 1; ones where the standard errors are known
    nu: Floats  #: draws × 1

    def spaced(self, rows: int) -> "Parameters":
        """Evenly spaced draws: all of them, unless there are very many rows."""
        return Parameters(*(array[outliers.spaced(len(self.nu), rows)] for array in self))


def _transform(layout: Layout, matrices: Floats, values: Floats) -> None:
    """Multiply each level's values by the draw's matrix of its factor, in place."""
    for effects, span in layout.spans():
        count = effects.stop - effects.start
        for run in results.pieces(len(values), span.stop - span.start):
            block = values[run, span].reshape(run.stop - run.start, count, -1)
            product = np.einsum("def,dfj->dej", matrices[run, effects, effects], block)
            values[run, span] = product.reshape(len(block), -1)


def axes(table: Table) -> dict[str, np.ndarray]:
    """The labels of the coefficients, the effects, their pairs and their values."""
    layout = table.layout
    coords = {"term": table.trend.terms, "effect": layout.names, "pair": layout.pair_names}
    coords |= {"level": layout.value_names}
    return {name: np.array(texts, dtype=object) for name, texts in coords.items()}


def to_groups(table: Table, space: Coordinates, draws: Values) -> Groups:
    """``posterior`` and ``latent``, from chains × draws × …. It overwrites ``raw``."""
    layout, fixed = table.layout, space.to_design(draws["coef"])
    variables = {"beta": (["term"], space.to_beta(fixed))}
    latent = {"beta_centred": (["term"], fixed)} if space.centred else {}
    if space.has_sigma:
        variables["sigma"] = [], draws["sigma"]
    if layout.effects:
        root = space.root(draws["spread"], draws.get("partial"))
        sd, corr = space.to_sd(root)
        variables |= {"sd": (["effect"], sd)} | ({"corr": (["pair"], corr)} if corr.size else {})
        if space.cancels:
            latent |= {"sd_centred": (["effect"], draws["spread"])}
            latent |= {"partial_centred": (["pair"], draws["partial"])}
        effects = np.require(draws["raw"], requirements="W")
        for chain, values in enumerate(effects):
            _transform(layout, space.uncentre @ root[chain], values)
        latent["effects"] = ["level"], effects
    if space.nu is None:
        variables["nu"] = [], draws["nu"]
    if "lam" in draws:
        latent["lam"] = ["obs"], draws["lam"]
    groups = {"posterior": variables, "latent": latent}
    return {
        name: results.draws_dataset(found, axes(table) | {"obs": table.labels})
        for name, found in groups.items()
        if found
    }


def read(space: Coordinates, idata: Result) -> Parameters:
    """The inverse of `to_groups`."""
    posterior, layout = compat.group(idata, "posterior"), space.layout
    nu = student.degrees(posterior, space.nu)
    latent = compat.group(idata, "latent") if layout.effects or space.centred else xr.Dataset()
    fixed = draw_rows(latent, "beta_centred") if space.centred else draw_rows(posterior, "beta")
    none = np.empty((len(nu), 0))
    sd = draw_rows(posterior, "sd") if layout.effects else none
    effects = draw_rows(latent, "effects") if layout.effects else none
    corr = draw_rows(posterior, "corr") if len(layout.pairs) else none
    if space.cancels:
        spread, partial = draw_rows(latent, "sd_centred"), draw_rows(latent, "partial_centred")
    else:
        spread, partial = space.from_sd(sd, corr)
    sigma = draw_rows(posterior, "sigma") if space.has_sigma else np.ones_like(nu)
    root = space.uncentre @ space.root(spread, partial)
    return Parameters(fixed, effects, spread, partial, root, sigma, nu)


def free(space: Coordinates, draws: Parameters) -> Values:
    """The samplers' variables, but for the effects and the weights."""
    scales = {"spread": draws.spread, "partial": draws.partial, "sigma": draws.sigma[:, 0]}
    return {"coef": space.from_design(draws.fixed), "nu": draws.nu[:, 0], **scales}


def raw(layout: Layout, draws: Parameters) -> Floats:
    """The effects as independent standard Normal values."""
    values = draws.effects.copy()
    _transform(layout, np.asarray(np.linalg.inv(draws.root), float), values)
    return values
