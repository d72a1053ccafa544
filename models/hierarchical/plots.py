"""The model's figures. Each draws a table that the analyses have computed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core.plotting import ALERT, MAIN, MUTED, PALETTE, SECOND, axes, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.marks import MOST_INTERVALS, MOST_POINTS, MOST_TICKS, selection, short


def _group_axis(ax: Axes, data: Measurements, places: Floats, groups: Ints) -> None:
    marks.label_axis(ax, data.groups[groups], places)
    ax.set_xlabel(literal(data.columns.group))


def _scatter_units(
    ax: Axes, data: Measurements, shown: Ints, x: Floats, y: Floats, flagged: Ints
) -> None:
    """Units coloured by group, if the groups are few, with the flagged ones ringed and named."""
    if len(data.groups) <= len(marks.GROUP_COLOURS):
        for j, label in enumerate(data.groups):
            own = shown[data.units.group[shown] == j]
            colour = marks.GROUP_COLOURS[j]
            ax.scatter(x[own], y[own], 18, colour, alpha=0.8, lw=0, label=short(label))
        ax.legend(title=short(data.columns.group), **marks.BESIDE)
    else:
        ax.scatter(x[shown], y[shown], 14, MAIN, alpha=0.5, lw=0)
    marks.ring(ax, data.labels, shown, x, y, flagged)


def values(data: Measurements, ax: Axes | None) -> Axes:
    """Each unit's value by group, as a circle whose area is its number of records."""
    ax = axes(ax)
    y, count, group = data.units
    shown = selection(ax, np.abs(y - data.spread.medians[group]), MOST_POINTS)
    area = min(24.0, 900.0 / count.max())
    rank = pd.Series(y).groupby(group).rank(method="first").to_numpy()
    offset = 0.5 * ((0.618 * rank) % 1 - 0.5)
    ax.scatter((group + offset)[shown], y[shown], area * count[shown], MAIN, alpha=0.45, lw=0.6)
    if count.max() > count.min():
        for size in np.unique(np.geomspace(count.min(), count.max(), 3).round()):
            ax.scatter([], [], area * size, MAIN, alpha=0.45, lw=0.6, label=f"{size:,.0f}")
        ax.legend(title="records", labelspacing=1.6, handletextpad=1.4, **marks.BESIDE)
    groups = np.arange(len(data.groups))
    _group_axis(ax, data, groups.astype(float), groups)
    ax.set_xlim(-0.6, len(groups) - 0.4)
    ax.set_ylabel(literal(data.columns.value))
    return ax


def weight_intervals(data: Measurements, weights: pd.DataFrame, ax: Axes | None) -> Axes:
    """The mean and interval of each unit's λ, group by group."""
    ax = axes(ax)
    mean, lower, upper = (weights[name].to_numpy() for name in ("mean", "lower", "upper"))
    shown = selection(ax, -mean, MOST_INTERVALS)
    shown = shown[np.argsort(data.units.group[shown], kind="stable")]
    groups, rank = np.unique(data.units.group[shown], return_inverse=True)
    x = np.arange(shown.size) + (2.0 if len(groups) <= MOST_TICKS else 0.0) * rank
    colours = np.where(rank % 2, PALETTE[5], MAIN)
    odd = weights["outlier"].to_numpy()[shown]
    ax.vlines(x, lower[shown], upper[shown], np.where(odd, ALERT, colours).tolist(), lw=0.9)
    ax.scatter(x[~odd], mean[shown][~odd], 10, colours[~odd], zorder=3)
    if odd.any():
        ax.scatter(x[odd], mean[shown][odd], 22, ALERT, marker="D", zorder=3, label="outlier")
    ax.axhline(mean.mean(), color=MUTED, ls="--", lw=1, label=f"average, {mean.mean():.2f}")
    _group_axis(ax, data, np.bincount(rank, x) / np.bincount(rank), groups)
    ax.set_ylim(0, 1.15 * upper[shown].max())
    ax.set_ylabel("weight λ: mean and 95% interval")
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return ax


def outliers(data: Measurements, weights: pd.DataFrame, ax: Axes | None) -> Axes:
    """The mean of each unit's λ against its median."""
    ax = axes(ax)
    mean, median = weights["mean"].to_numpy(), weights["median"].to_numpy()
    ax.axhline(mean.mean(), color=MUTED, ls="--", lw=1)
    _scatter_units(
        ax, data, selection(ax, -mean, MOST_POINTS), median, mean, marks.flagged(weights)
    )
    ax.set(xlabel="posterior median of λ", ylabel="posterior mean of λ")
    return ax


def residuals(
    data: Measurements, table: pd.DataFrame, weights: pd.DataFrame | None, ax: Axes | None
) -> Axes:
    """Each unit's residual against its predicted value. Normal errors have no `weights`."""
    ax = axes(ax)
    predicted, residual = table["predicted"].to_numpy(), table["residual"].to_numpy()
    x = marks.residual_axes(ax, data.columns.value, predicted, residual)
    shown = selection(ax, np.abs(residual), MOST_POINTS)
    _scatter_units(ax, data, shown, x, residual, marks.flagged(weights))
    return ax


def shrinkage(data: Measurements, estimates: pd.DataFrame, mu: float, ax: Axes | None) -> Axes:
    """Each group's raw mean beside its estimate and interval."""
    ax = axes(ax)
    groups = np.arange(len(estimates))
    few = len(groups) <= MOST_TICKS
    size, width = (36, 1.8) if few else (6, 0.5)
    ax.axhline(mu, color=MUTED, ls="--", lw=1, label="overall centre μ")
    ax.scatter(groups - 0.15, estimates["raw_mean"], size, SECOND, marker="s", label="raw mean")
    ax.vlines(groups, estimates["lower"], estimates["upper"], MAIN, lw=width)
    ax.scatter(groups, estimates["theta"], size, MAIN, label="θ, 95% interval")
    _group_axis(ax, data, groups.astype(float), groups)
    ax.set_xlim(-0.6, len(groups) - 0.4)
    ax.set_ylabel(literal(data.columns.value))
    ax.legend(**marks.BESIDE)
    if not few:
        theta = estimates["theta"].to_numpy()
        extremes = np.argsort(theta)[[-1, 0, -2, 1, -3, 2]]
        marks.name_points(ax, data.groups, groups, groups.astype(float), theta, extremes)
    return ax
