"""The mixture's figures. Those that take several fits overlay them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting
from gibbsmith.core.plotting import MUTED, PALETTE, literal
from gibbsmith.core.types import Result
from gibbsmith.models.mixture import analysis
from gibbsmith.models.mixture.inputs import Inputs

SQUARE = (5.4, 4.4)
HEAT_MAP_RECORDS, MOST_BANDS = 300, 2


def _colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def histogram(inputs: Inputs, ax: Axes | None) -> Axes:
    ax, values = plotting.axes(ax), inputs.records.to_numpy()
    edges = plotting.bin_edges(values, int(np.clip(3.5 * np.sqrt(values.size), 5, 100)))
    ax.hist(values, list(edges), density=True, color=MUTED, alpha=0.4, label="data")
    ax.set(xlabel=literal(inputs.name), ylabel="density")
    ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    return ax


def density(inputs: Inputs, fits: Mapping[str, Result], prob: float, ax: Axes | None) -> Axes:
    ax, x = histogram(inputs, ax), analysis.grid(inputs)
    for k, (name, idata) in enumerate(fits.items()):
        curve = analysis.density(inputs, idata, x, prob)
        if len(fits) <= MOST_BANDS:
            ax.fill_between(x, curve["lower"], curve["upper"], color=_colour(k), alpha=0.2, lw=0)
        label = literal(name) if len(fits) > 1 else f"mean, {100 * prob:g}% band"
        ax.plot(x, curve["mean"], color=_colour(k), label=label)
    ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.12 * ax.get_ylim()[1]))
    ax.legend(frameon=False)
    return ax


def coclustering(inputs: Inputs, idata: Result, subset: Any, ax: Axes | None) -> Axes:
    matrix = analysis.coclustering(inputs, idata, HEAT_MAP_RECORDS if subset is None else subset)
    order = np.argsort(matrix["value"].to_numpy(), kind="stable")
    ax, values = plotting.axes(ax, SQUARE), matrix["value"].to_numpy()[order]
    shown = matrix.to_numpy()[np.ix_(order, order)]
    image = ax.imshow(shown, "Blues", vmin=0, vmax=1, origin="lower", interpolation="nearest")
    ticks = np.unique(np.linspace(0, order.size - 1, 5).round().astype(int))
    decimals = max(0, 2 - int(np.floor(np.log10(np.ptp(values) or 1.0))))
    texts = [f"{value:,.{decimals}f}" for value in values[ticks]]
    ax.set_xticks(ticks, texts)
    ax.set_yticks(ticks, texts)
    label = literal(f"records in order of {inputs.name}")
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
