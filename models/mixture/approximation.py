"""CAVI's parameters as a result holds them, for standardised data."""

import numpy as np
import xarray as xr
from scipy import special

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import variational as mean_field
from gibbsmith.custom_steps.kernels.shared.clusters import LOG_2PI
from gibbsmith.models.mixture.inputs import Inputs

ROWS = ["stick", "rest", "mean", "spread", "shape", "rate", "alpha_shape", "alpha_rate"]


def parameters(inputs: Inputs, q: mean_field.Approximation) -> xr.DataArray:
    """Parameters × components. What all components share is equal in every column."""
    upper = np.outer(q.upper, np.ones(len(q.parts)))
    d = inputs.unit.size
    places = [f"[{j},{m}]" * inputs.several for j in range(d) for m in range(j + 1)]
    names = [
        *("stick", "rest", "spread", "shape"),
        *("mean" + f"[{j}]" * inputs.several for j in range(d)),
        *(f"rate{place}" for place in places),
        *("alpha_shape", "alpha_rate", "kappa_shape", "kappa_rate"),
        *("mean_shape", "counted", "tilt", "typical_shape"),
        *(f"typical_rate{place}" for place in places),
        "retired",
    ]
    values = np.vstack([q.parts.T, upper, np.isinf(q.terms[:, 0])])
    table = xr.DataArray(values, {"parameter": names}, ("parameter", "component"))
    if inputs.several:
        return table
    return table.sel(parameter=ROWS + names[len(ROWS) :] * inputs.prior.learns)


def label_terms(inputs: Inputs, q: xr.DataArray) -> Floats:
    """The one draw of terms that gives the label probabilities ϖ of one variable."""
    stick, rest, mean, spread, shape, rate = q.to_numpy()[:6]
    taken, passed = special.digamma([stick, rest])[:, :-1] - special.digamma(stick + rest)[:-1]
    wobble = spread * (shape / rate if inputs.kernel.shared else 1)
    level = (special.digamma(shape) - np.log(rate) - LOG_2PI - wobble) / 2
    level += np.r_[taken, 0] + np.r_[0, passed.cumsum()]
    if inputs.prior.learns:
        level[q.sel(parameter="retired").to_numpy() > 0] = -np.inf
    return np.ascontiguousarray(np.dstack([level, mean, np.sqrt(shape / rate)]))
