"""How the spatial model is sampled, scored and saved."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import stats

from gibbsmith.core import results
from gibbsmith.core.checks import as_frame
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial import pointwise
from gibbsmith.custom_steps.kernels.spatial.block import cell_edges
from gibbsmith.custom_steps.kernels.spatial.parameters import LOG_RATIO_SD, STRETCH_SD, Psi
from gibbsmith.models.definition import Definition
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Story
from gibbsmith.models.shared.predictive import Observed
from gibbsmith.models.shared.records import scorable
from gibbsmith.models.spatial import analysis, declaration, draws, steps, story
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import read_structure
from gibbsmith.models.spatial.table import Origin, Table
from gibbsmith.models.spatial.variants import MAX_JOINT_PLACES


class Spatial(Definition):
    """Records at places and times, with a trend and a covariance."""

    def __init__(self, records: Records) -> None:
        self.records, self.covariance = records, records.covariance
        self.exact, self.misread = self.covariance.exact, records.table.misread
        self.often_large = self.covariance.large
        labels = {"obs": ("obs", records.table.labels[records.rows].to_numpy())}
        values = xr.DataArray(records.response, labels, "obs", "y")
        self.observed = Observed(values, records.table.trend.name)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        table, structure = self.records.table, self.records.structure
        later: dict[str, Any] = {
            "anisotropy": structure.anisotropy or None,
            "neighbors": structure.neighbors,
        }
        later |= {"se": table.se, "interpreted": table.interpreted or None}
        later["tapered"] = any(structure.taper) or None
        return table.data, {
            "formula": table.formula,
            "coords": table.given_coords,
            "time": table.time,
            "lonlat": table.lonlat,
            "nu": structure.smoothness,
            "ranges": structure.ranges,
            "nuggets": structure.nuggets,
            "site_noise": structure.site_noise,
            "time_field": structure.time_field,
            # Only where they matter, so that other models still own their fits of format 1.
            **{name: value for name, value in later.items() if value is not None},
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        covariance = (
            "nu",
            "ranges",
            "nuggets",
            "site_noise",
            "time_field",
            "anisotropy",
            "neighbors",
        )
        settings = {"anisotropy": False, "neighbors": None} | settings
        structure = read_structure(*(settings[key] for key in covariance))
        structure = replace(structure, paper=not settings.get("tapered"))
        formula, coords, time, lonlat = (
            settings[k] for k in ("formula", "coords", "time", "lonlat")
        )
        origin: Origin = "saved" if settings.get("interpreted") else "literal"
        with one_blas_thread():
            return cls(
                Records(
                    Table(table, formula, coords, time, lonlat, origin, settings.get("se")),
                    structure,
                )
            )

    def axes(self) -> dict[str, Any]:
        return {"term": self.records.terms}

    def declare(self, method: str) -> pm.Model:
        declare = declaration.declare_gibbs if method == "gibbs" else declaration.declare_nuts
        return declare(self.records, self.covariance.grid)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        block = [pm_model[name] for name in (*steps.BLOCK, *self.records.structure.free)]
        return self.covariance.steps(block, pm_model)

    def sampler(self, method: str) -> Sampler:
        own = partial(draws.arrange, self.records, method), partial(self.declare, method)
        if method == "nuts":
            return Nuts(Effort(), *own, 0.9)
        covariance = self.covariance
        chain = covariance.sweep, covariance.start
        return Sweeps(covariance.effort(), *own, *chain, wait=covariance.wait)

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        sample, layout = draws.read(self.records, idata), self.records.layout
        count, shape = len(sample.psi), (layout.times.size, len(layout.places))
        if self.records.structure.neighbors or max(shape) > MAX_JOINT_PLACES:
            raise InputError(
                "to_pymc declares the whole field as a dense Gaussian process, so it takes no "
                f"neighbors= and at most {MAX_JOINT_PLACES:,} times. Use posterior_predictive "
                "and log_likelihood."
            )
        results.require_room(count, shape[0] * shape[1])
        fields, sites = np.empty((count, *shape)), np.empty((count, shape[1]))
        for k in sample.in_order(np.arange(count)):
            given = *sample.at(layout, k), sample.trend[k], sample.sigma2[k]
            fields[k], sites[k] = pointwise.draw_white(*given, rng)
        values = dict(zip(Psi._fields, sample.psi.T, strict=True))
        shares = declaration.prior_shares(self.records, self.covariance.grid)
        for name, axis in self.covariance.grid._asdict().items():
            edges, logs = cell_edges(axis), np.log(values[name])
            values[f"{name}_index"] = edges[1:-1].searchsorted(logs)
            if name in shares:
                passed = np.append(0.0, shares[name].cumsum())
                values[f"{name}_position"] = np.interp(logs, edges, passed / passed[-1])
        values |= {"trend": sample.trend, "log_sigma2": np.log(sample.sigma2)}
        on_grid = idata["posterior"].attrs["method"] == "gibbs"
        model = declaration.declare_fields(self.records, self.covariance.grid, on_grid)
        return model, values | {"field_z": fields, "site_z": sites}

    def draw_prior(self, count: int, rng: Generator) -> tuple[xr.Dataset, Floats]:
        raise InputError(
            "The prior p(β, σ²) ∝ 1/σ² is improper, so it cannot be drawn from. To see what the "
            "fitted model implies, use posterior_predictive or plot_check."
        )

    def log_prior(self, idata: Result) -> Values:
        """The priors as the model prints them, on the user's scale and up to constants."""
        structure, sigma2 = self.records.structure, results.draws_of(idata, "sigma2")
        error = self.covariance.measured.typical_error * self.records.scale**2
        terms = {"sigma2": -np.log(sigma2 + error)}
        if structure.anisotropy:
            logs = np.log(results.draws_of(idata, "ratio"))
            terms["ratio"] = stats.norm.logpdf(logs, 0, STRETCH_SD)
        on_grid = {name: np.log(results.draws_of(idata, name)) for name in ("phi", "gamma2")}
        tapers = structure.taper.log_densities(*on_grid.values())
        for name, given, taper in zip(on_grid, structure.axes[1:], tapers, strict=True):
            if given is None:
                terms[name] = taper - on_grid[name]
        for name in (name for name in structure.free if name in declaration.VARIANCES):
            ratio = results.draws_of(idata, declaration.VARIANCES[name]) / sigma2
            terms[name] = stats.norm.logpdf(np.log(ratio), 0, LOG_RATIO_SD)
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        sample = draws.read(self.records, idata)
        out = np.empty((len(sample.psi), self.records.rows.size))
        for some, pull, precision in self.covariance.conditionals(sample):
            out[some] = pointwise.log_given_others(pull, precision, sample.sigma2[some, None])
        out -= np.log(self.records.scale)
        return out

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        """Each record given the others, as in the log-likelihood, which makes LOO-PIT exact."""
        sample = draws.read(self.records, idata)
        out = rng.standard_normal((len(sample.psi), self.records.rows.size))
        for some, pull, precision in self.covariance.conditionals(sample):
            out[some] = (
                out[some] * np.sqrt(sample.sigma2[some, None] * precision) - pull
            ) / precision
        return self.records.response + self.records.scale * out

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        records, table = self.records, self.records.table
        rows = as_frame(new_data, "new_data")
        response = table.trend.respond(rows)
        where = table.where if records.structure.time_field else table.coords
        kept = scorable(
            rows, response, [*table.trend.covariates, *where, *[table.se] * (table.se is not None)]
        )
        rows, response = rows[kept], response[kept]
        targets = records.targets(rows, noisy=True)
        records.doubt(targets.places)
        density = self.predictor(idata).each(
            targets, lambda run, mixture: {"log": mixture.log_density(response[run])}
        )["log"]
        return pd.Series(np.where(records.can_predict(rows), density, np.nan), rows.index)

    def split(self, fold: Ints) -> tuple[Self, pd.DataFrame]:
        table = self.records.table
        held = table.data.set_axis(table.labels).iloc[self.records.rows[fold]]
        return type(self)(Records(table, self.records.structure, hidden=fold)), held

    def describe(self) -> Description:
        return story.describe(self.records)

    def story(self, idata: Result) -> Story:
        return story.tell(self.records, self.predictor(idata), idata)

    def predictor(self, idata: Result) -> analysis.Predictor:
        """The posterior, in the form from which to predict."""
        sample, method = draws.read(self.records, idata), idata["posterior"].attrs["method"]
        return analysis.Predictor(self.records, *self.covariance.components(sample, method))
