"""What a fit says about each unit and each group, and what it predicts for new ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.kernels.hierarchical.scales import POPULATION_DF
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.hierarchical.inputs import Inputs, read_counts
from gibbsmith.models.shared import student
from gibbsmith.models.shared.records import locate_groups, prediction_summary

#: Arrays of draws × units are worked through in blocks of this many values.
BLOCK = 250_000


@dataclass(frozen=True)
class Posterior:
    """A result, with the draws of all that the units depend on. The chains are joined."""

    inputs: Inputs
    idata: Result
    theta: Floats  #: draws × groups
    sigma_group: Floats  #: draws × groups
    nu: Floats  #: draws × 1, infinite for Normal errors

    @property
    def normal(self) -> bool:
        """Whether the errors are Normal, and so have no weights."""
        return student.is_normal(self.nu)

    @property
    def sd_group(self) -> Floats:
        """The standard deviation of one record, with outliers discounted."""
        return self.sigma_group * sd_per_scale(self.nu)

    def variables(self) -> Values:
        """The draws of the Gibbs model's variables, but for λ."""
        names = ["theta", "sigma_group", "mu", "tau", "sigma", *self.inputs.optional]
        draws = {name: results.draws_of(self.idata, name) for name in names}
        return draws | {"sigma2": draws["sigma"] ** 2, "sigma2_group": draws["sigma_group"] ** 2}

    def _thinned(self) -> Self:
        """Evenly spaced draws: all of them, unless there are very many units."""
        k = student.summary_draws(len(self.nu), self.inputs.units.y.size)
        return replace(self, theta=self.theta[k], sigma_group=self.sigma_group[k], nu=self.nu[k])

    def _squares(self, units: Units) -> Iterator[tuple[slice, Floats]]:
        """Blocks of units, each with its n (y − θ)² / σ_j² as draws × units."""
        for block in results.pieces(units.y.size, len(self.nu), BLOCK):
            z2 = units.y[block] - self.theta[:, units.group[block]]
            z2 /= self.sigma_group[:, units.group[block]]
            z2 *= z2
            z2 *= units.records[block]
            yield block, z2

    def log_likelihood(self, units: Units) -> Floats:
        """The Student-t log density of each unit's value, as draws × units."""
        density, logs = np.empty((len(self.nu), units.y.size)), np.log(self.sigma_group)
        for block, z2 in self._squares(units):
            density[:, block] = student.log_density(z2, self.nu) - logs[:, units.group[block]]
        density += 0.5 * np.log(units.records)
        return density

    def draw_weights(self, rng: Generator) -> Floats:
        """λ for each draw of a sampler that integrated it out, as draws × units."""
        lam = np.empty((len(self.nu), self.inputs.units.y.size))
        for block, z2 in self._squares(self.inputs.units):
            lam[:, block] = student.draw_weights(z2, self.nu, rng)
        return lam

    def weights(self, threshold: float, prob: float = 0.95) -> pd.DataFrame:
        """The posterior of each unit's λ, in the order of the units."""
        inputs, draws = self.inputs, self._thinned()
        y, count, group = inputs.units
        squares = (z2 for _, z2 in draws._squares(inputs.units))
        known: Values = {"group": inputs.groups[group], "value": y, "count": count.astype(np.int64)}
        found = student.summarise_weights(squares, draws.nu, threshold, prob)
        return pd.DataFrame(known | found).set_axis(inputs.unit_index)

    def p_values(self) -> pd.Series:
        """P(|replicate − θ| ≥ |y − θ|) for each unit, the replicate sharing the unit's own λ."""
        draws, p = self._thinned(), np.empty(self.inputs.units.y.size)
        gammas = None if self.normal else student.quasi_random_gammas(draws.nu)
        for block, z2 in draws._squares(self.inputs.units):
            if gammas is not None:
                z2 *= gammas / student.lam_conditional(z2, draws.nu)[1]
            p[block] = special.erfc(np.sqrt(z2 / 2)).mean(axis=0)
        return pd.Series(p, self.inputs.unit_index, name="p_value")

    def group_estimates(self) -> pd.DataFrame:
        """Each group's raw mean, its θ with a 95% interval, and its scale and sd, as medians."""
        y, _, group = self.inputs.units
        theta, lower, upper = np.quantile(self.theta, [0.5, 0.025, 0.975], axis=0)
        columns = {
            "raw_mean": np.bincount(group, y) / np.bincount(group),
            "theta": theta,
            "lower": lower,
            "upper": upper,
            "sigma_group": np.median(self.sigma_group, axis=0),
            "sd_group": np.median(self.sd_group, axis=0),
        }
        return pd.DataFrame(columns, self.inputs.groups.rename(self.inputs.columns.group))

    def simulate(self, group: Ints, count: Floats, rng: Generator) -> Floats:
        """The values of new units in these groups, each with a new λ, as draws × units."""
        values = student.draw_errors(self.nu, group.size, rng)
        values *= self.sigma_group[:, group]
        values /= np.sqrt(count)
        values += self.theta[:, group]
        return values

    def _with_new_groups(self, count: int, rng: Generator) -> Self:
        """The draws with so many more groups after the known ones."""
        theta, variances = draw_groups(self.inputs, self.variables(), np.zeros(count), rng)
        sigma = np.hstack([self.sigma_group, variances**0.5])
        return replace(self, theta=np.hstack([self.theta, theta]), sigma_group=sigma)

    def predict(self, new_data: Any, kind: str, prob: float, rng: Generator) -> xr.Dataset:
        """The predictive distribution of each new row."""
        inputs, frame = self.inputs, checks.as_frame(new_data, "new_data")
        results.require_room(len(self.nu), len(frame))
        group, unseen = locate_groups(frame, inputs.columns.group, inputs.groups)
        count, mu = _new_counts(frame, inputs), results.draws_of(self.idata, "mu")
        means = np.r_[self.theta.mean(axis=0), np.full(unseen, mu.mean())]
        draws = self._with_new_groups(unseen, rng)
        values = draws.theta[:, group] if kind == "signal" else draws.simulate(group, count, rng)
        new = group >= len(inputs.groups)
        return prediction_summary(self.idata, frame.index, means[group], values, new, prob)

    def score(self, units: Units) -> Floats:
        """The log predictive density of each unit. A group beyond the fitted ones is new.

        A new group's θ is integrated out, and its scale is drawn.
        """
        known, draws = self.theta.shape[1], self._with_new_groups(1, np.random.default_rng(0))
        mu, tau = (results.draws_of(self.idata, name)[:, None] for name in ("mu", "tau"))
        total = np.empty(units.y.size)
        for run in results.pieces(units.y.size, len(mu)):
            y, count, group = units.y[run], units.records[run], units.group[run]
            density = draws.log_likelihood(Units(y, count, np.minimum(group, known)))
            if (new := group >= known).any():
                scale = draws.sigma_group[:, known:] / np.sqrt(count[new])
                z2, blur = ((y[new] - mu) / scale) ** 2, (tau / scale) ** 2
                density[:, new] = student.log_density(z2, draws.nu, blur) - np.log(scale)
            total[run] = special.logsumexp(density, axis=0)
        return total - np.log(len(mu))


def draw_groups(
    inputs: Inputs, given: Values, apart: Floats, rng: Generator
) -> tuple[Floats, Floats]:
    """θ and σ_j² of groups without data, as draws × groups, `given` draws of their population.

    `apart` is each one's a_j². A learned scale is held to the widest limits of any group, or else
    it would have no variance.
    """
    mu, tau, sigma2 = (given[name][:, None] for name in ("mu", "tau", "sigma2"))
    priors, shape = inputs.priors, (mu.size, apart.size)
    theta = rng.normal(mu, np.hypot(tau, np.sqrt(apart)), shape)
    if priors.learned:
        logs = np.log(sigma2) + 2 * given["omega"][:, None] * rng.standard_t(POPULATION_DF, shape)
        limits = 2 * np.log([inputs.limits.lowest.min(), inputs.limits.widest])
        return theta, np.exp(np.clip(logs, *limits))
    return theta, priors.alpha * sigma2 / rng.standard_gamma(priors.group_shape, shape)


def _new_counts(frame: pd.DataFrame, inputs: Inputs) -> Floats:
    """From the model's count column, if the new rows have it; else one record each."""
    name = inputs.columns.count
    if name is None or not checks.has_column(frame, name):
        return np.ones(len(frame))
    series = checks.column(frame, name, "new_data")
    counts = read_counts(series, np.ones(len(frame), dtype=bool))
    if np.isnan(counts).any():
        rows = checks.listing(frame.index[np.isnan(counts)])
        raise InputError(f"new_data has no {series.name!r} in row {rows}. Give 1 for one record.")
    return counts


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


def group_summary(inputs: Inputs) -> pd.DataFrame:
    """The units' values and record counts, by group and overall."""
    y, count, group = inputs.units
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
    while overall in list(inputs.groups):
        overall = f"({overall})"
    labels = pd.Index([*inputs.groups, overall], dtype=object, tupleize_cols=False)
    return table.set_axis(labels.rename(inputs.columns.group))
