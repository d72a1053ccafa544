"""The small steps of the Dirichlet process mixture, and its sweep step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
from scipy.cluster.vq import vq

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.cluster_labels import Clustering, State
from gibbsmith.custom_steps.kernels.mixture.blocked import Moves, run_passes, run_rounds
from gibbsmith.custom_steps.kernels.mixture.glide import glide
from gibbsmith.custom_steps.kernels.mixture.problem import stand_ins
from gibbsmith.custom_steps.kernels.shared import cluster_moves, clusters
from gibbsmith.custom_steps.kernels.shared.cluster_moves import Plan
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.mixture.inputs import Inputs

SPLIT_MERGES = 2

#: For one variable, and for several. More would make the first sweep quadratic in n.
MOST_STARTING_CLUSTERS = 500, 30

#: Above so many records, clusters drift too slowly under single-record moves. Each sweep of one
#: variable then adds a glide on so many points, and one of d variables PASSES / d² blocked passes.
MANY_RECORDS, GLIDE_POINTS, PASSES = 1000, 160, 24

#: a and S hold each other back. Their passes read only sums, so many records afford one for each
#: so many, up to a limit.
RECORDS_A_BASE_PASS, MOST_BASE_PASSES = 200, 16

#: Values so many sds out either make a cluster or stretch one, and the posterior has a mode for
#: each. There are then more glides, each after so many split-merges among the √n furthest out. A
#: shared variance is the slower to mix, and gets the second number.
FAR_OUT, OUTER_GLIDES, OUTER_MOVES = 5.0, (3, 5), 40


def shift_of(inputs: Inputs, values: Mapping[str, np.ndarray]) -> Floats:
    """The standardised true values less the recorded ones, from the cells' variables."""
    shift, rounded = np.zeros(inputs.records.shape), inputs.resolution > 0
    if rounded.any():
        shift[:, rounded] = values["rounding"] * (inputs.resolution / inputs.unit)[rounded]
    if "missing" in values and inputs.points.cells:
        shift[inputs.points.cells.missing] = values["missing"]
    return shift


def cell_values(inputs: Inputs, shift: Floats, rng: np.random.Generator) -> Values:
    """The inverse of `shift_of`, for those of the two variables that the model has."""
    if inputs.points.cells is None:
        return {}
    (missing, width), rounded = inputs.points.cells, inputs.resolution > 0
    values = {"missing": shift[..., missing]} if missing.any() else {}
    if rounded.any():
        steps = np.clip(shift[..., rounded] / width[rounded], -0.5 + 1e-12, 0.5 - 1e-12)
        # Nothing depends on the rounding of a missing cell.
        unseen = missing[:, rounded]
        steps[..., unseen] = rng.uniform(-0.5, 0.5, steps[..., unseen].shape)
        values["rounding"] = steps
    return values


class GivenLabelsStep(GibbsStep):
    """Updates α, or a shared precision, or the learned base measure, or the inexact cells."""

    name = "given_cluster_labels"

    def __init__(self, vars: Sequence[Any], inputs: Inputs, *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.inputs, self.clustering = inputs, Clustering(self.model["label"], self.model)

    def _state(self, values: Mapping[str, np.ndarray]) -> State:
        inputs, (y, labels, top, _) = self.inputs, self.clustering(values)
        top = inputs.kernel.tops(values, top[clusters.ALPHA])
        return State(y / inputs.unit, labels, top, inputs.prior)

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        inputs, state, first = self.inputs, self._state(values), self.names[0]
        recorded = state.y - shift_of(inputs, values)
        if first in ("alpha", "precision"):
            plan = Plan(precision=first == "precision", alpha=first == "alpha")
            cluster_moves.run_sweeps(*state, plan, 1, 1, rng)
        else:
            cells = first in ("missing", "rounding")
            run_passes(
                *state, Moves(base=not cells, cells=cells), 1, recorded, inputs.points.cells, rng
            )
        drawn = inputs.kernel.values(state.top) | cell_values(inputs, state.y - recorded, rng)
        return {name: drawn[name] for name in self.names}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        state = self._state(values)
        if "rounding" in self.names and np.abs(values["rounding"]).max() > 0.5:
            return -math.inf
        if self.names == ["alpha"]:
            x, counts = math.log(values["alpha"]), (state.labels.max() + 1, len(state.y))
            return cluster_moves.log_alpha_density(x, (*counts, state.prior)) - x
        if self.names == ["precision"]:
            x, given = state.top[clusters.LOG_DET], (state.sums(), *state[2:], np.empty(3))
            return cluster_moves.log_precision_density(x, given) - x
        own = [variable for variable in self.inputs.sampled if variable.name in self.names]
        return state.log_partition() + sum(v.law().logpdf(values[v.name]).sum() for v in own)


def blocks(inputs: Inputs, pm_model: pm.Model) -> list[list[Any]]:
    """The variables of each `GivenLabelsStep`."""
    names = [variable.name for variable in inputs.sampled]
    cells = list(cell_values(inputs, np.zeros(inputs.records.shape), np.random.default_rng(0)))
    own = [[name for name in names if name.startswith(key)] for key in ("precision", "alpha")]
    base = [name for name in names if name not in own[0] + own[1]]
    return [[pm_model[name] for name in block] for block in (*own, base, cells) if block]


def start(inputs: Inputs, chain: int, rng: np.random.Generator) -> Values:
    """One cluster in the first chain, very many in the second, and then numbers between."""
    (n, d), y = inputs.records.shape, inputs.points.y
    most = min(n, MOST_STARTING_CLUSTERS[inputs.several])
    count = (1, most)[chain] if chain < 2 else round(most ** rng.random())
    if inputs.several:
        labels = vq(y, y[rng.choice(n, count, replace=False)])[0]
    else:
        labels = np.argsort(np.argsort(y[:, 0])) * count // n
    values = {variable.name: variable.law().median() for variable in inputs.sampled}
    if "precision" in values:
        values["precision"] = np.full_like(
            values["precision"], count ** (1 / d) / inputs.kernel.variance
        )
    values = {name: value * rng.lognormal() for name, value in values.items()} or {"spare": 0.5}
    labels = pd.factorize(labels)[0].astype(np.int32)
    return {"label": labels} | values | cell_values(inputs, np.zeros((n, d)), rng)


@dataclass(frozen=True, slots=True, eq=False)
class ClusterSums:
    """One draw's sums, in a box that PyMC and NumPy pass on unopened."""

    values: Floats


class MixtureSweep(SweepStep):
    """Split-merge proposals, every label in turn, a shared Λ and α; then any blocked moves.

    The statistic ``cluster_sums`` carries each draw's `ClusterSums`, since their number varies, and
    since the labels and cells of large data are not recorded.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"cluster_sums": (object, [])}

    def __init__(self, *, model: pm.Model, thin: int, inputs: Inputs) -> None:
        (n, d), prior, cells = inputs.records.shape, inputs.prior, inputs.points.cells
        self.inputs = inputs
        self.plan = Plan(True, SPLIT_MERGES, prior.shared, inputs.estimate_alpha)
        self.glides, many = int(n > MANY_RECORDS and d == 1), n > MANY_RECORDS and d > 1
        self.outer_plan, distance = None, np.abs(inputs.points.y[:, 0] - inputs.points.y.mean())
        if self.glides and distance.max() > FAR_OUT:
            outer = np.argsort(-distance)[: math.isqrt(n)].copy()
            self.outer_plan = Plan(precision=prior.shared, outer_moves=OUTER_MOVES, outer=outer)
            self.glides = OUTER_GLIDES[prior.shared]
        exact = self.glides and cells is None
        self.points = stand_ins(inputs.points.y, np.ones(n), GLIDE_POINTS) if exact else None
        holes = cells is not None and bool(cells.missing.any())
        self.moves = Moves(prior.shared and many, prior.learns, many or holes, cells is not None)
        self.passes = max(PASSES // d**2, 1) if many else int(any(self.moves))
        self.base_passes = min(n // RECORDS_A_BASE_PASS, MOST_BASE_PASSES)
        self.base_passes *= prior.excess > 0
        super().__init__(
            model=model, thin=thin, work=n * d**2 * (1 + 4 * self.glides + self.passes * many)
        )

    def _sweeps(self, state: State, rng: np.random.Generator) -> None:
        """Those from one draw to the next."""
        if self.inputs.count <= MANY_RECORDS:
            settings = self.plan, self.moves, self.passes, self.thin
            run_rounds(*state, *settings, *self.inputs.points, rng)
        else:
            for _ in range(self.thin):
                self._large_sweep(state, rng)

    def _large_sweep(self, state: State, rng: np.random.Generator) -> None:
        cluster_moves.run_sweeps(*state, self.plan, 1, 1, rng)
        if self.passes:
            run_passes(*state, self.moves, self.passes, *self.inputs.points, rng)
        if self.base_passes:
            run_passes(*state, Moves(base=True), self.base_passes, *self.inputs.points, rng)
        if self.glides:
            points = self.points or stand_ins(state.y, np.ones(len(state.y)), GLIDE_POINTS)
            for _ in range(self.glides):
                if self.outer_plan:
                    cluster_moves.run_sweeps(*state, self.outer_plan, 1, 1, rng)
                glide(*state, *points, rng)

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        inputs, (recorded, cells) = self.inputs, self.inputs.points
        top = inputs.kernel.tops(values, values.get("alpha", inputs.alpha))
        y = recorded + shift_of(inputs, values)
        state = State(y, np.array(values["label"], dtype=np.int32), top, inputs.prior)
        labels: Any
        tops: Any
        sums: Any
        if not (self.passes or self.glides):
            labels, tops = cluster_moves.run_sweeps(*state, self.plan, count, self.thin, rng)
            sums = np.zeros((count, labels.max() + 1, clusters.row_width(y.shape[1])))
            clusters.cluster_sums(y, labels, sums)
            drawn = {"label": labels}
        else:
            rows = []
            for _ in range(count):
                self._sweeps(state, rng)
                rows.append((state.labels.copy(), top.copy(), cells and y - recorded, state.sums()))
            labels, tops, shifts, sums = zip(*rows, strict=True)
            drawn = {"label": np.array(labels)} | cell_values(inputs, np.array(shifts), rng)
        boxes = {"spare": rng.random(count), "cluster_sums": list(map(ClusterSums, sums))}
        return drawn | inputs.kernel.values(np.array(tops)) | boxes


def unpack_sums(packed: np.ndarray) -> Floats:
    """The ``cluster_sums`` statistic as draws × clusters × sums, padded with zeros."""
    widths = np.array([len(draw.values) for draw in packed.flat])
    rows = np.concatenate([draw.values for draw in packed.flat])
    sums = np.zeros((widths.size, widths.max(), rows.shape[1]))
    sums[np.arange(widths.max()) < widths[:, None]] = rows
    return sums
