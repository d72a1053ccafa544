"""No test depends on luck: whatever it leaves without a seed gets one from `conftest.py`."""

import pytest

from tests.conftest import seed_everything
from tests.models import examples


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_fits_without_a_seed_differ_from_each_other_but_not_from_run_to_run():
    def run():
        seed_everything("a test")
        fits = [examples.model("toy").fit(draws=5, tune=0, chains=1) for _ in range(2)]
        return [fit["posterior"]["mean"].to_numpy().tolist() for fit in fits]

    first = run()
    assert first[0] != first[1]
    assert first == run()
