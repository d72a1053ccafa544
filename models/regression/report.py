"""The findings, tables and figures of a regression's report."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import analysis, findings, meta, plots, term_plots
from gibbsmith.models.regression.covariates import Covariate, Grid, partners
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.scale import Scale
from gibbsmith.models.regression.scale_by import POPULATION, GroupScales
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.findings import (
    FEWEST_LEVELS,
    Estimate,
    Fact,
    Finding,
    Quantity,
    Spread,
    compare,
)
from gibbsmith.models.shared.narrative import Figure, Report, number, with_interval
from gibbsmith.models.shared.outliers import outlier_sentence
from gibbsmith.models.shared.predictive import intervals
from gibbsmith.models.shared.structured.serial import Serial
from gibbsmith.models.shared.wording import joined

#: Beside its focus, a report speaks of at most so many covariates, and so many effects by group.
MOST_TOLD = 6

#: The table of outliers has so many rows, and at most so many of the user's columns.
MOST_ROWS, MOST_COLUMNS = 10, 8


@dataclass
class _Draft:
    """A report as it is put together."""

    findings: list[Finding] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def of_fit(
    reparam: Reparameterization, draws: Parameters, focus: Hashable | None, by: Any
) -> Report:
    """The report on a fit, which opens with its answer about the `focus`."""
    table, family, draft, scale = draws.table, draws.family, _Draft(), Scale.natural(draws)
    weights = analysis.usual_weights(table, draws)
    if table.trend.covariates or focus is not None:
        _add_answers(draft, scale, reparam, focus, by, weights)
    if family.se is not None:
        _add_meta_analysis(draft, scale)
    else:
        if not draft.findings:
            _add_overall_mean(draft, scale)
        _add_group_effects(draft, draws)
    _add_structured_terms(draft, draws)
    leading = len(draft.tables)
    own = [name for name in reparam.free if name not in POPULATION]
    draft.findings += family.findings({name: draws.own[name] for name in own})
    if table.scales:
        _add_scales(draft, draws, table.scales)
    draft.findings += map(Fact, family.facts(table.rows.response, table.trend.name))
    if table.terms:
        crossed = any(len(used) > 1 for _, used in table.trend.sources)
        caption = f"Coefficients, for {family.predictor_words(table.trend.name)}" + crossed * (
            ". One that is part of an interaction holds only where its partners are zero, or at "
            "their reference categories."
        )
        draft.tables[caption] = analysis.coefficients(table, draws.idata)
    for dim, labels in family.axes().items():
        found = analysis.summary(draws.idata, f"{dim}s", pd.Index(labels, name=dim))
        draft.tables[f"{dim.capitalize()}s"] = found
    if weights is not None:
        ranked = weights.sort_values("mean", kind="stable")
        draft.findings.append(outlier_sentence(ranked, "row"))
        caption = "The rows with the lowest weights. The mean, median and interval are of λ."
        draft.tables[caption] = _lowest(table, ranked)
    if rows := table.left_out:
        draft.findings.append(
            Fact(f"The fit leaves out {counted(rows, 'row')} with missing values.")
        )
    residuals = Figure("The residuals.", partial(plots.residuals, draws, weights))
    return Report(draft.findings, draft.figures, draft.tables, (), [residuals], leading)


def _add_answers(
    draft: _Draft,
    scale: Scale,
    reparam: Reparameterization,
    focus: Hashable | None,
    by: Any,
    weights: pd.DataFrame | None,
) -> None:
    """The answer about the focus, with its tables; and then those about the other covariates."""
    draws = scale.population.draws
    table = draws.table
    main, cells = findings.question(table, focus, by)
    with _if_possible(draft, main.name):
        for answer in findings.answers(scale, reparam, main, cells):
            draft.findings += filter(None, [answer.effect, answer.interaction])
            draft.figures.append(_figure(answer))
        if cells.axes and set(cells.places) <= set(partners(table, main.name)):
            draft.findings += [one.effect for one in findings.answers(scale, reparam, main, Grid())]
        if main.is_few or not table.trend.periodic(main.name):
            draft.tables |= _tables(scale, main, cells)
        line = analysis.line(draws, None if focus is None else main.name)
        if line.curve.focus.labels is None or not table.family.ticks():
            caption = f"The {line.curve.measure} among the rows, with 95% intervals."
            size = plots.wide(line.curve.focus.labels)
            draft.figures.append(Figure(caption, partial(plots.fit, table, line, weights), size))
    others = [name for name in table.trend.covariates if name != main.name]
    curved = [
        name for curve in table.structured.curves for name in curve.covariates if name != curve.by
    ]
    told = [name for k, name in enumerate(others) if k < MOST_TOLD or name in curved]
    for name in told:
        with _if_possible(draft, name):
            for answer in findings.answers(scale, reparam, *findings.question(table, name, None)):
                # The tables hold what one of `by` does, so it gets words only if that is clear.
                if name not in cells.places or answer.effect.clear:
                    draft.findings.append(answer.effect)
                if name not in cells.places or name in curved:
                    draft.figures.append(_figure(answer))
    if untold := [name for name in others if name not in told]:
        text = f"The model also holds {joined(map(str, untold))}, whose coefficients are tabulated."
        draft.findings.append(Fact(text))


@contextmanager
def _if_possible(draft: _Draft, name: Hashable) -> Iterator[None]:
    """Say so if a covariate cannot be changed by itself, as in ``log(total - part)``."""
    try:
        yield
    except InputError:
        text = (
            f"The formula does not let {name} take its other values in every row, so see the "
            "coefficients for its effect."
        )
        draft.findings.append(Fact(text))


def _figure(answer: findings.Answer) -> Figure:
    """The means. Two categories at several visits are clearest as two lines."""
    scale, curve, scope = answer.scale, answer.curve, answer.effect.scope
    focus, cells = curve.focus, curve.cells
    if focus.labels is not None and len(cells.axes) == 1:
        other = cells.axes[0][0]
        few = len(focus.labels) <= len(marks.GROUP_COLOURS)
        if few and (other.labels is None or len(other.labels) > len(focus.labels)):
            curve = scale.curve(other, Grid().crossed(focus, curve.places))
    names = joined(map(str, [curve.focus.name, *curve.cells.places]))
    caption = f"The {scale.measure} by {names}{f', {scope}' * bool(scope)}, with 95% intervals."
    return Figure(caption, partial(plots.means, curve), plots.means_size(curve))


def _cells(draws: Floats) -> list[str]:
    """Each column's median and 95% interval, as text."""
    bounds = np.quantile(draws.reshape(len(draws), -1), [0.5, 0.025, 0.975], axis=0)
    return [with_interval(centre, lower, upper, " (") for centre, lower, upper in bounds.T]


def _tables(scale: Scale, focus: Covariate, cells: Grid) -> dict[str, pd.DataFrame]:
    """The means at the usual values of the focus, and each value against the first."""
    population, places, table = scale.population, focus.usual(), scale.population.draws.table
    grid, shape = cells.crossed(focus, places), (population.draws.count, cells.size, places.size)
    means = scale.in_units(population.means(grid)).reshape(shape)
    index = pd.MultiIndex.from_frame(pd.DataFrame(grid.texts()))
    index = index if index.nlevels > 1 else index.get_level_values(0)
    averaged = (
        len(population.covariates) > len(grid.axes) or table.factors or table.structured.processes
    )
    caption = f"The {scale.measure}{', averaged over all else in the data' * bool(averaged)}"
    tables = {caption: pd.DataFrame({"estimate (95% interval)": _cells(means)}, index)}
    if len(categories := table.family.by_category()) <= MOST_COLUMNS:
        for label, family in categories.items():
            own = replace(population, draws=replace(population.draws, family=family))
            tables[caption][f"P({shown(label)})"] = own.means(grid).mean(axis=0)
    if focus.is_few:
        columns = {"difference": _cells(means[..., 1:] - means[..., :1])}
        if scale.ratio:
            typical = findings.varies(population, focus) and not scale.back
            each = population.typical().means(grid).reshape(shape) if typical else means
            columns[scale.ratio] = _cells(each[..., 1:] / each[..., :1])
        elif not (population.linear or table.blurring) and set(partners(table, focus.name)) <= set(
            cells.places
        ):
            eta = replace(population, link=True).means(grid).reshape(shape)
            columns[table.family.ratio] = _cells(np.exp(eta[..., 1:] - eta[..., :1]))
        caption = (
            f"Compared with where {focus.name} is {focus.texts(places)[0]}. Each 95% interval is "
            "for its own comparison alone."
        )
        tables[caption] = pd.DataFrame(columns, index[np.arange(grid.size) % places.size > 0])
    return tables


def _add_overall_mean(draft: _Draft, scale: Scale) -> None:
    table = scale.population.draws.table
    overall = scale.in_units(scale.population.means(Grid()))
    draft.findings.append(
        Quantity(
            f"The overall {scale.measure} is",
            Estimate.of(overall),
            notes=findings.few_levels(table),
        )
    )
    if table.factors and not (table.offsets or scale.back):
        caption = f"The overall {scale.measure}, among the rows."
        draw = partial(plots.overall, table, overall, table.family.centre)
        draft.figures.append(Figure(caption, draw, plots.wide(table.factors[0].labels)))


def _add_meta_analysis(draft: _Draft, scale: Scale) -> None:
    """The pooled estimate, a new study's, the heterogeneity, and the forest plot."""
    draws = scale.population.draws
    table, found = draws.table, meta.quantities(draws)
    name, moderated = (scale.back or table.trend).name, bool(draft.findings)
    subject = f"The pooled {name}, from {counted(table.rows.y.size, 'estimate')}"
    subject += " at the average of their covariates" * moderated
    pooled = Quantity(f"{subject}, is", Estimate.of(scale.in_units(found["mean"])))
    others: list[Finding] = []
    if table.factors:
        _, low, high = Estimate.of(scale.in_units(found["prediction"]))
        text = (
            f"In a new study, the true value would lie between {number(low, high - low)} and "
            f"{number(high, high - low)} (95% prediction interval)."
        )
        levels = min(factor.size for factor in table.factors)
        few = f"With only {levels} to go by, the prior has much say in the width of both intervals."
        pooled = replace(pooled, more=[Fact(text)], notes=[few] * (levels < FEWEST_LEVELS))
        what = f"the true {table.trend.name}{', beyond what the covariates explain,' * moderated}"
        squared = Quantity("That is τ, and τ² is", Estimate.of(found["tau2"]))
        share = Quantity("I², its share of all the variance, is", Estimate.of(found["I2"]), "%")
        others = [Spread(what, "study", Estimate.of(found["tau"]), levels, notes=[squared, share])]
        caption = "Heterogeneity: I2 is in percent, and the others are for " + table.trend.name
        draft.tables[caption] = meta.heterogeneity(draws, None, 0.95)[["median", "lower", "upper"]]
    else:
        caveat = "This takes all studies to have one true effect. If they may differ, add a term "
        pooled = replace(pooled, notes=[f"{caveat}such as (1 | study)."])
    draft.findings += [pooled, *others]
    caption = "Each study's own estimate and 95% interval, with an area by its precision."
    size = plots.forest_size(table.rows.y.size)
    draft.figures.append(Figure(caption, partial(plots.forest, draws), size))


def _add_group_effects(draft: _Draft, draws: Parameters) -> None:
    """How far the levels differ: at the covariates' means, and in slopes that need no origin."""
    table, ranef, told = draws.table, draws.table.ranef, []
    name = table.family.predictor_words(table.trend.name)
    for e, effect in enumerate(ranef.effects):
        weights, spoken = np.eye(len(ranef.effects))[e], ranef.terms[effect.part].spoken
        if effect.term == "Intercept":
            same = np.array([other.factor == effect.factor for other in ranef.effects])
            parts = {other.part for other in ranef.effects if other.factor == effect.factor}
            slopes = [str(k) for part in sorted(parts) for k in ranef.terms[part].covariates]
            average = f" (on average over {joined(dict.fromkeys(slopes))})" if slopes else ""
            told.append((effect.factor, table.rows.z.mean(axis=0) * same, f"{name}{average}"))
        elif effect.term in spoken and not ranef.margins[e].any():
            told.append((effect.factor, weights, f"the effect of {spoken[effect.term]}"))
    for k, weights, what in told[:MOST_TOLD]:
        factor, (own, span) = table.factors[k], ranef.spans()[k]
        sd = Estimate.of(np.linalg.norm(weights @ draws.root, axis=1))
        draft.findings.append(Spread(what, factor.name, sd, factor.size))
        values = draws.effects[results.spaced(draws.count, 1000), span]
        values = np.einsum("e,dej->dj", weights[own], values.reshape(len(values), -1, factor.size))
        levels = pd.DataFrame(intervals(values, 0.95), factor.labels)
        caption = f"How far each {factor.name} departs from the population, in {what}."
        draw = partial(plots.effects, levels, "departure")
        draft.figures.append(Figure(caption, draw, plots.size(factor.size)))


def _add_structured_terms(draft: _Draft, draws: Parameters) -> None:
    """What each term shows; and for a process, a figure. Areas also get a table."""
    table, ratio = draws.table, analysis.ratio_name(draws.table)
    name = table.family.predictor_words(table.trend.name)
    for span in table.structured.spans:
        draft.findings += span.term.findings(span.of(draws.structured), name)
    for term in (span.term for span in table.structured.processes):
        found = analysis.effects(draws.apply(_some), term.text, None, 0.95)
        caption = (
            f"How far each {term.column} departs from what the other terms predict, in {name}."
        )
        if isinstance(term, Serial):
            draft.figures.append(Figure(caption, partial(term_plots.series, term, found)))
            continue
        draft.figures.append(
            Figure(caption, partial(plots.effects, found, "departure"), plots.size(len(found)))
        )
        draft.findings += map(
            Fact, [f"The map has {'; '.join(term.facts())}."] * (len(term.facts()) > 1)
        )
        what = ratio.replace("_", " ") or "effect"
        columns = (
            [ratio, f"{ratio}_lower", f"{ratio}_upper"] if ratio else ["mean", "lower", "upper"]
        )
        highest = found.sort_values("lower", ascending=False).head(MOST_ROWS)
        names = [what, "lower", "upper", f"probability above {int(bool(ratio))}"]
        caption = (
            f"The values of {term.column} whose {what} is most surely high, against a typical one "
            "with the same covariates. Each 95% interval is for its own row alone."
        )
        draft.tables[caption] = highest[[*columns, "prob_greater"]].set_axis(names, axis=1)


def _some(array: Floats) -> Floats:
    return array[:: -(-len(array) // 2000)]


def _add_scales(draft: _Draft, draws: Parameters, scales: GroupScales) -> None:
    """Which levels' errors are the widest and the narrowest, and each level's σ."""
    labels, sigma = list(map(shown, scales.labels)), draws.own["sigma"]
    draft.findings.append(compare("errors' scale σ", scales.column, labels, np.log(sigma), "ratio"))
    found = analysis.summary(draws.idata, "sigma", scales.labels.rename(scales.column))
    caption = f"The errors' scale σ in each {scales.column}."
    if len(found) <= plots.MOST_NAMED:
        draft.tables[caption] = found
    else:
        draft.figures.append(
            Figure(caption, partial(plots.effects, found, "σ"), plots.size(len(found)))
        )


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
