"""Two accelerations of the mixture's coordinate ascent, which take its best optimum to convergence.

An iteration is a map x → F(x) of the components' expected sums (n, Σy, Σyyᵀ). Where components
overlap in large data, it takes millions of iterations to settle. Both methods extrapolate towards
the same fixed point, and keep an extrapolation only if the ELBO of the records rises.
"""

import numpy as np

from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.mixture import variational as cavi
from gibbsmith.custom_steps.kernels.mixture.coreset import TOLERANCE, Iterate, Problem
from gibbsmith.custom_steps.kernels.shared.clusters import COUNT

#: The most Newton steps between two passes over the records; how many iterations they count as;
#: and the plain iterations that replace a failed step.
NEWTON_STEPS, NEWTON_COST, PLAIN_RUN = 40, 5, 40
#: The relative rounding error of an ELBO.
ROUNDING = 1e-13
#: The ELBO has stopped rising when a cycle gains less than this (for each record, under SQUAREM).
LEAST_GAIN = 1e-7
#: The entries of `q.hyper` through which a learned base measure enters an iteration.
LEARNED = cavi.KAPPA_RATE, cavi.MEAN_SHAPE, cavi.TYPICAL_SHAPE, cavi.TYPICAL_RATE


def newton_steps(coreset: Problem, best: Iterate, limit: float) -> Iterate:
    """Take damped Newton steps towards x = F(x) on the coreset of one variable.

    The coreset's sums are corrected by their error at `best`, and the Jacobian F′ comes from
    central differences. Solving (I/h + I − F′) δ = F(x) − x stands in for h plain iterations, and
    is Newton's method once h is large. The `step` h grows up to `limit` while the ELBO rises.
    """
    error = np.empty_like(best.sums)
    cavi.summarise(coreset.y, coreset.weights, coreset.cells, best.q.terms, error)
    correction, active = best.sums - error, np.flatnonzero(best.sums[:, COUNT] > 1e-3)
    # Besides the sums, an iteration reads only the rate of a shared φ, and these.
    read = [cavi.ALPHA_RATE, *LEARNED * coreset.prior.learns]
    first = 3 * active.size

    def flat(state: Iterate) -> Floats:
        """The vector x: the active components' counts, then their Σy and Σy², then the rest."""
        return np.r_[state.sums[active].T.ravel(), state.q.components[0, -1], state.q.hyper[read]]

    def run(state: Iterate, x: Floats, iterations: int) -> Iterate:
        q, sums = state.q.copy(), state.sums.copy()
        sums[active] = x[:first].reshape(3, -1).T
        q.components[:, -1], q.hyper[read] = x[first], x[first + 1 :]
        start = Iterate(q, sums)
        return coreset.ascend(start, iterations, tolerance=TOLERANCE / 4, correction=correction)

    def corrected_elbo(state: Iterate) -> float:
        living = np.isfinite(state.q.terms[:, 0])
        (level, mean, root), (count, total, squares) = state.q.terms[living].T, correction[living].T
        scatter = squares - mean * (2 * total - mean * count)
        return state.elbo + level @ count - root**2 @ scatter / 2

    best, step = run(best, flat(best), 5), 10.0
    for _ in range(NEWTON_STEPS):
        x = flat(best)
        if best.converged or not (best.sums[active, COUNT] > 0).all():
            break
        nudges = 1e-7 * np.concatenate([np.tile(x[: active.size], 3), x[first:]])
        changes = [flat(run(best, x + h, 1)) - flat(run(best, x - h, 1)) for h in np.diag(nudges)]
        jacobian, residual = np.transpose(changes) / (2 * nudges), flat(run(best, x, 1)) - x
        floor = corrected_elbo(best) - ROUNDING * abs(best.elbo)
        while step > 1:
            ahead = x + np.linalg.solve((1 + 1 / step) * np.eye(x.size) - jacobian, residual)
            if (ahead[: active.size] > 0).all() and (ahead[first:] > 0).all():
                trial = run(best, ahead, 10)
                if corrected_elbo(trial) >= floor:
                    best, step = trial, min(8 * step, limit)
                    break
            step /= 4
        else:
            best, step = run(best, x, PLAIN_RUN), min(10.0, limit)
    return best


def converge_by_newton(
    problem: Problem, coreset: Problem, best: Iterate, iterations: int
) -> Iterate:
    """Alternate `newton_steps` on the coreset with passes over the records, until convergence.

    A learned 1/κ can be too large to settle to `TOLERANCE`, so with a learned base measure the
    ascent also ends when the ELBO has stopped rising.
    """
    trace, limit = best.trace, 1e9
    while coreset is not problem and iterations > 2 * NEWTON_COST and not best.converged:
        ahead, before = newton_steps(coreset, best, limit), best.elbo
        landed = problem.ascend(ahead, 1)
        if not landed.elbo >= best.elbo - ROUNDING * abs(best.elbo):
            landed, limit = best, max(limit**0.5, 2.0)
        best = problem.ascend(landed, 1 if landed is not best else NEWTON_COST)
        trace, iterations = np.r_[trace, best.trace], iterations - NEWTON_COST
        if problem.prior.learns and best.elbo - before < LEAST_GAIN + ROUNDING * abs(before):
            best = best._replace(converged=True)
    if not best.converged:
        best = problem.ascend(best, iterations)
        trace = np.r_[trace, best.trace]
    return best._replace(trace=trace)


def converge_by_squarem(problem: Problem, best: Iterate, iterations: int) -> Iterate:
    """Converge by SQUAREM (Varadhan and Roland, 2008), which needs no Jacobian and no coreset.

    With r = F(x) − x and v = F(F(x)) − 2 F(x) + x, the sums move to x + 2 s r + s² v, where the
    `step` s is |r| / |v|, within a limit that adapts. A component that would lose three quarters of
    its records stays at F(F(x)).
    """
    trace, limit, converged = [best.trace], 4.0, False
    while iterations > 0 and not converged:
        first = problem.ascend(best, 1)
        second = problem.ascend(first, 1)
        r, v = first.sums - best.sums, second.sums - 2 * first.sums + best.sums
        step = np.clip(np.linalg.norm(r) / (np.linalg.norm(v) + 1e-300), 1, limit)
        ahead = best.sums + 2 * step * r + step**2 * v
        ahead = np.where(ahead[:, [COUNT]] > second.sums[:, [COUNT]] / 4, ahead, second.sums)
        landed = problem.ascend(Iterate(second.q, ahead), 2)
        kept = landed.elbo >= second.elbo
        limit = max(limit, 4 * step) if kept else max(step / 4, 1.0)
        end = landed if kept else second
        converged = kept and end.elbo - best.elbo < LEAST_GAIN * len(problem.y)
        converged = converged or second.elbo - best.elbo <= ROUNDING * abs(best.elbo)
        trace.append(np.r_[first.elbo, second.elbo, [landed.elbo] if kept else []])
        best, iterations = end, iterations - 4
    return best._replace(trace=np.concatenate(trace), converged=converged)
