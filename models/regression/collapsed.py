"""The collapsed Gibbs sampler of Normal and Student-t errors, on the PyMC model's variables."""

import math

import numpy as np

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression import sweep
from gibbsmith.custom_steps.kernels.regression.moves.covariance_rows import find_crowded
from gibbsmith.custom_steps.kernels.regression.moves.level_switch import rows_by_level
from gibbsmith.custom_steps.kernels.regression.moves.nested_shift import find_shifts
from gibbsmith.custom_steps.kernels.regression.moves.outlier_variance_jump import find_jump
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper
from gibbsmith.models.regression.mode_jumping import Mode, Posterior
from gibbsmith.models.regression.sweeper import Point, Sweeper, vector


class CollapsedSweeper(Sweeper):
    """`nu` is None where it is a variable. `unit` is the typical size of the design's y."""

    def __init__(self, design: Design, hyper: Hyper, nu: float | None, unit: float) -> None:
        has = {"sigma": hyper.scale[-1] > 0, "nu": nu is None, "lam": nu != math.inf}
        super().__init__(design, hyper, [name for name, present in has.items() if present])
        self.nu, self.shifts = nu, find_shifts(design)
        error = unit if has["sigma"] else design.precision.max() ** -0.5
        self.jump = None if nu == math.inf else find_jump(design, self.paths, unit, error)
        self.crowded = find_crowded(design)
        self.switches = rows_by_level(design)
        #: The posterior's separate modes, the heaviest first, if a search has found several.
        self.modes: list[Mode] = []

    def state(self, values: Point) -> Draws:
        own = {name: values[name] for name in self.names}
        nu = vector(own, "nu", [self.nu or 0.0])
        return self._state(own, vector(own, "sigma", [1]), nu, vector(own, "lam"))

    def named(self, draws: Draws) -> Values:
        others = {"sigma": draws.scales[..., -1], "nu": draws.own[..., 0], "lam": draws.lam}
        return self._named(draws, others)

    def squares(self, state: Draws) -> Floats:
        """The squared standardised residuals of one draw."""
        return self.design.precision * (self.residuals(state) / state.scales[-1]) ** 2

    def advance(self, values: Point, count: int, thin: int, rng: np.random.Generator) -> Values:
        if len(self.modes) < 2:
            return self.sweep(values, count, thin, rng)
        draws = []
        for _ in range(count):
            draws.append(self.sweep(self.cross(values, rng), 1, thin, rng))
            values = {name: found[0] for name, found in draws[-1].items()}
        return {name: np.concatenate([draw[name] for draw in draws]) for name in self.names}

    def sweep(
        self,
        values: Point,
        count: int,
        thin: int,
        rng: np.random.Generator,
        draw_weights: bool = True,
    ) -> Values:
        """`advance` within a mode. Without `draw_weights`, ν and λ stay as they are."""
        draws, moves = self._room(values, count), (self.shifts, self.jump, self.crowded)
        given = self.design, self.paths, *moves, self.switches, self.hyper, self.work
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
