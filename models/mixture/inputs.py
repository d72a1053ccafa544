"""Checking the mixture's data and settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import label_index, listing, one_of, positive, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.mixture.cells import Cells, cells_of, some_cells
from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.models.mixture import table
from gibbsmith.models.mixture.priors import Priors, choose_priors
from gibbsmith.models.mixture.rounding import infer_resolution, read_resolution
from gibbsmith.models.mixture.variables import Variable
from gibbsmith.models.mixture.variants import KERNELS, Kernel

LARGEST_TRUNCATION = 1000

#: A standard deviation this many times the width of the central 80% is set by a few far values.
#: The first spoils a fixed prior. A learned one follows the other values down to the second, where
#: it meets the kernels' `LEAST_VARIANCE`.
STRETCHED = 2.0, 1e5


class Points(NamedTuple):
    """Standardised records, with zero in any missing cell."""

    y: Floats
    cells: Cells | None

    def some(self, records: Ints | slice) -> "Points":
        return Points(self.y[records], some_cells(self.cells, records))


@dataclass(frozen=True, eq=False)
class Inputs:
    """Checked arguments. An `alpha` of NaN is estimated, and a `resolution` of zero is none."""

    records: pd.DataFrame
    resolution: Floats
    #: Whether `resolution` was read from the ties.
    inferred: bool
    idle: list[str]
    kernel: Kernel
    alpha: float
    truncation: int

    @property
    def priors(self) -> Priors:
        return self.kernel.priors

    @property
    def prior(self) -> Prior:
        return self.kernel.prior

    @property
    def unit(self) -> Floats:
        return self.kernel.unit

    @property
    def mean(self) -> Floats:
        return np.atleast_1d(self.priors.mean)

    @property
    def count(self) -> int:
        return len(self.records)

    @property
    def several(self) -> bool:
        return self.unit.size > 1

    @property
    def estimate_alpha(self) -> bool:
        return math.isnan(self.alpha)

    @cached_property
    def sampled(self) -> list[Variable]:
        """What the Gibbs sampler draws beside labels and cells."""
        alpha = Variable("alpha", "Gamma", self.priors.alpha_shape, self.priors.alpha_rate)
        return [*([alpha] if self.estimate_alpha else []), *self.kernel.sampled()]

    @property
    def names(self) -> list[str]:
        """The columns, for sentences and axes."""
        if not self.several:
            return ["y" if self.records.columns[0] is None else str(self.records.columns[0])]
        numbered = list(self.records.columns) == list(range(self.unit.size))
        return [f"column {label}" if numbered else str(label) for label in self.records.columns]

    @property
    def name(self) -> str:
        return "y" if self.several else self.names[0]

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the variables, and of their pairs."""
        labels = list(self.records.columns)
        pairs = [f"{labels[m]}, {labels[j]}" for j in range(len(labels)) for m in range(j)]
        # ArviZ has dimensions of its own called "variable" and "column".
        return {"feature": label_index(labels), "pair": label_index(pairs)} if pairs else {}

    @cached_property
    def points(self) -> Points:
        return self.standardise(self.records)

    def standardise(self, records: pd.DataFrame, rounded: bool = True) -> Points:
        y = np.subtract(records.to_numpy(), self.mean, order="C")
        y /= self.unit
        missing = np.isnan(y)
        y[missing] = 0.0
        return Points(y, cells_of(missing, rounded * self.resolution / self.unit))

    def log_unit(self, points: Points) -> Floats:
        """What standardising adds to each record's log density."""
        total = np.full(len(points.y), np.log(self.unit).sum())
        for j in range(self.unit.size) if points.cells else ():
            total -= np.log(self.unit[j]) * (points.cells and points.cells.missing[:, j])
        return total

    def as_recorded(self, y: Floats) -> Floats:
        """Standardised values in the user's units, rounded as the records are."""
        values = self.mean + self.unit * y
        for j in np.flatnonzero(self.resolution):
            origin, width = self.records.iloc[:, j].mode().iloc[0], self.resolution[j]
            values[..., j] = origin + width * np.round((values[..., j] - origin) / width)
        return values if self.several else values[..., 0]


def read_inputs(
    y: Any,
    alpha: Any,
    kernel: str | None,
    truncation: int,
    given: Mapping[str, Any] | str | None,
    resolution: Any = None,
) -> Inputs:
    """Check the arguments of `DPMixture`."""
    records = table.as_records(y)
    table.refuse_flat(records)
    columns, d = records.columns, records.shape[1]
    known = (records.iloc[:, j].dropna().to_numpy() for j in range(d))
    mean, unit = np.transpose([(values.mean(), values.std(ddof=1)) for values in known])
    paper = isinstance(given, str) and bool(one_of(given, ["paper"], "priors"))
    if paper and d > 1:
        raise InputError(f"priors='paper' is for one column, and y has {d}. Leave it out.")
    given = None if isinstance(given, str) else given
    # Only the paper's kernel has an `sd`.
    loose = paper or (d == 1 and isinstance(given, Mapping) and "sd" in given)
    default = "location" if loose else "location-scale"
    variant = KERNELS[one_of(default if kernel is None else kernel, KERNELS, "kernel")]
    estimate = isinstance(alpha, str) and bool(one_of(alpha, ["estimate"], "alpha"))
    alpha = math.nan if estimate else positive(alpha, "alpha")
    whole(truncation, "truncation", minimum=2, maximum=LARGEST_TRUNCATION)
    idle = ["kappa" if variant.is_loose(d) else "sd"]
    idle += [] if estimate else ["alpha_shape", "alpha_rate"]
    priors = choose_priors(given, paper, columns, mean, unit, idle, variant.shared)
    if "precision_rate" not in (given or ()):
        _warn_of_far_values(records, unit, STRETCHED[priors.precision_rate is None])
    if priors.precision_rate and d > 1:
        # In these units the rate is one number.
        unit = 4 * np.sqrt(priors.precision_rate)
    inferred = resolution is None and not paper
    width = infer_resolution(records) if inferred else read_resolution(resolution, columns)
    return Inputs(records, width, inferred, idle, variant(priors, unit), alpha, int(truncation))


def _warn_of_far_values(records: pd.DataFrame, unit: Floats, stretched: float) -> None:
    for j, sd in enumerate(unit):
        own = records.iloc[:, j].dropna()
        values = own.to_numpy()
        if 0 < stretched * np.ptp(np.quantile(values, [0.1, 0.9], method="nearest")) < sd:
            far = np.abs(values - np.median(values)).argmax()
            what = f"column {listing([own.name])}" if unit.size > 1 else "y"
            warn(
                f"A few far values, such as {values[far]:g} in row {listing([own.index[far]])}, "
                f"set the standard deviation of {what}, and so the default priors. Detail among "
                f"the other values will be smoothed away. Transform {what}, or set "
                "priors={'precision_rate': ...} to about the variance that you expect within a "
                "cluster."
            )
