"""The two variational fits, as results of one chain of independent draws."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gibbsmith.core.checks import counted, one_of, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Groups, Values
from gibbsmith.custom_steps.kernels.mixture import components, search
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT
from gibbsmith.models.mixture import advi, declaration, draws
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.running import Plan

RESTARTS, ADVI_ITERATIONS = 10, 50_000
MAX_RESTARTS, MAX_ITERATIONS = 100_000, 10**9
OPTIONS = {
    "cavi": ("restarts", "initial_clusters", "max_iterations"),
    "advi": ("restarts", "max_iterations"),
}
ROWS = ["stick", "rest", "mean", "spread", "shape", "rate", "alpha_shape", "alpha_rate"]


def approximate(
    inputs: Inputs, method: str, plan: Plan, rng: np.random.Generator, options: Mapping[str, Any]
) -> Groups:
    """Fit by CAVI or ADVI, and draw from the approximation."""
    if (plan.chains, plan.tune, plan.thin) != (1, 0, 1):
        warn(
            "A variational fit is one chain of independent draws, so chains, tune and thin "
            "have no effect."
        )
    settings = {
        one_of(name, OPTIONS[method], f"An option of fit({method!r})"): whole(value, name)
        for name, value in options.items()
        if value is not None
    }
    whole(settings.get("restarts", 1), "restarts", maximum=MAX_RESTARTS)
    whole(settings.get("max_iterations", 1), "max_iterations", maximum=MAX_ITERATIONS)
    # An iteration is a pass over the records, so large data gets fewer.
    passes = int(np.clip(1e8 / inputs.y.size, 300, 50_000))
    iterations = settings.get("max_iterations", passes if method == "cavi" else ADVI_ITERATIONS)
    problem = search.Problem(
        inputs.y, np.ones(inputs.y.size), inputs.prior, inputs.alpha, inputs.truncation
    )
    began = time.perf_counter()
    if "initial_clusters" in settings:
        clusters, most = settings["initial_clusters"], min(inputs.truncation, inputs.y.size)
        if clusters > most:
            raise InputError(
                f"initial_clusters can be at most {most}, the lesser of the truncation and the "
                f"number of records, not {clusters}."
            )
        starts = [problem.start(clusters, rng) for _ in range(settings.get("restarts", 1))]
        ends = [problem.climb(*start, iterations) for start in starts]
        ends.sort(key=lambda end: -end.elbo)
    else:
        budget = iterations if method == "cavi" else passes
        ends = search.search(problem, settings.get("restarts", RESTARTS), budget, rng)
    if method == "cavi":
        groups = _from_cavi(inputs, ends, plan.draws, rng)
    else:
        groups = _by_advi(inputs, ends[0], iterations, plan.draws, rng)
    attrs = groups["posterior"].attrs
    attrs |= {"sampler": method.upper(), "sampling_time": time.perf_counter() - began}
    if not attrs["converged"]:
        warn(
            f"{method.upper()} has not converged within {counted(iterations, 'iteration')}. "
            "Raise max_iterations."
        )
    return groups


def _traces(traces: Sequence[Floats], spacing: int = 1) -> xr.Dataset:
    padded = np.full((len(traces), max(map(len, traces))), np.nan)
    for row, trace in zip(padded, traces, strict=True):
        row[: len(trace)] = trace
    steps = spacing * np.arange(1, padded.shape[1] + 1)
    coords = {"start": np.arange(len(traces)), "step": steps}
    return xr.Dataset({"elbo": (("start", "step"), padded)}, coords)


def _from_cavi(
    inputs: Inputs, ends: Sequence[search.Optimum], count: int, rng: np.random.Generator
) -> Groups:
    best = ends[0]
    q, expected = best.q, best.stats[COUNT]
    mixtures = components.draw_approximate(q, inputs.prior, count, rng)
    alpha = rng.gamma(q[-2, 0], 1 / q[-1, 0], count)
    terms = components.approximate_terms(q, inputs.prior)
    if draws.labels_fit(inputs, count):
        labels = components.draw_members(inputs.y, terms, count, rng)
        sizes = np.array([np.bincount(row, minlength=inputs.truncation) for row in labels])
        groups = draws.pack(inputs, 1, mixtures, sizes, alpha, labels)
    else:
        occupied = components.draw_occupied(inputs.y, terms, expected, count, rng)
        groups = draws.pack(inputs, 1, mixtures, expected[None], alpha, None, occupied)
    binds = np.count_nonzero(expected < draws.LAST_COMPONENT) < 2
    binds = binds or mixtures.weight[:, -1].mean() > draws.LAST_WEIGHT
    if binds:
        draws.warn_of_truncation(inputs)
    # The Jacobian of standardising makes the bound one on the data as given.
    shift = inputs.y.size * np.log(inputs.unit)
    groups["posterior"].attrs |= {
        "elbo": float(best.elbo - shift),
        "iterations": best.trace.size,
        "converged": int(best.converged),
        "truncation_binds": int(binds),
    }
    parameters = xr.DataArray(q, {"parameter": ROWS}, ("parameter", "component"))
    traces = _traces([end.trace - shift for end in ends])
    return groups | {"variational": traces.assign(q=parameters)}


def _advi_start(inputs: Inputs, q: Floats) -> tuple[Values, Values]:
    """CAVI's optimum on the unconstrained scale, so that ADVI's mode is not left to luck."""
    stick, rest, mean, spread, shape, rate, alpha_shape, alpha_rate = q
    alpha = alpha_shape[0] / alpha_rate[0] if inputs.estimate_alpha else inputs.alpha
    own = inputs.kernel.own
    start = {
        "alpha_log__": (np.log(alpha), alpha_shape[0] ** -0.5),
        "stick_log__": (np.log(alpha * np.log1p(stick / rest))[:-1], stick[:-1] ** -0.5),
        "precision_log__": (np.log(shape / rate / inputs.unit**2)[own], shape[own] ** -0.5),
        "offset": (mean, np.sqrt(inputs.kernel.variance(spread, shape / rate))),
    }
    means = {name: centre for name, (centre, _) in start.items()}
    return means, {name: np.minimum(sd, 1.0) for name, (_, sd) in start.items()}


def _by_advi(
    inputs: Inputs, start: search.Optimum, iterations: int, count: int, rng: np.random.Generator
) -> Groups:
    model = declaration.ordered(inputs)
    fitted = advi.fit_gaussian(model, *_advi_start(inputs, start.q), iterations, rng)
    values = {}
    for key, mean in fitted.mean.items():
        drawn = rng.normal(mean, fitted.sd[key], (1, count, *mean.shape))
        values[key.removesuffix("_log__")] = np.exp(drawn) if key.endswith("_log__") else drawn
    groups = draws.from_sticks(inputs, values, rng)
    groups["posterior"].attrs |= {
        "elbo": fitted.elbo,
        "elbo_se": fitted.elbo_se,
        "iterations": fitted.trace.size * advi.WINDOW,
        "converged": int(fitted.converged),
    }
    return groups | {"variational": _traces([fitted.trace], advi.WINDOW)}
