"""The decorators, on small functions that no cache holds."""

import numba
import numpy as np
import pytest

from gibbsmith.custom_steps.kernels.shared import jit


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    def refuse(function):
        raise OSError

    monkeypatch.setattr(jit, "KernelCache", refuse)


@pytest.mark.parametrize("kind", [jit.kernel, jit.part])
def test_sums_keep_their_order_whoever_calls_first(kind):
    inner = kind(lambda a, b: (a + b) - a)
    assert jit.vector_kernel(lambda a, b: inner(a, b))(1e20, 1.0) == 0.0


def test_a_part_works_in_place_from_python_and_from_a_kernel_and_its_error_reaches_both():
    @jit.part
    def double(pair, k):
        if k < 0:
            raise FloatingPointError("Negative.")
        pair[1][k] = 2 * pair[0][k]

    for function in (double, jit.kernel(lambda pair, k: double(pair, k))):
        function(pair := (np.arange(3.0), np.zeros(3)), 2)
        assert pair[1].tolist() == [0, 0, 4]
        with pytest.raises(FloatingPointError, match="Negative"):
            function(pair, -1)


def test_a_part_that_makes_an_array_is_refused():
    inner = jit.part(lambda n: np.empty(n).size)
    with pytest.raises(numba.NumbaError, match="NRT"):
        jit.kernel(lambda n: inner(n))(2)
