"""Figures of paths, their regimes, their volatility and their future."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gibbsmith.core import plotting, results
from gibbsmith.core.plotting import MAIN, MUTED, PALETTE, literal
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.brownian import analysis, draws, regimes
from gibbsmith.models.brownian.continuing import Continued
from gibbsmith.models.brownian.dates import dates_at, on_path
from gibbsmith.models.brownian.inputs import Inputs
from gibbsmith.models.brownian.variants import Variant
from gibbsmith.models.brownian.walks import Walks, values_of
from gibbsmith.models.shared.narrative import number

MOST_PATHS = 300

FAN = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def _clock(inputs: Inputs, table: Any, path: Any, time: Floats, ax: Axes) -> Floats:
    """Times on paths of a tidy table as the numbers of an x axis, which is labelled to suit."""
    own = dates_at(table, path, time)
    name = "step" if own is None else "date"
    ax.set_xlabel(name if inputs.columns.time is None else literal(inputs.columns.time))
    if inputs.columns.origin is None and own is None:
        return time
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return dates.date2num(inputs.times(time) if own is None else own)


def _ends(inputs: Inputs, table: Any, walks: Walks) -> Floats:
    """Where each step ends, as coordinates × steps. Increments are summed from zero."""
    if not inputs.increments:
        return values_of(table)[:, walks.row]
    total = walks.steps.change.cumsum(axis=1)
    return total - (total - walks.steps.change)[:, walks.steps.bounds[walks.member]]


def _value_label(inputs: Inputs, c: int) -> str:
    name = literal(inputs.columns.fitted[c])
    return f"running sum of {name}" if inputs.increments else name


def _draw_paths(inputs: Inputs, path: Any, colours: Any, ax: Axes) -> None:
    walks, ends = inputs.walks, _ends(inputs, inputs.table, inputs.walks)
    if path is None:
        some = results.spaced(walks.lengths.size, MOST_PATHS)
        which = np.flatnonzero(np.isin(walks.member, some))
        if some.size < walks.lengths.size:
            ax.set_title(f"{some.size} of {walks.lengths.size:,} paths", loc="right", size="small")
    else:
        which = inputs.find_path(walks, path)
    points = [ends - walks.steps.change, ends]
    if inputs.dimensions == 1:
        both = walks.time - walks.steps.span, walks.time
        times = [_clock(inputs, inputs.table, walks.path, time, ax) for time in both]
        points = [np.vstack(pair) for pair in zip(times, points, strict=True)]
        ax.set_ylabel(_value_label(inputs, 0))
    else:
        ax.set(xlabel=_value_label(inputs, 0), ylabel=_value_label(inputs, 1))
        ax.set_aspect("equal", "datalim")
    segments = np.transpose(points, (2, 0, 1))[which, :, :2]
    colours = colours if isinstance(colours, str) else colours[which]
    ax.add_collection(LineCollection(list(segments), colors=colours, lw=1, capstyle="round"))
    ax.autoscale_view()


def paths(inputs: Inputs, ax: Axes) -> Axes:
    """The data alone."""
    _draw_paths(inputs, None, MAIN, ax)
    return ax


def _colours(count: int) -> np.ndarray:
    """From cool to warm, as the volatility rises."""
    chosen = {1: [0], 2: [0, 3], 3: [0, 1, 3], 4: [0, 2, 1, 3], 5: [0, 5, 2, 1, 3]}
    chosen[6] = [0, 5, 2, 1, 3, 6]
    if count in chosen:
        return np.array(PALETTE)[chosen[count]]
    return colormaps["turbo"](np.linspace(0.05, 0.95, count))


def by_regime(variant: Variant, idata: Result, path: Any, ax: Axes | None) -> Axes:
    """Paths in time, or in their first two coordinates, coloured by `analysis.partition`."""
    inputs, ax = variant.inputs, plotting.axes(ax)
    table = regimes.table(inputs, idata, 0.95)
    labels: Ints = variant.by_step(analysis.partition(variant, idata).to_numpy())
    colours = _colours(len(table))
    _draw_paths(inputs, path, colours[labels], ax)
    keys = [Line2D([], [], color=colour, lw=3) for colour in colours]
    texts = [f"{k}: {number(value)}" for k, value in enumerate(table["volatility"])]
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(keys, texts, title="regime: volatility", **beside)
    return ax


def _volatility_label(inputs: Inputs) -> str:
    return literal(f"volatility over one {inputs.unit}")


def volatility(variant: Variant, idata: Result, path: Any, prob: float, ax: Axes | None) -> Axes:
    """One path's volatility, over the sizes of its steps."""
    inputs = variant.inputs
    which, ax = inputs.find_path(inputs.walks, path), plotting.axes(ax)
    found = analysis.volatility(variant, idata, prob).isel(obs=which)
    walks, steps = inputs.walks, inputs.steps
    x = _clock(inputs, inputs.table, walks.path[which], walks.time[which], ax)
    sizes = np.sqrt(np.mean(steps.change**2, axis=0) / steps.span)[which]
    ax.plot(x, sizes, ".", color=MUTED, ms=2, alpha=0.5, label="size of a step", rasterized=True)
    band: dict[str, Any] = {"color": PALETTE[5], "alpha": 0.5, "lw": 0, "zorder": 2}
    ax.fill_between(x, found["lower"], found["upper"], label=f"{100 * prob:g}% band", **band)
    ax.plot(x, found["mean"], color=MAIN, lw=1, label="mean")
    ax.set(ylabel=_volatility_label(inputs), ylim=(0, None))
    ax.set_xlabel(ax.get_xlabel() + literal(on_path(inputs, walks, which[0])))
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
    ax.fill_between(x, *band, color=PALETTE[5], alpha=0.5, lw=0, label=f"{100 * prob:g}% band")
    ax.plot(x, below.mean(axis=1), color=MAIN, label="mean")
    if not inputs.switching:
        count, _, squares = inputs.sums.T[:3]
        alone = np.sort(np.sqrt(squares / count / inputs.dimensions))
        ax.plot(x, np.searchsorted(alone, x) / alone.size, "--", c=MUTED, label="each path alone")
    noun = "time" if inputs.switching else "paths"
    ax.set(xscale="log", xlabel=_volatility_label(inputs), xlim=x[[0, -1]], ylim=(0, 1.02))
    ax.set_ylabel(f"share of the {noun} at or below")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    plotting.legend_above(ax)
    return ax


def fan(inputs: Inputs, rows: Continued, ahead: xr.Dataset, ax: Axes | None) -> Axes:
    """The end of a path, and then its forecast at the quantiles `FAN`, in the first coordinate."""
    ax, steps = plotting.axes(ax), ahead.sizes["step"]
    recent = rows.new[-max(3 * steps, 50) :]
    time, ends = rows.walks.time[recent], _ends(inputs, rows.table, rows.walks)[0, recent]
    values = ahead["quantiles"].to_numpy().reshape(len(FAN), steps, -1)[..., 0]
    values = np.insert(values + ends[-1] * inputs.increments, 0, ends[-1], axis=1)
    path = rows.walks.path[recent[-1]]
    x = _clock(inputs, rows.table, path, time[-1] + inputs.gap * np.arange(steps + 1), ax)
    for k, colour in enumerate(("#D6ECF9", "#9FD1F1", PALETTE[5])):
        ax.fill_between(x, values[k], values[-1 - k], color=colour, label=f"{1 - 2 * FAN[k]:.0%}")
    ax.plot(x, values[3], color=MAIN)
    ax.plot(_clock(inputs, rows.table, path, time, ax), ends, color="black", lw=1)
    ax.set_xlabel(ax.get_xlabel() + literal(on_path(inputs, rows.walks, recent[-1])))
    ax.set_ylabel(_value_label(inputs, 0))
    plotting.legend_above(ax)
    return ax
