"""The quick compiler, on small kernels that no cache holds."""

import gc
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache
from numba.core.errors import TypingError

from gibbsmith.custom_steps.kernels.shared import jit

if numba.version_info.short > jit.NEWEST_TESTED:
    pytest.skip("This Numba is too new for the quick compiler.", allow_module_level=True)

from gibbsmith.custom_steps.kernels.shared.compiler import linking, pipeline


class Pair(NamedTuple):
    table: np.ndarray
    row: np.ndarray


def fresh(function, kind=jit.kernel):
    compiled = kind(function)
    compiled._cache = NullCache()
    return compiled


def libraries(dispatcher):
    return {type(result.library) for result in dispatcher.overloads.values()}


def nested():
    inner = fresh(lambda n: np.zeros(n) + 1.0)
    return inner, fresh(lambda n: inner(n)[0] + n)


def test_only_what_python_calls_becomes_machine_code():
    inner, outer = nested()
    assert outer(2) == 3.0
    assert (libraries(outer), libraries(inner)) == ({linking.Program}, set())
    assert inner(2).tolist() == [1.0, 1.0]
    assert libraries(inner) == {linking.Program}


def index(pair, i, j):
    table, row = pair
    table[i, j] = 7
    table[np.uint64(0), np.int8(j)] += row[i] ** 2
    row[-1] = table[i][j] // 2 + table[::-1, 1:][i, 0] % 3
    total = (i**2, i / j, i // j, i % j, i << 1, i < 0.5, row[0] ** 3, np.float32(1.5) * i)
    return table[i, ::2], row[row > 1.0], total


@pytest.mark.parametrize("order", ["C", "F", "strided"])
def test_indexing_and_arithmetic_are_numpys(order):
    def pair():
        table = np.arange(24.0).reshape(3, 8)
        table = table[:, ::2] if order == "strided" else np.array(table, order=order)
        return Pair(table, np.arange(1.5, 4.0))

    compiled = fresh(index)
    for i, j in [(1, 2), (-1, -3), (2, -1)]:
        ours, theirs = pair(), pair()
        np.testing.assert_equal(compiled(ours, i, j), index(theirs, i, j))
        np.testing.assert_equal(ours, theirs)
    assert libraries(compiled) == {linking.Program}


def test_arrays_are_freed_neither_early_nor_never():
    @fresh
    def pick(pair, count):
        chosen = pair.row
        for k in range(count):
            earlier = chosen[1:]
            chosen = np.full(50, float(k))
            chosen[1] = earlier[0] + np.full(50, -1.0)[k] + 2.0
        for line in pair.table:
            last = line[:2]
        return chosen[1:], last

    outer = fresh(lambda table, row, count: pick(Pair(table, row), count))
    table, row = np.arange(6.0).reshape(2, 3), np.ones(50)
    outer(table, row, 0)
    gc.collect()
    before = sys.getrefcount(table), sys.getrefcount(row)
    for count in (0, 1, 5):
        chosen, last = outer(table, row, count)
        assert (chosen[0], last.tolist()) == (1.0 + count, [3.0, 4.0])
        assert (chosen.base.refcount, last.base.refcount) == (1, 1)
    del chosen, last
    assert (sys.getrefcount(table), sys.getrefcount(row)) == before
    assert libraries(outer) == {linking.Program}


def test_a_kernel_that_only_reads_its_arguments_counts_no_references():
    compiled = fresh(lambda pair, rng: pair.table[0][1:][0] + rng.random())
    compiled(Pair(np.ones((2, 2)), np.ones(2)), np.random.default_rng(0))
    (piece,) = compiled._callee.overloads.values()
    assert "NRT_incref" not in piece.library.get_llvm_str()


def test_an_error_in_a_callee_reaches_python():
    @fresh
    def inner(x):
        if x < 0:
            raise FloatingPointError("Negative.")
        return x

    with pytest.raises(FloatingPointError, match="Negative"):
        fresh(lambda x: inner(x))(-1)


def test_a_kernel_is_strict_whoever_calls_it_first():
    inner = fresh(lambda a, b: (a + b) - a)
    assert fresh(lambda a, b: inner(a, b), jit.vector_kernel)(1e20, 1.0) == 0.0


def test_a_users_own_function_is_compiled_as_numba_would():
    inner, outer = nested()
    outer(2)
    own = numba.njit(lambda n: np.zeros(n)[0] + n, error_model="numpy")
    assert own(2) == 2.0
    (result,) = own.overloads.values()
    linked = {type(library) for library in [result.library, *result.library._linking_libraries]}
    assert linked == {numba.core.codegen.JITCodeLibrary}
    assert numba.njit(lambda n: np.zeros(n)[0] + inner(n)[0])(2) == 1.0


def test_a_users_function_may_share_an_overload_with_a_kernel_that_it_calls():
    inner = fresh(lambda n: np.zeros(n, np.int16))
    assert numba.njit(lambda n: np.zeros(n, np.int16).size + inner(n).size)(2) == 4


@pytest.mark.parametrize("fault", ["import", "link", "lowering"])
def test_numba_compiles_alone_where_its_internals_differ(fault, monkeypatch):
    if fault == "import":
        monkeypatch.setattr(jit, "pipeline", None)
    elif fault == "link":
        monkeypatch.setattr(linking.Program, "finalize", None)
    else:
        monkeypatch.setattr(pipeline.BorrowingLower, "lower_inst", None)
    outer = nested()[1]
    assert outer(2) == 3.0
    assert linking.Program not in libraries(outer)


@pytest.mark.parametrize("collecting", [True, False])
def test_a_faulty_kernel_raises_and_leaves_the_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(TypingError, match="absent"):
            fresh(lambda x: x.absent)(1.0)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
