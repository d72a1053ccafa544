"""The priors: defaults scaled to the data, and a user's own."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.regression import leverage
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.shared.basis import ROUNDING

#: The order of the keys in a saved fit, which enters its fingerprint. Others follow these.
_ORDER = "fit_mean fit_sd beta_mean beta_sd sd_scale sigma_scale sd_df sigma_df corr_eta"

#: The prior scale of an sd that the data can hardly tell from a logit's own errors. Whatever the
#: prior gives it, all the coefficients grow to match. So such a model's sds have lighter tails too.
BLURRING_SCALE, BLURRING_DF = 1.0, 10.0


@dataclass(frozen=True)
class Priors:
    """The constants of the priors. Those of the family and of the structured terms are `own`.

    The terms in `beta_sd` have β ~ N(beta_mean, beta_sd²), which is flat if that is infinite. The
    others have their marginal of Zellner's N(β₀, fit_sd² (XᵀWX)⁻¹), where Xβ₀ is as near to
    `fit_mean` as it can be, and W holds the `row_weights`. Standard deviations are half-t, and
    correlation matrices LKJ. They are those of the centred effects, for a correlated intercept and
    for those in `sd_centred`.
    """

    fit_mean: float
    fit_sd: float
    beta_mean: dict[str, float]
    beta_sd: dict[str, float]
    sd_scale: dict[str, float]
    sd_df: float
    corr_eta: float
    sd_centred: dict[str, bool]
    own: dict[str, float]

    @property
    def proper(self) -> bool:
        return math.inf not in self.beta_sd.values()

    def settings(self) -> dict[str, Any]:
        """The argument ``priors`` that gives these."""
        found = dataclasses.asdict(self)
        centred = found.pop("sd_centred")
        found |= found.pop("own")
        first = {key: found[key] for key in _ORDER.split() if key in found}
        return first | found | ({"sd_centred": centred} if centred else {})


def row_weights(table: Table) -> Floats | None:
    """The rows' weights in the prior of β, which sum to 1; or None if they are equal.

    Under a link, the data may only bound a category's coefficient, as when all its rows are zeros.
    With equal weights, its prior would be the wider the rarer it is. So each row counts as much as
    its leverage among the terms of two values, which gives all categories the same weight.
    """
    x = table.rows.x
    two = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0) & (np.ptp(x, axis=0) > 0)
    if table.family.linear or not two.any():
        return None
    cells = linalg.orth(np.c_[np.ones(len(x)), x[:, two] == x[:, two].max(axis=0)], ROUNDING)
    return np.sum(cells**2, axis=1) / cells.shape[1]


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


def _effect_priors(
    given: Mapping[str, Any], table: Table, scale: float, robust: bool
) -> dict[str, Any]:
    """`sd_scale` and `sd_centred`. An effect with the user's own scale is taken as written."""
    ranef, z, names = table.ranef, table.rows.z, table.ranef.names
    own = _by_name(given["sd_scale"], table.effects, "sd_scale", checks.positive)
    centred = {name: name not in own for name in names}
    centred |= _by_name(given["sd_centred"], names, "sd_centred", checks.flag)
    uncentre = ranef.uncentring(z, centred)
    reach = ranef.net_reach(leverage.tamed(z) if robust else z, uncentre, centred)
    marginal = zip(names, ranef.effects, ranef.correlated_margins(), strict=True)
    moved = [name for name, effect, row in marginal if row.any() and effect.term != "Intercept"]
    return {
        "sd_scale": dict.fromkeys(table.effects, scale)
        | dict.fromkeys(table.blurring, BLURRING_SCALE)
        | dict(zip(names, (scale / reach).tolist(), strict=True))
        | own,
        "sd_centred": {name: True for name in moved if centred[name]},
    }


def read_priors(
    priors: Mapping[str, Any] | None, table: Table, white: Floats, unit: float
) -> Priors:
    """The defaults for these data, with the named constants replaced.

    `white` is the fixed part's orthonormal terms, and `unit` a moderate change in η.
    """
    family, rows, missed = table.family, table.rows, 1 - float(np.sum(white.mean(axis=0) ** 2))
    centre, width, spread = family.scales(rows.response, rows.offset, missed * (missed > ROUNDING))
    # A line that ignores a wild covariate passes far from its row, which the prior must allow. So
    # must it under a link, where a row's η may be far out at no cost.
    robust = family.tails != math.inf or not family.linear
    width *= float(leverage.stretch(rows.x).max()) if robust else 1.0
    own = family.default_priors(spread)
    if table.scales:
        own = {key: value for key, value in own.items() if not key.startswith("sigma")}
        own |= table.scales.default_priors(unit)
    own |= {key: value for term in table.structured.terms for key, value in term.priors.items()}
    df = BLURRING_DF if table.blurring else 3.0
    defaults = vars(Priors(centre, width, {}, {}, {}, df, 1.0, {}, own)) | own
    given = checks.replaced({k: v for k, v in defaults.items() if k != "own"}, priors)
    checked: dict[str, Any] = {
        "beta_mean": _by_name(given["beta_mean"], table.terms, "beta_mean", checks.finite),
        "beta_sd": _by_name(given["beta_sd"], table.terms, "beta_sd", _positive_or_infinite),
        **_effect_priors(given, table, spread, robust),
    }
    rules = {"mean": checks.finite, "df": _positive_or_infinite, "omega_mean": checks.positive}
    for name, value in given.items():
        if name not in checked:
            rule = rules.get(name, rules.get(name.rpartition("_")[2], checks.positive))
            checked[name] = rule(value, f"The prior's {name}")
    if checked["corr_eta"] < 1:
        raise InputError(f"The prior's corr_eta must be at least 1, not {given['corr_eta']!r}.")
    if lone := [term for term in checked["beta_mean"] if term not in checked["beta_sd"]]:
        raise InputError(f"priors gives {checks.listing(lone)} a beta_mean. Give a beta_sd too.")
    own = {name: checked.pop(name) for name in own}
    found = Priors(**checked, own=own)
    if not (found.proper or family.conjugate):
        raise InputError(
            "A flat prior may leave this model no posterior, as when all rows of a category are "
            "zero or censored. Give beta_sd a finite value."
        )
    return found
