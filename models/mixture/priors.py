"""The mixture's priors, in the user's units."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gibbsmith.core.checks import counted, find_column, finite, listing, override, positive
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats

#: The prior mean of a learned κ. At it, clusters lie two of their own sds from the centre.
KAPPA = 0.25

#: The prior mean of a learned S, as a share of each column's variance. Much less would favour
#: cutting one Normal into narrow parts. The prior is flat near zero, and so allows tight clusters.
WITHIN = 0.5

#: The prior sd of log(a − its least value), around log d: from unlike clusters to nearly equal.
EXCESS_SD = 1.5


def learned_shapes(d: int) -> tuple[float, float]:
    """The shape of κ's Gamma prior; and that of S's Wishart, which is also the least value of a.

    A table's are the least that keep the densities finite at zero. But κ and S follow the tightest
    cluster, and widen it by about a degree of freedom for each ½ of these shapes and of each
    cluster's a. One variable's clusters often differ a hundredfold in width, so its shapes are ½.
    Below that, a new cluster's values would have heavier tails than a Cauchy's.
    """
    return (1.0, (d + 1) / 2) if d > 1 else (0.5, 0.5)


@dataclass(frozen=True)
class Priors:
    """Λ ~ W(precision_shape, diag precision_rate) and α ~ G(alpha_shape, alpha_rate).

    A cluster's location is N(mean, sd²) under the paper's kernel, and else N(mean, (kappa Λ)⁻¹).
    For several variables `mean` and `precision_rate` are lists. What is None is learned.
    """

    mean: Any
    sd: float | None
    precision_rate: Any
    precision_shape: float | None = 1.5
    kappa: float | None = 0.01
    alpha_shape: float = 2.0
    alpha_rate: float = 2.0

    def in_use(self, idle: list[str]) -> dict[str, Any]:
        """The fields that the model reads, and does not learn."""
        return {
            k: value for k, value in asdict(self).items() if k not in idle and value is not None
        }


def by_column(
    given: Any, columns: pd.Index, default: Floats, check: Callable[[Any, str], float], name: str
) -> Floats:
    """A setting of each column, from one number, a list in their order, or a dict of some."""
    if isinstance(given, Mapping | pd.Series):
        values, names = np.array(default), pd.DataFrame(columns=columns)
        for key, value in given.items():
            values[list(columns).index(find_column(names, key, name))] = check(value, name)
        return values
    if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) == 0:
        return np.full(columns.size, check(given, name))
    if len(given) != columns.size:
        found, wanted = counted(len(given), "value"), counted(columns.size, "column")
        raise InputError(f"{name} has {found}, but y has {wanted}.")
    return np.array([check(value, name) for value in given])


def choose_priors(
    given: Mapping[str, Any] | None,
    paper: bool,
    columns: pd.Index,
    mean: Floats,
    sd: Floats,
    idle: list[str],
    shared: bool,
) -> Priors:
    """The defaults for data of these means and standard deviations, with the user's changes.

    The `paper`'s are constants, for one variable, and go with its kernel too.
    """
    d, first = columns.size, float(sd[0])
    centre, variance = (mean, sd**2) if d > 1 else (float(mean[0]), first**2)
    if paper or (shared and d == 1):
        defaults = Priors(centre, first * (7 / 8) ** 0.5, variance / 16)
    elif shared or (isinstance(given, Mapping) and "precision_rate" in given):
        defaults = Priors(centre, None, variance / 16, d / 2 + 1, None)
    else:
        defaults = Priors(centre, None, None, None, None)
    priors = override(defaults, given)
    if unused := [name for name in given or () if name in idle]:
        raise InputError(
            f"priors sets {listing(unused)}, which this model does not use. 'sd' belongs to "
            "kernel='location' for one variable, 'kappa' to all other cases, and 'alpha_shape' "
            "and 'alpha_rate' to alpha='estimate'."
        )
    checked: dict[str, Any] = {}
    for key in (*priors.in_use(idle), *(given or ())):
        check, name = finite if key == "mean" else positive, f"priors[{key!r}]"
        if d > 1 and key in ("mean", "precision_rate"):
            own = getattr(priors, key), columns, getattr(defaults, key)
            checked[key] = by_column(*own, check, name).tolist()
        else:
            checked[key] = check(getattr(priors, key), name)
    if d > 1 and checked.get("precision_shape", d) < d / 2:
        raise InputError(f"priors['precision_shape'] must be at least {d / 2:g} for {d} columns.")
    return replace(priors, **checked)
