"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Result

_DATATREE = int(az.__version__.split(".")[0]) >= 1
_POINTWISE = "elpd_i" if _DATATREE else "loo_i"


class ChainHook:
    """Gives a step one `begin_chain` hook, which PyMC 5 and PyMC 6 call by different names."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        """Prepare for a new chain. One instance may serve several chains in turn."""
        self.rng = rng

    def set_rng(self, rng: np.random.Generator) -> None:
        self.begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.begin_chain(np.random.default_rng(rng))


@contextmanager
def without_blas_notice() -> Iterator[None]:
    """Silence a notice that PyMC 5 gives for every install by pip, and that changes no result."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    """Bundle groups as the installed ``pm.sample`` would, with the posterior's attributes."""
    attrs = dict(groups["posterior"].attrs) if "posterior" in groups else {}
    if _DATATREE:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return az.InferenceData(attrs=attrs, **groups)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """A result's groups, by name."""
    return {name: group(result, name) for name in group_names(result)}


def is_result(value: Any) -> bool:
    """Whether `value` is of a type that holds ArviZ groups."""
    return isinstance(value, xr.DataTree) or (not _DATATREE and isinstance(value, az.InferenceData))


def group_names(result: Result) -> list[str]:
    """The names of a result's groups."""
    if not is_result(result):
        raise InputError(f"Expected the result of fit(), but got a {type(result).__name__}.")
    return list(result.children if isinstance(result, xr.DataTree) else result.groups())


def group(result: Result, name: str) -> xr.Dataset:
    """One group of a result."""
    if name not in group_names(result):
        raise InputError(f"This result has no {name!r} group.")
    found = result[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


class Loo(NamedTuple):
    """PSIS-LOO by record, with ArviZ's own object in `raw`."""

    pointwise: Floats
    pareto_k: Floats
    raw: Any


def psis_loo(log_likelihood: Floats, relative_ess: float) -> Loo:
    """ArviZ's PSIS-LOO for an array of chains × draws × records."""
    draws = xr.Dataset({"y": (("chain", "draw", "record"), log_likelihood)})
    draws = draws.assign_coords({name: np.arange(size) for name, size in draws.sizes.items()})
    result = make_result({"posterior": draws.isel(record=0, drop=True), "log_likelihood": draws})
    with warnings.catch_warnings():
        # The caller explains high Pareto k in its own words.
        warnings.simplefilter("ignore")
        raw = az.loo(result, pointwise=True, reff=relative_ess)
    return Loo(np.asarray(raw[_POINTWISE]), np.asarray(raw["pareto_k"]), raw)


def stacking_weights(pointwise: Mapping[str, Floats]) -> dict[str, float]:
    """ArviZ's stacking weights for out-of-sample log densities, by model and record."""
    # ArviZ stacks only its own objects, so the densities are put into copies of a small one.
    noise = np.random.default_rng(0).normal(scale=0.1, size=(1, 200, 2))
    # Subtracting each record's best density leaves the weights alone, and prevents underflow.
    best = np.max(list(pointwise.values()), axis=0)
    scores = {}
    for name, values in pointwise.items():
        raw = psis_loo(noise, 1.0).raw
        raw[_POINTWISE] = xr.DataArray(values - best, dims="record")
        raw["pareto_k"] = xr.zeros_like(raw[_POINTWISE])
        raw["n_data_points"] = len(values)
        raw["elpd" if _DATATREE else "elpd_loo"] = float(np.sum(values - best))
        scores[name] = raw
    options = {"round_to": "none"} if _DATATREE else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weights = az.compare(scores, method="stacking", **options)["weight"]
    return {name: float(weights[name]) for name in pointwise}


@cache
def versions() -> str:
    """The versions in use, as a fit records them."""
    names = ("gibbsmith", "pymc", "pytensor", "arviz", "numpy", "numba")
    # The metadata of an editable install keeps the version that it was installed at.
    return ", ".join(f"{name} {import_module(name).__version__}" for name in names)
