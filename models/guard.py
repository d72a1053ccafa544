"""Keeping a result of `fit` away from PyMC's forward sampling of `pymc_model`.

A result holds what people read, and not every free variable of the declared model. Given the two,
``pm.sample_posterior_predictive`` would draw the missing variables from their priors in silence.
Before it draws, it compares the coordinates that the result and the model have in common. So both
get one more, whose label in the model refuses to be compared. No variable uses that coordinate,
so a trace from ``pm.sample`` lacks it, and passes.
"""

from datetime import datetime

import pymc as pm
import xarray as xr

from gibbsmith.core.errors import InputError

_COORDINATE, _LABEL = "made_by", "gibbsmith"


class _Refusal(datetime):
    """A date, since NumPy leaves that an object, and samplers such as nutpie accept it."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str) and other == _LABEL:
            raise InputError(
                "A result of fit() is not a trace of pymc_model(): PyMC would draw the variables "
                "that it lacks from their priors. Use model.posterior_predictive(idata), or pass "
                "PyMC the model and the trace from model.to_pymc(idata)."
            )
        return super().__eq__(other)

    __hash__ = datetime.__hash__


def guarded(model: pm.Model) -> pm.Model:
    """The model, which from now on refuses a `marked` result."""
    model.add_coord(_COORDINATE, [_Refusal(1970, 1, 1)])
    return model


def marked(constant_data: xr.Dataset) -> xr.Dataset:
    """That group of a result, with the coordinate by which a `guarded` model knows it."""
    return constant_data.assign_coords({_COORDINATE: [_LABEL]})
