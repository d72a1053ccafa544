"""Predictions from a fit: summaries of each new value, and joint draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.threads import in_threads
from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.spatial.kriging import Targets
from gibbsmith.custom_steps.kernels.spatial.parameters import Psi
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.kernels.spatial.student import NORMAL, Mixture
from gibbsmith.custom_steps.kernels.spatial.thinning import thin
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.units import Units, read_units

#: For more targets than this, a few values of ψ stand for all. About `PROBES` targets choose them.
MANY, PROBES = 5000, 600

#: The most places × times of a field that is simulated for one joint draw.
MAX_FIELD = 10_000_000


class Request(NamedTuple):
    """The options of a prediction, checked. With `back`, values are in the measured `units`."""

    kind: str = "observation"
    prob: float = 0.95
    threshold: float | None = None
    back: bool = False
    units: Units | None = None

    @classmethod
    def read(cls, records: Records, kind: str, prob: float, threshold: Any, back: Any) -> "Request":
        back, table = bool(checks.one_of(back, (False, True), "back_transform")), records.table
        return cls(
            checks.one_of(kind, ("observation", "signal"), "kind"),
            checks.probability(prob, "prob"),
            None if threshold is None else checks.finite(threshold, "threshold"),
            back,
            read_units(table.parsed, table.trend.name) if back else None,
        )

    @property
    def level(self) -> float | None:
        """The threshold on the model's scale."""
        if self.units and self.threshold is not None:
            return self.units.modelled(self.threshold)
        return self.threshold

    @property
    def attributes(self) -> dict[str, Any]:
        given: dict[str, Any] = {"kind": self.kind, "prob": self.prob}
        if self.threshold is not None:
            given["threshold"] = self.threshold
        return given | (self.units.attributes if self.units else {})

    def measured(self, values: Floats) -> Floats:
        return self.units.measured(values) if self.units else values


class Predictor(NamedTuple):
    """The posterior as weighted values of ψ, each with its completed panel."""

    records: Records
    components: list[tuple[Floats, Psi]]
    weights: Floats

    def mixture(self, targets: Targets, typical: Psi) -> Mixture:
        """The predictive distributions, in the response's units."""
        records, kriging = self.records, self.records.covariance.kriging(targets, typical)
        centre, scale = np.empty((2, len(targets.places), len(self.components)))
        for k, (gap, psi) in enumerate(self.components):
            centre[:, k], scale[:, k] = kriging.student(records.layout.completed(gap), psi)
        centre *= records.scale
        centre += records.offset(targets.design)[:, None]
        scale *= records.scale
        return Mixture(centre, scale, self.weights, NORMAL if psi.sigma2 else records.layout.dof)

    def each(
        self, targets: Targets, function: Callable[[slice, Mixture], dict[str, Floats]]
    ) -> dict[str, Floats]:
        """Apply a function to the mixtures of one run of targets at a time, and join its values."""
        typical, few = typical_of(np.array([psi for _, psi in self.components])), self
        if len(targets.places) > MANY:
            probes = self.mixture(targets.take(_probes(self.records, targets)), typical)
            if found := thin(probes):
                few = Predictor(self.records, [self.components[k] for k in found[0]], found[1])
        width = max(self.records.covariance.width, len(few.components), 100)
        parts = list(
            in_threads(
                lambda run: function(run, few.mixture(targets.take(run), typical)),
                results.pieces(len(targets.places), width),
            )
        )
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def summarise(
        self, targets: Targets, request: Request, observed: Floats | None = None
    ) -> dict[str, Floats]:
        """Moments and intervals, with exceedance of a threshold or scores of observed values."""
        level, shares = request.level, {"lower": (1 - request.prob) / 2}
        shares |= {"upper": (1 + request.prob) / 2} | ({"median": 0.5} if request.back else {})

        def summary(run: slice, mixture: Mixture) -> dict[str, Floats]:
            units = request.units
            mean, sd = units.moments(mixture) if units else (mixture.mean(), mixture.sd())
            part = {"mean": mean, "sd": sd}
            part |= {name: request.measured(mixture.quantile(p)) for name, p in shares.items()}
            if level is not None:
                part["exceedance"] = 1 - mixture.cdf(np.full(mean.size, level))
            if observed is not None:
                part["pit"] = mixture.cdf(observed[run])
                part["log_density"] = mixture.log_density(observed[run])
                part["record_crps"] = mixture.crps(observed[run])
            return part

        return self.each(targets, summary)


def typical_of(psi: Floats) -> Psi:
    """The median of each column."""
    return Psi(*np.median(psi, axis=0).tolist())


def _probes(records: Records, targets: Targets) -> Ints:
    """Targets from all over, with those where ψ matters most: at the sites, and far from them."""
    distance = KDTree(records.places).query(targets.places)[0]
    ranked, each = np.argsort(distance, kind="stable"), PROBES // 6
    extremes = (
        ranked[:each],
        ranked[-each // 2 :],
        np.argsort(np.vecdot(targets.design, targets.design))[-each // 2 :],
    )
    spread = [
        order[results.spaced(order.size, 2 * each)]
        for order in (ranked, np.argsort(targets.times, kind="stable"))
    ]
    return np.concatenate([*extremes, *spread])


def joint_draws(
    records: Records, draws: Draws, targets: Targets, count: int, rng: np.random.Generator
) -> Floats:
    """Draws of all the targets together, each from its own draw of the parameters."""
    kriging = records.covariance.kriging(targets, typical_of(draws.psi))
    places, times = len(kriging.together[0]), kriging.together[2].size
    if places > (most := records.covariance.most_joint_places):
        raise InputError(
            f"Joint draws take at most {most:,} places, the fitted ones included, unless the "
            "model has neighbors=. Ask for fewer rows."
        )
    if places * times > MAX_FIELD or count * len(targets.places) > results.BUDGET:
        raise InputError(
            f"Joint draws take at most {MAX_FIELD:,} places × times, the fitted ones included, "
            f"and {results.BUDGET:,} values. Ask for fewer rows or draws."
        )
    chosen = np.resize(rng.permutation(len(draws.psi)), count)
    drawn = draws.predict(kriging, records.layout, chosen, rng)
    return records.offset(targets.design) + records.scale * drawn


def by_row(values: dict[str, Floats], labels: pd.Index, where: pd.DataFrame) -> xr.Dataset:
    """Values for each row, with the rows' own labels, places and times as coordinates."""
    dataset = xr.Dataset(
        {name: (("sample", "row")[-array.ndim :], array) for name, array in values.items()},
        coords={"row": ("row", labels.to_flat_index().to_numpy())},
    )
    pairs = zip(("x", "y", "time"), where, strict=False)
    return dataset.assign_coords({key: ("row", where[name].to_numpy()) for key, name in pairs})
