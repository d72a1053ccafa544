"""Whether positive values move by amounts, as positions do, or by proportions, as prices do.

Fitted as it is, a price seems more volatile whenever it is high, and so has regimes that are not
there. The steps are cut into blocks. If u is the logarithm of a block's mean step size, and ℓ the
mean logarithm of its values, then

    u = μ + s ℓ + b r + v + e,

with s = 0 for Brownian motion in the values, and s = 1 for Brownian motion in their logarithm.
Here e is the sampling error of u, and v stands for real changes of volatility: a stationary AR(1)
process along each path. r is ℓ less its recent average: shares are more volatile after a fall,
which would otherwise hide that their steps grow with their level in the long run. Each s is given
its best μ and b, and its best law of v.
"""

import numpy as np
import pandas as pd

from gibbsmith.core import results
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.types import Floats
from gibbsmith.models.brownian.walks import Walks

#: With fewer steps than this, the values are fitted as they are.
FEWEST_STEPS = 30

#: A block has at least so many steps, if its path has. At most so many blocks are compared.
BLOCK, MOST_BLOCKS = 10, 200

#: The laws of v: the blocks over which its correlation falls to 1/e, and its variance.
MEMORIES, VARIANCES = np.geomspace(0.2, 200, 10), np.append(0, np.geomspace(1e-3, 30, 30))

#: The half-life, in blocks, of the recent average.
RECENT = 10

#: A difference of log-likelihoods that decides the matter.
DECISIVE = 5.0

#: The choice is harmless if it moves volatilities by under about 10%, and if regimes that follow
#: the level would gain less log-likelihood, about n var(ℓ), than another regime costs.
NARROW, SMALL_GAIN = 0.1, 8.0

#: No price has a logarithm above this.
LARGEST_LOG = 20


def evidence_for_log(walks: Walks, level: Floats) -> float:
    """The log-likelihood of s = 1 less that of s = 0. `level` is the value amid each step."""
    size = np.abs(walks.steps.change[0]) / np.sqrt(walks.steps.span)
    place = np.arange(size.size) - walks.steps.bounds[walks.member]
    steps = pd.DataFrame({"size": size, "level": np.log(level), "count": 1})
    blocks = steps.groupby([walks.member, place // max(BLOCK, size.size // MOST_BLOCKS)])
    blocks = blocks.agg({"size": "mean", "level": "mean", "count": "sum"}).query("size > 0")
    blocks = blocks.iloc[results.spaced(len(blocks), MOST_BLOCKS)]
    path, number = (blocks.index.get_level_values(k).to_numpy() for k in (0, 1))
    # The absolute value of a Normal variable has a squared coefficient of variation of π/2 − 1.
    weight = np.sqrt(blocks["count"].to_numpy() / (np.pi / 2 - 1))
    u, ell = np.log(blocks["size"].to_numpy()), blocks["level"].to_numpy()
    recent = blocks["level"].groupby(path).transform(lambda own: own.ewm(halflife=RECENT).mean())
    rise = ell - recent.to_numpy()
    best = np.full(2, -np.inf)
    for memory in MEMORIES:
        correlation = np.exp(-np.abs(number[:, None] - number) / memory) * (path[:, None] == path)
        values, vectors = np.linalg.eigh(weight[:, None] * correlation * weight)
        turned = np.array([np.ones_like(u), rise, u, u - ell]) * weight @ vectors
        # A row for each variance of v; the eigenvectors make the blocks independent.
        precision = 1 / (1 + VARIANCES[:, None] * values)
        gram = np.einsum("vk,ik,jk->vij", precision, turned, turned)
        residual = (
            gram[:, 2:, 2:] - gram[:, 2:, :2] @ np.linalg.pinv(gram[:, :2, :2]) @ gram[:, :2, 2:]
        )
        squares = np.diagonal(residual, axis1=1, axis2=2)
        best = np.maximum(best, np.max(np.log(precision).sum(axis=1)[:, None] - squares, 0) / 2)
    return float(best[1] - best[0])


def _are_computed(values: Floats) -> bool:
    """Whether the values have more digits than a price is ever quoted to."""
    return bool(np.mean((values == values.round(6)) | (values == values.astype(np.float32))) < 0.5)


def needs_logarithm(walks: Walks, values: Floats, name: str) -> bool:
    """Whether to fit the logarithm of one coordinate, whose `values` are those of all rows.

    Raises
    ------
    InputError
        If the choice matters, and the likelihood does not settle it.
    """
    known = values[~np.isnan(values)]
    if walks.row.size < FEWEST_STEPS or known.min() <= 0:
        return False
    level = values[walks.row] - walks.steps.change[0] / 2
    evidence = evidence_for_log(walks, level)
    if evidence > DECISIVE:
        warn(
            f"The steps of {name} grow in proportion to its level, as those of a price do, so its "
            f"logarithm is fitted, and results are of log({name}). To choose for yourself, pass "
            "log=True or log=False."
        )
        return True
    harmless = np.log(level).var() < min(NARROW**2, SMALL_GAIN / level.size)
    # Logarithms of prices are computed, and so are simulated positions.
    no_price = _are_computed(known) and (known.max() < LARGEST_LOG or evidence < 0)
    if evidence < -DECISIVE or harmless or no_price:
        return False
    raise InputError(
        f"{name} runs from {known.min():g} to {known.max():g}, and its steps do not show whether "
        "it moves by proportions or by amounts, which give different regimes. For a price, pass "
        "log=True to fit its logarithm. For a position or a log price, pass log=False."
    )
