"""Figures of many records: which to draw, and how to mark and name the outliers."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gibbsmith.core import labels
from gibbsmith.core.plotting import ALERT, MUTED, PALETTE, SIZE, literal
from gibbsmith.core.types import Floats, Ints

#: Beyond these, a figure shows a selection and says so.
MOST_POINTS, MOST_INTERVALS, MOST_NAMES, MOST_TICKS = 5000, 300, 8, 25

#: The colours of a few groups. None is that of the rings.
GROUP_COLOURS = [colour for colour in PALETTE[:-1] if colour != ALERT]

#: In points: a ring's radius, and the width and height of a small letter.
RING, LETTER = 4.5, (5.8, 10.0)


def _text(label: Any) -> str:
    return ", ".join(map(labels.shown, label if isinstance(label, tuple) else [label]))


def short(label: Any, most: int = 24) -> str:
    """A label that fits beside a point or an axis."""
    text = _text(label)
    return literal(text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}")


def selection(ax: Axes, extremity: Floats, most: int, noun: str = "units") -> Ints:
    """The positions of at most `most` records: the most extreme, and an even spread of others."""
    if extremity.size <= most:
        return np.arange(extremity.size)
    spread = np.linspace(0, extremity.size - 1, most - most // 10).astype(int)
    shown = np.union1d(spread, np.argsort(-extremity)[: most // 10])
    title = f"{shown.size:,} of {extremity.size:,} {noun}, the most extreme among them"
    ax.set_title(title, loc="left", fontsize="small")
    return shown


def shortened(names: Iterable[Any], most: int = 24) -> list[str]:
    """`short` labels. Any that would be alike keep their first word, and the words that differ."""
    whole = [_text(name) for name in names]
    texts = [short(text, most) for text in whole]
    for alike in _repeats(texts):
        words = [whole[k].split() or [""] for k in alike]
        common = set.intersection(*map(set, words))
        for k, (first, *rest) in zip(alike, words, strict=True):
            if own := [word for word in rest if word not in common]:
                texts[k] = short(f"{first} … {' '.join(own)}", most)
    for alike in _repeats(texts):
        for place, k in enumerate(alike if len({whole[k] for k in alike}) > 1 else (), 1):
            texts[k] += f" ({place})"
    return texts


def _repeats(texts: list[str]) -> list[list[int]]:
    """The positions of each text that occurs more than once."""
    repeated = (text for text, count in Counter(texts).items() if count > 1)
    return [[k for k, each in enumerate(texts) if each == text] for text in repeated]


def _ticks(names: pd.Index) -> tuple[int, list[str]]:
    """Every how many names there is room for one along an x axis, and those."""
    every = -(-len(names) // MOST_TICKS)
    return every, shortened(names[::every])


def is_crowded(names: pd.Index) -> bool:
    """Whether these names would touch if they stood upright along an x axis."""
    texts = _ticks(names)[1]
    return len(texts) * (1 + max(map(len, texts))) > 55


def labelled_size(names: pd.Index) -> tuple[float, float]:
    """The size of a figure that leaves its axes their height above these names."""
    return SIZE[0], SIZE[1] + 0.06 * max(map(len, _ticks(names)[1])) * is_crowded(names)


def label_axis(ax: Axes, names: pd.Index, places: Floats) -> None:
    """Name places on the x axis, or as many of them as there is room for."""
    every, texts = _ticks(names)
    slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    if len(texts) > 15:
        slant = {"rotation": 90, "size": "small"}
    ax.set_xticks(places[::every], texts, **(slant if is_crowded(names) else {}))


def name_points(ax: Axes, names: pd.Index, shown: Ints, x: Floats, y: Floats, marked: Ints) -> None:
    """Label the first few `marked` points, each where it hides least, with a line to its point.

    `shown` and `marked` are positions in `names`, `x` and `y`. Points that coincide share a label.
    A label that would cover an earlier one is left out.
    """
    ax.autoscale_view()
    # The layout comes later, and a legend beside the axes may then narrow them.
    room = np.multiply(ax.bbox.size, (0.85, 0.95)) * 72 / ax.figure.dpi
    places = ax.transLimits.transform(np.c_[x, y]) * room
    clusters: dict[int, list[str]] = {}
    for k in marked[:MOST_NAMES]:
        near = (c for c in clusters if np.hypot(*(places[k] - places[c])) < RING)
        clusters.setdefault(next(near, k), []).append(short(names[k]))
    turns = np.radians([0, 180, 30, 150, -30, -150, 60, 120, -60, -120])
    reach = np.repeat([12, 20, 30, 45, 65], turns.size)
    offsets = reach[:, None] * np.tile(np.c_[np.cos(turns), np.sin(turns)], (5, 1))
    taken = np.empty((0, 2))
    for k, texts in clusters.items():
        text = "; ".join(texts)
        half = np.array([LETTER[0] * len(text), LETTER[1]]) / 2
        centres = places[k] + offsets + np.sign(offsets) * (half[0], 0)
        lines = places[k] + np.linspace(0.15, 1, 12)[:, None, None] * offsets
        others = np.r_[places[marked[marked != k][:MOST_INTERVALS]], taken]
        blocked = (_covered(centres, half + 4, taken) > 0) | (
            (centres < half) | (centres > room - half)
        ).any(axis=1)
        cost = reach / 20 + _covered(centres, half + 2, places[shown])
        cost += 10 * _covered(centres, half + RING, others)
        cost += sum(_covered(along, RING, others) for along in lines)
        if blocked.all():
            continue
        best = np.where(blocked, np.inf, cost).argmin()
        letters = centres[best] + np.linspace(-1, 1, len(text) + 1)[:, None] * (half[0], 0)
        taken = np.r_[taken, letters + np.array([0, 2]), letters - (0, 2), lines[:, best]]
        left = offsets[best, 0] > 0
        line = {"arrowstyle": "-", "color": "0.25", "lw": 0.6, "shrinkA": 0, "shrinkB": RING}
        ax.annotate(
            text,
            (x[k], y[k]),
            xytext=tuple(offsets[best]),
            textcoords="offset points",
            ha="left" if left else "right",
            va="center",
            fontsize="small",
            bbox={"pad": 1, "facecolor": "none", "lw": 0},
            arrowprops=line | {"relpos": (0 if left else 1, 0.5)},
        )


def _covered(centres: Floats, half: Floats | float, points: Floats) -> Ints:
    """How many of the points lie in each box."""
    return (np.abs(centres[:, None] - points) < half).all(axis=2).sum(axis=1)


def flagged(weights: pd.DataFrame | None) -> Ints:
    """The positions of the outliers, the most extreme first. Normal errors have no `weights`."""
    if weights is None:
        return np.empty(0, dtype=int)
    return np.argsort(weights["mean"].to_numpy(), kind="stable")[: weights["outlier"].sum()]


def ring(ax: Axes, names: pd.Index, shown: Ints, x: Floats, y: Floats, marked: Ints) -> None:
    """Ring the `marked` records among those shown, and name the first of them."""
    ringed = marked[np.isin(marked, shown)]
    ax.scatter(x[ringed], y[ringed], 80, facecolors="none", edgecolors=ALERT)
    name_points(ax, names, shown, x, y, ringed)


def distinct(fitted: Floats, residual: Floats) -> Ints:
    """Each fitted value's rank among the distinct ones. Those apart only by rounding are one."""
    order = np.argsort(fitted)
    rounding = 1e-9 * (np.ptp(fitted) + np.ptp(residual)) + 1e-14 * np.abs(fitted).max()
    return np.r_[0, np.cumsum(np.diff(fitted[order]) > rounding)][np.argsort(order)]


def residual_axes(ax: Axes, name: Any, predicted: Floats, residual: Floats) -> Floats:
    """Draw the zero line and labels of a residual plot, and return the records' x coordinates.

    Those are the predictions, or the positions in the table if all predictions are the same.
    """
    ax.axhline(0, color=MUTED, lw=1)
    ax.margins(x=0.1)
    ax.set(xlabel=f"predicted {literal(name)}", ylabel=f"observed − predicted {literal(name)}")
    if distinct(predicted, residual).any():
        return predicted
    ax.set_xlabel("rows, in the table's order (all have the same prediction)")
    return np.arange(predicted.size, dtype=float)
