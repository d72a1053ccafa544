"""Lattices to predict on, and masks for them."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from gibbsmith.core.checks import (
    as_frame,
    as_series,
    briefly,
    find_column,
    is_scalar,
    label_index,
    whole,
)
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.spatial import rasters
from gibbsmith.models.spatial.analysis import Predictor, Request
from gibbsmith.models.spatial.geography import are_reversed, unwrapped
from gibbsmith.models.spatial.inputs import Records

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


def lattice(records: Records, grid: Any, mask: Any, fill: Any = None) -> Lattice:
    """The user's own lattice, or one with `grid` cells a side around the sites.

    Where a raster has no value of a covariate, and `fill` gives none, the map has none.
    """
    table = records.table
    if isinstance(grid, int | np.integer):
        rows = _around_sites(records, whole(grid, "grid", minimum=2))
    elif isinstance(grid, xr.Dataset):
        rows = rasters.as_rows(table, grid, MAX_CELLS)
    else:
        rows = _from_axes(records, grid)
    positions = records.table.positions(rows)
    shown = on_map(records, positions)
    (x, across), (y, up) = (np.unique(axis, return_inverse=True) for axis in shown.T)
    if (
        min(x.size, y.size) < 2
        or x.size == y.size == len(rows)
        or x.size * y.size > min(MAX_CELLS, 20 * len(rows))
    ):
        raise InputError(
            f"grid must be a lattice of at most {MAX_CELLS:,} cells, but its {len(rows):,} rows "
            f"lie on {x.size:,} × {y.size:,} coordinates. For scattered places, use predict."
        )
    if np.unique(up * x.size + across).size < len(rows):
        raise InputError("grid holds a place more than once. Choose the times with times=.")
    if isinstance(mask, pd.Series) and not mask.index.equals(rows.index):
        labelled = mask.index.is_unique and rows.index.isin(mask.index).all()
        mask = mask.loc[rows.index] if labelled else mask
    kept = _inside(records, mask, positions)
    if not kept.any():
        raise InputError("mask leaves no cell of the map.")
    if isinstance(grid, xr.Dataset):
        rows = table.filled(rows, fill)
        if not (kept := kept & rows.notna().all(axis=1).to_numpy()).any():
            raise InputError("No cell of grid has a value of every covariate.")
    return Lattice(x, y, rows[kept], (up[kept], across[kept]))


def predict(
    predictor: Predictor, grid: Any, mask: Any, times: Any, fill: Any, request: Request
) -> xr.Dataset:
    """A map of each quantity at each time."""
    records, table, layered = predictor.records, predictor.records.table, False
    if isinstance(grid, xr.Dataset | xr.DataArray):
        grid = rasters.read_raster(table, grid, "grid")
        layered = table.time in grid.indexes
        if times is None and table.time in grid.coords:
            times = pd.Index(grid[table.time].to_numpy().ravel())
    if times is None and records.timed:
        raise InputError(f"This model's maps depend on {table.time!r}, so pass times=.")
    if times is not None and table.time is None:
        raise InputError("times= needs a model with time=.")
    labels = list(times) if pd.api.types.is_list_like(times) else [times]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"times must hold different times, not {briefly(times)}.")
    layers: list[Floats] = []
    for label in labels:
        if layered or not layers:
            layer = rasters.at_time(table, grid, label) if layered else grid
            x, y, rows, cells = lattice(records, layer, mask, fill)
            rows = table.filled(rows, fill)
        if times is not None:
            rows[table.time] = label
        with one_blas_thread():
            targets = records.targets(rows, request.kind == "observation")
            found = predictor.summarise(targets._replace(new_sites=True), request)
        layers.append(np.full((len(found), y.size, x.size), np.nan))
        layers[-1][:, *cells] = list(found.values())
    records.doubt(targets.places, request.level, request.units)
    stacks = zip(found, np.stack(layers, axis=1), strict=True)
    result = xr.Dataset(
        {name: (("time", "y", "x"), values) for name, values in stacks},
        {"y": y, "x": x},
        request.attributes,
    )
    if times is None:
        return result.isel(time=0)
    return result.assign_coords(time=label_index(labels))


def _from_axes(records: Records, grid: Any) -> pd.DataFrame:
    """A row for each cell. Two coordinates that only rise or fall are axes, and not a diagonal."""
    if isinstance(grid, list | tuple) and len(grid) == 2 and all(map(_is_axis, grid)):
        grid = dict(zip(records.table.given_coords, grid, strict=True))
        named = [getattr(axis, "name", None) for axis in grid.values()]
        if named == records.table.given_coords[::-1]:
            grid = dict(zip(named, grid.values(), strict=True))
    if not isinstance(grid, Mapping) or hasattr(grid, "to_pandas"):
        grid = as_frame(grid, "grid")
    names = [find_column(pd.DataFrame(columns=list(grid)), c, "grid") for c in records.table.coords]
    axes = [as_series([grid[n]] if is_scalar(grid[n]) else grid[n], f"Column {n!r}") for n in names]
    if not all(
        axis.is_unique and (axis.is_monotonic_increasing or axis.is_monotonic_decreasing)
        for axis in axes
    ):
        return as_frame(grid, "grid")
    shape = len(axes[0]), len(axes[1])
    if shape[0] * shape[1] > MAX_CELLS:
        raise InputError(
            f"A map holds at most {MAX_CELLS:,} cells, not {shape[0]:,} × {shape[1]:,}."
        )
    cells = dict(zip(names, (axis.ravel() for axis in np.meshgrid(*axes)), strict=True))
    for name in (name for name in grid if name not in names):
        values = [grid[name]] if is_scalar(grid[name]) else grid[name]
        if np.ndim(values) != 1 or as_series(values, f"Column {name!r}").nunique(False) != 1:
            raise InputError(
                f"grid holds two axes, so {name!r} must be one value. To vary it, pass a row for "
                "each cell; for scattered places, use predict."
            )
        cells[name] = next(iter(values))
    return as_frame(cells, "grid")


def _is_axis(values: Any) -> bool:
    return not isinstance(values, Mapping) and np.ndim(values) == 1


def _is_reversed(records: Records, names: Sequence[Hashable] | None) -> bool:
    """Whether a mask takes the second coordinate first: by its own names, or else as `coords`."""
    table = records.table
    folded = [str(name).casefold() for name in names or ()]
    ours = [str(name).casefold() for name in table.coords]
    if folded in (ours, ours[::-1]):
        return folded != ours
    geographic = table.lonlat and len(folded) == 2
    if names and geographic and (are_reversed(names) or are_reversed(names[::-1])):
        return are_reversed(names)
    return table.coords != table.given_coords


def _mask_names(mask: Any) -> Sequence[Hashable] | None:
    if callable(mask):
        with suppress(TypeError, ValueError):
            return list(inspect.signature(mask).parameters)[:2]
    return list(mask.columns) if hasattr(mask, "columns") else None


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
    if isinstance(mask, xr.DataArray) and mask.ndim > 1:
        return rasters.mask_at(records.table, mask, positions)
    shown = on_map(records, positions)
    if isinstance(mask, str) and mask == "hull":
        sites = on_map(records, records.positions)
        try:
            outline = sites[ConvexHull(sites - sites[0]).vertices]
        except QhullError:
            raise InputError('The sites lie on a line, so mask="hull" leaves nothing.') from None
        return Path(outline).contains_points(shown)
    order = slice(None, None, -1 if _is_reversed(records, _mask_names(mask)) else 1)
    if callable(mask):
        mask = mask(*positions.T[order])
    try:
        values = np.asarray(mask)
    except ValueError:
        values = np.empty(0)
    if values.dtype == bool and values.shape == (len(positions),):
        return values
    if values.dtype.kind in "iuf" and values.ndim == 2 and values.shape[1] == 2 < len(values):
        return Path(on_map(records, values[:, order].astype(float))).contains_points(shown)
    raise InputError(
        'mask must be "hull", the corners of a polygon as rows of two coordinates, one True or '
        "False for each row of grid, or a function of the two coordinates that returns those."
    )
