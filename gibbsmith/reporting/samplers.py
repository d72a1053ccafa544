"""Whether several algorithms found the same posterior for one model, and how fast."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import stats

from gibbsmith.core import diagnostics, results, stopwatch
from gibbsmith.core.checks import label_index
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Result
from gibbsmith.models.shared.narrative import number
from gibbsmith.reporting.fits import BAD, Fit, judge, named_fits

#: Correct samplers are called different this rarely, over all parameters together.
FALSE_ALARM = 1e-3

#: The least limit on a difference, as the standard errors are themselves estimates.
FEWEST_ERRORS = 4.0


@dataclass(frozen=True, repr=False, eq=False)
class SamplerComparison:
    """What `compare_samplers` found.

    Attributes
    ----------
    parameters : pandas.DataFrame
        A row for each parameter and each ``sampler`` after the first: the first sampler's
        ``reference`` value, this one's ``estimate``, the ``mcse`` of their difference, and the
        difference in those errors, ``z``. Values are medians, or means where a parameter takes
        few values. ``z_spread`` compares the widths likewise.
    samplers : pandas.DataFrame
        A row for each sampler: ``algorithm``; the ``seconds`` of its fit without compilation, the
        ``compile_seconds``, and the whole wait, ``total_seconds``; the smallest ``ess_bulk``, and
        ``ess_per_second`` of ``seconds``; the largest ``r_hat``; and ``divergences``. Where a fit
        has no record of its compilation, ``compile_seconds`` is NaN and ``seconds`` may hold some.
    agree : bool
        Whether all converged, and no difference is beyond Monte Carlo error.
    verdict : str
        The same in plain sentences.
    """

    parameters: pd.DataFrame
    samplers: pd.DataFrame
    agree: bool
    verdict: str

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self.samplers}\n\n{self.parameters}"

    def _repr_html_(self) -> str:
        tables = "".join(
            table.to_html(float_format="{:.5g}".format, max_rows=40, na_rep="")
            for table in (self.samplers, self.parameters)
        )
        verdict = f"<p>{escape(self.verdict)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{verdict}{tables}</div>'


def _z_score(first: Floats, second: Floats, method: str) -> tuple[float, float, float, float]:
    """Two samples' means or medians, the Monte Carlo error of their difference, and its z."""
    centre = np.mean if method == "mean" else np.median
    a, b = float(centre(first)), float(centre(second))
    error = math.hypot(diagnostics.mcse(first, method), diagnostics.mcse(second, method))
    if error == 0:
        return a, b, error, 0.0 if math.isclose(a, b) else math.copysign(math.inf, b - a)
    return a, b, error, (b - a) / error


def _difference(first: Floats, second: Floats) -> list[float]:
    """`_z_score` for the centres of two samples of chains × draws, and then z for their widths."""
    pooled = np.concatenate([first.ravel(), second.ravel()])
    few_values = any(np.unique(draws).size < draws.size / 10 for draws in (first, second))
    # Ranks have a standard error even where the parameter has no variance.
    distance = np.abs(stats.rankdata(pooled) / pooled.size - 0.5)
    spreads = (
        distance[: first.size].reshape(first.shape),
        distance[first.size :].reshape(second.shape),
    )
    spread = 0.0 if diagnostics.never_moves(pooled) else _z_score(*spreads, "mean")[-1]
    return [*_z_score(first, second, "mean" if few_values else "median"), spread]


def _parameters(fits: Sequence[Fit]) -> pd.DataFrame:
    reference = dict(diagnostics.scalars(fits[0].posterior))
    rows = [
        [label, fit.name, *_difference(reference[label], draws)]
        for fit in fits[1:]
        for label, draws in diagnostics.scalars(fit.posterior)
        if label in reference
    ]
    columns = ["parameter", "sampler", "reference", "estimate", "mcse", "z", "z_spread"]
    return pd.DataFrame(rows, columns=columns).set_index("parameter")


def _sampler_row(fit: Fit) -> dict[str, object]:
    costs = stopwatch.costs(fit.attrs)
    ess = fit.convergence["ess_bulk"].min() if fit.is_mcmc else math.nan
    return {
        "algorithm": fit.algorithm,
        **costs,
        "ess_bulk": ess,
        "ess_per_second": ess / costs["seconds"],
        "r_hat": fit.convergence["r_hat"].max() if fit.is_mcmc else math.nan,
        "divergences": fit.divergences,
    }


def _verdict(first: Fit, other: Fit, rows: pd.DataFrame, limit: float) -> tuple[bool, str]:
    """Whether two fits agree, with no |z| in their `rows` above `limit`; and a sentence on it."""
    pair = f"“{first.name}” and “{other.name}”"
    size = rows[["z", "z_spread"]].abs().max(axis=1)
    worst = f"{size.max():.1f} Monte Carlo standard errors, for {size.idxmax()}"
    for fit in (first, other):
        untrusted = judge(fit).level == BAD
        # Even exact draws say little of their own error if they are few.
        if untrusted or (fit.is_mcmc and results.draw_count(fit.idata) < diagnostics.BAD_ESS):
            reason = "is not to be trusted" if untrusted else "has too few draws"
            return False, (
                f"It is open whether {pair} agree, as “{fit.name}” {reason}. "
                f"The largest difference is {worst}."
            )
    if size.max() <= limit:
        return True, f"{pair} agree: the largest difference is {worst}."
    if first.is_mcmc and other.is_mcmc:
        cause = "Run both for longer; if the difference stays, one misses a part of the posterior."
    else:
        cause = "A variational fit is an approximation, so some difference is to be expected."
    return False, (
        f"{pair} disagree on {int((size > limit).sum())} of {len(size)} parameters, by up to "
        f"{worst}. {cause}"
    )


def _speed(samplers: pd.DataFrame, agree: bool) -> list[str]:
    """Which sampler is the faster, if they found one posterior and were timed alike."""
    untimed = [f"“{name}”" for name in samplers.index[samplers["compile_seconds"].isna()]]
    if untimed:
        return [
            f"Compilation was not timed for {' or '.join(untimed)}, whose seconds may include it "
            "and leave out the set-up, so the speeds are not compared."
        ]
    ranked = samplers.dropna(subset="ess_per_second").sort_values("ess_per_second", ascending=False)
    if not agree or len(ranked) < 2:
        return []
    ratio = ranked["ess_per_second"].iloc[0] / ranked["ess_per_second"].iloc[1]
    if ratio < 1.5:
        return []
    fast, slow = (f"“{name}”" for name in ranked.index[:2])
    waits = [number(seconds) for seconds in ranked["total_seconds"]]
    return [
        f"With compilation left out of both, {fast} gave {ratio:,.{int(ratio < 10)}f} times as "
        f"many effective draws a second as {slow}.",
        f"The whole wait was {waits[0]} s for {fast} and {waits[1]} s for {slow}.",
    ]


def compare_fits(fits: Sequence[Fit]) -> SamplerComparison:
    """`compare_samplers` for fits that are known to be of one model."""
    parameters = _parameters(fits)
    index = label_index(fit.name for fit in fits).rename("sampler")
    samplers = pd.DataFrame([_sampler_row(fit) for fit in fits], index=index)
    limit = max(FEWEST_ERRORS, stats.norm.isf(FALSE_ALARM / (4 * len(parameters))))
    verdicts = [
        _verdict(fits[0], other, parameters[[n == other.name for n in parameters.sampler]], limit)
        for other in fits[1:]
    ]
    agree = all(agrees for agrees, _ in verdicts)
    sentences = [sentence for _, sentence in verdicts] + _speed(samplers, agree)
    return SamplerComparison(parameters, samplers, agree, " ".join(sentences))


def compare_samplers(fits: Mapping[Hashable, Result]) -> SamplerComparison:
    """Compare different algorithms on one model.

    Parameters
    ----------
    fits : dict
        Two or more results of one model's ``fit``, by name. The first is the reference.

    Returns
    -------
    SamplerComparison
        Two tables, ``parameters`` and ``samplers``, with ``agree`` and a plain ``verdict``.

    Examples
    --------
    >>> model = gs.MTD("abaabbab" * 9, 1)
    >>> gs.compare_samplers({seed: model.fit(random_seed=seed) for seed in (1, 2)}).agree
    True
    """
    named = named_fits(fits, fewest=2)
    for fit in named:
        if fit.attrs["fingerprint"] != named[0].attrs["fingerprint"]:
            raise InputError(
                f"{named[0].name!r} and {fit.name!r} are fits of different models: their data, "
                "priors or settings differ. gs.compare ranks different models."
            )
        if fit.posterior.sizes["draw"] < diagnostics.FEWEST_DRAWS:
            raise InputError(f"{fit.name!r} has too few draws for a Monte Carlo standard error.")
    return compare_fits(named)
