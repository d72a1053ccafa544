"""Reading a result by its labels, whatever the user has sorted, selected or transposed.

The analyses index plain arrays of draws. So every result first passes through `as_fitted`, which
restores the order that the fit had, and refuses a result that has lost a part of an axis.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, encoding
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Groups, Result
from gibbsmith.models.definition import Definition

#: The groups that hold something for each draw, and that the analyses read.
_BY_DRAW = ("posterior", "latent", "log_likelihood", "sample_stats")
_SAMPLE = ("chain", "draw")


def shapes(groups: Groups) -> str:
    """The axes of each variable and their lengths, for the attribute ``shapes`` of a fit."""
    return encoding.dumps(
        [
            [group, name, [item for item in variable.sizes.items() if item[0] not in _SAMPLE]]
            for group in ("posterior", "latent")
            for name, variable in groups.get(group, xr.Dataset()).data_vars.items()
            if set(variable.dims) > set(_SAMPLE)
        ]
    )


def _selected(dim: Hashable) -> InputError:
    return InputError(
        f"This result's axis {dim!r} has been cut or relabelled, and the analysis needs it as it "
        "was fitted. Pass the whole result, and select from the answer."
    )


def _index(labels: Any) -> pd.Index:
    return pd.Index(np.asarray(labels), tupleize_cols=False)


def _in_order(group: xr.Dataset, dim: Hashable, labels: Any) -> xr.Dataset:
    """The group with these labels, in this order, along one axis."""
    found, wanted = _index(group[dim]), _index(labels)
    # A saved label may come back as another type with the same text.
    for _ in ("as they are", "as text"):
        if found.equals(wanted):
            return group
        if found.is_unique and ((places := found.get_indexer(wanted)) >= 0).all():
            return group.isel({dim: places})
        found, wanted = found.map(str), wanted.map(str)
    raise _selected(dim)


def _aligned(group: xr.Dataset, axes: Mapping[Hashable, Any]) -> xr.Dataset:
    for dim in [*group.coords]:
        if dim in axes:
            if dim not in group.dims:
                raise _selected(dim)
            group = _in_order(group, dim, axes[dim])
        elif dim in group.dims and group[dim].dtype.kind == "i":
            group = _in_order(group, dim, np.sort(group[dim]))
    return group


def as_fitted(definition: Definition, idata: Result) -> Result:
    """The result with every axis as `definition` has it, and the posterior's chains and draws."""
    groups = compat.groups_of(idata)
    posterior = groups["posterior"]
    if not set(_SAMPLE) <= set(posterior.dims):
        raise InputError("This result has lost a dimension. Select with lists: chain=[0].")
    if not posterior.sizes["chain"] * posterior.sizes["draw"]:
        raise InputError(
            "This result has no draws left. Draws count from 0, and the warm-up is not among them."
        )
    records = definition.observed.values
    axes: dict[Any, Any] = {dim: records[dim] for dim in records.dims} | definition.axes()
    axes |= {dim: posterior[dim] for dim in _SAMPLE}
    aligned = {name: _aligned(groups[name], axes) for name in _BY_DRAW if name in groups}
    for group, name, sizes in encoding.loads(posterior.attrs.get("shapes", "[]")):
        if name in aligned.get(group, ()):
            variable = aligned[group][name]
            for dim in (dim for dim, size in sizes if variable.sizes.get(dim) != size):
                raise _selected(dim)
            if variable.dims != (dims := (*_SAMPLE, *dict(sizes))):
                aligned[group] = aligned[group].assign({name: variable.transpose(*dims)})
    if all(group is groups[name] for name, group in aligned.items()):
        return idata
    whole = compat.make_result(groups | aligned)
    whole.attrs = dict(idata.attrs)
    return whole


def _by_label(analysis: Callable[..., Any]) -> Callable[..., Any]:
    """An analysis that is handed its result, or each of a dict of them, in the fitted order."""

    @wraps(analysis)
    def aligned(self: Any, /, idata: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(idata, dict):
            idata = {k: as_fitted(self._of(fit), fit) for k, fit in idata.items()}
        else:
            idata = as_fitted(self._of(idata), idata)
        return analysis(self, idata, *arguments, **options)

    return aligned


def reading_by_label(model: Any) -> Any:
    """The class, with `_by_label` around each public method that starts with ``idata``."""
    for name, method in list(vars(model).items()):
        public = inspect.isfunction(method) and not name.startswith("_")
        if public and list(inspect.signature(method).parameters)[1:2] == ["idata"]:
            setattr(model, name, _by_label(method))
    return model
