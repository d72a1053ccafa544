"""How the robust hierarchical model is sampled, scored and saved."""

import dataclasses
import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import held_warnings, warn
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.hierarchical.sweep import Units
from gibbsmith.models.base import Effort, Groups, Model
from gibbsmith.models.hierarchical import analysis, prediction, propriety, starts, story
from gibbsmith.models.hierarchical.declaration import declare
from gibbsmith.models.hierarchical.inputs import read_measurements, read_nu
from gibbsmith.models.hierarchical.priors import read_priors
from gibbsmith.models.hierarchical.steps import HierarchicalSweep, small_steps
from gibbsmith.models.sampling import Plan
from gibbsmith.models.shared.narrative import Description, Story

#: Small data get several sweeps for each draw, which then cost little beside recording it.
UNITS_IN_A_DRAW = 10_000
MOST_SWEEPS = 4


class HierarchicalFitting(Model):
    """The hooks of `Model`. `RobustHierarchical` adds the analyses."""

    def __init__(
        self,
        data: Any,
        value: Hashable,
        group: Hashable,
        count: Hashable | None,
        unit: Hashable | None,
        nu: float | str,
        priors: str | Mapping[str, float] | None,
    ) -> None:
        self._nu = read_nu(nu)
        self._data = read_measurements(data, value, group, count, unit)
        self._priors = read_priors(priors, self._data.spread)
        # Constants are saved, so that a stored fit does not depend on the rule for the defaults.
        self._saved_priors = priors if isinstance(priors, str) else dataclasses.asdict(self._priors)
        self._hyper = self._priors.hyper(len(self._data.groups))
        propriety.require_proper(self._data, self._priors, self._nu)
        if len(self._data.groups) == self._data.units.y.size:
            warn(
                f"Every group in {group!r} has one unit, so the data say little about how the "
                "spread divides between and within groups. The priors will decide much of it."
            )

    def _effort(self, method: str) -> Effort:
        if method == "nuts":
            return Effort()
        thin = int(np.clip(UNITS_IN_A_DRAW // self._data.units.y.size, 1, MOST_SWEEPS))
        return Effort(tune=200, thin=thin)

    def _declare(self, method: str) -> pm.Model:
        return declare(self._data, self._priors, self._nu, method)

    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        return small_steps(pm_model, self._data.units, self._hyper, self._nu)

    def _sweep(self, pm_model: pm.Model, thin: int) -> HierarchicalSweep:
        return HierarchicalSweep(
            model=pm_model, thin=thin, units=self._data.units, hyper=self._hyper, nu=self._nu
        )

    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        rough = starts.rough_posterior(self._data, self._priors, self._nu)
        return starts.dispersed_start(self._data, rough, self._nu, rng)

    def _nuts_options(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        return {"target_accept": 0.95}

    def _unrecorded(self, draws: int) -> Collection[str]:
        return ("lam",) if draws * self._data.units.y.size > results.BUDGET else ()

    def _named(self, draws: Values) -> xr.Dataset:
        """The parameters that people read, with the scales as standard deviations."""
        variables = {
            "theta": (["group"], draws["theta"]),
            "sigma_group": (["group"], np.sqrt(draws["sigma2_group"])),
            "mu": ([], draws["mu"]),
            "tau": ([], draws["tau"]),
            "sigma": ([], np.sqrt(draws["sigma2"])),
        }
        if self._nu is None:
            variables["nu"] = ([], draws["nu"])
        return results.draws_dataset(variables, {"group": self._data.groups})

    def _by_unit(self, name: str, values: Floats, like: xr.Dataset) -> xr.Dataset:
        """Draws × units as a group with the chains and draws of `like`."""
        shaped = values.reshape(like.sizes["chain"], like.sizes["draw"], -1)
        coords = {"chain": like["chain"], "draw": like["draw"], "obs": self._data.labels}
        return results.draws_dataset({name: (["obs"], shaped)}, coords)

    def _replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        _, count, group = self._data.units
        values = prediction.simulate(analysis.parameters(draws, self._nu), group, count, rng)
        return self._by_unit("y", values, draws)

    def _arrange(self, draws: Values, method: str, rng: np.random.Generator) -> Groups:
        posterior = self._named(draws)
        if self._nu is None and draws["nu"].min() < propriety.LOWEST_NU:
            collapsing = propriety.collapsing_groups(self._data, self._priors, draws["nu"].min())
            if collapsing.size:
                warn(
                    f"nu fell to {draws['nu'].min():.2g}, where the equal values in group "
                    f"{listing(self._data.groups[collapsing])} make the posterior improper. "
                    "Do not trust this fit: fix nu at a number."
                )
        if self._nu == math.inf:
            return {"posterior": posterior}
        if "lam" in draws:
            lam = draws["lam"]
        elif method == "nuts" and not self._unrecorded(draws["mu"].size):
            parameters = analysis.parameters(posterior, self._nu)
            lam = analysis.draw_weights(self._data.units, parameters, rng)
        else:
            warn(
                f"The weights λ of {self._data.units.y.size:,} units are too many to keep in the "
                "result. model.outliers(idata) summarises them on request."
            )
            return {"posterior": posterior}
        return {"posterior": posterior, "latent": self._by_unit("lam", lam, posterior)}

    def _observed(self) -> xr.DataArray:
        labels = ("obs", np.asarray(self._data.labels))
        return xr.DataArray(self._data.units.y, {"obs": labels}, "obs", "y")

    def _log_likelihood(self, idata: Result) -> Floats:
        posterior = compat.group(idata, "posterior")
        values = analysis.log_likelihood(self._data.units, analysis.parameters(posterior, self._nu))
        return values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

    def _held_out(self, fold: Ints, options: Mapping[str, Any]) -> Floats:
        y, count, group = self._data.units
        table = pd.DataFrame({"value": y, "group": self._data.groups[group], "count": count})
        columns = {"value": "value", "group": "group", "count": "count", "unit": None}
        if np.unique(np.delete(group, fold)).size < 2:
            warn("Without these records only one group is left, so they cannot be scored.")
            return np.full(len(fold), np.nan)
        rest = self._restore(table.drop(index=fold), self._arguments()[1] | columns)
        idata = rest.fit(**options)
        posterior = compat.group(idata, "posterior")
        known = len(rest._data.groups)
        order = pd.Series([*rest._data.groups, *table["group"].iloc[fold]], dtype=object)
        positions = pd.factorize(order)[0][known:]
        unseen = max(int(positions.max()) + 1 - known, 0)
        rng = np.random.default_rng([posterior.attrs["random_seed"], 2])
        draws = analysis.parameters(posterior, self._nu)
        draws = prediction.with_new_groups(draws, idata, unseen, self._priors, rng)
        density = analysis.log_likelihood(
            Units(y[fold], count[fold], positions), draws.spaced(len(fold))
        )
        return special.logsumexp(density, axis=0) - math.log(len(density))

    def _arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        columns = dict(zip(("value", "group", "count", "unit"), self._data.columns, strict=True))
        settings = {"nu": self._nu or "estimate", "priors": self._saved_priors}
        return self._data.table, columns | settings

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        # The user saw these warnings when the model was first built.
        model = object.__new__(cls)
        with held_warnings():
            HierarchicalFitting.__init__(model, table, **settings)
        return model

    def _describe(self) -> Description:
        return story.describe(self._data, self._priors, self._nu)

    def _story(self, idata: Result) -> Story:
        self._require_own(idata)
        return story.tell(self._data, self._nu, idata)
