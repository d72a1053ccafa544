"""What ArviZ and PyMC can do with a fit of every model, by every method."""

import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest

import gibbsmith as gs
from gibbsmith.core import compat, diagnostics
from tests.contract.test_verbs import CONDITIONAL_FITS, every_fit, only
from tests.models import examples
from tests.support import assert_agree, assert_matches

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")]

ARVIZ_1 = hasattr(az, "plot_ppc_dist")


@every_fit
def test_arviz_summarises_plots_and_checks_the_fit(name, method):
    model, idata = examples.model(name), examples.fit(name, method)
    result, records = model.posterior_predictive(idata, random_seed=1), only(idata, "observed_data")
    scalars = list(diagnostics.scalars(compat.group(idata, "posterior")))
    assert not [dim for dim in idata.posterior.dims if "_dim_" in dim]
    with warnings.catch_warnings(action="ignore"):
        assert len(az.summary(idata)) == len(scalars)
        assert np.isfinite(az.loo(idata)["se"])
        az.plot_trace(idata.isel(draw=slice(50)))
        if ARVIZ_1:
            az.plot_ppc_dist(result, num_samples=10)
            sensitivity = az.psense(idata, group="prior")
        else:
            az.plot_ppc(result, num_pp_samples=10)
            sensitivity = az.stats.stats.psens(idata, component="prior")
        found = np.concatenate([np.ravel(values) for values in sensitivity.values()])
        # Only a constant, such as the one lag weight at order 1, has no sensitivity.
        assert np.isfinite(found).sum() == sum(np.ptp(draws) > 0 for _, draws in scalars)
        if records.dtype.kind == "f" and records.ndim == 1:
            named = {} if ARVIZ_1 else {"y": records.name}
            pit = az.loo_pit(result, **named)
            pit = np.ravel(pit[records.name] if ARVIZ_1 else pit)
            assert pit.size == records.size
            # The records' places in their own predictions are in the order of their residuals.
            residuals = records - only(result, "posterior_predictive").median(["chain", "draw"])
            assert np.corrcoef(pit, np.sign(residuals))[0, 1] > 0.5
            az.plot_loo_pit(result, **named)


def compiling(fit):
    """PyMC compiles two graphs for each, so CI takes only the main examples."""
    further = [] if fit.values[0] in examples.MAIN else [pytest.mark.release]
    return pytest.param(*fit.values, marks=[*fit.marks, *further])


@pytest.mark.parametrize(("name", "method"), list(map(compiling, CONDITIONAL_FITS)))
@pytest.mark.filterwarnings("error:The effect of Potentials")
def test_pymc_draws_nothing_but_the_records_and_scores_them_as_we_do(name, method, caplog):
    model, idata = examples.model(name), examples.fit(name, method)
    (declared, trace), records = model.to_pymc(idata), only(idata, "observed_data")
    with caplog.at_level("INFO", "pymc"):
        result = pm.sample_posterior_predictive(trace, declared, random_seed=1, progressbar=False)
    assert f"Sampling: [{records.name}]" in caplog.messages
    assert only(result, "posterior_predictive").shape[:3] == only(idata, "log_likelihood").shape
    assert only(result, "posterior_predictive").shape[2:] == records.shape
    options = {"model": declared, "progressbar": False, "extend_inferencedata": False}
    (density,) = pm.compute_log_likelihood(trace, **options).data_vars.values()
    score = model.score(idata, examples.EXAMPLES[name].data).to_numpy()
    assert_matches(np.exp(density.to_numpy() - score).mean(axis=-1), 1.0)


@pytest.mark.both_stacks
@pytest.mark.parametrize(
    ("build", "data", "low", "high"),
    [
        (partial(gs.RobustHierarchical, value="speed", group="experiment"), "michelson", 687, 1044),
        (lambda table: gs.DPMixture(table["velocity"]), "galaxies", 11_000, 16_000),
    ],
)
def test_pymcs_replicates_of_real_data_agree_with_ours(build, data, low, high):
    model = build(gs.data.load(data))
    idata = model.fit(random_seed=1, progressbar=False)
    declared, trace = model.to_pymc(idata)
    theirs = pm.sample_posterior_predictive(trace, declared, random_seed=1, progressbar=False)
    ours = model.posterior_predictive(idata, random_seed=2)
    values = (only(result, "posterior_predictive").to_numpy() for result in (theirs, ours))
    assert_agree(*(np.mean((low < y) & (y < high), axis=-1) for y in values))
