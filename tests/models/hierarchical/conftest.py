import numpy as np
import pandas as pd
import pytest

import gibbsmith as gs
from tests.support import outside_data


@pytest.fixture(scope="session")
def sea():
    return pd.read_csv(outside_data("sst.dat"), sep=r"\s+")


@pytest.fixture(scope="session")
def paper_fit(sea):
    model = gs.RobustHierarchical(sea, "temp", "type", count="n", unit="id", priors="paper")
    return model, model.fit(draws=2500, random_seed=1)


@pytest.fixture
def labs():
    """Simulated: four laboratories with ten units each, of one to four records."""
    return simulated_labs()


def simulated_labs():
    rng = np.random.default_rng(0)
    group, count = np.arange(40) % 4, rng.integers(1, 5, 40)
    value = np.array([9.0, 10.0, 10.5, 12.0])[group] + rng.normal(size=40) / np.sqrt(count)
    return pd.DataFrame({"value": value, "lab": np.array(list("abcd"))[group], "n": count})


@pytest.fixture(scope="session")
def labs_fit():
    """The laboratories, with row 5 moved by ten standard deviations."""
    table = simulated_labs()
    table.loc[5, "value"] += 10 / np.sqrt(table.loc[5, "n"])
    model = gs.RobustHierarchical(table, "value", "lab", count="n")
    return table, model, model.fit(random_seed=1)
