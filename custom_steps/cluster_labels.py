"""The collapsed Gibbs step for the cluster labels of a Dirichlet process mixture."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.checks import as_numbers, positive, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Ints, Values
from gibbsmith.custom_steps import cluster_distributions as distributions
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared import cluster_moves as kernels
from gibbsmith.custom_steps.kernels.shared import clusters


class State(NamedTuple):
    """A mixture as the kernels take it, in the order of `kernels.run_sweeps`."""

    y: Floats
    labels: Ints
    top: Floats
    prior: clusters.Prior

    def sums(self) -> Floats:
        sums = np.zeros((1, self.labels.max() + 1, clusters.row_width(self.prior.size)))
        clusters.cluster_sums(self.y, self.labels[None], sums)
        return sums[0]

    def log_partition(self) -> float:
        sums = self.sums()
        return clusters.log_partition(sums, self.top, self.prior, np.empty(sums.shape[1]))


class Clustering:
    """Reads a mixture's data and parameters from the model in which it was declared."""

    def __init__(self, labels: Any, model: pm.Model) -> None:
        users = [
            rv
            for rv in model.observed_RVs
            if isinstance(rv.owner.op, distributions.ClustersRV) and labels in rv.owner.inputs
        ]
        if not isinstance(labels.owner.op, distributions.RestaurantRV) or len(users) != 1:
            raise InputError(
                f"ClusterLabelStep cannot update {labels.name!r}: it takes the labels that "
                "ClusterLabelStep.declare returns."
            )
        node, graph = users[0].owner, Graph(model)
        _, mean, *parameters = node.op.dist_params(node)
        alpha = labels.owner.op.dist_params(labels.owner)[1]
        mean, *scalars, root = graph.express([mean, alpha, *parameters])
        self.name, self.shared = labels.name, node.op.shared
        self.read = graph.function([model.rvs_to_values[users[0]] - mean, pt.stack(scalars), root])

    def __call__(self, values: Mapping[str, np.ndarray]) -> State:
        y, (alpha, ratio, shape), root = self.read(values)
        y, labels = np.array(y, order="C").reshape(len(y), -1), np.array(values[self.name], "int32")
        if labels.shape != (len(y),) or labels.min() < 0 or labels.max() >= len(y):
            raise InputError(f"{self.name!r} must hold {len(y)} labels from 0 to {len(y) - 1}.")
        top = clusters.tops(alpha, ratio, shape, np.atleast_2d(root))
        # Only a step on a shared φ reads the spread.
        spread = float(top[clusters.RATIO] / top[clusters.MATRIX])
        return State(y, labels, top, clusters.Prior(self.shared, spread, size=y.shape[1]))


class ClusterLabelStep(GibbsStep):
    """Draws the cluster labels of a Dirichlet process mixture of Normals.

    The clusters' own parameters are integrated out. Each call makes some split-merge proposals,
    and then draws every label in turn. Declare the mixture with `declare`; its parameters may be
    any expressions of the model's other variables, which NUTS can take.

    Parameters
    ----------
    vars : list of one random variable
        The labels that `declare` returned.
    split_merges : int
        Split-merge proposals in each call.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> import pymc as pm
    >>> from gibbsmith.custom_steps import ClusterLabelStep
    >>> with pm.Model():
    ...     precision = pm.Gamma("precision", 2, 1)
    ...     label = ClusterLabelStep.declare("y", [-2.1, -1.9, 3.0], sd=3, precision=precision)
    ...     step = ClusterLabelStep([label])
    >>> step.names
    ['label']
    """

    name = "cluster_labels"

    def __init__(
        self, vars: Sequence[Any], *, split_merges: int = 1, model: pm.Model | None = None
    ) -> None:
        super().__init__(vars, model=model)
        if len(self.names) != 1:
            raise InputError("ClusterLabelStep takes one vector of labels. Build a step for each.")
        self._plan = kernels.Plan(True, whole(split_merges, "split_merges", minimum=0))
        self._state = Clustering(self.model[self.names[0]], self.model)

    @staticmethod
    def declare(
        name: str,
        observed: Any,
        *,
        alpha: Any = 1.0,
        mean: Any = 0.0,
        sd: Any = None,
        precision: Any = None,
        kappa: Any = None,
        precision_shape: Any = None,
        precision_rate: Any = None,
        label_name: str = "label",
        dims: str | None = None,
    ) -> Any:
        """Add y_i ~ N(mean_i + z[label_i], 1/φ) to the enclosing model, and return the labels.

        Give `sd` and `precision` for clusters that share φ, with z ~ N(0, sd²). Give `kappa`,
        `precision_shape` and `precision_rate` for a φ ~ Gamma in each cluster, with
        z ~ N(0, 1/(kappa φ)). Each parameter may be a number or an expression.

        Parameters
        ----------
        name : str
            The name of the observed variable.
        observed : array_like
            At least two finite numbers.
        alpha : scalar
            The concentration of the Dirichlet process.
        mean : scalar or vector
            The centre of the clusters, or each record's own, such as a regression line.
        sd, precision, kappa, precision_shape, precision_rate : scalar, optional
            One of the two sets above.
        label_name : str
            The name of the labels, which number the clusters in order of first appearance.
        dims : str, optional
            The model's dimension for the records.
        """
        y = as_numbers(observed, "observed")
        if y.size < 2 or np.isnan(y).any():
            raise InputError("observed must hold at least two numbers, with none missing.")
        shared = {"sd": sd, "precision": precision}
        own = {"kappa": kappa, "precision_shape": precision_shape, "precision_rate": precision_rate}
        given = {key: value for key, value in (shared | own).items() if value is not None}
        if given.keys() not in (shared.keys(), own.keys()):
            raise InputError(
                "Give either sd and precision, or kappa, precision_shape and precision_rate."
            )
        for key, value in (given | {"alpha": alpha}).items():
            if isinstance(value, numbers.Real):
                positive(value, key)
            elif pt.as_tensor_variable(value).ndim:
                raise InputError(f"{key} must be a scalar.")
        mean = pt.as_tensor_variable(mean)
        if mean.type.shape not in ((), (1,), (None,), y.shape):
            raise InputError(f"mean must be a scalar, or a vector of {y.size} values.")
        labels = distributions.ChineseRestaurant(label_name, y.size, alpha, dims=dims)
        first, second, *rate = (
            pt.cast(np.array(v, float) if np.isscalar(v) else v, "float64") for v in given.values()
        )
        if rate:
            base = 1 / first, second, pt.sqrt(rate[0])
        else:
            base = first * abs(first) * second, 1.0, pt.sqrt(second)
        mean = pt.broadcast_to(mean, y.shape)
        distributions.declare_clusters(
            name, labels, mean, *base, shared=not rate, observed=y, dims=dims
        )
        return labels

    def draw(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> Values:
        labels, _ = kernels.run_sweeps(*self._state(values), self._plan, 1, 1, rng)
        return {self.names[0]: labels[0]}

    def log_conditional(self, values: Mapping[str, np.ndarray]) -> float:
        return self._state(values).log_partition()
