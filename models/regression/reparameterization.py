"""The parameters on which the samplers work, and the transforms to and from the user's.

- ``coef``: the coefficients of an orthonormal basis of the design matrix, measured from a
  preliminary robust fit in units of its residuals, and rotated so that their prior is independent.
- ``spread`` and ``partial``: the effects' standard deviations, and their partial correlations as
  (1 + ρ)/2. Correlated effects are centred (see `group_effects`), so that neither the priors nor
  the mixing depend on the covariates' origins.
- ``raw``: the non-centred effects L⁻¹u, which are independent standard Normals, where Σ = LLᵀ.
- ``term_sd``, ``dependence`` and ``term_raw``: the same for the structured terms.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, HALF_T
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression import propriety
from gibbsmith.models.regression.group_effects import root_mean_square
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.priors import read_priors, row_weights
from gibbsmith.models.shared import basis
from gibbsmith.models.shared.families.parameters import Prior
from gibbsmith.models.shared.records import MAD_TO_SD

ROUGH_ITERATIONS = 12

#: The preliminary scale is at least a residual that is too common to be an outlier, over this.
LEAST_SCALE = 20

#: Centring that shrinks a column so many times costs its covariances half their digits.
CANCELLING = 1e4


def rough_weights(residual: Floats, scale: float) -> Floats:
    """Cauchy weights, which discount residuals that lie several scales away."""
    return 1 / (1 + (residual / (2.5 * scale)) ** 2)


def _typical(residual: Floats, nu: float) -> float:
    """The scale of residuals from their median size, with a floor in case most are nearly zero.

    Student-t errors discount at most 1/(ν + 1) of the rows, so the other rows give that floor.
    """
    size = np.abs(residual)
    bound = np.quantile(size, nu / (nu + 1), method="higher") / LEAST_SCALE
    return float(max(MAD_TO_SD * np.median(size), bound))


def _rough_fit(white: Floats, y: Floats, nu: float) -> tuple[Floats, float]:
    """Coefficients by least squares, reweighted if ν is finite, and their residuals' scale."""
    coef, residual, robust = white.T @ y / y.size, y - np.median(y), nu < math.inf
    for _ in range(ROUGH_ITERATIONS if robust else 0):
        if not residual.any():
            break
        weighted = white.T * rough_weights(residual, _typical(residual[residual != 0], nu))
        coef = np.asarray(np.linalg.lstsq(weighted @ white, weighted @ y)[0], float)
        residual = y - white @ coef
    residual = np.abs(y - white @ coef)
    typical = _typical(residual, nu) if robust else 0.0
    return coef, float(typical if typical > 1e-12 * np.median(np.abs(y)) else residual.std())


class Reparameterization:
    """The priors of a table's model, and the transforms that suit them.

    `unit` is a moderate change in the linear predictor η. For measurements it is the scale of the
    preliminary fit's residuals. `own` is the family's own parameters, and `free` those not fixed.
    """

    def __init__(self, table: Table, priors: Mapping[str, Any] | None) -> None:
        rows, family, self.ranef = table.rows, table.family, table.ranef
        self.structured = table.structured
        self._to_terms, self._conjugate = table.trend.to_terms, family.conjugate
        self._root = basis.orthonormalise(rows.x, table.trend.terms, "fixed part", 1)
        white, start = self.whiten(rows.x), family.start(rows.response)
        propriety.require_identified(table, white)
        self._shift, residual = _rough_fit(white, start - rows.offset, family.tails)
        self.unit = family.unit(rows.response, table.trend.name, residual)
        self.priors = read_priors(priors, table, white, self.unit)
        self.own = family.parameters(family.default_priors(1.0) | self.priors.own, self.unit)
        if table.scales:
            self.own |= table.scales.parameters(self.priors.own, self.unit)
        self.free = [name for name, parameter in self.own.items() if parameter.free]
        #: Takes centred effects to the user's.
        self.uncentre = self.ranef.uncentring(rows.z, self.priors.sd_centred)
        #: How far a unit of each centred effect moves a row's mean, in root mean square.
        self.reach = root_mean_square(rows.z @ self.uncentre)
        #: Whether the user's sd and corr cancel too far to give back those of the centred effects.
        self.cancels = bool(self.priors.sd_centred) and bool(
            (root_mean_square(rows.z) > CANCELLING * self.reach).any()
        )
        self._axes, self._mean, self._precision = self._coef_prior(table, white)

    def whiten(self, x: Floats) -> Floats:
        """The fixed part's terms, made orthonormal on the fitted rows."""
        return basis.whitened(self._root, x)

    def origin(self, table: Table) -> Floats:
        """Each row's η in the preliminary fit, from which ``coef`` and the effects move it."""
        return table.rows.offset + self.whiten(table.rows.x) @ self._shift

    def design(self, table: Table) -> Design:
        """The table's rows, as the kernels and the declaration take them."""
        rows, ranef, white = table.rows, table.ranef, self.whiten(table.rows.x)
        return Design(
            table.family.start(rows.response) - self.origin(table),
            rows.se**-2,
            np.ascontiguousarray(self.unit * self._axes @ white.T),
            np.ascontiguousarray((rows.z @ self.uncentre).T),
            np.ascontiguousarray(rows.level.T, dtype=np.uint32),
            np.array([effect.factor for effect in ranef.effects], dtype=np.int64),
            ranef.starts,
            np.cumsum([0, *(e - effect.first for e, effect in enumerate(ranef.effects))]),
        )

    @property
    def scale_priors(self) -> dict[str, Prior]:
        """The priors of the effects' and the terms' scales, where the model has them."""
        priors, firsts = self.priors, [effect.first for effect in self.ranef.effects]
        scales = np.array([priors.sd_scale[name] for name in self.ranef.names])
        # A partial correlation's Beta depends on how many effects of its term are not yet given.
        left = [firsts.count(firsts[e]) - 2 - (f - firsts[e]) for e, f in self.ranef.pairs]
        shapes = priors.corr_eta + np.array(left) / 2
        sds = np.array([priors.sd_scale[name] for name in self.structured.effects])
        betas = [[priors.own[key] for key in term.priors] for term in self.structured.dependent]
        found = {
            "spread": Prior(HALF_T, priors.sd_df, scales),
            "partial": Prior(BETA, shapes, shapes),
            "term_sd": Prior(HALF_T, priors.sd_df, sds),
            "dependence": Prior(BETA, *np.reshape(betas, (-1, 2)).T),
        }
        return {name: prior for name, prior in found.items() if prior.second.size}

    @property
    def hyper(self) -> Hyper:
        """The priors as the kernels take them, with any σ and ν of the collapsed sampler."""
        found = self.scale_priors | {k: self.own[k].prior for k in self.free if self._conjugate}
        absent, size = Prior(HALF_T, np.empty(0), np.empty(0)), len(self.ranef.effects)
        spread, partial = found.get("spread", absent), found.get("partial", absent)
        sigma, nu = found.get("sigma", Prior(HALF_T, 1.0, math.nan)), found.get("nu", (0, 0.0, 1.0))
        shapes = np.r_[np.full(size, spread.first), partial.first, sigma.first]
        scales = np.r_[spread.second, 0 * partial.second, sigma.second]
        return Hyper(self._mean, self._precision, shapes, scales, nu[1], nu[2])

    @property
    def centred(self) -> bool:
        """Whether the design has centred columns, whose coefficients must be kept too."""
        return self._to_terms is not None

    def to_design(self, coef: Any) -> Any:
        """The coefficients of the rows' `x`, as arrays or as tensors."""
        return (self._shift + self.unit * coef @ self._axes) @ np.linalg.inv(self._root).T

    def prior_sd(self, designs: Floats) -> Floats:
        """The prior sd of xβ for each row x of a design. A flat prior makes it infinite."""
        loadings, proper = self.unit * self.whiten(designs) @ self._axes.T, self._precision > 0
        variance = loadings[:, proper] ** 2 @ (1 / self._precision[proper])
        flat = np.abs(loadings[:, ~proper]).sum(axis=1) > 1e-8 * np.abs(loadings).sum(axis=1)
        return np.where(flat, np.inf, np.sqrt(variance))

    def from_design(self, coefficients: Floats) -> Floats:
        """The inverse of `to_design`."""
        return (coefficients @ self._root.T - self._shift) @ self._axes.T / self.unit

    def to_beta(self, coefficients: Any) -> Any:
        """The user's coefficients, from those of `to_design`."""
        return coefficients if self._to_terms is None else coefficients @ self._to_terms.T

    def root(self, spread: Any, partial: Any, xp: Any = np) -> Any:
        """The Cholesky factor L of the centred effects' covariance, as … × effects × effects.

        L_ef = spread_e ρ_ef Π_{g<f} √(1 − ρ_eg²), for the partial correlations ρ, with ρ_ee = 1
        (Lewandowski, Kurowicka and Joe, 2009). `xp` is NumPy or PyTensor.
        """
        size, pairs = len(self.uncentre), self.ranef.pairs
        if not len(pairs):
            return spread[..., None] * np.eye(size)
        # Row 0 of the values is for the cells that hold no correlation.
        place = np.zeros((size, size), dtype=np.int64)
        place[tuple(pairs.T)] = 1 + np.arange(len(pairs))
        rho = xp.concatenate([0 * partial[..., :1], 2 * partial - 1], axis=-1)[..., place]
        left = xp.exp(0.5 * xp.log1p(-(rho**2)) @ np.triu(np.ones((size, size)), 1))
        return spread[..., None] * (rho + np.eye(size)) * left

    def to_sd(self, root: Any) -> tuple[Any, Any]:
        """The user's standard deviations and correlations, from `root`."""
        rows, (later, earlier) = self.uncentre @ root, self.ranef.pairs.T
        sd = (rows**2).sum(axis=-1) ** 0.5
        rows = rows / sd[..., None]
        return sd, (rows[..., later, :] * rows[..., earlier, :]).sum(axis=-1)

    def from_sd(self, sd: Floats, corr: Floats) -> tuple[Floats, Floats]:
        """Draws of ``spread`` and ``partial``, from those of `to_sd`."""
        (later, earlier), centre = self.ranef.pairs.T, np.linalg.inv(self.uncentre)
        matrix = np.tile(np.eye(sd.shape[1]), (len(sd), 1, 1))
        matrix[:, later, earlier] = matrix[:, earlier, later] = corr
        matrix = centre @ (sd[:, :, None] * matrix * sd[:, None]) @ centre.T
        spread, rho = np.sqrt(np.abs(matrix.diagonal(axis1=1, axis2=2))), np.empty_like(corr)
        for f in range(sd.shape[1]):
            for pair in np.flatnonzero(earlier == f):
                e = later[pair]
                rho[:, pair] = matrix[:, e, f] / np.sqrt(np.abs(matrix[:, e, e] * matrix[:, f, f]))
            if f in earlier:
                matrix -= matrix[:, :, f, None] * matrix[:, None, f] / matrix[:, f, f, None, None]
        return spread, np.clip((1 + rho) / 2, 1e-15, 1 - 1e-15)

    def _coef_prior(self, table: Table, white: Floats) -> tuple[Floats, Floats, Floats]:
        """Axes along which the prior is independent, and its means and precisions on them."""
        priors, terms, weights = self.priors, table.trend.terms, row_weights(table)
        size = len(terms)
        centre = priors.fit_mean * white.mean(axis=0)
        axes, means, precisions = np.eye(size), centre, np.full(size, priors.fit_sd**-2.0)
        if priors.beta_sd or weights is not None:
            # Each prior is a row: a combination of the orthonormal coefficients, seen with noise.
            beta = self.to_beta(np.linalg.inv(self._root).T).T
            sd = np.array([priors.beta_sd.get(term, math.nan) for term in terms])
            mean, own = np.array([priors.beta_mean.get(term, 0.0) for term in terms]), sd < math.inf
            # Under Zellner's prior, the coefficients times `metric` are independent.
            metric = axes if weights is None else linalg.cholesky((white.T * weights) @ white)
            others = np.linalg.qr(linalg.solve(metric.T, beta[np.isnan(sd)].T))[0].T
            others = others @ metric / priors.fit_sd
            rows = np.vstack([others, beta[own] / sd[own, None]])
            left, values, axes = (
                linalg.svd(rows, lapack_driver="gesvd")
                if len(rows)
                else (rows.T[:0], rows[:, 0], axes)
            )
            seen = np.r_[others @ centre, mean[own] / sd[own]] @ left
            flat = 0, size - len(values)
            means, precisions = np.pad(seen / values, flat), np.pad(values**2, flat)
        means = np.where(precisions > 0, (means - axes @ self._shift) / self.unit, 0.0)
        return axes, means, precisions * self.unit**2
