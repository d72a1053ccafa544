"""The mixture of Brownian motions in words: its equations, and what a fit found."""

from functools import partial

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.checks import counted
from gibbsmith.core.types import Result
from gibbsmith.models.brownian import analysis, dates, forecasting, notices, plots, regimes
from gibbsmith.models.brownian.continuing import whole_path
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.variants import Variant
from gibbsmith.models.shared.narrative import Description, Figure, Story, estimate, in_words, number

#: The steps that a report forecasts.
HORIZON = 20


def describe(inputs: Inputs) -> Description:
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
        equations += [
            "a path's first regime ~ β",
            "regime k is held with probability exp(−ρₖ Δ), and else redrawn from πₖ",
        ]
        lines += [
            f"πₖ ~ Dirichlet({priors.concentration:g} β)",
            f"ρₖ ~ Gamma({priors.rate_shape:g}, rate {number(priors.rate_rate)})",
        ]
    else:
        equations += ["a path's one regime ~ β"]
    ends = dict.fromkeys(f"{float(f'{gap:.3g}'):,g}" for gap in (span.min(), span.max()))
    pace = f"a change spans {inputs.lasting(' to '.join(ends))}"
    if inputs.columns.time is None:
        pace = "a step is from one row to the next" + f", and {pace}" * (list(ends) != ["1"])
    data = [
        f"{counted(span.size, 'change')} in {inputs.name}, on "
        f"{counted(inputs.walks.lengths.size, 'path')}",
        pace,
    ]
    if missing := int(inputs.table["value_0"].isna().sum()):
        data.append(f"{counted(missing, 'record')} missing")
    kind = "with switching regimes" if inputs.switching else "with a regime for each path"
    figure = Figure(f"The paths of {inputs.name}.", partial(plots.paths, inputs))
    return Description(f"Mixture of Brownian motions, {kind}", equations, lines, data, figure)


def _regime(inputs: Inputs, row: pd.Series) -> str:
    low, high = row["volatility_lower"], row["volatility_upper"]
    middle, lower, upper = (number(v, high - low) for v in (row["volatility"], low, high))
    text = f"has volatility {middle} (95% interval {lower} to {upper}) over one {inputs.unit}"
    if row["share"] > 1 - 1e-9:
        return text
    if not inputs.switching:
        return f"{text}, and holds {row['share']:.0%} of the paths"
    lasts = f" A stay in it lasts about {inputs.lasting(number(row['duration']))}"
    return f"{text}, and holds {row['share']:.0%} of the time" + f".{lasts}" * bool(
        np.isfinite(row["duration"])
    )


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


def _spells(variant: Variant, idata: Result, count: int) -> list[str]:
    """The longest stays in the calmest and the most volatile regime, by `analysis.partition`."""
    inputs = variant.inputs
    if count == 1 or not inputs.switching:
        return []
    labels = analysis.partition(variant, idata).to_numpy()
    starts = np.flatnonzero(np.r_[True, (np.diff(labels) != 0) | ~inputs.walks.follows])
    sizes = np.diff(starts, append=labels.size)
    times = np.add.reduceat(inputs.watched(inputs.steps.span), starts)
    sentences = []
    for regime, name in ((0, "calmest"), (count - 1, "most volatile")):
        if (own := labels[starts] == regime).any():
            k = np.argmax(times * own)
            when = dates.stretch(inputs, starts[k], starts[k] + sizes[k] - 1)
            sentences.append(
                f"The longest spell in the {name} regime ran {when} ({counted(sizes[k], 'step')})."
            )
    return [" ".join(sentences)] if sentences else []


def _units(inputs: Inputs) -> str:
    text = f"Volatility is the standard deviation of a change, in the units of {inputs.name}"
    if all(str(name).startswith("log(") for name in inputs.columns.fitted):
        return f"{text}. In a natural logarithm, 0.01 is a move of about 1%."
    return f"{text}."


def _compact(table: pd.DataFrame) -> pd.DataFrame:
    """Each quantity in one column, with its interval."""
    return pd.DataFrame({name: in_words(table, name) for name in table.columns[::3]}, table.index)


def _findings(variant: Variant, idata: Result, table: pd.DataFrame) -> list[str]:
    inputs = variant.inputs
    low, high = np.quantile(results.draws_of(idata, "n_regimes"), [0.025, 0.975], method="nearest")
    counts = f"{low}" if low == high else f"{low} to {high}"
    findings = [
        _headline(inputs, table),
        *_spells(variant, idata, len(table)),
        _units(inputs),
        f"In 95% of the draws, the number of regimes that the data can tell apart is {counts}.",
    ]
    if not inputs.switching and inputs.walks.lengths.size == 1:
        findings.append("It could not be more: without switching, one path has one regime.")
    if len(table) == 1:
        return [*findings, f"The regime {_regime(inputs, table.iloc[0])}."]
    return [
        *findings,
        f"The calmest {_regime(inputs, table.iloc[0])}.",
        f"The most volatile {_regime(inputs, table.iloc[-1])}.",
        f"Over all the time, the volatility is {estimate(results.draws_of(idata, 'volatility'))}.",
    ]


def _independence(variant: Variant, idata: Result) -> list[str]:
    """Brownian motion has no memory. With errors of position, steps are meant to have one."""
    inputs = variant.inputs
    if inputs.noisy:
        return []
    sd = analysis.volatility(variant, idata, 0.95)["mean"].to_numpy()
    scaled = inputs.steps.change / (sd * np.sqrt(inputs.steps.span))
    correlation, errors = notices.succession(scaled, inputs.walks.follows)
    if not errors:
        return []
    text = f"Successive steps, each over its volatility, have a correlation of {correlation:.2f}"
    if errors < -3:
        return [f"{text}, where the model has none. Errors of position (se=) or a fence do that."]
    if errors > 3:
        return [f"{text}. Regimes of drift can explain that; smoothed or lagging values cannot."]
    return [f"{text}, which is within chance of none."]


def tell(variant: Variant, idata: Result) -> Story:
    inputs = variant.inputs
    table = regimes.table(inputs, idata, 0.95)
    noun = "time" if inputs.switching else "paths"
    coloured = Figure(
        "The paths, coloured by their most probable regime.",
        partial(plots.by_regime, variant, idata, None),
    )
    spread = Figure(
        f"The distribution of volatility over the {noun}. A steep rise is a regime.",
        partial(plots.distribution, inputs, idata, 0.95),
    )
    figures = [spread, coloured]
    if inputs.switching:
        rows, rng = whole_path(inputs), np.random.default_rng(0)
        options = None, inputs.increments, plots.FAN, rng
        ahead = forecasting.forecast(inputs, idata, rows, HORIZON, *options)
        figures = [
            coloured,
            Figure(
                "The volatility through time, with its 95% band.",
                partial(plots.volatility, variant, idata, None, 0.95),
            ),
            Figure(f"The next {HORIZON} steps.", partial(plots.fan, inputs, rows, ahead)),
            spread,
        ]
    tables = {"The regimes, with 95% intervals": _compact(table)}
    return Story(_findings(variant, idata, table), figures, tables, _independence(variant, idata))
