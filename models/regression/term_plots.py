"""The figures of the processes: effects along time, and a map of areas."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cm, colormaps, colors
from matplotlib.axes import Axes

from gibbsmith.core import plotting
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.labels import Known
from gibbsmith.core.plotting import MUTED, axes, literal
from gibbsmith.core.times import as_days
from gibbsmith.models.regression import analysis
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.structured.adjacency import outlines
from gibbsmith.models.shared.structured.serial import Serial

#: The colours of a map span this central share of the areas, so that a few do not take them all.
COLOURED = 0.99


def series(term: Serial, effects: pd.DataFrame, ax: Axes | None) -> Axes:
    """The effects of the first few series, each in its 95% band."""
    ax, times = axes(ax), term.clock.times(term.times.to_series())
    dated = times.dtype.kind in "mM"
    x = as_days(times, "the times", times) if dated else times.to_numpy(float)
    count = min(total := term.series[-1] + 1, len(marks.GROUP_COLOURS))
    ax.axhline(0, color=MUTED, ls="--", lw=1)
    for k, colour in enumerate(marks.GROUP_COLOURS[:count]):
        own, at = effects[term.series == k], x[term.series == k]
        label = marks.short(own.index[0][0]) if total > 1 else None
        ax.fill_between(at, own["lower"], own["upper"], color=colour, alpha=0.3 / count**0.5, lw=0)
        ax.plot(
            at, own["mean"], "o-" if at.size < 30 else "-", color=colour, lw=1, ms=3, label=label
        )
    if times.dtype.kind == "M":
        plotting.date_ticks(ax, times.tz)
    elif not (x % 1).any():
        ax.locator_params("x", integer=True)
    unit = " (days)" * (times.dtype.kind == "m")
    ax.set(xlabel=literal(term.column) + unit, ylabel="departure: mean and 95% interval")
    if total > 1:
        title = marks.short(term.by) + f", {count} of {total:,}" * int(count < total)
        ax.legend(title=title, alignment="left", **plotting.BESIDE)
    return ax


def areas(
    table: Table, effects: pd.DataFrame, polygons: Any, threshold: float | None, ax: Axes | None
) -> Axes:
    """A choropleth of the areas' ratios or effects; or, given a threshold, of its exceedance."""
    shapes, ratio = outlines(polygons, effects.index.name, "polygons"), analysis.ratio_name(table)
    known = Known(effects.index, "polygons")
    places = np.array([-1 if (k := known.find(label)) is None else k for label in shapes.index])
    if (places < 0).all():
        raise InputError(
            f"polygons is indexed by {listing(shapes.index, 3)}, and the areas are "
            f"{listing(effects.index, 3)}. Index it by area, with set_index."
        )
    if len(lost := effects.index.delete(places[places >= 0])):
        warn(f"polygons lacks {counted(len(lost), 'area')} of the fit: {listing(lost, 5)}.")
    words = ratio.replace("_", " ") or f"effect on {literal(table.trend.name)}"
    values = effects["prob_greater" if threshold is not None else ratio or "mean"].to_numpy()
    reach = np.quantile(np.abs(np.log(values) if ratio and threshold is None else values), COLOURED)
    norm = (
        colors.LogNorm(np.exp(-reach), np.exp(reach)) if ratio else colors.Normalize(-reach, reach)
    )
    if threshold is not None:
        norm, words = colors.Normalize(0, 1), f"probability that the {words} exceeds {threshold:g}"
    scale = cm.ScalarMappable(norm, colormaps["RdBu_r" if threshold is None else "Reds"])
    fills = np.where(places[:, None] < 0, colors.to_rgba("0.75"), scale.to_rgba(values[places]))
    west, south, east, north = shapes.total_bounds
    ax = axes(ax, (7.0, float(np.clip(1 + 8 * (north - south) / (east - west), 2.8, 7))))
    edge = 0.5 if len(shapes) < 300 else 0.1
    shapes.plot(ax=ax, color=list(map(colors.to_hex, fills)), edgecolor="0.35", linewidth=edge)
    ax.set_axis_off()
    bar = ax.figure.colorbar(scale, ax=ax, label=words, location="bottom", shrink=0.6, aspect=30)
    if isinstance(norm, colors.LogNorm):
        plotting.log_ticks(bar.ax.xaxis, np.exp([-reach, reach]))
    return ax
