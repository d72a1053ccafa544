"""The examples on which the contract tests run."""

from functools import partial

import numpy as np
import pandas as pd

import gibbsmith as gs
from tests.models.labels import MATHS, SCRIPT, VALUE, Example

_WALKS = gs.BrownianMixture.simulate([1, 4], 25, duration=10, paths=2, random_seed=1)
PRICES = pd.DataFrame(
    {
        VALUE: _WALKS["x"].mask(_WALKS.index == 7),
        "day": pd.Timestamp("2024-02-20") + pd.to_timedelta(_WALKS["time"] * 5 // 4, "D"),
        "share": np.where(_WALKS["path"], MATHS, SCRIPT),
    }
)

_TRACKS = gs.BrownianMixture.simulate([0.3, 2], 4, paths=10, dimensions=2, se=0.2, random_seed=1)
TRACKS = _TRACKS.rename(columns={"x": VALUE}).assign(error=np.resize([0.15, 0.2, 0.25], 50))


def analyses(model, idata):
    return {
        "regimes": model.regimes(idata),
        "partition": model.partition(idata),
        "volatility": model.volatility(idata),
        "forecast": model.forecast(idata, 2, random_seed=1),
    }


_build = partial(gs.BrownianMixture, truncation=6)

EXAMPLES = {
    "brownian": Example(
        partial(_build, value=VALUE, time="day", path="share"), PRICES, analyses, main=True
    ),
    "brownian-tracks": Example(
        partial(_build, value=[VALUE, "y"], path="path", switching=False, se="error"),
        TRACKS,
        analyses,
    ),
}
