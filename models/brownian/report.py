"""The mixture of Brownian motions in words: its equations, and what a fit found."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.brownian import analysis, plots, prediction, screening
from gibbsmith.models.brownian.inputs import Inputs, stretch
from gibbsmith.models.shared.findings import Estimate, Fact, Finding, Groups, Quantity
from gibbsmith.models.shared.narrative import Description, Figure, Report, in_words, number

#: Until so many stays in a regime have ended, the length of a stay is mostly the prior's.
FEWEST_STAYS = 3

#: The steps that a report forecasts.
HORIZON = 20


def describe(inputs: Inputs) -> Description:
    """The equations, priors and data sizes."""
    priors, size, span = inputs.priors, inputs.truncation, inputs.steps.span
    equations = ["change over a time Δ in regime k ~ N(μₖ Δ, σₖ² Δ), in each coordinate"]
    equations += ["each position has a known Normal error"] * inputs.noisy
    lines = [
        f"σₖ² = {number(priors.min_volatility)}² + sₖ², "
        f"log sₖ ~ Logistic(log {number(priors.volatility)}, {priors.volatility_spread:g})",
        f"μₖ ~ N(0, τ²), τ ~ {'HalfNormal' if priors.drift_df == 1 else 'Rayleigh'}"
        f"({number(priors.drift_scale)})",
        f"β ~ Dirichlet(α/K, …, α/K), α = {inputs.alpha:g}, K = {size}",
    ]
    if inputs.switching:
        equations.append("a path's first regime ~ β")
        equations.append("regime k is held with probability exp(−ρₖ Δ), and else redrawn from πₖ")
        lines.append(f"πₖ ~ Dirichlet({priors.concentration:g} β)")
        lines.append(f"ρₖ ~ Gamma({priors.rate_shape:g}, rate {number(priors.rate_rate)})")
    else:
        equations.append("a path's one regime ~ β")
    ends = dict.fromkeys(f"{float(f'{gap:.3g}'):,g}" for gap in (span.min(), span.max()))
    pace = f"a change spans {inputs.lasting(' to '.join(ends))}"
    if inputs.columns.time is None:
        pace = "a step is from one row to the next" + f", and {pace}" * (list(ends) != ["1"])
    paths = counted(inputs.paths.lengths.size, "path")
    data = [f"{counted(span.size, 'change')} in {inputs.name}, on {paths}", pace]
    if missing := int(inputs.table["value_0"].isna().sum()):
        data.append(f"{counted(missing, 'record')} missing")
    kind = "with switching regimes" if inputs.switching else "with a regime for each path"
    figure = Figure(f"The paths of {inputs.name}.", partial(plots.trajectories, inputs))
    return Description(f"Mixture of Brownian motions, {kind}", equations, lines, data, figure)


class _Spells(NamedTuple):
    """The unbroken stays in the most probable regimes: where each starts, and its regime."""

    starts: Ints
    sizes: Ints
    times: Floats
    regimes: Ints
    #: By regime, how many of its stays were seen to end.
    ended: Ints

    @classmethod
    def of(cls, inputs: Inputs, idata: Result, count: int) -> "_Spells":
        labels = analysis.partition(inputs, idata).to_numpy()
        changes = np.diff(labels) != 0
        starts = np.flatnonzero(np.r_[True, changes | ~inputs.paths.follows])
        ended = np.bincount(labels[:-1][changes & inputs.paths.follows], minlength=count)
        times = np.add.reduceat(inputs.watched(inputs.steps.span), starts)
        return cls(starts, np.diff(starts, append=labels.size), times, labels[starts], ended)

    def show(self, table: pd.DataFrame) -> np.ndarray:
        """For each regime, whether the data and not the prior say how long a stay lasts."""
        longest = np.zeros(len(table))
        np.maximum.at(longest, self.regimes, self.times)
        return np.asarray((self.ended >= FEWEST_STAYS) & (table["duration"] < 2 * longest))


def _stays(
    inputs: Inputs, table: pd.DataFrame, spells: _Spells, k: int, name: str
) -> list[Finding]:
    """A regime's longest spell, and how long a stay lasts on average if the data show that."""
    if not (own := spells.regimes == k).any():
        return []
    start, size = (each[np.argmax(spells.times * own)] for each in (spells.starts, spells.sizes))
    when = stretch(inputs, start, start + size - 1)
    note: Finding = Fact("Too few stays there have ended to tell how long one lasts on average.")
    if spells.show(table)[k]:
        stay, unit = Estimate.in_row(table.iloc[k], "duration"), inputs.lasting("2")[1:]
        note = Quantity("On average, a stay there lasts", stay, unit)
    return [Fact(f"The longest spell in {name} ran {when} ({counted(size, 'step')}).", more=[note])]


def _shared(inputs: Inputs) -> str:
    return "time" if inputs.switching else "paths"


def _findings(
    inputs: Inputs, idata: Result, table: pd.DataFrame, spells: _Spells | None
) -> list[Finding]:
    units = f"Volatility is the standard deviation of a change, in the units of {inputs.name}."
    if all(str(name).startswith("log(") for name in inputs.columns.fitted):
        units += " In a natural logarithm, 0.01 is a move of about 1%."
    low, high = np.quantile(results.draws_of(idata, "n_regimes"), [0.025, 0.975], method="nearest")
    notes = [f"In 95% of the draws, the data tell {low} to {high} regimes apart."] * int(low < high)
    if not inputs.switching and inputs.paths.lengths.size == 1:
        notes = ["It could not be more: without switching, one path has one regime."]
    headline = Groups(f"The motion of {inputs.name} is", "regime", len(table), notes=notes)
    calm, wild = (Estimate.in_row(table.iloc[k], "volatility") for k in (0, -1))
    over = f"Over one {inputs.unit}, the volatility"
    if len(table) == 1:
        return [replace(headline, more=[Quantity(f"{over} is", calm)]), Fact(units)]
    first, last = "the calmest regime", "the most volatile regime"
    if wild.lower <= calm.upper:
        first, last = "regime 0", f"regime {len(table) - 1}"
        notes.append("Those volatilities are not clearly apart. The table has the drifts too.")
    share = f"{table['share'].iloc[-1]:.0%}" if table["share"].iloc[-1] > 0.01 else "under 1%"
    more = [
        Quantity(f"{over} of {first} is", calm),
        Quantity(f"That of {last}, which holds {share} of the {_shared(inputs)}, is", wild),
    ]
    findings: list[Finding] = [replace(headline, more=more, notes=notes)]
    for k, name in ((0, first), (len(table) - 1, last)):
        findings += _stays(inputs, table, spells, k, name) if spells else []
    overall = Estimate.of(results.draws_of(idata, "volatility"))
    return [*findings, Quantity("Over all the time, the volatility is", overall), Fact(units)]


def _independence(inputs: Inputs, idata: Result) -> list[str]:
    """A check that successive steps are uncorrelated, as they are without errors of position."""
    if inputs.noisy:
        return []
    sd = analysis.volatility(inputs, idata, 0.95)["mean"].to_numpy()
    scaled = inputs.steps.change / (sd * np.sqrt(inputs.steps.span))
    correlation, z = screening.autocorrelation(scaled, inputs.paths.follows)
    text = f"Successive steps, each over its volatility, have a correlation of {correlation:.2f}"
    if z < -3:
        return [f"{text}, where the model has none. Errors of position (se=) or a fence do that."]
    if z > 3:
        return [f"{text}. Regimes of drift can explain that; smoothed or lagging values cannot."]
    return [f"{text}, which is within chance of none."] if z else []


def of_fit(inputs: Inputs, idata: Result) -> Report:
    """The findings, table, figures and checks of a fit."""
    table, noun = analysis.regimes(inputs, idata, 0.95), _shared(inputs)
    coloured = Figure(
        "The paths, coloured by their most probable regime.",
        partial(plots.by_regime, inputs, idata, None),
    )
    spread = Figure(
        f"The distribution of volatility over the {noun}. A steep rise is a regime.",
        partial(plots.distribution, inputs, idata, 0.95),
    )
    figures = [spread, coloured]
    if inputs.switching:
        band = partial(plots.volatility, inputs, idata, None, 0.95)
        fan = partial(plots.fan, inputs, idata, prediction.whole_path(inputs), HORIZON, 0)
        through_time = Figure("The volatility through time, with its 95% band.", band)
        figures = [coloured, through_time, Figure(f"The next {HORIZON} steps.", fan), spread]
    compact = pd.DataFrame(
        {name: in_words(table, name) for name in table.columns[::3]}, table.index
    )
    spells = _Spells.of(inputs, idata, len(table)) if inputs.switching else None
    if spells:
        compact["duration"] = compact["duration"].where(spells.show(table), "too few stays")
    tables = {"The regimes, with 95% intervals": compact}
    return Report(
        _findings(inputs, idata, table, spells), figures, tables, _independence(inputs, idata)
    )
