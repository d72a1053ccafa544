"""``bym2(area)``: neighbouring areas are alike (Riebler, Sørbye, Simpson and Rue, 2016).

An area's effect is v + s. The v are independent N(0, sd² (1 − φ)), for the ``spatial_share`` φ. The
s are an intrinsic conditional autoregression, whose log density is −½ c Σ (s_i − s_j)² / (sd² φ)
over the pairs of neighbours. As Freni-Sterrantino, Ventrucci and Rue (2018) advise, in each
connected component of the map the s sum to zero, and c gives their variances a geometric mean of
sd² φ. An island's s is N(0, sd² φ).

The term's values are all the v, and then all the s.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.random import Generator
from scipy import sparse
from scipy.sparse import csgraph

from gibbsmith.core import checks
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError
from gibbsmith.core.labels import Known, shown
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.latent.cholesky import Cholesky
from gibbsmith.models.shared.findings import Estimate, Finding, Quantity, Spread
from gibbsmith.models.shared.formula import Parsed, Written
from gibbsmith.models.shared.structured.adjacency import FORMS, Adjacency
from gibbsmith.models.shared.structured.base import PLACE, Process, TermDraws

MOST_AREAS = 200_000


class Areas(Process):
    """The nodes are the areas of the adjacency, with data or without.

    A place that is left out has its area in `left`, and −1 in `right`.
    """

    dependence, priors = "spatial_share", {"share_a": 0.5, "share_b": 0.5}

    def __init__(
        self, written: Written, parsed: Parsed, fitted: pd.DataFrame, adjacency: Adjacency | None
    ) -> None:
        self.text, self.effects = written.text, [written.text]
        self.column = parsed.variables[written.variable].column
        if adjacency is None:
            raise InputError(f"{self.text} needs adjacency=, which is {FORMS}.")
        self.index, self.pairs = adjacency.areas.rename(self.column), adjacency.pairs
        self.count = count = len(self.index)
        if count > MOST_AREAS:
            raise InputError(f"adjacency has {count:,} areas; the limit is {MOST_AREAS:,}.")
        self.size, self._known = 2 * count, Known(self.index, f"Column {self.column!r}")
        self._empty = count - np.unique(self.locate(fitted)["left"]).size
        graph = sparse.csr_array((np.ones(len(self.pairs)), self.pairs.T), (count, count))
        self.component = csgraph.connected_components(graph, directed=False)[1]
        self._sizes = sizes = np.bincount(self.component)[self.component]
        members = np.split(
            self.component.argsort(kind="stable"), np.bincount(self.component).cumsum()
        )
        self._sums = [count + each for each in members if each.size > 1]
        first = np.array([each[0] for each in members[:-1]])[self.component]

        # With the first area of each component tied to zero, the Laplacian has an inverse.
        laplacian = sparse.csr_array(csgraph.laplacian(graph + graph.T))
        tied = sparse.tril(
            laplacian + sparse.diags_array(1.0 * (first == np.arange(count)))
        ).tocoo()
        try:
            self._cholesky = cholesky = Cholesky(count, tied.row, tied.col)
        except MemoryError:
            raise InputError("adjacency joins too many distant areas to be a map.") from None
        self._lower = np.zeros(cholesky.index.size)
        self._lower[cholesky.places(tied.row, tied.col)] = tied.data
        log_root = cholesky.factor(self._lower)
        totals = cholesky.backward(self._lower, cholesky.forward(self._lower, np.ones(count)))
        totals, variances = totals[cholesky.rank], cholesky.variances(self._lower)[cholesky.rank]
        variances += (self._total(totals) / sizes - 2 * totals) / sizes + (sizes == 1)
        #: For each area, the c of its component.
        self.scaling = np.exp(self._total(np.log(variances)) / sizes)
        self._structure = sparse.diags_array(self.scaling) @ laplacian
        # By Kirchhoff's theorem, a Laplacian's eigenvalues multiply to its size times |tied|.
        logs = (sizes - 1) * np.log(self.scaling) + np.log(sizes)
        self._log_root = log_root + 0.5 * float(np.sum(logs / sizes))

        # Adding a multiple of s_first Σ s changes nothing where the sum is zero. This one makes the
        # precision positive definite, and leaves it sparse.
        weights = self.scaling / (sizes * variances[first]) * np.where(sizes > 1, 1.0, 0.5)
        hub = sparse.csr_array((weights, (np.arange(count), first)), (count, count))
        self._entries = sparse.tril(self._structure + hub + hub.T).tocoo()

    def _total(self, values: Floats) -> Floats:
        """For each area, the sum over its component."""
        return np.bincount(self.component, values)[self.component]

    @property
    def sums(self) -> list[Ints]:
        return self._sums

    @property
    def pattern(self) -> Ints:
        return np.hstack(
            [super().pattern[:, : self.count], self.count + np.array(self._entries.coords)]
        )

    def labels(self) -> list[str]:
        areas = list(map(shown, self.index))
        return [f"{self.text}[{area}, {part}]" for part in ("own", "spatial") for area in areas]

    def scale(self, sd: Any, dependence: Any) -> Any:
        spatial = np.arange(self.size) >= self.count
        return sd * (1 - dependence) ** 0.5 * ~spatial + sd * dependence**0.5 * spatial

    def precision(self, sd: Floats, dependence: Floats) -> tuple[Floats, float]:
        own, spatial = 1 / (sd[0] ** 2 * (1 - dependence[0])), 1 / (sd[0] ** 2 * dependence[0])
        entries = np.concatenate([np.full(self.count, own), spatial * self._entries.data])
        return entries, self.count * np.log(own) + (self.count - len(self.sums)) * np.log(spatial)

    def log_density(self, raw: Any, dependence: Any) -> Any:
        first, second = (pt.constant(self.count + areas) for areas in self.pairs.T)
        squares = (self.scaling[self.pairs[:, 0]] * (raw[first] - raw[second]) ** 2).sum()
        alone = np.r_[np.ones(self.count), self._sizes == 1]
        return self._log_root - 0.5 * (squares + (alone * raw**2 + self.means(raw) ** 2).sum())

    def draw_raw(self, dependence: Floats, rng: Generator) -> Floats:
        raw, cholesky = super().draw_raw(dependence, rng), self._cholesky
        for row in raw[:, self.count :]:
            row[:] = cholesky.backward(self._lower, row.copy())[cholesky.rank] / self.scaling**0.5
        return raw - self.means(raw) + self.means(super().draw_raw(dependence, rng))

    def locate(self, frame: pd.DataFrame) -> np.ndarray:
        values, places = checks.column(frame, self.column, "new_data"), np.zeros(len(frame), PLACE)
        codes, met = checks.factorize(values, f"Column {self.column!r}")
        if (codes < 0).any():
            rows = listing(frame.index[codes < 0])
            raise InputError(f"new_data has no {self.column!r} in row {rows}.")
        others = "adjacency lacks. Any area that it lists can be predicted, even without data:"
        places["left"] = places["right"] = self._known.require(met, others)[codes]
        return places

    def slots(self, nodes: Ints) -> list[Ints]:
        return [nodes, self.count + nodes]

    def left_out(self, places: np.ndarray) -> np.ndarray:
        places = places.copy()
        places["right"] = -1
        return places

    def moments(self, draws: TermDraws, places: np.ndarray) -> tuple[Floats, Floats]:
        """An area's effect given those of all the others, in which two directions are free.

        One is its own v. The other adds δ to its s, and then moves δ/n from each s of its component
        of n areas to keep their sum, and into the others' v to keep their effects.
        """
        area, (v, s) = places["left"], np.split(draws.values, 2, axis=1)
        own, spatial = draws.sd**2 * (1 - draws.dependence), draws.sd**2 * draws.dependence
        n, island = self._sizes[area], self._sizes[area] == 1
        parts, which = np.unique(self.component[area], return_inverse=True)
        others = (v @ (self.component[:, None] == parts))[:, which] - v[:, area]
        rows = self._structure[area]
        near = np.unique(rows.indices)
        slope = -(s[:, near] @ rows[:, near].T) / spatial - others / (n * own)
        precision = self._structure.diagonal()[area] / spatial + (n - 1) / (n**2 * own) + island
        mean = (s[:, area] + (1 - 1 / n) * slope / precision) * ~island
        return mean, own + (1 - 1 / n) ** 2 / precision + spatial * island

    def equation(self) -> str:
        return f"{self.text}: of variance sd², of which spatial_share is shared with neighbours"

    def facts(self) -> list[str]:
        islands = self.index[self._sizes == 1]
        parts = [
            f"{counted(self.count, 'area')}, with {counted(len(self.pairs), 'pair')} of neighbours"
        ]
        parts += [f"{len(self.sums)} separate groups of areas"] * (len(self.sums) > 1)
        parts += [f"{counted(len(islands), 'island')}: {listing(islands, 4)}"] * bool(len(islands))
        return parts + [f"{counted(self._empty, 'area')} without data"] * bool(self._empty)

    def findings(self, draws: TermDraws, predictor: str) -> list[Finding]:
        spread = Spread(predictor, str(self.column), Estimate.of(draws.sd), self.count)
        subject = "The share of that variance which neighbours have in common is"
        share = Quantity(subject, Estimate.of(100 * draws.dependence), "%")
        return [replace(spread, more=[share] * spread.apparent)]
