"""The model in PyMC, non-centred: with the weights λ for Gibbs, and without them for NUTS."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.pytensor_ops import Flat
from gibbsmith.models.shared.student import as_float64, declare_likelihood


def declare(table: Table, reparam: Reparameterization, design: Design, lam: bool) -> pm.Model:
    """The joint density, in the variables that `reparameterization` describes."""
    ranef, priors, hyper = table.ranef, reparam.priors, reparam.hyper
    size, pairs = len(ranef.effects), len(ranef.pairs)
    coords: dict[str, Any] = {"term": table.trend.terms, "axis": range(len(design.x))}
    coords |= {"effect": ranef.names, "pair": ranef.pair_names, "level": range(ranef.starts[-1])}
    coords = {name: labels for name, labels in coords.items() if labels}
    with pm.Model(coords=coords | {"obs": model_coordinate(table.labels)}, model=None) as model:
        coef = _coefficients(hyper)
        pm.Deterministic("beta", reparam.to_beta(reparam.to_design(coef)), dims="term")
        mean = pt.constant(table.rows.y - design.y) + coef @ pt.constant(design.x)

        if size:
            spread = _half_t("spread", priors.sd_df, hyper.scale[:size], dims="effect")
            shape = as_float64(hyper.shape[size:-1])
            partial = pm.Beta("partial", shape, shape, dims="pair") if pairs else None
            raw = pm.Normal("raw", dims="level")
            root = reparam.root(spread, partial, pt)
            sd, corr = reparam.to_sd(root)
            pm.Deterministic("sd", sd, dims="effect")
            if pairs:
                pm.Deterministic("corr", corr, dims="pair")
            for k, (own, span) in enumerate(ranef.spans()):
                # PyTensor would inspect a NumPy index element by element.
                level, z = pt.constant(table.rows.level[:, k]), design.z[own]
                if len(z) == 1:
                    u = (spread[own.start] * raw[span])[level]
                    mean += u if (z == 1).all() else u * pt.constant(z[0])
                else:
                    u = root[own, own] @ raw[span].reshape((len(z), -1))
                    mean += (u.T[level] * pt.constant(z.T)).sum(axis=1)

        if reparam.has_sigma:
            scale = _half_t("sigma", priors.sigma_df, priors.sigma_scale)
        else:
            scale = pt.constant(table.rows.se)
        declare_likelihood(table.rows.y, mean, scale, reparam.nu, priors, lam)
    return model


def _half_t(name: str, df: float, scale: Any, **dims: str) -> Any:
    if df == math.inf:
        return pm.HalfNormal(name, as_float64(scale), **dims)
    return pm.HalfStudentT(name, nu=as_float64(df), sigma=as_float64(scale), **dims)


def _coefficients(hyper: Hyper) -> Any:
    """Flat directions are no potential, at which PyMC would warn of a bias."""
    mean, precision = hyper.mean, hyper.precision
    if precision.all():
        return pm.Normal("coef", mean, precision**-0.5, dims="axis")
    constant = 0.5 * np.log(np.where(precision > 0, precision / (2 * math.pi), 1.0))
    return pm.CustomDist(
        "coef",
        dist=lambda size: Flat.dist(size=size),
        logp=lambda x: constant - 0.5 * precision * (x - mean) ** 2,
        dims="axis",
    )
