"""What a fit says about each unit and each group, and what it predicts for new ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.models.hierarchical.inputs import Inputs, read_counts
from gibbsmith.models.shared import outliers, student
from gibbsmith.models.shared.families.base import Response
from gibbsmith.models.shared.predictive import RowDraws
from gibbsmith.models.shared.records import locate_groups


@dataclass(frozen=True)
class Posterior(RowDraws[Units]):
    """A fit's draws. Unit i of group j has the mean θ_j and the scale σ_j / √n_i.

    `sigma` has a column for each group. A unit's group is new if it is beyond the fitted ones.
    """

    inputs: Inputs
    theta: Floats  #: draws × groups
    mu: Floats  #: draws × 1
    tau: Floats  #: draws × 1

    @property
    def sigma(self) -> Floats:
        return self.own["sigma"]

    @property
    def nu(self) -> Floats:
        return self.own["nu"]

    @property
    def normal(self) -> bool:
        """Whether the errors are Normal, and so have no weights."""
        return not outliers.has_weights(self)

    @property
    def sd_group(self) -> Floats:
        """The standard deviation of one record, with outliers discounted."""
        return self.sigma * sd_per_scale(self.nu)

    def variables(self) -> Values:
        """The draws of the Gibbs model's variables, but for λ."""
        names = ["theta", "mu", "tau", "sigma", *self.inputs.optional]
        draws = {name: results.draws_of(self.idata, name) for name in names}
        return draws | {"sigma2": draws["sigma"] ** 2, "sigma2_group": self.sigma**2}

    def read(self, frame: pd.DataFrame, noisy: bool) -> Units:
        group = locate_groups(frame, self.inputs.columns.group, self.inputs.groups)
        return Units(np.full(len(frame), np.nan), _new_counts(frame, self.inputs), group)

    def is_new(self, rows: Units) -> np.ndarray:
        return rows.group >= len(self.inputs.groups)

    def predictor(self, rows: Units) -> Floats:
        mean = self.theta.take(rows.group, axis=1, mode="clip")
        mean[:, self.is_new(rows)] = self.mu
        return mean

    def response(self, rows: Units) -> Response:
        return Response(rows.y, rows.records**-0.5, np.ones(rows.y.size), np.zeros(rows.y.size))

    def own_of(self, rows: Units) -> Values:
        return self.own | {"sigma": self.sigma[:, rows.group]}

    def new_variance(self, rows: Units) -> Floats:
        return self.tau**2

    def draw_new(self, rows: Units, rng: Generator) -> tuple[Floats, Values]:
        count = max(rows.group.max() + 1 - len(self.inputs.groups), 0)
        theta, variances = draw_groups(self.inputs, self.variables(), np.zeros(count), rng)
        sigma = np.c_[self.sigma, variances**0.5][:, rows.group]
        return np.c_[self.theta, theta][:, rows.group], self.own | {"sigma": sigma}

    def score(self, rows: Units) -> Floats:
        """A new group's θ is integrated out, and its scale is drawn with a fixed seed."""
        rng = np.random.default_rng(0)
        variance = draw_groups(self.inputs, self.variables(), np.zeros(1), rng)[1]
        draws = replace(self, own=self.own | {"sigma": np.c_[self.sigma, variance**0.5]})
        group = np.minimum(rows.group, len(self.inputs.groups))
        return RowDraws.score(draws, rows._replace(group=group))

    def weights(self, threshold: float, prob: float = 0.95) -> pd.DataFrame:
        """The posterior of each unit's λ, in the order of the units."""
        inputs, (y, count, group) = self.inputs, self.inputs.units
        known: Values = {"group": inputs.groups[group], "value": y, "count": count.astype(np.int64)}
        found = outliers.summarise_weights(self, inputs.units, threshold, prob)
        return pd.DataFrame(known | found).set_axis(inputs.unit_index)

    def p_values(self) -> pd.Series:
        """P(|replicate − θ| ≥ |y − θ|) for each unit, the replicate sharing the unit's own λ."""
        draws, p = self.thinned(self.inputs.units), np.empty(self.inputs.units.y.size)
        gammas = None if self.normal else outliers.quasi_random_gammas(draws.nu)
        for block, z2 in outliers.squares(draws, self.inputs.units):
            if gammas is not None:
                z2 *= gammas / student.lam_conditional(z2, draws.nu)[1]
            p[block] = special.erfc(np.sqrt(z2 / 2)).mean(axis=0)
        return pd.Series(p, self.inputs.unit_index, name="p_value")

    @cached_property
    def group_estimates(self) -> pd.DataFrame:
        """Each group's raw mean, its θ with a 95% interval, and its scale and sd, as medians."""
        y, _, group = self.inputs.units
        theta, lower, upper = np.quantile(self.theta, [0.5, 0.025, 0.975], axis=0)
        columns = {
            "raw_mean": np.bincount(group, y) / np.bincount(group),
            "theta": theta,
            "lower": lower,
            "upper": upper,
            "sigma_group": np.median(self.sigma, axis=0),
            "sd_group": np.median(self.sd_group, axis=0),
        }
        return pd.DataFrame(columns, self.inputs.groups.rename(self.inputs.columns.group))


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
