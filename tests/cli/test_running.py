"""Whole commands: what they save and print, and how they end."""

import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import gibbsmith as gs
from tests.cli.support import LIGHT, QUICK, SHORT
from tests.support import ROOT, press_ctrl_c, report_of, said

pytestmark = pytest.mark.filterwarnings("default::gibbsmith.FitWarning")


def test_a_fit_has_the_draws_of_python_and_prints_its_findings(run):
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc")
    model, saved = gs.load("fit.nc")
    with warnings.catch_warnings(action="ignore"):
        direct = gs.RobustHierarchical(gs.data.load("michelson"), "speed", "experiment").fit(
            **QUICK
        )
    np.testing.assert_array_equal(saved.posterior["theta"], direct.posterior["theta"])
    assert outcome.status == 0
    assert said(report_of(model, saved))[0] in outcome.out


def test_warnings_are_plain_lines(built):
    Path("light.csv").write_text(Path("light.csv").read_text() + "5,21,NA\n")
    assert built(LIGHT)[1] == ["warning: Left out 1 of 101 rows, for a missing 'speed'."]


def test_ctrl_c_saves_the_draws_so_far_and_says_so(run, monkeypatch):
    press_ctrl_c(monkeypatch, lambda trace: trace.draw_idx == 45)
    outcome = run(f"{LIGHT} {SHORT} --out fit.nc --report r.html")
    assert outcome.status == 130
    assert outcome.err[0].startswith("warning: Sampling was interrupted")
    assert gs.load("fit.nc")[1].posterior.sizes["draw"] == 25
    assert not Path("r.html").exists()


@pytest.mark.slow
def test_a_real_process_prints_one_line_for_an_error_and_survives_a_narrow_encoding(run):
    command = [sys.executable, "-c", "from gibbsmith.cli import main; raise SystemExit(main())"]
    command += shlex.split(f"{LIGHT} --random-seed 1 --out fit.nc")
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    failed = subprocess.run([*command, "--nu", "0"], capture_output=True, env=env)
    assert (failed.returncode, failed.stdout, failed.stderr.count(b"\n")) == (1, b"", 1)
    done = subprocess.run(command, capture_output=True, env=env)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
def test_the_commands_of_the_manual_run(run):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    setup, *blocks = re.findall(r"```sh\n(.*?)```", page, re.S)
    subprocess.run([sys.executable, *shlex.split(setup)[1:]], check=True)
    *commands, demo = "".join(blocks).splitlines()
    assert demo == "gibbsmith demo"  # which test_install.py runs
    for command in commands:
        outcome = run(command.removeprefix("gibbsmith "))
        assert (outcome.status, outcome.err) == (0, []), command
    fitted = {type(gs.load(path)[0]) for path in Path().glob("*.nc")}
    assert fitted == {
        gs.RobustHierarchical,
        gs.RobustRegression,
        gs.Regression,
        gs.SpatialGP,
        gs.MTD,
        gs.MarkovChain,
        gs.DPMixture,
        gs.BrownianMixture,
    }
    assert "<img" in Path("robust.html").read_text(encoding="utf-8")
    comparison = Path("comparison.html").read_text(encoding="utf-8")
    assert "Student-t against Normal errors" in comparison
