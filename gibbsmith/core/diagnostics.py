"""Convergence figures for each scalar in a posterior, from ArviZ."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat
from gibbsmith.core.types import Floats

#: Above this R-hat, or below this bulk ESS, a fit is not to be trusted.
BAD_RHAT, BAD_ESS = 1.05, 100

#: What Vehtari et al. (2021) ask of a finished analysis.
GOOD_RHAT, GOOD_ESS = 1.01, 400

#: ArviZ computes no diagnostic from fewer draws a chain.
FEWEST_DRAWS = 4


def pareto_limit(draws: int) -> float:
    """The Pareto k above which importance sampling is unreliable (Vehtari et al., 2024)."""
    return min(0.7, 1 - 1 / float(np.log10(draws)))


def scalars(posterior: xr.Dataset) -> Iterator[tuple[str, Floats]]:
    """Each scalar's label, such as ``theta[eri]``, and its chains × draws."""
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        labels = [
            list(variable.indexes.get(dim, range(variable.sizes[dim]))) for dim in variable.dims[2:]
        ]
        array = variable.to_numpy().astype(float, copy=False)
        for index in np.ndindex(array.shape[2:]):
            where = ", ".join(str(axis[k]) for axis, k in zip(labels, index, strict=True))
            yield f"{name}[{where}]" if index else str(name), array[(..., *index)]


def never_moves(draws: Floats) -> bool:
    """Whether all chains hold one value, as the only lag weight of a first-order chain does."""
    return bool(np.ptp(draws) <= 4 * np.spacing(np.abs(draws).max()))


def rhat(draws: Floats) -> float:
    """The rank-normalised split R-hat; NaN where it has no meaning."""
    if draws.shape[0] < 2 or draws.shape[1] < FEWEST_DRAWS or never_moves(draws):
        return np.nan
    with np.errstate(all="ignore"):
        # Folding a two-valued variable about its median can leave a constant.
        value = float(az.rhat(draws))
        return value if not np.isnan(value) else float(az.rhat(draws, method="z_scale"))


def bulk_ess(draws: Floats) -> float:
    """The bulk effective sample size; NaN where it has no meaning."""
    if draws.shape[1] < FEWEST_DRAWS or never_moves(draws):
        return np.nan
    # ArviZ ranks the draws, so their unit is irrelevant but for its test for a constant.
    return float(az.ess((draws - draws.min()) / np.ptp(draws), method="bulk"))


def mcse(draws: Floats, method: str = "mean", **options: float) -> float:
    """The Monte Carlo standard error of a ``"mean"``, ``"median"`` or ``"quantile"``."""
    if never_moves(draws):
        return 0.0
    width = float(np.ptp(draws))
    return width * compat.mcse((draws - draws.min()) / width, method, **options)


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """Quantiles, R-hat and ESS for each scalar. A constant has NaN for its diagnostics."""
    labels, rows = [], []
    for label, draws in scalars(posterior):
        bulk = bulk_ess(draws)
        tail = np.nan if np.isnan(bulk) else compat.tail_ess(draws)
        labels.append(label)
        rows.append([*np.quantile(draws, [0.5, 0.025, 0.975]), rhat(draws), bulk, tail])
    columns = ["median", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    return pd.DataFrame(rows, index=pd.Index(labels, name="parameter"), columns=columns)


def worst_rhat(posterior: xr.Dataset) -> tuple[str, float]:
    """The scalar with the highest R-hat, on at most 500 evenly spaced draws a chain."""
    spaced = posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // 500)))
    values = [(label, rhat(draws)) for label, draws in scalars(spaced)]
    return max((v for v in values if v[1] > 0), key=lambda v: v[1], default=("", np.nan))
