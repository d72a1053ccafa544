"""A Dirichlet process mixture as PyMC distributions, with cluster parameters integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor.random.op import RandomVariable


def _sums(labels: Any, values: Any) -> Any:
    """The sum of `values` in each of the n possible clusters."""
    slots = pt.clip(labels, 0, labels.shape[0] - 1)
    return pt.zeros(labels.shape, dtype="float64")[slots].inc(values)


def _cluster_terms(value: Any, labels: Any, mean: Any, ratio: Any) -> tuple[Any, Any, Any]:
    """Each cluster's size n, its S = Σy² − r (Σy)² / (1 + n r), and log((2π)^n (1 + n r))."""
    y = value - mean
    size = _sums(labels, pt.ones_like(y))
    scatter = _sums(labels, y**2) - _sums(labels, y) ** 2 * ratio / (1 + size * ratio)
    return size, scatter, size * np.log(2 * np.pi) + pt.log1p(size * ratio)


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


class _Clusters(pm.Continuous):
    @classmethod
    def dist(cls, labels: Any, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist([labels, *(pt.cast(p, "float64") for p in parameters)], **kwargs)


class LocationRV(RandomVariable):
    name = "location_clusters"
    signature = "(n),(n),(),()->(n)"
    dtype = "float64"
    _print_name = ("LocationClusters", r"\operatorname{LocationClusters}")

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, labels: Any, mean: Any, sd: Any, precision: Any, size: Any
    ) -> np.ndarray:
        return rng.normal(mean + rng.normal(0, sd, len(labels))[labels], precision**-0.5)


class LocationClusters(_Clusters):
    """y_i ~ N(mean_i + z[label_i], 1/φ), with each z ~ N(0, sd²) integrated out."""

    rv_op = LocationRV()

    def logp(value: Any, labels: Any, mean: Any, sd: Any, precision: Any) -> Any:
        size, scatter, volume = _cluster_terms(value, labels, mean, sd**2 * precision)
        density = pt.sum(size * pt.log(precision) - precision * scatter - volume) / 2
        return check_parameters(density, sd > 0, precision > 0, msg="sd > 0, precision > 0")


class LocationScaleRV(RandomVariable):
    name = "location_scale_clusters"
    signature = "(n),(n),(),(),()->(n)"
    dtype = "float64"
    _print_name = ("LocationScaleClusters", r"\operatorname{LocationScaleClusters}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, labels: Any, *parameters: Any) -> np.ndarray:
        mean, kappa, shape, rate, _ = parameters
        sd = rng.gamma(shape, 1 / rate, len(labels)) ** -0.5
        return rng.normal(mean + rng.normal(0, sd / kappa**0.5)[labels], sd[labels])


class LocationScaleClusters(_Clusters):
    """The same with φ ~ G(shape, rate) and z ~ N(0, 1/(κ φ)) in each cluster, integrated out."""

    rv_op = LocationScaleRV()

    def logp(value: Any, labels: Any, mean: Any, kappa: Any, shape: Any, rate: Any) -> Any:
        size, scatter, volume = _cluster_terms(value, labels, mean, 1 / kappa)
        after = shape + size / 2
        density = pt.gammaln(after) - pt.gammaln(shape) - volume / 2
        density += shape * pt.log(rate) - after * pt.log(rate + scatter / 2)
        valid = (kappa > 0, shape > 0, rate > 0)
        return check_parameters(density.sum(), *valid, msg="kappa > 0, shape > 0, rate > 0")
