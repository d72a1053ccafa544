"""The posterior of a `LatentModel`, in the form on which its sampler moves.

If the rows are Normal given their weights, the latent vector has an exact conditional, and can be
integrated out. Under any other family, a Gaussian surrogate stands in for the likelihood, as in the
kernels' `transport`. The latent vector is then a function of the hyperparameters and of a vector ε,
which under the surrogate is standard Normal. The true density of those two is

    their prior × the surrogate's marginal likelihood × N(ε | 0, I) × exp(excess),

where the *excess* is the true log-likelihood less the surrogate's. The surrogate's weights may
follow the family's dispersion, such as σ, so that it stays good as that moves.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.latent.gaussian import Conditional, Gram
from gibbsmith.custom_steps.kernels.shared import likelihoods
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.custom_steps.kernels.shared.likelihoods import Likelihood
from gibbsmith.models.regression.inputs import Table
from gibbsmith.models.regression.latent_model import LatentModel, State
from gibbsmith.models.regression.reparameterization import Reparameterization
from gibbsmith.models.regression.sweeper import Point

#: With fewer rows than this for each effect, a dispersion mixes slowly given the effects.
CROWDED = 4

#: The scales of ``scale_by`` are moved with the effects for that reason only if they are so few.
MOST_COLLAPSED = 30


class Weights(NamedTuple):
    """The rows' weights, which are `rows` times the `factor`; and two sums for `rows` alone."""

    rows: Floats
    gram: Gram
    log_root: float
    factor: float = 1.0


class Marginal(NamedTuple):
    """Some hyperparameters, and their log density with the latent vector integrated out."""

    hyper: Floats
    weights: Weights
    conditional: Conditional
    density: float


class Fit(NamedTuple):
    """A latent vector and its η, with the rows' total excess, and that total's gradient in η."""

    latent: Floats
    eta: Floats
    excess: float
    pull: Floats


class LatentDensity:
    """Densities are of the hyperparameters' logs and logits. The rows are Normal if it is `exact`.

    `collapsed` is the place of any dispersion that is to move with the latent vector integrated
    out. That is free where it scales all weights alike. Where they are `uneven`, each move must sum
    the rows again, which pays only if the effects are many.
    """

    def __init__(self, table: Table, reparam: Reparameterization) -> None:
        self.model = model = LatentModel(table, reparam)
        self.system, self.family, self.exact = model.system, table.family, table.family.conjugate
        self.response, self.origin = table.rows.response, reparam.origin(table)
        self.scales, self.level = table.scales, table.rows.group
        self._likelihood, self._centre = table.family.likelihood(self.response), self.origin

        place = model.variables.get(self.family.dispersion[0], slice(0))
        self._dispersion = self.collapsed = np.arange(len(model.priors))[place]
        information = self.family.information(self.response, self.origin, 1.0)
        self.uneven = bool(self.collapsed.size) and bool(self.scales or np.ndim(information))
        crowded = self.origin.size < CROWDED * self.system.size
        wanted = crowded and self.collapsed.size <= MOST_COLLAPSED
        if self.uneven and not (wanted or (self.scales and not self.exact)):
            self.collapsed, self.uneven = self.collapsed[:0], self.exact
            self._dispersion = self._dispersion if self.exact else self.collapsed
        self._hold(self.origin + model.design.y, model.design.precision)

    def steer(self, eta: Floats, score: Floats, weight: Floats, hyper: Floats) -> None:
        """Take for the surrogate, at `hyper`, the parabolas with these slopes and curvatures."""
        if not self.exact:
            self._centre = eta
            self._hold(eta + score / weight, weight / self.information(hyper))

    def _hold(self, working: Floats, weight: Floats) -> None:
        self.working = working
        self.base = self._summed(weight)

    def _summed(self, weight: Floats) -> Weights:
        gram = self.system.gram(self.working - self.origin, weight)
        return Weights(weight, gram, 0.5 * np.log(weight).sum())

    def information(self, hyper: Floats) -> Any:
        """The factor of each row's weight, or of all, that follows the dispersion."""
        if not self._dispersion.size:
            return 1.0
        dispersion = hyper[self._dispersion][self.level if self.scales else 0]
        return self.family.information(self.response, self._centre, dispersion)

    def weights(self, hyper: Floats, lam: Floats) -> Weights:
        if not (lam.size or self.uneven):
            return self.base
        rows = self.base.rows * lam if lam.size else self.base.rows
        return self._summed(rows * self.information(hyper) if self.uneven else rows)

    def marginal(self, hyper: Floats, weights: Weights) -> Marginal:
        """If the rows are not Normal, their excess takes the place of the weights' determinant."""
        if not self.uneven:
            weights = weights._replace(factor=float(self.information(hyper)))
        prior = self.model.prior(hyper)
        conditional = Conditional(self.system, weights.gram, weights.factor, prior)
        density = conditional.log_marginal + self.log_prior(hyper)
        if self.exact:
            density += weights.log_root + 0.5 * weights.rows.size * np.log(weights.factor)
        return Marginal(hyper, weights, conditional, density)

    def at(self, state: State) -> Marginal:
        """The `marginal` of a state that the posterior allows."""
        found = self.marginal(state.hyper, self.weights(state.hyper, state.lam))
        if not math.isfinite(found.density):
            raise FloatingPointError("A sweep started from a point of zero density.")
        return found

    def log_prior(self, hyper: Floats) -> float:
        density = likelihoods.log_priors(hyper, self.model.priors)
        if not self.scales:
            return density
        sigma, (typical, omega) = self.model.group_scales(hyper)
        if not ((self.scales.lowest <= sigma) & (sigma <= self.scales.highest)).all():
            return -math.inf
        tails = np.log1p((np.log(sigma / typical) / omega) ** 2 / POPULATION_DF).sum()
        return density - (POPULATION_DF + 1) / 2 * tails - sigma.size * np.log(omega)

    def likelihood(self, hyper: Floats) -> tuple[Likelihood, Floats]:
        """The rows and the family's own parameters, as the kernels take them."""
        rows = self._likelihood
        if self.scales:
            sigma = self.model.group_scales(hyper)[0][self.level]
            rows = self.family.likelihood(self.response._replace(se=sigma))
        return rows, hyper[self.model.own]

    def given_eta(self, hyper: Floats, eta: Floats) -> float:
        """The true log-likelihood, and the hyperparameters' log prior."""
        rows, own = self.likelihood(hyper)
        total = likelihoods.log_densities(rows, eta[None], own[None]).sum()
        return float(total) + self.log_prior(hyper)

    def predictor(self, latent: Floats) -> Floats:
        return self.origin + self.system.fitted(latent)

    def fit(self, at: Marginal, latent: Floats, eta: Floats | None = None) -> Fit:
        eta = self.predictor(latent) if eta is None else eta
        rows, own = self.likelihood(at.hyper)
        density, score, residual = np.empty(eta.size), np.empty(eta.size), self.working - eta
        likelihoods.evaluate(rows, eta, own, density, score)
        weighted = at.weights.factor * at.weights.rows * residual
        excess = density.sum() + 0.5 * (weighted @ residual)
        excess += rows.constant.sum() if self.scales else 0.0
        return Fit(latent, eta, float(excess), score - weighted)

    def transported(self, at: Marginal, epsilon: Floats) -> Fit:
        return self.fit(at, at.conditional.state(epsilon))

    def gradient(self, at: Marginal, fit: Fit) -> Floats:
        """That of the excess, in ε."""
        return at.conditional.gradient(self.system.gradient(fit.pull))

    def log_density(self, values: Point) -> float:
        """All these parts together, as a density of the PyMC model's variables."""
        model, state = self.model, self.model.state(values)
        at = self.marginal(state.hyper, self.weights(state.hyper, state.lam))
        epsilon = at.conditional.epsilon(state.latent, None)
        density = at.density + at.conditional.log_root - 0.5 * epsilon @ epsilon
        density += 0.0 if self.exact else self.fit(at, state.latent).excess
        if state.lam.size:
            half = state.hyper[model.parts["nu"]][0] / 2
            density += np.sum(special.xlogy(half - 1, state.lam) - half * state.lam)
            density += state.lam.size * (half * math.log(half) - math.lgamma(half))
        return float(density + model.log_jacobian(values))
