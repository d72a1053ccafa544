"""Tables and figures in the form that the report's template takes."""

import base64
import io
import math
import numbers
import re
import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.figure
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection, QuadMesh
from matplotlib.lines import Line2D

from gibbsmith.core.plotting import SIZE
from gibbsmith.models.shared.narrative import Figure, number

MOST_ROWS, MOST_COLUMNS = 40, 24

#: A printed page holds a table of so many characters across, counting two between columns.
MOST_CHARACTERS = 110

#: A longer word than this is broken in a table, so that one label cannot fill the page.
LONGEST_WORD = 28

#: A figure of the usual width is drawn in so many inches if it can be, for larger text on a phone.
NARROW = 6.2

#: An artist with more points than this is drawn as pixels, to keep the file small.
MOST_POINTS = 1500

# Text stays text, so the reader's own fonts show any script. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "gibbsmith", "font.size": 11}
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Table(NamedTuple):
    """Cells as text. The first `keys` columns label the rows; `numeric` marks the others."""

    caption: str
    headings: list[str]
    rows: list[list[str]]
    keys: int
    numeric: list[bool]
    note: str

    def blocks(self) -> list[list[int]]:
        """The columns, in runs that each fit a printed page and begin with the keys."""
        widths = [
            2 + min(max(map(len, " ".join(column).split()), default=0), LONGEST_WORD)
            for column in zip(self.headings, *self.rows, strict=True)
        ]
        keys = list(range(self.keys))
        blocks = [keys.copy()]
        # An estimate stays with the two ends of its interval.
        groups: list[list[int]] = []
        for k in range(self.keys, len(widths)):
            if groups and len(groups[-1]) < 3 and self.headings[k].endswith(("lower", "upper")):
                groups[-1].append(k)
            else:
                groups.append([k])
        for group in groups:
            if blocks[-1] != keys and sum(widths[k] for k in blocks[-1] + group) > MOST_CHARACTERS:
                blocks.append(keys.copy())
            blocks[-1] += group
        return blocks

    @staticmethod
    def must_break(cell: str) -> bool:
        """Whether a cell holds a word that is too long to keep whole."""
        return any(len(word) > LONGEST_WORD for word in cell.split())


class Image(NamedTuple):
    """A figure as a data address, with its width in CSS pixels."""

    caption: str
    address: str
    width: int


def _cell(value: Any, heading: Any, spread: float | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}" if abs(int(value)) >= 10_000 else str(value)
    if not isinstance(value, float | np.floating):
        return "" if value is None or value is pd.NA else str(value)
    if math.isnan(value):
        return ""
    if str(heading).startswith("ess_") or heading == "parameters":
        return f"{value:,.0f}"
    if heading in ("r_hat", "weight"):
        return f"{value:.3f}"
    if heading in ("z", "z_spread") or str(heading).startswith(("elpd", "log_evidence")):
        return f"{value:,.2f}"
    return number(float(value), spread)


def _spread(row: pd.Series, value: Any, column: pd.Series) -> float | None:
    """The size that a cell's digits must resolve: its row's interval, or its column's range."""
    if column.dtype.kind != "f":
        return None
    if "lower" in row and "upper" in row and row["lower"] <= value <= row["upper"]:
        return row["upper"] - row["lower"]
    if "mcse" in row and column.name in ("reference", "estimate"):
        return 10 * row["mcse"]
    finite = column[np.isfinite(column)]
    return finite.max() - finite.min()


def table(caption: str, frame: pd.DataFrame, most_rows: int = MOST_ROWS) -> Table:
    """The start of a table, with a note of what was left out."""
    shown = frame.iloc[:most_rows, :MOST_COLUMNS]
    levels = shown.index.nlevels
    rows = []
    for label, row in shown.astype(object).iterrows():
        cells = [
            _cell(value, heading, _spread(row, value, shown.iloc[:, k]))
            for k, (heading, value) in enumerate(row.items())
        ]
        rows.append([*map(str, label if levels > 1 else [label]), *cells])
    headings = ["" if name is None else str(name) for name in shown.index.names]
    headings += [" ".join(map(str, k)) if shown.columns.nlevels > 1 else str(k) for k in shown]
    numeric = [False] * levels + [dtype.kind in "iuf" for dtype in shown.dtypes]
    cut = [
        f"The first {kept} of {total:,} {noun} are shown."
        for kept, total, noun in zip(shown.shape, frame.shape, ("rows", "columns"), strict=True)
        if kept < total
    ]
    return Table(caption, headings, rows, levels, numeric, " ".join(cut))


def _is_dense(artist: Any) -> bool:
    if isinstance(artist, Line2D):
        return np.size(artist.get_xdata()) > MOST_POINTS
    if isinstance(artist, QuadMesh):
        return True
    if not isinstance(artist, Collection):
        return False
    vertices = sum(len(path) for path in artist.get_paths())
    return vertices + np.size(artist.get_offsets()) // 2 > MOST_POINTS


def _compact(svg: str) -> str:
    """Without indentation, and with outlines to a hundredth of a point."""
    svg = re.sub(r" ?\n *", "\n", svg)
    return re.sub('<path d="[^"]*"', lambda path: re.sub(r"(\.\d\d)\d+", r"\1", path[0]), svg)


def _is_crowded(canvas: mpl.figure.Figure) -> bool:
    """Whether upright labels touch, or nearly, along some x axis."""
    renderer = FigureCanvasAgg(canvas).get_renderer()
    for ax in canvas.axes:
        labels = [t for t in ax.get_xticklabels() if t.get_text() and t.get_rotation() % 90 == 0]
        boxes = [label.get_window_extent(renderer).padded(3) for label in labels]
        if any(left.overlaps(right) for left, right in pairwise(boxes)):
            return True
    return False


def _drawn(figure: Figure, width: float) -> tuple[mpl.figure.Figure, str]:
    canvas = figure.render(width)
    for artist in canvas.findobj(_is_dense):
        artist.set_rasterized(True)
    text, blank = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    # The picture's edges follow its contents, so that a long label is never cut off.
    canvas.savefig(
        text, format="svg", dpi=150, metadata=blank, bbox_inches="tight", pad_inches=0.04
    )
    return canvas, text.getvalue()


def image(figure: Figure) -> Image:
    """Draw a figure as SVG, whatever Matplotlib settings the user has."""
    width = figure.size[0]
    narrowed = NARROW < width <= SIZE[0]
    with mpl.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        canvas, text = _drawn(figure, NARROW if narrowed else width)
        if narrowed and _is_crowded(canvas):
            _, text = _drawn(figure, width)
    svg = _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", _compact(text)).encode(errors="replace")
    address = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    points = float(text.partition(' width="')[2].partition("pt")[0])
    return Image(figure.caption, address, round(points * 96 / 72))
