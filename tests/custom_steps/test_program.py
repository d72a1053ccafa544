"""Graphs run by NumPy, against PyTensor's own interpreter."""

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from gibbsmith.custom_steps.graph import Function

INPUTS = {"x": pt.vector("x"), "m": pt.tensor("m", shape=(3, 2)), "k": pt.lvector("k")}
x, m, k = INPUTS.values()

EXPRESSIONS = {
    "arithmetic": x * x * 3 + x + 1 / (2 + x**2),
    "small integers": pt.log(k.astype("int8") + 5) + pt.sqrt(k > 0) * x,
    "truth": pt.switch((x > 0) & pt.all(k < 9) | pt.any(k > 9), k, -x).sum() + (x > 0).sum(),
    "special": pt.gammaln(abs(x)) + pt.sigmoid(x) + pt.softplus(x) + pt.log1mexp(-abs(x)),
    "clip and cast": pt.clip(k, 0, 1) + pt.floor(x).astype("int32") // 2,
    "cast to truth": pt.cast(x, "bool") * x + pt.cast(k, "bool").sum(),
    "rows": m[k].T[:, None].squeeze(1),
    "cells": m[k, k % 2] + m[:, k % 2].sum(axis=0) + m[m > 0].sum(),
    "repeated rows": pt.grad((m[k] * x[:, None]).sum() + (m[k, 0] ** 2).sum(), m),
    "assigned rows": m[k[:1]].set(7.0),
    "two outputs": pt.linalg.eigh(m.T @ m)[0],
    "batches": pt.linalg.cholesky(pt.exp(x)[:, None, None] * (m.T @ m)),
}


def points():
    """Each differs from the last in one input."""
    rng = np.random.default_rng(0)
    draws = {
        "x": lambda: rng.normal(size=5),
        "m": lambda: rng.normal(size=(3, 2)),
        "k": lambda: rng.integers(-3, 3, 5),
    }
    values = {name: draw() for name, draw in draws.items()}
    for name in "xmkkmx":
        values[name][...] = draws[name]()
        yield values


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_it_agrees_with_pytensor_as_inputs_change_in_place(name):
    quick, plain = (Function([EXPRESSIONS[name]], INPUTS, once) for once in (False, True))
    assert quick._run.runs
    for function in (quick, quick.twin(), cloudpickle.loads(cloudpickle.dumps(quick))):
        for values in points():
            (found,), (expected,) = function(values), plain(values)
            assert found.dtype == expected.dtype
            np.testing.assert_allclose(found, expected, rtol=1e-6)
            found[...] = 0


def test_logarithms_of_probabilities_keep_their_tails():
    function = Function([pt.log(pt.sigmoid(x)), pt.log(pt.special.softmax(x))], INPUTS, False)
    np.testing.assert_allclose(function({"x": [-2000.0, 2000.0]}), [[-2000, 0], [-4000, 0]])


def test_shared_data_are_followed_and_a_failed_call_is_forgotten():
    data = pytensor.shared(np.arange(3.0))
    function = Function([2 * data[k]], INPUTS, False)
    assert function({"k": [2]})[0] == 4
    data.set_value(np.arange(3.0) + 1)
    assert function({"k": [2]})[0] == 6
    for _ in range(2):
        with pytest.raises(IndexError):
            function({"k": [3]})


@pytest.mark.slow
@pytest.mark.both_stacks
def test_a_loop_is_compiled():
    totals = pytensor.scan(lambda a, b: a + 2 * b, x, pt.zeros(()), return_updates=False)
    np.testing.assert_allclose(Function([totals], INPUTS, False)({"x": [1, 2, 3]})[0], [1, 4, 11])
