"""The model and its fits in words."""

import math
from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.hierarchical import analysis, plots, prediction
from gibbsmith.models.hierarchical.analysis import Parameters
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import Priors
from gibbsmith.models.shared.narrative import Description, Figure, Story, interval, number

#: The predictive check looks at no more units, and replicates, than these.
CHECKED_UNITS, CHECKED_DRAWS = 5000, 1000


def describe(data: Measurements, priors: Priors, nu: float | None) -> Description:
    """The equations, priors and data sizes."""
    if nu == math.inf:
        errors = ["yᵢ ~ N(θⱼ, σⱼ² / nᵢ)"]
    else:
        degrees = f", ν = {nu:g}" if nu else ""
        errors = ["yᵢ ~ N(θⱼ, σⱼ² / (nᵢ λᵢ))", f"λᵢ ~ Gamma(ν/2, ν/2){degrees}: Student-t errors"]
    errors[0] += "   for unit i, the mean of nᵢ records, in group j"
    mu = f"N({number(priors.mu_mean, priors.mu_sd)}, {number(priors.mu_sd)}²)"
    lines = [
        f"μ ~ {'flat' if priors.mu_sd == math.inf else mu}",
        "τ ~ flat"
        if priors.tau_scale == math.inf
        else f"τ ~ HalfNormal({number(priors.tau_scale)})",
        f"σⱼ² ~ InverseGamma({priors.group_shape:g}, {priors.alpha:g} σ²)",
        f"σ² ~ Gamma({priors.sigma2_shape:g}, rate {priors.sigma2_rate:.3g})",
    ]
    if priors.printed:
        lines[-1] += f" × (σ²)^−{len(data.groups) * priors.alpha:g}, as in the paper's updates"
    if nu is None:
        lines.append(f"ν ~ Gamma({priors.nu_shape:g}, rate {priors.nu_rate:g})")
    sizes = [
        f"y: {data.columns.value}, for {counted(data.units.y.size, 'unit')} with "
        f"{counted(int(data.units.records.sum()), 'record')}",
        f"{counted(len(data.groups), 'group')} by {data.columns.group}: {listing(data.groups)}",
    ]
    if data.left_out:
        sizes.append(f"{counted(data.left_out, 'row')} with missing values left out")
    return Description("Robust hierarchical model", [*errors, "θⱼ ~ N(μ, τ²)"], lines, sizes)


def _estimate(draws: Floats) -> str:
    return interval(*np.quantile(draws, [0.5, 0.025, 0.975]))


def _group_findings(data: Measurements, draws: Parameters, idata: Result) -> list[str]:
    names = list(data.groups)
    order = np.argsort(np.median(draws.theta, axis=0))
    low, high = order[0], order[-1]
    scales = np.median(draws.sigma_group, axis=0)
    return [
        f"The overall mean of {data.columns.value} across {counted(len(names), 'group')} is "
        f"{_estimate(results.draws_of(idata, 'mu'))}.",
        f"The groups' means vary with a standard deviation of "
        f"{_estimate(results.draws_of(idata, 'tau'))}. The highest estimate, for "
        f"{data.columns.group} {names[high]}, differs from the lowest, for {names[low]}, by "
        f"{_estimate(draws.theta[:, high] - draws.theta[:, low])}.",
        f"The scale of one record runs from {number(scales.min())} in {data.columns.group} "
        f"{names[scales.argmin()]} to {number(scales.max())} in {names[scales.argmax()]}.",
    ]


def _outlier_finding(ranked: pd.DataFrame) -> str:
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        return f"No unit is an outlier: the lowest mean weight λ is {ranked['mean'].iloc[0]:.2f}."
    return (
        f"The mean weight λ is below {analysis.THRESHOLD}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} units: {ranked.index.name} {listing(flagged)}. "
        f"The lowest is {ranked['mean'].iloc[0]:.2g}."
    )


def _coverage_check(data: Measurements, draws: Parameters) -> str:
    every = -(-data.units.y.size // CHECKED_UNITS)
    y, count, group = data.units
    y, count, group = y[::every], count[::every], group[::every]
    few = Parameters(*(array[:: -(-len(array) // CHECKED_DRAWS)] for array in draws))
    replicates = prediction.simulate(few, group, count, np.random.default_rng(0))
    distance = np.abs(np.mean(replicates < y, axis=0) - 0.5)
    return (
        f"Of {counted(y.size, 'unit')} checked, {np.mean(distance < 0.25):.0%} lie in their 50% "
        f"predictive interval, and {np.mean(distance < 0.475):.0%} in their 95% interval."
    )


def tell(data: Measurements, nu: float | None, idata: Result) -> Story:
    """The findings, tables, figures and checks of a fit."""
    draws = analysis.parameters(compat.group(idata, "posterior"), nu)
    estimates = analysis.group_estimates(data, draws, 0.95)
    mu = float(compat.group(idata, "posterior")["mu"].median())
    findings = _group_findings(data, draws, idata)
    tables = {"The data by group": analysis.group_summary(data), "Group estimates": estimates}
    figures = [
        Figure("Group means, raw and estimated.", partial(plots.shrinkage, data, estimates, mu)),
        Figure("The units' values, with circle area by record count.", partial(plots.values, data)),
    ]
    weights = None
    if not draws.normal:
        weights = analysis.weights(data, draws, analysis.THRESHOLD, 0.95)
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(_outlier_finding(ranked))
        caption = "The units with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = ranked.head(10)
        figures += [
            Figure("The weight λ of each unit.", partial(plots.weight_intervals, data, weights)),
            Figure("Mean against median weight.", partial(plots.outliers, data, weights)),
        ]
    if nu is None:
        findings.append(f"The errors' degrees of freedom ν are {_estimate(draws.nu)}.")
    if data.left_out:
        findings.append(f"The fit leaves out {counted(data.left_out, 'row')} with missing values.")
    checks = [
        _coverage_check(data, draws),
        f"The units' Bayesian p-values average {analysis.p_values(data, draws).mean():.2f}. "
        "A model that fits gives about 0.5.",
    ]
    residuals = partial(plots.residuals, data, analysis.residuals(data, draws), weights)
    return Story(findings, figures, checks, [Figure("Residuals by prediction.", residuals)], tables)
