"""The figures of both kinds of chain."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gibbsmith.core.errors import InputError
from gibbsmith.core.plotting import (
    MAIN,
    MUTED,
    PALETTE,
    SECOND,
    SIZE,
    axes,
    legend_above,
    literal,
)
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.markov.analysis import free_parameters
from gibbsmith.models.markov.inputs import GAP, Sequences
from gibbsmith.models.markov.timing import MOST_STEPS

MOST_LABELS = 30
FEWEST_STRIPES, MOST_STRIPES = 10, 50


def tall(rows: int) -> tuple[float, float]:
    """The size of a figure with so many labelled rows."""
    return SIZE[0], max(3.0, 1.2 + 0.22 * min(rows, MOST_LABELS))


def _label(axis: Any, labels: Any) -> None:
    every = -(-len(labels) // MOST_LABELS)
    axis.set_ticks(range(0, len(labels), every), [literal(label) for label in labels[::every]])


def _whole_numbers(ax: Axes, count: int) -> None:
    ax.set_xlim(0.4, count + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))


def _colours(m: int) -> Any:
    return PALETTE if m <= 6 else colormaps["viridis"](np.linspace(0, 1, m))


def _legend_beside(ax: Axes, name: str, handles: list[Any]) -> None:
    if len(handles) <= MOST_LABELS:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        ax.legend(handles=handles, title=literal(name), ncols=-(-len(handles) // 12), **beside)


def stripes(sequences: Sequences, ax: Axes | None) -> Axes:
    """A row for each of the first sequences, coloured by its states."""
    ax, lengths, m = (
        axes(ax),
        sequences.lengths[:MOST_STRIPES].clip(max=MOST_STEPS),
        len(sequences.states),
    )
    cells = np.full((lengths.size, lengths.max()), GAP)
    cells[np.arange(lengths.max()) < lengths[:, None]] = sequences.take(
        np.arange(lengths.size), lengths
    ).codes
    colours = to_rgba_array(_colours(m))[:m]
    ax.imshow(np.vstack([colours, [0, 0, 0, 0]])[cells], aspect="auto", interpolation="nearest")
    named = zip(colours, sequences.states, strict=True)
    _legend_beside(ax, sequences.name, [Patch(color=c, label=literal(state)) for c, state in named])
    count = sequences.lengths.size
    some = f" (the first {lengths.size} of {count:,})" * (lengths.size < count)
    ax.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    ax.set(xlabel="steps from the start", ylabel=f"sequences{some}", yticks=[])
    return ax


def series(sequences: Sequences, index: pd.Index | None, ax: Axes | None) -> Axes:
    """The states in time order, broken at gaps and boundaries; or `stripes` of many sequences."""
    if sequences.lengths.size >= FEWEST_STRIPES:
        return stripes(sequences, ax)
    ax, size = axes(ax, tall(len(sequences.states))), sequences.codes.size
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    usable = index is not None and len(index) == size and index.dtype.kind in "iufM"
    if index is None or not usable or not index.is_monotonic_increasing:
        timing = sequences.timing
        index = timing.axis() if timing and timing.last else pd.RangeIndex(size)
    first = max(size - MOST_STEPS, 0)
    x, codes = index[first - size :].to_numpy(), sequences.codes[first:]
    starts = np.cumsum(sequences.lengths[:-1], dtype=int) - first
    starts = starts[starts > 0]
    y = np.insert(np.where(codes == GAP, np.nan, codes), starts, np.nan)
    x, dot = np.insert(x, starts, x[starts]), 4 if size < 150 else 1.5
    ax.plot(x, y, "o-", color=MAIN, drawstyle="steps-mid", markersize=dot, linewidth=0.7)
    dated = index.dtype.kind == "M"
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    _label(ax.yaxis, sequences.states)
    shown = f" (the last {MOST_STEPS} of {size:,})" if first else ""
    ax.set_xlabel(literal(index.name or ("date" if dated else "position")) + shown)
    ax.set(ylabel=literal(sequences.name), ylim=(-0.5, len(sequences.states) - 0.5))
    return ax


def orders(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Both estimates of the order probabilities."""
    if not {"probability", "paper_probability"} <= set(getattr(table, "columns", ())):
        raise InputError("plot_orders takes the table that gs.select_order returns.")
    ax, x = axes(ax), np.arange(1, len(table) + 1)
    ax.bar(x - 0.2, table["probability"], 0.4, color=MAIN, label="marginal likelihood")
    ax.bar(x + 0.2, table["paper_probability"], 0.4, color=SECOND, label="the paper's estimate")
    _whole_numbers(ax, len(table))
    every = -(-len(table) // 20) if table.index.name == "order" else 1
    ax.set_xticks(x[::every], list(map(literal, table.index[::every])))
    ax.set(xlabel=table.index.name or "order", ylabel="probability", ylim=(0, 1))
    legend_above(ax)
    return ax


def lag_weights(lam: Floats, chosen: Ints, ax: Axes | None) -> Axes:
    """Medians and intervals from draws × lags."""
    ax, lags = axes(ax), np.arange(1, lam.shape[1] + 1)
    low, lower, middle, upper, high = np.quantile(lam, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    ax.plot(lags, middle, "o", color=MAIN, markerfacecolor="white", zorder=3, label="median")
    ax.vlines(lags, lower, upper, color=MAIN, linewidth=5, label="50% interval")
    ax.vlines(lags, low, high, color=MAIN, linewidth=1.2, label="95% interval")
    _whole_numbers(ax, lags.size)
    if chosen[-1] > lags.size:
        ax.set_xticks(lags, list(map(str, chosen)))
    ax.set(xlabel="lag (1 is the latest state)", ylabel="weight λ", ylim=(-0.03, 1.03))
    legend_above(ax)
    return ax


def transitions(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A shaded table of probabilities, with their values where they fit."""
    ax, values = axes(ax, tall(len(table))), table.to_numpy()
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="probability")
    if len(table) <= MOST_LABELS and table.shape[1] <= 10:
        for (i, j), value in np.ndenumerate(values):
            colour = "white" if value > 0.6 else "black"
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, size="small")
    _label(ax.xaxis, table.columns)
    _label(ax.yaxis, table.index)
    if table.shape[1] * max(len(str(state)) + 1 for state in table.columns) > 48:
        ax.tick_params(axis="x", labelrotation=90)
    ax.set(
        xlabel="next state",
        ylabel="from" if table.index.name == "from" else "history, oldest first",
    )
    return ax


def counts(pairs: Sequences, ax: Axes | None) -> Axes:
    """A table of counts, as shares of each row."""
    table = np.zeros((len(pairs.states),) * 2)
    table[pairs.codes[::2], pairs.codes[1::2]] = pairs.repeats
    table /= np.maximum(table.sum(axis=1, keepdims=True), 1)
    return transitions(pd.DataFrame(table, pairs.states.rename("from"), pairs.states), ax)


def stationary(law: xr.DataArray, ax: Axes | None) -> Axes:
    """Box plots of the likeliest states or histories."""
    dim, draws = str(law.dims[-1]), law.to_numpy().reshape(-1, law.shape[-1])
    shown = np.sort(np.argsort(-draws.mean(axis=0), kind="stable")[:MOST_LABELS])
    ax = axes(ax, tall(shown.size))
    ax.boxplot(
        draws[:, shown],
        positions=range(shown.size),
        orientation="horizontal",
        patch_artist=True,
        boxprops={"facecolor": PALETTE[5]},
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": MUTED, "rasterized": True},
    )
    _label(ax.yaxis, law[dim].to_numpy()[shown])
    name = "history, oldest first" if dim == "history" else dim
    some = f" ({shown.size} of {draws.shape[1]:,})" if shown.size < draws.shape[1] else ""
    ax.set(xlabel="long-run probability", ylabel=name + some, ylim=(shown.size - 0.5, -0.5))
    ax.set_xlim(left=0)
    return ax


def forecast(probability: xr.DataArray, name: str, ax: Axes | None) -> Axes:
    """Stacked bars from steps × states."""
    ax, values, m = axes(ax), probability.to_numpy(), probability.shape[1]
    colours, floors = _colours(m), values.cumsum(axis=1) - values
    for k, state in enumerate(probability["state"].to_numpy()):
        style: dict[str, Any] = {"color": colours[k], "label": literal(state)}
        ax.bar(probability["step"], values[:, k], bottom=floors[:, k], **style)
    _whole_numbers(ax, len(values))
    start = f", after {history}" if (history := probability.attrs["history"]) else ""
    ax.set(xlabel=literal(f"steps ahead{start}"), ylabel="probability", ylim=(0, 1))
    _legend_beside(ax, name, ax.containers[: -m - 1 : -1])
    return ax


def parameter_counts(m: int, max_order: int, ax: Axes | None) -> Axes:
    """Free parameters against the order, on a log scale."""
    if max_order * np.log10(m) > 200:
        raise InputError(f"{m}^{max_order} parameters are too many to draw. Lower max_order.")
    ax, lags = axes(ax), range(1, max_order + 1)
    names = {"full": "full chain", "per_lag": "MTD, a matrix a lag", "mtd": "MTD"}
    for (kind, name), colour, marker in zip(names.items(), PALETTE[2::-1], "s^o", strict=True):
        counts = [float(free_parameters(m, order, kind)) for order in lags]
        ax.plot(lags, counts, marker=marker, color=colour, label=name)
    _whole_numbers(ax, max_order)
    ax.set(xlabel="order", ylabel=f"free parameters with {m} states", yscale="log")
    legend_above(ax)
    return ax
