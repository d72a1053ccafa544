"""The regression's steps: the small ones, and the sweep that does them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.regression.collapsed import CollapsedSweeper
from gibbsmith.models.regression.latent import LatentSweeper
from gibbsmith.models.regression.sweeper import Point, Sweeper
from gibbsmith.models.shared import student


class _Conditional(GibbsStep):
    """A step that knows the data and the priors."""

    def __init__(self, vars: Sequence[Any], sweeper: Any, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sweeper = sweeper

    def log_conditional(self, values: Point) -> float:
        return self.sweeper.log_density(values)


class WeightsStep(student.WeightsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    def __init__(self, vars: Sequence[Any], sweeper: CollapsedSweeper, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sweeper, self.hyper, self.nu = sweeper, sweeper.hyper, sweeper.nu

    def squares(self, values: Point) -> Floats:
        return self.sweeper.squares(self.sweeper.state(values))


class EffectsStep(_Conditional):
    """Updates all but ν and λ, for each path of nested factors in turn.

    With the path's effects integrated out: ``sigma``, its ``spread`` and ``partial``, and ``coef``.
    Then its part of ``raw``. Shifts of ``raw`` between nearly nested factors come last.
    """

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        draws = self.sweeper.sweep(values, 1, 1, rng, draw_weights=False)
        return {name: draws[name][0] for name in self.names}


class TransportStep(_Conditional):
    """Updates every variable by one sweep of the transport sampler, or of the latent one."""

    deepest = 10.0

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        return {name: found[0] for name, found in self.sweeper.advance(values, 1, 1, rng).items()}


def small_steps(model: pm.Model, sweeper: Sweeper | LatentSweeper) -> list[GibbsStep]:
    """One step for each block, in the order of a sweep."""
    if not isinstance(sweeper, CollapsedSweeper):
        return [TransportStep([model[name] for name in sweeper.names], sweeper, model=model)]
    weights = [model[name] for name in sweeper.names if name in ("nu", "lam")]
    others = [model[name] for name in sweeper.names if name not in ("nu", "lam")]
    effects = EffectsStep(others, sweeper, model=model)
    return [effects, WeightsStep(weights, sweeper, model=model)] if weights else [effects]


class RegressionSweep(SweepStep):
    """Whole sweeps of the regression."""

    def __init__(self, *, model: pm.Model, thin: int, sweeper: Sweeper | LatentSweeper) -> None:
        # The latent sampler counts multiplications, and begins each batch with a factorisation.
        work = sweeper.cost // (200 if isinstance(sweeper, LatentSweeper) else 1)
        super().__init__(model=model, thin=thin, work=max(work, 1))
        self.sweeper = sweeper

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        return self.sweeper.advance(values, count, self.thin, rng)
