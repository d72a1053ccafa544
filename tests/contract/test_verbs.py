"""The verbs of every registered model, in each of its variants."""

import inspect

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gibbsmith as gs
from gibbsmith.core import compat, results
from gibbsmith.core.imports import registered_models
from gibbsmith.custom_steps.graph import Graph
from tests.models import examples
from tests.models.examples import EXAMPLES, every_model, every_variant, marks
from tests.support import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")

FITS = [
    pytest.param(name, method, marks=marks(name, method))
    for name in EXAMPLES
    for method in examples.model(name)._definition.methods
]
every_fit = pytest.mark.parametrize(("name", "method"), FITS)
CONDITIONAL_FITS = [fit for fit in FITS if EXAMPLES[fit.values[0]].conditional]
every_conditional_fit = pytest.mark.parametrize(("name", "method"), CONDITIONAL_FITS)


def only(result, group):
    (values,) = compat.group(result, group).data_vars.values()
    return values


def declared_terms(declared, trace, names):
    """Some terms of a PyMC model's density in each draw, as chains × draws × their own axes."""
    graph, posterior = Graph(declared), compat.group(trace, "posterior")
    function = graph.function([graph.terms[name] for name in names], once=True)
    draws = {name: results.draws_of(trace, name) for name in function.names}
    rows = [function({k: v[d] for k, v in draws.items()}) for d in range(results.draw_count(trace))]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return [np.reshape(term, (*shape, -1)) for term in zip(*rows, strict=True)]


def test_every_registered_model_has_a_main_example():
    assert {type(examples.model(name)).__name__ for name in examples.MAIN} == {*registered_models()}


@every_fit
def test_replicates_are_shaped_like_the_records_and_follow_the_seed(name, method):
    model, idata = examples.model(name), examples.fit(name, method)
    thinned = idata.isel(draw=slice(None, None, 10))
    first, again, other = (model.posterior_predictive(thinned, random_seed=k) for k in (1, 1, 2))
    assert set(compat.group_names(first)) == {*compat.group_names(idata), "posterior_predictive"}
    assert "posterior_predictive" not in compat.group_names(thinned)
    replicates = only(first, "posterior_predictive")
    xr.align(replicates, only(first, "log_likelihood"), only(first, "observed_data"), join="exact")
    records = only(first, "observed_data")
    assert (replicates.name, replicates.dims) == (records.name, ("chain", "draw", *records.dims))
    assert replicates.equals(only(again, "posterior_predictive"))
    assert not replicates.equals(only(other, "posterior_predictive"))


@pytest.mark.slow
@every_conditional_fit
def test_the_score_is_the_mean_density_under_the_model_that_pymc_is_given(name, method):
    model, idata = examples.model(name), examples.fit(name, method)
    declared, trace = model.to_pymc(idata)
    assert set(trace["posterior"].data_vars) == {rv.name for rv in declared.free_RVs}
    names = [rv.name for rv in declared.observed_RVs + declared.free_RVs]
    density, *priors = declared_terms(declared, trace, names)
    assert all(np.isfinite(term).all() for term in priors)
    score = model.score(idata, EXAMPLES[name].data)
    assert score.index.is_unique
    # On average over the records, since one record's density can be too skewed for its error.
    assert_matches(np.exp(density - score.to_numpy()).mean(axis=-1), 1.0)


@every_fit
def test_the_log_prior_is_the_declared_one(name, method):
    model, idata = examples.model(name), examples.fit(name, method)
    few = idata.isel(draw=slice(10))
    stored = compat.group(few, "log_prior")
    assert all(term.dims == ("chain", "draw") for term in stored.values())
    assert np.isfinite(stored.to_dataarray()).all()
    assert stored.to_dataarray().sum("variable").std() > 0
    if EXAMPLES[name].proper:
        declared, trace = model.to_pymc(few)
        for key, term in zip(stored, declared_terms(declared, trace, stored), strict=True):
            np.testing.assert_allclose(stored[key], term.sum(axis=-1), rtol=1e-6)


@every_variant
def test_the_prior_predictive_has_the_form_of_a_fit_or_is_refused_with_its_reason(name):
    model, idata = examples.model(name), examples.fit(name)
    if not EXAMPLES[name].proper:
        with pytest.raises(gs.InputError, match="improper"):
            model.prior_predictive()
        return
    result = model.prior_predictive(30, random_seed=1)
    assert set(compat.group_names(result)) == {"prior", "prior_predictive", "observed_data"}
    one = {"chain": [0], "draw": slice(30)}
    prior, posterior = compat.group(result, "prior"), compat.group(idata, "posterior").isel(one)
    assert {k: v.sizes for k, v in prior.items()} == {k: v.sizes for k, v in posterior.items()}
    values = only(result, "prior_predictive")
    xr.align(values, only(idata, "log_likelihood").isel(one), join="exact")
    assert np.isfinite(values).all()
    assert values.equals(only(model.prior_predictive(30, random_seed=1), "prior_predictive"))
    with pytest.raises(gs.InputError, match="too many to hold"):
        model.prior_predictive(10**9)


@every_fit
def test_the_data_and_the_check_are_drawn_on_the_given_axes(name, method):
    model, (left, right) = examples.model(name), Figure().subplots(1, 2)
    assert model.plot_data(ax=left) is left
    assert model.plot_check(examples.fit(name, method), ax=right) is right
    assert left.has_data()
    assert right.has_data()
    assert right.get_xlabel()


@pytest.mark.slow
@pytest.mark.both_stacks
@every_variant
def test_pymc_draws_the_graph_of_every_form(name):
    model = examples.model(name)
    forms = [model.pymc_model(method) for method in model._definition.methods]
    if EXAMPLES[name].conditional:
        forms.append(model.to_pymc(examples.fit(name))[0])
    for declared in forms:
        source = pm.model_to_graphviz(declared).source
        assert all(rv.name in source for rv in declared.basic_RVs)


@every_model
def test_every_method_that_takes_a_result_refuses_another_models_or_one_without_chains(name):
    model, other = examples.model(name), examples.fit("toy")
    methods = {k: v for k, v in inspect.getmembers(model, inspect.ismethod) if k[0] != "_"}
    refused = set()
    for key, method in methods.items():
        parameters = inspect.signature(method).parameters
        if "idata" in parameters:
            needed = [p for p in parameters.values() if p.default is p.empty and p.kind == 1]
            with pytest.raises(gs.InputError, match="does not come from this model"):
                method(other, *[1] * (len(needed) - 1))
            with pytest.raises(gs.InputError, match="lost a dimension"):
                method(examples.fit(name).isel(chain=0), *[1] * (len(needed) - 1))
            refused.add(key)
    assert refused > {"log_likelihood", "posterior_predictive", "score", "to_pymc", "plot_check"}
