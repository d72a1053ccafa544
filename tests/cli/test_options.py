"""Options mean what the arguments in Python do, and bad ones get one line."""

import inspect
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import gibbsmith as gs
from gibbsmith.models.base import Model
from tests.cli.support import LIGHT, RAIN, SPEEDS, refusal

pytestmark = pytest.mark.filterwarnings("default::gibbsmith.FitWarning")


def test_help_and_version_import_nothing_heavy():
    commands = ["--version", "--help", "report --help", "demo --help"]
    models = ("hierarchical", "regression", "spatial", "mtd", "mixture", "brownian")
    commands += [f"fit {name} --help" for name in models]
    code = (
        "import sys; from gibbsmith.cli import main\n"
        f"assert not any(main(command.split()) for command in {commands})\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stdout.decode(errors="replace").splitlines()[0] == gs.__version__
    assert done.stdout.count(b"Usage: gibbsmith") == len(commands) - 1
    assert not {"pymc", "pytensor", "arviz", "numba", "pandas"} & set(done.stderr.decode().split())


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("hierarchical", "RobustHierarchical"),
        ("regression", "RobustRegression"),
        ("spatial", "SpatialGP"),
        ("mtd", "MTD"),
        ("mixture", "DPMixture"),
        ("brownian", "BrownianMixture"),
    ],
)
def test_every_python_argument_is_an_option_of_the_same_name(run, command, function):
    functions = (getattr(gs, function), Model.fit, gs.read_table)
    names = {name for f in functions for name in inspect.signature(f).parameters}
    wanted = {"--" + name.replace("_", "-") for name in names - {"self", "data", "path", "options"}}
    assert wanted <= set(re.findall(r"--[\w-]+", run(f"fit {command} --help").out))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            f"{LIGHT} --count run --nu inf --priors paper",
            lambda: gs.RobustHierarchical(
                SPEEDS,
                "speed",
                "experiment",
                count="run",
                nu=np.inf,
                priors="paper",
            ),
        ),
        (
            f"{LIGHT} --priors mu_mean=-1e3 mu_sd=inf",
            lambda: gs.RobustHierarchical(
                SPEEDS,
                "speed",
                "experiment",
                priors={"mu_mean": -1e3, "mu_sd": np.inf},
            ),
        ),
        (
            "fit hierarchical rain.csv --value elevation --group lat --unit station --nu estimate",
            lambda: gs.RobustHierarchical(RAIN, "elevation", "lat", unit="station", nu="estimate"),
        ),
        (
            "fit regression light.csv --formula 'speed ~ (1 | experiment)' --se run --nu inf "
            "--priors sd_df=1 \"beta_sd={'Intercept': 1e3}\"",
            lambda: gs.RobustRegression(
                SPEEDS,
                "speed ~ (1 | experiment)",
                se="run",
                nu=np.inf,
                priors={"sd_df": 1, "beta_sd": {"Intercept": 1e3}},
            ),
        ),
        (
            "fit regression light.csv --formula 'speed ~ (1 | experiment)' --se run",
            lambda: gs.RobustRegression(SPEEDS, "speed ~ (1 | experiment)", se="run", nu=np.inf),
        ),
        (
            "fit brownian light.csv --value speed --time run --path experiment --no-switching "
            "--se 20 --truncation 5 --priors volatility=50",
            lambda: gs.BrownianMixture(
                SPEEDS,
                "speed",
                time="run",
                path="experiment",
                switching=False,
                se=20,
                truncation=5,
                priors={"volatility": 50},
            ),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ elevation' --coords lon,lat --lonlat --nu 0.5",
            lambda: gs.SpatialGP(RAIN, "rain ~ elevation", ["lon", "lat"], lonlat=True, nu=0.5),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ 1' --coords lon lat --lonlat --priors paper",
            lambda: gs.SpatialGP(RAIN, "rain ~ 1", ["lon", "lat"], lonlat=True, priors="paper"),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ 1' --coords lon lat --neighbors 5 --anisotropy "
            "--se elevation",
            lambda: gs.SpatialGP(
                RAIN, "rain ~ 1", ["lon", "lat"], neighbors=5, anisotropy=True, se="elevation"
            ),
        ),
        (
            "fit spatial rain.csv --formula 'rain ~ 1' --coords lon lat --time year --nu 0.5 1.5 "
            "--ranges 0.5 1 --nuggets 0.1 2 --site-noise --time-field ar1",
            lambda: gs.SpatialGP(
                RAIN,
                "rain ~ 1",
                ["lon", "lat"],
                time="year",
                nu=[0.5, 1.5],
                ranges=[0.5, 1.0],
                nuggets=[0.1, 2.0],
                site_noise=True,
                time_field="ar1",
            ),
        ),
        (
            "fit mtd light.csv --sequence Experiment --order 2 --given 3 --per-lag "
            "--states 5 4 3 2 1 --priors lam=[1,2] Q=3",
            lambda: gs.MTD(
                SPEEDS["experiment"],
                2,
                given=3,
                per_lag=True,
                states=[5, 4, 3, 2, 1],
                priors={"lam": [1, 2], "Q": 3},
            ),
        ),
        (
            "fit mixture light.csv --y speed --priors paper",
            lambda: gs.DPMixture(SPEEDS["speed"], priors="paper"),
        ),
        (
            "fit mixture light.csv --y speed --resolution 0",
            lambda: gs.DPMixture(SPEEDS["speed"], resolution=0),
        ),
        (
            "fit mixture light.csv --y speed --alpha estimate --kernel location-scale "
            "--truncation 9",
            lambda: gs.DPMixture(
                SPEEDS["speed"],
                alpha="estimate",
                kernel="location-scale",
                truncation=9,
            ),
        ),
    ],
)
def test_the_options_build_the_model_that_python_builds(built, command, expected):
    with warnings.catch_warnings(action="ignore"):
        assert built(command)[0]._fingerprint == expected()._fingerprint


def test_states_that_look_like_options_can_be_joined_by_commas(built):
    Path("s.csv").write_text("s\n+\n-\n-\n+\n+\n")
    expected = gs.MTD(gs.read_table("s.csv")["s"].set_axis(range(2, 7)), 1, states=["-", "+"])
    assert built("fit mtd s.csv --order 1 --states=-,+")[0]._fingerprint == expected._fingerprint


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit mixtures galaxies.csv", 2, "Unknown command"),
        ("fit mixture galaxies.csv --drws 5", 2, 'Did you mean "?--draws'),
        ("fit mixture galaxies.csv --method mcmc", 2, "mcmc"),
        ("fit mtd light.csv --order 2.5", 2, "--order.*whole number"),
        ("fit mtd light.csv", 2, "--order"),
        ("fit mixture absent.csv", 1, "absent.csv.*cannot be opened"),
        ("fit mixture light.csv", 1, "--y, from 'experiment', 'run', 'speed'"),
        ("fit mixture light.csv --y sped", 1, "Did you mean 'speed'"),
        ("fit mixture galaxies.csv --draws 0", 1, "draws must be"),
        ("fit mixture galaxies.csv --alpha -1", 1, "alpha"),
        (f"{LIGHT} --nu many", 1, "nu must be .* inf or"),
        (f"{LIGHT} --priors papre", 1, "'paper'"),
        (f"{LIGHT} --priors a=b", 1, "NAME=VALUE"),
        (f"{LIGHT} --priors a=1 a=2", 1, "twice"),
        (f"{LIGHT} --target-accept 0.9", 1, "target_accept"),
        ("fit spatial rain.csv --formula 'rain ~ (' --coords lon lat", 1, "formula"),
        ("fit mtd galaxies.csv --order 100", 1, "order|states"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, command, status, message):
    assert re.search(message, refusal(run(f"{command} --out fit.nc"), status))
    assert not Path("fit.nc").exists()
