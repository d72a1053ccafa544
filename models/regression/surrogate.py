"""The transport sampler of the families that are not Gaussian, on the PyMC model's variables."""

import copy
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.regression.transport import sweep
from gibbsmith.custom_steps.kernels.regression.transport.surrogate import Target
from gibbsmith.custom_steps.kernels.shared import elimination, likelihoods
from gibbsmith.custom_steps.kernels.shared.likelihoods import BETA, CENSORED, FIXED, Likelihood
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression.sweeper import Point, Sweeper, vector
from gibbsmith.models.shared.families.parameters import Parameter

#: The pilot's last window has as many sweeps as visit so many elements, within these bounds.
WINDOW_COST, SHORTEST, LONGEST = 20_000_000, 48, 1024


class TransportSweeper(Sweeper):
    """Samples η = `origin` + the fitted values of `design`, under a family's `likelihood`.

    The design's y and precision are the surrogate, which `steer` replaces. Any surrogate gives
    exact draws; `pilot` finds one that gives them quickly. `own` is the family's own parameters.
    """

    def __init__(
        self,
        design: Design,
        hyper: Hyper,
        likelihood: Likelihood,
        origin: Floats,
        own: Mapping[str, Parameter],
    ) -> None:
        held = hyper._replace(scale=np.r_[hyper.scale[:-1], math.nan])
        super().__init__(design, held, [name for name in own if own[name].free])
        self.origin, self.own = origin, own
        priors = [each.prior for each in own.values() for _ in range(np.size(each.start))]
        rows, levels = design.y.size, np.diff(design.starts)
        steps = np.r_[levels**-0.5, [3 / rows**0.5] * len(priors), np.ones(self.paths.depth.size)]
        self.target = Target(
            likelihood, origin + design.y, np.reshape(priors, (-1, 3)) * 1.0, steps
        )

    def state(self, values: Point) -> Draws:
        given = {name: values[name] for name in self.names}
        own = [vector(given, name, each.start) for name, each in self.own.items()]
        return self._state(given, np.ones(1), np.concatenate([[], *own]), np.empty(0))

    def named(self, draws: Draws) -> Values:
        ends = np.cumsum([np.size(each.start) for each in self.own.values()], dtype=int)
        parts = zip(self.own.items(), np.split(draws.own, ends, axis=-1), strict=False)
        return self._named(
            draws, {k: part if each.dim else part[..., 0] for (k, each), part in parts}
        )

    @property
    def cost(self) -> int:
        return super().cost * (self.design.factor.size + len(self.target.priors) + 1)

    def predictor(self, state: Draws) -> Floats:
        """η in one draw."""
        return self.target.working - self.residuals(state)

    @property
    def windows(self) -> tuple[int, int]:
        length = int(np.clip(WINDOW_COST // self.cost, SHORTEST, LONGEST))
        return length, length

    def likelihood(self, state: Draws) -> tuple[Likelihood, Floats]:
        return self.target.likelihood, state.own

    def relative(self, state: Draws) -> float:
        return 1.0

    def watched(self, state: Draws) -> Floats:
        return np.r_[state.coef, state.scales, state.own[np.isfinite(state.own)]]

    def dispersed(
        self, states: list[Draws], rng: np.random.Generator
    ) -> list[tuple[Values, Values]]:
        """The scales and the own parameters move, and the surrogate draws the rest to suit."""
        held, kinds = copy.copy(self), self.target.priors[:, 0]
        held.hyper = self.hyper._replace(scale=np.full(self.hyper.scale.size, np.nan))
        scales, own = np.array([s.scales for s in states]), np.array([s.own for s in states])
        for array, unit, free in (
            (scales, self.hyper.scale == 0, self.hyper.scale >= 0),
            (own, kinds == BETA, kinds != FIXED),
        ):
            logs, logits = np.log(array[:, free & ~unit]), special.logit(array[:, unit])
            array[:, free & ~unit] = np.exp(logs + (logs - logs.mean(axis=0)).clip(-1, 1))
            array[:, unit] = special.expit(logits + (logits - logits.mean(axis=0)).clip(-1, 1))
        found = []
        for state, spread, others in zip(states, scales, own, strict=True):
            moved = self.named(state._replace(scales=spread, own=others))
            found.append((self.named(state), held.advance_surrogate(moved, 5, rng)))
        return found

    def steer(self, eta: Floats, score: Floats, weight: Floats, state: Draws) -> None:
        working = eta + score / weight
        self.design = self.design._replace(y=working - self.origin, precision=weight)
        self.target = self.target._replace(working=working)
        self.work.weight[:] = weight
        elimination.sum_design(self.design, self.paths, self.work)

    def advance(
        self, values: Point, count: int, thin: int, rng: np.random.Generator, rate: float = 0.0
    ) -> Values:
        """With a `rate`, the lengths of the steps are tuned too, and the draws are not exact."""
        draws = self._room(values, count)
        given = self.design, self.paths, self.hyper, self.work, self.target
        sweep.run_sweeps(*given, thin, draws, rate, rng)
        return {name: found[1:] for name, found in self.named(draws).items()}

    def advance_surrogate(self, values: Point, thin: int, rng: np.random.Generator) -> Values:
        """The values after some sweeps that take the surrogate for the likelihood."""
        none, draws = np.zeros(self.origin.size), self._room(values, 1)
        normal = Likelihood(CENSORED, self.target.working, self.design.precision**-0.5, none, none)
        steps = np.full(self.design.factor.size + 2 + self.paths.depth.size, 0.5 * math.pi)
        target = Target(normal, self.target.working, np.full((2, 3), float(FIXED)), steps)
        unit_errors = draws._replace(own=np.array([[1.0, math.inf]] * 2))
        given = self.design, self.paths, self.hyper, self.work, target
        sweep.run_sweeps(*given, thin, unit_errors, 0.0, rng)
        draws.own[1] = draws.own[0]
        return {name: found[1] for name, found in self.named(draws).items()}

    def log_density(self, values: Point) -> float:
        """The surrogate's density, with the rows' excess and the priors of the own parameters."""
        state, target = self.state(values), self.target
        true = likelihoods.log_densities(
            target.likelihood, self.predictor(state)[None], state.own[None]
        )
        excess = true.sum() + self.design.precision @ self.residuals(state) ** 2 / 2
        density = super().log_density(values) + excess
        for value, prior in zip(state.own, target.priors, strict=True):
            if prior[0] != FIXED:
                jacobian = value * (1 - value) if prior[0] == BETA else value
                density += likelihoods.log_own_prior(value, prior) - math.log(jacobian)
        return float(density)
