"""What the weights λ of Student-t errors say about each record."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core import results
from gibbsmith.core.checks import listing, positive, probability
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.models.shared.student import is_normal, lam_conditional

#: The paper's mark of an outlier: a posterior mean of λ below this.
THRESHOLD = 0.5

#: However many records there are, their summaries rest on at least this many draws.
FEWEST_DRAWS = 200


def spaced(draws: int, records: int) -> slice:
    """Evenly spaced draws: all of them, unless there are very many records."""
    return slice(None, None, -(-draws // max(results.BUDGET // records, FEWEST_DRAWS)))


def even_gammas(nu: Floats) -> Floats:
    """One Gamma variate for each draw of ν, to be divided by λ's rate.

    They sit at evenly spread probabilities, so that a summary needs no seed and has less noise.
    """
    probabilities = (0.5 + (1 + math.sqrt(5)) / 2 * np.arange(len(nu))[:, None]) % 1
    return special.gammaincinv(lam_conditional(nu, nu)[0], probabilities)


def weights(
    squares: Iterable[Floats], nu: Floats, threshold: float, prob: float
) -> dict[str, np.ndarray]:
    """The posterior of each λ, from blocks of squared standardised residuals as draws × records."""
    if is_normal(nu):
        raise InputError(
            "With nu=math.inf every weight λ is 1, so there are no outliers to rank. "
            'Fit with a finite nu, or nu="estimate".'
        )
    threshold, prob = positive(threshold, "threshold"), probability(prob, "prob")
    gammas, parts = even_gammas(nu), []
    for z2 in squares:
        shape, rate = lam_conditional(z2, nu)
        ordered = np.sort((gammas / rate).T, axis=1)
        bounds = np.quantile(ordered, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([np.mean(shape / rate, axis=0), *bounds])
    columns = dict(zip(("mean", "median", "lower", "upper"), np.hstack(parts), strict=True))
    return columns | {"outlier": columns["mean"] < threshold}


def finding(ranked: pd.DataFrame, noun: str = "unit") -> str:
    """A table of weights, the lowest first, in a sentence."""
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        return f"No {noun} is an outlier: the lowest mean weight λ is {ranked['mean'].iloc[0]:.2f}."
    return (
        f"The mean weight λ is below {THRESHOLD}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} {noun}s: {ranked.index.name} {listing(flagged)}. "
        f"The lowest is {ranked['mean'].iloc[0]:.2g}."
    )
