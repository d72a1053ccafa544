"""What the two samplers share: the way from the PyMC model's variables to the kernels' arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.regression.sweep import Draws
from gibbsmith.custom_steps.kernels.shared import elimination, mixed_model
from gibbsmith.custom_steps.kernels.shared.elimination import Work
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper

Point = Mapping[str, np.ndarray]


def vector(values: Point, name: str, absent: Sequence[float] = ()) -> Floats:
    """A writable, contiguous copy, so that each kernel is compiled for one type of array."""
    return np.array(values.get(name, absent), dtype=float).reshape(-1)


class Sweeper(ABC):
    """Runs a sampler's kernels on the PyMC model's variables, which it takes and returns by name.

    `design` is a linear mixed model: the model itself given its weights, or else a surrogate.
    """

    def __init__(self, design: Design, hyper: Hyper, others: Sequence[str]) -> None:
        self.design, self.hyper = design, hyper
        self.paths = mixed_model.pack_paths(design, mixed_model.nested_paths(design.level))
        has = {"spread": design.factor.size, "partial": design.pairs[-1], "raw": design.factor.size}
        #: The model's free variables.
        self.names = ["coef", *(name for name, present in has.items() if present), *others]

    @abstractmethod
    def state(self, values: Point) -> Draws:
        """One draw as the kernels hold it."""

    @abstractmethod
    def named(self, draws: Draws) -> Values:
        """The inverse of `state`, for one draw or many."""

    @abstractmethod
    def advance(self, values: Point, count: int, thin: int, rng: np.random.Generator) -> Values:
        """The next draws, each `thin` sweeps after the last."""

    @cached_property
    def work(self) -> Work:
        work = elimination.workspace(self.design, self.paths)
        elimination.sum_design(self.design, self.paths, work)
        return work

    @property
    def cost(self) -> int:
        """About how many elements one sweep visits."""
        products = int(np.sum(np.bincount(self.design.factor) ** 2))
        return (self.design.y.size + int(self.design.starts[-1])) * max(1, products // 4)

    def _state(self, values: Point, sigma: Floats, own: Floats, lam: Floats) -> Draws:
        scales = np.r_[vector(values, "spread"), vector(values, "partial"), sigma]
        return Draws(vector(values, "coef"), vector(values, "raw"), scales, own, lam)

    def _named(self, draws: Draws, others: Values) -> Values:
        size, scales = self.design.factor.size, draws.scales
        found = {"coef": draws.coef, "raw": draws.raw}
        found |= {"spread": scales[..., :size], "partial": scales[..., size:-1], **others}
        return {name: found[name] for name in self.names}

    def _room(self, values: Point, count: int) -> Draws:
        """Arrays for so many draws, after a first row that holds these values."""
        start = self.state(values)
        draws = Draws(*(np.empty((count + 1, *array.shape)) for array in start))
        for rows, first in zip(draws, start, strict=True):
            rows[0] = first
        return draws

    def effects(self, state: Draws) -> Floats:
        """The centred effects of one draw."""
        u = state.raw.copy()
        mixed_model.unwhiten(state.scales, self.design.pairs, self.design.starts, u)
        return u

    def residuals(self, state: Draws) -> Floats:
        """The residuals of `design` in one draw."""
        return mixed_model.residuals(self.design, state.coef, self.effects(state))

    def log_density(self, values: Point) -> float:
        """The linear mixed model's log density given its weights, for the check against PyMC's.

        Each path factors the same density in its own way, so their mean checks them all.
        """
        design, hyper, work, state = self.design, self.hyper, self.work, self.state(values)
        if state.lam.size:
            work.weight[:] = design.precision * state.lam
            elimination.sum_design(design, self.paths, work)
        u, density = self.effects(state), 0.0
        for value, shape, scale in zip(state.scales, hyper.shape, hyper.scale, strict=True):
            if scale >= 0:
                jacobian = value if scale else value * (1 - value)
                density += mixed_model.log_prior(value, shape, scale) - math.log(jacobian)
        paths = range(self.paths.depth.size)
        return density + float(np.mean([self._along(p, state, u) for p in paths]))

    def _along(self, p: int, state: Draws, u: Floats) -> float:
        """log p(y, coef, raw | scales, λ) + const, from the three conditionals of path p."""
        design, hyper, work = self.design, self.hyper, self.work
        own = elimination.tree_of(design, self.paths, work, p)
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
