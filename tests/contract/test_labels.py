"""Every model reads a result by its labels, and PyMC never mistakes one for its own trace."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.models.guards import as_fitted
from tests.models import examples
from tests.models.examples import every_model, every_variant
from tests.reporting.test_saved_fits import FILES, every_file

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning", "ignore:The effect of Pot")


def changed(idata, change):
    groups = compat.groups_of(idata)
    drawn = {name: change(group) for name, group in groups.items() if "draw" in group.dims}
    return compat.make_result(groups | drawn)


def own_axes(group):
    return [dim for dim in group.dims if dim not in ("chain", "draw")]


def jumbled(idata):
    """Every axis but those of the chains and draws rolled round by one, and all transposed."""
    return changed(
        idata,
        lambda group: group.roll(dict.fromkeys(own_axes(group), 1), roll_coords=True).transpose(),
    )


def assert_same(first, second):
    if isinstance(first, xr.Dataset | xr.DataArray):
        xr.testing.assert_allclose(first, second, rtol=1e-9)
    else:
        pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), rtol=1e-9)


@every_variant
def test_a_jumbled_result_gives_the_same_analyses(name):
    model, idata = examples.model(name), examples.fit(name).isel(draw=slice(20))
    assert as_fitted(model._definition, idata) is idata
    expected = examples.analyses(name, model, idata)
    for key, found in examples.analyses(name, model, jumbled(idata)).items():
        assert_same(found, expected[key])


@every_model
def test_a_result_that_lost_part_of_an_axis_or_all_its_draws_is_refused(name):
    model, idata = examples.model(name), examples.fit(name)
    groups = compat.groups_of(idata)
    axes = {*own_axes(groups["posterior"]), *own_axes(groups.get("latent", xr.Dataset()))}
    assert axes
    for dim in axes:
        for cut in (slice(1, None), slice(-1), 0):
            part = changed(idata, lambda g: g.isel({dim: cut}, missing_dims="ignore"))  # noqa: B023
            with pytest.raises(gs.InputError, match=f"axis '{dim}' has been cut"):
                model.log_likelihood(part)
    empty = changed(idata, lambda group: group.isel(draw=slice(0)))
    for verb in (model.log_likelihood, gs.report):
        with pytest.raises(gs.InputError, match="no draws"):
            verb(empty)


@pytest.mark.slow
@every_file
def test_an_old_saved_fit_is_read_by_its_labels_too(path):
    model, idata = gs.load(path)
    assert_same(model.log_likelihood(jumbled(idata)), model.log_likelihood(idata))


@pytest.mark.xdist_group("regression")
def test_a_posterior_thinned_alone_takes_the_same_draws_of_the_other_groups():
    model, idata = examples.model("regression"), examples.fit("regression")
    thin = {"draw": slice(5, None, 7)}
    groups = compat.groups_of(idata)
    alone = compat.make_result(groups | {"posterior": groups["posterior"].isel(thin)})
    assert_same(model.log_likelihood(alone), model.log_likelihood(idata.isel(**thin)))


@pytest.mark.xdist_group("hierarchical")
def test_a_sorted_result_is_compared_and_saved_by_its_labels(tmp_path):
    idata = examples.fit("hierarchical")
    gs.save(jumbled(idata), tmp_path / "sorted.nc")
    table = gs.compare({"as fitted": idata, "sorted": gs.load(tmp_path / "sorted.nc")[1]})
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-9)


@every_model
def test_pymc_refuses_a_result_beside_the_declared_model(name):
    for method in ("gibbs", "nuts"):
        declared = examples.model(name).pymc_model(method)
        with pytest.raises(gs.InputError, match="to_pymc"):
            pm.sample_posterior_predictive(examples.fit(name), declared)


def test_pymc_refuses_an_old_saved_fit_too():
    model, idata = gs.load(FILES[0])
    with pytest.raises(gs.InputError, match="to_pymc"):
        pm.sample_posterior_predictive(idata, model.pymc_model(), var_names=["x"])


@pytest.mark.slow
@pytest.mark.both_stacks
def test_pymc_still_draws_from_the_prior_and_from_its_own_trace():
    model, quiet = examples.model("toy"), {"progressbar": False, "random_seed": 1}
    with model.pymc_model() as declared:
        assert pm.sample_prior_predictive(200, random_seed=1)["prior"]["mean"].std() > 8
        trace = pm.sample(100, tune=0, chains=1, step=model.steps(declared), **quiet)
        assert pm.sample_posterior_predictive(trace, **quiet)["posterior_predictive"]["y"].std() < 3
