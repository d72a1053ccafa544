"""The weights λ of Student-t errors, which rank a fit's rows as outliers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy import special

from gibbsmith.core import checks
from gibbsmith.core.errors import InputError
from gibbsmith.core.results import golden_sequence
from gibbsmith.core.types import Floats, Values
from gibbsmith.models.shared.families.measurements import Student
from gibbsmith.models.shared.findings import Fact
from gibbsmith.models.shared.predictive import RowDraws
from gibbsmith.models.shared.student import draw_weights, is_normal, lam_conditional

#: The paper's mark of an outlier: a posterior mean of λ below this.
OUTLIER_WEIGHT = 0.5


def has_weights(draws: RowDraws) -> bool:
    """Whether the errors are Student-t, and not Normal or of another family."""
    return "nu" in draws.own and not is_normal(draws.own["nu"])


def squares(draws: RowDraws, rows: Any) -> Iterator[tuple[slice, Floats]]:
    """Blocks of rows, each with its squared standardised residuals, (y − η)² / (σ se)²."""
    assert isinstance(draws.family, Student)
    for block, some in draws.blocks(rows):
        given = draws.response(some), draws.predictor(some), draws.own_of(some)
        yield block, draws.family.squares(*given)


def latent_weights(draws: RowDraws, rows: Any, labels: pd.Index, rng: Generator) -> xr.DataArray:
    """``lam`` for the group ``latent``, from a sampler that had integrated it out."""
    lam = np.empty((draws.count, rows.y.size))
    for block, z2 in squares(draws, rows):
        lam[:, block] = draw_weights(z2, draws.own["nu"], rng)
    return draws.labelled(lam, {"obs": labels}).rename("lam")


def quasi_random_gammas(nu: Floats) -> Floats:
    """One Gamma((ν + 1)/2, 1) variate for each draw. Divided by λ's rate, it is a draw of λ.

    They are quantiles at the golden-ratio sequence, so summaries need no seed, and vary less.
    """
    probabilities = golden_sequence(len(nu))[:, None]
    return special.gammaincinv((nu + 1) / 2, probabilities)


def summarise_weights(draws: RowDraws, rows: Any, threshold: float, prob: float) -> Values:
    """Vectors of the posterior mean, median and interval of λ, and the flag of an outlier."""
    if "nu" not in draws.own:
        raise InputError(
            f"The {draws.family.name} family gives rows no weights, so there are no outliers to "
            "rank. plot_residuals shows the rows that the model finds unlikely."
        )
    if not has_weights(draws):
        raise InputError(
            "With Normal errors, or nu=math.inf, every weight λ is 1, so there are no outliers to "
            'rank. Fit Student-t errors, with a finite nu or nu="estimate".'
        )
    threshold, prob = checks.positive(threshold, "threshold"), checks.probability(prob, "prob")
    draws = draws.thinned(rows)
    gammas, parts = quasi_random_gammas(draws.own["nu"]), []
    for _, z2 in squares(draws, rows):
        shape, rate = lam_conditional(z2, draws.own["nu"])
        ordered = np.sort((gammas / rate).T, axis=1)
        bounds = np.quantile(ordered, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([np.mean(shape / rate, axis=0), *bounds])
    columns = dict(zip(("mean", "median", "lower", "upper"), np.hstack(parts), strict=True))
    return columns | {"outlier": columns["mean"] < threshold}


def outlier_sentence(ranked: pd.DataFrame, noun: str = "unit") -> Fact:
    """Say which records are outliers, from a table of weights with the lowest first."""
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        lowest = ranked["mean"].iloc[0]
        return Fact(
            f"No {noun} stands out as an outlier: the lowest mean weight λ is {lowest:.2f}."
        )
    return Fact(
        f"The mean weight λ is below {OUTLIER_WEIGHT}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} {noun}s: {ranked.index.name} "
        f"{checks.listing(flagged)}. The lowest is {ranked['mean'].iloc[0]:.2g}."
    )
