"""How the robust hierarchical model is sampled, scored and saved."""

import dataclasses
import math
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import stats

from gibbsmith.core import compat, results
from gibbsmith.core.errors import held_warnings, warn
from gibbsmith.core.types import Floats, Groups, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.definition import Definition
from gibbsmith.models.hierarchical import analysis, inputs, prediction, propriety, starts, story
from gibbsmith.models.hierarchical.declaration import declare
from gibbsmith.models.hierarchical.priors import LearnedPriors, read_priors
from gibbsmith.models.hierarchical.steps import HierarchicalSweep, small_steps
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story
from gibbsmith.models.shared.prediction import locate
from gibbsmith.models.shared.predictive import Observed
from gibbsmith.models.shared.student import read_nu, warn_of_skew

#: Small data get several sweeps for each draw, which then cost little beside recording it.
UNITS_IN_A_DRAW = 10_000
MOST_SWEEPS = 4

#: Beyond this ν, errors are too nearly Normal to discount a wild value.
ROBUST_NU = 10


class Hierarchy(Definition):
    """Units in groups. `nu` is None where it is estimated."""

    breakdown = (
        "A group's scale left the range of floating-point numbers. Many equal values can drive it "
        "to zero when nu is small or estimated: fix nu at a larger number."
    )

    def __init__(self, table: pd.DataFrame, columns: inputs.Columns, nu: Any, priors: Any) -> None:
        self.nu = read_nu(nu)
        data = inputs.read_measurements(table, columns)
        self.data = data = dataclasses.replace(data, robust=(self.nu or 0) <= ROBUST_NU)
        self.priors = read_priors(priors, data)
        # Constants are saved, so that a stored fit does not depend on the rule for the defaults.
        self._saved_priors = priors if isinstance(priors, str) else dataclasses.asdict(self.priors)
        self._given = data.units, self.priors.hyper(data), self.nu, self.priors.scales(data)
        #: The variables that only some models have.
        self._optional = ["omega"] * isinstance(self.priors, LearnedPriors) + ["nu"] * (not self.nu)
        values = xr.DataArray(data.units.y, {"obs": ("obs", np.asarray(data.labels))}, "obs", "y")
        self.observed = Observed(values, str(data.columns.value))
        propriety.require_proper(data, self.priors, self.nu)
        if len(data.groups) == values.size:
            warn(
                f"Every group in {columns.group!r} has one unit, so the data say little about how "
                "the spread divides between and within groups. The priors will decide much of it."
            )

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        columns = dict(zip(inputs.ROLES, self.data.columns, strict=True))
        return self.data.table, columns | {
            "nu": self.nu or "estimate",
            "priors": self._saved_priors,
            **({"left_out": self.data.left_out} if self.data.left_out else {}),
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        columns = inputs.Columns(*(settings[role] for role in inputs.ROLES))
        # The user saw these warnings when the model was first built.
        with held_warnings():
            restored = cls(table, columns, settings["nu"], settings["priors"])
        left_out = restored.data.left_out + settings.get("left_out", 0)
        restored.data = dataclasses.replace(restored.data, left_out=left_out)
        return restored

    def axes(self) -> dict[str, Any]:
        return {"group": self.data.groups}

    def declare(self, method: str) -> pm.Model:
        return declare(self.data, self.priors, self.nu, method)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return small_steps(pm_model, *self._given)

    def sampler(self, method: str) -> Sampler:
        arrange, model = partial(self._arrange, method), partial(self.declare, method)
        if method == "nuts":
            return Nuts(Effort(), arrange, model, 0.95)
        thin = int(np.clip(UNITS_IN_A_DRAW // self.data.units.y.size, 1, MOST_SWEEPS))
        return Sweeps(Effort(tune=200, thin=thin), arrange, model, self._sweep, self._start, "lam")

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        return self.declare("centred"), self._variables(idata)

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        values = prediction.draw_prior(self.priors, self.data, count, rng)
        prior = self._named({name: array[None] for name, array in values.items()})
        return prior, self.replicate(compat.make_result({"posterior": prior}), rng)

    def log_prior(self, idata: Result) -> Values:
        priors, x = self.priors, self._variables(idata)
        terms = {"mu": np.zeros_like(x["mu"]), "tau": np.zeros_like(x["mu"])}
        if priors.mu_sd < math.inf:
            terms["mu"] = stats.norm.logpdf(x["mu"], priors.mu_mean, priors.mu_sd)
        if priors.tau_scale < math.inf:
            terms["tau"] = stats.halfnorm.logpdf(x["tau"], 0, priors.tau_scale)
        if isinstance(priors, LearnedPriors):
            terms["sigma2"] = stats.lognorm.logpdf(
                x["sigma2"], 2 * priors.log_sigma_sd, 0, priors.sigma_median**2
            )
            terms["omega"] = stats.expon.logpdf(x["omega"], 0, priors.omega_mean)
        else:
            terms["sigma2"] = stats.gamma.logpdf(
                x["sigma2"], priors.sigma2_shape, 0, 1 / priors.sigma2_rate
            )
            if priors.printed:
                terms["sigma2"] -= len(self.data.groups) * priors.alpha * np.log(x["sigma2"])
        if self.nu is None:
            terms["nu"] = stats.gamma.logpdf(x["nu"], priors.nu_shape, 0, 1 / priors.nu_rate)
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        return analysis.log_likelihood(self.data.units, self.parameters(idata))

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        _, count, group = self.data.units
        return prediction.simulate(self.parameters(idata), group, count, rng)

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        units, index, columns = new_data, None, self.data.columns
        if not isinstance(new_data, Units):
            frame = inputs.tidied(new_data, columns, "new_data")
            new = inputs.read_measurements(frame, columns, to_fit=False)
            labels = pd.Series(new.groups, name=columns.group).to_frame()
            group, _ = locate(labels, columns.group, self.data.groups)
            units = new.units._replace(group=group[new.units.group])
            index = new.labels if columns.unit is None else new.unit_index
        scores = prediction.score(self.data, units, self.parameters(idata), idata, self.priors)
        return pd.Series(scores, index)

    def split(self, fold: Ints) -> tuple[Self, Units] | None:
        y, count, group = self.data.units
        if (left := np.unique(np.delete(group, fold))).size < 2:
            return None
        labels = pd.Categorical.from_codes(group, self.data.groups)
        table = pd.DataFrame({"value": y, "group": labels, "count": count}).drop(index=fold)
        columns = {"value": "value", "group": "group", "count": "count", "unit": None}
        among = np.where(np.isin(group[fold], left), left.searchsorted(group[fold]), left.size)
        return self.restore(table, self.arguments()[1] | columns), Units(
            y[fold], count[fold], among
        )

    def describe(self) -> Description:
        return story.describe(self.data, self.priors, self.nu)

    def story(self, idata: Result) -> Story:
        return story.tell(self.data, self.priors, self.nu, idata)

    def parameters(self, idata: Result) -> analysis.Parameters:
        """All that the units depend on."""
        return analysis.parameters(compat.group(idata, "posterior"), self.nu)

    def _sweep(self, pm_model: pm.Model, thin: int) -> HierarchicalSweep:
        units, hyper, nu, scales = self._given
        return HierarchicalSweep(
            model=pm_model, thin=thin, units=units, hyper=hyper, nu=nu, scale_prior=scales
        )

    def _start(self, chain: int, rng: Generator) -> Values:
        return starts.dispersed_start(self.data, self.priors, self.nu, rng)

    def _named(self, draws: Values) -> xr.Dataset:
        """The parameters that people read, with the scales as standard deviations."""
        variables = {
            "theta": (["group"], draws["theta"]),
            "sigma_group": (["group"], np.sqrt(draws["sigma2_group"])),
            "mu": ([], draws["mu"]),
            "tau": ([], draws["tau"]),
            "sigma": ([], np.sqrt(draws["sigma2"])),
        }
        variables |= {name: ([], draws[name]) for name in self._optional}
        if isinstance(self.priors, LearnedPriors):
            ratio = analysis.sd_per_scale(np.asarray(self.nu or draws["nu"]))[..., None]
            variables["sd_group"] = (["group"], ratio * variables["sigma_group"][1])
        return results.draws_dataset(variables, {"group": self.data.groups})

    def _variables(self, idata: Result) -> Values:
        """The inverse of `_named`, with the chains joined."""
        names = ["theta", "sigma_group", "mu", "tau", "sigma", *self._optional]
        draws = {name: results.draws_of(idata, name) for name in names}
        return draws | {"sigma2": draws["sigma"] ** 2, "sigma2_group": draws["sigma_group"] ** 2}

    def _arrange(self, method: str, draws: Values, rng: Generator) -> Groups:
        posterior = self._named(draws)
        propriety.warn_of_ties(self.data, self.priors, draws)
        if self.nu == math.inf:
            return {"posterior": posterior}
        parameters = analysis.parameters(posterior, self.nu)
        y, count, group = self.data.units
        theta, sigma, nu = (np.median(values, axis=0) for values in parameters)
        scale = sigma[group] / np.sqrt(count)
        sd = min(np.median(parameters.theta.std(axis=0)), draws["mu"].std())
        warn_of_skew(y - theta[group], scale, nu.item(), self.observed.name, sd)
        if "lam" in draws:
            lam = draws["lam"]
        elif method == "nuts" and draws["mu"].size * self.data.units.y.size <= results.BUDGET:
            lam = analysis.draw_weights(self.data.units, parameters, rng)
        else:
            warn(
                f"The weights λ of {self.data.units.y.size:,} units are too many to keep in the "
                "result. model.outliers(idata) summarises them on request."
            )
            return {"posterior": posterior}
        latent = results.by_draw(posterior, lam, "obs", self.data.labels, "lam").to_dataset()
        return {"posterior": posterior, "latent": latent}
