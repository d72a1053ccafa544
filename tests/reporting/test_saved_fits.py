"""Fits that earlier releases saved must open, whole. Add files to `saved`; never rewrite one.

Each is a short fit of a model in `tests.models.examples`. Some were written on each stack.
"""

import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest

import gibbsmith as gs
from gibbsmith.core import compat
from gibbsmith.core.errors import held_warnings
from gibbsmith.core.imports import registered_models
from gibbsmith.reporting import storage
from gibbsmith.reporting.fits import Fit
from tests.models import examples
from tests.support import SLOW

SAVED = Path(__file__).with_name("saved")
FILES = sorted(SAVED.glob("format-*/*.nc"))

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")


def case(path):
    """The main examples in today's format are among the quick tests."""
    quick = path.parent.name == f"format-{storage.FORMAT}" and path.stem in examples.MAIN
    return pytest.param(path, id=f"{path.parent.name}/{path.stem}", marks=[] if quick else SLOW)


every_file = pytest.mark.parametrize("path", list(map(case, FILES)))


def test_every_format_has_a_fit_of_every_model_and_files_from_both_stacks():
    for number in range(1, storage.FORMAT + 1):
        models, stacks = set(), set()
        for path in SAVED.glob(f"format-{number}/*.nc"):
            with h5py.File(path) as file:
                assert file.attrs["gibbsmith_format"] == number
                models.add(file["posterior"].attrs["model"])
                stacks.add(file["posterior"].attrs["versions"].split("pymc ")[1][0])
        assert models >= {"RobustHierarchical", "SpatialGP", "MTD", "MarkovChain", "DPMixture"}
        assert number < storage.FORMAT or models == set(registered_models())
        assert len(stacks) > 1


@every_file
def test_every_draw_in_the_file_is_in_the_result(path):
    _, idata = gs.load(path)
    with h5py.File(path) as file:
        assert set(compat.group_names(idata)) == {*file, "log_prior"}
        for name, stored in file.items():
            for key in (key for key in stored if stored[key].ndim > 1):
                np.testing.assert_array_equal(compat.group(idata, name)[key], stored[key])


@every_file
def test_the_rebuilt_model_gives_the_stored_log_likelihood_and_all_its_analyses(path):
    model, idata = gs.load(path)
    found = examples.analyses(name := path.stem.removesuffix("-cavi"), model, idata)
    (stored,) = compat.group(idata, "log_likelihood").data_vars.values()
    np.testing.assert_allclose(found["log_likelihood"], stored, rtol=1e-7, atol=1e-7)
    assert examples.SCRIPT in repr(model)
    if examples.EXAMPLES[name].conditional:
        declared, trace = model.to_pymc(idata)
        assert set(trace["posterior"].data_vars) == {rv.name for rv in declared.free_RVs}
    assert np.isfinite(compat.group(idata, "log_prior").to_dataarray()).all()
    assert model.plot_check(idata).has_data()


@pytest.mark.both_stacks
@pytest.mark.slow
def test_a_new_process_reports_on_them_all(tmp_path):
    code = "import sys, gibbsmith as gs; _, out, *paths = sys.argv\n"
    code += "gs.report({path: gs.load(path)[1] for path in paths}, out)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "all.html", *FILES], check=True)
    page = (tmp_path / "all.html").read_text(encoding="utf-8")
    assert all(path.name in page for path in FILES)


@pytest.mark.parametrize("name", ["spatial", "hierarchical", "mixture"])
def test_a_fit_of_input_that_is_now_read_otherwise_opens_as_it_was_made(name):
    """These have "nan" for a label, copied rows, a row of means, and latitude before longitude."""
    with held_warnings() as said:
        model, idata = gs.load(SAVED / "misread" / f"{name}.nc")
    stored = compat.group(idata, "log_likelihood")["y"]
    np.testing.assert_allclose(model.log_likelihood(idata), stored, rtol=1e-7, atol=1e-7)
    faults = ["took 'lat' for the longitude", "sum of comparisons"] if name == "spatial" else []
    assert [fault in message for fault, message in zip(faults, said, strict=True)] == [True] * len(
        said
    )
    assert all(message.split(": ")[1] in Fit(name, idata).notices for message in said)


def test_a_fit_that_knew_the_latitude_by_its_name_still_does(tmp_path):
    """Format 2 said so by another setting. The data are simulated."""
    model, idata = gs.load(SAVED / "misread" / "spatial-latitude-first.nc")
    gs.save(idata, tmp_path / "again.nc")
    anew = gs.SpatialGP(model._definition.arguments()[0], "y ~ 1", ("lat", "lon"), lonlat=True)
    gs.save(anew.fit(draws=10, chains=1, random_seed=1), tmp_path / "new.nc")
    for name in ("again", "new"):
        assert gs.load(tmp_path / f"{name}.nc")[0]._definition.records.table.coords[0] == "lon"
    stored = compat.group(idata, "log_likelihood")["y"]
    np.testing.assert_allclose(model.log_likelihood(idata), stored, rtol=1e-7, atol=1e-7)


def test_a_model_built_anew_owns_its_old_fit_unless_it_reads_the_input_otherwise():
    _, idata = gs.load(SAVED / "format-1" / "spatial.nc")
    example = examples.EXAMPLES["spatial"]
    assert example.build(example.data, priors="paper").log_likelihood(idata).shape == (2, 20, 34)
    old, idata = gs.load(SAVED / "misread" / "spatial.nc")
    table, settings = old._definition.arguments()
    with pytest.raises(gs.InputError, match="does not come from this model"):
        gs.SpatialGP(table, **settings, priors="paper").log_likelihood(idata)


#: What release 0.2.0 predicted from its fits of formulas that now mean something else.
PREDICTED = json.loads((SAVED / "misread" / "predictions.json").read_text(encoding="utf-8"))
NEW = PREDICTED.pop("new")


@pytest.mark.parametrize("name", PREDICTED)
def test_a_fit_of_a_misread_formula_keeps_its_terms_and_predictions(name, tmp_path):
    with held_warnings() as said:
        first = gs.load(SAVED / "misread" / f"{name}.nc")
        gs.save(first[1], tmp_path / "again.nc")
        second = gs.load(tmp_path / "again.nc")
    assert ["read the formula" in message for message in said] == [True] * ("gaps" not in name)
    for model, idata in (first, second):
        assert list(model._definition.axes()["term"]) == PREDICTED[name]["terms"]
        found, stored = model.predict(idata, NEW, random_seed=1), idata["log_likelihood"]["y"]
        np.testing.assert_allclose(found["mean"], PREDICTED[name]["mean"], rtol=1e-7)
        np.testing.assert_allclose(found["sd"], PREDICTED[name]["sd"], rtol=1e-7)
        np.testing.assert_allclose(model.log_likelihood(idata), stored, rtol=1e-7, atol=1e-7)
        assert all(message.split(": ", 1)[1] in Fit(name, idata).notices for message in said)


def test_only_the_new_spelling_of_a_misread_formula_owns_its_old_fit():
    old, idata = gs.load(SAVED / "misread" / "regression-modulo.nc")
    table, settings = old._definition.arguments()
    assert settings["formula"] == "y ~ I(10 * year // 10)"
    gs.RobustRegression(table, **settings).log_likelihood(idata)
    anew = gs.RobustRegression(table, **settings | {"formula": "y ~ I(10 * year %/% 10)"})
    with pytest.raises(gs.InputError, match="does not come from this model"):
        anew.log_likelihood(idata)


def test_a_formula_that_was_saved_today_is_not_rewritten(tmp_path):
    table, _ = gs.load(SAVED / "misread" / "regression-intercept.nc")[0]._definition.arguments()
    model = gs.RobustRegression(table, "y ~ x + (z - 1)")
    gs.save(model.fit(draws=10, chains=1, random_seed=1), tmp_path / "fit.nc")
    assert list(gs.load(tmp_path / "fit.nc")[0]._definition.axes()["term"]) == ["x", "z"]


def test_an_old_file_that_arviz_opened_is_not_taken_for_todays(tmp_path):
    with pytest.raises(gs.InputError, match=r"gs\.load"):
        gs.save(az.from_netcdf(SAVED / "misread" / "regression-modulo.nc"), tmp_path / "fit.nc")


@pytest.mark.slow
def test_fits_of_misread_formulas_are_compared_and_reported(tmp_path):
    names = ("regression-logical", "regression-modulo", "spatial-formula")
    fits = {name: gs.load(SAVED / "misread" / f"{name}.nc")[1] for name in names}
    assert len(gs.compare(fits, folds=2, random_seed=1)) == len(names)
    gs.report(fits, tmp_path / "all.html")
    assert (tmp_path / "all.html").read_text(encoding="utf-8").count("read the formula") >= 3
