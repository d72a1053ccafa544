"""The mixture's figures. Those that take several fits overlay them."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting, results
from gibbsmith.core.plotting import MUTED, PALETTE, literal
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.mixture import analysis, clusters, pairs
from gibbsmith.models.mixture.clusters import Grouping
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.mixture.pairs import Panels

SQUARE = (5.4, 4.4)
HEAT_MAP_RECORDS, MOST_BANDS = 300, 2

#: The draws behind a small panel's band; those behind a contour, and its grid's points each way.
PANEL_DRAWS, CONTOUR_DRAWS, CONTOUR_POINTS = 500, 100, 60

#: Black is kept for the marks of doubt.
COLOURS = (*PALETTE[:6], PALETTE[7], "#882255", "#332288", "#999933")


def _colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def _bars(panels: Panels, a: int, groups: Ints | None = None) -> tuple[Floats, Floats]:
    """A histogram's edges, and its heights with one more of the groups in each row."""
    known = ~np.isnan(panels.values[:, a])
    values = panels.values[known, a]
    groups = np.zeros(values.size, int) if groups is None else groups[known]
    bins = np.clip(3.5 * np.sqrt(values.size) / (1 + panels.grid), 5, 40 if panels.grid else 100)
    edges = plotting.bin_edges(values, int(bins))
    counts = np.histogram2d(groups, values, [np.arange(groups.max() + 2), edges])[0]
    heights = counts.cumsum(axis=0) / (values.size * np.diff(edges))
    return edges.clip(panels.low[a], panels.high[a]) if panels.grid else edges, heights


def _fill(panels: Panels, a: int, edges: Floats, ends: Any, peak: float, **style: Any) -> None:
    lower, upper = (panels.height(a, end, peak) for end in ends)
    panels.ax.stairs(upper, panels.across(a, edges), baseline=lower, fill=True, lw=0, **style)


def _backdrop(panels: Panels, peaks: Mapping[int, float]) -> dict[int, float]:
    """Draw the data in grey, and return the top of each histogram's panel."""
    tops = {}
    for a in panels.singles():
        edges, (heights,) = _bars(panels, a)
        tops[a], label = max(heights.max(), peaks.get(a, 0)), None if a else "data"
        _fill(panels, a, edges, (0.0, heights), tops[a], color=MUTED, alpha=0.4, label=label)
    panels.scatter(panels.shown, color=MUTED, alpha=0.6)
    return tops


def data(inputs: Inputs, ax: Axes | None) -> Axes:
    panels = Panels(inputs, pairs.chosen(inputs, None), ax)
    _backdrop(panels, {})
    return panels.ax


def _contours(inputs: Inputs, idata: Result, panels: Panels, a: int, b: int, colour: str) -> None:
    x, y = np.meshgrid(*np.linspace(panels.low, panels.high, CONTOUR_POINTS).T[[a, b]])
    columns, rows = [panels.columns[a], panels.columns[b]], np.c_[x.ravel(), y.ravel()]
    height = analysis.margin(inputs, idata, columns, rows, 0.5, CONTOUR_DRAWS)[0]
    ordered = np.sort(height)
    levels = np.unique(ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), [0.1, 0.5])])
    places = panels.across(a, x), panels.up(b, y), height.reshape(x.shape)
    panels.ax.contour(*places, levels, colors=colour, linewidths=[0.7, 1.4])


def density(
    inputs: Inputs, fits: Mapping[str, Result], prob: float, columns: list[int], ax: Axes | None
) -> Axes:
    panels, curves = Panels(inputs, columns, ax), {}
    ax, most = panels.ax, PANEL_DRAWS if panels.grid else results.CEILING
    for a in panels.singles():
        x = analysis.grid(inputs, columns[a], margin=pairs.MARGIN if panels.grid else 0.1)
        x = x.clip(panels.low[a], panels.high[a]) if panels.grid else x
        given = [columns[a]], x[:, None], prob, most
        curves[a] = x, np.array([analysis.margin(inputs, fit, *given) for fit in fits.values()])
    tops = _backdrop(panels, {a: bands[:, 0].max() for a, (_, bands) in curves.items()})
    for k, (name, idata) in enumerate(fits.items()):
        label = f"mean, {100 * prob:g}% band" if curves else "50% and 90% of the mass"
        label = literal(name) if len(fits) > 1 else label
        for a, (x, bands) in curves.items():
            place, (mean, *band) = panels.across(a, x), panels.height(a, bands[k], tops[a])
            if len(fits) <= MOST_BANDS:
                ax.fill_between(place, *band, color=_colour(k), alpha=0.2, lw=0)
            ax.plot(place, mean, color=_colour(k), label=None if a else label)
        if not curves:
            ax.plot([], [], color=_colour(k), label=label)
        for a, b in panels.pairs():
            _contours(inputs, idata, panels, a, b, _colour(k))
    if len(columns) == 1:
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.12 * ax.get_ylim()[1]))
    panels.legend()
    return ax


def telling_columns(grouping: Grouping, columns: Any = None) -> list[int]:
    """Those named, or those with most of their variance between the clusters."""
    records = grouping.inputs.records.set_axis(range(grouping.inputs.unit.size), axis=1)
    between = records.groupby(grouping.partition.to_numpy()).transform("mean").var()
    return pairs.chosen(grouping.inputs, columns, (between / records.var()).to_numpy())


def by_cluster(grouping: Grouping, columns: Any, ax: Axes | None) -> Axes:
    panels = Panels(grouping.inputs, telling_columns(grouping, columns), ax)
    found, doubtful = grouping.partition.to_numpy(), grouping.certainty < clusters.SURE
    sizes = np.bincount(found)
    # The largest clusters get a colour each, in order of their numbers, and the rest share grey.
    named = np.sort(np.argsort(-sizes, kind="stable")[: len(COLOURS)])
    groups = np.where(np.isin(found, named), np.searchsorted(named, found), named.size)
    labels = [*(f"cluster {k} ({sizes[k]:,})" for k in named), "smaller clusters"]
    colours, alone = (*COLOURS, MUTED), len(panels.columns) == 1
    for a in panels.singles():
        edges, heights = _bars(panels, a, groups)
        for g, ends in enumerate(pairwise([0.0, *heights])):
            style = {"color": colours[g], "alpha": 0.75, "label": labels[g] if alone else None}
            _fill(panels, a, edges, ends, heights.max(), **style)
    for g in range(groups.max() + 1):
        panels.scatter(panels.shown[groups[panels.shown] == g], labels[g], color=colours[g])
    if doubtful.any():
        marked = panels.shown[doubtful[panels.shown]]
        label = f"probability below {clusters.SURE:g} ({doubtful.sum():,})"
        ring = {"s": 1.8 * panels.dot, "facecolors": "none", "edgecolors": "black"}
        panels.scatter(marked, label, linewidths=0.7, **ring)
        if alone:
            rug = panels.values[marked, 0], np.zeros(marked.size)
            panels.ax.plot(*rug, "|", color="black", ms=12, clip_on=False, label=label)
    panels.legend(beside=alone)
    return panels.ax


def coclustering(grouping: Grouping, subset: Any, ax: Axes | None) -> Axes:
    inputs, subset = grouping.inputs, HEAT_MAP_RECORDS if subset is None else subset
    matrix = clusters.coclustering(inputs, grouping.idata, subset)
    if inputs.several:
        records = matrix["obs"].to_numpy()
        values = grouping.partition.to_numpy()[records]
        order = np.lexsort((-grouping.certainty[records], values))
        names, first, counts = np.unique(values[order], return_index=True, return_counts=True)
        wide = counts >= order.size / 30
        ticks, texts = (first + (counts - 1) // 2)[wide], list(map(str, names[wide]))
    else:
        values = matrix["value"].to_numpy()
        order = np.argsort(values, kind="stable")
        ticks = np.unique(np.linspace(0, order.size - 1, 5).round().astype(int))
        decimals = max(0, 2 - int(np.floor(np.log10(np.ptp(values) or 1.0))))
        texts = [f"{value:,.{decimals}f}" for value in values[order[ticks]]]
    ax, shown = plotting.axes(ax, SQUARE), matrix.to_numpy()[np.ix_(order, order)]
    image = ax.imshow(shown, "Blues", vmin=0, vmax=1, origin="lower", interpolation="nearest")
    ax.set_xticks(ticks, texts)
    ax.set_yticks(ticks, texts)
    label = literal(f"records in order of {'cluster' if inputs.several else inputs.name}")
    ax.set(xlabel=label, ylabel=label)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster", shrink=0.85)
    return ax


def elbo(fits: Mapping[str, Result], ax: Axes | None) -> Axes:
    traces = {name: analysis.elbo_traces(idata) for name, idata in fits.items()}
    ax, ends = plotting.axes(ax), []
    for k, (name, starts) in enumerate(traces.items()):
        lines = [start.dropna("step") for start in starts]
        finals = [float(line[-1]) for line in lines]
        ends += finals
        for position, line in enumerate(lines):
            best = position == np.argmax(finals)
            style = {"label": literal(name), "lw": 2} if best else {"alpha": 0.35, "lw": 1}
            ax.plot(line["step"], line, "-o", color=_colour(k), ms=4, markevery=[-1], **style)
    # The first steps lie far below, and would flatten the differences that matter.
    reach = max(np.ptp(ends), 10.0)
    lowest = max(min(float(starts.min()) for starts in traces.values()), min(ends) - 2 * reach)
    ax.set(xscale="log", xlabel="step", ylabel="ELBO")
    ax.set_ylim(lowest - 0.1 * reach, max(ends) + 0.15 * reach)
    ax.legend(frameon=False, loc="lower right")
    return ax


def cluster_count(fits: Mapping[str, Result], ax: Axes | None) -> Axes:
    ax, width = plotting.axes(ax), 0.8 / len(fits)
    for k, (name, idata) in enumerate(fits.items()):
        counts = analysis.cluster_count(idata)
        centres = counts.index + width * (k - (len(fits) - 1) / 2)
        ax.bar(centres, counts, width, color=_colour(k), label=literal(name))
    left, right = ax.get_xlim()
    ax.set(xlabel="number of clusters", ylabel="posterior probability")
    ax.set_xlim(max(left - 1, 0.4), right + 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(fits) > 1:
        ax.legend(frameon=False)
    return ax
