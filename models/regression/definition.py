"""How the regression is sampled, scored and saved."""

import copy
import dataclasses
import math
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import stats

from gibbsmith.core import checks, compat, results
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.regression import draws, notices, propriety, report, starts
from gibbsmith.models.regression.declaration import declare
from gibbsmith.models.regression.group_effects import WIDEST_RATIO
from gibbsmith.models.regression.inputs import Rows, Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.steps import RegressionSweep, Sweeper, small_steps
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared import student
from gibbsmith.models.shared.basis import Subspace
from gibbsmith.models.shared.narrative import Description, Report

#: Small data get several sweeps for each draw, which then cost little beside recording it.
#: Jumps succeed only now and then, so a model with one gets four times as many.
ROWS_IN_A_DRAW = 10_000
MOST_SWEEPS = 2

#: By default a chain keeps about so many values of the effects, in no fewer draws than this.
VALUES_IN_A_CHAIN, FEWEST_DRAWS = 10_000_000, 200


class HeldOut(NamedTuple):
    """Rows that a refit has not seen, and whether it says anything of their fixed part."""

    rows: Rows
    known: np.ndarray


class Regression(Definition):
    """A table under a formula. `nu` is None where it is estimated."""

    often_large = True

    def __init__(self, table: Table, nu: Any, priors: Any) -> None:
        self.reparam = Reparameterization(table, student.read_nu(nu), priors)
        self.breakdown = propriety.breakdown(table)
        self._hold(table)

    def _hold(self, table: Table) -> None:
        """Take these rows as the data. A refit without some rows keeps the priors of all."""
        self.table = table
        values = xr.DataArray(table.rows.y, {"obs": ("obs", np.asarray(table.labels))}, "obs", "y")
        self.observed = Observed(values, table.trend.name)
        self.__dict__.pop("_arrays", None)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        # Constants are saved, so that a stored fit does not depend on the rule for the defaults.
        table, priors = self.table, dataclasses.asdict(self.reparam.priors)
        priors = {name: value for name, value in priors.items() if value or name != "sd_centred"}
        nu = self.reparam.nu or "estimate"
        settings = {"formula": table.formula, "se": table.se, "nu": nu, "priors": priors}
        if table.left_out:
            return table.fitted.set_axis(table.labels), settings | {"left_out": table.left_out}
        return table.data, settings

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        # The user saw these warnings when the model was first built.
        with held_warnings():
            data = Table(table, settings["formula"], settings["se"])
            data.left_out += settings.get("left_out", 0)
            return cls(data, settings["nu"], settings["priors"])

    def axes(self) -> dict[str, Any]:
        return draws.axes(self.table)

    def declare(self, method: str) -> pm.Model:
        return declare(self.table, self.reparam, self._arrays.design, lam=method == "gibbs")

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return small_steps(pm_model, self.sweeper())

    def sweeper(self) -> Sweeper:
        """The kernels on these data. It is a copy, so that each fit has its own workspace."""
        return copy.copy(self._arrays)

    def sampler(self, method: str) -> Sampler:
        model, sweeper = partial(self.declare, method), self.sweeper()
        start, values = partial(self._start, sweeper, method), int(self.table.ranef.starts[-1])
        count = int(np.clip(VALUES_IN_A_CHAIN // max(values, 1), FEWEST_DRAWS, 1000))
        if method == "nuts":
            return Nuts(Effort(count, width=2 * values), self._arrange, model, 0.95, start)
        most = MOST_SWEEPS * (4 if sweeper.jump else 1)
        thin = int(np.clip(ROWS_IN_A_DRAW // self.table.rows.y.size, 1, most))
        thin *= 4 if propriety.nearly_improper(self.table, self.reparam.nu) else 1
        effort = Effort(count, count // 5, max(thin, round(math.sqrt(1000 / count))), width=values)

        def step(pm_model: pm.Model, thin: int) -> RegressionSweep:
            return RegressionSweep(model=pm_model, thin=thin, sweeper=sweeper)

        return Sweeps(effort, self._arrange, model, step, start, "lam")

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        found = self.parameters(idata)
        return self.declare("nuts"), draws.free(self.reparam, found) | {"raw": found.raw()}

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        if not self.reparam.priors.proper:
            raise InputError(
                "These priors are improper, so they cannot be drawn from. Give beta_sd a finite "
                "value, or use the default priors."
            )
        values = {"raw": rng.standard_normal((1, count, self.table.ranef.starts[-1]))}
        for name, (prior, half) in self._priors().items():
            drawn = prior.rvs((1, count, *np.shape(prior.median())), random_state=rng)
            values[name] = np.abs(drawn) if half else drawn
        groups = draws.to_groups(self.table, self.reparam, values)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata: Result) -> Values:
        values, terms = draws.free(self.reparam, self.parameters(idata)), {}
        for name, (prior, half) in self._priors().items():
            terms[name] = prior.logpdf(values[name]) + half * math.log(2)
        terms["coef"][:, self.reparam.hyper.precision == 0] = 0.0
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        return self.parameters(idata).log_likelihood(self._alone)

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        return self.parameters(idata).simulate(self._alone, True, rng)

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        found = self.parameters(idata)
        if isinstance(new_data, HeldOut):
            return pd.Series(found.score(new_data.rows)).where(new_data.known)
        rows, index = self.table.read_measured(checks.as_frame(new_data, "new_data"))
        return pd.Series(found.score(rows), index)

    def split(self, fold: Ints) -> tuple[Self, HeldOut] | None:
        table, held = self.table.without(fold)
        seen = Subspace.of(self.reparam.whiten(table.rows.x))
        if seen.lost.size and not self.reparam.priors.proper:
            return None
        rest = copy.copy(self)
        rest._hold(table)
        return rest, HeldOut(held, seen.holds(self.reparam.whiten(held.x)))

    def describe(self) -> Description:
        return report.describe(self.table, self.reparam)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.table, self.reparam, self.parameters(idata), idata)

    def parameters(self, idata: Result) -> draws.Parameters:
        """A result's draws, as arrays."""
        return draws.read(self.table, self.reparam, idata)

    @cached_property
    def _arrays(self) -> Sweeper:
        reparam = self.reparam
        return Sweeper(reparam.design(self.table), reparam.hyper, reparam.nu, reparam.unit)

    @property
    def _alone(self) -> Rows:
        """The rows, with their levels marked as new in any factor that has one row in each level.

        The other rows say nothing of such an effect, so the log-likelihood integrates it out.
        """
        rows = self.table.rows
        single = np.array([factor.size == rows.y.size for factor in self.table.factors], dtype=int)
        return rows._replace(level=rows.level + rows.y.size * single)

    def _priors(self) -> dict[str, tuple[Any, bool]]:
        """Each top-level prior, and whether only its positive half counts."""
        hyper, size = self.reparam.hyper, len(self.table.ranef.effects)
        sd, betas = np.where(hyper.precision > 0, hyper.precision, 1) ** -0.5, hyper.shape[size:-1]
        priors = {
            "coef": (stats.norm(hyper.mean, sd), False),
            "spread": (stats.t(hyper.shape[:size], 0, hyper.scale[:size]), True),
            "partial": (stats.beta(betas, betas), False),
            "sigma": (stats.t(hyper.shape[-1], 0, hyper.scale[-1]), True),
            "nu": (stats.gamma(hyper.nu_shape, 0, 1 / hyper.nu_rate), False),
        }
        return {name: prior for name, prior in priors.items() if name in self._arrays.names}

    def _start(self, sweeper: Sweeper, method: str, chain: int, rng: Generator) -> Values:
        if chain == 0:
            sweeper.modes = starts.find_modes(sweeper, self.table, self.reparam, rng)
        values = starts.start(sweeper, self.reparam, chain, rng)
        return {k: v for k, v in values.items() if method == "gibbs" or k != "lam"}

    def _arrange(self, found: Values, rng: Generator) -> Groups:
        """Turn a sampler's draws into a result's groups, and warn of any sign of a poor fit."""
        table, reparam = self.table, self.reparam
        reach = (found["spread"] * reparam.reach).max(axis=-1) if "spread" in found else 0.0
        floor = np.maximum(reach / WIDEST_RATIO, 1e-9 * reparam.unit * reparam.has_sigma)
        lost = np.atleast_2d(found.get("sigma", table.rows.se.min()) < floor)
        if lost.mean(axis=1).max() > 0.5:
            raise FloatingPointError("The errors' scale is lost in rounding.")
        groups, rows = draws.to_groups(table, reparam, found), table.rows
        if "raw" in found:
            notices.warn_of_stuck(groups["latent"]["effects"])
        parameters = self.parameters(compat.make_result(groups))
        residual = rows.y - parameters.expected(rows)
        notices.warn_of_missed_slopes(table, reparam, parameters, residual)
        if reparam.nu != math.inf:
            scale, nu = rows.se * parameters.sigma.mean(), float(np.median(parameters.nu))
            student.warn_of_skew(residual, scale, nu, table.trend.name)
            if "lam" not in found and len(parameters.nu) * rows.y.size <= results.BUDGET:
                lam = parameters.latent_weights(rows, table.labels, rng)
                groups["latent"] = groups.get("latent", xr.Dataset()).assign(lam=lam)
        return groups
