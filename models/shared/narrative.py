"""What a model says about itself and about a fit. All text here is plain, never markup."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure as Canvas

from gibbsmith.core.plotting import SIZE, plain
from gibbsmith.core.printing import printable
from gibbsmith.models.shared.findings import Finding


def number(value: float, spread: float | None = None) -> str:
    """A number for a sentence: three significant digits, or enough to show two of `spread`."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(value)))
    digits = 3
    if spread and math.isfinite(spread):
        digits = min(max(digits, size - math.floor(math.log10(abs(spread))) + 2), 15)
    if not -5 < size < 12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - size, 0)}f}"


def with_interval(centre: Any, lower: Any, upper: Any, between: str = " (95% interval ") -> str:
    """An estimate for a sentence: "19.7 (95% interval 18.9 to 20.7)"."""
    middle, low, high = (number(float(v), float(upper - lower)) for v in (centre, lower, upper))
    if lower < 0 < upper and 1e-4 < (largest := max(-lower, upper)) < 1e12:
        # A value near zero deserves no more decimals than the far end.
        decimals = max(2 - math.floor(math.log10(largest)), 0)
        middle, low, high = (f"{float(v):z,.{decimals}f}" for v in (centre, lower, upper))
    return f"{middle}{between}{low} to {high})"


def in_words(table: pd.DataFrame, name: str, suffix: str = "") -> list[str]:
    """A column with its ``_lower`` and ``_upper`` ones, as cells such as "4.2 (3.9 to 4.6)"."""
    rows = table[[f"{name}{end}{suffix}" for end in ("", "_lower", "_upper")]].to_numpy().tolist()
    return [with_interval(centre, lower, upper, " (") for centre, lower, upper in rows]


@dataclass(frozen=True)
class Figure:
    """A figure for a report. ``draw(ax)`` draws it on the given axes, without pyplot."""

    caption: str
    draw: Callable[[Any], Any]
    size: tuple[float, float] = SIZE

    def render(self, width: float | None = None) -> Canvas:
        """Draw on a new Matplotlib figure, of this width in inches or else the usual one."""
        canvas = Canvas(figsize=(width or self.size[0], self.size[1]), layout="constrained")
        self.draw(plain(canvas.add_subplot()))
        return canvas


@dataclass(frozen=True)
class Description:
    """A model's equations, priors and data sizes, as lines of Unicode text; and its data drawn."""

    title: str
    equations: Sequence[str]
    priors: Sequence[str]
    data: Sequence[str]
    figure: Figure

    def sections(self) -> dict[str, Sequence[str]]:
        return {"Model": self.equations, "Priors": self.priors, "Data": self.data}

    def text(self) -> str:
        blocks = [
            "\n    ".join([f"  {heading}", *lines]) for heading, lines in self.sections().items()
        ]
        return printable("\n".join([self.title, *blocks]))

    def html(self) -> str:
        cell = "text-align:left;vertical-align:top"
        rows = "".join(
            f'<tr><th style="{cell}">{heading}</th><td style="{cell}">'
            f'<pre style="margin:0;white-space:pre-wrap">{escape(chr(10).join(lines))}</pre>'
            "</td></tr>"
            for heading, lines in self.sections().items()
        )
        # Jupyter would otherwise typeset a label such as $x_1$.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<strong>{escape(self.title)}</strong><table>{rows}</table></div>"
        )


@dataclass(frozen=True)
class Report:
    """What a report says of a fit. The first finding and the first figure are the headline.

    `tables` maps captions to tables, of which a report shows the first 40 rows. `checks` and
    `check_figures` are a model's own checks, which follow those that all models get.
    """

    findings: Sequence[Finding]
    figures: Sequence[Figure]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    checks: Sequence[str] = ()
    check_figures: Sequence[Figure] = ()
    #: How many of the first tables answer the question, and so come before the figures.
    leading: int = 0
