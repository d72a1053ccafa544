"""Which of several models predicts the same data best.

Models are ranked by elpd, the sum over the records of log p(y_i | the data without y_i). It is
estimated by Pareto-smoothed importance sampling (PSIS-LOO; Vehtari et al., 2017), or by refitting.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core import compat, results
from gibbsmith.core.checks import counted, label_index, listing, whole
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.parallel import generator, run_all, spawn_seeds
from gibbsmith.core.types import Floats, Result, Seed
from gibbsmith.models import refitting
from gibbsmith.models.shared.narrative import number
from gibbsmith.reporting.fits import Fit, named_fits

#: Below this difference in elpd, its standard error is no guide.
SMALL_DIFFERENCE = 4.0

#: Below this, a lead and its error are rounding.
NO_DIFFERENCE = 1e-6

#: Importance sampling needs at least this many draws.
FEWEST_DRAWS = 100

#: A Pareto tail is fitted only to ratios with at least this many distinct values in the tail.
FEWEST_TAIL_VALUES = 5


class Score(NamedTuple):
    """Held-out log densities, the effective number of parameters, and the doubtful records."""

    pointwise: Floats
    p_eff: float = math.nan
    unreliable: int = 0


def compare(
    fits: Mapping[Hashable, Result],
    *,
    folds: int | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Rank different models of the same data by how well they predict held-out records.

    Parameters
    ----------
    fits : dict
        Results of ``fit``, by name.
    folds : int, optional
        Refit each model this many times, each without a part of the records; if any model
        is of sequences or paths, without the future. By default PSIS-LOO is used, with no refit.
    executor : concurrent.futures.Executor, optional
        Where to run the refits. It does not change the result.
    random_seed : int or numpy.random.Generator, optional
        Seeds the folds and the refits.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first. ``elpd`` and ``se`` are the summed log predictive
        density and its standard error; ``elpd_diff`` and ``dse`` the shortfall from the best
        and its standard error; ``p_eff`` the effective number of parameters; ``weight`` the
        stacking weight; ``high_k`` the number of records whose LOO value is unreliable; and
        ``method`` is ``"loo"``, ``"k-fold"`` or ``"leave-future-out"``. ``log_evidence``,
        ``log_evidence_se`` and ``predictive_loss`` follow if any model has them.

    Raises
    ------
    InputError
        If the fits do not score the same records. The message says how to mend that.

    Examples
    --------
    >>> chains = {order: gs.MarkovChain("aabb" * 20, order, given=2) for order in (1, 2)}
    >>> gs.compare(gs.fit_many(chains, random_seed=1)).index.tolist()
    [2, 1]
    """
    named = named_fits(fits)
    for other in named[1:]:
        if reason := why_incomparable(named[0], other):
            raise InputError(reason)
    if folds is None:
        return loo_table(named)
    method = "leave-future-out" if _clock(named) is not None else "k-fold"
    return _table(named, _cross_validate(named, folds, executor, random_seed), method)


def _differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where two vectors differ by more than the rounding of an average."""
    if first.dtype.kind == "f":
        apart = np.abs(first - second) > 1e-13 * np.abs(first)
        return np.flatnonzero(apart | (np.isnan(first) != np.isnan(second)))
    return np.flatnonzero(first.astype(object) != second.astype(object))


def why_incomparable(first: Fit, second: Fit) -> str | None:
    """How the records that two fits score differ, and how to mend it; None if they do not."""
    pair = f"{first.name!r} and {second.name!r}"
    of_states = first.observed.states is not None
    if of_states != (second.observed.states is not None):
        return (
            f"One of {pair} gives probabilities of states, and the other densities of "
            "measurements. Compare each with models of its own kind."
        )
    if first.observed.discrete != second.observed.discrete:
        return (
            f"One of {pair} gives probabilities of counts or categories, and the other densities "
            "of measurements, which change with the unit. Compare each with models of its own kind."
        )
    a, b = (
        fit.observed.records().to_numpy(None if of_states else float) for fit in (first, second)
    )
    tables = (fit.definition.arguments()[0] for fit in (first, second))
    if of_states and not (np.array_equal(a, b) or pd.DataFrame.equals(*tables)):
        return f"{pair} were fitted to different sequences, and only fits of one can be ranked."
    if len(a) != len(b):
        mend = (
            "Build every chain on the same sequence with the same given=, at least the largest "
            "order, so that all condition on the same first states."
            if of_states
            else "Fit both to the same rows, with the same missing values and the same unit=."
        )
        return f"{pair} score different records: {len(a):,} and {len(b):,} of them. {mend}"
    places = _differing(a, b)
    if not places.size:
        if np.array_equal(first.observed.side, second.observed.side):  # type: ignore[arg-type]
            return None
        return (
            f"{pair} differ in which records are censored, and the probability of lying beyond a "
            "limit cannot be compared with a density. Censor both alike."
        )
    if of_states:
        mend = "Build both on the same sequence, with the same labels and the same given=."
    elif not _differing(np.sort(a), np.sort(b)).size:
        mend = (
            "They hold the same values in another order: sort the rows alike (by path, if there "
            "are paths), and fit again."
        )
    elif places.size > len(a) / 2 and np.all(np.diff(b[np.argsort(a)]) >= 0):
        mend = (
            "One looks like a transform of the other, such as a logarithm or another unit. "
            "Densities on different scales cannot be compared: fit both on one scale."
        )
    else:
        mend = "Fit both to the same data."
    return (
        f"{pair} were fitted to different data: record {places[0]} is {listing([a[places[0]]])} "
        f"in one and {listing([b[places[0]]])} in the other. {mend}"
    )


def loo_table(fits: Sequence[Fit]) -> pd.DataFrame:
    """`compare` by PSIS-LOO, for fits that are known to score the same records."""
    scores = [_leave_one_out(fit) for fit in fits]
    for fit, score in zip(fits, scores, strict=True):
        if not fit.is_mcmc:
            warn(
                f"LOO flatters {fit.name!r}: a variational fit is too sure of itself, so leaving a "
                "record out seems to cost it too little. gs.compare(fits, folds=10) refits instead."
            )
        if score.unreliable:
            warn(
                f"LOO is unreliable for {counted(score.unreliable, 'record')} of "
                f"{score.pointwise.size:,} under {fit.name!r} (high Pareto k). Leaving such a "
                "record out changes the posterior too much to be judged from these draws, so the "
                "elpd is probably too high. It is often an outlier, or alone in its group. "
                "gs.compare(fits, folds=10) refits instead."
            )
    return _table(fits, scores, "loo")


def _standard_error(pointwise: Floats) -> float:
    return math.sqrt(pointwise.size * np.var(pointwise, ddof=1))


def _table(fits: Sequence[Fit], scores: Sequence[Score], method: str) -> pd.DataFrame:
    for fit, score in zip(fits, scores, strict=True):
        if not np.isfinite(score.pointwise).all():
            raise InputError(
                f"{fit.name!r} gives some held-out records no probability at all, so it cannot be "
                "ranked. Widen its priors, or leave it out."
            )
    pointwise = {str(k): score.pointwise for k, score in enumerate(scores)}
    weights = compat.stacking_weights(pointwise) if len(fits) > 1 else {"0": 1.0}
    best = max(pointwise.values(), key=np.sum)
    rows = [
        {
            "elpd": score.pointwise.sum(),
            "se": _standard_error(score.pointwise),
            "elpd_diff": np.sum(best - score.pointwise),
            "dse": _standard_error(best - score.pointwise),
            "p_eff": score.p_eff,
            "weight": weight,
            "high_k": score.unreliable,
            "method": method,
            **fit.definition.criteria(fit.idata),
        }
        for fit, score, weight in zip(fits, scores, weights.values(), strict=True)
    ]
    table = pd.DataFrame(rows, index=label_index(fit.name for fit in fits).rename("model"))
    return table.sort_values("elpd", ascending=False, kind="stable")


def verdict(table: pd.DataFrame) -> str:
    """What a table from `compare` says, in a sentence or two."""
    best, second = (f"“{name}”" for name in table.index[:2])
    gap, error = table["elpd_diff"].iloc[1], table["dse"].iloc[1]
    if max(gap, error) < NO_DIFFERENCE:
        return f"{best} and {second} predict held-out records alike: they may be one model."
    margin = f"{number(gap)} in elpd, with standard error {number(error)}"
    if not gap > 2 * error:
        sentence = f"Held-out prediction does not separate {best} from {second}: the first leads by"
    elif gap < SMALL_DIFFERENCE:
        sentence = f"{best} predicts held-out records only slightly better than {second}: by"
    else:
        sentence = f"{best} predicts held-out records best, ahead of {second} by"
    sentences = [f"{sentence} {margin}."]
    if table["high_k"].any():
        sentences.append("LOO is unreliable for some records, so confirm this by refitting.")
    if "log_evidence" in table and table["log_evidence"].notna().all():
        evidence = table["log_evidence"].sort_values(ascending=False)
        sentences.append(
            f"“{evidence.index[0]}” has the highest log evidence, "
            f"{evidence.iloc[0] - evidence.iloc[1]:,.1f} above “{evidence.index[1]}”."
        )
    return " ".join(sentences)


def _log_likelihood(fit: Fit) -> tuple[Floats, int]:
    """The log-likelihood as chains × draws × records, and the thinning that memory required."""
    total = results.draw_count(fit.idata)
    if total < FEWEST_DRAWS:
        raise InputError(f"{fit.name!r} has {total} draws, and LOO needs {FEWEST_DRAWS} or more.")
    if "log_likelihood" in compat.group_names(fit.idata):
        (stored,) = compat.group(fit.idata, "log_likelihood").data_vars.values()
        return stored.transpose("chain", "draw", ...).to_numpy(), 1
    # Half of the ceiling, since scoring holds a second array of the same size.
    room = results.CEILING // 2 // (records := fit.observed.size)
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


def _loo_of(values: Floats, relative_ess: float) -> tuple[Floats, Floats, np.ndarray]:
    """Each record's held-out and in-sample log density, and whether the first is unreliable.

    `values` is the log-likelihood, as chains × draws × records.
    """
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
        # The limit on k is that of Vehtari et al. (2024).
        doubtful[where] = loo.pareto_k[fitted] > min(0.7, 1 - 1 / math.log10(count))
    return held_out, within, doubtful


def _leave_one_out(fit: Fit) -> Score:
    """ArviZ's PSIS-LOO, also where a record's log-likelihood is constant."""
    values, every = _log_likelihood(fit)
    sizes = fit.convergence["ess_bulk"].dropna() if fit.is_mcmc else []
    ess = np.mean(sizes) if len(sizes) else math.inf
    relative_ess = min(1.0, ess * every / results.draw_count(fit.idata))
    # Records with the same log-likelihood are scored once. A long chain has only a few kinds.
    keys = [hash(values[..., k].tobytes()) for k in range(values.shape[-1])]
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    pieces = results.pieces(first.size, values[..., 0].size)
    parts = [_loo_of(values[..., first[piece]], relative_ess) for piece in pieces]
    held_out, within, doubtful = (np.concatenate(part)[kinds] for part in zip(*parts, strict=True))
    return Score(held_out, float(np.sum(within - held_out)), int(doubtful.sum()))


def _refit_options(fit: Fit, seed: int) -> dict[str, Any]:
    options = {"method": fit.attrs["method"], "draws": fit.posterior.sizes["draw"]}
    if fit.is_mcmc:
        options |= {key: int(fit.attrs[key]) for key in ("tune", "thin")}
        options |= {"chains": fit.posterior.sizes["chain"], "cores": 1}
    return options | {"random_seed": seed, "progressbar": False}


def _clock(fits: Sequence[Fit]) -> np.ndarray | None:
    """The time of each record, by the model with the most distinct times; None if none has any."""
    clocks = [times for fit in fits if (times := fit.observed.clock) is not None]
    return max(clocks, key=lambda times: np.unique(times).size, default=None)


def _cross_validate(
    fits: Sequence[Fit], count: int, executor: Executor | None, random_seed: Seed
) -> list[Score]:
    """Refit each model without each fold in turn. All models get the same folds."""
    records = fits[0].observed.size
    if whole(count, "folds", minimum=2) > records:
        raise InputError(f"folds is {count}, but there are only {records} records.")
    rng = generator(random_seed)
    folds = refitting.folds(records, _clock(fits), count, rng)
    seeds = spawn_seeds(rng, len(folds))
    tasks, names = [], []
    for fit in fits:
        for k, (fold, seed) in enumerate(zip(folds, seeds, strict=True), 1):
            tasks.append((fit.model, fold, _refit_options(fit, seed), _clock(fits)))
            names.append(f"fold {k} of {fit.name!r}")
    scored = iter(run_all(refitting.held_out, tasks, executor, names))
    table = np.array([np.concatenate([next(scored) for _ in folds]) for _ in fits])
    known = ~np.isnan(table).any(axis=0)
    if known.sum() < 2:
        mend = "Use more folds." if _clock(fits) is None else "Too little comes before them."
        raise InputError(f"Too few held-out records can be scored. {mend}")
    if not known.all():
        warn(
            f"All models are ranked without {counted(int((~known).sum()), 'record')} of "
            f"{known.size:,}, which some refit could not predict."
        )
    return [Score(values[known]) for values in table]
