"""The priors: defaults scaled to the data, and a user's own."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import leverage
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared.basis import ROUNDING


@dataclass(frozen=True)
class Priors:
    """The constants of the priors.

    The terms in `beta_sd` have β ~ N(beta_mean, beta_sd²), which is flat if that is infinite. The
    others have their marginal of Zellner's N(β₀, fit_sd² n (XᵀX)⁻¹), where Xβ₀ is as near to
    `fit_mean` as it can be. Standard deviations are half-t, and correlation matrices LKJ.
    They are those of the centred effects, for a correlated intercept and for those in `sd_centred`.
    """

    fit_mean: float
    fit_sd: float
    beta_mean: dict[str, float]
    beta_sd: dict[str, float]
    sd_scale: dict[str, float]
    sigma_scale: float
    sd_df: float = 3.0
    sigma_df: float = 3.0
    corr_eta: float = 1.0
    nu_shape: float = 2.0
    nu_rate: float = 0.1
    sd_centred: dict[str, bool] = dataclasses.field(default_factory=dict)

    @property
    def proper(self) -> bool:
        return math.inf not in self.beta_sd.values()


def _positive_or_infinite(value: Any, name: str) -> float:
    infinite = isinstance(value, float) and value == math.inf
    return math.inf if infinite else checks.positive(value, name)


def _by_name(given: Any, names: list[str], key: str, check: Callable[[Any, str], float]) -> Any:
    """One number for all the names, or a dict for some of them."""
    if not isinstance(given, Mapping | pd.Series):
        return dict.fromkeys(names, check(given, f"The prior's {key}"))
    return {
        checks.one_of(name, names, f"A key of {key}"): check(value, f"{key}[{name!r}]")
        for name, value in given.items()
    }


def _effect_priors(given: Priors, table: Table, scale: float, robust: bool) -> dict[str, Any]:
    """`sd_scale` and `sd_centred`. An effect with the user's own scale is taken as written."""
    ranef, z, names = table.ranef, table.rows.z, table.ranef.names
    own = _by_name(given.sd_scale, names, "sd_scale", checks.positive)
    centred = {name: name not in own for name in names}
    centred |= _by_name(given.sd_centred, names, "sd_centred", checks.flag)
    uncentre = ranef.uncentring(z, centred)
    reach = ranef.net_reach(leverage.tamed(z) if robust else z, uncentre, centred)
    marginal = zip(names, ranef.effects, ranef.correlated_margins(), strict=True)
    moved = [name for name, effect, row in marginal if row.any() and effect.term != "Intercept"]
    return {
        "sd_scale": dict(zip(names, (scale / reach).tolist(), strict=True)) | own,
        "sd_centred": {name: True for name in moved if centred[name]},
    }


def read_priors(
    priors: Mapping[str, Any] | None, table: Table, white: Floats, robust: bool
) -> Priors:
    """The defaults for these data, with the named constants replaced.

    `white` is the fixed part's orthonormal terms, and `robust` whether rows may be discounted.
    """
    y, terms = table.rows.y, table.trend.terms
    se, centre = table.rows.se, float(np.median(y))
    known = 0.0 if table.se is None else float(np.median(se))
    # What the fixed part cannot fit of a constant is left to the effects and the errors.
    missed = 1 - float(np.sum(white.mean(axis=0) ** 2))
    known = math.hypot(known, centre * math.sqrt(missed) if missed > ROUNDING else 0.0)
    # Too narrow a prior would bias the fit, and one that an outlier widens does little harm.
    weights = 1 / (1 + (se / np.median(se)) ** 2)
    bulk = np.clip(y, *np.quantile(y, [0.1, 0.9]))
    variance = np.cov(bulk if np.ptp(bulk) else y, aweights=weights, ddof=0)
    spread, width = math.hypot(math.sqrt(variance), known), 10 * math.hypot(y.std(), known)
    # A line that ignores a wild covariate passes far from its row, which the prior must allow.
    width *= float(leverage.stretch(table.rows.x).max()) if robust else 1.0
    given = checks.override(Priors(centre, width, {}, {}, {}, 2.5 * spread), priors)
    checked: dict[str, Any] = {
        "beta_mean": _by_name(given.beta_mean, terms, "beta_mean", checks.finite),
        "beta_sd": _by_name(given.beta_sd, terms, "beta_sd", _positive_or_infinite),
        **_effect_priors(given, table, 2.5 * spread, robust),
    }
    rules = {"fit_mean": checks.finite} | dict.fromkeys(
        ("sd_df", "sigma_df"), _positive_or_infinite
    )
    for name, value in vars(given).items():
        if name not in checked:
            checked[name] = rules.get(name, checks.positive)(value, f"The prior's {name}")
    if checked["corr_eta"] < 1:
        raise InputError(f"The prior's corr_eta must be at least 1, not {given.corr_eta!r}.")
    if lone := [term for term in checked["beta_mean"] if term not in checked["beta_sd"]]:
        raise InputError(f"priors gives {checks.listing(lone)} a beta_mean. Give a beta_sd too.")
    return dataclasses.replace(given, **checked)
