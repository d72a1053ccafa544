"""Checked data and settings: a value, record count and group for each unit, and a proper prior."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks, data_checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Hyper, Units
from gibbsmith.custom_steps.kernels.shared.group_scales import ScalePrior
from gibbsmith.models.hierarchical.priors import (
    Limits,
    Priors,
    Spread,
    find_limits,
    find_spread,
    read_priors,
)
from gibbsmith.models.shared.records import require_variation, row_labels
from gibbsmith.models.shared.student import read_nu

#: Beyond this ν, errors are too nearly Normal to discount a wild value.
ROBUST_NU = 10

#: An estimated ν is taken to stay above this. A fit whose draws do not is checked again.
LOWEST_NU = 1.0

#: A scale whose median is within this factor of its floor is held up by it.
NEAR_FLOOR = 1.4


@dataclass(frozen=True)
class Columns:
    """The names of the user's columns."""

    value: Hashable
    group: Hashable
    count: Hashable | None
    unit: Hashable | None


@dataclass(frozen=True)
class Measurements:
    """The units with their labels, and the user's own columns that they came from."""

    units: Units
    labels: pd.Index
    groups: pd.Index
    columns: Columns
    table: pd.DataFrame
    left_out: int  #: the number of incomplete rows

    @property
    def unit_index(self) -> pd.Index:
        """The units' labels, named for a table."""
        return self.labels.rename("row" if self.columns.unit is None else self.columns.unit)


@dataclass(frozen=True)
class Inputs(Measurements):
    """The data to fit, with the settings."""

    nu: float | None  #: None where it is estimated, and infinite for Normal errors
    spread: Spread
    limits: Limits
    priors: Priors

    @cached_property
    def hyper(self) -> Hyper:
        """The constants of the priors, as the kernels take them."""
        priors, groups = self.priors, len(self.groups)
        pooled_shape = priors.sigma2_shape + (0 if priors.printed else groups * priors.group_shape)
        centres = priors.mu_mean, priors.mu_sd**-2, priors.tau_scale**-2
        variances = priors.alpha, priors.group_shape, pooled_shape, priors.sigma2_rate
        apart = self.limits.apart**2 if priors.learned else np.zeros(groups)
        return Hyper(*centres, *variances, priors.nu_shape, priors.nu_rate, apart)

    @cached_property
    def scale_prior(self) -> ScalePrior | None:
        """Those of the default prior of the scales, if that is the one."""
        priors, limits = self.priors, np.log([self.limits.lowest, self.limits.highest])
        population = math.log(priors.sigma_median), priors.log_sigma_sd, priors.omega_mean
        return ScalePrior(*population, *limits) if priors.learned else None

    @property
    def optional(self) -> list[str]:
        """Those of the variables ``omega`` and ``nu`` that the model has."""
        return ["omega"] * self.priors.learned + ["nu"] * (self.nu is None)


def read_inputs(table: pd.DataFrame, columns: Columns, nu: Any, priors: Any) -> Inputs:
    """The inputs of a tidy table, unless they have no posterior."""
    nu, data = read_nu(nu), read_measurements(table, columns)
    spread, limits = find_spread(data.units), find_limits(data.units, (nu or 0) <= ROBUST_NU)
    priors = read_priors(priors, data.units, spread, limits)
    inputs = Inputs(**vars(data), nu=nu, spread=spread, limits=limits, priors=priors)
    _require_proper(inputs)
    if len(data.groups) == data.units.y.size:
        warn(
            f"Every group in {columns.group!r} has one unit, so the data say little about how "
            "the spread divides between and within groups. The priors will decide much of it."
        )
    return inputs


def read_counts(series: pd.Series, used: np.ndarray) -> Floats:
    """Record counts, of which the `used` ones must be whole and at least 1. NaN is missing."""
    what = f"The count column {series.name!r}"
    counts = checks.as_numbers(series, what)
    bad = np.flatnonzero(used & ((counts < 1) | (counts % 1 > 0)))
    if bad.size:
        raise InputError(
            f"{what} must hold whole numbers of at least 1, but it has {listing(counts[bad], 3)} "
            f"in row {listing(series.index[bad], 3)}. Correct the counts, or remove those rows."
        )
    return counts


def _find_columns(frame: pd.DataFrame, names: Columns) -> dict[str, pd.Series]:
    """The columns that were named, by their roles."""
    found = {}
    for role, name in vars(names).items():
        try:
            if name is not None or role in ("value", "group"):
                found[role] = checks.column(frame, name, role)
        except InputError as error:
            wide = frame.shape[1] > 2 and sum(kind.kind == "f" for kind in frame.dtypes) > 1
            if role == "count" or not wide or "Choose from" not in str(error):
                raise
            raise InputError(f"{error} If each group is a column, call .melt() first.") from None
    return found


def tidied(data: Any, names: Columns, what: str = "data") -> pd.DataFrame:
    """The user's table without rows of totals, and with "nan" for a label made missing."""
    frame = data_checks.without_summaries(checks.as_frame(data, what)).copy(deep=False)
    for role, series in _find_columns(frame, names).items():
        what = f"The {role} column {series.name!r}"
        if role == "value":
            y = checks.as_numbers(series, what)
            data_checks.warn_of_sentinel(y, what)
            data_checks.warn_of_repeats(frame, y)
        elif role != "count" and (labels := data_checks.tidy_labels(series, what)) is not series:
            frame[series.name] = labels.array
    return frame


def read_measurements(frame: pd.DataFrame, names: Columns, *, to_fit: bool = True) -> Measurements:
    """Check the table, leave out incomplete rows with a warning, and average each unit."""
    found = _find_columns(frame, names)
    columns = replace(names, **{role: series.name for role, series in found.items()})
    if len({series.name for series in found.values()}) < len(found):
        named = ", ".join(f"{role}={series.name!r}" for role, series in found.items())
        raise InputError(f"Each argument needs a column of its own, but they are {named}.")

    y = checks.as_numbers(found["value"], f"The value column {columns.value!r}")
    codes = {
        role: checks.factorize(found[role], f"The {role} column {found[role].name!r}")
        for role in ("group", "unit")
        if role in found
    }
    missing = {"value": np.isnan(y)} | {role: code < 0 for role, (code, _) in codes.items()}
    counts = np.ones_like(y)
    if "count" in found:
        counts = read_counts(found["count"], ~missing["value"])
        missing["count"] = np.isnan(counts)
    kept = ~np.any(list(missing.values()), axis=0)

    present, position = np.unique(codes["group"][0][kept], return_inverse=True)
    groups = codes["group"][1][present]
    if not (to_fit or kept.any()):
        raise InputError("Every row of new_data has a missing entry, so none can be scored.")
    if to_fit and len(groups) < 2:
        raise InputError(
            f"The model compares groups, so it needs at least 2, but the complete rows have "
            f"{counted(len(groups), 'group')} in column {columns.group!r}."
        )
    if not kept.all():
        gaps = [found[role].name for role, where in missing.items() if where.any()]
        lost = codes["group"][1].delete(present)
        quote = f" No row is left of group {listing(lost)}." if len(lost) else ""
        rows = f"{np.sum(~kept):,} of {len(kept):,} rows"
        warn(f"Left out {rows}, for a missing {listing(gaps)}.{quote}", private=quote)

    units = Units(y[kept], counts[kept], position.astype(np.int64))
    if "unit" in found:
        units, labels = _average(units, codes["unit"][0][kept], codes["unit"][1], groups)
    else:
        labels = (row_labels(frame.index) if to_fit else frame.index)[kept]
    if to_fit:
        require_variation(units.y, columns.value, "unit")
    # A copy of the used columns, which later changes to the user's table cannot reach.
    table = pd.DataFrame({role: series.reset_index(drop=True) for role, series in found.items()})
    table.columns = checks.label_index(series.name for series in found.values())
    table.index = found["value"].index.to_flat_index()
    table = table.copy() if kept.all() else table.set_axis(row_labels(frame.index))[kept]
    return Measurements(units, labels, groups, columns, table, int(np.sum(~kept)))


def _average(rows: Units, unit: Ints, names: pd.Index, groups: pd.Index) -> tuple[Units, pd.Index]:
    """Units from rows. If a name recurs in several groups, all are labelled (group, name)."""
    pairs, first, which = np.unique(
        unit * len(groups) + rows.group, return_index=True, return_inverse=True
    )
    count = np.bincount(which, rows.records).astype(float)
    # Averaging the distances from the first record keeps equal values exactly equal.
    y = rows.y[first] + np.bincount(which, rows.records * (rows.y - rows.y[first][which])) / count
    labels, group = names[pairs // len(groups)], rows.group[first]
    if not labels.is_unique:
        labels = checks.label_index(zip(groups[group], labels, strict=True))
    return Units(y, count, group), labels


def _collapsing_groups(inputs: Inputs, nu: float) -> Ints:
    """The groups that make the posterior improper under the inverse Gamma prior, if any do.

    Let σ² = s → 0. A group can keep its own variance, or let it shrink with s. If it shrinks, with
    θ_j on a value that k of its N units share, the likelihood is of order s^(e/2), where
    e = ν(N − k) − (k − 1). Against keeping it, that changes the power of s by e/2 − A, with A the
    shape of σ_j². The posterior has finite mass near s = 0 only if the lowest total power is
    positive. If τ² shrinks too, all θ_j sit on one value: each group's e loses 1, and μ and τ add 1
    to the power.
    """
    y, _, group = inputs.units
    sizes, hyper = np.bincount(group), inputs.hyper
    value = np.unique(y, return_inverse=True)[1]
    pairs, ties = np.unique(value * sizes.size + group, return_counts=True)
    pair_value, pair_group = np.divmod(pairs, sizes.size)

    def change(others: Ints, shared: Ints | int) -> Floats:
        # Any ν beyond 1e12 acts as infinity here, and gives no NaN for a group with no others.
        return np.minimum(0.0, (min(nu, 1e12) * others - shared) / 2 - hyper.group_shape)

    most = np.zeros_like(sizes)
    np.maximum.at(most, pair_group, ties)
    alone = change(sizes - most, most - 1)
    if hyper.pooled_shape + alone.sum() <= 0:
        return np.argsort(alone, kind="stable")[: np.sum(alone < 0)]

    untied = change(sizes, 0)
    together = change(sizes[pair_group] - ties, ties) - untied[pair_group]
    powers = hyper.pooled_shape + 1 + untied.sum() + np.bincount(pair_value, together)
    return pair_group[(pair_value == powers.argmin()) & (together < 0) & (powers.min() <= 0)]


def _require_proper(inputs: Inputs) -> None:
    """Refuse data and priors that have no posterior, from which a sampler would still draw."""
    priors = inputs.priors
    fewest = 3 if priors.mu_sd == math.inf else 2
    if priors.tau_scale == math.inf and len(inputs.groups) < fewest:
        raise InputError(
            f"With flat priors on mu and tau the posterior is improper for "
            f"{counted(len(inputs.groups), 'group')}: it needs at least {fewest}. "
            "Use the default priors."
        )
    if priors.learned:
        return
    if (collapsing := _collapsing_groups(inputs, inputs.nu or LOWEST_NU)).size:
        raise InputError(
            f"The posterior is improper: group {listing(inputs.groups[collapsing])} has too few "
            f"different values of {inputs.columns.value!r} to keep its scale above zero. Leave it "
            "out, use the default priors, or, if only some of its values are equal, fix nu at a "
            "larger number."
        )


def warn_of_ties(inputs: Inputs, draws: Values) -> None:
    """Warn if equal values drew a scale down to its floor, or ν to where no posterior exists."""
    if inputs.priors.learned:
        scales = np.sqrt(np.median(draws["sigma2_group"], axis=(0, 1)))
        if (held := scales < NEAR_FLOOR * inputs.limits.lowest).any():
            warn(
                f"So many values of {inputs.columns.value!r} are equal in group "
                f"{listing(inputs.groups[held])} that they do not show its scale, which rests on a "
                "lower limit. Its theta lies near the repeated value, and the interval does not "
                "allow for rounding, a stuck instrument or a heap of zeros. If the values were "
                "rounded, give them more digits; if zeros mean 'none', fit the other values alone."
            )
    elif "nu" in draws and (least := draws["nu"].min()) < LOWEST_NU:
        collapsing = _collapsing_groups(inputs, least)
        if collapsing.size:
            warn(
                f"nu fell to {least:.2g}, where the equal values in group "
                f"{listing(inputs.groups[collapsing])} make the posterior improper. "
                "Do not trust this fit: fix nu at a number."
            )
