"""The model and its fits in words."""

import math
from functools import partial

import numpy as np

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.types import Result
from gibbsmith.custom_steps.kernels.hierarchical.scales import TAILS
from gibbsmith.models.hierarchical import analysis, plots
from gibbsmith.models.hierarchical.analysis import Parameters
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.hierarchical.priors import LearnedPriors, Priors
from gibbsmith.models.shared import outliers, student
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, number


def _scale_priors(priors: Priors, groups: int) -> list[str]:
    if isinstance(priors, LearnedPriors):
        return [
            f"log σⱼ ~ StudentT({TAILS:g}, log σ, ω), within limits set by the group's values",
            f"log σ ~ N(log {number(priors.sigma_median)}, {priors.log_sigma_sd:g}²)",
            f"ω ~ Exponential(mean {priors.omega_mean:g})",
        ]
    factor = f" × (σ²)^−{groups * priors.alpha:g}, as in the paper's updates" * priors.printed
    return [
        f"σⱼ² ~ InverseGamma({priors.group_shape:g}, {priors.alpha:g} σ²)",
        f"σ² ~ Gamma({priors.sigma2_shape:g}, rate {priors.sigma2_rate:.3g}){factor}",
    ]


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
        *_scale_priors(priors, len(data.groups)),
        *of_nu,
    ]
    sizes = [
        f"y: {data.columns.value}, for {counted(data.units.y.size, 'unit')} with "
        f"{counted(int(data.units.records.sum()), 'record')}",
        f"{counted(len(data.groups), 'group')} by {data.columns.group}: {listing(data.groups)}",
    ]
    if data.left_out:
        sizes.append(f"{counted(data.left_out, 'row')} with missing values left out")
    figure = Figure("The units' values, with area by record count.", partial(plots.values, data))
    equations = [*errors, "θⱼ ~ N(μ, τ²)"]
    if (apart := priors.hyper(data).apart > 0).any():
        equations.append(
            f"θⱼ ~ N(μ, τ² + aⱼ²)   for group {listing(data.groups[apart])}, which stands apart "
            "from the rest, at the distance aⱼ"
        )
    return Description("Robust hierarchical model", equations, lines, sizes, figure)


def _group_findings(data: Measurements, draws: Parameters, idata: Result) -> list[str]:
    names = list(data.groups)
    order = np.argsort(np.median(draws.theta, axis=0))
    low, high = order[0], order[-1]
    sd = draws.sd_group
    steady, noisy = np.argsort(np.median(sd, axis=0))[[0, -1]]
    least, most = (
        number(np.median(draws.theta[:, k]), 4 * draws.theta[:, k].std()) for k in (low, high)
    )
    centre = student.centre_word(draws.nu)
    return [
        f"The overall {centre} of {data.columns.value} across {counted(len(names), 'group')} is "
        f"{estimate(results.draws_of(idata, 'mu'))}. Their own {centre}s run from {least} for "
        f"{data.columns.group} {names[low]} to {most} for {data.columns.group} {names[high]}.",
        f"The groups' {centre}s vary with a standard deviation of "
        f"{estimate(results.draws_of(idata, 'tau'))}. The highest estimate, for "
        f"{data.columns.group} {names[high]}, differs from the lowest, for {names[low]}, by "
        f"{estimate(draws.theta[:, high] - draws.theta[:, low])}.",
        f"The standard deviation of one record{'' if draws.normal else ', discounting outliers,'} "
        f"runs from {estimate(sd[:, steady])} in {data.columns.group} {names[steady]} to "
        f"{estimate(sd[:, noisy])} in {names[noisy]}.",
    ]


def tell(data: Measurements, priors: Priors, nu: float | None, idata: Result) -> Story:
    """The findings, tables, figures and checks of a fit."""
    draws = analysis.parameters(compat.group(idata, "posterior"), nu)
    estimates = analysis.group_estimates(data, draws, 0.95)
    mu = float(compat.group(idata, "posterior")["mu"].median())
    findings = _group_findings(data, draws, idata)
    if (apart := priors.hyper(data).apart > 0).any():
        findings.append(
            f"The values of {data.columns.group} {listing(data.groups[apart])} agree with each "
            "other, but lie far from the other groups'. They are taken as they stand, and the "
            "overall figure and the spread between groups describe the others."
        )
    tables = {"The data by group": analysis.group_summary(data), "Group estimates": estimates}
    figures = [
        Figure(
            f"Each group's raw mean, and its estimated {student.centre_word(draws.nu)}.",
            partial(plots.shrinkage, data, estimates, mu),
        ),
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
