"""The printed form of the regression, and the findings, tables and figures of its reports."""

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
from gibbsmith.custom_steps.kernels.shared.likelihoods import HALF_T
from gibbsmith.models.regression import analysis, plots
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.priors import row_weights
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.shared.families.parameters import Prior
from gibbsmith.models.shared.narrative import Description, Figure, Report, estimate, number
from gibbsmith.models.shared.outliers import outlier_sentence
from gibbsmith.models.shared.trend import reference_lines

#: A report has a sentence for at most so many terms, and a figure for so many effects.
MOST_TOLD = 6

#: The headline gives a slope for each category of another covariate, if it has at most so many.
MOST_SLOPES = 3

#: The table of outliers has so many rows, and at most so many of the user's columns.
MOST_ROWS, MOST_COLUMNS = 10, 8


def _priors(table: Table, reparam: Reparameterization) -> list[str]:
    priors, ranef, lines = reparam.priors, table.ranef, []
    for term, sd in priors.beta_sd.items():
        normal = f"N({number(priors.beta_mean.get(term, 0.0), sd)}, {number(sd)}²)"
        lines.append(f"β[{term}] ~ {'flat' if sd == math.inf else normal}")
    if len(priors.beta_sd) < len(table.trend.terms):
        equal = row_weights(table) is None
        lines.append(
            f"{'other ' * bool(lines)}β ~ N(β₀, {number(priors.fit_sd)}² "
            f"{'n (XᵀX)' if equal else '(XᵀWX)'}⁻¹), where Xβ₀ is nearest to "
            f"{number(priors.fit_mean, priors.fit_sd)}"
            f"{' and W weighs categories equally' * (not equal)}"
        )
    lines += [f"{own.symbol} ~ {own.prior}" for own in reparam.own.values() if own.free]
    for e, name in enumerate(ranef.names):
        centred = ", at the covariates' means" * bool(reparam.uncentre[e, e + 1 :].any())
        lines.append(f"sd[{name}] ~ {Prior(HALF_T, priors.sd_df, priors.sd_scale[name])}{centred}")
    if len(ranef.pairs):
        lines.append(f"correlations ~ LKJ({priors.corr_eta:g}), within each group term")
    return lines


def describe(table: Table, reparam: Reparameterization) -> Description:
    """The equations, priors and data sizes."""
    family, name = table.family, table.trend.name
    predictor = f"{'offsetᵢ + ' * bool(table.offsets)}xᵢβ{' + zᵢu' * bool(table.factors)}"
    equations = [table.formula, *family.equations(predictor)]
    if table.factors:
        equations.append("u ~ N(0, Σ) in each level of each factor")
    known = "" if family.se is None else f", with standard errors in {family.se}"
    sizes = [
        f"y: {name}, in {counted(table.rows.y.size, 'row')}{known}",
        *family.facts(table.rows.response, name),
        *[f"{counted(len(table.terms), 'term')}: {listing(table.terms)}"] * bool(table.terms),
        *reference_lines(table.trend, *table.ranef.terms),
        *(f"{counted(f.size, 'level')} of {f.name}: {listing(f.labels, 4)}" for f in table.factors),
    ]
    if table.left_out:
        sizes.append(f"{counted(table.left_out, 'row')} with missing values left out")
    figure = Figure(f"The values of {table.trend.name}.", partial(plots.values, table))
    return Description(family.title, equations, _priors(table, reparam), sizes, figure)


def _value(value: Any) -> str:
    return f"{value:,.7g}" if isinstance(value, float) else shown(value)


def _headline(table: Table, line: analysis.Line, beta: Floats) -> str:
    """What the line's covariate does to the response. With interactions, no one term says it."""
    family, along = table.family, partial(analysis.design, table, line.name, line.places)
    name = family.predictor_words(table.trend.name)
    scale = "" if family.linear else f" in {name}"
    moderators = [other for other in line.held if analysis.moderates(table, other, line.name)]
    written, dated = partial(analysis.as_written, table), line.name in table.trend.dated
    held = " and ".join(f"{k} is {_value(written(k, line.held[k]))}" for k in moderators)
    where = ", other things equal" * bool(line.held)
    if moderators:
        where = f" where {held}; the model lets it vary with {' and '.join(map(str, moderators))}"
    design = along(line.held)
    steps = np.diff(design, axis=0)
    if isinstance(line.places, pd.Index) or not analysis.same(steps, steps[:1]) or not steps.any():
        order = np.argsort(design @ beta.mean(axis=0), kind="stable")
        low, high = order[0], order[-1]
        least, most = (written(line.name, line.places[k]) for k in (low, high))
        if not (dated or isinstance(line.places, pd.Index)):
            least, most = (number(value, np.ptp(line.places)) for value in (least, most))
        return (
            f"The {family.mean_words(table.trend.name)} is highest where {line.name} is "
            f"{shown(most)}, and lowest where it is {shown(least)}. The difference{scale} is "
            f"{estimate(beta @ (design[high] - design[low]))}{where}."
        )

    def slope(held: dict[Hashable, Any]) -> str:
        ends = along(held)
        return estimate(beta @ (ends[-1] - ends[0]) / np.ptp(line.places))

    start = f"With each {'day' if dated else 'unit'} of {line.name}, {name} changes by"
    if moderators == [line.by] and len(line.kinds) <= MOST_SLOPES:
        *first, last = (
            f"{slope(line.held | {line.by: label})} where {line.by} is {shown(label)}"
            for label in line.kinds
        )
        return f"{start} {', by '.join(first)}, and by {last}."
    return f"{start} {slope(line.held)}{where}."


def _told_effects(table: Table) -> dict[int, str]:
    """By position, the effects that get a sentence and a figure, with their terms in words."""
    spoken = [terms.spoken for terms in table.ranef.terms]
    found = [
        (e, spoken[effect.part][effect.term])
        for e, effect in enumerate(table.ranef.effects)
        if effect.term in spoken[effect.part]
    ]
    return dict(found[:MOST_TOLD])


def _lowest(table: Table, ranked: pd.DataFrame) -> pd.DataFrame:
    """The first rows of a table of weights, after the factors and covariates that identify them."""
    worst = ranked.head(MOST_ROWS)
    rows = table.fitted.iloc[table.labels.get_indexer(worst.index)]
    names = [*(name for factor in table.factors for name in factor.columns), *table.covariates]
    own = {
        f"{name}{' (data)' * (name in [*worst, worst.index.name])}": [
            f"{value:.10g}" if isinstance(value, float) else shown(value) for value in rows[name]
        ]
        for name in list(dict.fromkeys(names))[:MOST_COLUMNS]
    }
    return worst.assign(**own)[[*own, *worst]]


def _at_zero(table: Table) -> str:
    """Under a link, the fixed part gives a typical group's mean, and not the population's."""
    return ", in a group whose effects are zero" * bool(table.factors and not table.family.linear)


def _findings(
    table: Table, reparam: Reparameterization, draws: Parameters, idata: Result
) -> list[str]:
    family, terms, spoken = table.family, table.terms, table.trend.spoken
    beta = results.draws_of(idata, "beta") if terms else draws.fixed
    name = family.predictor_words(table.trend.name)
    told = [k for k, term in enumerate(terms) if term != "Intercept" and term in spoken]
    clearest = sorted(told, key=lambda k: -abs(beta[:, k].mean()) / (beta[:, k].std() or 1))
    findings = [
        f"For {name}, the coefficient of {spoken[terms[k]]} is {estimate(beta[:, k])}."
        for k in sorted(clearest[:MOST_TOLD])
    ]
    if table.trend.terms == ["Intercept"]:
        pooled = f", pooled from {counted(table.rows.y.size, 'estimate')}" * (family.se is not None)
        where = f"{pooled}{_at_zero(table)}{', where the offset is zero' * bool(table.offsets)}"
        overall = estimate(family.mean(beta, draws.own))
        findings.append(f"The overall {family.mean_words(table.trend.name)} is {overall}{where}.")
    if len(told) > MOST_TOLD:
        findings.append(f"Those are the {MOST_TOLD} of {len(told)} terms whose sign is clearest.")
    for e, words in _told_effects(table).items():
        effect = table.ranef.effects[e]
        what = "intercept" if effect.term == "Intercept" else f"coefficient of {words}"
        findings.append(
            f"From one {table.factors[effect.factor].name} to another, the {what} varies with a "
            f"standard deviation of {estimate(results.draws_of(idata, 'sd')[:, e])}."
        )
    findings += [
        f"{own.words} {estimate(draws.own[k])}." for k, own in reparam.own.items() if own.words
    ]
    return findings + family.facts(table.rows.response, table.trend.name)


def of_fit(table: Table, reparam: Reparameterization, draws: Parameters, idata: Result) -> Report:
    """The findings, tables, figures and checks of a fit."""
    findings, family, figures = _findings(table, reparam, draws, idata), table.family, []
    betas = analysis.coefficients(table, idata) if table.terms else pd.DataFrame()
    tables = {"Coefficients": betas} if table.terms else {}
    for dim, labels in family.axes().items():
        tables[f"{dim.capitalize()}s"] = analysis.summary(
            idata, f"{dim}s", pd.Index(labels, name=dim)
        )
    centre, weights = family.mean_words(table.trend.name), analysis.usual_weights(table, draws)
    if weights is not None:
        ranked = weights.sort_values("mean", kind="stable")
        findings.append(outlier_sentence(ranked, "row"))
        caption = "The rows with the lowest weights. The mean, median and interval are of λ."
        tables[caption] = _lowest(table, ranked)
    if table.left_out:
        findings.append(f"The fit leaves out {counted(table.left_out, 'row')} with missing values.")
    if table.trend.covariates:
        first = analysis.line(table, draws, None, 0.95)
        curved = [name for name in table.trend.curved if name != first.name][:MOST_TOLD]
        lines = [first, *(analysis.line(table, draws, name, 0.95) for name in curved)]
        headlines = [_headline(table, line, draws.fixed) for line in lines]
        # A plain slope is the headline itself.
        slope = (
            f"For {family.predictor_words(table.trend.name)}, the coefficient of {first.name} is "
        )
        again = [text for text in findings if text.removeprefix(slope)[:-1] in headlines[0]]
        findings = headlines + [text for text in findings if text not in again]
        without = _at_zero(table) or ", without group effects" * bool(table.factors)
        for line in lines:
            each = f" and {line.by}, with 95% intervals" * bool(line.kinds)
            caption = f"The {centre} by {line.name}{each}{without}."
            figures.append(Figure(caption, partial(plots.fit, table, line, weights)))
    elif table.factors and not table.offsets:
        caption = f"The overall {centre}{_at_zero(table)}, among the rows."
        overall = family.mean(draws.fixed[:, :1], draws.own)[:, 0]
        figures.append(Figure(caption, partial(plots.overall, table, overall, family.centre)))
    alone = betas[betas.index.isin(list(table.trend.spoken))]
    if len(alone) > 2 or (table.terms and not (figures or table.factors)):
        draw = partial(plots.coefficients, alone, table)
        but = ", but for those of curves" * (len(alone) < len(betas))
        figures.append(Figure(f"The coefficients{but}.", draw, plots.size(len(alone), len(alone))))
    told = {table.ranef.effects[e]: words for e, words in _told_effects(table).items()}
    found = {k: analysis.effects(table, draws, k, 0.95) for k in {e.factor for e in told}}
    for effect, words in told.items():
        factor = table.factors[effect.factor]
        draw = partial(plots.effects, found[effect.factor], effect.term)
        caption = f"How far each {factor.name} departs from the population, in {words}."
        figures.append(Figure(caption, draw, plots.size(factor.size)))
    residuals = partial(plots.residuals, table, *analysis.residuals(table, draws), weights)
    return Report(findings, figures, tables, (), [Figure("The residuals.", residuals)])
