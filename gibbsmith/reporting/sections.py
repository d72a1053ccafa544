"""The contents of a report: a section for each model, and one for each comparison of models."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core import diagnostics
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.plotting import MAIN, MUTED, PALETTE, SECOND, literal
from gibbsmith.models import checking
from gibbsmith.models.shared.marks import short
from gibbsmith.models.shared.narrative import Description, Figure
from gibbsmith.reporting import comparison, samplers, trust
from gibbsmith.reporting.fits import Fit, why_incomparable
from gibbsmith.reporting.rendering import MOST_ROWS, Image, Table, image, table

#: The most draws of one chain in a trace plot.
TRACE_POINTS = 500

#: How the last finding of `checking.story` begins, if the model fails its check.
_FAILED_CHECK = "The model fails its predictive check"


class Part(NamedTuple):
    """Sentences, with the figures and tables that bear them out."""

    sentences: Sequence[str] = ()
    images: Sequence[Image] = ()
    tables: Sequence[Table] = ()


class Convergence(NamedTuple):
    """How far one fit can be trusted."""

    name: str
    trust: trust.Trust
    detail: Part


class ModelSection(NamedTuple):
    """One model. Its results are those of `source`, the most trustworthy of its fits.

    `doubts` qualify the findings even of a fit that has converged.
    """

    source: Fit
    description: Description
    doubts: Sequence[str]
    notices: Sequence[str]
    row_numbers: str
    results: Part
    checks: Part
    convergence: Sequence[Convergence]
    samplers: Part


class Ranking(NamedTuple):
    """A ranking of `size` models, verdict first; or, with a size of 0, why there is none."""

    detail: Part
    size: int = 0
    alerts: Sequence[trust.Trust] = ()


def _draw_trace(fit: Fit, label: str, ax: Any) -> None:
    draws = next(draws for name, draws in diagnostics.scalars(fit.posterior) if name == label)
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // TRACE_POINTS))
    for k, chain in enumerate(draws):
        ax.plot(shown, chain[shown], color=PALETTE[k % len(PALETTE)], linewidth=0.5, alpha=0.7)
    ax.set(xlabel="draw", ylabel=short(label, 22))


def _convergence(fit: Fit) -> Convergence:
    rows, images, sentences = fit.convergence, [], []
    caption = "Posterior medians and 95% intervals"
    if fit.is_mcmc and not fit.is_exact and rows["ess_bulk"].notna().any():
        label = rows["ess_bulk"].idxmin()
        figure = Figure(
            f"The chains of {label}, the parameter with the fewest effective draws. They should "
            "overlap, without drifting.",
            partial(_draw_trace, fit, label),
            (7.0, 2.2),
        )
        images.append(image(figure))
        if len(rows) > MOST_ROWS:
            rows, caption = rows.sort_values("ess_bulk"), f"{caption}, the slowest to mix first"
    if fit.is_mcmc and 0 < rows["ess_bulk"].count() < len(rows):
        sentences.append("A parameter without diagnostics has the same value in every draw.")
    detail = Part(sentences, images, [table(caption, rows)])
    return Convergence(str(fit.name), trust.judge(fit), detail)


def _samplers(fits: Sequence[Fit]) -> tuple[Part, list[str]]:
    """The comparison, and a doubt if samplers that should agree do not."""
    fits = [fit for fit in fits if fit.posterior.sizes["draw"] >= diagnostics.FEWEST_DRAWS]
    if len(fits) < 2:
        return Part(), []
    found = samplers.compare_fits(fits)
    order = np.argsort(-found.parameters["z"].abs().to_numpy(), kind="stable")
    differences, whose = found.parameters.iloc[order], ""
    if len(fits) == 2:
        differences, whose = differences.drop(columns="sampler"), f" of “{fits[1].name}”"
    caption = (
        f"Differences{whose} from “{fits[0].name}”, the largest first. z is in Monte Carlo "
        "standard errors, and z_spread compares the widths."
    )
    speed = found.samplers[["ess_per_second", "seconds", "compile_seconds", "total_seconds"]]
    tables = [
        table(
            "Speed. total_seconds is the whole wait. Where compile_seconds is given, the first two "
            "columns count all of the fit but that.",
            speed,
        ),
        table("Health", found.samplers.drop(columns=speed.columns)),
        table(caption, differences),
    ]
    compare_methods = getattr(fits[0].model, "compare_methods", None)
    if compare_methods:
        costs = compare_methods({fit.name: fit.idata for fit in fits})
        tables.append(table("What each method says about the data", costs.T))
    sound = all(fit.is_mcmc and trust.judge(fit).level != trust.BAD for fit in fits)
    return Part([found.verdict], (), tables), [found.verdict] if sound and not found.agree else []


def _row_numbers(fit: Fit) -> str:
    """How to find a record that is named by a number."""
    observed = fit.definition.observed.values
    if fit.of_states or observed[observed.dims[0]].dtype.kind not in "iu":
        return ""
    if "file" in fit.attrs:
        return f"Unless the data label them, rows are numbered as “{fit.attrs['file']}” shows them."
    return (
        "Row numbers are the labels of the table that was fitted. If those are a data frame's "
        "own, which count from 0, a spreadsheet with one row of headings shows each 2 higher."
    )


def model_section(fits: Sequence[Fit]) -> ModelSection:
    """The section for the fits of one model."""
    source = min(fits, key=lambda fit: (trust.judge(fit).level == trust.BAD, not fit.is_mcmc))
    with held_warnings() as notices:
        story = checking.story(source.definition, source.idata)
        tables = [table(caption, frame) for caption, frame in story.tables.items()]
        failed = [text for text in story.findings[1:] if text.startswith(_FAILED_CHECK)]
        findings = [text for text in story.findings if text not in failed]
        results = Part(findings, [image(figure) for figure in story.figures], tables)
        checks = Part(story.checks, [image(figure) for figure in story.check_figures])
        compared, doubts = _samplers([source, *(fit for fit in fits if fit is not source)])
    notices[:0] = source.notices
    for fit in fits:
        notices += [f"“{fit.name}”: {text}" for text in fit.notices if text not in source.notices]
    return ModelSection(
        source,
        source.definition.describe(),
        failed + doubts,
        list(dict.fromkeys(notices)),
        _row_numbers(source),
        results,
        checks,
        [_convergence(fit) for fit in fits],
        compared,
    )


def _draw_ranking(ranking: pd.DataFrame, ax: Any) -> None:
    places = np.arange(len(ranking))
    ax.axvline(0, color=MUTED, linewidth=0.8, linestyle="--")
    ax.errorbar(-ranking["elpd_diff"], places, xerr=2 * ranking["dse"], fmt="o", color=MAIN)
    ax.plot(0, 0, "o", color=SECOND, zorder=3)
    ax.set_yticks(places, [literal(name) for name in ranking.index])
    ax.set(xlabel="elpd relative to the best model", ylim=(len(ranking) - 0.5, -0.5))


def _ranking(fits: Sequence[Fit]) -> Ranking:
    try:
        with held_warnings() as notices:
            ranking = comparison.loo_table(fits)
    except InputError as error:
        return Ranking(Part([f"The models could not be ranked. {error}"]))
    verdict, alerts = comparison.verdict(ranking), []
    if any(trust.judge(fit).level == trust.BAD for fit in fits):
        doubt = "Some of these fits are not to be trusted, and so neither is the ranking."
        alerts.append(trust.Trust(trust.BAD, doubt))
    if not all(fit.is_mcmc for fit in fits):
        verdict += " LOO flatters a variational fit, so confirm this by refitting."
    figure = Figure(
        "How far each model falls short of the best, with two standard errors.",
        partial(_draw_ranking, ranking),
        (7.0, 1.2 + 0.35 * len(fits)),
    )
    caption = (
        "Leave-one-out prediction. elpd is the summed log density of held-out records: higher is "
        "better. weight is the model's share in the best blend."
    )
    tables = [table(caption, ranking.drop(columns="method").dropna(axis=1, how="all"))]
    return Ranking(Part([verdict, *notices], [image(figure)], tables), len(fits), alerts)


def _alike(first: Fit, second: Fit) -> bool:
    names = {fit.definition.observed.name for fit in (first, second)}
    return len(names) == 1 or first.attrs["model"] == second.attrs["model"]


def rankings(fits: Sequence[Fit]) -> list[Ranking]:
    """A ranking for each set of models that score the same records.

    Where models of one kind, or of one variable, cannot be ranked, the reader is told why.
    """
    groups: list[list[Fit]] = []
    for fit in fits:
        group = next((g for g in groups if why_incomparable(g[0], fit) is None), None)
        if group is None:
            groups.append([fit])
        else:
            group.append(fit)
    parts = [_ranking(group) for group in groups if len(group) > 1]
    for k, (fit, *_) in enumerate(groups):
        earlier = [g[0] for g in groups[:k] if _alike(g[0], fit)]
        if earlier:
            parts.append(Ranking(Part([f"Not ranked: {why_incomparable(earlier[0], fit)}"])))
    return parts


def provenance(fits: Sequence[Fit]) -> Table:
    """What it takes to repeat each fit."""
    rows = [
        {
            "model": fit.attrs["model"],
            "algorithm": samplers.algorithm(fit),
            "seed": str(fit.attrs["random_seed"]),
            "chains": fit.posterior.sizes["chain"],
            "draws": fit.posterior.sizes["draw"],
            "tune": fit.attrs.get("tune"),
            "thin": fit.attrs.get("thin"),
        }
        for fit in fits
    ]
    index = pd.Index([str(fit.name) for fit in fits], name="fit")
    return table("The fits", pd.DataFrame(rows, index=index, dtype=object), most_rows=len(fits))
