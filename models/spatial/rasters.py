"""Covariates and masks that come as xarray objects."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import find_column, has_column, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.types import Floats
from gibbsmith.models.spatial.geography import axis_named
from gibbsmith.models.spatial.table import Table


def read_raster(table: Table, raster: xr.Dataset | xr.DataArray, argument: str) -> xr.Dataset:
    """The raster with the model's names for its axes. An unnamed array is the only covariate."""
    if isinstance(raster, xr.DataArray):
        others = [name for name in table.trend.covariates if name not in table.where]
        unnamed = others[0] if len(others) == 1 and argument == "grid" else "value"
        raster = raster.to_dataset(name=unnamed if raster.name is None else raster.name)
    own, names = pd.DataFrame(columns=list(raster.coords)), {}
    for name, kinds in zip(table.coords, (("lon", "x"), ("lat", "y")), strict=True):
        alike = [c for c in raster.indexes if table.lonlat and axis_named(c) in kinds]
        by_name = has_column(own, name) or len(alike) != 1
        names[
            find_column(own, name, f"Among the coordinates of {argument}") if by_name else alike[0]
        ] = name
    if table.time is not None and has_column(own, table.time):
        names[find_column(own, table.time, argument)] = table.time
    return raster.rename({old: new for old, new in names.items() if old != new})


def at_time(table: Table, raster: xr.Dataset, label: Any) -> xr.Dataset:
    """One layer, if the raster has one for each time."""
    if table.time not in raster.indexes:
        return raster
    known = Known(raster.indexes[table.time], "times")
    return raster.isel({table.time: known.require([label], "is not among")[0]}, drop=True)


def as_rows(table: Table, raster: xr.Dataset, most: int) -> pd.DataFrame:
    """A row for each cell, with its place and those of the covariates that the raster has."""
    own = pd.DataFrame(columns=list(raster.variables))
    wanted = [c for c in table.trend.covariates if c not in table.where and has_column(own, c)]
    names = {name: find_column(own, name, "grid") for name in (*table.coords, *wanted)}
    return _flat(table, {name: raster[own] for name, own in names.items()}, most)


def mask_at(table: Table, mask: xr.DataArray, positions: Floats) -> np.ndarray:
    """The mask's value in its cell nearest to each position, and False beyond its edge."""
    raster = read_raster(table, mask.rename("value"), "mask")
    if not set(table.coords) <= set(raster.indexes) or raster["value"].squeeze().ndim != 2:
        raise InputError(f"An xarray mask needs just the two axes {listing(table.coords)}.")
    values = raster["value"].squeeze().sortby(table.coords).transpose(*table.coords)
    if not np.isin(values.fillna(0), (0, 1)).all():
        raise InputError("An xarray mask must hold True and False, as raster.notnull() does.")
    inside, cells = np.ones(len(positions), dtype=bool), []
    for name, wanted in zip(table.coords, positions.T, strict=True):
        axis = values[name].to_numpy()
        cells.append(np.searchsorted((axis[1:] + axis[:-1]) / 2, wanted))
        inside &= np.abs(axis[cells[-1]] - wanted) <= 0.501 * np.diff(axis).max()
    return inside & (values.to_numpy()[*cells] == 1)


def _flat(table: Table, arrays: dict[Hashable, Any], most: int) -> pd.DataFrame:
    spatial = {dim for name in table.coords for dim in arrays[name].dims}
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    if other := [dim for dim, size in sizes.items() if dim not in spatial and size > 1]:
        raise InputError(f"grid has the further dimension {listing(other)}. Select one layer.")
    if (cells := np.prod(list(sizes.values()))) > most:
        raise InputError(f"A map holds at most {most:,} cells, not {cells:,}.")
    flat = (array.variable.set_dims(sizes).to_numpy().ravel() for array in arrays.values())
    return pd.DataFrame(dict(zip(arrays, flat, strict=True)))
