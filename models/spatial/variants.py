"""What every covariance offers, and the paper's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.spatial import covariance, grid, pointwise
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.panel_kriging import PanelKriging
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi, Scale, scales
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.running import one_blas_thread
from gibbsmith.models.sampling import Effort
from gibbsmith.models.spatial import steps as spatial_steps
from gibbsmith.models.spatial.priors import Structure

#: The most values of ψ that a prediction averages over.
COMPONENTS = 400

#: The most places whose joint covariance is formed.
MAX_JOINT_PLACES = 3000

#: Values of ψ, each with the values in the gaps; and their weights.
Components = tuple[list[tuple[Floats, Psi]], Floats]


class Measurements(NamedTuple):
    """Each record's site among `places`, its time, its row of [D X], and its se² if that is known.

    Times that are `fractional` need not be whole steps apart.
    """

    places: Floats
    site: Ints
    clock: Floats
    columns: Floats
    errors: Floats | None = None
    fractional: bool = False

    @property
    def typical_error(self) -> float:
        """The median se², of those above zero."""
        return 0.0 if self.errors is None else float(np.median(self.errors[self.errors > 0]))


class Covariance(ABC):
    """How records depend on each other.

    `cells` gives each record's time and site in `layout`. `scales` are those of the continuous
    parts of ψ, which include σ² if errors are known.
    """

    #: Whether p(ψ | X) is known on the whole grid, so that draws are independent.
    exact: ClassVar[bool] = False
    #: Whether it is meant for more records than a log-likelihood can be kept for.
    large: ClassVar[bool] = False
    most_joint_places: ClassVar[float] = MAX_JOINT_PLACES
    #: What to say before the chains start, if that takes long.
    wait: str | None = None
    #: Whether the grid keeps only the most probable ν.
    chooses_smoothness = False

    def __init__(self, structure: Structure, measured: Measurements) -> None:
        self.structure, self.measured, self.columns = structure, measured, measured.columns
        free = structure.free + ("sigma2",) * (measured.errors is not None)
        self.scales: dict[str, Scale] = scales(free, measured.fractional, measured.typical_error)
        self.layout, self.cells = self._lay_out()

    @abstractmethod
    def _lay_out(self) -> tuple[Any, Any]: ...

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

    def gaps(self, draws: Draws, rng: Generator) -> tuple[Floats, Ints] | None:
        """X − Dβ in the empty cells of a panel in each draw, and their sites, if they are kept."""
        return None

    def kriging(self, targets: Targets, typical: Psi) -> Kriging:
        """How to predict these targets, at values of ψ like `typical`."""
        return PanelKriging(self.layout, targets)

    @property
    def width(self) -> int:
        """About how many numbers the prediction of one target holds."""
        return len(self.measured.places)

    @property
    def most_components(self) -> int:
        return COMPONENTS

    def components(self, draws: Draws, method: str) -> Components:
        """What a prediction averages over: evenly spaced draws."""
        chosen = results.spaced(len(draws.psi), self.most_components)
        ordered = chosen[draws.in_order(chosen)]
        pairs = [(draws.gap[k], Psi(*draws.psi[k].tolist())) for k in ordered]
        return pairs, np.full(chosen.size, 1 / chosen.size)

    def grid_mass(self, method: str) -> Floats | None:
        """The posterior probability of each (ν, φ, γ²), if it is known exactly."""
        return None


class Pooled(Covariance):
    """The paper's: one field for all times, so that the records at a site can be pooled."""

    exact = True

    def _lay_out(self) -> tuple[Any, Any]:
        places, site = self.measured[:2]
        return covariance.pool_by_site(places, site, self.columns), (np.zeros_like(site), site)

    @cached_property
    def grid(self) -> Any:
        self._require_room([axis.size for axis in self.structure.axes if axis is not None])
        with one_blas_thread():
            found = grid.focused_grid(self.layout, *self.structure.axes, self.structure.taper)
        self._require_room(found.shape)
        return found

    def _require_room(self, shape: Any) -> None:
        if math.prod(shape) * len(self.layout.columns) ** 2 > grid.MAX_TABLE:
            raise InputError(
                f"A grid of {math.prod(shape):,} points is too large for a trend of "
                f"{len(self.layout.columns) - 1} terms. Pass fewer values of nu, ranges or nuggets."
            )

    @cached_property
    def sampler(self) -> Any:
        with one_blas_thread():
            found = grid.posterior(self.layout, self.grid, self.structure.taper)
        return spatial_steps.Pooled(self.grid, found)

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
