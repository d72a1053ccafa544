"""The latent sampler, of a regression with structured terms or with a scale for each level.

θ is the sds, the dependences and any collapsed dispersion, which a `Proposal` moves together.

Under Normal rows, a sweep moves θ on its marginal posterior, draws the whole latent vector at once
(Knorr-Held and Rue, 2002), and updates any ν, λ and ``scale_by`` given that.

Under any other family, it moves θ at a fixed ε, which transports the latent vector with it; then ε,
along a Hamiltonian trajectory; and then the family's other parameters. Each move is accepted or
refused on the true density, so the surrogate decides the speed, and never the answer.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.latent import hamiltonian
from gibbsmith.custom_steps.kernels.latent.proposal import Proposal
from gibbsmith.custom_steps.kernels.regression.transport.sweep import LEAP_RATE, STEP_RATE
from gibbsmith.custom_steps.kernels.shared import group_scales, student
from gibbsmith.custom_steps.kernels.shared.likelihoods import FIXED, Likelihood
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.latent_density import MOST_COLLAPSED, Fit, LatentDensity, Marginal
from gibbsmith.models.regression.latent_model import State
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.scale_by import POPULATION
from gibbsmith.models.regression.sweeper import Point
from gibbsmith.models.shared.structured.serial import Serial

#: With fewer rows than this for each effect, a model under a logit needs `_expand`.
FEW_ROWS = 10

#: A call from Python costs as much time as about so many multiplications.
OVERHEAD = 60_000

#: The pilot's last window has the first number of sweeps, halved for each of the `COSTLY` bounds
#: that a sweep's multiplications exceed. It may grow fourfold, or to the last number of those.
WINDOW, COSTLY, LONGEST_WINDOW = 512, (2e6, 2e8), 5e9

_slice: Any = draw_slice.py_func  # type: ignore[attr-defined]


class LatentSweeper:
    """Runs those sweeps on the PyMC model's variables, and is `Steered` by the pilot run.

    `theta` is the place of θ among the hyperparameters, and `moves` how often a sweep moves it.
    """

    def __init__(self, table: Table, reparam: Reparameterization) -> None:
        self.density = density = LatentDensity(table, reparam)
        self.model = model = density.model
        family, places = table.family, np.arange(len(model.priors))
        self.names = ["coef", *model.variables, *["raw"] * bool(table.factors)]
        self.names += ["term_raw"] * bool(table.structured)
        self.names += ["lam"] * (density.exact and family.tails != math.inf)
        if table.scales:
            self._scale_prior = table.scales.kernel_prior(reparam.priors.own)

        self.theta = np.r_[places[: model.own.start], density.collapsed]
        self.moves = (2 + self.theta.size // 2) * bool(self.theta.size)
        powers = 1.0 * ~model.unit
        powers[density.collapsed] = family.dispersion[1]
        curves = places[model.parts["term_sd"]][: table.structured.curve_count]
        rivals = np.flatnonzero(~model.unit[self.theta] & ~np.isin(self.theta, curves))
        sds, dependences = places[model.parts["term_sd"]], places[model.parts["dependence"]]
        serial = [
            np.r_[sds[span.sd], dependences[span.dependence]]
            for span in table.structured.processes
            if isinstance(span.term, Serial)
        ]
        self.proposal = Proposal(powers[self.theta], rivals, np.transpose(serial))

        others = [] if density.exact else [k for k in reparam.free if k not in POPULATION]
        walked = np.concatenate([places[:0], *(places[model.parts[name]] for name in others)])
        self._walked, rows = np.setdiff1d(walked, self.theta), table.rows.y.size
        #: The angle of a trajectory's step, and the length of a step in each other own parameter.
        self.steps = np.r_[0.5, np.full(self._walked.size, 3 / rows**0.5)]
        self._expands = family.takes_labels and rows < FEW_ROWS * model.system.size
        self._offset = table.rows.offset
        self._zero = reparam.from_design(np.zeros(len(model.design.x)))

    def advance(
        self, values: Point, count: int, thin: int, rng: Generator, rate: float = 0.0
    ) -> Values:
        """The next draws. With a `rate`, the moves are tuned too, and the draws are not exact."""
        sweeps = self._normal_sweeps if self.density.exact else self._transport_sweeps
        # A wild proposal may overflow, and is then refused.
        with np.errstate(all="ignore"):
            chain = sweeps(self.state(values), thin, rate, rng)
            draws = State(*map(np.array, zip(*(next(chain) for _ in range(count)), strict=True)))
        return self.model.named(draws, rng)

    def log_density(self, values: Point) -> float:
        """The density that the moves preserve, for the check against PyMC's."""
        return self.density.log_density(values)

    def _normal_sweeps(self, state: State, thin: int, rate: float, rng: Generator) -> Iterator:
        at, errors = None, bool(state.lam.size or self.density.scales)
        while True:
            for sweep in range(thin):
                at = self.density.at(state) if at is None or errors else at
                for _ in range(self.moves):
                    at = self._move_theta(at, None, state.latent, state.lam, rate, rng)[0]
                if errors or sweep == thin - 1:
                    latent = at.conditional.state(rng.standard_normal(state.latent.size))
                    state = State(at.hyper, latent, state.lam)
                state = self._draw_errors(state, rng) if errors else state
            yield state

    def _transport_sweeps(self, state: State, thin: int, rate: float, rng: Generator) -> Iterator:
        density, at, half = self.density, None, self.moves // 2
        shares = [half, self.moves - half] if self._costs()[2] > 1 else [self.moves]
        while True:
            for _ in range(thin):
                if at is None or self._expands:
                    at = density.at(state)
                    epsilon = at.conditional.epsilon(state.latent, rng)
                    fit = density.fit(at, state.latent)
                for moves in shares:
                    for _ in range(moves):
                        at, fit = self._move_theta(at, fit, epsilon, state.lam, rate, rng)
                    epsilon, fit = self._move_epsilon(at, fit, epsilon, rate, rng)
                at, fit = self._move_own(at, fit, rate, rng)
                state = State(at.hyper, fit.latent, state.lam)
                state = self._expand(state, fit.eta, rng) if self._expands else state
            yield state

    def _tune(self, k: int, surplus: float, most: float) -> None:
        self.steps[k] = min(max(self.steps[k] * math.exp(surplus), 1e-6), most)

    def _moved(self, at: Marginal, lam: Floats, free: Floats) -> Marginal:
        hyper, density = self.model.with_free(at.hyper, self.theta, free), self.density
        anew = density.uneven and density.collapsed.size
        new = density.marginal(hyper, density.weights(hyper, lam) if anew else at.weights)
        # Where σ is all but zero, rounding would make false modes. No move leads in or out.
        accurate = new.conditional.accurate and at.conditional.accurate
        return new if accurate else new._replace(density=-math.inf)

    def _move_theta(
        self, at: Marginal, fit: Any, epsilon: Floats, lam: Floats, rate: float, rng: Generator
    ) -> tuple[Marginal, Any]:
        """A Metropolis-Hastings move of θ. Under Normal rows, `fit` is None."""
        free, log_ratio = self.proposal.propose(self.model.free(at.hyper, self.theta), rng)
        if accepted := math.isfinite(log_ratio):
            new = self._moved(at, lam, free)
            new_fit = fit and self.density.transported(new, epsilon)
            log_ratio += new.density - at.density + (new_fit.excess - fit.excess if fit else 0.0)
            if accepted := _accepts(log_ratio, rng):
                at, fit = new, new_fit
        if rate:
            free = self.model.free(at.hyper, self.theta)
            self.proposal.learn(free, rate * (accepted - STEP_RATE), rng)
        return at, fit

    def _move_epsilon(
        self, at: Marginal, fit: Fit, epsilon: Floats, rate: float, rng: Generator
    ) -> tuple[Floats, Fit]:
        given = partial(self.density.transported, at), partial(self.density.gradient, at)
        new, new_fit, log_ratio = hamiltonian.trajectory(epsilon, fit, *given, self.steps[0], rng)
        accepted = _accepts(log_ratio, rng)
        self._tune(0, rate * (accepted - LEAP_RATE), 0.5 * math.pi)
        return (new, new_fit) if accepted else (epsilon, fit)

    def _aside(self, at: Marginal, hyper: Floats) -> Marginal:
        """The marginal of other hyperparameters, which have the same conditional."""
        gain = self.density.log_prior(hyper) - self.density.log_prior(at.hyper)
        return at._replace(hyper=hyper, density=at.density + gain)

    def _move_own(self, at: Marginal, fit: Fit, rate: float, rng: Generator) -> tuple[Any, Fit]:
        """A random step in each own parameter outside θ; and the population of ``scale_by``."""
        for k, which in enumerate(self._walked[:, None], 1):
            step = math.copysign(self.steps[k], rng.random() - 0.5) * rng.normal(1, 0.33)
            free = self.model.free(at.hyper, which) + step
            new = self._aside(at, self.model.with_free(at.hyper, which, free))
            new_fit = self.density.fit(new, fit.latent, fit.eta)
            if accepted := _accepts(new.density - at.density + new_fit.excess - fit.excess, rng):
                at, fit = new, new_fit
            self._tune(k, rate * (accepted - STEP_RATE), 5.0)
        if self.density.scales:
            sigma, population = self.model.group_scales(hyper := at.hyper.copy())
            given = np.log(sigma), math.log(population[0]), population[1], self._scale_prior, rng
            centre, population[1] = group_scales.draw_centred(*given)
            population[0] = math.exp(centre)
            at = self._aside(at, hyper)
        return at, fit

    def _expand(self, state: State, eta: Floats, rng: Generator) -> State:
        """Multiply η less the offset, all the sds and any cutpoints by one factor, by a slice step.

        Under a logit, an effect with few rows to a value is hard to tell from the errors, so the
        data fix these only in proportion. The move is that of Liu and Wu (1999).
        """
        prior, varying, first = self.model.coef_prior, eta - self._offset, self.model.system.size
        coef = slice(first, first + self._zero.size)

        def expanded(log_factor: float) -> State:
            latent = np.exp(log_factor) * state.latent
            latent[coef] -= np.expm1(log_factor) * self._zero
            return State(state.hyper * np.exp(log_factor * ~self.model.unit), latent, state.lam)

        def log_density(log_factor: float, _: None) -> float:
            hyper, latent, _lam = expanded(log_factor)
            squares = prior.precision @ (latent[coef] - prior.mean) ** 2
            density = self.density.given_eta(hyper, self._offset + np.exp(log_factor) * varying)
            return float(density + self._zero.size * log_factor - 0.5 * squares)

        return expanded(_slice(log_density, 0.0, None, 10 / eta.size**0.5, rng))

    def _draw_errors(self, state: State, rng: Generator) -> State:
        """Given the residuals: ν with λ integrated out, then λ, and then any ``scale_by``."""
        density, hyper, lam = self.density, state.hyper.copy(), state.lam
        squares = density.base.rows * (density.working - density.predictor(state.latent)) ** 2
        if lam.size:
            z2, place = squares * density.information(hyper), self.model.parts["nu"].start
            kind, shape, rate = self.model.priors[place]
            if kind != FIXED:
                hyper[place] = student.draw_nu(hyper[place], z2, shape, rate, rng)
            student.draw_lam(z2, hyper[place], lam := z2, rng)
            squares *= lam
        if scales := density.scales:
            sigma, population = self.model.group_scales(hyper)
            sums: Any = np.zeros((5, sigma.size))
            sums[:2] = [np.bincount(density.level, each, sigma.size) for each in (None, squares)]
            variances, data = sigma**2, group_scales.Likelihood(*sums)
            given = population[0] ** 2, population[1], data, self._scale_prior, rng
            variance, population[1] = group_scales.draw_scales(variances, *given)
            population[0] = math.sqrt(variance)
            sigma[:] = np.sqrt(variances).clip(scales.lowest, scales.highest)
        return State(hyper, state.latent, lam)

    def _costs(self) -> tuple[float, float, int]:
        """About the multiplications in a `Fit` and in a `Marginal`; and a sweep's trajectories.

        There are two of those if one costs less than θ's moves, unless a single step suffices.
        """
        density, system = self.density, self.model.system
        (rows, width), links = system.x.shape, system.cholesky.index.size if system.size else 0
        fit = OVERHEAD / 2 + rows * (15 + width / 2) + 2 * links + system.size * width
        marginal = 2 * OVERHEAD + system.work
        marginal += rows * width * (3 + width / 20) * (density.uneven or "lam" in self.names)
        leaps = hamiltonian.leaps_of(self.steps[0])
        return fit, marginal, 1 + (2 < 2 * leaps < self.moves * (1 + marginal / fit))

    @property
    def cost(self) -> int:
        """About the number of multiplications in one sweep."""
        fit, marginal, trajectories = self._costs()
        if self.density.exact:
            errors = "lam" in self.names or bool(self.density.scales)
            return int(max(self.moves * marginal + (marginal + 3 * fit) * errors, OVERHEAD))
        leaps = trajectories * hamiltonian.leaps_of(self.steps[0])
        fits = self.moves + 2 * leaps + self._walked.size + 5 * self._expands
        return int((self.moves + self._expands) * marginal + fits * fit)

    # What the pilot run needs.

    @property
    def windows(self) -> tuple[int, int]:
        length = WINDOW >> bisect(COSTLY, self.cost)
        return length, max(int(LONGEST_WINDOW / self.cost), 4 * length)

    def state(self, values: Point) -> State:
        return self.model.state(values)

    def predictor(self, state: State) -> Floats:
        return self.density.predictor(state.latent)

    def likelihood(self, state: State) -> tuple[Likelihood, Floats]:
        return self.density.likelihood(state.hyper)

    def relative(self, state: State) -> Any:
        return self.density.information(state.hyper)

    def steer(self, eta: Floats, score: Floats, weight: Floats, state: State) -> None:
        self.density.steer(eta, score, weight, state.hyper)

    def watched(self, state: State) -> Floats:
        hyper = (state.hyper[place][:MOST_COLLAPSED] for place in self.model.variables.values())
        return np.concatenate([*hyper, state.latent[self.model.system.size :][: self._zero.size]])

    def advance_surrogate(self, values: Point, thin: int, rng: Generator) -> Values:
        """A rough step towards the posterior, by slice sampling, which needs no tuning.

        The latent vector comes from the surrogate. Unless that is the likelihood itself, it says
        nothing of the family's own parameters, which are then drawn given η.
        """
        density, model, state = self.density, self.model, self.state(values)
        scales = self.theta.size if density.exact else model.own.start
        with np.errstate(all="ignore"):
            at, free = density.at(state), model.free(state.hyper, self.theta)
            _slices(lambda x: self._moved(at, state.lam, x).density, free, range(scales), rng)
            moved = self._moved(at, state.lam, free)
            latent = moved.conditional.state(rng.standard_normal(state.latent.size))
            eta, own = density.predictor(latent), np.r_[self.theta[scales:], self._walked]
            with_own, free = (
                partial(model.with_free, moved.hyper, own),
                model.free(moved.hyper, own),
            )
            _slices(lambda x: density.given_eta(with_own(x), eta), free, range(own.size), rng)
        state = State(with_own(free), latent, state.lam)
        if self.theta.size:
            self.proposal.learn(model.free(state.hyper, self.theta), 0.0, rng)
        return self._values(state, rng)

    def _values(self, state: State, rng: Generator) -> Values:
        found = self.model.named(State(*(array[None] for array in state)), rng)
        return {name: draws[0] for name, draws in found.items()}

    def dispersed(self, states: list[State], rng: Generator) -> list[tuple[Values, Values]]:
        """θ moves, and ε stays as it is."""
        free, found = np.array([self.model.free(state.hyper, self.theta) for state in states]), []
        for state, far in zip(states, free + (free - free.mean(axis=0)).clip(-1, 1), strict=True):
            at = self.density.at(state)
            with np.errstate(all="ignore"):
                new = self._moved(at, state.lam, far)
            new = new if math.isfinite(new.density) else at
            latent = new.conditional.state(at.conditional.epsilon(state.latent, rng))
            start = State(new.hyper, latent, state.lam)
            found.append((self._values(state, rng), self._values(start, rng)))
        return found


def _accepts(log_ratio: float, rng: Generator) -> bool:
    return bool(-rng.standard_exponential() < log_ratio < math.inf)


def _slices(
    log_density: Callable[[Floats], float], x: Floats, which: range, rng: Generator
) -> None:
    """A slice step in each of these coordinates, in place. It is short, lest it overshoot."""

    def along(point: float, given: tuple[int, float]) -> float:
        x[given[0]] = point
        return log_density(x) if abs(point - given[1]) < 3 else -math.inf

    for k in which:
        x[k] = _slice(along, x[k], (k, x[k]), 2.0, rng)
