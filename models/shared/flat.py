"""Flat priors that ``pm.model_to_graphviz`` can show, though it draws every variable."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV


class _Drawable:
    inplace: bool

    def rng_fn(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        # PyMC's samplers compile draws in place. Its graph only wants their shapes.
        if self.inplace:
            raise NotImplementedError("A flat prior cannot be drawn from. For a fit, use to_pymc.")
        return np.ones(() if size is None else size)


class _FlatRV(_Drawable, FlatRV): ...


class _HalfFlatRV(_Drawable, HalfFlatRV): ...


class Flat(pm.Flat):
    rv_op = _FlatRV()


class HalfFlat(pm.HalfFlat):
    rv_op = _HalfFlatRV()
