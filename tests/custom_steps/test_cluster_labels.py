import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import gibbsmith as gs
from gibbsmith.custom_steps import ClusterLabelStep, harness
from gibbsmith.custom_steps.graph import Graph
from tests.models.mixture import exact
from tests.support import assert_matches, checked_steps

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def mixture(kernel, alpha):
    return gs.DPMixture(exact.Y, kernel=kernel, alpha=alpha, priors=exact.priors(kernel, alpha))


@pytest.mark.parametrize("kernel", ["location", "location-scale"])
def test_each_conditional_matches_the_joint_density(kernel):
    model = mixture(kernel, "estimate")
    checked_steps(model)


def test_the_small_steps_draw_the_exact_posterior():
    model = mixture("location", "estimate")
    with model.pymc_model() as pm_model:
        steps = pickle.loads(cloudpickle.dumps(model.steps(pm_model)))
    point, labels, alphas = pm_model.initial_point(), [], []
    for step, rng in zip(steps, np.random.default_rng(1).spawn(3), strict=True):
        step.begin_chain(rng)
    for _ in range(6000):
        for step in steps:
            point, _ = step.step(point)
        labels.append(tuple(point["label"].tolist()))
        alphas.append(np.exp(point["alpha_log__"]))
    truth = exact.posterior("location", "estimate")
    harness.check_enumeration(labels[::6], truth.log_weights)
    assert_matches(alphas, truth.alpha)


def test_the_self_check_catches_a_missing_alpha():
    class Forgetful(ClusterLabelStep):
        def log_conditional(self, values):
            opened = values["label"].max() + 1
            return super().log_conditional(values) - opened * np.log(exact.ALPHA)

    with mixture("location", exact.ALPHA).pymc_model() as model:  # noqa: SIM117
        with pytest.raises(gs.InputError, match="cannot update 'label'"):
            Forgetful([model["label"]])


def test_an_unknown_term_or_a_changed_prior_is_refused_by_name():
    model = mixture("location", exact.ALPHA)
    with model.pymc_model() as edited:
        pm.Potential("penalty", -edited["label"].sum().astype("float64"))
        with pytest.raises(gs.InputError, match="penalty"):
            ClusterLabelStep([edited["label"]])
    with pytest.raises(gs.InputError, match="'precision'"):
        model.steps(gs.DPMixture(exact.Y, priors="paper").pymc_model())
    with pm.Model(), pytest.raises(gs.InputError, match="declare returns"):
        ClusterLabelStep([pm.Categorical("k", [0.5, 0.5], shape=3)])


@pytest.mark.parametrize(
    ("y", "settings", "cause"),
    [
        ([1, 2], {"sd": 1}, "either sd and precision"),
        ([1, 2], {"sd": 1, "precision": 1, "kappa": 1}, "either sd and precision"),
        ([1, 2], {"sd": -1, "precision": 1}, "above zero"),
        ([1, 2], {"sd": 1, "precision": [1, 2]}, "scalar"),
        ([1, 2], {"sd": 1, "precision": 1, "mean": [1, 2, 3]}, "2 values"),
        ([1, np.nan], {"sd": 1, "precision": 1}, "missing"),
    ],
)
def test_a_bad_declaration_is_refused(y, settings, cause):
    with pm.Model(), pytest.raises(gs.InputError, match=cause):
        ClusterLabelStep.declare("y", y, **settings)


def test_the_labels_prior_sums_to_one_over_all_vectors():
    with pm.Model() as model:
        ClusterLabelStep.declare("y", [1, 2, 3], alpha=0.7, sd=1, precision=1)
    graph = Graph(model)
    logp = graph.function([graph.terms["label"]], once=True)
    vectors = np.array(list(np.ndindex(5, 5, 5))) - 1
    assert sum(np.exp(logp({"label": labels})[0]) for labels in vectors) == pytest.approx(1)


def test_the_step_works_beside_nuts_in_a_users_regression():
    x, y = np.array([-1.0, 0.5, 2.0, -0.7, 1.1, 0.2]), np.array([-3.9, -1.2, 1.4, 1.1, 4.6, 3.0])
    with pm.Model():
        slope = pm.Normal("slope", 0, 2)
        group = ClusterLabelStep.declare(
            "outcome", y, alpha=0.6, mean=slope * x, sd=3, precision=1.5, label_name="group"
        )
        idata = pm.sample(2500, tune=500, chains=2, step=[ClusterLabelStep([group])], **QUIET)
    log_weights, moments = [], []
    for labels in map(np.array, exact.partitions(6)):
        covariance = 4 * np.outer(x, x) + 9 * (labels[:, None] == labels) + np.eye(6) / 1.5
        sizes = np.bincount(labels)
        prior = sizes.size * np.log(0.6) + special.gammaln(sizes).sum()
        log_weights.append(prior + stats.multivariate_normal.logpdf(y, cov=covariance))
        moments.append([4 * x @ np.linalg.solve(covariance, y), sizes.size])
    mean_slope, clusters = special.softmax(log_weights) @ moments
    assert_matches(idata.posterior["slope"], mean_slope)
    assert_matches(idata.posterior["group"].to_numpy().max(axis=-1) + 1, clusters)
