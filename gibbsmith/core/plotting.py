"""What all figures share: a palette, fresh axes, and users' text shown as typed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gibbsmith.core.labels import shown
from gibbsmith.core.types import Floats

#: Okabe and Ito's colour-blind-safe palette.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
MAIN, SECOND, ALERT, MUTED = PALETTE[0], PALETTE[1], PALETTE[3], "#7F7F7F"
SIZE = (7.0, 4.0)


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
