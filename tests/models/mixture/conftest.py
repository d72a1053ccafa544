from functools import cache

import pytest

import gibbsmith as gs
from tests.models.mixture import exact


@pytest.fixture(scope="session")
def tiny():
    """The model of seven points, and its fit, for a kernel, an alpha and a method."""

    @cache
    def fitted(kernel, alpha, method="gibbs"):
        model = gs.DPMixture(
            exact.Y, kernel=kernel, alpha=alpha, truncation=35, priors=exact.priors(kernel, alpha)
        )
        # NUTS moves slowly in a free alpha.
        nuts = {"draws": 4000 if alpha == "estimate" else 1000, "tune": 600, "chains": 2}
        efforts = {"gibbs": {"draws": 2500}, "nuts": nuts}
        effort = efforts.get(method, {"draws": 4000})
        return model, model.fit(method, **effort, random_seed=1, cores=1, progressbar=False)

    return fitted


@pytest.fixture(scope="session")
def galaxies():
    velocity = gs.data.load("galaxies")["velocity"]
    return gs.DPMixture((velocity - velocity.mean()) / velocity.std(), priors="paper")


@pytest.fixture(scope="session")
def gibbs(galaxies):
    return galaxies.fit(random_seed=1, cores=1, progressbar=False)


@pytest.fixture(scope="session")
def cavi(galaxies):
    return galaxies.fit("cavi", random_seed=1)
