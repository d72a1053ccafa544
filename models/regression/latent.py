"""The sampler of a regression with structured terms, or with a scale for each level.

If the rows are Normal given their weights, the latent vector has an exact conditional, and can be
integrated out. A sweep then moves the hyperparameters θ on their marginal posterior, draws the whole
latent vector at once (Knorr-Held and Rue, 2002), and updates any ν, λ and ``scale_by`` given that.

Under any other family, a Gaussian surrogate stands in for the likelihood, as in the kernels'
`transport`, and the latent vector is written as a function of θ and ε, which under the surrogate is
standard Normal. The true density of the two is

    p(θ) × the surrogate's marginal likelihood × N(ε | 0, I) × exp(excess).

A sweep moves θ at a fixed ε, then ε along a Hamiltonian trajectory, and then any of the family's own
parameters that are not in θ. Each move is accepted or refused on that density, so the surrogate
decides the speed, and never the answer.

θ has the sds, the dependences, and the family's dispersion, which trades against an effect that has
few rows to a value. It moves in logs and logits, by a `Mixture` that is fitted during the pilot run.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps.kernels.latent import moves
from gibbsmith.custom_steps.kernels.latent.gaussian import Conditional, Gram
from gibbsmith.custom_steps.kernels.regression.transport.sweep import LEAP_RATE, STEP_RATE
from gibbsmith.custom_steps.kernels.shared import group_scales, likelihoods, student
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, FIXED, Likelihood
from gibbsmith.custom_steps.kernels.shared.variates import draw_slice
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.latent_model import LatentModel, State
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.scale_by import POPULATION
from gibbsmith.models.regression.sweeper import Point

#: With fewer rows than this for each effect, a dispersion mixes slowly given the effects.
CROWDED = 4

#: The scales of ``scale_by`` join θ for that reason only if they are no more than this.
MOST_COLLAPSED = 30

#: A call from Python costs as much time as about so many multiplications.
OVERHEAD = 60_000

_slice: Any = draw_slice.py_func  # type: ignore[attr-defined]


class _Weights(NamedTuple):
    """The rows' weights, which are `rows` times the `factor`; and the sums for `rows` alone."""

    rows: Floats
    gram: Gram
    log_root: float
    factor: float = 1.0


class _Marginal(NamedTuple):
    """Some hyperparameters, and their log density with the latent vector integrated out."""

    hyper: Floats
    weights: _Weights
    conditional: Conditional
    density: float


class _Fit(NamedTuple):
    """A latent vector and its η, with the rows' total excess, and that total's gradient in η."""

    latent: Floats
    eta: Floats
    excess: float
    pull: Floats


class LatentSweeper:
    """Runs those sweeps on the PyMC model's variables. `theta` is θ's place among the hyperparameters."""

    def __init__(self, table: Table, reparam: Reparameterization) -> None:
        self.model = model = LatentModel(table, reparam)
        self.system, self.family, self.exact = model.system, table.family, table.family.conjugate
        self.response, self.origin = table.rows.response, reparam.origin(table)
        self._likelihood = table.family.likelihood(self.response)
        self.scales, self.level = table.scales, table.rows.group
        if table.scales:
            self._scale_prior = table.scales.kernel_prior(reparam.priors.own)
        self.names = ["coef", *model.variables, *["raw"] * bool(table.factors)]
        self.names += ["term_raw"] * bool(table.structured)
        self.names += ["lam"] * (self.exact and self.family.tails != math.inf)

        places = np.arange(len(model.priors))
        dispersion = places[model.variables.get(self.family.dispersion, slice(0))]
        #: Whether the weights change with the dispersion, and whether unequally.
        self._follows = bool(dispersion.size)
        self._uneven = bool(self.scales) or np.ndim(self.family.information(self.origin, 1.0)) > 0
        crowded = (
            self.origin.size < CROWDED * self.system.size and dispersion.size <= MOST_COLLAPSED
        )
        if self._uneven and not (crowded or (self.scales and not self.exact)):
            self._follows, dispersion = self._follows and self.exact, dispersion[:0]
        self._uneven_moves = self._uneven and bool(dispersion.size)
        self.theta = np.r_[places[: model.own.start], dispersion]
        others = [places[model.parts[name]] for name in reparam.free if name not in POPULATION]
        self._walked = np.setdiff1d(np.concatenate([places[:0], *others]), self.theta)
        self._walked = self._walked[: 0 if self.exact else None]
        self._unit = model.priors[:, 0] == BETA

        #: The lengths of the steps: of θ, of a trajectory, and of each other own parameter.
        self.steps = np.r_[0.5, 0.5, np.full(self._walked.size, 3 / self.origin.size**0.5)]
        self.moves = (1 + self.theta.size // 2 + (not self.exact)) * bool(self.theta.size)
        self._seen: list[Floats] = []
        self._refit = 0
        self._centre = self.origin
        self._hold(self.origin + model.design.y, model.design.precision)

    # The density.

    def _hold(self, working: Floats, weight: Floats) -> None:
        self.working, self._target = working, working - self.origin
        self._base = self._summed(weight)

    def _summed(self, weight: Floats) -> _Weights:
        return _Weights(weight, self.system.gram(self._target, weight), 0.5 * np.log(weight).sum())

    def _information(self, hyper: Floats) -> Any:
        """How each row's weight, or that of all, depends on the dispersion."""
        if not self._follows:
            return 1.0
        dispersion = hyper[self.model.variables[self.family.dispersion]]
        return self.family.information(self._centre, dispersion[self.level if self.scales else 0])

    def _weights(self, hyper: Floats, lam: Floats) -> _Weights:
        rows, uneven = self._base.rows, self._uneven and self._follows
        if not (lam.size or uneven):
            return self._base
        return self._summed(
            rows * (lam if lam.size else 1) * (self._information(hyper) if uneven else 1)
        )

    def _marginal(self, hyper: Floats, weights: _Weights) -> _Marginal:
        """If the rows are not Normal, their excess takes the place of the weights' determinant."""
        if not self._uneven:
            weights = weights._replace(factor=float(self._information(hyper)))
        conditional = Conditional(
            self.system, weights.gram, weights.factor, self.model.prior(hyper)
        )
        density = conditional.log_marginal + self._log_prior(hyper)
        if self.exact:
            density += weights.log_root + 0.5 * weights.rows.size * np.log(weights.factor)
        return _Marginal(hyper, weights, conditional, density)

    def _log_prior(self, hyper: Floats) -> float:
        """Of the hyperparameters' logs and logits."""
        density = likelihoods.log_priors(hyper, self.model.priors)
        if not self.scales:
            return density
        sigma, (typical, omega) = hyper[self.model.variables["sigma"]], self._population(hyper)
        if not ((self.scales.lowest <= sigma) & (sigma <= self.scales.highest)).all():
            return -math.inf
        tails = np.log1p((np.log(sigma / typical) / omega) ** 2 / group_scales.POPULATION_DF).sum()
        return density - (group_scales.POPULATION_DF + 1) / 2 * tails - sigma.size * np.log(omega)

    def _population(self, hyper: Floats) -> Floats:
        """A view of the typical σ and of ω."""
        return hyper[self.model.own][-len(POPULATION) :]

    def likelihood(self, state: State) -> tuple[Likelihood, Floats]:
        """The rows and the family's own parameters, as the kernels take them."""
        rows = self._likelihood
        if self.scales:
            sigma = state.hyper[self.model.variables["sigma"]][self.level]
            rows = self.family.likelihood(self.response._replace(se=sigma))
        return rows, state.hyper[self.model.own]

    def _fit(self, at: _Marginal, latent: Floats, eta: Floats | None = None) -> _Fit:
        eta = self.origin + self.system.fitted(latent) if eta is None else eta
        rows, own = self.likelihood(State(at.hyper, latent, eta[:0]))
        density, score, residual = np.empty(eta.size), np.empty(eta.size), self.working - eta
        likelihoods.evaluate(rows, eta, own, density, score)
        weighted = at.weights.factor * at.weights.rows * residual
        excess = density.sum() + 0.5 * (weighted @ residual)
        return _Fit(
            latent, eta, excess + (rows.constant.sum() if self.scales else 0), score - weighted
        )

    def _at(self, at: _Marginal, epsilon: Floats) -> _Fit:
        return self._fit(at, at.conditional.state(epsilon))

    def _gradient(self, at: _Marginal, fit: _Fit) -> Floats:
        return at.conditional.gradient(self.system.gradient(fit.pull))

    def log_density(self, values: Point) -> float:
        """The density that the moves preserve, for the check against PyMC's."""
        state = self.state(values)
        at = self._marginal(state.hyper, self._weights(state.hyper, state.lam))
        epsilon = at.conditional.epsilon(state.latent, None)
        density = at.density + at.conditional.log_root - 0.5 * epsilon @ epsilon
        density += 0.0 if self.exact else self._fit(at, state.latent).excess
        if state.lam.size:
            half = state.hyper[self.model.parts["nu"]][0] / 2
            density += np.sum(special.xlogy(half - 1, state.lam) - half * state.lam)
            density += state.lam.size * (half * math.log(half) - math.lgamma(half))
        for place in self.model.variables.values():
            value = state.hyper[place]
            density -= np.log(value * np.where(self._unit[place], 1 - value, 1)).sum()
        return float(density + self.model.log_jacobian(values))

    # The moves.

    def _free(self, hyper: Floats, which: Ints) -> Floats:
        values = hyper[which]
        return np.log(values / (1 - values * self._unit[which]))

    def _with(self, hyper: Floats, which: Ints, free: Any) -> Floats:
        hyper, odds = hyper.copy(), np.exp(free)
        hyper[which] = odds / (1 + odds * self._unit[which])
        return hyper

    def _moved(self, at: _Marginal, free: Floats, lam: Floats) -> _Marginal:
        hyper = self._with(at.hyper, self.theta, free)
        return self._marginal(
            hyper, self._weights(hyper, lam) if self._uneven_moves else at.weights
        )

    def _tune(self, k: int, surplus: float, most: float) -> None:
        self.steps[k] = min(max(self.steps[k] * math.exp(surplus), 1e-3 if k < 2 else 1e-6), most)

    def _move_theta(
        self, at: _Marginal, fit: Any, epsilon: Floats, lam: Floats, rate: float, rng: Generator
    ) -> tuple[_Marginal, Any]:
        """A Metropolis-Hastings move of θ. Under Normal rows, `fit` is None."""
        step = self.steps[0] * math.exp(0.5 * rng.standard_normal() - 2 * (rng.random() < 0.1))
        free, log_ratio = self.mixture.propose(self._free(at.hyper, self.theta), step, rng)
        new = self._moved(at, free, lam)
        new_fit = fit and self._at(new, epsilon)
        log_ratio += new.density - at.density + (new_fit.excess - fit.excess if fit else 0.0)
        if accepted := _accepts(log_ratio, rng):
            at, fit = new, new_fit
        if rate:
            self._tune(0, rate * (accepted - STEP_RATE), 3.0)
            self._learn(at.hyper, rng)
        return at, fit

    def _move_own(self, at: _Marginal, fit: _Fit, rate: float, rng: Generator) -> tuple[Any, _Fit]:
        """A random step in each own parameter that is not in θ, and so leaves the surrogate alone."""
        for k, which in enumerate(self._walked[:, None], 2):
            step = self.steps[k] * (1 + 0.33 * rng.standard_normal()) * rng.choice([-1, 1])
            hyper = self._with(at.hyper, which, self._free(at.hyper, which) + step)
            gain = self._log_prior(hyper) - self._log_prior(at.hyper)
            new = at._replace(hyper=hyper, density=at.density + gain)
            new_fit = self._fit(new, fit.latent, fit.eta)
            if accepted := _accepts(gain + new_fit.excess - fit.excess, rng):
                at, fit = new, new_fit
            self._tune(k, rate * (accepted - STEP_RATE), 5.0)
        if self.scales:
            hyper = at.hyper.copy()
            logs, population = np.log(hyper[self.model.variables["sigma"]]), self._population(hyper)
            given = logs, math.log(population[0]), population[1], self._scale_prior, rng
            centre, population[1] = group_scales.draw_centred(*given)
            population[0] = math.exp(centre)
            gain = self._log_prior(hyper) - self._log_prior(at.hyper)
            at = at._replace(hyper=hyper, density=at.density + gain)
        return at, fit

    def _draw_errors(self, state: State, rng: Generator) -> State:
        """Given the residuals: ν with λ integrated out, then λ, and then any ``scale_by``."""
        hyper, lam = state.hyper.copy(), state.lam
        squares = self._base.rows * (self._target - self.system.fitted(state.latent)) ** 2
        if lam.size:
            z2, place = squares * self._information(hyper), self.model.parts["nu"].start
            kind, shape, rate = self.model.priors[place]
            if kind != FIXED:
                hyper[place] = student.draw_nu(hyper[place], z2, shape, rate, rng)
            student.draw_lam(z2, hyper[place], lam := z2, rng)
            squares *= lam
        if self.scales:
            sigma, population = hyper[self.model.variables["sigma"]], self._population(hyper)
            sums = (1.0 * np.bincount(self.level, each, sigma.size) for each in (None, squares))
            data, variances = group_scales.Likelihood(*sums, *np.zeros((3, sigma.size))), sigma**2
            given = population[0] ** 2, population[1], data, self._scale_prior, rng
            variance, population[1] = group_scales.draw_scales(variances, *given)
            population[0] = math.sqrt(variance)
            sigma[:] = np.sqrt(variances).clip(self.scales.lowest, self.scales.highest)
        return State(hyper, state.latent, lam)

    def _start(self, state: State) -> _Marginal:
        at = self._marginal(state.hyper, self._weights(state.hyper, state.lam))
        if not math.isfinite(at.density):
            raise FloatingPointError("A sweep started from a point of zero density.")
        return at

    def _normal_sweeps(self, state: State, thin: int, rate: float, rng: Generator) -> Any:
        at, errors = None, bool(state.lam.size or self.scales)
        while True:
            for sweep in range(thin):
                at = self._start(state) if at is None or errors else at
                for _ in range(self.moves):
                    at = self._move_theta(at, None, state.latent, state.lam, rate, rng)[0]
                if errors or sweep == thin - 1:
                    latent = at.conditional.state(rng.standard_normal(state.latent.size))
                    state = State(at.hyper, latent, state.lam)
                state = self._draw_errors(state, rng) if errors else state
            yield state

    def _transport_sweeps(self, state: State, thin: int, rate: float, rng: Generator) -> Any:
        at = self._start(state)
        epsilon, fit = at.conditional.epsilon(state.latent, rng), self._fit(at, state.latent)
        while True:
            for _ in range(thin):
                for _ in range(self.moves):
                    at, fit = self._move_theta(at, fit, epsilon, state.lam, rate, rng)
                given = partial(self._at, at), partial(self._gradient, at), self.steps[1], rng
                new, new_fit, log_ratio = moves.hamiltonian(epsilon, fit, *given)
                if accepted := _accepts(log_ratio, rng):
                    epsilon, fit = new, new_fit
                self._tune(1, rate * (accepted - LEAP_RATE), 0.5 * math.pi)
                at, fit = self._move_own(at, fit, rate, rng)
            yield State(at.hyper, fit.latent, state.lam)

    def advance(
        self, values: Point, count: int, thin: int, rng: Generator, rate: float = 0.0
    ) -> Values:
        """The next draws. With a `rate`, the moves are tuned too, and the draws are not exact."""
        sweeps = self._normal_sweeps if self.exact else self._transport_sweeps
        # A wild proposal may overflow, and is then refused.
        with np.errstate(all="ignore"):
            chain = sweeps(self.state(values), thin, rate, rng)
            draws = State(*map(np.array, zip(*(next(chain) for _ in range(count)), strict=True)))
        return self.model.named(draws, rng)

    @property
    def cost(self) -> int:
        """About the number of multiplications in one sweep."""
        system, rows = self.system, self.origin.size
        width, links = system.x.shape[1], system.cholesky.index.size if system.size else 0
        fit = OVERHEAD / 2 + rows * (15 + width / 2) + 2 * links + system.size * width
        gram = rows * width * (3 + width / 20)
        move = 2 * OVERHEAD + system.work + gram * self._uneven_moves
        if self.exact:
            errors = "lam" in self.names or bool(self.scales)
            return int(self.moves * move + (move + gram + 3 * fit) * errors)
        leaps = moves.leaps_of(self.steps[1])
        return int(self.moves * move + (self.moves + 2 * leaps + self._walked.size) * fit)

    # What the pilot run needs.

    @property
    def window(self) -> int:
        return 512 if self.cost < 2_000_000 else 256

    def state(self, values: Point) -> State:
        return self.model.state(values)

    def predictor(self, state: State) -> Floats:
        return self.origin + self.system.fitted(state.latent)

    def watched(self, state: State) -> Floats:
        hyper = (state.hyper[place][:MOST_COLLAPSED] for place in self.model.variables.values())
        return np.concatenate(
            [*hyper, state.latent[self.system.size :][: len(self.model.design.x)]]
        )

    def relative(self, state: State) -> Any:
        return self._information(state.hyper)

    def steer(self, eta: Floats, score: Floats, weight: Floats, state: State) -> None:
        if not self.exact:
            self._centre = eta
            self._hold(eta + score / weight, weight / self._information(state.hyper))

    def _learn(self, hyper: Floats, rng: Generator) -> None:
        """Note a θ. Whenever those have grown by a fifth, fit the mixture to the later two thirds."""
        self._seen.append(self._free(hyper, self.theta))
        if (count := len(self._seen)) > self._refit:
            self.mixture = moves.Mixture.fit(np.array(self._seen[count // 3 :]), rng)
            self._refit = round(1.2 * count)

    def advance_surrogate(self, values: Point, thin: int, rng: Generator) -> Values:
        """A rough step towards the posterior, by slice sampling, which needs no tuning.

        The latent vector comes from the surrogate. Unless that is the likelihood itself, it says
        nothing of the family's own parameters, which are then drawn given η.
        """
        state, first = self.state(values), self.model.own.start
        with np.errstate(all="ignore"):
            at = self._start(state)
            for k in range(self.theta.size if self.exact else first):
                free = self._free(at.hyper, self.theta)
                along = partial(self._moved_along, at, free, k, state.lam)
                at = along(_sliced(lambda x: along(x).density, free[k], rng))  # noqa: B023
            state = State(
                at.hyper, at.conditional.state(rng.standard_normal(state.latent.size)), state.lam
            )
            eta = self.predictor(state)
            for which in () if self.exact else np.r_[self.theta[first:], self._walked][:, None]:
                along = partial(self._own_density, state, eta, which)
                free = _sliced(along, self._free(state.hyper, which)[0], rng)
                state = state._replace(hyper=self._with(state.hyper, which, free))
        if self.theta.size:
            self._learn(state.hyper, rng)
        return self._values(state, rng)

    def _moved_along(self, at: _Marginal, free: Floats, k: int, lam: Floats, x: float) -> Any:
        return self._moved(at, np.where(np.arange(free.size) == k, x, free), lam)

    def _own_density(self, state: State, eta: Floats, which: Ints, x: float) -> float:
        state = state._replace(hyper=self._with(state.hyper, which, x))
        rows, own = self.likelihood(state)
        return likelihoods.log_densities(rows, eta[None], own[None]).sum() + self._log_prior(
            state.hyper
        )

    def _values(self, state: State, rng: Generator) -> Values:
        found = self.model.named(State(*(array[None] for array in state)), rng)
        return {name: draws[0] for name, draws in found.items()}

    def dispersed(self, states: list[State], rng: Generator) -> list[tuple[Values, Values]]:
        """Each state, and that with θ twice as far from their mean, and the same ε."""
        free, found = np.array([self._free(state.hyper, self.theta) for state in states]), []
        for state, far in zip(states, free + (free - free.mean(axis=0)).clip(-1, 1), strict=True):
            at = self._start(state)
            with np.errstate(all="ignore"):
                new = self._moved(at, far, state.lam)
            new = new if math.isfinite(new.density) else at
            latent = new.conditional.state(at.conditional.epsilon(state.latent, rng))
            found.append(
                (self._values(state, rng), self._values(State(new.hyper, latent, state.lam), rng))
            )
        return found


def _accepts(log_ratio: float, rng: Generator) -> bool:
    return bool(-rng.standard_exponential() < log_ratio < math.inf)


def _sliced(log_density: Callable[[float], float], x: float, rng: Generator) -> float:
    """A slice step that stays within a factor of about 20, so that a far start is not overshot."""

    def bounded(point: float, _: None) -> float:
        return log_density(point) if abs(point - x) < 3 else -math.inf

    return _slice(bounded, x, None, 2.0, rng)
