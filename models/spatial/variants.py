"""The covariances, each with its own layout of the records and its own way to sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial import covariance, grid, pilot, pointwise
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout, Psi
from gibbsmith.custom_steps.kernels.spatial.panel import Coordinates
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.sampling import Effort
from gibbsmith.models.spatial import steps as spatial_steps
from gibbsmith.models.spatial.priors import Structure

MAX_PANEL_TIMES = 200
MAX_GAPS = 12_000

#: The most values in the table of AᵀV⁻¹A over a grid: 800 MB.
MAX_TABLE = 100_000_000

#: The most values of ψ that a prediction averages over.
COMPONENTS = 400

#: Values of ψ, each with the values in the gaps; and their weights.
Components = tuple[list[tuple[Floats, Psi]], Floats]


class Covariance(ABC):
    """How records depend on each other. Each has a site, a time and a row of [D X].

    `cells` gives each record's row and column in the panel of `layout`.
    """

    most_sites: ClassVar[int]
    #: Whether p(ψ | X) is known on the whole grid, so that draws are independent.
    exact: ClassVar[bool]

    def __init__(
        self, structure: Structure, places: Floats, site: Ints, clock: Floats, columns: Floats
    ) -> None:
        self.structure, self.columns = structure, columns
        self.layout, self.cells = self._lay_out(places, site, clock)

    @abstractmethod
    def _lay_out(self, places: Floats, site: Ints, clock: Floats) -> tuple[Layout, Any]: ...

    @property
    @abstractmethod
    def grid(self) -> Any:
        """The given values of ν, φ and γ², with defaults for the others."""

    @abstractmethod
    def effort(self) -> Effort:
        """The defaults of a Gibbs fit."""

    @abstractmethod
    def steps(self, block: list[Any], model: pm.Model) -> list[GibbsStep]:
        """The small steps, given the variables of the block (ψ, σ², β)."""

    @abstractmethod
    def sweep(self, model: pm.Model, thin: int) -> SweepStep:
        """The sweep step."""

    @abstractmethod
    def start(self, chain: int, rng: Generator) -> Values:
        """A dispersed start."""

    @abstractmethod
    def conditionals(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Some draws at a time, with V⁻¹(X − Dβ) and diag(V⁻¹) as those draws × records."""

    def field(self, draws: Draws, rng: Generator) -> Floats | None:
        """The field at the sites in each draw, if a result is to keep it."""
        return None

    def components(self, draws: Draws, method: str) -> Components:
        """What a prediction averages over: evenly spaced draws."""
        chosen = results.spaced(len(draws.psi), COMPONENTS)
        ordered = chosen[draws.in_order(chosen)]
        pairs = [(draws.gap[k], Psi(*draws.psi[k].tolist())) for k in ordered]
        return pairs, np.full(chosen.size, 1 / chosen.size)

    def grid_mass(self, method: str) -> Floats | None:
        """The posterior probability of each (ν, φ, γ²), if it is known exactly."""
        return None


class Pooled(Covariance):
    """The paper's: one field for all times, so that the records at a site can be pooled."""

    most_sites, exact = 2000, True

    def _lay_out(self, places: Floats, site: Ints, clock: Floats) -> tuple[Layout, Any]:
        return covariance.pool_by_site(places, site, self.columns), (np.zeros_like(site), site)

    @cached_property
    def grid(self) -> Any:
        self._require_room([axis.size for axis in self.structure.axes if axis is not None])
        with one_blas_thread():
            found = grid.focused_grid(self.layout, *self.structure.axes)
        self._require_room(found.shape)
        return found

    def _require_room(self, shape: Any) -> None:
        if math.prod(shape) * len(self.layout.columns) ** 2 > MAX_TABLE:
            raise InputError(
                f"A grid of {math.prod(shape):,} points is too large for a trend of "
                f"{len(self.layout.columns) - 1} terms. Pass fewer values of nu, ranges or nuggets."
            )

    @cached_property
    def sampler(self) -> Any:
        with one_blas_thread():
            return spatial_steps.Pooled(self.grid, grid.posterior(self.layout, self.grid))

    def effort(self) -> Effort:
        return Effort(tune=0)

    def steps(self, block: list[Any], model: pm.Model) -> list[GibbsStep]:
        return [spatial_steps.PooledBlockStep(block, self.sampler, model=model)]

    def sweep(self, model: pm.Model, thin: int) -> SweepStep:
        return spatial_steps.PooledSweep(model=model, thin=thin, pooled=self.sampler)

    def start(self, chain: int, rng: Generator) -> Values:
        return {name: values[0] for name, values in self.sampler.draw(1, rng).items()}

    def conditionals(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        for space, group in draws.by_space(self.layout):
            for some in (group[run] for run in results.pieces(group.size, len(self.columns))):
                given = self.cells[1], self.columns, draws.trend[some], draws.psi[some, 2]
                yield some, *pointwise.pooled_terms(self.layout, space, *given)

    def field(self, draws: Draws, rng: Generator) -> Floats | None:
        if len(draws.psi) * len(self.layout.places) > results.BUDGET:
            warn('The field at the sites is too large to keep. predict(kind="signal") computes it.')
            return None
        field = np.empty((len(draws.psi), len(self.layout.places)))
        for space, k in draws.by_space(self.layout):
            given = draws.trend[k], draws.sigma2[k], draws.psi[k, 2]
            field[k] = pointwise.draw_field(self.layout, space, *given, rng)
        return field

    def grid_mass(self, method: str) -> Floats | None:
        if method != "gibbs":
            return None
        return np.exp(self.sampler.posterior.log_probability).reshape(self.grid.shape)

    def components(self, draws: Draws, method: str) -> Components:
        """The exact grid posterior, or a thinned one if the grid is large.

        Thinning keeps the heavy points with their own weights, and takes evenly spaced quantiles
        of the light ones (Fearnhead and Clifford, 2003).
        """
        if (mass := self.grid_mass(method)) is None:
            return super().components(draws, method)
        weights = mass.ravel()
        points = np.flatnonzero(weights > 1e-16)
        if points.size > COMPONENTS:
            ranked = np.sort(weights)
            shares = ranked.cumsum()[::-1][:COMPONENTS] / np.arange(COMPONENTS, 0, -1)
            share = shares.min()
            passed = np.floor(np.minimum(weights / share, 1.0).cumsum() + 0.5)
            points = np.flatnonzero((np.diff(passed, prepend=0.0) > 0) | (weights >= share))
            weights = np.maximum(weights, share)
        indices = np.unravel_index(points, self.grid.shape)
        values = np.column_stack([axis[k] for axis, k in zip(self.grid, indices, strict=True)])
        components = [(np.empty(0), Psi(*row)) for row in values.tolist()]
        return components, weights[points] / weights[points].sum()


class Panel(Covariance):
    """With site noise or a field in time: the records are cells of a panel, which has gaps."""

    most_sites, exact = 1000, False

    def _lay_out(self, places: Floats, site: Ints, clock: Floats) -> tuple[Layout, Any]:
        """Records that share a place and a time go in further rows with that same time."""
        if self.structure.time_field and np.ptp(clock) == 0:
            raise InputError("time_field needs time=, a column with at least two different times.")
        if site.size == len(places):
            raise InputError(
                "site_noise and time_field need sites with several records. With one value a "
                "site they cannot be told from the nugget; leave them out."
            )
        keys = np.column_stack([clock, occurrence(clock, site)])
        keys, row = np.unique(keys, axis=0, return_inverse=True)
        gaps = len(keys) * len(places) - site.size
        if len(keys) > MAX_PANEL_TIMES or gaps > MAX_GAPS:
            raise InputError(
                f"site_noise and time_field take a panel of at most {MAX_PANEL_TIMES} times and "
                f"{MAX_GAPS:,} empty cells; this one has {len(keys):,} and {gaps:,}. Aggregate "
                "the times, or leave out sites with few records."
            )
        cells, times = (row.ravel(), site), keys[:, 0 if self.structure.time_field else 1]
        return covariance.arrange_panel(places, times, cells, self.columns), cells

    @cached_property
    def grid(self) -> Any:
        return grid.lattice(self.layout, *self.structure.axes)

    @cached_property
    def sampler(self) -> spatial_steps.Panel:
        free = self.structure.free
        with one_blas_thread():
            proposals = pilot.fit_proposals(self.layout, self.grid, free)
        return spatial_steps.Panel(self.layout, Coordinates(self.grid, free), proposals)

    def effort(self) -> Effort:
        # Every draw of the gaps is kept, since predictions need them.
        affordable = results.BUDGET // (Effort().chains * max(self.layout.gaps[0].size, 1))
        return Effort(draws=min(750, affordable), tune=50)

    def steps(self, block: list[Any], model: pm.Model) -> list[GibbsStep]:
        found: list[GibbsStep] = [spatial_steps.PanelBlockStep(block, self.sampler, model=model)]
        if self.layout.gaps[0].size:
            found.append(spatial_steps.GapStep([model["gap"]], self.sampler, model=model))
        return found

    def sweep(self, model: pm.Model, thin: int) -> SweepStep:
        return spatial_steps.PanelSweep(model=model, thin=thin, sampler=self.sampler)

    def start(self, chain: int, rng: Generator) -> Values:
        psi, columns = pilot.dispersed_psi(*self.sampler, rng), self.layout.columns
        start = self.sampler.write(psi, rng.normal(size=len(columns) - 1), rng.lognormal())
        gap = columns[-1][self.layout.gaps]
        return start | ({"gap": gap + 0.5 * rng.normal(size=gap.size)} if gap.size else {})

    def conditionals(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        for k in draws.in_order(np.arange(len(draws.psi))):
            layout, psi = draws.at(self.layout, k)
            terms = pointwise.panel_terms(
                layout, covariance.Covariance(layout, psi), draws.trend[k]
            )
            yield np.array([k]), terms[0][self.cells][None], terms[1][self.cells][None]


def occurrence(time: np.ndarray, site: Ints) -> Ints:
    """How many earlier records share each record's time and site."""
    return pd.Series(site).groupby([time, site]).cumcount().to_numpy()
