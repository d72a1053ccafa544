"""The regression's figures. Each draws a table that the analyses have computed."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.plotting import MAIN, MUTED, SECOND, axes, bin_edges, legend_above, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression import analysis
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.marks import MOST_INTERVALS, MOST_POINTS, selection, short
from gibbsmith.models.shared.narrative import number

#: A figure of effects names every level up to so many, and past that a few.
MOST_NAMED = 40


def size(rows: int, most: int = MOST_NAMED) -> tuple[float, float]:
    """The size of a figure of so many intervals, which are all named if there are at `most`."""
    return 7.0, max(1.2 + 0.19 * rows, 1.8) if rows <= most else 5.0


def _forest(ax: Axes, table: pd.DataFrame, named: bool, title: Any) -> None:
    """Intervals from the top down. Unless all are `named`, some evenly spaced ones are."""
    places = np.arange(len(table))
    ax.axvline(0, color=MUTED, ls="--", lw=1)
    ax.hlines(places, table["lower"], table["upper"], MAIN, lw=1.8 if named else 0.6)
    ax.scatter(table["mean"], places, 30 if named else 5, MAIN if named else "black", zorder=3)
    ticks = places if named else results.spaced(len(table), 12)
    ax.set_yticks(ticks, [short(label, 36) for label in table.index[ticks]])
    margin = 0.6 if named else 0.02 * len(table)
    ax.set(ylim=(places[-1] + margin, -margin), ylabel=literal(title))


def coefficients(table: pd.DataFrame, response: str, ax: Axes | None) -> Axes:
    """Each term's coefficient. An intercept, which would dwarf them, is shown only alone."""
    table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
    ax = axes(ax, size(len(table), len(table)))
    _forest(ax, table, True, "")
    ax.set_xlabel(f"coefficient for {literal(response)}: mean and 95% interval")
    return ax


def effects(table: pd.DataFrame, term: str, ax: Axes | None) -> Axes:
    """One term's effect in each level, the highest first."""
    table = table[table["term"].to_numpy() == term].sort_values("mean", ascending=False)
    ax = axes(ax, size(len(table)))
    shown = selection(ax, table["mean"].abs().to_numpy(), MOST_INTERVALS, "levels")
    _forest(ax, table.iloc[shown], len(table) <= MOST_NAMED, table.index.name)
    ax.set_xlabel(f"effect on {literal(term)}: mean and 95% interval")
    return ax


def _scatter(
    ax: Axes, table: Table, x: Floats, y: Floats, labels: pd.Index | None, name: Any
) -> tuple[Ints, Floats]:
    """The rows along an axis of numbers or of `labels`. Returns those shown, and their places."""
    shown = selection(ax, np.abs(y - np.median(y)), MOST_POINTS, "rows")
    if labels is None and set(x) <= {0, 1}:
        ax.set_xticks([0, 1])
    if (labels is not None and len(labels) < x.size) or set(x) <= {0, 1}:
        x = x + (0.1 if labels is None else 0.5) * ((0.618 * np.arange(x.size)) % 1 - 0.5)
    if labels is not None:
        marks.label_axis(ax, labels, np.arange(len(labels), dtype=float))
    if table.se is not None and shown.size <= MOST_INTERVALS:
        reach = 1.96 * table.rows.se[shown]
        ax.vlines(
            x[shown], y[shown] - reach, y[shown] + reach, MUTED, lw=0.7, zorder=1, label="± 1.96 se"
        )
    area, alpha = (24, 0.8) if shown.size <= 50 else (14, 0.55 if shown.size < 1000 else 0.25)
    ax.scatter(x[shown], y[shown], area, MAIN, alpha=alpha, lw=0, zorder=2)
    ax.set(xlabel=literal(name), ylabel=literal(table.trend.name))
    return shown, x


def values(table: Table, ax: Axes | None) -> Axes:
    """The response against the first covariate, or else by the first factor, or else alone."""
    ax, y = axes(ax), table.rows.y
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


def overall(table: Table, mean: Floats, ax: Axes | None) -> Axes:
    """The rows by the first factor, across the posterior of their overall `mean`."""
    ax, (lower, middle, upper) = values(table, ax), np.quantile(mean, [0.025, 0.5, 0.975])
    ax.axhline(middle, color="black", label="overall mean", zorder=1)
    ax.axhspan(lower, upper, color=SECOND, alpha=0.35, lw=0, label="95% interval", zorder=0)
    legend_above(ax)
    return ax


def fit(table: Table, line: analysis.Line, weights: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """The population's mean along a covariate, with its band, among the rows."""
    ax, (mean, _, lower, upper) = axes(ax), line.band.values()
    labels = line.places if isinstance(line.places, pd.Index) else None
    shown, x = _scatter(ax, table, line.x, line.y, labels, line.name)
    if labels is None:
        ax.fill_between(
            line.places, lower, upper, color=SECOND, alpha=0.35, lw=0, label="95% band", zorder=0
        )
        ax.plot(line.places, mean, color="black", label="mean")
    else:
        places = np.arange(len(labels))
        ax.vlines(places, lower, upper, SECOND, lw=5, label="95% interval")
        ax.scatter(places, mean, 30, "black", zorder=3, label="mean")
    marks.ring(ax, table.labels, shown, x, line.y, marks.flagged(weights))
    if line.held:
        held = [
            f"{short(name)} = {number(value) if isinstance(value, float) else short(value)}"
            for name, value in line.held.items()
        ]
        text = textwrap.shorten(f"rows adjusted to {', '.join(held)}", 80, placeholder=" …")
        ax.set_xlabel(f"{literal(line.name)}\n({text})")
    ax.legend(**marks.BESIDE)
    return ax


def residuals(
    table: Table, fitted: pd.DataFrame, weights: pd.DataFrame | None, ax: Axes | None
) -> Axes:
    """Each row's residual against its fitted value. Normal errors have no `weights`."""
    ax, mean = axes(ax), fitted["fitted"].to_numpy()
    residual = table.rows.y - mean
    marks.residual_axes(ax, table.trend.name)
    shown = selection(ax, np.abs(residual), MOST_POINTS, "rows")
    ax.scatter(mean[shown], residual[shown], 14, MAIN, alpha=0.5, lw=0)
    marks.ring(ax, table.labels, shown, mean, residual, marks.flagged(weights))
    return ax
