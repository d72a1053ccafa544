"""R-hat, effective sample size (ESS) and Monte Carlo error, from ArviZ, of chains × draws."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import counted
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats

#: Above this R-hat, or below this bulk ESS, a fit is not to be trusted.
BAD_RHAT, BAD_ESS = 1.05, 100

#: What Vehtari et al. (2021) ask of a finished analysis.
GOOD_RHAT, GOOD_ESS = 1.01, 400

#: ArviZ computes no diagnostic from fewer draws a chain.
FEWEST_DRAWS = 4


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
    error = az.mcse((draws - draws.min()) / width, method=method, **options)
    return width * np.asarray(error).item()


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """Quantiles, R-hat and ESS for each scalar. A constant has NaN for its diagnostics."""
    labels, rows = [], []
    for label, draws in scalars(posterior):
        bulk = bulk_ess(draws)
        tail = np.nan if np.isnan(bulk) else float(az.ess(draws, method="tail", prob=(0.05, 0.95)))
        labels.append(label)
        rows.append([*np.quantile(draws, [0.5, 0.025, 0.975]), rhat(draws), bulk, tail])
    columns = ["median", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    return pd.DataFrame(rows, index=pd.Index(labels, name="parameter"), columns=columns)


def warn_unless_converged(posterior: xr.Dataset, stats: xr.Dataset) -> None:
    """Warn of divergences, and of a bad R-hat in at most 500 evenly spaced draws a chain."""
    spaced = posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // 500)))
    bad = [(value, label) for label, draws in scalars(spaced) if (value := rhat(draws)) > BAD_RHAT]
    if bad:
        value, label = max(bad, key=lambda pair: pair[0])
        warn(
            f"The chains disagree about {label} (R-hat {value:.2f}), so this fit is "
            "not to be trusted. Raise tune and draws."
        )
    if divergences := int(np.sum(stats.get("diverging", 0))):
        warn(
            f"NUTS had {counted(divergences, 'divergence')}, so it may have missed a part of the "
            'posterior. Raise target_accept, or compare with method="gibbs".'
        )
