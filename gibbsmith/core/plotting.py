"""What all figures share: a palette, axes and their ticks, and users' text shown as typed."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats

#: Okabe and Ito's colour-blind-safe palette.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
MAIN, SECOND, ALERT, MUTED = PALETTE[0], PALETTE[1], PALETTE[3], "#7F7F7F"
SIZE = (7.0, 4.0)

#: Options that put a legend beside the axes.
BESIDE: dict[str, Any] = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


def nth_colour(position: int) -> str:
    """A colour of the palette, which starts again when it runs out."""
    return PALETTE[position % len(PALETTE)]


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        # Importing pyplot picks a backend, which a fit without figures should not do.
        import matplotlib.pyplot as plt

        ax = plain(plt.subplots(figsize=size, layout="constrained")[1])
    return ax


def plain(ax: Axes) -> Axes:
    """Axes without their top and right edges."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Text that Matplotlib shows as typed: not as mathematics, nor hidden from a legend."""
    text = shown(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def legend_above(ax: Axes) -> None:
    """A legend in one row, where it hides nothing."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0.2)


def date_ticks(ax: Axes, zone: Any = None) -> None:
    """Label an x axis of Matplotlib's dates, which are days since 1970."""
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def log_ticks(axis: Axis, bounds: Floats) -> None:
    """Label a logarithmic axis with round numbers. It spans the first to the last of `bounds`."""
    decades = np.log10(bounds[-1] / bounds[0])
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif decades < 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def mean_and_band(ax: Axes, x: Any, mean: Any, band: Any, name: str, prob: float) -> None:
    """Draw a curve called `name`, between the lower and upper curves of its `band`."""
    label = f"{100 * prob:g}% band"
    ax.fill_between(x, *band, color=PALETTE[5], alpha=0.4, lw=0, zorder=2, label=label)
    ax.plot(x, mean, color=MAIN, lw=1.2, label=name)


def bin_edges(values: Floats, bins: int) -> Floats:
    """About `bins` histogram edges. They fall midway between rounded values, to avoid a comb."""
    distinct, counts = np.unique(values, return_counts=True)
    common = distinct[counts > 2]
    if distinct.size >= values.size / 2 or common.size < 2:
        return np.linspace(values.min(), np.nextafter(values.max(), np.inf), bins + 1)
    step = np.quantile(np.diff(common), 0.5, method="lower")
    width = step * np.ceil(np.ptp(values) / bins / step)
    edges = np.arange(values.min() - step / 2, values.max() + width, width)
    # A change of unit after rounding leaves uneven steps.
    after = common.searchsorted(edges).clip(1, common.size - 1)
    low, high = common[after - 1], common[after]
    between = (low < edges) & (edges <= high) & (high - low < 1.75 * step)
    return np.unique(np.where(between, (low + high) / 2, edges))
