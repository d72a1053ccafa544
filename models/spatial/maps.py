"""Maps: the lattice to predict on, its mask, and covariates that come as xarray rasters."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from gibbsmith.core import checks
from gibbsmith.core.checks import as_frame, as_series, find_column, has_column, is_scalar, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats
from gibbsmith.models.spatial.analysis import Predictor, Request
from gibbsmith.models.spatial.geography import are_reversed, as_fitted, axis_named
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.table import Table

MAX_PIXELS = 1_000_000

#: A default lattice reaches beyond the sites by this share of their extent.
MARGIN = 0.04


def lattice(records: Records, grid: Any, mask: Any, fill: Any) -> tuple[Any, ...]:
    """The user's own lattice, or one with `grid` pixels a side around the sites.

    Returns the axes x and y, a table of the unmasked pixels, and their positions along y and x.
    Where a raster has no value of a covariate, and `fill` gives none, the map has none.
    """
    table = records.table
    if isinstance(grid, int | np.integer):
        rows = _around_sites(records, checks.whole(grid, "grid", minimum=2))
    elif isinstance(grid, xr.Dataset):
        rows = _from_raster(table, grid)
    else:
        rows = _from_axes(records, grid)
    positions = table.positions(rows)
    shown = records.on_map(positions)
    (x, across), (y, up) = (np.unique(axis, return_inverse=True) for axis in shown.T)
    if (
        min(x.size, y.size) < 2
        or x.size == y.size == len(rows)
        or x.size * y.size > min(MAX_PIXELS, 20 * len(rows))
    ):
        raise InputError(
            f"grid must be a lattice of at most {MAX_PIXELS:,} cells, but its {len(rows):,} rows "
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
    return x, y, rows[kept], (up[kept], across[kept])


def predict(
    predictor: Predictor,
    grid: Any,
    mask: Any,
    times: Any,
    fill: Any,
    request: Request,
    held: Mapping[Any, Any] | None = None,
) -> xr.Dataset:
    """A map of each quantity at each time. `held` gives some covariates one value everywhere."""
    records, table, layered = predictor.records, predictor.records.table, False
    if isinstance(grid, xr.Dataset | xr.DataArray):
        grid = _read_raster(table, grid, "grid")
        layered = table.time in grid.indexes
        if times is None and table.time in grid.coords:
            times = pd.Index(grid[table.time].to_numpy().ravel())
    if times is None and records.timed:
        raise InputError(f"This model's maps depend on {table.time!r}, so pass times=.")
    if times is not None and table.time is None:
        raise InputError("times= needs a model with time=.")
    labels = list(times) if pd.api.types.is_list_like(times) else [times]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"times must hold different times, not {checks.briefly(times)}.")
    layers: list[Floats] = []
    for label in labels:
        if layered or not layers:
            layer = grid
            if layered:
                found_at = Known(grid.indexes[table.time], "times").require([label], "is not among")
                layer = grid.isel({table.time: found_at[0]}, drop=True)
            x, y, rows, pixels = lattice(records, layer, mask, fill)
            rows = rows.copy()
            for name, value in (held or {}).items():
                rows[name] = value
            rows = table.filled(rows, fill)
        if times is not None:
            rows[table.time] = label
        with one_blas_thread():
            targets = records.targets(rows, request.kind == "observation")
            found = predictor.summarise(targets._replace(new_sites=True), request)
        layers.append(np.full((len(found), y.size, x.size), np.nan))
        layers[-1][:, *pixels] = list(found.values())
    request.warn_if_far(records, targets.places)
    stacks = zip(found, np.stack(layers, axis=1), strict=True)
    variables = {name: (("time", "y", "x"), values) for name, values in stacks}
    result = xr.Dataset(variables, {"y": y, "x": x}, request.attributes)
    return (
        result.isel(time=0)
        if times is None
        else result.assign_coords(time=checks.label_index(labels))
    )


def _from_axes(records: Records, grid: Any) -> pd.DataFrame:
    """A row for each pixel. Two coordinates that only rise or fall are axes, and not a diagonal."""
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
    _require_room(len(axes[0]), len(axes[1]))
    columns = dict(zip(names, (axis.ravel() for axis in np.meshgrid(*axes)), strict=True))
    for name in (name for name in grid if name not in names):
        values = [grid[name]] if is_scalar(grid[name]) else grid[name]
        if np.ndim(values) != 1 or as_series(values, f"Column {name!r}").nunique(False) != 1:
            raise InputError(
                f"grid holds two axes, so {name!r} must be one value. To vary it, pass a row for "
                "each cell; for scattered places, use predict."
            )
        columns[name] = next(iter(values))
    return as_frame(columns, "grid")


def _require_room(*shape: int) -> None:
    if math.prod(shape) > MAX_PIXELS:
        asked = " × ".join(f"{size:,}" for size in shape)
        raise InputError(f"A map holds at most {MAX_PIXELS:,} cells, not {asked}.")


def _is_axis(values: Any) -> bool:
    return not isinstance(values, Mapping) and np.ndim(values) == 1


def _is_reversed(table: Table, mask: Any) -> bool:
    """Whether a mask takes the second coordinate first: by its own names, or else as `coords`."""
    names = list(getattr(mask, "columns", ()))
    if callable(mask):
        with suppress(TypeError, ValueError):
            names = list(inspect.signature(mask).parameters)[:2]
    folded = [str(name).casefold() for name in names]
    ours = [str(name).casefold() for name in table.coords]
    if folded in (ours, ours[::-1]):
        return folded != ours
    if table.lonlat and len(names) == 2 and (are_reversed(names) or are_reversed(names[::-1])):
        return are_reversed(names)
    return table.coords != table.given_coords


def _around_sites(records: Records, side: int) -> pd.DataFrame:
    """A row for each pixel of a square lattice around the sites."""
    _require_room(side, side)
    sites = records.on_map()
    spans = np.ptp(sites, axis=0)
    margin = MARGIN * np.where(spans > 0, spans, spans.max())
    low, high = sites.min(axis=0) - margin, sites.max(axis=0) + margin
    if records.table.lonlat:
        low[1], high[1] = max(low[1], -90.0), min(high[1], 90.0)
        if high[0] - low[0] >= 360:
            low[0], high[0] = low[0] + margin[0], high[0] - margin[0]
    x, y = (axis.ravel() for axis in np.meshgrid(*np.linspace(low, high, side).T))
    if records.table.lonlat:
        # A mask that is a function needs the longitudes as the data write them.
        x = as_fitted(x, records.positions[:, 0])
        x = np.where(np.abs(x) > 360, x % 360, x)
    return pd.DataFrame(dict(zip(records.table.coords, (x, y), strict=True)))


def _inside(records: Records, mask: Any, positions: Floats) -> np.ndarray:
    """Which positions a mask keeps."""
    if mask is None:
        return np.ones(len(positions), dtype=bool)
    if isinstance(mask, xr.DataArray) and mask.ndim > 1:
        return _raster_mask(records.table, mask, positions)
    shown = records.on_map(positions)
    if isinstance(mask, str) and mask == "hull":
        sites = records.on_map()
        try:
            outline = sites[ConvexHull(sites - sites[0]).vertices]
        except QhullError:
            raise InputError('The sites lie on a line, so mask="hull" leaves nothing.') from None
        return Path(outline).contains_points(shown)
    order = slice(None, None, -1 if _is_reversed(records.table, mask) else 1)
    if callable(mask):
        mask = mask(*positions.T[order])
    try:
        values = np.asarray(mask)
    except ValueError:
        values = np.empty(0)
    if values.dtype == bool and values.shape == (len(positions),):
        return values
    if values.dtype.kind in "iuf" and values.ndim == 2 and values.shape[1] == 2 < len(values):
        return Path(records.on_map(values[:, order].astype(float))).contains_points(shown)
    raise InputError(
        'mask must be "hull", the corners of a polygon as rows of two coordinates, one True or '
        "False for each row of grid, or a function of the two coordinates that returns those."
    )


def _read_raster(table: Table, raster: xr.Dataset | xr.DataArray, argument: str) -> xr.Dataset:
    """The raster with the model's names for its axes. An unnamed array is the only covariate."""
    if isinstance(raster, xr.DataArray):
        others = [name for name in table.trend.covariates if name not in table.where]
        unnamed = others[0] if len(others) == 1 and argument == "grid" else "value"
        raster = raster.to_dataset(name=unnamed if raster.name is None else raster.name)
    own, names = pd.DataFrame(columns=list(raster.coords)), {}
    for name, kinds in zip(table.coords, (("lon", "x"), ("lat", "y")), strict=True):
        alike = [c for c in raster.indexes if table.lonlat and axis_named(c) in kinds]
        if has_column(own, name) or len(alike) != 1:
            alike = [find_column(own, name, f"Among the coordinates of {argument}")]
        names[alike[0]] = name
    if table.time is not None and has_column(own, table.time):
        names[find_column(own, table.time, argument)] = table.time
    return raster.rename({old: new for old, new in names.items() if old != new})


def _from_raster(table: Table, raster: xr.Dataset) -> pd.DataFrame:
    """A row for each pixel, with its place and those of the covariates that the raster has."""
    own = pd.DataFrame(columns=list(raster.variables))
    wanted = [c for c in table.trend.covariates if c not in table.where and has_column(own, c)]
    arrays = {name: raster[find_column(own, name, "grid")] for name in (*table.coords, *wanted)}
    spatial = {dim for name in table.coords for dim in arrays[name].dims}
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    if other := [dim for dim, size in sizes.items() if dim not in spatial and size > 1]:
        raise InputError(f"grid has the further dimension {listing(other)}. Select one layer.")
    _require_room(math.prod(sizes.values()))
    flat = (array.variable.set_dims(sizes).to_numpy().ravel() for array in arrays.values())
    return pd.DataFrame(dict(zip(arrays, flat, strict=True)))


def _raster_mask(table: Table, mask: xr.DataArray, positions: Floats) -> np.ndarray:
    """The mask's value in its pixel nearest to each position, and False beyond its edge."""
    raster = _read_raster(table, mask.rename("value"), "mask")
    if not set(table.coords) <= set(raster.indexes) or raster["value"].squeeze().ndim != 2:
        raise InputError(f"An xarray mask needs just the two axes {listing(table.coords)}.")
    values = raster["value"].squeeze().sortby(table.coords).transpose(*table.coords)
    if not np.isin(values.fillna(0), (0, 1)).all():
        raise InputError("An xarray mask must hold True and False, as raster.notnull() does.")
    inside, nearest = np.ones(len(positions), dtype=bool), []
    for name, wanted in zip(table.coords, positions.T, strict=True):
        axis = values[name].to_numpy()
        nearest.append(np.searchsorted((axis[1:] + axis[:-1]) / 2, wanted))
        inside &= np.abs(axis[nearest[-1]] - wanted) <= 0.501 * np.diff(axis).max()
    return inside & (values.to_numpy()[*nearest] == 1)
