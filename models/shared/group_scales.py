"""The population of group scales, log σ_j ~ t₂(log σ, ω), each within its limits."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.group_scales import POPULATION_DF
from gibbsmith.models.shared.student import as_float64


def declare_population(
    name: str, typical: Any, spread: Any, low: Floats, high: Floats, start: Floats
) -> Any:
    """Declare values along ``group`` whose logs are t₂(log `typical`, `spread`), within limits."""

    def logs(typical: Any, spread: Any, size: Any = None) -> Any:
        df = as_float64(POPULATION_DF)
        return pm.StudentT.dist(df, mu=pt.log(typical), sigma=spread, size=size)

    def logp(value: Any, typical: Any, spread: Any) -> Any:
        density = pm.logp(logs(typical, spread), pt.log(value)) - pt.log(value)
        return pt.switch((value >= low) & (value <= high), density, -np.inf)

    return pm.CustomDist(
        name,
        typical,
        spread,
        dist=lambda *given: pt.exp(logs(*given)),
        logp=logp,
        support_point=lambda *_: pt.constant(start),
        default_transform=pm.distributions.transforms.log,
        dims="group",
    )
