"""The ELBO of a CAVI fit to a table, from its definition, by dense algebra and draws from q."""

import numpy as np
from scipy import special, stats


def log_wishart(x, shape, rate):
    """The density of 2 × shape degrees of freedom and scale (2 rate)⁻¹, along leading axes."""
    d = x.shape[-1]
    total = shape * np.linalg.slogdet(rate)[1] - special.multigammaln(shape, d)
    return total + (shape - (d + 1) / 2) * np.linalg.slogdet(x)[1] - (rate * x).sum(axis=(-1, -2))


def log_normal(gap, precision):
    distance = np.einsum("...j,...jm,...m->...", gap, precision, gap)
    return (np.linalg.slogdet(precision / (2 * np.pi))[1] - distance) / 2


class Fitted:
    """The factors of q, for a table that is centred and in the units in which B or E S is round."""

    def __init__(self, idata, d):
        q = idata.variational["q"]
        self.rows, self.d = dict(zip(q["parameter"].values, q.values, strict=True)), d
        self.mean = np.transpose([self.rows[f"mean[{j}]"] for j in range(d)])
        self.living = np.flatnonzero(self.rows["retired"] == 0)
        self.sticks = stats.beta(self.rows["stick"][:-1], self.rows["rest"][:-1])

    def matrices(self, name):
        span = range(self.d)
        entries = [[self.rows[f"{name}[{max(j, m)},{min(j, m)}]"] for j in span] for m in span]
        return np.transpose(entries)

    def gamma(self, name):
        return stats.gamma(self.rows[f"{name}_shape"][0], scale=1 / self.rows[f"{name}_rate"][0])

    def records(self, y):
        """E log p(y, labels | ·) − E log q, at the best q of the labels and missing cells."""
        stick, rest, spread, shape = (self.rows[k] for k in ("stick", "rest", "spread", "shape"))
        taken, passed = (special.digamma([stick, rest]) - special.digamma(stick + rest))[:, :-1]
        log_weight, terms = np.r_[taken, 0] + np.r_[0, passed.cumsum()], []
        for k in self.living:
            covariance = self.matrices("rate")[k] / shape[k]
            # exp E log N(y | z, Λ⁻¹) is this multiple of the Normal density whose precision is E Λ.
            level = special.digamma(shape[k] - np.arange(self.d) / 2).sum()
            level = log_weight[k] + (level - self.d * (np.log(shape[k]) + spread[k])) / 2
            precisions = (np.linalg.inv(covariance[seen][:, seen]) for seen in ~np.isnan(y))
            gaps = (row[~np.isnan(row)] for row in y - self.mean[k])
            terms.append(level + np.array(list(map(log_normal, gaps, precisions))))
        return special.logsumexp(terms, axis=0).sum()


def draw_elbo(fitted, y, shared, alpha, kappa, shape, rate, count, rng):
    """Values whose mean is the ELBO. A prior that is None is learned, from its default.

    A retired component follows its prior under q too, and so adds nothing.
    """
    d, rows, total = fitted.d, fitted.rows, np.full(count, fitted.records(y))

    def gamma(name, fixed, prior):
        if fixed is not None:
            return np.full(count, fixed), 0.0
        x = fitted.gamma(name).rvs(count, rng)
        return x, prior.logpdf(x) - fitted.gamma(name).logpdf(x)

    def wishart(shape, rate, *prior):
        x = stats.wishart.rvs(2 * shape, np.linalg.inv(2 * rate), count, rng)
        return x, log_wishart(x, *prior) - log_wishart(x, shape, rate)

    alpha, first = gamma("alpha", alpha, stats.gamma(2, scale=1 / 2))
    kappa, second = gamma("kappa", kappa, stats.gamma(1, scale=1 / 4))
    v = fitted.sticks.rvs((count, len(fitted.mean) - 1), rng)
    total += first + second
    total += np.sum(stats.beta.logpdf(v, 1, alpha[:, None]) - fitted.sticks.logpdf(v), axis=1)
    if shape is None:
        z, step = np.linspace(-6, 6, 4001, retstep=True)
        a = (d + 1) / 2 + d * np.exp(1.5 * z)
        log_prior = stats.norm.logpdf(z) + np.log(step)
        tilt = rows["counted"][0] * (a * d * np.log(a) - special.multigammaln(a, d))
        log_q = special.log_softmax(log_prior + tilt + rows["tilt"][0] * a)
        picked = rng.choice(z.size, count, p=np.exp(log_q))
        shape, total = a[picked], total + (log_prior - log_q)[picked]
    if rate is None:
        own = rows["typical_shape"][0], fitted.matrices("typical_rate")[0]
        typical, ratio = wishart(*own, (d + 1) / 2, (d + 1) * np.eye(d))
        rate, total = np.reshape(shape, (-1, 1, 1)) * typical, total + ratio
    for k in fitted.living:
        if not shared or k == fitted.living[0]:
            precision, ratio = wishart(rows["shape"][k], fitted.matrices("rate")[k], shape, rate)
            total += ratio
        own, white = precision / rows["spread"][k], rng.standard_normal((count, d, 1))
        gap = np.linalg.solve(np.linalg.cholesky(own).swapaxes(1, 2), white)[..., 0]
        total += log_normal(fitted.mean[k] + gap, kappa[:, None, None] * precision)
        total -= log_normal(gap, own)
    return total
