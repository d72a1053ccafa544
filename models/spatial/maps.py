"""Lattices to predict on, and masks for them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from gibbsmith.core.checks import as_frame, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.spatial.inputs import Records, unwrapped

MAX_CELLS = 1_000_000
MARGIN = 0.04


class Lattice(NamedTuple):
    """The axes of a map, and its unmasked cells as a table and as (y, x) positions."""

    x: Floats
    y: Floats
    rows: pd.DataFrame
    cells: tuple[Ints, Ints]


def on_map(records: Records, positions: Floats) -> Floats:
    """Positions as a map shows them, with longitudes that run on across the date line."""
    if not records.table.lonlat:
        return positions
    return np.column_stack([unwrapped(positions[:, 0], records.positions[:, 0]), positions[:, 1]])


def lattice(records: Records, grid: Any, mask: Any) -> Lattice:
    """The user's own lattice, or one with `grid` cells a side around the sites."""
    if isinstance(grid, int | np.integer):
        rows = _around_sites(records, whole(grid, "grid", minimum=2))
    else:
        rows = as_frame(grid, "grid")
    positions = records.table.positions(rows)
    shown = on_map(records, positions)
    (x, across), (y, up) = (np.unique(axis, return_inverse=True) for axis in shown.T)
    if min(x.size, y.size) < 2 or x.size * y.size > min(MAX_CELLS, 20 * len(rows)):
        raise InputError(
            f"grid must be a lattice of at most {MAX_CELLS:,} cells, but its {len(rows):,} rows "
            f"lie on {x.size:,} × {y.size:,} coordinates. For scattered places, use predict."
        )
    if np.unique(up * x.size + across).size < len(rows):
        raise InputError("grid holds a place more than once. Choose the times with times=.")
    kept = _inside(records, mask, positions)
    if not kept.any():
        raise InputError("mask leaves no cell of the map.")
    return Lattice(x, y, rows[kept], (up[kept], across[kept]))


def _around_sites(records: Records, side: int) -> pd.DataFrame:
    if side**2 > MAX_CELLS:
        raise InputError(f"A map holds at most {MAX_CELLS:,} cells, not {side:,} × {side:,}.")
    sites = on_map(records, records.positions)
    spans = np.ptp(sites, axis=0)
    margin = MARGIN * np.where(spans > 0, spans, spans.max())
    low, high = sites.min(axis=0) - margin, sites.max(axis=0) + margin
    if records.table.lonlat:
        low[1], high[1] = max(low[1], -90.0), min(high[1], 90.0)
        if high[0] - low[0] >= 360:
            low[0], high[0] = low[0] + margin[0], high[0] - margin[0]
    x, y = (axis.ravel() for axis in np.meshgrid(*np.linspace(low, high, side).T))
    if records.table.lonlat:
        # A trend in longitude needs it as the data write it.
        own = records.positions[:, 0]
        middle = (own.min() + own.max()) / 2
        x = x - 360 * np.round((x - middle) / 360)
        x = np.where(np.abs(x) > 360, x % 360, x)
    return pd.DataFrame(dict(zip(records.table.coords, (x, y), strict=True)))


def _inside(records: Records, mask: Any, positions: Floats) -> np.ndarray:
    if mask is None:
        return np.ones(len(positions), dtype=bool)
    shown = on_map(records, positions)
    if isinstance(mask, str) and mask == "hull":
        sites = on_map(records, records.positions)
        try:
            outline = sites[ConvexHull(sites - sites[0]).vertices]
        except QhullError:
            raise InputError('The sites lie on a line, so mask="hull" leaves nothing.') from None
        return Path(outline).contains_points(shown)
    values = np.asarray(mask(*positions.T) if callable(mask) else mask)
    if values.dtype == bool and values.shape == (len(positions),):
        return values
    if values.dtype.kind in "iuf" and values.ndim == 2 and values.shape[1] == 2 < len(values):
        return Path(on_map(records, values.astype(float))).contains_points(shown)
    raise InputError(
        'mask must be "hull", the corners of a polygon as rows of two coordinates, one True or '
        "False for each row of grid, or a function of the two coordinates that returns those."
    )
