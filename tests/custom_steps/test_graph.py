"""A model's expressions as functions, compiled or interpreted."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import gibbsmith as gs
from gibbsmith.custom_steps import GaussianEffectsStep, LagIndicatorStep, StudentTScaleStep, harness
from gibbsmith.custom_steps.graph import Function

pytestmark = [pytest.mark.slow, pytest.mark.both_stacks]

INPUTS = {"x": pt.vector("x"), "k": pt.lvector("k")}
x, k = INPUTS.values()


def test_logarithms_of_probabilities_keep_their_tails():
    function = Function([pt.log(pt.sigmoid(x)), pt.log(pt.special.softmax(x))], INPUTS, False)
    for own in (function, cloudpickle.loads(cloudpickle.dumps(function))):
        np.testing.assert_allclose(own({"x": [-2000.0, 2000.0]}), [[-2000, 0], [-4000, 0]])


def test_a_result_outlives_the_next_call_and_changes_to_the_input():
    function, values = Function([x, 2 * x], INPUTS, False), np.ones(2)
    first = function({"x": values})
    values += 1
    np.testing.assert_array_equal(
        [first, function({"x": values})], np.ones(2) * [[[1], [2]], [[2], [4]]]
    )


def test_shared_data_are_followed():
    data = pytensor.shared(np.arange(3.0))
    function = Function([2 * data[k]], INPUTS, False)
    assert function({"k": [2]})[0] == 4
    data.set_value(np.arange(3.0) + 1)
    assert function({"k": [2]})[0] == 6


def test_a_loop_is_compiled():
    totals = pytensor.scan(lambda a, b: a + 2 * b, x, pt.zeros(()), return_updates=False)
    np.testing.assert_allclose(Function([totals], INPUTS, False)({"x": [1, 2, 3]})[0], [1, 4, 11])


def test_a_step_follows_both_branches_of_an_ifelse():
    rng = np.random.default_rng(1)
    design, y = rng.normal(size=(12, 3)), rng.normal(size=12)
    with pm.Model():
        b, s = pm.Normal("b", shape=3), pm.Gamma("s", 2, 2)
        pm.Normal("y", design @ b, pytensor.ifelse(s > 1, s, 1 / s), observed=y)
        step = GaussianEffectsStep([b])
    harness.check_conditional(step)
    narrow, wide = (
        step.draw({"b": np.zeros(3), "s": np.array(s)}, np.random.default_rng(2))
        for s in (0.25, 4.0)
    )
    np.testing.assert_allclose(narrow["b"], wide["b"])


def test_an_index_past_the_end_of_its_array_is_refused_before_compiled_code_reads_there():
    with pm.Model():
        b = pm.Normal("b", shape=3)
        pm.Normal("y", b[pm.Data("id", [0, 1, 10**9])], observed=[1.0, 2.0, 3.0])
        with pytest.raises(gs.InputError, match="index 1000000000 is out of bounds"):
            GaussianEffectsStep([b])
    with pm.Model():
        label = pm.Categorical("label", [0.6, 0.3, 0.1], shape=3)
        pm.Normal("y", pm.Normal("centre", shape=2)[label], observed=[1.0, 2.0, 3.0])
        with pytest.raises(gs.InputError, match="index 2 is out of bounds"):
            LagIndicatorStep([label])


def test_a_whole_number_that_indexes_an_array_is_never_tried_outside_its_prior(monkeypatch):
    with pm.Model():
        index = pm.DiscreteUniform("index", 0, 2)
        half = pt.constant([1.0, 2.5, 15.0])[index]
        weight = pm.Gamma("weight", half, half, shape=3)
        pm.Normal("y", tau=weight, observed=[0.3, -1.0, 4.0])
        step = StudentTScaleStep([weight, index])
    read, tried, rng = step._conditional, set(), np.random.default_rng(1)
    monkeypatch.setattr(step, "_conditional", lambda at: (tried.add(int(at["index"])), read(at))[1])
    for _ in range(30):
        step.draw({"weight": np.ones(3), "index": np.array(1)}, rng)
    assert tried == {0, 1, 2}
