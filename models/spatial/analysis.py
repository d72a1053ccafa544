"""Predictions from a fit: summaries of each new value, and joint draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gibbsmith.core import checks, results
from gibbsmith.core.errors import InputError
from gibbsmith.core.types import Floats
from gibbsmith.custom_steps.kernels.spatial.covariance import Layout, Psi
from gibbsmith.custom_steps.kernels.spatial.kriging import Kriging, Targets
from gibbsmith.custom_steps.kernels.spatial.student import Mixture
from gibbsmith.models.spatial.draws import Draws
from gibbsmith.models.spatial.inputs import Records
from gibbsmith.models.spatial.steps import Pooled

#: The most values of ψ that a prediction averages over.
COMPONENTS = 400

#: Targets are taken in runs that keep every working array under this many values.
RUN_VALUES = 2_000_000

MAX_JOINT_PLACES = 3000


class Predictor(NamedTuple):
    """The posterior as weighted values of ψ, each with its completed panel."""

    records: Records
    components: list[tuple[Floats, Psi]]
    weights: Floats

    def mixtures(self, targets: Targets) -> Iterator[tuple[slice, Mixture]]:
        """The predictive distributions in the user's units, for one run of targets at a time."""
        records = self.records
        length = RUN_VALUES // max(len(records.places), COMPONENTS)
        for start in range(0, len(targets.places), length):
            run = slice(start, start + length)
            part = Targets(
                targets.places[run], targets.times[run], targets.design[run], *targets[3:]
            )
            kriging = Kriging(records.layout, part)
            centre, scale = np.empty((2, len(part.places), len(self.components)))
            for k, (gap, psi) in enumerate(self.components):
                centre[:, k], scale[:, k] = kriging.student(_completed(records.layout, gap), psi)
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


def from_grid(records: Records, pooled: Pooled) -> Predictor:
    """The exact grid posterior, or a thinned one if the grid is large.

    Thinning keeps the heavy points with their own weights, and takes evenly spaced quantiles of
    the light ones (Fearnhead and Clifford, 2003).
    """
    weights = np.exp(pooled.posterior.log_probability)
    points = np.flatnonzero(weights > 1e-16)
    if points.size > COMPONENTS:
        ranked = np.sort(weights)
        shares = ranked.cumsum()[::-1][:COMPONENTS] / np.arange(COMPONENTS, 0, -1)
        share = shares.min()
        passed = np.floor(np.minimum(weights / share, 1.0).cumsum() + 0.5)
        points = np.flatnonzero((np.diff(passed, prepend=0.0) > 0) | (weights >= share))
        weights = np.maximum(weights, share)
    indices = np.unravel_index(points, pooled.grid.shape)
    values = np.column_stack([axis[k] for axis, k in zip(pooled.grid, indices, strict=True)])
    components = [(np.empty(0), Psi(*row)) for row in values.tolist()]
    return Predictor(records, components, weights[points] / weights[points].sum())


def from_draws(records: Records, draws: Draws) -> Predictor:
    """Evenly spaced draws."""
    count = len(draws.psi)
    chosen = np.linspace(0, count - 1, min(count, COMPONENTS)).round().astype(int)
    components = [
        (draws.gap[k], Psi(*draws.psi[k].tolist())) for k in chosen[draws.in_order(chosen)]
    ]
    return Predictor(records, components, np.full(chosen.size, 1 / chosen.size))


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


def _completed(layout: Layout, gap: Floats) -> Layout:
    return layout.completed(gap) if gap.size else layout
