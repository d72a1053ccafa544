"""The report: one self-contained HTML file for one fit or many. ``page.html`` lays it out."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from gibbsmith.core import compat, diagnostics
from gibbsmith.core.errors import InputError, held_warnings
from gibbsmith.core.files import replacing, require_html_name, writable
from gibbsmith.core.plotting import MAIN, MUTED, SECOND, nth_colour
from gibbsmith.core.types import Result
from gibbsmith.models import checking
from gibbsmith.models.rebuilding import require_fit
from gibbsmith.models.shared import wording
from gibbsmith.models.shared.findings import Misfit
from gibbsmith.models.shared.marks import short, shortened
from gibbsmith.models.shared.narrative import Figure
from gibbsmith.reporting.comparison import loo_table, verdict, why_incomparable
from gibbsmith.reporting.fits import BAD, CAUTION, Fit, Trust, judge, named_fits
from gibbsmith.reporting.rendering import MOST_ROWS, Image, Table, image, table
from gibbsmith.reporting.samplers import compare_fits

#: The most draws of one chain in a trace plot.
TRACE_POINTS = 500

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("gibbsmith.reporting", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True, repr=False)
class Report:
    """A report, which shows itself in Jupyter.

    Attributes
    ----------
    html : str
        The whole page.
    path : pathlib.Path or None
        Where it was written.
    """

    html: str
    path: Path | None

    def __repr__(self) -> str:
        return f"<gibbsmith report{f' in {self.path}' if self.path else ''}>"

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart. Without a base of its own,
        # its links would resolve against the notebook's address, and lead away from the report.
        page = self.html.replace("<head>", '<head><base href="about:srcdoc">', 1)
        return (
            f'<iframe srcdoc="{escape(page)}" sandbox title="Report" '
            'style="width:100%;height:720px;border:1px solid #ccc"></iframe>'
        )


def report(
    fits: Mapping[Hashable, Result] | Result,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Bayesian analysis",
    focus: Hashable | None = None,
    by: Any = None,
) -> Report:
    """Write the findings, figures, checks and comparisons of some fits as one HTML file.

    The page opens with each model's main finding and a table of contents. Fits of one model are
    compared as samplers, and different models of the same data are ranked. The page needs no
    network and holds no script.

    Parameters
    ----------
    fits : dict, or one result
        Results of ``fit``, by name.
    path : str or path, optional
        The file to write. Without it, the report is only returned.
    title : str
        The heading.
    focus : column name, optional
        The covariate whose effect a regression's report opens with: by default the first.
    by : column name or list of them, optional
        The covariates at each of whose values that effect is given: by default those that the
        focus interacts with. ``[]`` averages over them.

    Returns
    -------
    Report
        The page, as ``html``, and its ``path``. Jupyter shows it inline.

    Examples
    --------
    >>> gs.report(gs.MarkovChain("abaabbab" * 9, 1).fit(random_seed=1), "chain.html")
    <gibbsmith report in chain.html>
    """
    target = None if path is None else writable(path)
    if target is not None:
        require_html_name(target)
    alone = compat.is_result(fits) or not isinstance(fits, Mapping)
    if alone:
        require_fit(fits)
    named = (
        [Fit(compat.group(fits, "posterior").attrs["model"], fits)] if alone else named_fits(fits)
    )
    if focus is not None or by is not None:
        _ask(named, focus, by)
    by_model: dict[str, list[Fit]] = {}
    versions: dict[str, list[str]] = {}
    for fit in named:
        by_model.setdefault(fit.attrs["fingerprint"], []).append(fit)
        versions.setdefault(fit.attrs["versions"], []).append(str(fit.name))
    models = [ModelSection(group) for group in by_model.values()]
    html = _TEMPLATES.get_template("page.html").render(
        title=str(title),
        named=not alone,
        models=models,
        rankings=_rankings([model.source for model in models]),
        provenance=_provenance(named),
        versions=versions,
    )
    if target is not None:
        with replacing(target) as draft:
            draft.write_text(html, encoding="utf-8", errors="backslashreplace")
    return Report(html, target)


def _ask(fits: Sequence[Fit], focus: Hashable | None, by: Any) -> None:
    """Set the question of each fit that can answer it. Unless one can, it is refused."""
    refusals = []
    for fit in fits:
        try:
            fit.definition = fit.definition.asked(focus, by)
        except InputError as error:
            refusals.append(error)
            fit.notices.append(f"This model cannot answer the report's question. {error}")
    if len(refusals) == len(fits):
        raise refusals[0]


class Part(NamedTuple):
    """Sentences, with the figures and tables that bear them out."""

    sentences: Sequence[str] = ()
    images: Sequence[Image] = ()
    tables: Sequence[Table] = ()
    #: How many of the tables come before the figures.
    leading: int = 0


class Ranking(NamedTuple):
    """A ranking of `size` models, verdict first; or, with a size of 0, why there is none."""

    detail: Part
    size: int = 0
    alerts: Sequence[Trust] = ()


class ModelSection:
    """What a report says of one model. Its results come from its most trustworthy fit, `source`."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        source = self.source = min(fits, key=lambda fit: (judge(fit).level == BAD, not fit.is_mcmc))
        others = [fit for fit in fits if fit is not source]
        self.description = source.definition.describe()
        self.row_numbers = _row_numbers(source)
        self.convergence = [(fit, judge(fit), _convergence(fit)) for fit in fits]
        with held_warnings() as warned:
            content = checking.checked_report(source.definition, source.idata)
            failed = [each for each in content.findings if isinstance(each, Misfit)]
            told = [each for each in content.findings if not isinstance(each, Misfit)]
            self.headline = wording.statement(told[0]), wording.remarks(told[0])
            self.results = Part(
                list(map(wording.sentence, told)),
                [image(figure) for figure in content.figures],
                [table(caption, frame) for caption, frame in content.tables.items()],
                content.leading,
            )
            self.checks = Part(content.checks, [image(figure) for figure in content.check_figures])
            self.samplers, disagreement = _samplers([source, *others])
        notices = [*source.notices, *warned]
        for fit in others:
            notices += [f"“{fit.name}”: {n}" for n in fit.notices if n not in source.notices]
        self.notices = list(dict.fromkeys(notices))
        #: Any fit that is not to be trusted, and any doubt about the findings.
        self.alerts = [
            Trust(level, f"“{fit.name}”: {sentence}" if others else sentence)
            for fit, (level, sentence), _ in self.convergence
            if level == BAD or (level == CAUTION and fit is source)
        ]
        self.alerts += [
            Trust(CAUTION, doubt) for doubt in [*map(wording.sentence, failed), *disagreement]
        ]
        #: The headings of the section's parts, by their keys in the template.
        self.parts = {"results": "Results", "checks": "Predictive checks"}
        if self.samplers.sentences:
            self.parts["algorithms"] = "The algorithms compared"
        self.parts |= {"convergence": "Convergence", "definition": "Model and priors"}


def _draw_trace(fit: Fit, label: str, ax: Any) -> None:
    draws = next(draws for name, draws in diagnostics.scalars(fit.posterior) if name == label)
    shown = np.arange(0, draws.shape[1], -(-draws.shape[1] // TRACE_POINTS))
    for k, chain in enumerate(draws):
        ax.plot(shown, chain[shown], color=nth_colour(k), linewidth=0.5, alpha=0.7)
    ax.set(xlabel="draw", ylabel=short(label, 22))


def _convergence(fit: Fit) -> Part:
    """A fit's table of parameters, and the trace of the one that mixes most slowly."""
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
        if len(rows) < fit.parameters:
            sentences.append(
                f"Of the {fit.parameters:,} parameters, these figures are for the {len(rows)} that "
                "a quick test of them all found to mix worst."
            )
        if len(rows) > MOST_ROWS:
            rows, caption = rows.sort_values("ess_bulk"), f"{caption}, the slowest to mix first"
    if fit.is_mcmc and 0 < rows["ess_bulk"].count() < len(rows):
        sentences.append("A parameter without diagnostics has the same value in every draw.")
    return Part(sentences, images, [table(caption, rows)])


def _samplers(fits: Sequence[Fit]) -> tuple[Part, list[str]]:
    """The comparison, and a doubt if samplers that should agree do not."""
    fits = [fit for fit in fits if fit.posterior.sizes["draw"] >= diagnostics.FEWEST_DRAWS]
    if len(fits) < 2:
        return Part(), []
    found = compare_fits(fits)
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
    if compare_methods := getattr(fits[0].model, "compare_methods", None):
        costs = compare_methods({fit.name: fit.idata for fit in fits})
        tables.append(table("What each method says about the data", costs.T))
    sound = all(fit.is_mcmc and judge(fit).level != BAD for fit in fits)
    return Part([found.verdict], (), tables), [found.verdict] if sound and not found.agree else []


def _row_numbers(fit: Fit) -> str:
    """How to find a record that is named by a number."""
    observed = fit.observed.values
    if fit.observed.states is not None or observed[observed.dims[0]].dtype.kind not in "iu":
        return ""
    if "file" in fit.attrs:
        return f"Unless the data label them, rows are numbered as “{fit.attrs['file']}” shows them."
    return (
        "Row numbers are the labels of the table that was fitted. If those are a data frame's "
        "own, which count from 0, a spreadsheet with one row of headings shows each 2 higher."
    )


def _draw_ranking(ranking: pd.DataFrame, ax: Any) -> None:
    places = np.arange(len(ranking))
    ax.axvline(0, color=MUTED, linewidth=0.8, linestyle="--")
    ax.errorbar(-ranking["elpd_diff"], places, xerr=2 * ranking["dse"], fmt="o", color=MAIN)
    ax.plot(0, 0, "o", color=SECOND, zorder=3)
    ax.set_yticks(places, shortened(ranking.index, 36))
    ax.set(xlabel="elpd relative to the best model", ylim=(len(ranking) - 0.5, -0.5))


def _ranking(fits: Sequence[Fit]) -> Ranking:
    try:
        with held_warnings() as notices:
            ranking = loo_table(fits)
    except InputError as error:
        return Ranking(Part([f"The models could not be ranked. {error}"]))
    sentence, alerts = verdict(ranking), []
    if any(judge(fit).level == BAD for fit in fits):
        doubt = "Some of these fits are not to be trusted, and so neither is the ranking."
        alerts.append(Trust(BAD, doubt))
    if not all(fit.is_mcmc for fit in fits):
        sentence += " LOO flatters a variational fit, so confirm this by refitting."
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
    return Ranking(Part([sentence, *notices], [image(figure)], tables), len(fits), alerts)


def _rankings(fits: Sequence[Fit]) -> list[Ranking]:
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
        for other, *_ in groups[:k]:
            if fit.observed.name == other.observed.name or type(fit.model) is type(other.model):
                parts.append(Ranking(Part([f"Not ranked: {why_incomparable(other, fit)}"])))
                break
    return parts


def _provenance(fits: Sequence[Fit]) -> Table:
    """What it takes to repeat each fit."""
    rows = [
        {
            "model": fit.attrs["model"],
            "algorithm": fit.algorithm,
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
