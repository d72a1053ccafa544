"""Gibbs updates as PyMC step methods, for use in any model that has the right structure."""

from typing import TYPE_CHECKING

from gibbsmith.core.imports import lazy_names

if TYPE_CHECKING:
    from gibbsmith.custom_steps import harness as harness
    from gibbsmith.custom_steps.base import GibbsStep as GibbsStep
    from gibbsmith.custom_steps.cluster_labels import ClusterLabelStep as ClusterLabelStep
    from gibbsmith.custom_steps.dirichlet_counts import DirichletCountStep as DirichletCountStep
    from gibbsmith.custom_steps.gaussian_effects import GaussianEffectsStep as GaussianEffectsStep
    from gibbsmith.custom_steps.grid_block import GridBlockStep as GridBlockStep
    from gibbsmith.custom_steps.lag_indicators import LagIndicatorStep as LagIndicatorStep
    from gibbsmith.custom_steps.missing_gaussian import MissingGaussianStep as MissingGaussianStep
    from gibbsmith.custom_steps.polya_gamma import PolyaGammaStep as PolyaGammaStep
    from gibbsmith.custom_steps.student_t_scale import StudentTScaleStep as StudentTScaleStep

__all__, __getattr__, __dir__ = lazy_names(__name__)
