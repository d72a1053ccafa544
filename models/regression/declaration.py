"""The model in PyMC, non-centred. Only the Gibbs form of Student-t errors has their weights λ."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.results import model_coordinate
from gibbsmith.custom_steps.kernels.shared.mixed_model import Hyper
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.pytensor_ops import Flat


def declare(table: Table, reparam: Reparameterization, latent: bool) -> pm.Model:
    """The joint density, in the variables that `reparameterization` describes."""
    ranef, family, design = table.ranef, table.family, reparam.design(table)
    size, pairs, priors = len(ranef.effects), len(ranef.pairs), reparam.scale_priors
    coords: dict[str, Any] = {"term": table.terms, "axis": range(len(design.x)), **family.axes()}
    coords |= {"pair": ranef.pair_names, "level": range(ranef.starts[-1])}
    terms, scales = table.structured, table.scales
    coords |= {"effect": table.effects, "group_effect": ranef.names, "node": range(terms.size)}
    coords |= {"term_effect": terms.effects, "process": [term.text for term in terms.dependent]}
    coords |= {"group": model_coordinate(scales.labels)} if scales else {}
    coords |= {own.dim: range(np.size(own.start)) for own in reparam.own.values() if own.dim}
    coords = {name: labels for name, labels in coords.items() if labels}
    with pm.Model(coords=coords | {"obs": model_coordinate(table.labels)}, model=None) as model:
        coef = _coefficients(reparam.hyper)
        beta = reparam.to_beta(reparam.to_design(coef))
        if table.terms:
            pm.Deterministic("beta", beta[table.hidden :], dims="term")
        eta = pt.constant(reparam.origin(table)) + coef @ pt.constant(design.x)

        sds = []
        if size:
            spread = priors["spread"].declare("spread", "group_effect" if terms else "effect")
            partial = priors["partial"].declare("partial", "pair") if pairs else None
            raw = pm.Normal("raw", dims="level")
            root = reparam.root(spread, partial, pt)
            sd, corr = reparam.to_sd(root)
            sds.append(sd)
            if pairs:
                pm.Deterministic("corr", corr, dims="pair")
            for k, (own, span) in enumerate(ranef.spans()):
                # PyTensor would inspect a NumPy index element by element.
                level, z = pt.constant(table.rows.level[:, k]), design.z[own]
                if len(z) == 1:
                    u = (spread[own.start] * raw[span])[level]
                    eta += u if (z == 1).all() else u * pt.constant(z[0])
                else:
                    u = root[own, own] @ raw[span].reshape((len(z), -1))
                    eta += (u.T[level] * pt.constant(z.T)).sum(axis=1)
        if terms:
            sds.append(priors["term_sd"].declare("term_sd", "term_effect"))
            dependence = (
                priors["dependence"].declare("dependence", "process") if terms.dependent else None
            )
            eta += terms.declare(sds[-1], dependence, table.rows.basis, table.rows.place)
        if sds:
            pm.Deterministic("sd", pt.concatenate(sds), dims="effect")

        values = {name: own.prior.declare(name, own.dim) for name, own in reparam.own.items()}
        free = {name: values[name] for name in reparam.free}
        for name, (dims, value) in family.reported(free, beta[:1]).items():
            if name not in free:
                pm.Deterministic(name, value, dims=dims)
        if scales:
            values["sigma"] = scales.declare(values, reparam.unit)[pt.constant(table.rows.group)]
        family.declare(table.rows.response, eta, values, latent)
    return model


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
