"""The examples on which the contract tests run."""

from functools import partial

import gibbsmith as gs
from tests.models.labels import MATHS, VALUE, Example

Y = gs.data.load("galaxies")["velocity"][::4].rename(VALUE)

#: Two columns, of which one is rounded and lacks a cell.
TABLE = gs.data.load("iris").iloc[::6, [0, 2]].set_axis([VALUE, MATHS], axis=1)
TABLE = TABLE.mask((TABLE.index == 6)[:, None] & [False, True])


def analyses(x, model, idata):
    return {
        "density": model.density(idata, x),
        "clusters": model.clusters(idata),
        "coclustering": model.coclustering(idata),
        "partition": model.partition(idata),
    }


EXAMPLES = {
    "mixture": Example(
        partial(gs.DPMixture, alpha="estimate"),
        Y,
        partial(analyses, [10_000, 20_000]),
        main=True,
        adds_up=False,
    ),
    "mixture-table": Example(
        partial(gs.DPMixture, resolution={MATHS: 0.1}),
        TABLE,
        partial(analyses, TABLE[:3]),
        adds_up=False,
    ),
}
