"""Summaries of cluster labels, given as draws × records, that renumbering cannot change."""

import numpy as np

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.variation_of_information import least_variation


def similarity_matrix(labels: Ints) -> Floats:
    """The posterior probability that each pair of records shares a cluster: records × records."""
    total = np.zeros((labels.shape[1], labels.shape[1]))
    for k in range(labels.max() + 1):
        inside = labels == k
        member = inside[inside.any(axis=1)].astype(np.float32)
        total += member.T @ member
    return total / len(labels)


def min_vi_partition(labels: Ints, values: Floats) -> Ints:
    """A partition that minimises the posterior expected variation of information from the draws.

    The records must be in order of their `values`, by whose means the clusters are numbered.
    """
    return renumber(least_variation(np.ascontiguousarray(labels.T)), values)


def renumber(clusters: Ints, values: Floats) -> Ints:
    """The same clusters, numbered from 0 in order of their means of `values`."""
    found = np.unique(clusters, return_inverse=True)[1]
    return np.argsort(np.argsort(np.bincount(found, values) / np.bincount(found)))[found]
