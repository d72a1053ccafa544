"""The model and its fits in words."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gibbsmith.core.checks import counted, listing
from gibbsmith.core.labels import shown
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.models.hierarchical import plots
from gibbsmith.models.hierarchical.analysis import Posterior, group_summary
from gibbsmith.models.hierarchical.inputs import Inputs
from gibbsmith.models.shared import marks, student
from gibbsmith.models.shared.findings import Estimate, Fact, Finding, Quantity, Spread, compare
from gibbsmith.models.shared.narrative import Description, Figure, Report, number
from gibbsmith.models.shared.outliers import OUTLIER_WEIGHT, outlier_sentence

#: Among more groups than this, no pair is picked out.
MOST_COMPARED = 200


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
    caption = "The units' values, with area by record count."
    figure = Figure(caption, partial(plots.values, inputs), marks.labelled_size(groups))
    equations = [*errors, "θⱼ ~ N(μ, τ²)"]
    if (apart := inputs.hyper.apart > 0).any():
        equations.append(
            f"θⱼ ~ N(μ, τ² + aⱼ²)   for group {listing(groups[apart])}, which stands apart "
            "from the rest, at the distance aⱼ"
        )
    return Description("Robust hierarchical model", equations, lines, sizes, figure)


def _group_findings(fit: Posterior) -> list[Finding]:
    """The overall centre and whether the groups differ; then their widest gap, and their scales."""
    inputs, names = fit.inputs, [shown(label) for label in fit.inputs.groups]
    value, group = inputs.columns.value, inputs.columns.group
    measure, notes = f"{student.centre_word(fit.nu)} of {value}", []
    if (apart := inputs.hyper.apart > 0).any():
        notes.append(
            f"The values of {group} {listing(inputs.groups[apart])} agree with each other, but lie "
            "far from the other groups'. They are taken as they stand, and the overall figure "
            "and the spread between groups describe the others."
        )
    spread = Spread("it", str(group), Estimate.of(fit.tau), len(names))
    subject = f"The overall {measure} across {counted(len(names), 'group')} is"
    overall = Quantity(subject, Estimate.of(fit.mu), more=[spread], notes=notes)
    one = f"standard deviation of one record{'' if fit.normal else ', discounting outliers,'}"
    typical = Estimate.of(np.median(fit.sd_group, axis=1))
    scale = Quantity(f"In a typical group, the {one} is", typical)
    if len(names) > MOST_COMPARED:
        return [overall, scale]
    gap = compare(measure, group, names, fit.theta)
    ratio = compare("standard deviation", group, names, np.log(fit.sd_group), "ratio")
    if not gap.clear:
        return [overall, gap, scale, ratio]
    # One group can stand out where the groups are too few to show a spread.
    told: list[Finding | str] = [spread] * spread.clear
    return [replace(overall, more=[gap], notes=[*told, *notes]), scale, ratio]


def of_fit(fit: Posterior) -> Report:
    """The findings, tables, figures and checks of a fit."""
    inputs, findings = fit.inputs, _group_findings(fit)
    size = marks.labelled_size(inputs.groups)
    tables = {"The data by group": group_summary(inputs), "Group estimates": fit.group_estimates}
    caption = f"Each group's raw mean, and its estimated {student.centre_word(fit.nu)}."
    figures = [Figure(caption, partial(plots.shrinkage, fit), size)]
    weights = None
    if not fit.normal:
        weights = fit.weights(OUTLIER_WEIGHT)
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(outlier_sentence(ranked))
        caption = "The units with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = ranked.head(10)
        figures += [
            Figure(
                "The weight λ of each unit.", partial(plots.weight_intervals, inputs, weights), size
            ),
            Figure("Mean against median weight.", partial(plots.outliers, inputs, weights)),
        ]
    if inputs.nu is None:
        findings.append(student.tails(fit.nu))
    if rows := inputs.left_out:
        findings.append(Fact(f"The fit leaves out {counted(rows, 'row')} with missing values."))
    residuals = Figure("Residuals by prediction.", partial(plots.residuals, fit, weights))
    return Report(findings, figures, tables, (), [residuals])
