"""The block update of (ψ, σ², β), by Metropolis within the block, for any covariance.

β and σ² are integrated out while ψ moves, and then drawn exactly, as in the paper. ψ moves in
the coordinates x = (log φ, log γ², …), which go on with the model's continuous parameters. A grid
point owns the cell around it and spreads its prior evenly there. Drawing a position in the
current cell is a Gibbs step, after which any continuous proposal is valid on any grid.
"""

import math
from bisect import bisect_right
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared import linear
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.custom_steps.kernels.spatial.missing import draw_gaps
from gibbsmith.custom_steps.kernels.spatial.parameters import EVEN, Psi, Scale, Taper

PROPOSAL_DOF = 5.0

#: So many draws estimate the posterior mass of one ν. Below the highest by `HOPELESS` log units,
#: it is not worth a better proposal than the first guess.
MASS_DRAWS, HOPELESS = 30, 20.0

#: The records as a completed panel, or as cells with nothing imputed.
Data = Layout | Cells


class Proposal(NamedTuple):
    """A guess at the posterior of x for one ν: its centre, and a square root of its covariance."""

    centre: Floats
    root: Floats
    inverse_root: Floats

    @classmethod
    def of(cls, centre: Floats, covariance: Floats) -> "Proposal":
        root = np.asarray(np.linalg.cholesky(covariance), float)
        return cls(centre, root, np.linalg.inv(root))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw from the multivariate Student t with this centre and scale."""
        spread = math.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF))
        return self.centre + spread * (self.root @ rng.standard_normal(self.centre.size))

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Many such draws, as rows."""
        spread = np.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF, (count, 1)))
        return self.centre + spread * (rng.standard_normal((count, self.centre.size)) @ self.root.T)

    def log_density(self, x: Floats) -> Any:
        """At one point, or at each row."""
        white = (x - self.centre) @ self.inverse_root.T
        tail = np.log1p(np.vecdot(white, white) / PROPOSAL_DOF)
        log_scale = math.log(math.prod(self.inverse_root.diagonal().tolist()))
        return log_scale - 0.5 * (PROPOSAL_DOF + self.centre.size) * tail


class Position(NamedTuple):
    """A value of ψ, with all that has been computed there."""

    smoothness: int
    x: Floats
    log_density: float
    covariance: Any
    factor: Floats


class Coordinates:
    """The map between ψ and x, for a grid and the continuous parameters in `free`."""

    def __init__(self, grid: Grid, free: dict[str, Scale], taper: Taper = EVEN) -> None:
        self.grid, self.free, self.taper = grid, free, taper
        self.edges = [cell_edges(axis).tolist() for axis in (grid.phi, grid.gamma2)]
        self._axes = [(cell_edges(axis)[1:-1], np.log(axis)) for axis in grid[1:]]
        ends = [(edges[0], edges[-1]) for edges in self.edges]
        #: The lowest and the highest x.
        self.box = np.array([*ends, *((-s.bound, s.bound) for s in free.values())]).T

    def cells(self, psi: Psi) -> list[int]:
        """The positions of ν, φ and γ² on their axes."""
        return [int(axis.searchsorted(value)) for axis, value in zip(self.grid, psi, strict=False)]

    def holds(self, points: Floats) -> np.ndarray:
        """Which rows of x have any prior density."""
        return ((self.box[0] <= points) & (points < self.box[1])).all(axis=1)

    def clipped(self, points: Floats) -> Floats:
        """The nearest such rows."""
        return np.clip(points, self.box[0], self.box[1] - 1e-9)

    def snapped(self, points: Floats) -> Floats:
        """Rows of x with φ and γ² at the grid's own values."""
        points = points.copy()
        for k, (edges, logs) in enumerate(self._axes):
            points[:, k] = logs[edges.searchsorted(points[:, k], "right")]
        return points

    def draw_x(self, psi: Psi, rng: np.random.Generator) -> Floats:
        """Draw x given ψ: uniform in the cell of φ and in that of γ²."""
        pairs = zip(self.edges, self.cells(psi)[1:], strict=True)
        x = [rng.uniform(edges[k], edges[k + 1]) for edges, k in pairs]
        return np.array(x + [scale.to_x(getattr(psi, name)) for name, scale in self.free.items()])

    def locate(
        self, data: Data, smoothness: int, x: Floats, on_grid: bool = True
    ) -> Position | None:
        """log p(x | X) up to a constant, or None where the prior is zero.

        Off the grid, φ and γ² are continuous, unbounded and flat in x, as a search needs them.
        """
        values, log_prior = [], 0.0
        for axis, edges, value in zip(self.grid[1:], self.edges, x.tolist(), strict=False):
            if not on_grid:
                values.append(math.exp(value))
                continue
            k = bisect_right(edges, value) - 1
            if not 0 <= k < axis.size:
                return None
            values.append(axis.item(k))
            log_prior -= math.log(edges[k + 1] - edges[k])
        log_prior += sum(self.taper.log_densities(*map(math.log, values)))
        free = {}
        for (name, scale), value in zip(self.free.items(), x[2:].tolist(), strict=True):
            if abs(value) > scale.bound:
                return None
            free[name] = scale.to_value(value)
            log_prior += scale.log_prior(value)
        psi = Psi(self.grid.nu.item(smoothness), *values, **free)
        try:
            covariance = data.covariance(psi)
            factor = covariance.factor(data)  # type: ignore[arg-type]
        except np.linalg.LinAlgError:
            # Only where variances differ by 1e16, far outside any posterior's mass.
            return None
        log_density = log_evidence(data, covariance, factor) + log_prior
        return Position(smoothness, x, log_density, covariance, factor)

    def heights(self, data: Data, points: Floats, on_grid: bool = True) -> Floats:
        """That log density at each row, for the first ν, on all cores."""
        found = in_threads(lambda x: self.locate(data, 0, x, on_grid), list(points))
        return np.array([position.log_density if position else -math.inf for position in found])

    def by_smoothness(self) -> list["Coordinates"]:
        """Those of each ν alone."""
        grids = (self.grid._replace(nu=nu) for nu in self.grid.nu[:, None])
        return [Coordinates(grid, self.free, self.taper) for grid in grids]

    def log_prior(self, psi: Psi) -> float:
        """The log prior of the grid point, and of the other parameters on their natural scales."""
        pairs = [(scale, scale.to_x(getattr(psi, name))) for name, scale in self.free.items()]
        of_point = sum(self.taper.log_densities(math.log(psi.phi), math.log(psi.gamma2)))
        return of_point + sum(scale.log_prior(x) - scale.log_slope(x) for scale, x in pairs)


def cell_edges(axis: Floats) -> Floats:
    """The bounds, in logarithms, of the cell that each point of an axis owns."""
    logs = np.log(axis)
    if logs.size == 1:
        return logs + np.array([-0.5, 0.5])
    middles = (logs[1:] + logs[:-1]) / 2
    return np.concatenate([[2 * logs[0] - middles[0]], middles, [2 * logs[-1] - middles[-1]]])


def log_evidence(data: Data, covariance: Any, factor: Floats) -> float:
    """log p(X | ψ) up to a constant."""
    if sigma2 := covariance.psi.sigma2:
        return linear.log_evidence_given(factor, covariance.log_det(), data.dof, sigma2)
    return float(linear.log_evidence(factor, covariance.log_det(), data.dof))


def log_masses(data: Data, coordinates: Coordinates, proposals: list[Any]) -> Floats:
    """Roughly log p(ν | X) less its largest value, by importance sampling from each proposal."""
    rng, logs = np.random.default_rng(0), np.zeros(len(proposals))
    for k, one in enumerate(coordinates.by_smoothness() if logs.size > 1 else []):
        proposal = proposals[k]
        points = np.vstack([one.clipped(proposal.centre), proposal.draws(MASS_DRAWS, rng)])
        logs[k] = special.logsumexp(one.heights(data, points) - proposal.log_density(points))
    return logs - logs.max()


class Jumps(Protocol):
    """Proposals that cross the whole posterior at once, and how many moves a sweep makes."""

    #: For each ν, a `Proposal` or what serves as one.
    proposals: list[Any]

    @property
    def moves(self) -> int: ...

    @property
    def walks(self) -> float:
        """The share of the sweeps that also take a random step."""

    def pick(self, rng: np.random.Generator) -> int:
        """The position of a plausible ν."""

    def propose(self, here: Position, rng: np.random.Generator) -> tuple[int, Floats, float] | None:
        """A new ν and x, and log q(back) − log q(there); or None, to stay."""


class Independent:
    """Draws from the proposal of a random ν.

    Its chance goes as the square root of its estimated posterior mass, given in `levels` as a
    logarithm. So little time goes to a hopeless ν, and a poor estimate does little harm.
    """

    walks, moves = 1.0, 3

    def __init__(self, proposals: list[Any], levels: Floats | None = None) -> None:
        self.proposals = proposals
        self.levels = np.zeros(len(proposals)) if levels is None else levels
        self._cuts = special.softmax(self.levels / 2).cumsum()[:-1].tolist()

    def pick(self, rng: np.random.Generator) -> int:
        return bisect_right(self._cuts, rng.random())

    def propose(self, here: Position, rng: np.random.Generator) -> tuple[int, Floats, float] | None:
        smoothness = self.pick(rng)
        x = self.proposals[smoothness].draw(rng)
        back = self.proposals[here.smoothness].log_density(here.x)
        odds = (self.levels[here.smoothness] - self.levels[smoothness]) / 2
        return smoothness, x, odds + back - self.proposals[smoothness].log_density(x)


def draw_psi(
    data: Data, coordinates: Coordinates, jumps: Jumps, psi: Psi, rng: np.random.Generator
) -> Position:
    """Update ψ | X by a random walk, and then by jumps.

    A jump crosses the whole posterior at once when the guess is good.
    The random walk keeps the chain moving where it is not.
    """
    here = coordinates.locate(data, coordinates.cells(psi)[0], coordinates.draw_x(psi, rng))
    if here is None:
        raise FloatingPointError(f"The covariance cannot be factored at {psi}.")

    def accepted(here: Position, smoothness: int, x: Floats, correction: float) -> Position:
        there = coordinates.locate(data, smoothness, x)
        gain = there.log_density - here.log_density + correction if there else -math.inf
        return there if there and gain > -rng.standard_exponential() else here

    if rng.random() < jumps.walks:
        step = jumps.proposals[here.smoothness].root @ rng.standard_normal(here.x.size)
        here = accepted(here, here.smoothness, here.x + step * 2 / math.sqrt(step.size), 0.0)
    for _ in range(jumps.moves):
        if proposed := jumps.propose(here, rng):
            here = accepted(here, *proposed)
    return here


def draw_trend(data: Data, here: Position, rng: np.random.Generator) -> tuple[Floats, float]:
    """Draw β given ψ, and σ² unless it is a part of ψ."""
    if sigma2 := here.covariance.psi.sigma2:
        noise = math.sqrt(sigma2) * rng.standard_normal(len(here.factor) - 1)
        return linear.estimate(here.factor, noise), sigma2
    beta, drawn = linear.draw_trend(here.factor, data.dof, rng)
    return beta, float(drawn)


def draw_rest(data: Data, here: Position, rng: np.random.Generator) -> tuple[Floats, float, Floats]:
    """Draw β and σ² given ψ, and then any gaps given all three."""
    beta, sigma2 = draw_trend(data, here, rng)
    if isinstance(data, Cells):
        return beta, sigma2, np.empty(0)
    return beta, sigma2, draw_gaps(data, here.covariance, beta, sigma2, rng)
