"""The disk cache, on a copy of it with a few small kernels."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

CALLEE = "from kernels.shared.jit import kernel\n@kernel\ndef inner(x):\n    return x + {}\n"
CALLER = """from kernels.one.callee import inner
from kernels.shared.jit import kernel
from kernels.shared.ten import ten
@kernel
def outer(x):
    return ten() * inner(x)
"""
TEN = "from kernels.shared.jit import part\n@part\ndef ten():\n    return {}\n"
USE = "from kernels.one.caller import outer; print(outer(1), len(outer.stats.cache_hits))"


@pytest.fixture
def kernels(tmp_path):
    """The folder of one family, beside that of another and the shared one."""
    folder = tmp_path / "kernels"
    for family in ("shared", "one", "other"):
        (folder / family).mkdir(parents=True)
    for name in ("shared/jit.py", "shared/cache.py"):
        source = (ROOT / "custom_steps" / "kernels" / name).read_text(encoding="utf-8")
        (folder / name).write_text(source.replace("gibbsmith.custom_steps.", ""), encoding="utf-8")
    (folder / "shared" / "ten.py").write_text(TEN.format(10))
    (folder / "one" / "callee.py").write_text(CALLEE.format(1))
    (folder / "one" / "caller.py").write_text(CALLER)
    return folder / "one"


def use(kernels, before=""):
    """The kernel's result in a new process, and whether it came from the cache."""
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(kernels / "callee.py" / "impossible")
    command = [sys.executable, "-B", "-W", "error::UserWarning", "-c", before + USE]
    result, hits = subprocess.check_output(command, cwd=kernels.parents[1], env=env).split()
    return int(result), bool(int(hits))


@pytest.mark.slow
def test_a_change_in_another_file_and_damage_are_both_noticed(kernels):
    assert [use(kernels), use(kernels)] == [(20, False), (20, True)]
    (kernels / "callee.py").write_text(CALLEE.format(2))
    assert use(kernels) == (30, False)
    assert use(kernels, "from kernels.one.callee import inner; inner(1); ") == (30, True)
    outer, inner = sorted((kernels / "__pycache__").iterdir(), reverse=True)
    content = bytearray(outer.read_bytes())
    content[len(content) // 2] ^= 1
    outer.write_bytes(content)
    inner.write_bytes(b"")
    assert use(kernels, "from kernels.one.callee import inner; assert inner(1) == 3; ") == (
        30,
        False,
    )
    assert use(kernels) == (30, True)


@pytest.mark.slow
def test_a_change_in_the_shared_kernels_is_noticed_and_one_in_another_family_is_not(kernels):
    assert use(kernels) == (20, False)
    (kernels.parent / "other" / "callee.py").write_text(CALLEE.format(5))
    assert use(kernels) == (20, True)
    (kernels.parent / "shared" / "ten.py").write_text(TEN.format(11))
    assert use(kernels) == (22, False)


@pytest.mark.slow
def test_a_callee_that_python_calls_later_loads_beside_its_caller(kernels):
    (kernels / "callee.py").write_text("import numpy as np\n" + CALLEE.format("np.ones(1)"))
    (kernels / "caller.py").write_text(CALLER.replace("inner(x)", "int(inner(x)[0])"))
    both = "from kernels.one.caller import inner, outer; outer(1); assert inner(1)[0] == 2; "
    assert [use(kernels, both), use(kernels, both)] == [(20, False), (20, True)]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It needs RLIMIT_FSIZE and XDG_CACHE_HOME")
def test_kernels_run_on_a_full_disk_and_with_no_folder_for_the_cache(kernels):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert use(kernels, full) == (20, False)
    for folder in (kernels, kernels.parent / "shared"):
        (folder / "__pycache__").rmdir()
        (folder / "__pycache__").touch()
    assert use(kernels) == (20, False)
