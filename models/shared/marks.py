"""Figures of many records: which to draw, and how to mark and name the outliers."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core import labels
from gibbsmith.core.plotting import ALERT, MUTED, literal
from gibbsmith.core.types import Floats, Ints

#: Beyond these, a figure shows a selection and says so.
MOST_POINTS, MOST_INTERVALS, MOST_NAMES, MOST_TICKS = 5000, 300, 8, 25

#: Puts a legend beside the axes.
BESIDE: dict[str, Any] = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}


def short(label: Any, most: int = 24) -> str:
    """A label that fits beside a point or an axis."""
    text = ", ".join(map(labels.shown, label if isinstance(label, tuple) else [label]))
    return literal(text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}")


def selection(ax: Axes, oddness: Floats, most: int, noun: str = "units") -> Ints:
    """The positions of the records to draw: all, or the oddest and an even spread of the rest."""
    if oddness.size <= most:
        return np.arange(oddness.size)
    spread = np.linspace(0, oddness.size - 1, most - most // 10).astype(int)
    shown = np.union1d(spread, np.argsort(-oddness)[: most // 10])
    title = f"{shown.size:,} of {oddness.size:,} {noun}, the most extreme among them"
    ax.set_title(title, loc="left", fontsize="small")
    return shown


def label_axis(ax: Axes, names: pd.Index, places: Floats) -> None:
    """Name places on the x axis, or as many of them as there is room for."""
    every = -(-len(names) // MOST_TICKS)
    texts = [short(label) for label in names[::every]]
    crowded = len(texts) * max(map(len, texts)) > 55
    slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::every], texts, **(slant if crowded else {}))


def _name_points(ax: Axes, labels: pd.Index, x: Floats, y: Floats) -> None:
    """Name the first few points, in one label where they lie too close to be named apart.

    A label that would cover an earlier one is left out.
    """
    ax.autoscale_view()
    places = ax.transLimits.transform(np.c_[x, y][:MOST_NAMES]) if len(x) else np.empty((0, 2))
    clusters: dict[int, list[str]] = {}
    for k, place in enumerate(places):
        near = (c for c in clusters if (np.abs(place - places[c]) < (0.12, 0.05)).all())
        clusters.setdefault(next(near, k), []).append(short(labels[k]))
    taken: list[tuple[float, float, float]] = []
    for k, names in clusters.items():
        (left, height), width = places[k], 0.02 * len("; ".join(names)) + 0.02
        side = -1 if left > 0.75 else 1
        left -= width * (side < 0)
        if any(a < left + width and left < b and abs(height - c) < 0.05 for a, b, c in taken):
            continue
        taken.append((left, left + width, height))
        ax.annotate(
            "; ".join(names),
            (x[k], y[k]),
            xytext=(9 * side, -2),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
        )


def flagged(weights: pd.DataFrame | None) -> Ints:
    """The positions of the outliers, the most extreme first. Normal errors have no `weights`."""
    if weights is None:
        return np.empty(0, dtype=int)
    return np.argsort(weights["mean"].to_numpy(), kind="stable")[: weights["outlier"].sum()]


def ring(ax: Axes, names: pd.Index, shown: Ints, x: Floats, y: Floats, odd: Ints) -> None:
    """Ring the `odd` records among those shown, and name the first of them."""
    ringed = odd[np.isin(odd, shown)]
    ax.scatter(x[ringed], y[ringed], 80, facecolors="none", edgecolors=ALERT)
    _name_points(ax, names[ringed], x[ringed], y[ringed])


def residual_axes(ax: Axes, name: Any) -> None:
    """The zero line and the labels of a plot of residuals against predictions."""
    ax.axhline(0, color=MUTED, lw=1)
    ax.margins(x=0.1)
    ax.set(xlabel=f"predicted {literal(name)}", ylabel=f"observed − predicted {literal(name)}")
