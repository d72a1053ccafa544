"""Kernels of the mixed model: `sweep` for Normal and Student-t errors, `transport` for others."""

from gibbsmith.core.types import Floats

#: The coefficients β, the effects u, the scales (each effect's sd, the partial correlations, and σ
#: last), and the residuals r = y − Xβ − Zu. The kernels update all four in place.
State = tuple[Floats, Floats, Floats, Floats]
