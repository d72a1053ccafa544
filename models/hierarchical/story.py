"""The model and its fits in words."""

import math
from functools import partial

import numpy as np

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.types import Result
from gibbsmith.models.hierarchical import analysis, plots
from gibbsmith.models.hierarchical.analysis import Parameters
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import Priors
from gibbsmith.models.shared import outliers, student
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, number


def describe(data: Measurements, priors: Priors, nu: float | None) -> Description:
    """The equations, priors and data sizes."""
    weights, of_nu = student.equations(nu, priors)
    errors = ["yᵢ ~ N(θⱼ, σⱼ² / (nᵢ λᵢ))" if weights else "yᵢ ~ N(θⱼ, σⱼ² / nᵢ)", *weights]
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
    lines += of_nu
    sizes = [
        f"y: {data.columns.value}, for {counted(data.units.y.size, 'unit')} with "
        f"{counted(int(data.units.records.sum()), 'record')}",
        f"{counted(len(data.groups), 'group')} by {data.columns.group}: {listing(data.groups)}",
    ]
    if data.left_out:
        sizes.append(f"{counted(data.left_out, 'row')} with missing values left out")
    figure = Figure("The units' values, with area by record count.", partial(plots.values, data))
    equations = [*errors, "θⱼ ~ N(μ, τ²)"]
    return Description("Robust hierarchical model", equations, lines, sizes, figure)


def _group_findings(data: Measurements, draws: Parameters, idata: Result) -> list[str]:
    names = list(data.groups)
    order = np.argsort(np.median(draws.theta, axis=0))
    low, high = order[0], order[-1]
    scales = np.median(draws.sigma_group, axis=0)
    least, most = (
        number(np.median(draws.theta[:, k]), 4 * draws.theta[:, k].std()) for k in (low, high)
    )
    return [
        f"The overall mean of {data.columns.value} across {counted(len(names), 'group')} is "
        f"{estimate(results.draws_of(idata, 'mu'))}. Their own means run from {least} for "
        f"{data.columns.group} {names[low]} to {most} for {data.columns.group} {names[high]}.",
        f"The groups' means vary with a standard deviation of "
        f"{estimate(results.draws_of(idata, 'tau'))}. The highest estimate, for "
        f"{data.columns.group} {names[high]}, differs from the lowest, for {names[low]}, by "
        f"{estimate(draws.theta[:, high] - draws.theta[:, low])}.",
        f"The scale of one record runs from {number(scales.min())} in {data.columns.group} "
        f"{names[scales.argmin()]} to {number(scales.max())} in {names[scales.argmax()]}.",
    ]


def tell(data: Measurements, nu: float | None, idata: Result) -> Story:
    """The findings, tables, figures and checks of a fit."""
    draws = analysis.parameters(compat.group(idata, "posterior"), nu)
    estimates = analysis.group_estimates(data, draws, 0.95)
    mu = float(compat.group(idata, "posterior")["mu"].median())
    findings = _group_findings(data, draws, idata)
    tables = {"The data by group": analysis.group_summary(data), "Group estimates": estimates}
    figures = [
        Figure("Group means, raw and estimated.", partial(plots.shrinkage, data, estimates, mu)),
    ]
    weights = None
    if not draws.normal:
        weights = analysis.weights(data, draws, outliers.THRESHOLD, 0.95)
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(outliers.finding(ranked))
        caption = "The units with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = ranked.head(10)
        figures += [
            Figure("The weight λ of each unit.", partial(plots.weight_intervals, data, weights)),
            Figure("Mean against median weight.", partial(plots.outliers, data, weights)),
        ]
    if nu is None:
        findings.append(f"The errors' degrees of freedom ν are {estimate(draws.nu)}.")
    if data.left_out:
        findings.append(f"The fit leaves out {counted(data.left_out, 'row')} with missing values.")
    checks = [
        f"The units' Bayesian p-values average {analysis.p_values(data, draws).mean():.2f}. "
        "A model that fits gives about 0.5.",
    ]
    residuals = partial(plots.residuals, data, analysis.residuals(data, draws), weights)
    return Story(findings, figures, tables, checks, [Figure("Residuals by prediction.", residuals)])
