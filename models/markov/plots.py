"""The figures of both kinds of chain."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Circle, FancyArrowPatch, Patch
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting
from gibbsmith.core.errors import InputError
from gibbsmith.core.plotting import MAIN, MUTED, PALETTE, SECOND, SIZE, axes, legend_above, literal
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.markov.definition import ChainDefinition
from gibbsmith.models.markov.inputs import GAP, MOST_STEPS, Sequences
from gibbsmith.models.markov.occupancy import Shares
from gibbsmith.models.shared.marks import short, shortened

MOST_LABELS = 30
FEWEST_STRIPES, MOST_STRIPES = 10, 50

#: The graph's size, its most states, and the curvature of its arrows.
GRAPH, MOST_NODES, BEND = (7.0, 5.5), 15, 0.12
#: An arrow is drawn if it takes this share of the moves away from its state.
FAINTEST = 0.05


def tall(rows: int) -> tuple[float, float]:
    """The size of a figure with so many labelled rows."""
    return SIZE[0], max(3.0, 1.2 + 0.22 * min(rows, MOST_LABELS))


def beside(count: int) -> tuple[float, float]:
    """The size of a figure with so many entries in a legend beside it."""
    return SIZE[0], max(SIZE[1], tall(count)[1] * (count <= MOST_LABELS))


def _is_turned(states: pd.Index) -> bool:
    return len(states) * max(len(str(state)) + 1 for state in states) > 40


def matrix_size(rows: int, states: pd.Index) -> tuple[float, float]:
    """The size of a figure of transitions, with room for the next states' names below it."""
    longest = max(map(len, shortened(states[:MOST_LABELS], 30)))
    return SIZE[0], tall(rows)[1] + 0.07 * longest * _is_turned(states)


def _largest(values: Floats, most: int) -> Ints:
    """The positions of the `most` largest values, in their own order."""
    return np.sort(np.argsort(-values, kind="stable")[:most])


def _label(axis: Any, labels: Any) -> None:
    every = -(-len(labels) // MOST_LABELS)
    axis.set_ticks(range(0, len(labels), every), shortened(labels[::every], 30))


def _whole_numbers(ax: Axes, count: int) -> None:
    ax.set_xlim(0.4, count + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))


def _colours(m: int) -> Any:
    return PALETTE if m <= 6 else colormaps["viridis"](np.linspace(0, 1, m))


def _legend_beside(ax: Axes, name: str, handles: list[Any]) -> None:
    if len(handles) <= MOST_LABELS:
        size = "small" if len(handles) > 12 else None
        ax.legend(handles=handles, title=short(name), fontsize=size, **plotting.BESIDE)


def stripes(sequences: Sequences, ax: Axes | None) -> Axes:
    """A row for each of the first sequences, coloured by its states."""
    ax, m = axes(ax, beside(len(sequences.states))), len(sequences.states)
    lengths = sequences.lengths[:MOST_STRIPES].clip(max=MOST_STEPS)
    first = sequences.take(np.arange(lengths.size), lengths)
    cells = np.full((lengths.size, lengths.max()), GAP)
    cells[np.arange(lengths.max()) < lengths[:, None]] = first.codes
    colours = to_rgba_array(_colours(m))[:m]
    ax.imshow(np.vstack([colours, [0, 0, 0, 0]])[cells], aspect="auto", interpolation="nearest")
    named = zip(colours, shortened(sequences.states, 30), strict=True)
    _legend_beside(ax, sequences.name, [Patch(color=c, label=state) for c, state in named])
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
        plotting.date_ticks(ax)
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
    ax, values = axes(ax, matrix_size(len(table), table.columns)), table.to_numpy()
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="probability")
    if len(table) <= MOST_LABELS and table.shape[1] <= 10:
        for (i, j), value in np.ndenumerate(values):
            colour = "white" if value > 0.6 else "black"
            ax.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, size="small")
    _label(ax.xaxis, table.columns)
    _label(ax.yaxis, table.index)
    if _is_turned(table.columns):
        ax.tick_params(axis="x", labelrotation=90)
    if table.shape[1] > 15:
        ax.tick_params(labelsize="x-small")
    ylabel = "from" if table.index.name == "from" else "history, oldest first"
    ax.set(xlabel="next state", ylabel=ylabel)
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
    shown = _largest(draws.mean(axis=0), MOST_LABELS)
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
    values, m = probability.to_numpy(), probability.shape[1]
    ax = axes(ax, beside(m))
    colours, floors = _colours(m), values.cumsum(axis=1) - values
    for k, label in enumerate(shortened(probability["state"].to_numpy(), 30)):
        ax.bar(
            probability["step"], values[:, k], bottom=floors[:, k], color=colours[k], label=label
        )
    _whole_numbers(ax, len(values))
    start = f", after {short(history, 36)}" if (history := probability.attrs["history"]) else ""
    ax.set(xlabel=f"steps ahead{start}", ylabel="probability", ylim=(0, 1))
    _legend_beside(ax, name, ax.containers[: -m - 1 : -1])
    return ax


def parameter_counts(m: int, max_order: int, ax: Axes | None) -> Axes:
    """Free parameters against the order, on a log scale."""
    if max_order * np.log10(m) > 200:
        raise InputError(f"{m}^{max_order} parameters are too many to draw. Lower max_order.")
    ax, order = axes(ax), np.arange(1.0, max_order + 1)
    counts = {
        "full chain": m**order * (m - 1),
        "MTD, a matrix a lag": order * m * (m - 1) + order - 1,
        "MTD": m * (m - 1) + order - 1,
    }
    for name, colour, marker in zip(counts, PALETTE[2::-1], "s^o", strict=True):
        ax.plot(order, counts[name], marker=marker, color=colour, label=name)
    _whole_numbers(ax, max_order)
    ax.set(xlabel="order", ylabel=f"free parameters with {m} states", yscale="log")
    legend_above(ax)
    return ax


def _chance(value: float) -> str:
    digits = 2 if 0.095 <= value < 0.995 else 3
    return f"{value:.{digits}f}" if value >= 0.001 else "<0.001" if value else "0"


def _number_arrows(ax: Axes, arrows: Ints, chances: Floats, centres: Any, radius: float) -> None:
    """Write the chances, the largest first, each where it is furthest from the other arrows.

    Points are complex numbers. A chance that would lie on a state or on another is left out.
    """
    a, b, t = centres[arrows[:, :1]], centres[arrows[:, 1:]], np.linspace(0.1, 0.9, 33)
    curves = a + (b - a) * (t - 2j * BEND * t * (1 - t))
    free = np.abs(curves[..., None] - centres).min(axis=2) > radius + 0.14
    box = {"facecolor": "white", "edgecolor": "none", "boxstyle": "round,pad=0.25"}
    for k in np.argsort(-chances, kind="stable"):
        others = np.delete(curves, k, axis=0).ravel()
        room = np.abs(curves[k, :, None] - others).min(axis=1, initial=0.15) - 0.02 * abs(t - 0.45)
        if free[k].any():
            z = curves[k, np.argmax(np.where(free[k], room, -1))]
            ax.text(z.real, z.imag, _chance(chances[k]), ha="center", va="center", size=8, bbox=box)
            free &= (abs(curves.real - z.real) > 0.25) | (abs(curves.imag - z.imag) > 0.09)


def graph(chain: ChainDefinition, idata: Result, ax: Axes | None) -> Axes:
    """The commonest states in a ring, with an arrow for each of their usual moves."""
    table, absorbing = chain.moves(idata), chain.zeros.absorbing
    ax, moves = axes(ax, GRAPH), np.nan_to_num(table.to_numpy()) * (1 - np.eye(len(table)))
    shown = _largest(chain.frequencies, MOST_NODES)
    angles = np.pi / 2 - 2 * np.pi * np.arange(shown.size) / shown.size
    centres = np.exp(1j * (angles + np.pi / 2 * (shown.size == 2)))
    radius, nodes = min(0.16, 1.9 / shown.size), []
    for k, z, name in zip(shown, centres, shortened(table.index[shown], 36), strict=True):
        colour, stay = SECOND if absorbing[k] else PALETTE[5], table.iat[k, k]
        nodes.append(ax.add_patch(Circle((z.real, z.imag), radius, color=colour, alpha=0.5)))
        inside = "end" if absorbing[k] else "?" if np.isnan(stay) else _chance(stay)
        ax.text(z.real, z.imag, inside, ha="center", va="center", size="small")
        side = "center" if abs(z.real) < 0.1 else "left" if z.real > 0 else "right"
        out = z * (1 + radius + (0.1 if side == "center" else 0.06))
        size = "x-small" if len(name) > 14 else None
        name = textwrap.fill(name, 14, break_long_words=False)
        level = (
            "center" if size is None or abs(z.imag) < 0.7 else ("top", "bottom")[int(z.imag > 0)]
        )
        ax.text(out.real, out.imag, name, ha=side, va=level, weight="bold", size=size)
    drawn = ((moves > 0) & (moves >= FAINTEST * moves.sum(axis=1, keepdims=True)))[shown][:, shown]
    moves = moves[shown][:, shown]
    for i, j in np.argwhere(drawn):
        (a, b), weight = centres[[i, j]], moves[i, j] / moves[drawn].max()
        style: dict[str, Any] = {"alpha": 0.35 + 0.5 * weight, "lw": 0.5 + 4 * weight}
        bend: dict[str, Any] = {"connectionstyle": f"arc3,rad={BEND}", "arrowstyle": "-|>"}
        ends: dict[str, Any] = {"patchA": nodes[i], "patchB": nodes[j], "mutation_scale": 13}
        tips = (a.real, a.imag), (b.real, b.imag)
        ax.add_patch(FancyArrowPatch(*tips, color=MAIN, **style | bend | ends))
    _number_arrows(ax, np.argwhere(drawn), moves[drawn], centres, radius)
    some = f"The {shown.size} commonest of {len(table)} states. " * (shown.size < len(table))
    ax.set_xlabel(
        f"{some}A circle holds the chance of staying.\nAn arrow under {FAINTEST:.0%} of the moves "
        "away from its state is left out.",
        size="small",
    )
    ax.set(xlim=(-1.75, 1.75), ylim=(centres.imag.min() - 0.4, centres.imag.max() + 0.4))
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    return ax


def shares(found: Shares, ax: Axes | None) -> Axes:
    """A line for each of the commonest states, in a band of its replicates."""
    ax, states, calendar = axes(ax), found.sequences.states, found.sequences.calendar
    lower, upper = np.quantile(found.replicates, [0.025, 0.975], axis=0)
    shown, handles = _largest(np.nansum(found.observed, axis=0), len(PALETTE)), []
    line = "o-" if len(found.steps) < 25 else "-"
    for k, colour, label in zip(shown, PALETTE, shortened(states[shown]), strict=False):
        ax.fill_between(found.steps, lower[:, k], upper[:, k], color=colour, alpha=0.25, lw=0)
        handles += ax.plot(found.steps, found.observed[:, k], line, color=colour, ms=3, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    notes = [f"{found.pooled:,} steps a point"] * (found.pooled > 1)
    notes += [f"a sample of {found.sequences.lengths.size:,} sequences"] * found.sampled
    if calendar:
        every = -(-len(calendar) * (max(map(len, calendar)) + 3) // 64)
        ticks = range(0, min(int(found.steps[-1]) + 1, len(calendar)), every)
        ax.set_xticks(ticks, [literal(calendar[k]) for k in ticks])
    xlabel = "time" if calendar else "steps from the start"
    ax.set(xlabel=xlabel + f" ({', '.join(notes)})" * bool(notes), ylabel="share", ylim=(0, None))
    some = f" ({shown.size} of {len(states)})" * (shown.size < len(states))
    band = Patch(color=MUTED, alpha=0.25, linewidth=0, label="95% of\nreplicates")
    ax.legend(
        handles=[*handles, band], title=literal(found.sequences.name) + some, **plotting.BESIDE
    )
    return ax
