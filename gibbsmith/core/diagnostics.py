"""R-hat, effective sample size (ESS) and Monte Carlo error, from ArviZ, of chains × draws."""

from collections.abc import Iterator

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core.checks import counted
from gibbsmith.core.errors import warn
from gibbsmith.core.results import pieces
from gibbsmith.core.types import Floats

#: Above this R-hat, or below this bulk ESS, a fit is not to be trusted.
BAD_RHAT, BAD_ESS = 1.05, 100

#: What Vehtari et al. (2021) ask of a finished analysis.
GOOD_RHAT, GOOD_ESS = 1.01, 400

#: ArviZ computes no diagnostic from fewer draws a chain.
FEWEST_DRAWS = 4

#: A fit and its report diagnose at most so many scalars of a variable, at two milliseconds each.
MOST_DIAGNOSED = 150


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


def _suspicion(array: Floats) -> Floats:
    """Three quick signs of bad mixing, for each column of chains × draws × scalars.

    They are how far the half chains differ in level and in spread, and the lag-1 autocorrelation.
    """
    centred = array - array.mean(axis=(0, 1))
    # Squashing the tails does roughly what ranks would, without a sort.
    centred /= np.abs(centred).mean(axis=(0, 1)) + 1e-300
    size = np.abs(centred)
    centred /= 1 + size
    size /= 1 + size
    half, variance = array.shape[1] // 2, centred.var(axis=(0, 1)) + 1e-300
    halves = (np.r_[x[:, :half].mean(axis=1), x[:, half:].mean(axis=1)] for x in (centred, size))
    lagged = np.mean(centred[:, 1:] * centred[:, :-1], axis=(0, 1))
    return np.array([*(means.var(axis=0) for means in halves), lagged]) / variance


def suspects(posterior: xr.Dataset, most: float) -> Iterator[tuple[str, Floats]]:
    """`scalars`; but of a variable with more than `most`, only about so many that mix worst."""
    for name, variable in posterior.data_vars.items():
        found = list(scalars(xr.Dataset({name: variable})))
        if len(found) > most and posterior.sizes["draw"] >= FEWEST_DRAWS:
            array = variable.transpose("chain", "draw", ...).to_numpy()
            array = array.reshape(*array.shape[:2], -1)
            runs = pieces(len(found), array[..., 0].size, 250_000)
            signs = np.hstack([_suspicion(array[..., run].astype(float)) for run in runs])
            found = [found[k] for k in np.unique(np.argsort(-signs)[:, : int(most) // 3])]
        yield from found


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


def convergence(posterior: xr.Dataset, most: float = np.inf) -> pd.DataFrame:
    """Quantiles, R-hat and ESS for each of the `suspects`. A constant has NaN for the last two."""
    labels, rows = [], []
    for label, draws in suspects(posterior, most):
        bulk = bulk_ess(draws)
        tail = np.nan if np.isnan(bulk) else float(az.ess(draws, method="tail", prob=(0.05, 0.95)))
        labels.append(label)
        rows.append([*np.quantile(draws, [0.5, 0.025, 0.975]), rhat(draws), bulk, tail])
    columns = ["median", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    return pd.DataFrame(rows, index=pd.Index(labels, name="parameter"), columns=columns)


def warn_unless_converged(posterior: xr.Dataset, stats: xr.Dataset) -> None:
    """Warn of divergences, and of a bad R-hat in at most 500 evenly spaced draws a chain."""
    spaced = posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // 500)))
    found = suspects(spaced, MOST_DIAGNOSED)
    bad = [(value, label) for label, draws in found if (value := rhat(draws)) > BAD_RHAT]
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
