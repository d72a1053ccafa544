"""Labels, settings, tables and groups as plain data that a netCDF file can hold, and back.

`dumps` writes JSON in which a tag gives the type of each date, tuple and so on, so that reading it
never runs code. A name, label or attribute that netCDF cannot hold is replaced by a readable
stand-in, and kept as such JSON in an attribute.
"""

import datetime as dt
import decimal
import fractions
import hashlib
import json
import math
import re
import uuid
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import label_index
from gibbsmith.core.errors import InputError

ROW = "input_row"
OPAQUE = "opaque"
ATTRS, NAMES, VALUES, DTYPE = (f"gibbsmith_{key}" for key in ("attrs", "names", "values", "dtype"))

#: The most values under one checksum.
CHUNK = 2**16

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_LEGAL_NAME = re.compile(r"[^\W_]([^/\0-\x1f\ud800-\udfff]{0,60}[^/\s\0-\x1f\ud800-\udfff])?")

# netCDF readers act on these, and would change the values.
_RESERVED = {"units", "calendar", "dtype", "coordinates", "scale_factor", "add_offset", "bounds"}


def _zone(stamp: pd.Timestamp) -> str | None:
    return getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None)


def _stamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(zone) if zone else stamp


# Tag: (type, the parts that are stored, what rebuilds it). Subclasses stand before their bases.
_TYPES: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *items: items),
    "dict": (Mapping, lambda v: [list(item) for item in v.items()], lambda *items: dict(items)),
    "frozenset": (frozenset, lambda v: sorted(v, key=repr), lambda *items: frozenset(items)),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat(), _zone(v), v.unit], _stamp),
    "datetime": (dt.datetime, lambda v: [v.isoformat()], dt.datetime.fromisoformat),
    "date": (dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda v: [v.isoformat()], dt.time.fromisoformat),
    "pandas_timedelta": (pd.Timedelta, lambda v: [v.isoformat()], pd.Timedelta),
    "timedelta": (dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "fraction": (fractions.Fraction, lambda v: [v.numerator, v.denominator], fractions.Fraction),
    "uuid": (uuid.UUID, lambda v: [v.hex], uuid.UUID),
    OPAQUE: (object, lambda v: [str(v), type(v).__name__], lambda text, _: text),
}


def _tagged(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NA or value is pd.NaT or value is np.ma.masked:
        return None
    if type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.tolist()
    if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
        return [_tagged(item) for item in value]
    tag = next(tag for tag, (kind, _, _) in _TYPES.items() if isinstance(value, kind))
    return {tag: [_tagged(part) for part in _TYPES[tag][1](value)]}


def _untagged(tagged: dict[str, list[Any]]) -> Any:
    ((tag, parts),) = tagged.items()
    return _TYPES[tag][2](*parts)


def dumps(value: Any) -> str:
    """JSON that keeps the common label types. Arrays become lists; other objects, their text."""
    return json.dumps(_tagged(value), separators=(",", ":"))


def loads(text: str) -> Any:
    """The inverse of `dumps`."""
    return json.loads(text, object_hook=_untagged)


def objects(items: list[Any]) -> np.ndarray:
    """A flat object array, even of tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def _encode_column(values: pd.Series) -> xr.Variable:
    attrs = {"column": dumps(values.name)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return xr.Variable(ROW, values.to_numpy(copy=True), attrs)
    if isinstance(values.dtype, pd.CategoricalDtype):
        # A categorical remembers the labels of rows that were filtered out.
        values = values.cat.remove_unused_categories()
        codes, labels = values.cat.codes.to_numpy(copy=True), values.cat.categories
        attrs["kind"] = "ordered" if values.cat.ordered else "categorical"
    else:
        codes, labels = pd.factorize(values)
        codes = codes.astype(np.int32)
        attrs["kind"] = "object" if values.dtype == object else "inferred"
    return xr.Variable(ROW, codes, attrs | {"labels": dumps(labels)})


def _decode_column(stored: xr.DataArray) -> pd.Series:
    name, kind = loads(stored.attrs["column"]), stored.attrs.get("kind")
    if kind is None:
        return pd.Series(stored.to_numpy(), name=name)
    labels, codes = loads(stored.attrs["labels"]), stored.to_numpy()
    if kind in ("ordered", "categorical"):
        categories = pd.Index(labels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, categories, kind == "ordered"), name=name)
    values = pd.Series(objects([*labels, None])[codes], name=name, dtype=object)
    # Whole numbers with gaps would turn into floats, and so into other labels.
    gappy = (codes < 0).any() and any(isinstance(label, int) for label in labels)
    return values if kind == "object" or gappy else values.infer_objects()


def encode_table(table: pd.DataFrame) -> xr.Dataset:
    """A table as numeric variables. Other columns become codes, with labels in the attributes."""
    stored: dict[str, xr.Variable] = {}
    for position, name in enumerate(table.columns):
        plain = type(name) is str and re.fullmatch(r"(?!input_)[A-Za-z]\w{0,60}", name, re.ASCII)
        key = name if plain and name not in stored else f"input_{position}"
        stored[key] = _encode_column(table.iloc[:, position])
        stored[key].attrs["position"] = position
    if not table.index.equals(pd.RangeIndex(len(table))) or table.index.name is not None:
        stored["input_index"] = _encode_column(table.index.to_flat_index().to_series())
    return xr.Dataset(stored)


def decode_table(stored: xr.Dataset) -> pd.DataFrame:
    """The inverse of `encode_table`."""
    columns = [v for v in stored.data_vars.values() if "position" in v.attrs]
    series = [_decode_column(v) for v in sorted(columns, key=lambda v: v.attrs["position"])]
    table = pd.DataFrame(dict(enumerate(series)))
    table.columns = pd.Index([column.name for column in series], tupleize_cols=False)
    if "input_index" in stored:
        table.index = pd.Index(_decode_column(stored["input_index"]), tupleize_cols=False)
    return table


def fingerprint(model: str, table: xr.Dataset, settings: str) -> str:
    """A digest of a model's class, encoded table and encoded settings."""
    digest = hashlib.sha256(f"{model}{settings}".encode())
    for variable in table.data_vars.values():
        digest.update(str(variable.attrs.get("labels")).encode())
        digest.update(np.ascontiguousarray(variable.to_numpy()).data)
    return digest.hexdigest()


def _lossless(value: Any, what: str) -> str:
    """`dumps`, refusing a value that would not come back as it is."""
    text = dumps(value)
    refuse_opaque(text, what)
    return text


def refuse_opaque(text: str, what: str) -> None:
    """Refuse JSON in which some object could be kept only as its text."""
    kinds: list[str] = []
    if f'{{"{OPAQUE}":' in text:
        json.loads(text, object_hook=lambda tagged: kinds.extend(tagged.get(OPAQUE, [])[1:]))
    if kinds:
        raise InputError(
            f"Cannot save {what}: it holds a {kinds[0]}, which cannot be read back without "
            "running code. Use text, numbers, dates or tuples of them as labels, and fit again."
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
    return plain | {ATTRS: _lossless([others, arrays], "an attribute")}


def unpack_attrs(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    """The inverse of `pack_attrs`."""
    attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in stored.items()}
    others, arrays = loads(attrs.pop(ATTRS)) if ATTRS in attrs else ({}, [])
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
            attrs[VALUES] = _lossless(items, f"the labels of {name!r}")
        attrs[DTYPE] = "str" if values.dtype.kind == "U" else "object"
        values = objects(texts).reshape(values.shape)
    return xr.Variable(variable.dims, values, attrs, _storage(values))


def _storage(values: np.ndarray) -> dict[str, Any]:
    """An array's netCDF options: a checksum against damage, and compression if values repeat."""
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
        values = objects(loads(attrs.pop(VALUES))).reshape(values.shape)
    if DTYPE in attrs:
        values = values.astype(attrs.pop(DTYPE))
    if values.dtype == object and stored.dims == (name,):
        return xr.Variable(stored.dims, label_index(values), attrs)
    return xr.Variable(stored.dims, values, attrs)


def _converted(group: xr.Dataset, convert: Any, attrs: dict[str, Any]) -> xr.Dataset:
    data = {name: convert(name, group.variables[name]) for name in group.data_vars}
    coords = {name: convert(name, group.variables[name]) for name in group.coords}
    return xr.Dataset(data, coords, attrs)


def pack_group(group: xr.Dataset) -> xr.Dataset:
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
        packed.attrs[NAMES] = _lossless({new: old for old, new in stand_ins.items()}, "a name")
    return packed.rename(stand_ins)


def unpack_group(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `pack_group`."""
    attrs = unpack_attrs(stored.attrs)
    names = loads(attrs.pop(NAMES)) if NAMES in attrs else {}
    return _converted(stored, _unpack_variable, attrs).rename(names)
