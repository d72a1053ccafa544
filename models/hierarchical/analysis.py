"""What a fit says about each unit and each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gibbsmith.core import results
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.hierarchical.inputs import Measurements
from gibbsmith.models.shared import outliers, student

#: Arrays of draws × units are worked through in blocks of this many values.
BLOCK = 250_000


class Parameters(NamedTuple):
    """Draws of all that the units depend on."""

    theta: Floats  #: draws × groups
    sigma_group: Floats  #: draws × groups
    nu: Floats  #: draws × 1, infinite for Normal errors

    @property
    def normal(self) -> bool:
        return student.is_normal(self.nu)

    @property
    def sd_group(self) -> Floats:
        """The standard deviation of one record, with outliers discounted."""
        return self.sigma_group * sd_per_scale(self.nu)

    def spaced(self, units: int) -> "Parameters":
        """Evenly spaced draws: all of them, unless there are very many units."""
        return Parameters(*(array[outliers.spaced(len(self.nu), units)] for array in self))


def parameters(draws: xr.Dataset, nu: float | None) -> Parameters:
    """A posterior or prior group's draws, with its chains joined."""
    theta, sigma = (results.draw_rows(draws, name) for name in ("theta", "sigma_group"))
    return Parameters(theta, sigma, student.degrees(draws, nu))


def sd_per_scale(nu: Floats) -> Floats:
    """The standard deviation of Normal errors over the scale s that a t_ν fit to them finds.

    It makes the scale consistent for the standard deviation, as 1.4826 does the median absolute
    deviation: 1.168 at ν = 5. With a = νs², the likelihood equation is
    ν/(ν + 1) = E[a/(a + Z²)] = √(πa/2) erfcx(√(a/2)), which is tabulated in a.
    """
    a = np.geomspace(1e-12, 1e5, 4000)
    share = np.sqrt(np.pi * a / 2) * special.erfcx(np.sqrt(a / 2))
    df = share / (1 - share)
    return np.exp(np.interp(np.log(nu), np.log(df), 0.5 * np.log(df / a), right=0.0))


def _squares(units: Units, draws: Parameters) -> Iterator[tuple[slice, Floats]]:
    """Blocks of units, each with its squared standardised residuals as draws × units."""
    for block in results.pieces(units.y.size, len(draws.nu), BLOCK):
        z2 = units.y[block] - draws.theta[:, units.group[block]]
        z2 /= draws.sigma_group[:, units.group[block]]
        z2 *= z2
        z2 *= units.records[block]
        yield block, z2


def log_likelihood(units: Units, draws: Parameters) -> Floats:
    """The Student-t log density of each unit's value, as draws × units."""
    density, logs = np.empty((len(draws.nu), units.y.size)), np.log(draws.sigma_group)
    for block, z2 in _squares(units, draws):
        density[:, block] = student.log_density(z2, draws.nu) - logs[:, units.group[block]]
    density += 0.5 * np.log(units.records)
    return density


def draw_weights(units: Units, draws: Parameters, rng: np.random.Generator) -> Floats:
    """λ for each draw of a sampler that integrated it out, as draws × units."""
    lam = np.empty((len(draws.nu), units.y.size))
    for block, z2 in _squares(units, draws):
        lam[:, block] = student.draw_weights(z2, draws.nu, rng)
    return lam


def _unit_table(data: Measurements, **columns: np.ndarray) -> pd.DataFrame:
    y, count, group = data.units
    known = {"group": data.groups[group], "value": y, "count": count.astype(np.int64)}
    return pd.DataFrame(known | columns).set_axis(data.unit_index)


def weights(data: Measurements, draws: Parameters, threshold: float, prob: float) -> pd.DataFrame:
    """The posterior of each unit's λ, in the order of the units."""
    draws = draws.spaced(data.units.y.size)
    squares = (z2 for _, z2 in _squares(data.units, draws))
    return _unit_table(data, **outliers.weights(squares, draws.nu, threshold, prob))


def p_values(data: Measurements, draws: Parameters) -> pd.Series:
    """P(|replicate − θ| ≥ |y − θ|) for each unit, the replicate sharing the unit's own λ."""
    draws = draws.spaced(data.units.y.size)
    gammas, p = (
        None if draws.normal else outliers.even_gammas(draws.nu),
        np.empty(data.units.y.size),
    )
    for block, z2 in _squares(data.units, draws):
        if gammas is not None:
            z2 *= gammas / student.lam_conditional(z2, draws.nu)[1]
        p[block] = special.erfc(np.sqrt(z2 / 2)).mean(axis=0)
    return pd.Series(p, data.unit_index, name="p_value")


def residuals(data: Measurements, draws: Parameters) -> pd.DataFrame:
    """Each unit's posterior predictive mean, and its value less that mean."""
    predicted = draws.theta.mean(axis=0)[data.units.group]
    return _unit_table(data, predicted=predicted, residual=data.units.y - predicted)


def group_summary(data: Measurements) -> pd.DataFrame:
    """The units' values and record counts, by group and overall."""
    y, count, group = data.units
    units = pd.DataFrame({"y": y, "count": count.astype(np.int64)})
    table = pd.concat(
        units.groupby(key).agg(
            units=("y", "size"),
            mean=("y", "mean"),
            sd=("y", "std"),
            records_mean=("count", "mean"),
            records_min=("count", "min"),
            records_max=("count", "max"),
        )
        for key in (group, np.zeros_like(group))
    )
    overall = "Overall"
    while overall in list(data.groups):
        overall = f"({overall})"
    labels = pd.Index([*data.groups, overall], dtype=object, tupleize_cols=False)
    return table.set_axis(labels.rename(data.columns.group))


def group_estimates(data: Measurements, draws: Parameters, prob: float) -> pd.DataFrame:
    """Each group's raw mean, beside the posterior median and interval of θ, and the medians of σ_j
    and of the standard deviation that it stands for.
    """
    y, _, group = data.units
    theta, lower, upper = np.quantile(draws.theta, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0)
    columns = {
        "raw_mean": np.bincount(group, y) / np.bincount(group),
        "theta": theta,
        "lower": lower,
        "upper": upper,
        "sigma_group": np.median(draws.sigma_group, axis=0),
        "sd_group": np.median(draws.sd_group, axis=0),
    }
    return pd.DataFrame(columns, data.groups.rename(data.columns.group))
