"""Predictions from a fit: summaries of each new value, and joint draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.covariance import Psi
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.pointwise import Draws
from gibbsmith.custom_steps.kernels.spatial.student import Mixture
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.variants import COMPONENTS

MAX_JOINT_PLACES = 3000


class Predictor(NamedTuple):
    """The posterior as weighted values of ψ, each with its completed panel."""

    records: Records
    components: list[tuple[Floats, Psi]]
    weights: Floats

    def mixtures(self, targets: Targets) -> Iterator[tuple[slice, Mixture]]:
        """The predictive distributions in the user's units, for one run of targets at a time."""
        records = self.records
        for run in results.pieces(len(targets.places), max(len(records.places), COMPONENTS)):
            part = Targets(
                targets.places[run], targets.times[run], targets.design[run], *targets[3:]
            )
            kriging = Kriging(records.layout, part)
            centre, scale = np.empty((2, len(part.places), len(self.components)))
            for k, (gap, psi) in enumerate(self.components):
                centre[:, k], scale[:, k] = kriging.student(records.layout.completed(gap), psi)
            centre *= records.scale
            centre += records.offset(part.design)[:, None]
            scale *= records.scale
            yield run, Mixture(centre, scale, self.weights, records.layout.dof)

    def summarise(
        self,
        targets: Targets,
        prob: float,
        threshold: float | None = None,
        observed: Floats | None = None,
    ) -> dict[str, Floats]:
        """Moments and intervals, with exceedance of a threshold or scores of observed values."""
        parts = []
        for run, mixture in self.mixtures(targets):
            part = {
                "mean": mixture.mean(),
                "sd": mixture.sd(),
                "lower": mixture.quantile((1 - prob) / 2),
                "upper": mixture.quantile((1 + prob) / 2),
            }
            if threshold is not None:
                part["exceedance"] = 1 - mixture.cdf(np.full(len(mixture.centre), float(threshold)))
            if observed is not None:
                part["pit"] = mixture.cdf(observed[run])
                part["log_density"] = mixture.log_density(observed[run])
                part["record_crps"] = mixture.crps(observed[run])
            parts.append(part)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def read_request(kind: str, prob: float, threshold: float | None) -> dict[str, Any]:
    """The options of a prediction, checked, as the attributes of its result."""
    request = {
        "kind": checks.one_of(kind, ("observation", "signal"), "kind"),
        "prob": checks.probability(prob, "prob"),
    }
    if threshold is not None:
        request["threshold"] = checks.finite(threshold, "threshold")
    return request


def joint_draws(
    records: Records, draws: Draws, targets: Targets, count: int, rng: np.random.Generator
) -> Floats:
    """Draws of all the targets together, each from its own draw of the parameters."""
    places = len(np.unique(np.vstack([records.places, targets.places]), axis=0))
    times = np.unique(targets.times).size + records.layout.times.size
    if max(places, times) > MAX_JOINT_PLACES or count * len(targets.places) > results.BUDGET:
        raise InputError(
            f"Joint draws take at most {MAX_JOINT_PLACES:,} places or times, the fitted ones "
            f"included, and {results.BUDGET:,} values. Ask for fewer rows or draws."
        )
    chosen = np.resize(rng.permutation(len(draws.psi)), count)
    kriging, out = Kriging(records.layout, targets), np.empty((count, len(targets.places)))
    for position in draws.in_order(chosen):
        k = chosen[position]
        out[position] = kriging.draw(
            *draws.at(records.layout, k), draws.trend[k], draws.sigma2[k], rng
        )
    return records.offset(targets.design) + records.scale * out


def by_row(values: dict[str, Floats], labels: pd.Index, where: pd.DataFrame) -> xr.Dataset:
    """Values for each row, with the rows' own labels, places and times as coordinates."""
    dataset = xr.Dataset(
        {name: (("sample", "row")[-array.ndim :], array) for name, array in values.items()},
        coords={"row": ("row", labels.to_flat_index().to_numpy())},
    )
    pairs = zip(("x", "y", "time"), where, strict=False)
    return dataset.assign_coords({key: ("row", where[name].to_numpy()) for key, name in pairs})
