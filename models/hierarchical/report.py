"""The model and its fits in words."""

import math
from functools import partial

import numpy as np

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.custom_steps.kernels.hierarchical.scales import POPULATION_DF
from gibbsmith.models.hierarchical import plots
from gibbsmith.models.hierarchical.analysis import Posterior, group_summary
from gibbsmith.models.hierarchical.inputs import Inputs
from gibbsmith.models.shared import student
from gibbsmith.models.shared.narrative import Description, Figure, Report, estimate, number
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT, outlier_sentence


def _scale_priors(inputs: Inputs) -> list[str]:
    priors, groups, df = inputs.priors, len(inputs.groups), POPULATION_DF
    if priors.learned:
        return [
            f"log σⱼ ~ StudentT({df:g}, log σ, ω), within limits set by the group's values",
            f"log σ ~ N(log {number(priors.sigma_median)}, {priors.log_sigma_sd:g}²)",
            f"ω ~ Exponential(mean {priors.omega_mean:g})",
        ]
    factor = f" × (σ²)^−{groups * priors.alpha:g}, as in the paper's updates" * priors.printed
    return [
        f"σⱼ² ~ InverseGamma({priors.group_shape:g}, {priors.alpha:g} σ²)",
        f"σ² ~ Gamma({priors.sigma2_shape:g}, rate {priors.sigma2_rate:.3g}){factor}",
    ]


def describe(inputs: Inputs) -> Description:
    """The equations, priors and data sizes."""
    priors, groups, columns = inputs.priors, inputs.groups, inputs.columns
    weights = student.weight_equations(inputs.nu)
    of_nu = [] if inputs.nu else [f"ν ~ Gamma({priors.nu_shape:g}, rate {priors.nu_rate:g})"]
    errors = ["yᵢ ~ N(θⱼ, σⱼ² / (nᵢ λᵢ))" if weights else "yᵢ ~ N(θⱼ, σⱼ² / nᵢ)", *weights]
    errors[0] += "   for unit i, the mean of nᵢ records, in group j"
    mu = f"N({number(priors.mu_mean, priors.mu_sd)}, {number(priors.mu_sd)}²)"
    mu = "flat" if priors.mu_sd == math.inf else mu
    tau = "flat" if priors.tau_scale == math.inf else f"HalfNormal({number(priors.tau_scale)})"
    lines = [f"μ ~ {mu}", f"τ ~ {tau}", *_scale_priors(inputs), *of_nu]
    units, records = inputs.units.y.size, int(inputs.units.records.sum())
    sizes = [
        f"y: {columns.value}, for {counted(units, 'unit')} with {counted(records, 'record')}",
        f"{counted(len(groups), 'group')} by {columns.group}: {listing(groups)}",
    ]
    if inputs.left_out:
        sizes.append(f"{counted(inputs.left_out, 'row')} with missing values left out")
    figure = Figure("The units' values, with area by record count.", partial(plots.values, inputs))
    equations = [*errors, "θⱼ ~ N(μ, τ²)"]
    if (apart := inputs.hyper.apart > 0).any():
        equations.append(
            f"θⱼ ~ N(μ, τ² + aⱼ²)   for group {listing(groups[apart])}, which stands apart "
            "from the rest, at the distance aⱼ"
        )
    return Description("Robust hierarchical model", equations, lines, sizes, figure)


def _group_findings(fit: Posterior) -> list[str]:
    """The overall centre, the highest and lowest groups, and the most and least precise."""
    names, theta, sd = list(fit.inputs.groups), fit.theta, fit.sd_group
    value, group = fit.inputs.columns.value, fit.inputs.columns.group
    mu, tau = (estimate(results.draws_of(fit.idata, name)) for name in ("mu", "tau"))
    low, high = np.argsort(np.median(theta, axis=0))[[0, -1]]
    steady, noisy = np.argsort(np.median(sd, axis=0))[[0, -1]]
    least, most = (number(np.median(theta[:, k]), 4 * theta[:, k].std()) for k in (low, high))
    centre = student.centre_word(fit.nu)
    return [
        f"The overall {centre} of {value} across {counted(len(names), 'group')} is {mu}. Their own "
        f"{centre}s run from {least} for {group} {names[low]} to {most} for {group} {names[high]}.",
        f"The groups' {centre}s vary with a standard deviation of {tau}. The highest estimate, for "
        f"{group} {names[high]}, differs from the lowest, for {names[low]}, by "
        f"{estimate(theta[:, high] - theta[:, low])}.",
        f"The standard deviation of one record{'' if fit.normal else ', discounting outliers,'} "
        f"runs from {estimate(sd[:, steady])} in {group} {names[steady]} to "
        f"{estimate(sd[:, noisy])} in {names[noisy]}.",
    ]


def of_fit(fit: Posterior) -> Report:
    """The findings, tables, figures and checks of a fit."""
    inputs, findings = fit.inputs, _group_findings(fit)
    if (apart := inputs.hyper.apart > 0).any():
        findings.append(
            f"The values of {inputs.columns.group} {listing(inputs.groups[apart])} agree with each "
            "other, but lie far from the other groups'. They are taken as they stand, and the "
            "overall figure and the spread between groups describe the others."
        )
    tables = {"The data by group": group_summary(inputs), "Group estimates": fit.group_estimates()}
    caption = f"Each group's raw mean, and its estimated {student.centre_word(fit.nu)}."
    figures = [Figure(caption, partial(plots.shrinkage, fit))]
    weights = None
    if not fit.normal:
        weights = fit.weights(OUTLIER_WEIGHT)
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(outlier_sentence(ranked))
        caption = "The units with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = ranked.head(10)
        figures += [
            Figure("The weight λ of each unit.", partial(plots.weight_intervals, inputs, weights)),
            Figure("Mean against median weight.", partial(plots.outliers, inputs, weights)),
        ]
    if inputs.nu is None:
        findings.append(f"The errors' degrees of freedom ν are {estimate(fit.nu)}.")
    if rows := inputs.left_out:
        findings.append(f"The fit leaves out {counted(rows, 'row')} with missing values.")
    p = fit.p_values().mean()
    checks = [f"The units' Bayesian p-values average {p:.2f}. A model that fits gives about 0.5."]
    residuals = Figure("Residuals by prediction.", partial(plots.residuals, fit, weights))
    return Report(findings, figures, tables, checks, [residuals])
