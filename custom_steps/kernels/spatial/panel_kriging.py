"""Prediction from a completed panel, in the basis where its covariance falls into blocks."""

from typing import Any

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.correlation import ar1, between
from gibbsmith.custom_steps.kernels.spatial.covariance import Covariance, Layout
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi


class PanelKriging(Kriging):
    """From all the cells of a panel, the imputed ones included."""

    def __init__(self, layout: Layout, targets: Targets) -> None:
        super().__init__(layout, targets)
        self._rows: list[Ints | slice] = [slice(None)]
        if self.times.size > 1:
            self._rows = [np.flatnonzero(self.time == k) for k in range(self.times.size)]
        site = self.site if self.shares_offsets else np.empty(0, dtype=np.intp)
        self._at_site, self._site = np.flatnonzero(site >= 0), site[site >= 0]
        # For each target that would fill a gap, the rows of the panel that are empty at its time.
        empty = np.zeros(layout.columns.shape[1:], dtype=bool)
        empty[layout.gaps] = True
        gaps = empty.T[self._site] & (targets.times[self._at_site, None] == layout.times)
        fills = gaps.any(axis=1)
        self._in_gap, self._gaps = self._at_site[fills], (gaps[fills], self._site[fills])
        self._key: tuple[float, ...] | None = None

    def given(self, data: Layout, psi: Psi) -> tuple[Floats, Floats, Floats]:
        covariance = Covariance(data, psi)
        products, explained = self._project(data, covariance, data.columns)
        left = self.variance(psi) - explained
        if psi.omega and self._in_gap.size:
            products[self._in_gap], left[self._in_gap] = self._given_others(data, covariance)
        return products, left, covariance.factor(data)

    def correction(
        self, data: Layout, psi: Psi, beta: Floats, sigma: float, signal: Floats, rng: Any
    ) -> Floats:
        difference = data.unexplained(psi, beta, sigma, signal * data.weights, rng)[None]
        return self._project(data, Covariance(data, psi), difference)[0][:, 0]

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
        if self._key != psi.spatial:
            basis = layout.weights[:, None] * covariance.site_basis
            self._near = between(self.targets.places, layout.places, psi) @ basis
            self._near_squared, self._key = self._near**2, psi.spatial
        in_time = psi.omega * ar1(self.times, layout.times, psi.rho) @ covariance.time_basis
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
        if psi.kappa and self.shares_offsets:
            rows, quirk = self._at_site, psi.kappa * covariance.site_basis[self._site]
            mixed = np.einsum("aji,ji->ai", white, white[-1])[self.time[rows]]
            products[rows] += quirk @ cross[:, -1]
            explained[rows] += np.vecdot(quirk, 2 * self._near[rows] * mixed + quirk * own[-1])
        return products, explained
