"""The mixture's prior, G ~ DP(α, G₀): as the user sets it, and as the kernels and PyMC take it.

Under G₀ a cluster's precision is Λ ~ Wishart(shape a, rate B), and its mean is N(mean, (κ Λ)⁻¹).
The location kernel has one Λ for all clusters. For one variable that is the paper's kernel, whose
means are N(mean, sd²). By default κ, a and the typical covariance S = B / a are learned.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from gibbsmith.core.checks import counted, find_column, finite, listing, one_of, override, positive
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats, Values
from gibbsmith.custom_steps.kernels.shared import clusters, packed_matrices

#: The prior mean of a learned κ. At it, clusters lie two of their own sds from the centre.
KAPPA = 0.25

#: The prior mean of a learned S, as a share of each column's variance. Much less would favour
#: cutting one Normal into narrow parts. The prior is flat near zero, and so allows tight clusters.
WITHIN = 0.5

#: The prior sd of log(a − its least value), around log d: from unlike clusters to nearly equal.
EXCESS_SD = 1.5


@dataclass(frozen=True)
class Priors:
    """The keys of ``priors``, in the user's units. A κ, a or B that is None is learned.

    For several variables `mean` and `precision_rate`, the diagonal of B, are lists.
    """

    mean: Any
    sd: float | None
    precision_rate: Any
    precision_shape: float | None = 1.5
    kappa: float | None = 0.01
    alpha_shape: float = 2.0
    alpha_rate: float = 2.0


class Variable(NamedTuple):
    """A Gamma(shape, rate), Normal(mean, sd) or LogNormal(mean, sd), in PyMC or SciPy."""

    name: str
    family: str
    first: Any
    second: Any
    dims: tuple[str, ...] = ()

    def declare(self) -> Any:
        # PyTensor would hold a plain float in single precision, if it could.
        given = (np.array(p, float) if np.isscalar(p) else p for p in (self.first, self.second))
        return getattr(pm, self.family)(self.name, *given, dims=self.dims or None)

    def scipy(self) -> Any:
        if self.family == "Gamma":
            return stats.gamma(self.first, scale=1 / self.second)
        if self.family == "Normal":
            return stats.norm(self.first, self.second)
        return stats.lognorm(self.second, scale=np.exp(self.first))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        drawn = self.scipy().rvs((count, *np.shape(self.first)), rng)
        return np.maximum(drawn, 1e-100) if self.family == "Gamma" else drawn


class Wishart(NamedTuple):
    """A matrix RᵀR ~ Wishart(shape, rate I), by Bartlett's decomposition into independent entries.

    The variable `name` holds the squares of R's diagonal, which are Gammas, and ``name_lean`` holds
    the Normal entries below it. For one variable the matrix is the Gamma itself.
    """

    name: str
    size: int

    def variables(self, shape: Any, rate: Any, dims: tuple[str, ...] = ()) -> list[Variable]:
        if self.size == 1:
            return [Variable(self.name, "Gamma", shape, rate, dims)]
        lost, zeros = np.arange(self.size)[::-1] / 2, np.zeros(self.size * (self.size - 1) // 2)
        return [
            Variable(self.name, "Gamma", shape - lost, rate, (*dims, "feature")),
            Variable(f"{self.name}_lean", "Normal", zeros, (2 * rate) ** -0.5, (*dims, "pair")),
        ]

    def root(self, values: Mapping[str, Any]) -> Any:
        """R along the last two axes, from arrays or tensors."""
        diagonal = values[self.name] ** 0.5
        if self.size == 1:
            return diagonal[..., None, None]
        rows, columns = np.tril_indices(self.size, -1)
        places = np.zeros((self.size, self.size), int)
        places[rows, columns] = np.arange(rows.size)
        lean = values[f"{self.name}_lean"]
        # A gradient through take is far simpler than one through an index of two axes.
        below = (np if isinstance(lean, np.ndarray) else pt).take(lean, places, axis=-1)
        return below * np.tri(self.size, k=-1) + diagonal[..., None] * np.eye(self.size)

    def values(self, root: Floats) -> Values:
        """The inverse of `root`."""
        if self.size == 1:
            return {self.name: root[..., 0, 0] ** 2}
        rows, columns = np.tril_indices(self.size, -1)
        diagonal = np.diagonal(root, 0, -2, -1)
        return {self.name: diagonal**2, f"{self.name}_lean": root[..., rows, columns]}


class DirichletProcess:
    """DP(α, G₀) with its hyperpriors. An `alpha` of NaN is estimated.

    The compiled kernels see records that are centred on the prior mean and divided by `unit`. So do
    the PyMC variables, but that one column's ``precision`` is in the user's units unless S is
    learned. The methods take `values` of those variables by name, as arrays or as tensors.
    """

    def __init__(
        self, priors: Priors, fixed: list[str], shared: bool, alpha: float, unit: Floats
    ) -> None:
        self.priors, self.shared, self.alpha, self.unit = priors, shared, alpha, unit
        #: The fields of `priors` that the model reads, and does not learn.
        self.fixed = {key: getattr(priors, key) for key in fixed}
        self.kernel = "location" if shared else "location-scale"
        self.estimate_alpha = math.isnan(alpha)
        #: Whether this is the paper's kernel, whose means are independent of the precision.
        self.is_semiconjugate = shared and unit.size == 1
        #: The variance, in the units of the PyMC variables, that is 1 to the compiled kernels.
        self.variance = float(unit[0] ** 2) if unit.size == 1 and priors.precision_rate else 1.0
        self.precision = Wishart("precision", unit.size)
        self.typical = Wishart("typical", unit.size)
        self.prior = self._standardised()

    def _standardised(self) -> clusters.Prior:
        """The prior as the compiled kernels take it. What is learned starts at its prior's centre.

        The shapes of κ's Gamma and of S's Wishart, which is also the least a, are for a table the
        least that keep the densities finite at zero. But κ and S follow the tightest cluster, and
        widen it by about a degree of freedom for each ½ of these shapes. One variable's clusters
        often differ a hundredfold in width, so its shapes are ½. Below that, a new cluster's values
        would have heavier tails than a Cauchy's.
        """
        given, d = self.priors, self.unit.size
        kappa_shape, least = (1.0, (d + 1) / 2) if d > 1 else (0.5, 0.5)
        shape = rate = given.precision_shape or least + d
        if given.precision_rate:
            rate = float(np.ravel(given.precision_rate)[0] / self.unit[0] ** 2)
        spread = 1 / (given.kappa or KAPPA)
        if self.is_semiconjugate:
            spread = (given.sd or 0) ** 2 / self.variance
        learned = (
            *((0.0, 0.0) if given.kappa else (kappa_shape, kappa_shape / KAPPA)),
            *((0.0, 0.0) if given.precision_shape else (float(d), EXCESS_SD)),
            *((0.0, 0.0) if given.precision_rate else (least, least / WITHIN)),
        )
        alpha = given.alpha_shape, given.alpha_rate
        return clusters.Prior(self.shared, spread, shape, rate, *alpha, d, *learned, least)

    @property
    def hyperparameters(self) -> list[Variable]:
        """The variables that the Gibbs sampler draws, beside the labels and the inexact cells."""
        prior, found = self.prior, []
        if self.estimate_alpha:
            found.append(Variable("alpha", "Gamma", prior.alpha_shape, prior.alpha_rate))
        if self.shared:
            found += self.precision.variables(prior.shape, prior.rate * self.variance)
        if prior.kappa_shape:
            found.append(Variable("kappa", "Gamma", prior.kappa_shape, prior.kappa_rate))
        if prior.excess:
            found.append(Variable("excess", "LogNormal", np.log(prior.excess), prior.excess_sd))
        if prior.typical_shape:
            found += self.typical.variables(prior.typical_shape, prior.typical_rate)
        return found

    def own_precisions(self, values: Mapping[str, Any]) -> list[Variable]:
        """The variables of each component's Λ or, under a learned S, of S^½ Λ S^½ ~ W(a, a I)."""
        shape = self.shape(values)
        rate = shape if self.prior.typical_shape else self.prior.rate * self.variance
        return [] if self.shared else self.precision.variables(shape, rate, ("component",))

    def ratio(self, values: Mapping[str, Any]) -> Any:
        """The variance of a cluster's mean over the variance within the cluster: 1/κ, or sd² φ."""
        if self.is_semiconjugate:
            return np.float64(self.prior.spread * self.variance) * values["precision"]
        return 1 / values["kappa"] if self.prior.kappa_shape else np.float64(self.prior.spread)

    def shape(self, values: Mapping[str, Any]) -> Any:
        """The a of each cluster's Wishart."""
        least = self.prior.least_shape
        return least + values["excess"] if self.prior.excess else np.float64(self.prior.shape)

    def root(self, values: Mapping[str, Any]) -> Any:
        """The lower triangular root of the shared Λ, or else of B, standardised."""
        if self.shared:
            return self.precision.root(values) * np.sqrt(self.variance)
        if self.prior.typical_shape:
            return self.typical.root(values) * (self.shape(values) ** 0.5)[..., None, None]
        return np.eye(self.unit.size) * np.sqrt(self.prior.rate)

    def tops(self, values: Mapping[str, Any], *draws: int) -> Floats:
        """The hyperparameters as the compiled kernels' vector `top`, or as one for each draw."""
        root = np.broadcast_to(self.root(values), (*draws, self.unit.size, self.unit.size))
        alpha = values.get("alpha", self.alpha)
        return clusters.tops(alpha, self.ratio(values), self.shape(values), root)

    def values(self, tops: Floats) -> Values:
        """The inverse of `tops`. It also gives α, κ and a where they are fixed."""
        values = {
            "alpha": tops[..., clusters.ALPHA],
            "kappa": 1 / tops[..., clusters.RATIO],
            "excess": tops[..., clusters.SHAPE] - self.prior.least_shape,
        }
        if self.shared:
            root = packed_matrices.lower(tops[..., -packed_matrices.place(self.unit.size, 0) :])
            values |= self.precision.values(root / np.sqrt(self.variance))
        elif self.prior.typical_shape:
            typical = packed_matrices.symmetric(clusters.matrices(tops))
            typical /= tops[..., clusters.SHAPE, None, None]
            values |= self.typical.values(packed_matrices.root_of_matrix(typical))
        return values


def by_column(
    given: Any, columns: pd.Index, default: Floats, check: Callable[[Any, str], float], name: str
) -> Floats:
    """A setting of each column, from one number, a list in their order, or a dict of some."""
    if isinstance(given, Mapping | pd.Series):
        values, names = np.array(default), pd.DataFrame(columns=columns)
        for key, value in given.items():
            values[list(columns).index(find_column(names, key, name))] = check(value, name)
        return values
    if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) == 0:
        return np.full(columns.size, check(given, name))
    if len(given) != columns.size:
        found, wanted = counted(len(given), "value"), counted(columns.size, "column")
        raise InputError(f"{name} has {found}, but y has {wanted}.")
    return np.array([check(value, name) for value in given])


def read_process(
    columns: pd.Index, mean: Floats, sd: Floats, alpha: Any, kernel: str | None, given: Any
) -> DirichletProcess:
    """The default prior for columns of these means and sds, with the changes that are `given`."""
    d, keys = columns.size, list(given) if isinstance(given, Mapping) else []
    paper = isinstance(given, str) and bool(one_of(given, ["paper"], "priors"))
    if paper and d > 1:
        raise InputError(f"priors='paper' is for one column, and y has {d}. Leave it out.")
    if kernel is None:
        kernel = "location" if paper or (d == 1 and "sd" in keys) else "location-scale"
    shared = one_of(kernel, ["location", "location-scale"], "kernel") == "location"
    estimate = isinstance(alpha, str) and bool(one_of(alpha, ["estimate"], "alpha"))
    alpha = math.nan if estimate else positive(alpha, "alpha")

    centre, variance = (mean, sd**2) if d > 1 else (float(mean[0]), float(sd[0]) ** 2)
    if paper or (shared and d == 1):
        defaults = Priors(centre, sd[0] * (7 / 8) ** 0.5, variance / 16)
    elif shared or "precision_rate" in keys:
        defaults = Priors(centre, None, variance / 16, d / 2 + 1, None)
    else:
        defaults = Priors(centre, None, None, None, None)
    priors = override(defaults, None if paper else given)

    unused = ["kappa" if shared and d == 1 else "sd"]
    unused += [] if estimate else ["alpha_shape", "alpha_rate"]
    if wrong := [key for key in keys if key in unused]:
        raise InputError(
            f"priors sets {listing(wrong)}, which this model does not use. 'sd' belongs to "
            "kernel='location' for one variable, 'kappa' to all other cases, and 'alpha_shape' "
            "and 'alpha_rate' to alpha='estimate'."
        )
    fixed: dict[str, Any] = {}
    for key, value in vars(priors).items():
        if key in unused or (value is None and key not in keys):
            continue
        check, name = finite if key == "mean" else positive, f"priors[{key!r}]"
        if d > 1 and key in ("mean", "precision_rate"):
            fixed[key] = by_column(value, columns, getattr(defaults, key), check, name).tolist()
        else:
            fixed[key] = check(value, name)
    if d > 1 and fixed.get("precision_shape", d) < d / 2:
        raise InputError(f"priors['precision_shape'] must be at least {d / 2:g} for {d} columns.")
    # In these units a table's B is a multiple of the identity.
    unit = 4 * np.sqrt(fixed["precision_rate"]) if d > 1 and "precision_rate" in fixed else sd
    return DirichletProcess(replace(priors, **fixed), list(fixed), shared, alpha, unit)
