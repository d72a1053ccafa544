"""Saving, comparing and reporting, on a fit of each model."""

import html
import re

import numpy as np
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat
from tests.models import examples
from tests.models.examples import fit
from tests.reporting.test_page import figure_texts
from tests.reporting.test_storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

CASES = [
    pytest.param(*case, marks=examples.marks(*case))
    for case in [*((name, "gibbs") for name in examples.MAIN), ("mixture", "cavi")]
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), CASES)
def test_every_analysis_of_a_loaded_fit_gives_what_it_gave(name, method, tmp_path):
    idata = fit(name, method)
    gs.save(idata, tmp_path / "fit.nc")
    model, loaded = gs.load(tmp_path / "fit.nc")
    assert_same(idata, loaded)
    assert repr(model) == repr(examples.model(name))
    found = examples.analyses(name, model, loaded)
    for key, before in examples.analyses(name, examples.model(name), idata).items():
        assert before.equals(found[key]), key
    refitted = model.fit(method, draws=200, chains=idata.posterior.sizes["chain"], random_seed=1)
    xr.testing.assert_equal(compat.group(refitted, "posterior"), compat.group(idata, "posterior"))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(("name", "method"), CASES)
def test_labels_stay_text_in_a_report_and_in_jupyter(name, method):
    page = gs.report(fit(name, method)).html
    for markup in (page, examples.model(name)._repr_html_()):
        assert examples.SCRIPT not in markup
    assert examples.SCRIPT in html.unescape(page)
    texts = [text for figure in figure_texts(page) for text in figure]
    assert any(examples.MATHS in text for text in texts)
    assert not any("\\$" in text for text in texts)
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", page))


@pytest.mark.slow
@examples.each([*examples.MAIN, "toy"])
def test_refitting_scores_the_held_out_records_lower_than_the_fit_that_saw_them(name):
    model, idata = examples.model(name), fit(name)
    table = gs.compare({name: idata}, folds=2, random_seed=1)
    seen = model.score(idata, examples.EXAMPLES[name].data)
    if table.loc[name, "method"] == "leave-future-out":
        seen = seen.iloc[
            model._definition.observed.clock.argsort(kind="stable")[-(len(seen) // 2) :]
        ]
    assert -np.inf < table.loc[name, "elpd"] < seen.sum()


@pytest.mark.slow
@pytest.mark.both_stacks
def test_chains_are_compared_with_their_evidence_and_loss():
    table = gs.compare({"mtd": fit("mtd"), "chain": fit("chain")})
    assert list(table.index) == ["mtd", "chain"]
    assert list(table.columns[-3:]) == ["log_evidence", "log_evidence_se", "predictive_loss"]
    assert table.loc["mtd", "log_evidence"] > table.loc["chain", "log_evidence"]
    future = gs.compare({"mtd": fit("mtd"), "chain": fit("chain")}, folds=3, random_seed=1)
    assert list(future.index) == ["mtd", "chain"]
    assert set(future["method"]) == {"leave-future-out"}


def test_orders_that_condition_on_different_states_are_refused():
    first = gs.MTD(examples.EXAMPLES["mtd"].data, 1).fit(draws=100, random_seed=1)
    with pytest.raises(gs.InputError, match="the same given="):
        gs.compare({"first": first, "second": fit("mtd")})


@pytest.mark.slow
@pytest.mark.both_stacks
def test_probabilities_are_not_compared_with_densities():
    values = [1, 2, 2, 1, 3, 1, 2, 3] * 3
    models = {"chain": gs.MarkovChain(values, 0), "mixture": gs.DPMixture(values)}
    with pytest.raises(gs.InputError, match="probabilities of states"):
        gs.compare(gs.fit_many(models, draws=100, random_seed=1))


@pytest.mark.slow
@pytest.mark.both_stacks
def test_models_of_different_kinds_are_compared_on_the_same_measurements():
    data = gs.data.load("michelson")
    models = [gs.RobustHierarchical(data, "speed", "experiment"), gs.DPMixture(data["speed"])]
    table = gs.compare(dict(enumerate(gs.fit_many(models, draws=200, random_seed=1))))
    # Both fit about as well as a Normal distribution, so both densities are in the user's units.
    normal = -len(data) / 2 * np.log(2 * np.pi * np.e * data["speed"].var())
    assert ((table["elpd"] - normal).abs() < 2 * table["se"]).all()


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_variational_fit_is_never_given_an_r_hat():
    fits = {"gibbs": fit("mixture"), "cavi": fit("mixture", "cavi")}
    assert gs.compare_samplers(fits).samplers["r_hat"].isna().tolist() == [False, True]
    assert "r_hat" not in gs.report(fits["cavi"]).html


def test_loo_of_a_variational_fit_comes_with_a_warning():
    with pytest.warns(gs.FitWarning, match="LOO flatters 'cavi'.*folds=10"):
        gs.compare({"gibbs": fit("mixture"), "cavi": fit("mixture", "cavi")})
