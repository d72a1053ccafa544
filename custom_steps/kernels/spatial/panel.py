"""The block update of (ψ, σ², β) on a completed panel, by Metropolis within the block.

β and σ² are integrated out while ψ moves, and then drawn exactly, as in the paper. ψ moves in
the coordinates x = (log φ, log γ², log κ, log ω, artanh ρ), of which a model uses some. A grid
point owns the cell around it and spreads its prior evenly there. Drawing a position in the
current cell is a Gibbs step, after which any continuous proposal is valid on any grid.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.linear import draw_trend, log_evidence
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Psi
from gibbsmith.custom_steps.kernels.spatial.grid import Grid
from gibbsmith.custom_steps.kernels.spatial.missing import draw_gaps

#: log κ and log ω are Normal about zero with this standard deviation; ρ is uniform on (−1, 1).
LOG_RATIO_SD = 2.0

PROPOSAL_DOF = 5.0

#: Beyond this, a coordinate has no prior mass to speak of, and tanh would round to one.
MAX_COORDINATE = {"kappa": 40.0, "omega": 40.0, "rho": 15.0}


class Proposal(NamedTuple):
    """A guess at the posterior of x for one ν: its centre, and a square root of its covariance."""

    centre: Floats
    root: Floats
    inverse_root: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw from the multivariate Student t with this centre and scale."""
        spread = math.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF))
        return self.centre + spread * (self.root @ rng.standard_normal(self.centre.size))

    def log_density(self, x: Floats) -> float:
        white = self.inverse_root @ (x - self.centre)
        tail = -0.5 * (PROPOSAL_DOF + x.size) * math.log1p(white @ white / PROPOSAL_DOF)
        return tail + math.log(math.prod(self.inverse_root.diagonal().tolist()))


class Position(NamedTuple):
    """A value of ψ, with all that has been computed there."""

    smoothness: int
    x: Floats
    log_density: float
    covariance: Covariance
    factor: Floats


class Coordinates:
    """The map between ψ and x, for a grid and the continuous parameters named in `free`."""

    def __init__(self, grid: Grid, free: tuple[str, ...]) -> None:
        self.grid, self.free = grid, free
        self.edges = [cell_edges(axis).tolist() for axis in (grid.phi, grid.gamma2)]

    def cells(self, psi: Psi) -> list[int]:
        """The positions of ν, φ and γ² on their axes."""
        return [int(axis.searchsorted(value)) for axis, value in zip(self.grid, psi, strict=False)]

    def draw_x(self, psi: Psi, rng: np.random.Generator) -> Floats:
        """Draw x given ψ: uniform in the cell of φ and in that of γ²."""
        pairs = zip(self.edges, self.cells(psi)[1:], strict=True)
        x = [rng.uniform(edges[k], edges[k + 1]) for edges, k in pairs]
        x += [(math.atanh if name == "rho" else math.log)(getattr(psi, name)) for name in self.free]
        return np.array(x)

    def locate(self, layout: Layout, smoothness: int, x: Floats) -> Position | None:
        """log p(x | X) up to a constant, or None where the prior is zero."""
        values, log_prior = [], 0.0
        for axis, edges, value in zip(self.grid[1:], self.edges, x.tolist(), strict=False):
            k = bisect_right(edges, value) - 1
            if not 0 <= k < axis.size:
                return None
            values.append(axis[k])
            log_prior -= math.log(edges[k + 1] - edges[k])
        free = {}
        for name, value in zip(self.free, x[2:].tolist(), strict=True):
            if abs(value) > MAX_COORDINATE[name]:
                return None
            free[name] = math.tanh(value) if name == "rho" else math.exp(value)
            log_prior += math.log1p(-(free[name] ** 2)) if name == "rho" else value
        psi = Psi(self.grid.nu[smoothness], *values, **free)
        covariance = Covariance(layout, psi)
        try:
            factor = covariance.factor(layout)
        except np.linalg.LinAlgError:
            # Only where variances differ by 1e16, far outside any posterior's mass.
            return None
        log_density = log_marginal(layout, covariance, factor) + log_prior
        return Position(smoothness, x, log_density, covariance, factor)


def cell_edges(axis: Floats) -> Floats:
    """The bounds, in logarithms, of the cell that each point of an axis owns."""
    logs = np.log(axis)
    if logs.size == 1:
        return logs + np.array([-0.5, 0.5])
    middles = (logs[1:] + logs[:-1]) / 2
    return np.concatenate([[2 * logs[0] - middles[0]], middles, [2 * logs[-1] - middles[-1]]])


def log_marginal(layout: Layout, covariance: Covariance, factor: Floats) -> float:
    """log p(ψ | X) up to a constant, as a density in κ, ω and ρ and a mass on the grid."""
    logs = [math.log(ratio) for ratio in (covariance.psi.kappa, covariance.psi.omega) if ratio]
    log_prior = -sum(value + 0.5 * (value / LOG_RATIO_SD) ** 2 for value in logs)
    return float(log_evidence(factor, covariance.log_det(), layout.dof)) + log_prior


def draw_psi(
    layout: Layout,
    coordinates: Coordinates,
    proposals: list[Proposal],
    psi: Psi,
    rng: np.random.Generator,
) -> Position:
    """Update ψ | X by a random walk, and then by independent proposals for each ν.

    An independent proposal crosses the whole posterior at once when the guess is good.
    The random walk keeps the chain moving where it is not.
    """
    here = coordinates.locate(layout, coordinates.cells(psi)[0], coordinates.draw_x(psi, rng))
    if here is None:
        raise FloatingPointError(f"The covariance cannot be factored at {psi}.")
    step = proposals[here.smoothness].root @ rng.standard_normal(here.x.size)
    there = coordinates.locate(layout, here.smoothness, here.x + step * 2 / math.sqrt(step.size))
    if there and there.log_density - here.log_density > -rng.standard_exponential():
        here = there
    for _ in range(2 + len(proposals)):
        smoothness = int(rng.random() * len(proposals))
        there = coordinates.locate(layout, smoothness, proposals[smoothness].draw(rng))
        if there:
            forward = there.log_density - proposals[smoothness].log_density(there.x)
            backward = here.log_density - proposals[here.smoothness].log_density(here.x)
            if forward - backward > -rng.standard_exponential():
                here = there
    return here


def draw_rest(
    layout: Layout, here: Position, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw β and σ² given ψ, and then the gaps given all three."""
    beta, sigma2 = draw_trend(here.factor, layout.dof, rng)
    return beta, sigma2, draw_gaps(layout, here.covariance, beta, float(sigma2), rng)
