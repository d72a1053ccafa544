import os

# Tests run in several processes at once, and draw no windows.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# So that a test can count the arrays that kernels make and free.
os.environ["NUMBA_NRT_STATS"] = "1"
# PyMC 5 compiles hundreds of small C modules here, and optimising them costs more than it saves.
# Nor need every variable of a graph record the stack that made it.
os.environ["PYTENSOR_FLAGS"] = "gcc__cxxflags=-O0 -g0,traceback__limit=0," + os.environ.get(
    "PYTENSOR_FLAGS", ""
)

import gc
import random
import signal
import sys
import warnings

import numpy as np
import pytest
from hypothesis import settings

# Before any worker starts: on its first import of a day, ArviZ 0.23 writes a file without a lock.
with warnings.catch_warnings(action="ignore"):
    import arviz  # noqa: F401

# A shell's background job ignores Ctrl-C, and so would the tests that press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def seed_everything(name):
    """Whatever is given no seed, by us, by PyMC or by SciPy, gets one that follows from `name`.

    NumPy asks `randbits` for the seed of each new generator. Two of them still differ, so a test
    can tell that a seed was ignored; but they are the same two in every run, and in any order.
    """
    stream = random.Random(name)
    np.random.bit_generator.randbits = stream.getrandbits
    np.random.seed(stream.getrandbits(32))  # noqa: NPY002
    random.seed(name)


@pytest.hookimpl(tryfirst=True)
def pytest_collectstart(collector):
    seed_everything(collector.name)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef):
    seed_everything(fixturedef.argname)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    seed_everything(item.name)


# The quick tests begin with these groups, which compile each model's kernels, the slowest first.
# So the workers share that work out, and none repeats another's.
FIRST = ("mixture", "regression", "brownian", "mtd", "hierarchical", "chain", "spatial")


def is_quick(config):
    return config.option.markexpr == "not slow"


def pytest_configure(config):
    if is_quick(config):
        config.option.loadscopereorder = False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # A file's tests share their fixtures, and so one worker, unless they name another group.
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))
    if is_quick(config):
        groups = {item: item.get_closest_marker("xdist_group").args[0] for item in items}
        items.sort(key=lambda item: [groups[item] != name for name in FIRST])


def pytest_collection_finish():
    # The imported libraries hold a million objects, which every full collection would visit.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
