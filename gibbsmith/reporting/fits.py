"""A result with its name and its model, and whether its draws can be trusted."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import compat, diagnostics, encoding
from gibbsmith.core.checks import counted
from gibbsmith.core.diagnostics import BAD_ESS, BAD_RHAT, FEWEST_DRAWS, GOOD_ESS, GOOD_RHAT
from gibbsmith.core.errors import InputError, shareable
from gibbsmith.core.types import Result
from gibbsmith.models.guards import as_fitted
from gibbsmith.models.rebuilding import rebuild

GOOD, CAUTION, BAD = "good", "caution", "bad"
_DISTRUST = "Do not trust this fit:"

#: A larger share of divergent NUTS draws than this makes a fit untrustworthy.
BAD_DIVERGENCES = 0.01


class Fit:
    """A result in its fitted order, under the user's name for it, with its model rebuilt."""

    def __init__(self, name: Hashable, result: Result) -> None:
        rebuilt = rebuild(result)
        self.name, self.model, self.definition = name, rebuilt.model, rebuilt.definition
        self.observed = self.definition.observed
        self.idata = as_fitted(self.definition, result)
        self.posterior = compat.group(self.idata, "posterior")
        self.attrs = self.posterior.attrs
        #: The warnings that building the model and fitting it gave.
        self.notices = shareable([*rebuilt.notices, *encoding.loads(self.attrs["notices"])])
        method = self.attrs["method"]
        self.is_mcmc = method in ("gibbs", "nuts")
        #: Whether the draws are independent, and from the posterior itself.
        self.is_exact = method == "gibbs" and self.definition.exact
        names = {"gibbs": "Gibbs", "nuts": self.attrs.get("sampler", "NUTS")}
        self.algorithm = names.get(method, method.upper())
        stats = compat.groups_of(self.idata).get("sample_stats", xr.Dataset())
        self.divergences = int(np.sum(stats.get("diverging", 0)))
        self.parameters = sum(each[0, 0].size for each in self.posterior.data_vars.values())

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """Quantiles of each scalar, with R-hat and ESS unless the fit is variational."""
        table = diagnostics.convergence(self.posterior, diagnostics.MOST_DIAGNOSED)
        return table if self.is_mcmc else table[["median", "lower", "upper"]]


def named_fits(fits: Any, fewest: int = 1) -> list[Fit]:
    """The fits in a dict of results, each checked."""
    if not isinstance(fits, Mapping) or compat.is_result(fits):
        raise InputError('fits must be a dict of results by name: {"first": idata, ...}.')
    if len(fits) < fewest:
        raise InputError(f"fits must hold at least {counted(fewest, 'result')}, not {len(fits)}.")
    named = []
    for name, idata in fits.items():
        try:
            named.append(Fit(name, idata))
        except InputError as error:
            raise InputError(f"{name!r}: {error}") from None
    return named


class Trust(NamedTuple):
    """`GOOD`, `CAUTION` or `BAD`, and the reason."""

    level: str
    sentence: str


def _independent(draws: int) -> Trust:
    exact = "independent and exact, so there is no convergence to check"
    if draws >= GOOD_ESS:
        return Trust(GOOD, f"The {draws:,} draws are {exact}.")
    return Trust(
        CAUTION,
        f"The draws are {exact}. But with only {counted(draws, 'draw')}, the ends of intervals "
        f"are rough: fit again with {GOOD_ESS} or more.",
    )


def judge(fit: Fit) -> Trust:
    """Say how far a fit can be trusted, by its worst parameter. A constant one is no alarm."""
    if not fit.is_mcmc:
        if not fit.attrs.get("converged", True):
            return Trust(BAD, f"{_DISTRUST} the optimiser stopped before it had converged.")
        flaws = "It has no R-hat, and its intervals are usually too narrow."
        return Trust(CAUTION, f"This is a variational approximation. {flaws}")
    chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    if fit.is_exact:
        return _independent(chains * draws)
    if draws < FEWEST_DRAWS:
        return Trust(BAD, f"{_DISTRUST} it has only {counted(draws, 'draw')} a chain.")
    rhat, ess = fit.convergence["r_hat"].dropna(), fit.convergence["ess_bulk"].dropna()
    if ess.empty:
        return Trust(BAD, f"{_DISTRUST} no parameter ever moved.")
    faults: dict[str, list[str]] = {BAD: [], CAUTION: []}
    if chains < 2:
        faults[CAUTION].append("a single chain cannot show that it converged")
    elif rhat.max() > GOOD_RHAT:
        faults[BAD if rhat.max() > BAD_RHAT else CAUTION].append(
            f"the chains disagree about {rhat.idxmax()} (R-hat {rhat.max():.3f})"
        )
    if ess.min() < GOOD_ESS:
        faults[BAD if ess.min() < BAD_ESS else CAUTION].append(
            f"{ess.idxmin()} has only {ess.min():,.0f} effective draws"
        )
    advice = "Fit again with more draws and chains." if any(faults.values()) else ""
    if fit.divergences:
        many = fit.divergences > BAD_DIVERGENCES * chains * draws
        faults[BAD if many else CAUTION].append(
            f"NUTS had {counted(fit.divergences, 'divergence')}"
        )
        advice = "Raise target_accept, or use the Gibbs sampler."
    reasons = "; ".join(faults[BAD] + faults[CAUTION])
    if faults[BAD]:
        return Trust(BAD, f"{_DISTRUST} {reasons}. {advice}")
    if reasons:
        return Trust(CAUTION, f"Use this fit with care: {reasons}. {advice}")
    each = "every parameter" if len(fit.convergence) == fit.parameters else "each of the worst"
    return Trust(
        GOOD,
        f"The {chains} chains converged: R-hat is at most {rhat.max():.3f}, and {each} "
        f"has at least {ess.min():,.0f} effective draws.",
    )
