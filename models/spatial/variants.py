"""The three ways to sample a spatial covariance, and the choice among them.

A panel is a table of times × sites. Its cells that hold no record are gaps.

- `Pooled`: the paper's covariance, whose posterior is known exactly on a grid.
- `Metropolis`: with site noise or a field in time, on a panel whose gaps are imputed.
- `Integrated`: the same chain on only the cells that hold records. Their covariance is factored
  densely, by a Kalman filter, or by Vecchia's nearest neighbours.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from gibbsmith.core import results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial import metropolis, pooled
from gibbsmith.custom_steps.kernels.spatial.cell_means import CellMeans, DenseCells
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.importance_sampling import mixture_proposal
from gibbsmith.custom_steps.kernels.spatial.kalman import KalmanCells
from gibbsmith.custom_steps.kernels.spatial.kriging import Draws, Targets
from gibbsmith.custom_steps.kernels.spatial.laplace import laplace_proposal
from gibbsmith.custom_steps.kernels.spatial.metropolis import IndependenceProposal, PsiPosterior
from gibbsmith.custom_steps.kernels.spatial.panel import arrange_panel
from gibbsmith.custom_steps.kernels.spatial.priors import fine_grid, transforms
from gibbsmith.custom_steps.kernels.spatial.surrogate_proposal import SurrogateProposal
from gibbsmith.custom_steps.kernels.spatial.vecchia import VecchiaCells
from gibbsmith.models.sampling import Effort
from gibbsmith.models.spatial.priors import Structure
from gibbsmith.models.spatial.steps import ExactSampler, MetropolisSampler

#: Up to so many sites the covariance is exact. Beyond, each has so many neighbours.
EXACT_SITES, NEIGHBOURS = 2000, 20

MAX_SITES = 2_000_000

#: The most operations in one density: a few seconds.
MAX_NEAREST_COST, MAX_EXACT_COST = 6e10, 1e10

#: The most cells × sites of a filtered panel, whose smoother holds twice as many numbers.
MAX_FILTERED = 20_000_000

#: The limits of a panel whose gaps are imputed.
PANEL_SITES, PANEL_TIMES, PANEL_GAPS = 1000, 200, 12_000

#: Gaps are imputed up to these shares of empty cells, and beyond are integrated out, since imputing
#: slows the chain. The first share holds if a density takes fewer operations than `CHEAP`.
EMPTY_SHARES, CHEAP = (1 / 3, 2 / 3), 3e8

#: Values of a changing field that were imputed under one ν favour that ν. With more of them than
#: this, a chain seldom leaves it, so the default is chosen from the records and not averaged over.
MOBILE_GAPS = 200

#: Above so many operations for one density, a fit keeps fewer draws, of fewer moves each.
COSTLY = 2e7

#: Few data can leave a posterior too irregular for a surrogate. So one is tried only above this
#: cost, and must reach the first acceptance rate, or the second if a density is costly.
SURROGATE_COST, USEFUL = 1e6, (0.85, 0.6)

#: The most values of ψ that a prediction averages over, and the most if a density is costly. With
#: so many data, ψ hardly moves a prediction.
COMPONENTS, FEW_COMPONENTS = 400, 60

#: Values of ψ, each with the imputed values that go with it; and their weights.
Components = tuple[list[tuple[Psi, Floats]], Floats]


class Measurements(NamedTuple):
    """Each record's site among `places`, its time, its row of [D X], and its se² if that is known.

    Times that are `fractional` need not be whole steps apart.
    """

    places: Floats
    site: Ints
    times: Floats
    columns: Floats
    errors: Floats | None = None
    fractional: bool = False

    @property
    def typical_error(self) -> float:
        """The median se², of those above zero."""
        return 0.0 if self.errors is None else float(np.median(self.errors[self.errors > 0]))


class Latent(NamedTuple):
    """A variable of a result's ``latent`` group, as draws × `dim`, and the site of each column."""

    name: str
    dim: str
    values: Floats
    sites: Ints


class Covariance(ABC):
    """How the records depend on each other. `reduced` holds them in the form that the kernels use.

    `transforms` are those of the continuous parts of ψ, which include σ² if errors are known.
    """

    #: About how many elements a sweep visits.
    work: int
    #: What to say before the chains start, if that takes long.
    wait: str | None = None
    #: Whether the grid keeps only the most probable ν.
    chooses_smoothness = False
    #: About how many operations a density takes, if that is counted, and whether it is `COSTLY`.
    cost, costly = 0.0, False
    #: Draws that agree in so many leading parts of ψ share one factorisation.
    shared = len(Psi._fields)

    def __init__(self, structure: Structure, measured: Measurements, reduced: Any) -> None:
        self.structure, self.measured, self.reduced = structure, measured, reduced
        free = structure.free + ("sigma2",) * (measured.errors is not None)
        self.transforms = transforms(free, measured.fractional, measured.typical_error)

    @property
    @abstractmethod
    def grid(self) -> Any:
        """The given values of ν, φ and γ², with defaults for the others."""

    @property
    @abstractmethod
    def sampler(self) -> Any:
        """An `ExactSampler` or a `MetropolisSampler`."""

    @abstractmethod
    def effort(self) -> Effort:
        """The defaults of a Gibbs fit."""

    @abstractmethod
    def latent(self, draws: Draws, rng: Generator) -> Latent | None:
        """What a result keeps beside the parameters, if anything."""

    def precision_terms(self, draws: Draws) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Some draws at a time, with V⁻¹(X − Dβ) and diag(V⁻¹) for those draws and all records."""
        for psi, same in draws.groups(self.shared):
            for some in (same[run] for run in results.pieces(same.size, self.measured.site.size)):
                yield some, *self._precision_terms(psi, draws, some)

    def _precision_terms(self, psi: Psi, draws: Draws, some: Ints) -> tuple[Floats, Floats]:
        return self.reduced.precision_terms(psi, draws.trend[some], draws.gap[some])

    def components(self, draws: Draws, method: str) -> Components:
        """What a prediction averages over: evenly spaced draws."""
        chosen = results.spaced(len(draws.psi), FEW_COMPONENTS if self.costly else COMPONENTS)
        pairs = [draws.at(k)[:2] for k in chosen[draws.in_order(chosen)]]
        return pairs, np.full(chosen.size, 1 / chosen.size)

    def grid_mass(self, method: str) -> Floats | None:
        """The posterior probability of each (ν, φ, γ²), if it is known exactly."""
        return None


class Pooled(Covariance):
    """The paper's covariance R + γ²I. One field serves all times, so records are pooled by site."""

    shared = 2

    def __init__(self, structure: Structure, measured: Measurements) -> None:
        panel = pooled.pool_by_site(measured.places, measured.site, measured.columns)
        super().__init__(structure, measured, panel)
        self.work = len(panel.columns) ** 2

    @cached_property
    def grid(self) -> Any:
        self._require_room([axis.size for axis in self.structure.axes if axis is not None])
        with one_blas_thread():
            found = pooled.focused_grid(self.reduced, *self.structure.axes, self.structure.powers)
        self._require_room(found.shape)
        return found

    def _require_room(self, shape: Any) -> None:
        points, columns = math.prod(shape), len(self.reduced.columns)
        if points * columns**2 > pooled.MAX_TABLE:
            raise InputError(
                f"A grid of {points:,} points is too large for a trend of {columns - 1} terms. "
                "Pass fewer values of nu, ranges or nuggets."
            )

    @cached_property
    def sampler(self) -> Any:
        with one_blas_thread():
            posterior = pooled.exact_posterior(self.reduced, self.grid, self.structure.powers)
        return ExactSampler(self.grid, posterior)

    def effort(self) -> Effort:
        return Effort(tune=0)

    def latent(self, draws: Draws, rng: Generator) -> Latent | None:
        """The field at the sites."""
        sites = len(self.reduced.places)
        if len(draws.psi) * sites > results.BUDGET:
            warn('The field at the sites is too large to keep. predict(kind="signal") computes it.')
            return None
        field = np.empty((len(draws.psi), sites))
        for psi, k in draws.groups(self.shared):
            given = draws.trend[k], draws.sigma2[k], draws.psi[k, 2]
            field[k] = pooled.draw_field(self.reduced, psi, *given, rng)
        return Latent("field", "site", field, np.arange(sites))

    def _precision_terms(self, psi: Psi, draws: Draws, some: Ints) -> tuple[Floats, Floats]:
        given = self.measured.columns, draws.trend[some], draws.psi[some, 2]
        return pooled.precision_terms(self.reduced, psi, *given)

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
            lightest = np.sort(weights).cumsum()[::-1][:COMPONENTS]
            share = (lightest / np.arange(COMPONENTS, 0, -1)).min()
            passed = np.floor(np.minimum(weights / share, 1.0).cumsum() + 0.5)
            points = np.flatnonzero((np.diff(passed, prepend=0.0) > 0) | (weights >= share))
            weights = np.maximum(weights, share)
        indices = np.unravel_index(points, self.grid.shape)
        values = np.column_stack([axis[k] for axis, k in zip(self.grid, indices, strict=True)])
        components = [(Psi(*row), np.empty(0)) for row in values.tolist()]
        return components, weights[points] / weights[points].sum()


class Metropolis(Covariance):
    """ψ is too long for a grid, so it moves by Metropolis. Any gaps in `reduced` are imputed."""

    def __init__(self, structure: Structure, measured: Measurements, reduced: Any) -> None:
        super().__init__(structure, measured, reduced)
        self.work, self.kept_gaps = 5 * reduced.columns.size, reduced.gaps[0].size
        stuck = bool(structure.time_field) and reduced.gaps[0].size > MOBILE_GAPS
        self.chooses_smoothness = stuck and structure.smoothness is None

    @cached_property
    def grid(self) -> Any:
        grid = fine_grid(self.reduced.places, self.reduced.count, *self.structure.axes)
        if not self.chooses_smoothness:
            return grid
        posterior = PsiPosterior(self.reduced, grid, self.transforms, self.structure.powers)
        with one_blas_thread():
            return grid._replace(
                nu=grid.nu[[metropolis.pilot_proposal(posterior).log_masses.argmax()]]
            )

    @cached_property
    def sampler(self) -> Any:
        posterior = PsiPosterior(self.reduced, self.grid, self.transforms, self.structure.powers)
        with one_blas_thread():
            return MetropolisSampler(posterior, self._proposal(posterior))

    def _proposal(self, posterior: PsiPosterior) -> IndependenceProposal:
        return metropolis.pilot_proposal(posterior)

    def effort(self) -> Effort:
        """Fewer draws if a density is costly, or if a result could not hold the gaps' draws."""
        draws, tune = (250 if self.cost > 25 * COSTLY else 400, 15) if self.costly else (750, 50)
        room = results.BUDGET // (Effort().chains * max(self.kept_gaps, 1))
        return Effort(min(draws, room), tune)

    def latent(self, draws: Draws, rng: Generator) -> Latent | None:
        """X − Dβ in the gaps."""
        if not self.kept_gaps:
            return None
        residual = draws.gap - draws.trend @ self.reduced.gap_design
        return Latent("gap_residual", "gap", residual, self.reduced.gaps[1])


class Integrated(Metropolis):
    """The gaps are integrated out, and one density takes about `cost` operations.

    A result holds draws for the gaps of a small panel, whose times and sites are in `empty`.
    """

    def __init__(
        self,
        structure: Structure,
        measured: Measurements,
        kind: Callable[..., CellMeans],
        cost: float,
        empty: tuple[Floats, Ints] | None = None,
    ) -> None:
        super().__init__(structure, measured, kind(*measured[:5]))
        self.cost, self.costly, self.work = cost, cost > COSTLY, int(cost / 100) + 10_000
        self._empty, self.kept_gaps = empty, empty[0].size if empty else 0
        if cost > 10 * COSTLY:
            self.wait = "Finding the posterior's mode. The chains start after that."

    def _proposal(self, posterior: PsiPosterior) -> IndependenceProposal:
        each = posterior.by_smoothness()
        # Newton's method and a surrogate need a smooth density, unlike that on a user's grid.
        if self.structure.gridded:
            proposals = metropolis.pilot_proposal(posterior).proposals
        else:
            if self.cost > SURROGATE_COST:
                guided = SurrogateProposal(posterior)
                if guided.acceptance > USEFUL[self.costly]:
                    return guided
            proposals = [laplace_proposal(one) for one in each]
        for k in np.flatnonzero(
            metropolis.estimate_log_masses(posterior, proposals) > -metropolis.NEGLIGIBLE_MASS
        ):
            proposals[k] = mixture_proposal(each[k], proposals[k])
        return IndependenceProposal(proposals, metropolis.estimate_log_masses(posterior, proposals))

    def latent(self, draws: Draws, rng: Generator) -> Latent | None:
        """X − Dβ in the `empty` cells, by conditional simulation."""
        if self._empty is None:
            return None
        times, sites = self._empty
        no_trend = np.zeros((sites.size, draws.trend.shape[1]))
        targets = Targets(self.reduced.places[sites], times, no_trend, noisy=True)
        kriging = self.reduced.kriging(targets, draws.at(0)[0])
        residual = draws.predict(kriging, np.arange(len(draws.psi)), rng)
        return Latent("gap_residual", "gap", residual, sites)


def resolve(structure: Structure, sites: int) -> Structure:
    """The structure with the default number of neighbours if it needs any, checked for size."""
    if not 3 <= sites <= MAX_SITES:
        raise InputError(
            f"A spatial model takes 3 to {MAX_SITES:,} sites with a record, not {sites:,}."
        )
    if structure.neighbors is None:
        many = sites > EXACT_SITES and not structure.time_field
        return replace(structure, neighbors=NEIGHBOURS) if many else structure
    if structure.time_field:
        raise InputError(
            "neighbors= cannot be combined with time_field=. Leave out neighbors, or leave "
            "out time_field and put the time in the trend."
        )
    if VecchiaCells.cost(sites, structure.neighbors) > MAX_NEAREST_COST:
        raise InputError(
            f"neighbors={structure.neighbors:,} is too many for {sites:,} sites: the cost grows "
            f"with its cube. {NEIGHBOURS} is usually enough."
        )
    return structure


def choose(structure: Structure, measured: Measurements) -> Covariance:
    """The quickest covariance that computes a resolved structure."""
    sites, repeated = len(measured.places), structure.site_noise or structure.time_field
    if structure.time_field and np.ptp(measured.times) == 0:
        raise InputError("time_field needs time=, a column with at least two different times.")
    if repeated and measured.site.size == sites:
        raise InputError(
            "site_noise and time_field need sites with several records. With one value a "
            "site they cannot be told from the nugget; leave them out."
        )
    if m := structure.neighbors:
        return Integrated(
            structure, measured, partial(VecchiaCells, m), VecchiaCells.cost(sites, m)
        )
    if measured.errors is None and not structure.free:
        return Pooled(structure, measured)
    if not structure.time_field and (structure.anisotropy or measured.errors is not None):
        return Integrated(structure, measured, DenseCells, DenseCells.cost(sites))
    return _for_panel(structure, measured)


def _for_panel(structure: Structure, measured: Measurements) -> Covariance:
    """Impute a small panel that is mostly filled, and else factor its cells the cheaper way."""
    sites, (row, keys) = len(measured.places), panel_rows(measured.times, measured.site)
    filled, size = int(np.count_nonzero(keys[row, 1] == 0)), len(keys) * sites
    costs: dict[Any, float] = {DenseCells: DenseCells.cost(filled)}
    if structure.time_field and filled * sites <= MAX_FILTERED:
        costs[KalmanCells] = KalmanCells.cost(filled, sites)
    (kind, cost), empty = min(costs.items(), key=lambda pair: pair[1]), None
    small = sites <= PANEL_SITES and len(keys) <= PANEL_TIMES and size - row.size <= PANEL_GAPS
    if small and measured.errors is None:
        if 1 - row.size / size <= EMPTY_SHARES[cost > CHEAP] or cost > MAX_EXACT_COST:
            times = keys[:, 0 if structure.time_field else 1]
            panel = arrange_panel(measured.places, times, (row, measured.site), measured.columns)
            return Metropolis(structure, measured, panel)
        gaps = np.delete(np.arange(size), row * sites + measured.site)
        empty = keys[gaps // sites, 0], gaps % sites
    if cost > MAX_EXACT_COST:
        raise InputError(
            f"A time_field at {sites:,} sites and {np.unique(measured.times).size:,} times, with "
            f"{filled:,} cells filled, is past the limits. It takes about 3,700 filled cells; or "
            f"1.5 billion cells × sites² and {MAX_FILTERED:,} cells × sites; or, without se=, "
            f"{PANEL_SITES:,} sites by {PANEL_TIMES} times with {PANEL_GAPS:,} empty cells. "
            "Aggregate the times, or leave out time_field and put the time in the trend."
        )
    return Integrated(structure, measured, kind, cost, empty)


def panel_rows(time: np.ndarray, site: Ints) -> tuple[Ints, Floats]:
    """Each record's row of a panel, and each row's time and number within that time.

    Records that share a site and a time go in further rows with that same time.
    """
    repeat = pd.Series(site).groupby([time, site]).cumcount().to_numpy()
    keys, row = np.unique(np.column_stack([time, repeat]), axis=0, return_inverse=True)
    return row.ravel(), keys
