"""The mixture's figures. Those that take several fits overlay them."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import compat, plotting, results
from gibbsmith.core.checks import find_column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.plotting import MUTED, PALETTE, literal, nth_colour
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.mixture import analysis
from gibbsmith.models.mixture.analysis import SURE, BestPartition
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.narrative import number

#: The columns that are shown by default, and the most records.
MOST_COLUMNS, MOST_RECORDS = 6, 3000

#: The share of a panel's place that it fills, and of a column's range that is added at each end.
FILLED, MARGIN = 0.94, 0.06

SQUARE = (5.4, 4.4)
HEAT_MAP_RECORDS, MOST_BANDS = 300, 2

#: The draws behind a small panel's band; those behind a contour, and its grid's points each way.
PANEL_DRAWS, CONTOUR_DRAWS, CONTOUR_POINTS = 500, 100, 60

#: Black is kept for the marks of doubt.
COLOURS = (*PALETTE[:6], PALETTE[7], "#882255", "#332288", "#999933")


def shown_columns(inputs: Inputs, columns: Any = None, merit: Floats | None = None) -> list[int]:
    """The positions of the named columns; by default of the first few, or the few of most merit."""
    labels = inputs.records.columns
    if columns is None:
        order = np.arange(labels.size) if merit is None else np.argsort(-merit, kind="stable")
        return sorted(order[:MOST_COLUMNS].tolist())
    names = columns if pd.api.types.is_list_like(columns) else [columns]
    found = [list(labels).index(find_column(inputs.records, name, "columns")) for name in names]
    if not found or len(set(found)) < len(found):
        raise InputError(f"columns must name some of {listing(labels)}, each once.")
    return found


def figure_size(count: int) -> tuple[float, float]:
    """The size in inches of a figure of so many columns."""
    return {1: plotting.SIZE, 2: (6.5, 5.0)}.get(count, (min(2.0 + 1.3 * count, 9.0),) * 2)


class Panels:
    """A pairs plot within one Axes: a lower triangle of panels, with histograms on the diagonal.

    One or two columns get a plain plot in their own units instead. The methods' a and b count
    among the `columns` that are shown.
    """

    def __init__(self, inputs: Inputs, columns: list[int], ax: Axes | None) -> None:
        self.ax, self.columns = plotting.axes(ax, figure_size(len(columns))), columns
        self.values, self.grid = inputs.records.to_numpy()[:, columns], len(columns) > 2
        low, high = np.nanmin(self.values, axis=0), np.nanmax(self.values, axis=0)
        reach = np.maximum(MARGIN * (high - low), inputs.resolution[columns] / 2)
        self.low, self.high = low - reach, high + reach
        self.names = [literal(inputs.names[j]) for j in columns]
        #: The records to draw as points.
        self.shown = np.random.default_rng(0).permutation(inputs.count)[:MOST_RECORDS]
        self.dot = float(np.clip(6000 / self.shown.size / len(columns), 3, 22))
        width = inputs.unit.size
        notes = [f"{len(columns)} of {width} columns"] * (len(columns) < width)
        notes += [f"{MOST_RECORDS:,} of {inputs.count:,} records"] * (inputs.count > MOST_RECORDS)
        if len(columns) > 1 and notes:
            self.ax.set_title(", ".join(notes), loc="left", color=MUTED, fontsize="small")
        if self.grid:
            self._frame()
        else:
            self.ax.set(xlabel=self.names[0], ylabel=(*self.names, "density")[1])
            self.ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)

    def pairs(self) -> Iterator[tuple[int, int]]:
        """The columns across and up, of each panel of two."""
        return ((a, b) for b in range(len(self.columns)) for a in range(b))

    def singles(self) -> range:
        """The columns that have a panel to themselves."""
        return range(0 if len(self.columns) == 2 else len(self.columns))

    def across(self, a: int, values: Any) -> Any:
        """The horizontal position of values of column a."""
        share = (values - self.low[a]) / (self.high[a] - self.low[a])
        return a + FILLED * share if self.grid else values

    def up(self, b: int, values: Any) -> Any:
        """The vertical position of values of column b."""
        return self.across(b, values) - 2 * b if self.grid else values

    def height(self, a: int, densities: Any, peak: float) -> Any:
        """Densities in the panel of one column, whose top is a little above `peak`."""
        return FILLED * np.minimum(densities / (1.08 * peak), 1) - a if self.grid else densities

    def scatter(self, records: Any, label: str | None = None, **style: Any) -> None:
        """Points in every panel of two, for those of these records that have both values."""
        rows, style = self.values[records], {"s": self.dot, "linewidths": 0} | style
        places = [(self.across(a, rows[:, a]), self.up(b, rows[:, b])) for a, b in self.pairs()]
        if places:
            self.ax.scatter(*np.concatenate(places, axis=1), label=label, **style)

    def legend(self, beside: bool = False) -> None:
        inside = {"frameon": False, "loc": "upper right" if self.grid else "best"}
        place = plotting.BESIDE if beside or len(self.columns) == 2 else inside
        self.ax.legend(markerscale=max((22 / self.dot) ** 0.5, 1), **place)

    def _frame(self) -> None:
        ax, count = self.ax, len(self.columns)
        box = FILLED * np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
        for a, b in [*self.pairs(), *((a, a) for a in self.singles())]:
            ax.plot(a + box[0], box[1] - b, color="0.8", lw=0.6, zorder=0)
        for axis, place, first in ((ax.xaxis, self.across, 0), (ax.yaxis, self.up, 1)):
            places, texts = [], []
            for j in range(first, count):
                low, high = self.low[j], self.high[j]
                inner = low + 0.04 * (high - low), high - 0.04 * (high - low)
                ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*inner)
                ticks = ticks[(inner[0] <= ticks) & (ticks <= inner[1])]
                places += list(place(j, ticks))
                texts += [_tick(tick, high - low) for tick in ticks]
            axis.set_ticks(places, texts, fontsize="x-small", rotation=90 * (axis is ax.xaxis))
        for j, name in enumerate(self.names):
            ax.text(j + 0.02, FILLED + 0.02 - j, name, va="bottom", fontsize="small")
        ax.set(xlim=(-0.01, count), ylim=(0.99 - count, 1.12))
        ax.spines[:].set_visible(False)


def _tick(value: float, span: float) -> str:
    text = number(round(value / span, 9) * span, span)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def _bars(panels: Panels, a: int, groups: Ints | None = None) -> tuple[Floats, Floats]:
    """The edges of column a's histogram, and its stacked heights, with a row for each group."""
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
    panels = Panels(inputs, shown_columns(inputs), ax)
    _backdrop(panels, {})
    return panels.ax


def _contours(inputs: Inputs, idata: Result, panels: Panels, a: int, b: int, colour: str) -> None:
    x, y = np.meshgrid(*np.linspace(panels.low, panels.high, CONTOUR_POINTS).T[[a, b]])
    columns, rows = [panels.columns[a], panels.columns[b]], np.c_[x.ravel(), y.ravel()]
    height = analysis.marginal_density(inputs, idata, columns, rows, 0.5, CONTOUR_DRAWS)[0]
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
        x = analysis.grid(inputs, columns[a], margin=MARGIN if panels.grid else 0.1)
        x = x.clip(panels.low[a], panels.high[a]) if panels.grid else x
        given = [columns[a]], x[:, None], prob, most
        found = [analysis.marginal_density(inputs, fit, *given) for fit in fits.values()]
        curves[a] = x, np.array(found)
    tops = _backdrop(panels, {a: bands[:, 0].max() for a, (_, bands) in curves.items()})
    for k, (name, idata) in enumerate(fits.items()):
        label = f"mean, {100 * prob:g}% band" if curves else "50% and 90% of the mass"
        label = literal(name) if len(fits) > 1 else label
        for a, (x, bands) in curves.items():
            place, (mean, *band) = panels.across(a, x), panels.height(a, bands[k], tops[a])
            if len(fits) <= MOST_BANDS:
                ax.fill_between(place, *band, color=nth_colour(k), alpha=0.2, lw=0)
            ax.plot(place, mean, color=nth_colour(k), label=None if a else label)
        if not curves:
            ax.plot([], [], color=nth_colour(k), label=label)
        for a, b in panels.pairs():
            _contours(inputs, idata, panels, a, b, nth_colour(k))
    if len(columns) == 1:
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.12 * ax.get_ylim()[1]))
    panels.legend()
    return ax


def by_cluster(best: BestPartition, columns: Any, ax: Axes | None) -> Axes:
    """The records by cluster; by default, in the columns that differ most between clusters."""
    found, doubtful = best.partition.to_numpy(), best.certainty < SURE
    records = pd.DataFrame(best.inputs.records.to_numpy())
    between = records.groupby(found).transform("mean").var() / records.var()
    panels = Panels(best.inputs, shown_columns(best.inputs, columns, between.to_numpy()), ax)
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
        label = f"probability below {SURE:g} ({doubtful.sum():,})"
        ring = {"s": 1.8 * panels.dot, "facecolors": "none", "edgecolors": "black"}
        panels.scatter(marked, label, linewidths=0.7, **ring)
        if alone:
            rug = panels.values[marked, 0], np.zeros(marked.size)
            panels.ax.plot(*rug, "|", color="black", ms=12, clip_on=False, label=label)
    panels.legend(beside=alone)
    return panels.ax


def coclustering(best: BestPartition, subset: Any, ax: Axes | None) -> Axes:
    inputs, subset = best.inputs, HEAT_MAP_RECORDS if subset is None else subset
    matrix = analysis.coclustering(inputs, best.idata, subset)
    if inputs.several:
        records = matrix["obs"].to_numpy()
        values = best.partition.to_numpy()[records]
        order = np.lexsort((-best.certainty[records], values))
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
    for idata in fits.values():
        if "variational" not in compat.group_names(idata):
            method = listing([compat.group(idata, "posterior").attrs["method"]])
            raise InputError(f"A fit by {method} has no ELBO. Fit by 'cavi' or 'advi'.")
    traces = {name: compat.group(idata, "variational")["elbo"] for name, idata in fits.items()}
    ax, ends = plotting.axes(ax), []
    for k, (name, starts) in enumerate(traces.items()):
        lines = [start.dropna("step") for start in starts]
        finals = [float(line[-1]) for line in lines]
        ends += finals
        for position, line in enumerate(lines):
            best = position == np.argmax(finals)
            style = {"label": literal(name), "lw": 2} if best else {"alpha": 0.35, "lw": 1}
            ax.plot(line["step"], line, "-o", color=nth_colour(k), ms=4, markevery=[-1], **style)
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
        ax.bar(centres, counts, width, color=nth_colour(k), label=literal(name))
    left, right = ax.get_xlim()
    ax.set(xlabel="number of clusters", ylabel="posterior probability")
    ax.set_xlim(max(left - 1, 0.4), right + 1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(fits) > 1:
        ax.legend(frameon=False)
    return ax
