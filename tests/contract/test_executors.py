"""Work sent to a Dask cluster on loopback equals work done here."""

import pandas as pd
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat
from tests.models import examples

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")]

SHORT = {"draws": 100, "tune": 50, "chains": 2}


@pytest.fixture(scope="module")
def executor():
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def test_many_fits_equal_the_serial_ones_and_survive_a_failure(executor):
    class Broken(gs.MTD):
        def fit(self, *arguments, **options):
            raise FloatingPointError("on purpose")

    models = {"broken": Broken("abab" * 5, 1)} | {n: examples.model(n) for n in examples.MAIN}
    with pytest.warns(gs.FitWarning, match="'broken'.*on purpose"):
        there = gs.fit_many(models, executor=executor, random_seed=1, **SHORT)
    here = gs.fit_many(models, random_seed=1, **SHORT)
    assert isinstance(there["broken"], FloatingPointError)
    for name in examples.MAIN:
        xr.testing.assert_equal(*(compat.group(fits[name], "posterior") for fits in (here, there)))


def test_order_selection_equals_the_serial_one(executor):
    here, there = (
        gs.select_order(examples.EXAMPLES["mtd"].data, 3, random_seed=1, executor=where)
        for where in (None, executor)
    )
    pd.testing.assert_frame_equal(here, there, check_exact=True)


@pytest.mark.parametrize("name", examples.MAIN)
def test_cross_validation_equals_the_serial_one(executor, name):
    fits = {name: examples.model(name).fit(random_seed=1, **SHORT)}
    here, there = (gs.compare(fits, folds=3, random_seed=1, executor=e) for e in (None, executor))
    pd.testing.assert_frame_equal(here, there, check_exact=True)


def test_spatial_hold_outs_equal_the_serial_ones(executor):
    model = examples.model("spatial")
    here, there = (
        model.hold_out(folds=3, random_seed=1, executor=where, **SHORT)
        for where in (None, executor)
    )
    xr.testing.assert_equal(here, there)
