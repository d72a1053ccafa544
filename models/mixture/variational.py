"""The two variational fits, as results of one chain of independent draws."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gibbsmith.core import timing
from gibbsmith.core.checks import counted, one_of, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Groups, Values
from gibbsmith.custom_steps.kernels.mixture import components, search
from gibbsmith.custom_steps.kernels.mixture.problem import Optimum, Problem
from gibbsmith.custom_steps.kernels.mixture.terms import draw_members
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, COUNT
from gibbsmith.models.mixture import advi, approximation, declaration, draws, normals
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.running import Plan

RESTARTS, ADVI_ITERATIONS = 10, 50_000
MAX_RESTARTS, MAX_ITERATIONS = 100_000, 10**9
OPTIONS = {
    "cavi": ("restarts", "initial_clusters", "max_iterations"),
    "advi": ("restarts", "max_iterations"),
}

#: ADVI starts from the means and standard deviations of so many draws from CAVI's optimum.
START_DRAWS = 400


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
    (y, cells), weights = inputs.points, np.ones(inputs.count)
    problem = Problem(y, weights, cells, inputs.prior, inputs.alpha, inputs.truncation)
    if cells and not inputs.several:
        problem = problem.distinct()
    # An iteration is a pass over the points, so large data gets fewer.
    passes = int(np.clip(1e8 / len(problem.y), 300, 50_000))
    iterations = settings.get("max_iterations", passes if method == "cavi" else ADVI_ITERATIONS)
    began = time.perf_counter()
    if "initial_clusters" in settings:
        clusters, most = settings["initial_clusters"], min(inputs.truncation, len(problem.y))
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
    attrs |= {"sampler": method.upper(), "sampling_time": timing.worked(began, time.perf_counter())}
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
    inputs: Inputs, ends: Sequence[Optimum], count: int, rng: np.random.Generator
) -> Groups:
    best = ends[0]
    q, expected, (y, cells) = best.q, best.sums[:, COUNT], inputs.points
    # One retired component stands for all that follow, which leaves the mean density exact.
    size = min(np.flatnonzero(np.isfinite(q.terms[:, 0]))[-1] + 2, inputs.truncation)
    mixtures, tops = components.draw_approximate(q, size, inputs.prior, inputs.alpha, count, rng)
    terms, stick, rest = q.terms[None, :size].copy(), *q.parts[:-1, :2].T
    if draws.labels_fit(inputs, count):
        labels = draw_members(y, terms, cells, count, rng)
        sizes = np.array([np.bincount(row, minlength=size) for row in labels])
        groups = draws.pack(inputs, 1, mixtures, sizes, tops, labels)
    else:
        occupied = components.draw_occupied(y, cells, terms, expected[:size], count, rng)
        groups = draws.pack(inputs, 1, mixtures, expected[None, :size], tops, None, occupied)
    binds = np.count_nonzero(expected < draws.LAST_COMPONENT) < 2
    binds = binds or np.prod(rest / (stick + rest)) > draws.LAST_WEIGHT
    if binds:
        draws.warn_of_truncation(inputs)
    # The Jacobian of standardising makes the bound one on the data as given.
    shift = inputs.log_unit(inputs.points).sum()
    groups["posterior"].attrs |= {
        "elbo": float(best.elbo - shift),
        "iterations": best.trace.size,
        "converged": int(best.converged),
        "truncation_binds": int(binds),
    }
    traces = _traces([end.trace - shift for end in ends])
    return groups | {"variational": traces.assign(q=approximation.parameters(inputs, q))}


def _advi_start(inputs: Inputs, start: Optimum, rng: np.random.Generator) -> tuple[Values, Values]:
    """CAVI's optimum on the unconstrained scale, so that ADVI's mode is not left to luck."""
    given = inputs.truncation, inputs.prior, inputs.alpha, START_DRAWS
    mixtures, tops = components.draw_approximate(start.q, *given, rng)
    values = normals.to_values(inputs, mixtures, tops)
    stick, rest = start.q.parts[:-1, :2].T
    alpha = tops[:, ALPHA].mean()
    logs = {f"{name}_log__": np.log(v) for name, v in values.items() if (v > 0).all()}
    means = {name: draws.mean(axis=0) for name, draws in (values | logs).items()}
    sds = {name: np.minimum(draws.std(axis=0), 1.0) for name, draws in (values | logs).items()}
    steps = np.zeros((inputs.count, np.count_nonzero(inputs.resolution)))
    means |= {"stick_log__": np.log(alpha * np.log1p(stick / rest)), "rounding_interval__": steps}
    return means, sds | {"stick_log__": stick**-0.5, "rounding_interval__": steps + 1}


def _by_advi(
    inputs: Inputs, start: Optimum, iterations: int, count: int, rng: np.random.Generator
) -> Groups:
    model = declaration.ordered(inputs)
    fitted = advi.fit_gaussian(model, *_advi_start(inputs, start, rng), iterations, rng)
    values = {}
    for key, mean in fitted.mean.items():
        if key.startswith("rounding"):
            continue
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
