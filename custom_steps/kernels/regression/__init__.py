"""Kernels of the linear mixed model with Student-t errors, which `sweep` describes."""

from gibbsmith.core.types import Floats

#: The coefficients β, the effects u, the scales (each effect's sd, the partial correlations, and σ
#: last), and the residuals r = y − Xβ − Zu. The kernels update all four in place.
State = tuple[Floats, Floats, Floats, Floats]
