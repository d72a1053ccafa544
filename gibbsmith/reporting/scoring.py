"""Each record's log predictive density when it is held out: by PSIS-LOO, or by refitting."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gibbsmith.core import compat, diagnostics, results
from gibbsmith.core.checks import counted, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator, run_all, spawn_seeds
from gibbsmith.core.types import Floats, Ints, Seed
from gibbsmith.models import validation
from gibbsmith.reporting.fits import Fit

#: Importance sampling needs at least this many draws.
FEWEST_DRAWS = 100

#: A Pareto tail is fitted only to ratios with at least this many distinct values in the tail.
FEWEST_TAIL_VALUES = 5


class Score(NamedTuple):
    """Held-out log densities, the effective number of parameters, and the doubtful records."""

    pointwise: Floats
    p_eff: float = math.nan
    unreliable: int = 0


def _log_likelihood(fit: Fit) -> tuple[Floats, int]:
    """Chains × draws × records, and how far the draws had to be thinned."""
    total = results.draw_count(fit.idata)
    if total < FEWEST_DRAWS:
        raise InputError(f"{fit.name!r} has {total} draws, and LOO needs {FEWEST_DRAWS} or more.")
    if "log_likelihood" in compat.group_names(fit.idata):
        (stored,) = compat.group(fit.idata, "log_likelihood").data_vars.values()
        return stored.transpose("chain", "draw", ...).to_numpy(), 1
    # Half of the ceiling, since scoring holds a second array of the same size.
    room = results.CEILING // 2 // (records := fit.definition.observed.size)
    if room < FEWEST_DRAWS:
        raise InputError(
            f"{fit.name!r} has {records:,} records, too many for LOO in memory. "
            "Pass folds=5 to refit without parts of the data instead."
        )
    every = -(-total // room)
    if every > 1:
        warn(f"LOO for {fit.name!r} uses one draw in {every}, to fit in memory.")
    thinned = results.with_draws(fit.idata, slice(None, None, every))
    return fit.model.log_likelihood(thinned).to_numpy(), every


def _relative_ess(fit: Fit, every: int) -> float:
    sizes = fit.convergence["ess_bulk"].dropna() if fit.is_mcmc else []
    return min(1.0, np.mean(sizes) * every / results.draw_count(fit.idata)) if len(sizes) else 1.0


def _distinct(values: Floats) -> tuple[Ints, Ints]:
    """One record of each kind, and each record's kind. A long chain has only a few kinds."""
    keys = [hash(values[..., k].tobytes()) for k in range(values.shape[-1])]
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return first, kinds


def _loo_of(values: Floats, relative_ess: float) -> tuple[Floats, Floats, np.ndarray]:
    """The held-out and in-sample log density of each record, and whether the first is doubtful."""
    flat = values.reshape(-1, values.shape[-1])
    count = len(flat)
    within = special.logsumexp(flat, axis=0) - math.log(count)
    # Plain importance sampling, which is exact for a constant, serves where no tail can be fitted.
    total = special.logsumexp(-flat, axis=0)
    held_out = math.log(count) - total
    doubtful = ~(-flat.min(axis=0) - total < math.log(0.1))
    tail = np.sort(flat, axis=0)[: int(min(count / 5, 3 * math.sqrt(count / relative_ess)))]
    with np.errstate(invalid="ignore"):
        steps = (np.diff(tail, axis=0) > 1e-12).sum(axis=0)
    smooth = (steps >= max(FEWEST_TAIL_VALUES, len(tail) // 20)) & np.isfinite(flat).all(axis=0)
    if smooth.any():
        loo = compat.psis_loo(values[..., smooth], relative_ess)
        fitted = np.isfinite(loo.pareto_k) & np.isfinite(loo.pointwise)
        where = np.flatnonzero(smooth)[fitted]
        held_out[where] = loo.pointwise[fitted]
        doubtful[where] = loo.pareto_k[fitted] > diagnostics.pareto_limit(count)
    return held_out, within, doubtful


def leave_one_out(fit: Fit) -> Score:
    """ArviZ's PSIS-LOO, also where a record's log-likelihood is constant."""
    values, every = _log_likelihood(fit)
    relative_ess = _relative_ess(fit, every)
    first, kinds = _distinct(values)
    batches = np.array_split(first, -(-first.size * values[..., 0].size // 2_000_000))
    parts = [_loo_of(values[..., batch], relative_ess) for batch in batches if batch.size]
    held_out, within, doubtful = (np.concatenate(part)[kinds] for part in zip(*parts, strict=True))
    return Score(held_out, float(np.sum(within - held_out)), int(doubtful.sum()))


def _options(fit: Fit, seed: int) -> dict[str, Any]:
    options = {"method": fit.attrs["method"], "draws": fit.posterior.sizes["draw"]}
    if fit.is_mcmc:
        options |= {key: int(fit.attrs[key]) for key in ("tune", "thin")}
        options |= {"chains": fit.posterior.sizes["chain"], "cores": 1}
    return options | {"random_seed": seed, "progressbar": False}


def clock(fits: Sequence[Fit]) -> np.ndarray | None:
    """The time of each record, if any model reads them in order: by the one that knows most."""
    clocks = [times for fit in fits if (times := fit.definition.observed.clock) is not None]
    return max(clocks, key=lambda times: np.unique(times).size, default=None)


def cross_validate(
    fits: Sequence[Fit], count: int, executor: Executor | None, random_seed: Seed
) -> list[Score]:
    """Refit each model without each fold in turn. All models get the same folds."""
    records = fits[0].definition.observed.size
    if whole(count, "folds", minimum=2) > records:
        raise InputError(f"folds is {count}, but there are only {records} records.")
    rng = generator(random_seed)
    folds = validation.folds(records, clock(fits), count, rng)
    seeds = spawn_seeds(rng, len(folds))
    tasks, names = [], []
    for fit in fits:
        for k, (fold, seed) in enumerate(zip(folds, seeds, strict=True), 1):
            tasks.append((fit.model, fold, _options(fit, seed), clock(fits)))
            names.append(f"fold {k} of {fit.name!r}")
    scored = iter(run_all(validation.held_out, tasks, executor, names))
    table = np.array([np.concatenate([next(scored) for _ in folds]) for _ in fits])
    known = ~np.isnan(table).any(axis=0)
    if known.sum() < 2:
        mend = "Use more folds." if clock(fits) is None else "Too little comes before them."
        raise InputError(f"Too few held-out records can be scored. {mend}")
    if not known.all():
        warn(
            f"All models are ranked without {counted(int((~known).sum()), 'record')} of "
            f"{known.size:,}, which some refit could not predict."
        )
    return [Score(values[known]) for values in table]
