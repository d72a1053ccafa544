"""How the robust hierarchical model is sampled, scored and saved."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator

from gibbsmith.core import compat, results
from gibbsmith.core.checks import find_column
from gibbsmith.core.errors import InputError, held_warnings, warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.hierarchical import declaration, inputs, report, starts
from gibbsmith.models.hierarchical.analysis import Posterior, draw_groups, sd_per_scale
from gibbsmith.models.hierarchical.steps import HierarchicalSweep, small_steps
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.families.measurements import Student
from gibbsmith.models.shared.narrative import Description, Report
from gibbsmith.models.shared.outliers import latent_weights
from gibbsmith.models.shared.records import locate_groups
from gibbsmith.models.shared.residuals import Diagnosis, Layout
from gibbsmith.models.shared.student import nu_draws, warn_of_skew

#: Small data get several sweeps for each draw, which then cost little beside recording it.
UNITS_IN_A_DRAW = 10_000
MOST_SWEEPS = 4


class Hierarchy(Definition):
    """Units in groups."""

    breakdown = (
        "A group's scale left the range of floating-point numbers. Many equal values can drive it "
        "to zero when nu is small or estimated: fix nu at a larger number."
    )

    def __init__(self, table: pd.DataFrame, columns: inputs.Columns, nu: Any, priors: Any) -> None:
        self.inputs = data = inputs.read_inputs(table, columns, nu, priors)
        # Constants are saved, so that a stored fit does not depend on the rule for the defaults.
        self._saved_priors = priors if isinstance(priors, str) else data.priors.in_use()
        values = xr.DataArray(data.units.y, {"obs": ("obs", np.asarray(data.labels))}, "obs", "y")
        self.observed = Observed(values, str(data.columns.value))

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        nu = self.inputs.nu or "estimate"
        settings = vars(self.inputs.columns) | {"nu": nu, "priors": self._saved_priors}
        if self.inputs.left_out:
            settings["left_out"] = self.inputs.left_out
        return self.inputs.table, settings

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        columns = inputs.Columns(*(settings[role] for role in ("value", "group", "count", "unit")))
        # The user saw these warnings when the model was first built.
        with held_warnings():
            restored = cls(table, columns, settings["nu"], settings["priors"])
        left_out = restored.inputs.left_out + settings.get("left_out", 0)
        restored.inputs = replace(restored.inputs, left_out=left_out)
        return restored

    def axes(self) -> dict[str, Any]:
        return {"group": self.inputs.groups}

    def declare(self, method: str) -> pm.Model:
        return declaration.declare(self.inputs, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return small_steps(pm_model, self.inputs)

    def sampler(self, method: str) -> Sampler:
        arrange, model = partial(self._arrange, method), partial(self.declare, method)
        if method == "nuts":
            return Nuts(Effort(), arrange, model, 0.95)
        thin = int(np.clip(UNITS_IN_A_DRAW // self.inputs.units.y.size, 1, MOST_SWEEPS))
        start = partial(starts.dispersed_start, self.inputs)
        return Sweeps(Effort(tune=200, thin=thin), arrange, model, self._sweep, start, "lam")

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        return self.declare("centred"), self.posterior(idata).variables()

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        laws = self.inputs.priors.distributions()
        if self.inputs.priors.printed or not all(laws.values()):
            raise InputError(
                "These priors are improper, so they cannot be drawn from. Use the default priors, "
                "or finite values of mu_sd and tau_scale."
            )
        x = {name: law.rvs(count, random_state=rng) for name, law in laws.items()}
        x["theta"], x["sigma2_group"] = draw_groups(self.inputs, x, self.inputs.hyper.apart, rng)
        prior = self._reported({name: array[None] for name, array in x.items()})
        return prior, self.replicate(compat.make_result({"posterior": prior}), rng)

    def log_prior(self, idata: Result) -> Values:
        priors, x = self.inputs.priors, self.posterior(idata).variables()
        laws = {name: law for name, law in priors.distributions().items() if name in x}
        terms = {k: law.logpdf(x[k]) if law else np.zeros_like(x[k]) for k, law in laws.items()}
        if priors.printed:
            terms["sigma2"] -= len(self.inputs.groups) * priors.alpha * np.log(x["sigma2"])
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        return self.posterior(idata).log_likelihood(self.inputs.units)

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        return self.posterior(idata).simulate(self.inputs.units, rng)

    def diagnosis(self, idata: Result) -> Diagnosis:
        units, classes = self.inputs.units, pd.Index(["1", "2 to 9", "10 or more"])
        sizes = {"number of records": (np.digitize(units.records, [2, 10]), classes)}
        layout = Layout({}, sizes, {str(self.inputs.columns.group): units.group})
        return Diagnosis(*self.posterior(idata).residuals(units, units), layout, units.y)

    def asked(self, focus: Hashable | None = None, by: Any = None) -> Self:
        if by is not None:
            raise InputError("by is for a regression. This model has only its groups.")
        if focus is not None:
            find_column(pd.DataFrame(columns=[self.inputs.columns.group]), focus, "focus")
        return self

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        units, index, columns = new_data, None, self.inputs.columns
        if not isinstance(new_data, Units):
            frame = inputs.tidied(new_data, columns, "new_data")
            new = inputs.read_measurements(frame, columns, to_fit=False)
            labels = pd.Series(new.groups, name=columns.group).to_frame()
            group = locate_groups(labels, columns.group, self.inputs.groups)
            units = new.units._replace(group=group[new.units.group])
            index = new.labels if columns.unit is None else new.unit_index
        return pd.Series(self.posterior(idata).score(units), index)

    def split(self, fold: Ints) -> tuple[Self, Units] | None:
        y, count, group = self.inputs.units
        if (left := np.unique(np.delete(group, fold))).size < 2:
            return None
        labels = pd.Categorical.from_codes(group, self.inputs.groups)
        table = pd.DataFrame({"value": y, "group": labels, "count": count}).drop(index=fold)
        columns = {"value": "value", "group": "group", "count": "count", "unit": None}
        among = np.where(np.isin(group[fold], left), left.searchsorted(group[fold]), left.size)
        held_out = Units(y[fold], count[fold], among)
        return self.restore(table, self.arguments()[1] | columns), held_out

    def describe(self) -> Description:
        return report.describe(self.inputs)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.posterior(idata))

    def posterior(self, idata: Result) -> Posterior:
        """A result's draws, ready for analysis."""
        posterior, names = compat.group(idata, "posterior"), ("sigma_group", "theta", "mu", "tau")
        sigma, *centres = (results.draw_rows(posterior, name) for name in names)
        own = {"sigma": sigma, "nu": nu_draws(idata, self.inputs.nu)}
        return Posterior(
            idata, Student(nu=self.inputs.nu or "estimate"), own, self.inputs, *centres
        )

    def _sweep(self, pm_model: pm.Model, thin: int) -> HierarchicalSweep:
        return HierarchicalSweep(model=pm_model, thin=thin, inputs=self.inputs)

    def _reported(self, draws: Values) -> xr.Dataset:
        """The group ``posterior``, in which the variances become scales."""
        variables = {
            "theta": (["group"], draws["theta"]),
            "sigma_group": (["group"], np.sqrt(draws["sigma2_group"])),
            "mu": ([], draws["mu"]),
            "tau": ([], draws["tau"]),
            "sigma": ([], np.sqrt(draws["sigma2"])),
        }
        variables |= {name: ([], draws[name]) for name in self.inputs.optional}
        if self.inputs.priors.learned:
            ratio = sd_per_scale(np.asarray(self.inputs.nu or draws["nu"]))[..., None]
            variables["sd_group"] = (["group"], ratio * variables["sigma_group"][1])
        return results.draws_dataset(variables, {"group": self.inputs.groups})

    def _arrange(self, method: str, draws: Values, rng: Generator) -> Groups:
        groups = {"posterior": self._reported(draws)}
        inputs.warn_of_ties(self.inputs, draws)
        if self.inputs.nu == math.inf:
            return groups
        fit, (y, count, group) = self.posterior(compat.make_result(groups)), self.inputs.units
        theta, sigma, nu = (np.median(x, axis=0) for x in (fit.theta, fit.sigma, fit.nu))
        scale, labels = sigma[group] / np.sqrt(count), self.inputs.labels
        sd = min(np.median(fit.theta.std(axis=0)), draws["mu"].std())
        warn_of_skew(y - theta[group], scale, nu.item(), self.observed.name, sd)
        if "lam" in draws:
            lam = results.by_draw(groups["posterior"], draws["lam"], "obs", labels, "lam")
        elif method == "nuts" and draws["mu"].size * y.size <= results.BUDGET:
            lam = latent_weights(fit, self.inputs.units, labels, rng)
        else:
            warn(
                f"The weights λ of {y.size:,} units are too many to keep in the "
                "result. model.outliers(idata) summarises them on request."
            )
            return groups
        return groups | {"latent": lam.to_dataset()}
