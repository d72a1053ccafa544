"""The examples on which the contract tests run."""

from functools import partial

import gibbsmith as gs
from tests.models.labels import VALUE, Example

Y = gs.data.load("galaxies")["velocity"][::4].rename(VALUE)


def analyses(model, idata):
    return {
        "density": model.density(idata, [10_000, 20_000]),
        "coclustering": model.coclustering(idata),
        "partition": model.partition(idata),
    }


EXAMPLES = {
    "mixture": Example(partial(gs.DPMixture, alpha="estimate"), Y, analyses, main=True),
    "mixture-scales": Example(partial(gs.DPMixture, kernel="location-scale"), Y, analyses),
}
