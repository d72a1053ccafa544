"""Building results, reading their draws, and the budget for arrays of draws × records."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gibbsmith.core import compat
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result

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


def require_room(draws: int, width: int) -> None:
    """Refuse an array of simulated values that is too large to work with."""
    if draws * width > (most := CEILING // 4):
        raise InputError(
            f"{draws:,} draws of {width:,} values are too many to hold. Use at most "
            f"{max(most // width, 1):,} draws in all; a fit can be thinned with "
            f"idata.isel(draw=slice(None, None, {-(-draws * width // most)}))."
        )


def spaced(count: int, most: int) -> Ints:
    """At most `most` evenly spaced positions among `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def golden_sequence(count: int) -> Floats:
    """The golden-ratio sequence: points that fill (0, 1) evenly, and keep step with no period."""
    return (0.5 + (1 + 5**0.5) / 2 * np.arange(count)) % 1


def pieces(count: int, width: int, values: int = 2_000_000) -> list[slice]:
    """Cut `count` rows of `width` values each into slices of at most `values` values."""
    step = max(values // width, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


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
    known = {dim: labels for dim, labels in (coords or {}).items() if labels is not None}
    return dataset.assign_coords(
        {
            dim: (dim, np.asarray(known[str(dim)]) if dim in known else np.arange(size))
            for dim, size in dataset.sizes.items()
        }
    )


def by_draw(like: xr.Dataset, values: np.ndarray, dim: str, labels: Any, name: Any) -> xr.DataArray:
    """Label an array of draws × `dim`. The group `like` gives its chains and draws."""
    coords = {"chain": like["chain"], "draw": like["draw"], dim: (dim, np.asarray(labels))}
    shaped = values.reshape(like.sizes["chain"], like.sizes["draw"], -1)
    return xr.DataArray(shaped, coords, ("chain", "draw", dim), name)


def by_draw_like(like: xr.Dataset, values: np.ndarray, records: xr.DataArray) -> xr.DataArray:
    """Label an array of draws × records with the name and the coordinates of `records`."""
    dims = records.dims[: values.ndim - 1]
    coords: dict[str, Any] = {"chain": like["chain"], "draw": like["draw"]}
    coords |= {str(dim): (dim, records[dim].to_numpy()) for dim in dims}
    shaped = values.reshape(like.sizes["chain"], like.sizes["draw"], *values.shape[1:])
    return xr.DataArray(shaped, coords, ("chain", "draw", *dims), records.name)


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


def draw_rows(group: xr.Dataset, name: str) -> np.ndarray:
    """A variable as a matrix, with a row for each draw of each chain."""
    array = group[name].transpose("chain", "draw", ...).to_numpy()
    return array.reshape(array.shape[0] * array.shape[1], -1)


def draw_count(result: Result) -> int:
    """The number of draws over all chains."""
    sizes = compat.group(result, "posterior").sizes
    return sizes["chain"] * sizes["draw"]


def with_draws(result: Result, which: slice | Ints) -> Result:
    """A result with only these draws of each chain."""
    groups = compat.groups_of(result).items()
    return compat.make_result({k: v.isel(draw=which, missing_dims="ignore") for k, v in groups})


def with_groups(result: Result, **groups: xr.Dataset) -> Result:
    """A new result with more groups. The given one is left as it is."""
    extended = compat.make_result(compat.groups_of(result) | groups)
    extended.attrs = dict(result.attrs)
    return extended
