"""Choosing records to hold out, and scoring the predictions of them."""

from typing import Any

import numpy as np
import xarray as xr

from gibbsmith.core.checks import as_series, is_scalar, listing, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.base import Model
from gibbsmith.models.spatial import draws
from gibbsmith.models.spatial.analysis import Request, by_row, joint_draws
from gibbsmith.models.spatial.definition import Spatial
from gibbsmith.models.spatial.inputs import Records

HISTOGRAM_DRAWS = 2000


def refit(
    model: Model[Spatial], fold: Ints, options: dict[str, Any], prob: float, count: int
) -> dict[str, Floats]:
    """Fit without some records, and score them, with `count` predictive draws of each."""
    rest, held = model._definition.split(fold)
    idata, records = model._holding(rest).fit(**options), rest.records
    targets, observed = records.targets(held, noisy=True), model._definition.records.response[fold]
    with one_blas_thread():
        found = rest.predictor(idata).summarise(targets, Request(prob=prob), observed)
        if count:
            rng = np.random.default_rng([idata["posterior"].attrs["random_seed"], 2])
            found["draws"] = joint_draws(records, draws.read(records, idata), targets, count, rng)
    known = records.can_predict(held)
    return {name: np.where(known, values, np.nan) for name, values in found.items()}


def random_folds(records: Records, by: str, count: int, rng: np.random.Generator) -> list[Ints]:
    """Positions of records, split evenly by record or by whole site."""
    unit = records.site if by == "site" else np.arange(records.site.size)
    if whole(count, "folds", minimum=2) > unit.max() + 1:
        raise InputError(f"folds can be at most the number of {by}s, {unit.max() + 1:,}.")
    fold = (rng.permutation(unit.max() + 1) % count)[unit]
    return [np.flatnonzero(fold == k) for k in range(count)]


def chosen_fold(records: Records, by: str, rows: Any) -> Ints:
    """The positions of the named rows, or of all the records at their sites."""
    labels = as_series([rows] if is_scalar(rows) else rows, "rows")
    if labels.dtype.kind == "b":
        raise InputError("rows takes labels, not True and False. Pass data.index[chosen].")
    known = Known(records.labels, "rows")
    positions = np.array([-1 if (k := known.find(label)) is None else k for label in labels], int)
    if not positions.size or (positions < 0).any():
        unknown = listing(labels[positions < 0]) or "an empty list"
        raise InputError(f"rows must be labels of fitted records in the data, unlike {unknown}.")
    if by == "site":
        return np.flatnonzero(np.isin(records.site, records.site[positions]))
    return np.unique(positions)


def gather(records: Records, folds: list[Ints], parts: list[dict[str, Floats]]) -> xr.Dataset:
    """The folds' predictions in the order of the data, with their overall scores."""
    order = np.argsort(np.concatenate(folds))
    positions = np.concatenate(folds)[order]
    values = {"observed": records.response[positions]}
    values |= {k: np.concatenate([part[k] for part in parts], -1)[..., order] for k in parts[0]}
    values["fold"] = np.repeat(np.arange(len(folds)), [fold.size for fold in folds])[order]
    table, rows = records.table, records.rows[positions]
    check = by_row(values, table.labels[rows], table.data.iloc[rows][table.where])
    scored = ~np.isnan(values["mean"])
    if not scored.any():
        raise InputError("No held-out record can be scored: the others say nothing of its trend.")
    observed, mean, lower, upper, crps = (
        values[name][scored] for name in ("observed", "mean", "lower", "upper", "record_crps")
    )
    return check.assign(
        rmse=np.sqrt(np.mean((observed - mean) ** 2)),
        crps=crps.mean(),
        coverage=np.mean((lower <= observed) & (observed <= upper)),
    )
