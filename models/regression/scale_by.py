"""``scale_by``: a scale of the errors for each level of a category.

The prior is the hierarchical model's: log σ_j ~ t₂(log ``sigma_typical``, ``omega``). Its tails are
heavy, so each σ_j has limits. Equal values would pull a level's scale to zero, so there the floor
is the standard deviation of the rounding that the data show. Elsewhere the limits are far away.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.results import golden_sequence
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF, ScalePrior
from gibbsmith.custom_steps.kernels.shared.likelihoods import GAMMA_PRIOR, LOG_NORMAL
from gibbsmith.models.shared.families.base import Family
from gibbsmith.models.shared.families.parameters import Parameter, Prior
from gibbsmith.models.shared.group_scales import declare_population
from gibbsmith.models.shared.records import locate_groups

#: The limits of a scale, as multiples of the response's range.
LOWEST, HIGHEST = 1e-6, 32.0

#: With censored rows, the scales are sampled together, which suits only so many.
MOST_CENSORED = 30

#: The variables of the population, which follow the family's own.
POPULATION = "sigma_typical", "omega"


class GroupScales:
    """The levels of the `column`, and each fitted row's `level`."""

    def __init__(self, column: Hashable, fitted: pd.DataFrame, y: Floats, family: Family) -> None:
        if not family.linear or family.se is not None:
            other = (
                "known errors take its place"
                if family.linear
                else f"the {family.name} family has none"
            )
            raise InputError(
                f"scale_by gives each level its own σ, but {other}. It is for the normal and "
                "student families, without se."
            )
        self.column = column
        self.level, self.labels = checks.factorize(fitted[column], f"Column {column!r}")
        count = len(self.labels)
        if not 1 < count < y.size * 0.9:
            raise InputError(
                f"scale_by needs a category with several levels, and several rows in each, but "
                f"{column!r} has {checks.counted(count, 'value')} in {y.size:,} rows."
            )
        if not family.conjugate and count > MOST_CENSORED:
            raise InputError(
                f"With censored rows, scale_by takes up to {MOST_CENSORED} levels, and {column!r} "
                f"has {count:,}."
            )
        tied = np.bincount(self.level, pd.MultiIndex.from_arrays([self.level, y]).duplicated()) > 0
        rounding = np.diff(np.unique(y)).min() / math.sqrt(12)
        self.lowest = np.maximum(tied * rounding, LOWEST * np.ptp(y))
        self.highest = np.full(count, HIGHEST * np.ptp(y))

    def locate(self, frame: pd.DataFrame) -> Ints:
        """Each row's position among the levels, and then the new ones."""
        return locate_groups(frame, self.column, self.labels)

    def default_priors(self, unit: float) -> dict[str, float]:
        return {"sigma_median": unit, "log_sigma_sd": 1.5, "omega_mean": 0.5}

    def parameters(self, priors: Mapping[str, float], unit: float) -> dict[str, Parameter]:
        """The population's parameters. The family's own σ is then 1."""
        typical = Prior(LOG_NORMAL, math.log(priors["sigma_median"]), priors["log_sigma_sd"])
        return {
            "sigma": Parameter.fixed(1.0),
            "sigma_typical": Parameter("σ", typical, unit),
            "omega": Parameter("ω", Prior(GAMMA_PRIOR, 1.0, 1 / priors["omega_mean"]), 0.5),
        }

    def kernel_prior(self, priors: Mapping[str, float]) -> ScalePrior:
        constants = math.log(priors["sigma_median"]), priors["log_sigma_sd"], priors["omega_mean"]
        return ScalePrior(*constants, np.log(self.lowest), np.log(self.highest))

    def within(self, sigma: Any) -> Floats:
        """Scales moved to just inside their limits."""
        return np.clip(sigma, 1.01 * self.lowest, self.highest / 1.01)

    def declare(self, own: Mapping[str, Any], unit: float) -> Any:
        given = own["sigma_typical"], own["omega"], self.lowest, self.highest, self.within(unit)
        return declare_population("sigma", *given)

    def draw_prior(self, own: Values, rng: np.random.Generator) -> Floats:
        shape = (*own["omega"].shape, len(self.labels))
        logs = own["omega"][..., None] * rng.standard_t(POPULATION_DF, shape)
        return self.within(own["sigma_typical"][..., None] * np.exp(logs.clip(-100, 100)))

    def of_rows(self, own: Values, level: Ints) -> Floats:
        """Draws × rows: σ. A new level's is from the population, at quasi-random quantiles."""
        sigma, new = own["sigma"].take(level, axis=1, mode="clip"), level >= len(self.labels)
        if new.any():
            shares = (golden_sequence(len(sigma))[:, None] + level[new] ** 1.5 * math.sqrt(2)) % 1
            logs = (own["omega"] * special.stdtrit(POPULATION_DF, shares)).clip(-100, 100)
            sigma[:, new] = (own["sigma_typical"] * np.exp(logs)).clip(
                self.lowest.min(), self.highest[0]
            )
        return sigma
