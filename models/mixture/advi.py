"""Mean-field ADVI (Kucukelbir et al., 2017) for any continuous PyMC model.

The approximation is N(mean, diag(sd²)) on PyMC's unconstrained scale. With x = mean + sd ε,

    ∂ELBO/∂mean = E ∇log p(x)        ∂ELBO/∂log sd = E[sd ε ∇log p(x)] + 1
"""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad

from gibbsmith.core import timing
from gibbsmith.core.compat import without_blas_notice
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values

WINDOW = 200
FIRST_RATE = 0.05
#: The learning rate halves whenever a window gains nothing. This many halvings end the run.
HALVINGS = 6
ELBO_DRAWS = 2000


class Gaussian(NamedTuple):
    """The fitted approximation, by value variable, and the mean ELBO of each window."""

    mean: Values
    sd: Values
    elbo: float
    elbo_se: float
    trace: Floats
    converged: bool


def fit_gaussian(
    model: pm.Model,
    mean: Mapping[str, np.ndarray],
    sd: Mapping[str, np.ndarray],
    iterations: int,
    rng: np.random.Generator,
) -> Gaussian:
    """Maximise the ELBO by Adam, from a start given for each value variable.

    Each step uses the antithetic pair ±ε, and moves a mean in multiples of its own sd, so that one
    learning rate serves every coordinate. The answer is the average over the last window.
    """
    began = time.perf_counter()
    point = {variable.name: np.asarray(mean[variable.name]) for variable in model.value_vars}
    (logp,), flat = join_nonshared_inputs(point, [model.logp()], model.value_vars)
    logp = rewrite_pregrad(logp)
    with without_blas_notice():
        evaluate = compile_graph([flat], [logp, pt.grad(logp, flat)])
    timing.count_compilation(began, time.perf_counter())
    evaluate.trust_input = True
    state = np.array([np.concatenate([np.ravel(d[key]) for key in point]) for d in (mean, sd)])
    state[1] = np.log(state[1])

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
    edges = np.cumsum([value.size for value in point.values()])[:-1]
    means, sds = (
        {k: v.reshape(point[k].shape) for k, v in zip(point, np.split(row, edges), strict=True)}
        for row in (average[0], np.exp(average[1]))
    )
    error = float(bounds.std(ddof=1) / np.sqrt(ELBO_DRAWS))
    return Gaussian(means, sds, float(bounds.mean()), error, np.array(trace), halvings == HALVINGS)
