"""Labels, settings and tables as plain data that keeps their types and never runs code."""

import datetime as dt
import decimal
import fractions
import hashlib
import json
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

ROW = "input_row"
OPAQUE = "opaque"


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


def _pack(value: Any) -> Any:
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
        return [_pack(item) for item in value]
    tag = next(tag for tag, (kind, _, _) in _TYPES.items() if isinstance(value, kind))
    return {tag: [_pack(part) for part in _TYPES[tag][1](value)]}


def _unpack(tagged: dict[str, list[Any]]) -> Any:
    ((tag, parts),) = tagged.items()
    return _TYPES[tag][2](*parts)


def dumps(value: Any) -> str:
    """JSON that keeps the common label types. Arrays become lists; other objects, their text."""
    return json.dumps(_pack(value), separators=(",", ":"))


def loads(text: str) -> Any:
    """The inverse of `dumps`."""
    return json.loads(text, object_hook=_unpack)


def opaque_type(text: str) -> str | None:
    """The name of a type that `dumps` could keep only as text, if there was one."""
    found: list[str] = []
    if f'{{"{OPAQUE}":' in text:
        json.loads(text, object_hook=lambda tagged: found.extend(tagged.get(OPAQUE, [])[1:]))
    return found[0] if found else None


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
