"""The regression's figures. Each draws a table that the analyses have computed."""

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter

from gibbsmith.core import plotting
from gibbsmith.core.plotting import (
    MAIN,
    MUTED,
    SECOND,
    SIZE,
    axes,
    bin_edges,
    legend_above,
    literal,
)
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression import analysis, meta
from gibbsmith.models.regression.covariates import Covariate
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.population import POINTS
from gibbsmith.models.regression.scale import Curve, Scale
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.marks import MOST_INTERVALS, MOST_POINTS, selection, short
from gibbsmith.models.shared.narrative import with_interval
from gibbsmith.models.shared.residuals import SMALL_GROUP

#: A figure of effects names every level up to so many, and past that so many at each end.
MOST_NAMED, ENDS = 40, 8

#: The marker and the legend's words for a row, by its censoring.
_SIDES = {0: ("o", ""), -1: ("v", "at most this"), 1: ("^", "at least this")}


#: Means are drawn over the rows, with a white edge that sets them off.
_ON_TOP: dict[str, Any] = {
    "zorder": 5,
    "path_effects": [patheffects.withStroke(linewidth=4.5, foreground="white")],
}

#: A forest plot names at most so many studies.
MOST_STUDIES = 80


def size(rows: int, most: int = MOST_NAMED) -> tuple[float, float]:
    """The size of a figure of so many intervals, which are all named if there are at `most`."""
    return 7.0, max(1.2 + 0.19 * (rows if rows <= most else 3 * ENDS), 1.8)


def _forest(ax: Axes, table: pd.DataFrame, unnamed: int, title: Any) -> None:
    """Intervals from the top down. Any `unnamed` ones are squeezed between the named ends."""
    places, named = np.arange(len(table), dtype=float), np.ones(len(table), dtype=bool)
    if unnamed:
        named[ENDS:-ENDS] = False
        places[~named] = np.linspace(ENDS, 2 * ENDS - 1, len(table) - 2 * ENDS)
        places[-ENDS:] = np.arange(2 * ENDS, 3 * ENDS)
    ax.axvline(0, color=MUTED, ls="--", lw=1)
    ax.hlines(places, table["lower"], table["upper"], MAIN, lw=np.where(named, 1.8, 0.5))
    colours = np.where(named, MAIN, "black").tolist()
    ax.scatter(table["mean"], places, np.where(named, 30, 3), colours, zorder=3)
    ax.set_yticks(places[named], marks.shortened(table.index[named], 36))
    if unnamed:
        ax.set_yticks([1.5 * ENDS - 0.5], [f"{unnamed:,} more"], minor=True, color=MUTED)
        ax.tick_params(axis="y", which="minor", length=0)
    ax.set(ylim=(places[-1] + 0.6, -0.6), ylabel=literal(title))


def _footnote(ax: Axes, start: str, items: Iterable[str]) -> None:
    """Some words and a list, under the label of the x axis."""
    if items := ", ".join(items):
        text = textwrap.fill(f"{start} {items}", 44, max_lines=2, placeholder=" …")
        ax.set_xlabel(f"{ax.get_xlabel()}\n({text})")


def coefficients(table: pd.DataFrame, data: Table, ax: Axes | None) -> Axes:
    """Each term's coefficient. An intercept, which would dwarf them, is shown only alone."""
    trend = data.trend
    table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
    ax = axes(ax, size(len(table), len(table)))
    _forest(ax, table, 0, "")
    ax.set_xlabel(
        f"coefficient for {literal(data.family.predictor_words(trend.name))}: mean and 95% interval"
    )
    _footnote(ax, "against", (f"{short(k)} = {short(v)}" for k, v in trend.references.items()))
    return ax


def effects(table: pd.DataFrame, words: str, ax: Axes | None) -> Axes:
    """One effect in each level, the highest first."""
    table = table.sort_values("mean", ascending=False)
    ax = axes(ax, size(len(table)))
    outwards = np.abs(np.linspace(-1, 1, len(table)))
    shown = selection(ax, outwards, MOST_INTERVALS, "levels")
    unnamed = (len(table) - 2 * ENDS) * (len(table) > MOST_NAMED)
    _forest(ax, table.iloc[shown], unnamed, table.index.name)
    ax.set_xlabel(f"{literal(words)}: mean and 95% interval")
    return ax


def _lane(kind: Any, kinds: int) -> Any:
    """How far to the side of a label each of so many kinds lies."""
    return 0.7 * (kind - (kinds - 1) / 2) / kinds


def _jitter(values: Floats, step: float, share: float) -> Floats:
    """The values, evenly scattered over a share of their range. `step` must be irrational."""
    return values + share * np.ptp(values) * ((step * np.arange(values.size)) % 1 - 0.5)


def wide(labels: pd.Index | None) -> tuple[float, float]:
    """The size of a figure that has any `labels` along its x axis."""
    return SIZE if labels is None else marks.labelled_size(labels)


def _axis(ax: Axes, along: Covariate) -> None:
    """Name the x axis, and its places if they are categories, dates or a few whole numbers."""
    ax.set_xlabel(literal(along.name))
    if along.labels is not None:
        marks.label_axis(ax, along.labels, np.arange(len(along.labels), dtype=float))
    elif along.dated is not None and along.dated.dtype.kind == "M":
        plotting.date_ticks(ax, along.dated.tz)
    elif (values := np.unique(along.x)).size == 2:
        ax.set(xticks=values, xmargin=0.3)
    elif not (along.x % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _scatter(
    ax: Axes,
    table: Table,
    along: Covariate,
    y: Floats,
    kind: Ints | None = None,
    kinds: int = 1,
) -> tuple[Ints, Floats]:
    """The rows along a covariate. Returns those shown, and their places.

    Each `kind` of row has a colour, and a lane of its own within a label.
    """
    x, labels = along.x, along.labels
    kind = np.zeros(x.size, dtype=np.int64) if kind is None else kind
    shown = selection(ax, np.abs(y - np.median(y)), MOST_POINTS, "rows")
    _axis(ax, along)
    if (labels is not None and len(labels) < x.size) or set(x) <= {0, 1}:
        jitter = (0.618 * np.arange(x.size)) % 1 - 0.5
        x = x + (0.1 * jitter if labels is None else _lane(kind, kinds) + 0.5 * jitter / kinds)
    if table.family.se is not None and shown.size <= MOST_INTERVALS:
        reach = 1.96 * table.rows.se[shown]
        ax.vlines(
            x[shown], y[shown] - reach, y[shown] + reach, MUTED, lw=0.7, zorder=1, label="± 1.96 se"
        )
    area, alpha = (24, 0.8) if shown.size <= 50 else (14, 0.45 if shown.size < 1000 else 0.15)
    drawn = y
    if ticks := table.family.ticks():
        x, drawn = x if labels is not None else _jitter(x, 0.570, 0.03), _jitter(y, 0.755, 0.06)
        every = -(-len(ticks) // 13)
        ax.set_yticks(list(ticks)[::every], marks.shortened(list(ticks.values())[::every]))
    for side, (marker, label) in _SIDES.items():
        if (own := shown[table.rows.side[shown] == side]).size:
            colours = np.array(marks.GROUP_COLOURS)[kind[own]].tolist() if kinds > 1 else MAIN
            style: dict[str, Any] = {"marker": marker, "alpha": alpha, "lw": 0, "label": label}
            ax.scatter(x[own], drawn[own], area * (1 + abs(side)), colours, zorder=2, **style)
    share = " as a share of the trials" * bool(table.rows.trials.max() > 1)
    ax.set_ylabel(literal(table.trend.name) + share)
    return shown, x


def _first_axis(table: Table) -> Covariate | None:
    if table.trend.covariates:
        return Covariate.of(table, table.trend.covariates[0])
    if table.factors:
        factor = table.factors[0]
        return Covariate(factor.name, table.rows.level[:, 0].astype(float), factor.labels)
    return None


def values_size(table: Table) -> tuple[float, float]:
    along = _first_axis(table)
    return wide(along.labels if along else None)


def values(table: Table, ax: Axes | None) -> Axes:
    """The response against the first covariate, or else by the first factor, or else alone."""
    ax, y = axes(ax, values_size(table)), table.rows.y / table.rows.trials
    if along := _first_axis(table):
        _scatter(ax, table, along, y)
    else:
        ax.hist(y, bin_edges(y, int(np.clip(y.size**0.5, 5, 40))).tolist(), color=MAIN)
        ax.set(xlabel=literal(table.trend.name), ylabel="rows")
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax


def overall(table: Table, draws: Floats, centre: str, ax: Axes | None) -> Axes:
    """The rows by the first factor, across the draws of their overall `centre`."""
    ax, (lower, middle, upper) = values(table, ax), np.quantile(draws, [0.025, 0.5, 0.975])
    ax.axhline(middle, color="black", label=f"overall {centre}", **_ON_TOP)
    ax.axhspan(lower, upper, color=SECOND, alpha=0.35, lw=0, label="95% interval", zorder=3)
    legend_above(ax)
    return ax


def _is_crowded(curve: Curve) -> bool:
    """Whether the categories of a curve are too many or too long to lie along the x axis."""
    return curve.focus.labels is not None and marks.is_crowded(curve.focus.labels)


def means_size(curve: Curve) -> tuple[float, float]:
    legend = 1.0 + 0.22 * curve.cells.size
    if not _is_crowded(curve):
        return SIZE[0], max(SIZE[1], legend)
    rows = min(curve.places.size, MOST_STUDIES) * max(0.22, 0.1 * min(curve.cells.size, 4))
    return SIZE[0], max(1.2 + rows, 2.5) + legend / 2 * (curve.cells.size > 1)


def _curves(ax: Axes, curve: Curve, alone: str, upright: bool = True) -> None:
    """Each cell's means, as a line in its band or as dots on their intervals.

    `alone` is the colour of a single curve. Categories run down the page unless they are `upright`.
    """
    count, labels = curve.cells.size, curve.focus.labels
    colours: Any = marks.GROUP_COLOURS if count > 1 else [alone]
    if count > len(marks.GROUP_COLOURS):
        colours = colormaps["viridis"](np.linspace(0, 0.95, count))
    names = marks.shortened([tuple(cell.values()) or ("mean",) for cell in curve.cells.texts()])
    for k, (centre, lower, upper) in enumerate(curve.bounds.swapaxes(0, 1)):
        ink, places = colours[k], curve.places
        if labels is None and places.size > 2:
            alpha = 0.25 / max(count / 4, 1)
            ax.fill_between(places, lower, upper, color=ink, alpha=alpha, lw=0, zorder=3)
            # A white edge would hide a neighbouring wave, or another of many curves.
            style = _ON_TOP if places.size <= POINTS and count < 7 else {"zorder": 5, "lw": 0.8}
            ax.plot(places, centre, color=ink, label=names[k], **style)
            continue
        places = places + _lane(k, count) * (1 if labels is not None else np.ptp(places) / 4)
        (ax.vlines if upright else ax.hlines)(places, lower, upper, [ink], lw=2, **_ON_TOP)
        x, y = (places, centre) if upright else (centre, places)
        area = 45 if places.size * count < 50 else 20
        dot: dict[str, Any] = _ON_TOP | {"edgecolors": "black", "lw": 1, "zorder": 6}
        ax.scatter(x, y, area, color=ink, label=names[k], **dot)
    if count > 1:
        # Names to the left and a legend to the right would leave little between them.
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2}
        where = plotting.BESIDE | ({} if upright else above)
        ax.legend(title=short(tuple(curve.cells.places)), alignment="left", **where)


def means(curve: Curve, ax: Axes | None) -> Axes:
    """The population's means along a covariate, with their 95% intervals."""
    ax, focus, upright = axes(ax, means_size(curve)), curve.focus, not _is_crowded(curve)
    _curves(ax, curve, MAIN, upright)
    centre, lower, upper = curve.bounds
    if lower.min() > 0 and upper.max() > 20 * centre.max():
        ax.set(**{"yscale" if upright else "xscale": "log"})
    measure = textwrap.fill(literal(curve.measure), 42 if upright else 55)
    if focus.labels is None or upright:
        _axis(ax, focus)
        ax.set_ylabel(measure)
        if focus.labels is not None:
            ax.set_xlim(-0.5, len(focus.labels) - 0.5)
        return ax
    every = -(-len(focus.labels) // MOST_STUDIES)
    ax.set_yticks(range(0, len(focus.labels), every), marks.shortened(focus.labels[::every], 36))
    ax.set(xlabel=measure, ylabel=literal(focus.name), ylim=(len(focus.labels) - 0.5, -0.5))
    ax.grid(axis="y", color="0.92")
    return ax


def fit(table: Table, line: analysis.Line, weights: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """The population's means along a covariate, over the rows."""
    curve = line.curve
    ax = axes(ax, wide(curve.focus.labels))
    shown, x = _scatter(ax, table, curve.focus, line.y, line.cell, curve.cells.size)
    _curves(ax, curve, "black")
    top = max(line.y.max(), curve.bounds[0].max())
    if table.family.multiplicative and curve.bounds.max() > 3 * top:
        ax.set_ylim(-0.05 * top, 1.5 * top)
    marks.ring(ax, table.labels, shown, x, line.y, marks.flagged(weights))
    words = "rows adjusted for" if line.moved else "means averaged over"
    _footnote(ax, words, map(short, line.others))
    if table.family.ticks():
        ax.set_ylabel(textwrap.fill(literal(curve.measure), 42))
    if len(table.family.ticks()) == 2:  # Between two labels, the line needs a scale.
        ax.yaxis.set(major_locator=AutoLocator(), major_formatter=ScalarFormatter())
    if len(ax.get_legend_handles_labels()[0]) > 1 == curve.cells.size:
        ax.legend(**plotting.BESIDE)
    return ax


def residuals(draws: Parameters, weights: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """Each row's residual against its linear predictor. Only Student-t errors have `weights`."""
    table = draws.table
    ax, words = axes(ax), table.family.predictor_words(table.trend.name)
    eta, residual = draws.residuals(table.rows, table.alone)[0]
    small = any(1 < eta.size / factor.size < SMALL_GROUP for factor in table.factors)
    if table.family.conjugate and not small:
        eta = draws.expected(table.alone)
    if table.family.conjugate and table.family.se is None:
        x = marks.residual_axes(ax, words, eta, residual := table.rows.y - eta)
    else:
        x = marks.residual_axes(ax, words.removeprefix("the "), eta, residual)
        ax.set_ylabel("quantile residual")
    shown = selection(ax, np.abs(residual), MOST_POINTS, "rows")
    ax.scatter(x[shown], residual[shown], 14, MAIN, alpha=0.5, lw=0)
    marks.ring(ax, table.labels, shown, x, residual, marks.flagged(weights))
    return ax


def forest_size(studies: int) -> tuple[float, float]:
    return SIZE[0], 1.7 + 0.22 * (studies if studies <= MOST_STUDIES else 20)


def forest(draws: Parameters, ax: Axes | None) -> Axes:
    """The studies' estimates, above the pooled one and the interval for a new study.

    Too many studies to name are put in the order of their estimates.
    """
    table, scale, found = draws.table, Scale.natural(draws), meta.quantities(draws)
    (y, se), count = table.rows[:2], table.rows.y.size
    ax, named = axes(ax, forest_size(count)), count <= MOST_STUDIES
    order = np.arange(count) if named else np.argsort(y)
    places = np.arange(count, dtype=float) if named else np.linspace(0, 19, count)
    own = scale.in_units(y[order] + np.array([[0], [-1.96], [1.96]]) * se[order])
    if np.abs(y).min() < np.ptp(np.r_[y - 2 * se, y + 2 * se]):
        ax.axvline(float(scale.in_units(np.zeros(1))[0]), color=MUTED, ls="--", lw=1)
    ax.hlines(places, own[1], own[2], MAIN, lw=1.2 if named else 0.4)
    precision = 1 / (se[order] ** 2 + np.median(found.get("tau2", 0.0)))
    areas = (6 + 50 * precision / precision.max()) / (1 if named else 12)
    ax.scatter(own[0], places, areas, MAIN if named else "black", marker="s", zorder=3)
    rows = (
        list(zip(places, marks.shortened(meta.study_names(table), 30), own.T, strict=True)) * named
    )
    for k, (key, words) in enumerate({"mean": "pooled", "prediction": "a new study"}.items()):
        if key in found:
            place, bounds = places[-1] + 1.5 + k, np.quantile(found[key], [0.5, 0.025, 0.975])
            centre, lower, upper = bounds = scale.in_units(bounds)
            if key == "mean":
                corners = place + np.array([0, -0.35, 0, 0.35])
                ax.fill([lower, centre, upper, centre], corners, color="black", lw=0)
            else:
                ax.hlines(place, lower, upper, SECOND, lw=4)
            rows.append((place, words, bounds))
    ticks, names, bounds = zip(*rows, strict=True)
    ax.set_yticks(ticks, names)
    ax.set(ylim=(ticks[-1] + 0.8, -0.8), xlabel=literal((scale.back or table.trend).name))
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(
        ticks, [with_interval(c, low, high, " (") for c, low, high in bounds], size="small"
    )
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    if scale.back:
        ax.set_xscale("log")
        plotting.log_ticks(ax.xaxis, np.array(ax.get_xlim()))
    return ax
