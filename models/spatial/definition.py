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

from gibbsmith.core import compat, results
from gibbsmith.core.checks import as_frame
from gibbsmith.core.errors import InputError
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats, Ints, Result, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.kalman import KalmanCells
from gibbsmith.custom_steps.kernels.spatial.kriging import draw_whitened_field
from gibbsmith.custom_steps.kernels.spatial.priors import LOG_RATIO_SD, STRETCH_SD, cell_edges
from gibbsmith.custom_steps.kernels.spatial.vecchia import VecchiaCells
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.sampling import Effort, Nuts, Sampler, Sweeps
from gibbsmith.models.shared.narrative import Description, Report
from gibbsmith.models.shared.records import scorable_rows
from gibbsmith.models.shared.residuals import Diagnosis, Layout, Residuals
from gibbsmith.models.spatial import analysis, declaration, draws, report
from gibbsmith.models.spatial.analysis import MAX_JOINT_PLACES
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.priors import read_structure
from gibbsmith.models.spatial.steps import BLOCK, BlockStep, GapStep, Sweep
from gibbsmith.models.spatial.table import Table
from gibbsmith.models.spatial.variants import Pooled

#: Settings that are saved only where they differ from these values, so that a model's fingerprint
#: does not depend on options that it leaves off. ``swapped`` says that `coords` names the latitude
#: first, and ``tapered`` that φ or γ² has a default prior which is not flat in its logarithm.
OPTIONAL = {
    "anisotropy": False,
    "neighbors": None,
    "se": None,
    "swapped": False,
    "tapered": False,
}


class Spatial(Definition):
    """Records at places and times, with a trend and a covariance."""

    def __init__(self, records: Records) -> None:
        self.records, self.covariance = records, records.covariance
        self.exact = isinstance(self.covariance, Pooled)
        self.often_large = isinstance(records.reduced, KalmanCells | VecchiaCells)
        labels = {"obs": ("obs", records.labels.to_numpy())}
        values = xr.DataArray(records.response, labels, "obs", "y")
        self.observed = Observed(values, records.table.trend.name)

    def arguments(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        table, structure = self.records.table, self.records.structure
        values = structure.anisotropy, structure.neighbors, table.se, table.swapped
        optional = zip(OPTIONAL, (*values, any(structure.powers)), strict=True)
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
            **{name: value for name, value in optional if value is not OPTIONAL[name]},
        }

    @classmethod
    def restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        settings = OPTIONAL | settings
        keys = "nu", "ranges", "nuggets", "site_noise", "time_field", "anisotropy", "neighbors"
        structure = read_structure(*(settings[key] for key in keys))
        given = [settings[key] for key in ("formula", "coords", "time", "lonlat", "se", "swapped")]
        with one_blas_thread():
            return cls(
                Records(Table(table, *given), replace(structure, paper=not settings["tapered"]))
            )

    def axes(self) -> dict[str, Any]:
        return {"term": self.records.terms}

    def declare(self, method: str) -> pm.Model:
        declare = declaration.declare_gibbs if method == "gibbs" else declaration.declare_nuts
        return declare(self.records, self.covariance.grid)

    def steps(self, pm_model: pm.Model) -> list[GibbsStep]:
        block = [pm_model[name] for name in (*BLOCK, *self.records.structure.free)]
        sampler = self.covariance.sampler
        steps: list[GibbsStep] = [BlockStep(block, sampler, model=pm_model)]
        if self.records.reduced.gaps[0].size:
            steps.append(GapStep([pm_model["gap"]], sampler, model=pm_model))
        return steps

    def sampler(self, method: str) -> Sampler:
        own = partial(draws.arrange, self.records, method), partial(self.declare, method)
        if method == "nuts":
            return Nuts(Effort(), *own, 0.9)
        covariance = self.covariance
        # The sampler can be slow to build, so it is not asked for until the fit has begun.
        return Sweeps(
            covariance.effort(),
            *own,
            lambda model, thin: Sweep(
                model=model, thin=thin, work=covariance.work, sampler=covariance.sampler
            ),
            lambda chain, rng: covariance.sampler.start(rng),
            wait=covariance.wait,
        )

    def unpack(self, idata: Result, rng: Generator) -> tuple[pm.Model, Values]:
        sample, reduced = draws.read(self.records, idata), self.records.reduced
        count, shape = len(sample.psi), (reduced.times.size, len(reduced.places))
        if self.records.structure.neighbors or max(shape) > MAX_JOINT_PLACES:
            raise InputError(
                "to_pymc declares the whole field as a dense Gaussian process, so it takes no "
                f"neighbors= and at most {MAX_JOINT_PLACES:,} times. Use posterior_predictive "
                "and log_likelihood."
            )
        results.require_room(count, shape[0] * shape[1])
        fields, sites = np.empty((count, *shape)), np.empty((count, shape[1]))
        for k in sample.in_order(np.arange(count)):
            fields[k], sites[k] = draw_whitened_field(reduced, *sample.at(k), rng)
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
        terms = {"sigma2": -np.log(sigma2 + self.records.typical_error)}
        if structure.anisotropy:
            logs = np.log(results.draws_of(idata, "ratio"))
            terms["ratio"] = stats.norm.logpdf(logs, 0, STRETCH_SD)
        on_grid = {name: np.log(results.draws_of(idata, name)) for name in ("phi", "gamma2")}
        priors = structure.powers.log_priors(*on_grid.values())
        for name, given, prior in zip(on_grid, structure.axes[1:], priors, strict=True):
            if given is None:
                terms[name] = prior - on_grid[name]
        for name in (name for name in structure.free if name in declaration.VARIANCES):
            ratio = results.draws_of(idata, declaration.VARIANCES[name]) / sigma2
            terms[name] = stats.norm.logpdf(np.log(ratio), 0, LOG_RATIO_SD)
        return terms

    def log_likelihood(self, idata: Result) -> Floats:
        """Xᵢ given the other records is N(Xᵢ − αᵢ/Pᵢᵢ, σ²/Pᵢᵢ), with P = V⁻¹ and α = P(X − Dβ)."""
        sample = draws.read(self.records, idata)
        out = np.empty((len(sample.psi), self.records.rows.size))
        for some, alpha, precision in self.covariance.precision_terms(sample):
            variance = sample.sigma2[some, None] / precision
            out[some] = -0.5 * (np.log(2 * np.pi * variance) + (alpha / precision) ** 2 / variance)
        out -= np.log(self.records.scale)
        return out

    def replicate(self, idata: Result, rng: Generator) -> Floats:
        """Each record given the others, as in the log-likelihood, which makes LOO-PIT exact."""
        sample = draws.read(self.records, idata)
        out = rng.standard_normal((len(sample.psi), self.records.rows.size))
        for some, alpha, precision in self.covariance.precision_terms(sample):
            noise = out[some] * np.sqrt(sample.sigma2[some, None] * precision)
            out[some] = (noise - alpha) / precision
        return self.records.response + self.records.scale * out

    def diagnosis(self, idata: Result) -> Diagnosis:
        """Each record given the others, in a few draws. Such residuals serve as both kinds."""
        records, count = self.records, compat.group(idata, "posterior").sizes["draw"]
        sample = draws.read(records, results.with_draws(idata, results.spaced(count, 5)))
        misses, z = np.zeros((2, records.rows.size))
        for some, alpha, precision in self.covariance.precision_terms(sample):
            misses += np.sum(alpha / precision, axis=0) / len(sample.psi)
            z += np.sum(alpha / np.sqrt(precision * sample.sigma2[some, None]), axis=0)
        found = Residuals(records.response - records.scale * misses, z / len(sample.psi))
        name = records.table.time
        times = {} if name is None else {str(name): records.time.astype(float)}
        return Diagnosis(found, found, Layout({}, {}, {"site": records.site}, times))

    def score(self, idata: Result, new_data: Any) -> pd.Series:
        records, table = self.records, self.records.table
        rows = as_frame(new_data, "new_data")
        response = table.trend.respond(rows)
        where = table.where if records.structure.time_field else table.coords
        errors = [] if table.se is None else [table.se]
        kept = scorable_rows(rows, response, [*table.trend.covariates, *where, *errors])
        rows, response = rows[kept], response[kept]
        targets = records.targets(rows, noisy=True)
        analysis.Request().warn_if_far(records, targets.places)
        density = self.predictor(idata).each(
            targets, lambda run, mixture: {"log": mixture.log_density(response[run])}
        )["log"]
        return pd.Series(np.where(records.can_predict(rows), density, np.nan), rows.index)

    def split(self, fold: Ints) -> tuple[Self, pd.DataFrame]:
        table = self.records.table
        held = table.data.set_axis(table.labels).iloc[self.records.rows[fold]]
        return type(self)(Records(table, self.records.structure, hidden=fold)), held

    def describe(self) -> Description:
        return report.describe(self.records)

    def report(self, idata: Result) -> Report:
        return report.of_fit(self.predictor(idata), idata)

    def predictor(self, idata: Result) -> analysis.Predictor:
        """The posterior, in the form from which to predict."""
        sample, method = draws.read(self.records, idata), idata["posterior"].attrs["method"]
        return analysis.Predictor(self.records, *self.covariance.components(sample, method))
