"""Draws of the parameters: what they predict for rows, and how a result holds them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.results import draw_rows
from gibbsmith.core.types import Floats, Groups, Result, Values
from gibbsmith.models.regression.group_effects import GroupEffects
from gibbsmith.models.regression.inputs import Rows, Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.families.base import Fitted, Response, exponential
from gibbsmith.models.shared.predictive import RowDraws
from gibbsmith.models.shared.structured.base import TermDraws, is_known


@dataclass(frozen=True)
class Parameters(RowDraws[Rows]):
    """A fit's draws, in which η_i = offset_i + x_i β + z_i u + the structured terms."""

    table: Table
    fixed: Floats  #: β, as draws × the columns of the rows' x
    effects: Floats  #: u, as draws × values
    spread: Floats  #: draws × effects: the centred effects' standard deviations
    partial: Floats  #: draws × pairs: their partial correlations, as (1 + ρ)/2
    root: Floats  #: draws × effects × effects: R, where the effects have the covariance Σ = RRᵀ
    nodes: Floats  #: draws × the structured terms' values
    term_sd: Floats
    dependence: Floats
    #: Draws × 1, under a link: the variance of the processes' effects among their own nodes. The
    #: prior's would be boundless for a series that wanders. Under a log link, it is that of the
    #: Normal whose exponential has the same mean as theirs.
    scatter: Floats

    @property
    def structured(self) -> TermDraws:
        return TermDraws(self.nodes, self.term_sd, self.dependence)

    @property
    def curves(self) -> Floats:
        """The coefficients of the rows' basis."""
        return self.nodes[:, : self.table.structured.width]

    def read(self, frame: pd.DataFrame, noisy: bool) -> Rows:
        return self.table.read(frame, noisy)

    def _new_levels(self, rows: Rows) -> np.ndarray:
        """Rows × factors: where a level is new."""
        return rows.level >= np.array([factor.size for factor in self.table.factors])

    def is_new(self, rows: Rows) -> np.ndarray:
        return np.asarray(self._new_levels(rows).any(axis=1) | ~is_known(rows.place).all(axis=1))

    def own_of(self, rows: Rows) -> Values:
        if (scales := self.table.scales) is None:
            return self.own
        return {"sigma": scales.of_rows(self.own, rows.group), "nu": self.own["nu"]}

    def fitted(self, rows: Rows, name: str) -> Fitted:
        found = super().fitted(rows, name)
        if self.table.scales is None:
            return found
        return found._replace(
            own=self.own | {"sigma": self.own["sigma"].mean(axis=0)[None, rows.group]}
        )

    def expected(self, rows: Rows) -> Floats:
        """The mean at an unknown place of a process is not linear in the draws."""
        mean, unknown = super().expected(rows), np.flatnonzero(~is_known(rows.place).all(axis=1))
        for block, some in self.blocks(rows.take(unknown)):
            mean[unknown[block]] = self.predictor(some).mean(axis=0)
        return mean

    def predictor(self, rows: Rows, rng: np.random.Generator | None = None) -> Floats:
        """Given `rng`, the unknown values of the processes are drawn."""
        total, new, ranef = self.fixed @ rows.x.T, self._new_levels(rows), self.table.ranef
        for e, effect in enumerate(ranef.effects):
            known = ~new[:, effect.factor]
            places = ranef.starts[e] + rows.level[:, effect.factor] * known
            values = self.effects.take(places, axis=1)
            values *= rows.z[:, e] * known
            total += values
        total += rows.offset
        if rows.basis.size:
            total += self.curves @ rows.basis.T
        self.table.structured.add(total, self.structured, rows.place, rng)
        return total

    def response(self, rows: Rows) -> Response:
        return rows.response

    def new_variance(self, rows: Rows) -> Floats:
        """zΣzᵀ over the factors in which a row's level is new, and that of the processes."""
        new = self._new_levels(rows)[:, [effect.factor for effect in self.table.ranef.effects]]
        variance = self.table.structured.variance(self.structured, rows.place)
        return variance + np.sum(((rows.z * new) @ self.root) ** 2, axis=2)

    def draw_new(self, rows: Rows, rng: np.random.Generator) -> tuple[Floats, Values]:
        values, new = self.predictor(rows, rng), self._new_levels(rows)
        for k, (own, _) in enumerate(self.table.ranef.spans()):
            levels, which = np.unique(rows.level[new[:, k], k], return_inverse=True)
            noise = rng.standard_normal((len(values), own.stop - own.start, levels.size))
            effects = self.root[:, own, own] @ noise
            for e, z in enumerate(rows.z[new[:, k], own].T):
                values[:, new[:, k]] += z * effects[:, e, which]
        return values, self.own_of(rows)

    def raw(self) -> Floats:
        """The non-centred effects R⁻¹u, which are standard Normal a priori, as draws × values."""
        values = self.effects.copy()
        _transform(self.table.ranef, np.asarray(np.linalg.inv(self.root), float), values)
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
    coords = {"term": table.terms, "effect": table.effects, "pair": ranef.pair_names}
    coords |= {"level": ranef.value_names} | table.family.axes()
    coords |= {"node": table.structured.labels}
    found = {name: np.array(texts, dtype=object) for name, texts in coords.items()}
    return found | ({} if table.scales is None else {"group": np.asarray(table.scales.labels)})


def to_groups(table: Table, reparam: Reparameterization, draws: Values) -> Groups:
    """``posterior`` and ``latent``, from chains × draws × …. It overwrites the raw values."""
    ranef, fixed = table.ranef, reparam.to_design(draws["coef"])
    beta, own = reparam.to_beta(fixed), {name: draws[name] for name in reparam.free}
    variables = {"beta": (["term"], beta[..., table.hidden :])} if table.terms else {}
    variables |= table.family.reported(own, beta[..., :1])
    latent = {k: ([str(reparam.own[k].dim)], v) for k, v in own.items() if k not in variables}
    if reparam.centred or table.hidden:
        latent["beta_centred"] = ["axis" if table.hidden else "term"], fixed
    if ranef.effects:
        root = reparam.root(draws["spread"], draws.get("partial"))
        sd, corr = reparam.to_sd(root)
        variables |= {"sd": (["effect"], sd)} | ({"corr": (["pair"], corr)} if corr.size else {})
        if reparam.cancels:
            latent |= {
                "sd_centred": (["axis_of_sd" if table.structured else "effect"], draws["spread"])
            }
            latent |= {"partial_centred": (["pair"], draws["partial"])}
        effects = np.require(draws["raw"], requirements="W")
        for chain, values in enumerate(effects):
            _transform(ranef, reparam.uncentre @ root[chain], values)
        latent["effects"] = ["level"], effects
    if terms := table.structured:
        sd, dependence = draws["term_sd"], draws.get("dependence", draws["term_sd"][..., :0])
        earlier = [variables["sd"][1]] if ranef.effects else []
        variables["sd"] = ["effect"], np.concatenate([*earlier, sd], axis=-1)
        for span in terms.spans:
            if name := span.term.dependence:
                every = variables.setdefault(name, (["effect"], np.zeros_like(variables["sd"][1])))[
                    1
                ]
                place = len(ranef.effects) + span.sd.start
                every[..., place] = span.term.reported(dependence[..., span.dependence.start])
        values = np.require(draws["term_raw"], requirements="W")
        for chain, own in enumerate(values):
            for run in results.pieces(len(own), terms.size):
                terms.to_values(own[run], sd[chain, run], dependence[chain, run])
        latent["term_values"] = ["node"], values
        if terms.dependent:
            latent["dependence"] = ["process"], dependence
    if table.scales:
        variables["sigma"] = ["group"], draws["sigma"]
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
    centred = reparam.centred or table.hidden
    latent = compat.group(idata, "latent") if table.effects or centred else xr.Dataset()
    fixed = draw_rows(latent, "beta_centred") if centred else draw_rows(posterior, "beta")
    none, own = np.empty((len(fixed), 0)), {}
    for name, parameter in reparam.own.items():
        if parameter.free:
            own[name] = draw_rows(latent if parameter.dim else posterior, name)
        else:
            own[name] = np.full((len(fixed), 1), parameter.start)
    if table.scales:
        own["sigma"] = draw_rows(posterior, "sigma")
    sds = draw_rows(posterior, "sd") if table.effects else none
    sd, term_sd = np.split(sds, [len(ranef.effects)], axis=1)
    nodes = draw_rows(latent, "term_values") if table.structured else none
    dependence = draw_rows(latent, "dependence") if table.structured.dependent else none
    effects = draw_rows(latent, "effects") if ranef.effects else none
    corr = draw_rows(posterior, "corr") if len(ranef.pairs) else none
    if reparam.cancels:
        spread, partial = draw_rows(latent, "sd_centred"), draw_rows(latent, "partial_centred")
    else:
        spread, partial = reparam.from_sd(sd, corr)
    root = reparam.uncentre @ reparam.root(spread, partial)
    scatter = np.zeros((len(fixed), 1))
    for span in () if table.family.linear else table.structured.processes:
        for run in results.pieces(len(nodes), span.term.size):
            values = span.term.effect(nodes[run, span.values], np.arange(len(span.term.index)))
            values -= values.mean(axis=1, keepdims=True)
            logs = table.family.multiplicative
            scatter[run, 0] += (
                2 * np.log(exponential(values).mean(axis=1)) if logs else values.var(axis=1)
            )
    arrays = fixed, effects, spread, partial, root, nodes, term_sd, dependence, scatter
    return Parameters(idata, table.family, own, table, *arrays)


def free(reparam: Reparameterization, draws: Parameters) -> Values:
    """The samplers' variables, but for the effects and the weights."""
    own = {
        name: found if reparam.own[name].dim else found[:, 0] for name, found in draws.own.items()
    }
    scales = {name: getattr(draws, name) for name in ("spread", "partial", "term_sd", "dependence")}
    own |= {"sigma": draws.own["sigma"]} if draws.table.scales else {}
    return {"coef": reparam.from_design(draws.fixed), **scales, **own}
