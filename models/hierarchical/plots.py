"""The robust hierarchical model's figures. `weights` is the table of `Posterior.weights`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core import results
from gibbsmith.core.plotting import ALERT, BESIDE, MAIN, MUTED, PALETTE, SECOND, axes, literal
from gibbsmith.core.types import Floats
from gibbsmith.models.hierarchical.analysis import Posterior
from gibbsmith.models.hierarchical.inputs import Inputs
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.marks import MOST_INTERVALS, MOST_POINTS, MOST_TICKS, selection, short
from gibbsmith.models.shared.residuals import SMALL_GROUP


def _value_by_group(ax: Axes, inputs: Inputs) -> None:
    """Label axes that have the groups at 0, 1, … across, and the value upwards."""
    marks.label_axis(ax, inputs.groups, np.arange(len(inputs.groups), dtype=float))
    ax.set(xlabel=literal(inputs.columns.group), ylabel=literal(inputs.columns.value))
    ax.set_xlim(-0.6, len(inputs.groups) - 0.4)


def _scatter_units(
    ax: Axes, inputs: Inputs, x: Floats, y: Floats, oddness: Floats, weights: pd.DataFrame | None
) -> None:
    """Units coloured by group, if the groups are few, with the outliers ringed and named."""
    shown = selection(ax, oddness, MOST_POINTS)
    if len(inputs.groups) <= len(marks.GROUP_COLOURS):
        for j, label in enumerate(inputs.groups):
            own = shown[inputs.units.group[shown] == j]
            colour = marks.GROUP_COLOURS[j]
            ax.scatter(x[own], y[own], 18, colour, alpha=0.8, lw=0, label=short(label))
        ax.legend(title=short(inputs.columns.group), **BESIDE)
    else:
        ax.scatter(x[shown], y[shown], 14, MAIN, alpha=0.5, lw=0)
    marks.ring(ax, inputs.labels, shown, x, y, marks.flagged(weights))


def values(inputs: Inputs, ax: Axes | None) -> Axes:
    """Each unit's value by group, as a circle whose area is its number of records."""
    ax = axes(ax, marks.labelled_size(inputs.groups))
    y, count, group = inputs.units
    shown = selection(ax, np.abs(y - inputs.spread.medians[group]), MOST_POINTS)
    area = min(24.0, 900.0 / count.max())
    rank = pd.Series(y).groupby(group).rank(method="first").to_numpy()
    offset = 0.5 * ((0.618 * rank) % 1 - 0.5)
    ax.scatter((group + offset)[shown], y[shown], area * count[shown], MAIN, alpha=0.45, lw=0.6)
    if count.max() > count.min():
        for size in np.unique(np.geomspace(count.min(), count.max(), 3).round()):
            ax.scatter([], [], area * size, MAIN, alpha=0.45, lw=0.6, label=f"{size:,.0f}")
        ax.legend(title="records", labelspacing=1.6, handletextpad=1.4, **BESIDE)
    _value_by_group(ax, inputs)
    return ax


def weight_intervals(inputs: Inputs, weights: pd.DataFrame, ax: Axes | None) -> Axes:
    """The mean and interval of each unit's λ, group by group."""
    ax = axes(ax, marks.labelled_size(inputs.groups))
    mean, lower, upper = (weights[name].to_numpy() for name in ("mean", "lower", "upper"))
    shown = selection(ax, -mean, MOST_INTERVALS)
    shown = shown[np.argsort(inputs.units.group[shown], kind="stable")]
    groups, rank = np.unique(inputs.units.group[shown], return_inverse=True)
    x = np.arange(shown.size) + (2.0 if len(groups) <= MOST_TICKS else 0.0) * rank
    colours = np.where(rank % 2, PALETTE[5], MAIN)
    odd = weights["outlier"].to_numpy()[shown]
    ax.vlines(x, lower[shown], upper[shown], np.where(odd, ALERT, colours).tolist(), lw=0.9)
    ax.scatter(x[~odd], mean[shown][~odd], 10, colours[~odd], zorder=3)
    if odd.any():
        ax.scatter(x[odd], mean[shown][odd], 22, ALERT, marker="D", zorder=3, label="outlier")
    ax.axhline(mean.mean(), color=MUTED, ls="--", lw=1, label=f"average, {mean.mean():.2f}")
    marks.label_axis(ax, inputs.groups[groups], np.bincount(rank, x) / np.bincount(rank))
    ax.set(xlabel=literal(inputs.columns.group), ylabel="weight λ: mean and 95% interval")
    ax.set_ylim(0, 1.15 * upper[shown].max())
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return ax


def outliers(inputs: Inputs, weights: pd.DataFrame, ax: Axes | None) -> Axes:
    """The mean of each unit's λ against its median."""
    ax = axes(ax)
    mean, median = weights["mean"].to_numpy(), weights["median"].to_numpy()
    ax.axhline(mean.mean(), color=MUTED, ls="--", lw=1)
    _scatter_units(ax, inputs, median, mean, -mean, weights)
    ax.set(xlabel="posterior median of λ", ylabel="posterior mean of λ")
    return ax


def residuals(fit: Posterior, weights: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """Each unit's residual against its prediction. Normal errors have no `weights`."""
    inputs, ax = fit.inputs, axes(ax)
    predicted = fit.expected(units := inputs.units)
    if units.y.size < SMALL_GROUP * len(inputs.groups):
        predicted = fit.residuals(units, units)[0].predicted
    residual = inputs.units.y - predicted
    x = marks.residual_axes(ax, inputs.columns.value, predicted, residual)
    _scatter_units(ax, inputs, x, residual, np.abs(residual), weights)
    return ax


def shrinkage(fit: Posterior, ax: Axes | None) -> Axes:
    """Each group's raw mean beside its estimate and interval."""
    inputs, estimates, ax = (
        fit.inputs,
        fit.group_estimates,
        axes(ax, marks.labelled_size(fit.inputs.groups)),
    )
    mu = float(np.median(results.draws_of(fit.idata, "mu")))
    groups = np.arange(len(estimates))
    few = len(groups) <= MOST_TICKS
    size, width = (36, 1.8) if few else (6, 0.5)
    ax.axhline(mu, color=MUTED, ls="--", lw=1, label="overall centre μ")
    ax.scatter(groups - 0.15, estimates["raw_mean"], size, SECOND, marker="s", label="raw mean")
    ax.vlines(groups, estimates["lower"], estimates["upper"], MAIN, lw=width)
    ax.scatter(groups, estimates["theta"], size, MAIN, label="θ, 95% interval")
    _value_by_group(ax, inputs)
    ax.legend(**BESIDE)
    if not few:
        theta = estimates["theta"].to_numpy()
        extremes = np.argsort(theta)[[-1, 0, -2, 1, -3, 2]]
        marks.name_points(ax, inputs.groups, groups, groups.astype(float), theta, extremes)
    return ax
