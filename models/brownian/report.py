"""The mixture of Brownian motions in words: its equations, and what a fit found."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.brownian import analysis, plots, prediction, screening
from gibbsmith.models.brownian.inputs import Inputs, stretch
from gibbsmith.models.shared import narrative
from gibbsmith.models.shared.narrative import (
    Description,
    Figure,
    Report,
    estimate,
    in_words,
    number,
)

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


def _regime(inputs: Inputs, row: pd.Series) -> str:
    """One row of the table of regimes, as the rest of a sentence that begins with its name."""
    text = f"has volatility {narrative.tabulated(row, 'volatility')} over one {inputs.unit}"
    if row["share"] <= 1 - 1e-9:
        text += f", and holds {row['share']:.0%} of the {'time' if inputs.switching else 'paths'}"
        if inputs.switching and np.isfinite(row["duration"]):
            text += f". A stay in it lasts about {inputs.lasting(number(row['duration']))}"
    return text


def _headline(inputs: Inputs, table: pd.DataFrame) -> str:
    calm, wild = (number(value) for value in table["volatility"].iloc[[0, -1]])
    text = f"The motion of {inputs.name} is best summarised as {counted(len(table), 'regime')}"
    if len(table) == 1:
        return f"{text}, with volatility {calm} over one {inputs.unit}."
    return (
        f"{text}. Volatility over one {inputs.unit} is {calm} in the calmest, and {wild} in the "
        f"most volatile, which holds {table['share'].iloc[-1]:.0%} of the "
        f"{'time' if inputs.switching else 'paths'}."
    )


def _spells(inputs: Inputs, idata: Result, count: int) -> list[str]:
    """The longest stays in the calmest and the most volatile of `count` regimes."""
    if count == 1 or not inputs.switching:
        return []
    labels = analysis.partition(inputs, idata).to_numpy()
    starts = np.flatnonzero(np.r_[True, (np.diff(labels) != 0) | ~inputs.paths.follows])
    sizes = np.diff(starts, append=labels.size)
    times = np.add.reduceat(inputs.watched(inputs.steps.span), starts)
    sentences = []
    for regime, name in ((0, "calmest"), (count - 1, "most volatile")):
        if (own := labels[starts] == regime).any():
            k = np.argmax(times * own)
            when = stretch(inputs, starts[k], starts[k] + sizes[k] - 1)
            sentences.append(
                f"The longest spell in the {name} regime ran {when} ({counted(sizes[k], 'step')})."
            )
    return [" ".join(sentences)] if sentences else []


def _findings(inputs: Inputs, idata: Result, table: pd.DataFrame) -> list[str]:
    units = f"Volatility is the standard deviation of a change, in the units of {inputs.name}."
    if all(str(name).startswith("log(") for name in inputs.columns.fitted):
        units += " In a natural logarithm, 0.01 is a move of about 1%."
    low, high = np.quantile(results.draws_of(idata, "n_regimes"), [0.025, 0.975], method="nearest")
    counts = f"{low}" if low == high else f"{low} to {high}"
    findings = [
        _headline(inputs, table),
        *_spells(inputs, idata, len(table)),
        units,
        f"In 95% of the draws, the number of regimes that the data can tell apart is {counts}.",
    ]
    if not inputs.switching and inputs.paths.lengths.size == 1:
        findings.append("It could not be more: without switching, one path has one regime.")
    if len(table) == 1:
        return [*findings, f"The regime {_regime(inputs, table.iloc[0])}."]
    return [
        *findings,
        f"The calmest {_regime(inputs, table.iloc[0])}.",
        f"The most volatile {_regime(inputs, table.iloc[-1])}.",
        f"Over all the time, the volatility is {estimate(results.draws_of(idata, 'volatility'))}.",
    ]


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
    table, noun = analysis.regimes(inputs, idata, 0.95), "time" if inputs.switching else "paths"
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
    tables = {"The regimes, with 95% intervals": compact}
    return Report(_findings(inputs, idata, table), figures, tables, _independence(inputs, idata))
