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
from gibbsmith.custom_steps.cluster_labels import Clustering, ClusterLabelStep, State
from gibbsmith.custom_steps.kernels.mixture.blocked import Moves, run_passes, run_rounds
from gibbsmith.custom_steps.kernels.mixture.coreset import binned_coreset
from gibbsmith.custom_steps.kernels.mixture.hmc import hmc_move
from gibbsmith.custom_steps.kernels.shared import clusters, collapsed_gibbs
from gibbsmith.custom_steps.kernels.shared.collapsed_gibbs import Plan
from gibbsmith.custom_steps.sweep import SweepStep
from gibbsmith.models.mixture.inputs import Inputs

SPLIT_MERGES = 2

#: For one variable, and for several. More would make the first sweep quadratic in n.
MOST_STARTING_CLUSTERS = 500, 30

#: Above so many records, clusters drift too slowly under single-record moves. Each sweep of one
#: variable then adds a Hamiltonian move, on a coreset of so many points, and each sweep of d
#: variables adds PASSES / d² blocked passes.
MANY_RECORDS, CORESET_POINTS, PASSES = 1000, 160, 24

#: A learned a and S mix slowly together. Their updates read only the clusters' sums, so large data
#: can afford an extra one for every so many records, up to a limit.
RECORDS_A_BASE_PASS, MOST_BASE_PASSES = 200, 16

#: Values so many sds out either make a cluster or stretch one, and the posterior has a mode for
#: each. There are then more Hamiltonian moves, each after so many split-merges among the √n
#: furthest out. A shared variance is the slower to mix, and gets the second number.
FAR_OUT, OUTER_HMC_MOVES, OUTER_MOVES = 5.0, (3, 5), 40

#: The records are swept up to four times for each draw, if that visits no more rows than this.
ROWS_A_DRAW = 6000

#: One variable gets twice the sweeps under a fixed prior, where they are cheap. So it does if it is
#: rounded to more than this share of its sd: true values and narrow clusters mix slowly together.
COARSE = 1 / 3


def default_thin(inputs: Inputs) -> int:
    """The number of sweeps for each draw."""
    thin = int(np.clip(ROWS_A_DRAW // inputs.count, 1, 4))
    if inputs.several:
        return thin
    if inputs.count > MANY_RECORDS:
        return 1
    coarse = inputs.resolution[0] > COARSE * inputs.unit[0]
    return thin if inputs.process.prior.learns and not coarse else 2 * thin


def shift_of(inputs: Inputs, values: Mapping[str, np.ndarray]) -> Floats:
    """The standardised true values less the recorded ones, from ``rounding`` and ``missing``."""
    shift, rounded = np.zeros(inputs.records.shape), inputs.resolution > 0
    if rounded.any():
        shift[:, rounded] = values["rounding"] * (inputs.resolution / inputs.unit)[rounded]
    if "missing" in values and inputs.points.cells:
        shift[inputs.points.cells.missing] = values["missing"]
    return shift


def cell_values(inputs: Inputs, shift: Floats, rng: np.random.Generator) -> Values:
    """The inverse of `shift_of`: ``rounding`` and ``missing``, where the model has them."""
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
        top = inputs.process.tops({**values, "alpha": top[clusters.ALPHA]})
        return State(y / inputs.unit, labels, top, inputs.process.prior)

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        inputs, state, first = self.inputs, self._state(values), self.names[0]
        recorded = state.y - shift_of(inputs, values)
        if first in ("alpha", "precision"):
            plan = Plan(precision=first == "precision", alpha=first == "alpha")
            collapsed_gibbs.run_sweeps(*state, plan, 1, 1, rng)
        else:
            cells = first in ("missing", "rounding")
            moves = Moves(base=not cells, cells=cells)
            run_passes(*state, moves, 1, recorded, inputs.points.cells, rng)
        drawn = inputs.process.values(state.top) | cell_values(inputs, state.y - recorded, rng)
        return {name: drawn[name] for name in self.names}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        state = self._state(values)
        if "rounding" in self.names and np.abs(values["rounding"]).max() > 0.5:
            return -math.inf
        if self.names == ["alpha"]:
            x, counts = math.log(values["alpha"]), (state.labels.max() + 1, len(state.y))
            return collapsed_gibbs.log_alpha_density(x, (*counts, state.prior)) - x
        if self.names == ["precision"]:
            x, given = state.top[clusters.LOG_DET], (state.sums(), *state[2:], np.empty(3))
            return collapsed_gibbs.log_precision_density(x, given) - x
        own = [v for v in self.inputs.process.hyperparameters if v.name in self.names]
        return state.log_partition() + sum(v.scipy().logpdf(values[v.name]).sum() for v in own)


def small_steps(inputs: Inputs, model: pm.Model) -> list[GibbsStep]:
    """The labels' step, then one each for a shared precision, α, the base measure and the cells."""
    names = [variable.name for variable in inputs.process.hyperparameters]
    precision = [name for name in names if name.startswith("precision")]
    alpha = [name for name in names if name == "alpha"]
    base = [name for name in names if name not in precision + alpha]
    cells = [name for name in ("missing", "rounding") if name in model.named_vars]
    blocks = [[model[name] for name in block] for block in (precision, alpha, base, cells) if block]
    others = [GivenLabelsStep(block, inputs, model=model) for block in blocks]
    return [ClusterLabelStep([model["label"]], model=model), *others]


def start(inputs: Inputs, chain: int, rng: np.random.Generator) -> Values:
    """A chain's start: one cluster in the first, very many in the second, then numbers between."""
    (n, d), y = inputs.records.shape, inputs.points.y
    most = min(n, MOST_STARTING_CLUSTERS[inputs.several])
    count = (1, most)[chain] if chain < 2 else round(most ** rng.random())
    if inputs.several:
        labels = vq(y, y[rng.choice(n, count, replace=False)])[0]
    else:
        labels = np.argsort(np.argsort(y[:, 0])) * count // n
    values = {v.name: v.scipy().median() for v in inputs.process.hyperparameters}
    if "precision" in values:
        precision = count ** (1 / d) / inputs.process.variance
        values["precision"] = np.full_like(values["precision"], precision)
    values = {name: value * rng.lognormal() for name, value in values.items()} or {"spare": 0.5}
    labels = pd.factorize(labels)[0].astype(np.int32)
    return {"label": labels} | values | cell_values(inputs, np.zeros((n, d)), rng)


@dataclass(frozen=True, slots=True, eq=False)
class ClusterSums:
    """One draw's rows of (n, Σy, Σyyᵀ), wrapped so that PyMC and NumPy treat them as a scalar."""

    values: Floats


class MixtureSweep(SweepStep):
    """Split-merge proposals, every label in turn, a shared Λ and α; then any blocked moves.

    The statistic ``cluster_sums`` carries each draw's `ClusterSums`, since their number varies, and
    since the labels and cells of large data are not recorded.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"cluster_sums": (object, [])}

    def __init__(self, *, model: pm.Model, thin: int, inputs: Inputs) -> None:
        (n, d), (y, cells), prior = inputs.records.shape, inputs.points, inputs.process.prior
        self.inputs = inputs
        self.plan = Plan(True, SPLIT_MERGES, prior.shared, inputs.process.estimate_alpha)
        self.hmc_moves, many = int(n > MANY_RECORDS and d == 1), n > MANY_RECORDS and d > 1
        self.outer_plan, distance = None, np.abs(y[:, 0] - y.mean())
        if self.hmc_moves and distance.max() > FAR_OUT:
            outer = np.argsort(-distance)[: math.isqrt(n)].copy()
            self.outer_plan = Plan(precision=prior.shared, outer_moves=OUTER_MOVES, outer=outer)
            self.hmc_moves = OUTER_HMC_MOVES[prior.shared]
        # Rounded values move, so their coreset is made afresh in each sweep.
        exact = self.hmc_moves and cells is None
        self.coreset = binned_coreset(y, np.ones(n), CORESET_POINTS) if exact else None
        holes = cells is not None and bool(cells.missing.any())
        self.moves = Moves(prior.shared and many, prior.learns, many or holes, cells is not None)
        self.passes = max(PASSES // d**2, 1) if many else int(any(self.moves))
        self.base_passes = min(n // RECORDS_A_BASE_PASS, MOST_BASE_PASSES)
        self.base_passes *= prior.excess > 0
        work = n * d**2 * (1 + 4 * self.hmc_moves + self.passes * many)
        super().__init__(model=model, thin=thin, work=work)

    def _sweeps(self, state: State, rng: np.random.Generator) -> None:
        """Make the sweeps from one draw to the next, in place."""
        points = self.inputs.points
        if self.inputs.count <= MANY_RECORDS:
            run_rounds(*state, self.plan, self.moves, self.passes, self.thin, *points, rng)
            return
        for _ in range(self.thin):
            collapsed_gibbs.run_sweeps(*state, self.plan, 1, 1, rng)
            if self.passes:
                run_passes(*state, self.moves, self.passes, *points, rng)
            if self.base_passes:
                run_passes(*state, Moves(base=True), self.base_passes, *points, rng)
            if self.hmc_moves:
                ones = np.ones(len(state.y))
                coreset = self.coreset or binned_coreset(state.y, ones, CORESET_POINTS)
                for _ in range(self.hmc_moves):
                    if self.outer_plan:
                        collapsed_gibbs.run_sweeps(*state, self.outer_plan, 1, 1, rng)
                    hmc_move(*state, *coreset, rng)

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        inputs, (recorded, cells) = self.inputs, self.inputs.points
        top = inputs.process.tops(values)
        y = recorded + shift_of(inputs, values)
        state = State(y, np.array(values["label"], dtype=np.int32), top, inputs.process.prior)
        labels: Any
        tops: Any
        sums: Any
        if not (self.passes or self.hmc_moves):
            labels, tops = collapsed_gibbs.run_sweeps(*state, self.plan, count, self.thin, rng)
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
        return drawn | inputs.process.values(np.array(tops)) | boxes


def unpack_sums(packed: np.ndarray) -> Floats:
    """The ``cluster_sums`` statistic as draws × clusters × sums, padded with zeros."""
    widths = np.array([len(draw.values) for draw in packed.flat])
    rows = np.concatenate([draw.values for draw in packed.flat])
    sums = np.zeros((widths.size, widths.max(), rows.shape[1]))
    sums[np.arange(widths.max()) < widths[:, None]] = rows
    return sums
