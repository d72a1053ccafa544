"""The population's mean response, if some covariates had given values in every fitted row.

This is standardisation, or the g-formula. In each draw the mean is

    (1/n) Σᵢ E g(offsetᵢ + xᵢβ + zᵢu),   u ~ N(0, Σ),

where g is the family's inverse link, and xᵢ, zᵢ and the offset are computed with those values. Here
x includes the bases of any curves. A process, such as ``ar1``, counts as one more Normal effect,
with the variance that it has among its own times or areas.

Every row in every draw is too much work for large data. Rows of nearly the same η and the same
variance zΣzᵀ then form a *cell*, which stands for them by their mean design. The spread of η within
it is added to that variance, which makes the cell's mean right to the second order.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from gibbsmith.core import results
from gibbsmith.core.errors import InputError
from gibbsmith.core.results import golden_sequence
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.regression.covariates import Covariate, Grid
from gibbsmith.models.regression.draws import Parameters
from gibbsmith.models.regression.group_effects import combinations
from gibbsmith.models.shared.predictive import BLOCK

#: Up to so many draws × rows × combinations, each row is a cell by itself.
EXACT_WORK = 30_000_000

#: A cell's width in η, and in the standard deviation of zu.
ETA_WIDTH, SD_WIDTH = 0.2, 0.1

#: The draws from which the spread within a cell is measured.
SPREAD_DRAWS = 20

#: For a figure, a sample of at least the second number of rows keeps rows × points near the first.
ROUGH_WORK, FEWEST_ROWS = 400_000, 20

#: A curve has at least the first number of points, the second in each wave, and at most the third.
POINTS, POINTS_A_WAVE, MOST_POINTS = 101, 24, 50_000
POINTS_A_KNOT = 5


@dataclass(frozen=True)
class Population:
    """The fitted rows and a fit's draws. `means` and `slopes` return draws × combinations."""

    draws: Parameters
    #: Whether η itself is averaged, and not the expected response.
    link: bool = False
    #: Whether offsets are left out, which makes a mean count a rate.
    rates: bool = False
    #: The columns of the fixed part that do not follow the covariates. They are held at their
    #: means; or, given a `held` covariate and its place, at their values there.
    frozen: tuple[int, ...] = ()
    held: tuple[Hashable, float] | None = None
    #: Whether a sample of the rows will do, as it does for a figure.
    rough: bool = False
    exact_work: int = EXACT_WORK

    @cached_property
    def covariates(self) -> dict[Hashable, Covariate]:
        table = self.draws.table
        return {name: Covariate.of(table, name) for name in table.covariates}

    @property
    def linear(self) -> bool:
        return self.link or self.draws.family.linear

    def sketch(self, points: int) -> Self:
        """This population for a curve of so many points: fewer draws, and a sample of rows."""
        most = (10_000_000 if self.linear else 200_000) // points
        step = -(-self.draws.count // max(most, 400))
        return replace(self, draws=self.draws.apply(lambda array: array[::step]), rough=True)

    def typical(self) -> Self:
        """The rows in groups, times and areas whose effects are all zero."""
        draws = self.draws
        return replace(self, draws=replace(draws, root=0 * draws.root, scatter=0 * draws.scatter))

    def means(self, grid: Grid) -> Floats:
        """The mean response at each combination of the grid."""
        total = np.zeros((self.draws.count, grid.size))
        for places, which, weights, exact in self._pieces(grid):
            design = self._design(places, which.size)
            self._add(total, design, self._cells(design, which, exact), which, weights)
        return total

    def designs(self, grid: Grid) -> Floats:
        """Combinations × terms: the mean of the fixed part's design."""
        terms = self.draws.fixed.shape[1]
        none = np.zeros((terms, self.draws.table.structured.width))
        units = replace(self.draws, fixed=np.eye(terms), nodes=none)
        return replace(self, draws=units, link=True, rates=True).means(grid).T

    def slopes(self, name: Hashable, grid: Grid) -> Floats:
        """The mean derivative of the response in a number, which the grid may set or leave."""
        total, moved = np.zeros((self.draws.count, grid.size)), False
        for places, which, weights, exact in self._pieces(grid):
            design = self._design(places, which.size)
            derivative = self._derivative(name, places, design)
            moved = moved or bool(derivative.any())
            cells = self._cells(design, which, exact)
            if self.linear:
                self._add(total, derivative, cells, which, weights)
                continue
            # A central difference along the derivative, which moves η by at most about 1e-4.
            eta, sd = self._moments(derivative)
            posterior_sd = self._eta(derivative, self._some).std(axis=0)
            step = 1e-4 / (np.max(np.abs(eta) + sd + posterior_sd) or 1.0)
            for shift in (step, -step):
                self._add(total, design + shift * derivative, cells, which, weights / (2 * shift))
        if not moved and name not in grid.places:
            raise InputError(
                f"The fit changes with {name!r} only in steps, so it has no slope. Use contrasts."
            )
        return total

    def along(self, covariate: Covariate, one_wave: bool = False) -> Floats:
        """Places over a covariate's range, close enough to follow every wave of its terms.

        If that would take too many, they cover only the start of the range. With `one_wave` they
        cover just the longest period, from the middle.
        """
        if covariate.labels is not None or np.unique(covariate.x).size == 2:
            return covariate.usual()
        low, span = covariate.x.min(), np.ptp(covariate.x)
        waves = self._waves(covariate)
        share = 1.05 / max(waves.min(), 1.05) if one_wave and waves.size else 1.0
        count = share * waves.max(initial=0) * POINTS_A_WAVE
        knots = [c.k for c in self.draws.table.structured.curves if covariate.name in c.covariates]
        count = np.maximum(count, POINTS_A_KNOT * max(knots, default=0))
        share *= min(MOST_POINTS / max(count / 3, 1), 1)
        low += one_wave * min(0.5, 1 - share) * span
        high = min(low + share * span, covariate.x.max())
        return np.linspace(low, high, int(np.clip(count, POINTS, MOST_POINTS)))

    def is_straight(self, covariate: Covariate) -> bool:
        """Whether η is a straight line in a number, whatever the other covariates are."""
        rows, (low, high) = self._probe_rows(), (covariate.x.min(), covariate.x.max())
        ends = (np.full(rows.size, end) for end in (low, high))
        first, last = (self._fixed_design(covariate, rows, end) for end in ends)
        shares = golden_sequence(rows.size)
        between = self._fixed_design(covariate, rows, low + shares * (high - low))
        missed = np.abs(between - first - shares[:, None] * (last - first))
        return bool((missed <= 1e-6 * np.abs(last - first).max(axis=0) + 1e-12 * abs(first)).all())

    def row_means(self) -> Floats:
        """Each fitted row's expected response, at typical values of the parameters."""
        rows, draws = self.draws.table.rows, self.draws
        eta, sd = self._moments(np.c_[rows.offset, rows.x, rows.basis, rows.z])
        own = {name: values.mean(axis=0, keepdims=True) for name, values in draws.own.items()}
        return draws.family.marginal(eta[None], sd[None] ** 2 + np.median(self.draws.scatter), own)[
            0
        ]

    # Rows and their designs. A design's columns are the offset, x and z.

    def _pieces(self, grid: Grid) -> Iterator[tuple[dict[Hashable, Floats], Ints, Floats, bool]]:
        """Runs of combinations × distinct rows: their places, combinations and weights."""
        given = grid.places
        free = {name: c.x for name, c in self.covariates.items() if name not in given}
        count = self.draws.table.rows.y.size
        cell, rows = combinations([np.zeros(count), *free.values()])
        weights = np.bincount(cell) / count
        most = max(ROUGH_WORK // grid.size, FEWEST_ROWS)
        if self.rough and rows.size > most:
            first = {name: np.full(rows.size, x[0]) for name, x in given.items()}
            design = self._design({name: x[rows] for name, x in free.items()} | first, rows.size)
            order = np.argsort(self._moments(design)[0], kind="stable")
            taken = weights[order].cumsum().searchsorted((np.arange(most) + 0.5) / most)
            rows, weights = rows[order[taken]], np.full(most, 1 / most)
        exact = grid.size * rows.size * self.draws.count <= self.exact_work
        width = SPREAD_DRAWS + self._coefficients.shape[1] + self.draws.root.shape[1] ** 2
        for piece in results.pieces(grid.size * rows.size, width, 4_000_000):
            which, row = np.divmod(np.arange(piece.start, piece.stop), rows.size)
            places = {name: x[rows[row]] for name, x in free.items()}
            yield places | {k: x[which] for k, x in given.items()}, which, weights[row], exact

    def _design(self, places: dict[Hashable, Floats], count: int) -> Floats:
        frame, table = pd.DataFrame(index=range(count)), self.draws.table
        numbers = [name for name in places if self.covariates[name].labels is None]
        for name, x in places.items():
            frame[name] = x if name in numbers else self.covariates[name].values(x)
        offset, x, z = table.designs(frame, numbers)
        design = np.c_[offset * (not self.rates), x, table.structured.basis(frame, numbers), z]
        if self.frozen:
            still = np.r_[table.rows.x.mean(axis=0), table.rows.basis.mean(axis=0)]
            if self.held:
                frame[self.held[0]] = self.held[1]
                still = np.c_[
                    table.trend.design(frame, numbers), table.structured.basis(frame, numbers)
                ]
            design[:, [1 + k for k in self.frozen]] = still[..., self.frozen]
        return design

    def _derivative(self, name: Hashable, places: dict[Hashable, Floats], design: Floats) -> Floats:
        """The design's derivative, by a difference on one side.

        That is the side which lies within the data, where a spline is defined, and has no jump.
        """
        x, fitted = places[name], self.covariates[name].x
        step = 1e-7 * np.minimum(np.ptp(fitted), np.where(x * fitted.min() > 0, np.abs(x), np.inf))
        step, sides = np.maximum(step, 16 * np.spacing(np.abs(x))), []
        for sign, end in ((1, fitted.max()), (-1, fitted.min())):
            nudged = x + sign * step
            nudged = np.where((x - end) * (nudged - end) <= 0, x - sign * step, nudged)
            change = self._design(places | {name: nudged}, x.size) - design
            sides.append(change / (nudged - x)[:, None])
        slope = np.where(np.abs(sides[0]) <= np.abs(sides[1]), *sides)
        # At an end of the range there is only one side, and it may have a jump.
        ranges = self._ranges
        return np.where((np.abs(slope) * step[:, None] > 0.1 * ranges) & (ranges > 0), 0.0, slope)

    @cached_property
    def _ranges(self) -> Floats:
        rows = self.draws.table.rows
        return np.hstack(
            [np.ptp(part, axis=0) for part in (rows.offset, rows.x, rows.basis, rows.z)]
        )

    def _probe_rows(self) -> Ints:
        return np.resize(results.spaced(self.draws.table.rows.y.size, 2000), 2000)

    def _fixed_design(self, covariate: Covariate, rows: Ints, x: Floats) -> Floats:
        """The offset and the fixed part of some rows, at other places of one covariate."""
        places = {name: each.x[rows] for name, each in self.covariates.items()}
        design = self._design(places | {covariate.name: x}, rows.size)
        return design[:, : 1 + self._coefficients.shape[1]]

    def _waves(self, covariate: Covariate) -> Floats:
        """For each column that moves with a number, how often it goes up and down over the range.

        That is its total variation over twice its height, measured at irregular places.
        """
        rows, span = self._probe_rows(), np.ptp(covariate.x)
        shares, step = golden_sequence(rows.size) * (1 - 1e-6), 1e-8
        here, near, far = (
            self._fixed_design(covariate, rows, covariate.x.min() + span * each)
            for each in (shares, shares + step, shares[::-1])
        )
        moves = np.abs(far - here).max(axis=0) > 1e-9 * np.abs(here).max(axis=0)
        variation = np.abs(near - here).mean(axis=0) / step
        return variation[moves] / (2 * np.ptp(here, axis=0)[moves])

    # Cells, and the draws of their means.

    @cached_property
    def _some(self) -> Ints:
        return results.spaced(self.draws.count, SPREAD_DRAWS)

    @cached_property
    def _covariance(self) -> Floats:
        """Σ, as draws × effects × effects."""
        return self.draws.root @ self.draws.root.swapaxes(1, 2)

    @cached_property
    def _coefficients(self) -> Floats:
        return np.hstack([self.draws.fixed, self.draws.curves])

    def _eta(self, design: Floats, which: Ints | slice = slice(None)) -> Floats:
        fixed = self._coefficients[which]
        return design[:, 0] + fixed @ design[:, 1 : 1 + fixed.shape[1]].T

    def _moments(self, design: Floats) -> tuple[Floats, Floats]:
        """Each row's η and the sd of its zu, at the posterior mean of β and the median of Σ."""
        fixed = self._coefficients.mean(axis=0)
        offset, x, z = np.split(design, [1, 1 + fixed.size], axis=1)
        variance = np.sum(z @ np.median(self._covariance, axis=0) * z, axis=1)
        return offset[:, 0] + x @ fixed, np.sqrt(variance.clip(0))

    def _cells(self, design: Floats, which: Ints, exact: bool) -> Ints:
        """Each row's cell. Cells are in the order of the combinations, and never span two."""
        if self.linear:
            return which - which[0]
        if exact:
            return np.arange(which.size)
        eta, sd = self._moments(design)
        return combinations([which, np.round(eta / ETA_WIDTH), np.round(sd / SD_WIDTH)])[0]

    def _add(self, total: Floats, design: Floats, cell: Ints, which: Ints, weights: Floats) -> None:
        """Add the rows' weighted responses to the totals of their combinations."""
        mass = np.bincount(cell, weights)
        average = sparse.csr_array((weights / mass[cell], (cell, np.arange(cell.size))))
        centres, combination = average @ design, np.empty(mass.size, dtype=np.int64)
        combination[cell] = which
        if not self.linear:
            z = design[:, 1 + self._coefficients.shape[1] :]
            products = average @ (z[:, :, None] * z[:, None]).reshape(cell.size, -1)
            within = average @ np.mean(self._eta(design - centres[cell], self._some) ** 2, axis=0)
            covariance = self._covariance.reshape(len(total), -1)
        for run in results.pieces(mass.size, len(total), BLOCK):
            values = self._eta(centres[run])
            if not self.linear:
                variance = (covariance @ products[run].T).clip(0) + within[run] + self.draws.scatter
                values = self.draws.family.marginal(values, variance, self.draws.own)
            found, starts = np.unique(combination[run], return_index=True)
            total[:, found] += np.add.reduceat(values * mass[run], starts, axis=1)
