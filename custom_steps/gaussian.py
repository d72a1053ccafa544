"""Finding a multivariate Normal in a user's model, whether or not some of it is missing."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.scalar.basic import Second


class Gaussian(NamedTuple):
    """A ``pm.MvNormal`` as expressions, with the names of the model's terms that it makes."""

    terms: list[str]
    value: Any
    mean: Any
    covariance: Any
    missing: Any


def gaussians(model: pm.Model) -> Iterator[Gaussian]:
    """Each multivariate Normal. PyMC splits one that is observed with NaN into two variables."""
    for node in dict.fromkeys(rv.owner for rv in model.basic_RVs):
        parts = [output for output in node.outputs if output in model.basic_RVs]
        whole, value, missing = node, parts[0], None
        if isinstance(node.op, PartialObservedRV):
            distribution, missing = node.inputs[:2]
            whole, value = distribution.owner, pt.zeros(missing.shape)
            value = value[~missing].set(node.outputs[0])[missing].set(node.outputs[1])
        if isinstance(whole.op, pm.MvNormal.rv_type):
            mean, covariance = whole.op.dist_params(whole)
            # PyMC broadcasts the mean against the covariance, on which it then seems to depend.
            while mean.owner and isinstance(getattr(mean.owner.op, "scalar_op", None), Second):
                mean = mean.owner.inputs[1]
            yield Gaussian([part.name for part in parts], value, mean, covariance, missing)


def changed(last: dict[str, np.ndarray], values: Mapping[str, Any], names: list[str]) -> bool:
    """Whether any named value differs from `last`, which is brought up to date."""
    now = {name: np.array(values[name]) for name in names}
    same = all(name in last and np.array_equal(last[name], now[name]) for name in names)
    last.update(now)
    return not same
