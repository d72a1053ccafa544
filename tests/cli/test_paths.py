"""No command overwrites an input, or fits before it knows that it can write."""

import os
from pathlib import Path

import pytest

import gibbsmith as gs
from gibbsmith import cli
from gibbsmith.models.base import Model
from tests.cli.support import LIGHT, SHORT, refusal

pytestmark = pytest.mark.filterwarnings("default::gibbsmith.FitWarning")


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("--out light.csv", "is an input"),
        ("--out soft.nc", "is an input"),
        ("--out hard.nc", "is an input"),
        ("--out fit.nc --report folder/../light.csv", "is an input"),
        ("--out rain.csv", "named like an input"),
        ("--out fit --report ./fit", "both name"),
        ("--out folder", "is a folder"),
        ("--out absent/fit.nc", "no folder absent"),
        ("--out fit.nc --report absent/r.html", "r.html: there is no folder"),
        (f"--out {'x' * 300}.nc", "too long"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_output_is_refused_before_the_fit(run, monkeypatch, outputs, message):
    monkeypatch.setattr(Model, "fit", lambda *_, **__: pytest.fail("the fit began"))
    os.mkdir("folder")
    os.symlink("light.csv", "soft.nc")
    os.link("light.csv", "hard.nc")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert message in refusal(run(f"{LIGHT} {outputs}"))
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(run, monkeypatch):
    def deny(**_):
        raise PermissionError(13, "Permission denied")

    # File modes would not stop root.
    monkeypatch.setattr(cli.options.tempfile, "TemporaryFile", deny)
    assert "Cannot write fit.nc: Permission denied" in refusal(run(f"{LIGHT} --out fit.nc"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("report a.nc --out a.nc", "is an input"),
        ("report --out a.nc b.nc", "named like an input"),
        ("report a.nc ./a.nc --out r.html", "named twice"),
        ("report a.nc --out r.html", "a.nc"),
        ("report b.nc --out r.html", "b.nc"),
        ("demo --out a.nc", "is a file"),
        ("demo --out a.nc/demo", "Not a directory"),
    ],
)
def test_report_and_demo_refuse_bad_paths(run, command, message):
    Path("a.nc").write_text("not a fit")
    assert message in refusal(run(command))
    assert Path("a.nc").read_text() == "not a fit"


def test_fits_with_one_file_name_are_told_apart_in_a_report(run, monkeypatch):
    for folder, nu in [("robust", "4"), ("normal", "inf")]:
        os.mkdir(folder)
        run(f"{LIGHT} {SHORT} --nu {nu} --out {folder}/fit.nc")
    names = []
    monkeypatch.setattr(gs, "report", lambda fits, *_, **__: names.extend(fits))
    assert run("report robust/fit.nc normal/fit.nc --out r.html").status == 0
    assert names == [str(Path("robust/fit.nc")), str(Path("normal/fit.nc"))]
