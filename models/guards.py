"""Guards against two misuses of a result that would give wrong answers in silence.

The analyses index plain arrays of draws, and the user may have sorted, selected or transposed them.
So every result first passes through `as_fitted`, which restores the order that the fit had, and
refuses a result that has lost a part of an axis.

A result lacks some free variables of `pymc_model`, which ``pm.sample_posterior_predictive`` would
draw from their priors. But first PyMC compares the coordinates that the result and the model share.
So `guard_model` and `mark_result` give both one more, whose label in the model raises an error when
it is compared. No variable uses it, so a trace from ``pm.sample`` lacks it, and passes.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping
from datetime import datetime
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from gibbsmith.core import compat, encoding, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Groups, Result
from gibbsmith.models.definition import Definition

#: The groups that hold something for each draw, and that the analyses read.
_BY_DRAW = ("posterior", "latent", "log_likelihood", "sample_stats")
_SAMPLE = ("chain", "draw")
_COORDINATE, _LABEL = "made_by", "gibbsmith"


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


def _cut_axis(dim: Hashable) -> InputError:
    return InputError(
        f"This result's axis {dim!r} has been cut or relabelled, and the analysis needs it as it "
        "was fitted. Pass the whole result, and select from the answer."
    )


def _in_order(group: xr.Dataset, dim: Hashable, labels: Any) -> xr.Dataset:
    """The group with these labels, in this order, along one axis."""
    found, wanted = (pd.Index(np.asarray(v), tupleize_cols=False) for v in (group[dim], labels))
    # A saved label may come back as another type with the same text.
    for _ in ("as they are", "as text"):
        if found.equals(wanted):
            return group
        if found.is_unique and ((places := found.get_indexer(wanted)) >= 0).all():
            return group.isel({dim: places})
        found, wanted = found.map(str), wanted.map(str)
    raise _cut_axis(dim)


def _aligned(group: xr.Dataset, axes: Mapping[Hashable, Any]) -> xr.Dataset:
    """The group in the order of `axes`. Any other axis of whole numbers is sorted."""
    for dim in [*group.coords]:
        if dim in axes:
            if dim not in group.dims:
                raise _cut_axis(dim)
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
            if cut := [dim for dim, size in sizes if variable.sizes.get(dim) != size]:
                raise _cut_axis(cut[0])
            if variable.dims != (dims := (*_SAMPLE, *dict(sizes))):
                aligned[group] = aligned[group].assign({name: variable.transpose(*dims)})
    if all(group is groups[name] for name, group in aligned.items()):
        return idata
    return results.with_groups(idata, **aligned)


def _by_label(analysis: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method so that its result, or each of a dict of them, passes `as_fitted` first."""

    @wraps(analysis)
    def aligned(self: Any, /, idata: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(idata, dict):
            idata = {k: as_fitted(self._of(fit), fit) for k, fit in idata.items()}
        else:
            idata = as_fitted(self._of(idata), idata)
        return analysis(self, idata, *arguments, **options)

    return aligned


def reading_by_label(model: Any) -> Any:
    """Put `_by_label` around each public method of a class whose first argument is ``idata``."""
    for name, method in list(vars(model).items()):
        public = inspect.isfunction(method) and not name.startswith("_")
        if public and list(inspect.signature(method).parameters)[1:2] == ["idata"]:
            setattr(model, name, _by_label(method))
    return model


class _Refusal(datetime):
    """A label that raises an error when it is compared with the label of `mark_result`.

    It is a date because NumPy keeps a date as an object, and samplers such as nutpie accept it.
    """

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str) and other == _LABEL:
            raise InputError(
                "A result of fit() is not a trace of pymc_model(): PyMC would draw the variables "
                "that it lacks from their priors. Use model.posterior_predictive(idata), or pass "
                "PyMC the model and the trace from model.to_pymc(idata)."
            )
        return super().__eq__(other)

    __hash__ = datetime.__hash__


def guard_model(model: pm.Model) -> pm.Model:
    """Make the model refuse any result that has passed through `mark_result`."""
    model.add_coord(_COORDINATE, [_Refusal(1970, 1, 1)])
    return model


def mark_result(constant_data: xr.Dataset) -> xr.Dataset:
    """Add to a result's ``constant_data`` the coordinate by which a guarded model knows it."""
    return constant_data.assign_coords({_COORDINATE: [_LABEL]})
