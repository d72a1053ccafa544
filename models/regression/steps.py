"""The regression's steps: two small ones, and the sweep that does both."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.kernels.regression import sweep
from gibbsmith.custom_steps.kernels.regression.moves.covariance_rows import find_crowded
from gibbsmith.custom_steps.kernels.regression.moves.level_switch import rows_by_level
from gibbsmith.custom_steps.kernels.regression.moves.nested_shift import find_shifts
from gibbsmith.custom_steps.kernels.regression.moves.outlier_variance_jump import find_jump
from gibbsmith.custom_steps.kernels.shared import elimination, mixed_model
from gibbsmith.custom_steps.kernels.shared.elimination import Work
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.regression.mode_jumping import Mode, Posterior
from gibbsmith.models.shared import student

Point = Mapping[str, np.ndarray]

#: The variables that `EffectsStep` updates, where the model has them.
BLOCK = ("coef", "spread", "partial", "raw", "sigma")


def _vector(values: Point, name: str, absent: Sequence[float] = ()) -> Floats:
    """A writable, contiguous copy, so that each kernel is compiled for one type of array."""
    return np.array(values.get(name, absent), dtype=float).reshape(-1)


class Sweeper:
    """Runs the kernels on the PyMC model's variables, which it takes and returns by name.

    `nu` is None where it is a variable. `unit` is the typical size of the design's y.
    """

    def __init__(self, design: Design, hyper: Hyper, nu: float | None, unit: float) -> None:
        self.design, self.hyper, self.nu = design, hyper, nu
        self.paths = mixed_model.pack_paths(design, mixed_model.nested_paths(design.level))
        self.shifts = find_shifts(design)
        error = unit if hyper.scale[-1] > 0 else design.precision.max() ** -0.5
        self.jump = None if nu == math.inf else find_jump(design, self.paths, unit, error)
        self.crowded = find_crowded(design)
        self.switches = rows_by_level(design)
        has = {"spread": design.factor.size, "partial": design.pairs[-1], "raw": design.factor.size}
        has |= {"sigma": hyper.scale[-1] > 0, "nu": nu is None, "lam": nu != math.inf}
        #: The posterior's separate modes, the heaviest first, if a search has found several.
        self.modes: list[Mode] = []
        #: The model's free variables.
        self.names = ["coef", *(name for name, present in has.items() if present)]

    @cached_property
    def work(self) -> Work:
        work = elimination.workspace(self.design, self.paths)
        elimination.sum_design(self.design, self.paths, work)
        return work

    def state(self, values: Point) -> sweep.Draws:
        """One draw as the kernels hold it."""
        own = {name: values[name] for name in self.names}
        every = np.r_[_vector(own, "spread"), _vector(own, "partial"), _vector(own, "sigma", [1])]
        nu = np.array(own.get("nu", self.nu), dtype=float)
        return sweep.Draws(
            _vector(own, "coef"), _vector(own, "raw"), every, nu, _vector(own, "lam")
        )

    def named(self, draws: sweep.Draws) -> Values:
        """The inverse of `state`, for one draw or many."""
        size, every = self.design.factor.size, draws.scales
        found = draws._asdict() | {"sigma": every[..., -1]}
        found |= {"spread": every[..., :size], "partial": every[..., size:-1]}
        return {name: found[name] for name in self.names}

    def effects(self, state: sweep.Draws) -> Floats:
        """The centred effects of one draw."""
        u = state.raw.copy()
        mixed_model.unwhiten(state.scales, self.design.pairs, self.design.starts, u)
        return u

    def squares(self, state: sweep.Draws) -> Floats:
        """The squared standardised residuals of one draw."""
        residual = mixed_model.residuals(self.design, state.coef, self.effects(state))
        return self.design.precision * (residual / state.scales[-1]) ** 2

    def advance(
        self,
        values: Point,
        count: int,
        thin: int,
        rng: np.random.Generator,
        draw_weights: bool = True,
    ) -> Values:
        """The next draws. Without `draw_weights`, ν and λ stay as they are."""
        start = self.state(values)
        draws = sweep.Draws(*(np.empty((count + 1, *array.shape)) for array in start))
        for rows, first in zip(draws, start, strict=True):
            rows[0] = first
        moves = self.shifts, self.jump, self.crowded, self.switches
        given = self.design, self.paths, *moves, self.hyper, self.work
        sweep.run_sweeps(*given, thin, draws, draw_weights, rng)
        return {name: found[1:] for name, found in self.named(draws).items()}

    def cross(self, values: Point, rng: np.random.Generator) -> Values:
        """The values after a Metropolis move between two of the `modes`."""
        a, b = rng.permutation(len(self.modes))[:2]
        posterior, state = self.posterior, self.state(values)
        return self.named(posterior.cross(state, self.modes[a], self.modes[b], rng))

    @property
    def posterior(self) -> Posterior:
        """The density with λ integrated out."""
        return Posterior(self.design, self.paths, self.hyper, self.work)


class _Conditional(GibbsStep):
    """A step that knows the data and the priors."""

    def __init__(self, vars: Sequence[Any], sweeper: Sweeper, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.sweeper, self.hyper, self.nu = sweeper, sweeper.hyper, sweeper.nu


class WeightsStep(_Conditional, student.WeightsStep):
    """Draws ``lam``; before it, ``nu`` with λ integrated out, if ν is estimated."""

    def squares(self, values: Point) -> Floats:
        return self.sweeper.squares(self.sweeper.state(values))


class EffectsStep(_Conditional):
    """Updates all but ν and λ, for each path of nested factors in turn.

    With the path's effects integrated out: ``sigma``, its ``spread`` and ``partial``, and ``coef``.
    Then its part of ``raw``. Shifts of ``raw`` between nearly nested factors come last.
    """

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        draws = self.sweeper.advance(values, 1, 1, rng, draw_weights=False)
        return {name: draws[name][0] for name in self.names}

    def log_conditional(self, values: Point) -> float:
        """The log density from which the block is drawn, for the check against the PyMC model.

        Each path factors the same density in its own way, so their mean checks them all.
        """
        sweeper, state = self.sweeper, self.sweeper.state(values)
        design, hyper, work = sweeper.design, sweeper.hyper, sweeper.work
        if state.lam.size:
            work.weight[:] = design.precision * state.lam
            elimination.sum_design(design, sweeper.paths, work)
        u, density = sweeper.effects(state), 0.0
        for value, shape, scale in zip(state.scales, hyper.shape, hyper.scale, strict=True):
            if scale >= 0:
                jacobian = value if scale else value * (1 - value)
                density += mixed_model.log_prior(value, shape, scale) - math.log(jacobian)
        paths = range(sweeper.paths.depth.size)
        return density + float(np.mean([self._along(p, state, u) for p in paths]))

    def _along(self, p: int, state: sweep.Draws, u: Floats) -> float:
        """log p(y, coef, raw | scales, λ) + const, from the three conditionals of path p."""
        design, hyper, work = self.sweeper.design, self.sweeper.hyper, self.sweeper.work
        own = elimination.tree_of(design, self.sweeper.paths, work, p)
        columns, sigma = own.effect[: own.bounds[own.depth]], state.scales[-1]
        mine = np.repeat(np.isin(range(design.factor.size), columns), np.diff(design.starts))
        residual = mixed_model.residuals(design, 0 * state.coef, np.where(mine, 0.0, u))
        elimination.sum_residuals(design, work.weight, own, residual)
        density: Any = elimination.log_marginal(own, state.scales, 0, 1 + state.coef.size)
        # That was at coef = 0, from where the coefficients' conditional leads to theirs.
        elimination.shift_conditional(own, sigma, hyper.precision, hyper.mean)
        moved = own.trend[:, :-1] @ state.coef
        density += moved @ (own.trend[:, -1] - moved / 2) - 0.5 * np.sum(state.raw[~mine] ** 2)
        root = np.zeros((design.factor.size,) * 2)
        for t in range(own.depth):
            for a in range(own.bounds[t], own.bounds[t + 1]):
                mean, variance = elimination.effect_conditional(own, t, a, state.coef, u)
                e, variance = columns[a], variance * sigma**2
                distance = u[design.starts[e] : design.starts[e + 1]] - mean
                mixed_model.fill_root(state.scales, design.pairs, e, root)
                density -= 0.5 * np.sum(distance**2 / variance + np.log(variance / root[e, e] ** 2))
        return float(density)


def small_steps(model: pm.Model, sweeper: Sweeper) -> list[GibbsStep]:
    """One step for each block, in the order of a sweep."""
    blocks = {EffectsStep: BLOCK, WeightsStep: ("nu", "lam")}
    found = {
        step: [model[n] for n in names if n in sweeper.names] for step, names in blocks.items()
    }
    return [step(own, sweeper, model=model) for step, own in found.items() if own]


class RegressionSweep(SweepStep):
    """Whole sweeps of the regression."""

    def __init__(self, *, model: pm.Model, thin: int, sweeper: Sweeper) -> None:
        design = sweeper.design
        products = int(np.sum(np.bincount(design.factor) ** 2))
        work = (design.y.size + int(design.starts[-1])) * max(1, products // 4)
        super().__init__(model=model, thin=thin, work=work)
        self.sweeper = sweeper

    def advance(self, values: Point, count: int, rng: np.random.Generator) -> Values:
        sweeper, draws = self.sweeper, []
        if len(sweeper.modes) < 2:
            return sweeper.advance(values, count, self.thin, rng)
        for _ in range(count):
            draws.append(sweeper.advance(sweeper.cross(values, rng), 1, self.thin, rng))
            values = {name: found[0] for name, found in draws[-1].items()}
        return {name: np.concatenate([draw[name] for draw in draws]) for name in sweeper.names}
