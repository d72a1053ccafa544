"""Gibbs updates as PyMC step methods, for use in any model that has the right structure."""

from typing import TYPE_CHECKING

from gibbsmith.core.lazy import lazy_names

if TYPE_CHECKING:
    from gibbsmith.custom_steps import harness
    from gibbsmith.custom_steps.base import GibbsStep
    from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep
    from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep
    from gibbsmith.custom_steps.grid_block import GridBlockStep
    from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep
    from gibbsmith.custom_steps.missing_gaussian import MissingGaussianStep
    from gibbsmith.custom_steps.student_t_scale import StudentTScaleStep

__all__ = [
    "ClusterLabelStep",
    "DirichletCountStep",
    "GibbsStep",
    "GridBlockStep",
    "LagIndicatorStep",
    "MissingGaussianStep",
    "StudentTScaleStep",
    "harness",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "harness": None,
        "GibbsStep": "base",
        "ClusterLabelStep": "cluster_labels",
        "DirichletCountStep": "dirichlet_counts",
        "GridBlockStep": "grid_block",
        "LagIndicatorStep": "lag_indicators",
        "MissingGaussianStep": "missing_gaussian",
        "StudentTScaleStep": "student_t_scale",
    },
)
