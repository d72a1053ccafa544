"""The two variational fits, CAVI and ADVI, as results of one chain of independent draws."""

import time
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad

from gibbsmith.core import compat, stopwatch
from gibbsmith.core.checks import counted, one_of, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Groups, Values
from gibbsmith.custom_steps.kernels.mixture import components, search
from gibbsmith.custom_steps.kernels.mixture.coreset import Iterate, Problem
from gibbsmith.custom_steps.kernels.mixture.densities import draw_labels
from gibbsmith.custom_steps.kernels.mixture.variational import Approximation
from gibbsmith.custom_steps.kernels.shared.clusters import ALPHA, COUNT
from gibbsmith.models.mixture import declaration, draws
from gibbsmith.models.mixture.inputs import Inputs
from gibbsmith.models.sampling import Plan

RESTARTS, ADVI_ITERATIONS = 10, 50_000

#: The options of `fit`, each with its greatest value. Only CAVI has ``initial_clusters``.
OPTIONS = {"restarts": 100_000, "initial_clusters": 10**9, "max_iterations": 10**9}

#: ADVI starts from the means and standard deviations of so many draws from CAVI's optimum.
START_DRAWS = 400

#: ADVI's learning rate halves whenever a window of steps gains nothing. So many halvings end it.
FIRST_RATE, WINDOW, HALVINGS = 0.05, 200, 6
ELBO_DRAWS = 2000

#: The first rows of a result's ``q`` for one variable, in their saved order.
ROWS = ["stick", "rest", "mean", "spread", "shape", "rate", "alpha_shape", "alpha_rate"]


def approximate(
    inputs: Inputs, method: str, plan: Plan, rng: Generator, options: Mapping[str, Any]
) -> Groups:
    """Fit by CAVI or ADVI, and draw from the approximation."""
    if (plan.chains, plan.tune, plan.thin) != (1, 0, 1):
        warn(
            "A variational fit is one chain of independent draws, so chains, tune and thin "
            "have no effect."
        )
    settings = {name: value for name, value in options.items() if value is not None}
    offered = [name for name in OPTIONS if method == "cavi" or name != "initial_clusters"]
    for name, value in settings.items():
        one_of(name, offered, f"An option of fit({method!r})")
        settings[name] = whole(value, name, maximum=OPTIONS[name])
    (y, cells), weights, process = inputs.points, np.ones(inputs.count), inputs.process
    problem = Problem(y, weights, cells, process.prior, process.alpha, inputs.truncation)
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
        ends = [problem.ascend(start, iterations) for start in starts]
        ends.sort(key=lambda end: -end.elbo)
    else:
        budget = iterations if method == "cavi" else passes
        ends = search.search(problem, settings.get("restarts", RESTARTS), budget, rng)
    if method == "cavi":
        groups = _from_cavi(inputs, ends, plan.draws, rng)
    else:
        groups = _from_advi(inputs, ends[0], iterations, plan.draws, rng)
    attrs = groups["posterior"].attrs
    attrs |= {
        "sampler": method.upper(),
        "sampling_time": stopwatch.worked(began, time.perf_counter()),
    }
    if not attrs["converged"]:
        warn(
            f"{method.upper()} has not converged within {counted(iterations, 'iteration')}. "
            "Raise max_iterations."
        )
    return groups


def _traces(traces: Sequence[Floats], spacing: int = 1) -> xr.Dataset:
    """The ELBO by start and step, padded with NaN."""
    padded = np.transpose(list(zip_longest(*traces, fillvalue=np.nan)))
    steps = spacing * np.arange(1, padded.shape[1] + 1)
    coords = {"start": np.arange(len(traces)), "step": steps}
    return xr.Dataset({"elbo": (("start", "step"), padded)}, coords)


def _from_cavi(inputs: Inputs, ends: Sequence[Iterate], count: int, rng: Generator) -> Groups:
    """The groups of `count` draws from the best of CAVI's optima, which comes first."""
    best, process = ends[0], inputs.process
    q, expected, (y, cells) = best.q, best.sums[:, COUNT], inputs.points
    # One retired component stands for all that follow, which leaves the mean density exact.
    size = min(np.flatnonzero(np.isfinite(q.terms[:, 0]))[-1] + 2, inputs.truncation)
    mixtures, tops = components.draw_approximate(q, size, process.prior, process.alpha, count, rng)
    terms, stick, rest = q.terms[None, :size].copy(), *q.components[:-1, :2].T
    if draws.labels_fit(inputs, count):
        labels = draw_labels(y, terms, cells, count, rng)
        sizes = np.array([np.bincount(row, minlength=size) for row in labels])
        groups = draws.to_groups(inputs, 1, mixtures, sizes, tops, labels)
    else:
        occupied = components.draw_occupied(y, cells, terms, expected[:size], count, rng)
        groups = draws.to_groups(inputs, 1, mixtures, expected[None, :size], tops, None, occupied)
    binds = np.count_nonzero(expected < draws.LAST_COMPONENT) < 2
    binds = binds or np.prod(rest / (stick + rest)) > draws.LAST_WEIGHT
    draws.note_truncation(inputs, groups, binds)
    # The Jacobian of standardising makes the bound one on the data as given.
    shift = inputs.log_unit(inputs.points).sum()
    groups["posterior"].attrs |= {
        "elbo": float(best.elbo - shift),
        "iterations": best.trace.size,
        "converged": int(best.converged),
    }
    traces = _traces([end.trace - shift for end in ends])
    return groups | {"variational": traces.assign(q=_parameters(inputs, q))}


def _parameters(inputs: Inputs, q: Approximation) -> xr.DataArray:
    """CAVI's q for standardised data, as parameters × components. A shared one is repeated."""
    hyper = np.outer(q.hyper, np.ones(len(q.components)))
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
    values = np.vstack([q.components.T, hyper, np.isinf(q.terms[:, 0])])
    table = xr.DataArray(values, {"parameter": names}, ("parameter", "component"))
    if inputs.several:
        return table
    return table.sel(parameter=ROWS + names[len(ROWS) :] * inputs.process.prior.learns)


def _advi_start(inputs: Inputs, start: Iterate, rng: Generator) -> tuple[Values, Values]:
    """ADVI's starting means and sds: those of CAVI's optimum, on the unconstrained scale."""
    given = inputs.truncation, inputs.process.prior, inputs.process.alpha, START_DRAWS
    mixtures, tops = components.draw_approximate(start.q, *given, rng)
    values = declaration.to_values(inputs, mixtures, tops)
    stick, rest = start.q.components[:-1, :2].T
    alpha = tops[:, ALPHA].mean()
    logs = {f"{name}_log__": np.log(v) for name, v in values.items() if (v > 0).all()}
    means = {name: draws.mean(axis=0) for name, draws in (values | logs).items()}
    sds = {name: np.minimum(draws.std(axis=0), 1.0) for name, draws in (values | logs).items()}
    steps = np.zeros((inputs.count, np.count_nonzero(inputs.resolution)))
    means |= {"stick_log__": np.log(alpha * np.log1p(stick / rest)), "rounding_interval__": steps}
    return means, sds | {"stick_log__": stick**-0.5, "rounding_interval__": steps + 1}


def _from_advi(
    inputs: Inputs, start: Iterate, iterations: int, count: int, rng: Generator
) -> Groups:
    model = declaration.declare(inputs, "advi")
    fitted = fit_gaussian(model, *_advi_start(inputs, start, rng), iterations, rng)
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
        "iterations": fitted.trace.size * WINDOW,
        "converged": int(fitted.converged),
    }
    return groups | {"variational": _traces([fitted.trace], WINDOW)}


class MeanField(NamedTuple):
    """The fitted approximation, by value variable, and the mean ELBO of each window."""

    mean: Values
    sd: Values
    elbo: float
    elbo_se: float
    trace: Floats
    converged: bool


def fit_gaussian(
    model: pm.Model, mean: Values, sd: Values, iterations: int, rng: Generator
) -> MeanField:
    """Mean-field ADVI (Kucukelbir et al., 2017) by Adam, from a start for each value variable.

    The approximation is N(mean, diag(sd²)) on PyMC's unconstrained scale. With x = mean + sd ε,

        ∂ELBO/∂mean = E ∇log p(x)        ∂ELBO/∂log sd = E[sd ε ∇log p(x)] + 1

    Each step uses the antithetic pair ±ε, and moves a mean in multiples of its own sd, so that one
    learning rate serves every coordinate. The answer is the average over the last window.
    """
    began = time.perf_counter()
    point = {variable.name: np.asarray(mean[variable.name]) for variable in model.value_vars}
    (logp,), flat = join_nonshared_inputs(point, [model.logp()], model.value_vars)
    logp = rewrite_pregrad(logp)
    with compat.without_blas_notice():
        evaluate = compile_graph([flat], [logp, pt.grad(logp, flat)])
    stopwatch.count_compilation(began, time.perf_counter())
    evaluate.trust_input = True
    start, shapes = DictToArrayBijection.map(point)
    state = np.array([start, np.log(np.concatenate([np.ravel(sd[key]) for key in point]))])

    def estimate(state: Floats) -> tuple[float, Floats]:
        noise, scale = rng.standard_normal(state.shape[1]), np.exp(state[1])
        up, slope_up = evaluate(state[0] + scale * noise)
        down, slope_down = evaluate(state[0] - scale * noise)
        log_q = -np.sum(state[1] + (noise**2 + np.log(2 * np.pi)) / 2)
        slopes = [slope_up + slope_down, (slope_up - slope_down) * noise + 2 / scale]
        return (up + down) / 2 - log_q, np.array(slopes) * scale / 2

    momentum, energy = np.zeros_like(state), np.ones_like(state)
    trace: list[float] = []
    halvings, average = 0, state
    while halvings < HALVINGS and len(trace) * WINDOW < iterations:
        bounds, average = np.empty(WINDOW), np.zeros_like(state)
        for k in range(WINDOW):
            bounds[k], gradient = estimate(state)
            if not np.isfinite(gradient).all():
                raise InputError(
                    "ADVI met a point where the density has no finite gradient. Use less extreme "
                    'priors, or method="cavi".'
                )
            momentum += 0.1 * (gradient - momentum)
            energy += 0.002 * (gradient**2 - energy)
            move = FIRST_RATE / 2**halvings * momentum / np.sqrt(energy + 1e-12)
            move[0] *= np.exp(state[1])
            state = state + move
            average += state / WINDOW
        # A gain must exceed its own standard error, which has the noise of two windows.
        if trace and bounds.mean() - trace[-1] < bounds.std() * np.sqrt(2 / WINDOW):
            halvings += 1
        trace.append(bounds.mean())
    bounds = np.array([estimate(average)[0] for _ in range(ELBO_DRAWS)])
    means = DictToArrayBijection.rmap(RaveledVars(average[0], shapes))
    sds = DictToArrayBijection.rmap(RaveledVars(np.exp(average[1]), shapes))
    error = float(bounds.std(ddof=1) / np.sqrt(ELBO_DRAWS))
    return MeanField(means, sds, float(bounds.mean()), error, np.array(trace), halvings == HALVINGS)
