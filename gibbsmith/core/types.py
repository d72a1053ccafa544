"""Names for the types that pass between layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]

#: Variables by name, on their natural scale.
Values: TypeAlias = dict[str, Any]

#: The groups of a result, by name, each an ``xarray.Dataset``.
Groups: TypeAlias = dict[str, Any]

#: What ``pm.sample`` returns: ``arviz.InferenceData`` on PyMC 5, ``xarray.DataTree`` on PyMC 6.
Result: TypeAlias = Any

Seed: TypeAlias = int | np.random.Generator | None
