import pytest

import gibbsmith as gs


@pytest.fixture(scope="session")
def teeth_fit():
    table = gs.data.load("orthodont")
    model = gs.RobustRegression(table, "distance ~ age * sex + (age | child)")
    return table, model, model.fit(random_seed=1)
