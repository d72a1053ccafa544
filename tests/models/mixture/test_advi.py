import numpy as np
import pymc as pm
import pytest
from scipy import stats

import gibbsmith as gs
from gibbsmith.models.mixture import variational
from tests.models.mixture import exact
from tests.support import STANDARD_ERRORS

RUNS = 10


@pytest.mark.slow
@pytest.mark.both_stacks
def test_advi_finds_the_closed_form_of_a_conjugate_model():
    y, sd = np.array([1.3, 4.0]), np.array([0.05, 2.0])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 3, shape=2), sd, observed=y)
    start = {"mu": np.zeros(2)}, {"mu": np.ones(2)}
    fitted = variational.fit_gaussian(model, *start, 50_000, np.random.default_rng(1))
    variance = 1 / (1 / 9 + sd**-2)
    assert fitted.converged
    # Antithetic pairs make the mean's gradient exact. That of log sd has variance 2 and slope −2.
    np.testing.assert_allclose(fitted.mean["mu"], variance * y / sd**2, rtol=1e-3)
    error = STANDARD_ERRORS * np.sqrt(2 / variational.WINDOW) / 2
    np.testing.assert_allclose(np.log(fitted.sd["mu"]), np.log(variance) / 2, atol=error)
    evidence = stats.norm.logpdf(y, 0, np.hypot(3, sd)).sum()
    gap = sum(ratio**2 / 2 - 0.5 - np.log(ratio) for ratio in fitted.sd["mu"] / variance**0.5)
    assert abs(fitted.elbo + gap - evidence) < STANDARD_ERRORS * fitted.elbo_se + 1e-4


@pytest.mark.slow
@pytest.mark.release
def test_advi_reaches_the_optimum_that_pymc_finds_from_the_same_mode(galaxies, cavi):
    """Both stop near the optimum, and not on it, so the errors come from repeated runs."""
    fits = [galaxies.fit("advi", draws=4000, random_seed=seed) for seed in range(RUNS)]
    assert all(fit.posterior.attrs["converged"] for fit in fits)
    logs = [np.log(fit.posterior["precision"].to_numpy()) for fit in fits]
    ours = [[x.mean(), x.std(), f.posterior.attrs["elbo"]] for x, f in zip(logs, fits, strict=True)]
    location = fits[0].latent["location"].mean(("chain", "draw")).to_numpy()
    peer = pm.ADVI(model=galaxies.pymc_model("advi"), start={"offset": location}, random_seed=1)
    peer.approx.params[1].set_value(np.full(40, -3.0))
    for rate in (0.02, 0.001):
        peer.fit(6000, obj_optimizer=pm.adam(learning_rate=rate), progressbar=False)
    theirs = []
    for _ in range(RUNS):
        peer.refine(3000, progressbar=False)
        parts = (peer.approx.mean_data, peer.approx.std_data)
        theirs.append([*(p["precision_log__"].item() for p in parts), -peer.hist[-2000:].mean()])
    errors = np.hypot(stats.sem(ours), stats.sem(theirs))
    assert (np.abs(np.mean(ours, 0) - np.mean(theirs, 0)) < STANDARD_ERRORS * errors).all()
    # The errors are small enough to show a fault: the mean to a tenth of the sd, and the sd to 3%.
    assert (errors[:2] < np.mean(ours, 0)[1] * np.array([0.1, 0.03])).all()
    methods = galaxies.compare_methods({"cavi": cavi, "advi": fits[0]})
    assert methods["density_distance"].max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "alpha"), exact.SETTINGS[1:])
def test_the_advi_bound_lies_below_the_exact_evidence(tiny, kernel, alpha):
    attrs = tiny(kernel, alpha, "advi")[1].posterior.attrs
    assert attrs["converged"]
    assert attrs["elbo"] < exact.posterior(kernel, alpha).log_evidence


@pytest.mark.slow
def test_an_unfinished_advi_fit_is_reported(galaxies):
    with pytest.warns(gs.FitWarning, match="ADVI has not converged"):
        galaxies.fit("advi", max_iterations=200, random_seed=1)
