"""Posterior predictive checks for any model, and what else a report needs to judge a fit.

A check computes a vector of statistics, such as the counts of a histogram, for the data and for
each replicate of the data. In an array of `rows`, row 0 is the data and the others are replicates.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gibbsmith.core import compat, plotting, results
from gibbsmith.core.checks import counted
from gibbsmith.core.threads import one_blas_thread
from gibbsmith.core.types import Floats, Ints, Result
from gibbsmith.models.definition import Definition, Observed
from gibbsmith.models.shared.check import MOST_BARS, Check, advice, counts_by_row, rank_check
from gibbsmith.models.shared.findings import Misfit
from gibbsmith.models.shared.narrative import Report
from gibbsmith.models.shared.residuals import serial_check, spread_check

#: A check replicates about so many values, in no fewer and no more data sets than these.
VALUES, FEWEST, MOST = 4_000_000, 40, 400

#: A histogram of fewer records than this takes its bins from the replicates too.
FEW_RECORDS = 30


def _histogram_check(name: str, rows: Floats, others: str) -> Check:
    # Bins cover the bulk, and one more at each end takes all that lies beyond.
    data = rows[0]
    # A few values would fill bins that were cut to fit them, and so stand out among replicates.
    shape = data if data.size >= FEW_RECORDS else rows[:: -(-len(rows) // 50)].ravel()
    low, high = np.quantile(shape, [0.25, 0.75])
    bulk = shape[np.abs(shape - (low + high) / 2) <= 3.5 * (high - low)]
    bins = int(np.clip(1.5 * data.size**0.5, 5, MOST_BARS - 2))
    edges = plotting.bin_edges(bulk if np.unique(bulk).size > 1 else shape, bins)
    centres = np.convolve(np.pad(edges, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    counts = counts_by_row(np.searchsorted(edges, rows, "right"), centres.size)
    low, middle, high = np.quantile(rows, [0.05, 0.5, 0.95], axis=1)
    skew = (high + low - 2 * middle) / (high - low + 1e-300)
    remedy = advice(name, data, skew[0] > max(np.quantile(skew[1:], 0.9), 0), others)
    labels = f"{name} (the end bins take all beyond)", "records"
    return Check(f"the distribution of {name}", "bin", centres, counts, labels, 1, remedy)


def _measurement_checks(observed: Observed, rows: Floats) -> list[Check]:
    """The histogram of the worst fitted variable, and that of the records' predictive ranks."""
    names, known = observed.variables or [observed.name], ~np.isnan(rows[0])
    which = np.arange(rows.shape[1]) % len(names)
    each = [
        _histogram_check(name, rows[:, known & (which == j)], observed.others)
        for j, name in enumerate(names)
    ]
    worst = min(each, key=lambda check: check.p_value)
    if len(each) > 1:
        subject = f"{worst.subject}, the worst fitted of {len(each)} columns"
        worst = worst._replace(subject=subject, among=len(each))
    tenths = counts_by_row(_ranks(rows[:, known]) * 10 // len(rows), 10)
    labels = "share of a record's replicates that lie below it", "records"
    subject = "where each record falls among its own replicates"
    return [worst, Check(subject, "bin", np.arange(0.05, 1, 0.1), tenths, labels)]


def _ranks(rows: Floats) -> Ints:
    """The rank of each value within its column, with ties in a random order."""
    order = np.argsort(rows, axis=0)
    if (np.diff(np.take_along_axis(rows, order, 0), axis=0) == 0).any():
        order = np.lexsort((np.random.default_rng(0).random(rows.shape), rows), axis=0)
    return order.argsort(axis=0)


def _sequence_checks(observed: Observed, states: pd.Index, rows: Ints) -> list[Check]:
    """How often a state recurs at each lag, and the share of each state."""
    shares = counts_by_row(rows, len(states)) / rows.shape[1]
    shown = np.sort(np.argsort(-shares[0], kind="stable")[:MOST_BARS])
    labels = observed.name, "share of the records"
    checks = [Check("how common each state is", "state", states[shown], shares[:, shown], labels)]
    places, rates = observed.values[observed.values.dims[0]].to_numpy(), []
    earlier, lags = rows[:1] if observed.stepwise else rows, np.arange(1, observed.order + 6)
    if lags.size > MOST_BARS:
        lags = np.r_[lags[: MOST_BARS - 10], lags[-10:]]
    for lag in lags:
        if (unbroken := places[lag:] - places[:-lag] == lag).any():
            rates.append((rows[:, lag:] == earlier[:, :-lag])[:, unbroken].mean(axis=1))
    if rates:
        lags, labels = lags[: len(rates)], ("steps apart", "share of pairs in one state")
        apart = lags if lags[-1] == lags.size else pd.Index(lags)
        checks.insert(0, Check("how states recur", "distance", apart, np.transpose(rates), labels))
    return [check._replace(remedy="more lags, or another model") for check in checks]


def _with_data(observed: Observed, replicates: np.ndarray) -> np.ndarray:
    return np.vstack([observed.values.to_numpy().ravel(), replicates.reshape(len(replicates), -1)])


def checks_of(observed: Observed, replicates: np.ndarray) -> list[Check]:
    """The checks that suit these records. The first decides whether the model fails."""
    rows = _with_data(observed, replicates)
    if observed.states is None:
        return _measurement_checks(observed, rows)
    return _sequence_checks(observed, observed.states, rows)


def _coverage(observed: Observed, ranks: Floats) -> str:
    """A sentence on how many measurements lie in their 50% and 95% predictive intervals."""
    distance = np.abs(ranks - 0.5)
    noun = "cell" if len(observed.variables) > 1 else "record"
    return (
        f"Of {counted(distance.size, noun)}, {np.mean(distance < 0.25):.0%} lie in their 50% "
        f"predictive interval, and {np.mean(distance < 0.475):.0%} in their 95% interval."
    )


def run_checks(definition: Definition, idata: Result) -> tuple[list[Check], np.ndarray | None]:
    """The predictive checks, from a fixed seed, and the replicates behind the usual ones."""
    with one_blas_thread():
        if own := definition.checks(idata):
            return own, None
    sizes = compat.group(idata, "posterior").sizes
    observed, replicate = definition.for_checks()
    count = int(np.clip(VALUES // observed.values.size, FEWEST, MOST))
    which = np.linspace(0, sizes["draw"] - 1, -(-count // sizes["chain"])).round().astype(int)
    with one_blas_thread():
        values = replicate(results.with_draws(idata, which), np.random.default_rng(0))
    return checks_of(observed, values), values


def log_prior(definition: Definition, idata: Result) -> xr.Dataset:
    """The group ``log_prior``, with one value a draw for each top-level prior."""
    posterior = compat.group(idata, "posterior")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    terms = definition.log_prior(idata).items()
    sums = {name: ((), term.reshape(*shape, -1).sum(axis=2)) for name, term in terms}
    return results.draws_dataset(sums, {"chain": posterior["chain"], "draw": posterior["draw"]})


def all_checks(definition: Definition, idata: Result) -> tuple[list[Check], list[Check], list[str]]:
    """The checks that can fail a model, those that are only drawn, and any word on coverage."""
    (first, *shown), values = run_checks(definition, idata)
    observed, ranks = definition.observed, None
    with one_blas_thread():
        found = definition.diagnosis(idata)
    if values is not None and found:
        ranks, subject = special.ndtr(found.left_out.z), "where each record falls if it is left out"
        shown = [rank_check(ranks, subject, "")]
    elif values is not None and observed.states is None:
        rows = _with_data(observed, values)
        ranks = _ranks(rows[:, ~np.isnan(rows[0])])[0] / len(values)
    others = [serial_check(found)] if found else []
    if found and not observed.discrete:
        others.append(
            spread_check(found, observed.name, observed.values.to_numpy(), observed.others)
        )
    covered = [] if ranks is None else [_coverage(observed, ranks)]
    return [first, *filter(None, others)], shown, covered


def checked_report(definition: Definition, idata: Result) -> Report:
    """The model's own part of a report, with the plot of its data and its predictive checks.

    A failed check follows the headline. If it shows the intervals to be too narrow, an effect
    that wider ones would not show is no longer called clear.
    """
    own, (judged, shown, covered) = definition.report(idata), all_checks(definition, idata)
    failed = [check for check in judged if check.failed]
    doubt = max((check.doubt for check in failed), default=1.0)
    findings = [finding.doubted(doubt) for finding in own.findings]
    findings[1:1] = [Misfit(check.subject, check.consequence, check.remedy) for check in failed]
    drawn = (check.figure() for check in (judged[0], *shown, *judged[1:]))
    return replace(
        own,
        findings=findings,
        figures=[*own.figures, definition.describe().figure],
        checks=[*(check.sentence() for check in judged), *covered, *own.checks],
        check_figures=[*drawn, *own.check_figures],
    )
