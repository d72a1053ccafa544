"""Checking the mixture's data and settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import scrutiny
from gibbsmith.core.checks import as_numbers, as_series, counted, listing, one_of, positive, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.models.mixture.priors import Priors, choose_priors
from gibbsmith.models.mixture.variants import KERNELS, Kernel

LARGEST_TRUNCATION = 1000

#: A standard deviation this many times the width of the central 80% is set by a few far values.
STRETCHED = 2.0


@dataclass(frozen=True, eq=False)
class Inputs:
    """Checked arguments. `y` and `prior` are standardised; an `alpha` of NaN is estimated."""

    records: pd.Series
    priors: Priors
    idle: list[str]
    kernel: Kernel
    alpha: float
    truncation: int
    unit: float
    y: Floats
    prior: Prior

    @property
    def estimate_alpha(self) -> bool:
        return math.isnan(self.alpha)

    @property
    def scalars(self) -> list[str]:
        """What the Gibbs sampler draws beside the labels."""
        return [*self.kernel.sampled, *(["alpha"] if self.estimate_alpha else [])]

    @property
    def name(self) -> str:
        return "y" if self.records.name is None else str(self.records.name)

    def standardise(self, values: Floats) -> Floats:
        return (values - self.priors.mean) / self.unit


def as_points(values: Any, what: str) -> pd.Series:
    """One column of finite numbers, with its own index and name."""
    series = as_series(values, what)
    numbers = as_numbers(series, what)
    missing = np.isnan(numbers)
    if missing.any():
        raise InputError(
            f"{what} is missing in {counted(int(missing.sum()), 'row')}: "
            f"{listing(series.index[missing])}. Remove them, as with .dropna()."
        )
    return pd.Series(numbers, series.index.to_flat_index(), name=series.name)


def tidied(y: Any) -> pd.Series:
    """The user's values, without any that the index labels as their total or mean."""
    series = as_series(y, "y")
    frame = scrutiny.without_summaries(series.to_frame("y"))
    values = as_numbers(frame["y"], "y")
    scrutiny.warn_of_sentinel(values, "y")
    scrutiny.warn_of_repeats(frame, values)
    return series if len(frame) == len(series) else frame["y"].rename(series.name)


def read_inputs(
    y: Any, alpha: Any, kernel: str, truncation: int, given: Mapping[str, Any] | None
) -> Inputs:
    """Check the arguments of `DPMixture`, and standardise the data."""
    records = as_points(y, "y")
    values = records.to_numpy()
    if values.size < 2:
        raise InputError(f"y has {counted(values.size, 'value')}; a mixture needs at least 2.")
    if values.min() == values.max():
        raise InputError(
            f"y is constant: every value is {values[0]:g}. There is no density to fit."
        )
    with np.errstate(all="ignore"):
        unit = float(values.std(ddof=1))
    if not 1e-75 < unit < 1e75:
        raise InputError(f"The standard deviation of y is {unit:g}. Change its unit.")
    variant = KERNELS[one_of(kernel, KERNELS, "kernel")]
    estimate = isinstance(alpha, str) and bool(one_of(alpha, ["estimate"], "alpha"))
    alpha = math.nan if estimate else positive(alpha, "alpha")
    whole(truncation, "truncation", minimum=2, maximum=LARGEST_TRUNCATION)
    idle = [variant.idle, *([] if estimate else ["alpha_shape", "alpha_rate"])]
    priors = choose_priors(given, float(values.mean()), unit, idle)
    bulk = np.ptp(np.quantile(values, [0.1, 0.9], method="nearest"))
    if "precision_rate" not in (given or ()) and 0 < STRETCHED * bulk < unit:
        far = np.abs(values - np.median(values)).argmax()
        warn(
            f"A few far values, such as {values[far]:g} in row {listing([records.index[far]])}, "
            "set the standard deviation of y, and so the default priors. Detail among the other "
            "values will be smoothed away. Transform y, or set priors={'precision_rate': ...} to "
            "about the variance that you expect within a cluster."
        )
    standard, prior = (values - priors.mean) / unit, variant(priors).standardised(unit)
    return Inputs(
        records, priors, idle, variant(priors), alpha, int(truncation), unit, standard, prior
    )
