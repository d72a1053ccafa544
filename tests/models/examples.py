"""One small model of each kind, with labels that are easy to mangle, and its analyses."""

from functools import cache

import numpy as np
import pandas as pd

import gibbsmith as gs

SCRIPT, MATHS = "<script>", "$x_1$"
VALUE = f"{SCRIPT} {MATHS} mg/L"


def hierarchical():
    data = gs.data.load("michelson").query("experiment <= 3 and run <= 6")
    groups = data["experiment"].map({1: SCRIPT, 2: MATHS, 3: "007"})
    return gs.RobustHierarchical({VALUE: data["speed"], "g": groups}, VALUE, "g", nu="estimate")


def spatial_data():
    """A simulated panel of 9 sites and 4 years, with two gaps."""
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"x": rng.uniform(0, 10, 9), MATHS: rng.uniform(0, 10, 9)})
    sites["kind"] = [SCRIPT, MATHS, "007"] * 3
    data = sites.merge(pd.DataFrame({"year": range(2001, 2005)}), how="cross")
    data["z"] = np.sin(data["x"] / 2) + np.repeat(rng.normal(0, 0.3, 9), 4) + rng.normal(0, 0.3, 36)
    data.loc[[3, 17], "z"] = np.nan
    return data


def spatial(**options):
    return gs.SpatialGP(spatial_data(), "z ~ kind", ["x", MATHS], time="year", **options)


def sequence():
    """A simulated sequence in which a state often repeats the one two steps before."""
    rng, states = np.random.default_rng(1), [0, 1]
    for _ in range(98):
        states.append(states[-2] if rng.random() < 0.6 else rng.integers(3))
    return np.array([SCRIPT, MATHS, "007"])[states].tolist()


def mixture():
    return gs.DPMixture(gs.data.load("galaxies")["velocity"][::4].rename(VALUE), alpha="estimate")


BUILDERS = {
    "hierarchical": hierarchical,
    "spatial": spatial,
    "spatial-panel": lambda: spatial(site_noise=True, time_field="ar1"),
    "mtd": lambda: gs.MTD(sequence(), 2),
    "chain": lambda: gs.MarkovChain(sequence(), 1, given=2),
    "mixture": mixture,
}


@cache
def model(name):
    return BUILDERS[name]()


def analyses(model, idata):
    """What each of a model's analyses returns, by name."""
    if isinstance(model, gs.RobustHierarchical):
        new = {"g": [SCRIPT, "new"]}
        found = {
            "outliers": model.outliers(idata),
            "bayesian_p_values": model.bayesian_p_values(idata),
            "predict": model.predict(idata, new, random_seed=1),
        }
    elif isinstance(model, gs.SpatialGP):
        new = {"x": [1.0, 5.0], MATHS: [2.0, 5.0], "kind": [SCRIPT, "007"], "year": [2002, 2004]}
        found = {"predict": model.predict(idata, new, threshold=0), "impute": model.impute(idata)}
    elif isinstance(model, gs.DPMixture):
        found = {
            "density": model.density(idata, [10_000, 20_000]),
            "coclustering": model.coclustering(idata),
            "partition": model.partition(idata),
        }
    else:
        found = {
            "forecast": model.forecast(idata, 3, random_seed=1),
            "stationary": model.stationary(idata, random_seed=1),
            "transition_matrix": model.transition_matrix(idata),
            "predictive_loss": model.predictive_loss(idata),
        }
    return found | {"log_likelihood": model.log_likelihood(idata)}
