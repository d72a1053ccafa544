"""The small steps of the Dirichlet process mixture, and its sweep step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.cluster_labels import Clustering, State
from gibbsmith.custom_steps.kernels.mixture.components import cluster_sums
from gibbsmith.custom_steps.kernels.shared import cluster_moves as kernels
from gibbsmith.custom_steps.kernels.shared.clusters import Prior
from gibbsmith.custom_steps.sweep import SweepStep

SPLIT_MERGES = 2


class ScalarStep(GibbsStep):
    """A slice update of φ or α given the labels, under the Gamma priors of `Priors.gammas`."""

    name = "cluster_scalar"

    def __init__(self, vars: Sequence[Any], gammas: Sequence[float], *, model: pm.Model) -> None:
        super().__init__(vars, model=model)
        self.gammas, self.is_alpha = gammas, self.names == ["alpha"]
        self.clustering = Clustering(self.model["label"], self.model)

    def _state(self, values: Mapping[str, np.ndarray]) -> State:
        state = self.clustering(values)
        return state._replace(prior=Prior(state.prior.shared, state.prior.spread, *self.gammas))

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        plan = kernels.Plan(precision=not self.is_alpha, alpha=self.is_alpha)
        _, precision, alpha = kernels.run_sweeps(*self._state(values), plan, 1, 1, rng)
        return {self.names[0]: (alpha if self.is_alpha else precision)[0]}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        state, x = self._state(values), math.log(values[self.names[0]])
        table, rows = state.table()
        if self.is_alpha:
            return kernels.log_alpha_density(x, (rows, state.y.size, state.prior)) - x
        return kernels.log_precision_density(x, (table, rows, state.prior)) - x


@dataclass(frozen=True, slots=True, eq=False)
class ClusterSums:
    """One draw's clusters × (n, Σy, Σy²), in a box that PyMC and NumPy pass on unopened."""

    values: Floats


class MixtureSweep(SweepStep):
    """Split-merge proposals, every label, then φ and α.

    `y` and `prior` are in multiples of `unit`, and the point's precision is in the user's units.
    An `alpha` of NaN is estimated. The statistic ``cluster_sums`` carries each draw's
    `ClusterSums`, since their number varies, and since the labels of large data are not recorded.
    """

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"cluster_sums": (object, [])}

    def __init__(
        self, *, model: pm.Model, thin: int, y: Floats, unit: float, prior: Prior, alpha: float
    ) -> None:
        super().__init__(model=model, thin=thin, work=y.size)
        self.y, self.unit, self.prior, self.alpha = y, unit, prior, alpha
        self.plan = kernels.Plan(
            True, SPLIT_MERGES, "precision" in model.named_vars, math.isnan(alpha)
        )

    def advance(
        self, values: Mapping[str, np.ndarray], count: int, rng: np.random.Generator
    ) -> Values:
        labels, precision, alpha = kernels.run_sweeps(
            self.y,
            np.array(values["label"], dtype=np.int32),
            float(values["precision"]) * self.unit**2 if self.plan.precision else 1.0,
            float(values.get("alpha", self.alpha)),
            self.prior,
            self.plan,
            count,
            self.thin,
            rng,
        )
        return {
            "label": labels,
            "precision": precision / self.unit**2,
            "alpha": alpha,
            "spare": rng.random(count),
            "cluster_sums": list(map(ClusterSums, cluster_sums(self.y, labels))),
        }


def unpack_sums(packed: np.ndarray) -> Floats:
    """The ``cluster_sums`` statistic as draws × clusters × (n, Σy, Σy²), padded with zeros."""
    widths = np.array([len(draw.values) for draw in packed.flat])
    sums = np.zeros((widths.size, widths.max(), 3))
    filled = np.arange(widths.max()) < widths[:, None]
    sums[filled] = np.concatenate([draw.values for draw in packed.flat])
    return sums
