"""A Dirichlet process mixture as PyMC distributions, with cluster parameters integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable
from scipy import stats


def _sums(labels: Any, values: Any) -> Any:
    """The sum of `values` in each cluster."""
    slots = pt.clip(labels, 0, labels.shape[0] - 1)
    shape = (slots.max() + 1, *(values.shape[k] for k in range(1, values.ndim)))
    return pt.zeros(shape, dtype="float64")[slots].inc(values)


class RestaurantRV(RandomVariable):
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
    """Its name says whether the clusters share Λ, and its signature whether a record is a row."""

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
    """The marginal density of `kernels.shared.clusters`, for records divided by the root."""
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
