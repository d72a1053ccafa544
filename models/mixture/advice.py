"""Whether the paper's kernel suits one variable, by a short trial of both kernels."""

import numpy as np
from scipy import special

from gibbsmith.core.errors import held_warnings
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared.cluster_moves import Plan, run_sweeps
from gibbsmith.models.mixture import analysis, steps
from gibbsmith.models.mixture.inputs import Inputs, read_inputs
from gibbsmith.models.mixture.rounding import step_of

#: The trial takes at most so many records, and of a chain's draws discards the first so many.
RECORDS, DRAWS, DISCARDED, THIN = 1000, 150, 50, 2

#: The other kernel is advised if it gains so many nats, and so many standard errors: a one-sided
#: test at 5%.
LEAST_GAIN, LEAST_ERRORS = 4.0, 1.645


def _leave_one_out(inputs: Inputs, rng: np.random.Generator) -> Floats:
    start = steps.start(inputs, 1, rng)
    top = inputs.kernel.tops(start, start.get("alpha", inputs.alpha))
    plan = Plan(True, steps.SPLIT_MERGES, inputs.prior.shared, inputs.estimate_alpha)
    state = inputs.points.y, start["label"], top, inputs.prior
    labels, tops = run_sweeps(*state, plan, DRAWS, THIN, rng)
    values = analysis.collapsed_log_likelihood(inputs, labels[DISCARDED:], tops[DISCARDED:])
    return -special.logsumexp(-values, axis=0)


def gain_of_scales(inputs: Inputs) -> tuple[float, float]:
    """How much better clusters of their own widths predict left-out records, and its error.

    Both kernels have their default priors. Ties are first spread over their intervals. No record
    counts for more than one nat, so that an outlier neither decides nor hides the result.
    """
    rng, y = np.random.default_rng(0), inputs.records.iloc[:, 0].to_numpy()
    width = inputs.resolution[0] or step_of(y)
    y = np.sort(y)[np.linspace(0, y.size, 2 * min(y.size, RECORDS) + 1)[1::2].astype(int)]
    y = y + width * rng.uniform(-0.5, 0.5, y.size)
    with held_warnings():
        trials = [read_inputs(y, 1.0, kernel, 2, None) for kernel in ("location-scale", "location")]
    gains = np.subtract(*(_leave_one_out(trial, rng) for trial in trials))
    gains = gains.clip(-1, 1)
    return float(gains.sum()), float(gains.std() * np.sqrt(gains.size))


def of_kernel(inputs: Inputs) -> str | None:
    """A sentence that names the better kernel, if the one in use is clearly worse."""
    if inputs.several or not inputs.kernel.shared:
        return None
    gain, error = gain_of_scales(inputs)
    if not gain > max(LEAST_GAIN, LEAST_ERRORS * error):
        return None
    return (
        f"Clusters of one width do not suit {inputs.name}: they build its wider parts from "
        'several narrow peaks, which need not be real. Use kernel="location-scale", which in a '
        f"short trial predicted left-out values better, by {gain:.0f} ± {error:.0f} in log density."
    )
