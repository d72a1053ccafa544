"""``gibbsmith fit hierarchical``."""

from dataclasses import dataclass
from typing import Any

from gibbsmith.models.shared.command import Method, Predicting, Words, given


@dataclass(frozen=True, kw_only=True)
class RobustHierarchicalCommand(Predicting):
    """Estimate group centres that outliers cannot drag (gs.RobustHierarchical).

    Parameters
    ----------
    value
        The column of measurements.
    group
        The column of group labels.
    count
        The column with the number of records behind each value.
    unit
        The column of unit labels, when each unit has several rows to be averaged.
    nu
        Degrees of freedom: a number (5 by default), inf or estimate.
    priors
        A preset (paper or paper-stated), or NAME=VALUE pairs.
    method
        The sampler, gibbs by default.
    """

    name = "hierarchical"

    value: str
    group: str
    count: str | None = None
    unit: str | None = None
    nu: str | None = None
    priors: Words = None
    method: Method = "gibbs"

    def columns(self, names: Any) -> tuple[list[Any], list[Any]]:
        return [self.value, self.count], [self.group, self.unit]

    def build(self, model: Any, table: Any) -> Any:
        return model(table, **given(self, "value", "group", "count", "unit", "nu", "priors"))
