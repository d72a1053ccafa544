"""Summaries of cluster labels, given as draws × records, that renumbering cannot change."""

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.partition import least_variation


def together(labels: Ints) -> Floats:
    """The probability that each pair of records shares a cluster."""
    total = np.zeros((labels.shape[1], labels.shape[1]))
    for k in range(labels.max() + 1):
        inside = labels == k
        member = inside[inside.any(axis=1)].astype(np.float32)
        total += member.T @ member
    return total / len(labels)


def best(labels: Ints, values: Floats) -> Ints:
    """The most typical partition of records in order of `values`, numbered by its means of them."""
    return numbered(least_variation(np.ascontiguousarray(labels.T)), values)


def numbered(clusters: Ints, values: Floats) -> Ints:
    """The same clusters, numbered from 0 in order of their means of `values`."""
    found = np.unique(clusters, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(found, values) / np.bincount(found)))[found]
