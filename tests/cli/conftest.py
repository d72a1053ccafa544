"""Running a command in this process."""

import shlex
from typing import NamedTuple

import pytest

import gibbsmith as gs
from gibbsmith import cli
from gibbsmith.models.base import Model
from tests.cli.support import RAIN


class Outcome(NamedTuple):
    status: int
    out: str
    err: list[str]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a few files."""
    monkeypatch.chdir(tmp_path)
    gs.data.load("michelson").to_csv("light.csv", index=False)
    gs.data.load("galaxies").to_csv("galaxies.csv", index=False)
    RAIN.to_csv("rain.csv", index=False)

    def run(command):
        status = cli.main(shlex.split(command))
        out, err = capsys.readouterr()
        return Outcome(status, out, err.splitlines())

    return run


@pytest.fixture
def built(run, monkeypatch):
    """The model that a command would fit, and what it printed to standard error until then."""

    def built(command):
        models = []

        def note(model, *_, **__):
            models.append(model)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Model, "fit", note)
            outcome = run(f"{command} --out fit.nc")
        assert models, outcome.err
        return models[0], outcome.err[:-1]

    return built
