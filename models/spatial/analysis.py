"""Predictions from a fit: summaries of each new value, joint draws, and back-transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from scipy.spatial import KDTree

from gibbsmith.core import checks, results
from gibbsmith.core.checks import counted, listing
from gibbsmith.core.errors import InputError, warn
from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.correlation import Psi
from gibbsmith.custom_steps.kernels.spatial.kriging import Draws, Targets
from gibbsmith.custom_steps.kernels.spatial.priors import diagonal
from gibbsmith.custom_steps.kernels.spatial.student_mixture import NORMAL, PredictiveMixture, thin
from gibbsmith.models.shared.transforms import BackTransform
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.table import Table

#: For more targets than `MANY`, the mixture over ψ is thinned to a few components. Those are
#: chosen to match the whole mixture at about `PROBES` of the targets.
MANY, PROBES = 5000, 600

#: The most places whose joint covariance is formed.
MAX_JOINT_PLACES = 3000

#: The most places × times of a field that is simulated for one joint draw.
MAX_FIELD = 10_000_000

#: A place or a threshold gets a warning if it lies this many times the data's extent from them.
FAR = 3

_OF_LOGARITHM = (
    "The exponential of a Student t has no mean or sd. These are of lognormals with the same "
    "centre and variance on the log scale. The median, bounds and exceedance are exact."
)


def _moments(back: BackTransform, mixture: PredictiveMixture) -> tuple[Floats, Floats]:
    """The mean and the sd in the measured units."""
    if not back.rate:
        mean, square = mixture.positive_moment(2), mixture.positive_moment(4)
        return mean - back.shift, np.sqrt(np.maximum(square - mean**2, 0.0))
    variance = back.rate**2 * mixture.variances()
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.exp(back.rate * mixture.centre + variance / 2)
        mean = means @ mixture.weight
        spread = (means**2 * np.expm1(variance) + (means - mean[:, None]) ** 2) @ mixture.weight
    return mean - back.shift, np.sqrt(np.nan_to_num(spread, nan=np.inf, posinf=np.inf))


class Request(NamedTuple):
    """The options of a prediction, checked. `back` is None unless there is a transform to undo."""

    kind: str = "observation"
    prob: float = 0.95
    threshold: float | None = None
    median: bool = False
    back: BackTransform | None = None

    @classmethod
    def read(cls, table: Table, kind: str, prob: float, threshold: Any, back: Any) -> "Request":
        back = bool(checks.one_of(back, (False, True), "back_transform"))
        advice = "Ask for draws= instead, and transform those."
        return cls(
            checks.one_of(kind, ("observation", "signal"), "kind"),
            checks.probability(prob, "prob"),
            None if threshold is None else checks.finite(threshold, "threshold"),
            back,
            BackTransform.of(table.parsed, table.trend.name, advice) if back else None,
        )

    @property
    def level(self) -> float | None:
        """The threshold on the model's scale."""
        if self.back and self.threshold is not None:
            return self.back.forward(self.threshold)
        return self.threshold

    @property
    def attributes(self) -> dict[str, Any]:
        given: dict[str, Any] = {"kind": self.kind, "prob": self.prob}
        if self.threshold is not None:
            given["threshold"] = self.threshold
        if self.back:
            given["response"] = self.back.name
        return given | ({"moments": _OF_LOGARITHM} if self.back and self.back.rate else {})

    def in_units(self, values: Floats) -> Floats:
        """Values of the response in the units that were asked for."""
        return self.back.inverse(values) if self.back else values

    def warn_if_far(self, records: Records, places: Floats) -> None:
        """Warn of places, or of a threshold, so far from the records that a slip is likely."""
        response, level = records.response, self.level
        distances = np.linalg.norm(places - records.places.mean(axis=0), axis=1)
        if far := int(np.sum(distances > FAR * diagonal(records.places))):
            warn(
                f"The sites say nothing about {counted(far, 'place')} so far from them: "
                f"the prediction is the bare trend. Check {listing(records.table.coords)}."
            )
        if level is not None and abs(level - response.mean()) > FAR * np.ptp(response):
            name = (self.back or records.table.trend).name
            given, low, high = self.in_units(np.array([level, response.min(), response.max()]))
            warn(
                f"threshold={given:g} is far outside the values of {name}, {low:.3g} to "
                f"{high:.3g}. It must be on that scale."
            )


class Predictor(NamedTuple):
    """The posterior predictive distribution, Σₖ weights[k] p(new value | ψₖ, X), by kriging.

    Each of the `components` is a ψₖ, with the imputed values of X that were drawn with it.
    """

    records: Records
    components: list[tuple[Psi, Floats]]
    weights: Floats

    def mixture(self, targets: Targets, typical: Psi) -> PredictiveMixture:
        """The predictive distributions, in the response's units. `typical` is the median ψ."""
        records, kriging = self.records, self.records.reduced.kriging(targets, typical)
        centre, scale = np.empty((2, len(targets.places), len(self.components)))
        for k, (psi, gap) in enumerate(self.components):
            centre[:, k], scale[:, k] = kriging.predictive(psi, gap)
        centre *= records.scale
        centre += records.offset(targets.design)[:, None]
        scale *= records.scale
        dof = NORMAL if psi.sigma2 else records.reduced.dof
        return PredictiveMixture(centre, scale, self.weights, dof)

    def each(
        self, targets: Targets, function: Callable[[slice, PredictiveMixture], dict[str, Floats]]
    ) -> dict[str, Floats]:
        """Apply a function to the mixtures of one run of targets at a time, and join its values."""
        typical, few = Psi(*np.median([psi for psi, _ in self.components], axis=0).tolist()), self
        if len(targets.places) > MANY:
            probes = self.mixture(targets.take(_probes(self.records, targets)), typical)
            if found := thin(probes):
                few = Predictor(self.records, [self.components[k] for k in found[0]], found[1])
        width = max(self.records.reduced.width, len(few.components), 100)
        runs = results.pieces(len(targets.places), width)
        parts = list(in_threads(lambda k: function(k, few.mixture(targets.take(k), typical)), runs))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def summarise(
        self, targets: Targets, request: Request, observed: Floats | None = None
    ) -> dict[str, Floats]:
        """Moments and intervals, with exceedance of a threshold or scores of observed values."""
        level, back = request.level, request.back
        shares = {"lower": (1 - request.prob) / 2, "upper": (1 + request.prob) / 2}
        shares |= {"median": 0.5} if request.median else {}

        def summary(run: slice, mixture: PredictiveMixture) -> dict[str, Floats]:
            mean, sd = _moments(back, mixture) if back else (mixture.mean(), mixture.sd())
            part = {"mean": mean, "sd": sd}
            part |= {name: request.in_units(mixture.quantile(p)) for name, p in shares.items()}
            if level is not None:
                part["exceedance"] = 1 - mixture.cdf(np.full(mean.size, level))
            if observed is not None:
                part["pit"] = mixture.cdf(observed[run])
                part["log_density"] = mixture.log_density(observed[run])
                part["record_crps"] = mixture.crps(observed[run])
            return part

        return self.each(targets, summary)


def _probes(records: Records, targets: Targets) -> Ints:
    """Targets from all over, with those where ψ matters most: at the sites, and far from them."""
    by_distance = np.argsort(KDTree(records.places).query(targets.places)[0], kind="stable")
    by_leverage = np.argsort(np.vecdot(targets.design, targets.design))
    by_time, each = np.argsort(targets.times, kind="stable"), PROBES // 6
    extremes = by_distance[:each], by_distance[-each // 2 :], by_leverage[-each // 2 :]
    spaced = results.spaced(by_time.size, 2 * each)
    return np.concatenate([*extremes, by_distance[spaced], by_time[spaced]])


def joint_draws(
    records: Records, draws: Draws, targets: Targets, count: int, rng: Generator
) -> Floats:
    """Draws of all the targets together, each from its own draw of the parameters."""
    kriging = records.reduced.kriging(targets, Psi(*np.median(draws.psi, axis=0).tolist()))
    places, times = len(kriging.union[0]), kriging.union[2].size
    if places > MAX_JOINT_PLACES and not records.structure.neighbors:
        raise InputError(
            f"Joint draws take at most {MAX_JOINT_PLACES:,} places, the fitted ones included, "
            "unless the model has neighbors=. Ask for fewer rows."
        )
    if places * times > MAX_FIELD or count * len(targets.places) > results.BUDGET:
        raise InputError(
            f"Joint draws take at most {MAX_FIELD:,} places × times, the fitted ones included, "
            f"and {results.BUDGET:,} values. Ask for fewer rows or draws."
        )
    chosen = np.resize(rng.permutation(len(draws.psi)), count)
    return records.offset(targets.design) + records.scale * draws.predict(kriging, chosen, rng)


def by_row(values: dict[str, Floats], labels: pd.Index, where: pd.DataFrame) -> xr.Dataset:
    """Values for each row, with the rows' own labels, places and times as coordinates."""
    dataset = xr.Dataset(
        {name: (("sample", "row")[-array.ndim :], array) for name, array in values.items()},
        coords={"row": ("row", labels.to_flat_index().to_numpy())},
    )
    pairs = zip(("x", "y", "time"), where, strict=False)
    return dataset.assign_coords({key: ("row", where[name].to_numpy()) for key, name in pairs})
