"""Building results, reading their draws, and the budget for arrays of draws × records."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gibbsmith.core import compat
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Result

#: The most values in one array of draws × records that a result keeps: 200 MB.
BUDGET = 25_000_000

#: The most values in one such array that is computed on request: 2 GB.
CEILING = 250_000_000


def require_memory(values: int, what: str, advice: str) -> None:
    """Refuse, before any work, more numbers than this machine's memory could hold."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 128 * 10**9  # Windows has no sysconf
    if 8 * values > memory:
        raise InputError(
            f"{what} would take about {8e-9 * values:,.0f} GB, more than the "
            f"{1e-9 * memory:,.0f} GB of memory. {advice}"
        )


def draws_dataset(
    variables: Mapping[str, tuple[Sequence[str], np.ndarray]],
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A group from ``{name: (dims, array)}``. Each array starts with chain and draw axes.

    `dims` names the remaining axes. Those without an entry in `coords` are numbered from 0.
    """
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims), array) for name, (dims, array) in variables.items()}
    )
    known = coords or {}
    return dataset.assign_coords(
        {
            dim: (dim, np.asarray(known[str(dim)]) if dim in known else np.arange(size))
            for dim, size in dataset.sizes.items()
        }
    )


def model_coordinate(labels: Iterable[Any]) -> list[Any]:
    """Labels for ``pm.Model(coords=...)``, as text where PyMC could not make an array of them."""
    labels = list(labels)
    if len({type(label) for label in labels}) == 1 and not isinstance(labels[0], tuple):
        return labels
    texts = [str(label) for label in labels]
    return texts if len(set(texts)) == len(texts) else [repr(label) for label in labels]


def chains_of(result: Result, name: str, group: str = "posterior") -> np.ndarray:
    """One variable as chains × draws × its own axes."""
    return compat.group(result, group)[name].transpose("chain", "draw", ...).to_numpy()


def draws_of(result: Result, name: str, group: str = "posterior") -> np.ndarray:
    """One variable with its chains joined: draws × its own axes."""
    array = chains_of(result, name, group)
    return array.reshape(-1, *array.shape[2:])


def draw_count(result: Result) -> int:
    """The number of draws over all chains."""
    sizes = compat.group(result, "posterior").sizes
    return sizes["chain"] * sizes["draw"]


def thinned(result: Result, every: int) -> Result:
    """A result with only one draw in `every`."""
    return compat.make_result(
        {
            name: data.isel(draw=slice(None, None, every), missing_dims="ignore")
            for name, data in compat.groups_of(result).items()
        }
    )


def with_groups(result: Result, **groups: xr.Dataset) -> Result:
    """A new result with more groups. The given one is left as it is."""
    return compat.make_result(compat.groups_of(result) | groups)
