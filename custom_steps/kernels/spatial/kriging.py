"""Prediction at new places and times, given ψ.

With c the covariance between a new value and the data, v its variance and d its trend terms,
β and σ² integrate out to leave a Student t:

    centre = cᵀV⁻¹X + uᵀβ̂,    scale² = S²/dof · (v − cᵀV⁻¹c + uᵀ(DᵀV⁻¹D)⁻¹u),    u = d − DᵀV⁻¹c
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.correlation import ar1, decompose, matern
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout, Psi


class Targets(NamedTuple):
    """What to predict. With `noisy`, values include the site noise and the nugget.

    With `new_sites`, a target has its own site noise even at the very place of a fitted site.
    """

    places: Floats
    times: Floats
    design: Floats
    noisy: bool
    new_sites: bool = False


class Kriging:
    """Predictions of one set of targets. Calls in a row that share (ν, φ) share their work."""

    def __init__(self, layout: Layout, targets: Targets) -> None:
        self.targets = targets
        self._distances = cdist(targets.places, layout.places)
        self._at_site, self._site = np.nonzero(self._distances == 0.0)
        self._times, self._time = np.unique(targets.times, return_inverse=True)
        self._rows: list[Ints | slice] = [slice(None)]
        if self._times.size > 1:
            self._rows = [np.flatnonzero(self._time == k) for k in range(self._times.size)]
        # For each target that would fill a gap, the rows of the panel that are empty at its time.
        empty = np.zeros(layout.columns.shape[1:], dtype=bool)
        empty[layout.gaps] = targets.noisy and not targets.new_sites
        gaps = empty.T[self._site] & (targets.times[self._at_site, None] == layout.times)
        fills = gaps.any(axis=1)
        self._in_gap, self._gaps = self._at_site[fills], (gaps[fills], self._site[fills])
        self._key: tuple[float, float] | None = None
        self._root: tuple[tuple[float, float], Floats, Ints] | None = None

    def student(self, layout: Layout, psi: Psi) -> tuple[Floats, Floats]:
        """The centre and scale of each target's predictive t, which has `layout.dof` degrees."""
        covariance = Covariance(layout, psi)
        factor = covariance.factor(layout)
        products, explained = self._project(layout, covariance, layout.columns)
        variance = 1.0 + psi.omega + (psi.kappa + psi.gamma2 if self.targets.noisy else 0.0)
        if psi.omega and self._in_gap.size:
            products[self._in_gap], own = self._given_others(layout, covariance)
            explained[self._in_gap] = variance - own
        white = (self.targets.design - products[:, :-1]) @ np.linalg.inv(factor[:-1, :-1]).T
        # The kriging variance can fall below zero only by rounding, at a site with no nugget.
        left = np.maximum(variance - explained, 0.0) + np.einsum("ij,ij->i", white, white)
        centre = products[:, -1] + white @ factor[-1, :-1]
        return centre, factor[-1, -1] * np.sqrt(left / layout.dof)

    def draw(
        self, layout: Layout, psi: Psi, beta: Floats, sigma2: float, rng: np.random.Generator
    ) -> Floats:
        """One joint draw of all the targets.

        The data and the targets are simulated together from the prior. Kriging the difference
        between the real data and the simulated corrects that to a draw from the posterior.
        """
        root, place = self._joint_root(layout, psi)
        times, time = np.unique(np.append(layout.times, self._times), return_inverse=True)
        values, vectors = decompose(1.0 + psi.omega * ar1(times, times, psi.rho))
        field = vectors * np.sqrt(values) @ rng.standard_normal((times.size, len(root))) @ root.T
        quirks = np.sqrt(psi.kappa) * rng.standard_normal(len(root))
        (count, sites), nugget = layout.columns.shape[1:], np.sqrt(psi.gamma2)
        data = (field + quirks)[np.ix_(time[:count], place[:sites])] * layout.weights
        data += nugget * rng.standard_normal(data.shape)
        new = field[time[count:][self._time], place[sites:]]
        if self.targets.noisy:
            new += quirks[place[sites:]] + nugget * rng.standard_normal(new.size)
        sigma = np.sqrt(sigma2)
        difference = (layout.residual(beta) - sigma * data)[None]
        correction = self._project(layout, Covariance(layout, psi), difference)[0][:, 0]
        return self.targets.design @ beta + sigma * new + correction

    def _given_others(self, layout: Layout, covariance: Covariance) -> tuple[Floats, Floats]:
        """cᵀV⁻¹A and the variance of the targets in gaps, without the values imputed there.

        Those would pin a target down, and its density would be a comb of narrow spikes. The m gaps
        at one site and time differ only by the nugget, so their mean has the precision mλ, where
        λ = m Pᵢᵢ − (m − 1)/γ².
        """
        (rows, sites), gamma2 = self._gaps, covariance.psi.gamma2
        m = rows.sum(axis=1)
        precision = np.sum(rows * covariance.precisions().T[sites], axis=1) - (m - 1) / gamma2
        value, pull = (
            np.einsum("nt,ktn->nk", rows / m[:, None], panels[..., sites])
            for panels in (layout.columns, covariance.solve(layout.columns))
        )
        return value - pull / precision[:, None], 1 / (m * precision) + gamma2 * (1 - 1 / m)

    def _project(
        self, layout: Layout, covariance: Covariance, panels: Floats
    ) -> tuple[Floats, Floats]:
        """cᵀV⁻¹a for each panel a, and cᵀV⁻¹c.

        In block i, c = rᵢ (h + ω Qᵀk) + κ U[s, i] h. Here r is the target's rotated correlation
        with the sites, k its correlation with the times, and s its site, if it is at one.
        """
        psi = covariance.psi
        if self._key != (psi.nu, psi.phi):
            basis = layout.weights[:, None] * covariance.site_basis
            self._near = matern(self._distances, psi.phi, psi.nu) @ basis
            self._near_squared, self._key = self._near**2, (psi.nu, psi.phi)
        in_time = psi.omega * ar1(self._times, layout.times, psi.rho) @ covariance.time_basis
        profiles = np.vstack([covariance.h + in_time, covariance.h])
        white = covariance.whiten(np.repeat(profiles[:, :, None], len(layout.places), axis=2))
        data = covariance.whiten(covariance.rotate(panels))
        cross = white.transpose(2, 0, 1) @ data.transpose(2, 1, 0)
        own = np.einsum("aji,aji->ai", white, white)
        products = np.empty((len(self._near), len(panels)))
        explained = np.empty(len(self._near))
        for k, rows in enumerate(self._rows):
            products[rows] = self._near[rows] @ cross[:, k]
            explained[rows] = self._near_squared[rows] @ own[k]
        if psi.kappa and self.targets.noisy and not self.targets.new_sites:
            rows, quirk = self._at_site, psi.kappa * covariance.site_basis[self._site]
            mixed = np.einsum("aji,ji->ai", white, white[-1])[self._time[rows]]
            products[rows] += quirk @ cross[:, -1]
            explained[rows] += np.vecdot(quirk, 2 * self._near[rows] * mixed + quirk * own[-1])
        return products, explained

    def _joint_root(self, layout: Layout, psi: Psi) -> tuple[Floats, Ints]:
        """A square root of R over all distinct places, and the place of each site and target."""
        if self._root is None or self._root[0] != (psi.nu, psi.phi):
            together = np.vstack([layout.places, self.targets.places])
            places, place = np.unique(together, axis=0, return_inverse=True)
            values, vectors = decompose(matern(cdist(places, places), psi.phi, psi.nu))
            self._root = ((psi.nu, psi.phi), vectors * np.sqrt(values), place.ravel())
        return self._root[1:]
