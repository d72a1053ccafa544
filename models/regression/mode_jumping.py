"""The masses of a posterior's separate modes, and a Metropolis move that jumps between them.

Write θ for the logarithms of σ, ν and the effects' standard deviations, with the logits of their
partial correlations. Write v for the coefficients and the effects of one path of nested factors. A
mode is described by the means and sds of θ in it, and by the means w of the Student-t weights λ.
Given λ = w, v has a Normal conditional q(v | θ), and the marginal likelihood m(θ) is known. With λ
integrated out instead,

    p(θ, v | y) / q(v | θ) ∝ p(θ) m(θ) Π t_ν(z_i) / exp(−w_i z_i² / 2),

for the standardised residuals z. That importance weight gives both the masses and the move.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.regression.sweep import Draws, collapse_path
from gibbsmith.custom_steps.kernels.shared import mixed_model
from gibbsmith.custom_steps.kernels.shared.elimination import Work
from gibbsmith.custom_steps.kernels.shared.mixed_model import Design, Hyper, Paths
from gibbsmith.models.shared import student

#: A state is not in a mode if a part of θ is more than so many of its sds away.
OUTSIDE = 6.0

#: So many of a mode's draws are kept, to weigh it and to start chains.
KEPT = 10


class Mode(NamedTuple):
    """A mode, from a trial run: the mean and sd of θ, the mean weights, and a few draws."""

    centre: Floats
    width: Floats  #: ones for what is fixed
    lam: Floats | float
    draws: list[Draws]
    log_mass: float = 0.0


class Posterior(NamedTuple):
    """The posterior with λ integrated out, on the arrays of the kernels."""

    design: Design
    paths: Paths
    hyper: Hyper
    work: Work

    def free(self, state: Draws) -> Floats:
        """θ: the logits of the partial correlations, and the logarithms of the others."""
        odds = state.scales / np.where(self.hyper.scale == 0, 1 - state.scales, 1.0)
        return np.log(np.append(odds, state.own if self.hyper.nu_shape else 1.0))

    def describe(self, draws: Sequence[Draws], rng: np.random.Generator) -> Mode:
        """The mode that holds these draws, with its log mass up to a constant."""
        theta = np.array([self.free(state) for state in draws])
        width = np.where(np.ptp(theta, axis=0) > 0, theta.std(axis=0), 1.0)
        lam = np.mean([state.lam for state in draws], axis=0) if draws[0].lam.size else 1.0
        mode = Mode(theta.mean(axis=0), width, lam, list(draws[:: -max(1, len(draws) // KEPT)]))
        masses = [
            self._weigh(state, mode, 0, rng)[0] + self._other_paths(state, rng)
            for state in mode.draws
        ]
        return mode._replace(log_mass=float(np.median(masses) + np.log(width).sum()))

    def cross(self, state: Draws, old: Mode, new: Mode, rng: np.random.Generator) -> Draws:
        """Try a move from one mode to another, along a random path.

        Its part of θ keeps its standardised place, and v is proposed from the new mode's q. The
        reverse move swaps the modes, so the caller must choose both orders equally often.
        """
        p, theta = int(rng.integers(self.paths.depth.size)), self.free(state)
        own, pairs = self._on_path(p), self.design.pairs
        moving = np.r_[own, np.repeat(own, np.diff(pairs)), True, True]
        place = (theta - old.centre) / old.width
        if np.abs(place[moving]).max() > OUTSIDE:
            return state
        values = np.exp(np.where(moving, new.centre + new.width * place, theta))
        proposal = state._replace(
            scales=values[:-1] / np.where(self.hyper.scale == 0, 1 + values[:-1], 1.0),
            own=values[-1:] if self.hyper.nu_shape else state.own,
        )
        try:
            after, proposal = self._weigh(proposal, new, p, rng, redraw=True)
            ratio = after - self._weigh(state, old, p, rng)[0]
        except FloatingPointError:
            return state
        ratio += self._log_jacobian(old, new, moving)
        return proposal if ratio > -rng.standard_exponential() else state

    def _log_jacobian(self, old: Mode, new: Mode, moving: np.ndarray) -> float:
        return float(np.log(new.width / old.width)[moving].sum())

    def _on_path(self, p: int) -> np.ndarray:
        own = np.zeros(self.design.factor.size, dtype=bool)
        own[self.paths.effect[p, : self.paths.bounds[p, self.paths.depth[p]]]] = True
        return own

    def _weigh(
        self, state: Draws, mode: Mode, p: int, rng: np.random.Generator, redraw: bool = False
    ) -> tuple[float, Draws]:
        """The log importance weight of a state, after any redraw of v and λ; and that state."""
        design, hyper, nu = self.design, self.hyper, state.own.reshape(1, 1)
        coef, u = state.coef.copy(), state.raw.copy()
        mixed_model.unwhiten(state.scales, design.pairs, design.starts, u)
        residual = mixed_model.residuals(design, coef, u)
        self.work.weight[:] = design.precision * mode.lam
        given = coef, u, state.scales, residual if redraw else residual.copy()
        weight = collapse_path(design, self.paths, hyper, self.work, p, given, redraw, rng)[0]
        z2 = design.precision * (residual / state.scales[-1]) ** 2
        weight += np.sum(student.log_density(z2[None], nu) + 0.5 * mode.lam * z2)
        priors = zip(state.scales, hyper.shape, hyper.scale, strict=True)
        weight += sum(mixed_model.log_prior(*prior) for prior in priors if prior[2] >= 0)
        if hyper.nu_shape:
            weight += hyper.nu_shape * math.log(nu.item()) - hyper.nu_rate * nu.item()
        if redraw:
            mixed_model.whiten(state.scales, design.pairs, design.starts, u)
            lam = student.draw_weights(z2, nu[0], rng) if math.isfinite(nu.item()) else state.lam
            state = state._replace(coef=coef, raw=u, lam=lam)
        return float(weight), state

    def _other_paths(self, state: Draws, rng: np.random.Generator) -> float:
        """The log prior and the entropy of the effects off the first path, each counted once."""
        design, done = self.design, self._on_path(0)
        total = -0.5 * np.sum(state.raw[np.repeat(~done, np.diff(design.starts))] ** 2)
        for p in range(1, self.paths.depth.size):
            # An effect of next to no variance adds nothing to the determinant.
            shrunk = state.scales.copy()
            shrunk[: done.size][done] *= 1e-20
            given = state.coef, state.raw, shrunk, design.y.copy()
            found = collapse_path(design, self.paths, self.hyper, self.work, p, given, False, rng)
            total, done = total - 0.5 * found[1], done | self._on_path(p)
        return float(total)
