"""A predictive check: a vector of statistics for the data, and for each replicate of the data."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gibbsmith.core import plotting
from gibbsmith.core.checks import counted
from gibbsmith.core.plotting import ALERT, PALETTE, SIZE, literal
from gibbsmith.core.types import Floats, Ints
from gibbsmith.models.shared import marks
from gibbsmith.models.shared.narrative import Figure

MOST_BARS = 30

#: The replicates in a check.
REPLICATES = 400

_LOGGED = re.compile(r"(?<![A-Za-z])(?i:log|ln)|Log")


class Check(NamedTuple):
    """A statistic at each of some `places`, such as bins or lags. `rows` is data sets × places.

    Row 0 is the data, and the others are replicates.
    `subject` and `noun` name the statistic and a place in sentences, and `labels` a figure's axes.
    """

    subject: str
    noun: str
    places: Any
    rows: Floats
    labels: tuple[str, str]
    #: The number of checks of which this is the worst.
    among: int = 1
    #: What to try if it fails.
    remedy: str = "another model"
    #: What follows if it fails, as a sentence.
    consequence: str = ""
    #: The p-value, if a test gives one. Otherwise it comes from the replicates.
    chance: float | None = None
    #: Whether the fault that the data show would be too small to matter.
    slight: bool = False
    #: If it fails, how many times too narrow the intervals of effects may be.
    doubt: float = 1.0

    def band(self) -> tuple[Floats, Floats, np.ndarray]:
        """The central 95% of the replicates, and where the data lie outside it."""
        lower = np.quantile(self.rows[1:], 0.025, axis=0, method="lower")
        upper = np.quantile(self.rows[1:], 0.975, axis=0, method="higher")
        return lower, upper, (self.rows[0] < lower) | (self.rows[0] > upper)

    @property
    def p_value(self) -> float:
        """The posterior predictive p-value of the discrepancy Σ (statistic − mean)² / variance."""
        if self.chance is not None:
            return self.chance
        # A place where hardly any row differs must not outweigh all others.
        variance = self.rows.var(axis=0) + 0.1 * self.rows.var(axis=0).mean() + 1e-300
        distance = np.sum((self.rows - self.rows.mean(axis=0)) ** 2 / variance, axis=1)
        return float(np.mean(distance[1:] >= distance[0]))

    @property
    def failed(self) -> bool:
        return self.p_value < 0.01 / self.among and not self.slight

    def sentence(self) -> str:
        plural = "classes" if self.noun == "class" else None
        unusual = self.p_value < 0.01 / self.among
        count = f" {len(self.rows) - 1}" * (self.chance is None)
        return (
            f"The fit {'misjudges' if self.failed else 'passes its check of'} {self.subject}: "
            f"{self.p_value:.1%} of{count} replicates are as unusual as the data, "
            f"and it takes {1 / self.among:.2g}% to pass"
            f"{', but the fault is too slight to matter' * (unusual and self.slight)}. "
            f"The data lie outside the replicates' central 95% at {self.band()[2].sum()} of "
            f"{counted(len(self.places), self.noun, plural)}."
        )

    def figure(self) -> Figure:
        size = marks.labelled_size(self.places) if isinstance(self.places, pd.Index) else SIZE
        return Figure(f"The data and its replicates: {self.subject}.", self.draw, size)

    def draw(self, ax: Axes) -> Axes:
        named = isinstance(self.places, pd.Index)
        x = np.arange(len(self.places)) if named else self.places
        (lower, upper, outside), seen = self.band(), self.rows[0]
        ax.use_sticky_edges = False
        width = 0.8 * (np.diff(x).min() if len(x) > 1 else 1)
        colours: dict[str, Any] = {"color": PALETTE[5], "edgecolor": PALETTE[5]}
        ax.bar(x, upper - lower, width, lower, label="95% of replicates", **colours)
        ax.plot(x[~outside], seen[~outside], "o", color="black", markersize=4, label="data")
        if outside.any():
            ax.plot(x[outside], seen[outside], "D", color=ALERT, label="data outside them")
        if named:
            texts = marks.shortened(self.places)
            ax.set_xticks(x, texts, rotation=90 if len(x) * max(map(len, texts)) > 50 else 0)
        elif x.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))
        ax.set(xlabel=literal(self.labels[0]), ylabel=self.labels[1])
        plotting.legend_above(ax)
        return ax


def rank_check(ranks: Floats, subject: str, remedy: str) -> Check:
    """The histogram of the records' ranks, which are uniform on (0, 1) if the model is true."""
    tenths = np.minimum(10 * ranks, 9).astype(np.int64)
    usual = np.random.default_rng(0).multinomial(ranks.size, [0.1] * 10, REPLICATES)
    rows = np.vstack([counts_by_row(tenths[None], 10), usual])
    labels = "chance of a value below the record's own", "records"
    return Check(subject, "bin", np.arange(0.05, 1, 0.1), rows, labels, remedy=remedy)


def advice(name: str, values: Floats, skewed: bool, otherwise: str = "another model") -> str:
    """What to try. A logarithm is for `skewed`, positive values of wide range that are none yet."""
    if skewed and 0 < 2 * np.nanmin(values) < np.nanmax(values) and not _LOGGED.search(name):
        return f"another scale, such as a logarithm, or {otherwise}"
    return otherwise


def counts_by_row(bins: Ints, size: int) -> Floats:
    """For each row of bin numbers, how many fall in each of `size` bins."""
    return np.array([np.bincount(row, minlength=size) for row in bins], dtype=float)
