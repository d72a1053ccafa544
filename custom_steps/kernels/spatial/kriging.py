"""Universal kriging and conditional simulation, for any covariance of the spatial model.

The records are X ~ N(Dβ, σ²V(ψ)), and A = [D X]. A target has the trend terms d, the variance σ²v
and the covariances σ²c with the records. Given ψ, with β and σ² integrated out, it is Student t:

    centre = cᵀV⁻¹X + uᵀβ̂,    scale² = S²/dof · (v − cᵀV⁻¹c + uᵀ(DᵀV⁻¹D)⁻¹u),    u = d − DᵀV⁻¹c

Here β̂ is the generalised least-squares estimate, and S² its residual sum of squares. If σ² is a
part of ψ, it takes the place of S²/dof, and the distribution is Normal. `Psi` defines ψ and V.
`data` is a `Panel` or `CellMeans`, and each has a subclass of `Kriging` that solves with its V.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi, ar1, correlations, decompose


class Targets(NamedTuple):
    """What to predict: a row of `places`, a time and a row of trend terms for each target.

    A `noisy` target includes the site effect, the nugget and any `errors`, which are known
    variances in the units of σ². With `new_sites`, it has a site effect of its own even at the
    very place of a fitted site.
    """

    places: Floats
    times: Floats
    design: Floats
    noisy: bool
    new_sites: bool = False
    errors: Floats | None = None

    def take(self, rows: Any) -> "Targets":
        """Some of the targets."""
        some = self.places[rows], self.times[rows], self.design[rows]
        errors = None if self.errors is None else self.errors[rows]
        return Targets(*some, self.noisy, self.new_sites, errors)


class Kriging(ABC):
    """Predictions of one set of targets. Successive calls with the same ν and φ share work.

    `times` are the targets' distinct times, and `time` is each target's position among them.
    """

    def __init__(self, data: Any, targets: Targets) -> None:
        self.data, self.targets, self.sites = data, targets, data.places
        self.times, self.time = np.unique(targets.times, return_inverse=True)
        self.shares_site_effects = targets.noisy and not targets.new_sites
        self._simulator: tuple[tuple[float, ...], Callable[[Floats], Floats]] | None = None

    @cached_property
    def site(self) -> Ints:
        """The fitted site at which each target lies, or −1."""
        distance, nearest = KDTree(self.sites).query(self.targets.places)
        return np.where(distance == 0.0, nearest, -1)

    @cached_property
    def union(self) -> tuple[Floats, Ints, Floats, Ints]:
        """The distinct places and times of the data and the targets, which are simulated together.

        Returns the places, the position among them of each site and then each target, the times,
        and the position among those of each fitted time and then each of `times`.
        """
        together = np.vstack([self.sites, self.targets.places])
        places, place = np.unique(together, axis=0, return_inverse=True)
        times, time = np.unique(np.append(self.data.times, self.times), return_inverse=True)
        return places, place.ravel(), times, time

    @abstractmethod
    def condition(self, psi: Psi, gap: Floats) -> tuple[Floats, Floats, Floats]:
        """cᵀV⁻¹A as targets × columns, v − cᵀV⁻¹c, and the Cholesky factor of AᵀV⁻¹A.

        `gap` holds the imputed values of X, if the data have any.
        """

    @abstractmethod
    def correction(
        self, psi: Psi, gap: Floats, beta: Floats, sigma: float, signal: Floats, rng: Generator
    ) -> Floats:
        """cᵀV⁻¹ (X − Dβ − σX′), where X′ is `signal`, as times × sites, plus new noise."""

    def variance(self, psi: Psi) -> float:
        """The prior variance v of a target, without any known error."""
        return 1.0 + psi.omega + (psi.kappa + psi.gamma2 if self.targets.noisy else 0.0)

    def predictive(self, psi: Psi, gap: Floats) -> tuple[Floats, Floats]:
        """The centre and scale of each target's predictive distribution."""
        products, variance, factor = self.condition(psi, gap)
        white = (self.targets.design - products[:, :-1]) @ np.linalg.inv(factor[:-1, :-1]).T
        # The kriging variance can fall below zero only by rounding, at a site with no nugget.
        variance = np.maximum(variance, 0.0) + np.einsum("ij,ij->i", white, white)
        variance *= psi.sigma2 or factor[-1, -1] ** 2 / self.data.dof
        if self.targets.errors is not None:
            variance += self.targets.errors
        return products[:, -1] + white @ factor[-1, :-1], np.sqrt(variance)

    def draw(self, psi: Psi, gap: Floats, beta: Floats, sigma2: float, rng: Generator) -> Floats:
        """One joint draw of all the targets, by conditional simulation.

        The data and the targets are simulated together from the prior. Kriging the difference
        between the real data and the simulated corrects that to a draw from the posterior.
        """
        places, place, times, time = self.union
        if self._simulator is None or self._simulator[0] != psi.spatial:
            self._simulator = psi.spatial, self.field_simulator(places, psi)
        white = np.broadcast_to(rng.standard_normal(len(places)), (times.size, len(places)))
        if psi.omega:
            changing = _autoregress(rng.standard_normal(white.shape), psi.rho ** np.diff(times))
            white = white + np.sqrt(psi.omega) * changing
        field = np.broadcast_to(self._simulator[1](white), white.shape)
        effects = np.sqrt(psi.kappa) * rng.standard_normal(len(places))
        sites, count, sigma = len(self.sites), self.data.times.size, sigma2**0.5
        signal = (field + effects)[np.ix_(time[:count], place[:sites])]
        new = field[time[count:][self.time], place[sites:]]
        if self.targets.noisy:
            new += effects[place[sites:]]
        new = sigma * new + self.correction(psi, gap, beta, sigma, signal, rng)
        if self.targets.noisy:
            errors = 0.0 if self.targets.errors is None else self.targets.errors
            new += np.sqrt(sigma2 * psi.gamma2 + errors) * rng.standard_normal(new.size)
        return self.targets.design @ beta + new

    def field_simulator(self, places: Floats, psi: Psi) -> Callable[[Floats], Floats]:
        """The function z ↦ Lz on rows of white noise, where LLᵀ is the places' correlation R."""
        correlation = correlations(places, places, psi)
        try:
            factor = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            values, vectors = decompose(correlation)
            factor = vectors * np.sqrt(values)
        return lambda white: white @ factor.T


@kernel
def _autoregress(white: Floats, decay: Floats) -> Floats:
    """Turn columns of white noise into AR(1) series, in place. Rows t and t + 1 get `decay[t]`."""
    for t in range(1, len(white)):
        fresh = np.sqrt(1.0 - decay[t - 1] ** 2)
        for i in range(white.shape[1]):
            white[t, i] = decay[t - 1] * white[t - 1, i] + fresh * white[t, i]
    return white


class Draws(NamedTuple):
    """Posterior draws, one a row: ψ with the columns of `Psi`, β, σ², and any imputed values."""

    psi: Floats
    trend: Floats
    sigma2: Floats
    gap: Floats

    def at(self, k: int) -> tuple[Psi, Floats, Floats, float]:
        """ψ, the imputed values, β and σ² of draw k."""
        return Psi(*self.psi[k].tolist()), self.gap[k], self.trend[k], self.sigma2[k]

    def in_order(self, chosen: Ints) -> Ints:
        """The order of `chosen` in which draws that share (ν, φ), and so a cache, are together."""
        return np.lexsort((self.psi[chosen, 1], self.psi[chosen, 0]))

    def groups(self, leading: int) -> Iterator[tuple[Psi, Ints]]:
        """Group the draws by the `leading` parts of ψ. Yields each group's first ψ and its rows."""
        group = np.unique(self.psi[:, :leading], axis=0, return_inverse=True)[1].ravel()
        for same in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
            yield self.at(same[0])[0], same

    def predict(self, kriging: Kriging, chosen: Ints, rng: Generator) -> Floats:
        """A joint draw of the targets for each of the `chosen` draws."""
        out = np.empty((chosen.size, len(kriging.targets.places)))
        for position in self.in_order(chosen):
            out[position] = kriging.draw(*self.at(chosen[position]), rng)
        return out


def draw_whitened_field(
    data: Any, psi: Psi, gap: Floats, beta: Floats, sigma2: float, rng: Generator
) -> tuple[Floats, Floats]:
    """Draw Z (times × sites) and q (sites) given the data, by conditional simulation.

    They are the standard Normal variables of the non-centred model, with J a matrix of ones:
    (X − Dβ)/σ = (J + ωK)^½ Z R^½ + √κ q + γε.
    """
    e, sites = data.spectrum(psi)[:2]
    k, times = decompose(1.0 + psi.omega * ar1(data.times, data.times, psi.rho))

    def colour(panel: Floats) -> Floats:
        """(J + ωK)^½ panel R^½."""
        return times @ (np.sqrt(np.outer(k, e)) * (times.T @ panel @ sites)) @ sites.T

    field, effects = rng.standard_normal((k.size, e.size)), rng.standard_normal(e.size)
    signal = colour(field) + psi.kappa**0.5 * effects
    alpha = data.completed(gap).solve_discrepancy(psi, beta, sigma2**0.5, signal, rng) / sigma2**0.5
    return field + colour(alpha), effects + psi.kappa**0.5 * alpha.sum(axis=0)
