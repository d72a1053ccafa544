"""Predictive distributions that are mixtures of Student t's: probabilities, quantiles and scores.

A prediction has one component for each of some hundred values of the correlation parameters. A map
then needs the t distribution function at some billion arguments, all with the same degrees of
freedom. So it is tabulated once, and read by cubic interpolation with an error below 1e-11. For a
large map, `thin` also finds a few components that stand for all.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.shared.jit import kernel, part
from gibbsmith.custom_steps.kernels.spatial.correlation import hermite

#: The number of intervals in the table.
INTERVALS = 8192

#: The degrees of freedom that stand for a Normal distribution.
NORMAL = 1e12

#: Thinning may change the mean, the sd or a 95% bound by this share of the sd.
TOLERANCE = 0.005

#: The most components that thinning keeps.
MOST_KEPT = 80


class PredictiveMixture(NamedTuple):
    """A mixture for each target. `centre` and `scale` are targets × components."""

    centre: Floats
    scale: Floats
    weight: Floats
    dof: float

    def mean(self) -> Floats:
        return self.centre @ self.weight

    def variances(self) -> Floats:
        """The variance of each component."""
        return self.scale**2 * (self.dof / (self.dof - 2))

    def sd(self) -> Floats:
        return np.sqrt((self.variances() + (self.centre - self.mean()[:, None]) ** 2) @ self.weight)

    def cdf(self, x: Floats) -> Floats:
        return _cdfs(_table(self.dof), self.centre, self.scale, self.weight, x)

    def quantile(self, probability: float) -> Floats:
        z = float(special.stdtrit(self.dof, probability))
        return _quantiles(_table(self.dof), self.centre, self.scale, self.weight, probability, z)

    def positive_moment(self, power: int) -> Floats:
        """E max(Y, 0)^power, which is infinite unless there are more degrees of freedom.

        With a = −centre/scale, the partial moments Mₖ = ∫ₐ tᵏ f(t) dt of a standard t obey
        (dof − k) Mₖ = aᵏ⁻¹ (dof + a²) f(a) + (k − 1) dof Mₖ₋₂.
        """
        if power >= self.dof:
            return np.full(len(self.centre), np.inf)
        a = -self.centre / np.maximum(self.scale, 1e-12 * np.abs(self.centre) + 1e-150)
        edge = (self.dof + a**2) * np.exp(_log_t(a, self.dof))
        moments = [special.stdtr(self.dof, -a)]
        total = self.centre**power * moments[0]
        for k in range(1, power + 1):
            earlier = (k - 1) * self.dof * moments[k - 2] if k > 1 else 0.0
            moments.append((a ** (k - 1) * edge + earlier) / (self.dof - k))
            total += math.comb(power, k) * self.centre ** (power - k) * self.scale**k * moments[k]
        return np.maximum(total, 0.0) @ self.weight

    def log_density(self, x: Floats) -> Floats:
        z = (x[:, None] - self.centre) / self.scale
        return special.logsumexp(_log_t(z, self.dof) - np.log(self.scale), b=self.weight, axis=1)

    def crps(self, x: Floats) -> Floats:
        """The continuous ranked probability score, E|Y − x| − ∫ F(t) (1 − F(t)) dt.

        The first term is exact. The second is smooth, and summed over t = mean + sd sinh(u).
        """
        z = (x[:, None] - self.centre) / self.scale
        tail = 2 * np.exp(_log_t(z, self.dof)) * (self.dof + z**2) / (self.dof - 1)
        score = (self.scale * (z * (2 * special.stdtr(self.dof, z) - 1) + tail)) @ self.weight
        mean, sd = self.mean(), self.sd()
        nodes, step = np.linspace(-6.0, 6.0, 81, retstep=True)
        for u in nodes:
            below = self.cdf(mean + sd * math.sinh(u))
            score -= below * (1 - below) * sd * math.cosh(u) * step
        return score


def thin(probes: PredictiveMixture) -> tuple[Ints, Floats] | None:
    """A few components, and weights with which they match the whole mixture; or None if none do.

    Predictions vary with the parameters in only a few ways, so a handful of components can match
    at every place. Matching pursuit adds one at a time, and non-negative least squares weights
    them. It is fitted to every second target of `probes`, and checked on all.
    """
    errors = _influences(probes)
    fitted = errors[:, ::2].reshape(-1, probes.weight.size)
    # The last row makes the weights sum to one.
    system = np.vstack([np.linalg.qr(fitted, mode="r"), np.full(fitted.shape[1], 1e2)])
    target = np.append(np.zeros(len(system) - 1), 1e2)
    chosen = np.array([np.linalg.norm(fitted, axis=0).argmin()])
    for _ in range(min(MOST_KEPT, probes.weight.size // 2)):
        weights = optimize.nnls(system[:, chosen], target, maxiter=100 * MOST_KEPT)[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0] / weights.sum()
        if np.abs(errors[..., chosen] @ weights).max() < TOLERANCE:
            return np.sort(chosen), weights[np.argsort(chosen)]
        left = system[:-1, chosen] @ weights
        towards = left[:, None] - system[:-1]
        gain = left @ towards / np.maximum(np.linalg.norm(towards, axis=0), 1e-12)
        gain[chosen] = -np.inf
        chosen = np.append(chosen, gain.argmax())
    return None


def _influences(probes: PredictiveMixture) -> Floats:
    """Each component's first-order effect on the mean, the sd and two bounds, in sds.

    The shape is 4 × targets × components, and the weighted sum over all components is zero.
    """
    sd = np.maximum(probes.sd(), 1e-150)[:, None]
    centre = (probes.centre - probes.mean()[:, None]) / sd
    scale, density = np.maximum(probes.scale / sd, 1e-12), math.exp(-2) / math.sqrt(2 * math.pi)
    tails = [special.ndtr((bound - centre) / scale) / density for bound in (-2.0, 2.0)]
    parts = np.array([centre, (centre**2 + probes.variances() / sd**2) / 2, *tails])
    return parts - (parts @ probes.weight)[..., None]


def _log_t(z: Floats, dof: float) -> Floats:
    constant = -0.5 * math.log(dof) - special.betaln(0.5, dof / 2)
    return constant - 0.5 * (dof + 1) * np.log1p(z**2 / dof)


@lru_cache(maxsize=8)
def _table(dof: float) -> Floats:
    """The distribution function and its slope per interval, evenly in u = z / (1 + |z|)."""
    u = np.linspace(-1.0, 1.0, INTERVALS + 1)[1:-1]
    z = u / (1 - np.abs(u))
    slope = np.exp(_log_t(z, dof)) * (1 + np.abs(z)) ** 2 * 2 / INTERVALS
    return np.vstack([[0.0, 0.0], np.column_stack([special.stdtr(dof, z), slope]), [1.0, 0.0]])


@part
def _evaluate(
    table: Floats, centre: Floats, scale: Floats, weight: Floats, x: float
) -> tuple[float, float]:
    """One mixture's distribution function and density at x."""
    below, density = 0.0, 0.0
    for k in range(weight.size):
        shrink = 1.0 / max(scale[k] + abs(x - centre[k]), 1e-150)
        position = ((x - centre[k]) * shrink + 1.0) * (INTERVALS / 2)
        j = max(min(int(position), INTERVALS - 1), 0)
        value, slope = hermite(table, j, position - j)
        below += weight[k] * value
        density += weight[k] * slope * scale[k] * shrink**2
    return min(max(below, 0.0), 1.0), density * (INTERVALS / 2)


@kernel
def _cdfs(table: Floats, centre: Floats, scale: Floats, weight: Floats, x: Floats) -> Floats:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = _evaluate(table, centre[i], scale[i], weight, x[i])[0]
    return out


@kernel
def _quantiles(
    table: Floats, centre: Floats, scale: Floats, weight: Floats, probability: float, z: float
) -> Floats:
    """Newton's method, safeguarded by bisection. `z` is that quantile of the standard t."""
    out = np.empty(len(centre))
    for i in range(out.size):
        low, high, x = math.inf, -math.inf, 0.0
        for k in range(weight.size):
            own = centre[i, k] + z * scale[i, k]
            low, high, x = min(low, own), max(high, own), x + weight[k] * own
        for _ in range(100):
            below, density = _evaluate(table, centre[i], scale[i], weight, x)
            if abs(below - probability) < 1e-11 or low >= high:
                break
            low, high = (x, high) if below < probability else (low, x)
            x -= (below - probability) / density
            if not low < x < high:
                x = (low + high) / 2
        out[i] = x
    return out
