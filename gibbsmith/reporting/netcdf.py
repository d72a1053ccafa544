"""Groups as netCDF can hold them, and back, with every name, label and attribute as it was.

What netCDF cannot hold is replaced by a readable stand-in, and kept as JSON in an attribute.
"""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import encoding
from gibbsmith.core.checks import label_index
from gibbsmith.core.errors import InputError

ATTRS, NAMES, VALUES, DTYPE = (f"gibbsmith_{key}" for key in ("attrs", "names", "values", "dtype"))

#: The most values under one checksum.
CHUNK = 2**16

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_LEGAL_NAME = re.compile(r"[^\W_]([^/\0-\x1f\ud800-\udfff]{0,60}[^/\s\0-\x1f\ud800-\udfff])?")

# netCDF readers act on these, and would change the values.
_RESERVED = {"units", "calendar", "dtype", "coordinates", "scale_factor", "add_offset", "bounds"}


def _exactly(value: Any, what: str) -> str:
    text = encoding.dumps(value)
    refuse_opaque(text, what)
    return text


def refuse_opaque(text: str, what: str) -> None:
    """Refuse JSON in which some object could be kept only as its text."""
    kind = encoding.opaque_type(text)
    if kind:
        raise InputError(
            f"Cannot save {what}: it holds a {kind}, which cannot be read back without running "
            "code. Use text, numbers, dates or tuples of them as labels, and fit again."
        )


def _is_plain(key: Hashable, value: Any) -> bool:
    if not isinstance(key, str) or not key.isidentifier() or key[0] == "_" or key in _RESERVED:
        return False
    if isinstance(value, str):
        return not _UNSTORABLE.search(value)
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "if"
    if isinstance(value, int | np.integer):
        return not isinstance(value, bool) and abs(int(value)) < 2**63
    return isinstance(value, float | np.floating)


def pack_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that netCDF can hold."""
    plain = {key: value for key, value in attrs.items() if _is_plain(key, value)}
    others = {key: value for key, value in attrs.items() if key not in plain}
    if not others:
        return plain
    arrays = [key for key, value in others.items() if isinstance(value, np.ndarray)]
    return plain | {ATTRS: _exactly([others, arrays], "an attribute")}


def unpack_attrs(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    """The inverse of `pack_attrs`."""
    attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in stored.items()}
    others, arrays = encoding.loads(attrs.pop(ATTRS)) if ATTRS in attrs else ({}, [])
    return attrs | others | {key: np.array(others[key]) for key in arrays}


def _pack_variable(name: Hashable, variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.to_numpy(), pack_attrs(variable.attrs)
    if values.dtype.kind in "mM":
        attrs[DTYPE] = str(values.dtype)
    if values.dtype.kind == "m":
        values = values.astype(np.int64)
    elif values.dtype.kind in "OUST":
        items = values.ravel().tolist()
        texts = [_UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", str(item)) for item in items]
        if texts != items:
            attrs[VALUES] = _exactly(items, f"the labels of {name!r}")
        attrs[DTYPE] = "str" if values.dtype.kind == "U" else "object"
        values = encoding.objects(texts).reshape(values.shape)
    return xr.Variable(variable.dims, values, attrs, _storage(values))


def _storage(values: np.ndarray) -> dict[str, Any]:
    """A checksum, which turns silent damage into an error, and compression where it pays."""
    if values.dtype.kind not in "biuf" or values.size <= 100:
        return {}
    chunks: list[int] = []
    room = CHUNK
    for size in reversed(values.shape):
        # Equal parts, since a last chunk takes its full room however little it holds.
        chunks.insert(0, math.ceil(size / math.ceil(size / max(room, 1))))
        room //= size
    sample = values.flat[:2000]
    repetitive = np.unique(sample).size < sample.size / 2
    compression = {"zlib": True, "complevel": 1, "shuffle": False} if repetitive else {}
    return {"fletcher32": True, "chunksizes": tuple(chunks), **compression}


def _unpack_variable(name: Hashable, stored: xr.Variable) -> xr.Variable:
    values, attrs = stored.to_numpy(), unpack_attrs(stored.attrs)
    if VALUES in attrs:
        values = encoding.objects(encoding.loads(attrs.pop(VALUES))).reshape(values.shape)
    if DTYPE in attrs:
        values = values.astype(attrs.pop(DTYPE))
    if values.dtype == object and stored.dims == (name,):
        return xr.Variable(stored.dims, label_index(values), attrs)
    return xr.Variable(stored.dims, values, attrs)


def _converted(group: xr.Dataset, convert: Any, attrs: dict[str, Any]) -> xr.Dataset:
    data = {name: convert(name, group.variables[name]) for name in group.data_vars}
    coords = {name: convert(name, group.variables[name]) for name in group.coords}
    return xr.Dataset(data, coords, attrs)


def pack(group: xr.Dataset) -> xr.Dataset:
    """A group that netCDF can hold."""
    for name, index in group.indexes.items():
        if isinstance(index, pd.MultiIndex):
            raise InputError(f"Cannot save the stacked dimension {name!r}. Unstack it first.")
    packed = _converted(group, _pack_variable, pack_attrs(group.attrs))
    names = list(dict.fromkeys([*group.variables, *group.dims]))
    stand_ins = {
        name: re.sub(r"\W", "_", f"v{k}_{name}"[:40], flags=re.ASCII)
        for k, name in enumerate(names)
        # xarray lists the coordinates that are no dimension with spaces between them.
        if not (isinstance(name, str) and _LEGAL_NAME.fullmatch(name))
        or (" " in name and name in group.coords and name not in group.dims)
    }
    if stand_ins:
        packed.attrs[NAMES] = _exactly({new: old for old, new in stand_ins.items()}, "a name")
    return packed.rename(stand_ins)


def unpack(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `pack`."""
    attrs = unpack_attrs(stored.attrs)
    names = encoding.loads(attrs.pop(NAMES)) if NAMES in attrs else {}
    return _converted(stored, _unpack_variable, attrs).rename(names)
