import numpy as np
import pytest

import gibbsmith as gs
from gibbsmith.core import results
from tests.models.toy import Toy

Y = [1.0, 2.0, 4.0]


class Broken(Toy):
    def fit(self, *arguments, **options):
        raise FloatingPointError("no start")


def test_each_model_gets_its_own_seed_and_its_own_place():
    first, second = gs.fit_many([Toy(Y), Toy(Y)], draws=200, random_seed=1)
    assert results.chains_of(first, "mean").shape == (4, 200, 1)
    assert not np.array_equal(results.draws_of(first, "mean"), results.draws_of(second, "mean"))


def test_one_failed_fit_does_not_lose_the_others():
    with pytest.warns(gs.FitWarning, match=r"models\['bad'\] failed.*no start"):
        fits = gs.fit_many({"a": Toy(Y), "bad": Broken(Y), "b": Toy(Y)}, random_seed=1)
    assert isinstance(fits["bad"], FloatingPointError)
    intact = gs.fit_many({"a": Toy(Y), "bad": Toy(Y), "b": Toy(Y)}, random_seed=1)
    for name in "ab":
        assert fits[name].posterior["mean"].equals(intact[name].posterior["mean"])


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((Toy(Y),), {}, "dict or list"),
        (([Toy(Y), "x"],), {}, r"models\[1\] is a str"),
        (([Toy(Y)], "cavi"), {}, "cannot be 'cavi'"),
        (([Toy(Y)],), {"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(arguments, options, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.fit_many(*arguments, **options)
