"""Draws of the parameters: what they predict for rows, and how a result holds them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.results import draw_rows
from gibbsmith.core.types import Floats, Groups, Result, Values
from gibbsmith.models.regression.group_effects import GroupEffects
from gibbsmith.models.regression.inputs import Rows, Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared import student

#: Arrays of draws × rows are worked through in blocks of this many values.
BLOCK = 250_000


class Parameters(NamedTuple):
    """Draws of the parameters, with the chains joined, and the rows' distribution given them."""

    ranef: GroupEffects
    fixed: Floats  #: draws × the columns of the rows' x
    effects: Floats  #: draws × values
    spread: Floats  #: draws × effects: the centred effects' standard deviations
    partial: Floats  #: draws × pairs: their partial correlations, as (1 + ρ)/2
    root: Floats  #: draws × effects × effects, which times its transpose is their covariance
    sigma: Floats  #: draws × 1; ones where the standard errors are known
    nu: Floats  #: draws × 1

    def apply(self, function: Callable[[Floats], Floats]) -> "Parameters":
        """The parameters after a function of each array's draws, such as a selection."""
        return Parameters(self.ranef, *map(function, self[1:]))

    def is_new(self, rows: Rows) -> np.ndarray:
        """Rows × factors: where a level is new."""
        return rows.level >= np.array([factor.size for factor in self.ranef.factors])

    def mean(self, rows: Rows) -> Floats:
        """Draws × rows of xβ + zu, where u is zero for a new level."""
        total, new = self.fixed @ rows.x.T, self.is_new(rows)
        for e, effect in enumerate(self.ranef.effects):
            known = ~new[:, effect.factor]
            places = self.ranef.starts[e] + rows.level[:, effect.factor] * known
            values = self.effects.take(places, axis=1)
            values *= rows.z[:, e] * known
            total += values
        return total

    def squares(self, rows: Rows) -> Floats:
        """Draws × rows of the squared standardised residuals."""
        z2 = self.mean(rows)
        z2 -= rows.y
        z2 /= self.sigma
        z2 /= rows.se
        z2 *= z2
        return z2

    def log_density(self, rows: Rows) -> Floats:
        """Draws × rows of each row's density alone, with λ and any new effects integrated out."""
        density = np.empty((len(self.nu), rows.y.size))
        for run in results.pieces(rows.y.size, len(self.nu), BLOCK):
            some = rows.take(run)
            z2, new = self.squares(some), self.is_new(some)
            block = student.log_density(z2, self.nu)
            if (blurred := new.any(axis=1)).any():
                z = (some.z * new[:, [effect.factor for effect in self.ranef.effects]])[blurred]
                # A new level's effects add a Normal error, of variance zΣzᵀ.
                added = np.sum(((z / some.se[blurred, None]) @ self.root) ** 2, axis=2)
                added /= self.sigma**2
                block[:, blurred] = student.log_density(z2[:, blurred], self.nu, added)
            density[:, run] = block - np.log(self.sigma) - np.log(some.se)
        return density

    def score(self, rows: Rows) -> Floats:
        """The log predictive density of each row."""
        runs = results.pieces(rows.y.size, len(self.nu))
        parts = [special.logsumexp(self.log_density(rows.take(run)), axis=0) for run in runs]
        return np.concatenate(parts) - np.log(len(self.nu))

    def simulate(self, rows: Rows, noisy: bool, rng: np.random.Generator) -> Floats:
        """Draws × rows of new values, or of their means. A new level has one set of effects."""
        values, new = self.mean(rows), self.is_new(rows)
        for k, (own, _) in enumerate(self.ranef.spans()):
            levels, which = np.unique(rows.level[new[:, k], k], return_inverse=True)
            noise = rng.standard_normal((len(values), own.stop - own.start, levels.size))
            effects = self.root[:, own, own] @ noise
            for e, z in enumerate(rows.z[new[:, k], own].T):
                values[:, new[:, k]] += z * effects[:, e, which]
        if noisy:
            errors = student.draw_errors(self.nu, rows.y.size, rng)
            errors *= self.sigma
            errors *= rows.se
            values += errors
        return values

    def expected(self, rows: Rows) -> Floats:
        """The posterior mean of each row's mean."""
        return self.apply(lambda draws: draws.mean(axis=0, keepdims=True)).mean(rows)[0]

    def raw(self) -> Floats:
        """Draws × values of the effects, as independent standard Normals."""
        values = self.effects.copy()
        _transform(self.ranef, np.asarray(np.linalg.inv(self.root), float), values)
        return values


def _transform(ranef: GroupEffects, matrices: Floats, values: Floats) -> None:
    """Multiply each level's values by the draw's matrix of its factor, in place."""
    for effects, span in ranef.spans():
        count = effects.stop - effects.start
        for run in results.pieces(len(values), span.stop - span.start):
            block = values[run, span].reshape(run.stop - run.start, count, -1)
            product = np.einsum("def,dfj->dej", matrices[run, effects, effects], block)
            values[run, span] = product.reshape(len(block), -1)


def axes(table: Table) -> dict[str, np.ndarray]:
    """The labels of the coefficients, the effects, their pairs and their values."""
    ranef = table.ranef
    coords = {"term": table.trend.terms, "effect": ranef.names, "pair": ranef.pair_names}
    coords |= {"level": ranef.value_names}
    return {name: np.array(texts, dtype=object) for name, texts in coords.items()}


def to_groups(table: Table, reparam: Reparameterization, draws: Values) -> Groups:
    """``posterior`` and ``latent``, from chains × draws × …. It overwrites ``raw``."""
    ranef, fixed = table.ranef, reparam.to_design(draws["coef"])
    variables = {"beta": (["term"], reparam.to_beta(fixed))}
    latent = {"beta_centred": (["term"], fixed)} if reparam.centred else {}
    if reparam.has_sigma:
        variables["sigma"] = [], draws["sigma"]
    if ranef.effects:
        root = reparam.root(draws["spread"], draws.get("partial"))
        sd, corr = reparam.to_sd(root)
        variables |= {"sd": (["effect"], sd)} | ({"corr": (["pair"], corr)} if corr.size else {})
        if reparam.cancels:
            latent |= {"sd_centred": (["effect"], draws["spread"])}
            latent |= {"partial_centred": (["pair"], draws["partial"])}
        effects = np.require(draws["raw"], requirements="W")
        for chain, values in enumerate(effects):
            _transform(ranef, reparam.uncentre @ root[chain], values)
        latent["effects"] = ["level"], effects
    if reparam.nu is None:
        variables["nu"] = [], draws["nu"]
    if "lam" in draws:
        latent["lam"] = ["obs"], draws["lam"]
    return {
        name: results.draws_dataset(found, axes(table) | {"obs": table.labels})
        for name, found in (("posterior", variables), ("latent", latent))
        if found
    }


def read(table: Table, reparam: Reparameterization, idata: Result) -> Parameters:
    """A result's draws: the inverse of `to_groups`."""
    posterior, ranef = compat.group(idata, "posterior"), table.ranef
    nu = student.nu_draws(posterior, reparam.nu)
    latent = compat.group(idata, "latent") if ranef.effects or reparam.centred else xr.Dataset()
    fixed = draw_rows(latent, "beta_centred") if reparam.centred else draw_rows(posterior, "beta")
    none = np.empty((len(nu), 0))
    sd = draw_rows(posterior, "sd") if ranef.effects else none
    effects = draw_rows(latent, "effects") if ranef.effects else none
    corr = draw_rows(posterior, "corr") if len(ranef.pairs) else none
    if reparam.cancels:
        spread, partial = draw_rows(latent, "sd_centred"), draw_rows(latent, "partial_centred")
    else:
        spread, partial = reparam.from_sd(sd, corr)
    sigma = draw_rows(posterior, "sigma") if reparam.has_sigma else np.ones_like(nu)
    root = reparam.uncentre @ reparam.root(spread, partial)
    return Parameters(ranef, fixed, effects, spread, partial, root, sigma, nu)


def free(reparam: Reparameterization, draws: Parameters) -> Values:
    """The samplers' variables, but for the effects and the weights."""
    scales = {"spread": draws.spread, "partial": draws.partial, "sigma": draws.sigma[:, 0]}
    return {"coef": reparam.from_design(draws.fixed), "nu": draws.nu[:, 0], **scales}
