"""Which of several models predicts the same data best."""

import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from gibbsmith.core import compat
from gibbsmith.core.checks import counted, label_index
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats, Result, Seed
from gibbsmith.models.shared.narrative import number
from gibbsmith.reporting.fits import Fit, named_fits, why_incomparable
from gibbsmith.reporting.scoring import Score, clock, cross_validate, leave_one_out

#: Below this difference in elpd, its standard error is no guide.
SMALL_DIFFERENCE = 4.0

#: Below this, a lead and its error are rounding.
NO_DIFFERENCE = 1e-6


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
    method = "leave-future-out" if clock(named) is not None else "k-fold"
    return _table(named, cross_validate(named, folds, executor, random_seed), method)


def loo_table(fits: Sequence[Fit]) -> pd.DataFrame:
    """`compare` by PSIS-LOO, for fits that are known to score the same records."""
    scores = [leave_one_out(fit) for fit in fits]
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
