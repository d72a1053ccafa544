"""The installed package, run outside the checkout."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import h5netcdf
import matplotlib
import matplotlib.image
import pytest

import gibbsmith as gs
from tests.support import ROOT, outside_data, report_of, said

pytestmark = pytest.mark.slow

PACKAGES = ("gibbsmith", "models", "custom_steps", "data")

# Python imports this first. It records where the package came from, and any use of the network.
WITNESS = """
import atexit, json, pathlib, sys

network = []

def refuse_network(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        network.append(event)
        raise OSError("no network")

def record():
    files = [m.__file__ for n, m in list(sys.modules.items()) if n.split(".")[0] == "gibbsmith"]
    if files:
        pathlib.Path("witness.json").write_text(json.dumps({"files": files, "network": network}))

sys.addaudithook(refuse_network)
atexit.register(record)
"""


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def pip(verb, *arguments):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")
    call(sys.executable, "-m", "pip", verb, *offline, *arguments)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree, since building leaves files beside the source."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGES:
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=ignore)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    # Inside a git hook, these variables would point git at the checkout.
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        call(*git, *arguments, cwd=folder, env=env)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--wheel-dir", folder, source)
    (path,) = folder.iterdir()
    return path


def install(requirement, folder):
    site = folder / "site"
    pip("install", "--no-compile", "--target", site, requirement)
    assert {path.name for path in site.iterdir()} == {
        "bin",
        "gibbsmith",
        f"gibbsmith-{gs.__version__}.dist-info",
    }
    return site


@pytest.fixture(scope="module")
def lenders():
    """Copies of the package that may hold compiled kernels: the checkout, then earlier installs."""
    return [ROOT]


def borrow_compiled_kernels(site, lenders):
    """Copy what Numba has already compiled, which saves minutes. Stale files are never loaded."""
    kernels = Path("gibbsmith", "custom_steps", "kernels")
    for file in (lenders[-1] / kernels).rglob("*.nbc"):
        folder = site / file.parent.relative_to(lenders[-1])
        folder.mkdir(exist_ok=True)
        shutil.copy(file, folder)
    lenders.append(site)


def run_installed(site, *arguments, **variables):
    """Run the installed command as a user with an empty cache, in a folder of their own."""
    home = site.parent / "home"
    (home / "witness").mkdir(parents=True, exist_ok=True)
    (home / "witness" / "sitecustomize.py").write_text(WITNESS)
    env = {k: v for k, v in os.environ.items() if k not in ("GIBBSMITH_DATA", "NUMBA_CACHE_DIR")}
    env |= {
        "PYTHONPATH": os.pathsep.join([str(site), str(home / "witness")]),
        "XDG_CACHE_HOME": str(home / "cache"),
        "MPLCONFIGDIR": matplotlib.get_cachedir(),
    }
    done = call(site / "bin" / "gibbsmith", *arguments, cwd=home, env=env | variables)
    witness = json.loads((home / "witness.json").read_text())
    assert [file for file in witness["files"] if not Path(file).is_relative_to(site)] == []
    assert witness["network"] == []
    return done, home


def check_demo(done, folder):
    models = {
        "hierarchical": gs.RobustHierarchical,
        "regression": gs.RobustRegression,
        "spatial": gs.SpatialGP,
        "mtd": gs.MTD,
        "mixture": gs.DPMixture,
        "brownian": gs.BrownianMixture,
    }
    assert sum(path.stat().st_size for path in folder.iterdir()) < 25_000_000
    for path in folder.glob("*.nc"):
        with h5netcdf.File(path) as file:
            assert {"posterior", "log_likelihood", "log_prior", "constant_data"} <= set(file.groups)
    assert done.stderr == ""
    printed = " ".join(done.stdout.split())
    page = (folder / "report.html").read_text(encoding="utf-8")
    for name, kind in models.items():
        model, idata = gs.load(folder / f"{name}.nc")
        assert type(model) is kind
        assert idata.posterior.attrs["method"] == "gibbs"
        assert model._definition.describe().title in page
        assert f"({kind.__name__}) Data:" in printed
        assert matplotlib.image.imread(folder / f"{name}.png").std() > 0.02
    for name, method in [("hierarchical", "nuts"), ("mtd", "nuts"), ("mixture", "cavi")]:
        assert gs.load(folder / f"{name}-{method}.nc")[1].posterior.attrs["method"] == method
    assert "Do not trust" not in page
    assert ">compile_seconds<" in page
    assert "Dublin wind, NUTS" in page
    assert "The range has collapsed" in page  # under the paper's covariance
    assert "Galaxies, variational" in page
    model, idata = gs.load(folder / "hierarchical.nc")
    assert " ".join(said(report_of(model, idata))[0].split()) in printed


def test_the_demo_runs_from_a_wheel_on_michelsons_data(wheel, lenders, tmp_path):
    site = install(wheel, tmp_path)
    borrow_compiled_kernels(site, lenders)
    done, home = run_installed(site, "demo")
    check_demo(done, home / "gibbsmith-demo")
    assert "Michelson" in done.stdout


@pytest.mark.release
def test_the_demo_runs_from_a_git_url_on_the_sea_temperatures(source, lenders, tmp_path):
    data = str(outside_data("sst.dat").parent)
    site = install(f"git+{source.as_uri()}", tmp_path)
    borrow_compiled_kernels(site, lenders)
    done, home = run_installed(site, "demo", "--out", "new/folder", GIBBSMITH_DATA=data)
    check_demo(done, home / "new" / "folder")
    assert "Sea temperatures" in done.stdout
    assert "Michelson" not in done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
def test_a_read_only_install_compiles_its_kernels_once_into_the_users_cache(wheel, tmp_path):
    site = install(wheel, tmp_path)
    # Root ignores file modes, but nobody can make a folder where a file is.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    before = set(site.rglob("*"))
    file = site / "gibbsmith" / "data" / "michelson.csv"
    fit = ("fit", "hierarchical", file, "--value", "speed", "--group", "experiment")
    written = []
    for out in ("first.nc", "second.nc"):
        options = ("--draws", "200", "--tune", "100", "--random-seed", "1", "--out", out)
        _, home = run_installed(site, *fit, *options)
        compiled = (home / "cache").rglob("sweep.*.nbc")
        written.append({path: path.stat().st_mtime_ns for path in compiled})
    assert written[0]
    assert written[1] == written[0]
    assert set(site.rglob("*")) == before
    first, second = (gs.load(home / out)[1].posterior["mu"] for out in ("first.nc", "second.nc"))
    assert first.equals(second)


def test_a_clone_without_symbolic_links_imports_and_builds(source, tmp_path):
    clone = tmp_path / "clone"
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    call("git", "-c", "core.symlinks=false", "clone", source, clone, env=env)
    assert (clone / "gibbsmith" / "models").is_file()
    code = "import gibbsmith as gs; print(gs.data.__file__, gs.code_bins.__code__.co_filename)"
    files = call(sys.executable, "-c", code, cwd=clone).stdout.split()
    assert files == [str(clone / "data/__init__.py"), str(clone / "models/markov/coding.py")]
    assert (install(clone, tmp_path) / "gibbsmith" / "models" / "base.py").is_file()


def test_every_dependency_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needs = itertools.chain(project["dependencies"], *project["optional-dependencies"].values())
    assert [need for need in needs if ">=" not in need and not need.startswith("gibbsmith")] == []
