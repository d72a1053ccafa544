"""Saved fits: netCDF files that plain ArviZ opens, and from which the model is rebuilt."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from gibbsmith.core import compat, encoding, results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.files import as_path, replacing
from gibbsmith.core.types import Result
from gibbsmith.models import checking, guards
from gibbsmith.models.base import Model
from gibbsmith.models.rebuilding import FORMAT, FORMAT_KEY, rebuild, require_fit
from gibbsmith.reporting.migrations import migrated

_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(idata: Result, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its data and settings. If that fails, an existing file stays whole.

    Parameters
    ----------
    idata : result of ``fit``
        Groups and attributes that were added to it are saved too.
    path : str or path
        The file, by custom ``*.nc``.

    Examples
    --------
    >>> gs.save(gs.MarkovChain("abaabbab" * 9, 1).fit(random_seed=1), "chain.nc")
    >>> model, idata = gs.load("chain.nc")
    >>> type(model).__name__
    'MarkovChain'
    """
    require_fit(idata)
    groups = compat.groups_of(idata)
    for name in groups:
        if getattr(idata[name], "children", None):
            raise InputError(f"Cannot save the groups inside {name!r}. Move them to the top.")
    encoding.refuse_opaque(groups["posterior"].attrs["settings"], "the model's settings")
    for column in groups["constant_data"].data_vars.values():
        for key in ("labels", "column"):
            encoding.refuse_opaque(column.attrs.get(key, ""), f"the column {column.name!r}")
    root = xr.Dataset(attrs=encoding.pack_attrs(idata.attrs) | {FORMAT_KEY: FORMAT})
    with replacing(path) as draft:
        # In memory first, since HDF5 crashes the interpreter when a write to disk fails.
        image = io.BytesIO()
        with h5netcdf.File(image, "w") as file:
            root.dump_to_store(xr.backends.H5NetCDFStore(file))
            for name, group in groups.items():
                packed, store = (
                    encoding.pack_group(group),
                    xr.backends.H5NetCDFStore(file, name, "a"),
                )
                packed.dump_to_store(store)
        draft.write_bytes(image.getvalue())


def _require_hdf5(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF5))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(start) < len(_HDF5) and _HDF5.startswith(start):
        raise InputError(f"{path} is empty or truncated. Copy or save it again.")
    if start != _HDF5:
        raise InputError(f"{path} is not a saved fit: it is not a netCDF-4 file.")


def _require_known_format(path: Path, version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(
            f"{path} is a netCDF file, but gs.save did not write it. Try arviz.from_netcdf."
        )
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer gibbsmith; this one reads formats up to "
            f"{FORMAT}. Upgrade gibbsmith."
        )


def _read(path: Path) -> tuple[Result, int]:
    """The result in a file, and the number of its format."""
    options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort"}
    with xr.open_dataset(path, decode_cf=False, **options) as root:
        version = encoding.unpack_attrs({FORMAT_KEY: root.attrs.get(FORMAT_KEY)})[FORMAT_KEY]
        _require_known_format(path, version)
        attrs = encoding.unpack_attrs(root.attrs)
    del attrs[FORMAT_KEY]
    stored = xr.open_groups(path, decode_timedelta=False, **options)
    try:
        groups = {
            name[1:]: encoding.unpack_group(group) for name, group in stored.items() if name != "/"
        }
    finally:
        for group in stored.values():
            group.close()
    result = compat.make_result(groups)
    result.attrs = attrs
    return result, version


def load(path: str | os.PathLike[str]) -> tuple[Model, Result]:
    """Read a fit that `save` wrote, on either stack. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
        The file. It is read whole, and closed.

    Returns
    -------
    model, idata
        The model, rebuilt, and its result, with the group ``log_prior`` even if the file has none.

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    """
    file = as_path(path)
    _require_hdf5(file)
    try:
        idata, version = _read(file)
        require_fit(idata)
        idata, notices = migrated(idata, version)
        model, definition, _ = rebuild(idata)
    except InputError as error:
        raise (error if str(file) in str(error) else InputError(f"{file}: {error}")) from None
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{file} is damaged or truncated ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from error
    for notice in notices:
        warn(f"{file}: {notice}")
    groups = compat.groups_of(idata)
    idata = results.with_groups(idata, constant_data=guards.mark_result(groups["constant_data"]))
    idata["posterior"].attrs.setdefault("shapes", guards.shapes(groups))
    if "log_prior" not in compat.group_names(idata):
        # It follows from the draws, unless their owner has taken some of those out.
        with suppress(KeyError, InputError):
            terms = checking.log_prior(definition, guards.as_fitted(definition, idata))
            idata = results.with_groups(idata, log_prior=terms)
    return model, idata
