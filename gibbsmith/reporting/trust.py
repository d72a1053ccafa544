"""Whether a fit can be trusted, in plain words."""

from typing import NamedTuple

from gibbsmith.core.checks import counted
from gibbsmith.core.diagnostics import BAD_ESS, BAD_RHAT, FEWEST_DRAWS, GOOD_ESS, GOOD_RHAT
from gibbsmith.reporting.fits import Fit

GOOD, CAUTION, BAD = "good", "caution", "bad"

#: A larger share of divergent NUTS draws than this makes a fit untrustworthy.
BAD_DIVERGENCES = 0.01


class Trust(NamedTuple):
    """`GOOD`, `CAUTION` or `BAD`, and the reason."""

    level: str
    sentence: str


def _variational(fit: Fit) -> Trust:
    if not fit.attrs.get("converged", True):
        return Trust(BAD, "Do not trust this fit: the optimiser stopped before it had converged.")
    return Trust(
        CAUTION,
        "This is a variational approximation. It has no R-hat, and its intervals are usually "
        "too narrow.",
    )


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
    """Judge a fit by its worst parameter. One that rightly never moves is no alarm."""
    if not fit.is_mcmc:
        return _variational(fit)
    chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    if fit.is_exact:
        return _independent(chains * draws)
    if draws < FEWEST_DRAWS:
        return Trust(BAD, f"Do not trust this fit: it has only {counted(draws, 'draw')} a chain.")
    rhat, ess = fit.convergence["r_hat"].dropna(), fit.convergence["ess_bulk"].dropna()
    if ess.empty:
        return Trust(BAD, "Do not trust this fit: no parameter ever moved.")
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
        return Trust(BAD, f"Do not trust this fit: {reasons}. {advice}")
    if reasons:
        return Trust(CAUTION, f"Use this fit with care: {reasons}. {advice}")
    return Trust(
        GOOD,
        f"The {chains} chains converged: R-hat is at most {rhat.max():.3f}, and every parameter "
        f"has at least {ess.min():,.0f} effective draws.",
    )
