import warnings

import pytest

import gibbsmith as gs
from tests.models.spatial import dense


@pytest.fixture(scope="session")
def paper():
    """The paper's model of the Colorado rainfall, with its default fit."""
    model = dense.colorado(priors="paper")
    with pytest.warns(gs.FitWarning, match="collapsed.*site_noise=True|rise and fall") as caught:
        idata = model.fit(random_seed=1, cores=1, progressbar=False)
    assert len(caught) == 2
    assert "collapsed" in str(caught[0].message)
    return model, idata


@pytest.fixture(scope="session")
def extended():
    """The model with site noise and a yearly field, whose default fit warns of nothing."""
    model = dense.colorado(**dense.EXTENDED)
    with warnings.catch_warnings(action="error"):
        return model, model.fit(random_seed=1, cores=1, progressbar=False)
