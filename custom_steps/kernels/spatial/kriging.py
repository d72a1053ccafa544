"""Prediction at new places and times, given ψ, for any covariance.

With c the covariance between a new value and the data, v its variance and d its trend terms,
β and σ² integrate out to leave a Student t:

    centre = cᵀV⁻¹X + uᵀβ̂,    scale² = S²/dof · (v − cᵀV⁻¹c + uᵀ(DᵀV⁻¹D)⁻¹u),    u = d − DᵀV⁻¹c

If σ² is a part of ψ, it takes the place of S²/dof, and the distribution is Normal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel
from gibbsmith.custom_steps.kernels.spatial.cells import Cells
from gibbsmith.custom_steps.kernels.spatial.correlation import between, decompose
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi


class Targets(NamedTuple):
    """What to predict. With `noisy`, values include the site noise, the nugget and any `errors`.

    With `new_sites`, a target has its own site noise even at the very place of a fitted site.
    `errors` are known variances, on the scale of σ².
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
    """Predictions of one set of targets. Calls in a row that share R share their work.

    `site` gives the fitted site at which each target lies, or −1; `time` its place in `times`.
    """

    def __init__(self, data: Any, targets: Targets) -> None:
        self.targets, self.fitted = targets, (data.places, data.times)
        self.times, self.time = np.unique(targets.times, return_inverse=True)
        self.shares_offsets = targets.noisy and not targets.new_sites
        self._coloured: tuple[tuple[float, ...], Callable[[Floats], Floats]] | None = None

    @cached_property
    def site(self) -> Ints:
        distance, nearest = KDTree(self.fitted[0]).query(self.targets.places)
        return np.where(distance == 0.0, nearest, -1)

    @abstractmethod
    def given(self, data: Any, psi: Psi) -> tuple[Floats, Floats, Floats]:
        """cᵀV⁻¹A, v − cᵀV⁻¹c, and the Cholesky factor of AᵀV⁻¹A."""

    @abstractmethod
    def correction(
        self, data: Any, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: Any
    ) -> Floats:
        """cᵀV⁻¹ (X − Dβ − σ X′), where X′ is `signal`, as times × sites, plus new noise."""

    def variance(self, psi: Psi) -> float:
        """v, but for known errors."""
        return 1.0 + psi.omega + (psi.kappa + psi.gamma2 if self.targets.noisy else 0.0)

    def student(self, data: Any, psi: Psi) -> tuple[Floats, Floats]:
        """The centre and scale of each target's predictive distribution."""
        products, left, factor = self.given(data, psi)
        white = (self.targets.design - products[:, :-1]) @ np.linalg.inv(factor[:-1, :-1]).T
        # The kriging variance can fall below zero only by rounding, at a site with no nugget.
        left = np.maximum(left, 0.0) + np.einsum("ij,ij->i", white, white)
        left *= psi.sigma2 or factor[-1, -1] ** 2 / data.dof
        if self.targets.errors is not None:
            left += self.targets.errors
        return products[:, -1] + white @ factor[-1, :-1], np.sqrt(left)

    def draw(
        self, data: Any, psi: Psi, beta: Floats, sigma2: float, rng: np.random.Generator
    ) -> Floats:
        """One joint draw of all the targets."""
        drawn = self.targets.design @ beta + self.draw_fields(data, psi, beta, sigma2**0.5, rng)
        if self.targets.noisy:
            errors = 0.0 if self.targets.errors is None else self.targets.errors
            drawn += np.sqrt(sigma2 * psi.gamma2 + errors) * rng.standard_normal(drawn.size)
        return drawn

    def draw_fields(
        self, data: Any, psi: Psi, beta: Floats, sigma: float, rng: np.random.Generator
    ) -> Floats:
        """The targets less their trend and nugget.

        The data and the targets are simulated together from the prior. Kriging the difference
        between the real data and the simulated corrects that to a draw from the posterior.
        """
        places, place, times, time = self.together
        if self._coloured is None or self._coloured[0] != psi.spatial:
            self._coloured = psi.spatial, self.colour(places, psi)
        white = np.broadcast_to(rng.standard_normal(len(places)), (times.size, len(places)))
        if psi.omega:
            changing = autoregress(rng.standard_normal(white.shape), psi.rho ** np.diff(times))
            white = white + np.sqrt(psi.omega) * changing
        field = np.broadcast_to(self._coloured[1](white), white.shape)
        quirks = np.sqrt(psi.kappa) * rng.standard_normal(len(places))
        sites, count = map(len, self.fitted)
        signal = (field + quirks)[np.ix_(time[:count], place[:sites])]
        new = field[time[count:][self.time], place[sites:]]
        if self.targets.noisy:
            new += quirks[place[sites:]]
        return sigma * new + self.correction(data, psi, beta, sigma, signal, rng)

    def colour(self, places: Floats, psi: Psi) -> Callable[[Floats], Floats]:
        """What gives rows of white noise the correlation R of these places."""
        root = _square_root(between(places, places, psi))
        return lambda white: white @ root.T

    @cached_property
    def together(self) -> tuple[Floats, Ints, Floats, Ints]:
        """All distinct places and times, with the position of each fitted one and each target's."""
        together = np.vstack([self.fitted[0], self.targets.places])
        places, place = np.unique(together, axis=0, return_inverse=True)
        times, time = np.unique(np.append(self.fitted[1], self.times), return_inverse=True)
        return places, place.ravel(), times, time


class CellKriging(Kriging):
    """Prediction from the means of the `used` cells, which have `positions` in the fitted panel."""

    def __init__(self, cells: Cells, targets: Targets) -> None:
        super().__init__(cells, targets)
        self.cells, self.positions = cells, (cells.time, cells.site)
        self.used: Ints | slice = slice(None)

    @abstractmethod
    def project(self, psi: Psi, means: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """cᵀC⁻¹ times the columns of `means`, and v − cᵀC⁻¹c."""

    def weigh(self, psi: Psi, values: Floats, noise: Floats) -> Floats:
        """cᵀC⁻¹ times one column."""
        return self.project(psi, values[:, None], noise)[0][:, 0]

    def given(self, data: Cells, psi: Psi) -> tuple[Floats, Floats, Floats]:
        pool = data.pool(psi).of(self.used)
        return *self.project(psi, pool.means, pool.noise), data.covariance(psi).factor(data)

    def correction(
        self, data: Cells, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: Any
    ) -> Floats:
        pool = data.pool(psi).of(self.used)
        return self.weigh(
            psi, pool.unexplained(beta, sigma, signal[self.positions], rng), pool.noise
        )


@kernel
def autoregress(white: Floats, decay: Floats) -> Floats:
    """Turn rows of white noise, in place, into rows with these correlations to the one before."""
    for t in range(1, len(white)):
        fresh = np.sqrt(1.0 - decay[t - 1] ** 2)
        for i in range(white.shape[1]):
            white[t, i] = decay[t - 1] * white[t - 1, i] + fresh * white[t, i]
    return white


def _square_root(correlation: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(correlation), float)
    except np.linalg.LinAlgError:
        values, vectors = decompose(correlation)
        return vectors * np.sqrt(values)
