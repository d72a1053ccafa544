"""What the weights λ of Student-t errors say about each record."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from gibbsmith.core.checks import listing
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.shared import student

#: The paper's mark of an outlier: a posterior mean of λ below this.
THRESHOLD = 0.5

#: The kernel's formula, run by NumPy, which needs no compiling.
lam_conditional = getattr(student.lam_conditional, "py_func", student.lam_conditional)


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
    gammas, parts = even_gammas(nu), []
    for z2 in squares:
        shape, rate = lam_conditional(z2, nu)
        ordered = np.sort((gammas / rate).T, axis=1)
        bounds = np.quantile(ordered, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1)
        parts.append([np.mean(shape / rate, axis=0), *bounds])
    columns = dict(zip(("mean", "median", "lower", "upper"), np.hstack(parts), strict=True))
    return columns | {"outlier": columns["mean"] < threshold}


def finding(ranked: pd.DataFrame) -> str:
    """A table of weights, the lowest first, in a sentence."""
    flagged = ranked.index[ranked["outlier"]]
    if flagged.empty:
        return f"No unit is an outlier: the lowest mean weight λ is {ranked['mean'].iloc[0]:.2f}."
    return (
        f"The mean weight λ is below {THRESHOLD}, the mark of a possible outlier, for "
        f"{len(flagged):,} of {len(ranked):,} units: {ranked.index.name} {listing(flagged)}. "
        f"The lowest is {ranked['mean'].iloc[0]:.2g}."
    )
