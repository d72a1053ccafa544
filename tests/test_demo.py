"""The demo's choices. The whole command is run, from two kinds of install, in test_install.py."""

import pytest

import gibbsmith as gs
from gibbsmith.cli import demo
from gibbsmith.data import sst
from tests.support import outside_data, press_ctrl_c


@pytest.fixture(autouse=True)
def _no_sea_temperatures(tmp_path, monkeypatch):
    monkeypatch.delenv("GIBBSMITH_DATA", raising=False)
    monkeypatch.setattr(sst, "cache_folder", lambda: tmp_path / "cache")


def test_there_is_an_example_of_each_model():
    kinds = [type(example.model) for example in demo.examples()]
    assert kinds == [
        gs.RobustHierarchical,
        gs.RobustRegression,
        gs.SpatialGP,
        gs.MTD,
        gs.DPMixture,
        gs.BrownianMixture,
    ]


def test_without_the_sea_temperatures_michelson_stands_in_and_is_named():
    example = demo.hierarchical_example()
    assert "Michelson" in example.data
    assert example.model._definition.observed.values.size == 100


def test_the_sea_temperatures_are_used_when_present(monkeypatch):
    monkeypatch.setenv("GIBBSMITH_DATA", str(outside_data("sst.dat").parent))
    example = demo.hierarchical_example()
    assert example.title == "Sea temperatures"
    assert example.model._definition.observed.values.size == 86


@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
def test_ctrl_c_ends_the_demo_and_not_just_one_fit(tmp_path, monkeypatch):
    press_ctrl_c(monkeypatch, lambda trace: trace.draw_idx == trace.draws - 10)
    with pytest.raises(KeyboardInterrupt):
        demo.run(tmp_path)
    assert list(tmp_path.iterdir()) == []
