"""A Dirichlet process mixture of Normals as PyMC distributions, and the Gibbs step for its labels.

The weights and the clusters' parameters are integrated out, as in `kernels.shared.clusters`.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

from gibbsmith.core.checks import as_numbers, positive, whole
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Values
from gibbsmith.custom_steps.base import GibbsStep
from gibbsmith.custom_steps.graph import Graph
from gibbsmith.custom_steps.kernels.shared import clusters
from gibbsmith.custom_steps.kernels.shared.collapsed_gibbs import Plan, State, run_sweeps
from gibbsmith.custom_steps.transforms import Point


def _sums(labels: Any, values: Any) -> Any:
    """The sum of `values` in each cluster."""
    slots = pt.clip(labels, 0, labels.shape[0] - 1)
    shape = (slots.max() + 1, *(values.shape[k] for k in range(1, values.ndim)))
    return pt.zeros(shape, dtype="float64")[slots].inc(values)


class RestaurantRV(RandomVariable):
    """Draws labels from the Chinese restaurant process. `records` only gives their number."""

    name = "chinese_restaurant"
    signature = "(n),()->(n)"
    dtype = "int32"
    _print_name = ("ChineseRestaurant", r"\operatorname{ChineseRestaurant}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, records: Any, alpha: Any, size: Any) -> np.ndarray:
        labels, opened = np.zeros(len(records), np.int32), 1
        for i in range(1, labels.size):
            seat = rng.random() * (i + alpha)
            labels[i] = labels[int(seat)] if seat < i else opened
            opened += seat >= i
        return labels


class ChineseRestaurant(pm.Discrete):
    """p(labels) = α^K Γ(α) / Γ(α + n) Π Γ(n_k), with clusters numbered by first appearance."""

    rv_op = RestaurantRV()

    @classmethod
    def dist(cls, n: int, alpha: Any, **kwargs: Any) -> Any:
        return super().dist([pt.arange(n), pt.cast(alpha, "float64")], **kwargs)

    def support_point(rv: Any, size: Any, records: Any, alpha: Any) -> Any:
        return pt.zeros_like(records, dtype="int32")

    def logp(value: Any, records: Any, alpha: Any) -> Any:
        n = value.shape[0]
        size = _sums(value, pt.ones(value.shape))
        density = pt.sum(pt.gt(size, 0)) * pt.log(alpha) + pt.gammaln(pt.maximum(size, 1)).sum()
        density += pt.gammaln(alpha) - pt.gammaln(alpha + n)
        # Written backwards, so that each cluster is left with its first record.
        first = pt.full_like(records, n)[pt.clip(value, 0, n - 1)[::-1]].set(records[::-1])
        in_order = pt.all(first[1:] >= first[:-1]) & pt.all((value >= 0) & (value < n))
        return check_parameters(pt.switch(in_order, density, -np.inf), alpha > 0, msg="alpha > 0")


class ClustersRV(RandomVariable):
    """The records given the labels. The op's name says whether the clusters share Λ."""

    dtype = "float64"
    _print_name = ("Clusters", r"\operatorname{Clusters}")

    @property
    def shared(self) -> bool:
        return self.name == "location_clusters"

    def rng_fn(self, rng: np.random.Generator, labels: Any, *parameters: Any) -> np.ndarray:
        mean, ratio, shape, root, _ = parameters
        root, count = np.atleast_2d(root), labels.max() + 1
        d, rate = len(root), root.T @ root
        precision = np.broadcast_to(rate, (count, d, d))
        if not self.shared:
            precision = stats.wishart.rvs(2 * float(shape), np.linalg.inv(2 * rate), count, rng)
        factor = np.linalg.cholesky(np.linalg.inv(np.reshape(precision, (count, d, d))))
        white = rng.normal(rng.normal(0, ratio**0.5, (count, d))[labels])
        return mean + np.einsum("nij,nj->ni", factor[labels], white).reshape(mean.shape)


class _Clusters(pm.Continuous):
    @classmethod
    def dist(cls, labels: Any, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist([labels, *(pt.cast(p, "float64") for p in parameters)], **kwargs)


def declare_clusters(
    name: str, labels: Any, mean: Any, *base: Any, shared: bool, **options: Any
) -> Any:
    """y_i ~ N(mean_i + z[label_i], Λ⁻¹), with each z ~ N(0, ratio Λ⁻¹) integrated out.

    `base` is the ratio, a shape and a root. With M = rootᵀ root, the clusters share Λ = M, or each
    has a Λ ~ W(shape, M), integrated out too. For a vector of records the root is a number.
    """
    op = ClustersRV(
        name="location_clusters" if shared else "location_scale_clusters",
        signature="(n),(n,d),(),(),(d,d)->(n,d)" if mean.ndim == 2 else "(n),(n),(),(),()->(n)",
    )
    return type("Clusters", (_Clusters,), {"rv_op": op})(name, labels, mean, *base, **options)


@_logprob.register(ClustersRV)
def _log_clusters(op: ClustersRV, values: Any, *inputs: Any, **_: Any) -> Any:
    """The sum of `clusters.log_marginal` over the clusters, with the records whitened by M."""
    labels, mean, ratio, shape, root = inputs[-5:]
    y, diagonal = values[0] - mean, pt.diagonal(root) if root.ndim else root[None]
    if not root.ndim:
        y = (y * root if op.shared else y / root)[:, None]
    else:
        y = y @ root.T if op.shared else pt.linalg.solve_triangular(root.T, y.T, lower=False).T
    size, total, d = _sums(labels, pt.ones(labels.shape)), _sums(labels, y), y.shape[1]
    shrunk = ratio / (1 + size * ratio)
    density = -d * pt.sum(size * np.log(2 * np.pi) + pt.log1p(size * ratio)) / 2
    density += (1 if op.shared else -1) * size.sum() * pt.log(diagonal).sum()
    if op.shared:
        density -= (pt.sum(y**2) - pt.sum(shrunk[:, None] * total**2)) / 2
    else:
        scatter = _sums(labels, y[:, :, None] * y[:, None])
        scatter -= shrunk[:, None, None] * total[:, :, None] * total[:, None]
        log_det = pt.log1p(scatter[:, 0, 0] / 2)
        if root.ndim:
            factor = pt.linalg.cholesky(pt.eye(d) + scatter / 2)
            log_det = 2 * pt.log(pt.diagonal(factor, 0, -2, -1)).sum(axis=-1)
        before = shape - pt.arange(d) / 2
        density += pt.sum(pt.gammaln(before + size[:, None] / 2) - pt.gammaln(before))
        density -= pt.sum((shape + size / 2) * log_det)
    valid = ratio > 0, shape > 0, pt.all(diagonal > 0)
    return check_parameters(density, *valid, msg="variances, shapes and rates > 0")


class Clustering:
    """Reads a mixture's `State` from the model in which it was declared."""

    def __init__(self, labels: Any, model: pm.Model) -> None:
        observed = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, ClustersRV)]
        users = [rv for rv in observed if labels in rv.owner.inputs]
        if not isinstance(labels.owner.op, RestaurantRV) or len(users) != 1:
            raise InputError(
                f"ClusterLabelStep cannot update {labels.name!r}: it takes the labels that "
                "ClusterLabelStep.declare returns."
            )
        self.name, self.shared = labels.name, users[0].owner.op.shared
        graph = Graph(model)
        _, mean, ratio, shape, root = graph.parameters(users[0])
        scalars = pt.stack([graph.parameters(labels)[1], ratio, shape])
        self.read = graph.function([model.rvs_to_values[users[0]] - mean, scalars, root])

    def __call__(self, values: Point) -> State:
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
            raise self._refusal("it takes one vector of labels. Build a step for each")
        self._plan = Plan(True, whole(split_merges, "split_merges", minimum=0))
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
        labels = ChineseRestaurant(label_name, y.size, alpha, dims=dims)
        given = {
            key: pt.cast(np.array(value, float) if np.isscalar(value) else value, "float64")
            for key, value in given.items()
        }
        if sd is None:
            base = 1 / given["kappa"], given["precision_shape"], pt.sqrt(given["precision_rate"])
        else:
            # Unlike sd², this keeps the sign, so that a negative sd has no density.
            variance = given["sd"] * abs(given["sd"])
            base = variance * given["precision"], 1.0, pt.sqrt(given["precision"])
        mean = pt.broadcast_to(mean, y.shape)
        declare_clusters(name, labels, mean, *base, shared=sd is not None, observed=y, dims=dims)
        return labels

    def draw(self, values: Point, rng: np.random.Generator) -> Values:
        labels, _ = run_sweeps(*self._state(values), self._plan, 1, 1, rng)
        return {self.names[0]: labels[0]}

    def log_conditional(self, values: Point) -> float:
        return self._state(values).log_partition()
