"""What a fit keeps of its records' times, to say what a step is and to label a figure."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gibbsmith.core.checks import listing
from gibbsmith.core.times import DAY, JITTER
from gibbsmith.models.markov.sequences import Log

#: A longer series is drawn from its end only, since its steps would merge.
MOST_STEPS = 500


class Timing(NamedTuple):
    """The `name` of the times, and the 5%, 50% and 95% quantiles of the `spans` between neighbours.

    `last` has the times of a single sequence's last steps. If `dated`, those are days since 1970.
    """

    name: str
    spans: list[float]
    in_days: bool
    dated: bool
    last: list[float]

    def axis(self) -> pd.Index:
        """The times of the last steps."""
        index = pd.to_datetime(self.last, unit="D") if self.dated else pd.Index(self.last)
        return index.rename(self.name or None)


def timing_of(log: Log) -> Timing | None:
    """The timing of a log, if most of its records have times of their own."""
    clock, spans = log.clock, log.spans()
    if clock is None or not spans.size or not np.median(spans) > 0:
        return None
    dated, in_days = clock.dtype.kind == "M", clock.dtype.kind in "mM"
    # Times such as "wave 3" are in no unit of the user's.
    if not in_days and log.times.dtype.kind not in "iuf":
        return None
    last = []
    if len(log) == 1:
        known, places = clock.notna(), log.places()
        counted = clock.tz_localize(None) - pd.Timestamp(0) if dated else clock
        numbers = np.asarray(counted / DAY if in_days else counted, float)
        drawn = np.arange(max(places[-1] + 1 - MOST_STEPS, 0), places[-1] + 1)
        last = np.interp(drawn, places[known], numbers[known]).tolist()
    quantiles = np.quantile(spans, [0.05, 0.5, 0.95], method="nearest").tolist()
    return Timing("" if clock.name is None else str(clock.name), quantiles, in_days, dated, last)


def step_in_words(timing: Timing | None, regular: bool) -> str:
    """What "A step is" ends with."""
    if timing is None:
        return "one period" if regular else "from one record to the next"
    low, middle, high = timing.spans
    unit, size = f"in {listing([timing.name])}", 1.0
    if timing.in_days:
        units = {"days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86400}
        unit = next((name for name in units if middle > 0.999 * units[name]), "seconds")
        size = units[unit]
    least, usual, most = (f"{float(f'{span / size:.3g}'):,g}" for span in timing.spans)
    one = f"{usual} {unit.removesuffix('s') if usual == '1' else unit}"
    if least == most:
        return one
    if regular or high - low < JITTER * middle:
        return f"one period, usually {one}"
    return (
        "from one record to the next, however long that takes, and so no unit of time: 90% of the "
        f"steps take from {least} to {most} {unit}"
    )
