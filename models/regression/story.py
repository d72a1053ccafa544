"""The regression and its fits in words."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.regression import analysis, plots
from gibbsmith.models.regression.coordinates import Coordinates
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import outliers, student
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, number

#: A report has a sentence for at most so many terms, and a figure for so many effects.
MOST_TOLD = 6

#: The headline gives a slope for each category of another covariate, if it has at most so many.
MOST_SLOPES = 3


def _half_t(df: float, scale: float) -> str:
    named = {1: "HalfCauchy(", math.inf: "HalfNormal("}
    return f"{named.get(df, f'HalfStudentT({df:g}, ')}{number(scale)})"


def _priors(table: Table, space: Coordinates) -> list[str]:
    priors, layout, lines = space.priors, table.layout, []
    for term, sd in priors.beta_sd.items():
        normal = f"N({number(priors.beta_mean.get(term, 0.0), sd)}, {number(sd)}²)"
        lines.append(f"β[{term}] ~ {'flat' if sd == math.inf else normal}")
    if len(priors.beta_sd) < len(table.trend.terms):
        lines.append(
            f"{'other ' * bool(lines)}β ~ N(β₀, {number(priors.fit_sd)}² n (XᵀX)⁻¹), where Xβ₀ is "
            f"nearest to {number(priors.fit_mean, priors.fit_sd)}"
        )
    if space.has_sigma:
        lines.append(f"σ ~ {_half_t(priors.sigma_df, priors.sigma_scale)}")
    for e, name in enumerate(layout.names):
        centred = ", at the covariates' means" * bool(space.uncentre[e, e + 1 :].any())
        lines.append(f"sd[{name}] ~ {_half_t(priors.sd_df, priors.sd_scale[name])}{centred}")
    if len(layout.pairs):
        lines.append(f"correlations ~ LKJ({priors.corr_eta:g}), within each group term")
    return lines


def describe(table: Table, space: Coordinates) -> Description:
    """The equations, priors and data sizes."""
    weights, of_nu = student.equations(space.nu, space.priors)
    mean = "xᵢβ + zᵢu" if table.factors else "xᵢβ"
    variance = f"{'σ²' if space.has_sigma else 'seᵢ²'}{' / λᵢ' * bool(weights)}"
    equations = [table.formula, f"yᵢ ~ N({mean}, {variance})", *weights]
    if table.factors:
        equations.append("u ~ N(0, Σ) in each level of each factor")
    known = "" if space.has_sigma else f", with standard errors in {table.se}"
    sizes = [
        f"y: {table.trend.name}, in {counted(table.rows.y.size, 'row')}{known}",
        f"{counted(len(table.trend.terms), 'term')}: {listing(table.trend.terms)}",
        *(f"{counted(f.size, 'level')} of {f.name}: {listing(f.labels, 4)}" for f in table.factors),
    ]
    if table.left_out:
        sizes.append(f"{counted(table.left_out, 'row')} with missing values left out")
    figure = Figure(f"The values of {table.trend.name}.", partial(plots.values, table))
    return Description("Robust regression", equations, _priors(table, space) + of_nu, sizes, figure)


def coefficients(table: Table, idata: Result) -> pd.DataFrame:
    """Each term's coefficient, with its 95% interval."""
    found = analysis.intervals(results.draws_of(idata, "beta"), 0.95)
    return pd.DataFrame(found, pd.Index(table.trend.terms, name="term"))


def _design(table: Table, line: analysis.Line, held: dict[Hashable, Any]) -> Floats:
    """The design along the line, with the other covariates `held`."""
    columns = {name: [value] * len(line.places) for name, value in held.items()}
    return table.trend.design(pd.DataFrame(columns | {line.name: list(line.places)}))


def _moderators(table: Table, line: analysis.Line) -> dict[Hashable, pd.Index | None]:
    """The covariates that change the line's shape, with their categories if they have any."""
    shape, found = np.diff(_design(table, line, line.held), axis=0), {}
    for name in line.held:
        _, x, labels = analysis.along(table, name)
        others = (x.min(), x.max()) if labels is None else labels
        designs = (_design(table, line, line.held | {name: value}) for value in others)
        if not all(_same(np.diff(design, axis=0), shape) for design in designs):
            found[name] = labels
    return found


def _same(steps: Floats, others: Floats) -> bool:
    return bool((abs(steps - others) <= 1e-6 * abs(steps).max(axis=0)).all())


def _value(value: Any) -> str:
    return f"{value:,.7g}" if isinstance(value, float) else shown(value)


def _headline(table: Table, line: analysis.Line, beta: Floats) -> str:
    """What the first covariate does to the response. With interactions, no one term says it."""
    name, moderators = table.trend.name, _moderators(table, line)
    held = " and ".join(f"{other} is {_value(line.held[other])}" for other in moderators)
    where = ", other things equal" * bool(line.held)
    if moderators:
        where = f" where {held}; the model lets it vary with {' and '.join(map(str, moderators))}"
    design = _design(table, line, line.held)
    steps = np.diff(design, axis=0)
    if isinstance(line.places, pd.Index) or not _same(steps, steps[:1]) or not steps.any():
        order = np.argsort(line.band["mean"], kind="stable")
        low, high = order[0], order[-1]
        least, most = (line.places[k] for k in (low, high))
        if not isinstance(line.places, pd.Index):
            least, most = (number(value, np.ptp(line.places)) for value in (least, most))
        return (
            f"The mean of {name} is highest where {line.name} is {shown(most)}, and lowest where "
            f"it is {shown(least)}. The difference is "
            f"{estimate(beta @ (design[high] - design[low]))}{where}."
        )

    def slope(held: dict[Hashable, Any]) -> str:
        ends = _design(table, line, held)
        return estimate(beta @ (ends[-1] - ends[0]) / np.ptp(line.places))

    start = f"With each unit of {line.name}, {name} changes by"
    if len(moderators) == 1:
        [(other, labels)] = moderators.items()
        if labels is not None and len(labels) <= MOST_SLOPES:
            *first, last = (
                f"{slope(line.held | {other: label})} where {other} is {shown(label)}"
                for label in labels
            )
            return f"{start} {', by '.join(first)}, and by {last}."
    return f"{start} {slope(line.held)}{where}."


def _findings(table: Table, space: Coordinates, draws: Parameters, idata: Result) -> list[str]:
    beta, terms, name = results.draws_of(idata, "beta"), table.trend.terms, table.trend.name
    told = [k for k, term in enumerate(terms) if term != "Intercept"]
    clearest = sorted(told, key=lambda k: -abs(beta[:, k].mean()) / (beta[:, k].std() or 1))
    findings = [
        f"For {name}, the coefficient of {terms[k]} is {estimate(beta[:, k])}."
        for k in sorted(clearest[:MOST_TOLD])
    ]
    if not told:
        pooled = f", pooled from {counted(table.rows.y.size, 'estimate')}" * (not space.has_sigma)
        findings.append(f"The overall mean of {name} is {estimate(beta[:, 0])}{pooled}.")
    if len(told) > MOST_TOLD:
        findings.append(f"Those are the {MOST_TOLD} of {len(told)} terms whose sign is clearest.")
    for e, effect in enumerate(table.layout.effects[:MOST_TOLD]):
        what = "intercept" if effect.term == "Intercept" else f"coefficient of {effect.term}"
        findings.append(
            f"From one {table.factors[effect.factor].name} to another, the {what} varies with a "
            f"standard deviation of {estimate(results.draws_of(idata, 'sd')[:, e])}."
        )
    if space.has_sigma:
        findings.append(f"The errors' scale σ is {estimate(draws.sigma)}.")
    if space.nu is None:
        findings.append(f"The errors' degrees of freedom ν are {estimate(draws.nu)}.")
    return findings


def tell(table: Table, space: Coordinates, draws: Parameters, idata: Result) -> Story:
    """The findings, tables, figures and checks of a fit."""
    findings, betas = _findings(table, space, draws, idata), coefficients(table, idata)
    tables, figures, weights = {"Coefficients": betas}, [], None
    if not student.is_normal(draws.nu):
        weights = analysis.weights(table, draws, outliers.THRESHOLD, 0.95)
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(outliers.finding(ranked, "row"))
        caption = "The rows with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = ranked.head(10)
    if table.left_out:
        findings.append(f"The fit leaves out {counted(table.left_out, 'row')} with missing values.")
    if table.trend.covariates:
        line = analysis.line(table, draws, None, 0.95)
        findings.insert(0, _headline(table, line, draws.fixed))
        without = ", without group effects" * bool(table.factors)
        caption = f"The mean of {table.trend.name} by {line.name}{without}."
        figures.append(Figure(caption, partial(plots.fit, table, line, weights)))
    elif table.factors:
        caption = f"The overall mean of {table.trend.name}, among the rows."
        figures.append(Figure(caption, partial(plots.overall, table, draws.fixed[:, 0])))
    if len(betas) > 2 or not (figures or table.factors):
        draw = partial(plots.coefficients, betas, table.trend.name)
        figures.append(Figure("The coefficients.", draw, plots.size(len(betas), len(betas))))
    told = table.layout.effects[:MOST_TOLD]
    found = {k: analysis.effects(table, draws, k, 0.95) for k in {e.factor for e in told}}
    for effect in told:
        factor = table.factors[effect.factor]
        draw = partial(plots.effects, found[effect.factor], effect.term)
        caption = f"How far each {factor.name} departs from the population, in {effect.term}."
        figures.append(Figure(caption, draw, plots.size(factor.size)))
    residuals = partial(plots.residuals, table, analysis.fitted(table, draws), weights)
    return Story(findings, figures, tables, (), [Figure("Residuals by prediction.", residuals)])
