"""How the regression is sampled, scored and saved."""

import copy
from collections.abc import Hashable
from functools import partial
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
from gibbsmith.models.regression import (
    analysis,
    description,
    draws,
    engines,
    findings,
    notices,
    propriety,
    report,
)
from gibbsmith.models.regression.declaration import declare
from gibbsmith.models.regression.inputs import Rows, Table
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.steps import RegressionSweep, small_steps
from gibbsmith.models.sampling import Nuts, Sampler, Sweeps
from gibbsmith.models.shared import families
from gibbsmith.models.shared.basis import Subspace
from gibbsmith.models.shared.check import Check
from gibbsmith.models.shared.families.parameters import Prior
from gibbsmith.models.shared.narrative import Description, Report
from gibbsmith.models.shared.outliers import has_weights, latent_weights
from gibbsmith.models.shared.residuals import Diagnosis
from gibbsmith.models.shared.structured.adjacency import Adjacency

#: A family's own checks take at most so many rows, evenly spaced.
MOST_CHECKED = 100_000


class HeldOut(NamedTuple):
    """Rows that a refit has not seen, and whether it says anything of their fixed part."""

    rows: Rows
    known: np.ndarray


class RegressionDefinition(Definition):
    """A table under a formula and a family."""

    often_large = True
    #: The focus and the `by` of the report.
    question: tuple[Hashable | None, Any] = None, None

    def __init__(self, table: Table, priors: Any) -> None:
        self.reparam = Reparameterization(table, priors)
        self.breakdown = propriety.breakdown(table)
        self._hold(table)

    def _hold(self, table: Table) -> None:
        """Take these rows as the data. A refit without some rows keeps the priors of all."""
        self.table, rows = table, table.rows
        values = xr.DataArray(
            self._typed(rows.y), {"obs": ("obs", np.asarray(table.labels))}, "obs", "y"
        )
        side, discrete = rows.side if rows.side.any() else None, table.family.discrete
        others = "another family" if table.family.se is None else "more covariates"
        self.observed = Observed(
            values, table.trend.name, discrete=discrete, side=side, others=others
        )

    def _typed(self, values: Floats) -> Any:
        """Counts and categories as integers, by which ArviZ knows that they are discrete."""
        return values.astype(np.int64) if self.table.family.discrete else values

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        # Constants are saved, so that a stored fit does not depend on the rule for the defaults.
        table, priors = self.table, self.reparam.priors.settings()
        settings = {"formula": table.formula, **table.family.settings(), "priors": priors}
        settings |= table.settings()
        if table.left_out:
            return table.fitted.set_axis(table.labels), settings | {"left_out": table.left_out}
        return table.data, settings

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        options: dict[str, Any] = {"family": "student", "left_out": 0} | settings
        formula, priors, left_out = map(options.pop, ("formula", "priors", "left_out"))
        scale_by, adjacency = options.pop("scale_by", None), options.pop("adjacency", None)
        adjacency = adjacency and Adjacency.restore(adjacency)
        # The user saw these warnings when the model was first built.
        with held_warnings():
            data = Table(table, formula, families.choose(**options), scale_by, adjacency)
            data.left_out += left_out
            return cls(data, priors)

    def axes(self) -> dict[str, Any]:
        return draws.axes(self.table)

    def declare(self, method: str) -> pm.Model:
        return declare(self.table, self.reparam, latent=method == "gibbs")

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return small_steps(pm_model, engines.prepare(self.table, self.reparam).sweeper)

    def sampler(self, method: str) -> Sampler:
        table, reparam, model = self.table, self.reparam, partial(self.declare, method)
        if method == "nuts":
            effort, start = engines.for_nuts(table, reparam)
            return Nuts(effort, self._arrange, model, 0.95, start)
        sweeper, effort, start = engines.prepare(table, reparam)

        def step(pm_model: pm.Model, thin: int) -> RegressionSweep:
            return RegressionSweep(model=pm_model, thin=thin, sweeper=sweeper)

        return Sweeps(effort, self._arrange, model, step, start, "lam")

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        found = self.parameters(idata)
        raw = {"raw": found.raw(), "term_raw": self.table.structured.to_raw(found.structured, rng)}
        return self.declare("nuts"), draws.free(self.reparam, found) | raw

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        if not self.reparam.priors.proper:
            raise InputError(
                "These priors are improper, so they cannot be drawn from. Give beta_sd a finite "
                "value, or use the default priors."
            )
        values = {"raw": rng.standard_normal((1, count, self.table.ranef.starts[-1]))}
        values["coef"] = self._coef_prior().rvs((1, count, len(self.table.trend.terms)), rng)
        for name, (prior, shape) in self._priors().items():
            values[name] = prior.draw((1, count, *shape), rng)
        if terms := self.table.structured:
            dependence = values.get("dependence", np.empty((1, count, 0)))[0]
            values["term_raw"] = terms.draw_raw(dependence, rng)[None]
        if self.table.scales:
            values["sigma"] = self.table.scales.draw_prior(values, rng)
        groups = draws.to_groups(self.table, self.reparam, values)
        return groups["posterior"], self.replicate(compat.make_result(groups), rng)

    def log_prior(self, idata: Result) -> Values:
        values = draws.free(self.reparam, self.parameters(idata))
        terms = {
            "coef": self._coef_prior().logpdf(values["coef"]) * (self.reparam.hyper.precision > 0)
        }
        return terms | {k: prior.log_density(values[k]) for k, (prior, _) in self._priors().items()}

    def log_likelihood(self, idata: Result) -> Floats:
        return self.parameters(idata).log_likelihood(self.table.alone)

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        return self._typed(self.parameters(idata).simulate(self.table.alone, rng))

    def checks(self, idata: Result) -> list[Check]:
        table = self.table
        rows = table.rows.take(results.spaced(table.rows.y.size, MOST_CHECKED))
        return table.family.checks(self.parameters(idata).fitted(rows, table.trend.name))

    def diagnosis(self, idata: Result) -> Diagnosis:
        table = self.table
        residuals = self.parameters(idata).residuals(table.rows, table.alone)
        # Counts and categories are often written out from a table, and studies listed by year.
        in_order = not table.family.discrete and table.family.se is None
        values, scalable = table.rows.y if in_order else None, in_order and table.family.linear
        return Diagnosis(*residuals, analysis.layout(table), values, scalable)

    def asked(self, focus: Hashable | None = None, by: Any = None) -> Self:
        findings.question(self.table, focus, by)
        other = copy.copy(self)
        other.question = focus, by
        return other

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
        return description.describe(self.table, self.reparam)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.reparam, self.parameters(idata), *self.question)

    def parameters(self, idata: Result) -> draws.Parameters:
        """A result's draws, as arrays."""
        return draws.read(self.table, self.reparam, idata)

    def _coef_prior(self) -> Any:
        """The Normal prior of ``coef``, with a stand-in along any flat axis."""
        hyper = self.reparam.hyper
        return stats.norm(hyper.mean, np.where(hyper.precision > 0, hyper.precision, 1) ** -0.5)

    def _priors(self) -> dict[str, tuple[Prior, tuple[int, ...]]]:
        """Each other top-level prior, and the shape of its variable."""
        reparam = self.reparam
        scales = {name: (prior, prior.second.shape) for name, prior in reparam.scale_priors.items()}
        own = {k: (reparam.own[k].prior, np.shape(reparam.own[k].start)) for k in reparam.free}
        return scales | own

    def _arrange(self, found: Values, rng: Generator) -> Groups:
        """Turn a sampler's draws into a result's groups, and warn of any sign of a poor fit."""
        table, reparam, rows = self.table, self.reparam, self.table.rows
        if table.family.linear and not table.scales:
            notices.require_digits(table, reparam, found)
        groups = draws.to_groups(table, reparam, found)
        if "raw" in found:
            notices.warn_of_stuck(groups["latent"]["effects"])
        parameters = self.parameters(compat.make_result(groups))
        fitted = parameters.fitted(rows, table.trend.name)
        if table.family.conjugate:
            notices.warn_of_missed_slopes(table, reparam, parameters, rows.y - fitted.centre)
        notices.warn_of_few_knots(parameters)
        # An effect for each row takes up any overdispersion.
        if table.family.linear or not parameters.is_new(table.alone).all():
            table.family.review(fitted)
        small = parameters.count * rows.y.size <= results.BUDGET
        if table.family.conjugate and has_weights(parameters) and "lam" not in found and small:
            lam = latent_weights(parameters, rows, table.labels, rng)
            groups["latent"] = groups.get("latent", xr.Dataset()).assign(lam=lam)
        return groups
