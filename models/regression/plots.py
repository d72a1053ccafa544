"""The regression's figures. Each draws a table that the analyses have computed."""

import textwrap
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, ScalarFormatter

from gibbsmith.core import plotting
from gibbsmith.core.plotting import MAIN, MUTED, SECOND, axes, bin_edges, legend_above, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression import analysis
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.marks import MOST_INTERVALS, MOST_POINTS, selection, short
from gibbsmith.models.shared.narrative import number

#: A figure of effects names every level up to so many, and past that so many at each end.
MOST_NAMED, ENDS = 40, 8

#: The marker and the legend's words for a row, by its censoring.
_SIDES = {0: ("o", ""), -1: ("v", "at most this"), 1: ("^", "at least this")}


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
    ax.set_yticks(places[named], [short(label, 36) for label in table.index[named]])
    if unnamed:
        ax.set_yticks([1.5 * ENDS - 0.5], [f"{unnamed:,} more"], minor=True, color=MUTED)
        ax.tick_params(axis="y", which="minor", length=0)
    ax.set(ylim=(places[-1] + 0.6, -0.6), ylabel=literal(title))


def _footnote(ax: Axes, start: str, values: dict[Hashable, Any]) -> None:
    """Values of covariates, under the label of the x axis."""
    each = [
        f"{short(name, 36)} = {number(value) if isinstance(value, float) else short(value)}"
        for name, value in values.items()
    ]
    if each:
        text = textwrap.shorten(f"{start} {', '.join(each)}", 80, placeholder=" …")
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
    _footnote(ax, "against", trend.references)
    return ax


def effects(table: pd.DataFrame, term: str, ax: Axes | None) -> Axes:
    """One term's effect in each level, the highest first."""
    table = table[table["term"].to_numpy() == term].sort_values("mean", ascending=False)
    ax = axes(ax, size(len(table)))
    outwards = np.abs(np.linspace(-1, 1, len(table)))
    shown = selection(ax, outwards, MOST_INTERVALS, "levels")
    unnamed = (len(table) - 2 * ENDS) * (len(table) > MOST_NAMED)
    _forest(ax, table.iloc[shown], unnamed, table.index.name)
    ax.set_xlabel(f"effect on {literal(term)}: mean and 95% interval")
    return ax


def _lane(kind: Any, kinds: int) -> Any:
    """How far to the side of a label each of so many kinds lies."""
    return 0.7 * (kind - (kinds - 1) / 2) / kinds


def _jitter(values: Floats, step: float, share: float) -> Floats:
    """The values, evenly scattered over a share of their range. `step` must be irrational."""
    return values + share * np.ptp(values) * ((step * np.arange(values.size)) % 1 - 0.5)


def _scatter(
    ax: Axes,
    table: Table,
    x: Floats,
    y: Floats,
    labels: pd.Index | None,
    name: Any,
    kind: Ints | None = None,
    kinds: int = 1,
) -> tuple[Ints, Floats]:
    """The rows along an axis of numbers or of `labels`. Returns those shown, and their places.

    Each `kind` of row has a colour, and a lane of its own within a label.
    """
    kind = np.zeros(x.size, dtype=np.int64) if kind is None else kind
    shown = selection(ax, np.abs(y - np.median(y)), MOST_POINTS, "rows")
    if name in table.trend.dated and table.trend.dated[name].dtype.kind == "M":
        plotting.date_ticks(ax, table.trend.dated[name].tz)
    if labels is None and set(x) <= {0, 1}:
        ax.set_xticks([0, 1])
    if (labels is not None and len(labels) < x.size) or set(x) <= {0, 1}:
        jitter = (0.618 * np.arange(x.size)) % 1 - 0.5
        x = x + (0.1 * jitter if labels is None else _lane(kind, kinds) + 0.5 * jitter / kinds)
    if labels is not None:
        marks.label_axis(ax, labels, np.arange(len(labels), dtype=float))
    if table.family.se is not None and shown.size <= MOST_INTERVALS:
        reach = 1.96 * table.rows.se[shown]
        ax.vlines(
            x[shown], y[shown] - reach, y[shown] + reach, MUTED, lw=0.7, zorder=1, label="± 1.96 se"
        )
    area, alpha = (24, 0.8) if shown.size <= 50 else (14, 0.55 if shown.size < 1000 else 0.25)
    drawn = y
    if ticks := table.family.ticks():
        x, drawn = x if labels is not None else _jitter(x, 0.570, 0.03), _jitter(y, 0.755, 0.06)
        if len(ticks) <= marks.MOST_TICKS:
            ax.set_yticks(list(ticks), [short(label) for label in ticks.values()])
    for side, (marker, label) in _SIDES.items():
        if (own := shown[table.rows.side[shown] == side]).size:
            colours = np.array(marks.GROUP_COLOURS)[kind[own]].tolist() if kinds > 1 else MAIN
            style: dict[str, Any] = {"marker": marker, "alpha": alpha, "lw": 0, "label": label}
            ax.scatter(x[own], drawn[own], area * (1 + abs(side)), colours, zorder=2, **style)
    share = " as a share of the trials" * bool(table.rows.trials.max() > 1)
    ax.set(xlabel=literal(name), ylabel=literal(table.trend.name) + share)
    return shown, x


def values(table: Table, ax: Axes | None) -> Axes:
    """The response against the first covariate, or else by the first factor, or else alone."""
    ax, y = axes(ax), table.rows.y / table.rows.trials
    if table.trend.covariates:
        name, x, labels = analysis.along(table, None)
        _scatter(ax, table, x, y, labels, name)
    elif table.factors:
        factor = table.factors[0]
        _scatter(ax, table, table.rows.level[:, 0].astype(float), y, factor.labels, factor.name)
    else:
        ax.hist(y, bin_edges(y, int(np.clip(y.size**0.5, 5, 40))).tolist(), color=MAIN)
        ax.set(xlabel=literal(table.trend.name), ylabel="rows")
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return ax


def overall(table: Table, draws: Floats, centre: str, ax: Axes | None) -> Axes:
    """The rows by the first factor, across the draws of their overall `centre`."""
    ax, (lower, middle, upper) = values(table, ax), np.quantile(draws, [0.025, 0.5, 0.975])
    ax.axhline(middle, color="black", label=f"overall {centre}", zorder=1)
    ax.axhspan(lower, upper, color=SECOND, alpha=0.35, lw=0, label="95% interval", zorder=0)
    legend_above(ax)
    return ax


def fit(table: Table, line: analysis.Line, weights: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """The population's centre along a covariate, with its band, among the rows."""
    ax, count, centre = axes(ax), len(line.bands), table.family.centre
    labels = line.places if isinstance(line.places, pd.Index) else None
    shown, x = _scatter(ax, table, line.x, line.y, labels, line.name, line.kind, count)
    for k, band in enumerate(line.bands):
        mean, _, lower, upper = band.values()
        ink, tint, name = "black", SECOND, centre
        spread = "95% band" if labels is None else "95% interval"
        if line.kinds:
            ink = tint = marks.GROUP_COLOURS[k]
            name, spread = short(line.kinds[k]), ""
        if labels is None:
            alpha = 0.2 if line.kinds else 0.35
            ax.fill_between(
                line.places, lower, upper, color=tint, alpha=alpha, lw=0, label=spread, zorder=0
            )
            ax.plot(line.places, mean, color=ink, label=name)
        else:
            places = np.arange(len(labels)) + _lane(k, count)
            ax.vlines(places, lower, upper, tint, lw=5, label=spread)
            ax.scatter(places, mean, 30, ink, edgecolors="black", zorder=3, label=name)
    marks.ring(ax, table.labels, shown, x, line.y, marks.flagged(weights))
    held = {k: analysis.as_written(table, k, v) for k, v in line.held.items() if k != line.by}
    _footnote(ax, "rows adjusted to" if line.moved else "fitted at", held | line.exposure)
    if not line.moved:
        ax.set_ylabel(literal(table.family.mean_words(table.trend.name)))
    if len(table.family.ticks()) == 2:  # Between two labels, the line needs a scale.
        ax.yaxis.set(major_locator=AutoLocator(), major_formatter=ScalarFormatter())
    title = short(line.by) if line.kinds else None
    ax.legend(title=title, alignment="left", **plotting.BESIDE)
    return ax


def residuals(
    table: Table, eta: Floats, residual: Floats, weights: pd.DataFrame | None, ax: Axes | None
) -> Axes:
    """Each row's residual against its linear predictor. Only Student-t errors have `weights`."""
    ax, words = axes(ax), table.family.predictor_words(table.trend.name)
    x = marks.residual_axes(ax, words.removeprefix("the "), eta, residual)
    if not table.family.conjugate:
        ax.set_ylabel("quantile residual")
    shown = selection(ax, np.abs(residual), MOST_POINTS, "rows")
    ax.scatter(x[shown], residual[shown], 14, MAIN, alpha=0.5, lw=0)
    marks.ring(ax, table.labels, shown, x, residual, marks.flagged(weights))
    return ax
