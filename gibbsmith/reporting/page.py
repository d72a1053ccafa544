"""One self-contained HTML file for one fit or many."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path

import jinja2

from gibbsmith.core import compat
from gibbsmith.core.files import replacing, require_html_name, writable
from gibbsmith.core.types import Result
from gibbsmith.models.rebuilding import require_fit
from gibbsmith.reporting import sections
from gibbsmith.reporting.fits import Fit, named_fits
from gibbsmith.reporting.outline import outline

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
    named = named_fits({compat.group(fits, "posterior").attrs["model"]: fits} if alone else fits)
    by_model: dict[str, list[Fit]] = {}
    for fit in named:
        by_model.setdefault(fit.attrs["fingerprint"], []).append(fit)
    models = [sections.model_section(group) for group in by_model.values()]
    versions: dict[str, list[str]] = {}
    for fit in named:
        versions.setdefault(fit.attrs["versions"], []).append(str(fit.name))
    rankings = sections.rankings([model.source for model in models])
    html = _TEMPLATES.get_template("page.html").render(
        title=str(title),
        outline=outline(models, rankings, named=not alone),
        rankings=rankings,
        provenance=sections.provenance(named),
        versions=versions,
    )
    if target is not None:
        with replacing(target) as draft:
            draft.write_text(html, encoding="utf-8", errors="backslashreplace")
    return Report(html, target)
