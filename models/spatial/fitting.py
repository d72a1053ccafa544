"""The hooks through which `Model` declares, fits, saves and scores a spatial model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from gibbsmith.core import compat, results
from gibbsmith.core.checks import listing
from gibbsmith.core.errors import warn
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial import grid as spatial_grid
from gibbsmith.custom_steps.kernels.spatial.panel import Coordinates
from gibbsmith.custom_steps.kernels.spatial.pilot import dispersed_psi, fit_proposals
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.base import Effort, Groups, Model
from gibbsmith.models.sampling import Plan, one_blas_thread
from gibbsmith.models.shared.narrative import Description
from gibbsmith.models.spatial import analysis, declaration, draws, steps, story
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import read_structure
from gibbsmith.models.spatial.table import Origin, Table


class SpatialFitting(Model):
    """All of `SpatialGP` but its constructor and its analyses."""

    _fitted: Records

    @cached_property
    def _grid(self) -> spatial_grid.Grid:
        with one_blas_thread():
            return self._fitted.structure.grid(self._fitted.layout)

    @cached_property
    def _sampler(self) -> steps.Pooled | steps.Panel:
        layout, free, grid = self._fitted.layout, self._fitted.structure.free, self._grid
        with one_blas_thread():
            if free:
                return steps.Panel(
                    layout, Coordinates(grid, free), fit_proposals(layout, grid, free)
                )
            return steps.Pooled(grid, spatial_grid.posterior(layout, grid))

    def _effort(self, method: str) -> Effort:
        if method == "nuts":
            return Effort()
        if not self._fitted.structure.free:
            return Effort(tune=0)
        # Every draw of the gaps is kept, since predictions need them.
        affordable = results.BUDGET // (Effort().chains * max(self._fitted.layout.gaps[0].size, 1))
        return Effort(draws=min(750, affordable), tune=50)

    def _independent(self, method: str) -> bool:
        return method == "gibbs" and not self._fitted.structure.free

    def _declare(self, method: str) -> pm.Model:
        declare = declaration.declare_gibbs if method == "gibbs" else declaration.declare_nuts
        return declare(self._fitted, self._grid)

    def _steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        block = [pm_model[name] for name in (*steps.BLOCK, *self._fitted.structure.free)]
        if isinstance(self._sampler, steps.Pooled):
            return [steps.PooledBlockStep(block, self._sampler, model=pm_model)]
        found: list[GibbsStep] = [steps.PanelBlockStep(block, self._sampler, model=pm_model)]
        if self._fitted.layout.gaps[0].size:
            found.append(steps.GapStep([pm_model["gap"]], self._sampler, model=pm_model))
        return found

    def _sweep(self, pm_model: pm.Model, thin: int) -> SweepStep:
        if isinstance(self._sampler, steps.Pooled):
            return steps.PooledSweep(model=pm_model, thin=thin, pooled=self._sampler)
        return steps.PanelSweep(model=pm_model, thin=thin, sampler=self._sampler)

    def _start(self, chain: int, rng: np.random.Generator) -> Values:
        sampler = self._sampler
        if isinstance(sampler, steps.Pooled):
            return {name: values[0] for name, values in sampler.draw(1, rng).items()}
        layout = sampler.layout
        psi = dispersed_psi(*sampler, rng)
        start = sampler.write(psi, rng.normal(size=len(layout.columns) - 1), rng.lognormal())
        gap = layout.columns[-1][layout.gaps]
        return start | ({"gap": gap + 0.5 * rng.normal(size=gap.size)} if gap.size else {})

    def _nuts_options(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        return {"target_accept": 0.9}

    def _arrange(self, sampled: Values, method: str, rng: np.random.Generator) -> Groups:
        return draws.arrange(self._fitted, self._grid, sampled, method, rng)

    def _observed(self) -> xr.DataArray:
        labels = self._fitted.table.labels[self._fitted.rows].to_numpy()
        return xr.DataArray(self._fitted.response, {"obs": ("obs", labels)}, "obs", "y")

    def _log_likelihood(self, idata: Result) -> Floats:
        values = draws.log_likelihood(self._fitted, draws.read(self._fitted, idata))
        return values.reshape(compat.group(idata, "posterior").sizes["chain"], -1, values.shape[1])

    def _arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        table, structure = self._fitted.table, self._fitted.structure
        return table.data, {
            "formula": table.formula,
            "coords": table.given_coords,
            "time": table.time,
            "lonlat": table.lonlat,
            "nu": structure.nu,
            "ranges": structure.ranges,
            "nuggets": structure.nuggets,
            "site_noise": structure.site_noise,
            "time_field": structure.time_field,
            # Only where it matters, so that other models still own their fits of format 1.
            **({"interpreted": True} if table.interpreted else {}),
        }

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        covariance = ("nu", "ranges", "nuggets", "site_noise", "time_field")
        structure = read_structure(*(settings[key] for key in covariance))
        formula, coords, time, lonlat = (
            settings[k] for k in ("formula", "coords", "time", "lonlat")
        )
        origin: Origin = "saved" if settings.get("interpreted") else "literal"
        model = object.__new__(cls)
        with one_blas_thread():
            model._fitted = Records(Table(table, formula, coords, time, lonlat, origin), structure)
        return model

    def _misread(self) -> list[str]:
        return self._fitted.table.misread

    def _describe(self) -> Description:
        return story.describe(self._fitted)

    def _is_exact(self, idata: Result) -> bool:
        """Whether a result was drawn from a grid posterior that is known exactly."""
        self._require_own(idata)
        return self._independent(compat.group(idata, "posterior").attrs["method"])

    def _predictor(self, idata: Result) -> analysis.Predictor:
        if self._is_exact(idata) and isinstance(self._sampler, steps.Pooled):
            return analysis.from_grid(self._fitted, self._sampler)
        return analysis.from_draws(self._fitted, draws.read(self._fitted, idata))

    def _held_out(self, fold: Ints, options: Mapping[str, Any]) -> Floats:
        return self._refit(fold, options, 0.95, 0)["log_density"]

    def _refit(
        self, fold: Ints, options: Mapping[str, Any], prob: float, count: int
    ) -> dict[str, Floats]:
        """Fit without some records, and score them, with `count` predictive draws of each."""
        whole = self._fitted
        model = object.__new__(type(self))
        model._fitted = records = Records(whole.table, whole.structure, hidden=fold)
        idata = model.fit(**options)
        held = whole.table.data.iloc[whole.rows[fold]]
        targets = records.targets(held, noisy=True)
        with one_blas_thread():
            found = model._predictor(idata).summarise(targets, prob, observed=whole.response[fold])
            if count:
                rng = np.random.default_rng([idata["posterior"].attrs["random_seed"], 2])
                sample = draws.read(records, idata)
                found["draws"] = analysis.joint_draws(records, sample, targets, count, rng)
        if not (known := records.can_predict(held)).all():
            warn(
                f"Row {listing(whole.table.labels[whole.rows[fold][~known]])} cannot be scored: "
                "the other records say nothing of its trend, as when it has a category of its own."
            )
        return {name: np.where(known, values, np.nan) for name, values in found.items()}
