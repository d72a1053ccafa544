"""What a regression's report claims of a covariate. All of it comes from the population's means."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gibbsmith.core.errors import InputError
from gibbsmith.core.results import golden_sequence
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import covariates
from gibbsmith.models.regression.answers import Question
from gibbsmith.models.regression.covariates import FEW_VALUES, Covariate, Grid
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.population import Population
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.scale import MOST_CURVES, Curve, Scale
from gibbsmith.models.shared import findings
from gibbsmith.models.shared.findings import Comparison, Effect, Estimate
from gibbsmith.models.shared.wording import joined

#: A curve is compared at its extremes, and at so many other places.
OTHER_PLACES = 30

#: The share of the rows at each end of a penalised curve that its comparisons leave aside.
THIN = 0.025

#: The prior shapes an effect whose posterior sd is above this share of its prior sd.
PRIOR_SHARE = 0.25


class Answer(NamedTuple):
    """A finding with its curve; and for a few cells, how the effect differs among them."""

    effect: Effect
    curve: Curve
    scale: Scale
    interaction: Effect | None


def question(table: Table, focus: Hashable | None, by: Any) -> tuple[Covariate, Grid]:
    """The focus and its cells: by default the first covariate, at the values of its partners."""
    main, _, cells, _ = Question.read(table, focus, by, None)
    if main is None:
        first = [name for name in table.trend.covariates if name not in cells.places]
        if not first:
            raise InputError("by leaves no covariate to be the focus.")
        main = Covariate.of(table, first[0])
    for name in covariates.partners(table, main.name) if by is None else ():
        partner = Covariate.of(table, name)
        if cells.size * partner.usual().size <= MOST_CURVES:
            cells = cells.crossed(partner, partner.usual())
    if cells.size > MOST_CURVES:
        raise InputError(f"by makes {cells.size:,} combinations; a report holds {MOST_CURVES}.")
    return main, cells


def answers(
    scale: Scale, reparam: Reparameterization, focus: Covariate, cells: Grid
) -> Iterator[Answer]:
    """One answer; or, if the focus has both a trend and a cycle, one for each without the other."""
    table = scale.population.draws.table
    partners, (cycle, rest) = covariates.partners(table, focus.name), table.along(focus.name)
    if focus.labels is not None:
        cycle, rest = (), (*cycle, *rest)
    aspects = [("apart from its cycle" * bool(cycle), cycle, False)] * bool(rest or not cycle)
    aspects += [("over its cycle", rest, True)] * bool(cycle)
    if cycle and rest and cycle[0] < rest[0]:
        aspects.reverse()
    hidden = [str(name) for name in partners if name not in cells.places]
    for scope, frozen, is_cycle in aspects:
        held = (focus.name, (focus.x.min() + focus.x.max()) / 2) if is_cycle else None
        own = scale._replace(population=replace(scale.population, frozen=frozen, held=held))
        curve = own.curve(focus, cells)
        if is_cycle:
            # One wave stands for all only if it is as high as any.
            wave = own.curve(focus, cells, own.population.along(focus, one_wave=True))
            heights = (np.ptp(each.bounds[0], axis=1) for each in (wave, curve))
            curve = wave if (next(heights) >= 0.95 * next(heights)).all() else curve
        effect, by_cell, designs = _effect(own, curve, odds=not (hidden or table.blurring))
        if hidden:
            scope = f"{scope}{' and ' * bool(scope)}on average over {joined(hidden)}"
        prior = _prior_note(scale, reparam, designs)
        effect = replace(effect, scope=scope, notes=[*_notes(own, effect, focus), *prior])
        interaction = None
        if len(cells.axes) == effect.pairs == 1 and cells.axes[0][0].name in partners:
            (other, places), (level, reference, *_) = cells.axes[0], effect.comparisons[0]
            what = f"contrast of {level} with {reference}"
            if effect.ratio:
                what = f"{effect.ratio} of {level} to {reference}"
            if effect.step:
                what = f"{effect.ratio or 'change'} for each {effect.step}"
            ratio = "ratio of the two" * bool(effect.ratio)
            interaction = findings.compare(what, other.name, other.texts(places), by_cell, ratio)
            interaction = replace(interaction, notes=prior)
        yield Answer(effect, curve, own, interaction)


def _effect(scale: Scale, curve: Curve, odds: bool) -> tuple[Effect, Floats, Floats]:
    """The finding, its draws in each cell, and the change in the design that makes it in each.

    An average of odds ratios that differ is no odds ratio, so any are given only if `odds`.
    """
    focus, cells, population = curve.focus, curve.cells, scale.population
    places, step = focus.usual(), ""
    if (
        focus.labels is None
        and places.size + (not focus.is_few) > 2
        and population.is_straight(focus)
    ):
        size, step = _step(focus, population.draws.family.linear and not scale.ratio)
        places = places[:2]
    elif not focus.is_few:
        places = _turning_points(_in_bulk(curve, population.draws.table))
    link, grid = replace(population, link=True), cells.crossed(focus, places)
    shape = population.draws.count, cells.size, places.size
    typical = bool(scale.ratio and not scale.back and varies(population, focus))
    population = population.typical() if typical else population
    if step:
        # A slope is the difference between a level of no change and one of a step's change.
        eta, means = (
            np.stack([np.zeros(shape[:2]), size * each.slopes(focus.name, cells)], axis=2)
            for each in (link, population)
        )
    else:
        eta, means = (each.means(grid).reshape(shape) for each in (link, population))
    values = means
    if scale.back:
        values = eta * scale.back.rate
    elif scale.ratio:
        values = means / population.means(cells)[..., None] if step else np.log(means.clip(1e-300))
    picked = findings.pick(values)
    gaps = values[..., picked.level] - values[..., picked.reference]
    odds = odds and not (population.linear or scale.ratio)
    ratios = np.exp(findings.pick(eta, picked).bounds) if odds else None
    labels, wheres = [""] * 2 if step else focus.texts(places), cells.texts()
    comparisons = []
    for k, cell in enumerate(picked.cells):
        bounds = np.exp(picked.bounds[:, k]) if scale.ratio else picked.bounds[:, k]
        first, second = scale.in_units(np.median(means[:, cell, picked[:2]], axis=0)).tolist()
        comparisons.append(
            Comparison(
                labels[picked.level],
                labels[picked.reference],
                wheres[cell],
                Estimate(*bounds.tolist()),
                None if step or typical else (first, second),
                None if ratios is None else Estimate(*ratios[:, k].tolist()),
            )
        )
    among = picked.pairs * cells.size
    effect = Effect(
        scale.measure, str(focus.name), comparisons, among, picked.pairs, scale.ratio, step
    )
    ends = np.array([focus.x.min(), focus.x.max()]) if step else places[[*picked[:2]]]
    designs = link.designs(cells.crossed(focus, ends)).reshape(cells.size, 2, -1)
    return effect, gaps, (designs[:, 0] - designs[:, 1])[picked.cells]


def _step(focus: Covariate, plain: bool) -> tuple[float, str]:
    """The change in a number for which its slope is given, and that in words.

    Unless the slope is `plain`, a unit that is far from the range would give an unreadable ratio.
    """
    span = float(np.ptp(focus.x))
    if focus.dated is not None:
        return (365.25, "year") if span > 1000 else (1.0, "day") if span > 2 else (1 / 24, "hour")
    if plain or 0.9 < span < 200:
        return 1.0, f"unit of {focus.name}"
    size = 10.0 ** np.floor(np.log10(span / 3))
    return size, f"{size:,.10g} units of {focus.name}"


def _in_bulk(curve: Curve, table: Table) -> Curve:
    """A penalised curve is loose where the rows thin out, so it is compared short of its ends."""
    focus = curve.focus
    if not any(focus.name in c.covariates and not c.period for c in table.structured.curves):
        return curve
    low, high = np.quantile(focus.x, [THIN, 1 - THIN])
    kept = (curve.places >= low) & (curve.places <= high)
    part = curve._replace(places=curve.places[kept], bounds=curve.bounds[..., kept])
    return part if kept.sum() > FEW_VALUES else curve


def _turning_points(curve: Curve) -> Floats:
    """The places of each cell's extremes, and others from all over, the lowest mean first."""
    centre = curve.bounds[0]
    others = (golden_sequence(OTHER_PLACES) * curve.places.size).astype(int)
    chosen = np.unique(np.r_[centre.argmin(axis=1), centre.argmax(axis=1), others])
    return curve.places[chosen[np.argsort(centre[:, chosen].mean(axis=0), kind="stable")]]


def varies(population: Population, focus: Covariate) -> bool:
    """Whether the focus has a slope by group."""
    return any(focus.name in terms.covariates for terms in population.draws.table.ranef.terms)


def few_levels(table: Table) -> list[str]:
    """Under a link, the population's means depend on a spread that few levels cannot show."""
    return [
        f"With only {factor.size} levels of {factor.name}, the prior has much say in the means."
        for factor in table.factors
        if factor.size < findings.FEWEST_LEVELS and not table.family.linear
    ][:1]


def _notes(scale: Scale, effect: Effect, focus: Covariate) -> list[str]:
    """Whom a ratio is for, and what the means rest on."""
    table = scale.population.draws.table
    family, factors, notes = table.family, [factor.name for factor in table.factors], []
    factors += [str(span.term.column) for span in table.structured.processes]
    within = effect.comparisons[0].odds or (
        family.multiplicative and varies(scale.population, focus)
    )
    if factors and within:
        notes.append(f"The {family.ratio} is for a typical {joined(dict.fromkeys(factors))}.")
    if np.ptp(table.rows.trials) and len(table.covariates) > 1:
        notes.append("In the means each row counts alike, whatever its number of trials.")
    return notes + few_levels(table)


def _prior_note(scale: Scale, reparam: Reparameterization, designs: Floats) -> list[str]:
    """A caveat if the data add little to what the prior says of these changes in the design."""
    sd = (scale.population.draws.fixed @ designs.T).std(axis=0)
    shaped = bool((sd > PRIOR_SHARE * reparam.prior_sd(designs)).any())
    return ["The prior has a large say in the size of this effect, and in its interval."] * shaped
