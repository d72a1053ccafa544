"""The marginal likelihood of the mixture transition distribution, by annealing in both directions.

The model is P(x_t = j | past) = Σ_g λ_g Q[x_(t−g), j]. θ holds λ and the rows of Q, which have
Dirichlet priors. The distinct pattern p of a state and its lagged states occurs n_p times, with
probability P_p(θ). At a mode, Jensen's inequality gives a bound b_p(θ) ≤ P_p(θ) that is conjugate
to the prior. The path

    γ_ε(θ) = prior(θ) Π_p [ε b_p(θ) + (1 − ε) P_p(θ)]^(n_p)

runs from ε = 1, a product of Dirichlet laws with a known integral, to the posterior at ε = 0,
and the ordinary updates sample every point of it. Nothing is assumed Gaussian, which is what
fails at a weight near zero. Each mode has its own path, and is credited only with its own part
of the parameter space, so no run has to cross between modes.

Annealed importance sampling (Neal, 2001) falls short when the posterior is much wider than its
start, and its spread does not show it. So as many runs go backward from the posterior, and
Bennett's (1976) acceptance ratio joins the two. Its terms are bounded, so its error can be trusted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, expit, log_expit, log_softmax, logsumexp, softmax

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.markov.likelihood import (
    Patterns,
    Work,
    exponentiate,
    fill_probabilities,
    make_work,
    mixture_sums,
    probabilities,
    sum_logs,
    table_of,
)
from gibbsmith.custom_steps.kernels.markov.modes import (
    NEGLIGIBLE,
    Mode,
    evidence_bound,
    expectation_step,
    jensen_bound,
    log_beta,
)
from gibbsmith.custom_steps.kernels.markov.sweep import (
    Proposal,
    gibbs_update,
    random_index,
    sample,
    shift_columns,
    shiftable,
    slice_entry,
)
from gibbsmith.custom_steps.kernels.shared.jit import inlined, kernel
from gibbsmith.custom_steps.kernels.shared.variates import (
    SMALLEST,
    draw_binomial,
    log_dirichlet_draws,
)

PILOT_RUNS, PILOT_STAGES = 6, 40
#: Stages for each unit of squared path length; it keeps the log weights' variance near 1.
STAGES_PER_LENGTH = 4.0
#: At effort 1: the runs each way, and the most pattern-lag visits spent on them.
FEWEST_RUNS, MOST_RUNS, BUDGET = 12, 400, 1.5e8
#: Sweeps of the posterior between the end of a forward run and the start of a backward one.
SETTLING = 40


class Evidence(NamedTuple):
    """A log marginal likelihood, its standard error, and the posterior mean log-likelihood."""

    value: float
    error: float
    mean_log_likelihood: float


class Bound(NamedTuple):
    """The bounds log b_p(θ) = offset[p] + e_p · log θ, which are tight at `theta`.

    e_p is how often one occurrence of p is expected to use each θ_i there. `sums` holds each
    pattern's mixture sum there, followed by its normaliser if some moves are forbidden.
    """

    theta: Floats
    sums: Floats
    offset: Floats


@kernel
def log_bounds(bound: Bound, patterns: Patterns, log_theta: Floats, out: Floats) -> None:
    """Write each log b_p to `out`."""
    entries, normalisers, size = patterns.entries, patterns.normalisers, patterns.counts.size
    weighted = np.zeros(log_theta.size)
    for i in range(log_theta.size):
        weighted[i] = bound.theta[i] * log_theta[i]
    logs = table_of(weighted, 0.0, patterns.summands)
    table = table_of(bound.theta, 1.0, patterns.summands)
    for p in range(size):
        total = 0.0
        for g in range(entries.shape[1]):
            total += logs[g] * table[entries[p, g]] + table[g] * logs[entries[p, g]]
        out[p] = bound.offset[p] + total / bound.sums[p]
    for p in range(normalisers.shape[0]):
        for g in range(normalisers.shape[1]):
            rejected = normalisers[p, g] + patterns.summands.shape[0] // 2
            out[p] += (logs[g] * table[rejected] + table[g] * logs[rejected]) / bound.sums[size + p]


def bound_at(theta: Floats, patterns: Patterns) -> Bound:
    """Jensen's bound that touches each pattern's probability at θ."""
    size, work = patterns.counts.size, make_work(theta, patterns)
    mixture_sums(theta, patterns, work.table, work.first)
    bound = Bound(theta, work.first, np.zeros(size))
    log_bounds(bound, patterns, np.log(theta), linear := np.empty(size))
    return bound._replace(offset=np.log(probabilities(theta[None], patterns)[0]) - linear)


@inlined
def _reversible_sweep(
    patterns: Patterns, prior: Floats, columns: int | None, work: Work, rng: np.random.Generator
) -> None:
    """A sweep whose updates form a palindrome, so that it is reversible, as backward runs need."""
    order = patterns.entries.shape[1]
    for turn in range(5):
        if turn == 2:
            gibbs_update(patterns, prior, work, rng)
        elif turn % 2:
            among = order if rng.random() < 0.7 else prior.size
            slice_entry(random_index(among, rng), patterns, prior, work, rng)
        elif columns is not None:
            shift_columns(columns, patterns, prior, work, rng)


@kernel
def anneal(
    log_thetas: Floats, schedule: Floats, bound: Bound, patterns: Patterns, prior: Floats,
    columns: int | None, work: Work, gains: Floats, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Carry each row of `log_thetas` along the values of ε in `schedule`, in place.

    `gains` is runs × stages, and gets log γ_ε'(θ) − log γ_ε(θ) for each step from ε to ε'. To move
    θ, each transition is first assigned to the bound's term or to the true one. The first kind adds
    its expected counts to the prior, and the second is ordinary data for a sweep.
    """
    counts, indices = patterns.counts, patterns[2:]
    real = Patterns(patterns.entries, np.empty_like(counts), *indices)
    bounded = Patterns(patterns.entries, np.empty_like(counts), *indices)
    concentration = np.empty_like(prior)
    for run in range(gains.shape[0]):
        for i in range(prior.size):
            work.log_theta[i] = log_thetas[run, i]
        exponentiate(work.log_theta, work.theta)
        for stage in range(schedule.size - 1):
            old, new = schedule[stage], schedule[stage + 1]
            fill_probabilities(work.theta, patterns, work.table, work.first)
            log_bounds(bound, patterns, work.log_theta, work.second)
            for p in range(counts.size):
                work.first[p] = max(work.first[p], SMALLEST)
                work.second[p] = max(math.exp(work.second[p]), SMALLEST)
            gains[run, stage] = sum_logs(1.0 - new, work.first, new, work.second, counts)
            gains[run, stage] -= sum_logs(1.0 - old, work.first, old, work.second, counts)
            if stage == schedule.size - 2:
                break
            for i in range(prior.size):
                concentration[i] = prior[i]
            for p in range(counts.size):
                true, bounding = (1.0 - new) * work.first[p], new * work.second[p]
                real.counts[p] = draw_binomial(counts[p], true, bounding, rng)
                bounded.counts[p] = counts[p] - real.counts[p]
            expectation_step(bound.theta, bounded, concentration)
            _reversible_sweep(real, concentration, columns, work, rng)
        for i in range(prior.size):
            log_thetas[run, i] = work.log_theta[i]


class _Path:
    """The path from one mode's bound to the posterior, with its stages at ε = expit(`logits`).

    `floor` is the log integral at ε = 1. Pilot runs give `distance`, the summed standard deviation
    of the gains up to each stage, and `low` and `high`, which bracket the mode's log evidence.
    """

    def __init__(
        self, mode: Mode, patterns: Patterns, prior: Floats, rng: np.random.Generator
    ) -> None:
        self.patterns, self.prior, self.rng = patterns, prior, rng
        self.tally, self.constant = jensen_bound(mode.theta, patterns)
        self.bound = bound_at(mode.theta, patterns)
        self.floor = evidence_bound(mode.theta, patterns, prior)
        self.logits = np.linspace(4.0, -math.log(patterns.counts.sum()) - 3.0, PILOT_STAGES - 1)
        gains = self._run(self._starts(PILOT_RUNS), 1)
        steps = gains.std(axis=0, ddof=1)[1:-1] + 1e-12
        self.distance = np.r_[0.0, np.cumsum(steps + 0.2 * steps.mean())]
        totals = self.floor + gains.sum(axis=1)
        self.low, self.high = totals.mean(), totals.max() + 2.0 * totals.var() + steps.sum()

    def _starts(self, runs: int) -> Floats:
        """Exact draws of log θ at ε = 1, where θ is Dirichlet(prior + expected counts)."""
        concentration = np.tile(self.prior + self.tally, (runs, 1))
        return log_dirichlet_draws(concentration, self.patterns.bounds, self.rng)

    def _run(self, log_thetas: Floats, direction: int) -> Floats:
        """Anneal forward (1) or backward (−1) in place; return the log weights, runs × stages."""
        schedule = np.r_[1.0, expit(self.logits), 0.0][::direction].copy()
        gains = np.empty((len(log_thetas), schedule.size - 1))
        columns, work = shiftable(self.patterns), make_work(self.bound.theta, self.patterns)
        given = self.bound, self.patterns, self.prior, columns, work
        anneal(log_thetas, schedule, *given, gains, self.rng)
        return gains

    def plan(self, most: float) -> None:
        """Space the stages at equal distances along the path."""
        count = max(min(STAGES_PER_LENGTH * self.distance[-1] ** 2, most), PILOT_STAGES)
        places = np.linspace(0.0, self.distance[-1], int(count))
        self.logits = np.interp(places, self.distance, self.logits)

    def forward(self, runs: int) -> tuple[Floats, Floats]:
        """Each new run's log importance weight, and its last log θ."""
        log_thetas = self._starts(runs)
        return self.floor + self._run(log_thetas, 1).sum(axis=1), log_thetas

    def backward(self, log_thetas: Floats) -> Floats:
        """The log importance weights of runs that are retraced from these ends."""
        return self.floor - self._run(log_thetas.copy(), -1).sum(axis=1)


def _log_responsibilities(paths: list[_Path], log_thetas: Floats) -> Floats:
    """Points × modes: log r_k(θ), where mode k's share r_k of θ is proportional to its bound."""
    bounds = [log_thetas @ path.tally + path.constant for path in paths]
    return log_softmax(np.column_stack(bounds), axis=1)


def bennett(forward: Floats, backward: Floats, strata: Ints | None = None) -> tuple[float, float]:
    """Bennett's estimate z, which solves Σ expit(forward − z) = Σ expit(z − backward); its error.

    These are the log weights of equally many runs. The standard error is the larger of the runs'
    own and Bennett's asymptotic one. That explodes if the two sets do not overlap, but z lies
    between them. `strata` numbers groups of forward runs whose sizes were fixed, and add no error.
    """
    both = np.append(forward, backward)

    def excess(z: float) -> float:
        return logsumexp(log_expit(forward - z)) - logsumexp(log_expit(z - backward))

    z = brentq(excess, both.min() - 1.0, both.max() + 1.0)
    terms = (softmax(log_expit(forward - z)), softmax(log_expit(z - backward)))
    own = sum(term.var(ddof=1) * term.size for term in terms)
    strata = np.zeros(forward.size, np.int64) if strata is None else strata
    excesses = np.bincount(strata, terms[0] - terms[0].mean())
    between = float(np.sum(excesses**2 / np.bincount(strata)))
    # Some is kept for a small mode, in which a backward run or two might have started and did not.
    between = max(between - (2.0 / backward.size) ** 2, 0.0)
    overlap = np.sum(expit(both - z) * expit(z - both)) + SMALLEST
    asymptotic = min(
        1.0 / overlap - 2.0 / forward.size, (backward.mean() - forward.mean()) ** 2 / 4
    )
    return z, math.sqrt(max(own, asymptotic) - between)


def sweep_cost(patterns: Patterns) -> float:
    """The work of one sweep, in pattern-lag visits; a pattern seen once is far cheaper."""
    visits = patterns.entries.shape[1] * (20.0 + np.where(patterns.counts > 1, 1.0, 0.15).sum())
    rejections = patterns.entries.shape[1] * patterns.summands.size / 20
    return float(visits * (2 if rejections else 1) + rejections + 2.0 * patterns.bounds[-1])


def conjugate_evidence(prior: Floats, tally: Floats, bounds: Ints) -> Evidence:
    """The exact `Evidence` of Dirichlet vectors with concentrations `prior` and counts `tally`.

    The log evidence is log B(a + n) − log B(a), and E log θ_i = ψ(a_i + n_i) − ψ(Σ(a + n)).
    """
    totals = np.repeat(np.add.reduceat(prior + tally, bounds[:-1]), np.diff(bounds))
    value = log_beta(prior + tally, bounds) - log_beta(prior, bounds)
    return Evidence(float(value), 0.0, float(tally @ (digamma(prior + tally) - digamma(totals))))


def _allocate_runs(paths: list[_Path], sweeps: float, effort: float) -> Ints:
    """Fix each path's stages, and its number of runs: half equally, half by its likely mass."""
    fewest = FEWEST_RUNS * max(effort, 1.0) ** 0.5
    for path in paths:
        path.plan(most=sweeps / (2 * fewest))
    shares = (softmax([path.low for path in paths]) + 1 / len(paths)) / 2
    length = SETTLING + 2 * shares @ [path.logits.size for path in paths]
    return np.ceil(shares * max(min(sweeps / length, MOST_RUNS * effort), fewest)).astype(int)


def estimate(
    modes: list[Mode], patterns: Patterns, prior: Floats, proposal: Proposal | None, effort: float,
    rng: np.random.Generator,
) -> Evidence:  # fmt: skip
    """Estimate the log marginal likelihood. `effort` multiplies the work allowed and asked for."""
    if patterns.entries.shape[1] == 1:
        tally = np.bincount(patterns.entries[:, 0], patterns.counts, prior.size)
        return conjugate_evidence(prior, tally.astype(float), patterns.bounds)
    paths = [_Path(mode, patterns, prior, rng) for mode in modes]
    best = max(path.low for path in paths)
    paths = [path for path in paths if path.high > best - NEGLIGIBLE]
    runs = _allocate_runs(paths, effort * BUDGET / sweep_cost(patterns), effort)
    total, log_shares = runs.sum(), np.log(runs / runs.sum())

    weights, lasts = zip(*map(_Path.forward, paths, runs), strict=True)
    ends, origin = np.vstack(lasts), np.repeat(np.arange(len(paths)), runs)
    log_resp = _log_responsibilities(paths, ends)
    forward = np.concatenate(weights) + (log_resp - log_shares)[range(total), origin]

    # The backward runs start from a stratified resample of the forward ends, once it has settled.
    levels = (rng.random(total) + np.arange(total)) / total
    starts = ends[np.searchsorted(softmax(forward).cumsum()[:-1], levels)]
    fits = []
    for start in starts:
        chain = sample(np.exp(start), patterns, prior, proposal, SETTLING // 2, 2, rng)
        fits.append(np.log(probabilities(chain[SETTLING // 4 :], patterns)) @ patterns.counts)
        start[:] = np.log(chain[-1])

    log_resp = _log_responsibilities(paths, starts)
    goal = (log_resp + rng.gumbel(size=log_resp.shape)).argmax(axis=1)
    backward = (log_resp - log_shares)[range(total), goal]
    for k, path in enumerate(paths):
        backward[goal == k] += path.backward(starts[goal == k])
    return Evidence(*bennett(forward, backward, origin), float(np.mean(fits)))
