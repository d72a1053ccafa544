"""Taking the best optimum to convergence, in far fewer passes than plain iterations need."""

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import variational as mean_field
from gibbsmith.custom_steps.kernels.mixture.problem import TOLERANCE, Optimum, Problem
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT

#: The most steps in a `leap`; how many iterations one counts as; and those that replace a bad step.
NEWTON_STEPS, LEAP_COST, PLAIN_RUN = 40, 5, 40
#: The relative rounding error of an ELBO.
ROUNDING = 1e-13
#: A fit of several variables has converged when a cycle gains less than this for each record.
SETTLED = 1e-7
#: What an iteration reads of a learned base measure.
LEARNED = (
    mean_field.KAPPA_RATE,
    mean_field.MEAN_SHAPE,
    mean_field.TYPICAL_SHAPE,
    mean_field.TYPICAL_RATE,
)


def leap(coarse: Problem, best: Optimum, reach: float) -> Optimum:
    """Run ahead on the compressed points of one variable, with the error of their sums corrected.

    Overlapping components of large data take millions of plain iterations x → F(x) to settle.
    Solving (I/h + I − F′) δ = F(x) − x stands in for h of them, and is Newton's method once h is
    large. h grows, up to `reach`, while the corrected bound rises.
    """
    error = np.empty_like(best.sums)
    mean_field.summarise(coarse.y, coarse.weights, coarse.cells, best.q.terms, error)
    correction, active = best.sums - error, np.flatnonzero(best.sums[:, COUNT] > 1e-3)
    # Besides the sums, an iteration reads only the rate of a shared φ, and these.
    read = [mean_field.ALPHA_RATE, *LEARNED * coarse.prior.learns]
    first = 3 * active.size

    def flat(state: Optimum) -> Floats:
        return np.r_[state.sums[active].T.ravel(), state.q.parts[0, -1], state.q.upper[read]]

    def run(state: Optimum, x: Floats, iterations: int) -> Optimum:
        q, sums = state.q.copy(), state.sums.copy()
        sums[active] = x[:first].reshape(3, -1).T
        q.parts[:, -1], q.upper[read] = x[first], x[first + 1 :]
        return coarse.climb(q, sums, iterations, tolerance=TOLERANCE / 4, correction=correction)

    def bound(state: Optimum) -> float:
        living = np.isfinite(state.q.terms[:, 0])
        (level, mean, root), (count, total, squares) = state.q.terms[living].T, correction[living].T
        scatter = squares - mean * (2 * total - mean * count)
        return state.elbo + level @ count - root**2 @ scatter / 2

    best, stride = run(best, flat(best), 5), 10.0
    for _ in range(NEWTON_STEPS):
        x = flat(best)
        if best.converged or not (best.sums[active, COUNT] > 0).all():
            break
        nudges = 1e-7 * np.concatenate([np.tile(x[: active.size], 3), x[first:]])
        changes = [flat(run(best, x + h, 1)) - flat(run(best, x - h, 1)) for h in np.diag(nudges)]
        slope, residual = np.transpose(changes) / (2 * nudges), flat(run(best, x, 1)) - x
        floor = bound(best) - ROUNDING * abs(best.elbo)
        while stride > 1:
            ahead = x + np.linalg.solve((1 + 1 / stride) * np.eye(x.size) - slope, residual)
            if (ahead[: active.size] > 0).all() and (ahead[first:] > 0).all():
                trial = run(best, ahead, 10)
                if bound(trial) >= floor:
                    best, stride = trial, min(8 * stride, reach)
                    break
            stride /= 4
        else:
            best, stride = run(best, x, PLAIN_RUN), min(10.0, reach)
    return best


def by_leaps(problem: Problem, coarse: Problem, best: Optimum, iterations: int) -> Optimum:
    """Climb on the records themselves until the stopping rule is met.

    A `leap` between passes is kept only if the records' own ELBO rises. The fixed point is that
    of the plain algorithm. A learned 1/κ can be too large to settle to `TOLERANCE`, so the climb
    then ends too when the ELBO has stopped rising.
    """
    trace, reach = best.trace, 1e9
    while coarse is not problem and iterations > 2 * LEAP_COST and not best.converged:
        ahead, before = leap(coarse, best, reach), best.elbo
        landed = problem.climb(ahead.q, ahead.sums, 1)
        if not landed.elbo >= best.elbo - ROUNDING * abs(best.elbo):
            landed, reach = best, max(reach**0.5, 2.0)
        best = problem.climb(landed.q, landed.sums, 1 if landed is not best else LEAP_COST)
        trace, iterations = np.r_[trace, best.trace], iterations - LEAP_COST
        if problem.prior.learns and best.elbo - before < SETTLED + ROUNDING * abs(before):
            best = best._replace(converged=True)
    if not best.converged:
        best = problem.climb(best.q, best.sums, iterations)
        trace = np.r_[trace, best.trace]
    return best._replace(trace=trace)


def by_extrapolation(problem: Problem, best: Optimum, iterations: int) -> Optimum:
    """The same for several variables, whose sums are too many for a Jacobian, or for few points.

    Two plain iterations give a slope and a bend, and the sums go on along that curve (Varadhan and
    Roland, 2008). The result is kept only if the ELBO rises.
    """
    trace, reach, converged = [best.trace], 4.0, False
    while iterations > 0 and not converged:
        first = problem.climb(best.q, best.sums, 1)
        second = problem.climb(first.q, first.sums, 1)
        slope, bend = first.sums - best.sums, second.sums - 2 * first.sums + best.sums
        stride = np.clip(np.linalg.norm(slope) / (np.linalg.norm(bend) + 1e-300), 1, reach)
        ahead = best.sums + 2 * stride * slope + stride**2 * bend
        ahead = np.where(ahead[:, [COUNT]] > second.sums[:, [COUNT]] / 4, ahead, second.sums)
        landed = problem.climb(second.q, ahead, 2)
        kept = landed.elbo >= second.elbo
        reach = max(reach, 4 * stride) if kept else max(stride / 4, 1.0)
        end = landed if kept else second
        converged = kept and end.elbo - best.elbo < SETTLED * len(problem.y)
        converged = converged or second.elbo - best.elbo <= ROUNDING * abs(best.elbo)
        trace.append(np.r_[first.elbo, second.elbo, [landed.elbo] if kept else []])
        best, iterations = end, iterations - 4
    return best._replace(trace=np.concatenate(trace), converged=converged)
