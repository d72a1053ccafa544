"""A program written from a release's manual keeps working.

Each record is what `describe` finds in that release's code and manual. Never edit one by hand.
"""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

import gibbsmith as gs
from gibbsmith.core import compat
from tests.interface import describe
from tests.models import examples
from tests.reporting.test_saved_fits import FILES, every_file
from tests.support import ROOT

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
every_release = pytest.mark.parametrize("release", RELEASES)


#: Defaults that have changed. CHANGELOG.md gives the argument for each former one.
CHANGED_DEFAULTS = {
    "gibbsmith.DPMixture": {"kernel KEYWORD_ONLY 'location'": "kernel KEYWORD_ONLY None"},
    "gibbsmith.RobustRegression": {"nu KEYWORD_ONLY 5": "nu KEYWORD_ONLY None"},
    "gibbsmith.SpatialGP": {"nu KEYWORD_ONLY 2.5": "nu KEYWORD_ONLY None"},
    "gibbsmith.SpatialGP.variogram": {"bins KEYWORD_ONLY 15": "bins KEYWORD_ONLY None"},
}


def breaks(old, new):
    """The parameters that are gone, moved or changed, and the new ones that a call must give."""
    # One that had to be given may gain a default.
    new = [bare if (bare := " ".join(p.split()[:2])) in old else p for p in new]
    moved = [p for k, p in enumerate(old) if "POSITIONAL" in p and new[k : k + 1] != [p]]
    needed = [p for p in new if p not in old and len(p.split()) == 2 and "VAR_" not in p]
    return sorted({*moved, *needed, *(set(old) - set(new))})


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, new=2, *, c=3, more=4: 0, False),
        (lambda a, new=2, b=1, *, c=3: 0, True),
        (lambda a, b=2, *, c=3: 0, True),
        (lambda a, *, b=1, c=3: 0, True),
        (lambda a, b=1, *, renamed=3: 0, True),
        (lambda a, b=1, *, c=3, needed: 0, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, broken):
    old = describe.signature(lambda a, b=1, *, c=3: 0)
    assert bool(breaks(old, describe.signature(changed))) == broken


def test_a_parameter_may_gain_a_default_but_not_lose_one():
    needed, optional = describe.signature(lambda a: 0), describe.signature(lambda a=1: 0)
    assert not breaks(needed, optional)
    assert breaks(optional, needed)


def test_the_papers_priors_give_the_released_mixture_of_one_variable():
    _, idata = gs.load(next(path for path in FILES if path.stem == "mixture"))
    y = examples.model("mixture")._definition.inputs.records
    for settings in ({"priors": "paper"}, {"kernel": "location"}):
        model = gs.DPMixture(y, alpha="estimate", **settings)
        assert model.log_likelihood(idata).shape == idata["log_likelihood"]["y"].shape
    with pytest.raises(gs.InputError, match="does not come from this model"):
        gs.DPMixture(y, alpha="estimate").log_likelihood(idata)


def test_a_regression_without_standard_errors_has_five_degrees_of_freedom():
    assert "ν = 5" in repr(gs.RobustRegression(gs.data.load("orthodont"), "distance ~ age"))


def test_only_what_the_reference_shows_is_recorded():
    shown = describe.names(ROOT / "docs")
    steps = "gibbsmith.custom_steps"
    assert {"gibbsmith.MTD.fit", f"{steps}.ClusterLabelStep.declare"} <= set(shown)
    assert not {"gibbsmith.core", "gibbsmith.cli.main", f"{steps}.GridBlockStep.step"} & set(shown)
    for record in RELEASES.values():
        assert set(record["names"]) <= set(shown)


def test_only_the_flags_that_the_manual_shows_are_recorded():
    shown = describe.shown_commands(ROOT / "docs")
    for record in RELEASES.values():
        for command, flags in record["commands"].items():
            assert set(flags) <= set(shown[command]), command


@pytest.mark.parametrize("package", [gs, gs.custom_steps, gs.data], ids=lambda p: p.__name__)
def test_a_package_exports_only_what_the_reference_shows(package):
    shown = describe.names(ROOT / "docs")
    exported = {f"{package.__name__}.{name}" for name in package.__all__}
    assert exported - set(shown) <= {"gibbsmith.custom_steps", "gibbsmith.data"}


@every_release
def test_every_name_imports_and_takes_the_same_calls(release):
    faults = {}
    for path, old in RELEASES[release]["names"].items():
        found = resolve_name(path)
        if old is not None:
            new = describe.signature(found.__init__ if inspect.isclass(found) else found)
            faults[path] = breaks([CHANGED_DEFAULTS.get(path, {}).get(p, p) for p in old], new)
    assert len(faults) > 100
    assert {path: fault for path, fault in faults.items() if fault} == {}


@every_release
def test_every_command_takes_the_same_flags(release):
    now = describe.commands()
    for command, old in RELEASES[release]["commands"].items():
        for flag, (_, *choices) in old.items():
            assert set(choices) <= set(now[command][flag][1:]), (command, flag)
        required = [{flag for flag in flags if flags[flag][0]} for flags in (old, now[command])]
        assert required[1] <= required[0], command


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.filterwarnings("ignore::gibbsmith.FitWarning")
@every_file
def test_a_new_fit_has_every_variable_and_attribute_of_an_old_one(path):
    old = gs.load(path)[1]
    new = examples.fit(path.stem.removesuffix("-cavi"), old["posterior"].attrs["method"])
    for name, group in compat.groups_of(old).items():
        found = compat.group(new, name)
        assert {k: found[k].dims for k in group.variables} == {
            k: group[k].dims for k in group.variables
        }
    assert set(old["posterior"].attrs) <= set(new["posterior"].attrs)
