"""The two ways in which regimes are dealt: to the steps of a path in turn, or to whole paths."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.brownian import filtering, motion, paths, switching
from gibbsmith.custom_steps.kernels.brownian.layout import Regimes
from gibbsmith.custom_steps.kernels.shared.draws import draw_dirichlet
from gibbsmith.models.brownian.inputs import Inputs

#: Proposals on pairs of regimes, in a sweep of the model without switching.
PAIR_MOVES = 8


class Variant(ABC):
    """A *label* belongs to a step, or to a path. Methods that draw parameters overwrite them."""

    #: The variables of the chain of regimes.
    chain: tuple[str, ...]

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs

    @abstractmethod
    def by_step(self, labels: Any) -> Any:
        """What is given for each label, along the last axis, for each step."""

    @abstractmethod
    def draw_labels(self, regimes: Regimes, rng: Generator) -> Ints:
        """All labels, given the parameters and the data."""

    @abstractmethod
    def log_labels(self, regimes: Regimes, labels: Ints) -> float:
        """The labels' log prior."""

    @abstractmethod
    def gather(self, labels: Ints) -> tuple[Floats, Ints, Ints]:
        """The regimes' sums, members and starts, for `motion.draw_motion`."""

    @abstractmethod
    def draw_chain(self, regimes: Regimes, labels: Ints, rng: Generator) -> None:
        """The variables of `chain`, given the labels."""

    @abstractmethod
    def sweep(self, regimes: Regimes, labels: Ints, count: int, rng: Generator) -> None:
        """So many sweeps."""

    @abstractmethod
    def cost(self) -> float:
        """About the microseconds that a sweep takes, at the default truncation."""


class Switching(Variant):
    chain = ("weight", "transition", "rate")

    def by_step(self, labels: Any) -> Any:
        return labels

    def draw_labels(self, regimes: Regimes, rng: Generator) -> Ints:
        labels = np.empty(self.inputs.steps.span.size, np.int64)
        self.sweep(regimes, labels, 0, rng)
        return labels

    def log_labels(self, regimes: Regimes, labels: Ints) -> float:
        return filtering.log_moves(self.inputs.steps, labels, *regimes[3:])

    def gather(self, labels: Ints) -> tuple[Floats, Ints, Ints]:
        nobody = np.zeros(self.inputs.truncation + 1, np.int64)
        return motion.add_up(self.inputs.steps, labels, self.inputs.truncation), nobody, nobody

    def draw_chain(self, regimes: Regimes, labels: Ints, rng: Generator) -> None:
        switching.draw_switching(self.inputs.steps, labels, regimes, self.inputs.prior, rng)

    def sweep(self, regimes: Regimes, labels: Ints, count: int, rng: Generator) -> None:
        inputs = self.inputs
        switching.run_sweeps(inputs.steps, regimes, inputs.prior, *self._room(), labels, count, rng)

    def cost(self) -> float:
        return 50 + 0.15 * self.inputs.steps.span.size

    def _room(self) -> tuple[Floats, filtering.Filter]:
        n, size = self.inputs.steps.span.size, self.inputs.truncation
        return np.empty((size, n)), filtering.make_filter(n, size)


class Keeping(Variant):
    chain = ("weight",)

    @cached_property
    def _member(self) -> Ints:
        return self.inputs.walks.member

    def by_step(self, labels: Any) -> Any:
        return labels[..., self._member]

    def draw_labels(self, regimes: Regimes, rng: Generator) -> Ints:
        inputs, count = self.inputs, len(self.inputs.sums)
        chances, labels = np.empty((inputs.truncation, count)), np.empty(count, np.int64)
        paths.set_chances(
            inputs.steps, inputs.sums, regimes, inputs.prior, chances, np.empty(count)
        )
        paths.draw_members(chances, labels, rng)
        return labels

    def log_labels(self, regimes: Regimes, labels: Ints) -> float:
        return float(np.log(regimes.weight[labels]).sum())

    def gather(self, labels: Ints) -> tuple[Floats, Ints, Ints]:
        return paths.gather(self.inputs.sums, labels, self.inputs.truncation)

    def draw_chain(self, regimes: Regimes, labels: Ints, rng: Generator) -> None:
        shape = paths.weight_conditional(labels, self.inputs.truncation, self.inputs.alpha)
        draw_dirichlet(shape, regimes.weight, rng)

    def sweep(self, regimes: Regimes, labels: Ints, count: int, rng: Generator) -> None:
        data = self.inputs.steps, self.inputs.sums
        paths.run_sweeps(*data, regimes, self.inputs.prior, labels, count, PAIR_MOVES, rng)

    def cost(self) -> float:
        return 30 + 0.4 * len(self.inputs.sums) + 0.3 * self.inputs.steps.noise.size


def choose_variant(inputs: Inputs) -> Variant:
    return Switching(inputs) if inputs.switching else Keeping(inputs)
