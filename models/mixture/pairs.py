"""The layout of a pairs plot: a panel for each column and each pair, within one Axes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting
from gibbsmith.core.checks import find_column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.plotting import MUTED, literal
from gibbsmith.core.types import Floats
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.shared.narrative import number

#: The columns that are shown by default, and the most records.
MOST_COLUMNS, MOST_RECORDS = 6, 3000

#: The share of a panel's place that it fills, and of a column's range that is added at each end.
FILLED, MARGIN = 0.94, 0.06


def chosen(inputs: Inputs, columns: Any, merit: Floats | None = None) -> list[int]:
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


def size(count: int) -> tuple[float, float]:
    """That of a figure for so many columns."""
    return {1: plotting.SIZE, 2: (6.5, 5.0)}.get(count, (min(2.0 + 1.3 * count, 9.0),) * 2)


class Panels:
    """One or two columns get a plain plot in their own units, and more a triangle of panels."""

    def __init__(self, inputs: Inputs, columns: list[int], ax: Axes | None) -> None:
        self.ax, self.columns = plotting.axes(ax, size(len(columns))), columns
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
        share = (values - self.low[a]) / (self.high[a] - self.low[a])
        return a + FILLED * share if self.grid else values

    def up(self, b: int, values: Any) -> Any:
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
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        if len(self.columns) != 2 and not beside:
            place = {"loc": "upper right" if self.grid else "best"}
        self.ax.legend(frameon=False, markerscale=max((22 / self.dot) ** 0.5, 1), **place)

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
