"""Figures of paths, their regimes, their volatility and their future."""

from typing import Any

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from gibbsmith.core import plotting, results
from gibbsmith.core.parallel import generator
from gibbsmith.core.plotting import MAIN, MUTED, PALETTE, literal
from gibbsmith.core.types import Floats, Result, Seed
from gibbsmith.models.brownian import analysis, draws
from gibbsmith.models.brownian.increments import Paths, dates_at, values_of
from gibbsmith.models.brownian.inputs import Inputs, on_path
from gibbsmith.models.brownian.prediction import FAN, Continued, forecast
from gibbsmith.models.shared.narrative import number

MOST_PATHS = 300

#: Which of the palette's colours so many regimes get: from cool to warm, as the volatility rises.
COLOURS = [[0], [0, 3], [0, 1, 3], [0, 2, 1, 3], [0, 5, 2, 1, 3], [0, 5, 2, 1, 3, 6]]


def _time_axis(inputs: Inputs, table: Any, path: Any, time: Floats, ax: Axes) -> Floats:
    """The x coordinates of times on paths of a tidy table. Labels the axis, by date if it can."""
    own = dates_at(table, path, time)
    name = "step" if own is None else "date"
    ax.set_xlabel(name if inputs.columns.time is None else literal(inputs.columns.time))
    if inputs.columns.origin is None and own is None:
        return time
    plotting.date_ticks(ax)
    return dates.date2num(inputs.times(time) if own is None else own)


def _ends(inputs: Inputs, table: Any, paths: Paths) -> Floats:
    """Where each step ends, as coordinates × steps. Increments are summed from zero."""
    if not inputs.increments:
        return values_of(table)[:, paths.row]
    total = paths.steps.change.cumsum(axis=1)
    return total - (total - paths.steps.change)[:, paths.steps.bounds[paths.member]]


def _value_label(inputs: Inputs, c: int) -> str:
    name = literal(inputs.columns.fitted[c])
    return f"running sum of {name}" if inputs.increments else name


def trajectories(inputs: Inputs, ax: Axes, path: Any = None, colours: Any = MAIN) -> Axes:
    """One path or many, in time or in their first two coordinates. Each step may have a colour."""
    paths, ends = inputs.paths, _ends(inputs, inputs.table, inputs.paths)
    if path is None:
        some = results.spaced(paths.lengths.size, MOST_PATHS)
        which = np.flatnonzero(np.isin(paths.member, some))
        if some.size < paths.lengths.size:
            ax.set_title(f"{some.size} of {paths.lengths.size:,} paths", loc="right", size="small")
    else:
        which = inputs.find_path(paths, path)
    points = [ends - paths.steps.change, ends]
    if inputs.dimensions == 1:
        both = paths.time - paths.steps.span, paths.time
        times = [_time_axis(inputs, inputs.table, paths.path, time, ax) for time in both]
        points = [np.vstack(pair) for pair in zip(times, points, strict=True)]
        ax.set_ylabel(_value_label(inputs, 0))
    else:
        ax.set(xlabel=_value_label(inputs, 0), ylabel=_value_label(inputs, 1))
        ax.set_aspect("equal", "datalim")
    segments = np.transpose(points, (2, 0, 1))[which, :, :2]
    colours = colours if isinstance(colours, str) else colours[which]
    ax.add_collection(LineCollection(list(segments), colors=colours, lw=1, capstyle="round"))
    ax.autoscale_view()
    return ax


def by_regime(inputs: Inputs, idata: Result, path: Any, ax: Axes | None) -> Axes:
    """`trajectories`, with each step in the colour of its most probable regime."""
    table, ax = analysis.regimes(inputs, idata, 0.95), plotting.axes(ax)
    if len(table) <= len(COLOURS):
        colours = np.array(PALETTE)[COLOURS[len(table) - 1]]
    else:
        colours = colormaps["turbo"](np.linspace(0.05, 0.95, len(table)))
    labels = draws.by_step(inputs, analysis.partition(inputs, idata).to_numpy())
    trajectories(inputs, ax, path, colours[labels])
    keys = [Line2D([], [], color=colour, lw=3) for colour in colours]
    texts = [f"{k}: {number(value)}" for k, value in enumerate(table["volatility"])]
    ax.legend(keys, texts, title="regime: volatility", **plotting.BESIDE)
    return ax


def volatility(inputs: Inputs, idata: Result, path: Any, prob: float, ax: Axes | None) -> Axes:
    """One path's volatility, over the sizes of its steps."""
    which, ax = inputs.find_path(inputs.paths, path), plotting.axes(ax)
    found = analysis.volatility(inputs, idata, prob).isel(obs=which)
    paths, steps = inputs.paths, inputs.steps
    x = _time_axis(inputs, inputs.table, paths.path[which], paths.time[which], ax)
    sizes = np.sqrt(np.mean(steps.change**2, axis=0) / steps.span)[which]
    ax.plot(x, sizes, ".", color=MUTED, ms=2, alpha=0.5, label="size of a step", rasterized=True)
    plotting.mean_and_band(ax, x, found["mean"], (found["lower"], found["upper"]), "mean", prob)
    ax.set(ylabel=literal(f"volatility over one {inputs.unit}"), ylim=(0, None))
    ax.set_xlabel(ax.get_xlabel() + literal(on_path(inputs, paths, which[0])))
    plotting.legend_above(ax)
    return ax


def distribution(inputs: Inputs, idata: Result, prob: float, ax: Axes | None) -> Axes:
    """The share of the paths, or of the time, that has at most each volatility."""
    latent, ax = draws.latent_of(idata, 1000), plotting.axes(ax)
    sd, share = latent["volatility"], latent["share" if inputs.switching else "weight"]
    order = np.argsort(sd, axis=None)
    mass = share.ravel()[order].cumsum() / len(sd)
    low, high = sd.ravel()[order][np.searchsorted(mass, [0.005, 0.995])]
    x = np.geomspace(low / 1.5, high * 1.5, 400)
    below = np.array([np.sum(share * (sd <= value), axis=1) for value in x])
    band = np.quantile(below, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    plotting.mean_and_band(ax, x, below.mean(axis=1), band, "mean", prob)
    if not inputs.switching:
        count, _, squares = inputs.sums.T[:3]
        alone = np.sort(np.sqrt(squares / count / inputs.dimensions))
        ax.plot(x, np.searchsorted(alone, x) / alone.size, "--", c=MUTED, label="each path alone")
    noun = "time" if inputs.switching else "paths"
    ax.set(xscale="log", xlim=x[[0, -1]], xlabel=literal(f"volatility over one {inputs.unit}"))
    ax.set(ylim=(0, 1.02), ylabel=f"share of the {noun} at or below")
    plotting.log_ticks(ax.xaxis, x)
    plotting.legend_above(ax)
    return ax


def fan(
    inputs: Inputs, idata: Result, rows: Continued, steps: int, seed: Seed, ax: Axes | None
) -> Axes:
    """The end of a path, and then its forecast at the quantiles `FAN`, in the first coordinate."""
    ahead = forecast(inputs, idata, rows, steps, inputs.increments, generator(seed))
    ax, steps = plotting.axes(ax), ahead.sizes["step"]
    recent = rows.new[-max(3 * steps, 50) :]
    time, ends = rows.paths.time[recent], _ends(inputs, rows.table, rows.paths)[0, recent]
    values = ahead["quantiles"].to_numpy().reshape(len(FAN), steps, -1)[..., 0]
    values = np.insert(values + ends[-1] * inputs.increments, 0, ends[-1], axis=1)
    path = rows.paths.path[recent[-1]]
    x = _time_axis(inputs, rows.table, path, time[-1] + inputs.gap * np.arange(steps + 1), ax)
    for k, colour in enumerate(("#D6ECF9", "#9FD1F1", PALETTE[5])):
        ax.fill_between(x, values[k], values[-1 - k], color=colour, label=f"{1 - 2 * FAN[k]:.0%}")
    ax.plot(x, values[3], color=MAIN)
    ax.plot(_time_axis(inputs, rows.table, path, time, ax), ends, color="black", lw=1)
    ax.set_xlabel(ax.get_xlabel() + literal(on_path(inputs, rows.paths, recent[-1])))
    ax.set_ylabel(_value_label(inputs, 0))
    plotting.legend_above(ax)
    return ax
