"""The block update of (ψ, σ², β) in the spatial model X ~ N(Dβ, σ²V(ψ)), by collapsed Metropolis.

The correlation parameters ψ move with β and σ² integrated out, and those are then drawn exactly.
A sweep has a random-walk step and a few independence steps. Their proposals depend on the data
alone and are fixed before any chain starts, so a poor one could slow a chain but never bias it.

The smoothness ν, the range φ and the nugget ratio γ² lie on a grid, but ψ moves in the continuous
vector x = (log φ, log γ², …), which goes on with the transforms of the other parameters. Each grid
point spreads its prior evenly over the cell of x around it. Drawing x within the current cell is a
Gibbs step, after which any continuous proposal is valid on any grid.
"""

import itertools
import math
from bisect import bisect_right
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared import linear_model
from gibbsmith.custom_steps.kernels.spatial.cell_means import CellMeans
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.imputation import draw_gaps, log_gaps_marginal
from gibbsmith.custom_steps.kernels.spatial.panel import Panel
from gibbsmith.custom_steps.kernels.spatial.priors import Grid, PriorPowers, Transform, cell_edges

PROPOSAL_DOF = 5.0

#: The number of importance draws that estimate the posterior probability of one ν.
MASS_DRAWS = 30

#: A ν whose log probability is this far below the highest keeps its first, rough proposal.
NEGLIGIBLE_MASS = 20.0

#: The pilot's adaptive Metropolis: its moves, how often it imputes gaps, and its target rate.
SEARCH_MOVES, IMPUTE_EVERY, ACCEPTANCE = 900, 10, 0.25

#: The sweeps in each of the pilot's later runs, which refit the proposal.
REFINEMENTS = (80, 160)


class State(NamedTuple):
    """A state of the chain: the position of ν on its axis, x, and log p(ν, x | X).

    `covariance` is V(ψ), as the data's method of that name gives it. `factor` is the Cholesky
    factor of AᵀV⁻¹A, for A = [D X].
    """

    smoothness: int
    x: Floats
    log_density: float
    covariance: Any
    factor: Floats


class PsiPosterior:
    """p(ψ | X) as a density of x. `free` maps each continuous parameter to its transform."""

    def __init__(
        self, data: Panel | CellMeans, grid: Grid, free: dict[str, Transform], powers: PriorPowers
    ) -> None:
        self.data, self.grid, self.free, self.powers = data, grid, free, powers
        self.edges = [cell_edges(axis).tolist() for axis in (grid.phi, grid.gamma2)]
        self._axes = [(cell_edges(axis)[1:-1], np.log(axis)) for axis in grid[1:]]
        ends = [(edges[0], edges[-1]) for edges in self.edges]
        #: The lowest and the highest x, as two rows.
        self.box = np.array([*ends, *((-s.bound, s.bound) for s in free.values())]).T

    def completed(self, imputed: Floats) -> "PsiPosterior":
        """The posterior given these values in the gaps of a panel."""
        other = copy(self)
        other.data = self.data.completed(imputed)
        return other

    def by_smoothness(self) -> list["PsiPosterior"]:
        """The posterior given each ν."""
        grids = (self.grid._replace(nu=nu) for nu in self.grid.nu[:, None])
        return [PsiPosterior(self.data, grid, self.free, self.powers) for grid in grids]

    def indices(self, psi: Psi) -> list[int]:
        """The positions of ν, φ and γ² on their axes."""
        return [int(axis.searchsorted(value)) for axis, value in zip(self.grid, psi, strict=False)]

    def clipped(self, points: Floats) -> Floats:
        """Rows of x, moved into the prior's support."""
        return np.clip(points, self.box[0], self.box[1] - 1e-9)

    def snapped(self, points: Floats) -> Floats:
        """Rows of x with φ and γ² at the grid's own values."""
        points = points.copy()
        for k, (edges, logs) in enumerate(self._axes):
            points[:, k] = logs[edges.searchsorted(points[:, k], "right")]
        return points

    def draw_x(self, psi: Psi, rng: np.random.Generator) -> Floats:
        """Draw x given ψ: uniform in the cell of φ and in that of γ²."""
        pairs = zip(self.edges, self.indices(psi)[1:], strict=True)
        x = [rng.uniform(edges[k], edges[k + 1]) for edges, k in pairs]
        return np.array(
            x + [transform.to_x(getattr(psi, name)) for name, transform in self.free.items()]
        )

    def evaluate(self, smoothness: int, x: Floats, on_grid: bool = True) -> State | None:
        """The state at x, with log p(x | X) up to a constant; or None where the prior is zero.

        Off the grid, φ and γ² are continuous and unbounded, as a search for the mode needs them.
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
        log_prior += sum(self.powers.log_priors(*map(math.log, values)))
        free = {}
        for (name, transform), value in zip(self.free.items(), x[2:].tolist(), strict=True):
            if abs(value) > transform.bound:
                return None
            free[name] = transform.to_value(value)
            log_prior += transform.log_prior(value)
        try:
            covariance = self.data.covariance(Psi(self.grid.nu.item(smoothness), *values, **free))
            factor = covariance.factor()
        except np.linalg.LinAlgError:
            # Only where variances differ by 1e16, far outside any posterior's mass.
            return None
        log_density = log_marginal(covariance, factor, self.data.dof) + log_prior
        return State(smoothness, x, log_density, covariance, factor)

    def log_densities(self, points: Floats, on_grid: bool = True) -> Floats:
        """log p(x | X) up to a constant at each row of `points`, for the first ν, on all cores."""
        found = in_threads(lambda x: self.evaluate(0, x, on_grid), list(points))
        return np.array([state.log_density if state else -math.inf for state in found])

    def log_prior(self, psi: Psi) -> float:
        """The log prior of the grid point, and of the other parameters on their natural scales."""
        pairs = [(way, way.to_x(getattr(psi, name))) for name, way in self.free.items()]
        of_point = sum(self.powers.log_priors(math.log(psi.phi), math.log(psi.gamma2)))
        return of_point + sum(way.log_prior(x) - way.log_jacobian(x) for way, x in pairs)


def log_marginal(covariance: Any, factor: Floats, dof: float) -> float:
    """log p(X | ψ) up to a constant, with β integrated out, and σ² unless it is a part of ψ."""
    if sigma2 := covariance.psi.sigma2:
        return linear_model.log_evidence_given(factor, covariance.log_det, dof, sigma2)
    return float(linear_model.log_evidence(factor, covariance.log_det, dof))


class StudentT(NamedTuple):
    """A multivariate Student t for x. `chol` is the Cholesky factor of its scale matrix."""

    centre: Floats
    chol: Floats
    inverse_chol: Floats

    @classmethod
    def of(cls, centre: Floats, covariance: Floats) -> "StudentT":
        chol = np.asarray(np.linalg.cholesky(covariance), float)
        return cls(centre, chol, np.linalg.inv(chol))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw from the multivariate Student t with this centre and scale."""
        spread = math.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF))
        return self.centre + spread * (self.chol @ rng.standard_normal(self.centre.size))

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Many such draws, as rows."""
        spread = np.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF, (count, 1)))
        return self.centre + spread * (rng.standard_normal((count, self.centre.size)) @ self.chol.T)

    def log_density(self, x: Floats) -> Any:
        """The log density up to a constant, at one point or at each row."""
        white = (x - self.centre) @ self.inverse_chol.T
        tail = np.log1p(np.vecdot(white, white) / PROPOSAL_DOF)
        log_scale = math.log(math.prod(self.inverse_chol.diagonal().tolist()))
        return log_scale - 0.5 * (PROPOSAL_DOF + self.centre.size) * tail


class IndependenceProposal:
    """Picks a ν, and draws x from that ν's entry of `proposals`: a `StudentT`, or a mixture.

    The chance of a ν goes as the square root of its estimated posterior mass, whose logarithm is in
    `log_masses`. So little time goes to an improbable ν, and a poor estimate does little harm.
    """

    #: The share of the sweeps that take a random-walk step, and the independence steps in each.
    walks, moves = 1.0, 3

    def __init__(self, proposals: list[Any], log_masses: Floats | None = None) -> None:
        self.proposals = proposals
        self.log_masses = np.zeros(len(proposals)) if log_masses is None else log_masses
        self._cuts = special.softmax(self.log_masses / 2).cumsum()[:-1].tolist()

    def pick(self, rng: np.random.Generator) -> int:
        """Draw the position of a ν."""
        return bisect_right(self._cuts, rng.random())

    def propose(self, here: State, rng: np.random.Generator) -> tuple[int, Floats, float] | None:
        """A new ν and x, and the Hastings term log q(here) − log q(new); or None, to stay."""
        smoothness = self.pick(rng)
        x = self.proposals[smoothness].draw(rng)
        back = self.proposals[here.smoothness].log_density(here.x)
        odds = (self.log_masses[here.smoothness] - self.log_masses[smoothness]) / 2
        return smoothness, x, odds + back - self.proposals[smoothness].log_density(x)


def estimate_log_masses(posterior: PsiPosterior, proposals: list[Any]) -> Floats:
    """Roughly log p(ν | X) less its largest value, by importance sampling from each proposal."""
    rng, logs = np.random.default_rng(0), np.zeros(len(proposals))
    for k, one in enumerate(posterior.by_smoothness() if logs.size > 1 else []):
        proposal = proposals[k]
        points = np.vstack([one.clipped(proposal.centre), proposal.draws(MASS_DRAWS, rng)])
        logs[k] = special.logsumexp(one.log_densities(points) - proposal.log_density(points))
    return logs - logs.max()


def draw_psi(
    posterior: PsiPosterior, proposal: IndependenceProposal, psi: Psi, rng: Generator
) -> State:
    """Update ψ | X by a random-walk step, and then by independence steps.

    The latter cross the whole posterior at once where the proposal fits it. The random walk keeps
    the chain moving where it does not.
    """
    here = posterior.evaluate(posterior.indices(psi)[0], posterior.draw_x(psi, rng))
    if here is None:
        raise FloatingPointError(f"The covariance cannot be factored at {psi}.")

    def accepted(here: State, smoothness: int, x: Floats, correction: float) -> State:
        there = posterior.evaluate(smoothness, x)
        gain = there.log_density - here.log_density + correction if there else -math.inf
        return there if there and gain > -rng.standard_exponential() else here

    if rng.random() < proposal.walks:
        step = proposal.proposals[here.smoothness].chol @ rng.standard_normal(here.x.size)
        here = accepted(here, here.smoothness, here.x + step * 2 / math.sqrt(step.size), 0.0)
    for _ in range(proposal.moves):
        if proposed := proposal.propose(here, rng):
            here = accepted(here, *proposed)
    return here


def draw_trend(here: State, dof: float, rng: Generator) -> tuple[Floats, float]:
    """Draw β given ψ, and σ² unless it is a part of ψ."""
    if sigma2 := here.covariance.psi.sigma2:
        noise = math.sqrt(sigma2) * rng.standard_normal(len(here.factor) - 1)
        return linear_model.gls_estimate(here.factor, noise), sigma2
    beta, drawn = linear_model.draw_trend(here.factor, dof, rng)
    return beta, float(drawn)


def draw_rest(data: Any, here: State, rng: Generator) -> tuple[Floats, float, Floats]:
    """Draw β and σ² given ψ, and then the values in any gaps given all three."""
    beta, sigma2 = draw_trend(here, data.dof, rng)
    if not data.gaps[0].size:
        return beta, sigma2, np.empty(0)
    return beta, sigma2, draw_gaps(data, here.covariance, beta, sigma2, rng)


def dispersed_start(
    posterior: PsiPosterior, proposal: IndependenceProposal, rng: Generator
) -> State:
    """A start for a chain, from the proposal made twice as wide."""
    smoothness = proposal.pick(rng) if len(proposal.proposals) > 1 else 0
    own, stretch = proposal.proposals[smoothness], 2.0
    for _ in range(200):
        x = own.centre + stretch * (own.draw(rng) - own.centre)
        if found := posterior.evaluate(smoothness, x):
            return found
        stretch *= 0.9
    raise FloatingPointError("The covariance cannot be factored near the posterior's centre.")


def pilot_proposal(posterior: PsiPosterior) -> IndependenceProposal:
    """Fit a Student t to a pilot chain for each ν, since the range that fits depends on ν."""
    rng = np.random.default_rng(0)
    fits = [_run_pilot(one, rng) for one in posterior.by_smoothness()]
    log_masses = np.array([_laplace_log_mass(*fit) for fit in fits]) if len(fits) > 1 else None
    return IndependenceProposal([fit[-1] for fit in fits], log_masses)


def _run_pilot(posterior: PsiPosterior, rng: Generator) -> tuple[PsiPosterior, Floats, StudentT]:
    """Fit a proposal for one ν to a pilot chain.

    From the best point of a coarse scan, robust adaptive Metropolis (Vihola, 2012) reaches the bulk
    and learns its shape. Short runs of the sampler itself then refit the proposal. Returns the
    posterior given the last imputed values, the last x, and the proposal.
    """
    axes = [
        np.log(axis[np.unique(np.linspace(0, axis.size - 1, 12).astype(int))])
        for axis in posterior.grid[1:]
    ]
    starts = itertools.product(*axes, *[[0.0]] * len(posterior.free))
    states = filter(None, (posterior.evaluate(0, np.array(x)) for x in starts))
    here = max(states, key=lambda state: state.log_density)
    size, path = here.x.size, []
    chol = 0.3 * np.eye(size)
    for move in range(SEARCH_MOVES):
        if move % IMPUTE_EVERY == 0:
            posterior = posterior.completed(draw_rest(posterior.data, here, rng)[2])
            here = posterior.evaluate(0, here.x) or here
        noise = rng.standard_normal(size)
        step = chol @ noise
        there = posterior.evaluate(0, here.x + step)
        chance = math.exp(min(there.log_density - here.log_density, 0.0)) if there else 0.0
        if there and rng.random() < chance:
            here = there
        gain = min(1.0, size * (move + 1) ** -0.5) * (chance - ACCEPTANCE) / (noise @ noise)
        chol = np.linalg.cholesky(chol @ chol.T + gain * np.outer(step, step))
        path.append(here.x)
    proposal = _match_moments(path[len(path) // 2 :], chol)
    for sweeps in REFINEMENTS:
        path = []
        for _ in range(sweeps):
            here = draw_psi(posterior, IndependenceProposal([proposal]), here.covariance.psi, rng)
            posterior = posterior.completed(draw_rest(posterior.data, here, rng)[2])
            path.append(here.x)
        proposal = _match_moments(path, proposal.chol)
    return posterior, here.x, proposal


def _match_moments(path: list[Floats], previous: Floats) -> StudentT:
    """The path's mean and covariance, shrunk a little toward the `previous` factor's covariance."""
    covariance = 0.9 * np.cov(np.array(path), rowvar=False) + 0.1 * previous @ previous.T
    return StudentT.of(np.mean(path, axis=0), covariance)


def _laplace_log_mass(posterior: PsiPosterior, last: Floats, proposal: StudentT) -> float:
    """Laplace's estimate of log p(X | ν), from the records alone: imputed values favour their ν.

    The centre of a curved posterior can be low, so the run's `last` point may stand in for it.
    """
    data: Any = posterior.data
    peak = max(
        at.log_density - (log_gaps_marginal(data, at.covariance) if data.gaps[0].size else 0.0)
        for at in filter(None, (posterior.evaluate(0, x) for x in (proposal.centre, last)))
    )
    return peak + float(np.log(proposal.chol.diagonal()).sum())
